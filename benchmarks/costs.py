"""What single features cost, each as a time or as the ratio of two calls that take turns in one process."""

import compileall
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from timeit import timeit
from typing import Any

import numpy as np

import hhcore as hh
from benchmarks.compare import disagreements
from benchmarks.geometry import binary_tree
from benchmarks.isolation import Failed, Unavailable, isolated, run_command
from benchmarks.report import figure, progress, table
from benchmarks.scaling import peak_megabytes
from benchmarks.simulators import require
from benchmarks.simulators.hhcore import (
    arguments,
    model,
    simulation,
    squid_as_mechanism,
    squid_with_scheme,
    typed_squid,
)
from benchmarks.timing import best_reported, best_seconds
from benchmarks.workloads import (
    AXON,
    HAY_CELL,
    HAY_FOLDER,
    SINGLE,
    STOMATOGASTRIC_SWEEP,
    SWC_FILE,
    SWEEP,
    TREE,
    Workload,
    sweep,
)

FREQUENCIES = np.geomspace(0.1, 1000, 1000)  # Hz
STREAMED_FEATURES = ["spike_count", "latency", "burst_count", "burst_period", "duty_cycle", "steady_state"]

FIRST_RESULT = """
import time, numpy
start = time.perf_counter()
import hhcore as hh
hh.simulate(hh.models.squid_1952(), hh.CurrentDensity(10), duration=100).spikes
print(time.perf_counter() - start)
"""


@dataclass(frozen=True)
class Cost:
    what: str
    unit: str
    measure: Callable[[], float]
    cores: int = 1


@dataclass(frozen=True)
class Outcome:
    what: str
    unit: str
    value: float | None = None
    absent: str = ""
    problem: str = ""


def _milliseconds(call: Callable[[], object]) -> float:
    return 1e3 * best_seconds(call, runs=20)[0]


def _existing(path: Path) -> Path:
    if not path.exists():
        raise Unavailable("no data")
    return path


def _ratio(workload: Workload, top: dict[str, Any], bottom: dict[str, Any]) -> float:
    """Between two sets of changes to the workload's call."""
    slow, fast = best_seconds(simulation(workload, **top), simulation(workload, **bottom), runs=15)
    return slow / fast


def _with_change(workload: Workload, **changes: Any) -> Callable[[], float]:
    return partial(_ratio, workload, changes, {})


def _retyped(workload: Workload, squid: Callable[[], hh.Membrane], method: str = "backward_euler") -> float:
    """Another way to write the squid, against the catalogue's, with which it must agree."""
    sides = {"the catalogue": {"method": method}, squid.__name__: {"method": method, "model": squid()}}
    counts = {label: simulation(workload, **changes)().spike_counts.tolist() for label, changes in sides.items()}
    for problem in disagreements(counts):
        raise RuntimeError(problem)
    return _ratio(workload, *reversed(sides.values()))


def _two_dask_workers(workload: Workload) -> float:
    require("distributed")
    from distributed import Client, LocalCluster

    options: dict[str, Any] = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=1, **options) as one,
        LocalCluster(n_workers=2, **options) as two,
        Client(one) as alone,
        Client(two) as together,
    ):
        return _ratio(workload, {"executor": alone}, {"executor": together})


def _added_seconds(workload: Workload, inputs: list[Any]) -> float:
    usual = arguments(workload)["inputs"]
    with_them, without = best_seconds(simulation(workload, inputs=[usual, *inputs]), simulation(workload))
    return with_them - without


def _noise(workload: Workload) -> float:
    return workload.nanoseconds(_added_seconds(workload, [hh.CurrentDensity(hh.Noise(1, tau=5, seed=0))]))


def _scattered(workload: Workload, count: int, **kinetics: Any) -> list[hh.Synapse]:
    """Scattered over the tree, each with five events and too weak to change how the cell fires."""
    generator = np.random.default_rng(0)
    branches = generator.integers(len(workload.geometry.parents), size=count).tolist()
    events = np.sort(generator.uniform(0, workload.duration, (count, 5)))
    return [
        hh.Synapse(times, weight=1e-6, at=(branch, generator.uniform()), **kinetics)
        for branch, times in zip(branches, events, strict=True)
    ]


def _synapses(workload: Workload, count: int) -> float:
    synapses = _scattered(workload, count, tau_rise=0.5, tau_decay=5)
    return 1e9 * _added_seconds(workload, synapses) / (count * workload.steps)


def _receptors(workload: Workload, method: str) -> float:
    synapses = _scattered(workload, 1000, receptor=hh.Receptor(tau_decay=5, tau_rise=0.5))
    inputs = [arguments(workload)["inputs"], *synapses]
    return _ratio(workload, {"method": method, "inputs": inputs}, {"method": method})


