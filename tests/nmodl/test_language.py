"""Expressions, statements and declarations mean what they do in NEURON."""

import math
import pickle

import numpy as np
import pytest
from mod_samples import PULSE, SQUID, clamped, density

import hhcore as hh


def current(mechanism, v=-20.0, **options):
    """mA/cm², at the end of a step to `v`."""
    return clamped(mechanism, v=v, duration=0.1, **options)[1][..., -1] / 1000


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2^-1*4", 2),
        ("1/2", 0.5),
        ("8 - 2 - 1 + 12/3/2", 7),
        ("1.e-1 (mV) + .5 (/ms-mM) + (2)", 2.6),
        ("(v < 0) + (v >= 0) + (v != -20) + 2*(v == -20)", 3),
        ("(v && 3) + (0 || v) + !v + !!v", 3),
        ("1 || 0 && 0", 1),
        ("3 > 2 == 1", 1),
        ("exp(-v*50)/exp(699)", math.e),
        ("exp(800)/exp(699)", math.e),
        ("fmod(v, 3) + fmod(-v, 7)", 4),
        ("floor(v/3) + ceil(v/3) + fabs(v) + fmin(v, 1) + fmax(v, 1)", -12),
        ("asin(v/40) + acos(v/50) + atan2(v, -3)", math.asin(-0.5) + math.acos(-0.4) + math.atan2(-20, -3)),
        ("log10(-5*v) + pow(v, 2) + tan(v) + sqrt(-v)", 402 + math.tan(-20) + math.sqrt(20)),
        ("celsius + diam + area", 6.3 + 10 + 100 * math.pi),
    ],
)
def test_an_expression(read, expression, expected):
    assert current(read(density("ASSIGNED { diam area }", f"i = {expression}"))) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("constant", "expected"),
    [
        ("(faraday) (coulombs)", 96485.33212),
        ("(faraday) (kilocoulombs)", 96.48533212),
        ("(faraday) (10000 coulomb)", 9.648533212),
        ("(k-mole) (joule/degC)", 8.314462618),
        ("(k-mole) (mV-coulomb/degK)", 8314.462618),
        ("(mole k) (kilocal/degC)", 8.314462618 / 4186.8),
        ("(pi) (1)", math.pi),
        ("(e) -> (coul)", 1.602176634e-19),
        ("(/liter) (/um3)", 1e-15),
        ("(mM) (/liter)", 1e-3),
        ("96520 (coul)", 96520),
    ],
)
def test_a_constant_of_the_units_block(read, constant, expected):
    units = f"UNITS {{ (molar) = (1/liter) (mM) = (millimolar) C = {constant} }}"
    assert current(read(density(units, "i = C"))) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("body", "blocks", "expected"),
    [
        ("LOCAL a  a = 1  if (v < 0) { LOCAL a  a = 5 }  i = a", "", 1),
        ("IF (v < -30) { i = 1 } ELSE IF (v < -10) { i = 2 } ELSE { i = 3 }", "", 2),
        ("i = 0  FROM k = 1 TO 7 BY 3 { i = i + k/2 }", "", 6),
        ("LOCAL k  k = 0  i = 1  while (k < 5) { i = 2*i  k = k + 1 }", "", 32),
        ("LOCAL a[3]  a[0] = 5  a[1] = 7  a[2] = 9  i = a[-v/15]", "", 7),
        ("LOCAL a[3]  a[0] = 5  a[1] = 7  a[2] = 9  i = 0  FROM k = 1 TO 1 { i = a[2 - k/2] }", "", 9),
        ("LOCAL a[3], x  a[0] = 5  a[1] = 7  a[2] = 9  x = v/25  i = a[x + 1] + a[x] + a[0 - 2*x]", "", 17),
        ("LOCAL n  n = 1  i = 1  FROM k = 0 TO n/2 - 1 { i = 2 }", "", 1),
        ("v = v + 5  i = f()", "FUNCTION f() { f = v }", -15),
        ("p(v)  i = v", "PROCEDURE p(v) { v = 0 }", -20),
        ("i = f(5)", "FUNCTION f(n) { if (n < 2) { f = 1 } else { f = n*f(n - 1) } }", 120),
        ("p()", "PROCEDURE p() { i = 1  if (v < 0) {\nVERBATIM\n return 0; /* ; */\nENDVERBATIM\n}  i = 2 }", 1),
        ("p()", "PROCEDURE p() { i = 1  if (v > 0) {\nVERBATIM\n return 0;\nENDVERBATIM\n}  i = 2 }", 2),
        ('printf("v: %g\\n", v)  at_time(3)  i = 4', "VERBATIM\n#include <math.h> /* a\nb */\nENDVERBATIM", 4),
        ("i = 3", "PROCEDURE for_hoc() { set_seed(1)\nVERBATIM\n abort();\nENDVERBATIM\n}", 3),
        ("p()  i = a", "ASSIGNED { a } INITIAL { a = 2 } LOCAL a PROCEDURE p() { a = 9 }", 2),
        ("i = a", "ASSIGNED { a } BEFORE BREAKPOINT { a = v }", -20),
    ],
)
def test_statements(read, body, blocks, expected):
    assert current(read(density("", body, blocks))) == pytest.approx(expected)


