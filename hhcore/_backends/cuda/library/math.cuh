// The operations of formulas. The source is compiled without contraction, so only `fma` fuses, and a formula rounds
// the same way wherever it is printed.

#define INFINITE __longlong_as_double(0x7ff0000000000000)
#define NOT_A_NUMBER __longlong_as_double(0x7ff8000000000000)

constexpr double ROUNDER = 0x1.8p52;  // adding it rounds to an integer, which is then the low word of the sum

INLINE Index get_global_thread() { return Index(blockIdx.x) * blockDim.x + threadIdx.x; }

// A variable that keeps its rounded value too. A conversion costs as much as eight operations on floats.
struct MirroredDouble {
    double value;
    float rounded;

    INLINE MirroredDouble(double x) : value(x), rounded(x) {}
    INLINE operator double() const { return value; }
    INLINE explicit operator float() const { return rounded; }
    INLINE void operator+=(double x) { *this = value + x; }
};

// As in NumPy, a NaN propagates.
template <class T> INLINE T compute_min(T a, T b) { return a < b || a != a ? a : b; }
template <class T> INLINE T compute_max(T a, T b) { return a > b || a != a ? a : b; }

// The hardware's 20 bits, and a cubic Newton step. Subnormal numbers count as zero.
INLINE double compute_reciprocal(double x) {
    const double estimate = estimate_reciprocal(x), error = fma(-x, estimate, 1.0);
    const bool is_special = (__double2hiint(error) & 0x7ff00000) == 0x7ff00000;
    return is_special ? estimate : fma(estimate, fma(error, error, error), estimate);
}
INLINE float compute_reciprocal(float x) { return estimate_reciprocal(x); }

// The polynomial that interpolates (exp(r) - 1) / r at the Chebyshev points of |r| <= log(2) / 2.
__constant__ double EXPREL_COEFFICIENTS[8] = {
    0.9999999999955093, 0.4999999999995516, 0.16666666786303375, 0.04166666678623017,
    0.008333283539772456, 0.001388883911644585, 0.000199075687478496, 2.4867867340637677e-05,
};

// Return exp(x) - offset, to a relative 1e-11. It saturates where |x| >= 708.
template <int offset> INLINE double compute_exp_minus(double x) {
    const double shifted = fma(x, 1.4426950408889634, ROUNDER);
    const double r = fma(shifted - ROUNDER, -0.6931471805599453, x);
    double series = EXPREL_COEFFICIENTS[7];
    for (int power = 6; power >= 0; power--) series = fma(series, r, EXPREL_COEFFICIENTS[power]);
    const double scale = __hiloint2double((unsigned(__double2loint(shifted)) + 1023) << 20, 0);
    const double result = offset ? fma(scale, series * r, scale - 1.0) : scale * fma(series, r, 1.0);
    const unsigned high = __double2hiint(x), magnitude = high & 0x7fffffff;
    const bool is_negative = high - 0x80000000 <= 0x7ff00000;  // and not NaN
    const unsigned limit = is_negative ? (offset ? 0xbff00000 : 0) : magnitude > 0x7ff00000 ? magnitude : 0x7ff00000;
    return magnitude < 0x40862000 ? result : __hiloint2double(limit, 0);
}
INLINE double compute_exp(double x) { return compute_exp_minus<0>(x); }
INLINE double compute_expm1(double x) { return compute_exp_minus<1>(x); }

INLINE float compute_exp(float x) { return estimate_exp2(x * 1.442695041f); }
INLINE float compute_expm1(float x) {
    const float series = fma(fma(fma(fma(1 / 120.f, x, 1 / 24.f), x, 1 / 6.f), x, 0.5f), x, 1.f);
    return fabs(x) < 0.2f ? series * x : compute_exp(x) - 1.f;
}

// `growth` is exp(x) - 1, which may have lost its relative accuracy for a small x. Selecting the operands avoids a
// branch, across which the compiler could not interleave independent rates.
template <class T> INLINE T compute_exprel(T x, T growth) {
    const T series = fma(fma(fma(T(1 / 24.0), x, T(1 / 6.0)), x, T(0.5)), x, T(1));
    const bool is_small = fabs(x) < T(0.01);
    return (is_small ? series : growth) * compute_reciprocal(is_small ? T(1) : x);
}
template <class T> INLINE T compute_inverse_exprel(T x, T growth) {
    const T series = fma(fma(T(1 / 12.0), x, T(-0.5)), x, T(1));
    const bool is_small = fabs(x) < T(0.01);
    return (is_small ? series : x) * compute_reciprocal(is_small ? T(1) : growth);
}

template <class T> INLINE T compute_positive_sum(T level, T change, T trace) {
    const T fall = compute_min(change, T(0)) * compute_reciprocal(level + trace);
    return level * compute_reciprocal(fma(fall, fall - 1, T(1))) + (compute_max(change, T(0)) + trace);
}

// Return the first index at which `is_before`, which is true up to some index, is false.
template <class Test> INLINE Index find_partition_point(Index start, Index stop, Test is_before) {
    while (start < stop) {
        const Index middle = (start + stop) / 2;
        if (is_before(middle)) start = middle + 1; else stop = middle;
    }
    return start;
}

INLINE Index find_first_above(const double* values, Index start, Index stop, double x) {
    return find_partition_point(start, stop, [=](Index index) { return !(values[index] > x); });
}

// `table` has `count` knots and then their values.
template <bool is_stepwise> OUTLINE double interpolate_table(const double* table, int count, double x) {
    const double* values = table + count;
    if (!(x > table[0] && x < table[count - 1])) return x <= table[0] ? values[0] : x == x ? values[count - 1] : x;
    const Index right = find_first_above(table, 0, count, x), left = right - 1;
    const double fraction = is_stepwise ? 0 : (x - table[left]) / (table[right] - table[left]);
    return values[left] + fraction * (values[right] - values[left]);
}
