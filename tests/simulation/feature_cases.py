"""Runs whose features must equal those of their stored traces, on any device."""

import numpy as np

import hhcore as hh
from hhcore._features.names import UNITS, WHOLE_TRACE_FEATURES

ALL_NAMES = list(UNITS)
STREAMED_NAMES = [name for name in UNITS if name not in WHOLE_TRACE_FEATURES]
WINDOW = (20, 90)


def create_step(amplitudes):
    return hh.Step(amplitudes, *WINDOW)


def create_case(name):
    """Return the positional and the keyword arguments of `simulate`."""
    squid, drive = hh.models.squid(), create_step(np.array([-3, 0, 7, 12, 80.0]))
    cable = hh.Cell.cable(squid, length=3000, diameter=10, compartments=9)
    return {
        "single": ((squid, hh.CurrentDensity(create_step(10))), {}),
        "grid": ((squid.replace({"na.gbar": [[100], [130]]}), hh.CurrentDensity(drive)), {}),
        "thresholds": ((squid, hh.CurrentDensity(drive)), {"threshold": np.array([[-30], [10]])}),
        "noise": ((squid, hh.CurrentDensity(drive + hh.Noise(2, tau=1, seed=1))), {}),
        "noise and threshold": ((squid, hh.CurrentDensity(drive + hh.Noise(2, tau=1, seed=1))), {"threshold": -20}),
        "cable": ((cable, hh.CurrentClamp(create_step(4), at=0.0)), {"at": [0.0, 0.43, 1.0]}),
        "cables": ((cable, hh.CurrentClamp(drive * 0.5, at=0.0)), {"at": [0.1, 0.77]}),
    }[name]


CASES = ["single", "grid", "thresholds", "noise", "noise and threshold", "cable", "cables"]


def assert_features_equal(actual, expected, rtol=0.0):
    assert actual.shape == expected.shape
    np.testing.assert_array_equal(actual._values.spike_counts, expected._values.spike_counts)
    for name, values in actual._values.arrays.items():
        np.testing.assert_allclose(values, expected._values.arrays[name], rtol=rtol, atol=rtol, err_msg=name)
