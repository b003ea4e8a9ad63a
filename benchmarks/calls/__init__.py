"""Every public call and command, on a small and a large input. The commands run in the measuring process."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import hhcore as hh
from benchmarks.calls.cases import CASES, Case
from benchmarks.calls.inputs import Inputs
from benchmarks.calls.ratios import create_pairs
from benchmarks.isolation import Unavailable, isolated
from benchmarks.report import figure, progress, ratio, table
from benchmarks.timing import best_seconds, seconds
from hhcore.cli.options import command_line

TABLE_ROW_COUNT = 12


@dataclass(frozen=True)
class Timing:
    """A case has milliseconds for each input, and a pair of calls has a ratio. A case that cannot run has neither."""

    title: str
    large_input: str = ""
    small_milliseconds: float = 0.0  # the best of a few calls
    large_milliseconds: float = 0.0  # the first call
    ratio: float = 0.0


def _time_case(case: Case, small: Inputs, large: Inputs) -> Timing:
    call = case.prepare(small)
    call()  # imports modules, and compiles the model
    [small_seconds] = best_seconds(call, runs=2)
    return Timing(case.names, case.large_input, 1e3 * small_seconds, 1e3 * seconds(case.prepare(large)))


def _measure_in_process(matching: Sequence[str], is_quick: bool) -> list[Timing]:
    timings = []
    with tempfile.TemporaryDirectory() as small_directory, tempfile.TemporaryDirectory() as large_directory:
        small, large = Inputs(False, Path(small_directory)), Inputs(not is_quick, Path(large_directory))
        for case in (case for case in CASES if any(text in case.names for text in matching or [""])):
            try:
                timings.append(_time_case(case, small, large))
            except Unavailable, ImportError:  # an optional library is missing
                timings.append(Timing(case.names))
        for title, *calls in () if matching else create_pairs(large):
            analysis_seconds, simple_seconds = best_seconds(*calls, runs=1 if is_quick else 3)
            timings.append(Timing(title, ratio=analysis_seconds / simple_seconds))
    return timings


def measure(matching: Sequence[str], is_quick: bool) -> Iterator[Timing]:
    """Print every case, since the table has only the slowest."""
    environment = {"MPLBACKEND": "agg"}
    for timing in isolated(partial(_measure_in_process, matching, is_quick), environment=environment):
        if not (timing.ratio or timing.large_milliseconds):
            progress(f"{timing.title} needs a library that is missing")
            continue
        if not timing.ratio:
            progress(
                f"{figure(timing.small_milliseconds):>8} {figure(timing.large_milliseconds):>8} ms  {timing.title}"
            )
        yield timing


def find_untimed_names() -> list[str]:
    """Return the public functions, classes, plots and commands that no case names."""
    timed = {name for case in CASES for name in case.names.partition(":")[0].split(", ")}
    timed |= {name.partition(".")[0] for name in timed}
    exports = {name: getattr(hh, name) for name in hh.__all__ if name != "__version__"}
    names = [name for name, x in exports.items() if not (isinstance(x, type) and issubclass(x, Exception))]
    commands = re.findall(r"^  (hhcore \w+)", command_line().format_help(), re.MULTILINE)
    return sorted({*names, *(f"plot.{name}" for name in hh.plot.__all__), *commands} - timed)


def find_problems(_: Sequence[Timing]) -> list[str]:
    return [f"no case times {name}" for name in find_untimed_names()]


def format_markdown(timings: Sequence[Timing]) -> str:
    cases = sorted((x for x in timings if not x.ratio), key=lambda x: -x.large_milliseconds)
    rows = [
        [_format_title(x.title), figure(x.small_milliseconds), x.large_input, figure(x.large_milliseconds)]
        for x in cases[:TABLE_ROW_COUNT]
    ]
    if others := cases[TABLE_ROW_COUNT:]:
        small, large = max(x.small_milliseconds for x in others), others[0].large_milliseconds
        rows.append([f"{len(others)} others, at most", figure(small), "", figure(large)])
    text = table(["call", "small input, ms", "large input", "ms"], rows)
    ratios = [[x.title, ratio(x.ratio)] for x in timings if x.ratio]
    return f"{text}\n{table(['calls', 'ratio of times'], ratios)}" if ratios else text


def _format_title(title: str) -> str:
    names, separator, variant = title.partition(":")
    return ", ".join(f"`{name}`" for name in names.split(", ")) + separator + variant
