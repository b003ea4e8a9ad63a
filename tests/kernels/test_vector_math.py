"""The kernels' elementary functions, reached through a formula of a batched parameter and V."""

import numpy as np
import pytest
from scipy.special import exprel

import hhcore as hh

pytestmark = pytest.mark.filterwarnings("ignore:.*a gate belongs between")  # gates here only carry a formula

WIDE_RANGE = np.concatenate([np.linspace(-700, 700, 2001), np.logspace(-300, 0, 301), -np.logspace(-300, 0, 301), [0]])
POSITIVE = np.concatenate([np.logspace(-320, 305, 2000), np.linspace(0.5, 2, 1001)])


def evaluate_in_kernel(text, x):
    gate = hh.Gate("y", inf=text.replace("@", "(x*v)"), instantaneous=True)
    membrane = hh.Membrane([hh.Channel("c", 0, 0, [gate], parameters={"x": x})])
    simulation = hh.Simulation(membrane, initial={"v": 1, "c.y": 0})
    try:
        return simulation.run(0.025, record="c.y")["c.y"][:, -1]
    except hh.SimulationError as error:
        return error.result["c.y"][:, -1]


@pytest.mark.parametrize(
    ("text", "function", "x"),
    [
        ("exp(@)", np.exp, WIDE_RANGE),
        ("exprel(@)", exprel, WIDE_RANGE),
        ("sinh(@)", np.sinh, WIDE_RANGE),
        ("cosh(@)", np.cosh, WIDE_RANGE),
        ("tanh(@)", np.tanh, WIDE_RANGE),
        ("log(@)", np.log, POSITIVE),
        ("sqrt(@)", np.sqrt, POSITIVE),
    ],
)
def test_functions_are_accurate_to_a_few_ulps(text, function, x):
    np.testing.assert_allclose(evaluate_in_kernel(text, x), function(x), rtol=1.5e-15)


def test_powers():
    x = np.linspace(-5, 5, 41)
    np.testing.assert_allclose(evaluate_in_kernel("abs(@)**(1/3)", x), np.cbrt(np.abs(x)), rtol=1e-14)
    np.testing.assert_allclose(evaluate_in_kernel("@**21", x), x**21, rtol=1e-13)


def test_overflow_and_underflow_give_limiting_values():
    x = np.array([-1e300, -800, 800, 1e300])
    np.testing.assert_array_equal(evaluate_in_kernel("1/(1+exp(@))", x), [1, 1, 0, 0])
    np.testing.assert_allclose(evaluate_in_kernel("1/exprel(@)", x), [1e300, 800, 0, 0])


def test_exprel_is_independent_of_the_other_lanes():
    small = np.linspace(-0.4, 0.4, 64)
    interleaved = np.column_stack([small, np.full(64, 5.0)]).ravel()
    assert evaluate_in_kernel("exprel(@)", small).tolist() == evaluate_in_kernel("exprel(@)", interleaved)[::2].tolist()
