import contextlib
import json
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hhcore as hh
from hhcore.io import documents

SAMPLES = Path(__file__).parent / "saved"
SQUID = hh.models.squid()
SHAPE = hh.Morphology.from_branches([-1, 0, 0], [20, 100, 60], [20, 1, 2], regions=[1, 3, 9])
TREE = hh.Cell(
    SHAPE,
    {"soma": hh.models.stomatogastric(), "all": SQUID.replace({"initial": {"v": -60}})},
    ra={9: 80, "all": 100},
)
INPUTS = (
    hh.CurrentClamp(0.5 * hh.Noise(0.1, 3, [0.4, 0.8], seed=4) + hh.Sine(0.01, 50) + hh.Chirp(0.01, 1, 9, 0, 50)),
    hh.CurrentDensity(hh.Ramp(1, 0, 9) + hh.PulseTrain(1, 1, 4) + hh.Sampled([0, 9], [1, 2])),
    hh.Conductance(hh.Steps([(1, 0), (np.inf, 1e-4)]), -70, at=(1, 0.3)),
    hh.Synapse([0.5, 1.01, 7], 0.002, 5, 1, at=(2, 1.0)),
    hh.VoltageClamp(-60, (1, 1.0), resistance=500, stop=[8, np.inf]),
)
MODELS = [
    *(getattr(hh.models, name)() for name in hh.models.__all__ if name != "mrg_axon"),
    hh.models.mrg_axon(10, 3),
    hh.Membrane([]),
    hh.Cell.point(SQUID.replace({"na.gbar": [[1 / 3], [2]]}), [10, 20]),
    hh.Cell.cable(SQUID.replace({"k.gbar": "36*exp(-distance/1e3)"}), 100, 1),
    TREE,
]


def sample_result(**options):
    defaults = {"record": ["v", "na.m", "clamp.current"], "at": ["soma", (1, 0.5)], "every": 1, "dt": 0.025}
    return hh.simulate(TREE, INPUTS, duration=10, **defaults | options)


def assert_same(loaded, result):
    for name in ("model", "inputs", "method", "dt", "at", "version", "state", "names"):
        assert getattr(loaded, name) == getattr(result, name)
    for name in ("t", "spike_counts", "_spike_times"):
        assert np.array_equal(getattr(loaded, name), getattr(result, name))
    assert all(np.array_equal(loaded[name], result[name]) for name in result.names)


@pytest.mark.parametrize("model", MODELS)
def test_a_model_comes_back_equal(model, tmp_path):
    hh.save_model(model, tmp_path / "model.json")
    assert hh.load_model(tmp_path / "model.json") == model


@pytest.mark.parametrize("suffix", [".npz", ".csv"])
@pytest.mark.parametrize("options", [{}, {"record": (), "every": None, "at": None}, {"at": (1, 0.5)}])
def test_a_result_comes_back_whole(suffix, options, tmp_path):
    result = sample_result(**options)
    result.save(tmp_path / f"result{suffix}")
    assert_same(hh.load_result(tmp_path / f"result{suffix}"), result)
    assert_same(pickle.loads(pickle.dumps(result)), result)


def test_a_csv_is_a_plain_table_to_other_programs(tmp_path):
    result = hh.simulate(SQUID.replace({"k.n.beta": "max(0.01,-v/500)"}), duration=1, initial=-65)
    result.save(tmp_path / "v.csv")
    header, *rows = (tmp_path / "v.csv").read_text().splitlines()
    assert header == "t (ms),v (mV)"
    assert np.array_equal(np.loadtxt(tmp_path / "v.csv", delimiter=",", skiprows=1).T, [result.t, result.v])
    assert not any("," in row or ";" in row for row in rows if row.startswith("#"))


def test_a_state_saved_mid_spike_continues_in_other_processes(tmp_path):
    whole = hh.simulate(TREE, INPUTS, duration=30, dt=0.025)
    simulation = hh.Simulation(TREE, INPUTS)
    first = simulation.run(np.ceil(whole.spikes[0][0] / 0.025) * 0.025)
    assert simulation.v[0, 0] > 0
    first.save(tmp_path / "0.npz")
    simulation.state().save(tmp_path / "state.npz")
    script = (
        "import sys, hhcore as hh; old = hh.load_result('0.npz'); state = hh.load_state('state.npz');"
        "new = hh.simulate(old.model, old.inputs, duration=float(sys.argv[2]) - state.t, dt=old.dt,"
        "initial=state);"
        "new.save(sys.argv[1]); new.state.save('state.npz')"
    )
    for name, until in (("1.npz", "17.025"), ("2.npz", "30")):
        subprocess.run([sys.executable, "-c", script, name, until], cwd=tmp_path, check=True)
    parts = [hh.load_result(tmp_path / f"{rank}.npz") for rank in range(3)]
    assert parts[-1].state == whole.state
    assert np.array_equal(np.concatenate([part.spikes[0] for part in parts]), whole.spikes[0])


