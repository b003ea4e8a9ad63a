"""A result's CSV file: a table, then comment lines that hold the rest. It may have been through a spreadsheet."""

import contextlib
import re
import urllib.parse
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from ..description.values import Floats
from ..errors import brief
from .delimited import is_empty, parse_records, split_fields, split_records
from .number_formats import is_number, parse_numbers
from .paths import PathLike
from .text import file_error, read_text
from .traces.meanings import time_units_in, value_units_in

TIME_TITLE = "t (ms)"
SPIKE_TITLES = ("train", "spike (ms)")

_COMMENT = "# "
_COMMENT_WIDTH = 4000
_BATCH_ROW_COUNT = 512
_SEPARATORS = {ord(character): urllib.parse.quote(character) for character in "%,;"}  # keep a comment in one cell
_DELIMITERS = ",;\t|"
_IS_COMMENT = re.compile(r'[,;\t| ]*"?#(?![A-Z#])')  # #N/A is a cell
_DOCUMENT_START = '{"format"'
_DOCUMENT_END = re.compile(r'"samples": ?\d+\}')
_UNIT = re.compile(r"(?: \[|\()([^()\[\]]*)[)\]]$")
_ROUNDING = 0.0051  # ms; of spike times that a spreadsheet saved as it showed them
_RESTORE = "undo the edit, or read columns of the table with read_trace"


class Line(NamedTuple):
    number: int
    text: str


def csv_text(titles: Sequence[str], columns: Floats) -> str:
    """A header and rows, each number in the fewest digits that read back as itself."""
    return "\n".join([",".join(titles), *(",".join(map(repr, row)) for row in columns.T.tolist()), ""])


def comment_lines(document: str) -> Iterator[str]:
    text = document.translate(_SEPARATORS)
    return (f"{_COMMENT}{text[start : start + _COMMENT_WIDTH]}\n" for start in range(0, len(text), _COMMENT_WIDTH))


