"""The validated arguments of a run: method, clock, what to record and where."""

import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._equations.specialization import get_system
from ..description.cell import Model, membranes_of, morphology_of
from ..description.inputs import Input, check_events_known
from ..description.location import Location, checked_sites, is_all_sites, place_on, places_on
from ..description.membrane import Membrane
from ..description.periaxonal import PERIAXONAL_V
from ..description.regions import in_region
from ..description.values import Floats, Value, all_of, integer, number, scalar
from ..description.waveforms import Sampled
from ..errors import ModelError, brief, unknown_name

if TYPE_CHECKING:
    from ..description.probes import Probes

MEMBRANE_CURRENT = "membrane_current"
METHODS = ("second_order", "backward_euler", "adaptive")
DTYPES = ("float64", "float32")
_ERROR_MODES = ("raise", "mask")
DEFAULT_DT = 0.025  # ms
DEFAULT_ACCURACY = 1e-5
NO_STEPS = object()  # a `duration` for a request that only describes the current state
MAX_STEPS = 2**40  # beyond this a float cannot resolve a time within a step to four digits


def validate_method(method: object) -> str:
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    return method


def has_white_noise(inputs: Iterable[Input]) -> bool:
    """Return whether a waveform of `inputs` has a `Noise` term with tau=0, which needs a fixed step."""
    return any(item.waveform._has_white_noise() for item in inputs if hasattr(item, "waveform"))


def needs_fixed_step(model: Model, inputs: Sequence[Input]) -> bool:
    """Return whether `model` is stochastic, or `inputs` have white noise: `Noise`, or its samples at DEFAULT_DT."""
    seeds = (getattr(getattr(item, "receptor", None), "seed", None) for item in inputs)
    if any(x._contents.is_stochastic for x in membranes_of(model)) or any(seed is not None for seed in seeds):
        return True
    terms = (term for item in inputs if hasattr(item, "waveform") for term in item.waveform._terms)
    return has_white_noise(inputs) or any(isinstance(x, Sampled) and x._is_white_at(DEFAULT_DT) for x in terms)


def validate_accuracy(method: str, accuracy: object, inputs: Iterable[Input]) -> float | None:
    """Return None for a fixed step."""
    if method != "adaptive":
        if accuracy is not None:
            raise ModelError(f"accuracy= belongs to method='adaptive'; the accuracy of {method} is set by dt")
        return None
    if has_white_noise(inputs):
        raise ModelError("method='adaptive' cannot follow white noise; use 'second_order', or give the Noise a tau")
    checked = DEFAULT_ACCURACY if accuracy is None else scalar("accuracy", accuracy, "", "positive")
    if not 1e-12 <= checked <= 0.01:
        raise ModelError(f"accuracy must be from 1e-12 to 0.01, got {checked:g}")
    return checked


def validate_device(device: object, dtype: object, method: str) -> tuple[str, str]:
    """Return the names of `device` and `dtype`."""
    if not isinstance(device, str) or not (device == "cpu" or re.fullmatch("cuda(:[0-9]{1,4})?", device)):
        raise ModelError(f"device must be 'cpu', 'cuda' or 'cuda:N', got {brief(device)}")
    if not isinstance(dtype, str) or dtype not in DTYPES:
        raise unknown_name("dtype", dtype, DTYPES)
    if device == "cpu" and dtype != "float64":
        raise ModelError(f"dtype={dtype!r} needs device='cuda'; the CPU computes in float64")
    if device != "cpu" and method == "adaptive":
        raise ModelError(f"device={device!r} does not support method='adaptive'; use 'second_order', or device='cpu'")
    return device, dtype


def validate_dt(dt: object) -> float:
    checked = scalar("dt", dt, "ms", "positive")
    if not 1e-12 <= checked <= 1e12:
        raise ModelError(f"dt must be from 1e-12 to 1e12 ms, got {checked:g}")
    return checked


