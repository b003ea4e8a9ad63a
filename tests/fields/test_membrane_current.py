"""`record="membrane_current"`."""

import numpy as np
import pytest
from field_models import METHODS, assert_traces_close, build_cable, build_tree, build_tree_inputs

import hhcore as hh

ELECTRODE_CURRENTS = [f"{name}.current" for name in ("pulse", "sine", "noise", "density", "ideal", "resistive")]


@pytest.mark.parametrize("method", METHODS)
def test_currents_sum_to_electrode_currents(method):
    record = ["membrane_current", *ELECTRODE_CURRENTS]
    result = hh.simulate(build_tree(), build_tree_inputs(), duration=3, method=method, record=record, at="all")
    injected = sum(result[name][0] for name in ELECTRODE_CURRENTS)
    assert_traces_close(result["membrane_current"].sum(axis=0), injected, 1e-13)


@pytest.mark.parametrize("method", METHODS)
def test_unnamed_inputs_give_the_same_currents(method):
    inputs = [hh.CurrentClamp(hh.Step(0.02, 0.1 * k), at=(0, k % 3 / 2), name=f"input{k}") for k in range(10)]
    options = {"duration": 2, "method": method, "record": "membrane_current", "at": "all"}
    named, unnamed = (hh.simulate(build_cable(), x, **options) for x in (inputs, [x._with(name=None) for x in inputs]))
    assert_traces_close(unnamed["membrane_current"], named["membrane_current"], 1e-8)


def test_current_is_capacitive_plus_ionic_plus_synaptic():
    """Backward Euler satisfies this exactly on a passive cable."""
    cable = hh.Cell.cable(hh.Membrane(hh.Channel("leak", 0.3, -65), cm=0.8), 500, 2, compartments=5)
    inputs = [hh.CurrentClamp(hh.Step(0.1, 0.5), at=(0, 0)), hh.Conductance(0.002, reversal=10, at=(0, 0.7))]
    options = {"dt": 0.1, "method": "backward_euler", "record": ["v", "membrane_current"], "at": "all"}
    result = hh.simulate(cable, inputs, duration=3, **options)
    v, area = result.v[:, 1:], np.pi * 2 * 100 * 1e-5  # µA/cm² to nA
    expected = area * (0.8 * np.diff(result.v) / 0.1 + 0.3 * (v + 65))
    expected[3] += 0.002 * (v[3] - 10)
    assert_traces_close(result["membrane_current"][:, 1:], expected, 1e-10)


def test_sites_select_compartments_in_a_batch():
    cable, clamp = build_cable(diameter=[[1], [2]]), hh.CurrentClamp([0.1, 0.2, 0.3])
    options = {"duration": 1, "dt": 0.025, "record": "membrane_current"}
    whole = hh.simulate(cable, clamp, at="all", **options)["membrane_current"]
    selected = hh.simulate(cable, clamp, at=[(0, 1.0), (0, 0.0), (0, 0.99)], **options)["membrane_current"]
    np.testing.assert_array_equal(selected, whole[:, :, [8, 0, 8]])
    np.testing.assert_array_equal(hh.simulate(cable, clamp, **options)["membrane_current"], whole[:, :, 0])


@pytest.mark.parametrize("method", METHODS)
def test_isopotential_and_coupled_cells(method):
    squid, clamp = hh.models.squid(), hh.CurrentClamp(hh.Sine(0.3, 200))
    for cell in (hh.Cell.point(squid, 1000), hh.Cell.coupled({"a": squid, "b": squid}, 500, 0.1)):
        options = {"duration": 4, "method": method, "at": "all"}
        result = hh.simulate(cell, clamp, record="membrane_current", **options)
        total = hh.simulate(cell, clamp, probes={"total": hh.LinearProbe(np.ones(cell.compartments))}, **options)
        expected = 0.3 * np.sin(0.4 * np.pi * result.t)
        assert_traces_close(result["membrane_current"].sum(axis=0), expected, 1e-5)
        assert_traces_close(total["total"][0], expected, 1e-5)


def test_injected_current_of_a_simulation_counts():
    simulation = hh.Simulation(build_cable())
    simulation.injected[4] = 0.25
    result = simulation.run(1, "membrane_current", "all", probes={"total": hh.LinearProbe(np.ones(9))})
    np.testing.assert_allclose(result["membrane_current"].sum(axis=0), 0.25, rtol=1e-12)
    np.testing.assert_allclose(result["total"], 0.25, rtol=1e-12)


def test_membrane_without_size_raises():
    with pytest.raises(hh.ModelError, match="a Membrane has no size"):
        hh.simulate(hh.models.squid(), duration=1, record="membrane_current")
