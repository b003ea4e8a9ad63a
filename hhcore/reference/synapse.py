"""The events of a synapse, and the closed form of a conductance that rises and falls."""

import math
from collections.abc import Callable

from ..description.inputs import Synapse
from ..description.receptor import Plasticity, Receptor
from .formulas import exprel
from .member import Member
from .waveforms import Level, in_steps


def events_of(synapse: Synapse, member: Member, dt: float) -> list[tuple[float, float]]:
    """The time of each, in steps, and its weight."""
    times = synapse.times.tolist()
    scales = [1.0] * len(times) if synapse.scales is None else synapse.scales.tolist()
    if isinstance(synapse.receptor, Receptor) and synapse.receptor.plasticity:
        shares = _released_shares(synapse.receptor.plasticity, member, times)
        scales = [scale * share for scale, share in zip(scales, shares, strict=True)]
    return [(in_steps(t, dt), member(synapse.weight) * scale) for t, scale in zip(times, scales, strict=True)]


def _released_shares(plasticity: Plasticity, member: Member, times: list[float]) -> list[float]:
    u, recovery, facilitation = map(member, (plasticity.u, plasticity.tau_recovery, plasticity.tau_facilitation))
    use, spent, last, shares = 0.0, 0.0, 0.0, []
    for t in times:
        use *= math.exp((last - t) / facilitation) if facilitation else 0.0
        spent *= math.exp((last - t) / recovery) if recovery else 0.0
        use += u * (1 - use)
        shares.append(use * (1 - spent))
        spent, last = spent + shares[-1], t
    return shares


def conductance_course(synapse: Synapse, member: Member, dt: float) -> Callable[[int], Level]:
    """The conductance (µS) in any step. An event on the grid belongs to the step that it begins.

    An event's conductance goes as exp(-t / decay) - exp(-t / rise). It is written here in a form that also
    holds when the two are equal, where it becomes t exp(-t / decay). Time is counted in steps.
    """
    shape = synapse.receptor if isinstance(synapse.receptor, Receptor) else synapse
    assert shape.tau_decay is not None
    decay, rise = member(shape.tau_decay) / dt, member(shape.tau_rise) / dt
    gap = decay / rise - 1 if rise else math.inf
    height = math.exp(1 / exprel(math.log1p(gap)))  # makes one event peak at its weight

    def value(age: float) -> float:
        if age <= 0:
            return 0.0
        return height * math.exp(-age / decay) * (age / rise * exprel(-gap * age / decay) if rise else 1.0)

    def still_to_come(age: float) -> float:
        """The integral of `value` from `age` onwards."""
        if age <= 0:
            return height * decay
        return height * math.exp(-age / decay) * (decay + age * exprel(-gap * age / decay))

    events = events_of(synapse, member, dt)
    return lambda step: Level(
        mean=sum(weight * (still_to_come(step - t) - still_to_come(step + 1 - t)) for t, weight in events),
        first=sum(weight * value(step - t) for t, weight in events),
        last=sum(weight * value(step + 1 - t) for t, weight in events),
    )
