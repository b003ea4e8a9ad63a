"""Features that are measured while a run steps."""

import concurrent.futures
import pickle
import tracemalloc

import numpy as np
import pytest
from feature_cases import ALL_NAMES, CASES, STREAMED_NAMES, WINDOW, assert_features_equal, create_case, create_step

import hhcore as hh
from hhcore.cli import main


@pytest.mark.parametrize("method", ["second_order", "backward_euler", "adaptive"])
@pytest.mark.parametrize("case", CASES)
def test_features_equal_those_of_the_stored_trace(case, method):
    arguments, options = create_case(case)
    options |= {"duration": 110, "method": method}
    stored = hh.simulate(*arguments, **options)
    expected = hh.features(stored, window=WINDOW)
    assert expected["spike_count"].max() > 2
    for names in (ALL_NAMES, STREAMED_NAMES):
        result = hh.simulate(*arguments, features=names, window=WINDOW, **options)
        assert result.names == () and list(result.features) == names
        assert_features_equal(result.features, expected)
        assert result.state == stored.state and np.array_equal(result.spike_counts, stored.spike_counts)


@pytest.mark.parametrize("method", ["second_order", "adaptive"])
@pytest.mark.parametrize("seed", range(4))
def test_random_populations_on_threads_and_executors(seed, method):
    rng = np.random.default_rng(seed)
    model, count = hh.models.stomatogastric(), int(rng.integers(70, 300))
    names = [name for name in model.parameters if name.endswith(".gbar")]
    model = model.replace({name: model.parameters[name] * rng.uniform(0.2, 2, count) for name in names})
    options = {"duration": 420, "dt": rng.choice([0.03, 0.05, 0.07]), "method": method, "initial": -60}
    window = [None, tuple(np.sort(rng.uniform(0, 450, 2)))][seed % 2]
    expected = hh.features(hh.simulate(model, **options), window=window)
    options |= {"features": STREAMED_NAMES if seed < 2 else ALL_NAMES, "window": window}
    assert_features_equal(hh.simulate(model, threads=3, **options).features, expected)
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        assert_features_equal(hh.simulate(model, executor=executor, **options).features, expected)


def test_features_use_every_step_beside_sparse_recordings():
    arguments, _ = create_case("grid")
    result = hh.simulate(*arguments, duration=110, features="peak_voltage", record=["v", "na.m"], every=5)
    assert result.v.shape == (2, 5, 23)
    assert_features_equal(result.features, hh.features(hh.simulate(*arguments, duration=110)))
    assert hh.simulate(*arguments, duration=1, features="baseline", record=("v",)).names == ("v",)


def test_simulation_and_compiled_model_measure_features():
    squid, step = hh.models.squid(), hh.CurrentDensity(create_step(10))
    simulation, twin = hh.Simulation(squid, step), hh.Simulation(squid, step)
    simulation.step(400), twin.step(400)
    assert_features_equal(
        simulation.run(100, features=ALL_NAMES, window=WINDOW).features, hh.features(twin.run(100), window=WINDOW)
    )
    compiled = hh.compile_model(squid, step, parameters="na.gbar", duration=110, features=ALL_NAMES, window=WINDOW)
    for gbar in (110.0, [100, 130]):
        stored = hh.simulate(squid.replace({"na.gbar": gbar}), step, duration=110, dt=0.025)
        result = pickle.loads(pickle.dumps(compiled)).simulate({"na.gbar": gbar})
        assert_features_equal(result.features, hh.features(stored, window=WINDOW))
    with pytest.raises(hh.ModelError, match="lies outside"):
        hh.compile_model(squid, step, parameters="na.gbar", duration=10, features="sag", window=WINDOW)


@pytest.mark.parametrize("method", ["second_order", "adaptive"])
def test_memory_does_not_grow_with_the_steps(method):
    def measure_peak_bytes(duration):
        tracemalloc.start()
        drive = hh.CurrentDensity([-1, 0, 1, 2])
        hh.simulate(
            hh.models.squid(), drive, duration=duration, method=method, features=STREAMED_NAMES, window=(5, 1e4)
        )
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak_bytes

    measure_peak_bytes(10)
    assert measure_peak_bytes(10_000) < 400_000  # a byte for each step


@pytest.mark.parametrize("suffix", [".npz", ".csv"])
@pytest.mark.parametrize("case", ["single", "cables"])
def test_features_are_saved_and_pickled(case, suffix, tmp_path):
    arguments, options = create_case(case)
    result = hh.simulate(*arguments, duration=110, features=ALL_NAMES, window=WINDOW, **options)
    result.save(tmp_path / f"result{suffix}")
    for loaded in (hh.load_result(tmp_path / f"result{suffix}"), pickle.loads(pickle.dumps(result))):
        assert list(loaded.features) == ALL_NAMES
        assert_features_equal(loaded.features, result.features)


def test_features_with_a_wrong_length_are_refused_on_loading(tmp_path):
    hh.simulate(*create_case("grid")[0], duration=110, features="isis").save(path := tmp_path / "result.npz")
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {"feature/isis": arrays["feature/isis"][1:]})
    with pytest.raises(hh.FormatError, match="feature/isis has the shape"):
        hh.load_result(path)


def test_features_are_exported_with_labels():
    result = hh.simulate(*create_case("grid")[0], duration=110, features=["isis", "input_resistance"], window=WINDOW)
    table, dataset = result.features.to_pandas(), result.to_xarray()
    assert table.index.names == ["na.gbar", "input.amplitude"] and list(table) == ["isis", "input_resistance"]
    assert dataset["input_resistance"].attrs["units"] == "kohm*cm^2"
    np.testing.assert_array_equal(dataset["input_resistance"], result.features["input_resistance"])
    assert result.features.to_pandas(spikes=True)["isis"].count() == sum(map(len, table["isis"])) > 10


def test_command_prints_and_saves_features(tmp_path, capsys):
    path = str(tmp_path / "run.npz")
    assert main(["run", "squid", "--density", "10", "--features", "spike_count", "isis", "-o", path]) == 0
    printed = capsys.readouterr().out
    assert printed.split()[:3] == ["trace", "spike_count", "isis"] and printed.split()[-2] == "7"
    assert main(["features", path]) == 0 and capsys.readouterr().out == printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": ["spike_cont"]}, "spike_count"),
        ({"features": []}, "at least one name"),
        ({"features": [1]}, "features must hold str"),
        ({"window": (1, 2)}, "needs features="),
        ({"features": "sag", "window": (5, 2)}, "a start and a later stop"),
        ({"features": "sag", "window": (50, 60)}, "lies outside"),
        ({"features": "half_width", "duration": 1e10}, "measuring half_width over"),
        ({"errors": "ignore"}, "mask"),
    ],
)
def test_invalid_arguments_are_refused(options, message):
    with pytest.raises(hh.ModelError, match=message):
        hh.simulate(hh.models.squid(), **{"duration": 10} | options)


def test_missing_features_name_the_argument():
    with pytest.raises(hh.ModelError, match="measured no features"):
        _ = hh.simulate(hh.models.squid(), duration=1).features
    with pytest.raises(KeyError, match="sag was not measured, only latency"):
        hh.simulate(hh.models.squid(), duration=1, features="latency").features["sag"]
    network = hh.Network({"e": hh.Population(hh.Cell.point(hh.models.squid(), area=100), 2)})
    with pytest.raises(hh.ModelError, match="one population"):
        hh.simulate(network, duration=1, features="latency")
