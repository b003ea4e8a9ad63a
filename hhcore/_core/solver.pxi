# The implicit solve of the cable equation on a tree, in time linear in the number of nodes.
#
# Junctions divide the tree into unbranched chains. Thomas elimination removes one chain in each SIMD lane; these may be
# branches of one cell, parts of one cable, or members of a batch. Hines elimination solves the small tree of junctions
# that remains, and back substitution gives the potentials in the chains. The near end of a chain is the one towards the
# root.

from .junctions cimport eliminate_junctions, extrapolate, substitute_junctions
from .records cimport ChainGroup, JunctionSection, Rows, Span
from .thread_pool cimport count_tasks, run_tasks, split_range
from .tile cimport Tile
from .vector cimport Index, fma, splat, unlikely_, vec

cdef enum:
    RESCALE_INTERVAL = 8  # nodes; a product of this many pivots cannot overflow
    SLOTS_PER_TASK = 4096

cdef enum Sweep:  # a combination of these is one pass over the chains, or over the junctions
    SUBSTITUTES = 1
    EXTRAPOLATES = 2  # with SUBSTITUTES
    ELIMINATES = 4
    FACTORS = 8  # with ELIMINATES
    REVERSED = 16  # consecutive passes over the chains alternate, so that each starts with those in the first cache

cdef struct SweepTask:
    const Tile* tile
    int sweep
    Index task_count

# The recurrences along one group of chains, at the vector `k`.
cdef struct Elimination:
    Index k
    vec through, ground, far_load
    vec determinant, carry  # carry / determinant is the eliminated part of a pivot
    vec near_weight, current, far_current

cdef struct Substitution:
    Index k
    vec solution, far_v


cdef void factor_and_eliminate(const Tile* tile) noexcept nogil:
    """Factor the matrix and eliminate the right side."""
    sweep_chains(tile, ELIMINATES | FACTORS | REVERSED)
    sweep_junctions(tile, ELIMINATES | FACTORS)


cdef void extrapolate_and_eliminate(const Tile* tile, bint is_reversed) noexcept nogil:
    """As `extrapolate_to_solution`, and then eliminate the right side of that V with the same factors."""
    sweep_junctions(tile, SUBSTITUTES | EXTRAPOLATES)
    sweep_chains(tile, SUBSTITUTES | EXTRAPOLATES | ELIMINATES | (REVERSED * is_reversed))
    sweep_junctions(tile, ELIMINATES)


cdef void extrapolate_to_solution(const Tile* tile) noexcept nogil:
    """Set V to V + `stage_weight` (solution - V)."""
    sweep_junctions(tile, SUBSTITUTES | EXTRAPOLATES)
    sweep_chains(tile, SUBSTITUTES | EXTRAPOLATES)


cdef void eliminate_right_side(const Tile* tile) noexcept nogil:
    """Eliminate another right side with the same factors."""
    sweep_chains(tile, ELIMINATES | REVERSED)
    sweep_junctions(tile, ELIMINATES)


cdef void back_substitute(const Tile* tile) noexcept nogil:
    """Set V to the solution."""
    sweep_junctions(tile, SUBSTITUTES)
    sweep_chains(tile, SUBSTITUTES)


cdef inline void sweep_junctions(const Tile* tile, int sweep) noexcept nogil:
    if unlikely_(tile.pool != NULL):
        sweep_junctions_on_threads(tile, sweep)
    else:
        sweep_section(tile, JunctionSection(Span(0, tile.layout.n_tips), Span(0, tile.layout.n_edges)), sweep)


cdef void sweep_junctions_on_threads(const Tile* tile, int sweep) noexcept nogil:
    cdef SweepTask context = SweepTask(tile, sweep, tile.layout.n_junction_sections - 1)
    if sweep & SUBSTITUTES:
        run_junction_task(&context, context.task_count, 0)
    run_tasks(tile.pool, run_junction_task, &context, context.task_count)
    if sweep & ELIMINATES:
        run_junction_task(&context, context.task_count, 0)


