"""Compiling a differentiated step for a device: the counterpart of `cpu/derivatives/assembly.py`."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...._ir.autodiff.differentiation import differentiate_forward, differentiate_reverse
from ...._ir.autodiff.pruning import eliminate_dead_code
from ...._ir.autodiff.values import GradedProduct, NetworkOperation, PartitionedSolve, is_value
from ...._ir.operations import AXIAL_CONDUCTANCE, NODES, VOLTAGE, Body, Map, Ref
from ...._ir.program import Buffer, Program, Role, Space
from ....description.values import Floats
from ....formula.expression import Expr
from ...cpu.buffers import BufferAddresses, SpaceLayout
from ...cpu.derivatives.assembly import CompilationKey
from ...cpu.memory import Image
from ..elementwise import NEXT_EVENT
from ..plans import CudaPlan, build_member_source, evaluate_invariants, list_shared_sizes
from ..source import read_header
from ..storage import Row, Storage, Variation
from .kernel import DerivativePrinter, DerivativeStorage, iterate_operations
from .launch import PASS, SEED, DevicePlan
from .tape import Tape

type Nonuniform = tuple[
    tuple[int, str, bool, bool], ...
]  # constants, and whether each varies by member and by position


@dataclasses.dataclass(frozen=True, eq=False)
class DeviceAddresses(BufferAddresses):
    storage: Storage


@dataclasses.dataclass(frozen=True)
class _ProgramKey:
    """`storage` stands for the step of `program`, and `others` for what else its derivatives depend on."""

    storage: Storage
    others: Hashable
    program: Program = dataclasses.field(compare=False)


def intern_plan(plan: CudaPlan) -> CudaPlan:
    """Return `plan` with the `program` and the `addresses` that key the caches of derivatives."""
    origins = [
        (index, name, key, indices.tobytes())
        for index, space in plan.program.spaces.items()
        for name, (key, indices) in space.origins.items()
    ]
    program, addresses = _locate_buffers(
        _ProgramKey(plan.addresses.storage, (plan.program.bind, *origins), plan.program)
    )
    return plan._replace(program=program, addresses=addresses)  # type: ignore[arg-type]


@functools.lru_cache(maxsize=16)
def _locate_buffers(key: _ProgramKey) -> tuple[Program, DeviceAddresses]:
    storage, program = key.storage, key.program
    refs = [Ref(index, name) for index, space in program.spaces.items() for name in space.buffers]
    refs += (Ref(part, name) for part in range(len(program.node_partition)) for name in program.spaces[NODES].buffers)
    offsets = {
        ref: row.offset + storage.get_start(ref) for ref in refs if (row := storage.rows.get(program.resolve(ref)))
    }
    layouts = {
        index: SpaceLayout(storage.get_memory_positions(index), order) for index, order in storage.orders.items()
    }
    return program, DeviceAddresses(1, layouts, offsets, storage)


class DeviceAssembly(NamedTuple):
    """As the CPU's `Assembly`. The kernel reads a readout before and after a step, so it needs no other rows."""

    base: int
    plan: DevicePlan
    storage: DerivativeStorage
    rows: Sequence[Row]
    state_derivatives: list[dict[Ref, int]]
    results: list[dict[Ref, int]]
    copies: dict[Ref, int]
    sums: list[tuple[int, Expr, int]]

    def bind(
        self, plan: DevicePlan, model_template: Floats, constants: Sequence[Mapping[str, Floats]]
    ) -> tuple[DevicePlan, Image]:
        storage, values = self.storage, dict[int, dict[str, Floats]]()
        for space, by_name in enumerate(constants):
            positions, used = storage.get_memory_positions(space), storage.parameters[space]
            values[space] = {
                name: x[..., positions] if x.shape[-1] > 1 else x for name, x in by_name.items() if name in used
            }
        if len(storage.program.parents) > 1:
            links = np.empty((*values[0][AXIAL_CONDUCTANCE].shape[:-1], len(storage.program.parents)))
            for part, nodes in enumerate(storage.program.node_partition):
                links[..., nodes] = values[part][AXIAL_CONDUCTANCE]
            values[NODES] = {AXIAL_CONDUCTANCE: links}
        image, uniforms = evaluate_invariants(storage, self.rows, values)
        columns = tuple(x._replace(offsets=self.base + x.offsets) for x in image.parameters)
        return plan._replace(uniforms=uniforms), Image(np.concatenate([model_template, image.template]), columns)


