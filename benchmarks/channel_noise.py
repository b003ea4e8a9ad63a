"""Patches of stochastic squid channels, beside NEURON's single channels (KSChan), on one core."""

import importlib.util
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

UNIT = 2e-5  # µS
DT = 0.025  # ms
CHANNELS_PER_AREA = 78  # per µm²: 60 of sodium and 18 of potassium


@dataclass(frozen=True)
class Timing:
    simulator: str
    channel_count: int  # in a patch
    step_time: float  # of one patch, ns
    rate: float  # of spontaneous spikes, Hz


def run_hhcore(area: float, patch_count: int, duration: float) -> tuple[float, int]:
    """Return the CPU time (s) and the number of spikes."""
    import hhcore as hh

    squid, units = hh.models.squid_1952(), np.full(patch_count, UNIT)
    channels = [
        hh.Channel(x.name, x.gbar, x.reversal, x.gates, unitary_conductance=units, seed=1) for x in squid.channels[:2]
    ]
    cell, start = hh.Cell.point(hh.Membrane([*channels, squid["leak"]]), area), time.process_time()
    result = hh.simulate(cell, duration=duration, dt=DT, initial=-65, record=(), threads=1)
    return time.process_time() - start, int(result.spike_counts.sum())


def define_neuron_channel(h, name: str, reversal: float, gates: Sequence[tuple[int, tuple, tuple]]):
    """Each gate has a power, and the KSChan form and constants of alpha and of beta."""
    channel = h.KSChan(1)
    channel.name(name)
    channel.ion("NonSpecific")
    channel.gmax(UNIT)
    channel.erev(reversal)
    levels, states = list(product(*(range(power + 1) for power, *_ in gates))), {}
    for level in levels:
        states[level] = channel.add_ksstate(channel.gate(0) if states else None, "s" + "".join(map(str, level)))
        states[level].frac(level == levels[-1])
    for level, (axis, (power, alpha, beta)) in product(levels, enumerate(gates)):
        if level[axis] < power:
            transition = channel.add_transition(
                states[level], states[*level[:axis], level[axis] + 1, *level[axis + 1 :]]
            )
            for direction, (form, scale, *rest), factor in (
                (0, alpha, power - level[axis]),
                (1, beta, level[axis] + 1),
            ):
                transition.set_f(direction, form, h.Vector([factor * scale, *rest]))
    channel.single(1)
    channel.usetable(1, 2001, -100, 100)
    return channel


def run_neuron(area: float, patch_count: int, duration: float) -> tuple[float, int]:
    from neuron import h

    if not hasattr(h, "SingleNa"):
        m, inactivation = (3, (3, 1, 0.1, -40), (2, 4, -1 / 18, -65)), (1, (2, 0.07, -0.05, -65), (4, 1, -0.1, -35))
        define_neuron_channel(h, "SingleNa", 50, [m, inactivation])
        define_neuron_channel(h, "SingleK", -77, [(4, (3, 0.1, 0.1, -55), (2, 0.125, -1 / 80, -65))])
    spikes, objects = h.Vector(), []
    for _ in range(patch_count):
        section = h.Section().insert("pas")
        section.L = section.diam = (area / np.pi) ** 0.5
        section.g_pas, section.e_pas = 3e-4, -54.387
        sodium, potassium = h.SingleNa(section(0.5)), h.SingleK(section(0.5))
        sodium.Nsingle, potassium.Nsingle = 60 * area, 18 * area
        detector = h.NetCon(section(0.5)._ref_v, None, 0, 0, 0, sec=section)
        detector.record(spikes, h.Vector())
        objects.append((detector, sodium, potassium, section))
    context, h.dt = h.ParallelContext(), DT
    context.set_maxstep(10)
    h.finitialize(-65)
    start = time.process_time()
    context.psolve(duration)
    return time.process_time() - start, len(spikes)


def measure(is_quick: bool) -> Iterator[Timing]:
    patch_count, duration = (128, 10) if is_quick else (1000, 25)
    cases = [("hhcore", run_hhcore, area, 3) for area in (1, 20, 1000, 10**5, 10**7)]
    cases += [("NEURON", run_neuron, 20, 1)] * bool(importlib.util.find_spec("neuron"))
    for simulator, run, area, run_count in cases:
        seconds, spike_count = min(run(area, patch_count, duration) for _ in range(run_count))
        total_time = patch_count * duration
        yield Timing(
            simulator, CHANNELS_PER_AREA * area, 1e9 * seconds * DT / total_time, 1e3 * spike_count / total_time
        )


def format_markdown(timings: Sequence[Timing]) -> str:
    rows = [f"| {x.simulator} | {x.channel_count:,} | {x.step_time:,.0f} | {x.rate:.1f} |\n" for x in timings]
    return "".join(
        ["| | channels in a patch | ns per patch and step | spikes per second |\n|---|---|---|---|\n", *rows]
    )
