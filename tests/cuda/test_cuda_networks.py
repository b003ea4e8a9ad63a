"""Networks on a CUDA device agree with the CPU's, and keep the runner's guarantees."""

import concurrent.futures
import pickle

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
    cable,
    make_learning_network,
    medley,
    record_all_connections,
)
from test_short_delays import make_network, receptor  # noqa: F401

import hhcore as hh
from hhcore._backends.cuda import devices
from hhcore._backends.cuda.network import spike_queue
from hhcore._backends.cuda.network.source import build_network_source
from hhcore._backends.network import plan
from hhcore.simulation import cuda_runner
from hhcore.simulation.network import summing_job


def assert_close(actual, expected, tolerance=1e-6):
    for name, result in expected.items():
        np.testing.assert_array_equal(actual[name].spike_counts, result.spike_counts)
        np.testing.assert_allclose(actual[name].spike_table()[1], result.spike_table()[1], rtol=0, atol=tolerance)
        for recorded in result.names:
            np.testing.assert_allclose(actual[name][recorded], result[recorded], rtol=0, atol=tolerance)


def assert_devices_agree(network, tolerance=1e-6, **options):
    actual, expected = (hh.simulate(network, device=device, **options) for device in ("cuda", "cpu"))
    assert_close(actual, expected, tolerance)
    return expected


def make_random_network(seed, size=40):
    """Its cells receive many events in one step, whose order on a device is arbitrary."""
    rng = np.random.default_rng(seed)
    cells = hh.Population(SQUID, size, hh.CurrentClamp(rng.uniform(0.1, 0.3, size)), initial=-65)
    groups = {"cells": cells, "noise": hh.PoissonSource(60, 2000, seed=seed)}
    connections = [
        hh.Projection("cells", "cells", GABA, weight=1e-4, delay=rng.uniform(0.1, 2, size**2 - size)),
        hh.Projection("noise", "cells", AMPA, weight=rng.uniform(0, 2e-5, 60 * size), delay=0),
    ]
    return hh.Network(groups, connections)


@pytest.mark.parametrize("method", ["second_order", "backward_euler"])
def test_every_kind_of_connection(method):
    expected = assert_devices_agree(medley([1, 0.7]), duration=8, method=method, record=["v", "na.m"], every=0.075)
    assert all(result.spike_counts.any() for result in expected.values())


@pytest.mark.parametrize("seed", range(2))
def test_random_network(seed):
    assert_devices_agree(make_random_network(seed), duration=5, cells={"cells": [7, 0, 7]})


def test_the_sums_of_connections(monkeypatch):
    monkeypatch.setattr(summing_job, "WINDOW_SIZE", 1)
    network = build_merged_network()
    assert_devices_agree(network, 1e-4, duration=2.5, every=0.1, record=record_all_connections(network), cells=[1, 0])


def test_shadow_receptors_of_point_neurons_move_between_devices():
    populations = {"s": hh.SpikeSource([[0.31, 1.5], [0.6]]), "c": hh.Population(LEAKY, 2)}
    projections = [hh.Projection("s", "c", GABA, weight=0.001, delay=x, name=str(x)) for x in (0.1, 0.7)]
    network = hh.Network(populations, projections)
    options = {"duration": 1, "record": record_all_connections(network)}
    on_cuda, on_cpu = (hh.simulate(network, device=device, **options).state for device in ("cuda", "cpu"))
    actual = hh.simulate(network, initial=on_cuda, **options)
    assert_close(actual, assert_devices_agree(network, 1e-9, initial=on_cpu, **options), 1e-9)


def test_dense_receptors_that_precede_v_in_the_memory():
    cell = hh.Cell.cable(LEAKY.membrane, length=100, diameter=1, compartments=3)
    projection = hh.Projection("s", "c", GABA, weight=0.001, delay=0.1, at="all")
    network = hh.Network({"s": hh.SpikeSource([[0.11]] * 30), "c": hh.Population(cell, 1)}, projection)
    assert_devices_agree(network, duration=1, method="backward_euler")


