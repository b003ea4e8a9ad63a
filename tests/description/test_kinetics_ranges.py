"""Gates and rates outside their range are refused, in every member of a batch and in every compartment."""

import numpy as np
import pytest

import hhcore as hh

LEAK = hh.Channel("leak", 0.1, -65)
USES = [
    hh.rest,
    hh.linearize,
    lambda model: hh.simulate(model, duration=1),
    lambda model: hh.simulate(model, duration=1, initial=-65),
]


def build_membrane(gate, gbar=0.01, **parameters):
    return hh.Membrane([LEAK, hh.Channel("x", gbar, -80, gate, parameters=parameters)])


def build_cable(gate, **parameters):
    return hh.Cell.cable(build_membrane(gate, **parameters), length=300, diameter=1, compartments=3)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    "fields",
    [
        {"inf": "(v + 50)/100", "instantaneous": True},
        {"inf": "(v + 50)/100", "tau": 2},
        {"inf": "1/(1 + exp(-(v + 20)/5)) - 0.001", "instantaneous": True},  # negative only slightly, but at rest
        {"inf": "leak.conductance - 0.5", "instantaneous": True},  # known only in a run
        {"alpha": "(v + 55)/500", "beta": 1},
    ],
    ids=str,
)
def test_a_gate_that_is_negative_at_rest_is_refused(fields, use):
    with pytest.raises(hh.ModelError, match=r"x\.m.*negative.*max\(0"):
        use(build_membrane(hh.Gate("m", **fields)))


def test_a_negative_gate_can_be_inspected_bounded_or_switched_off():
    membrane = build_membrane(hh.Gate("m", inf="(v + 50)/100", instantaneous=True))
    assert membrane["x"]["m"].inf_at(-65) == pytest.approx(-0.15)
    for changes in ({"x.m.inf": "max(0, (v + 50)/100)"}, {"x.gbar": 0}):
        assert hh.rest(membrane.replace(changes))["v"] == pytest.approx(-65)


@pytest.mark.parametrize("options", [{}, {"dt": 0.025}, {"dt": 0.025, "record": ()}], ids=str)
@pytest.mark.parametrize(
    ("fields", "density"),
    [
        ({"inf": "(v + 80)/130", "tau": 2}, -4),
        ({"inf": "(v + 80)/130", "instantaneous": True}, -4),
        ({"alpha": 1, "beta": "-v/200"}, 12),
    ],
    ids=str,
)
def test_a_run_is_refused_only_if_it_takes_a_gate_out_of_range(fields, density, options):
    membrane = build_membrane(hh.Gate("m", **fields))
    pulse = hh.CurrentDensity(hh.Step([0, density], start=1, stop=40))
    with pytest.raises(hh.ModelError, match=r"x\.m.*negative.*at t = .*index 1"):
        hh.simulate(membrane, pulse, duration=150, **options)
    state = hh.simulate(membrane, hh.CurrentDensity(density / 10), duration=150, **options).state
    assert state["x.m"] == pytest.approx(membrane["x"]["m"].inf_at(state["v"]), rel=1e-3)


@pytest.mark.parametrize("fields", [{"tau": 2}, {"instantaneous": True}], ids=str)
def test_an_analysis_at_a_potential_where_a_gate_is_negative_is_refused(fields):
    membrane = build_membrane(hh.Gate("m", inf="(v + 80)/130", **fields))
    with pytest.raises(hh.ModelError, match=r"negative.*at -90 mV"):
        hh.linearize(membrane, about=[-65, -90])
    for hold, step in ((-90, 0), (-65, [0, -90])):
        with pytest.raises(hh.ModelError, match=r"negative.*at -90 mV"):
            hh.clamp_response(membrane, hold, step, t=[1])


