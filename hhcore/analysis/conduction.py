"""How fast a spike travels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._discretization.mesh import build_mesh
from ..description.cell import Cable, Cell
from ..description.constants import DENSITY_TO_TOTAL, OHM_CM_TO_MEGOHM_UM
from ..description.fields import PerCompartment
from ..description.inputs import CurrentClamp
from ..description.values import Value, number, series
from ..description.waveforms import Step
from ..errors import ModelError, brief
from ..formula.expression import evaluate
from ..simulation.feature_inputs import is_passive
from ..simulation.request import validate_dt
from ..simulation.simulation import Simulation
from ..simulation.start import get_start_time
from ..simulation.state import State
from .action_potentials import ShapeDetector, is_detected_by_shape

_PULSE = 0.5  # ms
_KICKS = (40.0, 80.0, 160.0, 320.0)  # mV by which the pulse would move the end of a cable without channels
_STRETCH = 2.0  # ms between looks at the cable
_ASTIR = 10.0  # mV above the starting potential: a spike may still be under way
_FRONT = 0.1  # ms: sites that fire within one upstroke of each other show no travel
_UNEVEN = 0.2  # the most by which the times over the two halves of the way may differ, as a share of their sum
_LONGEST = 2000.0  # ms
_REFINEMENT = 5  # of a default division, which makes a spike about 1% too slow; the error falls with its square


def conduction_velocity(
    cable: Cell,
    *,
    current: ArrayLike | None = None,
    between: tuple[float, float] = (0.3, 0.7),
    dt: float = 0.005,
    **options: Any,
) -> Value:
    """The speed (m/s) of a spike along a `Cell.cable`, from its arrivals at two fractions `between`.

    The spike starts from a 0.5 ms pulse of `current` nA into the end at 0; by default, the weakest of a few
    that works. A batch gives an array. `dt` (ms) and `options` are the keywords of `Simulation`.
    A cable with the default division is divided five times as finely, unless its compartments have values of their
    own. An arrival is a crossing of the threshold, or the peak of a spike that stays below a default threshold.
    """
    if not isinstance(cable, Cable) or cable.compartments < 3:
        raise ModelError(f"conduction_velocity needs a Cell.cable of 3 or more compartments, got {brief(cable)}")
    sites = series("between", between)
    if len(sites) != 2 or sites[0] >= sites[1]:
        raise ModelError(f"between must be two rising fractions of the cable, got {brief(between)}")
    cable = _refine_division(cable, options.get("initial"))
    pulses = (
        [kick / _transient_resistance(cable) for kick in _KICKS]
        if current is None
        else [number("current", current, "nA")]
    )

    if is_passive(cable):
        raise ModelError("no spike travelled: the cable has no gated channel")

    def arrivals_after(pulse: Value, until: float | None = None) -> Any:
        start = get_start_time(options.get("initial"))
        simulation = Simulation(cable, CurrentClamp(Step(pulse, start, start + _PULSE), at=0.0), dt=dt, **options)
        by_shape = is_detected_by_shape(cable, None, options.get("threshold"))
        return _find_arrivals(simulation, [sites[0], sites.mean(), sites[1]], validate_dt(dt), until, by_shape=by_shape)

    found = np.array(np.nan)  # the arrivals of each member's first steady wave
    for pulse in pulses:
        arrival_times = arrivals_after(pulse)
        first, second = np.moveaxis(np.diff(arrival_times), -1, 0)
        is_steady = (first + second > _FRONT) & (np.abs(first - second) < _UNEVEN * (first + second))
        found = np.where(np.isnan(found) & is_steady[..., None], arrival_times, found)
        if not np.isnan(found).any():
            break
    else:
        who = f" in member {np.argwhere(np.isnan(found[..., 0]))[0].tolist()}" if found.ndim > 1 else ""
        raise ModelError(
            f"no spike travelled at a steady speed from {sites[0]:g} to {sites[1]:g} of the cable{who}; "
            "it may be inexcitable, too short or too coarsely divided"
        )
    if np.any(arrivals_after(0 * pulses[0], until=found.max()) < found[..., -1:] + _STRETCH):
        raise ModelError("the cable fires without the pulse, so a spike's travel cannot be timed; start it at rest")
    velocity: Value = (sites[1] - sites[0]) * cable.length / (found[..., -1] - found[..., 0]) / 1000
    return velocity if np.ndim(velocity) else float(velocity)


def _refine_division(cable: Cable, initial: object) -> Cable:
    """Return `cable` with more compartments, if neither the user nor the `initial` values fix their number."""
    if not cable._has_default_division or isinstance(initial, State):
        return cable
    values = initial.values() if isinstance(initial, Mapping) else [initial]
    if any(isinstance(value, PerCompartment) for value in values):
        return cable
    return cable._with(compartments=_REFINEMENT * cable.compartments)


def _transient_resistance(cable: Cable) -> Value:
    """mV for each nA, at the end of the pulse, if the cable were endless and had no channels."""
    (region,) = build_mesh(cable).regions
    cm = np.atleast_1d(evaluate(region.system.cm, region.values))[..., 0]  # at that end
    capacitance = cm * DENSITY_TO_TOTAL * np.pi * cable.diameter  # nF/µm
    resistance = cable.ra * OHM_CM_TO_MEGOHM_UM * 4 / (np.pi * cable.diameter**2)  # MΩ/µm
    endless = 2 * np.sqrt(resistance * _PULSE / (np.pi * capacitance))
    first_compartment = _PULSE * cable.compartments / (capacitance * cable.length)
    return np.minimum(endless, first_compartment)  # type: ignore[no-any-return]


def _find_arrivals(
    simulation: Simulation, sites: list[float], dt: float, until: float | None, *, by_shape: bool
) -> Any:
    """Return when each site first fires, or NaN. Runs past `until`, or until each member has fired or is at rest.

    With `by_shape`, a member whose spike does not cross the threshold at every site gets the times of its peaks.
    """
    resting, end = simulation.v.copy(), until or simulation.t + _LONGEST
    crossings, peaks = np.full((2, *resting.shape[:-1], len(sites)), np.nan)
    detector, arrival_times = ShapeDetector(peaks.size), crossings
    while simulation.t < end:
        result = simulation.run(max(round(_STRETCH / dt), 1) * dt, record=("v",) if by_shape else (), at=sites)
        np.fmin.at(crossings.reshape(-1), *result.spike_table())
        if by_shape:
            detected = detector.find_peaks(result.t, result.v.reshape(peaks.size, -1))
            np.fmin.at(peaks.reshape(-1), detected["trace"], detected["time"])
        has_peaks = ~np.isnan(peaks).all(axis=-1, keepdims=True)
        arrival_times = np.where(np.isnan(crossings).any(axis=-1, keepdims=True) & has_peaks, peaks, crossings)
        if not until and not np.any(
            np.isnan(arrival_times[..., -1]) & np.any(simulation.v > resting + _ASTIR, axis=-1)
        ):
            break
    return arrival_times
