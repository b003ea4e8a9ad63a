"""Igor Pro's binary waves."""

import functools
import io
from pathlib import Path
from typing import Any

import numpy as np

from ...description.values import Floats
from ...errors import brief
from ..optional import library
from ..text import decode_text, file_error
from ..traces.unit_names import TIME_UNITS, unit_named
from .signals import Signal, Sweep, even_times

_SUMMED = {1: 134, 2: 142, 3: 146, 5: 384}  # by version, the bytes whose 16-bit words sum to zero
_LONGEST_BARE_STEP = 1e-3  # in Igor's own unit, the second; in ms it would be a rate of 1 MHz


def igor_signals(file: Path, time_unit: str | None) -> list[Signal]:
    """A wave is one channel, and a matrix one for each column."""
    binarywave = library("igor2.binarywave", f"reading {file}", "recordings")
    content = file.read_bytes()
    _check_header(file, content)
    loaded = binarywave.load(io.BytesIO(content))
    wave, header = loaded["wave"], loaded["wave"]["wave_header"]
    data = np.asarray(wave["wData"])
    if data.dtype.kind not in "iuf" or data.ndim > 2:
        raise file_error(file, "is not a wave of real numbers with one or two dimensions")

    unit = _text(header["dataUnits"])
    if loaded["version"] == 5:
        step, first, stated = header["sfA"][0], header["sfB"][0], _text(header["dimUnits"][0])
        unit = _text(wave["data_units"]) or unit
        stated = _text(wave["dimension_units"][: wave["bin_header"]["dimEUnitsSize"][0]]) or stated
    else:
        step, first, stated = header["hsA"], header["hsB"], _text(header["xUnits"])
    size = _milliseconds(file, stated, time_unit, step)
    t, name = even_times(file, len(data), float(step * size), float(first * size)), _text(header["bname"])
    columns = {name: data} if data.ndim == 1 else {f"{name}[{rank}]": column for rank, column in enumerate(data.T)}
    return [Signal(title, unit, 1, functools.partial(_sweep, t, column)) for title, column in columns.items()]


def _sweep(t: Floats, column: Any, _: int) -> Sweep:
    return Sweep(t, column.astype(np.float64))


def _check_header(file: Path, content: bytes) -> None:
    """igor2 looks at neither the checksum nor the length."""
    order = ">" if content.startswith(b"\0") else "<"
    version = int.from_bytes(content[:2], "big" if order == ">" else "little")
    if version not in _SUMMED:
        raise file_error(file, "is not an Igor binary wave of version 1, 2, 3 or 5")
    needed = _SUMMED[version]
    if len(content) >= needed:
        words = np.frombuffer(content, f"{order}u2", needed // 2)
        bin_header = 64 if version == 5 else needed - 126
        checksum = words[1 if version == 5 else bin_header // 2 - 1]  # other programs may leave it at zero
        if checksum and words.sum() % 2**16:
            raise file_error(file, "is damaged: the checksum of its header is wrong")
        count, start = (13, 4) if version == 5 else (min(version, 3), 2)  # the sizes of the wave, its note and so on
        needed = bin_header + int(np.frombuffer(content, f"{order}u4", count, start).sum())
    if len(content) < needed:
        raise file_error(file, f"is truncated: its header asks for {needed:,} bytes, and it has {len(content):,}")


def _milliseconds(file: Path, stated: str, given: str | None, step: float) -> float:
    """In one unit of the wave's x axis."""
    unit = unit_named(stated, TIME_UNITS)
    if stated and not unit:
        raise file_error(file, f"its x axis is in {brief(stated)}, which is no unit of time")
    if unit and given not in (None, unit):
        raise file_error(file, f"its times are in {unit}, but time_unit={given!r} says otherwise; leave that out")
    if not (unit or given) and step > _LONGEST_BARE_STEP:
        raise file_error(file, f"no unit is stated for its step of {step:g}: give time_unit='s' or 'ms'")
    return TIME_UNITS[unit or given or "s"]


def _text(field: Any) -> str:
    return decode_text(np.asarray(field).tobytes().partition(b"\0")[0]).strip()
