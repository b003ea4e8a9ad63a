# The kernel of `DeliverEvents`: receptors take a whole step before the solve, which yields their mean outputs.
#
# Most receptors have no event in a step, so a whole group is stepped in SIMD lanes as if there were none. Before that,
# each receptor with an event or a self-event is copied to scratch vectors and advanced there from event to event. Its
# result is stored in a separate row, and afterwards committed in place of the event-free one.

from libc.string cimport memcpy

from .records cimport Event, Receptors, Span, ScratchMapping
from .tile cimport Tile
from .vector cimport LANES, NAN, Index, at_least, get_lane_bits, less, mask, select, splat, mask_to_number, vec

# from event_delivery.pxi: commit_nonlinear_events, step_nonlinear_events
# from formulas.pxi: run_program_in_blocks, run_program

cdef enum:
    MAX_SELF_EVENTS = 1000  # between two external events; more indicate an infinite loop, and set the states to NaN


cdef void step_receptors(Tile* tile, Index step) noexcept nogil:
    cdef const Receptors* receptors
    cdef Span events = Span(tile.next_event, tile.next_event)
    cdef Index index

    while events.stop < tile.stimulus.n_events and tile.stimulus.event_times[events.stop] < step + 1:
        events.stop += 1
    tile.next_event = events.stop

    for index in range(tile.layout.n_receptors):
        receptors = tile.layout.receptors + index
        if receptors.due >= 0:
            step_due_receptors(tile, receptors, step)
    index = events.start
    while index < events.stop:
        index = step_event_target(tile, Span(index, events.stop), step)
    if tile.pending_events:
        step_nonlinear_events(tile, step)
    for index in range(tile.layout.n_receptors):
        receptors = tile.layout.receptors + index
        run_program_in_blocks(tile, receptors.whole_step, receptors.vectors)
        if receptors.due >= 0:
            commit_due_receptors(tile, receptors, step)
    for index in range(events.start, events.stop):
        commit_receptor(tile, tile.stimulus.events + index)
    if tile.pending_events:
        commit_nonlinear_events(tile, step)


cdef Index find_first_event(const Tile* tile, Index step) noexcept nogil:
    cdef Index middle, low = 0, high = tile.stimulus.n_events
    while low < high:
        middle = (low + high) // 2
        if tile.stimulus.event_times[middle] < step:
            low = middle + 1
        else:
            high = middle
    return low


cdef Index step_event_target(const Tile* tile, Span events, Index step) noexcept nogil:
    """Step the receptor that receives the first of `events`. Return the index of the first event of another."""
    cdef const Event* first = tile.stimulus.events + events.start
    cdef const Receptors* receptors = tile.layout.receptors + first.receptors
    cdef Index k, stop = events.start + 1, first_slot = first.instance * tile.members

    while stop < events.stop and have_same_receptor(first, tile.stimulus.events + stop):
        stop += 1
    for k in range(tile.member_vectors):
        step_through_events(tile, receptors, Span(events.start, stop), step, first_slot + k * LANES, k)
    return stop


cdef inline bint have_same_receptor(const Event* first, const Event* second) noexcept nogil:
    return first.instance == second.instance and first.receptors == second.receptors


cdef inline void step_through_events(
    const Tile* tile, const Receptors* receptors, Span events, Index step, Index slot, Index member_vector
) noexcept nogil:
    """Step one vector of members, which starts at `slot`, and store their result."""
    cdef const ScratchMapping* mappings = tile.layout.scratch_mappings
    cdef double* memory = tile.memory
    cdef Index index, k = slot // LANES, lane = slot % LANES
    cdef size_t size = min(tile.members, <Index>LANES) * sizeof(double)
    cdef double now = step
    cdef const vec* weight

    load_scratch_vector(tile, receptors, k)
    for index in range(events.start, events.stop):
        advance_interval(tile, receptors, k, now, tile.stimulus.event_times[index])
        now = tile.stimulus.event_times[index]
        weight = <const vec*>(memory + tile.stimulus.events[index].weight) + member_vector
        (<vec*>(memory + receptors.interval_start))[0] = splat(now * tile.layout.dt)
        (<vec*>(memory + receptors.weight))[0] = tile.stimulus.event_scales[index] * (
            splat((<const double*>weight)[0]) if tile.members == 1 else weight[0]
        )
        run_program(tile, receptors.on_event, k, 1)
    advance_interval(tile, receptors, k, now, step + 1)
    for index in range(receptors.scratch_mappings.start, receptors.scratch_mappings.stop):
        memcpy(memory + mappings[index].result + slot, memory + mappings[index].scratch + lane, size)


