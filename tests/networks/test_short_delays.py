"""Delays below dt, whose events are due before their spike is found."""

import concurrent.futures

import numpy as np
import pytest
from network_cases import AMPA, GABA, LEAKY, PASSIVE, SATURATING, SQUID, assert_identical
from scipy.integrate import solve_ivp

import hhcore as hh

PULSE_SOURCE = """
NEURON { POINT_PROCESS pulse NONSPECIFIC_CURRENT i }
ASSIGNED { v (mV) i (nA) c }
STATE { r }
INITIAL { r = 0  c = 0 }
BREAKPOINT { SOLVE states METHOD cnexp  i = 0.01*r*v }
DERIVATIVE states { r' = 2*c*(1 - r) - 0.3*r }
NET_RECEIVE(weight) { if (flag == 0) { c = weight  net_send(0.4, 1) } else { c = 0 } }
"""
RECEPTORS = {
    "exponential": AMPA,
    "fast": hh.Receptor(0.01),
    "rising": GABA,
    "blocked and plastic": hh.Receptor(9, 1, block="1/(1 + exp(-v/16))", plasticity=hh.Plasticity(0.3, 20, 8)),
    "by connection": hh.Receptor([1.0, 2, 3, 4], plasticity=hh.Plasticity([0.2, 0.4, 0.6, 0.8], 9)),
    "saturating": SATURATING,
    "shared": hh.Mechanism(
        "shared",
        point=True,
        states={"g": "-g*(1 + v/200)"},
        initial={"g": 0},
        on_event={"g": "g + weight"},
        currents={"nonspecific": "g*v"},
    ),
    "calcium": hh.Mechanism(
        "calcium", point=True, states={"g": "-g*g - g"}, on_event={"g": "g + weight"}, currents={"ca": "g*(v - 50)"}
    ),
    "self-event": None,
}
# 0.1 nA on 0.01 nF and 0.001 µS: the senders cross -50 mV after 10 ln(1/0.85) ms, and again in the second pulse.
RISE_TIME = -10 * np.log(0.85)


@pytest.fixture(params=RECEPTORS)
def receptor(request, tmp_path):
    if request.param != "self-event":
        return RECEPTORS[request.param]
    (tmp_path / "pulse.mod").write_text(PULSE_SOURCE)
    return hh.read_nmodl(tmp_path / "pulse.mod")


def make_senders(count):
    amplitudes = np.linspace(0.1, 0.1005, count)
    waveform = hh.Step(amplitudes, 0, 2) + hh.Step(-0.1, 2, 3) + hh.Step(amplitudes, 3, 5)
    return hh.Population(LEAKY, count, hh.CurrentClamp(waveform), threshold=-50)


def make_network(receptor, target_count=2, compartments=1, delay=(0, 0.004, 0.0, 0.03)):
    pool = hh.Pool("ca", tau=5, rest=1e-4, gain=1e-4)
    membrane = hh.Membrane(PASSIVE.channels, pools=[pool]) if "ca" in getattr(receptor, "currents", ()) else PASSIVE
    model = hh.Cell.cable(membrane, length=100, diameter=3, compartments=compartments)
    pairs = [0, 1, 1, 0], [target_count - 1, target_count - 1, 0, 0]
    projection = hh.Projection("pre", "post", receptor, pairs=pairs, weight=0.01, delay=delay, at=[0.1, 0.1, 0.9, 0.5])
    return hh.Network({"pre": make_senders(2), "post": hh.Population(model, target_count, initial=-65)}, projection)


