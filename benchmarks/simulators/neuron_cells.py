"""Loads one published cell into NEURON, and runs it there or as a copy. Each call needs a process of its own."""

import math
import os
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

os.environ["NEURON_MODULE_OPTIONS"] = "-nogui"

import neuron
from neuron import coreneuron, h

import hhcore as hh
from benchmarks.isolation import Unavailable
from benchmarks.neuron_cells import TARGET_ERROR, Setting
from benchmarks.published import Row
from benchmarks.simulators.neuron import _solver_seconds

type Run = Callable[[float], tuple[Any, float]]  # from a step or a tolerance to the spike times and the seconds

STEPS = [1 / (10 * round(1.5**power)) for power in range(1, 14)]  # ms; each divides 0.1
TOLERANCES = [10 ** (-power / 2) for power in range(2, 15)]
MAX_RUN_SECONDS = 3.0


def load_cell(row: Row, repository: Path) -> Any:
    """Return the segment of the row's site. A call of run() or continuerun() ends its file."""
    directory = repository / row["mod_directory"]
    if any(directory.glob("*.mod")) and not neuron.load_mechanisms(str(directory)):
        raise RuntimeError(f"run nrnivmodl in {directory} first")
    os.chdir(repository / row["working_directory"])
    h.load_file("nrngui.hoc")
    h.load_file("import3d.hoc")
    h('proc run() { execerror("run") }\nproc continuerun() { execerror("continuerun") }')
    for statement in (*(f'xopen("{name}")' for name in row["hoc_files"]), *row["statements"]):
        h.execute1(statement, 0)
    holder = h.Section()
    for point in [x for section in h.allsec() for segment in section.allseg() for x in segment.point_processes()]:
        point.loc(holder(0.5))
    h.delete_section(sec=holder)
    h.celsius = row["celsius"]
    return next(section for section in h.allsec() if section.name() == row["site"]["section"])(row["site"]["x"])


def set_tables(is_on: bool) -> None:
    for name in (name for name in dir(h) if name.startswith("usetable_")):
        setattr(h, name, is_on)


def read_function_tables() -> dict[str, dict[str, Any]]:
    """The knots of each FUNCTION_TABLE are the Vector between whose elements it is linear."""
    tables: dict[str, dict[str, Any]] = {}
    knots = [x for x in map(np.array, h.List("Vector")) if len(x) > 1 and np.all(np.diff(x) > 0)]
    mechanisms = {mechanism.name() for section in h.allsec() for mechanism in section(0.5)}
    for name, mechanism in ((name, x) for name in dir(h) if name.startswith("table_") for x in mechanisms):
        for x in knots if name.endswith(f"_{mechanism}") else ():
            function, probes = np.vectorize(getattr(h, name[6:])), np.linspace(2 * x[0] - x[-1], 2 * x[-1] - x[0], 997)
            if np.allclose(function(probes), np.interp(probes, x, function(x)), rtol=1e-9):
                tables.setdefault(mechanism, {})[name[6:].removesuffix(f"_{mechanism}")] = x, function(x)
    return tables


def get_spike_error(row: Row, spikes: Any) -> float:
    return (
        float(np.abs(spikes - np.array(row["spike_times"])).max())
        if len(spikes) == len(row["spike_times"])
        else math.inf
    )


def find_fastest(row: Row, ladders: Iterable[tuple[str, Iterable[float], Run]]) -> Setting:
    """Time each method at its first setting that is accurate, if the next is too, so that luck does not count."""
    best = Setting("not reached", math.inf)
    for label, values, run in ladders:
        candidate = None
        for value in values:
            try:
                spikes, seconds = run(value)
            except RuntimeError:
                spikes, seconds = [], 0.0
            if get_spike_error(row, spikes) > TARGET_ERROR:
                candidate = None
                if seconds > min(MAX_RUN_SECONDS, 3 * best.seconds + 0.05) and value != next(iter(values)):
                    break
            elif candidate is None:
                candidate = value
            else:
                seconds = min(run(candidate)[1] for _ in range(3 if seconds > 0.1 else 9))
                best = min(best, Setting(f"{label} {candidate:.2g}", seconds), key=lambda x: x.seconds)
                break
    return best


