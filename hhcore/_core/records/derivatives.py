"""The derivatives of a run."""

from typing import Annotated, NamedTuple

from .actions import Action
from .basics import Indices, Integers, Numbers, Span, Vectors, WritableNumbers
from .model import Instruction, Table
from .run import Readout


class MemoryCopy(NamedTuple):
    """`length` doubles at the offset `source`, which the actions read at the offset `target`."""

    source: int
    target: int
    length: int


class ProductTerm(NamedTuple):
    """The offsets of two rows, each with a value for each of BLOCK steps."""

    factor: int
    source: int


class DotProduct(NamedTuple):
    """Adds a span of `DerivativePlan.product_terms` to `target`: step by step to a row, or all to a sum."""

    target: int
    terms: Span


class DerivativePlan(NamedTuple):
    """The tangent step, which follows each step of the model, or the adjoint step, which runs backward in time."""

    is_backward: bool
    is_time_vectorized: bool  # if so, `step` computes the factors of `dot_products` for BLOCK steps at once
    instructions: Annotated[Integers, Instruction]
    tables: Annotated[Integers, Table]
    coefficients: Vectors
    actions: Annotated[Integers, Action]
    operands: Indices  # the memory offsets that actions refer to by a span
    step_inputs: Annotated[Integers, MemoryCopy]  # what the actions read of the memory before the model's step
    step_outputs: Annotated[Integers, MemoryCopy]  # the same after the model's step
    zero_row: int  # the offset of a row of zeros
    prologue: Span  # the actions that compute, for the first step of a pass, what `commit` gives to later ones
    step: Span  # of actions
    commit: Span  # the actions that copy the results of `step` to the inputs of the next
    dot_products: Annotated[Integers, DotProduct]
    recurrence_length: int  # the number of leading `dot_products` that form the recurrence; the others are sums
    product_terms: Annotated[Integers, ProductTerm]
    step_index_row: int  # offsets
    primal_columns: int  # the number of columns of the batch's state that are the model's; derivatives follow
    readouts: Annotated[Integers, Readout]  # forward: stored with each spike, by probe; backward: the adjoints to seed
    fractions: Numbers  # of the interpolation, for each readout
    loss_data: Numbers  # a row for each member or one for all: the adjoint seeds, or the targets of `residual_readouts`
    residual_readouts: Annotated[Integers, Readout]  # none, or one for each readout, whose residual is then the seed
    squared_error_row: int  # the offset at which each member's squared residuals are summed


class GradedColumns(NamedTuple):
    """Where the derivatives of a `GradedProjection` start in `CouplingDerivatives.values`; -1 if they are inactive."""

    source: int  # the index of its presynaptic state among the inputs of the action
    weights: int
    reversals: int


class CouplingDerivatives(NamedTuple):
    """The tangents of the parameters of a network's connections, or the sums that become their adjoints."""

    values: WritableNumbers  # (networks, directions, columns)
    column_count: int
    conductances: int  # the first column of the gap junctions, or -1
    graded: Annotated[Integers, GradedColumns]
    needs_gap_currents: bool  # whether any population reads the result of SUM_GAP_CURRENTS
