"""Solving equations on symbols."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...formula.algebra import line_in
from ...formula.calculus import derivative
from ...formula.expression import ONE, ZERO, Expr, apply, constant, evaluate_all, substitute_all, symbol, walk

type Typical = Callable[[Iterable[Expr]], Mapping[str, Any]]  # likely values of symbols, to choose pivots by
type Spend = Callable[[int], None]

_ITERATIONS = 16  # of Newton's method
_CONVERGED = 1e-6  # its last move, as a share of the value
_GOOD_PIVOT = 0.1  # as a share of the best


class _Row(NamedTuple):
    """Coefficients by unknown, with the constant term under "", and their likely sizes."""

    formulas: dict[str, Expr]
    numbers: dict[str, float]


class SingularError(ValueError):
    """The equations do not decide the unknown that it names."""


def find_root(
    equations: Sequence[Expr], guesses: Mapping[str, Expr], typical: Typical, spend: Spend, *, non_negative: bool
) -> dict[str, Expr]:
    """The values of the symbols in `guesses` that make each equation zero.

    Equations that are not linear get Newton's method, unrolled, and NaN where that has not converged.
    With `non_negative`, each iterate is clipped at zero, as NEURON clips those of a KINETIC block.
    """
    spend(len(equations) * len(guesses))
    if (rows := _linear_rows(equations, list(guesses))) is not None:
        return _eliminated(rows, list(guesses), typical, spend)
    rows = [{name: derivative(each, name) for name in guesses} | {"": each} for each in equations]
    moves = _eliminated(rows, list(guesses), typical, spend)
    step = [symbol(name) + moves[name] for name in guesses]
    step = [apply("max", value, ZERO) for value in step] if non_negative else step
    spend(_ITERATIONS * len(walk(step)))
    values = before = dict(guesses)
    for _ in range(_ITERATIONS):
        before, values = values, dict(zip(guesses, substitute_all(step, values), strict=True))
    size = sum(map(abs, values.values()), start=ZERO)
    unsettled = apply("less", _CONVERGED * size, sum((abs(values[name] - before[name]) for name in values), start=ZERO))
    return {name: value + nan_if(unsettled) for name, value in values.items()}


def step_scheme(rates: Sequence[Expr], starts: Mapping[str, Expr], dt: float, spend: Spend) -> list[Expr] | None:
    """Return the states after one backward Euler step from `starts`, or None unless `rates` are linear in them.

    The rates must sum to zero. Each pivot is then a sum of outflows (Grassmann, Taksar and Heyman), so nothing is
    subtracted, and the result is accurate for any rate constants, including zeros that disconnect the scheme.
    """
    spend(len(starts) ** 2)
    if (rows := _linear_rows(rates, list(starts))) is None:
        return None
    # inflows[target][source] is a rate constant. The state "" is constant at 1, and absorbs 1 / dt of each other.
    inflows = {"": dict.fromkeys(starts, constant(1 / dt))}
    for (name, start), row in zip(starts.items(), rows, strict=True):
        inflows[name] = {source: rate for source, rate in row.items() if source != name} | {"": start / dt}
    eliminated: dict[str, dict[str, Expr]] = {}
    while len(inflows) > 1:
        name = min(filter(None, inflows), key=lambda name: len(inflows[name]))
        sources = inflows.pop(name)
        outflows = {target: row.pop(name) for target, row in inflows.items() if name in row}
        total = sum(outflows.values(), start=ZERO)
        eliminated[name] = {source: rate / total for source, rate in sources.items()}
        spend(len(inflows) + len(sources) * len(outflows))
        for (source, ratio), (target, rate) in itertools.product(eliminated[name].items(), outflows.items()):
            if source != target:
                inflows[target][source] = inflows[target].get(source, ZERO) + ratio * rate
    values = {"": ONE}
    for name, ratios in reversed(eliminated.items()):
        values[name] = sum((ratio * values[source] for source, ratio in ratios.items()), start=ZERO)
    return [values[name] for name in starts]


def nan_if(count: Expr) -> Expr:
    """0 where `count` is, and NaN where it is positive."""
    return apply("sqrt", -count)


def _linear_rows(equations: Sequence[Expr], unknowns: list[str]) -> list[dict[str, Expr]] | None:
    rows = [{"": rest} for rest in substitute_all(equations, dict.fromkeys(unknowns, ZERO))]
    for row, equation in zip(rows, equations, strict=True):
        for name in (name for name in unknowns if name in equation.symbols):
            if not (line := line_in(equation, name)) or not line[1].symbols.isdisjoint(unknowns):
                return None
            row[name] = -line[1]
    return rows


def _eliminated(given: list[dict[str, Expr]], unknowns: list[str], typical: Typical, spend: Spend) -> dict[str, Expr]:
    """Gauss's method, in the order that keeps the rows shortest."""
    entries = [entry for row in given for entry in row.values()]
    likely = dict(zip(entries, np.nan_to_num(evaluate_all(entries, typical(entries))).tolist(), strict=True))
    sparse = [{name: entry for name, entry in row.items() if entry is not ZERO} for row in given]
    rows = [_Row(row, {name: likely[entry] for name, entry in row.items()}) for row in sparse]
    pivots: dict[str, _Row] = {}
    while left := [name for name in unknowns if name not in pivots]:
        spend(len(left) * len(rows) // 10)
        name = min(left, key=lambda name: sum(name in row.formulas for row in rows))
        if not (holders := [row for row in rows if name in row.formulas]):
            raise SingularError(name)
        pivot = pivots[name] = _pivot(holders, name)
        rows = [row for row in rows if row is not pivot]
        for row in (row for row in holders if row is not pivot):
            spend(2 * len(pivot.formulas))
            _subtract(row, pivot, name)
    values: dict[str, Expr] = {}
    for name, (own, _) in reversed(pivots.items()):
        known = (entry * values[other] for other, entry in own.items() if other in values)
        values[name] = -sum(known, start=own.get("", ZERO)) / own[name]
    return {name: values[name] for name in unknowns}


def _pivot(rows: list[_Row], name: str) -> _Row:
    shares = [abs(row.numbers[name]) / (max(abs(x) for key, x in row.numbers.items() if key) or 1) for row in rows]
    good = (row for row, share in zip(rows, shares, strict=True) if not share < _GOOD_PIVOT * max(shares))
    return min(good, key=lambda row: len(row.formulas))


def _subtract(row: _Row, pivot: _Row, name: str) -> None:
    factor, number = row.formulas.pop(name) / pivot.formulas[name], row.numbers.pop(name) / (pivot.numbers[name] or 1)
    for other in (other for other in pivot.formulas if other != name):
        row.formulas[other] = row.formulas.get(other, ZERO) - factor * pivot.formulas[other]
        row.numbers[other] = row.numbers.get(other, 0.0) - number * pivot.numbers[other]
