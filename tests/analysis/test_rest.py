import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize_scalar

import hhcore as hh
from hhcore._core import hines
from hhcore._steady.resting import find_resting_values

PASSIVE = hh.Membrane([hh.channels.leak(0.1, -70)])


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


def bistable(leak_reversal):
    gate = hh.Gate("m", inf="1/(1+exp(-(v+40)/4))", instantaneous=True)
    return hh.Membrane([hh.channels.leak(1, leak_reversal), hh.Channel("nap", 2, 50, gate)])


def binary_tree(branches):
    return hh.Morphology.from_branches([-1, *((i - 1) // 2 for i in range(1, branches))], 50, 1)


def test_the_catalogue_rests_where_an_independent_solver_says(values):
    for name, v in values["rest"].items():
        assert hh.rest(getattr(hh.models, name)())["v"] == pytest.approx(v, abs=1e-9)


def test_gates_are_at_their_steady_states():
    membrane = hh.models.shriki()
    state = hh.rest(membrane)
    for name in ("na.m", "na.h", "k.n", "a.a", "a.b"):
        channel, gate = name.split(".")
        assert state[name] == pytest.approx(membrane[channel][gate].inf_at(state["v"]), rel=1e-12)


@pytest.mark.parametrize("reversal", [-300.0, -65.25, 0.0, 150.0])
def test_a_lone_leak_rests_at_its_reversal(reversal):
    assert hh.rest(hh.Membrane([hh.channels.leak(0.1, reversal)]))["v"] == pytest.approx(reversal, abs=1e-12)


@pytest.mark.parametrize("channels", [[], [hh.channels.leak(0, -50)]])
@pytest.mark.parametrize("shape", [lambda m: m, lambda m: hh.Cell.cable(m, 100, 1, compartments=3)])
def test_no_conductance_means_no_rest(channels, shape):
    model = shape(hh.Membrane(channels))
    values, found = find_resting_values(model)
    assert not found
    assert np.all(values["v"] == -65)
    with pytest.raises(hh.ModelError, match="no stable equilibrium"):
        hh.rest(model)


def test_members_without_a_rest_fall_back_and_the_others_do_not():
    membrane = hh.models.stomatogastric().replace({"leak.gbar": np.array([0.01, 1.0])})
    values, found = find_resting_values(membrane)
    assert found.tolist() == [False, True]
    assert (values["v"][0, 0], values["ca"][0, 0]) == (-65, 5e-5)
    assert values["kca.c"][0, 0] == pytest.approx(membrane["kca"]["c"].inf_at(-65))
    assert values["ca"][1, 0] > 5e-5
    with pytest.raises(hh.ModelError, match=r"1 of 2 members \(first: \(0,\)\)"):
        hh.rest(membrane)


@pytest.mark.parametrize("gap", [1e-1, 1e-4, 1e-9])
def test_a_close_pair_of_roots_near_a_fold_is_not_missed(gap):
    def balancing_reversal(v):
        return v + 2 * sigmoid((v + 40) / 4) * (v - 50)

    fold = minimize_scalar(lambda v: -balancing_reversal(v), bracket=(-70, -55, -45), tol=1e-12)
    before, after = hh.rest(bistable(-fold.fun + np.array([-gap, gap])))["v"]
    expected = brentq(lambda v: balancing_reversal(v) + fold.fun + gap, -90, fold.x, xtol=1e-13)
    assert before == pytest.approx(expected, abs=1e-7)
    assert after > 0


def test_a_jump_of_the_current_across_zero_is_not_an_equilibrium():
    gate = hh.Gate("n", inf="1 if v > -60.1 else 0", tau=1)
    assert not find_resting_values(hh.Membrane([hh.channels.leak(0.1, -50), hh.Channel("k", 5, -90, gate)]))[1]


def test_stability_changes_at_the_hopf_point(values):
    densities = values["squid_1952_hopf_uA_per_cm2"][0] + np.array([-1e-3, 1e-3])
    membrane = hh.models.squid_1952().replace({"leak.reversal": -54.387 + densities / 0.3})
    for model in (membrane, hh.Cell.cable(membrane, 500, 1, compartments=20)):
        assert find_resting_values(model)[1].tolist() == [True, False]


def test_an_unstable_lowest_equilibrium_is_passed_over():
    plateau = hh.Channel("plateau", 400, 40, hh.Gate("m", inf="1/(1+exp(-(v+10)/2))", instantaneous=True))
    membrane = hh.models.squid().replace({"leak.reversal": 0}).add(plateau)
    lowest, *_, highest = hh.equilibria(membrane)
    assert not lowest.stable
    assert hh.rest(membrane)["v"] == pytest.approx(highest.v)
    graded = hh.Cell.cable(membrane.replace({"plateau.gbar": "400 + distance / 1e9"}), 100, 1)
    assert hh.rest(graded)["v"] == pytest.approx(highest.v, abs=1e-6)


def test_a_gate_may_be_instantaneous_in_some_members():
    # A slow potassium gate leaves this point unstable, and one that follows at once does not.
    potassium = hh.Channel("k", 10, -90, hh.Gate("n", inf="1/(1+exp(-(v+45)/5))", tau=np.array([0.0, 1.0])))
    sodium = hh.Channel("na", 20, 60, hh.Gate("m", inf="1/(1+exp(-(v+20)/15))", instantaneous=True))
    assert find_resting_values(hh.Membrane([potassium, sodium, hh.channels.leak(8, -73)]))[1].tolist() == [
        True,
        False,
    ]


def test_a_nernst_pool_balances():
    pool = hh.Pool("ca", rest=1e-4, tau=50, depth=0.1, outside=2)
    membrane = hh.Membrane([hh.channels.leak(0.3, -70), hh.Channel("cal", 0.05, "nernst", ion="ca")], pools=pool)
    state = hh.rest(membrane)
    current = 0.05 * (state["v"] - 8.314462618 * 279.45 / (2 * 96.48533212) * np.log(2 / state["ca"]))
    assert current == pytest.approx(-0.3 * (state["v"] + 70), rel=1e-8)
    assert state["ca"] == pytest.approx(1e-4 - 50 * 5.182135e-4 * current, rel=1e-6)


def test_pools_that_depend_on_each_other_settle_there_in_a_run():
    channels = [
        hh.channels.leak(0.3, -60),
        hh.Channel("cal", 0.01, "nernst", hh.Gate("f", inf="1/(1+kin/100)", tau=3), ion="ca"),
        hh.Channel("kca", 0.5, "nernst", hh.Gate("c", inf="ca/(ca+0.002)", tau=2), ion="kin"),
    ]
    pools = [
        hh.Pool("ca", 1e-4, 30, depth=1, outside=2),
        hh.Pool("kin", 140, 80, gain=0.1, outside=4, valence=1),
    ]
    membrane = hh.Membrane(channels, pools=pools)
    state, settled = hh.rest(membrane), hh.simulate(membrane, duration=3000, dt=0.1, initial=-60).state
    for name in state:
        assert state[name] == pytest.approx(settled[name], rel=1e-7)


@given(st.lists(st.tuples(st.floats(0, 200), st.floats(1, 60), st.floats(-80, -40)), min_size=2, max_size=4))
def test_a_member_rests_as_it_does_alone(members):
    names = ("na.gbar", "k.gbar", "leak.reversal")
    together, found = find_resting_values(hh.models.squid().replace(dict(zip(names, np.array(members).T, strict=True))))
    alone, is_found = find_resting_values(hh.models.squid().replace(dict(zip(names, members[-1], strict=True))))
    assert found[-1] == is_found
    assert together["v"][-1] == pytest.approx(alone["v"], abs=1e-9)


def test_what_cannot_move_the_rest_still_shapes_it():
    cell = hh.Cell.point(hh.models.squid().replace({"threshold": np.zeros((3, 1))}), area=[100, 200])
    assert hh.rest(cell)["na.m"].shape == (3, 2)


def test_a_large_batch_is_solved_in_little_memory():
    gbar = np.linspace(0.05, 1, 100_000)
    membrane = hh.models.squid().replace({"leak.gbar": gbar})
    tracemalloc.start()
    state = hh.rest(membrane)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    v, m, h, n = state.values()
    assert np.abs(120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + gbar * (v + 54.387)).max() < 1e-11
    assert peak < 25e6


def test_regions_that_disagree_meet_as_cable_theory_says():
    morphology = hh.Morphology.from_branches([-1, 0], 500, 1, regions=["basal", "axon"])
    membranes = {"basal": PASSIVE, "axon": PASSIVE.replace({"leak.reversal": -50})}
    v = hh.rest(hh.Cell(morphology, membranes, compartments=500))["v"]
    x = np.arange(500) + 0.5  # the length constant is 500 µm
    assert v[:500] == pytest.approx(-70 + 10 * np.cosh(x / 500) / np.cosh(1), abs=1e-5)
    assert v[500:] == pytest.approx(-120 - v[499::-1])


def test_a_graded_tree_stays_at_rest_in_a_run():
    morphology = hh.Morphology.from_branches(
        [-1, 0, 0], [20, 400, 300], [20, 1, 2], regions=["soma", "basal", "apical"]
    )
    graded = hh.models.h_current().replace({"h.gbar": "0.1 * exp(distance / 100)"})
    cell = hh.Cell(morphology, {"soma": hh.models.connor_stevens_t(), "basal": PASSIVE, "apical": graded})
    state = hh.rest(cell)
    assert np.ptp(state["v"]) > 1
    assert np.all(state["na.h"][1:] == 0)
    assert hh.simulate(cell, duration=50, initial=state).state["v"] == pytest.approx(state["v"], abs=1e-7)


def test_a_bistable_tree_rests_on_its_lower_branch():
    membrane = bistable(-62).replace({"nap.gbar": "2 - distance / 1000"})
    v = hh.rest(hh.Cell(binary_tree(15), membrane))["v"]
    assert np.all((v > -62) & (v < -60))


@given(st.floats(-60, 100), st.floats(50, 1500), st.floats(0, 2), st.booleans())
def test_stability_on_a_tree_agrees_with_all_its_eigenvalues(reversal, length, grading, with_pool):
    membrane = hh.models.squid().replace({"leak.reversal": reversal, "leak.gbar": f"0.3 + {grading} * distance / 1e3"})
    if with_pool:
        membrane = hh.models.stomatogastric().replace({"leak.gbar": f"0.01 + {grading} * distance / 1e4"})
    cell = hh.Cell(hh.Morphology.from_branches([-1, 0, 0], length, 1), membrane, compartments=3)
    linear = hh.linearize(cell, about=-55 + reversal / 8)
    assert linear.stable == (np.linalg.eigvals(linear.matrix.toarray()).real.max() < 0)


@given(st.data())
def test_the_hines_solve_agrees_with_a_dense_one(data):
    nodes = data.draw(st.integers(1, 30))
    parents = np.array([-1, *(data.draw(st.integers(0, node - 1)) for node in range(1, nodes))], dtype=np.int64)
    random = np.random.default_rng(nodes)
    coupling = random.uniform(0.1, 10, (data.draw(st.sampled_from([1, 3])), nodes))
    shunts, currents = random.uniform(0.1, 1, (2, 3, nodes)) + 1j * random.normal(size=(2, 3, nodes))
    pivots, potentials = shunts.copy(), currents.copy()
    hines.factor(parents, coupling, pivots)
    hines.solve(parents, coupling, pivots, potentials)
    incidence = np.eye(nodes)[1:] - np.eye(nodes)[parents[1:]]
    for row, links in enumerate(np.broadcast_to(coupling, shunts.shape)):
        matrix = np.diag(shunts[row]) + incidence.T * links[1:] @ incidence
        assert potentials[row] == pytest.approx(np.linalg.solve(matrix, currents[row]), rel=1e-10)


@pytest.mark.parametrize(
    ("parents", "coupling", "currents"),
    [
        ([-1, 1], (1, 2), (3, 2)),
        ([-1, -1], (1, 2), (3, 2)),
        ([-1, 0], (2, 2), (3, 2)),
        ([-1, 0], (1, 3), (3, 2)),
        ([-1, 0], (1, 2), (2, 2)),
        ([], (1, 2), (3, 2)),
    ],
)
def test_the_hines_solve_refuses_arrays_that_do_not_fit(parents, coupling, currents):
    with pytest.raises(ValueError, match=r"parent|row|column|shape"):
        hines.solve(
            np.array(parents, np.int64),
            np.ones(coupling),
            np.ones((3, 2), complex),
            np.ones(currents, complex),
        )


def test_rest_does_not_import_scipy():
    script = "import sys, hhcore as hh; hh.rest(hh.models.connor_stevens()); assert 'scipy' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)
