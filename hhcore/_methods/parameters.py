"""The spaces of a mesh, and the arrays that hold the values of a program's parameters."""

from collections.abc import Hashable, Sequence

import numpy as np

from .._discretization.local_values import get_local_values
from .._discretization.mesh import Mesh
from .._discretization.receptor_groups import ReceptorGroup
from .._ir.intrinsics import WEIGHT_CHANGE
from .._ir.operations import AXIAL_CONDUCTANCE, CAPACITY, DIAGONAL, NODES, RIGHT, SHUNT, SOURCE, VOLTAGE
from .._ir.program import Buffer, IrBuilder, Origin, Role
from ..description.values import Floats, Integers
from .currents import SIZE

# The key of an array is its owner (the index of a region, "cell", or the name of a group) and its symbol.
SIZES = "cell", SIZE.name
LINKS = "cell", AXIAL_CONDUCTANCE
LAYER_KEYS = {name: ("cell", f"#layer {name}") for name in ("coupling", "conductance", "capacitance")}  # by node
DIFFUSION_VOLUMES, DIFFUSION_RESISTANCES = ("cell", "#volumes"), ("cell", "#resistances")  # of `DiffusionGeometry`

# Node fields.
RESTING_SHUNT, RESTING_SOURCE = "#resting_shunt", "#resting_source"  # SHUNT and SOURCE without the inputs
INJECTED = "#injected"  # nA; set by `Simulation.inject`
# With a periaxonal layer, SHUNT and SOURCE have only the currents that cross the membrane.
ELECTRODE_SHUNT, ELECTRODE_SOURCE = "#electrode shunt", "#electrode source"
LAYER_SOURCE = "#layer source"  # nA into the layer

PADDING_V = -65.0  # mV; within the range of the tables


def create_builder(mesh: Mesh, dt: float) -> IrBuilder:
    """Return a builder with the node fields, a space for each region, and one for any nodes without membrane."""
    partition = {f"region {index}": mesh.nodes[region.compartments] for index, region in enumerate(mesh.regions)}
    if len(mesh.nodes) < len(mesh.parents):
        partition["zero-area nodes"] = mesh.zero_area_nodes
    builder = IrBuilder(dt, mesh.parents, partition)
    for index, region in enumerate(mesh.regions):
        builder.spaces[index].origins |= get_region_origins(mesh, index, region.compartments)
    nodes = builder.spaces[NODES]
    builder.add_state(builder.get_scope(NODES), VOLTAGE, PADDING_V, VOLTAGE)
    nodes.origins[AXIAL_CONDUCTANCE] = Origin(LINKS, np.arange(nodes.size))
    nodes.buffers |= dict.fromkeys((CAPACITY, RESTING_SHUNT, RESTING_SOURCE), Buffer(Role.DERIVED, 0.0))
    nodes.buffers |= dict.fromkeys((SHUNT, SOURCE, DIAGONAL, RIGHT), Buffer(initial=0.0))
    nodes.buffers[INJECTED] = Buffer(Role.ARGUMENT, 0.0)
    return builder


def get_electrode_fields(mesh: Mesh) -> tuple[str, str]:
    """Return the node fields to which electrodes add their conductances and their currents at 0 mV."""
    return (ELECTRODE_SHUNT, ELECTRODE_SOURCE) if mesh.layer else (SHUNT, SOURCE)


def get_region_origins(mesh: Mesh, index: int, compartments: Integers) -> dict[str, Origin]:
    """Return the origins of the parameters of region number `index`, for some of its `compartments`."""
    region = mesh.regions[index]
    positions = np.searchsorted(region.compartments, compartments)
    return {name: Origin((index, name), positions) for name in region.values} | {SIZE.name: Origin(SIZES, compartments)}


def collect_arrays(mesh: Mesh, receptor_groups: Sequence[ReceptorGroup] = ()) -> dict[Hashable, Floats]:
    """Return the values of the parameters of the cell and its receptors, by key."""
    arrays: dict[Hashable, Floats] = {SIZES: mesh.size, LINKS: mesh.coupling}
    if mesh.layer:
        arrays |= {key: getattr(mesh.layer, name) for name, key in LAYER_KEYS.items()}
    if mesh.diffusion:
        arrays |= {DIFFUSION_VOLUMES: mesh.diffusion.volumes, DIFFUSION_RESISTANCES: mesh.diffusion.resistances}
    for index, region in enumerate(mesh.regions):
        arrays |= {(index, name): value for name, value in region.values.items()}
    for index, group in enumerate(receptor_groups):
        positions = np.arange(len(group.nodes))
        values = {name: get_local_values(name, x, positions, [positions]) for name, x in group.parameters.items()}
        arrays |= {(f"receptors {index}", name): x for name, x in (values | {WEIGHT_CHANGE.name: np.zeros(1)}).items()}
    return arrays
