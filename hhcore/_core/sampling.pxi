# The kernels of `Random`, `Binomial` and `LoadIndices`.
#
# A binomial draw makes passes over a list of the vectors of a block that are still undecided. The iterations of a pass
# are independent, and the list shrinks without a branch, so little time is lost to latency or to misprediction.

from .records cimport COUNTER_BITS, MAX_ATTEMPTS, MIN_REJECTION_MEAN, Action, Instruction
from .tile cimport Tile, get_vector
from .vector cimport (
    LANES, NAN, Index, absolute, at_least, at_most, draw_four_uniforms, equal, exp, get_lane_bits, less, less_equal,
    log, mask, mask_to_number, select, splat, sqrt, vec,
)

# from formulas.pxi: BLOCK_VECTORS, Operand, get_operand, get_value

cdef enum:
    TERMS_PER_PASS = 3  # of an inversion
    MAX_TERMS = 160  # below MIN_REJECTION_MEAN, a larger count has a probability under 1e-50

cdef struct BinomialVector:
    vec n, p  # p is at most 1/2
    vec count
    vec mass, excess, odds  # of an inversion: the last term, and the uniform number less the sum of the terms


cdef void load_indices(const Tile* tile, const Action* action) noexcept nogil:
    cdef const Index* rows = tile.layout.operands + action.span.start
    cdef Index slot = 0, position = 0, lane, member
    while slot < action.vectors * LANES:
        for lane in range(tile.members):
            member = tile.batch.first_member + tile.first_member + min(lane, tile.active_members - 1)
            tile.memory[rows[0] + slot], tile.memory[rows[1] + slot] = member >> 32, <unsigned int>member
            tile.memory[rows[2] + slot] = position
            slot += 1
        position += 1


cdef void draw_random(const Tile* tile, const Instruction* instruction, Index first, Index count) noexcept nogil:
    cdef Operand key = get_operand(tile, instruction.a, first), counter = get_operand(tile, instruction.b, first)
    cdef vec* outputs[4]
    cdef vec uniforms[4]
    cdef Index k, word
    outputs[0], outputs[1] = get_vector(tile, instruction[1].target, first), get_vector(tile, instruction[1].a, first)
    outputs[2], outputs[3] = get_vector(tile, instruction[1].b, first), get_vector(tile, instruction[1].c, first)
    for k in range(count):
        draw_four_uniforms(get_value(key, k), get_value(counter, k), instruction.immediate, uniforms)
        for word in range(4):
            outputs[word][k] = uniforms[word]


cdef void draw_binomials(const Tile* tile, const Instruction* instruction, Index first, Index count) noexcept nogil:
    cdef Operand trials = get_operand(tile, instruction.a, first)
    cdef Operand probability = get_operand(tile, instruction.b, first)
    cdef Operand uniform = get_operand(tile, instruction.c, first)
    cdef vec* out = get_vector(tile, instruction.target, first)
    cdef BinomialVector vectors[BLOCK_VECTORS]
    cdef Index inverted[BLOCK_VECTORS]
    cdef Index k, inverted_count = 0
    cdef int large_lanes = 0
    cdef vec mean
    cdef mask is_large, is_inverted

    for k in range(count):
        vectors[k].n = get_value(trials, k)
        vectors[k].p = at_least(at_most(get_value(probability, k), 1.0 - get_value(probability, k)), splat(0))
        mean = vectors[k].n * vectors[k].p
        vectors[k].count = select(less_equal(splat(0), mean), splat(0), splat(NAN))
        is_large = less_equal(splat(MIN_REJECTION_MEAN), mean)
        is_inverted = less(1.0 - mean, get_value(uniform, k)) & ~is_large  # the probability of 0 is at least 1 - mean
        vectors[k].excess = select(is_inverted, get_value(uniform, k), splat(0))
        inverted[inverted_count] = k
        inverted_count += get_lane_bits(is_inverted) != 0
        large_lanes |= get_lane_bits(is_large)
    sample_by_inversion(vectors, inverted, inverted_count)
    if large_lanes:
        sample_by_rejection(tile, instruction, first, vectors, count)
    for k in range(count):
        out[k] = select(less(splat(0.5), get_value(probability, k)), vectors[k].n - vectors[k].count, vectors[k].count)


