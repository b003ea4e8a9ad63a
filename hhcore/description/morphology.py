"""The shape of a cell: a tree of tapering branches."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, brief, unknown_name
from .base import Description, shortened
from .geometry import Segments, normalize_vectors
from .values import (
    Floats,
    Integers,
    identifier,
    integer,
    number,
    read_only,
    scalar,
    series,
    validate_directions,
    validate_vectors,
)

SWC_REGIONS = {1: "soma", 2: "axon", 3: "basal", 4: "apical"}
DENDRITE = "dendrite"

_INDEXED_NAME = re.compile(r"[A-Za-z_]\w*(\[\d+\])+", re.ASCII)


def region_name(region: object) -> str:
    """The one spelling of a region: its name, or the digits of an SWC type that has none."""
    if isinstance(region, str) and region.endswith("]") and _INDEXED_NAME.fullmatch(region):
        return str(region)
    if isinstance(region, str) and not (region.isascii() and region.removeprefix("-").isdigit()):
        return identifier("a region's name", region)
    swc_type = integer("a region's type number", int(region[:20]) if isinstance(region, str) else region, -(2**31))
    return SWC_REGIONS.get(swc_type, str(swc_type))


def regions_named(spelling: object, morphology: Morphology) -> tuple[str, ...]:
    """A name that labels no branch may stand for several regions: "dend" for each "dend[i]", and "dendrite" for
    basal and apical.
    """
    name = region_name(spelling)
    return morphology._region_aliases.get(name) or (("basal", "apical") if name == DENDRITE else (name,))


class Measures(NamedTuple):
    """The geometry at some places. Integrals run from the start of each place's branch."""

    area: Floats  # µm²
    resistance: Floats  # the integral of 1 / cross-section, 1/µm
    point: Floats  # x, y, z and diameter, µm


