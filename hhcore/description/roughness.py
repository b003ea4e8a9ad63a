"""Estimates the noise in a sampled waveform, which sets the hysteresis of spike detection as `Noise` does."""

import math

import numpy as np

from .values import Floats

# The roughness of `Noise` is sigma if it is white, and sigma sqrt(2 / tau) if tau is long. At this width the second
# difference of consecutive integrals, over sqrt(6 width), has that standard deviation in both limits.
_BIN_WIDTH = math.sqrt(6)  # ms
_LEAST_BIN_COUNT = 16
_WINDOW_COUNT = 1024  # of three bins each, spread evenly over the waveform
_QUANTILE, _NORMAL_QUANTILE = 0.9, 1.645  # of the absolute value; the edges of pulses stay above the quantile


def estimate_roughness(t: Floats, values: Floats) -> Floats:
    """Return the amplitude of the noise near 1 rad/ms in each line of `values`, sampled at the times `t` (ms).

    It is zero for straight segments. A smooth signal is told from noise by its second difference between
    neighbouring samples, which is far below that of a random walk with the same amplitude.
    """
    intervals = np.diff(t)
    coarse_width = min(_BIN_WIDTH, (t[-1] - t[0]) / _LEAST_BIN_COUNT)
    fine_width = 2 * np.median(intervals[intervals > 0])
    if fine_width > (t[-1] - t[0]) / _LEAST_BIN_COUNT:
        return np.zeros(values.shape[:-1])
    lines = values.reshape(-1, len(t))
    roughness = np.empty(len(lines))
    chunk_size = max(1, 2**20 // max(len(t), 4 * _WINDOW_COUNT))  # bounds the temporary arrays
    for first in range(0, len(lines), chunk_size):
        chunk = lines[first : first + chunk_size]
        integrals = np.cumulative_sum((chunk[:, 1:] + chunk[:, :-1]) * (intervals / 2), axis=-1, include_initial=True)
        coarse, fine = (_measure_second_differences(t, chunk, integrals, x) for x in (coarse_width, fine_width))
        estimate = np.minimum(coarse, 2 * fine * max(_BIN_WIDTH / fine_width, 1))
        roughness[first : first + chunk_size] = estimate * (estimate > 1e-6 * np.abs(chunk).max(axis=-1))
    return roughness.reshape(values.shape[:-1])


def _measure_second_differences(t: Floats, lines: Floats, integrals: Floats, width: float) -> Floats:
    """Return their standard deviation between bins of `width` ms, scaled so that white noise gives its sigma."""
    window_count = int(min(_WINDOW_COUNT, (t[-1] - t[0]) / width))
    edges = np.linspace(t[0], t[-1] - 3 * width, window_count)[:, None] + width * np.arange(4)
    index = np.searchsorted(t, edges.clip(t[0], np.nextafter(t[-1], t[0])), side="right") - 1
    elapsed = edges - t[index]
    slopes = (lines[:, index + 1] - lines[:, index]) / (t[index + 1] - t[index])
    differences = np.diff(integrals[:, index] + elapsed * (lines[:, index] + slopes * elapsed / 2), 3)[..., 0]
    rank = int(_QUANTILE * window_count)
    quantile: Floats = np.partition(np.abs(differences), rank, axis=-1)[:, rank]
    return quantile / (_NORMAL_QUANTILE * math.sqrt(6 * width))
