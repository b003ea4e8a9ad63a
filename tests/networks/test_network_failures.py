"""Cells that diverge, and workers that fail."""

import concurrent.futures

import numpy as np
import pytest
from network_cases import AMPA, LEAKY, PASSIVE, SQUID, medley

import hhcore as hh

# Not finite above -50 mV. 0.1 nA takes the cell there 1.6 ms after its onset.
RUNAWAY = hh.Mechanism("runaway", currents={"nonspecific": "1e-9*sqrt(-50 - v)"})
FRAGILE = hh.Cell.point(PASSIVE.add(RUNAWAY), 1000)


def make_network(amplitude):
    """In "a", cells 0 and 2 diverge at different times. They reach b[0] and b[2], and b[0] has a junction to c[1]."""
    drive = hh.CurrentClamp(hh.Step(np.multiply(amplitude, [1, 0, 1]), start=[4, 0, 18]))
    groups = {
        "in": hh.SpikeSource([[1, 25]]),
        "a": hh.Population(FRAGILE, 3, drive, initial=-65),
        "b": hh.Population(SQUID, 3, hh.CurrentClamp(0.2), initial=-65),
        "c": hh.Population(LEAKY, 2),
    }
    connections = [
        hh.Projection("a", "b", AMPA, pairs=([0, 1, 2], [0, 1, 2]), weight=0.001, delay=1),
        hh.GapJunction("c", "b", pairs=([1], [0]), conductance=1e-4),
    ]
    return hh.Network(groups, connections)


def test_the_cells_that_a_diverged_cell_reaches_fail_with_it(tmp_path):
    options = {"duration": 30, "cells": {"a": None, "b": [2, 0, 1], "c": None}}
    expected = hh.simulate(make_network([[0.0], [0.0]]), **options)
    with pytest.raises(hh.SimulationError, match=r"a/v stopped being finite by t = 5\.6") as caught:
        hh.simulate(make_network([[0.0], [0.1]]), **options)
    caught.value.result.save(tmp_path / "result.npz")
    for result in (caught.value.result, hh.load_result(tmp_path / "result.npz")):
        assert result.failed.tolist() == [False, True]
        assert [result[name].failed[1].tolist() for name in result] == [[0], [1, 0, 1], [1, 0, 1], [0, 1]]
        first, last = (np.isnan(result["a"].v[1, cell]).argmax() for cell in (0, 2))
        assert result.t[[first, last]] == pytest.approx([5.65, 19.65], abs=0.03)
        valid = expected["b"].v.copy()
        valid[1, 0, last:] = valid[1, 1, first:] = np.nan
        assert np.array_equal(result["b"].v, valid, equal_nan=True)
        assert np.isnan(result["c"].v[1]).sum(axis=-1).tolist() == [0, len(result.t) - first]
        for cell, stop in enumerate([5.6, 30, 19.6]):
            times = expected["b"].spikes[1, cell]
            assert np.array_equal(result["b"].spikes[1, cell], times[times < stop])


class FailingExecutor(concurrent.futures.ThreadPoolExecutor):
    """Only the first and the third task succeed."""

    task_count = 0

    def submit(self, function, *arguments):
        def fail(*_):
            raise OSError("the worker died")

        self.task_count += 1
        return super().submit(function if self.task_count in (1, 3) else fail, *arguments)


def test_a_failed_worker_keeps_the_completed_networks():
    network, options = medley(np.linspace(0.8, 1.3, 70)), {"cells": {"e": [4, 1], "t": [1]}}
    expected, simulation = hh.simulate(network, duration=4, **options), hh.Simulation(network)
    before = simulation.state()
    with FailingExecutor(1) as executor, pytest.raises(OSError, match="the worker died") as caught:
        simulation.run(4, executor=executor, **options)
    result, is_complete = caught.value.result, np.isin(np.arange(70) // 16, [0, 2])
    assert simulation.state() == before
    assert np.array_equal(result.failed, ~is_complete)
    assert np.array_equal(result["e"].v[is_complete], expected["e"].v[is_complete])
    assert np.isnan(result["e"].v[~is_complete]).all()
    for name in result:
        assert np.array_equal(result[name].failed.all(axis=-1), ~is_complete)
        assert np.array_equal(result[name].spike_counts, expected[name].spike_counts * is_complete[:, None])


@pytest.mark.filterwarnings("ignore:.*belongs between 0 and 1")
def test_a_gate_is_refused_only_if_a_run_takes_it_out_of_range():
    """It is negative above -50 mV, where only the synapse can take the cell."""
    channel = hh.Channel("linear", 1e-12, -65, [hh.Gate("x", inf="-(v + 50)/100", tau=0.1)])
    groups = {"in": hh.SpikeSource([[1]]), "a": hh.Population(hh.Cell.point(PASSIVE.add(channel), 1000), 3)}
    projection = hh.Projection("in", "a", AMPA, weight=[0, 0, 1e-4], delay=1.01)
    result = hh.simulate(hh.Network(groups, projection), duration=9)
    expected = hh.simulate(LEAKY, hh.Synapse(2.01, 1e-4, receptor=AMPA), duration=9, dt=0.025)
    assert result.state["a/v"][2] == pytest.approx(expected.v[-1], abs=1e-9)
    with pytest.raises(hh.ModelError, match=r"a: .*linear\.x"):
        hh.simulate(hh.Network(groups, projection).replace({"in->a.weight": 0.01}), duration=9)
