"""Recording any quantity of a simulation file."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...description.cell import Cell
from ...description.inputs import Input
from ...description.location import Location
from ...description.mechanism import Mechanism
from ...description.membrane import Membrane
from ...description.values import Floats
from ...errors import ModelError
from ...formula.expression import ZERO, Expr, V, collect_symbols, evaluate, replace_nodes, substitute, symbol, walk
from ...formula.printer import format_formulas, make_unique_name
from ...simulation.request import get_membrane_at
from ...simulation.result import Result
from ...simulation.simulate import simulate
from ...simulation.state import State
from .patch import INJECTED

_PROBE = "lems_columns"  # the mechanism that defines, for one run, the values to record


class Column(NamedTuple):
    """A quantity of the cell `cell` at the location `at`, and the `name` of its recording.

    `formula` reads the cell's flat names, and the recordings of its inputs under their `input_name`.
    """

    cell: str
    at: Location
    formula: Expr
    name: str


def input_name(rank: int) -> str:
    return f"#{rank}"


def record(cell: Cell, inputs: Sequence[Input], columns: Mapping[str, Column], **options: Any) -> dict[str, Result]:
    """Simulate `cell` once, and return a `Result` for each of `columns`. `options` are those of `simulate`."""
    probed = Probed(cell, inputs, columns)
    whole = simulate(probed.cell, probed.inputs, record=probed.names or "v", at=probed.sites, **options)
    return probed.results(whole, options.get("threshold"))


class Probed:
    """The `cell` and `inputs` to simulate, and the `names` to record at the `sites`, for some columns."""

    def __init__(self, cell: Cell, inputs: Sequence[Input], columns: Mapping[str, Column]) -> None:
        sites = list(dict.fromkeys(column.at for column in columns.values()))
        named, formulas = _with_inputs_named(inputs, {quantity: column.formula for quantity, column in columns.items()})
        of_inputs = {f"{item.name}.{quantity}" for item in named if item.name for quantity in item._recordable}

        # The parts that the membrane knows are worked out in each compartment, and the rest from the recordings.
        wanted: dict[Location, dict[Expr, str]] = {site: {} for site in sites}
        probed: dict[Expr, str] = {}
        for quantity, formula in formulas.items():
            for node in walk([formula], lambda node: not of_inputs.isdisjoint(node.symbols)):
                if formula is not V and node.symbols and of_inputs.isdisjoint(node.symbols):
                    wanted[columns[quantity].at][node] = probed.setdefault(node, f"value_{len(probed)}")
        recordings = {node: symbol(f"{_PROBE}.{name}") for node, name in probed.items()}
        formulas = {quantity: x if x is V else replace_nodes(x, recordings) for quantity, x in formulas.items()}
        names = sorted(collect_symbols(formulas.values()))
        self.cell, self.inputs = _with_probe(cell, wanted) if probed else cell, named
        self.names, self.sites = names, sites
        self._original, self._columns, self._formulas = (cell, tuple(inputs)), columns, formulas

    def as_lone_cell(self, result: Result, threshold: Any) -> Result:
        """That of a population of this one cell, as if it had been simulated by itself."""
        values = {name: value[0] for name, value in result.state._values.items()}
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(Result)}
        fields["state"] = State(result.state._structure, values, result.state.t)
        fields["_traces"] = {name: result[name][0] for name in result.names}
        levels = [get_membrane_at(self.cell, at).threshold if threshold is None else threshold for at in self.sites]
        return _with_own_spikes(Result(**fields), levels)

    def results(self, whole: Result, threshold: Any) -> dict[str, Result]:
        cell, inputs = self._original
        whole = dataclasses.replace(whole, model=cell, inputs=inputs)
        results = {}
        for quantity, column in self._columns.items():
            site = self.sites.index(column.at)
            traces = {name: whole[name][..., site, :] for name in whole.names}
            trace = evaluate(self._formulas[quantity], traces)
            trace = trace if np.ndim(trace) else np.full_like(traces[whole.names[0]], trace)
            results[quantity] = _at_site(whole, site, {column.name: trace})
            if column.name == "v" and column.formula is not V:
                level = get_membrane_at(cell, column.at).threshold if threshold is None else threshold
                results[quantity] = _with_own_spikes(results[quantity], level)
        return results


def can_record(cell: Cell, inputs: Sequence[Input], column: Column) -> bool:
    """False if it reads something that a changed experiment has lost."""
    try:
        contents = get_membrane_at(cell, column.at)._contents
    except ModelError:
        return False
    of_inputs = (f"{input_name(rank)}.{quantity}" for rank, item in enumerate(inputs) for quantity in item._recordable)
    running = {*contents.variable_names, *of_inputs, INJECTED.name, "t", "distance"}
    return all(name in running or name in contents.symbol_table for name in column.formula.symbols)


def _with_inputs_named(inputs: Sequence[Input], formulas: Mapping[str, Expr]) -> tuple[list[Input], dict[str, Expr]]:
    """A name for each input that is to be recorded, and `formulas` in those names."""
    total = sum((symbol(f"{input_name(rank)}.current") for rank in range(len(inputs))), start=ZERO)
    formulas = {quantity: substitute(formula, {INJECTED.name: total}) for quantity, formula in formulas.items()}
    read = {name.partition(".")[::2] for formula in formulas.values() for name in formula.symbols}
    named, spellings = list(inputs), {}
    for rank, item in enumerate(inputs):
        for owner, quantity in read:
            if owner == input_name(rank):
                named[rank] = item._with(name=f"lems_input_{rank}")
                spellings[f"{owner}.{quantity}"] = symbol(f"{named[rank].name}.{quantity}")
    return named, {quantity: substitute(formula, spellings) for quantity, formula in formulas.items()}


def _with_probe(cell: Cell, wanted: Mapping[Location, Mapping[Expr, str]]) -> Cell:
    """`cell` with a definition of each value where it is wanted. Every site records all, so elsewhere it is zero."""
    blank = {name: 0.0 for values in wanted.values() for name in values.values()}
    membranes = {site: get_membrane_at(cell, site) for site in wanted}

    def probed(membrane: Membrane) -> Membrane:
        if not (sites := [site for site in wanted if membranes[site] is membrane]):
            return membrane
        values = {node: name for site in sites for node, name in wanted[site].items()}
        taken = set(blank)

        def new_name() -> str:
            taken.add(name := make_unique_name("part", taken))
            return name

        texts, parts = format_formulas(values, {}, new_name)
        return membrane.add(Mechanism(_PROBE, define=blank | {values[node]: texts[node] for node in values} | parts))

    if isinstance(cell.membrane, Membrane):
        return cell._with(membrane=probed(cell.membrane))
    return cell._with(membrane={region: probed(membrane) for region, membrane in cell.membrane.items()})


def _at_site(result: Result, site: int, traces: Mapping[str, Floats]) -> Result:
    """One site of a result that has several, without the sites' axis."""
    assert isinstance(result.at, list)
    counts = result.spike_counts
    site_of_spike = np.repeat(np.arange(counts.size) % len(result.at), counts.ravel())
    return dataclasses.replace(
        result,
        at=result.at[site],
        spike_counts=counts[..., site],
        _traces=traces,
        _spike_times=result._spike_times[site_of_spike == site],
    )


def _with_own_spikes(result: Result, threshold: Any) -> Result:
    """With the crossings of a potential that the kernels did not watch, such as a state of a mechanism."""
    excess = result.v - np.asarray(threshold)[..., None]
    rises = (excess[..., :-1] < 0) & (excess[..., 1:] >= 0)
    before, after, steps = excess[..., :-1][rises], excess[..., 1:][rises], np.nonzero(rises)[-1]
    times = result.t[steps] + np.diff(result.t)[steps] * before / (before - after)
    return dataclasses.replace(result, spike_counts=np.asarray(rises.sum(axis=-1)), _spike_times=times)
