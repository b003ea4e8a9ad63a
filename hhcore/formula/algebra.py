"""Taking an expression apart: into factors, into a line in one symbol, or into monomials."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from .expression import ONE, ZERO, Expr, apply, rewrite, walk

type Factors = dict[Expr, int]  # each factor of a product, and its power
type Monomial = frozenset[tuple[Expr, int]]
type Polynomial = dict[Monomial, "Coefficient"]

_HIGHEST_POWER = 16
_MOST_TERMS = 256  # a product that would have more is not multiplied out


class Coefficient(NamedTuple):
    value: float
    bulk: float  # the size of all that was summed to give it, which says how far rounding may have moved it

    def is_about(self, number: float) -> bool:
        return abs(self.value - number) <= 1e-14 * self.bulk < math.inf


def factors_of(product: Expr, opens: Callable[[Expr], bool] = lambda _: True) -> Factors:
    """Through products, quotients and small whole powers, as far as `opens` lets."""

    def is_open(node: Expr) -> bool:
        return (node.op in ("mul", "div") or _is_whole_power(node)) and opens(node)

    powers: Factors = {product: 1}
    for node in reversed(walk([product], is_open)):
        if is_open(node) and node in powers:
            power = powers.pop(node)
            first, second = node.args
            if node.op == "pow":
                powers[first] = powers.get(first, 0) + power * int(second.value)
            else:
                powers[first] = powers.get(first, 0) + power
                powers[second] = powers.get(second, 0) + (power if node.op == "mul" else -power)
    return {factor: power for factor, power in powers.items() if power}


def product_of(factors: Mapping[Expr, int]) -> Expr:
    above = math.prod((factor**power for factor, power in factors.items() if power > 0), start=ONE)
    below = math.prod((factor**-power for factor, power in factors.items() if power < 0), start=ONE)
    return above / below


def split_product(product: Expr, is_static: Callable[[Expr], bool]) -> tuple[Expr, Expr]:
    """Return the product of the factors that are not static, and that of those that are."""
    factors = factors_of(product, lambda node: not is_static(node))
    static = {factor: power for factor, power in factors.items() if is_static(factor)}
    return product_of({factor: power for factor, power in factors.items() if factor not in static}), product_of(static)


def factored(root: Expr) -> Expr:
    """With a x + b x as (a + b) x, and likewise for quotients, wherever the two stand side by side."""

    def joined(node: Expr) -> Expr:
        if node.op == "add" and node.args[0].op == node.args[1].op and node.args[0].op in ("mul", "div"):
            (a, x), (b, y) = (term.args for term in node.args)
            return apply(node.args[0].op, joined(a + b), x) if x is y else node
        return node

    return rewrite(root, joined)


def _is_whole_power(node: Expr) -> bool:
    exponent = node.args[1] if node.op == "pow" else None
    return bool(exponent and exponent.is_constant and exponent.value % 1 == 0 and abs(exponent.value) <= _HIGHEST_POWER)


class _Signed(NamedTuple):
    """sign * size. Keeping the sign apart lets -a - b come out as -(a + b)."""

    sign: int
    size: Expr

    def plus(self, other: "_Signed", sign: int) -> "_Signed":
        if self.size is ZERO:
            return _Signed(sign * other.sign, other.size)
        return _Signed(self.sign, self.size + other.size if self.sign == sign * other.sign else self.size - other.size)

    def times(self, sign: int) -> Expr:
        return self.size if self.sign == sign else -self.size


def line_in(root: Expr, name: str) -> tuple[Expr, Expr] | None:
    """(a, b), neither of which holds the symbol `name`, such that root = a - b name; None if it is not written so."""
    lines: dict[Expr, tuple[Expr, _Signed]] = {}
    for node in walk([root], lambda node: name in node.symbols):
        if name not in node.symbols:
            lines[node] = node, _Signed(1, ZERO)
            continue
        if not node.args:
            lines[node] = ZERO, _Signed(1, ONE)
            continue
        (a, slope), (b, other) = lines[node.args[-2 if len(node.args) > 1 else 0]], lines[node.args[-1]]
        first_is_free, last_is_free = (name not in node.args[end].symbols for end in (0, -1))
        if node.op in ("add", "sub"):
            lines[node] = apply(node.op, a, b), slope.plus(other, 1 if node.op == "add" else -1)
        elif node.op in ("mul", "div") and last_is_free:
            lines[node] = apply(node.op, a, b), slope._replace(size=apply(node.op, slope.size, b))
        elif node.op == "mul" and first_is_free:
            lines[node] = a * b, other._replace(size=a * other.size)
        elif node.op == "select" and first_is_free:
            chosen = apply("select", node.args[0], slope.size, other.times(slope.sign))
            lines[node] = apply("select", node.args[0], a, b), slope._replace(size=chosen)
        else:
            return None
    intercept, slope = lines[root]
    return intercept, slope.times(-1)


def polynomial(root: Expr) -> Polynomial:
    """`root` multiplied out. Whatever is no sum or product, or would give too many terms, is one of its variables."""

    def is_arithmetic(node: Expr) -> bool:
        return node.op in ("add", "sub", "mul", "div")

    found: dict[Expr, Polynomial] = {}
    for node in walk([root], is_arithmetic):
        whole = term(node.value) if node.is_constant else term(1, [(node, 1)])
        if not is_arithmetic(node):
            found[node] = whole
            continue
        first, second = (found[arg] for arg in node.args)
        if node.op == "div":
            second = reciprocal(second) or term(1, [(node.args[1], -1)])
        if node.op in ("add", "sub"):
            found[node] = added(first, second, 1 if node.op == "add" else -1)
        else:
            found[node] = multiplied(first, second) if len(first) * len(second) <= _MOST_TERMS else whole
    return cancelled(found[root])


def term(number: float, factors: Iterable[tuple[Expr, int]] = ()) -> Polynomial:
    return {frozenset(factors): Coefficient(number, abs(number))}


def cancelled(terms: Polynomial) -> Polynomial:
    """Without the terms that are zero but for rounding."""
    return {monomial: number for monomial, number in terms.items() if not number.is_about(0)}


def expression_of(terms: Polynomial) -> Expr:
    """What is a whole number but for rounding becomes one. Factors are sorted, so that every process rounds alike."""
    total = ZERO
    for monomial, number in terms.items():
        whole = round(number.value, 0)
        total += (whole if number.is_about(whole) else number.value) * product_of(dict(sorted(monomial, key=repr)))
    return total


def reciprocal(terms: Polynomial) -> Polynomial | None:
    """Of a single term that is not zero."""
    if len(terms := cancelled(terms)) != 1:
        return None
    ((monomial, (value, bulk)),) = terms.items()
    return {frozenset((factor, -power) for factor, power in monomial): Coefficient(1 / value, bulk / value / value)}


def added(first: Polynomial, second: Polynomial, sign: int = 1) -> Polynomial:
    total = dict(first)
    for monomial, (value, bulk) in second.items():
        _add_term(total, monomial, sign * value, bulk)
    return total


def multiplied(first: Polynomial, second: Polynomial) -> Polynomial:
    product: Polynomial = {}
    for left, a in first.items():
        for right, b in second.items():
            powers = dict(left)
            for factor, power in right:
                powers[factor] = powers.get(factor, 0) + power
            monomial = frozenset(item for item in powers.items() if item[1])
            _add_term(product, monomial, a.value * b.value, max(abs(a.value) * b.bulk, a.bulk * abs(b.value)))
    return product


def _add_term(terms: Polynomial, monomial: Monomial, value: float, bulk: float) -> None:
    so_far = terms.get(monomial, Coefficient(0.0, 0.0))
    terms[monomial] = Coefficient(so_far.value + value, so_far.bulk + bulk)
