// Waveforms, from the tables of `Stimulus`. Time is counted in steps: step n runs from n to n + 1.

constexpr Index NEVER = 1ll << 62;
constexpr int RUN_START = -1;  // as the reading START, of the first step of a run, whose noise is not drawn yet

struct Uniforms { double values[4]; };

// Philox4x32-10 of the counter (position, stream).
INLINE Uniforms draw_uniforms(unsigned long long seed, Index position, Index stream) {
    unsigned word[4] = {unsigned(position), unsigned(position >> 32), unsigned(stream), unsigned(stream >> 32)};
    unsigned key[2] = {unsigned(seed), unsigned(seed >> 32)};
    for (int round = 0; round < 10; round++, key[0] += 0x9E3779B9, key[1] += 0xBB67AE85) {
        const unsigned long long first = 0xD2511F53ull * word[0], second = 0xCD9E8D57ull * word[2];
        word[0] = unsigned(second >> 32) ^ word[1] ^ key[0], word[1] = unsigned(second);
        word[2] = unsigned(first >> 32) ^ word[3] ^ key[1], word[3] = unsigned(first);
    }
    Uniforms uniforms;
    for (int index = 0; index < 4; index++) uniforms.values[index] = (word[index] + 0.5) * 0x1p-32;
    return uniforms;
}

// The standard normal number of the CPU's kernels: each counter gives four, through Box-Muller.
INLINE double draw_normal(unsigned long long seed, Index stream, Index step) {
    const Uniforms uniforms = draw_uniforms(seed, step >> 2, stream);
    const double radius = sqrt(-2 * log(step & 1 ? uniforms.values[1] : uniforms.values[0]));
    const double half_turns = 2 * (step & 1 ? uniforms.values[3] : uniforms.values[2]);
    return radius * (step & 2 ? sinpi(half_turns) : cospi(half_turns));
}

// A term of a waveform, in one member.
struct MemberTerm {
    const Run& run;
    Member member;
    const Term& term;

    INLINE double& operator[](int row) const { return member.get_global(term.rows + row * ROW_WIDTH); }
    INLINE bool is_active(Index step) const { return term.window.start <= step && step < term.window.stop; }

    // Reading the MEAN advances the noise.
    INLINE double read_noise(Index step, int reading) const {
        const MemberTerm& rows = *this;
        double value = rows[NoiseRows::value];
        if (reading == Reading::MEAN || reading == RUN_START) {
            const Index given = Index(rows[NoiseRows::stream]);  // from the first stream of the population
            const Index stream = given < 0 ? run.first_member + member.index : (run.first_member >> 32 << 32) + given;
            const double normal = draw_normal(term.seed, stream, step);
            value = fma(rows[NoiseRows::decay], value, rows[NoiseRows::innovation] * normal);
            if (rows[NoiseRows::has_started] == 0) value = normal;
            if (reading == Reading::MEAN) rows[NoiseRows::value] = value, rows[NoiseRows::has_started] = 1;
        }
        return reading == Reading::CURVATURE ? 0 : value;
    }

    // The knot that ends the segment with `time`; on a knot, the segment before or the one after.
    INLINE Index find_segment(double time, bool is_before) const {
        const double bound = is_before ? nextafter(time, -INFINITE) : time;
        return find_first_above(run.knots, term.samples.start + 1, term.samples.stop - 1, bound);
    }

    INLINE double interpolate_trace(Index knot, double time) const {
        const double* value = run.knots + Index((*this)[TraceRows::first_value]) + (knot - 1 - term.samples.start);
        const double fraction = (time - run.knots[knot - 1]) / (run.knots[knot] - run.knots[knot - 1]);
        return value[0] + fraction * (value[1] - value[0]);
    }

    INLINE double get_frequency(double elapsed) const {
        return (*this)[SineRows::frequency] + (*this)[SineRows::chirp_rate] * elapsed;
    }

    // The shape at a time within the window.
    INLINE double evaluate(double time, int reading) const {
        const MemberTerm& rows = *this;
        const double elapsed = time - rows[WindowRows::start];
        if (term.shape == TermShape::SINE) {
            const double frequency = get_frequency(elapsed);
            const double angle = rows[SineRows::phase] + get_frequency(elapsed / 2) * elapsed;
            const double half_turns = angle * 0.3183098861837907, sine = sinpi(half_turns);
            if (reading != Reading::CURVATURE) return sine;
            return rows[SineRows::chirp_rate] * cospi(half_turns) - frequency * frequency * sine;
        }
        if (reading == Reading::CURVATURE) return 0;
        if (term.shape == TermShape::RAMP) return elapsed / (rows[WindowRows::stop] - rows[WindowRows::start]);
        if (term.shape == TermShape::TRAIN) {  // the offset selects the side of an edge that rounding may have moved
            const double offset = reading == Reading::END ? -1e-6 : 1e-6;
            return fmod(elapsed + offset, rows[TrainRows::period]) < rows[TrainRows::width];
        }
        if (term.shape == TermShape::TRACE) return interpolate_trace(find_segment(time, reading == Reading::END), time);
        return term.shape == TermShape::BOX ? 1 : NOT_A_NUMBER;
    }

    INLINE double integrate_pulses(double elapsed) const {
        const double width = (*this)[TrainRows::width], period = (*this)[TrainRows::period];
        const double count = floor(elapsed / period);
        return count * width + fmin(elapsed - count * period, width);
    }

