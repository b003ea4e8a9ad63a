"""Checks that turn what a user passed into plain numbers, arrays and names."""

import keyword
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..errors import ModelError, brief

type Floats = NDArray[np.float64]
type Integers = NDArray[np.int64]
type Value = float | Floats  # an array stands for a batch
type Sign = Literal["any", "non-negative", "positive"]

_QUANTITY_MARKS = ("units", "unit", "dimensionality", "dim")  # pint, astropy, quantities, Brian
_MAX_BATCH_AXES = 16


def number(field: str, value: object, unit: str = "", sign: Sign = "any", *, unbounded: bool = False) -> Value:
    """A float, or a read-only float64 copy of an array. `unbounded` admits +inf."""
    if type(value) is float or (type(value) is int and abs(value) < 2**63):
        checked: Value = float(value)
        low = high = float(value)
    else:
        array = _real_array(field, value, unit)
        checked = array if array.ndim else float(array)
        low, high = float(array.min()), float(array.max())
    if not (low > -math.inf and (unbounded or high < math.inf)):
        raise ModelError(f"{field} must be finite, got {high if low > -math.inf else low}")
    if (sign == "positive" and low <= 0) or (sign == "non-negative" and low < 0):
        raise ModelError(f"{field} must be {sign}, got {low:g} {unit}".rstrip())
    return checked


def scalar(field: str, value: object, unit: str = "", sign: Sign = "any") -> float:
    """One finite float, for what the members of a batch must share."""
    # A float32 stands for the decimal that it prints as: its 0.025 must still divide 10.
    checked = number(field, float(str(value)) if isinstance(value, np.float32) else value, unit, sign)
    if not isinstance(checked, float):
        raise ModelError(f"{field} must be one number, got an array of shape {checked.shape}")
    return checked


def series(field: str, value: object, unit: str = "", sign: Sign = "any") -> Floats:
    """A one-dimensional array, perhaps empty, that is data rather than a batch."""
    if (isinstance(value, list | tuple) and not value) or getattr(value, "shape", None) == (0,):
        return read_only(np.empty(0))
    checked = np.atleast_1d(number(field, value, unit, sign))
    if checked.ndim != 1:
        raise ModelError(f"{field} must be one-dimensional, got shape {checked.shape}")
    return read_only(checked)


def validate_vectors(field: str, value: object, unit: str = "µm") -> Floats:
    """Return an array whose last axis is x, y and z."""
    vectors = np.asarray(number(field, value, unit))
    if vectors.shape[-1:] != (3,):
        raise ModelError(f"{field} must have x, y and z on its last axis, got shape {vectors.shape}")
    return vectors


def validate_directions(field: str, value: object) -> Floats:
    """Return non-zero vectors, which are not yet normalized."""
    vectors = validate_vectors(field, value, "")
    if not vectors.any(axis=-1).all():
        raise ModelError(f"{field} must not be the zero vector")
    return vectors


