import json
from pathlib import Path

import numpy as np
import pytest
from differences import check_derivatives, check_network_derivatives
from interpreted_runs import interpret_cell
from myelin_models import CURRENTS, PASSIVE, SINGLE, SQUID, TREE, assert_close, build_clamp, build_tree

import hhcore as hh

PLAIN = build_tree(None)
FIELDS = [
    hh.ExtracellularCurrent(hh.Step(-9000, 0.1, 0.5), (30, 20, 120), name="electrode"),
    hh.UniformField(hh.Sine(80, 900), (1, -2, 3), name="field"),
    hh.ExtracellularPotential(2.0, hh.PerCompartment(np.sin(np.arange(9.0))), name="potential"),
    hh.UniformField(hh.Ramp(50, 0, 1), (0, 0, 1)),
]
SITES = [(0, 0.5), (1, 0.5), (1, 1), (2, 0.5), (3, 0.75), (4, 0.25)]
ROTATIONS = np.array([np.eye(3), [[0, -1, 0], [1, 0, 0], [0, 0, 1]], [[0, 0, 1], [0, 1, 0], [-1, 0, 0]]])
POSITIONS = np.array([[0, 0, 0], [40, -30, 5], [-100, 10, 20]])


def list_names(cell):
    return ["v", "membrane_current", *(["periaxonal.v"] if cell.periaxonal else [])]


def test_field_polarizes_a_sealed_cable_as_the_closed_form_says():
    cable = hh.Cell.cable(PASSIVE, 1000, 2, compartments=201, direction=(1, 2, 2), origin=(50, -20, 10))
    v = hh.simulate(cable, hh.UniformField(10, (1, 0, 1)), duration=60, at="all").v[:, -1]
    length_constant, x = 1e4 * np.sqrt(2e-4 / (4 * 100 * 0.4e-3)), (np.arange(201) - 100) * 1000 / 201
    expected = 0.01 / np.sqrt(2) * length_constant * np.sinh(x / length_constant) / np.cosh(500 / length_constant)
    np.testing.assert_allclose(v + 72, expected, atol=2e-4)


@pytest.mark.parametrize("method", ["second_order", "backward_euler"])
@pytest.mark.parametrize("cell", [PLAIN, TREE])
def test_kernels_agree_with_the_reference(cell, method):
    inputs, options = [*FIELDS, *CURRENTS, build_clamp(0)], {"duration": 1, "method": method, "at": SITES}
    options["record"] = [*list_names(cell), "clamp.current", "electrode.current"]
    assert_close(hh.simulate(cell, inputs, **options), hh.reference.simulate(cell, inputs, **options), 1e-6)


def test_interpreter_agrees_with_the_kernels():
    trace, _ = interpret_cell(TREE, FIELDS, hh.Simulation(TREE, FIELDS, initial=-65).state(), "second_order", 0.025, 20)
    result = hh.simulate(TREE, FIELDS, duration=0.5, dt=0.025, at="all", initial=-65)
    np.testing.assert_allclose(result.v, trace, atol=1e-6)


@pytest.mark.parametrize("cell", [PLAIN, TREE])
def test_fixed_steps_converge_to_the_adaptive_method_at_second_order(cell):
    options = {"duration": 1.2, "every": 0.4, "at": "all", "record": list_names(cell), "initial": hh.rest(cell)}
    exact = hh.simulate(cell, FIELDS, method="adaptive", accuracy=1e-8, **options)
    coarse, fine = (hh.simulate(cell, FIELDS, dt=dt, **options) for dt in (0.004, 0.002))
    assert np.abs(coarse.v - exact.v).max() > 3.5 * np.abs(fine.v - exact.v).max()
    assert_close(fine, exact, 1e-2)
    np.testing.assert_allclose(exact["membrane_current"].sum(axis=0), 0, atol=1e-10)


def test_uniform_potential_moves_only_the_layer():
    for cell in (TREE, SINGLE):
        offset = hh.ExtracellularPotential(hh.Ramp(5, 0, 2), hh.PerCompartment(np.full(cell.compartments, 8)))
        options = {"duration": 1, "dt": 0.025, "record": ["v", "periaxonal.v"], "at": (0, 0.9)}
        plain, raised = hh.simulate(cell, **options), hh.simulate(cell, offset, **options)
        np.testing.assert_allclose(raised.v, plain.v, atol=1e-9)
        np.testing.assert_allclose(raised["periaxonal.v"] - plain["periaxonal.v"], 20 * plain.t, atol=1e-9)
    point = hh.simulate(hh.Cell.cable(PASSIVE, 10, 10, compartments=1), FIELDS[:2], duration=1)
    np.testing.assert_allclose(point.v, -72)


