# `try_explicit_step` for a single point neuron whose only states are V and gates with tables in V.
#
# The gates of each table share one vector, as in single_cell.pxi. A stage then costs one vector operation for each
# table, where the general step needs one for each gate.

from libc cimport math

from .integrator cimport EXPLICIT_A, EXPLICIT_STAGES, EXPLICIT_TIME, Integrator, PackedGates, as_vectors, get_row
from .records cimport FIRST_RATE_ROW, Instruction, Opcode, Span, Table, Unknown
from .tile cimport SingleCellTable, Tile, get_vector
from .vector cimport LANES, Index, at_least, deinterleave, first_lane, fma, scalar_fma, splat, unlikely_, vec

# from adaptive_inputs.pxi: move_to_stage
# from formulas.pxi: run_on_one_slot
# from single_cell.pxi: add_single_cell_table, find_factor, get_lane_pointer, select_interval, store_gates
# from single_cell.pxi: sum_single_cell_currents
# from stages.pxi: normalize_error
# from tables.pxi: evaluate_interval


cdef bint pack_gates(Integrator* integrator) noexcept nogil:
    """Prepare `integrator.packed_gates`. Return whether a stage needs to evaluate nothing else."""
    cdef Tile* tile = integrator.tile
    cdef Span program = integrator.plan.patches.explicit_gates
    cdef const Instruction* instruction
    cdef const Table* table
    cdef PackedGates* packed
    cdef Index index, function, unknown, lane, scale, gate_count = 0

    for index in range(program.start, program.stop):
        instruction = tile.layout.instructions + index
        if instruction.opcode not in (Opcode.COMPUTE_RATES, Opcode.LOOK_UP) or instruction.a.offset != 0:
            return False
        add_single_cell_table(tile, instruction)
        packed, table = integrator.packed_gates + (index - program.start), tile.layout.tables + instruction.table
        tile.single_cell_tables[index - program.start].relaxations = instruction.opcode == Opcode.COMPUTE_RATES
        packed.tolerances[0] = splat(1)
        for function in range(table.functions if instruction.opcode == Opcode.COMPUTE_RATES else 0):
            unknown = 0
            while integrator.plan.unknowns[unknown].row != table.targets[function].offset:
                unknown += 1
            lane = get_lane(tile.single_cell_tables + (index - program.start), function)
            packed.unknowns[function], gate_count = integrator.plan.unknowns + unknown, gate_count + 1
            (<double*>&packed.is_gate)[lane], packed.gate_count = 1, function + 1
            for scale in range(3):
                (<double*>(packed.tolerances + scale))[lane] = integrator.plan.tolerances[3 * unknown + scale]
    for index in range(tile.layout.n_factors):
        tile.factor_pointers[index] = find_factor(tile, tile.layout.factors[index])
    for index in range(tile.layout.n_currents):
        tile.gate_pointers[index] = find_factor(tile, tile.layout.currents[index].gate)
    program = integrator.plan.patches.resets
    return (
        gate_count + 1 == integrator.plan.n_unknowns
        and program.start == program.stop
        and not tile.layout.patches.has_remainder
        and integrator.plan.has_fixed_reversals
    )


cdef inline Index get_lane(SingleCellTable* table, Index function) noexcept nogil:
    return get_lane_pointer(table, function) - <double*>&table.gates


cdef void try_packed_explicit_step(Integrator* integrator) noexcept nogil:
    """Like `try_explicit_step`, but store the stages of the gates only if they are recorded."""
    cdef Tile* tile = integrator.tile
    cdef const Unknown* potential = integrator.plan.unknowns + integrator.plan.n_unknowns - 1
    cdef const double* tolerances = integrator.plan.tolerances + 3 * (integrator.plan.n_unknowns - 1)
    cdef vec* v_stages = get_row(integrator, potential.stage_rows)
    cdef vec length = splat(integrator.clocks.duration[0]), v = splat(tile.rows.v[0]), error
    cdef vec* v_rate = get_row(integrator, potential.work)
    cdef PackedGates* packed
    cdef const Unknown* gate
    cdef Index index, function, lane, stage

    for index in range(tile.single_cell_table_count):
        packed = integrator.packed_gates + index
        if integrator.clocks.is_accepted[0]:  # the last stage of that step is the first of this one
            packed.stages[0], packed.first_rates = tile.single_cell_tables[index].gates, packed.rates
    if integrator.inputs_changed or not integrator.has_first_rates:
        for index in range(tile.single_cell_table_count):
            packed = integrator.packed_gates + index
            packed.stages[0] = splat(0)
            for function in range(packed.gate_count):
                lane = get_lane(tile.single_cell_tables + index, function)
                (<double*>packed.stages)[lane] = first_lane(get_row(integrator, packed.unknowns[function].row)[0])
            tile.single_cell_tables[index].gates = packed.stages[0]
        v_stages[FIRST_RATE_ROW] = compute_packed_rates(integrator, 0, v)
        for index in range(tile.single_cell_table_count):
            integrator.packed_gates[index].first_rates = integrator.packed_gates[index].rates
        integrator.has_first_rates = True

    # Constant stage numbers let the compiler unroll the sums.
    v_stages[0] = v
    v = take_packed_stage(integrator, 0, length, splat(first_lane(v_stages[FIRST_RATE_ROW])))
    v = take_packed_stage(integrator, 1, length, compute_packed_rates(integrator, 1, v))
    v = take_packed_stage(integrator, 2, length, compute_packed_rates(integrator, 2, v))
    v = take_packed_stage(integrator, 3, length, compute_packed_rates(integrator, 3, v))
    v = take_packed_stage(integrator, 4, length, compute_packed_rates(integrator, 4, v))
    v = take_packed_stage(integrator, 5, length, compute_packed_rates(integrator, 5, v))
    v_rate[0] = compute_packed_rates(integrator, 6, v)
    error = take_packed_stage(integrator, 6, length, v_rate[0])

    tile.rows.v[0] = first_lane(v)
    error = normalize_error(
        integrator, 0, error, v_stages[0], v, splat(tolerances[0]), splat(tolerances[1]), splat(tolerances[2])
    )
    for index in range(tile.single_cell_table_count):
        packed = integrator.packed_gates + index
        if not packed.gate_count:
            continue
        error = at_least(error, normalize_error(
            integrator, 0, packed.stages[EXPLICIT_STAGES + 1], packed.stages[0], tile.single_cell_tables[index].gates,
            packed.tolerances[0], packed.tolerances[1], packed.tolerances[2],
        ))
        for function in range(packed.gate_count):
            lane = get_lane(tile.single_cell_tables + index, function)
            gate = packed.unknowns[function]
            tile.memory[gate.row * LANES] = get_lane_pointer(tile.single_cell_tables + index, function)[0]
            for stage in range(EXPLICIT_STAGES + 2 if tile.recording.needs_whole_step else 1):
                get_row(integrator, gate.stage_rows)[stage] = splat((<double*>(packed.stages + stage))[lane])
    as_vectors(integrator.clocks.error)[0] = error


