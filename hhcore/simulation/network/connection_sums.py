"""The recordings of a projection or a gap junction: sums, for each target cell, of formulas of sampled states."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._backends.network.batch_arrays import flatten_batch, select_networks
from ..._backends.network.plan import NetworkPlan
from ..._backends.network.populations import PopulationPlan
from ..._backends.network.shadows import find_merged_projections
from ..._backends.network.synapse_allocation import DENSE_GROUP, find_junction_compartments, find_target_compartments
from ..._backends.states import get_host_cells
from ..._core.records import BatchArrays
from ..._equations.receptors import GAIN
from ..._equations.system import System
from ...description.chemistry import received
from ...description.network.connections import Connection, GapJunction, Graded, Projection
from ...description.network.network import Network
from ...description.network.rules import Pairs
from ...description.values import Floats, Integers
from ...errors import ModelError
from ...formula.expression import ONE, TIME, Expr, collect_symbols, evaluate, substitute
from ..probe_expressions import Source


class Selection(NamedTuple):
    """The samples of `sources` in some cells of a population, shaped (networks, cells, sources, samples)."""

    population: int
    cells: Integers
    sources: tuple[Source, ...]


class _ReceptorStates(NamedTuple):
    """The receptors of one projection that have the same equations."""

    system: System
    offsets: Mapping[str, Integers]  # of each state and of V, for each receptor
    compartments: Integers
    values: Mapping[str, Floats]  # of the parameters: batch + (1 or receptors,)


@dataclasses.dataclass(frozen=True)
class Term:
    """A part of the sums of one connection."""

    inputs: Mapping[str, Selection]
    values: Mapping[str, Floats]  # batched arrays

    def select_networks(self, networks: range) -> Self:
        return dataclasses.replace(self, values={name: select_networks(x, networks) for name, x in self.values.items()})

    def add_sums(self, samples: Mapping[str, Floats], t: Floats, totals: Mapping[str, Floats]) -> None:
        """Add to `totals`, which are shaped (networks, cells, samples), for the `samples` of each of `inputs`."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class _ReceptorTerm(Term):
    formulas: Mapping[str, Expr]
    receptor_count: int

    def add_sums(self, samples: Mapping[str, Floats], t: Floats, totals: Mapping[str, Floats]) -> None:
        for name, total in totals.items():
            terms = evaluate(self.formulas[name], {**self.values, **samples, TIME.name: t})
            total += np.broadcast_to(terms, (*total.shape[:2], self.receptor_count, len(t))).sum(axis=2)


@dataclasses.dataclass(frozen=True)
class _BlockTerm(_ReceptorTerm):
    """Receptors that are stored in blocks. Their states are sampled in the cells that store them."""

    hosts: Integers  # (storing cells, receptors): an index among the recorded cells, or -1 for another cell
    host_inputs: frozenset[str]  # the inputs that are sampled in the recorded cells

    def add_sums(self, samples: Mapping[str, Floats], t: Floats, totals: Mapping[str, Floats]) -> None:
        receptors, is_recorded = np.arange(self.receptor_count), self.hosts >= 0
        samples = {name: x[:, self.hosts, receptors] if name in self.host_inputs else x for name, x in samples.items()}
        for name, total in totals.items():
            terms = evaluate(self.formulas[name], {**self.values, **samples, TIME.name: t})
            terms = np.broadcast_to(terms, (len(total), *self.hosts.shape, len(t)))[:, is_recorded]
            np.add.at(total.swapaxes(0, 1), self.hosts[is_recorded], terms.swapaxes(0, 1))


