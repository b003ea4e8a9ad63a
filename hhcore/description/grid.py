"""Every combination of some parameters' values, as a batch."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, brief
from .values import Floats, mapping, number


class GridAxis(np.ndarray[Any, np.dtype[np.float64]]):
    """An array whose axes all belong to the batch, even where the last would be the cell's or the connection's."""


def grid(axes: Mapping[str, ArrayLike]) -> dict[str, Floats]:
    """Return a mapping for `replace` that sweeps every combination of the values in `axes`.

    Each name gets its own axis of the batch, in the order of `axes`. `to_xarray`, `to_pandas` and `to_neo` label those
    axes of a result with the names and their values.
    """
    shaped: dict[str, Floats] = {}
    for rank, (name, given) in enumerate(mapping("grid", axes).items(), 1):
        values = np.atleast_1d(number(f"grid {name}", given))
        if not isinstance(name, str) or values.ndim != 1:
            raise ModelError(f"grid needs a name and a list of values, got {brief(name)} and shape {values.shape}")
        shaped[name] = values.reshape(-1, *[1] * (len(axes) - rank)).view(GridAxis)
    return shaped
