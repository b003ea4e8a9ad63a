"""Reading a cell."""

import contextlib
from collections.abc import Sequence

from ...description.cell import Cell
from ...description.constants import DEFAULT_TEMPERATURE
from ...description.fields import celsius
from ...description.inputs import Input
from ...description.location import Place
from ...description.values import scalar
from ...errors import FormatError, unknown_name
from ...formula.expression import Expr
from ..paths import PathLike
from .biophysics import Biophysics
from .cell_model import CellModel
from .core_types import type_of
from .document import Document
from .elements import Element, unambiguous
from .point_cells import EquationCell, PopulationCell
from .segments import Segments

NETWORK_KINDS = ("network", "networkWithTemperature")
NO_TEMPERATURE = "it depends on temperature, and the file's network states none; give temperature= in °C"

_SHAPED_KINDS = ("cell", "cell2CaPools")


class ShapedCell:
    """A <cell>, with its segments."""

    own_inputs: tuple[Input, ...] = ()

    def __init__(self, element: Element, document: Document, temperature: float) -> None:
        biophysics_tags = ("biophysicalProperties", "biophysicalProperties2CaPools")
        element.allow_only(("morphology", *biophysics_tags))
        self._segments = Segments(_inline_or_named(element, ("morphology",), document))
        properties = _inline_or_named(element, biophysics_tags, document)
        self._biophysics = Biophysics(properties, self._segments, document, temperature)
        self.cell, self.feels_temperature = self._biophysics.cell, self._biophysics.feels_temperature

    def place(self, user: Element, segment: int | None, fraction: float) -> Place:
        """The default is segment 0, or the root.

        It is the centre of the point's compartment, or the very end of a branch, as in NEURON: published
        cells were tuned that way, and their compartments are often too coarse for it not to matter.
        """
        if segment is None:
            segment = 0 if 0 in self._segments.by_id else self._segments.root
        if segment not in self._segments.by_id:
            raise user.error(f"the cell has no segment {segment}")
        branch, along = self._biophysics.branches.place(segment, fraction)
        count = self._biophysics.branches.counts[branch]
        return branch, (int(along * count) + 0.5) / count if 0 < along < 1 else along

    def intake(self, user: Element) -> str:
        return "i"

    def variable(self, steps: Sequence[str], at: Place | None) -> Expr:
        return self._biophysics.variable(steps, at or (0, 0.5))

    def is_potential(self, steps: Sequence[str]) -> bool:
        return False


def read_neuroml(path: PathLike, *, cell: str | None = None, temperature: float | None = None) -> Cell:
    """The cell in a NeuroML2 file or its includes, divided into compartments as the file says.

    `cell` is the id of the one to read, if there are several. `temperature` is in °C. NeuroML keeps it with
    the network and not the cell, so the default is that of the file's network. If there is none, a cell that depends on
    it is refused. `morphology.locate(id)` finds the middle of a segment.

    What hhcore cannot simulate raises `FormatError`.
    """
    temperature = check_temperature(temperature)
    document = Document(path)
    if temperature is None:
        networks = [element for element in document.elements if element.kind in NETWORK_KINDS]
        found = [network_temperature(network, document) for network in networks]
        if len(set(found) - {None}) > 1:
            raise document.root.error("its networks differ in temperature; choose one with temperature=")
        temperature = next((each for each in found if each is not None), None)
    element = _chosen(document, cell)
    model = read_cell(element, document, temperature)
    if model.own_inputs:
        raise element.error("its type clamps its potential, which a Cell alone cannot say; use read_lems")
    return model.cell


def read_cell(element: Element, document: Document, temperature: float | None) -> CellModel:
    """The cell that an element is, at `temperature` °C if anything states one."""
    reader: type[ShapedCell | PopulationCell | EquationCell] = ShapedCell
    if element.kind not in _SHAPED_KINDS:
        kind = type_of(element, document)
        if element.kind == "pointCellCondBased" and not (kind.dynamics and kind.dynamics.is_custom):
            reader = PopulationCell
        elif kind.dynamics or "cell" not in kind.lineage:
            reader = EquationCell
    model: CellModel = reader(element, document, DEFAULT_TEMPERATURE if temperature is None else temperature)
    if temperature is None and model.feels_temperature:
        raise element.error(NO_TEMPERATURE)
    return model


def check_temperature(temperature: float | None) -> float | None:
    if temperature is not None:
        temperature = scalar("temperature", temperature, "°C")
        celsius("temperature", temperature)
    return temperature


def network_temperature(network: Element, document: Document) -> float | None:
    """°C"""
    return document.quantity(network, "temperature", "degC") if network.has("temperature") else None


def is_cell(element: Element, document: Document) -> bool:
    """Cells that hhcore lacks, such as an izhikevichCell, count too, so that they are refused by name."""
    if element.kind in _SHAPED_KINDS or "Cell" in element.kind or element.kind == "HH_cond_exp":
        return True
    with contextlib.suppress(FormatError):
        return bool(document.definition(element.kind, element)) and "baseCell" in type_of(element, document).lineage
    return False


def _inline_or_named(cell: Element, tags: tuple[str, ...], document: Document) -> Element:
    if cell.get(tags[0]) and not cell.all(*tags):
        return document.find(cell, tags[0], lambda other: other.kind in tags)
    return cell.one(*tags)


def _chosen(document: Document, name: str | None) -> Element:
    cells = [element for element in document.elements if is_cell(element, document)]
    shaped = [element for element in cells if element.kind in _SHAPED_KINDS]
    if name is not None:
        ids = [element.get("id") for element in cells]
        if not isinstance(name, str) or name not in ids:
            raise unknown_name("cell", name, ids)
        named = [element for element in cells if element.get("id") == name]
        return unambiguous([element for element in named if element.kind in _SHAPED_KINDS] or named, document.root.path)
    candidates = [element for element in shaped or cells if element.path == document.root.path] or shaped or cells
    if not candidates:
        raise document.root.error("there is no <cell> in this file or its includes")
    if len(candidates) > 1:
        listed = ", ".join(element.get("id") for element in candidates[:30])
        raise document.root.error(f"there are several cells; choose with cell= among {listed}")
    return candidates[0]
