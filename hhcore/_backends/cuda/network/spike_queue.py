"""The pending spikes and the event lists of queue.cuh, and the projections between them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...._core.records import ALL_CONNECTIONS, LATER_CONNECTIONS, LinearResponse, ProjectionLayout
from ....description.values import Floats
from ..counters import SHARD_COUNT, create_counter, find_filled_slots
from ..memory import Capacity, DeviceMemory
from ..runtime import BLOCK_SIZE, Launch, count_blocks
from ..source import ARRIVAL, EVENT, PENDING_SPIKE, PROJECTION, QUEUE, QUEUE_HEADER
from ..structs import replace_fields
from .learning import DeviceRules
from .populations import DevicePopulation, get_row_stride
from .source import EXPANSION

_ROW_FIELDS = ("member", "time", "efficacy", "delay", "connection")  # as in `NetworkStepper.get_pending_spikes`
_MAX_INITIAL_CAPACITY = 2**24
_MAX_EVENTS = 2**31 - 2  # in an epoch; a list is linked by 32-bit indices
_MAX_EXPANSION_BLOCKS = 2048
_BLOCK_MULTIPLE = SHARD_COUNT * 32 // BLOCK_SIZE  # so that each warp stays with one shard of the pending spikes


@dataclasses.dataclass
class QueueState:
    """What the host keeps of a queue between runs."""

    pending_spikes: list[Floats]  # rows for each projection
    pending_capacity: Capacity
    event_capacity: Capacity
    arrival_capacity: Capacity

    @staticmethod
    def create(projections: Sequence[ProjectionLayout], network_count: int) -> "QueueState":
        """The buffers hold two spikes of every source, and the events of one."""
        source_count = network_count * sum(len(x.source_starts) - 1 for x in projections)
        event_count = network_count * sum(int(x.source_starts[-1]) * max(len(x.responses), 1) for x in projections)
        arrival_count = network_count * sum(x.connections.shape[1] for x in projections)
        counts = 2 * source_count, event_count, arrival_count // 4
        capacities = (Capacity(min(x + 1024, _MAX_INITIAL_CAPACITY)) for x in counts)
        return QueueState([np.empty((0, len(_ROW_FIELDS))) for _ in projections], *capacities)

    def count_bytes(self) -> int:
        pending_bytes = 2 * self.pending_capacity.length * PENDING_SPIKE.dtype.itemsize
        arrival_bytes = self.arrival_capacity.length * (ARRIVAL.dtype.itemsize + EVENT.dtype.itemsize)
        return pending_bytes + arrival_bytes + self.event_capacity.length * EVENT.dtype.itemsize


class DeviceQueue:
    """At the start and at the end of a graph, the pending spikes are in buffer 0."""

    def __init__(
        self,
        memory: DeviceMemory,
        state: QueueState,
        populations: Sequence[DevicePopulation],
        projections: Sequence[ProjectionLayout],
        rules: DeviceRules,
        epoch_steps: int,
    ) -> None:
        self._rules = rules
        self._memory, self._state, self._populations, self._projections = memory, state, populations, projections
        list_step_count = 1 << (epoch_steps - 1).bit_length()
        for index, population in enumerate(populations):
            incoming = [x for x in projections if x.post == index]
            receptor_count = int(population.batch.kernel.first_receptors[-1])
            channel_count = 1 + receptor_count * any(not len(x.responses) for x in incoming) if incoming else 0
            lists = np.zeros(list_step_count * channel_count * population.member_count, dtype=np.int32)
            outgoing = np.flatnonzero([x.pre == index for x in projections])
            own_rules = rules.addresses[[x.post == index for x in rules.layouts]]
            addresses = memory.allocate_arrays(event_lists=lists, rules=own_rules)
            population.connect(outgoing, channel_count=channel_count, rule_count=len(own_rules), **addresses)

        self._structs = np.array(list(map(self._upload_projection, projections)), dtype=PROJECTION.dtype)
        pending = np.concatenate([np.empty(0, PENDING_SPIKE.dtype), *map(self._pack_pending, range(len(projections)))])
        state.pending_capacity.grow(len(pending))
        if max(state.event_capacity.length, state.arrival_capacity.length) > _MAX_EVENTS:
            raise MemoryError(f"an epoch of this network has more than {_MAX_EVENTS // 4:,} synaptic events")
        self._queue = QUEUE.pack(
            **memory.allocate_arrays(
                header=QUEUE_HEADER.pack(pending=[create_counter(len(pending)), create_counter(0)]),
                projections=self._structs,
                pending=2 * state.pending_capacity.length * PENDING_SPIKE.dtype.itemsize,
                events=(state.event_capacity.length + 1) * EVENT.dtype.itemsize,
                arrival_events=(state.arrival_capacity.length + 1) * EVENT.dtype.itemsize,
                arrivals=(state.arrival_capacity.length + 1) * ARRIVAL.dtype.itemsize,
            ),
            arrival_capacity=state.arrival_capacity.length,
            pending_capacity=state.pending_capacity.length,
            event_capacity=state.event_capacity.length,
            step_mask=list_step_count - 1,
        )
        memory.upload(self._queue["pending"], pending)

    def get_argument(self, output: int) -> NDArray[Any]:
        """Return the `Queue` of a kernel that appends to the buffer `output`."""
        return replace_fields(self._queue, output=output)

    def create_launches(self, module: Any, name: str, steps: range, output: int, dt: float) -> list[Launch]:
        """Return the launch of a kernel that loops over the pending spikes or the arrivals, if there can be any."""
        source_count = sum(self._populations[x.pre].member_count for x in self._projections)
        task = EXPANSION.pack(queue=self.get_argument(output), chunk_start=steps.start, chunk_stop=steps.stop, dt=dt)
        block_count = min(-(-count_blocks(source_count) // _BLOCK_MULTIPLE) * _BLOCK_MULTIPLE, _MAX_EXPANSION_BLOCKS)
        return [Launch(module, name, task, block_count)] if block_count else []

    def set_graph_steps(self, start: int, stop: int, tape_start: int) -> None:
        self._memory.upload(self._queue["header"], np.array([start, stop, tape_start], dtype=np.int64))

    def grow_capacities(self) -> bool:
        header, state = self._download_header(), self._state
        capacities = {
            "pending": state.pending_capacity,
            "events": state.event_capacity,
            "arrivals": state.arrival_capacity,
        }
        return sum(x.grow(2 * x.length) for name, x in capacities.items() if header[name]["has_overflowed"].any()) > 0

    def store(self, step: int, dt: float) -> None:
        """Copy the plasticity to the projections, and the spikes that are pending at `step` to the `QueueState`."""
        slots = find_filled_slots(self._download_header()["pending"][0])
        spikes = np.empty(slots.max(initial=-1) + 1, dtype=PENDING_SPIKE.dtype)
        spikes = self._memory.download(self._queue["pending"], spikes)[slots]
        spikes = np.sort(spikes, order=["projection", "time", "member", "connection", "efficacy"])
        parts = np.split(spikes, np.searchsorted(spikes["projection"], np.arange(1, len(self._projections))))
        self._state.pending_spikes = []
        for projection, struct, part in zip(self._projections, self._structs, parts, strict=False):
            self._memory.download(struct["history"], projection.history)
            networks = part["member"] // struct["pre_size"] % len(projection.delays)
            delays = projection.delays[networks, part["start"] * struct["delay_step"]]
            if projection.delay_width > 1:
                delays = np.where(part["time"] / dt + delays < step, ALL_CONNECTIONS, LATER_CONNECTIONS)
            part["delay"] = np.where(part["delay"] < 0, delays, part["delay"])
            self._state.pending_spikes.append(np.column_stack([part[name] for name in _ROW_FIELDS]))

    def _download_header(self) -> NDArray[Any]:
        return self._memory.download(self._queue["header"], QUEUE_HEADER.pack())

    def _pack_pending(self, index: int) -> NDArray[Any]:
        rows, starts = self._state.pending_spikes[index], self._projections[index].source_starts
        spikes = np.zeros(len(rows), dtype=PENDING_SPIKE.dtype)
        for name, column in zip(_ROW_FIELDS, rows.T, strict=True):
            spikes[name] = column
        sources, connections = spikes["member"] % (len(starts) - 1), spikes["connection"]
        is_valid = (spikes["member"] < self._populations[self._projections[index].pre].member_count) & (
            (connections < 0) | ((connections < starts[-1]) & (spikes["delay"] >= 0))
        )
        if not is_valid.all():
            raise IndexError(f"a pending spike of projection {index} has an invalid source, connection or delay")
        spikes["projection"], spikes["start"] = index, np.where(connections < 0, starts[sources], connections)
        return spikes.compress((connections >= 0) | (starts[sources] < starts[sources + 1]))

    def _upload_projection(self, projection: ProjectionLayout) -> NDArray[Any]:
        post = self._populations[projection.post]
        names = ["source_starts", "targets", "connections", "responses", "weights", "delays", "kinetics", "history"]
        names += ["plasticity"] * bool(projection.plasticity.size)
        return PROJECTION.pack(
            **self._memory.allocate_arrays(**{name: getattr(projection, name) for name in names}),
            **{name: post.batch.run[name] for name in ("channel_count", "event_lists")},
            learning=self._rules.addresses[projection.learning] if projection.learning >= 0 else 0,
            pre_size=self._populations[projection.pre].record.size,
            post_size=post.record.size,
            list_count=post.member_count,
            first_channel=1 + post.batch.kernel.first_receptors[projection.receptors],
            response_count=len(projection.responses) // len(LinearResponse._fields),
            target_stride=get_row_stride(projection.targets),
            weight_stride=get_row_stride(projection.weights),
            weight_step=projection.weight_width > 1,
            delay_stride=get_row_stride(projection.delays),
            delay_step=projection.delay_width > 1,
            kinetics_stride=get_row_stride(projection.kinetics),
            plasticity_stride=get_row_stride(projection.plasticity),
        )
