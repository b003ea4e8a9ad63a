import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from differences import check_derivatives
from diffusion_models import (
    BUFFER,
    CALCIUM,
    COUNTS,
    INPUTS,
    LEAK,
    MORPHOLOGY,
    POTASSIUM,
    SHELLS_INFLUX,
    SHELLS_MOD,
    SITES,
    STATES,
    TREE,
    build_tree,
)
from interpreted_runs import interpret_cell
from myelin_models import assert_close

import hhcore as hh

METHODS = ["second_order", "backward_euler"]
RECORDING = {"record": STATES, "at": SITES}
LAYERED_TREE = build_tree(periaxonal={"trunk": hh.PeriaxonalLayer(0.1, 0.5, 0.3)})
START = {"v": -60, "ca_ion.inside": hh.PerCompartment(np.linspace(1e-3, 8e-3, 8))}


def build_cable(diffusion, count=20, inside=None, parts=()):
    membrane = hh.Membrane([LEAK, *parts], ions=[hh.Ion("ca", inside=inside, diffusion=diffusion)])
    return hh.Cell.cable(membrane, 20, 1.5, compartments=count)


def build_shells(directory, text=SHELLS_MOD):
    (path := directory / "shells.mod").write_text(text)
    mechanism = hh.read_nmodl(path, parameters={"influx": hh.PerCompartment(SHELLS_INFLUX)})
    return hh.Cell.cable(hh.Membrane([LEAK, mechanism]), 13.5, 1.6, compartments=9)


@pytest.mark.parametrize(
    ("method", "tolerance"), [("second_order", 1e-6), ("backward_euler", 1e-3), ("adaptive", 1e-5)]
)
def test_cosine_decays_at_the_rate_of_its_eigenvalue(method, tolerance):
    mode = np.cos(3 * np.pi * (np.arange(20) + 0.5) / 20)
    initial = {"ca_ion.inside": hh.PerCompartment(1 + mode)}
    result = hh.simulate(build_cable(0.6), duration=5, dt=0.025, method=method, initial=initial)
    rate = 0.6 * (2 - 2 * np.cos(3 * np.pi / 20))
    np.testing.assert_allclose(result.state["ca_ion.inside"], 1 + mode * np.exp(-5 * rate), atol=tolerance)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(4))
def test_amount_is_conserved_and_non_negative_at_any_stiffness(method, seed):
    random = np.random.default_rng(seed)
    lengths, diameters, counts = random.uniform(1, 9, 6), random.uniform(0.3, 4, (6, 2)), random.integers(1, 6, 6)
    morphology = hh.Morphology.from_branches([-1, *(random.integers(0, n) for n in range(1, 6))], lengths, diameters)
    ends = [np.linspace(*pair, count + 1) for pair, count in zip(diameters, counts, strict=True)]
    sections = np.concatenate([np.pi / 12 * (d[1:] ** 2 + d[1:] * d[:-1] + d[:-1] ** 2) for d in ends])
    volumes = sections * np.repeat(lengths / counts, counts)
    coefficients = np.append(0, np.geomspace(0.1, 1e9, 21))[:, None] * random.uniform(0.2, 1, len(volumes))
    dye = hh.Mechanism("dye", states={"c": 0}, diffusion={"c": hh.PerCompartment(coefficients)})
    cell = hh.Cell(morphology, hh.Membrane([LEAK, dye]), compartments=counts)
    start = np.eye(len(volumes))[random.integers(len(volumes))]
    options = {"duration": 2, "dt": 0.025, "method": method, "initial": {"v": -65, "dye.c": hh.PerCompartment(start)}}
    traces = hh.simulate(cell, hh.CurrentClamp(0.01, at=(1, 0.37)), record="dye.c", at="all", **options)["dye.c"]
    assert traces.min() >= 0
    np.testing.assert_allclose(volumes @ traces, volumes @ start, rtol=1e-12)
    np.testing.assert_allclose(traces[0, :, -1], start, atol=1e-13)
    np.testing.assert_allclose(traces[-1, :, -1], volumes @ start / volumes.sum(), rtol=1e-9)


