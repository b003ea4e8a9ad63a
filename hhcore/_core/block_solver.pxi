# Hines elimination with two unknowns at each node: the kernel of `BlockTreeSolve`.
#
# As in junctions.pxd, `simd` is a compile-time constant: whether the lanes hold the members of a batch.

from .junctions cimport load_as, multiply_add, store_as
from .records cimport Action, BlockEdge, BlockRows
from .tile cimport Tile
from .vector cimport LANES, Index, splat, vec

cdef struct Pair:
    vec first, second


cdef void solve_blocks(const Tile* tile, const Action* action) noexcept nogil:
    cdef const BlockRows* rows = <const BlockRows*>(tile.layout.operands + action.span.start)
    cdef const BlockEdge* first = <const BlockEdge*>(rows + 1)
    cdef const BlockEdge* root = <const BlockEdge*>(tile.layout.operands + action.span.stop) - 1
    cdef BlockRows factors = rows[0]
    cdef Index member = 0
    if action.source:  # the factors of the transposed matrix are the transposed blocks
        factors.matrix[1], factors.matrix[2] = factors.matrix[2], factors.matrix[1]
    if tile.members == 1:
        if action.index:
            factor_blocks(tile.memory, rows[0], first, root, False)
        substitute_blocks(tile.memory, factors, first, root, False)
    while tile.members > 1 and member < tile.members:
        if action.index:
            factor_blocks(tile.memory + member, rows[0], first, root, True)
        substitute_blocks(tile.memory + member, factors, first, root, True)
        member += LANES


cdef inline void factor_blocks(
    double* memory, BlockRows rows, const BlockEdge* edge, const BlockEdge* root, bint simd
) noexcept nogil:
    """Replace the block S of each subtree by (S + G)⁻¹, and add G (S + G)⁻¹ S to its parent's. G has the links."""
    cdef double* node
    cdef double* parent
    cdef Pair links, top, bottom, column
    cdef vec a, d, scale
    cdef int j
    while edge <= root:
        node, parent = memory + edge.node, memory + edge.parent
        links = load_pair(memory + edge.link, rows.links, simd) if edge < root else Pair(splat(0), splat(0))
        top, bottom = load_pair(node, rows.matrix, simd), load_pair(node, rows.matrix + 2, simd)
        a, d = top.first + links.first, bottom.second + links.second
        scale = splat(1) / multiply_add(a, d, -top.second * bottom.first, simd)
        store_pair(node, rows.matrix, Pair(d * scale, -top.second * scale), simd)
        store_pair(node, rows.matrix + 2, Pair(-bottom.first * scale, a * scale), simd)
        for j in range(2 if edge < root else 0):
            column = Pair(top.second, bottom.second) if j else Pair(top.first, bottom.first)
            column = Pair(
                links.first * multiply_add(d, column.first, -top.second * column.second, simd),
                links.second * multiply_add(a, column.second, -bottom.first * column.first, simd),
            )
            accumulate_product(parent + rows.matrix[j], column.first, scale, simd)
            accumulate_product(parent + rows.matrix[2 + j], column.second, scale, simd)
        edge += 1


cdef inline void substitute_blocks(
    double* memory, BlockRows rows, const BlockEdge* first, const BlockEdge* root, bint simd
) noexcept nogil:
    cdef const BlockEdge* edge = first
    cdef double* node
    cdef double* parent
    cdef Pair links, x
    while edge <= root:
        store_pair(memory + edge.node, rows.result, load_pair(memory + edge.node, rows.right, simd), simd)
        edge += 1
    edge = first
    while edge < root:
        node, parent = memory + edge.node, memory + edge.parent
        links = load_pair(memory + edge.link, rows.links, simd)
        x = multiply_block(node, rows.matrix, load_pair(node, rows.result, simd), simd)
        accumulate_product(parent + rows.result[0], links.first, x.first, simd)
        accumulate_product(parent + rows.result[1], links.second, x.second, simd)
        edge += 1
    node = memory + root.node
    store_pair(node, rows.result, multiply_block(node, rows.matrix, load_pair(node, rows.result, simd), simd), simd)
    while edge > first:
        edge -= 1
        node, parent = memory + edge.node, memory + edge.parent
        links, x = load_pair(memory + edge.link, rows.links, simd), load_pair(parent, rows.result, simd)
        x.first = multiply_add(links.first, x.first, load_as(node + rows.result[0], simd), simd)
        x.second = multiply_add(links.second, x.second, load_as(node + rows.result[1], simd), simd)
        store_pair(node, rows.result, multiply_block(node, rows.matrix, x, simd), simd)


cdef inline Pair load_pair(const double* node, const Index* rows, bint simd) noexcept nogil:
    return Pair(load_as(node + rows[0], simd), load_as(node + rows[1], simd))


cdef inline void store_pair(double* node, const Index* rows, Pair pair, bint simd) noexcept nogil:
    store_as(node + rows[0], pair.first, simd)
    store_as(node + rows[1], pair.second, simd)


cdef inline void accumulate_product(double* address, vec a, vec b, bint simd) noexcept nogil:
    store_as(address, multiply_add(a, b, load_as(address, simd), simd), simd)


cdef inline Pair multiply_block(const double* node, const Index* matrix, Pair x, bint simd) noexcept nogil:
    cdef Pair top = load_pair(node, matrix, simd), bottom = load_pair(node, matrix + 2, simd)
    return Pair(
        multiply_add(top.first, x.first, top.second * x.second, simd),
        multiply_add(bottom.first, x.first, bottom.second * x.second, simd),
    )
