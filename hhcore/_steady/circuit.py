"""A cell for small deviations: a tree of resistors with an admittance at each compartment."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from .._core import hines
from .._discretization.mesh import Mesh
from ..description.values import Floats, Integers
from .members import chunks, mesh_rows, rows
from .newton import Booleans
from .small_signal import Complexes, SmallSignal

MAX_CHUNK_NODES = 2**15  # rows times nodes: few enough for the processor's cache

_RADII = np.append(0.0, np.geomspace(1e-6, 1e6, 73))  # 1/ms; where a ray is sampled at first
_MAX_PHASE_CHANGE = np.pi / 4  # of a pivot between two samples
_MAX_HALVINGS = 16
_ZERO_OFFSET = 1e-9  # 1/ms; where rays begin if a conserved charge puts an eigenvalue at zero


def compute_node_totals(mesh: Mesh, densities: Iterable[Any], count: int) -> Complexes:
    """Totals at each node for `count` rows, from a density for each region."""
    sizes = np.zeros((len(mesh.size), len(mesh.parents)))
    sizes[:, mesh.nodes] = mesh.size
    # Gathering from the regions' columns, side by side, is several times faster than scattering each.
    columns = np.zeros(len(mesh.parents), dtype=np.int64)
    blocks: list[Any] = []
    for region, density in zip(mesh.regions, densities, strict=True):
        width = np.shape(density)[-1] if np.ndim(density) else 1
        columns[mesh.nodes[region.compartments]] = sum(block.shape[1] for block in blocks) + np.arange(width)
        blocks.append(np.broadcast_to(density, (count, width)))
    totals = np.concatenate(blocks, axis=1, dtype=complex).take(columns, axis=1)
    totals *= sizes
    return totals


def factor_tree(mesh: Mesh, admittances: Iterable[Any], count: int, s: Any = 0.0) -> Complexes:
    """The pivots of the tree whose regions have these admittances (mS/cm²).

    With a periaxonal layer, whose myelin is at the complex frequency `s` (1/ms), it returns `factor_double_cable`.
    """
    pivots = compute_node_totals(mesh, admittances, count)
    if mesh.layer:
        from .periaxonal import factor_double_cable, get_steady_conductance

        return np.asarray(factor_double_cable(mesh, pivots, get_steady_conductance(mesh) + s * mesh.layer.capacitance))
    hines.factor(mesh.parents, np.ascontiguousarray(mesh.coupling), pivots)
    return pivots


def get_pivots(mesh: Mesh, factors: Complexes) -> Complexes:
    """Return the result of `factor_tree` without the multipliers of a double cable."""
    return factors[:, : 2 * len(mesh.parents)]


def solve_tree(mesh: Mesh, pivots: Complexes, currents: Any) -> Complexes:
    """The potentials at the nodes, given the currents into them."""
    potentials = np.array(np.broadcast_to(currents, pivots.shape), dtype=complex, order="C")
    hines.solve(mesh.parents, np.ascontiguousarray(mesh.coupling), pivots, potentials)
    return potentials


@dataclasses.dataclass(frozen=True)
class Circuit:
    """`count` members on one tree. Each array has a row for each member, or one for all."""

    mesh: Mesh
    membranes: Sequence[SmallSignal]  # of each region
    count: int

    @property
    def keeps_charge(self) -> bool:
        return all(membrane.dynamics.charge for membrane in self.membranes)

    @property
    def _origin(self) -> float:
        return _ZERO_OFFSET if self.keeps_charge else 0.0

    def rows(self, members: Integers) -> Self:
        """The circuit of some members, which may repeat."""
        if self.count == 1:
            return dataclasses.replace(self, count=len(members))
        mesh = mesh_rows(dataclasses.replace(self.mesh, regions=()), (self.count,), members)
        membranes = [membrane.mapped(lambda array: rows(array, members)) for membrane in self.membranes]
        return type(self)(dataclasses.replace(mesh, regions=self.mesh.regions), membranes, len(members))

    def compute_potentials(self, members: Integers, s: Complexes, currents: Floats, nodes: Sequence[int]) -> Complexes:
        """Return V at `nodes` for each pair of a member and a complex frequency (1/ms), given all nodes' `currents`."""
        potentials = np.empty((len(s), len(nodes)), dtype=complex)
        for chunk, mesh, pivots in self._factor_chunks(members, s):
            potentials[chunk] = solve_tree(mesh, pivots, currents)[:, nodes]
        return potentials

    def compute_input_impedances(self, members: Integers, s: Complexes, nodes: Integers) -> Complexes:
        """As `compute_potentials`, for a unit current into the same node. One pass over the tree gives all nodes."""
        impedances = np.empty((len(s), len(nodes)), dtype=complex)
        for chunk, mesh, pivots in self._factor_chunks(members, s):
            hines.invert_diagonal(mesh.parents, np.ascontiguousarray(mesh.coupling), pivots)
            impedances[chunk] = pivots[:, nodes]
        return impedances

    def compute_transfer_impedances(
        self, members: Integers, s: Complexes, sources: Integers, targets: Integers
    ) -> Complexes:
        """As `compute_potentials`, for a unit current into each of the nodes `sources`: (pairs, sources, targets)."""
        if len(sources) > len(targets):  # the matrix is symmetric, and each source takes a solve
            return self.compute_transfer_impedances(members, s, targets, sources).swapaxes(1, 2)
        impedances = np.empty((len(s), len(sources), len(targets)), dtype=complex)
        nodes = np.arange(len(self.mesh.parents))
        for chunk, mesh, pivots in self._factor_chunks(members, s):
            for index, source in enumerate(sources):
                impedances[chunk, index] = solve_tree(mesh, pivots, nodes == source)[:, targets]
        return impedances

    def _factor_chunks(self, members: Integers, s: Complexes) -> Iterator[tuple[Integers, Mesh, Complexes]]:
        """Yield the indices of some pairs of a member and a frequency, with their mesh and their pivots."""
        for chunk in chunks(len(s), MAX_CHUNK_NODES // len(self.mesh.parents)):
            circuit = self.rows(members[chunk])
            admittances = [membrane.pivots(s[chunk, None])[0] for membrane in circuit.membranes]
            yield chunk, circuit.mesh, factor_tree(circuit.mesh, admittances, len(chunk))

    def is_stable(self) -> Booleans:
        bounds = [membrane.least_conductance() for membrane in self.membranes]
        stable = np.ones(self.count, dtype=bool)
        if not all(np.all(bound > 0) for bound in bounds):
            with np.errstate(invalid="ignore"):
                stable = np.all(get_pivots(self.mesh, factor_tree(self.mesh, bounds, self.count)).real > 0, axis=-1)
        if len(undecided := np.flatnonzero(~stable)):
            stable[undecided] = self.rows(undecided).count_modes_in_sector(np.pi / 2) == 0
        return stable

    def count_modes_in_sector(self, angle: float) -> Floats:
        """How many eigenvalues of each member lie within `angle` of the positive real axis; NaN if unknown.

        The eigenvalues are the zeros of the product of all pivots, so by the argument principle it is enough
        to count how often the pivots cross the negative real axis as s runs out along the ray at `angle`.
        """
        direction = np.exp(1j * angle)
        modes = np.zeros(self.count)
        with np.errstate(all="ignore"):
            members, low, high = self._find_undecided_intervals(direction)
            for halvings in range(_MAX_HALVINGS + 1):
                coarse = np.zeros(len(members), dtype=bool)
                for chunk in chunks(len(members), MAX_CHUNK_NODES // len(self.mesh.parents)):
                    subset = self.rows(members[chunk])
                    first, last = (
                        subset._compute_phases(self._origin + direction * radii[chunk]) for radii in (low, high)
                    )
                    wraps = np.rint((last - first) / (2 * np.pi))
                    phase_changes = np.abs(last - first - 2 * np.pi * wraps).max(axis=-1)
                    coarse[chunk] = (phase_changes > _MAX_PHASE_CHANGE) & (halvings < _MAX_HALVINGS)
                    crossings = 2 * wraps.sum(axis=-1) + (low[chunk] == 0) * first.sum(axis=-1) / np.pi
                    np.add.at(modes, members[chunk], np.where(coarse[chunk], 0.0, crossings))
                members, low, high = members[coarse], low[coarse], high[coarse]
                middle = (low + high) / 2
                members, low, high = np.tile(members, 2), np.append(low, middle), np.append(middle, high)
        return np.rint(modes)

    def _find_undecided_intervals(self, direction: complex) -> tuple[Integers, Floats, Floats]:
        """The members, and the intervals of the ray, where a pivot may cross the negative real axis.

        It cannot while all admittances keep well inside the right, the upper or the lower half-plane, because
        joining them in series and in parallel with resistors never leaves that half-plane.
        """
        inside = np.ones((3, len(_RADII), self.count), dtype=bool)
        for membrane in self.membranes:
            for chunk in chunks(len(_RADII), MAX_CHUNK_NODES // membrane.cm.size):
                for pivot in membrane.pivots(self._origin + direction * _RADII[chunk, None, None]):
                    margin = 0.3 * np.abs(pivot)
                    for side, component in enumerate((pivot.real, pivot.imag, -pivot.imag)):
                        inside[side, chunk] &= np.all(component > margin, axis=-1)
        inside[2] &= not self.mesh.layer  # the myelin's admittance is never in the lower half-plane
        intervals, members = np.nonzero(~np.any(inside[:, :-1] & inside[:, 1:], axis=0))
        return members, _RADII[intervals], _RADII[intervals + 1]

    def _compute_phases(self, s: Complexes) -> Floats:
        """Of all pivots, the inner ones too, at one frequency for each member; NaN where one is zero."""
        local = [membrane.pivots(s[:, None]) for membrane in self.membranes]
        pivots = [
            get_pivots(
                self.mesh, factor_tree(self.mesh, [local_pivots[0] for local_pivots in local], self.count, s[:, None])
            )
        ]
        for region, local_pivots in zip(self.mesh.regions, local, strict=True):
            pivots += [np.broadcast_to(inner, (self.count, len(region.compartments))) for inner in local_pivots[1:]]
        joined = np.concatenate(pivots, axis=-1)
        return np.where(joined == 0, np.nan, np.angle(joined))
