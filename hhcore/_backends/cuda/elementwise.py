"""Prints consecutive elementwise operations on one space as the body of one loop."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping

from ..._ir.intrinsics import Binomial, DeliverEvents, Intrinsic, MarkovStep, OhmicSum, PointStep, Relax
from ..._ir.operations import (
    Elementwise,
    LoadEvents,
    LoadIndices,
    Loop,
    Map,
    Operation,
    Random,
    Ref,
    TreeSolve,
    Waveform,
)
from ..._methods.coupling import get_previous_states_key
from ...formula.expression import TIME, Expr
from ..passes import Resume
from .formulas import DOUBLE, FLOAT, FormulaPrinter, format_number
from .storage import Row, Storage

NEXT_EVENT = "#next event"  # the time of a receptor's next event, in steps; a lower bound until it is looked up


class LoopBody:
    """Each buffer is a variable, which is loaded before the first operation and stored after the last, if needed.

    With `is_single`, the kinetics are computed in single precision, and so are the currents of a `PointStep`.
    """

    def __init__(self, storage: Storage, space: int, exponentials: Mapping[Expr, Expr], is_single: bool) -> None:
        self._storage, self._program, self._space, self._is_single = storage, storage.program, space, is_single
        self._lines: list[str] = []
        self._formulas = FormulaPrinter(storage, space, exponentials, self._lines)
        self._values: dict[Row, str] = {}  # the constants that hold the current values of variables
        self._assigned: set[Row] = set()  # on every path to the current line
        self._starts: dict[Row, int] = {}
        self.loaded: set[Row] = set()
        self.written: set[Row] = set()

    def format_lines(self) -> list[str]:
        """Call this once all loops have been printed, since a row is stored only if one of them loads it."""
        rows = [row for row in self._starts if not self._storage.is_register(row)]
        stored = [row for row in rows if row in self.written and (row.is_loaded or row.is_state)]
        return [
            *(f"double b{x.number} = {self._format_element(x) if x in self.loaded else 0};" for x in rows),
            *self._lines,
            *(f"{self._format_element(row)} = b{row.number};" for row in stored),
        ]

    def read(self, name: str) -> str:
        """Return the name of the current value of the buffer `name`."""
        if name == TIME.name:
            return "time"
        if (row := self._get_row(name)) not in self._values:
            if row not in self._assigned:
                self.loaded.add(row)
                row.is_loaded = True
            self._values[row] = self._formulas.define(DOUBLE, f"b{row.number}", is_pure=False)
            if self._is_single:
                self._formulas.names[FLOAT, self._values[row]] = self._formulas.define(
                    FLOAT, f"float(b{row.number})", is_pure=False
                )
        return self._values[row]

    def assign(self, name: str, text: str, *, is_pure: bool = True) -> None:
        value = text if text.isidentifier() else self._formulas.define(DOUBLE, text, is_pure=is_pure)
        row = self._get_row(name)
        self._lines.append(f"b{row.number} = {value};")
        self._values[row] = value
        self._assigned.add(row)
        self.written.add(row)

    def print_operations(self, operations: Iterable[Operation], *, is_resumed: bool = False) -> None:
        """With `is_resumed`, the states change only if the previous step deferred these operations.

        They are computed either way, so that the following half step shares their rates.
        """
        for operation in operations:
            match operation:
                case Resume(_, body) if any(isinstance(inner, Loop) for inner in body):
                    for ref in (ref for inner in body for ref in inner.get_writes()):
                        if self._storage.get_row(ref).is_state:
                            self.read(ref.name)
                    with self._print_block("if (is_deferred) {", body, "}"):
                        self.print_operations(body)
                case Resume(_, body):
                    self.print_operations(body, is_resumed=True)
                case DeliverEvents():
                    self._print_delivery(operation)
                case Loop(condition, body):
                    with self._use_double(), self._print_block("for (;;) {", body, "}"):
                        self.print_operations(body)
                        self._lines.append(f"if ({self.read(condition.name)} == 0) break;")
                case Waveform(_, first, outputs):
                    for reading, name in sorted(outputs):
                        call = f"read_level(run, member, {first} + i, step, Reading::{reading.name}, constant_until)"
                        self.assign(name, call, is_pure=False)
                case LoadEvents():
                    self._lines.append("interval.advance(run, member);")
                    for name in LoadEvents.OUTPUTS:
                        self.assign(name, f"interval.{name[1:]}", is_pure=False)
                case LoadIndices():
                    stream = "(run.first_member + member.index)"
                    for name, text in zip(
                        operation.OUTPUTS, (f"{stream} >> 32", f"unsigned{stream}", "+i"), strict=True
                    ):
                        self.assign(name, text)
                case Random() | Binomial():
                    self._print_draw(operation)
                case Elementwise():
                    for part, type_name in self._expand(operation):
                        self._print_map(part, type_name, is_resumed)
                case _:
                    raise NotImplementedError(f"the CUDA back end has no code for {type(operation).__name__}")

    def _print_draw(self, draw: Random | Binomial) -> None:
        operands = ", ".join(self.read(x.name) if x.name else format_number(x.value) for x in draw.get_formulas())
        if isinstance(draw, Binomial):
            self.assign(draw.target, f"draw_binomial({draw.index}, {operands})")
            return
        uniforms = self._formulas.define("Uniforms", f"draw_uniforms({operands}, {draw.index})")
        for word, name in enumerate(draw.outputs):
            self.assign(name, f"{uniforms}.values[{word}]")

    def _expand(self, operation: Elementwise) -> Iterator[tuple[Map, str]]:
        """Yield the maps of `operation`, each with the type in which it is computed."""
        if isinstance(operation, Relax):
            parts: Iterable[Operation] = [operation.expand_to_increments(cancels=True)]
        else:
            parts = operation.expand(self._program) if isinstance(operation, Intrinsic) else [operation]
        # A float cannot hold a time. Sums that the cable equation or a clamp cancels have names with "#".
        is_single = self._is_single and all(ref.name != TIME.name for ref in operation.get_reads())
        if isinstance(operation, OhmicSum):
            is_single &= any(isinstance(other, PointStep) for other in self._program.step)
        elif isinstance(operation, Map):
            is_single &= not any(name.startswith("#") for name, _ in operation.assignments)
            solutions = {x.result for x in self._program.step if isinstance(x, TreeSolve)}  # that conserve an amount
            is_single &= all(ref.name not in solutions for ref in operation.get_reads())
        for index, part in enumerate(parts):
            assert isinstance(part, Map)
            is_solve = isinstance(operation, MarkovStep) and index > 0
            yield part, FLOAT if is_single and not is_solve else DOUBLE

    def _print_map(self, operation: Map, type_name: str, is_resumed: bool = False) -> None:
        results = self._formulas.print_assignments(
            operation.assignments, type_name, lambda name: self.read(operation.resolve(name).name)
        )
        for (name, _), result in zip(operation.assignments, results, strict=True):
            is_guarded = is_resumed and self._get_row(name).is_state
            self.assign(name, f"is_deferred ? {result} : {self.read(name)}" if is_guarded else result)

    def _print_delivery(self, delivery: DeliverEvents) -> None:
        """A step without events takes a shorter path, in which the decay factors are invariants."""
        receptor = f"{self._storage.get_first_receptor(delivery.group)} + i"
        self._storage.get_row(Ref(self._space, NEXT_EVENT)).initial = 0.0
        for name in delivery.states:
            self.read(name)
        known, lookup = self.read(NEXT_EVENT), f"run.event_times[find_event(run, {receptor}, step)]"
        self.assign(NEXT_EVENT, f"{known} < step + 1 ? {lookup} : {known}")
        condition = f"{self.read(NEXT_EVENT)} < step + 1"
        condition += f" || {self.read(delivery.due)} < (step + 1) * DT" if delivery.due else ""
        with_events, without_events = (
            list(delivery.expand(self._program)),
            delivery.specialize_to_step(self._program.dt),
        )
        opening, closing = f"EventInterval interval(run, {receptor}, step);", ""
        if self._storage.receives_spikes:
            has_events, opening, closing = self._format_network_delivery(delivery, receptor)
            condition += f" || {has_events}"
        with self._use_double():
            with self._print_block(f"if ({condition}) {{\n{opening}", with_events, f"{closing}}}"):
                self.print_operations(with_events)
            with self._print_block("else {", without_events, "}"):
                self.print_operations(without_events)

    def _format_network_delivery(self, delivery: DeliverEvents, receptor: str) -> tuple[str, str, str]:
        """Return the condition for calling `deliver_network_events`, and the text before and after its operations."""
        events = self._formulas.define("int", f"take_events(run, member, 1 + {receptor}, step)", is_pure=False)
        values = "".join(f", b{self._get_row(name).number}" for name in (*delivery.states, *delivery.outputs))
        key, size, previous = get_previous_states_key(delivery.group), self._program.spaces[self._space].size, "nullptr"
        for index in (index for index, space in self._program.spaces.items() if space.name == key):
            row = self._storage.get_row(Ref(index, key))
            previous = f"[&](int k) {{ return &{self._storage.format_element(row, f'k * {size} + i')}; }}"
        call = f"deliver_network_events<{len(delivery.states)}>(run, {receptor}, step, {events}, {previous}"
        return events if previous == "nullptr" else "true", f"{call}, [&](EventInterval& interval) {{", f"}}{values});"

    @contextlib.contextmanager
    def _print_block(self, opening: str, body: Iterable[Operation], closing: str) -> Iterator[None]:
        """What `body` assigns counts as assigned afterwards: on a path that skips it, no state depends on that."""
        written = {self._storage.get_row(ref) for operation in body for ref in operation.get_writes()}
        values = {row: value for row, value in self._values.items() if row not in written}
        names, self._values = dict(self._formulas.names), dict(values)
        self._lines.append(opening)
        yield
        self._lines.append(closing)
        self._formulas.names, self._values = (
            names,
            {x: value for x, value in values.items() if self._values[x] == value},
        )

    @contextlib.contextmanager
    def _use_double(self) -> Iterator[None]:
        is_single, self._is_single = self._is_single, False
        yield
        self._is_single = is_single

    def _get_row(self, name: str) -> Row:
        row = self._storage.get_row(ref := Ref(self._space, name))
        self._starts[row] = self._storage.get_start(ref)
        return row

    def _format_element(self, row: Row) -> str:
        return self._storage.format_element(row, f"{self._starts[row]} + i")