class Experiment:
    """The row's step, in NEURON."""

    def __init__(self, row: Row, segment: Any) -> None:
        self.row, self.context, self.cvode = row, h.ParallelContext(), h.CVode()
        self.clamp, self.spikes = h.IClamp(segment), h.Vector()
        self.clamp.delay, self.clamp.dur, self.clamp.amp = row["delay"], row["duration"], row["amplitude"]
        self.detector = h.NetCon(segment._ref_v, None, sec=segment.sec)
        self.detector.threshold = row["threshold"]
        self.context.set_gid2node(0, 0)
        self.context.cell(0, self.detector)
        self.detector.record(self.spikes)
        self.context.set_maxstep(row["stop"])
        self.ion_values = [
            (x, name, getattr(x, name))
            for section in h.allsec()
            for x in section
            for ion in (mechanism.name()[:-4] for mechanism in x if mechanism.is_ion())
            for name in (f"{ion}i", f"{ion}o")
        ]

    def solve(self) -> tuple[Any, float]:
        """Only the compiled loop is timed."""
        for segment, name, value in self.ion_values:  # some ion styles would start from the last run's
            setattr(segment, name, value)
        h.finitialize(self.row["v_init"])
        solve, start = partial(self.context.psolve, self.row["stop"]), time.process_time()
        seconds = _solver_seconds(solve) if coreneuron.enable else (solve(), time.process_time() - start)[1]
        return np.array(self.spikes), seconds

    def run_fixed(self, order: int, has_tables: bool, dt: float) -> tuple[Any, float]:
        """A spike is reported at the end of its step, so half a step is taken off."""
        self.cvode.active(0)
        set_tables(has_tables)
        h.secondorder, h.dt = order, dt
        spikes, seconds = self.solve()
        return spikes - dt / 2, seconds

    def run_cvode(self, has_tables: bool, tolerance: float) -> tuple[Any, float]:
        h.secondorder = 0
        set_tables(has_tables)
        self.cvode.active(1)
        self.cvode.condition_order(2)
        self.cvode.rtol(tolerance)
        self.cvode.atol(tolerance / 100)
        return self.solve()


def has_extracellular() -> bool:
    return any(section.has_membrane("extracellular") for section in h.allsec())


def recompute_answers(row: Row, segment: Any) -> Row:
    """Extrapolate from backward Euler at two steps."""
    experiment, trace, answers = Experiment(row, segment), h.Vector().record(segment._ref_v), []
    for dt in (0.0005, 0.00025):
        spikes, _ = experiment.run_fixed(0, False, dt)
        answers.append((spikes, np.interp(row["sample_times"], dt * np.arange(len(trace)), trace)))
    spikes, v = (2 * fine - coarse for coarse, fine in zip(*answers, strict=True))
    return {**row, "spike_times": spikes.tolist(), "v": v.tolist()}


def run_copy(row: Row, repository: Path, is_quick: bool) -> tuple[Row, tuple[float, float], float, Setting, str]:
    segment, note = load_cell(row, repository), ""
    set_tables(False)
    tables, start = read_function_tables(), sum(os.times()[:4])  # with the child processes
    copy = hh.from_neuron(tables=tables)
    at = copy.get_location(segment)
    clamp = hh.CurrentClamp(hh.Step(row["amplitude"], row["delay"], row["delay"] + row["duration"]), at=at)
    options = {"duration": row["stop"], "initial": row["v_init"], "threshold": row["threshold"], "at": at, "threads": 1}
    simulate = partial(hh.simulate, copy.model, clamp, progress=False, **options)
    is_adaptive = simulate().method == "adaptive"
    first_seconds, result = sum(os.times()[:4]) - start, simulate(dt=0.001)
    v = np.interp(row["sample_times"], result.t, result.v)
    if has_extracellular() and row["solver"]["method"] == "secondorder=2":
        note = (
            f"the stored answers differ by {np.abs(v - row['v']).max():.2f} mV. They are from secondorder=2, which "
            "advances vext by only half of each step, so NEURON's backward Euler is the reference here."
        )
        row = recompute_answers(row, segment)
    errors = get_spike_error(row, np.array(result.spikes)), float(np.abs(v - row["v"]).max())

    def run(keyword: str, method: str, value: float) -> tuple[Any, float]:
        start = time.process_time()
        spikes = simulate(record=(), method=method, **{keyword: value}).spikes
        return np.array(spikes), time.process_time() - start

    ladders = [("dt", STEPS, partial(run, "dt", "second_order"))]
    ladders += [
        ("accuracy", [0.01 / 2**power for power in range(14)], partial(run, "accuracy", "adaptive"))
    ] * is_adaptive
    return row, errors, first_seconds, Setting("", math.inf) if is_quick else find_fastest(row, ladders), note


def time_peer(row: Row, repository: Path, simulator: str) -> Setting:
    """The fastest of its methods, with and without the files' TABLEs."""
    experiment = Experiment(row, load_cell(row, repository))
    if simulator == "CoreNEURON":
        directory = repository / row["mod_directory"]
        if libraries := list(directory.glob("*/libcorenrnmech.*")):
            os.environ["CORENEURONLIB"] = str(libraries[0])
        elif any(directory.glob("*.mod")) or has_extracellular():
            raise Unavailable("not built")
        coreneuron.enable, coreneuron.verbose, coreneuron.cell_permute = True, 1, 0
    order = 0 if has_extracellular() else 2
    ladders: list[tuple[str, Iterable[float], Run]] = []
    for has_tables in (True, False) if any(name.startswith("usetable_") for name in dir(h)) else (False,):
        prefix = "tables, " * has_tables
        if simulator == "NEURON" and row["solver"]["method"] == "cvode":
            ladders.append((f"{prefix}CVODE", TOLERANCES, partial(experiment.run_cvode, has_tables)))
        ladders.append((f"{prefix}dt", STEPS, partial(experiment.run_fixed, order, has_tables)))
    return find_fastest(row, ladders)
