"""Where a kernel keeps the buffers of a program, and the values of the formulas that read only parameters."""

import dataclasses
import enum
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from ..._ir.intrinsics import DeliverEvents, ImplicitStage, expand_intrinsics
from ..._ir.operations import NODES, ApplyLinearEvents, Collective, Ref
from ..._ir.program import Program, Role
from ...description.values import Floats, Integers
from ...formula.expression import Expr, Interpolation
from .chains import MAX_THREADS, divide_tree

MAX_CONSTANTS = 256  # the arguments of a kernel are limited to 4 KiB
_WARP_SIZE = 32
_MAX_SERIAL_POSITIONS = 32  # a point neuron with a larger space gets a block
_POSITIONS_PER_THREAD = 8
_RESIDENT_THREADS = 512  # on each multiprocessor; that limits a thread to 128 registers
_SHARED_BYTES = 220 * 1024  # of a multiprocessor of the largest GPUs
_STEPPED_FIELD_COUNT = 4  # the node fields that a step accesses, besides the states


class Variation(enum.Flag):
    """The axes along which a parameter has more than one value."""

    NONE = 0
    BY_MEMBER = enum.auto()
    BY_POSITION = enum.auto()

    @classmethod
    def from_axes(cls, by_member: bool, by_position: bool) -> "Variation":
        return cls(by_member * cls.BY_MEMBER.value + by_position * cls.BY_POSITION.value)


@dataclasses.dataclass(eq=False)
class Row:
    """Consecutive values in the memory of a member."""

    number: int
    size: int
    initial: float
    is_state: bool = False
    is_loaded: bool = False  # whether any operation reads a value that an earlier loop left in it
    access_count: int = 0  # in the source of a step
    offset: int = -1


class Invariant(NamedTuple):
    """A formula of parameters, which the host evaluates into `target`: a row, or a slice of `Storage.uniforms`."""

    space: int
    formula: Expr
    target: Row | slice


