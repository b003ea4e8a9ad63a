/* A vector of HH_LANES doubles, and the operations on it that C has no operator for.
 *
 * Eight lanes with AVX-512, four with AVX2, two with SSE2 or any other GCC or Clang target, and one, a plain double,
 * elsewhere or with HH_PLAIN_C. The kernels are written once for all. They fuse a product and a sum only through
 * hh_fma and are compiled with contraction off, so a value never depends on where its code was inlined.
 * HH_INTRINSICS builds the SSE2 and AVX2 vectors from intrinsics alone, as MSVC needs.
 * HH_EIGHT_LANES gives eight lanes on any GCC or Clang target, for tests.
 */
#ifndef HH_VECTOR_H
#define HH_VECTOR_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(HH_PLAIN_C) || !(defined(__GNUC__) || defined(HH_INTRINSICS))
#define HH_LANES 1
#elif defined(HH_EIGHT_LANES)
#define HH_LANES 8
#elif defined(__AVX512DQ__) && !defined(HH_INTRINSICS)
#define HH_LANES 8
#define HH_AVX512
#include <immintrin.h>
#elif defined(__AVX2__) && (defined(__FMA__) || defined(_MSC_VER)) /* MSVC's /arch:AVX2 includes FMA */
#define HH_LANES 4
#include <immintrin.h>
typedef __m256d hh_raw_vec;
typedef __m256i hh_raw_bits;
#elif defined(__SSE2__) || defined(HH_INTRINSICS)
#define HH_LANES 2
#define HH_SSE2
#include <emmintrin.h>
typedef __m128d hh_raw_vec;
typedef __m128i hh_raw_bits;
#elif defined(__aarch64__)
#define HH_LANES 2
#define HH_NEON
#include <arm_neon.h>
#else
#define HH_LANES 2
#endif

#ifdef __GNUC__
#define HH_INLINE static inline __attribute__((always_inline))
#define HH_MAYBE_UNUSED __attribute__((unused))
#define hh_likely(test) (int)__builtin_expect(!!(test), 1)
#define hh_unlikely(test) (int)__builtin_expect(!!(test), 0)
#define hh_prefetch_for_write(address) __builtin_prefetch(address, 1)
#define hh_compiler_barrier(address) __asm__("" : "+r"(address)) /* prevents recomputing `address` in a loop */
#else
#ifdef _MSC_VER
#pragma fp_contract(off)
#define HH_INLINE static __forceinline
#else
#define HH_INLINE static inline
#endif
#define HH_MAYBE_UNUSED
#define hh_likely(test) (test)
#define hh_unlikely(test) (test)
#define hh_prefetch_for_write(address) ((void)0)
#define hh_compiler_barrier(address) ((void)0)
#endif

/* A mask is an hh_bits whose lanes are all ones or all zeros.
 * hh_raw and hh_wrap, and their counterparts for bits, convert to and from the types of the x86 intrinsics. */
#if HH_LANES > 1 && defined(HH_INTRINSICS)
#include "vector_operators.h"
#else

#if HH_LANES == 1
typedef double hh_vec;
typedef uint64_t hh_bits;
#else
#ifdef HH_EIGHT_LANES /* the alignment that AVX-512 needs, for the sanitizer to check */
typedef double hh_vec __attribute__((vector_size(64), aligned(64)));
#else
typedef double hh_vec __attribute__((vector_size(8 * HH_LANES)));
#endif
typedef uint64_t hh_bits __attribute__((vector_size(8 * HH_LANES)));
#endif

#define hh_raw(x) (x)
#define hh_wrap(raw) (raw)
#define hh_raw_of_bits(b) ((hh_raw_bits)(b))
#define hh_wrap_bits(raw) ((hh_bits)(raw))

HH_INLINE hh_bits hh_as_bits(hh_vec x) { hh_bits b; memcpy(&b, &x, sizeof b); return b; }
HH_INLINE hh_vec hh_as_vec(hh_bits b) { hh_vec x; memcpy(&x, &b, sizeof x); return x; }
HH_INLINE hh_vec hh_splat(double value) { hh_vec zero = {0}; return value - zero; }

#endif

#if HH_LANES == 1
#define HH_LANE(vector, lane) (vector)
#define HH_MASK(comparison) ((hh_bits)0 - (comparison))
#else
#define HH_LANE(vector, lane) (vector)[lane]
#define HH_MASK(comparison) ((hh_bits)(comparison))
#endif

