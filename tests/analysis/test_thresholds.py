"""Thresholds of pulses, and families of steps from a holding potential."""

import numpy as np
import pytest

import hhcore as hh

SQUID = hh.models.squid()
PASSIVE = hh.Membrane(hh.channels.leak(0.25, -60), threshold=-50)  # "fires" as Lapicque's law says, with tau 4 ms


def test_a_passive_membrane_follows_lapicque():
    widths = np.array([0.01, 0.5, 4, 40])
    np.testing.assert_allclose(hh.pulse_threshold(PASSIVE, widths, dt=0.005), 2.5 / -np.expm1(-widths / 4), rtol=3e-4)
    curve = hh.strength_duration(hh.Cell.point(PASSIVE, [1e5, 2e5]), method="adaptive")
    np.testing.assert_allclose(curve.rheobase, [2.5, 5], rtol=3e-4)
    np.testing.assert_allclose(curve.chronaxie, 4 * np.log(2), rtol=0.01)
    assert [line.get_label() for line in curve.plot().lines] == ["area = 100000 µm²", "area = 200000 µm²"]
    assert np.isnan(hh.strength_duration(PASSIVE, [20, 40]).chronaxie)


def test_a_spike_may_follow_the_pulse_and_be_seen_elsewhere():
    axon = hh.Cell.cable(SQUID, 2000, 2, compartments=60)
    least = hh.pulse_threshold(axon, 0.2, at=0.0, detect=0.9, wait=20)
    pulses = hh.CurrentClamp(hh.Step([0.999 * least, least], 0, 0.2), at=0.0)
    assert hh.simulate(axon, pulses, duration=20.2, at=0.9).spike_counts.tolist() == [0, 1]


