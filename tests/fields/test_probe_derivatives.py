"""Derivatives of membrane currents and probes, against central differences."""

import numpy as np
import pytest
from field_models import ELECTRODES, assert_traces_close, build_cable, build_probes, build_tree, build_tree_inputs

import hhcore as hh

OPTIONS = {
    "duration": 2,
    "dt": 0.025,
    "initial": -65,
    "record": ["v", "membrane_current"],
    "at": [(0, 0.5), (0, 0.99), (0, 0.5)],
}
CLAMP = hh.CurrentClamp(hh.Step(0.5, 0.2, 1.2), name="pulse")


def compute_difference(compiled, name, value, direction=1.0):
    step = 1e-5 * np.abs(value).max()
    above, below = (compiled.simulate({name: value + sign * step * direction}) for sign in (1, -1))
    return {trace: (above[trace] - below[trace]) / (2 * step) for trace in above.names}


def check_derivatives(model, inputs, values, **options):
    """Check forward mode along a random direction of each parameter, and reverse mode against forward mode."""
    compiled = hh.compile_model(model, inputs, parameters=list(values), probes=build_probes(), **OPTIONS | options)
    random, (result, tangents) = np.random.default_rng(0), compiled.sensitivity()
    weights = {name: random.normal(size=result[name].shape) / np.abs(result[name]).max() for name in result.names}
    gradient = compiled.gradient(loss=lambda _: (0.0, weights))[1]
    for name, value in values.items():
        direction = random.normal(size=np.shape(value))
        total = 0.0
        for trace, expected in compute_difference(compiled, name, value, direction).items():
            actual = np.tensordot(direction, tangents[name][trace], direction.ndim)
            tolerance = 2e-5 * np.abs(expected).max() + 1e-7 * np.abs(result[trace]).max() / np.abs(value).max()
            np.testing.assert_allclose(actual, expected, atol=tolerance, rtol=0, err_msg=f"{trace} by {name}")
            total += (weights[trace] * actual).sum()
        assert total != 0
        assert (gradient[name] * direction).sum() == pytest.approx(total, rel=1e-7)


@pytest.mark.parametrize("method", ["second_order", "backward_euler"])
def test_tree_with_every_input(method):
    values = {"na.gbar": 120.0, "ra": 100.0, "pulse.amplitude": 0.4, "density.amplitude": 3.0, "sine.frequency": 400.0}
    values |= {"ideal.amplitude": -40.0, "resistive.resistance": 200.0, "line.conductivity": 0.4}
    check_derivatives(build_tree(), build_tree_inputs(), values, method=method)


def test_geometry_of_cable_and_electrodes():
    values = {"length": 400.0, "diameter": 2.0, "line.positions": ELECTRODES, "point.positions": ELECTRODES[:2]}
    check_derivatives(build_cable(), [CLAMP, hh.CurrentDensity(2)], values)


def test_target_describes_the_first_probe_in_a_batch():
    options = {"duration": 2, "dt": 0.025, "parameters": ["k.gbar", "lfp.positions"]}
    target = hh.simulate(build_cable(), CLAMP, duration=2, dt=0.025, probes={"lfp": hh.PotentialProbe(ELECTRODES + 3)})[
        "lfp"
    ]
    loss, gradient = hh.gradient(
        build_cable(), CLAMP, probes={"lfp": hh.PotentialProbe(ELECTRODES, [0.3, 0.5])}, target=target, **options
    )
    result, tangents = hh.sensitivity(
        build_cable(), CLAMP, probes={"lfp": hh.PotentialProbe(ELECTRODES, 0.5)}, **options
    )
    residuals = result["lfp"] - target
    assert loss[1] == pytest.approx(np.mean(residuals**2), rel=1e-9)
    assert gradient["lfp.positions"].shape == (2, 5, 3)
    for name, tangent in tangents.items():
        np.testing.assert_allclose(gradient[name][1], 2 * np.mean(residuals * tangent["lfp"], axis=(-2, -1)), rtol=1e-7)


def test_compiled_values_make_a_batch():
    compiled = hh.compile_model(
        build_cable(), CLAMP, parameters=["line.positions", "ra"], duration=1, probes=build_probes()
    )
    batch = compiled.simulate({"line.positions": [ELECTRODES, ELECTRODES + 5], "ra": 90})
    probes = {"line": hh.PotentialProbe(ELECTRODES + 5, 0.4)}
    assert_traces_close(
        batch["line"][1], hh.simulate(build_cable(ra=90), CLAMP, duration=1, dt=0.025, probes=probes)["line"]
    )
    with pytest.raises(hh.ModelError, match="x, y and z"):
        compiled.simulate({"line.positions": 1.0})


def test_jax_differentiates_by_positions():
    jax = pytest.importorskip("jax")
    names = ["line.positions", "line.conductivity"]
    compiled = hh.compile_model(build_cable(), CLAMP, parameters=names, duration=1, probes=build_probes())
    function, values = compiled.to_jax(), {"line.positions": ELECTRODES + 1, "line.conductivity": 0.2}
    expected = compiled.gradient(values, target=0)[1]
    with jax.enable_x64():
        for differentiate in (jax.grad, jax.jacfwd):
            actual = differentiate(lambda values: (function(values)["line"] ** 2).mean())(values)
            for name in names:
                np.testing.assert_allclose(actual[name], expected[name], rtol=1e-7)


def test_fit_recovers_a_conductance_and_an_electrode():
    clamps, true_position = hh.CurrentClamp(hh.Step([0.3, 0.6], 0.2, 1.2)), np.array([(10.0, 70, -20)])
    data = hh.simulate(
        build_tree().replace({"k.gbar": 30}),
        clamps,
        duration=5,
        dt=0.05,
        every=0.1,
        probes={"lfp": hh.PotentialProbe(true_position, 0.4)},
    )
    targets = [
        hh.Target(clamps, data.t, data["lfp"], probe=hh.PotentialProbe((0, 50, 0), 0.4), weight=1e8),
        hh.Target(clamps, data.t, data.v),
    ]
    bounds = {"k.gbar": (20, 50), "probe.positions": ((-30, 40, -40), (40, 90, 20))}
    best = hh.fit(build_tree(), targets, bounds, dt=0.05, starts=1)
    assert best.parameters["k.gbar"] == pytest.approx(30, rel=1e-4)
    np.testing.assert_allclose(best.parameters["probe.positions"], true_position, atol=0.05)
    assert best.standard_errors["probe.positions"].shape == (1, 3)


def test_invalid_targets_and_bounds_raise():
    probe, t = hh.PotentialProbe(ELECTRODES), [0, 1]
    with pytest.raises(hh.ModelError, match=r"shape \(5, 2\)"):
        hh.Target(CLAMP, t, np.zeros((4, 2)), probe=probe)
    target = hh.Target(CLAMP, t, np.zeros((5, 2)), probe=probe)
    with pytest.raises(hh.ModelError, match="outside its valid range"):
        hh.fit(build_cable(), target, {"probe.conductivity": (-1, 1)})
    with pytest.raises(hh.ModelError, match="a Membrane has none"):
        hh.fit(hh.models.squid(), target._with(inputs=()), {"k.gbar": (1, 2)})
