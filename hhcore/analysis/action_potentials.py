"""Which rule finds the spikes of a model or a trace, and the detector of action potentials by shape."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._core import spike_detection
from ..description.cell import Model
from ..description.location import Location
from ..description.values import Floats
from ..simulation.feature_inputs import get_given_threshold

type Peaks = NDArray[Any]  # of PEAK_DTYPE, trace after trace and in order of time

PEAK_DTYPE = np.dtype(  # the first fields of `Peak` in src_c/action_potential.h
    {
        "names": ["trace", "sample_index", "time", "start_time"],
        "formats": ["i8", "i8", "f8", "f8"],
        "itemsize": spike_detection.PEAK_SIZE,
    }
)


def is_detected_by_shape(model: Model, at: Location, threshold: ArrayLike | None) -> bool:
    """Return whether neither the caller's `threshold` nor one of the model's applies at `at`."""
    return threshold is None and get_given_threshold(model, at) is None


class ShapeDetector:
    """Finds action potentials by shape in `trace_count` traces, which may arrive in consecutive chunks."""

    def __init__(self, trace_count: int) -> None:
        self._states = np.zeros((trace_count, spike_detection.SCAN_SIZE), dtype=np.uint8)

    def find_peaks(self, t: Floats, v: Floats) -> Peaks:
        """Return the action potentials that the next samples complete. `v` has a row for each trace."""
        t, v = np.ascontiguousarray(t, dtype=np.float64), np.ascontiguousarray(v, dtype=np.float64)
        return np.frombuffer(spike_detection.detect_by_shape(t, v, self._states), dtype=PEAK_DTYPE)

    def get_unfinished_peaks(self) -> Peaks:
        """Return the regenerative upstrokes from which V has not fallen by the last sample."""
        return np.frombuffer(spike_detection.get_unfinished_peaks(self._states), dtype=PEAK_DTYPE)
