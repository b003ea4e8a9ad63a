"""Global search strategies: multistart descent with nudging, and differential evolution."""

from collections.abc import Callable

import numpy as np

from ..description.values import Floats
from .bounds import Bounds, Limit
from .comparison import Relaxation, get_coarsening_factor, supports_nudging
from .descent import Minima, minimize_from_starts
from .objective import Objective
from .quasi_newton import minimize_by_gradient

Report = Callable[[float], None]

_WEAK_NUDGING_RATES = (1.0, 0.3, 0.1, 0.03, 0.006)  # 1/ms
_NUDGING_RATES = (10.0, 3.0, *_WEAK_NUDGING_RATES)
_DISCARD_RATIO = 4.0  # a nudged start is discarded if its cost exceeds the lowest by this factor
_SAMPLES_PER_START = 16
_STARTS, _NUDGED_STARTS = 16, 8
_ATTEMPTS, _EXPENSIVE_ATTEMPTS = 4, 8  # each of the latter has one start
_MIN_NOISE_SAMPLES = 200  # of a target, to estimate its noise level
_GRADIENT_ITERATIONS = 1000  # of L-BFGS-B without nudging
_POPULATION, _GENERATIONS = 12, 80  # the first for each parameter
_LOCAL_RADIUS, _LOCAL_GENERATIONS = 0.03, 20


def search_parameters(objective: Objective, random: np.random.Generator, starts: int | None, report: Report) -> None:
    """Store the result in `objective.best_point`, which stays None if no point has a finite cost."""
    if objective.has_features:
        population = objective.bounds.sample_points(max(starts or _POPULATION * objective.bounds.size, 8), random)
        population[0] = objective.bounds.model_point
        _evolve(objective, population, _GENERATIONS, random, report)
    elif objective.bounds.lengths:
        _descend_per_compartment(objective, random, starts, report)
    else:
        _descend_from_many(objective, random, starts, report)


def descend_from(objective: Objective, point: Floats, expected_cost: float) -> None:
    """Search locally from `point`, the minimum of a similar problem in which it costs `expected_cost`.

    If the spikes have moved too far for a direct descent to reach that cost, the nudged relaxations follow.
    """
    start = Minima(point[None], np.array([expected_cost]), np.ones(1))
    _minimize(objective, start, 1e-8, 30, _ignore_progress)
    if objective.best_cost > 1.1 * expected_cost and any(map(supports_nudging, objective.targets)):
        for nudging_rate in (*_WEAK_NUDGING_RATES, 0.0):
            objective.set_relaxation(Relaxation(nudging_rate))
            tolerance, max_iterations = (1e-3, 15) if nudging_rate else (1e-8, 30)
            minima = _minimize(objective, start, tolerance, max_iterations, _ignore_progress)
            start = minima if len(minima.points) else start


def evolve_near(objective: Objective, point: Floats, random: np.random.Generator) -> None:
    """Search for features with a population around `point`, the minimum of a similar problem."""
    offsets = 2 * objective.bounds.sample_points(_POPULATION * len(point), random) - 1
    population = np.clip(point + _LOCAL_RADIUS * offsets, 0, 1)
    population[0] = point
    _evolve(objective, population, _LOCAL_GENERATIONS, random, _ignore_progress)


def _ignore_progress(_: float) -> None:
    pass


def _minimize(objective: Objective, start: Minima, tolerance: float, max_iterations: int, report: Report) -> Minima:
    """Minimize from one start. `max_iterations` is for Levenberg-Marquardt, which takes far fewer than L-BFGS-B."""
    if objective.bounds.lengths:
        is_nudged = bool(objective.relaxation.nudging_rate)
        iteration_limit = 4 * max_iterations if is_nudged else _GRADIENT_ITERATIONS
        start = minimize_by_gradient(objective, start.points[0], tolerance, iteration_limit, report)
        if is_nudged or not objective.has_jacobian or not len(start.points):
            return start
    return minimize_from_starts(objective, start, tolerance, max_iterations, report)


def _get_relaxations(objective: Objective) -> list[Relaxation]:
    """Return the stages of a search. In a large cell, the weak rates already clamp the recording site."""
    rates = _WEAK_NUDGING_RATES if objective.is_expensive else _NUDGING_RATES
    nudged = [Relaxation(rate, is_coarse=True) for rate in rates if any(map(supports_nudging, objective.targets))]
    is_coarse = any(get_coarsening_factor(target, objective.dt) > 1 for target in objective.targets)
    return [*nudged, Relaxation(is_coarse=is_coarse)]


