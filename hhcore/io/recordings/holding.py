"""The holding level that an amplifier adds to a command: its estimate from a monitor channel, and the sum."""

from collections.abc import Sequence

import numpy as np

from ...description.values import Floats
from ...errors import brief

_UNITS = {"V": "mV", "A": "nA"}
_RESOLUTION = {"V": 0.1, "A": 0.0005}  # smaller offsets are quantisation error
_ZERO_ERROR = {"V": 2.0, "A": 0.005}  # offsets that the monitor output of an amplifier may have by itself
_GAIN_TOLERANCE = 0.05
_MIN_CORRELATION = 0.99  # of a channel that follows the command at another scale


def estimate_holding(
    name: str, quantity: str, probe: tuple[Floats, Floats], sweep: tuple[Floats, Floats]
) -> float | str | None:
    """The offset of the channel `name` from the command in `sweep`, or why the two cannot be reconciled.

    `probe` and `sweep` are each a command and the channel's samples, in mV for the `quantity` "V" and nA for "A".
    `probe` is the sweep with the largest command, which tests whether the channel follows it. None if it does not.
    """
    command, monitor = sweep
    differences = (monitor - command)[command == command[0]]
    offset = float(np.median(differences))
    if not np.ptp(probe[0]):
        if abs(offset) > _ZERO_ERROR[quantity]:
            return f"its command is constant, and channel {brief(name)} is {offset:.3g} {_UNITS[quantity]} from it"
        return None
    (command_variance, covariance), (_, monitor_variance) = np.cov(*probe)
    gain = covariance / command_variance
    standard_error = np.sqrt(max(monitor_variance / command_variance - gain**2, 0) / len(command))
    if abs(gain - 1) <= _GAIN_TOLERANCE + min(3 * standard_error, 0.2):
        noise = np.median(np.abs(differences - offset))
        return offset if abs(offset) > max(_RESOLUTION[quantity], noise / 2) else 0.0
    if covariance > _MIN_CORRELATION * np.sqrt(command_variance * monitor_variance):
        return f"channel {brief(name)} follows the command at {gain:.3g} times its size"
    return None


def complete_command(
    commands: Sequence[Floats | str], levels: Sequence[float | str | None], responses: Floats
) -> Floats | str:
    """The commands with their holding `levels` and without NaN padding, or why that is not possible."""
    if reasons := [command for command in commands if isinstance(command, str)]:
        return reasons[0]
    if reasons := [level for level in levels if isinstance(level, str)]:
        return f"{reasons[0]}. holding= sets the level that the amplifier added to the file's command, which may be 0"
    stacked: Floats = np.array(commands)
    for command, response in zip(stacked, responses, strict=True):
        if not np.isnan(command).any():
            continue
        # Where neither was recorded, at either end of a sweep, the nearest level holds.
        if (recorded := np.flatnonzero(~(np.isnan(command) & np.isnan(response)))).size:
            command[: recorded[0]], command[recorded[-1] :] = command[recorded[0]], command[recorded[-1]]
        else:
            command[:] = 0.0
    if not np.isfinite(stacked).all():
        return "it has samples that are not finite while the response is recorded"
    stacked += np.array([level or 0.0 for level in levels])[:, None]
    return stacked
