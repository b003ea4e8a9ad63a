"""The data structures that Python passes to the kernels. The build generates `records.pxd` from this package.

A *tile* is a group of members of a batch that are stepped together. It is stored in one array of doubles, its
*memory*. A *slot* is one node of one member: slot = position * members + member. A *row* is a value for
each slot, or for each member.

| here | in the kernels |
|---|---|
| an integer constant, or an enum | the same: `BLOCK`, `Opcode.ADD` |
| a record of integers, enums and other records | a struct of 64-bit integers; `pack_records` makes an array of them |
| a record of `Value`s | the index of each member row: `SineRows.phase` |
| a record that holds arrays | a struct with a pointer `x` and a length `n_x` for each, which `bind_<record>` fills |

The build imports this package without NumPy.
"""

# isort: skip_file
# ruff: noqa: F403
import zlib
from enum import IntEnum

from .basics import *
from .actions import *
from .model import *
from .adaptive import *
from .inputs import *
from .run import *
from .derivatives import *
from .networks import *


def get_declarations() -> dict[str, int | type]:
    """Return the constants, enums and records by name, each after those that it refers to."""
    return {
        name: value
        for name, value in globals().items()
        if (type(value) is int and name.isupper())
        or (isinstance(value, type) and value.__module__.startswith(__name__))
    }


def compute_fingerprint() -> int:
    """Return a checksum of the constants, and of the names and order of all fields and enum members."""
    signature = [
        (name, value) if isinstance(value, int) else (name, *getattr(value, "_fields", ()), *_get_enum_members(value))
        for name, value in get_declarations().items()
    ]
    return zlib.crc32(repr(signature).encode())


def _get_enum_members(kind: type) -> list[tuple[str, int]]:
    return [(member.name, member.value) for member in kind] if issubclass(kind, IntEnum) else []
