"""Grouping cells into populations, and their connections into projections."""

import collections
import dataclasses
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...description.cell import Cell
from ...description.imported import ImportedMechanism
from ...description.network.connections import Connection, GapJunction, Projection
from ...description.network.network import Network
from ...description.network.pointer_equations import PointerEquations
from ...description.network.populations import Group, Population, SpikeSource
from ...description.values import Floats
from ...errors import ModelError
from ...formula.printer import make_unique_name
from ...simulation.request import get_membrane_at
from .cells import CellBuilder, get_section_structure
from .geometry import Tree, split_section_name
from .mechanisms import MechanismLibrary, compress_batch
from .snapshot import EXTRACELLULAR, Site, Snapshot, make_copy_error
from .stimuli import CLAMPS, build_clamps, build_extracellular_potentials
from .synapses import Link, SynapseBuilder, Train

_DEFAULT_THRESHOLD = 10.0  # mV; that of a NetCon
_MAX_RECEPTOR_VARIANTS = 8  # of one mechanism between two populations; more become arrays in one projection


class CellIndex(NamedTuple):
    population: str
    cell: int


@dataclasses.dataclass
class _Cluster:
    """The cells of one population. Without `placements` they are point cells of different sizes."""

    trees: list[Tree]
    placements: list[tuple[Floats, Floats]]
    source: tuple[int, float] | None


