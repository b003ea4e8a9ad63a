"""L-BFGS-B on reverse-mode gradients, whose cost does not depend on the number of coordinates."""

from collections.abc import Callable

import numpy as np

from ..description.values import Floats
from .descent import Minima
from .objective import Objective

_PROBE_COUNT = 4  # random vectors that estimate the curvature
_HISTORY_LENGTH = 40  # the updates that approximate the Hessian
_PROGRESS_INTERVAL = 10  # iterations over which the decrease of the cost is measured


def minimize_by_gradient(
    objective: Objective, start: Floats, tolerance: float, max_iterations: int, report: Callable[[float], None]
) -> Minima:
    """Return at most one minimum.

    It terminates when the relative decrease of the cost per iteration is below `tolerance`, or when the decrease over
    `_PROGRESS_INTERVAL` iterations is below the mean cost of one sample, so that the noise of the data exceeds it.
    """
    from scipy.optimize import Bounds, OptimizeResult, minimize

    start_cost, scales = _estimate_scales(objective, start)
    if not np.isfinite(start_cost):
        return Minima(np.empty((0, len(start))), np.empty(0), np.empty(0))
    costs, best_cost, best_point = [start_cost], start_cost, start
    min_decrease = max(_PROGRESS_INTERVAL * tolerance, 1 / objective.sample_count)

    def evaluate(scaled: Floats) -> tuple[float, Floats]:
        nonlocal best_cost, best_point
        cost, gradient = objective.compute_gradient(point := np.clip(scaled / scales, 0, 1))
        if cost < best_cost:
            best_cost, best_point = cost, point
        # The line search backtracks only from a finite cost.
        return (cost if np.isfinite(cost) else 2 * start_cost) / 2, gradient / scales

    def check_progress(intermediate_result: OptimizeResult) -> None:
        costs.append(2 * intermediate_result.fun)
        report(min(len(costs) / max_iterations, 1))
        if len(costs) > _PROGRESS_INTERVAL and costs[-1 - _PROGRESS_INTERVAL] - costs[-1] < min_decrease * costs[-1]:
            raise StopIteration

    options = {"maxiter": max_iterations, "maxcor": _HISTORY_LENGTH, "ftol": 0, "gtol": 0}
    limits = Bounds(np.zeros(len(start)), scales)
    minimize(
        evaluate, start * scales, jac=True, method="L-BFGS-B", bounds=limits, callback=check_progress, options=options
    )
    return Minima(best_point[None], np.array([best_cost]), np.ones(1))


def _estimate_scales(objective: Objective, point: Floats) -> tuple[float, Floats]:
    """Return the cost, and a factor for each coordinate that gives each name's block of JᵀJ a trace of about 1.

    The values of a `PerCompartment` share one factor, so that those which the data hardly determine hardly move.
    """
    random, bounds = np.random.default_rng(0), objective.bounds
    costs, products = zip(*(objective.compute_gradient(point, random) for _ in range(_PROBE_COUNT)), strict=True)
    diagonals = bounds.split(np.square(products).mean(axis=0))
    scales = np.sqrt(bounds.join({name: diagonal.sum() for name, diagonal in diagonals.items()}))
    return costs[0], np.where(scales > 0, scales, scales.max() or 1.0)