def _synaptic_currents(cell_count: int, every: float) -> float:
    cells = hh.Population(hh.Cell.point(hh.models.squid_1952(), area=1000), cell_count, initial=-65)
    projection = hh.Projection("drive", "cells", hh.Receptor(2), indegree=50, weight=1e-5, delay=1)
    network = hh.Network({"drive": hh.PoissonSource(500, 20), "cells": cells}, projection)
    run = partial(hh.simulate, network, duration=100, threads=1, every=every)
    recorded, bare = best_seconds(partial(run, record={"drive->cells": "current"}), partial(run, record=()))
    return recorded / bare


def warm_run() -> Callable[[], float]:
    """A timer of the best of a burst, since one run is over before the processor's caches are warm."""
    run = simulation(replace(SINGLE, duration=100), initial=None)
    return lambda: best_seconds(run, runs=20)[0]


def first_result() -> Callable[[], float]:
    """A timer of a fresh process, which finds this hhcore in its working directory."""
    package = Path(hh.__file__).parent
    compileall.compile_dir(package, quiet=1)  # as installing does
    return lambda: float(run_command([sys.executable, "-c", FIRST_RESULT], package.parent))


def _latency(timer: Callable[[], Callable[[], float]]) -> float:
    return 1e3 * best_reported(timer())[0]


def _python_step() -> float:
    step = hh.Simulation(hh.models.squid_1952(), hh.CurrentDensity(10), method="backward_euler").step
    calls = 100_000
    return 1e9 * best_reported(partial(timeit, step, number=calls))[0] / calls


def _swc_to_first_step(swc: Path) -> float:
    def load_and_step() -> None:
        cell = hh.Cell(hh.read_morphology(_existing(swc)), hh.models.squid_1952())
        hh.Simulation(cell, threads=1).step()

    return _milliseconds(load_and_step)


def _hay_load(cell: Path) -> float:
    return _milliseconds(partial(hh.read_neuroml, _existing(cell), temperature=6.3))


def _impedance() -> float:
    """With the search for rest and the linearisation, which NEURON's figure goes without."""
    tree = model(TREE)
    return _milliseconds(lambda: hh.linearize(tree).impedance(FREQUENCIES, at=TREE.geometry.electrode))


def _neuron_impedance(gates: bool, sample: int) -> float:
    require("neuron")
    from benchmarks.simulators.neuron import impedance_sweep

    # NEURON starts afresh at each frequency, so a sample of them gives the time of all.
    stride = len(FREQUENCIES) // sample
    return stride * _milliseconds(impedance_sweep(TREE, FREQUENCIES[::stride], gates))


