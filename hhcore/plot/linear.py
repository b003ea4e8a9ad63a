"""Pictures of linear theory: Bode plots, eigenvalues, responses and bifurcation diagrams."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..description.values import Floats
from ..simulation.result import get_unit
from .canvas import MOST_IN_LEGEND, axes, axis_title, legend, panels
from .keys import Key, family

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKS = {"hopf": ("Hopf", "o", "C3"), "fold": ("fold", "s", "C2")}


def bode(hz: Floats, impedance: Any, unit: str, ax: Any = None, places: Sequence[Sequence[str]] = ()) -> "Axes":
    """The magnitude over the phase, with a line for each row of `impedance`. One `ax` gets the magnitude.

    `places` names the entries of the axes that come just before the frequencies.
    """
    drawn = panels(ax, 2)
    phase = np.degrees(np.unwrap(np.angle(impedance)))
    curves = [(np.abs(impedance), f"|Z| ({unit})"), (phase, "phase (°)")]
    for panel, (values, label) in zip(drawn, curves, strict=False):
        _indexed_lines(panel, hz, values, places)
        panel.set(xscale="log", ylabel=label)
        panel.grid(alpha=0.3)
    drawn[0].set_yscale("log")
    drawn[-1].set_xlabel("frequency (Hz)")
    return drawn[0]


def spectrum(eigenvalues: Any, ax: "Axes | None" = None, modes: Any = None) -> "Axes":
    """Eigenvalues (1/ms) in the complex plane, coloured by `modes` if that is given."""
    (ax,) = axes(ax)
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.axvline(0, color="0.4", linewidth=0.8, zorder=0)
    colours = None if modes is None else np.broadcast_to(modes, eigenvalues.shape).ravel()
    points = ax.scatter(eigenvalues.real.ravel(), eigenvalues.imag.ravel(), c=colours, s=20)
    if modes is not None:
        ax.figure.colorbar(points, ax=ax, label="mode")
    ax.set(xlabel="real part (1/ms)", ylabel="imaginary part (1/ms)")
    return ax


def time_courses(t: Floats, values: Floats, name: str, deviations: bool, ax: "Axes | None" = None) -> "Axes":
    """A line against time for each row of `values`."""
    (ax,) = axes(ax)
    _indexed_lines(ax, t.ravel(), np.reshape(values, (*np.shape(values)[: np.ndim(values) - t.ndim], -1)))
    ax.set(xlabel="time (ms)", ylabel=("deviation of " if deviations else "") + axis_title(name, get_unit(name)))
    return ax


def bifurcation_diagram(
    density: Floats,
    v: Floats,
    stable: Any,
    points: Sequence[tuple[str, float, float]],
    limits: tuple[float, float],
    ax: "Axes | None" = None,
) -> "Axes":
    """The curve of equilibria between the densities `limits`, with `points` of (kind, density, v) marked."""
    (ax,) = axes(ax)
    for chosen, label, style in ((stable, "stable", "-"), (~stable, "unstable", "--")):
        if np.isfinite(density[chosen]).any():
            ax.plot(np.where(chosen, density, np.nan), v, style, color="C0", label=label)
    for kind, (label, marker, colour) in _MARKS.items():
        if places := [point[1:] for point in points if point[0] == kind]:
            ax.plot(*zip(*places, strict=True), marker, color=colour, label=label)
    ax.set(xlim=limits, xlabel="injected current (µA/cm²)", ylabel="V at equilibrium (mV)")
    if ax.lines:
        legend(ax)
    return ax


def _indexed_lines(ax: "Axes", x: Floats, values: Floats, places: Sequence[Sequence[str]] = ()) -> None:
    """A line along the last axis of `values` for each index of the others, named by it or by `places`."""
    rows = values.reshape(-1, len(x))
    batch = values.shape[: values.ndim - 1 - len(places)]
    indices = np.ndindex(batch) if len(rows) <= MOST_IN_LEGEND else ()
    members = [str(list(index)) if index else "" for index in indices]
    texts = [" ".join(parts).strip() for parts in itertools.product(members, *places)]
    family(ax, x, {"": rows}, Key(texts, np.arange(len(rows), dtype=float), "line"))
