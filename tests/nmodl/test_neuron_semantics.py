"""Constructs whose meaning only NEURON's generated code defines.

The tests named `matches_neuron` have values from NEURON 9.0.2 at dt 0.0002 ms, after 2 ms at -20 mV.
"""

import math

import numpy as np
import pytest
from mod_samples import SQUID, clamped, density
from scipy.linalg import expm

import hhcore as hh
from hhcore._equations.specialization import get_system
from hhcore.formula.expression import walk


def measure_current(mechanism, v=-20.0, changes=None, simulate=hh.simulate):
    """Return i (mA/cm²) after 2 ms at `v`."""
    membrane = hh.Membrane([mechanism]).replace(changes or {})
    return simulate(membrane, hh.VoltageClamp(v), duration=2, dt=0.005, initial=v, record="x.i")["x.i"][..., -1]


def list_rate_operations(mechanism):
    return [node.op for node in walk(get_system(hh.Membrane(mechanism)).rates.values())]


@pytest.mark.parametrize(
    ("method", "current", "equations", "expected"),
    [
        ("cnexp", "m", "m' = (1 - m)/2  if (v > -50) { m' = (3 - m)/4 }", 1.29475),
        ("cnexp", "m", "m' = (1 - m)/2  if (v < -50) { m' = (3 - m)/4 }", 0.63208),
        ("cnexp", "m + n", "m' = (1 - m)/2  n' = m' - n", 0.63208),  # cnexp leaves m' at 0
        ("cnexp", "m + n", "m' = 1 - m*exp(m)  n' = m' - n", 0.69284),  # falls back to derivimplicit
        ("derivimplicit", "m' + n", "m' = (1 - m)/2  n' = m' - n", 0.41651),
        ("derivimplicit", "m", "if (v > -50) { m' = (1 - m)/2 } else { m' = 7 }", 1 - math.exp(-1)),
    ],
)
def test_derivative_block_matches_neuron(read, method, current, equations, expected):
    text = density("STATE { m n }", f"SOLVE s METHOD {method}  i = {current}", f"DERIVATIVE s {{ {equations} }}")
    assert measure_current(read(text)) == pytest.approx(expected, rel=3e-4)


@pytest.mark.parametrize(
    ("method", "equations"),
    [
        ("euler", "m' = 1  m' = 2"),
        ("euler", "if (v > 0) { m' = 1 } else { m' = 2 }"),  # NEURON integrates this at twice the rate
        ("runge", "m' = 1  m' = 2"),
        ("derivimplicit", "m' = 1  if (v > 0) { m' = 2 }"),
        ("cnexp", "m' = 1  m' = -m^2"),
    ],
)
def test_two_equations_for_one_state_are_refused_unless_cnexp_adds_them(read, method, equations):
    with pytest.raises(hh.FormatError, match=r"line 4: .*equations? for m'"):
        read(density("STATE { m }", f"SOLVE s METHOD {method}  i = m", f"DERIVATIVE s {{ {equations} }}"))


STEADY = "SOLVE s STEADYSTATE sparse"


