"""Grouping the named regions of a cell, so that the cost of a step does not grow with their number."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from .._equations.structure import get_structure
from ..description.base import _hashable
from ..description.cell import Model
from ..description.fields import Number, PerCompartment
from ..description.membrane import Membrane
from ..description.regions import as_mapping, in_region
from ..description.values import Integers
from .cache import cache_by_key

type RegionGroup = tuple[Membrane, Integers]  # a membrane and its compartments, in ascending order

_MAX_SEPARATE = 5  # membranes of one structure; a separate one keeps the tables of its rates


def group_regions(model: Model, region_compartments: Mapping[str, Integers]) -> list[RegionGroup]:
    """Join regions with equal membranes, and many regions whose membranes differ only in their numbers."""
    if len(region_compartments) == 1:  # hashing a new membrane takes as long as a short run
        ((name, compartments),) = region_compartments.items()
        return [(model if isinstance(model, Membrane) else in_region(model.membrane, name), compartments)]
    is_large = len(region_compartments) > _MAX_SEPARATE
    return (_get_cached_groups if is_large else _build_groups)(model, region_compartments)


def _build_groups(model: Model, region_compartments: Mapping[str, Integers]) -> list[RegionGroup]:
    assert not isinstance(model, Membrane)
    membranes = as_mapping(model.membrane)
    parts: dict[tuple[Membrane, str], list[Integers]] = {}
    for name, compartments in region_compartments.items():
        membrane = in_region(model.membrane, name)
        has_local_values = name in membranes and len(compartments) in membrane._per_compartment_lengths
        parts.setdefault((membrane, name if has_local_values else ""), []).append(compartments)
    groups = [(membrane, x[0] if len(x) == 1 else np.sort(np.concatenate(x))) for (membrane, _), x in parts.items()]
    if len(groups) <= _MAX_SEPARATE:
        return groups
    by_structure: dict[Hashable, list[RegionGroup]] = {}
    for index, (membrane, compartments) in enumerate(groups):
        can_merge = membrane._per_compartment_lengths <= {len(compartments)} and not membrane._contents.is_stochastic
        key = _get_structure_key(membrane) if can_merge else index
        by_structure.setdefault(key, []).append((membrane, compartments))
    return [group for similar in by_structure.values() for group in _merge_similar(similar)]


_get_cached_groups = cache_by_key(lambda model, _: (model,))(_build_groups)


def _get_structure_key(membrane: Membrane) -> Hashable:
    initial = membrane.initial if isinstance(membrane.initial, Mapping) else None
    return get_structure(membrane), tuple(membrane._numbers), _hashable(membrane.threshold), _hashable(initial)


def _merge_similar(groups: list[RegionGroup]) -> list[RegionGroup]:
    """Membranes with other kinetics stay separate, unless there are many."""
    if len(groups) <= _MAX_SEPARATE:
        return groups
    structure = get_structure(groups[0][0])
    kinetic_names = [x for x in structure.parameter_names if x not in structure.linear_names]
    by_kinetics: dict[Hashable, list[RegionGroup]] = {}
    for group in groups:
        numbers = group[0]._contents.symbol_table.numbers
        by_kinetics.setdefault(tuple([_hashable(numbers[name]) for name in kinetic_names]), []).append(group)
    merged = list(map(_merge_groups, by_kinetics.values() if len(by_kinetics) <= _MAX_SEPARATE else [groups]))
    return merged if all(get_structure(membrane) == structure for membrane, _ in merged) else groups


def _merge_groups(groups: Sequence[RegionGroup]) -> RegionGroup:
    first, sizes = groups[0][0], [len(compartments) for _, compartments in groups]
    compartments = np.concatenate([compartments for _, compartments in groups])
    order, changes = np.argsort(compartments), {}
    for name in first._numbers.keys() - {"threshold"}:
        values = [membrane._numbers[name] for membrane, _ in groups]
        if not all(isinstance(value, float) for value in values) or len(set(values)) > 1:
            changes[name] = _join_values(values, sizes, order)
    return first.replace(changes), compartments[order]


def _join_values(values: Sequence[Number], sizes: Sequence[int], order: Integers) -> Number:
    if all(isinstance(value, float) for value in values):
        return PerCompartment(np.repeat(np.array(values), sizes)[order])
    if all(isinstance(value, np.ndarray) and np.array_equal(value, values[0]) for value in values):  # type: ignore[arg-type]
        return values[0]
    arrays = [x.values if isinstance(x, PerCompartment) else np.asarray(x)[..., None] for x in values]
    shape = np.broadcast_shapes(*{array.shape[:-1] for array in arrays})
    arrays = [np.broadcast_to(array, (*shape, size)) for array, size in zip(arrays, sizes, strict=True)]
    return PerCompartment(np.concatenate(arrays, axis=-1)[..., order])
