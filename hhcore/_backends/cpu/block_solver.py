"""The action of a `BlockTreeSolve`."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from ..._core.records import Action, ActionKind, Span
from ..._ir.operations import BlockTreeSolve, Indices
from ...description.values import Integers


def compile_block_solve(
    solve: BlockTreeSolve,
    rows: Sequence[int],
    slots: Integers,
    add_operands: Callable[[Integers], Span],
    *,
    factors: bool,
) -> Action:
    """`rows` are those of a `BlockRows`, and `slots` has the offset of each node in a row."""
    operands = add_operands(np.append(rows, slots[_order_edges(solve.parents)]))
    return Action(ActionKind.SOLVE_BLOCKS, operands, index=factors, source=solve.is_transposed)


@functools.lru_cache(maxsize=16)
def _order_edges(parents: Indices) -> Integers:
    """Return the nodes of each `BlockEdge`.

    Leaves are removed in rounds, which roots the tree at its centre. Consecutive eliminations are then independent,
    even in an unbranched axon, and the processor overlaps them.
    """
    parent_list = parents.array.tolist()
    neighbours = [set[int]() for _ in parent_list]
    for node, parent in enumerate(parent_list[1:], 1):
        neighbours[node].add(parent)
        neighbours[parent].add(node)
    queue, edges = [node for node, others in enumerate(neighbours) if len(others) <= 1], []
    for node in queue:
        other = neighbours[node].pop() if neighbours[node] else node
        edges.append((node, other, node if parent_list[node] == other else other))
        neighbours[other].discard(node)
        queue += [other] * (len(neighbours[other]) == 1)
    return np.array(edges)
