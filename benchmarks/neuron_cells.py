"""Published NEURON cells, copied by `from_neuron`: their errors, and their speed beside NEURON and CoreNEURON.

The data directory has neuron/cells.json. The checkouts hold each repository that it names, as OWNER/NAME, with
`nrnivmodl` (or `nrnivmodl -coreneuron`) already run in the row's `mod_directory`. Nothing is compiled here.
"""

import json
import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks.isolation import Failed, Unavailable, isolated
from benchmarks.published import Row
from benchmarks.report import figure

MAX_SPIKE_ERROR, MAX_V_ERROR = 0.05, 0.05  # ms and mV, at dt 0.001
TARGET_ERROR = 0.1  # ms; each simulator is timed at its fastest setting whose spike times are this accurate
MAX_FIRST_SECONDS = 3.0


@dataclass(frozen=True)
class Setting:
    label: str
    seconds: float


@dataclass(frozen=True)
class Outcome:
    name: str
    spike_error: float
    v_error: float
    first_seconds: float  # of the copy and the first run, with the default numerics
    settings: dict[str, str]  # by simulator
    seconds: dict[str, float]  # by simulator, for those that reached TARGET_ERROR
    note: str

    @property
    def speedup(self) -> float:
        peers = [seconds for simulator, seconds in self.seconds.items() if simulator != "hhcore"]
        return min(peers, default=math.nan) / self.seconds.get("hhcore", math.nan)


def call_worker(function_name: str, *arguments: object) -> object:
    """Only the workers import NEURON, whose state is global."""
    from benchmarks.simulators import neuron_cells

    return getattr(neuron_cells, function_name)(*arguments)


def measure(data: Path, checkouts: Path | None, patterns: Sequence[str], is_quick: bool) -> Iterator[Outcome]:
    """With `is_quick`, only the errors and the first run are measured."""
    if not checkouts:
        raise Failed("give --checkouts, the directory in which the published models are built")
    rows: list[Row] = json.loads((data / "neuron" / "cells.json").read_text())["rows"]
    for row in (row for row in rows if any(pattern in row["name"] for pattern in patterns or [""])):
        if not (repository := checkouts.resolve() / row["repo"]).is_dir():
            raise Failed(f"{row['name']} needs {repository}, at commit {row['commit']}")
        row, errors, first_seconds, setting, note = isolated(
            partial(call_worker, "run_copy", row, repository, is_quick)
        )
        settings = {"hhcore": setting}
        for simulator in () if is_quick else ("NEURON", "CoreNEURON"):
            try:
                settings[simulator] = isolated(partial(call_worker, "time_peer", row, repository, simulator))
            except Unavailable as reason:
                settings[simulator] = Setting(str(reason), math.inf)
            except Failed:
                if simulator == "NEURON":
                    raise
                settings[simulator] = Setting("fails", math.inf)
        labels = {simulator: x.label for simulator, x in settings.items()}
        seconds = {simulator: x.seconds for simulator, x in settings.items() if math.isfinite(x.seconds)}
        yield Outcome(row["name"], *errors, first_seconds, labels, seconds, note)


def format_markdown(outcomes: Sequence[Outcome]) -> str:
    simulators = ("hhcore", "NEURON", "CoreNEURON")
    lines = [
        f"| cell | spike error, ms | V error, mV | copy and first run, s | {' | '.join(simulators)} | speedup |",
        "|---" * 8 + "|",
    ]
    for x in outcomes:
        cells = [x.name, f"{x.spike_error:.4f}", f"{x.v_error:.4f}", f"{x.first_seconds:.2f}"]
        cells += [
            f"{figure(1000 * x.seconds[name])} ms ({x.settings[name]})"
            if name in x.seconds
            else x.settings.get(name, "")
            for name in simulators
        ]
        lines.append(f"| {' | '.join(cells)} | {f'{x.speedup:.1f}×' if math.isfinite(x.speedup) else ''} |")
    if speedups := [x.speedup for x in outcomes if math.isfinite(x.speedup)]:
        lines.append(
            f"\nThe speedup is {statistics.median(speedups):.1f}× at the median, and {min(speedups):.1f}× at worst."
        )
    return "\n".join([*lines, *(f"\n{x.name}: {x.note}" for x in outcomes if x.note)]) + "\n"


def find_problems(outcomes: Sequence[Outcome]) -> Iterator[str]:
    for x in outcomes:
        if not (x.spike_error <= MAX_SPIKE_ERROR and x.v_error <= MAX_V_ERROR):
            yield f"{x.name} differs by {x.spike_error:.3g} ms and {x.v_error:.3g} mV"
        if x.first_seconds > MAX_FIRST_SECONDS:
            yield f"{x.name} takes {x.first_seconds:.1f} s to copy and run"
