"""A GPU, through the CUDA driver and NVRTC."""

import functools
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from cuda.bindings import driver, nvrtc
from numpy.typing import NDArray

from ...errors import ModelError
from .cache import get_binary
from .runtime import Launch
from .source import find_kernel_names, read_header

_MAX_SHARED_BYTES = 112 * 1024  # so that two blocks fit into a multiprocessor of the largest GPUs
_OPTIONS = ("--std=c++17", "--fmad=false", "--device-as-default-execution-space")


def _check_status(result: tuple[Any, ...]) -> Any:
    """Return the outputs of a call of the driver or of NVRTC, or the only one."""
    status, *outputs = result
    if status:
        raise (MemoryError if "OUT_OF_MEMORY" in status.name else RuntimeError)(f"a CUDA call returned {status.name}")
    return outputs[0] if len(outputs) == 1 else outputs


def count_gpus() -> int:
    try:
        _check_status(driver.cuInit(0))
        return int(_check_status(driver.cuDeviceGetCount()))
    except (RuntimeError, OSError) as error:
        raise ModelError(f"device='cuda' needs an NVIDIA GPU and its driver, and found none: {error}") from error


def get_nvrtc_version() -> str:
    try:
        return str(_check_status(nvrtc.nvrtcVersion()))
    except (RuntimeError, OSError) as error:
        raise ModelError(f"device='cuda' needs the library NVRTC: pip install \"hhcore[cuda]\" ({error})") from error


def compile_cubin(source: str, shared_size: int, architecture: str) -> bytes:
    """Return the machine code for `architecture`, such as "sm_90". This needs no GPU."""
    text = read_header("device.cuh") + source
    options = [*_OPTIONS, f"--gpu-architecture={architecture}", f"-DSHARED_SIZE={shared_size}"]

    def run_nvrtc() -> bytes:
        program = _check_status(nvrtc.nvrtcCreateProgram(text.encode(), b"hhcore.cu", 0, [], []))
        try:
            if nvrtc.nvrtcCompileProgram(program, len(options), [option.encode() for option in options])[0]:
                log = bytes(_check_status(nvrtc.nvrtcGetProgramLogSize(program)))
                nvrtc.nvrtcGetProgramLog(program, log)
                raise RuntimeError(f"NVRTC could not compile for {architecture}: {log.decode(errors='replace')}")
            cubin = bytes(_check_status(nvrtc.nvrtcGetCUBINSize(program)))
            _check_status(nvrtc.nvrtcGetCUBIN(program, cubin))
            return cubin
        finally:
            nvrtc.nvrtcDestroyProgram(program)

    return get_binary([text, *options, get_nvrtc_version()], run_nvrtc)


class _Module:
    """`kernels` has the function of each name, and the bytes of dynamic shared memory that it gets."""

    def __init__(self, cubin: bytes, names: Sequence[str], shared_bytes: int) -> None:
        handle = _check_status(driver.cuModuleLoadData(cubin))
        weakref.finalize(self, driver.cuModuleUnload, handle).atexit = False
        self.kernels: dict[str, tuple[Any, int]] = {}
        for name in names:
            function = _check_status(driver.cuModuleGetFunction(handle, name.encode()))
            self.kernels[name] = function, (byte_count := shared_bytes if name.startswith("advance") else 0)
            attribute = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
            _check_status(driver.cuFuncSetAttribute(function, attribute, byte_count))


