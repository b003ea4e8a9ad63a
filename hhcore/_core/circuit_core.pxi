# Conjugate gradients on the core of a circuit of gap junctions, with a diagonal preconditioner.
#
# The matrix is stored in *slices* of LANES rows, each padded to its longest row. A task has a fixed range of slices,
# and the sums of the tasks are added in order, so the result does not depend on the threads.

from libc cimport math

from .network cimport CircuitWork, CoreSums
from .records cimport CORE_TASK_ROWS, GapCircuit, Span
from .thread_pool cimport Pool, count_tasks, get_task_range, run_tasks
from .vector cimport LANES, Index, absolute, at_least, fma, load, splat, vec

cdef const double CORE_TOLERANCE = 1e-13  # mV
cdef enum:
    CORE_TASK_SLICES = CORE_TASK_ROWS // LANES
    MIN_THREADED_ENTRIES = 40000  # in a smaller matrix, an iteration is too short to pay for two synchronizations

cdef struct CoreTask:
    const CircuitWork* work
    double coefficient  # the length of the step along the direction, or the weight of the previous direction


cdef inline Index count_slices(const GapCircuit* circuit) noexcept nogil:
    return circuit.n_slice_starts - 1


cdef inline Span get_core_rows(const GapCircuit* circuit, Index task) noexcept nogil:
    return get_task_range(circuit.n_core_nodes, CORE_TASK_ROWS, task)


cdef inline Pool* get_core_pool(const CircuitWork* work) noexcept nogil:
    return work.pool if work.circuit.n_entry_edges >= MIN_THREADED_ENTRIES else NULL


cdef inline void factor_core(const CircuitWork* work) noexcept nogil:
    run_tasks(get_core_pool(work), factor_core_task, work, count_tasks(work.circuit.n_core_nodes, CORE_TASK_ROWS))


