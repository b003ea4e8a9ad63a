"""Register allocation: from instructions on any number of registers to those that the kernels run."""

import heapq
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._core.records import ACCUMULATOR, NO_ROW, Instruction, Opcode, Row

type Register = int  # a temporary that has no row yet; it is assigned once
type Operand = Row | Register

_ACCUMULATOR = Row(ACCUMULATOR, 0)

# For an opcode and the index of an operand: the equivalent opcode that has that operand first, and its operand order.
_COMMUTED = {
    (Opcode.ADD, 1): (Opcode.ADD, (1, 0)),
    (Opcode.SUB, 1): (Opcode.SUB_REVERSED, (1, 0)),
    (Opcode.MUL, 1): (Opcode.MUL, (1, 0)),
    (Opcode.DIV, 1): (Opcode.DIV_REVERSED, (1, 0)),
    (Opcode.FMA, 1): (Opcode.FMA, (1, 0, 2)),
    (Opcode.FMA, 2): (Opcode.FMA_ACCUMULATE, (2, 0, 1)),
    (Opcode.GUARDED, 1): (Opcode.GUARDED, (1, 0, 2)),
    (Opcode.GUARDED, 2): (Opcode.GUARDED_ACCUMULATE, (2, 0, 1)),
}


class VirtualInstruction(NamedTuple):
    """An instruction whose temporaries are still registers."""

    opcode: Opcode
    targets: tuple[Operand, ...]
    operands: tuple[Operand, ...]
    immediate: int = 0
    add_record: Callable[[Sequence[Row], Sequence[Row]], int] | None = None  # takes the rows of targets and operands

    @property
    def is_arithmetic(self) -> bool:
        return self.opcode <= Opcode.LERP_TWICE


def allocate_registers(
    instructions: Sequence[VirtualInstruction], get_temporary_row: Callable[[int], Row]
) -> list[Instruction]:
    """Give each register the lowest temporary row that is free during its lifetime."""
    instructions = _forward_results(_coalesce_copies(instructions))
    last_uses = {operand: index for index, instruction in enumerate(instructions) for operand in instruction.operands}
    allocated: dict[Register, int] = {}
    free: list[int] = []

    def get_row(operand: Operand) -> Row:
        if isinstance(operand, Row):
            return operand
        if operand not in allocated:
            allocated[operand] = heapq.heappop(free) if free else len(allocated)
        return get_temporary_row(allocated[operand])

    code = []
    for index, (opcode, targets, operands, immediate, add_record) in enumerate(instructions):
        operand_rows = [*map(get_row, operands)]
        for operand in operands:
            if isinstance(operand, int) and last_uses[operand] == index and operand in allocated:
                heapq.heappush(free, allocated.pop(operand))
        target_rows = [*map(get_row, targets)]
        record_index = add_record(target_rows, operand_rows) if add_record else 0
        a, b, c = [*operand_rows, NO_ROW, NO_ROW][:3]
        code.append(Instruction(opcode, target_rows[0] if target_rows else NO_ROW, a, b, c, record_index, immediate))
    return code


def _coalesce_copies(instructions: Sequence[VirtualInstruction]) -> list[VirtualInstruction]:
    """Make arithmetic write to the row that its result is copied to, if no instruction in between uses that row."""
    coalesced: dict[int, VirtualInstruction] = {}
    definitions: dict[Operand, int] = {}
    last_reads: dict[Operand, int] = {}
    last_writes: dict[Operand, int] = {}
    final_reads = {operand: index for index, x in enumerate(instructions) for operand in x.operands}
    renamed: dict[Operand, Operand] = {}
    for index, instruction in enumerate(instructions):
        if instruction.opcode == Opcode.COPY and final_reads[source := instruction.operands[0]] == index:
            (row,), definition = instruction.targets, definitions.get(source, -1)
            if isinstance(row, Row) and last_reads.get(row, -1) <= definition > last_writes.get(row, -1):
                renamed[source], last_writes[row] = row, index
                continue
        coalesced[index] = instruction
        last_reads |= dict.fromkeys(instruction.operands, index)
        last_writes |= dict.fromkeys(instruction.targets, index)
        if instruction.is_arithmetic and isinstance(instruction.targets[0], int):
            definitions[instruction.targets[0]] = index
    for index, instruction in coalesced.items() if renamed else ():
        if not renamed.keys().isdisjoint((*instruction.targets, *instruction.operands)):
            targets, operands = (tuple(renamed.get(x, x) for x in part) for part in instruction[1:3])
            coalesced[index] = instruction._replace(targets=targets, operands=operands)
    return list(coalesced.values())


def _forward_results(instructions: Sequence[VirtualInstruction]) -> list[VirtualInstruction]:
    """Make arithmetic read the previous result from the accumulator, and store that only if it has another use."""
    use_counts = Counter(operand for instruction in instructions for operand in instruction.operands)
    jump_targets = {index + x.immediate + 1 for index, x in enumerate(instructions) if x.opcode == Opcode.SKIP_IF_ZERO}
    forwarded = list(instructions)
    for index in range(1, len(instructions)):
        previous, current = instructions[index - 1], instructions[index]
        if index in jump_targets or not (previous.is_arithmetic and current.is_arithmetic):
            continue
        (result,) = previous.targets
        if commuted := _move_operand_first(result, current):
            forwarded[index] = commuted._replace(operands=(_ACCUMULATOR, *commuted.operands[1:]))
            if isinstance(result, int) and use_counts[result] == 1:
                forwarded[index - 1] = forwarded[index - 1]._replace(targets=(_ACCUMULATOR,))
    return forwarded


def _move_operand_first(operand: Operand, instruction: VirtualInstruction) -> VirtualInstruction | None:
    """Return an equivalent instruction whose first operand is `operand`, if there is one."""
    if operand not in instruction.operands:
        return None
    if not (position := instruction.operands.index(operand)):
        return instruction
    if (instruction.opcode, position) not in _COMMUTED:
        return None
    opcode, order = _COMMUTED[instruction.opcode, position]
    return instruction._replace(opcode=opcode, operands=tuple(instruction.operands[index] for index in order))
