"""The workload `tree` with and without a diffusing ion, beside Arbor. The timings count as those of `compare` do."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from benchmarks.isolation import isolated
from benchmarks.report import figure, progress, ratio, table
from benchmarks.timing import RUNS, best_seconds
from benchmarks.workloads import TREE, Workload

COEFFICIENT = 0.6  # µm²/ms
ROOT_LEVEL, LEVEL = 1.0, 1e-3  # mM at the start: in the root branch, and in the others

type Run = Callable[[], float]  # returns the final concentration in the middle of the root branch


@dataclass(frozen=True)
class Timing:
    contender: str
    has_diffusion: bool
    milliseconds: float
    root_level: float  # mM


def _prepare_hhcore(method: str, workload: Workload, has_diffusion: bool) -> Run:
    import hhcore as hh
    from benchmarks.simulators.hhcore import arguments

    keywords = arguments(workload) | {"method": method}
    cell, root_count = keywords["model"], keywords["model"].branch_compartments[0]
    levels = hh.PerCompartment(np.where(np.arange(cell.compartments) < root_count, ROOT_LEVEL, LEVEL))
    keywords["model"] = cell.add(hh.Ion("ca", inside=levels, diffusion=COEFFICIENT)) if has_diffusion else cell

    def run() -> float:
        state = hh.simulate(**keywords).state
        return float(state["ca_ion.inside"][root_count // 2]) if has_diffusion else 0.0

    return run


def _prepare_arbor(workload: Workload, has_diffusion: bool) -> Run:
    """Arbor drops an ion that no mechanism uses, so one point mechanism, which receives no event, uses it."""
    import arbor
    from arbor import units

    from benchmarks.simulators.arbor import Members

    diffusivity = COEFFICIENT * 1e-9 * units.m2 / units.s

    class Recipe(Members):
        def __init__(self) -> None:
            super().__init__(workload)
            self.properties.catalogue.extend(arbor.default_catalogue(), "default_")
            levels = {"int_con": LEVEL * units.mM, "ext_con": 2 * units.mM, "rev_pot": 0 * units.mV}
            self.properties.set_ion("ca", valence=2, diff=diffusivity, **levels)

        def decorate(self, decor: arbor.decor) -> None:
            decor.paint("(segment 0)", ion="ca", int_con=ROOT_LEVEL * units.mM)
            decor.place("(root)", arbor.synapse("default_inject/x=ca"), "inject")

        def probes(self, gid: int) -> list[Any]:
            return [arbor.cable_probe_ion_diff_concentration("(location 0 0.5)", "ca", "ca")]

    simulation = arbor.simulation(Recipe() if has_diffusion else Members(workload), arbor.context(threads=1))
    schedule = arbor.regular_schedule((workload.duration - 1) * units.ms)
    handle = simulation.sample(0, "ca", schedule) if has_diffusion else None

    def run() -> float:
        simulation.reset()
        simulation.run(workload.duration * units.ms, workload.dt * units.ms)
        if handle is None:
            return 0.0
        [(samples, _)] = simulation.samples(handle)
        return float(samples[-1, 1])

    return run


def _time_contender(name: str, prepare: Callable[[Workload, bool], Run], has_diffusion: bool, runs: int) -> Timing:
    root_level = (run := prepare(TREE, has_diffusion))()
    return Timing(name, has_diffusion, 1e3 * best_seconds(run, runs=runs)[0], root_level)


def measure(is_quick: bool) -> Iterator[Timing]:
    contenders: dict[str, Callable[[Workload, bool], Run]] = {
        f"hhcore, `{method}`": partial(_prepare_hhcore, method) for method in ("backward_euler", "second_order")
    }
    if find_spec("arbor"):
        contenders["Arbor"] = _prepare_arbor
    for name, prepare in contenders.items():
        for has_diffusion in (False, True):
            timing = isolated(partial(_time_contender, name, prepare, has_diffusion, 1 if is_quick else RUNS))
            progress(f"{name}{', with diffusion' * has_diffusion}: {figure(timing.milliseconds)} ms")
            yield timing


def format_markdown(timings: Sequence[Timing]) -> str:
    plain = {x.contender: x.milliseconds for x in timings if not x.has_diffusion}
    diffusing = {x.contender: x.milliseconds for x in timings if x.has_diffusion}
    rows = [
        [name, figure(plain[name]), figure(x), ratio(x / plain[name]), ratio(x / next(iter(diffusing.values())))]
        for name, x in diffusing.items()
    ]
    return table(["simulator", "plain, ms", "with diffusion, ms", "over plain", "over the first"], rows)


def find_problems(timings: Sequence[Timing]) -> Iterator[str]:
    """This checks only that the ion diffuses. Arbor spreads it faster for the same coefficient, at no other cost."""
    for timing in timings:
        if timing.has_diffusion and not LEVEL < timing.root_level < 0.99 * ROOT_LEVEL:
            yield f"{timing.contender}: the root branch ends at {timing.root_level:.3g} mM, from {ROOT_LEVEL:g} mM"
