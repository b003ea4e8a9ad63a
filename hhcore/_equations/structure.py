"""The equations of a membrane without its numeric values, and the roles of its parameters."""

import dataclasses
import functools
from collections.abc import Collection, Hashable, Iterable, Mapping

from ..description.membrane import Membrane
from ..formula.expression import Expr, collect_symbols, walk
from .form import Form
from .mechanisms import build_membrane_form

_SUM_OPERATIONS = ("add", "sub")
_PRODUCT_OPERATIONS = ("mul", "div", "limit")  # "limit" only marks its argument


class Structure:
    """A `Form` without parameter values. Membranes that have the same formulas share one instance.

    `linear_names` are the parameters whose values neither the symbolic analysis nor any table reads:
    conductances, reversals, the capacitance and the like. They enter only the currents, through sums and products.
    """

    def __init__(self, form: Form) -> None:
        self.form = dataclasses.replace(form, parameters={})
        self.parameter_names = tuple(form.parameters)

    @functools.cached_property
    def linear_names(self) -> frozenset[str]:
        form, parameter_names = self.form, frozenset(self.parameter_names)
        tables = (form.rates, form.instantaneous, form.assigned, form.resets, form.initial, form.concentrations)
        kinetics = [formula for table in tables for formula in table.values() if formula]
        kinetics += [*form.diffusion.values(), *form.cross_sections.values()]
        currents = {current.name: current.value for current in form.currents}
        # Currents that feed several states can cancel for particular values, which conserves a sum of those states.
        readers = [formula for formula in kinetics if not formula.symbols.isdisjoint(currents)]
        if len(readers) > 1:
            kinetics += [currents[name] for name in collect_symbols(readers) if name in currents]
        outputs = [form.cm, *currents.values()]
        nonlinear_names = _find_nonlinear_symbols([*outputs, *form.observables.values()], parameter_names)
        return (collect_symbols(outputs) & parameter_names) - collect_symbols(kinetics) - nonlinear_names

    @functools.cached_property
    def parameter_terms(self) -> list[tuple[Expr, bool]]:
        """Each maximal formula of the other parameters in the equations, and whether it is an exponent there."""
        form, names = self.form, frozenset(self.parameter_names) - self.linear_names
        tables = (form.rates, form.instantaneous, form.assigned, form.resets, form.initial)
        formulas = [*(formula for table in tables for formula in table.values()), *(x.value for x in form.currents)]
        nodes = walk(formulas, lambda node: not node.symbols <= names)
        exponents = {node.args[1] for node in nodes if node.op == "pow" and not node.symbols <= names}
        return [(node, node in exponents) for node in nodes if node.symbols and node.symbols <= names]

    @functools.cached_property
    def _key(self) -> Hashable:
        fields = (getattr(self.form, field.name) for field in dataclasses.fields(self.form))
        return self.parameter_names, *map(_freeze_field, fields)

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key


def get_structure(membrane: Membrane) -> Structure:
    """Return the cached structure of `membrane`."""
    cache = membrane._contents.structure_cache
    if Structure not in cache:
        cache[Structure] = _intern_structure(Structure(build_membrane_form(membrane)))
    structure: Structure = cache[Structure]
    return structure


@functools.lru_cache(maxsize=64)
def _intern_structure(structure: Structure) -> Structure:
    return structure


def _freeze_field(value: object) -> Hashable:
    if isinstance(value, Mapping):
        return tuple(value.items())
    if isinstance(value, set):
        return frozenset(value)
    return tuple(value) if isinstance(value, list) else value


def _find_nonlinear_symbols(formulas: Iterable[Expr], parameter_names: Collection[str]) -> frozenset[str]:
    """Return the symbols in a function's argument, in a denominator, or in a sum that may cancel a denominator's root.

    The last kind is `e` in (v - e) / (1 - exp(-(v + 40) / 10)), whose singularity is removable only if e is -40.
    """
    nonlinear, visited, pending = list[Expr](), set[Expr](), list(formulas)
    while pending:
        node = pending.pop()
        if node in visited or not node.args:
            continue
        visited.add(node)
        if node.op in _SUM_OPERATIONS:
            pending += node.args
        elif node.op in _PRODUCT_OPERATIONS:
            product = walk([node], lambda part: part.op in _PRODUCT_OPERATIONS)
            denominators = [part.args[1] for part in product if part.op == "div"]
            denominators += [part.args[0] for part in product if _may_be_reciprocal(part)]
            factors = [part for part in product if part.args and part.op not in _PRODUCT_OPERATIONS]
            nonlinear += denominators
            has_root = any(denominator.symbols.difference(parameter_names) for denominator in denominators)
            (nonlinear if has_root else pending).extend(factors)
        else:
            nonlinear.append(node)
    return collect_symbols(nonlinear)


def _may_be_reciprocal(node: Expr) -> bool:
    return node.op == "pow" and not (node.args[1].is_constant and node.args[1].value > 0)