def test_a_saturating_receptor_without_delay_converges_at_second_order():
    """Its jump depends on its state at the time of the event. The mean is over where the spike falls in a step."""
    projection = hh.Projection("pre", "post", SATURATING, pairs=(np.arange(40), np.arange(40)), weight=0.5, delay=0)
    amplitudes = np.linspace(0.1, 0.12, 40)
    waveform = hh.Step(amplitudes, 0, 2) + hh.Step(-0.1, 2, 3) + hh.Step(amplitudes, 3, 5)
    groups = {"pre": hh.Population(LEAKY, 40, hh.CurrentClamp(waveform), threshold=-50)}
    network = hh.Network(groups | {"post": hh.Population(LEAKY, 40, initial=-65)}, projection)

    def solve_final_potential(spike_times):
        state = [-65, 0.02]
        for start, stop in zip([0, *spike_times], [*spike_times, 6], strict=True):
            state = solve_ivp(
                lambda _, y: [-(y[0] + 65) / 10 - y[1] * y[0], (0.02 - y[1]) / 3], (start, stop), state, rtol=1e-11
            ).y[:, -1]
            state[1] += 0.5 * (1 - state[1])
        return state[0]

    errors = []
    for dt in (0.05, 0.0125):
        result = hh.simulate(network, duration=6, dt=dt)
        assert np.all(result["pre"].spike_counts == 2)
        expected = list(map(solve_final_potential, result["pre"].spikes))
        errors.append(np.abs(result["post"].v[:, -1] - expected).mean())
    assert errors[0] < 0.005
    assert errors[0] > 10 * errors[1]


def test_an_exponential_conductance_without_delay_follows_an_ode_solver():
    network = hh.Network(
        {"pre": make_senders(1), "post": hh.Population(LEAKY, 1)},
        hh.Projection("pre", "post", AMPA, weight=0.001, delay=0),
    )
    solution = solve_ivp(
        lambda t, v: (-(v + 65) - np.exp((RISE_TIME - t) / 2) * v) / 10, (RISE_TIME, 2), [-65], rtol=1e-11
    )
    assert hh.simulate(network, duration=2)["post"].v[0, -1] + 65 == pytest.approx(solution.y[0, -1] + 65, rel=2e-4)


def test_overdue_events_act_as_those_of_a_source_at_the_same_times(receptor):
    network = make_network(receptor)
    found = hh.simulate(network, duration=7)
    groups = {"pre": hh.SpikeSource(list(found["pre"].spikes)), "post": network.populations["post"]}
    expected = hh.simulate(hh.Network(groups, network.connections), duration=7)
    assert found["pre"].spike_counts.tolist() == [2, 2]
    # The charge of up to one step arrives a step late. That is all of it if the receptor is faster than the step.
    tolerance = 0.025 / 10 if receptor is RECEPTORS["fast"] else 5e-4
    for name, values in expected["post"].state._values.items():
        change = values - hh.Simulation(network).state()["post"][name]
        assert np.all(np.abs(found["post"].state[name] - values) <= tolerance * np.abs(change))


@pytest.mark.parametrize(("target_count", "compartments"), [(2, 3), (70, 1)])
def test_the_reference_agrees_on_overdue_events(receptor, target_count, compartments):
    network = make_network(receptor, target_count, compartments)
    found = hh.simulate(network, duration=5, dt=0.05, cells={"post": [0, target_count - 1]})
    expected = hh.reference.simulate(make_network(receptor, 2, compartments), duration=5, dt=0.05)
    assert np.ptp(expected["post"].v) > 0.1
    assert np.abs(found["post"].v - expected["post"].v).max() < 1e-5


@pytest.mark.parametrize("delay", [0, (0, 0.004, 0.0, 0.03)])
def test_a_state_at_any_step_keeps_its_overdue_events(receptor, delay):
    network = make_network(receptor, delay=delay)
    expected, simulation = hh.simulate(network, duration=5, dt=0.05), hh.Simulation(network, dt=0.05)
    other = hh.Simulation(network, dt=0.05)
    for _ in range(100):
        simulation.step()
        other.restore(simulation.state())
        simulation, other = other, simulation
    assert simulation.state() == expected.state


@pytest.mark.parametrize("weight", [0.1, np.linspace(0.1, 0.2, 9)[:, None]], ids=["single", "batch"])
def test_threads_and_executors_change_no_bit_of_overdue_events(weight):
    cells = hh.Population(SQUID, 150, hh.CurrentClamp(np.linspace(0.05, 0.3, 150)), initial=-65)
    network = hh.Network({"c": cells}, hh.Projection("c", "c", SATURATING, indegree=3, weight=weight, delay=0))
    expected = hh.simulate(network, duration=4, threads=1)
    assert expected["c"].spike_counts.min() > 0
    assert_identical(expected, hh.simulate(network, duration=4, threads=3))
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        assert_identical(expected, hh.simulate(network, duration=4, executor=executor))
