"""Samples of an SWC file that would be taken for something else: for a title, a note or extra columns."""

import re

import numpy as np

from ...errors import brief
from ..delimited import COMMENT_MARKS
from ..number_formats import is_number
from ..table import Table
from .tracing import Report

_COLUMNS = 7
_LABEL = re.compile(r"(?!none|null|missing)[a-z]{3,}:?", re.IGNORECASE)  # as of a row of totals
_NOT_A_CELL = re.compile(r"""[\s,;|"']+""")


def check_lines_around(report: Report, table: Table) -> None:
    """Refuse a damaged sample above or below the rows, and warn of a line below that may be the remains of one."""
    first, last = int(table.row_indices[0]), int(table.row_indices[-1])
    for index in [*range(first), *range(last + 1, len(table.records))]:
        line, number = table.records[index], int(table.line_numbers[index])
        cells = _NOT_A_CELL.sub(" ", line.partition(" #")[0]).split()
        if not cells or cells[0].startswith(COMMENT_MARKS):
            continue
        numbers = sum(map(is_number, cells))
        is_mostly_numbers = numbers > _COLUMNS / 2 and numbers > len(cells) / 2
        mend = "mend it, or begin it with # if it is no sample"
        if is_mostly_numbers and len(cells) >= _COLUMNS - 1 and not _LABEL.fullmatch(cells[0]):
            raise report.error(f"{brief(line.strip())} looks like a damaged sample; {mend}", number)
        is_whole = len(cells) == _COLUMNS and numbers > 1
        if is_mostly_numbers or is_whole or (index > last and (numbers or len(cells) == _COLUMNS)):
            report.warn(f"{brief(line.strip())} is left out; {mend}", number)


def check_extra_cells(table: Table) -> None:
    """Refuse two samples on one line, and a row in which an extra or a missing number may have moved the others."""
    counts = np.sum(~np.isnan(table.values), axis=1)
    for row in np.flatnonzero(table.field_counts > table.width).tolist():
        counts[row] += sum(map(is_number, table.get_fields(row)[table.width :]))
    if len(counts) == 1 and counts[0] >= 2 * _COLUMNS:
        raise table.error(0, "holds more than one sample; give each a line of its own")
    if np.ptp(table.field_counts) == 0:
        return
    usual = np.argmax(np.bincount(counts))
    if (odd := np.flatnonzero(counts != usual)).size:
        problem = f"this row has {counts[odd[0]]} numbers where most have {usual}, so its columns are ambiguous"
        raise table.error(odd[0], f"{problem}; give every row the same columns")
