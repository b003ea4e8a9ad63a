"""The cost of points of the unit cube, summed over the targets."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..description.cell import Model
from ..description.values import Floats
from ..errors import ModelError, suppress_warnings
from .bounds import Bounds
from .comparison import Comparison, QuadraticModel, Relaxation
from .feature_comparison import FeatureComparison
from .target import Target

_PROBE_COUNT = 7  # points besides the model's own that must all fail with one message
_MAX_JACOBIAN_COLUMNS, _MAX_JACOBIAN_SIZE = 64, 2**25  # for a fit that has a `PerCompartment`


class _Evaluation(NamedTuple):
    cost: float
    point: Floats
    target_costs: Floats


class Objective:
    """The cost is infinite at a point where the model is invalid or diverges.

    Each of several targets contributes its mean weighted squared residual, which does not depend on its sampling.
    """

    def __init__(self, model: Model, targets: Sequence[Target], bounds: Bounds, numerics: Mapping[str, Any]) -> None:
        self.model, self.targets, self.bounds, self.numerics = model, targets, bounds, numerics
        self.simulations = 0  # runs of one candidate in one sweep
        self._best_evaluations: dict[Relaxation, _Evaluation] = {}
        self.model_error: ModelError | None = None
        self.dt: float = numerics["dt"]
        self.has_features = any(target.features for target in targets)
        if self.has_features and bounds.lengths:
            raise ModelError(
                f"{next(iter(bounds.lengths))} is PerCompartment and is searched by gradient, but a Target with "
                "features= has no gradient; compare samples, or give the parameter one number for each region"
            )
        self.relaxation, self.comparisons = Relaxation(), list[Comparison]()
        self.set_relaxation(self.relaxation)
        jacobian_size = bounds.size * sum(target.values.size for target in targets)
        is_small = bounds.size <= _MAX_JACOBIAN_COLUMNS and jacobian_size <= _MAX_JACOBIAN_SIZE
        self.has_jacobian = not self.has_features and (is_small or not bounds.lengths)

    def rediscretize(self, model: Model, dt: float) -> "Objective":
        """The same problem on other compartments or time steps, with no best point. `simulations` continues."""
        objective = Objective(model, self.targets, self.bounds, {**self.numerics, "dt": dt})
        objective.simulations = self.simulations
        return objective

    def check_targets(self) -> None:
        """Raise an error that does not depend on the parameters, such as an unknown name, before the search does."""
        points = np.vstack([self.bounds.model_point, self.bounds.sample_points(_PROBE_COUNT, np.random.default_rng(0))])
        for comparison in self.comparisons:
            evaluate: Callable[[Mapping[str, Floats]], object] = comparison.compute_residual_table
            if self.has_features or self.bounds.lengths or comparison.is_expensive:
                evaluate = comparison.compute_costs if self.has_features else comparison.compute_gradient
            errors = []
            for point in points:
                try:
                    with suppress_warnings(), np.errstate(all="ignore"):
                        evaluate(self.get_candidates(point[None]))
                except ModelError as error:
                    errors.append(error)
                else:
                    self.simulations += comparison.sweep_count
                    break
            if len(errors) == len(points) and len(set(map(str, errors))) == 1:
                raise errors[0]

    def set_relaxation(self, relaxation: Relaxation) -> None:
        if self.comparisons and relaxation == self.relaxation:
            return
        self._tables: dict[Comparison, tuple[Floats, Floats]] = {}  # the last single point and its residual table
        kinds = ((FeatureComparison if target.features else Comparison, target) for target in self.targets)
        self.comparisons = [kind(self.model, x, self.numerics, relaxation, len(self.targets) > 1) for kind, x in kinds]
        self.relaxation = relaxation

    @property
    def best_point(self) -> Floats | None:
        """The best point of the weakest relaxation that has a finite cost."""
        return self._best_evaluations[min(self._best_evaluations)].point if self._best_evaluations else None

    @property
    def best_cost(self) -> float:
        """The lowest cost of the original problem, or infinity if there is none."""
        return best.cost if (best := self._best_evaluations.get(Relaxation())) else np.inf

    @property
    def best_target_costs(self) -> Floats:
        """The cost of each target at the best point of the current relaxation, or infinity if there is none."""
        best = self._best_evaluations.get(self.relaxation)
        return best.target_costs if best else np.full(len(self.targets), np.inf)

    @property
    def is_expensive(self) -> bool:
        return any(comparison.is_expensive for comparison in self.comparisons)

    @property
    def sample_count(self) -> int:
        return sum(comparison.count for comparison in self.comparisons)

    @property
    def target_weights(self) -> Floats:
        """The cost of each target if all its residuals are 1."""
        return np.array([comparison.weight for comparison in self.comparisons])

    def compute_residual_table(self, point: Floats) -> list[Floats]:
        """Return the table of each comparison at `point`, shaped (parameters + 1, traces, time)."""
        tables = []
        for comparison in self.comparisons:
            cached_point, table = self._tables.get(comparison, (np.empty(0), np.empty(0)))
            if not np.array_equal(cached_point, point):
                self.simulations += comparison.sweep_count
                with suppress_warnings(), np.errstate(all="ignore"):
                    table = comparison.compute_residual_table(self.get_candidates(point[None]))
            tables.append(table.reshape(len(point) + 1, -1, len(comparison.t)).copy())
        return tables

    def compute_costs(self, points: Floats) -> Floats:
        (costs,) = self._sum_over_targets(points, lambda x, candidates: [x.compute_costs(candidates)], [()])
        return costs

    def compute_quadratic_model(self, points: Floats) -> QuadraticModel:
        def evaluate(comparison: Comparison, candidates: dict[str, Floats]) -> QuadraticModel:
            table = comparison.compute_residual_table(candidates)
            if self.is_expensive and len(points) == 1:
                self._tables[comparison] = points[0].copy(), table
            return QuadraticModel.from_table(table)

        size, scales = self.bounds.size, self.bounds.get_derivatives(points)
        cost, gradient, hessian = self._sum_over_targets(points, evaluate, [(), (size,), (size, size)])
        return QuadraticModel(cost, gradient * scales, hessian * scales[:, None] * scales[..., None])

    def compute_chord_gradient(self, points: Floats) -> list[Floats]:
        """Return r·r and Jᵀr, where J is from the last `compute_quadratic_model` of a single, expensive point."""

        def evaluate(comparison: Comparison, candidates: dict[str, Floats]) -> list[Floats]:
            cached_point, table = self._tables[comparison]
            residuals = comparison.compute_residuals(comparison.simulate_traces(candidates))
            gradient = residuals @ table[0, :-1].T * self.bounds.get_derivatives(cached_point)
            return [np.square(residuals).sum(axis=1), gradient]

        return self._sum_over_targets(points, evaluate, [(), (self.bounds.size,)])

    def compute_gradient(self, point: Floats, random: np.random.Generator | None = None) -> tuple[float, Floats]:
        """As `Comparison.compute_gradient`, by the coordinates of `point`. With `random`, it is not a gradient."""

        def evaluate(comparison: Comparison, candidate: dict[str, Floats]) -> list[Floats]:
            cost, gradient = comparison.compute_gradient(candidate, random)
            return [np.array([cost]), self.bounds.join(gradient)[None]]

        cost, gradient = self._sum_over_targets(point[None], evaluate, [(), point.shape])
        return cost[0], gradient[0] * self.bounds.get_derivatives(point)

    def get_candidates(self, points: Floats) -> dict[str, Floats]:
        return self.bounds.split(self.bounds.get_values(points))

    def _sum_over_targets(
        self,
        points: Floats,
        evaluate: Callable[[Comparison, dict[str, Floats]], Sequence[Floats]],
        shapes: Sequence[tuple[int, ...]],
    ) -> list[Floats]:
        totals = [np.zeros((len(points), *shape)) for shape in shapes]
        target_costs = np.zeros((len(points), len(self.targets)))
        with suppress_warnings(), np.errstate(all="ignore"):  # such as that a candidate has no stable rest
            for target_index, comparison in enumerate(self.comparisons):
                max_batch_size = comparison.get_max_batch_size(points.shape[1] if len(shapes) > 1 else 0)
                pending = np.array_split(np.arange(len(points)), -(-len(points) // max_batch_size))
                while pending:
                    indices = pending.pop()
                    try:
                        parts = evaluate(comparison, self.get_candidates(points[indices]))
                    except ModelError as error:  # bisect to find the invalid candidate
                        self.model_error = error
                        totals[0][indices] += np.nan if len(indices) == 1 else 0
                        pending += np.array_split(indices, 2) if len(indices) > 1 else []
                        continue
                    self.simulations += len(indices) * comparison.sweep_count
                    target_costs[indices, target_index] = parts[0]
                    for total, part in zip(totals, parts, strict=True):
                        total[indices] += part
        is_invalid = ~np.all([np.isfinite(total).reshape(len(points), -1).all(axis=1) for total in totals], axis=0)
        for total in totals:
            total[is_invalid] = 0
        totals[0][is_invalid] = np.inf
        best, previous = totals[0].argmin(), self._best_evaluations.get(self.relaxation)
        if totals[0][best] < (previous.cost if previous else np.inf):
            evaluation = _Evaluation(totals[0][best], points[best].copy(), target_costs[best])
            self._best_evaluations[self.relaxation] = evaluation
        return totals
