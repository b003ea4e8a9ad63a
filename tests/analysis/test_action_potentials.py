"""Detection by shape, against traces whose action potentials are known, and the origin of a threshold."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import find_peaks

import hhcore as hh
from hhcore.analysis.action_potentials import ShapeDetector
from hhcore.simulation.feature_inputs import get_given_threshold

SQUID = hh.models.squid()
T = np.arange(4001) * 0.05


def count_spikes(t, v):
    """From arrays, so that nothing is known of the model."""
    return hh.features((t, v))["spike_count"]


def compute_step_response(start, tau):
    return -np.expm1(-np.maximum(T - start, 0) / tau)


@pytest.mark.parametrize(
    ("name", "densities"),
    [
        ("squid", [3, 10, 70, 110]),
        ("connor_stevens", [9, 40, 150]),
        ("shriki", [2, 30]),
        ("wang_buzsaki", [0.5, 10, 20]),
        ("traub_miles", [1, 50]),
        ("morris_lecar", [90, 150, 200]),
        ("barreto_cressman", [2, 10]),
    ],
)
@pytest.mark.parametrize("stride", [1, 4])
def test_action_potentials_of_the_catalogue_are_the_prominent_peaks(name, densities, stride):
    result = hh.simulate(getattr(hh.models, name)(), hh.CurrentDensity(hh.Step(densities, 10, 250)), duration=300)
    t, v = result.t[::stride], result.v[:, ::stride]
    for trace, times in zip(v, hh.features((t, v))["peak_times"], strict=True):
        expected = t[find_peaks(trace, prominence=25)[0]]
        assert expected.size
        assert times == pytest.approx(expected, abs=0.025 * stride)


@pytest.mark.parametrize("name", ["squid", "connor_stevens", "wang_buzsaki", "morris_lecar"])
def test_a_pulse_of_twice_the_threshold_gives_a_spike(name):
    model, widths = getattr(hh.models, name)(), np.array([0.1, 0.5, 2])
    pulses = hh.Step(2 * hh.pulse_threshold(model, widths), 5, 5 + widths)
    result = hh.simulate(model, hh.CurrentDensity(pulses), duration=100)
    assert hh.features(result)["spike_count"].tolist() == [1, 1, 1]


def test_a_spike_is_found_at_the_electrode_of_a_strong_pulse():
    pulses = hh.CurrentClamp(hh.Step([0.05, 0.15, 0.5, 1], 1, 1.5), at=0.0)
    result = hh.simulate(hh.Cell.cable(SQUID, 1000, 1), pulses, duration=15, at=[0.0, 1.0])
    assert result.spike_counts[:, 1].tolist() == [0, 1, 1, 1]
    assert hh.features(result)["spike_count"].tolist() == [[0, 0], [1, 1], [1, 1], [1, 1]]


@given(st.floats(-100, 50), st.floats(28, 120), st.floats(0.2, 1.2), st.floats(0, 1))
def test_a_gaussian_spike_is_found_at_any_potential(baseline, amplitude, sigma, phase):
    expected = np.array([50, 80, 150]) + phase
    v = baseline + amplitude * np.exp(-0.5 * ((T[:, None] - expected) / sigma) ** 2).sum(axis=1)
    assert hh.features((T, v))["peak_times"] == pytest.approx(expected, abs=0.01)


@given(st.floats(-500, 500), st.floats(0.5, 50), st.integers(1, 2000), st.floats(0, 1))
def test_a_passive_response_to_a_pulse_is_no_spike(height, tau, sample_count, jump_fraction):
    stop = T[400 + sample_count]
    response = compute_step_response(20, tau) - compute_step_response(stop, tau)
    # The jump is that of an unbalanced electrode, or of a voltage clamp.
    jump = jump_fraction * ((T > 20) & (stop >= T)) * (sample_count > 20)
    assert count_spikes(T, -65 + height * ((1 - jump_fraction) * response / response.max() + jump)) == 0


@given(st.floats(5, 70), st.floats(0.1, 5), st.floats(5.5, 40), st.floats(5, 50))
def test_epsps_are_no_spikes(amplitude, rise_tau, decay_tau, interval):
    onsets = 10 + interval * np.arange(4)
    v = sum(compute_step_response(onset, rise_tau) - compute_step_response(onset, decay_tau) for onset in onsets)
    assert count_spikes(T, -70 + amplitude * v / v.max()) == 0


@given(st.floats(1, 50), st.floats(5, 300), st.floats(20, 1e4))
def test_ringing_is_no_spike(amplitude, frequency, tau):
    assert count_spikes(T, -50 + amplitude * np.exp(-T / tau) * np.sin(2 * np.pi * frequency / 1000 * T)) == 0


def test_a_glitch_of_one_sample_is_no_spike():
    assert count_spikes(T, np.where(T[1000] == T, 40.0, -65.0)) == 0


@pytest.mark.parametrize("waveform", [hh.Sine(100, 200), hh.PulseTrain(500, 1, 3), hh.Noise(sigma=50, tau=2, seed=0)])
def test_a_passive_model_has_no_spikes_under_any_waveform(waveform):
    result = hh.simulate(hh.Membrane(hh.channels.leak(0.1, -65)), hh.CurrentDensity(waveform), duration=200)
    assert result.spike_counts > 0
    assert hh.features(result)["spike_count"] == 0


def test_a_noisy_current_adds_no_spikes():
    noise = hh.Noise(sigma=[[2], [5]], tau=[0, 2], seed=1)
    result = hh.simulate(hh.models.connor_stevens(), hh.CurrentDensity(8 + noise), duration=1000, dt=0.025)
    expected = [[len(find_peaks(trace, height=0, prominence=50)[0]) for trace in row] for row in result.v]
    assert hh.features(result)["spike_count"].tolist() == expected


@given(st.integers(0, 1000), st.integers(1, 50))
def test_detection_does_not_depend_on_the_chunks(seed, chunk_length):
    generator = np.random.default_rng(seed)
    v = generator.normal(0, 0.3, (3, 600)).cumsum(axis=1)
    v += 80 * np.exp(-0.5 * ((T[:600, None] - generator.uniform(3, 20, 3)) / 0.4) ** 2).sum(axis=1)
    expected, detector = ShapeDetector(3).find_peaks(T[:600], v), ShapeDetector(3)
    chunks = [slice(start, min(start + chunk_length, 600)) for start in range(0, 600, chunk_length)]
    peaks = np.concatenate([detector.find_peaks(T[chunk], v[:, chunk]) for chunk in chunks])
    assert expected.size and np.sort(peaks).tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("membrane", "expected"),
    [
        (SQUID, None),
        (hh.models.wang_buzsaki(), None),
        (SQUID.replace({"threshold": 0}), 0),
        (hh.models.wang_buzsaki().replace({"threshold": -20}), -20),
        (SQUID.replace({"threshold": -20}).replace({"threshold": None}), None),
    ],
)
def test_a_model_keeps_the_origin_of_its_threshold(membrane, expected, tmp_path):
    hh.save_model(hh.Cell.point(membrane, 100), tmp_path / "model.json")
    copies = [hh.load_model(tmp_path / "model.json").membrane, pickle.loads(pickle.dumps(membrane))]
    for copy in (membrane, membrane.replace(membrane.parameters), membrane.remove("k"), *copies):
        assert (get_given_threshold(copy, None), copy.threshold) == (expected, membrane.threshold)


@pytest.mark.parametrize(("saved", "expected"), [("0.0", None), ("-20.0", -20)])
def test_a_threshold_of_format_1_is_given_unless_it_is_zero(saved, expected, tmp_path):
    text = (Path(__file__).parents[1] / "io" / "saved" / "model-1.json").read_text()
    (tmp_path / "model.json").write_text(text.replace('"threshold": 0.0', f'"threshold": {saved}'))
    assert get_given_threshold(hh.load_model(tmp_path / "model.json"), None) == expected