def test_threads_load_at_once(tmp_path):
    state = hh.simulate(hh.models.squid(), duration=1).state
    state.save(tmp_path / "state.npz")
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(hh.load_state, [tmp_path / "state.npz"] * 12)) == [state] * 12


def test_files_of_format_1_still_open():
    assert hh.load_model(SAMPLES / "model-1.json") == TREE
    for name in ("result-1.npz", "result-1.csv"):
        saved = hh.load_result(SAMPLES / name)
        assert (saved.model, saved.inputs) == (TREE, INPUTS)
        np.testing.assert_allclose(saved.v, sample_result().v, atol=1e-6)
    onward = hh.simulate(TREE, INPUTS, duration=5, dt=0.025, initial=hh.load_state(SAMPLES / "state-1.npz"))
    np.testing.assert_allclose(onward.v, hh.simulate(TREE, INPUTS, duration=15, dt=0.025).v[:, 400:], atol=1e-6)


def simulate_format_2_sample():
    """A cable with the default division, whose second member diverges at 2 ms."""
    growth = hh.Mechanism("growth", parameters={"rate": [0, 0.5]}, states={"y": "rate*y*y"}, initial={"y": 1})
    cable = hh.Cell.cable(SQUID.add(growth).replace({"threshold": -20}), length=100, diameter=2)
    with pytest.raises(hh.SimulationError) as raised:
        hh.simulate(cable, hh.CurrentDensity(30), duration=4, dt=0.025, every=0.5, initial=-65, threshold=-10)
    return raised.value.result


@pytest.mark.parametrize("name", ["result-2.npz", "result-2.csv"])
def test_files_of_format_2_still_open(name):
    saved, expected = hh.load_result(SAMPLES / name), simulate_format_2_sample()
    assert (saved.model, saved.threshold, saved.failed.tolist()) == (expected.model, -10, [False, True])
    assert saved.model.replace({"length": 1000}).compartments > saved.model.compartments
    np.testing.assert_allclose(saved.v, expected.v, atol=1e-6)


