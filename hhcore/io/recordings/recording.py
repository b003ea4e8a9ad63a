"""The sweeps of one channel, and what they were a response to."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...description.inputs import CurrentClamp, Input, VoltageClamp
from ...description.values import Floats
from ...errors import ModelError, brief
from ...fitting.target import Target, checked_window, create_windowed_target
from .replay import replay

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNRECORDED_POTENTIAL = -65.0  # mV: the start of a sweep that is all NaN, and so is never compared


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Recording:
    """Sweeps of `v` (mV) or of `current` (nA), shaped (sweeps, time), at the times `t` (ms). The other is None."""

    path: Path
    channel: str
    t: Floats
    _name: str  # "v" or "current"
    _values: Floats
    _command: Floats | str  # or why there is none
    _lacks_holding: tuple[bool, ...]  # for each sweep: a voltage command from 0 mV, with no known holding potential

    @property
    def v(self) -> Floats | None:
        """The membrane potential, mV."""
        return self._values if self._name == "v" else None

    @property
    def current(self) -> Floats | None:
        """The electrode's current, nA, with the file's sign: positive into the cell, as a clamp's is."""
        return self._values if self._name == "current" else None

    @property
    def command(self) -> Floats | None:
        """What was applied, shaped as the sweeps: nA beside `v`, and mV beside `current`."""
        return None if isinstance(self._command, str) else self._command

    @functools.cached_property
    def inputs(self) -> tuple[Input, ...]:
        """The clamp that replays the command, as a batch with a member for each sweep.

        A step is a jump at its sample, a ramp is a line, and the last level stays. With no command, a `ModelError`.
        """
        return (self._clamp(self.t, self._applied(list(range(len(self._values)))), None),)

    def target(
        self,
        sweeps: int | slice | Sequence[int] | None = None,
        *,
        window: tuple[float, float] | None = None,
        **options: Any,
    ) -> Target:
        """The `Target` of some sweeps, by default all. `options` are its keywords, and `at` moves the electrode too.

        A model starts at the first sample, settled at each sweep's first potential (recorded or commanded), and the
        target's times count from there. With `initial`, it starts at 0 ms, or at the first sample if that is earlier.
        `window` is in the recording's times. It crops the samples that are compared or, with `features`, is theirs.
        """
        chosen = chosen_sweeps(sweeps, len(self._values))
        values, command = self._values[chosen], self._applied(chosen)
        origin = min(self.t[0], 0.0) if "initial" in options else self.t[0]
        potentials = values if self._name == "v" else command
        initial = potentials[np.arange(len(chosen)), np.isnan(potentials).argmin(axis=1)]
        defaults: dict[str, Any] = {
            "name": "v" if self._name == "v" else "clamp.current",
            "initial": np.nan_to_num(initial, nan=_UNRECORDED_POTENTIAL),
        }
        if window is not None:
            options["window"] = tuple(time - origin for time in checked_window(window))
        t = self.t - origin
        return create_windowed_target(self._clamp(t, command, options.get("at")), t, values, **defaults | options)

    def plot(self, ax: Any = None) -> "Axes":
        """Draw the sweeps above their command. One `ax` takes only the sweeps. Returns the first axes."""
        from ...plot.recordings import sweeps

        return sweeps(self, ax)

    def __repr__(self) -> str:
        command = "" if self.command is None else ", with its command"
        sweeps = f"{self._name} in {len(self._values)} sweeps from {self.t[0]:g} to {self.t[-1]:g} ms"
        return f"<Recording of {self.path.name}{f', {self.channel}' if self.channel else ''}: {sweeps}{command}>"

    def _applied(self, sweeps: list[int]) -> Floats:
        if isinstance(self._command, str):
            raise ModelError(
                f"the recording of {self.path} has no command to replay: {self._command}. "
                "Give read_recording a command=, with any holding level in it; it is 0 if no current was injected"
            )
        if any(self._lacks_holding[sweep] for sweep in sweeps):
            raise ModelError(
                f"the command of {self.path} starts at 0 mV, and the file does not show the amplifier's holding "
                "potential; give read_recording holding= in mV, such as -70, or 0 if the cell was held at 0 mV"
            )
        return self._command[sweeps]

    def _clamp(self, t: Floats, command: Floats, at: Any) -> Input:
        return (CurrentClamp if self._name == "v" else VoltageClamp)(replay(t, command), at)


def chosen_sweeps(wanted: object, count: int) -> list[int]:
    """The numbers of the sweeps that an index, a slice, a list or a mask picks."""
    try:
        index: Any = slice(None) if wanted is None else wanted if isinstance(wanted, slice) else np.asarray(wanted)
        chosen = np.atleast_1d(np.arange(count)[index])
    except (IndexError, TypeError, ValueError):
        chosen = np.empty(0, dtype=np.int64)
    if chosen.ndim != 1 or not chosen.size:
        raise ModelError(f"sweeps must pick some of those from 0 to {count - 1}, got {brief(wanted)}")
    return [int(number) for number in chosen]
