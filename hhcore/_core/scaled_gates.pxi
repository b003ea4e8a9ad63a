# The exact step of a gate whose rate is a tabulated function times a factor for each slot, such as a Q10 factor.

from .records cimport MAX_TABLE_FUNCTIONS
from .vector cimport (
    Index, at_least, at_most, expm1, fma, get_lane_bits, less_equal, mask, select, splat, unlikely_, vec,
)

# from arithmetic.pxi: lerp

cdef enum:
    RELAXED_VECTORS = 4  # whose dependency chains are interleaved
    FRACTION_DEGREE = 7

# The minimax polynomial for 1 - exp(-x) from 0 to MAX_FRACTION_EXPONENT, by powers of x from the first. Its relative
# error of 2.4e-11 is a fortieth of the tolerance of the table that gives x.
cdef const double MAX_FRACTION_EXPONENT = 0.5
cdef extern from *:
    """
    static const double hh_fraction_terms[] = {
        1, -0.4999999971644, 0.1666665581017, -0.04166527273007, 0.008325044167272, -0.001363707006496,
        0.0001599567826568};
    """
    const double FRACTION_TERMS "hh_fraction_terms"[FRACTION_DEGREE]

cdef struct GateKinetics:
    vec steady_state
    vec exponent  # the step over the time constant


cdef void relax_exponentially(vec* gate, const GateKinetics* kinetics, Index count, bint is_repeated) noexcept nogil:
    """The `kinetics` of successive vectors are MAX_TABLE_FUNCTIONS apart."""
    cdef Index k = 0
    while k + RELAXED_VECTORS <= count:
        relax_vectors(gate + k, kinetics + k * MAX_TABLE_FUNCTIONS, RELAXED_VECTORS, is_repeated)
        k += RELAXED_VECTORS
    while k < count:
        relax_vectors(gate + k, kinetics + k * MAX_TABLE_FUNCTIONS, 1, is_repeated)
        k += 1


cdef inline void relax_vectors(vec* gate, const GateKinetics* kinetics, int width, bint is_repeated) noexcept nogil:
    cdef vec fractions[RELAXED_VECTORS]  # of its distance to the steady state that the gate covers
    cdef vec values[RELAXED_VECTORS]
    cdef int j
    for j in range(width):
        fractions[j] = kinetics[j * MAX_TABLE_FUNCTIONS].exponent
    compute_exponential_fractions(fractions, width)
    for j in range(width):
        values[j] = lerp(gate[j], kinetics[j * MAX_TABLE_FUNCTIONS].steady_state, fractions[j])
    if is_repeated:
        for j in range(width):
            values[j] = lerp(values[j], kinetics[j * MAX_TABLE_FUNCTIONS].steady_state, fractions[j])
    for j in range(width):
        gate[j] = values[j]


cdef inline void compute_exponential_fractions(vec* x, int width) noexcept nogil:
    """Replace `width` vectors `x` by 1 - exp(-x)."""
    cdef vec sums[RELAXED_VECTORS]
    cdef vec lowest = x[0], highest = x[0]
    cdef int j, order
    for j in range(width):
        sums[j] = splat(FRACTION_TERMS[FRACTION_DEGREE - 1])
    for j in range(1, width):
        lowest, highest = at_most(lowest, x[j]), at_least(highest, x[j])
    for order in reversed(range(FRACTION_DEGREE - 1)):
        for j in range(width):
            sums[j] = fma(sums[j], x[j], splat(FRACTION_TERMS[order]))
    if unlikely_(get_lane_bits(exceeds_fraction_range(lowest, highest))):
        for j in range(width):
            x[j] = select(exceeds_fraction_range(x[j], x[j]), -expm1(-x[j]), sums[j] * x[j])
    else:
        for j in range(width):
            x[j] = sums[j] * x[j]


cdef inline mask exceeds_fraction_range(vec lowest, vec highest) noexcept nogil:
    return ~(less_equal(splat(0), lowest) & less_equal(highest, splat(MAX_FRACTION_EXPONENT)))
