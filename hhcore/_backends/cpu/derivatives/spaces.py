"""A plan's step in SSA form, and the constants of its spaces in the order of the memory."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping
from typing import NamedTuple

from ...._ir.autodiff.ssa import convert_to_ssa
from ...._ir.autodiff.values import SsaStep
from ...._ir.operations import NODES, Indices, Ref
from ...._ir.program import Origin, Program
from ...._methods.clamps import get_clamp_assumptions
from ...._methods.inputs import GroupedInputs
from ...._methods.parameters import collect_arrays
from ....description.values import Floats, Integers
from ....formula.expression import Expr
from ..buffers import BufferAddresses, get_table_parameters
from ..layout import Plan


class Space(NamedTuple):
    size: int  # with the padding
    memory_positions: Integers  # of each position of the program's space
    origins: dict[str, Origin]  # for each position in the memory


@dataclasses.dataclass(frozen=True, eq=False)
class PlacedStep:
    """A step in SSA form, and where its buffers are. Equal ones are usually one object, so it hashes by identity."""

    step: SsaStep
    sizes: tuple[int, ...]  # of each space, with the padding
    memory_positions: tuple[Indices, ...]
    offsets: Mapping[Ref, int]  # of the buffers that `step` names
    node_positions: Indices  # in the memory of a node field


class Spaces:
    """The spaces of a plan's program, and the arrays that their origins name."""

    def __init__(self, plan: Plan, inputs: GroupedInputs) -> None:
        self.plan, self._inputs = plan, inputs
        self.all = _get_spaces(plan.program, plan.addresses)
        self.values = collect_arrays(plan.mesh, [patch.group for patch in plan.receptors]) | inputs.arrays

    def get_local_values(self, space: int, arrays: Mapping[Hashable, Floats]) -> dict[str, Floats]:
        """Return those of `arrays` that a space has symbols for, at its positions in the memory."""
        return {
            name: arrays[key][..., indices] if arrays[key].shape[-1] > 1 else arrays[key]
            for name, (key, indices) in self.all[space].origins.items()
            if key in arrays
        }

    def get_kinetic_names(self, space: int) -> frozenset[str]:
        return get_table_parameters(self.plan.program.spaces[space], self.plan.mesh).names

    def get_step(self, start: float, stop: float) -> PlacedStep:
        """Return the step for a run from `start` until `stop` (ms)."""
        assumed = get_clamp_assumptions(self._inputs, start, stop)
        return _place_step(self.plan.program, self.plan.addresses, tuple(assumed.items()))


@functools.lru_cache(maxsize=16)
def _get_spaces(program: Program, addresses: BufferAddresses) -> list[Space]:
    spaces = []
    for index in range(len(program.spaces) - 1):
        origins, (memory_positions, positions) = dict(program.spaces[index].origins), addresses.spaces[index]
        if index < len(program.node_partition):
            nodes = program.node_partition[index]
            origins |= {
                name: Origin(key, indices[nodes]) for name, (key, indices) in program.spaces[NODES].origins.items()
            }
        origins = {name: Origin(key, indices[positions]) for name, (key, indices) in origins.items()}
        spaces.append(Space(len(positions), memory_positions, origins))
    return spaces


@functools.lru_cache(maxsize=16)
def _place_step(program: Program, addresses: BufferAddresses, assumed: tuple[tuple[str, Expr], ...]) -> PlacedStep:
    step, spaces = convert_to_ssa(program, dict(assumed)), _get_spaces(program, addresses)
    buffers = dict.fromkeys(buffer for _, buffer in step.stored)
    offsets = tuple((ref, addresses.offsets[ref]) for ref in buffers)
    positions = tuple(Indices.from_array(space.memory_positions) for space in spaces)
    node_positions = Indices.from_array(addresses.spaces[NODES].memory_positions)
    return _intern_step(step, tuple(space.size for space in spaces), positions, offsets, node_positions)


@functools.lru_cache(maxsize=16)
def _intern_step(
    step: SsaStep,
    sizes: tuple[int, ...],
    positions: tuple[Indices, ...],
    offsets: tuple[tuple[Ref, int], ...],
    node_positions: Indices,
) -> PlacedStep:
    """A step holds no value of a constant, so a search over values compiles its derivative once."""
    return PlacedStep(step, sizes, positions, dict(offsets), node_positions)
