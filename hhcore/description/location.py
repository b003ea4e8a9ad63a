"""Places on a cell."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import ModelError, brief
from .morphology import Morphology
from .values import Floats, Integers, integer, scalar

type Location = str | float | tuple[int, float] | None
type Place = tuple[int, float]  # a branch, and a fraction along it


def checked_location(location: object) -> Location:
    """`location` in one spelling, checked as far as it can be without a cell."""
    if is_all_sites(location):
        raise ModelError("expected one location, got 'all', which is valid only for the sites of a recording")
    if isinstance(location, str) and location != "soma":
        raise ModelError(
            f"unknown location {brief(location)}: a location is 'soma', a fraction from 0 to 1 along branch 0, or a "
            "tuple (branch, fraction); for a point in a region, use morphology.locate(distance=..., region=...)"
        )
    if location is None or isinstance(location, str):
        return location
    if isinstance(location, tuple) and len(location) == 2 and isinstance(location[0], numbers.Integral):
        return integer("a location's branch", location[0], 0), _fraction(location[1])
    if isinstance(location, tuple | list) or is_site_list(location):
        raise ModelError(
            f"a location is 'soma', a fraction, or a tuple (branch, fraction) with a whole branch number; "
            f"got {brief(location)}"
        )
    return _fraction(location)


def is_site_list(at: object) -> bool:
    """Whether `at` names several sites, and so gives results an axis."""
    return isinstance(at, list) or (isinstance(at, np.ndarray) and at.ndim > 0) or is_all_sites(at)


def checked_sites(field: str, at: Any, model: object = None) -> tuple[list[Location], tuple[int, ...]]:
    """The locations that `at` names, and the axis they give a result. "all" is the centre of each compartment."""
    if is_all_sites(at):
        if model is None:
            raise ModelError(f"{field} cannot be 'all'; give a list of locations")
        counts = getattr(model, "branch_compartments", np.ones(1, dtype=int)).tolist()
        centres = [(branch, (rank + 0.5) / count) for branch, count in enumerate(counts) for rank in range(count)]
        return [*centres], (len(centres),)
    if not is_site_list(at):
        return [checked_location(at)], ()
    if not len(at):
        raise ModelError(f"{field} is an empty list; give at least one location")
    return [checked_location(location) for location in at], (len(at),)


def place_on(morphology: Morphology | None, location: object) -> Place:
    """Where `location` lies. A point neuron has no morphology, and counts as one branch."""
    checked = checked_location(location)
    regions = morphology._base_regions if morphology else ("soma",)
    if isinstance(checked, float):
        return 0, checked
    if isinstance(checked, tuple):
        if checked[0] >= len(regions):
            raise ModelError(f"location {checked}: the branches are numbered 0 to {len(regions) - 1}")
        return checked
    if checked == "soma" and "soma" not in regions:
        raise ModelError("location 'soma': this cell has none; give a fraction or (branch, fraction)")
    return morphology._default_location if morphology else (0, 0.5)


def places_on(morphology: Morphology | None, locations: Sequence[Location]) -> tuple[Integers, Floats]:
    """The branches and fractions of many locations that are already checked by themselves."""
    count = len(morphology.parents) if morphology else 1
    named = {at: place_on(morphology, at) for at in set(locations) if not isinstance(at, tuple) or at[0] >= count}
    places = np.array([named.get(at, at) for at in locations], dtype=float).reshape(-1, 2)
    return places[:, 0].astype(np.int64), places[:, 1]


def is_all_sites(at: object) -> bool:
    return isinstance(at, str) and at == "all"


def _fraction(value: object) -> float:
    fraction = scalar("a location's fraction", value)
    if not 0 <= fraction <= 1:
        raise ModelError(f"a location's fraction must be from 0 to 1, got {fraction:g}")
    return fraction
