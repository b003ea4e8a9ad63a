# Runs that compute derivatives. The model takes its ordinary steps, and the derivative step reads their results.
#
# In forward mode the derivative step follows each model step. `tape.pxi` implements reverse mode.

from libc cimport math
from libc.string cimport memcpy

from .records cimport UNROLLED_VECTORS, DerivativePlan, MemoryCopy, Span, bind_derivative_plan
from .tile cimport StepLog, Tile
from .vector cimport Index, splat, vec

# from actions.pxi: run_actions
# from network_derivatives.pxi: NetworkPass, run_network_derivative_step, take_network_steps
# from recording.pxi: end_recording, get_next_sample, get_sample_step, store_spike, take_sample
# from step.pxi: advance_tiles, store_tile, take_steps
# from stepper.pxi: Handle, Stepper
# from tape.pxi: count_segment_visits, run_sampled_forward_pass, visit_segment
# from time_vectorized_adjoint.pxi: prepare_step_log

cdef enum:
    MIN_TAPE_SIZE = 32768  # doubles; this fits in the L2 cache, and a run that fits needs no recomputation

cdef struct DerivativePass:
    Tile* tile
    Tile derivative_tile  # shares the memory of `tile`, and has the programs of `plan`
    DerivativePlan plan
    Span run
    Index segment_steps, segment_count
    Index frame_size  # doubles on the tape for each step
    double* checkpoints
    double* tape
    double* cursor  # where the frame that is being recorded continues
    double* saved_adjoints  # one for each of the plan's `dot_products`
    Index previous_spike_count, next_sample  # in forward mode, those at the start of the step
    StepLog step_log
    bint can_log  # whether `step_log` can record the tape
    bint has_last_segment  # whether the forward pass has left the last segment on the tape
    const Index* loss_rows  # for each member of the batch, its row of the plan's `loss_data`; NULL if that is its index

# The tiles that take each step together: one tile of cells, or all of a network. They share their run and segments.
cdef struct PassGroup:
    DerivativePass* passes
    Index count
    NetworkPass* network  # NULL for cells


cdef class DerivativeStepper:
    """A `Stepper` that also advances derivatives, whose columns follow the model's in the batch's state."""

    cdef Stepper stepper
    cdef DerivativePass context

    def __cinit__(self, Stepper stepper not None, record):
        cdef Tile* tile = &stepper.engine.tile
        self.stepper = stepper
        bind_pass(&self.context, stepper, tile, record, Span(tile.recording.first_step, tile.recording.last_step))
        if self.context.plan.is_backward:
            allocate_tapes(PassGroup(&self.context, 1, NULL), stepper)

    def advance(self, Index first_tile, Index stop_tile, Index first_step, Index stop_step):
        """As `Stepper.advance`. In reverse mode, the steps only select a fraction of the work."""
        cdef DerivativePass* context = &self.context
        cdef bint is_finite = True
        cdef Index index
        if first_tile < 0 or (stop_tile - 1) * context.tile.members >= context.tile.batch_size:
            raise IndexError(f"tiles {first_tile} to {stop_tile} are out of range")
        check_pass_steps(context.run, first_step, stop_step)
        with nogil:
            for index in range(first_tile, stop_tile):
                is_finite &= differentiate_tile(context, index, Span(first_step, stop_step))
        return is_finite

    def run_forward(self):
        """For a reverse pass of one tile: take the samples and the checkpoints. Return whether the state is finite."""
        cdef bint is_finite
        with nogil:
            is_finite = run_sampled_forward_pass(&self.context)
        return is_finite

    def run_backward(self):
        """Complete the pass, once, after `run_forward`. Until this call, the plan's `loss_data` may be written."""
        cdef Index visit
        with nogil:
            for visit in range(self.context.segment_count, 2 * self.context.segment_count):
                visit_segment(PassGroup(&self.context, 1, NULL), visit)
            store_tile(self.context.tile)

    def drain_spikes(self):
        """In forward mode, each spike is followed by records whose time field holds its probe's readouts."""
        return self.stepper.drain_spikes()


cdef check_pass_steps(Span run, Index first_step, Index stop_step):
    if not run.start <= first_step < stop_step <= run.stop:
        raise IndexError(f"steps {first_step} to {stop_step} are outside the run")


cdef bind_pass(DerivativePass* context, Handle owner, Tile* tile, record, Span run):
    cdef DerivativePlan* plan = &context.plan
    bind_derivative_plan(plan, record, owner.retained)
    if <size_t>plan.coefficients % sizeof(vec):  # unpickling loses the alignment
        plan.coefficients = <vec*>owner.copy_aligned(plan.coefficients, plan.n_coefficients * sizeof(vec))
    context.tile, context.derivative_tile, context.run, context.has_last_segment = tile, tile[0], run, False
    context.derivative_tile.layout.instructions = plan.instructions
    context.derivative_tile.layout.tables = plan.tables
    context.derivative_tile.layout.actions, context.derivative_tile.layout.operands = plan.actions, plan.operands
    context.derivative_tile.layout.coefficients, context.derivative_tile.layout.step = plan.coefficients, plan.step


