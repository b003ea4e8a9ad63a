"""A LEMS component, whose variables are worked out as expressions when they are asked for."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ...description.constants import ZERO_CELSIUS
from ...errors import ModelError, brief, unknown_name
from ...formula.expression import ONE, ZERO, Expr, V, constant, substitute, symbol, walk
from .component_types import STEP, Cases, ComponentType, Definition, Dynamics, Selection
from .core_types import type_of
from .document import Document
from .elements import Element
from .expressions import Scaled, choose, combine, read_expression
from .units import OUR_DECADES, Unit, convert, split

MILLI, PER_MILLI = -3, 3  # the decades of mV and ms, and of 1/ms
EVERYWHERE = {"t": Scaled(symbol("t"), MILLI), "temperature": Scaled(symbol("temperature") + ZERO_CELSIUS)}
POTENTIAL = Scaled(V, MILLI)
PEER = "peer/v"  # the potential at the other end of a continuous synapse

_MAX_COMPONENTS = 20_000  # references that name one another can double the count at every step
_INPUT_DECADES = {"i": OUR_DECADES["current"], "I": 0}  # of what inputs expose, with dimensions and without


class Variable(NamedTuple):
    owner: "Component"
    name: str


@dataclasses.dataclass
class Setting:
    """What a component and its descendants share, and the symbols that have been met while reading them.

    Each such symbol holds a space, which keeps it apart from any flat name.
    """

    document: Document
    provided: Mapping[str, Scaled]  # by the cell around them
    decades: Mapping[str, int] = dataclasses.field(default_factory=OUR_DECADES.copy)  # the symbols' units
    states: dict[str, Variable] = dataclasses.field(default_factory=dict)
    parameters: dict[str, Variable] = dataclasses.field(default_factory=dict)
    values: dict[str, float] = dataclasses.field(default_factory=dict)  # of the parameters
    inputs: dict[str, tuple[str, str]] = dataclasses.field(default_factory=dict)  # the sum of which attachments' what
    size: int = 0

    def unit(self, dimension: str) -> Unit:
        return Unit(dimension, self.decades.get(dimension, 0))

    def as_given(self, expression: Expr) -> Expr:
        """With the file's value for each parameter."""
        return substitute(expression, self.values)


