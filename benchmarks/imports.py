"""What imported .mod files cost: `python -m benchmarks.imports ANSWERS CHECKOUTS BUILT`.

ANSWERS and CHECKOUTS are as for `benchmarks.published`. BUILT/OWNER/NAME is where you have had NEURON build that
repository's files; nothing is compiled here. Times are the processor time of one thread, at the same step of
0.025 ms. Ours include checks and lowering; NEURON's are its stepping loop alone, with the files' TABLEs on
unless they change how the cell fires.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import hhcore as hh
from benchmarks import hay
from benchmarks.compare import COUNT_TOLERANCE, disagreements
from benchmarks.isolation import REPOSITORY, Unavailable, isolated
from benchmarks.published import Row, cell_of, rows_of, stepped
from benchmarks.report import figure, paste, progress, ratio, table
from benchmarks.simulators import require
from benchmarks.simulators.hhcore import simulation
from benchmarks.timing import best_reported
from benchmarks.workloads import SWEEP

MEMBERS = 256
DT = 0.025  # ms
METHODS = ("backward_euler", "second_order")
PARTS = ("reading", "squid", "cells", "hay")

Timed = tuple[float, list[int]]  # seconds, and each member's count of spikes


def processor_seconds(call: Callable[[], object]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def amplitudes(row: Row) -> Any:
    """nA, within a tenth of the row's step."""
    return row["step"]["amplitude"] * np.linspace(0.9, 1.1, MEMBERS)


def _ours(run: Callable[..., hh.Result]) -> list[Timed]:
    calls = [partial(run, method=method, dt=DT, threads=1, progress=False) for method in METHODS]
    counts = [call().spike_counts.ravel().tolist() for call in calls]
    return list(zip(best_reported(*(partial(processor_seconds, call) for call in calls)), counts, strict=True))


def _our_sweep(row: Row, checkouts: Path) -> list[Timed]:
    return _ours(partial(stepped, row, cell_of(row, checkouts), amplitudes(row)))


def _our_hay(checkout: Path) -> list[Timed]:
    clamp = hh.CurrentClamp(hay.AMPLITUDE)
    options: dict[str, Any] = {"duration": hay.DURATION, "initial": hay.INITIAL, "threshold": hay.THRESHOLD}
    return _ours(partial(hh.simulate, hay.cell(checkout), clamp, record=(), **options))


def _in_neuron(function: str, built: Path, *arguments: object) -> Timed:
    require("neuron")
    if not any(built.glob("*/libnrnmech.*")):
        raise Unavailable("not built")
    timed: Timed = getattr(import_module("benchmarks.simulators.neuron_files"), function)(built, *arguments)
    return timed


def _beside(name: str, ours: list[Timed], *peers: Callable[[], Timed]) -> tuple[list[str], float | None]:
    """A row of a table, and how many times faster `second_order` is here than the first peer that fires as we do."""
    row = [name, *(figure(1e3 * seconds) for seconds, _ in ours)]
    for peer in peers:
        try:
            seconds, counts = isolated(peer)
        except Unavailable as reason:
            return [*row, str(reason), "", ""], None
        if abs(sum(counts) - sum(ours[0][1])) <= COUNT_TOLERANCE * sum(counts):
            break
    else:
        raise RuntimeError(f"{name}: {sum(ours[0][1])} spikes here, and {sum(counts)} in NEURON")
    spikes = f"{sum(ours[0][1]):,} / {sum(counts):,}"
    return [*row, figure(1e3 * seconds), ratio(seconds / ours[1][0]), spikes], seconds / ours[1][0]


_HEADER = [
    "",
    "`backward_euler` (ms)",
    "`second_order` (ms)",
    "NEURON (ms)",
    "NEURON / `second_order`",
    "spikes, ours / its",
]


def _reading(paths: list[Path]) -> list[float]:
    times = []
    for path in paths:
        try:
            times.append(processor_seconds(partial(hh.read_nmodl, path)))
        except hh.FormatError:
            continue
    return times


def _squid() -> list[float]:
    """NEURON's own hh.mod on `sweep`, over the catalogue's membrane."""
    require("neuron")
    path = next(Path(str(find_spec("neuron").origin)).parent.rglob("hh.mod"))  # type: ignore[union-attr]
    imported = hh.Membrane(hh.read_nmodl(path, parameters={"el": hh.models.squid_1952()["leak"].reversal}))
    ratios = []
    for method in METHODS:
        calls = {"hh.mod": simulation(SWEEP, method=method, model=imported), "ours": simulation(SWEEP, method=method)}
        for problem in disagreements({label: call().spike_counts.tolist() for label, call in calls.items()}):
            raise RuntimeError(problem)
        theirs, ours = best_reported(*(partial(processor_seconds, call) for call in calls.values()), runs=15)
        ratios.append(theirs / ours)
    return ratios


def measured(answers: Path, checkouts: Path, built: Path, parts: list[str]) -> Iterator[str]:
    if "reading" in parts:
        times = isolated(partial(_reading, [checkouts / r["repo"] / r["path"] for r in rows_of(answers, "clamp")]))
        median, longest = (figure(1e3 * summary(times)) for summary in (statistics.median, max))
        yield f"Reading one of {len(times)} files takes {median} ms at the median, and {longest} ms at most.\n"
    if "squid" in parts:
        euler, second_order = map(ratio, isolated(_squid))
        yield f"NEURON's hh.mod on `sweep` takes {second_order} the catalogue's time, and {euler} by backward Euler.\n"
    if "cells" in parts:
        rows = []
        for row in rows_of(answers, "cells"):
            progress(row["name"])
            peer = partial(_in_neuron, "sweep", built / row["repo"], row, amplitudes(row), DT)
            ours = isolated(partial(_our_sweep, row, checkouts))
            files = (hh.read_nmodl(checkouts / row["repo"] / path) for path in row["mod_paths"])
            frozen = [file.name for file in files if file.by_nernst]  # a TABLE of V would freeze what these read
            rows.append(_beside(row["name"], ours, partial(peer, []), partial(peer, frozen)))
        yield table([f"sweep of {MEMBERS}", *_HEADER[1:]], [row for row, _ in rows])
        if gains := [gain for _, gain in rows if gain]:
            yield f"That is {ratio(statistics.median(gains))} at the median, and {ratio(min(gains))} at worst.\n"
    if "hay" in parts:
        ours = isolated(partial(_our_hay, checkouts / hay.REPOSITORY))
        in_neuron = partial(_in_neuron, "hay_cell", built / hay.REPOSITORY, checkouts / hay.REPOSITORY, DT)
        peers = {"beside NEURON": partial(in_neuron, False), "beside CoreNEURON": partial(in_neuron, True)}
        yield table(["the Hay cell", *_HEADER[1:]], [_beside(name, ours, peer)[0] for name, peer in peers.items()])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.imports", description=__doc__)
    for folder in ("answers", "checkouts", "built"):
        parser.add_argument(folder, type=lambda name: Path(name).resolve())
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--write", action="store_true", help="put the figures into docs/performance.md")
    options = parser.parse_args()
    markdown = "\n".join(measured(options.answers, options.checkouts, options.built, options.parts))
    print(markdown)
    if options.write:
        paste(markdown, REPOSITORY / "docs" / "performance.md", "imports")


if __name__ == "__main__":
    import_module("benchmarks.imports").main()  # under its own name, so that workers can find its functions