def test_float32():
    actual = hh.simulate(make_random_network(0), duration=5, device="cuda", dtype="float32")
    assert_close(actual, hh.simulate(make_random_network(0), duration=5), 0.01)


def test_events_that_are_overdue(receptor):  # noqa: F811
    """The devices divide the step that they repeat differently, which changes only its third-order error."""
    assert_devices_agree(make_network(receptor, compartments=3), 1e-4, duration=5)


@pytest.mark.parametrize("seed", range(3))
def test_gap_junctions_with_cycles_and_a_clamp(seed):
    rng = np.random.default_rng(seed)
    groups = {
        "points": hh.Population(LEAKY, 50, initial=rng.uniform(-80, -20, 50)),
        "clamped": hh.Population(cable(), 2, hh.VoltageClamp(-40, at=0.5, name="clamp"), initial=-65),
    }
    pairs = rng.integers(50, size=(2, 40 * seed + 40))
    connections = [
        hh.GapJunction("points", "points", pairs=pairs[:, pairs[0] != pairs[1]].tolist(), conductance=[[0.01], [5]]),
        hh.GapJunction("clamped", "points", pairs=([0, 0, 1], [3, 4, 3]), conductance=0.1, at=(0.5, None)),
        hh.Projection("points", "points", GRADED, weight=1e-5),
    ]
    record = {"points": "v", "clamped": ["v", "clamp.current"]}
    assert_devices_agree(hh.Network(groups, connections), duration=0.5, record=record)


@pytest.mark.parametrize("network", [medley(), make_random_network(0), make_network(SATURATING, compartments=3)])
def test_split_run_repeats_to_the_bit(network):
    whole, state = hh.simulate(network, duration=4, device="cuda"), None
    for duration in (1.625, 0.025, 0.9, 1.45):
        state = hh.simulate(network, duration=duration, initial=state, device="cuda").state
    assert state == whole.state


def test_state_moves_between_devices_and_keeps_the_delays_of_pending_spikes():
    states = {}
    for order in (("cpu", "cpu", "cpu"), ("cuda", "cpu", "cuda"), ("cpu", "cuda", "cpu")):
        state = None
        for device, scale in zip(order, (1, 0.5, 0.5), strict=True):
            state = (result := hh.simulate(medley(scale), duration=2.5, initial=state, device=device)).state
        states[order] = result
    for result in states.values():
        assert_close(result, states["cpu", "cpu", "cpu"])


def test_buffers_grow(monkeypatch):
    network = make_random_network(1)
    expected = hh.simulate(network, duration=3, device="cuda")
    monkeypatch.setattr(spike_queue, "_MAX_INITIAL_CAPACITY", 8)
    monkeypatch.setattr(cuda_runner, "_MAX_SPIKE_CAPACITY", 8)
    assert_identical(hh.simulate(network, duration=3, device="cuda"), expected)


def test_partitions_windows_and_executor(monkeypatch):
    network, options = medley([1, 0.7, 1.1]), {"duration": 3, "device": "cuda", "at": {"t": "all"}}
    expected = hh.simulate(network, **options)
    monkeypatch.setattr(plan, "_DEVICE_PARTITION_SIZE", 80)
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        assert_identical(hh.simulate(network, executor=executor, **options), expected)
    monkeypatch.setattr(spike_queue.QueueState, "count_bytes", lambda _: 0)
    monkeypatch.setattr(type(devices.open_device("cuda")), "get_free_bytes", lambda _: 50_000)
    assert_identical(hh.simulate(network, **options), expected)


def test_simulation_steps_injects_and_pickles():
    simulations = [hh.Simulation(medley(), device=device) for device in ("cpu", "cuda")]
    for simulation in simulations:
        simulation.injected[simulation.index(population="i", cell=1)] = 0.3
        simulation.step(90)
        simulation.v[0] = -20
        simulation.step()
    expected, actual = simulations[0], pickle.loads(pickle.dumps(simulations[1]))
    np.testing.assert_allclose(*(sorted(zip(*x.new_spikes(), strict=True)) for x in (actual, expected)), atol=1e-6)
    assert_close(actual.run(2), expected.run(2))


