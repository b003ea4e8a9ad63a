# The C interface for Cython: `from hhcore_c cimport ...`, with hh.get_include() on both include paths.
# hhcore.h documents each name.

from libc.stdint cimport int64_t


cdef extern from "hhcore.h" nogil:
    enum:
        HHCORE_API_VERSION

    ctypedef struct hhcore_simulation:
        pass

    ctypedef enum hhcore_status:
        HHCORE_OK
        HHCORE_BAD_ARGUMENT
        HHCORE_BUSY
        HHCORE_NOT_FINITE
        HHCORE_SPIKES_LOST

    ctypedef struct hhcore_spike:
        int64_t member
        double time

    ctypedef struct hhcore_api:
        int64_t version
        int (*shape)(hhcore_simulation*, int64_t* members, int64_t* compartments) noexcept nogil
        int (*time)(hhcore_simulation*, double* time) noexcept nogil
        int (*step)(hhcore_simulation*, int64_t steps) noexcept nogil
        int (*get_v)(hhcore_simulation*, int64_t member, int64_t compartment, double* v) noexcept nogil
        int (*set_v)(hhcore_simulation*, int64_t member, int64_t compartment, double v) noexcept nogil
        int (*inject)(hhcore_simulation*, int64_t member, int64_t compartment, double current) noexcept nogil
        int (*read_spikes)(hhcore_simulation*, hhcore_spike*, int64_t capacity, int64_t* count) noexcept nogil

    const hhcore_api* hhcore_api_of(const hhcore_simulation* simulation)
