/* Detects the instruction sets that the processor and the operating system support. */
#ifndef HH_CPU_H
#define HH_CPU_H

/* hh_get_x86_64_level returns 3 or 4 if the features are there that setup.py turns on for the x86-64-v3 or x86-64-v4
 * kernels, and else 0. Windows has no x86-64-v4 kernels. */
#if defined(_WIN32) && defined(_M_X64) && !defined(_M_ARM64EC)

#include <immintrin.h>
#include <intrin.h>

#if defined(__GNUC__) || defined(__clang__)
__attribute__((target("xsave")))
#endif
static int hh_get_x86_64_level(void) {
    enum { EAX, EBX, ECX };
    enum { FMA = 1 << 12, OSXSAVE = 1 << 27, AVX = 1 << 28, IN_LEAF_1 = FMA | OSXSAVE | AVX };
    enum { BMI = 1 << 3, AVX2 = 1 << 5, BMI2 = 1 << 8, IN_LEAF_7 = BMI | AVX2 | BMI2 };
    enum { SAVES_XMM_AND_YMM = 6 };
    int leaf0[4], leaf1[4], leaf7[4];
    __cpuidex(leaf0, 0, 0);
    __cpuidex(leaf1, 1, 0);
    __cpuidex(leaf7, 7, 0);
    if (leaf0[EAX] < 7 || (leaf1[ECX] & IN_LEAF_1) != IN_LEAF_1 || (leaf7[EBX] & IN_LEAF_7) != IN_LEAF_7) return 0;
    return (_xgetbv(0) & SAVES_XMM_AND_YMM) == SAVES_XMM_AND_YMM ? 3 : 0;
}

#elif defined(__x86_64__) && defined(__GNUC__)

/* The compiler's runtime reads CPUID, and checks with XGETBV that the operating system saves the registers. */
static int hh_get_x86_64_level(void) {
    __builtin_cpu_init();
    int has_v3 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && __builtin_cpu_supports("bmi") &&
                 __builtin_cpu_supports("bmi2");
    int has_v4 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                 __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
    return !has_v3 ? 0 : has_v4 ? 4 : 3;
}

#else

static int hh_get_x86_64_level(void) { return 0; }

#endif
#endif
