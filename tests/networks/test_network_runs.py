"""What repeats exactly, what is recorded, and stepping by hand."""

import concurrent.futures
import ctypes
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from network_cases import AMPA, CASES, GABA, GRADED, SQUID, assert_identical, cable, medley, network_of

import hhcore as hh
from hhcore.simulation.progress import Progress

SCALES = np.linspace(0.8, 1.3, 70)
SAVED = Path(__file__).with_name("saved")


@pytest.mark.parametrize("method", ["second_order", "backward_euler"])
def test_the_reference_agrees_on_a_batch_of_everything(method):
    options = {"duration": 12, "dt": 0.05, "method": method, "record": ("v", "na.h"), "at": {"t": [0.1, 0.7]}}
    found, expected = (door.simulate(medley([1, 1.2], cells=3), **options) for door in (hh, hh.reference))
    for name, result in expected.items():
        assert result.spike_counts.sum() > 1
        assert np.array_equal(found[name].spike_counts, result.spike_counts)
        assert found[name].spike_table()[1] == pytest.approx(result.spike_table()[1], abs=1e-7)
        for recorded in result.names:
            assert np.abs(found[name][recorded] - result[recorded]).max() < 1e-5
    assert found.state["t/k.n"] == pytest.approx(expected.state["t/k.n"], abs=1e-7)


@pytest.mark.parametrize("resistance", [0, 5])
def test_the_reference_agrees_on_clamped_and_coupled_cells(resistance):
    clamp = hh.VoltageClamp(hh.Step(np.array([30, 45.0]), 0.5) - 65, resistance=resistance, at=0.5)
    groups = {
        "a": hh.Population(cable(3), 2, clamp, initial=-65, source=0.5),
        "b": hh.Population(SQUID, 3, initial=-65),
    }
    connections = [
        hh.GapJunction("a", "b", pairs=([0, 0, 1, 1], [0, 1, 1, 2]), conductance=0.004, at=(0.5, None)),
        hh.GapJunction("b", "b", pairs=np.triu_indices(3, 1), conductance=0.01),
        hh.Projection("b", "a", hh.Graded(GRADED.inf, 0, 0), weight=0.003, at=0.5),
        hh.Projection("a", "b", GRADED, weight=0.003),
    ]
    options = {"duration": 4, "record": {"a": "clamp.current", "b": "v"}}
    found, expected = (door.simulate(hh.Network(groups, connections), **options) for door in (hh, hh.reference))
    assert found["b"].v == pytest.approx(expected["b"].v, abs=1e-5)
    assert found["a"]["clamp.current"] == pytest.approx(expected["a"]["clamp.current"], abs=1e-6)


@pytest.mark.parametrize("network", [medley(cells=150, cables=9), medley(SCALES)], ids=["large", "batch"])
def test_threads_and_executors_change_no_bit(network):
    options = {"duration": 10, "cells": {"e": [4, 1], "t": [1]}}
    alone = hh.simulate(network, threads=1, **options)
    for threads in (2, 5):
        assert_identical(alone, hh.simulate(network, threads=threads, **options))
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        simulation = hh.Simulation(network)
        simulation.run(4, executor=executor)
        assert simulation.run(6, executor=executor).state == alone.state
        assert_identical(alone, hh.simulate(network, executor=executor, **options))


def test_a_batch_goes_through_other_processes():
    with concurrent.futures.ProcessPoolExecutor(1) as executor:
        remote = hh.simulate(medley(SCALES), duration=4, executor=executor)
    assert_identical(remote, hh.simulate(medley(SCALES), duration=4))


