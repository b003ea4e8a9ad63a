"""Set-up and stepping time against the size of a membrane's equations."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import hhcore as hh
from benchmarks.isolation import isolated
from benchmarks.report import figure, progress, ratio, table
from benchmarks.timing import best_seconds

type Call = Callable[[], object]

DURATION = 20.0  # ms
_PULSE = hh.CurrentDensity(hh.Step(10, start=1))


def _add_to_squid(*parts: hh.Channel | hh.Mechanism, pools: Sequence[hh.Pool] = ()) -> hh.Membrane:
    return hh.Membrane([*hh.models.squid_1952().channels, *parts], pools=pools)


def _build_chain(state_count: int) -> hh.Membrane:
    transitions = {
        (f"s{index}", f"s{index + 1}"): (f"{1 + index % 7} * exp(v / 60)", f"{2 + index % 5} * exp(-v / 80)")
        for index in range(state_count - 1)
    }
    return _add_to_squid(hh.Channel("chain", gbar=0.1, reversal=-77, gates=[hh.Markov("s", transitions, open="s0")]))


def _build_channels(channel_count: int) -> hh.Membrane:
    gates = [hh.Gate("x", inf=f"1 / (1 + exp((-30 - v) / {5 + index / 50}))", tau=5) for index in range(channel_count)]
    return _add_to_squid(
        *(hh.Channel(f"k{index}", gbar=1 / channel_count, reversal=-77, gates=[x]) for index, x in enumerate(gates))
    )


def _build_buffers(buffer_count: int) -> hh.Membrane:
    binding = {
        f"b{index}": f"{100 + index} * ca * ({0.01 / buffer_count} - b{index}) - 0.1 * b{index}"
        for index in range(buffer_count)
    }
    buffers = [
        hh.Mechanism(f"buffer_{state}", states={state: rate}, fluxes={"ca": f"-({rate})"})
        for state, rate in binding.items()
    ]
    calcium = hh.Channel("cav", gbar=0.1, reversal=120, ion="ca", gates=[hh.Gate("m", inf="1/(1+exp(-v/8))", tau=1)])
    return _add_to_squid(calcium, *buffers, pools=[hh.Pool("ca", rest=1e-4, tau=50, depth=1)])


def _prepare_run(build: Callable[[int], hh.Membrane], method: str, size: int) -> Call:
    return partial(hh.simulate, build(size), _PULSE, duration=DURATION, method=method)


def _prepare_sensitivities(channel_count: int) -> Call:
    names = [f"k{index}.gbar" for index in range(channel_count)]
    return partial(hh.sensitivity, _build_channels(channel_count), _PULSE, parameters=names, duration=DURATION)


def _prepare_clamps(clamp_count: int) -> Call:
    cell = hh.Cell.cable(hh.models.squid_1952(), 10 * clamp_count, 1, compartments=clamp_count)
    command = hh.Steps([(1, -65), (DURATION, -20)])
    clamps = [
        hh.VoltageClamp(command, at=(0, (index + 0.5) / clamp_count), resistance=10, name=f"clamp{index}")
        for index in range(clamp_count)
    ]
    return partial(hh.simulate, cell, clamps, duration=DURATION, initial=-65)


# Each series with its smaller size. The larger is ten times that.
SERIES: dict[str, tuple[Callable[[int], Call], int]] = {
    "states of a Markov scheme": (partial(_prepare_run, _build_chain, "second_order"), 12),
    "states of a Markov scheme, adaptive": (partial(_prepare_run, _build_chain, "adaptive"), 12),
    "channels, adaptive": (partial(_prepare_run, _build_channels, "adaptive"), 30),
    "channels, each with its sensitivity": (_prepare_sensitivities, 10),
    "clamps and compartments, adaptive": (_prepare_clamps, 100),
    "buffers on a pool": (partial(_prepare_run, _build_buffers, "second_order"), 20),
    "buffers on a pool, adaptive": (partial(_prepare_run, _build_buffers, "adaptive"), 20),
}


@dataclass(frozen=True)
class Growth:
    series: str
    size: int
    first_seconds: tuple[float, float]  # to build the model and run it, at `size` and at ten times that
    repeat_seconds: tuple[float, float]  # to run it again


def _time_calls(series: str, size: int) -> tuple[float, float]:
    prepare, _ = SERIES[series]
    prepare(2)()  # loads the modules
    start = time.perf_counter()
    (call := prepare(size))()
    first_seconds = time.perf_counter() - start
    [repeat_seconds] = best_seconds(call, runs=3)
    return first_seconds, repeat_seconds


def measure() -> Iterator[Growth]:
    for series, (_, size) in SERIES.items():
        progress(series)
        small, large = (isolated(partial(_time_calls, series, count)) for count in (size, 10 * size))
        yield Growth(series, size, (small[0], large[0]), (small[1], large[1]))


def markdown(rows: Sequence[Growth]) -> str:
    def format_growth(small: float, large: float) -> str:
        return f"{figure(1000 * small)} to {figure(1000 * large)} ({ratio(large / small)})"

    cells = [
        [x.series, f"{x.size} to {10 * x.size}", format_growth(*x.first_seconds), format_growth(*x.repeat_seconds)]
        for x in rows
    ]
    return table(["what grows", "count", "building and first run (ms)", "a repeated run (ms)"], cells)
