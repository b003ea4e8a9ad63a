"""Formulas as functions of plain floats, and their slopes by dual numbers.

Python raises where floating-point hardware answers inf or NaN. Formulas count on those answers, as in
1 / (1 + exp(1000)) = 0, so the operations here give them.
"""

import bisect
import math
import operator
from collections.abc import Callable, Collection, Mapping

from ..formula.expression import Expr, Interpolation, walk

type Variables = dict[str, float]  # "v" in mV, states such as "na.m", concentrations in mM, and the time
type Function = Callable[[Variables], float]
type Dual = Callable[[Variables], tuple[float, float]]  # a value, and its slope in one variable


def divide(a: float, b: float) -> float:
    return a / b if b else a * math.copysign(math.inf, b)


def expm1(x: float) -> float:
    return math.inf if x > _LARGEST_EXPONENT else math.expm1(x)


def exprel(x: float) -> float:
    """(exp(x) - 1) / x, and its limits at 0 and at infinity."""
    return x + 1 if x in (0, math.inf) else expm1(x) / x


def _exp(x: float) -> float:
    return math.inf if x > _LARGEST_EXPONENT else math.exp(x)


def _log(x: float) -> float:
    return math.log(x) if x > 0 else -math.inf if x == 0 else math.nan


def _power(base: float, exponent: float) -> float:
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError):
        if base < 0 and exponent % 1:
            return math.nan
        return math.copysign(math.inf, base) if exponent % 2 == 1 else math.inf


def _exprel_slope(x: float, value: float) -> float:
    if abs(x) < 0.01:  # where the closed form cancels
        return 1 / 2 + x * (1 / 3 + x * (1 / 8 + x * (1 / 30 + x * (1 / 144 + x / 840))))
    return (_exp(x) - value) / x


def _chained(outer: float, inner: float) -> float:
    """What does not move has no effect, even through an infinite slope."""
    return outer * inner if outer and inner else 0.0


_LARGEST_EXPONENT = 709.782712893384  # exp of anything larger overflows

