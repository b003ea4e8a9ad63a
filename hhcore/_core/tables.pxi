# Functions of V, or of a concentration, from piecewise cubics.
#
# The lanes of a table hold different columns, so a slot needs one address and no gather. Transposing
# the results of adjacent slots gives a vector of slots for each column.

from libc.stdint cimport uint32_t

from .records cimport MAX_TABLE_FUNCTIONS, GateRows, Instruction, Opcode, Table
from .tile cimport Tile, get_vector
from .vector cimport (
    LANES, Index, at_least, at_most, first_lane, fma, is_nan, get_lane_bits, mask, rough_log2, scalar_fma,
    select, compiler_barrier, splat, swap_halves, transpose, truncate, unlikely_, vec,
)

# from arithmetic.pxi: lerp
# from formulas.pxi: BLOCK_VECTORS, Operand, get_operand, get_value, run_program
# from scaled_gates.pxi: GateKinetics, relax_exponentially

cdef const double DIFFERENCE_STEP = 2.0**-22  # mV

# The state of a table instruction on one block of slots.
cdef struct TableReader:
    const Table* table
    const char* coefficients
    int columns
    vec* argument
    Index first
    const uint32_t* intervals  # for each slot, the index of its interval times the bytes of two vectors


cdef inline bint reads_table(const Instruction* instruction) noexcept nogil:
    return instruction.opcode >= Opcode.LOOK_UP


cdef void run_table(
    const Tile* tile, const Instruction* instruction, Index first, Index count, uint32_t* intervals, bint is_first
) noexcept nogil:
    """Unless `is_first`, `intervals` holds those that the previous table instruction found."""
    cdef const Table* table = tile.layout.tables + instruction.table
    cdef bint is_repeated = instruction.immediate == 2
    if is_first or not table.shares_intervals:
        find_intervals(table, get_vector(tile, instruction.a, first), count, intervals)

    if instruction.opcode == Opcode.LOOK_UP:
        apply_table(tile, instruction, first, count, intervals, Opcode.LOOK_UP, False)
    elif instruction.opcode == Opcode.RELAX and is_repeated:
        apply_table(tile, instruction, first, count, intervals, Opcode.RELAX, True)
    elif instruction.opcode == Opcode.RELAX:
        apply_table(tile, instruction, first, count, intervals, Opcode.RELAX, False)
    elif instruction.opcode == Opcode.RELAX_IMPLICIT:
        apply_table(tile, instruction, first, count, intervals, Opcode.RELAX_IMPLICIT, is_repeated)
    elif instruction.opcode == Opcode.RELAX_EXPONENTIAL:
        apply_table(tile, instruction, first, count, intervals, Opcode.RELAX_EXPONENTIAL, is_repeated)
    elif instruction.opcode == Opcode.COMPUTE_RATES:
        apply_table(tile, instruction, first, count, intervals, Opcode.COMPUTE_RATES, False)
    elif instruction.opcode == Opcode.COMPUTE_SCALED_RATES:
        apply_table(tile, instruction, first, count, intervals, Opcode.COMPUTE_SCALED_RATES, False)
    elif instruction.opcode == Opcode.ADD_RATES:
        apply_table(tile, instruction, first, count, intervals, Opcode.ADD_RATES, False)
    elif instruction.opcode == Opcode.FACTOR_GATES:
        apply_table(tile, instruction, first, count, intervals, Opcode.FACTOR_GATES, False)


cdef inline void find_intervals(const Table* table, const vec* x, Index count, uint32_t* intervals) noexcept nogil:
    """An argument outside the table, or NaN, maps to its first or last interval."""
    cdef vec density = splat(table.density), at_zero = splat(table.at_zero), last = splat(table.intervals - 1), position
    cdef bint is_logarithmic = table.is_logarithmic != 0
    cdef Index k
    for k in range(count):
        position = fma(rough_log2(x[k]) if is_logarithmic else x[k], density, at_zero)
        truncate(intervals + k * LANES, at_most(last, at_least(splat(0), position)), 2 * sizeof(vec))


