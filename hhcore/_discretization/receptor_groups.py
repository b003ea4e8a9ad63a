"""Groups synapses by the equations of their receptors, and merges those that can share one receptor."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._equations.receptors import GAIN, build_receptor_form, get_receptor_prefix, is_linear
from .._equations.specialization import get_system
from .._equations.system import System
from ..description.cell import Model
from ..description.fields import Number, PerCompartment
from ..description.inputs import Synapse
from ..description.location import Location
from ..description.mechanism import NONSPECIFIC, Mechanism
from ..description.membrane import Membrane
from ..description.receptor import AnyReceptor, Receptor
from ..description.values import Integers, Value
from ..formula.parser import parse
from .mesh import Mesh

HOST_OFFSET = "#host offset"  # the parameter of a group that holds `Placement.host_offset`, unless all are 0


class Placement(NamedTuple):
    """A synapse without its events."""

    receptor: AnyReceptor
    at: Location
    gain: Value | None  # the weight of a synapse defined by time constants, which its states exclude; else None
    is_unshared: bool  # whether it needs a separate receptor
    presence: Value = 1.0  # 0 in the members that do not have this synapse
    host_offset: Value = 0.0  # from the member that stores the receptor to the member on which it acts

    @classmethod
    def from_synapse(cls, synapse: Synapse) -> "Placement":
        return cls(synapse._receptor, synapse.at, None if synapse.receptor else synapse.weight, bool(synapse.name))


@dataclasses.dataclass(frozen=True)
class ReceptorGroup:
    """Receptors that have the same equations, but may differ in their parameters."""

    index: int  # among the groups for which `has_time_constants` is false
    system: System
    parameters: Mapping[str, Number]  # those of `system.parameters` that belong to the receptors
    ions: tuple[str, ...]  # that their currents carry
    nodes: Integers  # at which each receptor acts
    compartments: Integers
    region: int
    reads_host: bool  # whether their formulas may read the membrane of `region`, which then contains them all
    has_time_constants: bool  # whether this is the group of the synapses defined by time constants
    shadow_prefix: str = ""  # set for a copy of a group that acts on nothing; it precedes the keys of its states


def get_carried_ions(placements: Sequence[Placement]) -> frozenset[str]:
    mechanisms = (placement.receptor for placement in placements if isinstance(placement.receptor, Mechanism))
    return frozenset(ion for mechanism in mechanisms for ion in mechanism.currents) - {NONSPECIFIC}


def group_receptors(
    model: Model, mesh: Mesh, placements: Sequence[Placement]
) -> tuple[list[ReceptorGroup], list[tuple[int, int]]]:
    """Return the groups and, for each placement, the index of its group and of its receptor in that group."""
    locations = [placement.at for placement in placements]
    compartments = mesh.find_compartments(model, locations)
    has_time_constants = np.array([placement.gain is not None for placement in placements], dtype=bool)
    nodes = np.where(has_time_constants, mesh.find_nodes(model, locations), mesh.nodes[compartments])

    group_keys: dict[AnyReceptor, tuple[Hashable, bool]] = {}
    members: dict[tuple[Hashable, int | None], list[int]] = {}
    for index, (placement, region) in enumerate(
        zip(placements, mesh.region_indices[compartments].tolist(), strict=True)
    ):
        if placement.gain is None and placement.receptor not in group_keys:
            group_keys[placement.receptor] = _get_group_key(placement.receptor)
        group_key, reads_host = group_keys[placement.receptor] if placement.gain is None else (None, False)
        members.setdefault((group_key, region if reads_host else None), []).append(index)

    groups: list[ReceptorGroup] = []
    assignments = [(0, 0)] * len(placements)
    for (group_key, host_region), indices in members.items():
        group_placements = [placements[index] for index in indices]
        host = Membrane([]) if host_region is None else mesh.regions[host_region].membrane
        system, parameters = _build_system(group_placements, host, get_system(host))
        if any(isinstance(placement.host_offset, np.ndarray) for placement in group_placements):
            parameters[HOST_OFFSET] = _stack_values([placement.host_offset for placement in group_placements])
        instances = _number_instances(
            group_placements, compartments[indices].tolist(), group_key is not None and is_linear(system)
        )
        firsts = np.unique(instances, return_index=True)[1]
        for index, instance in zip(indices, instances, strict=True):
            assignments[index] = len(groups), instance
        groups.append(
            ReceptorGroup(
                index=sum(not group.has_time_constants for group in groups),
                system=system,
                parameters={name: _select_instances(value, firsts) for name, value in parameters.items()},
                ions=tuple(sorted(get_carried_ions(group_placements[:1]))),
                nodes=nodes[indices][firsts],
                compartments=compartments[indices][firsts],
                region=host_region or 0,
                reads_host=host_region is not None,
                has_time_constants=group_key is None,
            )
        )
    return groups, assignments


def may_read_host(placement: Placement) -> bool:
    """Return whether the formulas of the receptor can read the parameters of the membrane."""
    return placement.gain is None and _get_group_key(placement.receptor)[1]


def make_unshared_placement(receptor: AnyReceptor) -> Placement:
    return Placement(receptor, None, None, is_unshared=True)


def build_receptor_system(receptor: AnyReceptor, host: Membrane) -> tuple[System, dict[str, Number]]:
    """Return the system of one receptor, and those of its parameters that belong to the receptor."""
    return _build_system([make_unshared_placement(receptor)], host)


def _get_group_key(receptor: AnyReceptor) -> tuple[Hashable, bool]:
    """Return a key that is equal within a group, and whether the receptor may read its host's membrane."""
    fields = {name: x if isinstance(x, str | None) else float for name, x in receptor._fields().items()}
    if isinstance(receptor, Mechanism):
        key: tuple[object, ...] = (type(receptor), receptor.name, getattr(receptor, "seed", None), *fields.items())
        return key, True
    reads_host = isinstance(receptor.block, str) and not parse(receptor.block).symbols <= {"v"}
    return (_has_rise_time(receptor), *fields.items()), reads_host


