"""The records of a compiled model: its rows, bytecode, tables, currents, receptors and tree."""

from enum import IntEnum, auto
from typing import Annotated, NamedTuple

from .actions import Action, WaveformTargets
from .basics import MAX_TABLE_FUNCTIONS, ChainRow, Indices, Integers, SlotRow, SolverRow, Span, Value, Vectors


class Rows(NamedTuple):
    """Each slot obeys (capacity + shunt + channels + axial) V' = capacity V + source + channels + axial."""

    v: SlotRow  # mV
    capacity: SlotRow  # C / h, µS
    resting_shunt: SlotRow  # leaks and, in a tree, capacity, µS
    resting_source: SlotRow  # leaks times their reversals, nA
    injected: SlotRow  # nA
    shunt: SlotRow  # `resting_shunt` with the inputs of this step
    source: SlotRow

    link: SolverRow  # coupling to the parent, µS
    diagonal: SolverRow  # to ground, µS; in a chain, the solver replaces it with 1 / pivot
    right: SolverRow  # nA, without the term capacity V
    far_weight: SolverRow  # the derivative of a slot's V with respect to that of its chain's far junction
    partial: SolverRow  # the slot's V if the next node and the far junction are at zero, mV

    # The equivalent circuit of a chain after its elimination.
    far_link: ChainRow  # µS
    through: ChainRow  # coupling between its two junctions, µS
    near_load: ChainRow  # added to the junction's conductance to ground, µS
    far_load: ChainRow
    near_current: ChainRow  # added to the right side of the junction, nA
    far_current: ChainRow
    near_v: ChainRow  # mV
    far_v: ChainRow


class Row(NamedTuple):
    """Vector k of a row is at vector `offset + (k & mask)` of the memory."""

    offset: int
    mask: int  # -1 for a value in each slot, 0 for a constant, and the vectors of a block less 1 for a temporary


NO_ROW = Row(0, 0)
ACCUMULATOR = -1  # the offset that stands for the previous instruction's result, which is in registers


class Opcode(IntEnum):
    # Arithmetic, whose `a` and `target` may be `ACCUMULATOR`.
    COPY = 0
    ADD = auto()
    SUB = auto()
    SUB_REVERSED = auto()  # b - a
    MUL = auto()
    DIV = auto()
    DIV_REVERSED = auto()  # b / a
    FMA = auto()  # a b + c
    FMA_ACCUMULATE = auto()  # a + b c
    GUARDED = auto()  # as those two, but zero times a non-finite value is zero
    GUARDED_ACCUMULATE = auto()
    MIN = auto()
    MAX = auto()
    LESS = auto()
    LESS_EQUAL = auto()
    EQUAL = auto()
    SELECT = auto()
    ABS = auto()
    SQRT = auto()
    FLUSHED = auto()  # zero where a is so small that subnormal numbers would soon slow the run
    POSITIVE_SUM = auto()  # b + a to second order, and positive for any a
    LERP = auto()  # target <- target + a (b - target)
    LERP_TWICE = auto()
    # Functions.
    LOG = auto()
    POW = auto()
    SIN = auto()
    COS = auto()
    ATAN = auto()
    FLOOR = auto()
    EXP = auto()  # of a b + c, as are the next two
    EXPM1 = auto()
    EXPREL = auto()
    # Jumps, schemes and bundles.
    SKIP_IF_ZERO = auto()
    REPEAT_UNLESS_ZERO = auto()
    ADVANCE_SCHEME = auto()
    ADVANCE_BANDED_SCHEME = auto()
    RUN_BUNDLES = auto()  # from the index `table` of `Layout.bundles`; `immediate` tells whether operands are gathered
    # Draws, whose index is `immediate`. Each takes two instructions, of which the second holds further rows.
    RANDOM = auto()  # from the key a and the counter b; the further rows are the four outputs
    BINOMIAL = auto()  # from the trials a, the probability b and the uniform c; the further a and b are as for RANDOM
    # Tables, of the argument a.
    LOOK_UP = auto()
    RELAX = auto()  # x <- A + B x
    RELAX_IMPLICIT = auto()  # backward Euler, from the steady state, the rate, and the step length as the rate's factor
    RELAX_EXPONENTIAL = auto()  # the exact solution, from the same
    COMPUTE_RATES = auto()  # on gates that have `GateRows`, `immediate` vectors apart: work <- dx/dt = A + B x - x
    COMPUTE_SCALED_RATES = auto()  # the same, from the steady state, the rate, and the rate's factor
    ADD_RATES = auto()  # work += dx/dt, and then the row b += current_weight work
    FACTOR_GATES = auto()  # computes `inverse_pivot` and `v_sensitivity`, given the diagonal shift in the row b


