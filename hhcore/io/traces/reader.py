"""From columns of text to a waveform in hhcore's units."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from ...description.values import Floats, scalar
from ...description.waveforms import Sampled
from ...errors import FormatError, ModelError, unknown_name
from ..number_formats import checked_decimal
from ..paths import PathLike
from ..table import Table
from ..text import checked_file, read_text
from .columns import Column, Columns
from .lost_rows import refuse_gaps, refuse_rows_outside
from .meanings import Stated, Timing, time_units_in, timing_of, value_units_in
from .time_columns import time_column_of, time_columns
from .titles import Titles, find_incomplete_titles, titles_of
from .unit_names import TIME_UNITS, VALUE_UNITS, is_other_quantity, kind_of, unit_named

_AS_IT_IS = "1"  # the unit of values that are not to be converted
_UNIT_SIZES = TIME_UNITS | VALUE_UNITS | {_AS_IT_IS: 1.0}
_MOST_AMPERES = 1e-4  # more than any cell passes, and less than any current is in the other units
_ATF_COUNTS = re.compile(r'\A(\s*"?ATF\b.*\n\s*).*')  # the second line holds two counts, and looks like a row


def read_trace(
    path: PathLike,
    *,
    column: Column | Sequence[Column] | None = None,
    unit: str | None = None,
    time_column: Column | None = None,
    time_unit: str | None = None,
    dt: float | None = None,
    decimal: str | None = None,
) -> Sampled:
    """Read a recording from text (CSV, TSV, spaces, ATF): times in ms, and values in nA, mV, µS or µA/cm².

    A column is an index from 0 or a title. `column` holds the values, and is needed if several could.
    A list of columns gives a batch.
    `time_column` is by default the one titled as time that goes with the values, or else the first.

    `unit` (such as "pA"; "1" leaves the numbers as they are) and `time_unit` ("s", "ms", "us" or "min") are
    those of the file, and are needed where its header does not state them. `dt` is the ms between samples,
    in place of a column of times. `decimal`, "." or ",", is needed where numbers can be read either way.
    """
    unit = checked_unit("unit", unit, VALUE_UNITS | {_AS_IT_IS: 1.0})
    time_unit = checked_unit("time_unit", time_unit, TIME_UNITS)
    dt = None if dt is None else scalar("dt", dt, "ms", "positive")
    return TraceFile(path, time_column, time_unit, dt, decimal).extract(column, unit)


class TraceFile:
    """A file that is parsed once, for any number of traces. The arguments are those of `read_trace`."""

    def __init__(
        self, path: PathLike, time_column: Column | None, time_unit: str | None, dt: float | None, decimal: str | None
    ) -> None:
        if dt and (time_unit or time_column is not None):
            raise ModelError("dt is in ms and stands in for a column of times: give no time_column or time_unit")
        self._time_column, self._time_unit, self._dt = time_column, time_unit, dt
        decimal, file = checked_decimal(decimal), checked_file(path)
        table = Table(file, _ATF_COUNTS.sub(r"\1", read_text(file)), decimal)
        self.titles = titles = titles_of(table)
        self.columns = columns = Columns(table, titles.names)
        if dt and not decimal and table.may_be_one_column() and not _titles_show_two_columns(table, titles):
            raise columns.error("the commas may mark decimals or divide columns; give decimal=',' or '.'")
        refuse_rows_outside(table, titles)
        if time_column is None and not dt:
            refuse_unfitting_titles(table, titles)
        if dt:
            refuse_gaps(table, titles, _clock(columns))

    @cached_property
    def time_candidates(self) -> list[int]:
        """The columns that may hold times."""
        if self._time_column is not None:
            return [self.columns.find("time_column", self._time_column)]
        return [] if self._dt else time_columns(self.columns)

    def extract(self, column: Column | Sequence[Column] | None, unit: str | None) -> Sampled:
        """The trace in `column`, whose values are in `unit` if the file states none."""
        columns, table, candidates, dt = self.columns, self.columns.table, self.time_candidates, self._dt
        if column is None:
            refuse_unfitting_titles(table, self.titles)
        of_values = columns.of_values(column, candidates if column is None or len(candidates) == 1 else [])
        listed = np.ravel(of_values).tolist()
        others = [index for index in candidates if index not in listed]
        of_time = [] if dt else [time_column_of(columns, others or candidates, listed)]
        numbers = table.get_numbers([*of_time, *listed]).T
        sizes = _unit_sizes(columns, of_time, self._time_unit, listed, unit)
        with np.errstate(over="ignore"):
            numbers *= np.array(sizes)[:, None]
            t: Floats = dt * np.arange(len(table.values), dtype=np.float64) if dt else numbers[0]
        _check_samples(table, t, numbers)
        is_known = self._time_column is not None or all(timing_of(columns.titles[index]) for index in of_time)
        _check_repeats(table, t, numbers, is_known=is_known)
        return Sampled(t, numbers[len(of_time) :].reshape(*np.shape(of_values), -1))


def checked_unit(field: str, given: object, known: Mapping[str, float]) -> str | None:
    """The key of `known` that the argument `field` names."""
    name = unit_named(given, known) if isinstance(given, str) else None
    if given is not None and (name is None or is_other_quantity(str(given), name)):
        raise unknown_name(field, given, known)
    return name


def _titles_show_two_columns(table: Table, titles: Titles) -> bool:
    """Whether a comma divides two titles. That of "Current, pA" does not."""
    first, second = titles.names
    is_unit = unit_named(second, VALUE_UNITS) and not unit_named(first, TIME_UNITS | VALUE_UNITS)
    return titles.record_index >= 0 and "," in table.records[titles.record_index] and not is_unit


def refuse_unfitting_titles(table: Table, titles: Titles) -> None:
    """Too few titles are the sign of row numbers, or of numbers cut in two at a comma."""
    if (index := find_incomplete_titles(table, titles)) is not None:
        rows = [table.get_fields(row) for row in range(min(len(table.values), 20))]
        is_numbered = all(cells[0] == str(rank) for rank, cells in enumerate(rows, 1))
        may_be_decimals = table.delimiter == "," and not any("." in cell for cells in rows for cell in cells)
        if is_numbered or may_be_decimals:
            problem = (
                f"there are fewer titles than the {len(table.numeric_columns)} columns of numbers; "
                "give each a title, or choose by index with time_column= and column="
            )
            raise table.record_error(index, problem)


def _clock(columns: Columns) -> Floats | None:
    """The numbers of a column titled as time, if there is a whole one."""
    for index in columns.filled:
        if timing_of(columns.titles[index]) == Timing.NAME:
            with suppress(FormatError):
                return columns.table.get_numbers([index])[:, 0]
    return None


def _unit_sizes(
    columns: Columns, of_time: list[int], time_unit: str | None, of_values: list[int], unit: str | None
) -> list[float]:
    """What brings each column into hhcore's units. One error asks for all the units that are missing."""
    times = [_agreed(columns, index, time_units_in(columns.titles[index]), "time_unit", time_unit) for index in of_time]
    values = [_agreed(columns, index, value_units(columns, index), "unit", unit) for index in of_values]
    missing = []
    if None in times:
        missing.append(f"the time in column {columns.name(of_time[0])}: give time_unit='s' or 'ms'")
    if None in values:
        name = columns.name(of_values[values.index(None)])
        missing.append(f"the values in column {name}: give unit='pA', 'nA', 'mV' or the like ('1' for none)")
    if missing:
        raise columns.error("no unit is stated beyond doubt for " + "; nor for ".join(missing))
    if len({kind_of(name) for name in values if name}) > 1:
        raise columns.error(f"the columns of a batch must hold one kind of quantity, and these are in {values}")
    return [_UNIT_SIZES[name] for name in (*times, *values) if name]


