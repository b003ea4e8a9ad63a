"""Plots in space."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..description.cell import Cell
from ..description.location import place_on
from ..description.morphology import Morphology
from ..description.values import Floats, Integers, series
from ..errors import ModelError, brief
from ..simulation.result import Result
from .canvas import axes
from .runs import checked_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def space_time(result: Result, ax: Axes | None = None) -> Axes:
    """V (mV) in colour over time and the sites of `at`: by position (µm) if they run along one branch."""
    shape = getattr(checked_result(result).model, "morphology", None)
    if shape is None or not isinstance(result.at, list) or result.v.ndim != 2 or len(result.at) < 2:
        raise ModelError("space_time needs a run of one cable or tree with V recorded at a list of locations")
    branches, fractions = np.transpose([place_on(shape, location) for location in result.at])
    is_line = np.ptp(branches) == 0 and np.all(np.diff(fractions) > 0)
    places = fractions * shape.lengths[int(branches[0])] if is_line else np.arange(len(fractions))
    (ax,) = axes(ax)
    image = ax.pcolormesh(result.t, places, result.v, shading="nearest", cmap="inferno", rasterized=True)
    ax.figure.colorbar(image, ax=ax, label="V (mV)")
    ax.set(xlabel="time (ms)", ylabel="position (µm)" if is_line else "site")
    return ax


def morphology(cell: Cell | Morphology, v: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
    """The cell seen along z (µm), coloured by `v`: mV for each compartment, such as `result.state["v"]`."""
    shape = cell if isinstance(cell, Morphology) else getattr(cell, "morphology", None)
    if shape is None or (v is not None and not isinstance(cell, Cell)):
        raise ModelError(f"this needs a cable or a tree, or without v a Morphology; got {brief(cell)}")
    (ax,) = axes(ax)
    from matplotlib.collections import LineCollection

    counts = cell.branch_compartments if isinstance(cell, Cell) else np.ones_like(shape.parents)
    ends, compartments = _strokes(shape, counts)
    widths = np.clip(ends[..., 3].mean(axis=1) * 0.8, 0.6, 9)
    strokes = LineCollection(list(ends[..., :2]), linewidths=widths, capstyle="round", cmap="plasma")
    if v is None:
        strokes.set_color("0.2")
    elif len(values := series("v", v, "mV")) == counts.sum():
        strokes.set_array(values[compartments])
        ax.figure.colorbar(strokes, ax=ax, label="V (mV)")
    else:
        raise ModelError(f"v needs a value for each of {counts.sum()} compartments, got {len(values)}")
    ax.add_collection(strokes)
    ax.autoscale()
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel="x (µm)", ylabel="y (µm)")
    return ax


def _strokes(shape: Morphology, counts: Integers) -> tuple[Floats, Integers]:
    """Straight pieces that each lie in one compartment: their two end points, and that compartment."""
    branches, cuts, compartments = [], [], []
    for branch, (count, first) in enumerate(zip(counts, np.cumsum(counts) - counts, strict=True)):
        bends = np.cumsum(shape._cone_lengths[shape.offsets[branch] : shape.offsets[branch + 1] - 1])
        fractions = np.union1d(bends / bends[-1], np.linspace(0, 1, count + 1))
        cuts.append(np.column_stack([fractions[:-1], fractions[1:]]))
        branches.append(np.full(2 * len(cuts[-1]), branch))
        compartments.append(first + np.minimum(cuts[-1].mean(axis=1) * count, count - 1).astype(np.int64))
    points = shape._measure(np.concatenate(branches), np.concatenate(cuts).ravel()).point
    return points.reshape(-1, 2, 4), np.concatenate(compartments)
