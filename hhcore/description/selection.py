"""Selecting members of a batch: in arrays, and in the descriptions whose arrays made the batch."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import ModelError, brief, suppress_warnings
from .base import Description
from .cell import Cell, fix_division
from .network.connections import Connection
from .network.populations import Group
from .values import Integers
from .waveforms import Noise

# Constructor arguments whose arrays are never a batch, and those with axes of their own after the batch's.
_DATA_ARGUMENTS = frozenset(["at", "compartments", "morphology", "pairs", "scales", "source", "t", "times"])
_DATA_AXIS_COUNTS = {
    "values": 1,
    "direction": 1,
    "position": 1,
    "origin": 1,
    "positions": 2,
    "matrix": 2,
    "rotations": 3,
}


class Selection:
    """The members at a NumPy `index` of a batch of `shape`. `members` has their flat indices, in the new shape."""

    def __init__(self, shape: tuple[int, ...], index: Any) -> None:
        self._shape, self._index = shape, index
        try:
            self.members: Integers = np.asarray(np.arange(math.prod(shape)).reshape(shape)[index])
        except (IndexError, TypeError, ValueError) as error:
            raise ModelError(f"index {brief(index)} is not valid for a batch of shape {shape}: {error}") from None
        if not self.members.size:
            raise ModelError(f"index {brief(index)} selects no member of the batch")

    def select_array(self, array: NDArray[Any]) -> NDArray[Any]:
        """Return a copy. The first axes of `array` are those of the whole batch."""
        rows = array.reshape(math.prod(self._shape), *array.shape[len(self._shape) :])
        return np.asarray(rows.take(self.members, axis=0))

    def get_trains(self, train_count: int) -> Integers:
        """Return the flat indices of the selected trains, of `train_count` in the whole batch."""
        return self.select_array(np.arange(train_count).reshape(*self._shape, -1)).ravel()

    def select_description(self, value: Any, cell_shape: tuple[int, ...] = ()) -> Any:
        """Return `value`, or a container of them, for the selected members.

        `cell_shape` is that of the axis of cells or connections, if `value` is within a network.
        """
        with suppress_warnings():  # they were given for the whole batch
            return self._select(value, cell_shape, len(cell_shape))

    def _select(self, value: Any, cell_shape: tuple[int, ...], data_axis_count: int) -> Any:
        """Return the same object if nothing in it changes."""
        if isinstance(value, np.ndarray):
            return self._select_broadcast(value, data_axis_count)
        if isinstance(value, Description):
            return self._select_arguments(value, cell_shape)
        if not isinstance(value, Mapping | tuple | list):
            return value
        items = dict(value) if isinstance(value, Mapping) else dict(enumerate(value))
        selected = {key: self._select(item, cell_shape, data_axis_count) for key, item in items.items()}
        if all(selected[key] is item for key, item in items.items()):
            return value
        return selected if isinstance(value, Mapping) else tuple(selected.values())

    def _select_arguments(self, value: Description, cell_shape: tuple[int, ...]) -> Description:
        is_network_part = isinstance(value, Group | Connection)
        cell_shape = (getattr(value, "size", 1),) if is_network_part else cell_shape
        arguments, changes = value._arguments(), {}
        if isinstance(value, Noise) and value.streams is None:  # each member keeps the stream of its old flat index
            shape = self._shape + cell_shape
            changes["streams"] = arguments["streams"] = np.arange(math.prod(shape)).reshape(shape)
        for name, argument in arguments.items():
            # In a group, the axes of these arguments include the cell's.
            axis_count = (
                _DATA_AXIS_COUNTS.get(name, 0) + len(cell_shape) - (is_network_part and name in _DATA_AXIS_COUNTS)
            )
            if name not in _DATA_ARGUMENTS and (new := self._select(argument, cell_shape, axis_count)) is not argument:
                changes[name] = new
        if not changes:
            return value
        selected = value._with(**changes)
        if isinstance(value, Cell) and isinstance(selected, Cell) and selected.compartments != value.compartments:
            return fix_division(selected, value)
        return selected

    def _select_broadcast(self, array: NDArray[Any], data_axis_count: int) -> NDArray[Any]:
        """Under integers and slices, an axis along which `array` was constant stays so. That keeps a grid's labels."""
        if (axis_count := array.ndim - data_axis_count) <= 0:
            return array
        rows = array.reshape(-1, *array.shape[axis_count:])
        indices = np.asarray(
            np.broadcast_to(np.arange(len(rows)).reshape(array.shape[:axis_count]), self._shape)[self._index]
        )
        is_constant = [
            stride == 0 and length > 1 for stride, length in zip(indices.strides, indices.shape, strict=True)
        ]
        first_varying = [*is_constant, False].index(False)
        slices = (0 if axis < first_varying else slice(1 if x else None) for axis, x in enumerate(is_constant))
        return np.asarray(rows.take(indices[*slices], axis=0))
