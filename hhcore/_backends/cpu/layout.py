"""A program laid out for the kernels, for one size of tile."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._core import LANES
from ..._core.arrays import pack_records
from ..._core.records import (
    ChainRow,
    Integration,
    Layout,
    Receptors,
    Rows,
    ScratchMapping,
    SingleCell,
    SlotRow,
    SolverRow,
    Span,
)
from ..._discretization.mesh import Mesh
from ..._discretization.receptor_groups import ReceptorGroup
from ..._ir.intrinsics import ImplicitStage, PointStep
from ..._ir.operations import NODES, VOLTAGE, Map, Ref
from ..._ir.program import Program
from ...description.values import Floats, Integers
from ..states import ReceptorPatch, Variable, locate_receptors, locate_states
from .actions import ActionCompiler
from .bindings import RegionBindings, bind_image
from .buffers import BufferAddresses, BufferAllocator
from .memory import Image, Memory
from .packing import pack_tree
from .program_builder import ProgramBuilder
from .solver import build_solver_records
from .table_set import TableSet


class Plan(NamedTuple):
    """A layout, and how to find the model in it. `bind` adds the tables and the runtime parameters."""

    layout: Layout
    image: Image
    mesh: Mesh
    program: Program
    addresses: BufferAddresses
    slots: Integers  # of each node, for the first member; also the offset of its V
    variables: Mapping[str, Variable]  # the model's states, V first
    auxiliary_states: Mapping[str, tuple[Integers, float]]  # offsets and initial value; not the receptors'
    receptors: Sequence[ReceptorPatch]
    receptor_indices: Sequence[tuple[int, int]]  # for each synapse: its receptor group, and its receptor in that
    arguments: Mapping[Ref, Hashable]  # the key of the values of each argument of the inputs
    bindings: Sequence[RegionBindings]
    tables: TableSet
    integration: Integration | None = None  # for the adaptive method

    def bind(self, mesh: Mesh) -> "Plan":
        """Return the plan for `mesh`, which may differ from the planner's in the values of runtime parameters."""
        layout = self.tables.bind(self.layout, [region.values for region in mesh.regions])
        return self._replace(layout=layout, image=bind_image(self.image, self.bindings, mesh.regions), mesh=mesh)


class Planner:
    """Lays out `program` in tiles of `members`. `arrays` holds the values of its parameters."""

    def __init__(self, program: Program, mesh: Mesh, arrays: Mapping[Hashable, Floats], members: int) -> None:
        self.program, self.mesh, self.arrays, self.members = program, mesh, arrays, members
        self.is_tree = len(mesh.parents) > 1
        patches = np.empty_like(mesh.parents)
        for index, nodes in enumerate(program.node_partition):
            patches[nodes] = index
        self.packing = pack_tree(mesh.parents, patches, len(mesh.regions), width=LANES if members == 1 else 1)
        self.slots = self.packing.positions * members

        self.memory = Memory(members)
        slots = len(self.packing.nodes) * members
        chains = (len(self.packing.near_nodes) + len(self.packing.junctions)) * members
        has_stages = self.is_tree or not any(isinstance(operation, PointStep) for operation in program.step)
        sizes: dict[object, int] = {SlotRow: slots, SolverRow: slots * has_stages, ChainRow: chains * self.is_tree}
        self.rows = {name: self.memory.reserve(sizes[kind]) for name, kind in Rows.__annotations__.items()}
        self.builder = ProgramBuilder(self.memory)
        node_rows = {name if name == VOLTAGE else f"#{name}": offset for name, offset in self.rows.items()}
        node_rows = {name: offset for name, offset in node_rows.items() if name in program.spaces[NODES].buffers}
        self.buffers = BufferAllocator(program, self.builder, mesh, arrays, self.packing, node_rows)
        self.compiler = ActionCompiler(self.buffers)
        self.receptor_records: list[Receptors] = []
        self.scratch_mappings: list[ScratchMapping] = []

    def _finish(
        self,
        groups: Sequence[ReceptorGroup],
        receptor_indices: Sequence[tuple[int, int]],
        on_load: Span,
        step: Span,
        single_cell: SingleCell,
    ) -> Plan:
        program, builder, compiler = self.program, self.builder, self.compiler
        for operation in program.bind:
            assert isinstance(operation, Map)
            for name, formula in operation.assignments:
                offset = self.buffers.get_offset(Ref(operation.space, name))
                self.buffers.workspaces[operation.space].fill_row(offset, formula)
        chain_groups = tips = edges = sections = pack_records([])
        if self.is_tree:
            chain_groups, tips, edges, sections = build_solver_records(self.mesh, self.packing, self.memory, self.rows)
            offsets = self.rows["link"] + np.arange(len(self.packing.nodes)) * self.members
            self.memory.fill(offsets, self.mesh.coupling[..., self.packing.nodes])
        receptors = locate_receptors(program, self.arrays, groups, self.buffers.get_offsets)
        variables, auxiliary = locate_states(program, self.mesh, receptors, self.buffers.get_offsets)
        weights = self._get_stage_weights()
        _, linear, constant = [*PointStep(0, weights).compute_numerator(), 0.0, 0.0][:3]
        layout = Layout(
            members=self.members,
            second_order=len(weights) > 1,
            stage_weight=weights[0],
            numerator_linear=linear,
            numerator_constant=constant,
            dt=program.dt,
            actions=pack_records(compiler.actions),
            operands=compiler.pack_operands(),
            on_load=on_load,
            step=step,
            waveform_targets=pack_records(x for _, x in sorted(compiler.waveform_targets.items())),
            rows=pack_records([Rows(**self.rows)]),
            instructions=pack_records(builder.instructions),
            tables=pack_records([]),
            coefficients=np.empty(0),
            schemes=pack_records(builder.schemes),
            scheme_states=pack_records(builder.scheme_states),
            band_states=pack_records(builder.band_states),
            scheme_links=pack_records(builder.scheme_links),
            products=pack_records(builder.products),
            bundles=np.frombuffer(builder.bundles, dtype=np.int64),
            currents=pack_records(compiler.currents),
            factors=np.array(compiler.factors, dtype=np.int64),
            patches=pack_records(patch for _, patch in sorted(compiler.patches.items())),
            receptors=pack_records(self.receptor_records),
            scratch_mappings=pack_records(self.scratch_mappings),
            chain_groups=chain_groups,
            tips=tips,
            edges=edges,
            junction_sections=sections,
            constant_offsets=np.array(self.memory.constant_offsets, dtype=np.int64),
            time_offset=builder.time_offset,
            single_cell=pack_records([single_cell]),
        )
        arguments = {
            Ref(index, name): space.origins[name].key
            for index, space in program.spaces.items()
            for name in space.buffers.keys() & space.origins.keys()
            if Ref(index, name) in self.buffers.addresses.offsets
        }
        locations = self.buffers.addresses, self.slots, variables, auxiliary, receptors, receptor_indices, arguments
        return Plan(
            layout, self.memory.build_image(), self.mesh, program, *locations, self.buffers.bindings, builder.tables
        )

    def _get_stage_weights(self) -> tuple[float, ...]:
        """The kernels serve one stage, or three whose first two have one weight."""
        weights = tuple(x.weight for x in self.program.step if isinstance(x, ImplicitStage))
        weights = next((x.weights for x in self.program.step if isinstance(x, PointStep)), weights or (1.0,))
        if weights not in ((1,), (weights[0], weights[0], 1)):
            raise NotImplementedError(f"the kernels have no solver for the stage weights {weights}")
        return weights