class _Graph:
    """The driver copies the argument of each launch."""

    def __init__(self, stages: Sequence[Sequence[Launch]]) -> None:
        self._stages = stages  # they keep their modules loaded
        graph, previous = _check_status(driver.cuGraphCreate(0)), list[Any]()
        try:
            for stage in filter(None, stages):
                previous = [self._add_node(graph, previous, launch) for launch in stage]
            self._executable = _check_status(driver.cuGraphInstantiate(graph, 0))
        finally:
            driver.cuGraphDestroy(graph)
        weakref.finalize(self, driver.cuGraphExecDestroy, self._executable).atexit = False

    def launch(self) -> None:
        _check_status(driver.cuGraphLaunch(self._executable, 0))
        _check_status(driver.cuStreamSynchronize(0))

    @staticmethod
    def _add_node(graph: Any, dependencies: list[Any], launch: Launch) -> Any:
        node, pointers = driver.CUDA_KERNEL_NODE_PARAMS(), _get_argument_pointers(launch)
        node.func, node.sharedMemBytes = launch.module.kernels[launch.name]
        node.gridDimX, node.blockDimX, node.kernelParams = launch.block_count, launch.block_size, pointers.ctypes.data
        node.gridDimY = node.gridDimZ = node.blockDimY = node.blockDimZ = 1
        return _check_status(driver.cuGraphAddKernelNode(graph, dependencies, len(dependencies), node))


def _get_argument_pointers(launch: Launch) -> NDArray[np.uint64]:
    return np.array([launch.argument.ctypes.data], dtype=np.uint64)


@functools.lru_cache(maxsize=32)
def _load_module(index: int, architecture: str, source: str, shared_size: int) -> _Module:
    """The context of the device `index` must be current."""
    return _Module(compile_cubin(source, shared_size, architecture), find_kernel_names(source), 8 * shared_size)


@functools.cache
def _retain_context(index: int) -> Any:
    """Return the primary context, which other libraries in the process share."""
    return _check_status(driver.cuDevicePrimaryCtxRetain(index))


class Gpu:
    """The `Device` number `index`."""

    platform = "cuda"

    def __init__(self, index: int) -> None:
        if index >= (count := count_gpus()):
            raise ModelError(f"device='cuda:{index}' does not exist: the number of CUDA devices is {count}")
        self._index = index
        _check_status(driver.cuCtxSetCurrent(_retain_context(index)))
        self._architecture = "sm_" + "".join(
            str(self._get_attribute(f"COMPUTE_CAPABILITY_{x}")) for x in ("MAJOR", "MINOR")
        )
        self.shared_bytes = min(self._get_attribute("MAX_SHARED_MEMORY_PER_BLOCK_OPTIN"), _MAX_SHARED_BYTES)

    def get_free_bytes(self) -> int:
        return int(_check_status(driver.cuMemGetInfo())[0])

    def allocate(self, byte_count: int) -> int:
        return int(_check_status(driver.cuMemAlloc(byte_count)))

    def free(self, address: int) -> None:
        driver.cuMemFree(address)

    def copy_to_device(self, address: int, array: NDArray[Any]) -> None:
        _check_status(driver.cuMemcpyHtoD(address, array.ctypes.data, array.nbytes))

    def copy_to_host(self, array: NDArray[Any], address: int) -> None:
        _check_status(driver.cuMemcpyDtoH(array.ctypes.data, address, array.nbytes))

    def copy_on_device(self, target: int, source: int, byte_count: int) -> None:
        _check_status(driver.cuMemcpyDtoD(target, source, byte_count))
        _check_status(driver.cuStreamSynchronize(0))

    def synchronize(self) -> None:
        _check_status(driver.cuCtxSynchronize())

    def load_module(self, source: str, shared_size: int = 0) -> _Module:
        return _load_module(self._index, self._architecture, source, shared_size)

    def launch(self, launch: Launch) -> None:
        (function, shared_bytes), pointers = launch.module.kernels[launch.name], _get_argument_pointers(launch)
        shape = launch.block_count, 1, 1, launch.block_size, 1, 1, shared_bytes
        _check_status(driver.cuLaunchKernel(function, *shape, 0, pointers.ctypes.data, 0))
        _check_status(driver.cuStreamSynchronize(0))

    def create_graph(self, stages: Sequence[Sequence[Launch]]) -> _Graph:
        return _Graph(stages)

    def _get_attribute(self, name: str) -> int:
        attribute = getattr(driver.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
        return int(_check_status(driver.cuDeviceGetAttribute(attribute, self._index)))
