"""The tape of some members on a device, and the launches that compute their tangents or their adjoint."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._core.records import BatchArrays, Readout, RecordingPlan, Stimulus
from ...._ir.autodiff.values import NetworkOperation
from ....description.values import Floats, Integers
from ..launch import DeviceBatch, Trains
from ..memory import Capacity, DeviceMemory
from ..plans import Kernel
from ..runtime import Device, Launch, count_blocks
from ..source import RUN
from ..storage import MAX_CONSTANTS
from ..structs import Struct, replace_fields
from .sweeps import create_sweeps

# The structs of derivatives.cuh. `near` and `far` are offsets in a frame, and `first_sample` is one in `loss_data`.
SEED = Struct("Seed", {"double": "fraction weight", "Index": "first_sample", "int": "offset near far is_first"})
PASS = Struct(
    "Pass",
    {
        "Index": "base squared_error_row checkpoint_size seed_count loss_stride has_target readout_count",
        "double*": "checkpoint records",
        "const double*": "loss_data fractions",
        "const Index*": "checkpoint_offsets loss_rows",
        "const Seed*": "seeds",
        "const Readout*": "readouts",
        "Counter*": "record_count",
        RUN: "run",
    },
)

_PREFERRED_TAPE_BYTES = 2**29  # a longer tape saves few launches, and takes longer to allocate
_SPARE_MEMORY_FRACTION = 1 / 8  # of the free device memory, which a tape may use beyond its estimate


class DevicePlan(NamedTuple):
    """The counterpart of the CPU's `DerivativePlan`, whose fields keep their meaning."""

    is_backward: bool
    is_column_major: bool  # whether the values of all members at one offset are adjacent on the device
    source: str  # this and the next two fields are as in a `Kernel`
    shared_sizes: Sequence[int]
    indices: NDArray[np.int32]
    tape_macros: str
    frame_size: int
    frame_offsets: Integers  # for each offset in the model's memory, which the memory of the derivatives follows
    cursor_offsets: Integers  # of the rows besides the states that a checkpoint must restore
    zero_row: int
    squared_error_row: int
    operations: Sequence[
        tuple[NetworkOperation, Sequence[int]]
    ]  # as `PlacedOperation`s; they divide a step into phases
    uniforms: Floats = np.empty(0)
    primal_columns: int = 0
    readouts: Integers = np.arange(0)
    fractions: Floats = np.empty(0)
    loss_data: Floats = np.empty((1, 0))
    residual_readouts: Integers = np.arange(0)
    initial_state: Floats = np.empty((0, 0))  # of the model, in reverse mode; the batch then has only the derivatives
    initial_offsets: Integers = np.arange(0)
    loss_rows: Integers = np.arange(0)  # in a network, the row of `loss_data` for each member
    segment_steps: int = 0  # in a network, the length of all its tapes

    def allocate_columns(self, member_count: int, column_count: int) -> Floats:
        """Return an uninitialized matrix in the order of the device's memory."""
        return np.empty((member_count, column_count), order="F" if self.is_column_major else "C")

    def count_segment_steps(self, step_count: int) -> int:
        """Return the length of a tape for which it and the checkpoints need the least memory."""
        balanced = math.isqrt(step_count * self.primal_columns // (self.frame_size + 1)) if self.is_backward else 0
        return min(balanced + 1, step_count)

    def estimate_member_bytes(self, step_count: int, train_count: int, spike_count: int) -> int:
        """Return the device memory that one member needs for its derivatives, apart from its rows and samples."""
        segment_steps = self.count_segment_steps(step_count)
        size = (segment_steps + 1) * (self.frame_size + train_count)
        if self.is_backward:
            size += (step_count // segment_steps + 2) * (self.primal_columns + len(self.cursor_offsets))
            return 8 * (size + int(self.loss_data.shape[1]) * (len(self.loss_data) > 1))
        return 8 * (size + spike_count * (4 + len(self.fractions) // train_count))

    def load(
        self,
        memory: DeviceMemory,
        kernel: Kernel,
        stimulus: Stimulus,
        batch: BatchArrays,
        recording: RecordingPlan,
        spike_capacity: Capacity,
    ) -> "TangentPass | AdjointPass":
        """The arguments are those of `DeviceBatch`."""
        kernel = kernel._replace(source=self.tape_macros + kernel.source)
        if self.is_backward:
            start = batch._replace(state=self.initial_state, state_offsets=self.initial_offsets)
            recording = recording._replace(probes=recording.probes[:0], fractions=recording.fractions[:0])
            return AdjointPass(self, DeviceBatch(memory, kernel, stimulus, start, recording, Capacity(0)), batch)
        return TangentPass(self, DeviceBatch(memory, kernel, stimulus, batch, recording, spike_capacity), recording)


def choose_segment_steps(device: Device, plans: Sequence[DevicePlan], frame_bytes: int, steps: range) -> int:
    """Return the length of the tapes of `plans`, whose frames have `frame_bytes` together."""
    spare_bytes = min(_PREFERRED_TAPE_BYTES, int(_SPARE_MEMORY_FRACTION * device.get_free_bytes()))
    return min(max(*(x.count_segment_steps(len(steps)) for x in plans), spare_bytes // (frame_bytes + 1)), len(steps))


class _DevicePass:
    """The base of a `DeviceRun` that extends `model`. Its frames end with the spike counts of `probe_count` probes."""

    step_multiple = 1

    def __init__(self, plan: DevicePlan, model: DeviceBatch, probe_count: int) -> None:
        self.plan, self.model, self._memory, self._device = plan, model, model.memory, model.memory.device
        self.steps = range(int(model.run["first_step"]), int(model.run["last_step"]))
        self._module = self._device.load_module(
            plan.source, max(x for x in plan.shared_sizes if 8 * x <= self._device.shared_bytes)
        )
        self._base, self._member_count = len(plan.frame_offsets), len(model.batch.state)
        frame_bytes = 8 * self._member_count * (plan.frame_size + probe_count)
        self.segment_steps = plan.segment_steps or choose_segment_steps(self._device, [plan], frame_bytes, self.steps)
        addresses = self._memory.allocate_arrays(
            uniforms=plan.uniforms, indices=plan.indices, tape=(self.segment_steps + 1) * frame_bytes
        )
        self.tape = addresses["tape"]
        model.run["frame_size"] = plan.frame_size + probe_count
        stride = self._member_count if plan.is_column_major else 1
        self._run = replace_fields(
            model.run,
            **addresses,
            memory=model.run["memory"] + 8 * self._base * stride,
            constants=plan.uniforms[:MAX_CONSTANTS],
            needs_whole_step=False,
            probe_count=0,
        )
        self._pass = PASS.pack(base=self._base, squared_error_row=plan.squared_error_row)

    def grow_capacities(self, completed_fraction: float) -> bool:
        return self.model.grow_capacities(completed_fraction)

    @functools.cached_property
    def advance(self) -> Callable[[int, int], None]:
        return create_sweeps(self, [self])

    def advance_model(self, steps: range, tape_start: int) -> None:
        self.model.advance(steps.start, steps.stop)

    def record_steps(self, steps: range, tape_start: int) -> None:
        fields = {"chunk_start": steps.start, "chunk_stop": steps.stop, "tape": self.tape, "tape_start": tape_start}
        self._device.launch(self.model.create_launch("advance_members", **fields))

    def differentiate_steps(self, steps: range, tape_start: int) -> None:
        self._device.launch(self.create_launch(steps, tape_start=tape_start))

    def create_launch(self, steps: range, **fields: Any) -> Launch:
        """Return the launch of the derivative steps, with other `fields` in its `Run`."""
        run = replace_fields(self._run, chunk_start=steps.start, chunk_stop=steps.stop, **fields)
        launch = self.model.create_launch("advance_derivatives")
        return launch._replace(module=self._module, argument=replace_fields(self._pass, run=run))


class TangentPass(_DevicePass):
    """In `recording` the traces of the model precede those of the tangents."""

    def __init__(self, plan: DevicePlan, model: DeviceBatch, recording: RecordingPlan) -> None:
        probe_count = int(model.run["probe_count"]) if len(plan.readouts) else 0
        super().__init__(plan, model, probe_count)
        traces = _unpack_readouts(recording.traces)
        traces = traces[traces[:, 0] >= self._base] - np.array([self._base, self._base, 0, 0], dtype=np.int64)
        model.run["trace_count"] -= len(traces)

        # The readouts of a probe are pairs, for before and after a step: V, and then each tangent.
        self._readout_count = len(plan.fractions) // max(2 * probe_count, 1)
        readouts = _unpack_readouts(plan.readouts)[1::2].reshape(probe_count, self._readout_count, 4).copy()
        readouts[:, :1, :2] = plan.frame_offsets[readouts[:, :1, :2]]
        readouts[:, 1:, :2] -= self._base
        addresses = self._memory.allocate_arrays(
            traces=traces,
            trace_fractions=recording.fractions[len(recording.fractions) - len(traces) :],
            readouts=readouts,
            fractions=plan.fractions[:: 2 * self._readout_count or 1],
            record_count=np.zeros(1, dtype=np.int64),
            records=16 * int(model.run["spike_capacity"]) * (2 + self._readout_count) * bool(probe_count),
        )
        fields = {"traces": addresses.pop("traces"), "fractions": addresses.pop("trace_fractions")}
        self._run = replace_fields(self._run, **fields, trace_count=len(traces))
        self._pass = replace_fields(self._pass, **addresses, readout_count=self._readout_count)

    def store(self, blocks: Sequence[Floats]) -> Trains:
        """As on the CPU, each spike's time is followed by the values of its probe's readouts."""
        counts, times, is_finite = trains = self.model.store(blocks)
        if not self._readout_count:
            return trains
        records = self._memory.download(self._pass["records"], np.empty((2 * len(times), 2 + self._readout_count)))
        train_indices, (ranks, is_after) = records[:, 0].astype(np.int64), np.divmod(records[:, 1].astype(np.int64), 2)
        pairs = np.empty((len(times), self._readout_count, 2))
        pairs[(counts.cumsum() - counts)[train_indices] + ranks, :, is_after] = records[:, 2:]
        values = np.column_stack([times, pairs.reshape(len(times), 2 * self._readout_count)])
        return Trains(counts * values.shape[1], values.ravel(), is_finite)


class AdjointPass(_DevicePass):
    """It has a checkpoint for each segment but the last."""

    def __init__(self, plan: DevicePlan, model: DeviceBatch, results: BatchArrays) -> None:
        super().__init__(plan, model, 0)
        self._results = results
        offsets = np.append(plan.initial_offsets, plan.cursor_offsets)
        seeds, self._checkpoint_bytes = (
            _list_seeds(plan, model.kernel.thread_count),
            self._member_count * offsets.nbytes,
        )
        addresses = self._memory.allocate_arrays(
            seeds=seeds,
            loss_data=plan.loss_data,
            loss_rows=plan.loss_rows,
            checkpoint_offsets=offsets,
            checkpoint=(len(self.steps) - 1) // self.segment_steps * self._checkpoint_bytes,
        )
        self._pass = replace_fields(
            self._pass,
            **addresses,
            checkpoint_size=len(offsets),
            seed_count=len(seeds),
            loss_stride=plan.loss_data.shape[1] * (len(plan.loss_data) > 1),
            has_target=len(plan.residual_readouts) > 0,
        )

    def store(self, blocks: Sequence[Floats]) -> Trains:
        """Copy the derivatives to the state of `results`. The model's spikes and final state are not needed."""
        state, offsets = self._results.state, self._results.state_offsets
        addresses = self._memory.allocate_arrays(checkpoint=state.nbytes, checkpoint_offsets=offsets)
        self._launch_on_columns("save_checkpoint", **addresses, checkpoint_size=len(offsets))
        ordered = state.T if self.plan.is_column_major else state
        if ordered.flags.c_contiguous:
            self._memory.download(addresses["checkpoint"], ordered)
        else:
            ordered[...] = self._memory.download(addresses["checkpoint"], np.empty(ordered.shape))
        return Trains(np.arange(0), np.empty(0), True)

    def copy_checkpoint(self, kernel_name: str, step: int) -> None:
        """Save or restore the checkpoint of the segment that starts at `step`."""
        offset = (step - self.steps.start) // self.segment_steps * self._checkpoint_bytes
        self._launch_on_columns(kernel_name, checkpoint=int(self._pass["checkpoint"]) + offset)

    def mark_diverged_members(self) -> None:
        self._launch_on_columns("mark_diverged_members", checkpoint_size=self.plan.primal_columns)

    def _launch_on_columns(self, kernel_name: str, **fields: int) -> None:
        """Launch a kernel with a thread for each value of a checkpoint."""
        argument = replace_fields(self._pass, run=self.model.run, **fields)
        block_count = count_blocks(self._member_count * int(argument["checkpoint_size"]))
        self._device.launch(Launch(self._module, kernel_name, argument, block_count))


def _unpack_readouts(packed: Integers) -> Integers:
    return packed.reshape(-1, len(Readout._fields))


def _list_seeds(plan: DevicePlan, thread_count: int) -> NDArray[Any]:
    """Return the `Seed`s, which the threads of a member take in turn. Each thread's are padded with the offset -1."""
    readouts, fractions = _unpack_readouts(plan.readouts), plan.fractions
    seeds = np.zeros((len(readouts), 2), dtype=SEED.dtype)  # for `near` and for `far`
    seeds["offset"] = np.where(readouts[:, :2], readouts[:, :2], plan.zero_row) - len(plan.frame_offsets)
    seeds["fraction"], seeds["first_sample"], seeds["is_first"] = fractions[:, None], readouts[:, 2:3], [1, 0]
    seeds["weight"] = np.column_stack([1 - fractions, fractions])
    if len(plan.residual_readouts):
        seeds["near"], seeds["far"] = plan.frame_offsets[_unpack_readouts(plan.residual_readouts)[:, :2]].T[..., None]
    seeds = seeds[(seeds["weight"] != 0) | (seeds["is_first"] != 0)]
    threads = np.unique(seeds["offset"], return_inverse=True)[1] % thread_count
    order = threads.argsort(kind="stable")
    ranks = np.arange(len(seeds)) - np.searchsorted(threads[order], threads[order])
    table = np.full((ranks.max(initial=-1) + 1, thread_count), SEED.pack(offset=-1))
    table[ranks, threads[order]] = seeds[order]
    return table.ravel()
