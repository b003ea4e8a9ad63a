"""What acts on a model from outside. Injected current is positive inward."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, brief, unknown_name
from .base import Description
from .cell import Model
from .fields import Number, batch_shapes
from .geometry import Segments
from .location import Location, checked_location
from .mechanism import Mechanism
from .membrane import Membrane
from .receptor import AnyReceptor, Receptor, checked_receptor
from .terms import numbers_of, with_numbers
from .values import (
    Floats,
    Sign,
    Value,
    all_of,
    batch_shape,
    distinct,
    identifier,
    mapping,
    number,
    read_only,
    scalar,
    scoped,
    series,
    shapes_of,
)
from .waveforms import (
    Chirp,
    PulseTrain,
    Ramp,
    Sampled,
    Sine,
    Step,
    Steps,
    Waveform,
    WaveformLike,
    Windowed,
    as_waveform,
    window,
)

_MOST_JUDGED = 100  # terms of a conductance whose sign is checked


class Input(Description):
    """Anything that `simulate` takes as an input."""

    name: str | None
    _shape: tuple[int, ...]

    def _init(self, **fields: object) -> None:
        waveforms = {name: field._shape for name, field in fields.items() if isinstance(field, Waveform)}
        self._set(**fields, _shape=batch_shape(waveforms | shapes_of(fields)))

    @property
    def parameters(self) -> dict[str, Number]:
        """The parameters of a named input by flat name: "stimulus.amplitude", or "stimulus.0.amplitude" in a sum."""
        return {f"{self.name}.{name}": value for name, value in self._numbers().items()} if self.name else {}

    def replace(self, changes: Mapping[str, object]) -> Self:
        """Return an input with the values that `changes` gives for some flat names. An array makes a batch."""
        if strangers := mapping("replace", changes).keys() - self.parameters.keys():
            raise unknown_name("parameter", min(strangers, key=str), self.parameters)
        own, terms = scoped(changes, str(self.name)), self._of_waveform()
        shaped = {terms[name][:2]: own.pop(name) for name in terms if name in own}
        return self._with(
            **own, **({"waveform": with_numbers(self._arguments()["waveform"], shaped)} if shaped else {})
        )

    def _numbers(self) -> dict[str, Number]:
        return self._own_numbers() | {name: x for name, (_, _, x) in self._of_waveform().items()}

    def _own_numbers(self) -> dict[str, Number]:
        fields = self._arguments().items()
        return {name: x for name, x in fields if isinstance(x, float | np.ndarray) and name != "at"}

    def _of_waveform(self) -> dict[str, tuple[int, str, Value]]:
        """The rank of the term, its field and the value. A lone term has a number only if its name is taken."""
        waveform, taken = self._arguments().get("waveform"), self._own_numbers()
        numbers = numbers_of(waveform) if waveform else {}
        is_lone = waveform and waveform._terms == (waveform,)
        return {
            field if is_lone and field not in taken else f"{rank}.{field}": (rank, field, value)
            for (rank, field), value in numbers.items()
        }

    @property
    def _needs_size(self) -> bool:
        return True

    @property
    def _recordable(self) -> tuple[str, ...]:
        """What can follow its name in `record`."""
        return ("current", "current_density")


class CurrentDensity(Input):
    """A current of `waveform` µA/cm² into the whole membrane. With a `name`, it can be recorded."""

    waveform: Waveform

    def __init__(self, waveform: WaveformLike, *, name: str | None = None) -> None:
        self._init(waveform=as_waveform(waveform), name=_optional_name(name))

    @property
    def _needs_size(self) -> bool:
        return False


class CurrentClamp(Input):
    """A current of `waveform` nA into the location `at`. With a `name`, it can be recorded."""

    waveform: Waveform
    at: Location

    def __init__(self, waveform: WaveformLike, at: Location = None, *, name: str | None = None) -> None:
        self._init(waveform=as_waveform(waveform), at=checked_location(at), name=_optional_name(name))


class VoltageClamp(Input):
    """A voltage clamp with the command `waveform` (mV) at the location `at`, on from `start` until `stop` (ms).

    resistance: the series resistance in MΩ. With 0, the clamp is ideal.
    hold: the potential (mV) at times when `waveform` is undefined, such as before a `Step` or between pulses. If it is
        None, the clamp is off at those times.
    name: the prefix for recording its current, which is positive into the cell: "name.current" in nA, or
        "name.current_density" in µA/cm² of the whole membrane.
    """

    waveform: Waveform
    at: Location
    resistance: Value
    start: Value
    stop: Value
    name: str
    hold: Value | None

    def __init__(
        self,
        waveform: WaveformLike,
        at: Location = None,
        resistance: ArrayLike = 0.0,
        start: ArrayLike = 0.0,
        stop: ArrayLike = math.inf,
        name: str = "clamp",
        *,
        hold: ArrayLike | None = None,
    ) -> None:
        self._init(
            waveform=as_waveform(waveform),
            at=checked_location(at),
            resistance=number("VoltageClamp resistance", resistance, "MΩ", "non-negative"),
            name=identifier("a clamp's name", name),
            hold=None if hold is None else number("VoltageClamp hold", hold, "mV"),
            **window("VoltageClamp", start, stop),
        )

    def _is_on_throughout(self, start: float, stop: float) -> bool:
        """Return True only if it is on in every member from `start` until `stop` (ms)."""
        has_command = self.hold is not None or self.waveform._covers(start, stop)
        return bool(has_command and np.all(self.start <= start) and np.all(self.stop >= stop))

    def _get_window(self) -> tuple[Value, Value]:
        """Return the start and the stop (ms) outside which it is off."""
        if self.hold is not None:
            return self.start, self.stop
        start, stop = self.waveform._get_window()
        return np.maximum(self.start, start), np.minimum(self.stop, stop)

    @property
    def _needs_size(self) -> bool:
        return bool(np.any(self.resistance))


class Conductance(Input):
    """A conductance of `waveform` µS at the location `at`, with the reversal potential `reversal` (mV).

    The conductance is zero wherever coloured noise or a sum makes `waveform` negative. If it has a `name`,
    "name.current" (nA, positive into the cell) and "name.conductance" can be recorded.
    """

    waveform: Waveform
    reversal: Value
    at: Location

    def __init__(
        self, waveform: WaveformLike, reversal: ArrayLike, at: Location = None, *, name: str | None = None
    ) -> None:
        self._init(
            name=_optional_name(name),
            waveform=as_waveform(waveform),
            reversal=number("Conductance reversal", reversal, "mV"),
            at=checked_location(at),
        )
        if _surely_goes_negative(self.waveform):
            raise ModelError(f"a Conductance must not be negative, got {brief(self.waveform)}")

    @property
    def _recordable(self) -> tuple[str, ...]:
        return (*super()._recordable, "conductance")


class Synapse(Input):
    """A synapse at the location `at` that receives events at `times` (ms). All members of a batch share `times`.

    By default, each event opens a conductance that rises with `tau_rise`, peaks at `weight` µS, decays with `tau_decay`
    (ms) and reverses at `reversal` (mV).

    receptor: a `Receptor`, or a `Mechanism` with `point=True`, that receives the events instead. It is in the
        compartment that contains `at`.
    scales: a factor on `weight` for each event.
    name: the prefix for recording "name.current" (nA, positive into the cell) and "name.conductance" (µS).
    known_until: if `times` is only the start of a longer train, the latest time (ms) at which a run may end.
    """

    times: Floats
    weight: Value
    tau_decay: Value | None
    tau_rise: Value
    reversal: Value
    at: Location
    receptor: AnyReceptor | None
    scales: Floats | None
    known_until: float | None
    _receptor: AnyReceptor  # whichever way it was given

    def __init__(
        self,
        times: ArrayLike,
        weight: ArrayLike,
        tau_decay: ArrayLike | None = None,
        tau_rise: ArrayLike = 0.0,
        reversal: ArrayLike = 0.0,
        at: Location = None,
        *,
        receptor: AnyReceptor | None = None,
        scales: ArrayLike | None = None,
        name: str | None = None,
        known_until: float | None = None,
    ) -> None:
        rise, potential = number("Synapse tau_rise", tau_rise, "ms"), number("Synapse reversal", reversal, "mV")
        if (receptor is None) == (tau_decay is None):
            raise ModelError("a Synapse needs either tau_decay or receptor=, and not both")
        if tau_decay is not None:
            try:
                acting: AnyReceptor = Receptor(tau_decay, rise, potential)
            except ModelError as error:
                raise ModelError(f"Synapse {error}") from None
        elif any(isinstance(x, np.ndarray) or x != 0 for x in (rise, potential)):
            raise ModelError("with receptor=, tau_rise and reversal belong to the receptor and not to the Synapse")
        else:
            acting = checked_receptor(receptor)
        # A mechanism gives its weight a meaning of its own, which may have either sign.
        sign: Sign = "non-negative" if isinstance(acting, Receptor) else "any"
        self._init(
            weight=number("Synapse weight", weight, "µS", sign),
            tau_decay=None if receptor else getattr(acting, "tau_decay", None),
            tau_rise=rise,
            reversal=potential,
            at=checked_location(at),
            name=_optional_name(name),
        )
        moments = series("Synapse times", times, "ms", "non-negative")
        factors = None if scales is None else series("Synapse scales", scales, "", sign)
        if factors is not None and factors.shape != moments.shape:
            raise ModelError(f"Synapse scales needs a factor for each of {len(moments)} times, got {len(factors)}")
        order = np.argsort(moments, kind="stable")
        self._set(
            times=read_only(moments[order]),
            scales=None if factors is None else read_only(factors[order]),
            receptor=receptor,
            known_until=None if known_until is None else scalar("Synapse known_until", known_until, "ms", "positive"),
            _receptor=acting,
            _shape=batch_shape({"weight": self._shape} | batch_shapes(acting._fields())),
        )

    def replace(self, changes: Mapping[str, object]) -> Self:
        """Return a synapse with new values for some flat names, which include the parameters of its receptor."""
        if self.receptor is None or mapping("replace", changes).keys() - self.parameters.keys():
            return super().replace(changes)
        own = scoped(changes, str(self.name))
        return self._with(weight=own.pop("weight", self.weight), receptor=self.receptor._replace(own))

    def _own_numbers(self) -> dict[str, Number]:
        fields = self._receptor._fields().items()
        return {**{name: x for name, x in fields if isinstance(x, float | np.ndarray)}, "weight": self.weight}

    @property
    def _recordable(self) -> tuple[str, ...]:
        own = (*self.receptor.states, *self.receptor.define) if isinstance(self.receptor, Mechanism) else ()
        return (*super()._recordable, "conductance", *own)


class ExtracellularInput(Input):
    """An input that adds to the extracellular potential: `waveform` times a value for each compartment."""

    waveform: Waveform

    @property
    def _recordable(self) -> tuple[str, ...]:
        return ()

    def _check_model(self, model: Model) -> None:
        raise NotImplementedError

    def _compute_potentials(self, get_segments: Callable[[], Segments]) -> Floats:
        """Return those values (mV), shaped batch + (compartments,). They are analytic, for complex-step derivatives."""
        raise NotImplementedError


def _optional_name(name: object) -> str | None:
    return None if name is None else identifier("an input's name", name)


def checked_inputs(model: Model, inputs: object) -> tuple[Input, ...]:
    """One input or a sequence of them as a tuple, each of which can act on `model`."""
    if isinstance(inputs, Waveform | int | float | np.ndarray):
        raise ModelError(
            f"inputs got {brief(inputs)}, which has no unit; wrap it in CurrentDensity (µA/cm²) or CurrentClamp (nA)"
        )
    checked = all_of("inputs", () if inputs is None else inputs, Input)
    distinct("voltage clamps", (item.name for item in checked if isinstance(item, VoltageClamp)))
    distinct("inputs", (item.name for item in checked if item.name))
    for item in checked:
        if isinstance(item, ExtracellularInput):
            item._check_model(model)
    if isinstance(model, Membrane) and (sized := [item for item in checked if item._needs_size]):
        raise ModelError(
            f"this {type(sized[0]).__name__} is in nA, µS or MΩ, and a Membrane has no size; "
            "give it one with Cell.point(membrane, area=...), or use CurrentDensity"
        )
    return checked


def check_events_known(sources: Iterable[object], end: float) -> None:
    """Raise if a run until `end` (ms) passes the `known_until` of one of `sources`, which are inputs or populations."""
    for source in sources:
        if (known_until := getattr(source, "known_until", None)) and end > known_until:
            raise ModelError(
                f"the run would end at {end:g} ms, and a {type(source).__name__} has known_until={known_until:g}; "
                f"for a copy of a NEURON model, call from_neuron(duration={end:g})"
            )


def _surely_goes_negative(waveform: Waveform) -> bool:
    """Whether a waveform that is easy to judge does: one term, or steps with at most one lasting sine."""
    terms = waveform._terms
    if isinstance(waveform, Steps):
        return any(np.any(level < 0) for _, level in waveform.steps)
    if isinstance(waveform, Sampled):
        return bool(np.any(waveform.values < 0))
    if isinstance(waveform, Ramp | PulseTrain):
        return bool(np.any(waveform.amplitude < 0))
    steps = [term for term in terms if isinstance(term, Step)]
    sines = [term for term in terms if isinstance(term, Sine | Chirp)]
    if len(steps) + len(sines) < len(terms) or len(sines) > 1 or len(terms) > _MOST_JUDGED:
        return False
    lows: list[tuple[Windowed, Value]] = [(step, step.amplitude) for step in steps]
    for sine in sines:
        hertz = sine.frequency if isinstance(sine, Sine) else (sine.f0 + sine.f1) / 2
        with np.errstate(divide="ignore"):
            lows.append((sine, -np.abs(sine.amplitude) * (sine.stop - sine.start >= np.divide(1000, hertz))))
    for t in (edge for term, _ in lows for edge in (term.start, term.stop)):
        parts = [low * (term.start <= t) * (t < term.stop) for term, low in lows]
        if np.any(sum(parts) < -1e-12 * sum(map(np.abs, parts))):
            return True
    return False
