# Evaluation of waveforms for the fixed-step methods. A waveform is a sum of terms; noise terms are in noise.pxi.
# Times are in units of dt: step n runs from n to n + 1.

from libc cimport math
from libc.stdint cimport INT64_MAX

from .records cimport (
    ClampRows, SineRows, Span, Term, TermShape, TraceRows, TrainRows, Waveform, WaveformRows, WaveformTargets,
    WindowRows,
)
from .tile cimport ActiveTerms, Tile, get_member_row, parameter
from .vector cimport INFINITY, NAN, Index, first_lane, splat, unlikely_, vec

# from noise.pxi: add_noise

cdef enum Reading:
    MEAN  # over the step; it advances the noise, so it must be read first, and once per step
    START  # just after its start
    END  # just before its end
    CURVATURE  # the second derivative at its end
    RUN_START  # as START, for the first step of a run; it computes that step's noise without advancing it


cdef void read_waveforms(Tile* tile, Index step) noexcept nogil:
    """Perform every `Waveform` operation, and set `tile.constant_until`."""
    cdef const WaveformTargets* targets
    cdef double* constant_until = tile.levels_constant_until
    cdef Index index
    tile.constant_until = INFINITY
    for index in range(tile.stimulus.n_waveforms):
        targets = tile.layout.waveform_targets + index
        if tile.is_newly_loaded or step >= constant_until[index]:
            constant_until[index] = store_reading(tile, index, step, MEAN, targets.mean)
            if targets.start:
                store_reading(tile, index, step, START, targets.start)
                store_reading(tile, index, step, END, targets.end)
                store_reading(tile, index, step, CURVATURE, targets.curvature)
            if targets.is_on:
                constant_until[index] = min(constant_until[index], switch_clamp(tile, index, step, targets.is_on))
        tile.constant_until = min(tile.constant_until, constant_until[index])
    tile.is_newly_loaded = False


cdef inline double store_reading(Tile* tile, Index index, Index step, Reading reading, Index target) noexcept nogil:
    cdef vec level
    if tile.layout.waveform_targets[index].fills_vectors:
        return read_waveform(tile, index, step, reading, tile.memory + target)
    cdef double constant_until = read_waveform(tile, index, step, reading, <double*>&level)
    tile.memory[target] = first_lane(level)
    return constant_until


cdef double switch_clamp(const Tile* tile, Index index, Index step, Index target) noexcept nogil:
    """A clamp is on in a step whose middle is in its window. Return the first step in which a window changes that."""
    cdef Index member, rows = tile.stimulus.waveforms[index].rows
    cdef double start, stop, constant_until = INFINITY
    cdef bint is_on
    for member in range(tile.members):
        start = get_member_row(tile, rows, ClampRows.switch_on)[member]
        stop = get_member_row(tile, rows, ClampRows.switch_off)[member]
        is_on = start <= step + 0.5 < stop
        if step + 0.5 < stop:
            constant_until = min(constant_until, (stop if is_on else start) - 0.5)
        if is_on and get_member_row(tile, rows, ClampRows.needs_command)[member]:
            is_on = read_gap_indicator(tile, tile.active_terms + index, member, step, MEAN) == 0
        tile.memory[target + member] = is_on
    return constant_until


cdef void sample_named_waveforms(Tile* tile, Index step, Reading reading) noexcept nogil:
    cdef const Waveform* waveform
    cdef Index index
    for index in range(tile.stimulus.n_waveforms):
        waveform = tile.stimulus.waveforms + index
        if waveform.is_named or tile.recording.needs_all_levels:
            read_waveform(tile, index, step, reading, get_member_row(tile, waveform.rows, WaveformRows.sampled))


