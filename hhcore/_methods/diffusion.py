"""Diffusion along a cell: a solve on the tree of the cable equation, with a constant matrix of its own.

With the volumes V and the outflows L c through the links, a step is (W V / dt + L) m = W V c / dt, and c += W (m - c).
The flux through each link is that of the mean concentrations m, so the amount is conserved. As in `MarkovStep`, the
weight W of a compartment falls from 2 to 1 as its exit rate becomes stiff, which keeps c non-negative.
"""

from collections.abc import Sequence

import numpy as np

from .._discretization.diffusion import MIN_COEFFICIENT
from .._discretization.mesh import Mesh
from .._ir.intrinsics import compute_implicit_weight
from .._ir.operations import CAPACITY, NODES, RIGHT, BlockTreeSolve, Indices, Operation, Ref, TreeSolve
from .._ir.program import Buffer, IrBuilder, Origin, Role
from ..formula.expression import ONE, ZERO, Expr, V, symbol
from .parameters import DIFFUSION_RESISTANCES, DIFFUSION_VOLUMES, LINKS

_AXIAL_LINK = symbol("#axial link")  # µS


def add_diffusion_step(builder: IrBuilder, mesh: Mesh, second_order: bool) -> None:
    for name in mesh.diffusing_states:
        Diffusion(builder, mesh, name).add_step(second_order)


class Diffusion:
    """Appends to `builder.step` the operations that compute the node fields `volume` and `link` of the state `name`.

    They read only parameters, so a back end runs them once. A compartment without the state has a unit volume.
    """

    def __init__(self, builder: IrBuilder, mesh: Mesh, name: str) -> None:
        assert mesh.diffusion
        self.name, self._builder, self._geometry, self._nodes = (
            name,
            builder,
            mesh.diffusion,
            np.arange(len(mesh.parents)),
        )
        self.regions = [index for index, region in enumerate(mesh.regions) if name in region.system.diffusion]
        has_cross_section = mesh.find_cross_sections(name)
        self.volume, permeability = (self.add_field(field, 0.0, Role.DERIVED) for field in ("volume", "permeability"))
        volume_indices, size = self._geometry.get_volume_indices(has_cross_section), self._get_symbol("size")
        for index, region in enumerate(mesh.regions):
            builder.spaces[index].origins[size.name] = Origin(DIFFUSION_VOLUMES, volume_indices[region.compartments])
            coefficient, area = region.system.diffusion.get(name), region.system.cross_sections.get(name, ONE)
            fields = {self.volume.name: size * area, permeability.name: coefficient * area} if coefficient else None
            builder.bind += builder.get_scope(index).assign(fields or {self.volume.name: ONE})

        self._scope, resistance = builder.add_space(f"diffusion of {name}", len(self._nodes)), ZERO
        for part, indices in enumerate(self._geometry.get_resistance_indices(has_cross_section)):
            self._scope.space.origins[f"#part {part}"] = Origin(DIFFUSION_RESISTANCES, indices)
            source, hosts = Ref(NODES, permeability.name), mesh.nodes[self._geometry.hosts[part]]
            at_hosts = builder.gather(self._scope, f"#permeability {part}", source, hosts)
            resistance += symbol(f"#part {part}") * (1 / (at_hosts + MIN_COEFFICIENT))
        self._resistance = builder.define(self._scope, "#resistance", resistance)
        self.link, links = self.add_field("link", 0.0), self._nodes[1:]
        builder.step += builder.get_scope(NODES).assign({self.link.name: ZERO})
        conductance = builder.define(self._scope, "#conductance", 1 / self._resistance)
        builder.add_at(Ref(self._scope.index, conductance.name), links, Ref(NODES, self.link.name), links)

    def add_field(self, field: str, initial: float, role: Role = Role.TEMPORARY) -> Expr:
        self._builder.spaces[NODES].buffers[self._get_symbol(field).name] = Buffer(role, initial)
        return self._get_symbol(field)

    def add_step(self, second_order: bool) -> None:
        builder, state = self._builder, symbol(self.name)
        volume = builder.gather(self._scope, "#volume", Ref(NODES, self.volume.name), self._nodes)
        local_weight = compute_implicit_weight(self._sum_exit_rates(volume) * builder.dt) if second_order else ONE
        weight = self._store_field("weight", local_weight) if second_order else ONE
        capacity = self._store_field("capacity", local_weight * volume * (1 / builder.dt))

        right, mean = self.add_field("right", 0.0), self.add_field("mean", 1.0)
        for index in range(len(builder.node_partition)):
            builder.step += builder.get_scope(index).assign(
                {right.name: capacity * state if index in self.regions else ZERO}
            )
        builder.step.append(TreeSolve(capacity.name, right.name, mean.name, links=self.link.name))
        for index in self.regions:
            builder.step += builder.get_scope(index).assign({self.name: weight * mean - (weight - 1) * state})

    def _sum_exit_rates(self, volume: Expr) -> Expr:
        """Return the conductance of the paths at each node, over its `volume`. No input's position changes it."""
        builder, starts, ends = self._builder, self._geometry.path_starts, self._geometry.path_ends
        links = np.flatnonzero(starts >= 0)
        paths = np.unique(ends[links])
        resistance, path_resistance, conductance, total = (
            Ref(self._scope.index, name) for name in (self._resistance.name, "#path", "#path conductance", "#total")
        )
        builder.step += self._scope.assign({path_resistance.name: ONE * MIN_COEFFICIENT, total.name: ZERO})
        builder.add_at(resistance, links, path_resistance, ends[links])
        builder.step += self._scope.assign({conductance.name: 1 / symbol(path_resistance.name)})
        builder.add_at(conductance, np.tile(paths, 2), total, np.append(paths, starts[paths]))
        return symbol(total.name) / (volume + MIN_COEFFICIENT)

    def _store_field(self, field: str, formula: Expr) -> Expr:
        target = self.add_field(field, 1.0)
        self._builder.scatter(self._scope, f"#{field}", formula, Ref(NODES, target.name), self._nodes, adds=False)
        return target

    def _get_symbol(self, field: str) -> Expr:
        return symbol(f"#diffusion {field} of {self.name}")


