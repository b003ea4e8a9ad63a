"""The connections between the cells of a simulation, each of which is a population of its own."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...description.cell import Cell
from ...description.inputs import Input
from ...description.location import Location
from ...description.network.connections import OPENED, Connection, GapJunction, Graded, Projection
from ...description.network.network import Network
from ...description.network.populations import PoissonSource, Population
from ...description.receptor import AnyReceptor
from ...errors import ModelError
from ...simulation.result import Result
from ...simulation.simulation import Simulation
from ...simulation.state import State
from .columns import Column, Probed
from .elements import Element


class End(NamedTuple):
    member: str
    at: Location


@dataclasses.dataclass(frozen=True)
class Wiring:
    """`exits` has the place on each cell whose spikes or potential others follow. `starts` are of graded synapses."""

    connections: tuple[Connection, ...] = ()
    sources: Mapping[str, PoissonSource] = dataclasses.field(default_factory=dict)
    exits: Mapping[str, Location] = dataclasses.field(default_factory=dict)
    starts: Mapping[str, float] = dataclasses.field(default_factory=dict)

    @property
    def cells(self) -> list[str]:
        return list(dict.fromkeys(end for x in self.connections for end in x._ends if end not in self.sources))

    def record(
        self,
        cells: Mapping[str, tuple[Cell, tuple[Input, ...], Mapping[str, Column]]],
        duration: float,
        initial: Any,
        threshold: float | None,
        every: float,
        **numerics: Any,
    ) -> dict[str, Result]:
        """Simulate `cells`, each with its inputs, and return a `Result` for each of their columns.

        Spikes are found at every step, and samples are kept `every` ms.
        """
        if isinstance(initial, State) and initial.t:
            raise ModelError(
                f"initial is the State of one cell at {initial.t:g} ms, and has none of the connections, so connected "
                "cells cannot continue from it; give initial.rewound() to start them at 0 ms"
            )
        probed = {name: Probed(*parts) for name, parts in cells.items()}
        populations = {}
        for name, own in probed.items():
            if own.cell._shape or any(item._shape for item in own.inputs):
                raise ModelError(f"{name} is connected to other cells, so it cannot be a batch")
            options = {"initial": initial, "threshold": threshold, "source": self.exits.get(name)}
            populations[name] = Population(own.cell, 1, own.inputs, **options)
        simulation = Simulation(Network({**populations, **self.sources}, self.connections), **numerics)
        start = simulation.state()
        for auxiliary in (start[name]._auxiliary_states for name in populations):
            auxiliary |= {x: np.full_like(auxiliary[x], self.starts[x]) for x in auxiliary.keys() & self.starts.keys()}
        simulation.restore(start)

        recorded = {name: own for name, own in probed.items() if own.sites}
        names = {name: ["v", *own.names] for name, own in recorded.items()}
        whole = simulation.run(duration, names, {name: own.sites for name, own in recorded.items()})
        results: dict[str, Result] = {}
        for name, own in recorded.items():
            results |= own.results(own.as_lone_cell(whole[name], threshold), threshold)
        stride = round(every / numerics["dt"])
        return {quantity: _decimate(result, stride) for quantity, result in results.items()}


def _decimate(result: Result, stride: int) -> Result:
    """Return `result` with every sample number `stride`, and the last."""
    if stride == 1:
        return result
    kept = np.append(np.arange(0, len(result.t) - 1, stride), -1)
    return dataclasses.replace(result, _times=result.t[kept], _traces={x: result[x][kept] for x in result.names})


class WiringDraft:
    """Gathers connections one by one. Those with the same cells and synapse become one projection."""

    def __init__(self) -> None:
        self.sources: dict[str, PoissonSource] = {}
        self._exits: dict[str, Location] = {}
        self._synapses: dict[tuple[Any, ...], list[tuple[Location, float, float | None]]] = defaultdict(list)
        self._junctions: dict[tuple[str, str], list[tuple[Location, Location, float]]] = defaultdict(list)

    def add_synapse(
        self,
        user: Element,
        ends: tuple[End, End],
        receptor: AnyReceptor | Graded,
        weight: float,
        delay: float | None = None,
        start: float | None = None,
    ) -> None:
        pre, post = ends
        if pre.member not in self.sources and self._exits.setdefault(pre.member, pre.at) != pre.at:
            raise user.unsupported(f"synapses that leave one cell, {pre.member}, from several compartments")
        if isinstance(receptor, Graded) and weight < 0:
            raise user.error(f"its conductance must not be negative, got {weight:g} µS")
        self._synapses[pre.member, post.member, receptor, start].append((post.at, weight, delay))

    def add_junction(self, user: Element, ends: tuple[End, End], conductance: float) -> None:
        if conductance < 0:
            raise user.error(f"its conductance must not be negative, got {conductance:g} µS")
        self._junctions[ends[0].member, ends[1].member].append((ends[0].at, ends[1].at, conductance))

    def finished(self) -> Wiring:
        connections: list[Connection] = []
        starts: dict[str, float] = {}
        for (pre, post, receptor, start), own in self._synapses.items():
            at, weights, delays = map(list, zip(*own, strict=True))
            name, pairs = f"{pre}->{post} {len(connections)}", (0, [0] * len(own))
            delay = None if isinstance(receptor, Graded) else delays
            connections.append(
                Projection(pre, post, receptor, pairs=pairs, at=at, weight=weights, delay=delay, name=name)
            )
            starts |= {} if start is None else {f"{name} {OPENED}": start}
        for (a, b), junctions in self._junctions.items():
            *places, conductances = map(list, zip(*junctions, strict=True))
            connections.append(GapJunction(a, b, pairs=(0, [0] * len(junctions)), at=places, conductance=conductances))
        return Wiring(tuple(connections), self.sources, self._exits, starts)
