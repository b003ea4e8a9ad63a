"""Prints a program as the kernel `advance_members`, which takes each member through a chunk of steps."""

import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence, Set

import numpy as np

from ..._ir import operations as ir
from ..._ir.intrinsics import Binomial, DeliverEvents, ImplicitStage, MarkovStep, Relax
from ..._ir.operations import NODES, VOLTAGE, Operation, Ref
from ..._ir.program import Role
from ...description.values import Integers
from ...formula.expression import Expr, symbol
from ..passes import Frequency, Resume, defer_closing, hoist_operations
from ..selection import Selector
from .elementwise import LoopBody
from .formulas import find_shared_exponentials
from .functions import print_binomial_function
from .storage import Row, Storage

_FIRST_THREAD, _PARTITION, _SOLVER = "first thread", "partition", "solver"  # assignments of positions to threads

# The inner loop calls no function, and ends for a new input, a spike or a sample. So it has the registers to itself.
_TEMPLATE = """\
extern "C" __global__ void __launch_bounds__(BLOCK_SIZE, MIN_BLOCKS) advance_members(const __grid_constant__ Run run) {{
const Member member(run);
const Span chunk = begin_chunk(run);
if (member.index >= run.member_count || chunk.start >= chunk.stop) return;
const int phase = {phase};
copy_shared_memory(member, true);
{declarations}
double time = chunk.start * DT;
if (phase <= 0) {{
if (chunk.start == run.first_step) {{
{initialize}
{store}
take_sample(run, member, 0, run.first_step, RUN_START);
}}
{on_load}
}}
if (IS_RECORDING && phase <= 0 && chunk.start == get_tape_start(run)) {{ RECORD_FRAME(chunk.start) }}
Detector detector = {{}};
begin_detection(run, member, detector, {point_v}, phase);
Index constant_until = phase <= 0 ? 0 : NEVER;
Index sample = find_next_sample(run, chunk.start), sample_step = get_sample_step(run, sample);
bool is_deferred = false;
for (Index step = chunk.start; step < chunk.stop;) {{
time = step * DT;
if (synchronize_any(step >= constant_until)) {{
constant_until = NEVER;
{on_input_change}
}}
const Index next_output = compute_min(chunk.stop, sample_step);
const Index closing_step = IS_RECORDING ? 0 : run.needs_whole_step ? next_output : chunk.stop;
const Index stop = detects_every_step(run) ? 0 : compute_min(next_output, constant_until);
for (;;) {{
time = step * DT;
if (phase <= 0) {{
{step}
}}
const double probed_v = detector.read_own_v(run, member, {point_v});
if (synchronize_loop(++step >= stop || detector.is_crossing(probed_v))) break;
detector.skip_step(run, step, probed_v);
}}
if (phase != {last_phase}) break;
detect_spikes(run, member, detector, step - 1, {point_v});
RECORD_FRAME(step)  // again, with the new number of spikes
if (step == sample_step) {{
{store}
take_sample(run, member, sample, step - 1, Reading::END);
sample_step = get_sample_step(run, ++sample);
}}
}}
{store}
copy_shared_memory(member, false);
}}
"""


