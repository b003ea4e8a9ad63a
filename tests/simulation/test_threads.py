"""Threads that step one cell, or one network of coupled cells, together."""

import threading

import numpy as np
import pytest

import hhcore as hh
from hhcore.simulation import cell_job, thread_pool
from hhcore.simulation.worker import Worker

SQUID = hh.Cell.point(hh.models.squid_1952(), area=1000)
GRADED = hh.Graded("1/(1 + exp(-(v_pre + 55)/6))", 2, -80)


@pytest.fixture
def pool_sizes(monkeypatch):
    """The thread count of each pool that starts. There may be more threads than cores."""
    sizes, create_pool = [], thread_pool.kernels.ThreadPool
    monkeypatch.setattr(thread_pool, "count_usable_cores", lambda: 8)
    monkeypatch.setattr(cell_job, "_MIN_THREAD_COMPARTMENTS", 4096)
    monkeypatch.setattr(thread_pool.kernels, "ThreadPool", lambda count: sizes.append(count) or create_pool(count))
    return sizes


def build_large_cell(membrane, apical_membrane=None, branch_count=2600):
    """A random tree of some 26,000 compartments in two regions, with branches of many lengths."""
    random = np.random.default_rng(0)
    parents = [-1, *(random.integers(index // 2, index) for index in range(1, branch_count))]
    regions = ["soma", *random.choice(["basal", "apical"], branch_count - 1)]
    morphology = hh.Morphology.from_branches(parents, [50] * branch_count, [2] * branch_count, regions=regions)
    membranes = {"soma": membrane, "basal": membrane, "apical": apical_membrane or hh.models.squid_1952()}
    return hh.Cell(morphology, membranes, compartments=random.integers(1, 20, branch_count).tolist())


def build_varied_membrane():
    """It has a formula of time, a pool, a Markov scheme, and a rate that reads the pool."""
    scheme = hh.Markov("s", {"c->o": ("exp(v/30)", 0.5), "o->i": (0.2, "0.1*exp(-v/40)")}, open="o")
    states = {"c": "(1e-4 - c)/20 + 1e-5*exp(v/40)", "w": "(c/(c + 1e-3) - w)*(1.5 + sin(t))"}
    mechanism = hh.Mechanism("slow", states=states, currents={"nonspecific": "w*(v + 80)"})
    return hh.models.squid_1952().add(hh.Channel("m", 1.0, -70, [scheme])).add(mechanism)


@pytest.mark.parametrize(
    "options", [{"method": "second_order"}, {"method": "backward_euler"}, {"accuracy": 1e-2}], ids=str
)
def test_large_cell_is_the_same_on_any_number_of_threads(pool_sizes, options):
    cell, inputs = build_large_cell(build_varied_membrane()), [hh.CurrentDensity(hh.Sine(40, 500))]
    inputs += [hh.VoltageClamp(-30, at=(7, 0.5))] * (options.get("method") == "second_order")
    initial = {"v": -65, "slow.c": 1e-4, "slow.w": 0.1}
    one, three = (hh.simulate(cell, inputs, duration=0.5, initial=initial, threads=n, **options) for n in (1, 3))
    assert pool_sizes == [3]
    assert np.ptp(one.v) > 1
    assert three.state == one.state


def test_large_tree_agrees_with_a_sparse_solve():
    """Its junctions are in several sections, whose order serves one thread too."""
    from scipy.sparse import identity
    from scipy.sparse.linalg import spsolve

    cell = build_large_cell(*[hh.Membrane([hh.Channel("leak", g, -65)]) for g in (0.1, 0.2)])
    start = np.random.default_rng(1).uniform(-10, 10, cell.compartments)
    initial = hh.PerCompartment(start - 65)
    state = hh.simulate(cell, duration=0.1, dt=0.1, method="backward_euler", initial=initial, threads=2).state
    expected = spsolve((identity(len(start)) - 0.1 * hh.linearize(cell).matrix).tocsc(), start)
    np.testing.assert_allclose(state["v"] + 65, expected, atol=1e-9)


def build_coupled_network(size=8000):
    """Its gap junctions leave a large core, and also form chains within and between sections of the circuit."""
    random, cable = np.random.default_rng(0), hh.Cell.cable(hh.models.squid_1952(), 200, 2, compartments=7)
    groups = {
        "points": hh.Population(SQUID, size, hh.CurrentDensity(random.uniform(0, 200, size)), initial=-65),
        "cables": hh.Population(cable, 300, initial=-60),
    }
    reversals = random.choice([-80.0, 0.0], 2 * size)
    connections = [
        hh.GapJunction("points", "points", pairs=random.integers(size, size=(2, 3 * size)), conductance=2e-3),
        hh.GapJunction("points", "cables", pairs=(np.arange(400), np.arange(400) % 300), conductance=0.01),
        hh.Projection("points", "points", GRADED._with(reversal=reversals), indegree=2, weight=1e-3),
        hh.Projection("points", "cables", hh.Receptor(2), indegree=5, weight=1e-3, delay=0.1),
    ]
    return hh.Network(groups, connections)


def test_coupled_network_is_the_same_on_any_number_of_threads(pool_sizes):
    one, three = (hh.simulate(build_coupled_network(), duration=1, threads=n) for n in (1, 3))
    assert pool_sizes == [3]
    assert one["points"].spike_counts.sum() > 100
    assert three.state == one.state


def test_large_circuit_agrees_with_a_sparse_solve():
    from scipy.sparse import coo_array, diags_array
    from scipy.sparse.linalg import spsolve

    size, random = 3000, np.random.default_rng(0)
    first, second = np.hstack([[np.arange(size - 1), np.arange(1, size)], random.integers(size, size=(2, 600))])
    conductances, start = 10 ** random.uniform(-3, 1, len(first)), random.uniform(-80, -50, size)
    cells = hh.Population(hh.Cell.point(hh.Membrane([]), area=1000), size, initial=start)  # 0.01 nF
    network = hh.Network({"a": cells}, hh.GapJunction("a", "a", pairs=(first, second), conductance=conductances))
    state = hh.simulate(network, duration=0.1, dt=0.1, method="backward_euler", record=()).state
    adjacency = coo_array((conductances, (first, second)), shape=(size, size))
    adjacency = adjacency + adjacency.T
    expected = spsolve((diags_array(0.1 + adjacency.sum(axis=0)) - adjacency).tocsc(), 0.1 * start)
    np.testing.assert_allclose(state["a/v"].ravel(), expected, atol=1e-9)


@pytest.mark.parametrize("is_network", [False, True])
def test_interrupt_ends_the_threads_and_restores_the_state(monkeypatch, pool_sizes, is_network):
    def raise_interrupt(*_):
        raise KeyboardInterrupt

    model = build_coupled_network() if is_network else build_large_cell(hh.models.squid_1952())
    options = {} if is_network else {"initial": -60, "dt": 0.025}
    simulation, thread_count = hh.Simulation(model, threads=2, **options), threading.active_count()
    start = simulation.state()
    monkeypatch.setattr(Worker, "add_progress", raise_interrupt)  # it follows each chunk of steps
    with pytest.raises(KeyboardInterrupt):
        simulation.run(1000, record=())
    assert pool_sizes == [2]
    assert threading.active_count() == thread_count
    assert simulation.state() == start


def test_failure_of_a_large_cell_is_located_on_threads(pool_sizes):
    runaway = hh.Mechanism("runaway", currents={"nonspecific": "1e-9*sqrt(-50 - v)"})
    cell = hh.Cell.cable(hh.Membrane([runaway]), 1e5, 2, compartments=20_000)
    messages = []
    for threads in (1, 2):
        with pytest.raises(hh.SimulationError, match="stopped being finite") as error:
            hh.simulate(cell, hh.CurrentDensity(30), duration=1, dt=0.025, initial=-65, threads=threads)
        messages.append(str(error.value))
    assert pool_sizes == [2]
    assert messages[0] == messages[1]
