"""Passes over large arrays of the host, on several threads. On one they take as long as a GPU's steps."""

import concurrent.futures
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

_MIN_THREAD_BYTES = 2**22
_MAX_THREADS = 8
_PAGE_BYTES = 4096


def fill_in_parallel(target: NDArray[Any], source: Any, byte_count: int | None = None) -> None:
    """Assign `source` to `target`, which spans `byte_count` bytes of memory."""
    _map_in_parallel(np.copyto, target, np.broadcast_to(source, target.shape), byte_count or target.nbytes)


def has_equal_rows(array: NDArray[np.float64]) -> bool:
    """Return whether all rows of a matrix have the same bits."""
    bits = array.view(np.int64)
    return np.array_equal(bits[0], bits[-1]) and all(_map_in_parallel(np.array_equal, bits[1:], bits[:-1], bits.nbytes))


def touch_pages(array: NDArray[Any]) -> None:
    """Map the pages of a contiguous `array` whose contents are about to be replaced."""
    if array.nbytes >= 2 * _MIN_THREAD_BYTES:
        fill_in_parallel(array.reshape(-1).view(np.uint8)[::_PAGE_BYTES], np.uint8(0), array.nbytes)


def _map_in_parallel(
    function: Callable[[Any, Any], Any], first: NDArray[Any], second: NDArray[Any], byte_count: int
) -> list[Any]:
    """Return the results of `function` for some slices of the rows of both arrays."""
    count = min(byte_count // _MIN_THREAD_BYTES, _MAX_THREADS, os.cpu_count() or 1)
    if count < 2:
        return [function(first, second)]
    with concurrent.futures.ThreadPoolExecutor(count) as executor:
        return list(executor.map(function, np.array_split(first, count), np.array_split(second, count)))
