"""Reading the sections, point processes, NetCons and variables of NEURON. Nothing here changes them."""

import functools
import re
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from ..snapshot import (
    CABLE,
    EXTRACELLULAR,
    GLOBAL,
    Address,
    ConnectionData,
    Instance,
    MechanismData,
    PointData,
    SectionData,
    Site,
    Snapshot,
    Values,
    locate_fraction,
    make_copy_error,
)

INPUT_KINDS = (1, 2)  # PARAMETER and ASSIGNED, as `MechanismStandard` numbers them
STATE_KIND = 3

_GLOBAL_KIND = -1
_OBSERVERS = ("APCount", "PointProcessMark")  # they act on nothing
_COMMENT = re.compile(r"^\s*COMMENT\b.*?^\s*ENDCOMMENT|:[^\n]*", re.S | re.M)


class Variable(NamedTuple):
    name: str  # as in an `Address`
    attribute: str
    element: int | None  # of an array

    def read(self, holder: Any) -> Any:
        value = getattr(holder, self.attribute)
        return value if self.element is None else value[self.element]

    def write(self, holder: Any, value: float) -> None:
        if self.element is None:
            setattr(holder, self.attribute, value)
        else:
            getattr(holder, self.attribute)[self.element] = value


class LiveModel:
    """Some whole trees of NEURON, and their `snapshot`."""

    def __init__(self, h: Any, sections: Sequence[Any]) -> None:
        self.h, self.sections = h, sections
        self.snapshot = Snapshot(h.celsius, [name for kind in (0, 1) for name in self._list_mechanisms(kind)])
        self.holders: dict[Instance, list[Any]] = {}  # the objects whose attributes are the variables
        self.generators: dict[str, Any] = {}  # the point processes that only send events
        self.netcons = [netcon for netcon in h.List("NetCon") if netcon.active() or netcon.syn() is None]
        self._indices = {section: index for index, section in enumerate(sections)}
        self._point_indices: dict[str, int] = {}
        self.list_variables = functools.cache(self._list_variables)
        for section in sections:
            self._add_section(section)
        self._add_point_processes()
        self.holders |= {Instance(GLOBAL, name): [h] for name in self.snapshot.mechanisms}
        self.snapshot.values = self.read_values()
        self.snapshot.connections = [x for netcon in self.netcons if (x := self.read_connection(netcon))]

    def read_values(self, kinds: tuple[int, ...] = INPUT_KINDS) -> Values:
        return {
            instance: {
                x.name: np.array([x.read(holder) for holder in holders]) for x in self.get_variables(instance, kinds)
            }
            for instance, holders in self.holders.items()
        }

    def get_variables(self, instance: Instance, kinds: tuple[int, ...]) -> list[Variable]:
        if instance.owner != GLOBAL:
            return self.list_variables(instance.mechanism, kinds)
        return self.list_variables(instance.mechanism, (_GLOBAL_KIND,)) if kinds != (STATE_KIND,) else []

    def list_addresses(self, kinds: tuple[int, ...]) -> Iterator[tuple[Address, Variable, Any]]:
        for instance, holders in self.holders.items():
            for variable in self.get_variables(instance, kinds):
                yield from ((Address(instance, variable.name, i), variable, x) for i, x in enumerate(holders))

    def list_nodes(self) -> dict[Site, Any]:
        """Return a segment for each node."""
        return {self.locate(segment): segment for section in self.sections for segment in section.allseg()}

    def locate(self, segment: Any) -> Site:
        section = segment.sec
        fraction = locate_fraction(segment.x, section.nseg, bool(section.orientation()))
        if fraction == 0 and (parent := section.parentseg()) is not None:
            return self.locate(parent)
        return Site(self._indices[section], fraction)

    def read_connection(self, netcon: Any, train_name: str | None = None) -> ConnectionData | None:
        """Return None if `netcon` does not concern these sections. `train_name` replaces its source and delay."""
        name, target = netcon.hname(), netcon.syn()
        index = None if target is None else self._point_indices.get(target.hname())
        subject = name if index is None else f"{name}, which targets {self.snapshot.describe_point(index)}"
        source = train_name or self._read_source(netcon, subject, is_required=index is not None)
        if source is None or (index is None and not isinstance(source, Site)):
            return None
        if isinstance(source, Site) and target is not None and target.hname() in self.generators:
            section = self.snapshot.sections[source.section].name
            raise make_copy_error(f"the artificial cell {target.hname()}", f"it receives events from section {section}")
        weights = tuple(netcon.weight[element] for element in range(int(netcon.wcnt())))
        threshold = netcon.threshold if isinstance(source, Site) else 0.0
        return ConnectionData(name, source, index, weights, 0.0 if train_name else netcon.delay, threshold)

    def _read_source(self, netcon: Any, subject: str, is_required: bool) -> Site | str | None:
        if (sender := netcon.pre()) is not None:
            if sender.hname() in self.generators:
                return str(sender.hname())
            problem = f"its source {sender.hname()} depends on a membrane, and only the potential can send events"
        elif (segment := netcon.preseg()) is not None:
            if segment.sec in self._indices:
                return self.locate(segment)
            problem = f"its source is in section {segment.sec.name()}, which is not in sections="
        elif netcon.preloc() == -1:
            return None
        else:
            problem = f"it watches a variable other than v in section {self.h.cas().name()}"
            self.h.pop_section()
        if is_required:
            raise make_copy_error(subject, problem)
        return None

    def _add_section(self, section: Any) -> None:
        subject, parent = f"section {section.name()}", section.parentseg()
        for neighbour in (*section.children(), *([] if parent is None else [parent.sec])):
            if neighbour not in self._indices:
                raise make_copy_error(
                    subject, f"it is connected to {neighbour.name()}, which is not in sections=; pass its wholetree()"
                )
        if section.rallbranch != 1:
            raise make_copy_error(subject, f"its rallbranch is {section.rallbranch:g}, and only 1 is supported")
        segments = list(section)[:: -1 if section.orientation() else 1]
        names = [mechanism.name() for mechanism in segments[0]]
        for name in names:
            if name not in self.snapshot.mechanisms:
                self._add_mechanism(name, is_point=False)
        self.holders |= {Instance(self._indices[section], name): segments for name in (CABLE, *names)}
        ions = [name for name in names if self.snapshot.mechanisms[name].valence is not None]
        areas = np.array([segment.area() for segment in segments])
        count = section.n3d() if section.n3d() > 1 else 0
        points = [(section.x3d(i), section.y3d(i), section.z3d(i), abs(section.diam3d(i))) for i in range(count)]
        data = SectionData(
            name=section.name(),
            key=section.hoc_internal_name(),
            cell_name=_get_cell_name(section.cell()),
            parent=None if parent is None else self.locate(parent),
            is_reversed=bool(section.orientation()),
            length=section.L,
            ra=section.Ra,
            points=np.array(points).reshape(-1, 4),
            areas=areas,
            mechanisms=tuple(sorted(set(names).difference(ions))),
            ion_styles=tuple(sorted((name, int(self.h.ion_style(name, sec=section))) for name in ions)),
        )
        self.snapshot.sections.append(data)

    def _add_mechanism(self, name: str, is_point: bool) -> None:
        types = self.h.MechanismType(int(is_point))
        types.select(name)
        valence = self.h.ion_charge(name) if types.is_ion() else None
        code, file_name = types.code() or "", PurePath(types.file() or f"{name}.mod").name
        self.snapshot.mechanisms[name] = MechanismData(code, file_name, is_point, valence)

    def _list_mechanisms(self, kind: int) -> Iterator[str]:
        """`kind` is 0 for density mechanisms, and 1 for point processes."""
        types, name = self.h.MechanismType(kind), self.h.ref("")
        for index in range(int(types.count())):
            types.select(index)
            types.selected(name)
            yield name[0]

    def _add_point_processes(self) -> None:
        types = self.h.MechanismType(1)
        for index, name in enumerate(self._list_mechanisms(1)):
            if name in _OBSERVERS:
                continue
            types.select(index)
            code = _COMMENT.sub("", types.code() or "")
            is_event_driven = types.has_net_event(index) and not re.search(r"\b(BREAKPOINT|WATCH|POINTER)\b", code)
            for point in self.h.List(name):
                if types.is_artificial(index) or is_event_driven:
                    self.generators[point.hname()] = point
                elif point.has_loc() and (segment := point.get_segment()).sec in self._indices:
                    self._add_point_process(point, name, self.locate(segment))

    def _add_point_process(self, point: Any, mechanism: str, site: Site) -> None:
        if mechanism not in self.snapshot.mechanisms:
            self._add_mechanism(mechanism, is_point=True)
        self._point_indices[point.hname()] = index = len(self.snapshot.points)
        self.holders[Instance(index, mechanism)] = [point]
        self.snapshot.points.append(PointData(point.hname(), mechanism, site))

    def list_pointers(self, mechanism: str) -> list[str]:
        """Return the names that POINTER statements declare."""
        code = _COMMENT.sub("", self.snapshot.mechanisms[mechanism].code) if mechanism != CABLE else ""
        return re.findall(r"\w+", " ".join(re.findall(r"\bPOINTER\s+(\w+(?:\s*,\s*\w+)*)", code)))

    def _list_variables(self, mechanism: str, kinds: tuple[int, ...]) -> list[Variable]:
        if mechanism == CABLE:
            return [Variable(name, name, None) for name in (("v",) if kinds == (STATE_KIND,) else ("v", "cm", "diam"))]
        if self.snapshot.mechanisms[mechanism].valence is not None:
            ion = mechanism.removesuffix("_ion")
            attributes = {"inside": f"{ion}i", "outside": f"{ion}o", "reversal": f"e{ion}"}
            if kinds == (_GLOBAL_KIND,):
                attributes = {side: f"{attributes[side]}0_{mechanism}" for side in ("inside", "outside")}
            return [Variable(name, attribute, None) for name, attribute in attributes.items()]
        if mechanism == EXTRACELLULAR:
            kinds = (1,) if 1 in kinds else ()
        variables, attribute, pointers = [], self.h.ref(""), self.list_pointers(mechanism)
        for standard in (self.h.MechanismStandard(mechanism, kind) for kind in kinds):
            for index in range(int(standard.count())):
                size = int(standard.name(attribute, index))
                has_suffix = kinds == (_GLOBAL_KIND,) or not self.snapshot.mechanisms[mechanism].is_point
                name = attribute[0].removesuffix(f"_{mechanism}" * has_suffix)
                if size > 1 or (mechanism == EXTRACELLULAR and name != "e"):
                    variables += [Variable(f"{name}[{i}]", attribute[0], i) for i in range(size)]
                elif name not in pointers:
                    variables.append(Variable(name, attribute[0], None))
        return variables


def _get_cell_name(cell: Any) -> str:
    """Return the name of the template or the class, or that of the population in NetPyNE."""
    if cell is None:
        return "cells"
    if isinstance(tags := getattr(cell, "__dict__", {}).get("tags"), dict) and "pop" in tags:
        return str(tags["pop"])
    return str(cell.hname().partition("[")[0]) if hasattr(cell, "hname") else type(cell).__name__
