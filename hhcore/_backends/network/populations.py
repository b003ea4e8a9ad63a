"""The plan of one population: a batch of cells, with the receptors and states that its connections need."""

import dataclasses
import functools
import math
import zlib
from collections.abc import Collection, Mapping, Sequence
from typing import cast

import numpy as np

from ..._core import LANES
from ..._core.arrays import pack_records
from ..._core.records import BLOCK, PopulationLayout, Role, SingleCell
from ..._discretization.local_values import get_local_values
from ..._discretization.mesh import Mesh, build_mesh
from ..._discretization.receptor_groups import Placement, get_carried_ions, group_receptors, make_unshared_placement
from ..._equations.mechanisms import build_membrane_form
from ..._equations.receptors import is_linear
from ..._equations.system import System
from ..._ir.operations import NODES, Ref
from ..._methods.coupling import Coupling, DenseConductance, GradedBlock, GradedSource, get_previous_states_key
from ..._methods.inputs import group_inputs
from ...description.cell import Model
from ...description.inputs import Input, Synapse, VoltageClamp
from ...description.location import Location
from ...description.membrane import Membrane
from ...description.network.connections import GapJunction, Graded, Projection
from ...description.network.network import Network
from ...description.network.populations import Group, PoissonSource, Population, SpikeSource, as_cells
from ...description.network.rules import Pairs
from ...description.values import Integers
from ...errors import ModelError
from ..cpu.layout import Plan
from ..cpu.packing import choose_tile_size
from ..cpu.plans import Numerics, get_population_plan
from ..cpu.stimulus import InputLayout, lay_out_inputs
from .dense_receptors import DenseReceptor
from .shadows import Shadow, get_shadow_prefix
from .synapse_allocation import DENSE_GROUP, ReserveMemory, SynapseAllocation, SynapseAllocator

_NO_INDICES = np.empty(0, dtype=np.int64)
_MAX_TILE_SIZE, _MIN_TILE_COUNT = 1024, 4  # for many point neurons; threads and ranks are assigned whole tiles


@dataclasses.dataclass(frozen=True)
class PopulationPlan:
    cells: Population
    plan: Plan
    input_layout: InputLayout
    record: PopulationLayout
    allocations: Mapping[str, SynapseAllocation]  # by projection
    receptor_indices: Integers  # for each placement: its receptor group, and its index in that
    graded_sources: Mapping[Membrane, GradedSource]
    graded_blocks: Mapping[str, GradedBlock]  # by projection
    shadows: Mapping[str, Mapping[int, Shadow]]  # by projection, and by the index of the original receptor group
    checksum: int  # of the receptors' states and locations, to reject an incompatible `State`

    @functools.cached_property
    def dense_indices(self) -> dict[DenseReceptor, int]:
        """The number of each dense receptor, in the order of the projections."""
        receptors = dict.fromkeys(x.dense_receptor for x in self.allocations.values() if x.dense_receptor)
        return {receptor: index for index, receptor in enumerate(receptors)}


