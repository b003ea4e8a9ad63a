"""The current that each compartment passes into the medium, in terms of values that the kernels sample.

By Kirchhoff's law it is the current that enters the compartment along the cell and through electrodes. That is linear
in V, so it needs no channel's current, and its sum over a cell equals the injected current to rounding. A zero-area
node belongs to the compartment that contains it.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._discretization.mesh import Mesh
from .._ir.operations import NODES, Ref
from .._methods.currents import SIZE
from .._methods.inputs import LEVEL
from .._methods.parameters import LAYER_KEYS, LINKS, SIZES
from .._methods.stimulation import list_conductors
from ..description.inputs import CurrentClamp, CurrentDensity
from ..description.periaxonal import PERIAXONAL_V
from ..description.values import Floats, Integers
from ..formula.calculus import derivative
from ..formula.expression import TIME, Expr, V, evaluate, symbol
from .cell_arrays import CellArrays
from .probe_expressions import ProbeExpressions, Source

_CHUNK_SIZE = 8000  # weights that are computed together, so that the temporaries stay in the cache
_CONDUCTANCE, _NEIGHBOUR_V, _INJECTED = symbol("#conductance"), symbol("#neighbour v"), symbol("#injected")
_WEIGHT = symbol("#weight")


class Constant(NamedTuple):
    values: Floats  # batch + (positions,)
    key: Hashable = None  # of the array of parameters that has them, for derivatives
    indices: Integers | None = None  # in that array

    @classmethod
    def from_array(cls, array: Floats, key: Hashable, indices: Integers) -> "Constant":
        return cls(array[..., indices], key, indices)


class CurrentTerm(NamedTuple):
    """At each position, `formula` (nA) enters a compartment. Its symbols are `sources`, `constants` and the time."""

    formula: Expr
    compartments: Integers
    sources: Mapping[str, Integers]  # offsets in the memory
    constants: Mapping[str, Constant]
    clamp: str = ""  # the name of the voltage clamp whose current this is

    @property
    def is_linear(self) -> bool:
        """Whether it is a weighted sum of its sources."""
        return bool(self.sources) and not self.clamp

    def select_positions(self, positions: Integers) -> "CurrentTerm":
        constants = {
            name: Constant(values[..., positions], key, None if indices is None else indices[positions])
            for name, (values, key, indices) in self.constants.items()
        }
        sources = {name: offsets[positions] for name, offsets in self.sources.items()}
        return self._replace(compartments=self.compartments[positions], sources=sources, constants=constants)

    def select_cells(self, cells: Integers) -> "CurrentTerm":
        """Return the term for some members along the batch's last axis."""
        batched = {name: x for name, x in self.constants.items() if x.values.shape[-2:-1] > (1,)}
        selected = {name: x._replace(values=x.values[..., cells, :]) for name, x in batched.items()}
        return self._replace(constants={**self.constants, **selected})


def build_current_terms(batch: CellArrays) -> list[CurrentTerm]:
    """Return the terms of all compartments. Gap junctions are not among them."""
    plan, mesh = batch.plan, batch.plan.mesh
    terms = [_build_axial_term(mesh, plan.slots, mesh.coupling, LINKS), *_build_electrode_terms(batch)]
    if mesh.layer:  # the potential across the myelin drives a current both inside and in the layer
        slots = plan.addresses.get_offsets(Ref(NODES, PERIAXONAL_V))
        terms.append(_build_axial_term(mesh, slots, mesh.coupling, LINKS))
        terms.append(_build_axial_term(mesh, slots, mesh.layer.coupling, LAYER_KEYS["coupling"]))
    terms += _build_extracellular_terms(batch)
    if batch.injected.any():
        compartments = np.arange(batch.injected.shape[-1])
        terms.append(CurrentTerm(_INJECTED, compartments, {}, {_INJECTED.name: Constant(batch.injected.copy())}))
    return [term for term in terms if len(term.compartments)]


def _build_axial_term(mesh: Mesh, slots: Integers, coupling: Floats, key: Hashable) -> CurrentTerm:
    """A link between two compartments has a position at each of its ends."""
    owners = mesh.node_compartments
    children = np.flatnonzero(owners[1:] != owners[mesh.parents[1:]]) + 1
    nodes, neighbours = np.append(children, mesh.parents[children]), np.append(mesh.parents[children], children)
    return CurrentTerm(
        _CONDUCTANCE * (_NEIGHBOUR_V - V),
        owners[nodes],
        {V.name: slots[nodes], _NEIGHBOUR_V.name: slots[neighbours]},
        {_CONDUCTANCE.name: Constant.from_array(coupling, key, np.tile(children, 2))},
    )


