"""Plots of recorded sweeps."""

from typing import TYPE_CHECKING, Any

from ..io.recordings import Recording
from ..simulation.labels import Labels
from .canvas import panels
from .keys import family, key_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def sweeps(recording: Recording, ax: Any = None) -> "Axes":
    """The sweeps against time (ms), above their command. Returns the first axes."""
    titles = ("V (mV)", "command (nA)") if recording.current is None else ("current (nA)", "command (mV)")
    drawn = panels(ax, 1 if recording.command is None else 2)
    key = key_of(Labels.numbered(recording._values.shape[:1], "sweep"))
    for panel, values, title in zip(drawn, (recording._values, recording.command), titles, strict=False):
        assert values is not None
        family(panel, recording.t, {title: values}, key, linewidth=0.8)
        panel.set_ylabel(title)
        if panel is not drawn[0] and (repeated := panel.get_legend()):
            repeated.remove()
    drawn[-1].set_xlabel("time (ms)")
    return drawn[0]
