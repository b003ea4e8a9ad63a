"""What a LEMS component type is, and reading one from its <ComponentType>."""

import dataclasses
import re
from collections.abc import Mapping
from typing import NamedTuple

from .elements import Element, keyed

# One step of a path: "name", "name[*]" or "name[attribute='value']".
STEP = re.compile(r"(?P<name>[^\[\]]+)(?P<filter>\[(?:\*|(?P<attribute>\w+)\s*=\s*['\"](?P<value>[^'\"]*)['\"])\])?")

_REDUCTIONS = {"": "", "add": "+", "multiply": "*"}
_HANDLERS = {  # and what each may hold beside its assignments
    "OnStart": (),
    "OnEvent": ("EventOut",),
    "OnCondition": ("EventOut", "DerivedVariable"),
}


class Cases(NamedTuple):
    """The value beside the first condition that holds, or else `otherwise`."""

    cases: tuple[tuple[str, str], ...]
    otherwise: str


class Selection(NamedTuple):
    """What the components at `path` expose, joined by the operator `reduce` if there may be several."""

    path: str
    exposure: str
    reduce: str = ""


class Condition(NamedTuple):
    """After each step in which `test` holds, each variable is given its value, in turn."""

    test: str
    assignments: tuple[tuple[str, str], ...] = ()
    is_spike: bool = False  # whether it sends an event
    source: Element | None = None


class Scheme(NamedTuple):
    """The attributes of a <KineticScheme>."""

    nodes: str
    occupancy: str
    edges: str
    start: str
    end: str
    forward: str
    reverse: str


type Definition = str | Cases | Selection


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """Variables and their equations. A type that has its own inherits none."""

    variables: Mapping[str, Definition] = dataclasses.field(default_factory=dict)
    starts: Mapping[str, str] = dataclasses.field(default_factory=dict)  # of every state variable
    slopes: Mapping[str, str] = dataclasses.field(default_factory=dict)
    exposures: Mapping[str, str] = dataclasses.field(default_factory=dict)  # the variable behind each
    dimensions: Mapping[str, str] = dataclasses.field(default_factory=dict)  # of the variables that have one
    conditions: tuple[Condition, ...] = ()
    scheme: Scheme | None = None
    gate_fields: Mapping[str, str] = dataclasses.field(default_factory=dict)  # of a standard gate
    is_custom: bool = False
    on_event: tuple[tuple[str, str], ...] = ()  # each variable and its new value, in turn
    relays: bool = False  # whether its children then get the event


@dataclasses.dataclass(frozen=True)
class ComponentType:
    """A type with all that it inherits."""

    lineage: tuple[str, ...] = ()  # its name, then those of its ancestors
    parameters: Mapping[str, str] = dataclasses.field(default_factory=dict)  # the dimension of each
    constants: Mapping[str, str] = dataclasses.field(default_factory=dict)  # numbers with units
    derived: Mapping[str, Definition] = dataclasses.field(default_factory=dict)
    dimensions: Mapping[str, str] = dataclasses.field(default_factory=dict)  # of exposures and derived parameters
    children: Mapping[str, str] = dataclasses.field(default_factory=dict)  # the type that each must have
    references: tuple[str, ...] = ()  # attributes that name a component, of which it holds an instance
    attachments: tuple[str, ...] = ()  # where inputs and synapses go
    dynamics: Dynamics | None = None
    is_adjustable: bool = False  # whether its parameters get flat names

    def extended(self, name: str, own: "ComponentType") -> "ComponentType":
        """A name that `own` defines hides the inherited one, whatever sort of thing either is."""
        variables = (*own.dynamics.variables, *own.dynamics.starts) if own.dynamics else ()
        hidden = {*own.parameters, *own.constants, *own.derived, *variables}

        def merged[Item](inherited: Mapping[str, Item], added: Mapping[str, Item]) -> dict[str, Item]:
            return {**{key: value for key, value in inherited.items() if key not in hidden}, **added}

        return ComponentType(
            (name, *self.lineage),
            merged(self.parameters, own.parameters),
            merged(self.constants, own.constants),
            merged(self.derived, own.derived),
            {**self.dimensions, **own.dimensions},
            {**self.children, **own.children},
            tuple(dict.fromkeys((*self.references, *own.references))),
            tuple(dict.fromkeys((*self.attachments, *own.attachments))),
            own.dynamics or self.dynamics,
            own.is_adjustable or self.is_adjustable,
        )


class Library(dict[str, ComponentType]):
    """Types by name."""

    def define(self, name: str, base: str = "", dynamics: Dynamics | None = None, /, **parameters: str) -> None:
        self.derive(name, base, ComponentType(parameters=parameters, dynamics=dynamics))

    def derive(self, name: str, base: str, own: ComponentType) -> None:
        self[name] = (self[base] if base else ComponentType()).extended(name, own)