def _build_electrode_terms(batch: CellArrays) -> Iterator[CurrentTerm]:
    """Any other input, such as a `Conductance`, is part of the membrane."""
    mesh, layout = batch.plan.mesh, batch.input_layout
    clamps: list[tuple[int, int]] = []
    for (item, *_), level in zip(layout.inputs.items, layout.level_offsets, strict=True):
        if isinstance(item, CurrentClamp):
            clamps.append((mesh.find_site(batch.model, item.at).near, level))
        elif isinstance(item, CurrentDensity):
            compartments = np.arange(len(mesh.nodes))
            sizes = {SIZE.name: Constant.from_array(mesh.size, SIZES, compartments)}
            yield CurrentTerm(SIZE * LEVEL, compartments, {LEVEL.name: np.full(len(compartments), level)}, sizes)
    nodes, levels = np.array(clamps, dtype=np.int64).reshape(-1, 2).T
    yield CurrentTerm(LEVEL, mesh.node_compartments[nodes], {LEVEL.name: levels}, {})
    for name, electrode in layout.electrodes.items():
        formula, sources, values = ProbeExpressions(batch.plan, layout, batch.inputs).build_electrode_current(electrode)
        offsets = {symbol: np.array([source.near]) for symbol, source in sources.items()}
        constants = {symbol: Constant(value) for symbol, value in values.items()}
        yield CurrentTerm(formula, mesh.node_compartments[[electrode.node]], offsets, constants, name)


def _build_extracellular_terms(batch: CellArrays) -> Iterator[CurrentTerm]:
    """The axial currents that the extracellular potential drives."""
    mesh, layout = batch.plan.mesh, batch.input_layout
    for (group, _, waveform), conductor in itertools.product(layout.inputs.list_extracellular(), list_conductors(mesh)):
        nodes, key = np.arange(len(mesh.parents)), (group, conductor.field)
        levels = {LEVEL.name: np.full(len(nodes), layout.level_offsets[waveform])}
        weights = {_WEIGHT.name: Constant.from_array(layout.inputs.arrays[key], key, nodes)}
        yield CurrentTerm(_WEIGHT * LEVEL, mesh.node_compartments, levels, weights)


class CurrentSum:
    """The sum of `terms` at each of `compartments`, which may repeat. It reads the samples of `sources`."""

    def __init__(self, terms: Sequence[CurrentTerm], compartments: Integers) -> None:
        selected = (x.select_positions(np.flatnonzero(np.isin(x.compartments, compartments))) for x in terms)
        self.terms, self.compartments = [x for x in selected if len(x.compartments)], compartments
        self.offsets = collect_offsets(self.terms)
        self.sources = tuple(map(Source.from_offset, self.offsets))
        self._distinct, self._inverse = np.unique(compartments, return_inverse=True)

    def evaluate(self, samples: Floats, t: Floats) -> Floats:
        """Return batch + (compartments, time), from `samples` shaped batch + (sources, time)."""
        parts = ((term, evaluate(term.formula, self.get_values(term, samples, t))) for term in self.terms)
        return self.sum_positions(parts, (*samples.shape[:-2], len(t)))

    def get_values(self, term: CurrentTerm, samples: Floats, t: Floats) -> dict[str, Any]:
        """Return the value of each symbol of `term`, which broadcasts to batch + (positions, time)."""
        values = {name: samples[..., np.searchsorted(self.offsets, x), :] for name, x in term.sources.items()}
        return values | {name: x.values[..., None] for name, x in term.constants.items()} | {TIME.name: t}

    def sum_positions(self, parts: Iterator[tuple[CurrentTerm, Floats]], shape: tuple[int, ...]) -> Floats:
        """Sum values at the positions of terms by compartment. `shape` is batch + (time,)."""
        total = np.zeros((*shape[:-1], len(self._distinct), shape[-1]))
        for term, values in parts:
            add_rows(total, np.searchsorted(self._distinct, term.compartments), values)
        return total if np.array_equal(self._distinct, self.compartments) else total[..., self._inverse, :]


def collect_offsets(terms: Sequence[CurrentTerm]) -> Integers:
    """Return the distinct offsets of the sources of `terms`, in increasing order."""
    return np.unique(np.concatenate([np.empty(0, np.int64), *(x for term in terms for x in term.sources.values())]))


def compute_weights(matrix: Floats, terms: Sequence[CurrentTerm], offsets: Integers) -> Floats:
    """Return W, batch + (row, source), such that W @ samples equals `matrix` @ the currents of the linear `terms`."""
    shapes = (x.values.shape[:-1] for term in terms for x in term.constants.values())
    weights = np.zeros((*np.broadcast_shapes(matrix.shape[:-2], *shapes), matrix.shape[-2], len(offsets)))
    row_count = max(_CHUNK_SIZE // max(weights[..., 0, :].size, 1), 1)
    for term in terms:
        constants = {name: x.values[..., None, :] for name, x in term.constants.items()}
        for name, sources in term.sources.items():
            slopes, indices = evaluate(derivative(term.formula, name), constants), np.searchsorted(offsets, sources)
            for rows in (slice(first, first + row_count) for first in range(0, matrix.shape[-2], row_count)):
                products = slopes * matrix[..., rows, :].take(term.compartments, axis=-1)
                add_rows(weights[..., rows, :, None], indices, products[..., None])
    return weights


def add_rows(total: Floats, indices: Integers, values: Floats) -> None:
    """Add `values` to `total[..., indices, :]`, where `indices` may repeat. `np.add.at` is ten times slower."""
    *batch, row_count, width = total.shape
    firsts = (np.arange(math.prod(batch))[:, None] * row_count + indices) * width
    addends = np.broadcast_to(values, (*batch, len(indices), width)).ravel()
    with np.errstate(all="ignore"):  # the samples of a member that diverged are masked later
        total += np.bincount(np.ravel(firsts[..., None] + np.arange(width)), addends, total.size).reshape(total.shape)
