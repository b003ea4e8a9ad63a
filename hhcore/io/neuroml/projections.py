"""The three kinds of projection, as plain records of their connections."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

from ...errors import unknown_name
from .document import Document
from .elements import Element
from .synapses import is_synapse

PROJECTIONS = {
    "projection": ("connection", "connectionWD"),
    **{
        f"{kind}Projection": tuple(f"{kind}Connection{suffix}" for suffix in ("", "Instance", "InstanceW"))
        for kind in ("electrical", "continuous")
    },
}
LONE_CONNECTIONS = ("synapticConnection", "synapticConnectionWD")

_SYNAPSES = {"electricalProjection": ["synapse"] * 2, "continuousProjection": ["preComponent", "postComponent"]}
_OF_EACH_SIDE = ("Cell", "CellId", "Segment", "SegmentId", "FractionAlong", "Component")
_ATTRIBUTES = (
    *(side + name for side in ("pre", "post") for name in _OF_EACH_SIDE),
    *("id", "type", "neuroLexId", "metaid", "synapse", "weight", "delay"),
    *("from", "to", "destination", "sourcePort", "targetPort"),
)


class Side(NamedTuple):
    cell: str  # such as "pop[0]" or "../pop/0/cell"
    segment: int | None
    fraction: float


class Link(NamedTuple):
    element: Element
    sides: tuple[Side, Side]
    synapses: tuple[Element, ...]  # that which takes its spikes or, if it is continuous, that on each side
    weight: float
    delay: float  # ms


def links_of(part: Element, document: Document) -> Iterator[Link]:
    """Of a projection, or of a connection that stands alone."""
    if part.kind in PROJECTIONS:
        part.allow_only(PROJECTIONS[part.kind])
    for element in part.parts if part.kind in PROJECTIONS else [part]:
        if strangers := element.attributes.keys() - set(_ATTRIBUTES):
            raise element.error(str(unknown_name("attribute", min(strangers), _ATTRIBUTES)))
        holder = part if part.kind == "projection" else element
        synapses = tuple(document.find(holder, name, is_synapse) for name in _SYNAPSES.get(part.kind, ["synapse"]))
        delay = document.quantity(element, "delay", "ms") if "delay" in element.attributes else 0.0
        if delay < 0 or (delay and len(synapses) > 1):
            raise element.error(f"it cannot have a delay of {delay:g} ms")
        sides = _side(element, part, "pre", "from"), _side(element, part, "post", "to")
        yield Link(element, sides, synapses, element.number("weight", 1.0), delay)


def _side(element: Element, projection: Element, side: str, alone: str) -> Side:
    if element is projection:
        return Side(element[alone], None, 0.5)
    # By themselves, so that the attributes of one side do not pass for misspellings of the other's.
    attributes = {name.removesuffix("Id"): x for name, x in element.attributes.items() if name.startswith(side)}
    own = dataclasses.replace(element, attributes=attributes)
    cell = own[f"{side}Cell"].strip()
    if cell.isdecimal():
        cell = f"{projection[f'{side}synapticPopulation']}[{cell}]"
    segment = own.whole(f"{side}Segment") if f"{side}Segment" in attributes else None
    return Side(cell, segment, own.fraction(f"{side}FractionAlong", 0.5))
