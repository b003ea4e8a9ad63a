"""The arguments of `features`, checked."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ..._features.window import Window, get_even_indices
from ...description.values import Floats, Integers, batch_shape, number, series
from ...errors import ModelError, brief
from ...simulation.feature_inputs import get_spike_thresholds, get_step_currents, has_noise
from ...simulation.result import Result

_COMMAND_SAMPLE_COUNT = 1001


@runtime_checkable
class Sweeps(Protocol):
    """A `Recording`, which a later layer defines."""

    @property
    def t(self) -> Floats: ...
    @property
    def command(self) -> Floats | None: ...
    @property
    def v(self) -> Floats | None: ...


Source = Result | Sweeps | tuple[ArrayLike, ArrayLike]


class Traces(NamedTuple):
    t: Floats  # without repeats
    columns: slice | Integers  # of `v` and `command`, one for each of `t`
    v: Floats  # batch + (time,)
    threshold: Floats  # of the batch's shape; NaN to find spikes by shape, and infinite where there can be none
    command: Floats | None  # shaped as v
    is_noiseless: bool  # known to be so


def read_traces(source: object, threshold: object) -> Traces:
    command, sites = None, 0
    if isinstance(source, Result):
        t, v, sites = source.t, source.v, int(isinstance(source.at, list))
    elif isinstance(source, Sweeps):
        if source.v is None:
            raise ModelError(f"features needs a membrane potential, and got {source!r}")
        t, v, command = source.t, source.v, source.command
    elif isinstance(source, tuple | list) and len(source) == 2:
        t, v = series("t", source[0], "ms"), _read_potentials(source[1])
    else:
        raise ModelError(
            f"features needs a Result (of a network, one population's), a Recording or (t, v), got {brief(source)}"
        )
    if len(t) < 2 or t[0] == t[-1] or np.any(t[1:] < t[:-1]):
        raise ModelError(f"features needs two or more times that rise, got {brief(t)}")
    if v.shape[-1:] != t.shape:
        raise ModelError(f"the last axis of v must hold a value for each of the {len(t)} times, got shape {v.shape}")

    if threshold is None and isinstance(source, Result):
        level = _get_result_threshold(source)
    else:
        level = np.asarray(np.nan if threshold is None else number("threshold", threshold, "mV"))
        level = level.reshape(level.shape + (1,) * sites)  # as in `simulate`, it belongs to the batch
    if batch_shape({"traces": v.shape[:-1], "threshold": level.shape}) != v.shape[:-1]:
        raise ModelError(f"threshold has shape {level.shape}, and the traces only {v.shape[:-1]}")
    is_new_time = np.append(True, t[1:] > t[:-1])  # a variable-step solver samples both sides of a step's edge
    columns = slice(None) if is_new_time.all() else np.flatnonzero(is_new_time)
    is_noiseless = isinstance(source, Result) and not has_noise(source.inputs)
    return Traces(t[columns], columns, v, np.broadcast_to(level, v.shape[:-1]), command, is_noiseless)


def _read_potentials(v: Any) -> Floats:
    """Without a copy, since a batch may fill the memory. NaN is allowed."""
    if type(v) in (list, tuple) and not any(hasattr(item, "units") for item in v[:1]):
        try:
            v = np.asarray(v)
        except ValueError:
            raise ModelError("the traces in v must have one length") from None
    if type(v) in (np.ndarray, np.memmap) and v.dtype.kind in "iuf":
        return np.asarray(v)
    return np.asarray(number("v", v, "mV"))


def _get_result_threshold(result: Result) -> Floats:
    """Return the threshold that the run, the population or the model was given, in the form of `Traces.threshold`."""
    locations = result.at if isinstance(result.at, list) else [result.at]
    return _align_with_traces(result, get_spike_thresholds(result.model, locations, result.threshold))


def _align_with_traces(result: Result, values: Floats) -> Floats:
    """Convert from an array that broadcasts to batch + (sites,) to one that broadcasts to the recorded traces."""
    if (cells := result._chosen_cells) is not None:
        values = np.broadcast_to(values, (*result.state.shape, values.shape[-1]))[..., cells, :]
    return values if isinstance(result.at, list) else values[..., 0]


def find_step_currents(source: object, traces: Traces, window: Window) -> Floats:
    """Return by how much the injected current changes in `window`, broadcasting to the traces; NaN if unknown."""
    if isinstance(source, Result):
        return _align_with_traces(source, get_step_currents(source.model, source.inputs, window)[..., None])
    during = window.find_samples(window.start, window.stop)
    baseline = window.get_baseline_range().samples
    if traces.command is None or not baseline or not during or baseline.start >= during.start:
        return np.array(np.nan)
    columns, medians = np.arange(traces.command.shape[-1])[traces.columns], []
    for start, stop in ((baseline.start, during.start), (during.start, during.stop)):
        indices = start + get_even_indices(traces.t[start:stop], _COMMAND_SAMPLE_COUNT)
        medians.append(np.median(traces.command[..., columns[indices]], axis=-1))
    return np.asarray(medians[1] - medians[0])
