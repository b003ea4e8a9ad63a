"""Simulation for the firing analyses: it keeps the times of the action potentials, and no trace."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..description.cell import Model
from ..description.inputs import Input
from ..description.location import Location
from ..description.values import Floats, Integers, batch_shape, flag, scalar
from ..errors import SimulationError
from ..simulation.cell_batch import CellBatch
from ..simulation.feature_inputs import is_passive
from ..simulation.progress import Progress
from ..simulation.request import DEFAULT_DT, Settings, count_steps, validate_dt
from ..simulation.result import Result
from ..simulation.simulate import simulate
from ..simulation.simulation import Simulation
from ..simulation.start import get_initial_shapes, validate_initial
from .action_potentials import PEAK_DTYPE, Peaks, ShapeDetector, is_detected_by_shape

_CHUNK_SAMPLE_COUNT = 2**22  # of all members together
_SAMPLE_INTERVAL = 0.1  # ms
_MIN_CHUNK_LENGTH = 64  # samples of each member


class SpikeTrains(NamedTuple):
    """The spikes of a run. `counts` and `max_v` have the batch's shape."""

    result: Result  # without traces
    counts: Integers
    times: Floats  # ms, train after train
    max_v: Floats  # mV; -inf if V was not sampled
    error: SimulationError | None  # if some members failed


def simulate_spike_trains(
    model: Model, inputs: Sequence[Input], *, at: Location, sample_interval: float = _SAMPLE_INTERVAL, **options: Any
) -> SpikeTrains:
    """Find the spikes at `at`. V is sampled each `sample_interval` ms or each step. `options` go to `simulate`."""
    by_shape = is_detected_by_shape(model, at, options.get("threshold"))
    if not by_shape or is_passive(model):
        result, error = _capture_failure(simulate, model, inputs, record=(), at=at, **options)
        counts, times = result.spike_counts, result._spike_times
        if by_shape:
            counts, times = np.zeros_like(counts), times[:0]
        return SpikeTrains(result, counts, times, np.full(counts.shape, -np.inf), error)

    shapes = {f"input {index} ({type(item).__name__})": item._shape for index, item in enumerate(inputs)}
    shape = batch_shape(
        {"model": model._shape} | shapes | get_initial_shapes(validate_initial(model, options.get("initial")))
    )
    size = math.prod(shape)
    detector, max_v, first_error, start_time = ShapeDetector(size), np.full(shape, -np.inf), None, np.inf
    peak_chunks, member_chunks, time_chunks = [], [], []
    for result, error in simulate_in_chunks(model, inputs, size, sample_interval, at=at, **options):
        first_error, start_time = first_error or error, min(start_time, result.t[0])
        peak_chunks.append(detector.find_peaks(result.t, result.v.reshape(size, -1)))
        np.fmax(max_v, np.fmax.reduce(result.v, axis=-1), out=max_v)
        member_chunks.append(np.repeat(np.arange(size), result.spike_counts.ravel()))
        time_chunks.append(result._spike_times)

    # NumPy orders complex numbers by their real part first, so these sort by member and then by time.
    crossings = np.sort(np.concatenate(member_chunks) + 1j * np.concatenate(time_chunks))
    result = dataclasses.replace(
        result,
        spike_counts=_count_by_member(crossings, shape),
        _spike_times=crossings.imag.copy(),
        _times=np.array([start_time, result.t[-1]]),
        _traces={},
    )
    spikes = _get_spike_times(np.concatenate(peak_chunks), detector.get_unfinished_peaks(), crossings)
    error = first_error and SimulationError(str(first_error), result)
    return SpikeTrains(result, _count_by_member(spikes, shape), spikes.imag.copy(), max_v, error)