class KernelPrinter:
    """The threads of a member divide each loop. A barrier separates loops in which two threads access one value.

    Collective operations divide a step into phases. A launch then runs one phase of one step; otherwise `phase` is -1.
    """

    def __init__(self, storage: Storage, is_single: bool) -> None:
        self._storage, self._program, self._is_single = storage, storage.program, is_single
        self._items: list[str | LoopBody] = []
        self._accesses: list[tuple[Hashable, Set[Row], Set[Row]]] = []  # since the last barrier: owner, reads, writes
        self._closing: Sequence[Operation] = ()
        self._solver = self._block_solver = ""  # their declarations
        self._v = storage.get_row(Ref(NODES, VOLTAGE))
        self._point_v = storage.format_element(self._v, "0") if storage.thread_count == 1 else "0"
        self._phase = 0
        self._exponentials = {
            space: find_shared_exponentials(
                self._list_rate_formulas(space),
                Selector(lambda node, space=space: storage.is_invariant(space, node), ()),  # type: ignore[misc]
            )
            for space in self._program.spaces
        }

    def print_kernel(self) -> str:
        program = self._program
        hoisted = hoist_operations(program, list(self._flatten(program.step)))
        step, self._closing = defer_closing(program, hoisted[Frequency.EVERY_STEP])
        step_items = self._print_block(step, ends_with_barrier=False)
        self._storage.counts_accesses = False  # only what a step accesses needs shared memory
        blocks = {
            "initialize": self._print_block(program.initialize),
            "on_load": self._print_block(hoisted[Frequency.ON_LOAD]),
            "on_input_change": self._print_block(hoisted[Frequency.ON_INPUT_CHANGE]),
        }
        texts = {name: format_items(items) for name, items in blocks.items()}
        self._storage.counts_accesses = True
        texts["step"] = format_items(step_items)
        declarations, store = self._format_registers()
        texts["phase"], texts["last_phase"] = ("run.phase", str(self._phase)) if self._phase else ("-1", "-1")
        functions = print_binomial_function() if any(isinstance(x, Binomial) for x in program.step) else ""
        return functions + _TEMPLATE.format(declarations=declarations, point_v=self._point_v, store=store, **texts)

    def _list_rate_formulas(self, space: int) -> Iterator[Expr]:
        rates = (x for x in self._program.step if isinstance(x, Relax | MarkovStep) and x.space == space)
        return (formula for operation in rates for formula in operation.get_formulas())

    def _format_registers(self) -> tuple[str, str]:
        """Return the declarations of the kernel's variables, and the statements that store those that are states."""
        registers = [row for row in self._storage.rows.values() if self._storage.is_register(row)]
        loads = {row: f"member.get<ROW{row.number}>(0)" for row in registers if row.is_loaded or row.is_state}
        receptors = (
            Ref(x.space, y) for x in self._program.step if isinstance(x, DeliverEvents) for y in (*x.states, *x.outputs)
        )
        doubles = set(map(self._storage.get_row, receptors) if self._is_single else registers)
        types = {row: "double" if row in doubles else "MirroredDouble" for row in registers}
        declarations = [*(f"{types[row]} b{row.number} = {loads.get(row, 0)};" for row in registers), self._solver]
        declarations += [self._block_solver] if self._block_solver else []
        return "\n".join(declarations), "\n".join(f"{x} = b{row.number};" for row, x in loads.items() if row.is_state)

    def _format_increments(self, rows: Sequence[Row], change: str) -> list[str]:
        """Return the statements that add `change` to the value of `rows` at `offset`, which may be in a register."""
        sums = [f"b{x.number} += offset == ROW{x.number} ? {change} : 0;" for x in rows if self._storage.is_register(x)]
        return sums + [f"member[offset] += {change};"] * (len(sums) < len(rows))

    def _flatten(self, operations: Iterable[Operation]) -> Iterator[Operation]:
        """The body of an `If` may always run, and a stage that solves no tree is expanded."""
        is_point = len(self._program.parents) == 1
        for operation in operations:
            if isinstance(operation, ir.If):
                yield from self._flatten(operation.body)
            elif isinstance(operation, ImplicitStage) and (is_point or operation.has_gap_junctions):
                yield from operation.expand(self._program)
            else:
                yield operation

    def _print_block(self, operations: Iterable[Operation], *, ends_with_barrier: bool = True) -> list[str | LoopBody]:
        self._items, self._accesses = [], []
        self._print_operations(operations)
        return self._items + ["synchronize();"] * (ends_with_barrier and bool(self._items))

    def _print_operations(self, operations: Iterable[Operation]) -> None:
        for space, run in itertools.groupby(operations, _get_space):
            if space is not None:
                self._print_loop(space, run)
                continue
            for operation in run:
                self._print_other(operation)

    def _print_other(self, operation: Operation) -> None:
        match operation:
            case ir.Transfer():
                self._print_transfer(operation)
            case ir.Collective():
                self._phase, self._accesses = self._phase + 1, []
                self._items.append(f"}} else if (phase == {self._phase}) {{")
            case ir.ApplyLinearEvents(is_before):
                self._print_linear_events(is_before)
            case ImplicitStage():
                before, solve, after = operation.expand(self._program)
                assert isinstance(solve, ir.TreeSolve)
                self._print_solve([before], solve, [after], factors=not self._solver)
            case ir.BlockTreeSolve():
                self._print_block_solve(operation)
            case ir.TreeSolve():
                self._print_solve([], operation, [], factors=True)
            case ir.AdvanceClock():
                self._items += [
                    "time = (step + 1) * DT;",
                    "is_deferred = step + 1 < closing_step;",
                    "if (!is_deferred) {",
                ]
                skipping = list(self._accesses)
                self._print_operations(self._closing)
                self._items.append("}")
                self._accesses += skipping
            case ir.DetectSpikes():
                self._add_access(object(), {self._v}, set())
            case ir.Sample():
                self._items.append("RECORD_FRAME(step + 1)")
            case _:
                raise NotImplementedError(f"the CUDA back end has no code for {type(operation).__name__}")

    def _create_body(self, space: int) -> LoopBody:
        is_single = self._is_single and 0 <= space < len(self._program.node_partition)
        return LoopBody(self._storage, space, self._exponentials[space], is_single)

    def _print_loop(self, space: int, operations: Iterable[Operation]) -> None:
        body, size = self._create_body(space), self._program.spaces[space].size
        body.print_operations(operations)
        is_partition = 0 <= space < len(self._program.node_partition)
        self._add_access(
            _PARTITION if is_partition else space if size > 1 else _FIRST_THREAD, body.loaded, body.written
        )
        self._items += [_format_loop(size, self._storage.get_first_thread(space)), body, "}"]

    def _print_transfer(self, transfer: ir.Transfer) -> None:
        """A thread sums all values for one target, in their order."""
        storage, (space, name) = self._storage, transfer.source
        sources = storage.get_memory_positions(space)[transfer.source_indices.array]
        targets = storage.get_memory_positions(transfer.target.space)[transfer.target_indices.array]
        distinct, firsts = np.unique(targets[order := targets.argsort(kind="stable")], return_index=True)
        is_one_to_one, adds = len(distinct) == len(targets), isinstance(transfer, ir.ScatterAdd)
        position, reads = self._format_index(sources[order], "i" if is_one_to_one else "j"), set[Row]()
        if storage.is_invariant(space, symbol(name)):
            source = storage.format_invariant(space, symbol(name), position)
        else:
            reads.add(row := storage.get_row(transfer.source))
            source, row.is_loaded = (
                storage.format_element(row, f"{storage.get_start(transfer.source)} + {position}"),
                True,
            )
        row = storage.get_row(transfer.target)
        row.is_loaded = True  # it may assign only some positions
        target = storage.format_element(row, self._format_index(distinct + storage.get_start(transfer.target), "i"))
        statement = f"{target} {'+=' if adds else '='} {source};"
        if not is_one_to_one:
            offset = storage.add_indices(np.append(firsts, len(targets)))
            inner = f"for (int j = run.indices[{offset} + i]; j < run.indices[{offset + 1} + i]; j++)"
            statement = f"double sum = {target};\n{inner} sum += {source};\n{target} = sum;"
        self._add_access(_FIRST_THREAD if len(distinct) == 1 else object(), reads, {row})
        self._items += [_format_loop(len(distinct), 0), statement, "}"]

    def _print_linear_events(self, is_before: bool) -> None:
        """An event names a state by its offset in the memory, even if that state is in a register."""
        program, storage = self._program, self._storage
        refs = [Ref(x.space, name) for x in program.step if isinstance(x, DeliverEvents) for name in x.states]
        refs += (Ref(NODES, name) for name, x in program.spaces[NODES].buffers.items() if x.role is Role.STATE)
        rows = [row for row in map(storage.get_row, refs) if row is not self._v]
        self._add_access(object(), set(), set(rows))
        self._items += [f"apply_linear_events<{is_before:d}>(run, member, step, [&](int offset, double change) {{"]
        self._items += [*self._format_increments(rows, "change"), "});"]

    def _format_index(self, values: Integers, position: str) -> str:
        if (values == values[0]).all():
            return str(values[0])
        return f"run.indices[{self._storage.add_indices(values)} + {position}]"

    def _print_solve(
        self, before: Sequence[Operation], solve: ir.TreeSolve, after: Sequence[Operation], *, factors: bool
    ) -> None:
        """The maps `before` and `after` run within the solver's passes over the nodes, which saves two barriers."""
        storage, self._solver = self._storage, self._solver or self._declare_solver("TreeSolver", "solver", 3)
        diagonal, links, right, result = (self._create_body(NODES) for _ in range(4))
        right.print_operations(before)
        diagonal_value, right_value = diagonal.read(solve.diagonal), right.read(solve.right)
        result.assign(solve.result, "solution")
        result.print_operations(after)
        is_invariant = storage.is_invariant(NODES, symbol(solve.links))
        link = storage.format_invariant(NODES, symbol(solve.links), "i") if is_invariant else links.read(solve.links)
        loaded = diagonal.loaded | links.loaded | right.loaded | result.loaded
        self._add_access(_SOLVER, loaded, right.written | result.written)
        self._items += [f"solver.solve<{factors:d}>(member, [&](int i) {{", diagonal, f"return {diagonal_value};"]
        self._items += ["}, [&](int i) {", links, f"return {link}; }}, [&](int i) {{", right, f"return {right_value};"]
        self._items += ["}, [&](int i, double solution) {", result, "});"]

    def _print_block_solve(self, solve: ir.BlockTreeSolve) -> None:
        factors = not self._block_solver
        self._block_solver = self._block_solver or self._declare_solver("BlockTreeSolver", "block_solver", 8)
        matrix, right, result = (self._create_body(NODES) for _ in range(3))
        *block, first_link, second_link = map(matrix.read, solve.get_components(solve.diagonal))
        right_values = ", ".join(map(right.read, solve.get_components(solve.right)))
        for name, component in zip(solve.get_components(solve.result), ("first", "second"), strict=True):
            result.assign(name, f"solution.{component}")
        self._add_access(_SOLVER, matrix.loaded | right.loaded, result.written)
        self._items += [f"block_solver.solve<{factors:d}, {solve.is_transposed:d}>(member, [&](int i) {{", matrix]
        self._items += [f"return NodeMatrix{{{{{', '.join(block)}}}, {{{first_link}, 0, 0, {second_link}}}}};"]
        self._items += ["}, [&](int i) {", right, f"return Pair{{{right_values}}};"]
        self._items += ["}, [&](int i, Pair solution) {", result, "});"]

    def _declare_solver(self, type_name: str, name: str, exchanged_count: int) -> str:
        """The threads exchange `exchanged_count` values for each chain."""
        storage, chains = self._storage, self._storage.chains
        exchange = storage.add_row((_SOLVER, name), exchanged_count * len(chains.parents))
        exchange.is_loaded, exchange.access_count = True, 2**30
        tables = storage.add_indices(chains.build_tables(storage.get_memory_positions(NODES)))
        sizes = f"{len(chains.parents)}, {len(chains.nodes)}, {chains.levels[-1] + 1}"
        return f"{type_name}<{sizes}, {tables}, ROW{exchange.number}> {name}(run);"

    def _add_access(self, owner: Hashable, reads: Set[Row], writes: Set[Row]) -> None:
        """Loops with the same `owner` access each value from the same thread."""
        others = (access for access in self._accesses if access[0] != owner)
        if any(written & (reads | writes) or read & writes for _, read, written in others):
            self._items.append("synchronize();")
            self._accesses = []
        self._accesses.append((owner, reads, writes))


def _get_space(operation: Operation) -> int | None:
    """Return the space of an operation that treats each position independently, and None for any other."""
    if isinstance(operation, ir.Loop):
        spaces = {_get_space(inner) for inner in operation.body}
        return operation.condition.space if spaces == {operation.condition.space} else None
    local_types = ir.Elementwise, ir.Waveform, ir.LoadIndices, DeliverEvents, Resume
    return operation.space if isinstance(operation, local_types) else None


def _format_loop(size: int, first_thread: int) -> str:
    return f"#pragma unroll 1\nfor (int i = get_first_position({first_thread}); i < {size}; i += THREADS) {{"


def format_items(items: Iterable[str | LoopBody]) -> str:
    return "\n".join(line for item in items for line in ([item] if isinstance(item, str) else item.format_lines()))
