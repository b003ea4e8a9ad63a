"""The symbol table of a membrane."""

import dataclasses
import functools
import math
import re
from collections.abc import Collection, Iterable, Mapping, Set
from typing import Any, Self

import numpy as np

from ..errors import ModelError, unknown_name
from ..formula.expression import TIME, Expr, constant, inlined, rewrite, substitute, symbol
from ..formula.graphs import find_reachable
from ..formula.parser import parse
from ..formula.singularities import regularize
from .fields import GEOMETRY, VARIABLES, Formula, Number, PerCompartment
from .part import Part
from .values import Sign, Value

WEIGHT = symbol("#weight")  # of the event that a receptor is processing
BUILT_IN = {"t": TIME, "pi": constant(math.pi)}


@dataclasses.dataclass(eq=False, repr=False)
class SymbolTable:
    """Maps each flat name to a number or to a formula of flat names. States and currents have no entry.

    It is filled while a membrane is constructed, and is immutable afterwards.
    """

    numbers: dict[str, Number] = dataclasses.field(default_factory=dict)
    formulas: dict[str, Expr] = dataclasses.field(default_factory=dict)
    constants: dict[str, Sign] = dataclasses.field(default_factory=dict)  # formulas that must not vary in time
    concentrations: dict[str, Expr | None] = dataclasses.field(default_factory=dict)  # states; their initial values
    _scopes: dict[str, Iterable[str]] = dataclasses.field(default_factory=dict)  # each formula's unqualified names

    @classmethod
    def from_part(cls, part: Part, *, temperature: Formula) -> Self:
        """Return the table of a `part` that is in no membrane. Its external names stay undefined."""
        table = cls()
        table.add("temperature", temperature, BUILT_IN)
        table.add_part(part, part.name, BUILT_IN)
        return table

    def copy(self) -> Self:
        return type(self)(*(dict(getattr(self, field.name)) for field in dataclasses.fields(self)))

    def replace_numbers(self, numbers: Mapping[str, Number]) -> Self:
        """Return a copy with other values for some `numbers`. It shares the formulas."""
        table = dataclasses.replace(self, numbers={**self.numbers, **numbers})
        table.__dict__["definitions"] = self.definitions
        return table

    def add(self, name: str, value: Formula, scope: Mapping[str, Expr], sign: Sign | None = None) -> None:
        """`scope` resolves the unqualified names in a formula. A `sign` marks the formula as constant in time."""
        if not isinstance(value, str):
            self.numbers[name] = value
            return
        self.formulas[name], self._scopes[name] = substitute(parse(value), scope), scope
        if sign:
            self.constants[name] = sign

    def add_part(self, part: Part, prefix: str, outer_scope: Mapping[str, Expr]) -> None:
        scope = {**outer_scope, **{name: symbol(f"{prefix}.{name}") for name in part._locals}}
        constants = part._constants
        for field, value in part._own_fields().items():
            if value is not None:
                self.add(f"{prefix}.{field}", value, scope, constants.get(field))
        for child in part._inner:
            self.add_part(child, f"{prefix}.{child.name}", scope)

    def hide(self, name: str) -> None:
        """Prefix the entry `name`, if there is one, with "#", so that no user's formula can refer to it."""
        tables: tuple[dict[str, Any], ...] = self.numbers, self.formulas, self.constants, self._scopes
        for table in (table for table in tables if name in table):
            table[f"#{name}"] = table.pop(name)

    def __contains__(self, name: str) -> bool:
        return name in self.numbers or name in self.formulas

    def check(self, runtime_names: Collection[str]) -> None:
        """Reject undefined names, cycles, and constants that vary. `runtime_names` are the states and currents."""
        defined = {*self.numbers, *self.formulas, *runtime_names, *VARIABLES, *GEOMETRY, TIME.name}
        handlers = {name for name in self.formulas if ".on_event." in name}
        equations = {name for name in self.formulas if name.count(".") > 1} - handlers
        weight_readers = self.find_dependencies(handlers) - self.find_dependencies(equations) if handlers else set()
        for name, formula in self.formulas.items():
            if undefined := formula.symbols - defined - ({WEIGHT.name} if name in weight_readers else set()):
                message = self._describe_undefined(name, undefined, defined, runtime_names)
                raise ModelError(f"{name.removeprefix('#')}: {message}")
        for name in self.constants:
            if time_varying := self.definitions[name].symbols.difference(self.numbers, GEOMETRY):
                raise ModelError(
                    f"{name} is a constant, so it may depend on distance, diameter and other numbers, "
                    f"but not on {min(time_varying).removeprefix('#')!r}"
                )
        self.definitions  # noqa: B018  (raises on a cycle)

    def _describe_undefined(self, owner: str, undefined: Set[str], defined: Set[str], runtime: Iterable[str]) -> str:
        """Return the error message for the `undefined` names in the formula `owner`."""
        if WEIGHT.name in undefined:
            return "only on_event formulas can read weight"
        first = min(undefined).removeprefix("#")
        if suggestion := _translate_neuron_name(first):
            return f"unknown name {first!r}. Did you mean {suggestion!r}?"
        short = [*self._scopes.get(owner, ()), *VARIABLES, *sorted(name for name in runtime if "." not in name)]
        dotted = sorted(name for name in defined if "." in name and "#" not in name and name not in GEOMETRY)
        return str(unknown_name("name", first, dotted if dotted and "." in first else dict.fromkeys(short)))

    def find_dependencies(self, names: set[str]) -> set[str]:
        """Return `names`, and all names that their formulas read directly or indirectly."""
        graph = {name: formula.symbols for name, formula in self.formulas.items()}
        roots = names & graph.keys()
        return names.union(*(graph[name] for name in roots | find_reachable(roots, graph)))

    @functools.cached_property
    def definitions(self) -> dict[str, Expr]:
        """The formulas, inlined so that none refers to another."""
        return inlined(self.formulas)

    @functools.cached_property
    def _uniform_numbers(self) -> dict[str, Value]:
        """The numbers that are the same in every compartment."""
        return {name: x for name, x in self.numbers.items() if not isinstance(x, PerCompartment)}

    def inline_definitions(self, expression: Expr) -> Expr:
        return substitute(expression, self.definitions)

    def resolve_alias(self, name: str) -> str:
        """Return the name that `name` is an alias of, or else `name`."""
        while name in self.formulas and self.formulas[name].name and name not in self._scopes:
            name = self.formulas[name].name
        return name

    def prepare_evaluation(self, expression: Expr, overrides: Mapping[str, Value]) -> tuple[Expr, dict[str, Any]]:
        """Return `expression` inlined and regularized, and its symbols' values. Concentrations are the initial ones."""
        if self.formulas.keys().isdisjoint(overrides):
            definitions = self.definitions
        else:
            definitions = inlined({name: formula for name, formula in self.formulas.items() if name not in overrides})
        expression = substitute(expression, definitions)
        pools = expression.symbols & self.concentrations.keys()
        numbers = self._uniform_numbers | dict(overrides) if overrides else self._uniform_numbers
        values = {name: numbers[name] for name in expression.symbols if name in numbers}
        for pool in pools - values.keys():
            if (initial := self.concentrations[pool]) and (initial := substitute(initial, definitions)).name in numbers:
                values[pool] = numbers[initial.name]
        arrays = {name: x for name, x in values.items() if isinstance(x, np.ndarray) and name not in pools}
        scalars = {name: x for name, x in values.items() if isinstance(x, float) and name not in pools}
        return regularize_limits(substitute(expression, scalars), arrays, pools), values