@pytest.mark.parametrize("network", [medley(), medley(SCALES[:6].reshape(2, 3))], ids=["single", "batch"])
def test_split_runs_single_steps_and_restored_states_change_no_bit(network, tmp_path):
    whole, simulation = hh.simulate(network, duration=20), hh.Simulation(network)
    first = simulation.run(4.225, record=("k.n",))
    assert sum(x.shape[-2] for name, x in first.state._auxiliary_states.items() if name.endswith("flights")) > 2
    first.state.save(tmp_path / "state.npz")
    second = hh.simulate(network, duration=15.775, initial=hh.load_state(tmp_path / "state.npz"))
    assert second.state == whole.state != first.state
    assert np.array_equal(second["i"].v, whole["i"].v[..., 169:])
    for _ in range(31):
        simulation.step()
    simulation = pickle.loads(pickle.dumps(simulation))
    simulation.step(600)
    assert simulation.state() == whole.state
    members, times = simulation.new_spikes()
    assert sorted(times) == sorted(np.concatenate([second[name].spike_table()[1] for name in "eti"]))
    assert times[members == 6].tolist() == second["t"].spikes[(0,) * len(whole.state.shape)][1].tolist()


def test_the_members_of_a_batch_are_the_networks_alone():
    network = network_of(CASES["plasticity"])
    changes = {"p0.weight": 0.008, "p1.tau_decay": 3, "p2.delay": 2, "p2.plasticity.u": 0.2, "cells/k.gbar": 36}
    batch = hh.simulate(network.replace({name: x * SCALES[:, None] for name, x in changes.items()}), duration=30)
    assert batch["cells"].v.shape == (70, 4, 1201)
    for rank in (0, 37, 69):
        alone = hh.simulate(network.replace({name: x * SCALES[rank] for name, x in changes.items()}), duration=30)
        assert np.abs(batch["cells"].v[rank] - alone["cells"].v).max() < 1e-7


@pytest.mark.parametrize("model", [SQUID, cable(3)])
def test_a_batch_of_small_graded_circuits_is_the_circuits_alone(model):
    def circuit(scale):
        drive = hh.CurrentClamp(scale * np.array([0.2, 0.3, 0.1]))
        options = {"pairs": ([0, 1, 2, 0, 1], [1, 2, 1, 2, 0]), "weight": scale * np.arange(1, 6) * 1e-3}
        slow = hh.Graded(GRADED.inf, 2 * scale, scale * np.linspace(-80, 0, 5))
        connections = [hh.Projection("c", "c", x, name=f"p{rank}", **options) for rank, x in enumerate([GRADED, slow])]
        return hh.Network({"c": hh.Population(model, 3, drive, initial=-65)}, connections)

    batch = hh.simulate(circuit(SCALES[:, None]), duration=10)["c"].v
    for rank in (0, 21, 69):
        assert np.abs(batch[rank] - hh.simulate(circuit(SCALES[rank]), duration=10)["c"].v).max() < 1e-5


def test_a_state_starts_a_batch_and_can_be_rewound():
    network = network_of(CASES["random_net"])
    whole, start = hh.simulate(network, duration=10), hh.simulate(network, duration=3).state
    batch = network.replace({"p1.weight": np.array([[1.0], [5.0]]) * network.parameters["p1.weight"]})
    v = hh.simulate(batch, duration=7, initial=start.rewound())["cells"].v
    assert np.abs(v[0] - whole["cells"].v[:, 120:]).max() < 1e-8 < 1 < np.abs(v[1] - v[0]).max()
    assert np.array_equal(start["cells"]["v"], start["cells/v"])
    with pytest.raises(AttributeError, match="cannot be changed"):
        start.v = -70


@pytest.mark.parametrize("receptor", [AMPA, hh.Receptor(2, plasticity=hh.Plasticity(0.5, 100))])
def test_a_state_that_is_refused_changes_nothing(receptor):
    def network(pre):
        groups = {"few": hh.SpikeSource([[1]]), "many": hh.SpikeSource([[1]] * 3), "a": hh.Population(SQUID, 1)}
        return hh.Network(groups, hh.Projection(pre, "a", receptor, weight=0.01, delay=5, name="p"))

    simulation, foreign = hh.Simulation(network("few")), hh.Simulation(network("many"))
    foreign.v = -40
    before = simulation.state()
    with pytest.raises(hh.ModelError, match="another network: p has other sources"):
        simulation.restore(foreign.run(2).state)
    assert simulation.state() == before


