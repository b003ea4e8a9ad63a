"""Builds the kernels, once for each target. Everything else is in pyproject.toml.

HHCORE_CHECKED=1 adds the address and undefined-behaviour sanitizers, and Cython's bounds checks.
HHCORE_PLAIN_C=1 takes the path of compilers that have no vector types.
HHCORE_INTRINSICS=1 takes MSVC's path with GCC or Clang.
HHCORE_EIGHT_LANES=1 builds only `baseline`, with the eight lanes of AVX-512 but none of its instructions, for tests.
"""

import os
import re
import runpy
import sys
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py

if sys.maxsize < 2**32:
    sys.exit("hhcore needs a 64-bit Python, and this one is 32-bit.")


def architectures() -> set[str]:
    """What the compiler builds for, which on macOS may be two at once."""
    if PLATFORM.startswith("macosx"):
        for flags in (os.environ.get("ARCHFLAGS"), sysconfig.get_config_var("CFLAGS")):
            if named := re.findall(r"-arch\s+(\S+)", flags or ""):
                return set(named)
    return {"x86_64" if re.search("x86_64|amd64", PLATFORM) else PLATFORM.rpartition("-")[2]}


PLATFORM = sysconfig.get_platform()
ARCHITECTURES = architectures()
IS_MSVC = PLATFORM.startswith("win")
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")  # a free-threaded Python has none
CHECKED = os.environ.get("HHCORE_CHECKED") == "1"
PLAIN_C = os.environ.get("HHCORE_PLAIN_C") == "1"
EIGHT_LANES = os.environ.get("HHCORE_EIGHT_LANES") == "1"
HAS_V3 = "x86_64" in ARCHITECTURES and not (PLAIN_C or EIGHT_LANES)
INTRINSICS = HAS_V3 and (IS_MSVC or os.environ.get("HHCORE_INTRINSICS") == "1")
HAS_V4 = HAS_V3 and not INTRINSICS and not PLATFORM.startswith("mingw")

PUBLIC_HEADERS = ("src_c/hhcore.h", "src_c/hhcore_c.pxd")
FEATURE_HEADERS = ("action_potential", "spike_shape", "spike_train", "trace_scan", "trace_features")  # for NVRTC
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"] if CHECKED else []
OPTIMIZE = ["-O1", "-g"] if CHECKED else ["-O1" if EIGHT_LANES else "-O3", "-g0"]


def compiler_flags(as_cpp: bool) -> list[str]:
    if IS_MSVC:
        return ["/O2", "/fp:precise", "/std:c++17" if as_cpp else "/std:c11"]
    # Contraction is off so that rounding never depends on inlining; the kernels ask for each FMA by name.
    flags = [*OPTIMIZE, "-ffp-contract=off", "-fno-math-errno", "-fno-wrapv", *SANITIZE]
    flags += ["-Wdouble-promotion", "-Wfloat-conversion"]  # tests/kernels/test_narrowing.py fails on these, and more
    if EIGHT_LANES:  # AVX-512 faults on a misaligned vector, and its emulation would not
        flags += ["-Wno-psabi", "-fsanitize=alignment", "-fsanitize-undefined-trap-on-error"]
    return [*flags, "-std=c++17", "-fno-strict-aliasing"] if as_cpp else flags


def get_x86_64_flags(level: int) -> list[str]:
    """What src_c/cpu.h looks for."""
    if IS_MSVC:
        return ["/arch:AVX2"]
    flags = ["-mavx2", "-mfma", "-mbmi", "-mbmi2"]
    flags += ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"] if level == 4 else []
    if len(ARCHITECTURES) > 1:  # universal2: the arm64 half of the module is built without them, and never loaded
        return [word for flag in flags for word in ("-Xarch_x86_64", flag)]
    if PLATFORM.startswith("mingw") and "llvm" not in PLATFORM:  # GCC does not align Windows' stack for AVX
        return [*flags, "-Wa,-muse-unaligned-vector-move"]
    return flags


def extension(name: str, *flags: str, intrinsics: bool = False) -> Extension:
    # The kernels are specialised by inlining them with constant arguments.
    inline = "__forceinline" if IS_MSVC else "inline __attribute__((always_inline))"
    macros: list[tuple[str, str | None]] = [("CYTHON_INLINE", inline)]
    if STABLE_ABI:
        macros.append(("Py_LIMITED_API", "0x030C0000"))
    if PLAIN_C:
        macros.append(("HH_PLAIN_C", None))
    if EIGHT_LANES:
        macros.append(("HH_EIGHT_LANES", None))
    if intrinsics:
        macros.append(("HH_INTRINSICS", None))
    return Extension(
        f"hhcore._core.{name}",
        [f"hhcore/_core/{name}.pyx"],
        language="c++" if intrinsics else "c",
        include_dirs=["src_c"],
        depends=sorted(header.as_posix() for header in Path("src_c").glob("*.h")),
        define_macros=macros,
        extra_compile_args=[*compiler_flags(as_cpp=intrinsics), *flags],
        extra_link_args=SANITIZE,
        py_limited_api=STABLE_ABI,
    )


class BuildKernels(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()
        self.force = True  # timestamps cannot tell that the flags have changed

    def get_ext_filename(self, fullname: str) -> str:
        """Python 3.15 would add the platform to the suffix ".abi3.so", and 3.14 does not load such a module."""
        return re.sub(r"\.abi3-[^.]+\.so$", ".abi3.so", super().get_ext_filename(fullname))


class BuildWithHeaders(build_py):
    """Ships the headers that are needed at run time inside the package, where `get_include` finds them."""

    def run(self) -> None:
        super().run()
        folder = os.path.join(self.build_lib, "hhcore", "include")
        self.mkpath(folder)
        for header in (*PUBLIC_HEADERS, *(f"src_c/{name}.h" for name in FEATURE_HEADERS)):
            self.copy_file(header, folder)


runpy.run_path("hhcore/_core/declare.py", run_name="__main__")

setup(
    ext_modules=cythonize(
        [
            *([extension("x86_64_v4", *get_x86_64_flags(4))] if HAS_V4 else []),
            *([extension("x86_64_v3", *get_x86_64_flags(3), intrinsics=INTRINSICS)] if HAS_V3 else []),
            extension("baseline", intrinsics=INTRINSICS),
            extension("hines"),
            # A vector load of two fields that were stored one by one stalls.
            extension("spike_detection", *([] if IS_MSVC else ["-fno-tree-slp-vectorize"])),
            extension("cpu"),
        ],
        build_dir="build/checked" if CHECKED else "build/cython",
        include_path=["src_c"],
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
    cmdclass={"build_ext": BuildKernels, "build_py": BuildWithHeaders},
    options={"bdist_wheel": {"py_limited_api": "cp312"}} if STABLE_ABI else {},
)
