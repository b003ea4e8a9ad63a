"""`from_neuron`, and the copy that it returns."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ...description.cell import Cell
from ...description.inputs import Input
from ...description.network.network import Network
from ...description.values import mapping, scalar
from ...errors import ModelError, brief
from ...simulation.request import get_membrane_at
from .cells import CellBuilder
from .geometry import Tree, find_trees
from .mechanisms import MechanismLibrary
from .network import NetworkBuilder, find_junction_conductance
from .reading.reader import take_snapshot
from .snapshot import Site, Snapshot, locate_fraction, make_copy_error
from .stimuli import CLAMPS, build_clamps, build_extracellular_potentials, check_played_variables
from .synapses import SynapseBuilder


class _SectionEntry(NamedTuple):
    branch: int
    segment_count: int
    is_reversed: bool
    cell: tuple[str, int] | None


@dataclasses.dataclass(frozen=True, eq=False)
class NeuronCopy:
    """What `from_neuron` returns. A network's `inputs` are empty, since its populations hold them."""

    model: Cell | Network
    inputs: tuple[Input, ...]
    _sections: Mapping[tuple[str, str], _SectionEntry] = dataclasses.field(repr=False)

    def get_location(self, segment: Any) -> tuple[int, float]:
        """Return the location of the node that NEURON uses for `segment`: its centre, or an end of its section."""
        if not (hasattr(segment, "sec") and hasattr(segment, "x")):
            raise ModelError(f"segment must be a NEURON segment, such as soma(0.5); got {brief(segment)}")
        entry = self._get_entry(segment.sec)
        return entry.branch, locate_fraction(segment.x, entry.segment_count, entry.is_reversed)

    def get_cell(self, section: Any) -> tuple[str, int]:
        """Return the name of the population that has `section`, and the index of its cell."""
        if not (cell := self._get_entry(getattr(section, "sec", section)).cell):
            raise ModelError("get_cell needs a copy whose model is a Network, and this one is a Cell")
        return cell

    def _get_entry(self, section: Any) -> _SectionEntry:
        if not hasattr(section, "hoc_internal_name"):
            raise ModelError(f"section must be a NEURON section, got {brief(section)}")
        if not (entry := self._sections.get((section.hoc_internal_name(), section.name()))):
            raise ModelError(f"the section {section.name()} is not in this copy")
        return entry


def from_neuron(
    sections: Iterable[Any] | None = None,
    *,
    tables: Mapping[str, Mapping[str, tuple[ArrayLike, ArrayLike]]] | None = None,
    duration: float | None = None,
) -> NeuronCopy:
    """Copy the model that is live in NEURON, which is left unchanged. The copy does not need NEURON.

    sections: whole cells; by default all sections.
    tables: the points `(x, y)` of each FUNCTION_TABLE, by mechanism and then by name.
    duration: the time (ms) for which endless trains, such as a NetStim's, must be generated; by default 10 s or tstop.

    Anything that cannot be copied is a `ModelError` that names it and its section.
    """
    tables = mapping("tables", {} if tables is None else tables)
    snapshot = take_snapshot(sections, None if duration is None else scalar("duration", duration, "ms", "positive"))
    check_played_variables(snapshot)
    library, trees = MechanismLibrary(snapshot, tables), find_trees(snapshot)
    synapses = SynapseBuilder(snapshot, library)
    by_section = {section: tree for tree in trees for section in tree.sections}
    points = _assign_point_processes(snapshot, trees, by_section)
    is_connected = _assign_sources(snapshot, library, synapses, by_section)
    model: Cell | Network
    inputs, cells = list[Input](), {}
    if len(trees) > 1 or is_connected:
        builder = NetworkBuilder(snapshot, library, trees, points)
        model, cells = builder.build_network(), builder.cell_indices
    else:
        (tree,), model = trees, CellBuilder(trees, library, tree_has_threshold=True).build_cell()
        inputs += [*build_clamps(trees, [points[tree]]), *build_extracellular_potentials(trees)]
        for index in (index for index in points[tree] if snapshot.points[index].mechanism not in CLAMPS):
            host = get_membrane_at(model, tree.get_receptor_location(snapshot.points[index].site))
            inputs += synapses.build_synapses(tree, index, host)
    library.check_external_writes()
    entries = {
        (x.key, x.name): _SectionEntry(tree.branches[index], len(x.areas), x.is_reversed, cells.get(tree))
        for index, x in enumerate(snapshot.sections)
        for tree in [by_section[index]]
    }
    return NeuronCopy(model, tuple(inputs), entries)


def _assign_point_processes(
    snapshot: Snapshot, trees: Sequence[Tree], by_section: Mapping[int, Tree]
) -> dict[Tree, list[int]]:
    """Return the indices of the point processes of each tree, and give it a terminal wherever one needs it."""
    points: dict[Tree, list[int]] = {tree: [] for tree in trees}
    for index, point in enumerate(snapshot.points):
        points[tree := by_section[point.site.section]].append(index)
        if point.site.is_end and point.mechanism not in CLAMPS:
            tree.terminals = sorted({*tree.terminals, point.site})
    return points


def _assign_sources(
    snapshot: Snapshot, library: MechanismLibrary, synapses: SynapseBuilder, by_section: Mapping[int, Tree]
) -> bool:
    """Give each tree the node that others read, or else one whose spikes are recorded. Return whether any is read."""
    senders = [(x.source, x.name) for x in snapshot.connections if isinstance(x.source, Site) and x.target is not None]
    is_connected = bool(senders)
    for index in (index for index, point in enumerate(snapshot.points) if point.mechanism not in CLAMPS):
        sites = library.get_remote_sites(synapses.get_instance(index))
        if len(sites) > 1:
            raise make_copy_error(snapshot.describe_point(index), "its pointers read more than one other segment")
        if sites and find_junction_conductance(synapses.get_receptor(index)) is None:
            senders.append((min(sites), snapshot.describe_point(index)))
        is_connected |= bool(sites)
    for site, name in senders:
        if (tree := by_section[site.section]).source and tree.source != site:
            own, other = (snapshot.sections[x.section].name for x in (site, tree.source))
            reason = f"its source is in section {own}, and another node of that cell, in {other}, is a source too"
            raise make_copy_error(name, f"{reason}; a cell of a network has one")
        tree.source = site
    for connection in snapshot.connections:
        if isinstance(site := connection.source, Site) and (tree := by_section[site.section]).source in (None, site):  # type: ignore[assignment]
            tree.source, tree.threshold = site, connection.threshold
    return is_connected
