"""The calls of the CUDA driver, through the real bindings into a mock library that runs the emulator's kernels."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
import concurrent.futures, sys
import numpy as np, pytest, hhcore as hh
from hhcore._backends.cuda import driver, emulator
from network_cases import cable, medley

def get_library_handle(source, shared_size, architecture):
    assert architecture == "sm_90"
    return emulator._load_library(source, shared_size)._handle.to_bytes(8, sys.byteorder)

driver.compile_cubin = get_library_handle
assert hh.build_info()["devices"] == ["cpu", "cuda:0", "cuda:1"]
with concurrent.futures.ThreadPoolExecutor(1) as executor:
    for model, inputs, options in [(cable(), hh.CurrentClamp([0.1, 0.3]), {"executor": executor}), (medley(), (), {})]:
        options |= {"duration": 2, "dt": 0.025}
        states = [hh.simulate(model, inputs, device=x, **options).state for x in ("cpu", "cuda:1")]
        for name, expected in states[0]._values.items():
            np.testing.assert_allclose(states[1]._values[name], expected, atol=1e-6)
with pytest.raises(hh.ModelError, match="the number of CUDA devices is 2"):
    hh.simulate(cable(), duration=1, device="cuda:2")
with pytest.raises(MemoryError):
    driver.Gpu(0).allocate(2**31)
"""


def test_cells_and_networks_run_through_the_bindings(tmp_path):
    pytest.importorskip("hhcore._backends.cuda.driver", exc_type=ImportError)
    if os.environ["HHCORE_CUDA_EMULATE"] != "1":
        pytest.skip("the other tests call the real driver")
    source = Path(__file__).with_name("mock_driver.cpp")
    subprocess.run(["c++", "-std=c++17", "-shared", "-fPIC", source, "-o", tmp_path / "libcuda.so.1"], check=True)
    variables = {"LD_LIBRARY_PATH": str(tmp_path), "HHCORE_CUDA_EMULATE": "0", "PYTHONPATH": os.pathsep.join(sys.path)}
    process = subprocess.run(
        [sys.executable, "-c", PROGRAM], env=os.environ | variables, capture_output=True, text=True
    )
    assert (process.returncode, process.stderr) == (0, "")