cdef void run_junction_task(const void* context, Index task, Index _thread) noexcept nogil:
    cdef const SweepTask* arguments = <const SweepTask*>context
    sweep_section(arguments.tile, arguments.tile.layout.junction_sections[task], arguments.sweep)


cdef inline void sweep_section(const Tile* tile, JunctionSection section, int sweep) noexcept nogil:
    if sweep & SUBSTITUTES:
        substitute_junctions(tile, section, sweep & EXTRAPOLATES)
    else:
        eliminate_junctions(tile, section, sweep & FACTORS)


cdef inline void sweep_chains(const Tile* tile, int sweep) noexcept nogil:
    cdef SweepTask context
    if unlikely_(tile.pool != NULL):
        context = SweepTask(tile, sweep, count_tasks(tile.slots, SLOTS_PER_TASK))
        run_tasks(tile.pool, run_chain_task, &context, context.task_count)
    else:
        dispatch_sweep(tile, Span(0, tile.layout.n_chain_groups), sweep)


cdef void run_chain_task(const void* context, Index task, Index _thread) noexcept nogil:
    cdef const SweepTask* arguments = <const SweepTask*>context
    cdef Span groups = split_range(arguments.tile.layout.n_chain_groups, arguments.task_count, task)
    dispatch_sweep(arguments.tile, groups, arguments.sweep)


cdef void dispatch_sweep(const Tile* tile, Span groups, int sweep) noexcept nogil:
    """Each sweep is passed as a constant, so that the compiler specializes the loops."""
    cdef bint is_reversed = sweep & REVERSED
    sweep &= ~REVERSED
    if sweep == SUBSTITUTES | EXTRAPOLATES | ELIMINATES:
        sweep_groups(tile, groups, is_reversed, SUBSTITUTES | EXTRAPOLATES | ELIMINATES)
    elif sweep == ELIMINATES | FACTORS:
        sweep_groups(tile, groups, is_reversed, ELIMINATES | FACTORS)
    elif sweep == SUBSTITUTES:
        sweep_groups(tile, groups, False, SUBSTITUTES)
    elif sweep == ELIMINATES:
        sweep_groups(tile, groups, is_reversed, ELIMINATES)
    else:
        sweep_groups(tile, groups, False, SUBSTITUTES | EXTRAPOLATES)


cdef inline void sweep_groups(const Tile* tile, Span groups, bint is_reversed, int sweep) noexcept nogil:
    """Take two groups at a time, since one recurrence is bound by its latency. Factoring has enough other work."""
    cdef Rows rows = tile.rows
    cdef const ChainGroup* first = tile.layout.chain_groups + groups.start
    cdef const ChainGroup* end = tile.layout.chain_groups + groups.stop
    cdef const ChainGroup* group
    cdef double weight = tile.layout.stage_weight
    cdef Index stride = tile.member_vectors
    cdef bint is_paired
    while first < end:
        group = end - 2 if is_reversed else first
        is_paired = not sweep & FACTORS and first + 1 < end and group[1].length <= group.length
        if is_reversed:
            group = end = end - 1 - is_paired
        else:
            first += 1 + is_paired
        if sweep & SUBSTITUTES:
            substitute_chains(&rows, group, is_paired, stride, sweep & EXTRAPOLATES, weight)
        if sweep & ELIMINATES:
            eliminate_chains(&rows, group, is_paired, stride, sweep & FACTORS)


cdef inline void eliminate_chains(
    const Rows* rows, const ChainGroup* group, bint is_paired, Index stride, bint factor
) noexcept nogil:
    """Eliminate `group`, and if `is_paired` the next one, whose chains are at most as long."""
    cdef Elimination first = begin_elimination(rows, group), second
    cdef Index node, shared_length = group[1].length if is_paired else 0
    if is_paired:
        second = begin_elimination(rows, group + 1)
        for node in range(shared_length):
            eliminate_node(rows, &first, node, stride, factor)
            eliminate_node(rows, &second, node, stride, factor)
        end_elimination(rows, &second, group[1].chain, factor)
    for node in range(shared_length, group.length):
        eliminate_node(rows, &first, node, stride, factor)
    end_elimination(rows, &first, group.chain, factor)


