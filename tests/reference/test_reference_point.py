"""The reference on point neurons, against closed forms, SciPy and the stored answers."""

import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import hhcore as hh
from hhcore.reference import simulate

METHODS = ["second_order", "backward_euler"]
CAPACITOR = hh.Membrane([], initial=0)


def resting_v(model):
    return simulate(model, duration=0.025).v[..., 0]


def test_rest_is_the_stored_one_and_stays_put(values):
    for name, expected in values["rest"].items():
        v = simulate(getattr(hh.models, name)(), duration=1).v
        np.testing.assert_allclose(v, expected, rtol=0, atol=1e-10, err_msg=name)


def test_rest_balances_the_pools():
    membrane = hh.models.stomatogastric().replace({"initial": None, "leak.gbar": 1.0, "leak.reversal": -55})
    result = simulate(membrane, duration=2, record=["v", "ca"])
    assert np.ptp(result.v) < 1e-10
    assert result["ca"][0] > 5e-5
    assert np.ptp(result["ca"]) < 1e-16


def test_rest_passes_over_an_unstable_equilibrium():
    """The squid with this leak oscillates; a slow plateau current adds a stable state far above."""
    plateau = hh.Channel("p", 500, 40, hh.Gate("x", inf="1/(1+exp(-v/2))", tau=50))
    assert resting_v(hh.models.squid().replace({"leak.reversal": 0}).add(plateau)) > 20


def test_without_a_stable_rest_it_warns_once_and_starts_from_minus_65():
    with pytest.warns(UserWarning, match="2 of the batch's 3") as caught:
        v = resting_v(hh.models.squid().replace({"leak.reversal": [-60, 0, 10]}))
    assert len(caught) == 1
    assert v[0] < -65
    assert v[1] == v[2] == -65


def test_backward_euler_is_the_textbook_scheme(values):
    case = values["shriki_backward_euler"]
    drive = hh.CurrentDensity(case["density"])
    v = simulate(hh.models.shriki(), drive, duration=100, dt=case["dt"], method="backward_euler").v
    for step, expected in case["v_after_steps"].items():
        assert v[int(step)] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "duration"), [("squid", 30), ("connor_stevens", 40), ("shriki", 50), ("stomatogastric", 88)]
)
def test_first_spikes_come_at_the_stored_times(values, name, duration):
    case = next(case for case in values["spike_times"] if case["model"] == name)
    drive = hh.CurrentDensity(hh.Steps(case["steps_ms_and_uA_per_cm2"]))
    result = simulate(getattr(hh.models, name)(), drive, duration=duration, dt=0.01, record=())
    assert result.spikes == pytest.approx([t for t in case["spikes"] if t < duration], abs=0.01)


@pytest.mark.parametrize(("method", "order"), [("second_order", 2), ("backward_euler", 1)])
def test_order_against_scipy_with_a_pool_nernst_and_an_instantaneous_gate(method, order):
    calcium = hh.Gate("m", 2, inf="1/(1+exp(-(v+30)/10))", instantaneous=True)
    potassium = hh.Gate("c", inf="ca/(ca+0.002)", tau="2+exp(v/50)")
    membrane = hh.Membrane(
        [hh.Channel("cal", 0.5, "nernst", calcium, ion="ca"), hh.Channel("kca", 3, -80, potassium)],
        pools=hh.Pool("ca", rest=1e-4, tau=5, gain=1e-4, outside=2),
    )

    def slopes(_, y):
        v, c, ca = y
        nernst = 8.314462618e3 * 279.45 / (2 * 96485.33212) * math.log(2 / ca)
        current = 0.5 * (v - nernst) / (1 + math.exp(-(v + 30) / 10)) ** 2
        gate = (ca / (ca + 0.002) - c) / (2 + math.exp(v / 50))
        return [-current - 3 * c * (v + 80), gate, -1e-4 * current - (ca - 1e-4) / 5]

    def worst_errors(dt):
        run = simulate(membrane, duration=4, dt=dt, method=method, initial=-30, record=["v", "kca.c", "ca"])
        exact = solve_ivp(slopes, (0, 4), [-30, 1 / 21, 1e-4], t_eval=run.t, rtol=1e-11, atol=1e-14).y
        return np.abs([run[name] for name in run.names] - exact).max(axis=1)

    np.testing.assert_allclose(np.log2(worst_errors(0.01) / worst_errors(0.005)), order, atol=0.2)


