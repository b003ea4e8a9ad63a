"""Synapses of any type, as receptors, graded synapses and gap junctions."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._equations.blocks import match_relaxation
from ...description.mechanism import NONSPECIFIC, Mechanism
from ...description.network.connections import Graded
from ...formula.calculus import linear_parts
from ...formula.expression import ONE, ZERO, Expr, constant, evaluate, symbol
from ...formula.printer import format_formula, make_unique_name
from .components import EVERYWHERE, MILLI, PEER, POTENTIAL, Component, Setting
from .core_types import type_of
from .document import Document
from .elements import Element
from .equations import Equations
from .expressions import Scaled
from .units import OUR_DECADES

_V_PRE, _WEIGHT = symbol("v_pre"), symbol("weight")
_PROVIDED = {**EVERYWHERE, "v": POTENTIAL}
_POTENTIALS = np.linspace(-100, 60, 161)  # mV, at which a current is tried
_FAR = 500.0  # mV


class Spiking(NamedTuple):
    """A synapse that takes events, and how to reach its variables."""

    receptor: Mechanism
    source: Component
    meanings: Mapping[str, Expr]
    takes_weight: bool  # with each event; if not, the weight is built in


class Opened(NamedTuple):
    """Part of what a continuous synapse passes."""

    receptor: Graded
    weight: float  # µS
    start: float | None = None  # of its state, if it has one


class Continuous(NamedTuple):
    """A synapse that reads its peer's potential. It is `linear` (µS) if it is one end of a gap junction."""

    parts: tuple[Opened, ...] = ()
    linear: float = 0.0


def is_synapse(element: Element) -> bool:
    """Tells it from other things that share its id."""
    return "synapse" in element.kind.lower() or element.kind == "gapJunction"


def read_spiking(element: Element, document: Document, weight: float | None = None, scale: float = 1.0) -> Spiking:
    """For any `weight` of its events, if that is None and its type reads the weight only at events.

    `scale` multiplies its current.
    """
    source = _component(element, document, _PROVIDED, _WEIGHT if weight is None else constant(weight))
    with element.blamed():
        equations = Equations(source, hears=True)
        current = equations.settled(source.exposed("i").at(OUR_DECADES["current"]))
        if _WEIGHT.name in equations.symbols | current.symbols:
            return read_spiking(element, document, 1.0, scale)
        if not equations.events:
            raise element.unsupported(f"{element.kind} as a synapse for spikes: it has no OnEvent")
        name = make_unique_name(element.get("id", "synapse"), ["v"])
        receptor, meanings = equations.write(name, {}, {"currents": {NONSPECIFIC: -scale * current}}, point=True)
    return Spiking(receptor, source, meanings, weight is None and "weight" in source.type.constants)


def read_continuous(element: Element, document: Document, weight: float) -> Continuous:
    source = _component(element, document, _PROVIDED | {PEER: Scaled(_V_PRE, MILLI)}, constant(weight))
    with element.blamed():
        equations, given = Equations(source), source.setting.as_given
        current = given(equations.settled(source.exposed("i").at(OUR_DECADES["current"])))
        if current is ZERO:
            return Continuous()
        if not equations.rules and len(equations.slopes) < 2 and (found := _recognised(equations, current)):
            return found
    raise element.unsupported(
        f"this {element.kind}: a continuous synapse must pass a conductance times (erev - v) or (vpeer - v), and may "
        "have one state, which relaxes at rates that depend on vpeer"
    )


def _component(element: Element, document: Document, provided: Mapping[str, Scaled], weight: Expr) -> Component:
    has_weight = "weight" in type_of(element, document).constants
    if not has_weight and weight not in (_WEIGHT, ONE):
        raise element.error(f"a connection gives it the weight {weight.value:g}, and its type has no such property")
    return Component(element, Setting(document, provided), given={"weight": Scaled(weight)} if has_weight else {})


def _recognised(equations: Equations, current: Expr) -> Continuous | None:
    """`current` is inward, in nA."""
    if not (line := linear_parts(current, ["v"])):
        return None
    drive, conductance = line[0], -line[1][0]
    if not equations.slopes:
        return _at_once(drive, conductance) if current.symbols <= {"v", _V_PRE.name} else None

    ((state, slope),) = equations.slopes.items()
    relaxation = match_relaxation(state, equations.setting.as_given(slope), lambda factor: factor)
    parts, start = [linear_parts(x, [state]) for x in (drive, conductance)], equations.at_start(symbol(state))
    units = [part[1][0] for part in parts if part and part[0] is ZERO]
    if not relaxation or len(units) < 2 or not all(x.is_constant for x in (*units, start)) or units[1] is ZERO:
        return None
    if not relaxation.inf.symbols | relaxation.tau.symbols <= {_V_PRE.name}:
        return None
    receptor = Graded(format_formula(relaxation.inf), format_formula(relaxation.tau), units[0].value / units[1].value)
    return Continuous((Opened(receptor, units[1].value, start.value),))


def _at_once(drive: Expr, conductance: Expr) -> Continuous | None:
    """Of the current drive - conductance v, both formulas of the peer's potential."""
    slope = linear_parts(drive, [_V_PRE.name])
    if (
        conductance.is_constant
        and slope
        and slope[0] is ZERO
        and np.isclose(slope[1][0].value, conductance.value, rtol=1e-12, atol=0)
    ):
        # At one end alone, it is two conductances that reverse far above and far below, and share the whole.
        halves = (Graded(format_formula(0.5 + _V_PRE / (2 * reversal)), 0, reversal) for reversal in (_FAR, -_FAR))
        return Continuous(tuple(Opened(half, conductance.value) for half in halves), conductance.value)
    drives, conductances = (evaluate(x, {_V_PRE.name: _POTENTIALS}) + 0 * _POTENTIALS for x in (drive, conductance))
    peak = int(conductances.argmax())
    if not conductances[peak] > 0:
        return None
    largest, reversal = float(conductances[peak]), float(drives[peak] / conductances[peak])
    if not np.allclose(drives, reversal * conductances, rtol=1e-9, atol=1e-9 * largest):
        return None
    return Continuous((Opened(Graded(format_formula(conductance / largest), 0, reversal), largest),))
