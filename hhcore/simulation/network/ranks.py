"""One network on the ranks of an MPI communicator.

Each rank steps its own cells. All ranks receive all spikes after each epoch, and all states and traces after each run.
"""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backends.network.rank_assignment import RankAssignment
from ..._core.arrays import SPIKE
from ..._core.records import ALL_CONNECTIONS, Role
from ..._methods.learning import SYNAPSE_STATES
from ...description.network.network import Network
from ...description.values import Floats
from ..distribution import get_build_id
from ..job import Checkpoint, get_state_arrays
from ..runner import MAX_THREADS, ignore_progress
from ..worker import Worker
from .batch import NetworkBatch, NetworkRecorder
from .communicator import Communicator
from .job import NetworkJob, allocate_recordings
from .partitions import PartitionStepper, PopulationArrays, Sampling
from .state import CONNECTION, DELAY, SOURCE, TIME


class RankBatch(NetworkBatch):
    """It has the states of all cells, and tiles for those of its rank.

    Its partition lists each population twice: first with the rank's cells, and then, after all those, with no tiles,
    as the sender of the spikes of all its cells.
    """

    uses_mpi = True

    def __init__(
        self, network: Network, inputs: Any, options: Mapping[str, Any], initial: object, comm: Any, probes: Any = None
    ) -> None:
        self.communicator = communicator = Communicator(comm)
        self.assignment = RankAssignment(communicator.rank, communicator.rank_count, communicator.gather)
        self.merged_spikes: Sequence[Floats] = []  # the pending spikes of all ranks, by projection
        with communicator.share_errors():
            communicator.check_equal("their networks (is all that is random seeded?)", network)
            communicator.check_equal("their builds of hhcore (set HHCORE_SIMD if processors differ)", get_build_id())
            self.local_cells = [self.assignment.get_cells(network, name) for name in network.populations]
            super().__init__(network, inputs, options, initial, None, probes)
            communicator.check_equal("dt or method", (self.settings.dt, self.settings.method))

    def synchronize_ranks(self) -> contextlib.AbstractContextManager[None]:
        return self.communicator.share_errors()

    def open_handle(self) -> int:
        return -1  # a handle cannot exchange spikes between ranks

    def create_recorder(
        self, duration: object, record: Any, at: Any, every: object, cells: Any = None, probes: Any = None
    ) -> NetworkRecorder:
        """Recording a connection may lay out the network again, which all ranks must do together."""
        labels = [name for name in record if name in self.model._by_name] if isinstance(record, Mapping) else []
        self.communicator.check_equal("what they run or record", (labels, probes or None))
        return super().create_recorder(duration, record, at, every, cells, probes)

    def gather_state(self) -> None:
        """Give every rank the state of the others' cells, and their pending spikes."""
        for population, cells in zip(self.networks.populations, self.local_cells, strict=True):
            for array in get_state_arrays(population.batch).values() if population.record.role == Role.CELLS else ():
                self.communicator.gather_rows(
                    array, np.arange(cells.start, cells.stop), array[cells.start : cells.stop]
                )
        for layout in self.networks.learning:
            cells, starts = self.local_cells[layout.post], layout.target_starts
            connections = layout.target_connections[starts[cells.start] : starts[cells.stop]]
            for array, rows in ((layout.synapses, connections), (layout.targets, np.arange(cells.start, cells.stop))):
                self.communicator.gather_rows(table := array.reshape(-1, len(SYNAPSE_STATES)), rows, table[rows])
        self.networks.publish_v()
        by_rank = self.communicator.gather(super()._get_pending_rows())
        self.merged_spikes = [_merge_pending_spikes(rows) for rows in zip(*by_rank, strict=True)]

    def _create_network_job(self, steps: range, samplings: Mapping[int, Sampling]) -> NetworkJob:
        return _RankJob(**vars(super()._create_network_job(steps, samplings)), batch=self)

    def _get_pending_rows(self) -> Sequence[Floats]:
        return self.merged_spikes

    def _set_pending_rows(self, projection_rows: Sequence[Floats], step: int) -> None:
        super()._set_pending_rows(projection_rows, step)
        self.merged_spikes = projection_rows

    def _create_steppers(self) -> Sequence[PartitionStepper]:
        populations = self.networks.populations
        partition = self.networks._replace(
            populations=[*map(_select_cells, populations, self.local_cells), *map(_remove_tiles, populations)],
            projections=[
                x._replace(pre=x.pre + len(populations)) if populations[x.pre].record.role == Role.CELLS else x
                for x in self.networks.projections
            ],
        )
        return [PartitionStepper(partition, max(min(self.settings.threads or 1, self.plan.cell_count, MAX_THREADS), 1))]


