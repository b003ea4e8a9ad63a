"""Axon Binary Files, as pCLAMP writes them."""

import functools
import math
from pathlib import Path

import numpy as np

from ...description.values import Floats
from ..text import file_error
from .abf_headers import Header, read_header
from .epochs import Output, obstacle_in, waveform
from .holding import estimate_holding
from .signals import CLAMP_UNITS, NO_COMMAND, Signal, Sweep, clamp_unit, even_times, quantity_of

_MODES, _GAP_FREE, _EPISODIC = range(1, 6), 3, 5
_DRIVEN_BY = {"V": "A", "A": "V"}


def abf_signals(file: Path) -> list[Signal]:
    header = read_header(file)
    if header.mode == _GAP_FREE:
        header = header._replace(lengths=[header.total])
    channels = len(header.names)
    if header.mode not in _MODES or not channels:
        raise file_error(file, f"is damaged: it states the mode {header.mode} and {channels} channels")
    if sum(header.lengths) != header.total or any(length < 1 or length % channels for length in header.lengths):
        raise file_error(file, f"is damaged: its {header.total:,} samples do not fill its sweeps and channels")
    if not all(0 < abs(gain) < math.inf for gain in header.gains) or not np.isfinite(header.zeros).all():
        raise file_error(file, "is damaged: the scale of a channel is zero or not finite")

    starts = np.cumsum([0, *header.lengths]).tolist()
    driven = quantity_of(_leading(header).unit) if header.outputs else None
    return [
        Signal(
            name,
            unit,
            len(header.lengths),
            functools.partial(_sweep, file, header, starts, channel),
            is_response=driven is not None and quantity_of(unit) == _DRIVEN_BY[driven],
        )
        for channel, (name, unit) in enumerate(zip(header.names, header.units, strict=True))
    ]


def _sweep(file: Path, header: Header, starts: list[int], channel: int, sweep: int) -> Sweep:
    values = _read_samples(file, header, starts, channel, sweep)
    t, command = even_times(file, len(values), header.step), _command(header, channel, sweep, len(values))
    if isinstance(command, str):
        return Sweep(t, values, command)
    return Sweep(t, values, command, _measure_holding(file, header, starts, channel, sweep))


def _read_samples(file: Path, header: Header, starts: list[int], channel: int, sweep: int) -> Floats:
    """In the unit of the channel."""
    offset = header.offset + starts[sweep] * np.dtype(header.dtype).itemsize
    interleaved = np.memmap(file, header.dtype, "r", offset, (header.lengths[sweep],))
    values = np.array(interleaved[channel :: len(header.names)], dtype=np.float64)
    return values * header.gains[channel] + header.zeros[channel]


def _measure_holding(file: Path, header: Header, starts: list[int], channel: int, sweep: int) -> float | str | None:
    """The holding level that the amplifier added to the command of `channel`, from a channel that monitors it."""

    def read_pair(monitor: int, index: int) -> tuple[Floats, Floats]:
        samples = _read_samples(file, header, starts, monitor, index)
        scale = CLAMP_UNITS[clamp_unit(header.units[monitor]) or ""]
        return np.asarray(_command(header, channel, index, len(samples))), samples * scale

    quantities = [quantity_of(unit) for unit in header.units]
    driven = _DRIVEN_BY[quantities[channel] or ""]
    monitors = [index for index, quantity in enumerate(quantities) if quantity == driven]
    if len(monitors) == quantities.count(quantities[channel]):  # one for each amplifier, in the same order
        monitors = [monitors[quantities[:channel].count(quantities[channel])]]
    problem = None
    for monitor in monitors:
        # Levels change linearly with the sweep, so the first or the last has the largest step.
        probe = max((read_pair(monitor, 0), read_pair(monitor, len(header.lengths) - 1)), key=lambda x: np.std(x[0]))
        holding = estimate_holding(header.names[monitor], driven, probe, read_pair(monitor, sweep))
        if isinstance(holding, float):
            return holding
        problem = problem or holding
    return problem


def _command(header: Header, channel: int, sweep: int, samples: int) -> Floats | str:
    if header.mode != _EPISODIC:
        return NO_COMMAND
    output = _output_of(header, channel)
    if output is None or (unit := clamp_unit(output.unit)) is None:
        return "no output of the file clearly drives this channel"
    return obstacle_in(output) or waveform(output, sweep, samples) * CLAMP_UNITS[unit]


def _leading(header: Header) -> Output:
    """The output that tells the kind of clamp."""
    return next((output for output in header.outputs if output.is_enabled), header.outputs[0])


def _output_of(header: Header, channel: int) -> Output | None:
    """The wiring is not in the file. The nth potential goes with the nth output of current, and the reverse."""
    quantities = [quantity_of(unit) for unit in header.units]
    if (own := quantities[channel]) is None:
        return None
    outputs = [output for output in header.outputs if quantity_of(output.unit) == _DRIVEN_BY[own]]
    rank = quantities[:channel].count(own) if len(outputs) > 1 else 0
    if rank >= len(outputs):
        return None
    # An idle output beside a working one may be plugged into nothing.
    return outputs[rank] if outputs[rank].is_enabled or outputs[rank] is _leading(header) else None
