"""`errors="mask"`, and selecting members of results and states."""

import numpy as np
import pytest
from feature_cases import ALL_NAMES, assert_features_equal

import hhcore as hh
from hhcore.simulation import failure

SQUID = hh.models.squid()
GRID = SQUID.replace({"na.gbar": [[100.0], [120], [140]]})
INDICES = [
    1,
    (2, 3),
    np.s_[1:],
    np.s_[..., ::-2],
    np.s_[:, 2],
    [2, 0, 2],
    ([0, 2], [3, 1]),
    np.arange(12).reshape(3, 4) % 5 == 1,
    np.s_[None, 1:2],
]


def assert_results_equal(actual, expected):
    """A parameter that a selection makes the same in all members may change the rounding."""
    assert (actual.state.t, actual.names) == (expected.state.t, expected.names)
    pairs = [(actual[name], expected[name]) for name in expected.names]
    pairs += [(actual.state[name], expected.state[name]) for name in expected.state]
    for actual_array, expected_array in [*pairs, *zip(actual.spike_table(), expected.spike_table(), strict=True)]:
        np.testing.assert_allclose(actual_array, expected_array, rtol=0, atol=1e-9, strict=True)


@pytest.mark.parametrize("method", ["second_order", "adaptive"])
@pytest.mark.parametrize("index", INDICES, ids=str)
def test_selected_members_repeat_and_continue_with_their_noise(index, method, tmp_path):
    drive = hh.CurrentDensity(hh.Step([0, 8, 12, 20], 2) + 2 * hh.Noise(1, tau=1, seed=3), name="drive")
    options = {"duration": 20, "method": method, "record": ["v", "na.m"], "features": ALL_NAMES}
    whole = hh.simulate(GRID, drive, **options)
    selected = whole.select(index)
    np.testing.assert_array_equal(selected.v, whole.v.reshape(12, -1)[np.arange(12).reshape(3, 4)[index]])
    assert selected.state == whole.state.select(index)

    selected.save(tmp_path / "selected.npz")
    loaded = hh.load_result(tmp_path / "selected.npz")
    repeated = hh.simulate(loaded.model, loaded.inputs, **options)
    assert_results_equal(repeated, selected)
    assert_features_equal(repeated.features, loaded.features, rtol=1e-9)
    continued = hh.simulate(loaded.model, loaded.inputs, initial=loaded.state, **options)
    assert_results_equal(continued, hh.simulate(GRID, drive, initial=whole.state, **options).select(index))


def test_selection_of_a_selection_keeps_the_streams_in_the_reference_too():
    whole = hh.simulate(SQUID, hh.CurrentDensity(hh.Noise(np.full(9, 3.0), seed=1)), duration=2, dt=0.025)
    selected = whole.select(np.s_[::-1]).select([0, 4, 5])
    np.testing.assert_array_equal(selected.v, whole.v[[8, 4, 3]])
    reference = hh.reference.simulate(selected.model, selected.inputs, duration=2, dt=0.025)
    np.testing.assert_allclose(reference.v, selected.v, atol=1e-6)


def test_selection_keeps_the_labels():
    result = hh.simulate(GRID, hh.CurrentDensity([0, 8, 12, 20], name="drive"), duration=1)
    assert (
        result.select(np.s_[1:, ::2])
        .to_xarray()
        .identical(result.to_xarray()[{"na.gbar": np.s_[1:], "drive.amplitude": np.s_[::2]}])
    )
    assert result.select(1).to_xarray()["v"].dims == ("drive.amplitude", "time")
    masked = result.select(np.eye(3, 4, dtype=bool)).to_xarray()
    assert masked["na.gbar"].values.tolist() == [100, 120, 140] and masked["drive.amplitude"].values.tolist() == [
        0,
        8,
        12,
    ]


def test_selection_of_cells_keeps_their_division_and_data():
    cable = hh.Cell.cable(SQUID, length=[300, 2000, 500], diameter=2)
    inputs = [
        hh.CurrentClamp(hh.Sampled([0, 1, 3], np.outer([1, 2, 3], [0, 1, 0])), at=0.0),
        hh.Synapse([1, 2, 3], [0.01, 0.02, 0.03], 2, at=0.5),
    ]
    options = {
        "duration": 5,
        "dt": 0.025,
        "at": [0.0, 0.5, 1.0],
        "probes": {"lfp": hh.PotentialProbe(np.eye(3) * 50, [0.2, 0.3, 0.4])},
    }
    whole = hh.simulate(cable, inputs, threshold=[-10, 0, 10], **options)
    selected = whole.select([2, 0])
    assert selected.model.compartments == cable.compartments and selected.threshold.tolist() == [10, -10]
    repeated = hh.simulate(selected.model, selected.inputs, **options | {"probes": selected.probes})
    for name in ("v", "lfp"):
        np.testing.assert_array_equal(selected[name], whole[name][[2, 0]])
        np.testing.assert_allclose(repeated[name], selected[name], atol=1e-8)

    gbar = np.random.default_rng(0).uniform(100, 140, (3, 3))
    cable = hh.Cell.cable(SQUID, length=300, diameter=2, compartments=3).replace({"na.gbar": hh.PerCompartment(gbar)})
    assert hh.simulate(cable, duration=1).select(1).model.parameters["na.gbar"] == hh.PerCompartment(gbar[1])


