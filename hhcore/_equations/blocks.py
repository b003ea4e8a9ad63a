"""Partition of the states into blocks, and recognition of the kind of equation that each block obeys.

A step alternates between the states and V, so coupling through V and the currents is ignored here. *Pools* are the
concentrations, the states that diffuse, and those whose derivatives read a current; a block that contains one is a
`Group`. The other blocks may read pools, but never one another.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from ..description.kinetics import NEVER_ZERO
from ..formula.algebra import line_in, polynomial
from ..formula.expression import ONE, ZERO, Expr, substitute

type SignGuard = Callable[[Expr], Expr]  # returns a factor of a rate, or NaN where it is negative and must not be


class Relaxation(NamedTuple):
    """A state whose derivative is linear in itself: dy/dt = (inf - y) rate."""

    name: str
    inf: Expr
    rate: Expr  # 1/ms
    tau: Expr  # ms; 1 / rate, in the form that stays finite

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)


class Scheme(NamedTuple):
    """States with only transitions among them, at rates that depend on none of them. Their sum is conserved."""

    names: tuple[str, ...]
    transitions: Mapping[tuple[int, int], Expr]  # (from, to): 1/ms


class Group(NamedTuple):
    """Any other block, of one state or several."""

    names: tuple[str, ...]
    rates: tuple[Expr, ...]


type Block = Relaxation | Scheme | Group


def find_coupled_blocks(
    rates: Mapping[str, Expr], pools: Collection[str], currents: Collection[str]
) -> list[tuple[str, ...]]:
    """Return the states by block. Two states share a block if one reads the other, or if both read one current.

    A state that is not a pool may read a pool, or a state whose derivative is zero, from another block.
    """
    parents = {name: name for name in (*rates, *currents)}

    def find_root(name: str) -> str:
        while parents[name] != name:
            parents[name] = name = parents[parents[name]]
        return name

    for name, rate in rates.items():
        for other in rate.symbols & parents.keys():
            if name in pools or not (other in pools or rates.get(other) is ZERO):
                parents[find_root(other)] = find_root(name)
    blocks: dict[str, list[str]] = {}
    for name in rates:
        blocks.setdefault(find_root(name), []).append(name)
    return [tuple(names) for names in blocks.values()]


def match_relaxation(name: str, rate: Expr, guard_sign: SignGuard) -> Relaxation | None:
    """A factor or a divisor of the whole derivative stays separate, so that (inf - y) / tau yields inf and tau."""
    numerator = denominator = ONE
    while rate.op in ("mul", "div"):
        first, second = rate.args
        if name not in second.symbols and rate.op == "div":
            rate, denominator = first, denominator * second
        elif name not in second.symbols:
            rate, numerator = first, numerator * second
        elif name not in first.symbols and rate.op == "mul":
            rate, numerator = second, numerator * first
        else:
            return None
    if not (line := line_in(rate, name)) or line[1] is ZERO:
        return None
    source, decay_rate = line
    if decay_rate.is_constant:
        inf, numerator = source / decay_rate, guard_sign(numerator * decay_rate)
    else:
        inf, numerator = source / (decay_rate + NEVER_ZERO), guard_sign(decay_rate + NEVER_ZERO) * guard_sign(numerator)
    return Relaxation(name, inf, numerator / guard_sign(denominator), guard_sign(denominator) / numerator)


def match_scheme(names: Sequence[str], rates: Sequence[Expr], guard_sign: SignGuard) -> Scheme | None:
    coefficients = get_linear_coefficients(names, rates)
    if coefficients is None or polynomial(sum(rates, start=ZERO)):
        return None
    transitions = {(start, end): guard_sign(rate) for (end, start), rate in coefficients.items() if start != end}
    return Scheme(tuple(names), transitions)


def get_linear_coefficients(names: Sequence[str], formulas: Sequence[Expr]) -> dict[tuple[int, int], Expr] | None:
    """Return the coefficients by (formula, state), or None unless `formulas` are homogeneous linear in `names`."""
    coefficients = {}
    for row, formula in enumerate(formulas):
        if substitute(formula, dict.fromkeys(names, 0.0)) is not ZERO:
            return None
        for column in (column for column, name in enumerate(names) if name in formula.symbols):
            line = line_in(formula, names[column])
            if not line or not line[1].symbols.isdisjoint(names):
                return None
            coefficients[row, column] = -line[1]
    return coefficients
