"""A file together with everything that it includes."""

import contextlib
import os
import re
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from ...errors import FormatError, brief, unknown_name
from ..paths import PathLike, checked_path
from .elements import Element, read_xml, unambiguous
from .units import UNITS, Unit, convert

_MAX_INCLUDE_DEPTH = 64
_MAX_NEARBY_BYTES = 2**20  # larger files hold morphologies and networks
_REMOTE = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:|[/\\]{2}")  # a URL or a network share, but not a drive

# The standard's own definitions, which this package knows without reading them.
_CORE_FILES = {
    f"{name}.xml"
    for name in (
        *("Cells", "Channels", "Inputs", "Networks", "PyNN", "Simulation", "Synapses"),
        *("NeuroML2CoreTypes", "NeuroMLCoreCompTypes", "NeuroMLCoreDimensions"),
    )
}


class Document:
    """The top-level elements of a file and its includes. Nothing is interpreted until it is asked for."""

    def __init__(self, path: PathLike) -> None:
        self.elements: list[Element] = []
        self.units = dict(UNITS)
        self._constants: dict[str, list[Element]] = defaultdict(list)
        self._by_id: dict[str, list[Element]] = defaultdict(list)
        self._types: dict[str, list[Element]] = defaultdict(list)
        self._finished: set[Path] = set()
        self.root = self._read(checked_path(path), ())

    def find(self, user: Element, attribute: str, fits: Callable[[Element], bool] = lambda _: True) -> Element:
        """The component that an attribute of `user` names. `fits` tells apart things that share an id."""
        name = user[attribute]
        if name not in self._by_id:
            raise user.error(f"{unknown_name(attribute, name, self._by_id)}. Is an include missing?")
        named = self._by_id[name]
        return unambiguous([element for element in named if fits(element)] or named, user.path)

    def definition(self, name: str, user: Element) -> Element | None:
        """The <ComponentType> of this name, if the files have one."""
        return unambiguous(self._types[name], user.path) if name in self._types else None

    def constant(self, name: str) -> str | None:
        """The value of the top-level <Constant> of this name, which any type may read."""
        by_value = {element["value"]: element for element in self._constants.get(name, ())}
        return unambiguous(list(by_value.values()))["value"] if by_value else None

    def definition_nearby(self, name: str, user: Element) -> Element | None:
        """The <ComponentType> of this name from the .nml files beside `user`.

        Published cell files often leave it to their simulation file to include a shared type.
        """
        found = []
        for path in sorted(filter(os.path.isfile, user.path.parent.glob("*.nml"))):
            with contextlib.suppress(OSError, FormatError):  # an unrelated file must not block the load
                if path.stat().st_size <= _MAX_NEARBY_BYTES and name.encode() in path.read_bytes():
                    found += [item for item in read_xml(path).all("ComponentType") if item.get("name") == name]
        if found:
            self._types[name] = found
        return self.definition(name, user)

    def quantity(self, element: Element, attribute: str, unit: str | Unit) -> float:
        """An attribute such as "-0.065 V", in `unit`."""
        with element.blamed():
            return convert(element[attribute], UNITS[unit] if isinstance(unit, str) else unit, self.units)

    def _read(self, path: Path, including: tuple[Path, ...]) -> Element:
        root = read_xml(path)
        if root.tag not in ("neuroml", "Lems"):
            raise root.error("expected <neuroml> (version 2) or <Lems>")
        including = (*including, path.resolve())
        for element in root.parts:
            if element.tag in ("include", "Include"):
                self._include(element, including)
            else:
                self._add(element)
        self._finished.add(including[-1])
        return root

    def _include(self, element: Element, including: tuple[Path, ...]) -> None:
        name = (element.get("file") or element["href"]).strip().replace("\\", "/")
        if _REMOTE.match(name):
            raise element.error(f"the remote include {brief(name)} is not fetched; include a local copy")
        if name.rpartition("/")[2] in _CORE_FILES:
            return
        # Some files name their includes from the folder of the first file, as jLEMS allows.
        candidates = (folder / name for folder in (element.path.parent, including[0].parent))
        if (path := next(filter(os.path.isfile, candidates), None)) is None:
            raise element.error(f"cannot find the included file {brief(name)}")
        if path.resolve() in including:
            raise element.error(f"the includes form a cycle through {brief(name)}")
        if len(including) > _MAX_INCLUDE_DEPTH:
            raise element.error(f"includes are nested more than {_MAX_INCLUDE_DEPTH} deep")
        if path.resolve() not in self._finished:
            try:
                self._read(path, including)
            except OSError as error:
                raise element.error(f"cannot read {brief(name)}: {error.strerror}") from None

    def _add(self, element: Element) -> None:
        self.elements.append(element)
        if element.tag == "ComponentType":
            self._types[element.get("name")].append(element)
        elif element.tag == "Unit":
            numbers = (element.number("scale", 1.0), element.number("offset", 0.0))
            self.units[element["symbol"]] = Unit(element["dimension"], int(element.number("power", 0)), *numbers)
        elif element.tag == "Constant":
            self._constants[element.get("name")].append(element)
        elif "id" in element.attributes:
            self._by_id[element["id"]].append(element)
