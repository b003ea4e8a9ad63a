"""Membrane currents, and the signals of probes."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..description.cell import Cable, Cell, CoupledCell, Model, morphology_of
from ..description.inputs import CurrentDensity, ExtracellularInput, Input, VoltageClamp
from ..description.location import Location, place_on
from ..description.network.populations import Population
from ..description.probes import FieldProbe, LinearProbe, PotentialProbe
from ..description.stimulation import ExtracellularCurrent, ExtracellularPotential, UniformField
from ..description.values import Floats
from ..simulation.request import MEMBRANE_CURRENT, Request
from .circuit import Circuit
from .member import Member


class Segment(NamedTuple):
    start: Floats
    end: Floats
    diameter: float


class CurrentMeter:
    """Measures what leaves each compartment for the medium: all that enters it by any other way."""

    def __init__(self, model: Model, circuit: Circuit, inputs: Sequence[Input]) -> None:
        self._circuit, self._clamps = circuit, [item for item in inputs if isinstance(item, VoltageClamp)]
        self._owners = {site.node: _find_owner(model, circuit, location) for location, site in circuit.sites.items()}
        self._owners |= {compartment.node: index for index, compartment in enumerate(circuit.compartments)}
        self._owners |= circuit.layer.owners if circuit.layer else {}
        self.gap_currents: list[tuple[int, float]] = []  # a node, and the current into it
        self.samples: list[list[float]] = []  # nA, of each compartment

    def add_sample(
        self,
        v: Sequence[float],
        outside: Sequence[float],
        injections: Sequence[tuple[Input, float]],
        clamp_currents: Mapping[str, float],
    ) -> None:
        """`outside` is the potential at the membrane's outer face. `injections` has each current input's level."""
        tree, compartments, sites = self._circuit[:3]
        inflows = -np.array(tree.axial_currents(np.add(v, outside).tolist()))
        if self._circuit.layer:
            inflows -= self._circuit.layer.annulus.axial_currents(outside)
        for node, current in (*self.gap_currents, *((sites[x.at].node, clamp_currents[x.name]) for x in self._clamps)):
            inflows[node] += current
        for item, level in injections:
            if isinstance(item, CurrentDensity):
                for compartment in compartments:
                    inflows[compartment.node] += compartment.size * level
            else:
                inflows[sites[item._arguments()["at"]].node] += level
        self.samples.append([0.0] * len(compartments))
        for node, owner in self._owners.items():  # nothing leaves the cell at any other node
            self.samples[-1][owner] += inflows[node]


def create_meter(model: Model, circuit: Circuit, inputs: Sequence[Input], request: Request) -> CurrentMeter | None:
    """Return None unless `request` reads membrane currents."""
    return CurrentMeter(model, circuit, inputs) if request.probes or MEMBRANE_CURRENT in request.names else None


def _find_owner(model: Model, circuit: Circuit, location: Location) -> int:
    """Return the compartment of the node at `location`. The start of a branch lies on its parent."""
    morphology = morphology_of(model)
    if not morphology or isinstance(model, CoupledCell):
        return circuit.sites[location].compartment
    assert isinstance(model, Cell)
    (branch, fraction), counts = place_on(morphology, location), model.branch_compartments.tolist()
    while fraction == 0 and morphology.parents[branch] >= 0:
        branch, fraction = int(morphology.parents[branch]), float(morphology.attachments[branch])
    return sum(counts[:branch]) + min(int(fraction * counts[branch]), counts[branch] - 1)


def compute_signal(
    probe: FieldProbe,
    probe_member: Member,
    owner: Model | Population,
    member: Member,
    meter: CurrentMeter | None,
    sample_count: int,
) -> Floats:
    """Return (row, time) for one cell, which is `member` of `owner`. It is NaN beyond the samples of `meter`."""
    assert meter
    if isinstance(probe, LinearProbe):
        matrix = _select_member(probe.matrix, probe_member, 2)
    elif isinstance(probe, PotentialProbe):
        segments, scale = _list_segments(owner, member), 4 * math.pi * probe_member(probe.conductivity)
        positions = _select_member(probe.positions, probe_member, 2)
        matrix = (
            np.array([[_average_reciprocal_distance(x, y, probe.source) for y in segments] for x in positions]) / scale
        )
    else:
        matrix = np.transpose([(start + end) / 2 for start, end, _ in _list_segments(owner, member)])
    signal = np.full((len(matrix), sample_count), np.nan)
    for index, currents in enumerate(meter.samples):
        signal[:, index] = matrix @ currents
    return signal


def compute_unit_potentials(
    item: ExtracellularInput, owner: Model | Population, member: Member, circuit: Circuit
) -> list[float]:
    """Return the extracellular potential (mV) at each node of the cell `member` of `owner`, for a waveform of 1."""
    if isinstance(item, ExtracellularPotential):
        values = member.row(item.values.values)
    elif isinstance(item, UniformField):
        direction = _select_member(item.direction, member, 1)
        distances = (
            (start + end) / 2 @ direction / math.hypot(*direction) for start, end, _ in _list_segments(owner, member)
        )
        values = [-float(distance) / 1000 for distance in distances]
    else:
        assert isinstance(item, ExtracellularCurrent)
        position, scale = _select_member(item.position, member, 1), 4 * math.pi * member(item.conductivity)
        values = [_average_reciprocal_distance(position, x, "point") / scale for x in _list_segments(owner, member)]
    at_compartments = {x.node: value for x, value in zip(circuit.compartments, values, strict=True)}
    return (circuit.interpolation or circuit.tree).spread(at_compartments)


def _average_reciprocal_distance(position: Floats, segment: Segment, source: str) -> float:
    start, end, radius = segment.start, segment.end, segment.diameter / 2
    if source == "point":
        return 1 / max(math.dist(position, (start + end) / 2), radius)
    length = math.dist(start, end)
    along = float((position - start) @ (end - start)) / length
    across = max(math.hypot(*np.cross(position - start, end - start)) / length, radius)
    along = max(along, length - along)  # by symmetry; the sum in the numerator then has no cancellation
    beyond = along - length
    denominator = (
        beyond + math.hypot(beyond, across) if beyond > 0 else across**2 / (math.hypot(beyond, across) - beyond)
    )
    return math.log((along + math.hypot(along, across)) / denominator) / length


def _list_segments(owner: Model | Population, member: Member) -> list[Segment]:
    if isinstance(owner, Population):
        rotation = np.eye(3) if owner.rotations is None else _select_member(owner.rotations, member, 2)
        shift = np.zeros(3) if owner.positions is None else _select_member(owner.positions, member, 1)
        local = _list_segments(owner.model, member)
        return [Segment(rotation @ start + shift, rotation @ end + shift, diameter) for start, end, diameter in local]
    assert isinstance(owner, Cell)
    assert owner.morphology
    if isinstance(owner, Cable):
        origin, direction = (_select_member(x, member, 1) for x in (owner.origin, owner.direction))
        tip = origin + member(owner.length) * direction / math.hypot(*direction)
        outlines = [np.column_stack([[origin, tip], [member(owner.diameter)] * 2])]
    else:
        outlines = [owner.morphology.points[first:last] for first, last in itertools.pairwise(owner.morphology.offsets)]
    segments = []
    for outline, count in zip(outlines, owner.branch_compartments.tolist(), strict=True):
        arcs = [0.0, *itertools.accumulate(math.dist(a[:3], b[:3]) for a, b in itertools.pairwise(outline))]
        points = np.transpose([np.interp(np.linspace(0, arcs[-1], 2 * count + 1), arcs, x) for x in outline.T])
        segments += [Segment(points[k, :3], points[k + 2, :3], points[k + 1, 3]) for k in range(0, 2 * count, 2)]
    return segments


def _select_member(array: Floats, member: Member, core_ndim: int) -> Floats:
    return np.asarray(np.broadcast_to(array, (*member.shape, *array.shape[-core_ndim:]))[member.index])
