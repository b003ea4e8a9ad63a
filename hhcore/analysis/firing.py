"""How a model fires under sustained drive."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..description.cell import Model, checked_model
from ..description.inputs import CurrentClamp, CurrentDensity, checked_inputs
from ..description.location import Location, checked_location
from ..description.values import Floats, Integers, Value, number
from ..errors import ModelError
from ..simulation.result import Result, SpikeTimes
from ..simulation.simulation import Inputs, Start
from .spike_trains import simulate_spike_trains

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FICurve:
    """Firing against `drive`, which is in `unit`. Arrays have the batch's shape.

    `counts` are the numbers of spikes. `result` is the run, whose own spikes are the crossings of a threshold.
    """

    drive: Floats
    unit: str
    result: Result
    counts: Integers
    _spike_times: Floats  # train after train

    @property
    def spikes(self) -> Any:
        """The times (ms) of the spikes, indexed as `counts`: of crossing the threshold, or of a peak below it."""
        starts = np.cumsum(self.counts).reshape(self.counts.shape) - self.counts
        return SpikeTimes(self._spike_times, starts, self.counts) if self.counts.shape else self._spike_times

    @property
    def rate(self) -> Floats:
        """The count over the duration, Hz."""
        return self.counts * 1000 / np.ptp(self.result.t)

    @functools.cached_property
    def steady_rate(self) -> Floats:
        """From the later half of the intervals, Hz.

        It is 0 with no interval, or if firing has stopped: if the run ends in a silence more than twice the
        longest of those intervals.
        """
        rates, counts = np.zeros(self.counts.size), self.counts.ravel()
        firing = np.flatnonzero(counts > 1)
        if firing.size:
            times, last = self._spike_times, np.cumsum(counts)[firing] - 1
            first = last - counts[firing] // 2
            longest = np.maximum.reduceat(np.diff(times, append=0.0), np.column_stack([first, last]).ravel())[::2]
            goes_on = self.result.t[-1] - times[last] <= 2 * longest
            rates[firing] = goes_on * 1000 * (last - first) / (times[last] - times[first])
        return rates.reshape(self.counts.shape)

    @functools.cached_property
    def latency(self) -> Floats:
        """From the start of the drive to the first spike, ms; NaN where there is none."""
        latencies, counts = np.full(self.counts.size, np.nan), self.counts.ravel()
        latencies[counts > 0] = self._spike_times[(np.cumsum(counts) - counts)[counts > 0]]
        latencies -= self.result.t[0]
        return latencies.reshape(self.counts.shape)

    @property
    def gain(self) -> Value:
        """For each curve, the least-squares slope of `rate` where it fires, in Hz per `unit`.

        A curve runs along the last axis on which the drive changes. NaN if fewer than two drives fire.
        """
        drive, rate = (np.moveaxis(np.atleast_1d(array), self._axis, -1) for array in (self.drive, self.rate))
        fires = rate > 0
        # From the least that fires, so that equal drives have no spread at all, even by rounding.
        drive = drive - np.where(fires, drive, drive.max()).min(-1, keepdims=True)
        with np.errstate(invalid="ignore"):
            spread = fires * (drive - (fires * drive).sum(-1, keepdims=True) / fires.sum(-1, keepdims=True))
            slope: Value = (spread * rate).sum(-1) / (spread**2).sum(-1)
        return slope

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw `rate` against `drive`."""
        from ..plot import fi

        return fi(self, ax)

    def __repr__(self) -> str:
        drives = f"{self.drive.min():g} to {self.drive.max():g} {self.unit}"
        return f"<FICurve of shape {self.counts.shape}: {drives}, up to {self.rate.max():g} Hz>"

    @property
    def _axis(self) -> int:
        return max((axis for axis in range(self.drive.ndim) if np.ptp(self.drive, axis).any()), default=-1)


def fi_curve(
    model: Model,
    density: ArrayLike | None = None,
    current: ArrayLike | None = None,
    duration: float = 1000.0,
    *,
    at: Location = None,
    inputs: Inputs = (),
    dt: float | None = None,
    method: str | None = None,
    initial: Start = None,
    threshold: ArrayLike | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
    accuracy: float | None = None,
    device: str = "cpu",
    dtype: str = "float64",
) -> FICurve:
    """Hold each `density` (µA/cm², everywhere) or `current` (nA, into `at`) for `duration` ms, and count spikes.

    The drives broadcast with the model's batch. Spikes are found at `at`: as crossings of `threshold` or of one that
    the model was given, and otherwise by their shape. `inputs`, such as noise, act as well. The other arguments are
    those of `simulate`.
    """
    if (density is None) == (current is None):
        raise ModelError("fi_curve needs either density= (µA/cm²) or current= (nA), and not both")
    unit = "nA" if density is None else "µA/cm²"
    drive = number("current", current, unit) if density is None else number("density", density, unit)
    electrode = CurrentClamp(drive, at) if density is None else CurrentDensity(drive)
    trains = simulate_spike_trains(
        model,
        [electrode, *checked_inputs(checked_model(model), inputs)],
        duration=duration,
        dt=dt,
        method=method,
        initial=initial,
        at=checked_location(at),
        threshold=threshold,
        threads=threads,
        progress=progress,
        executor=executor,
        accuracy=accuracy,
        device=device,
        dtype=dtype,
    )
    if trains.error:
        raise trains.error
    return FICurve(np.broadcast_to(drive, trains.counts.shape), unit, trains.result, trains.counts, trains.times)
