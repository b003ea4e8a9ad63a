"""The host's side of counters.cuh."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .structs import Struct

SHARD_COUNT, SHARD_STRIDE = 32, 16  # each shard has a cache line
SHARDED_COUNTER = Struct("ShardedCounter", {"Counter": f"counts[{SHARD_COUNT * SHARD_STRIDE}] has_overflowed"})


def create_counter(filled_count: int) -> NDArray[Any]:
    """Return the counter of a buffer whose first slots are filled."""
    counter = SHARDED_COUNTER.pack()
    counter["counts"][::SHARD_STRIDE] = (filled_count - 1 - np.arange(SHARD_COUNT)) // SHARD_COUNT + 1
    return counter


def count_slots(counter: NDArray[Any]) -> int:
    """Return a length within which all reserved slots lie."""
    return SHARD_COUNT * int(counter["counts"].max())


def find_filled_slots(counter: NDArray[Any]) -> NDArray[np.intp]:
    counts = counter["counts"][::SHARD_STRIDE]
    return np.flatnonzero(np.arange(counts.max())[:, None] < counts)
