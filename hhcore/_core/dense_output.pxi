# Spike times and samples within an adaptive step, from the quartic polynomial that interpolates the step.

from .integrator cimport EXPLICIT_DENSE, STAGE_DENSE, STAGES, Integrator, as_vectors, get_row
from .records cimport ClampRows, Readout, Unknown, Waveform, WaveformRows
from .tile cimport Tile, get_member_row
from .vector cimport (
    INFINITY, LANES, NAN, Index, absolute, at_least, at_most, fma, get_lane_bits, less, less_equal, load, splat,
    unlikely_, vec,
)

# from actions.pxi: run_transfers
# from adaptive_inputs.pxi: CLAMP_CONDUCTANCE, evaluate_segment, get_access_conductance
# from recording.pxi: MAX_REARM_TIME, get_next_sample, get_sample_step, store_spike
# from reduction.pxi: BLOCK_ROWS, count_samples, gather_summands, get_summands, get_sums, has_samples, store_sums

cdef const double STIFF_ACCESS = 10.0  # µS; above this, the voltage drop is too small to give a clamp's current

cdef enum:
    MAX_BISECTIONS = 30  # of a step, to distinguish two crossings from none

# At the fraction s of the step: (1 - s) start + s (end + (1 - s) (terms[0] + s (terms[1] + s terms[2]))).
cdef struct Quartics:
    vec start, end
    vec terms[3]

cdef struct Quartic:
    double start, end
    double terms[3]


cdef inline void add_quartics(
    const Integrator* integrator, Index unknown_index, Index offset, double fraction, Quartics* total
) noexcept nogil:
    """Add `fraction` times the quartics of the vector at `offset`. A tile of one member uses the first lane."""
    cdef const Unknown* unknown = integrator.plan.unknowns + unknown_index
    cdef Index slot = offset - unknown.row * LANES
    cdef const double* stages = <double*>get_row(integrator, unknown.stage_rows) + slot
    cdef vec u, weight = splat(fraction)
    cdef const double* dense = &EXPLICIT_DENSE[0][0] if integrator.is_explicit else &STAGE_DENSE[0][0]
    cdef int order, stage
    total.start = fma(weight, load(stages), total.start)
    total.end = fma(weight, load(integrator.tile.memory + offset), total.end)
    for stage in range(STAGES):
        u = weight * load(stages + (stage + 1) * unknown.vector_count * LANES)
        for order in range(3):
            total.terms[order] = fma(splat(dense[order * STAGES + stage]), u, total.terms[order])


cdef inline void build_quartics(const Integrator* integrator, Index index, Index k, Quartics* quartics) noexcept nogil:
    """Build the quartics of member vector `k` for readout `index`, which counts the probes and then the traces."""
    cdef const Tile* tile = integrator.tile
    cdef const Readout* readout = tile.recording.probes + index
    if index >= tile.recording.n_probes:
        readout = tile.recording.traces + (index - tile.recording.n_probes)
    cdef double fraction = tile.recording.fractions[index] if readout.near != readout.far else 0
    quartics.start = quartics.end = quartics.terms[0] = quartics.terms[1] = quartics.terms[2] = splat(0)
    if not fraction:  # the compiler omits the products with a constant weight of 1
        add_quartics(integrator, integrator.unknown_indices[index], readout.near + k * LANES, 1, quartics)
    else:
        add_quartics(integrator, integrator.unknown_indices[index], readout.near + k * LANES, 1 - fraction, quartics)
        add_quartics(integrator, integrator.unknown_indices[index], readout.far + k * LANES, fraction, quartics)


cdef inline Quartic extract_lane(const Quartics* quartics, Index lane) noexcept nogil:
    cdef const double* values = <const double*>quartics + lane % LANES
    cdef Quartic quartic
    cdef int order
    quartic.start, quartic.end = values[0], values[LANES]
    for order in range(3):
        quartic.terms[order] = values[(2 + order) * LANES]
    return quartic


