"""The thresholds of 64 MRG fibres under a point electrode, at equal error.

Each simulator takes the longest of `STEPS` at which the thresholds of `CHECKED` fibres are within `MAX_ERROR` of
hhcore's adaptive method. A peer is told a current below all thresholds, and hhcore has to find one. NEURON runs one
fibre at a time, so it is timed on those fibres only.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec

import numpy as np

from benchmarks.geometry import Floats
from benchmarks.isolation import isolated
from benchmarks.report import figure, progress, ratio, table

DIAMETER, NODE_COUNT, DETECTION_NODE = 10, 21, 18
START, STOP, DURATION, THRESHOLD, INITIAL = 0.05, 0.15, 1.0, -30.0, -80.0  # ms and mV
CONDUCTIVITY, WEAK_CURRENT = 0.3, 25.0  # S/m and µA
POSITIONS = np.column_stack([11500 + np.arange(64) % 8 * 80, np.linspace(300, 1500, 64), np.zeros(64)])
CHECKED = slice(0, 64, 21)
STEPS = (0.025, 0.0125, 0.01, 0.00625, 0.005, 0.003125, 0.0025, 0.002, 0.00125, 0.001, 0.000625, 0.0005)  # ms
MAX_ERROR, TOLERANCE = 0.01, 0.001

NODE_MECHANISM = """
NEURON { SUFFIX ranvier NONSPECIFIC_CURRENT i THREADSAFE }
STATE { m h p s }
ASSIGNED { v i am bm ah bh ap bp as bs }
BREAKPOINT {
    SOLVE states METHOD cnexp
    i = (3*m*m*m*h + 0.01*p*p*p)*(v - 50) + (0.08*s + 0.007)*(v + 90)
}
INITIAL { rates(v) m = am/(am + bm) h = ah/(ah + bh) p = ap/(ap + bp) s = as/(as + bs) }
DERIVATIVE states { rates(v) m' = am - (am + bm)*m h' = ah - (ah + bh)*h p' = ap - (ap + bp)*p s' = as - (as + bs)*s }
FUNCTION rise(x, k) { if (fabs(x/k) < 1e-6) { rise = k } else { rise = x/(1 - exp(-x/k)) } }
PROCEDURE rates(v) {
    TABLE am, bm, ah, bh, ap, bp, as, bs FROM -250 TO 150 WITH 4000
    am = 2.2^1.7*1.86*rise(v + 21.4, 10.3)  bm = 2.2^1.7*0.086*rise(-v - 25.7, 9.16)
    ah = 2.9^1.7*0.062*rise(-v - 114, 11)   bh = 2.9^1.7*2.3/(1 + exp(-(v + 31.8)/13.4))
    ap = 2.2^1.7*0.01*rise(v + 27, 10.2)    bp = 2.2^1.7*0.00025*rise(-v - 34, 10)
    as = 3^0.1*0.3/(1 + exp(-(v + 53)/5))   bs = 3^0.1*0.03/(1 + exp(-(v + 90)))
}
"""

type Search = Callable[[Floats, float], Floats]  # from positions and dt to thresholds, µA


@dataclass(frozen=True)
class Timing:
    contender: str
    dt: float
    error: float
    seconds: float  # of CPU time


def _search_hhcore(positions: Floats, dt: float, method: str = "second_order", tolerance: float = TOLERANCE) -> Floats:
    import hhcore as hh

    stimulus = hh.ExtracellularCurrent(hh.Step(-1000, START, STOP), positions, CONDUCTIVITY)
    options = {"duration": DURATION, "dt": dt, "method": method, "initial": INITIAL, "threshold": THRESHOLD}
    axon, detect = hh.models.mrg_axon(DIAMETER, NODE_COUNT), (11 * DETECTION_NODE, 0.5)
    return np.asarray(hh.find_threshold(axon, stimulus, detect=detect, tolerance=tolerance, threads=1, **options))


def _compute_potentials(positions: Floats) -> Floats:
    """Return mV for a cathodic current of 1 µA, shaped (fibre, compartment)."""
    import hhcore as hh

    x = hh.models.mrg_axon(DIAMETER, NODE_COUNT).get_geometry()["x"].mean(axis=1)
    return np.asarray(-1000 / (4 * np.pi * CONDUCTIVITY * np.hypot(positions[:, :1] - x, positions[:, 1:2])))


def _bisect(fires: Callable[[Floats], Floats], count: int) -> Floats:
    low, high = np.full(count, WEAK_CURRENT), np.full(count, np.inf)
    while np.any(high > low * (1 + TOLERANCE)):
        trials = np.where(np.isinf(high), 2 * low, np.sqrt(low * high))
        has_fired = fires(trials)
        low, high = np.where(has_fired, low, trials), np.where(has_fired, trials, high)
    return high


def _prepare_neuron() -> Search:
    """It has rate tables, sets the potentials only when they change, and stops at a spike.

    It needs both extracellular layers: with one, the myelin's capacitance ends at ground and not at the medium.
    """
    from neuron import h

    import hhcore as hh
    from benchmarks.simulators import Options
    from benchmarks.simulators.neuron import _load

    _load({"ranvier.mod": NODE_MECHANISM.encode()}, Options("backward_euler"))
    axon, sections = hh.models.mrg_axon(DIAMETER, NODE_COUNT), []
    for region, length, diameter in zip(
        axon.morphology.regions, axon.morphology.lengths, axon.get_geometry()["d"], strict=True
    ):
        sections.append(section := h.Section())
        section.L, section.diam, section.Ra, section.cm = length, diameter, 70, 2
        section.insert("ranvier" if region == "node" else "pas").insert("extracellular")
        if region != "node":
            section.g_pas, section.e_pas = axon.parameters[f"{region}/leak.gbar"] / 1000, -80
        layer = axon.periaxonal[region]
        section.xraxial[0] = 7000 / (np.pi * layer.width * (diameter + layer.width))  # MΩ/cm
        section.xg[0], section.xc[0] = min(layer.conductance / 1000, 1e10), layer.capacitance
        if len(sections) > 1:
            section.connect(sections[-2](1))
    pointers, context, node = h.PtrVector(len(sections)), h.ParallelContext(), sections[11 * DETECTION_NODE]
    for index, section in enumerate(sections):
        pointers.pset(index, section(0.5)._ref_e_extracellular)
    detector, spikes = h.NetCon(node(0.5)._ref_v, None, sec=node), h.Vector()
    detector.threshold = THRESHOLD
    detector.record(spikes)
    context.set_maxstep(10)

    def fires(potentials: Floats, currents: Floats) -> Floats:
        h.finitialize(INITIAL)
        for level, stop in ((0, START), (currents[0], STOP), *((0, x) for x in np.arange(0.2, DURATION + 0.01, 0.05))):
            pointers.scatter(h.Vector(level * potentials))
            context.psolve(stop + h.dt / 4)
            if len(spikes):
                break
        return np.array([len(spikes) > 0])

    def search(positions: Floats, dt: float) -> Floats:
        h.dt = dt
        assert sections and detector  # NEURON frees what has no reference
        return np.concatenate([_bisect(partial(fires, x), 1) for x in _compute_potentials(positions)])

    return search


def _prepare_dendra() -> Search:
    """It has its compiled solver, and compiles its step with PyTorch."""
    import dendra
    import torch
    from dendra.models.callbacks import Active
    from dendra.models.stim.waveform.implementations import mono_rect
    from dendra_models.models.cells.peripheral.MRG.implementations import exactMRG

    torch.set_num_threads(1)
    models = {}

    def search(positions: Floats, dt: float) -> Floats:
        with dendra.ctx(JIT=int(len(positions) == len(POSITIONS))), torch.no_grad():
            if len(positions) not in models:
                models[len(positions)] = exactMRG([float(DIAMETER)] * len(positions), NODE_COUNT).double()
            model, potentials = models[len(positions)], _compute_potentials(positions)
            pulse = mono_rect(amp=1.0, delay=START - dt / 4, pw=STOP - START)

            def fires(currents: Floats) -> Floats:
                active = Active(THRESHOLD, node_check=[11 * DETECTION_NODE], dt=dt)
                model.initialize()
                field = torch.as_tensor(currents[:, None] * potentials), pulse
                model.run(extra=field, tstop=DURATION, dt=dt, callbacks=[active], progressbar=False)
                return np.asarray(active.is_active())

            return _bisect(fires, len(positions))

    return search


def _time_contender(name: str, prepare: Callable[[], Search], expected: Floats, is_quick: bool) -> Timing:
    search, error = prepare(), np.inf
    for dt in STEPS:
        if (error := np.abs(search(POSITIONS[CHECKED], dt) / expected - 1).max()) < MAX_ERROR or is_quick:
            break
    positions, times = POSITIONS[CHECKED] if name == "NEURON" or is_quick else POSITIONS, []
    for _ in range(2):  # the first may compile
        start = time.process_time()
        search(positions, dt)
        times.append(time.process_time() - start)
    return Timing(name, dt, float(error), min(times) * len(POSITIONS) / len(positions))


def measure(is_quick: bool) -> Iterator[Timing]:
    expected = isolated(partial(_search_hhcore, POSITIONS[CHECKED], 0.01, "adaptive", 1e-4))
    contenders: dict[str, Callable[[], Search]] = {"hhcore": partial(partial, _search_hhcore)}
    contenders |= {"NEURON": _prepare_neuron} if find_spec("neuron") else {}
    contenders |= {"Dendra": _prepare_dendra} if find_spec("dendra_models") else {}
    for name, prepare in contenders.items():
        timing = isolated(partial(_time_contender, name, prepare, expected, is_quick))
        progress(f"{name}: {figure(timing.seconds)} s at dt {timing.dt} ms, with error {timing.error:.2%}")
        yield timing


def markdown(timings: Sequence[Timing]) -> str:
    rows = [
        [x.contender, f"{x.dt:g}", f"{x.error:.2%}", figure(x.seconds), ratio(x.seconds / timings[0].seconds)]
        for x in timings
    ]
    return table(["simulator", "dt (ms)", "error", "s", "over hhcore"], rows)


def problems(timings: Sequence[Timing]) -> Iterator[str]:
    return (
        f"{x.contender}: the error is {x.error:.2%} at the shortest step"
        for x in timings
        if x.error > MAX_ERROR and x.dt == STEPS[-1]
    )
