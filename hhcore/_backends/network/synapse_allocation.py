"""Assigns each connection a receptor on its target. All cells of a population have the same receptors."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._discretization.mesh import Mesh
from ..._discretization.receptor_groups import (
    Placement,
    build_receptor_system,
    get_carried_ions,
    make_unshared_placement,
)
from ..._equations.receptors import get_host_values, is_linear
from ...description.cell import Model
from ...description.fields import PerCompartment
from ...description.location import Location
from ...description.mechanism import Mechanism
from ...description.membrane import Membrane
from ...description.network.locations import LocationArrays, Locations
from ...description.network.rules import CellIndices
from ...description.receptor import AnyReceptor, Plasticity, Receptor
from ...description.values import Floats, Integers
from .dense_receptors import DenseReceptor, make_dense_receptor
from .receptor_blocks import ReceptorStorage, choose_storage, store_in_blocks

DENSE_GROUP = -1  # in place of the index of a receptor group

_MIN_DENSE_FRACTION = 0.25  # the fraction of its regions' compartments that a dense receptor must occupy
_STATE_BYTES, _PARAMETER_BYTES, _RECEPTOR_BYTES = 48, 160, 80  # peak memory for each separate receptor

# Called with a description and a number of bytes for each network; raises if they exceed the available memory.
type ReserveMemory = Callable[[str, int], None]


class SynapseAllocation(NamedTuple):
    """The receptors of one projection."""

    indices: Integers  # for each connection, or one for all: a compartment if dense, and else a placement
    dense_receptor: DenseReceptor | None
    plasticity: Plasticity | None  # set if it is computed once for each source, and not in the receptors
    is_shared: bool = True  # False if each connection has a separate receptor
    block_size: int = 1  # of their `ReceptorStorage`
    cell_offsets: Integers | int = 0  # with blocks: from each connection's target to the cell that stores its receptor

    def get_distinct_indices(self) -> Integers:
        return np.flatnonzero(np.bincount(self.indices))


def find_target_compartments(mesh: Mesh, locations: LocationArrays) -> Integers:
    """Return the compartment of each connection, or one for all."""
    if not mesh.axis:
        return np.zeros_like(locations.branches)
    return np.asarray(mesh.axis.find_compartments(locations.branches, locations.fractions))


def find_junction_compartments(model: Model, mesh: Mesh, at: Locations) -> Integers:
    """As `find_target_compartments`, for one side of a `GapJunction`."""
    return find_target_compartments(mesh, LocationArrays.from_locations(model, at))


class SynapseAllocator:
    """Equal linear receptors in a compartment are merged, and any other connection gets a separate receptor.

    A cell that `is_clamped` gets no dense receptors, because a clamp's current must count receptors among the inputs.
    `block_sizes` fixes the storage of separate receptors, by projection and with a default of 1; None chooses it.
    """

    def __init__(
        self,
        model: Model,
        mesh: Mesh,
        size: int,
        dt: float,
        is_clamped: bool,
        reserve_memory: ReserveMemory,
        block_sizes: Mapping[str, int] | None,
    ) -> None:
        self._reserve_memory, self._block_sizes = reserve_memory, block_sizes
        self._model, self._mesh, self._size, self._dt, self._is_clamped = model, mesh, size, dt, is_clamped
        self._shared: dict[tuple[AnyReceptor, str, int], int] = {}
        self._dense_receptors: dict[tuple[AnyReceptor, str], dict[frozenset[int], DenseReceptor]] = {}
        self.dense_receptors: list[DenseReceptor] = []
        self.placements: list[Placement] = []

    def allocate(
        self, label: str, receptor: AnyReceptor, at: LocationArrays, targets: CellIndices, learns: bool
    ) -> SynapseAllocation:
        """A projection that `learns` merges its receptors with no other's, so it never needs a shadow."""
        owner = label if learns else ""
        compartments, examples = find_target_compartments(self._mesh, at), np.full(self._model.compartments, -1)
        examples[compartments] = np.arange(len(compartments))  # a connection in each compartment
        locations: dict[int, Location] = {
            compartment: (int(at.branches[index]), float(at.fractions[index]))
            for compartment, index in enumerate(examples.tolist())
            if index >= 0
        }
        plasticity = receptor.plasticity if isinstance(receptor, Receptor) else None
        if plasticity and not _get_per_connection_parameters(plasticity):
            receptor = receptor._with(plasticity=None)
        else:
            plasticity = None
        regions = frozenset(self._mesh.region_indices[list(locations)].tolist())
        if not _get_per_connection_parameters(receptor) and (
            dense := self._find_dense_receptor(receptor, owner, regions, len(locations))
        ):
            dense.compartments.update(locations)
            return SynapseAllocation(compartments, dense, plasticity)
        hosts = [self._mesh.regions[region].membrane for region in regions]
        if _get_per_connection_parameters(receptor) or not all(
            is_linear(build_receptor_system(receptor, host)[0]) for host in hosts
        ):
            storage = self._choose_storage(label, receptor, hosts, compartments, targets.astype(np.int64))
            placements = self._allocate_separately(label, receptor, storage, locations, targets)
            offsets = storage.cells - targets if storage.block_size > 1 else 0
            return SynapseAllocation(placements, None, plasticity, False, storage.block_size, offsets)
        placements = np.zeros(self._model.compartments, dtype=np.int64)
        for compartment in sorted(locations):
            if (receptor, owner, compartment) not in self._shared:
                self._shared[receptor, owner, compartment] = len(self.placements)
                self.placements.append(Placement(receptor, locations[compartment], None, is_unshared=True))
            placements[compartment] = self._shared[receptor, owner, compartment]
        return SynapseAllocation(placements[compartments], None, plasticity)

    def _find_dense_receptor(
        self, receptor: AnyReceptor, owner: str, regions: frozenset[int], compartment_count: int
    ) -> DenseReceptor | None:
        for covered, dense in self._dense_receptors.get((receptor, owner), {}).items():
            if regions <= covered:
                return dense
        hosts = [self._mesh.regions[region] for region in sorted(regions)]
        if self._is_clamped or compartment_count < _MIN_DENSE_FRACTION * sum(len(host.compartments) for host in hosts):
            return None
        if created := make_dense_receptor(receptor, [host.membrane for host in hosts], self._dt):
            self._dense_receptors.setdefault((receptor, owner), {})[regions] = created
            self.dense_receptors.append(created)
        return created

    def _choose_storage(
        self, label: str, receptor: AnyReceptor, hosts: list[Membrane], compartments: Integers, targets: Integers
    ) -> ReceptorStorage:
        if self._block_sizes is not None:
            return store_in_blocks(compartments, targets, self._size, self._block_sizes.get(label, 1))
        storage = choose_storage(compartments, targets, self._size)
        if storage.block_size > 1 and any(self._depends_on_cell(receptor, host) for host in hosts):
            return store_in_blocks(compartments, targets, self._size, 1)
        return storage

    def _depends_on_cell(self, receptor: AnyReceptor, host: Membrane) -> bool:
        """Return whether `receptor` reads a random stream of its cell, or a parameter that differs between cells."""
        values: Any = get_host_values([receptor], host)
        shapes = [x.values.shape[:-1] if isinstance(x, PerCompartment) else x if data else () for _, x, *data in values]
        if get_carried_ions([make_unshared_placement(receptor)]):
            shapes.append(self._mesh.size.shape[:-1])
        return any(shape[-1:] > (1,) for shape in shapes) or bool(
            build_receptor_system(receptor, host)[0].random_sources
        )

    def _allocate_separately(
        self,
        label: str,
        receptor: AnyReceptor,
        storage: ReceptorStorage,
        locations: dict[int, Location],
        targets: CellIndices,
    ) -> Integers:
        """Add a placement for each position of `storage`. It is inactive in the cells that store nothing there."""
        position_count, first = len(storage.compartments), len(self.placements)
        parameters, count = _get_per_connection_parameters(receptor), position_count * self._size
        state_count = len(receptor.states) if isinstance(receptor, Mechanism) else 2 + 2 * bool(receptor.plasticity)
        self._reserve_memory(
            f"{label}, with {position_count:,} separate receptors in each of {self._size:,} cells,",
            count * (_RECEPTOR_BYTES + _STATE_BYTES * state_count + _PARAMETER_BYTES * len(parameters)),
        )
        connections = np.full((position_count, self._size), -1)
        connections[storage.positions, storage.cells] = np.arange(len(targets))
        for compartment, indices in zip(storage.compartments.tolist(), connections, strict=True):
            instance = (
                receptor._replace({name: x[..., indices] for name, x in parameters.items()}) if parameters else receptor
            )
            presence = (indices >= 0).astype(float) if isinstance(receptor, Mechanism) and indices.min() < 0 else 1.0
            placement = Placement(instance, locations[compartment], None, True, presence)
            if storage.block_size > 1:
                offsets = np.where(indices < 0, 0.0, targets[indices] - np.arange(self._size))
                placement = placement._replace(host_offset=offsets)
            self.placements.append(placement)
        return first + storage.positions


def _get_per_connection_parameters(part: AnyReceptor | Plasticity) -> dict[str, Floats]:
    return {name: x for name, x in part._fields().items() if isinstance(x, np.ndarray) and x.shape[-1] > 1}
