"""The `Job` of a batch of networks on a CUDA device. Between runs, all their state is on the host."""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from ..._backends.cuda.devices import open_device
from ..._backends.cuda.launch import SPIKE_BYTES, DeviceBatch, Trains, estimate_member_bytes
from ..._backends.cuda.memory import DeviceMemory
from ..._backends.cuda.network.graph import DeviceNetwork
from ..._backends.cuda.network.populations import DevicePopulation, add_source_kernels
from ..._backends.cuda.network.spike_queue import QueueState
from ..._backends.cuda.plans import Kernel
from ..._backends.cuda.runtime import Device
from ..._core.records import RecordingPlan
from ...description.values import Floats, Integers
from ..cuda_job import STATES_PER_COST
from ..cuda_runner import MEMORY_FRACTION, DeviceRunner, estimate_spike_capacity
from ..recording import Schedule
from ..worker import Worker
from .job import NetworkJob
from .partitions import NetworkPartition, PartitionState, Sampling


class CudaPartition(PartitionState):
    def __init__(self, partition: NetworkPartition) -> None:
        self.partition = partition
        self.queue_state = QueueState.create(partition.projections, partition.arrays.network_count)

    def get_pending_spikes(self) -> list[Floats]:
        return self.queue_state.pending_spikes

    def set_pending_spikes(self, pending_spikes: Sequence[Floats], step: int) -> None:
        self.queue_state.pending_spikes = list(pending_spikes)


@dataclasses.dataclass(frozen=True)
class CudaNetworkJob(NetworkJob):
    """The `layout` of each population is a `Kernel`. The device holds one partition at a time."""

    @staticmethod
    def create_stepper(partition: NetworkPartition, shard_count: int = 1) -> CudaPartition:
        return CudaPartition(partition)

    @property
    def step_cost(self) -> int:
        return super().step_cost // STATES_PER_COST + 1000  # a launch costs that much

    def allocate_samples(self) -> tuple[Any, list[Floats]]:
        blocks = super().allocate_samples()[1]
        return blocks, blocks

    def run_parts(self, worker: Worker, recording: Any) -> None:
        while parts := worker.claim_parts(1):
            device = open_device(cast(Kernel, self.networks.populations[0].layout).device)
            stepper, first = cast(CudaPartition, self.steppers[parts.start]), parts.start * self.part_size
            blocks = self._select_blocks(recording, first, first + self.part_size)
            worker.store_trains(parts, *self._run_partition(device, worker, stepper, blocks))

    def _select_blocks(self, blocks: Sequence[Floats], start: int, stop: int) -> list[Floats]:
        """Return the rows of the networks from `start` to `stop`."""
        row_counts = (len(x.cells) for x in self.samplings.values() for _ in x.schedule.groups)
        return [x[start * count : stop * count] for x, count in zip(blocks, row_counts, strict=True)]

    def _plan_recording(self, index: int, window: range, network_count: int) -> tuple[RecordingPlan, Integers, int]:
        """Return the recording of the population `index` in `window`, its sampled cells, and its number of blocks."""
        spikes_only = Schedule(self.networks.populations[index].probes)
        schedule, cells = self.samplings.get(index) or Sampling(spikes_only, np.arange(0))
        sampled = schedule if len(cells) else spikes_only
        return sampled.select_steps(window).allocate_samples(network_count * len(cells))[0], cells, len(schedule.groups)

    def _run_partition(
        self, device: Device, worker: Worker, stepper: CudaPartition, blocks: Sequence[Floats]
    ) -> Trains:
        arrays, populations, *_ = partition = stepper.partition
        capacities = [estimate_spike_capacity(len(x.batch.state), len(self.steps) * arrays.dt) for x in populations]

        def load_networks(memory: DeviceMemory, window: range) -> DeviceNetwork:
            resident = []
            for index, (record, layout, stimulus, batch, *_) in enumerate(populations):
                recording, cells, block_count = self._plan_recording(index, window, arrays.network_count)
                kernel = add_source_kernels(cast(Kernel, layout), record)
                members = DeviceBatch(memory, kernel, stimulus, batch, recording, capacities[index])
                resident.append(DevicePopulation(record, members, cells, block_count))
            return DeviceNetwork(memory, arrays, resident, *partition[2:], stepper.queue_state, window)

        used_bytes = stepper.queue_state.count_bytes() + SPIKE_BYTES * sum(x.length for x in capacities)
        used_bytes += sum(len(x.batch.state) * estimate_member_bytes(x.batch, 1) for x in populations)
        records = *partition.projections, *partition.graded, partition.circuit, *partition.learning
        used_bytes += sum(x.nbytes for record in records for x in record if isinstance(x, np.ndarray))
        free_bytes = int(MEMORY_FRACTION * device.get_free_bytes()) - used_bytes

        partition.copy_v_to_populations()
        runner = DeviceRunner(device, worker, load_networks, arrays.network_count / self.member_count / len(self.steps))
        stride = next((x.schedule.stride for x in self.samplings.values()), 1)
        trains = runner.run_windows(self.steps, stride, blocks, free_bytes)
        partition.publish_v()
        return trains
