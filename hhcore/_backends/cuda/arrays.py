"""Arrays that another library keeps on a device, which a run reads or fills there."""

import ctypes
import dataclasses
import math
from typing import Any

_get_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class _DLTensor(ctypes.Structure):
    _fields_ = (
        ("data", ctypes.c_uint64),
        ("device_type", ctypes.c_int32),
        ("device_index", ctypes.c_int32),
        ("ndim", ctypes.c_int32),
        ("dtype", ctypes.c_uint32),
        ("shape", ctypes.POINTER(ctypes.c_int64)),
        ("strides", ctypes.c_void_p),
        ("byte_offset", ctypes.c_uint64),
    )


@dataclasses.dataclass(frozen=True)
class DeviceArray:
    """A C-contiguous array of float64. It has what a job needs of a block of samples, and of `loss_data`."""

    address: int
    shape: tuple[int, ...]
    capsule: object  # keeps the memory allocated

    @staticmethod
    def from_dlpack(array: Any) -> "DeviceArray":
        """`array` must be C-contiguous and of float64. No stream is synchronized."""
        tensor = _DLTensor.from_address(_get_capsule_pointer(capsule := array.__dlpack__(), b"dltensor"))
        shape = tuple(tensor.shape[axis] for axis in range(tensor.ndim))
        return DeviceArray(tensor.data + tensor.byte_offset, shape, capsule)

    @property
    def nbytes(self) -> int:
        return 8 * math.prod(self.shape)

    def reshape(self, shape: tuple[int, ...]) -> "DeviceArray":
        if math.prod(shape) != math.prod(self.shape):
            raise ValueError(f"cannot reshape a DeviceArray of shape {self.shape} to {shape}")
        return dataclasses.replace(self, shape=shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> "DeviceArray":
        """`rows` must be consecutive."""
        start, stop, _ = rows.indices(len(self))
        address = self.address + start * (self.nbytes // len(self))
        return dataclasses.replace(self, address=address, shape=(stop - start, *self.shape[1:]))