@dataclasses.dataclass(frozen=True)
class _MatrixTerm(Term):
    """Graded synapses or gap junctions, as a sparse matrix with a row for each target compartment of each cell.

    The inputs are "pre", the activation or V at the other end, and "post", V at the target. `values` are the entries.
    """

    columns: Integers  # of each entry: an index into the flattened cells and sources of "pre"
    row_starts: Integers
    row_targets: Integers  # the same for "post"; they increase
    block: Expr = ONE  # multiplies the conductance; it reads V at the target, and `values`

    def add_sums(self, samples: Mapping[str, Floats], t: Floats, totals: Mapping[str, Floats]) -> None:
        pre, post = (x.reshape(len(x), -1, len(t)) for x in (samples["pre"], samples["post"]))
        cells, first_rows = np.unique(self.row_targets // samples["post"].shape[2], return_index=True)
        is_graded = "source" in self.values
        conductance = self._multiply("conductance", pre if is_graded else np.ones((*pre.shape[:2], 1)))
        for name, total in totals.items():
            if name == "current":
                rows = self._multiply("source" if is_graded else "conductance", pre)
                rows -= conductance * post[:, self.row_targets]
            else:
                rows = conductance if name == "conductance" else self._multiply(name, pre)
            if self.block is not ONE and name != "s":
                values = {key: x[..., None] for key, x in self.values.items() if key in self.block.symbols}
                rows = rows * evaluate(self.block, {**values, "v": post[:, self.row_targets]})
            total[:, cells] += np.add.reduceat(rows, first_rows, axis=1)

    def _multiply(self, name: str, vectors: Floats) -> Floats:
        """Multiply `vectors` by the matrix of `values[name]`, which is block diagonal if the networks differ in it."""
        from scipy.sparse import csr_array

        entries, (_, width, sample_count), row_count = self.values[name], vectors.shape, len(self.row_targets)
        blocks = np.arange(len(entries))[:, None]
        starts = np.append(self.row_starts + blocks * entries.shape[1], entries.size)
        shape = len(entries) * row_count, len(entries) * width
        matrix = csr_array((entries.ravel(), np.ravel(self.columns + blocks * width), starts), shape)
        product = matrix @ vectors.reshape(-1, shape[1], sample_count).swapaxes(0, 1).reshape(shape[1], -1)
        rows: Floats = product.reshape(shape[0], -1, sample_count).swapaxes(0, 1).reshape(-1, row_count, sample_count)
        return rows


class ConnectionSums(NamedTuple):
    """What a run records of one connection. The `terms` are for its distinct cells, in increasing order."""

    names: tuple[str, ...]
    cell_indices: Integers  # among those, of each recorded cell
    terms: Sequence[Term]


def build_connection_sums(
    network: Network, plan: NetworkPlan, shape: tuple[int, ...], label: str, names: tuple[str, ...], cells: Integers
) -> ConnectionSums:
    connection, (distinct, cell_indices) = network._by_name[label], np.unique(cells, return_inverse=True)
    builder = _TermBuilder(plan, shape, connection, distinct)
    terms: Iterator[Term]
    if isinstance(connection, GapJunction):
        terms = builder.build_junction_terms(connection, network._find_pairs(connection))
    elif isinstance(connection, Projection) and isinstance(connection.receptor, Graded):
        terms = builder.build_graded_terms(connection, connection.receptor, network._find_pairs(connection))
    else:
        terms = (
            builder.build_receptor_term(x, names)
            for x in _locate_receptor_states(builder.post, label, use_shadows=True)
        )
    return ConnectionSums(names, cell_indices, list(terms))


def needs_shadows(post: PopulationPlan, arrays: BatchArrays, label: str) -> bool:
    """Return whether the receptors of `label` are merged with another projection's. Their states must then be zero."""
    if label not in post.allocations or not (other := next(find_merged_projections(post.allocations, label), None)):
        return False
    for receptors in _locate_receptor_states(post, label, use_shadows=False):
        offsets = [receptors.offsets[state] for state in receptors.system.rates]
        if arrays.state[:, np.isin(arrays.state_offsets, offsets)].any():
            raise ModelError(
                f"record: {label} and {other} have equal receptors, and the current state holds only their sum; "
                f"name {label} in the first run too, where record={{{label!r}: ()}} stores no trace"
            )
    return True


def _locate_receptor_states(post: PopulationPlan, label: str, *, use_shadows: bool) -> Iterator[_ReceptorStates]:
    """Yield the receptors of the spiking projection `label`, or with `use_shadows` its shadows if it has any."""
    if not (allocation := post.allocations.get(label)):
        return  # it has no pairs
    plan, indices = post.plan, allocation.get_distinct_indices()
    shadows = post.shadows.get(label, {}) if use_shadows else {}
    if dense := allocation.dense_receptor:
        slots, rows = plan.slots[plan.mesh.nodes[indices]], shadows.get(DENSE_GROUP, dense).rows
        yield _ReceptorStates(dense.system, {"v": slots} | {x: slots + rows[x] for x in rows}, indices, dense.values)
        return
    group_indices, all_instances = post.receptor_indices[indices].T
    for index in np.unique(group_indices).tolist():
        group, _, values, offsets, _ = plan.receptors[shadows[index].group_index if shadows else index]
        instances = all_instances[group_indices == index]
        yield _ReceptorStates(
            group.system,
            {"v": plan.slots[group.nodes[instances]]} | {name: x[instances] for name, x in offsets.items()},
            group.compartments[instances],
            {name: x[..., instances] if x.shape[-1] > 1 else x for name, x in values.items()},
        )


class _TermBuilder:
    """Builds the terms of `connection` for the distinct, increasing `cells` at its second end."""

    def __init__(self, plan: NetworkPlan, shape: tuple[int, ...], connection: Connection, cells: Integers) -> None:
        self._shape, self._label, self._cells = shape, connection._label, cells
        self.pre, self.post = (plan.population_plans[name] for name in connection._ends)
        self._pre_index, self._post_index = map(list(plan.population_plans).index, connection._ends)

    def build_receptor_term(self, receptors: _ReceptorStates, names: Sequence[str]) -> Term:
        system, offsets, compartments, parameters = receptors
        inflows = {received(current.ion).name: 0.0 for current in system.currents if current.ion}
        formulas = {name: substitute(system.inline_algebraic(system.observables[name]), inflows) for name in names}
        if GAIN.name in parameters:  # it is 0 for a receptor that a cell does not use, and otherwise 1
            formulas = {name: x if GAIN.name in x.symbols else GAIN * x for name, x in formulas.items()}
        inputs, values, variables = {}, {}, self.post.plan.variables
        storing_cells = self._cells
        if (hosts := get_host_cells(parameters)) is not None:
            hosts = np.broadcast_to(hosts, (len(hosts), len(compartments)))
            hosts = np.where(np.isin(hosts, self._cells), np.searchsorted(self._cells, hosts), -1)
            storing_cells = np.union1d(self._cells, np.flatnonzero((hosts >= 0).any(axis=1)))
        for name in sorted(collect_symbols(formulas.values()) - {TIME.name}):
            if name in offsets:
                inputs[name] = self._select(
                    self._post_index, self._cells if name == "v" else storing_cells, offsets[name]
                )
            elif name in parameters:
                value = np.atleast_2d(parameters[name])
                value = value[..., storing_cells, :] if value.shape[-2] > 1 else value
                rows = flatten_batch(value.reshape(*value.shape[:-2], -1), self._shape)
                values[name] = rows.reshape(-1, *value.shape[-2:], 1)
            elif name in variables:
                inputs[name] = self._select(self._post_index, self._cells, variables[name].get_offsets(compartments))
            else:
                raise ModelError(f"record: a recorded name of {self._label} depends on {name}, which cannot be sampled")
        if hosts is None:
            return _ReceptorTerm(inputs, values, formulas, len(compartments))
        host_inputs = frozenset(name for name in inputs if name not in system.rates)
        return _BlockTerm(inputs, values, formulas, len(compartments), hosts[storing_cells], host_inputs)

    def build_graded_terms(self, projection: Projection, receptor: Graded, pairs: Pairs) -> Iterator[Term]:
        if len(pairs[0]):
            plan, locations = self.post.plan, projection._resolve_locations(self.post.cells.model, pairs[1])
            slots = plan.slots[plan.mesh.nodes[find_target_compartments(plan.mesh, locations)]]
            activation, _ = self.pre.plan.auxiliary_states[self.pre.graded_sources[receptor._membrane].state_key]
            entries = {"conductance": projection.weight, "source": projection.weight * receptor.reversal, "s": 1.0}
            formula, arrays = receptor._block or (ONE, {})
            values = {name: flatten_batch(x, self._shape) for name, x in arrays.items()}
            for term in self._build_matrix_term(pairs, (activation, slots), entries):
                yield dataclasses.replace(term, values={**term.values, **values}, block=formula)

    def build_junction_terms(self, junction: GapJunction, pairs: Pairs) -> Iterator[Term]:
        """Within one population, both ends of a junction are targets."""
        first, second = (
            x.plan.slots[x.plan.mesh.nodes[find_junction_compartments(x.cells.model, x.plan.mesh, at)]]
            for x, at in zip((self.pre, self.post), junction.at, strict=True)
        )
        entries = {"conductance": junction.conductance}
        yield from self._build_matrix_term(pairs, (first, second), entries)
        if junction.a == junction.b:
            yield from self._build_matrix_term((pairs[1], pairs[0]), (second, first), entries)

    def _build_matrix_term(
        self, pairs: Pairs, offsets: tuple[Integers, Integers], entries: Mapping[str, Floats | float]
    ) -> Iterator[_MatrixTerm]:
        """`offsets` has those of the sampled value at each end, for each connection or one for all."""
        count, connections = len(pairs[0]), np.flatnonzero(np.isin(pairs[1], self._cells))
        if not len(connections):
            return
        inputs, keys = {}, []
        sources = np.unique(pairs[0][connections]).astype(np.int64)
        ends = [("pre", self._pre_index, sources), ("post", self._post_index, self._cells)]
        for (name, population, cells), end_cells, end_offsets in zip(ends, pairs, offsets, strict=True):
            distinct, indices = np.unique(np.broadcast_to(end_offsets, count)[connections], return_inverse=True)
            inputs[name] = self._select(population, cells, distinct)
            keys.append(np.searchsorted(cells, end_cells[connections]) * len(distinct) + indices)
        order = np.argsort(keys[1], kind="stable")
        row_targets, row_starts = np.unique(keys[1][order], return_index=True)
        batched = {name: flatten_batch(x, self._shape) for name, x in entries.items()}
        values = {name: np.broadcast_to(x, (len(x), count)).take(connections[order], 1) for name, x in batched.items()}
        yield _MatrixTerm(inputs, values, keys[0][order], row_starts, row_targets)

    @staticmethod
    def _select(population: int, cells: Integers, offsets: Integers) -> Selection:
        return Selection(population, cells, tuple(map(Source.from_offset, offsets)))
