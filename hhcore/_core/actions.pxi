# The executor of action lists. The order of a step is data, so nothing here knows a numerical method.

from .records cimport Action, ActionKind, Event, EventRows, SolveRows, Span
from .tile cimport Tile
from .vector cimport LANES, Index, splat, unlikely_, vec

# from block_solver.pxi: solve_blocks
# from diffusion.pxi: solve_large_blocks, solve_linked_rows
# from event_delivery.pxi: apply_events_after_step, apply_events_before_step
# from formulas.pxi: Operand, is_all_zero, run_on_one_slot, run_program_in_blocks
# from membrane.pxi: sum_patch_currents
# from receptors.pxi: find_first_event, have_same_receptor, step_receptors
# from sampling.pxi: load_indices
# from solver.pxi: back_substitute, eliminate_right_side, extrapolate_and_eliminate, extrapolate_to_solution
# from solver.pxi: factor_and_eliminate
# from step.pxi: advance_clock, record_spikes_and_samples
# from threads.pxi: run_action_on_threads
# from waveforms.pxi: read_waveforms


cdef Index run_actions(Tile* tile, Span actions, Index step, Index iteration) noexcept nogil:
    """Return the index of the first collective action, or `actions.stop`. `iteration` is that of an enclosing loop."""
    cdef const Action* action
    cdef Index index
    for index in range(actions.start, actions.stop):
        action = tile.layout.actions + index
        if unlikely_(tile.pool != NULL) and run_action_on_threads(tile, action):
            continue
        if action.kind == ActionKind.STEP_POINTS or action.kind == ActionKind.SUM_CURRENTS:
            sum_patch_currents(tile, action.index, get_program(tile, action), action.kind == ActionKind.STEP_POINTS)
        elif action.kind == ActionKind.RUN:
            run_program_in_blocks(tile, get_program(tile, action), action.vectors)
        elif action.kind == ActionKind.RUN_ON_ONE_SLOT:
            run_on_one_slot(tile, get_program(tile, action))
        elif action.kind == ActionKind.UPDATE_INPUTS:
            if unlikely_(step >= tile.constant_until):
                read_waveforms(tile, step)
                run_actions(tile, action.span, step, 0)
        elif action.kind == ActionKind.ADVANCE_CLOCK:
            if advance_clock(tile, step):
                run_actions(tile, action.span, step, 0)
        elif action.kind == ActionKind.RECORD:
            record_spikes_and_samples(tile, step)
        elif action.kind == ActionKind.GATHER:
            transfer_values(tile, action, False)
        elif action.kind == ActionKind.SCATTER_ADD:
            transfer_values(tile, action, True)
        elif action.kind == ActionKind.BROADCAST:
            broadcast_row(tile, action)
        elif action.kind == ActionKind.ELIMINATE:
            if action.index:
                factor_and_eliminate(tile)
            else:
                eliminate_right_side(tile)
        elif action.kind == ActionKind.SUBSTITUTE:
            if action.index:
                extrapolate_to_solution(tile)
            else:
                back_substitute(tile)
        elif action.kind == ActionKind.SUBSTITUTE_AND_ELIMINATE:
            extrapolate_and_eliminate(tile, action.source != 0)
        elif action.kind == ActionKind.STEP_RECEPTORS:
            step_receptors(tile, step)
        elif action.kind == ActionKind.APPLY_EVENTS_BEFORE:
            if tile.pending_events:
                apply_events_before_step(tile, step)
        elif action.kind == ActionKind.APPLY_EVENTS_AFTER:
            if tile.pending_events:
                apply_events_after_step(tile, step)
        elif action.kind == ActionKind.IF_NONZERO:
            if not is_condition_zero(tile, action):
                run_actions(tile, action.span, step, iteration)
        elif action.kind == ActionKind.REPEAT:
            repeat_actions(tile, action, step)
        elif action.kind == ActionKind.LOAD_INDICES:
            load_indices(tile, action)
        elif action.kind == ActionKind.UNWIND:
            unwind_iterations(tile, action, step)
        elif action.kind == ActionKind.LOAD_EVENTS:
            load_events(tile, action, step, iteration)
        elif action.kind == ActionKind.SOLVE_ROWS:
            solve_rows(tile, <const SolveRows*>(tile.layout.operands + action.span.start), action.index != 0)
        elif action.kind == ActionKind.SOLVE_BLOCKS:
            solve_blocks(tile, action)
        elif action.kind == ActionKind.SOLVE_LARGE_BLOCKS:
            solve_large_blocks(tile, action)
        elif action.kind == ActionKind.SOLVE_LINKED_ROWS:
            solve_linked_rows(tile, action)
        else:
            return index
    return actions.stop


cdef inline void run_transfers(const Tile* tile, Span actions) noexcept nogil:
    """Run actions that change only the memory of `tile`."""
    if actions.start < actions.stop:
        run_actions(<Tile*>tile, actions, 0, 0)


