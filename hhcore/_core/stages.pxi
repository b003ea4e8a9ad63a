# One attempt at a Rosenbrock step in every lane; tableaus.h gives the formula.
#
# Each stage solves a linear system for the increments u. Programs eliminate the states of the receptors and then those
# of the membranes, which leaves one equation in V for each node. The tree solver solves these equations, and back
# substitution gives the increments of the other states.

from libc.stdint cimport INT64_MAX

from .integrator cimport (
    STAGE_A, STAGE_C, STAGE_GAMMA, STAGE_TIME, STAGE_TIME_WEIGHT, STAGES, Integrator, as_vectors, count_active_vectors,
    get_row,
)
from .records cimport FIRST_RATE_ROW, SUMMED_VECTORS, Patch, Span, StagePrograms, Unknown
from .thread_pool cimport Pool, count_tasks, get_task_range, run_tasks
from .tile cimport Tile
from .vector cimport (
    INFINITY, LANES, Index, absolute, at_least, at_most, equal, fma, is_nan, mask, select, splat, unlikely_, vec,
)

# from actions.pxi: run_transfers
# from adaptive_inputs.pxi: freeze_clamped_nodes, move_to_stage
# from formulas.pxi: BLOCK_VECTORS, run_on_block, run_program_in_blocks
# from membrane.pxi: sum_currents
# from solver.pxi: back_substitute, eliminate_right_side, factor_and_eliminate
# from threads.pxi: TASK_VECTORS, get_view_distance, run_program_on_threads, update_view

# ms. The tolerance grows with |change| / max(step, this), so that a short divergent step cannot pass the error test.
cdef const double MIN_CHANGE_TIME = 0.1

cdef enum StageLoop:  # over the vectors of an unknown, of a patch or of all slots; threads may divide each
    CLEAR_WORK
    BEGIN_PIVOTS
    END_PIVOTS
    ELIMINATE_PATCH
    SAVE_V
    RESTORE_V
    COMBINE_UNKNOWN
    RESTORE_UNKNOWN

cdef struct StageTask:
    Integrator* integrator
    StageLoop loop
    Index index, vector_count
    int stage


cdef void try_implicit_step(Integrator* integrator) noexcept nogil:
    """Leave the final states in their rows, and the normalized error estimate in `clocks.error`."""
    cdef Index index
    cdef int stage
    for index in range(integrator.plan.n_unknowns):
        run_loop(integrator, CLEAR_WORK, index, integrator.plan.unknowns[index].vector_count)
    for stage in range(STAGES):
        move_to_stage(integrator, STAGE_TIME[stage], STAGE_TIME_WEIGHT[stage])
        if stage == 0:
            factor_stage_matrix(integrator)
        eliminate_states(integrator)
        solve_for_v(integrator, stage == 0)
        if integrator.tile.stimulus.clamp_count:
            freeze_clamped_nodes(integrator)
        substitute_states(integrator)
        combine_states(integrator, stage)


cdef inline void run_loop(Integrator* integrator, StageLoop loop, Index index, Index vector_count) noexcept nogil:
    cdef StageTask context
    if unlikely_(integrator.tile.pool != NULL):
        context = StageTask(integrator, loop, index, vector_count, 0)
        run_tasks(integrator.tile.pool, run_stage_task, &context, count_tasks(vector_count, TASK_VECTORS))
    else:
        run_loop_on(integrator, loop, index, Span(0, count_active_vectors(integrator, vector_count)), integrator.tile)


cdef void run_stage_task(const void* context, Index task, Index thread) noexcept nogil:
    cdef const StageTask* arguments = <const StageTask*>context
    cdef Integrator* integrator = arguments.integrator
    cdef const Tile* view = update_view(integrator.tile, thread if arguments.loop == ELIMINATE_PATCH else 0)
    cdef Span vectors = get_task_range(arguments.vector_count, TASK_VECTORS, task)
    if arguments.loop == COMBINE_UNKNOWN:
        dispatch_stage(
            integrator, arguments.stage, Span(arguments.index, arguments.index + 1), vectors,
            <vec*>(integrator.tile.pool.scratch + thread),
        )
    else:
        run_loop_on(integrator, arguments.loop, arguments.index, vectors, view)


