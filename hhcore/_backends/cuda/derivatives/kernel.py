"""Prints a differentiated step as the kernel `advance_derivatives`, which applies it to some frames of a tape."""

import contextlib
import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping

from ...._ir.autodiff.values import STEP_INDEX, CountedLoop, Unwind
from ...._ir.operations import LoadEvents, Map, Operation, Ref
from ...._ir.program import Program
from ....formula.expression import ZERO, Expr
from ..elementwise import LoopBody
from ..formulas import DOUBLE
from ..kernel import KernelPrinter, format_items
from ..storage import Row, Storage, Variation
from .tape import Tape

_KERNEL = """\
extern "C" __global__ void __launch_bounds__(BLOCK_SIZE, MIN_BLOCKS)
advance_derivatives(const __grid_constant__ Pass pass) {{
const Run& run = pass.run;
const Member member(run);
const Span chunk = begin_chunk(run);
if (member.index >= run.member_count || chunk.start >= chunk.stop) return;
const int phase = {phase};
copy_shared_memory(member, true);
{declarations}
{loop}
{store}
copy_shared_memory(member, false);
}}
"""

_TANGENT_LOOP = """\
if (phase <= 0 && chunk.start == run.first_step) take_sample(run, member, 0, run.first_step, RUN_START);
Index sample = find_next_sample(run, chunk.start), sample_step = get_sample_step(run, sample);
for (Index step = chunk.start; step < chunk.stop; step++) {{
const Frame before(run, member, step), after(run, member, step + 1);
if (step + 1 < chunk.stop) prefetch_frame(run, member, step + 2);
const bool has_spike = synchronize_any(has_spiked(run, before, after));
if (phase <= 0) {{
if (has_spike) {{
{store}
store_spike_readouts(pass, member, before, after, false);
synchronize();
}}
{step}
if (has_spike || step + 1 == sample_step) {{
{store}
}}
if (has_spike) synchronize(), store_spike_readouts(pass, member, before, after, true);
if (step + 1 == sample_step) {{
take_sample(run, member, sample, step, Reading::END);
sample_step = get_sample_step(run, ++sample);
}}
}}
}}"""

# A sample at the start of a chunk belongs to the chunk that ends there, if there is one.
_ADJOINT_LOOP = """\
double squares = member.get<ROW{partial_sums}>(get_first_position());
Index sample = (chunk.stop - run.first_step + (chunk.stop == run.last_step) * (run.stride - 1)) / run.stride;
Index sample_step = chunk.stop == run.last_step ? run.last_step : run.first_step + sample * run.stride;
for (Index step = chunk.stop - 1;; step--) {{
const Frame after(run, member, step + 1);
if (step > chunk.start) prefetch_frame(run, member, step - 1);
synchronize();
if (step + 1 == sample_step && (step >= chunk.start || !sample)) {{
if (step < chunk.start ? phase < 0 || phase == {last_phase} : phase <= 0)
squares = add_seeds(pass, member, after, sample, squares, [&](int offset, double seed) {{
{add_seed}
}});
sample_step = run.first_step + --sample * run.stride;
synchronize();
}}
if (step < chunk.start) break;
const Frame before(run, member, step);
if (phase <= 0) {{
{step}
}}
}}
member.get<ROW{partial_sums}>(get_first_position()) = squares;
synchronize();
if (chunk.start == run.first_step && !get_first_position())
for (int i = 0; i < THREADS; i++) member.get<ROW{squared_error}>(0) += member.get<ROW{partial_sums}>(i);"""


class DerivativeStorage(Storage):
    """`program.step` is the derivative step. Its values start at zero, or are read from `tape`."""

    def __init__(
        self, program: Program, parameters: Mapping[int, Mapping[str, Variation]], model: Storage, tape: Tape
    ) -> None:
        super().__init__(program, parameters)
        self.model = model
        self._tape_locations = {self.get_row(value): location for value, location in tape.locations.items()}
        self.zero, self.squared_error = self.add_row("zero", 1), self.add_row("squared error", 1)
        self.partial_sums = self.add_row("partial sums", self.thread_count)  # of the squared error, by thread
        self.zero.is_loaded = self.squared_error.is_loaded = self.partial_sums.is_loaded = True

    def get_row(self, ref: Ref) -> Row:
        row = super().get_row(ref)
        row.initial = 0.0
        return row

    def is_register(self, row: Row) -> bool:
        return super().is_register(row) and row not in self._tape_locations

    def format_element(self, row: Row, position: str) -> str:
        if row not in self._tape_locations:
            return super().format_element(row, position)
        frame, offset = self._tape_locations[row]
        return f"{frame}[{offset} + {position}]"

    def assign_offsets(self) -> list[Row]:
        for row in self._tape_locations:
            row.is_loaded = False
        return super().assign_offsets()


