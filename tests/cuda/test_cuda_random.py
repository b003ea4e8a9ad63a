"""CUDA kernels draw the same random numbers as the CPU's."""

import numpy as np
import pytest
from stochastic_models import build_network, build_point_batch, build_tree
from test_cuda_runs import get_kernel

import hhcore as hh


@pytest.mark.parametrize("build_cell", [build_point_batch, build_tree])
def test_stochastic_channels_match_the_cpu(build_cell):
    cell, options = build_cell(), {"dt": 0.05, "record": ["v", "na.open_count"]}
    expected = hh.simulate(cell, duration=2, initial=-50, **options)
    first = hh.simulate(cell, duration=1, initial=-50, device="cuda", **options)
    second = hh.simulate(cell, duration=1, initial=first.state, device="cuda", **options)
    np.testing.assert_array_equal(first["na.open_count"], expected["na.open_count"][..., :21])
    np.testing.assert_array_equal(second["na.open_count"], expected["na.open_count"][..., 20:])
    np.testing.assert_allclose(second.v, expected.v[..., 20:], rtol=0, atol=1e-5)


def test_nvrtc_compiles_the_draws():
    driver = pytest.importorskip("hhcore._backends.cuda.driver", exc_type=ImportError)
    kernel = get_kernel(build_point_batch(), (), dtype="float32")
    assert driver.compile_cubin(kernel.source, kernel.shared_sizes[-1], "sm_90").startswith(b"\x7fELF")


def test_stochastic_network_matches_the_cpu():
    options = {"duration": 3, "dt": 0.05, "record": "k.open_count"}
    actual, expected = (hh.simulate(build_network(), device=device, **options) for device in ("cuda", "cpu"))
    for name in expected:
        np.testing.assert_array_equal(actual[name]["k.open_count"], expected[name]["k.open_count"])
