"""The types and constants that all records use."""

from typing import TYPE_CHECKING, Annotated, NamedTuple, TypeAlias

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

# declare.py reads these as forward references, since the build has no NumPy; a `type` statement would hide them.
Floats: TypeAlias = "NDArray[np.float64]"  # noqa: UP040
Integers: TypeAlias = "NDArray[np.int64]"  # noqa: UP040

# Array fields, annotated with their C item type. `Annotated[Integers, Record]` is an array of packed records.
Indices = Annotated[Integers, "const Index"]
Numbers = Annotated[Floats, "const double"]
Vectors = Annotated[Floats, "const vec"]
WritableNumbers = Annotated[Floats, "double"]

# The offset in a tile's memory of a row with a value for each slot, each slot of a tree, or each chain of a tree.
SlotRow = Annotated[int, "slot"]
SolverRow = Annotated[int, "solver"]
ChainRow = Annotated[int, "chain"]

Value = Annotated["float | Floats", "member"]  # the contents of a row with one value for each member

BLOCK = 128  # slots that a program processes at a time, so that its temporaries stay in the L1 cache
SUMMED_VECTORS = 4  # vectors whose currents are summed in registers together
UNROLLED_VECTORS = 8  # vectors that arithmetic and schemes hold in registers; constants are stored this many times
MAX_GATE_POWER = 4  # the highest exponent in `Current.power`
MAX_TABLE_FUNCTIONS = 4  # or gates, in one table; also at most LANES
STAGE_ROW_COUNT = 10  # rows for each state of the adaptive method: its initial value, eight stages and its first rate
FIRST_RATE_ROW = STAGE_ROW_COUNT - 1

# Of a binomial draw.
MIN_REJECTION_MEAN = 32  # a smaller mean is sampled by inversion
MAX_ATTEMPTS = 100  # of the rejection sampler; each succeeds with a probability above 0.7
COUNTER_BITS = 40  # the number of an attempt is added to the counter above these


class Span(NamedTuple):
    start: int
    stop: int
