// The part of CUDA that the generated source uses, for the host's C++ compiler. Blocks run one after another, and the
// threads of a block are fibers that switch at barriers. Their order reverses at each barrier, which exposes races.

#undef _FORTIFY_SOURCE  // it forbids a jump to another stack
#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#define INLINE inline
#define OUTLINE inline
#define __constant__ static
#define __global__
#define __grid_constant__
#define __shared__ static
#define __launch_bounds__(...)

static struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;
static double shared_memory[SHARED_SIZE + 1];

inline double __longlong_as_double(long long bits) { double x; memcpy(&x, &bits, 8); return x; }
inline long long __double_as_longlong(double x) { long long bits; memcpy(&bits, &x, 8); return bits; }
inline int __double2hiint(double x) { return int(__double_as_longlong(x) >> 32); }
inline int __double2loint(double x) { return int(__double_as_longlong(x)); }
inline double __hiloint2double(unsigned high, unsigned low) { return __longlong_as_double(1ull * high << 32 | low); }
inline unsigned long long atomicAdd(unsigned long long* total, unsigned long long x) { return (*total += x) - x; }
inline int atomicExch(int* address, int x) { const int old = *address; return *address = x, old; }
inline void prefetch_value(const double*) {}
inline unsigned long long increment_together(unsigned long long* count) { return (*count)++; }
inline bool vote_in_warp(bool vote) { return vote; }
inline double cospi(double x) { return cos(M_PI * x); }
inline double sinpi(double x) { return sin(M_PI * x); }
inline double estimate_reciprocal(double x) {
    return __hiloint2double(__double2hiint(1 / __hiloint2double(__double2hiint(x), 0)), 0);
}
inline float estimate_reciprocal(float x) { return 1 / x; }
inline float estimate_exp2(float x) { return exp2f(x); }

namespace emulator {

constexpr size_t STACK_BYTES = 1 << 20;
static jmp_buf scheduler, fibers[1024];
static char* stacks[1024];  // null until the fiber of that thread is created
static void (*kernel)();  // cast from its type, which `call` knows
static void (*call)();
static const void* argument;
static unsigned finished_count;
static bool votes, result;

static void suspend_fiber() {
    if (!_setjmp(fibers[threadIdx.x])) _longjmp(scheduler, 1);
}

// A fiber serves its thread in every block of every launch.
static void run_fiber() {
    for (;; finished_count++) suspend_fiber(), call();
}

static void create_fiber() {
    ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = stacks[threadIdx.x] = (char*)malloc(STACK_BYTES);
    context.uc_stack.ss_size = STACK_BYTES, context.uc_link = nullptr;
    makecontext(&context, run_fiber, 0);
    if (!_setjmp(scheduler)) setcontext(&context);
}

static void resume_fiber() {
    if (!stacks[threadIdx.x]) create_fiber();
    if (!_setjmp(scheduler)) _longjmp(fibers[threadIdx.x], 1);
}

__attribute__((destructor)) static void destroy_fibers() {
    for (char*& stack : stacks) free(stack), stack = nullptr;
}

// Return false if some threads ended while others waited at a barrier.
static bool run_block(bool is_reversed) {
    for (double& x : shared_memory) x = NAN;
    for (finished_count = 0; !finished_count; is_reversed = !is_reversed) {
        result = votes, votes = false;
        for (unsigned rank = 0; rank < blockDim.x; rank++) {
            threadIdx.x = is_reversed ? blockDim.x - 1 - rank : rank;
            resume_fiber();
        }
    }
    return finished_count == blockDim.x;
}

// The order of threads changes between launches, so that a result which depends on that of atomics does not repeat.
template <class Argument> int launch(void (*function)(Argument), const void* bytes, int block_count, int block_size) {
    static unsigned launch_count;
    kernel = (void (*)())function, argument = bytes, gridDim.x = block_count, blockDim.x = block_size;
    call = [] { ((void (*)(Argument))kernel)(*(const Argument*)argument); };
    launch_count++;
    for (blockIdx.x = 0; blockIdx.x < gridDim.x; blockIdx.x++)
        if (!run_block((blockIdx.x + launch_count / 3) % 2)) return destroy_fibers(), false;
    return true;
}

}  // namespace emulator

inline bool __syncthreads_or(bool vote) {
    emulator::votes |= vote;
    emulator::suspend_fiber();
    return emulator::result;
}
inline void __syncthreads() { __syncthreads_or(false); }

#define EXPORT_KERNEL(name)                                                               \
    extern "C" int launch_##name(const void* argument, int block_count, int block_size) { \
        return emulator::launch(name, argument, block_count, block_size);                 \
    }
