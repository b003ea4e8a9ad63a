// Spike detection and sampling.

constexpr double MAX_REARM_TIME = 5;  // ms; this long below the threshold re-arms a detector, whatever the depth

INLINE double read_interpolated(Member member, const Readout& readout, double fraction) {
    const double near = member[readout.near];
    return readout.near == readout.far ? near : near + fraction * (member[readout.far] - near);
}

// Spikes arrive in any order, each with its rank in its train. Those beyond the capacity are only counted.
OUTLINE void store_spike(const Run& run, Index train, double time, Index stop_step = 0) {
    const Index rank = run.spike_counts[train]++;
    const Index index =
        reserve_slot(run.totals->spikes, (THREADS == 1 ? train >> 5 : train) + rank, run.spike_capacity);
    if (index >= 0) run.spikes[index] = {time, int(train), int(rank)};
    if (!IS_NETWORK) return;
    for (Index k = 0; k < run.outgoing_count; k++)
        enqueue_spike(run.queue, run.outgoing[k], train, time, DT, stop_step);
    for (Index k = 0; k < run.rule_count; k++) record_target_spike(*run.rules[k], train, time);
}

OUTLINE void store_crossing(const Run& run, Index train, Index step, double rise, double change) {
    store_spike(run, train, (step + rise / change) * DT, step + 1);
}

// A thread for each slot.
extern "C" __global__ void sort_spikes(const __grid_constant__ Run run) {
    if (!is_filled(run.totals->spikes, get_global_thread(), run.spike_capacity)) return;
    const Spike spike = run.spikes[get_global_thread()];
    run.spike_times[run.spike_stops[spike.train] - run.spike_counts[spike.train] + spike.rank] = spike.time;
}

// features.py defines STREAMS_VOLTAGE. `run.voltages` then has a row of all trains for each step from `voltage_start`.
INLINE void stream_voltage(const Run& run, Index train, Index step, double v) {
#ifdef STREAMS_VOLTAGE
    run.voltages[(step - run.voltage_start) * run.member_count * run.probe_count + train] = v;
#endif
}

struct Detector {
    Index train;
    Readout probe;
    double fraction, threshold, previous;

    // With THREADS == 1, V is `point_v` and not in the memory.
    INLINE double read_v(Member member, double point_v) const {
        return THREADS == 1 ? point_v : read_interpolated(member, probe, fraction);
    }

    INLINE double read_own_v(const Run& run, Member member, double point_v) const {
        return THREADS == 1 || get_first_position() < run.probe_count ? read_v(member, point_v) : 0;
    }

    // A detector without a probe has zeros, which never cross.
    INLINE bool is_crossing(double v) const { return previous < threshold && threshold <= v; }

    // In place of `detect`, if `detects_every_step` and `is_crossing` are false for the step that ends at `step`.
    INLINE void skip_step(const Run& run, Index step, double v) {
        if (get_first_position() < run.probe_count) stream_voltage(run, train, step, v);
        previous = v;
    }

    INLINE void select(const Run& run, Member member, int index) {
        train = member.index * run.probe_count + index, probe = run.probes[index];
        fraction = run.fractions[index], threshold = member.get_global(probe.target);
    }

    // With noise, V must accumulate an integral below the threshold (mV·ms) between two spikes.
    INLINE void detect(const Run& run, Member member, Index step, double point_v) {
        const double v = read_v(member, point_v);
        bool has_crossed = is_crossing(v);
        if (run.rearm_integral) {
            const double required = member.get_global(run.rearm_integral);
            const double increment = DT * fmax(threshold - v, required * (1 / MAX_REARM_TIME));
            const double remaining = fmin(run.hysteresis[train], required);
            has_crossed &= !(remaining > 0);
            const double before = previous < threshold ? remaining : required;
            run.hysteresis[train] = v < threshold ? fmax(before - increment, 0.0) : required;
        }
        if (has_crossed) store_crossing(run, train, step, threshold - previous, v - previous);
        stream_voltage(run, train, step + 1, v);
        previous = v;
    }
};

