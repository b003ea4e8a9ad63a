"""Shapes in time. A waveform has no unit: the input that carries it gives one.

Times are in ms and frequencies in Hz. Any number may be an array, which makes a batch.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, brief
from .base import SCREEN, Description, shortened
from .roughness import estimate_roughness
from .seeds import resolve_seed
from .values import Floats, Value, all_of, anywhere, batch_shape, number, read_only, series, shapes_of


class Waveform(Description):
    """A time course without a unit. Waveforms can be added to one another and to numbers, and scaled by numbers."""

    __array_ufunc__ = None  # so that array * waveform reaches __rmul__
    _shape: tuple[int, ...]

    def __add__(self, other: WaveformLike) -> Waveform:
        return Sum([self, as_waveform(other)])

    def __radd__(self, other: WaveformLike) -> Waveform:
        return as_waveform(other) + self

    def __sub__(self, other: WaveformLike) -> Waveform:
        return self + -as_waveform(other)

    def __rsub__(self, other: WaveformLike) -> Waveform:
        return as_waveform(other) + -self

    def __neg__(self) -> Self:
        return self._scaled(-1.0)

    def __mul__(self, factor: ArrayLike) -> Self:
        checked = number("a waveform's factor", factor)
        batch_shape({"waveform": self._shape, "factor": np.shape(checked)})
        return self._scaled(checked)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> Self:
        checked = number("a waveform's divisor", divisor)
        if np.any(checked == 0):
            raise ModelError("a waveform cannot be divided by zero")
        return self * (1 / checked)

    @property
    def _terms(self) -> tuple[Waveform, ...]:
        """The simple waveforms whose sum this is."""
        return (self,)

    def _scaled(self, factor: Value) -> Self:
        raise NotImplementedError

    def _get_window(self) -> tuple[Value, Value]:
        """Return the start and the stop (ms) outside which it states no value."""
        if self._terms == (self,):
            return 0.0, math.inf
        starts, stops = zip(*(term._get_window() for term in self._terms), strict=True)
        return functools.reduce(np.minimum, starts), functools.reduce(np.maximum, stops)

    def _has_white_noise(self) -> bool:
        terms = (term.noise if isinstance(term, ScaledNoise) else term for term in self._terms)
        return any(isinstance(term, Noise) and np.any((term.tau == 0) & (term.sigma != 0)) for term in terms)

    def _covers(self, start: float, stop: float) -> bool:
        """Return True only if it states a value in every member at all times from `start` until `stop` (ms)."""
        windows = (term._get_window() for term in self._terms if not isinstance(term, PulseTrain))
        for first, last in sorted((float(np.max(first)), float(np.min(last))) for first, last in windows):
            start = max(start, last) if first <= start else start
        return start >= stop


type WaveformLike = Waveform | ArrayLike


def as_waveform(value: object) -> Waveform:
    """`value` if it is a waveform; a number is constant from t = 0."""
    return value if isinstance(value, Waveform) else Step(number("waveform", value))


def window(owner: str, start: object, stop: object, *, unbounded: bool = True) -> dict[str, Value]:
    """A checked `start` and `stop`."""
    times = {
        "start": number(f"{owner} start", start, "ms"),
        "stop": number(f"{owner} stop", stop, "ms", unbounded=unbounded),
    }
    batch_shape(shapes_of(times))
    early = times["stop"] < times["start"] if unbounded else times["stop"] <= times["start"]
    if anywhere(early):
        raise ModelError(f"{owner} stop must come after its start, got {brief(start)} and then {brief(stop)}")
    return times


class Windowed(Waveform):
    """A shape times `amplitude` from `start` until `stop`, and zero outside."""

    amplitude: Value
    start: Value
    stop: Value

    def _init(self, amplitude: object, times: dict[str, Value], **others: Value) -> None:
        fields = {"amplitude": number(f"{type(self).__name__} amplitude", amplitude), **times, **others}
        self._set(**fields, _shape=batch_shape(shapes_of(fields)))

    def _scaled(self, factor: Value) -> Self:
        return self._with(amplitude=self.amplitude * factor)

    def _get_window(self) -> tuple[Value, Value]:
        return self.start, self.stop


class Step(Windowed):
    """A constant `amplitude` from `start` until `stop` (ms), and zero at other times."""

    def __init__(self, amplitude: ArrayLike, start: ArrayLike = 0.0, stop: ArrayLike = math.inf) -> None:
        self._init(amplitude, window("Step", start, stop))


class Ramp(Windowed):
    """A linear rise from zero at `start` to `amplitude` at `stop` (ms), and zero at other times."""

    def __init__(self, amplitude: ArrayLike, start: ArrayLike = 0.0, stop: ArrayLike | None = None) -> None:
        self._init(amplitude, window("Ramp", start, stop, unbounded=False))


class Sine(Windowed):
    """`amplitude` sin(2π `frequency` (t - start) + `phase`) from `start` until `stop`; Hz, ms and radians."""

    frequency: Value
    phase: Value

    def __init__(
        self,
        amplitude: ArrayLike,
        frequency: ArrayLike,
        start: ArrayLike = 0.0,
        stop: ArrayLike = math.inf,
        *,
        phase: ArrayLike = 0.0,
    ) -> None:
        self._init(
            amplitude,
            window("Sine", start, stop),
            frequency=number("Sine frequency", frequency, "Hz", "non-negative"),
            phase=number("Sine phase", phase, "radians"),
        )


class Chirp(Windowed):
    """A sine whose frequency changes linearly from `f0` (Hz) at `start` (ms) to `f1` at `stop`."""

    f0: Value
    f1: Value

    def __init__(
        self,
        amplitude: ArrayLike,
        f0: ArrayLike,
        f1: ArrayLike,
        start: ArrayLike = 0.0,
        stop: ArrayLike | None = None,
    ) -> None:
        self._init(
            amplitude,
            window("Chirp", start, stop, unbounded=False),
            f0=number("Chirp f0", f0, "Hz", "non-negative"),
            f1=number("Chirp f1", f1, "Hz", "non-negative"),
        )


class PulseTrain(Windowed):
    """Pulses of `amplitude`, `width` ms long, one every `period` ms from `start` until `stop`."""

    width: Value
    period: Value

    def __init__(
        self,
        amplitude: ArrayLike,
        width: ArrayLike,
        period: ArrayLike,
        start: ArrayLike = 0.0,
        stop: ArrayLike = math.inf,
    ) -> None:
        self._init(
            amplitude,
            window("PulseTrain", start, stop),
            width=number("PulseTrain width", width, "ms", "positive"),
            period=number("PulseTrain period", period, "ms", "positive"),
        )
        if np.any(self.width > self.period):
            raise ModelError(f"PulseTrain width {brief(width)} is longer than its period {brief(period)}")


class Steps(Waveform):
    """A sequence of levels from t = 0, given as pairs (duration in ms, level). It is zero after the last one."""

    steps: tuple[tuple[Value, Value], ...]

    def __init__(self, steps: Iterable[tuple[ArrayLike, ArrayLike]]) -> None:
        try:
            pairs = [(duration, level) for duration, level in steps]
        except (TypeError, ValueError):
            pairs = []
        if not pairs:
            raise ModelError(f"Steps needs a list of (duration, level) pairs, got {brief(steps)}")
        checked = tuple(
            (
                number("Steps duration", duration, "ms", "non-negative", unbounded=index == len(pairs) - 1),
                number("Steps level", level),
            )
            for index, (duration, level) in enumerate(pairs)
        )
        fields = {
            f"step {i} {n}": x
            for i, pair in enumerate(checked)
            for n, x in zip(("duration", "level"), pair, strict=True)
        }
        self._set(steps=checked, _shape=batch_shape(shapes_of(fields)))

    @property
    def _terms(self) -> tuple[Waveform, ...]:
        terms = []
        start: Value = 0.0
        for duration, level in self.steps:
            terms.append(Step(level, start, start + duration))
            start = start + duration
        return tuple(terms)

    def _scaled(self, factor: Value) -> Self:
        return type(self)((duration, level * factor) for duration, level in self.steps)


class Sampled(Waveform):
    """Linear interpolation of `values` at the times `t` (ms). It is zero before the first time and after the last.

    A repeated time makes a jump. The last axis of `values` is time, and any axes before it form a batch.
    """

    t: Floats
    values: Floats

    def __init__(self, t: ArrayLike, values: ArrayLike) -> None:
        t, values = series("Sampled t", t, "ms"), np.asarray(number("Sampled values", values))
        if len(t) < 2 or values.shape[-1:] != t.shape:
            raise ModelError(f"Sampled needs two or more times and a value for each, got {t.shape} and {values.shape}")
        if (backwards := np.flatnonzero(t[1:] < t[:-1])).size:
            raise ModelError(f"Sampled t must not decrease, but {t[backwards[0] + 1]:g} follows {t[backwards[0]]:g}")
        if t[-1] == t[0]:
            raise ModelError(f"Sampled t must span some time, but every sample is at {t[0]:g} ms")
        self._set(t=t, values=read_only(values), _shape=values.shape[:-1])

    def _scaled(self, factor: Value) -> Self:
        return type(self)(self.t, self.values * np.asarray(factor)[..., None])

    def _get_window(self) -> tuple[Value, Value]:
        return float(self.t[0]), float(self.t[-1])

    def _is_white_at(self, dt: float) -> bool:
        """Return whether it jumps at least every `dt` ms between independent values, as recorded white noise does."""
        jumps = np.flatnonzero(self.t[1:] == self.t[:-1])
        if len(jumps) < 16 or np.median(np.diff(self.t[jumps])) > 1.001 * dt:
            return False
        changes = self.values[..., jumps[:4096] + 1] - self.values[..., jumps[:4096]]
        # Successive changes have the correlation -1/2 in white noise, and about 0 in coloured noise.
        return bool(np.any(4 * np.vecdot(changes[..., 1:], changes[..., :-1]) < -np.vecdot(changes, changes)))

    @functools.cached_property
    def _roughness(self) -> Floats:
        return estimate_roughness(self.t, self.values)


class Noise(Waveform):
    """Gaussian noise around `mean`, with an independent random stream for each member of a batch.

    With a correlation time `tau` (ms), it is an Ornstein-Uhlenbeck process with the standard deviation `sigma`. With
    `tau=0` it is white noise, whose integral over T ms has the standard deviation `sigma` sqrt(T).

    seed: the random seed. By default one is generated and stored, so one object always gives the same noise.
    streams: the stream number of each member, by default its flat index in the batch. `Result.select` sets it.
    """

    sigma: Value
    tau: Value
    mean: Value
    seed: int
    streams: Value | None

    def __init__(
        self,
        sigma: ArrayLike,
        tau: ArrayLike | None = 0.0,
        mean: ArrayLike = 0.0,
        seed: int | None = None,
        *,
        streams: ArrayLike | None = None,
    ) -> None:
        fields = {
            "sigma": number("Noise sigma", sigma, "", "non-negative"),
            "tau": number("Noise tau", 0.0 if tau is None else tau, "ms", "non-negative"),
            "mean": number("Noise mean", mean),
        }
        seed = resolve_seed("Noise seed", seed)
        numbers = None if streams is None else number("Noise streams", streams, "", "non-negative")
        if numbers is not None and (np.any(numbers % 1) or np.max(numbers) >= 2**32):
            raise ModelError(f"Noise streams must be whole numbers below 2**32, got {brief(streams)}")
        self._set(**fields, seed=seed, streams=numbers, _shape=batch_shape(shapes_of(fields | {"streams": numbers})))

    def _scaled(self, factor: Value) -> Any:
        return ScaledNoise(self, factor)


class ScaledNoise(Waveform):
    """Noise times a factor, which may be negative though its sigma may not."""

    noise: Noise
    factor: Value

    def __init__(self, noise: Noise, factor: ArrayLike) -> None:
        (noise,), factor = all_of("noise", [noise], Noise), number("factor", factor)
        self._set(
            noise=noise,
            factor=factor,
            _shape=batch_shape({"noise": noise._shape, "factor": np.shape(factor)}),
        )

    def _scaled(self, factor: Value) -> Self:
        return type(self)(self.noise, self.factor * factor)

    def __repr__(self) -> str:
        return f"{brief(self.factor)} * {self.noise!r}"


class Sum(Waveform):
    """What adding waveforms gives."""

    _parts: tuple[Waveform, ...]  # flattened only when asked for, so that adding many is linear in their number

    def __init__(self, terms: Iterable[Waveform]) -> None:
        parts = all_of("terms", terms, Waveform)
        self._set(_parts=parts, _shape=batch_shape({f"term {i}": part._shape for i, part in enumerate(parts)}))

    @functools.cached_property
    def terms(self) -> tuple[Waveform, ...]:
        terms: list[Waveform] = []
        pending = list(reversed(self._parts))
        while pending:
            part = pending.pop()
            if isinstance(part, Sum):
                pending += reversed(part._parts)
            else:
                terms += part._terms
        return tuple(terms)

    @property
    def _terms(self) -> tuple[Waveform, ...]:
        return self.terms

    def _scaled(self, factor: Value) -> Self:
        return type(self)(term._scaled(factor) for term in self.terms)

    def __repr__(self) -> str:
        return shortened(" + ".join(map(repr, self.terms[:SCREEN])))


class WithFallback(Waveform):
    """`waveform` where it states a value, and `fallback` elsewhere. It is the whole waveform of its input."""

    waveform: Waveform
    fallback: Value

    def __init__(self, waveform: Waveform, fallback: Value) -> None:
        shape = batch_shape({"waveform": waveform._shape, "fallback": np.shape(fallback)})
        self._set(waveform=waveform, fallback=fallback, _shape=shape)
