# The adjoint of a single point neuron.
#
# The partial derivatives of a step depend only on the tape, so those of BLOCK steps are computed at once in SIMD
# lanes. The serial recurrence is linear in the adjoints, and consists of a few short dot products. It
# leaves each adjoint of each step in a row, from which the sums for the parameters follow afterwards.
#
# The tape has a column for each step input, step output and readout, with its value at each step boundary.

from libc cimport math
from libc.string cimport memcpy, memset

from .records cimport BLOCK, DerivativePlan, DotProduct, ProductTerm, Readout, SingleCellMode, Table
from .tile cimport SingleCellTable, Tile
from .vector cimport INFINITY, LANES, Index, scalar_fma

# from actions.pxi: run_actions
# from arithmetic.pxi: NEGLIGIBLE
# from derivative_pass.pxi: DerivativePass, take_whole_steps
# from single_cell.pxi: get_lane_pointer
# from tape.pxi: restore_checkpoint

cdef enum:
    PARTIAL_SUM_COUNT = 8  # independent chains of additions, whatever the number of lanes


cdef inline double* get_column(const DerivativePass* context, Index column) noexcept nogil:
    return context.tape + column * (context.segment_steps + 1)


cdef inline Index get_column_source(const DerivativePlan* plan, Index column) noexcept nogil:
    """Return the offset that `column` records. A readout without a residual needs none, and records V."""
    if column < plan.n_step_inputs:
        return plan.step_inputs[column].source
    column -= plan.n_step_inputs
    if column < plan.n_step_outputs:
        return plan.step_outputs[column].source
    return plan.residual_readouts[column - plan.n_step_outputs].near if plan.n_residual_readouts else 0


cdef bint prepare_step_log(DerivativePass* context) noexcept nogil:
    """Return whether `single_cell.pxi` has the values of all columns, so that it can record them as it steps."""
    cdef Index column
    if not context.tile.is_single_cell or context.tile.layout.single_cell.mode != SingleCellMode.BY_TABLES:
        return False
    context.step_log.columns, context.step_log.column_count = context.tape, context.frame_size
    context.step_log.column_stride = context.segment_steps + 1
    for column in range(context.frame_size):
        context.step_log.sources[column] = find_log_source(context, get_column_source(&context.plan, column))
        if not context.step_log.sources[column]:
            return False
    return True


cdef const double* find_log_source(DerivativePass* context, Index offset) noexcept nogil:
    """Return where the single-cell path keeps the whole-step value of the row at `offset`, or NULL if it may not."""
    cdef Tile* tile = context.tile
    cdef SingleCellTable* packed
    cdef const Table* table
    cdef Index index, function
    if offset == 0:
        return &context.step_log.v
    if offset == tile.layout.single_cell.trend:
        return &context.step_log.trend
    for index in range(tile.stimulus.n_waveforms):
        if offset == tile.layout.waveform_targets[index].mean:
            return tile.memory + offset
    for index in range(tile.single_cell_table_count):
        packed = tile.single_cell_tables + index
        table = tile.layout.tables + packed.instruction.table
        for function in range(table.functions if packed.relaxations else 0):
            if offset == table.targets[function].offset * LANES:
                return <double*>&packed.whole_step_gates + (get_lane_pointer(packed, function) - <double*>&packed.gates)
    return NULL


cdef void record_columns(DerivativePass* context, Index start, Index stop) noexcept nogil:
    cdef Index step
    record_boundary(context, 0)
    if context.can_log:
        context.step_log.first_step, context.step_log.is_complete = start, True
        context.tile.step_log = &context.step_log
        take_whole_steps(context.tile, start, stop)
        context.tile.step_log = NULL
        record_boundary(context, stop - start)
        if context.step_log.is_complete:
            return
        restore_checkpoint(context, start)
    for step in range(start, stop):
        take_whole_steps(context.tile, step, step + 1)
        record_boundary(context, step + 1 - start)


cdef inline void record_boundary(DerivativePass* context, Index index) noexcept nogil:
    cdef Index column
    for column in range(context.frame_size):
        get_column(context, column)[index] = context.tile.memory[get_column_source(&context.plan, column)]


cdef void backpropagate_columns(DerivativePass* context, Index start, Index stop) noexcept nogil:
    cdef Index index, block_start
    for index in range(context.plan.n_readouts):
        compute_seed_column(context, index, start, stop)
    while stop > start:
        block_start = max(start, stop - BLOCK)
        backpropagate_block(context, block_start, stop - block_start, block_start - start)
        stop = block_start


cdef void compute_seed_column(DerivativePass* context, Index index, Index start, Index stop) noexcept nogil:
    """Replace the values in the column of readout `index` by its adjoint seeds, which are 0 between samples."""
    cdef Readout readout = context.plan.readouts[index]
    cdef const double* loss_data = context.plan.loss_data + readout.target + context.tile.first_member * readout.stride
    cdef double* column = get_column(context, context.frame_size - context.plan.n_readouts + index)
    cdef Index stride = context.tile.recording.stride, sample = (start - context.run.start) // stride + 1
    cdef Index boundary, sampled_boundary = context.run.start + sample * stride
    cdef double seed, squared_error = 0
    for boundary in range(start + 1, stop + 1):
        seed = 0
        if boundary == sampled_boundary or boundary == context.run.stop:
            seed = loss_data[sample]
            if context.plan.n_residual_readouts:
                seed = 0 if math.isnan(seed) else column[boundary - start] - seed
                squared_error += seed * seed
            sample, sampled_boundary = sample + 1, sampled_boundary + stride
        column[boundary - start] = seed
    context.tile.memory[context.plan.squared_error_row] += squared_error