def test_regions_without_the_state_and_electrodes_do_not_change_diffusion():
    dye = hh.Mechanism("dye", states={"c": 0}, diffusion={"c": 20})
    membranes = {"all": hh.Membrane([LEAK, dye]), "trunk": hh.Membrane([LEAK])}
    cell = hh.Cell(MORPHOLOGY, membranes, compartments=COUNTS)
    options = {"duration": 0.2, "initial": {"v": -65, "dye.c": hh.PerCompartment([0, 1, 0, 0, 0, 0])}}
    plain = hh.simulate(cell, **options).state["dye.c"]
    assert plain[0] < 1e-25
    assert plain[-1] > 0.01  # the fork joins the tuft to the stub
    electrodes = [hh.CurrentClamp(0, at=site) for site in ((0, 0), (2, 0.17), (2, 0.2), (3, 1))]
    np.testing.assert_allclose(hh.simulate(cell, electrodes, **options).state["dye.c"], plain, atol=1e-14)


@pytest.mark.parametrize("cell", [TREE, LAYERED_TREE, TREE.replace({"buffer.diffusion.bound": 0})])
def test_fixed_steps_converge_to_the_adaptive_method_at_second_order(cell):
    inputs = [INPUTS[0], hh.VoltageClamp(hh.Step(-30, 0.2, 1.2), (3, 0.5), 500)]
    options = {"duration": 1.5, "every": 0.5, "initial": START, **RECORDING}
    exact = hh.simulate(cell, inputs, method="adaptive", accuracy=1e-9, **options)
    coarse, fine = (hh.simulate(cell, inputs, dt=dt, **options) for dt in (0.005, 0.0025))
    for name in STATES:
        assert np.abs(coarse[name] - exact[name]).max() > 3.5 * np.abs(fine[name] - exact[name]).max()
    assert_close(fine, exact, 1e-4)


@pytest.mark.parametrize(("cell", "method"), [(TREE, METHODS[0]), (TREE, METHODS[1]), (LAYERED_TREE, METHODS[0])])
def test_kernels_agree_with_the_reference(cell, method):
    options = {"duration": 0.6, "dt": 0.025, "method": method, "initial": START, **RECORDING}
    cell = cell.replace({"buffer.diffusion.free": 150})
    assert_close(
        hh.simulate(cell, INPUTS, **options),
        hh.reference.simulate(cell, INPUTS, **options),
        1e-6 if cell.periaxonal else 1e-8,
    )


def test_interpreter_agrees_with_the_kernels():
    start = hh.Simulation(TREE, INPUTS, initial=START).state()
    _, states = interpret_cell(TREE, INPUTS, start, "second_order", 0.025, 20)
    expected = hh.simulate(TREE, INPUTS, duration=0.5, dt=0.025, initial=START).state
    for name in STATES:
        np.testing.assert_allclose(states[name][..., :8], expected[name][:8], rtol=1e-8)


def build_pooled_cable():
    pool = hh.Pool("ca", rest=1e-4, tau=5, depth=0.5, outside=2)
    channel = CALCIUM._with(gbar="0.3*exp(-distance/4)")
    membrane = hh.Membrane([LEAK, POTASSIUM, channel], pools=pool, ions=[hh.Ion("ca", diffusion=0.6)])
    return hh.Cell.cable(membrane, 12, 1.5, compartments=5)


@pytest.mark.parametrize("cell", [build_tree(has_tuft_pump=False), LAYERED_TREE, build_pooled_cable()])
def test_rest_is_where_a_long_run_ends(cell):
    rest = hh.rest(cell)
    final = hh.simulate(cell, duration=2e4, dt=100, method="adaptive", accuracy=1e-8, initial=-65).state
    for name in rest:
        np.testing.assert_allclose(rest[name], final[name], rtol=1e-6, atol=1e-12, err_msg=name)


def test_rest_agrees_with_the_reference():
    options = {"duration": 0.025, "dt": 0.025, "record": ["v", "ca"], "at": "all"}
    assert_close(
        hh.simulate(build_pooled_cable(), **options), hh.reference.simulate(build_pooled_cable(), **options), 1e-7
    )