class Morphology(Description):
    """A tree of branches, each a chain of truncated cones. Make one with `from_branches` or `read_morphology`.

    Branch b runs through `points[offsets[b]:offsets[b + 1]]`, rows of x, y, z and diameter in µm. It starts
    at the fraction `attachments[b]` along branch `parents[b]` (-1 for the root) and lies in `regions[b]`.
    `samples` has a row of id, branch and fraction for each sample of the file, for `locate`. Two points at one position
    add the area of the ring between their diameters, except in the branches whose indices are in `stepped`.
    """

    points: Floats
    offsets: Integers
    parents: Integers
    attachments: Floats
    regions: tuple[str, ...]
    samples: Floats
    stepped: Integers | None
    _order: Integers  # the branches, each after its parent

    def __init__(
        self,
        *,
        points: ArrayLike,
        offsets: ArrayLike,
        parents: ArrayLike,
        attachments: ArrayLike = 1.0,
        regions: Iterable[str | int] | None = None,
        samples: ArrayLike | None = None,
        stepped: ArrayLike | None = None,
    ) -> None:
        parents = _indices("parents", parents)
        count = len(parents)
        self._set(
            points=_rows("points", points, 4),
            offsets=_indices("offsets", offsets),
            parents=parents,
            attachments=per_branch("attachments", number("attachments", attachments, "", "non-negative"), count),
            regions=_region_names(regions, count),
            samples=read_only(np.empty((0, 3)))
            if samples is None or not np.size(samples)
            else _rows("samples", samples, 3),
            stepped=None if stepped is None or not np.size(stepped) else _indices("stepped", stepped),
            _order=_parents_first(parents),
        )
        self._check()

    @classmethod
    def from_branches(
        cls,
        parents: ArrayLike,
        lengths: ArrayLike,
        diameters: ArrayLike,
        *,
        regions: Iterable[str | int] | None = None,
        directions: ArrayLike | None = None,
        origin: ArrayLike = (0, 0, 0),
    ) -> Self:
        """A tree of straight branches, each starting at the end of its parent; the root's parent is -1.

        `lengths` and `diameters` (µm) are one number for all, or one for each branch. A branch tapers if
        `diameters` has a row (start, end) for each. `regions` labels each branch; the default is type 0.
        The root starts at `origin` (µm). `directions` is one vector for all branches, or one for each; by default
        the root runs along +x, and the other branches fan out in the plane of x and y.
        """
        parents = _indices("parents", parents)
        count = len(parents)
        spans = per_branch("lengths", number("lengths", lengths, "µm", "positive"), count)
        widths = _end_diameters(diameters, count)
        origin = validate_vectors("origin", origin)
        if origin.ndim > 1:
            raise ModelError(f"origin must be one point, got shape {origin.shape}")
        ends = _fan_out(parents, spans) if directions is None else _compute_end_points(parents, spans, directions)
        points = np.column_stack([ends + origin, widths])
        return cls(points=points, offsets=2 * np.arange(count + 1), parents=parents, regions=regions)

    def replace_axon(
        self, lengths: ArrayLike = (30, 30), diameters: ArrayLike = 1.0, *, attachment: float = 0.5
    ) -> Self:
        """Return this morphology with a straight stub in place of its axon, as in many published models.

        The stub is a chain of branches, which come last in the result. It starts at the fraction `attachment` along the
        soma. `lengths` and `diameters` (µm) are as for `from_branches`. If `lengths` is empty, the axon is only
        removed.
        """
        spans = series("lengths", [lengths] if np.isscalar(lengths) else lengths, "µm", "positive")
        widths = _end_diameters(diameters, len(spans))
        attachment = scalar("attachment", attachment, "", "non-negative")
        if attachment > 1:
            raise ModelError(f"attachment must be a fraction from 0 to 1, got {attachment:g}")
        rest = self._without("axon")
        if not spans.size:
            return rest
        if "soma" not in rest._base_regions:
            raise ModelError("the morphology has no soma for the stub of an axon to start from")
        soma, count = rest._base_regions.index("soma"), len(rest.parents)
        points = np.repeat(rest._measure(np.array([soma]), np.array([attachment])).point, len(widths), axis=0)
        points[:, 1] -= np.repeat(np.append(0, np.cumsum(spans)), 2)[1:-1]  # downward, as axons are drawn
        points[:, 3] = widths
        return rest._with(
            points=np.concatenate([rest.points, points]),
            offsets=np.append(rest.offsets, len(rest.points) + 2 * np.arange(1, len(spans) + 1)),
            parents=np.concatenate([rest.parents, [soma], count + np.arange(len(spans) - 1)]),
            attachments=np.concatenate([rest.attachments, [attachment], np.ones(len(spans) - 1)]),
            regions=rest.regions + ("axon",) * len(spans),
        )

    def locate(
        self, sample_id: int | None = None, *, distance: float | None = None, region: str | int | None = None
    ) -> tuple[int, float]:
        """Return the location (branch, fraction) of the sample `sample_id`, or of a point `distance` µm from the soma.

        If several branches reach that distance, the one that is thickest there is chosen. `region` restricts the
        choice.
        """
        if (sample_id is None) == (distance is None) or (region is not None and distance is None):
            raise ModelError("locate needs either a sample's id, or distance= (µm) with or without region=")
        if distance is not None:
            return self._locate_distance(scalar("distance", distance, "µm", "non-negative"), region)
        found = np.flatnonzero(self.samples[:, 0] == integer("sample_id", sample_id, -(2**63)))
        if not found.size:
            raise ModelError(f"the morphology has no sample with id {sample_id}")
        _, branch, fraction = self.samples[found[0]]
        return int(branch), float(fraction)

    @functools.cached_property
    def lengths(self) -> Floats:
        """The path length of each branch, µm."""
        return read_only(self._sum_by_branch(self._cone_lengths))

    @property
    def area(self) -> float:
        """The membrane area, µm²."""
        return float(self._running_integrals[0][-1])

    def __repr__(self) -> str:
        regions = shortened(", ".join(dict.fromkeys(self.regions)), 200)
        return f"<Morphology: {len(self.parents)} branches, {self.lengths.sum():.6g} µm, regions {regions}>"

    @functools.cached_property
    def _base_regions(self) -> tuple[str, ...]:
        """The label of each branch without its indices."""
        return tuple([region.partition("[")[0] for region in self.regions])

    @functools.cached_property
    def _region_aliases(self) -> dict[str, tuple[str, ...]]:
        """The labels that each name stands for."""
        labels, by_base = dict(zip(self.regions, self._base_regions, strict=True)), dict[str, list[str]]()
        for label, base in labels.items():
            by_base.setdefault(base, []).append(label)
        return {base: tuple(x) for base, x in by_base.items()} | {label: (label,) for label in labels}

    @property
    def _default_location(self) -> tuple[int, float]:
        """The centre of the soma, or the start of the root branch if there is no soma."""
        regions = self._base_regions
        return (regions.index("soma"), 0.5) if "soma" in regions else (int(self._order[0]), 0.0)

    @functools.cached_property
    def _soma_paths(self) -> tuple[Floats, Floats, Floats]:
        """Per branch: the fraction where the path from the soma enters it, that path's length, and its length (µm)."""
        lengths = np.where(np.array(self._base_regions) == "soma", 0.0, self.lengths)
        parents, attachments = self.parents.tolist(), self.attachments
        entries, distances = np.zeros(len(parents)), np.full(len(parents), np.nan)
        branch, entry = self._default_location
        distance = 0.0
        while branch >= 0:
            entries[branch], distances[branch] = entry, distance
            branch, entry, distance = parents[branch], attachments[branch], distance + entry * lengths[branch]
        for branch in self._order[np.isnan(distances[self._order])].tolist():
            parent = parents[branch]
            distances[branch] = distances[parent] + abs(attachments[branch] - entries[parent]) * lengths[parent]
        return entries, distances, lengths

    def _measure_distances(self, branches: Integers, fractions: Floats) -> Floats:
        """Return path lengths (µm) from the soma, whose own length does not count, or else from the root."""
        entries, entry_distances, lengths = self._soma_paths
        distances: Floats = entry_distances[branches] + np.abs(fractions - entries[branches]) * lengths[branches]
        return distances

    def _locate_distance(self, distance: float, region: object) -> tuple[int, float]:
        """Return the location `distance` µm from the soma on the thickest branch of `region` (None: any region)."""
        selected = np.flatnonzero(
            np.isin(self.regions, self.regions if region is None else regions_named(region, self))
        )
        if not selected.size:
            raise unknown_name("region", region, dict.fromkeys(self.regions))
        if not distance and region in (None, "soma"):
            return self._default_location
        # The path from the soma may enter a branch in its middle. Distance is linear on each side of that entry.
        branches, ends = selected.repeat(2), np.tile([0.0, 1.0], len(selected))
        entries = self._soma_paths[0][branches]
        near, far = (self._measure_distances(branches, fractions) for fractions in (entries, ends))
        in_range = (near <= distance) & (distance <= far) & (near < far)
        if not in_range.any():
            scope = "the cell" if region is None else f"the region {region!r}"
            raise ModelError(
                f"nothing in {scope} is {distance:g} µm from the soma; it spans {near.min():g} to {far.max():g}"
            )
        branches = branches[in_range]
        entries, ends, near, far = (array[in_range] for array in (entries, ends, near, far))
        fractions = entries + (ends - entries) * (distance - near) / (far - near)
        thickest = self._measure(branches, fractions).point[:, 3].argmax()
        return int(branches[thickest]), float(fractions[thickest])

    def _without(self, region: str) -> Self:
        """The other branches, in their order, with their samples."""
        kept = np.array(self._base_regions) != region
        if not kept.any():
            raise ModelError(f"the morphology is all {region}, so nothing would be left")
        if (orphans := np.flatnonzero(kept & (self.parents >= 0) & ~kept[self.parents])).size:
            branch = orphans[0]
            raise ModelError(
                f"branch {branch} ({self.regions[branch]}) is attached to the {region}, and would be cut off"
            )
        new_index = np.append(np.cumsum(kept) - 1, -1)  # the extra entry keeps the root's parent
        sizes = np.diff(self.offsets)
        samples = self.samples[kept[self.samples[:, 1].astype(np.int64)]]
        samples[:, 1] = new_index[samples[:, 1].astype(np.int64)]
        return self._with(
            points=self.points[np.repeat(kept, sizes)],
            offsets=np.append(0, np.cumsum(sizes[kept])),
            parents=new_index[self.parents[kept]],
            attachments=self.attachments[kept],
            regions=[name for name, is_kept in zip(self.regions, kept, strict=True) if is_kept],
            samples=samples,
            stepped=None if self.stepped is None else new_index[self.stepped[kept[self.stepped]]],
        )

    @functools.cached_property
    def _cone_lengths(self) -> Floats:
        """From each point to the next; zero from the last of one branch to the first of another."""
        with np.errstate(over="ignore"):
            lengths: Floats = np.linalg.norm(np.diff(self.points[:, :3], axis=0), axis=1)
        lengths[self.offsets[1:-1] - 1] = 0
        return lengths

    @functools.cached_property
    def _has_area(self) -> Any:
        """For each cone, False if it is a step in the diameter of a `stepped` branch."""
        is_stepped = np.isin(np.arange(len(self.parents)), [] if self.stepped is None else self.stepped)
        return ~is_stepped.repeat(np.diff(self.offsets))[:-1] | (self._cone_lengths > 0)

    def _sum_by_branch(self, per_cone: Floats) -> Floats:
        return np.add.reduceat(per_cone, self.offsets[:-1])

    @functools.cached_property
    def _running_integrals(self) -> tuple[Floats, Floats, Floats]:
        """Area, resistance and length, summed over the cones before each point."""
        diameters = self.points[:, 3]
        area, resistance = cone_integrals(self._cone_lengths, diameters[:-1], diameters[1:])
        area[self.offsets[1:-1] - 1] = area[~self._has_area] = 0
        area, resistance, length = (np.append(0.0, np.cumsum(x)) for x in (area, resistance, self._cone_lengths))
        return area, resistance, length

    def _measure(self, branches: Integers, fractions: Floats) -> Measures:
        areas, resistances, arcs = self._running_integrals
        first, last = self.offsets[branches], self.offsets[branches + 1] - 1
        arc = arcs[first] + fractions * (arcs[last] - arcs[first])
        cone = np.clip(np.searchsorted(arcs, arc) - 1, first, last - 1)
        cone = np.where(fractions == 1, last - 1, cone)
        length = self._cone_lengths[cone]
        share = np.clip((arc - arcs[cone]) / np.where(length > 0, length, 1), 0, 1)
        share = np.where(fractions == 1, 1.0, share)
        point = self.points[cone] + share[:, None] * (self.points[cone + 1] - self.points[cone])
        area, resistance = cone_integrals(share * length, self.points[cone, 3], point[:, 3])
        area *= self._has_area[cone]
        return Measures(areas[cone] - areas[first] + area, resistances[cone] - resistances[first] + resistance, point)

    def _compute_segments(self, counts: Integers) -> Segments:
        """Divide branch b evenly into `counts[b]` compartments."""
        branches = np.repeat(np.arange(len(counts)), counts)
        indices = np.arange(len(branches)) - (np.cumsum(counts) - counts)[branches]
        start, centre, end = (self._measure(branches, (indices + x) / counts[branches]).point for x in (0, 0.5, 1))
        return Segments(start[:, :3], end[:, :3], centre[:, 3])

    def _outline_areas(self, branches: Integers, fractions: Floats) -> Floats:
        """The integral of the diameter along all the points up to each place, µm²."""
        return self._integrate_diameters(branches, fractions, lambda first, last: (first + last) / 2)

    def _integrate_cross_section(self, branches: Integers, fractions: Floats) -> Floats:
        """Return the volume along all the points up to each position, µm³."""
        return self._integrate_diameters(branches, fractions, lambda a, b: np.pi / 12 * (a * a + a * b + b * b))

    def _integrate_diameters(
        self, branches: Integers, fractions: Floats, compute_mean: Callable[[Floats, Floats], Floats]
    ) -> Floats:
        """`compute_mean` returns the mean of the integrand over a cone, from the diameters of its ends."""
        arcs, diameters = self._running_integrals[2], self.points[:, 3]
        totals = np.append(0.0, np.cumsum(self._cone_lengths * compute_mean(diameters[:-1], diameters[1:])))
        first, last = self.offsets[branches], self.offsets[branches + 1] - 1
        arc = arcs[first] + fractions * (arcs[last] - arcs[first])
        cone = np.clip(np.searchsorted(arcs, arc) - 1, first, last - 1)
        share = (arc - arcs[cone]) / np.where(self._cone_lengths[cone] > 0, self._cone_lengths[cone], 1)
        mean = compute_mean(diameters[cone], diameters[cone] + share * np.diff(diameters)[cone])
        integrals: Floats = totals[cone] + (arc - arcs[cone]) * mean
        return integrals

    def _check(self) -> None:
        count, offsets = len(self.parents), self.offsets
        spans_points = len(offsets) == count + 1 and offsets[0] == 0 and offsets[-1] == len(self.points)
        if not spans_points or np.any(np.diff(offsets) < 2):
            raise ModelError("offsets must run from 0 to the number of points, at least two to a branch")
        number("diameters", self.points[:, 3], "µm", "positive")
        number("the length of each branch", self.lengths, "µm", "positive")
        with np.errstate(all="ignore"):
            number("the area and resistance of the morphology", [total[-1] for total in self._running_integrals])
        if self.stepped is not None and np.any((self.stepped < 0) | (self.stepped >= count)):
            raise ModelError(f"stepped must be indices of branches, from 0 to {count - 1}; got {brief(self.stepped)}")
        if np.any(self.attachments > 1):
            raise ModelError(f"attachments must be fractions from 0 to 1, got {self.attachments.max():g}")
        _, branches, fractions = self.samples.T
        if np.any((branches < 0) | (branches >= count) | (branches % 1 != 0) | (fractions < 0) | (fractions > 1)):
            raise ModelError("each row of samples must be an id, a branch and a fraction from 0 to 1")


