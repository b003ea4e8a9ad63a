"""The record of a projection's learning rule."""

import math

import numpy as np

from ..._core.records import LearningLayout
from ..._methods.learning import PARAMETERS, SYNAPSE_STATES, TARGET_STATES, TIE_STEPS
from ...description.network.connections import Projection
from ...description.network.rules import CellIndices
from .batch_arrays import flatten_batch


def lay_out_learning(
    projection: Projection,
    targets: CellIndices,
    post: int,
    size: int,
    first_target: int,
    shape: tuple[int, ...],
    dt: float,
) -> LearningLayout:
    """`targets` has the cell of each connection, among the `size` of the population number `post`."""
    assert projection.learning
    values = projection.learning._fields() | {"tie_interval": TIE_STEPS * dt}
    arrays = [flatten_batch(values[name], shape) for name in PARAMETERS]
    varying = np.broadcast_arrays(*(x for x in arrays if x.size != 1))
    parameters = np.stack(varying, axis=-1) if varying else np.empty((1, 1, 0))
    return LearningLayout(
        post=post,
        first_target=first_target,
        target_starts=np.append(0, np.bincount(targets, minlength=size).cumsum()),
        target_connections=targets.argsort(kind="stable"),
        constants=np.array([x.item() if x.size == 1 else np.nan for x in arrays]),
        parameters=parameters.reshape(len(parameters), math.prod(parameters.shape[1:])),
        parameter_count=len(varying),
        parameter_width=parameters.shape[1],
        synapses=np.zeros((math.prod(shape), len(SYNAPSE_STATES) * len(targets))),
        targets=np.zeros((math.prod(shape), len(TARGET_STATES) * size)),
    )
