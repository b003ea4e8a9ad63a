"""The terms of a `LinearMap` for a periaxonal layer: from its flat names to its circuit, and from that to currents."""

from collections.abc import Hashable, Iterator

import numpy as np

from .._discretization.local_values import get_local_values
from .._discretization.mesh import Mesh
from .._discretization.periaxonal import find_users
from .._methods.parameters import LAYER_KEYS, LINKS
from .._steady.periaxonal import get_discharge_rate
from ..description.cell import Cell
from ..description.constants import HOLDING_CONDUCTANCE
from ..description.fields import Number, PerCompartment
from ..description.periaxonal import get_layer
from ..description.values import Floats, Integers
from .linear_map import SparseTerm


def create_layer_terms(
    cell: Cell, mesh: Mesh, name: str, field: str, value: Number, compartments: Integers
) -> Iterator[SparseTerm]:
    """The flat name `name` gives `value` to the `field` of the layers that `compartments` have."""
    layer, elements = mesh.layer, np.full(len(mesh.nodes), -1)  # for each compartment, an index into `value`
    assert layer
    users = find_users(cell, field, value, mesh.region_compartments)
    indices = PerCompartment(np.arange(value.values.shape[-1])) if isinstance(value, PerCompartment) else 0.0
    for region, members in mesh.region_compartments.items():
        if members[0] in compartments and get_layer(cell.periaxonal, region):
            elements[members] = get_local_values(name, indices, members, users)

    if field in ("conductance", "capacitance"):
        nodes = mesh.nodes[is_selected := elements >= 0]
        sizes = mesh.size[..., is_selected] * (layer.conductance[..., nodes] < HOLDING_CONDUCTANCE)
        yield SparseTerm(LAYER_KEYS[field], nodes, name, elements[is_selected], sizes)
        return
    width, diameter = layer.values["width"], mesh.geometry["diameter"]
    resistivity = np.where(elements >= 0, layer.values["resistivity"], 1.0)
    rates = layer.values["resistance"] * (-1 / width - 1 / (diameter + width) if field == "width" else 1 / resistivity)
    for hosts, lengths in zip(*layer.parts, strict=True):
        links = np.flatnonzero(elements[hosts] >= 0)
        slopes = -(layer.coupling[..., links] ** 2) * lengths[links] * rates[..., hosts[links]]
        yield SparseTerm(LAYER_KEYS["coupling"], links, name, elements[hosts[links]], slopes)


def create_inflow_terms(mesh: Mesh, key: Hashable, potentials: Floats) -> Iterator[SparseTerm]:
    """Yield the derivatives of `compute_steady_inflow` with respect to the circuit, as terms of the array `key`."""
    count, (v, w) = len(mesh.parents), np.split(potentials, 2, axis=-1)
    for first, links, x in ((0, LINKS, v + w), (count, LINKS, v + w), (count, LAYER_KEYS["coupling"], w)):
        children, drops = np.arange(1, count), x[..., mesh.parents[1:]] - x[..., 1:]
        yield SparseTerm(key, first + children, links, children, drops)
        yield SparseTerm(key, first + mesh.parents[1:], links, children, -drops)
    for field, factor in (("conductance", 1.0), ("capacitance", get_discharge_rate(mesh))):
        yield SparseTerm(key, count + mesh.nodes, LAYER_KEYS[field], mesh.nodes, -factor * w[..., mesh.nodes])
