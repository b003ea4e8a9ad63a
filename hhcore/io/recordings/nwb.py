"""The patch-clamp series of Neurodata Without Borders, version 2. h5py reads them, whatever extensions a file uses."""

import contextlib
import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...description.values import Floats
from ...simulation.capacity import check_memory
from ..optional import library
from ..text import decode_text, file_error
from .signals import CLAMP_UNITS, NO_COMMAND, Signal, Sweep, as_printed, clamp_unit, even_times, quantity_of

_TABLE = "general/intracellular_ephys/intracellular_recordings"
_MAX_BIAS = 1e5  # nA


class Part(NamedTuple):
    """Some samples of a series."""

    series: Any
    samples: slice = slice(None)


class Pair(NamedTuple):
    response: Part
    stimulus: Part | str  # or why there is none


@contextlib.contextmanager
def nwb_signals(file: Path) -> Iterator[list[Signal]]:
    """A channel for each electrode and kind of clamp. They can be read while the file is open."""
    with library("h5py", f"reading {file}", "recordings").File(file, "r") as root:
        if not re.match(r"(NWB-)?2\.", _text(root.attrs.get("nwb_version", ""))):
            raise file_error(file, "is an HDF5 file, but not one of NWB 2")
        pairs = _tabled(root)
        tabled = {pair.response.series for pair in pairs}
        pairs += _matched([series for series in _series_in(root, "acquisition") if series not in tabled], root)
        channels: dict[tuple[str, str], list[Pair]] = {}
        for pair in pairs:
            channels.setdefault((_electrode(pair.response.series), _unit(pair.response.series)), []).append(pair)
        if not channels:
            raise file_error(file, "holds no patch-clamp series")
        yield [
            Signal(name, unit, len(own), functools.partial(_sweep, file, own)) for (name, unit), own in channels.items()
        ]


def _tabled(root: Any) -> list[Pair]:
    """As the table of recordings pairs them, from NWB 2.4 on."""
    if _TABLE not in root:
        return []
    columns = [root[f"{_TABLE}/{column}"][()] for column in ("responses/response", "stimuli/stimulus")]
    parts = [
        [
            Part(root[series], slice(int(start), int(start + count))) if start >= 0 else None
            for start, count, series in rows
        ]
        for rows in columns
    ]
    return [Pair(response, stimulus or NO_COMMAND) for response, stimulus in zip(*parts, strict=True) if response]


def _matched(responses: list[Any], root: Any) -> list[Pair]:
    """By electrode and sweep number, or else by electrode and starting time."""
    stimuli: dict[object, list[Any]] = {}
    for series in _series_in(root, "stimulus/presentation") if responses else ():
        for key in _keys(series):
            stimuli.setdefault(key, []).append(series)
    pairs, keys = [], [_keys(response)[0] for response in responses]
    for response, key in zip(responses, keys, strict=True):
        found = stimuli.get(key, [])
        is_certain = len(found) == 1 and keys.count(key) == 1
        reason = "nothing in the file tells which stimulus goes with which sweep" if stimuli else NO_COMMAND
        pairs.append(Pair(Part(response), Part(found[0]) if is_certain else reason))
    return pairs


def _keys(series: Any) -> list[tuple[object, ...]]:
    electrode, number = _electrode(series), series.attrs.get("sweep_number")
    return [*([] if number is None else [(electrode, "number", int(number))]), (electrode, "time", _start(series))]


def _series_in(root: Any, folder: str) -> list[Any]:
    """Those with an electrode, in the order of their sweeps."""

    def order(series: Any) -> tuple[object, ...]:
        name = re.sub(r"\d+", lambda digits: digits[0].zfill(20), series.name)
        return int(series.attrs.get("sweep_number", -1)), _start(series), name

    members = [root[folder][name] for name in root.get(folder, ())]
    return sorted((each for each in members if hasattr(each, "keys") and "electrode" in each), key=order)