class DerivativePrinter(KernelPrinter):
    """All derivatives are computed in double precision. As in the model's kernel, a network's step has phases."""

    _storage: DerivativeStorage

    def __init__(self, storage: DerivativeStorage) -> None:
        super().__init__(storage, is_single=False)

    def print_pass(self, is_backward: bool, seeded: Collection[Ref]) -> str:
        """`seeded` are the adjoints of the states that are sampled."""
        storage = self._storage
        step = format_items(self._print_block(self._program.step, ends_with_barrier=False))
        declarations, store = self._format_registers()
        loop = (_ADJOINT_LOOP if is_backward else _TANGENT_LOOP).format(
            step=step,
            store=store,
            last_phase=len(storage.collectives),
            add_seed="\n".join(self._format_increments([*map(storage.get_row, seeded)], "seed")),
            partial_sums=storage.partial_sums.number,
            squared_error=storage.squared_error.number,
        )
        return _KERNEL.format(
            declarations=declarations, loop=loop, store=store, phase="run.phase" if storage.collectives else -1
        )

    def _list_rate_formulas(self, space: int) -> Iterator[Expr]:
        maps = (x for x in iterate_operations(self._program.step) if isinstance(x, Map))
        return (formula for x in maps if x.space == space and x.aliases for formula in x.get_formulas())

    def _print_operations(self, operations: Iterable[Operation]) -> None:
        """Consecutive elementwise operations make one loop for each space."""
        for is_elementwise, run in itertools.groupby(operations, lambda x: isinstance(x, Map | CountedLoop | Unwind)):
            if is_elementwise:
                for space, group in itertools.groupby(sorted(run, key=_get_space), _get_space):
                    self._print_loop(space, group)
            else:
                for operation in run:
                    self._print_other(operation)

    def _create_body(self, space: int) -> LoopBody:
        return _DerivativeBody(self._storage, space, self._exponentials[space], is_single=False)


class _DerivativeBody(LoopBody):
    _storage: DerivativeStorage

    def read(self, name: str) -> str:
        return self._formulas.define(DOUBLE, "step") if name == STEP_INDEX.name else super().read(name)

    def print_operations(self, operations: Iterable[Operation], *, is_resumed: bool = False) -> None:
        for operation in operations:
            match operation:
                case Map(_, assignments):
                    if assignments:
                        self._print_map(operation, DOUBLE)
                case CountedLoop(condition, body, _, count):
                    self.assign(count.name, "0")
                    with self._print_loop(f"for ({self._declare_interval(body)};;) {{", [operation]):
                        self.print_operations(body)
                        self.assign(count.name, f"{self.read(count.name)} + 1")
                        self._lines.append(f"if ({self.read(condition.name)} == 0) break;")
                case Unwind(loop, adjoint):
                    opening = f"for (int earlier = {self.read(loop.count.name)}; earlier-- > 0;) {{"
                    with self._print_loop(f"{opening} {self._declare_interval(loop.body)};", [operation]):
                        self.print_operations([loop.entry])
                        with self._print_loop("for (int k = 0; k < earlier; k++) {", loop.body):
                            self.print_operations(loop.body)
                        self.print_operations(adjoint)
                case _:
                    super().print_operations([operation])

    def _print_loop(self, opening: str, body: Iterable[Operation]) -> contextlib.AbstractContextManager[None]:
        return self._print_block(f"#pragma unroll 1\n{opening}", iterate_operations(body), "}")

    def _declare_interval(self, body: Iterable[Operation]) -> str:
        receptors = (self._storage.model.get_first_receptor(x.group) for x in body if isinstance(x, LoadEvents))
        return "".join(f"ModelInterval interval(pass, {first} + i, step)" for first in receptors)


def iterate_operations(operations: Iterable[Operation]) -> Iterator[Operation]:
    """Yield `operations` with each loop replaced by its parts. A map stands for the assignment of its count."""
    for operation in operations:
        match operation:
            case CountedLoop(_, body, _, count):
                yield from (*iterate_operations(body), Map(count.space, ((count.name, ZERO),)))
            case Unwind(loop, adjoint):
                yield from iterate_operations((loop.entry, *loop.body, *adjoint))
            case _:
                yield operation


def _get_space(operation: Operation) -> int:
    """Return the space of a `Map`, a `CountedLoop` or an `Unwind`."""
    return next(x.space for x in iterate_operations([operation]) if isinstance(x, Map))