cdef allocate_tapes(PassGroup group, Handle owner):
    cdef DerivativePass* context
    cdef Index tile, index, state_size = 0, frame_size = 1, steps = group.passes.run.stop - group.passes.run.start
    for tile in range(group.count):
        context = group.passes + tile
        context.frame_size = context.plan.n_readouts * context.tile.members
        for index in range(context.plan.n_step_inputs):
            context.frame_size += context.plan.step_inputs[index].length
        for index in range(context.plan.n_step_outputs):
            context.frame_size += context.plan.step_outputs[index].length
        state_size += context.plan.primal_columns * context.tile.members
        frame_size += context.frame_size
    cdef Index balanced_steps = <Index>math.sqrt(<double>steps * state_size / frame_size)
    for tile in range(group.count):
        context = group.passes + tile
        context.segment_steps = min(steps, 1 + max(balanced_steps, MIN_TAPE_SIZE // frame_size))
        context.segment_count = (steps + context.segment_steps - 1) // context.segment_steps
        state_size = context.plan.primal_columns * context.tile.members
        context.checkpoints = <double*>owner.allocate(context.segment_count * state_size * sizeof(double))
        context.tape = <double*>owner.allocate((context.segment_steps + 2) * context.frame_size * sizeof(double))
        if context.plan.is_time_vectorized:
            context.saved_adjoints = <double*>owner.allocate(context.plan.n_dot_products * sizeof(double))
            context.step_log.sources = <const double**>owner.allocate(context.frame_size * sizeof(double*))
            context.can_log = prepare_step_log(context)


cdef bint differentiate_tile(DerivativePass* context, Index index, Span steps) noexcept nogil:
    if steps.start == context.run.start:
        advance_tiles(context.tile, Span(index, index + 1), Span(steps.start, steps.start), context.run)
    differentiate_steps(PassGroup(context, 1, NULL), steps)
    if steps.stop < context.run.stop:
        return True
    end_recording(context.tile)
    return store_tile(context.tile)


cdef void differentiate_steps(PassGroup group, Span steps) noexcept nogil:
    cdef const DerivativePass* first = group.passes
    cdef Index step, visit
    if first.plan.is_backward:
        for visit in range(count_segment_visits(first, steps.start), count_segment_visits(first, steps.stop)):
            visit_segment(group, visit)
    else:
        for step in range(steps.start, steps.stop):
            step_with_tangents(group, step)


cdef inline void take_whole_steps(Tile* tile, Index start, Index stop) noexcept nogil:
    take_steps(tile, Span(start, stop), stop)


cdef inline void take_group_steps(PassGroup group, Index start, Index stop) noexcept nogil:
    if group.network:
        take_network_steps(group.network, Span(start, stop))
    else:
        take_whole_steps(group.passes.tile, start, stop)


cdef inline void run_derivative_step(PassGroup group, Index step) noexcept nogil:
    cdef DerivativePass* context
    cdef Index tile
    cdef int j
    for tile in range(group.count):
        context = group.passes + tile
        for j in range(UNROLLED_VECTORS):
            (<vec*>(context.tile.memory + context.plan.step_index_row))[j] = splat(step)
        if step == (context.run.stop - 1 if context.plan.is_backward else context.run.start):
            run_actions(&context.derivative_tile, context.plan.prologue, step, 0)
    if group.network:
        run_network_derivative_step(group.network, step)
    else:
        run_actions(&group.passes.derivative_tile, group.passes.plan.step, step, 0)


cdef inline void commit_derivatives(DerivativePass* context, Index step) noexcept nogil:
    run_actions(&context.derivative_tile, context.plan.commit, step, 0)


cdef inline void step_with_tangents(PassGroup group, Index step) noexcept nogil:
    cdef DerivativePass* context
    cdef Index tile, index
    cdef MemoryCopy copy
    for tile in range(group.count):
        context = group.passes + tile
        context.previous_spike_count = context.tile.spike_store.count
        context.next_sample = get_next_sample(context.tile, step)
        for index in range(context.plan.n_step_inputs):
            copy = context.plan.step_inputs[index]
            memcpy(context.tile.memory + copy.target, context.tile.memory + copy.source, copy.length * sizeof(double))
    take_group_steps(group, step, step + 1)
    run_derivative_step(group, step)
    for tile in range(group.count):
        context = group.passes + tile
        for index in range(context.previous_spike_count, context.tile.spike_store.count):
            store_spike_readouts(context, context.tile.spike_store.spikes[index].member)
        commit_derivatives(context, step)
        if step + 1 == get_sample_step(context.tile, context.next_sample):
            take_sample(context.tile, context.next_sample)  # overwrites the sample, to include this step's tangents


cdef void store_spike_readouts(DerivativePass* context, Index train) noexcept nogil:
    cdef Tile* tile = context.tile
    cdef Index probe = train % tile.recording.n_probes, member = train // tile.recording.n_probes - tile.first_member
    cdef Index index, count = context.plan.n_readouts // tile.recording.n_probes
    cdef double near, far
    for index in range(probe * count, (probe + 1) * count):
        near = tile.memory[context.plan.readouts[index].near + member]
        far = tile.memory[context.plan.readouts[index].far + member]
        store_spike(tile, member, probe, (near + context.plan.fractions[index] * (far - near)) / tile.layout.dt)
