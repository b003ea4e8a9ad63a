"""Cells without a shape: channel populations on a capacitance, or any equations at all."""

import math
from collections.abc import Sequence

from ...description.cell import Cell
from ...description.inputs import Input, VoltageClamp
from ...description.mechanism import NONSPECIFIC
from ...description.membrane import Membrane
from ...errors import ModelError, unknown_name
from ...formula.algebra import line_in
from ...formula.expression import ONE, ZERO, Expr, V, constant, substitute, symbol, walk
from ...formula.printer import format_formula, make_unique_name
from .commands import as_command
from .components import EVERYWHERE, MILLI, Component, Setting
from .densities import read_densities
from .document import Document
from .elements import Element
from .equations import Equations, variable_at
from .expressions import Scaled
from .patch import INJECTED, Patch, Spread

_UNIT_AREA = 1e5  # µm²; there 1 nA is 1 µA/cm², and 1 nF is 1 µF/cm²


class _Point:
    own_inputs: tuple[Input, ...] = ()

    def place(self, user: Element, segment: int | None, fraction: float) -> None:
        if segment:
            raise user.error(f"the cell has no segment {segment}")


class PopulationCell(_Point):
    """A <pointCellCondBased>. Its area is the one that has its capacitance at 1 µF/cm²."""

    def __init__(self, element: Element, document: Document, temperature: float) -> None:
        self._area = _area_of(document.quantity(element, "C", "nF"), element)
        self._threshold, start = (document.quantity(element, name, "mV") for name in ("thresh", "v0"))
        densities = read_densities(element.parts, document)
        for density in densities:
            if not density.is_counted:
                raise density.element.unsupported(f"{density.element.kind} in a cell that has no area")
            if density.pools:
                raise density.element.error(f"it reads {density.pools[0]}, which a {element.kind} does not have")
        self.feels_temperature = any("temperature" in density.symbols for density in densities)
        self._patch = Patch([Spread(density, area=self._area) for density in densities], [], self._area)
        with element.blamed():
            self.cell = Cell.point(self._patch.membrane(1.0, temperature, self._threshold, start), self._area)

    def intake(self, user: Element) -> str:
        return "i"

    def variable(self, steps: Sequence[str], at: object) -> Expr:
        if len(steps) > 1:
            return self._patch.of_density(steps[0], steps[1:], self._area)
        totals = self._patch.totals(self._area, self._threshold)
        if steps[0] not in totals:
            raise unknown_name("variable", steps[0], totals)
        return totals[steps[0]]

    def is_potential(self, steps: Sequence[str]) -> bool:
        return False


