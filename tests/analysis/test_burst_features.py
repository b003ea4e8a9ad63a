"""The features of bursts, the input resistance and the steepest slopes, against closed forms and eFEL."""

import numpy as np
import pytest

import hhcore as hh

BURST_NAMES = ["burst_count", "spikes_per_burst", "burst_period", "duty_cycle"]
T = np.arange(20_001) * 0.05


def create_trace(peak_times, sigma=0.4):
    return -65 + 90 * np.exp(-0.5 * ((T[:, None] - np.asarray(peak_times)) / sigma) ** 2).sum(axis=1)


def measure_bursts(peak_times, window=None):
    measured = hh.features((T, create_trace(peak_times)), window=window, threshold=0)
    return [measured[name].item() for name in BURST_NAMES]


@pytest.mark.parametrize("seed", range(6))
def test_regular_bursts_have_their_period_and_duty_cycle(seed):
    rng = np.random.default_rng(seed)
    period, offsets = rng.uniform(150, 210), np.cumsum([0, *rng.uniform(5, 14, rng.integers(1, 7))])
    times = (100 + period * np.arange(4)[:, None] + offsets).ravel()
    assert measure_bursts(times) == pytest.approx([4, len(offsets), period, offsets[-1] / period], rel=1e-4)


def test_truncated_bursts_are_counted_and_enter_no_mean():
    times = (100 + 200 * np.arange(4)[:, None] + 10 * np.arange(5)).ravel()
    assert measure_bursts(times, (115, 725)) == pytest.approx([4, 5, 200, 0.2])
    assert measure_bursts(times, (115, 325)) == pytest.approx([2, np.nan, np.nan, np.nan], nan_ok=True)
    assert measure_bursts([*times, 220, 900]) == pytest.approx([4, 5, 200, 0.2])  # a single spike is no burst


@pytest.mark.parametrize(
    "times",
    [
        [],
        [100, 110],
        np.arange(50, 950, 25),
        20 + np.cumsum(60 - 50 * 0.7 ** np.arange(15)),
        20 + np.cumsum(5 + np.random.default_rng(0).exponential(8, 60)),
    ],
    ids=["silent", "doublet", "tonic", "adapting", "irregular"],
)
def test_train_without_two_classes_of_intervals_has_no_burst(times):
    assert measure_bursts(times) == pytest.approx([0, np.nan, np.nan, np.nan], nan_ok=True)


def test_result_without_traces_gives_the_features_of_its_spike_times():
    model = hh.models.stomatogastric().replace(
        {"na.gbar": hh.models.stomatogastric().parameters["na.gbar"] * np.array([1, 0])}
    )
    options = {"duration": 2000, "threshold": -10, "initial": -60}
    expected = hh.features(hh.simulate(model, **options), window=(500, 2000))
    actual = hh.features(result := hh.simulate(model, record=(), **options), window=(500, 2000))
    assert set(actual) == {"spike_count", "isis", "latency", "adaptation", *BURST_NAMES}
    assert actual["burst_count"][0] > 4 and actual["burst_period"][0] == pytest.approx(250, rel=0.2)
    for name in ("spike_count", *BURST_NAMES):
        np.testing.assert_allclose(actual[name][0], expected[name][0], rtol=0.02, err_msg=name)
    np.testing.assert_array_equal(actual["isis"][0], np.diff(result.spikes[0][result.spikes[0] >= 500]))
    with pytest.raises(KeyError, match="half_width was not measured"):
        actual["half_width"]
    with pytest.raises(hh.ModelError, match="threshold= needs a result that recorded v"):
        hh.features(result, threshold=0)


def test_population_without_traces_gives_a_row_for_each_cell():
    sources = hh.SpikeSource([[30, 32, 60, 62, 90, 92], [5]])
    measured = hh.features(hh.simulate(hh.Network({"s": sources}), duration=120, record=())["s"])
    assert measured["burst_count"].tolist() == [3, 0] and measured["burst_period"][0] == pytest.approx(30)


def test_steepest_slopes_of_a_gaussian():
    measured = hh.features((T, create_trace([100, 300], sigma=1)), threshold=0)
    np.testing.assert_allclose(measured["max_upstroke"], [90 / np.e**0.5] * 2, rtol=1e-3)
    np.testing.assert_allclose(measured["max_downstroke"], [-90 / np.e**0.5] * 2, rtol=1e-3)


