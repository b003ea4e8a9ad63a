"""What `to_jax` and `to_torch` have in common."""

import pickle
import sys

import numpy as np
import pytest
from framework_models import NAMES, POINT, compile_cable, compile_network, compile_point, compile_unstable
from numpy.testing import assert_allclose, assert_array_equal

import hhcore as hh
from hhcore.fitting.differentiable_run import DifferentiableRun


def convert_values(framework, values):
    return {name: framework.array(x) for name, x in values.items()}


def create_loss(function):
    return lambda values: ((function(values)["v"] + 60) ** 2).mean(-1).sum()


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"k.gbar": 30.0},
        {"na.gbar": [110.0]},
        {"na.gbar": 0.0, "stimulus.amplitude": [[0.2]]},
        {"stimulus.amplitude": [0.1, 0.2, 0.3], "k.gbar": [[30.0], [40.0]], "na.gbar": 110},
    ],
    ids=str,
)
def test_traces_equal_those_of_simulate(framework, values):
    compiled = compile_point(record=["v", "k.n"])
    traces = framework.convert_model(compiled)(convert_values(framework, values))
    expected = compiled.simulate(values)
    assert list(traces) == ["v", "k.n"]
    for name, trace in traces.items():
        assert trace.shape == expected[name].shape
        assert_allclose(trace, expected[name], rtol=1e-7)


def test_python_numbers_and_lists_are_values(framework):
    compiled, values = (
        compile_point(),
        {"na.gbar": framework.array(110.0), "k.gbar": 30, "stimulus.amplitude": [0, 0.3]},
    )
    assert_array_equal(framework.convert_model(compiled)(values)["v"], compiled.simulate(values | {"na.gbar": 110}).v)


def test_a_value_replaces_a_batch_axis_of_the_compiled_model(framework):
    function = framework.convert_model(compile_point([0.1, 0.2, 0.3]))
    assert function({"na.gbar": framework.array([[100.0], [120.0]])})["v"].shape == (2, 3, 11)
    assert function({"stimulus.amplitude": framework.array(0.1)})["v"].shape == (11,)
    assert function({"stimulus.amplitude": framework.array([0.1, 0.2])})["v"].shape == (2, 11)


@pytest.mark.parametrize("options", [{}, {"initial": -65, "every": None}, {"duration": 200, "every": 0.3}], ids=str)
def test_the_gradient_equals_that_of_the_compiled_model(framework, options):
    compiled, values = compile_point(parameters=NAMES[:2], **options), {"na.gbar": 110.0, "k.gbar": 33.0}
    gradient = framework.grad(create_loss(framework.convert_model(compiled)))(convert_values(framework, values))
    for name, expected in compiled.gradient(values, target=-60)[1].items():
        assert_allclose(gradient[name], expected, rtol=1e-10)


def test_broadcast_values_pass_the_gradient_check(framework):
    function = framework.convert_model(compile_point(record=["v", "stimulus.current", "na.h"]))
    arrays = map(framework.array, (110.0, [[30.0], [40.0]], [0.1, 0.2, 0.3]))
    framework.check_gradients(lambda *x: tuple(function(dict(zip(NAMES, x, strict=True))).values()), *arrays)


@pytest.mark.parametrize(
    "gbar", [120.0, [90.0, 100, 110, 120], [[100.0], [120]], np.linspace(90, 130, 8).reshape(2, 4)]
)
def test_a_cable_passes_the_gradient_check(framework, gbar):
    compiled = compile_cable()
    function, arrays = framework.convert_model(compiled), [framework.array(x) for x in (gbar, 90.0, 1.1)]
    profile = hh.PerCompartment(np.ones(4) * gbar)
    expected = compiled.simulate({"na.gbar": profile})
    assert_allclose(function({"na.gbar": arrays[0]})["v"], expected.v, rtol=1e-9)
    framework.check_gradients(
        lambda *x: tuple(function(dict(zip(compiled.parameters, x, strict=True))).values()), *arrays
    )


@pytest.mark.parametrize(
    "values",
    [
        (0.01, 33.0, 0.2, 110.0),
        (np.linspace(0.01, 0.02, 6), [[30.0], [36.0]], [0.1, 0.3, 0.2], np.linspace(90, 130, 8).reshape(2, 4)),
    ],
    ids=["numbers", "arrays"],
)
def test_a_network_passes_the_gradient_check(framework, values):
    compiled = compile_network()
    function = framework.convert_model(compiled)

    def compute_traces(*arrays):
        traces = function(dict(zip(compiled.parameters, arrays, strict=True)))
        return traces["a"]["v"], traces["a"]["k.current_density"], traces["b"]["v"]

    profile = hh.PerCompartment(np.ones(4) * values[3])
    expected = compiled.simulate(dict(zip(compiled.parameters, (*values[:3], profile), strict=True)))
    assert_allclose(compute_traces(*map(framework.array, values))[2], expected["b"].v, rtol=1e-9)
    framework.check_gradients(compute_traces, *map(framework.array, values))


