"""NET_RECEIVE, the variables of a connection, and the events that a receptor sends itself."""

import numpy as np
import pytest
from mod_samples import PULSE, conductance

import hhcore as hh

BOTH = pytest.mark.parametrize("simulate", [hh.simulate, hh.reference.simulate])
TIMES = [1.013, 1.5, 1.51, 6.007]  # ms
ADDING = PULSE[: PULSE.index("NET_RECEIVE")] + (
    "NET_RECEIVE(w) { if (flag == 0) { level = level + w  net_send(span, 7) }"
    " else if (flag == 7) { level = level - w } }"
)
MOVING = PULSE[: PULSE.index("NET_RECEIVE")] + (
    "NET_RECEIVE(w, on) { if (flag == 1) { on = 0  level = 0 }"
    " else if (on) { net_move(t + span) } else { on = 1  level = w  net_send(span, 1) } }"
)


def relaxed(t, pulses):
    """The closed form for pulses of height 1, each from one time to another."""
    edges = [(time, sign) for pulse in pulses for time, sign in zip(pulse, (1, -1), strict=True)]
    return sum(sign * -np.expm1(-np.maximum(t - time, 0) / 2) for time, sign in edges)


@BOTH
def test_a_connection_has_variables_of_its_own(read, simulate):
    receptor = read(
        PULSE[: PULSE.index("NET_RECEIVE")]
        + """NET_RECEIVE(w, left, last (ms)) {
            INITIAL { left = 1  last = t }
            left = 1 - (1 - left)*exp((last - t)/5)  last = t
            state_discontinuity(g, g + w*left)
            left = left/2
        }"""
    )
    t, found = conductance(receptor, TIMES, 0.3, simulate=simulate)
    expected, left, last = 0, 1, 0
    for time in TIMES:
        left = 1 - (1 - left) * np.exp((last - time) / 5)
        expected, left, last = expected + 0.3 * left * np.exp((time - t) / 2) * (t > time + 1e-9), left / 2, time
    np.testing.assert_allclose(np.delete(found - expected, 60), 0, atol=1e-12)


@BOTH
@pytest.mark.parametrize(
    ("text", "pulses"),
    [
        (PULSE, [(1.013, 2.51), (6.007, 7.007)]),
        (MOVING, [(1.013, 2.51), (6.007, 7.007)]),
        (ADDING, [(time, time + 1) for time in TIMES]),
    ],
    ids=["superseded", "moved", "queued"],
)
def test_an_event_of_its_own_acts_at_its_time_within_a_step(read, simulate, text, pulses):
    t, found = conductance(read(text), TIMES, 0.5, simulate=simulate, dt=0.1)
    np.testing.assert_allclose(found, 0.5 * relaxed(t, pulses), atol=1e-12)


def test_each_member_of_a_batch_wakes_at_its_own_time(read):
    spans = np.linspace(0, 0.7, 19)
    t, found = conductance(read(ADDING, parameters={"span": spans}), TIMES, dt=0.1)
    expected = [relaxed(t, [(time, time + span) for time in TIMES]) for span in spans]
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_many_connections_and_a_split_run_agree_with_the_reference(read):
    cell = hh.Cell.point(hh.models.squid(), area=1000)
    synapses = [hh.Synapse([0.3 + 0.07 * k, 2 + 0.01 * k], 0.002, receptor=read(PULSE)) for k in range(11)]
    whole = hh.simulate(cell, synapses, duration=5, dt=0.025)
    np.testing.assert_allclose(whole.v, hh.reference.simulate(cell, synapses, duration=5, dt=0.025).v, atol=1e-5)
    first_half = hh.simulate(cell, synapses, duration=2.5, dt=0.025)
    rest = hh.simulate(cell, synapses, duration=2.5, dt=0.025, initial=first_half.state)
    assert np.ptp(whole.v) > 5 and np.array_equal(rest.v, whole.v[100:])


def test_superseded_events_need_no_queue(read):
    t, found = conductance(read(PULSE), np.arange(1, 3, 0.01))
    np.testing.assert_allclose(found, relaxed(t, [(1, 3.99)]), atol=1e-12)


@BOTH
def test_initial_may_start_a_clock(read, simulate):
    clock = "INITIAL { net_send(0.5, 1) } NET_RECEIVE(w) { if (flag == 1) { level = 1 - level  net_send(span, 1) } }"
    t, found = conductance(read(PULSE[: PULSE.index("NET_RECEIVE")] + clock), [], duration=4, simulate=simulate)
    np.testing.assert_allclose(found, relaxed(t, [(0.5, 1.5), (2.5, 3.5)]), atol=1e-12)