@pytest.mark.parametrize("method", METHODS)
def test_a_pool_drained_through_a_nernst_channel_settles_without_clipping(method):
    pool = hh.Pool("ca", rest=1e-4, tau=50, depth=0.1, outside=2)
    membrane = hh.Membrane(hh.Channel("cal", 1, "nernst", ion="ca"), pools=pool, initial=-65)
    ca = simulate(membrane, hh.VoltageClamp(150), duration=5, method=method, record="ca")["ca"]
    assert ca.min() > 0
    assert ca[-1] == pytest.approx(7.776e-6, rel=1e-4)


def test_a_voltage_step_gives_the_closed_form_conductances():
    names = ["k.conductance", "na.conductance"]
    result = simulate(hh.models.squid_1952(), hh.VoltageClamp(-10), duration=1, initial=-65, record=names)
    assert [result[name][-1] for name in names] == pytest.approx([3.16296672, 21.7259215], rel=1e-8)


@pytest.mark.parametrize(
    ("waveform", "shape"),
    [
        (hh.Step(10, 0.55, 0.85), lambda t: 10 * (0.55 < t < 0.85)),
        (hh.Steps([(0.25, 1), (0.5, -2)]), lambda t: 1 if t < 0.25 else -2 * (t < 0.75)),
        (hh.Ramp(3, 0.25, 1.75), lambda t: 2 * (t - 0.25) * (0.25 < t < 1.75)),
        (hh.Sine(2, 700, 0.15, phase=1), lambda t: 2 * math.sin(1.4 * math.pi * (t - 0.15) + 1) * (t > 0.15)),
        (hh.PulseTrain(4, 0.05, 0.35, 0.1, 1.5), lambda t: 4 * (0.1 < t < 1.5 and (t - 0.1) % 0.35 < 0.05)),
        (
            hh.Sampled([0.05, 0.55, 0.55, 1], [1, 2, -1, -1]),
            lambda t: 0.9 + 2 * t if 0.05 < t < 0.55 else -(0.55 < t < 1),
        ),
        (1 - 2 * hh.Step(1, 1), lambda t: 1 - 2 * (t > 1)),
    ],
)
def test_a_waveform_delivers_its_charge(waveform, shape):
    result = simulate(CAPACITOR, hh.CurrentDensity(waveform), duration=2, dt=0.1)
    charges = [quad(shape, t, t + 0.1, points=[t + 0.05])[0] for t in result.t[:-1]]
    np.testing.assert_allclose(np.diff(result.v), charges, rtol=0, atol=1e-12)


def test_a_chirp_sweeps_its_frequency():
    v = simulate(CAPACITOR, hh.CurrentDensity(hh.Chirp(1, 100, 500, 1, 5)), duration=6, dt=0.01).v
    assert v[-1] == pytest.approx(quad(lambda t: math.sin(2 * math.pi * (0.1 * t + 0.05 * t**2)), 0, 4)[0], abs=1e-5)


def test_a_step_on_the_grid_leaves_the_sample_at_its_start_untouched():
    v = simulate(CAPACITOR, hh.CurrentDensity(hh.Step(1, 0.3)), duration=0.5, dt=0.1, method="backward_euler").v
    assert v[3] == 0 < v[4]


@pytest.mark.parametrize(
    ("tau_rise", "shape"),
    [
        (0, lambda t: np.exp(-t / 2)),
        (1, lambda t: 4 * (np.exp(-t / 2) - np.exp(-t))),
        (2 - 1e-12, lambda t: t / 2 * np.exp(1 - t / 2)),
        (2, lambda t: t / 2 * np.exp(1 - t / 2)),
    ],
)
def test_a_synapse_peaks_at_its_weight_and_events_add(tau_rise, shape):
    """A clamp 1 mV from the reversal reads the mean conductance as a current."""
    events = [0.03, 1.234]
    inputs = [hh.Synapse(events, 0.5, 2, tau_rise, reversal=-1), hh.VoltageClamp(0)]
    result = simulate(hh.Cell.point(CAPACITOR, 100), inputs, duration=4, dt=0.1, record="clamp.current")
    expected = [sum(quad(shape, max(t - e, 0), max(t + 0.1 - e, 0))[0] for e in events) for t in result.t[:-1]]
    np.testing.assert_allclose(result["clamp.current"][1:], 0.5 * np.array(expected) / 0.1, rtol=1e-9)


def test_an_ideal_clamp_passes_the_capacitive_current_while_it_is_on():
    clamp = hh.VoltageClamp(hh.Sine(1, 500 / math.pi), stop=2)
    result = simulate(CAPACITOR, clamp, duration=3, dt=0.01, record="clamp.current_density")
    expected = np.cos(result.t) * (result.t > 0) * (result.t <= 2)
    np.testing.assert_allclose(result["clamp.current_density"], expected, atol=2e-5)


