// The parts of the tangent and adjoint kernels that do not depend on the model.
//
// In those kernels `pass.run` describes the memory of the derivatives, which starts at offset `pass.base` of a member.

INLINE void prefetch_frame(const Run& run, Member member, Index step) {
    constexpr int STRIDE = THREADS == 1 ? 1 : 16;  // in a block, the values in one cache line
    const Frame frame(run, member, step);
    for (int offset = get_first_position() * STRIDE; offset < FRAME_SIZE; offset += THREADS * STRIDE)
        prefetch_value(&frame[offset]);
}

// The weights of events are in the model's memory.
struct ModelInterval : EventInterval {
    Index base;

    INLINE ModelInterval(const Pass& pass, Index receptor, Index step)
        : EventInterval(pass.run, receptor, step), base(pass.base) {}

    INLINE void advance(const Run& run, Member member) {
        member.memory = &member.get_global(-base);
        EventInterval::advance(run, member);
    }
};

INLINE double read_frame(Frame frame, Index near, Index far, double fraction) {
    return near == far ? frame[near] : frame[near] + fraction * (frame[far] - frame[near]);
}

// Call `add` with the offset of each adjoint that `sample` reads and its seed. Returns `squares` plus those of this
// thread's residuals. The terms of one offset belong to one thread, so each sum has a fixed order.
template <class Add>
INLINE double add_seeds(const Pass& pass, Member member, Frame frame, Index sample, double squares, Add add) {
    const double* data =
        pass.loss_data + (IS_NETWORK ? pass.loss_rows[member.index] : member.index) * pass.loss_stride + sample;
#pragma unroll 1
    for (int index = get_first_position(); index < pass.seed_count; index += THREADS) {
        const Seed term = pass.seeds[index];
        if (term.offset < 0) break;
        double seed = data[term.first_sample];
        if (pass.has_target) {
            seed = seed == seed ? read_frame(frame, term.near, term.far, term.fraction) - seed : 0;
            if (term.is_first) squares = fma(seed, seed, squares);
        }
        add(term.offset, term.weight * seed);
    }
    return squares;
}

INLINE bool has_spiked(const Run& run, Frame before, Frame after) {
    bool result = false;
#pragma unroll 1
    for (int offset = FRAME_SIZE + get_first_position(); offset < run.frame_size; offset += THREADS)
        result |= before[offset] != after[offset];
    return result;
}

// For each probe with a spike in this step, store a record: the train, twice the spike's rank plus `is_after`, V, and
// each tangent of V. Records arrive in any order, and those beyond the capacity are lost with their spikes.
OUTLINE void store_spike_readouts(const Pass& pass, Member member, Frame before, Frame after, bool is_after) {
    const int probe_count = pass.run.frame_size - FRAME_SIZE;
    for (int probe = get_first_position(); probe < probe_count; probe += THREADS) {
        if (before[FRAME_SIZE + probe] == after[FRAME_SIZE + probe]) continue;
        const Index index = atomicAdd(pass.record_count, 1ull);
        if (index >= 2 * pass.run.spike_capacity) continue;
        double* record = pass.records + index * (2 + pass.readout_count);
        const Readout* readouts = pass.readouts + probe * pass.readout_count;
        const double fraction = pass.fractions[probe];
        record[0] = member.index * probe_count + probe, record[1] = 2 * before[FRAME_SIZE + probe] + is_after;
        record[2] = read_frame(is_after ? after : before, readouts->near, readouts->far, fraction);
        for (int k = 1; k < pass.readout_count; k++) record[2 + k] = read_interpolated(member, readouts[k], fraction);
    }
}

// The kernels below have a thread for each value of a checkpoint, and `pass.run` is the model's.
INLINE double* find_checkpoint_value(const Pass& pass, Index& member) {
    const Index thread = get_global_thread(), member_count = pass.run.member_count, size = pass.checkpoint_size;
    if (thread >= member_count * size) return nullptr;
    member = THREADS == 1 ? thread % member_count : thread / size;
    const Index column = THREADS == 1 ? thread / member_count : thread % size;
    return &get_global_value(pass.run, member, pass.checkpoint_offsets[column]);
}

extern "C" __global__ void save_checkpoint(const __grid_constant__ Pass pass) {
    Index member;
    if (const double* value = find_checkpoint_value(pass, member)) pass.checkpoint[get_global_thread()] = *value;
}

extern "C" __global__ void restore_checkpoint(const __grid_constant__ Pass pass) {
    Index member;
    if (double* value = find_checkpoint_value(pass, member)) *value = pass.checkpoint[get_global_thread()];
}

// Set the squared error to NaN for a member whose state is not finite, even if its samples are.
extern "C" __global__ void mark_diverged_members(const __grid_constant__ Pass pass) {
    Index member;
    const double* value = find_checkpoint_value(pass, member);
    if (value && !(fabs(*value) < INFINITE)) get_global_value(pass.run, member, pass.squared_error_row) = NOT_A_NUMBER;
}
