"""The updates of STDP, as formulas for one connection. Each back end applies them to the events of its queue.

A trace is stored with the time of its last event, so nothing is done between events. A spike of a target is *pending*
until all arrivals that precede it are known. Meanwhile a later arrival applies it to its own connection.
"""

from typing import NamedTuple

from ..formula.expression import ONE, Expr, apply, symbol

TIE_STEPS = 1e-9  # an arrival this close after a spike of the target counts as earlier

# The states of a connection and of a target. `spike_trace` is y just before the spike at `spike_time`.
SYNAPSE_STATES = ("weight", "arrival_trace", "arrival_time")
TARGET_STATES = ("spike_trace", "spike_time", "is_pending")
INITIAL_TARGET = (-1.0, -1.0, 0.0)  # as after a spike that left y at zero
EVENT_INPUTS = (*SYNAPSE_STATES, *TARGET_STATES, "time")
# The fields of `STDP`, and TIE_STEPS in ms.
PARAMETERS = (
    *("potentiation", "depression", "max_weight", "min_weight"),
    *("tau_potentiation", "tau_depression", "weight_exponent", "tie_interval"),
)


class LearningRule(NamedTuple):
    """The outputs of each update."""

    on_arrival: tuple[Expr, ...]  # the states of the connection, and then the weight that it delivers
    on_spike: tuple[Expr, ...]  # the states of the target
    on_commit: tuple[Expr, ...]  # the weight, when a spike of the target ceases to be pending


def build_stdp_rule(exponent: float | None = None) -> LearningRule:
    """With an `exponent`, the formulas hold it in place of the parameter."""
    weight, arrival_trace, arrival_time, spike_trace, spike_time, is_pending, time = map(symbol, EVENT_INPUTS)
    potentiation, depression, high, low, tau_potentiation, tau_depression, power, tie_interval = map(symbol, PARAMETERS)

    def update_weight(start: Expr, distance: Expr, change: Expr) -> Expr:
        factor = apply("max", distance / (high - low), 0) ** (power if exponent is None else exponent)
        return apply("min", apply("max", start + (high - low) * factor * change, low), high)

    def decay(earlier: Expr, later: Expr, tau: Expr) -> Expr:
        return apply("exp", apply("min", (earlier - later) / tau, 700))

    def follows_spike(arrival: Expr) -> Expr:
        return apply("less", spike_time + tie_interval, arrival)

    x = arrival_trace * decay(arrival_time, spike_time, tau_potentiation)
    committed = apply(
        "select", follows_spike(arrival_time), weight, update_weight(weight, high - weight, potentiation * x)
    )
    delivered = apply("select", is_pending * follows_spike(time), committed, weight)
    y = (spike_trace + follows_spike(time)) * decay(spike_time, time, tau_depression)
    new_trace = arrival_trace * decay(arrival_time, time, tau_potentiation) + 1
    return LearningRule(
        (update_weight(delivered, delivered - low, -depression * y), new_trace, time, delivered),
        ((spike_trace + 1) * decay(spike_time, time, tau_depression), time, ONE),
        (committed,),
    )