cdef double read_waveform(Tile* tile, Index waveform, Index step, Reading reading, double* level) noexcept nogil:
    """Fill the member row `level`. Return the first step whose mean may differ."""
    cdef Reading term_reading = START if reading == RUN_START else reading
    cdef ActiveTerms* active_terms = tile.active_terms + waveform
    cdef Index position, index, k
    if unlikely_(not active_terms.steps.start <= step < active_terms.steps.stop):
        update_active_terms(tile, active_terms, tile.stimulus.waveforms[waveform].terms, step)
    cdef double constant_until = active_terms.steps.stop
    for k in range(tile.member_vectors):
        (<vec*>level)[k] = splat(-0.0)  # with plain zero the compiler calls memset, which is slower here
    for position in range(active_terms.count):
        index = active_terms.terms[position]
        if tile.stimulus.terms[index].shape == TermShape.NOISE:
            add_noise(tile, tile.stimulus.terms + index, step, reading, <vec*>level)
            constant_until = step + 1
        elif tile.stimulus.terms[index].shape == TermShape.FALLBACK:
            add_fallback(tile, tile.stimulus.terms + index, active_terms, step, term_reading, level)
        else:
            constant_until = min(constant_until, add_windowed_term(tile, index, step, term_reading, level))
    return constant_until


cdef void update_active_terms(const Tile* tile, ActiveTerms* active, Span all_terms, Index step) noexcept nogil:
    """Update `active` incrementally for `step`, or rebuild it if `step` precedes its range."""
    cdef const Term* terms = tile.stimulus.terms
    cdef Index position, index, count = 0, valid_until = INT64_MAX
    if step < active.steps.start:
        active.count, active.next_onset = 0, all_terms.start
    for position in range(active.count):
        if step < terms[active.terms[position]].window.stop:
            active.terms[count] = active.terms[position]
            count += 1
    while active.next_onset < all_terms.stop:
        index = tile.stimulus.onsets[active.next_onset]
        if step < terms[index].window.start:
            valid_until = terms[index].window.start
            break
        active.next_onset += 1
        if step < terms[index].window.stop:
            position = count
            while position and active.terms[position - 1] > index:
                active.terms[position] = active.terms[position - 1]
                position -= 1
            active.terms[position] = index
            count += 1
    for position in range(count):
        valid_until = min(valid_until, terms[active.terms[position]].window.stop)
    active.count, active.steps = count, Span(step, valid_until)


cdef bint has_defined_term(
    const Tile* tile, const ActiveTerms* active_terms, Index member, double time, double* breakpoint
) noexcept nogil:
    """Return whether any term defines a value just after `time`. The answer holds until `breakpoint`."""
    cdef const Term* term
    cdef double start, stop
    cdef bint is_in_pulse = True
    cdef Index index
    breakpoint[0] = INFINITY
    for index in range(active_terms.count):
        term = tile.stimulus.terms + active_terms.terms[index]
        if term.shape == TermShape.NOISE:
            return True
        start, stop = parameter(tile, term, WindowRows.start, member), parameter(tile, term, WindowRows.stop, member)
        if term.shape == TermShape.FALLBACK or time >= stop:
            continue
        if time < start:
            breakpoint[0] = min(breakpoint[0], start)
            continue
        if term.shape == TermShape.TRAIN:
            stop = min(stop, find_pulse_edge(tile, term, member, time, &is_in_pulse))
        breakpoint[0] = min(breakpoint[0], stop)
        if is_in_pulse or term.shape != TermShape.TRAIN:
            return True
    return False


cdef inline double find_pulse_edge(
    const Tile* tile, const Term* term, Index member, double time, bint* is_in_pulse
) noexcept nogil:
    """Return the first edge of a pulse train after `time`, and set whether `time` is within a pulse."""
    cdef double start = parameter(tile, term, WindowRows.start, member)
    cdef double width = parameter(tile, term, TrainRows.width, member)
    cdef double period = parameter(tile, term, TrainRows.period, member)
    cdef double pulse = max(math.floor((time - start) / period) - 1, 0)
    cdef int _
    is_in_pulse[0] = False
    for _ in range(3):  # each edge is compared by the expression that returns it, so rounding cannot skip one
        if time < start + pulse * period:
            break
        if time < start + pulse * period + width:
            is_in_pulse[0] = True
            return start + pulse * period + width
        pulse += 1
    return max(start + pulse * period, math.nextafter(time, INFINITY))


