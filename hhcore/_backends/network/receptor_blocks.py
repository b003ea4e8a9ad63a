"""The storage of receptors that belong to one connection each.

All cells of a population have the same receptor positions, so a cell with many connections would pad all the others.
In that case the cells form *blocks* of consecutive indices, which lie within one tile. The receptors of a block are
spread evenly over its cells, and each reads and acts on its own target, its *host*.
"""

from typing import NamedTuple

import numpy as np

from ...description.values import Integers

_MIN_BLOCK_SIZE = 8  # a multiple of the lanes of every kernel set
_MAX_PADDING = 3  # the size of the chosen storage, relative to that with a single block
_MIN_GAIN = 4  # blocks must shrink the storage by this factor, since their transfers are not vectorized
_MIN_RECEPTOR_COUNT = 2**13  # fewer are always stored in their hosts


class ReceptorStorage(NamedTuple):
    block_size: int  # cells
    compartments: Integers  # of each position
    positions: Integers  # of each connection
    cells: Integers  # that store each connection's receptor


def store_in_blocks(compartments: Integers, targets: Integers, cell_count: int, block_size: int) -> ReceptorStorage:
    """`compartments` has one entry for each of `targets`, or one for all.

    By position and then by cell, the receptors of one host are in the order of their connections. Its sums therefore
    do not depend on `block_size`.
    """
    first_cells = targets // block_size * block_size
    block_lengths = np.minimum(block_size, cell_count - first_cells)
    rows, columns = np.divmod(_count_earlier_duplicates(compartments * cell_count + first_cells), block_lengths)
    keys, positions = np.unique(compartments * len(targets) + rows, return_inverse=True)
    return ReceptorStorage(block_size, keys // len(targets), positions, first_cells + columns)


def choose_storage(compartments: Integers, targets: Integers, cell_count: int) -> ReceptorStorage:
    """Return the storage with the smallest blocks that bound the padding. Their size is a power of 2."""
    in_hosts = store_in_blocks(compartments, targets, cell_count, 1)
    position_count = len(in_hosts.compartments)
    if position_count * cell_count < max(_MIN_RECEPTOR_COUNT, _MIN_GAIN * _MAX_PADDING * len(targets)):
        return in_hosts
    limit = _MAX_PADDING * len(store_in_blocks(compartments, targets, cell_count, cell_count).compartments)
    if position_count < _MIN_GAIN * limit:
        return in_hosts
    storage = store_in_blocks(compartments, targets, cell_count, _MIN_BLOCK_SIZE)
    while len(storage.compartments) > limit:
        storage = store_in_blocks(compartments, targets, cell_count, 2 * storage.block_size)
    return storage


def _count_earlier_duplicates(keys: Integers) -> Integers:
    order = np.argsort(keys, kind="stable")
    counts = np.empty_like(order)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts
