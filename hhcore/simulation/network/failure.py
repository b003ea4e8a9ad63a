"""Which cells of a network fail, and when.

A cell that diverges sends no more spikes, so the cells that it reaches through any connections fail with it.
"""

from typing import Any

import numpy as np

from ..._backends.network.plan import NetworkPlan
from ...description.network.connections import GapJunction
from ...description.network.network import Network
from ...description.values import Floats, Integers
from ..batch import Batch
from ..cell_failure import describe_member_failure
from ..failure import find_failures
from ..job import Checkpoint, Job


def get_sender_indices(plan: NetworkPlan) -> dict[str, range]:
    """Return the indices of each population or source among the senders of one network."""
    records = {name: population.record for name, population in plan.population_plans.items()}
    return {name: range(x.first_cell, x.first_cell + x.size) for name, x in records.items()}


def locate_network_failures(batch: Batch, plan: NetworkPlan, job: Job, start: Checkpoint) -> tuple[Floats, str]:
    """Return the first invalid step of each sender in each network (inf for none), and the earliest one's message."""
    is_sought = job.find_diverged()
    failure_steps, message, earliest_step = np.full(is_sought.shape, np.inf), "", np.inf
    if not is_sought.any():
        return failure_steps, message
    from scipy.sparse.csgraph import dijkstra

    graph = _build_graph(batch.model, plan)
    for step, networks, senders, _ in find_failures(job, start, is_sought):
        if step < earliest_step:
            message, earliest_step = _describe_failure(batch, plan, networks, senders, step), step
        for network in np.unique(networks):
            distances = dijkstra(graph, indices=senders[networks == network], unweighted=True, min_only=True)
            is_reached = np.isfinite(distances)
            failure_steps[network, is_reached] = np.minimum(failure_steps[network, is_reached], step)
            is_sought[network, is_reached] = False
    return failure_steps, message


def _describe_failure(batch: Batch, plan: NetworkPlan, networks: Integers, senders: Integers, step: int) -> str:
    """Describe the first of the diverged `senders`, each of which is in one of `networks`."""
    network, sender = int(networks[senders.argmin()]), int(senders.min())
    name, indices = next((name, x) for name, x in get_sender_indices(plan).items() if sender in x)
    member = network * len(indices) + indices.index(sender)
    return f"{name}/{describe_member_failure(batch.populations[name], member, step, 'cell')}"


def _build_graph(network: Network, plan: NetworkPlan) -> Any:
    """Return the adjacency matrix of the senders of one network."""
    from scipy.sparse import csr_array

    indices, edges = get_sender_indices(plan), [np.empty((2, 0), dtype=np.int64)]
    for connection in network.connections:
        offsets = [[indices[name].start] for name in connection._ends]
        edges.append(np.add(network._find_pairs(connection), offsets))
        if isinstance(connection, GapJunction):
            edges.append(edges[-1][::-1])
    sources, targets = np.hstack(edges).astype(np.int32)
    return csr_array((np.ones(len(sources)), (sources, targets)), shape=(plan.sender_count,) * 2)
