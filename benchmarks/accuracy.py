"""Time to accuracy: spike-time error against wall time, with every simulator on its best methods.

Each method's setting is moved until its error is just under a target. Only runs that were made are reported.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.geometry import Floats
from benchmarks.isolation import Failed, Unavailable
from benchmarks.report import figure, grouped, progress, ratio, table
from benchmarks.simulators import PACKAGES, Contender, Measurement, Options
from benchmarks.workloads import AXON, SPARSE, STOMATOGASTRIC_SWEEP, SWEEP, Workload, catalogue

CLOSE = 0.8  # an error between this share of a target and the target ends the search
AIM = 0.93  # the share of a target that the search aims at
TRIES = 4  # for each target
MOST_LOST = 0.05  # the share of members that may have the wrong number of spikes


@dataclass(frozen=True)
class Study:
    workload: Workload
    targets: tuple[float, ...]  # ms, falling
    longest: float  # seconds; well above the best peer's time, so a run that would take longer cannot matter
    packages: Collection[str] = PACKAGES


def studies(data: Path) -> dict[str, Study]:
    """By name, except those whose files are not in `data`."""
    found = [
        Study(SWEEP, (0.01, 0.002), longest=2.5),
        Study(STOMATOGASTRIC_SWEEP, (0.1,), longest=3),
        Study(SPARSE, (0.01,), longest=6, packages=("hhcore", "neuron")),
        Study(AXON, (0.01, 0.002), longest=7),
    ]
    if hay := catalogue(data).get("hay"):
        found.append(Study(hay, (0.05,), longest=30, packages=("hhcore", "neuron")))
    return {study.workload.name: study for study in found}


@dataclass(frozen=True)
class Knob:
    """What makes a method more accurate as it falls."""

    name: str
    coarsest: float
    order: float  # the error goes about as this power of it
    work: float  # and the time as the inverse of this power


def _step(order: int) -> Knob:
    return Knob("dt", 0.1, order, work=1)


TOLERANCE = Knob("tolerance", 1e-2, order=0.8, work=0.15)


@dataclass(frozen=True)
class Series:
    label: str
    package: str
    options: Options
    knob: Knob

    def measure(self, workload: Workload, setting: float, runs: int) -> Measurement:
        options = replace(self.options, interpolate=True)
        if self.knob is TOLERANCE:
            options = replace(options, tolerance=setting)
        else:
            workload = workload.with_dt(setting)
        return Contender(self.label, self.package, options).measure(workload, runs)


# Our own run gives the right answer only because it is the one that is affordable. The peers check it, since their
# errors would stop falling if it were off.
REFERENCE, REFERENCE_ACCURACY = Series("hhcore, adaptive", "hhcore", Options("adaptive"), TOLERANCE), 1e-9
SERIES = (
    REFERENCE,
    Series("hhcore, `second_order`", "hhcore", Options("second_order"), _step(2)),
    Series("Arbor", "arbor", Options("backward_euler"), _step(1)),  # it has no other
    Series("Jaxley, Crank-Nicolson", "jaxley", Options("crank_nicolson", pade=True), _step(2)),
    Series("CoreNEURON, secondorder=2", "neuron", Options("crank_nicolson", core=True, pade=True), _step(2)),
    Series("NEURON, CVODE", "neuron", Options("cvode"), TOLERANCE),
    Series("Brian2, RK4", "brian2", Options("rk4"), _step(4)),
    Series("Brian2, RK2", "brian2", Options("rk2"), _step(2)),
)


class Run(NamedTuple):
    setting: float
    seconds: float
    error: float  # ms; infinite if the method broke down


@dataclass
class Curve:
    workload: str
    targets: Sequence[float]
    label: str
    package: str
    knob: str
    runs: list[Run] = field(default_factory=list)
    absent: str = "no stable run"
    failure: str = ""

    def __post_init__(self) -> None:
        self.runs = [Run(*run) for run in self.runs]  # JSON keeps them as lists

    @property
    def stable(self) -> list[Run]:
        return sorted(run for run in self.runs if math.isfinite(run.error))

    def fastest_within(self, target: float) -> Run | None:
        return min((run for run in self.runs if run.error <= target), key=lambda run: run.seconds, default=None)


def spike_time_error(spikes: Sequence[Floats], reference: Sequence[Floats]) -> float:
    """The median, over the members that fire, of each one's worst spike.

    The median, because the few members at the threshold of firing amplify any error without bound.
    It would also hide a method that breaks down on a third of them, so that counts as an infinite error.
    """

    def worst(found: Floats, right: Floats) -> float:
        shared = min(len(found), len(right))
        if shared == 0 or abs(len(found) - len(right)) > 1:  # one may fall either side of the end
            return math.inf
        return float(np.abs(found[:shared] - right[:shared]).max())

    errors = [worst(found, right) for found, right in zip(spikes, reference, strict=True) if len(right)]
    return math.inf if np.isinf(errors).mean() > MOST_LOST else float(np.median(errors))


def _next_setting(curve: Curve, knob: Knob, target: float) -> float | None:
    """Where the runs so far put an error just under the target, or None if one is there or they broke down."""
    if not curve.stable:
        return knob.coarsest / 2 ** (len(curve.runs) / knob.work) if len(curve.runs) < TRIES else None
    if any(CLOSE * target <= run.error <= target for run in curve.stable):
        return None
    nearest, *others = sorted(curve.stable, key=lambda run: abs(math.log(run.error / target)))
    if nearest.error > target and curve.stable[0].error > target:  # a coarse run may be close only by luck
        nearest, *others = curve.stable
    order = knob.order
    if others:
        seen = math.log(others[0].error / nearest.error) / math.log(others[0].setting / nearest.setting)
        order = min(max(seen, 0.5), 1.5 * order)
    setting = min(nearest.setting * (AIM * target / nearest.error) ** (1 / order), knob.coarsest)
    coarsest_stable = curve.stable[-1].setting
    unstable = min((run.setting for run in curve.runs if run.setting > coarsest_stable), default=math.inf)
    return float(f"{min(setting, math.sqrt(coarsest_stable * unstable)):.3g}")


def search(curve: Curve, knob: Knob, longest: float, attempt: Callable[[float], Run]) -> None:
    """Fills the curve. A method that cannot reach a target in time still gets two points, to show its slope."""

    def is_affordable(setting: float) -> bool:
        finest = min(curve.stable, default=None)  # the time of an unstable run predicts nothing
        return finest is None or finest.seconds * (finest.setting / setting) ** knob.work <= longest

    for target in curve.targets:
        for _ in range(TRIES + (not curve.runs)):
            setting = _next_setting(curve, knob, target)
            if setting and not is_affordable(setting) and len(curve.stable) == 1:
                setting = float(f"{curve.stable[0].setting / 4 ** (1 / knob.order):.3g}")
            if not setting or not is_affordable(setting):
                break
            if any(math.isclose(setting, run.setting, rel_tol=0.02) for run in curve.runs):
                break
            curve.runs.append(attempt(setting))


def _curve(series: Series, study: Study, reference: Sequence[Floats], runs: int) -> Curve:
    workload = study.workload
    curve = Curve(workload.name, study.targets, series.label, series.package, series.knob.name)

    def attempt(setting: float) -> Run:
        measured = series.measure(workload, setting, runs)
        run = Run(setting, measured.seconds, spike_time_error(measured.spikes, reference))
        progress(f"{workload.name}, {series.label}, {setting:g}: {run.seconds:.3f} s, {run.error:.2g} ms")
        return run

    try:
        search(curve, series.knob, study.longest, attempt)
    except Unavailable as reason:
        curve.absent = str(reason)
    except Failed as failure:
        curve.absent, curve.failure = "failed", str(failure)
    return curve


def _suited(series: Series, workload: Workload) -> Series | None:
    if workload.pulses and series.options.core:  # that study is of the methods that cross a silence
        return None
    if series.package != "brian2" or workload.is_point:
        return series
    # Brian2's cable solver is first order, so one series will do, with the cheapest method for the gates.
    return Series("Brian2, Euler", "brian2", Options("euler"), _step(1)) if series.knob.order == 2 else None


def measure(studies: Sequence[Study], packages: Collection[str], runs: int) -> Iterator[Curve]:
    for study in studies:
        reference = REFERENCE.measure(study.workload, REFERENCE_ACCURACY, runs=1).spikes
        for each in SERIES:
            if each.package in {*packages} & {*study.packages} and (series := _suited(each, study.workload)):
                yield _curve(series, study, reference, runs)


def problems(curves: Sequence[Curve]) -> list[str]:
    return [f"{curve.workload}: {curve.label} failed with {curve.failure}" for curve in curves if curve.failure]


def _cell(curve: Curve, target: float) -> str:
    if run := curve.fastest_within(target):
        return f"{figure(run.seconds)} s ({run.error:.2g} ms, {curve.knob} {run.setting:g})"
    if closest := min(curve.stable, key=lambda run: run.error, default=None):
        return f"not reached ({closest.error:.2g} ms in {figure(closest.seconds)} s)"
    return curve.absent


def _lead(curves: Sequence[Curve], target: float) -> str:
    times = [(curve.package, run.seconds) for curve in curves if (run := curve.fastest_within(target))]
    ours = [seconds for package, seconds in times if package == "hhcore"]
    peers = [seconds for package, seconds in times if package != "hhcore"]
    return ratio(min(peers) / min(ours)) if ours and peers else ""


def markdown(curves: Sequence[Curve]) -> str:
    tables = []
    for workload, own in grouped(curves, lambda curve: curve.workload).items():
        targets = own[0].targets
        rows = [[curve.label, *(_cell(curve, target) for target in targets)] for curve in own]
        rows.append(["fastest peer / hhcore", *(_lead(own, target) for target in targets)])
        tables.append(table([f"`{workload}`", *(f"within {target} ms" for target in targets)], rows))
    return "\n".join(tables)
