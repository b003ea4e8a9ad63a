"""Some whole networks of a batch, as plain arrays and as the kernel that steps them."""

import abc
import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._backends.cpu.learning import create_rule_evaluators
from ..._backends.network.batch_arrays import select_networks
from ..._core import kernels
from ..._core.arrays import SPIKE
from ..._core.records import (
    BatchArrays,
    GapCircuit,
    GradedProjection,
    Layout,
    LearningLayout,
    NetworkArrays,
    PopulationLayout,
    ProjectionLayout,
    RecordingPlan,
    Role,
    Stimulus,
)
from ...description.values import Floats, Integers
from ..cell_job import select_rows
from ..job import Checkpoint, copy_state_arrays, get_state_arrays
from ..recording import Probe, Schedule
from ..thread_pool import start_thread_pool
from .state import PENDING_COLUMN_COUNT

type AdvanceFunction = Callable[[int, int], None]  # takes the first step and the stop

_MIN_THREAD_COMPARTMENTS = 4096  # of coupled populations, for each thread that steps them
_CONNECTIONS_PER_COMPARTMENT = 16  # graded synapses or gap junctions that cost as much as one


class PopulationArrays(NamedTuple):
    """The kernel records of one population, whose batch has a row for each cell of each network."""

    record: PopulationLayout
    layout: Layout
    stimulus: Stimulus
    batch: BatchArrays
    probes: Sequence[Probe]
    state_hosts: Integers | None  # as `find_state_hosts` returns them

    @property
    def tile_count(self) -> int:
        return 0 if self.record.role == Role.TRAINS else -(-len(self.batch.state) // self.layout.members)

    def select_rows(self, start: int, stop: int) -> "PopulationArrays":
        return self._replace(batch=select_rows(self.batch, start, stop))


class Sampling(NamedTuple):
    """What a run records of one population. Its blocks have a row for each of `cells` in each network."""

    schedule: Schedule
    cells: Integers


class NetworkPartition(NamedTuple):
    arrays: NetworkArrays
    populations: Sequence[PopulationArrays]
    projections: Sequence[ProjectionLayout]
    graded: Sequence[GradedProjection]
    circuit: GapCircuit
    learning: Sequence[LearningLayout]

    def select_networks(self, start: int, stop: int) -> "NetworkPartition":
        """Return a partition whose arrays are views."""
        networks = range(self.arrays.network_count)[start:stop]

        def select_fields(record: Any, *names: str) -> Any:
            names = (*names, *get_state_arrays(record))
            return record._replace(**{name: select_networks(getattr(record, name), networks) for name in names})

        return NetworkPartition(
            select_fields(self.arrays, "injected")._replace(network_count=len(networks)),
            [x.select_rows(start * x.record.size, stop * x.record.size) for x in self.populations],
            [
                select_fields(x, "targets", "connections", "weights", "delays", "kinetics", "plasticity")
                for x in self.projections
            ],
            [select_fields(x, "weights", "reversals") for x in self.graded],
            select_fields(self.circuit, "conductances"),
            [select_fields(x, "parameters") for x in self.learning],
        )

    def copy(self) -> "NetworkPartition":
        """Return a partition with copies of all that the kernel writes, which includes each population's `injected`."""
        batches = (copy_state_arrays(x.batch._replace(injected=x.batch.injected.copy())) for x in self.populations)
        return NetworkPartition(
            copy_state_arrays(self.arrays),
            [x._replace(batch=batch) for x, batch in zip(self.populations, batches, strict=True)],
            list(map(copy_state_arrays, self.projections)),
            list(map(copy_state_arrays, self.graded)),
            copy_state_arrays(self.circuit),
            list(map(copy_state_arrays, self.learning)),
        )

    def count_coupling_threads(self) -> int:
        """Return how many threads the coupled populations can use, which synchronize several times in each step."""
        compartments = sum(x.batch.injected.size for x in self.populations if x.record.is_coupled)
        connections = self.circuit.gap_count + sum(len(x.sources) for x in self.graded)
        return (compartments + connections // _CONNECTIONS_PER_COMPARTMENT) // _MIN_THREAD_COMPARTMENTS

    def split_networks(self, size: int) -> list["NetworkPartition"]:
        return [self.select_networks(start, start + size) for start in range(0, self.arrays.network_count, size)]

    def get_state_arrays(self) -> dict[str, Floats]:
        """Return views of all that a run modifies, apart from the pending spikes."""
        records = [self.arrays, *(x.batch for x in self.populations), *self.projections, *self.graded, self.circuit]
        records += self.learning
        return {f"{index} {name}": x for index, it in enumerate(records) for name, x in get_state_arrays(it).items()}

    def get_v_views(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield V of each population of cells in `arrays.v`, which holds it between runs, and in its own batch."""
        for record, _, _, batch, *_ in self.populations:
            if record.role == Role.CELLS:
                shape = self.arrays.network_count, record.size, batch.injected.shape[1]
                columns = self.arrays.v[:, record.first_compartment :][:, : shape[1] * shape[2]]
                yield columns.reshape(shape), batch.state[:, : shape[2]].reshape(shape)

    def copy_v_to_populations(self) -> None:
        """Do what the CPU's kernel does at the start of a run, for V and the injected currents."""
        for network_v, population_v in self.get_v_views():
            population_v[...] = network_v
        for record, _, _, batch, *_ in self.populations:
            if record.role == Role.CELLS:
                rows = batch.injected.reshape(self.arrays.network_count, -1)
                rows[...] = self.arrays.injected[:, record.first_compartment :][:, : rows.shape[1]]

    def publish_v(self) -> None:
        for network_v, population_v in self.get_v_views():
            network_v[...] = population_v


class PartitionState(abc.ABC):
    """A partition, and the spikes that are pending in it."""

    partition: NetworkPartition

    @abc.abstractmethod
    def get_pending_spikes(self) -> list[Floats]:
        """Return the kernel's rows for each projection."""

    @abc.abstractmethod
    def set_pending_spikes(self, pending_spikes: Sequence[Floats], step: int) -> None: ...

    def save_checkpoint(self, prefix: str) -> Checkpoint:
        return {f"{prefix}{index}": rows for index, rows in enumerate(self.get_pending_spikes())}

    def restore_checkpoint(self, checkpoint: Checkpoint, prefix: str, step: int) -> None:
        self.set_pending_spikes([checkpoint[f"{prefix}{i}"] for i in range(len(self.partition.projections))], step)


class PartitionStepper(PartitionState):
    """The kernel of a partition, with the memory of each tile and the pending spikes. Each shard gets a thread."""

    def __init__(self, partition: NetworkPartition, shard_count: int) -> None:
        self.partition, self._shard_count = partition, shard_count
        self._spikes_only = [Schedule(x.probes).allocate_samples(0)[0] for x in partition.populations]
        tiles = [
            [kernels.Stepper(x.layout, x.stimulus, x.batch, recording) for _ in range(x.tile_count)]
            for x, recording in zip(partition.populations, self._spikes_only, strict=True)
        ]
        records = [x.record for x in partition.populations]
        evaluators = list(map(create_rule_evaluators, partition.learning))
        self.kernel = kernels.NetworkStepper(partition.arrays, records, tiles, *partition[2:], evaluators, shard_count)

    def get_pending_spikes(self) -> list[Floats]:
        rows = map(self.kernel.get_pending_spikes, range(len(self.partition.projections)))
        return [np.array(x, dtype=float).reshape(-1, PENDING_COLUMN_COUNT) for x in rows]

    def set_pending_spikes(self, pending_spikes: Sequence[Floats], step: int) -> None:
        for index, rows in enumerate(pending_spikes):
            self.kernel.set_pending_spikes(index, rows.tolist(), step)

    def pop_spikes(self) -> NDArray[Any]:
        return np.frombuffer(self.kernel.pop_spikes(), dtype=SPIKE)

    @contextlib.contextmanager
    def start_run(
        self, steps: range, recordings: Mapping[int, tuple[RecordingPlan, Integers]], first_network: int
    ) -> Iterator[AdvanceFunction]:
        """`recordings` has the plan and the cells of some populations, for a batch in which this is `first_network`."""
        sampled_tiles = []
        try:
            for index, (recording, cells) in recordings.items():
                by_tile = _split_recording(self.partition.populations[index], recording, cells, first_network)
                for tile, tile_recording in by_tile.items():
                    sampled_tiles.append((index, tile))
                    self.kernel.set_recording(index, tile, tile_recording)
            self.kernel.start_run(steps.start, steps.stop)
            with start_thread_pool(self._shard_count) as pool:
                self.kernel.set_pool(pool, self.partition.count_coupling_threads() > 1)
                yield self.kernel.advance
        finally:
            self.kernel.set_pool(None, False)
            for index, tile in sampled_tiles:
                self.kernel.set_recording(index, tile, self._spikes_only[index])
            self.kernel.pop_spikes()


def _split_recording(
    population: PopulationArrays, recording: RecordingPlan, cells: Integers, first_network: int
) -> dict[int, RecordingPlan]:
    """Return the recording of each tile that holds some of `cells`."""
    size, tile_size, readouts = (
        population.record.size,
        population.layout.members,
        recording.traces.reshape(-1, 4).copy(),
    )
    readouts[:, 2] += first_network * len(cells) * readouts[:, 3]
    if np.array_equal(cells, np.arange(size)):
        return dict.fromkeys(range(population.tile_count), recording._replace(traces=readouts))
    members = np.ravel(np.arange(0, len(population.batch.state), size)[:, None] + cells)
    rows = members.argsort(kind="stable")
    tiles, first_rows = np.unique(members[rows] // tile_size, return_index=True)
    recordings, (near, far, target, stride) = {}, readouts.T
    for tile, tile_rows in zip(tiles.tolist(), np.split(rows[:, None], first_rows[1:]), strict=True):
        lanes = members[tile_rows] % tile_size
        traces = np.stack(np.broadcast_arrays(near + lanes, far + lanes, target + tile_rows * stride, 0), axis=-1)
        fractions = np.append(recording.fractions[0], np.tile(recording.fractions[1:], len(tile_rows)))
        recordings[tile] = recording._replace(traces=traces.reshape(-1, 4), fractions=fractions)
    return recordings
