"""From a model and a method to a kernel, and the values that it reads."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._discretization.mesh import Mesh, build_mesh
from ..._discretization.receptor_groups import Placement, get_carried_ions, group_receptors
from ..._ir.operations import NODES, VOLTAGE, Collective, Map, Ref, Waveform
from ..._ir.program import Program, Role
from ..._methods.cell import build_step_program
from ..._methods.coupling import Coupling
from ..._methods.inputs import InputStructure
from ..._methods.parameters import INJECTED, collect_arrays
from ..._methods.stages import METHODS
from ...description.cell import Model
from ...description.location import Location
from ...description.values import Floats, Integers
from ...formula.expression import evaluate, evaluate_all
from ..cpu.memory import Columns, Image
from ..states import ReceptorPatch, Variable, locate_receptors, locate_states
from .kernel import KernelPrinter
from .runtime import BLOCK_SIZE
from .source import build_source
from .storage import Row, Storage, Variation


class Kernel(NamedTuple):
    """All that a launch needs of a plan."""

    source: str
    thread_count: int  # for each member
    shared_sizes: Sequence[int]  # the valid values of SHARED_SIZE, in increasing order
    indices: NDArray[np.int32]
    uniforms: Floats
    injected_offsets: Integers  # of each compartment
    first_receptors: Integers  # the index in all receptors of the first of each group, and then their number
    collectives: Sequence[Collective]  # they divide a step into phases, each of which is a launch
    field_offsets: Mapping[str, int]  # of each node field that they access, from V at the same node
    dt: float  # ms
    device: str
    members: int = 1  # in a member's memory, as in a tile's `Layout`


class DeviceOptions(NamedTuple):
    method: str
    dt: float  # ms
    device: str
    dtype: str


@dataclasses.dataclass(frozen=True, eq=False)
class Addresses:
    storage: Storage

    def get_offsets(self, ref: Ref, positions: Integers | slice = slice(None)) -> Integers:
        start = self.storage.get_row(ref).offset + self.storage.get_start(ref)
        return start + self.storage.get_memory_positions(ref.space)[positions]


class CudaPlan(NamedTuple):
    """The fields of the CPU's `Plan` through which a batch finds the model in a member's memory."""

    layout: Kernel
    image: Image
    mesh: Mesh
    program: Program
    addresses: Addresses
    slots: Integers
    variables: Mapping[str, Variable]
    auxiliary_states: Mapping[str, tuple[Integers, float]]
    receptors: Sequence[ReceptorPatch]
    receptor_indices: Sequence[tuple[int, int]]
    arguments: Mapping[Ref, Hashable]
    integration: None = None


@dataclasses.dataclass(frozen=True)
class _Structure:
    """All that the source depends on. `key` stands for the other fields."""

    key: Hashable
    program: Program = dataclasses.field(compare=False)
    parameters: Mapping[int, Mapping[str, Variation]] = dataclasses.field(compare=False)


def build_plan(
    model: Model,
    locations: tuple[Location, ...],
    placements: tuple[Placement, ...],
    inputs: InputStructure,
    options: DeviceOptions,
) -> CudaPlan:
    return build_mesh_plan(
        model, build_mesh(model, locations, get_carried_ions(placements)), placements, inputs, options
    )


def build_mesh_plan(
    model: Model,
    mesh: Mesh,
    placements: tuple[Placement, ...],
    inputs: InputStructure,
    options: DeviceOptions,
    coupling: Coupling | None = None,
) -> CudaPlan:
    """`coupling` is given for a population of a network."""
    method, dt, device, dtype = options
    is_network, coupling = coupling is not None, coupling or Coupling()
    groups, receptor_indices = group_receptors(model, mesh, placements) if placements else ([], [])
    groups = coupling.append_shadows(groups)
    program = build_step_program(model, mesh, groups, inputs, METHODS[method], dt, coupling)
    values = _bind_parameters(program, arrays := collect_arrays(mesh, groups) | coupling.collect_arrays())
    storage, rows, source = _print_source(_describe_structure(program, values), dtype == "float32", is_network)
    image, uniforms = evaluate_invariants(storage, rows, values)

    addresses = Addresses(storage)
    receptors = locate_receptors(program, arrays, groups, addresses.get_offsets)
    v_offset = storage.get_row(Ref(NODES, VOLTAGE)).offset
    kernel = Kernel(
        source,
        storage.thread_count,
        list_shared_sizes(storage, rows),
        np.concatenate(storage.indices).astype(np.int32),
        uniforms,
        addresses.get_offsets(Ref(NODES, INJECTED), mesh.nodes),
        np.cumsum([0, *(len(group.nodes) for group in groups)]),
        storage.collectives,
        {ref.name: storage.get_row(ref).offset - v_offset for ref in storage.get_collective_buffers() if ref.space < 0},
        dt,
        device,
    )
    arguments = {
        Ref(index, name): space.origins[name].key
        for index, space in program.spaces.items()
        for name in space.buffers.keys() & space.origins.keys()
        if storage.get_row(Ref(index, name)).offset >= 0
    }
    slots = addresses.get_offsets(Ref(NODES, VOLTAGE))
    states = locate_states(program, mesh, receptors, addresses.get_offsets)
    return CudaPlan(kernel, image, mesh, program, addresses, slots, *states, receptors, receptor_indices, arguments)


def _bind_parameters(program: Program, arrays: Mapping[Hashable, Floats]) -> dict[int, dict[str, Floats]]:
    """Return the values of the parameters and the derived buffers of each space."""
    values = {index: space.get_values(arrays, slice(None)) for index, space in program.spaces.items()}
    fields = {
        name: list[tuple[int, Floats]]() for name, x in program.spaces[NODES].buffers.items() if x.role is Role.DERIVED
    }
    for operation in program.bind:
        assert isinstance(operation, Map)
        for name, formula in operation.assignments:
            values[operation.space][name] = value = np.atleast_1d(evaluate(formula, values[operation.space]))
            if program.resolve(Ref(operation.space, name)).space == NODES:
                fields[name].append((operation.space, value))
    for name, parts in fields.items():
        shape = np.broadcast_shapes(*(value.shape[:-1] for _, value in parts))
        values[NODES][name] = field = np.zeros((*shape, len(program.parents)))
        for space, value in parts:
            field[..., program.node_partition[space]] = value
        for space in range(len(program.node_partition)):
            values[space].setdefault(name, np.zeros(1))
    return values


def _describe_structure(program: Program, values: Mapping[int, Mapping[str, Floats]]) -> _Structure:
    parameters = {
        space: {name: Variation.from_axes(x.size > x.shape[-1], x.shape[-1] > 1) for name, x in by_name.items()}
        for space, by_name in values.items()
    }
    spaces = [(x.size, *x.buffers.items(), *parameters[index].items()) for index, x in program.spaces.items()]
    nodes = [array.tobytes() for array in (program.parents, *program.node_partition)]
    return _Structure((program.dt, program.initialize, program.step, *spaces, *nodes), program, parameters)


@functools.lru_cache(maxsize=16)
def _print_source(structure: _Structure, is_single: bool, is_network: bool) -> tuple[Storage, list[Row], str]:
    storage = Storage(program := structure.program, structure.parameters)
    for ref in (Ref(NODES, INJECTED), *(saved.buffer for saved in program.saved), *storage.get_collective_buffers()):
        storage.get_row(ref).is_loaded = True
    for row in (storage.get_row(ref) for x in program.step if isinstance(x, Waveform) for ref in x.get_writes()):
        row.is_loaded = not storage.is_register(row)  # a tape may record it
    kernel, rows = KernelPrinter(storage, is_single).print_kernel(), storage.assign_offsets()
    return storage, rows, build_member_source(kernel, storage, rows, IS_NETWORK=is_network)


def build_member_source(kernel: str, storage: Storage, rows: Sequence[Row], **constants: int) -> str:
    """Return the module of a `kernel` that steps members."""
    block_size = BLOCK_SIZE if storage.thread_count == 1 else storage.thread_count
    constants |= {"THREADS": storage.thread_count, "BLOCK_SIZE": block_size}
    return build_source(
        kernel, rows, storage.program.dt, MIN_BLOCKS=max(storage.resident_threads // block_size, 1), **constants
    )


def list_shared_sizes(storage: Storage, rows: Sequence[Row]) -> list[int]:
    return [0, *(row.offset + row.size for row in rows if row.access_count and storage.uses_shared_memory)]


def evaluate_invariants(
    storage: Storage, rows: Sequence[Row], values: Mapping[int, Mapping[str, Floats]]
) -> tuple[Image, Floats]:
    """Return the initial memory of the members, and the uniforms."""
    uniforms, columns = np.concatenate(storage.uniforms), []
    for space, parameters in values.items():
        invariants = [invariant for invariant in storage.invariants.values() if invariant.space == space]
        results = evaluate_all([invariant.formula for invariant in invariants], parameters)
        for (*_, target), result in zip(invariants, map(np.atleast_1d, results), strict=True):
            ordered = result[..., storage.orders[space]] if result.shape[-1] > 1 else result
            if isinstance(target, Row):
                columns.append(Columns(target.offset + np.arange(target.size), ordered))
            else:
                uniforms[target] = ordered.ravel()
    return Image(np.repeat([row.initial for row in rows], [row.size for row in rows]), tuple(columns)), uniforms
