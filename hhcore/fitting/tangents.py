"""The derivatives of a result along one direction, and their stacking into a result with more axes."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..description.fields import PerCompartment
from ..description.inputs import Input
from ..description.values import Floats
from ..simulation.result import Result
from ..simulation.state import State

type Direction = tuple[str, int]  # a flat name, and an index into its flattened values

MAX_DIRECTIONS = 16  # in one pass; more would not fit in the cache


class Tangent(NamedTuple):
    traces: dict[str, Floats]  # batch + sites + (time,)
    spike_times: Floats


class BatchExpansion(NamedTuple):
    """Gives batched values `axis_count` axes of length 1, so that the exports of stacked tangents label the right axes.

    They follow the batch's axes, and precede the last `core_ndim`.
    """

    axis_count: int
    core_ndim: int = 0

    def expand_value(self, value: Any) -> Any:
        """Return `value` itself unless it makes a batch."""
        is_profile = isinstance(value, PerCompartment)
        array = value.values if is_profile else value
        if not isinstance(array, np.ndarray) or (first := array.ndim - self.core_ndim - is_profile) < 1:
            return value
        expanded = np.expand_dims(array, tuple(range(first, first + self.axis_count)))
        return PerCompartment(expanded) if is_profile else expanded

    def expand_values(self, values: Mapping[str, object]) -> dict[str, Any]:
        """Return only those of `values` that change."""
        return {name: expanded for name, x in values.items() if (expanded := self.expand_value(x)) is not x}

    def expand_input(self, item: Input) -> Input:
        if len(item._shape) <= self.core_ndim:
            return item
        named = item._with(name="input")  # `replace` needs a name
        return named.replace(self.expand_values(named.parameters))._with(name=item.name)


def stack_tangents[R: Result](result: R, tangents: Sequence[Tangent], axis: int, shape: tuple[int, ...]) -> R:
    """Return `result` with the traces and spikes of `tangents`, along new axes of `shape` before `axis`."""

    def stack(arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.stack(arrays, axis).reshape(*arrays[0].shape[:axis], *shape, *arrays[0].shape[axis:])

    if not shape:
        return dataclasses.replace(result, _traces=tangents[0].traces, _spike_times=tangents[0].spike_times)
    counts = result.spike_counts
    ends = np.cumsum(counts.reshape(math.prod(counts.shape[:axis]), -1).sum(axis=1))
    members = np.split(np.array([tangent.spike_times for tangent in tangents]), ends[:-1], axis=1)
    values, auxiliary = (
        {name: stack([x] * len(tangents)) for name, x in arrays.items()}
        for arrays in (result.state._values, result.state._auxiliary_states)
    )
    return dataclasses.replace(
        result,
        state=State(result.state._structure, values, result.state.t, auxiliary),
        spike_counts=stack([counts] * len(tangents)),
        _traces={name: stack([tangent.traces[name] for tangent in tangents]) for name in result.names},
        _spike_times=np.concatenate([times.ravel() for times in members]),
    )