@BOTH
def test_an_ion_that_only_the_receptor_uses_has_neurons_values(read, simulate):
    uses = "USEION mg READ mgo VALENCE 2  USEION k READ ek, ko"
    receptor = read(f"NEURON {{ POINT_PROCESS P {uses} NONSPECIFIC_CURRENT i }} BREAKPOINT {{ i = -mgo*ek }}")
    nernst = 8.314462618 * 279.45 / 96.48533212 * np.log(2.5 / 54.4)
    assert conductance(receptor, [], duration=0.1, simulate=simulate)[1][-1] == pytest.approx(nernst)


PLASTIC = """NEURON { POINT_PROCESS Plastic  NONSPECIFIC_CURRENT i } ASSIGNED { v i g }
INITIAL { net_send(0, 1) } BREAKPOINT { i = g*v }
NET_RECEIVE(w, last) {
    INITIAL { last = -1e9 }
    if (flag == 0) { g = w  last = t }
    else if (flag == 2) { FOR_NETCONS(other, when) { other = other*(1 + exp(when - t)) }  WATCH (v < -30) 1 }
    else { WATCH (v > 0) 2 }
}"""


def plastic_conductance(receptor, simulate):
    """At the end, after rises of V through 0 at 1, 4, 4.4 and 6 ms. Before the third, V has not fallen below -30."""
    levels = [(1, -60), (1, 10), (2, -60), (0.2, 10), (0.2, -10), (0.6, 10), (1, -60), (3, 10)]
    inputs = [hh.VoltageClamp(hh.Steps(levels)), hh.Synapse([3, 7], 0.5, receptor=receptor, name="s")]
    cell = hh.Cell.point(hh.Membrane([]), area=1000)
    return simulate(cell, inputs, duration=8, dt=0.01, initial=-60, record=["s.conductance"])["s.conductance"][-1]


@BOTH
def test_a_watch_sees_each_crossing_while_it_is_on_and_may_change_the_weight(read, simulate):
    expected = 0.5 * (1 + np.exp(-1)) * (1 + np.exp(-3))
    assert plastic_conductance(read(PLASTIC), simulate) == pytest.approx(expected, rel=3e-3)


def test_a_weight_that_matters_before_the_first_event_stops_the_run(read):
    with pytest.raises(hh.SimulationError):
        plastic_conductance(read(PLASTIC.replace("-1e9", "0")), hh.simulate)


HISTORY = """NEURON { POINT_PROCESS History  NONSPECIFIC_CURRENT i } ASSIGNED { v i count when[4] }
BREAKPOINT { i = 0  FROM k = 0 TO count - 1 { i = i + v*exp(when[k] - t) } }
NET_RECEIVE(w) { when[count] = t  count = count + 1 }"""


def test_an_array_of_past_events(read):
    t, found = conductance(read(HISTORY), [1.013, 1.51, 6.007])
    np.testing.assert_allclose(found, sum(np.exp(time - t) * (t > time) for time in (1.013, 1.51, 6.007)), atol=1e-12)


@pytest.mark.parametrize(
    ("text", "times"),
    [
        (HISTORY, np.arange(5)),
        (ADDING, np.linspace(1, 1.5, 17)),
        (ADDING.replace("level - w", "0  net_send(0, 7)"), [1]),
    ],
    ids=["array", "queue", "stopped clock"],
)
def test_outgrowing_a_limit_stops_the_run(read, text, times):
    cell = hh.Cell.point(hh.models.squid(), area=1000)
    with pytest.raises(hh.SimulationError):
        hh.simulate(cell, hh.Synapse(times, 1e-4, receptor=read(text)), duration=6)


@pytest.mark.parametrize("size", [1, 6])
def test_the_connections_of_a_network_wake_as_synapses_do(read, size):
    cell, receptor = hh.Cell.point(hh.models.squid(), area=1000), read(PULSE)
    trains, sources, targets = [[0.3, 1.31, 2], [0.31, 3]], [0, 1, 0], [size - 1, size - 1, 0]
    projection = hh.Projection("in", "cells", receptor, pairs=(sources, targets), weight=0.002, delay=0.111)
    network = hh.Network({"in": hh.SpikeSource(trains), "cells": hh.Population(cell, size)}, projection)
    for index, v in enumerate(hh.simulate(network, duration=5, dt=0.025)["cells"].v):
        own = [np.add(trains[i], 0.111) for i, j in zip(sources, targets, strict=True) if j == index]
        synapses = [hh.Synapse(times, 0.002, receptor=receptor) for times in own]
        np.testing.assert_allclose(v, hh.simulate(cell, synapses, duration=5, dt=0.025).v, atol=1e-8)
