"""Builds one resistor circuit from cells and their gap junctions, and chooses its order of elimination."""

from collections.abc import Mapping

import numpy as np

from ..._core import LANES
from ..._core.records import CORE_TASK_ROWS, GapCircuit
from ...description.network.connections import GapJunction
from ...description.network.rules import Pairs
from ...description.values import Integers
from .batch_arrays import concatenate_columns, flatten_batch
from .populations import PopulationPlan
from .synapse_allocation import find_junction_compartments

_DUMMY_EDGE = -1  # a placeholder until the number of edges is known
_SECTION_SIZE = 512  # nodes
_SMALL_NODE_COUNT = 200
# A round must eliminate this fraction of the nodes beyond _SMALL_NODE_COUNT; a ladder would take a round for each rung.
_MIN_ELIMINATED_FRACTION = 0.01


def build_gap_circuit(
    junctions: Mapping[str, tuple[GapJunction, Pairs]],
    population_plans: Mapping[str, PopulationPlan],
    shape: tuple[int, ...],
    device: str,
) -> GapCircuit:
    joined = {name: population for name, population in population_plans.items() if len(population.record.node_slots)}
    counts = [population.record.size * len(population.plan.slots) for population in joined.values()]
    first_nodes = dict(zip(joined, np.cumsum([0, *counts]).tolist(), strict=False))
    ends, conductances = [np.empty((0, 2), dtype=np.int64)], []

    for junction, pairs in junctions.values():
        sides = []
        for name, at, cells in zip(junction._ends, junction.at, pairs, strict=True):
            mesh = joined[name].plan.mesh
            cell_nodes = mesh.nodes[find_junction_compartments(joined[name].cells.model, mesh, at)]
            sides.append(first_nodes[name] + cells.astype(np.int64) * len(mesh.parents) + cell_nodes)
        values, is_conducting = flatten_batch(junction.conductance, shape), sides[0] != sides[1]
        ends.append(np.column_stack(sides)[is_conducting])
        conductances.append(np.broadcast_to(values, (len(values), len(is_conducting)))[:, is_conducting])
    gap_count = sum(map(len, ends))

    for name, population in joined.items():
        mesh, size = population.plan.mesh, population.record.size
        if (count := len(mesh.parents)) > 1:
            links = np.column_stack([np.arange(1, count), mesh.parents[1:]])
            ends.append((first_nodes[name] + count * np.arange(size)[:, None, None] + links).reshape(-1, 2))
            batch = mesh.coupling.shape[:-2]
            coupling = np.broadcast_to(mesh.coupling[..., 1:], (*batch, size, count - 1))
            conductances.append(flatten_batch(coupling.reshape(*batch, -1), shape))

    resistors, node_count = np.concatenate(ends), sum(counts)
    keys, edges = np.unique(_encode_edges(resistors[:, 0], resistors[:, 1]), return_inverse=True)
    rounds, core_nodes, core_edges, count = _plan_eliminations(node_count, keys)
    eliminations = np.concatenate(rounds)
    eliminations[eliminations == _DUMMY_EDGE] = count
    circuit = GapCircuit(
        node_count,
        count,
        gap_count,
        np.column_stack([resistors, edges]),
        concatenate_columns(conductances),
        eliminations,
        np.cumsum(list(map(len, rounds))),
        core_nodes,
        core_edges,
        *[np.empty(0, dtype=np.int64)] * 4,
    )
    return _slice_core(_divide_eliminations(circuit)) if device == "cpu" and node_count else circuit


