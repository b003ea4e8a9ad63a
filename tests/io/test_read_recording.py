"""Recordings in each format: our own small files, and real ones as other readers see them."""

import json
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from recording_files import write_abf, write_igor, write_nwb

import hhcore as hh
from hhcore.cli import main
from hhcore.io.recordings.replay import replay

COUNTS = np.random.default_rng(0).integers(-9000, -7000, (3, 640, 2))
ONE = COUNTS[..., :1]
STEP = (1, -20, 30, 100, 50)
V = np.linspace(-70, -60, 50)


@pytest.fixture
def abf(tmp_path):
    return write_abf(tmp_path / "cell.abf", ONE, epochs=[STEP])


@pytest.fixture(scope="module")
def nwb(tmp_path_factory):
    return write_nwb(tmp_path_factory.mktemp("nwb") / "cell.nwb", [(V + n, np.full(50, 10.0 * n)) for n in range(3)])


def text(tmp_path, content):
    (tmp_path / "cell.csv").write_text(content)
    return tmp_path / "cell.csv"


def test_abf_samples_and_a_step_from_the_holding_level(abf):
    recording = hh.read_recording(abf)
    np.testing.assert_array_equal(recording.v, ONE[..., 0] / 128)
    np.testing.assert_array_equal(recording.t, np.arange(640) / 10)
    expected = np.full((3, 640), 0.005)
    expected[0, 10:110], expected[1, 10:160], expected[2, 10:210] = -0.02, 0.01, 0.04
    np.testing.assert_allclose(recording.command, expected)
    assert recording.current is None


def test_abf_ramps_trains_and_a_level_that_is_kept(tmp_path):
    epochs = [(2, 10, 10, 11), (0, 99, 0, 99), (3, 50, 0, 40, 0, 20, 5), (1, 7, 1, 10)]
    path = write_abf(tmp_path / "a.abf", ONE, holding=0, epochs=epochs, fields=[(2304, "h", 1)])
    first, second, _ = hh.read_recording(path).command * 1000
    np.testing.assert_allclose(first[9:62], [0, *range(11), *([50] * 5 + [10] * 15) * 2, 7])
    np.testing.assert_allclose([first[-1], second[0], second[15], second[-1]], [7, 7, 13.5, 8])


def test_abf_keeps_a_micro_sign_and_a_rate_that_is_not_whole(tmp_path):
    recording = hh.read_recording(write_abf(tmp_path / "a.abf", ONE, units=["µA"], interval=30))
    np.testing.assert_allclose(recording.current, ONE[..., 0] / 128 * 1000)
    assert recording.t[-1] == pytest.approx(639 * 0.03, rel=1e-12)


@pytest.mark.parametrize(
    ("field", "reason"),
    [
        ((2300, "h", 2), "stimulus file"),
        ((3360, "h", 1), "user list"),
        ((5876, "h", 1), "alternates"),
        ((2308, "h", 6), "type 6"),
        ((8, "h", 3), "holds none"),
    ],
)
def test_a_command_that_cannot_be_known_is_none(tmp_path, field, reason):
    recording = hh.read_recording(write_abf(tmp_path / "a.abf", ONE, epochs=[STEP], fields=[field]))
    assert recording.command is None
    with pytest.raises(hh.ModelError, match=reason):
        recording.target()


def test_a_channel_is_chosen_only_when_it_is_certain(tmp_path):
    assert hh.read_recording(write_abf(tmp_path / "a.abf", COUNTS, units=["mV", "pA"])).channel == "IN 0"
    assert hh.read_recording(write_abf(tmp_path / "a.abf", COUNTS, units=["pA", "Pa"])).channel == "IN 0"
    with pytest.raises(hh.FormatError, match="neither a potential nor a current"):
        hh.read_recording(tmp_path / "a.abf", channel=1)
    path = write_abf(tmp_path / "a.abf", COUNTS, units=["mV", "V"])
    with pytest.raises(hh.FormatError, match=r"ambiguous.*0 'IN 0' in mV, 1 'IN 1' in V"):
        hh.read_recording(path)
    np.testing.assert_allclose(hh.read_recording(path, channel="IN 1", sweeps=[2, 0]).v, COUNTS[[2, 0], :, 1] / 0.128)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel": 1}, "matches none"),
        ({"channel": -1}, "at least 0"),
        ({"channel": "Vm"}, "matches none"),
        ({"sweeps": 3}, "from 0 to 2"),
        ({"sweeps": []}, "from 0 to 2"),
        ({"sweeps": "all"}, "from 0 to 2"),
        ({"unit": "V"}, "says otherwise"),
        ({"dt": 0.1}, "does not apply"),
        ({"command": [1, 2]}, "command has shape"),
    ],
)
def test_bad_options_are_named(abf, options, message):
    with pytest.raises((hh.ModelError, hh.FormatError), match=message):
        hh.read_recording(abf, **options)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("version", [2, 5])
