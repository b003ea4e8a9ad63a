"""Builds the records of the tree solver from a `Packing`, and the rows of a solve with links of its own."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..._core import LANES
from ..._core.records import Action, ActionKind, ChainGroup, ChainRow, Edge, LinkedRows, Rows, Span
from ..._discretization.mesh import Mesh
from ...description.values import Integers
from .memory import Memory
from .packing import Packing

_JUNCTION_FIELDS = 5  # as in junctions.pxd


class LinkedSolver:
    """Holds the factors of one matrix. `chain_count` is at least the number of chains and junctions together."""

    def __init__(self, memory: Memory, position_count: int, chain_count: int) -> None:
        slots, chains = position_count * memory.members, chain_count * memory.members
        self._rows = dict.fromkeys(Rows._fields, memory.reserve(slots))  # zeros, so that V adds nothing
        self._rows |= {name: memory.reserve(slots) for name in ("diagonal", "far_weight")}
        self._rows |= {name: memory.reserve(chains) for name, kind in Rows.__annotations__.items() if kind is ChainRow}
        self._junctions, self._is_factored = memory.reserve(_JUNCTION_FIELDS * (chains + memory.members)), False

    def compile_solve(self, offsets: Sequence[int], add_operands: Callable[[Sequence[int]], Span]) -> Action:
        """`offsets` are those of the diagonal, the links, the right side and the result. The first action factors."""
        diagonal, links, right, result = offsets
        rows = Rows(**self._rows | {"link": links, "right": right})
        factors, self._is_factored = not self._is_factored, True
        operands = add_operands([*LinkedRows(diagonal, result, self._junctions), *rows])
        return Action(ActionKind.SOLVE_LINKED_ROWS, operands, index=factors)


def build_solver_records(mesh: Mesh, packing: Packing, memory: Memory, rows: Mapping[str, int]) -> tuple[Integers, ...]:
    """Return the chain groups, tips, edges and sections of a tile, and write the chains' end conductances to `rows`."""
    parents, junctions, near_nodes, members = mesh.parents, packing.junctions, packing.near_nodes, memory.members
    chain_count, vectors = len(near_nodes), max(1, members // LANES)  # vectors for each position
    junction_indices = np.full(len(parents) + 1, len(junctions))  # the root's parent is ground, the last index
    junction_indices[junctions] = np.arange(len(junctions))
    chain_ending_at = np.full(len(parents) + 1, -1)
    chain_ending_at[near_nodes + np.repeat(packing.group_lengths, packing.width) - 1] = np.arange(chain_count)

    # A junction whose parent is a junction gets a chain of no nodes, which the kernels never eliminate.
    chain = chain_ending_at[parents[junctions]]
    is_direct = chain < 0
    chain[is_direct] = chain_count + np.arange(np.count_nonzero(is_direct))
    near = junction_indices[parents[np.concatenate([near_nodes, junctions[is_direct]])]] * vectors
    for row, mask in (("far_link", ~is_direct), ("through", is_direct)):
        memory.fill(rows[row] + chain[mask] * members, mesh.coupling[..., junctions[mask]])

    def repeat_for_vectors(fields: list[Integers], step: ChainGroup | Edge) -> Integers:
        """Follow each record by its copies for the other vectors of members, each incremented by `step`."""
        return np.ascontiguousarray(np.column_stack(fields)[:, None] + np.arange(vectors)[:, None] * step)

    tips, first_chains = np.setdiff1d(np.arange(chain_count), chain), np.arange(0, chain_count, packing.width)
    groups = [packing.group_starts * members // LANES, packing.group_lengths, first_chains * members // LANES]
    sections = np.append(packing.sections, packing.sections[-1])[near // vectors]  # of each chain
    tips = tips[np.argsort(sections[tips], kind="stable")]
    tip_starts, edge_starts = (
        vectors * np.searchsorted(sections[x], np.arange(packing.sections[-1] + 2)) for x in (tips, chain)
    )
    next_edge = Edge(chain=LANES, near=1, slot=LANES)
    return (
        repeat_for_vectors(groups, ChainGroup(first=1, length=0, chain=1)),
        repeat_for_vectors([tips * members, near[tips], 0 * tips], next_edge),
        repeat_for_vectors([chain * members, near[chain], packing.positions[junctions] * members], next_edge),
        np.column_stack([tip_starts[:-1], tip_starts[1:], edge_starts[:-1], edge_starts[1:]]),
    )
