"""The resting state of a model: its lowest stable equilibrium without inputs."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._discretization.local_values import get_local_values
from .._discretization.mesh import Mesh, Region, build_mesh
from ..description.cell import Model
from ..description.fields import Number, PerCompartment
from ..description.kinetics import check_gate_values
from ..description.periaxonal import PERIAXONAL_V
from ..description.values import Floats
from .curve import curves_of
from .dynamics import dynamics_of
from .members import chunks, mesh_rows
from .newton import Booleans
from .single_point import get_rest_program, solve_single_point
from .starting import unchecked_start

FALLBACK_V = -65.0  # mV

_MAX_CHUNK_MEMBERS = 8192
_MAX_CHUNK_NODES = 2**17


def find_resting_values(model: Model, given: Mapping[str, Number] | None = None) -> tuple[dict[str, Floats], Booleans]:
    """Return each state at rest, shaped batch + (compartments,), and whether each member has a stable rest.

    A member that has none gets its initial state for -65 mV. `given` is as for `build_anchored_mesh`.
    """
    mesh = build_mesh(model)
    if len(mesh.parents) == math.prod(model._shape) == 1 and not given and (rest := find_single_rest(mesh)):
        states = np.array(list(rest.values())).reshape(-1, *model._shape, 1)
        return dict(zip(rest, states, strict=True)), np.ones(model._shape, dtype=bool)
    mesh = _anchor_mesh(mesh, given, required_only=True)
    values, is_stable = _solve_rest(mesh, model._shape)
    if mesh.layer:
        from .periaxonal import solve_held_circuit

        values[PERIAXONAL_V] = solve_held_circuit(mesh, values["v"], None)[..., len(mesh.parents) + mesh.nodes]
    if not is_stable.all() and any(dynamics_of(region.system).others for region in mesh.regions):
        for names, members in _group_by_zero_parameters(model, ~is_stable):
            # A rate that is 0 can conserve a sum, which is found only where that 0 is a constant of the equations.
            folded_values, is_folded_stable = find_resting_values(model.replace(dict.fromkeys(names, 0.0)), given)
            values = {name: np.where(members[..., None], folded_values[name], array) for name, array in values.items()}
            is_stable = np.where(members, is_folded_stable, is_stable)
    for region in mesh.regions:
        gates = region.membrane._contents.conducting_gates
        check_gate_values(gates, {name: values[name][..., region.compartments] for name in ("v", *gates)})
    return values, is_stable


def find_single_rest(mesh: Mesh) -> dict[str, float] | None:
    """Return each state at rest for one compartment and one member, or None if it needs `find_resting_values`."""
    (region,), (curve,) = mesh.regions, curves_of(mesh)
    contents, dynamics = region.membrane._contents, curve.dynamics
    if not (program := get_rest_program(curve)):
        return None
    if dynamics.others or dynamics.remembered:
        (region,) = _anchor_mesh(mesh, None, required_only=True).regions
    else:
        contents.check_kinetics(region.values)
        dynamics.check_schemes(region.values)
    rest = solve_single_point(curve, program, region.values)
    if rest and min(map(rest.__getitem__, contents.conducting_gates), default=0) < 0:
        check_gate_values(contents.conducting_gates, {name: np.array(value) for name, value in rest.items()})
    return rest


def _group_by_zero_parameters(model: Model, is_selected: Booleans) -> Iterator[tuple[list[str], Booleans]]:
    """Yield each set of swept parameters that are 0 in some selected members, and the mask of those members."""
    swept = {name: value for name, value in model.parameters.items() if isinstance(value, np.ndarray)}
    if swept:
        is_zero = np.stack([np.broadcast_to(value == 0, is_selected.shape) for value in swept.values()], axis=-1)
        for pattern in np.unique(is_zero[is_selected & is_zero.any(axis=-1)], axis=0):
            yield list(itertools.compress(swept, pattern)), is_selected & (is_zero == pattern).all(axis=-1)


def _solve_rest(mesh: Mesh, batch_shape: tuple[int, ...]) -> tuple[dict[str, Floats], Booleans]:
    from . import tree  # deferred: a single compartment seldom needs the tree solver

    curves = curves_of(mesh)
    # Members that differ only in parameters that the equations do not read are solved once.
    arrays = [array for region in mesh.regions for array in region.values.values()]
    arrays += [mesh.coupling, mesh.size, *(mesh.layer[:3] if mesh.layer else ())] if len(mesh.nodes) > 1 else []
    shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    if len(mesh.nodes) == 1:
        mesh = dataclasses.replace(mesh, coupling=np.zeros(1), size=np.ones(1), layer=None)

    count, compartments = math.prod(shape), len(mesh.nodes)
    values = {name: np.zeros((count, compartments)) for name in _collect_state_names(mesh)}
    is_stable = np.empty(count, dtype=bool)
    for members in chunks(count, min(_MAX_CHUNK_MEMBERS, _MAX_CHUNK_NODES // compartments)):
        chunk_mesh = mesh_rows(mesh, shape, members)
        v = tree.find_lowest_stable(chunk_mesh, curves, len(members))
        is_stable[members] = ~np.isnan(v[:, 0])
        states = [_settle_or_fall_back(region, tree.region_values(v, region)) for region in chunk_mesh.regions]
        if mesh.diffusion:
            from .diffusion import equilibrate_diffusion

            states, is_stable[members] = equilibrate_diffusion(chunk_mesh, states, is_stable[members])
            if not is_stable[members].all():
                pairs = zip(chunk_mesh.regions, states, strict=True)
                states = [_fall_back(x, x.values, settled, ~is_stable[members, None]) for x, settled in pairs]
        for name, array in gather_region_values(chunk_mesh, states, members.shape).items():
            values[name][members] = array
    batch = np.broadcast_shapes(shape, batch_shape)
    return (
        {name: _broadcast(array.reshape(*shape, -1), (*batch, compartments)) for name, array in values.items()},
        _broadcast(is_stable.reshape(shape), batch),
    )


def build_anchored_mesh(
    model: Model, given: Mapping[str, Number] | None = None, *, required_only: bool = False
) -> Mesh:
    """Return the mesh with values that are `Dynamics.anchored` to `given`, or else to the membranes' `initial`.

    With `required_only` it has only the parameters that the equations read, so that a uniform region is one patch.
    """
    return _anchor_mesh(build_mesh(model), given, required_only)


def _anchor_mesh(mesh: Mesh, given: Mapping[str, Number] | None, required_only: bool) -> Mesh:
    check_kinetics(mesh)
    regions = []
    for region, region_values, overrides in zip(
        mesh.regions, get_membrane_initial_values(mesh), split_by_region(mesh, given or {}), strict=True
    ):
        system, dynamics = region.system, dynamics_of(region.system)
        dynamics.check_schemes(region.values)
        values = {
            name: array for name, array in region.values.items() if not required_only or name in system.required_symbols
        }
        if dynamics.others or dynamics.remembered:
            initial_values = region_values | overrides if dynamics.remembered else {}
            values = dynamics.anchored(values, unchecked_start(system, values, {"v": FALLBACK_V} | initial_values))
        regions.append(region._replace(values={name: np.atleast_1d(x) for name, x in values.items()}))
    return dataclasses.replace(mesh, regions=tuple(regions))


def check_kinetics(mesh: Mesh) -> list[dict[str, float]]:
    """Refuse kinetics that are invalid in some compartment. Return each region's `Contents.check_kinetics`."""
    return [region.membrane._contents.check_kinetics(region.values) for region in mesh.regions]


