import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erf

import hhcore as hh

PULSE = hh.Step(-0.001, start=1, stop=2)
SIZES = {"length": 1e4, "diameter": 2, "ra": 100}
DIFFUSIVITY = 5e4  # a / (2 ra cm), µm²/ms
PASSIVE = hh.Membrane([hh.channels.leak(0.1, -70)])


@pytest.fixture(params=["h_current_exercise", "h_current_true_rest"])
def problem(request, values):
    expected = values[request.param]
    return hh.linearize_fiber(hh.models.h_current().replace(expected.get("replace", {})), **SIZES), expected


def test_the_response_is_the_reference(problem):
    fiber, expected = problem
    for x, t, deviation in expected["fiber_U_at_x_um_and_t"]:
        assert fiber.response(PULSE, x=x, t=t)["v"] == pytest.approx(deviation, rel=1e-8)


def test_each_mode_has_two_eigenvalues_and_their_eigenfunctions(problem):
    fiber, expected = problem
    (b11, b12), (b21, b22) = expected["matrix"]
    modes = [0, 1, 7, 300]
    for n, found, vectors in zip(modes, fiber.eigenvalues(modes), fiber.eigenvectors(modes), strict=True):
        first = b11 - DIFFUSIVITY * (n * np.pi / 1e4) ** 2
        roots = np.roots([1, -first - b22, first * b22 - b12 * b21])
        assert np.sort_complex(found) == pytest.approx(np.sort_complex(roots), rel=1e-10)
        assert vectors[1] == pytest.approx(b21 * vectors[0] / (found - b22), rel=1e-7)
    assert fiber.eigenvalues(2) == pytest.approx(fiber.eigenvalues([0, 1]))
    assert fiber.eigenfunctions(3, [0, 5e3]) == pytest.approx(np.array([[1, 1], [1, 0], [1, -1]]), abs=1e-15)


def test_the_terms_add_up_to_the_response(problem):
    fiber, _ = problem
    where = {"x": [0, 500], "t": [3, 10, 20]}
    terms, whole = fiber.terms(PULSE, **where, modes=400), fiber.response(PULSE, **where)
    assert terms["v"].shape == (400, 2, 3)
    assert terms["v"].sum(axis=0) == pytest.approx(whole["v"], rel=1e-5)
    # Each mode has a slow eigenvalue, so the gate's terms fall only as 1/n², and their tail at x = 0 as 1/n.
    half, full = (terms["h.h"][:count, 0].sum(axis=0) for count in (200, 400))
    assert 2 * full - half == pytest.approx(whole["h.h"][0], rel=2e-4)


def test_the_injection_site_is_right_while_current_flows():
    """Before the far end is felt, a passive fiber charges as an error function."""
    t = np.array([1e-9, 1e-6, 1e-3, 0.1, 1, 10, 40])
    resistance = 1 / np.pi * np.sqrt(DIFFUSIVITY * 10)  # of one length constant, MΩ
    found = hh.linearize_fiber(PASSIVE, **SIZES).response(1.0, x=0, t=t)["v"]
    assert found == pytest.approx(resistance * erf(np.sqrt(t / 10)), rel=1e-8)


@given(st.floats(10, 5000), st.floats(0.2, 20), st.floats(0, 1))
def test_a_passive_fiber_settles_to_its_closed_form(length, diameter, fraction):
    constant = 500 * np.sqrt(diameter)
    steady = 4 / (np.pi * diameter**2) * constant / np.sinh(length / constant)
    expected = steady * np.cosh(length * np.array([1, 1 - fraction]) / constant)
    fiber, x = hh.linearize_fiber(PASSIVE, length, diameter), [0, fraction * length]
    assert fiber.response(1.0, x, 500).v == pytest.approx(expected, abs=1e-9 * expected[0])
    assert fiber.impedance(0, x) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["v", "k.n"])
