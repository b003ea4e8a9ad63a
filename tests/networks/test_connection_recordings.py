"""The currents, conductances and states of connections, summed for each target cell."""

import concurrent.futures
import pickle
import tracemalloc

import numpy as np
import pytest
from network_cases import (
    AMPA,
    GABA,
    GRADED,
    LEAKY,
    SATURATING,
    SQUID,
    assert_identical,
    build_merged_network,
    medley,
    record_all_connections,
)

import hhcore as hh
from hhcore.simulation.network import summing_job


class PicklingExecutor(concurrent.futures.ThreadPoolExecutor):
    """Copies each task as a process pool does."""

    def submit(self, function, *arguments):
        return super().submit(function, *pickle.loads(pickle.dumps(arguments)))


@pytest.fixture
def short_windows(monkeypatch):
    monkeypatch.setattr(summing_job, "WINDOW_SIZE", 1)


def build_pair(receptor=AMPA, cell=LEAKY, inputs=()):
    """Two projections with equal receptors, and their targets 0 and 1 of three cells."""
    populations = {"s": hh.SpikeSource([[1.01, 3.0], [2.02]]), "c": hh.Population(cell, 3, inputs, initial=-65)}
    first = hh.Projection("s", "c", receptor, pairs=([0, 0, 1], [0, 1, 1]), weight=[0.001, 0.002, 0.004], delay=0.21)
    second = hh.Projection("s", "c", receptor, pairs=([1], [0]), weight=0.003, delay=0.5, name="second")
    return hh.Network(populations, [first, second])


def assert_close(result, expected, labels, tolerance):
    for label in labels:
        assert result[label].names == expected[label].names
        for name in result[label].names:
            scale = np.abs(expected[label][name]).max()
            assert scale > 0, (label, name)
            np.testing.assert_allclose(result[label][name], expected[label][name], rtol=0, atol=tolerance * scale)


@pytest.mark.parametrize("inputs", [(), hh.VoltageClamp(-50)], ids=["dense", "clamped"])
def test_merged_projections_equal_their_closed_forms(inputs):
    record = {"c": "v", "s->c": ["current", "conductance"], "second": "conductance"}
    result = hh.simulate(build_pair(hh.Receptor(2, reversal=-10), inputs=inputs), duration=6, record=record)

    def respond(*times):
        return sum((result.t > time) * np.exp((time - result.t) / 2) for time in times)

    expected = np.array(
        [0.001 * respond(1.22, 3.21), 0.002 * respond(1.22, 3.21) + 0.004 * respond(2.23), 0 * result.t]
    )
    np.testing.assert_allclose(result["s->c"]["conductance"], expected, atol=1e-15)
    np.testing.assert_allclose(result["s->c"]["current"], expected * (-10 - result["c"].v), atol=1e-13)
    np.testing.assert_allclose(result["second"]["conductance"][0], 0.003 * respond(2.52), atol=1e-15)
    assert list(result) == ["s", "c", "s->c", "second"]


@pytest.mark.parametrize("receptor", [GABA, SATURATING, hh.Receptor(20, 2, block="1/(1 + exp(-0.062*v)/3.57)")])
def test_one_connection_equals_a_synapse_of_a_cell(receptor):
    network = build_pair(receptor)
    names = record_all_connections(network)["s->c"]
    result = hh.simulate(network, duration=5, record={"s->c": names}, cells=[0])["s->c"]
    synapses = [
        hh.Synapse([1.22, 3.21], 0.001, receptor=receptor, name="first"),
        hh.Synapse([2.52], 0.003, receptor=receptor),
    ]
    expected = hh.simulate(LEAKY, synapses, duration=5, dt=0.025, initial=-65, record=[f"first.{x}" for x in names])
    for name in names:
        np.testing.assert_allclose(result[name][0], expected[f"first.{name}"], rtol=1e-9, atol=1e-15)
        assert result._units[name] == expected._units[f"first.{name}"]


@pytest.mark.parametrize(
    ("network", "method"),
    [
        (medley(cells=3), "second_order"),
        (build_merged_network(), "second_order"),
        (build_merged_network(), "backward_euler"),
    ],
)
def test_every_kind_of_connection_agrees_with_the_reference(network, method):
    record = record_all_connections(network)
    options = {"duration": 6, "dt": 0.1, "method": method, "every": 0.4, "record": record}
    assert_close(hh.simulate(network, **options), hh.reference.simulate(network, **options), record, 1e-5)


@pytest.mark.parametrize("build_network", [medley, build_merged_network])
def test_recording_changes_no_other_result(build_network, short_windows):
    network = build_network()
    traces = dict.fromkeys(network._cells, ("v", "na.m"))
    expected = hh.simulate(network, duration=5, record=traces)
    result = hh.simulate(network, duration=5, record=traces | record_all_connections(network))
    for name in network.populations:
        assert np.array_equal(result[name].spike_table(), expected[name].spike_table())
        assert all(np.array_equal(result[name][x], expected[name][x]) for x in expected[name].names)
    later, expected_later = (hh.simulate(network, duration=1, initial=x.state) for x in (result, expected))
    assert all(np.array_equal(later[name].v, expected_later[name].v) for name in traces)


