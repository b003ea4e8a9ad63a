# Fitting the cubics of a table, with a block of intervals in the lanes.
#
# A rule has nodes in units of an interval's radius, and weights that give the cubic from the samples there. The direct
# rule has six nodes within each interval. The stencil rule shares its samples between neighbors, so it needs only the
# centers and the ends of adjacent intervals; its error includes sixth differences, which reveal any loss of smoothness.

from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from .records cimport BLOCK
from .vector cimport LANES, Index, absolute, at_least, fma, is_nan, load, select, splat, transpose, vec

# from evaluator.pxi: FormulaEvaluator, align_to_vector, copy_padded
# from formulas.pxi: BLOCK_VECTORS, run_program
# from tables.pxi: evaluate_cubic

cdef enum:
    DIRECT_NODES = 6
    STENCIL_NODES = 5  # the first three are within the interval
    STENCIL_REACH = 2  # the neighbors on each side whose centers it reads
    STENCIL_VECTORS = (2 * STENCIL_REACH + LANES - 1) // LANES  # that hold those neighbors
    SAMPLE_STRIDE = (DIRECT_NODES + 1) * BLOCK

cdef struct FitBlock:
    Index count, vector_count
    bint has_extra_point
    const double* rule
    double* samples  # for each output, a block for each node, or a block of centers and a block of lower ends
    vec* columns  # of the table, for each column and vector
    vec intervals[4][BLOCK_VECTORS]  # center, radius, origin and extra point
    vec inverse_radii[BLOCK_VECTORS]
    vec inverse_scales[BLOCK_VECTORS]  # of the current output
    vec errors[BLOCK_VECTORS]


def fit_cubics(
    FormulaEvaluator evaluator, const double[:, ::1] intervals, const double[:, ::1] rule,
    const double[::1] scale_floors, bint are_updates, const Index[:, ::1] indices, double[:, ::1] coefficients,
    double[::1] errors, double error_limit, Index max_failures
):
    """Fit a cubic to each output of `evaluator` on each interval, and check it against the samples.

    The rows of `intervals` are the centers, the radii, the origins of the powers and, optionally, one more point to
    check. The first row of `rule` has the nodes, and the next four their weights for each power. Coefficient `power`
    of `output` goes to column `indices[output, power]` of `coefficients`, whose rows must be whole vectors. `errors`
    are relative to the largest sample plus the output's item of `scale_floors`, and NaN where there is no value.
    With `are_updates`, the outputs are pairs (A, 1 - B) that share one scale, and A and B are stored.

    Return False, with the work incomplete, once more than `max_failures` errors exceed `error_limit`.
    """
    cdef Index output, index, first = 0, failure_count = 0, sample_count = evaluator.output_count * SAMPLE_STRIDE
    cdef bint is_stencil = rule.shape[1] == STENCIL_NODES, is_second
    cdef FitBlock block
    cdef void* allocation = calloc(sample_count + coefficients.shape[1] * BLOCK + LANES, sizeof(double))
    if not allocation:
        raise MemoryError
    block.samples, block.rule = <double*>align_to_vector(allocation), &rule[0, 0]
    block.columns, block.has_extra_point = <vec*>(block.samples + sample_count), intervals.shape[0] > 3

    while first < intervals.shape[1] and failure_count <= max_failures:
        load_intervals(&block, intervals, first, is_stencil)
        sample_outputs(&block, evaluator, is_stencil)
        for output in range(evaluator.output_count):
            is_second = are_updates and output % 2
            if not is_second:
                find_inverse_scales(&block, output, output + are_updates, scale_floors[output], is_stencil)
            if is_stencil:
                fit_output(&block, output, &indices[output, 0], is_second, True)
            else:
                fit_output(&block, output, &indices[output, 0], is_second, False)
        store_columns(&block, &coefficients[first, 0], coefficients.shape[1])
        for index in range(block.count):
            errors[first + index] = (<double*>block.errors)[index]
            failure_count += errors[first + index] > error_limit
        first += block.count
    free(allocation)
    return failure_count <= max_failures


cdef void load_intervals(FitBlock* block, const double[:, ::1] intervals, Index first, bint is_stencil) noexcept:
    """For the stencil, take only intervals of one radius, and leave room for the neighbors."""
    cdef Index row, k
    block.count = min(<Index>BLOCK - STENCIL_VECTORS * LANES * is_stencil, intervals.shape[1] - first)
    while is_stencil and intervals[1, first + block.count - 1] != intervals[1, first]:
        block.count -= 1
    for row in range(intervals.shape[0]):
        block.vector_count = copy_padded(<double*>block.intervals[row], &intervals[row, first], block.count)
    for k in range(block.vector_count):
        block.inverse_radii[k], block.errors[k] = splat(1) / block.intervals[1][k], splat(0)


