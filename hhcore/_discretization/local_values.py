"""Parameters as arrays whose last axis runs over compartments."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..description.fields import Number, PerCompartment
from ..description.values import Floats, Integers
from ..errors import ModelError


def add_position_axis(value: Any) -> Floats:
    """Return a number or a batch of numbers with a last axis of length 1, which broadcasts over nodes."""
    return np.asarray(value, dtype=float)[..., None]


def get_local_values(name: str, value: Number, compartments: Integers, groups: Sequence[Integers]) -> Floats:
    """Return the parameter `value` at `compartments`, which are among the `groups` of compartments that use it.

    A `PerCompartment` must have a value for each compartment of all groups together, or else of each group.
    """
    if not isinstance(value, PerCompartment):
        return add_position_axis(value)
    all_compartments, value_count = np.sort(np.concatenate(groups)), value.values.shape[-1]
    if value_count == len(all_compartments):
        return value.values[..., np.searchsorted(all_compartments, compartments)]
    if all(len(group) == value_count for group in groups):
        return value.values
    raise ModelError(
        f"{name} has {value_count} values in its PerCompartment, and applies to {len(all_compartments)} compartments"
    )