def test_vmap_over_a_number_of_a_network_makes_a_batch_of_networks(framework):
    compiled, gbar = compile_network(), np.array([30.0, 33, 36])
    function = framework.convert_model(compiled)
    differentiate = framework.grad(lambda x: ((function({"a/k.gbar": x})["b"]["v"] + 60) ** 2).mean())
    expected = compiled.gradient({"a/k.gbar": gbar[:, None]}, target={"b": -60})[1]["a/k.gbar"]
    assert_allclose(framework.vmap(differentiate)(framework.array(gbar)), expected[:, 0], rtol=1e-7)


def test_nested_vmap_is_one_batch(framework, monkeypatch):
    compiled, shapes = compile_point([0.1, 0.2], parameters=NAMES[:2]), []
    backpropagate = DifferentiableRun.backpropagate
    monkeypatch.setattr(DifferentiableRun, "backpropagate", lambda x, y: shapes.append(x.shape) or backpropagate(x, y))
    compute_loss = create_loss(framework.convert_model(compiled))
    sodium, potassium = np.array([100.0, 110, 120]), np.array([30.0, 33, 36, 39])

    differentiate = framework.grad(lambda x, y: compute_loss({"na.gbar": x, "k.gbar": y}), (0, 1))
    mapped = framework.vmap(framework.vmap(differentiate, (None, 0)), (0, None))
    gradient = mapped(framework.array(sodium), framework.array(potassium))
    assert shapes == [(3, 4, 2)]
    expected = compiled.gradient({"na.gbar": sodium[:, None, None], "k.gbar": potassium[:, None]}, target=-60)[1]
    assert_allclose(gradient, [x.sum(axis=-1) for x in expected.values()], rtol=1e-9)


def test_grad_of_vmap_over_the_last_axis(framework):
    compiled, gbar = compile_cable(record="v", at=0.9), np.linspace(90, 130, 12).reshape(4, 3)
    compute_loss = create_loss(framework.convert_model(compiled))
    mapped = framework.vmap(lambda x, ra: compute_loss({"na.gbar": x, "ra": ra}), (1, None))
    gradient = framework.grad(lambda *x: mapped(*x).sum(), (0, 1))(framework.array(gbar), framework.array(90.0))
    expected = compiled.gradient({"na.gbar": hh.PerCompartment(gbar.T), "ra": 90}, target=-60)[1]
    assert_allclose(gradient[0], expected["na.gbar"].T, rtol=1e-7)
    assert_allclose(gradient[1], expected["ra"].sum(), rtol=1e-7)


@pytest.mark.parametrize("mode", ["jacrev", "jacfwd"])
@pytest.mark.parametrize("waveform", [hh.Step([0.1, 0.2]), hh.Noise([0.1, 0.2], tau=1, seed=1)], ids=["step", "noise"])
def test_jacobians_equal_the_sensitivity(framework, mode, waveform):
    compiled = compile_point(waveform=waveform, parameters=NAMES[:2])
    function, values = framework.convert_model(compiled), {"na.gbar": 110.0, "k.gbar": 33.0}
    jacobian = getattr(framework, mode)(lambda x: function(x)["v"])(convert_values(framework, values))
    for name, expected in compiled.sensitivity(values)[1].items():
        assert_allclose(jacobian[name], expected.v, rtol=1e-7, atol=1e-12)


def test_pullbacks_are_independent_of_the_order_of_calls(framework):
    compiled = compile_point(every=None)
    function = framework.convert_model(compiled)
    pullbacks = [framework.vjp(lambda x: function({"k.gbar": x})["v"], framework.array(x))[1] for x in (30.0, 40.0)]
    cotangents = np.random.default_rng(0).normal(size=(3, 201))
    for cotangent in cotangents:
        for gbar, pullback in zip((30, 40), pullbacks, strict=True):
            expected = compiled.sensitivity({"k.gbar": gbar})[1]["k.gbar"].v @ cotangent
            assert_allclose(pullback(framework.array(cotangent))[0], expected, rtol=1e-8)