#define HH_EACH_LANE for (int lane = 0; lane < HH_LANES; lane++)

HH_INLINE hh_vec hh_load(const double *from) { hh_vec x; memcpy(&x, from, sizeof x); return x; }
HH_INLINE double hh_first(hh_vec x) { return HH_LANE(x, 0); }

/* a / b, where all lanes are equal. A division of eight lanes has a longer latency than a scalar one and a broadcast. */
HH_INLINE hh_vec hh_divide_uniform(hh_vec a, hh_vec b) {
    return HH_LANES == 8 ? hh_splat(hh_first(a) / hh_first(b)) : a / b;
}

HH_INLINE hh_bits hh_less(hh_vec a, hh_vec b) { return HH_MASK(a < b); }
HH_INLINE hh_bits hh_less_equal(hh_vec a, hh_vec b) { return HH_MASK(a <= b); }
HH_INLINE hh_bits hh_equal(hh_vec a, hh_vec b) { return HH_MASK(a == b); }
HH_INLINE hh_bits hh_is_nan(hh_vec x) { return HH_MASK(x != x); }
HH_INLINE hh_vec hh_abs(hh_vec x) { return hh_as_vec(hh_as_bits(x) & (UINT64_MAX >> 1)); }
HH_INLINE hh_vec hh_mask_to_number(hh_bits mask) { return hh_as_vec(mask & hh_as_bits(hh_splat(1.0))); }

/* hh_fma and hh_scalar_fma round once with AVX2, with AVX-512 and on aarch64, and twice elsewhere.
 * hh_at_least and hh_at_most pass a NaN in x through.
 * hh_get_lane_bits has bit i set where lane i of the mask is.
 * hh_truncate stores stride times the integer part of each lane, which must be positive and fit an int32_t.
 * hh_wide_product multiplies the low 32 bits of each lane.
 * hh_transpose transposes a square matrix of HH_LANES vectors in place.
 * hh_deinterleave takes two vectors of pairs, and leaves the first of each pair in one and the second in the other;
 *     the pairs of the first vector go to the even lanes.
 * hh_swap_halves exchanges the halves of four or eight lanes, and is the identity for fewer. */
#if HH_LANES == 4

HH_INLINE hh_vec hh_fma(hh_vec a, hh_vec b, hh_vec c) {
    return hh_wrap(_mm256_fmadd_pd(hh_raw(a), hh_raw(b), hh_raw(c)));
}

HH_INLINE double hh_scalar_fma(double a, double b, double c) {
#ifdef HH_INTRINSICS
    return _mm_cvtsd_f64(_mm_fmadd_sd(_mm_set_sd(a), _mm_set_sd(b), _mm_set_sd(c)));
#else
    return __builtin_fma(a, b, c);
#endif
}

HH_INLINE hh_vec hh_sqrt(hh_vec x) { return hh_wrap(_mm256_sqrt_pd(hh_raw(x))); }
HH_INLINE hh_vec hh_at_least(hh_vec x, hh_vec low) { return hh_wrap(_mm256_max_pd(hh_raw(low), hh_raw(x))); }
HH_INLINE hh_vec hh_at_most(hh_vec x, hh_vec high) { return hh_wrap(_mm256_min_pd(hh_raw(high), hh_raw(x))); }
HH_INLINE int hh_get_lane_bits(hh_bits mask) { return _mm256_movemask_pd(hh_raw(hh_as_vec(mask))); }

HH_INLINE hh_vec hh_select(hh_bits mask, hh_vec if_set, hh_vec if_clear) {
    return hh_wrap(_mm256_blendv_pd(hh_raw(if_clear), hh_raw(if_set), hh_raw(hh_as_vec(mask))));
}

HH_INLINE void hh_truncate(uint32_t *into, hh_vec x, int stride) {
    __m128i scaled = _mm_mullo_epi32(_mm256_cvttpd_epi32(hh_raw(x)), _mm_set1_epi32(stride));
    memcpy(into, &scaled, sizeof scaled);
}

HH_INLINE hh_bits hh_wide_product(hh_bits a, uint32_t b) {
    return hh_wrap_bits(_mm256_mul_epu32(hh_raw_of_bits(a), _mm256_set1_epi64x(b)));
}

