"""The derivative of a waveform with respect to one of its parameters, which is a waveform too."""

import math

import numpy as np

from ..description.terms import Address, numbers_of, with_numbers
from ..description.values import Value
from ..description.waveforms import Noise, ScaledNoise, Step, Steps, Waveform
from ..errors import ModelError

TIME_FIELDS = ("start", "stop", "duration", "width", "period")

_TIME_INCREMENT = 1e-3  # steps
_PHASE_INCREMENT = 1e-4  # radians, or a fraction of a correlation time


def differentiate_waveform(waveform: Waveform, address: Address, dt: float, end: float) -> Waveform:
    """Return the derivative with respect to the parameter at `address`, for a run with the step `dt` until `end` (ms).

    It is exact for a parameter that `waveform` is linear in, and otherwise a central difference accurate to about 1e-8.
    """
    index, field = address
    term = waveform._terms[index]
    if field == "amplitude":
        return term._with(amplitude=1.0)
    if isinstance(term, Noise | ScaledNoise) and field != "tau":
        noise, factor = (term, 1.0) if isinstance(term, Noise) else (term.noise, term.factor)
        return {"mean": Step(factor), "sigma": noise._with(sigma=1.0, mean=0.0) * factor, "factor": noise}[field]

    perturbed, perturbed_address = (waveform, address) if isinstance(waveform, Steps) else (term, (0, field))
    value = numbers_of(perturbed)[perturbed_address]
    increment = _get_increment(field, value, dt, end)
    if not np.all(increment):
        raise ModelError("white noise has no derivative with respect to its tau")
    above, below = (with_numbers(perturbed, {perturbed_address: value + sign * increment}) for sign in (1, -1))
    return (above - below) / (2 * increment)


def _get_increment(field: str, value: Value, dt: float, end: float) -> Value:
    if field == "period":
        return _TIME_INCREMENT * dt / np.maximum(end / value, 1)
    if field in TIME_FIELDS:
        return _TIME_INCREMENT * dt
    if field in ("frequency", "f0", "f1"):
        return _PHASE_INCREMENT / (2 * math.pi * end / 1000)
    if field in ("phase", "tau"):
        return _PHASE_INCREMENT * (value if field == "tau" else 1)
    raise NotImplementedError(f"the derivative of a waveform with respect to {field} is not implemented")
