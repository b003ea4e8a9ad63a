"""The memory of some members on a device, and the launches that step them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._core.records import BatchArrays, Event, Readout, RecordingPlan, Stimulus, Waveform
from ...description.values import Floats, Integers
from .counters import SHARD_COUNT, count_slots
from .host import has_equal_rows
from .memory import Capacity, DeviceMemory
from .plans import Kernel
from .runtime import Launch, count_blocks
from .source import RUN, SPIKE, TOTALS
from .storage import MAX_CONSTANTS
from .structs import replace_fields

SPIKE_BYTES = SPIKE.dtype.itemsize + 8  # in the order of arrival, and sorted

_MIN_SPIKE_CAPACITY = 8 * SHARD_COUNT
_MAX_FLOAT = float(np.finfo(np.float32).max)


class Trains(NamedTuple):
    """The output of a run, apart from its samples and its state."""

    counts: Integers  # of the spikes in each train
    times: Floats  # ms, in that order
    is_finite: bool  # whether all states are


def estimate_member_bytes(batch: BatchArrays, train_count: int) -> int:
    """Return the device memory for one member, without its samples and its spikes."""
    column_count = sum(array.shape[1] for array in (batch.parameters, batch.state, batch.injected))
    return 8 * (len(batch.template) + column_count + 4 * train_count)


class DeviceBatch:
    """A copy of `batch` in `memory`, and `run`, the argument of its kernels. The host's arrays change in `store`."""

    step_multiple = 1  # a chunk is efficient if it has a multiple of this many steps

    def __init__(
        self,
        memory: DeviceMemory,
        kernel: Kernel,
        stimulus: Stimulus,
        batch: BatchArrays,
        recording: RecordingPlan,
        spike_capacity: Capacity,
    ) -> None:
        self.memory, self.kernel, self.batch, self._spike_capacity = memory, kernel, batch, spike_capacity
        spike_capacity.length = max(spike_capacity.length, _MIN_SPIKE_CAPACITY)
        shared_size = max(x for x in kernel.shared_sizes if 8 * x <= memory.device.shared_bytes)
        self.module = memory.device.load_module(kernel.source, shared_size)
        member_count, probe_count = len(batch.state), len(recording.probes) // len(Readout._fields)
        self._train_count = member_count * probe_count

        # For each offset, the column that has its value, in the three arrays side by side; or -1 for the image.
        columns = np.full(len(batch.template), -1)
        offsets = np.concatenate([batch.parameter_offsets, batch.state_offsets, kernel.injected_offsets])
        columns[offsets] = np.arange(len(offsets))
        image, rows = batch.template.copy(), dict[str, Floats | int](state=batch.state, injected=batch.injected)
        for name, own_offsets in (("state", batch.state_offsets), ("injected", kernel.injected_offsets)):
            if has_equal_rows(array := getattr(batch, name)):  # then one row is uploaded, as a part of the image
                image[own_offsets], columns[own_offsets], rows[name] = array[0], -1, array.nbytes
        addresses = memory.allocate_arrays(
            **rows,
            **{x: getattr(batch, x) for x in ("parameters", "state_offsets", "hysteresis")},
            **{x: getattr(recording, x) for x in ("probes", "traces", "fractions", "summands", "weights")},
            **_index_events(stimulus, kernel.first_receptors),
            image=image,
            columns=columns,
            uniforms=kernel.uniforms,
            indices=kernel.indices,
            terms=stimulus.terms,
            waveforms=stimulus.waveforms,
            knots=stimulus.samples,
            spike_counts=np.zeros(self._train_count, dtype=np.int64),
            totals=TOTALS.pack(),
            memory=8 * member_count * len(batch.template),
            samples=recording.samples.nbytes,
            previous_v=8 * self._train_count,
            spike_stops=8 * self._train_count,
            spikes=SPIKE.dtype.itemsize * spike_capacity.length,
            spike_times=8 * spike_capacity.length,
        )
        self.run = RUN.pack(
            **addresses,
            **{x: getattr(recording, x) for x in ("first_step", "last_step", "stride", "needs_whole_step")},
            **{x: getattr(recording, x) for x in ("needs_all_levels", "sum_count", "first_sum")},
            **{x: getattr(recording, x) for x in ("weight_width", "weight_stride")},
            summand_count=len(recording.summands),
            member_count=member_count,
            first_member=batch.first_member,
            memory_size=len(batch.template),
            parameter_count=batch.parameters.shape[1],
            state_count=batch.state.shape[1],
            injected_count=batch.injected.shape[1],
            waveform_count=len(stimulus.waveforms) // (len(Waveform._fields) + 1),  # a `Span` has two fields
            rearm_integral=stimulus.rearm_integral,
            probe_count=probe_count,
            trace_count=len(recording.fractions) - probe_count,
            spike_capacity=spike_capacity.length,
            constants=kernel.uniforms[:MAX_CONSTANTS],
            floats=np.clip(kernel.uniforms[:MAX_CONSTANTS], -_MAX_FLOAT, _MAX_FLOAT),
        )
        self._launch_threads("load_members", member_count * len(batch.template))

    def create_launch(self, name: str, **fields: Any) -> Launch:
        """Return the launch of a kernel that steps each member, with other `fields` in its argument."""
        member_count, thread_count = len(self.batch.state), self.kernel.thread_count
        shape = (count_blocks(member_count),) if thread_count == 1 else (member_count, thread_count)
        return Launch(self.module, name, replace_fields(self.run, **fields), *shape)

    def advance(self, start: int, stop: int) -> None:
        """Take the steps from `start` to `stop`."""
        self.memory.device.launch(self.create_launch("advance_members", chunk_start=start, chunk_stop=stop))

    def grow_capacities(self, completed_fraction: float) -> bool:
        """Return whether a buffer has overflowed, so that the run must be repeated with its new capacity."""
        return self._spike_capacity.grow(count_slots(self._download_totals()["spikes"]), completed_fraction)

    def store(self, blocks: Sequence[Floats]) -> Trains:
        """Copy the state to the batch and the samples to `blocks`."""
        memory, run = self.memory, self.run
        self._launch_threads("store_members", self.batch.state.size)
        memory.download(run["state"], self.batch.state)
        memory.download(run["hysteresis"], self.batch.hysteresis)
        address = int(run["samples"])
        for block in blocks:
            address += memory.download(address, block).nbytes
        totals = self._download_totals()
        counts = memory.download(run["spike_counts"], np.empty(self._train_count, dtype=np.int64))
        memory.upload(run["spike_stops"], stops := counts.cumsum())
        self._launch_threads("sort_spikes", count_slots(totals["spikes"]))
        times = memory.download(run["spike_times"], np.empty(stops[-1] if len(stops) else 0))
        return Trains(counts, times, not totals["non_finite_count"])

    def _download_totals(self) -> NDArray[Any]:
        return self.memory.download(self.run["totals"], TOTALS.pack())

    def _launch_threads(self, name: str, thread_count: int) -> None:
        if thread_count:
            self.memory.device.launch(Launch(self.module, name, self.run, count_blocks(thread_count)))


def _index_events(stimulus: Stimulus, first_receptors: Integers) -> dict[str, NDArray[Any]]:
    """Return the events by receptor. Each receptor's end with a sentinel at an infinite time."""
    groups, instances, weights = stimulus.events.reshape(-1, len(Event._fields)).T
    receptors = np.append(first_receptors[groups] + instances, np.arange(count := first_receptors[-1]))
    order = receptors.argsort(kind="stable")
    fields = {
        "event_times": (stimulus.event_times, np.inf),
        "event_scales": (stimulus.event_scales, 0.0),
        "event_weights": (weights, 0),
    }
    events = {name: np.append(values, np.full(count, sentinel))[order] for name, (values, sentinel) in fields.items()}
    return events | {"event_starts": np.searchsorted(receptors[order], np.arange(count + 1))}