@pytest.mark.parametrize(("exponent", "postsynaptic"), [(0, AMPA), (0.4, SATURATING)])
def test_learning(exponent, postsynaptic, monkeypatch):
    network = make_learning_network(1, exponent, postsynaptic).replace(
        {"noise->cells.learning.depression": [[0.02], [0.1]]}
    )
    actual, expected = (hh.simulate(network, duration=18, dt=0.1, device=x) for x in ("cuda", "cpu"))
    assert_close(actual, expected, 1e-3)
    for name in ("noise->cells.weight", "cells->cells.weight"):
        np.testing.assert_allclose(actual.state[name], expected.state[name], rtol=1e-5)
    monkeypatch.setattr(spike_queue, "_MAX_INITIAL_CAPACITY", 8)
    simulation = hh.Simulation(network, dt=0.1, device="cuda")
    for step_count in [*[1] * 30, 150]:
        simulation.step(step_count)
    assert simulation.state() == actual.state


def test_compiled_model_takes_new_values():
    names = ["graded.weight", "i->e.weight", "i/na.gbar"]
    compiled = hh.compile_model(medley([1, 0.7]), parameters=names, duration=3, device="cuda")
    for values in ({"graded.weight": 0.003, "i->e.weight": 0.01}, {"i/na.gbar": 100}):
        expected = hh.simulate(medley([1, 0.7]).replace(values), duration=3, device="cuda")
        assert_identical(compiled.simulate(values), expected)


def test_diverging_cell_is_reported_as_on_the_cpu():
    mechanism = hh.Mechanism(
        "m", parameters={"k": [0.0, 1.0, 0.0]}, define={"x": "sqrt(1 - k*t)"}, currents={"nonspecific": "x"}
    )
    cells = hh.Population(hh.Cell.point(hh.Membrane([hh.channels.leak(), mechanism]), area=1000), 3, initial=-65)
    network, errors = (
        hh.Network({"cells": cells}, hh.Projection("cells", "cells", AMPA, pairs=([1], [2]), weight=1, delay=1)),
        [],
    )
    for device in ("cpu", "cuda"):
        with pytest.raises(hh.SimulationError) as caught:
            hh.simulate(network, duration=2, device=device)
        errors.append(caught.value)
    assert str(errors[0]) == str(errors[1]) and errors[1].result["cells"].failed.tolist() == [False, True, True]


def test_nvrtc_compiles_the_sources():
    driver = pytest.importorskip("hhcore._backends.cuda.driver", exc_type=ImportError)
    from hhcore._backends.cuda.network.populations import add_source_kernels

    populations = hh.Simulation(medley(), device="cuda")._batch.plan.population_plans
    sources = [
        add_source_kernels(populations[x].plan.layout, populations[x].record).source for x in ("noise", "e", "t")
    ]
    for source in (build_network_source(), *sources):
        assert driver.compile_cubin(source, 0, "sm_90").startswith(b"\x7fELF")


def test_graded_mechanisms_with_several_states_and_a_block():
    states = {"r": "(1 - r) / (1 + exp(-v_pre / 10)) - 0.1 * r", "x": "r + na.m_pre - 0.3 * x"}
    currents = {"plain": "x**2 * (v + 80)", "blocked": "x / (1 + mg * exp(-v / 16)) * (v - 5)"}
    connections = []
    for name, current in currents.items():
        parameters = {"mg": [[0.3], [0.6]]}
        mechanism = hh.Mechanism(
            name, states=states, currents={"nonspecific": current}, parameters=parameters, point=True
        )
        connections.append(hh.Projection("cells", "cells", mechanism, weight=0.002, name=name))
    cells = hh.Population(SQUID, 3, hh.CurrentClamp([0.1, 0.2, 0.3]), initial=-65)
    assert_devices_agree(
        hh.Network({"cells": cells}, connections), duration=4, record={"cells": "v", "blocked": "current"}
    )
