"""Plots. Each takes `ax` or makes a figure, returns the axes, and needs matplotlib."""

from .kinetics import gates
from .runs import clamp_family, fi, iv_curve, traces
from .shapes import morphology, space_time

__all__ = ["clamp_family", "fi", "gates", "iv_curve", "morphology", "space_time", "traces"]


def __dir__() -> list[str]:
    return __all__
