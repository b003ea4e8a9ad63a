"""NeuroML's current sources and clamps as inputs."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...description.inputs import CurrentClamp, Input, Synapse, VoltageClamp
from ...description.location import Location
from ...description.mechanism import NONSPECIFIC
from ...description.waveforms import Ramp, Sine, Step, Waveform
from ...errors import ModelError
from ...formula.expression import Expr, V, constant, substitute, symbol
from ...formula.printer import make_unique_name
from .components import EVERYWHERE, POTENTIAL, Component, Setting
from .core_types import type_of
from .document import Document
from .elements import Element
from .equations import Equations, variable_at
from .expressions import Scaled
from .units import OUR_DECADES

_GENERATORS = ("pulseGenerator", "rampGenerator", "sineGenerator")
_CLAMPS = ("voltageClamp", "voltageClampTriple")
_WAVEFORMS = (*_GENERATORS, "compoundInput")
_PROVIDED = {**EVERYWHERE, "v": POTENTIAL, "V": Scaled(V)}


class Stimulus(NamedTuple):
    """The input that a source amounts to, if it does anything, and how to reach the source's variables."""

    input: Input | None
    source: Component
    meanings: Mapping[str, Expr]

    def variable(self, steps: Sequence[str], name: str) -> Expr:
        """In terms of the recordings of an input that is called `name`."""
        if list(steps) in (["i"], ["I"]):
            return symbol(f"{name}.current") if self.input else constant(0)
        formula = variable_at(self.source, steps, self.meanings)
        if isinstance(self.input, Synapse) and self.input.receptor:
            receptor = self.input.receptor
            values = {
                f"{receptor.name}.{key}": constant(x) for key, x in receptor._fields().items() if isinstance(x, float)
            }
            own = {x: symbol(f"{name}.{x.partition('.')[2]}") for x in formula.symbols if "." in x}
            return substitute(formula, own | values)
        return formula


def is_stimulus(element: Element) -> bool:
    """Tells it from other things that share its id."""
    return element.kind.removesuffix("DL") in (*_WAVEFORMS, *_CLAMPS)


def read_stimulus(
    element: Element, document: Document, exposure: str, weight: float, at: Location, clamp_name: str
) -> Stimulus:
    """The source of a current that is exposed as "i", or without a unit as "I". `weight` multiplies it."""
    takes_weight = "weight" in type_of(element, document).constants
    given = {"weight": Scaled(constant(weight))} if takes_weight else {}
    source = Component(element, Setting(document, _PROVIDED), given=given)
    if not source.defines(exposure):
        raise element.unsupported(f"{element.kind} as an input to this cell, which takes a current called {exposure}")
    with element.blamed():
        if element.kind in _CLAMPS:
            return Stimulus(_clamp(element, document, weight, at, clamp_name) if weight else None, source, {})
        if _is_waveform(element):
            return Stimulus(CurrentClamp(weight * _current(element, document), at), source, {})
        current = source.exposed(exposure).at(OUR_DECADES["current"] if exposure == "i" else 0)
        currents = {NONSPECIFIC: -current * (1 if takes_weight else weight)}
        name = make_unique_name(element.get("id", "input"), ["v"])
        receptor, meanings = Equations(source).write(name, {}, {"currents": currents}, point=True)
        return Stimulus(Synapse([], 1.0, at=at, receptor=receptor), source, meanings)


def _is_waveform(element: Element) -> bool:
    return element.kind.removesuffix("DL") in _WAVEFORMS and all(map(_is_waveform, element.parts))


def _window(element: Element, document: Document) -> tuple[float, float]:
    delay, duration = (document.quantity(element, name, "ms") for name in ("delay", "duration"))
    return delay, delay + duration


def _current(element: Element, document: Document) -> Waveform:
    """nA, or a number without a unit."""
    kind, unit = element.kind.removesuffix("DL"), "" if element.kind.endswith("DL") else "nA"
    if kind == "compoundInput":
        return sum((_current(part, document) for part in element.parts), start=Step(0.0, 0.0, 0.0))
    start, stop = _window(element, document)
    if kind == "rampGenerator":
        first, last, baseline = (
            document.quantity(element, f"{name}Amplitude", unit) for name in ("start", "finish", "baseline")
        )
        level = Step(baseline) + Step(first - baseline, start, stop)
        return level + Ramp(last - first, start, stop) if stop > start else level
    amplitude = document.quantity(element, "amplitude", unit)
    if kind == "pulseGenerator":
        return Step(amplitude, start, stop)
    if kind != "sineGenerator":
        raise element.unsupported()
    if (period := document.quantity(element, "period", "ms")) <= 0:
        raise ModelError(f"the period must be positive, got {period:g} ms")
    return Sine(amplitude, 1000 / period, start, stop, phase=element.number("phase"))


def _clamp(element: Element, document: Document, weight: float, at: Location, name: str) -> VoltageClamp | None:
    start, stop = _window(element, document)
    resistance = document.quantity(element, "simpleSeriesResistance", "Mohm") / weight
    if element.kind == "voltageClamp":
        return VoltageClamp(document.quantity(element, "targetVoltage", "mV"), at, resistance, start, stop, name)
    if element.number("active") != 1:
        return None
    before, during, after = (
        document.quantity(element, f"{phase}Voltage", "mV") for phase in ("conditioning", "testing", "return")
    )
    command = Step(before, 0.0, start) + Step(during, start, stop) + Step(after, stop, math.inf)
    return VoltageClamp(command, at, resistance, name=name)
