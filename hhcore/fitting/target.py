"""Data for a model to match."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..description.base import Description
from ..description.fields import Number, plain_number
from ..description.inputs import Input
from ..description.location import Location, checked_sites
from ..description.probes import FieldProbe, Probes, validate_probes
from ..description.values import Floats, Value, all_of, batch_shape, number, read_only, scalar, series
from ..errors import ModelError, brief
from ..simulation.start import get_initial_shapes
from ..simulation.state import State

_TIME_TOLERANCE = 1e-9  # ms: the rounding error of a sample time


class Target(Description):
    """The `values` that were measured at the times `t` (ms) under `inputs`.

    values: shaped sweeps + sites + (time,), as a result is; the sweeps' axes are the batch of `inputs`. NaN
        leaves a sample out.
    name, at: what was measured and where, as `record` and `at` of `simulate` take them.
    probe: what was measured, in place of `at`; its rows take the place of the sites. `name` ("probe" by default) is
        then the prefix of its flat names, such as "probe.conductivity".
    weight: of each squared difference; it broadcasts to `values`, and 0 leaves a sample out.
    initial: as for `simulate`.
    features: names of features to compare in place of the samples, found in `window` (start and stop, ms).
        Spikes cross `threshold` (mV), or else one given to the model; otherwise they are found by shape.
    """

    inputs: tuple[Input, ...]
    t: Floats
    values: Floats
    name: str
    at: Location | list[Location]
    weight: Value
    initial: State | Mapping[str, Number] | Number | None
    features: tuple[str, ...] | None
    window: tuple[float, float] | None
    threshold: float | None
    probe: FieldProbe | None
    _shape: tuple[int, ...]  # of the sweeps

    def __init__(
        self,
        inputs: Input | Iterable[Input],
        t: ArrayLike,
        values: ArrayLike,
        *,
        name: str = "v",
        at: Any = None,
        weight: ArrayLike = 1.0,
        initial: State | Mapping[str, ArrayLike] | ArrayLike | None = None,
        features: str | Iterable[str] | None = None,
        window: tuple[float, float] | None = None,
        threshold: float | None = None,
        probe: FieldProbe | None = None,
    ) -> None:
        if not isinstance(name, str):
            raise ModelError(f"Target name must be one name that can be recorded, such as 'v', got {brief(name)}")
        locations, sites = checked_sites("Target at", at)
        if probe is not None:
            name = "probe" if name == "v" else name
            sites = (validate_probes({name: probe}, None)[name]._row_count,)
            if at is not None:
                raise ModelError("a Target takes either at= or probe=, and not both")
        self._set(
            probe=probe,
            inputs=all_of("Target inputs", () if inputs is None else inputs, Input),
            t=_check_times(t),
            values=checked_samples("Target values", values),
            name=name,
            at=locations if sites and probe is None else locations[0],
            weight=number("Target weight", weight, "", "non-negative"),
            initial=_check_initial(initial),
            features=None if features is None else all_of("Target features", features, str),
            window=None if window is None else checked_window(window),
            threshold=None if threshold is None else scalar("Target threshold", threshold, "mV"),
        )
        self._set(_shape=self._check_sweep_shape((*sites, len(self.t))))
        if not self._weights.any():
            raise ModelError("a Target needs a sample that has a value and a weight above zero")
        if self.features is None and (window is not None or threshold is not None):
            raise ModelError("Target window and threshold belong to features=; leave samples out with weight=")
        if self.features is not None and (not self.features or name != "v"):
            raise ModelError("Target features needs at least one name, and the values must be those of 'v'")

    @property
    def _probes(self) -> Probes:
        return {self.name: self.probe} if self.probe else {}

    @property
    def _weights(self) -> Floats:
        """Of each sample, shaped as `values`."""
        return np.where(np.isnan(self.values), 0.0, self.weight)

    def _crop(self, start: float, stop: float) -> Target:
        """Return the target with only the samples from `start` to `stop` (ms). Its inputs and initial state stay."""
        is_inside = (self.t >= start - _TIME_TOLERANCE) & (self.t <= stop + _TIME_TOLERANCE)
        if is_inside.sum() < 2:
            raise ModelError(f"window must contain two or more sample times, but it contains {is_inside.sum()}")
        weight = np.asarray(self.weight)
        cropped_weight = weight[..., is_inside] if weight.shape[-1:] == self.t.shape else self.weight
        return self._with(t=self.t[is_inside], values=self.values[..., is_inside], weight=cropped_weight)

    def _check_sweep_shape(self, trailing: tuple[int, ...]) -> tuple[int, ...]:
        shape = self.values.shape
        if shape[-len(trailing) :] != trailing:
            raise ModelError(f"Target values must end in the shape {trailing} of its sites and times, got {shape}")
        if batch_shape({"Target values": shape, "weight": np.shape(self.weight)}) != shape:
            raise ModelError(f"Target weight has shape {np.shape(self.weight)}, and its values have only {shape}")
        shapes = {f"input {index}": item._shape for index, item in enumerate(self.inputs)} | {
            "probe": getattr(self.probe, "_shape", ())
        }
        if self.initial is not None:
            shapes |= get_initial_shapes(self.initial if isinstance(self.initial, Mapping) else {"v": self.initial})
        sweeps = shape[: -len(trailing)]
        if batch_shape({"Target sweeps": sweeps, **shapes}) != sweeps:
            raise ModelError(
                f"Target inputs make a batch of {batch_shape(shapes)}, but its values have the batch shape {sweeps}"
            )
        return sweeps

    def _arguments(self) -> dict[str, Any]:
        arguments = super()._arguments()
        return arguments | {"initial": self.initial} if isinstance(self.initial, State) else arguments


def create_windowed_target(inputs: Any, t: Floats, values: Floats, **options: Any) -> Target:
    """As `Target`, but a `window` without `features` crops the samples."""
    if options.get("features") is not None or options.get("window") is None:
        return Target(inputs, t, values, **options)
    start, stop = checked_window(options.pop("window"))
    return Target(inputs, t, values, **options)._crop(start, stop)


def checked_samples(field: str, values: object) -> Floats:
    """Validate `values` as `number` does, but allow NaN, which marks a missing sample."""
    if type(values) is float and not math.isinf(values):
        return read_only(np.array(values))
    missing: Any = False
    if type(values) in (np.ndarray, list, tuple):
        with contextlib.suppress(TypeError, ValueError):  # `number` raises the error
            missing = np.isnan(values)  # type: ignore[call-overload]
    if not np.count_nonzero(missing):
        return read_only(np.asarray(number(field, values)))
    checked = number(field, np.where(missing, 0.0, values))  # type: ignore[call-overload]
    return read_only(np.where(missing, np.nan, checked))


def _check_times(t: object) -> Floats:
    times = series("Target t", t, "ms", "non-negative")
    if len(times) < 2 or np.any(np.diff(times) <= 0):
        raise ModelError(f"Target t must be two or more increasing times, got {brief(t)}")
    return times


def _check_initial(initial: object) -> State | Mapping[str, Number] | Number | None:
    if initial is None or isinstance(initial, State):
        return initial
    if isinstance(initial, Mapping):
        return MappingProxyType({name: plain_number(f"Target initial {name}", x) for name, x in initial.items()})
    return plain_number("Target initial", initial, "mV")


def checked_window(window: object) -> tuple[float, float]:
    limits = series("Target window", window, "ms")
    if len(limits) != 2 or limits[0] >= limits[1]:
        raise ModelError(f"Target window must be a start and a later stop in ms, got {brief(window)}")
    return float(limits[0]), float(limits[1])
