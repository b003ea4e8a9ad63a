"""Recognition of the formulas that a table can hold: those of V, of V plus a shift, or of one concentration."""

from collections.abc import Collection
from typing import NamedTuple

from ...formula.algebra import expression_of, polynomial
from ...formula.expression import ONE, ZERO, Expr, V, apply, constant, substitute, symbol, walk
from ...formula.singularities import is_clamped_voltage
from .tables import CONCENTRATION_AXIS, VOLTAGE_AXIS, Axis

# The coefficient of each term: V, ONE or an invariant formula. A coefficient reads only the table's parameters.
type _LinearCombination = dict[Expr, Expr]

_NON_POWER_LAWS = frozenset(("exp", "expm1", "exprel", "tanh", "sinh", "cosh", "sin", "cos", "erf", "floor"))


class Argument(NamedTuple):
    value: Expr
    axis: Axis


class Function(NamedTuple):
    argument: Argument | None  # None for a constant
    formula: Expr  # in which `v` stands for the argument


VOLTAGE_ARGUMENT = Argument(V, VOLTAGE_AXIS)


class FunctionMatcher:
    """`variables` are the symbols that change during a run, and `parameters` those that a table may read.

    A concentration is one of `variables`, or a copy of one such as `ca@ahead`.
    """

    def __init__(self, variables: Collection[str], concentrations: Collection[str], parameters: frozenset[str]) -> None:
        self._other_variables, self._parameters = frozenset(variables) - {"v"}, parameters
        self._concentrations = {name for name in variables if name.partition("@")[0] in concentrations}
        self._combinations: dict[Expr, _LinearCombination | None] = {}
        self._shifted_functions: dict[Expr, Function | None] = {}

    def reads_argument(self, node: Expr) -> bool:
        return "v" in node.symbols or not self._concentrations.isdisjoint(node.symbols)

    def match(self, node: Expr) -> Function | None:
        """Return `node` as a function of one argument, or None if it is none."""
        names = node.symbols - self._parameters
        if names <= {"v"}:
            return Function(VOLTAGE_ARGUMENT if names else None, node)
        if "v" in names and self._other_variables.isdisjoint(names):
            for part in walk([node], lambda part: part not in self._combinations):
                if part not in self._combinations:
                    self._combinations[part] = self._match_combination(part)
                    self._shifted_functions[part] = self._match_shifted_function(part)
            return self._shifted_functions[node]
        if len(names) == 1 and names <= self._concentrations:
            (name,) = names
            operations = (part.op for part in walk([node]) if name in part.symbols)
            if _NON_POWER_LAWS.isdisjoint(operations):  # those vary too fast for a logarithmic axis
                return Function(Argument(symbol(name), CONCENTRATION_AXIS), substitute(node, {name: V}))
        return None

    def _is_constant(self, node: Expr) -> bool:
        return node.symbols <= self._parameters

    def _match_combination(self, node: Expr) -> _LinearCombination | None:
        if self._is_constant(node):
            return {ONE: node}
        if not node.args:
            return {node: ONE}
        x, y = node.args[0], node.args[-1]
        first, second = self._combinations[x], self._combinations[y]
        if first and second:
            if node.op in ("add", "sub"):
                return {term: apply(node.op, first.get(term, ZERO), second.get(term, ZERO)) for term in first | second}
            if node.op == "mul" and self._is_constant(x):
                return {term: x * coefficient for term, coefficient in second.items()}
            if node.op in ("mul", "div") and self._is_constant(y) and y is not ZERO:
                return {term: apply(node.op, coefficient, y) for term, coefficient in first.items()}
        return None if "v" in node.symbols and not is_clamped_voltage(node) else {node: ONE}

    def _match_shifted_function(self, node: Expr) -> Function | None:
        if self._is_constant(node):
            return Function(None, node)
        if terms := self._combinations[node]:
            voltages = [term for term in terms if "v" in term.symbols]
            if len(voltages) != 1 or (slope := terms[voltage := voltages[0]]) is ZERO:
                return None
            shifts = [_simplify_ratio(x, slope) * term for term, x in terms.items() if term not in (voltage, ONE)]
            shifted = voltage + sum(sorted(shifts, key=lambda shift: sorted(shift.symbols)), start=ZERO)
            return Function(Argument(shifted, VOLTAGE_AXIS), slope * V + terms.get(ONE, ZERO))
        parts = [part for arg in node.args if (part := self._shifted_functions[arg])]
        if len(parts) < len(node.args) or not (argument := find_shared_argument(*parts)):
            return None
        return Function(argument, apply(node.op, *(part.formula for part in parts)))


def find_shared_argument(*functions: Function) -> Argument | None:
    """Return the argument that all `functions` have. A constant is compatible with any."""
    arguments = {function.argument for function in functions if function.argument} or {VOLTAGE_ARGUMENT}
    return arguments.pop() if len(arguments) == 1 else None


def _simplify_ratio(numerator: Expr, denominator: Expr) -> Expr:
    """Cancel and round, so that (v - s) / 10, (v - s) / 18 and (v - s) / k have the same argument."""
    ratio = expression_of(polynomial(numerator / denominator))
    return constant(float(f"{ratio.value:.14g}")) if ratio.is_constant else ratio
