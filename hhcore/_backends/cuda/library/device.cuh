// The instructions that have no C++ function. emulator.h has their counterparts.

#define INLINE __device__ __forceinline__
#define OUTLINE __device__ __noinline__

extern __shared__ double shared_memory[];

INLINE void prefetch_value(const double* address) { asm volatile("prefetch.global.L2 [%0];" ::"l"(address)); }
INLINE bool vote_in_warp(bool vote) { return __any_sync(__activemask(), vote); }

// Return the old value. The threads of a warp that pass one address make one atomic addition.
INLINE unsigned long long increment_together(unsigned long long* count) {
    const unsigned peers = __match_any_sync(__activemask(), (unsigned long long)count), lane = threadIdx.x % 32;
    const unsigned leader = __ffs(peers) - 1;
    const unsigned long long first = lane == leader ? atomicAdd(count, (unsigned long long)__popc(peers)) : 0;
    return __shfl_sync(peers, first, leader) + __popc(peers & ((1u << lane) - 1));
}

INLINE double estimate_reciprocal(double x) {
    asm("rcp.approx.ftz.f64 %0, %0;" : "+d"(x));
    return x;
}
INLINE float estimate_reciprocal(float x) {
    asm("rcp.approx.ftz.f32 %0, %0;" : "+f"(x));
    return x;
}
INLINE float estimate_exp2(float x) {
    asm("ex2.approx.ftz.f32 %0, %0;" : "+f"(x));
    return x;
}
