# Assigns the members of a batch to the lanes of the adaptive method.
#
# When a member finishes, the next one takes its lane. Once none is left, the active point neurons are compacted into
# fewer vectors, so that a slow member costs little. All lanes use the same method, explicit or implicit, during one
# pass over the batch. A member that needs the other method is stored in the batch until the next pass.

from libc cimport math
from libc.float cimport DBL_MAX

from .integrator cimport Clocks, Integrator, Lane, get_row
from .records cimport BLOCK, Span, Unknown
from .tile cimport ActiveTerms, Tile
from .vector cimport INFINITY, LANES, NAN, Index, vec

# from adaptive.pxi: cross_breakpoint
# from adaptive_inputs.pxi: load_segments
# from dense_output.pxi: invalidate_samples, record_first_sample, schedule_sample
# from receptors.pxi: find_first_event
# from recording.pxi: get_next_sample
# from sample_stream.pxi: stream_first_samples
# from stages.pxi: compute_error, run_on_patch


cdef void begin_members(Integrator* integrator, Span members, Span run) noexcept nogil:
    cdef double* row
    cdef Index member
    integrator.run, integrator.members, integrator.progress, integrator.is_finite = run, members, 0, True
    integrator.tile.first_member = 0
    for member in range(members.start, members.stop):
        row = integrator.tile.batch.state + member * integrator.tile.batch.n_state_offsets
        row[integrator.clock_column] = run.start
        if row[integrator.implicit_column] or not integrator.plan.min_explicit_change:
            row[integrator.implicit_column] = 1
    begin_pass(integrator, True)
    if not integrator.active_count:
        begin_pass(integrator, False)


cdef void begin_pass(Integrator* integrator, bint is_explicit) noexcept nogil:
    cdef Index lane
    integrator.is_explicit, integrator.next_member = is_explicit, integrator.members.start
    integrator.active_count, integrator.active_vectors = 0, integrator.tile.member_vectors
    for lane in range(integrator.tile.members):
        integrator.lanes[lane].member, integrator.clocks.is_active[lane] = -1, 0
        if not load_next_member(integrator, lane) and integrator.active_count:  # an idle lane computes on valid values
            load_member(integrator.tile, integrator.lanes[0].member, lane)
    compact_lanes(integrator)


cdef double get_progress(const Integrator* integrator) noexcept nogil:
    """Return the completed work, in units of one member's whole run."""
    cdef double steps = integrator.progress
    cdef Index lane
    for lane in range(integrator.tile.members):
        if integrator.lanes[lane].member >= 0:
            steps += integrator.clocks.now[lane]
    return steps / (integrator.run.stop - integrator.run.start)


cdef bint load_next_member(Integrator* integrator, Index lane) noexcept nogil:
    """Load the next unfinished member that uses this pass's method into `lane`. Return whether there is one."""
    cdef Tile* tile = integrator.tile
    cdef Lane* lane_state = integrator.lanes + lane
    cdef const double* state_row
    cdef ActiveTerms* active_terms
    cdef double now
    cdef Index index
    while True:
        if integrator.next_member == integrator.members.stop:
            return False
        state_row = tile.batch.state + integrator.next_member * tile.batch.n_state_offsets
        now, integrator.next_member = state_row[integrator.clock_column], integrator.next_member + 1
        if 0 <= now < integrator.run.stop and (state_row[integrator.implicit_column] == 0) == integrator.is_explicit:
            break

    lane_state.member, lane_state.next_event = integrator.next_member - 1, find_first_event(tile, integrator.run.start)
    integrator.active_count += 1
    integrator.progress -= now
    integrator.has_first_rates = False
    load_member(tile, lane_state.member, lane)
    for index in range(tile.stimulus.n_waveforms):
        active_terms = lane_state.active_terms + index
        active_terms.count, active_terms.steps = 0, Span(0, 0)
        active_terms.next_onset = tile.stimulus.waveforms[index].terms.start
    integrator.clocks.now[lane], integrator.clocks.is_active[lane] = now, 1
    cdef double next_breakpoint = load_segments(integrator, lane)
    if now == integrator.run.start:
        record_first_sample(integrator, lane)
        if tile.sink:
            stream_first_samples(integrator, lane)
    else:
        schedule_sample(integrator, lane, get_next_sample(tile, <Index>now))
    cross_breakpoint(integrator, lane, next_breakpoint)
    return True


