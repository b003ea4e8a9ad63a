# The arithmetic instructions, which cost less than a load and a store.
#
# A sequence of them runs on UNROLLED_VECTORS at a time, and each result stays in registers for the next.

from .records cimport ACCUMULATOR, UNROLLED_VECTORS, Instruction, Opcode
from .tile cimport Tile, get_vector
from .vector cimport (
    Index, absolute, at_least, at_most, equal, fma, get_lane_bits, is_nan, less, less_equal, select, splat, sqrt,
    mask_to_number, unlikely_, vec,
)

cdef enum:
    GUARD_GROUP_SIZE = 4  # vectors that share one test for NaN

cdef const double NEGLIGIBLE = 1e-200
cdef const double TRACE = 1e-30  # mM; the concentration of an empty pool


cdef inline bint is_arithmetic(const Instruction* instruction) noexcept nogil:
    return instruction.opcode <= Opcode.LERP_TWICE


cdef const Instruction* run_arithmetic(
    const Tile* tile, const Instruction* start, const Instruction* end, Index first, Index count
) noexcept nogil:
    """Run from `start` to `end` or to the first instruction that is not arithmetic, and return that one."""
    cdef const Instruction* next_instruction = end
    while count >= UNROLLED_VECTORS:
        next_instruction = run_arithmetic_unrolled(tile, start, end, first, UNROLLED_VECTORS)
        first, count = first + UNROLLED_VECTORS, count - UNROLLED_VECTORS
    if count & 4:
        next_instruction, first = run_arithmetic_unrolled(tile, start, end, first, 4), first + 4
    if count & 2:
        next_instruction, first = run_arithmetic_unrolled(tile, start, end, first, 2), first + 2
    if count & 1:
        next_instruction = run_arithmetic_unrolled(tile, start, end, first, 1)
    return next_instruction


cdef inline const Instruction* run_arithmetic_unrolled(
    const Tile* tile, const Instruction* instruction, const Instruction* end, Index k, int width
) noexcept nogil:
    cdef vec accumulators[UNROLLED_VECTORS]
    cdef vec* row
    cdef int j
    for j in range(width):
        accumulators[j] = splat(0)
    while True:
        if instruction.a.offset != ACCUMULATOR:
            row = get_vector(tile, instruction.a, k)
            for j in range(width):
                accumulators[j] = row[j]
        apply_arithmetic(tile, instruction, k, width, accumulators)
        if instruction.target.offset != ACCUMULATOR:
            row = get_vector(tile, instruction.target, k)
            for j in range(width):
                row[j] = accumulators[j]
        instruction += 1
        if instruction == end or not is_arithmetic(instruction):
            return instruction