cdef inline double evaluate_quartic(const Quartic* quartic, double s) noexcept nogil:
    """The result is exact at s = 0 and s = 1, and for a constant everywhere."""
    cdef double inner = quartic.terms[0] + s * (quartic.terms[1] + s * quartic.terms[2])
    return quartic.end if s == 1 else quartic.start + s * (quartic.end - quartic.start + (1 - s) * inner)


cdef inline double differentiate_quartic(const Quartic* quartic, double s) noexcept nogil:
    cdef double inner = quartic.terms[0] + s * (quartic.terms[1] + s * quartic.terms[2])
    cdef double inner_slope = quartic.terms[1] + 2 * s * quartic.terms[2]
    return quartic.end - quartic.start + (1 - 2 * s) * inner + s * (1 - s) * inner_slope


cdef void find_step_spikes(Integrator* integrator) noexcept nogil:
    """Store the spikes of the accepted steps. A bound on each quartic excludes most steps without a search."""
    cdef Tile* tile = integrator.tile
    cdef Quartics quartics
    cdef vec threshold, margin
    cdef Index probe, k, lane
    cdef int candidate_lanes
    for probe in range(tile.recording.n_probes):
        for k in range(integrator.active_vectors):
            build_quartics(integrator, probe, k, &quartics)
            threshold = (<const vec*>(tile.memory + tile.recording.probes[probe].target))[k]
            margin = 0.25 * (absolute(quartics.terms[0]) + absolute(quartics.terms[1]) + absolute(quartics.terms[2]))
            candidate_lanes = get_lane_bits(
                less(at_most(quartics.start, quartics.end) - margin, threshold)
                & less_equal(threshold, at_least(quartics.start, quartics.end) + margin)
                & less(quartics.start - quartics.end, 4.0 * margin)  # otherwise the quartic is decreasing
            )
            candidate_lanes = -1 if tile.stimulus.rearm_integral else candidate_lanes
            candidate_lanes &= get_lane_bits(less(splat(0), as_vectors(integrator.clocks.is_accepted)[k]))
            if unlikely_(candidate_lanes):
                for lane in range(k * LANES, min((k + 1) * LANES, tile.members)):
                    if candidate_lanes >> (lane % LANES) & 1:
                        find_lane_spikes(integrator, probe, lane, extract_lane(&quartics, lane))


cdef void find_lane_spikes(Integrator* integrator, Index probe, Index lane, Quartic quartic) noexcept nogil:
    cdef Tile* tile = integrator.tile
    cdef double threshold = tile.memory[tile.recording.probes[probe].target + lane]
    cdef double start = quartic.start - threshold, end = quartic.end - threshold
    cdef double[5] control = [
        start,
        (3 * start + end + quartic.terms[0]) / 4,
        (start + end) / 2 + (2 * quartic.terms[0] + quartic.terms[1]) / 6,
        (start + 3 * end + quartic.terms[0] + quartic.terms[1] + quartic.terms[2]) / 4,
        end,
    ]
    if not tile.stimulus.rearm_integral or update_lane_hysteresis(integrator, probe, lane, start, end):
        find_upward_crossings(integrator, probe, lane, control, 0, 1, MAX_BISECTIONS)


cdef inline bint update_lane_hysteresis(
    Integrator* integrator, Index probe, Index lane, double start, double end
) noexcept nogil:
    """Apply `update_hysteresis` to a step from `start` to `end` (mV above threshold). Return whether it spikes."""
    cdef Tile* tile = integrator.tile
    cdef double* remaining = tile.batch.hysteresis + integrator.lanes[lane].member * tile.recording.n_probes + probe
    cdef double required = tile.memory[tile.stimulus.rearm_integral + lane]
    cdef double before = min(remaining[0], required) if start < 0 else required
    cdef double increment = integrator.clocks.length[lane] * tile.layout.dt * max(-end, required / MAX_REARM_TIME)
    remaining[0] = max(before - increment, 0) if end < 0 else required
    return start < 0 <= end and before <= 0


