"""The operators and functions that NEURON gives a file, and those that a table of data gives."""

import functools
import itertools
import math
import operator
from collections.abc import Callable

from ...description.constants import BOLTZMANN, FARADAY, ZERO_CELSIUS
from ...formula.caps import LARGEST_EXPONENT
from ...formula.expression import COMPARISON_OPERATORS, COMPARISONS, ONE, ZERO, Expr, apply, constant
from ...formula.parser import UNARY_FUNCTIONS
from .variables import TEMPERATURE

REFUSED = {
    "mcell_ran4": "it updates an index in place",
    "nrn_random_play": "it runs a generator of hoc",
    "net_event": "a receptor sends no spikes",
    "at_time": "as a value, it picks out a single step",
}
WITHOUT_EFFECT = ("printf", "prterr", "at_time")  # as statements; the last only warns a variable step of an edge
THRESHOLD_MODES = {"min": 1.0, "max": -1.0}  # the third argument of `threshold`
_SHARED_NAMES = ("log", "log10", "sqrt", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "floor", "ceil", "erf")
_STIRLING_START = 20  # from here NEURON's factorial is Stirling's approximation


def select(test: Expr, if_true: Expr, if_false: Expr) -> Expr:
    return apply("select", test, if_true, if_false)


def negation(x: Expr) -> Expr:
    is_inequality = x.op == "equal" and x.args[1] is ZERO and x.args[0].op in COMPARISONS
    return x.args[0] if is_inequality else apply("equal", x, ZERO)


def truth(x: Expr) -> Expr:
    """1 or 0."""
    return x if x.op in COMPARISONS else negation(negation(x))


def truncated(x: Expr) -> Expr:
    return select(apply("less", x, ZERO), -apply("floor", -x), apply("floor", x))


def _exp(x: Expr) -> Expr:
    return apply("exp", min(x.value, LARGEST_EXPONENT) if x.is_constant else x)


def _atan2(y: Expr, x: Expr) -> Expr:
    turn = select(apply("less", y, ZERO), constant(-math.pi), constant(math.pi))
    return apply("atan", y / x) + select(apply("less", x, ZERO), turn, ZERO)


def _asin(x: Expr) -> Expr:
    return 2 * apply("atan", x / (1 + apply("sqrt", 1 - x * x)))


def _ghk(v: Expr, inside: Expr, outside: Expr, valence: Expr) -> Expr:
    """mA/cm² for each cm/s."""
    energy = valence * v / (BOLTZMANN * (TEMPERATURE + ZERO_CELSIUS))
    return 1e-3 * FARADAY * valence * (inside / apply("exprel", -energy) - outside / apply("exprel", energy))


def clamp_to_table(x: Expr, first: Expr, last: Expr, interval_count: float) -> Expr:
    """Limit `x` to the range of a TABLE, beyond which NEURON returns the first or the last entry."""
    if first.is_constant and last.is_constant and 1 <= interval_count <= 1e6:
        # NEURON reaches the last entry by repeated addition. The rounding decides a test such as `x < 10` there.
        step = (last.value - first.value) / interval_count
        last = constant(functools.reduce(operator.add, itertools.repeat(step, int(interval_count)), first.value))
    return apply("min", apply("max", x, apply("min", first, last)), apply("max", first, last))


def _erfc(x: Expr) -> Expr:
    """Above 2.5, where 1 - erf(x) cancels, it is the continued fraction."""
    positive = denominator = abs(x - 2.5) + 2.5  # x, in a form that shows `regularize` that no denominator is zero
    for k in range(32, 0, -1):
        denominator = positive + k / 2 / denominator
    return select(apply("less", 2.5, x), apply("exp", -x * x) / denominator / math.sqrt(math.pi), 1 - apply("erf", x))


def _log1p(x: Expr) -> Expr:
    return select(apply("less", abs(x), 1e-4), x * (1 - x * (1 / 2 - x / 3)), apply("log", 1 + x))


def _copysign(magnitude: Expr, sign: Expr) -> Expr:
    return select(apply("less", sign, ZERO), -abs(magnitude), abs(magnitude))


def _factorial(n: Expr) -> Expr:
    whole = apply("floor", n + 0.1)
    factors = (select(apply("less", n, k), ONE, constant(k)) for k in range(2, _STIRLING_START))
    stirling = apply("exp", whole * (apply("log", whole) - 1)) * apply("sqrt", 2 * math.pi * whole)
    return select(apply("less", whole, _STIRLING_START), math.prod(factors, start=ONE), stirling)


def _gauss(x: Expr, mean: Expr, deviation: Expr) -> Expr:
    return apply("exp", -0.5 * ((x - mean) / deviation) ** 2) / (math.sqrt(2 * math.pi) * deviation)


