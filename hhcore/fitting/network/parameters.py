"""Assigning the flat names of a network to its populations and connections, each as a runtime parameter."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._backends.network.plan import NetworkPlan
from ...description.fields import Number, PerCompartment, numbers_in
from ...description.network.connections import Connection, Graded, GradedMechanism, Projection
from ...description.network.network import Network
from ...errors import ModelError, unknown_name
from ...simulation.network.state import NetworkState
from ...simulation.state import State
from ..parameters import Parameters, adapt_state, resolve_parameters


class NetworkParameters(NamedTuple):
    network: Network  # in which each name has a runtime symbol
    shapes: dict[str, tuple[int, ...]]  # by flat name: the axes of its value that are not the batch's
    populations: dict[str, Parameters]  # of every population of cells, with names that lack its prefix
    connections: dict[str, tuple[str, str]]  # for each other flat name, its connection and its field


def check_graded(network: Network) -> None:
    for name, connection in network._by_name.items():
        if isinstance(connection, Projection) and not isinstance(connection.receptor, Graded):
            raise ModelError(
                f"the projection {name} is driven by spikes, so the network has no derivatives; "
                "they require that all connections are Graded synapses or gap junctions"
            )
        if (
            isinstance(connection, Projection)
            and isinstance(connection.receptor, Graded)
            and connection.receptor._block
        ):
            raise ModelError(f"the projection {name} has a block by its target's v, so the network has no derivatives")


def get_kinetic_fields(connection: Connection) -> Mapping[str, str]:
    """Return the fields that the presynaptic states of a graded projection read, with their flat names there."""
    receptor = getattr(connection, "receptor", None)
    return receptor._kinetic_fields if isinstance(receptor, Graded) else {}


def resolve_network_parameters(names: Sequence[str], network: Network, dt: float, end: float) -> NetworkParameters:
    """`dt` and `end` are the step and the final time of the run, ms."""
    fields = {f"{label}.{field}": (label, field) for label, x in network._by_name.items() for field in x._fields}
    local_names: dict[str, list[str]] = {population: [] for population in network._cells}
    shapes: dict[str, tuple[int, ...]] = {}
    for name in names:
        population, _, local_name = name.partition("/")
        if name in fields:
            shapes[name] = _get_value_shape([_get_connection_value(network, name, *fields[name])])
        elif local_name and population in local_names:
            local_names[population].append(local_name)
        elif name in network.parameters:
            raise ModelError(f"{name} has no derivative: {population!r} is a source of spikes")
        else:
            raise unknown_name("parameter", name, network.parameters)

    groups, populations = dict(network.populations), {}
    for population, cells in network._cells.items():
        try:
            resolved = resolve_parameters(tuple(local_names[population]), cells.model, cells.inputs, dt, end)
        except ModelError as error:
            raise ModelError(f"{population}: {error}") from None
        values = {name: list(entries.values()) for name, entries in resolved.entries.items()}
        values |= {name: [item.parameters[name]] for name, item in resolved.input_owners.items()}
        shapes |= {f"{population}/{name}": _get_value_shape(x) for name, x in values.items()}
        if resolved.model is not cells.model or resolved.input_owners:
            groups[population] = cells._with(model=resolved.model, inputs=resolved.inputs)
        populations[population] = resolved

    connections = dict(network._by_name)
    for index, (label, connection) in enumerate(connections.items(), 1):
        if kinetic_fields := [field for field in get_kinetic_fields(connection) if f"{label}.{field}" in shapes]:
            connections[label] = _separate_kinetics(connection, kinetic_fields, index)
    originals = *network.populations.values(), *network.connections
    if any(new is not old for new, old in zip((*groups.values(), *connections.values()), originals, strict=True)):
        network = Network(groups, connections.values())
    connection_names = {name: fields[name] for name in names if name in fields}
    return NetworkParameters(network, {name: shapes[name] for name in names}, populations, connection_names)


def adapt_network_state(
    state: NetworkState, network: Network, plan: NetworkPlan, parameters: NetworkParameters
) -> NetworkState:
    """Return `state` of `network`, whose plan is `plan`, as a state of `parameters.network`.

    Each projection gets a copy of the presynaptic states that it shares, since it may have been separated from them.
    """
    populations = {}
    for name, resolved in parameters.populations.items():
        population, sources = (
            adapt_state(state._populations[name], resolved),
            plan.population_plans[name].graded_sources,
        )
        auxiliary = dict(population._auxiliary_states)
        for label, projection in network._by_name.items():
            receptor = getattr(projection, "receptor", None)
            if receptor and projection._ends[0] == name and (source := sources.get(receptor._membrane)):
                shared = (key for key in population._auxiliary_states if key.rpartition(" ")[0] == source.name)
                auxiliary |= {label + key.removeprefix(source.name): auxiliary[key] for key in shared}
        populations[name] = State(population._structure, population._values, population.t, auxiliary)
    return NetworkState(populations, state._sources, state._structure["outlines"], state.t, state._auxiliary_states)


def _get_connection_value(network: Network, name: str, label: str, field: str) -> Number:
    value = network._by_name[label]._fields[field]
    if value is None or isinstance(value, str):
        raise ModelError(f"{name} is not a number in this network")
    if isinstance(receptor := getattr(network._by_name[label], "receptor", None), GradedMechanism):
        receptor._check_differentiable(name, field)
    if field == "tau" and not numbers_in(value).all():
        raise ModelError(f"{name} has no derivative at 0, where the equations change; start from a small value")
    return value


def _get_value_shape(values: Sequence[Number]) -> tuple[int, ...]:
    """The axis of the cell or the connection, unless all `values` lack it, and then that of a `PerCompartment`."""
    return np.broadcast_shapes(
        *(x.values.shape[-2:] if isinstance(x, PerCompartment) else np.shape(x)[-1:] for x in values)
    )


def _separate_kinetics(projection: Connection, fields: Sequence[str], index: int) -> Connection:
    """Make `fields` arrays, which are symbols, and give the projection presynaptic states that no other shares.

    Projections share those if their receptors' membranes are equal. `index` distinguishes this one by a number that
    has no effect.
    """
    separated = projection._replace({field: np.atleast_1d(numbers_in(projection._fields[field])) for field in fields})
    assert isinstance(separated, Projection) and isinstance(separated.receptor, Graded)
    membrane = separated.receptor._membrane.replace({"graded.reversal": float(index)})
    return separated._annotated(receptor=separated.receptor._annotated(_membrane=membrane))