def _features(traces: int, density: tuple[float, float]) -> float:
    """Processor seconds for all features of noisy squid traces: 1 s at 10 kHz, with a step of 800 ms."""
    window, kinds = (100, 900), 100
    step = hh.CurrentDensity(hh.Step(np.linspace(*density, kinds), *window))
    result = hh.simulate(hh.models.squid(), step, duration=999.9, every=0.1, threads=1)
    v = np.tile(result.v + np.random.default_rng(0).normal(0, 0.2, result.v.shape), (traces // kinds, 1))

    def processor_seconds() -> float:
        start = time.process_time()
        hh.features((result.t, v), window=window)
        return time.process_time() - start

    return best_reported(processor_seconds, runs=3, patience=5)[0]


def _measure_population_megabytes(member_count: int, duration: float) -> float:
    """Return the peak memory of the process for the features of squid membranes that fire at up to 87 Hz."""
    drive = hh.CurrentDensity(np.linspace(0, 20, member_count))
    hh.simulate(hh.models.squid(), drive, duration=duration, features=STREAMED_FEATURES)
    return peak_megabytes()


def catalogue(data: Path, quick: bool) -> list[Cost]:
    def sized(workload: Workload) -> Workload:
        return workload.reduced() if quick else workload

    small, large, tree = sized(SWEEP), sized(sweep(16_384)), sized(TREE)
    second_order = [
        Cost(f"second order / backward Euler, `{w.name}`", "×", _with_change(sized(w), method="second_order"))
        for w in (SINGLE, SWEEP, STOMATOGASTRIC_SWEEP, AXON, TREE)
    ]
    synapses = [
        Cost(f"{count:,} synapses on `tree`, per synapse-step", "ns", partial(_synapses, tree, count))
        for count in (1000, 2000, 4000)
    ]
    mechanisms = [
        Cost(f"{what}, `{method}`", "×", partial(measure, method))
        for what, measure in (
            ("squid as a `Mechanism` / ours, `sweep`", partial(_retyped, small, squid_as_mechanism)),
            ("sodium as an 8-state `Markov` / ours, `sweep`", partial(_retyped, small, squid_with_scheme)),
            ("`tree` with 1,000 receptors / bare", partial(_receptors, tree)),
        )
        for method in ("backward_euler", "second_order")
    ]
    threads = [
        Cost(f"one thread / two, {what}", "×", partial(_ratio, workload, {}, {"threads": 2}), cores=2)
        for what, workload in (
            ("sweep of 16,384", large),
            ("64 trees", sized(replace(TREE, drive=TREE.drive.repeat(64), duration=100))),
        )
    ]
    large_tree = sized(replace(TREE, geometry=binary_tree(10_000, compartments_each=10), duration=25))
    threads += [
        Cost(
            f"one thread / two, one tree of 100,000 compartments, `{method}`",
            "×",
            partial(_ratio, large_tree, {"method": method}, {"method": method, "threads": 2}),
            cores=2,
        )
        for method in ("second_order", "adaptive")
    ]
    workers = partial(_two_dask_workers, sized(sweep(16_384, duration=1000)))
    traces = 500 if quick else 10_000
    features = [
        Cost(f"features of {traces:,} traces of 10,000 samples, {what}", "s", partial(_features, traces, density))
        for what, density in (("firing", (7, 20)), ("hyperpolarised", (-5, -1)))
    ]
    features += [
        Cost(
            f"{what} during the run / spikes only, `{w.name}`, {method}",
            "×",
            partial(_ratio, w, {"features": names, "method": method, "threshold": None}, {"method": method}),
        )
        for what, names in (("six features", STREAMED_FEATURES), ("half-widths", ["half_width"]))
        for w in (small, sized(STOMATOGASTRIC_SWEEP))
        for method in ("second_order", "adaptive")
    ]
    member_count, duration = (10_000, 20.0) if quick else (1_000_000, 100.0)
    population = partial(_measure_population_megabytes, member_count, duration)
    features.append(Cost(f"peak memory, features of {member_count:,} members for {duration:g} ms", "MB", population, 2))
    return [
        *second_order,
        Cost("squid typed by a user / ours, `sweep`", "×", partial(_retyped, small, typed_squid)),
        *mechanisms,
        Cost("V at every step / spikes only, `sweep`", "×", _with_change(small, record=("v",))),
        Cost("Ornstein-Uhlenbeck noise on `sweep`, per member-step", "ns", partial(_noise, small)),
        *synapses,
        *(
            Cost(
                f"a projection's current in all cells every {every} ms / spikes only",
                "×",
                partial(_synaptic_currents, traces // 5, every),
            )
            for every in (0.025, 0.5)
        ),
        *threads,
        Cost("one Dask worker / two, sweep of 16,384 for 1 s", "×", workers, cores=2),
        Cost("warm 100 ms run of one cell", "ms", partial(_latency, warm_run)),
        Cost("first result in a fresh process, after importing NumPy", "ms", partial(_latency, first_result)),
        Cost("`step()` on one cell, from Python", "ns", _python_step),
        Cost(f"`{SWC_FILE.name}` to the first step", "ms", partial(_swc_to_first_step, data / SWC_FILE)),
        Cost("loading the Hay cell", "ms", partial(_hay_load, data / HAY_FOLDER / HAY_CELL)),
        *features,
        Cost("impedance of `tree` at 1,000 frequencies", "ms", _impedance),
        Cost("NEURON's impedance with gates, scaled from 10", "ms", partial(_neuron_impedance, True, 10)),
        Cost("NEURON's impedance with gates frozen", "ms", partial(_neuron_impedance, False, 1000)),
    ]


def measure(costs: list[Cost]) -> Iterator[Outcome]:
    for cost in costs:
        progress(cost.what)
        try:
            yield Outcome(cost.what, cost.unit, isolated(cost.measure, cores=cost.cores))
        except Unavailable as reason:
            yield Outcome(cost.what, cost.unit, absent=str(reason))
        except Failed as failure:
            yield Outcome(cost.what, cost.unit, absent="failed", problem=f"{cost.what}: {failure}")


def problems(outcomes: Sequence[Outcome]) -> list[str]:
    return [outcome.problem for outcome in outcomes if outcome.problem]


def markdown(outcomes: Sequence[Outcome]) -> str:
    rows = [[o.what, o.absent if o.value is None else f"{figure(o.value)} {o.unit}"] for o in outcomes]
    return table(["what", "measured"], rows)
