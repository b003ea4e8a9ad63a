"""The memory that laying out a network needs."""

from ..._backends.network.synapse_allocation import ReserveMemory
from ...description.network.connections import Projection
from ...description.network.network import Network
from ..capacity import check_memory

_COMPARTMENT_BYTES, _CONNECTION_BYTES = 300, 32  # lower bounds


def check_network_size(network: Network, network_count: int, rank_count: int) -> ReserveMemory:
    """Refuse a network that is too large. Returns the same check for the receptors, whose count needs the pairs."""
    compartments = network_count * sum(x.size * x.model.compartments for x in network._cells.values())
    connections = 0.0
    for connection in network.connections:
        if isinstance(connection, Projection) and connection.pairs is None:
            sources, targets = (network.populations[name].size for name in connection._ends)
            probability = 1.0 if connection.probability is None else connection.probability
            connections += targets * (sources * probability if connection.indegree is None else connection.indegree)
    total_bytes = int(_COMPARTMENT_BYTES * compartments + _CONNECTION_BYTES * connections) // rank_count
    check_memory(
        f"a network of {compartments:,} compartments and {connections:,.0f} drawn connections",
        total_bytes,
        "make it smaller or sparser",
    )

    def reserve_memory(purpose: str, byte_count: int) -> None:
        nonlocal total_bytes
        total_bytes += network_count * byte_count
        check_memory(
            purpose,
            total_bytes,
            "every cell of a population has as many receptors as the one with most connections, so put such cells in a "
            "population of their own, or give the connections one linear receptor",
        )

    return reserve_memory
