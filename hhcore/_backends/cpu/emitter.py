"""Compilation of assignments, relaxations and schemes into programs for the kernels' register machine."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ..._core import LANES
from ..._core.records import MAX_TABLE_FUNCTIONS, NO_ROW, Opcode, Row
from ..._ir.intrinsics import Relaxation
from ...formula.algebra import split_product
from ...formula.expression import ONE, Expr, Interpolation, apply, constant, symbol, walk
from .bundles import PatchShape, bundle_instructions
from .elimination import add_banded_scheme, add_scheme, find_band_order
from .expression_emitter import ExpressionEmitter
from .program_builder import Code, ProgramBuilder
from .register_allocation import Operand, Register, VirtualInstruction, allocate_registers
from .table_arguments import VOLTAGE_ARGUMENT, Argument, FunctionMatcher, find_shared_argument
from .table_set import TableParameters, TableUse
from .tables import VOLTAGE_AXIS, Axis, TableDefinition

_COSTLY_OPERATIONS = frozenset(
    ("exp", "expm1", "exprel", "log", "pow", "tanh", "sinh", "cosh", "sin", "cos", "atan", "erf", "rarely")
)
MAX_RATE = constant(1e9)  # 1/ms; the adaptive method's cap on the infinite rate of a gate whose tau is zero
_JACOBIAN_TOLERANCE_FACTOR = 100
_NO_PARAMETERS = TableParameters()


class _Gate(NamedTuple):
    """The columns are the steady state and the rate if there is a `rate_factor`, and otherwise those of an update."""

    row: Row
    first_column: Expr
    second_column: Expr
    rate_factor: Expr | None = None


_GateGroups = dict[Argument, list[_Gate]]


class InstructionEmitter(ExpressionEmitter):
    """Emits one section of a program, with tables for the costly functions of one argument.

    Tables `for_jacobian` have a larger tolerance. With a `patch_shape`, long programs may be bundled.
    """

    def __init__(
        self,
        builder: ProgramBuilder,
        rows: Mapping[str, Row],
        get_invariant_row: Callable[[Expr], Row],
        known: Mapping[Expr, Row] | None = None,
        *,
        concentrations: Collection[str] = (),
        table_parameters: TableParameters = _NO_PARAMETERS,
        for_jacobian: bool = False,
        patch_shape: PatchShape | None = None,
    ) -> None:
        super().__init__(rows, get_invariant_row, known)
        self._builder, self._table_parameters, self._for_jacobian = builder, table_parameters, for_jacobian
        self._patch_shape = patch_shape
        self._matcher = FunctionMatcher(rows, concentrations, table_parameters.names)
        self._last_table: tuple[int, Operand, Axis] | None = None  # the index after its instruction, and its argument

    def emit_lookups(self, roots: Iterable[Expr], destinations: Mapping[Expr, Row] | None = None) -> None:
        """Read the costly parts of `roots` that have one argument from tables, into their `destinations` if any."""
        for argument, group in _split_into_tables(self._find_tabulated_parts(list(roots))):
            parts, columns = zip(*group, strict=True)
            targets = tuple((destinations or {}).get(part) or next(self._registers) for part in parts)
            self._emit_table(Opcode.LOOK_UP, targets, argument, columns)
            for part, target in zip(parts, targets, strict=True):
                self._set_operand(part, target)
            self._precomputed.update(parts)

    def emit_relaxations(self, steps: Sequence[Relaxation], second_order: bool, times: int) -> None:
        """A table updates each state that depends on V alone, or on V and an invariant factor of its rate."""
        updates, scaled_gates, remaining_steps = _GateGroups(), _GateGroups(), []
        for step in steps:
            rate, rate_factor = split_product(step.exponent, self._is_invariant)
            if match := self._match_voltage_functions(step.steady_state, step.fraction):
                argument, inf, fraction = match
                updates.setdefault(argument, []).append(_Gate(self._rows[step.name], inf * fraction, fraction))
            elif rate.symbols and (match := self._match_voltage_functions(step.steady_state, rate)):
                scaled_gates.setdefault(match[0], []).append(_Gate(self._rows[step.name], *match[1:], rate_factor))
            else:
                remaining_steps.append(step)
        self._emit_gate_groups(Opcode.RELAX, updates, times)
        self._emit_gate_groups(Opcode.RELAX_EXPONENTIAL if second_order else Opcode.RELAX_IMPLICIT, scaled_gates, times)
        self.emit_lookups(part for step in remaining_steps for part in (step.steady_state, step.fraction))
        for step in remaining_steps:
            inf_operand, fraction_operand = self._emit_value(step.steady_state), self._emit_value(step.fraction)
            opcode = Opcode.LERP_TWICE if times == 2 else Opcode.LERP
            operands = fraction_operand, inf_operand
            self.instructions.append(VirtualInstruction(opcode, (self._rows[step.name],), operands))

    def emit_gate_tables(self, opcode: Opcode, gates: Mapping[str, tuple[Expr, Expr]], row: Row, stride: int) -> None:
        """Emit an adaptive opcode for `gates`, each (inf, rate), whose rows are `stride` vectors apart."""
        updates = [_Gate(self._rows[name], inf * rate, rate) for name, (inf, rate) in gates.items()]
        self._emit_gate_groups(opcode, {VOLTAGE_ARGUMENT: updates}, stride, row)

    def emit_gate_rates(self, gates: Mapping[str, tuple[Expr, Expr]], stride: int) -> set[str]:
        """Emit the time derivatives of those `gates` that a table can hold, and return their names.

        Each is (inf, rate), and its `GateRows` are `stride` vectors apart. V may be shifted, and the rate scaled.
        """
        updates, scaled_gates, names = _GateGroups(), _GateGroups(), set()
        for name, (steady_state, rate) in gates.items():
            # A cap on the rate applies to both of its parts, so that their product stays finite.
            is_capped = rate.op == "min" and rate.args[1] is MAX_RATE
            parts = split_product(rate.args[0] if is_capped else rate, self._is_invariant)
            unscaled_rate, rate_factor = (apply("min", part, MAX_RATE) if is_capped else part for part in parts)
            if match := self._match_voltage_functions(steady_state, rate):
                argument, inf, rate = match
                updates.setdefault(argument, []).append(_Gate(self._rows[name], inf * rate, rate))
            elif match := self._match_voltage_functions(steady_state, unscaled_rate):
                scaled_gates.setdefault(match[0], []).append(_Gate(self._rows[name], *match[1:], rate_factor))
            names |= {name} if match else set()
        self._emit_gate_groups(Opcode.COMPUTE_RATES, updates, stride)
        self._emit_gate_groups(Opcode.COMPUTE_SCALED_RATES, scaled_gates, stride)
        return names

    def emit_scheme_step(
        self, states: Sequence[str], rates: Mapping[tuple[int, int], Expr], second_order: bool, times: int
    ) -> None:
        """`rates` are keyed by (from, to), and already multiplied by the length of the step."""
        # Rates often differ only in an invariant factor, by which the kernel multiplies at no cost.
        factors = {pair: split_product(rate, self._is_invariant) for pair, rate in rates.items()}
        self.emit_lookups(varying for varying, _ in factors.values())
        if band_order := find_band_order(len(states), rates):
            indices = {state: index for index, state in enumerate(band_order)}
            states, pairs = [states[x] for x in band_order], [(indices[start], indices[end]) for start, end in rates]
            opcode, add_records = Opcode.ADVANCE_BANDED_SCHEME, add_banded_scheme
            operands = tuple(self._emit_scaled_temporaries(factors.values()))
        else:
            opcode, add_records, pairs = Opcode.ADVANCE_SCHEME, add_scheme, list(rates)
            operands = tuple(self._emit_value(factor) for product in factors.values() for factor in product)

        def add_record(targets: Sequence[Row], rows: Sequence[Row]) -> int:
            products = dict(zip(pairs, zip(rows[::2], rows[1::2], strict=True), strict=True))
            return add_records(self._builder, targets, products, second_order)

        targets = tuple(self._rows[name] for name in states)
        self.instructions.append(VirtualInstruction(opcode, targets, operands, times, add_record))

    def emit_assignments(self, values: Mapping[str, Expr]) -> None:
        """The assignments are simultaneous: each formula reads the old values of the rows."""
        names = frozenset(values)
        reader_counts = Counter(name for root in values.values() for name in root.symbols & names)
        unread = (name for name in values if not reader_counts[name])
        destinations = {values[name]: self._rows[name] for name in unread if values[name] not in self._known}
        self.emit_lookups(values.values(), {x: row for x, row in destinations.items() if self._can_overwrite(row)})
        deferred: dict[str, Operand] = {}
        for name, root in values.items():
            reader_counts.subtract(root.symbols & names)
            if reader_counts[name]:
                deferred[name] = self._copy_to_register(self._emit_value(root))
            else:
                self._emit_store(name, root)
        for name, register in deferred.items():
            self._invalidate_row(name)
            self.instructions.append(VirtualInstruction(Opcode.COPY, (self._rows[name],), (register,)))
        self._discard_formulas([x for x in self._known if x.args and not names.isdisjoint(x.symbols)])

    def finish(self) -> Code:
        instructions = bundle_instructions(self._builder, self.instructions, self._patch_shape)
        return allocate_registers(instructions, self._builder.get_temporary_row)

    def _emit_scaled_temporaries(self, products: Iterable[tuple[Expr, Expr]]) -> Iterator[Operand]:
        """Yield a register and then a constant row for each of `products`, a varying factor and an invariant one."""
        registers: dict[Operand, Register] = {}
        for varying, invariant in products:
            value, factor = self._emit_value(varying), self._get_invariant_row(invariant)
            if factor.mask:  # it differs between the slots
                product = next(self._registers)
                self.instructions.append(VirtualInstruction(Opcode.MUL, (product,), (value, factor)))
                value, factor = product, self._get_invariant_row(ONE)
            if value not in registers:
                registers[value] = self._copy_to_register(value)
            yield from (registers[value], factor)

    def _find_tabulated_parts(self, roots: Sequence[Expr]) -> dict[Argument, list[tuple[Expr, Expr]]]:
        """Return each part with its formula in the argument. A part that is only a divisor becomes its reciprocal."""
        matcher, parts = self._matcher, dict[Argument, list[tuple[Expr, Expr]]]()

        def is_candidate(node: Expr) -> bool:
            return node not in self._known and matcher.reads_argument(node)

        nodes = list(filter(is_candidate, walk(roots, lambda node: is_candidate(node) and not matcher.match(node))))
        outer = (node for node in nodes if not matcher.match(node))
        non_divisors = {*roots, *(arg for node in outer for arg in (node.args[:1] if node.op == "div" else node.args))}
        for node in nodes:
            if (function := matcher.match(node)) and function.argument and self._is_costly(node):
                part, formula = (node, function.formula) if node in non_divisors else (1 / node, 1 / function.formula)
                if part not in self._known:
                    parts.setdefault(function.argument, []).append((part, formula))
        return parts

    def _emit_gate_groups(self, opcode: Opcode, groups: _GateGroups, immediate: int, row_b: Row = NO_ROW) -> None:
        for argument, gates in _split_into_tables(groups):
            targets = tuple(gate.row for gate in gates)
            columns = tuple(column for gate in gates for column in (gate.first_column, gate.second_column))
            factors = [self._get_invariant_row(gate.rate_factor) for gate in gates if gate.rate_factor]
            self._emit_table(opcode, targets, argument, columns, immediate, row_b, factors)

    def _emit_table(
        self,
        opcode: Opcode,
        targets: tuple[Operand, ...],
        argument: Argument,
        columns: tuple[Expr, ...],
        times: int = 0,
        row_b: Row = NO_ROW,
        rate_factors: Sequence[Row] = (),
    ) -> None:
        builder, operand = self._builder, self._emit_value(argument.value)
        tolerance = builder.tolerance * (_JACOBIAN_TOLERANCE_FACTOR if self._for_jacobian else 1)
        are_updates = opcode is not Opcode.LOOK_UP and not rate_factors
        definition = TableDefinition(columns, argument.axis, tolerance, are_updates, are_slopes=self._for_jacobian)
        follows_same_argument = self._last_table == (len(self.instructions), operand, argument.axis)

        def add_record(rows: Sequence[Row], operands: Sequence[Row]) -> int:
            scope = self._table_parameters.scope
            formula = builder.add_table_fallback(definition, scope, operands[0], self._get_invariant_row)
            return builder.tables.add(
                TableUse(definition, scope, rows, follows_same_argument, formula, builder.fallback_output, rate_factors)
            )

        self.instructions.append(VirtualInstruction(opcode, targets, (operand, row_b), times, add_record))
        self._last_table = len(self.instructions), operand, argument.axis

    def _match_voltage_functions(self, first: Expr, second: Expr) -> tuple[Argument, Expr, Expr] | None:
        """Return their argument and their formulas in it, if that is V plus a shift. A receptor may have no V row."""
        one, other = self._matcher.match(first), self._matcher.match(second)
        if not (one and other and "v" in self._rows and (argument := find_shared_argument(one, other))):
            return None
        return (argument, one.formula, other.formula) if argument.axis is VOLTAGE_AXIS else None

    def _emit_store(self, name: str, root: Expr) -> None:
        row = self._rows[name]
        self.emit_into(row, root)
        holds_root, precomputed = self._known[root] == row, self._precomputed & {root}
        self._invalidate_row(name)
        if holds_root and name not in root.symbols:
            self._set_operand(root, row)
            self._precomputed |= precomputed

    def _can_overwrite(self, row: Row) -> bool:
        """Return whether `row` has at most one name, and holds no formula that may be read again."""
        return len(self._get_formulas(row)) <= 1

    def _invalidate_row(self, name: str) -> None:
        """Discard the known formulas that are stored in the row `name`."""
        self._discard_formulas(self._get_formulas(self._rows[name]))
        self._set_operand(symbol(name), self._rows[name])

    def _discard_formulas(self, formulas: Collection[Expr]) -> None:
        for formula in formulas:
            del self._known[formula]
        self._precomputed.difference_update(formulas)

    def _copy_to_register(self, value: Operand) -> Register:
        if isinstance(value, Row):
            self.instructions.append(VirtualInstruction(Opcode.COPY, (register := next(self._registers),), (value,)))
            return register
        return value

    def _is_costly(self, root: Expr) -> bool:
        """Return whether `root` needs a transcendental function that is not known. An integer power is a product."""

        def needs_instructions(node: Expr) -> bool:
            return node not in self._known and not self._is_invariant(node)

        nodes = filter(needs_instructions, walk([root], needs_instructions))
        costly = (node for node in nodes if node.op in _COSTLY_OPERATIONS or isinstance(node.op, Interpolation))
        return any(node.op != "pow" or node.args[1].symbols or node.args[1].value % 1 for node in costly)


def _split_into_tables[Key, Item](groups: Mapping[Key, Sequence[Item]]) -> Iterator[tuple[Key, Sequence[Item]]]:
    """Yield the items of each key in chunks of as many as one table holds."""
    size = min(LANES, MAX_TABLE_FUNCTIONS)
    for key, items in groups.items():
        for start in range(0, len(items), size):
            yield key, items[start : start + size]
