"""Packs records into arrays for the kernels, and declares the types that the C interface returns."""

import enum
from collections.abc import Iterable
from typing import Any

import numpy as np

from .records import Integers

SPIKE = np.dtype([("member", np.int64), ("time", np.float64)])  # hhcore_spike


class Status(enum.IntEnum):
    """hhcore_status"""

    OK = 0
    BAD_ARGUMENT = 1
    BUSY = 2
    NOT_FINITE = 3
    SPIKES_LOST = 4


def pack_records(records: Iterable[tuple[object, ...]]) -> Integers:
    """Return `records` as the consecutive integers that the kernels read as structs."""
    return np.array(flatten_record(records), dtype=np.int64)


def flatten_record(record: Iterable[object]) -> list[Any]:
    """Return the fields in order, with nested records expanded."""
    fields: list[Any] = []
    for field in record:
        if isinstance(field, tuple):
            fields += flatten_record(field)
        else:
            fields.append(field)
    return fields


def get_field_index(name: str, record: Any) -> int:
    """Return the index at which the field `name` starts in `flatten_record(record)`."""
    return len(flatten_record(record[: record._fields.index(name)]))