def _fractional_part(x: Expr) -> Expr:
    return x - truncated(x)


def _step(t: Expr, onset: Expr, height: Expr) -> Expr:
    return select(apply("less", t, onset), ZERO, height)


def _pulse(t: Expr, onset: Expr, height: Expr, duration: Expr) -> Expr:
    return _step(t, onset, select(apply("less", t, onset + duration), height, ZERO))


def _periodic_pulse(t: Expr, onset: Expr, height: Expr, duration: Expr, pause: Expr) -> Expr:
    period = duration + pause
    return _step(
        t, onset, select(apply("less", _fractional_part((t - onset) / period) * period, duration), height, ZERO)
    )


def _ramp(t: Expr, onset: Expr, height: Expr, duration: Expr) -> Expr:
    return _step(t, onset, select(apply("less", onset + duration, t), height, (t - onset) * height / duration))


OPERATORS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "+": Expr.__add__,
    "-": Expr.__sub__,
    "*": Expr.__mul__,
    "/": Expr.__truediv__,
    "^": Expr.__pow__,
    **COMPARISON_OPERATORS,
    "!=": lambda a, b: negation(apply("equal", a, b)),
}
SIGNS: dict[str, Callable[[Expr], Expr]] = {"-": Expr.__neg__, "+": lambda x: x, "!": negation}

# Each with its number of arguments.
FUNCTIONS: dict[str, tuple[int, Callable[..., Expr]]] = {
    **{name: (1, UNARY_FUNCTIONS[name]) for name in _SHARED_NAMES},
    "exp": (1, _exp),
    "fabs": (1, abs),
    "asin": (1, _asin),
    "acos": (1, lambda x: math.pi / 2 - _asin(x)),
    "pow": (2, Expr.__pow__),
    "atan2": (2, _atan2),
    "fmod": (2, lambda x, y: x - y * truncated(x / y)),
    "nrn_ghk": (4, _ghk),
    "INT": (1, truncated),
    # Functions of C's library, which NEURON compiles in a file that is not thread safe.
    "fmin": (2, lambda x, y: select(apply("less", y, x), y, x)),
    "fmax": (2, lambda x, y: select(apply("less", x, y), y, x)),
    "erfc": (1, _erfc),
    "expm1": (1, lambda x: x * apply("exprel", x)),
    "exp2": (1, lambda x: constant(2) ** x),
    "log1p": (1, _log1p),
    "log2": (1, lambda x: apply("log", x) / math.log(2)),
    "cbrt": (1, lambda x: _copysign(abs(x) ** (1 / 3), x)),
    "hypot": (2, lambda x, y: apply("sqrt", x * x + y * y)),
    "asinh": (1, lambda x: _copysign(_log1p(abs(x) + x * x / (1 + apply("sqrt", 1 + x * x))), x)),
    "acosh": (1, lambda x: apply("log", x + apply("sqrt", x * x - 1))),
    "atanh": (1, lambda x: (_log1p(x) - _log1p(-x)) / 2),
    "round": (1, lambda x: _copysign(apply("floor", abs(x) + 0.5), x)),
    "trunc": (1, truncated),
    "copysign": (2, _copysign),
    # The functions of SCoP's library.
    "factorial": (1, _factorial),
    "gauss": (3, _gauss),
    "poisson": (2, lambda x, mean: mean**x * apply("exp", -mean) / _factorial(x)),
    "hyperbol": (3, lambda x, peak, half: peak * x / (x + half)),
    "revhyperbol": (3, lambda x, peak, half: peak * half / (x + half)),
    "sigmoid": (4, lambda x, peak, half, n: peak * x**n / (x**n + half**n)),
    "revsigmoid": (4, lambda x, peak, half, n: peak * half**n / (half**n + x**n)),
    "threshold": (3, lambda x, limit, mode: apply("less_equal", mode * limit, mode * x)),
    "step": (3, _step),
    "perstep": (4, lambda t, onset, period, jump: _step(t, onset, jump * (truncated((t - onset) / period) + 1))),
    "pulse": (4, _pulse),
    "perpulse": (5, _periodic_pulse),
    "ramp": (4, _ramp),
    "harmonic": (4, lambda t, period, height, shift: height * apply("sin", 2 * math.pi / period * (t + shift))),
    "sawtooth": (3, lambda t, period, height: height * _fractional_part(t / period)),
    "revsawtooth": (3, lambda t, period, height: height * (1 - _fractional_part(t / period))),
    "squarewave": (
        3,
        lambda t, period, height: select(apply("less", _fractional_part(t / period), 0.5), height, -height),
    ),
}
