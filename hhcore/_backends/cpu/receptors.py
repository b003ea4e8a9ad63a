"""The records of receptors, for the fused kernel of `DeliverEvents`."""

from collections.abc import Mapping, Sequence

from ..._core import LANES
from ..._core.records import Receptors, Row, ScratchMapping, Span
from ..._ir.intrinsics import DeliverEvents
from ..._ir.operations import EVENT_WEIGHT, INTERVAL_LENGTH, INTERVAL_START, Map, Operation, Ref
from ...formula.expression import ZERO
from .actions import ActionCompiler
from .program_builder import append_records


def compile_receptors(
    compiler: ActionCompiler, mappings: list[ScratchMapping], delivery: DeliverEvents, reads: Span, writes: Span
) -> Receptors:
    """Return the record for `delivery`, and add its buffers to `mappings`. `reads` and `writes` are its fields."""
    buffers, space = compiler.buffers, delivery.space
    workspace, memory = buffers.workspaces[space], buffers.builder.memory
    by_name = {
        name: ScratchMapping(
            buffers.get_offset(Ref(space, name)), memory.reserve(LANES), workspace.allocate_row(0).offset * LANES
        )
        for name in (*delivery.states, *delivery.outputs)
    }
    arguments = {name: memory.reserve(LANES) for name in (INTERVAL_START, INTERVAL_LENGTH, EVENT_WEIGHT)}
    offsets = {name: mapping.scratch for name, mapping in by_name.items()} | arguments
    scratch_rows = {name: Row(offset // LANES, 0) for name, offset in offsets.items()}

    def add_program(operations: Sequence[Operation], overrides: Mapping[str, Row] = scratch_rows) -> Span:
        return buffers.builder.add_program(compiler.compile_bytecode(operations, overrides))

    span = append_records(mappings, list(by_name.values()))
    return Receptors(
        instances=buffers.program.spaces[space].size,
        vectors=workspace.vector_count,
        reads=reads,
        writes=writes,
        scratch_mappings=span,
        whole_step=add_program(delivery.specialize_to_step(buffers.program.dt), {}),
        reset_outputs=add_program([Map(space, tuple((name, ZERO) for name in delivery.outputs))]),
        advance=add_program(delivery.advance),
        on_event=add_program(delivery.on_event),
        on_self_event=add_program(delivery.on_self_event),
        interval_start=arguments[INTERVAL_START],
        interval_length=arguments[INTERVAL_LENGTH],
        weight=arguments[EVENT_WEIGHT],
        due=span.start + delivery.states.index(delivery.due) if delivery.due else -1,
    )
