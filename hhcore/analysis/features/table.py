"""The features of a batch, by name."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._features.measurement import FeatureRequest, measure_blocks, measure_spike_times
from ..._features.names import COUNTS, TRACE_ROWS, UNITS
from ..._features.plan import build_plan
from ..._features.values import FeatureValues
from ..._features.window import create_window
from ...description.membrane import Membrane
from ...description.values import Floats, Integers, flag
from ...errors import ModelError, unknown_name
from ...simulation.labels import Labels, get_labels, get_train_labels
from ...simulation.result import Result, SpikeTimes
from .traces import Source, Sweeps, find_step_currents, read_traces

_BLOCK_SAMPLE_COUNT = 2**18  # the passes over a block find it in the cache


class SpikeValues(SpikeTimes):
    """A value for each spike of a batch. Index it as `spikes` to get an array."""

    def __repr__(self) -> str:
        return f"<{self._counts.sum()} values in trains of shape {self.shape}>"


class _UnknownFeatureError(ModelError, KeyError):
    """Also a `KeyError`, as a mapping promises."""

    __str__ = ModelError.__str__


class Features(Mapping[str, Any]):
    """Features by name. One of traces is an array of the batch's `shape`; one of spikes is indexed like `spikes`."""

    def __init__(self, values: FeatureValues, labels: Labels, *, is_per_area: bool = False) -> None:
        self._values, self._labels, self._is_per_area = values, labels, is_per_area
        self.shape = labels.shape
        self._of_traces: dict[str, Any] = {}  # flat
        self._of_spikes: dict[str, tuple[Floats, Integers]] = {}  # train after train, and how many each train has
        for name, array in values.arrays.items():
            if name not in TRACE_ROWS:
                self._of_spikes[name] = array, values.count_values(name)
            else:
                is_integer = name in COUNTS and not np.isnan(array).any()
                self._of_traces[name] = array.astype(np.int64) if is_integer else array

    @property
    def units(self) -> Mapping[str, str]:
        """The unit of each feature; empty if it has none."""
        units = {**UNITS, "input_resistance": "kΩ·cm²"} if self._is_per_area else UNITS
        return MappingProxyType({name: units[name] for name in self})

    def __getitem__(self, name: str) -> Any:
        if name in self._of_traces:
            return self._of_traces[name].reshape(self.shape)
        if name not in self._of_spikes:
            if name in UNITS:
                raise _UnknownFeatureError(
                    f"{name} was not measured, only {', '.join(self)}; record v, or give the run features=[{name!r}]"
                )
            raise _UnknownFeatureError(*unknown_name("feature", name, self).args)
        values, counts = self._of_spikes[name]
        starts = np.cumsum(counts) - counts
        return SpikeValues(values, starts.reshape(self.shape), counts.reshape(self.shape)) if self.shape else values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values.arrays)

    def __len__(self) -> int:
        return len(self._values.arrays)

    def __repr__(self) -> str:
        return f"<Features of traces of shape {self.shape}, with {self._values.spike_counts.sum()} spikes>"

    def to_pandas(self, *, spikes: bool = False) -> Any:
        """A `DataFrame` with a row for each trace, whose features of spikes are arrays; or a row for each spike."""
        from ...io.export import features_frame, spike_features_frame

        return (spike_features_frame if flag("spikes", spikes) else features_frame)(self)


def features(
    source: Source, *, window: tuple[float, float] | None = None, threshold: ArrayLike | None = None
) -> Features:
    """Measure the spikes and the response to a step in a `Result`, a `Recording` or `(t, v)`, in ms and mV.

    window: the start and stop of the step, ms; by default the whole trace.
    threshold: mV that a spike rises and falls through. By default it is the one that a `Result`'s run, population
        or model was given. Without any, action potentials are found by their shape.

    For each trace: "spike_count", "latency", "adaptation", "burst_count", "spikes_per_burst", "burst_period",
    "duty_cycle", "baseline", "steady_state", "input_resistance", and for a hyperpolarising step "sag", "time_constant"
    and "time_constant_fit". For each spike: "peak_times", "peak_voltage", "threshold_voltage", "amplitude",
    "half_width", "max_upstroke" and "max_downstroke". For each interval: "isis" and "ahp_minimum". A `Result` without V
    gives those that follow from its `spikes`. NaN stands where there is no answer.
    docs/features.md has the definitions.
    """
    if isinstance(source, Result) and "v" not in source:
        return _measure_result_spikes(source, window, threshold)
    values = measure_source(source, window, threshold)
    if isinstance(source, Result):
        return get_run_features(source, values)
    shape = np.asarray(source.v if isinstance(source, Sweeps) else source[1]).shape[:-1]
    return Features(values, Labels.numbered(shape, "sweep" if isinstance(source, Sweeps) else "trace"))


def get_run_features(result: Result, values: FeatureValues) -> Features:
    return Features(values, get_labels(result), is_per_area=isinstance(result.model, Membrane))


def measure_source(
    source: Source,
    window: object,
    threshold: object,
    names: tuple[str, ...] = tuple(UNITS),
    step_currents: Floats | None = None,
) -> FeatureValues:
    """As `features`, for some `names`. `step_currents`, one for each trace, replace those of `source`."""
    traces = read_traces(source, threshold)
    span, shape = create_window(window, traces.t), traces.v.shape
    if not traces.v.size:
        raise ModelError(f"features needs at least one trace, got shape {shape}")
    plan = build_plan(names, span, is_noisy=not traces.is_noiseless, has_command=traces.command is not None)
    currents = find_step_currents(source, traces, span) if step_currents is None else step_currents
    v, count = traces.v.reshape(-1, shape[-1]), max(1, _BLOCK_SAMPLE_COUNT // len(traces.t))
    blocks = (np.ascontiguousarray(v[x : x + count, traces.columns], dtype=np.float64) for x in range(0, len(v), count))
    request = FeatureRequest(plan, traces.threshold.ravel(), np.broadcast_to(currents, shape[:-1]).ravel())
    return measure_blocks(request, blocks)


def _measure_result_spikes(result: Result, window: object, threshold: object) -> Features:
    if threshold is not None:
        raise ModelError("threshold= needs a result that recorded v; give it to the run, whose spikes are then used")
    values = measure_spike_times(result.spike_counts.ravel(), result._spike_times, create_window(window, result.t))
    return Features(values.mask(result._failed_trains) if result.failed.any() else values, get_train_labels(result))