def per_branch(field: str, values: Any, count: int) -> Any:
    """One value for each of `count` branches, from as many or from one for all."""
    if np.shape(values) not in ((), (count,)):
        raise ModelError(f"{field} needs one value, or one for each of {count} branches; got shape {np.shape(values)}")
    return read_only(np.full(count, values))


def _end_diameters(diameters: ArrayLike, count: int) -> Floats:
    """The diameter at the start and at the end of each of `count` branches in turn."""
    widths = np.asarray(number("diameters", diameters, "µm", "positive"))
    return widths.ravel() if widths.shape == (count, 2) else np.repeat(per_branch("diameters", widths, count), 2)


def cone_integrals(length: Floats, start: Floats, end: Floats) -> tuple[Floats, Floats]:
    """The side area and the integral of 1 / cross-section of cones with these diameters."""
    return np.pi * (start + end) / 2 * np.hypot(length, (end - start) / 2), 4 * length / (np.pi * start * end)


def _indices(field: str, values: object) -> Integers:
    checked = series(field, values)
    if np.any(checked % 1 != 0) or np.any(np.abs(checked) > 2**53):
        raise ModelError(f"{field} must be whole numbers, got {brief(values)}")
    return read_only(checked.astype(np.int64))


def _rows(field: str, values: object, width: int) -> Floats:
    checked = np.asarray(number(field, values))
    if checked.ndim != 2 or checked.shape[1] != width:
        raise ModelError(f"{field} must have {width} columns, got shape {checked.shape}")
    return checked


