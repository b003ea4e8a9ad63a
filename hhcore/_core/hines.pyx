"""The Hines solve for complex admittances: many systems on one tree, in linear time."""

from libc.stdint cimport int64_t


def factor(const int64_t[::1] parents, const double[:, ::1] coupling, double complex[:, ::1] diagonal):
    """Replace each node's admittance to ground by its pivot, for every row of `diagonal`.

    Node i is joined to `parents[i]` < i by `coupling[row, i]`; node 0 is the root. All rows may share one
    row of `coupling`.
    """
    cdef Py_ssize_t row, is_shared = coupling.shape[0] == 1
    _check_tree(parents, coupling, diagonal)
    with nogil:
        for row in range(diagonal.shape[0]):
            _factor(parents.shape[0], &parents[0], &coupling[0 if is_shared else row, 0], &diagonal[row, 0])


def solve(
    const int64_t[::1] parents,
    const double[:, ::1] coupling,
    const double complex[:, ::1] pivots,
    double complex[:, ::1] currents,
):
    """Replace the currents into the nodes by the potentials they cause, given the pivots from `factor`."""
    cdef Py_ssize_t row, is_shared = coupling.shape[0] == 1
    _check_tree(parents, coupling, pivots)
    if currents.shape[0] != pivots.shape[0] or currents.shape[1] != pivots.shape[1]:
        raise ValueError("currents and pivots must have the same shape")
    with nogil:
        for row in range(pivots.shape[0]):
            _solve(
                parents.shape[0],
                &parents[0],
                &coupling[0 if is_shared else row, 0],
                &pivots[row, 0],
                &currents[row, 0],
            )


def invert_diagonal(const int64_t[::1] parents, const double[:, ::1] coupling, double complex[:, ::1] pivots):
    """Replace the pivots from `factor` by the diagonal of the inverse matrix: each node's input impedance."""
    cdef Py_ssize_t row, node, is_shared = coupling.shape[0] == 1
    cdef double complex reciprocal, attenuation
    _check_tree(parents, coupling, pivots)
    with nogil:
        for row in range(pivots.shape[0]):
            pivots[row, 0] = _compute_reciprocal(pivots[row, 0])
            for node in range(1, parents.shape[0]):
                reciprocal = _compute_reciprocal(pivots[row, node])
                attenuation = coupling[0 if is_shared else row, node] * reciprocal
                pivots[row, node] = reciprocal + attenuation * attenuation * pivots[row, parents[node]]


cdef int _check_tree(
    const int64_t[::1] parents, const double[:, ::1] coupling, const double complex[:, ::1] diagonal
) except -1:
    cdef Py_ssize_t node, nodes = parents.shape[0]
    if nodes == 0 or coupling.shape[1] != nodes or diagonal.shape[1] != nodes:
        raise ValueError("parents must not be empty, and coupling and diagonal need a column for each node")
    if coupling.shape[0] != 1 and coupling.shape[0] != diagonal.shape[0]:
        raise ValueError("coupling needs one row, or one for each system")
    for node in range(1, nodes):
        if not 0 <= parents[node] < node:
            raise ValueError(f"node {node} must come after its parent")
    return 0


cdef void _factor(
    Py_ssize_t nodes, const int64_t* parents, const double* coupling, double complex* diagonal
) noexcept nogil:
    cdef Py_ssize_t node
    cdef double complex subtree
    for node in range(nodes - 1, 0, -1):
        # As admittances in series: g - g² / pivot would cancel where the coupling g is strong.
        subtree = diagonal[node]
        diagonal[node] = subtree + coupling[node]
        diagonal[parents[node]] = (
            diagonal[parents[node]] + coupling[node] * subtree * _compute_reciprocal(diagonal[node])
        )


cdef void _solve(
    Py_ssize_t nodes,
    const int64_t* parents,
    const double* coupling,
    const double complex* pivots,
    double complex* values,
) noexcept nogil:
    cdef Py_ssize_t node
    for node in range(nodes - 1, 0, -1):
        if values[node] != 0:  # nonzero only between an electrode and the root
            values[node] = values[node] * _compute_reciprocal(pivots[node])
            values[parents[node]] = values[parents[node]] + coupling[node] * values[node]
    values[0] = values[0] * _compute_reciprocal(pivots[0])
    for node in range(1, nodes):
        values[node] = values[node] + coupling[node] * _compute_reciprocal(pivots[node]) * values[parents[node]]