class DiffusionStages:
    """The linear system of a Rosenbrock stage, in which each diffusing state is an unknown beside the potentials.

    With the other states eliminated, a region assigns to `get_slope(row, column)` the Jacobian of V's current and
    of the states' rates. It assigns to `get_side(name)` the right side for the state plus its increment, and reads that
    sum from `get_solution(name)`. RIGHT must exclude the slopes times the states.
    """

    def __init__(self, builder: IrBuilder, mesh: Mesh) -> None:
        self._scope, first = builder.get_scope(NODES), len(builder.step)
        self._states = {name: Diffusion(builder, mesh, name) for name in mesh.diffusing_states}
        self._setup, builder.step[first:] = builder.step[first:], []
        self._potential_count = 2 if mesh.layer else 1
        size = self._potential_count + len(self._states)
        self._solve = BlockTreeSolve(
            "#stage matrix", "#stage right", "#stage result", Indices.from_array(mesh.parents), size=size
        )
        names = ("v", *self._states)
        fields = [
            *(self.get_slope(row, column) for row in names for column in names),
            *map(self.get_side, self._states),
        ]
        self.fields = [*(field.name for field in fields), *(ref.name for ref in self._solve.get_writes())]
        self._scope.space.buffers |= dict.fromkeys(self.fields, Buffer(initial=0.0))
        if not mesh.layer:
            self._scope.space.buffers[_AXIAL_LINK.name] = Buffer(Role.DERIVED, 0.0)
            for index, nodes in enumerate(builder.node_partition):
                builder.spaces[index].origins["#link parameter"] = Origin(LINKS, nodes)
                builder.bind += builder.get_scope(index).assign({_AXIAL_LINK.name: symbol("#link parameter")})

    @staticmethod
    def get_slope(row: str, column: str) -> Expr:
        return symbol(f"#slope of {row} by {column}")

    @staticmethod
    def get_side(name: str) -> Expr:
        return symbol(f"#side of {name}")

    def get_solution(self, name: str) -> Expr:
        return symbol(
            self._solve.get_components(self._solve.result)[self._potential_count + [*self._states].index(name)]
        )

    def build_cable_stages(self, shift: Expr, v_work: Expr) -> list[list[Operation]]:
        """As `DoubleCable.build_adaptive_stages`, for a cell without a layer."""
        pivot, total = symbol(CAPACITY), symbol(self._solve.get_components(self._solve.result)[0])
        solve = self._build_solve([pivot * V + symbol(RIGHT)], V)
        stage = [*solve, *self._scope.assign({v_work.name: total - V, RIGHT: ZERO})]
        return [[*self._build_matrix(shift, [pivot, _AXIAL_LINK]), *stage], stage]

    def extend_layer_stages(self, shift: Expr, stages: Sequence[Sequence[Operation]]) -> list[list[Operation]]:
        """Return the `stages` of a `DoubleCable`, each with its solve replaced by that of all unknowns."""
        extended: list[list[Operation]] = []
        for operations in stages:
            index, solve = next((i, x) for i, x in enumerate(operations) if isinstance(x, BlockTreeSolve))
            matrix, sides = ([*map(symbol, solve.get_components(x))] for x in (solve.diagonal, solve.right))
            results = zip(solve.get_writes(), self._solve.get_writes(), strict=False)
            replacement = [*([] if extended else self._build_matrix(shift, matrix)), *self._build_solve(sides, ZERO)]
            replacement += self._scope.assign({target.name: symbol(source.name) for target, source in results})
            extended.append([*operations[:index], *replacement, *operations[index + 1 :]])
        return extended

    def _build_matrix(self, shift: Expr, potentials: Sequence[Expr]) -> list[Operation]:
        """`potentials` are the components of their own matrix. V is the first potential less any second."""
        count, entries = self._potential_count, list[Expr]()
        signs = (1, -1)[:count]
        for row, sign in enumerate(signs):
            entries += potentials[row * count : (row + 1) * count]
            entries += [-sign * self.get_slope("v", column) for column in self._states]
        for name, state in self._states.items():
            entries += [-sign * state.volume * self.get_slope(name, "v") for sign in signs]
            entries += [state.volume * ((shift if x == name else ZERO) - self.get_slope(name, x)) for x in self._states]
        entries += [*potentials[count**2 :], *(state.link for state in self._states.values())]
        names = self._solve.get_components(self._solve.diagonal)
        return [*self._setup, *self._scope.assign(dict(zip(names, entries, strict=True)))]

    def _build_solve(self, sides: Sequence[Expr], v_offset: Expr) -> list[Operation]:
        """`sides` are those of the potentials, whose unknowns give V's increment plus `v_offset`."""
        own = (
            x.volume * (self.get_side(name) - self.get_slope(name, "v") * v_offset) for name, x in self._states.items()
        )
        names = self._solve.get_components(self._solve.right)
        return [*self._scope.assign(dict(zip(names, (*sides, *own), strict=True))), self._solve]
