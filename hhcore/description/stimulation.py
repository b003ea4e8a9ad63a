"""Inputs that act on a cell through the potential of the medium around it."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, brief
from .cell import Model, check_coordinates
from .fields import Number, PerCompartment, batch_shapes
from .geometry import Segments, compute_transfer_resistances, normalize_vectors
from .inputs import ExtracellularInput, _optional_name
from .values import Floats, Value, batch_shape, mapping, number, validate_directions, validate_vectors
from .waveforms import WaveformLike, as_waveform

_MV_PER_UM = 1e-3  # in a field of 1 V/m


class Vector(PerCompartment):
    """A position or a direction among `parameters`. As in a `PerCompartment`, its last axis is not a batch axis."""

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.values, dtype=dtype, copy=copy)


class _SpatialInput(ExtracellularInput):
    """An input whose potential depends on the coordinates of the compartments, and on one vector."""

    _VECTOR: ClassVar[str]

    def _set_fields(self, waveform: WaveformLike, name: object, vector: Floats, **numbers: Value) -> None:
        self._init(waveform=as_waveform(waveform), name=_optional_name(name), **numbers)
        shape = batch_shape({"its other numbers": self._shape, f"the batch of {self._VECTOR}": vector.shape[:-1]})
        self._set(**{self._VECTOR: vector}, _shape=shape)

    def replace(self, changes: Mapping[str, object]) -> Self:
        items = mapping("replace", changes).items()
        return super().replace({name: x.values if isinstance(x, PerCompartment) else x for name, x in items})

    def _own_numbers(self) -> dict[str, Number]:
        return super()._own_numbers() | {self._VECTOR: Vector(getattr(self, self._VECTOR))}

    def _check_model(self, model: Model) -> None:
        check_coordinates(model, type(self).__name__)


class ExtracellularCurrent(_SpatialInput):
    """A point electrode at `position` (µm) that passes `waveform` nA into a medium of `conductivity` S/m.

    A negative current is cathodic. Axes of `position` before its last are a batch.
    """

    _VECTOR = "position"

    position: Floats
    conductivity: Value

    def __init__(
        self, waveform: WaveformLike, position: ArrayLike, conductivity: ArrayLike = 0.3, *, name: str | None = None
    ) -> None:
        conductivity = number("ExtracellularCurrent conductivity", conductivity, "S/m", "positive")
        position = validate_vectors("ExtracellularCurrent position", position)
        self._set_fields(waveform, name, position, conductivity=conductivity)

    @property
    def _recordable(self) -> tuple[str, ...]:
        return ("current",)

    def _compute_potentials(self, get_segments: Callable[[], Segments]) -> Floats:
        return compute_transfer_resistances(get_segments(), self.position, self.conductivity, "point")


class UniformField(_SpatialInput):
    """An electric field of `waveform` V/m along `direction`, whose axes before its last are a batch."""

    _VECTOR = "direction"

    direction: Floats

    def __init__(self, waveform: WaveformLike, direction: ArrayLike, *, name: str | None = None) -> None:
        self._set_fields(waveform, name, validate_directions("UniformField direction", direction))

    def _compute_potentials(self, get_segments: Callable[[], Segments]) -> Floats:
        products = get_segments().midpoints * normalize_vectors(self.direction)[..., None, :]
        return np.asarray(-_MV_PER_UM * products.sum(axis=-1))


class ExtracellularPotential(ExtracellularInput):
    """An extracellular potential of `waveform` times `values` mV. `values` is a `PerCompartment` for the whole cell."""

    values: PerCompartment

    def __init__(self, waveform: WaveformLike, values: PerCompartment, *, name: str | None = None) -> None:
        if not isinstance(values, PerCompartment):
            raise ModelError(f"ExtracellularPotential values must be a PerCompartment, got {brief(values)}")
        self._init(waveform=as_waveform(waveform), name=_optional_name(name))
        self._set(values=values, _shape=batch_shape({"waveform": self._shape} | batch_shapes({"values": values})))

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A plain array for the flat name of `values` stands for its `PerCompartment`."""
        values = mapping("replace", changes).get(name := f"{self.name}.values")
        is_plain = name in changes and not isinstance(values, PerCompartment)
        return super().replace({**changes, name: PerCompartment(changes[name])} if is_plain else changes)

    def _own_numbers(self) -> dict[str, Number]:
        return {"values": self.values}

    def _check_model(self, model: Model) -> None:
        if (count := self.values.values.shape[-1]) != model.compartments:
            raise ModelError(
                f"ExtracellularPotential has {count} values, and the cell has {model.compartments} compartments"
            )

    def _compute_potentials(self, get_segments: Callable[[], Segments]) -> Floats:
        return self.values.values