def test_the_squid_is_the_catalogues(read):
    imported, catalogue = hh.Membrane(read(SQUID)), hh.models.squid_1952().replace({"leak.reversal": -54.3})
    options = {"inputs": hh.CurrentDensity(10), "duration": 50, "dt": 0.025}
    expected = hh.simulate(catalogue, **options).spikes
    assert len(expected) == 4
    np.testing.assert_allclose(hh.simulate(imported, **options).spikes, expected, atol=1e-6)
    np.testing.assert_allclose(hh.reference.simulate(imported, **options).spikes, expected, atol=1e-6)


def test_names_and_units_are_the_files(read):
    squid = read(SQUID, name="axon", parameters={"gna": [0.1, 0.2], "gk_squid": 0.03})
    assert isinstance(squid, hh.Mechanism) and [*squid.states] == ["m", "h", "n"]
    assert (squid.units["gna"], squid.units["el"], read(PULSE).units["weight"]) == ("S/cm2", "mV", "uS")
    parameters = hh.Membrane(squid).parameters
    assert (
        parameters["axon.gk"] == 0.03 and parameters["axon.gna"].shape == (2,) and parameters["k_ion.reversal"] == -77
    )
    recorded = clamped(read(SQUID), "squid.inf_1", v=-65)[1][-1]
    assert recorded == pytest.approx(0.07 / (0.07 + 1 / (math.exp(3) + 1)))


def test_names_that_python_or_a_formula_keeps_for_itself(read):
    text = density("PARAMETER { del = 1 lambda = 2 lambda_ = 4 distance = 8 }", "i = del + lambda + lambda_ + distance")
    mechanism = read(text.replace("SUFFIX x", "SUFFIX is"), parameters={"del": 16})
    assert dict(mechanism.parameters) == {"del_": 16, "lambda__2": 2, "lambda_": 4, "distance_2": 8}
    assert current(mechanism, name="is_.current_density") == pytest.approx(30)


def test_a_variable_that_nothing_assigns_is_a_parameter_at_zero(read):
    mechanism = read(density("ASSIGNED { g e[2] unused }", "i = g*(v - e[1])"), parameters={"e[1]": 5})
    assert dict(mechanism.parameters) == {"g": 0, "e_1": 5}


def test_a_parameter_may_not_be_given_under_two_of_its_names(read):
    with pytest.raises(hh.ModelError, match="gk is given twice"):
        read(SQUID, parameters={"gk": 0.01, "gk_squid": 0.03})


def test_a_parameter_that_decides_a_loop_is_fixed_at_reading(read):
    text = density("PARAMETER { n = 3 g = 1 }", "i = 0  FROM k = 1 TO n { i = i + g*k }")
    assert [*read(text).parameters] == ["g"]
    assert current(read(text, parameters={"n": 4})) == pytest.approx(10)
    with pytest.raises(hh.ModelError, match="n decides a loop"):
        read(text, parameters={"n": [3, 4]})


def test_a_function_table_is_straight_between_its_points_and_flat_beyond(read):
    text, x, y = density("", "i = f(v)", "FUNCTION_TABLE f(v (mV)) (ms)"), [-50, -10, 0, 30], [1, 5, 2, 3]
    v = np.array([-90, -50, -20, -4, 12, 70.0])
    np.testing.assert_allclose(current(read(text, tables={"f": (x, y)}), v), np.interp(v, x, y))
    with pytest.raises(hh.FormatError, match="line 3: FUNCTION_TABLE f needs its data"):
        read(text)
    for tables, complaint in [({"g": (x, y)}, "unknown"), ({"f": (y, x)}, "must rise"), ({"f": (x, y[1:])}, "as many")]:
        with pytest.raises(hh.ModelError, match=complaint):
            read(text, tables=tables)


@pytest.mark.parametrize(("name", "hint"), [("ek", "Ion"), ("celsius", "temperature="), ("gnaa", "mean 'gna'")])
def test_a_setting_that_is_no_parameter_is_an_error(read, name, hint):
    with pytest.raises(hh.ModelError, match=hint):
        read(SQUID, parameters={name: 1})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_line_ends_and_tabs_read_the_same(read, tmp_path, encoding, line_end):
    text = SQUID.replace("squid's axon", "squid’s axon at 6.3 °C").replace("    ", "\t").replace("\n", line_end)  # noqa: RUF001
    (tmp_path / "other.mod").write_bytes(text.encode(encoding))
    assert hh.read_nmodl(tmp_path / "other.mod") == read(SQUID)


def test_an_included_file_stands_in_its_place_and_has_its_own_lines(read, tmp_path):
    head, tail = SQUID.split("PROCEDURE")
    (tmp_path / "rates.inc").write_text(f"PROCEDURE{tail}")
    assert read(f'{head}INCLUDE "rates.inc"') == read(SQUID)
    (tmp_path / "rates.inc").write_text(f"PROCEDURE{tail}".replace("0.07", "nothing"))
    with pytest.raises(hh.FormatError, match=r"rates\.inc, line 5: nothing is not declared"):
        read(f'{head}INCLUDE "rates.inc"')


def test_an_import_is_saved_and_pickled_whole(read, tmp_path):
    membrane, receptor = hh.Membrane(read(SQUID)).replace({"squid.gna": [0.1, 0.2]}), read(PULSE)
    hh.save_model(membrane, tmp_path / "model.json")
    loaded = hh.load_model(tmp_path / "model.json")
    assert loaded == membrane and loaded["squid"].units["gk"] == "S/cm2"
    assert pickle.loads(pickle.dumps(receptor)) == receptor != read(PULSE.replace("level = 0", "level = 1"))
