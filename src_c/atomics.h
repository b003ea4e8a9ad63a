/* Atomic operations on 64-bit words, and the two ways in which a thread waits for another. */
#ifndef HH_ATOMICS_H
#define HH_ATOMICS_H

#include <stdint.h>

#ifdef _MSC_VER
#include <intrin.h>
#ifdef _M_ARM64
static inline int64_t hh_load_acquire(int64_t *word) { return (int64_t)__ldar64((unsigned __int64 *)word); }
static inline void hh_pause(void) { __yield(); }
#else
static inline int64_t hh_load_acquire(int64_t *word) {
    int64_t value = *(volatile int64_t *)word;
    _ReadWriteBarrier();
    return value;
}
static inline void hh_pause(void) { _mm_pause(); }
#endif
static inline void hh_store_release(int64_t *word, int64_t value) { _InterlockedExchange64(word, value); }
static inline void hh_atomic_add(int64_t *word, int64_t value) { _InterlockedExchangeAdd64(word, value); }
static inline int hh_compare_and_swap(int64_t *word, int64_t expected, int64_t value) {
    return _InterlockedCompareExchange64(word, value, expected) == expected;
}
#else
static inline int64_t hh_load_acquire(int64_t *word) { return __atomic_load_n(word, __ATOMIC_ACQUIRE); }
static inline void hh_store_release(int64_t *word, int64_t value) { __atomic_store_n(word, value, __ATOMIC_RELEASE); }
static inline void hh_atomic_add(int64_t *word, int64_t value) { __atomic_fetch_add(word, value, __ATOMIC_ACQ_REL); }
static inline int hh_compare_and_swap(int64_t *word, int64_t expected, int64_t value) {
    return __atomic_compare_exchange_n(word, &expected, value, 0, __ATOMIC_ACQ_REL, __ATOMIC_ACQUIRE);
}
static inline void hh_pause(void) {
#if defined(__x86_64__) || defined(__i386__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("isb");
#endif
}
#endif

#ifdef _WIN32
__declspec(dllimport) int __stdcall SwitchToThread(void);
static inline void hh_yield_processor(void) { SwitchToThread(); }
#else
#include <sched.h>
static inline void hh_yield_processor(void) { sched_yield(); }
#endif

#endif
