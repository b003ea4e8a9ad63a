"""Rewriting a formula so that it is accurate at and around its removable singularities.

The usual one, a linear term over a difference of exponentials, becomes `exprel`, which is exact.
Near a zero of any other denominator, the value is interpolated from points at a safe distance.
"""

import functools
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .algebra import factors_of, polynomial, product_of
from .assumptions import Assumptions, decide, decide_sign
from .calculus import derivative
from .caps import LARGEST_EXPONENT, get_uncapped, remove_inactive_caps
from .expression import (
    ZERO,
    Expr,
    Interpolation,
    V,
    apply,
    evaluate,
    evaluate_all,
    replace_all_nodes,
    replace_nodes,
    rewrite,
    substitute,
    symbol,
    walk,
)

type Parameters = Mapping[str, Any]  # numbers or arrays that broadcast

# Asymmetric, so that the smoothness test detects both odd and even poles.
_STENCIL = (-5, -4, -3, -2, -1, 1, 2, 3, 4, 5, 6)
_SPACINGS = (0.25, 0.01)  # mV; the second serves features too steep for the first
_ZERO_FRACTION = 0.25  # a denominator is near a zero if below this fraction of its value one spacing away
_SMOOTHNESS_TOLERANCE = 1e-9  # relative difference of two interpolation orders above which a pole is real
_VOLTAGE_GRID = np.arange(-250, 250, 0.25) + 0.1  # mV
_GUARD_WIDTH = 1e-4
_ARITHMETIC = ("add", "sub", "mul", "div")
_NON_STATE_NAMES = ("v", "distance", "diameter", "compartment.area", "compartment.diameter")
# In operations. A formula above the first size, such as a solved system of equations, is regularized in parts.
_MAX_SIZE, _PART_SIZE = 10_000, 100
_MILLIVOLTS_PER_FOLD = 10.0  # a shift of V by this much goes with an e-fold change of concentrations


def regularize(root: Expr, parameters: Parameters, pools: Collection[str] = ()) -> Expr:
    """Return `root` regularized in `v` and the concentrations `pools`. `parameters` has the symbols of known value.

    Any other symbol is a state. A formula that is linear in a state stays linear.
    """
    return _regularize_by_size(remove_inactive_caps(root, parameters, pools), parameters, pools)


def _regularize_by_size(root: Expr, parameters: Parameters, pools: Collection[str]) -> Expr:
    sizes: dict[Expr, int] = {}  # as a tree
    for node in walk([root]):
        sizes[node] = min(1 + sum(sizes[arg] for arg in node.args), _MAX_SIZE)
    if sizes[root] == _MAX_SIZE:
        parts = (node for node in walk([root], lambda node: sizes[node] > _PART_SIZE) if 1 < sizes[node] <= _PART_SIZE)
        return replace_nodes(root, {part: _regularize_by_size(part, parameters, pools) for part in parts})
    used_pools = root.symbols.intersection(pools)
    if root.symbols.isdisjoint(parameters):
        return _regularize_cached(root, used_pools)
    cache = parameters.regularized if isinstance(parameters, Assumptions) else {}
    if (root, used_pools) not in cache:
        cache[root, used_pools] = _regularize(root, parameters, used_pools)
    return cache[root, used_pools]


def is_clamped_voltage(node: Expr) -> bool:
    """Return whether `node` is min(max(v + shift, low), high), as the argument of an NMODL TABLE is."""
    if node.op != "min" or node.args[0].op != "max":
        return False
    (voltage, low), high = node.args[0].args, node.args[1]
    terms = walk([voltage], lambda term: term.op in ("add", "sub"))
    has_only_v = [term for term in terms if "v" in term.symbols and term.op not in ("add", "sub")] == [V]
    return has_only_v and "v" not in low.symbols | high.symbols


def is_narrow_guard(node: Expr) -> bool:
    """Return whether `node` compares abs(x) with a tiny constant, as rate formulas do to avoid 0/0."""
    if node.op not in ("less", "less_equal"):
        return False
    magnitude, bound = sorted(node.args, key=lambda argument: argument.is_constant)
    return magnitude.op == "abs" and bound.is_constant and bound.value <= _GUARD_WIDTH