class Instruction(NamedTuple):
    opcode: Opcode
    target: Row = NO_ROW
    a: Row = NO_ROW
    b: Row = NO_ROW
    c: Row = NO_ROW
    table: int = 0  # or scheme
    immediate: int = 0  # a repeat count, the length of a jump, or the stride of `GateRows`


class Table(NamedTuple):
    """Piecewise cubics in one argument, for up to MAX_TABLE_FUNCTIONS functions or gates.

    Its columns are the functions, or two for each gate. An interval has the four coefficients of LANES columns in
    four vectors, and then those of the next. With four or more lanes, last columns that fill at most half are *folded*
    into two vectors, with the coefficients of 1 and x in the lower halves, and those of x² and x³ in the upper.

    The first and last intervals are NaN, as is any whose cubic misses the tolerance. If a jump or a kink is the cause,
    there is a *subinterval* on each side of it: a start, an end, and for each column the four coefficients of the
    powers of the distance from its midpoint.
    """

    coefficients: int  # the first vector, in `Layout.coefficients`
    intervals: int
    stride: int  # vectors per interval
    is_logarithmic: int  # whether the intervals are uniform within each octave, rather than overall
    density: int  # intervals per millivolt or per octave
    at_zero: int  # the interval that starts at 0 mV, or at 2⁰
    shares_intervals: int  # whether the previous instruction has already computed the same interval indices
    functions: int
    columns: int
    subintervals: int  # their first vector, in `Layout.coefficients`; they are in ascending order
    n_subintervals: int
    fallback: Span  # the instructions that evaluate the formulas for one vector of arguments
    fallback_output: int  # where they store the result, a vector for each column
    targets: Annotated[tuple[Row, ...], MAX_TABLE_FUNCTIONS]
    rate_factors: Annotated[tuple[Row, ...], MAX_TABLE_FUNCTIONS]  # of each gate, if the opcode scales its rate


class Product(NamedTuple):
    a: Row
    b: Row


class SchemeState(NamedTuple):
    """A state of a kinetic scheme, in the order of elimination. Each span of `Product`s is a sum.

    Rates are multiplied by the length of the step. A scratch row is the first of UNROLLED_VECTORS vectors.
    """

    occupancy: Row
    exit_rates: Span  # the rates of the transitions out of it
    column_updates: Span  # what the elimination of earlier states adds to `column_sum`
    right_updates: Span  # what it adds to the right side
    links: Span  # in `Layout.scheme_links`
    extra_weight: int  # scratch: D - 1
    column_sum: int  # scratch: the sum of its column in the remaining matrix
    inverse: int  # scratch: 1 / pivot
    solution: int  # scratch


class SchemeLink(NamedTuple):
    """Connects a state to one that is eliminated later. Each rate includes the fill-in from eliminated states."""

    forward: Span
    backward: Span
    forward_rate: int  # scratch
    backward_ratio: int  # scratch: the backward rate divided by the pivot
    neighbour: int  # the later state's `solution`


class ScaledRow(NamedTuple):
    """The product of a constant and a temporary, each given by its offset in doubles."""

    factor: int
    row: int


class BandState(NamedTuple):
    """A state of a banded scheme, with its rates to and from the next state (near) and the one after that (far)."""

    occupancy: Row
    to_near: ScaledRow
    to_far: ScaledRow
    from_near: ScaledRow
    from_far: ScaledRow


class BandRows(NamedTuple):
    """The scratch rows of a `BandState`."""

    to_near: Value
    to_far: Value
    from_near: Value
    from_far: Value
    extra_weight: Value  # D - 1
    inverse: Value  # 1 / pivot
    solution: Value


BAND_ROW_COUNT = len(BandRows._fields)
BAND_VECTORS = 4  # that a banded scheme advances together


class Scheme(NamedTuple):
    states: Span  # in `Layout.scheme_states`, or in `Layout.band_states` if it is banded
    second_order: int
    band_scratch: int = 0  # the first vector of its states' `BandRows`


class Current(NamedTuple):
    """Its conductance is gbar, times the factors, times a power of the gate."""

    gbar: Row  # µS
    reversal: Row  # mV
    factors: Span  # in `Layout.factors`
    gate: int  # the first vector of its row
    power: int  # up to MAX_GATE_POWER; 0 if there is no gate
    output: int  # the row that receives the conductance, or -1