cdef inline void run_loop_on(
    Integrator* integrator, StageLoop loop, Index index, Span vectors, const Tile* view
) noexcept nogil:
    cdef const Tile* tile = integrator.tile
    cdef vec* v = <vec*>tile.rows.v
    cdef vec* pivot = <vec*>tile.rows.capacity
    cdef vec* work = get_row(integrator, integrator.plan.v_work)
    cdef vec* inward = get_row(integrator, integrator.plan.inward_current)
    cdef const vec* shift = get_row(integrator, integrator.plan.shift)
    cdef const vec* capacitance = get_row(integrator, integrator.plan.capacitance)
    cdef Index k, member_mask = tile.member_vectors - 1
    cdef vec stage_v
    if loop == CLEAR_WORK:
        work = get_row(integrator, integrator.plan.unknowns[index].work)
        for k in range(vectors.start, vectors.stop):
            work[k] = splat(0)
    elif loop == BEGIN_PIVOTS:
        for k in range(vectors.start, vectors.stop):
            pivot[k] = fma(capacitance[k], shift[k & member_mask], (<const vec*>tile.rows.shunt)[k])
    elif loop == END_PIVOTS:
        for k in range(vectors.start, vectors.stop):
            if tile.layout.n_edges:
                (<vec*>tile.rows.diagonal)[k] = pivot[k]
            else:
                pivot[k] = splat(1) / pivot[k]
    elif loop == ELIMINATE_PATCH:
        eliminate_patch(integrator, index, vectors, view)
    elif loop == SAVE_V:
        for k in range(vectors.start, vectors.stop):
            work[k] = v[k]
    elif loop == RESTORE_V:
        for k in range(vectors.start, vectors.stop):
            stage_v = work[k]
            work[k], v[k], inward[k] = v[k] - stage_v, stage_v, splat(0)
    elif loop == RESTORE_UNKNOWN:
        restore_unknown(integrator, integrator.plan.unknowns + index, vectors)


cdef inline void run_on_patch(const Integrator* integrator, Index patch, Span program) noexcept nogil:
    cdef Span vectors = integrator.tile.layout.patches[patch].vectors
    cdef Index first = 0, count = count_active_vectors(integrator, vectors.stop - vectors.start)
    if unlikely_(integrator.tile.pool != NULL) and program.start < program.stop:
        run_program_on_threads(integrator.tile, program, count, -1)
        return
    while first < count:
        run_on_block(integrator.tile, program, first, min(<Index>BLOCK_VECTORS, count - first))
        first += BLOCK_VECTORS


