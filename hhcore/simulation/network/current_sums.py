"""Sums of membrane currents in a network: the signals of probes, and the part that enters through gap junctions."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._backends.network.batch_arrays import flatten_batch
from ..._backends.network.synapse_allocation import find_junction_compartments
from ..._core import LANES, kernels
from ...description.network.connections import GapJunction
from ...description.network.network import Network
from ...description.probes import Probes
from ...description.values import Floats, Integers
from ...formula.expression import TIME, Expr, evaluate, symbol
from ..cell_arrays import CellArrays
from ..current_recording import check_matrix_memory, count_rows, stack_rows
from ..membrane_current import add_rows, build_current_terms, collect_offsets, compute_weights
from ..probe_expressions import Source
from .connection_sums import ConnectionSums, Selection, Term

_MATRIX, _SUMMANDS = "#matrix", symbol("#summands")


@dataclasses.dataclass(frozen=True)
class _ProductTerm(Term):
    """A matrix times the values of `formula` at each position of each cell, summed in that order."""

    formula: Expr
    shape: tuple[int, int]  # cells and positions

    def add_sums(self, samples: Mapping[str, Floats], t: Floats, totals: Mapping[str, Floats]) -> None:
        for total in totals.values():
            width = len(t) + -len(t) % LANES
            columns, product = np.zeros((len(total), *self.shape, width)), np.zeros((*total.shape[:2], width))
            columns[..., : len(t)] = evaluate(self.formula, {**self.values, **samples, TIME.name: t})
            matrices = np.ascontiguousarray(self.values[_MATRIX])
            kernels.add_matrix_products(matrices, columns.reshape(len(total), -1, width), product)
            total += product[..., : len(t)]


@dataclasses.dataclass(frozen=True)
class _JunctionTerm(Term):
    """The currents into one end of some gap junctions."""

    indices: Mapping[str, Integers]  # for each junction, into the flattened cells and sources of each input
    rows: Integers

    def add_sums(self, samples: Mapping[str, Floats], t: Floats, totals: Mapping[str, Floats]) -> None:
        v = {name: x.reshape(len(x), -1, len(t))[:, self.indices[name]] for name, x in samples.items()}
        for total in totals.values():
            add_rows(total, self.rows, self.values["conductance"][..., None] * (v["far"] - v["near"]))


class _JunctionEnd(NamedTuple):
    """One end of each junction of a `GapJunction`."""

    population: str
    cells: Integers
    compartments: Integers


class CurrentSumBuilder:
    """`populations` are those of a batch of `network`, whose shape is `shape`."""

    def __init__(self, network: Network, populations: Mapping[str, CellArrays], shape: tuple[int, ...]) -> None:
        self._network, self._populations, self._shape = network, populations, shape
        self._junctions = list(self._list_junctions())

    def build_signals(self, probes: Probes) -> ConnectionSums:
        """Return the sums for the rows of all `probes` in turn. A gap junction is linear in V at its two ends."""
        matrices, weights, offsets, terms = {}, {}, {}, list[Term]()
        for name in self._network._cells:
            batch, current_terms = self._populations[name], build_current_terms(self._populations[name])
            linear, cells = [x for x in current_terms if x.is_linear], np.arange(batch.shape[-1])
            matrices[name] = matrix = self._compute_matrix(name, probes)
            offsets[name] = np.union1d(collect_offsets(linear), batch.plan.variables["v"].offsets)
            weights[name] = self._flatten_cells(compute_weights(matrix, linear, offsets[name]), len(cells))
            for term in (x for x in current_terms if not x.is_linear):
                inputs = {key: self._select(name, cells, x) for key, x in term.sources.items()}
                values = {key: self._flatten(x.values[..., None], 2) for key, x in term.constants.items()}
                values[_MATRIX] = self._flatten_cells(matrix[..., term.compartments], len(cells))
                terms.append(_ProductTerm(inputs, values, term.formula, (len(cells), len(term.compartments))))
        for near, far, conductances in self._junctions:
            matrix = self._flatten(matrices[near.population], 2)
            columns = matrix.swapaxes(2, 3)[:, near.cells if matrix.shape[1] > 1 else 0, near.compartments]
            for end, sign in ((far, 1), (near, -1)):
                changes, name = sign * conductances[..., None] * columns, end.population
                if len(changes) > len(weights[name]):
                    weights[name] = weights[name].repeat(len(changes), axis=0)
                indices = end.cells * len(offsets[name]) + np.searchsorted(offsets[name], self._get_v_offsets(end))
                add_rows(weights[name].swapaxes(1, 2), indices, changes)
        for name, array in weights.items():
            cells = np.arange(self._populations[name].shape[-1])
            inputs = {_SUMMANDS.name: self._select(name, cells, offsets[name])}
            terms.append(_ProductTerm(inputs, {_MATRIX: array}, _SUMMANDS, (len(cells), len(offsets[name]))))
        return ConnectionSums(("signal",), np.arange(count_rows(probes)), terms)

    def build_gap_currents(self, name: str, cells: Integers, compartments: Sequence[int]) -> ConnectionSums:
        """Return the sums for each of `compartments` of each of `cells` of the population `name`."""
        count, terms = self._populations[name].model.compartments, list[Term]()
        keys, rows = np.unique(np.ravel(cells[:, None] * count + compartments), return_inverse=True)
        for near, far, conductances in self._junctions:
            junction_keys = near.cells * count + near.compartments
            if near.population != name or not len(chosen := np.flatnonzero(np.isin(junction_keys, keys))):
                continue
            inputs, indices = {}, {}
            for label, end in (("near", near), ("far", far)):
                (end_cells, cell_indices), (offsets, offset_indices) = (
                    np.unique(x[chosen], return_inverse=True) for x in (end.cells, self._get_v_offsets(end))
                )
                inputs[label] = self._select(end.population, end_cells, offsets)
                indices[label] = cell_indices * len(offsets) + offset_indices
            values = {"conductance": conductances[:, chosen]}
            terms.append(_JunctionTerm(inputs, values, indices, np.searchsorted(keys, junction_keys[chosen])))
        return ConnectionSums(("current",), rows, terms)

    def _list_junctions(self) -> Iterator[tuple[_JunctionEnd, _JunctionEnd, Floats]]:
        """Yield each `GapJunction` in both directions, with its conductances shaped (networks or 1, junctions)."""
        for junction in (x for x in self._network._by_name.values() if isinstance(x, GapJunction)):
            ends = []
            for name, cells, at in zip(junction._ends, self._network._find_pairs(junction), junction.at, strict=True):
                batch = self._populations[name]
                compartments = find_junction_compartments(batch.model, batch.plan.mesh, at)
                ends.append(_JunctionEnd(name, cells.astype(np.int64), np.broadcast_to(compartments, len(cells))))
            if len(cells):
                conductances = flatten_batch(junction.conductance, self._shape)
                conductances = np.broadcast_to(conductances, (len(conductances), len(cells)))
                yield from ((ends[0], ends[1], conductances), (ends[1], ends[0], conductances))

    def _compute_matrix(self, name: str, probes: Probes) -> Floats:
        """Return the rows of all `probes`. The last batch axis, if there is one, is the cell."""
        population = self._network._cells[name]
        network_count = math.prod(self._shape) if population._shape or any(x._shape for x in probes.values()) else 1
        check_matrix_memory(network_count * population.size * population.model.compartments, probes)
        segments = population._compute_segments("a probe")
        return stack_rows([probe._append_batch_axis()._compute_matrix(segments) for probe in probes.values()])

    def _flatten(self, array: Floats, core_ndim: int) -> Floats:
        """Return (networks or 1, cells or 1) + the last `core_ndim` axes."""
        core_shape = (array.shape[-core_ndim - 1 : -core_ndim] or (1,)) + array.shape[-core_ndim:]
        return flatten_batch(array.reshape(*array.shape[: -core_ndim - 1], -1), self._shape).reshape(-1, *core_shape)

    def _flatten_cells(self, matrix: Floats, cell_count: int) -> Floats:
        """From batch + (row, position), return a new array (networks or 1, row, cells times positions)."""
        flat = self._flatten(matrix, 2).swapaxes(1, 2)
        expanded = np.empty((*flat.shape[:2], cell_count, flat.shape[3]))
        expanded[...] = flat
        return expanded.reshape(*flat.shape[:2], -1)

    def _get_v_offsets(self, end: _JunctionEnd) -> Integers:
        return self._populations[end.population].plan.variables["v"].offsets[end.compartments]

    def _select(self, name: str, cells: Integers, offsets: Integers) -> Selection:
        return Selection(list(self._populations).index(name), cells, tuple(map(Source.from_offset, offsets)))