cdef inline Span get_program(const Tile* tile, const Action* action) noexcept nogil:
    return action.merged_span if tile.is_half_step else action.span


cdef inline bint is_condition_zero(const Tile* tile, const Action* action) noexcept nogil:
    return is_all_zero(Operand(<vec*>(tile.memory + action.source), 1), action.vectors)


cdef inline void transfer_values(const Tile* tile, const Action* action, bint adds) noexcept nogil:
    cdef const Index* pair = tile.layout.operands + action.span.start
    cdef const Index* end = tile.layout.operands + action.span.stop
    cdef double* memory = tile.memory
    cdef const vec* source
    cdef vec* target
    cdef Index k, vector_count = tile.member_vectors
    if unlikely_(action.source):
        transfer_between_members(tile, pair, end, memory + action.source, adds)
        return
    if tile.members == 1:
        while pair < end:
            memory[pair[1]] = memory[pair[1]] + memory[pair[0]] if adds else memory[pair[0]]
            pair += 2
    while pair < end:
        source, target = <const vec*>(memory + pair[0]), <vec*>(memory + pair[1])
        for k in range(vector_count):
            target[k] = target[k] + source[k] if adds else source[k]
        pair += 2


cdef void transfer_between_members(
    const Tile* tile, const Index* pair, const Index* end, const double* member_offsets, bint adds
) noexcept nogil:
    """Padding members are skipped, since they repeat the offsets of the last member."""
    cdef const double* source
    cdef double* target
    cdef Index member
    while pair < end:
        source, target = tile.memory + pair[0], tile.memory + pair[1]
        for member in range(tile.active_members):
            if adds:
                target[member + <Index>member_offsets[member]] += source[member]
            else:
                target[member] = source[member + <Index>member_offsets[member]]
        pair, member_offsets = pair + 2, member_offsets + tile.members


cdef void broadcast_row(const Tile* tile, const Action* action) noexcept nogil:
    cdef vec* target = <vec*>(tile.memory + action.target)
    cdef const double* source = tile.memory + action.source
    cdef vec values
    cdef Index first, k
    for first in range(tile.member_vectors):
        values, k = splat(source[0]) if tile.members == 1 else (<const vec*>source)[first], first
        while k < action.vectors:
            target[k] = values
            k += tile.member_vectors


cdef void repeat_actions(Tile* tile, const Action* action, Index step) noexcept nogil:
    cdef Index count = 0
    while not count or not is_condition_zero(tile, action):
        run_actions(tile, action.span, step, count)
        count += 1
    tile.memory[action.target] = count


cdef void unwind_iterations(Tile* tile, const Action* action, Index step) noexcept nogil:
    """A second iteration is rare, so the earlier ones are recomputed and not stored."""
    cdef Index iteration, earlier
    for iteration in reversed(range(<Index>tile.memory[action.source])):
        run_actions(tile, Span(action.index, action.index + 1), step, iteration)
        for earlier in range(iteration):
            run_actions(tile, action.span, step, earlier)
        run_actions(tile, action.merged_span, step, iteration)


cdef void solve_rows(Tile* tile, const SolveRows* rows, bint factor) noexcept nogil:
    """Point the solver at other rows. With V at zero, the capacities add nothing to the right side."""
    tile.rows.v, tile.rows.right = tile.memory + rows.zeros, tile.memory + rows.right
    tile.rows.diagonal = tile.memory + rows.diagonal
    if factor:
        factor_and_eliminate(tile)
    else:
        eliminate_right_side(tile)
    tile.rows.v = tile.memory + rows.result
    back_substitute(tile)


cdef void load_events(const Tile* tile, const Action* action, Index step, Index iteration) noexcept nogil:
    cdef const EventRows* rows = <const EventRows*>(tile.layout.operands + action.span.start)
    cdef double* memory = tile.memory
    cdef const Event* event
    cdef Index slot, member, index, event_number = 0, first = find_first_event(tile, step)

    for slot in range(action.vectors * LANES):
        memory[rows.start + slot], memory[rows.end + slot] = step + (iteration > 0), step + 1
        memory[rows.has_event + slot] = memory[rows.weight + slot] = memory[rows.scale + slot] = 0
    for index in range(first, find_first_event(tile, step + 1)):
        event = tile.stimulus.events + index
        event_number = event_number + 1 if index > first and have_same_receptor(event - 1, event) else 0
        for member in range(tile.members if event.receptors == action.index else 0):
            slot = event.instance * tile.members + member
            if event_number == iteration - 1:
                memory[rows.start + slot] = tile.stimulus.event_times[index]
            elif event_number == iteration:
                memory[rows.end + slot], memory[rows.has_event + slot] = tile.stimulus.event_times[index], 1
                memory[rows.scale + slot] = tile.stimulus.event_scales[index]
                memory[rows.weight + slot] = tile.stimulus.event_scales[index] * memory[event.weight + member]
