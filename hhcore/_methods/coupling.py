"""What a network adds to the step of each cell of a population."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._discretization.receptor_groups import ReceptorGroup
from .._equations.blocks import Block, Relaxation
from .._equations.system import System
from .._ir.intrinsics import OhmicTerm
from .._ir.operations import NODES, SHUNT, SOURCE, VOLTAGE, Gather, Indices, Operation, Ref
from .._ir.program import Buffer, IrBuilder, Origin, Role, SavedSlice
from ..description.network.connections import OPENED
from ..description.values import Floats, Integers
from ..formula.expression import ZERO, Expr, V, apply, substitute, symbol
from .extrapolation import Extrapolation
from .membrane import MembraneStep
from .parameters import PADDING_V


class DenseConductance(NamedTuple):
    """A linear receptor that many compartments have. Its states are node fields, summed as a channel's gates are.

    The formulas read the states at the start of a step, and `values`.
    """

    name: str  # the prefix of its buffers, and of their keys in a `State`
    ends: Mapping[str, Expr]  # each state after the step
    conductances: Mapping[str, tuple[Expr, Expr]]  # the mean over the step for a unit of each state, and its reversal
    values: Mapping[str, Floats]
    nodes: Integers  # that connections reach
    regions: Sequence[int]  # that contain those nodes


class GradedSource(NamedTuple):
    """The activation of the graded synapses that leave a cell with the same kinetics. It reads the V of `node`."""

    name: str
    system: System
    values: Mapping[str, Floats]
    node: int
    inputs: Mapping[str, Ref]  # the states of `system` that are copies of states of the cell
    position: int  # of `node` in the space of those

    @property
    def state_key(self) -> str:
        return f"{self.name} {OPENED}"

    @property
    def input_names(self) -> dict[str, str]:
        """The cell's name of each variable that it reads, V included."""
        return {VOLTAGE: VOLTAGE} | {name: ref.name for name, ref in self.inputs.items()}


class GradedBlock(NamedTuple):
    """A graded projection whose conductance is multiplied by a `formula` of the target's V and of `values`."""

    name: str
    formula: Expr
    values: Mapping[str, Floats]
    regions: range

    @property
    def field_names(self) -> tuple[str, str]:
        """The node fields that `SparseReduce` adds to in place of SHUNT and SOURCE. They are 0 between steps."""
        return f"{self.name} shunt", f"{self.name} source"


@dataclasses.dataclass(frozen=True, eq=False)
class Coupling:
    """It compares and hashes by value."""

    receives_spikes: bool = False
    dense_conductances: Sequence[DenseConductance] = ()
    graded_sources: Sequence[GradedSource] = ()
    graded_blocks: Sequence[GradedBlock] = ()
    has_graded_synapses: bool = False  # as a source or as a target
    has_gap_junctions: bool = False
    queue_states: tuple[tuple[str, int], ...] = ()  # that the event queue keeps for each cell: their keys and sizes
    shadow_groups: tuple[tuple[str, int], ...] = ()  # the `shadow_prefix` of each, and the index of its original

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Coupling) and other._key == self._key

    def __hash__(self) -> int:
        return hash(self._key)

    @functools.cached_property
    def _key(self) -> Hashable:
        return (
            (self.receives_spikes, self.has_graded_synapses, self.has_gap_junctions, self.queue_states),
            self.shadow_groups,
            tuple(
                (x.name, *x.ends.items(), *x.conductances.items(), x.nodes.tobytes()) for x in self.dense_conductances
            ),
            tuple((source.name, source.system, source.node, *source.inputs.items()) for source in self.graded_sources),
            tuple((block.name, block.formula) for block in self.graded_blocks),
            tuple((key, value.shape, value.tobytes()) for key, value in self.collect_arrays().items()),
        )

    def append_shadows(self, groups: Sequence[ReceptorGroup]) -> list[ReceptorGroup]:
        return [*groups, *(dataclasses.replace(groups[index], shadow_prefix=x) for x, index in self.shadow_groups)]

    def collect_arrays(self) -> dict[Hashable, Floats]:
        """Return the values of the parameters, by key."""
        owners: list[DenseConductance | GradedSource | GradedBlock]
        owners = [*self.dense_conductances, *self.graded_sources, *self.graded_blocks]
        return {(f"network {owner.name}", x): value for owner in owners for x, value in owner.values.items()}


def get_previous_states_key(group_index: int) -> str:
    """Return the key in `queue_states` of the states that a group of nonlinear receptors had one step earlier."""
    return f"previous states {group_index}"


