# The main loop and step-size control of the adaptive method. No lane's result depends on any other lane.
#
# A member uses the explicit method while V changes enough in each step, which shows that accuracy limits the step and
# stability does not. Otherwise it uses the implicit method.

from libc cimport math

from .integrator cimport Clocks, Integrator, Lane, as_vectors, get_proposed_steps, get_row
from .records cimport BLOCK, Readout, Span, Unknown, Waveform
from .tile cimport Tile
from .vector cimport (
    INFINITY, LANES, Index, absolute, at_least, at_most, coarse_exp2, coarse_log2, equal, first_lane, get_lane_bits,
    less, less_equal, mask, mask_to_number, select, splat, unlikely_, vec,
)

# from actions.pxi: run_transfers
# from adaptive_inputs.pxi: CLAMP_CONDUCTANCE, apply_due_events, apply_segments, evaluate_segment
# from adaptive_inputs.pxi: get_access_conductance, load_segments
# from dense_output.pxi: find_step_spikes, record_step_samples, update_clamp_rows
# from explicit.pxi: try_explicit_step
# from explicit_single_cell.pxi: try_packed_explicit_step
# from formulas.pxi: run_program_in_blocks
# from lane_scheduler.pxi: begin_pass, compact_lanes, fail_member, finish_member, switch_method
# from recording.pxi: store_spike
# from sample_stream.pxi: stream_accepted_steps
# from stages.pxi: restore_rejected_lanes, run_on_patch, try_implicit_step
# from step_limits.pxi: get_condition_resolution, limit_drifting_steps, limit_steps_at_conditions
# from step_limits.pxi: run_condition_programs

cdef const double LOG_SAFETY = -0.144  # to base 2, as are all logarithms of the controller
cdef const double MAX_LOG_FACTOR = 1.44  # in the controller's history
cdef const double MIN_STEP_FACTOR = 0.1
cdef const double MAX_STEP_FACTOR = 6.0

cdef const double FIRST_STEP = 0.01  # ms
cdef const double MAX_STEP_AFTER_BREAKPOINT = 0.5  # ms; a longer step could stop at an unstable equilibrium
cdef const double SETTLING_STEP = 1e-7  # ms; the first step after a jump, in which zero-area nodes follow it
cdef const double JUMP_STEP = 1e-8  # ms; of `jump_double_cable`
cdef const double MIN_LAYER_JUMP = 1e-6  # mV; the charge of a smaller jump is neglected
cdef const double MIN_STEP = 1e-13  # ms, or this fraction of the current time if that is longer
cdef const double STALL_ATTEMPT_COUNT = 20000  # attempts over which the mean step must reach `min_mean_step`
cdef const double STIFF_STEP = 1e-4  # ms; a shorter mean step requires the implicit method

# The attempts between two calls of `check_stiffness`.
cdef const double EXPLICIT_CHECK_INTERVAL = 96
cdef const double IMPLICIT_CHECK_INTERVAL = 512
cdef const double EXPLICIT_SWITCH_FACTOR = 20  # on `min_explicit_change`, to return to the explicit method


cdef bint integrate(Integrator* integrator, Index max_attempts) noexcept nogil:
    """Attempt up to `max_attempts` steps. Return whether every member has reached the end of the run."""
    while integrator.active_count and max_attempts:
        choose_steps(integrator)
        if integrator.plan.has_conditions:
            run_condition_programs(integrator, False)
        if integrator.is_explicit and integrator.packed_gates:
            try_packed_explicit_step(integrator)
        elif integrator.is_explicit:
            try_explicit_step(integrator)
        else:
            try_implicit_step(integrator)
        control_step_sizes(integrator)
        if integrator.plan.has_conditions:
            limit_steps_at_conditions(integrator)
        if not integrator.is_explicit:
            limit_drifting_steps(integrator)
        find_step_spikes(integrator)
        record_due_samples(integrator)
        if integrator.tile.sink:
            stream_accepted_steps(integrator)
        if not integrator.is_explicit:
            apply_resets(integrator)
        restore_rejected_lanes(integrator)
        advance_clocks(integrator)
        if not integrator.active_count:
            begin_pass(integrator, not integrator.is_explicit)
        max_attempts -= 1
    return not integrator.active_count


