"""Diffusion along a cell, as a tree of resistors on which concentrations take the part of potentials."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..description.values import Floats
from .branch import Branch
from .formulas import Variables
from .patch import Patch
from .tree import Tree

_SEALED = 1e-30  # µm²/ms; added to each coefficient, so that every node has a concentration

type Position = tuple[int, float]  # a branch's number, and a position on it


class Species:
    """The state `name` on the `branches`, which are keyed by number with parents first.

    `patches` are keyed by branch number and index along the branch, in the order of the compartments.
    """

    def __init__(
        self,
        name: str,
        branches: Mapping[int, Branch],
        attachments: Mapping[int, Position],
        patches: Mapping[tuple[int, int], Patch],
    ) -> None:
        self.name, self._patches, self._branches, self._tree = name, patches, branches, Tree()
        nodes: dict[Position, int] = {}
        for number, branch in branches.items():
            nodes[number, 0.0] = nodes[attachments[number]] if number in attachments else 0
            forks = (position for parent, position in attachments.values() if parent == number)
            for start, stop in itertools.pairwise(sorted({0.0, *forks, *(i + 0.5 for i in range(branch.count))})):
                indices = range(math.floor(start), math.ceil(stop))
                resistance = sum(self._compute_resistance(number, max(start, i), min(stop, i + 1)) for i in indices)
                nodes[number, stop] = self._tree.add(nodes[number, start], resistance)

        self.nodes: dict[int, int] = {}  # by index of the compartments in which the state diffuses
        self._volumes = np.zeros(len(self._tree))  # µm³
        for compartment, ((number, index), patch) in enumerate(patches.items()):
            volume, node = branches[number].compute_volume(index, index + 1), nodes[number, index + 0.5]
            if area := patch.equations.cross_sections.get(name):
                volume = patch.function.number(area) * branches[number].spacing
            self._volumes[node] = volume
            self.nodes |= {compartment: node} if name in patch.equations.diffusion else {}

        self._conductances = np.zeros(len(self._tree))  # of all links at each node, but one to a sealed end; µm³/ms
        for node, parent in enumerate(self._tree.parents):
            if parent > 0 or (parent == 0 and self._tree.parents.count(0) > 1):
                self._conductances[[node, parent]] += self._tree.axial[node]

    def advance(self, states: Sequence[Variables], dt: float, is_euler: bool) -> None:
        """The fluxes are those of a mean of the old and the new concentrations. A stiff node's is nearer the new."""
        shunts, sources, weights = (self._volumes / dt).tolist(), [0.0] * len(self._tree), {}
        for compartment, node in self.nodes.items():
            stiffness = self._conductances[node] / shunts[node]
            weights[node] = 1.0 if is_euler else 1 + max(0.0, 1 - (stiffness / 5) ** 2) ** 2
            shunts[node] *= weights[node]
            sources[node] = shunts[node] * states[compartment][self.name]
        means = self._tree.solve(shunts, sources, {})
        for compartment, node in self.nodes.items():
            states[compartment][self.name] += float(weights[node] * (means[node] - states[compartment][self.name]))

    def compute_jacobian(self) -> Floats:
        """Return the matrix that maps the concentrations at `nodes` to their rates of change, 1/ms."""
        nodes, solid = list(self.nodes.values()), np.flatnonzero(self._volumes).tolist()
        units = (self._tree.spread({node: float(node == raised) for node in solid}) for raised in nodes)
        outflows = np.array([self._tree.axial_currents(unit) for unit in units])
        return np.asarray(-outflows.T[nodes] / self._volumes[nodes, None])

    def _compute_resistance(self, number: int, start: float, stop: float) -> float:
        """The positions lie in one compartment. The result is in ms/µm³."""
        patch, branch = self._patches[number, math.floor(start)], self._branches[number]
        coefficient, area = (x.get(self.name) for x in (patch.equations.diffusion, patch.equations.cross_sections))
        if coefficient and area:
            return (stop - start) * branch.spacing / (patch.function.number(coefficient * area) + _SEALED)
        return branch.resistance(start, stop) / ((patch.function.number(coefficient) if coefficient else 0) + _SEALED)