cdef inline vec take_packed_stage(Integrator* integrator, int stage, vec length, vec v_rate) noexcept nogil:
    """Set the gates to the next stage's argument, and return V's. After the last stage, return V's error estimate."""
    cdef const Unknown* potential = integrator.plan.unknowns + integrator.plan.n_unknowns - 1
    cdef PackedGates* packed
    cdef vec total
    cdef Index index
    for index in range(integrator.tile.single_cell_table_count):
        packed = integrator.packed_gates + index
        total = combine_stages(packed.stages, stage, length * (packed.rates if stage else packed.first_rates))
        if stage < EXPLICIT_STAGES - 1:
            integrator.tile.single_cell_tables[index].gates = total
    return combine_stages(get_row(integrator, potential.stage_rows), stage, length * v_rate)


cdef inline vec combine_stages(vec* stages, int stage, vec change) noexcept nogil:
    """`stages` has the start of the step, then the change of each stage, and then the error estimate."""
    cdef vec total = splat(0) if stage == EXPLICIT_STAGES - 1 else stages[0]
    cdef int j
    stages[stage + 1] = change
    for j in range(stage):
        total = fma(splat(EXPLICIT_A[stage + 1][j]), stages[j + 1], total)
    total = fma(splat(EXPLICIT_A[stage + 1][stage]), change, total)
    if stage == EXPLICIT_STAGES - 1:
        stages[stage + 2] = total
    return total


cdef vec compute_packed_rates(Integrator* integrator, int stage, vec v) noexcept nogil:
    """Leave the rates of the gates in `PackedGates.rates`, and return that of V."""
    cdef Tile* tile = integrator.tile
    cdef SingleCellTable* table
    cdef PackedGates* packed
    cdef vec values[2]
    cdef vec conductance, source
    cdef double position
    cdef Index index

    move_to_stage(integrator, EXPLICIT_TIME[stage], 0)
    for index in range(tile.single_cell_table_count):
        table, packed = tile.single_cell_tables + index, integrator.packed_gates + index
        position = scalar_fma(first_lane(v), table.intervals_per_mv, table.at_zero)
        evaluate_interval(select_interval(table, position), v, table.columns, values)
        if unlikely_(math.isnan(first_lane(values[0]))):
            compute_packed_rates_by_formula(tile, table, packed, first_lane(v))
        elif table.relaxations:
            deinterleave(values)
            packed.rates = fma(values[1], table.gates, values[0] - table.gates) * packed.is_gate
        else:
            table.gates = values[0]
    sum_single_cell_currents(tile, False, &conductance, &source)
    return fma(-conductance, v, source) * splat(tile.memory[integrator.plan.inverse_capacitance * LANES])


cdef void compute_packed_rates_by_formula(
    Tile* tile, SingleCellTable* table, PackedGates* packed, double v
) noexcept nogil:
    cdef const Table* record = tile.layout.tables + table.instruction.table
    cdef Index function, index = table.instruction - tile.layout.instructions
    tile.rows.v[0] = v
    store_gates(tile, table)
    run_on_one_slot(tile, Span(index, index + 1))
    packed.rates = splat(0)
    for function in range(record.functions):
        if table.relaxations:
            (<double*>&packed.rates)[get_lane(table, function)] = tile.memory[packed.unknowns[function].work * LANES]
        else:
            get_lane_pointer(table, function)[0] = first_lane(get_vector(tile, record.targets[function], 0)[0])