cdef inline void apply_table(
    const Tile* tile, const Instruction* instruction, Index first, Index count, const uint32_t* intervals,
    Opcode opcode, bint is_repeated,
) noexcept nogil:
    """Dispatch to a loop for each number of functions, which omits the loads and shuffles of unused lanes."""
    cdef TableReader reader
    reader.table, reader.first, reader.intervals = tile.layout.tables + instruction.table, first, intervals
    reader.coefficients = <const char*>(tile.layout.coefficients + reader.table.coefficients)
    reader.argument = get_vector(tile, instruction.a, first)
    compiler_barrier(reader.coefficients)
    if LANES > 3 and reader.table.functions == 4:
        apply_table_with(4, tile, instruction, &reader, count, opcode, is_repeated)
    elif LANES > 3 and reader.table.functions == 3:
        apply_table_with(3, tile, instruction, &reader, count, opcode, is_repeated)
    elif LANES > 1 and reader.table.functions == 2:
        apply_table_with(2, tile, instruction, &reader, count, opcode, is_repeated)
    else:
        apply_table_with(1, tile, instruction, &reader, count, opcode, is_repeated)


cdef inline void apply_table_with(
    int functions, const Tile* tile, const Instruction* instruction, TableReader* reader, Index count, Opcode opcode,
    bint is_repeated,
) noexcept nogil:
    cdef vec* row_b = get_vector(tile, instruction.b, reader.first)
    cdef Index k, row_stride = instruction.immediate
    cdef vec* targets[LANES]
    cdef Operand rate_factors[LANES]
    cdef GateKinetics kinetics[BLOCK_VECTORS][MAX_TABLE_FUNCTIONS]
    cdef vec values[2 * LANES]
    cdef vec slopes[2 * LANES]
    cdef vec* gate
    cdef vec a, b, x
    cdef int j

    reader.columns = functions if opcode == Opcode.LOOK_UP else <int>(2 * functions)
    for j in range(functions):
        targets[j] = get_vector(tile, reader.table.targets[j], reader.first)
        rate_factors[j] = get_operand(tile, reader.table.rate_factors[j], reader.first)
    for k in range(count):
        read_table(tile, reader, k, values)
        if opcode == Opcode.FACTOR_GATES:
            read_slopes(tile, reader, k, values, slopes)
        for j in range(functions):
            gate = targets[j] + k
            if opcode == Opcode.LOOK_UP:
                gate[0] = values[j]
                continue
            a, b = values[2 * j], values[2 * j + 1]
            if opcode == Opcode.RELAX:
                x = fma(b, gate[0], a)
                gate[0] = fma(b, x, a) if is_repeated else x
            elif opcode == Opcode.RELAX_IMPLICIT:  # in this form an infinite rate gives a fraction of 1
                b = 1.0 - splat(1) / fma(b, get_value(rate_factors[j], k), splat(1))
                x = lerp(gate[0], a, b)
                gate[0] = lerp(x, a, b) if is_repeated else x
            elif opcode == Opcode.RELAX_EXPONENTIAL:  # one loop for all of it would be bound by latency
                kinetics[k][j] = GateKinetics(a, b * get_value(rate_factors[j], k))
            elif opcode == Opcode.COMPUTE_RATES:
                gate[GateRows.work * row_stride] = fma(b, gate[0], a - gate[0])
            elif opcode == Opcode.COMPUTE_SCALED_RATES:
                gate[GateRows.work * row_stride] = (a - gate[0]) * (b * get_value(rate_factors[j], k))
            elif opcode == Opcode.ADD_RATES:
                add_gate_rate(gate, row_stride, a, b, row_b + k)
            elif opcode == Opcode.FACTOR_GATES:
                gate[GateRows.inverse_pivot * row_stride] = x = splat(1) / (row_b[k] + (1.0 - b))
                gate[GateRows.v_sensitivity * row_stride] = fma(slopes[2 * j + 1], gate[0], slopes[2 * j]) * x
    for j in range(functions if opcode == Opcode.RELAX_EXPONENTIAL else 0):
        relax_exponentially(targets[j], &kinetics[0][j], count, is_repeated)


cdef inline void add_gate_rate(vec* gate, Index row_stride, vec a, vec b, vec* inward_current) noexcept nogil:
    cdef vec work = fma(b, gate[0], a) + (gate[GateRows.work * row_stride] - gate[0])
    gate[GateRows.work * row_stride] = work
    inward_current[0] = fma(gate[GateRows.current_weight * row_stride], work, inward_current[0])