def test_only_the_chosen_cells_are_recorded_and_all_spikes_are_kept():
    drive = hh.CurrentClamp(np.linspace(0.05, 0.3, 150), name="drive")
    model = cable().replace({"na.gbar": np.linspace(100, 140, 150)})
    groups = {"a": hh.Population(model, 150, drive, initial=-65, source=1.0), "b": hh.Population(SQUID, 2)}
    network = hh.Network(groups, hh.Projection("a", "b", AMPA, indegree=3, weight=0.002, delay=1))
    options = {"duration": 5, "record": {"a": ["v", "na.conductance", "drive.current"]}, "at": {"a": [0.0, 0.4]}}
    some, every = hh.simulate(network, cells={"a": [149, 3, 3, 70]}, **options), hh.simulate(network, **options)
    assert (some["a"].cells.tolist(), some["b"].names, some.t[-1]) == ([149, 3, 3, 70], (), 5)
    for name in every["a"].names:
        assert np.array_equal(some["a"][name], every["a"][name][[149, 3, 3, 70]])
    alone = hh.simulate(model, drive, duration=5, dt=0.025, initial=-65, at=1.0)
    assert some["a"].spike_counts.shape == (150,)
    assert np.array_equal(some["a"].spike_table(), alone.spike_table())
    assert np.all(np.diff(alone.spike_table()[1]) >= 0)


def test_chosen_cells_are_labelled_for_other_libraries():
    pytest.importorskip("xarray")
    result = hh.simulate(medley([1, 1.1]), duration=8, cells={"e": [4, 1]}, at={"e": [0.1, 0.9]})["e"]
    dataset = result.to_xarray()
    assert np.array_equal(dataset["v"].sel(cell=1), result.v[:, 1])
    assert dataset["spike_counts"].shape == (2, 5)
    assert len(result.to_pandas(spikes=True)) == result.spike_counts.sum()
    assert set(result.to_pandas().index.get_level_values("cell")) == {1, 4}
    assert np.array_equal(hh.features(result)["spike_count"][..., 0], result.spike_counts[:, [4, 1]])
    with pytest.raises(hh.ModelError, match="record all cells"):
        result.to_neo()


def test_the_axes_of_a_batch_of_networks_have_units():
    pytest.importorskip("xarray")
    groups = {"in": hh.PoissonSource(2, 10), "a": hh.Population(SQUID, 1)}
    plastic = hh.Projection("in", "a", hh.Receptor(2, plasticity=hh.Plasticity(0.5, 100)), weight=0.001, delay=1)
    axes = hh.grid({"in/rate": [10, 20], "in->a.plasticity.tau_recovery": [50, 100]})
    dataset = hh.simulate(hh.Network(groups, plastic).replace(axes), duration=1)["a"].to_xarray()
    assert [dataset[name].units for name in axes] == ["Hz", "ms"]


def test_the_same_noise_in_two_populations_is_independent():
    cells = hh.Population(SQUID, 2, hh.CurrentClamp(hh.Noise(0.01, seed=0)))
    result = hh.simulate(hh.Network({"a": cells, "b": cells}), duration=1)
    assert len({*result["a"].v[:, -1], *result["b"].v[:, -1]}) == 4


def test_python_and_c_read_and_write_every_compartment():
    groups = {"in": hh.SpikeSource([[1]]), "a": hh.Population(cable(), 2), "b": hh.Population(SQUID, 3)}
    network = hh.Network(groups, hh.Projection("b", "a", AMPA, pairs=([2], [1]), weight=[[0.0], [0.02]], delay=1))
    by_python, by_c, api = hh.Simulation(network), hh.Simulation(network), hh.c_api()
    assert isinstance(by_python, hh.Simulation)
    assert (by_python.v.shape, by_python.index(0.5, population="a", cell=1)) == ((2, 13), 7)
    assert by_python.index(population="b", cell=2) == 12
    by_python.injected[1, 12], by_python.v[0, 10] = 0.2, -40
    by_python.step(4000)
    assert not any(
        [api.inject(by_c.handle, 1, 12, 0.2), api.set_v(by_c.handle, 0, 10, -40), api.step(by_c.handle, 4000)]
    )
    v = ctypes.c_double()
    assert not api.get_v(by_c.handle, 1, 7, ctypes.byref(v))
    assert (v.value, by_c.t, by_c.state()) == (by_python.v[1, 7], 100, by_python.state())
    members, times = by_c.new_spikes()
    assert set(members) == {2, 5 + 4, 5 + 1}
    assert sorted(zip(members, times, strict=True)) == sorted(zip(*by_python.new_spikes(), strict=True))


