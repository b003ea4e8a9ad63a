"""Probes and membrane currents in networks."""

import concurrent.futures

import numpy as np
import pytest
from field_models import ELECTRODES, assert_traces_close, build_cable, build_network, build_probes, build_tree

import hhcore as hh
from hhcore.simulation.network import summing_job

RECORDING = {"duration": 2, "dt": 0.05, "record": "membrane_current", "at": "all"}


@pytest.mark.parametrize("method", ["second_order", "backward_euler"])
def test_reference_agrees(method):
    network = build_network(conductance=np.array([[0.002], [0.01]]))
    probes = build_probes() | {"swept": hh.PotentialProbe([ELECTRODES, ELECTRODES + 9], [0.2, 0.3])}
    actual, expected = (
        simulate(network, method=method, probes=probes, cells={"trees": [2, 0, 2], "cables": [1]}, **RECORDING)
        for simulate in (hh.simulate, hh.reference.simulate)
    )
    for name in probes:
        assert_traces_close(actual[name], expected[name], 1e-6)
    for name in ("trees", "cables"):
        assert_traces_close(actual[name]["membrane_current"], expected[name]["membrane_current"], 1e-6)


def test_currents_of_a_cell_sum_to_its_electrode_and_gap_currents():
    record = {"trees": ["membrane_current", "pulse.current"], "cables": ["membrane_current", "clamp.current"]}
    result = hh.simulate(
        build_network(), **RECORDING | {"record": record | {"within": "current", "between": "current"}}
    )
    trees, cables = (result[name]["membrane_current"].sum(axis=1) for name in ("trees", "cables"))
    between = result["between"]["current"]
    assert_traces_close(cables, result["cables"]["clamp.current"][:, 0] + between, 1e-11)
    expected = result["trees"]["pulse.current"][:, 0] + result["within"]["current"]
    expected[:2] -= between
    assert_traces_close(trees, expected, 1e-11)


def test_signal_is_the_sum_of_independent_cells():
    origins, amplitudes = np.array([(0, 0, 0), (50, 0, 0), (0, -70, 30)]), [0.2, 0.5, 0.9]
    clamp, options = hh.CurrentClamp(hh.Step(amplitudes, 0.2, 1)), {"duration": 2, "dt": 0.025, "record": ()}
    network = hh.Network({"cells": hh.Population(build_cable(origin=(0, 0, 0)), 3, clamp, positions=origins)})
    probes = {"lfp": hh.PotentialProbe(ELECTRODES, [[0.3], [0.5]])}
    expected = hh.simulate(build_cable(origin=origins), clamp, probes=probes, **options)["lfp"].sum(
        axis=1, keepdims=True
    )
    assert_traces_close(hh.simulate(network, probes=probes, **options)["lfp"], expected)


def test_signals_depend_on_no_division_of_the_work(monkeypatch):
    network, options = build_network(size=30), {"duration": 2, "record": (), "probes": build_probes()}
    expected = hh.simulate(network, threads=1, **options)["line"]
    np.testing.assert_array_equal(hh.simulate(network, threads=3, **options)["line"], expected)
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        np.testing.assert_array_equal(hh.simulate(network, executor=executor, **options)["line"], expected)
    monkeypatch.setattr(summing_job, "WINDOW_SIZE", 1)
    np.testing.assert_array_equal(hh.simulate(network, **options)["line"], expected)


def test_injected_currents_of_a_simulation_count():
    simulation = hh.Simulation(hh.Network({"cells": hh.Population(build_cable(), 2, positions=np.eye(2, 3))}))
    simulation.injected[simulation.index((0, 0.5), population="cells", cell=1)] = 0.3
    result = simulation.run(1, "membrane_current", "all", probes={"far": hh.PotentialProbe((1e7, 0, 0))})
    np.testing.assert_allclose(result["cells"]["membrane_current"].sum(axis=1), [[0] * 41, [0.3] * 41], atol=1e-12)
    np.testing.assert_allclose(result["far"], 0.3 / (4 * np.pi * 0.3 * 1e7), rtol=1e-4)


def test_result_saves_loads_and_plots(tmp_path):
    result = hh.simulate(build_network(), duration=1, probes=build_probes())
    result.save(tmp_path / "result.npz")
    loaded = hh.load_result(tmp_path / "result.npz")
    assert (loaded.probes, list(loaded), "dipole" in loaded) == (build_probes(), ["drive", "trees", "cables"], True)
    np.testing.assert_array_equal(loaded["dipole"], result["dipole"])
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = loaded.plot().figure
    assert [panel.get_ylabel() for panel in figure.axes[2:]] == ["line (mV)", "point (mV)", "dipole (nA·µm)"]
    pyplot.close(figure)


def test_compiled_network_takes_the_parameters_of_probes():
    names = ["line.conductivity", "within.conductance"]
    compiled = hh.compile_model(build_network(), parameters=names, duration=1, probes=build_probes())
    signals = compiled.simulate({"line.conductivity": [0.4, 0.8]})["line"]
    assert_traces_close(2 * signals[1], hh.simulate(build_network(), duration=1, probes=build_probes())["line"])


@pytest.mark.parametrize(
    ("populations", "probes", "message"),
    [
        ({"points": hh.Population(hh.models.squid(), 2)}, build_probes(), "points: .* a Membrane has none"),
        ({"cells": hh.Population(build_tree(), 2)}, {"own": hh.LinearProbe(np.ones(15))}, "does not support a Network"),
        ({"line": hh.Population(build_tree(), 2)}, build_probes(), "both a probe and a population"),
    ],
)
def test_invalid_probes_raise(populations, probes, message):
    with pytest.raises(hh.ModelError, match=message):
        hh.simulate(hh.Network(populations), duration=1, probes=probes)
