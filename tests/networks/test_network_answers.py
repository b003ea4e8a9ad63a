"""Networks against an ODE solver, closed forms and single cells."""

import numpy as np
import pytest
from network_cases import AMPA, CASES, GRADED, LEAKY, PASSIVE, SATURATING, SQUID, cable, network_of

import hhcore as hh

TWO_DECAYS = hh.Mechanism(
    "pair",
    point=True,
    states={"a": "-a/0.5", "b": "-b/4"},
    initial={"a": 0, "b": 0},
    on_event={"a": "a + 1.3*weight", "b": "b + 1.3*weight"},
    currents={"nonspecific": "(b - a)*(v + 10)"},
)


def errors(case, dt, method="second_order"):
    result = hh.simulate(network_of(case), duration=case["duration"], dt=dt, every=0.1, method=method)["cells"]
    assert result.spike_counts.tolist() == [len(train) for train in case["spikes"]]
    samples = np.rint(np.array(case["v"]["t"]) * 10).astype(int)
    in_time = np.abs(np.concatenate(list(result.spikes)) - np.concatenate(case["spikes"])).max()
    return in_time, np.abs(result.v[:, samples] - case["v"]["values"]).max()


@pytest.mark.parametrize("name", CASES)
def test_spikes_and_potentials_converge_at_second_order(name):
    coarse, fine = errors(CASES[name], 0.004), errors(CASES[name], 0.001)
    assert fine[0] < 0.0005
    assert fine[1] < 0.002
    assert coarse[0] > 10 * fine[0]


@pytest.mark.parametrize("name", ["chain", "stiff_gap", "graded"])
def test_backward_euler_converges_at_first_order(name):
    coarse, fine = (errors(CASES[name], dt, "backward_euler")[0] for dt in (0.004, 0.001))
    assert 3 < coarse / fine < 5


@pytest.mark.parametrize("method", ["second_order", "backward_euler"])
@pytest.mark.parametrize(
    "receptor",
    [
        AMPA,
        hh.Receptor(0.004),
        hh.Receptor(3, 3),
        hh.Receptor(3, 1e-4, -80),
        hh.Receptor(9, 1, block="1/(1 + exp(-v/16))", plasticity=hh.Plasticity(0.3, 20, 8)),
        hh.Receptor(3, plasticity=hh.Plasticity(0.3, 0)),
        TWO_DECAYS,
        SATURATING,
        hh.Mechanism(
            "squared", point=True, states={"g": "-g"}, on_event={"g": "g + 99*weight**2"}, currents={"k": "g*v"}
        ),
    ],
)
@pytest.mark.parametrize(("model", "size"), [(SQUID, 1), (SQUID, 70), (cable(), 2), (cable(), 9)])
def test_a_connection_acts_as_a_synapse_with_the_same_events(receptor, model, size, method):
    trains, delays, places = [[0, 1.0, 1.003, 1.011, 6.5], [1.004, 3]], [0, 0.7311, 0.002], [0.1, 0.1, 0.8]
    projection = hh.Projection(
        "in", "cells", receptor, pairs=([0, 0, 1], size - 1), weight=[0.01, 0.02, 0.005], delay=delays, at=places
    )
    network = hh.Network({"in": hh.SpikeSource(trains), "cells": hh.Population(model, size, initial=-65)}, projection)
    found = hh.simulate(network, duration=12, method=method)["cells"].v
    synapses = [
        hh.Synapse(np.add(trains[source], delay), weight, receptor=receptor, at=at)
        for source, delay, weight, at in zip([0, 0, 1], delays, projection.weight, places, strict=True)
    ]
    for cell, inputs in {0: [], size - 1: synapses}.items():
        assert found[cell] == pytest.approx(
            hh.simulate(model, inputs, duration=12, initial=-65, method=method).v, abs=1e-7
        )


