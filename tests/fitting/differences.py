"""Derivatives by central differences of `simulate`, as the reference for `gradient` and `sensitivity`."""

import numpy as np

import hhcore as hh
from hhcore.fitting.derivatives import create_differentiable_run

OFFSETS, WEIGHTS = (-2, -1, 1, 2), np.array([1, -8, 8, -1]) / 12


def get_value(model, inputs, name):
    numbers = model.parameters | {flat: x for item in inputs for flat, x in item.parameters.items()}
    field = name.rpartition("/")[2]
    return next(numbers[flat] for flat in (name, f"all/{field}", field) if flat in numbers)


def replace_value(model, inputs, name, value):
    if any(name in item.parameters for item in inputs):
        return model, [item.replace({name: value}) if name in item.parameters else item for item in inputs]
    return model.replace({name: value}), inputs


def compute_differences(model, inputs, name, direction=1.0, step=1e-5, **options):
    """Differentiate each recording and the spike times. The stencil is one batch, on a new leading axis."""
    value = get_value(model, inputs, name)
    is_per_compartment = isinstance(value, hh.PerCompartment)
    numbers = value.values if is_per_compartment else value
    h = step * (np.abs(numbers).max() or 1)
    axes = len(np.broadcast_shapes(model._shape, *(item._shape for item in inputs))) + is_per_compartment
    stencil = numbers + h * direction * np.reshape(OFFSETS, (-1, *[1] * axes))
    if any(isinstance(term, hh.Noise) for item in inputs for term in getattr(item, "waveform", hh.Step(0))._terms):
        results = [hh.simulate(*replace_value(model, inputs, name, x), **options) for x in stencil]  # the same stream
        traces = {n: np.array([result[n] for result in results]) for n in results[0].names}
        times = np.concatenate([result._spike_times for result in results])
    else:
        result = hh.simulate(
            *replace_value(model, inputs, name, hh.PerCompartment(stencil) if is_per_compartment else stencil),
            **options,
        )
        traces, times = result._traces, result._spike_times
    return {n: np.tensordot(WEIGHTS, x, 1) / h for n, x in traces.items()}, WEIGHTS @ times.reshape(4, -1) / h


def check_suspended_pass(compiled, result, weights, gradient):
    """The pass that `to_jax` and `to_torch` split between two calls must give the same traces and gradient."""
    run = compiled._create_differentiable_run(create_differentiable_run, None)
    for name, trace in run.compute_traces().items():
        np.testing.assert_array_equal(trace.ravel(), result[name].ravel())
    for name, actual in run.backpropagate(weights).items():
        np.testing.assert_allclose(actual.ravel(), np.ravel(gradient[name]), rtol=1e-9, atol=1e-13, err_msg=name)


def check_derivatives(model, inputs, names, tolerance=1e-6, step=1e-5, **options):
    """Compare `gradient` and `sensitivity` with central differences, and with each other. Return the result."""
    inputs = inputs if isinstance(inputs, list | tuple) else [inputs]
    random, options = np.random.default_rng(0), {"dt": 0.025} | options
    plain = hh.simulate(model, inputs, **options)
    result, derivatives = hh.sensitivity(model, inputs, parameters=names, **options)
    weights = {n: random.normal(size=plain[n].shape) / np.abs(plain[n]).max() for n in plain.names}
    _, gradient = hh.gradient(model, inputs, parameters=names, loss=lambda _: (0.0, weights), **options)
    axis = len(plain.state.shape)
    for n in plain.names:
        np.testing.assert_allclose(result[n], plain[n], rtol=0, atol=1e-6 * np.abs(plain[n]).max())
    check_suspended_pass(hh.compile_model(model, inputs, parameters=names, **options), result, weights, gradient)

    for name in names:
        value, actual, total = get_value(model, inputs, name), derivatives[name]._traces, gradient[name]
        direction = random.normal(size=value.values.shape[-1]) if isinstance(value, hh.PerCompartment) else 1.0
        traces, times = compute_differences(model, inputs, name, direction, step, **options)
        size = np.abs(getattr(value, "values", value)).max() or 1
        rounding = 1e-13 / (step * size)  # relative rounding error of the differences
        if isinstance(value, hh.PerCompartment):
            actual, total = {n: np.moveaxis(x, axis, -1) @ direction for n, x in actual.items()}, total @ direction
        elif times.size:
            bound = tolerance * np.abs(times).max() + rounding * options["duration"]
            np.testing.assert_allclose(derivatives[name]._spike_times, times, rtol=0, atol=bound, err_msg=name)
        assert times.any() or any(x.any() for x in traces.values()), f"{name} has no effect"
        for n, expected in traces.items():
            bound = tolerance * np.abs(expected).max() + rounding * np.abs(plain[n]).max()
            np.testing.assert_allclose(actual[n], expected, rtol=0, atol=bound, err_msg=f"{n} by {name}")
        parts = np.concatenate([(weights[n] * x).reshape(*x.shape[:axis], -1) for n, x in actual.items()], axis=-1)
        bound = 1e-8 * np.abs(parts).sum(axis=-1).max() + 1e-13 / size
        np.testing.assert_allclose(total, parts.sum(axis=-1), rtol=0, atol=bound, err_msg=f"gradient by {name}")
    return result


