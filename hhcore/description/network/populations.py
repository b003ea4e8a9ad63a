"""Groups of cells, and groups of spike trains."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ...errors import ModelError, brief, unknown_name
from ..base import Description
from ..cell import (
    Cell,
    Model,
    check_coordinates,
    checked_model,
    get_segments,
    membranes_of,
    morphology_of,
    validate_initial_values,
)
from ..fields import Number, PerCompartment, batch_shapes
from ..geometry import Segments
from ..inputs import CurrentDensity, Input, _surely_goes_negative, checked_inputs
from ..location import Location, checked_location, place_on
from ..membrane import Membrane
from ..parameter_names import find_owning_input, get_parameter_entries
from ..periaxonal import PERIAXONAL_V
from ..regions import in_region
from ..values import Floats, Value, batch_shape, integer, number, read_only, scalar, series, validate_vectors
from ..waveforms import Noise, Sampled, ScaledNoise, Waveform, WaveformLike, Windowed, as_waveform

MAX_SIZE = 2**31 - 1

_ORTHOGONALITY_TOLERANCE = 2e-3  # admits matrices that are rounded to three decimals
_MAX_RATE = 1e9  # Hz; the spikes of one step must fit in memory


class Group(Description):
    """Anything that a network names, and that spikes can leave."""

    size: int
    _shape: tuple[int, ...] = ()  # of its batch of networks

    @property
    def _parameters(self) -> Mapping[str, Number]:
        return {}

    def _replace(self, changes: Mapping[str, object]) -> Self:
        raise unknown_name("parameter", min(changes), self._parameters)


class Population(Group):
    """`size` cells of one `model`. The last batch axis of every array runs over the cells, with length 1 or `size`.

    inputs, initial, threshold: as for `simulate`.
    source: the location at which spikes are detected, and from which connections start.
    positions, rotations: the placement in space. Point x of cell k lies at `rotations[k] @ x + positions[k]` (µm).
    """

    model: Model
    inputs: tuple[Input, ...]
    initial: Number | Mapping[str, Number] | None
    threshold: Value | None
    source: Location
    positions: Floats | None
    rotations: Floats | None

    def __init__(
        self,
        model: Model,
        size: int,
        inputs: Input | Iterable[Input] = (),
        *,
        initial: Mapping[str, Any] | ArrayLike | PerCompartment | None = None,
        threshold: ArrayLike | None = None,
        source: Location = None,
        positions: ArrayLike | None = None,
        rotations: ArrayLike | None = None,
    ) -> None:
        self._set(
            model=checked_model(model),
            size=integer("a Population's size", size, 1, MAX_SIZE),
            inputs=checked_inputs(model, inputs),
            initial=validate_initial_values(model, _convert_tree_state(model, initial)),
            threshold=None if threshold is None else number("threshold", threshold, "mV"),
            source=checked_location(source),
            positions=None if positions is None else validate_vectors("positions", positions),
            rotations=None if rotations is None else _validate_rotations(rotations),
        )
        place_on(morphology_of(model), source)
        starts = self.initial if isinstance(self.initial, Mapping) else {"v": self.initial}
        shapes = {"the model": model._shape}
        shapes |= {f"input {index} ({type(item).__name__})": item._shape for index, item in enumerate(self.inputs)}
        shapes |= batch_shapes({"threshold": self.threshold} | {f"initial {name}": x for name, x in starts.items()})
        for field, array, axis_count in (("positions", self.positions, 1), ("rotations", self.rotations, 2)):
            if array is not None:
                check_coordinates(model, f"Population({field}=)")
                shapes[f"the batch of {field}"] = array.shape[:-axis_count]
        self._set(_shape=leading_shape(shapes, self.size, "cells"))

    def _compute_segments(self, feature: str) -> Segments:
        """Return the compartments in space. The last batch axis, if there is one, is the cell."""
        return get_segments(self.model, feature).transform(self.rotations, self.positions)

    @property
    def _parameters(self) -> Mapping[str, Number]:
        return {name: x for owner in (self.model, *self.inputs) for name, x in owner.parameters.items()}

    def _replace(self, changes: Mapping[str, object]) -> Self:
        """The model, or an input, that gets no new value remains the same object."""
        model_changes: dict[str, object] = {}
        input_changes: dict[str | None, dict[str, object]] = {}
        for name, value in changes.items():
            if owner := find_owning_input(name, self.model, self.inputs):
                input_changes.setdefault(owner.name, {})[name] = value
            else:
                model_changes[name] = value
        try:
            model = self.model.replace(model_changes) if model_changes else self.model
        except ModelError:
            for name in model_changes:
                if not any(name.rpartition("/")[2] in x._replaceable for x in membranes_of(self.model)):
                    get_parameter_entries(self.model, name, self.inputs)  # its error suggests the inputs' names too
            raise
        inputs = [x.replace(input_changes[x.name]) if x.name in input_changes else x for x in self.inputs]
        return self._with(model=model, inputs=inputs)


class SpikeSource(Group):
    """A source for each train in `times`, a list of arrays of spike times (ms). The networks of a batch share them.

    If they are the start of longer trains, `known_until` (ms) is the time at which a run must end at the latest.
    """

    times: tuple[Floats, ...]
    known_until: float | None

    def __init__(self, times: Iterable[ArrayLike], *, known_until: float | None = None) -> None:
        limit = None if known_until is None else scalar("SpikeSource known_until", known_until, "ms", "positive")
        self._set(known_until=limit)
        is_list = isinstance(times, Iterable) and not isinstance(times, str) and getattr(times, "shape", None) != ()
        trains = list(times) if is_list else []
        if not trains or any(np.isscalar(train) for train in trains):
            raise ModelError(f"a SpikeSource needs a list of trains, such as [[5, 12], [7]]; got {brief(times)}")
        checked = (series(f"SpikeSource train {index}", x, "ms", "non-negative") for index, x in enumerate(trains))
        self._set(times=tuple(read_only(np.sort(train)) for train in checked), size=len(trains))


class PoissonSource(Group):
    """`size` independent Poisson trains at `rate` Hz: a number, an array whose last axis is the source, or a waveform.

    The trains depend on `seed` and on the name that the network gives them. Where a waveform is negative, the
    rate is zero.
    """

    rate: Value | Waveform
    seed: int

    def __init__(self, size: int, rate: WaveformLike, *, seed: int = 0) -> None:
        self._set(
            size=integer("a PoissonSource's size", size, 1, MAX_SIZE),
            rate=rate if isinstance(rate, Waveform) else number("PoissonSource rate", rate, "Hz", "non-negative"),
            seed=integer("PoissonSource seed", seed, 0, 2**64 - 1),
        )
        if isinstance(self.rate, Waveform) and _surely_goes_negative(self.rate):
            raise ModelError(f"PoissonSource rate must not be negative, got {brief(rate)}")
        if any(_estimate_magnitude(term) > _MAX_RATE for term in as_waveform(self.rate)._terms):
            raise ModelError(f"PoissonSource rate must be at most {_MAX_RATE:g} Hz, got {brief(rate)}")
        self._set(_shape=leading_shape({"rate": as_waveform(self.rate)._shape}, self.size, "sources"))

    @property
    def _stream_seed(self) -> int:
        """Apart from that of any `Noise` with the same seed."""
        return self.seed ^ 0x9E3779B97F4A7C15

    @property
    def _parameters(self) -> Mapping[str, Number]:
        return {} if isinstance(self.rate, Waveform) else {"rate": self.rate}

    def _replace(self, changes: Mapping[str, object]) -> Self:
        if unknown_names := changes.keys() - {"rate"}:
            raise unknown_name("parameter", min(unknown_names), ["rate"])
        return self._with(**changes)


def as_cells(group: Group) -> Population:
    """A source counts as a membrane with no channels, whose input is its rate."""
    if isinstance(group, Population):
        return group
    inputs = [CurrentDensity(group.rate)] if isinstance(group, PoissonSource) else []
    return Population(Membrane([]), group.size, inputs, initial=0.0)


def first_stream(name: str) -> int:
    """The random stream of the first member of the population `name`. The others follow on."""
    return zlib.crc32(name.encode()) >> 1 << 32


def leading_shape(shapes: Mapping[str, tuple[int, ...]], count: int, noun: str) -> tuple[int, ...]:
    """Return the batch shape of arrays whose last axis has length 1 or `count`. `noun` names that axis in errors."""
    for field, shape in shapes.items():
        if shape and shape[-1] not in (1, count):
            raise ModelError(
                f"{field} has shape {shape}, and there are {count} {noun}. The last axis must have length 1 or "
                f"{count}; for a batch of networks, add axes before it, as in values[:, None]"
            )
    return batch_shape({field: shape[:-1] for field, shape in shapes.items()})


def _validate_rotations(rotations: object) -> Floats:
    """A matrix that is not orthogonal would change the lengths of compartments. Reflections are allowed."""
    matrices = np.asarray(number("rotations", rotations))
    if matrices.shape[-2:] != (3, 3):
        raise ModelError(f"rotations must have a 3 by 3 matrix on its last two axes, got shape {matrices.shape}")
    if not (error := np.abs(matrices @ matrices.swapaxes(-1, -2) - np.eye(3)).max()) <= _ORTHOGONALITY_TOLERANCE:
        raise ModelError(f"rotations must be orthogonal matrices, and R @ R.T differs from the identity by {error:.3g}")
    return matrices


def _estimate_magnitude(term: Waveform) -> float:
    """The scale of the values of a simple waveform. One of an unknown kind is refused when it is laid out."""
    match term:
        case Windowed():
            return float(np.max(np.abs(term.amplitude)))
        case Sampled():
            return float(np.max(np.abs(term.values)))
        case Noise():
            return float(np.max(np.abs(term.mean) + term.sigma))
        case ScaledNoise():
            return float(np.max(np.abs(term.factor))) * _estimate_magnitude(term.noise)
    return 0.0


def _convert_tree_state(model: Model, initial: Any) -> Any:
    """The `State` of a cable or a tree as a mapping, and anything else as it is."""
    if not getattr(initial, "_has_compartments", False):
        return initial
    initial._check_compatible(model)
    assert isinstance(model, Cell)
    assert model.morphology
    names = [(*in_region(model.membrane, x)._contents.state_names, PERIAXONAL_V) for x in model.morphology.regions]
    return {
        name: PerCompartment(values[..., np.repeat([name in states for states in names], model.branch_compartments)])
        for name, values in initial._values.items()
    }
