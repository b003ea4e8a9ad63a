"""Axes to draw on. Matplotlib is imported here, and only when something is drawn."""

import weakref
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import ModelError

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.text import Text

MOST_IN_LEGEND = 10

_literal_artists: "weakref.WeakSet[Artist]" = weakref.WeakSet()


def axes(ax: Any = None, rows: int = 1) -> "list[Axes]":
    """The user's axes, one for each row, or a new figure of stacked rows that share x."""
    if ax is not None:
        given = list(ax) if hasattr(ax, "__len__") else [ax]
        if len(given) != rows or not all(hasattr(item, "plot") for item in given):
            raise ModelError(f"ax must be {rows} matplotlib axes for this plot")
        return given
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plotting needs matplotlib: pip install matplotlib") from error
    size = (7.0, 2.0 + 1.8 * rows)
    return list(pyplot.subplots(rows, 1, sharex=True, squeeze=False, figsize=size, layout="constrained")[1].flat)


def panels(ax: Any, rows: int) -> "list[Axes]":
    """The same, but that a single `ax` will do: it takes the first row, and the others are not drawn."""
    return axes(ax, 1 if ax is not None and np.size(ax) == 1 else rows)


def axis_title(name: str, unit: str) -> str:
    title = "V" if name == "v" else name
    return f"{title} ({unit})" if unit else title


def disable_markup(text: "Text") -> None:
    """Draw `text` as it is, since it holds names that the user chose, and a `$` would start mathtext."""
    text.set(parse_math=False, usetex=False)


def set_label(artist: "Artist", label: str) -> None:
    """List `artist` in `legend` under exactly this text, even if it has a `$` or a leading underscore."""
    artist.set_label(label)
    if label:
        _literal_artists.add(artist)


def legend(ax: "Axes", *, is_beside: bool = True) -> None:
    """By default beside the axes, where it covers nothing."""
    listed = ax.get_legend_handles_labels()[0]
    handles = [artist for artist in ax.get_children() if artist in _literal_artists or artist in listed]
    handles += [handle for handle in listed if handle not in handles]
    position: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False} if is_beside else {}
    drawn = ax.legend(handles, [str(handle.get_label()) for handle in handles], fontsize="small", **position)
    for handle, text in zip(handles, drawn.get_texts(), strict=False):
        if handle in _literal_artists:
            disable_markup(text)