class ResultTable:
    """The parts of a saved CSV file. Columns are found by their titles, and rows by their times."""

    document: str  # the JSON of the comments, after as many empty lines as keep its line number

    def __init__(self, path: PathLike) -> None:
        self._path = path
        comments: list[Line] = []
        self._lines: list[Line] = []
        self._delimiter, texts, line_numbers = split_records(path, read_text(path), _DELIMITERS)
        for number, text in zip(line_numbers.tolist(), texts, strict=True):
            if not is_empty(text):
                (comments if _IS_COMMENT.match(text) else self._lines).append(Line(number, text))
        self.document = self._document_in(comments)

    def traces(self, titles: list[str], samples: int, end: float, may_be_nan: Collection[str]) -> Floats:
        """The times and then the columns `titles`, of a run with so many `samples` up to `end` (ms)."""
        columns, rows = self._read([TIME_TITLE, *titles], may_be_nan)
        order = np.argsort(columns[0], kind="stable")
        self._check_times(columns[0, order], [rows[row].number for row in order], samples, end)
        return np.ascontiguousarray(columns[:, order])

    def check_spikes(self, saved: Floats) -> None:
        """The table must list the trains and times that were `saved`, which the comments hold too."""
        columns, rows = self._read(SPIKE_TITLES, may_be_nan=SPIKE_TITLES[1:])
        order, shared = np.lexsort(columns[::-1]), min(len(rows), saved.shape[1])
        is_close = np.isclose(columns[:, order[:shared]], saved[:, :shared], rtol=1e-6, atol=_ROUNDING, equal_nan=True)
        differs = ~is_close.all(axis=0)
        if differs.any() or len(rows) != saved.shape[1]:
            first = int(differs.argmax()) if differs.any() else shared
            due = f"train {saved[0, first]:.0f} at {saved[1, first]:g} ms" if first < saved.shape[1] else "no more"
            line = rows[order[min(first, len(rows) - 1)]].number if rows else None
            self._refuse(f"the {len(rows)} rows are not the {saved.shape[1]} spikes saved: expected {due}", line)

    def _document_in(self, comments: list[Line]) -> str:
        pieces = [_comment_text(line.text, self._delimiter) for line in comments]
        starts = [index for index, piece in enumerate(pieces) if piece.startswith(_DOCUMENT_START)]
        if not starts:
            problem = (
                "the comment lines that end a saved result are missing, so it is cut short or was not "
                "saved by hhcore; read_trace reads a column of any table"
            )
            raise file_error(self._path, problem)
        if len(starts) > 1:
            raise file_error(self._path, "a second result is here; give each a file", comments[starts[1]].number)
        text, line = "".join(pieces[starts[0] :]), comments[starts[0]].number
        if not (end := _DOCUMENT_END.search(text)):
            self._refuse("the comment lines that hold the rest of the result are cut short or out of order", line)
        return "\n" * (line - 1) + urllib.parse.unquote(text[: end.end()])

    def _read(self, titles: Sequence[str], may_be_nan: Collection[str] = ()) -> tuple[Floats, list[Line]]:
        """The columns `titles`, and the lines that they were read from."""
        header = self._find_header(titles)
        found = split_fields(header.text, self._delimiter)
        indices = self._find_columns(titles, found, header.number)
        # Above the titles may stand notes, and rows that a sort has moved there.
        rows = [
            line
            for line in self._lines
            if line.number > header.number or (line is not header and self._is_row(line, len(titles)))
        ]
        used = [column for columns in indices for column in columns]
        finite = [title not in may_be_nan for title, columns in zip(titles, indices, strict=True) for _ in columns]
        numbers = self._parse_columns(rows, found, used, finite)
        firsts = np.cumsum([0, *map(len, indices[:-1])])
        for title, first, columns in zip(titles, firsts, indices, strict=True):
            copies = numbers[first + 1 : first + len(columns)]
            if not all(np.array_equal(numbers[first], copy, equal_nan=True) for copy in copies):
                self._refuse(f"{len(columns)} columns have the title {title!r}, and they differ", header.number)
        return numbers[firsts], rows

    def _find_header(self, titles: Sequence[str]) -> Line:
        """The first line with most of `titles`."""
        if not self._lines:
            self._refuse("the table is missing", None)
        if self._lines[0].text == ",".join(titles):
            return self._lines[0]
        known = {_name(title) for title in titles}
        header = max(
            (line for line in self._lines if re.search(r"(?i)[a-df-z]", line.text)),  # e is in numbers too
            key=lambda line: len(known.intersection(map(_name, split_fields(line.text, self._delimiter)))),
            default=self._lines[0],
        )
        if self._is_row(header, len(titles)):
            self._refuse(f"expected the titles of the columns, {brief(','.join(titles))}", header.number)
        return header

    def _is_row(self, line: Line, width: int) -> bool:
        return sum(map(is_number, split_fields(line.text, self._delimiter))) >= width

    def _find_columns(self, titles: Sequence[str], found: list[str], line: int) -> list[list[int]]:
        """The columns that have each title."""
        exact: dict[str, list[int]] = {}
        loose: dict[str, list[int]] = {}
        saved = set(titles)
        for column, title in enumerate(found):
            exact.setdefault(title, []).append(column)
            if title not in saved:
                loose.setdefault(_name(title), []).append(column)
        indices = [exact.get(title) or loose.pop(_name(title), []) for title in titles]
        if missing := [title for title, columns in zip(titles, indices, strict=True) if not columns]:
            self._refuse(f"no column has the title {missing[-1]!r}; the titles are {brief(found)}", line)
        for title, columns in zip(titles, indices, strict=True):
            for other in (found[column] for column in columns if found[column] != title):
                if _unit(other) not in ("", _unit(title)):
                    self._refuse(f"the column {brief(other)} is not in the unit of {title!r}, as it was saved", line)
        return indices

    def _parse_columns(self, rows: list[Line], titles: list[str], used: list[int], finite: list[bool]) -> Floats:
        """The columns `used`. `finite` says of each whether its numbers must be so."""
        numbers, field_count = np.empty((len(used), len(rows))), max(used) + 1
        for start in range(0, len(rows), _BATCH_ROW_COUNT):
            batch = rows[start : start + _BATCH_ROW_COUNT]
            with contextlib.suppress(ValueError):  # most tables are as they were saved
                table = np.loadtxt([row.text for row in batch], delimiter=self._delimiter, comments=None, ndmin=2)
                if table.shape[1] == len(titles) and np.isfinite(table).all():
                    numbers[:, start : start + len(batch)] = table.T[used]
                    continue
            records = list(parse_records((row.text for row in batch), self._delimiter))
            for row, fields in zip(batch, records, strict=True):
                # A column of remarks may be empty in most rows, and need have no title.
                if len(fields) < field_count or any(map(is_number, fields[len(titles) :])):
                    self._refuse(f"expected a row of {len(titles)} columns, found {brief(row.text)}", row.number)
            columns = list(zip(*records, strict=False))
            decimal = "." if any("." in field for column in used for field in columns[column]) else ","
            for index, column in enumerate(used):
                numbers[index, start : start + len(batch)] = values = parse_numbers(columns[column], decimal)
                for offset in np.flatnonzero(~np.isfinite(values)).tolist():
                    field = columns[column][offset].strip()
                    # A spreadsheet saves NaN as an empty field. A spike time is also checked against the document.
                    if finite[index] or not (is_number(field) or (not field and titles[column] in SPIKE_TITLES)):
                        problem = f"expected a number in the column {brief(titles[column])}, found {brief(field)}"
                        self._refuse(problem, batch[offset].number)
        return numbers

    def _check_times(self, t: Floats, lines: list[int], samples: int, end: float) -> None:
        """A run's times are evenly spaced, but its end may come early. `t` is sorted, and may have been rounded."""
        steps = np.diff(t)
        count = f"there are {len(t)} rows of samples, not {samples}: " if len(t) != samples else ""
        if (repeats := np.flatnonzero(steps == 0)).size:
            row = repeats[0]
            self._refuse(f"{count}the time {t[row]:g} ms is also on line {lines[row]}", lines[row + 1])
        whole = np.sort(steps[:-1]) if len(steps) > 1 else steps
        step = whole[(len(whole) - 1) // 2] if len(whole) else 0.0
        steps[-1:] = np.maximum(steps[-1:], step)
        if (uneven := np.flatnonzero(~(np.abs(steps - step) <= 0.4 * step))).size:
            row = uneven[0]
            problem = f"{count}the time goes from {t[row]:g} to {t[row + 1]:g} ms, where rows are {step:g} ms apart"
            self._refuse(problem, lines[row + 1])
        if len(t) and not abs(t[-1] - end) <= max(0.25 * step, 1e-9 * end):
            self._refuse(f"{count}the last time is {t[-1]:g} ms, but the run ended at {end:g}", lines[-1])
        if count:
            self._refuse(count + (f"the first is at {t[0]:g} ms" if lines else "all are gone"), min(lines, default=0))

    def _refuse(self, problem: str, line: int | None) -> NoReturn:
        raise file_error(self._path, f"{problem}; {_RESTORE}", line)


def _comment_text(line: str, delimiter: str) -> str:
    """A spreadsheet pads a comment with empty fields, and quotes it."""
    text = line.strip(",;\t").lstrip(" |")
    field = next(parse_records([text], delimiter))[0] if text.startswith('"') else text
    return field.removeprefix("#").removeprefix(" ")


def _name(title: str) -> str:
    return _UNIT.sub("", title).strip().lower()


def _unit(title: str) -> str:
    known = time_units_in(title[:200]).units or value_units_in(title[:200]).units
    return " ".join(known) or ((stated := _UNIT.search(title)) and stated[1].strip()) or ""
