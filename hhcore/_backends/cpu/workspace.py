"""The named rows of one patch, and the compilation of programs on them."""

import copy
from collections.abc import Collection, Mapping, Sequence
from typing import Self

import numpy as np

from ..._core import LANES
from ..._core.records import Row
from ...description.values import Floats, Integers
from ...formula.expression import Expr, evaluate
from .bindings import RegionBindings
from .bundles import PatchShape
from .emitter import InstructionEmitter
from .memory import CACHE_LINE, CONSTANT_SIZE
from .program_builder import Code, ProgramBuilder
from .table_set import TableParameters


class Workspace:
    """`values` holds the parameters, each with a last axis of 1 or of the `position_count`.

    Formulas that read a runtime parameter are not evaluated, but added to `bindings`.
    Names with "@" belong to the integration method: `x@ahead` is x extrapolated to the time of the solve.
    """

    def __init__(
        self,
        builder: ProgramBuilder,
        position_count: int,
        values: Mapping[str, Floats],
        concentrations: Collection[str] = (),
        bindings: RegionBindings | None = None,
    ) -> None:
        self._bindings = bindings
        self.table_parameters = TableParameters()
        self.patch_shape: PatchShape | None = None
        self.builder, self.values, self._concentrations = builder, values, concentrations
        self.rows: dict[str, Row] = {}
        self._position_offsets = np.arange(position_count) * builder.memory.members
        self.vector_count = position_count * builder.memory.members // LANES
        self._invariant_rows: dict[Expr, Row] = {}

    def add_row(self, name: str, value: float = 1.0) -> Row:
        """Return the row of the variable `name`. A new one starts at `value`."""
        if name not in self.rows:
            self.rows[name] = self.allocate_row(value)
        return self.rows[name]

    def add_strided_rows(self, names: Sequence[str], values: Sequence[float]) -> int:
        """Add rows at a constant stride, and return that stride in doubles."""
        stride = ((self.vector_count * LANES // CACHE_LINE | 1) + 2) * CACHE_LINE  # an odd number of cache lines
        first = self.builder.memory.reserve(len(names) * stride)
        for index, (name, value) in enumerate(zip(names, values, strict=True)):
            self.builder.memory.fill(first + index * stride + self._position_offsets, value)
            self.rows[name] = Row((first + index * stride) // LANES, -1)
        return stride

    def allocate_row(self, value: Floats | float) -> Row:
        offset = self.builder.memory.reserve(len(self._position_offsets) * self.builder.memory.members)
        self.builder.memory.fill(offset + self._position_offsets, value)
        return Row(offset // LANES, -1)

    def get_offsets(self, name: str) -> Integers:
        """Return the offset of the first member at each position of the row `name`."""
        return self.rows[name].offset * LANES + self._position_offsets

    def get_invariant_row(self, formula: Expr) -> Row:
        """Return the row of a formula of the parameters."""
        if formula.is_constant:
            return self.builder.memory.get_constant_row(formula.value)
        if formula not in self._invariant_rows:
            self._invariant_rows[formula] = self._allocate_invariant_row(formula)
        return self._invariant_rows[formula]

    def fill_row(self, offset: int, formula: Expr) -> None:
        """Give the row that starts at the double `offset` the value of a formula of the parameters."""
        memory = self.builder.memory
        if self._bindings and self._bindings.is_runtime(formula):
            self._bindings.add_formula(
                formula, offset + self._position_offsets, memory.members, is_scalar=self._is_scalar(formula)
            )
        else:
            memory.fill(offset + self._position_offsets, evaluate(formula, self.values))

    def _allocate_invariant_row(self, formula: Expr) -> Row:
        memory = self.builder.memory
        if not self._is_scalar(formula):
            offset = memory.reserve(len(self._position_offsets) * memory.members)
            self.fill_row(offset, formula)
            return Row(offset // LANES, -1)
        if self._bindings and self._bindings.is_runtime(formula):
            offset = memory.reserve(CONSTANT_SIZE)
            self._bindings.add_formula(formula, np.array([offset]), CONSTANT_SIZE, is_scalar=True)
            return Row(offset // LANES, 0)
        return memory.get_constant_row(np.asarray(evaluate(formula, self.values), dtype=float).item())

    def _is_scalar(self, formula: Expr) -> bool:
        return all(np.size(self.values[name]) == 1 for name in formula.symbols)

    def is_invariant(self, formula: Expr) -> bool:
        return self.rows.keys().isdisjoint(formula.symbols)

    def with_rows(self, replacements: Mapping[str, Row]) -> Self:
        """Return a view in which the names of `replacements` refer to those rows."""
        view = copy.copy(self)
        view.rows = {**self.rows, **replacements}
        return view

    def create_emitter(
        self, known: Mapping[Expr, Row] | None = None, *, for_jacobian: bool = False
    ) -> InstructionEmitter:
        return InstructionEmitter(
            self.builder,
            self.rows,
            self.get_invariant_row,
            known,
            concentrations=self._concentrations,
            table_parameters=self.table_parameters,
            for_jacobian=for_jacobian,
            patch_shape=self.patch_shape,
        )

    def compile_assignments(
        self,
        *stages: Mapping[str, Expr],
        known: Mapping[Expr, Row] | None = None,
        shared: Sequence[Expr] = (),
        for_jacobian: bool = False,
    ) -> Code:
        """Return a program in which the assignments of each stage are simultaneous. A new name gets a row.

        Each of `shared` gets a table column of its own, and is not merged into a larger formula.
        """
        for name in (name for stage in stages for name in stage):
            self.add_row(name)
        emitter = self.create_emitter(known, for_jacobian=for_jacobian)
        emitter.emit_lookups(shared)
        for stage in stages:
            emitter.emit_assignments(stage)
        return emitter.finish()
