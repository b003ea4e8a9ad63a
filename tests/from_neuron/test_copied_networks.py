"""Networks against NEURON."""

import numpy as np
import pytest
from neuron_models import BallAndStick, assert_copy_matches, connect, make_point, make_section, make_soma, run_neuron

import hhcore as hh

SPIKE_TOLERANCE = 0.6  # mV; NEURON rounds each event to its step, which shifts an upstroke of 300 mV/ms


def test_cells_of_one_structure_become_one_population(h):
    cells, other = [BallAndStick(h) for _ in range(3)], BallAndStick(h, length=250)
    cells[1].soma.gkbar_hh, cells[2].dend(0.9).g_pas, cells[2].dend.Ra = 0.03, 5e-4, 150
    ring, parts = [*cells, other], []
    for index, cell in enumerate(ring):
        synapse = make_point(h.ExpSyn, cell.dend(0.2 + 0.2 * index), tau=1 + index % 2)
        parts += [synapse, connect(h, ring[index - 1].soma(0.5), synapse, 0.02, 0.5 + index / 3, threshold=-5 * index)]
    parts += [make_point(h.IClamp, cells[0].soma(0.5), delay=1, dur=1, amp=0.6)]
    parts += [make_point(h.SEClamp, cells[2].dend(1), dur1=2, amp1=-75, rs=50)]
    copy = assert_copy_matches(h, [cell.soma(0.5) for cell in ring], tolerance=SPIKE_TOLERANCE, v=-68)
    expected = [("BallAndStick", 0), ("BallAndStick", 1), ("BallAndStick", 2), ("BallAndStick_2", 0)]
    assert [copy.get_cell(cell.dend) for cell in ring] == expected
    assert copy.inputs == ()
    assert all(hh.simulate(copy.model, duration=15)[name].spike_counts.all() for name, _ in expected)


def test_somata_of_different_sizes_become_one_population(h, tmp_path):
    somata = [make_section(h, f"soma{index}", L=10 + index, diam=10) for index in range(10)]
    source = make_point(h.NetStim, start=1, interval=2, noise=0.5, number=1e9)
    synapses = [make_point(h.Exp2Syn, soma(0.5), tau2=2 + index) for index, soma in enumerate(somata)]
    _netcons = [connect(h, source, synapse, 3e-4) for synapse in synapses]
    network = assert_copy_matches(h, [soma(0.5) for soma in somata]).model
    assert {name: group.size for name, group in network.populations.items()} == {"cells": 10, "sources": 1}
    hh.save_model(network, tmp_path / "network.json")
    with pytest.raises(hh.ModelError, match="known_until"):
        hh.simulate(hh.load_model(tmp_path / "network.json"), duration=1e6)


def test_rigidly_moved_cells_keep_their_positions(h):
    sections = [make_section(h, "cable", nseg=3) for _ in range(2)]
    for section, points in zip(
        sections, ([(0, 0, 0), (30, 0, 0), (30, 40, 0)], [(5, 5, 9), (5, 35, 9), (-35, 35, 9)]), strict=True
    ):
        for point in points:
            section.pt3dadd(*point, 2)
    (population,) = hh.from_neuron().model.populations.values()
    last_point = population.rotations[1] @ population.model.morphology.points[-1, :3] + population.positions[1]
    np.testing.assert_allclose(last_point, (-35, 35, 9), atol=1e-9)


def test_autapse_makes_a_network_of_one_cell(h):
    soma = make_soma(h)
    synapse, _clamp = make_point(h.ExpSyn, soma(1), e=-80, tau=5), make_point(h.IClamp, soma(0.5), dur=9, amp=0.3)
    _netcon = connect(h, soma(0.5), synapse, 0.05, delay=3)
    assert isinstance(assert_copy_matches(h, [soma(0.5)], tolerance=SPIKE_TOLERANCE).model, hh.Network)


def test_selected_cell_is_copied_alone(h):
    first, second = BallAndStick(h), BallAndStick(h)
    synapse = h.ExpSyn(second.dend(0.5))
    _netcon = connect(h, first.soma(0.5), synapse, 0.01, threshold=-20)
    copy = hh.from_neuron(first.soma.wholetree())
    assert copy.model.parameters["soma/threshold"] == -20
    with pytest.raises(hh.ModelError, match="not in this copy"):
        copy.get_location(second.soma(0.5))
    with pytest.raises(
        hh.ModelError, match=r"NetCon.*dend: its source is in section .*soma, which is not in sections="
    ):
        hh.from_neuron(second.soma.wholetree())


def test_populations_start_from_the_potential_of_finitialize(h):
    cells = [BallAndStick(h), BallAndStick(h, length=250)]
    h.finitialize(-72)
    result = hh.simulate(hh.from_neuron().model, duration=2, dt=0.002, every=0.1)
    expected = run_neuron(h, [cell.soma(0.5) for cell in cells], 2, v=-72)
    np.testing.assert_allclose([result[name].v[0] for name in ("BallAndStick", "BallAndStick_2")], expected, atol=0.01)


def test_model_with_worker_threads_is_copied(h):
    cells, context = [BallAndStick(h), BallAndStick(h)], h.ParallelContext()
    context.nthread(2, 1)
    worker_count = context.nworker()
    assert hh.from_neuron().get_cell(cells[1].soma) == ("BallAndStick", 1)
    assert (context.nthread(), context.nworker()) == (2, worker_count)


@pytest.mark.filterwarnings("ignore")
def test_netpyne_network_matches(h):
    netpyne = pytest.importorskip("netpyne")
    from netpyne import sim

    parameters, configuration = netpyne.specs.NetParams(), netpyne.specs.SimConfig()
    soma = {"geom": {"diam": 18.8, "L": 18.8, "Ra": 123}, "mechs": {"hh": {"gl": 0.003, "el": -70}}, "vinit": -71}
    dend = {
        "geom": {"diam": 5, "L": 150},
        "topol": {"parentSec": "soma", "parentX": 1, "childX": 0},
        "mechs": {"pas": {}},
    }
    parameters.cellParams["pyramidal"] = {"secs": {"soma": soma, "dend": dend}}
    parameters.popParams["S"] = parameters.popParams["M"] = {"cellType": "pyramidal", "numCells": 3}
    parameters.synMechParams["exc"] = {"mod": "Exp2Syn", "tau1": 0.1, "tau2": 5, "e": 0}
    parameters.stimSourceParams["noise"] = {"type": "NetStim", "rate": 100, "noise": 0.5}
    parameters.stimTargetParams["drive"] = {"source": "noise", "conds": {"pop": "S"}, "weight": 0.05, "synMech": "exc"}
    rule = {"preConds": {"pop": "S"}, "postConds": {"pop": "M"}, "probability": 0.7, "weight": 0.03, "delay": 2}
    parameters.connParams["S->M"] = rule | {"sec": "dend", "loc": 1, "synMech": "exc"}
    configuration.duration, configuration.dt, configuration.hParams["celsius"] = 30, 0.001, 10
    sim.create(parameters, configuration)
    copies = [hh.from_neuron()]
    sim.runSim()
    copies.append(hh.from_neuron())
    times, gids = np.array(sim.simData["spkt"]), np.array(sim.simData["spkid"])
    assert {0, 5} <= set(gids)
    for copy in copies:
        result = hh.simulate(copy.model, duration=30, dt=0.005)
        for cell in sim.net.cells:
            name, index = copy.get_cell(cell.secs["soma"]["hObj"])
            np.testing.assert_allclose(result[name].spikes[index], times[gids == cell.gid], atol=0.02)