cdef void load_member(const Tile* tile, Index member, Index lane) noexcept nogil:
    cdef const double* injected = tile.batch.injected + member * tile.compartments
    cdef Index column, parameters = tile.batch.n_parameter_offsets, states = tile.batch.n_state_offsets
    for column in range(parameters):
        tile.memory[tile.batch.parameter_offsets[column] + lane] = tile.batch.parameters[member * parameters + column]
    for column in range(states):
        tile.memory[tile.batch.state_offsets[column] + lane] = tile.batch.state[member * states + column]
    for column in range(tile.compartments):
        tile.rows.injected[tile.batch.state_offsets[column] + lane] = injected[column]


cdef void store_member(Integrator* integrator, Index lane) noexcept nogil:
    cdef const Tile* tile = integrator.tile
    cdef double* state_row = tile.batch.state + integrator.lanes[lane].member * tile.batch.n_state_offsets
    cdef Index column
    for column in range(tile.batch.n_state_offsets):
        state_row[column] = tile.memory[tile.batch.state_offsets[column] + lane]
        integrator.is_finite &= math.fabs(state_row[column]) < INFINITY


cdef void finish_member(Integrator* integrator, Index lane) noexcept nogil:
    cdef Index index
    for index in range(integrator.tile.layout.n_patches):
        run_on_patch(integrator, index, integrator.plan.patches[index].followers)
    unload_member(integrator, lane, integrator.run.stop)


cdef void switch_method(Integrator* integrator, Index lane) noexcept nogil:
    """Defer the member to a pass of the other method.

    A clock at an integer is moved just beyond it, so that the noise sample of that step is not drawn twice.
    """
    cdef double now = integrator.clocks.now[lane]
    integrator.tile.memory[integrator.plan.is_implicit * LANES + lane] = integrator.is_explicit
    unload_member(integrator, lane, math.nextafter(now, INFINITY) if now == math.floor(now) else now)


cdef void unload_member(Integrator* integrator, Index lane, double clock) noexcept nogil:
    integrator.tile.memory[integrator.plan.clock * LANES + lane] = clock
    store_member(integrator, lane)
    integrator.lanes[lane].member, integrator.clocks.is_active[lane] = -1, 0
    integrator.active_count -= 1
    integrator.progress += clock if clock >= 0 else integrator.run.stop
    load_next_member(integrator, lane)


cdef void fail_member(Integrator* integrator, Index lane) noexcept nogil:
    """Set the state that is not finite, or else has the largest error, to NaN. Store the clock as -1 - clock."""
    cdef const Tile* tile = integrator.tile
    cdef const Unknown* unknown
    cdef double* failed_value = tile.rows.v + tile.batch.state_offsets[0] + lane
    cdef double max_error = 0, error
    cdef vec errors
    cdef Index index, slot
    for index in range(integrator.plan.n_unknowns):
        unknown = integrator.plan.unknowns + index
        slot = lane
        while slot < unknown.vector_count * LANES:
            errors = compute_error(integrator, index, slot // LANES)
            error = (<double*>&errors)[slot % LANES]
            if not math.isfinite((<double*>get_row(integrator, unknown.row))[slot]):
                error = DBL_MAX
            if max_error < error < INFINITY:
                max_error, failed_value = error, <double*>get_row(integrator, unknown.row) + slot
            slot += tile.members
    failed_value[0] = NAN
    invalidate_samples(integrator, lane)
    unload_member(integrator, lane, -1 - integrator.clocks.now[lane])


cdef void compact_lanes(Integrator* integrator) noexcept nogil:
    """Move the last active lanes into the idle ones, by storing and reloading their members."""
    cdef double* clock_values = <double*>&integrator.clocks
    cdef Lane idle_lane
    cdef Index gap, field, last = integrator.tile.members - 1
    if not integrator.can_compact:
        return
    for gap in range(integrator.active_count):
        if integrator.lanes[gap].member >= 0:
            continue
        while integrator.lanes[last].member < 0:
            last -= 1
        store_member(integrator, last)
        load_member(integrator.tile, integrator.lanes[last].member, gap)
        idle_lane = integrator.lanes[gap]
        integrator.lanes[gap], integrator.lanes[last] = integrator.lanes[last], idle_lane
        for field in range(<Index>(sizeof(Clocks) // sizeof(double)) // BLOCK):
            clock_values[field * BLOCK + gap] = clock_values[field * BLOCK + last]
        integrator.clocks.is_active[last], integrator.inputs_changed = 0, True
    integrator.active_vectors = (integrator.active_count + LANES - 1) // LANES
