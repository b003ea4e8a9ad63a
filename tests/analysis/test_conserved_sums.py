"""The search for conserved sums, against linear algebra on the rate matrix."""

import cProfile
import pstats

import numpy as np
import pytest
from mechanism_models import LEAK
from scipy.linalg import expm

import hhcore as hh
from hhcore._steady.sums import conserved_sums
from hhcore.formula.expression import evaluate
from hhcore.formula.parser import parse


def find_sums(rates):
    return conserved_sums({name: parse(rate) for name, rate in rates.items()}, rates)


def build_exchange_rates(count, pairs, volume=lambda index: 1):
    """Amounts flow from i to j at the rate k_i_j, and each state is an amount divided by its volume."""
    flows = {index: ["0"] for index in range(count)}
    for start, end in pairs:
        flows[start].append(f"- k_{start}_{end}*x{start}")
        flows[end].append(f"+ k_{start}_{end}*x{start}")
    return {f"x{index}": f"({' '.join(own)})/{volume(index)}" for index, own in flows.items()}


@pytest.mark.parametrize("decay", [0.1, 1e-9, 0.0])
@pytest.mark.parametrize("count", [3, 60, 300])
def test_a_diffusion_chain_has_a_sum_only_without_decay(count, decay):
    rates = {f"x{i}": f"0.7*(x{max(i - 1, 0)} + x{min(i + 1, count - 1)}) - {1.4 + decay}*x{i}" for i in range(count)}
    sums = [{name: weight.value for name, weight in weights.items()} for weights in find_sums(rates).values()]
    assert sums == ([] if decay else [dict.fromkeys(rates, 1.0)])


def test_rest_of_a_chain_with_a_source_at_one_end_solves_its_linear_system():
    count = 50
    states = {f"x{i}": f"x{max(i - 1, 0)} + x{min(i + 1, count - 1)} - 2.03*x{i} + {int(i == 0)}" for i in range(count)}
    matrix = np.eye(count, k=1) + np.eye(count, k=-1) - np.diag([1.03, *[2.03] * (count - 2), 1.03])
    state = hh.rest(hh.Membrane([LEAK, hh.Mechanism("chain", states=states, initial=dict.fromkeys(states, 0))]))
    expected = np.linalg.solve(matrix, -np.eye(count)[0])
    np.testing.assert_allclose([state[f"chain.{name}"] for name in states], expected, rtol=1e-8)


@pytest.mark.parametrize("seed", range(30))
def test_each_closed_component_of_a_random_graph_conserves_its_amount(seed):
    random = np.random.default_rng(seed)
    count = int(random.integers(4, 25))
    components = np.array_split(random.permutation(count), random.integers(1, count // 2 + 1))
    volumes = 10 ** random.uniform(-6, 6, count)
    pairs = set()
    for own in components:
        pairs |= {(own[i - 1], own[i]) for i in range(len(own))}
        pairs |= {tuple(random.choice(own, 2, replace=False)) for _ in own}
    is_swept = random.random(count) < 0.5 * (seed % 3)
    rates = build_exchange_rates(count, sorted(pairs), lambda i: f"w{i}" if is_swept[i] else repr(float(volumes[i])))
    for start, end in sorted(pairs):
        if seed % 2:
            value = repr(float(10 ** random.uniform(-3, 3)))
            rates = {name: rate.replace(f"k_{start}_{end}*", f"{value}*") for name, rate in rates.items()}
    rates[f"x{components[0][0]}"] += f" - 0.01*x{components[0][0]}"

    sums, values = find_sums(rates), {f"w{index}": volume for index, volume in enumerate(volumes)}
    assert sums.keys() == {f"x{own.max()}" for own in components[1:]}
    for own in components[1:]:
        weights = {name: evaluate(weight, values) for name, weight in sums[f"x{own.max()}"].items()}
        expected = {f"x{i}": volumes[i] / volumes[own.max()] for i in own}
        assert weights == pytest.approx(expected, rel=1e-6, abs=0)  # numeric rates that span 1e6 are ill-conditioned


def test_weights_that_are_determinants_of_the_parameters_are_found():
    count, random = 7, np.random.default_rng(0)
    rates = {f"x{i}": " + ".join(f"k{i}_{j}*x{j}" for j in range(count - 1)) for i in range(count)}
    matrix = random.normal(size=(count, count - 1))
    values = {f"k{i}_{j}": value for (i, j), value in np.ndenumerate(matrix)}
    (weights,) = find_sums(rates).values()
    expected = [*np.linalg.solve(matrix[:-1].T, -matrix[-1]), 1]
    np.testing.assert_allclose([evaluate(weights[name], values) for name in rates], expected, rtol=1e-9)


@pytest.mark.parametrize("leak", ["", " - loss*x0"])
def test_the_call_count_is_polynomial_when_all_rates_and_volumes_are_swept(leak):
    def count_calls(count):
        pairs = [(i, j) for i in range(count) for j in range(count) if i != j]
        rates = build_exchange_rates(count, pairs, lambda index: f"w{index}")
        profile = cProfile.Profile()
        assert len(profile.runcall(find_sums, rates | {"x0": rates["x0"] + leak})) == (not leak)
        return pstats.Stats(profile).total_calls

    assert count_calls(12) < 2**3 * count_calls(6)


def test_a_sum_that_holds_in_one_member_only_keeps_its_starting_value():
    states = {"a": "2*b - 3*a - loss*a", "b": "3*a - 2*b"}
    mechanism = hh.Mechanism("x", parameters={"loss": [0, 0.5]}, states=states, initial={"a": 1, "b": 4})
    state = hh.rest(hh.Membrane([LEAK, mechanism]))
    expected = [expm(1e3 * np.array([[-3 - loss, 2], [3, -2]])) @ [1, 4] for loss in (0, 0.5)]
    np.testing.assert_allclose(np.transpose([state["x.a"], state["x.b"]]), expected, atol=1e-9)
