"""The currents through the links of a mesh, and the potentials that they give its nodes without membrane."""

import numpy as np

from ..description.constants import HOLDING_CONDUCTANCE
from ..description.values import Floats, Integers
from .mesh import Mesh


def compute_axial_inflow(parents: Integers, coupling: Floats, potentials: Floats) -> Floats:
    """Return the current (nA) into each node from its neighbours."""
    parents = np.maximum(parents, 0)
    from_parent = coupling * (potentials[..., parents] - potentials)
    flat_parents = np.add.outer(np.arange(0, from_parent.size, len(parents)), parents).ravel()
    to_children = np.bincount(flat_parents, from_parent.ravel(), from_parent.size).reshape(from_parent.shape)
    return np.asarray(from_parent - to_children)


def solve_zero_area_nodes(mesh: Mesh, v: Floats) -> Floats:
    """Return the potentials (mV) of `mesh.zero_area_nodes` while the compartments are held at `v`."""
    if np.all(v == v[..., :1]):
        return v[..., :1]
    currents = np.zeros((*v.shape[:-1], len(mesh.parents)))
    currents[..., mesh.nodes] = HOLDING_CONDUCTANCE * v
    return solve_held_tree(mesh, mesh.coupling, currents)[..., mesh.zero_area_nodes]


def solve_held_tree(mesh: Mesh, coupling: Floats, currents: Floats) -> Floats:
    """Return the potentials that `currents` cause if each compartment has HOLDING_CONDUCTANCE to ground."""
    from .._core import hines  # deferred: a point neuron does not need this extension module

    node_count = len(mesh.parents)
    coupling, currents = np.broadcast_arrays(coupling, currents)
    coupling = coupling.reshape(-1, node_count).copy()
    pivots, potentials = np.zeros(coupling.shape, dtype=complex), currents.astype(complex, order="C")
    pivots[:, mesh.nodes] = HOLDING_CONDUCTANCE
    hines.factor(mesh.parents, coupling, pivots)
    hines.solve(mesh.parents, coupling, pivots, potentials.reshape(-1, node_count))
    return potentials.real
