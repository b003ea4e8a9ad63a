"""Repeating a fit locally on the compartments that its result needs, and at shorter time steps."""

from collections.abc import Iterator

import numpy as np

from ..description.cell import Model, fix_division
from ..description.values import Floats
from ..errors import warn
from ..simulation.feature_inputs import has_noise
from ..simulation.state import State
from .comparison import replace_values
from .objective import Objective
from .search import descend_from, evolve_near
from .uncertainty import estimate_uncertainty

INITIAL_DT = 0.025  # ms

_MAX_HALVINGS, _MAX_ERROR_HALVINGS = 6, 3  # by standard errors, and by the change of the RMS errors
_MAX_REDIVISIONS = 3
_VALUE_TOLERANCE, _RANGE_TOLERANCE = 1e-4, 1e-7  # negligible shifts of a parameter, for data without noise
_ERROR_RTOL = 0.05  # a negligible change of a target's RMS error
_FEATURE_ATOL, _SAMPLE_ATOL = 0.01, 1e-3  # the same for small errors: in scales, and in standard deviations of the data
_MISMATCH_FACTOR = 10.0  # a cost that grows by this factor shows that the data were simulated with the longer step
_ROUNDING = 1e-7  # of the data's RMS: smaller residuals are rounding error


def refine_division(objective: Objective, model: Model, random: np.random.Generator) -> Objective:
    """The objective, with its best point, on the compartments that `model` has with the fitted parameters.

    A default division follows ra, cm and the sizes. It is fixed during each search, where it would make the cost jump.
    """
    if any(isinstance(target.initial, State) for target in objective.targets):  # a State fits only one division
        return objective
    for _ in range(_MAX_REDIVISIONS):
        if (point := objective.best_point) is None:
            break
        fitted = replace_values(model, (), objective.bounds.get_parameters(point))[0]
        if (divided := fix_division(model, counts_from=fitted)) == objective.model:
            break
        redivided = objective.rediscretize(divided, objective.dt)
        if objective.has_features:
            evolve_near(redivided, point, random)
        else:
            descend_from(redivided, point, objective.best_cost)
        objective = redivided
    return objective


def refine_time_step(objective: Objective, random: np.random.Generator) -> Iterator[Objective]:
    """Yield an objective, with its best point, for each shorter step that improves on that of `objective`."""
    if objective.best_point is None or any(has_noise(target.inputs) for target in objective.targets):
        return  # the noise samples depend on dt
    for _ in range(_MAX_HALVINGS if objective.has_jacobian else _MAX_ERROR_HALVINGS):
        point, finer = objective.best_point, objective.rediscretize(objective.model, objective.dt / 2)
        assert point is not None
        cost = objective.best_cost
        if not objective.has_jacobian and _are_errors_converged(objective, finer, point):
            is_converged = is_redundant = True
        elif objective.has_features:
            evolve_near(finer, point, random)
            is_converged = is_redundant = False
        else:
            descend_from(finer, point, cost)
            is_converged = objective.has_jacobian and _are_parameters_converged(finer, point)
            rounding_cost = _ROUNDING**2 * sum(comparison.data_cost for comparison in finer.comparisons)
            is_redundant = _MISMATCH_FACTOR * cost + (0 if is_converged else rounding_cost) < finer.best_cost < np.inf
        objective.simulations = finer.simulations
        if is_redundant:
            return
        if finer.best_point is None:
            break
        yield (objective := finer)
        if is_converged:
            return
    warn(f"the fit has not converged in the time step at dt={objective.dt:g} ms; pass a smaller dt= to continue")


def _are_parameters_converged(finer: Objective, previous_point: Floats) -> bool:
    if (point := finer.best_point) is None:
        return False
    bounds = finer.bounds
    negligible = np.maximum(
        _VALUE_TOLERANCE * np.abs(bounds.get_values(point)) / bounds.get_derivatives(point), _RANGE_TOLERANCE
    )
    # A further halving moves them at most half as far, which an expensive fit does not verify.
    shifts = np.abs(point - previous_point) / (2 if finer.is_expensive else 1)
    return bool(np.all(shifts <= np.fmax(estimate_uncertainty(finer, point).standard_errors, negligible)))


def _are_errors_converged(objective: Objective, finer: Objective, point: Floats) -> bool:
    """Without standard errors, the criterion is the change of each target's RMS error at `point`."""
    finer.compute_costs(point[None])
    previous_errors, errors = (np.sqrt(x.best_target_costs / x.target_weights) for x in (objective, finer))
    tolerances = [
        _FEATURE_ATOL if x.target.features else _SAMPLE_ATOL * np.sqrt(x.constant_cost / x.weight)
        for x in finer.comparisons
    ]
    return bool(np.all(np.abs(errors - previous_errors) <= np.maximum(_ERROR_RTOL * previous_errors, tolerances)))
