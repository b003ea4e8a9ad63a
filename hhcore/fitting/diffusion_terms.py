"""The operations of a `LinearMap` from a run's constants to its resting state, in a cell in which states diffuse."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .._discretization.mesh import Mesh
from .._methods.parameters import DIFFUSION_RESISTANCES, DIFFUSION_VOLUMES, LAYER_KEYS, LINKS, SIZES
from .._steady.derivatives import Derivatives, DualValue, apply_chain_rule, differentiate_anchors
from .._steady.diffusion import (
    GROUND,
    INSIDE,
    SIZE,
    SteadyEquations,
    StepSolver,
    get_inflow,
    get_permeability,
    get_volume,
)
from .._steady.dynamics import dynamics_of
from .._steady.members import mesh_rows, select_member_rows
from ..description.periaxonal import PERIAXONAL_V
from ..description.values import Floats, Integers
from .linear_map import LinearSolve, SparseTerm

# The keys of arrays with an element for each field and node. The first two become parts of the fields' derivatives.
_RATES, _AMOUNTS, _INFLOWS = "#steady rates", "#steady amounts", "#steady inflows"
_PERMEABILITIES = "#permeabilities"

_STIFFNESS = 1e9  # of a step. The rounding error of a conserved amount is this many times that of a double
_STEP_COUNT = 4


class DiffusiveRest:
    """The derivative of the equilibrium `rest` is that of a few long implicit steps from the initial amounts.

    `seeds` and `givens` are those of `differentiate_resting_values`, for each region. `shape` is that of the batch.
    """

    def __init__(
        self,
        mesh: Mesh,
        shape: tuple[int, ...],
        active: Collection[Hashable],
        seeds: Sequence[Mapping[str, Derivatives]],
        givens: Sequence[Mapping[str, Floats]],
        rest: Mapping[str, Floats],
    ) -> None:
        self._shape, self._active, self._node_count = shape, active, len(mesh.parents)
        self.operations: list[SparseTerm | LinearSolve] = []
        anchors = [
            differentiate_anchors(region.system, region.values, seed, given)
            for region, seed, given in zip(mesh.regions, seeds, givens, strict=True)
        ]
        regions = (
            region._replace(values={**region.values, **{name: np.atleast_1d(x.value) for name, x in totals.items()}})
            for region, (_, totals) in zip(mesh.regions, anchors, strict=True)
        )
        mesh = mesh_rows(dataclasses.replace(mesh, regions=tuple(regions)), shape, np.arange(math.prod(shape)))
        self._equations = equations = SteadyEquations(mesh, math.prod(shape))
        self._x = equations.pack_states(
            [{name: self._flatten(x)[:, region.compartments] for name, x in rest.items()} for region in mesh.regions]
        )
        self.lengths: dict[Hashable, int] = dict.fromkeys(
            (_RATES, _AMOUNTS, _INFLOWS, _PERMEABILITIES), self._x[0].size
        )

        for name in equations.links:
            self._add_inflow(name, seeds)
        for index, values in enumerate(equations.list_values(self._x)):
            starts, totals = anchors[index] if index < len(anchors) else ({}, {})
            local = {**seeds[index], **{name: x.derivatives for name, x in totals.items()}} if starts else {}
            self._add_group(index, values, local, starts | totals)

    def add_solves(self, is_stable: Any, batch_shape: tuple[int, ...]) -> None:
        """Members whose rest is not stable get zeros."""
        _, masses, jacobian = self._equations.linearize(self._x)
        is_fixed = np.broadcast_to(~np.broadcast_to(is_stable, self._shape).reshape(-1, 1, 1), self._x.shape)
        dt = self._equations.limit_step(_STIFFNESS, self._x)
        solver = StepSolver(masses, jacobian, dt, is_fixed)

        def take_steps(right: Floats, *, is_initial: bool, transposed: bool = False) -> Floats:
            right = np.broadcast_to(right, (*batch_shape, right.shape[-1])).reshape(-1, self._x.size)
            right = right / np.broadcast_to(dt, self._x.shape).ravel() if is_initial else right
            x = solver.solve(right, transposed=transposed)
            for _ in range(_STEP_COUNT - 1):
                carried = x @ solver.masses if transposed else (solver.masses @ x.T).T
                x = solver.solve(carried if is_initial else carried + right, transposed=transposed)
            return x.reshape(*batch_shape, -1)

        for key in (_RATES, _AMOUNTS):
            solve: Callable[..., Floats] = functools.partial(take_steps, is_initial=key == _AMOUNTS)
            self.operations.append(LinearSolve(key, solve, functools.partial(solve, transposed=True)))

    def add_state(self, name: str, target: Hashable, indices: Integers, nodes: Integers) -> None:
        """Add the derivative of the state `name` at `nodes` to the elements `indices` of the array `target`."""
        signs = zip(self._equations.potentials, (1.0, -1.0), strict=False) if name == "v" else [(name, 1.0)]
        for field, sign in signs:
            sources = self._get_indices(field, nodes)
            self.operations += [SparseTerm(target, indices, key, sources, sign) for key in (_RATES, _AMOUNTS)]

    def _add_inflow(self, name: str, seeds: Sequence[Mapping[str, Derivatives]]) -> None:
        equations, mesh, children = self._equations, self._equations.mesh, np.arange(1, self._node_count)
        x, key = self._x[:, equations.fields.index(name)], {INSIDE.name: LINKS, PERIAXONAL_V: LAYER_KEYS["coupling"]}
        slopes: list[tuple[Hashable, Integers, Any]] = [(key[name], children, 1.0)] if name in key else []
        if name not in key:
            for region, seed in zip(mesh.regions, seeds, strict=True):
                (dual,) = apply_chain_rule({name: get_permeability(region, name)}, region.values, seed).values()
                self._add_terms(_PERMEABILITIES, self._get_indices(name, mesh.nodes[region.compartments]), dual, {})
            geometric, resistivities = (x[..., 1:] for x in equations.split_resistance(name))
            indices, links = equations.geometry.get_resistance_indices(mesh.find_cross_sections(name)), equations.links
            for part, hosts in enumerate(mesh.nodes[equations.geometry.hosts[:, 1:]]):
                ratio = links[name][:, 1:] * resistivities[:, part]
                slopes.append((DIFFUSION_RESISTANCES, indices[part, 1:], -ratio * links[name][:, 1:]))
                slopes.append((_PERMEABILITIES, self._get_indices(name, hosts), geometric[:, part] * ratio**2))
        drops = x[:, mesh.parents[1:]] - x[:, 1:]
        for source, sources, slope in slopes:
            for nodes, sign in ((children, 1), (mesh.parents[1:], -1)):
                self._add_term(_INFLOWS, self._get_indices(name, nodes), source, sources, sign * slope * drops)

    def _add_group(
        self, index: int, values: dict[str, Any], seeds: Mapping[str, Derivatives], starts: Mapping[str, DualValue]
    ) -> None:
        equations, mesh, group = self._equations, self._equations.mesh, self._equations.groups[index]
        origins: dict[Hashable, tuple[Hashable, Integers]] = {
            get_inflow(name).name: (_INFLOWS, self._get_indices(name, group.nodes)) for name in equations.links
        }
        origins[GROUND.name] = LAYER_KEYS["conductance"], group.nodes
        if starts:
            compartments = mesh.regions[index].compartments
            origins[SIZE.name] = SIZES, compartments
            for name in equations.diffusing:
                origins[get_volume(name).name] = DIFFUSION_VOLUMES, equations.get_volume_indices(name)[compartments]
        constants = {name: {x: self._flatten(y) for x, y in seed.items()} for name, seed in seeds.items()}
        constants = {name: x for name, x in constants.items() if name not in equations.fields}
        constants |= {str(name): {name: np.ones(())} for name in origins}
        tables = [(_RATES, apply_chain_rule(group.rates, values, constants), 1.0)]
        if starts:
            others = dynamics_of(mesh.regions[index].system).others
            initial = {INSIDE.name: starts["v"], **{name: starts[name] for name in others}}
            start_values = values | {name: self._flatten(x.value) for name, x in initial.items()}
            start_seeds = {name: {x: self._flatten(y) for x, y in z.derivatives.items()} for name, z in initial.items()}
            tables.append((_AMOUNTS, apply_chain_rule(group.amounts, start_values, constants | start_seeds), 1.0))
            tables.append((_AMOUNTS, apply_chain_rule(group.amounts, values, constants), -1.0))
        for key, duals, sign in tables:
            for name, dual in duals.items():
                self._add_terms(key, self._get_indices(name, group.nodes), dual, origins, sign)

    def _add_terms(
        self,
        target: Hashable,
        indices: Integers,
        dual: DualValue,
        origins: Mapping[Hashable, tuple[Hashable, Integers]],
        sign: float = 1.0,
    ) -> None:
        """A variable that is not in `origins` is the key of an array of the region."""
        for variable, slope in dual.derivatives.items():
            self._add_term(target, indices, *origins.get(variable, (variable, np.arange(len(indices)))), sign * slope)

    def _add_term(self, target: Hashable, indices: Integers, source: Hashable, sources: Integers, slope: Any) -> None:
        if len(indices) and (source in self._active or source in self.lengths):
            slopes = np.broadcast_to(slope, (len(self._x), len(indices))).reshape(*self._shape, -1)
            self.operations.append(SparseTerm(target, indices, source, sources, slopes))

    def _get_indices(self, field: str, nodes: Integers) -> Integers:
        return self._equations.fields.index(field) * self._node_count + nodes

    def _flatten(self, values: Any) -> Floats:
        """Return `values` with a row for each member."""
        rows = select_member_rows(np.atleast_1d(values), self._shape, np.arange(math.prod(self._shape)))
        return np.asarray(rows, dtype=float)
