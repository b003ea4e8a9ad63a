"""The equilibrium of a cell in which states diffuse, so that no compartment settles by itself.

Each unknown is a *field*, with a value at every node, and obeys d(amount)/dt = rate. Arrays of unknowns are shaped
(members, fields, nodes). A long implicit step is Newton's method, except that it keeps whatever the equations conserve.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._discretization.axial_currents import compute_axial_inflow
from .._discretization.diffusion import MIN_COEFFICIENT
from .._discretization.mesh import Mesh, Region
from ..description.periaxonal import PERIAXONAL_V
from ..description.values import Floats, Integers
from ..formula.calculus import build_jacobian
from ..formula.expression import ONE, ZERO, Expr, V, evaluate, evaluate_all, substitute, symbol
from .circuit import Circuit
from .dynamics import dynamics_of
from .members import mesh_rows, rows
from .newton import EMPTY, Booleans
from .settling import with_formulas
from .small_signal import SmallSignal
from .sums import total_of

INSIDE = symbol("#inside")  # the first field: V, plus the potential across any myelin
SIZE, GROUND = symbol("#size"), symbol("#ground")  # of a compartment, and the myelin's conductance at a node (µS)

_MAX_STEPS = 300
_FIRST_STEP, _MIN_LAST_STEP, _MAX_LAST_STEP = 1.0, 1e6, 1e12  # ms
_MAX_STIFFNESS = 1e12  # the last step times an exit rate; beyond it, rounding would lose a conserved amount
_MAX_TURNOVER = 1e6  # the same limit for a steady flux: the step times that flux, over the amount
_V_SCALE = 5.0  # mV; a change of V is measured against it, and that of any other field against its largest value
_TARGET_CHANGE, _MAX_CHANGE = 0.7, 1.4  # in a step
_TOLERANCE, _NOISE = 1e-10, 1e-7  # relative changes; those below the second that stop shrinking are rounding errors
_MARGIN = 1e-6  # 1/ms; the decay of a diffusing state in the test of stability, as only its neighbours may remove it


def get_inflow(field: str) -> Expr:
    return symbol(f"#inflow of {field}")


def get_volume(field: str) -> Expr:
    """Return the symbol for an element of `DiffusionGeometry.volumes`."""
    return symbol(f"#volume of {field}")


def get_permeability(region: Region, name: str) -> Expr:
    return region.system.diffusion.get(name, ZERO) * region.system.cross_sections.get(name, ONE)


class NodeGroup(NamedTuple):
    """The compartments of a region, or the nodes without membrane. The formulas are those of each field."""

    nodes: Integers
    amounts: dict[str, Expr]
    rates: dict[str, Expr]
    values: Mapping[str, Floats]


class SteadyEquations:
    """The arrays of `mesh` have a row for each of `count` members, or one for all. Its values are anchored."""

    def __init__(self, mesh: Mesh, count: int) -> None:
        assert mesh.diffusion
        self.mesh, self.geometry, self.diffusing = mesh, mesh.diffusion, find_mixing_states(mesh)
        self.potentials = [INSIDE.name, *[PERIAXONAL_V] * bool(mesh.layer)]
        self._v = INSIDE - symbol(PERIAXONAL_V) if mesh.layer else INSIDE
        others = (name for region in mesh.regions for name in dynamics_of(region.system).others)
        self.fields = [*self.potentials, *dict.fromkeys(others)]
        self.shape = count, len(self.fields), len(mesh.parents)
        self.links, ground = {INSIDE.name: mesh.coupling}, np.zeros((1, len(mesh.parents)))
        if mesh.layer:
            from .periaxonal import get_steady_conductance

            self.links[PERIAXONAL_V], ground = mesh.layer.coupling, get_steady_conductance(mesh)
        for name in self.diffusing:
            self.links[name] = np.where(mesh.parents < 0, 0, 1 / np.prod(self.split_resistance(name), axis=0).sum(-2))

        # Where a field is absent it is constant, or follows its neighbours if the node has no membrane.
        self._amounts = {name: symbol(name) for name in self.fields}
        rates = {name: get_inflow(name) if name in self.links else ZERO for name in self.fields}
        self._rates = rates | {name: rates[name] - GROUND * symbol(name) for name in self.potentials[1:]}
        self.groups = [self._build_group(region) for region in mesh.regions]
        amounts = self._amounts | dict.fromkeys(self.links, ZERO)
        self.groups.append(NodeGroup(mesh.zero_area_nodes, amounts, self._rates, {}))
        self.groups = [x._replace(values={**x.values, GROUND.name: ground[:, x.nodes]}) for x in self.groups]

    def split_resistance(self, name: str) -> Sequence[Floats]:
        """Return the two factors of the resistance of each part of each link: the geometric one, and 1/permeability."""
        permeability = self._evaluate_in_regions([get_permeability(region, name) for region in self.mesh.regions])
        indices = self.geometry.get_resistance_indices(self.mesh.find_cross_sections(name))
        resistivities = 1 / (permeability[:, self.geometry.hosts] + MIN_COEFFICIENT)
        return np.broadcast_arrays(self.geometry.resistances[:, indices], resistivities)

    def get_volume_indices(self, name: str) -> Integers:
        return self.geometry.get_volume_indices(self.mesh.find_cross_sections(name))

    def limit_step(self, stiffness: float, x: Floats) -> Floats:
        """Return for each member the longest step (ms) from `x`. `stiffness` bounds its product with exit rates."""
        rate = np.full(self.shape[0], stiffness / _MAX_LAST_STEP)
        for name in self.diffusing:
            areas = self._evaluate_in_regions([x.system.cross_sections.get(name, ONE) for x in self.mesh.regions])
            volumes = self.geometry.volumes[:, self.get_volume_indices(name)] * areas
            levels, links = x[:, self.fields.index(name)], self.links[name]
            flux = np.abs(links * (levels - levels[:, self.mesh.parents])).max(axis=-1)
            turnover = flux / (np.abs(volumes * levels[:, self.mesh.nodes]).sum(axis=-1) + EMPTY)
            rate = np.fmax(rate, (links[:, self.mesh.nodes] / volumes).max(axis=-1))
            rate = np.fmax(rate, turnover * (stiffness / _MAX_TURNOVER))
        return np.asarray(np.maximum(stiffness / rate, _MIN_LAST_STEP))[:, None, None]

    def pack_states(self, states: Sequence[Mapping[str, Any]]) -> Floats:
        """Return the unknowns for each region's `states`. The nodes without membrane are in balance with those."""
        x, mesh = np.zeros(self.shape), self.mesh
        for region, values in zip(mesh.regions, states, strict=True):
            for name in ("v", *dynamics_of(region.system).others):
                x[:, 0 if name == "v" else self.fields.index(name), mesh.nodes[region.compartments]] = values[name]
        is_held = np.ones(self.shape, dtype=bool)
        is_held[:, :, mesh.zero_area_nodes] = False
        if mesh.layer:
            from .periaxonal import solve_held_circuit

            v, w = np.split(solve_held_circuit(mesh, x[:, 0, mesh.nodes], None), 2, axis=-1)
            x[:, 0], x[:, 1] = v + w, w
        rates, masses, jacobian = self.linearize(x)
        return x + StepSolver(masses, jacobian, np.ones(1), is_held).solve(rates)

    def unpack_states(self, x: Floats) -> list[dict[str, Any]]:
        """Return the values of each region, with all its states."""
        states = []
        for region, values in zip(self.mesh.regions, self.list_values(x), strict=False):
            dynamics, values["v"] = dynamics_of(region.system), evaluate(self._v, values)
            states.append(with_formulas(with_formulas(values, dynamics.settling.formulas), dynamics.followers))
        return states

    def list_values(self, x: Floats) -> list[dict[str, Any]]:
        """Return the values of the symbols of each group."""
        fields = dict(zip(self.fields, x.swapaxes(0, 1), strict=True))
        for name, links in self.links.items():
            fields[get_inflow(name).name] = compute_axial_inflow(self.mesh.parents, links, fields[name])
        return [{**group.values, **{name: y[:, group.nodes] for name, y in fields.items()}} for group in self.groups]

    @np.errstate(all="ignore")
    def linearize(self, x: Floats) -> tuple[Floats, Any, Any]:
        """Return the rates, and the sparse Jacobians of the amounts and of the rates."""
        values, rates = self.list_values(x), np.zeros(self.shape)
        for group, known in zip(self.groups, values, strict=True):
            for index, rate in enumerate(evaluate_all(group.rates.values(), known)):
                rates[:, index, group.nodes] = rate
        amounts, formulas = ([getattr(group, table) for group in self.groups] for table in ("amounts", "rates"))
        by_inflow = self._build_jacobian(formulas, [get_inflow(name).name for name in self.fields], values)
        jacobian = self._build_jacobian(formulas, self.fields, values) + by_inflow @ self._transport
        return rates, self._build_jacobian(amounts, self.fields, values), jacobian

    def _build_group(self, region: Region) -> NodeGroup:
        system, dynamics = region.system, dynamics_of(region.system)
        volumes = {
            name: get_volume(name) * system.cross_sections.get(name, ONE)
            for name in self.diffusing
            if name in system.diffusion
        }
        amounts = self._amounts | dict.fromkeys(self.potentials, ZERO) | {INSIDE.name: SIZE * system.cm * V}
        rates = self._rates | dict.fromkeys(self.diffusing, ZERO)
        for name, sign in zip(self.potentials, (-1, 1), strict=False):
            rates[name] += sign * SIZE * dynamics.current
        for name in dynamics.others:
            # A sum that the reactions conserve replaces the equation of one of its states, so they cancel exactly.
            weights = dynamics.sums.get(name, {name: ONE})
            mobile = [state for state in weights if state in volumes]
            scale = volumes[mobile[0]] / weights[mobile[0]] if mobile else ONE
            is_constant = name in dynamics.sums or (name in dynamics.held and not mobile)
            inflows = (weights[state] / volumes[state] * get_inflow(state) for state in mobile)
            amounts[name] = scale * total_of(weights)
            rates[name] = scale * sum(inflows, start=ZERO if is_constant else dynamics.rates[name])

        def close_formulas(formulas: Mapping[str, Expr]) -> dict[str, Expr]:
            steady = dynamics.settling.formulas
            return {name: substitute(substitute(x, steady), {"v": self._v}) for name, x in formulas.items()}

        arrays = {get_volume(name).name: self.geometry.volumes[:, self.get_volume_indices(name)] for name in volumes}
        values = {name: x[:, region.compartments] for name, x in (arrays | {SIZE.name: self.mesh.size}).items()}
        nodes = self.mesh.nodes[region.compartments]
        return NodeGroup(nodes, close_formulas(amounts), close_formulas(rates), {**region.values, **values})

    def _evaluate_in_regions(self, formulas: Sequence[Expr]) -> Floats:
        values = np.zeros((self.shape[0], len(self.mesh.nodes)))
        for region, formula in zip(self.mesh.regions, formulas, strict=True):
            values[:, region.compartments] = evaluate(formula, region.values)
        return values

    def _build_jacobian(
        self, formulas: Sequence[Mapping[str, Expr]], symbols: Sequence[str], values: Sequence[Mapping[str, Any]]
    ) -> Any:
        """`symbols` has a name for each field."""
        entries = []
        for group, table, known in zip(self.groups, formulas, values, strict=True):
            pairs, outputs = build_jacobian(tuple(table.values()), tuple(symbols))
            slopes = zip(pairs, evaluate_all(outputs[len(table) :], known), strict=True)
            entries += [(row, group.nodes, symbols.index(name), group.nodes, x) for (row, name), x in slopes]
        return self._assemble_matrix(entries)

    @functools.cached_property
    def _transport(self) -> Any:
        """The matrix that maps the fields to their inflows."""
        ends, entries = (np.arange(1, self.shape[2]), self.mesh.parents[1:]), []
        for name, links in self.links.items():
            index, conductances = self.fields.index(name), links[:, 1:]
            entries += [(index, i, index, j, -conductances if i is j else conductances) for i in ends for j in ends]
        return self._assemble_matrix(entries)

    def _assemble_matrix(self, entries: Sequence[tuple[int, Integers, int, Integers, Any]]) -> Any:
        """Each entry has the field and the nodes of some rows, the same of their columns, and the values."""
        from scipy.sparse import csr_array

        indices = np.arange(size := math.prod(self.shape)).reshape(self.shape)
        parts = [
            (x + np.zeros((len(indices), len(i))), indices[:, a, i], indices[:, b, j]) for a, i, b, j, x in entries
        ]
        values, *coordinates = (np.concatenate([x.ravel() for x in part]) for part in zip(*parts, strict=True))
        return csr_array((values, tuple(coordinates)), shape=(size, size), dtype=float)


