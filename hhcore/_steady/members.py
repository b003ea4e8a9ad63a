"""Taking some members out of a batch. Their arrays have a row for each, or one row that all share."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._discretization.mesh import Mesh, Region
from ..description.values import Floats, Integers


def chunks(count: int, size: int) -> Iterator[Integers]:
    """The numbers below `count`, at most `size` (and at least one) at a time."""
    size = max(size, 1)
    return (np.arange(start, min(start + size, count)) for start in range(0, count, size))


def rows(array: Floats, members: Any) -> Floats:
    """Some rows, which lie along the last axis but one."""
    return array if array.shape[-2] == 1 else array[..., members, :]


def rows_of(values: Mapping[str, Floats], members: Any) -> dict[str, Floats]:
    return {name: rows(array, members) for name, array in values.items()}


def select_member_rows(array: Floats, shape: tuple[int, ...], members: Integers) -> Floats:
    """The rows for the flat indices `members`, of an array that broadcasts to `shape` + (any,)."""
    if math.prod(array.shape[:-1]) == 1:
        return array.reshape(1, -1)
    picked: Floats = np.broadcast_to(array, shape + array.shape[-1:])[np.unravel_index(members, shape)]
    return picked


def mesh_rows(mesh: Mesh, shape: tuple[int, ...], members: Integers) -> Mesh:
    """The mesh of the flat indices `members` of a batch."""

    def region_rows(region: Region) -> Region:
        values = {name: select_member_rows(array, shape, members) for name, array in region.values.items()}
        return region._replace(values=values)

    layer = mesh.layer
    if layer:
        coupling, conductance, capacitance = (select_member_rows(x, shape, members) for x in layer[:3])
        layer = layer._replace(coupling=coupling, conductance=conductance, capacitance=capacitance)
    if diffusion := mesh.diffusion:
        volumes, resistances = (select_member_rows(x, shape, members) for x in diffusion[:2])
        diffusion = diffusion._replace(volumes=volumes, resistances=resistances)
    return dataclasses.replace(
        mesh,
        diffusion=diffusion,
        layer=layer,
        coupling=select_member_rows(mesh.coupling, shape, members),
        size=select_member_rows(mesh.size, shape, members),
        regions=tuple(map(region_rows, mesh.regions)),
    )
