// The spikes of a network that are pending, and the lists of the events that they cause.
//
// A cell that fires appends a `PendingSpike` for each of its projections. Before each epoch, expansion.cuh turns those
// that are due into `Event`s, and moves the others to the other of two buffers. `Queue::output` is being filled.
//
// An event joins a linked list for its step, member and channel. Channel 0 has the linear events, whose `first` and
// `second` are added at `offset` before and after the step. Channel 1 + r has the times (steps) and the weights for the
// receptor r. Events arrive in any order, so a list is sorted by value before use, and every sum repeats to the bit.
// Event 0 ends a list.

INLINE Span get_graph_steps(const QueueHeader& header, Index start, Index stop) {
    return {header.start + start, compute_min(header.start + stop, header.stop)};
}

INLINE void append_pending_spike(const Queue& queue, const PendingSpike& spike) {
    const Index key = spike.member + Index(spike.time * 1000);
    const Index index = reserve_slot(queue.header->pending[queue.output], key, queue.pending_capacity);
    if (index >= 0) queue.pending[queue.output * queue.pending_capacity + index] = spike;
}

// Return the key of a `ShardedCounter` for an item of the connection in position `k`.
INLINE Index get_connection_key(Index k) { return (get_global_thread() >> 5) + (k >> 5); }

// Update the Tsodyks-Markram state of the source `member` for a spike at `time` (ms), and return its efficacy.
INLINE double update_plasticity(const Projection& projection, Index member, double time) {
    if (!projection.plasticity) return 1;
    const double* parameters = projection.plasticity + member / projection.pre_size * projection.plasticity_stride;
    double* history = projection.history + 3 * member;
    const auto decay = [&](double tau) { return tau ? compute_exp((history[2] - time) / tau) : 0; };
    const double resources = 1 - (1 - history[1]) * decay(parameters[1]),
                 remaining_use = history[0] * decay(parameters[2]);
    const double use = remaining_use + parameters[0] * (1 - remaining_use);
    history[0] = use, history[1] = resources * (1 - use), history[2] = time;
    return use * resources;
}

// The arguments of a learning rule, for one connection and its target `cell`.
struct RuleInputs {
    double *synapse, *target, values[2 * STATE_COUNT + 1 + RULE_PARAMETER_COUNT];

    INLINE RuleInputs(const Learning& learning, Index network, Index connection, Index cell)
        : synapse(learning.synapses + STATE_COUNT * (network * learning.connection_count + connection)),
          target(learning.targets + STATE_COUNT * (network * learning.size + cell)) {
        for (int k = 0; k < STATE_COUNT; k++) values[k] = synapse[k], values[STATE_COUNT + k] = target[k];
        const double* next =
            learning.parameters + network * learning.parameter_stride + connection * learning.parameter_step;
        for (int k = 0; k < RULE_PARAMETER_COUNT; k++) {
            const double constant = learning.constants[k];
            values[2 * STATE_COUNT + 1 + k] = constant == constant ? constant : *next++;
        }
    }

    INLINE double& weight() { return values[0]; }
    INLINE double& is_pending() { return values[2 * STATE_COUNT - 1]; }
    INLINE auto& at(double time) { return values[2 * STATE_COUNT] = time, values; }
    INLINE void set_synapse(double weight, double trace, double time) {
        synapse[0] = values[0] = weight, synapse[1] = values[1] = trace, synapse[2] = values[2] = time;
    }
};

INLINE void record_target_spike(const Learning& learning, Index member, double time) {
    if (!learning.connection_count) return;
    RuleInputs inputs(learning, member / learning.size, 0, member % learning.size);
    const SpikeResult result = apply_spike(inputs.at(time));
    inputs.target[0] = result.spike_trace, inputs.target[1] = result.spike_time, inputs.target[2] = result.is_pending;
}

// List the arrival of `spike` at the connection in position `k` of a projection that learns, at `time` (steps).
INLINE void append_arrival(const Queue& queue, const PendingSpike& spike, Index k, double time, bool is_late) {
    const Projection& projection = queue.projections[spike.projection];
    const int index = reserve_slot(queue.header->arrivals, get_connection_key(k), queue.arrival_capacity) + 1;
    if (!index) return;
    const Index network = spike.member / projection.pre_size;
    const Index row = network * projection.learning->connection_count +
                      projection.connections[network * projection.target_stride + k];
    const int next = atomicExch(projection.learning->arrival_lists + row, index);
    const double delay = projection.delays[network * projection.delay_stride + k * projection.delay_step];
    queue.arrival_events[index] = {next, 0, time, spike.efficacy};
    queue.arrivals[index] = {spike.time, delay, spike.projection, spike.member, k, !next, is_late};
}

// One thread must enqueue all spikes of `member`, in order. Its steps before `stop_step` have been taken.
INLINE void enqueue_spike(const Queue& queue, Index index, Index member, double time, double dt, Index stop_step) {
    const Projection& projection = queue.projections[index];
    const Index* starts = projection.source_starts + member % projection.pre_size;
    const double* delays = projection.delays + member / projection.pre_size * projection.delay_stride;
    const auto scale = update_plasticity(projection, member, time);
    PendingSpike spike = {time, scale, ALL_CONNECTIONS, index, member, -1, starts[0]};
    for (; projection.learning && spike.start < starts[1]; spike.start++) {
        const double due = time / dt + delays[spike.start * projection.delay_step];
        if (due >= stop_step) break;
        append_arrival(queue, spike, spike.start, due, true);
    }
    if (spike.start < starts[1]) append_pending_spike(queue, spike);
}

INLINE bool is_ordered(const Event& a, const Event& b) {
    return a.offset != b.offset ? a.offset < b.offset : a.first != b.first ? a.first < b.first : a.second <= b.second;
}

INLINE int merge_events(Event* events, int a, int b) {
    int head, *tail = &head;
    while (a && b) {
        const bool takes_a = is_ordered(events[a], events[b]);
        tail = &events[*tail = takes_a ? a : b].next;
        if (takes_a) a = *tail; else b = *tail;
    }
    return *tail = a | b, head;
}

// A merge sort, in which `runs[k]` is empty or has 2^k events.
OUTLINE int sort_events(Event* events, int list) {
    int runs[32], count = 0;
    for (; list; count++) {
        int run = list, rank = 0;
        list = events[run].next, events[run].next = 0;
        for (; count >> rank & 1; rank++) run = merge_events(events, runs[rank], run);
        runs[rank] = run;
    }
    for (int rank = 0; count >> rank; rank++)
        if (count >> rank & 1) list = merge_events(events, runs[rank], list);
    return list;
}
