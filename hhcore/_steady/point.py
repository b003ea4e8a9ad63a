"""The equilibria of isopotential membranes. Each parameter is a column with a row for each member."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..description.values import Floats, Integers, read_only
from .curve import Span, SteadyCurve
from .members import rows, rows_of
from .newton import Booleans, rising_root
from .small_signal import SmallSignal

_SPACING = 0.5  # mV
EVEN_REACH = 200.0  # mV; farther from zero the spacing grows in proportion
_MAX_POTENTIAL = 1e6  # mV
_SPARSE_STRIDE = 20  # spacings between the samples outside the span of the reversals
_MAX_SCAN_SIZE = 2**17  # members times potentials
_JUMP_FRACTION = 1e-4  # a change of sign that keeps this fraction of its size when narrowed down is a jump, not a root
_ROUNDING = 1e-12  # µA/cm²
_NO_DENSITY = read_only(np.zeros((1, 1)))


def get_grid(low: float = -_MAX_POTENTIAL, high: float = _MAX_POTENTIAL, spacing: float = _SPACING) -> Floats:
    """A grid (mV) that reaches past `low` and `high`. Its points do not depend on them."""
    grid = _build_grid(spacing)
    return grid[max(grid.searchsorted(low) - 2, 0) : grid.searchsorted(high) + 2]


@functools.lru_cache(maxsize=4)
def _build_grid(spacing: float) -> Floats:
    growth = spacing / 10
    outer = EVEN_REACH * np.exp(np.arange(0, np.log(_MAX_POTENTIAL / EVEN_REACH), growth))
    half = np.concatenate([np.arange(spacing / 2, EVEN_REACH, spacing), outer])
    return read_only(np.concatenate([-half[::-1], half]))


def find_roots(
    curve: SteadyCurve, values: Mapping[str, Floats], count: int, grid: Floats, density: Floats = _NO_DENSITY
) -> tuple[Integers, Floats]:
    """Return the members and the potentials on `grid` at which the curve equals `density`, both in rising order.

    `density` is a column, like each of `values`.
    """

    def select_values(members: Integers, v: Floats) -> dict[str, Floats]:
        return rows_of(values, members) | {"v": v[:, None]}

    def compute_excess(members: Integers, v: Floats) -> Floats:
        return np.broadcast_to(curve.at(select_values(members, v)) - rows(density, members), (len(v), 1))[:, 0]

    crossings, extrema, width = [], [], _get_scan_width(count)
    for start in range(0, max(len(grid) - 2, 1), width):  # consecutive windows share two samples
        window = grid[start : start + width + 2]
        samples = np.broadcast_to(curve.at({**values, "v": window}) - density, (count, len(window)))
        is_negative, first = samples < 0, int(start > 0)
        members, left = _find_changes(is_negative[:, first:])
        left += first
        crossings.append([members, window[left], window[left + 1], samples[members, left], samples[members, left + 1]])
        members, left = _find_extrema_near_zero(samples)
        columns = left + np.arange(3)[:, None]
        extrema.append([members, *window[columns], *samples[members, columns]])

    members, low, middle, high, at_low, at_middle, at_high = map(np.concatenate, zip(*extrema, strict=True))
    if len(members):
        sign = np.where(at_middle < 0, -1, 1)

        def compute_slope_without_step(v: Floats) -> tuple[Any, Any]:
            return sign * np.ravel(curve.with_slope(select_values(members, v))[1]), np.nan

        extremum = rising_root(compute_slope_without_step, low, high, middle)
        at_extremum = compute_excess(members, extremum)
        for half in ((members, low, extremum, at_low, at_extremum), (members, extremum, high, at_extremum, at_high)):
            crossings.append([column[sign * at_extremum < 0] for column in half])

    members, *ends = map(np.concatenate, zip(*crossings, strict=True))
    has_values = np.isfinite(ends).all(axis=0)
    members, ends = members[has_values], [end[has_values] for end in ends]
    v = _refine_roots(functools.partial(compute_excess, members), *ends) if len(members) else np.empty(0)
    order = np.lexsort((v, members))
    order = order[~np.isnan(v[order])]
    return members[order], v[order]


def _get_scan_width(member_count: int) -> int:
    return max(_MAX_SCAN_SIZE // member_count, 8)


def _find_changes(flags: Booleans) -> tuple[Integers, Integers]:
    """Return the rows and the columns of the `flags` that differ from the next in their row."""
    # `np.nonzero` of a matrix is ten times slower.
    return np.divmod(np.flatnonzero(flags[:, :-1] != flags[:, 1:]), max(flags.shape[1] - 1, 1))


def _refine_roots(
    function: Callable[[Floats], Floats], low: Floats, high: Floats, at_low: Floats, at_high: Floats
) -> Floats:
    """The root in each bracket by the secant method, or NaN where the sign changes without one."""
    direction, last, at_last = np.where(at_low < 0, 1.0, -1.0), low, at_low

    def compute_value_and_step(v: Floats) -> tuple[Any, Any]:
        nonlocal last, at_last
        value = function(v)
        step = np.where(value == 0, 0.0, value * (v - last) / (at_last - value))
        last, at_last = v, value
        return direction * value, step

    with np.errstate(all="ignore"):
        v = rising_root(compute_value_and_step, low, high, low + (high - low) * at_low / (at_low - at_high))
        return np.where(np.abs(at_last) < _JUMP_FRACTION * np.abs(at_high - at_low) + _ROUNDING, v, np.nan)


def _find_extrema_near_zero(samples: Floats) -> tuple[Integers, Integers]:
    """Return the row and the first column of each three `samples` around an extremum that may hide two roots."""
    with np.errstate(all="ignore"):
        members, columns = _find_changes(samples[:, 1:] > samples[:, :-1])
        left, middle, right = (samples[members, columns + offset] for offset in range(3))
        curvature = left - 2 * middle + right  # a parabola falls below its lowest sample by an eighth of this at most
        is_near = ((middle < 0) == (curvature < 0)) & (np.abs(middle) < np.abs(curvature))
    return members[is_near], columns[is_near]


def find_lowest_stable(curve: SteadyCurve, values: Mapping[str, Floats], count: int) -> Floats:
    """The potential (mV) of each member's lowest stable equilibrium, or NaN."""
    resting, searching = np.full(count, np.nan), np.arange(count)
    for grid in get_search_grids(curve, values):
        # Upwards, a stretch at a time, since most members rest near the bottom.
        while len(searching) and len(grid) > 2:
            width = _get_scan_width(len(searching))
            members, v = find_roots(curve, rows_of(values, searching), len(searching), grid[: width + 2])
            grid, members = grid[width:], searching[members]
            if len(members):
                settled = curve.dynamics.settled(rows_of(values, members) | {"v": v[:, None]})
                stable = SmallSignal.about(curve.dynamics, settled).is_stable()[:, 0]
                solved_members, first = np.unique(members[stable], return_index=True)
                resting[solved_members] = v[stable][first]
                searching = np.flatnonzero(np.isnan(resting))
    return resting


def get_search_grids(curve: SteadyCurve, values: Mapping[str, Floats]) -> tuple[Floats, ...]:
    """Where to look for rest, in turn. Far potentials, at which few formulas are meant to hold, come last."""
    return _build_search_grids(curve.reversal_span(values))


@functools.lru_cache(maxsize=16)
def _build_search_grids(span: Span) -> tuple[Floats, ...]:
    if span.is_certain:
        return (get_grid(span.low, span.high),)
    near = get_grid(min(span.low, -EVEN_REACH), max(span.high, EVEN_REACH))
    is_sampled = (near > span.low - 2 * _SPACING) & (near < span.high + 2 * _SPACING)
    is_sampled[::_SPARSE_STRIDE] = is_sampled[-1] = True
    return read_only(near[is_sampled]), get_grid(high=near[0]), get_grid(low=near[-1])