class StepSolver:
    """Factors `masses` / `dt` - `jacobian`. The solution is 0 where `is_fixed`, and for a member that is not finite."""

    def __init__(self, masses: Any, jacobian: Any, dt: Floats, is_fixed: Booleans) -> None:
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        self._shape = is_fixed.shape
        self.masses = diags_array(np.broadcast_to(1 / dt, self._shape).ravel()) @ masses
        matrix = (self.masses - jacobian).tocsr()
        sizes = abs(matrix).sum(axis=1).reshape(self._shape)
        self.is_valid = np.all(is_fixed | (np.isfinite(sizes) & (sizes > 0)), axis=(1, 2))
        self._is_free = (~is_fixed & self.is_valid[:, None, None]).ravel()
        self._scales = 1 / sizes.ravel()[self._is_free, None]
        matrix = diags_array(self._scales[:, 0]) @ matrix[self._is_free][:, self._is_free]
        try:
            self._factors = splu(matrix.tocsc())
        except RuntimeError:  # a sum is conserved by coincidence, as where a rate is 0 in one member
            self._factors = splu((matrix + diags_array(np.full(len(self._scales), 1e-13))).tocsc())

    def solve(self, right: Floats, *, transposed: bool = False) -> Floats:
        """`right` holds any whole number of right sides."""
        sides = right.reshape(-1, len(self._is_free)).T
        solution, free = np.zeros(sides.shape), sides[self._is_free]
        if transposed:
            solution[self._is_free] = self._scales * self._factors.solve(free, "T")
        else:
            solution[self._is_free] = self._factors.solve(self._scales * free)
        return solution.T.reshape(right.shape)


