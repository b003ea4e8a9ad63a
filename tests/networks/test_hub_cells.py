"""Cells with many more separate receptors than the others of their population."""

import tracemalloc

import numpy as np
import pytest
from network_cases import AMPA, SATURATING, SQUID, cable

import hhcore as hh
from hhcore._backends.network import receptor_blocks

CELL_COUNT, CONNECTION_COUNT, HUBS = 70, 400, [3, 69]
BLOCK = "1/(1 + exp(-0.062*v)/3.57)"
RELAXING = hh.Mechanism(
    "relaxing",
    point=True,
    states={"r": "(0.02/(1 + exp(-(v + 60)/5)) - r)/3"},
    on_event={"r": "r + weight*(1 - r)"},
    currents={"nonspecific": "0.001*r*v"},
)


def build_hub_network(cell=SQUID, delay=0.5, scale=1.0):
    random, is_cable = np.random.default_rng(0), cell is not SQUID
    sources, targets = random.integers(CELL_COUNT, size=(2, CONNECTION_COUNT))
    targets[:380] = random.choice(HUBS, 380)
    options = {"pairs": (sources, targets), "delay": delay}
    options |= {"at": random.choice([0.1, 0.9], CONNECTION_COUNT).tolist()} if is_cable else {}
    inputs = [hh.CurrentClamp(random.uniform(0.1, 0.4, CELL_COUNT)), hh.Synapse([1.0], 0.01, receptor=RELAXING)]
    varied = hh.Receptor(np.asarray(scale)[..., None] * random.uniform(2, 5, CONNECTION_COUNT), 0.3, block=BLOCK)
    connections = [
        hh.Projection("a", "a", varied, weight=1e-4, name="varied", **options),
        hh.Projection("a", "a", RELAXING, weight=0.05, name="nonlinear", **options),
        hh.Projection("a", "a", hh.Receptor(4, 0.3, block=BLOCK), weight=1e-4, delay=1, indegree=2, name="shared"),
        hh.Projection("a", "a", AMPA, weight=1e-4, delay=1, indegree=2, name="dense"),
    ]
    cells = hh.Population(cell, CELL_COUNT, inputs, initial=random.uniform(-70, -60, CELL_COUNT))
    return hh.Network({"a": cells}, connections)


def simulate_without_blocks(monkeypatch, network, **options):
    with monkeypatch.context() as patch:
        patch.setattr(receptor_blocks, "_MIN_RECEPTOR_COUNT", 2**62)
        result = hh.simulate(network, **options)
    assert not has_blocks(result.state)
    return result


def has_blocks(state):
    return any(key.endswith("block size") for key in state._structure["outlines"])


@pytest.mark.parametrize("arguments", [{}, {"delay": 0.01}, {"cell": cable(3)}, {"scale": [1.0, 2.0]}], ids=str)
def test_blocks_change_no_result(monkeypatch, arguments):
    network = build_hub_network(**arguments)
    options = {"duration": 4, "record": {"a": "v", "varied": "current", "nonlinear": ["current", "r"]}, "every": 0.5}
    options["cells"] = {"a": range(CELL_COUNT), "varied": [69, 4, 3], "nonlinear": range(CELL_COUNT)}
    result, expected = hh.simulate(network, **options), simulate_without_blocks(monkeypatch, network, **options)
    assert has_blocks(result.state) and expected["a"].spike_counts.sum() > CELL_COUNT / 2
    np.testing.assert_array_equal(result["a"].v, expected["a"].v)
    for label, name in (("varied", "current"), ("nonlinear", "current"), ("nonlinear", "r")):
        np.testing.assert_allclose(result[label][name], expected[label][name], rtol=1e-12)


def test_state_continues_with_and_without_blocks(monkeypatch, tmp_path):
    network = build_hub_network(delay=0.01)
    expected = hh.simulate(network, duration=5).state["a/v"]
    hh.simulate(network, duration=2).state.save(tmp_path / "state.npz")
    state = simulate_without_blocks(
        monkeypatch, network, duration=1, initial=hh.load_state(tmp_path / "state.npz")
    ).state
    np.testing.assert_array_equal(hh.simulate(network, duration=2, initial=state).state["a/v"], expected)


def test_failure_of_a_hub_spares_the_cells_that_store_its_receptors():
    receptor = hh.Mechanism(
        "runaway", point=True, states={"r": "r*r"}, on_event={"r": "1e300*weight"}, currents={"nonspecific": "r*r*v"}
    )
    groups = {"in": hh.SpikeSource([[0.1]] * 200), "a": hh.Population(SQUID, CELL_COUNT, initial=-65)}
    network = hh.Network(groups, hh.Projection("in", "a", receptor, pairs=(np.arange(200), 5), weight=1, delay=0))
    with pytest.raises(hh.SimulationError, match=r"in cell 5\b") as error:
        hh.simulate(network, duration=1)
    assert np.flatnonzero(np.isnan(error.value.result["a"].v[:, -1])).tolist() == [5]


def test_memory_is_linear_in_the_connections_onto_one_cell():
    def measure_peak_bytes(count):
        projection = hh.Projection("a", "a", SATURATING, pairs=(np.arange(count), 0), weight=1e-3, delay=1)
        tracemalloc.start()
        hh.simulate(hh.Network({"a": hh.Population(SQUID, count, initial=-65)}, projection), duration=0.1, record=())
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert measure_peak_bytes(10_000) < 12 * measure_peak_bytes(1000)
