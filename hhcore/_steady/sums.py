"""Finding the weighted sums of states that never change.

The weights span the left null space of the matrix of coefficients of the expanded derivatives. It is found by Gaussian
elimination on numbers, with a random value for each factor that depends on parameters, in time cubic in the states.

Each number is held with some perturbed copies along the first axis of its array. They go through the same operations,
so their spread measures the sensitivity to rounding, and tells a cancelled entry from a small one at any scale.
"""

import collections
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..description.values import Floats
from ..formula.algebra import Coefficient, Monomial, factors_of, polynomial, product_of
from ..formula.expression import ONE, ZERO, Expr, constant, symbol

type Weights = dict[str, Expr]  # formulas of the parameters

_COPY_COUNT = 4
_PERTURBATION = 1e-12  # relative
_TOLERANCE = 1e-14  # relative error of the coefficients within which an entry counts as zero
_PIVOT_THRESHOLD = 0.1  # of the largest scaled entry in a column


class _Term(NamedTuple):
    """One term of the derivative of `state`. The terms that share an `equation` must cancel in a conserved sum."""

    state: str
    equation: Monomial
    factors: Monomial  # that the weights may depend on
    coefficient: Coefficient


def conserved_sums(rates: Mapping[str, Expr], variables: Collection[str]) -> dict[str, Weights]:
    """Each sum under its last state, which has weight 1 and is in no other. `variables` are what varies in time.

    The sums hold for all values of the parameters.
    """
    terms = []
    for state, rate in rates.items():
        for monomial, coefficient in polynomial(rate).items():
            varying = frozenset(item for item in monomial if not item[0].symbols.isdisjoint(variables))
            terms.append(_Term(state, varying, monomial - varying, coefficient))
    if not (states := _find_candidates(list(rates), terms)):
        return {}
    system = _LinearSystem(states, terms)
    sums, basis = system.solve()
    if not sums or not (factors := system.find_weight_factors(basis)):
        return sums

    # Any other factor cancels for every value. Moved into the equations, it stays out of the weights, so it may be 0.
    separated = []
    for term in terms:
        others = frozenset(item for item in term.factors if item[0] not in factors)
        separated.append(term._replace(equation=term.equation | others, factors=term.factors - others))
    states = [state for state in states if any(state in weights for weights in sums.values())]
    return _LinearSystem(states, separated).solve(is_symbolic=True)[0]


def total_of(weights: Weights) -> Expr:
    return sum((weight * symbol(name) for name, weight in weights.items()), start=ZERO)


def _find_candidates(states: Sequence[str], terms: Sequence[_Term]) -> list[str]:
    """Drop each state that is alone in an equation, and so in no sum, until there is none."""
    members = collections.defaultdict(set)
    for term in terms:
        members[term.equation].add(term.state)
    candidates = set(states)
    while alone := [shared for own in members.values() if len(shared := own & candidates) == 1]:
        candidates.difference_update(*alone)
    return [state for state in states if state in candidates]


