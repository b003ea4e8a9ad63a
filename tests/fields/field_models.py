"""Cells and inputs that the tests of probes share."""

import numpy as np

import hhcore as hh

ELECTRODES = np.array([(25, 0, 0), (30, 40, 160), (0.5, 0, 30), (400, -300, 200), (-20, 10, -90)])
METHODS = ("second_order", "backward_euler", "adaptive")


def build_tree():
    morphology = hh.Morphology.from_branches(
        [-1, 0, 1, 1, 0],
        [20, 150, 120, 90, 200],
        [(18, 18), (3, 2), (1.5, 0.8), (1.2, 1), (1.5, 1)],
        regions=["soma", "apical", "apical", "apical", "axon"],
        directions=[(0, 0, 1), (0.1, 0.2, 1), (1, 0, 1), (-1, 1, 0.6), (0.4, -0.3, -1)],
        origin=(0, 0, -10),
    )
    membranes = {"all": hh.models.squid_1952(), "apical": hh.Membrane(hh.Channel("leak", 0.1, -65))}
    return hh.Cell(morphology, membranes, compartments=[1, 4, 3, 2, 5])


def build_cable(**arguments):
    defaults = {"length": 400, "diameter": 2, "compartments": 9, "direction": (0, 1, 2), "origin": (0, 0, -100)}
    return hh.Cell.cable(hh.models.squid_1952(), **defaults | arguments)


def build_probes():
    return {
        "line": hh.PotentialProbe(ELECTRODES, 0.4),
        "point": hh.PotentialProbe(ELECTRODES[:2], source="point"),
        "dipole": hh.DipoleProbe(),
    }


def build_tree_inputs():
    """Every kind of input, also at branch points, at tips and between centres."""
    return [
        hh.CurrentClamp(hh.Step(0.4, 0.21, 1.33), at=(0, 0.5), name="pulse"),
        hh.CurrentClamp(hh.Sine(0.05, 400), at=(1, 1.0), name="sine"),
        hh.CurrentClamp(hh.Noise(0.02, 1.0, seed=3), at=(4, 0.43), name="noise"),
        hh.CurrentDensity(hh.Step(3, 0.5), name="density"),
        hh.VoltageClamp(hh.Step(-40, 1, 2), at=(4, 0.9), name="ideal"),
        hh.VoltageClamp(hh.Step(-50, 0.5), at=(3, 1.0), resistance=200, name="resistive"),
        hh.Synapse([0.3, 0.9], 0.01, tau_decay=2, at=(2, 0.37)),
        hh.Synapse([0.4], 0.01, receptor=hh.Receptor(2, 0.3, 0), at=(2, 0.9)),
        hh.Conductance(hh.Step(0.004, 0.7), reversal=-80, at=(1, 1.0)),
    ]


def build_network(size=3, conductance=0.005):
    """`size` trees and two cables, with synapses, gap junctions, current clamps and a voltage clamp."""
    random = np.random.default_rng(1)
    placement = {
        "positions": random.normal(scale=80, size=(size, 3)),
        "rotations": np.linalg.qr(random.normal(size=(size, 3, 3)))[0],
    }
    inputs = [hh.CurrentClamp(hh.Step(np.linspace(0.2, 1.5, size), 0.11, 1.02), name="pulse")]
    clamp = hh.VoltageClamp(hh.Step([-50, -30], 0.5, 1.5), at=(0, 0.3))
    populations = {
        "drive": hh.SpikeSource([[0.1, 0.6]]),
        "trees": hh.Population(build_tree(), size, inputs, initial=-65, **placement),
        "cables": hh.Population(build_cable(length=[300, 400]), 2, clamp, initial=-65),
    }
    connections = [
        hh.Projection(
            "drive", "trees", hh.Receptor(2, 0.3, 0), pairs=([0, 0], [0, 2]), weight=0.01, delay=0.3, at=(2, 0.5)
        ),
        hh.GapJunction(
            "trees", "trees", conductance=conductance, pairs=([0, 1], [1, 2]), at=((0, 0.5), (4, 0.3)), name="within"
        ),
        hh.GapJunction(
            "trees", "cables", conductance=0.003, pairs=([0, 1], [0, 1]), at=((1, 0.6), (0, 0.9)), name="between"
        ),
    ]
    return hh.Network(populations, connections)


def assert_traces_close(actual, expected, tolerance=1e-9):
    """`tolerance` is relative to the peak of each trace."""
    assert actual.shape == expected.shape
    peaks = np.abs(expected).max(axis=-1, keepdims=True)
    assert peaks.max() > 0
    np.testing.assert_array_less(np.abs(actual - expected) / (peaks + 1e-6 * peaks.max()), tolerance)