def find_mixing_states(mesh: Mesh) -> list[str]:
    """Return the diffusing states but those that only accumulate, which have no steady state and keep their values."""

    def list_dynamics(name: str) -> Iterator[Any]:
        return (dynamics_of(region.system) for region in mesh.regions if name in region.system.diffusion)

    return [
        name
        for name in mesh.diffusing_states
        if not any(name in x.held for x in list_dynamics(name))
        or any(name not in x.held and x.rates[name] is not ZERO for x in list_dynamics(name))
    ]


def equilibrate_diffusion(
    mesh: Mesh, states: Sequence[Mapping[str, Any]], is_stable: Booleans
) -> tuple[list[dict[str, Any]], Booleans]:
    """Return each region's states at rest, and whether each member has a stable one. The arguments lack diffusion."""
    count = len(is_stable)
    results = [
        {name: np.broadcast_to(values[name], (count, len(x.compartments))).copy() for name in x.system.state_names}
        for x, values in zip(mesh.regions, states, strict=True)
    ]
    is_uniform = len(mesh.regions) == 1 and all(x.shape[-1] == 1 for x in mesh.regions[0].values.values())
    is_pending = np.zeros(count, dtype=bool)
    for name in () if is_uniform else find_mixing_states(mesh):
        levels = [y[name] for x, y in zip(mesh.regions, results, strict=True) if name in x.system.diffusion]
        is_pending |= ~is_stable | (np.ptp(np.concatenate(levels, axis=-1), axis=-1) != 0)
    if not len(members := np.flatnonzero(is_pending)):
        return results, is_stable

    equations = SteadyEquations(mesh_rows(mesh, (count,), members), len(members))
    start = equations.pack_states([{name: rows(x, members) for name, x in values.items()} for values in results])
    solved, is_stable = equations.unpack_states(_continue_to_rest(equations, start)), is_stable.copy()
    is_stable[members] = _test_stability(equations.mesh, solved)
    for values, new in zip(results, solved, strict=True):
        for name, array in values.items():
            array[members] = new[name]
    return results, is_stable


