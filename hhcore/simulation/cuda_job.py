"""The `Job` of a batch of cells on a CUDA device. Between runs, the arrays of the batch are on the host."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

from .._backends.cuda.derivatives.launch import DevicePlan
from .._backends.cuda.devices import open_device
from .._backends.cuda.features import FeatureBatch, estimate_feature_bytes
from .._backends.cuda.launch import SPIKE_BYTES, DeviceBatch, Trains, estimate_member_bytes
from .._backends.cuda.memory import DeviceMemory
from .._backends.cuda.plans import Kernel
from .._backends.cuda.runtime import Device
from ..description.values import Floats
from .cell_job import CellJob
from .cuda_runner import MEMORY_FRACTION, DeviceRun, DeviceRunner, concatenate_trains, estimate_spike_capacity
from .worker import Worker

STATES_PER_COST = 400  # that a GPU steps in a unit of `Job.step_cost`

_PART_STATES = 2**16  # in all members of a part; fewer leave most of a GPU idle
_MAX_TRAINS = 2**31 - 1  # in a launch


class CudaJob(CellJob):
    """`layout` is a `Kernel`. One thread claims all parts, and steps as many members at once as the device holds."""

    __slots__ = ()

    @property
    def part_size(self) -> int:
        return min(-(-_PART_STATES // len(self.batch.state_offsets)), 1024)

    @property
    def step_cost(self) -> int:
        return self.part_size * len(self.batch.state_offsets) // STATES_PER_COST + 1

    def select_members(self, start: int, stop: int) -> "CudaJob":
        job: Any = super().select_members(start, stop)
        if plan := job.derivatives:
            job = job._replace(derivatives=plan._replace(initial_state=plan.initial_state[start:stop]))
        return cast(CudaJob, job)

    def allocate_samples(self) -> tuple[Any, list[Floats]]:
        blocks = self.schedule.allocate_blocks(self.member_count)[1]
        return blocks, blocks

    def run_parts(self, worker: Worker, recording: Any) -> None:
        if not (parts := worker.claim_parts(self.member_count)):
            return
        device, count = open_device(self._kernel.device), self.member_count
        free_bytes = int(MEMORY_FRACTION * device.get_free_bytes())
        spike_count = estimate_spike_capacity(count * self.train_count, len(self.steps) * self._kernel.dt).length
        member_bytes = estimate_member_bytes(self.batch, self.train_count) + SPIKE_BYTES * spike_count // count
        if reduction := self.schedule.reduction:
            member_bytes += reduction.weights[0].nbytes if len(reduction.weights) > 1 else 0
            free_bytes -= reduction.weights[0].nbytes
        if plan := self._derivative_plan:
            member_bytes += plan.estimate_member_bytes(len(self.steps), self.train_count, spike_count // count + 1)
        if self.features:
            member_bytes += estimate_feature_bytes(self.features, self.train_count, spike_count // count + 1)
        sample_bytes = sum(block.nbytes for block in recording) // count
        size = max(min(free_bytes // (member_bytes + sample_bytes), _MAX_TRAINS // max(self.train_count, 1)), 1)
        outputs = [
            self._run_members(device, worker, members, recording, free_bytes - len(members) * member_bytes)
            for members in (range(count)[start : start + size] for start in range(0, count, size))
        ]
        worker.store_trains(parts, *concatenate_trains(outputs))

    @property
    def _kernel(self) -> Kernel:
        return cast(Kernel, self.layout)

    @property
    def _derivative_plan(self) -> DevicePlan | None:
        return cast(DevicePlan | None, self.derivatives)

    def _run_members(
        self, device: Device, worker: Worker, members: range, blocks: Sequence[Floats], free_bytes: int
    ) -> Trains:
        """`free_bytes` of the device are left for the samples."""
        job, steps = self.select_members(members.start, members.stop), self.steps
        load: Callable[..., DeviceRun] = job._derivative_plan.load if job._derivative_plan else DeviceBatch
        if job.features:
            load = functools.partial(FeatureBatch, job.features, functools.partial(worker.store_features, members))
        capacity = estimate_spike_capacity(self.member_count * self.train_count, len(steps) * self._kernel.dt)
        capacity.length = capacity.length * len(members) // self.member_count

        def load_batch(memory: DeviceMemory, window: range) -> DeviceRun:
            recording = job.schedule.select_steps(window).allocate_samples(len(members))[0]
            return load(memory, self._kernel, self.stimulus, job.batch, recording, capacity)

        runner = DeviceRunner(device, worker, load_batch, len(members) / self.member_count / len(steps))
        own_blocks = [block[members.start : members.stop] for block in blocks]
        return runner.run_windows(steps, self.schedule.stride, own_blocks, free_bytes)
