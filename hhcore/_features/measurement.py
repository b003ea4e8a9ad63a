"""Measuring features on the CPU: of stored traces, of spike times, and of a run while it steps."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._core.spike_detection import SCAN_SIZE, Scanner, measure_trains
from ..description.values import Floats, Integers
from .names import SPIKE_TIME_FEATURES
from .plan import FeaturePlan, build_plan
from .values import FeatureValues
from .window import Window

_MAX_CLAIM_BYTES = 2**24  # for each thread, unless one tile needs more


class FeatureRequest(NamedTuple):
    """A plan, and the arrays of `Measurement` that have a value for each trace."""

    plan: FeaturePlan
    thresholds: Floats
    step_currents: Floats

    def select_traces(self, start: int, stop: int) -> "FeatureRequest":
        return FeatureRequest(self.plan, self.thresholds[start:stop], self.step_currents[start:stop])

    def create_scanner(self, record: bytes, traces: Floats | None, first_train: int = 0) -> Scanner:
        """`record` is the packed plan."""
        return Scanner(record, np.array(self.thresholds), np.array(self.step_currents), traces, first_train)

    def create_stream(self, tile_trace_count: int) -> "FeatureStream":
        return FeatureStream(self, tile_trace_count)


class FeatureStream:
    """Connects the stepper of one thread to a `Scanner` for each range of tiles that the thread claims."""

    def __init__(self, request: FeatureRequest, tile_trace_count: int) -> None:
        plan = request.plan
        self._request, self._tile_trace_count, self._record = request, tile_trace_count, plan.pack().tobytes()
        sample_count = len(plan.window.t) if plan.needs_whole_traces else 0
        self.max_tile_count = max(_MAX_CLAIM_BYTES // (tile_trace_count * (SCAN_SIZE + 8 * sample_count)), 1)
        row_count = min(self.max_tile_count * tile_trace_count, len(request.thresholds))
        self._traces = np.empty((row_count, sample_count)) if sample_count else None

    def connect(self, stepper: Any, tiles: range) -> None:
        start, stop = tiles.start * self._tile_trace_count, tiles.stop * self._tile_trace_count
        self._scanner = self._request.select_traces(start, stop).create_scanner(self._record, self._traces, start)
        stepper.set_sink(self._scanner)

    def read_features(self) -> FeatureValues:
        return _read_scanner(self._scanner, self._request.plan.names)[0]


def _read_scanner(scanner: Scanner, names: Iterable[str]) -> tuple[FeatureValues, bool]:
    """Return the features of traces that have been scanned, and whether a fit lacked `FeaturePlan.add_decays`."""
    counts, of_traces, of_spikes, lacks_decays = scanner.finish()
    return FeatureValues.from_rows(names, counts, of_traces.__getitem__, of_spikes.__getitem__), lacks_decays


def measure_blocks(request: FeatureRequest, blocks: Iterable[Floats]) -> FeatureValues:
    """`blocks` are C-contiguous, and have the consecutive traces as their rows."""
    plan, parts, first = request.plan, [], 0
    record = plan.pack().tobytes()
    for block in blocks:
        scanner = request.select_traces(first, first := first + len(block)).create_scanner(record, block)
        scanner.scan_traces()
        values, lacks_decays = _read_scanner(scanner, plan.names)
        if lacks_decays:
            plan = plan.add_decays()
            scanner.set_record(record := plan.pack().tobytes())
            values, _ = _read_scanner(scanner, plan.names)
        parts.append(values)
    return FeatureValues.concatenate(parts)


def measure_spike_times(counts: Integers, times: Floats, window: Window) -> FeatureValues:
    """Return `SPIKE_TIME_FEATURES`. `times` (ms) are train after train."""
    is_inside = (window.start <= times) & (times <= window.stop)
    outside_trains = np.searchsorted(np.cumsum(counts), np.flatnonzero(~is_inside), "right")
    counts, times = counts - np.bincount(outside_trains, minlength=len(counts)), times[is_inside]
    plan = build_plan(SPIKE_TIME_FEATURES, window, is_noisy=False)
    of_traces = measure_trains(plan.pack().tobytes(), counts, times)
    return FeatureValues.from_rows(plan.names, counts, of_traces.__getitem__, lambda _: times)
