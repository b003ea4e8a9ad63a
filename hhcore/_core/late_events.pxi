# Nonlinear events that were due in the previous step. They arise when a delay is shorter than dt, because a spike is
# detected only at the end of its step.
#
# The previous step of the receptor is repeated twice, without the events and with them. The difference of the states is
# added to the receptor, and the difference of the outputs to its host during the coming step.

from libc.string cimport memcpy

from .network cimport Network, Population, Shard, reserve_capacity
from .records cimport Action, Receptors, ScratchMapping
from .tile cimport LinearEvent, NonlinearEvent, Tile
from .vector cimport LANES, Index

# from actions.pxi: run_transfers
# from event_delivery.pxi: apply_nonlinear_event, have_same_target
# from receptors.pxi: load_scratch_vector, advance_interval


cdef void deliver_late_events(const Network* network, Shard* shard, Index step) noexcept nogil:
    """Deliver those of the sorted nonlinear events of `shard` that were due before `step`."""
    cdef const NonlinearEvent* first = <const NonlinearEvent*>shard.nonlinear_events.items
    cdef const NonlinearEvent* end = first + shard.nonlinear_events.count
    cdef const NonlinearEvent* stop
    cdef const NonlinearEvent* previous = NULL
    cdef const Population* population = network.populations
    cdef const Receptors* receptors
    cdef const Tile* tile

    while first < end:
        stop = first + 1
        if first.step < step:
            while stop < end and stop.tile == first.tile and have_same_target(first, stop):
                stop += 1
            while first.tile >= population.tiles.stop:
                population += 1
            tile = network.tiles[first.tile]
            receptors = tile.layout.receptors + first.receptors
            if not previous or previous.tile != first.tile or previous.receptors != first.receptors:
                run_transfers(tile, receptors.reads)
            correct_receptor(network, shard, first, stop, population.layout.previous_states[first.receptors])
            previous = first
        first = stop


cdef void correct_receptor(
    const Network* network, Shard* shard, const NonlinearEvent* first, const NonlinearEvent* stop, Index previous_states
) noexcept nogil:
    """Apply the events from `first` up to `stop`, which all have the same receptor as their target."""
    cdef const Tile* tile = network.tiles[first.tile]
    cdef const Receptors* receptors = tile.layout.receptors + first.receptors
    cdef const ScratchMapping* mappings = tile.layout.scratch_mappings + receptors.scratch_mappings.start
    cdef Index index, state_count = count_states(receptors), lane = first.slot % LANES
    cdef Index output_count = receptors.writes.stop - receptors.writes.start
    cdef Index* last_event = network.last_linear_events + first.tile * network.arrays.epoch_steps
    cdef double* slot = tile.memory + first.slot
    cdef const double* scratch = tile.memory + lane
    cdef const ScratchMapping* mapping
    cdef const Action* write
    cdef Index host

    if not reserve_capacity(&shard.linear_events, output_count, sizeof(LinearEvent)):
        return
    repeat_step(tile, first, stop, previous_states, False)
    for index in range(state_count + output_count):
        slot[mappings[index].result] = scratch[mappings[index].scratch]
    repeat_step(tile, first, stop, previous_states, True)
    for index in range(state_count):
        mapping = mappings + index
        slot[mapping.row] = scratch[mapping.scratch] + (slot[mapping.row] - slot[mapping.result])
    for index in range(output_count):
        mapping = mappings + state_count + index
        write = tile.layout.actions + receptors.writes.start + index
        host = tile.layout.operands[write.span.start + 2 * (first.slot // tile.members) + 1] + first.slot % tile.members
        if write.source:
            host += <Index>slot[write.source]
        (<LinearEvent*>shard.linear_events.items)[shard.linear_events.count] = LinearEvent(
            last_event[0], host, scratch[mapping.scratch] - slot[mapping.result], 0
        )
        shard.linear_events.count += 1
        last_event[0] = shard.linear_events.count


cdef void repeat_step(
    const Tile* tile, const NonlinearEvent* first, const NonlinearEvent* stop, Index previous_states,
    bint applies_events
) noexcept nogil:
    """Repeat the previous step in the scratch vectors.

    `previous_states` is -1 for a linear receptor, whose response to an event is independent of its state.
    """
    cdef const Receptors* receptors = tile.layout.receptors + first.receptors
    cdef const ScratchMapping* mappings = tile.layout.scratch_mappings + receptors.scratch_mappings.start
    cdef const NonlinearEvent* event = first
    cdef Index index, k = first.slot // LANES, row_length = receptors.instances * tile.members
    cdef double now = first.time

    load_scratch_vector(tile, receptors, k)
    if previous_states >= 0:
        now = min(now, <double>first.step)
        for index in range(count_states(receptors)):
            tile.memory[mappings[index].scratch + first.slot % LANES] = tile.memory[
                previous_states + index * row_length + first.slot
            ]
    while event < stop:
        advance_interval(tile, receptors, k, now, event.time)
        now = event.time
        if applies_events:
            apply_nonlinear_event(tile, receptors, k, event)
        event += 1
    advance_interval(tile, receptors, k, now, <double>(first.step + 1))


cdef void save_receptor_states(const Network* network, const Shard* shard) noexcept nogil:
    """Update `previous_states` before an epoch. A network that has them uses epochs of one step."""
    cdef const Population* population
    cdef Index index, kind, tile
    for index in range(network.n_populations):
        population = network.populations + index
        for kind in range(population.layout.n_previous_states):
            if population.layout.previous_states[kind] >= 0:
                for tile in range(shard.tiles[index].start, shard.tiles[index].stop):
                    copy_states(network.tiles[tile], kind, population.layout.previous_states[kind])


cdef inline void copy_states(const Tile* tile, Index kind, Index offset) noexcept nogil:
    cdef const Receptors* receptors = tile.layout.receptors + kind
    cdef Index index, row_length = receptors.instances * tile.members
    for index in range(count_states(receptors)):
        memcpy(
            tile.memory + offset + index * row_length,
            tile.memory + tile.layout.scratch_mappings[receptors.scratch_mappings.start + index].row,
            <size_t>row_length * sizeof(double),
        )


cdef inline Index count_states(const Receptors* receptors) noexcept nogil:
    """`receptors.scratch_mappings` lists the states, followed by one output for each of `receptors.writes`."""
    cdef Index output_count = receptors.writes.stop - receptors.writes.start
    return receptors.scratch_mappings.stop - receptors.scratch_mappings.start - output_count