def value_units(columns: Columns, index: int) -> Stated:
    """What a title states. The A of "I(A)" is no name where the numbers could be nothing but amperes."""
    stated = value_units_in(title := columns.titles[index])
    is_bare = stated == Stated(("A",), may_be_name=True) and re.fullmatch(r"[Ii][(\[/]A[)\]]?", title)
    return Stated(("A",)) if is_bare and np.abs(columns.table.get_numbers([index])).max() < _MOST_AMPERES else stated


def _agreed(columns: Columns, index: int, units: Stated, field: str, given: str | None) -> str | None:
    """The unit of a column. An argument may not contradict the file: it may be meant as the unit wanted."""
    stated = units.unit
    if stated and given not in (None, stated, _AS_IT_IS):
        raise columns.error(
            f"column {columns.name(index)} is in {stated}, but {field}={given!r} says that it is in {given}; "
            f"leave {field} out, and the numbers are converted to hhcore's units"
        )
    return given or stated


def _check_samples(table: Table, t: Floats, numbers: Floats) -> None:
    if (huge := np.flatnonzero(~np.isfinite(numbers).all(axis=0) | ~np.isfinite(t))).size:
        raise table.error(huge[0], "a number is too large")
    if (backwards := np.flatnonzero(t[1:] < t[:-1]) + 1).size:
        row = backwards[0]
        raise table.error(
            row,
            f"time goes back from {t[row - 1]:g} to {t[row]:g} ms; give each sweep a column or a file, "
            "or choose another time_column=, or give dt= if the file has no times",
        )


def _check_repeats(table: Table, t: Floats, numbers: Floats, *, is_known: bool) -> None:
    """Two rows at one time are a jump. A solver may write one of them again; any other third row is in doubt."""
    middles = np.flatnonzero(t[2:] == t[:-2]) + 1
    if middles.size:
        times, counts = np.unique(t, return_counts=True)
        is_even = len(times) > 2 and np.allclose(np.diff(times), times[1] - times[0])
        is_rounded = counts.min() > 1 if len(times) <= 2 else is_even and counts[:-1].min() > 1
        if not is_rounded:
            changes = np.r_[0, np.cumsum((numbers[:, 1:] != numbers[:, :-1]).any(axis=0))]
            middles = middles[changes[middles + 1] - changes[np.searchsorted(t, t[middles])] > 1]
        if middles.size:
            advice = (
                "if times were rounded give dt= and column="
                if is_rounded
                else "keep the two that make the jump, or save the times with more digits"
            )
            if not is_known:
                advice += "; if these are not the times give time_column=, and if commas mark decimals decimal=','"
            raise table.error(middles[0] + 1, f"three rows have the time {t[middles[0]]:g} ms; {advice}")
    if t[0] == t[-1]:
        raise table.error(0, "a trace needs samples at two or more times")
