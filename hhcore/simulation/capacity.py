"""The cores and the memory that this process may use."""

import contextlib
import math
import os
import sys

from ..errors import ModelError

MIN_CHECKED_BYTES = 2**26  # querying the system takes longer than a short run


def count_usable_cores() -> int:
    cores: int
    if hasattr(os, "process_cpu_count"):  # from Python 3.13; it follows `-X cpu_count` and PYTHON_CPU_COUNT
        cores = os.process_cpu_count() or 1
    else:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):  # a container's CPU quota
        quota, period = _read_text("/sys/fs/cgroup/cpu.max").split()
        cores = min(cores, math.ceil(int(quota) / int(period)))
    return cores


def check_memory(purpose: str, byte_count: int, remedy: str) -> None:
    """Raise `ModelError` if `byte_count` exceeds the available memory. Call it before allocating."""
    if byte_count > MIN_CHECKED_BYTES and byte_count > (limit := _get_memory_limit()):
        raise ModelError(
            f"{purpose} needs {byte_count / 1e9:,.1f} GB of memory, and {limit / 1e9:,.1f} GB is available; {remedy}"
        )


def _get_memory_limit() -> int:
    limits = [2**42]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with contextlib.suppress(OSError, IndexError):
        limits.append(1024 * int(_read_text("/proc/meminfo").split("MemAvailable:")[1].split()[0]))
    for container in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(_read_text(container)))
    return min(limit for limit in limits if limit > 0)


def _read_text(path: str) -> str:
    with open(path, encoding="ascii") as file:
        return file.read()
