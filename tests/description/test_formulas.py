import re
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hhcore as hh
from hhcore.formula.calculus import derivative, linear_parts
from hhcore.formula.expression import evaluate
from hhcore.formula.parser import MAX_DEPTH, MAX_LENGTH, parse

pytestmark = pytest.mark.filterwarnings("ignore:.*a gate belongs between")  # gates here only carry a formula

OFFSETS = np.array([0, 1e-12, -1e-12, 1e-9, -1e-6, 1e-4, -1e-3, 0.003, 0.04, -0.06, 0.1, -0.3, 2])

# Each is 0/0, or the like, at -40 mV.
SINGULAR = [
    "0.1*(v+40)/(1-exp(-(v+40)/10))",
    "(0.1*v+4)/(1-exp(-0.1*v-4))",
    "-0.1*(v+40)/(exp(-(v+40)/10)-1)",
    "0.1*(v+40)*(1-exp(-(v+40)/10))**-1",
    "(v+40)*(1/(1-exp(-(v+40)/10)))/10",
    "(v+40)/(exp((v+40)/7)-exp(-(v+40)/13))",
    "(v+40)/(exp(4)-exp(-v/10))",
    "(1-exp(-(v+40)/10))/(v+40)",
    "((v+40)/(1-exp(-(v+40)/4)))**2",
    "(v+40)/(1-exp(-(v+40)/0.05))",
    "abs(v+40)/(1-exp(-abs(v+40)/3))",
    "(v+40)/sinh((v+40)/10)",
    "(v+40)/sinh((v+40)/0.3)",
    "tanh((v+40)/5)/(v+40)",
    "(cosh((v+40)/10)-1)/(v+40)**2",
    "(exp((v+40)/10)-1-(v+40)/10)/(v+40)/(v+40)",
    "1/(1-exp(-(v+40)/10))-10/(v+40)",
    "(v*v-1600)/(v+40)/-80",
    "log(1+(v+40)/200)/(v+40)",
    "(sqrt(1+(v+40)/200)-1)/(v+40)",
    "(v+40)/(1-2**(-(v+40)/10))",
    "3 + 2*((v+40)/sinh((v+40)/10) if v < -30 else 1)",
]


def exactly(text, v):
    """To many digits, with decimal constants taken as written, a hair away from the singular point."""
    with mpmath.workdps(90):
        names = {name: getattr(mpmath, name) for name in ("exp", "log", "sqrt", "sinh", "cosh", "tanh", "mpf")}
        source = re.sub(r"\d+\.?\d*", lambda number: f"mpf('{number.group()}')", text)
        return float(eval(source, names, {"v": mpmath.mpf(float(v)) + mpmath.mpf(10) ** -25}))


def in_kernel(text, v, **parameters):
    """The formula's value as a compiled run finds it: an instantaneous gate, held at each `v`."""
    gate = hh.Gate("x", inf=text, instantaneous=True)
    membrane = hh.Membrane([hh.Channel("c", 0, 0, [gate], parameters=parameters)])
    return hh.simulate(membrane, hh.VoltageClamp(v), duration=0.025, initial=-65, record="c.x")["c.x"][..., -1]


@pytest.mark.parametrize("text", SINGULAR)
def test_a_removable_singularity_is_right_however_it_is_arranged(text):
    v = -40 + OFFSETS
    expected = [exactly(text, x) for x in v]
    np.testing.assert_allclose(hh.Gate("x", inf=text, tau=1).inf_at(v), expected, rtol=1e-9)
    np.testing.assert_allclose(in_kernel(text, v), expected, rtol=2e-9)


@pytest.mark.parametrize("text", ["(v-s)/(1-exp(-(v-s)/k))", "(v-s)/sinh((v-s)/k)"])
def test_a_singularity_may_move_with_a_batched_parameter(text):
    shift, slope = np.array([-53.7, -40.0, 12.3]), np.array([[2.0], [10.0]])
    np.testing.assert_allclose(in_kernel(text, shift, s=shift, k=slope), slope + 0 * shift, rtol=1e-10)


