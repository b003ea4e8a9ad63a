# The step of `schemes.pxi` for a chain or a ladder, whose transitions join states at most two indices apart.
#
# The elimination then reaches only the next two states, so what it passes on stays in registers.

from .records cimport BAND_ROW_COUNT, BAND_VECTORS, BandRows, BandState, Instruction, ScaledRow, Scheme, Span
from .tile cimport Tile, get_vector
from .vector cimport Index, fma, splat, vec

# from formulas.pxi: BLOCK_VECTORS
# from schemes.pxi: compute_extra_weight


cdef void advance_banded_scheme(
    const Tile* tile, const Instruction* instruction, Index first, Index count
) noexcept nogil:
    cdef Span vectors = Span(first, first + count)
    if tile.layout.schemes[instruction.table].second_order:
        advance_band_vectors(tile, instruction, vectors, True)
    else:
        advance_band_vectors(tile, instruction, vectors, False)


cdef inline void advance_band_vectors(
    const Tile* tile, const Instruction* instruction, Span vectors, bint is_second_order
) noexcept nogil:
    vectors.start = advance_band_groups(tile, instruction, vectors, BAND_VECTORS, is_second_order)
    vectors.start = advance_band_groups(tile, instruction, vectors, 2, is_second_order)
    advance_band_groups(tile, instruction, vectors, 1, is_second_order)


cdef inline Index advance_band_groups(
    const Tile* tile, const Instruction* instruction, Span vectors, int width, bint is_second_order
) noexcept nogil:
    """Advance the `vectors` that form whole groups of `width`, and return the first remaining one."""
    cdef const Scheme* scheme = tile.layout.schemes + instruction.table
    cdef const BandState* states = tile.layout.band_states + scheme.states.start
    cdef vec* scratch = <vec*>tile.memory + scheme.band_scratch
    cdef Index _, k = vectors.start, state_count = scheme.states.stop - scheme.states.start
    while k + width <= vectors.stop:
        load_band_rates(tile, states, state_count, scratch, k, width, is_second_order)
        factor_band(state_count, scratch, width, is_second_order)
        for _ in range(instruction.immediate):
            solve_band(tile, states, state_count, scratch, k, width, is_second_order)
        k += width
    return k


cdef inline void load_band_rates(
    const Tile* tile, const BandState* states, Index state_count, vec* rows, Index k, int width, bint is_second_order
) noexcept nogil:
    cdef const double* constants = tile.memory
    cdef const double* temporaries = <const double*>(<vec*>tile.memory + k % <size_t>BLOCK_VECTORS)
    cdef vec exit_rate[BAND_VECTORS]
    cdef vec next_exit_rate[BAND_VECTORS]
    cdef vec near, far, from_near, from_far
    cdef BandState state
    cdef Index index
    cdef int j
    for j in range(width):
        exit_rate[j] = next_exit_rate[j] = splat(0)
    for index in range(state_count):
        state = states[index]
        for j in range(width):
            rows[BandRows.to_near * width + j] = near = scale_row(constants, temporaries, state.to_near, j)
            rows[BandRows.to_far * width + j] = far = scale_row(constants, temporaries, state.to_far, j)
            rows[BandRows.from_near * width + j] = from_near = scale_row(constants, temporaries, state.from_near, j)
            rows[BandRows.from_far * width + j] = from_far = scale_row(constants, temporaries, state.from_far, j)
            if is_second_order:
                rows[BandRows.extra_weight * width + j] = compute_extra_weight(exit_rate[j] + (near + far))
                exit_rate[j], next_exit_rate[j] = next_exit_rate[j] + from_near, from_far
        rows += BAND_ROW_COUNT * width


cdef inline vec scale_row(const double* constants, const double* temporaries, ScaledRow rate, int j) noexcept nogil:
    return (<const vec*>(constants + rate.factor))[0] * (<const vec*>(temporaries + rate.row))[j]


cdef inline void factor_band(Index state_count, vec* rows, int width, bint is_second_order) noexcept nogil:
    """Add the fill-in to the rates, and divide those from later states by the pivot."""
    cdef vec column_sum[BAND_VECTORS]
    cdef vec next_column_sum[BAND_VECTORS]
    cdef vec forward_fill[BAND_VECTORS]
    cdef vec backward_fill[BAND_VECTORS]
    cdef vec total, near, far, inverse, from_near, from_far
    cdef Index _
    cdef int j
    for j in range(width):
        column_sum[j] = next_column_sum[j] = splat(1)
        forward_fill[j] = backward_fill[j] = splat(0)
    for _ in range(state_count):
        for j in range(width):
            total = column_sum[j] + rows[BandRows.extra_weight * width + j] if is_second_order else column_sum[j]
            near, far = rows[BandRows.to_near * width + j] + forward_fill[j], rows[BandRows.to_far * width + j]
            inverse = splat(1) / (total + (near + far))
            from_near = (rows[BandRows.from_near * width + j] + backward_fill[j]) * inverse
            from_far = rows[BandRows.from_far * width + j] * inverse
            column_sum[j] = fma(from_near, total, next_column_sum[j])
            next_column_sum[j] = fma(from_far, total, splat(1))
            forward_fill[j], backward_fill[j] = from_near * far, from_far * near
            rows[BandRows.inverse * width + j], rows[BandRows.to_near * width + j] = inverse, near
            rows[BandRows.from_near * width + j], rows[BandRows.from_far * width + j] = from_near, from_far
        rows += BAND_ROW_COUNT * width


cdef inline void solve_band(
    const Tile* tile, const BandState* states, Index state_count, vec* rows, Index k, int width, bint is_second_order
) noexcept nogil:
    cdef vec near[BAND_VECTORS]
    cdef vec far[BAND_VECTORS]
    cdef vec* occupancy
    cdef vec x
    cdef Index index
    cdef int j

    for j in range(width):  # what the eliminated states add to the right sides of the next two
        near[j] = far[j] = splat(0)
    for index in range(state_count):
        occupancy = get_vector(tile, states[index].occupancy, k)
        for j in range(width):
            x = occupancy[j]
            if is_second_order:
                x = fma(rows[BandRows.extra_weight * width + j], x, x)
            rows[BandRows.solution * width + j] = x = (x + near[j]) * rows[BandRows.inverse * width + j]
            near[j], far[j] = fma(rows[BandRows.to_near * width + j], x, far[j]), rows[BandRows.to_far * width + j] * x
        rows += BAND_ROW_COUNT * width

    for j in range(width):  # the solutions of the next two states
        near[j] = far[j] = splat(0)
    for index in reversed(range(state_count)):
        rows -= BAND_ROW_COUNT * width
        occupancy = get_vector(tile, states[index].occupancy, k)
        for j in range(width):
            x = fma(rows[BandRows.from_far * width + j], far[j], rows[BandRows.solution * width + j])
            x = fma(rows[BandRows.from_near * width + j], near[j], x)
            near[j], far[j] = x, near[j]
            occupancy[j] = fma(rows[BandRows.extra_weight * width + j], x - occupancy[j], x) if is_second_order else x
