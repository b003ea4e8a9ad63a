"""What the runner guarantees holds on a CUDA device. Most tests share a few kernels."""

import concurrent.futures
import pickle
import subprocess
import sys

import numpy as np
import pytest

import hhcore as hh
from hhcore._backends.cuda import cache, devices, launch
from hhcore.cli import main
from hhcore.simulation import cuda_runner, runner
from hhcore.simulation.worker import Worker

SQUID = hh.models.squid()
DRIVES = hh.CurrentDensity(np.linspace(0, 20, 5))
NOISE = hh.CurrentDensity(hh.Noise(np.full(5, 8.0), 0.5, seed=1))
TREE = hh.Cell(hh.Morphology.from_branches([-1, 0, 0], [100] * 3, [2] * 3), SQUID, compartments=5)
TREE_INPUTS = [hh.CurrentClamp([0.1, 0.3]), hh.Synapse([1, 3.01], 0.01, 2, at=(1, 1))]


def assert_identical(actual, expected):
    np.testing.assert_array_equal(actual.v, expected.v)
    np.testing.assert_array_equal(actual.spike_counts, expected.spike_counts)
    np.testing.assert_array_equal(actual._spike_times, expected._spike_times)
    assert actual.state == expected.state


def get_kernel(model, inputs, **options):
    return hh.Simulation(model, inputs, device="cuda", **options)._batch.plan.layout


@pytest.mark.parametrize(
    ("model", "inputs", "dtype"), [(SQUID, NOISE, "float64"), (SQUID, NOISE, "float32"), (TREE, TREE_INPUTS, "float64")]
)
def test_split_run_repeats_to_the_bit(model, inputs, dtype):
    options = {"device": "cuda", "dtype": dtype}
    whole = hh.simulate(model, inputs, duration=8, **options)
    first = hh.simulate(model, inputs, duration=3.025, record=["v", "na.m"], **options)
    second = hh.simulate(model, inputs, duration=4.975, initial=first.state, **options)
    np.testing.assert_array_equal(np.concatenate([first.v, second.v[..., 1:]], axis=-1), whole.v)
    assert sorted([*first._spike_times, *second._spike_times]) == sorted(whole._spike_times) != []
    assert second.state == whole.state


@pytest.mark.parametrize(("model", "inputs"), [(SQUID, NOISE), (TREE, TREE_INPUTS)])
def test_state_moves_between_devices(model, inputs):
    state = None
    for device in ("cpu", "cuda", "cpu"):
        state = (result := hh.simulate(model, inputs, duration=2, dt=0.025, initial=state, device=device)).state
    np.testing.assert_allclose(
        result.v[..., -1], hh.simulate(model, inputs, duration=6, dt=0.025).v[..., -1], atol=1e-5
    )


def test_simulation_steps_injects_and_pickles():
    simulations = [hh.Simulation(SQUID, DRIVES, device=device) for device in ("cpu", "cuda")]
    for simulation in simulations:
        simulation.injected[0] = 30
        simulation.step(0)
        simulation.step(100)
        simulation.v[1] = -20
        simulation.step()
    expected, actual = simulations[0], pickle.loads(pickle.dumps(simulations[1]))
    np.testing.assert_allclose(actual.v, expected.v, atol=1e-5)
    spikes = [sorted(zip(*simulation.new_spikes(), strict=True)) for simulation in (actual, expected)]
    np.testing.assert_allclose(*spikes, atol=1e-6)
    assert spikes[0] and actual.t == expected.t
    with pytest.raises(hh.ModelError, match="cannot be stepped from C"):
        _ = actual.handle


def test_batch_beyond_device_memory_runs_in_chunks(monkeypatch):
    expected = hh.simulate(SQUID, NOISE, duration=25, device="cuda")
    monkeypatch.setattr(type(devices.open_device("cuda")), "get_free_bytes", lambda _: 25_000)  # two members
    assert_identical(hh.simulate(SQUID, NOISE, duration=25, device="cuda"), expected)
    monkeypatch.setattr(type(devices.open_device("cuda")), "get_free_bytes", lambda _: 4000)  # part of one recording
    assert_identical(hh.simulate(SQUID, NOISE, duration=25, device="cuda"), expected)
    monkeypatch.setattr(type(devices.open_device("cuda")), "get_free_bytes", lambda _: 100)
    with pytest.raises(MemoryError, match="one member needs"):
        hh.simulate(SQUID, NOISE, duration=25, device="cuda")


