"""The `Job` of a batch of cells on the CPU. Its parts are tiles."""

import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core import kernels
from .._core.arrays import SPIKE
from .._core.records import BatchArrays, DerivativePlan, Integration, Layout, RecordingPlan, Stimulus
from ..description.values import Floats, Integers
from .job import Checkpoint, Mask, Outcome, copy_state_arrays, get_state_arrays
from .probe_expressions import Source
from .recording import Schedule
from .thread_pool import start_thread_pool
from .worker import Worker

if TYPE_CHECKING:
    from .._features.measurement import FeatureRequest, FeatureStream

_TERM_COST = 6  # of a term of a waveform, in states
_WEIGHTS_PER_STATE = 8  # of a reduction, that cost as much as one state
_ATTEMPT_COST = 12  # of one attempt of the adaptive method, in fixed steps
_POLLED_CHUNK_COST = 50_000  # about 0.2 ms
_MAX_ADAPTIVE_TILES = 256  # in one claim
_MIN_THREAD_COMPARTMENTS = 16384  # for each of the threads that step one cell


class CellJob(NamedTuple):
    layout: Layout
    stimulus: Stimulus
    batch: BatchArrays
    schedule: Schedule
    integration: Integration | None = None  # for the adaptive method
    derivatives: DerivativePlan | None = None
    features: "FeatureRequest | None" = None  # for V at each probe

    @property
    def steps(self) -> range:
        return range(self.schedule.first_step, self.schedule.last_step)

    @property
    def member_count(self) -> int:
        return len(self.batch.state)

    @property
    def part_size(self) -> int:
        return self.layout.members

    @property
    def train_count(self) -> int:
        return len(self.schedule.probes)

    @property
    def step_cost(self) -> int:
        state_count = len(self.batch.state_offsets) + _TERM_COST * self.stimulus.max_active_terms
        if reduction := self.schedule.reduction:
            state_count += reduction.weights[0].size // (_WEIGHTS_PER_STATE * self.schedule.stride)
        return self.layout.members * state_count // 4 + 4

    def select_members(self, start: int, stop: int) -> "CellJob":
        derivatives = self.derivatives
        if derivatives and len(derivatives.loss_data) > 1:
            derivatives = derivatives._replace(loss_data=derivatives.loss_data[start:stop])
        features = self.features and self.features.select_traces(start * self.train_count, stop * self.train_count)
        batch, schedule = select_rows(self.batch, start, stop), self.schedule.select_members(start, stop)
        return self._replace(batch=batch, schedule=schedule, derivatives=derivatives, features=features)

    def copy(self) -> "CellJob":
        """Return a job that steps a copy of the state."""
        return self._replace(batch=copy_state_arrays(self.batch))

    def reschedule(self, steps: range, groups: Sequence[tuple[Source, ...]] = (), population: int = 0) -> "CellJob":
        return self._replace(schedule=Schedule.sample_every_step(self.schedule.probes, groups, steps), features=None)

    def save_checkpoint(self) -> Checkpoint:
        return {name: array.copy() for name, array in get_state_arrays(self.batch).items()}

    def restore_checkpoint(self, checkpoint: Checkpoint, step: int) -> None:
        for name, array in get_state_arrays(self.batch).items():
            array[...] = checkpoint[name]

    def find_diverged(self) -> Mask:
        return ~np.isfinite(self.batch.state).all(axis=1, keepdims=True)

    def allocate_samples(self) -> tuple[RecordingPlan, list[Floats]]:
        return self.schedule.allocate_samples(self.member_count)

    def create_stepper(self, recording: RecordingPlan, spike_capacity: int = 0) -> kernels.Stepper:
        return kernels.Stepper(self.layout, self.stimulus, self.batch, recording, spike_capacity, self.integration)

    def run_parts(self, worker: Worker, recording: RecordingPlan) -> None:
        stepper = self.create_stepper(recording)
        useful_count = 1 if self.derivatives else self.batch.injected.shape[1] // _MIN_THREAD_COMPARTMENTS
        with start_thread_pool(min(worker.thread_count, useful_count)) as pool:
            if pool:
                stepper.set_pool(pool)
            self._run_tiles(worker, stepper)

    def _run_tiles(self, worker: Worker, stepper: Any) -> None:
        stream = self.features.create_stream(self.part_size * self.train_count) if self.features else None
        if self.integration:
            self._run_adaptive(worker, stepper, stream)
            return
        if self.derivatives:
            stepper = kernels.DerivativeStepper(stepper, self.derivatives)
        # Several tiles are claimed only if they fit one chunk.
        while tiles := _claim_tiles(worker, worker.chunk_size // len(self.steps), stepper, stream):
            is_finite = True
            for first_step, stop_step in worker.split_steps(tiles):
                is_finite &= stepper.advance(tiles.start, tiles.stop, first_step, stop_step)
            self._store_output(worker, stepper, stream, tiles, is_finite)

    def run_single_cell(self, recording: RecordingPlan) -> Outcome:
        """As `run_job` for one member with fixed steps, in one chunk. `recording` gets new samples."""
        samples, blocks = self.schedule.allocate_blocks(1)
        stepper: Any = self.create_stepper(recording._replace(samples=samples))
        if self.derivatives:
            stepper = kernels.DerivativeStepper(stepper, self.derivatives)
        is_finite = stepper.advance(0, 1, recording.first_step, recording.last_step)
        spikes = _take_spikes(stepper)
        if self.train_count == 1:
            return Outcome(blocks, np.array([[len(spikes)]]), spikes["time"].copy(), is_finite)
        counts = np.bincount(spikes["member"], minlength=self.train_count)[None]
        return Outcome(blocks, counts, spikes["time"][spikes["member"].argsort(kind="stable")], is_finite)

    def iterate_single_cell(self, recording: RecordingPlan) -> Iterator[tuple[int, Floats, bool]]:
        """Run one member in short chunks, so that the caller can stop early. The chunks do not change the result.

        Yield the number of completed steps, the new spike times, and whether the state is finite so far.
        """
        stepper, steps = self.create_stepper(recording), self.steps
        chunk_size = _POLLED_CHUNK_COST // self.step_cost + 1
        if self.integration:
            stepper.begin(0, 1)
        is_done, count = False, 0
        while not is_done:
            if self.integration:
                is_done, fraction, is_finite = stepper.integrate(chunk_size // _ATTEMPT_COST + 1)
                count = len(steps) if is_done else max(int(fraction * len(steps)) - 1, 0)
            else:
                first_step, count = steps.start + count, min(count + chunk_size, len(steps))
                is_done, is_finite = count == len(steps), stepper.advance(0, 1, first_step, steps.start + count)
            yield count, _take_spikes(stepper)["time"], is_finite

    def _run_adaptive(self, worker: Worker, stepper: kernels.Stepper, stream: "FeatureStream | None") -> None:
        """A thread claims many tiles at once, so that its lanes stay full. Its chunks count attempted steps."""
        worker.chunk_size = worker.chunk_size // _ATTEMPT_COST + 1
        while tiles := _claim_tiles(worker, min(worker.get_balanced_count(), _MAX_ADAPTIVE_TILES), stepper, stream):
            stepper.begin(tiles.start * self.part_size, min(tiles.stop * self.part_size, self.member_count))
            is_done, is_finite, reported = False, True, 0.0
            while not is_done:
                start_time = time.perf_counter()
                is_done, completed, is_chunk_finite = stepper.integrate(worker.chunk_size)
                if not is_done:
                    worker.resize_chunk(worker.chunk_size, start_time)
                worker.add_progress((completed - reported) / self.member_count)
                is_finite, reported = is_finite and is_chunk_finite, completed
            self._store_output(worker, stepper, stream, tiles, is_finite)

    def _store_output(
        self, worker: Worker, stepper: Any, stream: "FeatureStream | None", tiles: range, is_finite: bool
    ) -> None:
        spikes, first_train = _take_spikes(stepper), tiles.start * self.part_size * self.train_count
        worker.store_spikes(tiles, spikes["member"] - first_train, spikes["time"], is_finite)
        if stream:
            worker.store_features(tiles, stream.read_features())


def _claim_tiles(worker: Worker, count: int, stepper: Any, stream: "FeatureStream | None") -> range:
    if not stream:
        return worker.claim_parts(count)
    if tiles := worker.claim_parts(min(count, stream.max_tile_count)):
        stream.connect(stepper, tiles)
    return tiles


def _take_spikes(stepper: Any) -> NDArray[Any]:
    packed, has_overflowed = stepper.drain_spikes()
    if has_overflowed:
        raise MemoryError("there is no memory left for the spikes of this run")
    return np.frombuffer(packed, dtype=SPIKE)


def select_rows(batch: BatchArrays, start: int, stop: int) -> BatchArrays:
    """Return views of the members from `start` to `stop`."""
    return batch._replace(first_member=batch.first_member + start, **select_member_arrays(batch, slice(start, stop)))


def select_member_arrays(batch: BatchArrays, index: slice | Integers) -> dict[str, Any]:
    arrays = {"parameters": batch.parameters, "injected": batch.injected, **get_state_arrays(batch)}
    return {name: array[index] for name, array in arrays.items()}