cdef inline void choose_steps(Integrator* integrator) noexcept nogil:
    cdef Clocks* clocks = &integrator.clocks
    cdef double dt = integrator.tile.layout.dt
    cdef vec now, end, length
    cdef Index k
    for k in range(integrator.active_vectors):
        now, end = as_vectors(clocks.now)[k], as_vectors(clocks.breakpoint)[k]
        length = at_most(as_vectors(get_proposed_steps(integrator))[k] * (1 / dt), as_vectors(clocks.max_length)[k])
        length = at_least(length, now * 1e-15)  # a shorter step would be lost in the rounding of `now`
        end = select(less(now + 1.05 * length, end), now + length, end)
        length = select(equal(as_vectors(clocks.is_active)[k], splat(0)), splat(SETTLING_STEP / dt), end - now)
        if integrator.tile.members == 1:  # the lanes hold the compartments of one member
            as_vectors(clocks.now)[k] = splat(clocks.now[0])
            end, length = splat(first_lane(end)), splat(first_lane(length))
        as_vectors(clocks.end)[k], as_vectors(clocks.length)[k] = end, length
        as_vectors(clocks.duration)[k], as_vectors(clocks.inverse_length)[k] = length * dt, splat(1 / dt) / length


cdef inline void control_step_sizes(Integrator* integrator) noexcept nogil:
    """Accept or reject each lane's step, and propose the next length with Gustafsson's controllers.

    The predictive controller extrapolates a decrease of the step size, as at the onset of a spike. Explicit steps are
    also limited by the PI controller, which damps oscillations of the step size at the limit of stability.
    """
    cdef Clocks* clocks = &integrator.clocks
    cdef vec* proposal = as_vectors(get_proposed_steps(integrator))
    cdef vec length, last_length, next_length, error
    cdef vec log_factor, capped_log_factor, last_log_factor, smoothed, predicted
    cdef mask is_accepted, has_history, was_truncated
    cdef Index k, lane

    if integrator.tile.members == 1:
        for lane in range(1, LANES):
            clocks.error[0] = max(clocks.error[0], clocks.error[lane])
    for k in range(integrator.active_vectors):
        length = as_vectors(clocks.duration)[k]
        error, last_length = as_vectors(clocks.error)[k], as_vectors(clocks.last_length)[k]
        last_log_factor = as_vectors(clocks.last_log_factor)[k]
        is_accepted = less_equal(error, splat(1)) & less(splat(0), as_vectors(clocks.is_active)[k])
        log_factor = LOG_SAFETY - 0.2 * coarse_log2(at_most(at_least(error, splat(1e-10)), splat(1e10)))
        capped_log_factor = at_most(log_factor, splat(MAX_LOG_FACTOR))
        has_history = is_accepted & less(splat(0), last_length)
        smoothed = 0.75 * log_factor - 0.25 * last_log_factor if integrator.is_explicit else log_factor
        predicted = log_factor + (log_factor + (coarse_log2(length / last_length) - last_log_factor))
        next_length = coarse_exp2(select(has_history, at_most(smoothed, predicted), log_factor))
        next_length = length * at_most(at_least(next_length, splat(MIN_STEP_FACTOR)), splat(MAX_STEP_FACTOR))

        # A step that a limit shortened, and whose error was small, leaves the proposal unchanged.
        was_truncated = is_accepted & less(length, 0.9 * proposal[k]) & less(splat(0), log_factor)
        as_vectors(clocks.last_proposed_step)[k] = proposal[k]
        proposal[k] = select(was_truncated, proposal[k], next_length)
        as_vectors(clocks.last_length)[k] = select(was_truncated, splat(0), select(is_accepted, length, last_length))
        as_vectors(clocks.last_log_factor)[k] = select(is_accepted, capped_log_factor, last_log_factor)
        as_vectors(clocks.is_accepted)[k] = mask_to_number(is_accepted)
    if integrator.tile.members == 1:
        as_vectors(clocks.is_accepted)[0] = splat(clocks.is_accepted[0])


cdef inline int find_lanes(const Integrator* integrator, mask test) noexcept nogil:
    """Return a bit for each member for which `test` holds."""
    return get_lane_bits(test) & <int>(1 if integrator.tile.members == 1 else -1)


cdef inline void record_due_samples(Integrator* integrator) noexcept nogil:
    cdef Clocks* clocks = &integrator.clocks
    cdef vec next_sample
    cdef Index k, lane
    cdef int due_lanes
    for k in range(integrator.active_vectors):
        next_sample = at_most(as_vectors(clocks.sample_due)[k], splat(integrator.run.stop))
        due_lanes = find_lanes(
            integrator,
            less(splat(0), as_vectors(clocks.is_accepted)[k]) & less_equal(next_sample, as_vectors(clocks.end)[k]),
        )
        for lane in range(k * LANES, (k + 1) * LANES if due_lanes else 0):
            if due_lanes >> (lane % LANES) & 1:
                if clocks.sample_due[lane] <= clocks.end[lane]:
                    record_step_samples(integrator, lane)
                if clocks.end[lane] == integrator.run.stop:  # for the next run's first sample
                    update_clamp_rows(integrator, lane, clocks.end[lane])