def test_steps_of_voltage_match_the_exact_response():
    model, steps = hh.models.stomatogastric(), np.array([-40, 0])
    result = hh.step_family(model, [[-80], [-50]], voltage=steps, duration=20, before=1, after=0, dt=0.005, every=1)
    exact = hh.clamp_response(model, [[-80], [-50]], steps, t=np.arange(1, 21))["clamp.current_density"]
    np.testing.assert_allclose(result["clamp.current_density"][..., 2:], exact, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("model", [SQUID, hh.Cell.cable(SQUID, 500, 1)])
def test_steps_of_current_start_from_the_holding_potential(model):
    result = hh.step_family(model, -80, current=[-0.01, 0, 0.01], at=None if model is SQUID else 0.3)
    np.testing.assert_allclose(result.v[1], -80, atol=1e-4)
    assert result.v[0, 2000] < -80.01 and result.v[2, 2000] > -79.99


@pytest.mark.parametrize("steps", [{}, {"voltage": 0, "current": 1}])
def test_a_family_is_of_one_kind(steps):
    with pytest.raises(hh.ModelError, match="either voltage"):
        hh.step_family(SQUID, -65, **steps)


@pytest.mark.parametrize("own", [{"initial": -60}, {"inputs": hh.CurrentDensity(1)}])
def test_a_family_has_its_own_start_and_inputs(own):
    with pytest.raises(hh.ModelError, match=f"takes no {next(iter(own))}="):
        hh.step_family(SQUID, -65, voltage=0, **own)


@pytest.mark.parametrize("earlier", [0.5, 2500])
def test_a_pulse_starts_at_the_clock_of_a_state(earlier):
    state = hh.simulate(SQUID, duration=earlier, record=()).state
    assert hh.pulse_threshold(SQUID, 1, initial=state) == pytest.approx(hh.pulse_threshold(SQUID, 1), rel=2e-4)
    axon = hh.Cell.cable(SQUID, 4000, 4, compartments=60)
    state = hh.simulate(axon, duration=earlier, dt=0.5, record=()).state
    assert hh.conduction_velocity(axon, initial=state) == pytest.approx(hh.conduction_velocity(axon), rel=1e-4)


def test_the_place_of_a_pulse_is_checked():
    with pytest.raises(hh.ModelError, match="unknown location"):
        hh.pulse_threshold(SQUID, 1, at="nonsense", detect=0.5)


@pytest.mark.parametrize("widths", [[0.1, 1], [0.1, 30]])
def test_rheobase_and_chronaxie_do_not_depend_on_the_widths(widths):
    curve = hh.strength_duration(PASSIVE, widths)
    assert (curve.rheobase, curve.chronaxie) == pytest.approx((2.5, 4 * np.log(2)), rel=1e-3)


def test_strength_duration_of_a_batch_with_a_slow_member_and_an_inexcitable_one():
    model = hh.models.wang_buzsaki()
    curve = hh.strength_duration(model.replace({"na.gbar": [35, 0]}), [1, 10])
    assert curve.rheobase[0] == pytest.approx(0.1601, rel=0.01)  # the saddle-node bifurcation
    assert hh.pulse_threshold(model, curve.chronaxie[0]) == pytest.approx(2 * curve.rheobase[0], rel=1e-3)
    assert np.isnan([*curve.thresholds[1], curve.rheobase[1], curve.chronaxie[1]]).all()


def test_the_local_response_of_a_thin_cable_to_a_pulse_is_no_spike():
    axon = hh.Cell.cable(SQUID, 1500, 1)
    expected = hh.pulse_threshold(axon, 0.025, at=0.0, detect=0.9, wait=15, threshold=0)
    assert hh.pulse_threshold(axon, 0.025, at=0.0, wait=15) == pytest.approx(expected, rel=1e-3)


def test_conduction_velocity_of_a_spike_that_peaks_below_zero():
    axon = hh.Cell.cable(SQUID.replace({"temperature": 32}), 5000, 2, compartments=300)
    pulse = hh.CurrentClamp(hh.Step(3, 0, 0.5), at=0.0)
    assert -30 < hh.simulate(axon, pulse, duration=10, at=0.7).v.max() < 0
    assert hh.conduction_velocity(axon) == pytest.approx(hh.conduction_velocity(axon, threshold=-35), rel=2e-3)


def test_conduction_velocity_refines_a_default_division():
    expected = hh.conduction_velocity(hh.Cell.cable(SQUID, 5000, 2, compartments=2000))
    assert hh.conduction_velocity(hh.Cell.cable(SQUID, 5000, 2)) == pytest.approx(expected, rel=1e-3)


def test_step_family_waits_for_a_slow_state():
    slow = hh.Mechanism("slow", states={"x": "(1 - x) / 60000"}, initial={"x": 0})
    result = hh.step_family(SQUID.add(slow), -65, voltage=0, duration=1, record="slow.x")
    assert result["slow.x"][0] == pytest.approx(1, abs=1e-5)


def test_step_family_refuses_a_model_that_does_not_settle():
    drifting = hh.Mechanism("drifting", states={"x": "0.001"}, initial={"x": 0})
    with pytest.raises(hh.ModelError, match=r"no steady state at hold=-65.*drifting\.x"):
        hh.step_family(SQUID.add(drifting), -65, voltage=0)


@pytest.mark.parametrize("options", [{}, {"dt": 0.025}, {"threshold": -10, "method": "backward_euler"}])
@pytest.mark.parametrize("membrane", [SQUID, hh.models.connor_stevens()], ids=["squid", "connor_stevens"])
def test_runs_that_stop_at_a_spike_give_the_threshold_of_whole_runs(membrane, options, monkeypatch):
    cell = hh.Cell(hh.Morphology.from_branches([-1, 0, 0], [40, 200, 120], [8, 1.5, 1]), membrane, max_length=25)

    def find_thresholds():
        pulse = hh.pulse_threshold(cell, 0.5, wait=12, tolerance=0.002, **options)
        return pulse, hh.rheobase(cell, 40, spikes=2, tolerance=0.002, **options)

    actual = find_thresholds()
    monkeypatch.setattr("hhcore.analysis.threshold.simulate_until_spikes", lambda *_, **__: None)
    assert actual == find_thresholds()


def test_step_family_refuses_a_stochastic_model():
    gate = hh.Gate("n", inf="0.5", tau="2")
    patch = hh.Cell.point(SQUID.add(hh.Channel("noisy", 1, -77, gate, unitary_conductance=2e-5, seed=0)), 100)
    with pytest.raises(hh.ModelError, match="needs a deterministic model"):
        hh.step_family(patch, -65, voltage=0, method="second_order")
