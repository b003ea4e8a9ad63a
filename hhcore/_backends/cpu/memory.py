"""Allocation of the memory of a tile, and its initial contents."""

from typing import NamedTuple

import numpy as np

from ..._core import LANES
from ..._core.records import BLOCK, UNROLLED_VECTORS, Row
from ...description.values import Floats, Integers

CACHE_LINE = 8  # doubles
CONSTANT_SIZE = UNROLLED_VECTORS * LANES  # doubles in the row of a constant


class Columns(NamedTuple):
    """Values that differ between members, shaped batch + (columns,), and the offsets of the first member's."""

    offsets: Integers
    values: Floats


class Image(NamedTuple):
    """Memory contents: the `template` that all members share, and the `parameters` that each writes over it."""

    template: Floats
    parameters: tuple[Columns, ...]


class Memory:
    """Allocates whole vectors in a tile of `members`."""

    def __init__(self, members: int) -> None:
        self.members = members
        self._size = 0
        self.constant_offsets: list[int] = []  # of all rows with the size of a constant
        self._shared: list[Columns] = []
        self._batched: list[Columns] = []
        self._constants: dict[str, tuple[int, float]] = {}

    def reserve(self, size: int) -> int:
        """Return the offset of `size` new doubles, which are zero."""
        offset = self._size
        if size == CONSTANT_SIZE:
            self.constant_offsets.append(offset)
        self._size += -(-size // LANES) * LANES
        if size >= BLOCK and self._size // CACHE_LINE % 2 == offset // CACHE_LINE % 2:
            self._size += CACHE_LINE  # rows an odd number of cache lines apart do not compete for the same sets
        return offset

    def fill(self, offsets: Integers, values: Floats | float) -> None:
        """Set the initial value of each member at `offsets`, which correspond to the last axis of `values`."""
        array = np.atleast_1d(values)
        array = np.broadcast_to(array, (*array.shape[:-1], len(offsets)))
        if array.size == len(offsets):
            self._shared.append(Columns(offsets, array.reshape(-1)))
        else:
            self._batched.append(Columns(offsets, array))

    def get_constant_row(self, value: float) -> Row:
        if value.hex() not in self._constants:
            self._constants[value.hex()] = self.reserve(CONSTANT_SIZE), value
        return Row(self._constants[value.hex()][0] // LANES, 0)

    def build_image(self) -> Image:
        template = np.zeros(self._size)
        for offset, value in self._constants.values():
            template[offset : offset + CONSTANT_SIZE] = value
        for offsets, values in self._shared:
            template[offsets[:, None] + np.arange(self.members)] = values[:, None]
        return Image(template, tuple(self._batched))


def allocate_aligned(size: int) -> Floats:
    """Return `size` uninitialized doubles that start on a cache line."""
    buffer = np.empty(size + CACHE_LINE)
    return buffer[-buffer.__array_interface__["data"][0] // 8 % CACHE_LINE :][:size]


def collapse_uniform(values: Floats) -> Floats:
    """Reduce the last axis to length 1 if `values` are equal along it. A constant needs less cache than a row."""
    return values[..., :1] if values.shape[-1] > 1 and np.all(values == values[..., :1]) else values
