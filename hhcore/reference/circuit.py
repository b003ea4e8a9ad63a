"""A model as a circuit: patches of membrane on a tree of resistors."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

from ..description.cell import Cell, CoupledCell, Model, morphology_of
from ..description.constants import DENSITY_TO_TOTAL, OHM_CM_TO_MEGOHM_UM
from ..description.fields import AREA, MEAN_DIAMETER, PerCompartment
from ..description.location import Location, Place, place_on
from ..description.membrane import Membrane
from ..description.morphology import Morphology
from ..description.periaxonal import get_layer
from ..description.regions import in_region
from ..description.values import Value
from ..errors import ModelError
from .branch import Branch
from .diffusion import Species
from .equations import Equations
from .member import Member
from .patch import Patch, Seat
from .periaxonal import Layer
from .tree import Tree

_PLACES_PER_COMPARTMENT = 2**20


class Compartment(NamedTuple):
    node: int
    size: float  # its area, as the factor from µA/cm² to nA, mS/cm² to µS and µF/cm² to nF
    patch: Patch

    @property
    def capacitance(self) -> float:
        """nF"""
        return self.size * self.patch.cm


class Site(NamedTuple):
    node: int
    compartment: int  # the one that holds the location


class Circuit(NamedTuple):
    tree: Tree
    compartments: list[Compartment]  # by branch number, and then along the branch
    sites: dict[Location, Site]
    layer: Layer | None = None
    interpolation: Tree | None = None  # it spreads the extracellular potential to the nodes without membrane
    species: tuple[Species, ...] = ()  # the states that diffuse


def circuit_of(model: Model, member: Member, locations: Iterable[Location], fed: frozenset[str]) -> Circuit:
    """One member's circuit, with a node at each of `locations`. Receptors carry the ions `fed`.

    A node without membrane changes nothing by being there, and its potential is that of its neighbours
    interpolated in proportion to resistance. So the sites of recordings get a node, as those of inputs do.
    """
    morphology = morphology_of(model)
    places = {location: place_on(morphology, location) for location in locations}
    if isinstance(model, Membrane):
        return _isopotential(1.0, Patch(Equations(model, member, fed), {}), places)
    if not morphology:
        patch = Patch(Equations(in_region(model.membrane, "all"), member, fed), _sphere(member(model.area)))
        return _isopotential(member(model.area) * DENSITY_TO_TOTAL, patch, places)
    if isinstance(model, CoupledCell):
        return _coupled(model, member, places, fed)
    circuit = _branched(model, morphology, member, places, fed)
    if len(circuit.compartments) > 1:
        return circuit
    (only,) = circuit.compartments
    point = _isopotential(only.size, only.patch, places)
    if not circuit.layer:
        return point
    layer = Layer(point.tree)
    layer.conductances, layer.capacitances = (
        [circuit.layer.conductances[only.node]],
        [circuit.layer.capacitances[only.node]],
    )
    return point._replace(layer=layer)


def _sphere(area: float) -> dict[str, float]:
    return {AREA: area, MEAN_DIAMETER: math.sqrt(area / math.pi)}


def _isopotential(size: float, patch: Patch, locations: Iterable[Location]) -> Circuit:
    return Circuit(Tree(), [Compartment(0, size, patch)], dict.fromkeys(locations, Site(0, 0)))


def _coupled(cell: CoupledCell, member: Member, places: dict[Location, Place], fed: frozenset[str]) -> Circuit:
    tree = Tree()
    for parent, coupling in zip(cell.morphology.parents[1:].tolist(), map(member, cell._couplings[1:]), strict=True):
        tree.add(parent, 1 / coupling if coupling else math.inf)
    regions = {Equations(membrane, member, fed): [node] for node, membrane in enumerate(cell.membrane.values())}
    if len(regions) > 1 and (diffusing := [name for equations in regions for name in equations.diffusion]):
        raise ModelError(f"{diffusing[0]} has diffusion, which needs lengths and diameters that Cell.coupled lacks")
    compartments = [
        Compartment(node, area * DENSITY_TO_TOTAL, Patch(equations, _sphere(area), Seat(node, regions)))
        for node, (equations, area) in enumerate(zip(regions, map(member, cell._areas), strict=True))
    ]
    return Circuit(tree, compartments, {location: Site(node, node) for location, (node, _) in places.items()})


def _branched(
    cell: Cell, morphology: Morphology, member: Member, wanted: dict[Location, Place], fed: frozenset[str]
) -> Circuit:
    counts: list[int] = cell.branch_compartments.tolist()
    scales = member(cell._stretch), member(cell._widen)
    stepped = set() if morphology.stepped is None else set(morphology.stepped.tolist())
    branches = [
        Branch(morphology.points[first:last].tolist(), counts[index], *scales, is_stepped=index in stepped)
        for index, (first, last) in enumerate(itertools.pairwise(morphology.offsets))
    ]

    def rounded(number: int, fraction: float) -> tuple[int, float]:
        """A branch's number, and a position on it."""
        return number, round(fraction * counts[number] * _PLACES_PER_COMPARTMENT) / _PLACES_PER_COMPARTMENT

    places = {location: rounded(*place) for location, place in wanted.items()}
    attachments = {
        child: rounded(parent, float(morphology.attachments[child]))
        for child, parent in enumerate(morphology.parents.tolist())
        if parent >= 0
    }
    positions = [{0.0, *(index + 0.5 for index in range(count))} for count in counts]
    for number, position in (*places.values(), *attachments.values()):
        positions[number].add(position)

    tree, interpolation = Tree(), Tree()
    nodes: dict[tuple[int, float], int] = {}
    spans = []  # of each link: its branch, and the positions of its ends
    for number in morphology._order.tolist():
        branch = branches[number]
        ra = cast(Value, in_region(cell.ra, morphology.regions[number]))
        resistivity = member(ra) * OHM_CM_TO_MEGOHM_UM
        nodes[number, 0.0] = nodes[attachments[number]] if number in attachments else 0
        for start, stop in itertools.pairwise(sorted(positions[number])):
            nodes[number, stop] = tree.add(nodes[number, start], resistivity * branch.resistance(start, stop))
            is_bare = cell.periaxonal and not get_layer(cell.periaxonal, morphology.regions[number])
            interpolation.add(nodes[number, start], (1e-9 if is_bare else 1) / tree.axial[-1])
            spans.append((number, start, stop))

    patches = _patches(cell, morphology, branches, member, fed)
    compartments = [
        Compartment(nodes[number, index + 0.5], branches[number].area(index, index + 1) * DENSITY_TO_TOTAL, patch)
        for (number, index), patch in patches.items()
    ]
    sites = {
        location: Site(nodes[number, position], sum(counts[:number]) + min(int(position), counts[number] - 1))
        for location, (number, position) in places.items()
    }
    diffusing = dict.fromkeys(name for patch in patches.values() for name in patch.equations.diffusion)
    ordered = {number: branches[number] for number in morphology._order.tolist()}
    species = tuple(Species(name, ordered, attachments, patches) for name in diffusing)
    circuit = Circuit(tree, compartments, sites, interpolation=interpolation, species=species)
    return circuit._replace(layer=_build_layer(cell, circuit, branches, spans, member)) if cell.periaxonal else circuit


