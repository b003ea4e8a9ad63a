"""The derivatives of a run's initial state with respect to its constants, as operations of a `LinearMap`."""

import operator
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends.cpu.derivatives.spaces import Spaces
from .._core import hines
from .._discretization.axial_currents import solve_zero_area_nodes
from .._discretization.mesh import Region
from .._methods.parameters import LAYER_KEYS, LINKS, SIZES
from .._steady.derivatives import Derivatives, DualValue, differentiate_initial_values, differentiate_resting_values
from .._steady.dynamics import dynamics_of
from .._steady.resting import get_membrane_initial_values, split_by_region
from ..description.constants import HOLDING_CONDUCTANCE
from ..description.periaxonal import PERIAXONAL_V
from ..description.values import Floats, Integers
from ..simulation.cell_arrays import CellArrays
from ..simulation.start import InitialValues, find_resting_layer, select_start_values
from ..simulation.state import State
from ..simulation.state_layout import ZERO_AREA_PREFIX
from .linear_map import LinearMap, LinearSolve, SparseTerm
from .parameter_terms import INITIAL

STATE = "#state"  # the key of the batch's columns
_REST, _ZERO_AREA = "#rest", "#zero area"  # the keys of potentials of the nodes


def add_initial_state(
    parameter_map: LinearMap,
    spaces: Spaces,
    batch: CellArrays,
    start: State | InitialValues,
    rest: Mapping[str, Floats] | None = None,
) -> LinearMap:
    """Return `parameter_map` extended to the array `STATE`. The values in a `State` have no derivatives.

    With `rest`, the run starts from that stable equilibrium of the mesh of `spaces`, and not from `batch` or `start`.
    """
    builder = _Builder(spaces, batch, {term[0] for term in parameter_map.operations}, rest)
    auxiliary = start._auxiliary_states if isinstance(start, State) else {}
    if not isinstance(start, State):
        builder.add_regions(start)
    for name, columns in batch.columns.items():
        if name.startswith(ZERO_AREA_PREFIX) and name not in auxiliary:
            builder.add_zero_area_nodes(columns)
    for index, patch in enumerate(batch.plan.receptors):
        if patch.offsets:
            builder.add_receptors(index, auxiliary[patch.state_key].shape[-1] if patch.state_key in auxiliary else 0)
    node_count = len(batch.plan.mesh.parents) * (2 if batch.plan.mesh.layer else 1)
    lengths = {**parameter_map.lengths, STATE: batch.values.shape[-1], _REST: node_count, _ZERO_AREA: node_count}
    return LinearMap(lengths | builder.lengths, parameter_map.operations + builder.operations)