@functools.lru_cache(maxsize=16)
def assemble_for_device(key: CompilationKey, addresses: DeviceAddresses, nonuniform: Nonuniform) -> DeviceAssembly:
    primal, model = key.placed_step.step, addresses.storage
    if key.is_backward:
        derivative_step = differentiate_reverse(primal, key.active_inputs[0], key.live)
    else:
        derivative_step = differentiate_forward(primal, key.active_inputs, key.live)
    carried = {*derivative_step.sums, *(x for mapping in derivative_step.state_derivatives for x in mapping.values())}
    step, read = eliminate_dead_code([*derivative_step.step, *derivative_step.commit], carried)
    tape, program = Tape(model, primal, read | key.live), _build_program(model.program, step, sorted(carried))
    storage = DerivativeStorage(program, _describe_parameters(program, nonuniform), model, tape)
    for ref in sorted(carried):
        storage.get_row(ref)
    for ref in storage.get_collective_buffers():
        storage.get_row(ref).is_loaded = True
    seeded = [adjoint for state, adjoint in derivative_step.state_derivatives[0].items() if state in key.live]
    kernel = DerivativePrinter(storage).print_pass(key.is_backward, seeded)
    rows = storage.assign_offsets()

    def get_offset(ref: Ref) -> int:
        return key.base + storage.get_row(ref).offset

    def place_operation(operation: NetworkOperation) -> tuple[NetworkOperation, list[int]]:
        offsets = np.array([get_offset(parts[0]) for parts in operation.get_fields()])
        node_fields = slice(len(operation.outputs) if isinstance(operation, GradedProduct) else None)
        offsets[node_fields] -= model.get_row(Ref(NODES, VOLTAGE)).offset
        return operation, offsets.tolist()

    text = "\n".join([SEED.declaration, PASS.declaration, read_header("derivatives.cuh"), kernel])
    cursors = [row for ref, row in model.rows.items() if getattr(ref, "name", "") == NEXT_EVENT]
    cursors += (model.get_row(ref) for operation in model.program.initialize for ref in operation.get_writes())
    cursors = [row for row in cursors if row.offset >= 0]
    plan = DevicePlan(
        is_backward=key.is_backward,
        is_column_major=storage.thread_count == 1,
        source=build_member_source(text, storage, rows, IS_NETWORK=key.is_in_network, FRAME_SIZE=tape.frame_size),
        shared_sizes=list_shared_sizes(storage, rows),
        indices=np.concatenate(storage.indices).astype(np.int32),
        tape_macros=tape.format_macros(),
        frame_size=tape.frame_size,
        frame_offsets=tape.map_offsets(key.base),
        cursor_offsets=np.concatenate([np.arange(0), *(row.offset + np.arange(row.size) for row in cursors)]),
        zero_row=key.base + storage.zero.offset,
        squared_error_row=key.base + storage.squared_error.offset,
        operations=[place_operation(x) for x in step if isinstance(x, NetworkOperation)],
    )
    derivatives = [
        {state: get_offset(x) for state, x in mapping.items()} for mapping in derivative_step.state_derivatives
    ]
    sums = [(ref.space, formula, get_offset(ref)) for ref, formula in derivative_step.sums.items()]
    return DeviceAssembly(key.base, plan, storage, rows, derivatives, derivatives, {}, sums)


def _build_program(model: Program, step: Body, carried: Iterable[Ref]) -> Program:
    """Return a program on the spaces of `model`. Its states are `carried`, and its node fields those that solves and
    collective operations access."""
    spaces = {index: Space(space.name, space.size) for index, space in model.spaces.items()}
    for space, name in carried:
        spaces[space].buffers[name] = Buffer(Role.STATE)
    for solve in (operation for operation in step if isinstance(operation, PartitionedSolve)):
        spaces[NODES].buffers |= dict.fromkeys(solve.list_fields(), Buffer())
    for space, name in (ref for x in step if isinstance(x, NetworkOperation) for ref in x.get_reads()):
        if space < len(model.node_partition):
            spaces[NODES].buffers[name] = Buffer()
    return dataclasses.replace(model, spaces=spaces, saved=(), bind=(), initialize=(), step=step)


def _describe_parameters(program: Program, nonuniform: Nonuniform) -> dict[int, dict[str, Variation]]:
    parameters = {index: {AXIAL_CONDUCTANCE: Variation.NONE} for index in program.spaces}
    for operation in (x for x in iterate_operations(program.step) if isinstance(x, Map)):
        names = (name for formula in operation.get_formulas() for name in formula.symbols if not is_value(name))
        parameters[operation.space] |= dict.fromkeys(names, Variation.NONE)
    for space, name, by_member, by_position in nonuniform:
        if name in parameters[space]:
            parameters[space][name] = Variation.from_axes(by_member, by_position)
    parameters[NODES][AXIAL_CONDUCTANCE] = parameters[0][AXIAL_CONDUCTANCE] | Variation.BY_POSITION
    return parameters