class Settings(NamedTuple):
    """The arguments of `simulate` that stay the same from one run of a `Simulation` to the next."""

    method: str
    dt: float
    accuracy: float | None
    threads: int | None
    threshold: Value | None
    device: str = "cpu"
    dtype: str = "float64"

    @staticmethod
    def validate(
        inputs: Iterable[Input],
        *,
        dt: object,
        method: object,
        accuracy: object = None,
        threads: object = None,
        threshold: object = None,
        device: object = "cpu",
        dtype: object = "float64",
    ) -> "Settings":
        step, name = validate_dt(dt), validate_method(method)
        thread_count = None if threads is None else integer("threads", threads, 1)
        return Settings(
            name,
            step,
            validate_accuracy(name, accuracy, inputs),
            thread_count if device == "cpu" else 1,  # one thread drives a GPU
            None if threshold is None else number("threshold", threshold, "mV"),
            *validate_device(device, dtype, name),
        )


class _DefaultRecord(tuple[str, ...]):
    """The type of the default of `record`, which tells it from an equal argument."""

    __slots__ = ()


DEFAULT_RECORD = _DefaultRecord(["v"])


def resolve_record(record: Any, features: object) -> Any:
    """Return `record`, whose default is no trace if there are `features`."""
    return () if features is not None and isinstance(record, _DefaultRecord) else record


class RunOptions(NamedTuple):
    """The validated arguments `features`, `window` and `errors` of `simulate`."""

    features: tuple[str, ...] = ()
    window: tuple[float, float] | None = None
    masks_errors: bool = False

    @staticmethod
    def validate(features: Any, window: object, errors: object) -> "RunOptions":
        if not isinstance(errors, str) or errors not in _ERROR_MODES:
            raise unknown_name("value of errors", errors, _ERROR_MODES)
        if features is None:
            if window is not None:
                raise ModelError("window= is the interval in which features are measured, and needs features=")
            return RunOptions(masks_errors=errors == "mask")
        from .._features.names import validate_feature_names
        from .._features.window import validate_interval

        interval = None if window is None else validate_interval(window)
        return RunOptions(validate_feature_names(features), interval, errors == "mask")


DEFAULT_OPTIONS = RunOptions()


def count_steps(field: str, time: float, dt: float) -> int:
    """Return `time` (ms) as a whole number of steps."""
    steps = time / dt
    if steps > MAX_STEPS:
        raise ModelError(f"{field} {time:g} ms is {steps:.3g} steps of dt {dt:g} ms; the limit is {MAX_STEPS:.3g}")
    if abs(steps - round(steps)) > 1e-9 * steps:
        raise ModelError(
            f"{field} {time:.12g} ms is not a whole number of steps of dt {dt:.12g} ms; "
            f"the nearest that is would be {max(round(steps), 1) * dt:.12g} ms"
        )
    return round(steps)


def get_time_scale(dt: float) -> tuple[float, float]:
    """Return the multiplier and the divisor from steps to ms. Dividing makes 3 steps of 0.1 come out as 0.3."""
    per_ms = 1 / dt
    return (1, round(per_ms)) if abs(per_ms - round(per_ms)) < 1e-15 * per_ms else (dt, 1)


def steps_to_time(steps: Any, dt: float) -> Any:
    """Return ms. An array is converted in place."""
    multiplier, divisor = get_time_scale(dt)
    if multiplier == 1:
        steps /= divisor
    else:
        steps *= multiplier
    return steps


