"""`gradient` and `sensitivity` of a network, whose targets, losses and results are mappings by population."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...description.network.network import Network
from ...description.network.populations import Population, as_cells
from ...description.values import Floats
from ...errors import ModelError, brief, unknown_name
from ...simulation.network.result import NetworkResult
from ...simulation.network.state import NetworkState
from ..losses import (
    check_finite,
    check_loss_arguments,
    check_sample_counts,
    count_target_samples,
    split_loss_output,
    validate_trace_adjoints,
)
from ..tangents import BatchExpansion, Tangent, stack_tangents
from ..target import checked_samples
from .run import DifferentiableNetworkRun

type TraceAdjoints = dict[str, dict[str, Floats]]  # by population, and then by recorded name

_LOSS_FORM = "{population: {recorded name: d value / d trace}}"


def compute_network_gradient(run: DifferentiableNetworkRun, target: Any, loss: Any) -> tuple[Any, dict[str, Any]]:
    recorded = [name for name, (request, _) in run.requests.items() if request.names]
    check_loss_arguments(target, loss, bool(recorded))
    if loss is None:
        value, trace_adjoints = _differentiate_mean_square(run, _validate_targets(target, recorded))
    else:
        run.check_divergence()
        value, by_population = split_loss_output(loss(run.simulate()), _LOSS_FORM)
        trace_adjoints = _validate_adjoints(by_population, run.simulate(), recorded)
    derivatives = run.backpropagate(trace_adjoints)
    for name, array in derivatives.items():
        check_finite(name, array, run.simulate)
    return value, {name: array[()] for name, array in derivatives.items()}


def compute_network_sensitivity(run: DifferentiableNetworkRun) -> tuple[NetworkResult, dict[str, NetworkResult]]:
    run.check_divergence()
    result, tangents, derivatives = run.simulate(), run.compute_tangents(), {}
    for name, shape in run.parameters.shapes.items():
        if not math.prod(shape):
            raise ModelError(f"{name} has no values, since there are no connections")
        network = _expand_network(result.model, BatchExpansion(len(shape), 1)) if shape and run.shape else result.model
        directions, populations = [tangents.pop((name, index)) for index in range(math.prod(shape))], {}
        for population, primal in result.items():
            constant = Tangent({}, np.zeros_like(primal._spike_times))  # of a source
            stacked = stack_tangents(primal, [x.get(population, constant) for x in directions], len(run.shape), shape)
            for array in (*stacked._traces.values(), stacked._spike_times):
                check_finite(name, array, run.simulate)
            if cells := network._cells.get(population):
                stacked = dataclasses.replace(stacked, model=cells.model, inputs=cells.inputs)
            populations[population] = stacked
        sources = {population: x.state for population, x in populations.items()}
        states = {population: sources.pop(population) for population in network._cells}
        state = NetworkState(states, sources, result.state._structure["outlines"], result.state.t, {})
        derivatives[name] = dataclasses.replace(result, model=network, state=state, _results=populations)
    return result, derivatives


def _expand_network(network: Network, expansion: BatchExpansion) -> Network:
    groups = dict(network.populations)
    for name, group in ((name, x) for name, x in groups.items() if x._shape):
        inputs: list[Any] = list(map(expansion.expand_input, as_cells(group).inputs))
        if isinstance(group, Population):
            initial: Any = group.initial
            groups[name] = group._with(
                model=group.model.replace(expansion.expand_values(group.model.parameters)),
                inputs=inputs,
                initial={**initial, **expansion.expand_values(initial)}
                if isinstance(initial, Mapping)
                else expansion.expand_value(initial),
                threshold=expansion.expand_value(group.threshold),
            )
        else:
            groups[name] = group._with(rate=inputs[0].waveform)
    return Network(groups, [x._replace(expansion.expand_values(x._fields)) for x in network.connections])


def _validate_targets(target: object, recorded: list[str]) -> dict[str, Floats]:
    if not isinstance(target, Mapping):
        if len(recorded) > 1:
            raise ModelError(f"target must map populations to arrays, since {', '.join(recorded)} are all recorded")
        target = {recorded[0]: target}
    if not target:
        raise ModelError(f"target must name a recorded population, such as {recorded[0]!r}")
    for name in target:
        if name not in recorded:
            raise ModelError(f"target: {unknown_name('recorded population', name, recorded)}")
    return {name: checked_samples(f"the target of {name}", values) for name, values in target.items()}


def _differentiate_mean_square(
    run: DifferentiableNetworkRun, targets: Mapping[str, Floats]
) -> tuple[Any, TraceAdjoints]:
    """The mean is over the samples of all `targets` together."""
    counts: Any = 0
    for population, target in targets.items():
        request, cells = run.requests[population]
        trace_shape = len(cells), *request.sites_shape, request.samples
        counts = counts + count_target_samples(target, f"{population}/{request.names[0]}", run.shape, trace_shape)
    check_sample_counts(counts)
    run.check_divergence()
    squares, trace_adjoints = np.zeros(run.shape), {}
    for population, target in targets.items():
        name = run.requests[population].request.names[0]
        residuals = run.simulate()[population][name] - target
        np.copyto(residuals, 0.0, where=np.isnan(target))
        rows = residuals.reshape(*run.shape, -1)
        squares += np.einsum("...i,...i->...", rows, rows)
        rows *= np.asarray(2 / counts)[..., None]
        trace_adjoints[population] = {name: rows.reshape(residuals.shape)}
    return (squares / counts)[()], trace_adjoints


def _validate_adjoints(by_population: Mapping[Any, Any], result: NetworkResult, recorded: list[str]) -> TraceAdjoints:
    for name, derivatives in by_population.items():
        if not isinstance(derivatives, Mapping):
            raise ModelError(f"loss must return (value, {_LOSS_FORM}), and {name!r} maps to {brief(derivatives)}")
        if name not in recorded:
            raise ModelError(f"loss: {unknown_name('recorded population', name, recorded)}")
    return {name: validate_trace_adjoints(derivatives, result[name]) for name, derivatives in by_population.items()}
