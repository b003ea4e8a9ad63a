import ctypes
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hhcore as hh

EXAMPLES = Path(__file__).parents[2] / "examples" / "embedding"
OK, BAD_ARGUMENT, NOT_FINITE = 0, 1, 3
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


@pytest.fixture
def output_of(tmp_path):
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    return lambda *command: subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True).stdout


def test_the_coupled_pair_matches_an_ode_solver(output_of):
    squid = hh.models.squid()
    start = np.repeat(list(hh.rest(squid).values()), 2)

    def slopes(_, state):
        v, m, h, n = state.reshape(4, 2)
        current = 120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.387)
        return np.concatenate([
            [15, 0] + 0.5 * (v[::-1] - v) - current,
            0.1 * (v + 40) / -np.expm1(-(v + 40) / 10) * (1 - m) - 4 * np.exp(-0.0556 * (v + 65)) * m,
            0.07 * np.exp(-0.05 * (v + 65)) * (1 - h) - h / (1 + np.exp(-0.1 * (v + 35))),
            0.01 * (v + 55) / -np.expm1(-(v + 55) / 10) * (1 - n) - 0.125 * np.exp(-0.0125 * (v + 65)) * n,
        ])  # fmt: skip

    crossings = solve_ivp(
        slopes, (0, 100), start, "LSODA", events=[lambda _, y: y[0], lambda _, y: y[1]], rtol=1e-8
    ).t_events
    first, second, last = map(float, output_of(sys.executable, "gap_junction.py").split())
    assert [first, second] == [len(times[::2]) for times in crossings]
    assert last == pytest.approx(crossings[1][::2][-1], abs=0.3)  # the user's loop couples to first order


@needs_compiler
def test_the_c_example(output_of):
    flags = [
        "-std=c99",
        "-Wall",
        "-Wextra",
        "-pedantic",
        "-Werror",
        "-shared",
        "-fPIC",
        f"-I{hh.get_include()}",
    ]
    output_of("cc", *flags, "gap_junction.c", "-o", "gap_junction_c.so")
    assert output_of(sys.executable, "from_c.py") == output_of(sys.executable, "gap_junction.py")


@needs_compiler
def test_the_cython_example(output_of):
    assert output_of(sys.executable, "from_cython.py") == output_of(sys.executable, "gap_junction.py")


def test_the_numba_example(output_of):
    pytest.importorskip("numba")
    assert output_of(sys.executable, "from_numba.py") == output_of(sys.executable, "gap_junction.py")


def test_the_functions_share_the_python_objects_state():
    api, simulation = hh.c_api(), hh.Simulation(hh.Cell.cable(hh.models.squid(), 100, [1, 2], compartments=3))
    members, compartments, number = ctypes.c_int64(), ctypes.c_int64(), ctypes.c_double()
    assert api.shape(simulation.handle, ctypes.byref(members), ctypes.byref(compartments)) == OK
    assert (members.value, compartments.value, api.version) == (2, 3, hh.build_info()["c_api"])
    assert api.set_v(simulation.handle, 1, 2, -50) == api.inject(simulation.handle, 0, 1, 0.5) == OK
    assert (simulation.v[1, 2], simulation.injected[0, 1]) == (-50, 0.5)
    assert api.step(simulation.handle, 40) == api.time(simulation.handle, ctypes.byref(number)) == OK
    assert number.value == simulation.t == 1


def test_bad_arguments_get_a_status():
    api, simulation = hh.c_api(), hh.Simulation(hh.models.squid())
    handle, out = simulation.handle, ctypes.byref(ctypes.c_double())
    statuses = [
        api.step(0, 1),
        api.step(handle, -1),
        api.get_v(0, 0, 0, out),
        api.get_v(handle, 1, 0, out),
        api.get_v(handle, 0, -1, out),
        api.get_v(handle, 0, 0, None),
        api.set_v(handle, 0, 0, np.nan),
        api.inject(handle, 0, 0, np.inf),
        api.time(handle, None),
        api.shape(handle, None, None),
        api.read_spikes(handle, out, -1, out),
    ]
    assert set(statuses) == {BAD_ARGUMENT}
    assert api.inject(handle, 0, 0, -1e9) == OK
    assert api.step(handle, 10) == NOT_FINITE
