# How the stepping kernels pass V at every step to a consumer that stores no trace.

from libc.stdint cimport int64_t


cdef struct SampleSink:
    void* context
    # Takes the next `count` samples of a train, which are `stride` apart. Trains count as in `SpikeStore`.
    void (*consume)(void* context, int64_t train, const double* v, int64_t stride, int64_t count) noexcept nogil
