// The spikes of Poisson sources and of prescribed trains, with a thread for each source.

// A source fires whenever the integral of its rate (Hz) exceeds an exponential random number of mean 1.
extern "C" __global__ void generate_poisson_spikes(const __grid_constant__ Run run) {
    const Member member(run);
    const Span chunk = begin_chunk(run);
    if (member.index >= run.member_count) return;
    double &remaining_hazard = member.get_global(run.remaining_hazard), &draw_count = member.get_global(run.draw_count);
    Level rate = {0, chunk.start};
    for (Index step = chunk.start; step < chunk.stop; step++) {
        if (step >= rate.until) rate = read_waveform(run, member, 0, step, Reading::MEAN);
        const double hazard = fmax(rate.value, 0.0) * (DT / 1000);
        remaining_hazard -= hazard;
        while (remaining_hazard < 0 && run.spike_counts[member.index] <= run.spike_capacity) {
            if (draw_count) store_spike(run, member.index, (step + 1 + remaining_hazard / hazard) * DT);
            const Index stream = run.first_member + member.index, position = 4 * Index(draw_count++);
            const double x = draw_normal(run.seed, stream, position), y = draw_normal(run.seed, stream, position + 2);
            remaining_hazard += (x * x + y * y) / 2;
        }
    }
}

extern "C" __global__ void emit_train_spikes(const __grid_constant__ Run run) {
    const Span chunk = begin_chunk(run);
    const Index member = get_global_thread();
    if (member >= run.member_count) return;
    const Index* starts = run.train_starts + member % run.size;
    const auto is_before = [&](Index index, Index step) { return run.train_times[index] / DT < step; };
    Index index = find_partition_point(starts[0], starts[1], [&](Index k) { return is_before(k, chunk.start); });
    for (; index < starts[1] && is_before(index, chunk.stop); index++) store_spike(run, member, run.train_times[index]);
}
