"""Fitting piecewise cubics to functions of one argument, and checking each cubic against its formula."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..._core import LANES, kernels
from ...description.values import Floats, Integers, read_only
from ...formula.algebra import line_in
from ...formula.expression import Expr
from .discontinuities import Breakpoint, add_margins, build_switching_functions, split_intervals
from .formula_program import FormulaProgram, compile_formulas
from .memory import allocate_aligned

TOLERANCE = 1e-9  # an interval with a larger relative error is left to the formula

# A table is refined until at most so many intervals exceed this fraction of the tolerance.
_TARGET_FRACTION, _MAX_OUTLIERS = 0.2, 16
_STENCIL_SPREAD = 6  # intervals in which the stencil rule fails for one jump
_TINY_SCALE = 1e-280


class Axis(NamedTuple):
    """The range of a table's argument, in mV or in octaves of a concentration."""

    lowest: int
    highest: int
    default_density: int  # intervals per unit, as smooth functions need at `TOLERANCE`
    max_density: int
    is_logarithmic: bool


VOLTAGE_AXIS = Axis(-160, 100, default_density=8, max_density=64, is_logarithmic=False)
CONCENTRATION_AXIS = Axis(-32, 12, default_density=128, max_density=256, is_logarithmic=True)


class TableDefinition(NamedTuple):
    """`columns` are formulas of `v` and of scalar parameters.

    With `are_updates`, they are pairs (A, 1 - B) of the updates x <- A + B x, and their errors are relative to the
    change in one step. Slopes pass through zero, so with `are_slopes` errors are also relative to the median magnitude.
    """

    columns: tuple[Expr, ...]
    axis: Axis = VOLTAGE_AXIS
    tolerance: float = TOLERANCE
    are_updates: bool = False
    are_slopes: bool = False


class FittedTable(NamedTuple):
    """The arrays have the layout that the record `Table` describes."""

    coefficients: Floats  # a row for each interval
    subintervals: Floats  # a row for each
    density: int


def fit_table(definition: TableDefinition, values: Mapping[str, float]) -> FittedTable:
    """`values` includes the parameters of the columns."""
    return _get_cached_fit(definition)(_select_values(compile_formulas(definition.columns), values))


@functools.lru_cache(maxsize=64)
def _get_cached_fit(definition: TableDefinition) -> Callable[[tuple[float, ...]], FittedTable]:
    """Few values are cached, so that a search over one parameter reuses memory that is still in the CPU's cache."""
    return functools.lru_cache(maxsize=4)(functools.partial(_fit_table, definition))


def _fit_table(definition: TableDefinition, values: tuple[float, ...]) -> FittedTable:
    columns, axis, tolerance, *_ = definition
    fitter = _CubicFitter(definition, values)
    coarsest = axis.default_density * (TOLERANCE / tolerance) ** 0.25  # a smaller table stays in a faster cache
    densities = (2**n for n in range(axis.max_density.bit_length()) if 2**n > coarsest / 2)
    density, table, errors = next(filter(None, map(fitter.fit_at_density, densities)))
    cubics, subintervals = table[1:-1], np.empty((0, 2 + 4 * len(columns)))

    if switching := _compile_switching_functions(columns):
        program, are_affine = switching
        named_values = dict(zip(compile_formulas(columns).parameter_names, values, strict=True))
        if breakpoints := _find_breakpoints(program, are_affine, axis, _select_values(program, named_values)):
            points, (ends, intervals) = np.array(breakpoints).ravel(), _build_intervals(axis, density)
            indices = ends[1:-1].searchsorted(points, side="right")
            cubics[indices], point_errors = fitter.fit(np.concatenate([intervals[:, indices], points[None]]))
            invalid = sorted(set(indices[~(point_errors <= tolerance)].tolist()))
            errors[indices], errors[invalid] = 0, np.inf
            if invalid and (parts := split_intervals([ends[i : i + 2].tolist() for i in invalid], breakpoints)):
                subintervals = fitter.fit_subintervals(np.array(parts))
    table[0] = table[-1] = np.nan
    if not errors.max() <= tolerance:
        cubics[~(errors <= tolerance)] = np.nan
    return FittedTable(read_only(table), read_only(subintervals), density)