def test_spike_buffer_grows_and_progress_ends_at_one(monkeypatch):
    expected = hh.simulate(SQUID, DRIVES, duration=60, device="cuda")
    monkeypatch.setattr(cuda_runner, "_MAX_SPIKE_CAPACITY", 1)
    monkeypatch.setattr(launch, "_MIN_SPIKE_CAPACITY", 1)
    assert_identical(hh.simulate(SQUID, DRIVES, duration=60, device="cuda"), expected)
    batch, fractions = hh.Simulation(SQUID, DRIVES, device="cuda")._batch, []
    runner.run_job(batch.create_job(batch.create_recorder(60, (), None, None)), 1, fractions.append)
    assert fractions == sorted(fractions) and fractions[-1] == pytest.approx(1) and expected.spike_counts.sum() > 5


def test_executor_keeps_the_noise_streams():
    noise = hh.CurrentDensity(hh.Noise(np.full(2100, 8.0), 0.5, seed=1))
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        actual = hh.simulate(SQUID, noise, duration=0.5, device="cuda", executor=executor)
    assert_identical(actual, hh.simulate(SQUID, noise, duration=0.5, device="cuda"))


def test_interrupted_run_is_undone(monkeypatch):
    def raise_interrupt(*_):
        raise KeyboardInterrupt

    simulation = hh.Simulation(SQUID, DRIVES, device="cuda")
    start = simulation.state()
    monkeypatch.setattr(Worker, "add_progress", raise_interrupt)
    with pytest.raises(KeyboardInterrupt):
        simulation.run(10)
    assert simulation.state() == start


def test_diverging_member_is_reported_as_on_the_cpu():
    mechanism = hh.Mechanism(
        "m", parameters={"k": [0.0, 1.0]}, define={"x": "sqrt(1 - k*t)"}, currents={"nonspecific": "x"}
    )
    model, errors = hh.Membrane([hh.channels.leak(), mechanism]), []
    for device in ("cpu", "cuda"):
        with pytest.raises(hh.SimulationError) as caught:
            hh.simulate(model, duration=2, dt=0.025, initial=-65, device=device)
        errors.append(caught.value)
    assert str(errors[0]) == str(errors[1]) and errors[1].result.failed.tolist() == [False, True]
    np.testing.assert_allclose(errors[1].result.v, errors[0].result.v, atol=1e-6)


def test_float32_error_is_small():
    expected, actual = (
        hh.simulate(SQUID, DRIVES, duration=100, device="cuda", dtype=x) for x in ("float64", "float32")
    )
    np.testing.assert_allclose(actual._spike_times, expected._spike_times, rtol=0, atol=1e-3)
    assert not np.array_equal(actual.v, expected.v)


def test_float32_keeps_slow_states_and_the_clock():
    """Each increment is below half a unit in the last place of a float, and so is a step at this time."""
    slow = hh.Channel("slow", 0, 0, [hh.Gate("x", 1, inf=1, tau=1e6)])
    clock = hh.Mechanism("clock", states={"y": "1e-7", "z": "t - 1e7"}, initial={"y": 1, "z": 0})
    model = hh.Membrane([hh.channels.leak(), slow, clock])
    start = hh.Simulation(model, initial={"v": -65, "slow.x": 0.5}).state()
    start = type(start)(start._structure, start._values, 1e7, start._auxiliary_states)
    state = hh.simulate(model, duration=10, initial=start, device="cuda", dtype="float32").state
    changes = [state["slow.x"] - 0.5, state["clock.y"] - 1, state["clock.z"]]
    np.testing.assert_allclose(np.ravel(changes), [-0.5 * np.expm1(-1e-5), 1e-6, 50], rtol=1e-5)