cdef inline double complex _compute_reciprocal(double complex z) noexcept nogil:
    """Return 1 / z without the rescaling of C's complex division, which admittances never need."""
    cdef double scale = 1 / (z.real * z.real + z.imag * z.imag)
    cdef double complex result = 0
    result.real = z.real * scale
    result.imag = -z.imag * scale
    return result


def factor_double(const int64_t[::1] parents, const double[:, ::1] links, double complex[:, ::1] factors):
    """As `factor`, for a double cable whose unknowns are V and the potential w across the myelin.

    A row of `links` has the inside's couplings and then the layer's. A row of `factors` has the symmetric 2x2 block of
    each node: all entries of V, all of w, and all off-diagonal ones. It receives the two pivots and their multiplier.
    """
    cdef Py_ssize_t row, node, n = _check_double_tree(parents, links, factors)
    cdef double complex a, b, c, inverse, multiplier, second, first_w, second_w, first_sum, second_sum
    cdef double inside, layer
    with nogil:
        for row in range(factors.shape[0]):
            for node in range(n - 1, -1, -1):
                a, c, b = factors[row, node], factors[row, n + node], factors[row, 2 * n + node]
                inside, layer = links[row, node], links[row, n + node]
                inverse = _compute_reciprocal(a + inside)
                multiplier = (b + inside) * inverse
                second = c + layer + (inside * (a - b - b) - b * b) * inverse  # in this form `inside` does not cancel
                factors[row, node], factors[row, n + node], factors[row, 2 * n + node] = a + inside, second, multiplier
                if node:  # the solutions (V, w) for the two columns of the subtree's block give the parent's load
                    second = _compute_reciprocal(second)
                    first_w, second_w = (b - multiplier * a) * second, (c - multiplier * b) * second
                    first_sum = a * inverse + (first_w - multiplier * first_w)
                    second_sum = b * inverse + (second_w - multiplier * second_w)
                    factors[row, parents[node]] += inside * first_sum
                    factors[row, n + parents[node]] += inside * second_sum + layer * second_w
                    factors[row, 2 * n + parents[node]] += inside * second_sum


def solve_double(
    const int64_t[::1] parents,
    const double[:, ::1] links,
    const double complex[:, ::1] factors,
    double complex[:, ::1] values,
):
    """As `solve`, with the result of `factor_double`. A row of `values` has the entries of V and then those of w."""
    cdef Py_ssize_t row, node, parent, n = _check_double_tree(parents, links, factors)
    cdef double complex v, w, inside, layer
    if values.shape[0] != factors.shape[0] or values.shape[1] != 2 * n:
        raise ValueError("values needs a row for each system, and two columns for each node")
    with nogil:
        for row in range(factors.shape[0]):
            for node in range(n - 1, -1, -1):
                v, w = _solve_block(&factors[row, node], n, values[row, node], values[row, n + node])
                values[row, node], values[row, n + node] = v, w
                if node:
                    inside = links[row, node] * (v + w)
                    values[row, parents[node]] += inside
                    values[row, n + parents[node]] += inside + links[row, n + node] * w
            for node in range(1, n):
                parent = parents[node]
                inside = links[row, node] * (values[row, parent] + values[row, n + parent])
                layer = links[row, n + node] * values[row, n + parent]
                v, w = _solve_block(&factors[row, node], n, inside, inside + layer)
                values[row, node] += v
                values[row, n + node] += w


cdef Py_ssize_t _check_double_tree(
    const int64_t[::1] parents, const double[:, ::1] links, const double complex[:, ::1] factors
) except -1:
    """Return the number of nodes."""
    cdef Py_ssize_t nodes = parents.shape[0]
    if links.shape[0] != factors.shape[0] or links.shape[1] != 2 * nodes or factors.shape[1] != 3 * nodes:
        raise ValueError("links and factors need a row for each system, and two and three columns for each node")
    _check_tree(parents, links[:, :nodes], factors[:, :nodes])
    return nodes


cdef inline (double complex, double complex) _solve_block(
    const double complex* factors, Py_ssize_t stride, double complex first, double complex second
) noexcept nogil:
    cdef double complex w = (second - factors[2 * stride] * first) * _compute_reciprocal(factors[stride])
    return first * _compute_reciprocal(factors[0]) - factors[2 * stride] * w, w
