# Runs of instructions with one opcode, as `cpu/bundles.py` schedules them.
#
# A stream of 32-bit words holds the runs. A run is an opcode, a bundle count and an operand count, and then for each
# bundle the offset of its target and those of its operands. With `is_gathered`, an operand has an offset for each lane.
# The last run has the opcode RUN_BUNDLES, and copies the results to their rows.

from libc.stdint cimport uint32_t

from .records cimport Instruction, Opcode
from .tile cimport Tile
from .vector cimport (
    LANES, Index, absolute, at_least, at_most, equal, exp, expm1, exprel, fma, is_nan, less, less_equal, load, log,
    mask_to_number, power, select, splat, sqrt, vec,
)

# from arithmetic.pxi: guarded_fma, positive_sum


cdef void run_bundles(const Tile* tile, const Instruction* instruction, Index first, Index count) noexcept nogil:
    """The streams of the vectors are consecutive, and follow a word that holds the length of one."""
    cdef const uint32_t* length = <const uint32_t*>(tile.layout.bundles + instruction.table)
    cdef Index k
    if instruction.immediate:
        run_stream(tile.memory, length + 1, True)
    else:
        for k in range(first, first + count):
            run_stream(tile.memory, length + 1 + k * length[0], False)


cdef inline void run_stream(double* memory, const uint32_t* words, bint is_gathered) noexcept nogil:
    cdef Opcode opcode = <Opcode>words[0]
    cdef Index index
    while opcode != Opcode.RUN_BUNDLES:
        if opcode == Opcode.MUL:
            words = execute_run(memory, words, Opcode.MUL, 2, is_gathered)
        elif opcode == Opcode.FMA:
            words = execute_run(memory, words, Opcode.FMA, 3, is_gathered)
        elif opcode == Opcode.ADD:
            words = execute_run(memory, words, Opcode.ADD, 2, is_gathered)
        elif opcode == Opcode.SUB:
            words = execute_run(memory, words, Opcode.SUB, 2, is_gathered)
        elif opcode == Opcode.DIV:
            words = execute_run(memory, words, Opcode.DIV, 2, is_gathered)
        elif opcode == Opcode.GUARDED:
            words = execute_run(memory, words, Opcode.GUARDED, 3, is_gathered)
        elif opcode == Opcode.SELECT:
            words = execute_run(memory, words, Opcode.SELECT, 3, is_gathered)
        elif words[2] == 1:
            words = execute_run(memory, words, opcode, 1, is_gathered)
        elif words[2] == 2:
            words = execute_run(memory, words, opcode, 2, is_gathered)
        else:
            words = execute_run(memory, words, opcode, 3, is_gathered)
        opcode = <Opcode>words[0]
    for index in range(words[1]):
        (<vec*>(memory + words[3 + 2 * index]))[0] = (
            splat(memory[words[4 + 2 * index]]) if is_gathered else (<const vec*>(memory + words[4 + 2 * index]))[0]
        )


cdef inline const uint32_t* execute_run(
    double* memory, const uint32_t* words, Opcode opcode, int operand_count, bint is_gathered
) noexcept nogil:
    """Return the start of the next run."""
    cdef Index width = LANES if is_gathered else 1
    cdef const uint32_t* end = words + 3 + words[1] * (1 + operand_count * width)
    cdef vec x[3]
    cdef int j
    words += 3
    while True:
        for j in range(operand_count):
            x[j] = load_operand(memory, words + 1 + j * width, is_gathered)
        (<vec*>(memory + words[0]))[0] = evaluate_opcode(opcode, operand_count, x)
        words += 1 + operand_count * width
        if words == end:
            return end


cdef inline vec load_operand(const double* memory, const uint32_t* offsets, bint is_gathered) noexcept nogil:
    cdef double values[LANES]
    cdef int lane
    if not is_gathered:
        return (<const vec*>(memory + offsets[0]))[0]
    for lane in range(LANES):
        values[lane] = memory[offsets[lane]]
    return load(values)


cdef inline vec evaluate_opcode(Opcode opcode, int operand_count, const vec* x) noexcept nogil:
    """Return the same bits as the interpreter does for the operands `x`."""
    if operand_count == 1:
        if opcode == Opcode.ABS:
            return absolute(x[0])
        elif opcode == Opcode.SQRT:
            return sqrt(x[0])
        elif opcode == Opcode.LOG:
            return log(x[0])
        return x[0]
    if operand_count == 2:
        if opcode == Opcode.ADD:
            return x[0] + x[1]
        elif opcode == Opcode.SUB:
            return x[0] - x[1]
        elif opcode == Opcode.MUL:
            return x[0] * x[1]
        elif opcode == Opcode.DIV:
            return x[0] / x[1]
        elif opcode == Opcode.MIN:
            return select(is_nan(x[1]), x[1], at_most(x[0], x[1]))
        elif opcode == Opcode.MAX:
            return select(is_nan(x[1]), x[1], at_least(x[0], x[1]))
        elif opcode == Opcode.LESS:
            return mask_to_number(less(x[0], x[1]))
        elif opcode == Opcode.LESS_EQUAL:
            return mask_to_number(less_equal(x[0], x[1]))
        elif opcode == Opcode.EQUAL:
            return mask_to_number(equal(x[0], x[1]))
        elif opcode == Opcode.POSITIVE_SUM:
            return positive_sum(x[1], x[0])
        return power(x[0], x[1])
    if opcode == Opcode.FMA:
        return fma(x[0], x[1], x[2])
    elif opcode == Opcode.GUARDED:
        return guarded_fma(x[0], x[1], x[2])
    elif opcode == Opcode.SELECT:
        return select(equal(x[0], splat(0)), x[2], x[1])
    elif opcode == Opcode.EXP:
        return exp(fma(x[0], x[1], x[2]))
    elif opcode == Opcode.EXPM1:
        return expm1(fma(x[0], x[1], x[2]))
    return exprel(fma(x[0], x[1], x[2]))
