"""Features as a table of numbers with a row for each trace, for the command."""

import numpy as np

from ..analysis.features import Features
from ..description.values import Floats

_MOST_EDGES = 12
_ASCII_UNITS = str.maketrans({"Ω": "ohm", "·": "*", "²": "2"})


def feature_columns(features: Features) -> dict[str, Floats]:
    """By title. A feature of spikes is the mean over those that have it."""
    labels = features._labels
    columns = {"sweep" if labels.axes == ("sweep",) else "trace": np.arange(np.prod(labels.shape), dtype=np.float64)}
    for name, unit in features.units.items():
        title = f"{name} ({unit.translate(_ASCII_UNITS)})" if unit else name
        if name in features._of_traces:
            columns[title] = features._of_traces[name]
        elif name != "peak_times":
            values, counts = features._of_spikes[name]
            traces, known = np.repeat(np.arange(len(counts)), counts), ~np.isnan(values)
            sums, numbers = (np.bincount(traces[known], x, len(counts)) for x in (values[known], None))
            columns[title] = sums / np.where(numbers, numbers, np.nan)
    return columns


def aligned(columns: dict[str, Floats]) -> str:
    """With each unit under its name, and a dash for NaN."""
    cells = [
        [*title.partition(" ")[::2], *("-" if np.isnan(value) else f"{value:.5g}" for value in values)]
        for title, values in columns.items()
    ]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def window_advice(t: Floats, command: Floats | None) -> str:
    """For a table of whole sweeps."""
    advice = "these are of the whole sweeps; for those of a step, give --window START STOP"
    edges = t[1:][np.diff(command).any(axis=0)] if command is not None else t[:0]
    if 0 < len(edges) <= _MOST_EDGES:
        advice += f". The command changes at {', '.join(f'{edge:.10g}' for edge in edges)} ms"
    return advice
