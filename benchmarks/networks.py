"""Networks beside Brian2 and Arbor, and what their size, their threads and their ranks cost."""

import shutil
import sys
import tracemalloc
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from benchmarks.circuits import CIRCUITS, RING, Circuit
from benchmarks.isolation import REPOSITORY, Unavailable, isolated, run_command
from benchmarks.report import figure, grouped, progress, ratio, table
from benchmarks.scaling import peak_megabytes
from benchmarks.simulators import require
from benchmarks.timing import best_reported, best_seconds, seconds
from benchmarks.workloads import DT

OURS = {"`backward_euler`": "backward_euler", "`second_order`": "second_order"}
PEERS = {
    "cobahh": ("Brian2", "exponential_euler"),
    "cobahh_stdp": ("Brian2", "exponential_euler"),
    "ring": ("Arbor", "backward_euler"),
    "wang_buzsaki": ("Brian2", "euler"),
}


@dataclass(frozen=True)
class Timing:
    workload: str
    label: str
    nanoseconds: float  # per compartment-step
    spikes: int


@dataclass(frozen=True)
class Cost:
    what: str
    measured: str


def _nanoseconds(taken: float, compartments: int, duration: float) -> float:
    return 1e9 * taken * DT / (compartments * duration)


def _time_here(package: str, circuit: Circuit, method: str, runs: int) -> tuple[float, int]:
    run, counts = import_module(f"benchmarks.simulators.{package}_networks").prepare(circuit, method), []

    def timed() -> float:
        taken, count = run()
        counts.append(count)
        return taken

    [best] = best_reported(timed, runs=runs, patience=3)
    return _nanoseconds(best, circuit.compartments, circuit.duration), counts[0]


def measure(names: Sequence[str], packages: Collection[str], quick: bool) -> Iterator[Timing]:
    for name in names:
        circuit = replace(CIRCUITS[name], duration=CIRCUITS[name].duration / (5 if quick else 1))
        for label, method in (*OURS.items(), PEERS[name]):
            if (package := "hhcore" if label in OURS else label.lower()) not in packages:
                continue
            try:
                require(package)
            except Unavailable:
                progress(f"{name}, {label}: missing")
                continue
            timing = Timing(name, label, *isolated(partial(_time_here, package, circuit, method, 1 if quick else 5)))
            progress(f"{name}, {label}: {figure(timing.nanoseconds)} ns, {timing.spikes} spikes")
            yield timing


def problems(timings: Sequence[Timing]) -> Iterator[str]:
    for name, (first, *others) in grouped(timings, lambda timing: timing.workload).items():
        for other in others:
            if not abs(other.spikes - first.spikes) < CIRCUITS[name].count_tolerance * first.spikes + 1:
                yield f"{name}: {other.label} gave {other.spikes} spikes, and {first.label} {first.spikes}"


def markdown(timings: Sequence[Timing]) -> str:
    lines = []
    for name, row in grouped(timings, lambda timing: timing.workload).items():
        times, peer = {timing.label: timing.nanoseconds for timing in row}, PEERS[name][0]
        ours = [figure(times[label]) if label in times else "" for label in OURS]
        leads = [ratio(times[peer] / times[label]) for label in OURS if label in times and peer in times]
        lines.append([f"`{name}`", *ours, f"{peer} {figure(times[peer])}" if peer in times else "", ", ".join(leads)])
    return table(["workload", *OURS, "peer", "peer / hhcore, by method"], lines)


def _ours() -> Any:
    return import_module("benchmarks.simulators.hhcore_networks")


def _quotient(*runs: Callable[[], tuple[float, int]]) -> str:
    first, second = best_reported(*(lambda run=run: run()[0] for run in runs), runs=5, patience=2)  # type: ignore[misc]
    return ratio(first / second)


def _coupled_over_alone(model: str, circuits: int) -> str:
    network = _ours().three_cells(getattr(import_module("hhcore").models, model)(), circuits)
    cells = network.populations["cells"]
    return _quotient(
        _ours().stepper(network, 20), _ours().stepper(cells.model, 20, cells.inputs, initial=cells.initial)
    )


def _gradient_over_run(size: int, indegree: int, is_electrical: bool) -> str:
    """The gradient is with respect to the strength of every connection."""
    name = "cells<->cells.conductance" if is_electrical else "cells->cells.weight"
    network, duration = _ours().coupled_network(size, indegree, is_electrical=is_electrical), 25 if size > 3 else 1000
    compiled = import_module("hhcore").compile_model(network, parameters=name, duration=duration, every=0.5, threads=1)
    gradient, run = best_seconds(partial(compiled.gradient, target=-60), compiled.simulate, runs=3)
    return f"{ratio(gradient / run)}; {peak_megabytes():,.0f} MB"


def _large_or_ring(size: int) -> tuple[Any, float]:
    return (_ours().random_network(size, 100), 20.0) if size else (_ours().ring(), RING.duration)


def _one_thread_over_two(size: int) -> str:
    return _quotient(*(_ours().stepper(*_large_or_ring(size), threads=threads) for threads in (1, 2)))


