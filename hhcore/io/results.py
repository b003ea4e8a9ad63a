"""Results as files: `.npz`, or a CSV table followed by comment lines that hold the rest."""

import csv
import math
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..description.cell import checked_model
from ..description.inputs import checked_inputs
from ..description.probes import validate_probes
from ..description.values import Floats, Integers, number, scoped
from ..errors import ModelError
from ..simulation.network.result import NetworkResult
from ..simulation.request import validate_accuracy
from ..simulation.result import Result, get_mechanisms, get_unit
from . import documents
from .archives import Arrays, expecting, load_archive, save_archive
from .export import terminate_failed_trains
from .networks import deserialize_network_result
from .paths import PathLike, checked_path, replacing
from .result_arrays import (
    deserialize_features,
    deserialize_recordings,
    deserialize_signals,
    serialize_features,
    serialize_recordings,
)
from .result_tables import SPIKE_TITLES, TIME_TITLE, ResultTable, comment_lines, csv_text
from .states import deserialize_state, serialize_state
from .text import MAX_FILE_BYTES

SUFFIXES = (".npz", ".csv")

_ASCII_UNITS = str.maketrans({"µ": "u", "²": "2", "·": "*", "^": None})
_BYTES_PER_NUMBER = 26
_MASK_TITLE = "member failed"  # with a space, so that no recording has this name
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")  # under which a spreadsheet may save a CSV file again


def save_result(result: Result, path: PathLike) -> None:
    suffix = checked_path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ModelError(f"a result is saved as {' or '.join(SUFFIXES)}, and the path is {str(path)!r}")
    content, arrays = serialize_state(result.state)
    content |= {name: getattr(result, name) for name in ("model", "inputs", "method", "dt")}
    content |= {"names": result._site_names} | ({"probes": result.probes} if result.probes else {})
    content |= {"made_by": result.version, "at" if not isinstance(result.at, list) else "sites": result.at}
    content |= {"accuracy": result.accuracy} if result.accuracy else {}
    content |= {} if result.threshold is None else {"threshold": result.threshold}
    feature_content, feature_arrays = serialize_features(result._feature_values)
    content, arrays = content | feature_content, {**arrays, **feature_arrays}
    if suffix == ".npz":
        save_archive("result", content, {**arrays, **serialize_recordings(result, result.names), "t": result.t}, path)
    else:
        arrays = {**arrays, **serialize_recordings(result, ())}
        _save_csv(result, content | {"arrays": arrays if result.names else {**arrays, "t": result.t}}, path)


def load_result(path: PathLike) -> Result | NetworkResult:
    """Read a `Result` written by `result.save`, with the model, inputs, method, dt and version that made it."""
    is_csv = checked_path(path).suffix.lower() in _TEXT_SUFFIXES and not zipfile.is_zipfile(checked_path(path))
    content, arrays = _load_csv(path) if is_csv else load_archive("result", path)
    with expecting("result", path):
        if "network_state" in content:
            return deserialize_network_result(content, arrays)
        model, state = checked_model(content["model"]), deserialize_state(content, arrays)
        at = documents.saved_sites(content["sites" if "sites" in content else "at"])
        shape = state.shape + ((len(at),) if isinstance(at, list) else ())
        threshold = None if content.get("threshold") is None else number("threshold", content["threshold"], "mV")
        if threshold is not None and np.broadcast_shapes(np.shape(threshold), state.shape) != state.shape:
            raise ValueError("its threshold does not match its batch")
        probes = validate_probes(content.get("probes", {}), model)
        fields = deserialize_recordings(content, arrays, content["names"], shape, shape)
        fields["_traces"] |= deserialize_signals(arrays, probes, state.shape)
        return Result(
            state=state,
            model=model,
            inputs=checked_inputs(model, content["inputs"]),
            accuracy=validate_accuracy(content["method"], content.get("accuracy"), ()),
            threshold=threshold,
            at=at,
            _feature_values=deserialize_features(content, arrays, math.prod(shape)),
            probes=probes,
            **fields,
        )


