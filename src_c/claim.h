/* A non-blocking lock: hh_claim returns 0 at once if another thread holds `flag`. */
#ifndef HH_CLAIM_H
#define HH_CLAIM_H

#ifdef _MSC_VER
#include <intrin.h>
static inline int hh_claim(long *flag) { return !_InterlockedExchange(flag, 1); }
static inline void hh_release(long *flag) { _InterlockedExchange(flag, 0); }
#else
static inline int hh_claim(long *flag) { return !__atomic_exchange_n(flag, 1, __ATOMIC_ACQUIRE); }
static inline void hh_release(long *flag) { __atomic_store_n(flag, 0, __ATOMIC_RELEASE); }
#endif

#endif