def test_result_does_not_depend_on_an_earlier_direction():
    along, across = (hh.Cell.cable(PASSIVE, 500, 2, direction=x) for x in ((0, 0, 1), (0, 1, 0)))
    assert np.ptp(hh.simulate(along, FIELDS[3], duration=1, at="all").v) > 1
    np.testing.assert_allclose(hh.simulate(across, FIELDS[3], duration=1, at="all").v, -72)


def test_batch_of_positions_equals_single_runs_and_can_be_saved(tmp_path):
    inputs = [FIELDS[0].replace({"electrode.position": POSITIONS + 25}), *FIELDS[1:]]
    options = {"duration": 1, "dt": 0.025, "record": list_names(TREE), "at": SITES}
    batch = hh.simulate(TREE, inputs, **options)
    single = hh.simulate(TREE, [FIELDS[0].replace({"electrode.position": POSITIONS[2] + 25}), *FIELDS[1:]], **options)
    assert_close({name: batch[name][2] for name in batch.names}, single, 1e-9)
    batch.save(tmp_path / "batch.npz")
    assert hh.load_result(tmp_path / "batch.npz").inputs == tuple(inputs)


NAMES = ["electrode.position", "electrode.conductivity", "electrode.amplitude", "field.direction", "field.frequency"]


def test_derivatives_equal_differences():
    names = [*NAMES, "potential.values", "all/ra", "myelin/periaxonal.width"]
    options = {"duration": 0.6, "record": list_names(TREE), "at": [(1, 0.3), (4, 0.1)]}
    check_derivatives(TREE, FIELDS, names, 1e-5, 1e-4, **options)
    cable = hh.Cell.cable(SQUID, 200, 50, compartments=5, direction=(1, 1, 4))
    check_derivatives(cable, FIELDS[:2], [*NAMES, "length", "diameter"], 1e-5, 1e-4, duration=0.6, at=(0, 0.9))


def test_fit_recovers_a_position():
    options = {"duration": 0.6, "dt": 0.025, "at": SITES}
    target, guess = hh.simulate(PLAIN, FIELDS[0], **options), FIELDS[0].replace({"electrode.position": (40, 30, 100)})
    bounds = {"electrode.position": ([20, 15, 90], [50, 40, 140])}
    fit = hh.fit(PLAIN, hh.Target(guess, target.t, target.v, at=SITES), bounds, dt=0.025)
    np.testing.assert_allclose(fit.parameters["electrode.position"], (30, 20, 120), atol=0.05)


def build_network(cell):
    population = hh.Population(cell, 3, FIELDS[:2], positions=POSITIONS, rotations=ROTATIONS)
    return hh.Network({"cells": population}, [])


@pytest.mark.parametrize("cell", [PLAIN, TREE])
def test_population_equals_cells_under_the_inverse_motion(cell):
    options = {"duration": 1, "dt": 0.025, "record": list_names(cell), "at": SITES}
    changes = {
        "electrode.position": np.einsum("kji,kj->ki", ROTATIONS, FIELDS[0].position - POSITIONS),
        "field.direction": FIELDS[1].direction @ ROTATIONS,
    }
    moved = [item.replace({name: x}) for item, (name, x) in zip(FIELDS, changes.items(), strict=False)]
    result = hh.simulate(build_network(cell), **options)["cells"]
    assert_close(result, hh.simulate(cell, moved, **options), 1e-9, ["v", "membrane_current"])
    assert_close(result, hh.reference.simulate(build_network(cell), **options)["cells"], 1e-6)


def test_derivatives_of_a_population():
    names = ["cells/electrode.position", "cells/field.amplitude", "cells/myelin/periaxonal.conductance"]
    check_network_derivatives(
        build_network(TREE), names, 1e-5, 1e-4, duration=0.4, record=["v", "periaxonal.v"], at=(1, 0.5)
    )


