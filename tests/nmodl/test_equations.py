"""States, schemes and ions follow the equations that NEURON's steps converge to."""

import math

import numpy as np
import pytest
from mod_samples import BUFFER, SQUID, clamped, density
from scipy.integrate import solve_ivp
from scipy.linalg import expm, null_space

import hhcore as hh
from hhcore._equations.blocks import Relaxation, Scheme
from hhcore._equations.specialization import get_system

GATE = "STATE { m } ASSIGNED { inf tau share } PROCEDURE rates() { inf = 1/(1 + exp(-v/20))  tau = 2 - v/100 }"
INF, TAU = 1 / (1 + math.e), 2.2  # at -20 mV
THERMAL = 8.314462618 * 279.45 / 96.48533212  # mV


def kinds(mechanism):
    return [type(block) for block in get_system(hh.Membrane(mechanism)).kinetics]


@pytest.mark.parametrize(
    ("solve", "block"),
    [
        *(
            (f"s METHOD {x}", "DERIVATIVE s { rates() m' = (inf - m)/tau }")
            for x in ("cnexp", "euler", "derivimplicit")
        ),
        ("s", "PROCEDURE s() { rates()  m = m + (1 - exp(-dt/tau))*(inf - m) }"),
        ("s", "PROCEDURE s() { rates()  m = inf + (m - inf)*exp(-dt/tau) }"),
        ("s", "PROCEDURE s() { rates()  m = m + dt*(inf - m)/tau }"),
        ("s", "PROCEDURE s() { rates()  m = (m + dt*inf/tau)/(1 + dt/tau) }"),
        ("s", "PROCEDURE s() { rates()  m = m + tanh(dt/tau)*(inf - m) }"),
        ("s", "PROCEDURE s() { m = m + share*(inf - m)  rates()  share = 1 - exp(-dt/tau) }"),
        ("s METHOD sparse", "KINETIC s { rates()  ~ m << (inf/tau)  ~ m -> (1/tau) }"),
    ],
)
def test_every_way_to_write_a_gate_is_one_relaxation(read, solve, block):
    mechanism = read(density(GATE, f"SOLVE {solve}  i = m", block))
    t, m = clamped(mechanism, "x.m")
    np.testing.assert_allclose(m, INF * -np.expm1(-t / TAU), atol=1e-9)
    assert kinds(mechanism) == [Relaxation]


def test_breakpoint_runs_twice_a_step_if_it_writes_a_current(read):
    update = "rates()  m = m + dt*(inf - m)/tau"
    for text, speed in [
        (density(GATE, f"{update} i = m"), 2),
        (f"NEURON {{SUFFIX x}} {GATE} BREAKPOINT {{{update}}}", 1),
    ]:
        t, m = clamped(read(text), "x.m")
        np.testing.assert_allclose(m, INF * -np.expm1(-speed * t / TAU), atol=1e-9)


def test_a_shifted_v_reaches_neither_the_membrane_nor_the_other_block(read):
    mechanism = read(density(GATE, "SOLVE s METHOD cnexp  v = v + 7  i = v", "DERIVATIVE s { v = v + 2  m' = v }"))
    assert clamped(mechanism)[1][-1] == pytest.approx(-13_000)
    assert clamped(mechanism, "x.m")[1][-1] == pytest.approx(-18 * 4)


def test_a_shift_that_is_undone_is_harmless_in_a_block_that_is_iterated(read):
    block = "DERIVATIVE s { v = v + 2  m' = v  v = v - 2 }"
    assert clamped(read(density(GATE, "SOLVE s METHOD derivimplicit", block)), "x.m")[1][-1] == pytest.approx(-18 * 4)


def test_a_state_may_be_algebraic_and_branches_that_cover_every_case_hold_nothing(read):
    block = (
        "PROCEDURE s() { if (v < -50) { tau = 1 }  if (v > -50 && v < 0) { tau = 2 }  if (v > 0) { tau = 3 } m = tau }"
    )
    mechanism = read(density(GATE, "SOLVE s  i = m", block))
    assert not mechanism.states
    np.testing.assert_allclose(clamped(mechanism, "x.m", v=[-70, -20, 10])[1][:, -1], [1, 2, 3])


def test_a_branch_that_leaves_a_gap_holds_its_last_value(read):
    t, seen = clamped(read(density("", "if (t > 1 && t < 2) { i = t }")), "x.i")
    np.testing.assert_allclose(seen[t > 1.05], np.minimum(t, 2)[t > 1.05], atol=0.003)


