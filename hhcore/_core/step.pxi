# The loop over steps, and the copying of a tile between the batch and its memory.

from libc cimport math

from .records cimport UNROLLED_VECTORS, BatchArrays, Span
from .tile cimport Tile
from .vector cimport INFINITY, Index, splat, vec

# from actions.pxi: run_actions
# from receptors.pxi: find_first_event
# from recording.pxi: begin_recording, end_recording, find_spikes, get_next_sample, get_sample_step, take_sample
# from sample_stream.pxi: flush_stream, stream_probes
# from single_cell.pxi: step_single_cell
# from waveforms.pxi: END, RUN_START, sample_named_waveforms


cdef void take_steps(Tile* tile, Span steps, Index stop_step) noexcept nogil:
    """The closing operations of the last step may be left deferred, unless it ends at `stop_step`."""
    cdef Index step = steps.start, last
    begin_steps(tile, step, stop_step)
    while step < steps.stop:
        if tile.is_single_cell and tile.is_half_step:
            last = (min(steps.stop, tile.sample_step) if tile.recording.needs_whole_step else steps.stop) - 1
            schedule_next_sample(tile, step_single_cell(tile, Span(step, last), tile.next_sample))
            step = last
        run_actions(tile, tile.layout.step, step, 0)
        step += 1


cdef inline void begin_steps(Tile* tile, Index step, Index stop_step) noexcept nogil:
    tile.stop_step = stop_step
    schedule_next_sample(tile, get_next_sample(tile, step))
    set_clock(tile, step)


cdef inline void schedule_next_sample(Tile* tile, Index sample) noexcept nogil:
    tile.next_sample, tile.sample_step = sample, get_sample_step(tile, sample)


cdef inline bint advance_clock(Tile* tile, Index step) noexcept nogil:
    """Return whether the states are needed at the end of this step."""
    cdef bint is_sampled = step + 1 == tile.sample_step and tile.recording.needs_whole_step
    tile.is_half_step = not (is_sampled or step + 1 == tile.stop_step)
    set_clock(tile, step + 1)
    return not tile.is_half_step


cdef inline void set_clock(const Tile* tile, Index step) noexcept nogil:
    cdef int j
    if tile.layout.time_offset:
        for j in range(UNROLLED_VECTORS):
            (<vec*>(tile.memory + tile.layout.time_offset))[j] = splat(step * tile.layout.dt)


cdef inline void record_spikes_and_samples(Tile* tile, Index step) noexcept nogil:
    find_spikes(tile, step)
    if tile.sink:
        stream_probes(tile)
    if step + 1 == tile.sample_step:
        if tile.recording.needs_whole_step or tile.recording.needs_all_levels:
            sample_named_waveforms(tile, step, END)
        take_sample(tile, tile.next_sample)
        schedule_next_sample(tile, tile.next_sample + 1)


cdef bint advance_tiles(Tile* tile, Span tiles, Span steps, Span run) noexcept nogil:
    """Advance each of `tiles` by `steps`, a part of `run`. Return whether all the stored states are finite.

    A tile is loaded for the first step of the run and stored after the last, and stays in memory in between.
    """
    cdef bint is_finite = True
    cdef Index index
    for index in range(tiles.start, tiles.stop):
        if steps.start == run.start:
            begin_run(tile, index * tile.members, run.start)
        take_steps(tile, steps, steps.stop)
        if steps.stop == run.stop:
            is_finite &= store_tile(tile)
            end_recording(tile)
            if tile.sink:
                flush_stream(tile)
    return is_finite


cdef inline void begin_run(Tile* tile, Index first_member, Index step) noexcept nogil:
    load_tile(tile, first_member)
    tile.next_event, tile.is_half_step = find_first_event(tile, step), False
    if tile.recording.needs_whole_step or tile.recording.needs_all_levels:
        sample_named_waveforms(tile, step, RUN_START)
    take_sample(tile, 0)
    if tile.sink:
        stream_probes(tile)


cdef inline void load_tile(Tile* tile, Index first_member) noexcept nogil:
    cdef const BatchArrays* batch = &tile.batch
    cdef bint is_new_tile = first_member != tile.first_member
    tile.first_member, tile.active_members = first_member, min(tile.members, tile.batch_size - first_member)
    if is_new_tile:
        load_rows(tile, batch.parameters, batch.n_parameter_offsets, batch.parameter_offsets, tile.memory)
    load_rows(tile, batch.state, batch.n_state_offsets, batch.state_offsets, tile.memory)
    # The first offsets of the state are those of V, which starts the memory.
    load_rows(tile, batch.injected, tile.compartments, batch.state_offsets, tile.rows.injected)
    run_actions(tile, tile.layout.on_load, 0, 0)
    tile.constant_until, tile.is_newly_loaded = -INFINITY, True
    begin_recording(tile)


cdef inline void load_rows(
    const Tile* tile, const double* matrix, Index column_count, const Index* offsets, double* memory
) noexcept nogil:
    """Copy each member's row of `matrix` to `offsets`. Padding members repeat the last."""
    cdef const double* row
    cdef Index member, column
    for member in range(tile.members):
        row = matrix + (tile.first_member + min(member, tile.active_members - 1)) * column_count
        for column in range(column_count):
            memory[offsets[column] + member] = row[column]


cdef inline bint store_tile(const Tile* tile) noexcept nogil:
    cdef bint is_finite = True
    cdef double* row
    cdef Index member, column
    for member in range(tile.active_members):
        row = tile.batch.state + (tile.first_member + member) * tile.batch.n_state_offsets
        for column in range(tile.batch.n_state_offsets):
            row[column] = tile.memory[tile.batch.state_offsets[column] + member]
            is_finite &= math.fabs(row[column]) < INFINITY
    return is_finite