class Storage:
    """`parameters` has the parameters and the derived buffers of each space.

    Values that all members share are `uniforms`. The first MAX_CONSTANTS of those are passed to a kernel by value.
    """

    def __init__(self, program: Program, parameters: Mapping[int, Mapping[str, Variation]]) -> None:
        self.program, self.parameters = program, parameters
        self.chains = divide_tree(program.parents)
        self.receives_spikes = any(isinstance(x, ApplyLinearEvents) for x in program.step)
        expanded = expand_intrinsics(program, (x for x in program.step if isinstance(x, Collective | ImplicitStage)))
        self.collectives = [x for x in expanded if isinstance(x, Collective)]  # other kernels run them, on the memory
        self.rows: dict[Hashable, Row] = {}
        self.invariants: dict[tuple[int, Expr], Invariant] = {}
        self.uniforms: list[Floats] = [np.zeros(MAX_CONSTANTS)]
        self.indices: list[Integers] = [np.zeros(0, dtype=np.int64)]
        self._constant_count, self._interpolations = 0, dict[Interpolation, int]()

        # The nodes of a space are contiguous, in the order in which the threads of the solver access them.
        chain_order = self.chains.nodes[self.chains.nodes >= 0].argsort()
        partition = program.node_partition
        self.orders = {index: np.arange(space.size) for index, space in program.spaces.items()}  # of the positions
        self.orders |= {index: chain_order[nodes].argsort() for index, nodes in enumerate(partition)}
        self.orders[NODES] = np.concatenate([nodes[self.orders[index]] for index, nodes in enumerate(partition)])
        self._starts = np.cumsum([0, *map(len, partition)]).tolist()

        self.thread_count, largest = 1, max(space.size for space in program.spaces.values())
        self.resident_threads, self.counts_accesses = _RESIDENT_THREADS, True
        if len(program.parents) > 1 or largest > _MAX_SERIAL_POSITIONS:
            # The step of a block is bound by latency, so more blocks on a multiprocessor gain more than larger ones.
            state_count = sum(
                x.size * (y.role is Role.STATE) for x in program.spaces.values() for y in x.buffers.values()
            )
            block_count = _SHARED_BYTES // (8 * (state_count + _STEPPED_FIELD_COUNT * len(program.parents)))
            requested = min(largest // _POSITIONS_PER_THREAD, _RESIDENT_THREADS // 4 if block_count > 2 else largest)
            requested = max(requested, len(self.chains.parents))
            self.thread_count = min(1 << max(requested - 1, _WARP_SIZE - 1).bit_length(), MAX_THREADS)
            self.resident_threads = min(max(block_count, 2) * self.thread_count, _RESIDENT_THREADS)

    @property
    def uses_shared_memory(self) -> bool:
        return self.thread_count > 1 and not self.collectives

    def get_collective_buffers(self) -> list[Ref]:
        return [ref for x in self.collectives for ref in (*x.get_reads(), *x.get_writes())]

    def get_row(self, ref: Ref) -> Row:
        ref = self.program.resolve(ref)
        role, initial = self.program.get_buffer(ref)
        return self.add_row(ref, self.program.spaces[ref.space].size, initial, is_state=role is Role.STATE)

    def add_row(self, key: Hashable, size: int, initial: float = 0.0, *, is_state: bool = False) -> Row:
        return self.rows.setdefault(key, Row(len(self.rows), size, initial, is_state))

    def is_register(self, row: Row) -> bool:
        """Return whether `row` is a variable of the kernel, which is in the memory only at the ends and at samples."""
        return self.thread_count == row.size == 1 and not self.collectives

    def get_start(self, ref: Ref) -> int:
        """Return where the positions of the space of `ref` start in its row."""
        return 0 if self.program.resolve(ref) == ref else int(self._starts[ref.space])

    def get_first_thread(self, space: int) -> int:
        """Return the thread of position 0. Regions start on successive warps, so that small ones run concurrently."""
        earlier = self.program.node_partition[:space] if 0 <= space < len(self.program.node_partition) else ()
        return sum(-(-len(nodes) // _WARP_SIZE) * _WARP_SIZE for nodes in earlier) % self.thread_count

    def get_first_receptor(self, group: int) -> int:
        """Return the index in all receptors of the first of `group`."""
        earlier = (x for x in self.program.step if isinstance(x, DeliverEvents) and x.group < group)
        return sum(self.program.spaces[x.space].size for x in earlier)

    def get_memory_positions(self, space: int) -> Integers:
        return self.orders[space].argsort()

    def format_element(self, row: Row, position: str) -> str:
        """Return the C++ lvalue at `position` of `row`."""
        row.access_count += self.counts_accesses
        return f"b{row.number}" if self.is_register(row) else f"member.get<ROW{row.number}>({position})"

    def is_invariant(self, space: int, formula: Expr) -> bool:
        return formula.symbols <= self.parameters[space].keys()

    def prefers_argument(self, space: int, literal: Expr) -> bool:
        """An instruction holds only the high word of a double. A longer literal costs two moves, or one load."""
        has_low_word = bool(np.float64(literal.value).view(np.int64) & 0xFFFFFFFF)
        has_room = (space, literal) in self.invariants or self._constant_count < MAX_CONSTANTS // 2
        return has_low_word and has_room and bool(self.program.step)

    def format_invariant(self, space: int, formula: Expr, position: str) -> str:
        """Return the C++ expression for a formula of the parameters of `space`."""
        variation = Variation.NONE
        for name in formula.symbols:
            variation |= self.parameters[space][name]
        size = self.program.spaces[space].size if Variation.BY_POSITION in variation else 1
        if (key := (space, formula)) not in self.invariants:
            target: Row | slice
            if Variation.BY_MEMBER in variation:
                target = self.add_row(key, size)
                target.is_loaded = True
            elif size == 1 and self._constant_count < MAX_CONSTANTS:
                target = slice(self._constant_count, self._constant_count + 1)
                self._constant_count += 1
            else:
                target = slice(start := self.add_uniforms(np.zeros(size)), start + size)
            self.invariants[key] = Invariant(space, formula, target)
        target, position = self.invariants[key].target, position if size > 1 else "0"
        if isinstance(target, Row):
            return self.format_element(target, position)
        if target.start < MAX_CONSTANTS:
            return f"run.constants[{target.start}]"
        return f"run.uniforms[{target.start} + {position}]"

    def add_interpolation(self, table: Interpolation) -> int:
        if table not in self._interpolations:
            self._interpolations[table] = self.add_uniforms(np.append(table.x, table.y))
        return self._interpolations[table]

    def add_uniforms(self, values: Floats) -> int:
        self.uniforms.append(values.ravel())
        return sum(map(len, self.uniforms[:-1]))

    def add_indices(self, values: Integers) -> int:
        self.indices.append(values.ravel())
        return sum(map(len, self.indices[:-1]))

    def assign_offsets(self) -> list[Row]:
        """Return the rows that need memory, in order. The most accessed come first, to be in shared memory."""
        rows = sorted((x for x in self.rows.values() if x.is_loaded or x.is_state), key=lambda x: -x.access_count)
        offset = 0
        for row in rows:
            row.offset, offset = offset, offset + row.size
        return rows
