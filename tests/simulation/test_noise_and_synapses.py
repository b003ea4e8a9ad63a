import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import hhcore as hh

CAPACITOR = hh.Membrane([], initial=0)
POINT = hh.Cell.point(hh.Membrane([hh.channels.leak(0.1, -65)]), 1000)


def delivered(waveform, dt=0.1, steps=4000, **options):
    return np.diff(hh.simulate(CAPACITOR, hh.CurrentDensity(waveform), duration=steps * dt, dt=dt, **options).v) / dt


@pytest.mark.parametrize("dt", [0.025, 0.5, 4])
def test_coloured_noise_has_its_variance_and_correlation_at_any_dt(dt):
    x = delivered(hh.Noise(np.full(256, 3.0), tau=2, mean=1, seed=7), dt) - 1
    assert x.mean() == pytest.approx(0, abs=0.1)
    assert x.var() == pytest.approx(9, rel=0.04)
    assert x[:, 0].var() == pytest.approx(9, rel=0.3)
    assert np.mean(np.diff(x) ** 2) == pytest.approx(18 * -np.expm1(-dt / 2), rel=0.01)


@pytest.mark.parametrize("dt", [0.01, 1])
def test_white_noise_diffuses_alike_at_any_dt(dt):
    x = delivered(hh.Noise(np.full(128, 2.0), seed=1), dt) * np.sqrt(dt) / 2
    assert stats.kstest(x.ravel(), "norm").pvalue > 0.01
    assert abs(np.mean(x[:, 1:] * x[:, :-1])) < 0.005
    assert abs(np.mean(x[1:] * x[:-1])) < 0.005


def test_a_members_stream_does_not_depend_on_those_after_it():
    few, many = (delivered(hh.Noise(np.ones(count), 1, seed=2**63 + 5), steps=51) for count in (3, 200))
    assert np.array_equal(few, many[:3])
    assert np.array_equal(few[0], delivered(hh.Noise(1, 1, seed=2**63 + 5), steps=51))
    assert len(np.unique(many[:, 0])) == 200


def test_noise_scales_and_keeps_the_seed_it_drew():
    noise = hh.Noise(1, tau=1, mean=2)
    np.testing.assert_allclose(delivered(-3 * noise, steps=20), -3 * delivered(noise, steps=20), atol=1e-10)
    assert hh.Noise(1).seed != noise.seed


def test_a_conductance_pulls_towards_its_reversal():
    assert hh.simulate(POINT, hh.Conductance(0.003, reversal=15), duration=100, dt=0.025).v[-1] == pytest.approx(-5)


def test_a_conductance_may_swing_down_to_zero():
    swinging = hh.Conductance(0.003 + hh.Sine(0.003, 100) - hh.Step(0.003, 50) + hh.Step(0.003, 50), reversal=15)
    assert hh.simulate(POINT, swinging, duration=100, dt=0.025).v.min() == pytest.approx(-65)


def synaptic_conductance(t, times, rise, decay):
    def shape(s):
        if rise == decay:
            return s * np.exp(-s / decay)
        return np.exp(-s / decay) - (np.exp(-s / rise) if rise else 0)

    peak = shape(np.linspace(0, decay, 20001)).max()
    return sum(shape(t - time) / peak for time in times if t >= time)


@pytest.mark.parametrize("rise", [0, 0.5, 3])
def test_a_synapse_matches_an_ode_solver(rise):
    times = [4.012, 1.0, 4.013, 30.0]
    result = hh.simulate(
        POINT, hh.Synapse(times, 0.002, tau_decay=3, tau_rise=rise, reversal=-10), duration=10, dt=0.025
    )

    def slope(t, v):
        return (-0.001 * (v + 65) - 0.002 * synaptic_conductance(t, times, rise, 3) * (v + 10)) / 0.01

    expected = solve_ivp(slope, (0, 10), [-65], t_eval=result.t, rtol=1e-8, atol=1e-9).y[0]
    np.testing.assert_allclose(result.v, expected, atol=2e-3)


def test_many_synapses_add_as_one():
    cable, times = hh.Cell.cable(POINT.membrane, 400, 1), np.random.default_rng(0).uniform(0, 10, 300)
    weights = np.array([1e-5, 1e-4])
    each = hh.simulate(cable, [hh.Synapse([time], weights, 2, 0.2, at=0.61) for time in times], duration=12, dt=0.025)
    together = hh.simulate(
        cable, [hh.Synapse(times, weights, 2, 0.2, at=0.61), hh.Synapse([], 1, 1)], duration=12, dt=0.025
    )
    assert each.v[1, -1] > -50
    np.testing.assert_allclose(each.v, together.v, atol=1e-8)
