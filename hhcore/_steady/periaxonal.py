"""The circuit of a cell with a periaxonal layer.

An array of potentials has V at each node and then w, the potential across the myelin. The currents that correspond to
them are those into the inside, and those into the inside and the layer together.
"""

from typing import Any

import numpy as np

from .._core import hines
from .._discretization.axial_currents import compute_axial_inflow
from .._discretization.mesh import Mesh
from ..description.constants import HOLDING_CONDUCTANCE
from ..description.values import Floats, Integers

_INSULATED_RATE = 1e-6  # 1/ms; myelin that conducts nowhere discharges at this rate, so that it has a steady state


def get_discharge_rate(mesh: Mesh) -> Floats:
    """Return for each member the factor (1/ms) by which the myelin's capacitance adds to its steady conductance."""
    assert mesh.layer
    return np.where(mesh.layer.conductance.any(axis=-1, keepdims=True), 0.0, _INSULATED_RATE)


def get_steady_conductance(mesh: Mesh) -> Floats:
    """Return that of the myelin at each node, µS."""
    assert mesh.layer
    return mesh.layer.conductance + get_discharge_rate(mesh) * mesh.layer.capacitance


def factor_double_cable(mesh: Mesh, membrane: Any, myelin: Any) -> Any:
    """Return the factors for these admittances (µS) at the nodes. Their first two thirds are the pivots."""
    assert mesh.layer
    *links, membrane, myelin = np.broadcast_arrays(mesh.coupling, mesh.layer.coupling, membrane, myelin)
    factors = np.concatenate([membrane, myelin, np.zeros(myelin.shape)], axis=-1, dtype=complex)
    hines.factor_double(mesh.parents, _flatten(np.concatenate(links, axis=-1), float), _flatten(factors, complex))
    return factors


def solve_double_cable(mesh: Mesh, factors: Any, currents: Any) -> Any:
    assert mesh.layer
    links = np.concatenate(np.broadcast_arrays(mesh.coupling, mesh.layer.coupling), axis=-1)
    shape = np.broadcast_shapes(factors.shape[:-1], currents.shape[:-1])
    links, factors, currents = (np.broadcast_to(x, (*shape, x.shape[-1])) for x in (links, factors, currents))
    potentials = np.array(currents, dtype=complex, order="C")
    hines.solve_double(mesh.parents, _flatten(links, float), _flatten(factors, complex), _flatten(potentials, complex))
    return potentials


def _flatten(array: Any, dtype: type) -> Any:
    """Return a contiguous matrix, which is a view of `array` if that is possible."""
    return np.require(array, dtype, ["C", "W"]).reshape(-1, array.shape[-1])


def compute_steady_inflow(mesh: Mesh, potentials: Floats) -> Floats:
    """Return the currents through all but the membranes."""
    assert mesh.layer
    v, w = np.split(potentials, 2, axis=-1)
    inside = compute_axial_inflow(mesh.parents, mesh.coupling, v + w)
    layer = compute_axial_inflow(mesh.parents, mesh.layer.coupling, w) - get_steady_conductance(mesh) * w
    return np.concatenate([inside, inside + layer], axis=-1)


def factor_held_circuit(mesh: Mesh, *, holds_w: bool) -> Any:
    """Return the factors with V held in each compartment, and w either held there too or steady."""
    held = np.zeros(len(mesh.parents))
    held[mesh.nodes] = HOLDING_CONDUCTANCE
    return factor_double_cable(mesh, held, np.maximum(get_steady_conductance(mesh), held * holds_w))


def solve_held_circuit(mesh: Mesh, v: Floats, w: Floats | None) -> Floats:
    """Return the potentials, given those of the compartments. Without `w`, the layer is at its steady state."""
    node_count = len(mesh.parents)
    currents = np.zeros((*np.broadcast_shapes(v.shape[:-1], () if w is None else w.shape[:-1]), 2 * node_count))
    currents[..., mesh.nodes] = HOLDING_CONDUCTANCE * v
    currents[..., node_count + mesh.nodes] = 0.0 if w is None else HOLDING_CONDUCTANCE * w
    potentials: Floats = solve_double_cable(mesh, factor_held_circuit(mesh, holds_w=w is not None), currents).real
    return potentials


def get_zero_area_indices(mesh: Mesh) -> Integers:
    """Return the indices into an array of potentials of V, and then of w, at the nodes without membrane."""
    return np.append(mesh.zero_area_nodes, len(mesh.parents) + mesh.zero_area_nodes)