def integer(field: str, value: object, low: int, high: int = 2**63 - 1) -> int:
    """A whole number from `low` to `high`."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool | np.timedelta64):
        raise ModelError(f"{field} must be a whole number, got {brief(value)}")
    checked: int = int(value)  # type: ignore[call-overload]
    if not low <= checked <= high:
        bound = f"at least {low}" if checked < low else f"at most {high}"
        raise ModelError(f"{field} must be {bound}, got {brief(value)}")
    return checked


def flag(field: str, value: object) -> bool:
    """True or False, and nothing that merely converts to one."""
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{field} must be True or False, got {brief(value)}")
    return bool(value)


def anywhere(test: Any) -> bool:
    """As `np.any`, which takes far longer than a comparison of two floats."""
    return test if isinstance(test, bool) else bool(test.any())


def identifier(field: str, value: object) -> str:
    """A name that can stand in a dotted path and in a formula."""
    if not (isinstance(value, str) and value.isascii() and value.isidentifier()) or keyword.iskeyword(value):
        raise ModelError(
            f"{field} must be letters, digits and underscores, start with a letter "
            f"and not be a Python keyword, got {brief(value)}"
        )
    return str(value)


def all_of[Kind](field: str, items: object, kind: type[Kind], *other_kinds: type) -> tuple[Kind, ...]:
    """A tuple from one object of those kinds, or from a sequence of them."""
    kinds = (kind, *other_kinds)
    is_sequence = isinstance(items, Iterable) and not isinstance(items, str) and getattr(items, "shape", None) != ()
    found: tuple[Any, ...] = tuple(items) if is_sequence and not isinstance(items, kinds) else (items,)  # type: ignore[arg-type]
    for item in found:
        if not isinstance(item, kinds):
            raise ModelError(f"{field} must hold {' or '.join(k.__name__ for k in kinds)} objects, got {brief(item)}")
    return found


def mapping(field: str, value: object) -> Mapping[Any, Any]:
    """`value`, which must be a mapping."""
    if not isinstance(value, Mapping):
        raise ModelError(f"{field} must be a mapping of names to values, got {brief(value)}")
    return value


def scoped[Kind](values: Mapping[str, Kind], owner: str, separator: str = ".") -> dict[str, Kind]:
    """The entries named `owner.something`, by `something`."""
    prefix = owner + separator
    return {name.removeprefix(prefix): value for name, value in values.items() if name.startswith(prefix)}


def distinct(field: str, names: Iterable[str]) -> None:
    """Refuse a name that is used twice."""
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise ModelError(f"{field}: the name {name!r} is used twice")
        seen.add(name)


def batch_shape(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The shape that the named shapes broadcast to."""
    batched = {name: shape for name, shape in shapes.items() if shape}
    if not batched:
        return ()
    try:
        return np.broadcast_shapes(*batched.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in batched.items())
        raise ModelError(f"these shapes do not broadcast to one batch: {listed}") from None


def shapes_of(values: Mapping[str, object]) -> dict[str, tuple[int, ...]]:
    """The shapes of those values that are arrays."""
    return {name: value.shape for name, value in values.items() if isinstance(value, np.ndarray)}


def get_train_indices(counts: Integers, trains: Integers) -> Integers:
    """Return the indices of the values of `trains`, in an array where train i has the next `counts[i]` values."""
    selected_counts = counts[trains]
    shifts = np.cumsum(counts)[trains] - np.cumsum(selected_counts)
    return np.arange(selected_counts.sum()) + shifts.repeat(selected_counts)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """`array` itself, locked against writes."""
    array.flags.writeable = False
    return array


def _real_array(field: str, value: object, unit: str) -> Floats:
    if _carries_unit(value):
        raise ModelError(
            f"{field} got a quantity with a unit, {brief(value)}; "
            f"pass plain numbers{f' in {unit}' if unit else ''} (hh.units has multipliers)"
        )
    if isinstance(value, np.ndarray) and np.any(getattr(value, "mask", False)):
        raise ModelError(f"{field} has masked entries")
    try:
        array = np.asarray(value)
        if array.dtype == object and all(isinstance(item, numbers.Real) for item in array.flat):
            array = array.astype(np.float64)
    except (ValueError, TypeError, OverflowError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim > _MAX_BATCH_AXES:
        raise ModelError(f"{field} must be a real number or an array of them, got {brief(value)}")
    if array.size == 0:
        raise ModelError(f"{field} is an empty array")
    return read_only(np.array(array, dtype=np.float64, order="C"))


def _carries_unit(value: object, depth: int = 0) -> bool:
    if isinstance(value, list | tuple) and depth <= _MAX_BATCH_AXES:
        return any(_carries_unit(item, depth + 1) for item in value if type(item) is not float)
    return any(hasattr(value, mark) for mark in _QUANTITY_MARKS)
