"""Hypothesis strategies for random models."""

import itertools

from hypothesis import Phase, settings
from hypothesis import strategies as st
from reference_kinds import RECEPTORS

import hhcore as hh

unshrunk = settings(phases=[Phase.generate])  # shrinking a failure takes the reference minutes


def between(low, high):
    """Numbers as people type them, so that they also fall on the edges of tables and compartments."""
    return st.integers(0, 200).map(lambda notch: round(low + (high - low) * notch / 200, 6))


@st.composite
def exponents(draw):
    return f"((v - {draw(between(-80, 0))}) / {draw(st.sampled_from([-1, 1])) * draw(between(5, 30))})"


@st.composite
def rates(draw):
    x = draw(exponents())
    shape = draw(st.sampled_from([f"exp({x} / 4)", f"1 / (1 + exp({x}))", f"{x} / (1 - exp(-{x}))"]))
    return f"{draw(between(0.05, 2))} * {shape}"


@st.composite
def gates(draw, name):
    power, x, jump = draw(st.integers(1, 4)), draw(exponents()), draw(between(-80, -30))
    if draw(st.booleans()):
        return hh.Gate(name, power, alpha=draw(rates()), beta=draw(rates()))
    inf = draw(st.sampled_from([f"1 / (1 + exp({x}))", f"(1 + tanh({x})) / 2", f"ca / (ca + 0.001) / cosh({x})"]))
    tau = draw(st.sampled_from([0, 3, f"0.1 + 5 / cosh({x})", f"1 if v < {jump} else 2 + abs({x})"]))
    return hh.Gate(name, power, inf=inf, tau=tau)


@st.composite
def membranes(draw, most_channels):
    channels = [hh.channels.leak(draw(between(0.1, 1)), draw(between(-80, -50)))]
    for index in range(draw(st.integers(1, most_channels))):
        own = [draw(gates(name)) for name in "xy"[: draw(st.integers(1, 2))]]
        reversal = draw(st.sampled_from([-90, -30, 50, "nernst"]))
        ion = "ca" if reversal == "nernst" else None
        gbar = draw(between(0, 5))
        channels.append(hh.Channel(f"c{index}", gbar, reversal, own, ion=ion, q10=2, reference_temperature=15))
    pool = hh.Pool("ca", rest=1e-4, tau=draw(between(2, 50)), depth=draw(between(0.5, 5)), outside=2)
    return hh.Membrane(channels, draw(between(0.5, 2)), pool, draw(between(5, 25)), initial=draw(between(-80, -50)))


@st.composite
def schemes(draw):
    """A chain, so that all is connected, and some one-way shortcuts."""
    states = "abcdef"[: draw(st.integers(2, 6))]
    rate = rates() | between(0.1, 5) | st.sampled_from(["2000 * ca", "3000 * exp(v / 40)"])
    transitions = {pair: (draw(rate), draw(rate)) for pair in itertools.pairwise(states)}
    shortcuts = [(a, b) for a, b in itertools.permutations(states, 2) if abs(ord(a) - ord(b)) > 1]
    transitions |= {pair: draw(rate) for pair in shortcuts if draw(st.integers(0, 4)) == 4}
    return hh.Markov("s", transitions, {states[-1]: 1, states[0]: draw(between(0, 0.2))}, power=draw(st.integers(1, 2)))


@st.composite
def mechanisms(draw):
    """Two states that may read each other, the time and an ion, a current, and perhaps a flux or a ceiling."""

    def one_of(*choices):
        return draw(st.sampled_from(choices))

    return hh.Mechanism(
        "m",
        parameters={"g": draw(between(0, 2))},
        define={"a": draw(rates()), "b": draw(rates())},
        states={
            "x": one_of("a*(1 - x) - b*x", "a - b*x^2", "a*(1 - x) - b*x*y", "(y - x)/2", "a - x*(1 + 1000*ca)"),
            "y": one_of("x - y", "(1 + sin(t))/2 - y", "0.1*abs(ca_ion.current_density) - y", "b - y*(1 + y)"),
        },
        currents={one_of("nonspecific", "k", "ca"): one_of("g*x*(v + 80)", "-g*y*a", "g*x*y*atan(v/20)", "-g*x")},
        fluxes=one_of({}, {"ca": "1e-4*x - ca*y"}, {"k_ion.outside": "0.01*k_ion.current_density + x"}),
        sets=one_of({}, {"x": "min(x, 0.4)"}),
        initial={"x": draw(between(0, 1)), "y": one_of(0.5, "x/2")},
    )


@st.composite
def rich_membranes(draw):
    permeability = draw(between(0, 1)) * 1e-4
    return draw(membranes(1)).add(
        hh.Channel("scheme", draw(between(0, 3)), draw(st.sampled_from([-90, 50])), draw(schemes())),
        hh.Channel.ghk("ghk", permeability, draw(st.sampled_from(["ca", "k"])), draw(gates("x"))),
        draw(mechanisms()),
    )


@st.composite
def synapses(draw, places, name):
    times = draw(st.lists(between(0, 1), max_size=4))
    scales, receptor = [draw(between(0, 2)) for _ in times], RECEPTORS[draw(st.sampled_from(list(RECEPTORS)))]
    return hh.Synapse(times, draw(between(0, 0.005)), at=draw(places), receptor=receptor, scales=scales, name=name)


@st.composite
def trees(draw):
    count = draw(st.integers(1, 7))
    numbers = draw(st.permutations(range(count)))  # so that a child may come before its parent
    parents = [-1] * count
    for rank in range(1, count):
        parents[numbers[rank]] = numbers[draw(st.integers(0, rank - 1))]

    def each(strategy):
        return draw(st.lists(strategy, min_size=count, max_size=count))

    straight = hh.Morphology.from_branches(parents, each(between(5, 300)), each(st.tuples(*[between(0.5, 5)] * 2)))
    morphology = hh.Morphology(
        points=straight.points,
        offsets=straight.offsets,
        parents=parents,
        attachments=each(st.sampled_from([1, 0.5, 0]) | between(0, 1)),
        regions=each(st.sampled_from(["soma", "axon", "basal"])),
    )
    graded = hh.models.h_current().replace({"leak.gbar": "0.05 + distance / 2000"})
    regions = {"soma": hh.models.squid(), "axon": draw(membranes(1)), "basal": graded}
    return hh.Cell(morphology, regions, ra=draw(between(50, 300)), compartments=each(st.integers(1, 4)))
