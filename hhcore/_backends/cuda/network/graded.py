"""The launches of graded.cuh."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...._core.records import GradedProjection
from ...._ir.operations import SHUNT, SOURCE
from ....description.values import Floats, Integers
from ...network.batch_arrays import concatenate_columns
from ..memory import DeviceMemory
from ..runtime import BLOCK_SIZE, Launch, count_blocks
from .populations import DevicePopulation, get_row_stride
from .source import GRADED_SUM, GRADED_TARGETS

_CONNECTIONS_PER_THREAD = 4


class Targets(NamedTuple):
    """The totals of a projection. Each field after the first has an entry for each cell of each connection group."""

    connections: Integers  # the start and the stop of those that each total sums
    groups: Integers
    cells: Integers
    slots: Integers
    total_indices: Integers


def list_targets(projection: GradedProjection) -> Targets:
    """A group without connections has the total of the previous one."""
    first_cells, cell_stops, slots, starts, stops = projection.connection_groups.reshape(-1, 5).T
    cell_counts = cell_stops - first_cells
    groups = np.arange(len(slots)).repeat(cell_counts)
    cells = np.arange(len(groups)) + (cell_stops - cell_counts.cumsum())[groups]
    connections = np.column_stack([starts, stops])[starts < stops]
    return Targets(connections, groups, cells, slots[groups], np.cumsum(starts < stops)[groups] - 1)


def choose_width(mean_length: int) -> int:
    """Return the number of threads that share a sum."""
    return min(1 << (mean_length // _CONNECTIONS_PER_THREAD // 2).bit_length(), BLOCK_SIZE)


def create_graded_stages(
    memory: DeviceMemory,
    module: Any,
    populations: Sequence[DevicePopulation],
    projections: Sequence[GradedProjection],
    network_count: int,
) -> list[list[Launch]]:
    """Return a launch for the sums of each of `projections`, and then one for each node field that they add to."""
    listed = list(map(list_targets, projections))
    total_count = sum(len(x.connections) for x in listed)
    totals = memory.allocate_arrays(totals=8 * network_count * total_count)["totals"]
    common = {"network_count": network_count, "total_count": total_count}
    sums, first_total, entries = [], 0, dict[tuple[int, int, int], list[tuple[Integers, Integers, Floats]]]()
    for projection, (connections, groups, cells, slots, total_indices) in zip(projections, listed, strict=True):
        pre, width = populations[projection.pre], choose_width(len(projection.sources) // len(connections))
        task = GRADED_SUM.pack(
            **common,
            **memory.allocate_arrays(connections=connections, sources=projection.sources, weights=projection.weights),
            pre=pre.get_memory_view(),
            size=pre.record.size,
            group_count=len(connections),
            width=width,
            weight_stride=get_row_stride(projection.weights),
            activation_offset=projection.activation_offset,
            totals=totals + 8 * first_total,
        )
        sums.append(Launch(module, "sum_graded_synapses", task, count_blocks(network_count * len(connections) * width)))
        entry = cells + (slots << 32), first_total + total_indices, projection.reversals[:, groups]
        entries.setdefault((projection.post, projection.shunt_offset, projection.source_offset), []).append(entry)
        first_total += len(connections)

    additions = []
    for (index, shunt_offset, source_offset), parts in entries.items():
        post, (keys, indices, reversals) = populations[index], zip(*parts, strict=True)
        order = np.concatenate(keys).argsort(kind="stable")
        targets, firsts = np.unique(np.concatenate(keys)[order], return_index=True)
        arrays = {
            "targets": targets,
            "starts": np.append(firsts, len(order)),
            "total_indices": np.concatenate(indices)[order],
            "reversals": concatenate_columns(list(reversals))[:, order],
        }
        task = GRADED_TARGETS.pack(
            **common,
            **memory.allocate_arrays(**arrays),
            post=post.get_memory_view(),
            size=post.record.size,
            target_count=len(targets),
            reversal_stride=get_row_stride(arrays["reversals"]),
            shunt=shunt_offset or post.batch.kernel.field_offsets[SHUNT],
            source=source_offset or post.batch.kernel.field_offsets[SOURCE],
            totals=totals,
        )
        additions.append(Launch(module, "add_graded_conductances", task, count_blocks(network_count * len(targets))))
    return [sums, additions]
