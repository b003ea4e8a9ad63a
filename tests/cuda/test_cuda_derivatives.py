"""Derivatives on a CUDA device agree with the CPU's, which `tests/fitting` compares with central differences."""

import concurrent.futures
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_models import membranes, rich_membranes, synapses, trees, unshrunk
from test_interpreter import draw_inputs, get_locations

import hhcore as hh
from hhcore._backends.cuda import devices
from hhcore.simulation import cuda_job
from hhcore.simulation.worker import Worker

METHODS = ("second_order", "backward_euler")
SQUID = hh.models.squid_1952()
POINT = hh.Cell.point(SQUID, 1000)
SHAPE = hh.Morphology.from_branches([-1, 0, 0], [20, 150, 100], [15, 2, 1], regions=["soma", "basal", "apical"])
PASSIVE = hh.Membrane([hh.channels.leak(0.1, -72), hh.channels.h_current()])
TREE = hh.Cell(SHAPE, {"soma": SQUID, "all": PASSIVE}, compartments=[1, 6, 5])
DRIVES = hh.CurrentDensity(hh.Noise(np.full(5, 3.0), 0.5, 12, seed=1), name="drive")
TREE_INPUTS = [
    hh.CurrentClamp([0.3, 0.5, 0.6], (2, 1.0)),
    hh.Synapse([0.3, 0.305, 0.305, 2.11], 0.002, 2, 0.3, at=(1, 0.5), name="fast"),
]
CASES = {  # the tests share their kernels
    "point": {"model": SQUID, "inputs": DRIVES, "parameters": ["na.gbar", "temperature", "drive.sigma"]},
    "tree": {
        "model": TREE,
        "inputs": TREE_INPUTS,
        "parameters": ["soma/na.gbar", "ra", "fast.weight"],
        "at": ["soma", (1, 0.3), (1, 0.35), (2, 1.0)],
    },
}
each_case = pytest.mark.parametrize("case", [x | {"duration": 4.1, "every": 0.075} for x in CASES.values()], ids=CASES)
few_examples = settings(unshrunk, max_examples=int(os.environ.get("HHCORE_CUDA_EXAMPLES", "1")))  # each compiles


def assert_close(actual, expected, tolerance=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max(initial=0) + 1e-13)


def assert_gradients_agree(tolerance=1e-6, dtype="float64", **options):
    loss, gradient = hh.gradient(**options, device="cuda", dtype=dtype)
    expected_loss, expected = hh.gradient(**options)
    assert_close(loss, expected_loss, tolerance)
    for name, derivative in expected.items():
        assert gradient[name].shape == derivative.shape
        assert_close(gradient[name], derivative, tolerance)


def assert_sensitivities_agree(**options):
    (result, derivatives), (expected_result, expected) = (hh.sensitivity(**options, device=x) for x in ("cuda", "cpu"))
    for actual, reference in zip([result, *derivatives.values()], [expected_result, *expected.values()], strict=True):
        np.testing.assert_array_equal(actual.spike_counts, reference.spike_counts)
        assert_close(actual._spike_times, reference._spike_times)
        for name in reference.names:
            assert_close(actual[name], reference[name])
    return result


def compute_weighted_sum(result):
    weights = {name: np.random.default_rng(0).normal(size=result[name].shape) for name in result.names}
    return sum(np.sum(weights[name] * result[name]) for name in weights), weights


def compute_derivatives(case, **options):
    """Return every array of the gradient with a target for each member, and of the sensitivity."""
    result, derivatives = hh.sensitivity(**case, **options, device="cuda")
    loss, gradient = hh.gradient(**case, **options, target=result.v[::-1], device="cuda")
    return [loss, *gradient.values(), *(y for x in (result, *derivatives.values()) for y in (x.v, x._spike_times))]


@each_case
def test_gradient_with_a_target_that_has_gaps(case):
    target = np.where(np.arange(56) % 5 == 1, np.nan, np.linspace(-70, -20, 56))
    assert_gradients_agree(**case, target=target)


@each_case
def test_sensitivity_of_traces_and_spike_times(case):
    assert assert_sensitivities_agree(**case).spike_counts.any()


@each_case
def test_derivatives_repeat_to_the_bit_however_the_work_is_divided(case, monkeypatch):
    expected = compute_derivatives(case)
    monkeypatch.setattr(cuda_job, "_PART_STATES", 1)
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        variants = [compute_derivatives(case, executor=executor)]
    # Groups of members, short tapes, and launches that end within a segment.
    monkeypatch.setattr(
        type(devices.open_device("cuda")), "get_free_bytes", lambda _: 60_000 if "at" in case else 15_000
    )
    monkeypatch.setattr(Worker, "resize_chunk", lambda self, *_: setattr(self, "chunk_size", 3))
    for variant in (*variants, compute_derivatives(case)):
        for actual, array in zip(variant, expected, strict=True):
            np.testing.assert_array_equal(actual, array)


