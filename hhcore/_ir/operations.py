"""The operations of the IR.

An *index space* is a set of positions, such as the compartments of one membrane or the receptors of one kind. A
*buffer* holds a number for each position of a space and each member of a batch. In a formula, a symbol is a parameter
of the space, the time, or a buffer.

The first spaces of a program partition the nodes of the cell. A buffer of the space `NODES` is a *node field*, and
each of those spaces sees its own part of it.
"""

import dataclasses
import enum
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self, dataclass_transform

import numpy as np
from numpy.typing import ArrayLike

from ..description.symbol_table import WEIGHT
from ..description.values import Integers
from ..formula.expression import TIME, Expr, collect_symbols

NODES = -1

# The node fields of the cable equation, (DIAGONAL + axial conductances) V' = CAPACITY V + RIGHT.
VOLTAGE = "v"  # mV
CAPACITY = "#capacity"  # capacitance over the length of an implicit stage, µS
SHUNT, SOURCE = "#shunt", "#source"  # the conductance (µS) and the current at 0 mV (nA) of leaks and inputs
DIAGONAL, RIGHT = "#diagonal", "#right"  # the same with the channels
AXIAL_CONDUCTANCE = "#link"  # a parameter of each node: to its parent, µS

# The buffers through which `DeliverEvents` passes its arguments.
INTERVAL_START, INTERVAL_LENGTH = "@begin", "@length"  # ms
EVENT_WEIGHT = WEIGHT.name

type Aliases = tuple[tuple[str, str], ...]  # symbols that read a buffer of another name
type Body = tuple[Operation, ...]


class Ref(NamedTuple):
    """A reference to a buffer."""

    space: int
    name: str


class Indices(bytes):
    """An integer array that hashes and compares by value."""

    @classmethod
    def from_array(cls, values: ArrayLike) -> Self:
        return cls(np.asarray(values, dtype=np.int64).tobytes())

    @property
    def array(self) -> Integers:
        return np.frombuffer(self, dtype=np.int64)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Operation:
    """Each subclass is a dataclass that is never modified, and that compares by type and fields.

    It inherits the methods below, since generating them for each subclass would add a tenth to the import time.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, eq=False, repr=False)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), *vars(self).values()))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({vars(self)})"

    def get_reads(self) -> Iterator[Ref]:
        """Yield the buffers and parameters that the operation reads."""
        return iter(())

    def get_writes(self) -> Iterator[Ref]:
        return iter(())


class Elementwise(Operation):
    """An operation that treats each position of `space` independently."""

    space: int
    aliases: Aliases = dataclasses.field(default=(), kw_only=True)

    def resolve(self, name: str) -> Ref:
        """Return what the symbol `name` reads."""
        return Ref(self.space, dict(self.aliases).get(name, name) if self.aliases else name)

    def get_formulas(self) -> Iterator[Expr]:
        raise NotImplementedError

    def get_reads(self) -> Iterator[Ref]:
        return map(self.resolve, sorted(collect_symbols(self.get_formulas())))


class Map(Elementwise):
    """Simultaneous assignments of formulas to buffers."""

    assignments: tuple[tuple[str, Expr], ...]

    def get_formulas(self) -> Iterator[Expr]:
        return (formula for _, formula in self.assignments)

    def get_writes(self) -> Iterator[Ref]:
        return (Ref(self.space, name) for name, _ in self.assignments)


class Random(Elementwise):
    """Assigns to up to four `outputs` independent uniform numbers in (0, 1): Philox4x32-10 of (`counter`, `index`).

    `key` and `counter` are buffers or constants, whose values are integers from 0 to 2⁵².
    """

    key: Expr
    counter: Expr
    index: int
    outputs: tuple[str, ...]

    def get_formulas(self) -> Iterator[Expr]:
        yield from (self.key, self.counter)

    def get_writes(self) -> Iterator[Ref]:
        return (Ref(self.space, name) for name in self.outputs)


class LoadIndices(Operation):
    """Assigns the two 32-bit halves of the member's stream number, and the position in `space`, which has no nodes."""

    space: int

    OUTPUTS = ("#member high", "#member low", "#position")

    def get_writes(self) -> Iterator[Ref]:
        return (Ref(self.space, name) for name in self.OUTPUTS)


class Transfer(Operation):
    """Moves values between spaces: position `source_indices[i]` goes to position `target_indices[i]`.

    `member_offsets` may name a parameter of the space whose positions are all transferred, in order. At each of them,
    member m then exchanges values with member m + offset of the other space. Only the CPU back end supports this.
    """

    source: Ref
    target: Ref
    source_indices: Indices
    target_indices: Indices
    member_offsets: str = dataclasses.field(default="", kw_only=True)

    def get_reads(self) -> Iterator[Ref]:
        yield self.source

    def get_writes(self) -> Iterator[Ref]:
        yield self.target


class Gather(Transfer):
    """Assigns to the target positions, which are distinct."""


class ScatterAdd(Transfer):
    """Adds to the target positions, in order."""

    def get_reads(self) -> Iterator[Ref]:
        yield from (self.source, self.target)


