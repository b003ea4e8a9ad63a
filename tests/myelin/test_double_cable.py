import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from differences import check_derivatives
from interpreted_runs import interpret_cell
from myelin_models import CURRENTS, MORPHOLOGY, PASSIVE, SINGLE, SQUID, TREE, assert_close, build_clamp, build_tree

import hhcore as hh

METHODS = ["second_order", "backward_euler"]
POTENTIALS = ["v", "periaxonal.v"]
CLAMPED = [*POTENTIALS, "clamp.current"]
MRG = json.loads(Path(__file__).with_name("mrg_values.json").read_text())["conduction"]


@pytest.mark.parametrize(("options", "tolerance"), [({"dt": 0.0005}, 5e-4), ({"method": "adaptive", "dt": 0.02}, 1e-5)])
def test_mrg_axon_rests_and_conducts_as_an_ode_solver_finds(options, tolerance):
    pulse = hh.CurrentClamp(hh.Step(2, 0.05, 0.15), at=(11, 0.5))
    result = hh.simulate(hh.models.mrg_axon(10, 21), pulse, duration=0.6, record=POTENTIALS, at="all", **options)
    assert 11.5 / (result.spikes[165][0] - result.spikes[55][0]) == pytest.approx(MRG["velocity"], rel=tolerance)
    np.testing.assert_allclose(result.v[MRG["compartments"], 0], MRG["resting_v"], atol=1e-4)
    np.testing.assert_allclose(result["periaxonal.v"][MRG["compartments"], 0], MRG["resting_periaxonal_v"], atol=1e-6)


def test_single_compartment_charges_two_capacitors_in_series():
    cell, area = SINGLE._with(membrane=PASSIVE), SINGLE.area * 1e-5
    result = hh.simulate(cell, hh.CurrentClamp(0.1), duration=2, dt=0.002, record=POTENTIALS)
    np.testing.assert_allclose(result.v + 72, -0.1 / (0.4 * area) * np.expm1(-0.4 * result.t), atol=1e-5)
    np.testing.assert_allclose(result["periaxonal.v"], -0.1 / (3 * area) * np.expm1(-6 * result.t), atol=1e-5)


def test_infinite_conductance_gives_the_single_cable():
    options = {"duration": 3, "dt": 0.025, "at": "all", "record": ["v", "clamp.current", "membrane_current"]}
    plain, layered = (
        hh.simulate(build_tree(x), [*CURRENTS, build_clamp(0)], **options) for x in (None, hh.PeriaxonalLayer(0.1))
    )
    assert_close(layered, plain, 1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("resistance", "at"), [(0, (1, 0.5)), (0, (3, 0.25)), (0, (1, 1)), (np.array([0, 0.01, 20]), (1, 0.2))]
)
def test_kernels_agree_with_the_reference(method, resistance, at):
    options = {
        "duration": 1.5,
        "method": method,
        "record": [*CLAMPED, "membrane_current"],
        "at": [(0, 0.5), (1, 0.5), (1, 1), (2, 0.5), (3, 0.75), (4, 0.25)],
    }
    inputs = [*CURRENTS, build_clamp(resistance, at)]
    assert_close(hh.simulate(TREE, inputs, **options), hh.reference.simulate(TREE, inputs, **options), 1e-6)


@pytest.mark.parametrize("initial", [None, -60, {"v": -60, "periaxonal.v": 3}, {"na.h": 0.2}])
def test_starts_agree_with_the_reference(initial):
    for cell, at in ((TREE, [(1, 0.5), (3, 0.25)]), (SINGLE, (0, 0.1))):
        options = {"duration": 0.2, "dt": 0.025, "record": POTENTIALS, "at": at, "initial": initial}
        runs = [simulate(cell, hh.CurrentClamp(0.1), **options) for simulate in (hh.simulate, hh.reference.simulate)]
        assert_close(*runs, 1e-6)


def test_interpreter_agrees_with_the_kernels():
    inputs = [*CURRENTS, build_clamp(0)]
    start = hh.Simulation(TREE, inputs, initial=-65).state()
    trace, _ = interpret_cell(TREE, inputs, start, "second_order", 0.025, 20)
    np.testing.assert_allclose(
        hh.simulate(TREE, inputs, duration=0.5, dt=0.025, at="all", initial=-65).v, trace, atol=1e-6
    )


@pytest.mark.parametrize("clamps", [[], [build_clamp(5)], [build_clamp(0)]])
def test_fixed_steps_converge_to_the_adaptive_method_at_second_order(clamps):
    options = {"duration": 1.5, "every": 0.5, "at": "all", "record": CLAMPED if clamps else POTENTIALS}
    exact = hh.simulate(TREE, CURRENTS + clamps, method="adaptive", accuracy=1e-8, **options)
    coarse, fine = (hh.simulate(TREE, CURRENTS + clamps, dt=dt, **options) for dt in (0.005, 0.0025))
    assert np.abs(coarse.v - exact.v).max() > 3.5 * np.abs(fine.v - exact.v).max()
    assert_close(fine, exact, 2e-3)


