"""The argument of the kernels of gap_junctions.cuh."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...._core.records import GapCircuit
from ...._ir.operations import GraphSolve, SumGapCurrents
from ....description.values import Integers
from ..memory import DeviceMemory
from ..plans import Kernel
from .populations import DevicePopulation, get_row_stride
from .source import CIRCUIT, JOINED_POPULATION, LISTS

_NODE_ROW_COUNT = 6  # in `CircuitSolver`


def choose_block_size(circuit: GapCircuit) -> int:
    return min(1 << max(circuit.node_count - 1, 31).bit_length(), 1024)


def upload_circuit(
    memory: DeviceMemory, populations: Sequence[DevicePopulation], circuit: GapCircuit, network_count: int
) -> NDArray[Any]:
    kernels = {index: x.batch.kernel for index, x in enumerate(populations) if len(x.record.node_slots)}
    joined = describe_joined_populations(memory, populations, {k: _get_field_offsets(x) for k, x in kernels.items()})
    edge_conductances = np.zeros((len(circuit.conductances), circuit.edge_count))
    np.add.at(edge_conductances.T, circuit.resistors[:, 2], circuit.conductances.T)
    work_size = _NODE_ROW_COUNT * (circuit.node_count + 1) + circuit.edge_count + 1
    names = ("eliminations", "resistors", "core_edges", "round_starts", "core_nodes", "conductances")
    return CIRCUIT.pack(
        **memory.allocate_arrays(
            **{name: getattr(circuit, name) for name in names},
            populations=joined,
            edge_conductances=edge_conductances,
            work=np.zeros(network_count * work_size),
        ),
        node_count=circuit.node_count,
        edge_count=circuit.edge_count,
        population_count=len(joined),
        round_count=len(circuit.round_starts) - 1,
        core_node_count=len(circuit.core_nodes),
        core_edge_count=len(circuit.core_edges),
        work_size=work_size,
        edge_stride=get_row_stride(edge_conductances),
        conductance_stride=get_row_stride(circuit.conductances),
        fills=_upload_lists(memory, circuit.eliminations[:, [5]], circuit.edge_count),
        eliminated_neighbours=_upload_lists(memory, circuit.eliminations[:, [1, 3]], circuit.node_count),
        core_neighbours=_upload_lists(memory, circuit.core_edges[:, :2], circuit.node_count),
        gaps=_upload_lists(memory, circuit.resistors[: circuit.gap_count, :2], circuit.node_count),
    )


def describe_joined_populations(
    memory: DeviceMemory, populations: Sequence[DevicePopulation], offsets: Mapping[int, Mapping[str, int]]
) -> NDArray[Any]:
    """Return a `JoinedPopulation` for each index in `offsets`, which has the offsets of its node fields."""
    joined, first_node = [], 0
    for index, fields in offsets.items():
        record = populations[index].record
        joined.append(
            JOINED_POPULATION.pack(
                **fields,
                **memory.allocate_arrays(slots=record.node_slots),
                view=populations[index].get_memory_view(),
                first_node=first_node,
                size=record.size,
                node_count=len(record.node_slots),
            )
        )
        first_node += record.size * len(record.node_slots)
    return np.array(joined, dtype=JOINED_POPULATION.dtype)


def _get_field_offsets(kernel: Kernel) -> dict[str, int]:
    solve = next(x for x in kernel.collectives if isinstance(x, GraphSolve))
    fields = {"diagonal": solve.diagonal, "right": solve.right, "result": solve.result}
    if isinstance(last := kernel.collectives[-1], SumGapCurrents):
        fields["gap_current"] = last.target
    return {field: kernel.field_offsets[name] for field, name in fields.items()}


def _upload_lists(memory: DeviceMemory, keys: Integers, key_count: int) -> NDArray[Any]:
    """Return, for each key below `key_count`, the indices of the rows of `keys` that contain it."""
    order = keys.argsort(axis=None, kind="stable")
    starts = np.searchsorted(keys.ravel()[order], np.arange(key_count + 1))
    return LISTS.pack(**memory.allocate_arrays(starts=starts, items=order // keys.shape[1]))