cdef inline void read_table(const Tile* tile, const TableReader* reader, Index k, vec* values) noexcept nogil:
    """Fill `values` with each column for a vector of slots, by the fallback where an interval is invalid."""
    cdef const vec* cubics
    cdef const vec* exact
    cdef vec* part
    cdef vec x
    cdef mask is_invalid
    cdef int order, index, j, part_count = (reader.columns + LANES - 1) // LANES
    for order in range(part_count):  # a folded part has the longer latency, so it comes first
        index = <int>(part_count - 1 - order) if is_folded(reader.columns % LANES) else order
        part = values + index * LANES
        for j in range(LANES):
            cubics, x = get_cubics(reader, k, j) + 4 * index, get_argument(reader, k, j)
            if is_folded(reader.columns - index * LANES):
                part[j] = fma(cubics[1], x, cubics[0])
            else:
                part[j] = evaluate_cubic(cubics, x)
        transpose(part)
        for j in range(LANES // 2 if is_folded(reader.columns - index * LANES) else 0):
            part[j] = fma(part[LANES // 2 + j], reader.argument[k] * reader.argument[k], part[j])

    if unlikely_(get_lane_bits(is_nan(values[0]))):
        is_invalid = is_nan(values[0]) & ~is_nan(reader.argument[k])
        exact = evaluate_fallback(tile, reader.table, reader.first + k, reader.argument + k, get_lane_bits(is_invalid))
        for j in range(reader.columns):
            values[j] = select(is_invalid, exact[j], values[j])


cdef inline void read_slopes(
    const Tile* tile, const TableReader* reader, Index k, const vec* values, vec* slopes
) noexcept nogil:
    """Fill `slopes` from the cubics, or by a forward difference from `values` where an interval is invalid."""
    cdef const vec* cubics
    cdef const vec* exact
    cdef vec* part
    cdef vec linear_terms[LANES]
    cdef vec x, v = reader.argument[k]
    cdef mask is_invalid
    cdef int index, j
    for index in range((reader.columns + LANES - 1) // LANES):
        part = slopes + index * LANES
        for j in range(LANES):
            cubics, x = get_cubics(reader, k, j) + 4 * index, get_argument(reader, k, j)
            linear_terms[j] = fma(cubics[1], x, cubics[0])
            part[j] = cubics[1] if is_folded(reader.columns - index * LANES) else evaluate_cubic_slope(cubics, x)
        transpose(part)
        transpose(linear_terms)
        for j in range(LANES // 2 if is_folded(reader.columns - index * LANES) else 0):
            part[j] = fma(fma(part[LANES // 2 + j], v, 2.0 * linear_terms[LANES // 2 + j]), v, part[j])

    if unlikely_(get_lane_bits(is_nan(slopes[0]))):
        is_invalid, reader.argument[k] = is_nan(slopes[0]) & ~is_nan(v), v + DIFFERENCE_STEP
        exact = evaluate_fallback(tile, reader.table, reader.first + k, reader.argument + k, get_lane_bits(is_invalid))
        reader.argument[k] = v
        for j in range(reader.columns):
            slopes[j] = select(is_invalid, (exact[j] - values[j]) * (1 / DIFFERENCE_STEP), slopes[j])


cdef const vec* evaluate_fallback(
    const Tile* tile, const Table* table, Index vector, const vec* argument, int lanes
) noexcept nogil:
    """Return each column in the `lanes` of one vector, from a subinterval's cubic or else from the formula."""
    cdef vec* exact = <vec*>tile.memory + table.fallback_output
    cdef const double* subintervals[LANES]
    cdef bint needs_formula = False
    cdef double x
    cdef int lane, j
    for lane in range(LANES):
        subintervals[lane] = NULL
        if lanes >> lane & 1:
            subintervals[lane] = find_subinterval(tile, table, (<const double*>argument)[lane])
            needs_formula |= not subintervals[lane]
    if needs_formula:
        run_program(tile, table.fallback, vector, 1)
    for lane in range(LANES):
        if subintervals[lane]:
            x = (<const double*>argument)[lane] - (subintervals[lane][0] + subintervals[lane][1]) / 2
            for j in range(table.columns):
                (<double*>(exact + j))[lane] = evaluate_scalar_cubic(subintervals[lane] + 2 + 4 * j, x)
    return exact


cdef inline const double* find_subinterval(const Tile* tile, const Table* table, double x) noexcept nogil:
    """Return the subinterval that contains `x`, or NULL."""
    cdef const double* subinterval = <const double*>(tile.layout.coefficients + table.subintervals)
    cdef Index count = table.n_subintervals, length = 2 + 4 * table.columns
    while count > 1:
        if subinterval[count // 2 * length] <= x:
            subinterval += count // 2 * length
        count -= count // 2
    return subinterval if count and subinterval[0] <= x < subinterval[1] else NULL


cdef inline const vec* get_cubics(const TableReader* reader, Index k, int lane) noexcept nogil:
    cdef size_t pairs = 2 * ((reader.columns + LANES - 1) // LANES) - is_folded(reader.columns % LANES)
    return <const vec*>(reader.coefficients + reader.intervals[k * LANES + lane] * pairs)


cdef inline vec get_argument(const TableReader* reader, Index k, int lane) noexcept nogil:
    return splat((<const double*>reader.argument)[k * LANES + lane])


cdef inline bint try_table_on_one_slot(const Tile* tile, const Instruction* instruction) noexcept nogil:
    """Do `run_table` for the first slot, with the same bits and no transposition. Return False if it cannot."""
    cdef const Table* table = tile.layout.tables + instruction.table
    cdef bint relaxes = instruction.opcode == Opcode.RELAX, finds_rates = instruction.opcode == Opcode.COMPUTE_RATES
    cdef bint adds_rates = instruction.opcode == Opcode.ADD_RATES
    cdef int j
    cdef vec x = splat(first_lane(get_vector(tile, instruction.a, 0)[0]))
    cdef double position = first_lane(rough_log2(x) if table.is_logarithmic else x), a, b, state
    cdef vec values[2]
    cdef vec* target

    position = scalar_fma(position, table.density, table.at_zero)
    if unlikely_(not 0 <= position < table.intervals):
        return False
    if unlikely_(not (instruction.opcode <= Opcode.RELAX or finds_rates or adds_rates)):
        return False
    cdef const vec* cubics = tile.layout.coefficients + table.coefficients + <Index>position * table.stride
    evaluate_interval(cubics, x, <int>table.columns, values)
    if unlikely_(get_lane_bits(is_nan(values[0]))):
        return False
    for j in range(table.functions):
        target = <vec*>tile.memory + table.targets[j].offset
        if relaxes:
            a, b = (<double*>values)[2 * j], (<double*>values)[2 * j + 1]
            state = scalar_fma(b, first_lane(target[0]), a)
            target[0] = splat(scalar_fma(b, state, a) if instruction.immediate == 2 else state)
        elif finds_rates:
            a, b, state = (<double*>values)[2 * j], (<double*>values)[2 * j + 1], first_lane(target[0])
            target[GateRows.work * instruction.immediate] = splat(scalar_fma(b, state, a - state))
        elif adds_rates:
            add_gate_rate(
                target, instruction.immediate, splat((<double*>values)[2 * j]), splat((<double*>values)[2 * j + 1]),
                get_vector(tile, instruction.b, 0),
            )
        else:
            target[0] = splat((<double*>values)[j])
    return True


cdef inline void evaluate_interval(const vec* cubics, vec x, int columns, vec* values) noexcept nogil:
    """Fill the lanes of two vectors of `values` with the columns of one interval at `x`."""
    values[0] = evaluate_columns(cubics, x, columns)
    values[1] = evaluate_columns(cubics + 4, x, columns - LANES) if columns > LANES else values[0]


cdef inline vec evaluate_columns(const vec* cubics, vec x, int columns) noexcept nogil:
    cdef vec linear_terms = fma(cubics[1], x, cubics[0])
    return fma(swap_halves(linear_terms), x * x, linear_terms) if is_folded(columns) else evaluate_cubic(cubics, x)


cdef inline bint is_folded(int remaining_columns) noexcept nogil:
    return LANES >= 4 and 0 < remaining_columns <= LANES // 2


cdef inline vec evaluate_cubic(const vec* coefficients, vec x) noexcept nogil:
    return fma(fma(fma(coefficients[3], x, coefficients[2]), x, coefficients[1]), x, coefficients[0])


cdef inline double evaluate_scalar_cubic(const double* coefficients, double x) noexcept nogil:
    cdef double upper = scalar_fma(coefficients[3], x, coefficients[2])
    return scalar_fma(scalar_fma(upper, x, coefficients[1]), x, coefficients[0])


cdef inline vec evaluate_cubic_slope(const vec* coefficients, vec x) noexcept nogil:
    return fma(fma(3.0 * coefficients[3], x, 2.0 * coefficients[2]), x, coefficients[1])