// For the probes beyond the one that each thread keeps in registers. A negative `step` only reads V.
OUTLINE void update_other_detectors(const Run& run, Member member, Index step, double point_v) {
    for (int index = get_first_position() + THREADS; index < run.probe_count; index += THREADS) {
        Detector detector;
        detector.select(run, member, index);
        detector.previous = run.previous_v[detector.train];
        if (step >= 0) detector.detect(run, member, step, point_v);
        run.previous_v[detector.train] = detector.read_v(member, point_v);
        if (step < 0) stream_voltage(run, detector.train, run.chunk_start, run.previous_v[detector.train]);
    }
}

// In a step with phases, the later launches get the V at its start through `previous_v`. A network has one probe.
INLINE void begin_detection(const Run& run, Member member, Detector& detector, double point_v, int phase = -1) {
    if (get_first_position() >= run.probe_count) return;
    detector.select(run, member, get_first_position());
    detector.previous = phase > 0 ? run.previous_v[detector.train] : detector.read_v(member, point_v);
    stream_voltage(run, detector.train, run.chunk_start, detector.previous);
    if (phase == 0) run.previous_v[detector.train] = detector.previous;
    if (run.probe_count > THREADS) update_other_detectors(run, member, -1, point_v);
}

INLINE bool detects_every_step(const Run& run) { return run.rearm_integral || run.probe_count > THREADS; }

INLINE void detect_spikes(const Run& run, Member member, Detector& detector, Index step, double point_v) {
    if (get_first_position() < run.probe_count) detector.detect(run, member, step, point_v);
    if (run.probe_count > THREADS) update_other_detectors(run, member, step, point_v);
}

// Return the index of the first sample later than `step`.
INLINE Index find_next_sample(const Run& run, Index step) { return (step - run.first_step) / run.stride + 1; }

INLINE Index get_sample_step(const Run& run, Index sample) {
    const Index step = run.first_step + sample * run.stride;
    return !(run.trace_count || run.sum_count) ? NEVER : step < run.last_step ? step : run.last_step;
}

// A thread for each sum.
OUTLINE void store_sums(const Run& run, Member member, Index sample) {
    const Index sample_count = (run.last_step - run.first_step + run.stride - 1) / run.stride + 1;
    const double* weights = run.weights + member.index * run.weight_stride;
    for (Index row = get_first_position(); row < run.sum_count; row += THREADS) {
        double total = 0;
        for (Index k = 0; k < run.summand_count; k++) {
            total += weights[k * run.weight_width + row] * member[run.summands[k]];
        }
        run.samples[run.first_sum + (member.index * run.sum_count + row) * sample_count + sample] = total;
    }
}

INLINE void take_sample(const Run& run, Member member, Index sample, Index step, int reading) {
    const bool has_levels = run.needs_whole_step || run.needs_all_levels;
    for (int index = get_first_position(); has_levels && index < run.waveform_count; index += THREADS) {
        if (!(run.waveforms[index].is_named || run.needs_all_levels)) continue;
        const Index row = run.waveforms[index].rows + WaveformRows::sampled * ROW_WIDTH;
        member.get_global(row) = read_waveform(run, member, index, step, reading).value;
    }
    synchronize();
    if (!IS_NETWORK && run.sum_count) store_sums(run, member, sample);
    // A cell of a network has the rows that `sample_rows` lists for it.
    const Span rows = IS_NETWORK && run.trace_count
        ? Span{run.sample_starts[member.index], run.sample_starts[member.index + 1]} : Span{0, 1};
    for (Index k = rows.start; k < rows.stop; k++) {
        for (int index = get_first_position(); index < run.trace_count; index += THREADS) {
            const Readout& trace = run.traces[index];
            const double value = read_interpolated(member, trace, run.fractions[run.probe_count + index]);
            run.samples[trace.target + (IS_NETWORK ? run.sample_rows[k] : member.index) * trace.stride + sample] =
                value;
        }
    }
}
