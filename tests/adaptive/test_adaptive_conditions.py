"""The adaptive method does not step over a condition, and does not damp an oscillation that starts slowly."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hhcore as hh

LEAK = hh.Channel("leak", 0.1, -65)
CELL = hh.Cell.point(hh.Membrane([LEAK]), area=1000)


def integrate_mechanism(rate, inputs=(), model=None, duration=400, **states):
    """Return the final value of a state that starts at 0 and has the derivative `rate`."""
    counter = hh.Mechanism("m", states={"total": rate, **states}, initial=dict.fromkeys(["total", *states], 0))
    membrane = hh.Membrane([LEAK, counter])
    result = hh.simulate(model(membrane) if model else membrane, inputs, duration=duration, initial=-65, record=())
    assert result.method == "adaptive"
    return result.state["m.total"]


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("age > 300 and age < 300.5", 0.5),
        ("abs(age - 300) < 0.25", 0.5),
        ("(age - 300)**2 < 0.0625", 0.5),
        ("max(0, 1 - abs(age - 300))", 1),
        ("floor(age/100) * (floor(age) == 300)", 3),
        ("sin(age/100) > 0.99999", 200 * np.arccos(0.99999)),
        ("exp(-((age - 300)/0.1)**2)", 0.1 * np.sqrt(np.pi)),
    ],
)
def test_a_brief_condition_on_a_clock_is_resolved(rate, expected):
    assert integrate_mechanism(rate, age="1") == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("model", [None, lambda membrane: hh.Cell.cable(membrane, 100, 1, compartments=5)])
def test_a_narrow_window_of_potential_is_resolved_in_each_member(model):
    slopes = np.array([0.01, 0.02, 0.05, 0.1, 0.2])  # mV/ms, once the membrane follows the ramp
    ramp = hh.CurrentDensity(hh.Ramp(0.1 * slopes * 2000, 0, 2000))
    durations = integrate_mechanism("-50 < v < -49.99", ramp, model, duration=2000)
    np.testing.assert_allclose(durations.reshape(5, -1)[:, 0], 0.01 / slopes, rtol=1e-3)


def test_a_peak_that_barely_exceeds_a_condition_is_resolved():
    frequency, level = 5, 0.9999
    amplitude = 0.1 * np.hypot(1, 10 * 2 * np.pi * frequency / 1000)  # gives 1 mV
    drive = hh.CurrentDensity(hh.Sine(amplitude, frequency))
    duration = integrate_mechanism(f"(v > {level - 65}) * (age > 200)", drive, age="1")
    assert duration == pytest.approx(2 * np.arccos(level) * 1000 / (2 * np.pi * frequency), rel=0.02)


def test_a_delayed_pulse_of_a_receptor_delivers_its_charge():
    pulse = {"nonspecific": "-0.01*(20 < age < 20.5)"}
    delayed = hh.Mechanism(
        "r", point=True, states={"age": "1"}, initial={"age": 1e6}, on_event={"age": "0"}, currents=pulse
    )
    result = hh.simulate(CELL, hh.Synapse([100, 300], 1, receptor=delayed), duration=400)
    expected = -65 + 10 * -np.expm1(-0.05)
    np.testing.assert_allclose(np.interp([120.5, 320.5], result.t, result.v), expected, atol=1e-4)


def test_a_clamp_exactly_at_a_condition_takes_the_stated_branch():
    levels = np.arange(-80.0, 0, 1.7)
    counter = hh.Mechanism(
        "m", parameters={"level": levels}, states={"total": "(v < level) + (v > level)"}, initial={"total": 0}
    )
    result = hh.simulate(hh.Membrane([LEAK, counter]), hh.VoltageClamp(levels), duration=5, initial=-65)
    assert not result.state["m.total"].any()
    assert np.all(result.v[:, 1:] == levels[:, None])


def test_a_state_that_slides_along_a_condition_gets_the_fixed_step():
    thermostat = hh.Mechanism("m", currents={"nonspecific": "5 if v > -60 else -5"})
    result = hh.simulate(hh.Membrane([LEAK, thermostat]), duration=200, initial=-65)
    assert (result.method, result.accuracy) == ("second_order", None)
    np.testing.assert_allclose(result.v[200:], -60, atol=0.3)


def test_an_internal_drift_through_a_hopf_bifurcation_starts_the_oscillation():
    drift = hh.Mechanism("m", states={"x": "0.005"}, initial={"x": 0}, currents={"nonspecific": "-x"})
    squid = hh.models.squid()
    internal = hh.simulate(squid.add(drift), duration=6000, initial=-65, record=())
    external = hh.simulate(squid, hh.CurrentDensity(hh.Ramp(30, 0, 6000)), duration=6000, dt=0.025, record=())
    assert internal.spikes[0] == pytest.approx(external.spikes[0], rel=0.15)


@pytest.mark.parametrize("options", [{}, {"dt": 0.025}, {"method": "backward_euler"}], ids=str)
def test_a_buffer_of_an_emptied_pool_unbinds_at_its_off_rate(options):
    binding = "100*ca*(0.1 - bound) - 0.1*bound"
    buffer = hh.Mechanism("buffer", define={"binding": binding}, states={"bound": "binding"}, fluxes={"ca": "-binding"})
    pool = hh.Pool("ca", 1e-4, tau=20, depth=0.1)
    model = hh.Membrane([LEAK, buffer, hh.Channel("cal", 0.5, 20, ion="ca")], pools=[pool])
    arguments = {"duration": 10, "initial": -65, "record": ["ca", "buffer.bound"], **options}
    result = hh.simulate(model, hh.VoltageClamp(60), **arguments)

    def compute_rates(_, state):
        calcium, bound = max(state[0], 0), state[1]
        rate = 100 * calcium * (0.1 - bound) - 0.1 * bound
        return [(1e-4 - calcium) / 20 - 20 * 10 / (2 * 96485.33 * 0.1) - rate, rate]

    start = [result["ca"][0], result["buffer.bound"][0]]
    expected = solve_ivp(compute_rates, (0, 10), start, "LSODA", t_eval=result.t, rtol=1e-9, atol=1e-14).y[1]
    np.testing.assert_allclose(result["buffer.bound"], expected, rtol=0.01)
    assert result["ca"].min() >= 0
    if options:
        reference = hh.reference.simulate(model, hh.VoltageClamp(60), **arguments)
        np.testing.assert_allclose(result["buffer.bound"], reference["buffer.bound"], rtol=1e-7)
