"""A program of the IR, and the builder that assembles one."""

import dataclasses
import enum
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..description.values import Floats, Integers
from ..formula.expression import TIME, Expr, collect_symbols, symbol
from .operations import NODES, Aliases, Body, Gather, Indices, Map, Operation, Ref, ScatterAdd


class Role(enum.Enum):
    STATE = enum.auto()  # persists from one step to the next
    ARGUMENT = enum.auto()  # given for each run, and constant during it
    DERIVED = enum.auto()  # a formula of parameters, which `Program.bind` assigns; elsewhere it is zero
    TEMPORARY = enum.auto()  # assigned in each step before it is read


class Buffer(NamedTuple):
    role: Role = Role.TEMPORARY
    initial: float = 1.0  # of a state that the model does not initialize, and of a back end's padding


class Origin(NamedTuple):
    """Where the values of a parameter or an argument come from."""

    key: tuple[int | str, str]  # the owner and the name of an array, with the batch's axes first
    indices: Integers  # into its last axis, for each position; an axis of length 1 broadcasts


@dataclasses.dataclass(eq=False, repr=False)
class Space:
    """An index space. A name that is neither in `origins` nor in `buffers` is a temporary."""

    name: str
    size: int
    origins: dict[str, Origin] = dataclasses.field(default_factory=dict)
    buffers: dict[str, Buffer] = dataclasses.field(default_factory=dict)
    concentrations: frozenset[str] = frozenset()  # the buffers that are positive and span orders of magnitude

    def is_parameter(self, name: str) -> bool:
        return name in self.origins and name not in self.buffers

    def is_static(self, formula: Expr) -> bool:
        """Return whether `formula` reads only parameters."""
        return all(map(self.is_parameter, formula.symbols))

    def get_values(self, arrays: Mapping[Hashable, Floats], positions: Integers | slice) -> dict[str, Floats]:
        """Return the value at `positions` of each parameter and argument whose array is among `arrays`."""
        return {
            name: arrays[key][..., indices[positions]] if arrays[key].shape[-1] > 1 else arrays[key]
            for name, (key, indices) in self.origins.items()
            if key in arrays
        }


class SavedSlice(NamedTuple):
    """Positions of a state buffer that a `State` stores under `key`. Slices with one key are concatenated."""

    key: str
    buffer: Ref
    positions: Integers


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """One time step of a cell, for any values of its parameters."""

    dt: float  # ms
    spaces: Mapping[int, Space]
    parents: Integers  # of each node; -1 for the root
    node_partition: Sequence[Integers]  # the nodes at the positions of each of the first spaces
    saved: Sequence[SavedSlice]
    bind: Body  # computes the derived buffers
    initialize: Body  # runs before the first step of each run
    step: Body

    def resolve(self, ref: Ref) -> Ref:
        """Return `ref`, or the node field or the time that it is a view of."""
        is_field = ref.space < len(self.node_partition) and ref.name in self.spaces[NODES].buffers
        return Ref(NODES, ref.name) if is_field or ref.name == TIME.name else ref

    def get_buffer(self, ref: Ref) -> Buffer:
        space, name = self.resolve(ref)
        return self.spaces[space].buffers.get(name, Buffer())


class Scope(NamedTuple):
    """Writes elementwise operations on one space."""

    index: int  # type: ignore[assignment]
    space: Space
    aliases: Aliases = ()

    def with_aliases(self, aliases: Mapping[str, str]) -> "Scope":
        return self._replace(aliases=tuple((dict(self.aliases) | dict(aliases)).items()))

    def get_aliases(self, formulas: Iterable[Expr]) -> Aliases:
        """Return the aliases that `formulas` use."""
        symbols = collect_symbols(formulas) if self.aliases else ()
        return tuple(pair for pair in self.aliases if pair[0] in symbols)

    def assign(self, formulas: Mapping[str, Expr]) -> list[Operation]:
        if not formulas:
            return []
        return [Map(self.index, tuple(formulas.items()), aliases=self.get_aliases(formulas.values()))]


