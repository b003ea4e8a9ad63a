"""Factors that make the weight of a target independent of how it is sampled."""

from typing import Any

import numpy as np

from ..description.values import Floats

_NEIGHBOR_COUNT = 4  # intervals on each side, with which an interval is compared
_GAP_RATIO = 2.5  # an interval that exceeds all those by this factor is a gap


def compute_time_fractions(t: Floats, is_used: Any) -> Floats:
    """Return the fraction of the sampled time of all traces that each sample represents, shaped as `is_used`.

    A sample represents half of the interval to each adjacent used sample of its trace. Gaps are not counted.
    """
    durations = np.zeros(is_used.shape)
    for row, mask in zip(durations.reshape(-1, len(t)), is_used.reshape(-1, len(t)), strict=True):
        row[mask] = _compute_durations(t[mask]) if mask.sum() > 1 else np.diff(t).min(initial=1.0)
    fractions: Floats = durations / durations.sum()
    return fractions


def _compute_durations(t: Floats) -> Floats:
    intervals = np.diff(t)
    padded, longest_neighbor = np.pad(intervals, _NEIGHBOR_COUNT), np.zeros(len(intervals))
    for offset in {*range(2 * _NEIGHBOR_COUNT + 1)} - {_NEIGHBOR_COUNT}:
        np.maximum(longest_neighbor, padded[offset : offset + len(intervals)], out=longest_neighbor)
    is_gap = (intervals > _GAP_RATIO * longest_neighbor) & (longest_neighbor > 0)
    extended = np.pad(np.where(is_gap, longest_neighbor, intervals), 1, mode="edge")
    durations: Floats = (extended[:-1] + extended[1:]) / 2
    return durations