def _build_layer(
    cell: Cell, circuit: Circuit, branches: list[Branch], spans: list[tuple[int, float, float]], member: Member
) -> Layer:
    assert cell.morphology
    spots = [(number, index) for number, branch in enumerate(branches) for index in range(branch.count)]
    descriptions = [get_layer(cell.periaxonal, cell.morphology.regions[number]) for number, _ in spots]

    def get_value(field: str, compartment: int) -> float:
        if not isinstance(value := getattr(descriptions[compartment], field), PerCompartment):
            return member(value)
        regions = [cast(Morphology, cell.morphology).regions[number] for number, _ in spots]
        others = (getattr(description, field, None) for description in descriptions)
        users = [index for index, other in enumerate(others) if isinstance(other, PerCompartment) and other == value]
        if len(users) != value.values.shape[-1]:
            users = [index for index in users if regions[index] == regions[compartment]]
        if len(users) != value.values.shape[-1]:
            raise ModelError(f"periaxonal.{field} has {value.values.shape[-1]} values for {len(users)} compartments")
        return member.row(value.values)[users.index(compartment)]

    layer, resistances = Layer(circuit.tree), {}  # MΩ for the length of a compartment
    for compartment, ((number, index), (node, size, _)) in enumerate(zip(spots, circuit.compartments, strict=True)):
        if descriptions[compartment]:
            width, branch = get_value("width", compartment), branches[number]
            resistivity = get_value("resistivity", compartment) * OHM_CM_TO_MEGOHM_UM
            area = math.pi * width * (branch.diameter(index + 0.5) + width)
            resistances[number, index] = resistivity * branch.spacing / area
            layer.conductances[node] = size * get_value("conductance", compartment)
            layer.capacitances[node] = size * get_value("capacitance", compartment)
    first_compartments = [0, *itertools.accumulate(branch.count for branch in branches)]
    centres = {compartment.node for compartment in circuit.compartments}
    for node, (number, start, stop) in enumerate(spans, 1):
        parent = circuit.tree.parents[node]
        layer.owners[node] = first_compartments[number] + min(int(stop), branches[number].count - 1)
        layer.owners.setdefault(parent, layer.owners[node])
        if (number, 0) in resistances:
            indices = range(math.floor(start), math.ceil(stop))
            layer.annulus.add(parent, sum(resistances[number, i] * (min(stop, i + 1) - max(start, i)) for i in indices))
        else:
            layer.annulus.add(parent, math.inf)
            if parent not in centres and layer.annulus.axial[parent]:  # the layer ends there
                layer.owners[parent] = layer.owners[node]
            layer.conductances[node] = layer.conductances[parent] = math.inf
    # A node without membrane is held too if it lies among compartments that all are.
    held = {node: 0.0 for node, conductance in enumerate(layer.conductances) if conductance == math.inf}
    influences = circuit.tree.spread({c.node: 1.0 for c in circuit.compartments} | held)
    layer.conductances = [
        x if influence else math.inf for x, influence in zip(layer.conductances, influences, strict=True)
    ]
    return layer


