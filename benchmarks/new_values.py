"""The time of a call with a new parameter value, over the time of its steps or of a repeated call."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import hhcore as hh
from benchmarks import hay
from benchmarks.report import figure, ratio, table
from benchmarks.timing import best_seconds

DURATION, DT = 100.0, 0.025  # ms
MOD_FILE = "ModelDBRepository/123623/HH_traub.mod"  # in the checkouts
LONG_RUN_FACTOR = 100  # a run this many times as long gives the time of the steps alone
TURN_COUNT, CALLS_PER_TURN = 20, 10


@dataclass(frozen=True)
class Comparison:
    call: str
    seconds: float
    baseline: str
    baseline_seconds: float


def _vary(function: Callable[[dict[str, float]], object], name: str, value: float) -> Callable[[], object]:
    """Return a call of `function` that has another value for `name` each time."""
    counter = itertools.count(1)
    return lambda: function({name: value * (1 + 1e-5 * next(counter))})


def _time_in_turns(*calls: Callable[[], object]) -> list[float]:
    """Return the least seconds of each call. It is repeated within a turn, as in an optimizer's loop."""
    turns = [[best_seconds(call, runs=CALLS_PER_TURN)[0] for call in calls] for _ in range(TURN_COUNT)]
    return [min(times) for times in zip(*turns, strict=True)]


def measure(checkouts: Path | None) -> Iterator[Comparison]:
    """The .mod file and the Hay cell need `checkouts`, as for `benchmarks.published`."""
    squid, drive = hh.models.squid(), hh.CurrentDensity(hh.Step(10), name="drive")
    compiled = hh.compile_model(
        squid, drive, parameters=["na.gbar", "temperature", "na.m.rate_scale", "drive.amplitude"], duration=DURATION
    )

    def simulate_squid(values: dict[str, float], duration: float = DURATION) -> hh.Result:
        return hh.simulate(squid.replace(values), drive, duration=duration, dt=DT)

    calls = {
        "`replace` and `simulate`, squid, `na.gbar`": _vary(simulate_squid, "na.gbar", 120),
        "`CompiledModel.simulate`, squid, `na.gbar`": _vary(compiled.simulate, "na.gbar", 120),
        "`replace` and `simulate`, squid, `temperature`": _vary(simulate_squid, "temperature", 6.3),
        "`CompiledModel.simulate`, squid, `temperature`": _vary(compiled.simulate, "temperature", 6.3),
        "`CompiledModel.simulate`, squid, `na.m.rate_scale`": _vary(compiled.simulate, "na.m.rate_scale", 1),
        "`CompiledModel.simulate`, squid, an amplitude": _vary(compiled.simulate, "drive.amplitude", 10),
    }
    for label, call in calls.items():
        seconds, long_seconds = _time_in_turns(call, lambda: simulate_squid({}, LONG_RUN_FACTOR * DURATION))
        yield Comparison(label, seconds, "its steps", long_seconds / LONG_RUN_FACTOR)
    if checkouts is None:
        return
    imported = hh.Membrane([hh.read_nmodl(checkouts / MOD_FILE), hh.channels.leak(0.1, -70)], temperature=35)
    shifted = hh.compile_model(imported, drive, parameters="hh2.vtraub", duration=DURATION).simulate
    seconds, long_seconds = _time_in_turns(
        _vary(shifted, "hh2.vtraub", -63),
        lambda: hh.simulate(imported, drive, duration=LONG_RUN_FACTOR * DURATION, dt=DT),
    )
    yield Comparison(
        "`CompiledModel.simulate`, a .mod file, a shift", seconds, "its steps", long_seconds / LONG_RUN_FACTOR
    )
    cell, clamp = hay.cell(checkouts / hay.REPOSITORY), hh.CurrentClamp(hay.AMPLITUDE)

    def step_cell(model: hh.Cell) -> hh.Result:
        return hh.simulate(model, clamp, duration=DT, dt=DT, initial=hay.INITIAL)

    changed = _vary(lambda values: step_cell(cell.replace(values)), "soma/NaTa_t.gNaTa_tbar", 2.04)
    seconds, repeat_seconds = _time_in_turns(changed, lambda: step_cell(cell))
    yield Comparison("`replace` and one step, Hay cell, a conductance", seconds, "a repeated call", repeat_seconds)


def markdown(comparisons: Sequence[Comparison]) -> str:
    rows = [
        [row.call, figure(1000 * row.seconds), f"{ratio(row.seconds / row.baseline_seconds)} {row.baseline}"]
        for row in comparisons
    ]
    return table(["call, model and parameter", "ms", "that is"], rows)