cdef inline Elimination begin_elimination(const Rows* rows, const ChainGroup* group) noexcept nogil:
    cdef vec link = (<vec*>rows.far_link)[group.chain], zero = splat(0)
    return Elimination(group.first, link, zero, zero, splat(1), link, zero, zero, zero)


cdef inline void eliminate_node(const Rows* rows, Elimination* x, Index node, Index stride, bint factor) noexcept nogil:
    """Eliminate a node into the next, by combining conductances. Nothing is subtracted, so nothing cancels.

    The pivot of a node is the sum of its conductances to ground (`ground`), to the far junction (`through`) and to the
    next node (`link`). It is computed as the ratio of two consecutive leading determinants, whose recurrence has no
    division on its critical path.
    """
    cdef Index k = x.k
    cdef vec link = (<vec*>rows.link)[k], inverse, far_weight, shunt, previous
    cdef vec right = fma((<vec*>rows.capacity)[k], (<vec*>rows.v)[k], (<vec*>rows.right)[k])
    if factor:
        shunt, previous = (<vec*>rows.diagonal)[k], x.determinant
        x.ground = fma(x.near_weight, x.ground, shunt)
        x.determinant = fma(shunt + link, previous, x.carry)
        inverse = previous / x.determinant
        if node & (RESCALE_INTERVAL - 1) == RESCALE_INTERVAL - 1:
            x.determinant, x.carry = splat(1), link * (x.ground + x.through) * inverse
        else:
            x.carry = fma(link, x.carry, link * shunt * previous)
        far_weight = x.through * inverse
        x.far_load = fma(far_weight, x.ground, x.far_load)
        x.through = x.through * (link * inverse)
        (<vec*>rows.diagonal)[k], (<vec*>rows.far_weight)[k] = inverse, far_weight
    else:
        inverse, far_weight = (<vec*>rows.diagonal)[k], (<vec*>rows.far_weight)[k]
    x.current = fma(x.near_weight, x.current, right)
    x.far_current = fma(far_weight, x.current, x.far_current)
    (<vec*>rows.partial)[k] = x.current * inverse
    x.near_weight, x.k = link * inverse, k + stride


cdef inline void end_elimination(const Rows* rows, const Elimination* x, Index chain, bint factor) noexcept nogil:
    (<vec*>rows.near_current)[chain] = x.near_weight * x.current
    (<vec*>rows.far_current)[chain] = x.far_current
    if factor:
        (<vec*>rows.near_load)[chain] = x.near_weight * x.ground
        (<vec*>rows.far_load)[chain] = x.far_load
        (<vec*>rows.through)[chain] = x.through


cdef inline void substitute_chains(
    const Rows* rows, const ChainGroup* group, bint is_paired, Index stride, bint extrapolates, double weight
) noexcept nogil:
    cdef Substitution first = begin_substitution(rows, group, stride), second
    cdef Index _, shared_length = group[1].length if is_paired else 0
    if is_paired:
        second = begin_substitution(rows, group + 1, stride)
        for _ in range(shared_length):
            substitute_node(rows, &first, stride, extrapolates, weight)
            substitute_node(rows, &second, stride, extrapolates, weight)
    for _ in range(shared_length, group.length):
        substitute_node(rows, &first, stride, extrapolates, weight)


cdef inline Substitution begin_substitution(const Rows* rows, const ChainGroup* group, Index stride) noexcept nogil:
    cdef Index end = group.first + group.length * stride
    return Substitution(end, (<vec*>rows.near_v)[group.chain], (<vec*>rows.far_v)[group.chain])


cdef inline void substitute_node(
    const Rows* rows, Substitution* x, Index stride, bint extrapolates, double weight
) noexcept nogil:
    cdef Index k = x.k - stride
    cdef vec* v = <vec*>rows.v + k
    cdef vec near_weight = (<vec*>rows.link)[k] * (<vec*>rows.diagonal)[k]
    x.solution = fma(near_weight, x.solution, fma((<vec*>rows.far_weight)[k], x.far_v, (<vec*>rows.partial)[k]))
    v[0], x.k = extrapolate(v[0], x.solution, weight) if extrapolates else x.solution, k
