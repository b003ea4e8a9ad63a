"""The states of receptors that are stored in blocks of cells, as `receptor_blocks.py` describes."""

import copy
from collections.abc import Mapping

import numpy as np

from ..._backends.network.plan import NetworkPlan
from ..._backends.network.populations import PopulationPlan
from ..._backends.states import get_host_cells
from ..._methods.coupling import get_previous_states_key
from ...description.mechanism import Mechanism
from ...description.network.network import Network
from ...description.values import Floats, Integers
from ..cell_arrays import CellArrays
from .state import NetworkState


def find_state_hosts(cells: CellArrays) -> Integers | None:
    """Return the cell to which each of `cells.values` belongs, shaped (cells, columns), or None without blocks."""
    plan, offsets, hosts = cells.plan, cells.arrays.state_offsets, None
    for index, patch in enumerate(plan.receptors):
        if (host_cells := get_host_cells(patch.values)) is None:
            continue
        hosts = np.arange(len(host_cells))[:, None].repeat(len(offsets), axis=1) if hosts is None else hosts
        rows = [plan.addresses.get_offsets(x.buffer) for x in plan.program.saved if x.buffer.space == patch.space]
        if previous := plan.auxiliary_states.get(get_previous_states_key(index)):
            rows += list(previous[0].reshape(-1, len(patch.group.nodes)))
        order = np.argsort(offsets)
        for row in rows:
            hosts[:, order[np.searchsorted(offsets, row, sorter=order)]] = host_cells
    return hosts


def move_receptor_states(network: Network, state: NetworkState, old: NetworkPlan, new: NetworkPlan) -> NetworkState:
    """Return `state`, which fits the plan `old`, for a plan `new` with other block sizes."""
    populations = dict(state._populations)
    for name in populations:
        before, after = old.population_plans[name], new.population_plans[name]
        populations[name] = population = copy.copy(populations[name])
        population._auxiliary_states = arrays = dict(population._auxiliary_states)
        for index, (cells, instances) in _match_receptors(network, before, after).items():
            patch = before.plan.receptors[index]
            shape, state_key = (before.record.size, len(patch.group.nodes)), patch.state_key
            for key, values in arrays.items():
                batch, original_key = values.shape[:-2], key.rpartition("/")[2]  # that of a shadow has a prefix
                if key == get_previous_states_key(index):  # state after state
                    table = values.reshape(*batch, shape[0], -1, shape[1]).swapaxes(-1, -2)
                    arrays[key] = _gather(table, cells, instances).swapaxes(-1, -2).reshape(*batch, shape[0], -1)
                elif original_key == state_key or original_key.startswith(f"{state_key} "):
                    table = values.reshape(*batch, *shape, -1)
                    arrays[key] = _gather(table, cells, instances).reshape(*batch, shape[0], -1)
    return NetworkState(populations, state._sources, new.checksums, state.t, state._auxiliary_states)


def _gather(table: Floats, cells: Integers, instances: Integers) -> Floats:
    """`table` is shaped batch + (cells, instances, values). An instance of -1 gives zeros."""
    return np.where(instances[..., None] < 0, 0.0, table[..., cells, instances, :])


def _match_receptors(
    network: Network, old: PopulationPlan, new: PopulationPlan
) -> Mapping[int, tuple[Integers, Integers]]:
    """Return, for each group that changes, the old cell and instance of every new one, shaped (cells, instances).

    An unused `Receptor` must stay at zero. An unused mechanism has no effect, and copies the states of a used one.
    """
    labels = [label for label, x in new.allocations.items() if x.block_size != old.allocations[label].block_size]
    changed = {int(k) for label in labels for k in np.unique(new.receptor_indices[new.allocations[label].indices, 0])}
    size, matches = new.record.size, {}
    for index in changed:
        shape = size, len(new.plan.receptors[index].group.nodes)
        matches[index] = cells, instances = np.broadcast_to(np.arange(size)[:, None], shape).copy(), np.full(shape, -1)
        for (group, source), (_, target) in zip(old.plan.receptor_indices, new.plan.receptor_indices, strict=True):
            if group == index:  # a `Synapse` among the inputs
                instances[:, target] = source
        for label, allocation in new.allocations.items():
            if allocation.dense_receptor:
                continue
            groups, before = old.receptor_indices[old.allocations[label].indices].T
            before, after = before[groups == index], new.receptor_indices[allocation.indices[groups == index], 1]
            if label not in labels:
                after, firsts = np.unique(after, return_index=True)
                instances[:, after] = before[firsts]
            elif len(after):
                targets = network._find_pairs(projection := network._by_name[label])[1]
                old_cells, new_cells = (
                    (targets + x.cell_offsets)[groups == index] for x in (old.allocations[label], allocation)
                )
                if isinstance(getattr(projection, "receptor", None), Mechanism):
                    cells[:, np.unique(after)], instances[:, np.unique(after)] = old_cells[0], before[0]
                cells[new_cells, after], instances[new_cells, after] = old_cells, before
    return matches
