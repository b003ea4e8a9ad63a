"""Which cells are connected. A rule's pairs come in order of source, and then of target.

Targets are drawn in blocks, each from a stream of its own, so a block's connections do not depend on the others.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import ModelError, brief
from ..values import Integers, read_only
from .populations import MAX_SIZE

type CellIndices = NDArray[np.int32]
type Pairs = tuple[CellIndices, CellIndices]
# Given a stream and a number of targets and of candidates: target * candidates + candidate for each connection.
type Rule = Callable[["np.random.Generator", int, int], Integers]

_BLOCK_SIZE = 1024  # targets


def checked_pairs(owner: str, pairs: Any) -> Pairs:
    if not isinstance(pairs, tuple | list | np.ndarray) or getattr(pairs, "shape", None) == () or len(pairs) != 2:
        raise ModelError(
            f"{owner}: pairs must be (i, j), two arrays of indices, or a sparse matrix; got {brief(pairs)}"
        )
    i, j = (checked_indices(f"{owner}: pairs", side) for side in pairs)
    if len(i) != len(j) and not any(np.ndim(side) == 0 for side in pairs):
        raise ModelError(f"{owner}: the two arrays of pairs have {len(i)} and {len(j)} indices")
    i, j = np.broadcast_arrays(i, j)
    return read_only(i.astype(np.int32)), read_only(j.astype(np.int32))


def checked_indices(field: str, indices: object) -> NDArray[Any]:
    if isinstance(indices, np.ndarray) and np.any(getattr(indices, "mask", False)):
        raise ModelError(f"{field} has masked entries")
    try:
        array = np.atleast_1d(np.asarray(indices))
    except (ValueError, TypeError):
        array = np.array([None])
    is_whole = array.dtype.kind in "iu" or (array.dtype.kind == "f" and np.all(array == np.floor(array)))
    if array.ndim != 1 or not is_whole:
        raise ModelError(f"{field} must be whole numbers in one dimension, got {brief(indices)}")
    if len(array) and not 0 <= array.min() <= array.max() < MAX_SIZE:
        raise ModelError(f"{field}: the index {array.min() if array.min() < 0 else array.max():g} is out of range")
    return array


def create_generator(key: str) -> "np.random.Generator":
    import hashlib  # slow to load, and only networks need it

    return np.random.Generator(np.random.PCG64(int.from_bytes(hashlib.sha256(key.encode()).digest())))


def draw_pairs(
    rule: Rule, sources: int, targets: int, is_recurrent: bool, seed: int, name: str, subset: range
) -> Pairs:
    """If it `is_recurrent`, a target is no candidate for itself. Only the blocks with targets in `subset` are drawn."""
    candidates = sources - is_recurrent
    keys = [np.empty(0, dtype=np.int64)]
    for first in range(
        subset.start // _BLOCK_SIZE * _BLOCK_SIZE, subset.stop if candidates and subset else 0, _BLOCK_SIZE
    ):
        generator = create_generator(f"{seed} {first} {name}")
        j, i = np.divmod(rule(generator, min(_BLOCK_SIZE, targets - first), candidates), candidates)
        j += first
        keys.append((i + (is_recurrent & (i >= j))) << 32 | j)
    joined = np.concatenate(keys)
    del keys
    joined.sort()
    return read_only((joined >> 32).astype(np.int32)), read_only(joined.astype(np.int32))


def make_probability_rule(probability: float) -> Rule:
    """The gaps between connections are geometric, so the work is that of the connections and not of the pairs."""

    def draw(stream: "np.random.Generator", targets: int, candidates: int) -> Integers:
        count = targets * candidates
        if probability in (0, 1):
            return np.arange(count * int(probability), dtype=np.int64)
        expected, parts, last = count * probability, [], -1
        while last < count:
            uniform = stream.random(int(expected + 4 * math.sqrt(expected)) + 1)
            with np.errstate(over="ignore"):
                gaps = np.minimum(np.log1p(-uniform) / math.log1p(-probability), count)
            parts.append(last + np.cumsum(gaps.astype(np.int64) + 1))
            last = int(parts[-1][-1])
        keys: Integers = np.concatenate(parts)
        return keys[keys < count]

    return draw


def make_indegree_rule(indegree: int) -> Rule:
    """Each target gets `indegree` distinct sources."""

    def draw(stream: "np.random.Generator", targets: int, candidates: int) -> Integers:
        if 4 * indegree > candidates:
            chosen = np.array([stream.random(candidates).argsort(kind="stable")[:indegree] for _ in range(targets)])
        else:
            chosen = np.zeros((targets, indegree), dtype=np.int64)
            repeats = np.ones(chosen.shape, dtype=bool)
            while count := np.count_nonzero(repeats):
                chosen[repeats] = stream.random(count) * candidates
                rows = repeats.any(axis=1)
                chosen[rows] = np.sort(chosen[rows], axis=1)
                repeats[:, 0], repeats[:, 1:] = False, chosen[:, 1:] == chosen[:, :-1]
        keys: Integers = (np.arange(targets, dtype=np.int64)[:, None] * candidates + chosen).ravel()
        return keys

    return draw
