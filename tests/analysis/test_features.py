"""Features against closed forms, a plain loop, SciPy and eFEL."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, curve_fit
from scipy.signal import lfilter

import hhcore as hh

T = np.arange(8001) * 0.025
LEAN = 0.025 / 6  # ms from the tip of a triangle to the top of its parabola


def triangles(peaks, t=T):
    """From -60 mV up to 40 in 1 ms and down in 2, so 1.5 ms wide at half height."""
    return np.max([np.interp(t - peak, [-1, 0, 2], [-60, 40, -60]) for peak in [-10, *peaks]], axis=0)


@pytest.fixture(scope="module")
def squid():
    return hh.simulate(hh.models.squid(), hh.CurrentDensity(hh.Step([-3, 0, 7, 20], 20, 120)), duration=150)


def test_a_train_of_known_shape():
    found = hh.features((T, triangles([10, 30, 40, 60, 90, 130, 190])), window=(20, 150))
    assert found["spike_count"] == 5
    for name, expected in {
        "peak_times": np.array([30, 40, 60, 90, 130]) + LEAN,
        "peak_voltage": [40] * 5,
        "threshold_voltage": [-60] * 5,
        "amplitude": [100] * 5,
        "half_width": [1.5] * 5,
        "ahp_minimum": [-60] * 4,
        "isis": [10, 20, 30, 40],
        "latency": 10 + LEAN,
        "adaptation": (1 / 5 + 1 / 7) / 2,
        "baseline": -60,
        "steady_state": -60,
        "sag": np.nan,
    }.items():
        np.testing.assert_allclose(found[name], expected, err_msg=name, strict=False)


@pytest.mark.parametrize("tau", [0.7, 5, 12])
def test_an_exponential_gives_its_time_constant(tau):
    found = hh.features((T, -65 + 10 * np.expm1(-np.maximum(T - 20, 0) / tau)), window=(20, 200))
    assert found["time_constant"] == pytest.approx(tau, rel=1e-3)
    assert found["time_constant_fit"] == pytest.approx(tau, rel=1e-4)
    assert found["sag"] == pytest.approx(0, abs=1e-4)


@given(st.floats(3, 80), st.integers(0, 1000))
def test_the_fitted_time_constant_is_that_of_least_squares(tau, seed):
    v = -65 + 10 * np.expm1(-np.maximum(T - 20, 0) / tau) + np.random.default_rng(seed).normal(0, 0.3, len(T))
    (_, _, best), _ = curve_fit(
        lambda t, a, b, c: a + b * np.exp(-t / c), T[840:4800] - 20, v[840:4800], (-75, 10, tau)
    )
    assert hh.features((T, v), window=(20, 200))["time_constant_fit"] == pytest.approx(best, rel=2e-4)


def test_a_result_agrees_with_its_own_spikes(squid):
    found = hh.features(squid, window=(20, 150))
    assert found["spike_count"].tolist() == squid.spike_counts.tolist()
    assert np.all(abs(found["peak_times"][3] - squid.spikes[3] - 0.3) < 0.2)
    assert np.isfinite(hh.features(squid, window=(20, 120))["sag"]).tolist() == [True, False, False, False]
    assert np.isnan(hh.features(squid)["baseline"]).all()


def test_the_threshold_is_the_model_s_or_one_for_each_member():
    result = hh.simulate(hh.models.squid_1952(), hh.CurrentDensity([10, 10]), duration=50)
    assert hh.features(result)["spike_count"].tolist() == result.spike_counts.tolist() == [4, 4]
    assert hh.features(result, threshold=[-30, 200])["spike_count"].tolist() == [4, 0]


def test_noise_on_a_flank_makes_no_more_spikes(squid):
    clean = hh.features(squid)
    noisy = hh.features((squid.t, squid.v + np.random.default_rng(0).normal(0, 1, (50, *squid.v.shape))))
    assert (noisy["spike_count"] == clean["spike_count"]).all()
    widths = np.array([noisy["half_width"][copy, 3] for copy in range(50)])
    onsets = np.array([noisy["threshold_voltage"][copy, 3] for copy in range(50)])
    np.testing.assert_allclose(np.median(widths, axis=0), clean["half_width"][3], rtol=0.08)
    np.testing.assert_allclose(np.median(onsets, axis=0), clean["threshold_voltage"][3], atol=2.5)


def test_a_trace_cut_anywhere_gives_the_right_number_or_none(squid):
    t, v = squid.t, squid.v[3]
    whole = hh.features((t, v), window=(20, 150))
    peak = round(whole["peak_times"][1] / 0.025)
    seen = set()
    for end in range(peak - 40, peak + 80, 2):
        cut = hh.features((t[:end], v[:end]), window=(20, 150))
        assert np.isnan(cut["steady_state"])
        seen.add((int(cut["spike_count"]), int(np.isfinite(cut["half_width"]).sum())))
        for name in ("peak_times", "peak_voltage", "threshold_voltage", "half_width", "isis", "ahp_minimum"):
            assert np.all(np.isnan(cut[name]) | (cut[name] == whole[name][: len(cut[name])])), name
    assert seen == {(1, 1), (2, 1), (2, 2)}
    for start in range(peak - 40, peak + 20):
        cut = hh.features((t[start:], v[start:]))["threshold_voltage"]
        assert np.all(np.isnan(cut) | (cut == whole["threshold_voltage"][-len(cut) :]))


def test_a_slow_spike_has_no_onset_even_after_an_artefact():
    v = np.interp(T, [10, 10.2, 50, 90, 130], [-60, -55, -55, 30, -60])
    found = hh.features((T, v), threshold=0)
    assert found["peak_times"] == pytest.approx([90], abs=0.0125)
    assert np.isnan([found["threshold_voltage"], found["half_width"]]).all()
    noisy = hh.features((T, v + np.random.default_rng(0).normal(0, 1, (50, len(T)))), threshold=0).to_pandas(
        spikes=True
    )
    assert len(noisy) == 50 and noisy["half_width"].isna().all()


@given(st.integers(0, 1000), st.integers(2, 60))
def test_each_trace_of_a_batch_is_measured_alone(seed, length):
    generator = np.random.default_rng(seed)
    t, v = np.cumsum(generator.uniform(0.1, 3, length)), generator.normal(0, 40, (2, 3, length)).cumsum(axis=-1) / 3
    together = hh.features((t, v))
    for index in np.ndindex(2, 3):
        for name, alone in hh.features((t, v[index])).items():
            np.testing.assert_allclose(together[name][index], alone, err_msg=name)


def test_a_batch_of_many_blocks_with_a_broken_trace():
    v = np.array([triangles(np.arange(count % 7) * 20 + 30) for count in range(80)])
    v[45, 4000:] = np.inf
    found = hh.features((T, v), window=(20, 190))
    np.testing.assert_array_equal(found["spike_count"], np.where(np.arange(80) == 45, np.nan, np.arange(80) % 7))
    assert found["isis"][76] == pytest.approx([20] * 5)
    assert (found["baseline"][45], len(found["peak_times"][45])) == (-60, 0)
    assert np.isnan([found["latency"][45], found["steady_state"][45]]).all()


def test_features_are_a_mapping_and_a_table(squid):
    found = pickle.loads(pickle.dumps(hh.features(squid, window=(20, 120))))
    assert "sag" in found and "width" not in found and len(dict(found)) == 22
    with pytest.raises(hh.ModelError, match="Did you mean 'half_width'"):
        found["halfwidth"]
    table, spikes = found.to_pandas(), found.to_pandas(spikes=True)
    assert list(table) == list(found) and table.attrs["units"]["sag"] == "mV"
    assert table.index.tolist() == [-3, 0, 7, 20]
    np.testing.assert_array_equal(table.loc[20, "isis"], found["isis"][3])
    np.testing.assert_array_equal(spikes.loc[7.0]["isis"], [*found["isis"][2], np.nan])
    assert len(hh.features((T, triangles([50]))).to_pandas()) == 1
    assert hh.features((T, triangles([]))).to_pandas(spikes=True).empty


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (T, {}, "a Result"),
        ((T, T[1:]), {}, "last axis"),
        ((T[::-1], T), {}, "times that rise"),
        (([0, 1], [[1, 2], [3]]), {}, "one length"),
        (([0, 1], ["a", "b"]), {}, "real number"),
        ((T, np.empty((0, len(T)))), {}, "at least one trace"),
        ((T, T), {"window": (5, 5)}, "later stop"),
        ((T, T), {"window": (300, 400)}, "outside the traces"),
        ((T, T), {"threshold": [0, 1]}, "threshold has shape"),
    ],
)
def test_bad_arguments_are_named(source, options, message):
    with pytest.raises(hh.ModelError, match=message):
        hh.features(source, **options)


def recorded(path):
    if path.suffix in (".txt", ".csv"):
        rows = np.loadtxt(path)
        return rows[:, 0] * (1000 if path.suffix == ".txt" else 1), rows[None, :, -1]
    return hh.read_recording(path, channel=0)


@pytest.mark.parametrize("with_command", [True, False])
def test_real_sweeps_agree_with_efel(data, with_command):
    if not (path := data.parent / "reference" / "features.json").exists():
        pytest.skip("eFEL's values are absent")
    reference = json.loads(path.read_text())
    for name, file in reference["files"].items():
        source = recorded(data / name)
        found = hh.features(
            source if with_command or isinstance(source, tuple) else (source.t, source.v), window=file["window"]
        )
        assert list(found)[:15] == list(reference["features"])
        for sweep in file["sweeps"]:
            for feature, about in reference["features"].items():
                ours, where = found[feature][sweep["sweep"]], f"{name} {sweep['sweep']} {feature}"
                if about["tolerance"] and feature in sweep:
                    theirs = np.array(sweep[feature], dtype=float)
                    allowed = about["tolerance"]["absolute"] + about["tolerance"]["per_dt"] * file["dt"]
                    assert np.shape(ours) == theirs.shape and np.isfinite(ours).all(), where
                    assert not np.any(abs(ours - theirs) > allowed), where
                elif about["tolerance"]:
                    assert np.isnan(ours).all(), where


def gaussians(t, peak_times, amplitude, sigma):
    return amplitude * np.exp(-0.5 * ((t[:, None] - np.asarray(peak_times)) / sigma) ** 2).sum(axis=1)


def make_uneven_times(seed, duration=200):
    """Intervals of 1 ms, with bursts of samples 0.005 ms apart at random times."""
    bursts = np.random.default_rng(seed).uniform(0, duration - 2, (25, 1)) + np.arange(400) * 0.005
    return np.unique(np.append(np.arange(duration + 1.0), bursts))


@pytest.mark.parametrize("seed", range(5))
def test_baseline_and_steady_state_are_means_over_time(seed):
    t = make_uneven_times(seed)
    measured = hh.features((t, -80 + 0.1 * t), window=(100, 200))
    assert measured["baseline"] == pytest.approx(-80 + 0.1 * 95)
    assert measured["steady_state"] == pytest.approx(-80 + 0.1 * 195, abs=0.006)  # the last interval is held


def test_baseline_needs_no_sample_of_its_own():
    t = np.array([0, 30, 80, 100.5, 101, 150, 200])
    assert hh.features((t, np.where(t > 100, -70, -60)), window=(100, 200))["baseline"] == -60


@pytest.mark.parametrize("seed", range(3))
def test_time_constant_fit_weighs_samples_by_time(seed):
    def respond(t):
        return -65 + 6 * np.expm1(-np.maximum(t - 20, 0) / 4) + 6 * np.expm1(-np.maximum(t - 20, 0) / 30)

    (_, _, expected), _ = curve_fit(
        lambda t, a, b, c: a + b * np.exp(-t / c), T[840:4800] - 20, respond(T[840:4800]), (-77, 10, 20)
    )
    t = np.union1d(make_uneven_times(seed), np.arange(0, 200, 0.1).round(1))
    measured = hh.features((t, respond(t)), window=(20, 200))
    assert measured["time_constant_fit"] == pytest.approx(expected, rel=0.01)


def test_repeated_times_change_no_feature(squid):
    columns = np.sort(np.append(np.arange(len(squid.t)), [0, 800, 800, 900, 4800, len(squid.t) - 1]))
    expected = hh.features((squid.t, squid.v), window=(20, 120))
    for name, values in hh.features((squid.t[columns], squid.v[:, columns]), window=(20, 120)).items():
        for index in range(4):
            np.testing.assert_array_equal(values[index], expected[name][index], err_msg=name)


@pytest.mark.parametrize("source", ["run", "population", "model"])
def test_features_use_a_given_threshold(source):
    # A rise of 20 mV crosses only the lower threshold, and is no action potential.
    membrane, levels = hh.Membrane(hh.channels.leak(0.5, -65)), [-55, -40]
    pulses = hh.CurrentDensity(hh.PulseTrain(10, width=10, period=20))
    if source == "run":
        result = hh.simulate(membrane, pulses, duration=60, threshold=levels)
    elif source == "model":
        result = hh.simulate(membrane.replace({"threshold": levels}), pulses, duration=60)
    else:
        network = hh.Network({"e": hh.Population(membrane, 2, pulses, threshold=levels)})
        result = hh.simulate(network, duration=60)["e"]
    assert hh.features(result)["spike_count"].tolist() == [3, 0]
    assert hh.features(result, threshold=-50)["spike_count"].tolist() == [3, 3]


def test_each_site_uses_the_threshold_of_its_own_membrane():
    squid = hh.models.squid()
    cell = hh.Cell.coupled({"soma": squid, "other": squid.replace({"threshold": 70})}, area=1000, coupling=1)
    result = hh.simulate(cell, hh.CurrentDensity(10), duration=50, at="all")
    assert hh.features(result)["spike_count"].tolist() == [4, 0]


@pytest.mark.parametrize("correlation", [0, 0.9, 0.995])
@pytest.mark.parametrize("sigma", [0.2, 1])
@pytest.mark.parametrize("threshold", [None, -30])
def test_noise_on_a_plateau_at_the_threshold_adds_no_spike(correlation, sigma, threshold):
    t = np.arange(0, 600, 0.05)
    v = np.where((t > 50) & (t < 300), -30 - sigma, -70) + gaussians(t, [60, 75], 55, 0.5) - gaussians(t, [80], 20, 2)
    white = np.random.default_rng(1).normal(0, sigma, (10, len(t)))
    v = v + lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white)
    assert hh.features((t, v), threshold=threshold)["spike_count"].tolist() == [2] * 10


def test_a_given_threshold_counts_small_events_above_the_noise():
    v = -60 + gaussians(T, [40, 90, 140], 6, 1) + np.random.default_rng(0).normal(0, 0.1, len(T))
    assert hh.features((T, v), threshold=-57)["spike_count"] == 3


@pytest.mark.parametrize(("max_slope", "noise"), [(14, 0.1), (14, 0.3), (20, 0.5), (40, 0.5)])
def test_noise_leaves_the_half_width_of_a_slow_upstroke(max_slope, noise):
    amplitude = 70
    sigma = amplitude * np.exp(-0.5) / max_slope
    onset = brentq(lambda x: amplitude / sigma * x * np.exp(-(x**2) / 2) - 10, 1, 10)  # in units of sigma
    expected = 2 * sigma * np.sqrt(-2 * np.log((1 + np.exp(-(onset**2) / 2)) / 2))
    v = -55 + gaussians(T, [40, 90, 140], amplitude, sigma) + np.random.default_rng(0).normal(0, noise, (10, len(T)))
    widths = np.array(list(hh.features((T, v))["half_width"]))
    np.testing.assert_allclose(widths, np.full((10, 3), expected), rtol=0.1)


@pytest.mark.parametrize("at", [None, [0.2, 0.8]])
@pytest.mark.parametrize("cells", [[1, 0, 2], [1, 0]])
def test_chosen_cells_keep_their_own_thresholds(cells, at):
    squid = hh.models.squid().replace({"threshold": [0, 60, 0]})
    network = hh.Network({"e": hh.Population(squid, 3, hh.CurrentDensity(10))})
    result = hh.simulate(network, duration=10, cells=cells, at=at)["e"]
    assert np.all(result.spike_counts[cells] == hh.features(result)["spike_count"].T)
