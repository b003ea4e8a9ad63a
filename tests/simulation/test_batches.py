import concurrent.futures
import multiprocessing
import os
import signal
import threading
import time

import numpy as np
import pytest

import hhcore as hh
from hhcore._core import kernels
from hhcore.simulation import distribution

SQUID = hh.models.squid()
NOISY = hh.CurrentDensity(hh.Noise(3, tau=2, mean=np.linspace(0, 15, 333), seed=5))


def assert_identical(first, second):
    assert first.state == second.state
    assert np.array_equal(first.spike_counts, second.spike_counts)
    assert np.array_equal(first._spike_times, second._spike_times)
    assert all(np.array_equal(first[name], second[name]) for name in first.names)


def test_shapes_follow_numpy():
    cable = hh.Cell.cable(SQUID.replace({"leak.gbar": [[0.3], [0.4]]}), 200, 1)
    result = hh.simulate(cable, hh.CurrentClamp([0, 0.1, 0.2]), duration=10, dt=0.025, at=[0.0, 0.5, 0.7, 1.0])
    assert (result.v.shape, result.spike_counts.shape) == ((2, 3, 4, 401), (2, 3, 4))
    assert (result.v.dtype, result.spike_counts.dtype.kind) == (np.float64, "i")
    assert result.state["na.m"].shape == (2, 3, cable.compartments)
    assert [len(train) for train in result.spikes[1, 2]] == result.spike_counts[1, 2].tolist()
    crossing = result.t[np.argmax(result.v[1, 2, 3] >= 0)]
    assert crossing - 0.025 < result.spikes[1, 2, 3][0] == result.spikes[1][2][-1][0] <= crossing


@pytest.mark.parametrize("method", ["second_order", "backward_euler"])
@pytest.mark.parametrize("name", ["squid", "shriki", "stomatogastric"])
def test_every_parameter_can_be_a_batch_whose_members_are_as_if_alone(name, method):
    model = getattr(hh.models, name)()
    options = {"inputs": hh.CurrentDensity(10), "duration": 10, "method": method, "initial": -60}
    for parameter, value in model.parameters.items():
        if not parameter.endswith("q10") or value != 1:
            batch = hh.simulate(model.replace({parameter: [value, 1.1 * value]}), **options)
            alone = hh.simulate(model.replace({parameter: 1.1 * value}), **options)
            np.testing.assert_allclose(batch.v[1], alone.v, atol=1e-6, err_msg=parameter)


@pytest.mark.parametrize("method", ["second_order", "backward_euler"])
def test_a_member_whose_tau_is_zero_is_instantaneous(method):
    options = {"inputs": hh.CurrentDensity(4), "duration": 40, "method": method, "record": ["v", "a.b"]}
    batch = hh.simulate(hh.models.shriki().replace({"a.tau_b": [0, 20]}), **options)
    for member, tau in enumerate([0, 20]):
        alone = hh.simulate(hh.models.shriki().replace({"a.tau_b": tau}), **options)
        np.testing.assert_allclose(batch.v[member], alone.v, atol=1e-6)
        np.testing.assert_allclose(batch["a.b"][member], alone["a.b"], atol=1e-8)