def _save_csv(result: Result, content: dict[str, Any], path: PathLike) -> None:
    counts = result.spike_counts
    numbers = len(result.t) * (1 + counts.size * result.failed.any()) + 3 * counts.sum()
    numbers += sum(result[name].size for name in result.names)
    if _BYTES_PER_NUMBER * (numbers + sum(map(np.size, content["arrays"].values()))) > MAX_FILE_BYTES:
        raise ModelError(f"{numbers:,} numbers are too many for a CSV file that can be read back; save as .npz")
    failed = result._failed_trains
    if result.names:
        titles = [TIME_TITLE, *_format_titles(result._units, {name: result[name].shape[:-1] for name in result.names})]
        columns = [result.t, *(result[name].reshape(-1, len(result.t)) for name in result.names)]
        if failed.any():
            titles += _format_titles({_MASK_TITLE: ""}, {_MASK_TITLE: counts.shape})
            columns.append(np.broadcast_to(failed[:, None], (counts.size, len(result.t))))
    else:
        titles, columns = [*SPIKE_TITLES], [_build_spike_columns(counts, result._spike_times, failed)]
        if failed.any():
            titles.append(_MASK_TITLE)
            columns.append(failed[columns[0][0].astype(np.int64)])
    table = csv_text(titles, np.vstack(columns))
    document = documents.dump("result", content | {"samples": len(result.t)})
    with replacing(path) as file:
        file.write(table.encode())
        file.writelines(line.encode() for line in comment_lines(document))


def _load_csv(path: PathLike) -> tuple[dict[str, Any], Arrays]:
    table = ResultTable(path)
    content = documents.load("result", table.document, path)
    with expecting("result", path, csv.Error):
        arrays, names = dict(content["arrays"]), content["names"]
        counts = np.array(arrays["spike_counts"], dtype=np.int64)
        probes = validate_probes(content.get("probes", {}), content["model"])
        if names or probes:
            inputs = checked_inputs(content["model"], content["inputs"])
            mechanisms = get_mechanisms(content["model"], inputs) if content["version"] > 1 else {}
            units = {name: get_unit(name, inputs, mechanisms) for name in names}
            units |= {name: probe._UNIT for name, probe in probes.items()}
            batch_shape = counts.shape[:-1] if "sites" in content else counts.shape
            shapes = dict.fromkeys(names, counts.shape) | {
                name: (*batch_shape, x._row_count) for name, x in probes.items()
            }
            titles, nullable = _format_titles(units, shapes), _find_nullable_names(list(units), arrays)
            may_be_nan = set(_format_titles({name: units[name] for name in nullable}, shapes))
            columns = table.traces(titles, content["samples"], content["state"]["t"], may_be_nan)
            (arrays["t"],), *blocks = np.split(columns, np.cumsum([1, *map(math.prod, shapes.values())])[:-1])
            arrays |= {f"trace/{name}": x.reshape(*shapes[name], -1) for name, x in zip(shapes, blocks, strict=True)}
        elif len(arrays["spike_times"]) == counts.sum():  # otherwise `load_result` raises
            failed = np.asarray(arrays.get("failed", False), dtype=bool)
            failed_trains = failed.repeat(counts.size // failed.size)
            table.check_spikes(
                _build_spike_columns(counts, np.asarray(arrays["spike_times"], dtype=float), failed_trains)
            )
    return content, arrays


def _find_nullable_names(names: Sequence[str], arrays: Arrays) -> Sequence[str]:
    """Return the recordings that may hold NaN: all if the run failed, and otherwise a mechanism's definitions."""
    states = scoped(arrays, "state", "/")
    if np.any(arrays.get("failed", False)) or not all(np.isfinite(value).all() for value in states.values()):
        return names
    return [name for name in names if name not in states and not get_unit(name)]


def _format_titles(units: Mapping[str, str], shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    return [
        name + "".join(f"[{i}]" for i in index) + (f" ({unit.translate(_ASCII_UNITS)})" if unit else "")
        for name, unit in units.items()
        for index in np.ndindex(shapes[name])
    ]


def _build_spike_columns(counts: Integers, times: Floats, is_failed: Any) -> Floats:
    counts, times = terminate_failed_trains(counts, times, is_failed)
    return np.vstack([np.repeat(np.arange(counts.size), counts), times])
