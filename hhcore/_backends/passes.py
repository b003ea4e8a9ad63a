"""Transformations of a step that save work and change no result."""

import dataclasses
import enum
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._ir.intrinsics import Binomial, MarkovStep, Relax
from .._ir.operations import (
    NODES,
    VOLTAGE,
    AdvanceClock,
    Elementwise,
    Gather,
    Indices,
    Loop,
    Map,
    Operation,
    Random,
    Ref,
    ScatterAdd,
    Transfer,
    Waveform,
)
from .._ir.program import Program, Role
from ..formula.expression import TIME

_MAX_SPARSE_FRACTION = 1 / 8  # of the nodes; with more, resetting a whole field is faster than resetting those


class Frequency(enum.IntEnum):
    """How often a value may change."""

    ON_LOAD = 0
    ON_INPUT_CHANGE = enum.auto()
    EVERY_STEP = enum.auto()


def hoist_operations(program: Program, step: Sequence[Operation]) -> dict[Frequency, list[Operation]]:
    """Sort the operations of `step` by how often they must run, keeping their order."""
    reads = [{program.resolve(ref) for ref in operation.get_reads()} for operation in step]
    writes = [{program.resolve(ref) for ref in operation.get_writes()} for operation in step]
    writers: dict[Ref, list[int]] = {}
    for index, refs in enumerate(writes):
        for ref in refs:
            writers.setdefault(ref, []).append(index)

    # A buffer can keep its value between steps if it is assigned whole, and read only after its last update.
    changing = {ref for refs in (*reads, *writes) for ref in refs if program.get_buffer(ref).role is Role.STATE}
    changing |= {
        ref for index, refs in enumerate(reads) for ref in refs - writes[index] if writers.get(ref, [0])[-1] > index
    }
    changing |= {
        ref for ref, (first, *_) in writers.items() if ref in reads[first] or not _covers(program, step[first])
    }
    frequencies = dict.fromkeys((*changing, Ref(NODES, TIME.name)), Frequency.EVERY_STEP)
    own = [_get_own_frequency(operation) for operation in step]
    is_settled = False
    while not is_settled:
        is_settled = True
        for index in range(len(step)):
            own[index] = max([own[index], *(frequencies.get(ref, own[index]) for ref in reads[index] | writes[index])])
            for ref in writes[index]:
                is_settled &= frequencies.get(ref) == own[index]
                frequencies[ref] = own[index]

    sorted_operations: dict[Frequency, list[Operation]] = {frequency: [] for frequency in Frequency}
    for index, operation in enumerate(step):
        if isinstance(operation, Map) and operation.space == NODES and len(operation.assignments) == 1:
            ((name, base),) = operation.assignments
            updates = [step[other] for other in writers[Ref(NODES, name)] if other != index]
            base_frequency = frequencies.get(Ref(NODES, base.name), Frequency.ON_LOAD)
            if base.name and base_frequency < own[index] and (nodes := _find_sparse_targets(program, updates)):
                # The other nodes still hold the base, so only these need to be reset.
                sorted_operations[base_frequency].append(operation)
                sorted_operations[own[index]].append(Gather(Ref(NODES, base.name), Ref(NODES, name), nodes, nodes))
                continue
        sorted_operations[own[index]].append(operation)
    return sorted_operations


def _get_own_frequency(operation: Operation) -> Frequency:
    if isinstance(operation, Waveform):
        return Frequency.ON_INPUT_CHANGE
    return Frequency.ON_LOAD if isinstance(operation, Map | Transfer) else Frequency.EVERY_STEP


def _covers(program: Program, operation: Operation) -> bool:
    """Return whether `operation` assigns every position of its targets."""
    if isinstance(operation, Gather):
        size = len(operation.target_indices.array)
    else:
        size = program.spaces[getattr(operation, "space", NODES)].size
    return all(program.spaces[program.resolve(ref).space].size == size for ref in operation.get_writes())


def _find_sparse_targets(program: Program, updates: Sequence[Operation]) -> Indices | None:
    targets = [x.target_indices.array for x in updates if isinstance(x, ScatterAdd) and x.target.space == NODES]
    if not targets or len(targets) < len(updates):
        return None
    nodes = np.unique(np.concatenate(targets))
    return Indices.from_array(nodes) if len(nodes) <= _MAX_SPARSE_FRACTION * len(program.parents) else None


def get_elementwise_space(operation: Operation) -> int | None:
    """Return the space of an operation that can be compiled to bytecode, and None for any other."""
    if isinstance(operation, Loop):
        spaces = {*map(get_elementwise_space, operation.body), operation.condition.space}
        return operation.condition.space if len(spaces) == 1 else None
    return operation.space if isinstance(operation, Map | Relax | MarkovStep | Random | Binomial) else None