def _patches(
    cell: Cell, morphology: Morphology, branches: list[Branch], member: Member, fed: frozenset[str]
) -> dict[tuple[int, int], Patch]:
    """By branch number and index along the branch."""
    spots = [(number, index) for number, branch in enumerate(branches) for index in range(branch.count)]
    membranes = [in_region(cell.membrane, morphology.regions[number]) for number, _ in spots]
    bound = {membrane: Equations(membrane, member, fed) for membrane in dict.fromkeys(membranes)}
    regions: dict[Equations, list[int]] = {equations: [] for equations in bound.values()}
    for seat, membrane in enumerate(membranes):
        regions[bound[membrane]].append(seat)
    distance, patches = _distance_from_soma(morphology, branches), {}
    for seat, (number, index) in enumerate(spots):
        place = {
            "distance": distance(number, index + 0.5),
            "diameter": branches[number].diameter(index + 0.5),
            AREA: branches[number].area(index, index + 1),
            MEAN_DIAMETER: branches[number].mean_diameter(index, index + 1),
        }
        patches[number, index] = Patch(bound[membranes[seat]], place, Seat(seat, regions))
    return patches


def _distance_from_soma(morphology: Morphology, branches: list[Branch]) -> Callable[[int, float], float]:
    """The path length (µm) to a position on a branch, from the default location. Soma counts as 0."""
    _, *children = morphology._order.tolist()
    origin, _ = place_on(morphology, None)
    exits: list[list[tuple[float, float]]] = [[] for _ in branches]  # a position, and the distance there
    exits[origin].append((0.0, 0.0))

    def distance(number: int, position: float) -> float:
        spacing = 0.0 if morphology._base_regions[number] == "soma" else branches[number].spacing
        return min((beyond + abs(position - at) * spacing for at, beyond in exits[number]), default=math.inf)

    def attachment(child: int) -> tuple[int, float]:
        parent = int(morphology.parents[child])
        return parent, float(morphology.attachments[child]) * branches[parent].count

    for child in reversed(children):  # the way may lead through a child,
        parent, position = attachment(child)
        exits[parent].append((position, distance(child, 0.0)))
    for child in children:  # or through the parent
        exits[child].append((0.0, distance(*attachment(child))))
    return distance
