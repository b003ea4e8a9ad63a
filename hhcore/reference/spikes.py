"""Telling spikes from the crossings that noise adds."""

import math
from collections.abc import Iterable

from ..description.inputs import Conductance, CurrentClamp, CurrentDensity, ExtracellularInput, Input, VoltageClamp
from ..description.waveforms import Noise, Sampled, ScaledNoise, Waveform
from .circuit import Circuit
from .member import Member

DEEPEST_DIP = 10.0  # mV·ms
LONGEST_DIP = 5.0  # ms
DRIVING_FORCE = 100.0  # mV


class Detector:
    """Counts an upward crossing once V has dipped below the `threshold` (mV) by the area `least_dip` (mV·ms)."""

    def __init__(self, threshold: float, least_dip: float, dt: float) -> None:
        self._threshold, self._least_dip, self._dt = threshold, least_dip, dt
        self._dip = math.inf

    def crossing(self, old: float, new: float) -> float | None:
        """After what share of a step from `old` to `new` there is a spike, if there is one."""
        threshold = self._threshold
        if old >= threshold:
            self._dip = 0.0
        if new < threshold:
            self._dip += max(threshold - new, self._least_dip / LONGEST_DIP) * self._dt
        elif old < threshold and self._dip >= self._least_dip:
            return (threshold - old) / (new - old)
        return None


def least_dip(inputs: Iterable[Input], circuit: Circuit, member: Member, dt: float) -> float:
    """mV·ms: twice what the noise could do to V in 1 ms, held for 1 ms. Without noise it is zero."""
    millivolts = 0.0
    for item in inputs:
        if not (hasattr(item, "waveform") and (roughness := _roughness(item.waveform, member))):
            continue
        compartment = circuit.compartments[circuit.sites[getattr(item, "at", None)].compartment]
        match item:
            case CurrentDensity():
                millivolts += roughness * compartment.size / compartment.capacitance
            case CurrentClamp():
                millivolts += roughness / compartment.capacitance
            case Conductance():
                millivolts += roughness * DRIVING_FORCE / compartment.capacitance
            case VoltageClamp():
                millivolts += roughness / math.sqrt(dt)
            case ExtracellularInput():
                millivolts += DEEPEST_DIP
            case _:
                raise NotImplementedError(f"the reference knows no noise on a {type(item).__name__}")
    return min(2 * millivolts, DEEPEST_DIP)


def _roughness(waveform: Waveform, member: Member) -> float:
    total = 0.0
    for term in waveform._terms:
        noise, factor = (term.noise, member(term.factor)) if isinstance(term, ScaledNoise) else (term, 1.0)
        if isinstance(noise, Noise):
            tau = member(noise.tau)
            total += abs(factor) * member(noise.sigma) * (math.sqrt(2 * tau) / (1 + tau) if tau else 1.0)
        elif isinstance(term, Sampled):
            total += member(term._roughness)
    return total