cdef void backpropagate_block(DerivativePass* context, Index start, Index count, Index tape_index) noexcept nogil:
    """Apply the adjoints of `count` steps from `start`, which is at `tape_index` in each column."""
    cdef const DerivativePlan* plan = &context.plan
    cdef double* memory = context.tile.memory
    cdef double* adjoint
    cdef bint is_finite = True
    cdef Index index
    for index in range(plan.n_step_inputs):
        memcpy(memory + plan.step_inputs[index].target, get_column(context, index) + tape_index, count * sizeof(double))
    for index in range(plan.n_step_outputs):
        memcpy(
            memory + plan.step_outputs[index].target,
            get_column(context, plan.n_step_inputs + index) + tape_index + 1,
            count * sizeof(double),
        )
    for index in range(count):
        memory[plan.step_index_row + index] = start + index
    run_actions(&context.derivative_tile, plan.step, start, 0)

    for index in range(plan.n_dot_products):
        context.saved_adjoints[index] = memory[plan.dot_products[index].target]
    run_recurrence(context, count, tape_index, False)
    for index in range(plan.n_dot_products):
        is_finite &= math.fabs(memory[plan.dot_products[index].target]) < INFINITY
    if not is_finite:
        run_recurrence(context, count, tape_index, True)
    for index in range(plan.n_dot_products):  # as the instruction FLUSHED, to avoid subnormal arithmetic
        adjoint = memory + plan.dot_products[index].target
        adjoint[0] = 0 if math.fabs(adjoint[0]) < NEGLIGIBLE else adjoint[0]


cdef inline void run_recurrence(DerivativePass* context, Index count, Index tape_index, bint is_guarded) noexcept nogil:
    """Fill the row of each adjoint from `saved_adjoints`, at index `count`, down to index 0, and add to the sums.

    With `is_guarded`, zero times a non-finite value is zero, as in the instruction GUARDED.
    """
    cdef const DerivativePlan* plan = &context.plan
    cdef const DotProduct* recurrence_end = plan.dot_products + plan.recurrence_length
    cdef const DotProduct* product
    cdef const ProductTerm* term
    cdef const double* seeds
    cdef double* memory = context.tile.memory
    cdef double* row
    cdef double total
    cdef Index lane, index, term_index
    for index in range(plan.recurrence_length):
        row = memory + plan.dot_products[index].target
        memset(row, 0, count * sizeof(double))
        row[count] = context.saved_adjoints[index]
    for index in range(plan.n_readouts):
        seeds = get_column(context, context.frame_size - plan.n_readouts + index) + tape_index
        row = memory + plan.readouts[index].near
        for lane in range(1, count + 1 if plan.readouts[index].near else 0):  # 0 if the readout has no adjoint
            row[lane] += seeds[lane]

    for lane in reversed(range(count)):
        row, product, term = memory + lane, plan.dot_products, plan.product_terms
        while product < recurrence_end:
            total = row[product.target]
            while term < plan.product_terms + product.terms.stop:
                total = add_product(row[term.factor], row[term.source], total, is_guarded)
                term += 1
            row[product.target] = total
            product += 1

    for index in range(plan.recurrence_length, plan.n_dot_products):
        product, total = plan.dot_products + index, context.saved_adjoints[index]
        for term_index in range(product.terms.start, product.terms.stop):
            term = plan.product_terms + term_index
            total += sum_adjoint_products(memory + term.factor, memory + term.source, count, is_guarded)
        memory[product.target] = total


cdef inline double sum_adjoint_products(
    const double* factors, const double* adjoints, Index count, bint is_guarded
) noexcept nogil:
    cdef double partial_sums[PARTIAL_SUM_COUNT]
    cdef double total = 0
    cdef Index index, j
    for j in range(PARTIAL_SUM_COUNT):
        partial_sums[j] = 0
    for index in range(count // PARTIAL_SUM_COUNT):
        for j in range(PARTIAL_SUM_COUNT):
            partial_sums[j] = add_product(factors[j], adjoints[j], partial_sums[j], is_guarded)
        factors, adjoints = factors + PARTIAL_SUM_COUNT, adjoints + PARTIAL_SUM_COUNT
    for index in range(count % PARTIAL_SUM_COUNT):
        total = add_product(factors[index], adjoints[index], total, is_guarded)
    for j in range(PARTIAL_SUM_COUNT):
        total += partial_sums[j]
    return total


cdef inline double add_product(double factor, double adjoint, double total, bint is_guarded) noexcept nogil:
    return total if is_guarded and not (factor and adjoint) else scalar_fma(factor, adjoint, total)
