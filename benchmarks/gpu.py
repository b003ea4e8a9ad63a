"""Times hhcore on a GPU and on the same machine's CPU cores, and the peers on that GPU, in ns per compartment-step.

Run `python -m benchmarks.gpu`. A time is the least of a few whole warm calls that return spike counts to the host.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import hhcore as hh
from benchmarks.gpu_gradients import time_gradients
from benchmarks.simulators.hhcore import simulation
from benchmarks.simulators.hhcore_networks import cobahh, ring, stepper, wang_buzsaki
from benchmarks.timing import best_seconds
from benchmarks.workloads import DEFAULT_DATA, DT, Workload, _stomatogastric_sweep, catalogue, sweep

type Run = tuple[str, Workload, Callable[[], Any]]  # a label, what it simulates, and a call that returns spike counts

_CPU_FRACTION = 16  # of a large batch; the CPU's time for a member does not depend on the size beyond that
_JAXLEY_STEPS = 1000  # it stores V at every step
_FIRST_CALL = """
import time, hhcore as hh
model, start = hh.models.squid_1952(), time.perf_counter()
hh.simulate(model, hh.CurrentDensity([5, 10]), duration=10, device="cuda")
print(f"{time.perf_counter() - start:.2f}")
"""


def build_workloads(data: Path) -> dict[str, Workload]:
    known, points, random = catalogue(data), sweep(2**20), np.random.default_rng(0)
    scatter = {name: gbar * random.uniform(0.8, 1.2, 2**20) for name, gbar in (("na.gbar", 120), ("k.gbar", 36))}
    workloads = {
        "points": points,
        "random_points": replace(points, drive=random.permutation(points.drive), varied=scatter),
        "stomatogastric": replace(_stomatogastric_sweep(2**18), duration=250),
        "scheme": replace(known["resurgent_sweep"], drive=np.linspace(30, 10, 2**18)),
        "4096_trees": replace(known["64_trees"], drive=np.linspace(0.25, 0.5, 4096)),
        "64_trees": known["64_trees"],
    }
    if "hay" in known:
        workloads["hay"] = replace(known["hay"], drive=np.linspace(0.8, 2, 1024), duration=25)
    return workloads


def generate_own_runs(workload: Workload, device: str) -> Iterator[Run]:
    if device == "cpu" and workload.members >= 4096:
        varied = {name: values[::_CPU_FRACTION] for name, values in workload.varied.items()}
        workload = replace(workload, drive=workload.drive[::_CPU_FRACTION], varied=varied)
    for dtype in ("float64", "float32") if device == "cuda" else ("float64",):
        for method in ("backward_euler", "second_order"):
            call = simulation(workload, method=method, device=device, dtype=dtype, threads=None)
            yield f"hhcore {device} {dtype} {method}", workload, lambda call=call: call().spike_counts


def generate_peer_runs(workload: Workload, peer: str) -> Iterator[Run]:
    """The peers take the first-order step, with the gates' faster update that needs no exponential."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    if workload.hay_folder or (peer == "scan" and not workload.is_point):
        return
    if peer == "jaxley":
        workload = replace(workload, duration=_JAXLEY_STEPS * workload.dt)
    inputs = workload.drive, workload.varied_symbols
    for dtype in ("float64", "float32"):
        jax.config.update("jax_enable_x64", dtype == "float64")
        members = (
            {"": _build_jaxley(workload)}
            if peer == "jaxley"
            else {f" unroll={n}": _build_scan(workload, n) for n in (1, 4, 16)}
        )
        for suffix, member in members.items():
            function = jax.jit(jax.vmap(member))
            yield f"{peer} {dtype}{suffix}", workload, lambda function=function: np.asarray(function(*inputs))


def _create_mechanism(workload: Workload) -> Any:
    from benchmarks.simulators import Options
    from benchmarks.simulators.jaxley import WholeMembrane

    return WholeMembrane(workload.membrane, Options("bwd_euler", pade=True))


def _build_jaxley(workload: Workload) -> Callable[..., Any]:
    import jax.numpy as jnp
    import jaxley

    from benchmarks.simulators.jaxley import _cell

    cell = _cell(workload.geometry)
    cell.insert(_create_mechanism(workload))
    cell.set("v", float(workload.membrane.initial))
    electrode = cell.select(nodes=[0])
    cell.select(nodes=[len(cell.nodes) - 1]).record("v", verbose=False)

    def count_spikes(drive: Any, varied: dict[str, Any]) -> Any:
        settings = None
        for name, value in varied.items():
            settings = cell.data_set(name, value, settings)
        stimulus = electrode.data_stimulate(jnp.full(workload.steps, drive))
        (v,) = jaxley.integrate(cell, param_state=settings, data_stimuli=stimulus, delta_t=workload.dt)
        return jnp.sum((v[:-1] < 0) & (v[1:] >= 0))

    return count_spikes


