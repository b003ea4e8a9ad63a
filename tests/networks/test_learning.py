"""STDP, against explicit sums over all pairs of spikes, and against the reference simulator."""

import concurrent.futures
import math

import numpy as np
import pytest
from network_cases import AMPA, GABA, GRADED, LEAKY, SATURATING, SQUID, assert_identical, make_learning_network

import hhcore as hh

RULE = hh.STDP(0.1, 0.12, 0.004)


def sum_all_pairs(rule, weight, arrivals, spikes):
    """On a tie the arrival is first."""
    span = rule.max_weight - rule.min_weight
    u = (weight - rule.min_weight) / span
    for time, is_spike in sorted([(round(t, 9), False) for t in arrivals] + [(round(t, 9), True) for t in spikes]):
        if is_spike:
            x = sum(math.exp((t - time) / rule.tau_potentiation) for t in arrivals if round(t, 9) <= time)
            u += rule.potentiation * (1 - u) ** rule.weight_exponent * x
        else:
            y = sum(math.exp((t - time) / rule.tau_depression) for t in spikes if round(t, 9) < time)
            u -= rule.depression * u**rule.weight_exponent * y
        u = min(max(u, 0), 1)
    return rule.min_weight + span * u


def assert_weights_follow_spikes(result):
    network = result.model
    for projection in (x for x in network.connections if x.learning):
        sources, targets = network.pairs(name := projection.name or f"{projection.pre}->{projection.post}")
        weights, delays = (np.broadcast_to(x, len(sources)) for x in (projection.weight, projection.delay))
        expected = []
        for i, j, weight, delay in zip(sources, targets, weights, delays, strict=True):
            arrivals = result[projection.pre].spikes[i] + delay
            spikes = result[projection.post].spikes[j]
            expected.append(sum_all_pairs(projection.learning, weight, arrivals[arrivals < result.state.t], spikes))
        np.testing.assert_allclose(result.state[f"{name}.weight"], expected, rtol=1e-8, atol=1e-13)
        assert np.any(np.abs(expected - weights) > 1e-6)


@pytest.mark.parametrize(("seed", "exponent"), list(enumerate([0, 1, 0.4, 0, 2])))
def test_weights_follow_all_pairs_of_spikes(seed, exponent):
    result = hh.simulate(make_learning_network(seed, exponent), duration=40, dt=0.1, record=())
    assert_weights_follow_spikes(result)


def test_spike_in_the_last_step_has_its_effect():
    network = make_learning_network(0)
    last_spike = hh.simulate(network, duration=30, dt=0.1)["cells"].spike_table()[1].max()
    assert_weights_follow_spikes(hh.simulate(network, duration=math.ceil(last_spike * 10) / 10, dt=0.1))


@pytest.mark.parametrize("spike_time", [3.0, 3.125])  # on the boundary of a step, and within one
@pytest.mark.parametrize(("offset", "sign"), [(-0.01, 1), (0, 1), (0.01, -1)])
def test_tie_potentiates(spike_time, offset, sign):
    command = hh.Sampled([0, spike_time - 1, spike_time + 1, 9], [-64, -64, 64, 64])
    groups = {
        "pre": hh.SpikeSource([[spike_time - 1 + offset]]),
        "post": hh.Population(LEAKY, 1, hh.VoltageClamp(command)),
    }
    network = hh.Network(groups, hh.Projection("pre", "post", AMPA, weight=0.002, delay=1, learning=RULE))
    halfway = hh.simulate(network, duration=3, dt=0.25).state
    for result in (
        hh.simulate(network, duration=5, dt=0.25),
        hh.simulate(network, duration=2, dt=0.25, initial=halfway),
    ):
        change = (0.1 if sign > 0 else -0.12) * 0.004 * math.exp(-abs(offset) / 20)
        assert result.state["pre->post.weight"] == pytest.approx([0.002 + change], rel=1e-9)


@pytest.mark.parametrize("receptor", [AMPA, SATURATING, hh.Receptor(3, 0.5, plasticity=hh.Plasticity(0.5, 20))])
def test_reference_agrees(receptor):
    network = make_learning_network(1, 0.5, receptor, size=3)
    actual, expected = (module.simulate(network, duration=18, dt=0.1) for module in (hh, hh.reference))
    np.testing.assert_allclose(actual["cells"].v, expected["cells"].v, atol=1e-4)
    for name in ("noise->cells.weight", "cells->cells.weight"):
        np.testing.assert_allclose(actual.state[name], expected.state[name], rtol=1e-6)


