# Hines elimination on the tree of junctions that remains after solver.pxi has eliminated the chains.
#
# The argument `simd` is a compile-time constant: true if the lanes hold the members of a batch, and false for the
# scalar arithmetic of a single member.

from .records cimport Edge, JunctionSection, Rows
from .tile cimport Tile
from .vector cimport LANES, Index, first_lane, fma, scalar_fma, splat, vec

cdef enum:  # the fields of a junction, each a number or a vector
    CHILD_CONDUCTANCE  # summed over the eliminated subtrees
    CHILD_CURRENT
    INVERSE_PIVOT
    NEAR_WEIGHT
    SOLUTION  # before back substitution, the solution for a near junction at 0 mV
    JUNCTION_FIELDS


cdef inline vec load_as(const double* address, bint simd) noexcept nogil:
    return (<const vec*>address)[0] if simd else splat(address[0])


cdef inline void store_as(double* address, vec value, bint simd) noexcept nogil:
    if simd:
        (<vec*>address)[0] = value
    else:
        address[0] = first_lane(value)


cdef inline vec multiply_add(vec a, vec b, vec c, bint simd) noexcept nogil:
    """The C compiler reduces all other vector operations to scalar ones by itself."""
    return fma(a, b, c) if simd else splat(scalar_fma(first_lane(a), first_lane(b), first_lane(c)))


cdef inline void add_to(double* address, vec value, bint simd) noexcept nogil:
    store_as(address, load_as(address, simd) + value, simd)


cdef inline double* get_field(double* junctions, Index junction, int field, bint simd) noexcept nogil:
    return junctions + (junction * JUNCTION_FIELDS + field) * (LANES if simd else 1)


cdef inline void eliminate_junctions(const Tile* tile, JunctionSection section, bint factor) noexcept nogil:
    if tile.members == 1:
        eliminate_junctions_as(tile, section, factor, False)
    else:
        eliminate_junctions_as(tile, section, factor, True)


cdef inline void substitute_junctions(const Tile* tile, JunctionSection section, bint extrapolates) noexcept nogil:
    if tile.members == 1:
        substitute_junctions_as(tile, section, extrapolates, False)
    else:
        substitute_junctions_as(tile, section, extrapolates, True)


cdef inline void eliminate_junctions_as(
    const Tile* tile, JunctionSection section, bint factor, bint simd
) noexcept nogil:
    cdef Rows rows = tile.rows
    cdef double* work = tile.junctions
    cdef Edge edge
    cdef vec ground, inverse, near_weight, through, current, v
    cdef Index index

    for index in range(section.tips.start, section.tips.stop):
        edge = tile.layout.tips[index]
        add_to(get_field(work, edge.near, CHILD_CURRENT, simd), load_as(rows.near_current + edge.chain, simd), simd)
        if factor:
            ground = load_as(rows.near_load + edge.chain, simd)
            add_to(get_field(work, edge.near, CHILD_CONDUCTANCE, simd), ground, simd)

    for index in range(section.edges.start, section.edges.stop):
        edge = tile.layout.edges[index]
        if factor:
            ground = load_as(rows.diagonal + edge.slot, simd) + load_as(rows.far_load + edge.chain, simd)
            ground = ground + load_as(get_field(work, index, CHILD_CONDUCTANCE, simd), simd)
            through = load_as(rows.through + edge.chain, simd)
            inverse = splat(1) / (ground + through)
            near_weight = through * inverse
            store_as(get_field(work, index, CHILD_CONDUCTANCE, simd), splat(0), simd)
            store_as(get_field(work, index, INVERSE_PIVOT, simd), inverse, simd)
            store_as(get_field(work, index, NEAR_WEIGHT, simd), near_weight, simd)
            ground = multiply_add(near_weight, ground, load_as(rows.near_load + edge.chain, simd), simd)
            add_to(get_field(work, edge.near, CHILD_CONDUCTANCE, simd), ground, simd)
        else:
            inverse = load_as(get_field(work, index, INVERSE_PIVOT, simd), simd)
            near_weight = load_as(get_field(work, index, NEAR_WEIGHT, simd), simd)

        current = load_as(rows.right + edge.slot, simd) + load_as(rows.far_current + edge.chain, simd)
        v = load_as(rows.v + edge.slot, simd)
        current = multiply_add(load_as(rows.capacity + edge.slot, simd), v, current, simd)
        current = current + load_as(get_field(work, index, CHILD_CURRENT, simd), simd)
        store_as(get_field(work, index, CHILD_CURRENT, simd), splat(0), simd)
        store_as(get_field(work, index, SOLUTION, simd), current * inverse, simd)
        current = multiply_add(near_weight, current, load_as(rows.near_current + edge.chain, simd), simd)
        add_to(get_field(work, edge.near, CHILD_CURRENT, simd), current, simd)


cdef inline void substitute_junctions_as(
    const Tile* tile, JunctionSection section, bint extrapolates, bint simd
) noexcept nogil:
    cdef Rows rows = tile.rows
    cdef double* work = tile.junctions
    cdef Edge edge
    cdef double weight = tile.layout.stage_weight
    cdef vec near_v, v
    cdef Index index

    for index in reversed(range(section.edges.start, section.edges.stop)):
        edge = tile.layout.edges[index]
        near_v = load_as(get_field(work, edge.near, SOLUTION, simd), simd)
        v = load_as(get_field(work, index, SOLUTION, simd), simd)
        v = multiply_add(load_as(get_field(work, index, NEAR_WEIGHT, simd), simd), near_v, v, simd)
        store_as(get_field(work, index, SOLUTION, simd), v, simd)
        store_as(rows.far_v + edge.chain, v, simd)
        store_as(rows.near_v + edge.chain, near_v, simd)
        if extrapolates:
            v = extrapolate(load_as(rows.v + edge.slot, simd), v, weight)
        store_as(rows.v + edge.slot, v, simd)
    for index in range(section.tips.start, section.tips.stop):
        edge = tile.layout.tips[index]
        store_as(rows.near_v + edge.chain, load_as(get_field(work, edge.near, SOLUTION, simd), simd), simd)


cdef inline vec extrapolate(vec v, vec solution, double weight) noexcept nogil:
    return fma(splat(weight), solution, (1 - weight) * v)
