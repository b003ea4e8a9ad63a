"""The gradient rows of `benchmarks.gpu`: of the mean of (V + 50 mV)² by three conductances, for each member."""

import os
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import hhcore as hh
from benchmarks.simulators.hhcore import arguments
from benchmarks.timing import best_seconds
from benchmarks.workloads import TREE, Workload, sweep

type Run = tuple[str, Workload, Callable[[], Any]]  # a label, what it simulates, and a call that returns the loss first

WORKLOADS = {
    "point_gradients": replace(sweep(2**16, duration=100), record_v=True),
    "tree_gradients": replace(TREE, drive=np.linspace(0.25, 0.5, 256), duration=25, record_v=True),
}

_NAMES, _TARGET = ("na.gbar", "k.gbar", "leak.gbar"), -50.0
_UNCHECKPOINTED_STEPS = 200  # so that Jaxley's whole tape fits into a GPU's memory


def create_gradient_call(workload: Workload, **changes: Any) -> Callable[[], Any]:
    return partial(hh.gradient, **arguments(workload) | changes, parameters=_NAMES, target=_TARGET)


def _generate_own_runs(workload: Workload, device: str) -> Iterator[Run]:
    for dtype in ("float64", "float32") if device == "cuda" else ("float64",):
        for method in ("backward_euler", "second_order"):
            call = create_gradient_call(workload, method=method, device=device, dtype=dtype, threads=None)
            yield f"hhcore {device} {dtype} {method}", workload, call


def _generate_jaxley_runs(workload: Workload) -> Iterator[Run]:
    """Jaxley takes the first-order step with the gates' faster update, without checkpoints and with two levels."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    from benchmarks.simulators.jaxley_gradient import create_gradient_function

    def run_on_device(function: Any, inputs: Any) -> Any:
        return jax.device_get(function(*inputs))

    jax.config.update("jax_enable_x64", True)
    symbols = [name.replace(".", "_") for name in _NAMES]
    # Two levels of checkpoints round the steps up to a square.
    for levels, steps in ((1, _UNCHECKPOINTED_STEPS), (2, round(workload.steps**0.5) ** 2)):
        timed = replace(workload, duration=steps * workload.dt)
        function, inputs = create_gradient_function(timed, symbols, _TARGET, levels, pade=True)
        yield f"jaxley float64 levels={levels}", timed, partial(run_on_device, function, inputs)


def time_gradients(simulator: str) -> None:
    """`simulator` is "jaxley" or a device."""
    for name, whole in WORKLOADS.items():
        runs = _generate_jaxley_runs(whole) if simulator == "jaxley" else _generate_own_runs(whole, simulator)
        for label, workload, call in runs:
            start, loss = time.perf_counter(), np.mean(call()[0])
            first = time.perf_counter() - start
            (warm,) = best_seconds(call, runs=5)
            figures = f"{workload.nanoseconds(warm):9.4f} ns {warm:7.3f} s first {first:4.1f} s"
            print(f"{name:15} {label:36} {figures} loss {loss:.3f}", flush=True)
