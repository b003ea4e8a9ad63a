"""The rows that hold the buffers of a program in a tile's memory."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from ..._core import LANES
from ..._core.records import Row
from ..._discretization.mesh import Mesh
from ..._ir.operations import NODES, VOLTAGE, Ref
from ..._ir.program import Program, Space
from ...description.values import Floats, Integers
from ...formula.expression import TIME
from .bindings import RegionBindings
from .bundles import PatchShape
from .memory import collapse_uniform
from .packing import Packing
from .program_builder import ProgramBuilder
from .table_set import TableParameters
from .workspace import Workspace


class SpaceLayout(NamedTuple):
    """How the positions of a space are ordered and padded in the memory."""

    memory_positions: Integers  # for each position of the space
    space_positions: Integers  # for each position in the memory; padding repeats one


@dataclasses.dataclass(frozen=True, eq=False)
class BufferAddresses:
    members: int  # in a tile
    spaces: Mapping[int, SpaceLayout]
    offsets: Mapping[Ref, int]  # of the row of each buffer that the compiled program uses

    def get_offsets(self, ref: Ref, positions: Integers | slice = slice(None)) -> Integers:
        """Return the offsets of the first member at `positions` of a buffer."""
        return self.offsets[ref] + self.spaces[ref.space].memory_positions[positions] * self.members


class BufferAllocator:
    """Gives each buffer a row when it is first used. `node_rows` has the offsets of the kernels' own node fields."""

    def __init__(
        self,
        program: Program,
        builder: ProgramBuilder,
        mesh: Mesh,
        arrays: Mapping[Hashable, Floats],
        packing: Packing,
        node_rows: Mapping[str, int],
    ) -> None:
        self.program, self.builder, self.packing, members = program, builder, packing, builder.memory.members
        self.patch_starts = [start * members // LANES for start in packing.patch_starts]  # vectors
        self.bindings: list[RegionBindings] = []
        self.workspaces: dict[int, Workspace] = {}
        self._offsets: dict[Ref, int] = {}
        layouts = {index: _lay_out_space(program, packing, index, members) for index in program.spaces}
        self.addresses = BufferAddresses(members, layouts, self._offsets)
        for index, space in program.spaces.items():
            positions, bindings = layouts[index].space_positions, None
            values = space.get_values(arrays, positions) if index != NODES else {}
            runtime_names = mesh.regions[index].system.runtime_names if 0 <= index < len(mesh.regions) else ()
            static_values = {name: collapse_uniform(x) for name, x in values.items() if name not in runtime_names}
            if 0 <= index < len(mesh.regions):
                self.bindings.append(
                    bindings := RegionBindings(index, mesh.regions[index].system, positions, static_values)
                )
            values |= static_values
            self.workspaces[index] = Workspace(builder, len(positions), values, space.concentrations, bindings)
            self.workspaces[index].table_parameters = get_table_parameters(space, mesh)
        for index in range(len(mesh.regions)):
            vector_count = self.workspaces[index].vector_count
            is_one_slot = members == vector_count == 1 and not layouts[index].memory_positions.any()
            self.workspaces[index].patch_shape = PatchShape(vector_count, is_one_slot)
        self.workspaces[NODES].rows |= {name: Row(offset // LANES, -1) for name, offset in node_rows.items()}
        builder.memory.fill(
            self.workspaces[NODES].get_offsets(VOLTAGE), program.get_buffer(Ref(NODES, VOLTAGE)).initial
        )
        for index in range(len(program.node_partition)):
            self.get_row(Ref(index, VOLTAGE))

    def get_row(self, ref: Ref) -> Row:
        workspace = self.workspaces[ref.space]
        if ref not in self._offsets and ref.space == NODES and ref.name != TIME.name:
            self._offsets[ref] = workspace.add_row(ref.name, self.program.get_buffer(ref).initial).offset * LANES
            for space, start in enumerate(self.patch_starts[:-1]):
                self._offsets[Ref(space, ref.name)] = self._offsets[ref] + start * LANES
        if ref.name not in workspace.rows:
            if ref.name == TIME.name:
                workspace.rows[ref.name] = self.builder.get_time_row()
            elif (field := self.program.resolve(ref)) != ref:
                workspace.rows[ref.name] = Row(self.get_row(field).offset + self.patch_starts[ref.space], -1)
            else:
                workspace.add_row(ref.name, self.program.get_buffer(ref).initial)
        self._offsets[ref] = workspace.rows[ref.name].offset * LANES
        return workspace.rows[ref.name]

    def get_offset(self, ref: Ref) -> int:
        return self.get_row(ref).offset * LANES

    def get_offsets(self, ref: Ref, positions: Integers | slice = slice(None)) -> Integers:
        self.get_row(ref)
        return self.addresses.get_offsets(ref, positions)


def get_table_parameters(space: Space, mesh: Mesh) -> TableParameters:
    """Return the parameters of `space` that tables may read: the kinetic parameters of its region."""
    regions = {name: key[0] for name, (key, _) in space.origins.items() if isinstance(key[0], int)}
    names = frozenset(name for name, region in regions.items() if name in mesh.regions[region].system.kinetic_names)
    return TableParameters(names, next(iter(regions.values()), 0))


def _lay_out_space(program: Program, packing: Packing, index: int, members: int) -> SpaceLayout:
    if index == NODES:
        return SpaceLayout(packing.positions, packing.nodes)
    if index < len(program.node_partition):
        nodes, (start, stop) = program.node_partition[index], packing.patch_starts[index : index + 2]
        order = np.argsort(nodes)
        space_positions = order[np.searchsorted(nodes, packing.nodes[start:stop], sorter=order)]
        return SpaceLayout(packing.positions[nodes] - start, space_positions)
    size = program.spaces[index].size
    padded = size if members > 1 else size + -size % LANES
    return SpaceLayout(np.arange(size), np.minimum(np.arange(padded), size - 1))
