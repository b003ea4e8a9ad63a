"""Build information and the C interface, for embedding the engine in compiled code."""

import ctypes
from typing import Any

from .._core import LANES, SIMD, USABLE, get_header_directory, kernels
from .._version import __version__


def build_info() -> dict[str, Any]:
    """The "version", the kernel set in use ("simd") with its "lanes", the sets "available", and the "devices"."""
    from .._backends.cuda.devices import list_devices

    return {
        "version": __version__,
        "simd": SIMD,
        "lanes": LANES,
        "available": USABLE,
        "devices": ["cpu", *list_devices()],
        "c_api": c_api().version,
    }


def get_include() -> str:
    """The directory that holds `hhcore.h` and `hhcore_c.pxd`, for the include paths of C and Cython."""
    return get_header_directory()


def _declare_function(*arguments: Any) -> Any:
    return ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_size_t, *arguments)


class _ApiStruct(ctypes.Structure):
    _fields_ = (
        ("version", ctypes.c_int64),
        ("shape", _declare_function(ctypes.c_void_p, ctypes.c_void_p)),
        ("time", _declare_function(ctypes.c_void_p)),
        ("step", _declare_function(ctypes.c_int64)),
        ("get_v", _declare_function(ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)),
        ("set_v", _declare_function(ctypes.c_int64, ctypes.c_int64, ctypes.c_double)),
        ("inject", _declare_function(ctypes.c_int64, ctypes.c_int64, ctypes.c_double)),
        ("read_spikes", _declare_function(ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)),
    )


def c_api() -> ctypes.Structure:
    """The struct `hhcore_api` of `hhcore.h`, whose fields are ctypes functions that Numba can call too.

    Each takes `simulation.handle` first and returns a status, 0 for success; times are in ms, V in mV.
    """
    return _ApiStruct.from_buffer_copy(ctypes.string_at(kernels.API_ADDRESS, ctypes.sizeof(_ApiStruct)))