def simulate_until_spikes(
    model: Model,
    inputs: Sequence[Input],
    previous: Result,
    spike_count: int,
    *,
    at: Location,
    duration: float,
    horizon: float,
    initial: object,
    sample_interval: float = _SAMPLE_INTERVAL,
) -> SpikeTrains | None:
    """As `simulate_spike_trains` for one member, with the numerics of `previous`, but stop after `spike_count` spikes.

    The run also stops after `horizon` ms; with the adaptive method, only once V does not rise. Return None if it
    fails, or needs the checks of `simulate`.
    """
    settings = Settings(previous.method, previous.dt, previous.accuracy, 1, previous.threshold)
    batch, stride = (
        CellBatch.create(model, tuple(inputs), settings, initial),
        max(int(sample_interval / settings.dt), 1),
    )
    recorder = batch.create_recorder(duration, "v", at, stride * settings.dt)
    if batch.size > 1 or batch.has_gate_bounds or recorder.request.samples > _CHUNK_SAMPLE_COUNT:
        return None
    job, t = batch.create_job(recorder), recorder.request.t
    recording, blocks = job.allocate_samples()
    v, by_shape = recorder.compute_traces(blocks)["v"].ravel(), is_detected_by_shape(model, at, settings.threshold)
    detector, peaks, crossings, stop = ShapeDetector(1), np.empty(0, PEAK_DTYPE), np.empty(0), 0
    for step_count, new_crossings, is_finite in job.iterate_single_cell(recording):
        start, stop = stop, len(t) if step_count == len(job.steps) else step_count // stride + 1
        if not (is_finite and math.isfinite(v[stop - 1])):
            return None
        times = crossings = np.append(crossings, new_crossings) if len(new_crossings) else crossings
        if by_shape:
            if stop > start and len(new_peaks := detector.find_peaks(t[start:stop], v[None, start:stop])):
                peaks = np.concatenate([peaks, new_peaks])
            if len(peaks) or len(crossings):
                times = _get_spike_times(peaks, detector.get_unfinished_peaks(), 1j * crossings).imag
        is_rising = bool(settings.accuracy) and v[stop - 1] > v[max(stop - 2, 0)]
        if len(times) >= spike_count or (t[stop - 1] - t[0] >= horizon and not is_rising):
            break
    max_v = np.full(batch.shape, v[:stop].max() if by_shape else -np.inf)
    return SpikeTrains(previous, np.full(batch.shape, len(times)), times, max_v, None)


def simulate_in_chunks(
    model: Model,
    inputs: Sequence[Input],
    member_count: int,
    sample_interval: float,
    *,
    duration: float,
    at: Location,
    progress: bool | None = None,
    executor: Any = None,
    **options: Any,
) -> Iterator[tuple[Result, SimulationError | None]]:
    """Yield consecutive parts of one run, each with a bounded number of samples of V."""
    dt = DEFAULT_DT if options.get("dt") is None else validate_dt(options["dt"])
    step_count = count_steps("duration", scalar("duration", duration, "ms", "positive"), dt)
    if options.get("method") == "adaptive" and dt > _SAMPLE_INTERVAL:  # its steps resolve spikes that dt does not
        division = math.ceil(dt / _SAMPLE_INTERVAL)
        options["dt"], dt, step_count = dt / division, dt / division, step_count * division
    stride = max(int(sample_interval / dt), 1)
    chunk_step_count = stride * max(_CHUNK_SAMPLE_COUNT // max(member_count, 1), _MIN_CHUNK_LENGTH)
    sampling = {"at": at, "every": stride * dt, "executor": executor}
    if step_count <= chunk_step_count:
        yield _capture_failure(simulate, model, inputs, duration=duration, progress=progress, **sampling, **options)
        return
    # One step shows which numerics `simulate` chooses.
    probe, _ = _capture_failure(simulate, model, inputs, duration=dt, record=(), progress=False, **options)
    options.update(dt=dt, method=probe.method, accuracy=probe.accuracy)
    simulation = Simulation(model, inputs, **options)
    with Progress(None if progress is None else flag("progress", progress)) as report:
        for first_step in range(0, step_count, chunk_step_count):
            last_step = min(first_step + chunk_step_count, step_count)
            yield _capture_failure(simulation.run, (last_step - first_step) * dt, progress=False, **sampling)
            report(last_step / step_count)


def _capture_failure(run: Any, *arguments: Any, **options: Any) -> tuple[Result, SimulationError | None]:
    try:
        return run(*arguments, **options), None
    except SimulationError as error:
        return error.result, error


def _get_spike_times(finished: Peaks, unfinished: Peaks, crossings: Any) -> Any:
    """Return member + 1j * time, sorted, for each action potential.

    Its time is that of its upstroke's last crossing in `Result.spikes`, or that of its peak if it has none. One that
    is unfinished at the end of the run counts only with a crossing.
    """
    peaks = np.concatenate([finished, unfinished])
    peak_keys = peaks["trace"] + 1j * peaks["time"]
    last_crossings = np.append(-1, crossings)[np.searchsorted(crossings, peak_keys, "right")]
    has_crossing = last_crossings >= peaks["trace"] + 1j * peaks["start_time"]
    is_counted = has_crossing | (np.arange(len(peaks)) < len(finished))
    return np.sort(np.where(has_crossing, last_crossings, peak_keys)[is_counted])


def _count_by_member(keys: Any, shape: tuple[int, ...]) -> Integers:
    return np.bincount(keys.real.astype(np.int64), minlength=math.prod(shape)).reshape(shape)
