"""The Levenberg-Marquardt method in the unit cube, vectorized over starting points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..description.values import Floats
from .comparison import QuadraticModel
from .objective import Objective

_MAX_STEP = 0.25
_NEGLIGIBLE_DECREASE = 0.1  # in costs of one sample: a step of a third of a standard error
_MAX_CORRECTIONS = 3
_MERGE_DISTANCE = 2e-3
_PRUNING_INTERVAL = 8  # iterations after which the worse half of the active starts is discarded
_MIN_ACTIVE_STARTS = 4


class Minima(NamedTuple):
    """Sorted by cost, which is finite."""

    points: Floats
    costs: Floats
    start_counts: Floats  # how many starts led to each

    def select_within(self, factor: float) -> "Minima":
        """Return the minima whose cost is at most `factor` times the lowest."""
        return Minima(*(field[self.costs <= factor * self.costs[:1].sum()] for field in self))


def minimize_from_starts(
    objective: Objective,
    starts: Minima,
    tolerance: float,
    max_iterations: int,
    report: Callable[[float], None],
    *,
    is_continuation: bool = True,
) -> Minima:
    """A start terminates when the predicted relative decrease of its cost is below `tolerance`.

    `is_continuation` states that the starts are minima of a similar problem, so that they need little damping.
    """
    points, start_counts = starts.points.copy(), starts.start_counts.copy()
    cost, gradient, hessian = objective.compute_quadratic_model(points)
    if objective.is_expensive:
        tolerance = max(tolerance, _NEGLIGIBLE_DECREASE / objective.sample_count)
    initial_damping = 1e-6 if is_continuation and objective.is_expensive else 1e-3
    damping, is_active = np.full(len(points), initial_damping), np.isfinite(cost)
    for iteration in range(1, max_iterations + 1):
        steps = _compute_steps(points, gradient, hessian, damping)
        undamped_decrease = _predict_decrease(
            _compute_steps(points, gradient, hessian, np.minimum(damping, 1e-9)), gradient, hessian
        )
        predicted_decrease = _predict_decrease(steps, gradient, hessian)
        is_active &= (np.maximum(predicted_decrease, undamped_decrease) > tolerance * cost) & (
            np.abs(steps).max(axis=1) > 1e-11
        )
        if iteration % _PRUNING_INTERVAL == 0 and is_active.sum() > _MIN_ACTIVE_STARTS:
            is_active &= cost <= np.sort(cost[is_active])[max(is_active.sum() // 2, _MIN_ACTIVE_STARTS) - 1]
        if not len(indices := np.flatnonzero(is_active)):
            break
        trial = None
        if objective.is_expensive and len(points) == 1:
            steps, trial_cost = _correct_step(objective, points, steps, hessian, damping, tolerance * cost[0])
            if trial_cost >= cost[0]:  # a rejected step needs no derivatives
                trial = QuadraticModel(np.array([trial_cost]), gradient, hessian)
        trial = trial or objective.compute_quadratic_model(points[indices] + steps[indices])
        gain_ratio = (cost[indices] - trial.cost) / np.maximum(predicted_decrease[indices], 1e-300)
        is_better = trial.cost < cost[indices]
        damping[indices] *= np.where(
            gain_ratio > 0.75, 0.1, np.where(gain_ratio > 0.25, 0.5, np.where(is_better, 2, 10))
        )
        accepted = indices[is_better]
        points[accepted] += steps[accepted]
        cost[accepted], gradient[accepted], hessian[accepted] = (part[is_better] for part in trial)
        _merge_duplicates(points, cost, start_counts)
        is_active &= np.isfinite(cost)
        report(iteration / max_iterations)
    order = np.argsort(cost, kind="stable")[: np.isfinite(cost).sum()]
    return Minima(points[order], cost[order], start_counts[order])


def _correct_step(
    objective: Objective, points: Floats, steps: Floats, hessian: Floats, damping: Floats, min_decrease: float
) -> tuple[Floats, float]:
    """Return the best step of the chord method for a single start, and its cost.

    Each correction reuses the Jacobian at `points`, so it costs one plain run. It returns to the floor of a curved
    valley of the cost, such as the one in which all spikes keep their times.
    """
    best_steps, best_cost = steps, np.inf
    for _ in range(1 + _MAX_CORRECTIONS):
        cost, gradient = objective.compute_chord_gradient(trial := points + steps)
        if cost[0] >= best_cost:
            break
        best_steps, best_cost = steps, cost[0]
        correction = _compute_steps(trial, gradient, hessian, damping)
        if _predict_decrease(correction, gradient, hessian)[0] <= min_decrease:
            break
        steps = steps + correction
    return best_steps, best_cost


def _compute_steps(points: Floats, gradient: Floats, hessian: Floats, damping: Floats) -> Floats:
    """A coordinate on a bound is fixed if the descent direction points outward."""
    is_free = ~(((points <= 0) & (gradient > 0)) | ((points >= 1) & (gradient < 0)))
    matrix = hessian * is_free[:, None] * is_free[..., None]
    scale = np.maximum(np.trace(matrix, axis1=1, axis2=2), 1e-300)[:, None, None]
    matrix = matrix / scale + np.maximum(damping, 1e-14)[:, None, None] * np.eye(points.shape[1])
    steps = -np.linalg.solve(matrix, (gradient * is_free)[..., None] / scale)[..., 0]
    steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / _MAX_STEP, 1)
    clipped: Floats = np.clip(points + steps, 0, 1) - points
    return clipped


def _predict_decrease(steps: Floats, gradient: Floats, hessian: Floats) -> Floats:
    """Return the decrease of the cost if the residuals were linear."""
    decrease: Floats = -2 * np.einsum("sp,sp->s", steps, gradient) - np.einsum("sp,spq,sq->s", steps, hessian, steps)
    return decrease


def _merge_duplicates(points: Floats, cost: Floats, start_counts: Floats) -> None:
    """Of starts within `_MERGE_DISTANCE` of each other, keep the best and set the cost of the others to infinity."""
    for best in np.argsort(cost, kind="stable"):
        if np.isfinite(cost[best]):
            is_duplicate = (np.abs(points - points[best]).max(axis=1) < _MERGE_DISTANCE) & np.isfinite(cost)
            start_counts[best], is_duplicate[best] = start_counts[is_duplicate].sum(), False
            cost[is_duplicate] = np.inf