def get_initial_mapping(initial: Number | Mapping[str, Number] | None) -> Mapping[str, Number]:
    return {} if initial is None else initial if isinstance(initial, Mapping) else {"v": initial}


def get_membrane_initial_values(mesh: Mesh) -> list[dict[str, Floats]]:
    """Return the `initial` of each region's membrane."""
    return _localize_values(mesh, [get_initial_mapping(region.membrane.initial) for region in mesh.regions])


def split_by_region(mesh: Mesh, given: Mapping[str, Number]) -> list[dict[str, Floats]]:
    """Return, for each region, its part of the states `given` for a whole cell."""
    by_region = [{name: x for name, x in given.items() if name in region.system.state_names} for region in mesh.regions]
    return _localize_values(mesh, by_region)


def _localize_values(mesh: Mesh, initial_values: Sequence[Mapping[str, Number]]) -> list[dict[str, Floats]]:
    pairs = list(zip(mesh.regions, initial_values, strict=True))

    def localize(region: Region, name: str, value: Number) -> Floats:
        users = (
            other for other, values in pairs if isinstance(values.get(name), PerCompartment) and values[name] == value
        )
        groups = [other.compartments for other in users] if isinstance(value, PerCompartment) else []
        return get_local_values(f"initial {name}", value, region.compartments, groups)

    return [{name: localize(region, name, value) for name, value in values.items()} for region, values in pairs]


def _collect_state_names(mesh: Mesh) -> list[str]:
    return list(dict.fromkeys(name for region in mesh.regions for name in region.system.state_names))


def gather_region_values(mesh: Mesh, states: Sequence[Mapping[str, Any]], shape: tuple[int, ...]) -> dict[str, Floats]:
    """Return the regions' `states` as arrays shaped `shape` + (compartments,), with 0 where one is absent."""
    values = {name: np.zeros((*shape, len(mesh.nodes))) for name in _collect_state_names(mesh)}
    for region, region_values in zip(mesh.regions, states, strict=True):
        for name in region.system.state_names:
            values[name][..., region.compartments] = region_values[name]
    return values


def _settle_or_fall_back(region: Region, values: Mapping[str, Floats]) -> dict[str, Any]:
    dynamics, is_missing = dynamics_of(region.system), np.isnan(values["v"])
    values = {**values, "v": np.where(is_missing, FALLBACK_V, values["v"])}
    settled = dynamics.settled(values)
    return _fall_back(region, values, settled, is_missing) if is_missing.any() else settled


def _fall_back(
    region: Region, values: Mapping[str, Floats], settled: Mapping[str, Any], is_missing: Booleans
) -> dict[str, Any]:
    """Return `settled`, but the initial states for `FALLBACK_V` where `is_missing`. `values` are anchored."""
    others = {name: values[name] for name in dynamics_of(region.system).others}
    start = unchecked_start(region.system, values, others | {"v": FALLBACK_V})
    return {name: np.where(is_missing, value, settled[name]) for name, value in start.items()}


def _broadcast(array: Any, shape: tuple[int, ...]) -> Any:
    return array if array.shape == shape else np.broadcast_to(array, shape)
