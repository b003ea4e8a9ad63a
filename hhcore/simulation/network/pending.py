"""Pending spikes, converted between the kernels and a `State`.

A spike keeps the delays that it was sent with, so it reaches each connection once in a network with other delays too.
The kernels' rows have the columns of the `State`'s, but name a member of a partition, a delay in steps, and a
connection by its index in the `ProjectionLayout`.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._backends.network.batch_arrays import flatten_batch
from ..._backends.network.plan import NetworkPlan
from ..._backends.network.projections import convert_to_steps
from ..._core.records import ALL_CONNECTIONS
from ...description.network.connections import Projection
from ...description.network.network import Network
from ...description.values import Floats, Integers
from .state import CONNECTION, DELAY, DELAYS, PENDING, PENDING_COLUMN_COUNT, SOURCE, TIME


class PendingSpikes:
    """The conversions for the projection layout `name` in a batch of `shape` networks."""

    def __init__(self, network: Network, plan: NetworkPlan, name: str, shape: tuple[int, ...]) -> None:
        projection = network._by_name[name.rpartition(" ")[0]]
        assert isinstance(projection, Projection)
        self.name, self.projection = name, projection
        self._network, self._plan, self._shape = network, plan, shape
        self._network_count = int(np.prod(shape))
        self._source_count = network.populations[projection.pre].size
        self._dt = plan.population_plans[projection.pre].plan.layout.dt
        self._connection_indices: Integers | None = None

    def join_partitions(self, partition_rows: Sequence[Floats]) -> Floats:
        """Return the kernels' rows with members of the batch, delays in ms and connections of the projection."""
        member_count = self._plan.partition_size * self._source_count
        rows = np.concatenate(partition_rows)
        rows[:, SOURCE] += np.repeat(np.arange(len(partition_rows)) * member_count, list(map(len, partition_rows)))
        rows[rows[:, DELAY] > 0, DELAY] *= self._dt
        if (is_single := rows[:, CONNECTION] >= 0).any():
            indices = self._get_connection_indices()
            networks = rows[is_single, SOURCE].astype(np.int64) // self._source_count
            rows[is_single, CONNECTION] = indices[networks % len(indices), rows[is_single, CONNECTION].astype(np.int64)]
        return _sort_rows(rows) if self.projection.learning else rows

    def export_states(self, rows: Floats) -> dict[str, Floats]:
        """Return what a `State` holds for the rows of `join_partitions`."""
        networks, sources = np.divmod(rows[:, SOURCE].astype(np.int64), self._source_count)
        order = np.argsort(networks, kind="stable")
        row_indices = np.arange(len(order)) - np.searchsorted(networks[order], networks[order])
        padded = np.full((self._network_count, row_indices.max(initial=-1) + 1, PENDING_COLUMN_COUNT), -1.0)
        padded[networks[order], row_indices] = np.column_stack([sources, rows[:, TIME:]])[order]
        auxiliary = {self.name + PENDING: padded.reshape(*self._shape, *padded.shape[1:])}
        if np.any(rows[:, DELAY] < 0):
            delays = np.asarray(self.projection.delay)
            auxiliary[self.name + DELAYS] = np.broadcast_to(delays, (*self._shape, delays.shape[-1]))[..., None]
        return auxiliary

    def import_states(self, auxiliary: Mapping[str, Floats], step: int) -> Floats:
        """The inverse of `export_states`, for a `State` at `step` whose batch broadcasts to this one."""
        given = auxiliary.get(self.name + PENDING, np.empty((0, PENDING_COLUMN_COUNT)))
        padded = np.broadcast_to(given, (*self._shape, *given.shape[-2:]))
        padded = padded.reshape(self._network_count, *given.shape[-2:])
        networks, row_indices = np.nonzero(padded[..., SOURCE] >= 0)
        rows = padded[networks, row_indices]
        rows[:, SOURCE] += networks * self._source_count
        if (old_delays := auxiliary.get(self.name + DELAYS)) is None or np.all(
            old_delays[..., 0] == self.projection.delay
        ):
            return rows
        is_grouped = rows[:, DELAY] < 0
        singles = self._split_by_connection(rows[is_grouped], flatten_batch(old_delays[..., 0], self._shape), step)
        rows = np.concatenate([rows[~is_grouped], singles])
        return _sort_rows(rows)

    def split_by_partition(self, rows: Floats) -> list[Floats]:
        """The inverse of `join_partitions`. An MPI rank drops the connections that it does not have."""
        rows = rows.copy()
        rows[:, DELAY] = np.where(rows[:, DELAY] > 0, convert_to_steps(rows[:, DELAY], self._dt), rows[:, DELAY])
        if (is_single := rows[:, CONNECTION] >= 0).any():
            indices, connections = self._get_connection_indices(), rows[is_single, CONNECTION].astype(np.int64)
            positions = np.full((len(indices), max(indices.max(initial=0), connections.max()) + 1), -1)
            np.put_along_axis(positions, indices, np.arange(indices.shape[1]), axis=1)
            networks = rows[is_single, SOURCE].astype(np.int64) // self._source_count
            rows[is_single, CONNECTION] = positions[networks % len(indices), connections]
            rows = rows[~is_single | (rows[:, CONNECTION] >= 0)]
        if self.projection.learning:  # the kernel queues the late arrivals that it has committed last
            rows = _sort_rows(rows)
            rows = rows[np.argsort((rows[:, CONNECTION] >= 0) & (rows[:, DELAY] < 1), kind="stable")]
        partitions, rows[:, SOURCE] = np.divmod(rows[:, SOURCE], self._plan.partition_size * self._source_count)
        order = np.argsort(partitions, kind="stable")
        partition_count = -(-self._network_count // self._plan.partition_size)
        return np.split(rows[order], np.searchsorted(partitions[order], np.arange(1, partition_count)))

    def _split_by_connection(self, rows: Floats, network_delays: Floats, step: int) -> Floats:
        """Return a row for each connection that one of `rows` has yet to reach, with its `network_delays`."""
        sources = self._network._find_pairs(self.projection)[0]
        order = np.argsort(sources, kind="stable")
        networks, row_sources = np.divmod(rows[:, SOURCE].astype(np.int64), self._source_count)
        starts, stops = (np.searchsorted(sources[order], row_sources + offset) for offset in (0, 1))
        counts = stops - starts
        connections = order[np.repeat(stops - np.cumsum(counts), counts) + np.arange(counts.sum())]
        delays = network_delays[np.repeat(networks, counts) % len(network_delays), connections]
        rows = np.repeat(rows, counts, axis=0)
        due_steps = rows[:, TIME] / self._dt + convert_to_steps(delays, self._dt)
        is_pending = (rows[:, DELAY] == ALL_CONNECTIONS) | (due_steps >= step)
        rows[:, DELAY], rows[:, CONNECTION] = delays, connections
        return np.compress(is_pending, rows, axis=0)

    def _get_connection_indices(self) -> Integers:
        if self._connection_indices is None:
            self._connection_indices = self._plan.find_connections[self.name]()
        return self._connection_indices


def _sort_rows(rows: Floats) -> Floats:
    return rows[np.lexsort((rows[:, CONNECTION], rows[:, SOURCE], rows[:, TIME]))]
