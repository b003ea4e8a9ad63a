/* Elementary functions on vectors, accurate to a few units in the last place. Lanes never affect one another. */
#ifndef HH_VECTOR_MATH_H
#define HH_VECTOR_MATH_H

#include <float.h>

#include "vector.h"

#define HH_LN2_HIGH 0x1.62e42fee00000p-1 /* has few enough bits that its integer multiples are exact */
#define HH_LN2_LOW 0x1.a39ef35793c76p-33
#define HH_ROUNDER 0x1.8p52 /* adding it leaves the nearest integer in the low bits */

/* The sum of terms[i] x^i for an even count of terms, as two independent Horner chains. */
HH_INLINE hh_vec hh_polynomial(hh_vec x, const double *terms, int count) {
    hh_vec square = x * x, even = hh_splat(terms[count - 2]), odd = hh_splat(terms[count - 1]);
    for (int i = count - 4; i >= 0; i -= 2) {
        even = hh_fma(even, square, hh_splat(terms[i]));
        odd = hh_fma(odd, square, hh_splat(terms[i + 1]));
    }
    return hh_fma(odd, x, even);
}

/* (exp(x) - 1) / x, for |x| <= ln 2 / 2. */
HH_INLINE hh_vec hh_small_exprel(hh_vec x) {
    static const double exprel_series[12] = {
        1.0,        1.0 / 2,     1.0 / 6,      1.0 / 24,      1.0 / 120,      1.0 / 720,
        1.0 / 5040, 1.0 / 40320, 1.0 / 362880, 1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600};
    return hh_polynomial(x, exprel_series, 12);
}

/* Split exp(x) into 2 * half_scale * (1 + result). Below 1e-307 the scale is zero.
 * `rest_exprel` is exprel of x less the nearest multiple of ln 2. */
HH_INLINE hh_vec hh_reduce_exp(hh_vec x, hh_vec *half_scale, hh_vec *rest_exprel) {
    x = hh_at_most(hh_at_least(x, hh_splat(-708.5)), hh_splat(710.0));
    hh_vec biased = hh_fma(x, hh_splat(1.4426950408889634), hh_splat(HH_ROUNDER + 1022));
    hh_vec halvings = (HH_ROUNDER + 1022) - biased;
    hh_vec rest = hh_fma(halvings, hh_splat(HH_LN2_LOW), hh_fma(halvings, hh_splat(HH_LN2_HIGH), x));
    *half_scale = hh_as_vec(hh_as_bits(biased) << 52);
    *rest_exprel = hh_small_exprel(rest);
    return rest * *rest_exprel;
}

HH_INLINE hh_vec hh_exp(hh_vec x) {
    hh_vec half_scale, unused, excess = hh_reduce_exp(x, &half_scale, &unused);
    hh_vec half = hh_fma(half_scale, excess, half_scale);
    return half + half;
}

HH_INLINE hh_vec hh_expm1_and_exprel(hh_vec x, hh_vec *rest_exprel) {
    hh_vec half_scale, excess = hh_reduce_exp(x, &half_scale, rest_exprel);
    hh_vec half = hh_fma(half_scale, excess, half_scale - 0.5);
    return half + half;
}

HH_INLINE hh_vec hh_expm1(hh_vec x) { hh_vec unused; return hh_expm1_and_exprel(x, &unused); }

/* (exp(x) - 1) / x. A small x, as in the step of a slow state, needs no reduction and no division. */
HH_INLINE hh_vec hh_exprel(hh_vec x) {
    hh_bits is_small = hh_less(hh_abs(x), hh_splat(0.34));
    if (hh_get_lane_bits(is_small) == (1 << HH_LANES) - 1) return hh_small_exprel(x);
    hh_vec rest_exprel, quotient = hh_expm1_and_exprel(x, &rest_exprel) / hh_at_most(x, hh_splat(DBL_MAX));
    return hh_select(is_small, rest_exprel, quotient);
}

HH_INLINE int hh_find_special_lanes(hh_vec x) {
    return hh_get_lane_bits(~(hh_less_equal(hh_splat(DBL_MIN), x) & hh_less_equal(x, hh_splat(DBL_MAX))));
}