def test_windows_keep_the_samples_at_the_jumps_of_inputs(short_windows):
    network, record = build_pair(inputs=hh.CurrentClamp(hh.Step(0.1, 0.2, 0.4), name="step")), {"c": "step.current"}
    results = (hh.simulate(network, duration=1, record=record | x)["c"] for x in ({}, {"s->c": "current"}))
    assert np.array_equal(*(result["step.current"] for result in results))


@pytest.mark.parametrize("build_network", [medley, build_merged_network])
def test_batches_cells_threads_and_executors_give_the_same_sums(build_network, monkeypatch):
    scales = np.linspace(0.5, 1.2, 70)
    network = build_network(scales)
    options = {"duration": 3.1, "every": 0.25, "record": record_all_connections(network)}
    whole = hh.simulate(network, threads=1, **options)
    monkeypatch.setattr(summing_job, "WINDOW_SIZE", 1)
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        for parallel in ({"threads": 2}, {"executor": executor}):
            result = hh.simulate(network, cells=[1, 0, 1], **options, **parallel)
            for label, names in options["record"].items():
                assert all(np.array_equal(result[label][x], whole[label][x][:, [1, 0, 1]]) for x in names)


def test_each_network_of_a_batch_has_its_own_values():
    options = {"duration": 4, "record": record_all_connections(build_merged_network())}
    with PicklingExecutor(1) as executor:
        batch = hh.simulate(build_merged_network(np.linspace(0.5, 1.5, 65)), executor=executor, **options)
    for index, scale in ((0, 0.5), (64, 1.5)):
        expected = hh.simulate(build_merged_network(scale), **options)
        for label, names in options["record"].items():
            for name in names:
                np.testing.assert_allclose(batch[label][name][index], expected[label][name], rtol=1e-6, atol=1e-9)


def test_cells_fall_back_to_those_of_the_target_population():
    record = {"c": "v", "s->c": "current", "second": "current"}
    result = hh.simulate(build_pair(), duration=1, record=record, cells={"c": [2], "second": slice(2)})
    assert [result[name].cells.tolist() for name in record] == [[2], [2], [0, 1]]
    assert hh.simulate(build_pair(), duration=1, record=record, cells={"second": [1]})["s->c"].cells.size == 3


def test_a_continued_run_repeats_the_whole_run(tmp_path):
    network = build_merged_network()
    record = record_all_connections(network)
    whole = hh.simulate(network, duration=5, record=record)
    simulation = hh.Simulation(network)
    v, address = simulation.v, simulation.handle
    simulation.run(0.025, record=dict.fromkeys(record, ()))
    simulation.step(59)
    simulation.run(1.5, record=()).state.save(tmp_path / "state.npz")
    state, other = hh.load_state(tmp_path / "state.npz"), hh.Simulation(network)
    other.restore(state)
    copy = pickle.loads(pickle.dumps(simulation))
    results = [x.run(2, record=record) for x in (simulation, other, copy)]
    for result in (*results, hh.simulate(network, duration=2, initial=state, record=record)):
        assert result.state == whole.state
        for label, names in record.items():
            assert all(np.array_equal(result[label][x], whole[label][x][:, 120:]) for x in names)
    assert simulation.handle == address and np.array_equal(v, other.v)


def test_merged_receptors_are_recorded_only_from_a_state_that_separates_them():
    network, record = build_pair(), {"s->c": "conductance"}
    expected = hh.simulate(network, duration=4, record=record)["s->c"]["conductance"]
    simulation = hh.Simulation(network)
    before_events = simulation.run(1.1).state  # a spike is pending
    assert np.array_equal(simulation.run(2.9, record=record)["s->c"]["conductance"], expected[:, 44:])
    simulation.restore(merged := hh.simulate(network, duration=3).state)
    assert simulation.state() == merged
    with pytest.raises(hh.ModelError, match=r"s->c and second have equal receptors.*record=\{'s->c': \(\)\}"):
        simulation.run(1, record=record)
    simulation.restore(before_events)
    assert np.array_equal(simulation.run(2.9, record=record)["s->c"]["conductance"], expected[:, 44:])


def test_unmerged_receptors_are_recorded_from_any_state():
    network = medley()
    record = record_all_connections(network)
    whole, simulation = hh.simulate(network, duration=5, record=record), hh.Simulation(network)
    simulation.step(120)
    result = simulation.run(2, record=record)
    assert all(np.array_equal(result[label][x], whole[label][x][:, 120:]) for label in record for x in record[label])


