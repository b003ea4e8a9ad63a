"""A large batch that serves one run keeps no copy of its state."""

import numpy as np
import pytest

import hhcore as hh


@pytest.mark.parametrize("method", ["second_order", "adaptive"])
def test_failure_is_located_as_in_a_simulation(method):
    rates = np.zeros(2**15)
    rates[[5, -1]] = 4, 8
    mechanism = hh.Mechanism("m", parameters={"k": rates}, define={"x": "sqrt(1 - k*t)"}, currents={"nonspecific": "x"})
    model, options = hh.Membrane([hh.channels.leak(), mechanism]), {"initial": -65, "method": method}
    with pytest.raises(hh.SimulationError) as expected:
        hh.Simulation(model, **options).run(0.5)
    with pytest.raises(hh.SimulationError) as actual:
        hh.simulate(model, duration=0.5, **options)
    assert str(actual.value) == str(expected.value)
    assert np.flatnonzero(actual.value.result.failed).tolist() == [5, 2**15 - 1]
    np.testing.assert_array_equal(actual.value.result.v, expected.value.result.v)
