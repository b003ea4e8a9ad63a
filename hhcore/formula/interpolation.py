"""Building and differentiating interpolations. Each is one operation, so no pass over a formula visits its points."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .expression import ZERO, Expr, Interpolation, apply, constant

_POINTS_PER_CALL = 100  # keeps the text of one `interp` call below the parser's limit


def interpolate(argument: Expr, x: Sequence[float], y: Sequence[float]) -> Expr:
    """Return the expression for `np.interp(argument, x, y)`, as a sum of tables that each fit in a formula."""
    total = constant(y[0]) if len(x) == 1 else ZERO
    for start in range(0, len(x) - 1, _POINTS_PER_CALL - 1):
        points, offset = slice(start, start + _POINTS_PER_CALL), y[start] if start else 0.0
        total += apply(Interpolation(x[points], np.subtract(y[points], offset)), argument)
    return total


def differentiate_table(table: Interpolation, argument: Expr) -> Expr:
    """Return the slope at `argument`. At a knot it is the slope to the right."""
    if table.is_stepwise:
        return ZERO
    return _make_steps(argument, table.x, np.concatenate([[0], np.diff(table.y) / np.diff(table.x), [0]]))


def make_alternating_sign(table: Interpolation, argument: Expr) -> Expr:
    """Return an expression whose sign changes at each knot."""
    return _make_steps(argument, table.x, np.arange(len(table.x) + 1) % 2 * 2.0 - 1)


def _make_steps(argument: Expr, knots: NDArray[np.float64], values: NDArray[np.float64]) -> Expr:
    """`values[0]` holds below the knots, and `values[i + 1]` from `knots[i]`."""
    x = np.insert(knots, 0, np.nextafter(knots[0], -np.inf))
    return apply(Interpolation(x, values, is_stepwise=True), argument)