def _sweep(file: Path, pairs: list[Pair], sweep: int) -> Sweep:
    response, stimulus = pairs[sweep]
    t, values = _samples(file, response)
    t, origin = t - t[0], _start(response.series) + t[0] / 1000
    bias = _read_bias_current(response.series)
    if _text(response.series.attrs.get("neurodata_type", "")) == "IZeroClampSeries":
        return Sweep(t, values, np.zeros(len(t)))
    if isinstance(stimulus, str):
        return Sweep(t, values, stimulus, bias or None)
    unit = clamp_unit(_unit(stimulus.series))
    if unit is None or quantity_of(unit) == quantity_of(_unit(response.series)):
        return Sweep(
            t, values, f"the stimulus of sweep {sweep} is not in a unit that drives its response", bias or None
        )
    times, command = _samples(file, stimulus)
    times = times + 1000 * (_start(stimulus.series) - origin)
    if len(times) != len(t) or np.abs(times - t).max() > t[-1] / len(t) / 2:
        return Sweep(
            t, values, f"the stimulus of sweep {sweep} is not sampled at the times of its response", bias or None
        )
    command = command * CLAMP_UNITS[unit]
    return Sweep(t, values, command, _check_bias_current(bias, command) if bias else None)


def _read_bias_current(series: Any) -> float:
    """In nA. It is 0 where the series has none, or NaN for one that is unknown."""
    amperes = as_printed(np.asarray(series["bias_current"]).item()) if "bias_current" in series else 0.0
    return 0.0 if np.isnan(amperes) else amperes * CLAMP_UNITS["A"]


def _check_bias_current(bias: float, stimulus: Floats) -> float | str:
    """`bias`, or why it cannot be added to `stimulus`. Some programs store the measured current, which includes it."""
    if abs(bias) > _MAX_BIAS:
        return f"its bias_current of {bias / CLAMP_UNITS['A']:g} is too large to be in amperes"
    samples = stimulus[np.isfinite(stimulus)]
    if samples.size and np.ptp(samples):
        count = max(samples.size // 100, 1)
        if np.allclose([np.median(samples[:count]), np.median(samples[-count:])], bias, rtol=0.05, atol=0):
            return f"its stimulus starts and ends at the bias current of {bias:g} nA, so it may include it already"
    return bias


def _samples(file: Path, part: Part) -> tuple[Floats, Floats]:
    """The ms from the start of the series, and the values in its unit."""
    series, data = part.series, part.series["data"]
    if data.ndim != 1 or not len(data) or (part.samples.stop or 0) > len(data):
        raise file_error(file, f"{series.name} does not hold the row of samples that it should")
    check_memory(f"reading {series.name}", 24 * len(data), "the file may be damaged")
    scale, zero = as_printed(data.attrs.get("conversion", 1.0)), as_printed(data.attrs.get("offset", 0.0))
    if not (0 < abs(scale) < np.inf and np.isfinite(zero)):
        raise file_error(file, f"{series.name} has the conversion {scale:g} and the offset {zero:g}")
    if "timestamps" in series:
        t = 1000 * (series["timestamps"][()].astype(np.float64) - _start(series))
        if t.shape != data.shape or not np.all(t[1:] > t[:-1]):
            raise file_error(file, f"the timestamps of {series.name} do not rise, or are not one for each sample")
    else:
        t = even_times(file, len(data), 1000 / as_printed(series["starting_time"].attrs["rate"]))
    return t[part.samples], data[part.samples].astype(np.float64) * scale + zero


def _start(series: Any) -> float:
    """Seconds into the session."""
    return float(series["timestamps"][0] if "timestamps" in series else series["starting_time"][()])


def _electrode(series: Any) -> str:
    link = series.get("electrode", getlink=True)
    return str(getattr(link, "path", "electrode")).rpartition("/")[2]


def _unit(series: Any) -> str:
    return _text(series["data"].attrs.get("unit", ""))


def _text(value: object) -> str:
    return decode_text(value) if isinstance(value, bytes) else str(value)