@pytest.mark.parametrize("method", ["second_order", "adaptive"])
def test_current_into_the_medium_is_that_through_the_myelin(method):
    """Where the myelin has no capacitance it is conductance times the layer's potential."""
    inputs, names = [CURRENTS[0], CURRENTS[3], build_clamp(3)], ["periaxonal.v", "membrane_current", "clamp.current"]
    result = hh.simulate(
        TREE, inputs, duration=1, every=0.25, method=method, at="all", record=[*names, "pulse.current"]
    )
    currents, areas = result["membrane_current"], np.pi * np.array([1.375, 1.125]) * np.hypot(45, 0.125)
    expected = (1e-5 * areas * [2, 5])[:, None] * result["periaxonal.v"][5:7]
    np.testing.assert_allclose(currents[5:7], expected, atol=1e-7)
    np.testing.assert_allclose(currents.sum(axis=0), (result["clamp.current"] + result["pulse.current"])[0], atol=1e-10)


def test_rest_is_stationary_and_needs_stability():
    for cell in (TREE, build_tree(hh.PeriaxonalLayer(0.1, 0, 0.3))):
        rest = hh.rest(cell)
        final = hh.simulate(cell, duration=20, initial=rest).state
        assert np.ptp(rest["periaxonal.v"]) > 1e-3
        for name in POTENTIALS:
            np.testing.assert_allclose(final[name], rest[name], atol=1e-6)
    with pytest.raises(hh.ModelError, match="no stable equilibrium"):
        hh.rest(TREE.replace({"leak.reversal": 10}))


@pytest.mark.parametrize("method", [*METHODS, "adaptive"])
def test_members_of_a_batch_equal_single_runs(method):
    widths, options = np.linspace(0.05, 0.3, 5), {"duration": 1, "record": POTENTIALS, "at": "all", "method": method}
    batch = hh.simulate(TREE.replace({"resistive/periaxonal.width": widths}), CURRENTS, **options)
    for member in (0, 4):
        single = hh.simulate(TREE.replace({"resistive/periaxonal.width": widths[member]}), CURRENTS, **options)
        assert_close({name: batch[name][member] for name in POTENTIALS}, single, 1e-9)


def test_saved_model_and_state_continue_a_run_exactly(tmp_path):
    inputs, options = [*CURRENTS, build_clamp(0)], {"record": CLAMPED, "at": "all", "dt": 0.025}
    whole, first = (hh.simulate(TREE, inputs, duration=duration, **options) for duration in (1, 0.3))
    first.save(tmp_path / "first.npz")
    loaded = hh.load_result(tmp_path / "first.npz")
    assert loaded.model == pickle.loads(pickle.dumps(TREE)) == TREE
    second = hh.simulate(loaded.model, inputs, duration=0.7, initial=loaded.state, **options)
    for name in CLAMPED:
        np.testing.assert_array_equal(second[name][:, 1:], whole[name][:, 13:])
    with pytest.raises(hh.ModelError, match=r"periaxonal\.v is only in the state"):
        hh.simulate(build_tree(None), duration=1, initial=loaded.state)


LAYER_NAMES = [
    "myelin/periaxonal.width",
    "myelin/periaxonal.conductance",
    "myelin/periaxonal.capacitance",
    "resistive/periaxonal.conductance",
    "resistive/periaxonal.resistivity",
    "node/periaxonal.width",
]


@pytest.mark.parametrize(
    ("method", "resistance", "initial"), [("second_order", 0, None), ("backward_euler", np.array([4.0, 9.0]), -60)]
)
def test_derivatives_equal_differences(method, resistance, initial):
    names = [*LAYER_NAMES, "all/ra", "all/na.gbar", "myelin/cm", "pulse.amplitude", "clamp.0.amplitude"]
    options = {"duration": 0.6, "method": method, "record": CLAMPED, "at": [(1, 0.3), (3, 0.6)], "initial": initial}
    check_derivatives(TREE, [*CURRENTS, build_clamp(resistance)], names, 1e-5, 1e-4, **options)


def build_network():
    cells = hh.Population(TREE, 3, hh.CurrentClamp(np.array([1, 0.5, 0])), initial=hh.rest(TREE), source=(2, 0.5))
    points = hh.Population(hh.Cell.point(SQUID, 500), 2, hh.CurrentClamp(np.array([0.2, 0])))
    connections = [
        hh.Projection("cells", "cells", hh.Receptor(1), pairs=([0, 0], [1, 2]), weight=0.01, delay=0.1, at=(1, 0.5)),
        hh.GapJunction("points", "points", pairs=([0], [1]), conductance=0.01),
    ]
    return hh.Network({"cells": cells, "points": points}, connections)


