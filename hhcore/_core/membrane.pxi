# The kernels of `OhmicSum` and `PointStep`: the sum of the channels' currents, and the step of a point neuron's V.

from .records cimport SUMMED_VECTORS, Current, Patch, Span
from .tile cimport Tile, get_vector
from .vector cimport Index, fma, vec

# from formulas.pxi: BLOCK_VECTORS, run_on_block

cdef enum SumMode:  # what is done with the summed currents
    STORE_FOR_SOLVER
    EULER_STEP
    SECOND_ORDER_STEP

cdef struct Quotient:
    vec numerator, denominator


cdef inline void sum_currents(
    const Tile* tile, const Patch* patch, Index k, int width, vec* conductance, vec* source
) noexcept nogil:
    """Compute the total conductance, and the current at V = 0, of `width` vectors of `patch` from vector `k`."""
    cdef vec* memory = <vec*>tile.memory + k
    cdef const Current* current
    cdef const vec* gbar
    cdef const vec* reversal
    cdef vec g[SUMMED_VECTORS]
    cdef Index index, factor
    cdef int j

    for j in range(width):
        conductance[j] = (<vec*>tile.rows.shunt)[patch.vectors.start + k + j]
        source[j] = (<vec*>tile.rows.source)[patch.vectors.start + k + j]
    if patch.has_remainder:
        for j in range(width):
            conductance[j] = conductance[j] + get_vector(tile, patch.remainder_shunt, k)[j]
            source[j] = source[j] + get_vector(tile, patch.remainder_source, k)[j]
    for index in range(patch.currents.start, patch.currents.stop):
        current = tile.layout.currents + index
        gbar, reversal = get_vector(tile, current.gbar, k), get_vector(tile, current.reversal, k)
        for j in range(width):
            g[j] = gbar[j]
        for factor in range(current.factors.start, current.factors.stop):
            multiply_by_power(g, memory + tile.layout.factors[factor], 1, width)
        if current.power == 1:
            multiply_by_power(g, memory + current.gate, 1, width)
        elif current.power == 2:
            multiply_by_power(g, memory + current.gate, 2, width)
        elif current.power == 3:
            multiply_by_power(g, memory + current.gate, 3, width)
        elif current.power == 4:
            multiply_by_power(g, memory + current.gate, 4, width)
        for j in range(width):
            conductance[j] = conductance[j] + g[j]
            source[j] = fma(g[j], reversal[j], source[j])
        if current.output >= 0:
            for j in range(width):
                memory[current.output + j] = g[j]


cdef inline void multiply_by_power(vec* product, const vec* gate, int exponent, int width) noexcept nogil:
    cdef vec square
    cdef int j
    for j in range(width):
        square = gate[j] * gate[j]
        if exponent % 2:
            product[j] = product[j] * gate[j]
        if exponent > 1:
            product[j] = product[j] * (square * square if exponent == 4 else square)


cdef inline Quotient compute_point_change(
    const Tile* tile, vec v, vec conductance, vec source, vec capacity, bint second_order
) noexcept nogil:
    """Return the change of V in isopotential slots: the fused `PointStep`."""
    cdef vec inward = fma(-conductance, v, source), total = capacity + conductance
    if not second_order:
        return Quotient(inward, total)
    cdef vec linear = conductance + tile.layout.numerator_linear * capacity
    cdef vec numerator = fma(linear, conductance, tile.layout.numerator_constant * capacity * capacity)
    return Quotient(inward * numerator, total * total * total)


cdef inline void process_vectors(const Tile* tile, const Patch* patch, Index k, int width, SumMode mode) noexcept nogil:
    cdef Index first = patch.vectors.start + k
    cdef vec* v = <vec*>tile.rows.v + first
    cdef const vec* capacity = <vec*>tile.rows.capacity + first
    cdef vec conductance[SUMMED_VECTORS]
    cdef vec source[SUMMED_VECTORS]
    cdef Quotient changes[SUMMED_VECTORS]
    cdef bint second_order = mode == SECOND_ORDER_STEP
    cdef int j

    sum_currents(tile, patch, k, width, conductance, source)
    for j in range(width):
        if mode == STORE_FOR_SOLVER:
            (<vec*>tile.rows.diagonal)[first + j], (<vec*>tile.rows.right)[first + j] = conductance[j], source[j]
        else:
            changes[j] = compute_point_change(tile, v[j], conductance[j], source[j], capacity[j], second_order)
    for j in range(0 if mode == STORE_FOR_SOLVER else width):  # the divisions come last, so that they block nothing
        v[j] = v[j] + changes[j].numerator / changes[j].denominator


cdef inline void process_block(const Tile* tile, const Patch* patch, Index k, Index stop, SumMode mode) noexcept nogil:
    while k + SUMMED_VECTORS <= stop:
        process_vectors(tile, patch, k, SUMMED_VECTORS, mode)
        k += SUMMED_VECTORS
    while k < stop:
        process_vectors(tile, patch, k, 1, mode)
        k += 1


cdef void dispatch_block(const Tile* tile, const Patch* patch, Index first, Index stop, bint steps_v) noexcept nogil:
    """Each mode is passed as a constant, so that the compiler specializes the loops."""
    if not steps_v:
        process_block(tile, patch, first, stop, STORE_FOR_SOLVER)
    elif tile.layout.second_order:
        process_block(tile, patch, first, stop, SECOND_ORDER_STEP)
    else:
        process_block(tile, patch, first, stop, EULER_STEP)


cdef inline void sum_patch_currents(const Tile* tile, Index index, Span program, bint steps_v) noexcept nogil:
    """Run `program` and then sum the currents, one block at a time while it is in the cache."""
    cdef const Patch* patch = tile.layout.patches + index
    cdef Index k = 0, stop, vectors = patch.vectors.stop - patch.vectors.start
    while k < vectors:
        stop = min(k + BLOCK_VECTORS, vectors)
        run_on_block(tile, program, k, stop - k)
        dispatch_block(tile, patch, k, stop, steps_v)
        k = stop
