"""The `NetworkDerivativeJob` of a CUDA device."""

import dataclasses
from typing import Any

from ..._backends.cuda.derivatives.launch import choose_segment_steps
from ..._backends.cuda.derivatives.network import DeviceNetworkPass
from ..._backends.cuda.devices import open_device
from ..._backends.cuda.launch import SPIKE_BYTES, estimate_member_bytes
from ..._backends.cuda.memory import Capacity, DeviceMemory
from ..._backends.cuda.network.populations import DevicePopulation
from ..._backends.cuda.runtime import Device
from ...simulation.cuda_runner import MEMORY_FRACTION, DeviceRunner, concatenate_trains, estimate_spike_capacity
from ...simulation.network.cuda_job import CudaNetworkJob
from ...simulation.worker import Worker
from .job import NetworkDerivativeJob

_CONNECTION_BYTES = 160  # of the indices of one graded synapse, in the order of each of its sums


@dataclasses.dataclass(frozen=True)
class CudaNetworkDerivativeJob(NetworkDerivativeJob, CudaNetworkJob):
    """A partition runs in groups of as many networks as fit on the device with their tapes."""

    _BATCHED_FIELDS = ("loss_data", "initial_state")

    def run_parts(self, worker: Worker, recording: Any) -> None:
        while parts := worker.claim_parts(1):
            layout: Any = self.networks.populations[0].layout
            device, outputs = open_device(layout.device), []
            networks = range(self.member_count)[parts.start * self.part_size :][: self.part_size]
            free_bytes = int(MEMORY_FRACTION * device.get_free_bytes())
            free_bytes -= _CONNECTION_BYTES * sum(len(x.sources) for x in self.networks.graded)
            sample_bytes = sum(block.nbytes for block in recording) // self.member_count
            network_bytes = self.select_members(0, 1)._estimate_bytes()
            for first in networks[:: (count := max(free_bytes // (network_bytes + sample_bytes), 1))]:
                stop = min(first + count, networks.stop)
                group, blocks = self.select_members(first, stop), self._select_blocks(recording, first, stop)
                runner = group._create_runner(device, worker, group.member_count / self.member_count)
                stride, spare_bytes = self.samplings[0].schedule.stride, free_bytes - group.member_count * network_bytes
                outputs.append(runner.run_windows(self.steps, stride, blocks, max(spare_bytes, 0)))
            worker.store_trains(parts, *concatenate_trains(outputs))

    def _estimate_spike_capacities(self) -> list[Capacity]:
        duration = len(self.steps) * self.networks.arrays.dt
        return [estimate_spike_capacity(len(x.batch.state), duration) for x in self.networks.populations]

    def _estimate_bytes(self) -> int:
        """Return the device memory for all but the samples and the connections' indices."""
        total = 3 * self.couplings.values.nbytes + sum(x.weights.nbytes for x in self.networks.graded)
        for x, plan, spikes in zip(
            self.networks.populations, self.plans, self._estimate_spike_capacities(), strict=True
        ):
            member_bytes = plan._replace(loss_data=plan.loss_data[:1]).estimate_member_bytes(
                len(self.steps), 1, spikes.length // len(x.batch.state) + 1
            )
            total += len(x.batch.state) * (member_bytes + estimate_member_bytes(x.batch, 1))
            total += plan.loss_data.nbytes + SPIKE_BYTES * spikes.length
        return total

    def _create_runner(self, device: Device, worker: Worker, work_fraction: float) -> DeviceRunner:
        arrays, populations, _, graded, circuit, _ = self.networks
        capacities = self._estimate_spike_capacities()
        frame_bytes = sum(
            8 * len(x.batch.state) * (y.frame_size + 1) for x, y in zip(populations, self.plans, strict=True)
        )

        def load_networks(memory: DeviceMemory, window: range) -> DeviceNetworkPass:
            resident, passes, segment_steps = [], [], choose_segment_steps(device, self.plans, frame_bytes, window)
            for index, (record, layout, stimulus, batch, *_) in enumerate(populations):
                recording, cells, block_count = self._plan_recording(index, window, self.member_count)
                loss_rows = self.loss_rows[index][: self.member_count]
                plan = self.plans[index]._replace(loss_rows=loss_rows, segment_steps=segment_steps)
                passes.append(plan.load(memory, layout, stimulus, batch, recording, capacities[index]))
                resident.append(DevicePopulation(record, passes[-1].model, cells, block_count))
            return DeviceNetworkPass(memory, arrays, resident, passes, graded, circuit, self.couplings, window)

        return DeviceRunner(device, worker, load_networks, work_fraction / len(self.steps))