_UNARY: dict[str, Callable[[float], float]] = {
    "exp": _exp,
    "expm1": expm1,
    "exprel": exprel,
    "log": _log,
    "sqrt": lambda x: math.sqrt(x) if x >= 0 else math.nan,
    "abs": abs,
    "tanh": math.tanh,
    "sinh": lambda x: (expm1(x) - expm1(-x)) / 2,
    "cosh": lambda x: (_exp(x) + _exp(-x)) / 2,
    "sin": lambda x: math.sin(x) if math.isfinite(x) else math.nan,
    "cos": lambda x: math.cos(x) if math.isfinite(x) else math.nan,
    "atan": math.atan,
    "erf": math.erf,
    "floor": lambda x: x // 1 if math.isfinite(x) else x,
}
_BINARY: dict[str, Callable[[float, float], float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": divide,
    "pow": _power,
    "min": lambda a, b: b if math.isnan(b) else min(a, b),  # min and max keep only a leading NaN
    "max": lambda a, b: b if math.isnan(b) else max(a, b),
    "less": lambda a, b: float(a < b),
    "less_equal": lambda a, b: float(a <= b),
    "equal": lambda a, b: float(a == b),
}

# The slope of y = f(x), and the two of y = f(a, b).
_UNARY_SLOPES: dict[str, Callable[[float, float], float]] = {
    "exp": lambda x, y: y,
    "expm1": lambda x, y: _exp(x),
    "exprel": _exprel_slope,
    "log": lambda x, y: divide(1, x),
    "sqrt": lambda x, y: divide(0.5, y),
    "abs": lambda x, y: -1.0 if x < 0 else 1.0,
    "tanh": lambda x, y: 1 - y * y,
    "sinh": lambda x, y: _UNARY["cosh"](x),
    "cosh": lambda x, y: _UNARY["sinh"](x),
    "sin": lambda x, y: _UNARY["cos"](x),
    "cos": lambda x, y: -_UNARY["sin"](x),
    "atan": lambda x, y: 1 / (1 + x * x),
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * math.exp(-x * x),
    "floor": lambda x, y: 0.0,
}
_BINARY_SLOPES: dict[str, Callable[[float, float, float], tuple[float, float]]] = {
    "add": lambda a, b, y: (1.0, 1.0),
    "sub": lambda a, b, y: (1.0, -1.0),
    "mul": lambda a, b, y: (b, a),
    "div": lambda a, b, y: (divide(1, b), divide(-y, b)),
    "pow": lambda a, b, y: (b * _power(a, b - 1), _chained(y, _log(a))),
    "min": lambda a, b, y: (0.0, 1.0) if b < a else (1.0, 0.0),
    "max": lambda a, b, y: (0.0, 1.0) if b > a else (1.0, 0.0),
    **dict.fromkeys(("less", "less_equal", "equal"), lambda a, b, y: (0.0, 0.0)),
}


def _get_unary(op: str) -> tuple[Callable[[float], float], Callable[[float, float], float]]:
    """Return the function and its slope."""
    if not isinstance(op, Interpolation):
        return _UNARY[op], _UNARY_SLOPES[op]
    xs, ys = op.x.tolist(), op.y.tolist()

    def get_slope(x: float, _: float = 0.0) -> float:
        right = bisect.bisect_right(xs, x)
        return (ys[right] - ys[right - 1]) / (xs[right] - xs[right - 1]) if 0 < right < len(xs) else 0.0

    def interpolate(x: float) -> float:
        left = max(bisect.bisect_right(xs, x) - 1, 0)
        return float(ys[left] + _chained(get_slope(x), x - xs[left]))

    return interpolate, get_slope


def is_linear(expression: Expr, names: Collection[str]) -> bool:
    """Whether it is written as a sum of `names` times what holds none of them, and of a term without any."""
    for node in walk([expression]):
        match node.op, [not argument.symbols.isdisjoint(names) for argument in node.args]:
            case ("add" | "sub", _) | ("mul", [False, _]) | ("mul" | "div", [_, False]) | ("select", [False, _, _]):
                pass
            case _, moving if any(moving):
                return False
    return True


class Functions:
    """Turns expressions into functions of the variables. `constants` gives every other symbol."""

    def __init__(self, constants: Mapping[str, float]) -> None:
        self._constants = constants
        self._made: dict[Expr, Function] = {}
        self._duals: dict[tuple[Expr, str], Dual] = {}

    def __call__(self, expression: Expr) -> Function:
        if expression not in self._made:
            self._made[expression] = self._make(expression)
        return self._made[expression]

    def dual(self, expression: Expr, name: str) -> Dual:
        """The function with its slope in the variable `name`. At a jump or a kink, that of the branch in force."""
        if (expression, name) not in self._duals:
            self._duals[expression, name] = self._make_dual(expression, name)
        return self._duals[expression, name]

    def number(self, expression: Expr) -> float:
        """The value of an expression that holds no variable."""
        return self(expression)({})

    def _make(self, expression: Expr) -> Function:
        match [self(argument) for argument in expression.args]:
            case [a]:
                unary = _get_unary(expression.op)[0]
                return lambda variables: unary(a(variables))
            case [a, b]:
                binary = _BINARY[expression.op]
                return lambda variables: binary(a(variables), b(variables))
            case [test, a, b]:
                return lambda variables: a(variables) if test(variables) else b(variables)
        if expression.is_constant or expression.name in self._constants:
            value = self._constants.get(expression.name, expression.value)
            return lambda _: value
        return operator.itemgetter(expression.name)

    def _make_dual(self, expression: Expr, name: str) -> Dual:
        if name not in expression.symbols or not expression.args:
            value, slope = self(expression), float(name == expression.name)
            return lambda variables: (value(variables), slope)
        match [self.dual(argument, name) for argument in expression.args]:
            case [inner]:
                return _dual_of_one(expression.op, inner)
            case [first, second]:
                return _dual_of_two(expression.op, first, second)
            case [_, first, second]:
                test = self(expression.args[0])
                return lambda variables: first(variables) if test(variables) else second(variables)
        raise NotImplementedError(f"the reference knows no {expression.op}")


def _dual_of_one(op: str, inner: Dual) -> Dual:
    function, slope = _get_unary(op)

    def dual(variables: Variables) -> tuple[float, float]:
        x, dx = inner(variables)
        y = function(x)
        return y, _chained(slope(x, y), dx)

    return dual


def _dual_of_two(op: str, first: Dual, second: Dual) -> Dual:
    function, slopes = _BINARY[op], _BINARY_SLOPES[op]

    def dual(variables: Variables) -> tuple[float, float]:
        (a, da), (b, db) = first(variables), second(variables)
        y = function(a, b)
        by_a, by_b = slopes(a, b, y)
        return y, _chained(by_a, da) + _chained(by_b, db)

    return dual