@pytest.mark.parametrize(
    ("method", "current", "initial", "block", "expected"),
    [
        ("euler", "b", "a = 0.3", "{ ~ a <-> b (1, 3)  CONSERVE a + b = 1 }", 0.074975),
        ("sparse", "b", "a = 1", "SOLVEFOR b, c { ~ a <-> b (1, 3)  ~ b <-> c (1, 1) }", 0.30342),
        ("sparse", "b", "a = 1", "{ COMPARTMENT 5 { a }  COMPARTMENT 2 { a }  ~ a <-> b (1, 3) }", 0.28545),
        ("sparse", "b'", "a = 1", "{ ~ a <-> b (0.3, 0.1) }", 0.13481),
        (
            "sparse",
            "x[1]",
            "",
            "{ ~ a <-> x[0] (1, 3)  ~ x[0] <-> x[1] (1, 1)  CONSERVE a + x[0] + x[1] = 1 }",
            0.16615,
        ),
        ("sparse", "a", f"a = -3 {STEADY}", "{ ~ 2 a <-> b (3, 1)  CONSERVE a + 2 b = 1 }", 0.33333),
        ("sparse", "b", f"a = 0.5 {STEADY}", "{ ~ a <-> b (3, 1) }", 0.375),
        ("sparse", "b", f"a = 0.5 {STEADY}", "{ ~ a <-> b (3, 0)  ~ a <-> c (1, 0)  CONSERVE a + b + c = 1 }", 0.375),
    ],
)
def test_kinetic_block_matches_neuron(read, method, current, initial, block, expected):
    blocks = f"INITIAL {{ {initial} }} KINETIC s {block}"
    text = density("STATE { a b c x[2] }", f"SOLVE s METHOD {method}  i = {current}", blocks)
    assert measure_current(read(text)) == pytest.approx(expected, rel=3e-4)


@pytest.mark.parametrize("seed", range(6))
def test_steadystate_is_the_limit_of_the_initial_occupancies_when_a_sweep_disconnects_a_scheme(read, seed):
    generator, size, member_count = np.random.default_rng(seed), 5, 12
    edges = [(i, j) for i in range(size) for j in range(i) if j == i - 1 or generator.random() < 0.3]
    rates = generator.uniform(0.1, 5, (member_count, size, size)) * (generator.random((member_count, size, size)) < 0.5)
    start = generator.dirichlet(np.ones(size))
    names = [f"s{i}" for i in range(size)]
    changes = {f"k{i}{j}": rates[:, i, j] for edge in edges for i, j in (edge, edge[::-1])}
    initial = " ".join(f"{name} = {value}" for name, value in zip(names[:-1], start, strict=False))
    reactions = " ".join(f"~ s{i} <-> s{j} (k{i}{j}, k{j}{i})" for i, j in edges)
    text = density(
        f"STATE {{ {' '.join(names)} }} PARAMETER {{ {' '.join(f'{name} = 1' for name in changes)} }}",
        "SOLVE s METHOD sparse  i = s0",
        f"INITIAL {{ {initial} {STEADY} }} KINETIC s {{ {reactions} CONSERVE {' + '.join(names)} = 1 }}",
    )
    membrane = hh.Membrane(read(text)).replace({f"x.{name}": values for name, values in changes.items()})
    result = hh.simulate(membrane, duration=0.025, dt=0.025, initial=-65, record=[f"x.{name}" for name in names])
    for member, matrix in enumerate(rates):
        matrix = matrix * [[f"k{i}{j}" in changes for j in range(size)] for i in range(size)]
        expected = start @ expm(1e5 * (matrix - np.diag(matrix.sum(axis=1))))
        np.testing.assert_allclose([result[f"x.{name}"][member, 0] for name in names], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("declarations", "body", "blocks", "expected"),
    [
        (
            "STATE { m }",
            "v = v + 5  i = 1",
            "BREAKPOINT { SOLVE s METHOD cnexp  i = i*v + m } DERIVATIVE s { m' = v }",
            -55,
        ),
        ("STATE { m n }", "i = m + n", "BEFORE INITIAL { n = 4  v = 3 } INITIAL { v = v + 1 } INITIAL { m = v }", -19),
        ("STATE { m }", "i = m", "INITIAL { m = m0 + 2 }", 2),
        ("STATE { a b }", "SOLVE s  i = a", "LINEAR s { ~ a + b = 1  ~ a = 0  ~+ b = 3*b + v + 6 }", -4),
        ("ASSIGNED { a[2] }", "a[0] = 1  a[1] = 2  i = a[INT(-v/15)]", "", 2),
        ('PARAMETER { a = 2 (?)\nb = 3 (1/(ms)\nc = 5 (µm: "x) }', "i = a*b*c", "", 30),
        ("COMMENT\nthis ENDCOMMENT is text\n  ENDCOMMENT and so is this", "i = 1", "", 1),
        ("NEURON { REPRESENTS NCIT:C17145 } PARAMETER { a = 2 }", "i = a", "", 2),
    ],
)
def test_file_structure(read, declarations, body, blocks, expected):
    assert measure_current(read(density(declarations, body, blocks))) == pytest.approx(expected)