@pytest.mark.parametrize("parameter", ["length", "diameter", "ra", "cm", "k.gbar"])
@pytest.mark.parametrize(("compartments", "members"), [(5, 2), (5, 23), (70, 6), (300, 5), (300, 33)])
def test_the_members_of_a_batch_of_cables_are_as_if_alone(parameter, compartments, members):
    cable = hh.Cell.cable(SQUID, 500, 2, compartments=compartments)
    values = cable.parameters[parameter] * np.linspace(1, 1.5, members)
    options = {"inputs": hh.CurrentClamp(0.5), "duration": 4, "at": [0.0, 0.83]}
    batch = hh.simulate(cable.replace({parameter: values}), **options)
    for member in (0, -1):
        alone = hh.simulate(cable.replace({parameter: values[member]}), **options)
        np.testing.assert_allclose(batch.v[member], alone.v, atol=1e-7)


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype(np.float32),
        lambda x: x.astype(np.int8),
        lambda x: x.astype(">f8"),
        lambda x: np.repeat(x, 2)[::2],
        lambda x: np.broadcast_to(x, x.shape),
        lambda x: x.tolist(),
    ],
)
def test_any_real_array_will_do(convert):
    def run(x):
        return hh.simulate(
            SQUID.replace({"k.gbar": x}), hh.CurrentDensity(x), duration=5, dt=0.025, initial=x, threshold=x
        )

    numbers = np.array([30.0, 36.0, 40.0])
    assert_identical(run(convert(numbers)), run(numbers))


def sweep(**options):
    return hh.simulate(SQUID, NOISY, duration=60, record=["v", "na.current_density"], every=1, **options)


@pytest.mark.parametrize("threads", [2, 5])
def test_threads_change_no_bit(threads):
    assert_identical(sweep(threads=threads), sweep(threads=1))


def test_a_thread_pool_gives_exactly_the_local_result():
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        assert_identical(sweep(executor=executor), sweep())
        cables = (
            hh.Cell.cable(SQUID, 300, np.linspace(1, 2, 41)),
            hh.CurrentClamp(hh.Noise(0.1, 1, 0.2, seed=1)),
        )
        assert_identical(
            hh.simulate(*cables, duration=9, dt=0.025, executor=executor), hh.simulate(*cables, duration=9, dt=0.025)
        )


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("start", [m for m in ("fork", "spawn") if m in multiprocessing.get_all_start_methods()])
def test_a_process_pool_gives_exactly_the_local_result(start):
    local = sweep(threads=2)
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context(start)) as executor:
        assert_identical(sweep(executor=executor), local)
        options = {"duration": 60, "record": local.names, "every": 1, "threads": 2}
        assert_identical(executor.submit(hh.simulate, SQUID, NOISY, **options).result(), local)


def test_a_dask_cluster_that_loses_a_worker_gives_exactly_the_local_result():
    distributed = pytest.importorskip("distributed")
    options = {
        "density": np.linspace(0, 20, 2048),
        "duration": 600,
        "inputs": hh.CurrentDensity(hh.Noise(1, seed=3)),
    }
    with (
        distributed.LocalCluster(2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        distributed.Client(cluster) as client,
    ):
        ended = []

        def end_a_busy_worker():
            for _ in range(2000):
                for nanny in cluster.workers.values():
                    if client.processing().get(nanny.worker_address):
                        os.kill(nanny.pid, signal.SIGTERM)
                        ended.append(nanny.name)
                        return
                time.sleep(0.005)

        saboteur = threading.Thread(target=end_a_busy_worker)
        saboteur.start()
        remote = hh.fi_curve(SQUID, executor=client, **options)
        saboteur.join()
    assert ended
    assert_identical(remote.result, hh.fi_curve(SQUID, **options).result)


@pytest.mark.parametrize(
    ("owner", "name", "value", "told"),
    [
        (distribution, "LANES", 16, "16 lanes"),
        (kernels, "HAS_FMA", not kernels.HAS_FMA, "no fused"),
        (kernels, "RECORDS_FINGERPRINT", 0xABC, "records 00000abc"),
    ],
    ids=["lanes", "rounding", "records"],
)
def test_a_worker_whose_kernels_differ_under_one_name_refuses(owner, name, value, told, monkeypatch):
    class Foreign:
        def submit(self, function, *arguments):
            monkeypatch.setattr(owner, name, value)
            return function(*arguments)

    with pytest.raises(RuntimeError, match=told):
        hh.simulate(hh.models.squid(), hh.CurrentDensity([1, 2]), duration=1, dt=0.025, executor=Foreign())