def is_never_negative(root: Expr, parameters: Parameters, pools: Collection[str]) -> bool:
    """Return whether the operations of `root` and the signs of `parameters` prove that it is never negative."""
    if root.symbols.isdisjoint(parameters):
        return _is_never_negative(root, root.symbols.intersection(pools))
    return _SignAnalysis(root, parameters, pools).sign[root] == 1


@functools.lru_cache(maxsize=1024)
def _is_never_negative(root: Expr, pools: frozenset[str]) -> bool:
    return _SignAnalysis(root, {}, pools).sign[root] == 1


def _regularize(root: Expr, parameters: Parameters, pools: frozenset[str]) -> Expr:
    states = root.symbols.difference(parameters, pools, _NON_STATE_NAMES)

    def has_state(node: Expr) -> bool:
        return not states.isdisjoint(node.symbols)

    exact = rewrite(root, lambda node: _cancel_with_exprel(node, parameters))
    exact = rewrite(exact, lambda node: _separate_states(node, states)) if states else exact
    parts = [node for node in walk([exact], has_state) if node.args and not has_state(node)]
    interpolated = {part: _interpolate_branches(part, _SignAnalysis(part, parameters, pools), pools) for part in parts}
    return replace_nodes(exact, interpolated)


@functools.lru_cache(maxsize=1024)
def _regularize_cached(root: Expr, pools: frozenset[str]) -> Expr:
    return _regularize(root, {}, pools)


def _separate_states(node: Expr, states: frozenset[str]) -> Expr:
    """Rewrite (x a(v)) / b(v) as x (a(v) / b(v)), so that a quotient that may be 0/0 contains no state."""
    if node.op not in ("mul", "div") or states.isdisjoint(node.symbols):
        return node
    factors = factors_of(node, lambda inner: not states.isdisjoint(inner.symbols))
    stateless = {factor: power for factor, power in factors.items() if states.isdisjoint(factor.symbols)}
    if len({power > 0 for factor, power in stateless.items() if "v" in factor.symbols}) < 2:
        return node
    return product_of({x: power for x, power in factors.items() if x not in stateless}) * product_of(stateless)


def _cancel_with_exprel(node: Expr, parameters: Parameters) -> Expr:
    if node.op not in ("mul", "div") or "v" not in node.symbols:
        return node
    factors = factors_of(node)
    for difference, power in factors.items():
        if not (parts := _match_exponential_difference(difference, parameters)):
            continue
        scale, exponent = parts
        uncapped = get_uncapped(exponent)
        for line, line_power in factors.items():
            if line_power * power < 0 and (ratio := _find_constant_ratio(uncapped or exponent, line, parameters)):
                # scale (exp(w) - 1) = scale exprel(w) w, and w = ratio line
                if uncapped:  # w = min(x, cap) = x / max(x / cap, 1)
                    ratio /= apply("max", uncapped / LARGEST_EXPONENT, 1)
                rest = factors | {difference: 0, line: line_power + power}
                return product_of(rest | {scale * ratio * apply("exprel", exponent): power})
    return node


def _match_exponential_difference(node: Expr, parameters: Parameters) -> tuple[Expr, Expr] | None:
    """Return (scale, w) such that node = scale (exp(w) - 1), if it has that form."""
    if node.op not in ("add", "sub"):
        return None
    first, second = node.args[0], node.args[1] if node.op == "add" else -node.args[1]
    (a, u), (b, w) = sorted(map(_match_exponential, (first, second)), key=lambda term: term[1] is ZERO)
    if u is ZERO or not (a / b).symbols <= parameters.keys() or decide_sign(a / b, parameters) != (-1, True):
        return None
    return -b * apply("exp", w), u - w + apply("log", -a / b)


@functools.lru_cache(maxsize=1024)
def _match_exponential(term: Expr) -> tuple[Expr, Expr]:
    """Return (c, u) such that term = c exp(u)."""
    factors = factors_of(term)
    exponentials = {factor: power for factor, power in factors.items() if factor.op == "exp"}
    exponent = sum((power * factor.args[0] for factor, power in exponentials.items()), start=ZERO)
    return product_of({f: power for f, power in factors.items() if f not in exponentials}), exponent


