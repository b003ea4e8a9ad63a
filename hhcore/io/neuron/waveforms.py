"""Played vectors as waveforms and as formulas of time."""

import itertools
import math

import numpy as np

from ...description.fields import Formula
from ...description.values import Floats
from ...formula.expression import symbol
from ...formula.interpolation import interpolate
from ...formula.printer import format_formulas
from .snapshot import Play

_END_OF_TIME = 1e9  # ms
_JUMP_DURATION = 1e-9  # ms


def sample_play(play: Play, initial: float, start: float = 0.0, stop: float = math.inf) -> tuple[Floats, Floats]:
    """Return the times and the values of a `Sampled` from `start` until `stop` (ms).

    A variable is `initial` until a stepwise play begins. NEURON extrapolates a continuous one from its last two points.
    """
    times, values = np.maximum.accumulate(play.times), np.array(play.values)
    start, end = max(start, 0.0), max(_END_OF_TIME, 2 * times[-1])
    if not play.is_continuous:
        times, values = times.repeat(2), np.append(initial, values.repeat(2)[:-1])
    slope, last = 0.0, values[-1]
    if play.is_continuous and len(times) > 1:
        interval = times[-1] - times[-2]
        slope, last = ((last - values[-2]) / interval, last) if interval else (0.0, (last + values[-2]) / 2)
    stop = max(min(stop, end), start + _JUMP_DURATION)
    values = np.concatenate([values[:1], values, [last, last + slope * (end - times[-1])]])
    times = np.concatenate([[min(times[0], 0.0) - 1], times, [times[-1], end]])
    first, after = np.searchsorted(times, start, side="right"), np.searchsorted(times, stop, side="left")
    at_start = np.interp(start, times[first - 1 : first + 1], values[first - 1 : first + 1])
    at_stop = np.interp(stop, times[after - 1 : after + 1], values[after - 1 : after + 1])
    return np.r_[start, times[first:after], stop], np.r_[at_start, values[first:after], at_stop]


def write_play_formulas(name: str, play: Play, initial: float) -> dict[str, Formula]:
    """Return the definition of `name` as a formula of `t`, and those that it reads."""
    times, values = sample_play(play, initial)
    for index in np.flatnonzero(np.diff(times) == 0).tolist():
        times[index + 1] = times[index] + _JUMP_DURATION
    formula, indices = interpolate(symbol("t"), times.tolist(), values.tolist()), itertools.count(1)
    texts, definitions = format_formulas([formula], {}, lambda: f"_{name}_play_{next(indices)}")
    return {name: texts[formula], **definitions}
