"""Which column holds the times of which values."""

import re
from bisect import bisect
from itertools import compress, groupby

import numpy as np

from ...errors import FormatError
from .columns import Columns
from .meanings import Timing, quantity_named, tag_of, time_units_in, timing_of, value_units_in
from .unit_names import TIME_UNITS

_TEMPERATURE = re.compile(r"T|T\s*[(\[].?[CFK][)\]]")


def time_columns(columns: Columns) -> list[int]:
    """The columns that may hold times: those titled so, or else the first and any titled like it."""
    titles, measured = columns.titles, columns.measurements
    if titled := [index for index in columns.filled if timing_of(titles[index])]:
        best = max(columns.timing(index) for index in titled)
        rising = _rising(columns, [index for index in titled if columns.timing(index) < best])
        return [index for index in titled if columns.timing(index) == best or index in rising]
    first = measured[0]
    is_nameless = re.fullmatch(r"[Vv][01]|i", titles[first])  # as R and loops title their columns
    is_value = value_units_in(titles[first]).units or (quantity_named(titles[first]) and not is_nameless)
    has_clock = any(timing_of(title) == Timing.NAME for title in titles) and titles[first]
    if len(columns.filled) == 1 or is_value or has_clock:
        raise columns.error(
            "no column is known to hold times as plain numbers; choose one with time_column=, "
            "or give dt=, the ms between samples"
        )
    stems = [re.sub(r"[\W\d_]", "", title) for title in titles]
    alike = [index for index in measured if stems[index] == stems[first]]  # x1, y1, x2, y2
    return alike if stems[first] and np.all(np.diff(alike) > 1) else [first]


def time_column_of(columns: Columns, candidates: list[int], of_values: list[int]) -> int:
    """The one of `candidates` that goes with all the columns `of_values`."""
    if len(candidates) == 1:
        return candidates[0]
    rivals = sorted(_partners(columns, candidates, of_values))
    if len(rivals) == 1 or _hold_the_same_times(columns, rivals):
        return rivals[0]
    raise columns.error(
        f"the columns {columns.listed(rivals)} hold different times; choose one with time_column="
        + (", or read each column with its own times" if len(of_values) > 1 else "")
    )


def _partners(columns: Columns, candidates: list[int], of_values: list[int]) -> set[int]:
    """The candidates that the titles of the columns `of_values`, or else their places, point to."""
    by_tag: dict[tuple[str, ...], list[int]] = {}
    for index in candidates:
        by_tag.setdefault(tag_of(columns.titles[index]), []).append(index)
    best = max(map(columns.timing, candidates))
    plainest = {index for index in candidates if columns.timing(index) == best}
    measured, is_time = columns.measurements, set(candidates).__contains__
    runs = [list(run) for holds_times, run in groupby(measured, is_time) if holds_times]

    def partners_of(values: int) -> set[int]:
        tag = tag_of(columns.titles[values])
        if tag and len(by_tag.get(tag, ())) == 1:
            return set(by_tag[tag])
        before = bisect(runs, values, key=lambda run: run[0])  # how many runs begin to its left
        if before and is_time(measured[0]):
            nearest = runs[before - 1]
        elif before < len(runs) and is_time(measured[-1]):
            nearest = runs[before]
        else:
            nearest = candidates
        return plainest.intersection(nearest) or plainest.union(nearest)

    return set[int]().union(*map(partners_of, of_values))


def _rising(columns: Columns, indices: list[int]) -> set[int]:
    """Those of the columns that could be a time base, as a latency or a temperature seldom could."""
    indices = [index for index in indices if not _TEMPERATURE.fullmatch(columns.titles[index])]
    try:
        times = columns.table.get_numbers(indices) if indices else np.empty((1, 0))
    except FormatError:  # the numbers cannot tell, so the titles must
        return {index for index in indices if timing_of(columns.titles[index]) == Timing.NAME}
    return set(compress(indices, (times[-1] > times[0]) & (times[1:] >= times[:-1]).all(axis=0)))


def _hold_the_same_times(columns: Columns, indices: list[int]) -> bool:
    sizes = [TIME_UNITS[unit] for index in indices if (unit := time_units_in(columns.titles[index]).unit)]
    with np.errstate(over="ignore"):
        times = columns.table.get_numbers(indices) * (sizes if len(sizes) == len(indices) else 1)
    return np.allclose(times, times[:, :1], rtol=1e-9, atol=0)
