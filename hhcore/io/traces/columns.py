"""Choosing a recording's columns."""

import re
from collections.abc import Sequence

import numpy as np

from ...description.values import integer
from ...errors import FormatError, ModelError, brief
from ..table import Table
from .meanings import Timing, quantity_named, time_units_in, timing_of, value_units_in

type Column = int | str

SWEEP_NUMBER = re.compile(r"(?<![a-z])(sweep|trace|trial|episode)[\s_#.-]*\d+", re.IGNORECASE)

_MAX_LISTED = 12
_COUNTERS = ("index", "sample", "row", "n", "no", "id", "#", "unnamed: 0")  # titles of columns that number the rows


class Columns:
    """The columns of a table, by index and by title."""

    def __init__(self, table: Table, titles: list[str]) -> None:
        self.table, self.titles = table, titles
        # A column with more gaps than numbers stays, so that another is not read in its place.
        titled = [index for index, title in enumerate(titles) if timing_of(title) or value_units_in(title).units]
        self.filled = sorted({*table.numeric_columns, *(i for i in titled if not np.isnan(table.values[:, i]).all())})
        first, *rest = self.filled
        is_counter = titles[first].lower() in _COUNTERS or (not titles[first] and any(titles))
        self.measurements = rest if is_counter and len(rest) > 1 else self.filled  # without row numbers
        self._by_title: dict[str, list[int]] = {}
        self._by_plain_title: dict[str, list[int]] = {}
        for index, title in enumerate(titles):
            self._by_title.setdefault(title, []).append(index)
            self._by_plain_title.setdefault(plain_title(title), []).append(index)

    def timing(self, index: int) -> tuple[bool, Timing]:
        """How plainly a column is titled as times. A unit counts most, as "T" may be in °C."""
        title = self.titles[index]
        return bool(time_units_in(title).units) and timing_of(title) > Timing.UNIT, timing_of(title)

    def of_values(self, wanted: object, taken: list[int]) -> int | list[int]:
        """The column or columns `wanted`, or else the only one that holds values and is not `taken`."""
        if isinstance(wanted, np.ndarray):
            wanted = wanted.tolist()
        if isinstance(wanted, list | tuple | range) and wanted:
            return [self.find("column", each, taken) for each in wanted]
        if wanted is not None:
            return self.find("column", wanted, taken)
        free = [index for index in self.measurements if index not in taken and not timing_of(self.titles[index])]
        has_unit = any(value_units_in(self.titles[index]).units for index in free)
        candidates = [index for index in free if not has_unit or is_value_title(self.titles[index])]
        if not candidates:
            raise self.error("no column holds values beside the times; choose one with column=")
        if len(candidates) > 1:
            raise self.error(f"the columns {self.listed(candidates)} all hold values; choose with column=")
        return candidates[0]

    def name(self, index: int) -> str:
        """A column as messages call it."""
        return f"{index} {brief(self.titles[index])}" if self.titles[index] else str(index)

    def error(self, problem: str) -> FormatError:
        """The error for a `problem` with the columns, placed where the rows begin."""
        return self.table.error(0, problem)

    def find(self, field: str, wanted: object, taken: Sequence[int] = ()) -> int:
        """The column that the argument `field` names."""
        everything = range(len(self.titles))
        if isinstance(wanted, str):
            found = self._by_title.get(wanted) or self._by_plain_title.get(wanted.strip().lower(), [])
        else:
            position = integer(field, wanted, -(2**63))
            found = [everything[position]] if -len(everything) <= position < len(everything) else []
        if len(found) != 1:
            raise ModelError(
                f"{field}={brief(wanted)} matches {len(found) or 'none'} of the columns "
                f"of {self.table.file}, which are {self.listed(everything)}"
            )
        if found[0] in taken:
            raise ModelError(f"{field}={brief(wanted)} is the column of times; columns are counted from 0")
        return found[0]

    def listed(self, indices: Sequence[int]) -> str:
        """Columns as messages list them."""
        return ", ".join(map(self.name, indices[:_MAX_LISTED])) + (", ..." if len(indices) > _MAX_LISTED else "")


def is_value_title(title: str) -> bool:
    """Whether `title` has an electrical unit, or names an electrical quantity or a sweep."""
    return bool(value_units_in(title).units or quantity_named(title) or SWEEP_NUMBER.search(title))


def plain_title(title: str) -> str:
    """A title in lower case, without a unit in brackets."""
    return re.split(r"[(\[]", title)[0].strip().lower()
