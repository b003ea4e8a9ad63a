"""A step in static single assignment (SSA) form, and the operations that only that form has.

The name of a value starts with "$". In a `Map`, "v" is an alias for one such value, so that tables of V can serve. Any
other symbol is a constant of the run.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

from ...formula.expression import Expr, symbol
from ..operations import BlockTreeSolve, Body, Collective, Loop, Map, Operation, Ref, TreeSolve

STEP_INDEX = symbol("$step")

type Parts = tuple[Ref, ...]  # one value, or the values of one name in each space of the node partition


class PartitionedSolve(TreeSolve):
    """A `TreeSolve` on the values of these names in each of the first `space_count` spaces.

    Its result counts as a constant, unless it `is_correction`. Then `right` is a residual, so that the result is zero
    and only its derivative is needed.
    """

    space_count: int
    is_correction: bool = False

    def get_parts(self, name: str) -> set[Ref]:
        return {Ref(space, x) for space in range(self.space_count) for x in self.get_components(name)}

    def list_fields(self) -> list[str]:
        return [*self.list_inputs(), *self.get_components(self.result)]

    def transpose(self) -> Self:
        """The matrix is symmetric."""
        return self


class PartitionedBlockSolve(PartitionedSolve, BlockTreeSolve):
    def transpose(self) -> Self:
        return dataclasses.replace(self, is_transposed=not self.is_transposed)


class NetworkOperation(Collective):
    """Adds to `outputs` a linear function of the `inputs` of all populations, which also reads their `operands`.

    A population does not know what the others need, so its `inputs` and `outputs` are always active and live.
    """

    outputs: tuple[Parts, ...]
    inputs: tuple[Parts, ...]
    operands: tuple[Parts, ...]

    def get_fields(self) -> tuple[Parts, ...]:
        return *self.outputs, *self.inputs, *self.operands

    def get_reads(self) -> Iterator[Ref]:
        return (ref for parts in self.get_fields() for ref in parts)


class GraphSolution(NetworkOperation):
    """A `GraphSolve` whose result counts as a constant. The first of a step has the diagonal as its operand."""


class Linearization(NetworkOperation):
    """Only its derivative is needed, which has a term for the parameters of the connections in the `operands`.

    After differentiation `inputs` and `outputs` are the tangents of `direction`, or the adjoints.
    """

    direction: int = 0

    def get_linear_values(self) -> set[Ref]:
        return {ref for parts in (*self.outputs, *self.inputs) for ref in parts}

    def rename_linear_values(self, rename: Callable[[Ref], Ref], direction: int = 0) -> Self:
        outputs, inputs = (tuple(tuple(map(rename, parts)) for parts in x) for x in (self.outputs, self.inputs))
        return dataclasses.replace(self, outputs=outputs, inputs=inputs, direction=direction)


class GradedProduct(Linearization):
    """Of a `SparseReduce`: from the presynaptic states, which are the operands too, to SHUNT and SOURCE."""


class GapProduct(Linearization):
    """Of `SumGapCurrents`: from V, which is the operand too, to the currents."""


class GraphCorrection(Linearization):
    """The `GraphSolve` of a residual, to which it adds the currents through gap junctions at the operand V."""


class CountedLoop(Loop):
    """A `Loop` that stores its iteration count. `entry`, which also precedes it, assigns all that its body carries."""

    entry: Map
    count: Ref


class Unwind(Operation):
    """Runs `adjoint` for each iteration of `loop`, the last first, with the values that the iteration started from."""

    loop: CountedLoop
    adjoint: Body


class StateValues(NamedTuple):
    buffer: Ref
    before: Ref  # its value at the start of the step
    after: Ref  # its value at the end; no other state has the same


class SsaStep(NamedTuple):
    operations: Body
    states: tuple[StateValues, ...]
    stored: tuple[tuple[Ref, Ref], ...]  # the values that the step leaves in buffers, which need not be recomputed


def is_value(name: str) -> bool:
    return name == "v" or name[0] == "$"


def is_constant(formula: Expr) -> bool:
    return not any(map(is_value, formula.symbols))


def get_values(operation: Map, formula: Expr) -> set[Ref]:
    """Return the values that one of the formulas of `operation` reads."""
    return {operation.resolve(name) for name in formula.symbols if is_value(name)}
