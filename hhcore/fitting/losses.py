"""The checks of `target=`, of what `loss=` returns, and of the derivatives."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..description.values import Floats, batch_shape
from ..errors import ModelError, SimulationError, brief, unknown_name
from ..simulation.result import Result
from .target import checked_samples


def check_loss_arguments(target: object, loss: object, has_recording: bool) -> None:
    if (target is None) == (loss is None):
        raise ModelError("gradient needs either target= or loss=, and not both")
    if not has_recording:
        raise ModelError("gradient needs a recording; for the derivatives of spike times, use sensitivity")
    if loss is not None and not callable(loss):
        raise ModelError(f"loss must be a function of the result, got {brief(loss)}")


def count_target_samples(target: Floats, name: str, batch: tuple[int, ...], trace_shape: tuple[int, ...]) -> Any:
    """Return the number of samples of each member that are not NaN, once `target` is broadcast to the trace `name`."""
    shape = (*batch, *trace_shape)
    if target.shape not in ((), shape) and batch_shape({name: shape, "target": target.shape}) != shape:
        raise ModelError(f"target has shape {target.shape}, but the trace of {name} has shape {shape}")
    if not np.count_nonzero(is_missing := np.isnan(target)):
        return math.prod(trace_shape)
    is_present = np.broadcast_to(~is_missing, np.broadcast_shapes(target.shape, trace_shape))
    return is_present.sum(axis=tuple(range(-len(trace_shape), 0)))


def check_sample_counts(counts: Any) -> None:
    if not (counts if isinstance(counts, int) else np.all(counts)):
        raise ModelError("all samples of target are NaN for a member")


def split_loss_output(output: Any, form: str) -> tuple[Any, Mapping[Any, Any]]:
    """`form` describes the mapping that `output` must have after its value."""
    if not (isinstance(output, tuple | list) and len(output) == 2 and isinstance(output[1], Mapping)):
        raise ModelError(f"loss must return (value, {form}), got {brief(output)}")
    return output[0], output[1]


def validate_trace_adjoints(derivatives: Mapping[Any, Any], result: Result) -> dict[str, Floats]:
    trace_adjoints = {}
    for name, given in derivatives.items():
        if name not in result:
            raise ModelError(f"loss: {unknown_name('recording (see record=)', name, result.names)}")
        checked = checked_samples(f"the derivative of the loss with respect to {name}", given)
        shape = result[name].shape
        if np.isnan(checked).any() or batch_shape({name: shape, "its derivative": checked.shape}) != shape:
            raise ModelError(f"loss must give a number for each sample of {name}, shaped {shape}; got {brief(given)}")
        trace_adjoints[name] = np.broadcast_to(checked, shape)
    return trace_adjoints


def check_finite(name: str, derivative: Floats, get_result: Callable[[], Any]) -> None:
    if np.count_nonzero(np.isfinite(derivative)) < derivative.size:
        raise SimulationError(
            f"the derivative with respect to {name} is not finite, although the run is: a formula is not "
            "differentiable along the trajectory, or perturbations grow without bound",
            get_result(),
        )
