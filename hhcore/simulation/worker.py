"""How the threads of a run claim its parts, pace their chunks and return their spikes."""

import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..description.values import Floats, Integers

type ProgressCallback = Callable[[float], None]  # takes the fraction of the work that is complete

_CHUNK_SECONDS = 0.004


class RunCancelledError(Exception):
    """Ends a thread after another has raised."""


class _OrderedBuffer:
    """Concatenates the arrays of claims in the order of their parts. It grows in place, so none is held twice."""

    def __init__(self, part_count: int) -> None:
        self._part_count, self._next_part = part_count, 0
        self._pending: dict[int, tuple[int, Floats]] = {}
        self._bytes = bytearray()

    def add(self, parts: range, values: Floats) -> None:
        self._pending[parts.start] = parts.stop, values
        while self._next_part in self._pending and len(parts) < self._part_count:
            self._next_part, values = self._pending.pop(self._next_part)
            self._bytes += np.ascontiguousarray(values).data

    def get_array(self) -> Floats:
        return self._pending[0][1] if self._pending else np.frombuffer(self._bytes)


class SharedRun:
    """What the threads of one run have in common."""

    def __init__(self, steps: range, part_count: int, trains_per_part: int, thread_count: int) -> None:
        self.steps, self.part_count = steps, part_count
        self.trains_per_part, self.thread_count = trains_per_part, min(thread_count, part_count)
        self.threads_per_part = thread_count // self.thread_count
        self.lock, self.next_part, self.progress = threading.Lock(), 0, 0.0
        self.spike_counts = np.zeros(part_count * trains_per_part, dtype=np.int64)
        self.spike_times = _OrderedBuffer(part_count)
        self.features: dict[int, Any] = {}  # the `FeatureValues` of consecutive members, by their position
        self.is_finite, self.is_cancelled = True, False
        self.error: BaseException | None = None


class Worker:
    """One thread's access to a run. It takes the parts that it claims through all steps, so they stay in its cache."""

    def __init__(self, run: SharedRun, chunk_size: int, report: ProgressCallback) -> None:
        self._run, self.report = run, report
        self.chunk_size = chunk_size  # steps, summed over parts
        self.thread_count = run.threads_per_part  # that may step each of its parts together, with this one

    def claim_parts(self, count: int) -> range:
        """Return the next `count` parts, and at least one unless none is left."""
        run = self._run
        with run.lock:
            parts = range(run.next_part, min(run.next_part + max(count, 1), run.part_count))
            run.next_part = parts.stop
        return parts

    def get_balanced_count(self) -> int:
        """Return a number of parts to claim that leaves enough for the other threads."""
        run = self._run
        return (run.part_count - run.next_part) // (1 if run.thread_count == 1 else 2 * run.thread_count)

    def split_steps(self, parts: range, multiple: int = 1) -> Iterator[tuple[int, int]]:
        """Yield the first step and the stop of each chunk. All but the last have a `multiple` of steps."""
        steps = self._run.steps
        step = steps.start
        while step < steps.stop:
            count, start_time = min(-(-self.chunk_size // multiple) * multiple, steps.stop - step), time.perf_counter()
            yield step, step + count
            step += count
            self.resize_chunk(count * len(parts), start_time)
            self.add_progress(count * len(parts) / (len(steps) * self._run.part_count))

    def resize_chunk(self, size: int, start_time: float) -> None:
        """Set `chunk_size` from a chunk of `size` that began at `start_time`, a value of `time.perf_counter`."""
        seconds = time.perf_counter() - start_time + 1e-7
        self.chunk_size = min(8 * max(size, self.chunk_size), int(size * _CHUNK_SECONDS / seconds) + 1)

    def add_progress(self, fraction: float) -> None:
        """Report the end of a chunk. Raises if the run has been cancelled."""
        run = self._run
        with run.lock:
            run.progress += fraction
        if run.is_cancelled:
            raise RunCancelledError
        self.report(run.progress)

    def store_spikes(self, parts: range, trains: Integers, times: Floats, is_finite: bool) -> None:
        """Finish `parts`. `trains` count from the first train of those, and the `times` of each increase."""
        self.store_trains(parts, np.bincount(trains), times[trains.argsort(kind="stable")], is_finite)

    def store_trains(self, parts: range, counts: Integers, times: Floats, is_finite: bool) -> None:
        """Finish `parts`, with the number of spikes in each of their first trains, and the times in that order."""
        run = self._run
        first = parts.start * run.trains_per_part
        run.spike_counts[first : first + len(counts)] = counts
        with run.lock:
            run.spike_times.add(parts, times)
        if not is_finite:
            run.is_finite = False

    def store_features(self, indices: range, features: Any) -> None:
        """`indices` are those of parts throughout a run, or those of members."""
        self._run.features[indices.start] = features