@dataclasses.dataclass(frozen=True)
class Request:
    """Samples are taken at the start, after each `stride` steps, and at the end."""

    dt: float
    first_step: int
    duration: float
    steps: int
    stride: int
    names: tuple[str, ...]
    at: Location | list[Location]
    probes: "Probes" = dataclasses.field(default_factory=dict)

    @property
    def trace_names(self) -> tuple[str, ...]:
        """The names of all traces of the result: `names`, and then those of `probes`."""
        return (*self.names, *self.probes)

    def get_trace_shape(self, name: str) -> tuple[int, ...]:
        """Return the axes of a trace after the batch's."""
        return (*((self.probes[name]._row_count,) if name in self.probes else self.sites_shape), self.samples)

    @property
    def locations(self) -> list[Location]:
        return self.at if isinstance(self.at, list) else [self.at]

    @property
    def sites_shape(self) -> tuple[int, ...]:
        return (len(self.at),) if isinstance(self.at, list) else ()

    @property
    def samples(self) -> int:
        return -(-self.steps // self.stride) + 1

    @property
    def t(self) -> Floats:
        steps = np.arange(self.first_step, self.first_step + self.samples * self.stride, self.stride, dtype=float)
        times: Floats = steps_to_time(steps, self.dt)
        times[-1] = self.end
        return times

    @property
    def end(self) -> float:
        """ms; for a run from zero, the duration just as it was given."""
        return steps_to_time(self.first_step + self.steps, self.dt) if self.first_step else self.duration


def build_request(
    model: Model,
    inputs: Sequence[Input],
    dt: float,
    first_step: int,
    duration: object,
    record: object,
    at: Any,
    every: object,
    probes: "Probes | None" = None,
) -> Request:
    """Validate these arguments of `simulate`. `probes` must be valid."""
    duration = 0.0 if duration is NO_STEPS else scalar("duration", duration, "ms", "positive")
    steps = count_steps("duration", duration, dt)
    names = tuple(dict.fromkeys(all_of("record", () if record is None else record, str)))
    if every is None:
        stride = 1 if names or probes else max(steps, 1)
    else:
        stride = min(count_steps("every", scalar("every", every, "ms", "positive"), dt), steps)
    locations, site_axis = checked_sites("at", at, model)
    _check_names(model, inputs, names, locations, allows_missing=is_all_sites(at))
    check_events_known(inputs, first_step * dt + duration)
    if probes and (shared := probes.keys() & names):
        raise ModelError(f"{min(shared)!r} names both a probe and a recording; rename the probe")
    return Request(
        dt, first_step, duration, steps, stride, names, locations if site_axis else locations[0], probes or {}
    )


def resolve_probes(probes: object, model: object) -> "Probes":
    """Validate this argument of `simulate`. A run without probes does not import their descriptions."""
    if probes is None:
        return {}
    from ..description.probes import validate_probes

    return validate_probes(probes, model)


def get_probe_shapes(probes: "Probes | None") -> Mapping[str, tuple[int, ...]]:
    """Return the batch shape of each probe, by its description in an error."""
    return {f"the probe {name!r}": probe._shape for name, probe in (probes or {}).items()}


def get_membrane_at(model: Model, location: Location) -> Membrane:
    morphology = morphology_of(model)
    branch, _ = place_on(morphology, location)
    if isinstance(model, Membrane):
        return model
    return in_region(model.membrane, morphology.regions[branch] if morphology else "all")


def _check_names(
    model: Model, inputs: Sequence[Input], names: Sequence[str], locations: list[Location], allows_missing: bool
) -> None:
    """If `allows_missing`, a name need be at only one of `locations`."""
    potentials = ("v", PERIAXONAL_V) if getattr(model, "periaxonal", None) else ("v",)
    other_names = [name for name in names if name not in (*potentials, MEMBRANE_CURRENT)]
    if MEMBRANE_CURRENT in names and isinstance(model, Membrane):
        raise ModelError(f"{MEMBRANE_CURRENT} is in nA, and a Membrane has no size; use Cell.point")
    if not other_names:
        return
    branches = places_on(morphology_of(model), locations)[0].tolist()
    first_locations = dict(zip(reversed(branches), reversed(locations), strict=True))
    systems = {x: get_system(get_membrane_at(model, x)) for x in map(first_locations.get, dict.fromkeys(branches))}
    present_names = {name for system in set(systems.values()) for name in system.observables}
    input_names = [f"{item.name}.{quantity}" for item in inputs if item.name for quantity in item._recordable]
    for name in other_names:
        owner, _, quantity = name.partition(".")
        if name in input_names and quantity == "current" and isinstance(model, Membrane):
            raise ModelError(
                f"{name} is in nA, and a Membrane has no size; record {owner}.current_density, or use Cell.point"
            )
        for location, system in systems.items():
            if name in system.observables and name in input_names:
                raise ModelError(f"{owner!r} names both a channel and a voltage clamp or other input; rename one")
            if name in system.observables or name in input_names or (allows_missing and name in present_names):
                continue
            if any(name in get_system(other).observables for other in membranes_of(model)):
                where = "the default location" if location is None else location
                raise ModelError(f"{name} cannot be recorded at {where}: no {owner} is there")
            if name == PERIAXONAL_V:
                raise ModelError(f"{name} cannot be recorded: the model has no layer; see Cell(periaxonal=)")
            raise unknown_name("name to record", name, [*system.observables, *input_names, MEMBRANE_CURRENT])
