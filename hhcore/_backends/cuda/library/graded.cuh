// The operation `SparseReduce`: a weighted sum for each connection group, which is then added to its targets.

INLINE double& get_value(const MemoryView& view, Index member, Index offset) {
    return view.memory[member * view.member_stride + offset * view.offset_stride];
}

// The first of each `width` adjacent threads returns the sum of their `x`.
INLINE double sum_over_lanes(double x, Index width) {
    __shared__ double partial_sums[1024];
    partial_sums[threadIdx.x] = x;
    __syncthreads();
    if (threadIdx.x % width == 0)
        for (int other = 1; other < width; other++) x += partial_sums[threadIdx.x + other];
    return x;
}

// `width` adjacent threads for each group of each network.
extern "C" __global__ void sum_graded_synapses(const __grid_constant__ GradedSum task) {
    const Index item = get_global_thread() / task.width, lane = threadIdx.x % task.width;
    const Index network = item / task.group_count, group = item % task.group_count;
    double sum = 0;
    if (network < task.network_count) {
        const double* weights = task.weights + network * task.weight_stride;
        for (Index k = task.connections[group].start + lane; k < task.connections[group].stop; k += task.width)
            sum = fma(weights[k], get_value(task.pre, network * task.size + task.sources[k], task.activation_offset),
                      sum);
    }
    sum = sum_over_lanes(sum, task.width);
    if (lane || network >= task.network_count) return;
    task.totals[network * task.total_count + group] = sum;
}

// A thread for each target, which is one node of one cell, in each network.
extern "C" __global__ void add_graded_conductances(const __grid_constant__ GradedTargets task) {
    const Index network = get_global_thread() / task.target_count, target = get_global_thread() % task.target_count;
    if (network >= task.network_count) return;
    double shunt = 0, source = 0;
    for (Index k = task.starts[target]; k < task.starts[target + 1]; k++) {
        const double total = task.totals[network * task.total_count + task.total_indices[k]];
        shunt += total, source += total * task.reversals[network * task.reversal_stride + k];
    }
    const Index member = network * task.size + unsigned(task.targets[target]), slot = task.targets[target] >> 32;
    get_value(task.post, member, slot + task.shunt) += shunt;
    get_value(task.post, member, slot + task.source) += source;
}