class CouplingStep:
    """Declares the buffers of `coupling` in `builder`, and holds its operations for each part of the step."""

    def __init__(self, builder: IrBuilder, coupling: Coupling, second_order: bool) -> None:
        self.terms: dict[int, list[OhmicTerm]] = {}  # by region
        self.decays: dict[int, list[Operation]] = {}  # by region; they follow the solve
        self.shared_kinetics: list[Block] = []  # in a point neuron, these take spare columns of the gates' tables
        self.source_steps: list[MembraneStep] = []
        self.voltage_reads: list[Operation] = []  # update the V that `source_steps` read
        self.state_reads: list[Operation] = []  # update their copies of the cell's states
        self.presynaptic: list[Ref] = []
        self.block_fields: list[Ref] = []
        self.block_operations: list[Operation] = []  # these follow `SparseReduce`
        for conductance in coupling.dense_conductances:
            self._add_dense_conductance(builder, conductance)
        for source in coupling.graded_sources:
            self._add_graded_source(builder, source, second_order)
        for block in coupling.graded_blocks:
            self._add_graded_block(builder, block, second_order)
        for key, size in coupling.queue_states:
            builder.add_state(builder.add_space(key, size), key, 0.0, key)

    def _add_dense_conductance(self, builder: IrBuilder, receptor: DenseConductance) -> None:
        symbols = {x: symbol(f"{receptor.name} {x}") for x in (*receptor.ends, *receptor.values)}
        for state in (symbols[x].name for x in receptor.ends):
            builder.spaces[NODES].buffers[state] = Buffer(Role.STATE, 0.0)
            builder.saved.append(SavedSlice(state, Ref(NODES, state), receptor.nodes))
        ends = {symbols[x].name: apply("flushed", substitute(end, symbols)) for x, end in receptor.ends.items()}
        terms = [
            OhmicTerm(substitute(conductance, symbols), ((symbols[x].name, 1),), substitute(reversal, symbols))
            for x, (conductance, reversal) in receptor.conductances.items()
        ]
        for scope in map(builder.get_scope, receptor.regions):
            indices = np.zeros(scope.space.size, dtype=np.int64)
            for name in receptor.values:
                scope.space.origins[symbols[name].name] = Origin((f"network {receptor.name}", name), indices)
            self.terms.setdefault(scope.index, []).extend(terms)
            self.decays.setdefault(scope.index, []).extend(scope.assign(ends))

    def _add_graded_block(self, builder: IrBuilder, block: GradedBlock, second_order: bool) -> None:
        """The second-order method evaluates it at V extrapolated to the middle of the step."""
        for name in block.field_names:
            builder.spaces[NODES].buffers[name] = Buffer(Role.STATE, 0.0)
            self.block_fields.append(Ref(NODES, name))
        v_copy, factor = f"{block.name} v", symbol(f"{block.name} factor")
        symbols = {name: symbol(f"{block.name} {name}") for name in block.values}
        for scope in map(builder.get_scope, block.regions):
            indices = np.zeros(scope.space.size, dtype=np.int64)
            scope.space.origins |= {x.name: Origin((f"network {block.name}", n), indices) for n, x in symbols.items()}
            extrapolation = Extrapolation(builder, scope, [v_copy] * second_order, (), "")
            v = symbol(extrapolation.aliases.get(v_copy, v_copy))
            totals = zip((SHUNT, SOURCE), block.field_names, strict=True)
            self.block_operations += [
                *scope.assign({v_copy: V}),
                *extrapolation.predict(),
                *scope.assign({factor.name: substitute(block.formula, {**symbols, VOLTAGE: v})}),
                *scope.assign({total: symbol(total) + factor * symbol(field) for total, field in totals}),
                *scope.assign(dict.fromkeys(block.field_names, ZERO)),
            ]
            if second_order:
                self.decays.setdefault(scope.index, []).extend(
                    [*scope.assign({v_copy: V}), *extrapolation.update_trends()]
                )

    def _add_graded_source(self, builder: IrBuilder, source: GradedSource, second_order: bool) -> None:
        block = source.system.kinetics[0] if source.system.kinetics else None
        is_gate = builder.is_point and source.system.state_names[1:] == (OPENED,)
        if is_gate and isinstance(block, Relaxation) and block.inf.symbols | block.rate.symbols <= {VOLTAGE}:
            builder.add_state(builder.get_scope(0), source.state_key, 0.0, source.state_key)
            self.shared_kinetics.append(block._replace(name=source.state_key))
            self.presynaptic.append(Ref(0, source.state_key))
            return
        scope, first = builder.add_space(f"network {source.name}", 1), np.zeros(1, dtype=np.int64)
        scope.space.origins |= {name: Origin((scope.space.name, name), first) for name in source.values}
        scope.space.buffers[VOLTAGE] = Buffer(initial=PADDING_V)
        indices = Indices.from_array([source.node]), Indices.from_array(first)
        self.voltage_reads.append(Gather(Ref(NODES, VOLTAGE), Ref(scope.index, VOLTAGE), *indices))
        self.source_steps.append(MembraneStep(builder, scope, source.system, second_order, f"{source.name} "))
        indices = Indices.from_array([source.position]), Indices.from_array(first)
        self.state_reads += [Gather(ref, Ref(scope.index, name), *indices) for name, ref in source.inputs.items()]
        self.presynaptic.append(Ref(scope.index, OPENED))
