import tracemalloc

import numpy as np
import pytest

import hhcore as hh
from hhcore.analysis import spike_trains

SQUID = hh.models.squid()
PUBLISHED = {
    "gA0_gL005": {"a.gbar": 0},
    "gA20_tauA0_gL005": {"a.tau_b": 0},
    "gA20_tauA20_gL005": {},
    "fig2_gL005": {},
    "fig2_gL01": {"leak.gbar": 0.1},
    "fig2_gL015": {"leak.gbar": 0.15},
    "fig2_gL02": {"leak.gbar": 0.2},
}


@pytest.mark.parametrize("column", PUBLISHED)
def test_the_published_shriki_curves(data, column):
    table = np.genfromtxt(data / "shriki_fi.csv", delimiter=",", names=True)
    model = hh.models.shriki().replace(PUBLISHED[column])
    curve = hh.fi_curve(model, density=table["I_uA_cm2"], duration=500, dt=0.005, initial=-72.73)
    assert np.abs(curve.counts - table[column] / 2).max() <= 1


def test_the_squids_rate_jumps_and_connor_stevens_rises_from_zero():
    squid = hh.fi_curve(SQUID, density=np.linspace(5, 8, 61)).steady_rate
    connor = hh.fi_curve(hh.models.connor_stevens(), density=np.linspace(8, 8.5, 101), duration=2000).steady_rate
    assert squid[0] == connor[0] == 0
    assert squid[squid > 0].min() > 45
    assert connor[connor > 0].min() < 3


def test_the_measures_are_those_of_the_spike_trains():
    curve = hh.fi_curve(SQUID, density=[0, 4, 6, 10, 20], duration=500)
    spikes = hh.simulate(SQUID, hh.CurrentDensity(10), duration=500).spikes
    assert curve.counts[:4].tolist() == [0, 1, 2, len(spikes)]
    assert curve.rate[3] == 2 * len(spikes)
    assert curve.steady_rate[:4] == pytest.approx([0, 0, 0, 1000 / (spikes[-1] - spikes[-2])], rel=1e-4)
    assert np.isnan(curve.latency[0])
    assert curve.latency[3] == pytest.approx(spikes[0])
    assert curve.gain == pytest.approx(np.polyfit(curve.drive[1:], curve.rate[1:], 1)[0])


def test_leak_shifts_the_shriki_curve_and_hardly_changes_its_gain():
    leaky = hh.models.shriki().replace({"leak.gbar": np.array([[0.05], [0.1], [0.2]])})
    curve = hh.fi_curve(leaky, density=np.linspace(0, 5, 51), duration=500)
    assert curve.rate.shape == (3, 51)
    assert np.all(np.diff((curve.counts > 0).argmax(axis=1)) > 0)
    assert np.ptp(curve.gain) < 0.12 * curve.gain.mean()


def test_rheobase_is_the_edge_of_firing():
    model = hh.models.connor_stevens().replace({"a.gbar": [47.7, 40]})
    least = hh.rheobase(model)
    assert 8.1 < least[0] < 8.2
    assert (hh.fi_curve(model, density=least * [[1 - 2e-4], [1]]).counts > 0).tolist() == [
        [False] * 2,
        [True] * 2,
    ]


def test_rheobase_is_in_the_models_own_unit():
    cable = hh.Cell.cable(SQUID, 20, 20, compartments=3)
    assert hh.rheobase(cable, 100) == pytest.approx(hh.rheobase(SQUID, 100) * cable.area * 1e-5, rel=1e-3)
    assert hh.rheobase(SQUID, 300, spikes=10) == pytest.approx(6.2, abs=0.1)
    assert hh.rheobase(hh.models.stomatogastric()) == 0
    with pytest.raises(hh.ModelError, match="no drive up to"):
        hh.rheobase(hh.Membrane([hh.channels.leak()]), 10, spikes=2)


def test_fi_curve_needs_one_kind_of_drive():
    with pytest.raises(hh.ModelError, match="either density"):
        hh.fi_curve(SQUID)


def test_rheobase_finds_a_count_that_only_a_narrow_range_reaches():
    least = hh.rheobase(SQUID, 200, spikes=22)
    assert hh.fi_curve(SQUID, density=[0.999 * least, least], duration=200).counts.tolist() == [21, 22]


def test_rheobase_does_not_take_a_failure_for_silence():
    gate = hh.Gate("g", inf="sqrt(-v-40)", tau=1)
    fragile = hh.Membrane([hh.channels.leak(0.1, -65), hh.Channel("x", 0.1, -80, gate)])
    with pytest.raises(hh.SimulationError):
        hh.rheobase(fragile, 100)


def test_repeats_of_one_drive_have_no_gain():
    assert np.isnan(hh.fi_curve(hh.models.squid(), [0, 0, 7.1, 7.1, 7.1], duration=20).gain)


