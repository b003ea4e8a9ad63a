"""Derivatives in the regions where a flat name holds a formula: each gets an additive offset of zero."""

from collections.abc import Mapping

import numpy as np

from ..description.cell import Cell, Model, fix_division
from ..description.ion import QUANTITY, is_nernst
from ..description.mechanism import Mechanism
from ..description.membrane import Membrane
from ..description.morphology import regions_named
from ..errors import ModelError

_MECHANISM_NAME = "hhcore_offsets"


def find_formulas(model: Model, name: str) -> dict[str, str]:
    """The formulas that the flat name `name` covers, by "region/field".

    Raises `ModelError` if `name` covers a region where the field is neither a number nor a formula.
    """
    field, formulas = name.rpartition("/")[2], {}
    for region, membrane in _select_membranes(model, name).items():
        if field in membrane._numbers or field not in membrane._replaceable or _is_unused_ion_field(membrane, field):
            continue
        value, owner = membrane._fields().get(field), field.partition(".")[0]
        if not isinstance(value, str) or (is_nernst(value) and QUANTITY.fullmatch(field)):
            raise ModelError(
                f"{region}/{field} is not a number or a formula, so {name} cannot be varied in every region; "
                f"name the regions where it is a number, as in 'region/{field}'"
            )
        formulas[f"{region}/{field}"] = f"{membrane[owner].ion}_ion.reversal" if is_nernst(value) else value
    return formulas


def add_offsets(model: Model, formulas: Mapping[str, str]) -> tuple[Model, dict[str, str]]:
    """`model` with a parameter added to each of `formulas`, and the flat name of that parameter for each."""
    offset_names: dict[str, str] = {}
    for region in dict.fromkeys(flat.partition("/")[0] for flat in formulas):
        assert isinstance(model, Cell)
        symbols = {flat: f"p{index}" for index, flat in enumerate(formulas) if flat.startswith(f"{region}/")}
        offsets = Mechanism(_MECHANISM_NAME, parameters=dict.fromkeys(symbols.values(), np.zeros(1)))
        changes = {flat: f"({formulas[flat]}) + {_MECHANISM_NAME}.{symbol}" for flat, symbol in symbols.items()}
        model = fix_division(model).add(offsets, region=region).replace(changes)
        offset_names |= {flat: f"{region}/{_MECHANISM_NAME}.{symbol}" for flat, symbol in symbols.items()}
    return model, offset_names


def _select_membranes(model: Model, name: str) -> dict[str, Membrane]:
    """The entries of a cell's mapping of membranes that the flat name `name` covers."""
    if not (isinstance(model, Cell) and model.morphology and isinstance(model.membrane, Mapping)):
        return {}
    prefix = name.rpartition("/")[0]
    regions = regions_named(prefix, model.morphology) if prefix else model.morphology.regions
    keys = (region if region in model.membrane else "all" for region in regions)
    return {key: model.membrane[key] for key in keys if key in model.membrane}


def _is_unused_ion_field(membrane: Membrane, field: str) -> bool:
    """Whether `field` is a value of an ion that was left unset and that no formula of `membrane` reads."""
    if not QUANTITY.fullmatch(field) or membrane._fields().get(field) is not None:
        return False
    symbol_table = membrane._contents.symbol_table
    return field in symbol_table.numbers or not any(
        field in formula.symbols for formula in symbol_table.formulas.values()
    )