@dataclasses.dataclass(frozen=True)
class _RankJob(NetworkJob):
    """All ranks must run it together."""

    batch: RankBatch

    def save_checkpoint(self) -> Checkpoint:
        return super().save_checkpoint() | {f"merged/{index}": x for index, x in enumerate(self.batch.merged_spikes)}

    def restore_checkpoint(self, checkpoint: Checkpoint, step: int) -> None:
        super().restore_checkpoint(checkpoint, step)
        self.batch.merged_spikes = [checkpoint[f"merged/{index}"] for index in range(len(self.networks.projections))]

    def allocate_samples(self) -> tuple[Any, list[Floats]]:
        blocks = super().allocate_samples()[1]
        return blocks, blocks

    def run_parts(self, worker: Worker, recording: Sequence[Floats]) -> None:
        """`recording` holds the blocks of all ranks' cells."""
        communicator, local_cells, (stepper,) = self.batch.communicator, self.batch.local_cells, self.steppers
        recorded = {index: (x.schedule.groups, x.schedule.stride, x.cells) for index, x in self.samplings.items()}
        communicator.check_equal("what they run or record", (self.steps, recorded))
        worker.report = ignore_progress if communicator.rank else worker.report
        rows = {index: np.flatnonzero(np.isin(x.cells, local_cells[index])) for index, x in self.samplings.items()}
        samplings = {
            i: Sampling(x.schedule, x.cells[rows[i]] - local_cells[i].start) for i, x in self.samplings.items()
        }
        local_recordings, local_blocks = allocate_recordings(samplings, 1)

        parts, epoch_steps, spikes = range(1), self.networks.arrays.epoch_steps, [np.empty(0, dtype=SPIKE)]
        with stepper.start_run(self.steps, local_recordings, 0) as advance:
            for first_step, stop_step in worker.split_steps(parts, epoch_steps):
                for step in range(first_step, stop_step, epoch_steps):
                    advance(step, min(step + epoch_steps, stop_step))
                    spikes += filter(len, self._exchange_spikes(stepper))
            is_finite = stepper.kernel.finish_run()

        block_rows = [rows[index] for index, x in samplings.items() for _ in x.schedule.groups]
        for block, indices, local_block in zip(recording, block_rows, local_blocks, strict=True):
            communicator.gather_rows(block, indices, local_block)
        self.batch.gather_state()
        joined = np.concatenate(spikes)
        worker.store_spikes(parts, joined["member"], joined["time"], all(communicator.gather(is_finite)))

    def _exchange_spikes(self, stepper: PartitionStepper) -> tuple[NDArray[Any], NDArray[Any]]:
        """Enqueue the epoch's spikes of all ranks' cells. Returns those, and the sources', which every rank has."""
        local = stepper.pop_spikes()
        is_cell = local["member"] < self.networks.arrays.cell_count
        spikes = np.frombuffer(b"".join(self.batch.communicator.gather(local[is_cell].tobytes())), dtype=SPIKE)
        spikes, populations = spikes[np.lexsort((spikes["member"], spikes["time"]))], self.networks.populations
        for index, (record, *_) in enumerate(populations if len(spikes) else (), len(populations)):
            cells = spikes["member"] - record.first_cell
            selected = spikes[(cells >= 0) & (cells < record.size)]
            selected["member"] -= record.first_cell
            stepper.kernel.enqueue_spikes(index, selected.tobytes())
        return spikes, local[~is_cell]


def _remove_tiles(population: PopulationArrays) -> PopulationArrays:
    no_indices = np.empty(0, dtype=np.int64)
    record = population.record._replace(
        role=Role.TRAINS, is_coupled=False, node_slots=no_indices, train_cells=no_indices, train_times=np.empty(0)
    )
    return population._replace(record=record)


def _select_cells(population: PopulationArrays, cells: range) -> PopulationArrays:
    if not cells:
        return _remove_tiles(population)
    record = population.record._replace(
        size=len(cells),
        first_cell=population.record.first_cell + cells.start,
        first_compartment=population.record.first_compartment + cells.start * population.batch.injected.shape[1],
    )
    return population.select_rows(cells.start, cells.stop)._replace(record=record)


def _merge_pending_spikes(rows_by_rank: Sequence[Floats]) -> Floats:
    """Return the spikes of one projection that are pending on any rank, by time. A source may repeat a spike."""
    merged: dict[tuple[float, ...], Floats] = {}
    for rows in rows_by_rank:
        keys = rows[:, [TIME, SOURCE, CONNECTION]]
        starts = np.flatnonzero(np.any(np.diff(keys, axis=0, prepend=np.nan) != 0, axis=1))
        for key, repeats in zip(map(tuple, keys[starts].tolist()), np.split(rows, starts)[1:], strict=True):
            if key not in merged or repeats[0, DELAY] == ALL_CONNECTIONS:
                merged[key] = repeats
    return np.concatenate([rows_by_rank[0][:0], *(merged[key] for key in sorted(merged))])
