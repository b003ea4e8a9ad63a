"""The saved spikes and traces of a `Result`, alone or as a population of a network."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._features.names import validate_feature_names
from .._features.values import FeatureValues
from ..description.probes import Probes
from ..description.values import Floats
from ..simulation.request import validate_dt, validate_method
from ..simulation.result import Result
from .archives import Arrays


def serialize_recordings(result: Result, names: Iterable[str]) -> dict[str, Any]:
    """The array "failed" is for other programs; loading derives it from the state."""
    arrays = {"spike_counts": result.spike_counts, "spike_times": result._spike_times, "failed": result.failed}
    return arrays | {f"trace/{name}": result[name] for name in names}


def serialize_features(values: FeatureValues | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the entries of the document, and the arrays."""
    if values is None:
        return {}, {}
    arrays = {f"feature/{name}": array for name, array in values.arrays.items()}
    return {"features": list(values.arrays)}, arrays | {"feature/spike_counts": values.spike_counts}


def deserialize_features(content: Mapping[str, Any], arrays: Arrays, trace_count: int) -> FeatureValues | None:
    if "features" not in content:
        return None
    names, counts = (
        validate_feature_names(content["features"]),
        np.array(arrays["feature/spike_counts"], dtype=np.int64),
    )
    values = FeatureValues(counts, {name: np.array(arrays[f"feature/{name}"], dtype=float) for name in names})
    if counts.shape != (trace_count,) or counts.min() < 0:
        raise ValueError("its features do not match its batch and sites")
    for name, array in values.arrays.items():
        if array.shape != (length := values.count_values(name).sum(),):
            raise ValueError(f"feature/{name} has the shape {array.shape}, not ({length},)")
    return values


def deserialize_recordings(
    content: Mapping[str, Any],
    arrays: Arrays,
    names: Iterable[str],
    train_shape: tuple[int, ...],
    trace_shape: tuple[int, ...],
) -> dict[str, Any]:
    """Return fields of a `Result`. Raises `ValueError` if they lack these shapes, of which time is not part."""
    t, times = np.array(arrays["t"], dtype=float), np.array(arrays["spike_times"], dtype=float)
    counts = np.array(arrays["spike_counts"], dtype=np.int64)
    if counts.shape != train_shape:
        raise ValueError("its spike counts do not match its batch and sites")
    if times.shape != (counts.sum(),) or counts.min() < 0 or t.ndim != 1 or not t.size:
        raise ValueError("its times do not match its counts")
    if not np.all(t[1:] > t[:-1]):
        raise ValueError("its times do not increase")
    traces = {name: load_trace(arrays, name, (*trace_shape, len(t))) for name in names}
    method, dt, version = validate_method(content["method"]), validate_dt(content["dt"]), str(content["made_by"])
    fields = {"_times": t, "spike_counts": counts, "_traces": traces, "_spike_times": times}
    return fields | {"method": method, "dt": dt, "version": version}


def deserialize_signals(arrays: Arrays, probes: Probes, batch_shape: tuple[int, ...]) -> dict[str, Floats]:
    """Return the signal of each of `probes`. Raises `ValueError` if one has another shape."""
    return {
        name: load_trace(arrays, name, (*batch_shape, x._row_count, len(arrays["t"]))) for name, x in probes.items()
    }


def load_trace(arrays: Arrays, name: str, shape: tuple[int, ...]) -> Floats:
    if (trace := np.asarray(arrays[f"trace/{name}"], dtype=float)).shape != shape:
        raise ValueError(f"trace/{name} has the shape {trace.shape}, not {shape}")
    return trace
