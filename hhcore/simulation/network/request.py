"""The arguments of a network's run, validated for each population and connection."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...description.inputs import check_events_known
from ...description.membrane import Membrane
from ...description.network.network import Network
from ...description.network.rules import checked_indices
from ...description.values import Integers, all_of, read_only
from ...errors import ModelError, unknown_name
from ..request import Request, build_request

_EMPTY_MEMBRANE = Membrane([])


class RecordingRequest(NamedTuple):
    request: Request
    cells: Integers  # whose traces are recorded


def build_network_requests(
    network: Network, dt: float, first_step: int, duration: object, record: Any, at: Any, every: object, cells: Any
) -> tuple[dict[str, RecordingRequest], dict[str, RecordingRequest]]:
    """Return the requests of all populations, and of the connections that `record` names.

    A connection that a mapping for `cells` does not name gets the cells of its target population, or else all.
    """
    labels = network._by_name.keys() - network.populations.keys()
    for field, value in (("record", record), ("cells", cells)):
        for name in value if isinstance(value, Mapping) else ():
            if name not in labels and name not in network.populations:
                known = [*network._cells, *sorted(labels)]
                raise ModelError(f"{field}: {unknown_name('population or connection', name, known)}")
    selections = {}
    for label in filter(labels.__contains__, record if isinstance(record, Mapping) else ()):
        connection = network._by_name[label]
        target = connection._ends[1]
        given = _get_population_value(cells, label, _get_population_value(cells, target, None))
        indices, names = _validate_cells(target, given, network.populations[target].size), record[label]
        names = tuple(dict.fromkeys(all_of(f"record of {label}", () if names is None else names, str)))
        for name in (name for name in names if name not in connection._recordable):
            raise ModelError(f"{label}: {unknown_name('name to record', name, connection._recordable)}")
        selections[label] = names if len(indices) else (), indices
    if every is None and any(names for names, _ in selections.values()):
        every = dt
    record, cells = (
        {name: x for name, x in value.items() if name not in labels} if isinstance(value, Mapping) else value
        for value in (record, cells)
    )
    requests = build_population_requests(network, dt, first_step, duration, record, at, every, cells)
    times = next(iter(requests.values())).request
    return requests, {
        label: RecordingRequest(dataclasses.replace(times, names=names, at=None), indices)
        for label, (names, indices) in selections.items()
    }


def build_population_requests(
    network: Network, dt: float, first_step: int, duration: object, record: Any, at: Any, every: object, cells: Any
) -> dict[str, RecordingRequest]:
    """A mapping for `record` or `cells` leaves the populations that it does not name without traces."""
    populations = network._cells
    for field, value in (("record", record), ("at", at), ("cells", cells)):
        for name in value if isinstance(value, Mapping) else ():
            if name in network.populations and name not in populations:
                raise ModelError(f"{field}: {name!r} is a source, which has only spikes, and those are always kept")
            if name not in populations and name in network._by_name:
                raise ModelError(f"{field}: {name!r} is a connection, whose sums have no sites and no derivatives")
            if name not in populations:
                raise ModelError(f"{field}: {unknown_name('population', name, populations)}")

    spikes_only = build_request(_EMPTY_MEMBRANE, (), dt, first_step, duration, (), None, every)
    check_events_known(network.populations.values(), spikes_only.end)
    requests = dict.fromkeys(network.populations, RecordingRequest(spikes_only, read_only(np.empty(0, dtype=np.int64))))
    for name, population in populations.items():
        indices = _validate_cells(name, _get_population_value(cells, name, ()), population.size)
        names = _get_population_value(record, name, ()) if len(indices) else ()
        try:
            request = build_request(
                population.model,
                population.inputs,
                dt,
                first_step,
                duration,
                names,
                _get_population_value(at, name, None),
                every,
            )
        except ModelError as error:
            raise ModelError(f"{name}: {error}") from None
        requests[name] = RecordingRequest(request, indices)
    stride = min(x.request.stride for x in requests.values())
    return {
        name: RecordingRequest(dataclasses.replace(x.request, stride=stride), x.cells) for name, x in requests.items()
    }


def _get_population_value(value: Any, name: str, default: object) -> Any:
    return value.get(name, default) if isinstance(value, Mapping) else value


def _validate_cells(name: str, cells: object, size: int) -> Integers:
    if cells is None or isinstance(cells, slice):
        try:
            return read_only(np.arange(size, dtype=np.int64)[cells or slice(None)])
        except (TypeError, ValueError):
            raise ModelError(f"cells must be a slice of whole numbers with no step of 0, got {cells}") from None
    indices = checked_indices(f"cells of {name!r}", cells).astype(np.int64)
    if len(indices) and indices.max() >= size:
        raise ModelError(f"cells: the index {indices.max()} is out of range, as {name!r} has {size} cells")
    return read_only(indices)
