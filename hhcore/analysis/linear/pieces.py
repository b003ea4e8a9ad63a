"""The deterministic waveforms of one member, as sines or as pieces on which a low polynomial fits."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...description.values import Floats
from ...description.waveforms import Chirp, PulseTrain, Ramp, Sampled, Sine, Step, Waveform, Windowed
from ...errors import ModelError
from .resonance import RADIANS_PER_MS_PER_HZ

_LONGEST_ARC = 0.25  # radians; a quintic fits this much of a sine to 3e-10
_MAX_PIECES = 10**7
_MAX_WORK = 10**8  # pieces times poles: a few seconds
_MAX_PHASE = 1e9  # radians; rounding leaves seven digits of the sine


@dataclasses.dataclass(frozen=True)
class Pieces:
    """A waveform that is smooth between `edges` (ms, in order) and zero outside them."""

    edges: Floats
    degree: int
    formula: Callable[[Any, Floats], Floats]  # of the numbers of pieces, as a column, and times within them

    def at(self, times: Floats) -> Floats:
        """The values at `times`, each row of which lies within the piece that holds its first time."""
        pieces = np.searchsorted(self.edges, times[:, 0], side="right") - 1
        inside = (pieces >= 0) & (pieces < len(self.edges) - 1)
        values = np.zeros(times.shape)
        values[inside] = self.formula(pieces[inside, None], times[inside])
        return values


class Tone(NamedTuple):
    """amplitude sin(phase + rate (t - first)) from `first` to `last` (ms), and zero outside them."""

    amplitude: float
    rate: float  # radians/ms
    phase: float
    first: float
    last: float


def require_deterministic(waveform: Waveform) -> None:
    if not all(isinstance(term, Windowed | Sampled) for term in waveform._terms):
        raise ModelError(
            "a linear response needs a deterministic waveform, and Noise is not; "
            "simulate it, or give one realisation as Sampled"
        )


def pieces_of(term: Waveform, shape: tuple[int, ...], index: tuple[int, ...], end: float, poles: int) -> Pieces | Tone:
    """From 0 to `end` ms, for the member at `index` of a batch, to be passed through so many `poles`."""
    if isinstance(term, Sampled):
        return _lines(term.t, np.broadcast_to(term.values, (*shape, len(term.t)))[index])
    own = {name: float(np.broadcast_to(value, shape)[index]) for name, value in term._arguments().items()}
    amplitude, start, stop = own["amplitude"], own["start"], own["stop"]
    first = max(start, 0.0)
    last = max(min(stop, end), first)
    most = min(_MAX_PIECES, _MAX_WORK / poles)
    match term:
        case Step():
            return _lines([first, last], [amplitude, amplitude])
        case Ramp():
            return _lines([start, stop], [0.0, amplitude])
        case PulseTrain():
            passed = (first - start) // own["period"]
            count = _count(term, (last - first) / own["period"], most) + 1
            onsets = start + own["period"] * (passed + np.arange(count))
            corners = onsets[:, None] + own["width"] * np.array([0, 0, 1, 1])
            edges = np.maximum.accumulate(corners.ravel()).clip(first, last)
            return _lines(edges, np.tile([0.0, amplitude, amplitude, 0.0], count))
        case Sine():
            rate = RADIANS_PER_MS_PER_HZ * own["frequency"]
            _count(term, rate * (last - start), _MAX_PHASE)
            return Tone(amplitude, rate, own["phase"] + rate * (first - start), first, last)
        case Chirp():
            low, high = own["f0"], own["f1"]
            sweep = (high - low) / (stop - start) / 2 if high != low else 0.0

            def wave(_: Any, t: Floats) -> Floats:
                return amplitude * np.sin(RADIANS_PER_MS_PER_HZ * (low + sweep * (t - start)) * (t - start))

            arcs = _count(term, RADIANS_PER_MS_PER_HZ * max(low, high) * (last - first) / _LONGEST_ARC, most)
            return Pieces(np.linspace(first, last, arcs + 64), 5, wave)  # the extra ones serve a chirp of few cycles
    raise ModelError(f"a linear response knows no {type(term).__name__}")


def _lines(t: Any, values: Any) -> Pieces:
    t, values = np.asarray(t), np.asarray(values)

    def line(piece: Any, times: Floats) -> Floats:
        share = (times - t[piece]) / (t[piece + 1] - t[piece])
        return np.asarray(values[piece] + share * (values[piece + 1] - values[piece]))

    return Pieces(t, 1, line)


def _count(term: Waveform, pieces: float, most: float) -> int:
    if pieces > most:
        raise ModelError(
            f"{term!r} has too many cycles to follow until the last time; ask for earlier times, "
            "start it later, or see impedance for the steady oscillation"
        )
    return math.ceil(pieces)