def test_each_connection_may_have_numbers_of_its_own():
    taus, uses, train = np.array([1.0, 2.0, 5.0]), np.array([0.2, 0.5, 0.9]), np.array([1, 2.5, 3])
    receptor = hh.Receptor(taus, reversal=-10 * taus, plasticity=hh.Plasticity(uses, 30))
    projection = hh.Projection("in", "cells", receptor, pairs=(0, [1, 0, 1]), weight=0.002, delay=0.51)
    found = hh.simulate(
        hh.Network({"in": hh.SpikeSource([train]), "cells": hh.Population(LEAKY, 2)}, projection), duration=9
    )
    for cell, own in enumerate([[1], [0, 2]]):
        receptors = [hh.Receptor(taus[k], reversal=-10 * taus[k], plasticity=hh.Plasticity(uses[k], 30)) for k in own]
        synapses = [hh.Synapse(train + 0.51, 0.002, receptor=x) for x in receptors]
        assert found["cells"].v[cell] == pytest.approx(hh.simulate(LEAKY, synapses, duration=9, dt=0.025).v, abs=1e-9)


def test_a_mechanism_reads_the_region_that_it_lands_in():
    membranes = {name: hh.Membrane([hh.Channel("leak", gbar, -65)]) for name, gbar in (("a", 0.1), ("b", 0.3))}
    model = hh.Cell.coupled(membranes, area=1000, coupling=0.01)
    receptor = hh.Mechanism(
        "local", point=True, states={"g": "-g*leak.gbar"}, on_event={"g": "g + weight"}, currents={"nonspecific": "g*v"}
    )
    places, weights = [(1, 0.5), (0, 0.5)], [0.001, 0.003]
    projection = hh.Projection("in", "cells", receptor, pairs=([0, 0], 0), weight=weights, delay=[1.01, 2], at=places)
    found = hh.simulate(
        hh.Network({"in": hh.SpikeSource([[0]]), "cells": hh.Population(model, 1)}, projection), duration=9
    )
    synapses = [hh.Synapse(t, w, receptor=receptor, at=at) for t, w, at in zip([1.01, 2], weights, places, strict=True)]
    assert found["cells"].v[0] == pytest.approx(hh.simulate(model, synapses, duration=9, dt=0.025).v, abs=1e-9)


def test_a_burst_of_every_cell_loses_no_event():
    groups = {"all": hh.Population(SQUID, 1100, hh.CurrentClamp(0.1), initial=-65), "far": hh.Population(LEAKY, 1030)}
    result = hh.simulate(hh.Network(groups, hh.Projection("all", "far", AMPA, weight=1e-6, delay=0.025)), duration=5)
    alone = hh.simulate(
        LEAKY, hh.Synapse(result["all"].spikes[0] + 0.025, 1100e-6, receptor=AMPA), duration=5, dt=0.025
    )
    assert np.ptp(alone.v) > 3
    assert np.abs(result["far"].v - alone.v).max() < 1e-9


@pytest.mark.parametrize("conductance", [0.002, 50])
@pytest.mark.parametrize("junctions", [3, 40, 150])
def test_gap_junctions_of_any_graph_follow_the_matrix_exponential(junctions, conductance):
    from scipy.linalg import expm

    rng, size = np.random.default_rng(junctions), 30
    (i, j), start = rng.integers(size, size=(2, junctions)), rng.uniform(-90, -40, size)
    strengths, incidence = conductance * rng.uniform(0.5, 1, junctions), np.eye(size)[i] - np.eye(size)[j]
    groups = {"cells": hh.Population(LEAKY, size, initial=start)}
    v = hh.simulate(
        hh.Network(groups, hh.GapJunction("cells", "cells", pairs=(i, j), conductance=strengths)), duration=2
    )
    rates = (incidence.T * strengths @ incidence + 0.001 * np.eye(size)) / 0.01
    assert v["cells"].v[:, -1] == pytest.approx(-65 + expm(-2 * rates) @ (start + 65), abs=1e-3)


