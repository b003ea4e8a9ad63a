"""The parts of a tile's memory that depend on runtime parameters, and their evaluation."""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._discretization.mesh import Region
from ..._equations.system import System
from ...description.values import Floats, Integers
from ...formula.expression import Expr, evaluate_all, get_function, walk
from .memory import Columns, Image

_FLOAT_OPERATIONS: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": lambda a, b: a / b if b else np.divide(a, b),
}


class _Target(NamedTuple):
    formula: Expr
    offsets: Integers  # of the first member, `width` apart
    width: int  # the doubles at each offset that a value shared by all members fills


class RegionBindings:
    """Formulas that read a runtime parameter of one region, and the memory offsets of their values.

    `compartment_indices` has an index into the region's compartments for each position of the patch, and
    `static_values` has the other symbols at those positions.
    """

    def __init__(
        self, region_index: int, system: System, compartment_indices: Integers, static_values: Mapping[str, Floats]
    ) -> None:
        self.region_index = region_index
        self._runtime_names = frozenset(system.runtime_names)
        self._compartment_indices, self._static_values = compartment_indices, static_values
        self._scalar_targets: list[_Target] = []  # of the formulas whose symbols all have one element
        self._array_targets: list[_Target] = []

    def is_runtime(self, formula: Expr) -> bool:
        return not formula.symbols.isdisjoint(self._runtime_names)

    def add_formula(self, formula: Expr, offsets: Integers, width: int, *, is_scalar: bool) -> None:
        (self._scalar_targets if is_scalar else self._array_targets).append(_Target(formula, offsets, width))

    def write_values(self, region: Region, template: Floats, columns: list[Columns]) -> None:
        """Write the values that all members share into `template`, and append the others to `columns`."""
        if self._scalar_targets:
            formulas, offsets, sizes = self._scalar_plan
            template[offsets] = np.array(formulas.evaluate({**region.values, **self._static_values})).repeat(sizes)
        if not self._array_targets:
            return
        values = dict(self._static_values)
        for name in self._array_parameter_names:
            value = region.values[name]
            values[name] = value[..., self._compartment_indices] if value.shape[-1] > 1 else value
        results = evaluate_all([target.formula for target in self._array_targets], values)
        for value, (_, offsets, width) in zip(results, self._array_targets, strict=True):
            if value.size > value.shape[-1]:
                columns.append(Columns(offsets, np.broadcast_to(value, (*value.shape[:-1], len(offsets)))))
            else:
                template[offsets[0] : offsets[-1] + width] = value.repeat(width)

    @functools.cached_property
    def _scalar_plan(self) -> tuple["_ScalarFormulas", Integers, Integers]:
        """The formulas, all offsets that they fill, and the number of offsets of each."""
        spans = [np.arange(offsets[0], offsets[-1] + width) for _, offsets, width in self._scalar_targets]
        formulas = _ScalarFormulas([target.formula for target in self._scalar_targets])
        return formulas, np.concatenate(spans), np.array([len(span) for span in spans])

    @functools.cached_property
    def _array_parameter_names(self) -> set[str]:
        return {name for target in self._array_targets for name in target.formula.symbols & self._runtime_names}


class _ScalarFormulas:
    """Evaluates formulas on floats, with the bits of `evaluate_all` at a tenth of its cost."""

    def __init__(self, formulas: Sequence[Expr]) -> None:
        nodes = sorted(walk(formulas), key=lambda node: 2 if node.args else node.is_constant)
        indices = {node: index for index, node in enumerate(nodes)}
        self._names = [node.name for node in nodes if node.name]
        self._constants = [node.value for node in nodes if node.is_constant]
        self._operations = [
            (_FLOAT_OPERATIONS.get(node.op) or get_function(node.op), _make_getter([indices[x] for x in node.args]))
            for node in nodes
            if node.args
        ]
        self._get_results = _make_getter([indices[formula] for formula in formulas])

    def evaluate(self, values: Mapping[str, Floats]) -> Sequence[float]:
        results = [values[name].item() for name in self._names] + self._constants
        with np.errstate(all="ignore"):
            for function, get_arguments in self._operations:
                results.append(function(*get_arguments(results)))
        return self._get_results(results)


def _make_getter(indices: Sequence[int]) -> Callable[[list[float]], Sequence[float]]:
    return operator.itemgetter(*indices) if len(indices) > 1 else operator.itemgetter(slice(indices[0], indices[0] + 1))


def bind_image(image: Image, bindings: Iterable[RegionBindings], regions: Sequence[Region]) -> Image:
    """Return a copy of `image` with the values that the runtime parameters of `regions` give."""
    template, columns = image.template.copy(), list(image.parameters)
    for binding in bindings:
        binding.write_values(regions[binding.region_index], template, columns)
    return Image(template, tuple(columns))
