"""The search for the least value of a stimulus that makes each member of a batch fire.

The trials lie on a geometric grid, and the answer is the first of its points that fires. It therefore depends neither
on the number of trials in a run, nor on the other members.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..description.values import Floats, Value
from .spike_trains import SpikeTrains

MAX_V = 1000.0  # mV; a value that takes V higher is the upper limit of the search

_LOWEST_OCTAVE = -40  # it is assumed not to fire
_EIGHTHS = (0, 4, 2, 6, 1, 3, 5, 7)  # of an octave; whole ones come first
_WEAK_RESPONSE = 16.0  # mV; the short runs start at a value with half to all of this linear response
_MAX_SKIPPED_OCTAVES = 12
_LATENCY_FACTOR = 2.5  # the length of a short run of the bisection
_SHORT_FRACTION = 1 / 16  # of `duration`, for a short run of the climb


class Bracket:
    """For each member, the index `high` of the least value that is known to fire, and the greatest trial below, `low`.

    `run` simulates values, shaped (trials,) + batch, for a part of `duration` (ms), which starts at `start`. The value
    at index 0 is `scale`, which has the batch's shape. A member fires if it has `spike_count` spikes.
    """

    def __init__(
        self,
        run: Callable[[Floats, float], SpikeTrains],
        scale: Floats,
        *,
        start: float,
        duration: float,
        spike_count: int,
        tolerance: float,
        trial_count: int,
        uses_short_runs: bool,
    ) -> None:
        self._run, self._scale, self._spike_count, self._trial_count = run, scale, spike_count, trial_count
        self._start, self._duration, self._uses_short_runs = start, duration, uses_short_runs
        self.octave = 2.0 ** max(math.ceil(math.log2(math.log(2) / math.log1p(tolerance))), 3)  # in indices
        self.low, self.high = np.full(scale.shape, _LOWEST_OCTAVE * self.octave), np.full(scale.shape, np.inf)
        self._limit = np.full(scale.shape, np.inf)  # the least trial that took V above MAX_V
        self._latency = np.full(scale.shape, duration)  # ms, until the last required spike at `high`

    def get_values(self, indices: Floats) -> Floats:
        return np.asarray(self._scale * np.exp2(indices / self.octave))

    def climb(self, octaves: range, is_searched: NDArray[np.bool_], undriven_v: Floats, *, is_monotonic: bool) -> None:
        """Try rising values until one fires. If `is_monotonic`, a stronger value never fires less or later.

        `undriven_v` is the `max_v` of a run without the stimulus.
        """
        if is_monotonic and self._uses_short_runs:  # they find a bound, which `bisect` corrects
            low, indices, duration = self.low, np.array(octaves) * self.octave, _SHORT_FRACTION * self._duration
            if self._trial_count == 1 and is_searched.any() and np.isfinite(undriven_v).all():
                # A weak stimulus has a linear effect, which tells how many octaves are too weak.
                max_v = self._run(self.get_values(self._expand(indices[:1])), duration).max_v
                if (change := np.max(max_v - undriven_v)) > 0:
                    indices = indices[int(np.clip(np.log2(_WEAK_RESPONSE / change), 0, _MAX_SKIPPED_OCTAVES)) :]
            self._climb_once(indices, is_searched, duration)
            self.low = low
        for eighth in _EIGHTHS:  # a range of values that fire can be narrower than an octave
            self._climb_once((np.array(octaves) + eighth / 8) * self.octave, is_searched, self._duration)

    def bisect(self) -> None:
        """Narrow each finite interval to adjacent indices.

        In most models a spike near the threshold comes soon after one above it. So the runs first end at a multiple of
        the known latency, and one whole run checks the outcome. Only if that fires does the search take whole runs.
        """
        if self._uses_short_runs and self._get_horizon() <= self._duration / 2:
            verified_low = self.low
            self._divide_intervals(is_short=True)
            candidates, self.low = np.where(self.low > verified_low, self.low, np.nan), verified_low
            distances = np.append(0, np.geomspace(self.octave / 64, self.octave, self._trial_count - 1).round())
            self._narrow(candidates - self._expand(distances), self._duration)
        self._divide_intervals(is_short=False)

    def _get_horizon(self) -> float:
        return min(_LATENCY_FACTOR * float(self._latency[self._find_open()].max(initial=0)), self._duration)

    def _divide_intervals(self, *, is_short: bool) -> None:
        """The trials reach further below `high` as that falls, since `low` may be far away."""
        fractions = self._expand(np.arange(1, self._trial_count + 1) / (self._trial_count + 1))
        first_high = self.high
        while (is_open := self._find_open()).any():
            high = np.where(is_open, self.high, np.nan)
            spans = np.minimum(high - self.low - 1, self.octave + 2 * (first_high - high))
            self._narrow(high - 1 - np.floor(spans * fractions), self._get_horizon() if is_short else self._duration)

    def _find_open(self) -> NDArray[np.bool_]:
        return np.asarray(np.isfinite(self.high) & (self.high - self.low > 1))

    def _expand(self, trials: Floats) -> Floats:
        return trials.reshape(-1, *[1] * self._scale.ndim)

    def _climb_once(self, indices: Floats, is_searched: NDArray[np.bool_], duration: float) -> None:
        for first in range(0, len(indices), self._trial_count):
            if not np.any(is_searched & np.isinf(self.high)):
                return
            trials = self._expand(indices[first : first + self._trial_count])
            self._narrow(np.where(is_searched & np.isinf(self.high) & (trials < self._limit), trials, np.nan), duration)

    def _narrow(self, trials: Floats, duration: float) -> None:
        """Run `trials`, which are NaN where a member needs none, and update the bounds."""
        if np.isnan(trials).all():
            return
        trains = self._run(np.nan_to_num(self.get_values(trials)), duration)
        is_beyond = (trains.max_v > MAX_V) & np.isinf(self.high)
        self._limit = np.fmin(self._limit, np.fmin.reduce(np.where(is_beyond, trials, np.inf)))
        is_valid = trials < self._limit
        firing = np.where(is_valid & (trains.counts >= self._spike_count), trials, np.inf)
        if (is_lower := firing.min(axis=0) < self.high).any():
            last_spikes = np.cumsum(trains.counts).reshape(trials.shape) - trains.counts + self._spike_count - 1
            latencies = trains.times.take(
                np.take_along_axis(last_spikes, firing.argmin(axis=0)[None], 0)[0], mode="clip"
            )
            self._latency = np.where(
                is_lower, np.maximum(latencies - self._start, 1e-3 * self._duration), self._latency
            )
            self.high = np.minimum(self.high, firing.min(axis=0))
        # A strong trial may diverge in a model that a weaker one fires.
        if trains.error and np.any(trains.result.failed & is_valid & (trials < self.high)):
            raise trains.error
        low = np.where(self.low < self.high, self.low, _LOWEST_OCTAVE * self.octave)
        self.low = np.maximum(low, np.where(trials < self.high, trials, -np.inf).max(axis=0))

    def get_thresholds(self) -> Value:
        """Return the values at `high`, and NaN where none fires."""
        return np.where(np.isinf(self.high), np.nan, self.get_values(self.high))[()]
