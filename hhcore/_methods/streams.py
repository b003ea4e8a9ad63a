"""The random streams of a program: one for each seeded part, member and position."""

from collections.abc import Iterable

import numpy as np

from .._discretization.mesh import Mesh
from .._ir.operations import Gather, Indices, LoadIndices, Operation, Random, Ref
from .._ir.program import IrBuilder, Scope
from ..description.values import Integers
from ..formula.expression import TIME, Expr, apply, symbol

STEP_INDEX = symbol("#step index")

_HALF_KEY = 2**26
_WORDS = "#key high", "#key low"


def derive_stream_key(scope: Scope, target: str, seed_key: Expr) -> list[Operation]:
    """Return the operations that hash `seed_key` and the outputs of `LoadIndices` into the 52-bit key `target`."""
    operations = scope.assign({target: seed_key})
    high, low = (apply("floor", symbol(word) * _HALF_KEY) for word in _WORDS)
    for name in LoadIndices.OUTPUTS:
        operations.append(Random(scope.index, symbol(target), symbol(name), 0, _WORDS))
        operations += scope.assign({target: high * _HALF_KEY + low})
    return operations


def assign_step_index(builder: IrBuilder, scope: Scope) -> list[Operation]:
    """Return the operations that set STEP_INDEX to that of the step which starts at the current time."""
    return scope.assign({STEP_INDEX.name: apply("floor", TIME / builder.dt + 0.5)})


def add_compartment_indices(builder: IrBuilder, mesh: Mesh, region_indices: Iterable[int]) -> Scope:
    """Give regions the outputs of `LoadIndices` by compartment, and return the space of all compartments in order."""
    cell = builder.get_scope(0) if builder.is_point else builder.add_space("compartments", len(mesh.nodes))
    builder.initialize.append(LoadIndices(cell.index))
    for scope in map(builder.get_scope, region_indices):
        indices = mesh.regions[scope.index].compartments, np.arange(scope.space.size)
        builder.initialize += copy_buffers(LoadIndices.OUTPUTS, cell, scope, *indices)
    return cell


def copy_buffers(
    names: Iterable[str], source: Scope, target: Scope, source_indices: Integers, target_indices: Integers
) -> list[Operation]:
    if source.index == target.index:
        return []
    indices = Indices.from_array(source_indices), Indices.from_array(target_indices)
    return [Gather(Ref(source.index, name), Ref(target.index, name), *indices) for name in names]
