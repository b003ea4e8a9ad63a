"""Divides a tree into junctions and groups of unbranched chains of equal length, and assigns each node a position."""

import heapq
import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._core import LANES
from ..._core.records import BLOCK
from ...description.cell import Model
from ...description.values import Integers

_MAX_CHAIN_LENGTH = 64  # nodes; short enough that the conductance through a chain does not underflow
_SECTION_SIZE = 256  # junctions
_MIN_SECTION_COUNT = 4


class Packing(NamedTuple):
    """Positions are ordered by patch. Each has its groups of chains, node by node, then its junctions, then padding."""

    width: int  # the number of chains in a group, and of positions in a vector
    nodes: Integers  # at each position; padding repeats a node of its patch
    positions: Integers  # of each node
    patch_starts: list[int]  # the first position of each patch, and then the number of positions
    group_starts: Integers
    group_lengths: Integers
    near_nodes: Integers  # the node of each chain that is nearest the root, group by group
    junctions: Integers  # nodes, children first
    sections: Integers  # the `JunctionSection` of the children of each junction; the root's is the last


def pack_tree(parents: Integers, patches: Integers, zero_area_patch: int, width: int) -> Packing:
    """Pack the nodes into groups of `width` chains. `patches` gives the patch of each node."""
    is_junction = _find_required_junctions(parents, patches, zero_area_patch)
    continues = ~is_junction & np.append(False, ~is_junction[:-1]) & (parents == np.arange(len(parents)) - 1)
    firsts = np.flatnonzero(~is_junction & ~continues)
    lasts = np.flatnonzero(~is_junction & ~np.append(continues[1:], False))

    order, patch_starts, group_starts, group_lengths, near_nodes = [], [0], [], [], []
    positions = np.full(len(parents), -1, dtype=np.int64)  # 64 bits, since networks shift them left by 32
    for patch in np.flatnonzero(np.bincount(patches)):
        is_in_patch = patches[firsts] == patch
        position = patch_starts[-1]
        for length, near_ends in _group_chains(firsts[is_in_patch], (lasts - firsts + 1)[is_in_patch], width):
            order.append((np.arange(length)[::-1, None] + near_ends).ravel())
            positions[order[-1]] = position + np.arange(length * width)
            group_starts.append(position)
            group_lengths.append(length)
            near_nodes += near_ends
            position += length * width
        remaining = np.flatnonzero((patches == patch) & (positions < 0))
        positions[remaining] = position + np.arange(len(remaining))
        order += [remaining, np.full(-len(remaining) % width, remaining[-1] if len(remaining) else 0)]
        is_junction[remaining] = True
        patch_starts.append(position + len(remaining) + len(order[-1]))
    starts, lengths, all_near_nodes = (np.array(x, np.int64) for x in (group_starts, group_lengths, near_nodes))
    junctions, sections = _find_sections(parents, is_junction, _sort_junctions(parents, is_junction))
    return Packing(
        width, np.concatenate(order), positions, patch_starts, starts, lengths, all_near_nodes, junctions, sections
    )


def _find_required_junctions(parents: Integers, patches: Integers, zero_area_patch: int) -> NDArray[np.bool_]:
    """Mark the root, branch points, zero-area nodes, and nodes where the numbering jumps or the patch changes."""
    is_junction: NDArray[np.bool_] = (np.bincount(parents[1:], minlength=len(parents)) > 1) | (
        patches == zero_area_patch
    )
    is_junction[0] = True
    children = np.arange(1, len(parents))
    breaks = (parents[1:] != children - 1) | ((patches[1:] != patches[parents[1:]]) & ~is_junction[1:])
    is_junction[parents[1:][breaks]] = True
    return is_junction


def _sort_junctions(parents: Integers, is_junction: NDArray[np.bool_]) -> Integers:
    """Return the junctions in order of decreasing depth, so that consecutive ones are rarely dependent."""
    junctions = np.flatnonzero(is_junction)
    # Pointer jumping: `depths` counts the junctions from each node up to, but excluding, its ancestor `above`.
    depths, above = np.append(is_junction, 0), np.append(parents, -1)
    while np.any(above >= 0):
        depths, above = depths + depths[above], above[above]
    return junctions[np.argsort(depths[junctions], kind="stable")[::-1]]