def test_igor_waves(tmp_path, order, version):
    recording = hh.read_recording(write_igor(tmp_path / "v.ibw", V / 1000, first=0.01, order=order, version=version))
    np.testing.assert_allclose(recording.v, [V], rtol=1e-6)
    np.testing.assert_allclose(recording.t, 10 + np.arange(50) / 10)


def test_igor_units_matrices_and_pairs(tmp_path):
    bare = write_igor(tmp_path / "v.ibw", V, step=0.1, unit="", time_unit="")
    with pytest.raises(hh.FormatError, match="time_unit="):
        hh.read_recording(bare, unit="mV")
    with pytest.raises(hh.FormatError, match="give unit="):
        hh.read_recording(bare, time_unit="ms")
    current = hh.read_recording(write_igor(tmp_path / "i.ibw", np.arange(50.0), unit="pA"))
    np.testing.assert_allclose(hh.read_recording(bare, unit="mV", time_unit="ms", command=current).command[0, 7], 0.007)
    matrix = write_igor(tmp_path / "m.ibw", np.column_stack([V, V + 1]), unit="mV")
    np.testing.assert_allclose(hh.read_recording(matrix, channel=[0, 1]).v, [V, V + 1], rtol=1e-6)


@pytest.mark.parametrize("link", ["table", "number", "time"])
def test_nwb_sweeps_find_their_stimuli(tmp_path, link):
    path = write_nwb(tmp_path / "a.nwb", [(V + n, np.full(50, 10.0 * n)) for n in range(3)], link=link, offset=0.002)
    recording = hh.read_recording(path)
    np.testing.assert_allclose(recording.v, [V + 2, V + 3, V + 4])
    np.testing.assert_allclose(recording.command[:, 9], [0, 0.01, 0.02])
    np.testing.assert_allclose(recording.t, np.arange(50) / 10)


def test_nwb_says_what_it_cannot_tell(tmp_path):
    assert hh.read_recording(write_nwb(tmp_path / "a.nwb", [(V, V), (V, V)], link=None)).command is None
    path = write_nwb(tmp_path / "b.nwb", [(V, V), (V[:20], V[:20]), (V, V)], clamp="Voltage")
    with pytest.raises(hh.FormatError, match=r"\[0, 2\]: 50 samples.*\[1\]: 20"):
        hh.read_recording(path)
    recording = hh.read_recording(path, sweeps=[0, 2])
    np.testing.assert_allclose([recording.current * 1000, recording.command], [[V, V], [V, V]])


def test_text_columns_are_channels_or_sweeps(tmp_path):
    path = text(tmp_path, "t (s),Sweep 1 (V),Sweep 1 (pA),Sweep 2 (V),Sweep 2 (pA)\n0,.1,2,.3,4\n.001,.5,6,.7,8\n")
    with pytest.raises(hh.FormatError, match="ambiguous"):
        hh.read_recording(path)
    recording = hh.read_recording(path, channel=0, command=hh.read_recording(path, channel=1))
    np.testing.assert_allclose([recording.v, recording.command * 1000], [[[100, 500], [300, 700]], [[2, 6], [4, 8]]])
    path = text(tmp_path, "t (ms),soma (mV),dendrite (mV)\n0,1,2\n1,3,4\n")
    assert hh.read_recording(path, channel="dendrite").v.tolist() == [[2, 4]]
    assert hh.read_recording(text(tmp_path, "1\n2\n"), dt=0.5, unit="mV").t.tolist() == [0, 0.5]
    with pytest.raises(hh.FormatError, match="give unit="):
        hh.read_recording(text(tmp_path, "0 1\n1 2\n"), time_unit="ms")


def test_an_empty_sweep_does_not_shift_the_later_ones(tmp_path):
    path = text(tmp_path, "t (ms),Sweep 1,Sweep 2,Sweep 3\n0,1,,3\n1,2,,4\n")
    with pytest.raises(hh.FormatError, match="line 2"):
        hh.read_recording(path, unit="mV")
    assert hh.read_recording(path, unit="mV", sweeps=2).v.tolist() == [[3, 4]]


