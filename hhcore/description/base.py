"""What every description shares: immutability, equality by value, pickling and a readable repr."""

import copy
import functools
import inspect
from collections.abc import Hashable, Iterable, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

REQUIRED = inspect.Parameter.empty
SCREEN = 1800  # characters; no repr is longer
_ATOMS = frozenset({float, int, str, type(None)})  # testing for these first is faster than isinstance of a Mapping


class Description:
    """An immutable value whose attributes carry the names of its constructor's arguments."""

    _VALUE_CACHES: ClassVar[tuple[str, ...]] = ("_key", "_hash")  # the cached properties that `_copy_with` clears

    def _set(self, **attributes: object) -> None:
        self.__dict__.update(attributes)

    def _arguments(self) -> dict[str, Any]:
        """The keyword arguments that rebuild this object."""
        return {name: _plain(getattr(self, name)) for name in defaults_of(type(self))}

    def _with(self, **changes: object) -> Self:
        """A new object with some arguments changed, checked as any other."""
        return type(self)(**(self._arguments() | changes))

    def _annotated(self, **attributes: object) -> Self:
        """An equal object that also knows where it was found."""
        twin = copy.copy(self)
        twin._set(**attributes)
        return twin

    def _copy_with(self, **attributes: object) -> Self:
        """Return a copy with other `attributes`, which the caller has checked."""
        twin = self._annotated(**attributes)
        for name in self._VALUE_CACHES:
            twin.__dict__.pop(name, None)
        return twin

    @functools.cached_property
    def _key(self) -> Hashable:
        return _hashable(self._arguments())

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Description) and type(other) is type(self) and self._key == other._key

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} is immutable; make a new one to change {name!r}")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} is immutable")

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin._set(**self.__dict__)
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), self._arguments())

    def __repr__(self) -> str:
        return call_text(type(self).__name__, self._arguments(), defaults_of(type(self)))


def call_text(callee: str, arguments: Mapping[str, object], defaults: Mapping[str, object]) -> str:
    """A call as a user would type it, without the arguments that have their default."""
    with np.printoptions(threshold=8, edgeitems=2):
        shown = [
            repr(value) if name == "name" else f"{name}={value!r}"
            for name, value in sorted(arguments.items(), key=lambda item: item[0] != "name")
            if name not in defaults or _hashable(value) != _hashable(defaults[name])
        ]
    if sum(len(text) + 2 for text in shown) + len(callee) > SCREEN:
        shown = [shortened(text, SCREEN // (4 * len(shown))) for text in shown]
    return f"{callee}({', '.join(shown)})"


def shortened(text: str, most: int = SCREEN) -> str:
    return text if len(text) <= most else f"{text[: most - 4]} ..."


def batch_text(shape: tuple[int, ...], causes: Iterable[str]) -> str:
    """For a repr, so that a list given by mistake shows."""
    named = shortened(", ".join(causes), 200)
    return "" if not shape else f", batch {shape} from {named}" if named else f", batch {shape}"


def _rebuild(kind: type[Description], arguments: dict[str, Any]) -> Description:
    return kind(**arguments)


def defaults_of(kind: type) -> Mapping[str, object]:
    """Each argument of a constructor and its default, which for a required one is `REQUIRED`."""
    return _signature(kind)


@functools.cache
def _signature(kind: type) -> Mapping[str, object]:
    return MappingProxyType({name: argument.default for name, argument in inspect.signature(kind).parameters.items()})


def _plain(value: object) -> object:
    return value if type(value) in _ATOMS or not isinstance(value, Mapping) else dict(value)


def _hashable(value: object) -> Hashable:
    if type(value) in _ATOMS:
        return value
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, value.tobytes()
    if isinstance(value, Mapping):
        return frozenset((name, _hashable(item)) for name, item in value.items()) or None
    if isinstance(value, tuple):
        return tuple(map(_hashable, value))
    if isinstance(value, list):  # of locations, where a tuple is one location
        return list, *map(_hashable, value)
    return value