class _LinearSystem:
    """The equations for the weights of `states`."""

    def __init__(self, states: Sequence[str], terms: Sequence[_Term]) -> None:
        self._states, self._random = states, np.random.default_rng(0)
        columns = {state: column for column, state in enumerate(states)}
        self._terms = [term for term in terms if term.state in columns]
        rows: dict[Monomial, int] = {}
        self._indices = [(rows.setdefault(term.equation, len(rows)), columns[term.state]) for term in self._terms]
        self._shape = len(rows), len(states)

        factor_values: dict[Expr, float] = collections.defaultdict(lambda: self._random.uniform(1, 2))
        self._samples = []
        for term in self._terms:  # factors are sorted, so that every process draws and rounds alike
            scale = math.prod(factor_values[factor] ** power for factor, power in sorted(term.factors, key=repr))
            self._samples.append(scale * (term.coefficient.value + term.coefficient.bulk * self._draw_errors(())))

    @np.errstate(all="ignore")
    def solve(self, *, is_symbolic: bool = False) -> tuple[dict[str, Weights], Floats]:
        """The sums, and their weights as numbers, shaped (copies, states, sums).

        Unless `is_symbolic`, the weights in the sums are constants, for the random values of the factors.
        """
        matrix = np.zeros((1 + _COPY_COUNT, *self._shape))
        formulas: Any = np.full(self._shape, ZERO, dtype=object) if is_symbolic else None
        for term, (row, column), sample in zip(self._terms, self._indices, self._samples, strict=True):
            matrix[:, row, column] += sample
            if is_symbolic:
                formulas[row, column] += term.coefficient.value * product_of(dict(sorted(term.factors, key=repr)))
        pivot_rows = self._reduce(matrix, formulas)

        free_columns = [column for column in range(len(self._states)) if column not in pivot_rows]
        basis = np.zeros((1 + _COPY_COUNT, len(self._states), len(free_columns)))
        sums: dict[str, Weights] = {}
        for index, free in enumerate(free_columns):
            weights = sums[self._states[free]] = {}
            for column, row in pivot_rows.items():
                if matrix[0, row, free]:
                    samples = basis[:, column, index] = -matrix[:, row, free] / matrix[:, row, column]
                    formula = is_symbolic and _cancel_factors(-1 * formulas[row, free] / formulas[row, column])
                    weights[self._states[column]] = formula if formula and formula.symbols else _to_constant(samples)
            basis[:, free, index], weights[self._states[free]] = 1.0, ONE
        return sums, basis

    def find_weight_factors(self, basis: Floats) -> set[Expr]:
        """The factors that the weights depend on: those by which the derivative of some equation is not zero."""
        slopes: dict[tuple[Expr, int], Any] = collections.defaultdict(float)
        for term, (row, column), sample in zip(self._terms, self._indices, self._samples, strict=True):
            for factor, power in term.factors:
                slopes[factor, row] += power * sample[:, None] * basis[:, column]
        return {factor for (factor, _), slope in slopes.items() if not _is_zero(slope).all()}

    def _reduce(self, matrix: Floats, formulas: Any) -> dict[int, int]:
        """Bring `matrix`, and `formulas` unless None, to reduced echelon form. Returns each pivot column's row."""
        column_scales = np.abs(matrix[0]).max(axis=0, initial=1e-300)
        is_unused = np.ones(self._shape[0], dtype=bool)
        pivot_rows = {}
        for column in range(len(self._states)):
            if not len(rows := np.flatnonzero(is_unused & (matrix[0, :, column] != 0))):
                continue
            scaled = np.nan_to_num(np.abs(matrix[0, rows]) / column_scales, nan=1.0)
            sizes = scaled[:, column] / scaled.max(axis=1)
            is_stable = sizes >= _PIVOT_THRESHOLD * sizes.max()
            row = pivot_rows[column] = rows[is_stable][np.count_nonzero(scaled[is_stable], axis=1).argmin()]
            is_unused[row] = False
            self._eliminate(matrix, formulas, row, column, rows[rows != row])
        if len(pivot_rows) < len(self._states):
            for column, row in reversed(pivot_rows.items()):
                rows = np.flatnonzero(matrix[0, :, column])
                self._eliminate(matrix, formulas, row, column, rows[rows != row])
        return pivot_rows

    def _eliminate(self, matrix: Floats, formulas: Any, row: int, column: int, rows: Any) -> None:
        """Subtract multiples of `row` from `rows`, to make them zero in `column`."""
        targets, columns = rows[:, None], np.flatnonzero(matrix[0, row])
        multipliers = matrix[:, rows, column] / matrix[:, row, column, None]
        products = multipliers[:, :, None] * matrix[:, row, columns][:, None]
        updated = matrix[:, targets, columns] - products * (1 + self._draw_errors(products.shape[1:]))
        is_zero = _is_zero(updated) | (columns == column)
        matrix[:, targets, columns] = np.where(is_zero, 0.0, updated)
        if formulas is not None:
            for target, is_cancelled in zip(rows, is_zero, strict=True):
                multiplier = formulas[target, column] / formulas[row, column]
                formulas[target, columns[is_cancelled]] = ZERO
                for other in columns[~is_cancelled]:
                    formulas[target, other] -= _cancel_factors(multiplier * formulas[row, other])

    def _draw_errors(self, shape: tuple[int, ...]) -> Floats:
        """Relative errors for the copies of an array of `shape`; the first copy is exact."""
        errors = self._random.normal(0, _PERTURBATION, (1 + _COPY_COUNT, *shape))
        errors[0] = 0
        return errors


def _is_zero(samples: Floats) -> Any:
    return np.abs(samples[0]) <= _TOLERANCE / _PERTURBATION * np.abs(samples - samples[0]).max(axis=0)


def _cancel_factors(product: Expr) -> Expr:
    return product_of(factors_of(product))


def _to_constant(samples: Floats) -> Expr:
    """What is a whole number but for rounding becomes one."""
    whole = np.rint(samples[0])
    return constant(float(whole if _is_zero(samples - whole) else samples[0]))
