"""Instruction selection: the opcode and the operands that compute an expression."""

import functools
import math
from collections.abc import Callable, Collection

import numpy as np

from ..formula.calculus import match_guarded_product
from ..formula.expression import ONE, ZERO, Expr, Interpolation, apply, constant, rewrite

_MAX_EXPANDED_POWER = 16  # a larger integer power uses POW
_ERF_LIMIT = 6.0  # from here erf rounds to 1
_ERF_SCALE, _ERF_DEGREE = 10.0, 24


class Selector:
    """`is_invariant` tells which formulas read only parameters. Those `precomputed` in a row are not decomposed.

    A choice depends on nothing else, so an expression rounds the same way in every program.
    """

    def __init__(self, is_invariant: Callable[[Expr], bool], precomputed: Collection[Expr]) -> None:
        self._is_invariant, self._precomputed = is_invariant, precomputed

    def select_instruction(self, node: Expr) -> tuple[str, tuple[Expr, ...]]:
        """Return an opcode and its operands, or "same" and an equivalent expression."""
        x, y = node.args[0], node.args[-1]
        match node.op:
            case "exp" | "expm1" | "exprel":
                return node.op, self._match_affine(x)
            case "positive_sum":
                return node.op, (y, x)
            case "select" if factors := match_guarded_product(node):
                return "guarded", (*factors, ZERO)
            case "div" if self._is_invariant(y) or 1 / y in self._precomputed:
                return "same", (x * (1 / y),)
            case "div" if self._is_invariant(x) and (scaled := self._match_scaled(y)):
                return "same", (x / scaled[0] / scaled[1],)
            case "mul" if (outer := self._match_scaled(node)) and (merged := self._absorb_factor(*outer)):
                return "same", (merged,)
            case "sub" if x is ZERO:
                return "same", (-ONE * y,)
            case "add" | "sub":
                return self._select_sum(node)
            case "pow" if y.is_constant and (expansion := _expand_constant_power(x, y.value)):
                return "same", (expansion,)
            case "sinh":
                return "same", ((apply("expm1", x) - apply("expm1", -x)) / 2,)
            case "cosh":
                return "same", ((apply("exp", x) + apply("exp", -x)) / 2,)
            case "tanh":
                growth = apply("expm1", 2 * apply("min", x, 40))
                return "same", (growth / (growth + 2),)
            case "erf":
                return "same", (_expand_erf(x),)
            case Interpolation() as table:
                return "same", (_expand_interpolation(table, x),)
        return node.op, node.args

    def _get_operation(self, node: Expr) -> str:
        return "precomputed" if node in self._precomputed else node.op

    def _match_scaled(self, node: Expr) -> tuple[Expr, Expr] | None:
        """Return (factor, rest) if `node` is an invariant factor times the rest."""
        op = self._get_operation(node)
        if op == "mul" and self._is_invariant(node.args[0]):
            return node.args[0], node.args[1]
        if op == "sub" and node.args[0] is ZERO:
            return -ONE, node.args[1]
        if op in ("mul", "div") and self._is_invariant(node.args[1]):
            return node.args[1] if op == "mul" else 1 / node.args[1], node.args[0]
        return None

    def _absorb_factor(self, factor: Expr, node: Expr) -> Expr | None:
        """Return the product, if `node` has an invariant factor or numerator that `factor` can be merged into."""
        if scaled := self._match_scaled(node):
            return factor * scaled[0] * scaled[1]
        if self._get_operation(node) == "div" and self._is_invariant(node.args[0]):
            return factor * node.args[0] / node.args[1]
        return None

    def _match_affine(self, node: Expr) -> tuple[Expr, Expr, Expr]:
        """Return (x, slope, intercept) with the last two invariant, and the smallest such x."""
        slope, intercept = ONE, ZERO
        while True:
            is_sum, sign = self._get_operation(node) in ("add", "sub"), -1 if node.op == "sub" else 1
            if scaled := self._match_scaled(node):
                slope, node = slope * scaled[0], scaled[1]
            elif is_sum and self._is_invariant(node.args[1]):
                intercept, node = intercept + sign * slope * node.args[1], node.args[0]
            elif is_sum and self._is_invariant(node.args[0]):
                intercept, slope, node = intercept + slope * node.args[0], sign * slope, node.args[1]
            else:
                return node, slope, intercept

    def _select_sum(self, node: Expr) -> tuple[str, tuple[Expr, ...]]:
        x, y = node.args
        if node.op == "sub" and self._is_invariant(y):
            return "same", (x + -y,)
        for product, other in ((y, x), (x, y)) if node.op == "add" else ((y, x),):
            if not self._is_invariant(product) and (scaled := self._match_scaled(product)):
                return "fma", (scaled[0] if node.op == "add" else -scaled[0], scaled[1], other)
            if not self._is_invariant(product) and self._get_operation(product) == "mul" and node.op == "add":
                return "fma", (*product.args, other)
        return node.op, node.args