class TreeSolve(Operation):
    """Solves (diagonal + conductances of the links) result = right on three node fields.

    `links` may name a node field in place of the axial conductances. It and `diagonal` are then constant during a run.
    """

    diagonal: str
    right: str
    result: str
    links: str = dataclasses.field(default=AXIAL_CONDUCTANCE, kw_only=True)

    @property
    def has_separate_links(self) -> bool:
        return self.links != AXIAL_CONDUCTANCE

    def list_inputs(self) -> list[str]:
        separate_links = [self.links] * self.has_separate_links
        return [*self.get_components(self.diagonal), *separate_links, *self.get_components(self.right)]

    def get_components(self, name: str) -> list[str]:
        """Return the node fields that `diagonal`, `right` or `result` stands for."""
        return [name]

    def get_reads(self) -> Iterator[Ref]:
        return (Ref(NODES, name) for name in self.list_inputs())

    def get_writes(self) -> Iterator[Ref]:
        return (Ref(NODES, name) for name in self.get_components(self.result))


class BlockTreeSolve(TreeSolve):
    """A `TreeSolve` with `size` unknowns at each node, so that `right` and `result` have as many components.

    `diagonal` has a square block by rows, which need not be symmetric, and then the conductance to the parent for each
    unknown. The first solve of a step may overwrite the block with its factors, and the others have the same matrix.
    Only the adaptive method has a `size` above 2, and its solves may overwrite `right`.
    """

    parents: Indices
    is_transposed: bool = dataclasses.field(default=False, kw_only=True)
    size: int = dataclasses.field(default=2, kw_only=True)

    def get_components(self, name: str) -> list[str]:
        return [f"{name} {index}" for index in range(self.size * (self.size + 1 if name == self.diagonal else 1))]


class Compound(Operation):
    """An operation whose `body` is controlled by the buffer `condition`."""

    condition: Ref
    body: Body

    def get_reads(self) -> Iterator[Ref]:
        yield from (ref for operation in self.body for ref in operation.get_reads())
        yield self.condition

    def get_writes(self) -> Iterator[Ref]:
        return (ref for operation in self.body for ref in operation.get_writes())


class Loop(Compound):
    """Runs the body, and repeats it until the condition is zero at every position.

    The body must leave a position unchanged once its condition is zero.
    """


class If(Compound):
    """May skip the body if the condition is zero at every position. There, the body must not affect any state."""


class Reading(enum.IntEnum):
    """What is read of a waveform in a step."""

    MEAN = 0
    START = enum.auto()  # the value just after the start of the step
    END = enum.auto()  # the value just before its end
    CURVATURE = enum.auto()  # the second derivative at its end, per step²
    IS_ON = enum.auto()  # 1 if the input is switched on for this step, and otherwise 0
    STAGE_CHANGE = enum.auto()  # of the adaptive method, whose MEAN is the value at a stage: slope times its weight


class Waveform(Operation):
    """Reads the waveforms from index `first` on, one for each position of `space`. Noise advances by one step."""

    space: int
    first: int
    outputs: tuple[tuple[Reading, str], ...]

    def get_writes(self) -> Iterator[Ref]:
        return (Ref(self.space, name) for _, name in self.outputs)


class LoadEvents(Operation):
    """In iteration n of the enclosing `Loop`, describes the interval of the step up to each receptor's event n.

    Without such an event, the interval ends with the step. `group` is the index of the kind of receptor.
    """

    space: int
    group: int

    # Times are in steps. "$scale" is the event's own factor in its weight.
    OUTPUTS = ("$start", "$end", "$has_event", "$weight", "$scale")

    def get_writes(self) -> Iterator[Ref]:
        return (Ref(self.space, name) for name in self.OUTPUTS)


class AdvanceClock(Operation):
    """Moves the time from the start of the step to its end."""

    def get_writes(self) -> Iterator[Ref]:
        yield Ref(NODES, TIME.name)


class DetectSpikes(Operation):
    """Records upward crossings of a threshold by V, at the probes of the run."""

    def get_reads(self) -> Iterator[Ref]:
        yield Ref(NODES, VOLTAGE)


class Sample(Operation):
    """Records the states that the run asks for, if a sample is due."""


class ApplyLinearEvents(Operation):
    """Adds a network's events to the states of linear receptors.

    Before the receptors step, it adds what makes their means over the step exact. After, what makes their ends exact.
    """

    is_before: bool


class Collective(Operation):
    """An operation that all the coupled populations of a network perform together."""


class SparseReduce(Collective):
    """Adds to SHUNT and SOURCE the weighted sums of the presynaptic states of graded synapses.

    `presynaptic` are the buffers that this population contributes. A projection with a block adds to two of
    `block_fields` instead.
    """

    presynaptic: tuple[Ref, ...]
    block_fields: tuple[Ref, ...] = ()

    def get_reads(self) -> Iterator[Ref]:
        yield from (*self.presynaptic, *self.get_writes())

    def get_writes(self) -> Iterator[Ref]:
        yield from (Ref(NODES, SHUNT), Ref(NODES, SOURCE))
        yield from self.block_fields


class GraphSolve(TreeSolve, Collective):
    """A `TreeSolve` whose axial conductances include the gap junctions of the network."""


class SumGapCurrents(Collective):
    """Assigns to the node field `target` the current that enters through gap junctions, nA."""

    target: str

    def get_reads(self) -> Iterator[Ref]:
        yield Ref(NODES, VOLTAGE)

    def get_writes(self) -> Iterator[Ref]:
        yield Ref(NODES, self.target)


def make_maps(formulas: Mapping[Ref, Expr]) -> list[Operation]:
    """Return one `Map` for each space that `formulas` assign to."""
    by_space: dict[int, list[tuple[str, Expr]]] = {}
    for (space, name), formula in formulas.items():
        by_space.setdefault(space, []).append((name, formula))
    return [Map(space, tuple(assignments)) for space, assignments in by_space.items()]