@np.errstate(all="ignore")
def _continue_to_rest(equations: SteadyEquations, x: Floats) -> Floats:
    """Take implicit steps that grow until they change nothing. A member for which they do not settle is NaN."""
    is_positive, is_conserved = np.zeros((2, *equations.shape[1:]), dtype=bool)
    for region, group in zip(equations.mesh.regions, equations.groups, strict=False):
        dynamics = dynamics_of(region.system)
        conserved = set().union(*dynamics.sums.values(), dynamics.excess_charge.symbols)
        for mask, names in ((is_positive, dynamics.positive), (is_conserved, conserved)):
            mask[:, group.nodes] = np.isin(equations.fields, list(names))[:, None]
    dt, last_change, is_done = (np.full((len(x), 1, 1), value) for value in (_FIRST_STEP, np.inf, False))
    for _ in range(_MAX_STEPS):
        rates, masses, jacobian = equations.linearize(x)
        is_drained = is_positive & ~is_conserved & (x <= EMPTY) & (rates < 0)
        solver = StepSolver(masses, jacobian, dt, is_done | is_drained)
        step = np.where(solver.is_valid[:, None, None], solver.solve(rates), np.nan)

        # A step is rejected if it is too large, or if the lower bound would change a conserved amount.
        scales = np.maximum(np.abs(x), np.abs(x + step)).max(axis=-1, keepdims=True) + 1e-15
        scales[:, : len(equations.potentials)] = _V_SCALE
        is_negative = is_positive & is_conserved & (x + step < -_TOLERANCE * scales)
        change = np.maximum(np.abs(step / scales), 2 * _MAX_CHANGE * is_negative).max(axis=(1, 2), keepdims=True)
        lower_bound = np.where(is_positive, np.maximum(x / 100 * ~is_conserved, EMPTY), -np.inf)
        x = np.where(change > _MAX_CHANGE, x, np.maximum(x + step, lower_bound))

        max_dt = equations.limit_step(_MAX_STIFFNESS, x)
        is_small = (change < _TOLERANCE) | ((change < _NOISE) & (change >= last_change))
        if (is_done := is_done | np.isnan(change) | (is_small & (2 * dt >= max_dt))).all():
            break
        dt, last_change = np.fmin(dt * np.clip(_TARGET_CHANGE / change, 0.2, 30), max_dt), change
    return np.where(is_done, x, np.nan)


def _test_stability(mesh: Mesh, states: Sequence[Mapping[str, Any]]) -> Booleans:
    """Only the axial currents couple the compartments in this test."""
    is_stable: Booleans = np.all([np.isfinite(values["v"]).all(axis=-1) for values in states], axis=0)
    if len(members := np.flatnonzero(is_stable)):
        membranes = []
        for region, values in zip(mesh.regions, states, strict=True):
            membrane = SmallSignal.about(dynamics := dynamics_of(region.system), values)
            decay = np.diag(_MARGIN * np.isin(dynamics.primaries, list(region.system.diffusion)))
            membranes.append(dataclasses.replace(membrane, direct=membrane.direct + decay[..., None, None]))
        is_stable[members] = Circuit(mesh, membranes, len(is_stable)).rows(members).is_stable()
    return is_stable
