"""Compiling a differentiated step into memory rows, bytecode and actions."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...._core import LANES
from ...._core.arrays import pack_records
from ...._core.records import (
    BLOCK,
    Action,
    ActionKind,
    DerivativePlan,
    DotProduct,
    MemoryCopy,
    ProductTerm,
    Row,
    Span,
)
from ...._ir.autodiff.differentiation import DerivativeStep, differentiate_forward, differentiate_reverse, is_adjoint
from ...._ir.autodiff.pruning import eliminate_dead_code
from ...._ir.autodiff.values import (
    STEP_INDEX,
    CountedLoop,
    GapProduct,
    GradedProduct,
    Linearization,
    NetworkOperation,
    PartitionedBlockSolve,
    PartitionedSolve,
    Unwind,
    is_value,
)
from ...._ir.operations import LoadEvents, Map, Operation, Ref, ScatterAdd, make_maps
from ....description.values import Floats, Integers
from ....formula.expression import Expr, evaluate_all, symbol
from ..actions import ActionList
from ..emitter import InstructionEmitter
from ..memory import CONSTANT_SIZE, Columns, Image, Memory
from ..program_builder import ProgramBuilder, append_records
from ..scalar_evaluation import evaluate_formulas
from ..solver import LinkedSolver
from ..table_set import TableParameters, TableSet
from .recurrence import ScalarProduct, split_recurrence
from .spaces import PlacedStep
from .voltage_functions import SharedFunctions, share_voltage_functions

_MAX_SHARING_SIZE = BLOCK  # positions of one member
_TOLERANCE = 1e-10  # tables for a Jacobian may have 100 times this error; finer ones would not fit in the cache


class CompilationKey(NamedTuple):
    """All that an assembly depends on. It has no value of a constant, so a search compiles once."""

    placed_step: PlacedStep
    is_backward: bool
    active_inputs: tuple[frozenset[Ref], ...]  # of each direction; reverse mode has one
    live: frozenset[Ref]
    copied: frozenset[Ref]  # the states whose value before the step is copied for readouts
    nonuniform: frozenset[Ref]  # the constants that differ between positions or members
    kinetic_names: tuple[frozenset[str], ...]  # of each space: the constants that tables may read
    single_slot_spaces: frozenset[int]
    is_in_network: bool
    members: int
    base: int  # the size of the model's memory, in doubles

    @property
    def is_time_vectorized(self) -> bool:
        """Whether this is the adjoint of one point neuron, with no receptors and no loop."""
        has_only_maps = len(self.placed_step.sizes) == 1 and all(
            isinstance(x, Map) for x in self.placed_step.step.operations
        )
        is_alone = bool(self.single_slot_spaces) and not self.is_in_network
        return self.is_backward and has_only_maps and is_alone and not self.nonuniform


class Assembly(NamedTuple):
    key: CompilationKey
    plan: DerivativePlan  # with no readouts, and no tables
    tables: TableSet
    template: Floats  # the memory from `key.base` on, without the values of the constants
    uniform_rows: list[tuple[int, tuple[Expr, ...], Integers]]  # a space, formulas, and the offsets that each fills
    nonuniform_rows: list[tuple[int, tuple[Expr, ...], Integers]]  # the same, with the first member's offsets
    state_derivatives: list[dict[Ref, int]]  # as those of `DerivativeStep`, but offsets
    results: list[dict[Ref, int]]
    copies: dict[Ref, int]  # of `key.copied`
    sums: list[tuple[int, Expr, int]]  # the space, the formula and the offset

    def bind(
        self, plan: DerivativePlan, model_template: Floats, constants: Sequence[Mapping[str, Floats]]
    ) -> tuple[DerivativePlan, Image]:
        """Return `plan` with its tables, and the memory of the model followed by that of the derivatives.

        `constants` are those of each space.
        """
        template, columns = np.concatenate([model_template, self.template]), list[Columns]()
        for space, formulas, offsets in self.uniform_rows:
            template[offsets] = np.array(evaluate_formulas(formulas, constants[space]))[:, None]
        for space, formulas, offsets in self.nonuniform_rows:
            for row, value in zip(offsets, evaluate_all(formulas, constants[space]), strict=True):
                if value.size > value.shape[-1]:
                    columns.append(Columns(row, np.broadcast_to(value, (*value.shape[:-1], len(row)))))
                else:
                    template[row[0] : row[-1] + self.key.members] = value.repeat(self.key.members)
        return self.tables.bind(plan, constants), Image(template, tuple(columns))


@functools.lru_cache(maxsize=16)
def assemble(key: CompilationKey) -> Assembly:
    if key.is_backward:
        return _Assembler(key).assemble(differentiate_reverse(key.placed_step.step, key.active_inputs[0], key.live))
    return _Assembler(key).assemble(differentiate_forward(key.placed_step.step, key.active_inputs, key.live))


class _Assembler:
    def __init__(self, key: CompilationKey) -> None:
        self._key, self._members, self._sizes = key, key.members, key.placed_step.sizes
        self._memory = Memory(key.members)
        self._memory.reserve(key.base)
        self._builder = ProgramBuilder(self._memory)
        self._builder.tolerance = _TOLERANCE
        self._is_time_vectorized = key.is_time_vectorized
        if self._is_time_vectorized:
            self._sizes, self._step_index_row = (BLOCK,), Row(self._memory.reserve(BLOCK) // LANES, -1)
        else:
            self._step_index_row = self._builder.get_time_row()
        self._offsets = (
            {}
            if self._is_time_vectorized
            else {value: key.placed_step.offsets[buffer] for value, buffer in key.placed_step.step.stored}
        )
        self._constant_rows: dict[int, dict[Expr, Row]] = {}
        self._actions = ActionList()
        self._product_terms: list[ProductTerm] = []
        self._carried_names: set[str] = set()
        self._is_factored = self._are_blocks_factored = False
        self._linked_solvers: dict[str, LinkedSolver] = {}
        self._zero_row = self._memory.reserve(sum(self._sizes) * self._members)

    def assemble(self, derivative_step: DerivativeStep) -> Assembly:
        placed_step, carried_adjoints = (
            self._key.placed_step,
            {row for state_derivatives in derivative_step.state_derivatives for row in state_derivatives.values()},
        )
        commit, live = eliminate_dead_code(derivative_step.commit, carried_adjoints)
        step, read = eliminate_dead_code(derivative_step.step, live | derivative_step.sums.keys() | self._key.copied)
        inputs = {
            placed_step.offsets[state.buffer]: state.before for state in placed_step.step.states if state.before in read
        }
        outputs = {row: placed_step.offsets[buffer] for row, buffer in placed_step.step.stored if row in read}
        prologue, step, function_copies = self._share_functions(step, inputs, outputs)
        commit += tuple(function_copies)
        recurrence, sum_products = list[ScalarProduct](), list[ScalarProduct]()
        if self._is_time_vectorized:
            self._carried_names = {row.name for row in carried_adjoints}
            step, recurrence, sum_products = split_recurrence(
                [*step, *commit], self._carried_names, [row.name for row in derivative_step.sums]
            )
            commit = ()
        elif self._key.is_backward:  # a step's output is the next one's input, so the tape stores it once
            copies = {row: symbol(inputs[outputs.pop(row)].name) for row in list(outputs) if outputs[row] in inputs}
            commit += tuple(make_maps(copies))
        for solve in (operation for operation in step if isinstance(operation, PartitionedSolve)):
            for name in solve.list_fields():
                self._allocate_contiguous(solve.space_count, name)
        for parts in (
            x for operation in step if isinstance(operation, NetworkOperation) for x in operation.get_fields()
        ):
            if len(parts) > 1:
                self._allocate_contiguous(len(parts), parts[0].name)

        step_actions, commit_actions, prologue_actions = map(self._compile_block, (step, commit, prologue))
        plan = DerivativePlan(
            is_backward=self._key.is_backward,
            is_time_vectorized=self._is_time_vectorized,
            instructions=pack_records(self._builder.instructions),
            tables=pack_records([]),
            coefficients=np.empty(0),
            actions=pack_records(self._actions.actions),
            operands=self._actions.pack_operands(),
            step_inputs=pack_records(self._create_copy(row, offset) for offset, row in inputs.items()),
            step_outputs=pack_records(self._create_copy(row, offset) for row, offset in outputs.items()),
            prologue=prologue_actions,
            step=step_actions,
            commit=commit_actions,
            dot_products=pack_records([self._build_dot_product(product) for product in recurrence + sum_products]),
            recurrence_length=len(recurrence),
            product_terms=pack_records(self._product_terms),
            step_index_row=self._step_index_row.offset * LANES,
            zero_row=self._zero_row,
            primal_columns=0,
            readouts=pack_records([]),
            fractions=np.empty(0),
            loss_data=np.empty(0),
            residual_readouts=pack_records([]),
            squared_error_row=self._memory.reserve(self._members),
        )
        state_derivatives, results = (
            [
                {row: self._get_offset(destination) for row, destination in derivatives.items()}
                for derivatives in mappings
            ]
            for mappings in (derivative_step.state_derivatives, derivative_step.results)
        )
        sums = [(row.space, formula, self._get_offset(row)) for row, formula in derivative_step.sums.items()]
        copied = {row: self._get_offset(row) for row in self._key.copied}
        template = self._memory.build_image().template[self._key.base :].copy()
        uniform, nonuniform = (self._collect_constant_rows(is_uniform) for is_uniform in (True, False))
        tables = self._builder.tables
        return Assembly(
            self._key, plan, tables, template, uniform, nonuniform, state_derivatives, results, copied, sums
        )

    def _share_functions(
        self, step: Sequence[Operation], inputs: Mapping[int, Ref], outputs: Mapping[Ref, int]
    ) -> SharedFunctions:
        """In a large space, the memory traffic of further rows costs more than the functions do."""
        potentials = {row for row in (*inputs.values(), *outputs) if self._sizes[row.space] <= _MAX_SHARING_SIZE}
        pairs = [(inputs[x], row) for row, x in outputs.items() if x in inputs and not self._is_time_vectorized]
        return share_voltage_functions(step, potentials, dict(x[::-1] if self._key.is_backward else x for x in pairs))

    def _collect_constant_rows(self, is_uniform: bool) -> list[tuple[int, tuple[Expr, ...], Integers]]:
        groups = []
        for space, rows in self._constant_rows.items():
            if starts := {formula: row.offset * LANES for formula, row in rows.items() if is_uniform != bool(row.mask)}:
                slots = np.arange(CONSTANT_SIZE) if is_uniform else np.arange(self._sizes[space]) * self._members
                groups.append((space, tuple(starts), np.add.outer(list(starts.values()), slots)))
        return groups

    def _group_operations(self, operations: Iterable[Operation]) -> Iterator[list[Operation]]:
        """Consecutive maps make one program for each space, which runs a block at a time."""
        for _, group in itertools.groupby(operations, lambda operation: isinstance(operation, Map)):
            by_space: dict[int, list[Operation]] = {}
            for index, operation in enumerate(group):
                by_space.setdefault(operation.space if isinstance(operation, Map) else index, []).append(operation)
            yield from by_space.values()

    def _compile_block(self, operations: Iterable[Operation]) -> Span:
        return self._actions.add_block([self._compile_action(group) for group in self._group_operations(operations)])

    def _compile_action(self, group: list[Operation]) -> Action:
        match operation := group[0]:
            case Map(space):
                code = [x for block in group if isinstance(block, Map) for x in self._create_emitter(block).finish()]
                is_one_slot = space in self._key.single_slot_spaces and not self._is_time_vectorized
                kind = ActionKind.RUN_ON_ONE_SLOT if is_one_slot else ActionKind.RUN
                return Action(
                    kind, program := self._builder.add_program(code), program, vectors=self._count_vectors(space)
                )
            case ScatterAdd(source, target, source_indices, target_indices):
                offsets = (
                    self._get_offset(ref)
                    + self._key.placed_step.memory_positions[ref.space].array[indices.array] * self._members
                    for ref, indices in ((source, source_indices), (target, target_indices))
                )
                return self._actions.make_transfer(*offsets, adds=True)
            case PartitionedBlockSolve():
                from ..block_solver import compile_block_solve

                factors, self._are_blocks_factored = not self._are_blocks_factored, True
                rows = [self._get_offset(Ref(0, name)) for name in operation.list_fields()]
                slots = self._key.placed_step.node_positions.array * self._members
                return compile_block_solve(operation, rows, slots, self._actions.add_operands, factors=factors)
            case PartitionedSolve(links=links) if operation.has_separate_links:
                if links not in self._linked_solvers:
                    position_count = sum(self._sizes[: operation.space_count])
                    self._linked_solvers[links] = LinkedSolver(self._memory, position_count, position_count)
                rows = [self._get_offset(Ref(0, name)) for name in operation.list_fields()]
                return self._linked_solvers[links].compile_solve(rows, self._actions.add_operands)
            case PartitionedSolve(diagonal, right, result):
                rows = [*(self._get_offset(Ref(0, name)) for name in (diagonal, right, result)), self._zero_row]
                factors, self._is_factored = not self._is_factored, True
                return Action(ActionKind.SOLVE_ROWS, self._actions.add_operands(rows), index=factors)
            case NetworkOperation():
                reduction = ActionKind.TRANSPOSED_REDUCE if self._key.is_backward else ActionKind.REDUCE
                kinds: dict[type, ActionKind] = {GradedProduct: reduction, GapProduct: ActionKind.SUM_GAP_CURRENTS}
                operands = self._actions.add_operands([self._get_offset(x[0]) for x in operation.get_fields()])
                direction = operation.direction if isinstance(operation, Linearization) else -1
                return Action(kinds.get(type(operation), ActionKind.SOLVE_GRAPH), operands, index=direction)
            case LoadEvents(space, receptor_group):
                operands = self._actions.add_operands([*map(self._get_offset, operation.get_writes())])
                return Action(
                    ActionKind.LOAD_EVENTS, operands, index=receptor_group, vectors=self._count_vectors(space)
                )
            case CountedLoop(condition, body, _, count):
                vectors, test, counter = (
                    self._count_vectors(condition.space),
                    self._get_offset(condition),
                    self._get_offset(count),
                )
                return Action(
                    ActionKind.REPEAT, self._compile_block(body), vectors=vectors, source=test, target=counter
                )
            case Unwind(loop, adjoint):
                entry, body_actions, adjoint_actions = map(self._compile_block, ([loop.entry], loop.body, adjoint))
                count_row = self._get_offset(loop.count)
                return Action(ActionKind.UNWIND, body_actions, adjoint_actions, entry.start, source=count_row)
        raise NotImplementedError(f"the kernels have no action for {type(operation).__name__}")

    def _build_dot_product(self, product: ScalarProduct) -> DotProduct:
        terms = [
            ProductTerm(
                self._get_offset(Ref(0, factor)), self._get_offset(Ref(0, name)) + (name in self._carried_names)
            )
            for name, factor in product.factors.items()
        ]
        return DotProduct(self._get_offset(Ref(0, product.target)), append_records(self._product_terms, terms))

    def _create_emitter(self, block: Map) -> InstructionEmitter:
        names = [name for target, x in block.assignments for name in (target, *sorted(x.symbols)) if is_value(name)]
        rows = {
            name: self._step_index_row
            if name == STEP_INDEX.name
            else Row(self._get_offset(block.resolve(name)) // LANES, -1)
            for name in dict.fromkeys(names)
        }
        emitter = InstructionEmitter(
            self._builder,
            rows,
            functools.partial(self._get_constant_row, block.space),
            table_parameters=TableParameters(self._key.kinetic_names[block.space], block.space),
            for_jacobian=True,
        )
        emitter.emit_assignments(dict(block.assignments))
        return emitter

    def _get_constant_row(self, space: int, formula: Expr) -> Row:
        if formula.is_constant:
            return self._memory.get_constant_row(formula.value)
        rows = self._constant_rows.setdefault(space, {})
        if formula not in rows:
            is_uniform = self._key.nonuniform.isdisjoint(Ref(space, name) for name in formula.symbols)
            size = CONSTANT_SIZE if is_uniform else self._count_vectors(space) * LANES
            rows[formula] = Row(self._memory.reserve(size) // LANES, 0 if is_uniform else -1)
        return rows[formula]

    def _allocate_contiguous(self, space_count: int, name: str) -> None:
        """The solver needs the rows `name` of all spaces to be contiguous."""
        if Ref(0, name) not in self._offsets:
            starts: Integers = np.cumsum([0, *self._sizes[:space_count]]) * self._members
            first = self._memory.reserve(int(starts[-1]))
            self._offsets |= {Ref(patch, name): first + int(starts[patch]) for patch in range(space_count)}

    def _get_offset(self, row: Ref) -> int:
        if row not in self._offsets:
            has_boundary = self._is_time_vectorized and is_adjoint(row.name)  # the value after the block's last step
            self._offsets[row] = self._memory.reserve(self._count_vectors(row.space) * LANES + has_boundary)
        return self._offsets[row]

    def _create_copy(self, row: Ref, source: int) -> MemoryCopy:
        return MemoryCopy(
            source, self._get_offset(row), 1 if self._is_time_vectorized else self._count_vectors(row.space) * LANES
        )

    def _count_vectors(self, space: int) -> int:
        return self._sizes[space] * self._members // LANES
