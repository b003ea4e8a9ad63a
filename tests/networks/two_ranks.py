"""What `test_network_ranks.py` runs on each of two MPI ranks."""

import numpy as np
import pytest
from mpi4py import MPI
from network_cases import (
    AMPA,
    GABA,
    SATURATING,
    SQUID,
    assert_identical,
    build_merged_network,
    medley,
    record_all_connections,
)

import hhcore as hh
from hhcore.simulation.network import summing_job
from hhcore.simulation.progress import Progress

comm = MPI.COMM_WORLD
assert comm.Get_size() == 2

cells = hh.Population(SQUID, 2100, hh.CurrentClamp(np.linspace(0, 0.2, 2100)), initial=-65)
plastic = hh.Receptor(3, plasticity=hh.Plasticity(0.5, 100))
drawn = hh.Network(
    {"e": cells, "one": hh.Population(SQUID, 1), "given": hh.SpikeSource([[2, 2], [2.5]])},
    [
        hh.Projection("e", "e", plastic, indegree=10, weight=0.001, delay=1.21),
        hh.Projection("e", "one", AMPA, probability=0.1, weight=1e-4, delay=0.5),
        hh.Projection("given", "e", GABA, pairs=([0, 0, 1], [3, 2000, 5]), weight=0.01, delay=[0.1, 3, 2]),
    ],
)
for network, chosen in ((medley(cells=70), {"e": [69, 0], "t": [1]}), (drawn, {"e": [2099, 7], "one": [0]})):
    alone = hh.Simulation(network, threads=1)
    first, second = alone.run(4, cells=chosen), alone.run(3, cells=chosen)
    assert first["e"].spike_counts.sum() > 20
    shared = hh.Simulation(network, comm=comm)
    assert_identical(first, shared.run(4, cells=chosen))
    assert_identical(second, hh.simulate(network, duration=3, cells=chosen, initial=first.state, comm=comm, threads=2))
    shared.step(120)
    assert shared.state() == second.state

# Overdue events, and pending spikes that keep the delays of another network.
delays = np.random.default_rng(0).uniform(0, 2, (2, 4200)) ** 4
early, late = (
    hh.Network({"e": cells}, hh.Projection("e", "e", SATURATING, indegree=2, weight=0.1, delay=x)) for x in delays
)
expected, found = None, None
for network, duration in ((early, 1.5), (early, 0.5), (late, 0.5), (late, 1)):
    expected = hh.simulate(network, duration=duration, initial=expected and expected.state)
    found = hh.simulate(network, duration=duration, initial=found and found.state, comm=comm)
    assert_identical(expected, found)

# Learning, in which each rank has the connections onto its own cells.
rule = hh.STDP(0.1, 0.1, 0.002)
network = hh.Network(
    {"e": cells}, hh.Projection("e", "e", AMPA, indegree=2, weight=0.001, delay=delays[0] / 4, learning=rule)
)
expected, found = None, None
for duration in (2, 1.5):
    expected = hh.simulate(network, duration=duration, initial=expected and expected.state)
    found = hh.simulate(network, duration=duration, initial=found and found.state, comm=comm)
    assert_identical(expected, found)
assert np.ptp(found.state["e->e.weight"]) > 1e-4

# The sums of connections, over several windows. Two projections onto "e" have equal receptors.
summing_job.WINDOW_SIZE = 1
merged = drawn._with(
    connections=[*drawn.connections, hh.Projection("given", "e", plastic, weight=1e-4, delay=0, name="x")]
)
for network, chosen in ((build_merged_network(), None), (merged, {"e": [2099, 5, 3]})):
    options = {"duration": 3, "every": 0.1, "record": record_all_connections(network), "cells": chosen}
    expected = hh.simulate(network, **options)
    found = hh.simulate(network, comm=comm, **options)
    assert_identical(expected, found)
    assert_identical(*(hh.simulate(network, initial=found.state, comm=x, **options) for x in (None, comm)))

# A probe sums the cells of all ranks in one order.
cable = hh.Cell.cable(SQUID.membrane, 200, 2, compartments=5)
cables = hh.Population(cable, 37, hh.CurrentClamp(np.linspace(0.1, 0.5, 37)), positions=np.arange(111).reshape(37, 3))
network = hh.Network({"cables": cables}, hh.Projection("cables", "cables", AMPA, weight=1e-4, delay=0.5))
options = {
    "duration": 3,
    "record": "membrane_current",
    "cells": [36, 2],
    "probes": {"lfp": hh.PotentialProbe(np.eye(3))},
}
expected, found = (hh.simulate(network, comm=x, **options) for x in (None, comm))
assert_identical(expected, found)
assert np.array_equal(expected["lfp"], found["lfp"])

held, whole = (sum(x.targets.size for x in each._batch.networks.projections) for each in (shared, alone))
assert 0.3 * whole < held < 0.7 * whole == 0.7 * comm.allreduce(held)

with pytest.raises(hh.ModelError, match="duration must be positive"):
    hh.simulate(drawn, duration=-1 if comm.rank else 1, comm=comm)
with pytest.raises(hh.ModelError, match="differ in what they run"):
    shared.run(1 + comm.rank)
with pytest.raises(hh.ModelError, match="differ in their networks"):
    hh.Simulation(drawn.replace({"e->e.weight": 0.001 * comm.rank}), comm=comm)
with pytest.raises(hh.ModelError, match="a batch of networks goes through executor="):
    hh.Simulation(medley([1, 2]), comm=comm)


def fail_half_way(_, done):
    if done > 0.5:
        raise OSError("the disk is full")


with pytest.MonkeyPatch.context() as patch:
    patch.setattr(Progress, "__call__", fail_half_way)
    with pytest.raises(RuntimeError if comm.rank else OSError, match="the disk is full"):
        shared.run(5)
assert_identical(alone.run(2), shared.run(2))
print("done")