def _descend_per_compartment(
    objective: Objective, random: np.random.Generator, starts: int | None, report: Report
) -> None:
    """Descend from the model's values or, if that is better, from the best uniform value of each `PerCompartment`."""
    bounds, relaxations = objective.bounds, [*_get_relaxations(objective)[:-1:2], Relaxation()]
    objective.set_relaxation(relaxations[0])
    objective.compute_costs(bounds.model_point[None])
    means, lows, highs = map(bounds.split, (bounds.get_values(bounds.model_point), bounds.low, bounds.high))
    model = objective.model.replace({name: means[name].mean() for name in bounds.lengths})
    limits: dict[str, tuple[Limit, Limit]] = {name: (lows[name].min(), highs[name].max()) for name in bounds.names}
    limits |= {name: (lows[name], highs[name]) for name in bounds.shapes}
    uniform = Objective(
        model, objective.targets, Bounds(limits, model, bounds.inputs, bounds.probes), objective.numerics
    )
    uniform.set_relaxation(relaxations[0])
    if len((minima := _select_starts(uniform, random, starts or 2, include_model=True)).points):
        minimize_from_starts(uniform, minima, 1e-3, 40, _ignore_progress)
    objective.simulations += uniform.simulations
    if uniform.best_point is not None:
        objective.compute_costs(bounds.get_point(bounds.join(uniform.get_candidates(uniform.best_point)))[None])
    if objective.best_point is None:
        return
    start = Minima(objective.best_point[None], np.zeros(1), np.ones(1))
    for index, relaxation in enumerate(relaxations):
        objective.set_relaxation(relaxation)
        tolerance, max_iterations = (1e-3, 15) if relaxation.nudging_rate else (1e-8, 30)
        minima = _minimize(
            objective, start, tolerance, max_iterations, _scale_report(report, 0, 1, index, len(relaxations))
        )
        start = minima if len(minima.points) else start


def _descend_from_many(objective: Objective, random: np.random.Generator, starts: int | None, report: Report) -> None:
    """Multistart descent. A small error in spike time costs as much as a missing spike, so there are many local minima.

    While V is nudged toward the data, the cost measures the error of the membrane current, and is smooth. The nudging
    rate is then reduced to zero in stages. If `starts` is None, starts are added until two reach the same minimum, or
    one reaches the noise level of the data.
    """
    relaxations = _get_relaxations(objective)
    default_count, all_minima = _NUDGED_STARTS if relaxations[0].nudging_rate else _STARTS, None
    default_counts = (1,) * _EXPENSIVE_ATTEMPTS if objective.is_expensive else (default_count,) * _ATTEMPTS
    for attempt, count in enumerate((starts,) if starts else default_counts):
        if attempt and objective.is_expensive:  # the longer steps may have caused the first attempt to fail
            relaxations = [Relaxation(x.nudging_rate) if x.nudging_rate else x for x in relaxations]
        objective.set_relaxation(relaxations[0])
        minima = _select_starts(objective, random, count, include_model=not attempt)
        for index, relaxation in enumerate(relaxations):
            if len(minima.points):
                objective.set_relaxation(relaxation)
                tolerance, max_iterations = (1e-3, 15 if index else 40) if relaxation.nudging_rate else (1e-5, 80)
                stage_report = _scale_report(report, 1 - 0.5**attempt, 0.5 ** (attempt + 1), index, len(relaxations))
                minima = minimize_from_starts(
                    objective, minima, tolerance, max_iterations, stage_report, is_continuation=index > 0
                )
                minima = minima.select_within(_DISCARD_RATIO) if relaxation.nudging_rate else minima
        all_minima = _merge_minima(all_minima, minima) if all_minima else minima
        if all_minima.select_within(1.001).start_counts.sum() >= 2 or _is_at_noise_level(objective):
            break
    is_coarse = relaxations[-1].is_coarse
    if all_minima and len(all_minima.points) and (is_coarse or not objective.is_expensive):
        objective.set_relaxation(Relaxation())
        finalists = Minima(*(field[:4] for field in all_minima.select_within(1.05 if is_coarse else 1)))
        minimize_from_starts(objective, finalists, 1e-8, 30, _scale_report(report, 0.95, 0.05, 0, 1))


def _is_at_noise_level(objective: Objective) -> bool:
    """Return whether the best point leaves only noise in every target."""
    pairs = zip(objective.best_target_costs, objective.comparisons, strict=True)
    return all(x.count > _MIN_NOISE_SAMPLES and cost <= 1.1 * x.noise_cost for cost, x in pairs)


def _select_starts(objective: Objective, random: np.random.Generator, count: int, include_model: bool) -> Minima:
    """Return the best `count` points of a sample, which has the model's values if `include_model` is set."""
    points = objective.bounds.sample_points(_SAMPLES_PER_START * count, random)
    points[0] = objective.bounds.model_point if include_model else points[0]
    costs = objective.compute_costs(points)
    order = np.argsort(costs, kind="stable")[: min(count, np.isfinite(costs).sum())]
    return Minima(points[order], costs[order], np.ones(len(order)))


def _merge_minima(first: Minima, second: Minima) -> Minima:
    order = np.argsort(np.append(first.costs, second.costs), kind="stable")
    return Minima(*(np.concatenate(parts)[order] for parts in zip(first, second, strict=True)))


def _scale_report(report: Report, begin: float, length: float, index: int, count: int) -> Report:
    return lambda progress: report(begin + length * (index + progress) / count)


def _evolve(
    objective: Objective, population: Floats, generation_count: int, random: np.random.Generator, report: Report
) -> None:
    """Differential evolution, with each generation as a batch. Features are discontinuous in the parameters."""
    from scipy.optimize import differential_evolution

    size, generations = objective.bounds.size, iter(range(generation_count + 1))

    def compute_costs(columns: Floats) -> Floats:
        report(next(generations, generation_count) / generation_count)
        return np.minimum(objective.compute_costs(np.ascontiguousarray(columns.T)), 1e100)

    settings = {"maxiter": generation_count, "recombination": 0.9, "tol": 1e-3, "polish": False}
    differential_evolution(
        compute_costs, [(0, 1)] * size, init=population, seed=random, vectorized=True, updating="deferred", **settings
    )