def test_a_singularity_may_lie_in_a_pool():
    gate = hh.Gate("x", inf="(ca-0.001)/log(ca/0.001)", tau=1)
    membrane = hh.Membrane([hh.Channel("c", 1, 0, [gate])], pools=[hh.Pool("ca", 0.001, 10, gain=0)])
    assert membrane["c"]["x"].inf_at(-60) == pytest.approx(0.001, rel=1e-10)


def test_the_textbook_rate_is_one_at_its_singular_point():
    assert hh.Gate("m", alpha=SINGULAR[0], beta=1).alpha_at(-40) == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize("power", [1, 2])
def test_a_true_pole_is_not_smoothed_away(power):
    gate = hh.Gate("x", inf=f"1/(v+40)**{power}", tau=1)
    assert gate.inf_at(-40 + 2.0**-20) == 2.0 ** (20 * power)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3*v", 16),
        ("-v^2", -4),
        ("−3×v", -6),
        ("2**-v", 0.25),
        ("1 if 0 < v <= 2 else 5", 1),
        ("(v > 3) + (v != 3) + (v == 2) + (v >= 2)", 3),
        ("7 if v < 0 or not v > 5 and v > 1 else 8", 7),
        ("min(v, 1, 3) + max(v, 5) + abs(-v)", 8),
        ("exprel(v - 2) + 1e-1 +\n .5E1", 6.1),
    ],
)
def test_syntax(text, expected):
    assert hh.Gate("x", inf=text, tau=1).inf_at(2.0) == pytest.approx(expected)
    assert in_kernel(text, 2.0) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')", "v.real", "[v]", "v[0]", "lambda: 1", "'v'", "v; v", "", "v +", "v # c",
        "open(v)", "exp(v, 2)", "exp(x=v)", "exp(*v)", "min(v)", "v % 2", "v // 2", "True", "None", "1j", "2v",
        "1e999", "9" * 5000, "(v := 1)", "v is v", "v, v", "v²", "v\0", "1/0", "9**9**9**9", "(x for x in v)",
        "v+" * MAX_LENGTH + "v", "(" * 3000 + "v" + ")" * 3000, "-" * 5000 + "v", "v+" * (MAX_DEPTH + 1) + "v",
        "min(" + "v," * 3000 + "v)", "v and " * 1000 + "v", "v<" * 3000 + "v",
    ],
    ids=lambda text: ascii(text[:20]),
)  # fmt: skip
def test_anything_but_mathematics_is_refused(text):
    with pytest.raises(hh.ModelError):
        hh.Gate("x", inf=text, tau=1)


def test_a_formula_at_the_limit_of_depth_runs():
    assert in_kernel("tanh(" * 97 + "v*k" + ")" * 97, 1.0, k=np.ones(2)) == pytest.approx(0.1226, abs=1e-3)


def test_a_misspelt_name_gets_the_nearest():
    gate = hh.Gate("x", inf="1/(1+exp((v-vhalf)/5))", tau=1)
    with pytest.raises(hh.ModelError, match=r"c\.x\.inf.*'vhalf'.*Did you mean 'v_half'"):
        hh.Membrane([hh.Channel("c", 1, 0, [gate], parameters={"v_half": -70})])
    with pytest.raises(hh.ModelError, match="Did you mean 'exp'"):
        hh.Gate("x", inf="epx(v)", tau=1)


