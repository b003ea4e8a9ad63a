"""What a waveform is in each step.

Every waveform but noise is a sum of pieces, each a straight line or a sine. Time is counted in steps here.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from ..description.waveforms import Chirp, Noise, PulseTrain, Ramp, Sampled, ScaledNoise, Sine, Step, Waveform
from .member import Member
from .noise import unit_noise


@dataclasses.dataclass
class Level:
    """A waveform during one step."""

    mean: float = 0.0
    first: float = 0.0  # just after the step starts
    last: float = 0.0  # just before it ends
    curvature: float = 0.0  # the second derivative there, per ms²
    spans: list[tuple[float, float]] = dataclasses.field(default_factory=list)  # of the step, where a term has a value

    def find_gaps(self) -> list[tuple[float, float]]:
        """Return the parts of the step, as fractions of it, in which no term has a value."""
        gaps, covered_until = [], 0.0
        for start, stop in (*sorted(self.spans), (1.0, 1.0)):
            if start > covered_until:
                gaps.append((covered_until, start))
            covered_until = max(covered_until, stop)
        return gaps


class Line(NamedTuple):
    start: float
    stop: float
    first: float
    rise: float = 0.0  # from start to stop

    def value(self, t: float) -> float:
        return self.first + self.rise * (t - self.start) / (self.stop - self.start)

    def mean(self, a: float, b: float) -> float:
        return self.value((a + b) / 2)

    def curvature(self, t: float) -> float:
        return 0.0


class Wave(NamedTuple):
    start: float
    stop: float
    amplitude: float
    phase: float  # radians, at the start
    speed: float  # radians per step, at the start
    acceleration: float = 0.0

    def value(self, t: float) -> float:
        return self.amplitude * math.sin(self._angle(t))

    def mean(self, a: float, b: float) -> float:
        middle = (a + b) / 2
        half_turn = self._speed_at(middle) * (b - a) / 2
        return self.value(middle) * (math.sin(half_turn) / half_turn if half_turn else 1.0)

    def curvature(self, t: float) -> float:
        bend = self.amplitude * self.acceleration * math.cos(self._angle(t))
        return bend - self._speed_at(t) ** 2 * self.value(t)

    def _speed_at(self, t: float) -> float:
        return self.speed + self.acceleration * (t - self.start)

    def _angle(self, t: float) -> float:
        return self.phase + (self.speed + self._speed_at(t)) / 2 * (t - self.start)


def in_steps(time: float, dt: float) -> float:
    """`time` (ms) in steps: a whole number if only rounding kept it from being one."""
    steps = time / dt
    if math.isfinite(steps) and math.isclose(steps, round(steps), rel_tol=1e-15, abs_tol=1e-9):
        return round(steps)
    return steps


def levels_of(waveform: Waveform, member: Member, steps: range, dt: float) -> dict[int, Level]:
    """The waveform during each of `steps`."""
    levels = {step: Level() for step in steps}
    for term in waveform._terms:
        for piece in _pieces(term, member, steps, dt):
            start, stop = max(piece.start, steps.start), min(piece.stop, steps.stop)
            if start >= stop:
                continue
            for step in range(math.floor(start), math.ceil(stop)):
                level, a, b = levels[step], max(start, step), min(stop, step + 1)
                level.mean += (b - a) * piece.mean(a, b)
                level.spans.append((a - step, b - step))
                if a == step:
                    level.first += piece.value(a)
                if b == step + 1:
                    level.last += piece.value(b)
                    level.curvature += piece.curvature(b) / dt**2
    return levels


def _pieces(term: Waveform, member: Member, steps: range, dt: float) -> Iterator[Line | Wave]:
    def span(start: float, stop: float) -> tuple[float, float]:
        return in_steps(start, dt), in_steps(stop, dt)

    radians_per_step = 2 * math.pi * dt / 1000  # at 1 Hz
    if isinstance(term, Step | Ramp | Sine | Chirp | PulseTrain):
        amplitude, start, stop = member(term.amplitude), member(term.start), member(term.stop)

    match term:
        case Step():
            yield Line(*span(start, stop), amplitude)
        case Ramp():
            yield Line(*span(start, stop), 0.0, rise=amplitude)
        case Sine():
            yield Wave(*span(start, stop), amplitude, member(term.phase), member(term.frequency) * radians_per_step)
        case Chirp():
            first, last = member(term.f0) * radians_per_step, member(term.f1) * radians_per_step
            yield Wave(*span(start, stop), amplitude, 0.0, first, (last - first) * dt / (stop - start))
        case PulseTrain():
            width, period = member(term.width), member(term.period)
            earliest = max(math.floor((steps.start * dt - start) / period), 0)
            for pulse in range(earliest, math.ceil((min(stop, steps.stop * dt) - start) / period)):
                onset = start + pulse * period
                yield Line(*span(onset, min(onset + width, start + (pulse + 1) * period, stop)), amplitude)
        case Sampled():
            values = member.row(term.values)
            for (start, first), (stop, last) in itertools.pairwise(zip(term.t.tolist(), values, strict=True)):
                yield Line(*span(start, stop), first, rise=last - first)
        case Noise():
            yield from _noise_pieces(term, 1.0, member, steps, dt)
        case ScaledNoise():
            yield from _noise_pieces(term.noise, member(term.factor), member, steps, dt)
        case _:
            raise NotImplementedError(f"the reference knows no {type(term).__name__}")


def _noise_pieces(noise: Noise, factor: float, member: Member, steps: range, dt: float) -> Iterator[Line]:
    mean, sigma = member(noise.mean), member(noise.sigma)
    stream = member.stream if noise.streams is None else member.first_stream + int(member(noise.streams))
    for step, x in zip(steps, unit_noise(noise.seed, stream, member(noise.tau), steps, dt), strict=True):
        yield Line(step, step + 1, factor * (mean + sigma * x))
