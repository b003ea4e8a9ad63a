"""Probes on cells."""

import concurrent.futures
import pickle
import tracemalloc

import numpy as np
import pytest
from field_models import (
    ELECTRODES,
    METHODS,
    assert_traces_close,
    build_cable,
    build_probes,
    build_tree,
    build_tree_inputs,
)

import hhcore as hh

CLAMP = hh.CurrentClamp(hh.Step(0.5, 0.2, 1.2))


def get_midpoints(cell):
    return np.stack([cell.get_geometry()[axis].mean(axis=-1) for axis in "xyz"], axis=-2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("every", [None, 0.175])
def test_probes_equal_their_matrices_times_the_currents(method, every):
    cell, matrix = build_tree(), np.random.default_rng(0).normal(size=(7, 15))
    options = {"duration": 3, "method": method, "every": every}
    probed = hh.simulate(cell, build_tree_inputs(), probes=build_probes() | {"own": hh.LinearProbe(matrix)}, **options)
    currents = hh.simulate(cell, build_tree_inputs(), record="membrane_current", at="all", **options)[
        "membrane_current"
    ]
    distances = np.linalg.norm(ELECTRODES[:2, :, None] - get_midpoints(cell), axis=1)
    assert probed.names == ("v", "line", "point", "dipole", "own")
    assert_traces_close(probed["own"], matrix @ currents)
    assert_traces_close(probed["dipole"], get_midpoints(cell) @ currents)
    assert_traces_close(probed["point"], 1 / (4 * np.pi * 0.3 * distances) @ currents)


@pytest.mark.parametrize("method", METHODS)
def test_probes_do_not_change_the_run(method):
    inputs = [CLAMP, hh.CurrentDensity(hh.Noise(5, 0.5))]
    plain, probed = (
        hh.simulate(build_tree(), inputs, duration=3, method=method, probes=x) for x in (None, build_probes())
    )
    np.testing.assert_array_equal(probed.v, plain.v)


def test_probes_match_lfpykit():
    lfpykit = pytest.importorskip("lfpykit")
    cell = build_tree()
    result = hh.simulate(cell, CLAMP, duration=3, record="membrane_current", at="all", probes=build_probes())
    geometry = lfpykit.CellGeometry(**cell.get_geometry())
    models = {
        "line": lfpykit.LineSourcePotential(geometry, *ELECTRODES.T.copy(), sigma=0.4),
        "point": lfpykit.PointSourcePotential(geometry, *ELECTRODES[:2].T.copy(), sigma=0.3),
        "dipole": lfpykit.CurrentDipoleMoment(geometry),
    }
    for name, model in models.items():
        assert_traces_close(result[name], model.get_transformation_matrix() @ result["membrane_current"])


def test_far_field_is_that_of_the_dipole():
    position = np.array([3e5, -4e5, 12e5])
    probes = {"far": hh.PotentialProbe(position, 0.5), "dipole": hh.DipoleProbe()}
    result = hh.simulate(build_tree(), hh.Synapse([0.2], 0.05, tau_decay=2, at=(2, 0.5)), duration=4, probes=probes)
    assert_traces_close(result["far"][0], position @ result["dipole"] / (4 * np.pi * 0.5 * 13e5**3), 2e-3)


@pytest.mark.parametrize("method", ["second_order", "adaptive"])
def test_batch_members_equal_single_runs(method):
    lengths, conductivities = np.linspace(300, 500, 5), np.array([0.2, 0.3, 0.4])
    positions = ELECTRODES + np.arange(5)[:, None, None]
    options = {"duration": 2, "method": method, "record": ()}
    probes = {"lfp": hh.PotentialProbe(positions, conductivities[:, None]), "dipole": hh.DipoleProbe()}
    batch = hh.simulate(build_cable(length=lengths), CLAMP, probes=probes, threads=2, **options)
    assert (batch["lfp"].shape, batch["dipole"].shape) == ((3, 5, 5, 81), (3, 5, 3, 81))
    for row, column in [(0, 0), (1, 3), (2, 4)]:
        probes = {"lfp": hh.PotentialProbe(positions[column], conductivities[row]), "dipole": hh.DipoleProbe()}
        single = hh.simulate(build_cable(length=lengths[column]), CLAMP, probes=probes, **options)
        for name in probes:
            assert_traces_close(batch[name][row, column], single[name], 1e-6)


def test_executor_and_split_runs_repeat_the_signals():
    cell, options = build_cable(ra=np.linspace(80, 120, 40)), {"dt": 0.025, "probes": build_probes()}
    whole = hh.simulate(cell, CLAMP, duration=2, **options)
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        np.testing.assert_array_equal(
            hh.simulate(cell, CLAMP, duration=2, executor=executor, **options)["line"], whole["line"]
        )
    simulation = hh.Simulation(cell, CLAMP)
    simulation.run(0.5)
    np.testing.assert_array_equal(simulation.run(1.5, probes=build_probes())["line"], whole["line"][..., 20:])


def test_memory_does_not_grow_with_compartments_times_samples():
    cell, probes = build_cable(length=5000, compartments=500), {"lfp": hh.PotentialProbe(ELECTRODES[:2])}
    tracemalloc.start()
    try:
        result = hh.simulate(cell, CLAMP, duration=200, dt=0.025, record=(), probes=probes)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * cell.compartments * len(result.t) / 4


@pytest.mark.parametrize("method", METHODS)
def test_signals_of_a_diverged_member_are_masked(method):
    runaway = hh.Mechanism(
        "runaway",
        parameters={"gain": np.array([0.0, 30.0])},
        states={"x": "gain*(1 + abs(x))"},
        currents={"nonspecific": "x"},
    )
    cell, options = build_cable().add(runaway), {"initial": {"v": -65, "runaway.x": 0}, "record": ()}
    with pytest.raises(hh.SimulationError) as caught:
        hh.simulate(cell, CLAMP, duration=40, method=method, probes=build_probes(), **options)
    signals = caught.value.result["line"]
    assert np.isfinite(signals[0]).all()
    assert np.isfinite(signals[1, :, :5]).all()
    assert np.isnan(signals[1, :, -1]).all()


@pytest.fixture(scope="module")
def batch_result():
    probes = {
        "lfp": hh.PotentialProbe(ELECTRODES, [0.3, 0.6]),
        "dipole": hh.DipoleProbe(),
        "own": hh.LinearProbe(np.ones(9)),
    }
    at = [(0, 0.1), (0, 0.5), (0, 0.7), (0, 0.9)]
    return hh.simulate(build_cable(), CLAMP, duration=1, record=["v", "membrane_current"], at=at, probes=probes)


@pytest.mark.parametrize("suffix", [".npz", ".csv"])
def test_results_save_and_load(batch_result, suffix, tmp_path):
    only_probes = hh.simulate(build_cable(), CLAMP, duration=1, record=(), probes=build_probes())
    for result in (batch_result, only_probes):
        result.save(tmp_path / f"result{suffix}")
        for loaded in (hh.load_result(tmp_path / f"result{suffix}"), pickle.loads(pickle.dumps(result))):
            assert (loaded.names, loaded.probes) == (result.names, result.probes)
            for name in result.names:
                np.testing.assert_array_equal(loaded[name], result[name])


def test_export_to_xarray(batch_result):
    pytest.importorskip("xarray")
    dataset = batch_result.to_xarray()
    assert dataset["lfp"].dims == ("lfp.conductivity", "lfp_row", "time")
    assert [dataset[name].attrs["units"] for name in ("membrane_current", "lfp", "dipole")] == ["nA", "mV", "nA*um"]
    np.testing.assert_array_equal(dataset["dipole"].sel(dipole_row="z"), batch_result["dipole"][:, 2])


def test_export_to_pandas(batch_result):
    pytest.importorskip("pandas")
    frame = batch_result.to_pandas()
    np.testing.assert_array_equal(frame["lfp[3]"].xs((0.6, "(0, 0.7)")), batch_result["lfp"][1, 3])
    assert frame.attrs["units"]["dipole[y]"] == "nA*um"


def test_export_to_neo(batch_result):
    pytest.importorskip("neo")
    signals = {signal.name: signal for signal in batch_result.to_neo().segments[1].analogsignals}
    np.testing.assert_array_equal(signals["dipole"].magnitude.T, batch_result["dipole"][1])


def test_plot_has_a_panel_for_each_probe(batch_result):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = batch_result.plot().figure
    labels = [panel.get_ylabel() for panel in figure.axes]
    assert labels == ["V (mV)", "membrane_current (nA)", "lfp (mV)", "dipole (nA·µm)", "own"]
    assert len(figure.axes[2].lines) == 10
    pyplot.close(figure)


def simulate_probes(model, probes, **options):
    return hh.simulate(model, duration=1, probes=probes, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hh.PotentialProbe(ELECTRODES, -0.3), "conductivity must be positive"),
        (lambda: hh.PotentialProbe([(0, 0)]), "x, y and z"),
        (lambda: hh.PotentialProbe([(0, 0, np.nan)]), "must be finite"),
        (lambda: hh.PotentialProbe(ELECTRODES, source="lines"), "line"),
        (lambda: hh.PotentialProbe(np.ones((2, 4, 3)), [1, 2, 3]), "do not broadcast"),
        (lambda: hh.LinearProbe(1), "a column for each compartment"),
        (lambda: simulate_probes(hh.models.squid(), build_probes()), "a Membrane has none"),
        (
            lambda: simulate_probes(hh.Cell.point(hh.models.squid(), 100), {"p": hh.DipoleProbe()}),
            "Cell.point has none",
        ),
        (lambda: simulate_probes(build_cable(), {"p": hh.LinearProbe(np.ones(3))}), "3 columns"),
        (lambda: simulate_probes(build_cable(), hh.DipoleProbe()), "map names to probes"),
        (lambda: simulate_probes(build_cable(), {"p": ELECTRODES}), "must be a PotentialProbe"),
        (lambda: simulate_probes(build_cable(), {"v": hh.DipoleProbe()}), "reserved"),
        (lambda: simulate_probes(build_cable(), {"na.m": hh.DipoleProbe()}), "a probe's name"),
        (lambda: simulate_probes(build_cable(ra=[1, 2]), {"p": hh.PotentialProbe(ELECTRODES, [1, 2, 3])}), "broadcast"),
        (lambda: hh.Simulation(build_cable()).run(1, probes={"p": hh.PotentialProbe(ELECTRODES, [1, 2])}), "larger"),
    ],
)
def test_invalid_probes_raise(call, message):
    with pytest.raises(hh.ModelError, match=message):
        call()


@pytest.mark.parametrize("method", METHODS[:2])
def test_reference_agrees(method):
    cable = build_cable(length=[300, 400], direction=[(1, 0, 0), (0, 1, 2)])
    branch_start = hh.Conductance(0.002, reversal=0, at=(2, 0.0))
    for cell, inputs in ((build_tree(), [*build_tree_inputs(), branch_start]), (cable, CLAMP)):
        options = {"duration": 2.5, "dt": 0.05, "method": method, "initial": -65, "at": "all"}
        probes = build_probes() | {"own": hh.LinearProbe(np.arange(cell.compartments))}
        actual, expected = (
            simulate(cell, inputs, record="membrane_current", probes=probes, **options)
            for simulate in (hh.simulate, hh.reference.simulate)
        )
        for name in expected.names:
            assert_traces_close(actual[name], expected[name], 1e-6)