cdef void find_upward_crossings(
    Integrator* integrator, Index probe, Index lane, const double* control, double low, double high, int bisections
) noexcept nogil:
    """Store a spike for each upward zero crossing between the fractions `low` and `high` of the step.

    `control` has the five Bézier control values of that part of the quartic, which bound it.
    """
    cdef double left[5]
    cdef double right[5]
    cdef bint may_rise = False, is_monotonic = True
    cdef double fraction, step
    cdef int first, second

    for first in range(4):
        may_rise |= control[first] < 0 <= control[first + 1]
        is_monotonic &= 8 * (control[first + 1] - control[first]) >= control[4] - control[0]
    if not may_rise:
        return
    if is_monotonic or not bisections:
        if control[0] < 0 <= control[4]:
            fraction = low + (high - low) * find_bezier_root(control)
            step = integrator.clocks.now[lane] + fraction * integrator.clocks.length[lane]
            store_spike(integrator.tile, integrator.lanes[lane].member, probe, min(step, integrator.clocks.end[lane]))
        return
    for first in range(5):
        right[first] = control[first]
    for first in range(5):
        left[first] = right[0]
        for second in range(4 - first):
            right[second] = (right[second] + right[second + 1]) / 2
    find_upward_crossings(integrator, probe, lane, left, low, (low + high) / 2, bisections - 1)
    find_upward_crossings(integrator, probe, lane, right, (low + high) / 2, high, bisections - 1)


cdef inline double find_bezier_root(const double* control) noexcept nogil:
    """Return the zero of an increasing Bézier curve, by Newton's method."""
    cdef double s = control[0] / (control[0] - control[4]), change = 1
    cdef double points[5]
    cdef int _, first, second
    for _ in range(8):
        for first in range(5):
            points[first] = control[first]
        for first in range(3):
            for second in range(4 - first):
                points[second] += s * (points[second + 1] - points[second])
        change = (points[0] / (points[1] - points[0]) + s) / 4
        if not -1 < change < 1:
            break
        s = min(max(s - change, 0), 1)
        if -1e-7 < change < 1e-7:
            break
    return s


cdef inline double* get_samples(const Integrator* integrator, Index trace, Index lane) noexcept nogil:
    cdef const Readout* readout = integrator.tile.recording.traces + trace
    return integrator.tile.recording.samples + readout.target + integrator.lanes[lane].member * readout.stride


cdef inline void schedule_sample(Integrator* integrator, Index lane, Index sample) noexcept nogil:
    cdef const Tile* tile = integrator.tile
    integrator.lanes[lane].next_sample = sample
    integrator.clocks.sample_due[lane] = INFINITY
    if has_samples(tile) and sample < count_samples(tile):
        integrator.clocks.sample_due[lane] = get_sample_step(tile, sample)


cdef void record_first_sample(Integrator* integrator, Index lane) noexcept nogil:
    cdef const Tile* tile = integrator.tile
    cdef const double* memory = tile.memory + lane
    cdef Readout readout
    cdef double fraction, near
    cdef Index trace
    update_level_rows(integrator, lane, integrator.clocks.now[lane])
    for trace in range(tile.recording.n_traces):
        readout, fraction = tile.recording.traces[trace], tile.recording.fractions[tile.recording.n_probes + trace]
        near = memory[readout.near]
        get_samples(integrator, trace, lane)[0] = near + fraction * (memory[readout.far] - near)
    if tile.recording.sum_count:
        gather_summands(tile, lane, 0)
        store_sums(tile, lane, integrator.lanes[lane].member, 0, 1)
    schedule_sample(integrator, lane, 1)