cdef void factor_stage_matrix(Integrator* integrator) noexcept nogil:
    """Eliminate all states but V from the matrix. `rows.capacity` receives V's diagonal, or its inverse if no tree."""
    cdef const Tile* tile = integrator.tile
    cdef const StagePrograms* programs
    cdef vec* shift = get_row(integrator, integrator.plan.shift)
    cdef Index index, k, member_mask = tile.member_vectors - 1

    for k in range(BLOCK_VECTORS):  # the members repeat along a block
        shift[k] = (<const vec*>integrator.clocks.inverse_length)[k & member_mask] * (1 / STAGE_GAMMA)
    run_loop(integrator, BEGIN_PIVOTS, 0, tile.slots // LANES)
    for index in range(tile.layout.n_receptors):
        programs = integrator.plan.receptors + index
        run_transfers(tile, tile.layout.receptors[index].reads)
        run_program_in_blocks(tile, programs.factor, tile.layout.receptors[index].vectors)
        run_transfers(tile, programs.slopes)
    for index in range(tile.layout.n_patches):
        run_on_patch(integrator, index, integrator.plan.patches[index].factor)
    run_loop(integrator, END_PIVOTS, 0, tile.slots // LANES)


cdef void eliminate_states(Integrator* integrator) noexcept nogil:
    """Set the row `plan.inward_current` to the right side of V's equation, without the axial currents."""
    cdef const Tile* tile = integrator.tile
    cdef Span vectors
    cdef Index index
    for index in range(tile.layout.n_receptors):
        run_transfers(tile, tile.layout.receptors[index].reads)
        run_program_in_blocks(tile, integrator.plan.receptors[index].forward, tile.layout.receptors[index].vectors)
        run_transfers(tile, tile.layout.receptors[index].writes)
    for index in range(tile.layout.n_patches):
        vectors = tile.layout.patches[index].vectors
        run_loop(integrator, ELIMINATE_PATCH, index, vectors.stop - vectors.start)


cdef inline void eliminate_patch(
    const Integrator* integrator, Index index, Span vectors, const Tile* view
) noexcept nogil:
    cdef const Patch* patch = view.layout.patches + index
    cdef const StagePrograms* programs = integrator.plan.patches + index
    cdef Index block_start, block_end, k = vectors.start, distance = get_view_distance(integrator.tile, view)
    while k < vectors.stop:
        block_start, block_end = k, min(k + BLOCK_VECTORS, vectors.stop)
        run_on_block(view, programs.gates, k + distance, block_end - k)
        while k + SUMMED_VECTORS <= block_end:
            add_currents(integrator, view, patch, k, SUMMED_VECTORS)
            k += SUMMED_VECTORS
        while k < block_end:
            add_currents(integrator, view, patch, k, 1)
            k += 1
        run_on_block(view, programs.forward, block_start + distance, block_end - block_start)


cdef inline void add_currents(
    const Integrator* integrator, const Tile* view, const Patch* patch, Index k, int width
) noexcept nogil:
    cdef Index first = patch.vectors.start + k
    cdef const vec* v = <vec*>integrator.tile.rows.v + first
    cdef const vec* capacitance = get_row(integrator, integrator.plan.capacitance + first)
    cdef const vec* work = get_row(integrator, integrator.plan.v_work + first)
    cdef vec* inward_current = get_row(integrator, integrator.plan.inward_current + first)
    cdef vec conductance[SUMMED_VECTORS]
    cdef vec source[SUMMED_VECTORS]
    cdef int j
    sum_currents(view, patch, k + get_view_distance(integrator.tile, view), width, conductance, source)
    for j in range(width):
        inward_current[j] = fma(-conductance[j], v[j], source[j]) + fma(capacitance[j], work[j], inward_current[j])


cdef inline void solve_for_v(Integrator* integrator, bint is_first_stage) noexcept nogil:
    """Set `plan.v_work` to V's increment u. The tree solver solves for V + u, which includes the axial currents."""
    cdef const Tile* tile = integrator.tile
    cdef vec* work = get_row(integrator, integrator.plan.v_work)
    cdef vec* inward = get_row(integrator, integrator.plan.inward_current)
    cdef Index k

    if integrator.plan.first_solve.stop:
        run_transfers(tile, integrator.plan.first_solve if is_first_stage else integrator.plan.later_solve)
        return
    if not tile.layout.n_edges:
        for k in range(count_active_vectors(integrator, tile.slots // LANES)):
            work[k], inward[k] = inward[k] * (<const vec*>tile.rows.capacity)[k], splat(0)
        return
    run_loop(integrator, SAVE_V, 0, tile.slots // LANES)
    if is_first_stage:
        factor_and_eliminate(tile)
    else:
        eliminate_right_side(tile)
    back_substitute(tile)
    run_loop(integrator, RESTORE_V, 0, tile.slots // LANES)


cdef inline void substitute_states(const Integrator* integrator) noexcept nogil:
    cdef const Tile* tile = integrator.tile
    cdef const StagePrograms* programs
    cdef Index index
    for index in range(tile.layout.n_patches):
        run_on_patch(integrator, index, integrator.plan.patches[index].backward)
    for index in range(tile.layout.n_receptors):
        programs = integrator.plan.receptors + index
        run_transfers(tile, programs.changes)
        run_program_in_blocks(tile, programs.backward, tile.layout.receptors[index].vectors)


cdef inline void combine_states(Integrator* integrator, int stage) noexcept nogil:
    cdef vec* error = as_vectors(integrator.clocks.error)
    cdef Index k
    if stage == STAGES - 1:
        for k in range(integrator.active_vectors):
            error[k] = splat(0)
    if unlikely_(integrator.tile.pool != NULL):
        combine_states_on_threads(integrator, stage, error)
    else:
        dispatch_stage(integrator, stage, Span(0, integrator.plan.n_unknowns), Span(0, INT64_MAX), error)


cdef void combine_states_on_threads(Integrator* integrator, int stage, vec* error) noexcept nogil:
    """The members fit one vector. The unknowns are taken in turn, since gates read the increment that V overwrites."""
    cdef Pool* pool = integrator.tile.pool
    cdef StageTask context
    cdef Index index
    for index in range(integrator.plan.n_unknowns):
        context = StageTask(integrator, COMBINE_UNKNOWN, index, integrator.plan.unknowns[index].vector_count, stage)
        run_tasks(pool, run_stage_task, &context, count_tasks(context.vector_count, TASK_VECTORS))
    for index in range(pool.thread_count if stage == STAGES - 1 else 0):
        error[0] = at_least(error[0], (<vec*>(pool.scratch + index))[0])
        (<vec*>(pool.scratch + index))[0] = splat(0)


cdef void dispatch_stage(Integrator* integrator, int stage, Span unknowns, Span vectors, vec* error) noexcept nogil:
    """Call `combine_stage` with a constant, so that the compiler unrolls the sums of each stage."""
    if stage == 0:
        combine_stage(integrator, 0, unknowns, vectors, error)
    elif stage == 1:
        combine_stage(integrator, 1, unknowns, vectors, error)
    elif stage == 2:
        combine_stage(integrator, 2, unknowns, vectors, error)
    elif stage == 3:
        combine_stage(integrator, 3, unknowns, vectors, error)
    elif stage == 4:
        combine_stage(integrator, 4, unknowns, vectors, error)
    elif stage == 5:
        combine_stage(integrator, 5, unknowns, vectors, error)
    elif stage == 6:
        combine_stage(integrator, 6, unknowns, vectors, error)
    elif stage == 7:
        combine_stage(integrator, 7, unknowns, vectors, error)


cdef inline void combine_stage(
    Integrator* integrator, int stage, Span unknowns, Span vectors, vec* error
) noexcept nogil:
    cdef const Unknown* unknown
    cdef Span active
    cdef Index index
    for index in range(unknowns.start, unknowns.stop):
        unknown = integrator.plan.unknowns + index
        active = Span(vectors.start, min(vectors.stop, count_active_vectors(integrator, unknown.vector_count)))
        if unknown.vector_count == 1:  # a constant stride and no loop
            combine_unknown(integrator, index, stage, unknown.inverse_pivot != 0, Span(0, 1), 1, error)
        elif unknown.inverse_pivot:
            combine_unknown(integrator, index, stage, True, active, unknown.vector_count, error)
        else:
            combine_unknown(integrator, index, stage, False, active, unknown.vector_count, error)


cdef inline void combine_unknown(
    Integrator* integrator, Index index, int stage, bint is_gate, Span vectors, Index stride, vec* error
) noexcept nogil:
    """Store this stage's u. Set `row` to the next stage's argument, and `work` to its term sum(c_ij u_j) / h."""
    cdef const Unknown* unknown = integrator.plan.unknowns + index
    cdef vec* row = get_row(integrator, unknown.row)
    cdef vec* work = get_row(integrator, unknown.work)
    cdef vec* stages = get_row(integrator, unknown.stage_rows + vectors.start)
    cdef const vec* inverse_pivot = get_row(integrator, unknown.inverse_pivot)
    cdef const vec* v_sensitivity = get_row(integrator, unknown.v_sensitivity)
    cdef const vec* v_change = get_row(integrator, unknown.v_work)
    cdef const vec* inverse_length = as_vectors(integrator.clocks.inverse_length)
    cdef vec u, value, correction
    cdef Index k, member_mask = integrator.tile.member_vectors - 1
    cdef int j

    for k in range(vectors.start, vectors.stop):
        u = fma(v_sensitivity[k], v_change[k], inverse_pivot[k] * work[k]) if is_gate else work[k]
        if stage == 0:
            stages[0] = row[k]
        stages[(stage + 1) * stride] = u
        value, correction = fma(splat(STAGE_A[stage + 1][stage]), u, stages[0]), STAGE_C[stage + 1][stage] * u
        for j in range(stage):
            value = fma(splat(STAGE_A[stage + 1][j]), stages[(j + 1) * stride], value)
            correction = fma(splat(STAGE_C[stage + 1][j]), stages[(j + 1) * stride], correction)
        row[k] = freeze_padding(integrator, unknown, k, value, stages[0])
        if stage < STAGES - 1:
            work[k] = correction * inverse_length[k & member_mask]
        else:
            error[k & member_mask] = at_least(error[k & member_mask], compute_error(integrator, index, k))
        stages += 1


cdef inline vec freeze_padding(
    const Integrator* integrator, const Unknown* unknown, Index k, vec value, vec start
) noexcept nogil:
    """Return `value`, but `start` in the padding slots of vector `k`.

    Padding has no error control. If it left the range of the tables, every lane would have to evaluate the formulas.
    """
    if unknown.slot_mask:
        return select(equal(get_row(integrator, unknown.slot_mask)[k], splat(0)), start, value)
    return value


cdef inline vec compute_error(const Integrator* integrator, Index index, Index k) noexcept nogil:
    """Return the normalized error of vector `k` of unknown `index`. It is infinite if the state is not finite."""
    cdef const Unknown* unknown = integrator.plan.unknowns + index
    cdef const vec* stages = get_row(integrator, unknown.stage_rows + k)
    cdef const double* tolerances = integrator.plan.tolerances + 3 * index
    cdef vec error = normalize_error(
        integrator, k & (integrator.tile.member_vectors - 1), stages[STAGES * unknown.vector_count], stages[0],
        get_row(integrator, unknown.row)[k], splat(tolerances[0]), splat(tolerances[1]), splat(tolerances[2]),
    )
    if unknown.slot_mask:
        error = select(equal(get_row(integrator, unknown.slot_mask)[k], splat(0)), splat(0), error)
    return error


cdef inline vec normalize_error(
    const Integrator* integrator, Index k, vec estimate, vec start, vec end, vec absolute_part, vec relative_part,
    vec rate_part
) noexcept nogil:
    """Divide `estimate` by the tolerance for member vector `k`. The three parts are those of an `ErrorScale`."""
    cdef vec size = at_least(absolute(end), absolute(start))
    cdef vec inverse_time = at_most((<const vec*>integrator.clocks.inverse_length)[k], splat(1 / MIN_CHANGE_TIME))
    cdef vec tolerance = fma(absolute(end - start) * inverse_time, rate_part, fma(size, relative_part, absolute_part))
    cdef vec error = absolute(estimate) / tolerance
    return select(is_nan(error + (size - size)), splat(INFINITY), error)


cdef void restore_rejected_lanes(Integrator* integrator) noexcept nogil:
    """Restore the initial states of rejected steps. After an accepted explicit step, save its last rates."""
    cdef Index index
    for index in range(integrator.plan.n_unknowns):
        run_loop(integrator, RESTORE_UNKNOWN, index, integrator.plan.unknowns[index].vector_count)


cdef inline void restore_unknown(Integrator* integrator, const Unknown* unknown, Span vectors) noexcept nogil:
    cdef const vec* is_accepted = as_vectors(integrator.clocks.is_accepted)
    cdef vec* row = get_row(integrator, unknown.row)
    cdef vec* starts = get_row(integrator, unknown.stage_rows)
    cdef vec* rates = starts + FIRST_RATE_ROW * unknown.vector_count
    cdef mask is_restored
    cdef Index k, member_mask = integrator.tile.member_vectors - 1
    for k in range(vectors.start, vectors.stop):
        is_restored = equal(is_accepted[k & member_mask], splat(0))
        if unknown.slot_mask:
            is_restored |= equal(get_row(integrator, unknown.slot_mask)[k], splat(0))
        row[k] = select(is_restored, starts[k], row[k])
        if integrator.is_explicit:
            rates[k] = select(is_restored, rates[k], get_row(integrator, unknown.work)[k])
