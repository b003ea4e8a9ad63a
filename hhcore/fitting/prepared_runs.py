"""Repeated short runs of one point neuron, which `gradient` and `sensitivity` rebind as a `CompiledModel` does.

A rebound run equals a new one to the bit, so no result depends on an earlier call.
"""

import dataclasses
import functools
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from .._equations.structure import get_structure
from ..description.cell import Cell, Model
from ..description.inputs import Input
from ..description.membrane import Membrane
from ..description.threshold import DefaultThreshold
from ..simulation.direct_run import DirectRun
from ..simulation.request import Settings
from .differentiable_run import DifferentiableRun

_MAX_ENTRIES = 32
_MIN_CALL_COUNT = 8  # of one key; preparing a run costs as much as several calls save
_SCALAR_TYPES = frozenset({float, np.float64, DefaultThreshold, int, bool, str, type(None)})


@dataclasses.dataclass
class _Entry:
    membrane: Membrane | None = None  # keeps the `id` in the key from being reused
    call_count: int = 0
    prepared: tuple[DirectRun | None, Mapping[str, Any]] | None = None  # with its values of the linear parameters


def rebind_prepared_run(
    model: Model, inputs: tuple[Input, ...], names: tuple[str, ...], settings: Settings, options: Mapping[str, Any]
) -> DifferentiableRun | None:
    """Return None unless several earlier calls differed at most in `Structure.linear_names`, such as conductances."""
    membrane = model.membrane if type(model) is Cell and not model.morphology else model
    if type(membrane) is not Membrane or model._shape or any(item._shape for item in inputs):
        return None
    fields, linear_names = membrane._fields(), get_structure(membrane).linear_names
    values = {name: fields.pop(name) for name in linear_names if type(fields.get(name)) is float}
    try:
        arguments = _freeze_values((*fields.values(), *settings, *options.values()))
    except TypeError:
        return None
    entry = _get_entry(id(membrane._contents.structure_cache), model._geometry_key, inputs, names, arguments)
    entry.membrane, entry.call_count = membrane, entry.call_count + 1
    if entry.call_count < _MIN_CALL_COUNT:
        return None
    if not entry.prepared:
        entry.prepared = DirectRun.prepare(model, inputs, settings, options), values
    direct_run, prepared_values = entry.prepared
    if not direct_run or values.keys() != prepared_values.keys():
        return None
    changes = {name: x for name, x in values.items() if x != prepared_values[name]}
    run: DifferentiableRun | None = direct_run.bind_differentiable_run(
        changes, lambda: DifferentiableRun(direct_run.model, inputs, names, settings, options)
    )
    return run and run.replace_descriptions(model, inputs)


@functools.lru_cache(maxsize=_MAX_ENTRIES)
def _get_entry(*_key: Hashable) -> _Entry:
    return _Entry()


def _freeze_values(values: Any) -> Hashable:
    """Return a key with the type of each value, since True is no valid 1. Raise `TypeError` for other objects."""
    types = tuple(map(type, values))
    if _SCALAR_TYPES.issuperset(types):
        return types, *values
    return types, *[x if type(x) in _SCALAR_TYPES else _freeze_values(_get_items(x)) for x in values]


def _get_items(value: Any) -> Any:
    if type(value) not in (tuple, list, dict):
        raise TypeError(f"no cache key for {type(value).__name__}")
    return tuple(value.items()) if type(value) is dict else value
