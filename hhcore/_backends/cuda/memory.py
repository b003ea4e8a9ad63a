"""Allocations on a device, and copies between them and the host."""

import contextlib
import dataclasses
import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import DeviceArray
from .host import touch_pages
from .runtime import Device

_ALIGNMENT = 256  # bytes
_MAX_GROWTH = 8


class DeviceMemory(contextlib.ExitStack):
    """A context that frees all that was allocated in it."""

    def __init__(self, device: Device) -> None:
        super().__init__()
        self.device = device

    def allocate_arrays(self, **arrays: Any) -> dict[str, int]:
        """Return the address of a copy of each NumPy array, and of each `DeviceArray` itself.

        An integer is a number of bytes to leave uninitialized.
        """
        resident = {name: arrays.pop(name).address for name, x in list(arrays.items()) if isinstance(x, DeviceArray)}
        sizes = [(x.nbytes if isinstance(x, np.ndarray) else x) // _ALIGNMENT + 1 for x in arrays.values()]
        first = self.device.allocate(_ALIGNMENT * sum(sizes))
        self.callback(self.device.free, first)
        offsets = itertools.accumulate(sizes[:-1], initial=0)
        addresses = {name: first + _ALIGNMENT * int(offset) for name, offset in zip(arrays, offsets, strict=True)}
        for name, array in arrays.items():
            if isinstance(array, np.ndarray):
                self.upload(addresses[name], array)
        return addresses | resident

    def upload(self, address: Any, array: NDArray[Any]) -> None:
        if array.size:
            self.device.copy_to_device(int(address), np.ascontiguousarray(array))

    def download[Array: NDArray[Any] | DeviceArray](self, address: Any, array: Array) -> Array:
        """Fill `array`, and return it."""
        if isinstance(array, DeviceArray):
            self.device.copy_on_device(array.address, int(address), array.nbytes)
        elif array.size:
            assert array.flags.c_contiguous
            touch_pages(array)
            self.device.copy_to_host(array, int(address))
        return array


@dataclasses.dataclass
class Capacity:
    """The length of a buffer that a run fills. A kernel counts what does not fit, and the run is then repeated."""

    length: int

    def grow(self, required_length: int, completed_fraction: float = 1.0) -> bool:
        """Return whether `required_length` did not fit. The length then allows for the rest of the run."""
        if has_overflowed := required_length > self.length:
            self.length = int(required_length * min(2 / completed_fraction, _MAX_GROWTH))
        return has_overflowed