cdef inline void sample_by_inversion(BinomialVector* vectors, Index* pending, Index pending_count) noexcept nogil:
    cdef BinomialVector* x
    cdef vec inverses[TERMS_PER_PASS]
    cdef vec q, remaining
    cdef Index index, term, kept_count
    cdef double first_term = 0

    for index in range(pending_count):
        x = vectors + pending[index]
        q = 1.0 - x.p
        x.mass, x.odds = x.n * (log(q) + ((1.0 - q) - x.p)), x.p / q
    for index in range(pending_count):
        x = vectors + pending[index]
        x.mass = exp(x.mass)
        x.excess -= x.mass
    while pending_count and first_term < MAX_TERMS:
        for term in range(TERMS_PER_PASS):
            inverses[term] = splat(1 / (first_term + term + 1))
        kept_count = 0
        for index in range(pending_count):
            x = vectors + pending[index]
            remaining = x.n - first_term
            for term in range(TERMS_PER_PASS):
                x.count += mask_to_number(less(splat(0), x.excess))
                x.mass *= (remaining - <double>term) * (x.odds * inverses[term])
                x.excess -= x.mass
            pending[kept_count] = pending[index]
            kept_count += get_lane_bits(less(splat(0), x.excess)) != 0
        pending_count, first_term = kept_count, first_term + TERMS_PER_PASS


cdef void sample_by_rejection(
    const Tile* tile, const Instruction* instruction, Index first, BinomialVector* vectors, Index count
) noexcept nogil:
    """The lanes with a large mean are packed into full vectors for each attempt."""
    cdef Operand key = get_operand(tile, instruction[1].a, first), counter = get_operand(tile, instruction[1].b, first)
    cdef Index pending[BLOCK_VECTORS * LANES]
    cdef vec operands[4]
    cdef vec uniforms[4]
    cdef vec candidates
    cdef Index k, lane, start, slot, kept_count, pending_count = 0, attempt = 1
    cdef int lanes

    for k in range(count):
        lanes = get_lane_bits(less_equal(splat(MIN_REJECTION_MEAN), vectors[k].n * vectors[k].p))
        for lane in range(LANES):
            pending[pending_count] = k * LANES + lane
            pending_count += lanes >> lane & 1
    while pending_count and attempt <= MAX_ATTEMPTS:
        kept_count = start = 0
        while start < pending_count:
            for lane in range(LANES):
                slot = pending[min(start + lane, pending_count - 1)]
                k = slot // LANES
                (<double*>operands)[lane] = (<const double*>&vectors[k].n)[slot % LANES]
                (<double*>(operands + 1))[lane] = (<const double*>&vectors[k].p)[slot % LANES]
                (<double*>(operands + 2))[lane] = (<const double*>(key.first + k * key.stride))[slot % LANES]
                (<double*>(operands + 3))[lane] = (<const double*>(counter.first + k * counter.stride))[slot % LANES]
            operands[3] += <double>(attempt << COUNTER_BITS)
            draw_four_uniforms(operands[2], operands[3], instruction.immediate, uniforms)
            lanes = propose_candidates(operands[0], operands[1], uniforms[0] - 0.5, uniforms[1], &candidates)
            for lane in range(min(<Index>LANES, pending_count - start)):
                slot = pending[kept_count] = pending[start + lane]
                (<double*>&vectors[slot // LANES].count)[slot % LANES] = (<const double*>&candidates)[lane]
                kept_count += ~lanes >> lane & 1
            start += LANES
        pending_count, attempt = kept_count, attempt + 1


cdef inline int propose_candidates(vec n, vec p, vec u, vec v, vec* candidates) noexcept nogil:
    """Return the lanes whose candidate is accepted."""
    cdef vec deviation = sqrt(n * p * (1.0 - p)), odds = p / (1.0 - p), margin = 0.5 - absolute(u)
    cdef vec b = 1.15 + 2.53 * deviation
    cdef vec a = -0.0873 + 0.0248 * b + 0.01 * p
    cdef vec unbounded = round_to_integer((2.0 * a / margin + b) * u + n * p)
    cdef vec k = at_most(at_least(unbounded, splat(0)), n), mode = round_to_integer((n + 1.0) * p - 0.5)
    cdef vec log_ratio = (
        (mode + 0.5) * log((mode + 1.0) / (odds * (n - mode + 1.0)))
        + (n + 1.0) * log((n - mode + 1.0) / (n - k + 1.0))
        + (k + 0.5) * log(odds * (n - k + 1.0) / (k + 1.0))
        + (sum_stirling_series(mode) + sum_stirling_series(n - mode))
        - (sum_stirling_series(k) + sum_stirling_series(n - k))
    )
    cdef vec height = v * (2.83 * b + 5.1) * deviation * (margin * margin) / ((a + b * (margin * margin)) * b)
    candidates[0] = k
    return get_lane_bits(equal(k, unbounded) & less_equal(log(height), log_ratio))


cdef inline vec round_to_integer(vec x) noexcept nogil:
    return (x + 6755399441055744.0) - 6755399441055744.0  # 1.5 × 2⁵²


cdef inline vec sum_stirling_series(vec x) noexcept nogil:
    cdef vec inverse = splat(1) / (x + 1.0)
    return inverse * (1.0 / 12 - inverse * inverse * (1.0 / 360 - inverse * inverse * (1.0 / 1260)))
