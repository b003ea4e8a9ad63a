"""The front door: check the arguments, run each member, and gather the result."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from ..description.cell import Model, checked_model, validate_initial_values
from ..description.fields import batch_shapes
from ..description.inputs import Input, checked_inputs
from ..description.location import Location
from ..description.network.network import Network
from ..description.probes import Probes
from ..description.values import Value, batch_shape, number
from ..errors import ModelError, SimulationError, warn
from ..simulation.network.result import NetworkResult
from ..simulation.request import (
    Request,
    build_request,
    count_steps,
    get_probe_shapes,
    resolve_probes,
    steps_to_time,
    validate_dt,
    validate_method,
)
from ..simulation.result import Result
from ..simulation.state import State, describe_structure
from .channel_noise import stack_counts
from .circuit import circuit_of
from .fields import compute_signal, create_meter
from .member import Member
from .network import simulate_network
from .receptors import connection_of, ions_fed_by, with_receptors
from .recorder import Recorder
from .scheme import Neuron, stack_states
from .spikes import Detector, least_dip
from .start import RESTLESS_V, Initial, Start
from .stimulus import drives


@overload
def simulate(
    model: Model,
    inputs: Input | Iterable[Input] = (),
    *,
    duration: float,
    dt: float = 0.025,
    method: str = "second_order",
    initial: State | Mapping[str, ArrayLike] | ArrayLike | None = None,
    record: str | Iterable[str] = ("v",),
    at: Location | Sequence[Location] = None,
    every: float | None = None,
    probes: Probes | None = None,
    threshold: ArrayLike | None = None,
) -> Result: ...


@overload
def simulate(
    model: Network,
    *,
    duration: float,
    dt: float = 0.025,
    method: str = "second_order",
    record: Any = ("v",),
    at: Any = None,
    every: float | None = None,
    probes: Probes | None = None,
    cells: Any = None,
) -> NetworkResult: ...


def simulate(
    model: Model | Network,
    inputs: Input | Iterable[Input] = (),
    *,
    duration: float,
    dt: float = 0.025,
    method: str = "second_order",
    initial: State | Mapping[str, ArrayLike] | ArrayLike | None = None,
    record: str | Iterable[str] = ("v",),
    at: Location | Sequence[Location] = None,
    every: float | None = None,
    probes: Probes | None = None,
    threshold: ArrayLike | None = None,
    cells: Any = None,
) -> Result | NetworkResult:
    """Run `model` for `duration` ms as `hhcore.simulate` does, in plain Python and far more slowly.

    The arguments and the result are those of `hhcore.simulate`. A `State` gives its variables and its clock,
    but not the memory of the integrator or the inputs: the extrapolation of `second_order` and correlated
    noise start afresh, so a split run need not equal a whole one. Earlier synaptic events still count:
    a point `Mechanism` goes through them with its compartment held as it starts. A `Network` starts only
    from the values of its populations.
    """
    dt, method = validate_dt(dt), validate_method(method)
    if method == "adaptive":
        raise ModelError("the reference takes fixed steps; to check 'adaptive', use 'second_order' with a small dt")
    probes = resolve_probes(probes, model)
    if isinstance(model, Network):
        if initial is not None or threshold is not None or inputs:
            raise ModelError("the reference takes a network's inputs, initial and threshold only from each Population")
        return simulate_network(model, dt, method, duration, record, at, every, cells, probes)
    if cells is not None:
        raise ModelError("cells= chooses among the cells of a Network, and this model is none")
    model = checked_model(model)
    inputs = checked_inputs(model, inputs)
    start = _checked_initial(model, initial)
    first_step = count_steps("the state's time", start.t, dt) if isinstance(start, State) else 0
    request = build_request(model, inputs, dt, first_step, duration, record, at, every, probes)
    level = None if threshold is None else number("threshold", threshold, "mV")
    shape = batch_shape(
        {"the model and its inputs": _batch_shape(model, inputs, start, level), **get_probe_shapes(probes)}
    )

    members = [Member(shape, index) for index in range(math.prod(shape))]
    runs = [_run_member(member, model, inputs, method, start, level, request) for member in members]
    if restless := sum(is_restless for _, is_restless in runs):
        who = f"{restless} of the batch's {len(members)} members" if shape else "the model"
        warn(f"no stable rest was found for {who}; starting from {RESTLESS_V:g} mV. Give initial= to choose")

    recorders, trace_shape = [recorder for recorder, _ in runs], (*shape, *request.sites_shape)
    trains = [train for recorder in recorders for train in recorder.spikes]
    traces = {name: np.reshape([x.traces[name] for x in recorders], (*trace_shape, -1)) for name in request.names}
    for name, probe in probes.items():
        signals = [
            compute_signal(probe, x, model, x, y.meter, request.samples)
            for x, y in zip(members, recorders, strict=True)
        ]
        traces[name] = np.reshape(signals, (*shape, -1, request.samples))
    neurons = [recorder.neuron for recorder in recorders]
    counts = stack_counts([neuron.channel_populations for neuron in neurons], shape)
    result = Result(
        _times=request,
        spike_counts=np.reshape([len(train) for train in trains], trace_shape),
        state=State(describe_structure(model), stack_states(neurons, shape), request.end, counts),
        model=model,
        inputs=inputs,
        method=method,
        dt=dt,
        at=request.at,
        threshold=level,
        probes=probes,
        _traces=traces,
        _spike_times=np.array([time for train in trains for time in train], dtype=float),
    )
    if failures := [(*x.failure, member.index) for member, x in zip(members, recorders, strict=True) if x.failure]:
        step, name, index = min(failures)
        where = f" in member {index}" if shape else ""
        raise SimulationError(f"{name} stopped being finite at {steps_to_time(step, dt):g} ms{where}", result)
    return result


def _checked_initial(model: Model, initial: object) -> Initial:
    if isinstance(initial, State):
        initial._check_compatible(model)
        return initial
    return validate_initial_values(model, initial)


def _batch_shape(model: Model, inputs: Sequence[Input], initial: Initial, threshold: Value | None) -> tuple[int, ...]:
    shapes = {"model": model._shape} | {f"input {index}": item._shape for index, item in enumerate(inputs)}
    if isinstance(initial, State):
        shapes["initial"] = initial.shape
    elif isinstance(initial, Mapping):
        shapes |= batch_shapes({f"initial {name}": value for name, value in initial.items()})
    else:
        shapes |= batch_shapes({"initial": initial})
    return batch_shape(shapes | batch_shapes({"threshold": threshold}))


def _run_member(
    member: Member,
    model: Model,
    inputs: Sequence[Input],
    method: str,
    initial: Initial,
    threshold: Value | None,
    request: Request,
) -> tuple[Recorder, bool]:
    """Return the recorder of the finished run, and whether it needed a stable rest and has none."""
    locations = [*request.locations, *(getattr(item, "at", None) for item in inputs)]
    synapses = with_receptors(inputs)
    circuit = circuit_of(model, member, locations, ions_fed_by(synapses))
    steps = range(request.first_step, request.first_step + request.steps)
    start = Start(circuit, member, initial, steps_to_time(steps.start, request.dt))
    connections = [
        connection_of(x, circuit, start.states, member, steps, request.dt, index) for index, x in enumerate(synapses)
    ]
    neuron = Neuron(circuit, start.states, connections, request.dt, method)
    neuron.channel_populations, neuron.random_numbers = start.channel_populations, start.random_numbers

    patches = [circuit.compartments[circuit.sites[location].compartment].patch for location in request.locations]
    thresholds = [member(patch.equations.membrane.threshold if threshold is None else threshold) for patch in patches]
    dip = least_dip(inputs, circuit, member, request.dt)
    detectors = [Detector(level, dip, request.dt) for level in thresholds]
    recorder = Recorder(neuron, request, detectors, inputs, member, create_meter(model, circuit, inputs, request))
    recorder.run(drives(inputs, model, circuit, member, steps, request.dt))
    return recorder, start.restless
