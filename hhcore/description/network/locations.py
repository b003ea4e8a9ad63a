"""Where connections end: at one location, at a list of them, or at random in a region."""

import dataclasses
from typing import Any, TypeGuard

import numpy as np

from ...errors import ModelError, unknown_name
from ..cell import CoupledCell, Model, morphology_of
from ..location import Location, checked_location, is_site_list, places_on
from ..morphology import Morphology, region_name, regions_named
from ..values import Floats, Integers
from .rules import CellIndices

type Locations = Location | list[Location]  # one for all connections, or one for each

_CHUNK_SIZE = 2**16  # connections; it bounds the temporary arrays


@dataclasses.dataclass(frozen=True, eq=False)
class LocationArrays:
    """The location of each connection, or one for all."""

    branches: Integers
    fractions: Floats

    @staticmethod
    def from_locations(model: Model, at: Locations) -> "LocationArrays":
        locations = at if isinstance(at, list) else [at]
        numbers = {location: number for number, location in enumerate(dict.fromkeys(locations))}
        indices = np.fromiter(map(numbers.__getitem__, locations), np.int64, len(locations))
        branches, fractions = places_on(morphology_of(model), list(numbers))
        return LocationArrays(branches[indices], fractions[indices])


def is_region(at: object) -> TypeGuard[str]:
    """Return whether `at` of a `Projection` names a region. The string "soma" is a location."""
    return isinstance(at, str) and at != "soma"


def validate_locations(at: Any) -> Locations:
    if not is_site_list(at) or isinstance(at, str):
        return checked_location(at)
    # Long lists repeat a few locations. A location's repr tells (1, 0.5) from (1.0, 0.5), which is none.
    locations = at.tolist() if isinstance(at, np.ndarray) else at
    spellings = list(map(repr, locations))
    checked = {spelling: checked_location(x) for spelling, x in dict(zip(spellings, locations, strict=True)).items()}
    return [checked[spelling] for spelling in spellings]


def validate_region(label: str, region: str) -> str:
    """The spelling is kept, since "1" is the region of the soma, and "soma" only its centre."""
    try:
        region_name(region)
    except ModelError as error:
        raise ModelError(f"{label}: at is neither a location nor a region: {error}") from None
    return str(region)


def draw_locations(model: Model, region: str, targets: CellIndices, generator: "np.random.Generator") -> LocationArrays:
    """Return a location in `region` for each of `targets`, uniform over the membrane area.

    They depend on the geometry of `model`, and not on its division into compartments.
    """
    morphology = morphology_of(model)
    regions = morphology.regions if morphology else ("all",)
    is_selected = np.isin(regions, regions_named(region, morphology) if morphology else ()) | (region == "all")
    if not is_selected.any():
        raise unknown_name("region", region, dict.fromkeys([*regions, "all"]))
    locations = LocationArrays(np.zeros(len(targets), dtype=np.int64), np.full(len(targets), 0.5))
    if isinstance(model, CoupledCell):
        _draw_compartments(model, np.flatnonzero(is_selected), targets, generator, locations.branches)
    elif morphology:
        _draw_on_cones(morphology, is_selected, generator, locations)
    return locations


def _draw_compartments(
    cell: CoupledCell, branches: Integers, targets: CellIndices, generator: "np.random.Generator", output: Integers
) -> None:
    """The areas of a `CoupledCell` may differ from target to target."""
    areas = np.atleast_2d(np.stack(np.broadcast_arrays(*(cell._areas[x] for x in branches)), axis=-1))
    bounds = (areas.cumsum(axis=-1) / areas.sum(axis=-1, keepdims=True)).reshape(-1, *areas.shape[-2:])
    if not np.allclose(bounds, bounds[0], rtol=0, atol=1e-12):
        raise ModelError(
            "the networks of a batch share their synapse locations, so the ratios of the areas must not vary among them"
        )
    uniform = generator.random(len(targets))
    output[...] = branches[0]
    for bound, branch in zip(bounds[0].T, branches[1:], strict=False):
        output[uniform >= (bound[targets] if len(bound) > 1 else bound)] = branch


def _draw_on_cones(
    morphology: Morphology, is_selected: Any, generator: "np.random.Generator", output: LocationArrays
) -> None:
    """Invert the cumulative area of the branches in the mask `is_selected`, which is quadratic along each cone."""
    (areas, _, arcs), offsets, diameters = morphology._running_integrals, morphology.offsets, morphology.points[:, 3]
    cone_branches, cone_areas = np.repeat(np.arange(len(is_selected)), np.diff(offsets))[:-1], np.diff(areas)
    cones = np.flatnonzero(is_selected[cone_branches] & (cone_areas > 0))
    bounds = np.append(0, np.cumsum(cone_areas[cones]))
    for first in range(0, len(output.branches), _CHUNK_SIZE):
        chunk = slice(first, first + _CHUNK_SIZE)
        branches, fractions = output.branches[chunk], output.fractions[chunk]
        area = bounds[-1] * generator.random(len(branches))
        indices = np.searchsorted(bounds[1:-1], area, side="right")
        cone = cones[indices]
        start, end, area_fraction = diameters[cone], diameters[cone + 1], (area - bounds[indices]) / cone_areas[cone]
        diameter = np.sqrt(start**2 + np.minimum(area_fraction, 1) * (end**2 - start**2))
        arc = arcs[cone] + morphology._cone_lengths[cone] * area_fraction * (start + end) / (start + diameter)
        branches[...] = cone_branches[cone]
        fractions[...] = np.clip((arc - arcs[offsets[branches]]) / morphology.lengths[branches], 0, 1)
