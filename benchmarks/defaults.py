"""The default numerics beside `dt=0.025`: spike-time error and time, for one second of each model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import hhcore as hh
from benchmarks import hay, published
from benchmarks.geometry import Floats
from benchmarks.report import figure, progress, ratio, table
from benchmarks.timing import best_seconds

DURATION, DT, REFERENCE_ACCURACY = 1000.0, 0.025, 1e-9  # ms, ms
MAX_ERROR = 0.1  # ms
DRIVES = {  # µA/cm²
    "squid": 10, "connor_stevens": 12, "connor_stevens_t": 12, "shriki": 3, "stomatogastric": 0, "wang_buzsaki": 1,
    "traub_miles": 1, "morris_lecar": 100, "pinsky_rinzel": 0.25, "barreto_cressman": 0,
}  # fmt: skip


@dataclass(frozen=True)
class Comparison:
    model: str
    spike_count: int
    fixed_error: float | None  # ms, of the worst spike; None if the count differs
    default_error: float | None
    fixed_seconds: float
    default_seconds: float


def _build_runs(answers: Path, checkouts: Path | None) -> Iterator[tuple[str, Callable[..., hh.Result]]]:
    for name, drive in DRIVES.items():
        yield name, partial(hh.simulate, getattr(hh.models, name)(), hh.CurrentDensity(drive), duration=DURATION)
    if checkouts is None:
        return
    for row in published.rows_of(answers, "cells"):
        step = row["step"]
        stop = step["delay"] + step["duration"] if step["amplitude"] < 0 else DURATION  # a rebound needs the release
        clamp = hh.CurrentClamp(hh.Step(step["amplitude"], step["delay"], stop), at=0.5)
        options = {"duration": DURATION, "at": 0.5, "initial": row["v_init"], "threshold": row["threshold"]}
        yield row["name"], partial(hh.simulate, published.cell_of(row, checkouts), clamp, **options)
    options = {"duration": DURATION, "initial": hay.INITIAL, "threshold": hay.THRESHOLD}
    yield "hay", partial(hh.simulate, hay.cell(checkouts / hay.REPOSITORY), hh.CurrentClamp(hay.AMPLITUDE), **options)


def _compute_error(spikes: Floats, expected: Floats) -> float | None:
    return float(np.abs(spikes - expected).max(initial=0)) if len(spikes) == len(expected) else None


def measure(answers: Path, checkouts: Path | None) -> Iterator[Comparison]:
    """The published cells need `checkouts`, as for `benchmarks.published`."""
    for name, run in _build_runs(answers, checkouts):
        progress(name)
        expected = run(accuracy=REFERENCE_ACCURACY, record=()).spikes
        errors = [_compute_error(result.spikes, expected) for result in (run(dt=DT), run())]
        yield Comparison(name, len(expected), *errors, *best_seconds(partial(run, dt=DT), run, runs=30))


def problems(comparisons: Sequence[Comparison]) -> Iterator[str]:
    for row in comparisons:
        if row.default_error is None or row.default_error > MAX_ERROR:
            yield f"{row.model}: the default's spike times are off by more than {MAX_ERROR} ms"


def markdown(comparisons: Sequence[Comparison]) -> str:
    header = ["model", "spikes", "error, default (ms)", "error, `dt=0.025` (ms)", "default (ms)", "time / `dt=0.025`"]
    rows = [
        [
            f"`{row.model}`",
            str(row.spike_count),
            *("count differs" if x is None else f"{x:.4f}" for x in (row.default_error, row.fixed_error)),
            figure(1000 * row.default_seconds),
            ratio(row.default_seconds / row.fixed_seconds),
        ]
        for row in comparisons
    ]
    return table(header, rows)