class NetworkBuilder:
    def __init__(
        self, snapshot: Snapshot, library: MechanismLibrary, trees: Sequence[Tree], points: Mapping[Tree, list[int]]
    ) -> None:
        """`points` has the indices of the point processes of each tree."""
        self._snapshot, self._library, self._points = snapshot, library, points
        self._synapses = SynapseBuilder(snapshot, library)
        self._trees = {section: tree for tree in trees for section in tree.sections}
        self._populations: dict[str, Population] = {}
        self._trains: dict[str, Floats] = {}
        self.cell_indices: dict[Tree, CellIndex] = {}
        for cluster in self._cluster_trees(trees):
            name = make_unique_name(snapshot.sections[cluster.trees[0].sections[0]].cell_name, self._populations)
            self._populations[name] = self._build_population(cluster)
            self.cell_indices |= {tree: CellIndex(name, index) for index, tree in enumerate(cluster.trees)}
        self._source_name = make_unique_name("sources", self._populations)
        self._connection_names = set(self._populations)

    def build_network(self) -> Network:
        points = [index for index, point in enumerate(self._snapshot.points) if point.mechanism not in CLAMPS]
        remote = {
            x: sites.pop() for x in points if (sites := self._library.get_remote_sites(self._synapses.get_instance(x)))
        }
        connections: list[Connection] = [*self._build_projections([x for x in points if x not in remote])]
        connections += self._build_continuous_connections(remote)
        groups: dict[str, Group] = dict(self._populations)
        if self._trains:
            groups[self._source_name] = SpikeSource(self._trains.values(), known_until=self._snapshot.known_until)
        return Network(groups, connections)

    def _cluster_trees(self, trees: Sequence[Tree]) -> list[_Cluster]:
        by_structure: dict[Hashable, list[Tree]] = {}
        for tree in trees:
            sections = [self._snapshot.sections[index] for index in tree.sections]
            names = [split_section_name(section.name)[0] for section in sections] if len(sections) > 1 else []
            layout = [(len(x.areas), x.parent and tree.get_location(x.parent)) for x in sections]
            structures = [get_section_structure(self._snapshot, self._library, index) for index in tree.sections]
            by_structure.setdefault((*names, *layout, *structures), []).append(tree)
        for similar in by_structure.values():
            locations = sorted({tree.get_location(site) for tree in similar for site in tree.terminals})
            for tree in similar:
                tree.terminals = [Site(tree.sections[branch], fraction) for branch, fraction in locations]
        return [cluster for similar in by_structure.values() for cluster in self._cluster_by_shape(similar)]

    def _cluster_by_shape(self, trees: list[Tree]) -> list[_Cluster]:
        first, clusters = trees[0], list[_Cluster]()
        is_point = first.compartment_counts == [1]
        is_point &= EXTRACELLULAR not in self._snapshot.sections[first.sections[0]].mechanisms
        for tree in trees:
            source = tree.get_location(tree.source) if tree.source else None
            for cluster in (x for x in clusters if is_point or None in (source, x.source) or source == x.source):
                if placement := cluster.trees[0].fit_placement(tree):
                    cluster.trees.append(tree)
                    cluster.placements.append(placement)
                    cluster.source = cluster.source or source
                    break
            else:
                if clusters and is_point:
                    return [_Cluster(trees, [], None)]
                clusters.append(_Cluster([tree], [(np.eye(3), np.zeros(3))], source))
        return clusters

    def _build_population(self, cluster: _Cluster) -> Population:
        trees, builder = cluster.trees, CellBuilder(cluster.trees, self._library)
        cell: Cell = builder.build_cell() if cluster.placements else builder.build_point_cell()
        inputs = [*build_clamps(trees, [self._points[tree] for tree in trees]), *build_extracellular_potentials(trees)]
        thresholds = [_DEFAULT_THRESHOLD if tree.threshold is None else tree.threshold for tree in trees]
        options: dict[str, Any] = {"source": cluster.source}
        if any(tree.threshold is not None for tree in trees):
            options["threshold"] = compress_batch(thresholds)
        if cluster.placements:
            rotations, positions = map(np.array, zip(*cluster.placements, strict=True))
            options["rotations"] = None if np.all(rotations == np.eye(3)) else rotations
            options["positions"] = positions if positions.any() else None
        return Population(cell, len(trees), inputs, **options)

    def _find_cell(self, site: Site) -> CellIndex:
        return self.cell_indices[self._trees[site.section]]

    def _find_target(self, point: int) -> tuple[CellIndex, tuple[int, float]]:
        site = self._snapshot.points[point].site
        return self._find_cell(site), self._trees[site.section].get_receptor_location(site)

    def _name_connection(self, label: str, mechanism: str) -> str:
        name = label if label not in self._connection_names else f"{label}_{mechanism}"
        candidates = (f"{name}_{index}" if index > 1 else name for index in range(1, len(self._connection_names) + 2))
        self._connection_names.add(name := next(x for x in candidates if x not in self._connection_names))
        return name

    def _build_projections(self, points: Sequence[int]) -> Iterator[Projection]:
        groups: dict[Hashable, dict[tuple[float, ...], list[Link]]] = {}
        for point in points:
            (post, _), location = self._find_target(point)
            instance, numbers = self._synapses.get_instance(point), tuple(self._synapses.get_numbers(point).values())
            for link in self._synapses.list_links(point, get_membrane_at(self._populations[post].model, location)):
                if isinstance(link.source, Train):
                    if link.source.scales is not None:
                        reason = "its NetCons interact through its states, and in a network they need equal weights"
                        raise make_copy_error(self._snapshot.describe_point(point), reason)
                    self._trains[link.source.name] = link.source.times
                pre = self._source_name if isinstance(link.source, Train) else self._find_cell(link.source).population
                key = pre, post, instance.mechanism, self._library.get_targets(instance)
                groups.setdefault(key, {}).setdefault(numbers, []).append(link)
        train_indices = {name: index for index, name in enumerate(self._trains)}
        for variants in groups.values():
            is_few = len(variants) <= _MAX_RECEPTOR_VARIANTS
            for links in variants.values() if is_few else [[link for x in variants.values() for link in x]]:
                yield self._build_projection(links, train_indices)

    def _build_projection(self, links: Sequence[Link], train_indices: Mapping[str, int]) -> Projection:
        sources = [
            CellIndex(self._source_name, train_indices[x.name]) if isinstance(x, Train) else self._find_cell(x)
            for x in (link.source for link in links)
        ]
        points = [link.point for link in links]
        numbers = {point: self._synapses.get_numbers(point) for point in points}
        columns = {name: compress_batch([numbers[x][name] for x in points]) for name in numbers[points[0]]}
        receptor = self._library.build(self._synapses.get_instance(points[0]), columns)
        weight, delay = (compress_batch([getattr(link, x) for link in links]) for x in ("weight", "delay"))
        return self._connect(sources, points, receptor, weight=weight, delay=delay)

    def _connect(
        self, sources: Sequence[CellIndex], points: Sequence[int], receptor: ImportedMechanism, **numbers: Any
    ) -> Projection:
        targets, locations = zip(*map(self._find_target, points), strict=True)
        pre, post = sources[0].population, targets[0].population
        pairs = [x.cell for x in sources], [x.cell for x in targets]
        name = self._name_connection(f"{pre}->{post}", receptor.name)
        try:
            return Projection(pre, post, receptor, pairs=pairs, at=_compress_locations(locations), name=name, **numbers)
        except ModelError as error:
            raise make_copy_error(self._snapshot.describe_point(points[0]), error) from None

    def _build_continuous_connections(self, remote: Mapping[int, Site]) -> Iterator[Connection]:
        """`remote` has the node that each point process reads through its pointers."""
        graded: dict[tuple[str, str, ImportedMechanism], list[int]] = {}
        halves: dict[tuple[Site, Site, float], list[int]] = collections.defaultdict(list)
        junctions: dict[tuple[str, str], list[tuple[int, int, float]]] = {}
        for point, source in remote.items():
            receptor, site = self._synapses.get_receptor(point), self._snapshot.points[point].site
            post = self._find_cell(site).population
            if (conductance := find_junction_conductance(receptor)) is None:
                graded.setdefault((self._find_cell(source).population, post, receptor), []).append(point)
            elif others := halves[source, site, conductance]:
                pair = sorted([others.pop(), point], key=lambda x: self._find_target(x)[0].population)
                key = self._find_target(pair[0])[0].population, self._find_target(pair[1])[0].population
                junctions.setdefault(key, []).append((pair[0], pair[1], conductance))
            elif conductance:
                halves[site, source, conductance].append(point)
        for point in (point for points in halves.values() for point in points):
            reason = "it is half of a gap junction, and the other cell has no half of equal conductance that reads it"
            raise make_copy_error(self._snapshot.describe_point(point), reason)
        for (*_, receptor), points in graded.items():
            yield self._connect([self._find_cell(remote[point]) for point in points], points, receptor, weight=1.0)
        for (a, b), members in junctions.items():
            ends = [[self._find_target(member[side]) for member in members] for side in (0, 1)]  # type: ignore[arg-type]
            yield GapJunction(
                a,
                b,
                pairs=tuple([index.cell for index, _ in end] for end in ends),
                conductance=compress_batch([conductance for *_, conductance in members]),
                at=tuple(_compress_locations([location for _, location in end]) for end in ends),
            )


def find_junction_conductance(receptor: ImportedMechanism) -> float | None:
    """Return None unless its current is g * (v - v_pre)."""
    try:
        return float(PointerEquations(receptor).compute_junction_conductance())
    except ModelError:
        return None


def _compress_locations(locations: Sequence[tuple[int, float]]) -> Any:
    return locations[0] if len(set(locations)) == 1 else list(locations)
