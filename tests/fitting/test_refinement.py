"""With no `dt`, `fit` halves the time step until the parameters stop depending on it."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import exprel

import hhcore as hh
from hhcore.fitting import refinement

MODEL = hh.models.wang_buzsaki()
STIMULUS = hh.CurrentDensity(2.0)
BOUNDS = {"na.gbar": (20, 60), "k.gbar": (5, 20)}
T = np.arange(1501) / 10
PASSIVE = hh.Membrane(hh.channels.leak(5.0, -70))  # a time constant of 0.2 ms


@pytest.fixture(scope="module")
def reference_v():
    """Wang and Buzsáki's (1996) equations from -65 mV, with na.gbar=35 and k.gbar=9, integrated by SciPy."""

    def compute_rates(v):
        return (
            (1 / exprel(-(v + 35) / 10), 4 * np.exp(-(v + 60) / 18)),
            (0.07 * np.exp(-(v + 58) / 20), 1 / (1 + np.exp(-(v + 28) / 10))),
            (0.1 / exprel(-(v + 34) / 10), 0.125 * np.exp(-(v + 44) / 80)),
        )

    def compute_derivatives(_, state):
        v, h, n = state
        (am, bm), (ah, bh), (an, bn) = compute_rates(v)
        current = 35 * (am / (am + bm)) ** 3 * h * (v - 55) + 9 * n**4 * (v + 90) + 0.1 * (v + 65)
        return [2 - current, 5 * (ah * (1 - h) - bh * h), 5 * (an * (1 - n) - bn * n)]

    initial = [-65, *(alpha / (alpha + beta) for alpha, beta in compute_rates(-65.0)[1:])]
    return solve_ivp(compute_derivatives, T[[0, -1]], initial, "LSODA", T, rtol=1e-10, atol=1e-10).y[0]


def build_passive_target():
    """The exact response of `PASSIVE`, which has cm=1, to a step of 50 µA/cm²."""
    return hh.Target(hh.CurrentDensity(50.0), T[:21], -60 - 10 * np.exp(-5 * T[:21]), initial=-70)


def test_the_default_step_leaves_no_bias_beyond_the_standard_errors(reference_v):
    target = hh.Target(STIMULUS, T, reference_v + np.random.default_rng(0).normal(0, 0.5, T.size), initial=-65)
    fixed, refined = (hh.fit(MODEL, target, BOUNDS, starts=1, dt=dt) for dt in (0.025, None))
    assert refined.dt < fixed.dt == 0.025
    assert abs(fixed.parameters["k.gbar"] - 9) > 20 * fixed.standard_errors["k.gbar"]
    for name, expected in {"na.gbar": 35, "k.gbar": 9}.items():
        assert refined.parameters[name] == pytest.approx(expected, abs=3.5 * refined.standard_errors[name])
    assert fixed.simulations < refined.simulations < fixed.simulations + 100


def test_a_fit_of_features_is_refined():
    stimulus = hh.CurrentDensity([1.0, 3.0])
    result = hh.simulate(MODEL, stimulus, duration=400, dt=0.001, every=0.1)
    target = hh.Target(stimulus, result.t, result.v, features=["peak_times", "isis"])
    fixed, refined = (hh.fit(MODEL, target, {"na.gbar": (20, 60)}, dt=dt) for dt in (0.025, None))
    assert refined.dt < 0.025
    assert abs(refined.parameters["na.gbar"] - 35) < abs(fixed.parameters["na.gbar"] - 35) / 2


def test_refinement_terminates_on_exact_data():
    best = hh.fit(PASSIVE, build_passive_target(), {"cm": (0.3, 3)}, starts=1)
    assert best.parameters["cm"] == pytest.approx(1, rel=1e-4)
    assert 0.001 < best.dt < 0.025


def test_data_simulated_with_the_initial_step_keep_that_step():
    result = hh.simulate(MODEL, STIMULUS, duration=30, dt=0.025, every=0.1)
    best = hh.fit(MODEL.replace({"k.gbar": 15}), hh.Target(STIMULUS, result.t, result.v), BOUNDS, starts=1)
    assert best.dt == 0.025
    assert best.parameters == pytest.approx({"na.gbar": 35, "k.gbar": 9}, rel=1e-8)


def test_a_default_division_follows_the_fitted_parameters():
    cable, clamp = hh.Cell.cable(PASSIVE, 300, 1, ra=200), hh.CurrentClamp(0.1)
    guess, result = cable.replace({"ra": 5}), hh.simulate(cable, clamp, duration=2, dt=0.025, at=1.0)
    best = hh.fit(guess, hh.Target(clamp, result.t, result.v, at=1.0), {"ra": (5, 500)}, dt=0.025, starts=1)
    assert guess.compartments < best.model.compartments == cable.compartments
    assert best.parameters["ra"] == pytest.approx(200, rel=1e-6)


def test_reaching_the_limit_of_halvings_warns(monkeypatch):
    monkeypatch.setattr(refinement, "_MAX_HALVINGS", 1)
    with pytest.warns(UserWarning, match=r"not converged.*dt=0\.0125"):
        hh.fit(PASSIVE, build_passive_target(), {"cm": (0.3, 3)}, starts=1)


def test_an_interrupted_refinement_returns_the_last_complete_step(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(refinement, "descend_from", interrupt)
    with pytest.warns(UserWarning, match="interrupted"):
        best = hh.fit(PASSIVE, build_passive_target(), {"cm": (0.3, 3)}, starts=1)
    assert (best.dt, best.parameters["cm"]) == (0.025, pytest.approx(1, rel=0.01))