def _region_names(regions: object, count: int) -> tuple[str, ...]:
    if regions is None:
        return ("0",) * count
    names = tuple(map(region_name, regions)) if isinstance(regions, Iterable) and not isinstance(regions, str) else ()
    if len(names) != count:
        raise ModelError(f"regions needs one label for each of {count} branches, got {brief(regions)}")
    if "all" in names:
        raise ModelError("'all' stands for every region and cannot label a branch")
    return names


def _children(parents: Integers) -> list[list[int]]:
    children: list[list[int]] = [[] for _ in range(len(parents))]
    for branch, parent in enumerate(parents.tolist()):
        if not -1 <= parent < len(parents):
            raise ModelError(f"branch {branch} has parent {parent}, which is not a branch")
        if parent >= 0:
            children[parent].append(branch)
    return children


def _parents_first(parents: Integers) -> Integers:
    children = _children(parents)
    order = np.flatnonzero(parents == -1).tolist()
    if len(order) != 1:
        raise ModelError(f"exactly one branch must have the parent -1, and {len(order)} do")
    for branch in order:  # grows as it is read
        order.extend(children[branch])
    if len(order) < len(parents):
        raise ModelError(f"branch {np.setdiff1d(np.arange(len(parents)), order)[0]} has a cycle among its parents")
    return read_only(np.array(order, dtype=np.int64))


