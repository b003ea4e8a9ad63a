"""Measuring features on a device. The step writes V to a buffer there, and kernels of their own consume it."""

import functools
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ..._core import get_header_directory
from ..._core.records import BatchArrays, RecordingPlan, Stimulus
from ..._core.spike_detection import PEAK_SIZE, SCAN_SIZE
from ..._features.measurement import FeatureRequest
from ..._features.names import SPIKE_ROWS, TRACE_ROWS
from ..._features.plan import MEASUREMENT
from ..._features.values import FeatureValues
from ...description.values import Floats
from .launch import DeviceBatch, Trains
from .memory import Capacity, DeviceMemory
from .plans import Kernel
from .runtime import Launch, count_blocks
from .source import read_header

_CHUNK_STEP_COUNT = 512  # between two scans; each loads and stores a `Scan`
_PASS = np.dtype([("measurement", MEASUREMENT), *((x, np.int64) for x in ("v", "count", "is_first", "is_whole_trace"))])


@functools.cache
def build_feature_source() -> str:
    included: set[str] = set()

    def expand_header(name: str) -> str:
        if name in included:
            return ""
        included.add(name)
        text = Path(get_header_directory(), name).read_text(encoding="utf-8")
        return re.sub(r'#include "(.*)"', lambda match: expand_header(match[1]), text)

    return "\n".join(["#define HH_DEVICE", expand_header("trace_features.h"), read_header("features.cuh")])


def enable_voltage_stream(kernel: Kernel) -> Kernel:
    return kernel._replace(source="#define STREAMS_VOLTAGE\n" + kernel.source)


def _count_rows(request: FeatureRequest) -> int:
    """Return the samples of each trace that the device holds at once."""
    sample_count = len(request.plan.window.t)
    return sample_count if request.plan.needs_whole_traces else min(sample_count, _CHUNK_STEP_COUNT + 1)


def estimate_feature_bytes(request: FeatureRequest, trace_count: int, spike_count: int) -> int:
    trace_bytes = SCAN_SIZE + 8 * (_count_rows(request) + len(TRACE_ROWS) + 4)
    return trace_count * trace_bytes + spike_count * (PEAK_SIZE + 8 * len(SPIKE_ROWS))


class FeatureBatch(DeviceBatch):
    """A `DeviceBatch` for all steps of a run. `store` passes the features of its members to `store_features`."""

    def __init__(
        self,
        request: FeatureRequest,
        store_features: Callable[[FeatureValues], None],
        memory: DeviceMemory,
        kernel: Kernel,
        stimulus: Stimulus,
        batch: BatchArrays,
        recording: RecordingPlan,
        spike_capacity: Capacity,
    ) -> None:
        if recording.last_step - recording.first_step + 1 != len(request.plan.window.t):
            raise MemoryError("with features=, the recordings of one member must fit the device; record less")
        super().__init__(memory, enable_voltage_stream(kernel), stimulus, batch, recording, spike_capacity)
        self._plan, self._store_features = request.plan, store_features
        self._steps, self._trace_count = range(recording.first_step, recording.last_step), len(request.thresholds)
        self._feature_module = memory.device.load_module(build_feature_source())
        count = self._trace_count
        self._addresses = addresses = memory.allocate_arrays(
            **request.plan.arrays,
            thresholds=request.thresholds,
            step_currents=request.step_currents,
            scans=SCAN_SIZE * count,
            peaks=3 * 8,  # a `PeakList`
            items=PEAK_SIZE * spike_capacity.length,
            spike_counts=8 * count,
            spike_starts=8 * count,
            trace_values=8 * count * len(TRACE_ROWS),
            voltages=8 * count * _count_rows(request),
        )
        memory.upload(addresses["peaks"], np.array([addresses["items"], 0, spike_capacity.length]))

    def advance(self, start: int, stop: int) -> None:
        if self._plan.needs_whole_traces:
            self._step_members(start, stop, self._steps.start)
            if stop == self._steps.stop:
                self._launch_pass("scan_traces", is_first=True)
            return
        for first in range(start, stop, _CHUNK_STEP_COUNT):
            count, is_first = min(_CHUNK_STEP_COUNT, stop - first), first == self._steps.start
            self._step_members(first, first + count, first)
            self._launch_pass("scan_traces", is_first=is_first, first_row=1 - is_first, sample_count=count + is_first)

    def grow_capacities(self, completed_fraction: float) -> bool:
        peak_count = self.memory.download(self._addresses["peaks"], np.empty(3, dtype=np.int64))[1]
        has_overflowed = super().grow_capacities(completed_fraction)
        return self._spike_capacity.grow(int(peak_count), completed_fraction) or has_overflowed

    def store(self, blocks: Sequence[Floats]) -> Trains:
        memory, addresses = self.memory, self._addresses
        counts = memory.download(addresses["spike_counts"], np.empty(self._trace_count, dtype=np.int64))
        memory.upload(addresses["spike_starts"], counts.cumsum() - counts)
        addresses["spike_total"] = total = int(counts.sum())
        addresses |= memory.allocate_arrays(spike_values=8 * total * len(SPIKE_ROWS))
        self._launch_pass("finish_traces")

        def download_row(name: str, length: int, row: int) -> Floats:
            return memory.download(addresses[name] + 8 * length * row, np.empty(length))

        of_traces = functools.partial(download_row, "trace_values", len(counts))
        of_spikes = functools.partial(download_row, "spike_values", total)
        self._store_features(FeatureValues.from_rows(self._plan.names, counts, of_traces, of_spikes))
        return super().store(blocks)

    def _step_members(self, start: int, stop: int, voltage_start: int) -> None:
        """The first row of the buffer is V at the step `voltage_start`."""
        fields = {"voltages": self._addresses["voltages"], "voltage_start": voltage_start}
        self.memory.device.launch(self.create_launch("advance_members", chunk_start=start, chunk_stop=stop, **fields))

    def _launch_pass(self, name: str, *, is_first: bool = False, first_row: int = 0, sample_count: int = 0) -> None:
        measurement = self._plan.pack(self._addresses | {"trace_count": self._trace_count})
        v = self._addresses["voltages"] + 8 * self._trace_count * first_row
        argument = np.array((measurement.item(), v, sample_count, is_first, self._plan.needs_whole_traces), dtype=_PASS)
        self.memory.device.launch(Launch(self._feature_module, name, argument, count_blocks(self._trace_count)))
