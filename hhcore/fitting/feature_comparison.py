"""Comparing the features of candidates with those of a target."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._features.window import create_window
from ..analysis.features.table import measure_source
from ..description.cell import Model
from ..description.values import Floats
from ..errors import ModelError, unknown_name
from ..simulation.feature_inputs import get_given_threshold, get_step_currents
from .comparison import Comparison, Relaxation
from .target import Target

# The scale of a residual is the larger of this absolute value and this fraction of the measured value.
SCALES = {
    "spike_count": (0.5, 0.0),
    "peak_times": (5.0, 0.02),
    "latency": (2.0, 0.1),
    "isis": (2.0, 0.1),
    "half_width": (0.1, 0.1),
    "adaptation": (0.05, 0.0),
    **dict.fromkeys(("time_constant", "time_constant_fit"), (1.0, 0.1)),
    **dict.fromkeys(("peak_voltage", "threshold_voltage", "amplitude", "ahp_minimum"), (2.0, 0.0)),
    **dict.fromkeys(("baseline", "steady_state", "sag"), (1.0, 0.0)),
    "input_resistance": (0.001, 0.05),
    **dict.fromkeys(("max_upstroke", "max_downstroke"), (5.0, 0.1)),
    "burst_count": (0.5, 0.0),
    "spikes_per_burst": (0.5, 0.05),
    "burst_period": (5.0, 0.05),
    "duty_cycle": (0.02, 0.0),
}
_MAX_RESIDUAL = 5.0  # in scales: the residual of a missing feature, and the limit of any other but spike_count
_AFTER_WINDOW = 20.0  # ms, in which the last spike ends


def _select_threshold(model: Model, target: Target) -> float | None:
    """The target's threshold, or else one that the user gave the model. None finds action potentials by shape."""
    if target.threshold is not None:
        return target.threshold
    given = [get_given_threshold(model, at) for at in (target.at if isinstance(target.at, list) else [target.at])]
    levels = {level for threshold in given for level in np.ravel([threshold]).tolist()}
    if len(levels) > 1:
        raise ModelError("the model's threshold differs between the target's sites or sweeps; give Target threshold=")
    level: float | None = levels.pop()
    return level


class FeatureComparison(Comparison):
    """Each feature of each sweep has the sweep's mean weight, divided among its spikes for a feature of each spike.

    If `is_normalized` is set, the cost is the mean over those features, and otherwise their sum.
    """

    def __init__(
        self, model: Model, target: Target, numerics: Mapping[str, Any], relaxation: Relaxation, is_normalized: bool
    ) -> None:
        super().__init__(model, target, numerics, relaxation, is_normalized=False)
        self._names = target.features or ()
        if unknown_names := [name for name in self._names if name not in SCALES]:
            raise unknown_name("feature", unknown_names[0], SCALES)
        self._threshold = _select_threshold(model, target)
        values = target.values[..., : len(self.t)]
        is_recorded = ~np.isnan(values).reshape(-1, len(self.t))
        self._lengths = len(self.t) - is_recorded[:, ::-1].argmax(axis=1)  # of each trace, without trailing NaN
        currents = get_step_currents(model, target.inputs, create_window(target.window, self.t))
        currents = currents[..., None] if isinstance(target.at, list) else currents
        self._step_currents = np.broadcast_to(currents, values.shape[:-1]).ravel()
        self._measured = self._extract_features(values, {})
        sweeps = np.broadcast_to(target.weight, target.values.shape).mean(axis=-1).reshape(-1, 1)
        self._feature_weights, feature_count = {}, 0
        for name, table in self._measured.items():
            is_present = ~np.isnan(table) & (sweeps > 0)
            if not is_present.any():
                raise ModelError(f"no sweep of the target has a {name}; check its window and threshold")
            self._feature_weights[name] = sweeps * is_present / np.maximum(is_present.sum(axis=1, keepdims=True), 1)
            feature_count += int(is_present.any(axis=1).sum())
        for weights in self._feature_weights.values() if is_normalized else ():
            weights /= feature_count
        self.weight = sum(float(weights.sum()) for weights in self._feature_weights.values())

    def compute_trace_costs(self, traces: Floats) -> Floats:
        feature_values = self._extract_features(
            traces, {name: values.shape[1] for name, values in self._measured.items()}
        )
        costs = np.where(np.isfinite(traces.reshape(len(traces), -1).sum(axis=1)), 0.0, np.nan)
        for name, measured in self._measured.items():
            unit, fraction = SCALES[name]
            residuals = (feature_values[name].reshape(len(traces), *measured.shape) - measured) / np.fmax(
                unit, fraction * abs(measured)
            )
            residuals = residuals if name == "spike_count" else _MAX_RESIDUAL * np.tanh(residuals / _MAX_RESIDUAL)
            costs += (self._feature_weights[name] * np.nan_to_num(residuals, nan=_MAX_RESIDUAL) ** 2).sum(axis=(1, 2))
        return costs

    def _select_samples(self, used: Any) -> Any:
        t, window = self.target.t, self.target.window
        return np.flatnonzero(t <= window[1] + _AFTER_WINDOW) if window else np.arange(len(t))

    def _extract_features(self, v: Floats, widths: Mapping[str, int]) -> dict[str, Floats]:
        """A row for each trace and a column for each spike, padded with NaN, or cut, to its width if one is given."""
        traces, window = v.reshape(-1, len(self.t)), self.target.window
        lengths = np.resize(self._lengths, len(traces))
        columns = {name: [np.empty(0)] * len(traces) for name in self._names}
        for length in np.unique(lengths):  # the model is measured over the same time as each sweep
            t, rows = self.t[:length], np.flatnonzero(lengths == length)
            if length < len(self.t) and t[-1] <= (window or t)[0]:
                continue
            cropped = (window[0], min(window[1], t[-1])) if window and length < len(self.t) else window
            selected = traces if len(rows) == len(traces) else traces[rows]
            currents = np.resize(self._step_currents, len(traces))[rows]
            values = measure_source((t, selected[:, :length]), cropped, self._threshold, tuple(columns), currents)
            for name, column in columns.items():
                stops = np.cumsum(values.count_values(name)).tolist()
                for row, start, stop in zip(rows, [0, *stops], stops, strict=False):
                    column[row] = values.arrays[name][start:stop]
        tables = {}
        for name, trains in columns.items():
            tables[name] = table = np.full((len(trains), widths.get(name) or max(1, *map(len, trains))), np.nan)
            for table_row, train in zip(table, trains, strict=True):
                table_row[: len(train)] = train[: len(table_row)]
        return tables
