"""Least-squares estimation of a model's parameters from data."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..description.cell import Model, fix_division
from ..description.fields import Number, PerCompartment
from ..description.inputs import checked_inputs
from ..description.probes import validate_probes
from ..description.values import Floats, all_of, flag, integer
from ..errors import ModelError, SimulationError, warn
from ..simulation.progress import Progress
from ..simulation.request import validate_device, validate_dt, validate_method
from .bounds import Bounds, Limit
from .comparison import Relaxation, replace_values
from .diagnostics import generate_parameter_warnings, generate_target_warnings
from .differentiable_run import check_differentiable
from .objective import Objective
from .refinement import INITIAL_DT, refine_division, refine_time_step
from .search import search_parameters
from .target import Target
from .uncertainty import estimate_uncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """The `model` with the best `parameters` that were found, and their `error`, the weighted RMS of the residuals.

    `target_errors` has that RMS for each target alone, in the target's unit. `standard_errors` and the matrix
    `correlation`, in the order of `parameters`, allow for the autocorrelation of the residuals. A `PerCompartment` has
    a standard error and a row for each value. Both are NaN for a fit of features or of more than 64 such values.
    `dt` (ms) is the time step at which the parameters were found. `simulations` counts the runs of single sweeps.
    """

    model: Model
    parameters: dict[str, Any]  # a float, a `PerCompartment`, or an array of positions
    error: float
    target_errors: tuple[float, ...]
    standard_errors: dict[str, Any]  # a float or an array
    correlation: Floats
    dt: float
    simulations: int
    _curves: list[tuple[Target, Floats, Floats]]  # each target, and the model's times and values for it

    def plot(self, ax: Any = None) -> "Axes":
        """Draw the model over the data, in a panel for each target. Returns the first axes."""
        from ..plot.fits import over_data

        return over_data(self._curves, ax)

    def __repr__(self) -> str:
        entries = []
        for name, value in self.parameters.items():
            error = self.standard_errors[name]
            uncertainty = f" ± {error:.2g}" if isinstance(error, float) and error >= 0 else ""
            entries.append(f"{name} = {format_parameter(value)}{uncertainty}")
        by_target = ", ".join(f"{error:.3g}" for error in self.target_errors)
        detail = f" (by target {by_target})" if len(self.target_errors) > 1 else ""
        return f"<Fit with error {self.error:.6g}{detail}: {', '.join(entries)}>"


def format_parameter(value: Number) -> str:
    if isinstance(value, np.ndarray):
        return " ".join(np.array2string(value, precision=4, separator=", ", threshold=12, edgeitems=2).split())
    if isinstance(value, PerCompartment):
        return f"{value.values.size} values from {value.values.min():.6g} to {value.values.max():.6g}"
    return f"{value:.6g}"


def fit(
    model: Model,
    targets: Target | Iterable[Target],
    bounds: Mapping[str, tuple[Limit, Limit]],
    *,
    seed: int = 0,
    dt: float | None = None,
    method: str = "second_order",
    starts: int | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    device: str = "cpu",
    dtype: str = "float64",
) -> Fit:
    """Search within `bounds`, which maps flat names of the model or the targets' inputs or probes to (low, high).

    A `PerCompartment` is fitted in each compartment, and its low and high may be arrays. Each of several targets
    contributes its mean weighted squared residual, whatever its number of samples.

    seed: of the search, which repeats with it.
    dt: the time step, ms. By default it is halved from 0.025 until no parameter moves by its standard error.
    starts: how many points to search from. By default, more are taken until two agree or one reaches the noise.

    The other arguments are those of `simulate`. Ctrl-C ends the search, which then returns the best so far. It warns
    of a parameter that ends on a bound, of those that are not separately identifiable, and of an unmatched target.
    """
    check_differentiable(model, method)
    if not (data := all_of("targets", targets, Target)):
        raise ModelError("fit needs at least one Target")
    inputs = [item for target in data for item in checked_inputs(model, target.inputs)]
    probes = {name: x for target in data for name, x in validate_probes(target._probes, model).items()}
    first_dt = INITIAL_DT if dt is None else validate_dt(dt)
    numerics = {"dt": first_dt, "method": validate_method(method), "threads": threads, "executor": executor}
    numerics["device"], numerics["dtype"] = validate_device(device, dtype, method)
    objective = Objective(fix_division(model), data, Bounds(bounds, model, inputs, probes), numerics)
    random = np.random.default_rng(integer("seed", seed, 0))
    count = None if starts is None else integer("starts", starts, 1)
    objective.check_targets()
    is_interrupted = False
    try:
        with Progress(None if progress is None else flag("progress", progress), "fitting") as report:
            search_parameters(objective, random, count, report)
            objective = refine_division(objective, model, random)
            for refined in refine_time_step(objective, random) if dt is None else ():
                objective = refined
            report(1.0)
    except KeyboardInterrupt:
        if objective.best_point is None:
            raise
        is_interrupted = True
    best = _build_result(objective)
    if is_interrupted:
        warn("the fit was interrupted; the result is the best point evaluated so far")
    return best


def _build_result(objective: Objective) -> Fit:
    if (point := objective.best_point) is None:
        raise objective.model_error or SimulationError(
            "the simulation diverges at every evaluated point within the bounds"
        )
    bounds = objective.bounds
    objective.set_relaxation(Relaxation())
    comparisons = objective.comparisons
    traces = [comparison.simulate_traces(objective.get_candidates(point[None])) for comparison in comparisons]
    objective.simulations += sum(comparison.sweep_count for comparison in comparisons)
    costs = np.concatenate([x.compute_trace_costs(trace) for x, trace in zip(comparisons, traces, strict=True)])
    if not np.isfinite(costs).all():
        raise SimulationError("the simulation diverges at the best point of the search")
    uncertainty = estimate_uncertainty(objective, point)
    for message in (
        *generate_target_warnings(objective, costs),
        *generate_parameter_warnings(objective, point, uncertainty),
    ):
        warn(message)

    parameters = bounds.get_parameters(point)
    standard_errors = bounds.split(uncertainty.standard_errors * bounds.get_derivatives(point))
    return Fit(
        model=replace_values(objective.model, (), parameters)[0],
        parameters=parameters,
        error=float(np.sqrt(costs.sum() / objective.target_weights.sum())),
        target_errors=tuple(np.sqrt(costs / objective.target_weights).tolist()),
        standard_errors={name: x if x.ndim else float(x) for name, x in standard_errors.items()},
        correlation=uncertainty.correlation,
        dt=objective.dt,
        simulations=objective.simulations,
        _curves=[(x.target, x.t, trace[0]) for x, trace in zip(comparisons, traces, strict=True)],
    )
