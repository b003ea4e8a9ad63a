"""Features that a CUDA device measures while it steps."""

import numpy as np
import pytest
from feature_cases import ALL_NAMES, STREAMED_NAMES, WINDOW, assert_features_equal, create_case

import hhcore as hh
from hhcore._backends.cuda import devices, features
from hhcore._backends.cuda.source import TOTALS
from hhcore.simulation import cuda_runner

OPTIONS = {"duration": 110, "dt": 0.1, "device": "cuda"}


@pytest.mark.parametrize("case", ["thresholds", "noise", "noise and threshold", "cable"])
def test_features_equal_those_of_the_stored_trace(case):
    arguments, options = create_case(case)
    stored = hh.simulate(*arguments, **options, **OPTIONS)
    for names in (ALL_NAMES, STREAMED_NAMES):
        result = hh.simulate(*arguments, features=names, window=WINDOW, **options, **OPTIONS)
        # The last digit of a fitted time constant depends on the device's exp.
        assert_features_equal(result.features, hh.features(stored, window=WINDOW), rtol=1e-14 * (names == ALL_NAMES))
        assert result.features["spike_count"].max() > 2 and result.state == stored.state


def test_point_neuron_with_several_sites():
    (squid, drive), _ = create_case("thresholds")
    cell, options = hh.Cell.point(squid, area=100), OPTIONS | {"at": [None, None, None]}
    expected = hh.features(hh.simulate(cell, drive, **options), window=(0.5, 90))
    actual = hh.simulate(cell, drive, features=STREAMED_NAMES, window=(0.5, 90), **options).features
    assert_features_equal(actual, expected)


@pytest.mark.parametrize("names", [STREAMED_NAMES, ["half_width", "isis"]])
def test_small_buffers_change_no_feature_and_no_trace_is_downloaded(names, monkeypatch):
    arguments, _ = create_case("thresholds")
    expected = hh.simulate(*arguments, features=names, **OPTIONS).features
    device_type, byte_counts = type(devices.open_device("cuda")), []
    copy = device_type.copy_to_host
    monkeypatch.setattr(device_type, "get_free_bytes", lambda _: 30_000)
    monkeypatch.setattr(device_type, "copy_to_host", lambda *x: byte_counts.append(x[1].nbytes) or copy(*x))
    monkeypatch.setattr(cuda_runner, "_MAX_SPIKE_CAPACITY", 1)
    monkeypatch.setattr(features, "_CHUNK_STEP_COUNT", 37)
    assert_features_equal(hh.simulate(*arguments, features=names, **OPTIONS).features, expected)
    assert 0 < max(set(byte_counts) - {TOTALS.dtype.itemsize}) < 1100  # a byte for each step


def test_failed_member_is_masked():
    drive = hh.CurrentDensity(hh.Step([10, 1e308, 12], *WINDOW))
    result = hh.simulate(hh.models.squid(), drive, features=["spike_count", "isis"], errors="mask", **OPTIONS)
    assert result.failed.tolist() == np.isnan(result.features["spike_count"]).tolist() == [False, True, False]
    assert [len(isis) > 0 for isis in result.features["isis"]] == [True, False, True]


def test_nvrtc_compiles_the_step_and_the_measurement():
    driver = pytest.importorskip("hhcore._backends.cuda.driver", exc_type=ImportError)
    kernel = hh.Simulation(hh.models.squid(), device="cuda")._batch.plan.layout
    for source in (features.enable_voltage_stream(kernel).source, features.build_feature_source()):
        assert driver.compile_cubin(source, 0, "sm_90").startswith(b"\x7fELF")


def test_selected_members_continue_with_their_noise():
    (squid, drive), _ = create_case("noise")
    options = OPTIONS | {"duration": 3}
    whole = hh.simulate(squid, drive, **options)
    selected = whole.select([4, 1])
    actual = hh.simulate(selected.model, selected.inputs, initial=selected.state, **options)
    np.testing.assert_array_equal(actual.v, hh.simulate(squid, drive, initial=whole.state, **options).v[[4, 1]])
