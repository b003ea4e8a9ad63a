"""The operations that read the waveforms, and add the inputs to SHUNT and SOURCE."""

from collections.abc import Sequence

import numpy as np

from .._discretization.mesh import Mesh
from .._ir.operations import NODES, SHUNT, SOURCE, Reading, Ref, Waveform
from .._ir.program import Buffer, IrBuilder, Origin, Role, Scope
from ..description.cell import Model
from ..description.location import Location
from ..description.values import Integers
from ..formula.calculus import derivative
from ..formula.expression import ZERO, Expr, apply, substitute, symbol
from .currents import SIZE, LinearCurrent
from .inputs import LEVEL, InputGroup, InputStructure
from .parameters import INJECTED, LAYER_SOURCE, RESTING_SHUNT, RESTING_SOURCE, get_electrode_fields

START_VOLTAGE = "#start voltage"  # a node field that the adaptive method provides: V at the start of its step

_NODE_SIZE = "#node size"  # a node field: SIZE, or zero at a node without membrane


def find_input_nodes(model: Model, mesh: Mesh, locations: Sequence[Location]) -> Integers:
    nodes = {location: mesh.find_site(model, location).near for location in dict.fromkeys(locations)}
    return np.array([nodes[location] for location in locations], dtype=np.int64)


def add_argument(scope: Scope, group_name: str, name: str, padding: float = 1.0) -> Expr:
    """Declare a buffer for the argument `name` of the inputs of one group."""
    scope.space.buffers[buffer := f"#{group_name} {name}"] = Buffer(Role.ARGUMENT, padding)
    scope.space.origins[buffer] = Origin((group_name, name), np.arange(scope.space.size))
    return symbol(buffer)


def get_reading_name(first: int, reading: Reading) -> str:
    """Return the name of the buffer for a reading of the waveforms from number `first` on."""
    return f"#waveform {first} {reading.name.lower()}"


def read_waveforms(
    builder: IrBuilder, structure: InputStructure, scope: Scope, first: int, readings: Sequence[Reading]
) -> list[Expr]:
    """Return the `readings` of the waveforms from number `first` on, one for each position of `scope`.

    Each derivative of such a waveform is added to it, times an argument that is zero. Differentiating by that argument
    gives the derivative by the waveform's parameter.
    """

    def read(scope: Scope, first: int, readings: Sequence[Reading]) -> dict[Reading, Expr]:
        outputs = tuple((reading, get_reading_name(first, reading)) for reading in readings)
        scope.space.buffers |= {name: Buffer(initial=0.0) for _, name in outputs}
        builder.step.append(Waveform(scope.index, first, outputs))
        return {reading: symbol(name) for reading, name in outputs}

    values = read(scope, first, readings)
    first_derivative = sum(len(group.locations) for group in structure.groups)
    for index, (name, owner) in enumerate(structure.derivatives, first_derivative):
        if first <= owner < first + scope.space.size:
            cell = builder.share_space(name, 1)
            change, position = add_argument(cell, "inputs", name), np.array([owner - first])
            for reading, slope in read(cell, index, [x for x in readings if x is not Reading.IS_ON]).items():
                total = values[reading] = builder.define(scope, f"{slope.name} total", values[reading])
                target = Ref(scope.index, total.name)
                builder.scatter(cell, f"{slope.name} change", change * slope, target, position, adds=True)
    return list(values.values())


