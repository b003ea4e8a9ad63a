# The working state of a tile, and the accessors of its memory.

from hhcore_c cimport hhcore_spike

from .records cimport BatchArrays, Instruction, Layout, Row, Rows, Span, Stimulus, Term, RecordingPlan
from .sample_sink cimport SampleSink
from .thread_pool cimport Pool
from .vector cimport Index, LANES, vec


# A table of a single point neuron, with its gates in the lanes.
cdef struct SingleCellTable:
    vec gates
    vec whole_step_gates  # their values at the start of the step, for a `StepLog`
    const vec* predicted_cubics
    double predicted_interval  # of V in the next step
    const Instruction* instruction
    const vec* cubics
    double intervals_per_mv, at_zero, intervals
    Index stride, relaxations
    int columns
    bint extrapolates_v

# Copies of values at the start of each step of `single_cell.pxi`, in mode BY_TABLES.
cdef struct StepLog:
    const double** sources  # for each column
    double* columns
    Index column_count, column_stride, first_step
    double v, trend  # for `sources` to point at
    bint is_complete  # cleared if a gate is updated by its formula, which yields no whole-step value

# The terms of a waveform whose windows contain the step, so that a step costs nothing for the others.
cdef struct ActiveTerms:
    Index* terms  # in the order of the sum
    Index count
    Index next_onset  # in the stimulus's `onsets`
    Span steps  # for which this holds

cdef struct SpikeStore:
    hhcore_spike* spikes  # `member` counts probes: member * probes + probe
    Index count, capacity
    bint may_grow, overflowed

# An event of a network, as it acts on one state of a linear receptor.
cdef struct LinearEvent:
    Index previous  # in the same step and tile; the indices start at 1
    Index offset
    double before, after  # what the state gains before the step, and after it

# An event of a network for any other receptor.
cdef struct NonlinearEvent:
    Index tile, step, receptors, slot, sequence
    double time, weight

# A network's events for a tile, up to the next exchange of spikes.
cdef struct PendingEvents:
    Index first_step
    Index* last_linear_events  # of each step
    const LinearEvent* linear_events
    const NonlinearEvent* nonlinear_events  # the remaining ones, in order of step, receptor and time
    const NonlinearEvent* end

cdef struct Tile:
    Layout layout
    Index members, member_vectors, slots

    Stimulus stimulus
    Index* cursors  # of each term, into its knots
    Index next_event
    ActiveTerms* active_terms  # of each waveform
    double constant_until  # the step before which no input changes
    double* levels_constant_until  # the same for each waveform
    bint is_newly_loaded
    bint is_half_step  # whether the closing operations of the last step are deferred
    PendingEvents* pending_events  # NULL unless a projection ends here

    Index stop_step  # where the states must be at a whole step
    Index next_sample, sample_step  # the index of the next sample, and the step at whose start it falls

    BatchArrays batch
    Index compartments, batch_size
    Index first_member, active_members  # of the tile in memory; the other members repeat the last

    RecordingPlan recording
    vec* previous_v  # V at each probe
    vec* hysteresis  # at each probe, the subthreshold integral (mV·ms) required to re-arm the detector
    SpikeStore spike_store
    double* summand_values  # of each member, at the samples that are not yet reduced
    double* sum_values  # of one member, at those samples

    bint is_single_cell  # whether single_cell.pxi takes the inner steps
    SingleCellTable* single_cell_tables
    Index single_cell_table_count
    Span single_cell_program  # the instructions of `single_cell.gates` after its tables
    const double** factor_pointers  # for each of the layout's factors, a lane of those tables or a row
    const double** gate_pointers  # the same for each current's gate
    StepLog* step_log  # NULL unless an adjoint is recording its tape

    double* memory
    Rows rows
    double* junctions
    Pool* pool  # NULL unless several threads step this tile
    const Tile* views  # for each of those threads, as threads.pxi describes
    Span clock_rows  # the offsets that hold the time and the length of the step, which the views must follow

    const SampleSink* sink  # NULL unless features are measured
    vec* stream  # a row of `previous_v` for each step that the sink has not yet got
    Index stream_length


cdef inline bint is_one_slot(const Tile* tile) noexcept nogil:
    return tile.members == 1 and not tile.layout.n_edges


cdef inline vec* get_vector(const Tile* tile, Row row, Index k) noexcept nogil:
    return <vec*>tile.memory + row.offset + (k & row.mask)


cdef inline double* get_member_row(const Tile* tile, Index rows, Index index) noexcept nogil:
    """Return the row `index` of the consecutive member rows that start at the offset `rows`."""
    return tile.memory + rows + index * tile.member_vectors * LANES


cdef inline double parameter(const Tile* tile, const Term* term, Index index, Index member) noexcept nogil:
    return get_member_row(tile, term.rows, index)[member]