def test_a_clamp_charges_the_membrane_through_its_resistance():
    cell = hh.Cell.point(CAPACITOR, area=1000)  # 0.01 nF
    result = simulate(cell, hh.VoltageClamp(10, resistance=100), duration=3, record="clamp.current")
    np.testing.assert_allclose(result["clamp.current"][1:], 0.1 * np.exp(-result.t[1:]), rtol=1e-4)


def test_the_ways_to_give_a_start():
    stg = hh.models.stomatogastric()

    def start(initial):
        result = simulate(stg, duration=0.025, initial=initial, record=["v", "ca", "kca.c"])
        return [result[name][0] for name in result.names]

    def gate(v, ca):
        return float(stg["kca"]["c"].inf_at(v, ca=ca))

    assert start(None) == pytest.approx([-60, 5e-5, gate(-60, 5e-5)])
    assert start(-40) == pytest.approx([-40, 5e-5, gate(-40, 5e-5)])
    assert start({"v": -40, "ca": 0.01}) == pytest.approx([-40, 0.01, gate(-40, 0.01)])
    assert start({"ca": 0.01}) == pytest.approx([-60, 0.01, gate(-60, 5e-5)])
    assert start({"v": -40, "kca.c": 0.5}) == [-40, 5e-5, 0.5]


def test_a_state_continues_the_run_and_its_clock():
    squid, drive = hh.models.squid(), hh.CurrentDensity(hh.Step(20, 2) + hh.Noise(1, seed=1))
    whole, first = simulate(squid, drive, duration=5), simulate(squid, drive, duration=3)
    second = simulate(squid, drive, duration=2, initial=first.state)
    np.testing.assert_array_equal([second.t, second.v], [whole.t[120:], whole.v[120:]])
    assert second.state == whole.state
    assert list(second.spikes) == list(whole.spikes) != []


def test_a_batch_is_its_members_and_a_tau_of_zero_is_instantaneous():
    def run(tau, density):
        shriki = hh.models.shriki().replace({"a.tau_b": tau})
        return simulate(shriki, hh.CurrentDensity(density), duration=1, every=0.3, at=[0.5], initial=-60)

    batch = run([[0], [20]], [1, 2, 3])
    assert batch.t == pytest.approx([0, 0.3, 0.6, 0.9, 1])
    assert (batch.v.shape, batch.spike_counts.shape, batch.state.shape) == ((2, 3, 1, 5), (2, 3, 1), (2, 3))
    np.testing.assert_allclose(batch.v[:, 2], [run(0, 3).v, run(20, 3).v], rtol=1e-14)


def test_a_member_that_fails_does_not_cost_the_others_their_results():
    fragile = hh.Membrane(hh.Channel("x", 0.01, 0, hh.Gate("y", inf="sqrt(-v)", tau=1)), initial=-5)
    with pytest.raises(hh.SimulationError, match=r"x\.y .* at 0\.\d+ ms in member \(1,\)") as caught:
        simulate(fragile, hh.CurrentDensity([0, 10]), duration=1)
    assert np.isfinite(caught.value.result.v[:, -1]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "euler"}, "backward_euler"),
        ({"record": "na.n"}, "na.n"),
        ({"initial": {"k.m": 0}}, "k.m"),
        ({"initial": [-60, -70], "threshold": [0, 1, 2]}, "broadcast"),
        ({"inputs": hh.CurrentClamp(1)}, "Cell.point"),
        ({"inputs": hh.VoltageClamp(0, at=(1, 0.5))}, "branches"),
        ({"inputs": [hh.VoltageClamp(0), hh.VoltageClamp(1, name="other")]}, "same place"),
    ],
)
def test_nonsense_is_refused(arguments, message):
    with pytest.raises(hh.ModelError, match=message):
        simulate(hh.models.squid(), duration=1, **arguments)


@pytest.mark.parametrize("tau", ["max(v+62,0)", "0 if v<-62 else 2"])
def test_rest_where_a_tau_is_zero(tau):
    gate = hh.Gate("x", inf="1/(1+exp(-(v+60)/3))", tau=tau)
    membrane = hh.Membrane([hh.Channel("k", 0.1, -80, gate), hh.channels.leak(0.1, -65)])
    assert resting_v(membrane) == pytest.approx(-66.426, abs=1e-3)
