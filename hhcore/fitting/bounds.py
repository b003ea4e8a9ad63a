"""The mapping between the unit cube, in which a fit searches, and the bounds of its parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..description.cell import Model, membranes_of
from ..description.fields import Number, PerCompartment, numbers_in
from ..description.inputs import Input
from ..description.parameter_names import find_owning_input, get_parameter_entries, validate_parameter_names
from ..description.probes import Probes, find_probe_parameter, replace_probe_parameters
from ..description.values import Floats, batch_shape, mapping, number
from ..errors import ModelError, brief
from ..formula.expression import walk
from .formula_offsets import find_formulas

_LOG_SCALE_RATIO = 10.0  # a wider range of positive values is searched on a logarithmic scale


type Limit = ArrayLike | PerCompartment


class Bounds:
    """`inputs` and `probes` are those of all targets.

    A *point* has a coordinate from 0 to 1 for each scalar, and for each value of a `PerCompartment` or of positions.
    """

    def __init__(
        self,
        bounds: Mapping[str, tuple[Limit, Limit]],
        model: Model,
        inputs: Sequence[Input],
        probes: Probes | None = None,
    ) -> None:
        self.names = validate_parameter_names(list(mapping("bounds", bounds)))
        self.lengths: dict[str, int] = {}  # of the names that are `PerCompartment`
        self.slices: dict[str, slice] = {}  # the coordinates of each name
        self.shapes: dict[str, tuple[int, ...]] = {}  # of the names of a probe, and of an input's vectors
        self.inputs, self.probes, columns, self.size = inputs, probes or {}, [], 0
        for name in self.names:
            if parameter := find_probe_parameter(name, self.probes, model, inputs):
                self.shapes[name], length = parameter.shape, math.prod(parameter.shape)
                limits = _validate_probe_limits(name, bounds[name], parameter.shape, self.probes)
                columns.append([*limits, np.reshape(parameter.value, (-1, length)).mean(axis=0)])
                self.slices[name], self.size = slice(self.size, self.size + length), self.size + length
                continue
            owner = find_owning_input(name, model, inputs)
            value = owner.parameters[name] if owner else _get_fittable_value(model, name, inputs)
            count = value.values.shape[-1] if isinstance(value, PerCompartment) else None
            if count and owner:
                self.shapes[name] = (count,)
            elif count:
                self.lengths[name] = count
            limits = _validate_limits(name, bounds[name], count)
            batch = limits.reshape(2, *[1] * len((owner or model)._shape), -1)
            try:
                (owner or model).replace({name: PerCompartment(batch) if count else batch[..., 0]})
            except ModelError as error:
                raise ModelError(f"the bounds of {name} are outside its valid range: {error}") from None
            length = limits.shape[1]
            columns.append([*limits, np.reshape(numbers_in(value), (-1, length)).mean(axis=0)])
            self.slices[name], self.size = slice(self.size, self.size + length), self.size + length
        self.low, self.high, model_values = np.concatenate(columns, axis=1)

        # A parameter in an exponent already has a multiplicative effect.
        exponents = _find_exponent_symbols(model)
        is_exponent = self.join({name: name.rpartition("/")[2] in exponents for name in self.names}) > 0
        self._is_log = (self.low > 0) & (self.high > _LOG_SCALE_RATIO * self.low) & ~is_exponent
        self._origin, self._width = self._transform(self.low), self._transform(self.high) - self._transform(self.low)
        self.model_point = self.get_point(model_values)

    def get_point(self, values: Floats) -> Floats:
        """Return the point within the bounds that is nearest to `values`."""
        point: Floats = (self._transform(np.clip(values, self.low, self.high)) - self._origin) / self._width
        return point

    def split(self, array: Floats) -> dict[str, Floats]:
        """Split the last axis of `array` by name. A `PerCompartment` keeps that axis, and positions get (row, 3)."""
        shapes = {name: (length,) for name, length in self.lengths.items()} | self.shapes
        return {name: array[..., x].reshape(array.shape[:-1] + shapes.get(name, ())) for name, x in self.slices.items()}

    def join(self, arrays: Mapping[str, ArrayLike]) -> Floats:
        """Return a value for each coordinate. It is 0 for a name that `arrays` lacks."""
        joined = np.zeros(self.size)
        for name, array in arrays.items():
            joined[self.slices[name]] = np.ravel(array)
        return joined

    def get_parameters(self, point: Floats) -> dict[str, Number]:
        values = self.split(self.get_values(point))
        return {
            name: PerCompartment(x) if name in self.lengths else x if x.ndim else float(x) for name, x in values.items()
        }

    def get_values(self, points: Floats) -> Floats:
        scaled = self._origin + self._width * points
        clipped = np.clip(np.exp(scaled, out=scaled, where=self._is_log), self.low, self.high)
        return np.where(points <= 0, self.low, np.where(points >= 1, self.high, clipped))

    def get_derivatives(self, points: Floats) -> Floats:
        """Return the derivative of each value with respect to its coordinate."""
        derivatives: Floats = self._width * np.where(self._is_log, self.get_values(points), 1.0)
        return derivatives

    def sample_points(self, count: int, random: np.random.Generator) -> Floats:
        """Return a Latin hypercube sample of `count` points."""
        cells = random.permuted(np.tile(np.arange(count)[:, None], self.size), axis=0)
        points: Floats = (cells + random.random(cells.shape)) / count
        return points

    def _transform(self, values: Floats) -> Floats:
        scaled: Floats = np.log(values, out=np.array(values), where=self._is_log)
        return scaled


def _get_fittable_value(model: Model, name: str, inputs: Sequence[Input]) -> Number:
    """The value of `name` in its first region. A fit assigns one value to all, so they must have the same form."""
    entries = get_parameter_entries(model, name, inputs)
    if len({x.values.shape[-1] if isinstance(x, PerCompartment) else None for x in entries.values()}) > 1:
        raise ModelError(
            f"{name} is not a PerCompartment of one length in all regions; name each of {', '.join(entries)} in bounds"
        )
    if formulas := find_formulas(model, name):
        raise ModelError(
            f"fitting {name} would overwrite the formula of {next(iter(formulas))} with a number; "
            "name the other regions in bounds, and give the formula a named parameter to fit"
        )
    return next(iter(entries.values()))


def _validate_probe_limits(name: str, pair: Any, shape: tuple[int, ...], probes: Probes) -> Floats:
    """As `_validate_limits`, for a parameter of `probes`. Each limit broadcasts to its `shape`."""
    if shape and isinstance(pair, Sequence | np.ndarray):
        arrays = [number(f"the bounds of {name}", limit) for limit in pair]
        if any(batch_shape({name: shape, "its bounds": np.shape(x)}) != shape for x in arrays):
            raise ModelError(f"the bounds of {name} must broadcast to its shape {shape}; got {brief(pair)}")
        pair = [np.broadcast_to(x, shape).ravel() for x in arrays]
    limits = _validate_limits(name, pair, math.prod(shape) if shape else None)
    try:
        replace_probe_parameters(probes, {name: limits[0].reshape(shape)})
    except ModelError as error:
        raise ModelError(f"the bounds of {name} are outside its valid range: {error}") from None
    return limits


def _validate_limits(name: str, pair: Any, length: int | None) -> Floats:
    """Return a row of lower and a row of upper bounds. `length` is that of a `PerCompartment`, or None for a scalar."""
    field = f"the bounds of {name}"
    if not (isinstance(pair, Sequence) or np.ndim(pair)) or len(pair) != 2:
        raise ModelError(f"{field} must be (low, high), with low below high; got {brief(pair)}")
    limits = np.empty((2, length or 1))
    for row, limit in zip(limits, pair, strict=True):
        checked = number(field, limit.values if isinstance(limit, PerCompartment) else limit)
        if np.shape(checked) not in ((), (length,)):
            expected = f"numbers or arrays of {length} values" if length else "numbers, since it is not PerCompartment"
            raise ModelError(f"{field} must be {expected}; got shape {np.shape(checked)}")
        row[:] = checked
    if np.any(limits[0] >= limits[1]):
        raise ModelError(f"{field} must be (low, high), with low below high; got {brief(pair)}")
    return limits


def _find_exponent_symbols(model: Model) -> frozenset[str]:
    formulas = (x for membrane in membranes_of(model) for x in membrane._contents.symbol_table.definitions.values())
    return frozenset().union(*(node.args[-1].symbols for node in walk(formulas) if node.op in ("exp", "pow")))