def test_compartments_approach_the_fiber_at_second_order(name):
    squid, t, drive = hh.models.squid(), [1.5, 3, 8], hh.Sine(0.01, 100, start=1)
    exact = hh.linearize_fiber(squid, 1000, 2).response(drive, 500, t)[name]
    cables = (hh.linearize(hh.Cell.cable(squid, 1000, 2, compartments=n)) for n in (25, 75))
    coarse, fine = (cable.response(hh.CurrentClamp(drive, at=0.0), t, at=0.5)[name] - exact for cable in cables)
    assert np.abs(coarse).max() / np.abs(fine).max() == pytest.approx(9, rel=0.02)


def test_the_simulated_fiber_approaches_it_with_an_error_of_second_order():
    membrane, sizes = hh.models.h_current(), np.array([40.0, 20.0])
    cable = hh.Cell.cable(membrane, **SIZES, compartments=2000)
    result = hh.simulate(cable, hh.CurrentClamp(sizes * PULSE, at=0.0), duration=12, dt=0.01, at=0.02, every=1)
    linear = hh.linearize_fiber(membrane, **SIZES).response(sizes * PULSE, x=200, t=result.t)["v"]
    errors = np.abs(result.v - result.v[:, :1] - linear)[:, 4:].max(axis=1)
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.06)


def test_sizes_may_be_batches():
    membrane, where = hh.models.h_current(), {"x": [0, 100], "t": [3, 4, 5]}
    fibers = hh.linearize_fiber(membrane, length=[[500], [1e4]], diameter=[1, 2, 3], about=-62)
    alone = hh.linearize_fiber(membrane, **SIZES, about=-62)
    assert fibers.response(PULSE, **where).v[1, 1] == pytest.approx(alone.response(PULSE, **where).v)
    assert fibers.terms(PULSE, **where, modes=4).v.shape == (2, 3, 4, 2, 3)
    assert fibers.eigenvalues(4)[1, 1] == pytest.approx(alone.eigenvalues(4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: hh.linearize_fiber(m, 100, 1, about=-50).response(1, 0, 1), "unstable"),
        (lambda m: hh.linearize_fiber(m, 100, 1).response(1, 101, 1), "from 0 to the length"),
        (lambda m: hh.linearize_fiber(m, 100, 1).eigenvalues([0.5]), "whole numbers"),
        (lambda m: hh.linearize_fiber(m, -1, 1), "length must be positive"),
        (lambda m: hh.linearize_fiber(hh.Cell.cable(m, 100, 1), 100, 1), "pass its membrane"),
    ],
)
def test_what_cannot_be_answered_says_why(call, message):
    with pytest.raises(hh.ModelError, match=message):
        call(hh.models.squid())


def test_the_plot_shows_every_eigenvalue():
    ax = hh.linearize_fiber(hh.models.h_current(), **SIZES).plot(modes=7)
    assert len(ax.collections[0].get_offsets()) == 14


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fiber: fiber.eigenvalues([[1], [1, 2]]), "modes must be"),
        (lambda fiber: fiber.response(1, x=0, t=1e308), "t must be at most"),
        (lambda fiber: fiber.response(1e308, x=0, t=1), "overflows"),
        (lambda fiber: fiber.response(1, x=np.ones(10**6), t=np.ones(10**6)), "memory"),
        (lambda fiber: fiber.impedance(np.ones(10**6), x=np.ones(10**6)), "memory"),
        (lambda fiber: fiber.eigenfunctions(10**6, x=np.ones(10**6)), "memory"),
        (lambda _: hh.linearize_fiber(PASSIVE, 100, diameter=1e308), "diameter must be from"),
        (lambda _: hh.linearize_fiber(PASSIVE.replace({"leak.gbar": "0.1*diameter"}), 100, 1), "Cell.cable"),
    ],
)
def test_extreme_arguments_are_refused(call, message):
    with pytest.raises(hh.ModelError, match=message):
        call(hh.linearize_fiber(PASSIVE, **SIZES))


@pytest.mark.filterwarnings("error")
def test_nothing_has_happened_after_the_shortest_time():
    assert hh.linearize_fiber(PASSIVE, **SIZES).response(1, x=[0], t=5e-324).v == pytest.approx([0])
