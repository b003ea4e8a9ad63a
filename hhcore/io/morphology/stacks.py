"""A soma from all of its outlines, which may lie over one another or inside one another."""

import itertools

import numpy as np

from ...description.values import Floats
from .outlines import Outline, edges_of, evenly_spaced, frame_across, normal_of, select_solid, solid_of
from .tracing import Report

_ONE_PLANE = 0.05  # outlines that span less depth than this share of their width are no stack
_PLAUSIBLE_DEPTH = 0.2  # nor, perhaps, are those that span less than this share
_PLAUSIBLE_GAP = 3.0  # in widths, between neighbours


def soma_of(report: Report, outlines: list[Outline]) -> Floats:
    """Rows of x, y, z and diameter along the soma. Unless it is one point, the middle row is not an end."""
    frame = _frame_of(outlines)
    turned = [Outline(outline.points[:, :3] @ frame.T, outline.line) for outline in outlines]
    kept = _outermost(report, turned, _levels(turned))
    if len(kept) == 1:
        chain = solid_of(report, outlines[kept[0]])
    else:
        chain = _discs(report, [turned[index] for index in kept])
        chain[:, :3] = chain[:, :3] @ frame
    return np.insert(chain, 1, chain.mean(axis=0), axis=0) if len(chain) == 2 else chain


def _frame_of(outlines: list[Outline]) -> Floats:
    """Axes of which the last is depth: z, unless the outlines are much flatter across another."""
    corners = [outline.points[:, :3] for outline in outlines]
    normal = normal_of(max(corners, key=lambda points: np.ptp(points, axis=0).max()))
    in_z, across = (sum(_waver(points @ axis).mean() for points in corners) for axis in (np.eye(3)[2], normal))
    return frame_across(normal * np.sign(normal[np.argmax(np.abs(normal))])) if across < in_z / 2 else np.eye(3)


def _waver(depths: Floats) -> Floats:
    return np.abs(depths - np.median(depths))


def _width(outline: Outline) -> float:
    return float(np.ptp(outline.points[:, :2], axis=0).max())


def _levels(outlines: list[Outline]) -> list[list[int]]:
    """The indices of the outlines in each plane, by depth: downward if the file goes that way."""
    depths = np.array([np.median(outline.points[:, 2]) for outline in outlines])
    width = max(map(_width, outlines))
    if np.ptp(depths) <= _ONE_PLANE * width:
        return [list(range(len(outlines)))]
    order = np.argsort(-depths if np.all(np.diff(depths) <= 0) else depths, kind="stable")
    blur = np.array([np.median(_waver(outlines[index].points[:, 2])) / 2 for index in order])
    is_step = np.abs(np.diff(depths[order])) > np.minimum(blur[1:], blur[:-1]) + 1e-4 * width
    return [level.tolist() for level in np.split(order, np.flatnonzero(is_step) + 1)]


def _outermost(report: Report, outlines: list[Outline], levels: list[list[int]]) -> list[int]:
    """The outline of each level that holds the others, as a cell body holds its nucleus."""
    lows = np.array([outline.points[:, :2].min(axis=0) for outline in outlines])
    highs = np.array([outline.points[:, :2].max(axis=0) for outline in outlines])
    sizes = (highs - lows).sum(axis=1)
    kept = [level[np.argmax(sizes[level])] for level in levels]
    inner = [(index, outer) for level, outer in zip(levels, kept, strict=True) for index in level if index != outer]
    for one, other in [*inner, *itertools.pairwise(kept)]:
        if np.any(lows[one] > highs[other]) or np.any(lows[other] > highs[one]):
            problem = "has outlines of cell bodies that do not lie over one another; save each cell by itself"
            raise report.error(problem, outlines[max(one, other)].line)
    for index, outer in inner:
        if max(*(lows[outer] - lows[index]), *(highs[index] - highs[outer])) > 0.025 * sizes[outer]:
            problem = f"this outline crosses that of line {outlines[outer].line} in one plane; keep the soma's alone"
            raise report.error(problem, outlines[index].line)
    if inner:
        index, outer = min(inner)
        count = f" (the file has {len(inner):,} like it)" if len(inner) > 1 else ""
        problem = f"this outline is left out, as it lies inside that of line {outlines[outer].line} in one plane"
        report.warn(f"{problem}; delete it if it is a nucleus or a repeat{count}", outlines[index].line)
    return kept


def _discs(report: Report, stack: list[Outline]) -> Floats:
    closed = np.array([_closed_disc(outline.points) for outline in stack])
    gaps, width, line = np.abs(np.diff(closed[:, 2])), closed[:, 3].max(), min(outline.line for outline in stack)
    if gaps.sum() < _PLAUSIBLE_DEPTH * width:
        problem = f"the soma's stack of outlines is {width:.3g} wide and only {gaps.sum():.3g} deep, and has no ends"
        report.reject_outline(f"{problem}; if one outline goes round the whole soma, delete the others", line)
    if gaps.max() > _PLAUSIBLE_GAP * width > 0:
        problem = f"this outline is {gaps.max():.3g} from the one before it in the soma's stack"
        report.reject_outline(f"{problem}; if it is another cell's, delete it", stack[np.argmax(gaps) + 1].line)
    return select_solid(report, line, np.array([_import3d_disc(outline.points) for outline in stack]), closed)


def _import3d_disc(corners: Floats) -> Floats:
    """The disc (x, y, z, diameter) whose radius is the average of the mean radius and the perimeter over 2π."""
    return _disc(evenly_spaced(corners), edges_of(corners)[2].sum())


def _closed_disc(corners: Floats) -> Floats:
    """The same for the closed outline, laid flat."""
    flat = np.column_stack([corners[:, :2], np.full(len(corners), np.median(corners[:, 2]))])
    even = evenly_spaced(np.concatenate([flat, flat[:1]]))[:-1]
    return _disc(even, edges_of(flat)[2].sum())


def _disc(even: Floats, perimeter: float) -> Floats:
    centre = even.mean(axis=0)
    return np.append(centre, np.linalg.norm(even - centre, axis=1).mean() + perimeter / (2 * np.pi))
