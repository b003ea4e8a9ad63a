"""The C compiler reports every implicit conversion in the kernels that can change a value."""

import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

pytest.importorskip("Cython")

ROOT = Path(__file__).parents[2]
FLAGS = ["-fsyntax-only", "-Wconversion", "-Wno-sign-conversion", "-Wdouble-promotion"]
# A double holds every integer up to 2**53, and steps are limited to 2**40. Bit fields are Cython's own.
HARMLESS = re.compile(r"long int.* to .double. may|int:\d+. may")


def find_narrowing_conversions(source, output_directory):
    generated = output_directory / "module.c"
    directives = "boundscheck=False,wraparound=False,cdivision=True"
    cython = [sys.executable, "-m", "cython", "-3", "-I", "src_c", "-X", directives, "--line-directives"]
    subprocess.run([*cython, source, "-o", generated], cwd=ROOT, check=True)
    includes = ["-I", "src_c", "-I", sysconfig.get_path("include")]
    compiled = subprocess.run(["gcc", *FLAGS, *includes, generated], cwd=ROOT, capture_output=True, text=True)
    assert compiled.returncode == 0, compiled.stderr
    warnings = re.findall(r"^\S*(?:\.pxi|\.pyx|\.pxd|src_c/\w+\.h):\d+:\d+: warning: .*", compiled.stderr, re.M)
    return [warning for warning in warnings if not HARMLESS.search(warning)]


@pytest.fixture(autouse=True)
def require_gcc():
    if sys.platform != "linux" or not shutil.which("gcc") or not (ROOT / "hhcore/_core/records.pxd").exists():
        pytest.skip("needs GCC and a checkout that has been built in place")


@pytest.mark.parametrize("module", ["baseline", "hines", "spike_detection"])
def test_no_kernel_narrows_a_value_implicitly(module, tmp_path):
    assert find_narrowing_conversions(f"hhcore/_core/{module}.pyx", tmp_path) == []


def test_a_step_count_rounded_to_a_float_is_reported(tmp_path):
    (tmp_path / "sample.pyx").write_text(
        "from libc.math cimport INFINITY\n"
        "def get_next_step(long step, bint is_active):\n"
        "    cdef double next_step = step + 1 if is_active else INFINITY\n"
        "    return next_step\n"
    )
    assert any("float" in warning for warning in find_narrowing_conversions(tmp_path / "sample.pyx", tmp_path))