cdef inline void apply_arithmetic(
    const Tile* tile, const Instruction* instruction, Index k, int width, vec* a
) noexcept nogil:
    """The result overwrites `a`."""
    cdef const vec* b = get_vector(tile, instruction.b, k)
    cdef const vec* c = get_vector(tile, instruction.c, k)
    cdef int j

    if instruction.opcode == Opcode.COPY:
        pass
    elif instruction.opcode == Opcode.ADD:
        for j in range(width):
            a[j] = a[j] + b[j]
    elif instruction.opcode == Opcode.SUB:
        for j in range(width):
            a[j] = a[j] - b[j]
    elif instruction.opcode == Opcode.SUB_REVERSED:
        for j in range(width):
            a[j] = b[j] - a[j]
    elif instruction.opcode == Opcode.MUL:
        for j in range(width):
            a[j] = a[j] * b[j]
    elif instruction.opcode == Opcode.DIV:
        for j in range(width):
            a[j] = a[j] / b[j]
    elif instruction.opcode == Opcode.DIV_REVERSED:
        for j in range(width):
            a[j] = b[j] / a[j]
    elif instruction.opcode == Opcode.FMA:
        for j in range(width):
            a[j] = fma(a[j], b[j], c[j])
    elif instruction.opcode == Opcode.FMA_ACCUMULATE:
        for j in range(width):
            a[j] = fma(b[j], c[j], a[j])
    elif instruction.opcode == Opcode.GUARDED:
        apply_guarded_fma(a, a, b, c, width)
    elif instruction.opcode == Opcode.GUARDED_ACCUMULATE:
        apply_guarded_fma(a, b, c, a, width)
    elif instruction.opcode == Opcode.MIN:
        for j in range(width):
            a[j] = select(is_nan(b[j]), b[j], at_most(a[j], b[j]))
    elif instruction.opcode == Opcode.MAX:
        for j in range(width):
            a[j] = select(is_nan(b[j]), b[j], at_least(a[j], b[j]))
    elif instruction.opcode == Opcode.LESS:
        for j in range(width):
            a[j] = mask_to_number(less(a[j], b[j]))
    elif instruction.opcode == Opcode.LESS_EQUAL:
        for j in range(width):
            a[j] = mask_to_number(less_equal(a[j], b[j]))
    elif instruction.opcode == Opcode.EQUAL:
        for j in range(width):
            a[j] = mask_to_number(equal(a[j], b[j]))
    elif instruction.opcode == Opcode.SELECT:
        for j in range(width):
            a[j] = select(equal(a[j], splat(0)), c[j], b[j])
    elif instruction.opcode == Opcode.ABS:
        for j in range(width):
            a[j] = absolute(a[j])
    elif instruction.opcode == Opcode.SQRT:
        for j in range(width):
            a[j] = sqrt(a[j])
    elif instruction.opcode == Opcode.FLUSHED:
        for j in range(width):
            a[j] = select(less(absolute(a[j]), splat(NEGLIGIBLE)), splat(0), a[j])
    elif instruction.opcode == Opcode.POSITIVE_SUM:
        for j in range(width):
            a[j] = positive_sum(b[j], a[j])
    elif instruction.opcode == Opcode.LERP:
        c = get_vector(tile, instruction.target, k)
        for j in range(width):
            a[j] = lerp(c[j], b[j], a[j])
    elif instruction.opcode == Opcode.LERP_TWICE:
        c = get_vector(tile, instruction.target, k)
        for j in range(width):
            a[j] = lerp(lerp(c[j], b[j], a[j]), b[j], a[j])


cdef inline vec guarded_fma(vec a, vec b, vec c) noexcept nogil:
    return select(equal(a, splat(0)) | equal(b, splat(0)), c, fma(a, b, c))


cdef inline void apply_guarded_fma(vec* results, const vec* a, const vec* b, const vec* c, int width) noexcept nogil:
    """Apply `guarded_fma`, which differs from `fma` only where that gives NaN."""
    cdef vec sums[GUARD_GROUP_SIZE]
    cdef vec total = splat(0)
    cdef int group, j, k, group_size = min(width, <int>GUARD_GROUP_SIZE)
    for group in range(width // group_size):
        for j in range(group_size):
            k = group * group_size + j
            sums[j] = fma(a[k], b[k], c[k])
            total = total + sums[j] if j else sums[j]
        if unlikely_(get_lane_bits(is_nan(total))):
            for j in range(group_size):
                k = group * group_size + j
                sums[j] = guarded_fma(a[k], b[k], c[k])
        for j in range(group_size):
            results[group * group_size + j] = sums[j]


cdef inline vec positive_sum(vec level, vec change) noexcept nogil:
    """Return level + change, or level / (1 - x + x²) where x = change / level is negative, with one division."""
    cdef vec padded_level = level + TRACE, square = padded_level * padded_level, decrease = at_most(change, splat(0))
    return fma(level, square / fma(decrease, decrease - padded_level, square), at_least(change, splat(0)) + TRACE)


cdef inline vec lerp(vec state, vec target, vec fraction) noexcept nogil:
    return fma(fraction, target - state, state)