def test_selection_of_extracellular_inputs_keeps_their_vectors():
    cable = hh.Cell.cable(SQUID, length=300, diameter=2, compartments=3)
    inputs = [hh.ExtracellularCurrent(-100, 50 * np.eye(3) + 20), hh.UniformField([10, 20, 30], [1, 0, 0])]
    selected = hh.simulate(cable, inputs, duration=1, dt=0.025, at=0.0).select([2, 0])
    np.testing.assert_allclose(hh.simulate(cable, selected.inputs, duration=1, dt=0.025, at=0.0).v, selected.v)
    assert selected.inputs[0].position.tolist() == [[20, 20, 70], [70, 20, 20]]


@pytest.mark.parametrize("index", [1, [2, 0]], ids=str)
def test_selected_networks_save_and_continue(index, tmp_path):
    cell = hh.Cell.point(SQUID.replace({"k.gbar": [[34.0], [36], [38]]}), area=1000)
    cells = hh.Population(cell, 3, hh.CurrentClamp(hh.Noise(0.1, 1, mean=[0.1, 0.15, 0.2], seed=2)))
    projection = hh.Projection("e", "e", hh.Receptor(2), weight=[[0.001], [0.002], [0.003]], delay=4)
    network = hh.Network({"e": cells, "s": hh.SpikeSource([[1, 2, 3]])}, projection)
    options = {"duration": 5, "record": {"e": "v", "e->e": "current"}, "cells": {"e": [2, 0]}}
    whole = hh.simulate(network, **options)
    whole.select(index).save(tmp_path / "selected.npz")
    selected = hh.load_result(tmp_path / "selected.npz")
    assert selected.state == whole.state.select(index)
    np.testing.assert_array_equal(selected["e"].v, whole["e"].v[index])
    actual = hh.simulate(selected.model, initial=selected.state, **options)
    expected = hh.simulate(network, initial=whole.state, **options)
    assert np.abs(expected["e->e"]["current"]).max() > 0.01
    np.testing.assert_allclose(actual["e"].v, expected["e"].v[index], atol=1e-9)
    np.testing.assert_allclose(actual["e->e"]["current"], expected.select(index)["e->e"]["current"], atol=1e-9)
    with pytest.raises(hh.ModelError, match="depend on their network"):
        whole["e"].select(0)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (3, "not valid for a batch of shape"),
        ((0, 0, 0), "not valid"),
        ("v", "not valid"),
        (np.zeros(3, bool), "no member"),
    ],
)
def test_invalid_index_is_refused(index, message):
    result = hh.simulate(GRID, duration=1)
    for source in (result, result.state):
        with pytest.raises(hh.ModelError, match=message):
            source.select(index)


@pytest.mark.parametrize("method", ["second_order", "adaptive", None])
def test_masked_run_returns_what_the_error_holds(method):
    drive = hh.CurrentDensity(hh.Step([0, 1e308, 0], 25) + 10)
    options = {"duration": 40, "method": method, "record": "v", "features": ALL_NAMES, "window": (10, 40)}
    with pytest.raises(hh.SimulationError) as raised:
        hh.simulate(SQUID, drive, **options)
    result = hh.simulate(SQUID, drive, errors="mask", **options)
    assert_results_equal(result, raised.value.result)
    assert result.failed.tolist() == [False, True, False] and result.spikes[1][-1] < 25.1 < result.spikes[0][-1]
    for name, values in result.features.items():
        assert np.isnan(values[1]).all() and np.size(values[1]) <= 1, name
    survivors = result.select(~result.failed)
    assert survivors.features["spike_count"].tolist() == [2, 2]
    assert not hh.simulate(survivors.model, survivors.inputs, initial=survivors.state, duration=1).failed.any()


def test_simulation_compiled_model_and_network_mask_failures():
    drive = hh.CurrentDensity([10, 1e308])
    assert hh.Simulation(SQUID, drive).run(5, errors="mask").failed.tolist() == [False, True]
    compiled = hh.compile_model(SQUID, drive, parameters="na.gbar", duration=5, errors="mask")
    assert compiled.simulate({"na.gbar": 110}).failed.tolist() == [False, True]
    cells = hh.Population(hh.Cell.point(SQUID, area=1e6), 2, hh.CurrentDensity(hh.Step([[10], [1e308]], 1)))
    assert hh.simulate(hh.Network({"e": cells}), duration=5, errors="mask").failed.tolist() == [False, True]


@pytest.mark.parametrize(("noise", "max_fraction"), [(0, 0.1), (hh.Noise(1, seed=1), 2)], ids=["constant", "noise"])
def test_failures_that_leave_v_finite_are_located_by_a_short_replay(noise, max_fraction, monkeypatch):
    rates = np.zeros(6000)
    rates[::100] = np.linspace(100, 300, 60)
    runaway = hh.Mechanism("runaway", states={"x": "rate*x*x"}, initial={"x": 0.001}, parameters={"rate": rates})
    model, drive = SQUID.add(runaway), hh.CurrentDensity(noise + 10)
    run_job, replayed_steps = failure.run_job, []
    monkeypatch.setattr(
        failure, "run_job", lambda job, *x: replayed_steps.append(job.member_count * len(job.steps)) or run_job(job, *x)
    )
    result = hh.simulate(model, drive, duration=25, dt=0.025, record=(), initial=-65, errors="mask")
    assert np.array_equal(result.failed, rates > 0) and 0 < sum(replayed_steps) < max_fraction * 6000 * 1000
    failed = result.select(result.failed)
    traced = hh.simulate(
        failed.model, failed.inputs, duration=25, dt=0.025, record="runaway.x", initial=-65, errors="mask"
    )
    assert (
        np.array_equal(failed.spike_counts, traced.spike_counts)
        and failed.spike_counts.max() < result.spike_counts.max()
    )
