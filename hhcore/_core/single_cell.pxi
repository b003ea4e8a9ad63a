# The inner steps of a single point neuron.
#
# Such a run is bound by latency, so this path shortens the dependency chain: the voltage-gated states stay in the
# lanes of their tables, V stays in a register, and each table's interval is predicted a step ahead. It does the
# arithmetic of the general step in the same order, so the two can alternate with bit-identical results.

from libc cimport math

from .records cimport SingleCellMode, Current, Instruction, Opcode, Patch, Readout, Rows, Span, Table
from .tile cimport SingleCellTable, StepLog, Tile, get_vector
from .vector cimport (
    LANES, Index, deinterleave, divide_uniform, first_lane, fma, likely_, scalar_fma, splat, unlikely_, vec,
)

# from actions.pxi: run_actions
# from formulas.pxi: interpret_program, run_on_one_slot
# from membrane.pxi: Quotient, compute_point_change, multiply_by_power
# from sample_stream.pxi: stream_probes
# from tables.pxi: evaluate_interval
# from recording.pxi: update_hysteresis, store_spike, get_sample_step


cdef Index step_single_cell(Tile* tile, Span steps, Index sample) noexcept nogil:
    """Take steps whose closing operations are deferred. Return the index of the next sample."""
    if tile.step_log:
        return step_single_cell_as(tile, steps, sample, False, False, True)
    if tile.layout.single_cell.mode == SingleCellMode.WITH_PROGRAMS:
        return step_single_cell_as(tile, steps, sample, tile.stimulus.rearm_integral != 0, True, False)
    if tile.stimulus.rearm_integral:
        return step_single_cell_as(tile, steps, sample, True, False, False)
    return step_single_cell_as(tile, steps, sample, False, False, False)


cdef inline Index step_single_cell_as(
    Tile* tile, Span steps, Index sample, bint has_noise, bint has_programs, bint is_logged
) noexcept nogil:
    cdef Rows rows = tile.rows
    cdef double trend = tile.memory[tile.layout.single_cell.trend] if tile.layout.single_cell.trend else 0
    cdef double threshold = tile.memory[tile.recording.probes[0].target], before, after
    cdef vec v = splat(rows.v[0]), conductance, source
    cdef Quotient change
    cdef double constant_until = steps.start
    cdef const Readout* trace
    cdef Index step, index, sampled_step = get_sample_step(tile, sample)

    for index in range(tile.single_cell_table_count):
        load_gates(tile, tile.single_cell_tables + index)
    for step in range(steps.start, steps.stop):
        for index in range(tile.single_cell_table_count):
            update_gates(tile, tile.single_cell_tables + index, v, trend, is_logged)
        if is_logged:
            log_step(tile.step_log, step, first_lane(v), trend)
        if unlikely_(step >= constant_until):
            run_actions(tile, tile.layout.single_cell.inputs, step, 0)
            constant_until = step if tile.layout.single_cell.has_receptors else tile.constant_until
        if has_programs:
            interpret_program(tile, tile.single_cell_program, 0, 1, True)
        sum_single_cell_currents(tile, has_programs, &conductance, &source)
        before = first_lane(v)
        change = compute_point_change(tile, v, conductance, source, splat(rows.capacity[0]), tile.layout.second_order)
        v += divide_uniform(change.numerator, change.denominator)
        if has_programs:
            (<vec*>rows.v)[0] = v
            interpret_program(tile, tile.layout.single_cell.pools, 0, 1, True)
        after = first_lane(v)
        trend = after - before

        if unlikely_(before < threshold <= after) and not (has_noise and first_lane(tile.hysteresis[0]) > 0):
            store_spike(tile, 0, 0, step + (threshold - before) / trend)
        if has_noise:
            tile.hysteresis[0] = update_hysteresis(tile, 0, tile.hysteresis[0], splat(threshold), splat(before), v)
        if step + 1 == sampled_step:
            trace = tile.recording.traces
            tile.recording.samples[trace.target + tile.first_member * trace.stride + sample] = after
            sample += 1
            sampled_step += tile.recording.stride
        if unlikely_(not is_logged and tile.sink):
            tile.previous_v[0] = v
            stream_probes(tile)

    for index in range(tile.single_cell_table_count):
        store_gates(tile, tile.single_cell_tables + index)
    rows.v[0], tile.previous_v[0] = first_lane(v), v
    if tile.layout.single_cell.trend and not has_programs:
        tile.memory[tile.layout.single_cell.trend] = trend
    if is_logged:  # this update is not stored, since the next step repeats it
        for index in range(tile.single_cell_table_count):
            update_gates(tile, tile.single_cell_tables + index, v, trend, True)
        log_step(tile.step_log, steps.stop, first_lane(v), trend)
    return sample


