"""Assigns the cells of one network to MPI ranks."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ...description.fields import batch_shapes
from ...description.network.connections import Connection, GapJunction, Graded, Projection
from ...description.network.locations import is_region
from ...description.network.network import Network
from ...description.network.rules import Pairs
from ...description.receptor import Receptor
from .populations import choose_population_tile_size


class RankAssignment(NamedTuple):
    rank: int = 0
    rank_count: int = 1
    gather: Callable[[Any], list[Any]] = lambda value: [value]  # MPI's allgather

    def get_cells(self, network: Network, name: str) -> range:
        """Return this rank's cells of population `name`.

        Ranks get whole tiles, so results are bitwise independent of their number. Every rank has all spike sources, and
        rank 0 has all coupled cells.
        """
        population = network.populations[name]
        if self.rank_count == 1 or name not in network._cells:
            return range(population.size)
        if any(is_coupling(x) and name in x._ends for x in network.connections):
            return range(0 if self.rank else population.size)
        members = choose_population_tile_size(population.size, network._cells[name].model)
        tiles, part = -(-population.size // members), (self.rank + list(network._cells).index(name)) % self.rank_count
        return range(population.size)[
            tiles * part // self.rank_count * members : tiles * (part + 1) // self.rank_count * members
        ]

    def find_pairs(self, network: Network) -> dict[str, Pairs]:
        """Return the pairs of each connection that has any on some rank. Those onto other ranks may be omitted."""
        pairs_by_name = {
            name: network._find_pairs(x, self.get_cells(network, x._ends[1]) if _is_homogeneous(x) else None)
            for name, x in network._by_name.items()
        }
        nonempty = set().union(*self.gather({name for name, (i, _) in pairs_by_name.items() if len(i)}))
        return {name: pairs for name, pairs in pairs_by_name.items() if name in nonempty}


def is_coupling(connection: Connection) -> bool:
    return isinstance(connection, GapJunction) or isinstance(getattr(connection, "receptor", None), Graded)


def _is_homogeneous(connection: Connection) -> bool:
    """Return whether all pairs of `connection` have the same receptor, location and parameters."""
    return (
        isinstance(connection, Projection)
        and isinstance(connection.receptor, Receptor)
        and not connection.learning
        and not (isinstance(connection.at, list) or is_region(connection.at))
        and all(shape[-1] == 1 for shape in batch_shapes(connection._fields).values())
    )
