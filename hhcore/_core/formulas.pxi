# The interpreter of formulas: a register machine in which each instruction runs over a block of slots.

from libc cimport math
from libc.stdint cimport uint32_t

from .records cimport BLOCK, Instruction, Opcode, Row, Span
from .tile cimport Tile, is_one_slot, get_vector
from .vector cimport LANES, Index, equal, exp, expm1, exprel, fma, get_lane_bits, log, power, splat, vec

# from arithmetic.pxi: run_arithmetic, run_arithmetic_unrolled, is_arithmetic
# from banded_schemes.pxi: advance_banded_scheme
# from bundles.pxi: run_bundles
# from sampling.pxi: draw_binomials, draw_random
# from schemes.pxi: advance_scheme
# from tables.pxi: reads_table, run_table, try_table_on_one_slot

cdef enum:
    BLOCK_VECTORS = BLOCK // LANES

cdef struct Operand:
    const vec* first
    Index stride  # 0 for a constant


cdef inline Operand get_operand(const Tile* tile, Row row, Index first) noexcept nogil:
    return Operand(get_vector(tile, row, first), row.mask & 1)


cdef inline vec get_value(Operand row, Index k) noexcept nogil:
    return row.first[k * row.stride]


cdef void run_program(const Tile* tile, Span program, Index first, Index count) noexcept nogil:
    """Run on `count` vectors of a patch from `first`, all within one block."""
    interpret_program(tile, program, first, count, False)


cdef void run_on_one_slot(const Tile* tile, Span program) noexcept nogil:
    """Run on the membrane of a single point neuron. The other lanes are padding."""
    interpret_program(tile, program, 0, 1, True)


cdef inline void run_on_block(const Tile* tile, Span program, Index first, Index count) noexcept nogil:
    """Do `run_program` on a membrane, with the faster loop if it has one slot."""
    if program.start == program.stop:
        return
    if is_one_slot(tile):
        run_on_one_slot(tile, program)
    else:
        run_program(tile, program, first, count)


cdef inline void interpret_program(
    const Tile* tile, Span program, Index first, Index count, bint is_single
) noexcept nogil:
    cdef const Instruction* instruction = tile.layout.instructions + program.start
    cdef const Instruction* end = tile.layout.instructions + program.stop
    cdef uint32_t intervals[BLOCK]
    while instruction < end:
        if is_arithmetic(instruction):
            if is_single:
                instruction = run_arithmetic_unrolled(tile, instruction, end, 0, 1)
            else:
                instruction = run_arithmetic(tile, instruction, end, first, count)
            continue
        if reads_table(instruction):
            if not is_single:
                run_table(tile, instruction, first, count, intervals, False)
            elif not try_table_on_one_slot(tile, instruction):
                run_table(tile, instruction, first, count, intervals, True)
        elif instruction.opcode == Opcode.ADVANCE_SCHEME:
            advance_scheme(tile, instruction, first, count)
        elif instruction.opcode == Opcode.ADVANCE_BANDED_SCHEME:
            advance_banded_scheme(tile, instruction, first, count)
        elif instruction.opcode == Opcode.RUN_BUNDLES:
            run_bundles(tile, instruction, first, count)
        elif instruction.opcode == Opcode.BINOMIAL:
            draw_binomials(tile, instruction, first, count)
            instruction += 1
        elif instruction.opcode == Opcode.RANDOM:
            draw_random(tile, instruction, first, count)
            instruction += 1
        elif instruction.opcode == Opcode.SKIP_IF_ZERO:
            if is_all_zero(get_operand(tile, instruction.a, first), count):
                instruction += instruction.immediate
        elif instruction.opcode == Opcode.REPEAT_UNLESS_ZERO:
            if not is_all_zero(get_operand(tile, instruction.a, first), count):
                instruction -= instruction.immediate + 1
        else:
            apply_function(tile, instruction, first, count)
        instruction += 1


cdef inline void run_program_in_blocks(const Tile* tile, Span program, Index vectors) noexcept nogil:
    cdef Index k = 0
    while k < vectors and program.start < program.stop:
        run_program(tile, program, k, min(<Index>BLOCK_VECTORS, vectors - k))
        k += BLOCK_VECTORS


cdef inline bint is_all_zero(Operand row, Index count) noexcept nogil:
    cdef Index k
    for k in range(count):
        if get_lane_bits(~equal(get_value(row, k), splat(0))):
            return False
    return True


cdef void apply_by_lane(double (*function)(double) noexcept nogil, Operand row, vec* out, Index count) noexcept nogil:
    """Apply a scalar function that is too rare in models to have a vector version."""
    cdef Index k, lane
    for k in range(count):
        for lane in range(LANES):
            (<double*>(out + k))[lane] = function((<const double*>(row.first + k * row.stride))[lane])


cdef void apply_function(const Tile* tile, const Instruction* instruction, Index first, Index count) noexcept nogil:
    cdef vec* out = get_vector(tile, instruction.target, first)
    cdef Operand a = get_operand(tile, instruction.a, first)
    cdef Operand b = get_operand(tile, instruction.b, first)
    cdef Operand c = get_operand(tile, instruction.c, first)
    cdef Index k

    if instruction.opcode == Opcode.LOG:
        for k in range(count):
            out[k] = log(get_value(a, k))
    elif instruction.opcode == Opcode.POW:
        for k in range(count):
            out[k] = power(get_value(a, k), get_value(b, k))
    elif instruction.opcode == Opcode.SIN:
        apply_by_lane(math.sin, a, out, count)
    elif instruction.opcode == Opcode.COS:
        apply_by_lane(math.cos, a, out, count)
    elif instruction.opcode == Opcode.ATAN:
        apply_by_lane(math.atan, a, out, count)
    elif instruction.opcode == Opcode.FLOOR:
        apply_by_lane(math.floor, a, out, count)
    elif instruction.opcode == Opcode.EXP:
        for k in range(count):
            out[k] = exp(fma(get_value(a, k), get_value(b, k), get_value(c, k)))
    elif instruction.opcode == Opcode.EXPM1:
        for k in range(count):
            out[k] = expm1(fma(get_value(a, k), get_value(b, k), get_value(c, k)))
    elif instruction.opcode == Opcode.EXPREL:
        for k in range(count):
            out[k] = exprel(fma(get_value(a, k), get_value(b, k), get_value(c, k)))