def add_inputs(builder: IrBuilder, model: Model, mesh: Mesh, structure: InputStructure, *, is_stage: bool) -> None:
    """Assign SHUNT and SOURCE, for a fixed step or, with `is_stage`, for a stage of the adaptive method."""
    readings = (Reading.MEAN, Reading.STAGE_CHANGE) if is_stage else (Reading.MEAN,)
    electrode_shunt, inflow = get_electrode_fields(mesh)
    totals = {electrode_shunt: ZERO, inflow: ZERO} | {SHUNT: symbol(RESTING_SHUNT), SOURCE: symbol(RESTING_SOURCE)}
    totals[inflow] += symbol(INJECTED)
    densities: dict[str, list[tuple[Scope, Expr]]] = {field: [] for field in totals}
    local_parts, first, everywhere = [], 0, builder.get_scope(0 if builder.is_point else NODES)
    for index, group in enumerate(structure.groups):
        scope = builder.share_space(name := f"inputs {index}", len(group.locations))
        nodes = find_input_nodes(model, mesh, () if group.is_density else group.locations)
        values = {x: add_argument(scope, name, x) for x in group.argument_names}
        values[LEVEL.name], *change = read_waveforms(builder, structure, scope, first, readings)
        current = _add_stage_term(builder, scope, name, group, nodes, change[0]) if change else group.current
        if group.is_extracellular:
            level = _broadcast_sum(builder, everywhere, f"#{name} level", [(scope, substitute(current.source, values))])
            for field in (inflow, LAYER_SOURCE) if mesh.layer else () if builder.is_point else (inflow,):
                builder.spaces[NODES].buffers.setdefault(field, Buffer(initial=0.0))
                weight = add_argument(everywhere, name, field, padding=0.0)
                totals[field] = totals.get(field, ZERO) + weight * level
            current = LinearCurrent()
        for field, part in zip((SHUNT, inflow if current.shunt is ZERO else SOURCE), current, strict=True):
            if part is not ZERO and group.is_density:
                densities[field].append((scope, substitute(part, values)))
            elif part is not ZERO:
                local_parts.append((scope, f"#{name} {field}", substitute(part, values), Ref(NODES, field), nodes))
        first += len(group.locations)

    for field, total in totals.items():
        if parts := densities.get(field):
            total += _add_node_sizes(builder, mesh) * _broadcast_sum(builder, everywhere, f"{field} density", parts)
        if total.args and not builder.is_point:  # a back end can then restore single nodes from this field
            everywhere.space.buffers[f"{field} base"] = Buffer(initial=0.0)
            total = builder.define(everywhere, f"{field} base", total)
        builder.step += everywhere.assign({field: total})
    for arguments in local_parts:
        builder.scatter(*arguments, adds=True)


def _add_stage_term(
    builder: IrBuilder, scope: Scope, name: str, group: InputGroup, nodes: Integers, level_change: Expr
) -> LinearCurrent:
    """Return the group's current with the term that a Rosenbrock stage has for its explicit dependence on time."""
    shunt, source = group.current
    slope = derivative(source, LEVEL.name)
    if shunt is ZERO:
        return LinearCurrent(shunt, source + slope * level_change)
    if group.is_density:
        raise NotImplementedError("the adaptive method has no stage term for a conductance density")
    builder.spaces[NODES].buffers[START_VOLTAGE] = Buffer(Role.ARGUMENT)
    slope -= derivative(shunt, LEVEL.name) * builder.gather(scope, f"#{name} v", Ref(NODES, START_VOLTAGE), nodes)
    return LinearCurrent(shunt, apply("guarded", level_change, slope, source))


def _add_node_sizes(builder: IrBuilder, mesh: Mesh) -> Expr:
    if builder.is_point:
        return SIZE
    if _NODE_SIZE not in builder.spaces[NODES].buffers:
        builder.spaces[NODES].buffers[_NODE_SIZE] = Buffer(Role.DERIVED, 0.0)
        for index in range(len(mesh.regions)):
            builder.bind += builder.get_scope(index).assign({_NODE_SIZE: SIZE})
    return symbol(_NODE_SIZE)


def _broadcast_sum(builder: IrBuilder, everywhere: Scope, name: str, parts: Sequence[tuple[Scope, Expr]]) -> Expr:
    """Return, at every node, the sum of `parts` over all positions of their spaces."""
    cell = builder.share_space(name, 1)
    total = sum((formula for scope, formula in parts if scope.index == cell.index), start=ZERO)
    if builder.is_point and all(scope.index == cell.index for scope, _ in parts):
        return total
    builder.step += cell.assign({f"{name} sum": total})
    target = Ref(cell.index, f"{name} sum")
    for scope, formula in (part for part in parts if part[0].index != cell.index):
        builder.scatter(scope, name, formula, target, np.zeros(scope.space.size, np.int64), adds=True)
    everywhere.space.buffers[name] = Buffer(initial=0.0)
    return builder.gather(everywhere, name, target, np.zeros(everywhere.space.size, np.int64))