cdef inline void apply_resets(const Integrator* integrator) noexcept nogil:
    cdef const Tile* tile = integrator.tile
    cdef Span resets
    cdef Index index
    for index in range(tile.layout.n_patches):
        run_on_patch(integrator, index, integrator.plan.patches[index].resets)
    for index in range(tile.layout.n_receptors):
        resets = integrator.plan.receptors[index].resets
        if resets.start < resets.stop:
            run_transfers(tile, tile.layout.receptors[index].reads)
            run_program_in_blocks(tile, resets, tile.layout.receptors[index].vectors)


cdef inline double get_check_interval(const Integrator* integrator) noexcept nogil:
    return EXPLICIT_CHECK_INTERVAL if integrator.is_explicit else IMPLICIT_CHECK_INTERVAL


cdef inline void advance_clocks(Integrator* integrator) noexcept nogil:
    cdef Clocks* clocks = &integrator.clocks
    cdef const vec* start_v = get_row(integrator, integrator.plan.unknowns[integrator.plan.n_unknowns - 1].stage_rows)
    cdef vec now, min_step, check_interval = splat(get_check_interval(integrator))
    cdef mask is_accepted, is_settling
    cdef Index k, lane, active_count = integrator.active_count
    cdef int event_lanes
    for k in range(integrator.active_vectors):
        is_accepted = less(splat(0), as_vectors(clocks.is_accepted)[k])
        now = select(is_accepted, as_vectors(clocks.end)[k], as_vectors(clocks.now)[k])
        as_vectors(clocks.now)[k], as_vectors(clocks.attempts)[k] = now, as_vectors(clocks.attempts)[k] + 1.0
        if integrator.plan.min_explicit_change:
            as_vectors(clocks.v_path_length)[k] += absolute(as_vectors(integrator.tile.rows.v)[k] - start_v[k])
        min_step = MIN_STEP * at_least(now * integrator.tile.layout.dt, splat(1))
        is_settling = less_equal(as_vectors(clocks.max_length)[k], splat(SETTLING_STEP / integrator.tile.layout.dt))
        event_lanes = find_lanes(
            integrator,
            less(splat(0), as_vectors(clocks.is_active)[k]) & (
                equal(now, as_vectors(clocks.breakpoint)[k])
                | (is_accepted & is_settling)
                | less(as_vectors(get_proposed_steps(integrator))[k], min_step)
                | less_equal(check_interval, as_vectors(clocks.attempts)[k])
            ),
        )
        if unlikely_(event_lanes):
            for lane in range(k * LANES, (k + 1) * LANES):
                if event_lanes >> (lane % LANES) & 1:
                    handle_lane_event(integrator, lane)
    if integrator.active_count < active_count:
        compact_lanes(integrator)


cdef void handle_lane_event(Integrator* integrator, Index lane) noexcept nogil:
    """Handle the end of the run, a breakpoint, a step size below MIN_STEP, or a stiffness check that is due."""
    cdef Clocks* clocks = &integrator.clocks
    cdef Lane* state = integrator.lanes + lane
    cdef double dt = integrator.tile.layout.dt, now = clocks.now[lane]
    cdef bint is_too_short = get_proposed_steps(integrator)[lane] < MIN_STEP * max(now * dt, 1)
    if now == integrator.run.stop:
        finish_member(integrator, lane)
    elif now == clocks.breakpoint[lane]:
        cross_breakpoint(integrator, lane, load_segments(integrator, lane))
    elif is_too_short and integrator.is_explicit:
        get_proposed_steps(integrator)[lane] = FIRST_STEP
        switch_method(integrator, lane)
    elif is_too_short:
        fail_member(integrator, lane)
    elif clocks.attempts[lane] >= get_check_interval(integrator):
        check_stiffness(integrator, lane)
    elif not integrator.plan.has_conditions:
        clocks.max_length[lane] = state.max_step


cdef void check_stiffness(Integrator* integrator, Index lane) noexcept nogil:
    """Switch the method if the other one suits the recent steps better. Fail a member that makes no progress."""
    cdef Clocks* clocks = &integrator.clocks
    cdef Lane* state = integrator.lanes + lane
    cdef double mean_change = clocks.v_path_length[lane] / clocks.attempts[lane]
    cdef double min_change = integrator.plan.min_explicit_change
    cdef double progress = (clocks.now[lane] - state.checkpoint) * integrator.tile.layout.dt
    state.stalled_attempts += clocks.attempts[lane]
    cdef bint is_stiff = progress < max(STIFF_STEP, integrator.plan.min_mean_step) * state.stalled_attempts
    if progress >= STALL_ATTEMPT_COUNT * integrator.plan.min_mean_step:
        state.stalled_attempts, state.checkpoint = 0, clocks.now[lane]
    clocks.attempts[lane] = clocks.v_path_length[lane] = 0
    if integrator.is_explicit:
        if mean_change < min_change or is_stiff:
            switch_method(integrator, lane)
    elif state.stalled_attempts > STALL_ATTEMPT_COUNT:
        fail_member(integrator, lane)
    elif 0 < EXPLICIT_SWITCH_FACTOR * min_change < mean_change and not is_stiff:
        switch_method(integrator, lane)