@pytest.mark.parametrize(
    ("body", "block"),
    [
        ("SOLVE s METHOD cnexp  if (m < 0.5) { m = 0.5 }", "DERIVATIVE s { m' = t - 2 }"),
        ("SOLVE s METHOD derivimplicit", "DERIVATIVE s { if (m <= 0.5) { m = 0.5 }  m' = t - 2 }"),
        ("SOLVE s", "PROCEDURE s() { m = m + dt*(t - 2)  if (m <= 0.5) { m = 0.5 } }"),
    ],
)
def test_a_clamp_holds_after_each_step_and_lets_go(read, body, block):
    t, m = clamped(read(density("STATE { m } PARAMETER { m0 = 1 }", f"{body} i = m", block)), "x.m")
    expected = np.where(t < 2, np.maximum(1 - 2 * t + t**2 / 2, 0.5), 0.5 + (t - 2) ** 2 / 2)
    np.testing.assert_allclose(m, expected, atol=1e-5)


@pytest.mark.parametrize("simulate", [hh.simulate, hh.reference.simulate])
def test_initial_runs_as_written_from_a_potential_and_not_from_rest(read, simulate):
    membrane = hh.Membrane(read(SQUID.replace("m = inf[0]", "m = 0.5 + v/1000")))
    first = simulate(membrane, duration=0.1, initial=-70, record=["squid.m"])["squid.m"][0]
    assert first == pytest.approx(0.43)
    assert np.ptp(simulate(membrane, duration=2).v) < 1e-6


def test_what_initial_takes_from_v_is_held(read):
    mechanism = read(density("ASSIGNED { e }", "i = v - e", "INITIAL { e = v + 1 }"))
    assert clamped(mechanism)[1][-1] == pytest.approx(59_000)


def test_an_update_with_a_misplaced_q10_runs_only_where_that_is_one(read):
    block = "PROCEDURE s() { rates()  m = m + (1 - 3^((celsius - 6.3)/10)*exp(-dt/tau))*(inf - m) }"
    mechanism = read(density(GATE, "SOLVE s  i = m", block))
    assert clamped(mechanism, "x.m")[1][-1] == pytest.approx(INF * -math.expm1(-4 / TAU))
    with pytest.raises(hh.ModelError, match=r"x runs only at 6\.3 °C"):
        hh.Membrane(mechanism, temperature=20)


def rate_matrix(v):
    a = math.exp(v / 40)
    return np.array([[-a, 0.5, 0], [a, -2.5, 0.1], [0, 2, -0.1]])


def steady(v):
    return (x := null_space(rate_matrix(v))[:, 0]) / x.sum()


SCHEME = "KINETIC s { ~ c <-> o (exp(v/40), 0.5)  ~ o <-> d (2, 0.1)  CONSERVE c + o + d = 1 }"
BALANCE = "LINEAR start { ~ c*exp(v/40) = 0.5*o  ~ 2*o - 0.1*d = 0  ~ c + o + d = 1 }"


@pytest.mark.parametrize(
    ("initial", "start"),
    [
        ("SOLVE s STEADYSTATE sparse", steady(-80)),
        ("v = 0  SOLVE s STEADYSTATE sparse", steady(0)),
        ("SOLVE start", steady(-80)),
        ("c = 1", [1, 0, 0]),
        ("c = 0.3", [0.3, 0, 0.7]),  # the last state of a CONSERVE makes up the sum
    ],
)
def test_a_kinetic_scheme(read, initial, start):
    mechanism = read(
        density("STATE { c o d }", "SOLVE s METHOD sparse i = o", f"INITIAL {{ {initial} }} {SCHEME} {BALANCE}")
    )
    t, o = clamped(mechanism, "x.o")
    np.testing.assert_allclose(o, [(expm(rate_matrix(-20) * time) @ start)[1] for time in t], atol=1e-6)
    assert kinds(mechanism) == [Scheme]


def test_a_conserve_that_the_reactions_break_replaces_its_last_state(read):
    block = "KINETIC s { ~ a <-> b (1, 3)  ~ a -> (2)  CONSERVE a + b = 1 }"
    t, a = clamped(read(density("STATE { a b }", "SOLVE s METHOD sparse i = b", block)), "x.a")
    np.testing.assert_allclose(a, 0.5 * -np.expm1(-6 * t), atol=1e-9)


def test_a_nonlinear_steady_state_and_the_flux_of_a_reaction(read):
    block = "KINETIC s { ~ 2 a <-> b (3, 1)  forward = f_flux  CONSERVE a + 2 b = 1 }"
    text = density("STATE { a b } ASSIGNED { forward }", "SOLVE s METHOD sparse i = forward", block)
    flux = clamped(read(text + "INITIAL { a = 1  SOLVE s STEADYSTATE sparse }"))[1]
    np.testing.assert_allclose(flux, 1000 / 3, rtol=1e-6)  # a + 6 a² = 1


