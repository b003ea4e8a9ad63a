# Applies the synaptic events of a network to the receptors of a tile.
#
# The responses of a linear receptor to its events add. Each event therefore increments the states twice: before the
# step, so that their means over the step are exact, and after it, so that their final values are exact. Any other
# receptor is copied to scratch vectors and stepped there from one event to the next.

from .records cimport Receptors, ScratchMapping, Span
from .tile cimport LinearEvent, NonlinearEvent, PendingEvents, Tile
from .vector cimport LANES, Index, splat, vec

# from formulas.pxi: run_program
# from receptors.pxi: load_scratch_vector, advance_interval


cdef inline void apply_events_before_step(const Tile* tile, Index step) noexcept nogil:
    cdef const LinearEvent* event
    cdef Index index = tile.pending_events.last_linear_events[step - tile.pending_events.first_step]
    while index:
        event = tile.pending_events.linear_events + index - 1
        tile.memory[event.offset] += event.before
        index = event.previous


cdef inline void apply_events_after_step(const Tile* tile, Index step) noexcept nogil:
    cdef const LinearEvent* event
    cdef Index index = tile.pending_events.last_linear_events[step - tile.pending_events.first_step]
    tile.pending_events.last_linear_events[step - tile.pending_events.first_step] = 0
    while index:
        event = tile.pending_events.linear_events + index - 1
        tile.memory[event.offset] += event.after
        index = event.previous


cdef void step_nonlinear_events(const Tile* tile, Index step) noexcept nogil:
    """Step the receptors that have events in `step`. Call this before all receptors take the step without events."""
    cdef const NonlinearEvent* event = tile.pending_events.nonlinear_events
    while event < tile.pending_events.end and event.step == step:
        event = step_receptor_events(tile, event)


cdef void commit_nonlinear_events(const Tile* tile, Index step) noexcept nogil:
    """Overwrite the event-free step with the results of `step_nonlinear_events`, before the hosts read them."""
    cdef PendingEvents* pending = tile.pending_events
    cdef const ScratchMapping* mapping
    cdef double* slot
    cdef Span scratch_mappings
    cdef Index index
    while pending.nonlinear_events < pending.end and pending.nonlinear_events.step == step:
        scratch_mappings = tile.layout.receptors[pending.nonlinear_events.receptors].scratch_mappings
        slot = tile.memory + pending.nonlinear_events.slot
        for index in range(scratch_mappings.start, scratch_mappings.stop):
            mapping = tile.layout.scratch_mappings + index
            slot[mapping.row] = slot[mapping.result]
        pending.nonlinear_events += 1


cdef const NonlinearEvent* step_receptor_events(const Tile* tile, const NonlinearEvent* first) noexcept nogil:
    """Step the receptor of `first` through all of its events in that step. Return the event that follows them."""
    cdef const Receptors* receptors = tile.layout.receptors + first.receptors
    cdef const NonlinearEvent* event = first
    cdef const ScratchMapping* mapping
    cdef Index index, k = first.slot // LANES
    cdef double now = first.step

    load_scratch_vector(tile, receptors, k)
    while event < tile.pending_events.end and have_same_target(first, event):
        advance_interval(tile, receptors, k, now, event.time)
        now = event.time
        apply_nonlinear_event(tile, receptors, k, event)
        event += 1
    advance_interval(tile, receptors, k, now, first.step + 1)
    for index in range(receptors.scratch_mappings.start, receptors.scratch_mappings.stop):
        mapping = tile.layout.scratch_mappings + index
        tile.memory[mapping.result + first.slot] = tile.memory[mapping.scratch + first.slot % LANES]
    return event


cdef inline void apply_nonlinear_event(
    const Tile* tile, const Receptors* receptors, Index k, const NonlinearEvent* event
) noexcept nogil:
    (<vec*>(tile.memory + receptors.interval_start))[0] = splat(event.time * tile.layout.dt)
    (<vec*>(tile.memory + receptors.weight))[0] = splat(event.weight)
    run_program(tile, receptors.on_event, k, 1)


cdef inline bint have_same_target(const NonlinearEvent* first, const NonlinearEvent* second) noexcept nogil:
    return first.slot == second.slot and first.receptors == second.receptors and first.step == second.step
