"""A fitted model over its data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..description.values import Floats
from ..fitting.target import Target
from ..simulation.result import get_unit
from .canvas import axis_title, legend, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def over_data(curves: Sequence[tuple[Target, Floats, Floats]], ax: Any = None) -> "Axes":
    """A panel for each target and the model's times and values. One `ax` takes only the first."""
    drawn = panels(ax, len(curves))
    for panel, (target, t, values) in zip(drawn, curves, strict=False):
        shown = target.t <= t[-1]
        data = np.where(target._weights > 0, target.values, np.nan).reshape(-1, len(target.t))[:, shown]
        panel.plot(target.t[shown], data.T, color="0.65", linewidth=0.8)[0].set_label("data")
        panel.plot(t, values.reshape(-1, len(t)).T, color="C3", linewidth=1.0)[0].set_label("model")
        panel.set_ylabel(
            axis_title(target.name, target.probe._UNIT if target.probe else get_unit(target.name, target.inputs))
        )
    legend(drawn[0])
    drawn[-1].set_xlabel("time (ms)")
    return drawn[0]