class Component:
    """An element with its type. A name that it does not define is sought in the components around it.

    `given` takes the place of what it defines. `reference` is the attribute by which its parent names it.
    """

    def __init__(
        self,
        element: Element,
        setting: Setting,
        parent: "Component | None" = None,
        *,
        given: Mapping[str, Scaled] | None = None,
        reference: str = "",
    ) -> None:
        self.element, self.setting, self.parent, self._reference = element, setting, parent, reference
        setting.size += 1
        if setting.size > _MAX_COMPONENTS:
            raise element.error(f"a component may be made of at most {_MAX_COMPONENTS:,} others")
        self.type: ComponentType = type_of(
            element, setting.document, parent.type.children.get(element.tag, "") if parent else ""
        )
        self.dynamics = self.type.dynamics or Dynamics()
        self._values: dict[str, Scaled | None] = dict(given or {})  # None while it is being worked out
        with element.blamed():
            self.children = [Component(part, setting, self) for part in element.parts]
            for child in self.children:
                if not any(self._holds(name, child) for name in self.type.children):
                    raise child.element.unsupported(f"{child.element.tag} inside {element.kind}")
            for name in filter(element.has, self.type.references):
                named = setting.document.find(element, name, functools.partial(_may_be, name))
                self.children.append(Component(named, setting, self, reference=name))

    def tree(self) -> Iterator["Component"]:
        """Itself and all its descendants."""
        yield self
        for child in self.children:
            yield from child.tree()

    def ids_below(self, top: "Component") -> list[str]:
        """The ids that lead from `top` to it, without those of the components that are only referred to."""
        above = self.parent.ids_below(top) if self.parent and self is not top else []
        own = "" if self is top or self._reference else self.element.attributes.get("id", "")
        return [*above, own] if own else above

    def defines(self, name: str) -> bool:
        kind, dynamics = self.type, self.dynamics
        scopes = (self._values, kind.constants, kind.parameters, kind.derived, dynamics.variables, dynamics.starts)
        return any(dynamics.exposures.get(name, name) in scope for scope in scopes)

    def exposed(self, name: str) -> Scaled:
        """The value that this component offers under `name`."""
        with self.element.blamed():
            if (value := self._own(self.dynamics.exposures.get(name, name))) is None:
                raise ModelError(f"its type {self.element.kind} does not give {name}")
            if any(
                node.op == "div" and node.args[1] is ZERO for node in walk([self.setting.as_given(value.expression)])
            ):
                raise ModelError(f"with these values, its formula for {name} divides by zero")
            return value

    def dimension(self, name: str) -> str:
        """Of a variable, an exposure or a parameter."""
        variable = self.dynamics.exposures.get(name, name)
        exposures = (exposure for exposure, behind in self.dynamics.exposures.items() if behind == variable)
        declared = {**self.type.dimensions, **self.type.parameters, **self.dynamics.dimensions}
        if variable in self.type.constants:
            return split(self.type.constants[variable], self.setting.document.units)[1].dimension
        return next((declared[each] for each in (variable, *exposures) if each in declared), "none")

    def in_our_units(self, steps: Sequence[str]) -> Expr:
        """The variable at the end of a path from here."""
        owner = self._only(self.at(steps[:-1]), "/".join(steps[:-1]))
        dimension = owner.dimension(steps[-1])
        value = owner.exposed(steps[-1]).at(OUR_DECADES.get(dimension, 0))
        return value - ZERO_CELSIUS if dimension == "temperature" else value

    def evaluate(self, definition: Definition) -> Scaled:
        """The value of a definition written in this component's names."""
        with self.element.blamed():
            if isinstance(definition, Selection):
                return self._select(definition)
            if not isinstance(definition, Cases):
                return read_expression(definition, self._lookup)
            value = self.evaluate(definition.otherwise)
            for condition, case in reversed(definition.cases):
                value = choose(self.evaluate(condition), self.evaluate(case), value)
            return value

    def at(self, steps: Sequence[str]) -> list["Component"]:
        """The components at the end of a path from here."""
        found = [self]
        for step in steps:
            found = [reached for component in found for reached in component._step(step)]
        return found

    def transitions(self) -> dict[tuple[str, str], Expr]:
        """The rate (1/ms) from one state of its kinetic scheme to another, by their symbols."""
        if not (scheme := self.dynamics.scheme):
            return {}
        members = self._members(scheme.nodes)
        nodes = {node.element["id"]: node.exposed(scheme.occupancy).expression.name for node in members}
        rates: dict[tuple[str, str], Expr] = {}
        for edge in self._members(scheme.edges):
            ends = [edge.element[scheme.start], edge.element[scheme.end]]
            if strangers := [end for end in ends if not nodes.get(end)]:
                raise edge.element.error(str(unknown_name("state", strangers[0], nodes)))
            start, end = (nodes[name] for name in ends)
            for pair, rate in (((start, end), scheme.forward), ((end, start), scheme.reverse)):
                rates[pair] = rates.get(pair, ZERO) + edge.exposed(rate).at(PER_MILLI)
        return {pair: rate for pair, rate in rates.items() if rate is not ZERO and pair[0] != pair[1]}

    def _lookup(self, name: str) -> Scaled:
        if value := self._own(name):
            return value
        around = self.parent
        while around:
            if around.defines(name) and (value := around._own(around.dynamics.exposures.get(name, name))):
                return value
            around = around.parent
        if name in self.setting.provided:
            return self.setting.provided[name]
        if (text := self.setting.document.constant(name)) is not None:
            return self._constant(text)
        raise ModelError(f"its type {self.element.kind} needs {brief(name)}, which hhcore cannot provide")

    def _own(self, name: str) -> Scaled | None:
        if name not in self._values:
            self._values[name] = None
            try:
                found = self._work_out(name)
            finally:
                del self._values[name]
            if found is None:
                return None
            self._values[name] = found
        if self._values[name] is None:
            raise ModelError(f"{name} is defined in terms of itself")
        return self._values[name]

    def _work_out(self, name: str) -> Scaled | None:
        setting = self.setting
        if name in self.type.constants:
            return self._constant(self.type.constants[name])
        if name in self.type.parameters:
            unit = setting.unit(self.type.parameters[name])
            value = setting.document.quantity(self.element, name, unit)
            if name == "instances" or not self.type.is_adjustable:
                return Scaled(constant(value), unit.decade)
            parameter = f"{name} parameter {len(setting.parameters)}"
            setting.parameters[parameter], setting.values[parameter] = Variable(self, name), value
            return Scaled(symbol(parameter), unit.decade)
        if name in self.dynamics.variables or name in self.type.derived:
            return self.evaluate({**self.type.derived, **self.dynamics.variables}[name])
        if name not in self.dynamics.starts:
            return None
        state = f"{name} state {len(setting.states)}"
        setting.states[state] = Variable(self, name)
        return Scaled(symbol(state), setting.unit(self.dimension(name)).decade)

    def _constant(self, text: str) -> Scaled:
        units = self.setting.document.units
        unit = self.setting.unit(split(text, units)[1].dimension)
        return Scaled(constant(convert(text, unit, units)), unit.decade)

    def _holds(self, name: str, child: "Component") -> bool:
        return not child._reference and (
            child.element.tag == name or self.type.children.get(name) in child.type.lineage
        )

    def _members(self, collection: str) -> list["Component"]:
        return [child for child in self.children if self._holds(collection, child)]

    def _step(self, step: str) -> list["Component"]:
        if step == "..":
            return [self.parent] if self.parent else []
        if not (match := STEP.fullmatch(step)):
            return []
        if match["filter"]:
            members, attribute = self._members(match["name"]), match["attribute"]
            return [m for m in members if not attribute or m.element.attributes.get(attribute) == match["value"]]
        by_role = [child for child in self.children if step == (child._reference or child.element.tag)]
        return by_role or [child for child in self.children if child.element.attributes.get("id") == step]

    def _select(self, selection: Selection) -> Scaled:
        if f"{selection.path}/{selection.exposure}" == PEER and PEER in self.setting.provided:
            return self.setting.provided[PEER]
        steps = selection.path.split("/")
        collection = steps[0].partition("[")[0]
        if collection in self.type.attachments and selection.exposure in _INPUT_DECADES:
            if selection.path != f"{collection}[*]" or selection.reduce != "+":
                raise ModelError(f"hhcore does not support anything but the sum of all of {collection}")
            total = f"{collection} {selection.exposure}"
            self.setting.inputs[total] = collection, selection.exposure
            return Scaled(symbol(total), _INPUT_DECADES[selection.exposure])
        if not selection.reduce:
            return self._only(self.at(steps), selection.path).exposed(selection.exposure)
        found = self.at(steps) or (self._members(collection) if steps == [collection] else [])
        if not found and collection not in (*self.type.children, *self.type.attachments, *self.type.references, ".."):
            raise ModelError(f"its type {self.element.kind} has no children called {collection}")
        values = [component.exposed(selection.exposure) for component in found]
        neutral = Scaled(ONE if selection.reduce == "*" else ZERO)
        return functools.reduce(functools.partial(combine, selection.reduce), values, neutral)

    def _only(self, found: Sequence["Component"], path: str) -> "Component":
        if len(found) != 1:
            raise self.element.error(f"it needs one <{path}>, and has {len(found)}")
        return found[0]


def is_channel(element: Element) -> bool:
    """Tells apart the things that share an id, which published files give to a channel and a pool alike."""
    return element.tag.startswith("ionChannel") or element.kind.startswith("ionChannel")


def _may_be(reference: str, element: Element) -> bool:
    return is_channel(element) == (reference == "ionChannel")