def test_split_runs_threads_and_files_repeat_to_the_bit(tmp_path):
    network = make_learning_network(2, size=12)
    whole, simulation = hh.simulate(network, duration=20, dt=0.1), hh.Simulation(network, dt=0.1)
    assert_identical(hh.simulate(network, duration=20, dt=0.1, threads=3), whole)
    for _ in range(200):
        simulation.step()
        simulation.restore(simulation.state())
    assert simulation.state() == whole.state
    hh.simulate(network, duration=7.3, dt=0.1).save(tmp_path / "result.npz")
    loaded = hh.load_result(tmp_path / "result.npz")
    assert loaded.model == network
    assert hh.simulate(loaded.model, duration=12.7, dt=0.1, initial=loaded.state).state == whole.state


def test_rewound_state_continues_with_its_traces():
    cells = hh.Population(SQUID, 4, hh.CurrentClamp([0.1, 0.15, 0.2, 0.25]), initial=-65)
    network = hh.Network({"e": cells}, hh.Projection("e", "e", AMPA, weight=0.001, delay=0.01, learning=RULE))
    halfway = hh.simulate(network, duration=20).state
    weights = [hh.simulate(network, duration=20, initial=x).state["e->e.weight"] for x in (halfway, halfway.rewound())]
    np.testing.assert_allclose(*weights, rtol=1e-9)


def test_parameters_by_network_and_by_connection():
    network = make_learning_network(3)
    trains = hh.SpikeSource(np.sort(np.random.default_rng(3).uniform(0, 15, (2, 40))))  # equal in every network
    network = hh.Network(network.populations | {"noise": trains}, network.connections)
    count, rates = len(network.pairs("noise->cells")[0]), np.linspace(0.01, 0.8, 9)
    limits = np.linspace(0.0011, 0.002, count)
    changes = {"noise->cells.learning.max_weight": limits, "cells->cells.learning.tau_depression": 7}
    changes["noise->cells.learning.depression"] = 0.001
    batch = network.replace(changes | {"noise->cells.learning.potentiation": rates[:, None]})
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        weights = hh.simulate(batch, duration=15, dt=0.1, executor=executor).state["noise->cells.weight"]
    assert weights.shape == (9, count) and np.all(weights <= limits) and np.any(weights > 0.98 * limits)
    for index in (0, 8):
        member = network.replace(changes | {"noise->cells.learning.potentiation": rates[index]})
        np.testing.assert_allclose(
            hh.simulate(member, duration=15, dt=0.1).state["noise->cells.weight"], weights[index], rtol=1e-6
        )


def test_state_overrides_weight_and_fits_only_its_connections():
    network = make_learning_network(0)
    state = hh.simulate(network, duration=10).state
    frozen = network.replace(
        {"noise->cells.weight": 0.001, "noise->cells.learning.potentiation": 0, "noise->cells.learning.depression": 0}
    )
    later = hh.simulate(frozen, duration=5, initial=state).state
    np.testing.assert_array_equal(later["noise->cells.weight"], state["noise->cells.weight"])
    first, *others = network.connections
    with pytest.raises(hh.ModelError, match="holds the learned weights"):
        hh.simulate(hh.Network(network.populations, [first._with(learning=None), *others]), duration=1, initial=state)
    with pytest.raises(hh.ModelError, match="has other pairs"):
        changed = first._with(pairs=([0], [0]), weight=0.001, delay=1)
        hh.simulate(hh.Network(network.populations, [changed, *others]), duration=1, initial=state)


def test_projection_without_connections():
    cells = hh.Population(SQUID, 2, hh.CurrentClamp(0.2))
    projection = hh.Projection("e", "e", GABA, weight=0.001, delay=1, probability=0, learning=RULE)
    assert hh.simulate(hh.Network({"e": cells}, projection), duration=5).state["e->e.weight"].shape == (0,)


@pytest.mark.parametrize(
    ("create", "message"),
    [
        (lambda: hh.STDP(0.1, 0.1, 1, min_weight=1), "greater than min_weight"),
        (lambda: hh.STDP(0.1, 0.1, 1, tau_potentiation=0), "tau_potentiation"),
        (lambda: hh.STDP(0.1, 0.1, 1, tau_depression=[5, 6]), "shared by the connections"),
        (lambda: hh.Projection("a", "b", AMPA, weight=1, delay=1, learning=RULE), "between the min_weight"),
        (
            lambda: hh.Projection("a", "b", AMPA, weight=0, delay=1, learning=hh.STDP(1, 1, 1, -1)),
            "must not be negative",
        ),
        (lambda: hh.Projection("a", "b", GRADED, weight=0, learning=RULE), "needs spikes"),
        (lambda: hh.Projection("a", "b", AMPA, weight=0, delay=1, learning="stdp"), "must be an STDP"),
    ],
)
def test_invalid_rules_are_refused(create, message):
    with pytest.raises(hh.ModelError, match=message):
        create()