def test_network_agrees_with_the_reference():
    actual, expected = (simulate(build_network(), duration=2) for simulate in (hh.simulate, hh.reference.simulate))
    assert actual["cells"].spike_counts[0] == 1
    for name in ("cells", "points"):
        assert_close(actual[name], expected[name], 1e-6)


def test_cuda_agrees_with_the_cpu(cuda_device):
    cell, inputs = TREE.replace({"myelin/periaxonal.conductance": [0.5, 3]}), [*CURRENTS, build_clamp(0)]
    options = {"duration": 0.6, "record": CLAMPED, "at": [(1, 0.3), (4, 1)], "parameters": [*LAYER_NAMES, "all/ra"]}
    options["loss"] = lambda result: (0.0, {name: np.ones_like(result[name]) for name in CLAMPED})
    actual, expected = (hh.gradient(cell, inputs, device=device, **options)[1] for device in ("cuda", "cpu"))
    for name, gradient in expected.items():
        np.testing.assert_allclose(actual[name], gradient, rtol=1e-5, err_msg=name)
    actual, expected = (hh.simulate(build_network(), duration=2, device=device) for device in ("cuda", "cpu"))
    assert_close(actual["cells"], expected["cells"], 1e-6)


def test_cuda_solves_a_long_axon(cuda_device):
    axon, options = hh.models.mrg_axon(5.7, 6), {"duration": 0.2, "dt": 0.005, "record": POTENTIALS, "at": "all"}
    pulse = hh.CurrentClamp(hh.Step(2, 0, 0.1), at=(0, 0.5))
    assert_close(*(hh.simulate(axon, pulse, device=device, **options) for device in ("cuda", "cpu")), 1e-6)


def test_nvrtc_compiles_the_double_cable(cuda_device):
    driver = pytest.importorskip("hhcore._backends.cuda.driver", exc_type=ImportError)
    kernel = hh.Simulation(hh.models.mrg_axon(10, 21), device="cuda")._batch.plan.layout
    assert driver.compile_cubin(kernel.source, kernel.shared_sizes[-1], "sm_90").startswith(b"\x7fELF")


def test_replace_changes_the_layers_that_a_name_covers():
    cell = build_tree({"all": hh.PeriaxonalLayer(0.1), "soma": None})
    changed = cell.replace({"node/periaxonal.width": 0.3, "periaxonal.width": 0.2})
    assert changed.periaxonal == {"all": hh.PeriaxonalLayer(0.2), "soma": None, "node": hh.PeriaxonalLayer(0.3)}
    assert build_tree({"axon": hh.PeriaxonalLayer(0.1)}) == build_tree(None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hh.PeriaxonalLayer(0), "width must be positive"),
        (lambda: hh.PeriaxonalLayer(1, -1), "conductance must be non-negative"),
        (lambda: hh.PeriaxonalLayer([1, 2], capacitance=[1, 2, 3]), "do not broadcast"),
        (lambda: build_tree({"myelim": hh.PeriaxonalLayer(1)}), "myelim"),
        (lambda: build_tree({"myelin": 0.1}), "must be a PeriaxonalLayer"),
        (lambda: TREE.replace({"soma/periaxonal.width": 1}), "soma/periaxonal.width"),
        (lambda: TREE.replace({"periaxonal.widht": 1}), "periaxonal.widht"),
        (lambda: TREE.add(hh.Channel("periaxonal", 1, 0)), "rename"),
        (lambda: hh.rest(build_tree(hh.PeriaxonalLayer(1, 0))), "0 everywhere"),
        (lambda: hh.rest(build_tree(hh.PeriaxonalLayer(hh.PerCompartment([1, 2, 3, 4])))), "has 4 values"),
        (lambda: hh.simulate(hh.Cell(MORPHOLOGY, SQUID), duration=1, record="periaxonal.v"), "has no layer"),
        (lambda: hh.linearize(TREE), "periaxonal layer"),
        (
            lambda: hh.Simulation(
                hh.Network({"a": hh.Population(TREE, 2)}, hh.GapJunction("a", "a", pairs=([0], [1]), conductance=1))
            ),
            "periaxonal layer",
        ),
        (lambda: hh.models.mrg_axon(9, 5), "one of 5.7, 7.3"),
        (lambda: hh.models.mrg_axon(10, 0), "node_count must be at least 1"),
    ],
)
def test_invalid_arguments_are_refused(call, message):
    with pytest.raises(hh.ModelError, match=message):
        call()
