"""A small tree with every kind of periaxonal layer, and inputs of every kind for it."""

import numpy as np

import hhcore as hh

SQUID = hh.models.squid_1952()
PASSIVE = hh.Membrane(hh.Channel("leak", 0.4, -72))
MORPHOLOGY = hh.Morphology.from_branches(
    [-1, 0, 1, 1, 2],
    [20, 150, 40, 90, 60],
    [[12, 10], [3, 2], [2, 2], [1.5, 1], [2, 2]],
    regions=["soma", "myelin", "node", "resistive", "bare"],
    directions=[[0, 0, 1], [0.1, 0.2, 1], [1, 0, 1], [-1, 1, 0.6], [1, 1, 0]],
)
LAYERS = {
    "myelin": hh.PeriaxonalLayer(hh.PerCompartment([0.05, 0.1, 0.2]), 0.5, 0.2),
    "node": hh.PeriaxonalLayer(0.02),
    "resistive": hh.PeriaxonalLayer(0.1, conductance=hh.PerCompartment([2, 5]), resistivity=200),
}


def build_tree(layers=LAYERS):
    membranes = {"all": SQUID, "myelin": PASSIVE}
    return hh.Cell(MORPHOLOGY, membranes, {"all": 100, "soma": 250}, compartments=[1, 3, 1, 2, 2], periaxonal=layers)


TREE = build_tree()
SINGLE = hh.Cell(
    hh.Morphology.from_branches([-1], 30, 10), SQUID, compartments=1, periaxonal=hh.PeriaxonalLayer(0.1, 3, 0.5)
)
CURRENTS = [
    hh.CurrentClamp(hh.Step(0.4, 0.1, 0.8), at=(1, 0.3), name="pulse"),
    hh.CurrentDensity(hh.Sine(8, 700)),
    hh.Conductance(hh.Step(0.004, 0.2), -10, at=(3, 0.25), name="shunt"),
    hh.Synapse([0.3], 0.005, 1, at=(1, 0.6)),
    hh.Synapse([0.2], 0.003, receptor=hh.Receptor(2, 0.2), at=(3, 0.9)),
]


def build_clamp(resistance, at=(1, 0.5)):
    return hh.VoltageClamp(hh.Step(-30, 0.2, 1.2) + hh.Ramp(10, 0.2, 1.2), at, resistance)


def assert_close(actual, expected, tolerance, names=None):
    """`tolerance` is relative to the largest magnitude of each recording."""
    for name in names or expected.names:
        bound = tolerance * np.abs(expected[name]).max()
        np.testing.assert_allclose(actual[name], expected[name], rtol=0, atol=bound, err_msg=name)
