"""The networks that are timed, stated once for every simulator. Units are hhcore's."""

from dataclasses import dataclass

import numpy as np

from benchmarks.equations import Channel, Membrane, RateGate
from benchmarks.geometry import Floats, Geometry, Integers


@dataclass(frozen=True)
class Circuit:
    name: str
    compartments: int  # of all cells together
    duration: float = 250.0
    count_tolerance: float = 0.05  # between the simulators' totals of spikes


# Brette et al. (2007), benchmark 3. It is chaotic, and exponential Euler lowers its rate.
COBAHH = Circuit("cobahh", 4000, count_tolerance=0.2)
COBAHH_STDP = Circuit("cobahh_stdp", 4000, count_tolerance=0.2)  # its excitatory synapses learn, by the additive rule
STDP_RULE = {"potentiation": 0.01, "depression": 0.0105, "max_weight": 0.012}  # both time constants are 20 ms
COBAHH_AREA, COBAHH_DELAY, COBAHH_EXCITATORY_FRACTION = 20_000.0, 0.1, 0.8
EXCITATION, INHIBITION = (0.006, 5.0, 0.0), (0.067, 10.0, -80.0)  # weight, decay and reversal
_M = RateGate("m", 3, "0.32*(v + 50) / (1 - exp(-(v + 50)/4))", "0.28*(v + 23) / (exp((v + 23)/5) - 1)")
_H = RateGate("h", 1, "0.128*exp(-(v + 46)/18)", "4 / (1 + exp(-(v + 23)/5))")
_N = RateGate("n", 4, "0.032*(v + 48) / (1 - exp(-(v + 48)/5))", "0.5*exp(-(v + 53)/40)")
TRAUB_MILES = Membrane(
    (Channel("na", 100, 50, (_M, _H)), Channel("k", 30, -90, (_N,)), Channel("leak", 0.05, -60)), -65, {"speed": 1.0}
)


def cobahh_draws(size: int = COBAHH.compartments) -> tuple[Integers, Integers, Floats, Floats, Floats]:
    """The pairs, and V and the two conductances at the start. A cell has 80 inputs on average, at any `size`."""
    generator = np.random.default_rng(1)
    pre, post = np.divmod(np.sort(generator.integers(size * size, size=80 * size)), size)
    v, excitation, inhibition = (generator.normal(m, sd, size) for m, sd in ((-65, 5), (0.04, 0.015), (0.2, 0.12)))
    return pre, post, v, excitation.clip(0), inhibition.clip(0)


# Wang and Buzsáki (1996): 100 cells of 10,000 µm², each inhibiting all by 0.0001 µS. Forward Euler slows them.
WANG_BUZSAKI = Circuit("wang_buzsaki", 100, duration=2500, count_tolerance=0.2)
RELEASE = "12 / (1 + exp(-v_pre/2))"  # 1/ms; the synapse closes at 0.1/ms


def wang_buzsaki_draws() -> tuple[Floats, Floats]:
    """V at the start, and the drive in µA/cm²."""
    generator = np.random.default_rng(1)
    return generator.uniform(-70, -50, 100), generator.normal(1, 0.03, 100)


# 64 cells, each a squid soma with 120 passive compartments and 1,000 synapses. One of those passes a spike on.
RING = Circuit("ring", 64 * 121)
RING_CELLS, RING_DELAY, RING_DECAY, RING_STRONG = 64, 5.0, 2.0, 0.05
RING_SHAPE = Geometry(
    parents=np.append(-1, (np.arange(15) + 1) // 2),
    lengths=np.append(30.0, np.full(15, 80.0)),
    diameters=np.append(30.0, np.repeat([2, 1.5, 1, 0.5], [1, 2, 4, 8])),
    max_length=10.5,
)
RING_SITES = [(1 + site // 8, (site % 8 + 0.5) / 8) for site in range(120)]


def ring_connections() -> tuple[Integers, Integers, Integers, Floats]:
    """The source, target, site and weight of each."""
    post, synapse = np.indices((RING_CELLS, 1000)).reshape(2, -1)
    return (post - 1 - synapse % 63) % RING_CELLS, post, synapse % 120, np.where(synapse, 1e-5, RING_STRONG)


CIRCUITS = {circuit.name: circuit for circuit in (COBAHH, COBAHH_STDP, RING, WANG_BUZSAKI)}
