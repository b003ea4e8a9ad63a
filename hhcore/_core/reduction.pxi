# Weighted sums of sampled values, so that a probe needs no trace for each compartment.

from libc.string cimport memcpy, memset

from .records cimport RecordingPlan
from .tile cimport Tile
from .vector cimport LANES, Index, fma, load, splat, vec

cdef enum:
    BLOCK_ROWS = 4  # of a product, held in registers together. For a tile they are samples, which share a weight's load
    BLOCK_LENGTH = 96  # the terms of a product that are summed while their operands are in the L1 cache

cdef struct MatrixProduct:  # totals (row_count, width) += matrix (row_count, length) @ columns (length, width)
    const double* matrix
    const double* columns
    double* totals
    Index row_count, length, width  # `width` is a multiple of LANES


cdef inline bint has_samples(const Tile* tile) noexcept nogil:
    return tile.recording.n_traces or tile.recording.sum_count


cdef inline Index count_samples(const Tile* tile) noexcept nogil:
    cdef Index step_count = tile.recording.last_step - tile.recording.first_step
    return (step_count + tile.recording.stride - 1) // tile.recording.stride + 1


cdef inline double* get_sums(const Tile* tile, Index member, Index row) noexcept nogil:
    """Return the samples of one sum of the batch's `member`."""
    cdef const RecordingPlan* recording = &tile.recording
    return recording.samples + recording.first_sum + (member * recording.sum_count + row) * count_samples(tile)


cdef inline double* get_summands(const Tile* tile, Index lane, Index row) noexcept nogil:
    """Each lane has BLOCK_ROWS rows, for as many consecutive samples."""
    return tile.summand_values + (lane * BLOCK_ROWS + row) * tile.recording.n_summands


cdef void reduce_tile(const Tile* tile, Index sample) noexcept nogil:
    """It must be called for each sample of a run in turn."""
    cdef Index lane, row = sample % BLOCK_ROWS
    for lane in range(tile.active_members):
        gather_summands(tile, lane, row)
        if row + 1 == BLOCK_ROWS or sample + 1 == count_samples(tile):
            store_sums(tile, lane, tile.first_member + lane, sample - row, row + 1)


cdef inline void gather_summands(const Tile* tile, Index lane, Index row) noexcept nogil:
    cdef const double* memory = tile.memory + lane
    cdef const Index* offsets = tile.recording.summands
    cdef double* values = get_summands(tile, lane, row)
    cdef Index index
    for index in range(tile.recording.n_summands):
        values[index] = memory[offsets[index]]


cdef void store_sums(const Tile* tile, Index lane, Index member, Index first_sample, Index row_count) noexcept nogil:
    """Multiply the first rows of the summands of `lane` by the weights of the batch's `member`."""
    cdef const RecordingPlan* recording = &tile.recording
    cdef Index index, row, width = recording.weight_width, sample_count = count_samples(tile)
    cdef const double* weights = recording.weights + member * recording.weight_stride
    cdef const double* values = get_summands(tile, lane, 0)
    cdef double* sums = get_sums(tile, member, 0) + first_sample
    memset(tile.sum_values, 0, row_count * width * sizeof(double))
    multiply_blocks(MatrixProduct(values, weights, tile.sum_values, row_count, recording.n_summands, width))
    for index in range(recording.sum_count):
        for row in range(row_count):
            sums[index * sample_count + row] = tile.sum_values[row * width + index]


def add_matrix_products(const double[:, :, ::1] matrices, const double[:, :, ::1] columns, double[:, :, ::1] totals):
    """Add `matrices @ columns` to `totals`. One matrix may serve all. The last axis must be a multiple of LANES."""
    cdef Index count = totals.shape[0], row_count = totals.shape[1], width = totals.shape[2], length = columns.shape[1]
    cdef const double* matrix
    cdef Index index
    if (
        matrices.shape[0] not in (1, count) or (matrices.shape[1], matrices.shape[2]) != (row_count, length)
        or (columns.shape[0], columns.shape[2]) != (count, width) or width % LANES
    ):
        raise ValueError("the shapes of matrices, columns and totals do not match")
    with nogil:
        for index in range(count):
            matrix = &matrices[min(index, matrices.shape[0] - 1), 0, 0]
            multiply_blocks(
                MatrixProduct(matrix, &columns[index, 0, 0], &totals[index, 0, 0], row_count, length, width)
            )


cdef void multiply_blocks(MatrixProduct product) noexcept nogil:
    """Unlike BLAS, it sums each element in an order that depends only on `product.length`."""
    cdef Index block, row_block, pair, vector_count = product.width // LANES
    for block in range((product.length + BLOCK_LENGTH - 1) // BLOCK_LENGTH):
        for row_block in range((product.row_count + BLOCK_ROWS - 1) // BLOCK_ROWS):
            for pair in range(vector_count // 2):
                add_block_product(&product, block * BLOCK_LENGTH, row_block * BLOCK_ROWS, 2 * pair * LANES, 2)
            if vector_count % 2:
                add_block_product(&product, block * BLOCK_LENGTH, row_block * BLOCK_ROWS, product.width - LANES, 1)


cdef inline void add_block_product(
    const MatrixProduct* product, Index first_term, Index first_row, Index first_column, int vector_count
) noexcept nogil:
    cdef const double* columns = product.columns + first_column
    cdef const double* rows[BLOCK_ROWS]
    cdef double* total
    cdef vec sums[BLOCK_ROWS][2]
    cdef vec value
    cdef Index term, width = product.width
    cdef int j, k
    for j in range(BLOCK_ROWS):
        rows[j] = product.matrix + min(first_row + j, product.row_count - 1) * product.length
        sums[j][0] = sums[j][1] = splat(0)
    for term in range(first_term, min(first_term + BLOCK_LENGTH, product.length)):
        for j in range(BLOCK_ROWS):
            for k in range(vector_count):
                sums[j][k] = fma(splat(rows[j][term]), load(columns + term * width + k * LANES), sums[j][k])
    for j in range(BLOCK_ROWS):
        for k in range(vector_count if first_row + j < product.row_count else 0):
            total = product.totals + (first_row + j) * width + first_column + k * LANES
            value = load(total) + sums[j][k]
            memcpy(total, &value, sizeof(vec))