class EquationCell(_Point):
    """A cell of any other type, as one mechanism. One state is its potential, which without a unit counts as mV."""

    def __init__(self, element: Element, document: Document, temperature: float) -> None:
        setting = Setting(document, EVERYWHERE | {"vShift": Scaled(ZERO, MILLI)})
        self._root = root = Component(element, setting)
        with element.blamed():
            self._equations = equations = Equations(root)
            self._v = v = self._potential()
            self._intake, capacitance = self._attachments()
            area, cm = self._size(capacitance)
            no_inputs = dict.fromkeys(setting.inputs, ZERO)
            current = -cm * substitute(equations.slopes[v], no_inputs)
            name = make_unique_name(element.get("id", "cell"), ["v"])
            mechanism, meanings = equations.write(name, no_inputs | {v: V}, {"currents": {NONSPECIFIC: current}})
            self._meanings = {**meanings, **({self._intake: INJECTED} if self._intake else {})}
            self.feels_temperature = "temperature" in equations.symbols
            start = substitute(equations.at_start(symbol(v)), {"temperature": temperature})
            if not start.is_constant:
                raise ModelError("its potential must start at a fixed value")
            if v in equations.assigned:
                self.own_inputs = (self._clamp(start.value),)
            cm_text = format_formula(setting.as_given(substitute(cm, meanings)))
            membrane = Membrane(mechanism, cm_text, (), temperature, self._threshold(), {"v": start.value})
            self.cell = Cell.point(membrane, area)

    def intake(self, user: Element) -> str:
        collection, exposure = self._root.setting.inputs.get(self._intake, ("", ""))
        if not collection or user.get("destination", collection) != collection:
            raise user.unsupported(
                f"an input to {self._root.element.kind}, unless the sum of its attachments only charges its potential"
            )
        return exposure

    def variable(self, steps: Sequence[str], at: object) -> Expr:
        return variable_at(self._root, steps, self._meanings)

    def is_potential(self, steps: Sequence[str]) -> bool:
        state = self._root.in_our_units(steps).name
        return len(steps) == 1 and state in self._equations.slopes and self._root.dimension(steps[0]) == "voltage"

    def _potential(self) -> str:
        """The state that is exposed as v or V, or else the first that is a voltage."""
        root, states = self._root, self._root.setting.states
        moving = self._equations.slopes
        exposed = [root.exposed(name).expression.name for name in ("v", "V") if root.defines(name)]
        voltages = [state for state in moving if states[state].owner.dimension(states[state].name) == "voltage"]
        if not (found := [state for state in (*exposed, *voltages) if state in moving]):
            raise root.element.unsupported(f"{root.element.kind} as a cell: it has no potential that changes")
        return found[0]

    def _clamp(self, start: float) -> VoltageClamp:
        """For a potential that its conditions assign, as in the files that test one channel."""
        equations, setting = self._equations, self._root.setting
        command = as_command(setting.as_given(equations.updates()[self._v]), self._v, start)
        if command is not None and equations.slopes[self._v] is ZERO:
            return VoltageClamp(command)
        owner, name = setting.states[self._v]
        culprit = next(each.source for each in owner.dynamics.conditions if name in dict(each.assignments))
        raise (culprit or owner.element).unsupported(
            "an OnCondition that assigns the potential, other than to clamp it to steps and ramps"
        )

    def _attachments(self) -> tuple[str, Expr | None]:
        """The symbol for the inputs that do nothing but charge the potential, and the capacitance (nF) they meet."""
        equations, setting = self._equations, self._root.setting
        others = [slope for state, slope in equations.slopes.items() if state != self._v]
        others += [*equations.updates().values(), *equations.starts.values()]
        for total in setting.inputs:
            line = line_in(equations.slopes[self._v], total)
            if line and line[1] is not ZERO and line[1].symbols <= setting.values.keys():
                return ("" if any(total in other.symbols for other in others) else total), -1 / line[1]
        return "", None

    def _size(self, capacitance: Expr | None) -> tuple[float, Expr]:
        """An area (µm²) and a specific capacitance. A lone parameter of that dimension is taken for the cell's."""
        setting = self._root.setting
        read = (setting.parameters[p] for p in sorted(self._equations.slopes[self._v].symbols & setting.values.keys()))
        stated = [
            owner.exposed(name).expression for owner, name in read if owner.dimension(name) == "specificCapacitance"
        ]
        cm = stated[0] if len(stated) == 1 else ONE
        if capacitance is None:
            return _UNIT_AREA, cm
        nominal = setting.as_given(capacitance / cm).value
        return _area_of(nominal, self._root.element), capacitance / nominal

    def _threshold(self) -> float:
        """The potential above which it sends a spike, or else 0."""
        tests = (self._root.setting.as_given(rule.test) for rule in self._equations.rules if rule.is_spike)
        rising = (node.args for node in walk(tests) if node.op in ("less", "less_equal"))
        return next((low for low, high in rising if low.is_constant and high.name == self._v), constant(0)).value


def _area_of(capacitance: float, cell: Element) -> float:
    """µm² of a membrane of 1 µF/cm² that has `capacitance` nF."""
    if not 0 < capacitance < math.inf:
        raise cell.error(f"its capacitance must be positive, got {capacitance:g} nF")
    return float(f"{capacitance * _UNIT_AREA:.15g}")
