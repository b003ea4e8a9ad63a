"""Binding each POINTER of a file to a formula."""

from collections.abc import Mapping, Set
from typing import Any

from ...description.fields import Formula, formula
from ...errors import unknown_name
from .syntax import Source
from .variables import Variables


def bind_pointers(source: Source, targets: Mapping[Any, object]) -> None:
    """Store `targets` in `source`.

    A variable that the file declares and never assigns may be bound too, as `ParallelContext.target_var` does.
    """
    written = source.written_by(source.phases)
    inputs = {
        name: declaration.place
        for name, declaration in source.declarations.items()
        if name in source.exposed and name not in written and declaration.kind in ("PARAMETER", "ASSIGNED")
    }
    for name, target in targets.items():
        if name not in source.pointers and name not in inputs:
            raise unknown_name("pointer", name, source.pointers or inputs)
        source.pointers.setdefault(name, inputs.get(name, source.place))
        source.bindings[name] = formula(f"the pointer {name}", target)


def get_pointer_definitions(variables: Variables, read_names: Set[str]) -> dict[str, Formula]:
    """Return the formula of each bound pointer. One that is among `read_names` must be bound."""
    source = variables.source
    for own_name, name in variables.pointers.items():
        if own_name in read_names and name not in source.bindings:
            raise source.pointers[name].error(
                f"POINTER {name} is not bound; give read_nmodl pointers={{{name!r}: target}}, where target is 'v_pre' "
                "for the potential of another cell, a flat name such as 'cad.ca', a formula or a number"
            )
    return {own_name: source.bindings[name] for own_name, name in variables.pointers.items() if name in source.bindings}
