"""Segments joined into branches, and divided into compartments as the file asks."""

import functools
import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...description.location import Place
from ...description.morphology import Morphology
from ...description.values import Floats
from .elements import Element
from .segments import Point, Segments, coincide

_UNBRANCHED = "sao864921383"  # the NeuroLex term with which a group declares itself one cable
_TOUCHING = 1e-3  # µm; points this close differ only in how they were rounded


class _Span(NamedTuple):
    """Where a segment lies, in fractions of its branch."""

    branch: int
    start: float
    end: float


class Branches:
    """A branch is as much of a cable as is unbroken and of one `character`. Any other segment is its own.

    `runs` holds the segments of each branch, parents first, and `counts` its number of compartments.
    """

    def __init__(self, segments: Segments, character: Mapping[int, Hashable]) -> None:
        self._segments = segments
        cables, divisions = _cables(segments)
        self.runs = _runs(segments, cables, character)
        self._outlines = [self._outline(run) for run in self.runs]
        self._spans: dict[int, _Span] = {}
        self.lengths = [self._lay_out(branch) for branch in range(len(self.runs))]  # µm

        firsts = [segments.by_id[run[0]] for run in self.runs]
        self.roots = [(-1, 1.0) if s.parent is None else self.place(s.parent, s.fraction) for s in firsts]
        self._starts: list[float] = []  # path length from the root, µm
        for parent, fraction in self.roots:
            self._starts.append(self.path_length((parent, fraction)) if parent >= 0 else 0.0)

        # The pieces of a broken cable share its divisions by length.
        names = [cables.get(run[0]) for run in self.runs]
        totals: dict[str | None, float] = dict.fromkeys(names, 0.0)
        for name, length in zip(names, self.lengths, strict=True):
            totals[name] += length
        self.counts = [
            max(1, round(divisions[name] * (length / totals[name]))) if name else 1
            for name, length in zip(names, self.lengths, strict=True)
        ]

    def place(self, segment: int, fraction: float) -> Place:
        """The branch, and the fraction along it, of a point on a segment."""
        branch, start, end = self._spans[segment]
        return branch, min(1.0, start * (1 - fraction) + end * fraction)

    def path_length(self, place: Place) -> float:
        """µm from the start of the root."""
        branch, fraction = place
        return self._starts[branch] + fraction * self.lengths[branch]

    def reach(self, segments: Iterable[int]) -> tuple[float, float]:
        """The least and the greatest path length (µm) on some segments."""
        lengths = [self.path_length(self.place(segment, end)) for segment in segments for end in (0, 1)]
        return min(lengths, default=0.0), max(lengths, default=0.0)

    @functools.cached_property
    def compartment_areas(self) -> list[Floats]:
        """For each branch, the area (µm²) of each compartment."""
        branches, firsts = np.repeat(np.arange(len(self.runs)), self.counts), np.cumsum([0, *self.counts[:-1]])
        stops = (np.arange(len(branches)) - firsts[branches] + 1) / np.array(self.counts)[branches]
        cumulative = self._shape._measure(branches, stops).area
        areas = np.diff(cumulative, prepend=0.0)
        areas[firsts] = cumulative[firsts]
        return np.split(areas, firsts[1:])

    def compartment_area(self, place: Place) -> float:
        """µm², of the one that holds a place."""
        branch, count = place[0], self.counts[place[0]]
        return float(self.compartment_areas[branch][min(int(place[1] * count), count - 1)])

    @functools.cached_property
    def _shape(self) -> Morphology:
        return self.morphology()

    def morphology(self, regions: Sequence[str] | None = None) -> Morphology:
        """The tree, whose samples are the middles of the segments."""
        parents, attachments = zip(*self.roots, strict=True)
        with self._segments.element.blamed():
            return Morphology(
                points=np.concatenate(self._outlines),
                offsets=np.cumsum([0, *map(len, self._outlines)]),
                parents=parents,
                attachments=attachments,
                regions=regions,
                samples=np.array([(segment, *self.place(segment, 0.5)) for segment in self._spans]),
            )

    def _outline(self, run: Sequence[int]) -> list[Point]:
        by_id = self._segments.by_id
        points = [by_id[run[0]].proximal, *(by_id[segment].distal for segment in run)]
        if not all(coincide(point, points[0]) for point in points):
            return points
        # No length means a sphere, which has the area of a cylinder as long as it is wide.
        x, y, z, diameter = points[-1]
        return [(x, y + diameter * (rank / len(run) - 0.5), z, diameter) for rank in range(len(points))]

    def _lay_out(self, branch: int) -> float:
        """Note where each segment of a branch lies, and return the branch's length."""
        steps = (math.dist(a[:3], b[:3]) for a, b in itertools.pairwise(self._outlines[branch]))
        arcs = [0.0, *itertools.accumulate(steps)]
        if not 0 < arcs[-1] < 1e12:
            raise self._segments.element.error(f"segment {self.runs[branch][0]} is {arcs[-1]:g} µm long")
        for segment, (start, end) in zip(self.runs[branch], itertools.pairwise(arcs), strict=True):
            self._spans[segment] = _Span(branch, start / arcs[-1], end / arcs[-1])
        return arcs[-1]


def _cables(segments: Segments) -> tuple[dict[int, str], dict[str, int]]:
    """The cable of each segment that is in one, and the number of compartments of each cable."""
    cables: dict[int, str] = {}
    divisions = {}
    for name, group in segments.groups.items():
        count = _divisions(group)
        if count or group.get("neuroLexId") == _UNBRANCHED:
            divisions[name] = count or 1
            cables |= dict.fromkeys(segments.members(name, group), name)
    return cables, divisions


def _divisions(group: Element) -> int:
    for holder in (group, *group.all("annotation")):
        for tagged in holder.all("property"):
            if tagged.get("tag") == "numberInternalDivisions":
                return tagged.whole("value")
    return 0


def _runs(segments: Segments, cables: Mapping[int, str], character: Mapping[int, Hashable]) -> list[list[int]]:
    runs: list[list[int]] = []
    ending_in: dict[int, list[int]] = {}
    for number, (parent, fraction, proximal, _) in segments.by_id.items():
        if (
            parent in ending_in
            and fraction == 1
            and number in cables
            and (cables[number], character[number]) == (cables.get(parent), character[parent])
            and math.dist(proximal, segments.by_id[parent].distal) < _TOUCHING
        ):
            ending_in[number] = ending_in.pop(parent)
        else:
            ending_in[number] = []
            runs.append(ending_in[number])
        ending_in[number].append(number)
    return runs
