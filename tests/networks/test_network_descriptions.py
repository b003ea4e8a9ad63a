"""Rules, flat names and refusals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from network_cases import AMPA, GABA, GRADED, SQUID, cable, medley
from scipy import sparse

import hhcore as hh

GROUPS = {
    "a": hh.Population(SQUID, 3),
    "b": hh.Population(cable(), 2),
    "bare": hh.Population(hh.models.squid(), 2),
    "in": hh.PoissonSource(4, 10),
}


def pairs(sources, targets, **rule):
    groups = {"a": hh.Population(SQUID, sources), "b": hh.Population(SQUID, targets or 1)}
    projection = hh.Projection("a", "b" if targets else "a", AMPA, weight=0, delay=1, **{"name": "p"} | rule)
    return hh.Network(groups, projection).pairs(projection.name)


def projected(pre="a", post="b", receptor=AMPA, **options):
    return hh.Network(GROUPS, hh.Projection(pre, post, receptor, **{"weight": 0.001, "delay": 1} | options))


def joined(a="a", b="b", **options):
    return hh.Network(GROUPS, hh.GapJunction(a, b, **{"pairs": ([0], [1]), "conductance": 0.001} | options))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 60), st.sampled_from([0, 1, 7, 1100]), st.floats(0, 1), st.booleans())
def test_a_rule_gives_sorted_distinct_pairs_and_no_autapse(sources, targets, share, by_indegree):
    indegree = int(share * (sources - (not targets)))
    i, j = pairs(sources, targets, **({"indegree": indegree} if by_indegree else {"probability": share}))
    assert np.all(np.diff(i * 2000 + j) > 0)
    assert np.all((i < sources) & (j < (targets or sources)) & ((i != j) | bool(targets)))
    if by_indegree:
        assert np.all(np.bincount(j, minlength=targets or sources) == indegree)


@pytest.mark.parametrize("rule", [{"probability": 0.05}, {"indegree": 15}])
def test_a_rule_is_even_and_follows_its_seed_and_name(rule):
    i, _ = first = pairs(300, 3000, **rule)
    assert len(i) == pytest.approx(45_000, abs=800)
    assert np.bincount(i).var() == pytest.approx(150 * 0.95, rel=0.25)
    assert np.array_equal(first, pairs(300, 3000, **rule))
    assert not np.array_equal(first, pairs(300, 3000, seed=1, **rule))
    assert not np.array_equal(first, pairs(300, 3000, name="q", **rule))


def test_all_to_all_and_sparse_matrices_go_row_by_row():
    assert np.array_equal(pairs(2, 2), [[0, 0, 1, 1], [0, 1, 0, 1]])
    assert np.array_equal(pairs(2, 0), [[0, 1], [1, 0]])
    assert np.array_equal(pairs(2, 3, pairs=sparse.csc_array([[0, 0, 7], [1, 0, 2]])), [[0, 1, 1], [2, 0, 2]])


def test_empty_connections_change_nothing(tmp_path):
    connections = [
        hh.Projection("a", "b", AMPA, pairs=([], []), weight=[], delay=np.empty(0), at=[]),
        hh.Projection("a", "a", GRADED, probability=0, weight=1),
        hh.GapJunction("a", "b", pairs=([], []), conductance=1),
    ]
    with_them, without = (hh.simulate(hh.Network(GROUPS, x), duration=1) for x in (connections, []))
    assert with_them.state == without.state
    hh.save_model(with_them.model, tmp_path / "network.json")
    assert hh.load_model(tmp_path / "network.json") == with_them.model


def test_every_number_has_a_flat_name():
    network = medley()
    assert {
        "e/na.gbar",
        "e->i.weight",
        "e->i.plasticity.u",
        "e->e.tau",
        "t<->i.conductance",
    } <= network.parameters.keys()
    assert network.replace(network.parameters) == network
    changed = network.replace({"e/na.gbar": [[100], [110]], "i->e.tau_decay": 7, "graded.reversal": -70})
    assert (changed.parameters["i->e.tau_decay"], changed.parameters["graded.reversal"]) == (7, -70)
    assert changed != network
    assert hash(network) == hash(medley())
    assert hh.Simulation(changed).v.shape == (2, 18)
    assert hh.Simulation(network.replace(hh.grid({"e/na.gbar": [1, 2], "i->e.weight": [0, 1, 2]}))).v.shape == (
        2,
        3,
        18,
    )


def test_a_population_starts_from_the_state_of_a_tree():
    state = hh.simulate(cable(), hh.CurrentClamp(0.2), duration=1).state
    simulation = hh.Simulation(hh.Network({"a": hh.Population(cable(), 2, initial=state)}))
    assert np.array_equal(simulation.state()["a/na.m"], [state["na.m"]] * 2)


def with_own_delay(delay):
    equations = {"states": {"r": "-r/delay"}, "on_event": {"r": "r + weight"}, "currents": {"nonspecific": "r*v"}}
    return hh.Mechanism("m", point=True, parameters={"delay": delay}, **equations)


def test_a_mechanism_may_have_a_delay_of_its_own():
    network = projected(receptor=with_own_delay([[2.0], [3.0]]))
    assert hh.Simulation(network).v.shape == (2, 15)
    changed = network.replace({"a->b.receptor.delay": 4, "a->b.delay": 5})
    assert changed == projected(receptor=with_own_delay(4), delay=5)


def state_of(network):
    return hh.Simulation(network).state()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hh.Simulation(projected(), method="adaptive"), "a fixed step"),
        (lambda: projected(delay=None), "needs a delay"),
        (lambda: projected(delay=-1), "delay must be non-negative"),
        (lambda: projected(receptor=GRADED), "has no delay"),
        (lambda: projected("in", receptor=GRADED, delay=None), "needs v_pre"),
        (lambda: projected(weight=-1), "weight must be non-negative"),
        (lambda: projected(weight=np.nan), "must be finite"),
        (lambda: projected(weight=[1, 2]), "there are 6 connections"),
        (lambda: projected(receptor=hh.Receptor([1, 2])), "tau_decay has shape"),
        (lambda: projected(receptor=with_own_delay(np.ones(9))), "receptor.delay has shape"),
        (lambda: projected(pairs=(np.ma.array([0, 1], mask=[0, 1]), [0, 1])), "masked entries"),
        (lambda: projected(weight=np.ones((2, 1)), delay=np.ones((3, 1))), "do not broadcast"),
        (lambda: projected(pairs=([3], [0])), "index 3 is out of range"),
        (lambda: projected(pairs=([0], [-1])), "index -1 is out of range"),
        (lambda: projected(pairs=([0.5], [1])), "whole numbers"),
        (lambda: projected(pairs=([0, 1], [1])), "2 and 1 indices"),
        (lambda: projected(pairs=[(0, 1), (1, 1), (2, 1)]), r"pairs must be \(i, j\)"),
        (lambda: projected(pairs=np.array(3)), r"pairs must be \(i, j\)"),
        (lambda: projected(pairs=sparse.eye(2)), "the matrix has shape"),
        (lambda: projected(probability=0.1, indegree=1), "only one of"),
        (lambda: projected(probability=2), "at most 1"),
        (lambda: projected("a", "a", indegree=3), "only 2 possible sources"),
        (lambda: projected(at=[0.1, 0.2]), "at lists 2 locations"),
        (lambda: projected(at=(4, 0.5)), "branches are numbered"),
        (lambda: projected(post="bare"), "is a Membrane, which has no size"),
        (lambda: projected(post="in"), "is a spike source"),
        (lambda: projected(post="c"), "unknown population 'c'"),
        (lambda: projected(receptor="ampa"), "receptor must be"),
        (lambda: joined(conductance=1e13), "conductance must be at most 1e.09 µS"),
        (lambda: joined(conductance=-1), "conductance must be non-negative"),
        (lambda: joined("bare"), "has no size"),
        (lambda: joined(at=0.5), "at must be a pair"),
        (lambda: hh.Network(GROUPS, projected().connections * 2), "two connections are named 'a->b'"),
        (lambda: hh.Network({}), "at least one population"),
        (lambda: hh.Network({"a": SQUID}), "must be a Population"),
        (lambda: hh.Network({"a/b": GROUPS["a"]}), "without '/'"),
        (lambda: hh.Population(SQUID, 0), "at least 1"),
        (lambda: hh.Population(SQUID, 3, hh.CurrentClamp(np.ones(2))), "there are 3 cells"),
        (lambda: hh.Population(SQUID, 3, initial={"v": [1, 2]}), "initial v has shape"),
        (lambda: hh.SpikeSource([1, 2]), "a list of trains"),
        (lambda: hh.SpikeSource([[-1]]), "non-negative"),
        (lambda: hh.PoissonSource(2, -1), "non-negative"),
        (lambda: hh.PoissonSource(2, [1, 2, 3]), "there are 2 sources"),
        (lambda: hh.PoissonSource(2, hh.Step(1e30) + 1), "at most 1e"),
        (lambda: hh.PoissonSource(2, hh.Sampled([0, 1], [0, 1e30])), "at most 1e"),
        (lambda: hh.PoissonSource(2, hh.Noise(1e30, tau=1)), "at most 1e"),
        (lambda: hh.PoissonSource(2, hh.Noise(1, tau=1) * np.array([1, -1e30])), "at most 1e"),
        (lambda: hh.Graded("v", 1, 0), "v_pre"),
        (lambda: hh.Graded(0.5, [1, 2], 0), "last axis of length 1"),
        (lambda: projected().replace({"a->b.wieght": 1}), "Did you mean 'a->b.weight'"),
        (lambda: projected().pairs("b->a"), "unknown connection"),
        (lambda: hh.simulate(projected(), hh.CurrentClamp(1), duration=1), "belong to each Population"),
        (lambda: hh.simulate(projected(), duration=1, initial=-65), "only from the State of a network"),
        (lambda: hh.simulate(projected(), duration=1, cells={"a": [3]}), "index 3 is out of range"),
        (lambda: hh.simulate(projected(), duration=1, cells=slice(0.5, 2)), "slice of whole numbers"),
        (lambda: hh.simulate(projected(), duration=1, cells={"c": [0]}), "unknown population"),
        (lambda: hh.simulate(projected(), duration=1, record={"in": "v"}), "is a source"),
        (lambda: hh.simulate(projected(), duration=1, record="ca"), "a: unknown name to record"),
        (lambda: hh.simulate(SQUID, duration=1, cells=[0]), "cells of a Network"),
        (lambda: hh.simulate(SQUID, duration=1, initial=state_of(projected())), "belongs to a network"),
        (lambda: hh.Simulation(projected(), initial=state_of(medley())), "another network"),
        (lambda: hh.Simulation(projected(receptor=GABA), initial=state_of(projected())), "other projections"),
        (lambda: hh.Simulation(projected()).index(), "needs population="),
        (lambda: hh.Simulation(hh.Network({"a": hh.Population(SQUID, 10**7)}, projected("a", "a").connections)), "GB"),
    ],
)
def test_nonsense_is_refused_early_with_its_cause(make, message):
    with pytest.raises(hh.ModelError, match=message):
        make()


def test_separate_receptors_that_cannot_fit_in_memory_are_refused_before_allocation():
    """A receptor that reads a parameter of its own cell cannot be stored in another."""
    receptor = hh.Mechanism(
        "warm",
        point=True,
        states={"r": "-r*r*temperature"},
        currents={"nonspecific": "r*v"},
        on_event={"r": "r + weight"},
    )
    cell = SQUID.replace({"temperature": np.linspace(6, 7, 400_000)})
    projection = hh.Projection("a", "a", receptor, pairs=(np.arange(400_000), 0), weight=0.001, delay=1)
    with pytest.raises(
        hh.ModelError, match=r"a->a, with 400,000 separate receptors in each .* population of their own"
    ):
        hh.Simulation(hh.Network({"a": hh.Population(cell, 400_000)}, projection))
