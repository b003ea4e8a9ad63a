# Parallel loops within one step.
#
# A loop is divided into tasks, whose results must not depend on which thread runs them. Each thread has a range of
# tasks, which it takes from the front, so that it meets the same data in every step. It then steals from the back of
# the others' ranges. The calling thread therefore waits only for tasks in progress, and never for a thread to wake.

from libc.stdint cimport int64_t

from .records cimport Span
from .vector cimport Index


cdef extern from "atomics.h" nogil:
    int64_t load_acquire "hh_load_acquire"(int64_t* word)
    void store_release "hh_store_release"(int64_t* word, int64_t value)
    void atomic_add "hh_atomic_add"(int64_t* word, int64_t value)
    bint compare_and_swap "hh_compare_and_swap"(int64_t* word, int64_t expected, int64_t value)
    void pause "hh_pause"()
    void yield_processor "hh_yield_processor"()

ctypedef void (*TaskFunction)(const void* context, Index task, Index thread) noexcept nogil

cdef enum:
    STEAL_SPIN_COUNT = 64  # pauses, about 1 µs
    CALLER_SPIN_COUNT = 4096  # pauses, about 0.1 ms, before the caller starts to yield its processor

cdef struct SharedWord:
    int64_t value
    int64_t padding[15]  # so that no two words share a cache line

cdef struct Pool:
    Index thread_count  # with the caller, which is thread 0
    SharedWord* ranges  # of each thread: its next task, plus 2³² times its stop
    SharedWord* scratch  # of each thread: a vector for its part of a reduction
    int64_t is_closed
    SharedWord separator
    TaskFunction function  # these two are stable while a task is unfinished
    const void* context
    int64_t unfinished_count  # the caller does not subtract its own tasks
    bint was_caller_alone  # in the previous loop


cdef inline void run_tasks(Pool* pool, TaskFunction function, const void* context, Index task_count) noexcept nogil:
    """Call `function` for each task, and return when all are finished. Without a `pool` they run in order."""
    cdef Index index
    if pool and task_count > 1:
        run_tasks_in_pool(pool, function, context, task_count)
    else:
        for index in range(task_count):
            function(context, index, 0)


cdef inline void run_tasks_in_pool(Pool* pool, TaskFunction function, const void* context, Index count) noexcept nogil:
    """Stealing moves data between caches, so the caller first gives the threads that are awake a moment."""
    cdef Index thread, finished_count, spin_count = 0
    cdef Span tasks
    pool.function, pool.context, pool.unfinished_count = function, context, count
    for thread in reversed(range(pool.thread_count)):
        tasks = split_range(count, pool.thread_count, thread)
        store_release(&pool.ranges[thread].value, tasks.start + (tasks.stop << 32))
    finished_count = run_range(pool, 0, 0)
    while load_acquire(&pool.unfinished_count) != finished_count:
        if spin_count == (0 if pool.was_caller_alone else STEAL_SPIN_COUNT):
            finished_count += steal_tasks(pool, 0)
        elif spin_count < CALLER_SPIN_COUNT:
            pause()
        else:
            yield_processor()
        spin_count += 1
    pool.was_caller_alone = finished_count == count


cdef inline Index steal_tasks(Pool* pool, Index thread) noexcept nogil:
    """Run the tasks that remain in the other threads' ranges, and return their number."""
    cdef Index offset, count = 0
    for offset in range(1, pool.thread_count):
        count += run_range(pool, thread, (thread + offset) % pool.thread_count)
    return count


cdef inline Index run_range(Pool* pool, Index thread, Index owner) noexcept nogil:
    """Run tasks from the range of the thread `owner` until it is empty, and return their number."""
    cdef int64_t* word = &pool.ranges[owner].value
    cdef int64_t tasks = load_acquire(word)
    cdef Index count = 0
    while has_tasks(tasks):
        if compare_and_swap(word, tasks, tasks + 1 if thread == owner else tasks - (<int64_t>1 << 32)):
            pool.function(pool.context, <unsigned int>tasks if thread == owner else (tasks >> 32) - 1, thread)
            count += 1
        tasks = load_acquire(word)
    return count


cdef inline void report_finished(Pool* pool, Index count) noexcept nogil:
    if count:
        atomic_add(&pool.unfinished_count, -count)


cdef inline bint has_tasks(int64_t tasks) noexcept nogil:
    return <unsigned int>tasks < tasks >> 32


cdef inline Span split_range(Index count, Index part_count, Index part) noexcept nogil:
    """Return one of `part_count` nearly equal parts of `range(count)`."""
    return Span(count * part // part_count, count * (part + 1) // part_count)


cdef inline Index count_tasks(Index count, Index task_size) noexcept nogil:
    return (count + task_size - 1) // task_size


cdef inline Span get_task_range(Index count, Index task_size, Index task) noexcept nogil:
    return Span(task * task_size, min((task + 1) * task_size, count))
