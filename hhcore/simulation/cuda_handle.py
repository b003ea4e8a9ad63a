"""The counterpart of the kernels' `Handle` for a batch on a CUDA device."""

import threading

from .._core.arrays import SPIKE
from ..errors import ModelError


class CudaHandle:
    """The clock, the claim and the unread spikes of a `Simulation`, which steps only through the runner."""

    def __init__(self, clock: int, spike_capacity: int) -> None:
        self.clock, self._free_bytes = clock, spike_capacity * SPIKE.itemsize
        self._lock, self._spikes, self._has_overflowed = threading.Lock(), bytearray(), False

    @property
    def address(self) -> int:
        raise ModelError("a Simulation with device='cuda' cannot be stepped from C")

    def claim(self) -> bool:
        return self._lock.acquire(blocking=False)

    def release(self) -> None:
        self._lock.release()

    def drain_spikes(self) -> tuple[bytes, bool]:
        drained = bytes(self._spikes), self._has_overflowed
        self._free_bytes += len(self._spikes)
        self._spikes, self._has_overflowed = bytearray(), False
        return drained

    def append_spikes(self, spikes: bytes, has_overflowed: bool) -> None:
        self._has_overflowed |= has_overflowed or len(spikes) > self._free_bytes
        self._spikes += spikes[: self._free_bytes]
        self._free_bytes = max(self._free_bytes - len(spikes), 0)