def plan_population(
    network: Network,
    name: str,
    pairs: Mapping[str, Pairs],
    dt: float,
    second_order: bool,
    network_count: int,
    reserve_memory: ReserveMemory,
    device: str,
    dtype: str,
    shadowed: Collection[str],
    block_sizes: Mapping[str, int] | None,
) -> PopulationPlan:
    """Plan population `name` for `network_count` networks. `pairs` has the cell pairs of each non-empty connection.

    The projections in `shadowed` get shadow receptors. `block_sizes` is as for `SynapseAllocator`.
    """
    group, cells = network.populations[name], as_cells(network.populations[name])
    model, inputs = cells.model, cells.inputs
    connections = [network._by_name[label] for label in pairs if name in network._by_name[label]._ends]
    projections = {x._label: x for x in connections if isinstance(x, Projection)}
    incoming = {
        label: x.receptor for label, x in projections.items() if x.post == name and not isinstance(x.receptor, Graded)
    }
    graded = [(x, x.receptor) for x in projections.values() if isinstance(x.receptor, Graded)]
    has_gap_junctions = any(isinstance(x, GapJunction) for x in connections)
    if has_gap_junctions and getattr(model, "periaxonal", None):
        raise ModelError(f"population {name!r} has a periaxonal layer, and a GapJunction cannot join such cells")
    is_clamped = any(isinstance(item, VoltageClamp) for item in inputs)

    synapses = [Placement.from_synapse(item) for item in inputs if isinstance(item, Synapse)]
    ions = get_carried_ions([*synapses, *map(make_unshared_placement, incoming.values())])
    mesh = build_mesh(model, _get_node_locations(inputs), ions)
    members = choose_population_tile_size(network_count * group.size, model)
    if block_sizes is None and members == 1:
        block_sizes = {}
    allocator = SynapseAllocator(model, mesh, group.size, dt, is_clamped, reserve_memory, block_sizes)
    allocations = {}
    for label, receptor in incoming.items():
        projection, targets = projections[label], pairs[label][1]
        at = projection._resolve_locations(model, targets)
        allocations[label] = allocator.allocate(label, receptor, at, targets, learns=bool(projection.learning))
    placements, allocated_count = (*allocator.placements, *synapses), len(allocator.placements)

    dense_conductances = [
        _build_dense_conductance(f"spread {index}", dense, mesh)
        for index, dense in enumerate(allocator.dense_receptors)
    ]
    dense_shadows, shadow_groups = {}, list[tuple[str, int]]()
    for label, allocation in ((label, x) for label, x in allocations.items() if label in shadowed and x.is_shared):
        if allocation.dense_receptor:
            original = dense_conductances[allocator.dense_receptors.index(allocation.dense_receptor)]
            dense_shadows[label] = original._replace(name=get_shadow_prefix(label) + original.name, conductances={})
        else:
            receptor_indices = group_receptors(model, mesh, placements)[1]
            group_indices = {receptor_indices[x][0] for x in allocation.get_distinct_indices().tolist()}
            shadow_groups += [(label, index) for index in sorted(group_indices)]
    graded_sources, source_compartment = {}, mesh.find_site(model, cells.source).compartment
    for projection, kinetics in graded:
        if projection.pre == name and kinetics._membrane not in graded_sources:
            graded_sources[kinetics._membrane] = _build_graded_source(
                projection._label, kinetics, mesh, source_compartment
            )
    graded_blocks = {
        x._label: GradedBlock(
            f"{x._label} block",
            block.formula,
            {key: value[..., None] for key, value in block.arrays.items()},
            range(len(mesh.regions)),
        )
        for x, receptor in graded
        if x.post == name and (block := receptor._block)
    }
    queue_states = {"wait": 1, "draws": 1} if isinstance(group, PoissonSource) else {}
    late = [allocations[x] for x in incoming if _has_delay_below_step(network, projections[x], dt)]
    if unshared := [allocation.indices for allocation in late if not allocation.is_shared]:
        # A late event repeats a step of a nonlinear receptor, from its states one step earlier.
        groups, receptor_indices = group_receptors(model, mesh, placements)
        for index in {receptor_indices[placement][0] for placement in np.unique(np.concatenate(unshared)).tolist()}:
            if not is_linear(groups[index].system):
                size = len(groups[index].system.rates) * len(groups[index].nodes)
                queue_states[get_previous_states_key(index)] = size
    coupling = Coupling(
        receives_spikes=bool(incoming),
        dense_conductances=[*dense_conductances, *dense_shadows.values()],
        graded_sources=list(graded_sources.values()),
        graded_blocks=list(graded_blocks.values()),
        has_graded_synapses=bool(graded),
        has_gap_junctions=has_gap_junctions,
        queue_states=tuple(queue_states.items()),
        shadow_groups=tuple((get_shadow_prefix(label), index) for label, index in shadow_groups),
    )
    grouped = group_inputs(inputs, (cells.rotations, cells.positions))
    numerics = Numerics("second_order" if second_order else "backward_euler", dt)
    if device == "cpu":
        if (block_size := max((x.block_size for x in allocations.values()), default=1)) > 1:
            whole = LANES * math.ceil(network_count * group.size / LANES)  # each network starts its own blocks
            members = whole if network_count > 1 else min(block_size * math.ceil(members / block_size), whole)
        plan = get_population_plan(model, mesh, placements, numerics, members, grouped.structure, coupling)
        plan = plan._replace(layout=plan.layout._replace(single_cell=pack_records([SingleCell()])))
    else:
        from ..cuda.plans import DeviceOptions, build_mesh_plan

        options = DeviceOptions(numerics.method, dt, device, dtype)
        plan = cast(Plan, build_mesh_plan(model, mesh, placements, grouped.structure, options, coupling))
    receptor_indices, groups = list(plan.receptor_indices), [patch.group for patch in plan.receptors]
    plan = plan._replace(receptor_indices=receptor_indices[allocated_count:])

    allocated = receptor_indices[:allocated_count]
    signature: list[object] = [(list(groups[k].system.rates), n, int(groups[k].compartments[n])) for k, n in allocated]
    for dense, conductance in zip(allocator.dense_receptors, dense_conductances, strict=True):
        dense.rows |= _locate_dense_rows(plan, conductance)
        signature.append((list(dense.ends), sorted(dense.compartments)))
    shadows = {
        label: {DENSE_GROUP: Shadow(DENSE_GROUP, _locate_dense_rows(plan, x))} for label, x in dense_shadows.items()
    }
    for index, (label, original_index) in enumerate(shadow_groups, len(groups) - len(shadow_groups)):
        rows = {state: int(offsets[0]) for state, offsets in plan.receptors[index].offsets.items()}
        shadows.setdefault(label, {})[original_index] = Shadow(index, rows)
    keys = map(get_previous_states_key, range(len(groups)))
    previous_states = [plan.auxiliary_states[x][0][0] if x in queue_states else -1 for x in keys]
    record = _build_layout(group, plan.auxiliary_states)._replace(
        is_coupled=has_gap_junctions or bool(graded),
        node_slots=plan.slots if has_gap_junctions else _NO_INDICES,
        previous_states=np.array(previous_states, dtype=np.int64),
    )
    return PopulationPlan(
        cells=cells,
        plan=plan,
        input_layout=lay_out_inputs(model, plan, inputs, grouped, cells.threshold),
        record=record,
        allocations=allocations,
        receptor_indices=np.array(receptor_indices, dtype=np.int64).reshape(-1, 2),
        graded_sources=graded_sources,
        graded_blocks=graded_blocks,
        shadows=shadows,
        checksum=zlib.crc32(repr((list(incoming), signature)).encode()),
    )


