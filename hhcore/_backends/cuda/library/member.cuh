// The memory of a member, and the kernels that copy it from and to the arrays of a batch.
//
// With THREADS == 1 a thread steps a member, and the members' values at one offset are adjacent. Otherwise a block
// does, a member's memory is contiguous, and its first SHARED_SIZE values are in shared memory during a launch.

INLINE double& get_global_value(const Run& run, Index member, Index offset) {
    return run.memory[THREADS == 1 ? offset * run.member_count + member : member * run.memory_size + offset];
}

struct Member {
    Index index, stride;
    double* memory;

    INLINE Member(const Run& run)
        : index(THREADS == 1 ? get_global_thread() : blockIdx.x),
          stride(run.member_count),
          memory(&get_global_value(run, index, 0)) {}

    template <int row> INLINE double& get(int position) const {
        return row < SHARED_SIZE ? shared_memory[row + position] : get_global(row + position);
    }
    INLINE double& get_global(Index offset) const { return memory[THREADS == 1 ? offset * stride : offset]; }
    INLINE double& operator[](Index offset) const {
        return SHARED_SIZE && offset < SHARED_SIZE ? shared_memory[offset] : get_global(offset);
    }
};

// The first position of this thread in a loop whose position 0 belongs to `first_thread`.
INLINE int get_first_position(int first_thread = 0) { return (threadIdx.x + THREADS - first_thread) % THREADS; }

INLINE void synchronize() { if (THREADS > 1) __syncthreads(); }
INLINE bool synchronize_any(bool vote) { return THREADS > 1 ? __syncthreads_or(vote) : vote; }
// The members of a warp leave a loop together, since one that left alone would wait until the others did.
INLINE bool synchronize_loop(bool vote) { return THREADS > 1 ? __syncthreads_or(vote) : vote_in_warp(vote); }

// Return the steps of this launch. In a network they count from the start of the graph that contains it.
INLINE Span begin_chunk(const Run& run) {
    if (!IS_NETWORK) return {run.chunk_start, run.chunk_stop};
    QueueHeader& header = *run.queue.header;
    clear_counter(header.pending[1 - run.queue.output]), clear_counter(header.events);
    return get_graph_steps(header, run.chunk_start, run.chunk_stop);
}

INLINE void copy_shared_memory(Member member, bool is_loading) {
    synchronize();
    for (int offset = get_first_position(); offset < SHARED_SIZE; offset += THREADS) {
        if (is_loading) shared_memory[offset] = member.memory[offset];
        else member.memory[offset] = shared_memory[offset];
    }
    synchronize();
}

// A thread for each value of each member.
extern "C" __global__ void load_members(const __grid_constant__ Run run) {
    const Index thread = get_global_thread();
    if (thread >= run.member_count * run.memory_size) return;
    const Index member = THREADS == 1 ? thread % run.member_count : thread / run.memory_size;
    const Index offset = THREADS == 1 ? thread / run.member_count : thread % run.memory_size;
    Index column = run.columns[offset];
    double& value = run.memory[thread];
    if (column < 0) value = run.image[offset];
    else if (column < run.parameter_count) value = run.parameters[member * run.parameter_count + column];
    else if ((column -= run.parameter_count) < run.state_count) value = run.state[member * run.state_count + column];
    else value = run.injected[member * run.injected_count + column - run.state_count];
}

// A thread for each state of each member.
extern "C" __global__ void store_members(const __grid_constant__ Run run) {
    const Index thread = get_global_thread();
    if (thread >= run.member_count * run.state_count) return;
    run.state[thread] = get_global_value(run, thread / run.state_count, run.state_offsets[thread % run.state_count]);
    if (!(fabs(run.state[thread]) < INFINITE)) atomicAdd(&run.totals->non_finite_count, 1ull);
}
