"""NEURON's state is global, so each test that takes `h` runs in a child process of its own."""

import hashlib
import inspect
import os
import shutil
import subprocess
import sys
import traceback
from pathlib import Path

import pytest

import hhcore as hh
from hhcore.io.neuron.reading.isolation import CAN_FORK, run_in_child

SOURCES = sorted((Path(__file__).parent / "mod").glob("*.mod"))


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    if "h" not in pyfuncitem.funcargs:
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(pyfuncitem.obj).parameters}

    def run_test():
        try:
            pyfuncitem.obj(**arguments)
        except pytest.skip.Exception as reason:
            return pytest.skip, str(reason)
        except BaseException:
            return pytest.fail, traceback.format_exc()
        return None, "passed"

    report, message = run_in_child(run_test)
    return report(message) if report else True


@pytest.fixture(scope="session")
def neuron_module():
    if not CAN_FORK:
        pytest.skip("needs os.fork")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NEURON_MODULE_OPTIONS", "-nogui")
        return pytest.importorskip("neuron")


@pytest.fixture(scope="session")
def h(neuron_module):
    h = neuron_module.h
    h.load_file("stdrun.hoc")
    h.usetable_hh = 0
    soma = h.Section()
    soma.insert("hh")
    hh.simulate(hh.from_neuron().model, duration=0.1, dt=0.1)  # the children then share the modules that this imports
    return h


@pytest.fixture(scope="session")
def compiled_mechanisms(neuron_module, pytestconfig):
    """Load the files in mod/, which are compiled once for each version of them and of NEURON."""
    compiler = shutil.which("nrnivmodl", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if not (compiler and shutil.which("make") and shutil.which("c++")):
        pytest.skip("needs nrnivmodl, make and a C++ compiler")
    digest = hashlib.sha256(b"".join([neuron_module.__file__.encode(), *map(Path.read_bytes, SOURCES)])).hexdigest()
    directory = pytestconfig.cache.mkdir("neuron") / f"{neuron_module.__version__}-{digest[:16]}"
    if not directory.exists():
        build_directory = shutil.copytree(SOURCES[0].parent, directory.with_name(f"build-{os.getpid()}"))
        subprocess.run([compiler, "-incflags", "-O0"], cwd=build_directory, check=True)
        if not directory.exists():  # another worker may have finished first
            build_directory.rename(directory)
    assert neuron_module.load_mechanisms(str(directory))