@pytest.mark.parametrize("threads", [1, 2])
def test_an_interrupted_run_leaves_the_simulation_as_it_was(monkeypatch, threads):
    def interrupt(_, done):
        if done > 0.5:
            raise KeyboardInterrupt

    simulation = hh.Simulation(medley(), threads=threads)
    before = simulation.run(4).state
    with monkeypatch.context() as patch:
        patch.setattr(Progress, "__call__", interrupt)
        with pytest.raises(KeyboardInterrupt):
            simulation.run(200)
    assert simulation.state() == before
    assert_identical(simulation.run(6), hh.simulate(medley(), duration=6, initial=before))


def test_a_failure_names_its_population_cell_and_time():
    runaway = hh.Mechanism("runaway", states={"x": "0"}, initial={"x": 0}, currents={"nonspecific": "sqrt(-50 - v)"})
    drive = hh.CurrentClamp(hh.Step([0, 0, 50.0], start=2))
    groups = {
        "a": hh.Population(SQUID, 2),
        "b": hh.Population(hh.Cell.point(hh.Membrane([runaway]), 1000), 3, drive, initial=-65),
    }
    network = hh.Network(groups, hh.Projection("a", "b", GABA, weight=0.001, delay=1))
    with pytest.raises(hh.SimulationError, match=r"b/v stopped being finite by t = 2.05 ms in cell 2\.") as caught:
        hh.simulate(network, duration=5)
    assert np.isfinite(caught.value.result["a"].v).all()
    with pytest.raises(hh.SimulationError, match="b/v"):
        hh.Simulation(network).step(100)


def test_networks_and_results_are_saved_whole(tmp_path):
    network = medley([1, 1.1])
    hh.save_model(network, tmp_path / "network.json")
    assert hh.load_model(tmp_path / "network.json") == network == pickle.loads(pickle.dumps(network))
    result = hh.simulate(network, duration=5, cells={"e": [3], "t": [1, 0]}, at={"t": [(0, 0.5), 0.1]})
    result.save(tmp_path / "result.npz")
    for twin in (hh.load_result(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result))):
        assert_identical(result, twin)
        assert (twin.model, twin["t"].at, twin["t"].cells.tolist()) == (network, [(0, 0.5), 0.1], [1, 0])
    with pytest.raises(hh.ModelError, match=r"saved as \.npz"):
        result.save(tmp_path / "result.csv")
    with pytest.raises(hh.ModelError, match="save the network's result"):
        result["e"].save(tmp_path / "e.npz")
    result["i"].save(tmp_path / "i.npz")
    assert np.array_equal(hh.load_result(tmp_path / "i.npz").spike_counts, result["i"].spike_counts)


@pytest.mark.parametrize("version", [1, 2])
def test_files_of_each_format_open_and_continue(version):
    network, result = hh.load_model(SAVED / "network_1.json"), hh.load_result(SAVED / f"result_{version}.npz")
    assert network == result.model == medley()
    rest, whole = hh.simulate(network, duration=6, initial=result.state), hh.simulate(network, duration=10)
    assert rest.state["i/v"] == pytest.approx(whole.state["i/v"], abs=1e-6)


def test_the_plot_has_every_spike_and_the_rates():
    result = hh.simulate(medley(), duration=20, at={"t": [0.1, 0.9]})
    raster, rates = result.plot().figure.axes
    assert [len(line.get_xdata()) for line in raster.lines] == [own.spike_counts.sum() for own in result.values()]
    assert rates.patches[1].get_data().values.mean() == pytest.approx(result["e"].spike_counts.mean() / 0.02)
    assert (len(result["t"].plot().lines), len(result["given"].plot().lines)) == (4, 1)
    plt.close("all")