def _find_constant_ratio(first: Expr, second: Expr, parameters: Parameters) -> Expr | None:
    """Return first / second, if one is a multiple of the other, or both are lines in v with the same zero."""
    if (quotient := product_of(factors_of(first / second))).symbols <= parameters.keys():
        return quotient
    # The lines may be in a clamped potential, such as the argument of a TABLE.
    leaves = walk([first, second], lambda node: node.op in _ARITHMETIC)
    variables = [node for node in leaves if "v" in node.symbols and node.op not in _ARITHMETIC]
    if len(variables) != 1:
        return None
    slopes, roots = [], []
    for line in replace_all_nodes([first, second], {variables[0]: V}):
        slope = derivative(line, "v")
        root = substitute(line, {"v": 0.0}) / slope
        if slope is ZERO or not (slope.symbols | root.symbols) <= parameters.keys():
            return None
        slopes.append(slope)
        roots.append(root)
    # Zeros that coincide only for these values must both stay in the formula, which is differentiated by them too.
    difference = roots[0] - roots[1]
    is_identical = not polynomial(difference) or decide(_vanishes_with_gradient, difference, parameters, False)
    return slopes[0] / slopes[1] if is_identical else None


def _vanishes_with_gradient(formula: Expr, parameters: Parameters) -> bool:
    residuals = evaluate_all([formula, *(derivative(formula, name) for name in sorted(formula.symbols))], parameters)
    return all(np.all(np.abs(residual) < 1e-11) for residual in residuals)


class _SignAnalysis:
    """The sign of each subexpression, as far as its operations prove it."""

    def __init__(self, root: Expr, parameters: Parameters, pools: Collection[str]) -> None:
        self.pools, self.parameters = pools, parameters
        self.sign: dict[Expr, int] = {}  # 1: never negative, -1: never positive, 0: unknown
        self.nonzero: dict[Expr, bool] = {}
        for node in walk([root], self.is_variable):
            if self.is_variable(node):
                self.sign[node], self.nonzero[node] = self._infer(node)
            else:
                self.sign[node], self.nonzero[node] = decide_sign(node, parameters)

    def is_variable(self, node: Expr) -> bool:
        return not node.symbols <= self.parameters.keys()

    def _infer(self, node: Expr) -> tuple[int, bool]:
        signs = [self.sign[arg] for arg in node.args]
        nonzero = [self.nonzero[arg] for arg in node.args]
        match node.op:
            case "symbol":
                return (1, True) if node.name in self.pools else (0, False)
            case Interpolation() as table if np.all(table.y > 0) or np.all(table.y < 0):
                return int(np.sign(table.y[0])), True
            case "exp" | "exprel" | "cosh":
                return 1, True
            case "abs" | "sqrt":
                return 1, nonzero[0]
            case "mul" | "div":
                return signs[0] * signs[1], all(nonzero)
            case "pow":
                even = node.args[1].is_constant and node.args[1].value % 2 == 0
                return int(even or signs[0] == 1), nonzero[0]
            case "add" | "sub" if signs[0] and signs[0] == (signs[1] if node.op == "add" else -signs[1]):
                return signs[0], any(nonzero)
            case "select" | "min" | "max" if signs[-1] == signs[-2]:
                return signs[-1], all(nonzero[-2:])
        return 0, False


def _interpolate_branches(root: Expr, signs: _SignAnalysis, pools: Collection[str]) -> Expr:
    """Treat each branch of a piecewise formula apart, so that no stencil straddles a jump."""

    def is_piecewise(node: Expr) -> bool:
        return node.op in ("select", "min", "max") and signs.is_variable(node)

    regularized: dict[Expr, Expr] = {}
    for node in walk([root], is_piecewise):
        if is_piecewise(node):
            regularized[node] = apply(node.op, *(regularized[arg] for arg in node.args))
        else:
            regularized[node] = _interpolate_near_zeros(node, _find_vanishing_denominators(node, signs), pools)
    return regularized[root]


