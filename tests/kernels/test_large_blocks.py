"""Large schemes and coupled blocks give the same answers on every path that their size and shape select."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hhcore as hh
from hhcore._backends.cpu.elimination import find_band_order
from hhcore._steady.newton import continued_root
from hhcore.formula.calculus import derivative
from hhcore.formula.expression import ONE, apply, evaluate_all, symbol
from hhcore.formula.linear_forms import simplify_rates

METHODS = pytest.mark.parametrize("method", ["second_order", "backward_euler"])
LEAK = hh.Channel("leak", 0.1, -65)
SHELL_COUNT = 9
GRAPHS = {
    "pair": [(0, 1)],
    "chain": list(itertools.pairwise(range(7))),
    "ring": [(index, (index + 1) % 7) for index in range(7)],
    "ladder": [(index, index + 2) for index in range(8)] + [(index, index + 1) for index in range(0, 10, 2)],
    "star": [(0, index) for index in range(1, 7)],
    "complete": list(itertools.combinations(range(5), 2)),
}


def build_shell_rates():
    """Return radial shells with a buffer, a pump and a release above a threshold, as Python expressions."""
    rates = {}
    for index in range(SHELL_COUNT):
        free, bound = f"c{index}", f"b{index}"
        binding = f"(on * {free} * (1 - {bound}) - 0.5 * {bound})"
        exchange = (f"{2 + index} * (c{x} - {free})" for x in (index - 1, index + 1) if 0 <= x < SHELL_COUNT)
        pump = f"0.1 * abs({free})**2.5 / (0.2 + abs({free})**2.5)"
        rates[free] = f"{' + '.join(exchange)} - {binding} - {pump} + (0.2 * ({free} - 0.3) if {free} > 0.3 else 0)"
        rates[bound] = binding
    return rates | {"c0": rates["c0"] + " + exp(v / 50)"}


def build_shells(binding_rate):
    rates = build_shell_rates()
    shells = hh.Mechanism("shells", states=rates, parameters={"on": binding_rate}, initial=dict.fromkeys(rates, 0.1))
    return hh.Membrane([LEAK, shells])


@pytest.mark.parametrize(("options", "tolerance"), [({"dt": 0.005}, 1e-4), ({"accuracy": 1e-8}, 1e-6)])
def test_shells_match_an_ode_solver_alone_in_batches_and_on_cables(options, tolerance):
    rates = {name: compile(text, name, "eval") for name, text in build_shell_rates().items()}

    def compute_rates(_, states):
        values = dict(zip(rates, states, strict=True)) | {"on": 3.0, "v": -65.0, "exp": np.exp}
        return [eval(rate, values) for rate in rates.values()]

    expected = solve_ivp(compute_rates, (0, 20), np.full(len(rates), 0.1), "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
    assert expected[0] > 0.3  # the release has started
    names = [f"shells.{name}" for name in rates]
    models = [build_shells(np.full(count, 3.0) if count else 3.0) for count in (0, 6, 70)]
    for model in (*models, hh.Cell.cable(models[0], 30, 1, compartments=3)):
        result = hh.simulate(model, duration=20, initial=-65, record=names, every=20, **options)
        for name, value in zip(names, expected, strict=True):
            np.testing.assert_allclose(result[name][..., -1], value, rtol=tolerance)


@METHODS
def test_member_that_retries_its_step_does_not_change_the_others(method):
    start = {"v": -65, "shells.c3": 50.0}
    options = {"duration": 4, "dt": 0.5, "method": method, "initial": start, "record": "shells.c3"}
    batch = hh.simulate(build_shells(np.array([0.01, 1e3])), **options)["shells.c3"]
    for member, binding_rate in zip(batch, (0.01, 1e3), strict=True):
        np.testing.assert_allclose(member, hh.simulate(build_shells(binding_rate), **options)["shells.c3"], rtol=1e-7)


@pytest.mark.parametrize("member_count", [1, 3, 13])
@pytest.mark.parametrize("seed", range(3))
def test_long_random_program_matches_python_evaluation(seed, member_count):
    random = np.random.default_rng(seed)
    forms = ["({} + {})", "({} - {})", "({} * {})", "({} / (2 + abs({})))", "min({}, {})", "max({}, {})"]
    forms += ["({0} if {0} <= {1} else -{1})", "(sqrt(1 + {}**2) * tanh({}))", "log(2 + abs({})**(1 + abs({})))"]

    def draw_formula(depth):
        if not depth:
            return f"x{random.integers(4)}"
        return random.choice(forms).format(draw_formula(depth - 1), draw_formula(depth - 1))

    states = {f"x{index}": random.uniform(-1, 1, member_count) for index in range(4)}
    outputs = {f"y{index}": draw_formula(3) for index in range(12)}
    mechanism = hh.Mechanism("m", states=dict.fromkeys(states | outputs, 0), sets=outputs)
    start = {"v": -65} | {f"m.{name}": values for name, values in states.items()}
    names = [f"m.{name}" for name in outputs]
    result = hh.simulate(hh.Membrane([LEAK, mechanism]), duration=0.1, dt=0.1, initial=start, record=names)
    for member, (name, text) in itertools.product(range(member_count), outputs.items()):
        values = {key: x[member] for key, x in states.items()} | {"sqrt": np.sqrt, "tanh": np.tanh, "log": np.log}
        assert result[f"m.{name}"][member, -1] == pytest.approx(eval(text, values), rel=1e-11, abs=1e-14)


@pytest.mark.parametrize("graph", GRAPHS)
def test_band_order_is_found_for_chains_rings_and_ladders(graph):
    size = 1 + np.max(GRAPHS[graph])
    pairs = np.random.default_rng(0).permutation(size)[np.array(GRAPHS[graph])].tolist()
    order = find_band_order(size, pairs)
    assert (order is None) == (graph in ("star", "complete"))
    assert order is None or max(abs(order.index(a) - order.index(b)) for a, b in pairs) <= 2


@METHODS
@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("member_count", [1, 59])
def test_scheme_step_matches_a_dense_solve(graph, method, member_count):
    random, size, dt = np.random.default_rng(1), 1 + np.max(GRAPHS[graph]), 0.1
    pairs = random.permutation(size)[np.array(GRAPHS[graph])]
    rates, factors = 10 ** random.uniform(-1, 2.5, (len(pairs), 2)), random.uniform(0.5, 2, member_count)
    transitions = {
        (f"s{a}", f"s{b}"): (f"{forward} * exp(v / 65)", f"{backward} * k")
        for (a, b), (forward, backward) in zip(pairs, rates, strict=True)
    }
    channel = hh.Channel("x", 1, -65, hh.Markov("s", transitions, "s0"), parameters={"k": factors})
    names, start = [f"x.s.s{index}" for index in range(size)], {"v": -65, "x.s.s0": 1}
    result = hh.simulate(hh.Membrane(channel), duration=3 * dt, dt=dt, method=method, initial=start, record=names)

    step_count, h = (6, dt / 2) if method == "second_order" else (3, dt)
    for member, factor in enumerate(factors):
        flows, expected = np.zeros((size, size)), np.eye(size)[0]
        flows[pairs[:, 1], pairs[:, 0]], flows[pairs[:, 0], pairs[:, 1]] = h * rates.T * [[np.exp(-1)], [factor]]
        exits = flows.sum(axis=0)
        weights = 1 + (method == "second_order") * np.maximum(1 - (exits / 5) ** 2, 0) ** 2
        for _ in range(step_count):
            expected += weights * (np.linalg.solve(np.diag(weights + exits) - flows, weights * expected) - expected)
        np.testing.assert_allclose([result[name][member, -1] for name in names], expected, rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize("seed", range(10))
def test_simplified_rates_keep_their_values(seed):
    random, states = np.random.default_rng(seed), ["x", "y", "z"]
    nodes = [ONE, *map(symbol, (*states, *states, "k", "q", "v"))]
    for operation in random.choice(["add", "add", "sub", "mul", "div", "select"], 60):
        a, b, c = (nodes[index] for index in random.integers(len(nodes), size=3))
        if operation == "select":
            nodes.append(apply("select", apply("less", symbol("x"), 0), a + b - c, a + b))
        else:
            nodes.append(apply(operation, a, 1 + b * b if operation == "div" else b))
    formulas = [*nodes[-20:], *(derivative(node, "x") for node in nodes[-20:])]
    values = {name: random.uniform(-1, 1, 8) for name in (*states, "k", "q", "v")}
    simplified = simplify_rates(formulas, states, lambda node: node.symbols <= {"k", "q"})
    for actual, expected in zip(evaluate_all(simplified, values), evaluate_all(formulas, values), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-12)


def test_rest_of_many_buffers_and_of_a_long_scheme_has_its_closed_form():
    binding = {f"b{index}": f"{100 * (index + 1)} * ca * (0.01 - b{index}) - 0.1 * b{index}" for index in range(30)}
    buffers = hh.Mechanism("buffers", states=binding, fluxes={"ca": f"-({' + '.join(binding.values())})"})
    ratios = 10.0 ** np.random.default_rng(0).uniform(-3, 3, 39)
    scheme = hh.Markov("s", {(f"s{index}", f"s{index + 1}"): (x, 1) for index, x in enumerate(ratios)}, "s0")
    membrane = hh.Membrane([LEAK, buffers, hh.Channel("x", 1, -65, scheme)], pools=hh.Pool("ca", 2e-4, 20, gain=0))
    bound, occupancies = [f"buffers.{name}" for name in binding], [f"x.s.s{index}" for index in range(40)]
    result = hh.simulate(membrane, duration=0.025, dt=0.025, record=[*bound, *occupancies])
    affinities, weights = 0.2 * np.arange(1, 31), np.cumprod([1, *ratios])
    np.testing.assert_allclose([result[name][0] for name in bound], 0.01 * affinities / (1 + affinities), rtol=1e-9)
    np.testing.assert_allclose([result[name][0] for name in occupancies], weights / weights.sum(), rtol=1e-12)


def test_sparse_newton_step_pivots_when_the_diagonal_is_zero():
    size = 40
    pattern = tuple(sorted((row, column) for row in range(size) for column in (row, row ^ 1)))
    entries, expected = np.array([[float(row != column) for row, column in pattern]]), np.linspace(1, 2, size)

    def compute_residuals(_, x):
        return (x - expected)[:, np.arange(size) ^ 1], entries

    is_timed = is_positive = np.zeros(size, dtype=bool)
    root = continued_root(compute_residuals, pattern, np.ones((1, size)), is_timed, is_positive)
    np.testing.assert_allclose(root[0], expected, rtol=1e-12)
