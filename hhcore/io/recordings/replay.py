"""From the samples of a command to the waveform that was applied."""

import numpy as np

from ...description.values import Floats
from ...description.waveforms import Sampled

_FOREVER = 1e9  # ms
_STRAIGHT = 1e-12  # of the largest level: a smaller bend is rounding


def replay(t: Floats, command: Floats) -> Sampled:
    """Through every sample, with knots only where a sweep bends. The first and last levels hold outside the times.

    A lone change beside a level stretch is a jump at its later sample, as a converter makes it. The rest are lines.
    """
    changes = np.diff(command, prepend=command[:, :1], append=command[:, -1:])
    before, own, after = changes[:, :-2], changes[:, 1:-1], changes[:, 2:]
    is_continued = np.maximum(before * own, after * own) > own**2 / 2
    is_jump = (own != 0) & ((before == 0) | (after == 0)) & ~is_continued
    arrivals = command.copy()  # the limit from the left at each sample
    arrivals[:, 1:][is_jump] = command[:, :-1][is_jump]

    gaps = np.diff(t)
    straight = command[:, :-2] * gaps[1:] + arrivals[:, 2:] * gaps[:-1]
    bends = np.abs(straight - command[:, 1:-1] * (gaps[1:] + gaps[:-1]))
    is_bent = (bends >= _STRAIGHT * (np.abs(command).max() or 1) * (gaps[1:] + gaps[:-1])).any(axis=0)
    jumps = np.append(False, is_jump.any(axis=0))
    is_kept = np.column_stack([jumps, jumps | np.r_[True, is_bent, True]]).ravel()
    times = np.repeat(t, 2)[is_kept]
    values = np.stack([arrivals, command], axis=-1).reshape(len(command), -1)[:, is_kept]
    times, values = np.append(times, t[-1] + _FOREVER), np.hstack([values, command[:, -1:]])
    if t[0] > 0:
        times, values = np.append(0.0, times), np.hstack([command[:, :1], values])
    return Sampled(times, values)
