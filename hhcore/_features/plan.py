"""The fields of `Measurement` in src_c/trace_features.h that do not depend on the traces' values."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..description.values import Floats
from .names import MEAN_FEATURES, NEGATIVE_STEP_FEATURES, SHAPE_FEATURES
from .window import StepTimes, WeightedRange, Window, get_even_indices

_NOISE_SAMPLE_COUNT, _NODE_COUNT, _TRIAL_COUNT = 256, 64, 1024  # as in the header
_MEDIAN_DEVIATION = 0.6745  # median |x| of a standard normal x
_LONG_LAG = 20.0  # ms; longer than the correlation time of most noise
_FITTED_INTERVAL = (1.0, 100.0)  # ms after the start; the first holds the electrode's transient
_LOG_TAUS = np.log([0.1, 5000.0])  # ms


def _list_range_fields(*names: str) -> str:
    return " ".join(f"{name}_start {name}_stop {name}_weights" for name in names)


_FIELDS = (
    (np.int64, "t offset count"),
    (np.float64, "first_step multiplier divisor end"),
    (np.int64, _list_range_fields("peak", "baseline", "steady", "minimum")),
    (np.float64, "origin start stop"),
    (np.int64, "measures_shapes has_command noise_samples"),
    (np.int64, "white_starts white_weights white_lag correlated_starts correlated_weights correlated_lag"),
    (np.int64, _list_range_fields("fitted") + " interpolation"),
    (np.float64, "min_log_tau max_log_tau"),
    (np.int64, "trace_count spike_total thresholds step_currents scans peaks spike_counts spike_starts"),
    (np.int64, "trace_values spike_values"),
)
MEASUREMENT = np.dtype([(name, type_) for type_, names in _FIELDS for name in names.split()])


class FeaturePlan(NamedTuple):
    names: tuple[str, ...]
    window: Window
    numbers: Mapping[str, Any]
    arrays: Mapping[str, NDArray[Any]]  # for the fields that are pointers

    @property
    def needs_whole_traces(self) -> bool:
        return "t" in self.arrays

    def pack(self, addresses: Mapping[str, int] | None = None) -> NDArray[Any]:
        """Return a `Measurement`. By default its pointers are to `arrays`, which must outlive it."""
        if addresses is None:
            addresses = {name: array.__array_interface__["data"][0] for name, array in self.arrays.items()}
        fields = {**self.numbers, **addresses}
        return np.array(tuple(fields.get(name, 0) for name in MEASUREMENT.names or ()), dtype=MEASUREMENT)

    def add_decays(self) -> "FeaturePlan":
        """Return the plan with the costly arrays that "time_constant_fit" needs."""
        t = self.window.t[self.numbers["fitted_start"] : self.numbers["fitted_stop"]]
        if not len(t):
            return self
        durations = np.gradient(t)
        taus = np.exp(_LOG_TAUS.mean() + np.polynomial.chebyshev.chebpts1(_NODE_COUNT) * np.ptp(_LOG_TAUS) / 2)
        # A column for each node: a decay with mean 0 and norm 1 over time, times the duration of each sample.
        decays = np.exp(np.divide.outer(t[0] - t, taus))
        decays -= np.average(decays, axis=0, weights=durations)
        weights = durations[:, None] * decays / np.sqrt(durations @ decays**2)
        return self._replace(arrays={**self.arrays, "fitted_weights": weights, "interpolation": _get_interpolation()})


def build_plan(names: tuple[str, ...], window: Window, *, is_noisy: bool, has_command: bool = False) -> FeaturePlan:
    """`window.t` must be an array for `WHOLE_TRACE_FEATURES`, and if `is_noisy`."""
    t, start, stop = window
    numbers: dict[str, Any] = {"origin": start, "start": max(start, t[0]), "stop": min(stop, t[-1]), "count": len(t)}
    numbers |= {"measures_shapes": not SHAPE_FEATURES.isdisjoint(names), "has_command": has_command}
    numbers |= {"min_log_tau": _LOG_TAUS[0], "max_log_tau": _LOG_TAUS[1]}
    arrays: dict[str, NDArray[Any]] = {}
    if isinstance(t, StepTimes):
        numbers |= vars(t)
    else:
        arrays["t"] = np.ascontiguousarray(t, dtype=np.float64)

    ranges = {"peak": WeightedRange(window.find_samples(start, stop, closed=True))}
    if not MEAN_FEATURES.isdisjoint(names):
        ranges |= {"baseline": window.get_baseline_range(), "steady": window.get_steady_range()}
    if not NEGATIVE_STEP_FEATURES.isdisjoint(names):
        ranges["minimum"] = WeightedRange(window.find_samples(start, stop))
    if "time_constant_fit" in names:
        fitted = window.find_samples(start + _FITTED_INTERVAL[0], min(start + _FITTED_INTERVAL[1], stop))
        ranges["fitted"] = WeightedRange(fitted if len(fitted) >= 4 else range(0))
    for name, (samples, weights) in ranges.items():
        numbers |= {f"{name}_start": samples.start, f"{name}_stop": max(samples.stop, samples.start)}
        arrays |= {} if weights is None else {f"{name}_weights": weights}

    if is_noisy:
        arrays["noise_samples"] = centers = get_even_indices(t, _NOISE_SAMPLE_COUNT)
        long_lag = max(1, min(round(_LONG_LAG * (len(t) - 1) / (t[-1] - t[0])), len(t) // 16))
        for name, lag in (("white", 1), ("correlated", long_lag)):
            if len(t) > 3 * lag:
                starts = (centers - lag).clip(0, len(t) - 1 - 3 * lag)
                numbers[f"{name}_lag"], weights = lag, _get_difference_weights(t[starts[:, None] + lag * np.arange(4)])
            else:
                starts, weights = centers, np.zeros((len(centers), 4))
            arrays |= {f"{name}_starts": starts, f"{name}_weights": weights}
    return FeaturePlan(names, window, numbers, arrays)


def _get_difference_weights(t: Floats) -> Floats:
    """Return those of a third divided difference for each row, scaled so that its median size estimates white noise."""
    weights = 1 / (t[:, :, None] - t[:, None] + np.eye(4)).prod(axis=2)
    return np.ascontiguousarray(weights / (_MEDIAN_DEVIATION * np.linalg.norm(weights, axis=1, keepdims=True)))


@functools.cache
def _get_interpolation() -> Floats:
    """From Chebyshev nodes to even trials. The correlation is smooth in log tau, so a few decays stand for all."""
    chebyshev = np.polynomial.chebyshev
    points = chebyshev.chebpts1(_NODE_COUNT), np.linspace(-1, 1, _TRIAL_COUNT)
    nodes, trials = (chebyshev.chebvander(x, _NODE_COUNT - 1) for x in points)
    return np.ascontiguousarray(np.linalg.solve(nodes.T, trials.T).T, dtype=np.float64)
