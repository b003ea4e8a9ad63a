"""The segments of a <morphology>, and its groups of them."""

import graphlib
import math
from collections import defaultdict
from typing import NamedTuple

from ...errors import brief, unknown_name
from ..morphology.tracing import NO_LENGTH
from .elements import Element, grouped, unambiguous

type Point = tuple[float, ...]  # x, y, z and diameter, µm

_THINNEST, _THICKEST = 1e-9, 1e6  # µm; between these, rounding cannot taper a segment to nothing


class Segment(NamedTuple):
    parent: int | None
    fraction: float  # where along its parent it starts
    proximal: Point
    distal: Point


class Segments:
    """`by_id` holds the segments, each after its parent. `groups` holds the <segmentGroup> elements."""

    def __init__(self, morphology: Element) -> None:
        morphology.allow_only(("segment", "segmentGroup"))
        self.element = morphology
        self._namesakes = grouped(morphology.all("segmentGroup"), "id")
        self.groups = {name: groups[-1] for name, groups in self._namesakes.items()}
        self.by_id: dict[int, Segment] = {}
        self._elements: dict[int, Element] = {}
        self._children: dict[int | None, list[int]] = defaultdict(list)
        self._members: dict[str, frozenset[int]] = {}
        for element in morphology.all("segment"):
            if self._elements.setdefault(element.whole("id"), element) is not element:
                raise element.error("another segment has this id")
        for number, element in self._elements.items():
            parent = element.optional("parent")
            self._children[self.named_by(parent, "segment") if parent else None].append(number)
        if len(self._children[None]) != 1:
            raise morphology.error(f"exactly one segment must have no parent, and {len(self._children[None])} do")
        self.root = self._children[None][0]
        for number in self._subtree(self.root):
            self.by_id[number] = self._segment(self._elements[number])
        if stranded := self._elements.keys() - self.by_id.keys():
            raise self._elements[min(stranded)].error("it hangs on a cycle of parents")

    @property
    def root_name(self) -> str:
        return self._elements[self.root].get("name")

    def named_by(self, element: Element, attribute: str) -> int:
        """The id of the segment that an attribute names."""
        if (number := element.whole(attribute)) not in self._elements:
            raise element.error(f"there is no segment {number}")
        return number

    def covered_by(self, element: Element) -> frozenset[int]:
        """The segments to which a property applies: those of its `segment` or `segmentGroup`, or all."""
        if element.has("segment"):
            return frozenset([self.named_by(element, "segment")])
        return self.members(element.get("segmentGroup", "all"), element)

    def members(self, name: str, user: Element) -> frozenset[int]:
        """The segments of a group, with those of the groups that it includes."""
        if name not in self._members:
            found: set[int] = set()
            includes: dict[str, list[str]] = {}
            pending = [(name, user)]
            while pending:
                current, asker = pending.pop()
                if current == "all":
                    found.update(self.by_id)
                elif current not in self.groups:
                    raise asker.error(str(unknown_name("segment group", current, self.groups)))
                elif current not in includes:
                    group = unambiguous(self._namesakes[current])
                    found.update(self._listed(group))
                    includes[current] = [include["segmentGroup"] for include in group.all("include")]
                    pending += zip(includes[current], group.all("include"), strict=True)
            self._refuse_cycles(includes)
            self._members[name] = frozenset(found)
        return self._members[name]

    def _refuse_cycles(self, includes: dict[str, list[str]]) -> None:
        try:
            graphlib.TopologicalSorter(includes).prepare()
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            raise self.groups[cycle[0]].error(f"its includes form a cycle: {brief(cycle)}") from None

    def _listed(self, group: Element) -> set[int]:
        group.allow_only(("member", "include", "path", "subTree", "inhomogeneousParameter"))
        found = {self.named_by(member, "segment") for member in group.all("member")}
        for span in group.all("path", "subTree"):
            span.allow_only(("from", "to"))
            start, end = span.optional("from"), span.optional("to")
            first = self.named_by(start, "segment") if start else self.root
            found.update(self._path(first, self.named_by(end, "segment")) if end else self._subtree(first))
        return found

    def _subtree(self, top: int) -> list[int]:
        """Depth first, in the file's order."""
        found, pending = [], [top]
        while pending:
            found.append(pending.pop())
            pending += reversed(self._children[found[-1]])
        return found

    def _path(self, first: int, last: int) -> set[int]:
        up, down = self._ancestry(first), set(self._ancestry(last))
        fork = next(number for number in up if number in down)
        return down.symmetric_difference(up) | {fork}

    def _ancestry(self, number: int) -> list[int]:
        line = [number]
        while (parent := self.by_id[line[-1]].parent) is not None:
            line.append(parent)
        return line

    def _segment(self, element: Element) -> Segment:
        element.allow_only(("parent", "proximal", "distal"))
        link, distal = element.optional("parent"), _point(element.one("distal"))
        if link is None:
            return Segment(None, 1.0, _point(element.one("proximal")), distal)
        number, fraction = link.whole("segment"), link.fraction("fractionAlong", 1.0)
        parent = self.by_id[number]
        if proximal := element.optional("proximal"):
            return Segment(number, fraction, _point(proximal), distal)
        between = (a * (1 - fraction) + b * fraction for a, b in zip(parent.proximal, parent.distal, strict=True))
        return Segment(number, fraction, tuple(between), distal)


def coincide(first: Point, second: Point) -> bool:
    """Whether two points are in one place, up to rounding."""
    return math.dist(first[:3], second[:3]) < NO_LENGTH


def _point(element: Element) -> Point:
    point = tuple(map(element.number, ("x", "y", "z", "diameter")))
    if not _THINNEST <= point[3] <= _THICKEST:
        raise element.error(f"the diameter must be from {_THINNEST:g} to {_THICKEST:g} µm, got {point[3]:g}")
    return point
