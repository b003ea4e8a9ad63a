"""The sections of one cell as a `Morphology`."""

import dataclasses
import functools
import re
from collections.abc import Sequence

import numpy as np

from ...description.morphology import Morphology, _fan_out, _parents_first
from ...description.values import Floats, Integers
from ...formula.printer import make_unique_name
from .snapshot import CABLE, Instance, Site, Snapshot, make_copy_error

TERMINAL_REGION = "terminal"  # of the compartments that stand for zero-area nodes with point processes

_MIN_DIAMETER = 1e-6  # µm; it replaces a diameter of zero
_TERMINAL_LENGTH, _TERMINAL_DIAMETER = 1e-4, 1.0  # µm
_AREA_TOLERANCE = 1e-3
_CONGRUENCE_TOLERANCE = 5e-5  # relative; NEURON stores coordinates in single precision
_NAME = re.compile(r"(?P<base>[^.]*?)(?P<indices>(\[\d+\])*)$")


@dataclasses.dataclass(eq=False)
class Tree:
    """One cell. Its branches are its `sections`, followed by one for each of `terminals`."""

    snapshot: Snapshot
    sections: list[int]
    terminals: list[Site] = dataclasses.field(default_factory=list)
    source: Site | None = None  # where its spikes are detected
    threshold: float | None = None

    @functools.cached_property
    def branches(self) -> dict[int, int]:
        return {section: branch for branch, section in enumerate(self.sections)}

    @functools.cached_property
    def areas(self) -> Floats:
        return np.concatenate([self.snapshot.sections[index].areas for index in self.sections])

    @property
    def compartment_counts(self) -> list[int]:
        return [len(self.snapshot.sections[index].areas) for index in self.sections] + [1] * len(self.terminals)

    def get_location(self, site: Site) -> tuple[int, float]:
        return self.branches[site.section], site.fraction

    def get_receptor_location(self, site: Site) -> tuple[int, float]:
        return (len(self.sections) + self.terminals.index(site), 0.5) if site.is_end else self.get_location(site)

    @functools.cached_property
    def attachments(self) -> tuple[tuple[int, float], ...]:
        """The location on its parent of each branch; (-1, 1) for the root."""
        sites = [*(self.snapshot.sections[index].parent for index in self.sections), *self.terminals]
        return tuple((-1, 1.0) if site is None else self.get_location(site) for site in sites)

    @functools.cached_property
    def points(self) -> list[Floats]:
        """Those of each branch. A branch that has none in NEURON is straight, and starts on its parent."""
        sections = [self.snapshot.sections[index] for index in self.sections]
        points = [section.points for section in sections] + [np.empty((0, 4))] * len(self.terminals)
        parents = np.array([parent for parent, _ in self.attachments])
        lengths = np.array([section.length for section in sections] + [_TERMINAL_LENGTH] * len(self.terminals))
        displacements = np.diff(_fan_out(parents, lengths), axis=0)[::2]
        for branch in (branch for branch in _parents_first(parents).tolist() if not len(points[branch])):
            parent, fraction = self.attachments[branch]
            start = np.zeros(3) if parent < 0 else _interpolate_position(points[parent], fraction)
            diameters = np.array([_TERMINAL_DIAMETER])
            if branch < len(sections):
                diameters = self.snapshot.values[Instance(self.sections[branch], CABLE)]["diam"]
            steps = np.flatnonzero(np.diff(diameters)) + 1
            fractions = np.r_[0, steps.repeat(2), len(diameters)] / len(diameters)
            positions = start + fractions[:, None] * displacements[branch]
            points[branch] = np.column_stack([positions, diameters[np.r_[0, steps]].repeat(2)])
        return points

    def build_morphology(self, regions: Sequence[str]) -> Morphology:
        sections = [self.snapshot.sections[index] for index in self.sections]
        points, (parents, fractions) = np.concatenate(self.points), zip(*self.attachments, strict=True)
        points[:, 3] = np.maximum(points[:, 3], _MIN_DIAMETER)
        for section in (x for x in sections if len(x.points) and not np.ptp(x.points[:, :3], axis=0).any()):
            raise make_copy_error(f"section {section.name}", "all its 3-D points are at one position")
        morphology = Morphology(
            points=points,
            offsets=np.cumsum([0, *map(len, self.points)]),
            parents=parents,
            attachments=fractions,
            regions=regions,
            stepped=[i for i, section in enumerate(sections) if not len(section.points) and len(self.points[i]) > 2],
        )
        self._check_areas(morphology, np.array(self.compartment_counts[: len(sections)]))
        return morphology

    def _check_areas(self, morphology: Morphology, counts: Integers) -> None:
        branches = np.repeat(np.arange(len(counts)), counts)
        indices = np.arange(len(branches)) - (np.cumsum(counts) - counts)[branches]
        start, end = (morphology._measure(branches, (indices + x) / counts[branches]).area for x in (0, 1))
        for index in np.flatnonzero(~np.isclose(end - start, self.areas, rtol=_AREA_TOLERANCE, atol=1e-3)):
            raise make_copy_error(
                f"section {self.snapshot.sections[self.sections[branches[index]]].name}",
                f"a segment has {self.areas[index]:g} µm² in NEURON and {(end - start)[index]:g} µm² by its points; "
                "spines with setSpineArea are not supported",
            )

    def fit_placement(self, other: "Tree") -> tuple[Floats, Floats] | None:
        """Return the rotation and the translation that map this cell onto `other`, or None if their shapes differ."""
        if abs(self.areas[0] - other.areas[0]) > _CONGRUENCE_TOLERANCE * self.areas[0]:
            return None
        points, others = np.concatenate(self.points), np.concatenate(other.points)
        if points.shape != others.shape or not (
            np.allclose(self.areas, other.areas, rtol=_CONGRUENCE_TOLERANCE)
            and np.allclose(points[:, 3], others[:, 3], rtol=_CONGRUENCE_TOLERANCE)
        ):
            return None
        centre, other_centre = points[:, :3].mean(axis=0), others[:, :3].mean(axis=0)
        offsets, other_offsets = points[:, :3] - centre, others[:, :3] - other_centre
        left, _, right = np.linalg.svd(other_offsets.T @ offsets)
        for rotation in (np.eye(3), left @ right):
            if np.abs(offsets @ rotation.T - other_offsets).max() <= _CONGRUENCE_TOLERANCE * np.abs(others).max():
                return rotation, other_centre - rotation @ centre
        return None


def find_trees(snapshot: Snapshot) -> list[Tree]:
    """Return the cells, in the order of their first sections."""
    roots = list(range(len(snapshot.sections)))
    for index, section in enumerate(snapshot.sections):
        roots[index] = section.parent.section if section.parent else index
    while (next_roots := [roots[root] for root in roots]) != roots:
        roots = next_roots
    members: dict[int, list[int]] = {}
    for index, root in enumerate(roots):
        members.setdefault(root, []).append(index)
    return [Tree(snapshot, sections) for sections in members.values()]


def split_section_name(name: str) -> tuple[str, str]:
    """Return the name of a section's region and its indices: "dend" and "[3]" for "Cell[0].dend[3]"."""
    match = _NAME.search(name)
    assert match
    base = "section" if match["base"].startswith("__nrnsec_") else match["base"] or "section"
    return make_unique_name(base, ("all", TERMINAL_REGION)), match["indices"]


def _interpolate_position(points: Floats, fraction: float) -> Floats:
    arcs = np.append(0, np.linalg.norm(np.diff(points[:, :3], axis=0), axis=1).cumsum())
    return np.array([np.interp(fraction * arcs[-1], arcs, points[:, axis]) for axis in range(3)])
