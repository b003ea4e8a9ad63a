"""Simulating candidates under a target's inputs, and comparing their traces with its samples."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..description.cell import Cell, Model
from ..description.constants import DENSITY_TO_TOTAL
from ..description.fields import PerCompartment
from ..description.inputs import Conductance, CurrentClamp, Input, VoltageClamp, checked_inputs
from ..description.membrane import Membrane
from ..description.parameter_names import has_parameter
from ..description.probes import find_probe_parameter, replace_probe_parameters
from ..description.values import Floats, batch_shape
from ..description.waveforms import Sampled
from ..errors import ModelError, SimulationError
from ..simulation.batch import Binders
from ..simulation.feature_inputs import has_noise
from ..simulation.request import Settings
from ..simulation.result import Result
from ..simulation.simulate import simulate
from ..simulation.start import get_start_time
from .differentiable_run import DifferentiableRun
from .sampling import compute_time_fractions
from .target import Target

_GRID_TOLERANCE = 1e-6  # steps
_COARSE_STEPS = 8000  # a coarse run under voltage clamp takes at most twice this many steps
_EXPENSIVE_COMPARTMENTS, _EXPENSIVE_COMPARTMENT_STEPS = 16, 500_000  # of the model, and of all sweeps of a target
_COARSE_DT, _FINE_DT = 0.1, 0.05  # ms: the longest steps of an expensive run with nudging
_FINE_RATE = 0.1  # 1/ms: the highest nudging rate that needs `_FINE_DT`
_MEDIAN_SECOND_DIFFERENCE = 0.6745 * math.sqrt(6)  # of standard normal samples, in magnitude
_MAX_BATCH_SAMPLES = 2**24
_SETTINGS = ("method", "threads", "device", "dtype")


class Relaxation(NamedTuple):
    """The simplification of the problem for one stage of the search. The default is the original problem."""

    nudging_rate: float = 0.0  # 1/ms: the rate at which a conductance drives V toward the data
    is_coarse: bool = False  # whether a long voltage clamp, or an expensive run with nudging, takes longer steps


class QuadraticModel(NamedTuple):
    """For each candidate, of its weighted residuals r with the Jacobian J: r·r, Jᵀr and JᵀJ."""

    cost: Floats
    gradient: Floats
    hessian: Floats

    @staticmethod
    def from_table(table: Floats) -> "QuadraticModel":
        """`table` is a result of `Comparison.compute_residual_table`."""
        products = table @ table.transpose(0, 2, 1)
        return QuadraticModel(products[:, -1, -1], products[:, -1, :-1], products[:, :-1, :-1])


class Comparison:
    """`numerics` holds the keywords of `simulate` that `fit` takes.

    Candidates are a mapping of names to 1-D arrays, or to 2-D arrays for a `PerCompartment`. The cost is the sum of
    the weighted squared residuals or, if `is_normalized` is set, their mean over time and traces.
    """

    def __init__(
        self, model: Model, target: Target, numerics: Mapping[str, Any], relaxation: Relaxation, is_normalized: bool
    ) -> None:
        if batch_shape({"the model": model._shape, "the target's sweeps": target._shape}) != target._shape:
            raise ModelError(f"fit takes one model, or one for each of the sweeps {target._shape}; got {model._shape}")
        self.target, self._model, self._nudging_inputs = target, model, list[Input]()
        self.sweep_count = math.prod(target._shape)
        begin, dt = get_start_time(target.initial), numerics["dt"]
        if target.t[0] < begin:
            raise ModelError(f"the target starts at {target.t[0]:g} ms, before its initial state at {begin:g} ms")
        weights, used = target._weights, np.flatnonzero(target._weights.reshape(-1, len(target.t)).any(axis=0))
        # Each candidate of an expensive comparison fills the SIMD lanes, so a batch costs as much as its members.
        self.is_expensive = numerics["device"] == "cpu" and model.compartments >= _EXPENSIVE_COMPARTMENTS
        steps_per_sweep = (target.t[used[-1]] - begin) / dt
        self.is_expensive &= model.compartments * self.sweep_count * steps_per_sweep >= _EXPENSIVE_COMPARTMENT_STEPS
        factor = get_coarsening_factor(target, dt)
        if relaxation.nudging_rate and supports_nudging(target):
            self._add_nudging(relaxation.nudging_rate)
            if self.is_expensive and not has_noise(target.inputs):
                longest_dt = _COARSE_DT if relaxation.nudging_rate > _FINE_RATE else _FINE_DT
                factor = int(longest_dt / dt + _GRID_TOLERANCE)
        if relaxation.is_coarse and not begin and factor > 1:
            dt *= factor
            used, weights = _subsample(target.t, weights, dt)

        used = self._select_samples(used)
        self.t, weights = target.t[used], weights[..., used]
        self._factors = (
            compute_time_fractions(self.t, weights > 0) if is_normalized else np.where(weights > 0, 1.0, 0.0)
        )
        self._weight_roots, self._values = np.sqrt(weights * self._factors), np.nan_to_num(target.values[..., used])
        self.weight, self.count = float((weights * self._factors).sum()), int(np.count_nonzero(weights))
        self._weights = weights
        steps = (self.t - begin) / dt
        is_on_grid = np.abs(steps - np.rint(steps)).max() < _GRID_TOLERANCE
        stride = max(int(np.gcd.reduce(np.rint(steps).astype(np.int64))), 1) if is_on_grid else 1
        positions = np.rint(steps / stride) if is_on_grid else steps
        samples = max(math.ceil(positions[-1]), 1)
        self._left_indices = np.minimum(positions, samples - (not is_on_grid)).astype(np.int64)
        self._fractions = None if is_on_grid else positions - self._left_indices
        self._settings = Settings.validate((), **{x: numerics[x] for x in _SETTINGS}, dt=dt)
        self._options = {"duration": samples * stride * dt, "every": stride * dt, "initial": target.initial}
        self._options |= {
            "record": () if target.probe else target.name,
            "at": target.at,
            "progress": False,
            "executor": numerics["executor"],
        }
        self._binders = Binders()
        self._size = (samples + 1) * target.values[..., 0].size
        if target.probe:  # derivatives sample V in every compartment
            self._size += (samples + 1) * self.sweep_count * model.compartments

    @property
    def noise_cost(self) -> float:
        """The expected cost of an exact model, with the noise estimated from the samples' second differences."""
        weights = self._weights
        is_weighted = (weights[..., :-2] > 0) & (weights[..., 1:-1] > 0) & (weights[..., 2:] > 0)
        second_differences = np.abs(np.sqrt(weights[..., 1:-1]) * np.diff(self._values, 2))[is_weighted]
        if not second_differences.size:
            return 0.0
        return float(self._factors.sum() * (np.median(second_differences) / _MEDIAN_SECOND_DIFFERENCE) ** 2)

    @property
    def data_cost(self) -> float:
        """The cost of a model whose output is zero."""
        return float(np.square(self._weight_roots * self._values).sum())

    @property
    def constant_cost(self) -> float:
        """The cost of a model whose output is the weighted mean of the data."""
        mean = np.average(self._values, weights=np.square(self._weight_roots))
        return float(np.square(self._weight_roots * (self._values - mean)).sum())

    @property
    def sampling_factors(self) -> Floats:
        """The factor on each sample's weight, shaped (traces, time). It is 0 for a sample that is not compared."""
        return self._factors.reshape(-1, len(self.t))

    def get_max_batch_size(self, derivatives: int) -> int:
        """Return the most candidates for one run: 1 under noise, since the noise differs between batch members."""
        return 1 if has_noise(self.target.inputs) else max(_MAX_BATCH_SAMPLES // (self._size * (1 + derivatives)), 1)

    def simulate_traces(self, candidates: Mapping[str, Floats]) -> Floats:
        """Return traces at the times `t`, shaped (candidates,) + the target's shape. A member that diverges is NaN."""
        try:
            model, inputs = self._apply_candidates(candidates)
            result = simulate(model, inputs, **self._settings._asdict(), **self._get_options(candidates))
        except SimulationError as error:
            result = error.result
        return self._sample_trace(result, result[self.target.name], candidates)

    def compute_costs(self, candidates: Mapping[str, Floats]) -> Floats:
        return self.compute_trace_costs(self.simulate_traces(candidates))

    def compute_trace_costs(self, traces: Floats) -> Floats:
        """Return the cost of each candidate, given the result of `simulate_traces`."""
        residuals = self.compute_residuals(traces)
        costs: Floats = np.einsum("cn,cn->c", residuals, residuals)
        return costs

    def compute_residuals(self, traces: Floats) -> Floats:
        """Return a row of weighted residuals for each candidate."""
        return _flatten_rows(self._weight_roots * (traces - self._values))

    def compute_residual_table(self, candidates: Mapping[str, Floats]) -> Floats:
        """For each candidate, a row of the weighted Jacobian for each value, and then the weighted residuals."""
        directions = [(name, index) for name, x in candidates.items() for index in range(x[0].size)]
        table = np.zeros((len(next(iter(candidates.values()))), len(directions) + 1, self._values.size))
        if run := self._create_run(candidates):
            tangents = run.compute_tangents(spikes=False)
            for index, direction in enumerate(directions):
                if direction in tangents:
                    derivatives = self._sample_trace(None, tangents.pop(direction).traces[self.target.name], candidates)
                    table[:, index] = _flatten_rows(self._weight_roots * derivatives)
            traces = self._sample_trace(run.result, run.result[self.target.name], candidates)
        else:
            traces = self.simulate_traces(candidates)
        table[:, -1] = self.compute_residuals(traces)
        return table

    def compute_gradient(
        self, candidate: Mapping[str, Floats], random: np.random.Generator | None = None
    ) -> tuple[float, dict[str, Floats]]:
        """Return r·r and Jᵀr for one candidate, in reverse mode. Names that the target's run lacks are omitted.

        With `random`, the second is Jᵀz for standard normal z, whose expected square is the diagonal of JᵀJ.
        """
        if not (run := self._create_run(candidate)):
            return self.compute_costs(candidate)[0], {}
        trace = run.compute_traces()[self.target.name]
        if not run.is_finite:
            return np.nan, {}
        residuals = self._weight_roots * (self._sample_trace(None, trace, candidate)[0] - self._values)
        seeds = self._weight_roots * (random.standard_normal(residuals.shape) if random else residuals)
        adjoint = np.zeros((*seeds.shape[:-1], trace.shape[-1]))
        if self._fractions is not None:
            np.add.at(adjoint.T, self._left_indices + 1, (seeds * self._fractions).T)
            seeds = seeds * (1 - self._fractions)
        np.add.at(adjoint.T, self._left_indices, seeds.T)
        # An axis of sweeps that repeat the same inputs has length 1 in the run.
        adjoint = adjoint.reshape((1,) * (trace.ndim - adjoint.ndim) + adjoint.shape)
        repeated_axes = tuple(axis for axis in range(trace.ndim) if trace.shape[axis] < adjoint.shape[axis])
        gradient = run.backpropagate({self.target.name: adjoint.sum(axis=repeated_axes, keepdims=True)})
        totals = {name: x.reshape(-1, x.shape[-1]).sum(axis=0) for name, x in gradient.items()}
        return float(np.square(residuals).sum()), totals

    def _create_run(self, candidates: Mapping[str, Floats]) -> DifferentiableRun | None:
        """Return None if all names of `candidates` belong to the inputs or the probes of other targets."""
        if not (
            names := tuple(
                x
                for x in candidates
                if has_parameter(x, self._model, self.target.inputs) or self._is_probe_parameter(x)
            )
        ):
            return None
        model, inputs = self._apply_candidates(candidates)
        return DifferentiableRun(model, inputs, names, self._settings, self._get_options(candidates), self._binders)

    def _is_probe_parameter(self, name: str) -> bool:
        return bool(find_probe_parameter(name, self.target._probes, self._model, self.target.inputs))

    def _get_options(self, candidates: Mapping[str, Floats]) -> dict[str, Any]:
        shape, names = (-1, *[1] * len(self.target._shape)), filter(self._is_probe_parameter, candidates)
        changes = {name: candidates[name].reshape(shape + candidates[name].shape[1:]) for name in names}
        return self._options | {"probes": replace_probe_parameters(self.target._probes, changes)}

    def _select_samples(self, used: Any) -> Any:
        """Return the indices of the samples to compare, given the indices `used` of those with nonzero weight."""
        return used

    def _apply_candidates(self, candidates: Mapping[str, Floats]) -> tuple[Model, tuple[Input, ...]]:
        shape = (-1, *[1] * len(self.target._shape))
        values = {
            name: x.reshape(shape) if x.ndim == 1 else PerCompartment(x.reshape(*shape, x.shape[1]))
            for name, x in candidates.items()
            if x.ndim <= 2  # the others are positions of a probe
        }
        model, inputs = replace_values(self._model, self.target.inputs, values)
        return model, checked_inputs(model, inputs + self._nudging_inputs)

    def _sample_trace(self, result: Result | None, trace: Floats, candidates: Mapping[str, Floats]) -> Floats:
        samples = trace[..., self._left_indices]
        if self._fractions is not None:
            samples += self._fractions * (trace[..., self._left_indices + 1] - samples)
        if result:  # V may have diverged where it is not recorded
            samples[~np.isfinite(result.state._values["v"]).all(axis=-1)] = np.nan
        return np.broadcast_to(samples, (len(next(iter(candidates.values()))), *self._values.shape))

    def _add_nudging(self, rate: float) -> None:
        """Add a conductance whose reversal potential is the target's V, at each sample with nonzero weight."""
        if isinstance(self._model, Membrane):
            self._model = Cell.point(self._model, 1 / DENSITY_TO_TOTAL)
        target = self.target
        sites = target.at if isinstance(target.at, list) else [target.at]
        conductance = rate * np.mean(self._model.area) * DENSITY_TO_TOTAL / len(sites)  # µS, for 1 µF/cm²
        shape = (*target._shape, len(sites), -1)
        conductances = conductance * (target._weights > 0).reshape(shape)
        v = np.nan_to_num(target.values).reshape(shape)
        for index, site in enumerate(sites):
            series = conductances[..., index, :]
            waveform = Sampled(target.t[[0, -1]], [conductance] * 2) if series.all() else Sampled(target.t, series)
            self._nudging_inputs += [
                Conductance(waveform, 0, site),
                CurrentClamp(Sampled(target.t, series * v[..., index, :]), site),
            ]


def replace_values(model: Model, inputs: tuple[Input, ...], values: Mapping[str, Any]) -> tuple[Model, list[Input]]:
    """Names in `values` that neither `model` nor `inputs` has are ignored: they belong to another target."""
    input_values = [{name: values[name] for name in item.parameters if name in values} for item in inputs]
    model_values = {name: value for name, value in values.items() if has_parameter(name, model, ())}
    changed = [item.replace(changes) if changes else item for item, changes in zip(inputs, input_values, strict=True)]
    return model.replace(model_values), changed


def supports_nudging(target: Target) -> bool:
    return target.name == "v" and not target.features and not _is_clamped(target)


def get_coarsening_factor(target: Target, dt: float) -> int:
    """Return the factor by which a search may lengthen `dt`. Under voltage clamp the gates are exact for any step."""
    return 2 ** int(math.log2(max(target.t[-1] / dt / _COARSE_STEPS, 1))) if _is_clamped(target) else 1


def _is_clamped(target: Target) -> bool:
    return any(isinstance(item, VoltageClamp) for item in target.inputs)


def _subsample(t: Floats, weights: Floats, dt: float) -> tuple[Any, Floats]:
    """Select one sample for each step. Samples within `dt` of a gap get zero weight, as a gap may contain a jump."""
    used = np.unique(np.searchsorted(t, np.arange(0, t[-1], dt) - _GRID_TOLERANCE * dt))
    gaps = np.concatenate([0 * weights[..., :1], np.cumsum(weights == 0, axis=-1)], axis=-1)
    is_clear = gaps[..., np.searchsorted(t, t + dt, side="right")] == gaps[..., np.searchsorted(t, t - dt)]
    return used, weights * is_clear if (weights * is_clear)[..., used].any() else weights


def _flatten_rows(traces: Floats) -> Floats:
    return traces.reshape(len(traces), -1)
