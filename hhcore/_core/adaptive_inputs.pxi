# Inputs for the adaptive method. A step never crosses a breakpoint: a jump or a kink of a waveform, or an event.

from libc cimport math
from libc.string cimport memcpy

from .integrator cimport Clocks, Integrator, Lane, WaveformSegment, get_row
from .records cimport (
    ClampRows, Event, NoiseRows, Receptors, ScratchMapping, SineRows, Span, Term, TermShape, TraceRows, Waveform,
    WaveformTargets, WindowRows,
)
from .tile cimport ActiveTerms, Tile, get_member_row, parameter
from .vector cimport INFINITY, LANES, NAN, Index, draw_four_normals, first_lane, scalar_fma, splat, vec

# from actions.pxi: run_transfers
# from formulas.pxi: BLOCK_VECTORS, run_program
# from noise.pxi: get_stream
# from receptors.pxi: MAX_SELF_EVENTS, load_scratch_vector
# from waveforms.pxi: get_frequency, update_active_terms, find_pulse_edge, find_first_knot, has_defined_term

cdef const double CLAMP_CONDUCTANCE = 1e25  # µS; a node with this conductance is at its reversal potential
cdef const double MAX_ACCESS = 1e5  # µS; a clamp with more counts as ideal, since the clock cannot resolve its RC
cdef const double MAX_DRIFTING_STEP = 2.0  # ms; longer steps would damp an oscillation that a slow ramp triggers


cdef double load_segments(Integrator* integrator, Index lane) noexcept nogil:
    """Load each waveform's segment that starts at the lane's current time. Return the earliest breakpoint."""
    cdef Index index
    cdef double breakpoint = INFINITY
    integrator.lanes[lane].max_step, integrator.inputs_changed = integrator.plan.max_step, True
    for index in range(integrator.tile.stimulus.n_waveforms):
        breakpoint = min(breakpoint, load_segment(integrator, lane, index))
    return breakpoint


cdef double load_segment(Integrator* integrator, Index lane, Index index) noexcept nogil:
    cdef Tile* tile = integrator.tile
    cdef const Waveform* waveform = tile.stimulus.waveforms + index
    cdef ActiveTerms* active_terms = integrator.lanes[lane].active_terms + index
    cdef WaveformSegment* segment = integrator.lanes[lane].segments + index
    cdef double now = integrator.clocks.now[lane], breakpoint = INFINITY, start, stop, tolerance
    cdef const Term* term
    cdef Index position, step = <Index>now

    segment[0] = WaveformSegment(now, 0, 0, False, True)
    if not active_terms.steps.start <= step < active_terms.steps.stop:
        update_active_terms(tile, active_terms, waveform.terms, step)
    for position in range(active_terms.count):
        term = tile.stimulus.terms + active_terms.terms[position]
        breakpoint = min(breakpoint, add_term(integrator, lane, active_terms, term, segment))
    for position in range(active_terms.next_onset, waveform.terms.stop):  # a window spans all members' starts
        term = tile.stimulus.terms + tile.stimulus.onsets[position]
        if term.window.start >= breakpoint:
            break
        breakpoint = min(breakpoint, parameter(tile, term, WindowRows.start, lane))
    if segment.slope or segment.has_sines:
        integrator.lanes[lane].max_step = min(integrator.lanes[lane].max_step, MAX_DRIFTING_STEP / tile.layout.dt)

    if index >= tile.stimulus.n_waveforms - tile.stimulus.clamp_count:
        start = get_member_row(tile, waveform.rows, ClampRows.switch_on)[lane]
        stop = get_member_row(tile, waveform.rows, ClampRows.switch_off)[lane]
        segment.is_on = start <= now < stop
        if segment.has_sines:  # the error estimate omits a clamped V, so limit the interpolation error here
            tolerance = integrator.plan.tolerances[3 * (integrator.plan.n_unknowns - 1)]
            integrator.lanes[lane].max_step *= min(1.5 * math.pow(tolerance, 0.2), 1)
        breakpoint = min(breakpoint, stop) if segment.is_on else start if now < start else INFINITY
        if get_member_row(tile, waveform.rows, ClampRows.needs_command)[lane]:
            segment.is_on &= has_defined_term(tile, active_terms, lane, now, &stop)
    return breakpoint