cdef inline void load_scratch_vector(const Tile* tile, const Receptors* receptors, Index k) noexcept nogil:
    cdef const ScratchMapping* mappings = tile.layout.scratch_mappings
    cdef Index index
    for index in range(receptors.scratch_mappings.start, receptors.scratch_mappings.stop):
        (<vec*>(tile.memory + mappings[index].scratch))[0] = (<const vec*>(tile.memory + mappings[index].row))[k]
    run_program(tile, receptors.reset_outputs, k, 1)


cdef inline void advance_interval(
    const Tile* tile, const Receptors* receptors, Index k, double begin, double end
) noexcept nogil:
    if receptors.due >= 0:
        advance_with_self_events(tile, receptors, k, begin, end)
    elif begin < end:
        (<vec*>(tile.memory + receptors.interval_start))[0] = splat(begin * tile.layout.dt)
        (<vec*>(tile.memory + receptors.interval_length))[0] = splat((end - begin) * tile.layout.dt)
        run_program(tile, receptors.advance, k, 1)


cdef void advance_with_self_events(
    const Tile* tile, const Receptors* receptors, Index k, double begin, double end
) noexcept nogil:
    """In each iteration, the lanes with a self-event advance to it, and the others advance by zero."""
    cdef const ScratchMapping* mappings = tile.layout.scratch_mappings
    cdef const vec* due = <const vec*>(tile.memory + mappings[receptors.due].scratch)
    cdef vec* now = <vec*>(tile.memory + receptors.interval_start)
    cdef vec* length = <vec*>(tile.memory + receptors.interval_length)
    cdef vec* state
    cdef vec next_time, stop = splat(end * tile.layout.dt)
    cdef mask is_due = less(due[0], stop)
    cdef Index index, event_count = 0

    now[0] = splat(begin * tile.layout.dt)
    while get_lane_bits(is_due):
        next_time = select(is_due, at_least(due[0], now[0]), now[0])
        length[0] = next_time - now[0]
        run_program(tile, receptors.advance, k, 1)
        now[0] = next_time
        (<vec*>(tile.memory + receptors.weight))[0] = mask_to_number(is_due)
        run_program(tile, receptors.on_self_event, k, 1)
        event_count += 1
        if event_count == MAX_SELF_EVENTS:
            for index in range(receptors.scratch_mappings.start, receptors.scratch_mappings.stop):
                state = <vec*>(tile.memory + mappings[index].scratch)
                state[0] = select(is_due, splat(NAN), state[0])
        is_due = less(due[0], stop)
    if begin < end:
        length[0] = stop - now[0]
        run_program(tile, receptors.advance, k, 1)


cdef inline mask get_due_mask(const Tile* tile, const Receptors* receptors, Index k, Index step) noexcept nogil:
    cdef const vec* due = <const vec*>(tile.memory + tile.layout.scratch_mappings[receptors.due].row)
    return less(due[k], splat((step + 1) * tile.layout.dt))


cdef void step_due_receptors(const Tile* tile, const Receptors* receptors, Index step) noexcept nogil:
    """Step the receptors with a self-event. Those that also have an external event are stepped again later."""
    cdef const ScratchMapping* mappings = tile.layout.scratch_mappings
    cdef double* memory = tile.memory
    cdef Index index, k
    for k in range(receptors.vectors):
        if get_lane_bits(get_due_mask(tile, receptors, k, step)):
            load_scratch_vector(tile, receptors, k)
            advance_with_self_events(tile, receptors, k, step, step + 1)
            for index in range(receptors.scratch_mappings.start, receptors.scratch_mappings.stop):
                (<vec*>(memory + mappings[index].result))[k] = (<const vec*>(memory + mappings[index].scratch))[0]


cdef void commit_due_receptors(const Tile* tile, const Receptors* receptors, Index step) noexcept nogil:
    cdef const ScratchMapping* mappings = tile.layout.scratch_mappings
    cdef vec* row
    cdef mask is_due
    cdef Index index, k
    for k in range(receptors.vectors):
        is_due = get_due_mask(tile, receptors, k, step)
        if get_lane_bits(is_due):
            for index in range(receptors.scratch_mappings.start, receptors.scratch_mappings.stop):
                row = <vec*>(tile.memory + mappings[index].row)
                row[k] = select(is_due, (<const vec*>(tile.memory + mappings[index].result))[k], row[k])


cdef inline void commit_receptor(const Tile* tile, const Event* event) noexcept nogil:
    cdef Span mappings = tile.layout.receptors[event.receptors].scratch_mappings
    cdef double* slots = tile.memory + event.instance * tile.members
    cdef const ScratchMapping* mapping
    cdef Index index
    for index in range(mappings.start, mappings.stop):
        mapping = tile.layout.scratch_mappings + index
        memcpy(slots + mapping.row, slots + mapping.result, tile.members * sizeof(double))
