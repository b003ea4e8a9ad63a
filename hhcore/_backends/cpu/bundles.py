"""List scheduling of long arithmetic programs for a patch with few vectors.

On such a patch the interpreter spends most of its time on dispatch. Independent instructions with one opcode therefore
form a *run*, which `bundles.pxi` executes in one loop. Each *bundle* of a run computes one vector. That is one
instruction, or on a patch of one slot a different instruction in each lane.
"""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._core import LANES
from ..._core.records import Opcode, Row
from .program_builder import ProgramBuilder
from .register_allocation import Operand, VirtualInstruction

# By the vectors of a patch. The interpreter takes 8, 4, 2 or 1 in a pass, and predicts the branches of a short program.
_MIN_INSTRUCTION_COUNTS = {1: 32} | dict.fromkeys((2, 3, 5, 6, 7), 256)
_MIN_MEAN_RUN_LENGTH = 3  # instructions; a serial program is faster in the interpreter's accumulator
_MAX_UNCONDITIONAL_LENGTH = 12  # a shorter conditional block is executed always, so that it does not split the program
_MIN_SEPARATE_LENGTH = 12  # operations; fewer with one of _FMA_OPCODES join the others in a run of FMA
_FMA_OPCODES = (Opcode.FMA, Opcode.MUL, Opcode.ADD, Opcode.SUB)
_OPCODES = frozenset(
    Opcode[name]
    for name in (
        *("COPY", "ADD", "SUB", "MUL", "DIV", "FMA", "GUARDED", "MIN", "MAX", "LESS", "LESS_EQUAL", "EQUAL", "SELECT"),
        *("ABS", "SQRT", "POSITIVE_SUM", "LOG", "POW", "EXP", "EXPM1", "EXPREL"),
    )
)

# The index of the operation that computes it, a row as it is before the program, or the text of a constant.
type _Value = int | Row | str


class PatchShape(NamedTuple):
    vector_count: int
    is_one_slot: bool  # whether all but the first lane of its one vector is padding


class _Operation(NamedTuple):
    opcode: Opcode
    operands: tuple[_Value, ...]


class _Run(NamedTuple):
    opcode: Opcode
    operations: list[int]


def bundle_instructions(
    builder: ProgramBuilder, instructions: Sequence[VirtualInstruction], shape: PatchShape | None
) -> list[VirtualInstruction]:
    """Return `instructions` with each long stretch of arithmetic replaced by one RUN_BUNDLES."""
    if not shape or len(instructions) < (min_count := _MIN_INSTRUCTION_COUNTS.get(shape.vector_count, math.inf)):
        return list(instructions)
    remaining_uses = Counter(operand for instruction in instructions for operand in instruction.operands)
    result: list[VirtualInstruction] = []
    for original, straight in _split_program(instructions):
        remaining_uses.subtract(operand for instruction in original for operand in instruction.operands)
        bundled = None
        if len(straight) >= min_count:
            bundled = _bundle_segment(builder, straight, remaining_uses, shape)
        result += [bundled] if bundled else original
    return result


def _split_program(
    instructions: Sequence[VirtualInstruction],
) -> Iterator[tuple[Sequence[VirtualInstruction], list[VirtualInstruction]]]:
    """Yield consecutive segments, each with its equivalent without jumps if that can be bundled, or else with []."""
    start = index = 0
    while index <= len(instructions):
        is_jump = index < len(instructions) and instructions[index].opcode == Opcode.SKIP_IF_ZERO
        stop = index + 1 + (instructions[index].immediate if is_jump else 0)
        block = instructions[index + is_jump : stop]
        is_short = index < len(instructions) and len(block) <= _MAX_UNCONDITIONAL_LENGTH
        if not (is_short and all(instruction.opcode in _OPCODES for instruction in block)):
            yield instructions[start:index], [x for x in instructions[start:index] if x.opcode in _OPCODES]
            yield instructions[index:stop], []
            start = stop
        index = stop


def _bundle_segment(
    builder: ProgramBuilder,
    instructions: Sequence[VirtualInstruction],
    later_uses: Counter[Operand],
    shape: PatchShape,
) -> VirtualInstruction | None:
    """Return the instruction that replaces `instructions`, unless they are too serial."""
    width = LANES if shape.is_one_slot else 1
    operations: list[_Operation] = []
    latest: dict[Operand, _Value] = {}
    inputs: dict[Operand, Row] = {}  # with a placeholder, whose offset is the index of the input

    def read(operand: Operand) -> _Value:
        return latest[operand] if operand in latest else inputs.setdefault(operand, Row(len(inputs), 0))

    for opcode, (target,), operands, *_ in instructions:
        values = tuple(map(read, operands))
        if opcode == Opcode.COPY and isinstance(values[0], int):
            latest[target] = values[0]
        else:
            latest[target] = len(operations)
            operations.append(_Operation(opcode, values))
    runs = _schedule_runs(operations, width)
    if len(instructions) < _MIN_MEAN_RUN_LENGTH * len(runs):
        return None
    outputs = {target: value for target, value in latest.items() if isinstance(target, Row) or later_uses[target]}

    def add_record(targets: Sequence[Row], operands: Sequence[Row]) -> int:
        stores = list(zip(targets, outputs.values(), strict=True))
        words = np.array(_encode_runs(builder, operations, runs, width, operands, stores))
        streams = words[:, 0] + LANES * (np.arange(shape.vector_count)[:, None] & words[:, 1])
        return builder.add_bundle_streams(streams)

    return VirtualInstruction(Opcode.RUN_BUNDLES, tuple(outputs), tuple(inputs), shape.is_one_slot, add_record)


