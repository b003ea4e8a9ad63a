"""Runs a program with NumPy, operation by operation. It is slow, and exists to check the back ends."""

from collections.abc import Generator, Hashable, Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from ..description.values import Floats
from ..formula.expression import TIME, evaluate_all
from .intrinsics import expand_intrinsics
from .operations import (
    AXIAL_CONDUCTANCE,
    NODES,
    AdvanceClock,
    BlockTreeSolve,
    Gather,
    GraphSolve,
    If,
    LoadEvents,
    LoadIndices,
    Loop,
    Map,
    Operation,
    Random,
    Reading,
    Ref,
    ScatterAdd,
    TreeSolve,
    Waveform,
)
from .program import Program, Role
from .sampling import draw_uniforms


class Stimulus(Protocol):
    """The inputs of a run. Values broadcast to the batch."""

    def read_waveform(self, index: int, step: int, reading: Reading) -> Any: ...

    def get_events(self, group: int, position: int, step: int) -> list[tuple[float, Any]]:
        """Return the time (in steps) and the weight of each event for one receptor, in order."""


class Interpreter:
    """`arrays` holds the arrays that the program's origins name. A buffer is an array of `shape` + (positions,)."""

    def __init__(
        self, program: Program, arrays: Mapping[Hashable, Floats], shape: tuple[int, ...], stimulus: Stimulus
    ) -> None:
        self.program, self.step_index, self._shape, self._stimulus = program, 0, shape, stimulus
        self._time, self._buffers = 0.0, dict[Ref, Floats]()
        for index, space in program.spaces.items():
            for name, (role, initial) in space.buffers.items():
                self[Ref(index, name)] = {Role.TEMPORARY: np.nan, Role.STATE: initial}.get(role, 0.0)
            for name, value in space.get_values(arrays, slice(None)).items():
                self[Ref(index, name)] = value
        self._step = tuple(expand_intrinsics(program, program.step))
        self._run_local(program.bind)

    def __getitem__(self, ref: Ref) -> Any:
        if ref.name == TIME.name:
            return self._time
        buffer = self._buffers[resolved := self.program.resolve(ref)]
        return buffer if resolved == ref else buffer[..., self.program.node_partition[ref.space]]

    def __setitem__(self, ref: Ref, value: Any) -> None:
        resolved = self.program.resolve(ref)
        if resolved == ref:
            self._buffers[ref] = np.broadcast_to(value, (*self._shape, self.program.spaces[ref.space].size)).astype(
                float
            )
        else:
            self._buffers[resolved] = self._buffers[resolved].copy()
            self._buffers[resolved][..., self.program.node_partition[ref.space]] = value

    def initialize(self) -> None:
        """Begin a run, once the states have been assigned."""
        self._run_local(expand_intrinsics(self.program, self.program.initialize))

    def run_step(self) -> Generator[Operation, None, None]:
        """Take one step. The operations that record or that involve a network are yielded for the caller to perform."""
        self._time = self.step_index * self.program.dt
        yield from self._run(self._step, 0)
        self.step_index += 1

    def build_matrix(self, diagonal: str, links: str = AXIAL_CONDUCTANCE) -> Floats:
        """Return the dense matrix of a `TreeSolve`."""
        parents, conductances = self.program.parents, self[Ref(NODES, links)]
        matrix: Floats = self[Ref(NODES, diagonal)][..., None] * np.eye(len(parents))
        for node, parent in enumerate(parents[1:].tolist(), 1):
            matrix[..., [node, parent], [node, parent]] += conductances[..., node, None]
            matrix[..., [node, parent], [parent, node]] -= conductances[..., node, None]
        return matrix

    def _run_local(self, operations: Iterable[Operation]) -> None:
        for operation in self._run(operations, 0):
            raise TypeError(f"{type(operation).__name__} may only occur in a step")

    def _run(self, operations: Iterable[Operation], iteration: int) -> Generator[Operation, None, None]:
        for operation in operations:
            match operation:
                case Map(space, assignments):
                    formulas = list(operation.get_formulas())
                    values = {name: self[operation.resolve(name)] for formula in formulas for name in formula.symbols}
                    for (name, _), value in zip(assignments, evaluate_all(formulas, values), strict=True):
                        self[Ref(space, name)] = value
                case Random(space, key, counter, index, outputs):
                    operands = [self[Ref(space, x.name)] if x.name else x.value for x in (key, counter)]
                    for name, value in zip(outputs, draw_uniforms(operands[0], operands[1], index), strict=False):
                        self[Ref(space, name)] = value
                case LoadIndices(space):
                    members = np.arange(np.prod(self._shape)).reshape(*self._shape, 1)
                    positions = np.arange(self.program.spaces[space].size)
                    for name, value in zip(operation.OUTPUTS, (0, members, positions), strict=True):
                        self[Ref(space, name)] = value
                case Gather(source) | ScatterAdd(source):
                    self._transfer(operation, self[source][..., operation.source_indices.array])
                case BlockTreeSolve():
                    self._solve_blocks(operation)
                case TreeSolve(diagonal, right, result) if not isinstance(operation, GraphSolve):
                    matrix = self.build_matrix(diagonal, operation.links)
                    solution = np.linalg.solve(matrix, self[Ref(NODES, right)][..., None])
                    self[Ref(NODES, result)] = solution[..., 0]
                case If(_, body):
                    yield from self._run(body, iteration)
                case Loop(condition, body):
                    count = 0
                    while not count or np.any(self[condition]):
                        yield from self._run(body, count)
                        count += 1
                case Waveform(space, first, outputs):
                    indices = range(first, first + self.program.spaces[space].size)
                    for reading, name in outputs:
                        levels = (self._stimulus.read_waveform(index, self.step_index, reading) for index in indices)
                        self[Ref(space, name)] = self._stack(levels)
                case LoadEvents(space, group):
                    intervals = [
                        self._find_interval(group, x, iteration) for x in range(self.program.spaces[space].size)
                    ]
                    for name, values_by_position in zip(operation.OUTPUTS, zip(*intervals, strict=True), strict=True):
                        self[Ref(space, name)] = self._stack(values_by_position)
                case AdvanceClock():
                    self._time = (self.step_index + 1) * self.program.dt
                case _:
                    yield operation

    def _solve_blocks(self, solve: BlockTreeSolve) -> None:
        a, b, c, d, *links = solve.get_components(solve.diagonal)
        upper, lower = (self[Ref(NODES, name)][..., None] * np.eye(len(self.program.parents)) for name in (b, c))
        matrix = np.block([[self.build_matrix(a, links[0]), upper], [lower, self.build_matrix(d, links[1])]])
        right = np.concatenate([self[Ref(NODES, name)] for name in solve.get_components(solve.right)], axis=-1)
        scales = np.abs(matrix).max(axis=-1, keepdims=True)  # the row of a held node would mislead the pivoting
        solution = np.linalg.solve(matrix / scales, right[..., None] / scales)[..., 0]
        for ref, values in zip(solve.get_writes(), np.split(solution, 2, axis=-1), strict=True):
            self[ref] = values

    def _transfer(self, operation: Gather | ScatterAdd, values: Floats) -> None:
        if self.program.resolve(operation.target) not in self._buffers:
            self[operation.target] = np.nan
        target, indices = self[operation.target].copy(), operation.target_indices.array
        if isinstance(operation, ScatterAdd):
            np.add.at(target.T, indices, values.T)
        else:
            target[..., indices] = values
        self[operation.target] = target

    def _find_interval(self, group: int, position: int, iteration: int) -> tuple[Any, ...]:
        """Return the outputs of `LoadEvents` for one receptor."""
        events = self._stimulus.get_events(group, position, self.step_index)
        times = [self.step_index, *(time for time, _ in events), self.step_index + 1]
        start, end = (times[min(index, len(times) - 1)] for index in (iteration, iteration + 1))
        return (start, end, 1, events[iteration][1], 1) if iteration < len(events) else (start, end, 0, 0, 0)

    def _stack(self, values: Iterable[Any]) -> Floats:
        return np.stack([np.broadcast_to(value, self._shape) for value in values], axis=-1)