def test_rest_mixes_a_conserved_amount_and_keeps_one_that_only_accumulates():
    levels = hh.PerCompartment([1, 2, 3, 6])
    mixed = hh.rest(build_cable([0, 1e-3, 0.6, 1e7], 4, levels))["ca_ion.inside"]
    np.testing.assert_allclose(mixed, [levels.values, *[[3] * 4] * 3], rtol=1e-9)
    source = hh.Mechanism("source", fluxes={"ca_ion.inside": 0.1})
    np.testing.assert_allclose(hh.rest(build_cable(0.6, 4, levels, [source]))["ca_ion.inside"], levels.values)


def test_rest_keeps_the_charge_of_a_cell_with_a_pump():
    pump = hh.Mechanism(
        "pump",
        define={"rate": "(1 + distance/50)/(1 + exp((25 - na_ion.inside)/3))"},
        currents={"na": "3*rate", "k": "-2*rate"},
        fluxes={f"{ion}_ion.inside": f"-4e-4*{ion}_ion.current_density" for ion in ("na", "k")},
    )
    channels = [hh.Channel("k", 0.3, "nernst", ion="k"), hh.Channel("na", 0.02, "nernst", ion="na")]
    ions = [hh.Ion("na", inside=18, diffusion=1.3), hh.Ion("k", inside=140, diffusion=2)]
    cell = hh.Cell.cable(hh.Membrane([*channels, pump], ions=ions), 100, 1, compartments=6)
    final = hh.simulate(cell, duration=3e6, dt=1000, method="adaptive", accuracy=1e-8, initial=-65).state
    assert_close(hh.rest(cell), final, 1e-8, ["v", "na_ion.inside", "k_ion.inside"])


def test_rest_needs_a_stable_equilibrium():
    source = hh.Mechanism("source", fluxes={"ca_ion.inside": "distance/100 + ca_ion.inside/10"})
    with pytest.raises(hh.ModelError, match="no stable equilibrium"):
        hh.rest(build_cable(0.6, 4, parts=[source]))


@pytest.mark.parametrize("method", [*METHODS, "adaptive"])
def test_members_of_a_batch_equal_single_runs(method):
    values, options = np.linspace(0, 2, 5), {"duration": 1, "initial": -65, "method": method, **RECORDING}
    batch = hh.simulate(TREE.replace({"buffer.diffusion.bound": values}), INPUTS, **options)
    for member in (0, 4):
        single = hh.simulate(TREE.replace({"buffer.diffusion.bound": values[member]}), INPUTS, **options)
        assert_close({name: batch[name][member] for name in STATES}, single, 1e-8)


def test_saved_model_and_state_continue_a_run_exactly(tmp_path):
    options = {"dt": 0.025, **RECORDING}
    whole, first = (hh.simulate(TREE, INPUTS, duration=duration, initial=START, **options) for duration in (1, 0.25))
    first.save(tmp_path / "first.npz")
    loaded = hh.load_result(tmp_path / "first.npz")
    assert loaded.model == pickle.loads(pickle.dumps(TREE)) == TREE
    second = hh.simulate(loaded.model, INPUTS, duration=0.75, initial=loaded.state, **options)
    for name in STATES:
        np.testing.assert_array_equal(second[name], whole[name][:, 10:])


NAMES = ["tuft/ca_ion.diffusion", "all/buffer.diffusion.bound", "all/pump.rate", "all/ra", "pulse.amplitude"]


@pytest.mark.parametrize(
    ("cell", "method", "initial"),
    [(TREE, METHODS[0], START), (TREE, METHODS[1], None), (LAYERED_TREE, METHODS[0], None)],
)
def test_derivatives_equal_differences(cell, method, initial):
    check_derivatives(cell, INPUTS, NAMES, 1e-5, 1e-3, duration=0.5, method=method, initial=initial, **RECORDING)


