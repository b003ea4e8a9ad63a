"""Running members that are on a CUDA device together: in chunks of steps, and in windows of samples that fit there."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._backends.cuda.launch import Trains
from .._backends.cuda.memory import Capacity, DeviceMemory
from .._backends.cuda.runtime import Device
from ..description.values import Floats
from .worker import Worker

MEMORY_FRACTION = 0.8  # of the free device memory

_EXPECTED_SPIKE_INTERVAL = 5.0  # ms; if the mean is shorter, the members are stepped again with a larger buffer
_MAX_SPIKE_CAPACITY = 2**27  # of the first attempt
_CHUNK_SCALE = 5  # a launch takes this many times as long as a chunk on the CPU, since its last blocks leave it idle


class DeviceRun(Protocol):
    """A `DeviceBatch` or a `DeviceNetwork`."""

    @property
    def step_multiple(self) -> int: ...

    def advance(self, start: int, stop: int) -> None: ...

    def grow_capacities(self, completed_fraction: float) -> bool: ...

    def store(self, blocks: Sequence[Floats]) -> Trains: ...


def estimate_spike_capacity(train_count: int, duration: float) -> Capacity:
    return Capacity(min(train_count * math.ceil(duration / _EXPECTED_SPIKE_INTERVAL + 1), _MAX_SPIKE_CAPACITY))


class DeviceRunner(NamedTuple):
    device: Device
    worker: Worker
    load: Callable[[DeviceMemory, range], DeviceRun]  # copies the members to the device, for a run of those steps
    step_progress: float  # the fraction of the job's work that one step of these members is

    def run_windows(self, steps: range, stride: int, blocks: Sequence[Floats], free_bytes: int) -> Trains:
        """Fill `blocks`, whose last axis has a sample for each `stride` steps, with `free_bytes` for the samples."""
        sample_bytes = sum(block.nbytes // block.shape[-1] for block in blocks)
        if sum(block.nbytes for block in blocks) <= free_bytes:
            return self.run_steps(steps, blocks)
        if (interval_count := free_bytes // max(sample_bytes, 1) - 1) < 1:
            raise MemoryError(
                f"one member needs {2 * sample_bytes - free_bytes:,} bytes more than the device has free; "
                "make it smaller, or use device='cpu'"
            )
        outputs = []
        for first in range(0, blocks[0].shape[-1] - 1, interval_count):
            window = steps[first * stride : (first + interval_count) * stride]
            parts = [np.empty((*block.shape[:-1], -(-len(window) // stride) + 1)) for block in blocks]
            outputs.append(self.run_steps(window, parts))
            skipped = int(first > 0)  # the previous window ended with that sample
            for block, part in zip(blocks, parts, strict=True):
                block[..., first + skipped : first + part.shape[-1]] = part[..., skipped:]
        counts, times, is_finite = zip(*outputs, strict=True)
        trains = np.concatenate([np.arange(len(x)).repeat(x) for x in counts])
        return Trains(np.sum(counts, axis=0), np.concatenate(times)[trains.argsort(kind="stable")], is_finite[-1])

    def run_steps(self, steps: range, blocks: Sequence[Floats]) -> Trains:
        """The host's arrays are unchanged until the end, so a run whose buffers overflow starts again from them."""
        worker, reported_step = self.worker, steps.start
        while True:
            with DeviceMemory(self.device) as memory:
                run, step, has_overflowed, worker.chunk_size = self.load(memory, steps), steps.start, False, 8
                while step < steps.stop and not has_overflowed:
                    count = min(-(-worker.chunk_size // run.step_multiple) * run.step_multiple, steps.stop - step)
                    start_time = time.perf_counter()
                    run.advance(step, step := step + count)
                    worker.resize_chunk(_CHUNK_SCALE * count, start_time)
                    worker.add_progress(max(step - reported_step, 0) * self.step_progress)
                    reported_step = max(step, reported_step)
                    has_overflowed = run.grow_capacities((step - steps.start) / len(steps))
                if not has_overflowed:
                    return run.store(blocks)


def concatenate_trains(outputs: Sequence[Trains]) -> Trains:
    if len(outputs) == 1:
        return outputs[0]
    counts, times, is_finite = zip(*outputs, strict=True)
    return Trains(np.concatenate(counts), np.concatenate(times), all(is_finite))
