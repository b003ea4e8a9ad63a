"""A replay applies what the cell received: holding levels, bias currents, padding and the time of the first sample."""

import numpy as np
import pytest
from recording_files import write_abf, write_igor, write_nwb

import hhcore as hh

CELL = hh.Cell.point(hh.Membrane(hh.channels.leak(0.1, -65)), area=10_000)  # 100 MΩ and 10 ms
BOUNDS = {"leak.gbar": (0.01, 10)}
T = np.arange(640) / 10
PULSE = 1.0 * ((T >= 11) & (T < 41))
EPOCHS = [(1, 0, 0, 100), (1, 0, -10, 300)]  # `PULSE` times 0, -10 and -20
STEPS = np.outer([0, -10, -20], PULSE)


def compute_response(bias, step):
    """V of `CELL` at the times `T`, settled at `bias` pA, with `step` pA more during `PULSE`."""
    charging = np.exp(-np.maximum(T - 41, 0) / 10) - np.exp(-np.maximum(T - 11, 0) / 10)
    return -65 + 0.1 * (bias + step * charging)


def write_monitored_abf(tmp_path, units, monitors, epochs=EPOCHS, noise=0.0):
    """The first channel is the response, and the others hold `monitors`. The file's holding level is 0."""
    channels = np.stack(np.broadcast_arrays(STEPS * 2, *monitors), axis=-1)
    counts = np.rint(128 * np.random.default_rng(0).normal(channels, noise))
    return write_abf(tmp_path / "cell.abf", counts, units=units, holding=0, epochs=epochs)


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize(("units", "scale"), [(["pA", "mV"], 1), (["mV", "pA"], 1000)])
def test_abf_holding_level_is_measured_on_the_monitor_channel(tmp_path, units, scale, noise):
    applied = np.add(STEPS, [[-70], [-60], [-50]])
    recording = hh.read_recording(write_monitored_abf(tmp_path, units, [applied], noise=noise))
    np.testing.assert_allclose(recording.command * scale, applied, atol=0.2)
    assert recording.inputs[0].waveform.values[:, 0] * scale == pytest.approx([-70, -60, -50], abs=0.2)


def test_abf_command_is_exact_if_the_monitor_agrees_within_its_noise(tmp_path):
    recording = hh.read_recording(write_monitored_abf(tmp_path, ["pA", "mV"], [STEPS], noise=1))
    np.testing.assert_array_equal(recording.target().initial, 0)
    np.testing.assert_array_equal(recording.command, STEPS)


def test_abf_channel_of_another_cell_is_not_a_monitor(tmp_path):
    other_cell = -55 + 0.02 * STEPS
    path = write_monitored_abf(tmp_path, ["pA", "mV", "mV"], [other_cell, STEPS - 70], noise=0.3)
    np.testing.assert_allclose(hh.read_recording(path).command, STEPS - 70, atol=0.1)
    path = write_monitored_abf(tmp_path, ["mV", "pA"], [other_cell], noise=0.3)
    np.testing.assert_allclose(hh.read_recording(path).command * 1000, STEPS)


@pytest.mark.parametrize(
    ("monitors", "epochs", "message"),
    [([], EPOCHS, "starts at 0 mV"), ([-70], [], "is -70 mV from it"), ([5 * STEPS], EPOCHS, "5 times its size")],
)
def test_abf_with_an_unknown_holding_potential_needs_the_argument(tmp_path, monitors, epochs, message):
    path = write_monitored_abf(tmp_path, ["pA", "mV"][: 1 + len(monitors)], monitors, epochs)
    recording = hh.read_recording(path)
    np.testing.assert_allclose(recording.current * 1000, 2 * STEPS)
    with pytest.raises(hh.ModelError, match=f"{message}.*holding="):
        recording.target()
    assert hh.read_recording(path, holding=-70).target().initial.tolist() == [-70] * 3
    assert hh.read_recording(path, holding=0).target().initial.tolist() == [0] * 3


def test_nwb_bias_current_is_part_of_the_replay_and_of_a_fit(tmp_path):
    path = write_nwb(tmp_path / "cell.nwb", [(compute_response(-100, 50), 50 * PULSE)], bias_current=-1e-10)
    recording = hh.read_recording(path)
    np.testing.assert_allclose(recording.command[0], -0.1 + 0.05 * PULSE)
    best = hh.fit(CELL, recording.target(), BOUNDS | {"leak.reversal": (-90, -40)}, starts=1)
    assert best.parameters == pytest.approx({"leak.gbar": 0.1, "leak.reversal": -65}, rel=1e-4)
    np.testing.assert_allclose(hh.read_recording(path, holding=0).command[0], 0.05 * PULSE)
    np.testing.assert_allclose(hh.read_recording(path, command=-0.1).command, -0.1)
    with pytest.raises(hh.ModelError, match=r"holding=-0\.1 to add it"):
        hh.read_recording(path, command=0)