class Resume(Operation):
    """Runs `body` if the previous step deferred its closing operations."""

    space: int
    body: tuple[Operation, ...]


class DeferredStep(NamedTuple):
    operations: list[Operation]  # with a `Resume` where each space first needs its states
    closing: list[Operation]  # removed from `operations`; they follow `AdvanceClock` if the states are read then


def defer_closing(program: Program, step: Sequence[Operation]) -> DeferredStep:
    """Move the elementwise operations after `AdvanceClock` into the next step, where they run while in the cache."""
    clock = step.index(AdvanceClock())
    by_space: dict[int | None, list[int]] = {}
    for index in range(clock + 1, len(step)):
        by_space.setdefault(get_elementwise_space(step[index]), []).append(index)
    accesses, resumes, deferred = _Accesses(program, step), dict[int, Resume](), set[int]()
    for space, indices in by_space.items():
        if space is None:
            continue
        body = [step[index] for index in indices]
        if any(index not in indices for index in accesses.find_conflicts(space, body, clock + 1, len(step))):
            continue
        if isinstance(last := body[-1], Map):
            live = tuple(pair for pair in last.assignments if accesses.is_read_next(Ref(space, pair[0]), indices[-1]))
            body[-1:] = [dataclasses.replace(last, assignments=live)] if live else []
        if body:
            first = min(accesses.find_conflicts(space, body, 0, clock), default=clock)
            if not isinstance(step[first], Elementwise) or step[first].space != space:  # type: ignore[attr-defined]
                continue
            resumes[first] = Resume(space, tuple(body))
        deferred.update(indices)
    operations = [
        x for i, op in enumerate(step) if i not in deferred for x in ([resumes[i], op] if i in resumes else [op])
    ]
    return DeferredStep(operations, [step[index] for index in sorted(deferred)])


class _Accesses:
    """The indices of the operations that read and that write each buffer."""

    def __init__(self, program: Program, step: Sequence[Operation]) -> None:
        self._program = program
        self._readers: dict[Ref, list[int]] = {}
        self._writers: dict[Ref, list[int]] = {}
        for index, operation in enumerate(step):
            for indices, refs in ((self._readers, operation.get_reads()), (self._writers, operation.get_writes())):
                for ref in refs:
                    indices.setdefault(ref, []).append(index)

    def find_conflicts(self, space: int, body: Sequence[Operation], start: int, stop: int) -> set[int]:
        """Return the operations from `start` to `stop` that cannot change places with `body`."""
        written = {ref for operation in body for ref in operation.get_writes()}
        # A table is indexed by V even where its formula is a constant.
        read = {Ref(space, VOLTAGE), *(ref for operation in body for ref in operation.get_reads())}
        conflicts = (*self._find(self._readers, written), *self._find(self._writers, written | read))
        return {index for index in conflicts if start <= index < stop}

    def is_read_next(self, ref: Ref, writer: int) -> bool:
        """Return whether the next step may read what the operation `writer` leaves in `ref`."""
        first_read, first_write = (
            min(self._find(x, [ref]), default=writer + 1) for x in (self._readers, self._writers)
        )
        return first_read <= first_write

    def _find(self, indices: dict[Ref, list[int]], refs: Iterable[Ref]) -> list[int]:
        views = {view for ref in refs if ref.name != TIME.name for view in (ref, self._program.resolve(ref))}
        return [index for view in views for index in indices.get(view, ())]


class Twice(Operation):
    """A `Relax` or a `MarkovStep` that runs twice, with one evaluation of its rates."""

    operation: Relax | MarkovStep


def merge_half_steps(closing: Sequence[Operation], following: Sequence[Operation]) -> list[Operation]:
    """Return `closing` and then `following`. If that starts with `closing` again, the two halves share their rates."""
    if list(following[: len(closing)]) != list(closing):
        return [*closing, *following]
    merged = [operation for operation in closing if isinstance(operation, Relax | MarkovStep)]
    others = [operation for operation in closing if not isinstance(operation, Relax | MarkovStep)]
    for operation in merged:
        rest = [other for other in closing if other is not operation]
        reads, writes = set(operation.get_reads()), set(operation.get_writes())
        if any(not reads.isdisjoint(x.get_writes()) or not writes.isdisjoint(x.get_reads()) for x in rest):
            return [*closing, *following]
    return [*map(Twice, merged), *others, *others, *following[len(closing) :]]
