"""hhcore beside Arbor, Jaxley, NEURON and Brian2: one core, and the same time step."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from benchmarks.isolation import Failed, Unavailable
from benchmarks.report import figure, grouped, progress, ratio, table
from benchmarks.simulators import Contender, Options
from benchmarks.workloads import Workload

DEFAULT = Contender("default", "hhcore", Options("adaptive"))
SECOND_ORDER = Contender("`second_order`", "hhcore", Options("second_order"))
EULER = Contender("`backward_euler`", "hhcore", Options("backward_euler"))
BASELINE = Contender("`second_order`, baseline kernels", "hhcore", SECOND_ORDER.options, {"HHCORE_SIMD": "baseline"})

# Counts cannot be equal. Each simulator's first-order scheme errs in the firing period by its own one to
# three percent, which moves last spikes past the end of the run and tips a few members at threshold.
COUNT_TOLERANCE = 0.05

_REMARKS = {"cvode": "(CVODE)"}


def _fastest_neuron(workload: Workload) -> Options:
    if not workload.fires:
        return Options("cvode", tolerance=1e-4)
    if workload.members * workload.compartments == 1:  # nothing for CoreNEURON to vectorise
        return Options("backward_euler", rate_tables=True, pade=True)
    return Options("backward_euler", core=True, pade=True)


def contenders(workload: Workload) -> list[Contender]:
    """Each peer with the settings that ran this kind of workload fastest."""
    peers = [
        Contender("Arbor", "arbor", Options("backward_euler")),
        Contender("Jaxley", "jaxley", Options("bwd_euler", pade=True)),
        Contender("NEURON", "neuron", _fastest_neuron(workload)),
        Contender("Brian2", "brian2", Options("euler")),
    ]
    return [DEFAULT, SECOND_ORDER, EULER, BASELINE, *peers]


@dataclass(frozen=True)
class Timing:
    workload: str
    size: str
    fires: bool
    label: str
    package: str
    remark: str = ""  # on how it ran, or why it did not
    nanoseconds: float | None = None  # per compartment-step
    counts: list[int] = field(default_factory=list)  # of each member's spikes
    failure: str = ""


def _time(workload: Workload, contender: Contender, runs: int) -> Timing:
    size = f"{workload.members} × {workload.compartments} × {workload.steps}"
    blank = Timing(workload.name, size, workload.fires, contender.label, contender.package)
    try:
        measured = contender.measure(workload, runs)
    except Unavailable as reason:
        return replace(blank, remark=str(reason))
    except Failed as failure:
        return replace(blank, remark="failed", failure=str(failure))
    remark = "(Core)" if contender.options.core else _REMARKS.get(contender.options.method, "")
    counts = [len(times) for times in measured.spikes]
    return replace(blank, remark=remark, nanoseconds=workload.nanoseconds(measured.seconds), counts=counts)


def measure(workloads: Sequence[Workload], packages: Collection[str], runs: int, rounds: int) -> Iterator[Timing]:
    """Each timing that is a contender's first, or its best so far. Rounds lie apart, to outlast a slow spell."""
    best: dict[tuple[str, str], float] = {}
    for _, workload in itertools.product(range(rounds), workloads):
        for contender in contenders(workload):
            if contender.package in packages:
                timing, key = _time(workload, contender, runs), (workload.name, contender.label)
                progress(f"{workload.name}, {contender.label}: {_cell(timing)}, {sum(timing.counts)} spikes")
                if (nanoseconds := timing.nanoseconds or 0) < best.get(key, math.inf):  # a failure stays
                    best[key] = nanoseconds
                    yield timing


def rows(timings: Sequence[Timing]) -> dict[str, list[Timing]]:
    return grouped(timings, lambda timing: timing.workload)


def lead(row: Sequence[Timing], contender: Contender = SECOND_ORDER) -> tuple[float, Timing, Timing] | None:
    """How many times faster `contender` is than the fastest peer, with our timing and that peer's."""
    times = [(timing.nanoseconds, timing) for timing in row if timing.nanoseconds]
    ours = [pair for pair in times if pair[1].label == contender.label]
    peers = sorted((pair for pair in times if pair[1].package != "hhcore"), key=lambda pair: pair[0])
    return (peers[0][0] / ours[0][0], ours[0][1], peers[0][1]) if ours and peers else None


def disagreements(counts: Mapping[str, Sequence[int]], fires: bool = True) -> Iterator[str]:
    """Holds every simulator to the first. Differences add up member by member, so that none can cancel."""
    (first, expected), *others = counts.items()
    total = sum(expected)
    if fires != bool(total):
        yield f"{first} gave {total} spikes"
    allowed = math.ceil(COUNT_TOLERANCE * (total - 1))  # rounded up, but a lone spike must be there
    for label, found in others:
        if (differing := int(np.abs(np.subtract(found, expected)).sum())) > allowed:
            yield f"{label} differs from {first} by {differing} of {total} spikes; {allowed} are allowed"


def problems(timings: Sequence[Timing]) -> Iterator[str]:
    for workload, row in rows(timings).items():
        yield from (f"{workload}: {timing.label} failed with {timing.failure}" for timing in row if timing.failure)
        first_order_first = sorted(row, key=lambda timing: timing.label != EULER.label)
        if counts := {timing.label: timing.counts for timing in first_order_first if timing.counts}:
            yield from (f"{workload}: {each}" for each in disagreements(counts, row[0].fires))


def _cell(timing: Timing) -> str:
    return f"{figure(timing.nanoseconds) if timing.nanoseconds else ''} {timing.remark}".strip()


def markdown(timings: Sequence[Timing]) -> str:
    labels = list(grouped(timings, lambda timing: timing.label))
    lines = []
    for workload, row in rows(timings).items():
        cells = {timing.label: _cell(timing) for timing in row}
        leads = [found for contender in (DEFAULT, SECOND_ORDER, EULER) if (found := lead(row, contender))]
        cells |= {ours.label: f"{cells[ours.label]} ({ratio(factor)})" for factor, ours, _ in leads}
        cells |= {peer.label: f"**{cells[peer.label]}**" for *_, peer in leads}
        lines.append([f"`{workload}`", row[0].size, *(cells.get(label, "") for label in labels)])
    return table(["workload", "members × compartments × steps", *labels], lines)