class _Builder:
    """`active` are the keys of the constants that depend on a parameter."""

    def __init__(
        self, spaces: Spaces, batch: CellArrays, active: Collection[Hashable], rest: Mapping[str, Floats] | None
    ) -> None:
        self._spaces, self._batch, self._active = spaces, batch, active
        self._plan, self._mesh, self._rest = spaces.plan, spaces.plan.mesh, rest
        self.operations: list[SparseTerm | LinearSolve] = []
        self.lengths: dict[Hashable, int] = {}  # of further arrays
        self._has_resting_currents = False  # whether _REST includes the potentials across the myelin

    def add_regions(self, given: InitialValues) -> None:
        region_indices = {id(region): index for index, region in enumerate(self._mesh.regions)}

        def complete_states(region: Region, states: dict[str, Any]) -> dict[str, DualValue]:
            index = region_indices[id(region)]
            if "v" not in given and (index, INITIAL) in self._active and not isinstance(states["v"], DualValue):
                states = states | {"v": DualValue(states["v"], {(index, INITIAL): 1.0})}
            return differentiate_initial_values(region.system, region.values, self._create_seeds(index), states)

        if self._rest:
            starts = self._differentiate_rest({})
        else:
            starts = select_start_values(self._mesh, given, complete_states, self._differentiate_rest)
        if self._mesh.layer and self._has_resting_currents:
            compartments = np.flatnonzero(find_resting_layer(self._mesh, given))
            sources = len(self._mesh.parents) + self._mesh.nodes[compartments]
            self.operations.append(SparseTerm(STATE, self._get_columns(PERIAXONAL_V, compartments), _REST, sources))
        for region, states in zip(self._mesh.regions, starts, strict=True):
            for name, state in states.items():
                if state.derivatives:
                    self._add_local_terms(
                        STATE, self._get_columns(name, region.compartments), region, state.derivatives
                    )

    def add_zero_area_nodes(self, columns: slice) -> None:
        """Their potentials solve the tree with each compartment held at its V."""
        if not self.operations and not any(key in self._active for key in (LINKS, *LAYER_KEYS.values())):
            return
        mesh, v_columns = self._mesh, self._get_columns("v", np.arange(len(self._mesh.nodes)))
        shunts = np.zeros(len(mesh.parents))
        shunts[mesh.nodes] = HOLDING_CONDUCTANCE
        self.operations.append(SparseTerm(_ZERO_AREA, mesh.nodes, STATE, v_columns, HOLDING_CONDUCTANCE))
        if mesh.layer:
            self._add_zero_area_layer(columns)
            return
        self._add_axial_currents(_ZERO_AREA, self._batch.values[..., self._batch.columns["v"]])
        self.operations += [
            LinearSolve(_ZERO_AREA, self._create_solver(shunts)),
            SparseTerm(STATE, np.arange(columns.start, columns.stop), _ZERO_AREA, mesh.zero_area_nodes),
        ]

    def _add_zero_area_layer(self, columns: slice) -> None:
        from .._steady.periaxonal import factor_held_circuit, get_zero_area_indices

        mesh, (v, w) = self._mesh, (self._batch.values[..., self._batch.columns[x]] for x in ("v", PERIAXONAL_V))
        w_columns = self._get_columns(PERIAXONAL_V, np.arange(len(mesh.nodes)))
        targets = len(mesh.parents) + mesh.nodes
        self.operations.append(SparseTerm(_ZERO_AREA, targets, STATE, w_columns, HOLDING_CONDUCTANCE))
        self._add_double_cable(_ZERO_AREA, v, w, factor_held_circuit(mesh, holds_w=True))
        state_columns = np.arange(columns.start, columns.stop)
        self.operations.append(SparseTerm(STATE, state_columns, _ZERO_AREA, get_zero_area_indices(mesh)))

    def _add_double_cable(self, key: Hashable, v: Floats, w: Floats, factors: Any) -> None:
        """As `_add_axial_currents` and a solve, for a cell with a periaxonal layer."""
        from .._steady.periaxonal import solve_double_cable, solve_held_circuit
        from .periaxonal_terms import create_inflow_terms

        mesh, terms = self._mesh, create_inflow_terms(self._mesh, key, solve_held_circuit(self._mesh, v, w))
        self.operations += [term for term in terms if term.source in self._active]
        self.operations.append(LinearSolve(key, lambda currents: solve_double_cable(mesh, factors, currents).real))

    def add_receptors(self, index: int, restored_count: int) -> None:
        """The first `restored_count` columns of the patch `index` come from a `State`."""
        patch, space = self._plan.receptors[index], self._spaces.all[self._plan.receptors[index].space]
        system, count = patch.group.system, len(patch.group.nodes)
        origins: dict[Hashable, tuple[Hashable, Integers]] = {
            name: (key, indices[:count]) for name, (key, indices) in space.origins.items() if key in self._active
        }
        hosts = sorted(self._plan.variables.keys() & (system.required_symbols | {"v"}))
        origins |= {name: (STATE, self._get_columns(name, patch.group.compartments)) for name in hosts}
        values = {**patch.values, **{name: self._batch.values[..., origins[name][1]] for name in hosts}}
        seeds = {str(name): {name: 1.0} for name in origins}
        states = differentiate_initial_values(system, values, seeds, {"v": DualValue(values["v"], seeds["v"])})
        for state_index, name in enumerate(patch.offsets):
            columns = state_index + len(patch.offsets) * np.arange(count)
            targets, is_computed = self._batch.columns[patch.state_key].start + columns, columns >= restored_count
            for variable, coefficient in states[name].derivatives.items():
                self.operations.append(SparseTerm(STATE, targets, *origins[variable], coefficient * is_computed))

    def _differentiate_rest(self, held: InitialValues) -> list[dict[str, DualValue]]:
        """At rest the currents into each node sum to zero or, if charge is conserved, it has its initial value."""
        rest, is_stable = (self._rest, np.array(True)) if self._rest else self._batch.find_rest(held)
        mesh, is_stable, region_states = self._mesh, is_stable[..., None], []
        shape = self._batch.shape if held or self._batch.model._shape else ()  # otherwise all members share one rest
        conductance = np.zeros((*shape, len(mesh.parents)))
        givens: list[dict[str, Floats]] = [{}] * len(mesh.regions)
        if any(dynamics_of(region.system).remembered for region in mesh.regions):
            givens = list(map(operator.or_, get_membrane_initial_values(mesh), split_by_region(mesh, held)))
        if mesh.diffusion:
            return self._differentiate_diffusive_rest(givens, rest, is_stable, shape)
        for index, (region, given) in enumerate(zip(mesh.regions, givens, strict=True)):
            seeds: dict[str, Derivatives] = {**self._create_seeds(index), "v": {_REST: 1.0}}
            selection = region.compartments if len(mesh.regions) > 1 else slice(None)
            values = {name: rest[name][..., selection] for name in region.system.state_names}
            states, residual = differentiate_resting_values(
                region.system, region.values, seeds, given, values, is_stable
            )
            nodes = mesh.nodes[selection]
            size: Any = mesh.size.item() if mesh.size.size == 1 else mesh.size[..., selection]
            conductance[..., nodes] = size * np.where(is_stable, residual.derivatives.pop(_REST, 0.0), 1.0)
            self._add_local_terms(_REST, nodes, region, {key: -size * x for key, x in residual.derivatives.items()})
            if SIZES in self._active:
                self.operations.append(SparseTerm(_REST, nodes, SIZES, region.compartments, -residual.value))
            region_states.append(states)
        if len(mesh.parents) == 1 or all(dynamics_of(region.system).charge for region in mesh.regions):
            total = conductance.sum(axis=-1, keepdims=True)
            self.operations.append(LinearSolve(_REST, lambda x: x.sum(axis=-1, keepdims=True) / total + 0 * x))
        elif mesh.layer:
            from .._steady.periaxonal import factor_double_cable, get_steady_conductance

            factors = factor_double_cable(mesh, conductance, get_steady_conductance(mesh))
            self._add_double_cable(_REST, rest["v"], rest[PERIAXONAL_V], factors)
            self._has_resting_currents = True
        else:
            self._add_axial_currents(_REST, rest["v"])
            self.operations.append(LinearSolve(_REST, self._create_solver(conductance)))
        return region_states

    def _differentiate_diffusive_rest(
        self, givens: list[dict[str, Floats]], rest: Mapping[str, Floats], is_stable: Any, shape: tuple[int, ...]
    ) -> list[dict[str, DualValue]]:
        from .diffusion_terms import DiffusiveRest

        mesh, region_states = self._mesh, []
        all_seeds = [self._create_seeds(index) for index in range(len(mesh.regions))]
        solved = DiffusiveRest(mesh, shape, self._active, all_seeds, givens, rest)
        solved.add_solves(is_stable[..., 0], self._batch.shape)
        self.lengths |= solved.lengths
        for index, (region, seeds, given) in enumerate(zip(mesh.regions, all_seeds, givens, strict=True)):
            nodes = mesh.nodes[region.compartments]
            for name in ("v", *dynamics_of(region.system).others):
                seeds[name], self.lengths[_REST, index, name] = {(_REST, index, name): 1.0}, len(nodes)
                solved.add_state(name, (_REST, index, name), np.arange(len(nodes)), nodes)
            values = {name: rest[name][..., region.compartments] for name in region.system.state_names}
            states, _ = differentiate_resting_values(region.system, region.values, seeds, given, values, is_stable)
            region_states.append(states)
        if mesh.layer:
            solved.add_state(PERIAXONAL_V, _REST, len(mesh.parents) + mesh.nodes, mesh.nodes)
            self._has_resting_currents = True
        self.operations += solved.operations
        return region_states

    def _create_seeds(self, index: int) -> dict[str, Derivatives]:
        values = self._mesh.regions[index].values
        return {name: {(index, name): 1.0} for name in values if (index, name) in self._active}

    def _add_local_terms(
        self, target: Hashable, indices: Integers, region: Region, derivatives: Mapping[Hashable, Any]
    ) -> None:
        """`indices` and each of `derivatives` have an element for each compartment of `region`."""
        for variable, coefficient in derivatives.items():
            sources = self._mesh.nodes[region.compartments] if variable == _REST else np.arange(len(indices))
            self.operations.append(SparseTerm(target, indices, variable, sources, coefficient))

    def _add_axial_currents(self, key: Hashable, v: Floats) -> None:
        """Add the derivative of the current into each node with respect to the couplings, at the potentials `v`."""
        if LINKS in self._active:
            mesh, children = self._mesh, np.arange(1, len(self._mesh.parents))
            potentials = np.empty((*self._batch.shape, len(mesh.parents)))
            potentials[..., mesh.nodes] = v
            potentials[..., mesh.zero_area_nodes] = solve_zero_area_nodes(mesh, potentials[..., mesh.nodes])
            voltage_drop = potentials[..., mesh.parents[1:]] - potentials[..., 1:]
            self.operations += [
                SparseTerm(key, children, LINKS, children, voltage_drop),
                SparseTerm(key, mesh.parents[1:], LINKS, children, -voltage_drop),
            ]

    def _create_solver(self, shunts: Floats) -> Callable[[Floats], Floats]:
        mesh, shape = self._mesh, (*self._batch.shape, len(self._mesh.parents))

        def copy_rows(values: Floats, full_shape: tuple[int, ...], dtype: type) -> Any:
            return np.array(np.broadcast_to(values, full_shape), dtype, order="C").reshape(-1, shape[-1])

        def solve(currents: Floats) -> Floats:
            # Members that share a matrix share its factors.
            is_shared = max(mesh.coupling.size, shunts.size) == shape[-1]
            matrix_shape = (*[1] * len(shape), shape[-1]) if is_shared else shape
            coupling, pivots = copy_rows(mesh.coupling, matrix_shape, float), copy_rows(shunts, matrix_shape, complex)
            hines.factor(mesh.parents, coupling, pivots)
            potentials: NDArray[np.complex128] = copy_rows(currents, shape, complex)
            pivots = np.ascontiguousarray(np.broadcast_to(pivots, potentials.shape))
            hines.solve(mesh.parents, coupling, pivots, potentials)
            return potentials.real.reshape(shape)

        return solve

    def _get_columns(self, name: str, compartments: Integers) -> Integers:
        indices: Integers = self._plan.variables[name].compartments.searchsorted(compartments)
        return indices + int(self._batch.columns[name].start)
