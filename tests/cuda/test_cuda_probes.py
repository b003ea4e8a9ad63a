"""Probes and membrane currents on CUDA agree with the CPU's."""

import numpy as np
import pytest
from field_models import (
    ELECTRODES,
    assert_traces_close,
    build_cable,
    build_network,
    build_probes,
    build_tree,
    build_tree_inputs,
)

import hhcore as hh

OPTIONS = {"duration": 1.5, "dt": 0.025, "every": 0.1, "record": "membrane_current", "at": "all"}


@pytest.mark.parametrize("is_tree", [True, False])
def test_cells_agree(is_tree):
    cell, inputs = build_tree(), build_tree_inputs()
    if not is_tree:
        cell, inputs = build_cable(compartments=1), hh.CurrentClamp(hh.Sine(0.1, 300))
    probes = build_probes() | {"swept": hh.PotentialProbe(ELECTRODES, [0.2, 0.3, 0.4])}
    expected, actual = (hh.simulate(cell, inputs, probes=probes, device=x, **OPTIONS) for x in ("cpu", "cuda"))
    for name in expected.names:
        assert_traces_close(actual[name], expected[name], 1e-6)


def test_networks_agree():
    expected, actual = (
        hh.simulate(build_network(), probes=build_probes(), device=x, **OPTIONS) for x in ("cpu", "cuda")
    )
    assert_traces_close(actual["line"], expected["line"], 1e-6)
    assert_traces_close(actual["trees"]["membrane_current"], expected["trees"]["membrane_current"], 1e-6)


def test_gradients_agree():
    options = {
        "parameters": ["na.gbar", "diameter", "line.positions"],
        "probes": build_probes(),
        "target": 0,
        "duration": 1,
    }
    expected, actual = (
        hh.gradient(build_cable(), hh.CurrentClamp(0.5), device=x, **options)[1] for x in ("cpu", "cuda")
    )
    for name, derivative in expected.items():
        np.testing.assert_allclose(actual[name], derivative, rtol=1e-5)
