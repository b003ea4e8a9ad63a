"""From a model and a method to a plan."""

from collections.abc import Collection, Hashable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._discretization.cache import cache_by_arguments, cache_by_key
from ..._discretization.mesh import Mesh, build_mesh
from ..._discretization.receptor_groups import Placement, get_carried_ions, group_receptors, may_read_host
from ..._equations.receptors import get_host_values
from ..._methods.inputs import InputStructure
from ..._methods.parameters import collect_arrays
from ...description.cell import Model
from ...description.location import Location
from ...description.receptor import AnyReceptor
from ...errors import ModelError
from .layout import Plan

if TYPE_CHECKING:
    from ..._methods.coupling import Coupling

_MAX_CACHED_SYNAPSES = 32  # with more, comparing them takes as long as laying them out


class Numerics(NamedTuple):
    method: str
    dt: float  # ms
    accuracy: float | None = None  # of the adaptive method


def get_plan(
    model: Model,
    locations: tuple[Location, ...],
    placements: tuple[Placement, ...],
    numerics: Numerics,
    members: int,
    inputs: InputStructure,
) -> Plan:
    """Lay out `model` in tiles of `members`, with a node at each of the `locations` where inputs act."""
    if _is_worth_caching(placements):
        return _bind_cached_plan(model, locations, placements, numerics, members, inputs)
    mesh = build_mesh(model, locations, get_carried_ions(placements))
    return _build_plan(model, mesh, placements, numerics, members, inputs).bind(mesh)


def get_population_plan(
    model: Model,
    mesh: Mesh,
    placements: tuple[Placement, ...],
    numerics: Numerics,
    members: int,
    inputs: InputStructure,
    coupling: "Coupling",
) -> Plan:
    """As `get_plan`, for the cells of a network on a given `mesh`."""
    build = _get_cached_plan if _is_worth_caching(placements) else _build_plan
    return build(model, mesh, placements, numerics, members, inputs, coupling).bind(mesh)


@cache_by_arguments
def _bind_cached_plan(
    model: Model,
    locations: tuple[Location, ...],
    placements: tuple[Placement, ...],
    numerics: Numerics,
    members: int,
    inputs: InputStructure,
) -> Plan:
    mesh = build_mesh(model, locations, get_carried_ions(placements))
    return _get_cached_plan(model, mesh, placements, numerics, members, inputs).bind(mesh)


def _build_plan(
    model: Model,
    mesh: Mesh,
    placements: tuple[Placement, ...],
    numerics: Numerics,
    members: int,
    inputs: InputStructure,
    coupling: "Coupling | None" = None,
) -> Plan:
    groups, receptor_indices = group_receptors(model, mesh, placements) if placements else ([], [])
    if numerics.accuracy:
        systems = [*(region.system for region in mesh.regions), *(group.system for group in groups)]
        if names := [name.lstrip("#") for x in systems for name in (*x.stochastic_channels, *x.random_sources)]:
            raise ModelError(f"method='adaptive' cannot follow {names[0]}, which is stochastic; use 'second_order'")
        from .adaptive.planner import AdaptivePlanner

        planner = AdaptivePlanner(model, mesh, groups, inputs, numerics.dt, numerics.accuracy, members)
        return planner.plan(groups, receptor_indices)
    from ..._methods.cell import build_step_program  # a run loads only its own method
    from ..._methods.coupling import Coupling
    from ..._methods.stages import METHODS
    from .fixed_step import FixedStepPlanner

    coupling = coupling or Coupling()
    groups = coupling.append_shadows(groups)
    program = build_step_program(model, mesh, groups, inputs, METHODS[numerics.method], numerics.dt, coupling)
    arrays = collect_arrays(mesh, groups) | coupling.collect_arrays()
    return FixedStepPlanner(program, mesh, arrays, members).plan(groups, receptor_indices)


def get_mesh_structure(mesh: Mesh, host_readers: Collection[AnyReceptor], numerics: Numerics) -> Hashable:
    """Return all of `mesh` that a plan depends on. Of a runtime parameter, that is only its shape.

    The exception is a parameter that one of `host_readers` reads, since a receptor is compiled for its value.
    """
    regions: list[Hashable] = [
        (region.system, region.compartments.tobytes(), *[region.values[x].shape for x in region.system.runtime_names])
        for region in mesh.regions
    ]
    if numerics.accuracy:
        from .adaptive.rates import find_kinetic_scales, has_stiff_scheme

        regions += [tuple(find_kinetic_scales(region.system, region.values).values()) for region in mesh.regions]
        regions.append(has_stiff_scheme(mesh.regions[0].system, mesh.regions[0].values))
    if host_readers:
        regions += [get_host_values(host_readers, region.membrane) for region in mesh.regions]
    return mesh.discretization, *regions


def find_host_readers(placements: Iterable[Placement]) -> Collection[AnyReceptor]:
    return {id(x.receptor): x.receptor for x in placements if may_read_host(x)}.values()


def _get_plan_key(
    _: Model, mesh: Mesh, placements: tuple[Placement, ...], numerics: Numerics, *options: Hashable
) -> Any:
    return get_mesh_structure(mesh, find_host_readers(placements), numerics), placements, numerics, options


_get_cached_plan = cache_by_key(_get_plan_key)(_build_plan)


def _is_worth_caching(placements: tuple[Placement, ...]) -> bool:
    numbers = (y for x in placements for y in (x.gain, x.presence, x.host_offset, *x.receptor._fields().values()))
    return len(placements) <= _MAX_CACHED_SYNAPSES and not any(isinstance(x, np.ndarray) for x in numbers)
