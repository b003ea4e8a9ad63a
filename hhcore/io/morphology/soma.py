"""The soma as a chain of cones at the root of the tree."""

import numpy as np

from ...description.values import Integers
from .outlines import Outline
from .stacks import soma_of
from .tracing import NO_ID, NO_LENGTH, Report, Tracing, climb


def with_soma_at_root(tracing: Tracing) -> Tracing:
    """The same tree, hung from an end of its soma. A soma without length becomes a cylinder."""
    if not tracing.is_soma.any():
        return tracing
    top, members = _main_soma(tracing)
    tracing = tracing.rooted_at(top)
    others = members[members != top]
    if tracing.distances_to_parents(others).sum() < 10 * NO_LENGTH * len(members):
        return _sphere_as_cylinder(tracing, np.append(top, others))
    soma_children = tracing.child_counts(tracing.is_soma)
    if soma_children[top] == 2 and np.all(soma_children[others] < 2):  # two arms, which make one chain
        end = others[soma_children[others] == 0][-1]
        return _with_exact_three_points(tracing, top, others).rooted_at(end)
    return tracing


def is_drawn_as_outline(tracing: Tracing) -> bool:
    """Whether the soma's samples go round it rather than through it: they wind, or spread wider than they are thick."""
    soma = tracing.points[tracing.is_soma]
    if len(soma) < 3:
        return False
    places = soma[:, :3] - soma[:, :3].mean(axis=0)
    length = tracing.distances_to_parents(np.flatnonzero(tracing.in_soma_chain)).sum()
    winds = len(soma) >= 5 and length > 4 * np.linalg.norm(places, axis=1).max() + NO_LENGTH
    across = np.linalg.eigh(places.T @ places)[1][:, 1]
    return bool(winds or np.ptp(places @ across) > 1.5 * soma[:, 3].max())


def replace_outline_by_solid(report: Report, tracing: Tracing) -> Tracing:
    """Take the soma's samples, in order of id, as an outline. Every neurite joins the middle of its solid."""
    members = np.flatnonzero(tracing.is_soma)
    solid = soma_of(report, [Outline(tracing.points[members], int(tracing.lines[members[0]]))])
    tracing, count = tracing.rooted_at(int(members[0])), len(solid)
    parents = np.where(tracing.is_soma[tracing.parents], members[0], tracing.parents)
    # The samples are copied, and a parent that is taken several times stands for its first copy.
    result = tracing.replace(parents=parents).take(np.r_[np.full(count, members[0]), np.flatnonzero(~tracing.is_soma)])
    result.parents[result.parents == 0] = count // 2
    result.parents[:count], result.ids[:count], result.points[:count] = np.arange(count) - 1, NO_ID, solid
    return result


def _main_soma(tracing: Tracing) -> tuple[int, Integers]:
    """The top sample and all samples of the soma. Of several, that at the root, or else the widest."""
    tops, _ = climb(tracing.parents, ~tracing.in_soma_chain)
    root = np.argmin(tracing.parents)
    top = root if tracing.is_soma[root] else tops[np.argmax(tracing.points[:, 3] * tracing.is_soma)]
    return int(top), np.flatnonzero(tops == top)


def _sphere_as_cylinder(tracing: Tracing, members: Integers) -> Tracing:
    """Put samples at one place midway between two new ones: a cylinder as long as wide, of equal area."""
    count = len(tracing.parents)
    grown = tracing.take(np.append(np.arange(count), members[[0, 0]]))  # its arrays are copies
    chain = np.concatenate([[count], members, [count + 1]])
    diameter = tracing.points[members, 3].max()
    grown.ids[count:] = NO_ID
    grown.parents[chain] = np.append(-1, chain[:-1])
    grown.points[chain, 3] = diameter
    grown.points[count:, 0] += [-diameter / 2, diameter / 2]
    return grown


def _with_exact_three_points(tracing: Tracing, centre: int, ends: Integers) -> Tracing:
    """Three points within 1% of NeuroMorpho's spelling of a sphere get its area, whatever the rounding."""
    points = tracing.points.copy()
    stretch = points[centre, 3] / tracing.distances_to_parents(ends).sum()
    if len(ends) == 2 and np.all(points[ends, 3] == points[centre, 3]) and abs(1 / stretch - 1) < 0.01:
        points[ends] = points[centre] + stretch * (points[ends] - points[centre])
    return tracing.replace(points=points)