def _divide_eliminations(circuit: GapCircuit) -> GapCircuit:
    """Sort the eliminations into sections. One that involves two sections is last, as are all that depend on it."""
    count, dummy = -(-circuit.node_count // _SECTION_SIZE), circuit.node_count
    node_sections, sections = np.arange(dummy + 1) // _SECTION_SIZE, []
    for rows in np.split(circuit.eliminations, circuit.round_starts[1:-1]):
        nodes, neighbours = rows[:, 0], rows[:, [1, 3]]
        is_within = (neighbours // _SECTION_SIZE == node_sections[nodes, None]) | (neighbours == dummy)
        sections.append(np.where(is_within.all(axis=1), node_sections[nodes], count))
        node_sections[neighbours[sections[-1] == count]] = count
    order = np.argsort(keys := np.concatenate(sections), kind="stable")
    starts = np.searchsorted(keys[order], np.arange(count + 2))
    first_nodes = np.minimum(np.arange(count + 2) * _SECTION_SIZE, dummy)
    return circuit._replace(
        eliminations=circuit.eliminations[order],
        round_starts=circuit.round_starts[:0],
        sections=np.column_stack([first_nodes[:-1], first_nodes[1:], starts[:-1], starts[1:]]),
    )


def _slice_core(circuit: GapCircuit) -> GapCircuit:
    """Within each task the nodes are sorted by their number of neighbours, so that slices need little padding."""
    ends, edges, count = circuit.core_edges[:, :2], circuit.core_edges[:, 2].repeat(2), len(circuit.core_nodes)
    degrees = np.bincount(ends.ravel(), minlength=circuit.node_count)
    nodes = circuit.core_nodes[np.lexsort((-degrees[circuit.core_nodes], np.arange(count) // CORE_TASK_ROWS))]
    node_rows = np.zeros(circuit.node_count, dtype=np.int64)
    node_rows[nodes] = np.arange(count)
    rows, columns = node_rows[ends].ravel(), node_rows[ends[:, ::-1]].ravel()
    widths = degrees[nodes[::LANES]]
    starts, order = np.append(0, np.cumsum(widths)), np.argsort(rows, kind="stable")
    rows = rows[order]
    indices = (starts[rows // LANES] + np.arange(len(rows)) - np.searchsorted(rows, rows)) * LANES + rows % LANES
    entry_columns = np.ravel(np.arange(0, count, LANES, dtype=np.int64).repeat(widths)[:, None] + np.arange(LANES))
    entry_edges = np.full(len(entry_columns), circuit.edge_count, dtype=np.int64)
    entry_columns[indices], entry_edges[indices] = columns[order], edges[order]
    return circuit._replace(
        core_nodes=nodes,
        core_edges=circuit.core_edges[:0].copy(),
        slice_starts=starts,
        entry_columns=entry_columns,
        entry_edges=entry_edges,
    )


def _encode_edges(first: Integers, second: Integers) -> Integers:
    keys: Integers = np.minimum(first, second) << 32 | np.maximum(first, second)
    return keys


def _plan_eliminations(node_count: int, keys: Integers) -> tuple[list[Integers], Integers, Integers, int]:
    """Return the eliminations of each round, the nodes and edges of the core, and the number of edges.

    `keys` are sorted. Each round but the first, which is empty, eliminates an independent set of nodes of degree at
    most 2. Ties are broken at random, so a round removes a third of a chain.
    """
    edges, edge_count = np.arange(len(keys), dtype=np.int64), len(keys)
    is_remaining, tie_breakers = (
        np.ones(node_count, dtype=bool),
        np.random.Generator(np.random.PCG64(0)).random(node_count),
    )
    rounds = [np.empty((0, 6), dtype=np.int64)]
    while True:
        a, b = keys >> 32, keys & 0xFFFFFFFF
        degrees = np.bincount(a, minlength=node_count) + np.bincount(b, minlength=node_count)
        is_chosen, priority = is_remaining & (degrees <= 2), degrees + tie_breakers
        is_chosen[np.where(priority[a] > priority[b], a, b)[is_chosen[a] & is_chosen[b]]] = False
        chosen, remaining_count = np.flatnonzero(is_chosen), int(is_remaining.sum())
        if len(chosen) <= _MIN_ELIMINATED_FRACTION * max(remaining_count - _SMALL_NODE_COUNT, 0):
            return rounds, np.flatnonzero(is_remaining), np.column_stack([a, b, edges]), edge_count

        is_removed = is_chosen[a] | is_chosen[b]
        eliminated, neighbours = (np.where(is_chosen[a], x, y)[is_removed] for x, y in ((a, b), (b, a)))
        order = np.argsort(eliminated, kind="stable")
        eliminated, neighbours, removed_edges = eliminated[order], neighbours[order], edges[is_removed][order]
        rows, columns = np.searchsorted(chosen, eliminated), 1 + 2 * (np.diff(eliminated, prepend=-1) == 0)
        eliminations = np.tile(
            np.array([0, node_count, _DUMMY_EDGE, node_count, _DUMMY_EDGE, _DUMMY_EDGE], dtype=np.int64),
            (len(chosen), 1),
        )
        eliminations[:, 0], eliminations[rows, columns], eliminations[rows, columns + 1] = (
            chosen,
            neighbours,
            removed_edges,
        )

        has_fill = degrees[chosen] == 2
        fill_keys = _encode_edges(eliminations[has_fill, 1], eliminations[has_fill, 3])
        keys, edges = keys[~is_removed], edges[~is_removed]
        new_keys = np.setdiff1d(fill_keys, keys)
        positions = np.searchsorted(keys, new_keys)
        keys, edges = (
            np.insert(keys, positions, new_keys),
            np.insert(edges, positions, edge_count + np.arange(len(new_keys))),
        )
        eliminations[has_fill, 5], edge_count = edges[np.searchsorted(keys, fill_keys)], edge_count + len(new_keys)
        is_remaining[chosen] = False
        rounds.append(eliminations)
