// The tape of a run with derivatives. Frame n has the states before step n, and what step n - 1 left in other buffers.

INLINE Index get_tape_start(const Run& run) { return IS_NETWORK ? run.queue.header->tape_start : run.tape_start; }

struct Frame {
    double* values;
    Index stride;

    INLINE Frame(const Run& run, Member member, Index step)
        : values(run.tape + (step - get_tape_start(run)) * run.frame_size * run.member_count +
                 member.index * (THREADS == 1 ? 1 : run.frame_size)),
          stride(THREADS == 1 ? run.member_count : 1) {}

    INLINE double& operator[](Index offset) const { return values[offset * stride]; }
};

// A frame of `size` values is followed by the number of spikes so far at each probe, if `frame_size` allows for them.
INLINE void record_spike_counts(const Run& run, Member member, Frame frame, int size) {
#pragma unroll 1
    for (int index = get_first_position(); index < run.frame_size - size; index += THREADS)
        frame[size + index] = run.spike_counts[member.index * run.probe_count + index];
}

#ifndef RECORD_FRAME  // derivatives/tape.py defines both
#define IS_RECORDING false
#define RECORD_FRAME(step)
#endif