def _compare_coupled_threads(size: int, indegree: int, is_electrical: bool) -> str:
    network = _ours().coupled_network(size, indegree, is_electrical=is_electrical)
    return _quotient(*(_ours().stepper(network, 10, threads=threads) for threads in (1, 2)))


def _measure_hub_growth(size: int) -> str:
    """Ten times `size` over `size`, for the whole call and for the peak of Python's allocations."""
    simulate = partial(import_module("hhcore").simulate, duration=10, record=(), threads=1)
    runs, peaks = [partial(simulate, _ours().build_hub_network(count)) for count in (size, 10 * size)], []
    small, large = best_seconds(*runs)
    for run in runs:
        tracemalloc.start()
        run()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return f"{ratio(large / small)} the time; {ratio(peaks[1] / peaks[0])} the memory"


def print_seconds_on_ranks(size: int) -> None:
    """What `mpiexec` runs."""
    comm = import_module("mpi4py.MPI").COMM_WORLD
    run = _ours().stepper(*_large_or_ring(size), **({"comm": comm} if comm.Get_size() > 1 else {}))
    best = min(run()[0] for _ in range(3))
    if comm.Get_rank() == 0:
        print(best)


def _one_rank_over_two(size: int) -> str:
    require("mpi4py")
    if not (mpiexec := shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")):
        raise Unavailable("missing")
    code = f"from {__name__} import print_seconds_on_ranks as run; run({size})"
    one, two = (
        float(run_command([mpiexec, "-n", n, sys.executable, "-c", code], REPOSITORY).split()[-1]) for n in "12"
    )
    return ratio(one / two)


def _building(size: int, varied: bool) -> str:
    """All that the network and its simulation hold, cells included, and the most that they held on the way."""
    simulation = import_module("hhcore").Simulation
    simulation(_ours().random_network(10, 1))
    taken = seconds(lambda: simulation(_ours().random_network(size, 100, varied=varied), threads=1))
    tracemalloc.start()
    built = simulation(_ours().random_network(size, 100, varied=varied), threads=1)
    held, most = (total / (100 * built.v.size) for total in tracemalloc.get_traced_memory())
    return f"{figure(taken)} s; {held:.0f} bytes a connection, {most:.0f} at the peak"


def _growth(size: int) -> str:
    duration, runs = min(max(round(1e6 / size), 5), 1000), []
    _ours().stepper(_ours().random_network(10, 1), duration)  # imports, and tabulates the gates
    built = seconds(lambda: runs.append(_ours().stepper(_ours().random_network(size, 10), duration)))
    [best] = best_reported(lambda: runs[0]()[0], runs=3)
    return f"built in {figure(built)} s; {figure(_nanoseconds(best, size, duration))} ns; {peak_megabytes():,.0f} MB"


def measure_costs(matching: Sequence[str], quick: bool) -> Iterator[Cost]:
    circuits, large = (256, 10_000) if quick else (4096, 100_000)
    shared = {"`ring`": 0, f"{large:,} cells with 100 connections each": large}
    rows: list[tuple[str, Callable[[], str], int]] = [
        *(
            (
                f"{circuits:,} three-cell circuits / their cells uncoupled, `{x}`",
                partial(_coupled_over_alone, x, circuits),
                1,
            )
            for x in ("squid_1952", "stomatogastric")
        ),
        *(
            (f"gradient / run, {size:,} cells with {n} {kind} each", partial(_gradient_over_run, size, n, is_gap), 1)
            for kind, is_gap, sizes in (
                ("graded synapses", False, ((3, 2), (2000, 10), (2000, 100))),
                ("gap junctions", True, ((2000, 3),)),
            )
            for size, n in sizes
        ),
        *((f"one thread / two, {name}", partial(_one_thread_over_two, size), 2) for name, size in shared.items()),
        *(
            (
                f"one thread / two, {large // 5:,} cells with {n} {kind} each",
                partial(_compare_coupled_threads, large // 5, n, is_gap),
                2,
            )
            for kind, is_gap, n in (("gap junctions", True, 3), ("graded synapses", False, 10))
        ),
        (f"{large // 5:,} / {large // 50:,} connections onto one cell", partial(_measure_hub_growth, large // 50), 1),
        *((f"one process / two MPI ranks, {name}", partial(_one_rank_over_two, n), 2) for name, n in shared.items()),
        (f"building {large:,} cells with 100 connections each", partial(_building, large, False), 1),
        ("building the same with a weight and a delay for each", partial(_building, large, True), 1),
        *(
            (f"{10**n:,} cells with 10 connections each", partial(_growth, 10**n), 1)
            for n in range(2, 5 if quick else 7)
        ),
    ]
    for what, call, cores in rows:
        if any(text in what for text in matching or [""]):
            try:
                cost = Cost(what, isolated(call, cores=cores))
            except Unavailable as reason:
                cost = Cost(what, str(reason))
            progress(f"{what}: {cost.measured}")
            yield cost


def costs_markdown(costs: Sequence[Cost]) -> str:
    return table(["what", "measured"], ([cost.what, cost.measured] for cost in costs))