def _find_sections(parents: Integers, is_junction: NDArray[np.bool_], junctions: Integers) -> tuple[Integers, Integers]:
    """Return the sorted `junctions` in order of their parents' sections, and `Packing.sections`."""
    count = len(junctions)
    if count < _MIN_SECTION_COUNT * _SECTION_SIZE:
        return junctions, np.zeros(count, dtype=np.int64)
    indices = np.zeros(len(parents), dtype=np.int64)
    indices[junctions] = np.arange(count)
    # The nodes of a chain are consecutive, so its near end is the last that does not follow another node of a chain.
    is_near_end = ~is_junction & is_junction[parents]
    near_ends = np.maximum.accumulate(np.where(is_near_end, np.arange(len(parents)), 0))
    above = parents[junctions[:-1]]
    parent_indices = indices[np.where(is_junction[above], above, parents[near_ends[above]])].tolist()

    sizes = [1] * count
    for index, parent in enumerate(parent_indices):
        sizes[parent] += sizes[index]
    sections, assigned_count = [count] * count, 0  # `count` stands for the last section
    for index, parent in reversed(list(enumerate(parent_indices))):
        if sizes[parent] <= _SECTION_SIZE:
            sections[index] = sections[parent]
        elif sizes[index] <= _SECTION_SIZE:
            sections[index], assigned_count = assigned_count // _SECTION_SIZE, assigned_count + sizes[index]
    numbers = np.unique(sections, return_inverse=True)[1]
    order = np.argsort(numbers[[*parent_indices, -1]], kind="stable")
    return junctions[order], numbers[order]


def _group_chains(firsts: Integers, lengths: Integers, width: int) -> list[tuple[int, list[int]]]:
    """Cut unbranched runs into groups of `width` equal chains, and return (length, first nodes) for each group.

    A node at which a run is cut belongs to no chain, and so becomes a junction. The longest groups come first, so
    that the kernels can pair those of similar length.
    """
    runs = [(-length, first) for first, length in zip(firsts.tolist(), lengths.tolist(), strict=True)]
    heapq.heapify(runs)

    def push_run(first: int, length: int) -> None:
        if length > 0:
            heapq.heappush(runs, (-length, first))

    groups = []
    while runs:
        candidates = [heapq.heappop(runs) for _ in range(min(width, len(runs)))]
        longest, shortest = -candidates[0][0], -candidates[-1][0] if len(candidates) == width else 0
        if longest > _MAX_CHAIN_LENGTH or (longest > 2 * shortest and longest > 2):
            count = width * -(-longest // (width * (_MAX_CHAIN_LENGTH + 1))) if longest > _MAX_CHAIN_LENGTH else 2
            cuts = np.linspace(0, longest + 1, max(count, 2) + 1).astype(int).tolist()
            for start, stop in itertools.pairwise(cuts):
                push_run(candidates[0][1] + start, stop - start - 1)
            for length, first in candidates[1:]:
                push_run(first, -length)
        elif shortest:
            groups.append((shortest, [first for _, first in candidates]))
            for length, first in candidates:
                push_run(first + shortest + 1, -length - shortest - 1)
    return sorted(groups, key=lambda group: (-group[0], group[1][0]))


def choose_tile_size(batch_size: int, model: Model, threads: int | None = None) -> int:
    """Return the number of members that are stepped together.

    The lanes hold different members, unless there are too few to fill the lanes and threads, or they are so large that
    several would exceed the cache. Then the lanes hold the chains of one cell. A tile of point neurons is a whole BLOCK
    only if that is known to leave a tile for each of `threads`. The solver of a double cable has no chains.
    """
    compartments = model.compartments
    if batch_size > 1 and getattr(model, "periaxonal", None):
        return LANES
    min_batch_size = 2 if compartments == 1 else LANES if compartments <= 256 else 8 * LANES
    if batch_size < min_batch_size or compartments > 2048:
        return 1
    slots = BLOCK if compartments > 1 or (threads and batch_size >= threads * BLOCK) else BLOCK // 2
    max_members = max(1, slots // (compartments * LANES)) * LANES
    tiles = -(-batch_size // max_members)
    return -(-batch_size // (tiles * LANES)) * LANES


def choose_adaptive_tile_size(batch_size: int, model: Model) -> int:
    """Like `choose_tile_size`, but return a divisor of BLOCK, as the adaptive method requires."""
    members = choose_tile_size(batch_size, model)
    return min(1 << (members - 1).bit_length(), BLOCK)
