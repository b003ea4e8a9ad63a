"""What `to_jax` and `to_torch` add to a gradient, and an Optax loop beside Jaxley's. All arrays are float64."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from benchmarks.geometry import cylinder
from benchmarks.gradients import NAMES, TARGET, WORKLOADS
from benchmarks.isolation import isolated
from benchmarks.report import figure, grouped, progress, ratio, table
from benchmarks.timing import best_seconds
from benchmarks.workloads import Workload

POINT = WORKLOADS["single"]
CABLE = Workload("cable", np.array([0.2]), duration=20, geometry=cylinder(1000, 2, max_length=10), record_v=True)
SITES = list(range(9, CABLE.compartments, 10))  # the compartments that are recorded
ITERATIONS = 30  # of the loop
METHODS = ("second_order", "backward_euler")
JAXLEY_LEVELS = 2  # of checkpoints; one is three times slower, and three are slower by a third
POINT_TASK, CABLE_TASK = "a point neuron's gradient", "an Optax step on a cable"

type ComputeTraces = Callable[[dict[str, Any]], Any]  # from each of NAMES, in each compartment, to V at SITES


@dataclass(frozen=True)
class Timing:
    task: str
    contender: str
    milliseconds: float
    loss: float  # after the loop, as a fraction of the first


def _import_jax() -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platform_name", "cpu")
    return jax


def _time_point_neuron(runs: int) -> list[Timing]:
    import hhcore as hh
    from benchmarks.simulators.hhcore import arguments

    compiled = hh.compile_model(**arguments(POINT) | {"method": "second_order"}, parameters=NAMES)
    values = {name: compiled.model.parameters[name] for name in NAMES}
    calls = {"`CompiledModel.gradient`": partial(compiled.gradient, values, target=TARGET)}
    if find_spec("jax"):
        jax, jax_function = _import_jax(), compiled.to_jax()
        differentiate = jax.jit(jax.value_and_grad(lambda x: ((jax_function(x)["v"] - TARGET) ** 2).mean()))
        arrays = jax.tree.map(jax.numpy.asarray, values)
        calls["`to_jax`, under `jit`"] = lambda: differentiate(arrays)[0].block_until_ready()
    if find_spec("torch"):
        calls |= _create_torch_calls(compiled, values)
    # Each is called twice in turn, so that the second call finds the caches as a loop would.
    times = best_seconds(*(call for call in calls.values() for _ in range(2)), runs=runs)[1::2]
    return [Timing(POINT_TASK, name, 1e3 * seconds, 1.0) for name, seconds in zip(calls, times, strict=True)]


def _create_torch_calls(compiled: Any, values: dict[str, float]) -> dict[str, Callable[[], Any]]:
    import torch

    function = compiled.to_torch()
    tensors = {name: torch.tensor(x, dtype=torch.float64, requires_grad=True) for name, x in values.items()}
    target, zero = torch.full((POINT.steps + 1,), TARGET, dtype=torch.float64), torch.zeros((), dtype=torch.float64)

    class EmptyFunction(torch.autograd.Function):  # type: ignore[misc]
        @staticmethod
        def forward(*_: Any) -> Any:
            compiled.gradient(values, target=TARGET)
            return target.detach()

        @staticmethod
        def backward(*_: Any) -> Any:
            return (zero,) * len(tensors)

    def differentiate(compute_trace: Callable[[], Any]) -> Callable[[], Any]:
        return lambda: torch.nn.functional.mse_loss(compute_trace(), target).backward()

    return {
        "`to_torch`": differentiate(lambda: function(tensors)["v"]),
        "`CompiledModel.gradient` in an empty `torch.autograd.Function`": differentiate(
            lambda: EmptyFunction.apply(*tensors.values())
        ),
    }


def _prepare_hhcore(method: str) -> ComputeTraces:
    import hhcore as hh
    from benchmarks.simulators.hhcore import arguments

    keywords = arguments(CABLE) | {"method": method, "at": [(0, (x + 0.5) / CABLE.compartments) for x in SITES]}
    profile = hh.PerCompartment(np.ones(CABLE.compartments))
    model = keywords.pop("model").replace(dict.fromkeys(NAMES, profile))
    function = hh.compile_model(model, parameters=NAMES, **keywords).to_jax()
    return lambda values: function(values)["v"]


def _prepare_jaxley() -> ComputeTraces:
    from benchmarks.simulators.jaxley import XLA_FLAGS
    from benchmarks.simulators.jaxley_gradient import create_trace_function

    os.environ["XLA_FLAGS"] = XLA_FLAGS
    return create_trace_function(CABLE, NAMES, SITES, JAXLEY_LEVELS)


def _time_loop(prepare: Callable[[], ComputeTraces], runs: int) -> tuple[float, float]:
    """Adam trains the logarithms of the conductances, toward the simulator's own traces for a gradient of them."""
    jax = _import_jax()
    import optax

    compute_traces, optimizer = prepare(), optax.adam(0.003)
    gbar = {name: CABLE.membrane.parameters[name.replace(".", "_")] for name in NAMES}
    target = jax.jit(compute_traces)({name: x * np.linspace(1.05, 0.9, CABLE.compartments) for name, x in gbar.items()})

    def compute_loss(logarithms: dict[str, Any]) -> Any:
        return ((compute_traces(jax.tree.map(jax.numpy.exp, logarithms)) - target) ** 2).mean()

    @jax.jit
    def take_step(logarithms: dict[str, Any], state: Any) -> tuple[Any, Any, Any]:
        loss, gradient = jax.value_and_grad(compute_loss)(logarithms)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(logarithms, updates), state, loss

    def run_loop() -> float:
        logarithms = {name: jax.numpy.asarray(np.full(CABLE.compartments, np.log(x))) for name, x in gbar.items()}
        state, losses = optimizer.init(logarithms), []
        for _ in range(ITERATIONS):
            logarithms, state, loss = take_step(logarithms, state)
            losses.append(loss)
        return float(losses[-1]) / float(losses[0])

    loss = run_loop()
    return 1e3 * best_seconds(run_loop, runs=runs)[0] / ITERATIONS, loss


def measure(is_quick: bool) -> Iterator[Timing]:
    yield from isolated(partial(_time_point_neuron, 5 if is_quick else 500))
    contenders: dict[str, Callable[[], ComputeTraces]] = {
        f"hhcore, `{method}`": partial(_prepare_hhcore, method) for method in METHODS
    }
    if find_spec("jaxley"):
        contenders["Jaxley"] = _prepare_jaxley
    for name, prepare in contenders.items() if find_spec("optax") else ():
        milliseconds, loss = isolated(partial(_time_loop, prepare, 1 if is_quick else 5))
        progress(f"{name}: {figure(milliseconds)} ms, loss {loss:.3g}")
        yield Timing(CABLE_TASK, name, milliseconds, loss)


def markdown(timings: Sequence[Timing]) -> str:
    rows = [
        [f"{task}: {x.contender}", figure(x.milliseconds), ratio(x.milliseconds / group[0].milliseconds)]
        for task, group in grouped(timings, lambda timing: timing.task).items()
        for x in group
    ]
    return table(["call", "ms", "over the first of its kind"], rows)


def problems(timings: Sequence[Timing]) -> Iterator[str]:
    for timing in timings:
        if timing.task == CABLE_TASK and not timing.loss < 0.3:
            yield f"{timing.contender}: the loop left {timing.loss:.0%} of the loss"
