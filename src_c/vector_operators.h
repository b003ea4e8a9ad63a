/* The operators of GCC's vector types, for MSVC, which has x86 intrinsics but no such types.
 * Only C++ can overload operators, so setup.py compiles the kernels as C++ there. Included by vector.h. */
#ifndef HH_VECTOR_OPERATORS_H
#define HH_VECTOR_OPERATORS_H

#if HH_LANES == 4
#define HH_X86(name) _mm256_##name
#define HH_X86_WHOLE(name) _mm256_##name##si256
#define HH_X86_AS_DOUBLES _mm256_castsi256_pd
#define HH_X86_COMPARE(name, predicate, a, b) _mm256_cmp_pd(a, b, predicate)
#else
#define HH_X86(name) _mm_##name
#define HH_X86_WHOLE(name) _mm_##name##si128
#define HH_X86_AS_DOUBLES _mm_castsi128_pd
#define HH_X86_COMPARE(name, predicate, a, b) _mm_##name##_pd(a, b)
#endif

/* Neither converts to anything, so GCC and Clang accept no expression that MSVC has no operator for. */
struct hh_vec {
    hh_raw_vec raw;
    double &operator[](int lane) { return reinterpret_cast<double *>(&raw)[lane]; }
};

struct hh_bits {
    hh_raw_bits raw;
    uint64_t &operator[](int lane) { return reinterpret_cast<uint64_t *>(&raw)[lane]; }
};

HH_INLINE hh_raw_vec hh_raw(hh_vec x) { return x.raw; }
HH_INLINE hh_raw_bits hh_raw_of_bits(hh_bits b) { return b.raw; }
HH_INLINE hh_vec hh_wrap(hh_raw_vec raw) { return {raw}; }
HH_INLINE hh_bits hh_wrap_bits(hh_raw_bits raw) { return {raw}; }
HH_INLINE hh_vec hh_as_vec(hh_bits b) { return {HH_X86_AS_DOUBLES(b.raw)}; }
HH_INLINE hh_bits hh_as_bits(hh_vec x) { return {HH_X86_WHOLE(castpd_)(x.raw)}; }
HH_INLINE hh_vec hh_splat(double value) { return {HH_X86(set1_pd)(value)}; }
HH_INLINE hh_bits hh_splat_bits(uint64_t value) { return {HH_X86(set1_epi64x)((int64_t)value)}; }

/* A scalar operand is broadcast to all lanes. */
#define HH_OPERATOR(vector, scalar, splat, sign, intrinsic)                                  \
    HH_INLINE vector operator sign(vector a, vector b) { return {intrinsic(a.raw, b.raw)}; } \
    HH_INLINE vector operator sign(vector a, scalar b) { return a sign splat(b); }           \
    HH_INLINE vector operator sign(scalar a, vector b) { return splat(a) sign b; }           \
    HH_INLINE vector &operator sign##=(vector &a, vector b) { return a = a sign b; }         \
    HH_INLINE vector &operator sign##=(vector &a, scalar b) { return a = a sign b; }

HH_OPERATOR(hh_vec, double, hh_splat, +, HH_X86(add_pd))
HH_OPERATOR(hh_vec, double, hh_splat, -, HH_X86(sub_pd))
HH_OPERATOR(hh_vec, double, hh_splat, *, HH_X86(mul_pd))
HH_OPERATOR(hh_vec, double, hh_splat, /, HH_X86(div_pd))
HH_OPERATOR(hh_bits, uint64_t, hh_splat_bits, +, HH_X86(add_epi64))
HH_OPERATOR(hh_bits, uint64_t, hh_splat_bits, -, HH_X86(sub_epi64))
HH_OPERATOR(hh_bits, uint64_t, hh_splat_bits, &, HH_X86_WHOLE(and_))
HH_OPERATOR(hh_bits, uint64_t, hh_splat_bits, |, HH_X86_WHOLE(or_))
HH_OPERATOR(hh_bits, uint64_t, hh_splat_bits, ^, HH_X86_WHOLE(xor_))

HH_INLINE hh_bits operator~(hh_bits b) { return b ^ UINT64_MAX; }
HH_INLINE hh_bits operator<<(hh_bits b, int count) { return {HH_X86(slli_epi64)(b.raw, count)}; }
HH_INLINE hh_bits operator>>(hh_bits b, int count) { return {HH_X86(srli_epi64)(b.raw, count)}; }
HH_INLINE hh_vec operator-(hh_vec x) { return hh_as_vec(hh_as_bits(x) ^ (UINT64_C(1) << 63)); }

#define HH_COMPARISON(sign, name, predicate)                                                 \
    HH_INLINE hh_bits operator sign(hh_vec a, hh_vec b) {                                    \
        return hh_as_bits(hh_wrap(HH_X86_COMPARE(name, predicate, a.raw, b.raw)));           \
    }

HH_COMPARISON(<, cmplt, _CMP_LT_OS)
HH_COMPARISON(<=, cmple, _CMP_LE_OS)
HH_COMPARISON(==, cmpeq, _CMP_EQ_OQ)
HH_COMPARISON(!=, cmpneq, _CMP_NEQ_UQ)

#endif