cdef void factor_core_task(const void* context, Index task, Index _thread) noexcept nogil:
    cdef const CircuitWork* work = <const CircuitWork*>context
    cdef const GapCircuit* circuit = work.circuit
    cdef Span rows = get_core_rows(circuit, task)
    cdef Index row, entry, node
    cdef double total
    for row in range(rows.start, rows.stop):
        node = circuit.core_nodes[row]
        (<double*>work.core.ground)[row] = total = work.ground[node]
        for entry in range(circuit.slice_starts[row // LANES], circuit.slice_starts[row // LANES + 1]):
            (<double*>(work.core.entries + entry))[row % LANES] = work.edges[
                circuit.entry_edges[entry * LANES + row % LANES]
            ]
            total += (<double*>(work.core.entries + entry))[row % LANES]
        (<double*>work.core.inverse)[row] = work.inverse[node] = 1 / total


cdef void solve_core(const CircuitWork* work) noexcept nogil:
    """Iterate from `work.v`, and leave the residual in `work.current`. Leave NaN if that does not converge."""
    cdef Index _, task, task_count = count_tasks(work.circuit.n_core_nodes, CORE_TASK_ROWS)
    cdef CoreTask context = CoreTask(work, 0)
    cdef Pool* pool = get_core_pool(work)
    cdef double norm = 0, previous_norm, max_change, curvature
    cdef bint has_converged = False

    run_tasks(pool, load_core_task, work, task_count)
    run_tasks(pool, compute_residual_task, work, task_count)
    for _ in range(100 + 10 * work.circuit.n_core_nodes):
        previous_norm, norm, max_change, curvature = norm, 0, 0, 0
        for task in range(task_count):
            norm, max_change = norm + work.core.sums[task].norm, max(max_change, work.core.sums[task].max_change)
        has_converged = math.isfinite(norm) and max_change <= CORE_TOLERANCE
        if has_converged or not math.isfinite(norm):
            break
        context.coefficient = norm / previous_norm if previous_norm else 0
        run_tasks(pool, update_direction_task, &context, task_count)
        for task in range(task_count):
            curvature += work.core.sums[task].curvature
        context.coefficient = norm / curvature
        run_tasks(pool, update_solution_task, &context, task_count)
    context.coefficient = 1 if has_converged else math.NAN
    run_tasks(pool, store_core_task, &context, task_count)


cdef void load_core_task(const void* context, Index task, Index _thread) noexcept nogil:
    cdef const CircuitWork* work = <const CircuitWork*>context
    cdef Span rows = get_core_rows(work.circuit, task)
    cdef Index row
    for row in range(rows.start, rows.stop):
        (<double*>work.core.v)[row] = work.v[work.circuit.core_nodes[row]]
        (<double*>work.core.residual)[row] = work.current[work.circuit.core_nodes[row]]
    for row in range(rows.stop, count_tasks(rows.stop, LANES) * LANES):  # an earlier solve may have failed
        (<double*>work.core.v)[row] = (<double*>work.core.residual)[row] = 0


cdef void store_core_task(const void* context, Index task, Index _thread) noexcept nogil:
    """The solution is multiplied by the coefficient."""
    cdef const CircuitWork* work = (<const CoreTask*>context).work
    cdef double factor = (<const CoreTask*>context).coefficient
    cdef Span rows = get_core_rows(work.circuit, task)
    cdef Index row
    for row in range(rows.start, rows.stop):
        work.v[work.circuit.core_nodes[row]] = factor * (<double*>work.core.v)[row]
        work.current[work.circuit.core_nodes[row]] = (<double*>work.core.residual)[row]


cdef void compute_residual_task(const void* context, Index task, Index _thread) noexcept nogil:
    cdef CoreTask update = CoreTask(<const CircuitWork*>context, 1)
    cdef Span slices = get_task_range(count_slices(update.work.circuit), CORE_TASK_SLICES, task)
    cdef Index k
    for k in range(slices.start, slices.stop):
        update.work.core.product[k] = multiply_slice(update.work, update.work.core.v, k)
        update.work.core.direction[k] = splat(0)
    update_solution(&update, task, False)


cdef void update_direction_task(const void* context, Index task, Index _thread) noexcept nogil:
    """The product has the recurrence of the direction, so that no task reads the new direction of another."""
    cdef const CircuitWork* work = (<const CoreTask*>context).work
    cdef Span slices = get_task_range(count_slices(work.circuit), CORE_TASK_SLICES, task)
    cdef vec weight = splat((<const CoreTask*>context).coefficient), curvature = splat(0), direction, product
    cdef Index k
    for k in range(slices.start, slices.stop):
        product = fma(weight, work.core.product[k], multiply_slice(work, work.core.change, k))
        direction = fma(weight, work.core.direction[k], work.core.change[k])
        work.core.product[k], work.core.direction[k] = product, direction
        curvature = fma(direction, product, curvature)
    work.core.sums[task].curvature = sum_lanes(curvature)


cdef void update_solution_task(const void* context, Index task, Index _thread) noexcept nogil:
    update_solution(<const CoreTask*>context, task, True)


cdef inline void update_solution(const CoreTask* context, Index task, bint moves_v) noexcept nogil:
    cdef const CircuitWork* work = context.work
    cdef Span slices = get_task_range(count_slices(work.circuit), CORE_TASK_SLICES, task)
    cdef vec length = splat(context.coefficient), norm = splat(0), max_change = splat(0), residual, change
    cdef CoreSums* sums = work.core.sums + task
    cdef Index k
    for k in range(slices.start, slices.stop):
        if moves_v:
            work.core.v[k] = fma(length, work.core.direction[k], work.core.v[k])
        residual = fma(-length, work.core.product[k], work.core.residual[k])
        change = residual * work.core.inverse[k]
        work.core.residual[k], work.core.change[k] = residual, change
        norm, max_change = fma(change, residual, norm), at_least(absolute(change), max_change)
    sums.norm, sums.max_change = sum_lanes(norm), 0
    for k in range(LANES):
        sums.max_change = max(sums.max_change, (<double*>&max_change)[k])


cdef inline vec multiply_slice(const CircuitWork* work, const vec* v, Index k) noexcept nogil:
    """Return the current (nA) that leaves each node of slice `k` at the potentials `v`."""
    cdef const Index* columns = work.circuit.entry_columns
    cdef vec total = work.core.ground[k] * v[k]
    cdef double neighbours[LANES]
    cdef Index entry
    cdef int lane
    for entry in range(work.circuit.slice_starts[k], work.circuit.slice_starts[k + 1]):
        for lane in range(LANES):
            neighbours[lane] = (<const double*>v)[columns[entry * LANES + lane]]
        total = fma(work.core.entries[entry], v[k] - load(neighbours), total)
    return total


cdef inline double sum_lanes(vec x) noexcept nogil:
    cdef double total = 0
    cdef int lane
    for lane in range(LANES):
        total += (<double*>&x)[lane]
    return total
