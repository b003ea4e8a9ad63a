"""Divides a tree into the chains of `library/tree.cuh`."""

from typing import NamedTuple

import numpy as np

from ...description.values import Integers

MAX_THREADS = 512  # in a block
_MAX_REGISTER_LENGTH = 10  # the factors of a longer chain do not fit into registers
_LENGTHS = (*range(2, _MAX_REGISTER_LENGTH + 1), 16, 32, 64)
_LEVEL_COST = 1.5  # of a level, in nodes of a chain


class Chains(NamedTuple):
    """A chain is a path in which only the last node may branch. They are numbered breadth first."""

    nodes: Integers  # (length, chains); a shorter chain starts with -1
    parents: Integers  # -1 for the root
    levels: Integers

    def build_tables(self, slots: Integers) -> Integers:
        """Return the rows that the solver reads. `slots` has the memory position of each node."""
        children = (np.searchsorted(self.parents, np.arange(len(self.parents)), side) for side in ("left", "right"))
        return np.vstack([self.levels, self.parents, *children, np.where(self.nodes < 0, -1, slots[self.nodes])])

    def estimate_cost(self) -> float:
        length, count = self.nodes.shape
        node_cost = -(-count // MAX_THREADS) * length * (1 if length <= _MAX_REGISTER_LENGTH else 3)
        return float(node_cost + _LEVEL_COST * self.levels[-1])


def divide_tree(parents: Integers) -> Chains:
    """Return the division whose solve has the least estimated latency."""
    children: list[list[int]] = [[] for _ in parents]
    for node, parent in enumerate(parents[1:].tolist(), 1):
        children[parent].append(node)
    return min((_build_chains(children, length) for length in _LENGTHS), key=Chains.estimate_cost)


def _build_chains(children: list[list[int]], length: int) -> Chains:
    queue, paths = [(0, -1, 0)], list[list[int]]()  # the first node, the parent and the level of each chain
    for index, (first, _, level) in enumerate(queue):
        path = [first]
        while len(path) < length and len(children[path[-1]]) == 1:
            path += children[path[-1]]
        paths.append([-1] * (length - len(path)) + path)
        queue += [(child, index, level + 1) for child in children[path[-1]]]
    _, parents, levels = np.array(queue).T
    return Chains(np.array(paths).T, parents, levels)
