"""Sorts the connections of spiking projections for delivery."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import pack_records
from ..._core.records import LinearResponse, ProjectionLayout
from ...description.network.connections import Projection
from ...description.network.network import Network
from ...description.network.rules import CellIndices, Pairs
from ...description.values import Floats, Integers
from .batch_arrays import concatenate_columns, flatten_batch
from .linear_responses import Cascade, find_cascades
from .populations import PopulationPlan
from .shadows import ShadowProjection
from .synapse_allocation import DENSE_GROUP, SynapseAllocation

_MAX_DELAY = 2.0**60  # steps; longer than any run
_NO_INDICES = np.empty((1, 0), dtype=np.int64)


class _TargetGroup(NamedTuple):
    """The connections of a projection that end on one receptor group."""

    connections: Integers | slice
    group_index: int
    slots: Integers  # for each connection, or one for all: the offset within the rows, for the first member
    cascades: list[Cascade]
    rows: Mapping[str, int]  # the offset of each state


def lay_out_projection(
    projection: Projection,
    pairs: Pairs,
    ends: tuple[int, int],
    population_plans: Sequence[PopulationPlan],
    shape: tuple[int, ...],
    targets: range,
    learning: int = -1,
) -> Iterator[ProjectionLayout]:
    """Yield a layout for each receptor group that is a target. A mechanism forms a separate group in each region.

    Only the connections to the cells `targets` are included, and those cells are numbered from 0.
    """
    pre, post = (population_plans[end] for end in ends)
    allocation = post.allocations[projection._label]
    parameters = [flatten_batch(value, shape) for value in (projection.weight, projection.delay)]
    plasticity = list(allocation.plasticity._fields().values()) if allocation.plasticity else []

    for selection, group_index, slots, cascades, rows in _split_by_receptor_group(allocation, post):
        if len(targets) < post.record.size:
            is_local = (targets.start <= pairs[1][selection]) & (pairs[1][selection] < targets.stop)
            selection = np.flatnonzero(is_local) if isinstance(selection, slice) else selection[is_local]
            slots = slots[is_local] if len(slots) > 1 else slots
        # Each array is replaced as soon as it is sorted, which keeps the peak of memory low.
        weights, delays = (x[:, selection] if x.shape[1] > 1 else x for x in parameters)
        delays = convert_to_steps(delays, post.plan.layout.dt)
        order = _find_delivery_order(pairs[0][selection], delays)
        delays = _reorder_columns(delays, order)
        if delays.shape[1] == 1 < parameters[1].shape[1]:  # a width of 1 would mean one delay for the whole projection
            delays = np.repeat(delays, 2, axis=1)
        yield ProjectionLayout(
            *ends,
            receptors=group_index,
            source_starts=np.append(0, np.cumsum(np.bincount(pairs[0][selection], minlength=pre.record.size))),
            targets=_reorder_columns((pairs[1][selection] + ((slots << 32) - targets.start))[None], order),
            weights=_reorder_columns(weights, order),
            weight_width=weights.shape[1],
            delays=delays,
            delay_width=delays.shape[1],
            responses=_pack_responses(cascades, rows),
            kinetics=concatenate_columns([flatten_batch(x, shape) for cascade in cascades for x in cascade.kinetics]),
            plasticity=concatenate_columns([flatten_batch(x, shape) for x in plasticity]),
            history=np.zeros((math.prod(shape), 3 * pre.record.size if plasticity else 0)),
            learning=learning,
            connections=_reorder_columns(np.arange(len(pairs[0]))[None, selection], order)
            if learning >= 0
            else _NO_INDICES,
        )


def lay_out_shadows(label: str, post: PopulationPlan) -> Iterator[ShadowProjection]:
    """Yield one for each layout of the projection `label`, if it has shadow receptors."""
    if shadows := post.shadows.get(label):
        allocation = post.allocations[label]._replace(indices=post.allocations[label].get_distinct_indices())
        for index, target in enumerate(_split_by_receptor_group(allocation, post)):
            group_index, rows = shadows[target.group_index]
            yield ShadowProjection(f"{label} {index}", group_index, _pack_responses(target.cascades, rows))


def find_connections(network: Network, projection: Projection, index: int, *arguments: Any) -> Integers:
    """Return, as a batched array, the index in `projection` of each connection of its layout number `index`.

    `arguments` are those of `lay_out_projection` after `pairs`. The indices are sorted again on demand, in the role of
    weights, so that no plan needs to store them.
    """
    pairs = network._find_pairs(projection)
    layout = list(
        lay_out_projection(projection._with(weight=np.arange(len(pairs[0])), learning=None), pairs, *arguments)
    )[index]
    return layout.weights[:, : layout.source_starts[-1]].astype(np.int64)


def _pack_responses(cascades: Sequence[Cascade], rows: Mapping[str, int]) -> Integers:
    return pack_records(LinearResponse(rows[x.names[0]], rows[x.names[1]] if x.names[1:] else -1) for x in cascades)


def _split_by_receptor_group(allocation: SynapseAllocation, post: PopulationPlan) -> Iterator[_TargetGroup]:
    plan = post.plan
    if allocation.dense_receptor:
        slots = plan.slots[plan.mesh.nodes[allocation.indices]]
        yield _TargetGroup(
            slice(None), DENSE_GROUP, slots, allocation.dense_receptor.cascades, allocation.dense_receptor.rows
        )
        return
    group_indices, instances = post.receptor_indices[allocation.indices].T
    for group_index in (distinct := np.unique(group_indices).tolist()):
        selection = np.flatnonzero(group_indices == group_index) if len(distinct) > 1 else slice(None)
        patch = plan.receptors[group_index]
        cascades = find_cascades(patch.group.system, patch.values, np.unique(instances[selection]), plan.layout.dt)
        rows = {name: int(offsets[0]) for name, offsets in patch.offsets.items()}
        slots = instances * plan.layout.members + allocation.cell_offsets
        yield _TargetGroup(selection, group_index, slots[selection], cascades, rows)


def convert_to_steps(delays: Floats, dt: float) -> Floats:
    """Return `delays` (ms) in steps. A value within rounding error of an integer becomes that integer."""
    with np.errstate(over="ignore"):
        steps = np.minimum(delays / dt, _MAX_DELAY)
    rounded = np.rint(steps)
    np.copyto(steps, rounded, where=np.abs(steps - rounded) <= 1e-9)
    return steps


def _find_delivery_order(sources: CellIndices, delays: Floats) -> Integers | None:
    """Return the order by source and then by delay, for each row of `delays`; or None if none is needed."""
    if delays.shape[1] <= 1:
        return None if np.all(sources[1:] >= sources[:-1]) else np.argsort(sources, kind="stable")[None]
    # One combined key sorts several times faster than two keys, but rounding may make two delays equal.
    order = np.argsort(sources + delays / (2 * delays.max() + 1), kind="stable")
    is_new_source = np.diff(sources[order]) > 0
    sorted_delays = np.take_along_axis(delays, order, axis=1)
    if np.all(is_new_source | (sorted_delays[:, 1:] >= sorted_delays[:, :-1])):
        return order
    return np.array([np.lexsort((row, sources)) for row in delays])


def _reorder_columns(array: Any, order: Integers | None) -> Any:
    if order is None or array.shape[1] == 1:
        return np.ascontiguousarray(array)
    return np.ascontiguousarray(np.take_along_axis(array, order, axis=1))