cdef double read_gap_indicator(
    const Tile* tile, const ActiveTerms* active_terms, Index member, double step, Reading reading
) noexcept nogil:
    """Return the `reading` of the function that is 1 where no term defines a value, and 0 elsewhere."""
    cdef double time = step, breakpoint, total = 0
    cdef bint is_gap = False
    while time < step + 1 and reading != CURVATURE:
        is_gap = not has_defined_term(tile, active_terms, member, time, &breakpoint)
        if reading == START:
            break
        breakpoint = min(breakpoint, step + 1)
        time, total = breakpoint, total + (breakpoint - time) * is_gap
    return total if reading == MEAN else <double>is_gap


cdef void add_fallback(
    const Tile* tile, const Term* term, const ActiveTerms* active_terms, double step, Reading reading, double* level
) noexcept nogil:
    cdef const double* amplitude = get_member_row(tile, term.rows, WindowRows.amplitude)
    cdef Index member
    for member in range(tile.members):
        level[member] += amplitude[member] * read_gap_indicator(tile, active_terms, member, step, reading)


cdef inline double add_windowed_term(
    Tile* tile, Index index, double step, Reading reading, double* level
) noexcept nogil:
    cdef const Term* term = tile.stimulus.terms + index
    cdef const double* amplitude = get_member_row(tile, term.rows, WindowRows.amplitude)
    cdef double start, stop, value, constant_until = INFINITY
    cdef Index member, k

    for member in range(1 if term.is_uniform else tile.members):
        start, stop = parameter(tile, term, WindowRows.start, member), parameter(tile, term, WindowRows.stop, member)
        if step >= stop:
            continue
        if step + 1 <= start:
            constant_until = min(constant_until, math.floor(start))
            continue
        if term.shape == TermShape.BOX and start <= step and step + 1 <= stop:
            constant_until = min(constant_until, math.floor(stop))
        else:
            constant_until = step + 1

        if reading == MEAN:
            value = integrate_term(tile, index, member, max(step, start), min(step + 1, stop))
        elif reading == START:
            value = evaluate_term(tile, index, member, step, reading) if start <= step else 0
        else:
            value = evaluate_term(tile, index, member, step + 1, reading) if step + 1 <= stop else 0

        if term.is_uniform:
            for k in range(tile.member_vectors):
                (<vec*>level)[k] = (<vec*>level)[k] + (<const vec*>amplitude)[k] * value
        else:
            level[member] += amplitude[member] * value
    return constant_until


cdef double integrate_term(Tile* tile, Index index, Index member, double begin, double end) noexcept nogil:
    """Return the integral of term `index` at unit amplitude, between two times within its window."""
    cdef const Term* term = tile.stimulus.terms + index
    cdef double start = parameter(tile, term, WindowRows.start, member), middle = (begin + end) / 2
    cdef double half_angle, width, period
    if term.shape == TermShape.TRACE:
        return integrate_trace(tile, index, member, begin, end)
    if term.shape == TermShape.TRAIN:
        width, period = parameter(tile, term, TrainRows.width, member), parameter(tile, term, TrainRows.period, member)
        begin, end = begin - start, end - start
        start = math.floor(begin / period) * period
        return sum_pulse_widths(end - start, width, period) - sum_pulse_widths(begin - start, width, period)
    if term.shape == TermShape.SINE:
        half_angle = get_frequency(tile, term, member, middle - start) * (end - begin) / 2
        width = (end - begin) * (math.sin(half_angle) / half_angle if half_angle else 1)
        return width * evaluate_term(tile, index, member, middle, START)
    if term.shape == TermShape.BOX or term.shape == TermShape.RAMP:
        return (end - begin) * evaluate_term(tile, index, member, middle, START)
    return NAN  # an unknown shape


