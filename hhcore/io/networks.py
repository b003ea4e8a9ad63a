"""The results of networks as `.npz` files."""

from typing import Any

import numpy as np

from ..description.network.network import Network
from ..description.network.populations import as_cells
from ..description.probes import validate_probes
from ..description.values import scoped
from ..errors import ModelError
from ..simulation.network.result import ConnectionResult, NetworkResult, PopulationResult
from ..simulation.network.state import validate_network_state
from .archives import Arrays, save_archive
from .documents import saved_sites
from .paths import PathLike, checked_path
from .result_arrays import deserialize_recordings, deserialize_signals, serialize_recordings
from .states import deserialize_state, serialize_state


def save_network_result(result: NetworkResult, path: PathLike) -> None:
    if checked_path(path).suffix.lower() != ".npz":
        raise ModelError(f"a network's result is saved as .npz, and the path is {str(path)!r}")
    content, saved = serialize_state(result.state)
    content |= {"model": result.model, "method": result.method, "dt": result.dt, "made_by": result.version}
    content["populations"] = [
        {"names": population.names, "at": population.at, "cells": population.cells}
        for population in result._populations.values()
    ]
    if connections := [(name, x) for name, x in result.items() if name not in result.model.populations]:
        content["connections"] = [{"name": name, "names": x.names, "cells": x.cells} for name, x in connections]
    content |= {"probes": result.probes} if result.probes else {}
    arrays = {**saved, "t": result.t} | {f"trace/{name}": signal for name, signal in result._signals.items()}
    for index, population in enumerate(result.values()):
        recordings = serialize_recordings(population, population.names)
        arrays |= {f"result {index}/{key}": array for key, array in recordings.items()}
    save_archive("result", content, arrays, path)


def deserialize_network_result(content: dict[str, Any], arrays: Arrays) -> NetworkResult:
    """Raises `ValueError` or `KeyError` if it is damaged."""
    network = content["model"]
    if not isinstance(network, Network):
        raise ValueError("its model is no network")
    state, results = validate_network_state(network, deserialize_state(content, arrays)), {}
    for index, (name, saved) in enumerate(zip(network.populations, content["populations"], strict=True)):
        group, at, cells = network.populations[name], saved_sites(saved["at"]), np.array(saved["cells"], dtype=np.int64)
        shapes = state._groups[name].shape, (*state.shape, len(cells), *([len(at)] if isinstance(at, list) else []))
        recordings = scoped(arrays, f"result {index}", "/") | {"t": arrays["t"]}
        results[name] = PopulationResult(
            state=state._groups[name],
            model=as_cells(group).model,
            inputs=getattr(group, "inputs", ()),
            at=at,
            cells=cells,
            **(fields := deserialize_recordings(content, recordings, saved["names"], *shapes)),
        )
    for index, saved in enumerate(content.get("connections", ()), len(results)):
        target, cells = results[network._by_name[saved["name"]]._ends[1]], np.array(saved["cells"], dtype=np.int64)
        recordings = scoped(arrays, f"result {index}", "/") | {"t": arrays["t"]}
        shapes = target.state.shape, (*state.shape, len(cells))
        traces = deserialize_recordings(content, recordings, saved["names"], *shapes)["_traces"]
        results[saved["name"]] = ConnectionResult.from_target(target, saved["name"], cells, traces)
    probes = validate_probes(content.get("probes", {}), network)
    method, dt, version = fields["method"], fields["dt"], fields["version"]
    return NetworkResult(
        state=state,
        model=network,
        method=method,
        dt=dt,
        version=version,
        probes=probes,
        _results=results,
        _signals=deserialize_signals(arrays, probes, state.shape),
    )
