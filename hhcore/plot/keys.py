"""Telling the lines of a family apart, by what varies between them."""

import itertools
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..description.values import Floats
from ..simulation.labels import Labels
from .canvas import MOST_IN_LEGEND, disable_markup, legend, set_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = ("-", "--", ":", "-.")


class Key(NamedTuple):
    """For each line a text, if they are few, and else a number to colour it by, which `title` names."""

    texts: Sequence[str]
    numbers: Floats
    title: str


def key_of(labels: Labels, chosen: slice = slice(None)) -> Key:
    """For the `chosen` lines of those that `labels` has axes for."""
    count = int(np.prod(labels.shape))
    columns = {axis: labels.flat(axis)[chosen] for axis, n in zip(labels.axes, labels.shape, strict=True) if n > 1}
    units = {axis: labels.coordinates[axis].unit for axis in columns}
    ranks = np.arange(count, dtype=float)[chosen]
    if len(ranks) <= MOST_IN_LEGEND:
        parts = [[_text(axis, value, units[axis]) for value in values] for axis, values in columns.items()]
        return Key([", ".join(own) for own in zip(*parts, strict=True)] or [""], ranks, "")
    for axis, values in columns.items():
        if values.dtype.kind in "fi":
            return Key([], values.astype(float), f"{axis} ({units[axis]})" if units[axis] else axis)
    return Key([], ranks, ", ".join(columns))


def family(ax: "Axes", x: Any, families: dict[str, Floats], key: Key, **style: Any) -> None:
    """The rows of each named array: a few with a legend, or many along a colour bar with a dash for each name."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    names = [*families] if len(families) > 1 else [""]
    if (key.texts and len(key.texts) * len(names) <= MOST_IN_LEGEND) or len(key.numbers) == 1:
        drawn = ax.plot(
            np.tile(x, len(names)) if np.ndim(x) > 1 else x, np.concatenate([*families.values()]).T, **style
        )
        for line, parts in zip(drawn, itertools.product(names, key.texts), strict=True):
            set_label(line, " ".join(parts).strip())
        if len(drawn) > 1:
            legend(ax)
        return
    colours = ScalarMappable(Normalize(key.numbers.min(), key.numbers.max()), "viridis")
    for name, rows, dash in zip(names, families.values(), itertools.cycle(_STYLES)):
        drawn = ax.plot(x, rows.T, linestyle=dash, **style)
        set_label(drawn[0], name)
        for line, colour in zip(drawn, colours.to_rgba(key.numbers), strict=True):
            line.set_color(colour)
    bar = ax.figure.colorbar(colours, ax=ax, label=key.title)
    disable_markup(bar.ax.yaxis.label)
    if key.texts:
        bar.set_ticks([*key.numbers], labels=key.texts)
        for tick in bar.ax.yaxis.get_major_ticks():
            disable_markup(tick.label1)
            disable_markup(tick.label2)
    if len(names) > 1:
        legend(ax, is_beside=False)


def _text(axis: str, value: Any, unit: str) -> str:
    if axis == "site":
        return "at " + re.sub(r"\d\.\d+", lambda fraction: f"{float(fraction[0]):.3g}", value)
    if axis.endswith("_row"):  # of a probe
        return value if isinstance(value, str) else f"row {value}"
    return f"{axis} {value}" if axis.startswith(("member", "sweep")) else f"{axis} = {value:g} {unit}".strip()
