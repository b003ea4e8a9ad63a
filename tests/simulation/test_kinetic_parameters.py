"""Kinetic parameters as runtime values: agreement with the reference, independence of earlier calls, special values."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

import hhcore as hh
from hhcore._equations.specialization import get_system

pytestmark = pytest.mark.filterwarnings("ignore:.*no stable rest")

SQUID, LEAK, DRIVE = hh.models.squid(), hh.channels.leak(), hh.CurrentDensity(8)
MOD_FILE = """
NEURON { SUFFIX kd  USEION k READ ek WRITE ik  RANGE gbar, shift, slope, mode }
PARAMETER { gbar = 0.005  shift = 2  slope = 9  mode = 2  q10 = 2.3 }
ASSIGNED { v  ek  ik  celsius  inf  tau }
STATE { n }
BREAKPOINT { SOLVE states METHOD cnexp  ik = gbar * n * (v - ek) }
INITIAL { rates(v)  n = inf }
DERIVATIVE states { rates(v)  n' = (inf - n) / tau }
PROCEDURE rates(v) { LOCAL a, b
    a = 0.02 * trap(-(v + 45 - shift), slope)
    if (mode > 2.1) { b = 0.1 } else { b = 0.02 * trap(v + 45 - shift, slope) }
    inf = a / (a + b)
    tau = 1 / ((a + b) * q10 ^ ((celsius - 23) / 10))
}
FUNCTION trap(x, y) { if (fabs(x / y) < 1e-6) { trap = y * (1 - x / y / 2) } else { trap = x / (exp(x / y) - 1) } }
"""


def add_gate(parameters, **formulas):
    return SQUID.add(hh.Channel("x", 2, -80, hh.Gate("p", **formulas), parameters=parameters))


def build_tree(membrane):
    shape = hh.Morphology.from_branches([-1, 0, 0], [20, 200, 150], [20, 2, 1], regions=["soma", "basal", "apical"])
    graded = membrane.replace({"x.half": "-50 + distance / 40"})
    return hh.Cell(shape, {"all": membrane, "apical": graded}, compartments=[1, 3, 4])


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """Each model, with the names that the tests vary."""
    (path := tmp_path_factory.mktemp("mod") / "kd.mod").write_text(MOD_FILE)
    sigmoid = {"inf": "1 / (1 + exp(-(v - half) / k))", "tau": "2 if v < half - 10 else 1 + exp(-v / 40)"}
    piecewise = add_gate({"half": -50, "k": 7}, **sigmoid)
    scheme = hh.Markov("s", {("c", "o"): ("a * exp(v / k)", 0.4), ("o", "i"): (0.3, "a / 40")}, "o")
    buffer = hh.Mechanism(
        "b",
        states={"bound": "on * ca * (0.1 - bound) - off * bound"},
        fluxes={"ca": "off * bound - on * ca * (0.1 - bound)"},
        parameters={"on": 5, "off": 0.2},
    )
    calcium = SQUID.add(
        hh.Channel("cal", 0.5, "nernst", hh.Gate("m", inf="1 / (1 + exp(-(v + 30) / 9))", tau=2), ion="ca"),
        hh.Channel("kca", 2, -80, hh.Gate("z", inf="1 / (1 + (kd / ca) ^ n)", tau=3), parameters={"kd": 1e-3, "n": 2}),
        hh.Pool("ca", 1e-4, 20, gain=1e-4, outside=2),
    )
    singular = {"alpha": "a * (v - half) / (1 - exp(-(v - half) / k))", "beta": "0.1"}
    return {
        "temperature": (SQUID, ["temperature", "na.q10", "k.n.rate_scale"]),
        "singularity": (add_gate({"a": 0.01, "half": -62, "k": 8}, **singular), ["x.a", "x.half", "x.k"]),
        "jump": (piecewise, ["x.half", "x.k"]),
        "scheme": (SQUID.add(hh.Channel("x", 2, -80, scheme, parameters={"a": 3, "k": 25})), ["x.a", "x.k"]),
        "pool": (calcium, ["ca.tau", "ca.outside", "kca.kd", "kca.n", "temperature"]),
        "buffer": (calcium.add(buffer), ["b.on", "b.off"]),
        "mod": (SQUID.add(hh.read_nmodl(path)), ["kd.shift", "kd.slope", "kd.mode", "temperature"]),
        "tree": (build_tree(piecewise), ["x.k", "soma/x.half", "temperature"]),
    }


MODEL_NAMES = ["temperature", "singularity", "jump", "scheme", "pool", "buffer", "mod", "tree"]


def draw_values(model, names, generator):
    defaults = {name.rpartition("/")[2]: value for name, value in model.parameters.items()}
    return {name: defaults[name.rpartition("/")[2]] * generator.uniform(0.8, 1.25) for name in names}


def assert_matches_reference(model, **options):
    options = {"duration": 2, "dt": 0.025} | options
    expected = hh.reference.simulate(model, DRIVE, **options).v
    np.testing.assert_allclose(hh.simulate(model, DRIVE, **options).v, expected, atol=1e-6)


@pytest.mark.parametrize("method", ["second_order", "backward_euler"])
@pytest.mark.parametrize("name", MODEL_NAMES)
def test_new_values_match_the_reference(models, name, method):
    (model, names), generator = models[name], np.random.default_rng(4)
    for _ in range(3):
        assert_matches_reference(model.replace(draw_values(model, names, generator)), method=method)


@pytest.mark.parametrize("name", MODEL_NAMES)
def test_adaptive_method_with_new_values_matches_short_fixed_steps(models, name):
    (model, names), generator = models[name], np.random.default_rng(5)
    for _ in range(2):
        changed = model.replace(draw_values(model, names, generator))
        expected = hh.simulate(changed, DRIVE, duration=1.5, dt=0.0005, every=0.5).v
        actual = hh.simulate(changed, DRIVE, duration=1.5, accuracy=1e-7, every=0.5).v
        np.testing.assert_allclose(actual, expected, atol=1e-3)


@pytest.mark.parametrize("name", ["temperature", "singularity", "jump", "scheme", "pool", "buffer", "tree"])
def test_new_values_reuse_the_programs(models, name):
    (model, names), generator = models[name], np.random.default_rng(6)
    first, second = (hh.Simulation(model.replace(draw_values(model, names, generator)), dt=0.025) for _ in range(2))
    assert first._batch.plan.layout.instructions is second._batch.plan.layout.instructions


def test_results_have_the_same_bits_in_any_order_and_through_a_compiled_model(models):
    generator, runs, results = np.random.default_rng(7), [], []
    for model, names in models.values():
        for options in ({"duration": 3, "dt": 0.025}, {"duration": 3, "accuracy": 1e-4}):
            compiled = hh.compile_model(model, DRIVE, parameters=names, **options)
            for special in ({}, {names[-1]: 1.0}, {}):
                values = draw_values(model, names, generator) | special
                runs.append((model, values, options))
                results.append(compiled.simulate(values).v)
    script = (
        "import pickle, sys, hhcore as hh; runs, drive = pickle.load(sys.stdin.buffer); "
        "results = [hh.simulate(model.replace(values), drive, **options).v for model, values, options in runs]; "
        "pickle.dump(results, sys.stdout.buffer)"
    )
    request = pickle.dumps((runs[::-1], DRIVE))
    output = subprocess.run([sys.executable, "-c", script], input=request, capture_output=True, check=True).stdout
    for result, expected in zip(results, pickle.loads(output)[::-1], strict=True):
        np.testing.assert_array_equal(result, expected)


def test_table_follows_a_moving_jump_and_singularity():
    gate = hh.Gate("p", inf="0.9 if v < s - 9 else 0.05 * (v - s) / (1 - exp(-(v - s) / 5)) / (9 + abs(v - s))", tau=1)
    membrane, generator = hh.Membrane(hh.Channel("x", 0, 0, gate, parameters={"s": -40})), np.random.default_rng(8)
    offsets = np.concatenate([[1e-300], np.geomspace(1e-11, 3, 60), -np.geomspace(1e-11, 3, 60)])
    for shift in (-40.0, -40.0625, *generator.uniform(-90, 40, 8)):
        v = shift + np.concatenate([offsets, offsets[1:] - 9])
        start = {"v": v, "x.p": 0.3}
        actual = hh.simulate(membrane.replace({"x.s": shift}), duration=0.025, dt=0.025, initial=start).state["x.p"]
        x = np.where(v == shift, 1e-300, v - shift)
        inf = np.where(v < shift - 9, 0.9, -0.05 * x / np.expm1(-x / 5) / (9 + abs(x)))
        np.testing.assert_allclose((actual - 0.3) / -np.expm1(-0.025), inf - 0.3, atol=2e-9, rtol=0)


@pytest.mark.parametrize("width", [3, 0.3, 0.03])
def test_table_keeps_its_tolerance_around_a_narrow_peak(width):
    gate = hh.Gate("p", inf="0.1 + 0.8 * exp(-((v - s) / w) ^ 2)", tau=1)
    membrane = hh.Membrane(hh.Channel("x", 0, 0, gate, parameters={"s": -40, "w": width}))
    generator = np.random.default_rng(9)
    for shift in generator.uniform(-90, 40, 6):
        v = generator.normal(shift, 2 * width, 500)
        start = {"v": v, "x.p": 0.3}
        actual = hh.simulate(membrane.replace({"x.s": shift}), duration=0.025, dt=0.025, initial=start).state["x.p"]
        inf = 0.1 + 0.8 * np.exp(-(((v - shift) / width) ** 2))
        np.testing.assert_allclose((actual - 0.3) / -np.expm1(-0.025), inf - 0.3, atol=2e-9, rtol=0)


@pytest.mark.parametrize(
    ("formulas", "ordinary", "special"),
    [
        ({"inf": "1 / (1 + exp(-v / 9))", "tau": "a - b"}, {"a": 3.0, "b": 2.0}, {"b": 3.0}),
        ({"inf": "1 / (1 + exp(-v / 9))", "tau": "2 if a > b else 5"}, {"a": 3.0, "b": 2.0}, {"b": 4.0}),
        ({"inf": "((v + 160) / 300) ^ a", "tau": "b"}, {"a": 2.3, "b": 2.0}, {"a": 3.0}),
        ({"alpha": "((v + 65) / (exp((v + 65) / 20) + a - b)) ^ 2 / 999", "beta": 1}, {"a": 3.0, "b": 2.0}, {"b": 4.0}),
    ],
    ids=["zero tau", "branch", "integer power", "singularity"],
)
def test_special_value_gives_other_equations(formulas, ordinary, special):
    membrane, special = add_gate(ordinary, **formulas), {f"x.{name}": value for name, value in special.items()}
    assert get_system(membrane.replace(special)) is not get_system(membrane)
    for model in (membrane, membrane.replace(special), membrane):
        assert_matches_reference(model, initial=-65)


def test_denominator_that_gains_a_zero_is_regularized():
    rate = "(v - c) * (v - 900) / ((v - c) * (v + 900)) * -1"
    membrane = hh.Membrane([LEAK, hh.Mechanism("x", states={"y": f"{rate} - y"}, parameters={"c": 400})])
    for c in (400.0, -65.0):
        start = hh.simulate(membrane.replace({"x.c": c}), duration=0.025, dt=0.025, initial=-65, record="x.y")["x.y"][0]
        assert start == pytest.approx(965 / 835, rel=1e-8)


def test_sum_that_equal_values_conserve_is_kept_at_rest():
    states = {"a": "back * b - forth * a", "b": "gain * a - back * b"}
    exchange = hh.Mechanism(
        "x", states=states, parameters={"forth": 2, "gain": 1.5, "back": 3}, initial={"a": 4, "b": 1}
    )
    membrane = hh.Membrane([LEAK, exchange])
    assert hh.rest(membrane)["x.a"] == pytest.approx(0, abs=1e-9)
    assert hh.rest(membrane.replace({"x.gain": 2.0}))["x.a"] == pytest.approx(3)


def test_range_checks_follow_the_value():
    membrane = add_gate({"a": 2.0, "top": 0.9}, inf="top / (1 + exp(-v / 9))", tau="a + v / 60")
    compiled = hh.compile_model(membrane, parameters=["x.a", "x.top"], duration=1)
    for replace in (membrane.replace, compiled.simulate):
        replace({"x.a": 2.5})
        with pytest.raises(hh.ModelError, match=r"x\.p: tau is negative"):
            replace({"x.a": 1.5})
        with pytest.warns(UserWarning, match="the steady state reaches") as caught:
            replace({"x.top": 3.0})
        assert len(caught) == 1


def test_rate_that_becomes_zero_cannot_disconnect_a_scheme():
    scheme = hh.Markov("s", {("c", "o"): ("a - 2", 0.4)}, "o")
    membrane = SQUID.add(hh.Channel("x", 2, -80, scheme, parameters={"a": 3}))
    with pytest.raises(hh.ModelError, match=r"x\.s"):
        membrane.replace({"x.a": 2.0})


@pytest.mark.parametrize("name", ["temperature", "scheme", "pool", "buffer", "mod"])
def test_rest_of_one_cell_matches_that_of_a_batch(models, name):
    (model, names), generator = models[name], np.random.default_rng(10)
    draws = [draw_values(model, names, generator) for _ in range(5)]
    expected = hh.rest(model.replace({name: [values[name] for values in draws] for name in names}))
    for index, values in enumerate(draws):
        for state, value in hh.rest(model.replace(values)).items():
            np.testing.assert_allclose(value, expected[state][index], rtol=1e-9)


def test_gradient_by_a_kinetic_parameter_follows_its_value(models):
    model, options = models["singularity"][0], {"duration": 3, "dt": 0.025}
    for half in (-62.0, -55.5):
        changed = model.replace({"x.half": half})
        _, derivatives = hh.sensitivity(changed, DRIVE, parameters="x.half", **options)
        high, low = (hh.simulate(model.replace({"x.half": half + x}), DRIVE, **options).v for x in (1e-3, -1e-3))
        np.testing.assert_allclose(derivatives["x.half"].v, (high - low) / 2e-3, atol=1e-5)


def test_parameter_that_starts_at_zero_matches_the_reference():
    membrane = add_gate({"shift": 0}, inf="1 / (1 + exp(-(v + 50 - shift) / 7))", tau="2 + shift / 9")
    for shift in (4.0, 0.0, -3.0):
        assert_matches_reference(membrane := membrane.replace({"x.shift": shift}))


def test_receptor_follows_the_kinetic_parameters_of_its_host():
    receptor = hh.Mechanism(
        "r", point=True, states={"g": "-g * 3 ^ (temperature / 10)"}, on_event={"g": "g + weight"},
        currents={"nonspecific": "g * v / (1 + exp(-v / (temperature + 9)))"},
    )  # fmt: skip
    cell, synapse = hh.Cell.point(SQUID, area=1000), hh.Synapse([0.5], 0.5, receptor=receptor)
    for values in ({"temperature": 8.0}, {"temperature": 12.0}, {"temperature": 12.0, "na.q10": 2.0}, {"k.gbar": 30.0}):
        changed, options = cell.replace(values), {"duration": 2, "dt": 0.025}
        expected = hh.reference.simulate(changed, synapse, **options).v
        np.testing.assert_allclose(hh.simulate(changed, synapse, **options).v, expected, atol=1e-6)


def test_compiled_model_whose_parameters_start_folded_matches_replace():
    membrane = add_gate({"shift": 0}, inf="1 / (1 + exp(-(v + 50 - shift) / 7))", tau=2)
    compiled = hh.compile_model(membrane, DRIVE, parameters=["x.shift", "k.n.rate_scale", "k.gbar"], duration=3)
    both = {"x.shift": -2.0, "k.n.rate_scale": 1.5}
    for values in ({"x.shift": 3.0}, {"x.shift": 0.0}, both, {"x.shift": 1.0, "k.gbar": 30.0}, {"k.gbar": 31.0}, {}):
        actual, expected = compiled.simulate(values), hh.simulate(membrane.replace(values), DRIVE, duration=3, dt=0.025)
        np.testing.assert_array_equal(actual.v, expected.v)
        assert actual.model == expected.model
