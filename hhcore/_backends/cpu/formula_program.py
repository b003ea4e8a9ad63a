"""Formulas of `v` and of scalar parameters, compiled to run outside a tile."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._core import LANES, kernels
from ..._core.arrays import pack_records
from ..._core.records import BLOCK, UNROLLED_VECTORS, Instruction, Opcode, Row
from ...formula.expression import Expr, apply, collect_symbols, constant, symbol
from .expression_emitter import ExpressionEmitter
from .register_allocation import VirtualInstruction, allocate_registers

_MAX_ITERATIONS = 60
_REMAINING = symbol("#remaining iterations")


class Iteration(NamedTuple):
    """For each `v`, the symbol `name` goes from `start` by `step`, which reads it, until that is below `tolerance`."""

    name: str
    start: Expr
    step: Expr
    tolerance: float


class FormulaProgram:
    """Instructions for `FormulaEvaluator`: a prologue for what is independent of `v`, and a body for the rest.

    The outputs may read the result of an `iteration`, and must test it, since the number of steps is limited.
    Further `inputs` have a block each, after those of the outputs.
    """

    def __init__(self, outputs: Sequence[Expr], iteration: Iteration | None = None, inputs: Sequence[str] = ()) -> None:
        variables = ["v", *inputs, *((iteration.name, _REMAINING.name) if iteration else ())]
        rows = {name: _get_block_row(index and len(outputs) + index) for index, name in enumerate(variables)}
        formulas = [*outputs, *((iteration.start, iteration.step) if iteration else ())]
        self.output_count = len(outputs) + len(variables) - 1  # the variables of the iteration come last
        self.parameter_names = sorted(collect_symbols(formulas) - rows.keys())
        self._scalar_rows: dict[Expr, Row] = {}
        self._temporary_rows: dict[int, Row] = {}
        parameter_rows = {name: self._get_scalar_row(symbol(name)) for name in self.parameter_names}

        body = ExpressionEmitter(rows, self._get_scalar_row)
        start, loop = self._emit_iteration(iteration, rows) if iteration else ([], [])
        for index, output in enumerate(outputs):
            body.emit_into(_get_block_row(1 + index), output)
        prologue = ExpressionEmitter(parameter_rows, self._get_scalar_row)
        for formula in [formula for formula in self._scalar_rows if formula.args]:
            prologue.emit_into(self._scalar_rows[formula], formula)

        prologue_code = allocate_registers(prologue.instructions, self._get_temporary_row)
        sections = start, loop, body.instructions
        self._body = [x for section in sections for x in allocate_registers(section, self._get_temporary_row)]
        self._instructions, self._prologue_length = pack_records([*prologue_code, *self._body]), len(prologue_code)
        self._other_scalars = [formula.value for formula in self._scalar_rows][len(parameter_rows) :]

    def bind(self, values: Sequence[float]) -> kernels.FormulaEvaluator:
        """`values` has an item for each of `parameter_names`."""
        scalars, temporary_count = [*values, *self._other_scalars], len(self._temporary_rows)
        return kernels.FormulaEvaluator(
            self._instructions, self._prologue_length, scalars, self.output_count, temporary_count
        )

    def relocate_body(
        self,
        rows: Sequence[Row],
        get_invariant_row: Callable[[Expr], Row],
        get_temporary_row: Callable[[int], Row],
    ) -> list[Instruction]:
        """Return the body for the memory of a tile, in which `rows` are the argument and the outputs."""
        used_rows = {row for instruction in self._body for row in instruction}
        targets: dict[object, Row] = {_get_block_row(index): row for index, row in enumerate(rows)}
        targets |= {row: get_invariant_row(formula) for formula, row in self._scalar_rows.items() if row in used_rows}
        targets |= {row: get_temporary_row(index) for index, row in self._temporary_rows.items() if row in used_rows}
        return [Instruction._make(targets.get(field, field) for field in instruction) for instruction in self._body]

    def _emit_iteration(self, iteration: Iteration, rows: dict[str, Row]) -> tuple[list[VirtualInstruction], ...]:
        name, start, step, tolerance = iteration
        before, loop = (ExpressionEmitter(rows, self._get_scalar_row) for _ in range(2))
        before.emit_into(rows[name], start)
        before.emit_into(rows[_REMAINING.name], constant(_MAX_ITERATIONS))
        loop.emit_into(rows[_REMAINING.name], apply("less", tolerance, abs(step)) * apply("max", _REMAINING - 1, 0))
        loop.emit_into(rows[name], symbol(name) + step)
        repeat = VirtualInstruction(Opcode.REPEAT_UNLESS_ZERO, (), (rows[_REMAINING.name],), len(loop.instructions))
        return before.instructions, [*loop.instructions, repeat]

    def _get_scalar_row(self, formula: Expr) -> Row:
        return self._scalar_rows.setdefault(formula, Row(self._get_scalars_end(), 0))

    def _get_temporary_row(self, index: int) -> Row:
        return self._temporary_rows.setdefault(index, Row(self._get_scalars_end() + _get_block_row(index).offset, -1))

    def _get_scalars_end(self) -> int:
        return _get_block_row(1 + self.output_count).offset + len(self._scalar_rows) * UNROLLED_VECTORS


compile_formulas = functools.lru_cache(maxsize=256)(FormulaProgram)


def _get_block_row(index: int) -> Row:
    return Row(index * BLOCK // LANES, -1)
