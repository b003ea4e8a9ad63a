// Turns the pending spikes that are due in an epoch into events; see queue.cuh.

constexpr int WARP_SIZE = 32;

// Append the events of connection `k`, which is due at `time` (steps), to a list of `step`.
INLINE void append_events(
    const Queue& queue, const Projection& projection, Index network, Index k, double weight, double time, Index step
) {
    const Index target = projection.targets[network * projection.target_stride + k], slot = target >> 32;
    const Index channel = projection.response_count ? 0 : projection.first_channel + slot;
    const Index row = (step & queue.step_mask) * projection.channel_count + channel;
    int& list = projection.event_lists[row * projection.list_count + network * projection.post_size + unsigned(target)];
    const auto append_event = [&](int offset, double first, double second) {
        const int index = reserve_slot(queue.header->events, get_connection_key(k), queue.event_capacity) + 1;
        if (index) queue.events[index] = {atomicExch(&list, index), offset, first, second};
    };
    if (!projection.response_count) append_event(0, time, weight);

    // The increment before the step makes the mean of a state exact, and the one after it its final value.
    const double age = double(step + 1) - time;
    for (Index index = 0; index < projection.response_count; index++) {
        const LinearResponse response = projection.responses[index];
        const double* kinetics = projection.kinetics + network * projection.kinetics_stride + 5 * index;
        const auto solve = [&](double x, double y, double h) {
            return solve_cascade({x, y, kinetics[0], kinetics[1], kinetics[2], h});
        };
        const Cascade exact = solve(weight * kinetics[3], weight * kinetics[4], age), unit_x = solve(1, 0, 1);
        const double x = exact.x_mean * age / unit_x.x_mean;
        append_event(response.upstream + slot, x, exact.x_end - x * unit_x.x_end);
        if (!kinetics[2] && !kinetics[4]) continue;  // no downstream state; on a device a valid offset may be negative
        const Cascade unit_y = solve(0, 1, 1);
        const double y = (exact.y_mean * age - x * unit_x.y_mean) / unit_y.y_mean;
        append_event(response.downstream + slot, y, exact.y_end - x * unit_x.y_end - y * unit_y.y_end);
    }
}

// A warp for each spike, whose connections are sorted by delay.
extern "C" __global__ void expand_spikes(const __grid_constant__ Expansion task) {
    const Queue& queue = task.queue;
    const Span steps = get_graph_steps(*queue.header, task.chunk_start, task.chunk_stop);
    const Index input = 1 - queue.output, lane = threadIdx.x % WARP_SIZE;
    const Index first = get_global_thread() / WARP_SIZE, stride = gridDim.x * blockDim.x / WARP_SIZE;
    for (Index index = first; is_filled(queue.header->pending[input], index, queue.pending_capacity); index += stride) {
        PendingSpike spike = queue.pending[input * queue.pending_capacity + index];
        const Projection& projection = queue.projections[spike.projection];
        const Index network = spike.member / projection.pre_size, source = spike.member % projection.pre_size;
        const Index stop = spike.connection < 0 ? projection.source_starts[source + 1] : spike.connection + 1;
        const double *delays = projection.delays + network * projection.delay_stride, spike_step = spike.time / task.dt;
        const auto get_time = [&](Index k) {
            return spike_step + (spike.delay < 0 ? delays[k * projection.delay_step] : spike.delay);
        };
        const auto find_first_due = [&](Index step) {
            if (get_time(stop - 1) < step) return stop;
            return find_partition_point(spike.start, stop, [&](Index k) { return get_time(k) < step; });
        };
        if (steps.start < steps.stop) {
            if (spike.delay == LATER_CONNECTIONS)
                spike.start = find_first_due(steps.start), spike.delay = ALL_CONNECTIONS;
            const Index later = find_first_due(steps.stop);
            for (Index k = spike.start + lane; k < later; k += WARP_SIZE) {
                const double time = get_time(k), *weights = projection.weights + network * projection.weight_stride;
                const double weight = spike.efficacy * (projection.learning ? 1 : weights[k * projection.weight_step]);
                const bool is_committed = spike.connection >= 0 && time < steps.start;
                if (projection.learning && !is_committed) append_arrival(queue, spike, k, time, false);
                else append_events(queue, projection, network, k, weight, time, Index(fmax(time, double(steps.start))));
            }
            spike.start = later;
        }
        if (!lane && spike.start < stop) append_pending_spike(queue, spike);
    }
}
