"""Comparing a compiled run with the reference's."""

import numpy as np

import hhcore as hh
from hhcore import reference
from hhcore._equations.specialization import get_system

METHODS = ["second_order", "backward_euler"]
MILLIVOLTS = 1e-6
SHARE = 1e-7  # of its largest size, for everything but V: about what 1e-6 mV does to a gate


def assert_agree(model, inputs=(), **arguments):
    """Run both simulators and compare all that they return. Gives the reference's result."""
    arguments = {"dt": 0.025} | arguments  # the reference has only fixed steps
    found, expected = hh.simulate(model, inputs, **arguments), reference.simulate(model, inputs, **arguments)
    np.testing.assert_array_equal(found.t, expected.t)
    assert (found.names, found.state.t, set(found.state)) == (
        expected.names,
        expected.state.t,
        set(expected.state),
    )
    for name in expected.names:
        _assert_close(name, found[name], expected[name])
    for name in expected.state:
        _assert_close(name, found.state[name], expected.state[name])
    np.testing.assert_array_equal(found.spike_counts, expected.spike_counts, strict=True)
    for index in np.ndindex(expected.spike_counts.shape):
        np.testing.assert_allclose(found.spikes[index], expected.spikes[index], rtol=0, atol=1e-6)
    return expected


def every_name(membrane):
    """All that can be recorded of a membrane."""
    return list(get_system(membrane).observables)


def _assert_close(name, found, expected):
    assert np.shape(found) == np.shape(expected), name
    tolerance = MILLIVOLTS if name == "v" else SHARE * np.max(np.abs(expected)) + 1e-12
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance, equal_nan=False, err_msg=name)
