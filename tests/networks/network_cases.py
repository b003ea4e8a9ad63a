"""Small networks whose answers an ODE solver gave, and others that use every part at once."""

import json
from pathlib import Path

import numpy as np

import hhcore as hh

CASES = {case["name"]: case for case in json.loads(Path(__file__).with_name("answers.json").read_text())["cases"]}
SQUID = hh.Cell.point(hh.models.squid_1952(), area=1000)
AMPA, GABA = hh.Receptor(2), hh.Receptor(6, 0.5, -80)
SATURATING = hh.Mechanism(
    "bound",
    point=True,
    states={"r": "(0.02 - r)/tau"},
    on_event={"r": "r + weight*(1 - r)"},
    currents={"nonspecific": "0.01*r*v"},
    parameters={"tau": 3},
)
GRADED = hh.Graded("1/(1 + exp(-(v_pre + 30)/6))", "0.5 + 3/(1 + exp((v_pre + 30)/6))", -80)
PASSIVE = hh.Membrane([hh.Channel("leak", 0.1, -65)])
LEAKY = hh.Cell.point(PASSIVE, area=1000)  # 0.01 nF and 0.001 µS


def network_of(case):
    cell = hh.Cell.point(getattr(hh.models, case["model"])(), area=case["area"])
    drive = hh.CurrentClamp(np.array(case["current"], dtype=float))
    groups = {"cells": hh.Population(cell, case["n"], drive, initial=case["initial"], threshold=case["threshold"])}
    if case["sources"]:
        groups["sources"] = hh.SpikeSource(case["sources"])
    connections = []
    for rank, x in enumerate(case["projections"]):
        plasticity = x["receptor"]["plasticity"] and hh.Plasticity(**x["receptor"]["plasticity"])
        receptor = hh.Receptor(**x["receptor"] | {"plasticity": plasticity})
        options = {"pairs": (x["i"], x["j"]), "weight": x["weight"], "delay": x["delay"], "name": f"p{rank}"}
        connections.append(hh.Projection(x["from"], "cells", receptor, **options))
    for rank, x in enumerate(case["graded"]):
        receptor = hh.Graded(x["inf"], x["tau"], x["reversal"])
        options = {"pairs": ([x["i"]], [x["j"]]), "weight": x["weight"], "name": f"g{rank}"}
        connections.append(hh.Projection("cells", "cells", receptor, **options))
    if gaps := case["gap_junctions"]:
        i, j, conductance = ([x[key] for x in gaps] for key in ("i", "j", "conductance"))
        connections.append(hh.GapJunction("cells", "cells", pairs=(i, j), conductance=conductance))
    return hh.Network(groups, connections)


def cable(compartments=5):
    return hh.Cell.cable(hh.models.squid_1952(), length=200, diameter=2, compartments=compartments)


def medley(scale=1.0, cells=5, cables=2):
    """Every kind of population and connection. `scale` multiplies some numbers, and an array makes a batch."""
    rng, lead = np.random.default_rng(1), np.asarray(scale)[..., None]
    noisy = hh.CurrentClamp(hh.Noise(0.02, tau=2, mean=lead * rng.uniform(0.1, 0.2, cells), seed=3))
    plastic = hh.Receptor(lead * 3.0, 0.4, plasticity=hh.Plasticity(lead * 0.4, 50, 20))
    nmda = hh.Receptor(20, 2, block="1/(1 + exp(-0.062*v)/3.57)")
    groups = {
        "noise": hh.PoissonSource(3, hh.Step(300) + hh.Sine(200, 50), seed=2),
        "e": hh.Population(SQUID, cells, noisy, initial=rng.uniform(-70, -60, cells)),
        "t": hh.Population(cable(), cables, hh.CurrentClamp(0.15, at=0.2), initial=-65, source=0.9),
        "i": hh.Population(SQUID, 3, hh.Synapse([1.0, 7.3], 0.004, receptor=AMPA), initial=-65),
        "given": hh.SpikeSource([[0, 4.2, 4.21], [], [9.99]]),
    }
    every = 3 * cells
    connections = [
        hh.Projection("e", "i", plastic, weight=lead * 0.004, delay=lead * rng.uniform(0.3, 4, every)),
        hh.Projection("i", "e", GABA, indegree=2, weight=0.002, delay=0.21),
        hh.Projection("e", "e", SATURATING, probability=0.5, weight=0.3, delay=1.234, seed=1),
        hh.Projection("noise", "e", AMPA, weight=rng.uniform(0, 0.001, every), delay=0),
        hh.Projection("given", "t", nmda, pairs=([0, 2, 0], [0, 1, 1]), at=[0.1, 0.5, 0.9], weight=0.01, delay=0.5),
        hh.Projection("t", "i", hh.Receptor([1.0, 4.0]), pairs=([0, 1], [2, 2]), weight=0.002, delay=3),
        hh.Projection("t", "i", GRADED, weight=lead * 0.001, name="graded"),
        hh.GapJunction("t", "i", pairs=([0, 1], [0, 0]), conductance=lead * 0.002, at=(0.1, None)),
    ]
    return hh.Network(groups, connections)


