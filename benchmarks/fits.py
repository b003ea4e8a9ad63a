"""How often `fit` finds the answer, and how long it takes; on hERG, beside Myokit with PINTS."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import hhcore as hh
from benchmarks import fit_problems
from benchmarks.isolation import Unavailable, isolated
from benchmarks.report import figure, grouped, progress, table
from benchmarks.simulators import require
from benchmarks.workloads import SWC_FILE

PEER = "herg_pints"
# The largest relative error that counts as a success.
GOALS = {"squid": 0.02, "stomatogastric": 0.05, "reconstructed": 0.05, "herg": 0.001, PEER: 0.001}
DATA_PATHS = {"reconstructed": SWC_FILE, "herg": Path("herg"), PEER: Path("herg")}


@dataclass(frozen=True)
class Attempt:
    problem: str
    seed: int
    seconds: float
    simulations: int
    miss: float  # of the worst parameter or, for hERG, of the error; as a share
    covered: list[bool]  # for each parameter, whether the truth is within two standard errors


def _attempt(name: str, seed: int, data: Path) -> Attempt:
    arguments = {"herg": [data / "herg"], "reconstructed": [seed, data]}.get(name, [seed])
    problem = getattr(fit_problems, name)(*arguments)
    start = time.perf_counter()
    best = hh.fit(problem.model, problem.target, problem.bounds, seed=seed, dt=problem.dt, progress=False)
    seconds = time.perf_counter() - start
    if name == "herg":
        return Attempt(name, seed, seconds, best.simulations, _excess(best.error, data), [])
    truth = problem.truth
    miss = max(abs(value / truth[flat] - 1) for flat, value in best.parameters.items())
    covered = [
        bool(abs(value - truth[flat]) < 2 * best.standard_errors[flat]) for flat, value in best.parameters.items()
    ]
    return Attempt(name, seed, seconds, best.simulations, miss, covered)


def _peer_attempt(seed: int, data: Path) -> Attempt:
    from benchmarks.simulators.myokit import fit_herg

    seconds, simulations, error = fit_herg(data / "herg", seed)
    return Attempt(PEER, seed, seconds, simulations, _excess(error, data), [])


def _excess(error: float, data: Path) -> float:
    """Of an RMS error in nA over the published one, which is a share of the current's range."""
    published, _, current, counts = fit_problems.herg_data(data / "herg")
    return float(error / np.ptp(current[counts]) / published["error"] - 1)


def measure(names: Sequence[str], seeds: int, data: Path) -> Iterator[Attempt]:
    for name in names:
        for seed in range(seeds):
            try:
                if name in DATA_PATHS and not (data / DATA_PATHS[name]).exists():
                    raise Unavailable("no files")
                for package in ("myokit", "pints") if name == PEER else ():
                    require(package)
                call = partial(_peer_attempt, seed, data) if name == PEER else partial(_attempt, name, seed, data)
                attempt = isolated(call, cores=2)
            except Unavailable as reason:
                progress(f"{name}: {reason}")
                break
            progress(f"{name}, seed {seed}: misses by {attempt.miss:.2%} after {figure(attempt.seconds)} s")
            yield attempt


def markdown(attempts: Sequence[Attempt]) -> str:
    rows = []
    for name, own in grouped(attempts, lambda attempt: attempt.problem).items():
        found = f"{sum(attempt.miss <= GOALS[name] for attempt in own)} of {len(own)} within {GOALS[name]:.1%}"
        seconds, simulations = (np.median([getattr(x, field) for x in own]) for field in ("seconds", "simulations"))
        covered = [flag for attempt in own for flag in attempt.covered]
        coverage = f"{sum(covered)} of {len(covered)}" if covered else "-"
        rows.append([f"`{name}`", found, figure(seconds), figure(simulations), coverage])
    return table(["problem", "seeds", "median seconds", "median simulations", "truth within two standard errors"], rows)
