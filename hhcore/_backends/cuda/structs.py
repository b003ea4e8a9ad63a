"""C++ structs that the host fills, each defined once for both languages."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

_SCALAR_TYPES = {
    "double": np.float64,
    "float": np.float32,
    "int": np.int32,
}  # any other type is a pointer or an integer of 64 bits


class Struct:
    """`fields` has the names of each type, separated by spaces. A name may end in a length, as in "values[4]"."""

    def __init__(self, name: str, fields: Mapping["str | Struct", str]) -> None:
        pairs = [(type_, field) for type_, names in fields.items() for field in names.split()]
        self.name = name
        self.declaration = f"struct {name} {{ {' '.join(f'{getattr(x, "name", x)} {y};' for x, y in pairs)} }};"
        self.dtype: np.dtype[Any] = np.dtype([_describe_field(*pair) for pair in pairs], align=True)

    def pack(self, **values: Any) -> NDArray[Any]:
        """Return one struct, whose other fields are zero."""
        return replace_fields(np.zeros((), dtype=self.dtype), **values)


def replace_fields(struct: NDArray[Any], **values: Any) -> NDArray[Any]:
    struct = np.ndarray((), struct.dtype, bytearray(struct.tobytes()))  # `copy` would go field by field
    for name, value in values.items():
        struct[name] = value
    return struct


def _describe_field(type_: "str | Struct", field: str) -> tuple[Any, ...]:
    name, _, length = field.removesuffix("]").partition("[")
    dtype = type_.dtype if isinstance(type_, Struct) else _SCALAR_TYPES.get(type_, np.int64)
    return (name, dtype, int(length)) if length else (name, dtype)