def check_network_derivatives(network, names, tolerance=1e-6, step=1e-5, **options):
    """As `check_derivatives`, along a random direction of each parameter that is an array."""
    random, plain = np.random.default_rng(0), hh.simulate(network, **options)
    result, derivatives = hh.sensitivity(network, parameters=names, **options)
    weights = {
        population: {n: random.normal(size=x[n].shape) / np.abs(x[n]).max() for n in x.names}
        for population, x in plain.items()
        if x.names
    }
    gradient = hh.gradient(network, parameters=names, loss=lambda _: (0.0, weights), **options)[1]
    keys, batch = [(population, n) for population in weights for n in weights[population]], plain.state.shape
    assert result.state == plain.state
    for population, n in keys:
        np.testing.assert_array_equal(result[population][n], plain[population][n])

    for name in names:
        value = network.parameters[name]
        wrap, numbers = (
            (hh.PerCompartment, value.values) if isinstance(value, hh.PerCompartment) else (lambda x: x, value)
        )
        shape = np.shape(numbers)[-2 if wrap is hh.PerCompartment else -1 :]
        direction, size = random.uniform(0.5, 1, shape) * random.choice([-1, 1], shape), np.abs(numbers).max() or 1
        h, rounding = step * size, 1e-13 / (step * size)
        stencil = [hh.simulate(network.replace({name: wrap(numbers + x * h * direction)}), **options) for x in OFFSETS]
        assert np.shape(gradient[name]) == batch + shape

        parts = []
        for population, n in keys:
            expected = np.tensordot(WEIGHTS, [x[population][n] for x in stencil], 1) / h
            jacobian = derivatives[name][population][n]
            assert jacobian.shape == batch + shape + expected.shape[len(batch) :]
            actual = (direction.ravel() @ jacobian.reshape(*batch, direction.size, -1)).reshape(expected.shape)
            bound = tolerance * np.abs(expected).max() + rounding * np.abs(plain[population][n]).max()
            np.testing.assert_allclose(actual, expected, rtol=0, atol=bound, err_msg=f"{population}/{n} by {name}")
            parts.append((weights[population][n] * actual).reshape(*batch, -1))
        parts, has_effect = np.concatenate(parts, axis=-1), any(x.any() for x in parts)
        bound = 1e-8 * np.abs(parts).sum(axis=-1).max() + 1e-13 / size
        total = np.reshape(gradient[name], (*batch, -1)) @ direction.ravel()
        np.testing.assert_allclose(total, parts.sum(axis=-1), rtol=0, atol=bound, err_msg=f"gradient by {name}")

        for population in () if batch else plain:
            expected = WEIGHTS @ np.array([x[population]._spike_times for x in stencil]) / h
            actual = direction.ravel() @ derivatives[name][population]._spike_times.reshape(direction.size, -1)
            bound = tolerance * np.abs(expected).max(initial=0) + rounding * options["duration"]
            np.testing.assert_allclose(actual, expected, rtol=0, atol=bound, err_msg=f"spikes by {name}")
            has_effect |= actual.any()
        assert has_effect, f"{name} has no effect"
    return result