def test_derivatives_of_rest_by_sizes_and_conserved_amounts():
    options = {"duration": 0.2, "record": ["v", "ca_ion.inside"], "at": "all"}
    cable = build_pooled_cable().replace({"ca.tau": [5, 7]})
    check_derivatives(cable, hh.CurrentClamp(0.01), ["length", "diameter", "ca_ion.diffusion"], 1e-5, 1e-3, **options)
    cable = build_cable(0.6, 4, hh.PerCompartment([1, 2, 3, 6]), [POTASSIUM])
    check_derivatives(cable, hh.CurrentClamp(0.01), ["ca_ion.inside", "kca.gbar"], 1e-5, 1e-3, **options)


def test_derivative_at_a_coefficient_of_zero():
    initial = {"v": -65, "ca_ion.inside": hh.PerCompartment([1, 0, 0, 0])}
    options = {"duration": 1, "initial": initial, "record": "ca_ion.inside", "at": "all"}
    _, derivatives = hh.sensitivity(build_cable(0, 4), parameters="ca_ion.diffusion", **options)
    actual = derivatives["ca_ion.diffusion"]["ca_ion.inside"][:, -1]
    np.testing.assert_allclose(actual, np.array([-1, 1, 0, 0]) / 5**2, atol=1e-12)


def test_compiled_model_factors_each_new_coefficient():
    name, options = "ca_ion.diffusion", {"duration": 1, "dt": 0.025, "initial": -50, "record": "ca"}
    compiled = hh.compile_model(build_pooled_cable(), parameters=[name], **options)
    for value in (0.3, 5.0, 0.0, 0.7):
        expected = hh.simulate(build_pooled_cable().replace({name: value}), **options)
        np.testing.assert_array_equal(compiled.simulate({name: value})["ca"], expected["ca"])


def build_network():
    cells = hh.Population(TREE, 2, hh.CurrentClamp(np.array([0.3, 0])), initial=-65)
    connections = [
        hh.Projection("cells", "cells", hh.Receptor(1), pairs=([0], [1]), weight=0.01, delay=0.1, at=(1, 0.5)),
        hh.GapJunction("cells", "cells", pairs=([0], [1]), conductance=0.0005),
    ]
    return hh.Network({"cells": cells}, connections)


def test_network_agrees_with_the_reference():
    options = {"duration": 1, "record": STATES}
    actual, expected = (simulate(build_network(), **options) for simulate in (hh.simulate, hh.reference.simulate))
    assert actual["cells"].spike_counts[0] == 1
    assert_close(actual["cells"], expected["cells"], 1e-6)


def test_cuda_agrees_with_the_cpu(cuda_device):
    cell = build_pooled_cable().replace({"ca_ion.diffusion": [0.3, 300]})
    options = {"duration": 0.5, "initial": -50, "parameters": ["ca_ion.diffusion", "ca.tau"], "record": "ca"}
    actual, expected = (hh.gradient(cell, target=0, device=device, **options)[1] for device in ("cuda", "cpu"))
    for name, gradient in expected.items():
        np.testing.assert_allclose(actual[name], gradient, rtol=1e-5, err_msg=name)
    actual, expected = (hh.simulate(build_network(), duration=1, record=STATES, device=x) for x in ("cuda", "cpu"))
    assert_close(actual["cells"], expected["cells"], 1e-6)


def test_single_precision_conserves_the_amount(cuda_device):
    initial = {"v": -65, "ca_ion.inside": hh.PerCompartment(np.arange(1, 21) / 7)}
    state = hh.simulate(build_cable(0.6), duration=1, initial=initial, device="cuda", dtype="float32").state
    assert state["ca_ion.inside"][0] > 0.2
    assert state["ca_ion.inside"].sum() == pytest.approx(30, rel=1e-12)


def test_nvrtc_compiles_diffusion(cuda_device):
    driver = pytest.importorskip("hhcore._backends.cuda.driver", exc_type=ImportError)
    kernel = hh.Simulation(build_cable(0.6), device="cuda")._batch.plan.layout
    assert driver.compile_cubin(kernel.source, kernel.shared_sizes[-1], "sm_90").startswith(b"\x7fELF")


