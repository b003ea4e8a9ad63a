"""The times of a trace, and the samples that lie in an interval of them."""

import bisect
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..description.values import Floats, Integers, series
from ..errors import ModelError, brief

_TOLERANCE = 1e-3  # of a sampling step: rounding must not move a sample across the end of an interval


@dataclasses.dataclass(frozen=True)
class StepTimes:
    """The times (ms) of `count` consecutive steps, without an array. `TimeGrid` in src_c/trace_scan.h is the same."""

    count: int
    first_step: int
    multiplier: float
    divisor: float
    end: float  # the last time

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> float:
        index %= self.count
        return self.end if index == self.count - 1 else (self.first_step + index) * self.multiplier / self.divisor


class WeightedRange(NamedTuple):
    samples: range = range(0)
    weights: Floats | None = None  # None if they are equal


class Window(NamedTuple):
    """From `start` to `stop` (ms) among the times `t`."""

    t: Any  # an array, or `StepTimes`
    start: float
    stop: float

    def find_samples(self, start: float, stop: float, *, closed: bool = False) -> range:
        """Return those with start <= t < stop, or <= stop if `closed`."""
        margin = _TOLERANCE * (self.t[-1] - self.t[0]) / (len(self.t) - 1)
        bounds = start - margin, stop + margin if closed else stop - margin
        return range(*(bisect.bisect_left(self.t, bound) for bound in bounds))

    @property
    def baseline_interval(self) -> tuple[float, float]:
        return self.start - abs(self.start) / 10, self.start

    @property
    def steady_interval(self) -> tuple[float, float]:
        return self.stop - (self.stop - self.start) / 10, self.stop

    def get_baseline_range(self) -> WeightedRange:
        has_onset = self.find_samples(-np.inf, self.start).stop > 0
        return self._get_mean_range(*self.baseline_interval, closed=True) if has_onset else WeightedRange()

    def get_steady_range(self) -> WeightedRange:
        """It is empty unless the traces last to the end. A last sample stands for the step that follows it."""
        is_covered = self.stop <= self.t[-1] + (1 + _TOLERANCE) * (self.t[-1] - self.t[-2])
        return self._get_mean_range(*self.steady_interval) if is_covered else WeightedRange()

    def _get_mean_range(self, start: float, stop: float, *, closed: bool = False) -> WeightedRange:
        """Return the samples and weights that give the mean of V over time, from `start` to `stop`.

        In an evenly sampled trace the weights are equal. Otherwise V is linear between samples, and is held from the
        last of them on, as the next may follow a step's edge.
        """
        inside = self.find_samples(start, stop, closed=closed)
        intervals = np.ones(1) if isinstance(self.t, StepTimes) else np.diff(self.t)
        if inside and np.ptp(intervals) <= _TOLERANCE * intervals.max():
            return WeightedRange(inside)
        first = min(max(bisect.bisect_right(self.t, start) - 1, 0), inside.stop - 1)
        if first < 0 or stop <= (start := max(start, self.t[first])):
            return WeightedRange(range(max(inside.stop - 1, 0), inside.stop))
        samples = range(first, inside.stop)
        t = np.array([self.t[x] for x in samples]) if isinstance(self.t, StepTimes) else self.t[first : inside.stop]
        edges = t.clip(start, stop)
        durations, fractions = np.diff(edges), ((edges[1:] + edges[:-1]) / 2 - t[:-1]) / np.diff(t)
        weights = np.append(durations * (1 - fractions), stop - edges[-1]) + np.append(0, durations * fractions)
        return WeightedRange(samples, weights / (stop - start))


def get_even_indices(t: Floats, count: int) -> Integers:
    """Return the indices of the samples at or before `count` evenly spaced times."""
    return np.searchsorted(t, np.linspace(t[0], t[-1], count), "right") - 1


def validate_interval(window: object) -> tuple[float, float]:
    ends = series("window", window, "ms")
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ModelError(f"window must be a start and a later stop in ms, got {brief(window)}")
    return float(ends[0]), float(ends[1])


def create_window(window: object, t: Floats | StepTimes) -> Window:
    """Validate the argument `window`, which is None for the whole of `t`."""
    if window is None:
        return Window(t, t[0], t[-1])
    start, stop = validate_interval(window)
    if start >= t[-1] or stop <= t[0]:
        raise ModelError(f"window {brief(window)} lies outside the traces, which run from {t[0]:g} to {t[-1]:g} ms")
    return Window(t, start, stop)
