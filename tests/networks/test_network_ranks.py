"""One network on two MPI ranks: real ones, and threads that stand in for them."""

import concurrent.futures
import importlib.util
import pickle
import shutil
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from network_cases import SQUID, assert_identical, medley

import hhcore as hh

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")


@pytest.mark.skipif(not (MPIEXEC and importlib.util.find_spec("mpi4py")), reason="needs mpi4py and mpiexec")
def test_two_ranks_give_the_bits_of_one_and_fail_together():
    command = [MPIEXEC, "-n", "2", sys.executable, "-m", "mpi4py", "two_ranks.py"]
    done = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True, timeout=120, check=False)
    assert (done.returncode, done.stdout.count("done")) == (0, 2), done.stderr


def on_two_threads(call, message_sizes=None):
    """The futures of `call(comm)` for each rank. The length of each message is appended to `message_sizes`."""
    barrier, given = threading.Barrier(2, timeout=60), [None, None]

    def comm_of(rank):
        def allgather(own):
            given[rank] = pickle.dumps(own)
            if message_sizes is not None:
                message_sizes.append(len(given[rank]))
            barrier.wait()
            gathered = list(map(pickle.loads, given))
            barrier.wait()
            return gathered

        return SimpleNamespace(allgather=allgather, Get_rank=lambda: rank, Get_size=lambda: 2)

    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        return [executor.submit(call, comm_of(rank)) for rank in range(2)]


def test_ranks_that_build_the_same_network_give_the_bits_of_one():
    alone = hh.simulate(medley(cells=70), duration=5)
    for future in on_two_threads(lambda comm: hh.simulate(medley(cells=70), duration=5, comm=comm)):
        assert_identical(alone, future.result())


def test_traces_and_states_pass_in_messages_of_bounded_size():
    cells = hh.Population(SQUID, 40_000, hh.CurrentClamp(np.linspace(0, 0.2, 40_000)), initial=-65)
    network, message_sizes = hh.Network({"cells": cells}), []
    options = {"duration": 0.5, "record": ("v", "na.m"), "cells": slice(None, None, -3)}
    expected = hh.simulate(network, **options)
    for future in on_two_threads(lambda comm: hh.simulate(network, comm=comm, **options), message_sizes):
        assert_identical(expected, future.result())
    assert max(message_sizes) < 2**20 < expected["cells"].v.nbytes / 2


@pytest.mark.parametrize(
    "group_of",
    [
        lambda rank: hh.SpikeSource([[rank]]),
        lambda rank: hh.PoissonSource(2, 10, seed=rank),
        lambda rank: hh.Population(SQUID, 2, hh.CurrentClamp([0.1, rank])),
        lambda rank: hh.Population(SQUID, 2, initial=[-65, rank]),
    ],
)
def test_ranks_whose_networks_differ_anywhere_are_refused(group_of):
    for future in on_two_threads(lambda comm: hh.Simulation(hh.Network({"a": group_of(comm.Get_rank())}), comm=comm)):
        with pytest.raises(hh.ModelError, match="differ in their networks"):
            future.result()


def test_comm_is_for_a_communicator_and_a_network():
    with pytest.raises(hh.ModelError, match="must be an mpi4py communicator"):
        hh.simulate(medley(), duration=1, comm=2)
    with pytest.raises(hh.ModelError, match="cells of a Network"):
        hh.simulate(SQUID, duration=1, comm=2)
