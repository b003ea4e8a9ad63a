"""The records of the inputs. Times are in units of dt."""

from enum import IntEnum, auto
from typing import Annotated, NamedTuple

from .basics import Indices, Integers, Numbers, Span, Value


class TermShape(IntEnum):
    """The shape of a term of a waveform. Its rows are the record of the same name, unless a comment names another."""

    BOX = 0  # WindowRows
    RAMP = auto()  # WindowRows
    SINE = auto()
    TRAIN = auto()
    TRACE = auto()
    NOISE = auto()
    FALLBACK = auto()  # WindowRows; its amplitude wherever no other term of the waveform defines a value


class WindowRows(NamedTuple):
    """The first rows of every term that is a function of time."""

    amplitude: Value
    start: Value
    stop: Value


class SineRows(NamedTuple):
    window: WindowRows
    phase: Value  # radians
    frequency: Value  # radians per step
    chirp_rate: Value  # radians per step²


class TrainRows(NamedTuple):
    window: WindowRows
    width: Value
    period: Value


class TraceRows(NamedTuple):
    window: WindowRows
    first_value: Value  # the index of the value at the first knot, in `Stimulus.samples`


class NoiseRows(NamedTuple):
    amplitude: Value
    decay: Value  # the factor on the previous value, exp(-dt / tau)
    innovation: Value  # the factor on the new normal number, sqrt(1 - decay²)
    value: Value = 0.0
    has_started: Value = 0.0
    stream: Value = -1.0  # `Noise.streams`; negative for the member's flat index
    normals: Annotated[tuple[Value, ...], 4] = (0.0,) * 4  # the normal numbers of four consecutive steps


class Term(NamedTuple):
    shape: TermShape
    rows: int  # its first member row
    is_uniform: int  # whether the members differ only in amplitude
    samples: Span  # knots, in `Stimulus.samples`
    seed: int
    window: Span  # steps; outside them it is zero in every member of the batch


class WaveformRows(NamedTuple):
    sampled: Value = 0.0  # its value at the latest sample, if it `is_named`


class ClampRows(NamedTuple):
    """The rows of a voltage clamp's waveform."""

    waveform: WaveformRows
    switch_on: Value
    switch_off: Value
    needs_command: Value  # 1 if it is off wherever its command defines no value
    # Only the adaptive method uses the following rows.
    access: Value  # 1 / resistance, µS; 0 for an ideal clamp
    holding: Value = 0.0  # 1 while the clamp determines V
    electrode: Value = 0.0  # nA; while `holding`, without the channel and axial currents


class Waveform(NamedTuple):
    """A sum of terms."""

    rows: int  # its first member row
    terms: Span
    is_named: int
    slot: int  # of a clamp's node, for the first member


class Event(NamedTuple):
    """Events are sorted by step, receptor and time, or for the adaptive method by time alone."""

    receptors: int  # in `Layout.receptors`
    instance: int
    weight: int  # the offset of a member row, which is multiplied by `Stimulus.event_scales`


class Stimulus(NamedTuple):
    terms: Annotated[Integers, Term]
    waveforms: Annotated[Integers, Waveform]
    clamp_count: int  # the last waveforms are those of clamps
    samples: Numbers
    events: Annotated[Integers, Event]
    event_times: Numbers
    event_scales: Numbers
    onsets: Indices  # the indices of each waveform's terms, sorted by the start of their windows
    max_active_terms: int  # the greatest number of windows that contain one step
    rearm_integral: int  # the member row of the integral (mV·ms) that re-arms a spike detector, or 0 without noise
