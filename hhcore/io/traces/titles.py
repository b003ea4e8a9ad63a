"""The titles of a recording's columns, found among whatever stands above its rows."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ...errors import brief
from ..delimited import COMMENT_MARKS, split_fields
from ..number_formats import is_missing, is_number
from ..table import Table, is_comment
from .meanings import Timing, timing_of, value_units_in
from .unit_names import TIME_UNITS, VALUE_UNITS, unit_named

_MAX_TITLE_LENGTH = 200
_LINES_SEARCHED = 20  # upwards from the first row
_ROWS_COMPARED = 1000  # with a first row that may number the columns
_WHOLE = re.compile(r"[+-]?\d+")
_WHOLE_WITH_ZEROS = re.compile(r"[+-]?\d+[.,]0+")


class Titles(NamedTuple):
    names: list[str]  # one for each column, perhaps empty
    record_index: int = -1  # of their last record; -1 if there are none


def titles_of(table: Table) -> Titles:
    """The titles, with a row of units under them joined on. A row that numbers the columns is taken off `table`."""
    lines = reversed([*table.heading.items()][-_LINES_SEARCHED:])
    rows = [Titles(names, index) for index, text in lines if (names := _titles_in(text, table))]
    if len(rows) > 1 and are_units(rows[0].names):
        return Titles(_joined(rows[1].names, rows[0].names), rows[0].record_index)

    def merit(row: Titles) -> tuple[int, bool]:
        """A remark may have as many words as there are columns, and stand below the titles."""
        signs = signs_of_titles(row.names)
        is_plain_row = signs > 0 and not is_comment(table.records[row.record_index])
        return (min(signs, 1) if are_units(row.names) else signs), is_plain_row

    best = max(rows, key=merit, default=Titles([""] * table.width))
    if best.record_index < 0 or (is_comment(table.records[best.record_index]) and not signs_of_titles(best.names)):
        return _numbered_titles(table) or best
    return best


def signs_of_titles(cells: list[str]) -> int:
    """How many of the two signs a row has: a title of times, and a unit of values."""
    return any(map(timing_of, cells)) + any(value_units_in(cell).units for cell in cells)


def find_incomplete_titles(table: Table, titles: Titles) -> int | None:
    """The index of a record just above the rows that has fewer titles than the rows have numbers."""
    index = max(table.heading, default=-1)
    if index == titles.record_index or is_comment(text := table.heading.get(index, "#")):
        return None
    words = re.sub(r"(?<! ) +(?=[(\[])", "", text)  # a unit in brackets stays with its name
    cells = [cell[:_MAX_TITLE_LENGTH] for cell in split_fields(words, table.delimiter) if cell]
    is_short = 1 < len(cells) < len(table.numeric_columns) and not any(map(is_number, cells))
    return index if is_short and signs_of_titles(cells) else None


def are_units(cells: list[str]) -> bool:
    """Whether a row holds units rather than names. That of time tells, as "V" and "A" may be either."""
    if any(timing_of(cell[:_MAX_TITLE_LENGTH]) == Timing.NAME for cell in cells):
        return False
    return any(unit_named(_bare(cell), TIME_UNITS) for cell in cells) or all(
        unit_named(_bare(cell), VALUE_UNITS) and len(cell) > 1 and not is_gap(cell) for cell in cells
    )


def is_gap(cell: str) -> bool:
    """Whether a cell stands for a missing number. In a heading, nA is a unit, and Na is a name."""
    return is_missing(cell) and _bare(cell) not in ("nA", "Na")


def lacks_its_numbers(line: str, table: Table, *, unmarked: bool = False) -> bool:
    """Whether a line has gaps wherever rows have numbers. With `unmarked`, all of them may be empty cells."""
    cells = split_fields(line, table.delimiter)
    due = [cells[column] for column in table.numeric_columns if column < len(cells)]
    return bool(due) and all(is_gap(cell) for cell in due if cell) and (unmarked or any(due))


def _joined(names: list[str], units: list[str]) -> list[str]:
    is_upper_case = any(unit.isupper() and not is_gap(unit) and unit_named(_bare(unit), TIME_UNITS) for unit in units)
    return [
        name if not unit or (_bare(unit) == "NA" and not is_upper_case) else f"{name} ({_bare(unit)})"
        for name, unit in zip(names, units, strict=True)
    ]


def _numbered_titles(table: Table) -> Titles | None:
    """A data frame without names is saved under 0, 1, 2..., which may as well be a sample."""
    first, index = table.get_fields(0), int(table.row_indices[0])
    has_index = first[0] == "" and table.numeric_columns[0] == 0
    if first[has_index:] != [str(column) for column in range(table.width - has_index)] or len(table.values) < 2:
        return None
    later = [table.get_fields(row) for row in range(1, min(len(table.values), _ROWS_COMPARED))]
    columns = [[cells[column] for cells in later if column < len(cells)] for column in table.numeric_columns]
    has_whole = [any(map(_WHOLE.fullmatch, cells)) for cells in columns]
    is_written_otherwise = any(
        not whole and any(map(_WHOLE_WITH_ZEROS.fullmatch, cells))
        for whole, cells in zip(has_whole, columns, strict=True)
    )
    starts_again = table.width > 1 and bool(re.fullmatch(r"0([.,]0*)?|-[\d.,]+", later[0][0]))
    if starts_again and (has_index or is_written_otherwise):
        table.skip_first_row()
        return Titles(first if has_index else [""] * table.width, index)
    is_jump = starts_again and [cells[0] for cells in later[:2]] != ["0", "0"]  # three at one time have their own error
    if has_index or is_jump or is_written_otherwise or not any(has_whole):
        raise table.error(
            0,
            f"{brief(table.records[index].strip())} may be a sample, or titles that number the columns as in a data "
            "frame; if titles, replace them by names, and if a sample, put a line of names above it",
        )
    return None


def _titles_in(text: str, table: Table) -> list[str] | None:
    if not is_comment(text) and lacks_its_numbers(text, table):
        return None
    for mark in COMMENT_MARKS:
        text = text.lstrip(" ").removeprefix(mark)
    for cells in _divisions(text, table):
        titles = [cell.strip()[:_MAX_TITLE_LENGTH] for cell in cells]
        needed = table.numeric_columns[-1] + 1
        if len(titles) < needed or any(titles[table.width :]):
            continue
        # "Interval (ms), 0.05" is a setting; "Time (ms), 1, 2" numbers its sweeps.
        if (len(titles) > 2 and timing_of(titles[0]) == Timing.NAME) or not any(map(is_number, titles)):
            return (titles + [""] * table.width)[: table.width]
    return None


def _divisions(text: str, table: Table) -> Iterator[list[str]]:
    """Ways to divide a line into titles, which need not be separated as the numbers are."""
    if table.delimiter != " ":
        yield split_fields(text, table.delimiter)[: table.width]  # further columns may be empty in most rows
    yield split_fields(text, "\t")
    text = text.strip()
    yield from (split_fields(text, other) for other in "\t;,")
    if '"' not in text:
        yield re.split(r"\s{2,}", text)
        yield re.split(r"(?<=[)\]])\s+", text)
        yield re.split(r"(?<=\S)\s+(?=[^\s(\[])", text)  # a unit in brackets stays with its name
    words = split_fields(text, " ")
    if all(word.startswith(("(", "[")) for word in words) or not any(word.startswith(("(", "[")) for word in words):
        yield words


def _bare(unit: str) -> str:
    return unit.strip("()[] ")
