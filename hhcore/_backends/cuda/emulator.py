"""A `Device` that runs the generated source through the host's C++ compiler, for tests. It needs a POSIX system."""

import ctypes
import functools
import os
import platform
import shlex
import subprocess
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import ModelError
from .cache import get_binary
from .runtime import Launch
from .source import find_kernel_names, read_header

_OPTIONS = ("-std=c++17", "-O0", "-ffp-contract=off", "-fPIC", "-shared", "-w")
_LAUNCH_LOCK = threading.Lock()  # the state of a block is static


class Emulator:
    shared_bytes = 48 * 1024
    platform = "cpu"

    def __init__(self) -> None:
        self._buffers: dict[int, NDArray[np.uint8]] = {}

    def get_free_bytes(self) -> int:
        return 2**30

    def allocate(self, byte_count: int) -> int:
        buffer = np.full(byte_count, 0xFF, dtype=np.uint8)  # NaN, if it is read before it is written
        self._buffers[buffer.ctypes.data] = buffer
        return int(buffer.ctypes.data)

    def free(self, address: int) -> None:
        del self._buffers[address]

    def copy_to_device(self, address: int, array: NDArray[Any]) -> None:
        ctypes.memmove(address, array.ctypes.data, array.nbytes)

    def copy_to_host(self, array: NDArray[Any], address: int) -> None:
        ctypes.memmove(array.ctypes.data, address, array.nbytes)

    def copy_on_device(self, target: int, source: int, byte_count: int) -> None:
        ctypes.memmove(target, source, byte_count)

    def synchronize(self) -> None:
        pass

    def load_module(self, source: str, shared_size: int = 0) -> ctypes.CDLL:
        return _load_library(source, shared_size)

    def launch(self, launch: Launch) -> None:
        assert launch.block_count > 0
        function, argument = getattr(launch.module, f"launch_{launch.name}"), launch.argument.ctypes.data
        with _LAUNCH_LOCK:
            if not function(ctypes.c_void_p(argument), launch.block_count, launch.block_size):
                raise RuntimeError(f"the threads of a block of {launch.name} did not all reach the same barriers")

    def create_graph(self, stages: Sequence[Sequence[Launch]]) -> "_Graph":
        """The order within a stage alternates, which exposes a launch that depends on a concurrent one."""
        return _Graph(self, [x for index, stage in enumerate(stages) for x in stage[:: -1 if index % 3 else 1]])


class _Graph(NamedTuple):
    emulator: Emulator
    launches: Sequence[Launch]

    def launch(self) -> None:
        for launch in self.launches:
            self.emulator.launch(launch)


@functools.lru_cache(maxsize=32)
def _load_library(source: str, shared_size: int) -> ctypes.CDLL:
    text = read_header("emulator.h") + source + "".join(f"EXPORT_KERNEL({x})\n" for x in find_kernel_names(source))
    command = [*shlex.split(os.environ.get("CXX", "c++")), *_OPTIONS, f"-DSHARED_SIZE={shared_size}"]
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "kernels.so")

        def run_compiler() -> bytes:
            try:
                arguments = [*command, "-x", "c++", "-", "-o", str(path)]
                process = subprocess.run(arguments, input=text.encode(), capture_output=True, check=False)
            except OSError as error:
                raise ModelError(f"HHCORE_CUDA_EMULATE=1 needs a C++ compiler; set CXX to one ({error})") from error
            if process.returncode:
                raise RuntimeError(
                    f"{command[0]} could not compile a kernel: {process.stderr.decode(errors='replace')}"
                )
            return path.read_bytes()

        path.write_bytes(get_binary([text, *command, platform.platform()], run_compiler))
        return ctypes.CDLL(str(path))
