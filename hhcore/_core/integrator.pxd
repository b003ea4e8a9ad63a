# The working state of the adaptive method.
#
# Each member that is being integrated occupies one lane of the tile and has its own clock. Times and step lengths are
# in units of dt unless a comment gives another unit.

from .records cimport BLOCK, STAGE_ROW_COUNT, Integration, Span, Unknown
from .tile cimport ActiveTerms, Tile
from .vector cimport LANES, Index, vec


cdef extern from "tableaus.h":
    enum:
        STAGES "HH_STAGES"
        EXPLICIT_STAGES "HH_EXPLICIT_STAGES"
    const double STAGE_GAMMA "HH_STAGE_GAMMA"
    const double STAGE_A "hh_stage_a"[9][8]
    const double STAGE_C "hh_stage_c"[9][8]
    const double STAGE_TIME "hh_stage_time"[8]
    const double STAGE_TIME_WEIGHT "hh_stage_time_weight"[8]
    const double STAGE_DENSE "hh_stage_dense"[3][8]
    const double EXPLICIT_A "hh_explicit_a"[8][8]
    const double EXPLICIT_TIME "hh_explicit_time"[8]
    const double EXPLICIT_DENSE "hh_explicit_dense"[3][8]


# A waveform between two breakpoints: level + slope (t - origin), plus its sines.
cdef struct WaveformSegment:
    double origin, level, slope
    bint has_sines
    bint is_on  # false for a clamp outside its window

cdef struct Lane:
    Index member  # -1 if the lane is idle
    Index next_event, next_sample
    double checkpoint, stalled_attempts  # the clock at the last sufficient progress, and the attempts since
    double max_step  # the longest step that the inputs allow before the next breakpoint
    bint is_before_jump  # whether the error estimate has rejected a step across the next condition
    WaveformSegment* segments  # for each waveform
    ActiveTerms* active_terms

# The gates of one table of a single point neuron, in the lanes of a vector.
cdef struct PackedGates:
    vec stages[STAGE_ROW_COUNT]  # laid out as `Unknown.stage_rows`
    vec rates, first_rates  # 1/ms, of the latest stage and of the first
    vec tolerances[3]  # the fields of `ErrorScale`, times the accuracy
    vec is_gate  # 1 in the lanes that hold a gate
    const Unknown* unknowns[LANES]
    Index gate_count

# The step-size control. Each field has a value for each lane, and is also read as vectors.
cdef struct Clocks:
    double now[BLOCK]
    double breakpoint[BLOCK]  # the next time at which a step must end
    double max_length[BLOCK]  # a limit on the next step only
    double length[BLOCK]  # of the step being attempted
    double end[BLOCK]  # of that step
    double duration[BLOCK]  # `length` in ms
    double inverse_length[BLOCK]  # 1/ms
    double error[BLOCK]  # the error estimate divided by the tolerance
    double is_accepted[BLOCK]
    double is_active[BLOCK]
    double last_length[BLOCK]  # of the previous accepted step, or 0 if the controller has no history
    double last_proposed_step[BLOCK]  # ms, from which `length` was chosen
    double last_log_factor[BLOCK]  # log2 of the step-size factor that the previous error estimate gave
    double attempts[BLOCK]  # since the last breakpoint or stiffness check
    double v_path_length[BLOCK]  # the sum of |change of V| over those attempts, mV
    double sample_due[BLOCK]  # the time of the next sample

cdef struct Integrator:
    Clocks clocks  # first, so that it is aligned
    Tile* tile
    Integration plan
    Lane lanes[BLOCK]
    Span run  # steps
    Span members
    Index next_member  # the next to be considered in this pass over the batch
    Index clock_column, implicit_column  # of the batch's state
    bint is_explicit  # the method of this pass
    bint has_first_rates  # whether the last explicit stage is valid as the first stage of the next step
    Index active_count  # of lanes
    double progress  # the sum of the clocks of all members, less those of the active lanes
    Index active_vectors  # the vectors of members that are computed
    bint can_compact  # whether each slot is a member, so that active lanes can be moved into fewer vectors
    bint inputs_vary  # whether any waveform varies between its breakpoints
    bint inputs_changed
    bint is_finite
    PackedGates* packed_gates  # for each table; NULL unless explicit_single_cell.pxi takes the explicit steps
    const Index* unknown_indices  # for each probe, trace and summand in turn: an index into `plan.unknowns`, or -1
    void* summand_quartics  # a `Quartic` for each summand of the recording


cdef inline vec* as_vectors(double* numbers) noexcept nogil:
    return <vec*>numbers


cdef inline vec* get_row(const Integrator* integrator, Index vector) noexcept nogil:
    return <vec*>integrator.tile.memory + vector


cdef inline Index count_active_vectors(const Integrator* integrator, Index count) noexcept nogil:
    """Return how many of the `count` vectors of a row must be computed."""
    return integrator.active_vectors if integrator.can_compact else count


cdef inline double* get_proposed_steps(const Integrator* integrator) noexcept nogil:
    """Return the length (ms) that the controller proposes for the next step of each lane."""
    return integrator.tile.memory + integrator.plan.proposed_step * LANES
