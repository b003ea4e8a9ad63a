"""Plots of results against time, and of what is read off them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis.firing import FICurve
from ..analysis.threshold import StrengthDuration
from ..description.inputs import VoltageClamp
from ..description.values import Floats, scalar
from ..errors import ModelError, brief
from ..simulation.labels import Labels, get_labels, get_model_labels, get_signal_labels
from ..simulation.result import Result
from .canvas import MOST_IN_LEGEND, axes, axis_title, disable_markup, legend, panels
from .keys import Key, family, key_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 200  # of a larger batch, an even sample is drawn
_ALIKE = 1e-9  # mV; commands that differ by less do so by rounding
_KINDS = {
    "": "gate",
    "mV": "potential",
    "mM": "pool",
    "mS/cm²": "conductance",
    "µS": "conductance",
    "µA/cm²": "current density",
    "nA": "current",
}


def traces(result: Result, ax: Any = None) -> "Axes":
    """Each recording against time (ms), in a panel for each unit or probe; with none, a raster of the spikes.

    One `ax` takes only the first panel. Returns the first axes.
    """
    if not checked_result(result).names:
        return _raster(result, ax)
    by_unit: dict[str, list[str]] = {}
    for name in result._site_names:
        by_unit.setdefault(result._units[name], []).append(name)
    groups = [*by_unit.values(), *([name] for name in result.probes)]
    drawn = panels(ax, len(groups))
    for panel, names in zip(drawn, groups, strict=False):
        labels = get_signal_labels(result, names[0]) if names[0] in result.probes else get_labels(result)
        key, unit = key_of(labels, _sample(result, names[0])), result._units[names[0]]
        family(panel, result.t, {name: _rows(result, name) for name in names}, key, linewidth=1.1)
        disable_markup(panel.set_ylabel(axis_title(names[0] if len(names) == 1 else _KINDS.get(unit, "value"), unit)))
    drawn[-1].set_xlabel("time (ms)")
    return drawn[0]


def fi(curve: FICurve, ax: "Axes | None" = None) -> "Axes":
    """Firing rate (Hz) against drive, a line for each model of the batch."""
    if not isinstance(curve, FICurve):
        raise ModelError(f"this plot needs what fi_curve returns, got {brief(curve)}")
    (ax,) = axes(ax)
    drive, rate = (np.moveaxis(np.atleast_1d(array), curve._axis, -1) for array in (curve.drive, curve.rate))
    labels = get_labels(curve.result)
    others = tuple(axis for axis in labels.axes if axis != labels.axes[curve._axis])
    drive, rate = (array.reshape(-1, rate.shape[-1]) for array in (drive, rate))
    key = key_of(Labels(others, labels.coordinates))
    family(ax, drive.T, {"rate": rate}, key, marker=".", markersize=4, linewidth=1.1)
    ax.set(xlabel=f"injected {'current' if curve.unit == 'nA' else 'density'} ({curve.unit})", ylabel="rate (Hz)")
    return ax


def strength_duration(curve: StrengthDuration, ax: "Axes | None" = None) -> "Axes":
    """The threshold against the width of the pulse (ms), a line for each model of the batch."""
    (ax,) = axes(ax)
    key = key_of(get_model_labels(curve._model, curve.thresholds.shape[:-1]))
    family(ax, curve.widths, {"": curve.thresholds.reshape(-1, len(curve.widths))}, key, marker=".", linewidth=1.1)
    ax.set(xscale="log", yscale="log", xlabel="width of the pulse (ms)", ylabel=f"threshold ({curve.unit})")
    return ax


def clamp_family(result: Result, name: str | None = None, ax: Any = None) -> "Axes":
    """A family of clamp steps: the recording `name` (by default the first that is not V) above V.

    The axis leaves out the single samples that carry a jump's capacitive charge. Returns the first axes.
    """
    name = _response_name(result, name)
    drawn = panels(ax, 2 if "v" in result else 1)
    for panel, shown in zip(drawn, (name, "v"), strict=False):
        family(panel, result.t, {shown: _rows(result, shown)}, _step_key(result), linewidth=1.1)
        panel.set_ylabel(axis_title(shown, result._units[shown] or "fraction"))
    if len(drawn) > 1 and (repeated := drawn[1].get_legend()):
        repeated.remove()
    lasting = _without_impulses(result[name])
    if (lasting := lasting[np.isfinite(lasting)]).size and np.ptp(lasting):
        drawn[0].set_ylim(lasting.min() - 0.05 * np.ptp(lasting), lasting.max() + 0.05 * np.ptp(lasting))
    drawn[-1].set_xlabel("time (ms)")
    return drawn[0]


def iv_curve(result: Result, name: str | None = None, *, t: float | None = None, ax: "Axes | None" = None) -> "Axes":
    """From a family of clamp steps, the recording `name` against V (mV) at `t` ms, and its most inward value so far.

    By default `t` is the end of the steps: the last time at which the potentials differ.
    """
    name = _response_name(result, name)
    last = _end_of_steps(result) if t is None else int(np.abs(result.t - scalar("t", t, "ms")).argmin())
    v = result.v[..., last].ravel()
    currents = result[name].reshape(len(v), -1)[np.argsort(v), : last + 1]
    (ax,) = axes(ax)
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.plot(np.sort(v), currents[:, -1], ".-", label=f"at {result.t[last]:g} ms")
    if last >= 2:
        ax.plot(np.sort(v), _without_impulses(currents).min(axis=-1), ".-", label="most inward")
    ax.set(xlabel="V (mV)", ylabel=axis_title(name, result._units[name]))
    legend(ax)
    return ax


def checked_result(result: object) -> Result:
    if not isinstance(result, Result):
        raise ModelError(f"this plot needs a Result (of a network, one population's), got {brief(result)}")
    return result


def _end_of_steps(result: Result) -> int:
    differing = np.flatnonzero(np.ptp(result.v.reshape(-1, len(result.t)), axis=0) > _ALIKE)
    return int(differing[-1]) if differing.size else len(result.t) - 1


def _raster(result: Result, ax: Any) -> "Axes":
    (panel,) = axes(ax)
    trains = np.repeat(np.arange(result.spike_counts.size), result.spike_counts.ravel())
    size = np.clip(200 / result.spike_counts.size, 1, 12)
    panel.plot(result._spike_times, trains, "|", color="black", markersize=size)
    panel.set(xlim=(result.t[0], result.t[-1]), xlabel="time (ms)", ylabel="spike train")
    panel.yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
    return panel


def _response_name(result: Result, name: str | None) -> str:
    others = (recorded for recorded in checked_result(result)._site_names if recorded != "v")
    if name := name or next(others, None):
        return name
    raise ModelError("the result holds no current or conductance; record one, such as 'clamp.current_density'")


def _without_impulses(values: Any) -> Any:
    """A running median of three samples."""
    return np.median([values[..., :-2], values[..., 1:-1], values[..., 2:]], axis=0)


def _sample(result: Result, name: str) -> slice:
    return slice(None, None, -(-result[name][..., 0].size // _MOST_LINES))


def _rows(result: Result, name: str) -> Floats:
    return result[name].reshape(-1, len(result.t))[_sample(result, name)]


def _step_key(result: Result) -> Key:
    """Each member's command where the members differ most, if V shows it."""
    if "v" not in result or not any(isinstance(item, VoltageClamp) for item in result.inputs):
        return key_of(get_labels(result), _sample(result, result.names[0]))
    v = _rows(result, "v")
    levels = v[:, np.ptp(v, axis=0).argmax()]
    return Key([f"{level:.4g} mV" for level in levels] if len(v) <= MOST_IN_LEGEND else [], levels, "step (mV)")