HH_INLINE void hh_transpose(hh_vec *rows) {
    __m256d row0 = hh_raw(rows[0]), row1 = hh_raw(rows[1]), row2 = hh_raw(rows[2]), row3 = hh_raw(rows[3]);
    __m256d even01 = _mm256_unpacklo_pd(row0, row1), odd01 = _mm256_unpackhi_pd(row0, row1);
    __m256d even23 = _mm256_unpacklo_pd(row2, row3), odd23 = _mm256_unpackhi_pd(row2, row3);
    rows[0] = hh_wrap(_mm256_insertf128_pd(even01, _mm256_castpd256_pd128(even23), 1));
    rows[1] = hh_wrap(_mm256_insertf128_pd(odd01, _mm256_castpd256_pd128(odd23), 1));
    rows[2] = hh_wrap(_mm256_permute2f128_pd(even01, even23, 0x31));
    rows[3] = hh_wrap(_mm256_permute2f128_pd(odd01, odd23, 0x31));
}

HH_INLINE void hh_deinterleave(hh_vec *rows) {
    __m256d row0 = hh_raw(rows[0]), row1 = hh_raw(rows[1]);
    rows[0] = hh_wrap(_mm256_unpacklo_pd(row0, row1));
    rows[1] = hh_wrap(_mm256_unpackhi_pd(row0, row1));
}

HH_INLINE hh_vec hh_swap_halves(hh_vec x) { return hh_wrap(_mm256_permute2f128_pd(hh_raw(x), hh_raw(x), 1)); }

#else

#ifdef HH_NEON
HH_INLINE hh_vec hh_fma(hh_vec a, hh_vec b, hh_vec c) {
    return (hh_vec)vfmaq_f64((float64x2_t)c, (float64x2_t)a, (float64x2_t)b);
}
HH_INLINE double hh_scalar_fma(double a, double b, double c) { return __builtin_fma(a, b, c); }
#elif defined(HH_AVX512)
HH_INLINE hh_vec hh_fma(hh_vec a, hh_vec b, hh_vec c) { return _mm512_fmadd_pd(a, b, c); }
HH_INLINE double hh_scalar_fma(double a, double b, double c) { return __builtin_fma(a, b, c); }
#else
HH_INLINE hh_vec hh_fma(hh_vec a, hh_vec b, hh_vec c) { return a * b + c; }
HH_INLINE double hh_scalar_fma(double a, double b, double c) { return a * b + c; }
#endif

HH_INLINE hh_vec hh_select(hh_bits mask, hh_vec if_set, hh_vec if_clear) {
    return hh_as_vec((mask & hh_as_bits(if_set)) | (~mask & hh_as_bits(if_clear)));
}

HH_INLINE void hh_truncate(uint32_t *into, hh_vec x, int stride) {
#if HH_LANES == 8
    typedef int32_t integers __attribute__((vector_size(4 * HH_LANES)));
    integers scaled = __builtin_convertvector(x, integers) * stride;
    memcpy(into, &scaled, sizeof scaled);
#else
    HH_EACH_LANE into[lane] = (uint32_t)((int32_t)HH_LANE(x, lane) * stride);
#endif
}

