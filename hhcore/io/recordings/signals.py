"""What the reader of each format gives: the channels of a file, whose sweeps are read on demand."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...description.values import Floats
from ...errors import FormatError, ModelError
from ..text import file_error
from ..traces.unit_names import VALUE_UNITS, kind_of, unit_named

CLAMP_UNITS = {name: size for name, size in VALUE_UNITS.items() if kind_of(name) in ("A", "V")}
NO_COMMAND = "the file holds none"


class Sweep(NamedTuple):
    t: Floats  # ms
    values: Floats  # in the unit of its channel
    command: Floats | str = NO_COMMAND  # nA or mV, or why there is none
    # What the amplifier added to the command, nA or mV; None if the file does not tell; or why it is ambiguous.
    holding: float | str | None = None


class Signal(NamedTuple):
    """A channel of a file."""

    name: str
    unit: str  # as the file spells it; empty if it states none
    sweeps: int
    read: Callable[[int], Sweep]
    is_response: bool = False  # whether it measures what the file's clamp leaves free


def clamp_unit(text: str) -> str | None:
    """The key of `CLAMP_UNITS` that a file's unit spells."""
    return None if text == "Pa" else unit_named(text, CLAMP_UNITS)  # a channel may record a pressure


def quantity_of(text: str) -> str | None:
    """What a file's unit measures: "V" for a potential, and "A" for a current."""
    return kind_of(unit) if (unit := clamp_unit(text)) else None


def even_times(file: Path, count: int, step: float, first: float = 0.0) -> Floats:
    """Of `count` samples that are `step` ms apart."""
    if not (1e-6 < step < 1e9 and abs(first) < 1e9 * step):
        raise file_error(file, f"is damaged: it states samples {step:g} ms apart, from {first:g} ms")
    return first + np.arange(count, dtype=np.float64) / (1 / step)  # dividing makes 3 steps of 0.1 come out as 0.3


def as_printed(value: float) -> float:
    """The decimal that a 32-bit float stands for; a 64-bit one stays."""
    return float(str(np.float32(value))) if float(np.float32(value)) == value else float(value)


@contextlib.contextmanager
def parsing(file: Path, kind: str) -> Iterator[None]:
    """Libraries meet a damaged file with whatever error comes first."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (FormatError, ModelError, ImportError, Warning):
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise file_error(file, f"cannot be read as {kind}; it may be truncated or damaged ({cause})") from error
