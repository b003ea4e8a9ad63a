"""The action list: a compiled step of the IR, which `actions.pxi` executes."""

from enum import IntEnum, auto
from typing import Annotated, NamedTuple

from .basics import Span


class ActionKind(IntEnum):
    # These run the bytecode `span`, or `merged_span` if the previous step deferred its closing operations.
    RUN = 0  # on `vectors` vectors
    RUN_ON_ONE_SLOT = auto()  # the same, where the other lanes are padding
    SUM_CURRENTS = auto()  # on the patch `index`, block by block, with its `OhmicSum` after each block
    STEP_POINTS = auto()  # the same, with the `PointStep`

    # `span` holds pairs of a source offset and a target offset, in `Layout.operands`. Unless `source` is 0, it is
    # the row of `Transfer.member_offsets`.
    GATHER = auto()
    SCATTER_ADD = auto()
    BROADCAST = auto()  # the member row `source` to all `vectors` of the row `target`

    # The tree solver, on the rows of the cable equation.
    ELIMINATE = auto()  # it factors the matrix too if `index` is 1
    SUBSTITUTE = auto()  # V moves by `Layout.stage_weight` times the way to the solution if `index` is 1, else to it
    SUBSTITUTE_AND_ELIMINATE = auto()  # both, with that weight and the same factors; last chain first if `source` is 1

    # A `BlockTreeSolve`, which factors if `index` is 1 and is transposed if `source` is 1.
    SOLVE_BLOCKS = auto()  # the operands `span` are a `BlockRows` and then the `BlockEdge`s
    SOLVE_LARGE_BLOCKS = auto()  # the same for blocks of the size `vectors`, with scratch for two at `target`

    # A `TreeSolve` with links of its own, which factors if `index` is 1.
    SOLVE_LINKED_ROWS = auto()  # the operands `span` are a `LinkedRows`, and then the offsets of the solver's `Rows`

    STEP_RECEPTORS = auto()  # all `DeliverEvents`
    APPLY_EVENTS_BEFORE = auto()
    APPLY_EVENTS_AFTER = auto()
    RECORD = auto()  # `DetectSpikes` and `Sample`
    LOAD_INDICES = auto()  # into `vectors` vectors of the rows at the operands `span`

    # `span` holds actions.
    UPDATE_INPUTS = auto()  # if a waveform may have changed: reads the waveforms, and runs the actions
    ADVANCE_CLOCK = auto()  # the actions close the step; they are deferred unless the states are read next
    IF_NONZERO = auto()  # runs them unless the row `source` is zero
    REPEAT = auto()  # runs them until the row `source` is zero, and stores the iteration count at `target`

    # For derivatives.
    UNWIND = auto()  # for each of `source` iterations, last first: the action `index`, `span` up to it, `merged_span`
    LOAD_EVENTS = auto()  # of the receptor group `index`, into the `EventRows` at the operands `span`
    SOLVE_ROWS = auto()  # a `TreeSolve` on the `SolveRows` at the operands `span`; it factors if `index` is 1

    # The collective operations, in the order of a step. `run_actions` stops at one. In a derivative step `span` holds
    # the rows of a `NetworkOperation` (outputs, inputs, operands), and `index` is its direction, or -1 if it has none.
    REDUCE = auto()
    SOLVE_GRAPH = auto()  # `index` is as for SUBSTITUTE; it factors if `source` is 1
    SUM_GAP_CURRENTS = auto()  # into the row `target`
    TRANSPOSED_REDUCE = auto()


class Action(NamedTuple):
    kind: ActionKind
    span: Span = Span(0, 0)
    merged_span: Span = Span(0, 0)
    index: int = 0  # type: ignore[assignment]
    vectors: int = 0
    source: int = 0
    target: int = 0


class EventRows(NamedTuple):
    """The offsets of the outputs of `LoadEvents`."""

    start: int
    end: int
    has_event: int
    weight: int
    scale: int


class SolveRows(NamedTuple):
    """The offsets of the rows of a `TreeSolve`, and of a row of zeros."""

    diagonal: int
    right: int
    result: int
    zeros: int


class LinkedRows(NamedTuple):
    """The offsets of a `TreeSolve` that are not among its `Rows`."""

    diagonal: int
    result: int
    junctions: int  # the solver's work array


class BlockRows(NamedTuple):
    """The offsets of the components of a `BlockTreeSolve`."""

    matrix: Annotated[tuple[int, ...], 4]
    links: Annotated[tuple[int, ...], 2]
    right: Annotated[tuple[int, ...], 2]
    result: Annotated[tuple[int, ...], 2]


class BlockEdge(NamedTuple):
    """The elimination of one node into a neighbour, as slots. The last one names only the root."""

    node: int
    parent: int
    link: int  # whichever of the two holds the conductances between them


class WaveformTargets(NamedTuple):
    """For each `Reading` of a waveform, the offset that receives it, or 0."""

    mean: int = 0
    start: int = 0
    end: int = 0
    curvature: int = 0
    is_on: int = 0
    stage_change: int = 0
    fills_vectors: int = 0  # 0 if the lanes beside a target belong to other waveforms