class Patch(NamedTuple):
    """Consecutive slots that share a membrane, and their `OhmicSum`."""

    vectors: Span
    currents: Span
    has_remainder: int  # whether the next two rows are added
    remainder_shunt: Row  # µS
    remainder_source: Row  # nA


class ScratchMapping(NamedTuple):
    """The offsets of the three copies of a state or an output of receptors."""

    row: int
    scratch: int  # one vector, on which a step with events is computed
    result: int  # a row that stores the result of that step until it is committed


class Receptors(NamedTuple):
    """Receptors with the same equations, laid out as the slots of a patch are, and their `DeliverEvents`."""

    instances: int
    vectors: int
    reads: Span  # the actions that read the hosts
    writes: Span  # the actions that add each output to the hosts
    scratch_mappings: Span  # of the states, and then of the outputs
    whole_step: Span  # bytecode for a step without events
    reset_outputs: Span  # bytecode on the scratch vectors: before the first interval of a step, ...
    advance: Span  # ... over an interval, ...
    on_event: Span  # ... for an event, ...
    on_self_event: Span  # ... and for a self-event, in the lanes whose weight is not 0
    interval_start: int  # the offsets of scratch vectors: ms, ...
    interval_length: int  # ... ms, ...
    weight: int  # ... and the weight of an event
    due: int  # the `ScratchMapping` of the time of the next self-event, ms; -1 if there are none


class ChainGroup(NamedTuple):
    """Unbranched chains of equal length, one in each lane, stored from their far ends to their near ends."""

    first: int  # vector of slots
    length: int
    chain: int  # vector of chains


class Edge(NamedTuple):
    """An edge of the tree of junctions: a chain between two junctions, or a tip, which has no far junction."""

    chain: int
    near: int  # junction
    slot: int  # of the far junction


class JunctionSection(NamedTuple):
    """Whole subtrees of junctions, without the edges above their roots. The last section has all that remains."""

    tips: Span
    edges: Span


class SingleCellMode(IntEnum):
    """Whether `single_cell.pxi` may step a single point neuron, with its gates in the lanes of their tables."""

    NEVER = 0
    BY_TABLES = auto()  # every state is a gate that a table of V updates
    WITH_PROGRAMS = auto()  # other states change too, and read none of those gates


class SingleCell(NamedTuple):
    """The parts of the step of a single point neuron."""

    mode: SingleCellMode = SingleCellMode.NEVER
    inputs: Span = Span(0, 0)  # the actions that precede the membrane's
    has_receptors: int = 0  # whether those must run even while the waveforms are constant
    gates: Span = Span(0, 0)  # the bytecode before the currents are summed, after a deferred closing
    pools: Span = Span(0, 0)  # the bytecode after the solve
    trend: int = 0  # the offset of V's last change, for instantaneous gates; or 0


class Layout(NamedTuple):
    """A model that is compiled for one method and dt."""

    members: int  # in a tile: 1, or a multiple of the lanes
    second_order: bool
    stage_weight: float  # of each `ImplicitStage` but the last
    numerator_linear: float  # the coefficients of the second-order `PointStep`
    numerator_constant: float
    dt: float
    actions: Annotated[Integers, Action]
    operands: Indices
    on_load: Span  # the actions that follow the loading of a tile
    step: Span  # the actions of a step; of the adaptive method, those that apply the inputs at a stage
    waveform_targets: Annotated[Integers, WaveformTargets]
    rows: Indices  # a packed `Rows`
    instructions: Annotated[Integers, Instruction]
    tables: Annotated[Integers, Table]
    coefficients: Vectors
    schemes: Annotated[Integers, Scheme]
    scheme_states: Annotated[Integers, SchemeState]
    band_states: Annotated[Integers, BandState]
    scheme_links: Annotated[Integers, SchemeLink]
    products: Annotated[Integers, Product]
    bundles: Indices  # pairs of 32-bit words, which `bundles.pxi` describes
    currents: Annotated[Integers, Current]
    factors: Indices
    patches: Annotated[Integers, Patch]
    receptors: Annotated[Integers, Receptors]
    scratch_mappings: Annotated[Integers, ScratchMapping]
    chain_groups: Annotated[Integers, ChainGroup]
    tips: Annotated[Integers, Edge]
    edges: Annotated[Integers, Edge]  # children first; edge j belongs to junction j. A point neuron has none
    junction_sections: Annotated[Integers, JunctionSection]  # all but the last are independent tasks
    constant_offsets: Indices  # of the rows of constants, which each thread needs a copy of
    time_offset: int  # the offset of the row that the kernels set to the time of the latest whole step, ms; or 0
    single_cell: Annotated[Integers, SingleCell]  # one record