def test_nwb_bias_current_of_nan_is_unknown(tmp_path):
    path = write_nwb(tmp_path / "cell.nwb", [(T, 50 * PULSE)], bias_current=np.nan)
    np.testing.assert_allclose(hh.read_recording(path).command[0], 0.05 * PULSE)


@pytest.mark.parametrize(("bias", "message"), [(-1e-10, "may include it already"), (-100.0, "in amperes")])
def test_nwb_ambiguous_bias_current_is_refused(tmp_path, bias, message):
    path = write_nwb(tmp_path / "cell.nwb", [(T, -100 + 50 * PULSE)], bias_current=bias)
    with pytest.raises(hh.ModelError, match=f"{message}.*holding="):
        hh.read_recording(path).target()


def test_nwb_voltage_command_relative_to_the_holding_potential(tmp_path):
    path = write_nwb(tmp_path / "cell.nwb", [(T, 10 * PULSE)] * 2, clamp="Voltage")
    with pytest.raises(hh.ModelError, match="holding="):
        hh.read_recording(path).target()
    with pytest.raises(hh.ModelError, match="each of the 2 sweeps"):
        hh.read_recording(path, holding=[-70, -60, -50])
    result = hh.simulate(CELL, hh.read_recording(path, holding=[-70, -60]).inputs, duration=80, every=20)
    np.testing.assert_allclose(result.v[:, 1:], [[-60, -60, -70, -70], [-50, -50, -60, -60]])


@pytest.mark.parametrize("is_recorded", [T < 30, T > 5, T < 0], ids=["trailing", "leading", "whole sweep"])
def test_nan_padding_is_excluded_from_a_fit(tmp_path, is_recorded):
    sweep = (compute_response(0, -50), -50 * PULSE)
    padded = tuple(np.where(is_recorded, values, np.nan) for values in sweep)
    best = hh.fit(CELL, hh.read_recording(write_nwb(tmp_path / "cell.nwb", [sweep, padded])).target(), BOUNDS, starts=1)
    assert best.parameters["leak.gbar"] == pytest.approx(0.1, rel=1e-4)


def test_a_command_with_a_gap_is_not_replayed(tmp_path):
    path = write_nwb(tmp_path / "cell.nwb", [(T, np.where(T < 30, PULSE, np.nan))])
    with pytest.raises(hh.ModelError, match="not finite"):
        hh.read_recording(path).target()
    with pytest.raises(hh.ModelError, match="not finite"):
        hh.read_recording(path, command=np.where(T < 30, PULSE, np.nan))


@pytest.mark.parametrize("start", [-20.0, 0.013, 3.6e6])
@pytest.mark.parametrize("has_features", [False, True])
def test_a_target_starts_at_the_first_sample(tmp_path, start, has_features):
    """The cell is not at rest at that sample, so the fit is right only if the initial potential applies there."""
    v = compute_response(0, -50) + 10 * np.exp(-T / 10)
    path = write_igor(tmp_path / "v.ibw", v, first=start / 1000, unit="mV")
    options = {"features": "steady_state", "window": (start + 11, start + 41)} if has_features else {}
    target = hh.read_recording(path, command=-0.05 * PULSE).target(**options)
    np.testing.assert_allclose(target.t, T, atol=1e-6)
    assert hh.fit(CELL, target, BOUNDS).parameters["leak.gbar"] == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize("start", [-20.0, 0.013])
def test_a_window_crops_the_compared_samples(tmp_path, start):
    """The samples outside the window are artifacts, and the response inside depends on the step before it."""
    v = compute_response(0, -50) + np.where(((T > 1) & (T < 20)) | (T > 50), 30, 0)
    path = write_igor(tmp_path / "v.ibw", v, first=start / 1000, unit="mV")
    recording = hh.read_recording(path, command=-0.05 * PULSE)
    target = recording.target(window=(start + 19.99, start + 50.01), weight=1 + T)
    np.testing.assert_allclose(target.t, T[200:501], atol=1e-6)
    np.testing.assert_array_equal(target.weight, 1 + T[200:501])
    assert hh.fit(CELL, target, BOUNDS, starts=1).parameters["leak.gbar"] == pytest.approx(0.1, rel=1e-3)
    with pytest.raises(hh.ModelError, match="window must contain two or more sample times"):
        recording.target(window=(start + 100, start + 200))
