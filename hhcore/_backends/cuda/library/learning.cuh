// Applies the learning rules, with the semantics of the CPU's learning.pxi. The arrivals at one connection in a step
// form a list, which the thread of the arrival that started it sorts and processes.

// Call `visit` with the index of each arrival that started a list, its projection, its network and its connection.
template <class Visit> INLINE void visit_arrival_lists(const Queue& queue, Visit visit) {
    const Index stride = gridDim.x * blockDim.x;
    for (Index slot = get_global_thread(); is_filled(queue.header->arrivals, slot, queue.arrival_capacity);
         slot += stride) {
        const Arrival& arrival = queue.arrivals[slot + 1];
        if (!arrival.starts_list) continue;
        const Projection& projection = queue.projections[arrival.projection];
        const Index network = arrival.member / projection.pre_size,
                    k = network * projection.target_stride + arrival.position;
        const Learning& learning = *projection.learning;
        int& list = learning.arrival_lists[network * learning.connection_count + projection.connections[k]];
        list = sort_events(queue.arrival_events, list);
        visit(projection, network, list,
              RuleInputs(learning, network, projection.connections[k], unsigned(projection.targets[k])));
    }
}

// Before the step. An arrival sees the depression of those before it, but no potentiation of the same step.
extern "C" __global__ void deliver_arrivals(const __grid_constant__ Expansion task) {
    const Queue& queue = task.queue;
    const Index step = queue.header->start + task.chunk_start;
    visit_arrival_lists(queue, [&](const Projection& projection, Index network, int list, RuleInputs inputs) {
        for (inputs.is_pending() = 0; list; list = queue.arrival_events[list].next) {
            const Event& event = queue.arrival_events[list];
            append_events(queue, projection, network, queue.arrivals[list].position, event.second * inputs.weight(),
                          event.first, step);
            if (event.next) inputs.weight() = apply_arrival(inputs.at(event.first * task.dt)).weight;
        }
    });
}

// After the step. A late arrival is queued again, with the weight that it delivers.
extern "C" __global__ void commit_arrivals(const __grid_constant__ Expansion task) {
    const Queue& queue = task.queue;
    visit_arrival_lists(queue, [&](const Projection&, Index, int& list, RuleInputs inputs) {
        for (; list; list = queue.arrival_events[list].next) {
            const Event& event = queue.arrival_events[list];
            const Arrival& arrival = queue.arrivals[list];
            const ArrivalResult result = apply_arrival(inputs.at(event.first * task.dt));
            inputs.set_synapse(result.weight, result.arrival_trace, result.arrival_time);
            if (!arrival.is_late) continue;
            const Index k = arrival.position;
            append_pending_spike(queue, {arrival.spike_time, event.second * result.delivered, arrival.delay,
                                         arrival.projection, arrival.member, k, k});
        }
    });
}

// A thread finds whether its cell has a spike to commit, and the whole block then updates that cell's connections.
extern "C" __global__ void commit_target_spikes(const __grid_constant__ Commit task) {
    __shared__ bool is_due[1024];
    const Learning& learning = *task.learning;
    const Span steps = get_graph_steps(*task.header, task.step, task.step + 1);
    clear_counter(task.header->arrivals);
    double* target = learning.targets + STATE_COUNT * get_global_thread();
    const double stop_time = steps.stop * task.dt - learning.constants[RULE_PARAMETER_COUNT - 1];
    is_due[threadIdx.x] =
        steps.start < steps.stop && get_global_thread() < task.member_count && target[2] && target[1] < stop_time;
    if (!__syncthreads_or(is_due[threadIdx.x])) return;
    for (int thread = 0; thread < blockDim.x; thread++) {
        if (!is_due[thread]) continue;
        const Index member = Index(blockIdx.x) * blockDim.x + thread, cell = member % learning.size;
        for (Index k = learning.target_starts[cell] + threadIdx.x; k < learning.target_starts[cell + 1];
             k += blockDim.x) {
            RuleInputs inputs(learning, member / learning.size, learning.target_connections[k], cell);
            inputs.synapse[0] = apply_commit(inputs.at(0)).weight;
        }
    }
    __syncthreads();
    if (is_due[threadIdx.x]) target[2] = 0;
}
