"""The solid that one outline of a soma stands for: a chain of circular slices, as rows of x, y, z and diameter.

Published models were fitted with the solid of NEURON's Import3d, so that is the one made wherever it is sound. But
Import3d leaves out the edge that closes an outline, and takes every outline to lie in the XY plane. So the closed
polygon is measured too, to tell when Import3d's solid is off and to replace it then.
"""

from typing import NamedTuple

import numpy as np

from ...description.morphology import cone_integrals
from ...description.values import Floats
from .tracing import Report

_EVEN_POINTS = 101  # Import3d resamples an outline at this many
_SLICES = 21  # and measures across it at this many places
_AREA_TOLERANCE = 0.06  # Import3d's solid is not used if its area is off by this fraction
_STEEP = 0.5  # the cosine of the tilt past which an outline was not drawn in the XY plane


class Outline(NamedTuple):
    points: Floats  # x, y, z and the width of the pen
    line: int  # 0 where unknown


def solid_of(report: Report, outline: Outline) -> Floats:
    """Slices across the long axis of an outline."""
    corners = outline.points[:, :3]
    spreads, axes = np.linalg.eigh(np.cov(corners.T, bias=True))
    if spreads[1] <= 1e-7 * spreads[2]:
        return _points_in_a_line(report, outline, corners @ axes[:, 2])
    normal = normal_of(corners)
    frame = frame_across(normal) if abs(normal[2]) < _STEEP else np.eye(3)
    if 0.1 < abs(normal[2]) < _STEEP:
        problem = "the soma's outline is steep, and is read in its own plane; check its z values"
        report.warn(problem, outline.line)
    corners = corners @ frame.T
    closed = _closed_solid(corners * [1, 1, 0])
    _check_shape(report, outline, corners, closed)
    import3d = _import3d_solid(corners)
    # What Import3d's solid should be like. If the outline is flat, a slope may be real and not a drift of focus.
    plane = frame_across(normal @ frame.T) if spreads[0] < 1e-3 * spreads[1] else np.eye(3)
    ideal = _closed_solid(corners @ plane.T * [1, 1, 0], plane @ (import3d[-1, :3] - import3d[0, :3]) * [1, 1, 0])
    ideal[:, :3] = (ideal[:, :3] + np.array([0, 0, np.mean(corners @ plane[2])])) @ plane
    solid = select_solid(report, outline.line, import3d, ideal)
    return np.column_stack([solid[:, :3] @ frame, solid[:, 3]])


def select_solid(report: Report, line: int, import3d: Floats, closed: Floats) -> Floats:
    """Import3d's solid if its area is near that of the closed polygon's, and otherwise the latter."""
    area, expected = _area(import3d), _area(closed)
    is_pinched = import3d[:, 3].min() < 0.01 * closed[:, 3].min()
    if not is_pinched and abs(area - expected) <= _AREA_TOLERANCE * expected:
        return import3d
    problem = f"is read as a closed polygon, with an area of {expected:.4g}; NEURON's method gives {area:.4g}"
    report.warn(f"the soma's outline {problem}; trace it with more points, in one plane, for the two to agree", line)
    return closed


def normal_of(corners: Floats) -> Floats:
    """The unit vector across the area that a polygon encloses; the z axis if it encloses none."""
    spokes = corners - corners.mean(axis=0)
    triangles = np.cross(spokes, np.roll(spokes, -1, axis=0))
    total: Floats = triangles.sum(axis=0)
    size = np.linalg.norm(total)
    return total / size if size > 0.05 * np.linalg.norm(triangles, axis=1).sum() else np.array([0.0, 0.0, 1.0])


def frame_across(normal: Floats) -> Floats:
    """Three unit vectors at right angles, as rows, of which the last is `normal`."""
    first = np.eye(3)[0 if abs(normal[0]) < 0.9 else 1]
    first = first - (first @ normal) * normal
    first /= np.linalg.norm(first)
    return np.array([first, np.cross(normal, first), normal])


def evenly_spaced(corners: Floats) -> Floats:
    """Points from the first corner to the last, at steps that are even as seen from above."""
    arcs = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners[:, :2], axis=0), axis=1)))
    stations = np.linspace(0, arcs[-1], _EVEN_POINTS)
    return np.column_stack([np.interp(stations, arcs, coordinate) for coordinate in corners.T])


def edges_of(corners: Floats) -> tuple[Floats, Floats, Floats]:
    """The middle, the vector and the length of each edge of a closed polygon."""
    edges = np.roll(corners, -1, axis=0) - corners
    return corners + edges / 2, edges, np.linalg.norm(edges, axis=1)