#ifdef HH_SSE2
HH_INLINE hh_vec hh_sqrt(hh_vec x) { return hh_wrap(_mm_sqrt_pd(hh_raw(x))); }
HH_INLINE hh_vec hh_at_least(hh_vec x, hh_vec low) { return hh_wrap(_mm_max_pd(hh_raw(low), hh_raw(x))); }
HH_INLINE hh_vec hh_at_most(hh_vec x, hh_vec high) { return hh_wrap(_mm_min_pd(hh_raw(high), hh_raw(x))); }
HH_INLINE int hh_get_lane_bits(hh_bits mask) { return _mm_movemask_pd(hh_raw(hh_as_vec(mask))); }
HH_INLINE hh_bits hh_wide_product(hh_bits a, uint32_t b) {
    return hh_wrap_bits(_mm_mul_epu32(hh_raw_of_bits(a), _mm_set1_epi64x(b)));
}
#elif defined(HH_AVX512)
HH_INLINE hh_vec hh_sqrt(hh_vec x) { return _mm512_sqrt_pd(x); }
HH_INLINE hh_vec hh_at_least(hh_vec x, hh_vec low) { return _mm512_max_pd(low, x); }
HH_INLINE hh_vec hh_at_most(hh_vec x, hh_vec high) { return _mm512_min_pd(high, x); }
HH_INLINE int hh_get_lane_bits(hh_bits mask) { return _mm512_movepi64_mask((__m512i)mask); }
HH_INLINE hh_bits hh_wide_product(hh_bits a, uint32_t b) {
    return (hh_bits)_mm512_mul_epu32((__m512i)a, _mm512_set1_epi64(b));
}
#else
HH_INLINE hh_vec hh_sqrt(hh_vec x) { HH_EACH_LANE HH_LANE(x, lane) = sqrt(HH_LANE(x, lane)); return x; }
HH_INLINE hh_vec hh_at_least(hh_vec x, hh_vec low) { return hh_select(hh_less(x, low), low, x); }
HH_INLINE hh_vec hh_at_most(hh_vec x, hh_vec high) { return hh_select(hh_less(high, x), high, x); }
HH_INLINE int hh_get_lane_bits(hh_bits mask) {
    int bits = 0;
    HH_EACH_LANE bits |= (int)(HH_LANE(mask, lane) & 1) << lane;
    return bits;
}
HH_INLINE hh_bits hh_wide_product(hh_bits a, uint32_t b) {
#ifdef HH_NEON /* which has no product of 64-bit lanes */
    return (hh_bits)vmull_n_u32(vmovn_u64((uint64x2_t)a), b);
#else
    return (a & UINT32_MAX) * (uint64_t)b;
#endif
}
#endif

#if HH_LANES == 8

#ifdef __clang__
#define HH_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define HH_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (hh_bits){__VA_ARGS__})
#endif

HH_INLINE void hh_deinterleave(hh_vec *rows) {
    hh_vec row0 = rows[0], row1 = rows[1];
    rows[0] = HH_SHUFFLE(row0, row1, 0, 8, 2, 10, 4, 12, 6, 14);
    rows[1] = HH_SHUFFLE(row0, row1, 1, 9, 3, 11, 5, 13, 7, 15);
}

/* The widest blocks move first, so that the compiler omits most shuffles of the columns that are not read. */
HH_INLINE void hh_transpose(hh_vec *rows) {
    hh_vec halves[8];
    for (int row = 0; row < 4; row++) {
        hh_vec first = rows[row / 2 * 4 + row % 2], second = rows[row / 2 * 4 + row % 2 + 2];
        halves[row] = HH_SHUFFLE(first, second, 0, 1, 2, 3, 8, 9, 10, 11);
        halves[row + 4] = HH_SHUFFLE(first, second, 4, 5, 6, 7, 12, 13, 14, 15);
    }
    for (int index = 0; index < 4; index++) {
        int row = index / 2 * 4 + index % 2;
        rows[row] = HH_SHUFFLE(halves[row], halves[row + 2], 0, 1, 4, 5, 8, 9, 12, 13);
        rows[row + 2] = HH_SHUFFLE(halves[row], halves[row + 2], 2, 3, 6, 7, 10, 11, 14, 15);
    }
    for (int row = 0; row < 8; row += 2) hh_deinterleave(rows + row);
}

HH_INLINE hh_vec hh_swap_halves(hh_vec x) { return HH_SHUFFLE(x, x, 4, 5, 6, 7, 0, 1, 2, 3); }

#else

HH_INLINE void hh_transpose(hh_vec *rows) {
#if defined(HH_SSE2)
    __m128d row0 = hh_raw(rows[0]), row1 = hh_raw(rows[1]);
    rows[0] = hh_wrap(_mm_unpacklo_pd(row0, row1));
    rows[1] = hh_wrap(_mm_unpackhi_pd(row0, row1));
#elif HH_LANES == 2
    hh_vec first = {rows[0][0], rows[1][0]}, second = {rows[0][1], rows[1][1]};
    rows[0] = first;
    rows[1] = second;
#else
    (void)rows;
#endif
}

HH_INLINE void hh_deinterleave(hh_vec *rows) { hh_transpose(rows); }
HH_INLINE hh_vec hh_swap_halves(hh_vec x) { return x; }

#endif
#endif
#endif
