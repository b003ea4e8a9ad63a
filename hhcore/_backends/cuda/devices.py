"""The selection of a device by name."""

import contextlib
import os

from ...errors import ModelError
from .runtime import Device


def open_device(name: str) -> Device:
    """Return the device "cuda" or "cuda:N", for use by the calling thread."""
    index = int(name.partition(":")[2] or 0)
    if os.environ.get("HHCORE_CUDA_EMULATE") == "1":
        from .emulator import Emulator

        if index:
            raise ModelError(f"device={name!r} does not exist: the emulator is the only device, 'cuda:0'")
        return Emulator()
    try:
        from .driver import Gpu
    except ImportError as error:
        raise ModelError(f"device={name!r} needs the extra 'cuda': pip install \"hhcore[cuda]\" ({error})") from error
    return Gpu(index)


def list_devices() -> list[str]:
    """Return the names of the usable CUDA devices."""
    if os.environ.get("HHCORE_CUDA_EMULATE") == "1":
        return ["cuda:0"]
    with contextlib.suppress(ImportError, ModelError):
        from .driver import count_gpus, get_nvrtc_version

        get_nvrtc_version()
        return [f"cuda:{index}" for index in range(count_gpus())]
    return []
