"""`to_jax` under `jit`, whose programs call back into the engine."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from framework_models import compile_cable, compile_point, compile_unstable
from numpy.testing import assert_allclose, assert_array_equal

import hhcore as hh
from hhcore.fitting.differentiable_run import DifferentiableRun


def create_loss(compiled, name):
    function = compiled.to_jax()
    return lambda x: ((function({name: x})["v"] + 60) ** 2).mean()


def test_jit_passes_the_gradient_check(jax):
    from jax.test_util import check_grads

    function = jax.jit(jax.vmap(compile_cable().to_jax(), ({"na.gbar": 0, "ra": None},)))
    values = {"na.gbar": np.linspace(90, 130, 8).reshape(2, 4), "ra": 90.0}
    check_grads(function, (values,), 1, eps=1e-6, atol=1e-4, rtol=1e-4)


def test_float32_is_only_the_type_of_the_arrays(jax):
    compiled = compile_point()
    expected_loss, expected = compiled.gradient({"k.gbar": 33}, target=-60)
    with jax.enable_x64(False):
        assert_array_equal(
            jax.jit(compiled.to_jax())({"k.gbar": 33})["v"], np.float32(compiled.simulate({"k.gbar": 33}).v)
        )
        loss, derivative = jax.jit(jax.value_and_grad(create_loss(compiled, "k.gbar")))(33.0)
    assert loss.dtype == derivative.dtype == np.float32
    assert_allclose([loss, derivative], [expected_loss, expected["k.gbar"]], rtol=1e-5)
    assert compiled.to_jax()({"k.gbar": jax.numpy.bfloat16(33), "na.gbar": 120.0})["v"].dtype == np.float32


def test_a_compiled_gradient_runs_forward_once(jax, monkeypatch):
    calls, compute_traces = [], DifferentiableRun.compute_traces
    monkeypatch.setattr(DifferentiableRun, "compute_traces", lambda run: calls.append(run) or compute_traces(run))
    differentiate = jax.jit(jax.value_and_grad(create_loss(compile_point(), "k.gbar")))
    jax.block_until_ready([differentiate(30.0), differentiate(31.0)])
    assert len(calls) == 2


def test_a_platform_without_shared_memory_gets_copies(jax):
    from hhcore._frameworks.jax_function import _lower
    from hhcore._frameworks.operations import Forward
    from hhcore._frameworks.signature import Signature

    compiled, gbar = compile_point(), np.array([30.0, 33.0])
    forward = Forward(Signature(compiled, ("k.gbar",)))
    (v,) = jax.jit(lambda x: _lower("cuda", x, operation=forward, dtype=np.dtype(np.float32)))(gbar)
    assert_array_equal(v, np.float32(compiled.simulate({"k.gbar": gbar}).v))


def test_scan_and_checkpoint_differentiate_each_iteration(jax):
    compiled, gbar = compile_point(), np.array([30.0, 33, 36])
    expected = compiled.gradient({"k.gbar": gbar}, target=-60)[1]["k.gbar"]
    for compute_loss in (create_loss(compiled, "k.gbar"), jax.checkpoint(create_loss(compiled, "k.gbar"))):
        assert_allclose(jax.grad(lambda x, body=compute_loss: jax.lax.map(body, x).sum())(gbar), expected, rtol=1e-8)


def test_threads_share_a_compiled_gradient(jax):
    compiled, gbar = compile_point(duration=50), np.linspace(30, 40, 64, dtype=np.float32)
    differentiate = jax.jit(jax.grad(create_loss(compiled, "k.gbar")))
    with jax.enable_x64(False):
        expected = [float(differentiate(x)) for x in gbar]
    with ThreadPoolExecutor(4) as executor:
        assert [float(x) for x in executor.map(differentiate, gbar)] == expected


def test_errors_under_jit_keep_their_messages(jax):
    function = jax.jit(compile_unstable().to_jax())
    with pytest.raises(hh.ModelError, match="do not broadcast"):
        function({"growth.gain": np.ones(2), "leak.gbar": np.ones(3)})
    for values, message in [
        ({"leak.gbar": -1.0}, "gbar must be non-negative"),
        ({"growth.gain": 1e3}, "SimulationError"),
    ]:
        with pytest.raises(jax.errors.JaxRuntimeError, match=message):
            jax.block_until_ready(function(values))
    assert np.isfinite(function({"leak.gbar": 1.0})["v"]).all()