cdef void cross_breakpoint(Integrator* integrator, Index lane, double next_breakpoint) noexcept nogil:
    """Apply the jumps and events at the lane's current time, and restart its controller. Call `load_segments` first."""
    cdef Clocks* clocks = &integrator.clocks
    cdef double* proposal = get_proposed_steps(integrator) + lane
    apply_clamp_commands(integrator, lane)
    next_breakpoint = min(next_breakpoint, apply_due_events(integrator, lane), <double>integrator.run.stop)
    clocks.breakpoint[lane] = max(next_breakpoint, math.nextafter(clocks.now[lane], INFINITY))
    clocks.max_length[lane] = integrator.lanes[lane].max_step
    if integrator.plan.has_conditions:  # a crossing that was predicted before the breakpoint is invalid
        clocks.max_length[lane] = min(clocks.max_length[lane], get_condition_resolution(integrator))
        integrator.lanes[lane].is_before_jump = False
    if integrator.plan.has_zero_area_nodes:
        clocks.max_length[lane] = SETTLING_STEP / integrator.tile.layout.dt
    clocks.attempts[lane] = clocks.v_path_length[lane] = clocks.last_length[lane] = 0
    integrator.lanes[lane].checkpoint, integrator.lanes[lane].stalled_attempts = clocks.now[lane], 0
    proposal[0] = min(proposal[0], MAX_STEP_AFTER_BREAKPOINT) if proposal[0] > 0 else FIRST_STEP


cdef void apply_clamp_commands(Integrator* integrator, Index lane) noexcept nogil:
    """Set the nodes of ideal clamps to their commands. A jump upward through the threshold counts as a spike."""
    cdef Tile* tile = integrator.tile
    cdef const Lane* state = integrator.lanes + lane
    cdef const Waveform* clamp
    cdef double now = integrator.clocks.now[lane], slope, before, command, fraction, after
    cdef double* v = tile.rows.v + lane
    cdef Readout readout
    cdef Index index, probe
    cdef bint moves_layer = False
    for index in range(tile.stimulus.n_waveforms - tile.stimulus.clamp_count, tile.stimulus.n_waveforms):
        clamp = tile.stimulus.waveforms + index
        if not state.segments[index].is_on or get_access_conductance(tile, clamp, lane) < CLAMP_CONDUCTANCE:
            continue
        command = evaluate_segment(integrator, lane, index, now, &slope)
        for probe in range(tile.recording.n_probes):
            readout, fraction = tile.recording.probes[probe], tile.recording.fractions[probe]
            before = (1 - fraction) * v[readout.near] + fraction * v[readout.far]
            after = (1 - fraction) * (command if readout.near == clamp.slot else v[readout.near])
            after += fraction * (command if readout.far == clamp.slot else v[readout.far])
            if before < tile.memory[readout.target + lane] <= after:
                store_spike(tile, state.member, probe, now)
        if integrator.plan.first_solve.stop and math.fabs(command - v[clamp.slot]) > MIN_LAYER_JUMP:
            moves_layer = True
        elif math.isfinite(v[clamp.slot]):
            v[clamp.slot] = command
    if moves_layer:
        jump_double_cable(integrator, lane)


cdef void jump_double_cable(Integrator* integrator, Index lane) noexcept nogil:
    """Take the ideal clamps of `lane` to their commands, by backward Euler steps so short that they only move charge.

    That charge passes through the periaxonal layer. The later steps remove its impulse where that has no capacitance.
    """
    cdef Tile* tile = integrator.tile
    cdef const Unknown* unknowns = integrator.plan.unknowns + integrator.plan.n_unknowns - 2  # w and V
    cdef const double* capacitance = <double*>get_row(integrator, integrator.plan.capacitance)
    cdef Index _, index, slot
    apply_segments(integrator, 0, 0)
    integrator.inputs_changed = True
    for slot in range(BLOCK):
        tile.memory[integrator.plan.shift * LANES + slot] = 1 / JUMP_STEP
    for _ in range(3):
        for slot in range(tile.slots):
            tile.rows.capacity[slot], tile.memory[unknowns.work * LANES + slot] = capacitance[slot] / JUMP_STEP, 0
        run_transfers(tile, integrator.plan.first_solve)
        for index in range(2):
            slot = lane
            while slot < tile.slots:
                tile.memory[unknowns[index].row * LANES + slot] += tile.memory[unknowns[index].work * LANES + slot]
                slot += tile.members