@pytest.mark.parametrize("numerics", [{}, {"dt": 0.01}, {"method": "adaptive", "dt": 2}])
def test_fi_curve_counts_spikes_that_peak_below_zero(numerics):
    drives = [10, 60, 90, 110]
    curve = hh.fi_curve(SQUID, drives, duration=200, **numerics)
    expected = hh.fi_curve(SQUID, drives, duration=200, threshold=-35, **numerics)
    assert np.abs(curve.counts - expected.counts).max() <= 1  # a spike may be unfinished at the end
    np.testing.assert_allclose(curve.steady_rate, expected.steady_rate, rtol=2e-3)
    assert len(curve.spikes[3]) == curve.counts[3] > 25
    assert curve.result.spike_counts[3] == 1  # crossings of 0 mV
    assert curve.result.method == ("second_order" if numerics == {"dt": 0.01} else "adaptive")


def test_fi_curve_uses_a_given_threshold_and_ignores_that_of_the_catalogue():
    model = hh.models.shriki().replace({"na.reversal": 30})  # so its spikes stay below its default threshold
    assert hh.fi_curve(SQUID.replace({"threshold": 0}), 90, duration=100).counts == 1
    assert hh.fi_curve(SQUID, 90, duration=100, threshold=0).counts == 1
    expected = hh.fi_curve(model, 5, duration=100, threshold=-10).counts
    assert hh.fi_curve(model, 5, duration=100).counts == expected > 0
    assert hh.fi_curve(model.replace({"threshold": 30}), 5, duration=100).counts == 0


def test_the_rate_is_zero_in_depolarisation_block():
    curve = hh.fi_curve(SQUID, [170, 200, 300], duration=200)
    assert curve.steady_rate.tolist() == [0, 0, 0]
    assert curve.counts.tolist() == [2, 1, 1]


@pytest.mark.parametrize(
    "model",
    [
        hh.Membrane(hh.channels.leak()),
        hh.Cell.cable(hh.Membrane(hh.channels.leak()), 200, 1),
        hh.models.h_current(),
        SQUID.remove("na"),
    ],
)
def test_a_model_without_action_potentials_has_no_threshold(model):
    assert not hh.fi_curve(model, np.geomspace(1, 1000, 20), duration=50).counts.any()
    with pytest.raises(hh.ModelError, match="no drive up to"):
        hh.rheobase(model, 50)
    assert np.isnan(hh.pulse_threshold(model, [0.05, 0.3, 2], wait=10)).all()


def test_rheobase_is_nan_for_a_member_that_cannot_fire():
    least = hh.rheobase(SQUID.replace({"na.gbar": [120, 0]}), 50)
    np.testing.assert_allclose(least, [hh.rheobase(SQUID, 50, threshold=0), np.nan], rtol=2e-4)


@pytest.mark.parametrize("numerics", [{}, {"dt": 0.025}])
def test_a_run_in_chunks_gives_the_same_spikes(monkeypatch, numerics):
    options = {"density": [[0], [10], [90]], "duration": 99.95, "initial": [-65, -70], **numerics}
    expected = hh.fi_curve(SQUID, **options)
    monkeypatch.setattr(spike_trains, "_CHUNK_SAMPLE_COUNT", 1)
    curve = hh.fi_curve(SQUID, **options)
    assert curve.result.t.tolist() == pytest.approx([0, 99.95]) and curve.result.names == ()
    for index in np.ndindex(3, 2):
        np.testing.assert_allclose(curve.spikes[index], expected.spikes[index], atol=0.01 if not numerics else 1e-9)
        np.testing.assert_allclose(curve.result.spikes[index], expected.result.spikes[index], atol=0.01)


@pytest.mark.parametrize("numerics", [{}, {"dt": 0.025}])
def test_a_failure_in_one_chunk_leaves_the_other_members_complete(monkeypatch, numerics):
    monkeypatch.setattr(spike_trains, "_CHUNK_SAMPLE_COUNT", 1)
    failing = hh.Mechanism("failing", parameters={"rate": [0, 0.1]}, states={"x": "rate * x**2"}, initial={"x": 1})
    with pytest.raises(hh.SimulationError, match="member 1") as raised:
        hh.fi_curve(SQUID.add(failing), 10, duration=50, initial=-65, **numerics)
    assert raised.value.result.failed.tolist() == [False, True]
    assert raised.value.result.spike_counts[0] == 4


def test_fi_curve_keeps_no_whole_traces(monkeypatch):
    monkeypatch.setattr(spike_trains, "_CHUNK_SAMPLE_COUNT", 2**14)
    hh.fi_curve(SQUID, np.zeros(100), duration=1)
    tracemalloc.start()
    try:
        hh.fi_curve(SQUID, np.zeros(100), duration=1000)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak_bytes < 100 * 10_000 * 8 / 4