def test_a_constant_value_needs_no_derivative(framework):
    clamp = hh.VoltageClamp(hh.Step(-20, start=1), hold=-65, name="clamp")
    compiled = hh.compile_model(POINT, clamp, parameters=["k.gbar", "clamp.start"], duration=3, record="clamp.current")
    function = framework.convert_model(compiled)
    framework.check_gradients(
        lambda x: function({"k.gbar": x, "clamp.start": 2})["clamp.current"], framework.array(30.0)
    )
    with pytest.raises(hh.ModelError, match=r"clamp\.start has no derivative"):
        framework.grad(lambda x: function({"clamp.start": x})["clamp.current"].sum())(framework.array(2.0))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([120.0], "values must be a mapping"),
        ({"na.gbr": 120.0}, "Did you mean 'na.gbar'"),
        ({"na.gbar": "high"}, "na.gbar must be a real number"),
        ({"na.gbar": np.array(1j)}, "na.gbar must be a real number.*complex"),
        ({"na.gbar": np.array(True)}, "na.gbar must be a real number.*bool"),
        ({"na.gbar": np.empty(0)}, "na.gbar is empty"),
        ({"na.gbar": np.ones(2), "k.gbar": np.ones(3)}, r"na\.gbar.*k\.gbar"),
        ({"na.gbar": np.array([1.0, -1.0])}, "gbar must be non-negative"),
        ({"na.gbar": np.array(np.nan)}, "gbar must be finite"),
    ],
)
def test_invalid_values_raise(framework, values, message):
    if isinstance(values, dict):
        values = {name: framework.array(x) if isinstance(x, np.ndarray) else x for name, x in values.items()}
    with pytest.raises(hh.ModelError, match=message):
        framework.convert_model(compile_point())(values)


def test_unsupported_uses_raise(framework):
    with pytest.raises(hh.ModelError, match="need a recorded trace"):
        framework.convert_model(compile_point(record=(), every=None))
    with pytest.raises(hh.ModelError, match=r"3 values.*4 compartments"):
        framework.convert_model(compile_cable())({"na.gbar": framework.array(np.ones(3))})
    compute_loss, value = create_loss(framework.convert_model(compile_point())), framework.array(30.0)
    for outer, inner in [
        (framework.grad, framework.grad),
        (framework.jacfwd, framework.grad),
        (framework.grad, framework.jacfwd),
    ]:
        with pytest.raises(hh.ModelError, match="first derivatives only"):
            outer(inner(lambda x: compute_loss({"k.gbar": x})))(value)
    compute_loss = create_loss(framework.convert_model(compile_point(accuracy=1e-4)))
    assert np.isfinite(float(compute_loss({"k.gbar": value})))
    with pytest.raises(hh.ModelError, match="require a fixed step"):
        framework.grad(compute_loss)({"k.gbar": value})


@pytest.mark.parametrize("gain", [1000.0, [0.001, 1000.0]])
def test_divergence_raises(framework, gain):
    compute_loss = create_loss(framework.convert_model(compile_unstable()))
    for function in (compute_loss, framework.grad(compute_loss)):
        with pytest.raises(hh.SimulationError, match="finite"):
            function({"growth.gain": framework.array(gain)})


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_a_masked_member_has_nan_derivatives_unless_the_loss_excludes_it(framework, device, request):
    if device == "cuda":
        request.getfixturevalue("cuda_device")
    compiled = compile_unstable(errors="mask", device=device)
    function, gain = framework.convert_model(compiled), framework.array([0.001, 1000.0], device)

    def compute_loss(gbar, count):
        v = function({"growth.gain": gain, "leak.gbar": gbar})["v"]
        return ((v[:count] + 60) ** 2).mean(-1).sum(), v

    expected = compile_unstable().gradient(target=-60)[1]["leak.gbar"]
    differentiate = framework.grad(compute_loss, has_aux=True)
    gradient, v = differentiate(framework.array([0.3, 0.3], device), 2)
    assert_allclose(gradient.tolist(), [expected, np.nan], rtol=1e-7)
    assert_allclose(v.tolist(), compiled.simulate({"growth.gain": [0.001, 1000.0]}).v, rtol=1e-9)
    assert_allclose(differentiate(framework.array(0.3, device), 1)[0].tolist(), expected, rtol=1e-7)


def test_the_function_pickles(framework):
    function, values = framework.convert_model(compile_point()), {"k.gbar": framework.array(30.0)}
    assert_array_equal(function(values)["v"], pickle.loads(pickle.dumps(function))(values)["v"])


@pytest.mark.parametrize("name", ["jax", "torch"])
def test_a_missing_library_names_its_extra(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=rf"to_{name} needs {name}: pip install 'hhcore\[{name}\]'"):
        getattr(compile_point(), f"to_{name}")()