def test_a_compiled_network_records_new_weights():
    network = build_merged_network()
    options = {"duration": 3, "record": record_all_connections(network)}
    names = [name for name in network.parameters if name.endswith((".weight", ".conductance", "/leak.gbar"))]
    compiled = hh.compile_model(network, parameters=names, **options)
    values = {name: 1.5 * network.parameters[name] for name in names}
    assert_identical(compiled.simulate(values), hh.simulate(network.replace(values), **options))


def test_a_shadow_adds_nothing_to_the_recorded_ion_current():
    receptor = hh.Mechanism(
        "calcium", point=True, states={"g": "-g/3"}, on_event={"g": "g + weight"}, currents={"ca": "g*(v - 50)"}
    )
    cell = LEAKY.add(hh.Ion("ca", reversal=50), hh.Pool("ca", tau=10, gain=1e-3, rest=1e-4))
    network, record = build_pair(receptor, cell), {"c": ["ca", "ca_ion.current_density"]}
    expected, result = (hh.simulate(network, duration=4, record=record | x) for x in ({}, {"s->c": "g"}))
    assert_close(result, expected, ["c"], 0)


def test_a_connection_without_pairs_has_zero_sums():
    none = {"pairs": ([], []), "weight": 1}
    connections = [
        hh.Projection("c", "c", AMPA, delay=1, **none),
        hh.Projection("c", "c", GRADED, name="graded", **none),
        hh.GapJunction("c", "c", pairs=([], []), conductance=1),
    ]
    network = hh.Network({"c": hh.Population(SQUID, 2)}, connections)
    result = hh.simulate(network, duration=1, record=dict.fromkeys(network._by_name, "current"))
    assert all(np.array_equal(result[label]["current"], np.zeros((2, 41))) for label in network._by_name)


def test_memory_is_that_of_the_sums():
    populations = {"s": hh.PoissonSource(200, 50), "c": hh.Population(LEAKY, 50)}
    network = hh.Network(populations, hh.Projection("s", "c", SATURATING, weight=0.01, delay=0))
    simulation = hh.Simulation(network)
    tracemalloc.start()
    try:
        result = simulation.run(50, record={"s->c": "r"})
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak_bytes < 0.2 * 200 * result["s->c"]["r"].nbytes


def test_the_sums_of_a_failed_cell_are_masked():
    network = build_pair(cell=SQUID, inputs=hh.CurrentClamp(hh.Step([0, 1e308, 0], 2)))
    with pytest.raises(hh.SimulationError) as error:
        hh.simulate(network, duration=4, record={"c": "v", "s->c": "conductance"})
    result = error.value.result
    assert result["s->c"].failed.tolist() == [False, True, False]
    assert np.array_equal(np.isnan(result["s->c"]["conductance"]), np.isnan(result["c"].v))


def test_sums_are_saved_exported_and_plotted(tmp_path):
    network = build_pair().replace(hh.grid({"s->c.delay": [0.2, 0.4]}))
    result = hh.simulate(network, duration=3, record={"s->c": ["current", "conductance"]}, cells={"s->c": [1, 0]})
    result.save(tmp_path / "result.npz")
    loaded = hh.load_result(tmp_path / "result.npz")
    assert_identical(result, loaded)
    assert list(loaded) == list(result) and "s->c" not in repr(result)
    assert repr(loaded["s->c"]) == "<Result of s->c from 0 to 3 ms: current, conductance of 2 cells>"
    with pytest.raises(hh.ModelError, match="save the network's result"):
        result["s->c"].save(tmp_path / "sums.npz")

    for library in ("xarray", "pandas", "matplotlib"):
        pytest.importorskip(library)
    dataset = loaded["s->c"].to_xarray()
    assert dataset["current"].dims == ("s->c.delay", "cell", "time") and dataset["cell"].values.tolist() == [1, 0]
    assert [dataset[name].attrs["units"] for name in ("current", "conductance")] == ["nA", "uS"]
    assert np.array_equal(loaded["s->c"].to_pandas()["current"], result["s->c"]["current"].ravel())
    from matplotlib.figure import Figure

    assert loaded["s->c"].plot(Figure().subplots()).get_ylabel() == "current (nA)"
    assert len(loaded.plot(Figure().subplots()).lines) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"record": {"s->c": "curent"}}, "s->c: unknown name to record 'curent'.*current"),
        ({"record": {"s->c": "v"}}, "unknown name to record"),
        ({"record": {"s->c": 3}}, "record of s->c"),
        ({"record": {"s-c": "current"}}, "unknown population or connection.*s->c"),
        ({"record": {"s->c": "current"}, "cells": {"s->c": [3]}}, "out of range"),
        ({"at": {"s->c": 0.5}}, "no sites"),
        ({"record": {"s->c": "current"}, "duration": 1e10}, "sums of connections"),
    ],
)
def test_invalid_requests_are_rejected(options, message):
    with pytest.raises(hh.ModelError, match=message):
        hh.simulate(build_pair(), **{"duration": 1} | options)
