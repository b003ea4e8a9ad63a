"""The measured features of some traces, as flat arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..description.values import Floats, Integers, get_train_indices
from .names import INTERVAL_FEATURES, SPIKE_ROWS, TRACE_ROWS

type RowReader = Callable[[int], Floats]


class FeatureValues(NamedTuple):
    """A feature has a value for each trace, or the values of its spikes or intervals, train after train."""

    spike_counts: Integers  # of each trace
    arrays: Mapping[str, Floats]

    @staticmethod
    def from_rows(names: Iterable[str], counts: Integers, of_traces: RowReader, of_spikes: RowReader) -> FeatureValues:
        """The functions return a row of `trace_values` and of `spike_values`. Only those needed are read."""

        def read_spikes(name: str) -> Floats:
            return of_spikes(SPIKE_ROWS.index(name))

        def compute_feature(name: str) -> Floats:
            if name in TRACE_ROWS:
                return np.array(of_traces(TRACE_ROWS.index(name)))
            if name == "amplitude":
                return read_spikes("peak_voltage") - read_spikes("threshold_voltage")
            if name not in INTERVAL_FEATURES:
                return np.array(read_spikes(name))
            values = np.diff(read_spikes("peak_times"), prepend=np.nan) if name == "isis" else read_spikes(name)
            return np.delete(values, (np.cumsum(counts) - counts)[counts > 0])

        return FeatureValues(counts, {name: compute_feature(name) for name in names})

    @staticmethod
    def create_missing(names: Iterable[str], trace_count: int) -> FeatureValues:
        arrays = {name: np.full(trace_count if name in TRACE_ROWS else 0, np.nan) for name in names}
        return FeatureValues(np.zeros(trace_count, dtype=np.int64), arrays)

    @staticmethod
    def concatenate(parts: Sequence[FeatureValues]) -> FeatureValues:
        if len(parts) == 1:
            return parts[0]
        arrays = {name: np.concatenate([part.arrays[name] for part in parts]) for name in parts[0].arrays}
        return FeatureValues(np.concatenate([part.spike_counts for part in parts]), arrays)

    def count_values(self, name: str) -> Integers:
        """Return how many values of the feature `name` each trace has."""
        if name in TRACE_ROWS:
            return np.ones_like(self.spike_counts)
        return np.maximum(self.spike_counts - 1, 0) if name in INTERVAL_FEATURES else self.spike_counts

    def select(self, traces: Integers) -> FeatureValues:
        arrays = {name: x[get_train_indices(self.count_values(name), traces)] for name, x in self.arrays.items()}
        return FeatureValues(self.spike_counts[traces], arrays)

    def mask(self, is_failed: NDArray[np.bool_]) -> FeatureValues:
        """Return the values with NaN and no spikes for each trace that `is_failed` marks."""
        arrays = {
            name: np.where(is_failed, np.nan, x)
            if name in TRACE_ROWS
            else x[~is_failed.repeat(self.count_values(name))]
            for name, x in self.arrays.items()
        }
        return FeatureValues(np.where(is_failed, 0, self.spike_counts), arrays)