class _CubicFitter:
    def __init__(self, definition: TableDefinition, values: tuple[float, ...]) -> None:
        self._definition, self._evaluator = definition, compile_formulas(definition.columns).bind(values)
        self._indices, self._row_size = _get_column_layout(len(definition.columns))
        self._target = _TARGET_FRACTION * definition.tolerance
        self._scale_floors = np.full(len(definition.columns), _TINY_SCALE)
        if definition.are_slopes:
            centers = _build_intervals(definition.axis, 1)[1][0]
            self._evaluator.sample(centers, samples := np.empty((len(definition.columns), len(centers))))
            self._scale_floors += 1e-3 * np.sort(np.nan_to_num(np.abs(samples)))[:, len(centers) // 2]

    def fit_at_density(self, density: int) -> tuple[int, Floats, Floats] | None:
        """Return `density`, the table and the error of each inner row, or None if a higher density is needed."""
        axis = self._definition.axis
        intervals = _build_intervals(axis, density)[1]
        table = allocate_aligned((intervals.shape[1] + 2) * self._row_size).reshape(-1, self._row_size)
        cubics, errors = table[1:-1], np.full(intervals.shape[1], np.inf)
        max_outliers = _MAX_OUTLIERS if density < axis.max_density else len(errors)
        if density >= axis.default_density:  # the samples of a coarser stencil could miss a narrow feature
            if not self._run(
                intervals, _build_rule(True), self._indices, cubics, errors, _STENCIL_SPREAD * max_outliers
            ):
                return None
            if errors.max() <= self._target:
                return density, table, errors
        suspects = np.flatnonzero(~(errors <= self._target))
        cubics[suspects], errors[suspects] = self.fit(intervals[:, suspects])
        return (density, table, errors) if np.count_nonzero(errors > self._target) <= max_outliers else None

    def fit(self, intervals: Floats, indices: Integers | None = None) -> tuple[Floats, Floats]:
        """Return the row of coefficients and the error of each of `intervals`, by the direct rule."""
        errors, row_size = np.empty(intervals.shape[1]), self._row_size if indices is None else indices.size
        rows, intervals = np.empty((len(errors), row_size + -row_size % LANES)), np.ascontiguousarray(intervals)
        self._run(
            intervals, _build_rule(False), self._indices if indices is None else indices, rows, errors, len(errors)
        )
        return rows[:, :row_size], errors

    def fit_subintervals(self, bounds: Floats) -> Floats:
        """Return the rows of those that meet the tolerance. `bounds` has a row (start, end) for each."""
        indices = np.arange(self._indices.size, dtype=np.int64).reshape(-1, 4)
        centers, radii = (bounds[:, 0] + bounds[:, 1]) / 2, (bounds[:, 1] - bounds[:, 0]) / 2
        cubics, errors = self.fit(np.array([centers, radii, centers]), indices)
        return np.concatenate([bounds, cubics], axis=1)[errors <= self._definition.tolerance]

    def _run(
        self, intervals: Floats, rule: Floats, indices: Integers, rows: Floats, errors: Floats, max_failures: int
    ) -> bool:
        inputs = self._evaluator, intervals, rule, self._scale_floors, self._definition.are_updates, indices
        return kernels.fit_cubics(*inputs, rows, errors, self._target, max_failures)


def _select_values(program: FormulaProgram, values: Mapping[str, float]) -> tuple[float, ...]:
    return tuple([values[name] for name in program.parameter_names])


@functools.lru_cache(maxsize=256)
def _compile_switching_functions(columns: tuple[Expr, ...]) -> tuple[FormulaProgram, bool] | None:
    """Return their program, and whether all are affine, so that a coarse grid misses no sign change."""
    functions = build_switching_functions(columns)
    return (compile_formulas(functions), all(line_in(x, "v") for x in functions)) if functions else None


@functools.lru_cache(maxsize=64)
def _find_breakpoints(
    program: FormulaProgram, are_affine: bool, axis: Axis, values: tuple[float, ...]
) -> list[Breakpoint]:
    brackets = program.bind(values).find_sign_changes(_build_intervals(axis, 1 if are_affine else axis.max_density)[0])
    return [add_margins(low, high, axis.is_logarithmic) for low, high in brackets]


@functools.cache
def _build_intervals(axis: Axis, density: int) -> tuple[Floats, Floats]:
    """Return their ends, and the rows that `fit_cubics` takes. Powers of the argument itself lose about 1e-13."""
    positions: Floats = axis.lowest + np.arange((axis.highest - axis.lowest) * density + 1) / density
    ends = 2 ** np.floor(positions) * (1 + positions % 1) if axis.is_logarithmic else positions
    radii = np.diff(ends) / 2
    return read_only(ends), read_only(np.array([ends[:-1] + radii, radii, 0 * radii]))


@functools.cache
def _build_rule(is_stencil: bool) -> Floats:
    """Return the nodes, and the weights that truncate the Chebyshev series of their interpolant to a cubic.

    The error of that cubic is largest at the ends of the interval. The direct rule moves its upper end inward, since
    that belongs to the next interval, which may follow a jump.
    """
    nodes = np.array([0.0, -1, 1, -2, 2]) if is_stencil else np.minimum(np.cos(np.pi * np.arange(6) / 5), 1 - 1e-9)
    polynomials = [np.ones(len(nodes)), nodes]
    while len(polynomials) < len(nodes):
        polynomials.append(2 * nodes * polynomials[-1] - polynomials[-2])
    chebyshev_weights = np.linalg.inv(np.transpose(polynomials))[:4]
    chebyshev_to_powers = np.array([[1, 0, -1, 0], [0, 1, 0, -3], [0, 0, 2, 0], [0, 0, 0, 4]])
    return read_only(np.vstack([nodes, chebyshev_to_powers @ chebyshev_weights]))


@functools.cache
def _get_column_layout(column_count: int) -> tuple[Integers, int]:
    """Return the index in an interval's row for each column and power, and the size of that row."""
    rows = []
    for column in range(column_count):
        lane = column % LANES
        is_folded = LANES >= 4 and column_count - (column - lane) <= LANES // 2
        powers = LANES // 2 * np.array([0, 2, 1, 3]) if is_folded else LANES * np.arange(4)
        rows.append(4 * (column - lane) + lane + powers)
    indices = np.array(rows, dtype=np.int64)
    return read_only(indices), (int(indices.max()) // LANES + 1) * LANES
