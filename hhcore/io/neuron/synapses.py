"""Point processes and their NetCons, as receptors that each take the events of one source."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._discretization.receptor_groups import build_receptor_system
from ..._equations.blocks import get_linear_coefficients
from ..._equations.receptors import get_receptor_prefix
from ...description.imported import ImportedMechanism
from ...description.inputs import Synapse
from ...description.membrane import Membrane
from ...description.values import Floats
from ...errors import ModelError
from ...formula.calculus import derivative
from ...formula.expression import COMPARISONS, ONE, ZERO, substitute_all, walk
from ..nmodl.syntax import Assignment, Source
from .geometry import Tree
from .mechanisms import MechanismLibrary
from .snapshot import ConnectionData, Instance, Site, Snapshot, make_copy_error
from .stimuli import has_extracellular_potential, make_input_name


class Train(NamedTuple):
    """Events that are known before the run."""

    name: str
    times: Floats
    scales: Floats | None = None  # of the weight, for each event


class Link(NamedTuple):
    """One receptor of the copy."""

    point: int
    source: Site | Train
    weight: float
    delay: float


class SynapseBuilder:
    def __init__(self, snapshot: Snapshot, library: MechanismLibrary) -> None:
        self._snapshot, self._library = snapshot, library
        self._receptors: dict[tuple[object, ...], ImportedMechanism] = {}
        self._is_additive: dict[object, bool] = {}
        self._incoming: dict[int | None, list[ConnectionData]] = {}
        for connection in snapshot.connections:
            self._incoming.setdefault(connection.target, []).append(connection)

    def get_instance(self, point: int) -> Instance:
        return Instance(point, self._snapshot.points[point].mechanism)

    def get_numbers(self, point: int) -> dict[str, float]:
        return {name: float(x[0]) for name, x in self._library.get_parameters(self.get_instance(point)).items()}

    def get_receptor(self, point: int) -> ImportedMechanism:
        """Equal point processes get the same object."""
        instance, numbers = self.get_instance(point), self.get_numbers(point)
        key = instance.mechanism, self._library.get_targets(instance), *numbers.values()
        if key not in self._receptors:
            self._receptors[key] = self._library.build(instance, numbers)
        return self._receptors[key]

    def list_links(self, point: int, host: Membrane) -> list[Link]:
        """NetCons that share a point process get a receptor each if their responses add, and else one together."""
        snapshot, connections = self._snapshot, self._incoming.get(point, [])
        source, subject = self._library.get_source(self.get_instance(point)), snapshot.describe_point(point)
        if -1 in source.currents.values() and has_extracellular_potential(
            snapshot, snapshot.points[point].site.section
        ):
            raise make_copy_error(subject, "it has an ELECTRODE_CURRENT in a section with an extracellular potential")
        for connection in connections:
            _check_arguments(connection, source, subject)
        links = [Link(point, self._get_source(x), x.weights[0], x.delay) for x in connections]
        if len(links) < 2:
            return links or [Link(point, Train("", np.empty(0)), 0.0, 0.0)]
        if not source.blocks("NET_RECEIVE")[0].loops_over_netcons:
            if self._responses_add(point, source, host):
                return links
            if (merged := _merge_trains(links)) and self._has_only_shared_states(point, merged):
                return [merged]
        names = ", ".join(connection.name for connection in connections[:3])
        raise make_copy_error(
            subject,
            f"its {len(links)} NetCons ({names}) interact through its states, and each connection of a copy has "
            "states of its own; give each NetCon its own point process",
        )

    def _has_only_shared_states(self, point: int, merged: Link) -> bool:
        """Return whether the mechanism cannot tell which NetCon an event of `merged` came from."""
        (block,) = self._library.get_source(self.get_instance(point)).blocks("NET_RECEIVE")
        assert isinstance(merged.source, Train)
        reads_last_weight = "last_weight" in self.get_receptor(point).states and merged.source.scales is not None
        return len(block.arguments) == 1 and block.writes.isdisjoint(block.arguments) and not reads_last_weight

    def build_synapses(self, tree: Tree, point: int, host: Membrane) -> Iterator[Synapse]:
        """For a point process whose sources are all trains."""
        links, data = self.list_links(point, host), self._snapshot.points[point]
        if len(links) > 1 and (merged := _merge_trains(links)) and self._has_only_shared_states(point, merged):
            links = [merged]
        for index, (_, train, weight, delay) in enumerate(links):
            assert isinstance(train, Train)
            yield Synapse(
                train.times + delay,
                weight,
                at=tree.get_receptor_location(data.site),
                receptor=self.get_receptor(point),
                scales=train.scales,
                name=make_input_name(data.name) + f"_{index}" * (len(links) > 1),
                known_until=self._snapshot.known_until if train.name else None,
            )

    def _get_source(self, connection: ConnectionData) -> Site | Train:
        source = connection.source
        return source if isinstance(source, Site) else Train(source, self._snapshot.trains[source])

    def _responses_add(self, point: int, source: Source, host: Membrane) -> bool:
        instance = self.get_instance(point)
        key = instance.mechanism, self._library.get_targets(instance), *self.get_numbers(point).values()
        if instance.mechanism in ("ExpSyn", "Exp2Syn"):
            return True
        if key not in self._is_additive:
            try:
                self._is_additive[key] = _is_additive(self.get_receptor(point), source, host)
            except ModelError as error:
                raise make_copy_error(self._snapshot.describe_point(point), error) from None
        return self._is_additive[key]


def _merge_trains(links: list[Link]) -> Link | None:
    """Return one link with the events of all, or None if a source is a cell."""
    trains = [link.source for link in links if isinstance(link.source, Train)]
    if len(trains) < len(links):
        return None
    times = np.concatenate([train.times + link.delay for train, link in zip(trains, links, strict=True)])
    weights, order = [link.weight for link in links], np.argsort(times, kind="stable")
    weight = max(weights, key=abs)
    scales = None if len(set(weights)) == 1 else np.repeat(weights, [len(x.times) for x in trains])[order] / weight
    return Link(links[0].point, Train(f"events of {links[0].point}", times[order], scales), weight, 0.0)


def _check_arguments(connection: ConnectionData, source: Source, subject: str) -> None:
    """NEURON zeroes the arguments after the weight, unless NET_RECEIVE has an INITIAL block."""
    for block in (block for block in source.blocks("NET_RECEIVE") if block.initial):
        initialized = {statement.target.name for statement in block.initial if isinstance(statement, Assignment)}
        for name, value in list(zip(block.arguments, connection.weights, strict=False))[1:]:
            if value and name not in initialized:
                raise make_copy_error(subject, f"{connection.name} has {name} = {value:g}, and a copy starts it at 0")


def _is_additive(receptor: ImportedMechanism, source: Source, host: Membrane) -> bool:
    """Return whether a receptor for each connection gives the sum that one shared receptor gives.

    That holds if the equations are linear in the states of the file, which start at 0, and if no event's effect and
    no state of a connection depends on them.
    """
    system, _ = build_receptor_system(receptor, host)
    prefix = get_receptor_prefix(receptor)
    arguments = {name for block in source.blocks("NET_RECEIVE") for name in block.arguments}
    declared = {f"{prefix}.{name}" for name in source.declarations.keys() - arguments}
    shared = [name for name in system.rates if name in declared or name.rpartition("_")[0] in declared]
    formulas = [system.inline_algebraic(x) for x in (*system.rates.values(), *(x.value for x in system.currents))]
    formulas = substitute_all(formulas, {f"{prefix}.overflow": ZERO})  # it is NaN only in a run that fails
    updates = [
        (name, system.inline_algebraic(x)) for table in (system.events, system.on_due) for name, x in table.items()
    ]
    conditions = (node for node in walk([x for _, x in updates]) if node.op in COMPARISONS)
    return (
        not (system.resets or receptor.random)
        and get_linear_coefficients(shared, formulas) is not None
        and all(derivative(x, other) is (ONE if name == other else ZERO) for name, x in updates for other in shared)
        and all(condition.symbols.isdisjoint(shared) for condition in conditions)
        and all(system.initial.get(name, ZERO) is ZERO for name in shared)
    )
