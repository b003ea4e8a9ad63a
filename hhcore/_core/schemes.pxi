# The step of a kinetic scheme: (D - h Q) w = D y, and then y <- y + D (w - y).
#
# w is the mean occupancy over the step. States are eliminated as nodes of the cable are: a pivot is the column sum
# of the remaining matrix plus the outgoing rates, so nothing is subtracted and the total is conserved at any rates.

from .records cimport UNROLLED_VECTORS, Instruction, Product, Scheme, SchemeLink, SchemeState, Span
from .tile cimport Tile, get_vector
from .vector cimport Index, at_least, fma, splat, vec

cdef const double FAST = 5.0  # a state whose exit rate times the step exceeds this is stepped by backward Euler


cdef void advance_scheme(const Tile* tile, const Instruction* instruction, Index first, Index count) noexcept nogil:
    cdef Index k = advance_groups(tile, instruction, Span(first, first + count), UNROLLED_VECTORS)
    k = advance_groups(tile, instruction, Span(k, first + count), 3)
    advance_groups(tile, instruction, Span(k, first + count), 1)


cdef inline Index advance_groups(const Tile* tile, const Instruction* instruction, Span span, int width) noexcept nogil:
    """Advance the vectors of `span` that form whole groups of `width`, and return the first remaining one."""
    cdef const Scheme* scheme = tile.layout.schemes + instruction.table
    cdef Index _, k = span.start
    while k + width <= span.stop:
        factor_scheme(tile, scheme, k, width)
        for _ in range(instruction.immediate):
            if scheme.second_order:
                solve_scheme(tile, scheme, k, width, True)
            else:
                solve_scheme(tile, scheme, k, width, False)
        k += width
    return k


cdef inline vec compute_extra_weight(vec exit_rate) noexcept nogil:
    """Return D - 1."""
    cdef vec slowness = at_least(fma(exit_rate, exit_rate * (-1 / (FAST * FAST)), splat(1)), splat(0))
    return slowness * slowness


cdef inline void factor_scheme(const Tile* tile, const Scheme* scheme, Index k, int width) noexcept nogil:
    cdef vec* scratch = <vec*>tile.memory
    cdef const SchemeState* state
    cdef const SchemeLink* link
    cdef vec total[UNROLLED_VECTORS]
    cdef vec pivot[UNROLLED_VECTORS]
    cdef Index index, other
    cdef int j

    for index in range(scheme.states.start, scheme.states.stop):
        state = tile.layout.scheme_states + index
        for j in range(width):
            pivot[j] = splat(1)
        if scheme.second_order:
            sum_products(tile, state.exit_rates, k, width, total)
            for j in range(width):
                scratch[state.extra_weight + j] = total[j] = compute_extra_weight(total[j])
                pivot[j] = pivot[j] + total[j]
        add_products(tile, state.column_updates, k, width, pivot)
        for j in range(width):
            scratch[state.column_sum + j] = pivot[j]

        for other in range(state.links.start, state.links.stop):
            link = tile.layout.scheme_links + other
            sum_products(tile, link.forward, k, width, total)
            for j in range(width):
                scratch[link.forward_rate + j] = total[j]
                pivot[j] = pivot[j] + total[j]
        for j in range(width):
            pivot[j] = splat(1) / pivot[j]
            scratch[state.inverse + j] = pivot[j]
        for other in range(state.links.start, state.links.stop):
            link = tile.layout.scheme_links + other
            sum_products(tile, link.backward, k, width, total)
            for j in range(width):
                scratch[link.backward_ratio + j] = total[j] * pivot[j]


cdef inline void solve_scheme(
    const Tile* tile, const Scheme* scheme, Index k, int width, bint is_second_order
) noexcept nogil:
    cdef vec* scratch = <vec*>tile.memory
    cdef const SchemeState* state
    cdef const SchemeLink* link
    cdef vec* occupancy
    cdef const vec* extra_weight
    cdef vec total[UNROLLED_VECTORS]
    cdef Index index, other
    cdef int j

    for index in range(scheme.states.start, scheme.states.stop):
        state = tile.layout.scheme_states + index
        occupancy, extra_weight = get_vector(tile, state.occupancy, k), scratch + state.extra_weight
        for j in range(width):
            total[j] = fma(extra_weight[j], occupancy[j], occupancy[j]) if is_second_order else occupancy[j]
        add_products(tile, state.right_updates, k, width, total)
        for j in range(width):
            scratch[state.solution + j] = total[j] * scratch[state.inverse + j]

    for index in reversed(range(scheme.states.start, scheme.states.stop)):
        state = tile.layout.scheme_states + index
        occupancy = get_vector(tile, state.occupancy, k)
        for j in range(width):
            total[j] = scratch[state.solution + j]
        for other in range(state.links.start, state.links.stop):
            link = tile.layout.scheme_links + other
            for j in range(width):
                total[j] = fma(scratch[link.backward_ratio + j], scratch[link.neighbour + j], total[j])
        for j in range(width):
            scratch[state.solution + j] = total[j]
            if is_second_order:
                total[j] = fma(scratch[state.extra_weight + j], total[j] - occupancy[j], total[j])
            occupancy[j] = total[j]


cdef inline void sum_products(const Tile* tile, Span products, Index k, int width, vec* total) noexcept nogil:
    cdef int j
    for j in range(width):
        total[j] = splat(0)
    add_products(tile, products, k, width, total)


cdef inline void add_products(const Tile* tile, Span products, Index k, int width, vec* total) noexcept nogil:
    cdef const Product* product = tile.layout.products + products.start
    cdef const Product* end = tile.layout.products + products.stop
    cdef const vec* a
    cdef const vec* b
    cdef int j
    while product < end:
        a, b = get_vector(tile, product.a, k), get_vector(tile, product.b, k)
        for j in range(width):
            total[j] = fma(a[j], b[j], total[j])
        product += 1
