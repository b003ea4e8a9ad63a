# Reverse-mode differentiation of a run, with checkpoints.
#
# The run is divided into segments of about the square root of its step count. A forward pass stores a checkpoint of
# the state at the start of each. Then each segment, in reverse order, is recomputed onto a tape, and the adjoint step
# is applied to the tape's frames in reverse order.

from libc cimport math
from libc.string cimport memcpy

from .records cimport MemoryCopy, Readout, Span
from .tile cimport Tile
from .vector cimport INFINITY, LANES, Index, is_nan, load, prefetch_for_write, select, splat, vec

# from actions.pxi: run_transfers
# from receptors.pxi: find_first_event
# from step.pxi: begin_run, store_tile, take_steps
# from time_vectorized_adjoint.pxi: backpropagate_columns, record_columns
# from derivative_pass.pxi: DerivativePass, PassGroup, commit_derivatives, run_derivative_step, take_group_steps

cdef enum:
    DOUBLES_PER_CACHE_LINE = 8


cdef inline Index count_segment_visits(const DerivativePass* context, Index step) noexcept nogil:
    """Convert progress up to `step` into a number of visits. Each segment is visited forward, and then in reverse."""
    cdef double fraction = <double>(step - context.run.start) / (context.run.stop - context.run.start)
    return <Index>(2 * context.segment_count * fraction)


cdef void visit_segment(PassGroup group, Index visit) noexcept nogil:
    cdef const DerivativePass* first = group.passes
    cdef bint is_reverse = visit >= first.segment_count
    cdef Index tile, segment = 2 * first.segment_count - 1 - visit if is_reverse else visit
    cdef Index start = first.run.start + segment * first.segment_steps
    cdef Index stop = min(start + first.segment_steps, first.run.stop)

    for tile in range(group.count):
        if is_reverse:
            restore_checkpoint(group.passes + tile, start)
            if group.network:  # graded synapses read a copy of V
                run_transfers(group.passes[tile].tile, group.passes[tile].tile.layout.on_load)
        else:
            copy_checkpoint(group.passes + tile, segment, False)
    if is_reverse:
        backpropagate_segment(group, start, stop)
    elif stop < first.run.stop:
        take_group_steps(group, start, stop)
    for tile in range(group.count):
        group.passes[tile].tile.spike_store.count = 0


cdef bint run_sampled_forward_pass(DerivativePass* context) noexcept nogil:
    """Replace the forward visits of the first tile by a whole run with samples. Return whether it ends finite."""
    cdef Tile* tile = context.tile
    cdef Index segment, start, stop
    context.has_last_segment = context.plan.is_time_vectorized and not tile.recording.needs_whole_step
    begin_run(tile, 0, context.run.start)
    for segment in range(context.segment_count):
        start = context.run.start + segment * context.segment_steps
        stop = min(start + context.segment_steps, context.run.stop)
        copy_checkpoint(context, segment, False)
        if context.has_last_segment and stop == context.run.stop:
            record_columns(context, start, stop)
        else:
            take_steps(tile, Span(start, stop), stop)
        tile.spike_store.count = 0
    tile.recording.n_traces, tile.recording.needs_whole_step = 0, False
    return store_tile(tile)


