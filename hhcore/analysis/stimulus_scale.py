"""The size of an arbitrary stimulus, measured by its effect on the membrane potential."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..description.cell import Model
from ..description.inputs import Input
from ..description.values import Floats
from .spike_trains import simulate_in_chunks

_FIRST_FACTOR, _FACTOR_RATIO = 2.0**-10, 2.0**20
_LINEAR_RANGE = (1e-6, 4.0)  # mV; a smaller response is lost in rounding, and a larger one may be a spike
_MAX_ATTEMPTS = 4


def estimate_weak_factor(
    model: Model,
    scale_stimulus: Callable[[Floats], list[Input]],
    shape: tuple[int, ...],
    duration: float,
    options: Mapping[str, Any],
) -> Floats:
    """Return the power of two on the stimulus that moves V by 0.5 to 1 mV somewhere, or NaN if it moves V nowhere.

    It extrapolates from a weak stimulus, without other inputs, whose spikes would magnify the response. `shape` is
    that of the batch, and `options` are keywords of `simulate`.
    """
    options = {**options, "method": "backward_euler", "accuracy": None, "duration": duration, "at": "all"}
    options |= {"dtype": "float64", "threshold": None}
    factors, scales = np.full(shape, _FIRST_FACTOR), np.full(shape, np.nan)
    for _ in range(_MAX_ATTEMPTS):
        changes, trace_count = np.zeros(shape), 2 * math.prod(shape) * model.compartments
        stimulus = scale_stimulus(np.stack([0 * factors, factors]))
        for result, _ in simulate_in_chunks(model, stimulus, trace_count, 0.0, **options):
            changes = np.maximum(changes, np.abs(result.v[1] - result.v[0]).max(axis=(-2, -1)))
        is_weak, is_strong = changes < _LINEAR_RANGE[0], ~(changes <= _LINEAR_RANGE[1])
        np.divide(factors, changes, out=scales, where=~(is_weak | is_strong) & np.isnan(scales))
        if not np.isnan(scales).any():
            break
        factors = factors * np.where(is_weak, _FACTOR_RATIO, np.where(is_strong, 1 / _FACTOR_RATIO, 1))
    return np.asarray(np.exp2(np.floor(np.log2(scales))))
