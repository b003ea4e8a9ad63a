"""The action list of a layout, and the compilation of a program's operations into it."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from ..._core import LANES
from ..._core.records import (
    MAX_GATE_POWER,
    NO_ROW,
    Action,
    ActionKind,
    Current,
    Instruction,
    Opcode,
    Patch,
    Row,
    Span,
    WaveformTargets,
)
from ..._ir import operations as ir
from ..._ir.intrinsics import Binomial, DeliverEvents, ImplicitStage, MarkovStep, OhmicSum, OhmicTerm, PointStep, Relax
from ..._ir.operations import NODES, Operation, Ref
from ...description.values import Integers
from ...formula.expression import symbol
from ..passes import Resume, Twice, get_elementwise_space, merge_half_steps
from .buffers import BufferAllocator
from .program_builder import Code, append_records
from .solver import LinkedSolver
from .workspace import Workspace


class ActionList:
    """A block that an action refers to is added before the block that holds the action."""

    def __init__(self) -> None:
        self.actions: list[Action] = []
        self._operands: list[Integers] = [np.empty(0, dtype=np.int64)]
        self._operand_count = 0

    def add_block(self, actions: Iterable[Action]) -> Span:
        return append_records(self.actions, list(actions))

    def add_operands(self, operands: Integers | Sequence[int]) -> Span:
        self._operands.append(array := np.asarray(operands, dtype=np.int64).ravel())
        self._operand_count += len(array)
        return Span(self._operand_count - len(array), self._operand_count)

    def make_transfer(self, sources: Integers, targets: Integers, *, adds: bool) -> Action:
        """Return the action that moves values between these offsets of the first member."""
        kind = ActionKind.SCATTER_ADD if adds else ActionKind.GATHER
        return Action(kind, self.add_operands(np.column_stack([sources, targets])))

    def pack_operands(self) -> Integers:
        return np.concatenate(self._operands)


class ActionCompiler(ActionList):
    def __init__(self, buffers: BufferAllocator) -> None:
        super().__init__()
        self.buffers, self._program, self._builder = buffers, buffers.program, buffers.builder
        self.patches: dict[int, Patch] = {}
        self.currents: list[Current] = []
        self.factors: list[int] = []
        self.waveform_targets: dict[int, WaveformTargets] = {}
        self._are_blocks_factored = False
        self._linked_solvers: dict[str, LinkedSolver] = {}

    def compile(self, operations: Iterable[Operation], closing: Sequence[Operation] = ()) -> list[Action]:
        """Return the actions for `operations`. `closing` are those that `defer_closing` has removed."""
        actions: list[Action] = []
        for space, run in itertools.groupby(operations, _get_run_key):
            if isinstance(space, int):
                actions += self._compile_elementwise(space, list(run))
            elif space is ImplicitStage:
                actions += self._compile_stages(list(run), actions)
            elif space is DeliverEvents:
                actions.append(Action(ActionKind.STEP_RECEPTORS))
            else:
                actions += [action for operation in run for action in self._compile_other(operation, closing)]
        return actions

    def compile_bytecode(self, operations: Iterable[Operation], overrides: Mapping[str, Row] | None = None) -> Code:
        """Return the instructions for operations on one space. `overrides` gives other rows for some buffers."""
        code: Code = []
        for operation in operations:
            if isinstance(operation, ir.Loop):
                body, test = self.compile_bytecode(operation.body, overrides), self.buffers.get_row(operation.condition)
                code += [*body, Instruction(Opcode.REPEAT_UNLESS_ZERO, a=test, immediate=len(body))]
                continue
            single, repeats = (operation.operation, 2) if isinstance(operation, Twice) else (operation, 1)
            assert isinstance(single, ir.Elementwise)
            if isinstance(single, ir.Random | Binomial):
                code += _compile_draw(single, self._get_workspace(single, overrides or {}))
                continue
            emitter = self._get_workspace(single, overrides or {}).create_emitter()
            match single:
                case ir.Map(_, assignments):
                    emitter.emit_assignments(dict(assignments))
                case Relax(_, gates, second_order):
                    emitter.emit_relaxations(gates, second_order, repeats)
                case MarkovStep(_, states, rates, second_order):
                    emitter.emit_scheme_step(states, dict(rates), second_order, repeats)
            code += emitter.finish()
        return code

    def add_patch(self, space: int, terms: Sequence[OhmicTerm], remainder: Sequence[str]) -> None:
        """Add the records of an `OhmicSum`."""
        currents = append_records(self.currents, [self._make_current(space, term) for term in terms])
        rows = [self.buffers.get_row(Ref(space, name)) for name in remainder] or [NO_ROW, NO_ROW]
        self.patches[space] = Patch(
            Span(*self.buffers.patch_starts[space : space + 2]), currents, bool(remainder), *rows
        )

    def _get_workspace(self, operation: ir.Elementwise, overrides: Mapping[str, Row]) -> Workspace:
        """Return the workspace in which the symbols of `operation` name their rows."""
        for ref in (*operation.get_reads(), *operation.get_writes()):
            if not self._program.spaces[ref.space].is_parameter(ref.name) and ref.name not in overrides:
                self.buffers.get_row(ref)
        workspace = self.buffers.workspaces[operation.space].with_rows(overrides)
        return workspace.with_rows({name: workspace.rows[buffer] for name, buffer in operation.aliases})

    def _compile_elementwise(self, space: int, run: list[Operation]) -> Iterator[Action]:
        """A sum of currents ends a program, and runs on each block of it while that is in the cache."""
        start = 0
        for index, operation in enumerate(run):
            if isinstance(operation, OhmicSum):
                self.add_patch(space, operation.terms, operation.remainder)
                steps_points = index + 1 < len(run) and isinstance(run[index + 1], PointStep)
                kind = ActionKind.STEP_POINTS if steps_points else ActionKind.SUM_CURRENTS
                yield Action(kind, *self._add_programs(run[start:index]), index=space)
                start = index + 1 + steps_points
        if start < len(run):
            is_one_slot = self._program.spaces[space].size * self._builder.memory.members == 1
            kind = ActionKind.RUN_ON_ONE_SLOT if is_one_slot else ActionKind.RUN
            yield Action(kind, *self._add_programs(run[start:]), vectors=self.buffers.workspaces[space].vector_count)

    def _add_programs(self, run: Sequence[Operation]) -> tuple[Span, Span]:
        """Return the bytecode for a step that follows a closed one, and for one that follows a deferred closing."""
        plain = self._builder.add_program(self.compile_bytecode(x for x in run if not isinstance(x, Resume)))
        for index, operation in enumerate(run):
            if isinstance(operation, Resume):
                merged = [*run[:index], *merge_half_steps(operation.body, run[index + 1 :])]
                return plain, self._builder.add_program(self.compile_bytecode(merged))
        return plain, plain

    def _make_current(self, space: int, term: OhmicTerm) -> Current:
        """The kernel raises one factor to its power, and multiplies by the others."""
        powers = {self.buffers.get_row(Ref(space, name)).offset: power for name, power in term.factors}
        gate = max(powers, key=powers.__getitem__, default=0)
        power = min(powers.get(gate, 0), MAX_GATE_POWER)
        others = [row for row, count in powers.items() for _ in range(count - power * (row == gate))]
        get_static_row = self.buffers.workspaces[space].get_invariant_row
        is_static = self._program.spaces[space].is_static(term.reversal)
        reversal = get_static_row(term.reversal) if is_static else self.buffers.get_row(Ref(space, term.reversal.name))
        output = self.buffers.get_row(Ref(space, term.output)).offset if term.output else -1
        return Current(
            get_static_row(term.coefficient), reversal, append_records(self.factors, others), gate, power, output
        )

    def _compile_stages(self, stages: Sequence[Operation], earlier: Sequence[Action]) -> Iterator[Action]:
        is_factored = any(action.kind in (ActionKind.ELIMINATE, ActionKind.SOLVE_GRAPH) for action in earlier)
        for index, stage in enumerate(stages):
            assert isinstance(stage, ImplicitStage)
            factors, extrapolates = not (is_factored or index), stage.weight != 1
            if stage.has_gap_junctions:
                yield Action(ActionKind.SOLVE_GRAPH, index=extrapolates, source=factors)
                continue
            if not index:
                yield Action(ActionKind.ELIMINATE, index=factors)
            is_last = index + 1 == len(stages)
            kind = ActionKind.SUBSTITUTE if is_last else ActionKind.SUBSTITUTE_AND_ELIMINATE
            yield Action(kind, index=extrapolates, source=index % 2)

    def _is_broadcast(self, source: Ref, target: Ref, target_indices: ir.Indices) -> bool:
        spaces = self._program.spaces
        return spaces[source.space].size == 1 and len(target_indices.array) == spaces[target.space].size

    def _compile_other(self, operation: Operation, closing: Sequence[Operation]) -> Iterator[Action]:
        buffers = self.buffers
        match operation:
            case ir.Gather(source, target, _, indices, member_offsets="") if self._is_broadcast(
                source, target, indices
            ):
                source_row, target_row = buffers.get_offset(source), buffers.get_offset(target)
                vectors = buffers.workspaces[target.space].vector_count
                yield Action(ActionKind.BROADCAST, vectors=vectors, source=source_row, target=target_row)
            case ir.Transfer(source, target, source_indices, target_indices):
                offsets = (
                    buffers.get_offsets(source, source_indices.array),
                    buffers.get_offsets(target, target_indices.array),
                )
                action = self.make_transfer(*offsets, adds=(adds := isinstance(operation, ir.ScatterAdd)))
                if operation.member_offsets:
                    workspace = buffers.workspaces[(source if adds else target).space]
                    row = workspace.get_invariant_row(symbol(operation.member_offsets))
                    action = action._replace(source=row.offset * LANES)
                yield action
            case ir.Waveform(space, first, outputs):
                rows = {x.name.lower(): buffers.get_offsets(Ref(space, name)).tolist() for x, name in outputs}
                fills_vectors = buffers.addresses.members > 1 or self._program.spaces[space].size == 1
                for index, targets in enumerate(zip(*rows.values(), strict=True), first):
                    readings = dict(zip(rows, targets, strict=True))
                    self.waveform_targets[index] = WaveformTargets(**readings, fills_vectors=fills_vectors)
            case ir.BlockTreeSolve():
                from .block_solver import compile_block_solve

                factors, self._are_blocks_factored = not self._are_blocks_factored, True
                slots = buffers.addresses.spaces[NODES].memory_positions * buffers.addresses.members
                rows_of_solve = [buffers.get_offset(ref) for ref in (*operation.get_reads(), *operation.get_writes())]
                action = compile_block_solve(operation, rows_of_solve, slots, self.add_operands, factors=factors)
                if operation.size > 2:
                    scratch = self._builder.memory.reserve(2 * operation.size**2 * LANES)
                    action = action._replace(kind=ActionKind.SOLVE_LARGE_BLOCKS, vectors=operation.size, target=scratch)
                yield action
            case ir.TreeSolve(links=links) if operation.has_separate_links:
                if links not in self._linked_solvers:
                    packing = buffers.packing
                    chain_count = len(packing.near_nodes) + len(packing.junctions)
                    self._linked_solvers[links] = LinkedSolver(self._builder.memory, len(packing.nodes), chain_count)
                fields = [buffers.get_offset(ref) for ref in (*operation.get_reads(), *operation.get_writes())]
                yield self._linked_solvers[links].compile_solve(fields, self.add_operands)
            case ir.LoadIndices(space):
                operands = self.add_operands([buffers.get_offset(ref) for ref in operation.get_writes()])
                yield Action(ActionKind.LOAD_INDICES, operands, vectors=buffers.workspaces[space].vector_count)
            case ir.If(condition, body):
                vectors, test = buffers.workspaces[condition.space].vector_count, buffers.get_offset(condition)
                yield Action(ActionKind.IF_NONZERO, self.add_block(self.compile(body)), vectors=vectors, source=test)
            case ir.AdvanceClock():
                yield Action(ActionKind.ADVANCE_CLOCK, self.add_block(self.compile(closing)))
            case ir.ApplyLinearEvents(is_before):
                yield Action(ActionKind.APPLY_EVENTS_BEFORE if is_before else ActionKind.APPLY_EVENTS_AFTER)
            case ir.DetectSpikes():
                yield Action(ActionKind.RECORD)
            case ir.Sample():
                pass  # the same action samples
            case ir.SparseReduce():
                yield Action(ActionKind.REDUCE)
            case ir.SumGapCurrents(target):
                yield Action(ActionKind.SUM_GAP_CURRENTS, target=buffers.get_offset(Ref(NODES, target)))
            case _:
                raise NotImplementedError(f"the kernels have no action for {type(operation).__name__}")


def _compile_draw(draw: ir.Random | Binomial, workspace: Workspace) -> Code:
    rows = [workspace.rows.get(x.name) or workspace.get_invariant_row(x) for x in draw.get_formulas()]
    targets = [workspace.rows[ref.name] for ref in draw.get_writes()]
    if isinstance(draw, Binomial):
        first = Instruction(Opcode.BINOMIAL, targets[0], rows[0], rows[1], rows[2], immediate=draw.index)
        return [first, Instruction(Opcode.BINOMIAL, a=rows[3], b=rows[4])]
    targets += [workspace.builder.get_temporary_row(0)] * (4 - len(targets))
    first = Instruction(Opcode.RANDOM, a=rows[0], b=rows[1], immediate=draw.index)
    return [first, Instruction(Opcode.RANDOM, targets[0], targets[1], targets[2], targets[3])]


def _get_run_key(operation: Operation) -> int | type:
    """Return the space of an operation that joins its neighbours in one program, and otherwise its type."""
    if isinstance(operation, OhmicSum | PointStep | Resume):
        return operation.space
    space = get_elementwise_space(operation)
    return type(operation) if space is None else space