/* For positive normal x = 2^e m with m near 1: e ln 2 + 2 atanh((m - 1) / (m + 1)). */
HH_INLINE hh_vec hh_log_of_normal(hh_vec x) {
    static const double atanh_series[10] = {2.0,      2.0 / 3,  2.0 / 5,  2.0 / 7,  2.0 / 9,
                                            2.0 / 11, 2.0 / 13, 2.0 / 15, 2.0 / 17, 2.0 / 19};
    const uint64_t one = 0x3ff0000000000000, root_half = 0x3fe6a09e667f3bcd;
    hh_bits biased = (hh_as_bits(x) + (one - root_half)) >> 52;
    hh_vec exponent = hh_as_vec(biased + hh_as_bits(hh_splat(HH_ROUNDER))) - (HH_ROUNDER + 1023);
    hh_vec mantissa = hh_as_vec(hh_as_bits(x) - (biased << 52) + one);
    hh_vec s = (mantissa - 1.0) / (mantissa + 1.0);
    hh_vec small = hh_fma(s, hh_polynomial(s * s, atanh_series, 10), exponent * HH_LN2_LOW);
    return hh_fma(exponent, hh_splat(HH_LN2_HIGH), small);
}

HH_INLINE hh_vec hh_log(hh_vec x) {
    hh_vec result = hh_log_of_normal(x);
    int special = hh_find_special_lanes(x);
    if (hh_unlikely(special))
        HH_EACH_LANE if (special >> lane & 1) HH_LANE(result, lane) = log(HH_LANE(x, lane));
    return result;
}

/* log2(x), interpolated linearly between powers of two. It is at least 1024 for infinity, NaN and negative x. */
HH_INLINE hh_vec hh_rough_log2(hh_vec x) {
    return hh_as_vec((hh_as_bits(x) >> 12) | hh_as_bits(hh_splat(4096.0))) - (4096.0 + 1023);
}

/* Return f (1 - f), where x is 2^n (1 + f) with f from 0 to 1. */
HH_INLINE hh_vec hh_mantissa_parabola(hh_vec x) {
    hh_vec mantissa = hh_as_vec((hh_as_bits(x) << 12 >> 12) | hh_as_bits(hh_splat(1.0)));
    return (mantissa - 1.0) * (2.0 - mantissa);
}

/* Continuous approximations of log2 and exp2, within 0.008 and 0.4%, for normal arguments and results. */
HH_INLINE hh_vec hh_coarse_log2(hh_vec x) {
    return hh_fma(hh_mantissa_parabola(x), hh_splat(0.3466), hh_rough_log2(x));
}

HH_INLINE hh_vec hh_coarse_exp2(hh_vec x) {
    hh_vec linear = hh_as_vec(hh_as_bits(x + (4096.0 + 1023)) << 12);
    return hh_fma(hh_mantissa_parabola(linear), -0.34 * hh_as_vec(hh_as_bits(linear) >> 52 << 52), linear);
}

HH_INLINE hh_vec hh_pow(hh_vec base, hh_vec exponent) {
    hh_vec result = hh_exp(exponent * hh_log_of_normal(base));
    int special = hh_find_special_lanes(base) | hh_get_lane_bits(hh_is_nan(result));
    if (hh_unlikely(special))
        HH_EACH_LANE if (special >> lane & 1)
            HH_LANE(result, lane) = pow(HH_LANE(base, lane), HH_LANE(exponent, lane));
    return result;
}

/* The cosine and sine of 2 pi turns, for turns from 0 to 1. */
HH_INLINE void hh_cos_sin(hh_vec turns, hh_vec *cosine, hh_vec *sine) {
    static const double cos_series[8] = {1.0,         -1.0 / 2,       1.0 / 24,        -1.0 / 720,
                                         1.0 / 40320, -1.0 / 3628800, 1.0 / 479001600, -1.0 / 87178291200};
    static const double sin_series[8] = {1.0,          -1.0 / 6,        1.0 / 120,        -1.0 / 5040,
                                         1.0 / 362880, -1.0 / 39916800, 1.0 / 6227020800, -1.0 / 1307674368000};
    hh_vec rounded = hh_fma(turns, hh_splat(4.0), hh_splat(HH_ROUNDER));
    hh_bits quarter = hh_as_bits(rounded);
    hh_vec angle = hh_fma(turns, hh_splat(4.0), HH_ROUNDER - rounded) * 1.5707963267948966;
    hh_vec c = hh_polynomial(angle * angle, cos_series, 8), s = angle * hh_polynomial(angle * angle, sin_series, 8);
    hh_bits odd = 0 - (quarter & 1);
    *cosine = hh_as_vec(hh_as_bits(hh_select(odd, s, c)) ^ (((quarter + 1) & 2) << 62));
    *sine = hh_as_vec(hh_as_bits(hh_select(odd, c, s)) ^ ((quarter & 2) << 62));
}

#endif
