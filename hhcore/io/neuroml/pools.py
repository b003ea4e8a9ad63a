"""A species and its concentration model: a pool, and a mechanism for whatever a pool cannot do."""

import math
from collections.abc import Sequence

from ...description.fields import Number, PerCompartment
from ...description.ion import Ion
from ...description.pool import Pool
from ...errors import ModelError
from ...formula.calculus import linear_parts
from ...formula.expression import ONE, ZERO, Expr, apply, constant, evaluate_all, replace_nodes, substitute, symbol
from ...formula.printer import make_unique_name
from .components import Component, Setting
from .document import Document
from .elements import Element
from .equations import Equations, Rule, Written
from .expressions import Scaled
from .surroundings import AREA, PROVIDED, Surroundings, as_compartment_values, current_of, influx_of

CALCIUM_OUTSIDE = 2.0  # mM, where no species says

_TRACE = 1e-20  # mM; stands for zero, which has no Nernst potential
_EMPTY = 1e-12  # mM; a pool that is being drained passes from its last whole step to below this in a few more
_NEVER = 1e30  # ms; the time constant of a pool whose whole flux is a mechanism's


class Species:
    """One ion in part of a cell. `start` and `outside` are its concentrations (mM) at time zero."""

    def __init__(self, element: Element, document: Document, temperature: float) -> None:
        self.element, self._temperature = element, temperature
        self.ion = make_unique_name(element.get("ion") or element["id"])
        provided = {
            name: Scaled(constant(document.quantity(element, name, "mM")))
            for name in ("initialConcentration", "initialExtConcentration")
        }
        provided |= {name: x for name, x in PROVIDED.items() if name != "vShift"} | current_of(self.ion)
        found = document.find(element, "concentrationModel", lambda other: "Channel" not in other.kind)
        with found.blamed():
            self.model = Component(found, Setting(document, provided))
            self._equations = equations = Equations(self.model)
            self._inside, self._outside = (
                equations.settled(self.model.exposed(name).at(0)) for name in ("concentration", "extConcentration")
            )
            self.start = self._start(self._inside, "concentration") or _TRACE
            self.outside = self._start(self._outside, "extConcentration")
            for side in (self._inside, self._outside):
                if side.name in equations.slopes:
                    equations.rules = _without_a_negative(equations.rules, side, equations.slopes[side.name])
            self._rest_tau_gain = self._coefficients()
        self.symbols = equations.symbols | self._inside.symbols | self._outside.symbols  # what it reads

    @property
    def has_pool(self) -> bool:
        """False if the concentration is a formula of other states."""
        return self._inside.name in self._equations.slopes or self._is_fixed(self._inside)

    @property
    def fixed_outside(self) -> float | None:
        return self.outside if self._is_fixed(self._outside) else None

    @property
    def ions(self) -> list[Ion]:
        """For what its pool cannot say."""
        is_said = self.has_pool and (self.outside or self.fixed_outside is not None)
        return [] if is_said else [Ion(self.ion, outside=self.outside)]

    def make_pool(self, areas: Number) -> Pool | None:
        """Return the pool of a region whose compartments have `areas` µm²."""
        if not self.has_pool:
            return None
        formulas = self._rest_tau_gain or [constant(self.start), constant(_NEVER), ZERO]
        values = evaluate_all(formulas, {AREA.name: areas.values if isinstance(areas, PerCompartment) else areas})
        rest, tau, gain = map(as_compartment_values, values)
        with self.element.blamed():
            return Pool(self.ion, rest or _TRACE, tau, gain=gain, outside=self.outside or None)

    def mechanism(self, name: str, around: Surroundings) -> Written:
        """All that its pool does not do, which may be nothing."""
        equations, updates = self._equations, self._equations.updates()
        outside: dict[str, Expr] = {}
        tables: dict[str, dict[str, Expr]] = {"fluxes": {}, "sets": {}}
        for flat, side in ((around.insides[self.ion], self._inside), (f"{self.ion}_ion.outside", self._outside)):
            if side.name in equations.slopes:
                outside[side.name] = symbol(flat)
                if side is self._outside or not self._rest_tau_gain:
                    tables["fluxes"][flat] = equations.slopes[side.name]
                if side.name in updates:
                    tables["sets"][flat] = updates[side.name]
            elif not self._is_fixed(side):
                tables["sets"][flat] = side
        with self.model.element.blamed():
            return around.write(equations, name, outside, tables)

    def _is_fixed(self, side: Expr) -> bool:
        return side.symbols <= self.model.setting.values.keys()

    def _start(self, side: Expr, name: str) -> float:
        start = substitute(self._equations.at_start(side), {"temperature": self._temperature, "t": 0.0})
        if not (start.is_constant and 0 <= start.value < math.inf):
            raise ModelError(f"{name} must start at a fixed, non-negative value")
        return start.value

    def _coefficients(self) -> list[Expr] | None:
        """The `rest`, `tau` and `gain` of the pool, if the concentration decays and is linear in the current.

        They are numbers, so a model that reads the temperature, which may be replaced, has none.
        """
        if self._is_fixed(self._inside):
            return [constant(self.start), ONE, ZERO]
        slope = self.model.setting.as_given(self._equations.slopes.get(self._inside.name, ZERO))
        names = [self._inside.name, influx_of(self.ion).name]
        parts = linear_parts(slope, names) if slope.symbols <= {*names, AREA.name} else None
        if parts is None or parts[1][0] is ZERO:
            return None
        at_zero, (decay, gain) = parts
        numbers = [-at_zero / decay, -1 / decay, gain]
        rest, tau, _ = evaluate_all(numbers, {AREA.name: 1000.0})
        return numbers if rest >= 0 and tau > 0 else None


def fixed_calcium(ion: str) -> Pool:
    """What a channel reads where no species covers it: NEURON's defaults, on which published cells rely."""
    return Pool(ion, rest=5e-5, tau=1.0, gain=0.0, outside=CALCIUM_OUTSIDE)


def _without_a_negative(rules: Sequence[Rule], level: Expr, slope: Expr) -> list[Rule]:
    """`rules` for a concentration that never falls below zero, as none does here.

    A floor at zero is then not needed. Any other test for a negative level asks if it is empty and still draining.
    """
    floors = (apply("less", level, 0), apply("less_equal", level, 0))
    is_drained = apply("select", apply("less", level, _EMPTY), apply("less", substitute(slope, {level.name: 0}), 0), 0)
    return [
        rule._replace(test=replace_nodes(rule.test, dict.fromkeys(floors, is_drained)))
        for rule in rules
        if not (rule.test in floors and rule.assignments == ((level.name, ZERO),))
    ]