def test_shells_with_a_buffer_agree_with_scipy(read):
    share, volume = np.array([3, 2, 1]) / 6, np.pi * 25 * np.array([3, 2, 1]) / 6

    def rates(_, y):
        ca, free, bound = y.reshape(3, 3)
        binding = (50 * ca * free - 0.1 * bound) * share
        inflow = np.diff([-0.014 * np.pi * 10 / (2 * 9.648533212), *(0.3 * np.diff(ca)), 0])
        return np.concatenate([inflow - binding, -binding, binding]) / np.tile(volume, 3)

    driver = hh.Channel("driver", gbar=0.1, reversal=120, ion="ca")
    t, found = clamped(read(BUFFER), "ca_ion.inside", others=[driver])
    expected = solve_ivp(rates, (0, 4), np.repeat([5e-5, 0.02, 0], 3), t_eval=t, rtol=1e-10, atol=1e-14).y[0]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def ion_user(use, body="", blocks=""):
    return f"NEURON {{ SUFFIX x {use} }} BREAKPOINT {{ {body} }} {blocks}"


@pytest.mark.parametrize("simulate", [hh.simulate, hh.reference.simulate])
@pytest.mark.parametrize(
    ("use", "ions", "expected"),
    [
        ("USEION k READ ek WRITE ik", [], -77),
        ("USEION k READ ek WRITE ik, ek", [], -77),
        ("USEION k READ ek, ko WRITE ik", [], THERMAL * math.log(2.5 / 54.4)),
        ("USEION k READ ek, ko WRITE ik", [hh.Ion("k", reversal=-90)], -90),
        ("USEION q READ eq WRITE iq VALENCE -2", [], 0),
        ("USEION q READ eq, qi WRITE iq VALENCE -2", [hh.Ion("q", inside=5)], THERMAL / -2 * math.log(1 / 5)),
    ],
)
def test_a_reversal_follows_nernst_once_a_concentration_is_read(read, simulate, use, ions, expected):
    ion = use.split()[1]
    membrane = hh.Membrane(read(ion_user(use, f"i{ion} = 0.001*(v - e{ion})")), ions=ions)
    assert simulate(membrane, duration=0.1).v[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("simulate", [hh.simulate, hh.reference.simulate])
@pytest.mark.parametrize(("written", "seen"), [("", 5e-5), ("cai = 2e-3", 2e-3)])
def test_others_start_from_what_a_writers_initial_leaves_in_the_ion(read, simulate, written, seen):
    blocks = f"STATE {{ c }} INITIAL {{ c = 1e-3 {written} }} DERIVATIVE s {{ c' = -c  cai = c }}"
    writer = read(ion_user("USEION ca WRITE cai", "SOLVE s METHOD cnexp", blocks), name="writer")
    blocks = "STATE { m } INITIAL { m = cai } DERIVATIVE s { m' = cai - m }"
    reader = read(ion_user("USEION ca READ cai", "SOLVE s METHOD cnexp", blocks))
    result = simulate(hh.Membrane([reader, writer]), duration=0.1, initial=-70, record=["x.m", "ca_ion.inside"])
    assert (result["x.m"][0], result["ca_ion.inside"][0]) == pytest.approx((seen, 1e-3))


def test_a_written_reversal_is_the_ions_and_every_current_counts(read):
    writer = read(ion_user("USEION q WRITE eq VALENCE 1", "eq = 2*v"), name="writer")
    reader = read(
        ion_user("USEION q READ eq WRITE iq NONSPECIFIC_CURRENT i ELECTRODE_CURRENT j", "iq = eq i = iq j = 1")
    )
    assert clamped(reader, others=[writer])[1][-1] == pytest.approx(-81_000)


@pytest.mark.parametrize("simulate", [hh.simulate, hh.reference.simulate])
def test_diam_is_the_mean_over_a_compartment(read, simulate):
    mechanism = read(density("ASSIGNED { diam area }", "i = 1e-6*(diam + area)"))
    shape = hh.Morphology(points=[[0, 0, 0, 2], [10, 0, 0, 2], [20, 0, 0, 6]], offsets=[0, 3], parents=[-1])
    result = simulate(hh.Cell(shape, hh.Membrane(mechanism), compartments=1), duration=0.1, initial=0, record=["x.i"])
    assert result["x.i"][0] == pytest.approx(1e-6 * (3 + shape.area))
    with pytest.raises(hh.ModelError, match=r"x\.(diam|area)"):
        simulate(hh.Membrane(mechanism), duration=0.1, initial=0)