def test_cuda_agrees_with_the_cpu(cuda_device):
    options = {"duration": 0.6, "record": list_names(TREE), "at": SITES}
    actual, expected = (hh.simulate(build_network(TREE), device=x, **options)["cells"] for x in ("cuda", "cpu"))
    assert_close(actual, expected, 1e-6)
    options = {"duration": 0.6, "parameters": NAMES, "target": -60.0}
    actual, expected = (hh.gradient(PLAIN, FIELDS[:2], device=x, **options)[1] for x in ("cuda", "cpu"))
    for name in NAMES:
        np.testing.assert_allclose(actual[name], expected[name], rtol=1e-5)


@pytest.mark.parametrize("case", json.loads(Path(__file__).with_name("mrg_values.json").read_text())["thresholds"][:2])
def test_thresholds_of_mrg_axons_equal_those_of_an_ode_solver(case):
    waveform = sum(hh.Step(amplitude, start, stop) for start, stop, amplitude in case["pulses"])
    stimulus = hh.ExtracellularCurrent(waveform, case["positions"], case["conductivity"])
    axon, detect = hh.models.mrg_axon(case["diameter"], case["node_count"]), (11 * case["detect_node"], 0.5)
    options = {"duration": 1.5, "dt": 0.002, "initial": -80, "threshold": -30, "tolerance": 1e-3}
    np.testing.assert_allclose(hh.find_threshold(axon, stimulus, detect=detect, **options), case["factors"], rtol=3e-3)


def test_search_finds_the_threshold_below_a_conduction_block():
    axon, options = hh.models.mrg_axon(10, 15), {"duration": 1, "dt": 0.005}
    strong = hh.ExtracellularCurrent(hh.Step(-1e6, 0.05, 0.15), (8050.5, 300, 0))
    factor = hh.find_threshold(axon, strong, detect=(143, 0.5), tolerance=1e-3, **options)
    trials = strong._with(waveform=strong.waveform * np.array([0.998 * factor, factor, 1]))
    counts = hh.simulate(axon, trials, at=[(77, 0.5), (143, 0.5)], **options).spike_counts
    assert counts[:, 1].tolist() == [0, 1, 0] and counts[2, 0] == 1


def test_limiting_cases_of_the_search():
    cell, pulse = hh.Cell.point(SQUID, 1000), hh.CurrentClamp(hh.Step(np.array([1e-9, 1, 1e6, 0]), 0, 1))
    expected = hh.pulse_threshold(cell, 1, wait=9, dt=0.025) / np.array([1e-9, 1, 1e6, np.nan])
    np.testing.assert_allclose(hh.find_threshold(cell, pulse, duration=10, dt=0.025), expected, rtol=2e-4)
    assert hh.find_threshold(cell, hh.CurrentClamp(1), inputs=hh.CurrentClamp(0.2), duration=10) == 0
    weight = hh.find_threshold(cell, hh.Synapse([1], 1, 2), duration=20, dt=0.025)
    counts = hh.simulate(
        cell, hh.Synapse([1], weight * np.array([0.999, 1.001]), 2), duration=20, dt=0.025
    ).spike_counts
    assert counts.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hh.ExtracellularCurrent(1, (0, 0, 0), -0.3), "conductivity must be positive"),
        (lambda: hh.ExtracellularCurrent(1, (0, 0)), "position"),
        (lambda: hh.ExtracellularCurrent([1, 2], POSITIONS), "do not broadcast"),
        (lambda: hh.UniformField(1, (0, 0, 0)), "direction"),
        (lambda: hh.ExtracellularPotential(1, np.ones(9)), "must be a PerCompartment"),
        (lambda: hh.simulate(SINGLE, FIELDS[2], duration=1), "has 9 values, and the cell has 1"),
        (lambda: hh.simulate(SQUID, FIELDS[0], duration=1), "requires coordinates"),
        (lambda: hh.Population(hh.Cell.point(SQUID, 100), 2, FIELDS[1]), "requires coordinates"),
        (lambda: hh.find_threshold(PLAIN, [], duration=1), "at least one input"),
        (lambda: hh.find_threshold(PLAIN, FIELDS[0], duration=0.05), "does not change"),
        (lambda: hh.find_threshold(hh.Cell.cable(PASSIVE, 500, 2), FIELDS[0], duration=1), "passive"),
    ],
)
def test_invalid_arguments_are_refused(call, message):
    with pytest.raises(hh.ModelError, match=message):
        call()
