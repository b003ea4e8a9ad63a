"""Waveforms as the terms that a back end sums. Time is counted in steps."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._core.records import NoiseRows, SineRows, TermShape, TraceRows, TrainRows, WindowRows
from ..description.values import Floats, Value
from ..description.waveforms import (
    Chirp,
    Noise,
    PulseTrain,
    Ramp,
    Sampled,
    ScaledNoise,
    Sine,
    Step,
    Waveform,
    Windowed,
    WithFallback,
)
from ..errors import ModelError

_GRID_TOLERANCE = 1e-9  # steps


class WaveformTerm(NamedTuple):
    shape: TermShape
    rows: tuple[Any, ...]  # the record of member rows for `shape`
    knots: Floats | None = None  # of a trace, whose `first_value` counts from the start of `values`
    values: Floats | None = None
    seed: int = 0
    roughness: Value | None = None  # of noise: the standard deviation of its integral over 1 ms, from fast fluctuations


def convert_to_steps(time: Any, dt: float) -> Any:
    """Return `time` (ms) in steps, and exactly on the grid where it misses that only by rounding."""
    if isinstance(time, float):
        steps = time / dt
        return steps if math.isinf(steps) or not _is_near(steps, round(steps)) else float(round(steps))
    with np.errstate(all="ignore"):
        steps = time / dt
        return np.where(_is_near(steps, np.rint(steps)), np.rint(steps), steps)


def _is_near(steps: Any, whole: Any) -> Any:
    """Nothing is rounded to zero, which a width or a period must not be."""
    return (abs(steps - whole) <= _GRID_TOLERANCE + 1e-15 * abs(steps)) & (whole != 0)


def generate_terms(waveform: Waveform, dt: float) -> Iterator[WaveformTerm]:
    match waveform:
        case Windowed():
            yield _make_windowed_term(waveform, dt)
        case Sampled():
            knots = convert_to_steps(waveform.t, dt)
            if not np.isfinite(knots[-1] - knots[0]):
                raise ModelError(f"Sampled t reaches {np.abs(waveform.t).max():g} ms, too far to count in steps")
            firsts = np.arange(0, waveform.values.size, len(knots), dtype=float).reshape(waveform._shape)
            rows = TraceRows(WindowRows(1.0, knots[0], knots[-1]), first_value=firsts)
            roughness = waveform._roughness if waveform._roughness.any() else None
            yield WaveformTerm(TermShape.TRACE, rows, knots, waveform.values, roughness=roughness)
        case Noise():
            yield from _generate_noise_terms(waveform, 1.0, dt)
        case ScaledNoise():
            yield from _generate_noise_terms(waveform.noise, waveform.factor, dt)
        case WithFallback():
            yield from generate_terms(waveform.waveform, dt)
            yield WaveformTerm(TermShape.FALLBACK, WindowRows(waveform.fallback, start=0.0, stop=math.inf))
        case _ if any(term is waveform for term in waveform._terms):
            raise ModelError(
                f"no terms are defined for the waveform {type(waveform).__name__}; Sampled takes any shape"
            )
        case _:
            yield from (term for part in waveform._terms for term in generate_terms(part, dt))


def _make_windowed_term(waveform: Windowed, dt: float) -> WaveformTerm:
    window = WindowRows(waveform.amplitude, convert_to_steps(waveform.start, dt), convert_to_steps(waveform.stop, dt))
    per_hertz = 2 * math.pi * dt / 1000  # radians in a step
    match waveform:
        case Step() | Ramp():
            return WaveformTerm(TermShape.BOX if isinstance(waveform, Step) else TermShape.RAMP, window)
        case Sine():
            return WaveformTerm(TermShape.SINE, SineRows(window, waveform.phase, waveform.frequency * per_hertz, 0.0))
        case Chirp():
            acceleration = (waveform.f1 - waveform.f0) * per_hertz * dt / (waveform.stop - waveform.start)
            return WaveformTerm(TermShape.SINE, SineRows(window, 0.0, waveform.f0 * per_hertz, acceleration))
        case PulseTrain():
            width, period = convert_to_steps(waveform.width, dt), convert_to_steps(waveform.period, dt)
            return WaveformTerm(TermShape.TRAIN, TrainRows(window, width, period))
    raise ModelError(f"no terms are defined for the waveform {type(waveform).__name__}; Sampled takes any shape")


def _generate_noise_terms(noise: Noise, factor: Value, dt: float) -> Iterator[WaveformTerm]:
    if np.any(noise.mean):
        yield WaveformTerm(TermShape.BOX, WindowRows(factor * noise.mean, start=0.0, stop=math.inf))
    with np.errstate(all="ignore"):
        exponent = np.divide(dt, noise.tau)
    amplitude = factor * noise.sigma * np.where(noise.tau, 1.0, dt**-0.5)
    rows = NoiseRows(amplitude, decay=np.exp(-exponent), innovation=np.sqrt(-np.expm1(-2 * exponent)))
    rows = rows if noise.streams is None else rows._replace(stream=noise.streams)
    fast_fraction = np.where(noise.tau, np.sqrt(2 * noise.tau) / (1 + noise.tau), 1.0)
    signed_seed = (noise.seed + 2**63) % 2**64 - 2**63
    yield WaveformTerm(TermShape.NOISE, rows, seed=signed_seed, roughness=np.abs(factor) * noise.sigma * fast_fraction)