cdef void restore_checkpoint(DerivativePass* context, Index start) noexcept nogil:
    """Return the tile to the step `start`, which begins a segment."""
    cdef Tile* tile = context.tile
    copy_checkpoint(context, (start - context.run.start) // context.segment_steps, True)
    tile.constant_until, tile.is_newly_loaded, tile.next_event = -INFINITY, True, find_first_event(tile, start)


cdef void copy_checkpoint(DerivativePass* context, Index segment, bint into_tile) noexcept nogil:
    cdef Index column, member, members = context.tile.members
    cdef double* checkpoint = context.checkpoints + segment * context.plan.primal_columns * members
    cdef double* state
    for column in range(context.plan.primal_columns):
        state = context.tile.memory + context.tile.batch.state_offsets[column]
        for member in range(members):
            if into_tile:
                state[member] = checkpoint[member]
            else:
                checkpoint[member] = state[member]
        checkpoint += members


cdef inline void backpropagate_segment(PassGroup group, Index start, Index stop) noexcept nogil:
    cdef DerivativePass* first = group.passes
    cdef Index tile, step, seed_frame = first.segment_steps + 1  # holds the seeds of the first sample
    for tile in range(group.count if start == first.run.start else 0):
        compute_seeds(group.passes + tile, 0, get_frame(group.passes + tile, seed_frame))
    if not first.plan.is_time_vectorized:
        for step in range(start, stop):
            record_step(group, step, step - start)
    elif stop < first.run.stop or not first.has_last_segment:
        record_columns(first, start, stop)
    for tile in range(group.count if stop == first.run.stop else 0):
        mark_diverged_members(group.passes + tile)

    if first.plan.is_time_vectorized:
        backpropagate_columns(first, start, stop)
    else:
        for step in reversed(range(start, stop)):
            backpropagate_step(group, step, step - start)
    for tile in range(group.count if start == first.run.start else 0):
        add_seeds(group.passes + tile, get_frame(group.passes + tile, seed_frame))


cdef inline double* get_frame(const DerivativePass* context, Index index) noexcept nogil:
    return context.tape + index * context.frame_size


cdef inline void record_step(PassGroup group, Index step, Index frame_index) noexcept nogil:
    """Take `step` and fill a frame with its inputs, its outputs and, if it ends on a sample, the adjoint seeds."""
    cdef DerivativePass* context
    cdef double* frame
    cdef Index tile, stride = group.passes.tile.recording.stride
    for tile in range(group.count):
        context = group.passes + tile
        context.cursor = write_tape(
            context.tile.memory, context.plan.step_inputs, context.plan.n_step_inputs, get_frame(context, frame_index)
        )
    take_group_steps(group, step, step + 1)
    for tile in range(group.count):
        context = group.passes + tile
        frame = write_tape(context.tile.memory, context.plan.step_outputs, context.plan.n_step_outputs, context.cursor)
        if ends_on_sample(context, step):
            compute_seeds(context, (step - context.run.start + stride) // stride, frame)


cdef inline bint ends_on_sample(const DerivativePass* context, Index step) noexcept nogil:
    cdef Index stride = context.tile.recording.stride
    return stride == 1 or step + 1 == context.run.stop or (step + 1 - context.run.start) % stride == 0


cdef inline void backpropagate_step(PassGroup group, Index step, Index frame_index) noexcept nogil:
    cdef DerivativePass* context
    cdef const double* frame
    cdef Index tile
    for tile in range(group.count):
        context = group.passes + tile
        frame = get_frame(context, frame_index)
        frame = read_tape(context.tile.memory, context.plan.step_inputs, context.plan.n_step_inputs, frame)
        frame = read_tape(context.tile.memory, context.plan.step_outputs, context.plan.n_step_outputs, frame)
        if ends_on_sample(context, step):
            add_seeds(context, frame)
    run_derivative_step(group, step)
    for tile in range(group.count):
        commit_derivatives(group.passes + tile, step)


cdef inline double* write_tape(
    const double* memory, const MemoryCopy* copies, Index count, double* frame
) noexcept nogil:
    """Return the address that follows the data written."""
    cdef Index index
    for index in range(count):
        memcpy(frame, memory + copies[index].source, copies[index].length * sizeof(double))
        frame += copies[index].length
    return frame


cdef inline const double* read_tape(
    double* memory, const MemoryCopy* copies, Index count, const double* frame
) noexcept nogil:
    cdef Index index
    for index in range(count):
        memcpy(memory + copies[index].target, frame, copies[index].length * sizeof(double))
        frame += copies[index].length
    return frame


cdef inline void compute_seeds(DerivativePass* context, Index sample, double* seeds) noexcept nogil:
    """Set `seeds` to the derivative of the loss with respect to `sample`, for each readout and member."""
    cdef Tile* tile = context.tile
    cdef const double* loss_data
    cdef double shared_value
    cdef Readout readout
    cdef Index index, member
    for index in range(context.plan.n_readouts):
        readout = context.plan.readouts[index]
        loss_data = context.plan.loss_data + readout.target + sample
        shared_value = loss_data[0]
        # The stride between members defeats the hardware prefetcher, so each sample prefetches for some members.
        member = sample % DOUBLES_PER_CACHE_LINE
        while member < tile.active_members and readout.target + sample + 2 * DOUBLES_PER_CACHE_LINE < readout.stride:
            prefetch_for_write(loss_data + get_loss_row(context, member) * readout.stride + 2 * DOUBLES_PER_CACHE_LINE)
            member += DOUBLES_PER_CACHE_LINE
        for member in range(tile.active_members if readout.stride else 0):
            seeds[member] = loss_data[get_loss_row(context, member) * readout.stride]
        for member in range(tile.active_members if readout.stride else 0, tile.members):  # shared, or padding
            seeds[member] = shared_value
        if context.plan.n_residual_readouts:
            compute_residuals(context, index, seeds)
        seeds += tile.members


cdef inline Index get_loss_row(const DerivativePass* context, Index member) noexcept nogil:
    member += context.tile.first_member
    return context.loss_rows[member] if context.loss_rows else member


cdef inline void compute_residuals(DerivativePass* context, Index index, double* targets) noexcept nogil:
    """Replace `targets` by the residuals of readout `index`, or by 0 where they are NaN, and sum their squares."""
    cdef const double* near = context.tile.memory + context.plan.residual_readouts[index].near
    cdef const double* far = context.tile.memory + context.plan.residual_readouts[index].far
    cdef double* squared_errors = context.tile.memory + context.plan.squared_error_row
    cdef double residual, fraction = context.plan.fractions[index]
    cdef vec values, residuals
    cdef Index k
    if context.tile.members == 1:
        residual = near[0] + fraction * (far[0] - near[0]) - targets[0]
        targets[0] = residual = 0 if math.isnan(targets[0]) else residual
        squared_errors[0] += residual * residual
        return
    for k in range(context.tile.member_vectors):
        values = load(near + k * LANES)
        values = values + fraction * (load(far + k * LANES) - values)
        (<vec*>targets)[k] = residuals = select(is_nan((<vec*>targets)[k]), splat(0), values - (<vec*>targets)[k])
        (<vec*>squared_errors)[k] += residuals * residuals


cdef void mark_diverged_members(DerivativePass* context) noexcept nogil:
    """Set the squared error to NaN for a member whose final state is not finite, even if its samples are."""
    cdef Tile* tile = context.tile
    cdef double* squared_errors = tile.memory + context.plan.squared_error_row
    cdef Index column, member
    for column in range(context.plan.primal_columns if context.plan.n_residual_readouts else 0):
        for member in range(tile.members):
            squared_errors[member] += 0 * tile.memory[tile.batch.state_offsets[column] + member]


cdef inline void add_seeds(DerivativePass* context, const double* seeds) noexcept nogil:
    """Add `seeds` to the adjoints of the readouts: the transpose of sampling. An offset of 0 has no adjoint."""
    cdef Tile* tile = context.tile
    cdef Readout readout
    cdef double fraction
    cdef Index index
    for index in range(context.plan.n_readouts):
        readout, fraction = context.plan.readouts[index], context.plan.fractions[index]
        if readout.near:
            add_scaled_seeds(tile.memory + readout.near, 1 - fraction, seeds, tile.active_members)
        if readout.far and fraction:
            add_scaled_seeds(tile.memory + readout.far, fraction, seeds, tile.active_members)
        seeds += tile.members


cdef inline void add_scaled_seeds(double* adjoints, double weight, const double* seeds, Index count) noexcept nogil:
    cdef Index k, member
    for k in range(count // LANES if count > 1 else 0):
        (<vec*>adjoints)[k] += weight * (<const vec*>seeds)[k]
    for member in range(count - count % LANES if count > 1 else 0, count):
        adjoints[member] += weight * seeds[member]
