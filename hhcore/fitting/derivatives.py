"""The derivatives of a loss, and of every recorded trace, with respect to flat names."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..description.cell import Model
from ..description.inputs import checked_inputs
from ..description.parameter_names import validate_parameter_names
from ..description.probes import Probes
from ..description.values import Floats
from ..simulation.request import Settings, resolve_probes
from ..simulation.result import Result
from ..simulation.simulation import Inputs, Start, is_network
from .differentiable_run import DifferentiableRun, check_differentiable
from .losses import (
    check_finite,
    check_loss_arguments,
    check_sample_counts,
    count_target_samples,
    split_loss_output,
    validate_trace_adjoints,
)
from .prepared_runs import rebind_prepared_run
from .tangents import BatchExpansion, stack_tangents
from .target import checked_samples

if TYPE_CHECKING:
    from ..description.network.network import Network

type Loss = Callable[[Any], tuple[Any, Mapping[str, Any]]]


def gradient(
    model: Model | Network,
    inputs: Inputs = (),
    *,
    parameters: str | Iterable[str],
    duration: float,
    target: ArrayLike | Mapping[str, ArrayLike] | None = None,
    loss: Loss | None = None,
    dt: float = 0.025,
    method: str = "second_order",
    initial: Start = None,
    record: str | Sequence[str] | Mapping[str, Any] = ("v",),
    at: Any = None,
    every: float | None = None,
    probes: Probes | None = None,
    threshold: ArrayLike | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
    cells: Any = None,
    device: str = "cpu",
    dtype: str = "float64",
) -> tuple[Any, dict[str, Any]]:
    """Return a loss and its derivative with respect to each flat name in `parameters`, for each member of a batch.

    target: the loss is the mean of (trace - target)² over the samples and sites of the first recorded name, or over
        the first of `probes` if there are any. It broadcasts to that trace, and NaN excludes a sample.
    loss: in place of `target`, a function of the `Result` that returns the value and a mapping from recorded names
        to the derivative of the value with respect to each sample.

    The other arguments are those of `simulate`. A derivative has the batch's shape, with a last axis for the
    values of a `PerCompartment`. A probe has the flat names "`name`.conductivity" and "`name`.positions", whose
    derivative has the last axes (row, 3). The cost hardly depends on the number of parameters.

    For a `Network` of graded synapses and gap junctions, `target` and the mapping from `loss` are by population, as the
    result is. A parameter that is an array over the cells or the connections has a derivative for each.
    """
    options = {"duration": duration, "initial": initial, "record": record, "at": at, "every": every}
    options |= {"progress": progress, "executor": executor, "cells": cells, "probes": resolve_probes(probes, model)}
    settings = {"dt": dt, "method": method, "threshold": threshold, "threads": threads}
    run = _create_run(model, inputs, parameters, options, **settings, device=device, dtype=dtype)
    return compute_gradient(run, target, loss)


def sensitivity(
    model: Model | Network,
    inputs: Inputs = (),
    *,
    parameters: str | Iterable[str],
    duration: float,
    dt: float = 0.025,
    method: str = "second_order",
    initial: Start = None,
    record: str | Sequence[str] | Mapping[str, Any] = ("v",),
    at: Any = None,
    every: float | None = None,
    probes: Probes | None = None,
    threshold: ArrayLike | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
    cells: Any = None,
    device: str = "cpu",
    dtype: str = "float64",
) -> tuple[Any, dict[str, Any]]:
    """Return the `Result` of a run, and its derivative with respect to each of the flat names `parameters`.

    A derivative is a `Result` too: its `v`, `[name]` and `spikes` are the derivatives of the run's, and its other
    attributes are the run's. For a `PerCompartment` it has one more axis after the batch's, for the values. The other
    arguments are those of `simulate`. The cost grows with the number of values; for many, see `gradient`.

    For a `Network`, each is the result of a network. An array over the cells or the connections adds its axis too.
    """
    options = {"duration": duration, "initial": initial, "record": record, "at": at, "every": every}
    options |= {"progress": progress, "executor": executor, "cells": cells, "probes": resolve_probes(probes, model)}
    settings = {"dt": dt, "method": method, "threshold": threshold, "threads": threads}
    run = _create_run(model, inputs, parameters, options, **settings, device=device, dtype=dtype)
    return compute_sensitivity(run)


def compute_gradient(run: Any, target: Any, loss: Loss | None) -> tuple[Any, dict[str, Any]]:
    """`run` is a `DifferentiableRun` or a `DifferentiableNetworkRun`."""
    if not isinstance(run, DifferentiableRun):
        from .network.derivatives import compute_network_gradient

        return compute_network_gradient(run, target, loss)
    check_loss_arguments(target, loss, bool(run.request.trace_names))
    if loss is None:
        value, derivatives = _differentiate_mean_square(run, checked_samples("target", target))
    else:
        result = run.simulate()
        run.check_divergence()
        value, trace_adjoints = split_loss_output(loss(result), "{recorded name: d value / d trace}")
        derivatives = run.backpropagate(validate_trace_adjoints(trace_adjoints, result))
    for name, array in derivatives.items():
        check_finite(name, array, run.simulate)
    return value, {name: x.reshape(run.shape + run.parameters.get_shape(name))[()] for name, x in derivatives.items()}


def compute_sensitivity(run: Any) -> tuple[Any, dict[str, Any]]:
    """`run` is a `DifferentiableRun` or a `DifferentiableNetworkRun`."""
    if not isinstance(run, DifferentiableRun):
        from .network.derivatives import compute_network_sensitivity

        return compute_network_sensitivity(run)
    tangents, result, derivatives = run.compute_tangents(), run.result, {}
    run.check_divergence()
    for name in run.parameters.names:
        if length := run.parameters.lengths.get(name):
            shape, ndim = run.parameters.get_shape(name), len(run.shape)
            derivatives[name] = stack_tangents(result, [tangents[name, i] for i in range(length)], ndim, shape)
            for _ in shape:
                derivatives[name] = _label_stacked_axes(derivatives[name], bool(run.shape))
        else:
            derivatives[name] = stack_tangents(result, [tangents[name, 0]], 0, ())
        for array in (*derivatives[name]._traces.values(), derivatives[name]._spike_times):
            check_finite(name, array, lambda: result)
    return result, derivatives


def create_differentiable_run(model: Any, *arguments: Any) -> Any:
    """Return a `DifferentiableRun`, or a `DifferentiableNetworkRun`. They take the same `arguments`."""
    if not is_network(model):
        return DifferentiableRun(model, *arguments)
    from .network.run import DifferentiableNetworkRun

    return DifferentiableNetworkRun(model, *arguments)


def _create_run(model: Any, inputs: Inputs, names: object, options: Mapping[str, Any], **settings: Any) -> Any:
    items: Any = inputs
    if not is_network(model):
        check_differentiable(model, settings["method"])
        items = checked_inputs(model, inputs)
    validated = Settings.validate(() if is_network(model) else items, **settings)
    arguments = model, items, validate_parameter_names(names), validated, options
    return (not is_network(model) and rebind_prepared_run(*arguments)) or create_differentiable_run(*arguments)


def _label_stacked_axes(result: Result, is_batch: bool) -> Result:
    expansion = BatchExpansion(1)
    return dataclasses.replace(
        result,
        model=result.model.replace(expansion.expand_values(result.model.parameters)) if is_batch else result.model,
        inputs=tuple(map(expansion.expand_input, result.inputs)),
        probes={name: probe._append_batch_axis() for name, probe in result.probes.items()},
        threshold=expansion.expand_value(result.threshold),
    )


def _differentiate_mean_square(run: DifferentiableRun, target: Floats) -> tuple[Any, dict[str, Floats]]:
    trace_shape = run.request.get_trace_shape(name := run.target_name)
    check_sample_counts(counts := count_target_samples(target, name, run.shape, trace_shape))
    if run.has_fused_residuals:
        squares, half_derivatives = run.differentiate_squared_error(target)
        if np.count_nonzero(np.isnan(squares)):
            run.simulate()
            run.check_divergence()
    else:
        trace = run.simulate()[name]
        run.check_divergence()
        residuals = np.where(np.isnan(target), 0.0, trace - target)
        axes = tuple(range(-len(trace_shape), 0))
        squares, half_derivatives = np.square(residuals).sum(axis=axes), run.backpropagate({name: residuals})
    scale = np.asarray(2 / counts)[..., None]
    return (squares / counts)[()], {flat: half * scale for flat, half in half_derivatives.items()}
