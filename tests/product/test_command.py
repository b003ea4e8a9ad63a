import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hhcore as hh
from hhcore.cli import main
from hhcore.cli.options import command_line


@pytest.fixture
def hhcore(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_run_lists_and_saves_what_simulate_gives(hhcore):
    status, out, _ = hhcore(
        "run squid --density 10 --start 10 --stop 110 --duration 120 --record v k.n -o r.npz --plot r.png"
    )
    expected = hh.simulate(hh.models.squid(), hh.CurrentDensity(hh.Step(10, 10, 110)), duration=120)
    assert status == 0
    assert out.startswith(f"squid: 7 spikes in 120 ms at {expected.spikes[0]:.3f} ")
    assert np.array_equal(hh.load_result("r.npz").v, expected.v)
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")


def test_fi_takes_a_model_file_and_writes_a_table(hhcore):
    hh.save_model(hh.models.shriki(), "mine.json")
    status, out, _ = hhcore("fi mine.json --area 1000 --current -0.01 0.05 4 --set a.gbar=0 --duration 200 -o fi.csv")
    expected = hh.fi_curve(hh.models.shriki().replace({"a.gbar": 0}), density=[-1, 1, 3, 5], duration=200)
    assert (status, len(out.splitlines())) == (0, 5)
    assert np.loadtxt("fi.csv", delimiter=",", skiprows=1)[:, 2].tolist() == expected.rate.tolist()


def test_info(hhcore):
    assert f"simd: {hh.build_info()['simd']}" in hhcore("info")[1]
    assert "rest: -73.5530 mV" in hhcore("info shriki")[1]


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("run sqid", 2, "Did you mean 'squid'"),
        ("run missing.json", 2, "missing.json"),
        ("run squid --set na.gbr=1", 2, "Did you mean 'na.gbar'"),
        ("run squid --set na.gbar", 2, "NAME=NUMBER"),
        ("run squid --current 1", 2, "--area"),
        ("run squid --start 5", 2, "needs --density"),
        ("run squid -o out.txt", 2, "must end in"),
        ("run squid -o nowhere/out.csv", 2, "does not exist"),
        ("fi squid --density 0 1 nan", 2, "whole COUNT"),
        ("run squid --temperature 20", 2, "--set temperature"),
        ("info --add im.mod", 2, "--add needs a model"),
        ("run squid --density -1000000 --dt 0.025", 1, "stopped being finite"),
    ],
)
def test_a_mistake_gets_a_message_and_a_status(hhcore, line, status, message):
    found, _, error = hhcore(line)
    assert found == status
    assert message in error


@pytest.mark.parametrize(
    "line", ["run squid -o a.csv", "run squid -o a.npz", "run squid -o b.csv --plot a.png", "fi squid -o a.csv"]
)
def test_a_read_only_output_is_refused_before_the_run(hhcore, line):
    (path := Path(line.split()[-1])).write_bytes(b"precious")
    path.chmod(0o444)
    status, out, error = hhcore(line)
    assert (status, out, path.read_bytes(), list(Path().iterdir())) == (2, "", b"precious", [path])
    assert f"{path} is read-only" in error


