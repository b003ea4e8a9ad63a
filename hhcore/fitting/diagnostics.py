"""The warnings about the result of a fit."""

from collections.abc import Iterator

import numpy as np

from ..description.values import Floats, Integers
from .objective import Objective
from .uncertainty import Uncertainty

_BOUND_TOLERANCE = 1e-4  # of the range
_LARGE_ERROR = 0.05  # of the range: a standard error above which a high correlation causes a warning
_LARGE_FEATURE_ERROR = 3.0  # in the scales of the features
_MIN_SAMPLES = 10  # of a target, to compare its error with its variance and noise


def generate_target_warnings(objective: Objective, target_costs: Floats) -> Iterator[str]:
    """Report each of several targets that the model does not match, by criteria that ignore its unit and weight."""
    for index, (cost, comparison) in enumerate(zip(target_costs, objective.comparisons, strict=True)):
        if comparison.target.features:
            is_unmatched = cost > _LARGE_FEATURE_ERROR**2 * comparison.weight
            reference = f"in its features, more than {_LARGE_FEATURE_ERROR:g}"
        else:
            limit = max(comparison.constant_cost / 4, 4 * comparison.noise_cost, 1e-6 * comparison.data_cost)
            is_unmatched = cost > limit and comparison.count >= _MIN_SAMPLES
            deviation = np.sqrt(comparison.constant_cost / comparison.weight)
            reference = f"in {comparison.target.name}, whose standard deviation is {deviation:.3g}"
        if is_unmatched and len(target_costs) > 1:
            yield (
                f"the model does not match targets[{index}]: the RMS error is {np.sqrt(cost / comparison.weight):.3g} "
                f"{reference}; increase that target's weight, or change the model or the bounds"
            )


def generate_parameter_warnings(objective: Objective, point: Floats, uncertainty: Uncertainty) -> Iterator[str]:
    """Report each name at most once for each cause, however many values it has."""
    bounds, (errors, correlation) = objective.bounds, uncertainty
    has_no_effect = errors == np.inf
    for name, coordinates in bounds.slices.items():
        indices, noun = np.arange(bounds.size)[coordinates], "coordinates" if name in bounds.shapes else "compartments"
        if count := has_no_effect[indices].sum():
            yield f"{name} has no effect on what the targets measure{_format_count(count, len(indices), noun)}"
        for side, limits, end in (("lower", bounds.low, 0), ("upper", bounds.high, 1)):
            near = indices[(np.abs(point[indices] - end) < _BOUND_TOLERANCE) & ~has_no_effect[indices]]
            if len(near) and _is_at_bound(objective, point, near):
                detail = _format_count(len(near), len(indices), noun) or f", {limits[near[0]]:g}"
                yield f"{name} ended on its {side} bound{detail}"
    if not objective.has_jacobian:
        return
    has_large_errors = np.minimum.outer(errors, errors) > _LARGE_ERROR
    is_correlated = np.abs(correlation) > np.where(has_large_errors, 0.95, 1 - 1e-8)
    names, reported = [name for name, x in bounds.slices.items() for _ in range(x.start, x.stop)], set()
    for first, second in np.argwhere(np.triu(is_correlated & (np.maximum.outer(errors, errors) < np.inf), 1)):
        pair = f"values of {names[first]}" if names[first] == names[second] else f"{names[first]} and {names[second]}"
        if pair not in reported:
            reported.add(pair)
            yield f"{pair} are not separately identifiable: their correlation is {correlation[first, second]:.3f}"


def _format_count(count: int, length: int, noun: str) -> str:
    return f" in {count} of {length} {noun}" if length > 1 else ""


def _is_at_bound(objective: Objective, point: Floats, indices: Integers) -> bool:
    """Return whether moving the coordinates `indices` to their bound does not raise the cost significantly."""
    points = np.array([point, point])
    points[1, indices] = np.rint(point[indices])
    cost, cost_at_bound = objective.compute_costs(points)
    return bool(cost_at_bound <= cost * (1 + 1 / objective.sample_count))
