"""`to_jax` and `to_torch` with device="cuda". The emulator's device memory is that of the frameworks' CPU arrays."""

import numpy as np
import pytest
from framework_models import compile_cable, compile_point, compile_unstable
from numpy.testing import assert_allclose

import hhcore as hh
from hhcore._backends.cuda.devices import open_device

pytestmark = pytest.mark.usefixtures("cuda_device")

GBAR = np.linspace(30, 40, 6).reshape(3, 2)


@pytest.fixture
def copy_sizes(cuda_device, monkeypatch):
    """The number of bytes of each copy between the host and the device."""
    device_type, sizes = type(open_device("cuda")), []
    download, upload = device_type.copy_to_host, device_type.copy_to_device
    monkeypatch.setattr(device_type, "copy_to_host", lambda *x: sizes.append(x[1].nbytes) or download(*x))
    monkeypatch.setattr(device_type, "copy_to_device", lambda *x: sizes.append(x[2].nbytes) or upload(*x))
    return sizes


def create_loss(framework, compiled):
    function = framework.convert_model(compiled)

    def compute_loss(values):
        traces = function(values)
        return sum((trace**2).mean() for trace in traces.values()), traces

    return compute_loss


def assert_agreement(framework, compile_model, values, transform=lambda x: x, rtol=1e-6, **options):
    """The traces and the gradient on CUDA must equal those on the CPU."""
    results = []
    for device in ("cuda", "cpu"):
        compute_loss = create_loss(framework, compile_model(device=device, **options))
        arrays = {name: framework.array(x, device) for name, x in values.items()}
        gradient, traces = transform(framework.grad(compute_loss, has_aux=True))(arrays)
        results.append({**gradient, **traces, "without derivatives": transform(compute_loss)(arrays)[0]})
        assert {x.device for x in results[-1].values()} == {x.device for x in arrays.values()}
    for name, expected in results[1].items():
        assert results[0][name].dtype == expected.dtype
        assert_allclose(results[0][name].tolist(), expected.tolist(), rtol=rtol, atol=1e-9)


@pytest.mark.parametrize("record", [["v"], ["v", "k.n"]], ids=str)
def test_traces_and_cotangents_stay_on_the_device(framework, copy_sizes, record):
    options = {"duration": 50, "every": None, "record": record, "parameters": "k.gbar"}
    assert_agreement(framework, compile_point, {"k.gbar": GBAR}, rtol=1e-4, **options)
    assert 0 < max(copy_sizes) < 8 * GBAR.size * 2000


@pytest.mark.parametrize("is_x64", [True, False])
def test_jit_and_vmap_keep_arrays_on_the_device(jax, framework_jax, copy_sizes, is_x64):
    options = {"duration": 50, "every": None, "parameters": "k.gbar"}
    with jax.enable_x64(is_x64):
        assert_agreement(
            framework_jax, compile_point, {"k.gbar": GBAR}, lambda x: jax.jit(jax.vmap(x)), 1e-4, **options
        )
    assert 0 < max(copy_sizes) < 8 * GBAR.size * 2000


@pytest.mark.parametrize("record", [["v"], ["v", "na.current_density"]], ids=str)
def test_a_cable_agrees_with_the_cpu(framework, record):
    values = {"na.gbar": np.linspace(90, 130, 8).reshape(2, 4), "ra": 90.0}
    assert_agreement(framework, compile_cable, values, record=record, rtol=1e-5)


def test_members_that_do_not_fit_together_fill_their_own_rows(framework, monkeypatch):
    monkeypatch.setattr(type(open_device("cuda")), "get_free_bytes", lambda _: 60_000)
    options = {"duration": 50, "every": None, "parameters": "k.gbar"}
    assert_agreement(framework, compile_point, {"k.gbar": GBAR}, rtol=1e-4, **options)


@pytest.mark.parametrize("mode", ["jacrev", "jacfwd"])
def test_jacobians_equal_the_sensitivity(framework, mode):
    compiled = compile_point(parameters="k.gbar", device="cuda")
    function = framework.convert_model(compiled)
    jacobian = getattr(framework, mode)(lambda x: function({"k.gbar": x})["v"])(framework.array(33.0, "cuda"))
    assert_allclose(jacobian.tolist(), compiled.sensitivity({"k.gbar": 33})[1]["k.gbar"].v, rtol=1e-6, atol=1e-12)


def test_a_second_pullback_repeats_the_first(framework):
    function = framework.convert_model(compile_point(parameters="k.gbar", device="cuda"))
    v, pullback = framework.vjp(lambda x: function({"k.gbar": x})["v"], framework.array(GBAR, "cuda"))
    assert pullback(v)[0].tolist() == pullback(v)[0].tolist()


def test_divergence_raises(framework):
    function = framework.convert_model(compile_unstable(device="cuda"))
    with pytest.raises(hh.SimulationError, match="finite"):
        function({"growth.gain": framework.array([0.001, 1000.0], "cuda")})
