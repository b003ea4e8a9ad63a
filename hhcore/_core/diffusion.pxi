# The solves of diffusion: a `TreeSolve` with links of its own, and a `BlockTreeSolve` of any size.
#
# As in junctions.pxd, `simd` is a compile-time constant: whether the lanes hold the members of a batch.

from .junctions cimport add_to, load_as, multiply_add, store_as
from .records cimport Action, BlockEdge, Edge, LinkedRows
from .tile cimport Tile
from .vector cimport LANES, Index, splat, vec

# from solver.pxi: back_substitute, eliminate_right_side, factor_and_eliminate

cdef const double MIN_FAR_WEIGHT = 1e-150  # a smaller one is set to zero, since subnormal products are slow


cdef void solve_linked_rows(const Tile* tile, const Action* action) noexcept nogil:
    """Run the solver of the cable equation on a copy of `tile` that points at other rows and other factors."""
    cdef const LinkedRows* rows = <const LinkedRows*>(tile.layout.operands + action.span.start)
    cdef const Index* solver_rows = <const Index*>(rows + 1)
    cdef Tile view = tile[0]
    cdef Index index
    for index in range(tile.layout.n_rows):
        (<double**>&view.rows)[index] = tile.memory + solver_rows[index]
    view.rows.partial, view.junctions = tile.rows.partial, tile.memory + rows.junctions
    if action.index:
        factor_linked_rows(&view, tile.memory + rows.diagonal)
    else:
        eliminate_right_side(&view)
    view.rows.v = tile.memory + rows.result
    back_substitute(&view)


cdef void factor_linked_rows(const Tile* view, const double* diagonal) noexcept nogil:
    cdef Edge edge
    cdef Index index, lane
    for index in range(view.slots):
        view.rows.diagonal[index] = diagonal[index]
    for index in range(view.layout.n_edges):
        edge = view.layout.edges[index]
        for lane in range(1 if view.members == 1 else LANES):  # a chain of no nodes has only `through`
            view.rows.far_link[edge.chain + lane] = view.rows.link[edge.slot + lane]
            view.rows.through[edge.chain + lane] = view.rows.link[edge.slot + lane]
    factor_and_eliminate(view)
    for index in range(view.slots):
        if view.rows.far_weight[index] < MIN_FAR_WEIGHT:
            view.rows.far_weight[index] = 0


cdef void solve_large_blocks(const Tile* tile, const Action* action) noexcept nogil:
    cdef Index size = action.vectors, member = 0
    cdef const Index* rows = tile.layout.operands + action.span.start
    cdef const BlockEdge* first = <const BlockEdge*>(rows + size * (size + 3))
    cdef const BlockEdge* root = <const BlockEdge*>(tile.layout.operands + action.span.stop) - 1
    cdef vec* scratch = <vec*>(tile.memory + action.target)
    if tile.members == 1:
        if action.index:
            factor_large_blocks(tile.memory, rows, size, first, root, scratch, False)
        substitute_large_blocks(tile.memory, rows, size, first, root, scratch, False)
    while tile.members > 1 and member < tile.members:
        if action.index:
            factor_large_blocks(tile.memory + member, rows, size, first, root, scratch, True)
        substitute_large_blocks(tile.memory + member, rows, size, first, root, scratch, True)
        member += LANES


cdef inline void factor_large_blocks(
    double* memory, const Index* rows, Index size, const BlockEdge* edge, const BlockEdge* root, vec* scratch, bint simd
) noexcept nogil:
    """As `factor_blocks`. `scratch` holds two blocks."""
    cdef const Index* links = rows + size * size
    cdef vec* inverse = scratch + size * size
    cdef vec total
    cdef Index i, j, k
    while edge <= root:
        for k in range(size * size):
            inverse[k] = scratch[k] = load_as(memory + edge.node + rows[k], simd)
        for i in range(size if edge < root else 0):
            inverse[i * size + i] = inverse[i * size + i] + load_as(memory + edge.link + links[i], simd)
        invert_block(inverse, size)
        for k in range(size * size):
            store_as(memory + edge.node + rows[k], inverse[k], simd)
        for i in range(size if edge < root else 0):
            for j in range(size):
                total = splat(0)
                for k in range(size):
                    total = multiply_add(inverse[i * size + k], scratch[k * size + j], total, True)
                total = total * load_as(memory + edge.link + links[i], simd)
                add_to(memory + edge.parent + rows[i * size + j], total, simd)
        edge += 1


cdef inline void invert_block(vec* block, Index size) noexcept nogil:
    """Gauss-Jordan elimination in place. It does not pivot, since a short enough step makes the diagonal dominant."""
    cdef vec* pivot_row
    cdef vec scale
    cdef Index i, j, k
    for k in range(size):
        pivot_row = block + k * size
        scale, pivot_row[k] = splat(1) / pivot_row[k], splat(1)
        for j in range(size):
            pivot_row[j] = pivot_row[j] * scale
        for i in range(size):
            if i != k:
                scale, block[i * size + k] = -block[i * size + k], splat(0)
                for j in range(size):
                    block[i * size + j] = multiply_add(scale, pivot_row[j], block[i * size + j], True)


cdef inline void substitute_large_blocks(
    double* memory, const Index* rows, Index size, const BlockEdge* first, const BlockEdge* root, vec* x, bint simd
) noexcept nogil:
    """It overwrites the right side."""
    cdef const Index* links = rows + size * size
    cdef const Index* right = links + size
    cdef const Index* result = right + size
    cdef const BlockEdge* edge = first
    cdef vec link, product
    cdef Index i
    while edge < root:
        for i in range(size):
            x[i] = load_as(memory + edge.node + right[i], simd)
        for i in range(size):
            link = load_as(memory + edge.link + links[i], simd)
            product = multiply_row(memory + edge.node, rows, i, size, x, simd)
            add_to(memory + edge.parent + right[i], link * product, simd)
        edge += 1
    while edge >= first:
        for i in range(size):
            x[i] = load_as(memory + edge.node + right[i], simd)
            if edge < root:
                link = load_as(memory + edge.link + links[i], simd)
                x[i] = multiply_add(link, load_as(memory + edge.parent + result[i], simd), x[i], simd)
        for i in range(size):
            store_as(memory + edge.node + result[i], multiply_row(memory + edge.node, rows, i, size, x, simd), simd)
        edge -= 1


cdef inline vec multiply_row(
    const double* node, const Index* matrix, Index row, Index size, const vec* x, bint simd
) noexcept nogil:
    cdef vec total = splat(0)
    cdef Index k
    for k in range(size):
        total = multiply_add(load_as(node + matrix[row * size + k], simd), x[k], total, simd)
    return total
