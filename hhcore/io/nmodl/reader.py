"""From a .mod file to a mechanism."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...description.fields import FormulaLike, formula, numbers_in
from ...description.imported import ImportedMechanism
from ...description.seeds import resolve_seed
from ...description.values import identifier, mapping, series
from ...errors import ModelError, brief, unknown_name
from ...formula.printer import make_unique_name
from ..paths import PathLike
from ..text import checked_file, file_error
from .dynamics import StepwiseError
from .machine import NeedsNumbers, Tables
from .parser import parse_file
from .phases import phases_of
from .pointers import bind_pointers
from .syntax import Source
from .variables import TEMPERATURE, Variables
from .writer import build_mechanism

MAX_TABLE_POINTS = 10_000
_MOST_CONSTANTS = 16  # rounds of finding parameters that must be constants


def read_nmodl(
    path: PathLike,
    *,
    name: str | None = None,
    parameters: Mapping[str, FormulaLike] | None = None,
    tables: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    pointers: Mapping[str, FormulaLike] | None = None,
    seed: int | None = None,
) -> ImportedMechanism:
    """The `Mechanism` of one of NEURON's .mod files. Nothing in the file is compiled or run.

    name: by default its SUFFIX or POINT_PROCESS.
    parameters: values to replace the file's. They and the states keep the file's names and units, which `.units` lists.
    tables: the points `(x, y)` of each FUNCTION_TABLE.
    pointers: the target of each POINTER: a flat name in the same compartment such as "cad.ca", a formula, a number, or
        "v_pre" for the potential at the other end of a `Projection` or a `GapJunction`. "rel.T_pre" is the state
        "rel.T" of a projection's source.
    seed: of the random numbers of a file that draws any. Without it one is drawn and kept.

    A construct that cannot be honoured is a `FormatError` with its line.
    """
    file = checked_file(path)
    name = None if name is None else identifier("name", name)
    seed = resolve_seed("seed", seed)
    given = mapping("parameters", {} if parameters is None else parameters)
    try:
        source = parse_file(file, given)
        bind_pointers(source, mapping("pointers", {} if pointers is None else pointers))
        return translate_source(source, name or make_unique_name(source.name), given, tables, seed)[0]
    except RecursionError:
        raise file_error(file, "its blocks, calls and formulas are nested too deeply") from None


def translate_source(
    source: Source, name: str, given: Mapping[Any, object], tables: object, seed: int
) -> tuple[ImportedMechanism, Variables]:
    """Return the mechanism, and the variables from which it was written. `given` are values of parameters."""
    read = functools.partial(_read, source, name, given, validate_tables(source, tables), seed)
    try:
        return read(set())
    except StepwiseError:  # some multiply an update by a Q10 factor, and were only ever run where that is 1
        return read({TEMPERATURE.name})


def _read(
    source: Source, name: str, given: Mapping[Any, object], tables: Tables, seed: int, numbers: set[str]
) -> tuple[ImportedMechanism, Variables]:
    variables = Variables(source, {}, ())
    chosen = {}
    for key, value in given.items():
        if (own := _parameter(key, variables, name)) in chosen:
            raise ModelError(f"{name}.{own} is given twice, the second time as {key}")
        chosen[own] = formula(f"{name}.{key}", value)
    likely = {key: float(values.flat[0]) for key, value in chosen.items() if (values := numbers_in(value)).size}
    for _ in range(_MOST_CONSTANTS):
        variables = Variables(source, likely, numbers) if likely or numbers else variables
        try:
            phases = phases_of(variables, tables)
        except NeedsNumbers as needs:
            numbers |= needs.names
            if varied := [key for key in sorted(numbers) if not isinstance(chosen.get(key, 0.0), float)]:
                raise ModelError(f"{name}.{varied[0]} decides a loop or an index, so it must be one number") from None
            continue
        try:
            return build_mechanism(name, variables, phases, chosen, seed), variables
        except ModelError as error:
            raise (error if chosen else source.place.error(str(error))) from None
    raise source.place.error(f"more than {_MOST_CONSTANTS} parameters decide its loops and indices")


def _parameter(key: object, variables: Variables, owner: str) -> str:
    """The name here of what the file, or hoc with the suffix, calls `key`."""
    if isinstance(key, str):
        for spelling in (key, key.replace("[", "_").removesuffix("]"), key.removesuffix(f"_{variables.source.name}")):
            if spelling in variables.parameters:
                return spelling
            found = variables.named.get(spelling)
            if found and not found.is_array and found.slots[0].value.name in variables.parameters:
                return found.slots[0].value.name
        if flat := variables.ion_names.get(key):
            ion, _, quantity = flat.partition("_ion.")
            raise ModelError(
                f"{owner}: {key} belongs to the ion; give the membrane ions=[Ion({ion!r}, {quantity}=...)]"
            )
        if key in variables.source.pointers:
            raise ModelError(f"{owner}: {key} is a pointer; give it in pointers=, not in parameters=")
        if key == "celsius":
            raise ModelError(f"{owner}: celsius belongs to the membrane; give it temperature=")
    valid = (name for name in variables.parameters if name not in ("diam", "area"))
    raise ModelError(f"{owner}: {unknown_name('parameter', key, valid)}")


def validate_tables(source: Source, tables: object) -> Tables:
    declared = [name for name, block in source.named.items() if block.kind == "FUNCTION_TABLE"]
    checked = {}
    for name, points in mapping("tables", {} if tables is None else tables).items():
        if name not in declared:
            raise unknown_name("FUNCTION_TABLE", name, declared)
        try:
            given_x, given_y = points
        except (TypeError, ValueError):
            raise ModelError(f"the table {name} must be a pair (x, y), got {brief(points)}") from None
        x, y = series(f"x of the table {name}", given_x), series(f"y of the table {name}", given_y)
        if not 0 < len(x) == len(y) <= MAX_TABLE_POINTS:
            raise ModelError(
                f"the table {name} needs as many x as y, from 1 to {MAX_TABLE_POINTS}; got {len(x)} and {len(y)}"
            )
        if np.any(np.diff(x) <= 0):
            raise ModelError(f"x of the table {name} must rise from each point to the next")
        checked[name] = x.tolist(), y.tolist()
    return checked
