"""Arguments that take a number, the text of a formula, or a value for each compartment."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, brief
from ..formula.parser import parse
from .base import Description
from .constants import ZERO_CELSIUS
from .values import Floats, Sign, Value, anywhere, identifier, mapping, number

VARIABLES = ("v", "temperature", "distance", "diameter")  # mV, °C, µm, µm
# NEURON's `area` (µm²) and `diam` (the mean, µm). A point cell has them too, as a sphere.
AREA, MEAN_DIAMETER = "compartment.area", "compartment.diameter"
GEOMETRY = ("distance", "diameter", AREA, MEAN_DIAMETER)
# A model's own name may hide any other built-in one.
PRE_SUFFIX = "_pre"  # of a variable of the cell at the other end of a graded synapse or a gap junction
V_PRE = f"v{PRE_SUFFIX}"
RESERVED = (*VARIABLES, "exp", "log", "sqrt", "abs", "min", "max", "tanh", "sinh", "cosh", "exprel")


class PerCompartment(Description):
    """A separate value for each compartment, for use in place of a parameter of a cell's membrane.

    The last axis of `values` runs over the compartments that the membrane covers, in the cell's order. Any axes before
    it form a batch.
    """

    values: Floats

    def __init__(self, values: ArrayLike) -> None:
        checked = number("PerCompartment values", values)
        if not isinstance(checked, np.ndarray):
            raise ModelError(f"PerCompartment needs an array with a value for each compartment, got {brief(values)}")
        self._set(values=checked)


type Number = Value | PerCompartment
type FormulaLike = str | ArrayLike | PerCompartment
type Formula = str | Number


def is_unbatched_per_compartment(value: object) -> TypeGuard[PerCompartment]:
    return isinstance(value, PerCompartment) and value.values.ndim == 1


def plain_number(field: str, value: object, unit: str = "", sign: Sign = "any") -> Number:
    if isinstance(value, PerCompartment):
        number(field, value.values, unit, sign)
        return value
    return number(field, value, unit, sign)


def formula(field: str, value: object, unit: str = "", sign: Sign = "any") -> Formula:
    """A checked number or array, or text that parses. `sign` applies to text that is a constant too."""
    if callable(value):
        raise ModelError(f"{field} must be a number or the text of a formula such as '4*exp(-v/18)', not code")
    if not isinstance(value, str):
        return plain_number(field, value, unit, sign)
    try:
        expression = parse(str(value))
    except ModelError as error:
        raise ModelError(f"{field}: {error}") from None
    if expression.is_constant:
        number(field, expression.value, unit, sign)
    return str(value)


def optional_formula(field: str, value: object, unit: str = "", sign: Sign = "any") -> Formula | None:
    return None if value is None else formula(field, value, unit, sign)


def celsius(field: str, value: object) -> Formula:
    """A temperature in °C that a living membrane could have."""
    checked = formula(field, value, "°C")
    values = checked if isinstance(checked, float) else numbers_in(checked)
    if anywhere((values <= -ZERO_CELSIUS) | (values > 200)):
        raise ModelError(f"{field} must be in °C, above absolute zero and at most 200, got {brief(value)}")
    return checked


def named_formulas(owner: str, table: str, values: object, taken: Collection[str]) -> Mapping[str, Formula]:
    """The `parameters`, `define` or `states` of a part, none of them named as something `taken`."""
    checked = {}
    for name, value in mapping(f"{owner}: {table}", {} if values is None else values).items():
        if identifier(f"{owner}: a name in {table}", name) in RESERVED or name in taken:
            raise ModelError(f"{owner}: {name!r} is reserved or already defined; rename it in {table}")
        checked[name] = formula(f"{owner}.{name}", value)
    return MappingProxyType(checked)


def numbers_in(value: Formula | None) -> Floats:
    """For a check of their range. A formula's are known only on a cell, so it has none here."""
    if isinstance(value, str) and parse(value).is_constant:
        return np.array(parse(value).value)
    if value is None or isinstance(value, str):
        return np.empty(0)
    return np.asarray(value.values if isinstance(value, PerCompartment) else value)


def batch_shapes(fields: Mapping[str, object]) -> dict[str, tuple[int, ...]]:
    """Of those fields that make a batch."""
    shapes = {name: value.shape for name, value in fields.items() if isinstance(value, np.ndarray)}
    return shapes | {name: x.values.shape[:-1] for name, x in fields.items() if isinstance(x, PerCompartment)}