def _find_vanishing_denominators(root: Expr, signs: _SignAnalysis) -> list[Expr]:
    divisors = [
        node.args[1] if node.op == "div" else node.args[0]
        for node in walk([root], signs.is_variable)
        if signs.is_variable(node) and (node.op == "div" or (node.op == "pow" and signs.sign[node.args[1]] != 1))
    ]
    candidates = (node for node in dict.fromkeys(divisors) if not node.symbols.isdisjoint(("v", *signs.pools)))

    def skip_narrow_branch(node: Expr) -> Expr:
        """The grid would not sample it either."""
        test = node.args[0] if node.op == "select" else node
        if test is node or not is_narrow_guard(test) or test.symbols.difference(signs.parameters) != {"v"}:
            return node
        return node.args[1 if test.args[0].is_constant else 2]

    def is_nonzero(node: Expr) -> bool:
        if signs.nonzero[node]:
            return True
        usual = rewrite(node, skip_narrow_branch)
        is_proven = usual is not node and _SignAnalysis(usual, signs.parameters, signs.pools).nonzero[usual]
        return is_proven or decide(_is_nonzero_on_grid, node, signs.parameters, False)

    # Factor by factor first, so that the outcome seldom depends on a temperature factor.
    return [x for x in candidates if not (all(map(is_nonzero, factors_of(x, signs.is_variable))) or is_nonzero(x))]


def _is_nonzero_on_grid(node: Expr, parameters: Parameters) -> bool:
    """Return whether a function of V and float parameters keeps its sign, with no narrow dip, on `_VOLTAGE_GRID`."""
    values = {name: _VOLTAGE_GRID if name == "v" else parameters.get(name) for name in node.symbols}
    if "v" not in values or not all(name == "v" or isinstance(value, float) for name, value in values.items()):
        return False
    samples = evaluate(node, values)
    magnitudes = samples if samples[0] > 0 else -samples
    return bool(magnitudes.min() > 0 and (magnitudes[2:-2] >= 0.9 * np.minimum(magnitudes[:-4], magnitudes[4:])).all())


def _interpolate_near_zeros(raw: Expr, denominators: list[Expr], pools: Collection[str]) -> Expr:
    """Return `raw`, interpolated wherever a denominator is near zero and the neighborhood is smooth."""
    if not denominators:
        return raw

    voltages = [V, *filter(is_clamped_voltage, walk([raw]))]

    def shift(node: Expr, millivolts: float) -> Expr:
        scaled = {symbol(pool): symbol(pool) * math.exp(millivolts / _MILLIVOLTS_PER_FOLD) for pool in pools}
        return replace_nodes(node, scaled | {voltage: voltage + millivolts for voltage in voltages})

    def test_near_zero(spacing: float) -> Expr:
        tests = (
            apply(
                "less", abs(node), _ZERO_FRACTION * apply("min", abs(shift(node, -spacing)), abs(shift(node, spacing)))
            )
            for node in denominators
        )
        return functools.reduce(Expr.__add__, tests)

    interpolated = raw
    for spacing in reversed(_SPACINGS):
        samples = {offset: shift(raw, offset * spacing) for offset in _STENCIL}
        estimate, lower_order = _interpolate(samples, _STENCIL), _interpolate(samples, _STENCIL[:-1])
        tolerance = _SMOOTHNESS_TOLERANCE * (abs(samples[-1]) + abs(samples[1]))
        is_smooth = apply("less_equal", abs(estimate - lower_order), tolerance)
        interpolated = apply("rarely", test_near_zero(spacing), apply("select", is_smooth, estimate, interpolated), raw)
    return interpolated


def _interpolate(samples: Mapping[int, Expr], offsets: tuple[int, ...]) -> Expr:
    """Return the value at 0 of the polynomial through the samples at `offsets`."""
    weights = (math.prod(other / (other - offset) for other in offsets if other != offset) for offset in offsets)
    return sum((weight * samples[offset] for weight, offset in zip(weights, offsets, strict=True)), start=ZERO)
