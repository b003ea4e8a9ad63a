"""The fixed time step of a cell. The kernels, the derivatives and the interpreter all derive from this definition."""

from collections.abc import Sequence

from .._discretization.mesh import Mesh
from .._discretization.receptor_groups import ReceptorGroup
from .._ir.intrinsics import ImplicitStage, OhmicSum, PointStep
from .._ir.operations import (
    CAPACITY,
    NODES,
    AdvanceClock,
    ApplyLinearEvents,
    DetectSpikes,
    Sample,
    SparseReduce,
    SumGapCurrents,
)
from .._ir.program import Buffer, IrBuilder, Program
from ..description.cell import Model
from ..formula.expression import ZERO
from .clamps import ClampStep
from .coupling import Coupling, CouplingStep
from .currents import SIZE, get_ion_inflows
from .delivery import add_inputs
from .inputs import InputStructure
from .membrane import MembraneStep
from .parameters import RESTING_SHUNT, RESTING_SOURCE, create_builder
from .receptors import ReceptorStep
from .stages import Method

_GAP_CURRENT = "#gap current"


def build_step_program(
    model: Model,
    mesh: Mesh,
    receptor_groups: Sequence[ReceptorGroup],
    inputs: InputStructure,
    method: Method,
    dt: float,
    coupling: Coupling,
) -> Program:
    builder, second_order = create_builder(mesh, dt), method.is_second_order
    step = builder.step
    network = CouplingStep(builder, coupling, second_order)
    membranes = [
        MembraneStep(builder, builder.get_scope(index), region.system, second_order, "", network.shared_kinetics)
        for index, region in enumerate(mesh.regions)
    ]
    receptors = [ReceptorStep(builder, mesh, index, x, second_order) for index, x in enumerate(receptor_groups)]
    has_closed_form = builder.is_point and not (inputs.clamps or coupling.has_gap_junctions)
    for index, (region, membrane) in enumerate(zip(mesh.regions, membranes, strict=True)):
        capacity, leak = SIZE * region.system.cm * (1 / (dt * method.stage_length)), membrane.currents.leak
        shunt = SIZE * leak.shunt + (ZERO if has_closed_form else capacity)
        totals = {CAPACITY: capacity, RESTING_SHUNT: shunt, RESTING_SOURCE: SIZE * leak.source}
        builder.bind += builder.get_scope(index).assign(totals)
    builder.initialize += network.voltage_reads
    double_cable = None
    if mesh.layer:
        from .periaxonal import DoubleCable

        double_cable = DoubleCable(builder, mesh, dt * method.stage_length)
        double_cable.add_start()

    # Inputs and receptors add to SHUNT and SOURCE.
    add_inputs(builder, model, mesh, inputs, is_stage=False)
    clamps = ClampStep(builder, model, mesh, inputs, method) if inputs.clamps else None
    if clamps:
        clamps.add_connection()
        step += network.voltage_reads
    for index, region in enumerate(mesh.regions):
        step += builder.get_scope(index).assign(dict.fromkeys(get_ion_inflows(region.system), ZERO))
    step += [ApplyLinearEvents(is_before=True)] * coupling.receives_spikes
    for add_operations in (ReceptorStep.add_prediction, ReceptorStep.add_step, ReceptorStep.add_outputs):
        for receptor in receptors:
            add_operations(receptor)

    # The kinetics advance, those of graded synapses first, and the currents are summed.
    if any(region.system.stochastic_channels for region in mesh.regions):
        from .stochastic_channels import add_stochastic_channels

        step += add_stochastic_channels(builder, mesh)
    if any(region.system.random_sources for region in mesh.regions):
        from .random_mechanisms import add_membrane_draws

        step += add_membrane_draws(builder, mesh)
    advanced_first = [*network.source_steps, *(membranes if network.shared_kinetics else ())]
    step += [operation for membrane in advanced_first for operation in membrane.begin_step()]
    step += [SparseReduce(tuple(network.presynaptic), tuple(network.block_fields))] * coupling.has_graded_synapses
    step += network.block_operations
    for index, membrane in enumerate(membranes):
        step += [] if network.shared_kinetics else membrane.begin_step()
        step.append(membrane.sum_currents(network.terms.get(index, ())))
    step += [OhmicSum(index, ()) for index in range(len(membranes), len(builder.node_partition))]

    # V advances.
    if has_closed_form:
        step.append(PointStep(0, tuple(stage.weight for stage in method.stages)))
    elif double_cable:
        double_cable.add_stages(method, clamps)
    else:
        _add_implicit_stages(builder, method, clamps, coupling.has_gap_junctions)
    step += network.voltage_reads

    # The pools advance and diffuse, and the kinetics complete their step.
    pool_steps = [membrane.advance_pools(mesh.diffusing_states) for membrane in membranes]
    if mesh.diffusion:
        from .diffusion import add_diffusion_step

        step += [operation for before, _ in pool_steps for operation in before]
        add_diffusion_step(builder, mesh, second_order)
    for index, (before, after) in enumerate(pool_steps):
        step += [*([] if mesh.diffusion else before), *after, *network.decays.get(index, ())]
    step += [operation for source in network.source_steps for part in source.advance_pools() for operation in part]
    step.append(AdvanceClock())
    step += [operation for membrane in membranes for operation in membrane.end_step()]
    step += network.state_reads
    step += [operation for source in network.source_steps for operation in source.end_step()]
    for receptor in receptors:
        receptor.add_trend_update()
    step += [ApplyLinearEvents(is_before=False)] * coupling.receives_spikes
    step += [DetectSpikes(), Sample()]
    return builder.finish()


def _add_implicit_stages(builder: IrBuilder, method: Method, clamps: ClampStep | None, has_gap_junctions: bool) -> None:
    builder.spaces[NODES].buffers |= dict.fromkeys(ImplicitStage.TEMPORARIES, Buffer())
    for stage in method.stages:
        if clamps:
            clamps.add_stage(stage)
        builder.step.append(ImplicitStage(stage.weight, has_gap_junctions))
    if clamps and has_gap_junctions:
        builder.spaces[NODES].buffers[_GAP_CURRENT] = Buffer(initial=0.0)
        builder.step.append(SumGapCurrents(_GAP_CURRENT))
    if clamps:
        clamps.add_currents(_GAP_CURRENT if has_gap_junctions else None)