def test_an_undeclared_starting_value_can_be_set(read):
    assert measure_current(read(density("STATE { m }", "i = m"), parameters={"m0": 0.25})) == 0.25


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("erf(v/17)", math.erf(-20 / 17)),
        ("gauss(v, -10, 7)", math.exp(-50 / 49) / math.sqrt(2 * math.pi) / 7),
        ("factorial(-v/4) + poisson(3, -v/10)", 120 + 8 * math.exp(-2) / 6),
        ("factorial(-v)", math.sqrt(40 * math.pi) * (20 / math.e) ** 20),
        ("hyperbol(v, 2, 3) + 5*revhyperbol(v, 2, 3)", 10 / 17),
        ("sigmoid(-v, 2, 10, 3) + revsigmoid(-v, 3, 10, 3)", 19 / 9),
        ("harmonic(v, 7, 2, 1)", 2 * math.sin(-38 * math.pi / 7)),
        ("step(t, 1, 2) + step(t, 3, 100) + perstep(t, 0.3, 0.4, 3)", 17),
        ("pulse(t, 1, 5, 2) + pulse(t, 1, 100, 0.5) + perpulse(t, 0.1, 7, 0.6, 0.1) + perpulse(t, 0, 9, 0.1, 0.6)", 12),
        ("ramp(t, 1, 12, 3) + ramp(t, 0, 1, 1)", 5),
        ("sawtooth(t, 0.7, 2) + revsawtooth(t, 0.9, 3) + squarewave(t, 1.1, 5)", 12 / 7 + 7 / 3 - 5),
        ('threshold(v, -30, "min") + 2*threshold(v, -30, "max")', 1),
        ("erfc(-v/10) + erfc(v/10)/2", math.erfc(2) + math.erfc(-2) / 2),
        ("erfc(-v/2)", math.erfc(10)),
        ("expm1(v/1e12) + 3*log1p(v/1e12)", -8e-11),
        ("log2(-v) + exp2(v/10) + cbrt(v) + hypot(v, 15)", math.log2(20) + 0.25 + math.cbrt(-20) + 25),
        ("asinh(v) + acosh(-v)/2 + atanh(v/30)", math.asinh(-20) + math.acosh(20) / 2 + math.atanh(-2 / 3)),
        ("round(v/8) + 10*trunc(v/3) + copysign(100, v)", -163),
    ],
)
def test_built_in_function(read, expression, expected):
    assert measure_current(read(density("", f"i = {expression}"))) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("simulate", [hh.simulate, hh.reference.simulate])
@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("exp(-v/k)/(1 + exp(-v/k))", 1),
        ("1/(1 + exp(-v/k))*exp(-2*v/k)", 1),
        ("exp(-v/k - 1310)/(1 + exp(-v/k))", math.exp(-10)),
        ("1/(1 + exp(-v/k))/(1/(1 + exp(-v/k)) + 1/(1 + exp(-2*v/k)))", 0.5),
        ("1/(1 + exp(-v/k))", 0),
    ],
)
def test_exp_is_capped_when_a_parameter_is_changed_after_reading(read, simulate, expression, expected):
    mechanism = read(density("PARAMETER { k = 10 }", f"i = {expression}"))
    assert measure_current(mechanism, changes={"x.k": 0.01}, simulate=simulate) == pytest.approx(expected)


