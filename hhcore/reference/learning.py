"""STDP, by replaying all earlier events of a connection, with a sum over all pairs for each."""

import math
from collections.abc import Sequence

from ..description.network.learning import STDP
from .member import Member
from .receptors import Connection
from .waveforms import in_steps


class LearningConnection:
    """Holds the events of `connection` until their step. `target_spikes` (ms) grows during the run."""

    def __init__(
        self,
        connection: Connection,
        rule: STDP,
        weight: float,
        member: Member,
        target_spikes: Sequence[float],
        dt: float,
    ) -> None:
        self._connection, self._initial_weight, self._target_spikes, self._dt = connection, weight, target_spikes, dt
        self._rule = {name: member(value) for name, value in rule._arguments().items()}
        self._arrivals: list[float] = []
        self._delivered_count = 0

    def receive(self, time: float) -> None:
        self._arrivals.append(time)

    def deliver_events(self, step: int) -> None:
        """Pass on those that are due before the end of `step`."""
        while self._delivered_count < self._count_arrivals(step + 1):
            time = self._arrivals[self._delivered_count]
            earlier_spikes = [spike for spike in self._target_spikes if self._precedes(spike, time)]
            self._connection.receive(time, self._replay(self._arrivals[: self._delivered_count], earlier_spikes))
            self._delivered_count += 1

    def compute_weight(self, step: int) -> float:
        """Return the weight at the start of `step`, which the run has reached."""
        return self._replay(self._arrivals[: self._count_arrivals(step)], self._target_spikes)

    def _count_arrivals(self, stop_step: int) -> int:
        return sum(in_steps(time, self._dt) < stop_step for time in self._arrivals)

    def _precedes(self, spike: float, arrival: float) -> bool:
        return spike + 1e-9 * self._dt < arrival

    def _replay(self, arrivals: Sequence[float], spikes: Sequence[float]) -> float:
        rule, events = self._rule, [(time, False) for time in arrivals] + [(time, True) for time in spikes]
        span, exponent = rule["max_weight"] - rule["min_weight"], rule["weight_exponent"]
        u = (self._initial_weight - rule["min_weight"]) / span
        for time, is_spike in sorted(events, key=lambda event: event[0] + event[1] * 1e-9 * self._dt):
            if is_spike:
                x = sum(
                    math.exp((t - time) / rule["tau_potentiation"]) for t in arrivals if not self._precedes(time, t)
                )
                u += rule["potentiation"] * (1 - u) ** exponent * x
            else:
                y = sum(math.exp((t - time) / rule["tau_depression"]) for t in spikes if self._precedes(t, time))
                u -= rule["depression"] * u**exponent * y
            u = min(max(u, 0.0), 1.0)
        return rule["min_weight"] + span * u
