"""Models with stochastic channels, for the tests of each back end."""

import numpy as np

import hhcore as hh

UNIT = 2e-5  # µS


def make_stochastic(channel, unitary_conductance=UNIT, seed=1):
    arguments = channel.name, channel.gbar, channel.reversal, channel.gates, channel.parameters
    return hh.Channel(*arguments, unitary_conductance=unitary_conductance, seed=seed)


def build_squid(unitary_conductance=UNIT, seed=1):
    squid = hh.models.squid_1952()
    return hh.Membrane([*(make_stochastic(squid[x], unitary_conductance, seed) for x in ("na", "k")), squid["leak"]])


def build_mixed_membrane():
    """A stiff scheme with two conductance levels beside a gate, that feeds a pool; and a gate that reads that pool."""
    transitions = {("c", "o"): ("300 * exp(v / 25)", 40), ("o", "s"): (2, "exp(-v / 40)"), ("s", "c"): 0.5}
    gates = [hh.Markov("x", transitions, open={"o": 1, "s": 0.25}), hh.Gate("h", inf="1 / (1 + exp(v / 30))", tau=2)]
    calcium = hh.Channel("cal", 2, 90, gates, ion="ca", unitary_conductance=1e-5, seed=2)
    gate = hh.Gate("w", 2, "3000 * ca", 0.5)
    potassium = hh.Channel("kca", 5, -80, gate, q10=2, reference_temperature=0, unitary_conductance=3e-5, seed=2)
    squid, pool = hh.models.squid_1952(), hh.Pool("ca", rest=1e-4, tau=5, depth=0.1)
    return hh.Membrane([calcium, potassium, squid["k"], squid["leak"]], pools=[pool])


def build_point_batch():
    """The members have from one channel to millions."""
    return hh.Cell.point(build_squid(np.array([8e-3, UNIT, 1e-7, 1e-8, 1e-9])), area=20)


def build_tree():
    """It has a region with the same channels as the soma and another seed, and one without them."""
    morphology = hh.Morphology.from_branches(
        parents=[-1, 0, 0, 1], lengths=[10, 30, 20, 15], diameters=[3, 1, 0.5, 0.7], regions=["soma", "a", "b", "c"]
    )
    membranes = {
        "soma": build_squid(),
        "a": build_mixed_membrane(),
        "b": hh.models.squid_1952(),
        "c": build_squid(seed=5),
    }
    return hh.Cell(morphology, membranes, ra=100, compartments=2)


def build_network():
    cell = hh.Cell.point(build_squid(), area=30)
    populations = {
        "pre": hh.Population(cell, 2, hh.CurrentClamp(0.02), initial=-60),
        "post": hh.Population(cell, 3, initial=-65),
    }
    return hh.Network(
        populations, [hh.Projection("pre", "post", hh.Receptor(tau_decay=2, reversal=0), weight=2e-4, delay=0.2)]
    )
