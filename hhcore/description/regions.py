"""Values that hold for a whole cell, or come as a mapping from its regions with "all" for the rest."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

from ..errors import ModelError, unknown_name
from .morphology import DENDRITE, SWC_REGIONS, Morphology, region_name, regions_named

_OPTIONAL_REGIONS = (*SWC_REGIONS.values(), DENDRITE, "all")


def as_mapping[Item](values: Item | Mapping[str, Item]) -> Mapping[str, Item]:
    return values if isinstance(values, Mapping) else {"all": values}


def in_region[Item](values: Item | Mapping[str, Item], region: str) -> Item:
    by_region = as_mapping(values)
    if region not in by_region and "all" not in by_region:
        raise unknown_name("region", region, by_region)
    return by_region[region if region in by_region else "all"]


def by_prefix[Item](values: Item | Mapping[str, Item]) -> dict[str, Item]:
    """By how their flat names begin: "soma/", or "" for the whole cell."""
    return {f"{region}/": item for region, item in values.items()} if isinstance(values, Mapping) else {"": values}


def checked_by_region[Item](
    field: str, values: object, morphology: Morphology, check: Callable[[str, Any], Item]
) -> Item | Mapping[str, Item]:
    """`values`, each through `check`, if they cover the morphology."""
    if not isinstance(values, Mapping):
        return check(field, values)
    present, aliases = dict.fromkeys(morphology.regions), morphology._region_aliases
    checked = {}
    for region, value in values.items():
        name = region_name(region)
        # A standard or numbered region may be absent, so that one mapping serves many reconstructions.
        if not (name in aliases or name in _OPTIONAL_REGIONS or name.removeprefix("-").isdigit()):
            raise ModelError(f"{field}: {unknown_name('region', region, [*present, 'all'])}")
        if name in checked:
            raise ModelError(f"{field}: the region {name!r} is given twice")
        checked[name] = check(f"{name}/{field}", value)
    for alias in [name for name in checked if name not in present and (name in aliases or name == DENDRITE)]:
        shared = checked.pop(alias)
        checked |= {x: shared for x in regions_named(alias, morphology) if x in present and x not in checked}
    if "all" not in checked and (bare := [region for region in present if region not in checked]):
        raise ModelError(f"{field}: nothing is given for the region {bare[0]!r}; add it, or 'all' for the rest")
    return MappingProxyType(checked)