def test_a_stiff_loop_of_junctions_between_dendrites_does_not_ring():
    model = hh.Cell.cable(PASSIVE, length=300, diameter=0.5, compartments=15)
    drive = hh.CurrentClamp(hh.Step([0.05, 0, 0, 0], start=0.1), at=0.9)
    gaps = hh.GapJunction(
        "c", "c", pairs=np.triu_indices(4, 1), conductance=5, at=(0.9, [0.9, 0.1, 0.5, 0.9, 0.3, 0.9])
    )
    v = hh.simulate(hh.Network({"c": hh.Population(model, 4, drive)}, gaps), duration=5, at=[0.1, 0.5, 0.9])["c"].v
    assert v[..., -1].min() > -64.9
    assert np.diff(v).min() > -1e-9


def test_a_clamp_measures_the_current_of_a_junction():
    clamp = hh.VoltageClamp(np.array([-65.0, -45.0]))
    gap = hh.GapJunction("c", "c", pairs=([0], [1]), conductance=0.003)
    result = hh.simulate(hh.Network({"c": hh.Population(LEAKY, 2, clamp)}, gap), duration=1, record="clamp.current")
    assert result["c"]["clamp.current"][:, -1] == pytest.approx([-0.06, 0.06 + 0.02])


@pytest.mark.parametrize("tau", [0, 2])
@pytest.mark.parametrize("sources", [1, 7])
def test_graded_synapses_settle_where_their_conductances_say(sources, tau):
    held, weights = np.linspace(-40, -20, sources), np.tile(np.arange(1, sources + 1), (3, 1)).T * 1e-4
    weights[:, 2] *= 2
    reversals = np.where(np.arange(3 * sources) == 2, 0, -80.0)
    groups = {
        "a": hh.Population(cable(3), sources, hh.VoltageClamp(held, at=0.5), source=0.5),
        "b": hh.Population(LEAKY, 3),
    }
    projection = hh.Projection("a", "b", hh.Graded(GRADED.inf, tau, reversals), weight=weights.ravel())
    v = hh.simulate(hh.Network(groups, projection), duration=200, dt=0.1, every=200)["b"].v[:, -1]
    g = weights / (1 + np.exp(-(held[:, None] + 30) / 6))
    assert v == pytest.approx(((g * reversals.reshape(-1, 3)).sum(0) - 0.065) / (g.sum(0) + 0.001), abs=1e-6)


def test_cells_that_share_a_graded_sum_get_what_each_would_get_alone():
    cells = hh.Population(SQUID, 75, hh.CurrentClamp(np.linspace([0.1, 0.2], 0.3, 75).T), initial=-65)
    i, j = np.nonzero(np.ones((75, 75)) * (np.arange(75) != 40))
    alike, unlike = (
        hh.simulate(hh.Network({"c": cells}, hh.Projection("c", "c", GRADED, pairs=(i, j), weight=weight)), duration=8)
        for weight in (1e-4, 1e-4 * (1 + 1e-14 * j))
    )
    assert np.abs(alike["c"].v - unlike["c"].v).max() < 1e-7


def test_poisson_sources_have_their_rates_and_are_independent():
    groups = {name: hh.PoissonSource(200, np.repeat([0, 400.0], 100)) for name in "ab"}
    result = hh.simulate(
        hh.Network(groups | {"c": hh.PoissonSource(200, hh.Step(400, 100, 300))}), duration=500, dt=0.5
    )
    counts = result["a"].spike_counts
    assert (counts[:100].sum(), counts[100:].mean()) == (0, pytest.approx(200, abs=5))
    assert counts[100:].var() == pytest.approx(200, rel=0.4)
    intervals = np.concatenate([np.diff(train) for train in result["a"].spikes])
    assert intervals.std() / intervals.mean() == pytest.approx(1, abs=0.03)
    assert not np.intersect1d(result["a"].spike_table()[1], result["b"].spike_table()[1]).size
    times = result["c"].spike_table()[1]
    assert 100 <= times[0] < times[-1] <= 300
    assert len(times) == pytest.approx(16_000, abs=400)
