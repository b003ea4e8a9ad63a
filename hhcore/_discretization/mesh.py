"""The spatial discretization of a model: a tree of nodes joined by resistors.

Each compartment has a node at its centre, which carries its membrane. Zero-area nodes have no membrane. They lie at
branch points and at inputs, so that the positions of both are exact.

Arrays that can differ within a batch have the batch's axes first and the nodes or compartments last.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from .._equations.specialization import get_system
from .._equations.system import System
from ..description.cell import Cell, CoupledCell, Model, morphology_of
from ..description.constants import DENSITY_TO_TOTAL, OHM_CM_TO_MEGOHM_UM
from ..description.fields import AREA, GEOMETRY, MEAN_DIAMETER, Number, PerCompartment
from ..description.location import Location, Place, place_on, places_on
from ..description.membrane import Membrane
from ..description.morphology import Morphology
from ..description.regions import in_region
from ..description.values import Floats, Integers, Value, read_only
from ..errors import ModelError
from ..formula.expression import evaluate
from .cache import cache_by_key
from .local_values import add_position_axis, get_local_values
from .region_groups import group_regions

if TYPE_CHECKING:
    from .diffusion import DiffusionGeometry
    from .periaxonal import LayerCircuit

_TICKS = 2**20  # positions are rounded to this many in a compartment, so no resistance is almost zero


class Region(NamedTuple):
    """The compartments that have the same membrane."""

    membrane: Membrane
    system: System
    compartments: Integers
    values: Mapping[str, Floats]  # of the system's parameters and of the geometry: batch + (1 or compartments,)


class Site(NamedTuple):
    """A location in a mesh. Its potential is (1 - fraction) v[near] + fraction v[far]."""

    near: int
    far: int
    fraction: float
    compartment: int


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Discretization:
    """The nodes, each after its parent. Totals are in nA, µS and nF; for a `Membrane` they are densities."""

    parents: Integers  # of each node; -1 for the root
    coupling: Floats  # the conductance between each node and its parent, µS; 0 for the root
    nodes: Integers  # of each compartment; compartments are numbered by branch, and then along it
    size: Floats  # of each compartment: the factor that converts a density to a total
    axis: "_BranchAxis | _LumpedAxis | None"  # None if the model is a single node
    geometry: Mapping[str, Floats]  # for each compartment
    region_compartments: Mapping[str, Integers]  # by region name
    layer: "LayerCircuit | None" = dataclasses.field(default=None, kw_only=True)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Mesh(Discretization):
    """A discretization with its membranes."""

    regions: tuple[Region, ...]
    discretization: Discretization  # the cached object, whose identity stands for the geometry in cache keys
    diffusion: "DiffusionGeometry | None" = None  # None unless a state diffuses between several compartments

    @property
    def diffusing_states(self) -> list[str]:
        return list(dict.fromkeys(name for x in self.regions if self.diffusion for name in x.system.diffusion))

    def find_cross_sections(self, name: str) -> Integers:
        """Return 1 for each compartment in which the state `name` has a cross-section of its own, and otherwise 0."""
        return np.array([int(name in region.system.cross_sections) for region in self.regions])[self.region_indices]

    @functools.cached_property
    def region_indices(self) -> Integers:
        """The index into `regions` of each compartment."""
        indices = np.empty_like(self.nodes)
        for index, region in enumerate(self.regions):
            indices[region.compartments] = index
        return indices

    @functools.cached_property
    def zero_area_nodes(self) -> Integers:
        return np.delete(np.arange(len(self.parents)), self.nodes)

    @functools.cached_property
    def node_compartments(self) -> Integers:
        """The compartment that contains each node."""
        if not isinstance(axis := self.axis, _BranchAxis):
            return np.minimum(np.arange(len(self.parents)), len(self.nodes) - 1)
        branches = axis.node_branches
        indices = np.minimum((axis.nodes - axis.starts[branches]) // _TICKS, axis.counts[branches] - 1)
        compartments: Integers = axis.first_compartments[branches] + indices
        if self.layer:  # where the layer ends, its current enters the medium beside the branch that has none
            is_end = np.isin(self.parents, self.zero_area_nodes) & ~self.layer.is_absent[self.parents]
            children = np.flatnonzero(is_end & self.layer.is_absent)
            compartments[self.parents[children]] = compartments[children]
        return compartments

    def find_site(self, model: Model, location: object) -> Site:
        position = place_on(morphology_of(model), location)
        return self.axis.find_site(position) if self.axis else Site(0, 0, 0.0, 0)

    def find_sites(self, model: Model, locations: Sequence[Location]) -> list[Site]:
        """As `find_site` for each of `locations`, which must be valid. Those on a node are found together."""
        if len(locations) == 1 or not self.axis:
            return [self.find_site(model, location) for location in locations]
        positions = places_on(morphology_of(model), locations)
        ticks = self.axis.get_ticks(*positions)
        nodes = np.searchsorted(self.axis.nodes, ticks).clip(0, len(self.axis.nodes) - 1)
        columns = nodes, self.axis.nodes[nodes] == ticks, self.axis.find_compartments(*positions)
        return [
            Site(node, node, 0.0, compartment) if is_on_node else self.find_site(model, location)
            for location, node, is_on_node, compartment in zip(locations, *(x.tolist() for x in columns), strict=True)
        ]

    def find_compartments(self, model: Model, locations: Sequence[Location]) -> Integers:
        """Return the compartment that contains each of `locations`, which must be valid."""
        branches, fractions = places_on(morphology_of(model), locations)
        return self.axis.find_compartments(branches, fractions) if self.axis else 0 * branches

    def find_nodes(self, model: Model, locations: Sequence[Location]) -> Integers:
        """Return the node at each of `locations`, which must have been passed to `build_mesh`."""
        branches, fractions = places_on(morphology_of(model), locations)
        return np.searchsorted(self.axis.nodes, self.axis.get_ticks(branches, fractions)) if self.axis else 0 * branches


def build_mesh(model: Model, locations: Sequence[Location] = (), receptor_ions: frozenset[str] = frozenset()) -> Mesh:
    """Discretize `model`, with a node at each of `locations`. `receptor_ions` are those that receptors carry."""
    discretization = _get_discretization(model, tuple(locations))
    groups = group_regions(model, discretization.region_compartments)
    regions = _build_regions(groups, discretization.geometry, receptor_ions)
    diffusion = None
    if len(discretization.nodes) > 1 and (names := [name for x in regions for name in x.system.diffusion]):
        if not isinstance(discretization.axis, _BranchAxis):
            raise ModelError(f"{names[0]} has diffusion, which needs lengths and diameters that Cell.coupled lacks")
        from .diffusion import discretize_diffusion

        diffusion = discretize_diffusion(cast(Cell, model), discretization.axis)
    return Mesh(**vars(discretization), regions=regions, discretization=discretization, diffusion=diffusion)


@cache_by_key(lambda model, locations: (model._geometry_key, locations))
def _get_discretization(model: Model, locations: tuple[Location, ...]) -> Discretization:
    """The arrays are read-only, since many meshes share them."""
    shared = _discretize(model, locations)
    arrays = shared.parents, shared.coupling, shared.nodes, shared.size
    for array in (*arrays, *shared.geometry.values(), *shared.region_compartments.values()):
        read_only(array)
    return shared


def _discretize(model: Model, locations: tuple[Location, ...]) -> Discretization:
    morphology = morphology_of(model)
    positions = places_on(morphology, locations)
    if isinstance(model, CoupledCell):
        return _discretize_coupled_cell(model)
    if isinstance(model, Cell) and morphology:
        return _discretize_tree(model, morphology, positions)
    size = 1.0 if isinstance(model, Membrane) else model.area * DENSITY_TO_TOTAL
    indices = np.zeros(1, dtype=np.int64)
    geometry = _build_sphere_geometry(add_position_axis(model.area)) if isinstance(model, Cell) else {}
    return Discretization(indices - 1, np.zeros(1), indices, add_position_axis(size), None, geometry, {"all": indices})


def _build_sphere_geometry(areas: Floats) -> dict[str, Floats]:
    return {AREA: areas, MEAN_DIAMETER: np.sqrt(areas / np.pi)}


class _BranchAxis:
    """An integer coordinate, in *ticks*, along all branches laid end to end with parents first."""

    def __init__(self, cell: Cell, morphology: Morphology, positions: tuple[Integers, Floats]) -> None:
        self.morphology, self.counts = morphology, cell.branch_compartments
        order = morphology._order
        self.first_compartments = np.cumsum(self.counts) - self.counts
        self.starts = np.empty_like(self.counts)  # a gap of one compartment separates consecutive branches
        self.starts[order] = (np.cumsum(self.counts[order] + 1) - self.counts[order] - 1) * _TICKS

        self.roots = self._get_branch_ticks(np.maximum(morphology.parents, 0), morphology.attachments)
        self.roots[order[0]] = 0
        for branch in order[np.isin(self.roots[order], self.starts[order[1:]])]:
            self.roots[branch] = self.roots[morphology.parents[branch]]  # it is attached to its parent's start

        self.compartment_branches = np.repeat(np.arange(len(order)), self.counts)
        self.indices_in_branch = np.arange(cell.compartments) - self.first_compartments[self.compartment_branches]
        self.centres = self.starts[self.compartment_branches] + self.indices_in_branch * _TICKS + _TICKS // 2
        ticks = np.sort(np.concatenate([self.centres, self.roots[order[1:]], self.get_ticks(*positions)]))
        self.nodes = ticks[np.append(True, ticks[1:] != ticks[:-1])]  # np.unique takes ten times as long
        self.node_branches = order[np.searchsorted(self.starts[order], self.nodes, side="right") - 1]

    def _get_branch_ticks(self, branches: Any, fractions: Any) -> Any:
        return self.starts[branches] + np.rint(fractions * self.counts[branches] * _TICKS).astype(np.int64)

    def get_ticks(self, branches: Any, fractions: Any) -> Any:
        """Return the coordinates of positions. The start of a branch maps to its attachment point on the parent."""
        ticks = self._get_branch_ticks(branches, fractions)
        return np.where(ticks == self.starts[branches], self.roots[branches], ticks)

    def integrate_resistance(self, branches: Integers, ticks: Integers) -> Floats:
        """Return the integral of 1 / cross-section from the start of each branch to `ticks`, in 1/µm."""
        fractions = (ticks - self.starts[branches]) / (self.counts[branches] * _TICKS)
        return self.morphology._measure(branches, fractions).resistance

    @functools.cached_property
    def links(self) -> tuple[Integers, Floats, Floats]:
        """For each node: its parent, and the resistance integral along its branch at the parent and at itself."""
        is_branch_start = np.append(True, np.diff(self.node_branches) != 0)
        attachment_nodes = np.searchsorted(self.nodes, self.roots[self.node_branches])
        parents = np.where(is_branch_start, attachment_nodes, np.arange(len(self.nodes)) - 1)
        parents[0] = -1
        at_node = self.integrate_resistance(self.node_branches, self.nodes)
        return parents, np.where(is_branch_start, 0.0, np.roll(at_node, 1)), at_node

    def split_links(self) -> tuple[Integers, Floats]:
        """Return the two compartments that the link of each node may lie in, and its length (µm) in each."""
        branches, counts = self.node_branches, self.counts[self.node_branches]
        ends = (self.nodes - self.starts[branches]) / _TICKS
        starts = np.where(np.diff(branches, prepend=-1) != 0, 0.0, np.roll(ends, 1))
        starts[0] = ends[0]
        indices = np.minimum(starts.astype(np.int64) + np.arange(2)[:, None], counts - 1)
        borders = np.minimum(indices[0] + 1, ends)
        lengths = np.stack([borders - starts, ends - borders]) * self.morphology.lengths[branches] / counts
        return self.first_compartments[branches] + indices, lengths

    def find_compartments(self, branches: Any, fractions: Any) -> Any:
        counts = self.counts[branches]
        return self.first_compartments[branches] + np.minimum(fractions * counts, counts - 1).astype(np.int64)

    def find_site(self, position: Place) -> Site:
        branch, fraction = position
        compartment = int(self.find_compartments(branch, fraction))
        tick = self.get_ticks(branch, fraction)
        after = int(np.searchsorted(self.nodes, tick))
        if after == 0 or (after < len(self.nodes) and self.nodes[after] == tick):
            return Site(after, after, 0.0, compartment)
        if after == len(self.nodes) or self.node_branches[after] != branch:  # a sealed end carries no current
            return Site(after - 1, after - 1, 0.0, compartment)
        parents, at_parent, at_node = self.links
        partial_resistance = self.integrate_resistance(np.array([branch]), np.array([tick]))[0] - at_parent[after]
        return Site(
            int(parents[after]), after, float(partial_resistance / (at_node[after] - at_parent[after])), compartment
        )


class _LumpedAxis(NamedTuple):
    """The counterpart of `_BranchAxis` for a cell in which each branch is one isopotential compartment."""

    nodes: Integers

    def get_ticks(self, branches: Any, fractions: Any) -> Any:
        return branches

    def find_compartments(self, branches: Any, fractions: Any) -> Any:
        return branches

    def find_site(self, position: Place) -> Site:
        return Site(position[0], position[0], 0.0, position[0])


def _discretize_coupled_cell(cell: CoupledCell) -> Discretization:
    nodes = np.arange(cell.compartments)
    areas = np.stack(np.broadcast_arrays(*cell._areas), axis=-1)
    return Discretization(
        parents=np.array(cell.morphology.parents),
        coupling=np.stack(np.broadcast_arrays(*cell._couplings), axis=-1),
        nodes=nodes,
        size=areas * DENSITY_TO_TOTAL,
        axis=_LumpedAxis(nodes),
        geometry=_build_sphere_geometry(areas),
        region_compartments={name: nodes[[index]] for index, name in enumerate(cell.membrane)},
    )


def _discretize_tree(cell: Cell, morphology: Morphology, positions: tuple[Integers, Floats]) -> Discretization:
    isopotential = cell.compartments == 1
    if isopotential:  # a double cable needs the tree solver, and so a second node
        positions = places_on(morphology, [(0, 1.0)] if cell.periaxonal else [])
    axis = _BranchAxis(cell, morphology, positions)
    names, branch_regions = np.unique(morphology.regions, return_inverse=True)
    stretch, widen = add_position_axis(cell._stretch), add_position_axis(cell._widen)

    parents, at_parent, at_node = axis.links
    ra = np.stack(np.broadcast_arrays(*(cast(Value, in_region(cell.ra, name)) for name in names)), axis=-1)
    resistance = ra[..., branch_regions[axis.node_branches]] * OHM_CM_TO_MEGOHM_UM * (at_node - at_parent)
    if not np.all(resistance[..., 1:] > 0):
        raise ModelError("the cell's sizes differ by too many orders of magnitude to be resolved")
    resistance[..., 0] = np.inf

    branches = axis.compartment_branches
    fractions = [(axis.indices_in_branch + offset) / axis.counts[branches] for offset in (0.0, 0.5, 1.0)]
    start, centre, end = (morphology._measure(branches, fraction) for fraction in fractions)
    before, after = (morphology._outline_areas(branches, fraction) for fraction in fractions[::2])
    geometry = {
        AREA: (end.area - start.area) * stretch * widen,
        MEAN_DIAMETER: (after - before) / (morphology.lengths / axis.counts)[branches] * widen,
        "distance": morphology._measure_distances(branches, fractions[1]) * stretch,
        "diameter": centre.point[:, 3] * widen,
    }
    compartment_regions = branch_regions[branches]
    by_region = np.split(np.argsort(compartment_regions, kind="stable"), np.bincount(compartment_regions).cumsum()[:-1])
    discretization = Discretization(
        parents=parents,
        coupling=widen**2 / stretch / resistance,
        nodes=np.searchsorted(axis.nodes, axis.centres),
        size=(end.area - start.area) * DENSITY_TO_TOTAL * stretch * widen,
        axis=None if isopotential else axis,
        geometry=geometry,
        region_compartments=dict(zip(names.tolist(), by_region, strict=True)),
    )
    if not cell.periaxonal:
        return discretization
    from .periaxonal import LinkParts, discretize_layer

    arrays = discretization.nodes, discretization.region_compartments, discretization.size, geometry["diameter"]
    layer = discretize_layer(cell, parents, *arrays, LinkParts(*axis.split_links()))
    return dataclasses.replace(discretization, layer=layer)


def _build_regions(
    groups: Sequence[tuple[Membrane, Integers]], geometry: Mapping[str, Floats], receptor_ions: frozenset[str]
) -> tuple[Region, ...]:
    """`groups` has each distinct membrane with its compartments."""
    systems = [get_system(membrane, receptor_ions) for membrane, _ in groups]
    parameters = [system.get_parameters(membrane) for system, (membrane, _) in zip(systems, groups, strict=True)]
    users: dict[tuple[str, Number], list[Integers]] = {}
    for (_, compartments), numbers in zip(groups, parameters, strict=True):
        for name, value in numbers.items():
            if isinstance(value, PerCompartment):
                users.setdefault((name, value), []).append(compartments)

    regions = []
    for (membrane, compartments), system, numbers in zip(groups, systems, parameters, strict=True):
        values = {name: value[..., compartments] for name, value in geometry.items()}
        for name, value in numbers.items():
            region_compartments = users[name, value] if isinstance(value, PerCompartment) else []
            values[name] = get_local_values(name, value, compartments, region_compartments)
        check_constants(system, values)
        regions.append(Region(membrane, system, compartments, values))
    return tuple(regions)


def check_constants(system: System, values: Mapping[str, Floats]) -> None:
    """Validate the constants that are given as formulas, which is possible only once the geometry is known."""
    if system.stochastic_channels and AREA not in values:
        name = min(system.stochastic_channels)
        raise ModelError(
            f"{name} has a unitary_conductance, and a Membrane has no area to count channels in; use Cell.point"
        )
    for name, (formula, sign) in system.constants.items():
        if missing := formula.symbols.intersection(GEOMETRY) - values.keys():
            if missing <= {AREA, MEAN_DIAMETER}:
                raise ModelError(f"{name} is the size of its compartment; give it a number, or the membrane a Cell")
            raise ModelError(f"{name} depends on {min(missing)}, which a point neuron does not have")
        value = np.asarray(evaluate(formula, values))
        valid = np.isfinite(value) & ((value > 0) | (sign == "any") | ((value == 0) & (sign == "non-negative")))
        if not valid.all():
            expected = "finite" if sign == "any" else f"finite and {sign}"
            raise ModelError(f"{name.removeprefix('#')} must be {expected}, and reaches {value[~valid].flat[0]:g}")
    if missing := system.required_symbols.intersection(GEOMETRY) - values.keys():
        raise ModelError(f"a formula depends on {min(missing)}, which a point neuron does not have")
