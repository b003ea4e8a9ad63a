"""From a file of any format to the `Recording` of one of its channels."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...description.values import Floats, integer, number, read_only, scalar
from ...errors import ModelError, brief
from ...fitting.target import checked_samples
from ..paths import PathLike, checked_path
from ..text import file_error
from ..traces.columns import plain_title
from ..traces.reader import checked_unit
from ..traces.unit_names import TIME_UNITS, kind_of
from .abf import abf_signals
from .holding import complete_command
from .igor import igor_signals
from .nwb import nwb_signals
from .recording import Recording, chosen_sweeps
from .signals import CLAMP_UNITS, Signal, Sweep, clamp_unit, parsing
from .text import text_signals

_MAX_LISTED = 16


def read_recording(
    path: PathLike,
    *,
    channel: int | str | Sequence[int | str] | None = None,
    sweeps: int | slice | Sequence[int] | None = None,
    command: Recording | ArrayLike | None = None,
    holding: ArrayLike | None = None,
    unit: str | None = None,
    time_unit: str | None = None,
    time_column: int | str | None = None,
    dt: float | None = None,
    decimal: str | None = None,
) -> Recording:
    """Read one channel of an ABF 1 or 2 file, an Igor wave, an NWB 2 file or text, in ms, mV and nA.

    channel: a number from 0 or a name; needed if several could be the cell's response. A list joins their sweeps.
    sweeps: which to read; needed if they differ in length or rate.
    command: in place of the file's own: the `Recording` of what was applied, or its values in nA or mV.
    holding: the bias current (nA) or holding potential (mV) that the amplifier added to the command, in place of
        the one that the file shows: one number, or one for each sweep that is read.
    unit, time_unit: those of the file, where it states none.
    time_column, dt (ms), decimal: for text, as in `read_trace`.

    All but text need the extra `recordings`. A truncated or damaged file raises `FormatError`.
    """
    file, unit = checked_path(path), checked_unit("unit", unit, CLAMP_UNITS)
    time_unit = checked_unit("time_unit", time_unit, TIME_UNITS)
    dt = None if dt is None else scalar("dt", dt, "ms", "positive")
    with _opened(file, {"time_unit": time_unit, "time_column": time_column, "dt": dt, "decimal": decimal}) as signals:
        chosen = _chosen(file, signals, channel, unit)
        units = [_unit_of(file, signal, unit) for signal in chosen]
        if len({kind_of(each) for each in units}) > 1:
            raise ModelError(f"the channels of a list must hold one kind of quantity, and these are in {units}")
        every = [
            (signal, own, rank) for signal, own in zip(chosen, units, strict=True) for rank in range(signal.sweeps)
        ]
        read: dict[int, Sweep] = {}
        for index in (indices := chosen_sweeps(sweeps, len(every))):
            signal, own, rank = every[index]
            sweep = signal.read(rank)
            read[index] = sweep._replace(values=sweep.values * CLAMP_UNITS[own])
    t, values = _shared_times(file, read), np.array([read[index].values for index in indices])
    if np.isinf(values).any() or np.isnan(values).all():
        raise file_error(file, "has infinite samples, or none that is a number")
    name = "v" if kind_of(units[0]) == "V" else "current"
    levels = [read[index].holding for index in indices] if holding is None else _check_holding(holding, len(indices))
    if command is None:
        applied = complete_command([read[index].command for index in indices], levels, values)
    else:
        given = _given_command(command, t, values.shape, name)
        if holding is None:
            _check_includes_holding(given, levels, name)
            levels = [0.0] * len(indices)
        if isinstance(applied := complete_command(list(given), levels, values), str):
            raise ModelError(f"command cannot be used: {applied}")
    return Recording(
        path=file,
        channel=", ".join(signal.name for signal in chosen if signal.name),
        t=read_only(np.array(t)),
        _name=name,
        _values=read_only(values),
        _command=applied if isinstance(applied, str) else read_only(applied),
        _lacks_holding=tuple(
            name == "current"
            and level is None
            and not isinstance(applied, str)
            and applied[row, 0] == 0
            and not np.isnan(values[row]).all()
            for row, level in enumerate(levels)
        ),
    )


@contextlib.contextmanager
def _opened(file: Path, options: dict[str, Any]) -> Iterator[list[Signal]]:
    """The channels, by the format that the first bytes show."""
    if file.is_dir():
        raise file_error(file, "is a folder, not a file")
    if file.exists() and not file.is_file():
        raise file_error(file, "is not an ordinary file")
    with file.open("rb") as stream:
        start, suffix = stream.read(8), file.suffix.lower()
    if start[:4] in (b"ABF ", b"ABF2") and (suffix == ".abf" or b"\0" in start or not start.isascii()):
        _refuse_options("an ABF file", options)
        with parsing(file, "ABF"):
            yield abf_signals(file)
    elif start == b"\x89HDF\r\n\x1a\n" or suffix == ".nwb":
        _refuse_options("an NWB file", options)
        with parsing(file, "NWB"), nwb_signals(file) as signals:
            yield signals
    elif suffix == ".ibw":
        _refuse_options("an Igor wave", options | {"time_unit": None})
        with parsing(file, "an Igor wave"):
            yield igor_signals(file, options["time_unit"])
    elif suffix == ".abf":
        raise file_error(file, "does not begin as an ABF file does; it may be truncated or damaged")
    else:
        yield text_signals(file, options)


def _refuse_options(kind: str, options: dict[str, Any]) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise ModelError(f"{given[0]} does not apply to {kind}, which states its own times")


def _chosen(file: Path, signals: list[Signal], wanted: object, unit: str | None) -> list[Signal]:
    listed = ", ".join(
        f"{rank} {brief(signal.name)} in {signal.unit or 'no stated unit'}"
        for rank, signal in enumerate(signals[:_MAX_LISTED])
    ) + ", ..." * (len(signals) > _MAX_LISTED)
    if not signals or not signals[0].sweeps:
        raise file_error(file, "holds no channel of values")
    if wanted is None:
        usable = [signal for signal in signals if clamp_unit(signal.unit) or (unit and not signal.unit)] or signals
        if len(usable := [signal for signal in usable if signal.is_response] or usable) > 1:
            raise file_error(file, f"the channel is ambiguous; choose with channel= among {listed}")
        return usable

    chosen = []
    wanted = wanted.tolist() if isinstance(wanted, np.ndarray) else wanted
    for each in wanted if isinstance(wanted, list | tuple | range) and wanted else [wanted]:
        if isinstance(each, str):
            found = [signal for signal in signals if signal.name == each]
            found = found or [signal for signal in signals if plain_title(signal.name) == each.strip().lower()]
        else:
            found = signals[integer("channel", each, 0) :][:1]
        if len(found) != 1:
            raise ModelError(f"channel={brief(each)} matches {len(found) or 'none'} of those of {file}: {listed}")
        chosen += found
    return chosen


def _unit_of(file: Path, signal: Signal, given: str | None) -> str:
    channel = f"channel {brief(signal.name)}" if signal.name else "the channel"
    if not signal.unit:
        if not given:
            raise file_error(file, f"no unit is stated beyond doubt for {channel}: give unit='mV', 'pA' or the like")
        return given
    if not (stated := clamp_unit(signal.unit)):
        raise file_error(file, f"{channel} is in {brief(signal.unit)}, which is neither a potential nor a current")
    if given not in (None, stated):
        raise file_error(file, f"{channel} is in {stated}, but unit={given!r} says otherwise; leave that out")
    return stated


def _shared_times(file: Path, sweeps: dict[int, Sweep]) -> Floats:
    groups: list[tuple[Floats, list[int]]] = []
    for index, sweep in sweeps.items():
        if len(sweep.t) < 2:
            raise file_error(file, f"sweep {index} has fewer than two samples")
        if alike := next((indices for t, indices in groups if _are_alike(t, sweep.t)), None):
            alike.append(index)
        else:
            groups.append((sweep.t, [index]))
    if len(groups) > 1:
        kinds = "; ".join(f"{brief(own)}: {len(t):,} samples in {np.ptp(t):g} ms" for t, own in groups[:_MAX_LISTED])
        raise file_error(file, f"its sweeps differ in their times; choose alike ones with sweeps= ({kinds})")
    return groups[0][0]


def _are_alike(t: Floats, other: Floats) -> bool:
    """To a hundredth of a step."""
    return len(t) == len(other) and bool(np.abs(t - other).max() <= np.ptp(t) / len(t) / 100)


def _check_holding(holding: object, sweep_count: int) -> list[Any]:
    levels = np.ravel(number("holding", holding))
    if len(levels) not in (1, sweep_count):
        raise ModelError(f"holding must be one number, or one for each of the {sweep_count} sweeps; got {len(levels)}")
    return list(np.broadcast_to(levels, sweep_count))


def _check_includes_holding(commands: Floats, levels: Sequence[float | str | None], name: str) -> None:
    """A given command is the total that was applied, so one that starts at 0 omits the file's holding level."""
    for first, level in zip(commands[:, 0], levels, strict=True):
        if first == 0 and isinstance(level, float) and level:
            unit = "nA" if name == "v" else "mV"
            raise ModelError(
                f"command starts at 0, and the file shows a holding level of {level:g} {unit}; "
                f"give holding={level:g} to add it, or holding=0 to use command as it is"
            )


def _given_command(command: object, t: Floats, shape: tuple[int, ...], name: str) -> Floats:
    if isinstance(command, Recording):
        if command._name == name or not _are_alike(t, command.t):
            raise ModelError("command must be a current for a potential, or the reverse, and have the same times")
        command = command._values
    values = checked_samples("command", command)
    try:
        return np.array(np.broadcast_to(values, shape))
    except ValueError:
        raise ModelError(f"command has shape {np.shape(values)}, and the sweeps {shape}") from None
