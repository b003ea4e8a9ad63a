"""Delimited text as records and fields. `csv` detects the delimiter, and parses as RFC 4180 specifies."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable
from itertools import islice
from statistics import multimode
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..description.values import Integers
from .paths import PathLike
from .text import file_error

if TYPE_CHECKING:
    from _csv import Reader

MAX_LINES = 10_000_000
DELIMITERS = ";\t|, "  # in order of precedence; " " stands for any run of spaces and tabs
COMMENT_MARKS = ("#", "%", "//")

_SAMPLE_LINE_COUNT = 50
_SAMPLE_LINE_LENGTH = 500
_DATA_LINE = re.compile(r"""[\s,;|"]*(?:[-+.−]*\d|[^\W\d].*[\t,;|] *"?[-+.−]*\d)""")
_FIELD_CONTENT = re.compile(r'"[^"]*"|#.*|[^\W\d][^\d\t]*$|[^\s,;|"#]+')


class Records(NamedTuple):
    delimiter: str
    texts: list[str]  # a line break inside a quoted field is replaced by a space
    line_numbers: Integers  # where each record starts, from 1


def split_records(file: PathLike, text: str, delimiters: str = DELIMITERS) -> Records:
    """Split `text` into records, whose fields are separated by one of `delimiters`."""
    if text.count("\n") > MAX_LINES:
        raise file_error(file, f"has more than the limit of {MAX_LINES:,} lines")
    lines = text.split("\n")
    delimiter = _detect_delimiter(lines, delimiters)
    texts: list[str] = []
    line_numbers: list[int] = []
    start = 0
    # Only a quote can join lines. The line after the last quote shows whether that quote is left open.
    parsed_line_count = text.count("\n", 0, text.rfind('"') + 1) + 2
    # The reader pulls lines one at a time, so `start` is current. A quote in a comment must not open a field.
    uncommented = (
        "" if '"' not in line or (index == start and line.lstrip().startswith(COMMENT_MARKS)) else line
        for index, line in enumerate(lines[:parsed_line_count])
    )
    reader = parse_records(uncommented, delimiter)
    try:
        for _ in reader:
            end = reader.line_num
            if end > start + 1:  # an unbalanced quote must not consume the rows below it
                next(parse_records(lines[start:end], delimiter, strict=True))
            texts.append(lines[start] if end == start + 1 else " ".join(lines[start:end]))
            line_numbers.append(start + 1)
            start = end
    except csv.Error as error:
        raise file_error(file, f"a quoted field is not closed properly ({error})", start + 1) from None
    return Records(delimiter, texts + lines[start:], np.r_[line_numbers, start + 1 : len(lines) + 1])


def parse_records(texts: Iterable[str], delimiter: str, *, strict: bool = False) -> Reader:
    """The fields of each record."""
    if delimiter == " ":
        texts = (text.replace("\t", " ").strip() for text in texts)
    return csv.reader(texts, delimiter=delimiter, skipinitialspace=True, strict=strict)


def split_fields(text: str, delimiter: str) -> list[str]:
    """The fields of one record, without surrounding whitespace."""
    return [field.strip() for field in next(parse_records([text], delimiter))]


def is_empty(text: str) -> bool:
    """Whether a record has only empty fields."""
    return not text.strip(' \t\xa0,;|"')


def _detect_delimiter(lines: list[str], delimiters: str) -> str:
    # Titles and notes need not be delimited as the numbers are, so the sample is the typical one of the last rows.
    data_lines = filter(_DATA_LINE.match, (line[:_SAMPLE_LINE_LENGTH] for line in reversed(lines)))
    shapes = [_FIELD_CONTENT.sub("0", line.strip()) for line in islice(data_lines, _SAMPLE_LINE_COUNT)]
    sniffer = csv.Sniffer()
    sniffer.preferred = list(DELIMITERS)
    try:
        return sniffer.sniff(max(multimode(shapes or lines[:1]), key=len), delimiters).delimiter
    except csv.Error:  # a single column has none
        return delimiters[-1]
