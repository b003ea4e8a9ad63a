"""Gives the pytest-benchmark suite the workloads and switches of the command line."""

from pathlib import Path

import pytest

from benchmarks.workloads import DEFAULT_DATA, catalogue


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--quick", action="store_true", help="reduced workloads")
    parser.addoption("--data", type=Path, default=DEFAULT_DATA, help="holds swc/ and neuroml/")


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if "workload" in metafunc.fixturenames:
        # With defaults, since pytest takes these options only when it is pointed at this folder.
        known = catalogue(metafunc.config.getoption("data", DEFAULT_DATA))
        quick = metafunc.config.getoption("quick", False)
        metafunc.parametrize("workload", [w.reduced() if quick else w for w in known.values()], ids=list(known))
