"""What gates, channels, pools, ions and mechanisms share: fields that have flat names."""

import math
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Self

from .base import Description
from .fields import Formula, batch_shapes, is_unbatched_per_compartment
from .values import Sign, batch_shape

MAX_POWER = 16  # of a gate or a scheme in its channel's conductance


class Part(Description):
    """A field `gbar` of a part `na` is "na.gbar", and the fields of the parts inside it follow on: "na.m.alpha"."""

    name: str

    @property
    def _inner(self) -> tuple["Part", ...]:
        return ()

    @property
    def _locals(self) -> Iterable[str]:
        """The names that its formulas, and those of the parts inside it, use without a prefix."""
        return (*getattr(self, "parameters", ()), *getattr(self, "define", ()))

    @property
    def _constants(self) -> Mapping[str, Sign]:
        """Its own fields that may vary along a cell but not in time, and the sign of each."""
        return dict.fromkeys(getattr(self, "parameters", ()), "any")

    def _own_fields(self) -> Mapping[str, Formula | None]:
        return self._arguments()

    def _replace(self, changes: Mapping[str, object]) -> Self:
        """Return a copy with other values for some of `_fields`. Other names in `changes` are ignored."""
        return self._with(**chosen(changes, self._own_fields()))

    def _copy_with_floats(self, changes: Mapping[str, object], scale_field: str = "") -> Self | None:
        """Apply `changes` without calling the constructor, or return None if they need its checks.

        They do not if each is a finite float for one of `parameters`, or a positive one for `scale_field`. One of
        `parameters` may also be a `PerCompartment` that is no batch.
        """
        parameters = getattr(self, "parameters", {})
        for name, value in changes.items():
            lower_bound = -math.inf if name in parameters else 0.0 if name == scale_field else math.inf
            is_local = name in parameters and is_unbatched_per_compartment(value)
            if not (is_local or (type(value) is float and lower_bound < value < math.inf)):
                return None
        new_parameters = MappingProxyType(updated(parameters, changes))
        return self._copy_with(parameters=new_parameters, **chosen(changes, [scale_field]))

    def _fields(self) -> dict[str, Formula | None]:
        fields = dict(self._own_fields())
        for part in self._inner:
            fields |= {f"{part.name}.{name}": value for name, value in part._fields().items()}
        return fields

    def _check_batch(self) -> None:
        batch_shape(batch_shapes(self._fields()))


def updated(values: Mapping[str, object], changes: Mapping[str, object], prefix: str = "") -> dict[str, object]:
    """`values`, but for those that `changes` names after `prefix`."""
    return {name: changes.get(prefix + name, value) for name, value in values.items()}


def chosen(changes: Mapping[str, object], names: Iterable[str]) -> dict[str, object]:
    """Those of `changes` that have one of `names`."""
    wanted = set(names)
    return {name: value for name, value in changes.items() if name in wanted}