SMOOTH = st.recursive(
    st.sampled_from(["(v/40)", "(v/25+1)", "0.7", "k"]),
    lambda inner: (
        st.builds("({}{}{})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("({}/(2+({})**2))".format, inner, inner)
        | st.builds("{}(tanh({}))".format, st.sampled_from(["exp", "sinh", "cosh", "exprel"]), inner)
        | st.builds("{}(1+({})**2)".format, st.sampled_from(["log", "sqrt"]), inner)
        | st.builds("(1.5+tanh({}))**tanh({})".format, inner, inner)
    ),
    max_leaves=8,
)


@given(SMOOTH, st.floats(-90, 50))
def test_derivatives_match_differences(text, v):
    def at(x, expression=None):
        return evaluate(expression or parse(text), {"v": x, "k": 1.3})

    assert at(v, derivative(parse(text), "v")) == pytest.approx((at(v + 1e-4) - at(v - 1e-4)) / 2e-4, abs=1e-6)


@given(SMOOTH, st.booleans())
def test_the_kernels_agree_with_numpy_by_table_and_by_formula(text, batched):
    v = np.linspace(-200, 140, 37)
    expected = evaluate(parse(text), {"v": v, "k": 1.3})
    found = in_kernel(text, v, k=np.full(37, 1.3) if batched else 1.3)
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


def test_threads_that_build_one_formula_at_once_share_its_parts():
    barrier = threading.Barrier(4)

    def tau(trial):
        names = [f"p{trial}_{rank}" for rank in range(10)]
        barrier.wait()
        sys.setprofile(lambda *_: time.sleep(0))  # offers a switch of thread at every call
        try:
            return hh.Gate("x", inf=0.5, tau="+".join(names), parameters=dict.fromkeys(names, 1)).tau_at(0)
        finally:
            sys.setprofile(None)

    with ThreadPoolExecutor(4) as pool:
        assert [answer for trial in range(3) for answer in pool.map(tau, [trial] * 4)] == [10] * 12


@pytest.mark.parametrize("text", ["x + floor(x)", "ceil(x)", "2 if x else 0", "x and 3", "x + (x > 1)"])
def test_a_formula_that_jumps_is_not_linear(text):
    assert linear_parts(parse(text), ["x"]) is None
    assert linear_parts(parse(f"y * ({text})"), ["y"]) is not None


def test_erf_in_the_kernels_has_full_relative_accuracy():
    scales = np.concatenate([np.geomspace(1e-200, 1e200, 41), np.linspace(-7, 7, 141)])
    expected = [float(mpmath.erf(scale)) for scale in scales]
    mechanism = hh.Mechanism(
        "m", states={"x": "0"}, initial={"x": 0}, sets={"x": "erf(scale*v)"}, parameters={"scale": scales}
    )
    result = hh.simulate(hh.Membrane([mechanism]), hh.VoltageClamp(1), duration=0.1, dt=0.025, initial=1, record="m.x")
    np.testing.assert_allclose(result["m.x"][:, -1], expected, rtol=3e-14)


@pytest.mark.parametrize("scale", [1.0, np.ones(7)], ids=["by table", "by formula"])
def test_interp_is_that_of_numpy(scale):
    v = np.array([-170, -50, -20.3, -10, 0.01, 30, 120])
    found = in_kernel("interp(scale*v, -50, 0.1, -10, 0.5, 0, 0.2, 30, 0.3)", v, scale=scale)
    np.testing.assert_allclose(found, np.interp(v, [-50, -10, 0, 30], [0.1, 0.5, 0.2, 0.3]), rtol=1e-9)


def test_the_derivatives_of_erf_and_interp():
    v = np.array([-60.0, -20, -10, 5, 40])
    slopes = evaluate(derivative(parse("interp(2*v, -100, 1, -20, 5, 20, 2) + erf(v/30)"), "v"), {"v": v})
    expected = np.array([0, 0.1, -0.15, -0.15, 0]) + [float(mpmath.diff(mpmath.erf, x / 30)) / 30 for x in v]
    np.testing.assert_allclose(slopes, expected, rtol=1e-12)
    assert linear_parts(derivative(parse("interp(v, 0, 0, 1, 1)"), "v"), ["v"]) is None


@pytest.mark.parametrize("arguments", ["", "v", "v, 0, 1", "v, 0, 1, 2", "v, 0, 1, 0, 2", "v, 0, 1, v, 2"])
def test_interp_needs_two_or_more_increasing_points(arguments):
    with pytest.raises(hh.ModelError, match=r"interp (takes|must increase)"):
        parse(f"interp({arguments})")
