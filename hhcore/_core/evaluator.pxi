# Formulas of one argument, evaluated outside a run by the instructions of a step: to fit tables and to find roots.

from libc cimport math
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from .records cimport BLOCK, UNROLLED_VECTORS, Instruction, Span
from .tile cimport Tile
from .vector cimport LANES, NAN, Index, get_lane_bits, less, splat, vec

# from formulas.pxi: run_program

cdef enum:
    BISECTION_COUNT = 56
    MAX_SECANT_ITERATIONS = 60

cdef const double SECANT_TOLERANCE = 1e-10  # the error that remains is far below the last step


cdef class FormulaEvaluator:
    """A `FormulaProgram` with values for its parameters. It has its own memory, and serves one thread."""

    cdef Tile tile
    cdef const Index[::1] instructions
    cdef void* allocation
    cdef Span body
    cdef double* arguments  # a block
    cdef double* outputs  # a block for each output
    cdef Index output_count

    def __cinit__(
        self, const Index[::1] instructions, Index prologue_length, list scalars, Index output_count,
        Index temporary_count
    ):
        """The memory holds a block for the argument and for each output, a row for each scalar, and the temporaries.

        The prologue runs here, once, on the scalar rows.
        """
        cdef Index index, lane, scalar_size = UNROLLED_VECTORS * LANES
        cdef Index block_count = 1 + output_count + temporary_count
        cdef double value
        self.allocation = malloc((block_count * BLOCK + len(scalars) * scalar_size + LANES) * sizeof(double))
        if not self.allocation:
            raise MemoryError
        self.tile.memory = <double*>align_to_vector(self.allocation)
        self.arguments, self.outputs, self.output_count = self.tile.memory, self.tile.memory + BLOCK, output_count
        for index, value in enumerate(scalars):
            for lane in range(scalar_size):
                self.tile.memory[(1 + output_count) * BLOCK + index * scalar_size + lane] = value
        self.instructions = instructions
        self.tile.layout.instructions = <const Instruction*>&instructions[0]
        self.body = Span(prologue_length, instructions.shape[0] * sizeof(Index) // sizeof(Instruction))
        run_program(&self.tile, Span(0, prologue_length), 0, UNROLLED_VECTORS)

    def __dealloc__(self):
        free(self.allocation)

    cdef Index evaluate_block(self, const double* arguments, Index count) noexcept:
        """Fill `outputs` for up to a block of `arguments`, and return the number of vectors."""
        cdef Index vector_count = copy_padded(self.arguments, arguments, count)
        run_program(&self.tile, self.body, 0, vector_count)
        return vector_count

    def evaluate(self, double argument):
        """Return the list of outputs."""
        self.evaluate_block(&argument, 1)
        return [self.outputs[output * BLOCK] for output in range(self.output_count)]

    def sample(self, const double[::1] arguments, double[:, ::1] samples):
        """Fill `samples`, which has a row for each output and a column for each of `arguments`."""
        cdef Index first, count, output
        for first in range(0, arguments.shape[0], BLOCK):
            count = min(<Index>BLOCK, arguments.shape[0] - first)
            self.evaluate_block(&arguments[first], count)
            for output in range(self.output_count):
                memcpy(&samples[output, first], self.outputs + output * BLOCK, count * sizeof(double))

    def find_sign_changes(self, const double[::1] grid):
        """Return (low, high) for each step of `grid` over which an output crosses zero, bisected to rounding."""
        cdef Index first, count, index, output, vector_count
        cdef const double* values
        cdef Index all_positive, any_positive, positive
        brackets = []
        for first in range(0, grid.shape[0] - 1, BLOCK - 1):  # successive blocks share one point
            count = min(<Index>BLOCK, grid.shape[0] - first)
            vector_count = self.evaluate_block(&grid[first], count)
            for output in range(self.output_count):
                values, all_positive, any_positive = self.outputs + output * BLOCK, (1 << LANES) - 1, 0
                for index in range(vector_count):
                    positive = get_lane_bits(less(splat(0), (<const vec*>values)[index]))
                    all_positive, any_positive = all_positive & positive, any_positive | positive
                for index in range(count - 1 if all_positive != (1 << LANES) - 1 and any_positive else 0):
                    if (values[index] > 0) != (values[index + 1] > 0):
                        brackets.append((output, grid[first + index], grid[first + index + 1], values[index] > 0))
        return [x for first in range(0, len(brackets), BLOCK) for x in self.bisect(brackets[first : first + BLOCK])]

    cdef list bisect(self, list brackets):
        """Each of up to a block of `brackets` is an output, two arguments, and whether it is positive at the first."""
        cdef Index index, _iteration, count = len(brackets)
        cdef Index outputs[BLOCK]
        cdef double lows[BLOCK]
        cdef double highs[BLOCK]
        cdef double middles[BLOCK]
        cdef bint starts_positive[BLOCK]
        for index in range(count):
            outputs[index], lows[index], highs[index], starts_positive[index] = brackets[index]
        for _iteration in range(BISECTION_COUNT):
            for index in range(count):
                middles[index] = (lows[index] + highs[index]) / 2
            self.evaluate_block(middles, count)
            for index in range(count):
                if (self.outputs[outputs[index] * BLOCK + index] > 0) == starts_positive[index]:
                    lows[index] = middles[index]
                else:
                    highs[index] = middles[index]
        return [(lows[index], highs[index]) for index in range(count)]

    def find_lowest_root(self, const double[::1] grid):
        """Return the root of the first output in the first step of `grid` where it changes sign.

        Return NaN if there is none, if a sample is not finite, or if the samples have an extremum before that step,
        which could hide two roots.
        """
        cdef Index index, chunk_size = UNROLLED_VECTORS * LANES
        cdef double value, previous_value = 0, previous_change = 0
        for index in range(grid.shape[0]):
            if index % chunk_size == 0:
                self.evaluate_block(&grid[index], min(chunk_size, grid.shape[0] - index))
            value = self.outputs[index % chunk_size]
            if not math.isfinite(value):
                break
            if index:
                if (value < 0) != (previous_value < 0):
                    return self.refine_root(grid[index - 1], grid[index], previous_value, value)
                if (value - previous_value) * previous_change < 0:
                    break
                previous_change = value - previous_value
            previous_value = value
        return NAN

    cdef double refine_root(self, double low, double high, double value_at_low, double value_at_high) noexcept:
        """Return the limit of the secant method, or NaN if it leaves the bracket or does not converge, as at a jump."""
        cdef double x = high, previous_x = low, value = value_at_high, previous_value = value_at_low, step
        cdef int _iteration
        for _iteration in range(MAX_SECANT_ITERATIONS):
            step = value * (x - previous_x) / (previous_value - value) if value != 0 else 0
            previous_x, previous_value = x, value
            x += step
            if not low <= x <= high:
                break
            self.evaluate_block(&x, 1)
            value = self.outputs[0]
            if math.fabs(step) < SECANT_TOLERANCE:
                return x if math.fabs(value) <= SECANT_TOLERANCE * math.fabs(value_at_high - value_at_low) else NAN
        return NAN


cdef inline void* align_to_vector(void* address) noexcept nogil:
    return <void*>(<size_t>address + -<size_t>address % sizeof(vec))


cdef Index copy_padded(double* target, const double* source, Index count) noexcept nogil:
    """Repeat the last item to fill a vector, and return the number of vectors."""
    memcpy(target, source, count * sizeof(double))
    while count % LANES:
        target[count], count = target[count - 1], count + 1
    return count // LANES