@pytest.mark.parametrize("dt", [0, np.ones(2)])
def test_a_bad_step_for_text_is_named(tmp_path, dt):
    with pytest.raises(hh.ModelError, match=r"^dt must"):
        hh.read_recording(text(tmp_path, "V (mV)\n1\n2\n"), dt=dt)


def test_a_column_that_cannot_be_read_keeps_its_place(tmp_path):
    path = text(tmp_path, "t (ms),Sweep 1 (mV),Sweep 2 (mV),I (pA)\n0,(65),1,2\n1,(66),3,4\n")
    with pytest.raises(hh.FormatError, match="line 2"):
        hh.read_recording(path, channel=0)
    assert hh.read_recording(path, channel=0, sweeps=1).v.tolist() == [[1, 3]]


@pytest.mark.parametrize("kind", ["abf", "ibw", "nwb"])
def test_a_file_cut_anywhere_is_refused(tmp_path, abf, nwb, kind):
    content = {"abf": abf, "nwb": nwb, "ibw": write_igor(tmp_path / "v.ibw", V)}[kind].read_bytes()
    for length in {0, 1, 5, 70, *np.linspace(100, len(content) - 1, 25).astype(int)}:
        (path := tmp_path / f"cut.{kind}").write_bytes(content[:length])
        with pytest.raises(hh.FormatError, match=f"cut.{kind}"):
            hh.read_recording(path)


@pytest.mark.parametrize(
    "field",
    [
        (8, "h", 9),
        (10, "i", -4),
        (16, "i", 2),
        (16, "i", 2**31 - 1),
        (48, "i", 2**31 - 1),
        (120, "h", 0),
        (122, "f", -1),
        (122, "f", np.nan),
        (126, "f", 7),
        (922, "f", 0),
        (922, "f", np.inf),
    ],
)
def test_a_header_that_contradicts_itself_is_refused(tmp_path, field):
    with pytest.raises(hh.FormatError, match=r"a\.abf"):
        hh.read_recording(write_abf(tmp_path / "a.abf", ONE, fields=[field]))


def test_an_igor_header_is_checked_by_its_sum(tmp_path):
    content = bytearray(write_igor(tmp_path / "v.ibw", V).read_bytes())
    content[153] ^= 1  # in the sampling step
    (tmp_path / "v.ibw").write_bytes(content)
    with pytest.raises(hh.FormatError, match="checksum"):
        hh.read_recording(tmp_path / "v.ibw")


def test_a_missing_library_is_named(tmp_path, abf, nwb, monkeypatch):
    for name, path in {"pyabf": abf, "h5py": nwb, "igor2.binarywave": write_igor(tmp_path / "v.ibw", V)}.items():
        monkeypatch.setitem(sys.modules, name, None)
        with pytest.raises(ImportError, match=r"pip install 'hhcore\[recordings\]'"):
            hh.read_recording(path)


def test_reading_leaves_the_process_as_it_was(abf):
    state = "(sys.path[:], numpy.get_printoptions())"
    code = f"import sys, numpy, hhcore; a = {state}; hhcore.read_recording(sys.argv[1]); assert a == {state}"
    assert subprocess.run([sys.executable, "-c", code, abf], check=False).returncode == 0


def test_the_inputs_replay_the_steps_exactly(abf):
    recording, cell = hh.read_recording(abf), hh.Cell.point(hh.models.squid(), area=300)
    step = hh.CurrentClamp(hh.Step(0.005) + hh.Step([-0.025, 0.005, 0.035], 1, [11, 16, 21]))
    replayed, direct = (hh.simulate(cell, inputs, duration=70).v for inputs in (recording.inputs, step))
    np.testing.assert_allclose(replayed, direct, atol=1e-6)
    assert len(recording.inputs[0].waveform.t) < 15


@given(st.lists(st.tuples(st.integers(-3, 3), st.integers(-1, 1), st.integers(1, 6)), min_size=2, max_size=6))
def test_a_replay_passes_through_every_sample(pieces):
    command = np.concatenate([level + slope * np.arange(length) / 7 for level, slope, length in pieces])
    t, sweeps = 1 + np.arange(len(command)) / 10, np.array([command, command[::-1]])
    waveform = replay(t, sweeps)
    for knots, samples in zip(waveform.values, sweeps, strict=True):
        np.testing.assert_allclose(
            np.interp([0, *t + 1e-9, 99], waveform.t, knots), np.pad(samples, 1, "edge"), atol=1e-6
        )


