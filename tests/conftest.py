import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads only fight those of other tests
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the same for PyTorch

settings.register_profile(
    "quick",
    max_examples=30,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def values():
    """Right answers from independent solvers."""
    return json.loads((ROOT / "tests" / "values.json").read_text())


@pytest.fixture(scope="session")
def data():
    """The folder of other people's files, which the project does not carry."""
    folder = Path(os.environ.get("HHCORE_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the folder of public test data is absent")
    return folder


@pytest.fixture(scope="session")
def cache_directory(tmp_path_factory):
    return os.environ.get("HHCORE_CACHE_DIR") or str(tmp_path_factory.mktemp("kernels"))


@pytest.fixture
def cuda_device(monkeypatch, cache_directory):
    """Make device="cuda" the emulator, unless the environment has HHCORE_CUDA_EMULATE=0."""
    monkeypatch.setenv("HHCORE_CACHE_DIR", cache_directory)
    if os.environ.get("HHCORE_CUDA_EMULATE") != "0":
        if sys.platform != "linux" or not shutil.which("c++"):
            pytest.skip("the emulator is tested on Linux, with a C++ compiler")
        monkeypatch.setenv("HHCORE_CUDA_EMULATE", "1")


def pytest_itemcollected(item):
    if "cuda_device" in item.fixturenames:
        item.add_marker("cuda")
