"""Members that diverge or lose their worker, in results, files and exports."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import hhcore as hh

SQUID = hh.models.squid()
BLOW_UP_TIMES = np.array([np.inf, 10.2, np.inf, 0.8])  # ms; dy/dt = rate y² from y = 1 diverges at 1/rate
FAILED = [False, True, False, True]


def simulate_divergence(coupling=0.0, **options):
    mechanism = hh.Mechanism(
        "growth",
        parameters={"rate": 1 / BLOW_UP_TIMES},
        states={"y": "rate*y*y"},
        initial={"y": 1},
        currents={"nonspecific": f"{coupling}*y"},
    )
    cable = hh.Cell.cable(SQUID.add(mechanism), length=10, diameter=10, compartments=3)
    with pytest.raises(hh.SimulationError) as raised:
        hh.simulate(cable, hh.CurrentDensity(10), duration=20, initial=-65, every=0.5, at=[0.0, 1.0], **options)
    return raised.value.result


@pytest.fixture(scope="module")
def result():
    return simulate_divergence(dt=0.025, threshold=-10)


@pytest.mark.parametrize("dt", [0.025, None])
@pytest.mark.parametrize("coupling", [0.0, 1e-6])
@pytest.mark.parametrize("record", [["v", "growth.y", "leak.conductance"], ["leak.conductance"], []])
def test_traces_and_spikes_end_where_a_member_diverges(record, coupling, dt):
    result = simulate_divergence(coupling, dt=dt, record=record)
    assert result.failed.tolist() == FAILED
    assert result.spike_counts.tolist() == [[2, 2], [1, 1], [2, 2], [0, 0]]  # a healthy member fires at 1.9 and 16.8 ms
    for name in record:
        expected = np.broadcast_to(result.t > BLOW_UP_TIMES[:, None, None], result[name].shape)
        np.testing.assert_array_equal(np.isnan(result[name]), expected)
        assert np.isfinite(result[name][~expected]).all()


@pytest.mark.parametrize("suffix", [".npz", ".csv"])
@pytest.mark.parametrize("record", ["v", ()])
@pytest.mark.parametrize("threshold", [None, -10, [-10, -5, 0, 5]])
def test_the_mask_and_the_threshold_survive_saving(threshold, record, suffix, tmp_path):
    result = simulate_divergence(dt=0.025, record=record, threshold=threshold)
    result.save(path := tmp_path / f"result{suffix}")
    loaded = hh.load_result(path)
    assert loaded.failed.tolist() == FAILED
    assert np.asarray(loaded.threshold).tolist() == threshold
    np.testing.assert_array_equal(loaded.spike_counts, result.spike_counts)
    np.testing.assert_equal([loaded[name] for name in loaded.names], [result[name] for name in result.names])


def test_other_programs_find_the_mask_in_saved_files(result, tmp_path):
    pandas = pytest.importorskip("pandas")
    result.save(tmp_path / "traces.npz")
    assert np.load(tmp_path / "traces.npz")["failed"].tolist() == FAILED
    result.save(tmp_path / "traces.csv")
    table = pandas.read_csv(tmp_path / "traces.csv", comment="#")
    assert [table[f"member failed[{member}][1]"].all() for member in range(4)] == FAILED
    simulate_divergence(dt=0.025, record=()).save(tmp_path / "spikes.csv")
    table = pandas.read_csv(tmp_path / "spikes.csv", comment="#")
    assert table.groupby("train")["member failed"].all().tolist() == np.repeat(FAILED, 2).tolist()


def test_xarray_pandas_and_neo_carry_the_mask(result):
    data = result.to_xarray()
    assert data["failed"].values.tolist() == FAILED and data["failed"].dims == data["spike_counts"].dims[:1]
    for table in (result.to_pandas(), result.to_pandas(spikes=True)):
        assert table.index.is_unique and table["failed"].dtype == bool
        assert table.groupby("member")["failed"].all().tolist() == FAILED
    assert result.to_pandas(spikes=True).groupby("member")["time"].count().tolist() == [4, 2, 4, 0]
    segments = result.to_neo().segments
    assert [segment.annotations["failed"] for segment in segments] == FAILED
    assert [segment.spiketrains[1].annotations["failed"] for segment in segments] == FAILED


def test_a_healthy_run_has_no_failed_member_and_no_threshold_of_its_own():
    result = hh.simulate(SQUID, duration=1)
    assert (result.failed.shape, result.failed.any(), result.threshold) == ((), False, None)
    assert not result.to_xarray()["failed"]


class UnreliableExecutor(ThreadPoolExecutor):
    """The tasks whose 0-based submission index is in `failing_indices` raise ConnectionError."""

    def __init__(self, failing_indices):
        super().__init__(1)
        self.failing_indices, self.submission_count = failing_indices, 0

    def submit(self, function, *arguments):
        def disconnect(*_):
            raise ConnectionError("worker lost")

        is_failing = self.submission_count in self.failing_indices
        self.submission_count += 1
        return super().submit(disconnect if is_failing else function, *arguments)


@pytest.mark.parametrize("options", [{"dt": 0.025}, {"method": "adaptive"}], ids=str)
def test_a_task_is_retried_and_a_lost_one_keeps_the_other_members(options):
    stimulus = hh.CurrentDensity(np.linspace(10, 20, 1024))
    expected = hh.simulate(SQUID, stimulus, duration=3, **options)
    with UnreliableExecutor({1}) as executor:
        np.testing.assert_array_equal(
            hh.simulate(SQUID, stimulus, duration=3, executor=executor, **options).v, expected.v
        )

    simulation = hh.Simulation(SQUID, stimulus, **options)
    with UnreliableExecutor({1, executor.submission_count - 1}) as executor, pytest.raises(ConnectionError) as raised:
        simulation.run(3, executor=executor)
    result = raised.value.result
    assert 0 < result.failed.sum() <= 512 and not result.failed[0] and simulation.t == 0
    np.testing.assert_array_equal(result.v, np.where(result.failed[:, None], np.nan, expected.v))
    np.testing.assert_array_equal(result.spike_counts, np.where(result.failed, 0, expected.spike_counts))
    assert result.spikes[0].tolist() == expected.spikes[0].tolist()
    np.testing.assert_array_equal(simulation.run(3).v, expected.v)


def test_the_default_thread_count_follows_python_cpu_count():
    script = "from hhcore.simulation.capacity import count_usable_cores; print(count_usable_cores())"
    output = subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHON_CPU_COUNT": "1"})
    assert int(output) == 1
