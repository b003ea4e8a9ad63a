"""Our networks. As for the peers, only the run counts."""

from collections.abc import Callable
from typing import Any

import numpy as np

import hhcore as hh
from benchmarks import circuits
from benchmarks.circuits import Circuit
from benchmarks.timing import seconds

_ONCE = {"start": hh.SpikeSource([[0.0]])}


def _receptor(kind: tuple[float, float, float]) -> hh.Receptor:
    return hh.Receptor(kind[1], reversal=kind[2])


def cobahh(size: int = circuits.COBAHH.compartments) -> hh.Network:
    pre, post, v, *starts = circuits.cobahh_draws(size)
    cells = hh.Population(hh.Cell.point(hh.models.traub_miles(), circuits.COBAHH_AREA), len(v), initial=v)
    excites, connections = pre < circuits.COBAHH_EXCITATORY_FRACTION * size, []
    for own, kind, start in zip((excites, ~excites), (circuits.EXCITATION, circuits.INHIBITION), starts, strict=True):
        options: dict[str, Any] = {"pairs": (pre[own], post[own]), "weight": kind[0], "delay": circuits.COBAHH_DELAY}
        connections += [
            hh.Projection("cells", "cells", _receptor(kind), name=f"at {kind[2]} mV", **options),
            hh.Projection("start", "cells", _receptor(kind), weight=start, delay=0, name=f"start at {kind[2]} mV"),
        ]
    return hh.Network({"cells": cells, **_ONCE}, connections)


def cobahh_stdp() -> hh.Network:
    network = cobahh()
    excitatory, *others = network.connections
    return hh.Network(network.populations, [excitatory._with(learning=hh.STDP(**circuits.STDP_RULE)), *others])


def wang_buzsaki() -> hh.Network:
    v, drive = circuits.wang_buzsaki_draws()
    cells = hh.Population(hh.Cell.point(hh.models.wang_buzsaki(), 10_000), len(v), hh.CurrentDensity(drive), initial=v)
    gaba = hh.Graded(f"1 / (1 + 0.1/({circuits.RELEASE}))", f"1 / ({circuits.RELEASE} + 0.1)", -75)
    pairs = np.indices((len(v), len(v))).reshape(2, -1)
    return hh.Network({"cells": cells}, hh.Projection("cells", "cells", gaba, pairs=pairs, weight=1e-4))


def ring() -> hh.Network:
    shape, (pre, post, sites, weights) = circuits.RING_SHAPE, circuits.ring_connections()
    regions = ["soma"] + ["basal"] * 15
    morphology = hh.Morphology.from_branches(shape.parents, shape.lengths, shape.diameters, regions=regions)
    membranes = {"soma": hh.models.squid_1952(), "basal": hh.Membrane([hh.Channel("leak", 0.1, -65)])}
    cell = hh.Cell(morphology, membranes, compartments=[1] + [8] * 15)
    receptor, at = hh.Receptor(circuits.RING_DECAY), [circuits.RING_SITES[site] for site in sites.tolist()]
    connections = [
        hh.Projection("cells", "cells", receptor, pairs=(pre, post), at=at, weight=weights, delay=circuits.RING_DELAY),
        hh.Projection("start", "cells", receptor, pairs=(0, 0), at=at[0], weight=circuits.RING_STRONG, delay=0),
    ]
    return hh.Network({"cells": hh.Population(cell, circuits.RING_CELLS, initial=-65), **_ONCE}, connections)


def three_cells(membrane: hh.Membrane, circuits: int) -> hh.Network:
    """Each inhibits the others, with a strength for each circuit."""
    opening = "1 / (1 + exp((-35 - v_pre)/5))"
    drive = hh.CurrentDensity(np.linspace(8, 15, 3 * circuits).reshape(-1, 3))
    cells = hh.Population(hh.Cell.point(membrane, 1000), 3, drive, initial=-60)
    synapse = hh.Graded(opening, f"1 + 40*(1 - {opening})", -70)
    weights = np.linspace(0, 1e-3, circuits)[:, None]
    return hh.Network({"cells": cells}, hh.Projection("cells", "cells", synapse, weight=weights))


def coupled_network(size: int, indegree: int, *, is_electrical: bool) -> hh.Network:
    """Squid cells with `indegree` graded synapses or gap junctions each. Each connection has its own strength."""
    random, count = np.random.default_rng(0), size * indegree
    drive, strengths = hh.CurrentDensity(np.linspace(8, 15, size)), random.uniform(0, 4e-3 / indegree, count)
    cells = hh.Population(hh.Cell.point(hh.models.squid_1952(), 1000), size, drive, initial=-60)
    if is_electrical:
        pairs = np.arange(count) % size, random.integers(size, size=count)
        return hh.Network({"cells": cells}, hh.GapJunction("cells", "cells", pairs=pairs, conductance=strengths))
    synapse = hh.Graded("1 / (1 + exp((-35 - v_pre)/5))", 5, -70)
    return hh.Network({"cells": cells}, hh.Projection("cells", "cells", synapse, weight=strengths, indegree=indegree))


def build_hub_network(size: int) -> hh.Network:
    """Every cell connects to the first, through a receptor with its own time constant."""
    cells = hh.Population(hh.Cell.point(hh.models.squid_1952(), 1000), size, hh.CurrentDensity(10), initial=-65)
    receptor, pairs = hh.Receptor(np.linspace(2, 5, size)), (np.arange(size), 0)
    return hh.Network({"cells": cells}, hh.Projection("cells", "cells", receptor, pairs=pairs, weight=1e-7, delay=1))


def random_network(size: int, indegree: int, *, varied: bool = False) -> hh.Network:
    """The cells of `cobahh`, firing at some 30 Hz under weak synapses. `varied` gives each a weight and a delay."""
    generator, count = np.random.default_rng(0), size * indegree
    cell = hh.Cell.point(hh.models.traub_miles(), circuits.COBAHH_AREA)
    cells = hh.Population(cell, size, hh.CurrentClamp(generator.uniform(0, 0.2, size)), initial=-65)
    weight = generator.uniform(0, 0.002 / indegree, count) if varied else 0.001 / indegree
    delay = generator.uniform(1, 3, count) if varied else 1.0
    projection = hh.Projection("cells", "cells", hh.Receptor(5), indegree=indegree, weight=weight, delay=delay)
    return hh.Network({"cells": cells}, projection)


def stepper(model: Any, duration: float, inputs: Any = (), **options: Any) -> Callable[[], tuple[float, int]]:
    """A call that runs from the start, and returns the seconds of the run and the number of spikes."""
    simulation = hh.Simulation(model, inputs, **{"threads": 1} | options)
    start = simulation.state()

    def run() -> tuple[float, int]:
        results: list[Any] = []
        simulation.restore(start)
        taken = seconds(lambda: results.append(simulation.run(duration, record=(), progress=False)))
        return taken, int((results[0]["cells"] if isinstance(model, hh.Network) else results[0]).spike_counts.sum())

    return run


def prepare(circuit: Circuit, method: str) -> Callable[[], tuple[float, int]]:
    build = {"cobahh": cobahh, "cobahh_stdp": cobahh_stdp, "ring": ring, "wang_buzsaki": wang_buzsaki}[circuit.name]
    return stepper(build(), circuit.duration, method=method)
