"""The `Job` of a batch of networks on the CPU. Its parts are partitions, and its trains the senders of a network."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from ..._core.records import RecordingPlan
from ...description.values import Floats, Integers
from ..job import Checkpoint, Mask
from ..probe_expressions import Source
from ..recording import Schedule
from ..worker import Worker
from .partitions import NetworkPartition, PartitionState, PartitionStepper, Sampling

type Recordings = dict[int, tuple[RecordingPlan, Integers]]  # with the sampled cells, by the index of the population


@dataclasses.dataclass(frozen=True)
class NetworkJob:
    networks: NetworkPartition  # all of them; the partitions of `steppers` are views of it
    steppers: Sequence[Any]  # from `create_stepper`
    part_size: int
    steps: range
    samplings: Mapping[int, Sampling]  # by the index of the population

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild_job, (type(self), self.networks, self.part_size, self.steps, self.samplings)

    @staticmethod
    def create_stepper(partition: NetworkPartition, shard_count: int = 1) -> PartitionState:
        return PartitionStepper(partition, shard_count)

    @property
    def member_count(self) -> int:
        return self.networks.arrays.network_count

    @property
    def train_count(self) -> int:
        return self.networks.arrays.sender_count

    @property
    def step_cost(self) -> int:
        return self.part_size * (self.networks.arrays.compartment_count + self.train_count)

    def select_members(self, start: int, stop: int) -> Self:
        steppers = self.steppers[start // self.part_size : stop // self.part_size]
        return dataclasses.replace(self, networks=self.networks.select_networks(start, stop), steppers=steppers)

    def copy(self) -> "NetworkJob":
        return _rebuild_job(type(self), self.networks.copy(), self.part_size, self.steps, self.samplings)

    def reschedule(self, steps: range, groups: Sequence[tuple[Source, ...]] = (), population: int = 0) -> Self:
        arrays = self.networks.populations[population]
        sampling = Sampling(Schedule.sample_every_step(arrays.probes, groups, steps), np.arange(arrays.record.size))
        return dataclasses.replace(self, steps=steps, samplings={population: sampling} if groups else {})

    def save_checkpoint(self) -> Checkpoint:
        checkpoint = {name: array.copy() for name, array in self.networks.get_state_arrays().items()}
        for index, stepper in enumerate(self.steppers):
            checkpoint |= stepper.save_checkpoint(f"partition {index}/")
        return checkpoint

    def restore_checkpoint(self, checkpoint: Checkpoint, step: int) -> None:
        for name, array in self.networks.get_state_arrays().items():
            array[...] = checkpoint[name]
        for index, stepper in enumerate(self.steppers):
            stepper.restore_checkpoint(checkpoint, f"partition {index}/", step)

    def find_diverged(self) -> Mask:
        has_diverged = np.zeros((self.member_count, self.train_count), dtype=bool)
        for record, _, _, batch, _, hosts in self.networks.populations:
            networks, cells, columns = np.nonzero(~np.isfinite(batch.state).reshape(self.member_count, record.size, -1))
            has_diverged[networks, record.first_cell + (cells if hosts is None else hosts[cells, columns])] = True
        return has_diverged

    def allocate_samples(self) -> tuple[Any, list[Floats]]:
        return allocate_recordings(self.samplings, self.member_count)

    def run_parts(self, worker: Worker, recording: Any) -> None:
        while parts := worker.claim_parts(1):
            stepper = self.steppers[parts.start]
            with stepper.start_run(self.steps, recording, parts.start * self.part_size) as advance:
                for first_step, stop_step in worker.split_steps(parts, self.networks.arrays.epoch_steps):
                    advance(first_step, stop_step)
                is_finite, spikes = stepper.kernel.finish_run(), stepper.pop_spikes()
            worker.store_spikes(parts, spikes["member"], spikes["time"], is_finite)


def allocate_recordings(samplings: Mapping[int, Sampling], network_count: int) -> tuple[Recordings, list[Floats]]:
    """Return the recordings, and the blocks of all `samplings` in order."""
    recordings, blocks = {}, []
    for index, (schedule, cells) in samplings.items():
        recording, population_blocks = schedule.allocate_samples(network_count * len(cells))
        blocks += population_blocks
        if len(cells):
            recordings[index] = recording, cells
    return recordings, blocks


def _rebuild_job(
    job_type: type[NetworkJob],
    networks: NetworkPartition,
    part_size: int,
    steps: range,
    samplings: Mapping[int, Sampling],
) -> NetworkJob:
    steppers = list(map(job_type.create_stepper, networks.split_networks(part_size)))
    return job_type(networks, steppers, part_size, steps, samplings)
