"""The plan of a whole network, for one method and dt."""

import dataclasses
import functools
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._core import LANES
from ..._core.records import MAX_EPOCH_STEPS, GapCircuit, GradedProjection, LearningLayout, ProjectionLayout
from ...description.network.connections import GapJunction, Graded, Projection
from ...description.network.network import Network
from ...description.values import Integers
from .batch_arrays import flatten_batch
from .gap_junctions import build_gap_circuit
from .graded import lay_out_graded_projection
from .populations import PopulationPlan, plan_population
from .projections import convert_to_steps, find_connections, lay_out_projection, lay_out_shadows
from .rank_assignment import RankAssignment, is_coupling
from .shadows import ShadowProjection
from .synapse_allocation import ReserveMemory

_BLOCK_SIZE = "/block size"  # the end of the key under which the checksums hold that of a projection, unless it is 1
_PARTITION_COMPARTMENTS = 512  # this many stay in the cache together
_DEVICE_PARTITION_SIZE = 2**21  # compartments and cells; this many keep a GPU busy


@dataclasses.dataclass(frozen=True)
class NetworkPlan:
    """The batch is stepped in *partitions* of whole networks, which are independent of one another."""

    population_plans: Mapping[str, PopulationPlan]
    projections: Mapping[str, ProjectionLayout]  # by the key under which a `State` stores its pending spikes
    find_connections: Mapping[str, Callable[[], Integers]]  # by the same key
    shadowed: frozenset[str]  # the projections for which shadow receptors were requested
    shadow_projections: Sequence[ShadowProjection]
    checksums: Mapping[str, int]  # of the structure that a `State` depends on
    graded: Sequence[GradedProjection]
    circuit: GapCircuit
    learning: Mapping[str, LearningLayout]  # by the name of the projection
    epoch_steps: int
    partition_size: int  # networks
    layer_size: int  # the networks in a layer of graded synapses; with 1 there are no layers
    device: str
    cell_count: int  # in one network
    sender_count: int
    compartment_count: int


