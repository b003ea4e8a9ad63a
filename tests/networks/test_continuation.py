"""Continuing from a `State` in a changed network, or at a late time."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from network_cases import AMPA, GABA, GRADED, LEAKY, SATURATING, SQUID

import hhcore as hh
from hhcore.simulation.network.state import NetworkState
from hhcore.simulation.state import State

TRAINS = [[0.5, 1.93, 1.93, 4.2], [1.0, 2.0, 3.71]]
SOURCES, TARGETS, WEIGHTS = [1, 0, 0, 1, 0], [0, 1, 0, 1, 1], [0.001, 0.002, 0.003, 0.004, 0.005]
DELAYS = st.floats(0, 6) | st.lists(st.floats(0, 6), min_size=5, max_size=5)


def make_network(delay, receptor=AMPA, pairs=(SOURCES, TARGETS)):
    projection = hh.Projection("in", "cells", receptor, pairs=pairs, weight=WEIGHTS, delay=delay)
    return hh.Network({"in": hh.SpikeSource(TRAINS), "cells": hh.Population(LEAKY, 2, initial=-65)}, projection)


def compute_expected_potentials(delays_by_run, receptor=AMPA):
    """At 12 ms, of single cells, if runs start at 0, 2 and 4 ms and a spike has the delays of its own run."""
    synapses = [[], []]
    for index, (source, target, weight) in enumerate(zip(SOURCES, TARGETS, WEIGHTS, strict=True)):
        times = [t + np.broadcast_to(delays_by_run[int(t // 2)], 5)[index] for t in TRAINS[source]]
        synapses[target].append(hh.Synapse(times, weight, receptor=receptor))
    return [hh.simulate(LEAKY, inputs, duration=12, dt=0.025, initial=-65).v[-1] for inputs in synapses]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.tuples(DELAYS, DELAYS, DELAYS), st.sampled_from([AMPA, SATURATING]))
def test_a_pending_spike_keeps_the_delays_that_it_was_sent_with(delays_by_run, receptor):
    state = None
    for delay, duration in zip(delays_by_run, (2, 2, 8), strict=True):
        state = hh.simulate(make_network(delay, receptor), duration=duration, initial=state).state
    assert state["cells/v"] == pytest.approx(compute_expected_potentials(delays_by_run, receptor), abs=1e-8)


def test_a_saved_state_starts_a_batch_with_other_delays(tmp_path):
    old_delays, new_delays = [3, 0.2, 5, 0.5, 1], np.random.default_rng(0).uniform(0, 6, (70, 5))
    hh.simulate(make_network(old_delays), duration=2).state.save(tmp_path / "first.npz")
    network = make_network(new_delays)
    hh.simulate(network, duration=2, initial=hh.load_state(tmp_path / "first.npz")).state.save(tmp_path / "second.npz")
    state = hh.simulate(network, duration=8, initial=hh.load_state(tmp_path / "second.npz")).state
    for index in (0, 69):
        expected = compute_expected_potentials([old_delays, new_delays[index], new_delays[index]])
        assert state["cells/v"][index] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("delay", [2.5, [3, 0.2, 5, 0.5, 1]])
@pytest.mark.parametrize("dt", [0.1, 0.01])
def test_pending_spikes_keep_their_times_at_another_step(delay, dt):
    start = hh.simulate(make_network(delay), duration=2).state
    state = hh.simulate(make_network(delay), duration=10, dt=dt, initial=start).state
    assert state["cells/v"] == pytest.approx(compute_expected_potentials([delay] * 3), abs=0.005)


@pytest.mark.parametrize(("delay", "receptor"), [([3, 0.2, 5, 0.5, 1], AMPA), (0.01, SATURATING)])
def test_other_pairs_are_refused_if_the_state_is_by_connection(delay, receptor):
    start = hh.simulate(make_network(delay, receptor), duration=2).state
    with pytest.raises(hh.ModelError, match="in->cells has other pairs"):
        hh.Simulation(make_network(delay, receptor, (SOURCES[::-1], TARGETS)), initial=start)


def test_other_pairs_are_accepted_if_the_connections_share_receptor_and_delay():
    start = hh.simulate(make_network(3), duration=2).state
    network = make_network(3, pairs=(SOURCES[::-1], TARGETS))
    assert hh.simulate(network, duration=4, initial=start).state == hh.simulate(network, duration=6).state


def test_an_open_conductance_does_not_pass_to_another_projection():
    def make_projections(*receptors):
        projections = [hh.Projection("in", "c", x, weight=0.01, delay=0, name=f"p{n}") for n, x in enumerate(receptors)]
        return hh.Network({"in": hh.SpikeSource(TRAINS), "c": hh.Population(LEAKY, 1)}, projections)

    start = hh.simulate(make_projections(AMPA, AMPA, GABA), duration=2).state
    with pytest.raises(hh.ModelError, match=r"p1 .* others use its receptors"):
        hh.Simulation(make_projections(AMPA, GABA, GABA), initial=start)


def test_pending_spikes_do_not_pass_to_another_source_of_the_same_size():
    groups = {"a": hh.SpikeSource([[1]]), "b": hh.SpikeSource([[]]), "c": hh.Population(LEAKY, 1)}
    first, second = (hh.Network(groups, hh.Projection(x, "c", AMPA, weight=0.01, delay=5, name="p")) for x in "ab")
    with pytest.raises(hh.ModelError, match="p has other sources"):
        hh.Simulation(second, initial=hh.simulate(first, duration=2).state)


def test_a_state_of_the_reference_is_refused_because_it_lacks_the_synapses():
    with pytest.raises(hh.ModelError, match=r"State of hh\.reference"):
        hh.Simulation(make_network(1), initial=hh.reference.simulate(make_network(1), duration=2).state)


def make_delayed_network(start):
    """Every kind of source, receptor and coupling, with inputs that begin at `start` ms."""
    groups = {
        "poisson": hh.PoissonSource(3, hh.Step(400, start + 1.01, start + 9), seed=1),
        "trains": hh.SpikeSource([np.add(train, start) for train in TRAINS]),
        "a": hh.Population(SQUID, 3, hh.CurrentClamp(hh.Step([0.1, 0.15, 0.2], start + 0.513)), initial=-65),
        "b": hh.Population(LEAKY, 2, initial=-65),
    }
    plastic = hh.Receptor(3, 0.5, plasticity=hh.Plasticity(0.4, 50, 20))
    connections = [
        hh.Projection("poisson", "b", plastic, weight=0.001, delay=0),
        hh.Projection("trains", "b", SATURATING, weight=0.2, delay=[0.3, 0.011, 2, 1.5]),
        hh.Projection("a", "b", plastic, weight=0.001, delay=np.linspace(0, 2, 6)),
        hh.Projection("a", "b", SATURATING, weight=0.1, delay=0, name="saturating"),
        hh.Projection("a", "b", GRADED, weight=0.001, name="graded"),
        hh.GapJunction("b", "b", pairs=([0], [1]), conductance=0.001),
    ]
    return hh.Network(groups, connections)


@pytest.mark.parametrize("first_step", [2**24 - 99, 2**24 + 1, 2**31 - 99, 2**32 + 1])
def test_a_late_clock_changes_nothing(first_step):
    start, initial = first_step * 0.025, hh.Simulation(make_delayed_network(0)).state()
    cells, sources = (
        {name: State(x._structure, x._values, start, x._auxiliary_states) for name, x in groups.items()}
        for groups in (initial._populations, initial._sources)
    )
    late_state = NetworkState(cells, sources, initial._structure["outlines"], start, initial._auxiliary_states)
    expected = hh.simulate(make_delayed_network(0), duration=15)
    late_state = hh.simulate(make_delayed_network(start), duration=3, initial=late_state).state
    found = hh.simulate(make_delayed_network(start), duration=12, initial=late_state)
    assert found["b"].v == pytest.approx(expected["b"].v[:, 120:], abs=1e-4)
    for name in ("poisson", "a"):
        times = expected[name].spike_table()[1]
        assert found[name].spike_table()[1] - start == pytest.approx(times[times > 3], abs=1e-6)
        assert found[name].spike_counts.sum() > 0


def test_a_pickled_state_whose_pending_spikes_have_three_columns_continues():
    """That is the format of the first release, in which a spike has no delay and no connection of its own."""
    groups = {"in": hh.SpikeSource([[0.5]]), "out": hh.Population(hh.Cell.point(hh.models.squid(), 1000), 1)}
    network = hh.Network(groups, hh.Projection("in", "out", hh.Receptor(2), weight=0.01, delay=2))
    state = hh.simulate(network, duration=1).state
    pending = vars(state).pop("_auxiliary_states")["in->out 0 flights"]
    vars(state)["_carry"] = {"in->out 0 flights": pending[..., :3]}  # as earlier releases pickled it
    continued = hh.simulate(network, duration=5, initial=pickle.loads(pickle.dumps(state)))
    assert continued.state == hh.simulate(network, duration=6).state
    assert continued["out"].spike_counts.tolist() == [1]