cdef void sample_outputs(FitBlock* block, FormulaEvaluator evaluator, bint is_stencil) noexcept:
    cdef Index vector_count = block.vector_count + is_stencil * STENCIL_VECTORS
    cdef double center = (<double*>block.intervals[0])[0], radius = (<double*>block.intervals[1])[0]
    cdef Index row, output, k
    for row in range(2 if is_stencil else DIRECT_NODES + block.has_extra_point):
        for k in range(vector_count * LANES if is_stencil else 0):
            evaluator.arguments[k] = center + radius * (2 * <int>(k - STENCIL_REACH) - <int>row)
        for k in range(0 if is_stencil else vector_count):
            (<vec*>evaluator.arguments)[k] = get_node(block, row, k)
        run_program(&evaluator.tile, evaluator.body, 0, vector_count)
        for output in range(evaluator.output_count):
            memcpy(
                block.samples + output * SAMPLE_STRIDE + row * BLOCK, evaluator.outputs + output * BLOCK,
                vector_count * sizeof(vec),
            )


cdef inline vec get_node(const FitBlock* block, Index node, Index k) noexcept nogil:
    if node == DIRECT_NODES:
        return block.intervals[3][k]
    return fma(block.intervals[1][k], splat(block.rule[node]), block.intervals[0][k])


cdef inline vec get_stencil_sample(const FitBlock* block, Index output, int radii, Index k) noexcept nogil:
    """Return the sample at so many `radii` from the centers."""
    cdef Index shifted = radii + 2 * STENCIL_REACH
    return load(block.samples + output * SAMPLE_STRIDE + shifted % 2 * BLOCK + (shifted + 1) // 2 + k * LANES)


cdef inline vec get_node_sample(const FitBlock* block, Index output, int node, Index k, bint is_stencil) noexcept nogil:
    if is_stencil:  # its nodes are 0, -1, 1, -2, 2
        return get_stencil_sample(block, output, <int>(-(node + 1) // 2 if node % 2 else node // 2), k)
    return load(block.samples + output * SAMPLE_STRIDE + node * BLOCK + k * LANES)


cdef inline vec get_sixth_difference(const FitBlock* block, Index output, int middle, Index k) noexcept nogil:
    cdef vec pairs[4]
    cdef int j
    for j in range(4):
        pairs[j] = get_stencil_sample(block, output, middle - j, k) + get_stencil_sample(block, output, middle + j, k)
    return fma(splat(15), pairs[1], pairs[3]) - fma(splat(6), pairs[2], 10.0 * pairs[0])


cdef inline vec propagating_max(vec a, vec b) noexcept nogil:
    """Return NaN where either is NaN."""
    return select(is_nan(b), b, at_least(a, b))


cdef void find_inverse_scales(
    FitBlock* block, Index output, Index partner, double floor, bint is_stencil
) noexcept nogil:
    cdef vec largest
    cdef Index k
    cdef int node
    for k in range(block.vector_count):
        largest = splat(0)
        for node in range(3 if is_stencil else DIRECT_NODES):
            largest = at_least(largest, absolute(get_node_sample(block, output, node, k, is_stencil)))
            largest = at_least(largest, absolute(get_node_sample(block, partner, node, k, is_stencil)))
        block.inverse_scales[k] = splat(1) / (largest + floor)


cdef inline void fit_output(
    FitBlock* block, Index output, const Index* indices, bint stores_complement, bint is_stencil
) noexcept nogil:
    """Set the four `block.columns` at `indices` for one output, or for 1 minus it, and update `block.errors`."""
    cdef int power, lowest, node, node_count = STENCIL_NODES if is_stencil else DIRECT_NODES
    cdef vec cubic[4]
    cdef vec scale, value, error
    cdef Index k
    for k in range(block.vector_count):
        scale, error = splat(1), splat(0)
        for power in range(4):
            value = splat(0)
            for node in range(node_count):
                value = fma(
                    splat(block.rule[(1 + power) * node_count + node]),
                    get_node_sample(block, output, node, k, is_stencil), value,
                )
            cubic[power], scale = value * scale, scale * block.inverse_radii[k]
        for lowest in range(3):  # Taylor shift from the center to the origin
            for power in reversed(range(lowest, 3)):
                cubic[power] = fma(block.intervals[2][k] - block.intervals[0][k], cubic[power + 1], cubic[power])

        # A NaN at any node reaches every residual, so the last residual has any NaN.
        for node in range(3 if is_stencil else DIRECT_NODES + block.has_extra_point):
            value = evaluate_cubic(cubic, get_node(block, node, k) - block.intervals[2][k])
            error = at_least(absolute(value - get_node_sample(block, output, node, k, is_stencil)), error)
        if is_stencil:
            error += absolute(get_sixth_difference(block, output, -1, k))
            error += absolute(get_sixth_difference(block, output, 1, k))
        block.errors[k] = propagating_max(block.errors[k], error * block.inverse_scales[k])
        for power in range(4):
            value = splat(power == 0) - cubic[power] if stores_complement else cubic[power]
            block.columns[indices[power] * BLOCK_VECTORS + k] = value


cdef void store_columns(const FitBlock* block, double* rows, Index row_size) noexcept nogil:
    cdef vec square[LANES]
    cdef Index k, group, lane
    for k in range(block.vector_count):
        for group in range(row_size // LANES):
            for lane in range(LANES):
                square[lane] = block.columns[(group * LANES + lane) * BLOCK_VECTORS + k]
            transpose(square)
            for lane in range(LANES):
                if k * LANES + lane < block.count:
                    memcpy(rows + (k * LANES + lane) * row_size + group * LANES, square + lane, sizeof(vec))