cdef void record_step_samples(Integrator* integrator, Index lane) noexcept nogil:
    """Record the samples within the accepted step, including any at its end."""
    cdef const Tile* tile = integrator.tile
    cdef double now = integrator.clocks.now[lane], end = integrator.clocks.end[lane], time
    cdef double* out
    cdef Quartics quartics
    cdef Quartic quartic
    cdef Index trace, sample, first = integrator.lanes[lane].next_sample, stop = count_samples(tile)
    cdef bint has_input_traces = False

    if end < tile.recording.last_step:
        stop = get_next_sample(tile, <Index>end)
    for trace in range(tile.recording.n_traces):
        if integrator.unknown_indices[tile.recording.n_probes + trace] < 0:
            has_input_traces = True
            continue
        build_quartics(integrator, tile.recording.n_probes + trace, lane // LANES, &quartics)
        quartic, out = extract_lane(&quartics, lane), get_samples(integrator, trace, lane)
        for sample in range(first, stop):
            out[sample] = evaluate_quartic(&quartic, (get_sample_step(tile, sample) - now) / (end - now))
    for sample in range(first, stop if has_input_traces else first):
        time = get_sample_step(tile, sample)
        update_level_rows(integrator, lane, time)
        update_clamp_rows(integrator, lane, time)
        for trace in range(tile.recording.n_traces):
            if integrator.unknown_indices[tile.recording.n_probes + trace] < 0:
                get_samples(integrator, trace, lane)[sample] = tile.memory[tile.recording.traces[trace].near + lane]
    if tile.recording.sum_count:
        record_step_sums(integrator, lane, first, stop)
    schedule_sample(integrator, lane, stop)


cdef void record_step_sums(Integrator* integrator, Index lane, Index first, Index stop) noexcept nogil:
    """Record the weighted sums of the samples from `first` to `stop`. A summand is an unknown or an input's level."""
    cdef const Tile* tile = integrator.tile
    cdef const Index* unknown_indices = integrator.unknown_indices + tile.recording.n_probes + tile.recording.n_traces
    cdef const Index* offsets = tile.recording.summands
    cdef Quartic* polynomials = <Quartic*>integrator.summand_quartics
    cdef double now = integrator.clocks.now[lane], time, fraction
    cdef Quartics quartics
    cdef double* values
    cdef Index index, sample, row, vector = -1

    for index in range(tile.recording.n_summands):
        if unknown_indices[index] >= 0:
            if (offsets[index] + lane) // LANES != vector:  # in a tile of one member, neighbours share a vector
                vector = (offsets[index] + lane) // LANES
                quartics.start = quartics.end = quartics.terms[0] = quartics.terms[1] = quartics.terms[2] = splat(0)
                add_quartics(integrator, unknown_indices[index], vector * LANES, 1, &quartics)
            polynomials[index] = extract_lane(&quartics, offsets[index] + lane)
    for sample in range(first, stop):
        time = get_sample_step(tile, sample)
        fraction = (time - now) / (integrator.clocks.end[lane] - now)
        update_level_rows(integrator, lane, time)
        row = (sample - first) % BLOCK_ROWS
        values = get_summands(tile, lane, row)
        for index in range(tile.recording.n_summands):
            if unknown_indices[index] >= 0:
                values[index] = evaluate_quartic(polynomials + index, fraction)
            else:
                values[index] = tile.memory[offsets[index] + lane]
        if row + 1 == BLOCK_ROWS or sample + 1 == stop:
            store_sums(tile, lane, integrator.lanes[lane].member, sample - row, row + 1)


cdef void invalidate_samples(Integrator* integrator, Index lane) noexcept nogil:
    """Set the remaining samples of a failed member to NaN."""
    cdef Index trace, row, sample
    for sample in range(integrator.lanes[lane].next_sample, count_samples(integrator.tile)):
        for trace in range(integrator.tile.recording.n_traces):
            get_samples(integrator, trace, lane)[sample] = NAN
        for row in range(integrator.tile.recording.sum_count):
            get_sums(integrator.tile, integrator.lanes[lane].member, row)[sample] = NAN


cdef void update_level_rows(const Integrator* integrator, Index lane, double time) noexcept nogil:
    cdef const Tile* tile = integrator.tile
    cdef double slope
    cdef Index index
    for index in range(tile.stimulus.n_waveforms):
        if tile.stimulus.waveforms[index].is_named or tile.recording.needs_all_levels:
            get_member_row(tile, tile.stimulus.waveforms[index].rows, WaveformRows.sampled)[lane] = evaluate_segment(
                integrator, lane, index, time, &slope
            )


cdef void update_clamp_rows(const Integrator* integrator, Index lane, double time) noexcept nogil:
    """Set `ClampRows.holding` and `ClampRows.electrode` for a `time` within the accepted step."""
    cdef const Tile* tile = integrator.tile
    cdef const Waveform* clamp
    cdef Quartics quartics
    cdef Quartic quartic
    cdef double access, command, slope, current, v
    cdef double now = integrator.clocks.now[lane], length = integrator.clocks.end[lane] - now
    cdef Index index

    for index in range(tile.stimulus.n_waveforms - tile.stimulus.clamp_count, tile.stimulus.n_waveforms):
        clamp, current = tile.stimulus.waveforms + index, 0
        access = get_access_conductance(tile, clamp, lane) if integrator.lanes[lane].segments[index].is_on else 0
        if access:
            quartics.start = quartics.end = quartics.terms[0] = quartics.terms[1] = quartics.terms[2] = splat(0)
            add_quartics(integrator, integrator.plan.n_unknowns - 1, clamp.slot + lane // LANES * LANES, 1, &quartics)
            quartic = extract_lane(&quartics, lane)
            command = evaluate_segment(integrator, lane, index, time, &slope)
            v = evaluate_quartic(&quartic, (time - now) / length)
            current = access * (command - v)
        if access > STIFF_ACCESS:
            if access < CLAMP_CONDUCTANCE:
                slope = differentiate_quartic(&quartic, (time - now) / length) / length
            current = tile.memory[integrator.plan.capacitance * LANES + clamp.slot + lane] * slope / tile.layout.dt
            current -= sum_other_inputs(integrator, lane, clamp.slot, time, v)
        get_member_row(tile, clamp.rows, ClampRows.holding)[lane] = access > STIFF_ACCESS
        get_member_row(tile, clamp.rows, ClampRows.electrode)[lane] = current


cdef double sum_other_inputs(
    const Integrator* integrator, Index lane, Index node, double time, double v
) noexcept nogil:
    """Return the current (nA) into slot `node` from all inputs except clamps above STIFF_ACCESS."""
    cdef Tile* tile = integrator.tile
    cdef const Waveform* clamp
    cdef double level, slope, access, total = tile.rows.injected[node + lane]
    cdef Index index, slot = node + lane, first_clamp = tile.stimulus.n_waveforms - tile.stimulus.clamp_count
    for index in range(first_clamp):
        level = evaluate_segment(integrator, lane, index, time, &slope)
        tile.memory[tile.layout.waveform_targets[index].mean + lane] = level
        tile.memory[tile.layout.waveform_targets[index].stage_change + lane] = 0
    if first_clamp:
        run_transfers(tile, tile.layout.step)
        (<Integrator*>integrator).inputs_changed = True
        total = tile.rows.source[slot] - tile.rows.resting_source[slot]
        total -= (tile.rows.shunt[slot] - tile.rows.resting_shunt[slot]) * v
        if tile.memory + integrator.plan.electrode_source * LANES != tile.rows.source:
            total += tile.memory[integrator.plan.electrode_source * LANES + slot]
    for index in range(first_clamp, tile.stimulus.n_waveforms):
        clamp = tile.stimulus.waveforms + index
        access = get_access_conductance(tile, clamp, lane)
        if clamp.slot == node and integrator.lanes[lane].segments[index].is_on and access <= STIFF_ACCESS:
            total += access * (evaluate_segment(integrator, lane, index, time, &slope) - v)
    return total
