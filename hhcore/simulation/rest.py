"""The state in which a model stays when nothing acts on it."""

import numpy as np

from .._steady.resting import find_resting_values
from ..description.cell import Model, checked_model
from ..errors import ModelError
from .state import State, describe_structure


def rest(model: Model) -> State:
    """The lowest stable equilibrium of a membrane or a cell: `state["v"]` in mV, `state["na.m"]`, and so on.

    A model with none, such as one that fires by itself, is a `ModelError`.
    """
    values, is_stable = find_resting_values(checked_model(model))
    if not is_stable.all():
        first = tuple(np.argwhere(~is_stable)[0].tolist())
        subject = (
            f"{np.sum(~is_stable)} of {is_stable.size} members (first: {first}) have" if first else "the model has"
        )
        raise ModelError(
            f"{subject} no stable equilibrium, as when a neuron fires by itself or has no conductance. "
            "equilibria(membrane) lists the unstable ones; simulate takes initial=, and linearize about="
        )
    return State(describe_structure(model), values)
