"""Extracellular stimulation. An input's potential is its waveform times a fixed value at each node.

The step never reads that potential. It adds the axial currents that the potential drives, as an electrode's.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from .._discretization.axial_currents import compute_axial_inflow, solve_held_tree
from .._discretization.mesh import Mesh
from ..description.cell import Model, get_segments
from ..description.constants import HOLDING_CONDUCTANCE
from ..description.inputs import ExtracellularInput
from ..description.values import Floats
from .inputs import POTENTIAL, GroupedInputs, RigidMotion
from .parameters import LAYER_KEYS, LAYER_SOURCE, LINKS, get_electrode_fields

_ABSENT_LAYER_FACTOR = 1e9  # a zero-area node beside a compartment without a layer has that compartment's potential


class Conductor(NamedTuple):
    """The inside of a cell, or its periaxonal layer."""

    field: str  # the node field that the currents enter; it also names their array in each group of inputs
    coupling: Floats  # µS
    key: Hashable  # of `coupling`


def list_conductors(mesh: Mesh) -> Iterator[Conductor]:
    yield Conductor(get_electrode_fields(mesh)[1], mesh.coupling, LINKS)
    if mesh.layer:
        yield Conductor(LAYER_SOURCE, mesh.layer.coupling, LAYER_KEYS["coupling"])


def compute_unit_potentials(item: ExtracellularInput, model: Model, motion: RigidMotion) -> Floats:
    """Return the potential (mV) at each compartment, for a waveform of 1."""
    return item._compute_potentials(lambda: get_segments(model, type(item).__name__).transform(*motion))


def get_interpolation_factors(mesh: Mesh) -> Floats:
    """Return the factors on `mesh.coupling` for the tree that interpolates a potential to the zero-area nodes."""
    return np.where(mesh.layer.is_absent, _ABSENT_LAYER_FACTOR, 1.0) if mesh.layer else np.ones(len(mesh.parents))


def add_extracellular_arrays(inputs: GroupedInputs, model: Model, mesh: Mesh) -> GroupedInputs:
    """Return `inputs` with, for each extracellular one, its POTENTIAL and its currents (nA) at each node."""
    arrays = dict(inputs.arrays)
    for group, item, _ in inputs.list_extracellular():
        values = compute_unit_potentials(item, model, inputs.motion)
        potentials = np.zeros((*values.shape[:-1], len(mesh.parents)))
        if len(mesh.zero_area_nodes):
            potentials[..., mesh.nodes] = HOLDING_CONDUCTANCE * values
            potentials = solve_held_tree(mesh, get_interpolation_factors(mesh) * mesh.coupling, potentials)
        potentials[..., mesh.nodes] = values
        arrays[group, POTENTIAL] = potentials
        for field, coupling, _ in list_conductors(mesh):
            arrays[group, field] = compute_axial_inflow(mesh.parents, coupling, potentials)
    return inputs._replace(arrays=arrays)