cdef double add_term(
    Integrator* integrator, Index lane, const ActiveTerms* active_terms, const Term* term, WaveformSegment* segment
) noexcept nogil:
    """Add `term` to `segment`, and return the term's next breakpoint."""
    cdef Tile* tile = integrator.tile
    cdef double now = segment.origin
    if term.shape == TermShape.NOISE:
        segment.level += parameter(tile, term, NoiseRows.amplitude, lane) * sample_noise(integrator, lane, term, now)
        return math.floor(now) + 1

    cdef double amplitude = parameter(tile, term, WindowRows.amplitude, lane)
    cdef double start = parameter(tile, term, WindowRows.start, lane)
    cdef double stop = parameter(tile, term, WindowRows.stop, lane)
    cdef double max_frequency, breakpoint
    cdef bint is_in_pulse
    if not start <= now < stop:
        return start if now < start else INFINITY
    if term.shape == TermShape.BOX:
        segment.level += amplitude
    elif term.shape == TermShape.RAMP:
        segment.level += amplitude * (now - start) / (stop - start)
        segment.slope += amplitude / (stop - start)
    elif term.shape == TermShape.TRAIN:
        stop = min(stop, find_pulse_edge(tile, term, lane, now, &is_in_pulse))
        segment.level += amplitude * is_in_pulse
    elif term.shape == TermShape.FALLBACK:
        segment.level += amplitude * (not has_defined_term(tile, active_terms, lane, now, &breakpoint))
    elif term.shape == TermShape.TRACE:
        return add_trace(tile, lane, term, segment)
    elif term.shape == TermShape.SINE:
        segment.has_sines, max_frequency = True, get_frequency(tile, term, lane, now - start)
        if stop < INFINITY:
            max_frequency = max(max_frequency, get_frequency(tile, term, lane, stop - start))
        integrator.lanes[lane].max_step = min(integrator.lanes[lane].max_step, 2 / math.fabs(max_frequency))
    return stop


