"""The double cable, as one sparse system in the potentials of the inside and of the periaxonal layer.

Both are relative to the medium beside their node. The layer's potential is called w, so that the inside is at V + w.
"""

import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from ..description.values import Floats
from .tree import Tree


class Layer:
    """The periaxonal layer around the nodes of `tree`. Each list has an item for each node."""

    def __init__(self, tree: Tree) -> None:
        self.tree, self.annulus = tree, Tree()  # the two have the same parents
        self.conductances = [0.0] * len(tree)  # to the medium, µS; an infinite one holds w at 0
        self.capacitances = [0.0] * len(tree)  # nF
        self.owners: dict[int, int] = {}  # the compartment that a node's current into the medium counts for

    def solve(
        self,
        membrane: tuple[Sequence[float], Sequence[float]],
        myelin: tuple[Sequence[float], Sequence[float]],
        electrodes: tuple[Sequence[float], Sequence[float]],
        held_v: Mapping[int, float],
    ) -> tuple[list[float], list[float]]:
        """Return V and w. Each pair has the shunts (µS) and the sources (nA) of a current shunt * x - source.

        The membrane's current leaves the inside for the layer, and the electrodes' leaves the inside; their x is V.
        The myelin's leaves the layer, and its x is w. At the nodes in `held_v`, an electrode holds V instead.
        """
        from scipy.sparse import coo_array
        from scipy.sparse.linalg import MatrixRankWarning, spsolve

        count = len(self.tree)
        rows: list[list[tuple[int, float]]] = [[] for _ in range(2 * count)]  # the inside's equations, then the layer's
        right = [0.0] * (2 * count)
        for node in range(count):
            v, w, shunt, source = node, count + node, membrane[0][node], membrane[1][node]
            rows[v].append((v, shunt + electrodes[0][node]))
            rows[w] += [(v, -shunt), (w, myelin[0][node])]
            right[v], right[w] = source + electrodes[1][node], myelin[1][node] - source
            if node:
                parent, inside, outside = self.tree.parents[node], self.tree.axial[node], self.annulus.axial[node]
                for near, far in ((node, parent), (parent, node)):
                    rows[near] += [(near, inside), (count + near, inside), (far, -inside), (count + far, -inside)]
                    rows[count + near] += [(count + near, outside), (count + far, -outside)]
        held_w = {count + node: 0.0 for node, shunt in enumerate(myelin[0]) if shunt == math.inf}
        for row, value in {**held_v, **held_w}.items():
            rows[row], right[row] = [(row, 1.0)], value
        indices, columns, entries = zip(*((i, *entry) for i, row in enumerate(rows) for entry in row), strict=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MatrixRankWarning)  # the solution is then NaN, which callers report
            solution = spsolve(coo_array((entries, (indices, columns))).tocsc(), np.array(right)).tolist()
        return solution[:count], solution[count:]

    def spread(self, v: Mapping[int, float], w: Mapping[int, float]) -> tuple[list[float], list[float]]:
        """Return V and w at all nodes, from those of the compartments."""
        grounded = {node: 0.0 for node, x in enumerate(self.conductances) if x == math.inf}
        all_w = self.annulus.spread({**grounded, **w})
        inside = self.tree.spread({node: v[node] + all_w[node] for node in v})
        return [v.get(node, x - all_w[node]) for node, x in enumerate(inside)], all_w

    def get_steady_conductances(self) -> list[float]:
        """Myelin that conducts nowhere is given a time constant of 1000 s, so that it has a steady state."""
        return self.conductances if any(self.conductances) else [1e-6 * x for x in self.capacitances]

    def add_to_jacobian(self, jacobian: Floats, nodes: list[int], v_rows: list[int], cm: Floats) -> Floats:
        """Return `jacobian` with the axial currents, and with a row and a column for each compartment's free w.

        `nodes`, `v_rows` and the capacitances `cm` (nF) are those of the compartments.
        """
        free = [node for node in nodes if self.conductances[node] < math.inf]
        w_rows, myelin = len(jacobian) + np.arange(len(free)), np.array(self.get_steady_conductances())
        capacitances = np.maximum([self.capacitances[x] for x in free], [1e-6 * cm[nodes.index(x)] for x in free])
        jacobian = np.pad(jacobian, (0, len(free)))
        for index, (column, raised) in enumerate(zip([*v_rows, *w_rows], [*nodes, *free], strict=True)):
            unit, zero = {node: float(node == raised) for node in nodes}, dict.fromkeys(nodes, 0.0)
            v, w = map(np.array, self.spread(unit, zero) if index < len(nodes) else self.spread(zero, unit))
            inside, outside = (
                np.array(self.tree.axial_currents(list(v + w))),
                np.array(self.annulus.axial_currents(list(w))),
            )
            jacobian[v_rows, column] -= inside[nodes] / cm
            jacobian[w_rows, column] -= (inside[free] + outside[free] + myelin[free] * w[free]) / capacitances
        return jacobian
