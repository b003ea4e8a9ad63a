"""These tests use the emulator. With HHCORE_CUDA_EMULATE=0 in the environment they use the GPU."""

import sys
from pathlib import Path

import pytest

sys.path += [
    *(str(Path(__file__).parents[1] / name) for name in ("reference", "networks", "simulation", "fields")),
    str(Path(__file__).parents[2]),
]


@pytest.fixture(autouse=True)
def select_device(cuda_device):
    pass
