# SIMD vectors. Cython treats `vec` as a double and `mask` as an integer, but in C both are vector types. Convert a
# number to a `vec` with splat(), never by assignment.

from libc.stdint cimport int64_t, uint32_t, uint64_t

ctypedef int64_t Index


cdef extern from "random.h" nogil:
    enum:
        LANES "HH_LANES"

    # The C macros are floats: a conditional expression would round an integer in its other branch to a float.
    const double INFINITY "((double)INFINITY)"
    const double NAN "((double)NAN)"

    ctypedef double vec "hh_vec"
    ctypedef uint64_t mask "hh_bits"

    bint likely_ "hh_likely"(bint test)
    bint unlikely_ "hh_unlikely"(bint test)
    void prefetch_for_write "hh_prefetch_for_write"(const double* address)
    void compiler_barrier "hh_compiler_barrier"(const void* address)

    vec load "hh_load"(const double* address)
    vec splat "hh_splat"(double value)
    double first_lane "hh_first"(vec x)
    void transpose "hh_transpose"(vec* rows)
    void deinterleave "hh_deinterleave"(vec* two_rows)
    vec swap_halves "hh_swap_halves"(vec x)
    void truncate "hh_truncate"(uint32_t* into, vec x, int stride)

    mask less "hh_less"(vec a, vec b)
    mask less_equal "hh_less_equal"(vec a, vec b)
    mask equal "hh_equal"(vec a, vec b)
    mask is_nan "hh_is_nan"(vec x)
    int get_lane_bits "hh_get_lane_bits"(mask test)
    vec mask_to_number "hh_mask_to_number"(mask test)
    vec select "hh_select"(mask test, vec if_set, vec if_clear)

    vec fma "hh_fma"(vec a, vec b, vec c)
    double scalar_fma "hh_scalar_fma"(double a, double b, double c)
    vec divide_uniform "hh_divide_uniform"(vec a, vec b)
    vec at_least "hh_at_least"(vec x, vec low)
    vec at_most "hh_at_most"(vec x, vec high)
    vec absolute "hh_abs"(vec x)
    vec sqrt "hh_sqrt"(vec x)
    vec exp "hh_exp"(vec x)
    vec expm1 "hh_expm1"(vec x)
    vec exprel "hh_exprel"(vec x)
    vec log "hh_log"(vec x)
    vec rough_log2 "hh_rough_log2"(vec x)
    vec coarse_log2 "hh_coarse_log2"(vec x)
    vec coarse_exp2 "hh_coarse_exp2"(vec x)
    vec power "hh_pow"(vec base, vec exponent)

    void draw_four_uniforms "hh_draw_four_uniforms"(vec key, vec counter, uint64_t index, vec* uniforms)
    void draw_four_normals "hh_draw_four_normals"(
        uint64_t seed, uint64_t first_stream, const double* offsets, uint64_t position, int64_t vectors, vec* rows
    )