def test_a_capped_exponential_keeps_its_removable_singularity_filled(read):
    mechanism = read(density("", "i = (v + 20)/(exp((v + 20)/0.001) - 1)*exp((v + 20)/0.001)"))
    np.testing.assert_allclose(measure_current(mechanism, np.array([-20, -20 + 1e-13, 10])), [0.001, 0.001, 30])


def test_a_usual_rate_has_no_cap_and_an_exact_limit_inside_a_table(read):
    rate = "FUNCTION f(x) { TABLE FROM -100 TO 100 WITH 200  f = (x + 40)/(1 - exp(-(x + 40)/10)) }"
    blocks = f"DERIVATIVE s {{ m' = f(v) - m }} {rate}"
    mechanism = read(density("STATE { m }", "SOLVE s METHOD cnexp  i = f(v)", blocks))
    operations = list_rate_operations(mechanism)
    assert "exprel" in operations and "rarely" not in operations and operations.count("min") == 1
    assert measure_current(mechanism, -40) == pytest.approx(10)


@pytest.mark.parametrize("limits", ["-30 TO 10", "10 TO -30", "low TO low + 40"])
def test_a_table_clamps_its_argument_and_does_not_interpolate(read, limits):
    function = f"FUNCTION f(low) {{ f = g(low) }} FUNCTION g(x) {{ TABLE FROM {limits} WITH 2  g = x*x }}"
    text, v = density("PARAMETER { low = -30 }", "i = f(v + 5) + v", function), np.array([-170, -35, -20, 4, 60.0])
    np.testing.assert_allclose(measure_current(read(text), v), np.clip(v + 5, -30, 10) ** 2 + v)
    np.testing.assert_allclose(measure_current(read(text, parameters={"usetable_x": 0}), v), (v + 5) ** 2 + v)


def test_the_last_entry_of_a_table_has_neurons_rounding(read):
    function = "FUNCTION f(x) { TABLE FROM -10 TO 10 WITH 2000  if (x > -10 && x < 10) { f = exp(x) } else { f = 0 } }"
    assert measure_current(read(density("", "i = f(-v)", function))) == pytest.approx(22026.465794799)  # from NEURON


def test_a_gate_beyond_its_table_has_the_rates_of_the_tables_end(read):
    narrow = read(SQUID.replace("FROM -100 TO 100", "FROM -100 TO -30"))
    np.testing.assert_allclose(clamped(narrow, "squid.n", v=20)[1], clamped(read(SQUID), "squid.n", v=-30)[1])


@pytest.mark.parametrize("simulate", [hh.simulate, hh.reference.simulate])
def test_a_long_function_table_is_exact_and_has_few_operations(read, simulate):
    generator = np.random.default_rng(0)
    x, y = np.sort(generator.uniform(-100, 120, 1000)), generator.uniform(0, 1, 1000)
    blocks = "FUNCTION_TABLE f(v) DERIVATIVE s { m' = f(v) - m }"
    mechanism = read(density("STATE { m }", "SOLVE s METHOD cnexp  i = m", blocks), tables={"f": (x, y)})
    v = np.array([-200, x[0], x[99], x[500], x[-1], 150, *generator.uniform(-100, 120, 4)])
    expected = np.interp(v, x, y) * -math.expm1(-2)
    np.testing.assert_allclose(measure_current(mechanism, v, simulate=simulate), expected, atol=1e-8)
    assert len(list_rate_operations(mechanism)) < 50


def test_units_have_standard_symbols(read):
    declared = "a (mho/cm2) b (/ms-mM) c (milli/liter) d (umho) e (ms-1) f (1e-3 mV) g (__import__) h (1) i (nA)"
    mechanism = read(f"NEURON {{ SUFFIX x NONSPECIFIC_CURRENT i }} PARAMETER {{ {declared} }} BREAKPOINT {{ i = v }}")
    assert mechanism.standard_units == {"a": "S/cm^2", "b": "1/ms/mM", "c": "mM", "d": "uS", "i": "mA/cm^2"}
