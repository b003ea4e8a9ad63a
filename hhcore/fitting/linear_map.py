"""Sparse linear maps between keyed arrays, which can be applied forward or transposed.

A run's map leads from its parameters to its constants and its initial state. Each array is batch + (elements,).
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._steady.derivatives import multiply_guarded
from ..description.values import Floats, Integers

_MIN_LARGE_SIZE = 4096  # of an array, from which the indices are worth analyzing


class SparseTerm(NamedTuple):
    """target[..., target_indices] += coefficient * source[..., source_indices]"""

    target: Hashable
    target_indices: Integers
    source: Hashable
    source_indices: Integers
    coefficient: Any = 1.0


class LinearSolve(NamedTuple):
    """Replaces the array `key` by the solution of a system that has it as its right-hand side."""

    key: Hashable
    solve: Callable[[Floats], Floats]
    solve_transposed: Callable[[Floats], Floats] | None = None  # unless the system is symmetric


class LinearMap(NamedTuple):
    """An array that is absent from an argument or a result of `apply` is zero."""

    lengths: Mapping[Hashable, int]  # of each array's last axis
    operations: list[SparseTerm | LinearSolve]

    def apply(self, inputs: Mapping[Hashable, Floats], *, transposed: bool = False) -> dict[Hashable, Floats]:
        arrays = dict(inputs)
        with np.errstate(all="ignore"):
            for operation in reversed(self.operations) if transposed else self.operations:
                if isinstance(operation, LinearSolve):
                    if operation.key in arrays:
                        solve = (transposed and operation.solve_transposed) or operation.solve
                        arrays[operation.key] = solve(arrays[operation.key])
                    continue
                target, target_indices, source, source_indices, coefficient = operation
                if transposed:
                    target, target_indices, source, source_indices = source, source_indices, target, target_indices
                if source in arrays:
                    values = arrays[source]
                    if values.size < _MIN_LARGE_SIZE:
                        products = multiply_guarded(coefficient, values.take(source_indices, axis=-1))
                    else:
                        products = _multiply_large(coefficient, values, source_indices)
                    total = _scatter_add(products, target_indices, self.lengths[target])
                    arrays[target] = arrays[target] + total if target in arrays else total
        return arrays

    def find_dependents(self, keys: Iterable[Hashable]) -> dict[Hashable, list[Integers]]:
        """Return the indices of the elements of each array that may depend on the arrays `keys`."""
        dependents: dict[Hashable, list[Integers]] = {key: [] for key in keys}
        for operation in self.operations:
            if isinstance(operation, SparseTerm) and operation.source in dependents:
                dependents.setdefault(operation.target, []).append(operation.target_indices)
        return dependents


def _multiply_large(coefficient: Any, values: Floats, indices: Integers) -> Floats:
    """As `multiply_guarded` of `values` at `indices`, in fewer passes."""
    span = _convert_to_slice(indices)
    selected = values[..., span] if span else values.take(indices, axis=-1)
    is_finite_array = isinstance(coefficient, np.ndarray) and np.isfinite(coefficient).all()
    products: Floats = coefficient * selected if is_finite_array else multiply_guarded(coefficient, selected)
    return products


def _scatter_add(values: Floats, indices: Integers, length: int) -> Floats:
    if length == 1:
        return values if len(indices) == 1 else values.sum(axis=-1, keepdims=True)
    is_large = values.size >= _MIN_LARGE_SIZE
    span = _convert_to_slice(indices) if is_large else None
    if span and len(indices) == length:
        return values
    total = np.zeros((*values.shape[:-1], length))
    if span or (is_large and np.bincount(indices).max() == 1):
        total[..., span or indices] = values
    else:
        np.add.at(total, (..., indices), values)  # type: ignore[arg-type]
    return total


def _convert_to_slice(indices: Integers) -> slice | None:
    """Return None unless `indices` are consecutive."""
    return slice(indices[0], indices[-1] + 1) if len(indices) and (np.diff(indices) == 1).all() else None
