"""What the features of a run take from its model and inputs: the rule that finds spikes, and the step's current."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._equations.conductances import match_linear_current
from .._equations.specialization import get_system
from .._features.window import Window
from ..description.cell import Cell, Model, membranes_of
from ..description.constants import DENSITY_TO_TOTAL
from ..description.inputs import CurrentClamp, CurrentDensity, Input
from ..description.location import Location
from ..description.threshold import DefaultThreshold
from ..description.values import Floats, Value
from ..description.waveforms import Noise, Sampled, ScaledNoise, Step, Waveform
from .request import get_membrane_at


def get_given_threshold(model: Model, location: Location) -> Value | None:
    """Return the threshold (mV) that the user gave the membrane at `location`, or None."""
    threshold = get_membrane_at(model, location).threshold
    return None if isinstance(threshold, DefaultThreshold) else threshold


def is_passive(model: Model) -> bool:
    """Return whether all currents of `model` are linear in V and depend on no other state, and nothing resets V."""
    return all(
        system.current.symbols.isdisjoint(system.state_names[1:])
        and "v" not in system.resets
        and match_linear_current(system.current) is not None
        for system in map(get_system, membranes_of(model))
    )


def has_noise(inputs: Iterable[Input]) -> bool:
    terms = (term for item in inputs if hasattr(item, "waveform") for term in item.waveform._terms)
    return any(isinstance(term, Noise | ScaledNoise) for term in terms)


def get_spike_thresholds(model: Model, locations: Iterable[Location], threshold: Value | None) -> Floats:
    """Return `Measurement.thresholds`, broadcasting to batch + (sites,). `threshold` is the one given to the run."""
    given = [get_given_threshold(model, at) if threshold is None else threshold for at in locations]
    default = np.inf if is_passive(model) else np.nan
    return np.stack(np.broadcast_arrays(*(default if level is None else level for level in given)), axis=-1)


def get_step_currents(model: Model, inputs: Iterable[Input], window: Window) -> Floats:
    """Return the injected current in `window.steady_interval` less that in `window.baseline_interval`, for each member.

    It is in nA for a `Cell` and in µA/cm² for a `Membrane`, and NaN if a waveform may vary within either interval.
    """
    total = np.zeros(())
    for item in inputs:
        if isinstance(item, CurrentClamp | CurrentDensity):
            scale = model.area * DENSITY_TO_TOTAL if isinstance(model, Cell) and not item._needs_size else 1.0
            for term in item.waveform._terms:
                change = _get_level(term, *window.steady_interval) - _get_level(term, *window.baseline_interval)
                total = total + scale * change
    return total


def _get_level(term: Waveform, start: float, stop: float) -> Any:
    """Return the value of `term` in the middle of an interval. Noise counts as 0, since its mean is constant."""
    if isinstance(term, Noise | ScaledNoise):
        return 0.0
    (onset, offset), middle = term._get_window(), (start + stop) / 2
    if isinstance(term, Step):
        return np.where((onset <= middle) & (middle < offset), term.amplitude, 0.0)
    if isinstance(term, Sampled) and onset <= middle < offset:
        index = int(np.searchsorted(term.t, middle, "right"))
        before, after = term.values[..., index - 1], term.values[..., index]
        return before + (after - before) * (middle - term.t[index - 1]) / (term.t[index] - term.t[index - 1])
    return np.where((offset <= start) | (stop <= onset), 0.0, np.nan)