cdef double evaluate_term(Tile* tile, Index index, Index member, double time, Reading reading) noexcept nogil:
    """Return the value of term `index` at unit amplitude, at a `time` within its window."""
    cdef const Term* term = tile.stimulus.terms + index
    cdef double start = parameter(tile, term, WindowRows.start, member), elapsed = time - start
    cdef double frequency, angle, chirp_rate
    if term.shape == TermShape.SINE:
        frequency = get_frequency(tile, term, member, elapsed)
        angle = parameter(tile, term, SineRows.phase, member) + get_frequency(tile, term, member, elapsed / 2) * elapsed
        if reading == CURVATURE:
            chirp_rate = parameter(tile, term, SineRows.chirp_rate, member)
            return chirp_rate * math.cos(angle) - frequency * frequency * math.sin(angle)
        return math.sin(angle)
    if reading == CURVATURE:
        return 0
    if term.shape == TermShape.RAMP:
        return elapsed / (parameter(tile, term, WindowRows.stop, member) - start)
    if term.shape == TermShape.TRAIN:  # a small offset selects the side of an edge, despite rounding
        elapsed += 1e-6 if reading == START else -1e-6
        elapsed = math.fmod(elapsed, parameter(tile, term, TrainRows.period, member))
        return elapsed < parameter(tile, term, TrainRows.width, member)
    if term.shape == TermShape.TRACE:
        return interpolate_trace(tile, term, member, find_segment_end(tile, index, time, reading == END), time)
    return 1 if term.shape == TermShape.BOX else NAN


cdef inline double get_frequency(const Tile* tile, const Term* term, Index member, double elapsed) noexcept nogil:
    cdef double initial = parameter(tile, term, SineRows.frequency, member)
    return initial + parameter(tile, term, SineRows.chirp_rate, member) * elapsed


cdef inline double sum_pulse_widths(double elapsed, double width, double period) noexcept nogil:
    cdef double period_count = math.floor(elapsed / period)
    return period_count * width + min(elapsed - period_count * period, width)


cdef inline Index find_first_knot(const Tile* tile, Span knots, double time) noexcept nogil:
    """Return the index of the first knot at or after `time`, by bisection."""
    cdef Index middle
    while knots.start < knots.stop:
        middle = (knots.start + knots.stop) // 2
        if tile.stimulus.samples[middle] < time:
            knots.start = middle + 1
        else:
            knots.stop = middle
    return knots.start


cdef inline Index find_segment_end(Tile* tile, Index index, double time, bint from_left) noexcept nogil:
    """Return the last knot of the segment that contains `time`. On a knot, `from_left` selects the earlier one."""
    cdef Span knots = tile.stimulus.terms[index].samples
    cdef const double* times = tile.stimulus.samples
    cdef Index knot = tile.cursors[index]
    if tile.is_newly_loaded or knot <= knots.start or times[knot - 1] >= time:
        knot = max(find_first_knot(tile, knots, time), knots.start + 1)
    while knot + 1 < knots.stop and (times[knot] < time or (times[knot] == time and not from_left)):
        knot += 1
    tile.cursors[index] = knot
    return knot


cdef inline double interpolate_trace(
    const Tile* tile, const Term* term, Index member, Index knot, double time
) noexcept nogil:
    cdef const double* value = tile.stimulus.samples + <Index>parameter(tile, term, TraceRows.first_value, member)
    cdef const double* times = tile.stimulus.samples
    cdef double fraction = (time - times[knot - 1]) / (times[knot] - times[knot - 1])
    value += knot - 1 - term.samples.start
    return value[0] + fraction * (value[1] - value[0])


cdef inline double integrate_trace(Tile* tile, Index index, Index member, double begin, double end) noexcept nogil:
    cdef const Term* term = tile.stimulus.terms + index
    cdef double total = 0, stop
    cdef Index knot = find_segment_end(tile, index, begin, False)
    while begin < end:
        stop = min(tile.stimulus.samples[knot], end)
        if stop > begin:
            total += (stop - begin) * interpolate_trace(tile, term, member, knot, (begin + stop) / 2)
        begin = stop
        knot += 1
    return total
