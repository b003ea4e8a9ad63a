"""What setup.py asks of the compiler on each platform. Nothing is compiled here; tools/ does that."""

import sys
import sysconfig
from pathlib import Path
from runpy import run_path

import pytest

setuptools = pytest.importorskip("setuptools")
cython_build = pytest.importorskip("Cython.Build")

SETUP = Path(__file__).parents[2] / "setup.py"
BOTH = "-arch arm64 -arch x86_64"


@pytest.fixture
def choices(monkeypatch):
    """The extensions by their last names, and the options of the build."""

    def choose(platform, archflags="", **config):
        asked, real = {}, sysconfig.get_config_var
        for name in ("HHCORE_CHECKED", "HHCORE_PLAIN_C", "HHCORE_INTRINSICS", "HHCORE_EIGHT_LANES"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("ARCHFLAGS", archflags)
        config = {"CFLAGS": "", "Py_GIL_DISABLED": 0} | config
        monkeypatch.setattr(sysconfig, "get_platform", lambda: platform)
        monkeypatch.setattr(sysconfig, "get_config_var", lambda name: config.get(name, real(name)))
        monkeypatch.setattr(cython_build, "cythonize", lambda extensions, **_: extensions)
        monkeypatch.setattr(setuptools, "setup", asked.update)
        monkeypatch.setattr("runpy.run_path", lambda *_, **__: None)  # which would write declarations
        run_path(str(SETUP))
        return {module.name.rpartition(".")[2]: module for module in asked["ext_modules"]}, asked["options"]

    return choose


@pytest.mark.parametrize(
    ("platform", "archflags", "cflags", "has_v3"),
    [
        ("linux-x86_64", "", "", True),
        ("linux-aarch64", "", "", False),
        ("macosx-11.0-arm64", "", "", False),
        ("macosx-11.0-arm64", "-arch x86_64", "-arch arm64", True),
        ("macosx-10.9-universal2", "-arch arm64", BOTH, False),
        ("macosx-10.9-universal2", "", BOTH, True),
        ("win-amd64", "", "", True),
        ("win-arm64", "", "", False),
    ],
)
def test_avx_kernels_are_built_for_x86_64_alone(choices, platform, archflags, cflags, has_v3):
    modules, _ = choices(platform, archflags, CFLAGS=cflags)
    assert ("x86_64_v3" in modules) == has_v3
    assert ("x86_64_v4" in modules) == (has_v3 and not platform.startswith("win"))
    assert all(("-mavx512f" in module.extra_compile_args) == (name == "x86_64_v4") for name, module in modules.items())
    assert not any("avx" in flag.lower() for name in ("baseline", "cpu") for flag in modules[name].extra_compile_args)


@pytest.mark.parametrize(("archflags", "cflags"), [(BOTH, ""), ("", BOTH)])
def test_universal2_keeps_x86_flags_from_its_arm64_half(choices, archflags, cflags):
    flags = choices("macosx-10.9-universal2", archflags, CFLAGS=cflags)[0]["x86_64_v3"].extra_compile_args
    assert "-mavx2" in flags
    assert {flags[index - 1] for index, flag in enumerate(flags) if flag.startswith("-m")} == {"-Xarch_x86_64"}


def test_msvc_gets_intrinsics_and_only_its_own_flags(choices):
    modules, _ = choices("win-amd64")
    assert "/arch:AVX2" in modules["x86_64_v3"].extra_compile_args
    for name in ("baseline", "x86_64_v3"):
        assert modules[name].language == "c++"
        assert "HH_INTRINSICS" in dict(modules[name].define_macros)
    assert all(flag.startswith("/") for module in modules.values() for flag in module.extra_compile_args)


@pytest.mark.parametrize("free_threaded", [0, 1])
def test_only_a_python_with_the_gil_gets_the_stable_abi(choices, free_threaded):
    modules, options = choices("linux-x86_64", Py_GIL_DISABLED=free_threaded)
    assert ("bdist_wheel" in options) != free_threaded
    for module in modules.values():
        assert module.py_limited_api == ("Py_LIMITED_API" in dict(module.define_macros)) != free_threaded


def test_a_32_bit_python_is_refused(choices, monkeypatch):
    monkeypatch.setattr(sys, "maxsize", 2**31 - 1)
    with pytest.raises(SystemExit, match="64-bit Python"):
        choices("win32")