def test_loss_of_currents_under_clamps_from_a_state():
    gbar = hh.PerCompartment(np.linspace(0.2, 0.5, 9))
    cable = hh.Cell.cable(SQUID.replace({"leak.gbar": gbar, "k.gbar": [30, 40]}), 400, 2, compartments=9)
    clamps = [
        hh.VoltageClamp(hh.Step(-20, 1.2, 2), at=0.1, hold=-65, name="ideal"),
        hh.VoltageClamp(hh.Step(-10, 1.51, 3), at=1.0, resistance=5, name="resistive"),
    ]
    assert_gradients_agree(
        model=cable,
        inputs=clamps,
        parameters=["leak.gbar", "diameter", "ideal.amplitude", "resistive.resistance"],
        duration=1.5,
        initial=hh.simulate(cable, hh.CurrentClamp(0.1), duration=1, dt=0.025).state,
        record=["ideal.current", "resistive.current", "na.h"],
        loss=compute_weighted_sum,
    )


def test_receptors_with_several_events_in_a_step_and_a_pool_in_a_point_neuron():
    nmda = hh.Receptor(4, 0.5, block="1/(1+0.3*exp(-0.06*v))", plasticity=hh.Plasticity(0.4, 20, 5))
    inputs = [
        hh.Synapse([0.3, 0.305, 0.305, 1], [0.01, 0.02], receptor=nmda, scales=[1, 2, 0.5, 1], name="slow"),
        hh.Synapse([0.31, 1.2], 0.003, receptor=nmda),
    ]
    cell = hh.Cell.point(hh.models.stomatogastric(), 1000)
    names = ["slow.weight", "slow.tau_decay", "slow.plasticity.u", "ca.tau"]
    assert_gradients_agree(model=cell, inputs=inputs, parameters=names, duration=2, initial=-55, target=-40)


@few_examples
@given(rich_membranes() | membranes(2) | trees(), st.sampled_from(METHODS), st.data())
def test_random_models(model, method, data):
    cell = model if isinstance(model, hh.Cell) else hh.Cell.point(model, area=1000)
    locations = get_locations(cell) if cell is model else st.none()
    inputs = [*draw_inputs(data, locations), data.draw(synapses(locations, "synapse"))]
    candidates = [name for name in cell.parameters if name.endswith(("gbar", "cm", "temperature", "ra", "tau"))]
    names = data.draw(st.lists(st.sampled_from(candidates), min_size=1, max_size=3, unique=True))
    options = {"model": cell, "inputs": inputs, "parameters": [*names, "synapse.weight"], "method": method}
    options |= {"duration": 1, "initial": -65, "record": ["v", *(f"{x.name}.current" for x in inputs if x.name)]}
    assert_gradients_agree(**options, loss=compute_weighted_sum)
    assert_sensitivities_agree(**options)


def test_gradient_in_single_precision():
    assert_gradients_agree(1e-4, "float32", **CASES["point"], duration=4.1, target=-50)


def test_compiled_model_returns_what_the_functions_do():
    case = CASES["point"] | {"duration": 2, "device": "cuda"}
    loss, gradient = hh.compile_model(**case).gradient({"na.gbar": 100}, target=-50)
    expected_loss, expected = hh.gradient(**case | {"model": SQUID.replace({"na.gbar": 100})}, target=-50)
    np.testing.assert_array_equal([loss, *gradient.values()], [expected_loss, *expected.values()])


def test_divergence_of_an_unrecorded_state_raises():
    runaway = hh.Mechanism("runaway", parameters={"rate": [0.1, 400]}, states={"x": "rate*x"}, initial={"x": 1})
    options = {"parameters": "leak.gbar", "duration": 30, "dt": 0.1, "initial": -60, "target": -50, "device": "cuda"}
    with pytest.raises(hh.SimulationError) as caught:
        hh.gradient(hh.Membrane([hh.channels.leak(), runaway]), **options)
    assert caught.value.result.failed.tolist() == [False, True]


def test_interrupt_in_the_backward_sweep_frees_the_device(monkeypatch):
    device_type, allocated = type(devices.open_device("cuda")), set()
    allocate, free, launch = device_type.allocate, device_type.free, device_type.launch

    def interrupt_adjoint(self, call):
        if call.name == "advance_derivatives":
            assert allocated
            raise KeyboardInterrupt
        launch(self, call)

    monkeypatch.setattr(device_type, "allocate", lambda self, size: allocated.add(x := allocate(self, size)) or x)
    monkeypatch.setattr(device_type, "free", lambda self, address: allocated.remove(address) or free(self, address))
    monkeypatch.setattr(device_type, "launch", interrupt_adjoint)
    with pytest.raises(KeyboardInterrupt):
        hh.gradient(**CASES["point"], duration=1, target=-50, device="cuda")
    assert not allocated


def test_nvrtc_compiles_a_recording_a_tangent_and_an_adjoint_kernel(monkeypatch):
    driver = pytest.importorskip("hhcore._backends.cuda.driver", exc_type=ImportError)
    device_type, modules = type(devices.open_device("cuda")), []
    load = device_type.load_module
    monkeypatch.setattr(device_type, "load_module", lambda self, *args: modules.append(args) or load(self, *args))
    hh.sensitivity(**CASES["point"], duration=0.1, device="cuda")
    hh.gradient(**CASES["tree"], duration=0.1, target=-50, device="cuda")
    assert [driver.compile_cubin(*modules[index], "sm_90")[:4] for index in (0, 1, 3)] == [b"\x7fELF"] * 3
