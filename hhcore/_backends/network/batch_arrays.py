"""Batched arrays for the kernels: a row for each network, or one row that all networks share."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...description.values import Floats


def flatten_batch(value: Any, shape: tuple[int, ...]) -> Floats:
    """Return `value` as a batched array. Its last axis gives the columns, and the others broadcast to `shape`."""
    array = np.atleast_1d(np.asarray(value, dtype=float))
    if math.prod(array.shape[:-1]) == 1:
        return array.reshape(1, array.shape[-1])
    return np.ascontiguousarray(np.broadcast_to(array, (*shape, array.shape[-1]))).reshape(math.prod(shape), -1)


def concatenate_columns(parts: list[Floats]) -> Floats:
    """Join batched arrays horizontally, repeating any shared row."""
    count = max(map(len, parts), default=1)
    return np.hstack([np.empty((count, 0)), *(np.broadcast_to(part, (count, part.shape[1])) for part in parts)])


def select_networks(array: NDArray[Any], networks: range) -> NDArray[Any]:
    return array if len(array) == 1 else array[networks.start : networks.stop]
