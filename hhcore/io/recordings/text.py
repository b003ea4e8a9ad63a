"""The columns of a text file as channels and sweeps."""

import collections
import functools
from pathlib import Path
from typing import Any

from ..delimited import split_fields
from ..traces.columns import SWEEP_NUMBER, Columns
from ..traces.meanings import timing_of, value_units_in
from ..traces.reader import TraceFile, refuse_unfitting_titles, value_units
from .signals import Signal, Sweep


def text_signals(file: Path, options: dict[str, Any]) -> list[Signal]:
    """A channel for each column of values, but those whose titles differ only in the number of a sweep make one.

    `options` are those of `read_trace`.
    """
    source = TraceFile(file, **options)
    columns = source.columns
    refuse_unfitting_titles(columns.table, source.titles)
    of_time = source.time_candidates
    names, repeats = _signal_names(columns), collections.Counter[str]()
    channels: dict[object, list[int]] = {}
    # A column titled as values counts even if none of its cells is a number, or the later ones would take its place.
    titled = [
        index for index, title in enumerate(columns.titles) if value_units_in(title).units or SWEEP_NUMBER.search(title)
    ]
    for index in sorted({*columns.measurements, *titled}):
        if index not in of_time and not timing_of(title := columns.titles[index]):
            repeats[title] += 1
            shared, is_sweep = SWEEP_NUMBER.subn(r"\1", title)
            channels.setdefault((shared, names.get(index) or repeats[title]) if is_sweep else index, []).append(index)

    def read_sweep(indices: list[int], rank: int) -> Sweep:
        trace = source.extract(indices[rank], unit="1")
        return Sweep(trace.t, trace.values)

    return [
        Signal(
            names.get(indices[0], columns.titles[indices[0]]),
            value_units(columns, indices[0]).unit or "",
            len(indices),
            functools.partial(read_sweep, indices),
        )
        for indices in channels.values()
    ]


def _signal_names(columns: Columns) -> dict[int, str]:
    """By column, as the header of an Axon Text File gives them."""
    for text in columns.table.heading.values():
        if text.lstrip('" ').startswith("Signals="):
            cells = split_fields(text, "\t" if "\t" in text else columns.table.delimiter)
            return {index: name.strip() for index, name in enumerate(cells) if index and name.strip()}
    return {}