def _expand_erf(x: Expr) -> Expr:
    """erf(x) = x sqrt(q exprel(-q x²)) to a relative 1e-14, where q falls smoothly from 4/π at x = 0 toward 1."""
    x = apply("min", apply("max", x, -_ERF_LIMIT), _ERF_LIMIT)
    u, q = (_ERF_SCALE - x * x) / (_ERF_SCALE + x * x), ZERO
    for coefficient in reversed(_fit_erf_coefficients()):
        q = q * u + coefficient
    exponent = apply("min", -q * (x * x), -1e-30)  # the kernels' exprel is inaccurate for subnormal numbers
    return x * apply("sqrt", q * apply("exprel", exponent))


@functools.cache
def _fit_erf_coefficients() -> list[float]:
    """Return those of q in `_expand_erf`, in rising powers of u."""

    def compute_q(u: float) -> float:
        x = math.sqrt(_ERF_SCALE * (1 - u) / (1 + u))
        return -(math.log1p(-(math.erf(x) ** 2)) if x < 1 else math.log(math.erfc(x) * math.erfc(-x))) / x**2

    domain = (_ERF_SCALE - _ERF_LIMIT**2) / (_ERF_SCALE + _ERF_LIMIT**2), 1.0
    series = np.polynomial.Chebyshev.interpolate(np.vectorize(compute_q), _ERF_DEGREE, domain)
    return [float(coefficient) for coefficient in series.convert(kind=np.polynomial.Polynomial).coef]


@functools.lru_cache(maxsize=256)
def _expand_interpolation(table: Interpolation, argument: Expr) -> Expr:
    """A sum with a term for each knot, which is skipped while no lane is within the table."""
    x, y = table.x.tolist(), table.y.tolist()
    total = constant(y[0])
    for left, right, rise in zip(x, x[1:], np.diff(y).tolist(), strict=False):
        if table.is_stepwise:
            total += rise * apply("less_equal", right, argument)
        else:
            total += rise / (right - left) * (apply("min", argument, right) - apply("min", argument, left))
    is_below, is_above = apply("less", argument, x[0]), apply("less", x[-1], argument)
    return apply("rarely", apply("equal", is_below, is_above), total, apply("select", is_above, y[-1], y[0]))


def expand_powers(formula: Expr) -> Expr:
    """Return `formula` with products for its small integer powers, which NumPy computes 15 times faster."""

    def expand_power(node: Expr) -> Expr:
        is_power = node.op == "pow" and node.args[1].is_constant and node.args[1].value > 2
        expansion = _expand_constant_power(node.args[0], node.args[1].value) if is_power else None
        return expand_powers(expansion) if expansion else node

    return rewrite(formula, expand_power)


def _expand_constant_power(base: Expr, exponent: float) -> Expr | None:
    if exponent == 0.5:
        return apply("sqrt", base)
    if not exponent.is_integer() or abs(exponent) > _MAX_EXPANDED_POWER:
        return None
    if exponent < 0:
        return 1 / base**-exponent
    half = base ** (exponent // 2)
    return half * half * base ** (exponent % 2)