def _translate_neuron_name(name: str) -> str | None:
    """Return hhcore's name for a variable of NEURON, such as "na_ion.reversal" for "ena"."""
    for pattern, quantity in (("e{}", "reversal"), ("i{}", "current_density"), ("{}i", "inside"), ("{}o", "outside")):
        if match := re.fullmatch(pattern.format("(na|k|ca|cl)"), name):
            return f"{match[1]}_ion.{quantity}"
    return {"celsius": "temperature", "diam": "diameter"}.get(name)


def regularize_limits(expression: Expr, parameters: Mapping[str, Value], pools: Collection[str]) -> Expr:
    """Replace each "limit" node by its argument, regularized at its removable singularities."""
    if expression.symbols.isdisjoint(parameters):
        return _regularize_limits_cached(expression, expression.symbols.intersection(pools))
    return _regularize_limits(expression, parameters, pools)


def _regularize_limits(expression: Expr, parameters: Mapping[str, Value], pools: Collection[str]) -> Expr:
    return rewrite(expression, lambda node: regularize(node.args[0], parameters, pools) if node.op == "limit" else node)


@functools.lru_cache(maxsize=1024)
def _regularize_limits_cached(expression: Expr, pools: frozenset[str]) -> Expr:
    return _regularize_limits(expression, {}, pools)
