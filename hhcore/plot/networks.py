"""Rasters and rates of networks."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..simulation.labels import Labels
from ..simulation.network.result import NetworkResult, PopulationResult
from .canvas import axes, axis_title, disable_markup, legend, panels, set_label
from .keys import family, key_of
from .runs import traces

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKS = 200_000  # beyond this, the spikes of an even sample of the cells are drawn
_FEWEST_BINS, _MOST_BINS, _SPIKES_IN_A_BIN = 10, 250, 10


def raster_and_rates(result: NetworkResult, ax: Any = None) -> "Axes":
    """The spikes of the first network of a batch, above each population's rate (Hz) and each probe's signal.

    One `ax` takes the raster.
    """
    drawn = panels(ax, 2 + len(result.probes))
    _draw(result._populations, drawn[:2])
    for panel, (name, probe) in zip(drawn[2:], result.probes.items(), strict=False):
        rows, key = (
            result[name].reshape(-1, len(result.t))[: probe._row_count],
            Labels().extended(f"{name}_row", probe._row_labels),
        )
        family(panel, result.t, {name: rows}, key_of(key), linewidth=1.1)
        disable_markup(panel.set_ylabel(axis_title(name, probe._UNIT)))
    drawn[-1].set_xlabel("time (ms)")
    return drawn[0]


def population(result: PopulationResult, ax: Any = None) -> "Axes":
    """Its recordings, as those of any batch are drawn; with none, a raster of the first network of a batch."""
    if result.names:
        return traces(result, ax)
    _draw({"cells": result}, drawn := axes(ax))
    drawn[0].set_xlabel("time (ms)")
    return drawn[0]


def _draw(results: dict[str, PopulationResult], drawn: "list[Axes]") -> None:
    t, rows = next(iter(results.values())).t, sum(own.spike_counts.shape[-1] for own in results.values())
    spikes = sum(int(own.spike_counts.reshape(-1, own.spike_counts.shape[-1])[0].sum()) for own in results.values())
    bins = min(max(spikes // (_SPIKES_IN_A_BIN * len(results)), _FEWEST_BINS), _MOST_BINS)
    edges, first = np.linspace(t[0], t[-1], bins + 1), 0
    for rank, (name, own) in enumerate(results.items()):
        size, (cells, times) = own.spike_counts.shape[-1], own.spike_table()
        cells, times = cells[cells < size], times[cells < size]
        shown = cells % (spikes // _MOST_MARKS + 1) == 0
        marks: dict[str, Any] = {
            "markersize": min(max(120 / rows, 0.6), 8),
            "markeredgewidth": 0.7,
            "rasterized": spikes > 5000,
        }
        set_label(drawn[0].plot(times[shown], first + cells[shown], "|", color=f"C{rank}", **marks)[0], name)
        for panel in drawn[1:]:
            rates = np.histogram(times, edges)[0] / (size * np.diff(edges) / 1000)
            set_label(panel.stairs(rates, edges, color=f"C{rank}"), name)
        first += size
    drawn[0].set(xlim=(t[0], t[-1]), ylim=(-0.5, rows - 0.5), ylabel="cell")
    for panel in drawn[1:]:
        panel.set_ylabel("rate (Hz)")
    if len(results) > 1:
        legend(drawn[-1])
