"""One interface to JAX and PyTorch, so that each test runs with both."""

import os
from types import SimpleNamespace

import numpy as np
import pytest


def get_platform(device):
    """Return where the arrays for a model on `device` belong."""
    return device if os.environ.get("HHCORE_CUDA_EMULATE") == "0" else "cpu"


@pytest.fixture
def framework_jax(jax):
    from jax.test_util import check_grads

    return SimpleNamespace(
        convert_model=lambda compiled: compiled.to_jax(),
        array=lambda x, device="cpu": jax.device_put(np.asarray(x), jax.devices(get_platform(device))[0]),
        check_gradients=lambda function, *arrays: check_grads(function, arrays, 1, eps=1e-6, atol=1e-4, rtol=1e-4),
        **{name: getattr(jax, name) for name in ("grad", "vmap", "jacrev", "jacfwd", "vjp")},
    )


@pytest.fixture
def framework_torch(torch):
    def check_gradients(function, *tensors):
        inputs = [x.requires_grad_() for x in tensors]
        assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True, fast_mode=True)

    return SimpleNamespace(
        convert_model=lambda compiled: compiled.to_torch(),
        array=lambda x, device="cpu": torch.tensor(np.asarray(x), device=get_platform(device)),
        check_gradients=check_gradients,
        **{name: getattr(torch.func, name) for name in ("grad", "vmap", "jacrev", "jacfwd", "vjp")},
    )


@pytest.fixture
def jax():
    """With float64 enabled."""
    module = pytest.importorskip("jax")
    with module.enable_x64():
        yield module


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture(params=["jax", "torch"])
def framework(request):
    return request.getfixturevalue(f"framework_{request.param}")
