# Limits on the length of an adaptive step that its error estimate cannot provide.

from .integrator cimport Clocks, Integrator, Lane, as_vectors, get_proposed_steps, get_row
from .records cimport StagePrograms, Unknown
from .tile cimport Tile
from .vector cimport INFINITY, LANES, Index, absolute, at_least, at_most, equal, select, splat, vec

# from actions.pxi: run_transfers
# from adaptive_inputs.pxi: MAX_DRIFTING_STEP
# from formulas.pxi: BLOCK_VECTORS, run_program_in_blocks
# from stages.pxi: run_on_patch

cdef const double CONDITION_RESOLUTION = 0.01  # ms; a step ends at most this long after a condition has changed
cdef const double JUMP_RESOLUTION = 1e-8  # ms; a step this short across a jump is accepted at any finite error
cdef const double EQUILIBRIUM_CHANGE = 1e-6  # mV; the largest change of V in a step above MAX_DRIFTING_STEP


cdef inline double get_condition_resolution(const Integrator* integrator) noexcept nogil:
    """Return CONDITION_RESOLUTION in units of dt, limited to 1."""
    return min(CONDITION_RESOLUTION / integrator.tile.layout.dt, 1)


cdef void run_condition_programs(const Integrator* integrator, bint is_step_end) noexcept nogil:
    cdef const Tile* tile = integrator.tile
    cdef const StagePrograms* programs
    cdef Index index
    for index in range(tile.layout.n_patches):
        programs = integrator.plan.patches + index
        run_on_patch(integrator, index, programs.end_conditions if is_step_end else programs.start_conditions)
    for index in range(tile.layout.n_receptors):
        programs = integrator.plan.receptors + index
        if programs.crossed:
            run_transfers(tile, tile.layout.receptors[index].reads)
            run_program_in_blocks(
                tile, programs.end_conditions if is_step_end else programs.start_conditions,
                tile.layout.receptors[index].vectors,
            )


cdef void reduce_conditions(
    const Integrator* integrator, const StagePrograms* programs, Index vector_count, vec* crossed, vec* predicted
) noexcept nogil:
    """Lower each lane's `crossed` and `predicted` to the minimum over its slots. Padding slots never change."""
    cdef Index k, member_mask = integrator.tile.member_vectors - 1
    if programs.crossed:
        for k in range(integrator.active_vectors if integrator.can_compact else vector_count):
            crossed[k & member_mask] = at_most(crossed[k & member_mask], get_row(integrator, programs.crossed)[k])
            predicted[k & member_mask] = at_most(predicted[k & member_mask], get_row(integrator, programs.predicted)[k])


cdef void limit_steps_at_conditions(Integrator* integrator) noexcept nogil:
    """Call after `control_step_sizes`, whose acceptance and proposed step it may override."""
    cdef const Tile* tile = integrator.tile
    cdef Clocks* clocks = &integrator.clocks
    cdef vec crossed_vectors[BLOCK_VECTORS]
    cdef vec predicted_vectors[BLOCK_VECTORS]
    cdef double* crossed = <double*>crossed_vectors
    cdef double* predicted = <double*>predicted_vectors
    cdef Index index, lane

    run_condition_programs(integrator, True)
    for index in range(integrator.active_vectors):
        crossed_vectors[index] = predicted_vectors[index] = splat(INFINITY)
    for index in range(tile.layout.n_patches):
        reduce_conditions(
            integrator, integrator.plan.patches + index,
            tile.layout.patches[index].vectors.stop - tile.layout.patches[index].vectors.start,
            crossed_vectors, predicted_vectors,
        )
    for index in range(tile.layout.n_receptors):
        reduce_conditions(
            integrator, integrator.plan.receptors + index, tile.layout.receptors[index].vectors,
            crossed_vectors, predicted_vectors,
        )
    for lane in range(1, LANES if tile.members == 1 else 0):
        crossed[0], predicted[0] = min(crossed[0], crossed[lane]), min(predicted[0], predicted[lane])

    for lane in range(min(tile.members, integrator.active_vectors * LANES)):
        if clocks.is_active[lane]:
            limit_step_at_condition(integrator, lane, crossed[lane], predicted[lane])
    if tile.members == 1:
        as_vectors(clocks.is_accepted)[0] = splat(clocks.is_accepted[0])


cdef inline void limit_step_at_condition(
    Integrator* integrator, Index lane, double crossed, double predicted
) noexcept nogil:
    """End each step just after the next change of a condition, and reject one that ends long after a change.

    If the error estimate rejects such a step, the condition is a jump. The next step then stops just short of it, and
    the one after crosses it with twice the remaining distance, until that is short enough to be accepted.
    """
    cdef Clocks* clocks = &integrator.clocks
    cdef Lane* state = integrator.lanes + lane
    cdef double* proposal = get_proposed_steps(integrator) + lane
    cdef double length = clocks.length[lane], resolution = get_condition_resolution(integrator), limit
    if crossed <= 1:
        proposal[0] = max(proposal[0], clocks.last_proposed_step[lane])
        clocks.last_length[lane] = 0
        if length * integrator.tile.layout.dt <= JUMP_RESOLUTION and clocks.error[lane] < INFINITY:
            clocks.is_accepted[lane] = 1
        state.is_before_jump = not clocks.is_accepted[lane]
    elif not clocks.is_accepted[lane]:
        return

    if not clocks.is_accepted[lane]:
        limit = (0.98 * crossed if crossed < 1 else 0.5) * length
    elif (1 - crossed) * length > resolution:
        clocks.is_accepted[lane], limit = 0, crossed * length + resolution / 2
    else:
        limit = (predicted - 1) * length
        limit += min(limit, resolution / 2) if state.is_before_jump else resolution / 2
    clocks.max_length[lane] = min(state.max_step, max(limit, JUMP_RESOLUTION / 2 / integrator.tile.layout.dt))


cdef inline void limit_drifting_steps(Integrator* integrator) noexcept nogil:
    """Allow steps above MAX_DRIFTING_STEP only at an equilibrium.

    A long implicit step damps a growing oscillation while it is too small for the error estimate, so a cell that
    drifts through a Hopf bifurcation would never start to fire.
    """
    cdef const Unknown* potential = integrator.plan.unknowns + integrator.plan.n_unknowns - 1
    cdef const vec* start = get_row(integrator, potential.stage_rows)
    cdef const vec* end = get_row(integrator, potential.row)
    cdef vec* proposal = as_vectors(get_proposed_steps(integrator))
    cdef vec change[BLOCK_VECTORS]
    cdef vec limit
    cdef Index k, member_mask = integrator.tile.member_vectors - 1

    change[0] = splat(0)
    for k in range(1, integrator.active_vectors):
        change[k] = splat(0)
    for k in range(integrator.active_vectors if integrator.can_compact else potential.vector_count):
        change[k & member_mask] = at_least(change[k & member_mask], absolute(end[k] - start[k]))
    for k in range(1, LANES if integrator.tile.members == 1 else 0):
        (<double*>change)[0] = max((<double*>change)[0], (<double*>change)[k])
    for k in range(integrator.active_vectors):
        limit = as_vectors(integrator.clocks.length)[k] * (integrator.tile.layout.dt * EQUILIBRIUM_CHANGE) / change[k]
        limit = at_most(proposal[k], at_least(limit, splat(MAX_DRIFTING_STEP)))
        proposal[k] = select(equal(as_vectors(integrator.clocks.is_accepted)[k], splat(0)), proposal[k], limit)