def _compute_end_points(parents: Integers, lengths: Floats, directions: ArrayLike) -> Floats:
    """Return the start and the end of each branch in turn, with the root at the origin."""
    vectors, count = validate_directions("directions", directions), len(parents)
    if vectors.shape not in ((3,), (count, 3)):
        raise ModelError(f"directions needs one vector, or one for each of {count} branches; got shape {vectors.shape}")
    displacements, ends = lengths[:, None] * normalize_vectors(vectors), np.zeros((count, 2, 3))
    for branch in _parents_first(parents).tolist():
        if parents[branch] >= 0:
            ends[branch, 0] = ends[parents[branch], 1]
        ends[branch, 1] = ends[branch, 0] + displacements[branch]
    return ends.reshape(-1, 3)


def _fan_out(parents: Integers, lengths: Floats) -> Floats:
    """Return the start and the end of each branch in turn, spread over the plane of x and y."""
    children, order = _children(parents), _parents_first(parents).tolist()
    ends = np.zeros((len(parents), 2), dtype=complex)
    headings = {order[0]: (0.0, math.pi)}  # direction, and the angle that the subtree may fill
    for branch in order:
        direction, spread = headings[branch]
        ends[branch, 1] = ends[branch, 0] + lengths[branch] * complex(math.cos(direction), math.sin(direction))
        share = spread / max(len(children[branch]), 1)
        for rank, child in enumerate(children[branch]):
            ends[child, 0] = ends[branch, 1]
            headings[child] = (direction - spread / 2 + (rank + 0.5) * share, min(1.2 * share, spread))
    return np.column_stack([ends.real.ravel(), ends.imag.ravel(), np.zeros(ends.size)])
