"""The geometry of diffusion along a cell: the volume of each compartment, and the resistance of each link."""

from typing import Any, NamedTuple

import numpy as np

from ..description.cell import Cell
from ..description.values import Floats, Integers, read_only
from .cache import cache_by_key
from .local_values import add_position_axis

MIN_COEFFICIENT = 1e-30  # µm²/ms; added to each, so that a sealed link has a finite resistance and a derivative


class DiffusionGeometry(NamedTuple):
    """The link from a node to its parent has a part in each of two compartments. One may have no length.

    `volumes` and `resistances` have two halves. The first is for the cable's own cross-section. The second is for a
    cross-section of 1 µm², and serves the states that have their own.

    A *path* is a chain of links that only the nodes of inputs divide.
    """

    volumes: Floats  # µm³: batch + (2 * compartments,)
    resistances: Floats  # the integral of 1 / cross-section, 1/µm: batch + (2 * 2 * nodes,), by half and then by part
    hosts: Integers  # (2, nodes): the compartment of each part
    path_starts: Integers  # for each link, the end of its path that is nearer the root; -1 at a sealed end
    path_ends: Integers  # the other end

    def get_volume_indices(self, has_cross_section: Integers) -> Integers:
        """`has_cross_section` is 1 for each compartment in which the state has its own, and otherwise 0."""
        return has_cross_section * len(has_cross_section) + np.arange(len(has_cross_section))

    def get_resistance_indices(self, has_cross_section: Integers) -> Integers:
        """Return an array shaped as `hosts`."""
        return has_cross_section[self.hosts] * self.hosts.size + np.arange(self.hosts.size).reshape(2, -1)


@cache_by_key(lambda cell, axis: axis)
def discretize_diffusion(cell: Cell, axis: Any) -> DiffusionGeometry:
    """`axis` is that of the cell's `Discretization`."""
    stretch, widen = add_position_axis(cell._stretch), add_position_axis(cell._widen)
    branches, morphology = axis.compartment_branches, axis.morphology
    borders = [(axis.indices_in_branch + offset) / axis.counts[branches] for offset in (0, 1)]
    before, after = (morphology._integrate_cross_section(branches, fractions) for fractions in borders)
    lengths = (morphology.lengths / axis.counts)[branches]

    parents, at_parent, at_node = axis.links
    hosts, part_lengths = axis.split_links()
    at_border = np.clip(morphology._measure(branches, borders[1]).resistance[hosts[0]], at_parent, at_node)
    parts = np.stack([at_border - at_parent, at_node - at_border])
    parts[0, 0] = part_lengths[0, 0] = 1.0  # the root has no link, and any finite conductance serves

    is_kept = np.isin(axis.nodes, np.append(axis.centres, axis.roots[morphology._order[1:]]))
    kept = np.flatnonzero(is_kept)
    ends = kept[np.minimum(np.searchsorted(kept, np.arange(len(parents))), len(kept) - 1)]
    ends = np.where(axis.node_branches[ends] == axis.node_branches, np.maximum(ends, np.arange(len(parents))), 0)
    _, firsts, paths = np.unique(ends, return_index=True, return_inverse=True)
    starts = np.where(is_kept[ends], parents[firsts[paths]], -1)

    def join_halves(cable: Floats, unit: Floats) -> Floats:
        return read_only(np.concatenate(np.broadcast_arrays(cable * stretch, unit * stretch), axis=-1))

    volumes = join_halves((after - before) * widen**2, lengths)
    return DiffusionGeometry(volumes, join_halves(parts.ravel() / widen**2, part_lengths.ravel()), hosts, starts, ends)
