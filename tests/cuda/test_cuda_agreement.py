"""The CUDA back end agrees with the CPU's kernels."""

import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_models import membranes, rich_membranes, synapses, trees, unshrunk
from reference_kinds import RECEPTORS
from test_interpreter import draw_inputs, get_locations

import hhcore as hh
from benchmarks import hay

METHODS = ("second_order", "backward_euler")
SQUID = hh.models.squid()
few_examples = settings(unshrunk, max_examples=int(os.environ.get("HHCORE_CUDA_EXAMPLES", "3")))  # each compiles


def assert_devices_agree(model, inputs, voltage_tolerance=1e-5, **options):
    options = {"dt": 0.025} | options
    expected, actual = (hh.simulate(model, inputs, device=device, **options) for device in ("cpu", "cuda"))
    np.testing.assert_array_equal(actual.spike_counts, expected.spike_counts)
    np.testing.assert_allclose(actual._spike_times, expected._spike_times, rtol=0, atol=1e-3)
    for name in expected.names:
        np.testing.assert_allclose(actual[name], expected[name], rtol=1e-6, atol=voltage_tolerance, err_msg=name)
    for field in ("_values", "_auxiliary_states"):
        assert getattr(actual.state, field).keys() == getattr(expected.state, field).keys()
        for name, values in getattr(expected.state, field).items():
            np.testing.assert_allclose(
                getattr(actual.state, field)[name], values, rtol=1e-5, atol=voltage_tolerance, err_msg=name
            )
    return actual


@pytest.mark.parametrize("name", [name for name in hh.models.__all__ if name != "mrg_axon"])
def test_catalogue(name):
    method = METHODS[hh.models.__all__.index(name) % 3 == 2]
    assert_devices_agree(getattr(hh.models, name)(), hh.CurrentDensity([0, 3, 20]), 1e-3, duration=50, method=method)


@few_examples
@given(rich_membranes() | membranes(2), st.sampled_from(METHODS), st.data())
def test_random_point_neurons(membrane, method, data):
    inputs = draw_inputs(data, st.none())
    record = ["v", *(f"{item.name}.current" for item in inputs if item.name)]
    assert_devices_agree(
        hh.Cell.point(membrane, area=1000), inputs, duration=1, method=method, initial=-65, record=record
    )


@few_examples
@given(trees(), st.sampled_from(METHODS), st.data())
def test_random_trees(cell, method, data):
    inputs = [*draw_inputs(data, get_locations(cell)), data.draw(synapses(get_locations(cell), "synapse"))]
    record = ["v", *(f"{item.name}.current" for item in inputs if item.name)]
    assert_devices_agree(cell, inputs, duration=1, method=method, initial=-65, at="all", record=record)


@pytest.mark.parametrize("count", [1, 40])  # with many, a block steps a point neuron
def test_receptors(count):
    random = np.random.default_rng(count)
    inputs = [
        hh.Synapse(np.round(random.uniform(0, 5, 3), 1), np.array([1, 3]) * 0.002 / count, receptor=receptor)
        for receptor in RECEPTORS.values()
        for _ in range(count)
    ]
    assert_devices_agree(hh.Cell.point(SQUID, area=1000), inputs, duration=8)


def test_waveforms():
    waveforms = {
        "ramp": hh.Ramp([5, 9], [0.31, 1], 4),
        "sine": hh.Sine(3, [300, 700], 0.51, 4.01) + hh.Chirp(2, 100, 900, 1, 5),
        "train": hh.PulseTrain(8, 0.26, [0.5, 0.77], 0.1),
        "trace": hh.Sampled([0.2, 0.21, 1, 3.3], [[0, 4, -2, 1], [1, 2, 3, 4]]),
        "noise": hh.Noise(2, [0, 0.4], seed=2**63 + 7),
    }
    inputs = [hh.CurrentDensity(waveform, name=name) for name, waveform in waveforms.items()]
    assert_devices_agree(
        SQUID, inputs, duration=6, every=0.175, record=["v", *(f"{x}.current_density" for x in waveforms)]
    )


def test_spikes_in_noise_have_hysteresis():
    noise = hh.CurrentDensity(hh.Noise(np.full(150, 6.0), 0, seed=3))
    passive = hh.Membrane([hh.channels.leak(0.5, -65)])
    result = assert_devices_agree(passive, noise, duration=20, threshold=-63)
    assert 0 < result.spike_counts.sum() < np.sum((result.v[:, :-1] < -63) & (result.v[:, 1:] >= -63)) / 2


def test_clamps_in_a_tree_with_parameters_for_each_member():
    shape = hh.Morphology.from_branches([-1, 0, 0, 1, 1, 1], [200] * 6, [2] * 6)
    cell = hh.Cell(shape, SQUID.replace({"na.gbar": [60, 120], "temperature": [6, 15]}), ra=[100, 200], compartments=11)
    clamps = [
        hh.VoltageClamp(hh.Step(-20, 0.5, 2), at=(2, 0.5), hold=-65, name="ideal"),
        hh.VoltageClamp(hh.Step(-10, 1.01, 3), at=(4, 1), resistance=5, name="resistive"),
    ]
    record = ["v", "na.m", "ideal.current", "resistive.current"]
    assert_devices_agree(cell, clamps, duration=4, initial=-65, at="all", record=record)


def test_cell_larger_than_a_block():
    parents = [-1] + [(index - 1) // 2 for index in range(1, 1200)]
    cell = hh.Cell(hh.Morphology.from_branches(parents, [30] * 1200, [1] * 1200), SQUID, compartments=6)
    assert_devices_agree(cell, hh.CurrentClamp(2), duration=0.25, initial=-65, at="all")


def test_imported_neuroml_cell(data):
    cell = hh.read_neuroml(data / "neuroml/granule_maex1998/Granule_98.cell.nml", temperature=32)
    assert assert_devices_agree(cell, hh.CurrentClamp(0.02), 1e-3, duration=40).spike_counts


def test_imported_nmodl_cell():
    checkout = Path(os.environ.get("HHCORE_CHECKOUTS", "absent"), hay.REPOSITORY)
    if not checkout.is_dir():
        pytest.skip("the published .mod files are absent")
    assert assert_devices_agree(hay.cell(checkout), hh.CurrentClamp(3), 1e-3, duration=8, initial=-80).spike_counts
