"""Lines that a table passes over, but that may be samples."""

import re

import numpy as np

from ...description.values import Floats
from ...errors import FormatError, brief
from ..delimited import COMMENT_MARKS, is_empty, split_fields
from ..number_formats import is_missing, is_number
from ..table import Table, is_comment
from .titles import Titles, are_units, is_gap, lacks_its_numbers, signs_of_titles
from .unit_names import TIME_UNITS, VALUE_UNITS, unit_named

_NUMBER_LIKE = re.compile(r"[<>~=(]?[+-]?\.?\d[\d.]*(e[+-]?\d*)?[^\W\d]{0,3}[*?)]?", re.IGNORECASE)  # 5pA, <0.1, 1e-
_FEWEST_DOUBLE_SPACES = 3


def refuse_rows_outside(table: Table, titles: Titles) -> None:
    """Between the titles and the rows, and below the rows, only a remark may be passed over."""
    if signs_of_titles(titles.names):
        above = [(index, text) for index, text in table.heading.items() if index > titles.record_index]
        strays = [index for index, text in above if _is_row(text, table) or _is_mistyped(text, table)]
    else:  # settings may stand here, and a line taken for titles may be a row
        above = [*table.heading.items()][-1:]
        strays = [index for index, text in above if _is_row(text, table) and not _is_setting(text, table)]
    below = range(table.row_indices[-1] + 1, len(table.records))
    strays += [index for index in below if not is_empty(table.records[index]) and _is_row(table.records[index], table)]
    for index in strays:
        if not is_comment(text := table.records[index]):
            raise table.record_error(index, f"expected a row of numbers, found {brief(text.strip())}; fix or delete it")


def refuse_gaps(table: Table, titles: Titles, clock: Floats | None) -> None:
    """Where a sample's time is told by its place, a line passed over may shift all that follow.

    `clock` is a column of times that the file has all the same, which shows where no row is missing.
    """
    indices = table.row_indices
    has_titles = titles.record_index >= 0 and not is_comment(table.records[titles.record_index])
    steps = np.diff(np.r_[titles.record_index, indices] if has_titles else indices)
    is_double_spaced = len(steps) >= _FEWEST_DOUBLE_SPACES and bool((steps == 2).all())
    gaps = np.diff(indices) > 1
    if clock is not None and gaps.any():
        gaps &= np.abs(np.diff(clock)) > 1.5 * np.abs(np.diff(clock)).min()

    top = titles.record_index if has_titles else max(table.heading, default=-1)
    for index in range(top + 1, indices[0]):
        text = table.records[index]
        if not text.strip(" "):  # which a single column has for an empty cell, and any file for a space
            is_lost = table.width == 1 and (has_titles or top < 0) and not is_double_spaced
        else:
            is_shaped_as_row = table.width == 1 or lacks_its_numbers(text, table, unmarked=True)
            is_lost = _may_be_sample(text) or (is_shaped_as_row and not is_comment(text) and not _is_rule(text))
        if is_lost and clock is None:
            raise _gap_error(table, index)
    for row in np.flatnonzero(gaps):
        for index in range(indices[row] + 1, indices[row + 1]):
            text = table.records[index]
            if _may_be_sample(text) and (text.strip() or not is_double_spaced):
                raise _gap_error(table, index)


def _gap_error(table: Table, index: int) -> FormatError:
    text = table.records[index]
    found = "an empty row" if is_empty(text) else brief(text.strip())
    problem = f"{found} may be a missing sample, which with dt= would shift all later ones; fill it in, or delete it"
    return table.record_error(index, problem)


def _may_be_sample(text: str) -> bool:
    """Whether a line is empty, or a comment that holds no remark."""
    bare = text.strip().lstrip("".join(COMMENT_MARKS))
    return is_empty(text) or _has_no_words(bare) or (not bare and len(text.strip()) > 2)


def _is_row(text: str, table: Table) -> bool:
    is_as_wide = len(split_fields(text, table.delimiter)) == table.width
    is_crossed_out = bool(re.match(r"[xX]\W", text)) and _is_mistyped(text, table)
    return _has_no_words(text) or is_crossed_out or (is_as_wide and lacks_its_numbers(text, table))


def _has_no_words(text: str) -> bool:
    """Whether a line holds only numbers, their units and marks for missing ones, however it is divided."""
    cells = [cell.strip("\"' ") for cell in re.split(r"[,;|\t]", text)]
    parts = [part for cell in cells for part in ([cell] if is_missing(cell) else cell.split())]
    samples = [is_gap(part) or bool(_NUMBER_LIKE.fullmatch(part)) for part in parts]
    if not any(samples) or (are_units(parts) and not any(map(_NUMBER_LIKE.fullmatch, parts))):
        return False
    return all(
        is_sample or (index > 0 and unit_named(part, TIME_UNITS | VALUE_UNITS))
        for index, (part, is_sample) in enumerate(zip(parts, samples, strict=True))
    )


def _is_mistyped(text: str, table: Table) -> bool:
    """Below a trace's titles, a word beside numbers is not a setting."""
    cells = split_fields(text, table.delimiter)
    count = sum(map(is_number, cells))
    is_shaped_as_row = len(cells) == table.width or count >= len(table.numeric_columns)
    return count > 0 and (is_shaped_as_row or (is_number(cells[0]) and len(cells) > 1)) and not are_units(cells)


def _is_setting(text: str, table: Table) -> bool:
    """Whether a line above untitled rows has too few numbers for a row, as a count has. 0 is a time."""
    parts = re.findall(r"[^\s,;|]+", text)
    is_positive = all(re.search("[1-9]", part) and not part.startswith("-") for part in parts)
    has_units = not all(map(is_number, parts))
    return is_positive and len(parts) < len(table.numeric_columns) and (table.width > 1 or has_units)


def _is_rule(text: str) -> bool:
    return bool(re.fullmatch(r"[-=_*\s]{3,}", text))