def _points_in_a_line(report: Report, outline: Outline, along: Floats) -> Floats:
    """Such points are the soma's axis, and their diameters are its own."""
    chain = outline.points[np.argsort(along if along[-1] >= along[0] else -along, kind="stable")]
    if np.ptp(along) > 5 * chain[:, 3].max():
        problem = "the soma's outline encloses nothing, so it would be a thin cable; trace it all the way round"
        report.reject_outline(problem, outline.line)
    return chain


def _import3d_solid(corners: Floats) -> Floats:
    even = evenly_spaced(corners)
    centre = even.mean(axis=0)
    axes = np.linalg.eigh((even - centre).T @ (even - centre))[1]
    long_axis, short_axis = _pointing_up(axes[:, 2]), axes[:, 1] * [1, 1, 0]
    short_axis /= max(np.linalg.norm(short_axis), 1e-6)
    places = (even - centre) @ np.column_stack([long_axis, short_axis])
    places = np.roll(places, -np.argmax(places[:, 0]), axis=0)
    turn = np.argmin(places[:, 0])
    sides = _rising(places[:turn][::-1]), _rising(places[turn:])
    along = np.sort(np.concatenate(sides)[:, 0])
    stations = np.linspace(along[1], along[-2], _SLICES)
    one_side, other_side = (np.interp(stations, *side.T) for side in sides)
    return _slices(centre, long_axis, stations, np.abs(one_side - other_side))


def _closed_solid(corners: Floats, direction: Floats | None = None) -> Floats:
    """The solid of a polygon in the XY plane. One with no long axis lies along `direction`, or its longest edge."""
    middles, edges, lengths = edges_of(corners)
    centre = np.average(middles, axis=0, weights=lengths)
    moments = (middles - centre).T * lengths @ (middles - centre) + edges.T * lengths @ edges / 12
    spreads, axes = np.linalg.eigh(moments)
    if spreads[1] < 0.99 * spreads[2]:
        direction = axes[:, 2]
    elif direction is None or not direction.any():
        direction = edges[np.argmax(lengths)]
    long_axis = _pointing_up(direction / np.linalg.norm(direction))
    along, across = (corners - centre) @ long_axis, (corners - centre) @ np.cross([0, 0, 1], long_axis)
    margin = 1e-3 * np.ptp(along)  # so that a blunt end is measured at its full width
    stations = np.linspace(along.min() + margin, along.max() - margin, _SLICES)
    widths = [np.ptp(_crossings(along - station, across)) for station in stations]
    return _slices(centre, long_axis, stations, np.array(widths))


def _crossings(along: Floats, across: Floats) -> Floats:
    """Where the edges of a closed polygon cross the line on which `along` is zero."""
    starts = np.flatnonzero((along < 0) != np.roll(along < 0, -1))
    ends = (starts + 1) % len(along)
    return across[starts] + (across[ends] - across[starts]) * along[starts] / (along[starts] - along[ends])


def _check_shape(report: Report, outline: Outline, corners: Floats, closed: Floats) -> None:
    widths, length = closed[:, 3], np.linalg.norm(closed[-1, :3] - closed[0, :3])
    if widths[1:-1].min() < 1e-6 * length:
        raise report.error("the soma's outline is pinched to nothing; put its points in order round it", outline.line)
    enclosed = abs(np.cross(corners, np.roll(corners, -1, axis=0))[:, 2].sum()) / 2
    if not 0.75 < enclosed / (length * (widths[1:] + widths[:-1]).mean() / 2) < 1.25:
        problem = "crosses itself, goes round more than once or is deeply hollow; check the order of its points"
        report.reject_outline(f"the soma's outline {problem}", outline.line)
    elif widths.max() < 0.1 * length:
        report.reject_outline("the soma's outline is a sliver; trace it all the way round", outline.line)


def _slices(centre: Floats, axis: Floats, stations: Floats, widths: Floats) -> Floats:
    widths[[0, -1]] = (widths[[0, -1]] + widths[[1, -2]]) / 2  # so that neither end is a point
    return np.column_stack([centre + stations[:, None] * axis, widths])


def _pointing_up(axis: Floats) -> Floats:
    return axis if axis[np.argmax(np.abs(axis))] > 0 else -axis


def _rising(side: Floats) -> Floats:
    """One side of an outline without the points at which it doubles back."""
    return np.compress(np.append(True, side[1:, 0] > np.maximum.accumulate(side[:-1, 0])), side, axis=0)


def _area(chain: Floats) -> float:
    lengths = np.linalg.norm(np.diff(chain[:, :3], axis=0), axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):  # of the resistance, where a slice has no width
        return float(cone_integrals(lengths, chain[:-1, 3], chain[1:, 3])[0].sum())
