import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hhcore as hh

SQUID = hh.models.squid_1952()


def test_the_1952_conductances_after_a_millisecond():
    response = hh.clamp_response(SQUID, hold=-65, step=-10, t=1)
    assert response["k.conductance"] == pytest.approx(3.16296672, abs=1e-8)
    assert response["na.conductance"] == pytest.approx(21.7259215, abs=1e-7)
    current = 3.16296672 * 67 - 21.7259215 * 60 + 0.3 * 44.387
    assert response["clamp.current_density"] == pytest.approx(current)


@given(st.floats(-120, 50), st.floats(-120, 50), st.floats(0, 20))
def test_the_fourth_root_of_the_potassium_conductance_relaxes_exponentially(hold, step, t):
    n = SQUID["k"]["n"]
    expected = n.inf_at(step) - (n.inf_at(step) - n.inf_at(hold)) * np.exp(-t / n.tau_at(step))
    assert (hh.clamp_response(SQUID, hold, step, t)["k.conductance"] / 36) ** 0.25 == pytest.approx(expected)


def test_the_1952_approximation_changes_only_what_inactivates():
    t, m, h = np.linspace(0, 5, 11), SQUID["na"]["m"], SQUID["na"]["h"]
    exact, rough = (hh.clamp_response(SQUID, -65, 10, t, approximate=choice) for choice in (False, True))
    expected = 120 * m.inf_at(10) ** 3 * h.inf_at(-65) * (1 - np.exp(-t / m.tau_at(10))) ** 3
    assert rough["na.conductance"] == pytest.approx(expected * np.exp(-t / h.tau_at(10)))
    assert rough["k.conductance"] == pytest.approx(exact["k.conductance"])


def test_the_step_comes_at_zero_and_instantaneous_gates_jump_with_it():
    shriki = hh.models.shriki()
    response = hh.clamp_response(shriki, -70, -20, [-1, 0])
    assert response.v.tolist() == [-70, -20]
    assert response["na.m"] == pytest.approx(shriki["na"]["m"].inf_at([-70, -20]))
    assert response["na.h"] == pytest.approx(shriki["na"]["h"].inf_at([-70, -70]))


@pytest.mark.parametrize("name", ["squid_1952", "shriki", "connor_stevens_t", "stomatogastric"])
def test_a_simulated_family_agrees(name):
    cell, steps = hh.Cell.point(getattr(hh.models, name)(), 500), np.array([-90.0, -30.0, 20.0])
    start = hh.linearize(cell, about=-60).state
    names = hh.clamp_response(cell, -60, 0, 0).names
    result = hh.simulate(cell, hh.VoltageClamp(steps), duration=10, dt=0.001, initial=start, record=names, every=1)
    response = hh.clamp_response(cell, hold=-60, step=steps, t=result.t[1:])
    for recorded in names:
        assert response[recorded] == pytest.approx(result[recorded][:, 1:], rel=1e-5, abs=1e-10), recorded


def test_a_nernst_pool_settles_and_a_drained_one_stays_positive():
    pool = hh.Pool("ca", rest=1e-4, tau=50, depth=0.1, outside=2)
    nernst, fixed = (hh.Membrane([hh.Channel("cal", 1, e, ion="ca")], pools=pool) for e in ("nernst", 120))
    assert hh.clamp_response(nernst, 100, 150, 500)["ca"] == pytest.approx(7.776e-6, rel=1e-4)
    assert 0 < hh.clamp_response(fixed, 119, 150, 500)["ca"] < 1e-20


def test_everything_broadcasts():
    membrane = SQUID.replace({"temperature": np.array([6.3, 16.3])[:, None, None]})
    response = hh.clamp_response(membrane, hold=[[-80], [-65], [-50]], step=[-40, -20, 0, 20], t=[0, 1, 3])
    assert response["leak.conductance"].shape == (2, 3, 4, 3)
    assert response["k.n"][1, ..., 1] == pytest.approx(response["k.n"][0, ..., 2])  # three times as fast
    assert response.plot().get_ylabel() == "clamp.current_density (µA/cm²)"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hh.clamp_response(SQUID, -65, 0, 1)["k.conductence"], "Did you mean 'k.conductance'"),
        (lambda: hh.clamp_response(SQUID, [-65, -70], [0, 1, 2], 1), "broadcast"),
        (lambda: hh.clamp_response(SQUID, np.nan, 0, 1), "hold must be finite"),
        (lambda: hh.clamp_response(hh.Cell.cable(SQUID, 100, 1), -65, 0, 1), "not a cable"),
    ],
)
def test_what_cannot_be_answered_says_why(call, message):
    with pytest.raises(hh.ModelError, match=message):
        call()


def test_a_family_too_large_for_memory_is_refused():
    with pytest.raises(hh.ModelError, match="memory"):
        hh.clamp_response(SQUID, -65, np.ones(10**6), np.ones(10**6))
