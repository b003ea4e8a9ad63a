"""Sparse Gaussian elimination on formulas, in an order that is fixed beforehand."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from .expression import ZERO, Expr
from .linear_forms import sum_pairwise

type Pair = tuple[int, int]


def find_elimination_order(size: int, entries: Iterable[Pair]) -> dict[int, list[int]]:
    """Return each unknown in minimum-degree order, with its neighbours that are eliminated later.

    A tie goes to the unknown that waits for the shortest chain of eliminations, so a path is eliminated from both ends.
    """
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for first, second in entries:
        if first != second:
            neighbours[first].add(second)
            neighbours[second].add(first)
    depths = [0] * size
    queue = sorted((len(neighbours[index]), 0, index) for index in range(size))
    order: dict[int, list[int]] = {}
    while queue:
        degree, depth, pivot = heapq.heappop(queue)
        if pivot in order or (degree, depth) != (len(neighbours[pivot]), depths[pivot]):
            continue
        order[pivot] = later = sorted(neighbours[pivot])
        for other in later:
            neighbours[other].update(later)
            neighbours[other] -= {other, pivot}
            depths[other] = max(depths[other], depth + 1)
            heapq.heappush(queue, (len(neighbours[other]), depths[other], other))
    return order


def solve_linear_system(matrix: Mapping[Pair, Expr], offsets: Sequence[Expr]) -> list[Expr]:
    """Return x such that matrix x + offsets = 0. `matrix` is by (row, column), and its diagonal gives the pivots."""
    order = find_elimination_order(len(offsets), matrix)
    entry_terms = defaultdict(list, {pair: [entry] for pair, entry in matrix.items()})
    offset_terms = [[offset] for offset in offsets]
    reduced = []
    for pivot, later in order.items():
        inverse, offset = -1 / sum_pairwise(entry_terms[pivot, pivot]), sum_pairwise(offset_terms[pivot])
        upper = {column: sum_pairwise(entry_terms[pivot, column]) for column in later}
        reduced.append((pivot, inverse, offset, upper))
        for row in later:
            if (factor := sum_pairwise(entry_terms[row, pivot]) * inverse) is not ZERO:
                offset_terms[row].append(factor * offset)
                for column, entry in upper.items():
                    entry_terms[row, column].append(factor * entry)
    solution = [ZERO] * len(offsets)
    for pivot, inverse, offset, upper in reversed(reduced):
        solution[pivot] = sum((entry * solution[column] for column, entry in upper.items()), start=offset) * inverse
    return solution