def _schedule_runs(operations: Sequence[_Operation], width: int) -> list[_Run]:
    """Each run has the opcode of the ready operation with the longest chain of dependent operations."""
    readers: list[list[int]] = [[] for _ in operations]
    waiting_counts, heights = [0] * len(operations), [0] * len(operations)
    for index in reversed(range(len(operations))):
        for operand in operations[index].operands:
            if isinstance(operand, int):
                readers[operand].append(index)
                waiting_counts[index] += 1
                heights[operand] = max(heights[operand], heights[index] + 1)

    ready: dict[Opcode, list[tuple[int, int]]] = {}
    runs: list[_Run] = []
    released = [index for index, count in enumerate(waiting_counts) if not count]
    while True:
        for index in released:
            heapq.heappush(ready.setdefault(operations[index].opcode, []), (-heights[index], index))
        if not ready:
            return runs
        opcode = min(ready, key=lambda opcode: ready[opcode][0])
        short = [x for x in _FMA_OPCODES if 0 < len(ready.get(x, ())) < _MIN_SEPARATE_LENGTH]
        if opcode in short:
            runs.append(_Run(Opcode.FMA, [index for _, index in sorted(x for key in short for x in ready.pop(key))]))
        else:
            queue = ready[opcode]
            count = len(queue) - len(queue) % width or len(queue)  # a partial bundle waits for further operations
            runs.append(_Run(opcode, [heapq.heappop(queue)[1] for _ in range(count)]))
            if not queue:
                del ready[opcode]
        released = []
        for reader in (reader for index in runs[-1].operations for reader in readers[index]):
            waiting_counts[reader] -= 1
            if not waiting_counts[reader]:
                released.append(reader)


def _get_operands(operation: _Operation, opcode: Opcode) -> tuple[_Value, ...]:
    """Return the operands with which `opcode`, its own or FMA, gives the same bits as `operation`."""
    if opcode == operation.opcode:
        return operation.operands
    a, b = operation.operands
    return {Opcode.MUL: (a, b, "-0"), Opcode.ADD: (a, "1", b), Opcode.SUB: (b, "-1", a)}[operation.opcode]


def _encode_runs(
    builder: ProgramBuilder,
    operations: Sequence[_Operation],
    runs: Sequence[_Run],
    width: int,
    inputs: Sequence[Row],
    stores: Sequence[tuple[Row, _Value]],
) -> list[tuple[int, int]]:
    """Return the words of `Layout.bundles` for vector 0, each with the mask by which it advances for another vector."""
    use_counts = Counter(operand for operation in operations for operand in operation.operands)
    use_counts.update(value for _, value in stores)
    addresses: dict[_Value, tuple[int, int]] = {
        Row(index, 0): (row.offset * LANES, row.mask) for index, row in enumerate(inputs)
    }
    addresses |= {x: (builder.memory.get_constant_row(float(x)).offset * LANES, 0) for x in ("1", "-1", "-0")}
    pending_reads: dict[int, int] = {}  # of each scratch vector
    free: list[int] = []
    words: list[tuple[int, int]] = []
    for opcode, adjacent in itertools.groupby(runs, lambda run: run.opcode):
        bundles = [
            x.operations[start : start + width] for x in adjacent for start in range(0, len(x.operations), width)
        ]
        words += [(opcode, 0), (len(bundles), 0), (len(_get_operands(operations[bundles[0][0]], opcode)), 0)]
        for bundle in bundles:
            words.append((0, 0))
            target_index = len(words) - 1
            for values in zip(*(_get_operands(operations[index], opcode) for index in bundle), strict=True):
                words += [addresses[value] for value in values + values[:1] * (width - len(bundle))]
                for vector in (addresses[value][0] // LANES for value in values if isinstance(value, int)):
                    pending_reads[vector] -= 1
                    if not pending_reads[vector]:
                        free.append(vector)
            vector = free.pop() if free else builder.get_bundle_scratch(len(pending_reads))
            pending_reads[vector] = sum(use_counts[index] for index in bundle)
            addresses |= {index: (vector * LANES + lane, 0) for lane, index in enumerate(bundle)}
            words[target_index] = vector * LANES, 0
    words += [(Opcode.RUN_BUNDLES, 0), (len(stores), 0), (0, 0)]
    return words + [word for row, value in stores for word in ((row.offset * LANES, row.mask), addresses[value])]