def test_targets_and_plots(tmp_path, abf):
    recording = hh.read_recording(abf)
    target = recording.target([2, 0], features=["latency"], window=(1, 20))
    np.testing.assert_array_equal([target.values[:, 0], target.initial], [recording.v[[2, 0], 0]] * 2)
    assert target.inputs[0].waveform.values.max(axis=1) == pytest.approx([0.04, 0.005])
    clamped = hh.read_recording(write_abf(tmp_path / "vc.abf", ONE, units=["pA"], holding=-70, epochs=[STEP]))
    target = clamped.target(1)
    result = hh.simulate(
        hh.Cell.point(hh.models.squid(), 100),
        target.inputs,
        duration=64,
        initial=target.initial,
        record=["v", target.name],
    )
    assert result.v[0, [0, 20, 200, -1]].tolist() == pytest.approx([-70, -70, 10, -70])
    with pytest.raises(hh.ModelError, match="membrane potential"):
        hh.features(clamped)
    assert [ax.get_ylabel() for ax in clamped.plot().figure.axes] == ["current (nA)", "command (mV)"]
    plt.close("all")


def test_the_command_prints_and_saves_the_table(tmp_path, abf, capsys):
    assert main(["features", str(abf), "--window", "10", "20", "--sweeps", "2", "-o", str(tmp_path / "f.csv")]) == 0
    names, _, row = capsys.readouterr().out.splitlines()
    printed, baseline = dict(zip(names.split(), row.split(), strict=True)), ONE[2, 90:101].mean() / 128
    assert (printed["sweep"], printed["latency"], printed["baseline"]) == ("2", "-", f"{baseline:.5g}")
    assert np.genfromtxt(tmp_path / "f.csv", delimiter=",", names=True)["baseline_mV"] == pytest.approx(baseline)
    assert main(["features", str(abf)]) == 0
    assert "changes at 1, 11, 16, 21 ms" in capsys.readouterr().err
    assert main(["features", str(abf), "--channel", "4"]) == 2
    path = text(tmp_path, "t (ms),v (mV)\n0,1\n1,2\n")
    assert main(["features", str(path), "-o", str(path)]) == 2


def test_real_files_are_read_as_pyabf_and_igor2_read_them(data):
    for name, file in json.loads((data / "recordings" / "expected.json").read_text())["files"].items():
        for number, channel in enumerate(file["channels"]):
            recording = hh.read_recording(data / "recordings" / name, channel=number)
            values = recording.v if channel["unit"] == "mV" else recording.current
            assert (recording.channel, values.shape) == (channel["name"], (file["sweeps"], file["samples"]))
            np.testing.assert_allclose(recording.t, np.arange(file["samples"]) * 1000 / file["rate_hz"])
            sweeps, samples, expected = zip(*channel["sweep_sample_value"], strict=True)
            np.testing.assert_allclose(
                [*values[sweeps, samples], values.min(), values.max(), values.mean()],
                [*expected, channel["min"], channel["max"], channel["mean"]],
                rtol=0,
                atol=1e-6 * np.abs(values).max(),
            )
        recording = hh.read_recording(data / "recordings" / name, channel=0)
        assert (recording.command is None) == (file["command"] is None)
        for sweep, segments in enumerate(file["command"]["segments"] if file["command"] else ()):
            pieces = [
                np.linspace(a, b, round((stop - start) * file["rate_hz"] / 1000)) for start, stop, a, b in segments
            ]
            np.testing.assert_allclose(recording.command[sweep], np.concatenate(pieces), atol=1e-9)


def test_a_real_recording_is_the_same_as_text(data):
    binary = hh.read_recording(data / "recordings" / "18702001-step.abf", channel="IN 0")
    exported = hh.read_recording(data / "stimuli" / "pyabf_18702001-step.atf", channel="IN 0")
    np.testing.assert_allclose(exported.current, binary.current, rtol=1e-5)
    np.testing.assert_allclose(exported.t, binary.t)


def test_a_real_abf2_file_cut_short_is_refused(data, tmp_path):
    content = (data / "recordings" / "17o05027_ic_ramp.abf").read_bytes()
    for length in (100, 600, 5000, len(content) // 2, len(content) - 512):
        (tmp_path / "cut.abf").write_bytes(content[:length])
        with pytest.raises(hh.FormatError, match="truncated"):
            hh.read_recording(tmp_path / "cut.abf")