def build_merged_network(scale=1.0):
    """Pairs of projections with equal linear receptors, of every kind, and couplings that end all over a tree."""
    rng, lead = np.random.default_rng(2), np.asarray(scale)[..., None]
    morphology = hh.Morphology.from_branches([-1, 0, 0], [20, 80, 120], [15, 2, 1], regions=["soma", "basal", "apical"])
    squid = hh.models.squid_1952()
    tree = hh.Cell(morphology, {"all": squid, "apical": squid.replace({"na.gbar": 20})}, compartments=[1, 2, 5])
    voltage_dependent = hh.Mechanism(
        "slow",
        point=True,
        states={"g": "-g*(0.5 + 0.004*v)"},
        on_event={"g": "g + weight"},
        currents={"nonspecific": "g*(v + 20)"},
    )
    receptors = {
        "dense": (hh.Receptor(lead * 3.0, 0.4, lead * -10.0), "all"),
        "sparse": (AMPA, (2, 0.9)),
        "blocked": (hh.Receptor(20, 2, block="1/(1 + exp(-0.062*v)/3.57)"), "dendrite"),
        "mechanism": (voltage_dependent, "all"),
    }
    connections = []
    for name, (receptor, at) in receptors.items():
        plastic = receptor if name == "mechanism" else receptor._with(plasticity=hh.Plasticity(0.5, 30))
        connections += [
            hh.Projection("p", "t", receptor, weight=lead * 0.001, delay=[0, 0.01, 0.5, 1], at=at, name=name),
            hh.Projection("given", "t", plastic, weight=0.002, delay=0.33, at=at, name=f"other {name}"),
        ]
    graded = hh.Graded(GRADED.inf, 0, lead * rng.uniform(-80, 0, 4))
    connections += [
        hh.Projection("p", "t", SATURATING, pairs=([0, 1, 1], [0, 0, 1]), weight=0.2, delay=0, at="all"),
        hh.Projection("p", "t", graded, weight=rng.uniform(0, 0.001, 4), at="all", name="graded"),
        hh.GapJunction("t", "t", pairs=([0, 1], [1, 1]), conductance=lead * 0.002, at=([0.5, (2, 0.9)], (1, 0.9))),
    ]
    populations = {
        "given": hh.SpikeSource([[0, 0.7, 3.1], [1.2]]),
        "p": hh.Population(SQUID, 2, hh.CurrentClamp(np.array([0.3, 0.5])), initial=-65),
        "t": hh.Population(tree, 2, initial=-65),
    }
    return hh.Network(populations, connections)


def record_all_connections(network):
    return {label: connection._recordable for label, connection in network._by_name.items()}


def make_learning_network(seed, exponent=0, receptor=AMPA, size=5):
    """At dt 0.1 ms its sources often fire twice in a step, and some delays between its cells are below a step."""
    rng = np.random.default_rng(seed)
    cells = hh.Population(SQUID, size, hh.CurrentClamp(rng.uniform(0.08, 0.2, size)), initial=-65)
    delays = rng.choice([0, 0.03, 0.1, 0.55, 2.5], size * (size - 1))
    connections = [
        hh.Projection(
            "noise",
            "cells",
            receptor,
            weight=rng.uniform(2e-4, 1e-3, 2 * size),
            delay=0.05,
            learning=hh.STDP(0.01, 0.02, 0.0011, 1e-4, 3, 4, exponent),
        ),
        hh.Projection(
            "cells",
            "cells",
            receptor,
            weight=0.001,
            delay=delays,
            learning=hh.STDP(0.3, 0.25, 0.002, weight_exponent=exponent),
        ),
    ]
    return hh.Network({"noise": hh.PoissonSource(2, 3000, seed=seed), "cells": cells}, connections)


def assert_identical(first, second):
    assert first.state == second.state
    for name, result in first.items():
        assert np.array_equal(result.spike_table(), second[name].spike_table())
        assert all(np.array_equal(result[recorded], second[name][recorded]) for recorded in result.names)