def of_dimension(**names: str) -> dict[str, str]:
    """The dimension of each name, from the names of each dimension: `voltage="v erev"`."""
    return {name: dimension for dimension, listed in names.items() for name in listed.split()}


def read_component_type(element: Element) -> ComponentType:
    """What a <ComponentType> adds to the type that it extends."""
    for structure in element.all("Structure"):
        # Events may pass from a parent to its child, as they do to a synapse's plasticity.
        is_relay = [child.attributes.get("instance") for child in structure.all("With")] == ["parent", "this"]
        structure.allow_only(("ChildInstance", *(("With", "EventConnection") if is_relay else ())))
    dynamics = element.optional("Dynamics")
    constants = {name: child["value"] for name, child in keyed(element.all("Constant"), "name").items()}
    constants |= {child["parameter"]: child["value"] for child in element.all("Fixed")}
    constants |= {child["name"]: child.get("defaultValue", "0") for child in element.all("Property")}
    return ComponentType(
        parameters={child["name"]: child.get("dimension", "none") for child in element.all("Parameter")},
        constants=constants,
        derived={child["name"]: _definition(child) for child in element.all("DerivedParameter")},
        dimensions=_dimensions(element.all("Exposure", "DerivedParameter")),
        children={child["name"]: child.get("type") for child in element.all("Child", "Children")},
        references=tuple(child["name"] for child in element.all("ComponentReference")),
        attachments=tuple(child["name"] for child in element.all("Attachments")),
        dynamics=_dynamics(dynamics) if dynamics else None,
        is_adjustable=True,
    )


def _dynamics(element: Element) -> Dynamics:
    derived = ("DerivedVariable", "ConditionalDerivedVariable")
    element.allow_only((*derived, *_HANDLERS, "StateVariable", "TimeDerivative", "KineticScheme"))
    variables = {name: _definition(child) for name, child in keyed(element.all(*derived), "name").items()}
    slopes = keyed(element.all("TimeDerivative"), "variable")
    at_start, at_event, at_condition = (_assignments(element.all(handler)) for handler in _HANDLERS)
    starts = {state["name"]: "0" for state in element.all("StateVariable")}
    for change in at_start:
        if change["variable"] not in starts.keys() | variables.keys():
            raise change.error(f"{change['variable']} is not a state variable")
    starts |= _pairs(at_start)
    starts = {name: start for name, start in starts.items() if name not in variables}  # some declare one as both
    for change in (*slopes.values(), *at_event, *at_condition):
        if change["variable"] not in starts:
            raise change.error(f"{change['variable']} is not a state variable")
    scheme, events = element.optional("KineticScheme"), element.all("OnEvent")
    attributes = ("nodes", "stateVariable", "edges", "edgeSource", "edgeTarget", "forwardRate", "reverseRate")
    return Dynamics(
        variables=variables,
        starts=starts,
        slopes={name: child["value"] for name, child in slopes.items()},
        exposures={child["exposure"]: child["name"] for child in element.parts if child.get("exposure")},
        dimensions=_dimensions(element.all(*derived, "StateVariable")),
        conditions=tuple(map(_condition, element.all("OnCondition"))),
        scheme=Scheme(*(scheme[name] for name in attributes)) if scheme else None,
        is_custom=True,
        on_event=_pairs(at_event),
        relays=any(block.all("EventOut") for block in events),
    )


def _dimensions(declarations: list[Element]) -> dict[str, str]:
    return {item["name"]: item["dimension"] for item in declarations if item.get("dimension")}


def _assignments(handlers: list[Element]) -> list[Element]:
    for handler in handlers:
        handler.allow_only(("StateAssignment", *_HANDLERS[handler.tag]))
    return [child for handler in handlers for child in handler.all("StateAssignment")]


def _pairs(assignments: list[Element]) -> tuple[tuple[str, str], ...]:
    return tuple((child["variable"], child["value"]) for child in assignments)


def _condition(element: Element) -> Condition:
    return Condition(element["test"], _pairs(element.all("StateAssignment")), bool(element.all("EventOut")), element)


def _definition(element: Element) -> Definition:
    element.allow_only(("Case",))
    if cases := element.parts:
        return Cases(
            tuple((case["condition"], case["value"]) for case in cases if case.get("condition")),
            next((case["value"] for case in cases if not case.get("condition")), "0"),
        )
    if not element.get("select"):
        return element["value"]
    path, _, exposure = element["select"].rpartition("/")
    if not (exposure.isidentifier() and all(map(STEP.fullmatch, path.split("/")))):
        raise element.unsupported(f"the path {element['select']}")
    if element.get("reduce") not in _REDUCTIONS:
        raise element.error(f"reduce must be add or multiply, got {element['reduce']}")
    is_optional = element.get("required") == "false"
    return Selection(path, exposure, _REDUCTIONS[element.get("reduce")] or "+" * is_optional)
