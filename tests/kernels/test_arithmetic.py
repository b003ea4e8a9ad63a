"""Programs keep intermediate results in registers, and process vectors in groups of several widths."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hhcore as hh

pytestmark = pytest.mark.filterwarnings("ignore:.*a gate belongs between")  # gates here only carry a formula

FORMS = ["({} + {})", "({} - {})", "({} * {})", "({} / (2 + abs({})))", "min({}, {})", "max({}, {})"]
FORMS += [
    "({0} * {0} - {1})",
    "({0} if {0} < {1} else {1} + 1)",
    "(sqrt(1 + {}^2) + tanh({}))",
    "(({0} + 1) * {1} + {0})",
]
FORMULAS = st.recursive(
    st.sampled_from(["(a*v)", "(b*v)", "(a*v*v)", "b", "1.5"]),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=8,
)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(FORMULAS, st.sampled_from([1, 3, 8, 13, 29, 60, 64]))
def test_random_formula_matches_python_evaluation(text, members):
    a, b, v = np.random.default_rng(members).uniform(-1, 1, (3, members))
    gate = hh.Gate("y", inf=f"1 + abs({text})", instantaneous=True)
    membrane = hh.Membrane(hh.Channel("c", 0, 0, gate, parameters={"a": a, "b": b}))
    actual = hh.simulate(membrane, duration=0.025, dt=0.025, initial={"v": v, "c.y": 0}, record="c.y")["c.y"][:, -1]
    functions, source = {"sqrt": np.sqrt, "tanh": np.tanh}, text.replace("^", "**")
    expected = [eval(source, functions | dict(zip("abv", values, strict=True))) for values in zip(a, b, v, strict=True)]
    np.testing.assert_allclose(actual, 1 + np.abs(expected), rtol=1e-12)
