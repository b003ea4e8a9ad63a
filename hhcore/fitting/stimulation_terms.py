"""The terms of a `LinearMap` from flat names to the potentials and the currents of extracellular inputs."""

import functools
from collections.abc import Collection, Hashable, Iterator
from typing import Any

import numpy as np

from .._discretization.axial_currents import solve_held_tree
from .._discretization.mesh import Mesh
from .._methods.inputs import POTENTIAL, GroupedInputs, RigidMotion
from .._methods.parameters import LINKS
from .._methods.stimulation import compute_unit_potentials, get_interpolation_factors, list_conductors
from ..description.cell import Cable
from ..description.constants import HOLDING_CONDUCTANCE
from ..description.geometry import IMAGINARY_STEP
from ..description.inputs import ExtracellularInput
from ..description.values import Floats, Integers
from .linear_map import LinearSolve, SparseTerm
from .parameters import Parameters


def create_stimulation_terms(
    parameters: Parameters, mesh: Mesh, inputs: GroupedInputs, active: Collection[Hashable]
) -> Iterator[SparseTerm | LinearSolve]:
    """`active` are the keys of the cell's arrays that depend on `parameters`."""
    children, parents = np.arange(1, len(mesh.parents)), mesh.parents[1:]
    ends = (children, 1), (parents, -1)  # of each link, with the sign of its current
    for group, item, _ in inputs.list_extracellular():
        key, factors = (group, POTENTIAL), get_interpolation_factors(mesh)
        drops = inputs.arrays[key][..., parents] - inputs.arrays[key][..., children]
        potential_terms = [
            SparseTerm(key, mesh.nodes, name, indices, HOLDING_CONDUCTANCE * derivative)
            for name, indices, derivative in _differentiate_potentials(item, parameters, inputs.motion)
        ]
        if LINKS in active:
            potential_terms += [SparseTerm(key, x, LINKS, children, sign * factors[1:] * drops) for x, sign in ends]
        if potential_terms:
            yield from potential_terms
            yield LinearSolve(key, functools.partial(solve_held_tree, mesh, factors * mesh.coupling))
        for field, coupling, coupling_key in list_conductors(mesh):
            for nodes, sign in ends:
                if potential_terms:
                    yield SparseTerm((group, field), nodes, key, parents, sign * coupling[..., children])
                    yield SparseTerm((group, field), nodes, key, children, -sign * coupling[..., children])
                if coupling_key in active:
                    yield SparseTerm((group, field), nodes, coupling_key, children, sign * drops)


def _differentiate_potentials(
    item: ExtracellularInput, parameters: Parameters, motion: RigidMotion
) -> Iterator[tuple[str, Integers, Floats]]:
    """Yield a flat name and, for each compartment, the index of a value of it and the derivative by that value."""
    model, compartments, step = parameters.model, np.arange(parameters.model.compartments), 1j * IMAGINARY_STEP

    def differentiate(changed_model: Any = model, **changes: Any) -> Floats:
        return compute_unit_potentials(item._copy_with(**changes), changed_model, motion).imag / IMAGINARY_STEP

    for field in item._own_numbers():
        if (name := f"{item.name}.{field}") not in parameters.input_owners:
            continue
        if field == "values":
            yield name, compartments, np.ones(1)
            continue
        for index, increment in enumerate(list(step * np.eye(3)) if name in parameters.lengths else [step]):
            yield name, 0 * compartments + index, differentiate(**{field: getattr(item, field) + increment})
    for name in ("length", "diameter"):
        if isinstance(model, Cable) and name in parameters.names:
            yield name, 0 * compartments, differentiate(model._copy_with(**{name: getattr(model, name) + step}))
