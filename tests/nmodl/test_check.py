"""`hhcore check`."""

import matplotlib.pyplot as plt
import pytest
from mod_samples import BUFFER, PULSE, SQUID

from hhcore.cli import main

UNBOUND = "\nNEURON { POINT_PROCESS bad  POINTER pre  NONSPECIFIC_CURRENT i } BREAKPOINT { i = v - pre }"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"squid": SQUID, "buffer": BUFFER, "pulse": PULSE, "bad": UNBOUND}.items():
        (tmp_path / f"{name}.mod").write_text(text)
    yield
    plt.close("all")


def test_it_lists_states_parameters_and_ions(capsys):
    assert main(["check", "squid.mod", "--set", "gk=0.5"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert {"states: m, h, n", "  gk = 0.5 (S/cm2)", "  na: reads reversal; writes current_density"} <= set(lines)


def test_it_says_why_a_file_is_refused_and_goes_on(capsys):
    assert main(["check", "bad.mod"]) == 2
    assert "bad.mod, line 2: POINTER pre" in capsys.readouterr().err
    assert main(["check", "bad.mod", "pulse.mod"]) == 2
    printed = capsys.readouterr()
    assert "POINTER pre" in printed.out and "weight (uS)" in printed.out and "1 of 2" in printed.err
    assert main(["check", "bad.mod", "--pointer", "pre=v_pre"]) == 0
    assert "for a Projection or a GapJunction" in capsys.readouterr().out


@pytest.mark.parametrize(("name", "curves"), [("squid", 3), ("buffer", None), ("pulse", 0)])
def test_it_draws_gates_and_a_clamp_family(name, curves):
    assert main(["check", f"{name}.mod", "--plot"]) == 0
    assert plt.imread(f"{name}.png").std() > 0.01
    gates, family, *_ = plt.gcf().axes
    assert len(family.lines) == 9 and curves in (None, len(gates.lines))