def _has_rise_time(receptor: AnyReceptor) -> bool:
    return isinstance(receptor, Receptor) and bool(np.any(receptor.tau_rise))


def _build_system(
    placements: Sequence[Placement], host: Membrane, host_system: System | None = None
) -> tuple[System, dict[str, Number]]:
    """A parameter stays symbolic if it differs between receptors or members, or is a symbol of `host_system`."""
    first, prefix = placements[0], get_receptor_prefix(placements[0].receptor)
    distinct = {id(placement.receptor): placement.receptor for placement in placements}  # the list keeps them alive
    fields = {key: receptor._fields() for key, receptor in distinct.items()}
    parameters = {
        f"{prefix}.{name}": _stack_values([fields[id(placement.receptor)][name] for placement in placements])
        for name, value in first.receptor._fields().items()
        if not isinstance(value, str | None)
    }
    parameters[GAIN.name] = _stack_values([x.presence if x.gain is None else x.gain for x in placements])
    form = build_receptor_form(
        first.receptor, host, has_rise_time=first.gain is not None or _has_rise_time(first.receptor)
    )
    system = System(
        dataclasses.replace(form, parameters={**form.parameters, **parameters}),
        runtime_names=host_system.runtime_names if host_system else (),
        kinetic_names=host_system.kinetic_names if host_system else frozenset(),
    )
    return system, {name: value for name, value in parameters.items() if name in system.parameters}


def _stack_values(values: Sequence[Any]) -> Number:
    if all(type(value) is float for value in values):
        return values[0] if len(set(values)) == 1 else PerCompartment(np.array(values))
    return PerCompartment(np.stack(np.broadcast_arrays(*values), axis=-1))


def _select_instances(value: Number, chosen: Integers) -> Number:
    return PerCompartment(value.values[..., chosen]) if isinstance(value, PerCompartment) else value


def _number_instances(placements: Sequence[Placement], compartments: Sequence[int], may_share: bool) -> list[int]:
    """Number the receptors by first occurrence. If `may_share`, merge equal ones in a compartment, unless unshared."""
    if not may_share:
        return list(range(len(placements)))
    keys = [
        index if placement.is_unshared else (placement.receptor, compartment)
        for index, (placement, compartment) in enumerate(zip(placements, compartments, strict=True))
    ]
    indices: dict[Hashable, int] = {}
    return [indices.setdefault(key, len(indices)) for key in keys]
