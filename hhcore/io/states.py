"""States as files."""

from typing import Any

import numpy as np

from ..description.values import scalar, scoped
from ..simulation.network.state import NetworkState, upgrade_auxiliary_states
from ..simulation.state import State
from .archives import Arrays, expecting, load_archive, save_archive
from .paths import PathLike


def save_state(state: State, path: PathLike) -> None:
    save_archive("state", *serialize_state(state), path)


def load_state(path: PathLike) -> State:
    """Read a `State` written by `state.save`, for `initial=` or `Simulation.restore`."""
    content, arrays = load_archive("state", path)
    with expecting("state", path):
        return deserialize_state(content, arrays)


def serialize_state(state: State) -> tuple[dict[str, Any], Arrays]:
    if isinstance(state, NetworkState):
        return _serialize_network_state(state)
    arrays = {f"state/{name}": value for name, value in state._values.items()}
    arrays |= {f"carry/{name}": value for name, value in state._auxiliary_states.items()}
    return {"state": {"t": state.t, "structure": state._structure, "carry": list(state._auxiliary_states)}}, arrays


def deserialize_state(content: dict[str, Any], arrays: Arrays) -> State:
    if "network_state" in content:
        return _deserialize_network_state(content["network_state"], arrays)
    saved = content["state"]
    structure = {key: saved["structure"][key] for key in ("branch_compartments", "parents", "variables")}
    values = {name: np.array(value, dtype=float) for name, value in scoped(arrays, "state", "/").items()}
    auxiliary = {name: np.array(arrays[f"carry/{name}"], dtype=float) for name in saved["carry"]}
    shape = (*values["v"].shape[:-1], sum(structure["branch_compartments"] or [1]))
    if values.keys() != {"v", *structure["variables"].keys()} or any(x.shape != shape for x in values.values()):
        raise ValueError("its variables do not match its model")
    if any(value.ndim != len(shape) or value.shape[:-1] != shape[:-1] for value in auxiliary.values()):
        raise ValueError("its arrays do not have one batch shape")
    return State(structure, values, scalar("its time", saved["t"], "ms", "non-negative"), auxiliary)


def _serialize_network_state(state: NetworkState) -> tuple[dict[str, Any], Arrays]:
    """The arrays of each population are stored under its index, since its name may be any text."""
    groups, arrays = [], {f"pathway/{index}": value for index, value in enumerate(state._auxiliary_states.values())}
    for index, (name, group_state) in enumerate(state._groups.items()):
        content, group_arrays = serialize_state(group_state)
        groups.append({"name": name, "is_source": name in state._sources, **content})
        arrays |= {f"group {index}/{key}": value for key, value in group_arrays.items()}
    checksums = list(state._structure["outlines"].items())
    return {
        "network_state": {"t": state.t, "groups": groups, "outlines": checksums, "carry": list(state._auxiliary_states)}
    }, arrays


def _deserialize_network_state(saved: dict[str, Any], arrays: Arrays) -> NetworkState:
    cells: dict[str, State] = {}
    sources: dict[str, State] = {}
    for index, group in enumerate(saved["groups"]):
        (sources if group["is_source"] else cells)[group["name"]] = deserialize_state(
            group, scoped(arrays, f"group {index}", "/")
        )
    auxiliary = upgrade_auxiliary_states(
        {name: np.array(arrays[f"pathway/{index}"], dtype=float) for index, name in enumerate(saved["carry"])}
    )
    shapes = {state.shape[:-1] if state.shape else None for state in (cells | sources).values()}
    if len(shapes | {value.shape[:-2] for value in auxiliary.values()}) != 1 or None in shapes or not shapes:
        raise ValueError("its arrays do not have one batch shape")
    return NetworkState(
        cells, sources, dict(saved["outlines"]), scalar("its time", saved["t"], "ms", "non-negative"), auxiliary
    )
