"""The compiled kernels. Importing this package selects the instruction set."""

import importlib
import importlib.util
import os
from typing import TYPE_CHECKING


def _find_usable_kernel_sets() -> tuple[str, ...]:
    """Return the kernel sets that are built and that this processor can run, slowest first."""
    if not importlib.util.find_spec(f"{__name__}.baseline"):
        raise ImportError(
            f"hhcore's kernels are not built in {os.path.dirname(__file__)}. This is a source checkout: "
            "run `pip install -e .` at its top, or `pip install .` and then start Python in another directory."
        )
    from .cpu import get_x86_64_level

    levels = range(3, get_x86_64_level() + 1)
    return ("baseline", *(f"x86-64-v{n}" for n in levels if importlib.util.find_spec(f"{__name__}.x86_64_v{n}")))


USABLE = _find_usable_kernel_sets()
SIMD = os.environ.get("HHCORE_SIMD") or USABLE[-1]
if SIMD not in USABLE:
    raise ImportError(f"HHCORE_SIMD is {SIMD!r}, and the kernel sets that run here are {', '.join(USABLE)}")

if TYPE_CHECKING:
    from . import baseline as kernels
else:
    kernels = importlib.import_module(f"{__name__}.{SIMD.replace('-', '_')}")

LANES: int = kernels.VECTOR_LANES

__all__ = ["LANES", "SIMD", "USABLE", "kernels"]


def get_header_directory() -> str:
    """Return the directory of the C headers: in the installed package, or else in the checkout."""
    package = os.path.dirname(os.path.dirname(__file__))
    installed = os.path.join(package, "include")
    return installed if os.path.isdir(installed) else os.path.join(os.path.dirname(package), "src_c")