def _build_scan(workload: Workload, unroll: int) -> Callable[..., Any]:
    """A point neuron as a plain loop in JAX."""
    import jax
    import jax.numpy as jnp

    mechanism, dt = _create_mechanism(workload), workload.dt

    def count_spikes(drive: Any, varied: dict[str, Any]) -> Any:
        parameters = mechanism.channel_params | varied

        def take_step(carry: Any, _: None) -> Any:
            v, states, count = carry
            states = mechanism.update_states(states, dt, v, parameters)
            current, slope = jax.value_and_grad(lambda x: 1e3 * mechanism.compute_current(states, x, parameters))(v)
            after = v + (drive - current) / (1 / dt + slope)
            return (after, states, count + ((v < 0) & (after >= 0))), None

        v, states = jax.tree.map(lambda x: x + 0 * drive, (workload.membrane.initial, mechanism.channel_states))
        return jax.lax.scan(take_step, (v, states, jnp.int32(0)), length=workload.steps, unroll=unroll)[0][2]

    return count_spikes


def time_networks(device: str) -> None:
    """As for the peers, only the run counts. The time to lay out the network is printed beside it."""
    circuits = [(cobahh, 4000), (cobahh, 400_000), (ring,), (wang_buzsaki,)]
    for build, *size in circuits:
        network, duration = build(*size), 25 if device == "cpu" else 250
        compartment_steps = sum(x.size * x.model.compartments for x in network._cells.values()) * duration / DT
        for method in ("backward_euler", "second_order"):
            start_time = time.perf_counter()
            run = stepper(network, duration, method=method, device=device, threads=None)
            layout_seconds = time.perf_counter() - start_time
            seconds, spike_count = min(run() for _ in range(2))
            figures = f"{1e9 * seconds / compartment_steps:9.4f} ns {seconds:7.3f} s {spike_count} spikes"
            name, label = " ".join(map(str, [build.__name__, *size])), f"hhcore {device} float64 {method}"
            print(f"{name:15} {label:36} {figures}; laid out in {layout_seconds:.1f} s", flush=True)


def time_first_calls() -> None:
    with tempfile.TemporaryDirectory() as directory:
        for cache in ("empty", "warm"):
            environment = os.environ | {"HHCORE_CACHE_DIR": directory, "CUDA_CACHE_DISABLE": "1"}
            seconds = subprocess.check_output([sys.executable, "-c", _FIRST_CALL], env=environment, text=True)
            print(f"first call of a process, {cache} disk cache: {seconds.strip()} s", flush=True)


def measure_errors() -> None:
    """Print how far the spikes of each model of the catalogue are from the CPU's, under 16 drives for 1 s.

    A member is left out as chaotic if a relative change of 1e-9 in its drive moves a spike by 1e-4 ms on the CPU.
    """

    def run(name: str, factor: float = 1.0, **options: str) -> list[Any]:
        drives = hh.CurrentDensity(factor * np.geomspace(1, 100, 16))
        spikes = hh.simulate(getattr(hh.models, name)(), drives, duration=1000, dt=DT, record=(), **options).spikes
        return [spikes[member] for member in range(16)]

    def compute_errors(actual: list[Any], expected: list[Any]) -> Any:
        pairs = zip(actual, expected, strict=True)
        return np.array([np.abs(x - y).max(initial=0) if len(x) == len(y) else np.inf for x, y in pairs])

    for name in (name for name in hh.models.__all__ if name != "mrg_axon"):
        expected = run(name)
        is_regular = compute_errors(run(name, 1 + 1e-9), expected) < 1e-4
        errors = {x: compute_errors(run(name, device="cuda", dtype=x), expected) for x in ("float64", "float32")}
        figures = (f"{dtype} {error[is_regular].max():.1e} ms" for dtype, error in errors.items())
        print(f"{name:17} {np.sum(~is_regular)} chaotic; {'; '.join(figures)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", help="default all")
    choices = ["first_call", "errors", "cuda_networks", "cpu_networks", "cuda", "cpu", "scan", "jaxley"]
    parts = [*choices, "cuda_gradients", "cpu_gradients", "jaxley_gradients"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA, help="the directory of the public test data")
    options = parser.parse_args()
    if "first_call" in options.parts:
        time_first_calls()
    if "errors" in options.parts:
        measure_errors()
    for part in (name for name in options.parts if name.endswith("_networks")):
        time_networks(part.removesuffix("_networks"))
    for part in (name for name in options.parts if name.endswith("_gradients")):
        time_gradients(part.removesuffix("_gradients"))
    workloads = build_workloads(options.data)
    for simulator in (name for name in options.parts if name in choices[4:]):
        generate_runs = generate_own_runs if simulator in ("cuda", "cpu") else generate_peer_runs
        for name in options.workloads or workloads:
            for label, workload, call in generate_runs(workloads[name], simulator):
                spike_count, (seconds,) = np.mean(call()), best_seconds(call, runs=3)
                figures = f"{workload.nanoseconds(seconds):9.4f} ns {seconds:7.3f} s {spike_count:8.4f} spikes each"
                print(f"{name:15} {label:36} {figures}", flush=True)


if __name__ == "__main__":
    main()
