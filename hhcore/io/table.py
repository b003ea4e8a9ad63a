"""The rows of numbers in a delimited file, apart from its titles, comments and notes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import batched, zip_longest
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..description.values import Floats, Integers
from ..errors import FormatError, brief
from .delimited import COMMENT_MARKS, DELIMITERS, is_empty, parse_records, split_fields, split_records
from .number_formats import NUMBER_PATTERNS, is_missing, is_number, parse_numbers
from .text import file_error

MAX_RECORD_LENGTH = 100_000

_SAMPLE_ROW_COUNT = 50
_BATCH_ROW_COUNT = 512
_INLINE_COMMENT = re.compile(r'^([^"#]*?)(?:(?<=\d) *#| # ).*')
_HIDDEN_NUMBER = re.compile(r"#{3,}[,;\t|][-+.]?\d")  # a spreadsheet shows hashes for a number wider than its column
_LABEL = re.compile(r"(?![OolI.,]+$)[^\W\d]\D*")  # words, but not a number typed with the letters like 0 and 1
# R's write.table adds row numbers without a title, and a spreadsheet quotes a row that it did not split.
_R_ROW_NAME = re.compile(r'^"\d+" (?=[-\d])')
_QUOTED_ROW = re.compile(r'"([^"]*)"')


class Table:
    """The rows of numbers in `text`. Empty records and comments may be anywhere, titles above and notes below."""

    records: list[str]  # all of the file
    row_indices: Integers  # the index in `records` of each row
    heading: dict[int, str]  # the records above the first row that are not empty, by index
    width: int  # the field count of a typical row
    numeric_columns: list[int]  # those in which a typical row has a number
    values: Floats  # (rows, width), with NaN for a field that is not a number
    field_counts: Integers  # of each row

    def __init__(self, file: Path, text: str, decimal: str | None = None) -> None:
        self.file = file
        delimiters = DELIMITERS.replace(",", "") if decimal == "," else DELIMITERS
        self.delimiter, self.records, self.line_numbers = split_records(file, text, delimiters)
        if len(longest := max(self.records, key=len)) > MAX_RECORD_LENGTH:
            problem = f"is longer than the limit of {MAX_RECORD_LENGTH:,} characters; give each sample a row"
            raise self.record_error(self.records.index(longest), problem)
        bodies = [text if text[:1].isdigit() and "#" not in text else _strip_record(text) for text in self.records]
        indices = [index for index, body in enumerate(bodies) if body]
        self._rows = [bodies[index] for index in indices]
        self.row_indices = np.array(indices)
        self._find_columns()
        first, end = self._find_extent()
        self._rows, self.row_indices = self._rows[first:end], self.row_indices[first:end]
        self.heading = {index: text for index, text in enumerate(self.records[: indices[first]]) if not is_empty(text)}
        self._decimal = decimal or self._find_decimal_mark()
        self._parse_rows()
        self._misaligned_rows = self._find_misaligned_rows()

    def get_numbers(self, columns: Sequence[int], *, check_alignment: bool = True) -> Floats:
        """The values in `columns`, which must be finite."""
        numbers = self.values[:, columns]
        is_invalid = ~np.isfinite(numbers).all(axis=1) | (self._misaligned_rows & check_alignment)
        if not is_invalid.any():
            return numbers
        row = int(is_invalid.argmax())
        fields = self.get_fields(row)
        if len(fields) <= max(columns) or (check_alignment and self._misaligned_rows[row]):
            found = len(fields) if len(fields) != self.width else "a word instead of a number"
            raise self.error(row, f"expected {self.width} columns, found {found} in {brief(self._rows[row].strip())}")
        column = columns[int(np.isfinite(numbers[row]).argmin())]
        if is_number(field := fields[column]) and not NUMBER_PATTERNS[self._decimal].fullmatch(field):
            raise self.error(row, f"{brief(field)} does not use {self._decimal!r} as its decimal mark")
        raise self.error(row, f"expected a finite number in column {column} (from 0), found {brief(field)}")

    def get_fields(self, row: int) -> list[str]:
        return split_fields(self._rows[row], self.delimiter)

    def skip_first_row(self) -> None:
        """Drop a row that proved to be titles."""
        self._rows, self.row_indices, self.values = self._rows[1:], self.row_indices[1:], self.values[1:]
        self.field_counts, self._misaligned_rows = self.field_counts[1:], self._misaligned_rows[1:]

    def may_be_one_column(self) -> bool:
        """Whether every row, like 12,5, could as well be one number with a decimal comma."""
        return self.width == 2 and all(NUMBER_PATTERNS[","].fullmatch(row.strip()) for row in self._rows)

    def error(self, row: int, problem: str) -> FormatError:
        """The error for a `problem` in a row."""
        return self.record_error(self.row_indices[row], problem)

    def record_error(self, index: int, problem: str) -> FormatError:
        """The error for a `problem` in `records[index]`."""
        return file_error(self.file, problem, int(self.line_numbers[index]))

    def _find_columns(self) -> None:
        # Counted from the end, so that in a short file a row wins a tie with a title.
        sample = {row: self.get_fields(row) for row in reversed(_select_sample(range(len(self._rows))))}
        layouts = Counter(tuple(map(is_number, fields)) for fields in sample.values())
        if not (numeric := [layout for layout in layouts if any(layout)]):
            found = f"; it begins {brief(self._rows[0])}" if self._rows else ""
            raise file_error(self.file, f"has no rows of numbers{found}")
        typical = max(numeric, key=lambda layout: layouts[layout] * sum(layout) ** 2 / len(layout))
        self.width = len(typical)
        self.numeric_columns = [column for column, is_numeric in enumerate(typical) if is_numeric]
        row = next(row for row, fields in sample.items() if tuple(map(is_number, fields)) == typical)
        for field in sample[row] if self.delimiter in ",\t" else []:
            is_grouped = self.delimiter == "\t" and is_number(field)  # 1 250
            if " " in field and all(map(is_number, field.split())) and not is_grouped:
                advice = "use one delimiter, or give decimal=',' if commas mark decimals"
                raise self.error(row, f"both {self.delimiter!r} and spaces separate numbers; {advice}")

    def _find_extent(self) -> tuple[int, int]:
        """The first row and the one after the last. Damaged rows are included, to be reported when read."""

        def is_row(row: int, *, may_be_truncated: bool) -> bool:
            fields = self.get_fields(row)
            expected = [fields[column] for column in self.numeric_columns if column < len(fields)]
            found = sum(map(is_number, expected))
            if not found or (_LABEL.fullmatch(expected[0]) and not is_missing(expected[0])):
                return False
            is_mostly_numbers = sum(map(is_number, fields)) > max(1, len(fields) / 2)
            return may_be_truncated or len(fields) == self.width or found > 1 or is_mostly_numbers

        def is_complete(row: int) -> bool:
            fields = self.get_fields(row)
            return all(column < len(fields) and is_number(fields[column]) for column in self.numeric_columns)

        first = next(filter(is_complete, range(len(self._rows))))
        while first and is_row(first - 1, may_be_truncated=False):
            first -= 1
        last = next(row for row in reversed(range(len(self._rows))) if is_row(row, may_be_truncated=True))
        return first, max(first, last) + 1

    def _find_decimal_mark(self) -> str:
        """The mark of the first number that can be read in only one way: 1,234 can be read in two."""
        if self.delimiter == "," and '"' not in "".join(self._rows):
            return "."
        ambiguous = None
        with_commas = [row for row, text in enumerate(self._rows) if "," in text]
        for row in [*_select_sample(range(len(self._rows))), *_select_sample(with_commas)]:
            for field in self.get_fields(row):
                marks = [mark for mark, pattern in NUMBER_PATTERNS.items() if pattern.fullmatch(field)]
                if len(marks) == 1:
                    return marks[0]
                if marks and "," in field:
                    ambiguous = ambiguous or (row, brief(field))
        if ambiguous:
            row, field = ambiguous
            raise self.error(row, f"the comma in {field} may mark decimals or thousands; give decimal=',' or '.'")
        return "."

    def _parse_rows(self) -> None:
        if len(self._rows) * self.width > 100 * sum(map(len, self._rows)):
            raise self.error(0, f"most rows have far fewer than {self.width} columns")
        self.values = np.full((len(self._rows), self.width), np.nan, order="F")
        counts: list[int] = []
        for batch in batched(parse_records(self._rows, self.delimiter), _BATCH_ROW_COUNT):
            rows = slice(len(counts), len(counts) + len(batch))
            for column, fields in zip(range(self.width), zip_longest(*batch, fillvalue=""), strict=False):
                self.values[rows, column] = parse_numbers(fields, self._decimal)
            counts += map(len, batch)
        self.field_counts = np.array(counts)

    def _find_misaligned_rows(self) -> NDArray[np.bool_]:
        """Rows in which a missing or an extra field may have moved numbers into other columns."""
        counts, last = self.field_counts, self.numeric_columns[-1]
        is_misaligned = counts <= last
        if self.delimiter == " ":  # a word in the last numeric column is the sign of a missing field
            for row in np.flatnonzero(np.isnan(self.values[:, last]) & ~is_misaligned).tolist():
                is_misaligned[row] = not is_missing(self.get_fields(row)[last])
        elif len(counts) > 1 and counts[-1] == counts[-2]:  # sweeps may differ in length, unlike a truncated last row
            is_misaligned[np.flatnonzero(np.r_[True, np.diff(counts) > 0])[-1] :] = False
        for row in np.flatnonzero(counts > self.width).tolist():
            fields = self.get_fields(row)
            is_misaligned[row] |= any(map(is_number, [fields[last + 1], *fields[self.width :]]))
        return is_misaligned


def is_comment(record: str) -> bool:
    text = record.lstrip(' \t,;|"')  # a spreadsheet may give it quotes or a margin
    return text.startswith(COMMENT_MARKS) and not is_missing(re.split(r'[\s,;|"]', text)[0])


def _strip_record(record: str) -> str:
    """The part of `record` that holds fields; "" if there is none."""
    if not (text := record.lstrip(' \t\xa0,;|"')):
        return ""
    if text.startswith(COMMENT_MARKS):
        return record if not is_comment(record) or _HIDDEN_NUMBER.match(text) else ""
    if record[0] == '"':
        quoted = _QUOTED_ROW.fullmatch(record)
        record = quoted[1] if quoted and not is_number(quoted[1]) else _R_ROW_NAME.sub("", record)
    return _INLINE_COMMENT.sub(r"\1", record) if "#" in record else record


def _select_sample(rows: Sequence[int]) -> Sequence[int]:
    return rows[:: len(rows) // _SAMPLE_ROW_COUNT + 1]
