"""The potential at 32 electrodes beside a cable, at every step. The peers multiply their currents by LFPykit's matrix.

For hhcore the whole `simulate` call counts. For a peer, the run and that product do, and building the matrix does not.
"""

import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from benchmarks.geometry import Floats, cylinder
from benchmarks.isolation import isolated
from benchmarks.report import figure, progress, ratio, table
from benchmarks.simulators import Options
from benchmarks.timing import RUNS, best_seconds
from benchmarks.workloads import Workload

LENGTH, DIAMETER = 10_000, 2  # µm
CABLE = Workload("cable", np.array([0.3]), duration=100, geometry=cylinder(LENGTH, DIAMETER, max_length=10))
POSITIONS = np.column_stack([np.linspace(0.1, 0.9, 32) * LENGTH, np.full(32, 30.0), np.zeros(32)])
CONDUCTIVITY = 0.3  # S/m
MAX_DIFFERENCE = 0.05  # between the peak signals of a peer and of hhcore, relative to the latter

type Run = Callable[[], Floats]  # returns the signals, (electrode, time)


@dataclass(frozen=True)
class Timing:
    contender: str
    milliseconds: float
    megabytes: float  # the peak of Python's allocations for hhcore, and the recorded currents for a peer
    peak: float  # mV; the largest magnitude of the signals


def _prepare_hhcore(method: str, workload: Workload) -> Run:
    import hhcore as hh
    from benchmarks.simulators.hhcore import simulation

    simulate = simulation(workload, method=method, probes={"lfp": hh.PotentialProbe(POSITIONS, CONDUCTIVITY)})
    return lambda: simulate()["lfp"]


def _compute_matrix(workload: Workload) -> Floats:
    import lfpykit

    edges = np.linspace(0, LENGTH, workload.compartments + 1)
    x = np.column_stack([edges[:-1], edges[1:]])
    geometry = lfpykit.CellGeometry(x, 0 * x, 0 * x, np.full(len(x), float(DIAMETER)))
    model = lfpykit.LineSourcePotential(geometry, *POSITIONS.T.copy(), sigma=CONDUCTIVITY)
    return np.asarray(model.get_transformation_matrix())


def _prepare_arbor(workload: Workload) -> Run:
    import arbor
    from arbor import units

    from benchmarks.simulators.arbor import Members

    class Recipe(Members):
        def probes(self, gid: int) -> list[Any]:
            return [arbor.cable_probe_total_current_cell("currents")]

    simulation, dt = arbor.simulation(Recipe(workload), arbor.context(threads=1)), workload.dt * units.ms
    handle, matrix = simulation.sample(0, "currents", arbor.regular_schedule(dt)), _compute_matrix(workload)

    def run() -> Floats:
        simulation.reset()
        simulation.run(workload.duration * units.ms, dt)
        [(samples, _)] = simulation.samples(handle)
        return np.asarray(matrix @ samples[:, 1:].T)

    return run


def _prepare_neuron(options: Options, workload: Workload) -> Run:
    from neuron import h

    from benchmarks.simulators.neuron import prepare

    trial, matrix = prepare(workload, options), _compute_matrix(workload)
    h.CVode().use_fast_imem(True)
    vectors = [h.Vector().record(segment._ref_i_membrane_) for section in h.allsec() for segment in section]

    def run() -> Floats:
        trial.run()
        return np.asarray(matrix @ np.array([vector.as_numpy() for vector in vectors]))

    return run


def _time_contender(name: str, prepare: Callable[[Workload], Run], workload: Workload, runs: int) -> Timing:
    signals = (run := prepare(workload))()
    byte_count = 8 * workload.compartments * signals.shape[1]
    if name.startswith("hhcore"):
        tracemalloc.start()
        run()
        byte_count = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return Timing(name, 1e3 * best_seconds(run, runs=runs)[0], byte_count / 1e6, float(np.abs(signals).max()))


def measure(is_quick: bool) -> Iterator[Timing]:
    contenders: dict[str, Callable[[Workload], Run]] = {
        f"hhcore, `{method}`": partial(_prepare_hhcore, method) for method in ("backward_euler", "second_order")
    }
    if find_spec("lfpykit") and find_spec("arbor"):
        contenders["Arbor"] = _prepare_arbor
    if find_spec("lfpykit") and find_spec("neuron"):
        contenders["NEURON"] = partial(_prepare_neuron, Options("backward_euler"))
        contenders["NEURON, rate tables"] = partial(_prepare_neuron, Options("backward_euler", rate_tables=True))
    for name, prepare in contenders.items():
        timing = isolated(partial(_time_contender, name, prepare, CABLE, 1 if is_quick else RUNS))
        progress(f"{name}: {figure(timing.milliseconds)} ms")
        yield timing


def markdown(timings: Sequence[Timing]) -> str:
    rows = [
        [x.contender, figure(x.milliseconds), ratio(x.milliseconds / timings[0].milliseconds), figure(x.megabytes)]
        for x in timings
    ]
    return table(["simulator", "ms", "over the first", "MB"], rows)


def problems(timings: Sequence[Timing]) -> Iterator[str]:
    for timing in timings:
        if not timing.contender.startswith("hhcore") and not abs(timing.peak / timings[0].peak - 1) < MAX_DIFFERENCE:
            yield f"{timing.contender}: the peak signal is {timing.peak:.3g} mV, and hhcore's {timings[0].peak:.3g} mV"