@pytest.mark.parametrize("options", [{"dt": 0.005}, {"method": "adaptive", "accuracy": 1e-7}])
def test_longitudinal_diffusion_agrees_with_neuron(tmp_path, options):
    state = hh.simulate(build_shells(tmp_path), duration=8, initial=-65, **options).state
    for name, expected in json.loads(Path(__file__).with_name("neuron_values.json").read_text())["expected"].items():
        np.testing.assert_allclose(state[name], expected, rtol=0, atol=2e-5 * np.ptp(expected), err_msg=name)


def test_imported_mechanism_is_saved_and_agrees_with_the_reference(tmp_path):
    hh.save_model(cell := build_shells(tmp_path), tmp_path / "cell.json")
    assert hh.load_model(tmp_path / "cell.json") == cell
    options = {"duration": 0.1, "dt": 0.025, "initial": -65, "record": ["shells.ca_1", "shells.dye"], "at": "all"}
    assert_close(hh.simulate(cell, **options), hh.reference.simulate(cell, **options), 1e-9)


def test_conserve_replaces_the_equation_of_a_diffusing_state(tmp_path):
    text = SHELLS_MOD.replace("0.4 { dye }", "0.4 { dye bleached }  CONSERVE dye + bleached = 4")
    result = hh.simulate(
        build_shells(tmp_path, text), duration=1, initial=-65, record=["shells.dye", "shells.bleached"], at="all"
    )
    assert result["shells.dye"][1, -1] > 0.05
    np.testing.assert_allclose(result["shells.dye"] + result["shells.bleached"], 2)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("0.4*v { dye }", "of dye must be constant"),
        ("0.4 { cai }", "cai, which is not a STATE"),
        ("0.4 { dye }  LONGITUDINAL_DIFFUSION 1 { lost }", "lost needs a COMPARTMENT"),
    ],
)
def test_invalid_longitudinal_diffusion_is_refused_with_its_line(tmp_path, statement, message):
    with pytest.raises(hh.FormatError, match=f"line 24.*{message}"):
        build_shells(tmp_path, SHELLS_MOD.replace("0.4 { dye }", statement).replace("STATE {", "STATE { lost"))


def test_one_compartment_has_nothing_to_diffuse_to():
    membrane = hh.Membrane([LEAK], ions=[hh.Ion("ca", inside=0.1, diffusion=0.6)])
    assert hh.simulate(membrane, duration=1, record="ca_ion.inside")["ca_ion.inside"][-1] == 0.1


SETTER = hh.Mechanism("setter", sets={"ca_ion.inside": "exp(v/10)"})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hh.Ion("ca", diffusion=-1), "ca_ion.diffusion must be non-negative"),
        (lambda: hh.Ion("ca", diffusion=np.inf), "ca_ion.diffusion must be finite"),
        (lambda: BUFFER._with(diffusion={"bound": -1}), "diffusion.bound must be non-negative"),
        (lambda: BUFFER._with(diffusion={"bond": 1}), "bond"),
        (lambda: BUFFER._with(diffusion={"ca_ion.inside": 1}), "ca_ion.inside"),
        (lambda: BUFFER._with(diffusion=0.1), "diffusion"),
        (lambda: hh.Mechanism("m", states={"x": 0}, diffusion={"x": 1}, point=True), "point=False"),
        (lambda: build_cable("0.1*exp(v)"), "ca_ion.diffusion is a constant"),
        (lambda: hh.rest(build_cable("1 - distance")), "ca_ion.diffusion must be finite and non-negative"),
        (lambda: hh.rest(build_cable(1, parts=[SETTER])), "cannot have diffusion"),
        (
            lambda: hh.rest(hh.Cell.cable(hh.Membrane([LEAK], ions=hh.Ion("x", diffusion=1)), 9, 1)),
            "x_ion.inside has no value",
        ),
        (lambda: hh.rest(hh.Cell.coupled(dict.fromkeys("ab", build_cable(1).membrane), 100, 0.1)), "Cell.coupled"),
        (lambda: hh.linearize(TREE), "does not support diffusion"),
    ],
)
def test_invalid_arguments_are_refused(call, message):
    with pytest.raises(hh.ModelError, match=message):
        call()
