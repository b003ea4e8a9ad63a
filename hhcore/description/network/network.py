"""Populations and connections, checked against one another."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Self

import numpy as np

from ...errors import ModelError, brief, unknown_name
from ..base import Description
from ..cell import morphology_of
from ..fields import Number, batch_shapes
from ..grid import GridAxis
from ..location import place_on
from ..membrane import Membrane
from ..values import Floats, Integers, all_of, batch_shape, mapping
from .connections import Connection, GapJunction, Graded, Projection, checked_name
from .locations import is_region
from .populations import Group, PoissonSource, Population, SpikeSource, leading_shape
from .rules import Pairs, draw_pairs, make_indegree_rule, make_probability_rule


class Network(Description):
    """Populations of cells, and the connections between them.

    populations: a mapping from names to `Population`, `SpikeSource` or `PoissonSource` objects.
    connections: `Projection` and `GapJunction` objects.

    The last axis of an array runs over the cells or the connections. Any axes before it form a batch of networks, which
    all have the same connectivity.
    """

    populations: Mapping[str, Group]
    connections: tuple[Connection, ...]
    _shape: tuple[int, ...]
    _by_name: Mapping[str, Connection]

    def __init__(self, populations: Mapping[str, Group], connections: Connection | Iterable[Connection] = ()) -> None:
        groups = {checked_name("a population's name", n): x for n, x in mapping("populations", populations).items()}
        for name, group in groups.items():
            if not isinstance(group, Population | SpikeSource | PoissonSource):
                raise ModelError(f"{name!r} must be a Population, a SpikeSource or a PoissonSource, got {brief(group)}")
        if not groups:
            raise ModelError("a Network needs at least one population")
        self._set(
            populations=MappingProxyType(groups),
            connections=all_of("connections", connections, Projection, GapJunction),
        )
        by_name: dict[str, Connection] = {}
        for connection in self.connections:
            if connection._label in by_name:
                raise ModelError(f"two connections are named {connection._label!r}; give one of them a name=")
            by_name[connection._label] = connection
        shapes = {name: group._shape for name, group in groups.items()}
        shapes |= {f"the connections {name}": self._validate_connection(x) for name, x in by_name.items()}
        self._set(_by_name=by_name, _shape=batch_shape(shapes))

    def pairs(self, name: str) -> tuple[Integers, Integers]:
        """Return the cell indices `(i, j)` at the two ends of each connection of a projection or a gap junction."""
        i, j = self._find_pairs(self._get_connection(name))
        return i.astype(np.int64), j.astype(np.int64)

    def get_locations(self, name: str) -> tuple[Integers, Floats]:
        """Return the branch and the fraction of each synapse of a projection, in the order of `pairs`."""
        if not isinstance(projection := self._get_connection(name), Projection):
            raise ModelError(f"get_locations needs a Projection; {name!r} is a GapJunction, whose locations are in .at")
        targets = self._find_pairs(projection)[1]
        locations = projection._resolve_locations(self._cells[projection.post].model, targets)
        return np.full(len(targets), locations.branches), np.full(len(targets), locations.fractions)

    @property
    def parameters(self) -> dict[str, Number]:
        """The parameters by flat name, such as "e/na.gbar", "e/stimulus.amplitude" and "e->i.weight"."""
        named = {
            f"{owner}/{name}": x for owner, group in self.populations.items() for name, x in group._parameters.items()
        }
        for owner, connection in self._by_name.items():
            named |= {f"{owner}.{name}": x for name, x in connection._fields.items() if not isinstance(x, str | None)}
        return named

    def replace(self, changes: Mapping[str, object]) -> Self:
        """Return a network with the values that `changes` gives for some flat names.

        The last axis of an array runs over the cells or the connections.
        """
        fields = {f"{owner}.{name}": (owner, name) for owner, x in self._by_name.items() for name in x._fields}
        group_changes: dict[str, dict[str, object]] = {}
        connection_changes: dict[str, dict[str, object]] = {}
        for flat, given in mapping("replace", changes).items():
            value = np.asarray(given)[..., None] if isinstance(given, GridAxis) else given
            owner, _, name = str(flat).partition("/")
            if name and owner in self.populations:
                group_changes.setdefault(owner, {})[name] = value
            elif flat in fields:
                connection_changes.setdefault(fields[flat][0], {})[fields[flat][1]] = value
            else:
                raise unknown_name("parameter", flat, self.parameters)
        return type(self)(
            {
                name: x._replace(group_changes[name]) if name in group_changes else x
                for name, x in self.populations.items()
            },
            [
                x._replace_checking_order(connection_changes[name]) if name in connection_changes else x
                for name, x in self._by_name.items()
            ],
        )

    def __repr__(self) -> str:
        groups = ", ".join(f"{name} ({group.size:,})" for name, group in self.populations.items())
        batch = f"; batch {self._shape}" if self._shape else ""
        return f"<Network of {groups}; connections: {', '.join(self._by_name) or 'none'}{batch}>"

    @property
    def _cells(self) -> dict[str, Population]:
        return {name: group for name, group in self.populations.items() if isinstance(group, Population)}

    def _get_population_name(self, name: str) -> str:
        """Return `name` if it is that of a population, and otherwise the target of that connection."""
        return name if name in self.populations else self._by_name[name]._ends[1]

    def _get_connection(self, name: object) -> Connection:
        if not isinstance(name, str) or name not in self._by_name:
            raise unknown_name("connection", name, self._by_name)
        return self._by_name[name]

    def _find_pairs(self, connection: Connection, subset: range | None = None) -> Pairs:
        """A rule is drawn on each call, so that a network stores no pairs. It may omit targets outside `subset`."""
        if connection.pairs is not None:
            return connection.pairs
        assert isinstance(connection, Projection)
        if connection.indegree is not None:
            rule = make_indegree_rule(connection.indegree)
        else:
            rule = make_probability_rule(1.0 if connection.probability is None else connection.probability)
        sources, targets = (self.populations[name].size for name in connection._ends)
        is_recurrent, subset = connection.pre == connection.post, range(targets) if subset is None else subset
        return draw_pairs(rule, sources, targets, is_recurrent, connection.seed, connection._label, subset)

    def _validate_connection(self, connection: Connection) -> tuple[int, ...]:
        """Return the shape of its batch of networks."""
        label = connection._label
        self._check_ends(connection)
        shapes = batch_shapes({f"{label}.{name}": value for name, value in connection._fields.items()})
        lists = [locations for locations in connection._locations if isinstance(locations, list)]
        is_counted = lists or any(shape[-1] != 1 for shape in shapes.values())
        count = len(self._find_pairs(connection)[0]) if is_counted else 1
        for locations in lists:
            if len(locations) != count:
                raise ModelError(f"{label}: at lists {len(locations)} locations, and there are {count} connections")
        return leading_shape(shapes, count, "connections")

    def _check_ends(self, connection: Connection) -> None:
        label = connection._label
        for name in connection._ends:
            if name not in self.populations:
                raise ModelError(f"{label}: {unknown_name('population', name, self.populations)}")
        sizes = tuple(self.populations[name].size for name in connection._ends)
        if connection._matrix_shape not in (None, sizes):
            raise ModelError(f"{label}: the matrix has shape {connection._matrix_shape}, and the populations {sizes}")
        for name, size, cells in zip(connection._ends, sizes, connection.pairs or (), strict=False):
            if len(cells) and cells.max() >= size:
                raise ModelError(f"{label}: the index {cells.max()} is out of range, as {name!r} has {size} cells")

        receivers = list(zip(connection._ends, connection._locations, strict=True))
        if isinstance(connection, Projection):
            del receivers[0]
            if isinstance(connection.receptor, Graded) and connection.pre not in self._cells:
                raise ModelError(f"{label}: a Graded synapse needs v_pre, but {connection.pre!r} is a spike source")
            if (connection.indegree or 0) > (candidates := sizes[0] - (connection.pre == connection.post)):
                raise ModelError(
                    f"{label}: indegree is {connection.indegree}, but there are only {candidates} possible sources"
                )
        for name, locations in receivers:
            group = self.populations[name]
            if not isinstance(group, Population):
                raise ModelError(f"{label}: {name!r} is a spike source, so it cannot be the target of a connection")
            if isinstance(group.model, Membrane):
                raise ModelError(
                    f"{label} is in µS, and {name!r} is a Membrane, which has no size; "
                    "give it one with Cell.point(membrane, area=...)"
                )
            if isinstance(connection, Projection) and is_region(locations):
                connection._resolve_locations(group.model, np.empty(0, dtype=np.int32))
                continue
            for location in set(locations) if isinstance(locations, list) else [locations]:
                place_on(morphology_of(group.model), location)
