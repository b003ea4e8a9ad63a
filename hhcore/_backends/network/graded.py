"""Graded projections, sorted by target."""

import math
from collections.abc import Sequence

import numpy as np

from ..._core.records import GradedProjection
from ...description.network.connections import Graded, Projection
from ...description.network.rules import Pairs
from ...description.values import Floats, Integers
from .batch_arrays import flatten_batch
from .populations import PopulationPlan, locate_node_field
from .synapse_allocation import find_target_compartments

_MIN_LAYER_OCCUPANCY = 0.5  # the fraction of the entries of the layers that must be real connections
_MAX_LAYERS = 8


def lay_out_graded_projection(
    projection: Projection,
    pairs: Pairs,
    ends: tuple[int, int],
    population_plans: Sequence[PopulationPlan],
    shape: tuple[int, ...],
    partition_size: int,
    rows: Sequence[Floats] = (),
) -> list[GradedProjection]:
    """Return layers for a partition of several small networks, and otherwise one record with connection groups.

    `rows` are batched arrays to use in place of the projection's weights and reversal potentials.
    """
    assert isinstance(projection.receptor, Graded)
    pre, post = (population_plans[end] for end in ends)
    mesh, count = post.plan.mesh, len(pairs[0])
    compartments = find_target_compartments(mesh, projection._resolve_locations(post.cells.model, pairs[1]))
    slots = post.plan.slots[mesh.nodes[compartments]]
    target_keys = pairs[1] + (slots << 32)  # the slot in the high word, and the cell in the low
    order = np.argsort(target_keys, kind="stable")
    target_keys = target_keys[order]
    weights, reversals = (
        np.broadcast_to(values, (len(values), count))[:, order]
        for values in rows or (flatten_batch(x, shape) for x in (projection.weight, projection.receptor.reversal))
    )
    (activation_offset,), _ = pre.plan.auxiliary_states[pre.graded_sources[projection.receptor._membrane].state_key]
    no_groups = np.empty(0, dtype=np.int64)
    layout = GradedProjection(
        *ends, int(activation_offset), 0, no_groups, pairs[0][order].astype(np.int64), weights, reversals
    )

    if block := post.graded_blocks.get(projection._label):
        shunt_offset, source_offset = (locate_node_field(post.plan, name) for name in block.field_names)
        layout = layout._replace(shunt_offset=shunt_offset, source_offset=source_offset)

    if partition_size > 1:
        repeat_indices = np.arange(count) - np.searchsorted(
            target_keys, target_keys
        )  # among the connections with the same target
        keys = (target_keys >> 32 << 32) | repeat_indices  # a layer has one slot and one repeat index
        layers = np.unique(keys).tolist()
        if len(layers) <= min(_MAX_LAYERS, count / (_MIN_LAYER_OCCUPANCY * post.record.size)):
            sizes = math.prod(shape), partition_size, pre.record.size, post.record.size
            return [_build_layer(layout, np.flatnonzero(keys == key), target_keys, *sizes) for key in layers]
    return [_group_connections(layout, target_keys)]


def _build_layer(
    layout: GradedProjection,
    connections: Integers,
    target_keys: Integers,
    networks: int,
    partition_size: int,
    sources: int,
    targets: int,
) -> GradedProjection:
    """Return the layer of `connections`. A cell without one of them gets a connection of weight 0."""
    cells, senders = target_keys[connections] & 0xFFFFFFFF, np.zeros(targets, dtype=np.int64)
    weights, reversals = np.zeros((2, networks, targets))
    senders[cells] = layout.sources[connections]
    weights[:, cells], reversals[:, cells] = layout.weights[:, connections], layout.reversals[:, connections]
    members = (sources * np.arange(partition_size)[:, None] + senders).ravel()
    return layout._replace(
        slot=int(target_keys[connections[0]] >> 32), sources=members, weights=weights, reversals=reversals
    )


def _group_connections(layout: GradedProjection, target_keys: Integers) -> GradedProjection:
    sources, weights, reversals, count = layout.sources, layout.weights, layout.reversals, len(target_keys)
    is_new = (target_keys[1:] != target_keys[:-1]) | np.any(reversals[:, 1:] != reversals[:, :-1], axis=0)
    firsts = np.flatnonzero(np.append(True, is_new))
    lengths = np.diff(firsts, append=count)
    # A group with the sources and weights of the previous one reuses its sum, as with all-to-all connections.
    earlier = np.arange(count) - np.repeat(lengths, lengths)
    is_same = (sources == sources[earlier]) & np.all(weights == weights[:, earlier], axis=0)
    repeats = np.logical_and.reduceat(is_same, firsts) & np.append(False, lengths[1:] == lengths[:-1])
    is_stored, stops = np.repeat(~repeats, lengths), np.cumsum(lengths * ~repeats)
    target_keys, reversals, starts = target_keys[firsts], reversals[:, firsts], stops - lengths * ~repeats
    is_next = (np.diff(target_keys) == 1) & np.all(reversals[:, 1:] == reversals[:, :-1], axis=0)
    group_starts = np.flatnonzero(~(repeats & np.append(False, is_next)))  # the others only extend its range of cells
    cells, runs = target_keys[group_starts] & 0xFFFFFFFF, np.diff(group_starts, append=len(target_keys))
    return layout._replace(
        connection_groups=np.column_stack(
            [cells, cells + runs, target_keys[group_starts] >> 32, starts[group_starts], stops[group_starts]]
        ),
        sources=sources[is_stored],
        weights=np.ascontiguousarray(weights[:, is_stored]),
        reversals=np.ascontiguousarray(reversals[:, group_starts]),
    )
