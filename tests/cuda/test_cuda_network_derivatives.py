"""Derivatives of networks on a CUDA device agree with the CPU's, which `tests/fitting` compares with differences."""

import concurrent.futures

import numpy as np
import pytest

import hhcore as hh
from hhcore._backends.cuda.derivatives import couplings, launch
from hhcore.fitting.network import cuda_job

SQUID = hh.models.squid_1952()
SYNAPSE = hh.Graded("1/(1 + exp(-(v_pre + 45)/8))", 2.0, -10)
CLAMP = hh.VoltageClamp(hh.Steps([(0.1, -70), (9, -30)]))
NETWORK = hh.Network(
    {
        "spikes": hh.PoissonSource(2, 900),
        "points": hh.Population(hh.Cell.point(SQUID, 1000), 4, hh.CurrentClamp([2, 3, 4, 5]), initial=-65),
        "cables": hh.Population(hh.Cell.cable(SQUID, 100, 2, compartments=3), 1, CLAMP, initial=-65, source=0.9),
        "isolated": hh.Population(hh.Cell.point(SQUID, 1000), 1, initial=-50),
    },
    [
        hh.Projection("cables", "points", SYNAPSE, weight=[[0.002], [0.004]]),
        hh.Projection("points", "points", SYNAPSE, weight=np.linspace(0.001, 0.003, 8), indegree=2),
        hh.GapJunction("points", "points", pairs=np.triu_indices(4, 1), conductance=0.01),
        hh.GapJunction("points", "cables", pairs=([0, 1, 2], [0, 0, 0]), conductance=[0.01, 0.02, 0.03]),
    ],
)
OPTIONS = {
    "duration": 0.25,
    "method": "backward_euler",
    "every": 0.075,
    "record": {"points": "v", "cables": "clamp.current", "isolated": "v"},
    "cells": {"points": [3, 1, 3], "cables": [0], "isolated": [0]},
}
NAMES = ["points->points.weight", "cables->points.weight", "cables->points.reversal", "cables->points.tau"]
NAMES += ["points<->cables.conductance", "points/k.gbar", "cables/clamp.1.amplitude", "isolated/na.gbar"]
TARGET = {"points": -60, "cables": 0, "isolated": -60}


def assert_close(actual, expected):
    assert np.any(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-6 * np.abs(expected).max())


def compute_gradient(**options):
    return hh.gradient(NETWORK, parameters=NAMES, target=TARGET, **OPTIONS, **options)[1]


def test_gradient_agrees_with_the_cpu_for_any_length_of_tape_and_group_of_networks(monkeypatch):
    actual = compute_gradient(device="cuda")
    for name, expected in compute_gradient().items():
        assert_close(actual[name], expected)
    with concurrent.futures.ThreadPoolExecutor(1) as executor:
        monkeypatch.setattr(launch, "_PREFERRED_TAPE_BYTES", 0)
        monkeypatch.setattr(cuda_job, "MEMORY_FRACTION", 0)
        np.testing.assert_equal(compute_gradient(device="cuda", executor=executor), actual)


def test_sensitivity_agrees_with_the_cpu():
    network = hh.Network({"points": NETWORK.populations["points"]}, NETWORK.connections[1:3])
    names = ["points->points.weight", "points->points.reversal", "points<->points.conductance"]
    network, options = network.replace({names[0]: 0.002}), {"parameters": names, "duration": 0.3, "cells": [2]}
    actual, expected = (hh.sensitivity(network, **options, device=device)[1] for device in ("cuda", "cpu"))
    for name in names:
        assert_close(actual[name]["points"].v, expected[name]["points"].v)
        assert_close(actual[name]["points"].spikes[3], expected[name]["points"].spikes[3])


def test_nvrtc_compiles_the_kernels_of_the_connections():
    driver = pytest.importorskip("hhcore._backends.cuda.driver", exc_type=ImportError)
    assert driver.compile_cubin(couplings.build_coupling_source(), 0, "sm_90").startswith(b"\x7fELF")
