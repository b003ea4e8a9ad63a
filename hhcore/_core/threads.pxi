# The threads that step one model together, and the bytecode of a large cell as their tasks.
#
# Bytecode addresses its temporaries and constants within a tile's memory, and each thread needs temporaries of its own.
# A *view* of the tile therefore has a private memory of the same size, of which only those rows are ever touched. The
# thread adds the distance from there to the tile's memory to each vector index. That moves the rows of slots back into
# the tile, while the masks of temporaries and constants remove it.

cimport cython
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from .records cimport BLOCK, UNROLLED_VECTORS, Action, ActionKind, Span
from .thread_pool cimport (
    Pool, SharedWord, count_tasks, get_task_range, has_tasks, load_acquire, pause, report_finished, run_range,
    run_tasks, steal_tasks, store_release, yield_processor,
)
from .tile cimport Tile
from .vector cimport LANES, Index, vec

# from actions.pxi: get_program
# from formulas.pxi: BLOCK_VECTORS, run_on_block
# from membrane.pxi: dispatch_block
# from stepper.pxi: Handle

cdef enum:
    POLLS_PER_YIELD = 8192  # about 0.2 ms; on a busy machine a thread that yields may lose a whole time slice
    MAX_IDLE_POLLS = 8 * POLLS_PER_YIELD
    TASK_VECTORS = 8 * BLOCK_VECTORS

cdef struct ProgramTask:
    const Tile* tile
    Span program
    Index vector_count
    Index patch  # whose currents are summed after each block, or -1


@cython.no_gc_clear
cdef class ThreadPool(Handle):
    """The state that `thread_count` threads share. All but the one that steps the model call `serve`."""

    cdef Pool pool
    cdef list private_memories  # their addresses

    def __cinit__(self, Index thread_count):
        self.private_memories = []
        self.pool.thread_count = thread_count
        self.pool.ranges = <SharedWord*>self.allocate(thread_count * sizeof(SharedWord))
        self.pool.scratch = <SharedWord*>self.allocate(thread_count * sizeof(SharedWord))

    def __dealloc__(self):
        for address in self.private_memories:
            free(<void*><size_t>address)

    def serve(self, Index thread):
        """Run tasks as `thread`, without the GIL. Return after `close`, or a few milliseconds without a task."""
        cdef Index idle_count = 0
        if not 0 < thread < self.pool.thread_count:
            raise IndexError(f"thread must be from 1 to {self.pool.thread_count - 1}, got {thread}")
        with nogil:
            while idle_count < MAX_IDLE_POLLS and not load_acquire(&self.pool.is_closed):
                idle_count += 1
                if has_tasks(load_acquire(&self.pool.ranges[thread].value)):
                    report_finished(&self.pool, run_range(&self.pool, thread, thread))
                    report_finished(&self.pool, steal_tasks(&self.pool, thread))
                    idle_count = 0
                elif idle_count % POLLS_PER_YIELD:
                    pause()
                else:
                    yield_processor()

    def close(self):
        store_release(&self.pool.is_closed, 1)

    cdef attach_tile(self, Tile* tile):
        """Create the views of `tile`. Thread 0 uses the tile itself."""
        cdef Tile* views = <Tile*>self.allocate(self.pool.thread_count * sizeof(Tile))
        cdef size_t address, block_size = BLOCK * sizeof(double)
        cdef Index thread, index, offset
        for thread in range(1, self.pool.thread_count):
            address = <size_t>calloc(tile.batch.n_template + BLOCK, sizeof(double))
            if not address:
                raise MemoryError
            self.private_memories.append(address)
            views[thread] = tile[0]
            views[thread].memory = <double*>(address + (<size_t>tile.memory - address) % block_size)
            for index in range(tile.layout.n_rows):
                (<double**>&views[thread].rows)[index] = views[thread].memory + tile.layout.rows[index]
            for index in range(tile.layout.n_constant_offsets):
                offset = tile.layout.constant_offsets[index]
                copy_rows(tile, views + thread, Span(offset, offset + UNROLLED_VECTORS * LANES))
        tile.pool, tile.views = &self.pool, views


cdef inline void copy_rows(const Tile* tile, const Tile* view, Span offsets) noexcept nogil:
    memcpy(view.memory + offsets.start, tile.memory + offsets.start, (offsets.stop - offsets.start) * sizeof(double))


cdef inline const Tile* update_view(const Tile* tile, Index thread) noexcept nogil:
    """Return the view of `thread`, with the present values of `tile.clock_rows`."""
    if not thread:
        return tile
    copy_rows(tile, tile.views + thread, tile.clock_rows)
    return tile.views + thread


cdef inline Index get_view_distance(const Tile* tile, const Tile* view) noexcept nogil:
    return (<Index><size_t>tile.memory - <Index><size_t>view.memory) // <Index>sizeof(vec)


cdef bint run_action_on_threads(const Tile* tile, const Action* action) noexcept nogil:
    """Return False, and do nothing, unless `action` runs bytecode."""
    cdef Span vectors
    if action.kind == ActionKind.SUM_CURRENTS:
        vectors = tile.layout.patches[action.index].vectors
        run_program_on_threads(tile, get_program(tile, action), vectors.stop - vectors.start, action.index)
    elif action.kind == ActionKind.RUN:
        run_program_on_threads(tile, get_program(tile, action), action.vectors, -1)
    return action.kind == ActionKind.SUM_CURRENTS or action.kind == ActionKind.RUN


cdef void run_program_on_threads(const Tile* tile, Span program, Index vector_count, Index patch) noexcept nogil:
    """As `run_program_in_blocks` if `patch` is -1, and otherwise as `sum_patch_currents`."""
    cdef ProgramTask context = ProgramTask(tile, program, vector_count, patch)
    run_tasks(tile.pool, run_program_task, &context, count_tasks(vector_count, TASK_VECTORS))


cdef void run_program_task(const void* context, Index task, Index thread) noexcept nogil:
    cdef const ProgramTask* arguments = <const ProgramTask*>context
    cdef const Tile* tile = arguments.tile
    cdef const Tile* view = update_view(tile, thread)
    cdef Span vectors = get_task_range(arguments.vector_count, TASK_VECTORS, task)
    cdef Index distance = get_view_distance(tile, view)
    cdef Index stop, k = vectors.start + distance
    while k < vectors.stop + distance:
        stop = min(k + BLOCK_VECTORS, vectors.stop + distance)
        run_on_block(view, arguments.program, k, stop - k)
        if arguments.patch >= 0:
            dispatch_block(view, tile.layout.patches + arguments.patch, k, stop, False)
        k = stop
