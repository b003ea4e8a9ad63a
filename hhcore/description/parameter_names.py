"""Resolving the flat names of parameters in a model and its inputs."""

from collections.abc import Mapping, Sequence

from ..errors import ModelError
from .cell import Cell, Model, membranes_of, morphology_of
from .fields import Number
from .inputs import Input
from .membrane import unknown_parameter
from .morphology import regions_named
from .periaxonal import LAYER_NAMES
from .values import all_of, distinct


def validate_parameter_names(parameters: object) -> tuple[str, ...]:
    names = all_of("parameters", parameters, str)
    distinct("parameters", names)
    if not names:
        raise ModelError("parameters needs at least one flat name, such as 'na.gbar'")
    return names


def find_owning_input(name: str, model: Model, inputs: Sequence[Input]) -> Input | None:
    """Return the input that has the parameter `name`, if there is one."""
    owner = next((item for item in inputs if name.startswith(f"{item.name}.") and name in item.parameters), None)
    if owner and _find_entries(model, name):
        raise ModelError(f"{name} is a parameter both of the model and of an input; rename the input")
    return owner


def has_parameter(name: str, model: Model, inputs: Sequence[Input]) -> bool:
    return bool(_find_entries(model, name) or find_owning_input(name, model, inputs))


def get_parameter_entries(model: Model, name: str, inputs: Sequence[Input] = ()) -> dict[str, Number]:
    """Return the items of `model.parameters` that hold the values of `name`. They may cover more regions than it."""
    if not (entries := _find_entries(model, name)):
        if any(name.rpartition("/")[2] in membrane._replaceable for membrane in membranes_of(model)):
            raise ModelError(f"{name} is not a number in this model; to vary a formula, give it a named parameter")
        raise unknown_parameter(name, [*model.parameters, *(flat for item in inputs for flat in item.parameters)])
    if "/" in name and name not in entries:
        model.replace({name: next(iter(entries.values()))})  # raises for a region that the cell lacks
    return entries


def _find_entries(model: Model, name: str) -> dict[str, Number]:
    numbers, (prefix, _, field), morphology = model.parameters, name.rpartition("/"), morphology_of(model)
    if not prefix and not morphology:
        return {name: numbers[name]} if name in numbers else {}
    if not prefix:
        return {flat: value for flat, value in numbers.items() if flat.rpartition("/")[2] == field}
    entries: dict[str, Number] = {}
    for region in regions_named(prefix, morphology) if morphology else [prefix]:
        has_membrane = region in get_region_names(model) and not is_size(field)
        flats = (f"{region}/{field}",) if has_membrane else (f"{region}/{field}", f"all/{field}", field)
        entries |= next(({flat: numbers[flat]} for flat in flats if flat in numbers), {})
    return entries


def is_size(flat: str) -> bool:
    return flat.rpartition("/")[2] in ("ra", "length", "diameter", "area", "coupling", *LAYER_NAMES)


def get_region_names(model: Model) -> list[str]:
    """Return the keys of a cell's mapping of membranes, if it has one."""
    return list(model.membrane) if isinstance(model, Cell) and isinstance(model.membrane, Mapping) else []