def test_a_cell_of_format_1_keeps_its_division():
    assert hh.load_model(SAMPLES / "model-1.json").replace({"ra": 5000}).compartments == TREE.compartments


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_model_edited_on_windows_is_read(encoding, tmp_path):
    text = (SAMPLES / "model-1.json").read_text().replace("\n", "\r\n")
    (tmp_path / "model.json").write_bytes(text.encode(encoding))
    assert hh.load_model(tmp_path / "model.json") == TREE


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 2', '"version": 3', "newer.*upgrade"),
        ("hhcore model", "hhcore state", "not an hhcore model"),
        ('"gbar": 36.0', '"gbar": -36.0', r"line \d\d: k\.gbar must be non-negative"),
        ('"gbar": 36.0', '"gbar": NaN', "must be finite"),
        ('"gbar": 36.0', '"gmax": 36.0', "unknown field.*gmax"),
        ('"gbar": 36.0,', "", "lacks its 'gbar'"),
        ('"gbar": 36.0', '"gbar": 36.0, "gbar": 1', "given twice"),
        ('"gbar": 36.0', '"gbar": 36,0', r"line \d\d: not valid JSON"),
        ('"Membrane"', '"os.system"', r"unknown \$type"),
        ('"gbar": 36.0', '"gbar": ' + "[" * 10**5, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_a_slip_in_a_model_file_is_named(old, new, message, tmp_path):
    hh.save_model(SQUID, path := tmp_path / "model.json")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(hh.FormatError, match=rf"model\.json.*{message}"):
        hh.load_model(path)


LOADERS = {
    "model-1.json": hh.load_model,
    "state-1.npz": hh.load_state,
    "result-1.npz": hh.load_result,
    "result-1.csv": hh.load_result,
}


@given(st.sampled_from(sorted(LOADERS)), st.floats(0, 0.999))
def test_a_truncated_file_is_refused(tmp_path_factory, name, share):
    content = (SAMPLES / name).read_bytes()
    (path := tmp_path_factory.mktemp("cut") / name).write_bytes(content[: int(share * (len(content) - 2))])
    with pytest.raises(hh.FormatError, match=name):
        LOADERS[name](path)


@given(st.sampled_from(["state-1.npz", "result-1.npz"]), st.floats(0, 0.999), st.integers(1, 255))
def test_a_damaged_byte_is_refused_or_harmless(tmp_path_factory, name, share, flips):
    content = bytearray((SAMPLES / name).read_bytes())
    content[int(share * len(content))] ^= flips
    (path := tmp_path_factory.mktemp("damaged") / name).write_bytes(content)
    with contextlib.suppress(hh.FormatError):
        damaged, whole = (getattr(saved, "state", saved) for saved in map(LOADERS[name], (path, SAMPLES / name)))
        assert damaged == whole


def test_a_state_of_a_newer_format_or_with_a_pickle_is_refused(tmp_path):
    arrays = dict(np.load(SAMPLES / "state-1.npz"))
    document = json.loads(arrays["document"].tobytes()) | {"version": 3}
    newer = np.frombuffer(json.dumps(document).encode(), np.uint8)
    for change, message in (({"document": newer}, "newer"), ({"state/v": np.array([None])}, "allow_pickle")):
        np.savez(tmp_path / "state.npz", **arrays | change)
        with pytest.raises(hh.FormatError, match=message):
            hh.load_state(tmp_path / "state.npz")


def test_a_state_for_another_model_is_refused():
    state = hh.load_state(SAMPLES / "state-1.npz")
    with pytest.raises(hh.ModelError, match="this model is a point neuron"):
        hh.simulate(SQUID, duration=1, initial=state)
    with pytest.raises(hh.ModelError, match=r"a\.a is only in the model"):
        hh.Simulation(hh.models.connor_stevens()).restore(hh.rest(SQUID))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    hh.save_model(SQUID, path := tmp_path / "model.json")

    def full_disk(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        hh.save_model(TREE, path)
    assert hh.load_model(path) == SQUID
    assert os.listdir(tmp_path) == ["model.json"]


def test_the_names_in_peoples_files_stay():
    waveforms = "Step Steps Ramp Sine Chirp PulseTrain Sampled Noise ScaledNoise Sum"
    inputs = "CurrentDensity CurrentClamp VoltageClamp Conductance Synapse"
    assert {*waveforms.split(), *inputs.split()} <= documents._TYPES.keys()


@pytest.mark.parametrize("name", ["model.json", "result.npz", "result.csv", "state.npz"])
def test_a_read_only_file_is_kept(tmp_path, name):
    result = hh.simulate(SQUID, duration=1)
    savers = {"model": lambda path: hh.save_model(SQUID, path), "result": result.save, "state": result.state.save}
    (path := tmp_path / name).write_bytes(b"precious")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match=f"{name} is read-only"):
        savers[path.stem](path)
    assert path.read_bytes() == b"precious"
    assert os.listdir(tmp_path) == [name]


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_saving_through_a_link_keeps_the_link_and_the_mode(tmp_path):
    (path := tmp_path / "model.json").touch(0o600)
    (link := tmp_path / "link.json").symlink_to(path)
    hh.save_model(SQUID, link)
    assert (link.is_symlink(), path.stat().st_mode & 0o777, hh.load_model(path)) == (True, 0o600, SQUID)
    path.chmod(0o400)
    with pytest.raises(PermissionError, match="read-only"):
        hh.save_model(TREE, link)


def test_a_state_may_be_named_like_the_counts_of_spikes(tmp_path):
    result = hh.simulate(SQUID.add(hh.Mechanism("own", states={"spike_counts": "-spike_counts"})), duration=1)
    result.save(tmp_path / "run.npz")
    assert hh.load_result(tmp_path / "run.npz").state == result.state


def test_a_name_that_would_not_read_back_is_not_saved(tmp_path):
    network = hh.Network({"$type": hh.Population(hh.Cell.point(SQUID, 100), 1)}, [])
    with pytest.raises(hh.ModelError, match="rename"):
        hh.save_model(network, tmp_path / "network.json")
    assert not list(tmp_path.iterdir())


def test_a_long_name_of_wide_characters(tmp_path):
    hh.save_model(SQUID, path := tmp_path / ("細" * 80 + ".json"))
    assert hh.load_model(path) == SQUID