def plan_network(
    network: Network,
    dt: float,
    second_order: bool,
    shape: tuple[int, ...],
    assignment: RankAssignment,
    reserve_memory: ReserveMemory,
    device: str = "cpu",
    dtype: str = "float64",
    shadowed: frozenset[str] = frozenset(),
    block_sizes: Mapping[str, int] | None = None,
) -> NetworkPlan:
    """`block_sizes` is as for `SynapseAllocator`. A GPU and MPI ranks store every receptor in its host."""
    if device != "cpu" or assignment.rank_count > 1:
        block_sizes = {}
    compartments = sum(x.size * x.model.compartments for x in network._cells.values())
    if device == "cpu":
        partition_size = layer_size = _choose_partition_size(network, compartments, math.prod(shape))
    else:
        member_count = compartments + sum(x.size for x in network.populations.values())
        partition_size, layer_size = max(min(math.prod(shape), _DEVICE_PARTITION_SIZE // member_count), 1), 1
    pairs = assignment.find_pairs(network)
    population_plans = {
        name: plan_population(
            network, name, pairs, dt, second_order, partition_size, reserve_memory, device, dtype, shadowed, block_sizes
        )
        for name in network.populations
    }

    sender_count = first_compartment = 0
    for name in sorted(population_plans, key=lambda name: name not in network._cells):
        record = population_plans[name].record._replace(first_cell=sender_count, first_compartment=first_compartment)
        population_plans[name] = dataclasses.replace(population_plans[name], record=record)
        sender_count += record.size
        first_compartment += record.size * population_plans[name].cells.model.compartments

    indices, plans = {name: index for index, name in enumerate(population_plans)}, list(population_plans.values())
    projections: dict[str, ProjectionLayout] = {}
    finders: dict[str, Callable[[], Integers]] = {}
    checksums = {name: plan.checksum for name, plan in population_plans.items()}
    graded, junctions, min_delay = [], {}, float(MAX_EPOCH_STEPS)
    learning = {}
    for name, connection in network._by_name.items():
        if isinstance(connection, Projection) and connection.learning:
            from .learning import lay_out_learning

            targets, post = pairs[name][1] if name in pairs else np.empty(0, np.int32), connection.post
            cells = indices[post], network.populations[post].size, assignment.get_cells(network, post).start
            learning[name], min_delay = lay_out_learning(connection, targets, *cells, shape, dt), 1.0
    for name in list(pairs):
        connection, connection_pairs = network._by_name[name], pairs.pop(name)
        ends = indices[connection._ends[0]], indices[connection._ends[1]]
        if assignment.rank and is_coupling(connection):
            continue
        match connection:
            case GapJunction():
                junctions[name] = connection, connection_pairs
            case Projection(receptor=Graded()):
                graded += lay_out_graded_projection(connection, connection_pairs, ends, plans, shape, layer_size)
            case Projection():
                arguments = ends, plans, shape, assignment.get_cells(network, connection.post)
                rule = list(learning).index(name) if name in learning else -1
                for index, layout in enumerate(lay_out_projection(connection, connection_pairs, *arguments, rule)):
                    projections[key := f"{name} {index}"] = layout
                    finders[key] = functools.partial(find_connections, network, connection, index, *arguments)
                checksums |= _compute_checksums(connection, population_plans[connection.post])
                if connection.pre in network._cells:
                    delays = flatten_batch(connection.delay, shape).min(axis=1)
                    min_delay = min(min_delay, convert_to_steps(delays, dt).min())
            case _:
                raise NotImplementedError(f"unsupported connection type {type(connection).__name__}")

    return NetworkPlan(
        population_plans=population_plans,
        projections=projections,
        find_connections=finders,
        shadowed=shadowed,
        shadow_projections=[x for post in plans for label in post.shadows for x in lay_out_shadows(label, post)],
        checksums=checksums,
        graded=graded,
        circuit=build_gap_circuit(junctions, population_plans if junctions else {}, shape, device),
        learning=learning,
        epoch_steps=max(int(min_delay), 1),
        partition_size=partition_size,
        layer_size=layer_size,
        device=device,
        cell_count=sum(x.size for x in network._cells.values()),
        sender_count=sender_count,
        compartment_count=compartments,
    )


def get_block_sizes(checksums: Mapping[str, int]) -> dict[str, int]:
    return {key.removesuffix(_BLOCK_SIZE): size for key, size in checksums.items() if key.endswith(_BLOCK_SIZE)}


def _compute_checksums(projection: Projection, post: PopulationPlan) -> dict[str, int]:
    """Return checksums of the sources, pairs and receptors of `projection`, which are the same on every MPI rank."""
    allocation = post.allocations[projection._label]
    rule = (projection.probability, projection.indegree, projection.seed) if projection.pairs is None else ()
    parts: dict[str, tuple[object, Sequence[Any]]] = {
        "sources": (projection.pre, ()),
        "pairs": ((projection.pre, *rule), projection.pairs or ()),
        "receptors": (post.dense_indices[allocation.dense_receptor], ())
        if allocation.dense_receptor
        else (None, [allocation.get_distinct_indices() if allocation.is_shared else allocation.indices]),
    }
    checksums = {projection._label + _BLOCK_SIZE: allocation.block_size} if allocation.block_size > 1 else {}
    for name, (values, arrays) in parts.items():
        checksum = zlib.crc32(repr(values).encode())
        for array in arrays:
            checksum = zlib.crc32(np.ascontiguousarray(array, dtype="<i4").data, checksum)
        checksums[f"{projection._label}/{name}"] = checksum
    return checksums


def _choose_partition_size(network: Network, compartments: int, networks: int) -> int:
    """Return enough networks to fill the lanes with a population of one cell, or 1 if a network is large."""
    if compartments > 4 * _PARTITION_COMPARTMENTS:
        return 1
    capacity = _PARTITION_COMPARTMENTS // max(compartments, len(network.populations))
    return min(networks, min(64, max(LANES, 2 ** max(capacity.bit_length() - 1, 0))))