def choose_population_tile_size(size: int, model: Model) -> int:
    """Return the members per tile. Point neurons are reloaded into the cache each epoch, which favours long rows."""
    if model.compartments > 1 or size < _MAX_TILE_SIZE:
        return choose_tile_size(size, model)
    tile_count = _MIN_TILE_COUNT * math.ceil(size / (_MIN_TILE_COUNT * _MAX_TILE_SIZE))
    return BLOCK * math.ceil(size / (BLOCK * tile_count))


def _build_graded_source(name: str, receptor: Graded, mesh: Mesh, compartment: int) -> GradedSource:
    system, first = _build_folded_system(receptor._membrane), np.zeros(1, dtype=np.int64)
    values = {key: get_local_values(key, x, first, []) for key, x in system.get_parameters(receptor._membrane).items()}
    region_index = int(mesh.region_indices[compartment])
    region = mesh.regions[region_index]
    receptor._check_inputs(region.system.state_names[1:])
    position = int(np.searchsorted(region.compartments, compartment))
    inputs = {copy_name: Ref(region_index, state) for copy_name, state in receptor._inputs.items()}
    return GradedSource(name, system, values, int(mesh.nodes[compartment]), inputs, position)


def _build_dense_conductance(name: str, dense: DenseReceptor, mesh: Mesh) -> DenseConductance:
    compartments = sorted(dense.compartments)
    regions = np.unique(mesh.region_indices[compartments]).tolist()
    return DenseConductance(name, dense.ends, dense.conductances, dense.values, mesh.nodes[compartments], regions)


def _locate_dense_rows(plan: Plan, conductance: DenseConductance) -> dict[str, int]:
    """Return the offset of each state from V."""
    return {state: locate_node_field(plan, f"{conductance.name} {state}") for state in conductance.ends}


def locate_node_field(plan: Plan, name: str) -> int:
    """Return its offset from V."""
    return int(plan.addresses.get_offsets(Ref(NODES, name), slice(1))[0] - plan.slots[0])


@functools.lru_cache(maxsize=16)
def _build_folded_system(membrane: Membrane) -> System:
    """Its floats are constants, since its formulas may run among the symbols of another membrane."""
    return System(build_membrane_form(membrane))


def _has_delay_below_step(network: Network, projection: Projection, dt: float) -> bool:
    """Return whether an event can be due in the step in which its spike is detected."""
    return projection.pre in network._cells and bool(np.min(np.asarray(projection.delay)) < dt * (1 - 1e-9))


def _get_node_locations(inputs: Sequence[Input]) -> list[Location]:
    return [item.at for item in inputs if hasattr(item, "at") and not getattr(item, "receptor", None)]


def _build_layout(group: Group, auxiliary_states: Mapping[str, tuple[Integers, float]]) -> PopulationLayout:
    empty = _NO_INDICES
    record = PopulationLayout(Role.CELLS, group.size, 0, 0, False, empty, 0, 0, 0, empty, np.empty(0), empty)
    match group:
        case Population():
            return record
        case PoissonSource():
            wait, draws = (int(auxiliary_states[row][0][0]) for row in ("wait", "draws"))
            seed = (group._stream_seed + 2**63) % 2**64 - 2**63
            return record._replace(role=Role.POISSON, seed=seed, remaining_hazard=wait, draw_count=draws)
        case SpikeSource():
            times = np.concatenate(group.times)
            order = np.argsort(times, kind="stable")
            cells = np.repeat(np.arange(group.size), [len(train) for train in group.times])
            return record._replace(role=Role.TRAINS, train_cells=cells[order], train_times=times[order])
    raise NotImplementedError(f"unsupported population type {type(group).__name__}")
