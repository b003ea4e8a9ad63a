"""The compiled resting-potential search for one point neuron, compared with NumPy and with the batch search."""

import itertools

import numpy as np
import pytest

import hhcore as hh
from hhcore._backends.cpu.formula_program import FormulaProgram
from hhcore._steady.resting import find_resting_values
from hhcore.formula.expression import V, apply, evaluate, symbol
from hhcore.formula.parser import parse

UNARY = ("exp", "expm1", "exprel", "log", "sqrt", "abs", "tanh", "sinh", "cosh", "sin", "erf", "floor")
BINARY = ("add", "sub", "mul", "div", "pow", "min", "max", "less", "less_equal", "equal")
SAMPLES = (0.0, 1e-9, -0.7, 3.0, -600.0, 600.0, np.nan)


@pytest.mark.parametrize("first_operand", [V, symbol("a")], ids=["body", "prologue"])
@pytest.mark.parametrize("operation", [*UNARY, *BINARY, "select", "rarely"])
def test_operation_matches_numpy(operation, first_operand):
    operand_count = 1 if operation in UNARY else 2 if operation in BINARY else 3
    formula = apply(operation, *[first_operand, symbol("b"), symbol("c")][:operand_count])
    program = FormulaProgram([formula])
    for x, b in itertools.product(SAMPLES, repeat=2):
        values = {"v": x, "a": x, "b": b, "c": 5.0}
        actual = program.bind([values[name] for name in program.parameter_names]).evaluate(x)
        np.testing.assert_allclose(actual, evaluate(formula, values), rtol=1e-12)


def test_sign_changes_are_found_in_every_block_of_the_grid():
    program = FormulaProgram([parse("sin(v * k)"), parse("v - 1.25")])
    brackets = program.bind([20.0]).find_sign_changes(np.linspace(0.01, 30, 5000))
    expected = np.sort([1.25, *np.arange(1, 600 / np.pi) * np.pi / 20])
    np.testing.assert_allclose(np.sort(brackets, axis=0), np.transpose([expected, expected]), rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("exp(v) - 2", np.log(2)),
        ("(v + 1.2) * (v - 1.7)", -1.2),
        ("1 + exp(v)", np.nan),
        ("1 if v > 0.1 else -1", np.nan),
        ("(v + 1.2) * (v + 1.3) * (v - 2.2)", np.nan),  # two roots between samples
    ],
)
def test_lowest_root_is_exact_or_nan(text, expected):
    root = FormulaProgram([parse(text)]).bind([]).find_lowest_root(np.arange(-3, 3, 0.5))
    np.testing.assert_allclose(root, expected, rtol=1e-14)


@pytest.mark.parametrize("name", ["squid", "connor_stevens", "wang_buzsaki", "traub_miles", "morris_lecar"])
def test_single_rest_matches_the_search_of_a_batch(name):
    model, generator = getattr(hh.models, name)(), np.random.default_rng(3)
    values = {
        flat: x * generator.lognormal(0, 0.8, 40) for flat, x in model.parameters.items() if flat.endswith("gbar")
    }
    values["leak.reversal"] = generator.uniform(-90, 0, 40)
    expected, is_stable = find_resting_values(model.replace(values))
    for index in range(40):
        rest, is_single_stable = find_resting_values(model.replace({flat: x[index] for flat, x in values.items()}))
        assert is_single_stable == is_stable[index]
        for state in rest:
            np.testing.assert_allclose(rest[state], expected[state][index], rtol=1e-9)