    // The integral of the shape between two times within the window.
    INLINE double integrate(double begin, double end) const {
        const double start = (*this)[WindowRows::start], middle = (begin + end) / 2;
        if (term.shape == TermShape::TRACE) {
            double total = 0;
            for (Index knot = find_segment(begin, false); begin < end; knot++) {
                const double until = fmin(run.knots[knot], end);
                if (until > begin) total += (until - begin) * interpolate_trace(knot, (begin + until) / 2);
                begin = until;
            }
            return total;
        }
        if (term.shape == TermShape::TRAIN) {
            const double period = (*this)[TrainRows::period], onset = floor((begin - start) / period) * period;
            return integrate_pulses(end - start - onset) - integrate_pulses(begin - start - onset);
        }
        const double half_angle = term.shape == TermShape::SINE ? get_frequency(middle - start) * (end - begin) / 2 : 0;
        const double gain = half_angle ? sinpi(half_angle * 0.3183098861837907) / half_angle : 1;
        return (end - begin) * gain * evaluate(middle, Reading::START);
    }

    // Lowers `until` to the first step in which the reading may differ.
    INLINE double read_window(double step, int reading, double& until) const {
        const double start = (*this)[WindowRows::start], stop = (*this)[WindowRows::stop];
        if (step >= stop) return 0;
        if (step + 1 <= start) return until = fmin(until, floor(start)), 0;
        const bool is_constant = term.shape == TermShape::BOX && start <= step && step + 1 <= stop;
        until = fmin(until, is_constant ? floor(stop) : step + 1);
        if (reading == Reading::MEAN) return integrate(fmax(step, start), fmin(step + 1, stop));
        const bool is_start = reading == Reading::START || reading == RUN_START;
        return (is_start ? start <= step : step + 1 <= stop) ? evaluate(step + !is_start, reading) : 0;
    }

    // Return whether the term defines a value just after `time`, and lower `edge` to the next time that this changes.
    INLINE bool is_defined(double time, double& edge) const {
        if (term.shape == TermShape::NOISE) return true;
        const double start = (*this)[WindowRows::start], stop = (*this)[WindowRows::stop];
        if (term.shape == TermShape::FALLBACK || time >= stop) return false;
        edge = fmin(edge, time < start ? start : stop);
        if (time < start || term.shape != TermShape::TRAIN) return time >= start;
        const double width = (*this)[TrainRows::width], period = (*this)[TrainRows::period];
        double pulse = fmax(floor((time - start) / period) - 1, 0.0);
        for (int attempt = 0; attempt < 3 && time >= start + pulse * period; attempt++, pulse++) {
            const double pulse_end = start + pulse * period + width;
            if (time < pulse_end) return edge = fmin(edge, pulse_end), true;
        }
        return edge = fmin(edge, fmax(start + pulse * period, nextafter(time, INFINITE))), false;
    }
};

// Return `reading` of the function that is 1 where none of `terms` defines a value, and otherwise 0.
INLINE double read_gap_indicator(const Run& run, Member member, Span terms, Index step, int reading) {
    double total = 0;
    bool is_gap = false;
    for (double time = step; time < step + 1 && reading != Reading::CURVATURE;) {
        double edge = step + 1;
        is_gap = true;
        for (Index index = terms.start; is_gap && index < terms.stop; index++) {
            const MemberTerm term = {run, member, run.terms[index]};
            is_gap = !(term.is_active(step) && term.is_defined(time, edge));
        }
        if (reading == Reading::START || reading == RUN_START) break;
        total += (edge - time) * is_gap, time = edge;
    }
    return reading == Reading::MEAN ? total : is_gap;
}

struct Level {
    double value;
    Index until;  // the first step in which it may differ
};

OUTLINE Level read_waveform(const Run& run, Member member, Index index, Index step, int reading) {
    const Waveform waveform = run.waveforms[index];
    double value = 0, until = NEVER;
    if (reading == Reading::IS_ON) {  // in a step whose middle is in the clamp's window
        const double start = member.get_global(waveform.rows + ClampRows::switch_on * ROW_WIDTH);
        const double stop = member.get_global(waveform.rows + ClampRows::switch_off * ROW_WIDTH);
        bool is_on = start <= step + 0.5 && step + 0.5 < stop;
        if (step + 0.5 < stop) until = fmin(until, (is_on ? stop : start) - 0.5);
        if (is_on && member.get_global(waveform.rows + ClampRows::needs_command * ROW_WIDTH))
            is_on = read_gap_indicator(run, member, waveform.terms, step, Reading::MEAN) == 0;
        return {double(is_on), Index(until)};
    }
    for (Index term_index = waveform.terms.start; term_index < waveform.terms.stop; term_index++) {
        const MemberTerm term = {run, member, run.terms[term_index]};
        if (step < term.term.window.start) until = fmin(until, double(term.term.window.start));
        if (!term.is_active(step)) continue;
        const Index shape = term.term.shape;
        double unit_value;
        if (shape == TermShape::NOISE) unit_value = term.read_noise(step, reading), until = step + 1;
        else if (shape == TermShape::FALLBACK)
            unit_value = read_gap_indicator(run, member, waveform.terms, step, reading);
        else unit_value = term.read_window(step, reading, until);
        value += term[WindowRows::amplitude] * unit_value;
    }
    return {value, Index(until)};
}

// Lowers `until` to the first step in which the waveforms must be read again.
INLINE double read_level(const Run& run, Member member, Index index, Index step, int reading, Index& until) {
    const Level level = read_waveform(run, member, index, step, reading);
    if (level.until < until) until = level.until;
    return level.value;
}