class IrBuilder:
    """Collects the spaces and operations of a `Program`. `node_partition` names its first spaces."""

    def __init__(self, dt: float, parents: Integers, node_partition: Mapping[str, Integers]) -> None:
        self.dt, self.parents, self.node_partition = dt, parents, list(node_partition.values())
        self.spaces = {NODES: Space("nodes", len(parents))}
        self.saved: list[SavedSlice] = []
        self.bind: list[Operation] = []
        self.initialize: list[Operation] = []
        self.step: list[Operation] = []
        self._member_scope: Scope | None = None
        for name, nodes in node_partition.items():
            self.add_space(name, len(nodes))

    @property
    def is_point(self) -> bool:
        return len(self.parents) == 1

    def finish(self) -> Program:
        programs = tuple(self.bind), tuple(self.initialize), tuple(self.step)
        return Program(self.dt, self.spaces, self.parents, self.node_partition, self.saved, *programs)

    def get_scope(self, index: int) -> Scope:
        return Scope(index, self.spaces[index])

    def add_space(self, name: str, size: int) -> Scope:
        self.spaces[index := len(self.spaces) - 1] = Space(name, size)
        return self.get_scope(index)

    def share_space(self, name: str, size: int) -> Scope:
        """Return a space for buffers whose names are unique in the program.

        All such spaces of size 1 are one, which for a point neuron is its membrane's. They then need no transfers.
        """
        if size > 1:
            return self.add_space(name, size)
        self._member_scope = self._member_scope or (self.get_scope(0) if self.is_point else self.add_space("cell", 1))
        return self._member_scope

    def add_state(self, scope: Scope, name: str, initial: float, key: str | Sequence[str]) -> Expr:
        """Declare a state buffer that a `State` stores under `key`, or under a key for each position."""
        scope.space.buffers[name] = Buffer(Role.STATE, initial)
        ref, positions = Ref(scope.index, name), np.arange(scope.space.size)
        if isinstance(key, str):
            self.saved.append(SavedSlice(key, ref, positions))
        else:
            self.saved += [SavedSlice(each, ref, positions[index : index + 1]) for index, each in enumerate(key)]
        return symbol(name)

    def define(self, scope: Scope, name: str, formula: Expr) -> Expr:
        """Return a symbol for the present value of `formula`, or the formula itself if it is a constant."""
        if formula.is_constant:
            return formula
        self.step += scope.assign({name: formula})
        return symbol(name)

    def gather(self, scope: Scope, name: str, source: Ref, indices: Integers, member_offsets: str = "") -> Expr:
        """Return a symbol for the buffer `source` at `indices`. It may be `source` itself, and then follows it."""
        if self.is_identity(scope.index, source.space, indices):
            return symbol(source.name)
        positions = Indices.from_array(np.arange(len(indices)))
        target = Ref(scope.index, name)
        self.step.append(Gather(source, target, Indices.from_array(indices), positions, member_offsets=member_offsets))
        return symbol(name)

    def scatter(
        self,
        scope: Scope,
        name: str,
        formula: Expr,
        target: Ref,
        indices: Integers,
        *,
        adds: bool,
        member_offsets: str = "",
    ) -> None:
        """Add or assign `formula` to the buffer `target` at `indices`. `name` is for a temporary, if one is needed."""
        if self.is_identity(scope.index, target.space, indices):
            self.step += scope.assign({target.name: symbol(target.name) + formula if adds else formula})
            return
        if not formula.name or scope.space.is_parameter(formula.name):
            self.step += scope.assign({name: formula})
            formula = symbol(name)
        positions = Indices.from_array(np.arange(len(indices)))
        transfer, source = ScatterAdd if adds else Gather, Ref(scope.index, formula.name)
        self.step.append(
            transfer(source, target, positions, Indices.from_array(indices), member_offsets=member_offsets)
        )

    def add_at(self, source: Ref, source_indices: Integers, target: Ref, target_indices: Integers) -> None:
        self.step.append(ScatterAdd(source, target, *map(Indices.from_array, (source_indices, target_indices))))

    def is_identity(self, space: int, other: int, indices: Integers) -> bool:
        """Return whether the positions of `space` are the positions `indices` of the space `other`."""
        is_same_space = space == other or (self.is_point and {space, other} == {0, NODES})
        return is_same_space and np.array_equal(indices, np.arange(self.spaces[space].size))
