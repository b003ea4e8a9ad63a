"""Binding a plan to other parameter values, without laying it out again."""

import dataclasses
from collections.abc import Sequence

from ..._discretization.mesh import Mesh, build_mesh
from ..._discretization.receptor_groups import Placement, get_carried_ions
from ...description.cell import Model
from ...description.location import Location
from .layout import Plan
from .plans import Numerics, find_host_readers, get_mesh_structure


class PlanBinder:
    """The bound `plan` of `model`, and the other arguments that it was laid out for. Threads may use it at once."""

    def __init__(
        self,
        model: Model,
        plan: Plan,
        locations: Sequence[Location],
        placements: Sequence[Placement],
        numerics: Numerics,
    ) -> None:
        self._model, self._plan, self._locations, self._numerics = model, plan, locations, numerics
        self._ions = get_carried_ions(placements)
        self._host_readers = find_host_readers(placements)
        self._key = get_mesh_structure(plan.mesh, self._host_readers, numerics)

    def bind(self, model: Model) -> Plan | None:
        """Return the plan of `model`, or None if that has another structure."""
        if model is self._model:
            return self._plan
        if not (mesh := self.match_mesh(model)):
            return None
        plan = self._plan.bind(mesh)
        if not plan.image.parameters:
            return plan
        latest = {id(columns.offsets): columns for columns in plan.image.parameters}  # without the first binding's
        return plan._replace(image=plan.image._replace(parameters=tuple(latest.values())))

    def match_mesh(self, model: Model) -> Mesh | None:
        """Return the mesh of `model`, if the plan can be bound to it."""
        if model._geometry_key != self._model._geometry_key:
            return None
        mesh, discretization = build_mesh(model, self._locations, self._ions), self._plan.mesh.discretization
        if mesh.discretization is not discretization:  # an equal one, which the key would not take for the same
            mesh = dataclasses.replace(mesh, discretization=discretization)
        return mesh if get_mesh_structure(mesh, self._host_readers, self._numerics) == self._key else None