@pytest.mark.parametrize("command", ["run", "fi", "info", "check", "features", "fit"])
def test_help_gives_examples_that_parse(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    examples = capsys.readouterr().out.partition("for example:")[2].strip().splitlines()
    assert examples and all(command_line().parse_args(line.split()[1:]).command for line in examples)


def test_shapes_mechanisms_and_networks_are_models(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("cell.swc").write_text("1 1 0 0 0 10 -1\n2 3 10 0 0 1 1\n3 3 110 0 0 1 2\n")
    Path("shunt.mod").write_text(
        "NEURON { SUFFIX shunt NONSPECIFIC_CURRENT i RANGE g }\nPARAMETER { g = 0.1 }\nASSIGNED { v i }\n"
        "BREAKPOINT { i = g * (v + 70) }\n"
    )
    driven = hh.Population(hh.models.squid(), 3, hh.CurrentDensity(10))
    hh.save_model(hh.Network({"e": driven}), "network.json")
    for command, expected in {
        "info cell.swc": "regions: soma, basal",
        "run cell.swc --membrane squid --current 0.5 --duration 10": "1 spikes",
        "run cell.swc --membrane squid --add shunt.mod --current 0.5 --duration 10": "0 spikes",
        "info shunt.mod": "rest: -70.0000 mV",
        "run network.json --duration 10 -o network.npz --plot network.png": "e: 3 spikes of 3 cells",
        "info network.json": "e: 3 cells",
    }.items():
        assert main(command.split()) == 0
        assert expected in capsys.readouterr().out
    for command in ("run cell.swc", "run squid --membrane squid", "run network.json --density 1", "fi network.json"):
        assert main(command.split()) == 2


def test_a_repeated_option_adds_to_its_list(hhcore):
    for name in "ab":
        Path(f"{name}.mod").write_text(
            f"NEURON {{ SUFFIX {name} NONSPECIFIC_CURRENT i }}\nASSIGNED {{ v i }}\nBREAKPOINT {{ i = v + 70 }}\n"
        )
    assert hhcore("run squid --add a.mod --add b.mod --record a.current_density --record v -o r.npz")[0] == 0
    assert hh.load_result("r.npz").names == ("a.current_density", "v")
    line = "fit m f --vary x --sweeps 1 --sweeps 2 --features a --features b"
    options = command_line().parse_args(line.split())
    assert (options.sweeps, options.features) == ([1, 2], ["a", "b"])

    status, out, error = hhcore("check a.mod missing.mod b.mod")
    assert (status, out.count("refused")) == (2, 1) and "1 of 3 files" in error


def test_info_says_why_there_is_no_rest(hhcore):
    hh.save_model(hh.models.squid().replace({"leak.reversal": 0}), "fires.json")
    hh.save_model(hh.models.squid().replace({"na.gbar": "distance"}), "graded.json")
    assert "rest: none is stable" in hhcore("info fires.json")[1]
    assert "rest: na.gbar depends on distance" in hhcore("info graded.json")[1]


def test_the_table_of_fi_outlasts_a_plot_that_fails(hhcore, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, out, error = hhcore("fi squid --density 0 10 2 --duration 10 --plot fi.png")
    assert (status, len(out.splitlines())) == (2, 3) and "needs matplotlib" in error


@pytest.mark.parametrize(
    ("line", "status", "files"),
    [
        ("run squid --duration 1 -o a.csv --plot a.svg", 0, ["a.csv", "a.svg"]),
        ("check first.mod second.mod", 2, []),
    ],
)
def test_a_closed_stdout_changes_neither_the_files_nor_the_exit_status(tmp_path, line, status, files):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as stdout:
        command = [sys.executable, "-u", "-m", "hhcore", *line.split()]
        process = subprocess.run(command, cwd=tmp_path, stdout=stdout, stderr=subprocess.PIPE, text=True)
    assert (process.returncode, sorted(os.listdir(tmp_path))) == (status, files)
    assert "BrokenPipeError" not in process.stderr


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("cell.hoc", '{load_file("nrngui.hoc")}', "hoc format is not supported"),
        ("cell.py", "from neuron import h", "format is not supported.*NeuroML"),
        ("cell.json", "model = 1", "not valid JSON"),
    ],
)
def test_an_unsupported_model_file_is_named_as_such(hhcore, name, text, message):
    Path(name).write_text(text)
    status, _, error = hhcore(f"info {name}")
    assert status == 2 and re.search(message, error)


def test_run_controls_the_error_unless_dt_is_given(hhcore):
    for options, method in (("", "adaptive"), ("--dt 0.05", "second_order")):
        assert hhcore(f"run squid --duration 1 -o r.npz {options}")[0] == 0
        assert hh.load_result("r.npz").method == method


def test_run_saves_a_lems_column_that_is_no_potential(hhcore):
    Path("run.xml").write_text("""<Lems><Target component="run"/>
      <ionChannel id="leak" type="ionChannelPassive" conductance="10pS"/>
      <pointCellCondBased id="cell" C="10pF" v0="-60mV" thresh="0mV">
        <channelPopulation id="leaks" ionChannel="leak" number="100" erev="-70mV"/>
      </pointCellCondBased>
      <network id="net"><population id="pop" component="cell" size="1"/></network>
      <Simulation id="run" length="10ms" step="0.025ms" target="net"><OutputFile id="file" fileName="out.dat">
        <OutputColumn id="v" quantity="pop[0]/v"/><OutputColumn id="i" quantity="pop[0]/leaks/i"/>
      </OutputFile></Simulation></Lems>""")
    status, out, _ = hhcore("run run.xml -o run.csv")
    assert (status, len(out.splitlines())) == (0, 1)
    potential, current = hh.load_result("run-1.csv"), hh.load_result("run-2.csv")
    np.testing.assert_allclose(potential.v, -70 + 10 * np.exp(-potential.t / 10), atol=0.01)
    trace = current[current.names[0]]
    np.testing.assert_allclose(trace / trace[0], np.exp(-current.t / 10), atol=1e-3)