def test_input_resistance_of_a_passive_membrane():
    membrane = hh.Membrane([hh.Channel("leak", 0.5, -70)])  # 2 kΩ·cm², and 200 MΩ over 1000 µm²
    cell, step = hh.Cell.point(membrane, area=1000), hh.Step([-0.1, 0.05], 100, 200)
    for model, stimulus, expected, unit in [
        (cell, hh.CurrentClamp(step + 0.02), 200, "MΩ"),
        (cell, hh.CurrentDensity(hh.Steps([(100, 0.1), (100, [-1, 1])])), 200, "MΩ"),
        (cell, hh.CurrentClamp(hh.Sampled([0, 100, 100, 200], [0, 0, -0.1, -0.1])), 200, "MΩ"),
        (membrane, hh.CurrentDensity(step), 2, "kΩ·cm²"),
        (cell, hh.CurrentClamp(step + hh.Sine(0.01, 10)), np.nan, "MΩ"),
        (cell, hh.CurrentClamp(0.1), np.nan, "MΩ"),
    ]:
        measured = hh.features(hh.simulate(model, stimulus, duration=200, dt=0.025), window=(100, 200))
        np.testing.assert_allclose(measured["input_resistance"], expected, rtol=1e-6)
        assert measured.units["input_resistance"] == unit


def test_fit_compares_the_new_features():
    cell = hh.Cell.point(hh.models.squid(), area=1000)
    stimulus = hh.CurrentClamp(hh.Step([-0.01, 0.1], 10, 50))
    result = hh.simulate(cell, stimulus, duration=50, dt=0.025)
    target = hh.Target(stimulus, result.t, result.v, features=["input_resistance", "max_upstroke"], window=(10, 50))
    bounds = {"na.gbar": (90, 160), "k.gbar": (30, 45)}
    fitted = hh.fit(cell.replace({"na.gbar": 100, "k.gbar": 40}), target, bounds, dt=0.025)
    assert fitted.parameters == pytest.approx({"na.gbar": 120, "k.gbar": 36}, rel=0.02)


def test_features_agree_with_efel():
    efel = pytest.importorskip("efel")

    def measure_both(result, index, window, names, **extra):
        efel.reset()
        for name, value in {
            "interp_step": result.dt,
            "Threshold": -10.0,
            "ignore_first_ISI": 0,
            "strict_burst_factor": 4.0,
        }.items():
            efel.set_setting(name, value)
        trace = {"T": result.t, "V": result.v[index], "stim_start": [window[0]], "stim_end": [window[1]], **extra}
        measured = hh.features(result, window=window, threshold=-10)
        return {name: values[index] for name, values in measured.items()}, efel.get_feature_values([trace], names)[0]

    cell = hh.Cell.point(hh.models.squid(), area=1000)
    result = hh.simulate(cell, hh.CurrentClamp(hh.Step([-0.03, 0.1], 100, 200)), duration=250)
    actual, expected = measure_both(result, 0, (100, 200), ["ohmic_input_resistance_vb_ssse"], stimulus_current=[-0.03])
    assert actual["input_resistance"] == pytest.approx(expected["ohmic_input_resistance_vb_ssse"][0], rel=1e-4)
    actual, expected = measure_both(result, 1, (100, 200), ["AP_peak_upstroke", "AP_peak_downstroke"])
    np.testing.assert_allclose(actual["max_upstroke"], expected["AP_peak_upstroke"], rtol=1e-6)
    np.testing.assert_allclose(actual["max_downstroke"], expected["AP_peak_downstroke"], rtol=1e-6)

    pulses = hh.CurrentClamp(hh.PulseTrain([0.15], 50, 220, start=100))
    result = hh.simulate(cell, pulses, duration=950)
    names = ["strict_burst_number", "spikes_per_burst", "burst_begin_indices", "burst_end_indices", "peak_time"]
    actual, expected = measure_both(result, 0, (0, 950), names)
    starts, ends = (expected["peak_time"][expected[f"burst_{x}_indices"]] for x in ("begin", "end"))
    assert actual["burst_count"] == expected["strict_burst_number"][0] == 4
    assert actual["spikes_per_burst"] == np.mean(expected["spikes_per_burst"])
    assert actual["burst_period"] == pytest.approx(np.diff(starts).mean(), abs=result.dt)
    assert actual["duty_cycle"] == pytest.approx(np.mean(ends - starts) / np.diff(starts).mean(), rel=1e-3)