cdef inline double sample_noise(const Integrator* integrator, Index lane, const Term* term, double now) noexcept nogil:
    """Return the noise, which advances at each multiple of dt with the random numbers of the fixed-step methods."""
    cdef const Tile* tile = integrator.tile
    cdef double* value = get_member_row(tile, term.rows, NoiseRows.value) + lane
    cdef double* has_started = get_member_row(tile, term.rows, NoiseRows.has_started) + lane
    cdef Index step = <Index>now, stream = get_stream(tile, term, integrator.lanes[lane].member, lane)
    cdef double normal
    cdef vec normals[4]
    if now == step:
        draw_four_normals(term.seed, stream, NULL, step // 4, 1, normals)
        normal = first_lane(normals[step % 4])
        if has_started[0]:
            normal *= parameter(tile, term, NoiseRows.innovation, lane)
            normal = scalar_fma(parameter(tile, term, NoiseRows.decay, lane), value[0], normal)
        value[0], has_started[0] = normal, 1
    return value[0]


cdef inline double add_trace(const Tile* tile, Index lane, const Term* term, WaveformSegment* segment) noexcept nogil:
    """As `add_term`, for a sampled trace. Consecutive knots with equal values form one segment."""
    cdef const double* knots = tile.stimulus.samples
    cdef const double* values = knots + <Index>parameter(tile, term, TraceRows.first_value, lane) - term.samples.start
    cdef Index knot = find_first_knot(tile, term.samples, segment.origin)
    while knots[knot] <= segment.origin:
        knot += 1
    cdef double slope = (values[knot] - values[knot - 1]) / (knots[knot] - knots[knot - 1])
    segment.level += values[knot - 1] + slope * (segment.origin - knots[knot - 1])
    segment.slope += slope
    while not slope and knot + 1 < term.samples.stop and values[knot + 1] == values[knot]:
        knot += 1
    return knots[knot]


cdef inline double evaluate_segment(
    const Integrator* integrator, Index lane, Index waveform, double time, double* slope
) noexcept nogil:
    """Return the value of `waveform` at a `time` within its segment, and set its `slope` per dt."""
    cdef const Tile* tile = integrator.tile
    cdef const Lane* lane_state = integrator.lanes + lane
    cdef const WaveformSegment* segment = lane_state.segments + waveform
    cdef const Term* term
    cdef double level = segment.level + segment.slope * (time - segment.origin), start, amplitude, angle
    cdef Index position
    slope[0] = segment.slope
    for position in range(lane_state.active_terms[waveform].count if segment.has_sines else 0):
        term = tile.stimulus.terms + lane_state.active_terms[waveform].terms[position]
        if term.shape != TermShape.SINE:
            continue
        start = parameter(tile, term, WindowRows.start, lane)
        amplitude = parameter(tile, term, WindowRows.amplitude, lane)
        if start <= segment.origin < parameter(tile, term, WindowRows.stop, lane):
            angle = parameter(tile, term, SineRows.phase, lane)
            angle += get_frequency(tile, term, lane, (time - start) / 2) * (time - start)
            level += amplitude * math.sin(angle)
            slope[0] += amplitude * math.cos(angle) * get_frequency(tile, term, lane, time - start)
    return level


cdef inline double get_access_conductance(const Tile* tile, const Waveform* clamp, Index lane) noexcept nogil:
    """Return 1 / resistance (µS), or CLAMP_CONDUCTANCE for an ideal clamp."""
    cdef double access = get_member_row(tile, clamp.rows, ClampRows.access)[lane]
    return access if 0 < access <= MAX_ACCESS else CLAMP_CONDUCTANCE


cdef void freeze_clamped_nodes(const Integrator* integrator) noexcept nogil:
    """Keep V exactly at a constant command, where rounding in a stage could take the other branch of a condition."""
    cdef const Tile* tile = integrator.tile
    cdef double* v_change = <double*>get_row(integrator, integrator.plan.v_work)
    cdef const Waveform* clamp
    cdef const WaveformSegment* segment
    cdef bint is_constant
    cdef Index index, lane
    for index in range(tile.stimulus.n_waveforms - tile.stimulus.clamp_count, tile.stimulus.n_waveforms):
        clamp = tile.stimulus.waveforms + index
        for lane in range(min(tile.members, integrator.active_vectors * LANES)):
            segment = integrator.lanes[lane].segments + index
            is_constant = segment.is_on and not (segment.slope or segment.has_sines)
            if is_constant and get_access_conductance(tile, clamp, lane) == CLAMP_CONDUCTANCE:
                if tile.rows.v[clamp.slot + lane] == segment.level and math.isfinite(v_change[clamp.slot + lane]):
                    v_change[clamp.slot + lane] = 0


cdef inline vec get_stage_times(const Integrator* integrator, Index k, double fraction) noexcept nogil:
    cdef const Clocks* clocks = &integrator.clocks
    if fraction == 1:
        return (<const vec*>clocks.end)[k]
    return (<const vec*>clocks.now)[k] + fraction * (<const vec*>clocks.length)[k]


cdef inline void move_to_stage(Integrator* integrator, double fraction, double weight) noexcept nogil:
    """Set the time and the inputs to `fraction` of the step. `weight` multiplies their time derivatives."""
    cdef double dt = integrator.tile.layout.dt
    cdef const vec* length = <const vec*>integrator.clocks.length
    cdef Index k, vector_mask = integrator.tile.member_vectors - 1
    if integrator.plan.time:
        for k in range(BLOCK_VECTORS):  # a block's slots repeat the tile's members
            get_row(integrator, integrator.plan.time)[k] = get_stage_times(integrator, k & vector_mask, fraction) * dt
            get_row(integrator, integrator.plan.time_weight)[k] = length[k & vector_mask] * (weight * dt)
    if integrator.inputs_vary or integrator.inputs_changed:
        apply_segments(integrator, fraction, weight)


cdef void apply_segments(Integrator* integrator, double fraction, double weight) noexcept nogil:
    """Set the rows `shunt` and `source` for a stage."""
    cdef Tile* tile = integrator.tile
    cdef const Waveform* clamp
    cdef const WaveformTargets* targets
    cdef double level, change, access
    cdef Index index, lane, lane_count = min(tile.members, integrator.active_vectors * LANES)
    cdef Index first_clamp = tile.stimulus.n_waveforms - tile.stimulus.clamp_count

    if integrator.plan.start_v and weight and not fraction:
        memcpy(get_row(integrator, integrator.plan.start_v), tile.rows.v, tile.slots * sizeof(double))
    for index in range(first_clamp):
        targets = tile.layout.waveform_targets + index
        for lane in range(lane_count):
            if integrator.lanes[lane].member >= 0:
                level = read_at_stage(integrator, lane, index, fraction, weight, &change)
                if tile.members == 1 and targets.fills_vectors:  # a vector load would wait for a scalar store
                    (<vec*>(tile.memory + targets.mean))[0] = splat(level)
                    (<vec*>(tile.memory + targets.stage_change))[0] = splat(change)
                else:
                    tile.memory[targets.mean + lane], tile.memory[targets.stage_change + lane] = level, change
    run_transfers(tile, tile.layout.step)
    for index in range(first_clamp, tile.stimulus.n_waveforms):
        clamp = tile.stimulus.waveforms + index
        for lane in range(lane_count):
            if integrator.lanes[lane].member >= 0 and integrator.lanes[lane].segments[index].is_on:
                level = read_at_stage(integrator, lane, index, fraction, weight, &change)
                access = get_access_conductance(tile, clamp, lane)
                tile.memory[integrator.plan.electrode_shunt * LANES + clamp.slot + lane] += access
                tile.memory[integrator.plan.electrode_source * LANES + clamp.slot + lane] += access * (level + change)
    integrator.inputs_changed = False


cdef inline double read_at_stage(
    const Integrator* integrator, Index lane, Index index, double fraction, double weight, double* change
) noexcept nogil:
    """Return the value of a waveform at a stage, and set its `Reading.STAGE_CHANGE`."""
    cdef vec times = get_stage_times(integrator, lane // LANES, fraction)
    cdef double slope
    change[0] = 0
    if weight and integrator.inputs_vary:
        evaluate_segment(integrator, lane, index, integrator.clocks.now[lane], &slope)
        change[0] = weight * integrator.clocks.length[lane] * slope
    return evaluate_segment(integrator, lane, index, (<double*>&times)[lane % LANES], &slope)


cdef double apply_due_events(Integrator* integrator, Index lane) noexcept nogil:
    """Apply the external events and self-events that are due in `lane`. Return the time of the next event."""
    cdef const Tile* tile = integrator.tile
    cdef Lane* lane_state = integrator.lanes + lane
    cdef const Event* event
    cdef const Receptors* receptors
    cdef double now = integrator.clocks.now[lane], breakpoint = INFINITY, weight
    cdef Index index

    for index in range(tile.layout.n_receptors):
        apply_self_events(integrator, lane, tile.layout.receptors + index)
    while lane_state.next_event < tile.stimulus.n_events and tile.stimulus.event_times[lane_state.next_event] <= now:
        event = tile.stimulus.events + lane_state.next_event
        receptors = tile.layout.receptors + event.receptors
        weight = tile.stimulus.event_scales[lane_state.next_event] * tile.memory[event.weight + lane]
        run_event_handler(tile, receptors, receptors.on_event, event.instance * tile.members + lane, now, weight)
        lane_state.next_event += 1
    if lane_state.next_event < tile.stimulus.n_events:
        breakpoint = tile.stimulus.event_times[lane_state.next_event]
    for index in range(tile.layout.n_receptors):
        breakpoint = min(breakpoint, apply_self_events(integrator, lane, tile.layout.receptors + index))
    return breakpoint


cdef double apply_self_events(const Integrator* integrator, Index lane, const Receptors* receptors) noexcept nogil:
    cdef const Tile* tile = integrator.tile
    cdef double* due
    cdef double now = integrator.clocks.now[lane], breakpoint = INFINITY
    cdef Index instance, slot, event_count
    for instance in range(receptors.instances if receptors.due >= 0 else 0):
        slot, event_count = instance * tile.members + lane, 0
        due = tile.memory + tile.layout.scratch_mappings[receptors.due].row + slot
        while due[0] / tile.layout.dt <= now:
            run_event_handler(tile, receptors, receptors.on_self_event, slot, now, 1)
            event_count += 1
            if event_count == MAX_SELF_EVENTS:
                due[0] = NAN
        breakpoint = min(breakpoint, due[0] / tile.layout.dt)
    return breakpoint


cdef void run_event_handler(
    const Tile* tile, const Receptors* receptors, Span program, Index slot, double now, double weight
) noexcept nogil:
    cdef const ScratchMapping* mapping
    cdef Index index
    run_transfers(tile, receptors.reads)
    load_scratch_vector(tile, receptors, slot // LANES)
    (<vec*>(tile.memory + receptors.interval_start))[0] = splat(now * tile.layout.dt)
    (<vec*>(tile.memory + receptors.weight))[0] = splat(weight)
    run_program(tile, program, slot // LANES, 1)
    for index in range(receptors.scratch_mappings.start, receptors.scratch_mappings.stop):
        mapping = tile.layout.scratch_mappings + index
        memcpy(tile.memory + mapping.row + slot, tile.memory + mapping.scratch + slot % LANES, sizeof(double))