cdef inline void log_step(StepLog* step_log, Index step, double v, double trend) noexcept nogil:
    cdef double* target = step_log.columns + (step - step_log.first_step)
    cdef Index column
    step_log.v, step_log.trend = v, trend
    for column in range(step_log.column_count):
        target[column * step_log.column_stride] = step_log.sources[column][0]


cdef inline double* get_lane_pointer(SingleCellTable* packed, Index function) noexcept nogil:
    """Return the address of the lane of `function`, which `deinterleave` permutes if it is a gate."""
    return <double*>&packed.gates + (2 * function % LANES + 2 * function // LANES if packed.relaxations else function)


cdef void load_gates(const Tile* tile, SingleCellTable* packed) noexcept nogil:
    """Copy a table's gates from their rows into its lanes."""
    cdef const Table* table = tile.layout.tables + packed.instruction.table
    cdef Index function
    for function in range(table.functions):
        get_lane_pointer(packed, function)[0] = first_lane(get_vector(tile, table.targets[function], 0)[0])


cdef void store_gates(const Tile* tile, SingleCellTable* packed) noexcept nogil:
    cdef const Table* table = tile.layout.tables + packed.instruction.table
    cdef Index function
    for function in range(table.functions):
        (<double*>get_vector(tile, table.targets[function], 0))[0] = get_lane_pointer(packed, function)[0]


cdef inline void update_gates(
    const Tile* tile, SingleCellTable* packed, vec v, double trend, bint is_logged
) noexcept nogil:
    cdef const vec* cubics = packed.predicted_cubics
    cdef double position
    cdef vec values[2]
    cdef vec x

    if packed.extrapolates_v:
        v = v + 0.5 * trend
    position = scalar_fma(first_lane(v), packed.intervals_per_mv, packed.at_zero)
    if unlikely_(not packed.predicted_interval <= position < packed.predicted_interval + 1):
        cubics = select_interval(packed, position)
    evaluate_interval(cubics, v, packed.columns, values)
    x = values[0]
    if packed.relaxations:
        deinterleave(values)
        x = fma(values[1], packed.gates, values[0])
        if is_logged:
            packed.whole_step_gates = packed.gates
        if packed.relaxations == 2:  # the first closes the previous step
            if is_logged:
                packed.whole_step_gates = x
            x = fma(values[1], x, values[0])
    if unlikely_(math.isnan(first_lane(values[0]))):
        update_gates_by_formula(tile, packed, first_lane(v))
        if is_logged:
            tile.step_log.is_complete = False
    else:
        packed.gates = x
    select_interval(packed, position + trend * packed.intervals_per_mv)


cdef inline const vec* select_interval(SingleCellTable* packed, double position) noexcept nogil:
    cdef Index interval = <Index>position if likely_(0 <= position < packed.intervals) else 0
    packed.predicted_interval, packed.predicted_cubics = interval, packed.cubics + interval * packed.stride
    return packed.predicted_cubics


cdef void update_gates_by_formula(const Tile* tile, SingleCellTable* packed, double v) noexcept nogil:
    cdef Index index = packed.instruction - tile.layout.instructions
    (<double*>get_vector(tile, packed.instruction.a, 0))[0] = v
    store_gates(tile, packed)
    run_on_one_slot(tile, Span(index, index + 1))
    load_gates(tile, packed)


cdef inline void sum_single_cell_currents(
    const Tile* tile, bint has_programs, vec* conductance, vec* source
) noexcept nogil:
    cdef const Patch* patch = tile.layout.patches
    cdef const Current* current
    cdef vec g, gate
    cdef Index index, factor
    conductance[0], source[0] = splat(tile.rows.shunt[0]), splat(tile.rows.source[0])
    if has_programs and patch.has_remainder:
        conductance[0] += splat(tile.memory[patch.remainder_shunt.offset * LANES])
        source[0] += splat(tile.memory[patch.remainder_source.offset * LANES])
    for index in range(patch.currents.stop):
        current = tile.layout.currents + index
        g, gate = splat(tile.memory[current.gbar.offset * LANES]), splat(tile.gate_pointers[index][0])
        for factor in range(current.factors.start, current.factors.stop):
            g *= splat(tile.factor_pointers[factor][0])
        multiply_by_power(&g, &gate, <int>current.power, 1)
        conductance[0] += g
        source[0] = fma(g, splat(tile.memory[current.reversal.offset * LANES]), source[0])
        if has_programs and current.output >= 0:
            (<vec*>tile.memory)[current.output] = g


cdef void find_single_cell_tables(Tile* tile) noexcept nogil:
    """Extract the tables of V from `single_cell.gates`: all of them or, in mode WITH_PROGRAMS, the leading ones."""
    cdef bint by_tables = tile.layout.single_cell.mode == SingleCellMode.BY_TABLES
    cdef Span program = tile.layout.single_cell.gates
    cdef const Instruction* instruction
    cdef Index index

    while program.start < program.stop:
        instruction = tile.layout.instructions + program.start
        if instruction.opcode == Opcode.RELAX and instruction.a.offset == 0:
            add_single_cell_table(tile, instruction)
        elif not by_tables:
            break
        elif instruction.opcode == Opcode.LOOK_UP:  # any other extrapolates V, which `step_single_cell` does itself
            add_single_cell_table(tile, instruction)
        program.start += 1
    tile.single_cell_program, tile.is_single_cell = program, True
    for index in range(tile.layout.n_factors):
        tile.factor_pointers[index] = find_factor(tile, tile.layout.factors[index])
    for index in range(tile.layout.n_currents):
        tile.gate_pointers[index] = find_factor(tile, tile.layout.currents[index].gate)


cdef void add_single_cell_table(Tile* tile, const Instruction* instruction) noexcept nogil:
    cdef const Table* table = tile.layout.tables + instruction.table
    cdef SingleCellTable* packed = tile.single_cell_tables + tile.single_cell_table_count
    tile.single_cell_table_count += 1
    packed.instruction, packed.cubics = instruction, tile.layout.coefficients + table.coefficients
    packed.intervals_per_mv, packed.at_zero, packed.intervals = table.density, table.at_zero, table.intervals
    packed.relaxations, packed.extrapolates_v = instruction.immediate, instruction.a.offset != 0
    packed.stride, packed.columns = table.stride, <int>table.columns
    select_interval(packed, 0)


cdef const double* find_factor(Tile* tile, Index row) noexcept nogil:
    """Return the lane or else the row of a factor. A factor in no table needs a program, so BY_TABLES cannot serve."""
    cdef const Table* table
    cdef Index index, function
    for index in range(tile.single_cell_table_count):
        table = tile.layout.tables + tile.single_cell_tables[index].instruction.table
        for function in range(table.functions):
            if table.targets[function].offset == row:
                return get_lane_pointer(tile.single_cell_tables + index, function)
    tile.is_single_cell &= tile.layout.single_cell.mode != SingleCellMode.BY_TABLES
    return tile.memory + row * LANES
