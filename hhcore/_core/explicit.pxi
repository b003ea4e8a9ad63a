# One attempt at an explicit Runge-Kutta step in every lane, for point neurons while they are not stiff.
#
# The stages are stored as those of the implicit step are, so both use the same step-size control and dense output.

from .integrator cimport (
    EXPLICIT_A, EXPLICIT_STAGES, EXPLICIT_TIME, Integrator, as_vectors, count_active_vectors, get_row,
)
from .records cimport FIRST_RATE_ROW, SUMMED_VECTORS, Patch, Unknown
from .tile cimport Tile
from .vector cimport Index, at_least, fma, splat, vec

# from adaptive_inputs.pxi: move_to_stage
# from formulas.pxi: run_on_block
# from membrane.pxi: sum_currents
# from stages.pxi: compute_error, freeze_padding


cdef void try_explicit_step(Integrator* integrator) noexcept nogil:
    """The last stage equals the next step's first bit for bit, so that is recomputed only if a lane has changed."""
    cdef const Unknown* unknown
    cdef vec* first_rates
    cdef Index index, k
    if integrator.inputs_changed or not integrator.has_first_rates:
        compute_rates(integrator, 0)
        for index in range(integrator.plan.n_unknowns):
            unknown = integrator.plan.unknowns + index
            first_rates = get_row(integrator, unknown.stage_rows + FIRST_RATE_ROW * unknown.vector_count)
            for k in range(count_active_vectors(integrator, unknown.vector_count)):
                first_rates[k] = get_row(integrator, unknown.work)[k]
        integrator.has_first_rates = True
    for k in range(integrator.active_vectors):
        as_vectors(integrator.clocks.error)[k] = splat(0)

    # Constant stage numbers let the compiler unroll the sums.
    take_explicit_stage(integrator, 0)
    take_explicit_stage(integrator, 1)
    take_explicit_stage(integrator, 2)
    take_explicit_stage(integrator, 3)
    take_explicit_stage(integrator, 4)
    take_explicit_stage(integrator, 5)
    run_on_block(integrator.tile, integrator.plan.patches.resets, 0, integrator.active_vectors)
    take_explicit_stage(integrator, 6)


cdef void compute_rates(Integrator* integrator, int stage) noexcept nogil:
    """Set each unknown's `work` row to its time derivative. The tile has one patch of at most one block."""
    cdef const Tile* tile = integrator.tile
    cdef Index k = 0, count = integrator.active_vectors
    move_to_stage(integrator, EXPLICIT_TIME[stage], 0)
    run_on_block(tile, integrator.plan.patches.explicit_gates, 0, count)
    while k + SUMMED_VECTORS <= count:
        compute_v_rates(integrator, k, SUMMED_VECTORS)
        k += SUMMED_VECTORS
    while k < count:
        compute_v_rates(integrator, k, 1)
        k += 1
    run_on_block(tile, integrator.plan.patches.explicit_rates, 0, count)


cdef inline void compute_v_rates(const Integrator* integrator, Index k, int width) noexcept nogil:
    cdef const Patch* patch = integrator.tile.layout.patches
    cdef const vec* v = <vec*>integrator.tile.rows.v + k
    cdef const vec* inverse_capacitance = get_row(integrator, integrator.plan.inverse_capacitance + k)
    cdef vec* work = get_row(integrator, integrator.plan.v_work + k)
    cdef vec conductance[SUMMED_VECTORS]
    cdef vec source[SUMMED_VECTORS]
    cdef int j
    sum_currents(integrator.tile, patch, k, width, conductance, source)
    for j in range(width):
        work[j] = fma(-conductance[j], v[j], source[j]) * inverse_capacitance[j]


cdef inline void take_explicit_stage(Integrator* integrator, int stage) noexcept nogil:
    """Store the stage's u. Then set the states to the next stage's argument or, after the last, estimate the error."""
    cdef const vec* duration = as_vectors(integrator.clocks.duration)
    cdef vec* error = as_vectors(integrator.clocks.error)
    cdef const Unknown* unknown
    cdef const vec* work
    cdef vec* row
    cdef vec* stages
    cdef vec u, total
    cdef Index index, k, stride, count = integrator.active_vectors
    cdef bint is_last = stage == EXPLICIT_STAGES - 1
    cdef int j

    if stage:
        compute_rates(integrator, stage)
    for index in range(integrator.plan.n_unknowns):
        unknown = integrator.plan.unknowns + index
        row, work = get_row(integrator, unknown.row), get_row(integrator, unknown.work)
        stages, stride = get_row(integrator, unknown.stage_rows), unknown.vector_count
        for k in range(count):
            if stage == 0:
                stages[0] = row[k]
            stages[(stage + 1) * stride] = u = duration[k] * (work[k] if stage else stages[FIRST_RATE_ROW * stride])
            total = splat(0) if is_last else stages[0]
            for j in range(stage):
                total = fma(splat(EXPLICIT_A[stage + 1][j]), stages[(j + 1) * stride], total)
            total = fma(splat(EXPLICIT_A[stage + 1][stage]), u, total)
            if is_last:
                stages[(stage + 2) * stride] = total
            else:
                row[k] = freeze_padding(integrator, unknown, k, total, stages[0])
            stages += 1
        for k in range(count if is_last else 0):  # a loop of its own has a shorter dependency chain
            error[k] = at_least(error[k], compute_error(integrator, index, k))
