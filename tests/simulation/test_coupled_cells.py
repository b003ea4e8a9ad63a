"""Compartments with stated areas and coupling conductances."""

import pickle

import numpy as np
import pytest
from scipy.linalg import expm

import hhcore as hh

SQUID = hh.models.squid()
PASSIVE = hh.Membrane(hh.channels.leak(0.1, -65))
AREAS = {"soma": 1000, "left": 3000, "right": 500}
FORK = hh.Cell.coupled(dict.fromkeys(AREAS, PASSIVE), AREAS, {"left": 0.01, "right": 0.002}, parents={"right": "soma"})
PAIR = hh.Cell.coupled({"soma": SQUID, "dendrite": PASSIVE}, area=1000, coupling=0.01)
SITES = ["soma", (1, 0.5), (2, 0.5)]

CAPACITANCE = np.diag([0.01, 0.03, 0.005])  # nF
CONDUCTANCE = 0.1 * CAPACITANCE + [[0.012, -0.01, -0.002], [-0.01, 0.01, 0], [-0.002, 0, 0.002]]  # µS


def test_a_passive_fork_follows_its_matrix_exponential():
    result = hh.simulate(FORK, hh.CurrentClamp(0.05, at=(2, 0.1)), duration=10, dt=0.025, every=2, at=SITES)
    steady = np.linalg.solve(CONDUCTANCE, [0, 0, 0.05])
    exact = [steady - expm(-t * np.linalg.solve(CAPACITANCE, CONDUCTANCE)) @ steady for t in result.t]
    np.testing.assert_allclose(result.v.T + 65, exact, atol=1e-3)
    assert FORK.area == 4500 and FORK.compartments == 3


def test_the_linear_theory_has_its_impedances_and_response():
    linear = hh.linearize(FORK)
    exact = np.linalg.inv(CONDUCTANCE + 2j * np.pi * 0.03 * CAPACITANCE)
    assert linear.impedance(30) == pytest.approx(exact[0, 0])
    assert linear.impedance(30, at=(1, 1.0), to=(2, 0.5)) == pytest.approx(exact[2, 1])
    pulse = hh.CurrentClamp(hh.Step(0.05, 1, 3), at=(1, 0.5))
    run = hh.simulate(FORK, pulse, duration=10, dt=0.025, at=SITES)
    np.testing.assert_allclose(linear.response(pulse, run.t, at=SITES)["v"], run.v + 65, atol=1e-3)


@pytest.mark.parametrize("method", ["second_order", "backward_euler"])
@pytest.mark.parametrize("clamp", [(), (hh.VoltageClamp(-40, (1, 0.0), start=3),)], ids=["free", "clamped"])
def test_a_batch_agrees_with_the_reference(method, clamp):
    cell = PAIR.replace({"coupling": [0, 0.01, 5], "soma/area": [[500], [1000]]})
    inputs = [hh.CurrentClamp(0.3), hh.Synapse([1.01], 0.01, 2, at=(1, 1.0)), hh.CurrentDensity(1), *clamp]
    options = {"duration": 5, "method": method, "at": SITES[:2], "record": ["v", "leak.current_density"]}
    found, expected = hh.simulate(cell, inputs, **options), hh.reference.simulate(cell, inputs, **options)
    assert found.v.shape == (2, 3, 2, 201) and found.spike_counts.any()
    for name in found.names:
        np.testing.assert_allclose(found[name], expected[name], atol=1e-5)


def test_without_coupling_each_compartment_is_a_point():
    found = hh.simulate(PAIR.replace({"coupling": 0}), hh.CurrentClamp(0.1), duration=20, dt=0.025, at=SITES[:2]).v
    alone = hh.simulate(hh.Cell.point(SQUID, 1000), hh.CurrentClamp(0.1), duration=20, dt=0.025).v
    np.testing.assert_allclose(found, [alone, 0 * alone - 65], atol=1e-5)


def test_every_number_has_a_flat_name():
    assert {"area", "coupling", "soma/na.gbar", "dendrite/leak.gbar"} <= PAIR.parameters.keys()
    changed = PAIR.replace({"dendrite/area": 20, "dendrite/coupling": 3, "leak.gbar": 1, "soma/leak.gbar": 2})
    expected = {"soma/area": 1000, "dendrite/area": 20, "dendrite/coupling": 3}
    assert (expected | {"soma/leak.gbar": 2, "dendrite/leak.gbar": 1}).items() <= changed.parameters.items()
    assert FORK.replace(FORK.parameters) == FORK
    for name in ("ra", "soma/coupling", "dendrite/na.gbar", "axon/area"):
        with pytest.raises(hh.ModelError, match=f"unknown parameter '{name}'"):
            PAIR.replace({name: 1})


def test_it_is_saved_and_its_order_matters(tmp_path):
    hh.save_model(FORK, tmp_path / "cell.json")
    assert (
        hh.load_model(tmp_path / "cell.json") == pickle.loads(pickle.dumps(FORK)) == eval(repr(FORK), vars(hh)) == FORK
    )
    assert hh.Cell.coupled(dict(reversed(PAIR.membrane.items())), 1000, 0.01) != PAIR
    hh.simulate(PAIR, hh.CurrentClamp(0.3), duration=2, dt=0.025).state.save(tmp_path / "state.npz")
    onward = hh.simulate(
        PAIR, hh.CurrentClamp(0.3), duration=2, dt=0.025, initial=hh.load_state(tmp_path / "state.npz")
    )
    assert onward.state == hh.simulate(PAIR, hh.CurrentClamp(0.3), duration=4, dt=0.025).state


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"membranes": {"soma": SQUID}}, "two or more"),
        ({"membranes": [SQUID, SQUID]}, "membranes.*mapping"),
        ({"membranes": {"a": SQUID, "b": PAIR}}, "b/membrane must be a Membrane"),
        ({"membranes": {"a": SQUID, "all": SQUID}}, "'all'"),
        ({"membranes": {"a": SQUID, "b": SQUID.replace({"k.gbar": "distance"})}}, "k.gbar depends on distance"),
        ({"area": {"a": 1}}, "area: nothing is given for the compartment 'b'"),
        ({"area": 0}, "area must be positive"),
        ({"coupling": {"a": 1}}, "coupling: unknown compartment 'a'"),
        ({"coupling": -1}, "coupling must be non-negative"),
        ({"area": [1, 2], "coupling": [1, 2, 3]}, "area.*coupling"),
        ({"parents": {"b": "b"}}, "an earlier compartment"),
        ({"parents": {"a": "b"}}, "after the first"),
    ],
)
def test_a_slip_is_named(changes, message):
    with pytest.raises(hh.ModelError, match=message):
        hh.Simulation(hh.Cell.coupled(**{"membranes": {"a": SQUID, "b": SQUID}, "area": 1, "coupling": 1} | changes))


def test_the_class_path_in_released_pickles_resolves():
    cell = hh.Cell.coupled({"soma": hh.models.squid(), "dendrite": hh.models.squid()}, 100, 0.01)
    stored = pickle.dumps(cell, 0).replace(b"description.cell\nCoupledCell", b"description.coupled\nCoupledCell")
    assert b"description.coupled" in stored
    assert pickle.loads(stored) == cell
