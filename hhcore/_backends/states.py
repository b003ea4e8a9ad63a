"""The offsets of a program's states in the memory of a back end."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._discretization.mesh import Mesh, check_constants
from .._discretization.receptor_groups import HOST_OFFSET, ReceptorGroup
from .._ir.operations import NODES, VOLTAGE, Ref
from .._ir.program import Program
from .._methods.receptors import get_state_key
from ..description.periaxonal import PERIAXONAL_V
from ..description.values import Floats, Integers

type OffsetGetter = Callable[[Ref, Integers | slice], Integers]  # of the first member, at some positions of a buffer


class Variable(NamedTuple):
    """The compartments that have a variable, in order, and its offsets in the memory for the first member."""

    compartments: Integers
    offsets: Integers

    def get_offsets(self, compartments: Any) -> Any:
        return self.offsets[self.compartments.searchsorted(compartments)]


class ReceptorPatch(NamedTuple):
    """How to find the receptors of a group in the memory."""

    group: ReceptorGroup
    space: int
    values: Mapping[str, Floats]  # their parameters and their hosts': batch + (1 or receptors,)
    offsets: Mapping[str, Integers]  # of each state, for each receptor
    state_key: str  # the key under which a `State` stores those, receptor after receptor


def get_host_cells(values: Mapping[str, Floats]) -> Integers | None:
    """Return the cell on which each receptor acts, shaped (cells, receptors), or None if that is the one storing it.

    `values` are those of a `ReceptorPatch`.
    """
    if (offsets := values.get(HOST_OFFSET)) is None:
        return None
    return np.arange(len(offsets))[:, None] + offsets.astype(np.int64)


def locate_receptors(
    program: Program, arrays: Mapping[Hashable, Floats], groups: Sequence[ReceptorGroup], get_offsets: OffsetGetter
) -> list[ReceptorPatch]:
    spaces, patches = {space.name: index for index, space in program.spaces.items()}, []
    for index, group in enumerate(groups):
        values = program.spaces[space := spaces[f"receptors {index}"]].get_values(arrays, slice(None))
        check_constants(group.system, values)
        offsets = {name: get_offsets(Ref(space, name), slice(None)) for name in group.system.rates}
        patches.append(ReceptorPatch(group, space, values, offsets, get_state_key(group)))
    return patches


def locate_states(
    program: Program, mesh: Mesh, receptors: Sequence[ReceptorPatch], get_offsets: OffsetGetter
) -> tuple[dict[str, Variable], dict[str, tuple[Integers, float]]]:
    """Return a plan's `variables` and `auxiliary_states`. The slices of regions are ordered by compartment."""
    regions, parts, initial = mesh.regions, dict[str, list[Variable]](), dict[str, float]()
    excluded = {VOLTAGE, *(patch.state_key for patch in receptors)}
    for key, ref, positions in (saved for saved in program.saved if saved.key not in excluded):
        order = regions[ref.space].compartments[positions] if 0 <= ref.space < len(regions) else 0 * positions
        parts.setdefault(key, []).append(Variable(order, get_offsets(ref, positions)))
        initial[key] = program.get_buffer(ref).initial
    states = {key: _merge_variables(slices) for key, slices in parts.items()}
    variables = {VOLTAGE: Variable(np.arange(len(mesh.nodes)), get_offsets(Ref(NODES, VOLTAGE), mesh.nodes))}
    names = dict.fromkeys(name for region in regions for name in region.system.state_names[1:])
    variables |= {name: states.pop(name) for name in names}
    if mesh.layer:
        variables[PERIAXONAL_V] = variables[VOLTAGE]._replace(offsets=states.pop(PERIAXONAL_V).offsets)
    return variables, {key: (state.offsets, initial[key]) for key, state in states.items()}


def _merge_variables(parts: Sequence[Variable]) -> Variable:
    compartments, offsets = (np.concatenate(field) for field in zip(*parts, strict=True))
    order = np.argsort(compartments, kind="stable")
    return Variable(compartments[order], offsets[order])
