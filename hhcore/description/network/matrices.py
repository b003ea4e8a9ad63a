"""The order of the connections that a SciPy sparse matrix gives.

It is that of the nonzero entries, row by row. But `matrix.data` is in storage order, and has duplicates and explicit
zeros. So where the two orders differ, the arrays that go with the matrix decide.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import ModelError
from ..values import Value
from .rules import Pairs, checked_pairs


class MatrixPairs(NamedTuple):
    pairs: Pairs
    is_ambiguous: bool = False  # whether an array with a value for each connection could be in either order


def flatten_matrix_data(matrix: Any, value: Any) -> Any:
    """Return `value`, or the stored entries if it is the `data` of a format that keeps blocks, diagonals or rows."""
    if hasattr(matrix, "tocoo") and matrix.format in ("bsr", "dia", "lil") and np.array_equal(value, matrix.data):
        return matrix.tocoo().data
    return value


def read_matrix_pairs(owner: str, matrix: Any, strength: Value, lengths: Mapping[str, int]) -> MatrixPairs:
    """`strength` is the weight or conductance, and `lengths` are those of the arguments that vary by connection."""
    if matrix.ndim != 2:
        raise ModelError(f"{owner}: a sparse matrix for pairs must have two dimensions, got shape {matrix.shape}")
    stored, canonical = matrix.tocoo(), matrix.tocsr(copy=True)
    canonical.sum_duplicates()
    canonical.eliminate_zeros()
    by_storage, by_row = (checked_pairs(owner, entries.coords) for entries in (stored, canonical.tocoo()))
    if stored.nnz != canonical.nnz:
        return MatrixPairs(by_storage if stored.nnz in lengths.values() else by_row)
    if all(map(np.array_equal, by_storage, by_row)):
        return MatrixPairs(by_row)
    if not lengths:
        return MatrixPairs(by_row, is_ambiguous=True)
    follows_storage, follows_rows = (_is_proportional(strength, entries.data) for entries in (stored, canonical))
    if follows_storage != follows_rows or (follows_storage and len(lengths) == 1):
        return MatrixPairs(by_storage if follows_storage else by_row)
    raise make_order_error(owner, lengths)


def make_order_error(owner: str, lengths: Mapping[str, int]) -> ModelError:
    return ModelError(
        f"{owner}: the sparse matrix does not store its entries row by row, so the order of {' and '.join(lengths)} is "
        "ambiguous; give pairs=matrix.tocoo().coords for the order of matrix.data, or "
        "pairs=matrix.tocsr().sorted_indices() for row by row"
    )


def _is_proportional(strength: Value, data: Any) -> bool:
    """Whether the last axis of `strength` is a multiple of `data`, up to the rounding of single precision."""
    if np.shape(strength)[-1:] != data.shape:
        return False
    values, data = np.asarray(strength), np.abs(data).astype(float)
    largest = data.argmax()
    return np.allclose(np.abs(values), np.abs(values[..., largest, None]) * (data / data[largest]), rtol=1e-6, atol=0)
