"""The records of the adaptive method. A row is identified by the index of its first vector, and 0 means no row."""

from typing import Annotated, NamedTuple

from .basics import Integers, Numbers, Span, Value


class GateRows(NamedTuple):
    """The rows of a gate whose kinetics come from a table, and which the kernels eliminate from a stage."""

    value: Value
    work: Value  # the right side of its equation in a stage
    inverse_pivot: Value  # 1 / its pivot, ms
    v_sensitivity: Value  # its increment for each mV of V's increment
    current_weight: Value  # the factor with which its right side enters that of V, nA ms


class Unknown(NamedTuple):
    """A row of states that are integrated. V is the last unknown."""

    row: int
    work: int  # holds in turn the term from earlier stages, the right side, and the increment of the stage
    stage_rows: int  # the first of STAGE_ROW_COUNT rows
    vector_count: int
    slot_mask: int  # a row that is 0 in padding slots and 1 elsewhere
    inverse_pivot: int = 0  # only for a gate with `GateRows`, whose increment the kernel computes
    v_sensitivity: int = 0
    v_work: int = 0  # the `work` row of V in the same slots


class StagePrograms(NamedTuple):
    """The programs of one patch of membrane or one group of receptors."""

    factor: Span  # factors the local matrix at the start of a step
    gates: Span  # evaluates the gates before the currents are summed
    forward: Span  # eliminates the states from the right side
    backward: Span  # computes their increments by back substitution
    resets: Span  # applies the assignments that follow each step
    followers: Span  # evaluates the algebraic states at the end of a run
    explicit_gates: Span = Span(0, 0)  # `gates` and `forward` for the explicit method, which needs only rates
    explicit_rates: Span = Span(0, 0)
    slopes: Span = Span(0, 0)  # actions that add the outputs of `factor` to the hosts
    changes: Span = Span(0, 0)  # actions that read the hosts' increments for `backward`
    start_conditions: Span = Span(0, 0)  # saves the variables of the conditions at the start of a step
    end_conditions: Span = Span(0, 0)  # fills the next two rows, with infinity where there is no crossing
    crossed: int = 0  # the fraction of the step at which a condition first changed
    predicted: int = 0  # the fraction, above 1, at which the next change is extrapolated


class Integration(NamedTuple):
    """Accompanies a `Layout` whose fixed-step programs are empty."""

    unknowns: Annotated[Integers, Unknown]
    tolerances: Numbers  # for each unknown: the three fields of its `ErrorScale`, times the accuracy
    patches: Annotated[Integers, StagePrograms]
    receptors: Annotated[Integers, StagePrograms]
    max_step: float  # in units of dt
    has_zero_area_nodes: bool
    has_conditions: bool
    has_fixed_reversals: bool  # whether the reversal potential of every ohmic current is constant
    min_mean_step: float  # ms; a member whose mean step stays below it fails
    min_explicit_change: float  # mV per step, below which stiffness limits explicit steps; 0 disables that method
    capacitance: int  # a row with a value for each slot, nF
    inverse_capacitance: int  # the same for the explicit method, 1/nF
    inward_current: int  # for each slot: the right side of V's equation, nA
    v_work: int
    electrode_shunt: int  # the rows to which clamps add, as `get_electrode_fields` names them
    electrode_source: int
    first_solve: Span  # with a periaxonal layer or diffusion, they replace the tree solver: in the first stage, ...
    later_solve: Span  # ... and in the others
    start_v: int  # V at the start of the step, for the inputs; 0 if none reads it
    shift: int  # a row of one block: 1 / (gamma h), 1/ms
    time: int  # a row of one block: the time of the stage, ms
    time_weight: int  # a row of one block: the stage's coefficient of df/dt, times h, ms
    proposed_step: int  # for each member: the length of the next step, ms
    clock: int  # for each member: the time in units of dt or, if the integration failed then, -1 - time
    is_implicit: int  # for each member: 1 while it uses the implicit method
