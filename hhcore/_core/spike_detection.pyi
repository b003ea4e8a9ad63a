import numpy as np
from numpy.typing import NDArray

DETECTOR_SIZE: int

def detect_by_shape(t: NDArray[np.float64], v: NDArray[np.float64], detectors: NDArray[np.uint8]) -> bytes: ...
def get_unfinished_peaks(detectors: NDArray[np.uint8]) -> bytes: ...
def detect_by_threshold(
    t: NDArray[np.float64],
    v: NDArray[np.float64],
    thresholds: NDArray[np.float64],
    noise_ranges: NDArray[np.float64],
) -> bytes: ...
def measure_spikes(
    t: NDArray[np.float64],
    v: NDArray[np.float64],
    traces: NDArray[np.int64],
    peaks: NDArray[np.int64],
    noise: NDArray[np.float64],
    measures: NDArray[np.float64],
) -> None: ...
