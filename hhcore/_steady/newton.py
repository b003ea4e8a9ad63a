"""Newton's method on many small problems at once, kept safe by bisection or by following their flow."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..description.values import Floats, Integers
from ..formula.elimination import Pair, solve_linear_system
from ..formula.expression import Expr, evaluate_all, symbol

type Booleans = NDArray[np.bool_]

EMPTY = 1e-30  # mM; where a concentration ends that is drained for ever

_MAX_ITERATIONS = 100
_LAST_STEP = 1e-10  # leaves an error far smaller than itself
_NARROWEST = 1e-13  # relative width of a bracket

_MAX_STEPS, _MAX_RETREATS = 150, 6
_FIRST_DT, _LAST_DT = 1e-2, 1e12  # ms
_SMALL = 1e-6  # a state that may pass through zero is measured against at least this
_NOISE = 1e-7  # relative; steps this small that have stopped shrinking are rounding

_MAX_DENSE_SIZE = 24  # unknowns
_MAX_SPARSE_DENSITY = 0.2  # the fraction of a matrix's entries that are not zero
_MAX_RESIDUAL = 1e-9  # of an equation, relative to the magnitude of its terms


def rising_root(function: Callable[[Floats], tuple[Any, Any]], low: Any, high: Any, start: Floats) -> Floats:
    """Where `function` passes from negative to positive between `low` and `high`.

    It returns its value and the step it proposes. A step that is NaN, leaves the bracket or undoes most of
    the last one gives way to bisection.
    """
    x, done, last = start, np.zeros((), dtype=bool), np.zeros(())
    with np.errstate(all="ignore"):
        for _ in range(_MAX_ITERATIONS):
            value, step = function(x)
            low, high = np.where(value < 0, x, low), np.where(value < 0, high, x)
            bounces = -2 * step * last > last**2
            trusted = (low <= x + step) & (x + step <= high) & ~bounces
            last = np.where(done, 0.0, np.where(trusted, step, (low + high) / 2 - x))
            x = x + last
            done = done | (np.abs(last) < np.where(trusted, _LAST_STEP, _NARROWEST * (1 + np.abs(x))))
            if done.all():
                break
    return x


@np.errstate(all="ignore")
def continued_root(
    function: Callable[[Integers, Floats], tuple[Floats, Floats]],
    pattern: tuple[Pair, ...],
    start: Floats,
    timed: Booleans,
    positive: Booleans,
) -> Floats:
    """The steady state that dx/dt = f leads to from each row of `start`, or NaN.

    `function(rows, x)` gives f and the entries of its Jacobian at `pattern`, which includes the diagonal and is sorted
    by row. Linearly implicit steps follow the flow, and grow until they are Newton's. A component of f that is not
    `timed` is a constraint, which every step makes zero.
    """
    found = np.full(start.shape, np.nan)
    rows, x = np.arange(len(start)), np.where(positive, np.maximum(start, EMPTY), start)
    dt, damping, last = np.full((len(x), 1), _FIRST_DT), np.ones((len(x), 1)), np.zeros(x.shape)
    before, (entry_rows, entry_columns) = x, np.array(pattern).T
    is_diagonal = entry_rows == entry_columns
    for _ in range(_MAX_STEPS):
        f, jacobian = function(rows, x)
        for _ in range(_MAX_RETREATS):  # from where a formula has no value
            if not len(back := np.flatnonzero(~np.isfinite(f).all(axis=-1) & np.any(x != before, axis=-1))):
                break
            x[back] += 0.75 * (before[back] - x[back])
            f[back], jacobian[back] = function(rows[back], x[back])
        scale = np.abs(x) + np.where(positive, 0.0, _SMALL)
        drained = positive & timed & (x <= EMPTY) & (f <= 0)
        entries = timed[entry_rows] * is_diagonal / dt - jacobian
        entries = np.where(drained[:, entry_rows] | drained[:, entry_columns], is_diagonal, entries)
        step = _solve_systems(pattern, entries, np.where(drained, 0.0, f))

        reach = 1 + 10 * np.abs(x)
        step = np.clip(step, np.where(positive, np.maximum(x / 100, EMPTY) - x, -reach), reach)
        change = step / (scale + np.abs(step))
        size, last_size = (np.abs(each).max(axis=-1, keepdims=True) for each in (change, last))
        bounces = -2 * np.sum(change * last, axis=-1, keepdims=True) > np.sum(last**2, axis=-1, keepdims=True)
        damping = np.where(bounces, damping / 2, np.minimum(1.5 * damping, 1))
        before, x = x, np.where(positive, np.maximum(x + damping * step, EMPTY), x + damping * step)

        done = ((dt >= _LAST_DT) & ((size < _LAST_STEP) | ((size < _NOISE) & (size >= last_size))))[:, 0]
        found[rows[done]] = x[done]
        dt = np.minimum(dt * np.select([bounces & (size > 0.1), size > 0.1], [0.5, 4], 100), _LAST_DT)
        going = ~done & np.isfinite(size[:, 0])
        if not going.any():
            break
        rows = rows[going]
        x, before, dt, damping, last = (array[going] for array in (x, before, dt, damping, change))
    return found


def _solve_systems(pattern: tuple[Pair, ...], entries: Floats, sides: Floats) -> Floats:
    """Return the solution for each row of `entries` and `sides`, or NaN if there is none.

    A large system is eliminated without pivoting, in a sparse order, unless that leaves a residual.
    """
    rows, columns = np.array(pattern).T
    size = sides.shape[-1]
    solutions, is_unsolved = np.full(sides.shape, np.nan), np.isfinite(entries).all(axis=-1)
    if size > _MAX_DENSE_SIZE and len(pattern) < _MAX_SPARSE_DENSITY * size**2:
        values = {str(index): np.ascontiguousarray(x) for index, x in enumerate((*entries.T, *-sides.T))}
        solutions[is_unsolved] = np.array(evaluate_all(_build_solution(size, pattern), values)).T[is_unsolved]
        terms, starts = entries * solutions[:, columns], np.searchsorted(rows, np.arange(size))
        totals, magnitudes = (np.add.reduceat(x, starts, axis=-1) for x in (terms, np.abs(terms)))
        is_unsolved &= ~np.all(np.abs(totals - sides) <= _MAX_RESIDUAL * magnitudes, axis=-1)
    matrices = np.zeros((np.count_nonzero(is_unsolved), size, size))
    matrices[:, rows, columns] = entries[is_unsolved]
    solutions[is_unsolved] = _solve_dense(matrices, sides[is_unsolved])
    return solutions


@functools.lru_cache(maxsize=16)
def _build_solution(size: int, pattern: tuple[Pair, ...]) -> list[Expr]:
    """The symbols are the indices of the entries, followed by those of the negated sides."""
    symbols = [symbol(str(index)) for index in range(len(pattern) + size)]
    return solve_linear_system(dict(zip(pattern, symbols, strict=False)), symbols[len(pattern) :])


def _solve_dense(matrices: Floats, sides: Floats) -> Floats:
    identity = np.eye(sides.shape[-1])
    sizes = np.abs(matrices).max(axis=-1, keepdims=True)
    matrices, columns = matrices / sizes, sides[..., None] / sizes
    lost = ~np.isfinite(matrices).all(axis=(1, 2))
    matrices[lost] = identity
    try:
        solutions = np.linalg.solve(matrices, columns)
    except np.linalg.LinAlgError:  # a sum is conserved by chance, as where a rate is 0 in one member
        singular = np.linalg.slogdet(matrices)[0] == 0
        matrices[singular] += 1e-10 * identity
        solutions = np.linalg.solve(matrices, columns)
    return np.where(lost[:, None], np.nan, solutions[..., 0])