def test_compiled_model_analyses_and_command(capsys):
    compiled = hh.compile_model(SQUID, DRIVES, parameters="na.gbar", duration=10, device="cuda")
    expected = hh.simulate(SQUID.replace({"na.gbar": 100}), DRIVES, duration=10, device="cuda")
    assert_identical(compiled.simulate({"na.gbar": 100}), expected)
    assert expected.method == "second_order"
    rates = [hh.fi_curve(SQUID, [0, 10], duration=50, dt=0.025, device=device).counts for device in ("cpu", "cuda")]
    np.testing.assert_array_equal(*rates)
    assert hh.rheobase(SQUID, 10, tolerance=0.01, device="cuda") == hh.rheobase(SQUID, 10, tolerance=0.01, dt=0.025)
    main(["run", "squid", "--density", "10", "--duration", "20", "--device", "cuda", "--dtype", "float32"])
    assert "2 spikes" in capsys.readouterr().out and "cuda:0" in hh.build_info()["devices"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"device": "cuda", "method": "adaptive"}, "does not support method='adaptive'"),
        ({"device": "cuda", "accuracy": 1e-4}, "does not support method='adaptive'"),
        ({"device": "gpu"}, "device must be"),
        ({"device": "cuda:999"}, "does not exist"),
        ({"dtype": "float32"}, "needs device='cuda'"),
        ({"device": "cuda", "dtype": "float16"}, "dtype"),
    ],
)
def test_invalid_options_are_refused(options, message):
    with pytest.raises(hh.ModelError, match=message):
        hh.simulate(SQUID, duration=1, **options)


def test_missing_library_or_driver_is_an_error(monkeypatch):
    monkeypatch.delenv("HHCORE_CUDA_EMULATE")
    if not devices.list_devices():
        with pytest.raises(hh.ModelError, match="device='cuda' needs"):
            hh.simulate(SQUID, duration=1, device="cuda")
    monkeypatch.setitem(sys.modules, "hhcore._backends.cuda.driver", None)
    with pytest.raises(hh.ModelError, match="needs the extra 'cuda'"):
        hh.simulate(SQUID, duration=1, device="cuda")
    assert hh.build_info()["devices"] == ["cpu"]


def test_cpu_run_loads_nothing_for_cuda():
    code = "import sys, hhcore as hh; hh.simulate(hh.models.squid(), duration=1); print(*sys.modules)"
    assert (
        ".cuda" not in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    )


def test_source_has_no_values_and_no_names_of_the_user():
    def build_source(name, gbar, amplitude):
        model = SQUID.add(hh.Channel(name, gbar, -80, [hh.Gate(name, 1, inf="1 / (1 + exp(-v / 9))", tau=3)]))
        return get_kernel(model, hh.CurrentDensity(amplitude, name=f"{name}_input")).source

    assert build_source("zebra", 1.25, 3) == build_source("zebra", 7.5, 4)
    assert "zebra" not in build_source("zebra", 1.25, 3)


@pytest.mark.parametrize(("model", "inputs", "dtype"), [(SQUID, NOISE, "float32"), (TREE, TREE_INPUTS, "float64")])
def test_nvrtc_compiles_the_source(model, inputs, dtype):
    driver = pytest.importorskip("hhcore._backends.cuda.driver", exc_type=ImportError)
    kernel = get_kernel(model, inputs, dtype=dtype)
    assert driver.compile_cubin(kernel.source, kernel.shared_sizes[-1], "sm_90").startswith(b"\x7fELF")


def test_disk_cache_survives_damage_and_is_bounded(monkeypatch, tmp_path):
    monkeypatch.setenv("HHCORE_CACHE_DIR", str(tmp_path))
    assert [cache.get_binary(["key"], lambda x=x: x) for x in (b"first", b"second")] == [b"first", b"first"]
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-1])
    assert cache.get_binary(["key"], lambda: b"third") == b"third"
    monkeypatch.setattr(cache, "_MAX_CACHE_BYTES", 50)
    assert cache.get_binary(["other key"], lambda: b"fourth") == b"fourth" and len(list(tmp_path.iterdir())) == 1
    monkeypatch.setenv("HHCORE_CACHE_DIR", str(next(tmp_path.iterdir()) / "not a directory"))
    assert cache.get_binary(["key"], lambda: b"fifth") == b"fifth"