def test_a_gate_is_checked_in_compartments_that_are_not_recorded_and_in_single_steps():
    cable = hh.Cell.cable(build_membrane(hh.Gate("m", inf="(v + 80)/130", tau=0.1)), length=3000, diameter=1)
    simulation = hh.Simulation(cable, hh.CurrentClamp(-0.1, at=1.0))
    with pytest.raises(hh.ModelError, match=r"x\.m is negative"):
        simulation.run(20, at=0.0)
    assert simulation.t == 0
    with pytest.raises(hh.ModelError, match=r"x\.m is negative"):
        for _ in range(800):
            simulation.step()


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("factor", [hh.PerCompartment([1, -1, 1]), "1 - distance/200"], ids=str)
@pytest.mark.parametrize(
    ("gate", "message"),
    [
        (hh.Gate("m", inf=0.5, tau="factor"), "tau is negative"),
        (hh.Gate("m", inf="factor/(1 + exp(-v/30))", tau=1), "negative"),
        (hh.Markov("s", {("c", "o"): ("factor*exp(v/50)", 1)}, "o"), r"rate x\.s\.c->o is negative"),
    ],
    ids=range(3),
)
def test_kinetics_that_are_negative_in_one_compartment_are_refused(gate, message, factor, use):
    with pytest.raises(hh.ModelError, match=message):
        use(build_cable(gate, factor=factor))


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    "factor", [hh.PerCompartment([1, 0, 1]), "max(0, 1 - distance/200)", "1 if distance > 100 else 0"], ids=str
)
@pytest.mark.parametrize(("backward", "message"), [("factor", "no single steady state"), (1, "unreachable")])
def test_a_scheme_that_is_disconnected_in_one_compartment_is_refused(backward, message, factor, use):
    scheme = hh.Markov("s", {("c", "o"): ("factor*exp(v/50)", backward), ("o", "i"): (1, 2)}, "o")
    with pytest.raises(hh.ModelError, match=message):
        use(build_cable(scheme, factor=factor))


def test_a_rate_may_be_zero_in_one_compartment_if_the_scheme_stays_connected():
    forward = np.array([1.0, 0.0, 3.0])
    scheme = hh.Markov("s", {("c", "o"): ("scale", 1), ("o", "i"): (hh.PerCompartment(forward), 2)}, "o")
    scale = np.array([[1.0], [2.0]])
    state = hh.rest(build_cable(scheme, scale=scale[:, 0]))
    np.testing.assert_allclose(state["x.s.o"], 1 / (1 / scale + 1 + forward / 2))


def test_initial_arrays_that_match_the_compartment_count_are_refused_as_ambiguous():
    cable = hh.Cell.cable(hh.models.squid(), length=300, diameter=1, compartments=3)
    initial = {"v": np.array([-70.0, -60, -50]), "na.m": np.zeros(3)}
    with pytest.raises(hh.ModelError, match=r"PerCompartment.*\(3, 1\)"):
        hh.Simulation(cable, initial=initial)
    batch = hh.Simulation(cable, initial={name: values[:, None] for name, values in initial.items()})
    np.testing.assert_array_equal(batch.v[:, 0, 2], initial["v"])


@pytest.mark.parametrize("coupling", [[1, 0], hh.PerCompartment([1, 0, 1]), "max(0, 1 - distance/200)"], ids=str)
def test_a_disconnected_scheme_in_a_mechanism_needs_starting_values(coupling):
    states = {"a": "k*(b - a)", "b": "k*(a - b) + c - 2*b", "c": "2*b - c"}
    membrane = hh.Membrane([LEAK, hh.Mechanism("x", parameters={"k": coupling}, states=states)])
    cable = hh.Cell.cable(membrane, length=300, diameter=1, compartments=3)
    for use in USES:
        with pytest.raises(hh.ModelError, match=r"x\.a, x\.b, x\.c have no single steady state"):
            use(cable)
    state = hh.simulate(cable, duration=50, initial={"v": -65, "x.a": 1, "x.b": 0, "x.c": 2}).state
    assert (state["x.a"].min(), state["x.a"].max()) == pytest.approx((0.75, 1), rel=1e-3)
