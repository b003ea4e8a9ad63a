"""A compiled network binds new values to its plan, and equals the network that `replace` gives."""

import numpy as np
import pytest
from network_cases import assert_identical, medley

import hhcore as hh
from hhcore.simulation.network import batch as batch_module

NETWORK = medley()
STRENGTHS = [name for name in NETWORK.parameters if name.endswith((".weight", ".conductance"))]
CELL_PARAMETERS = ["e/na.gbar", "i/k.reversal", "t/leak.gbar"]


@pytest.fixture
def layouts(monkeypatch):
    """The networks that are laid out from here on."""
    networks, plan_network = [], batch_module.plan_network

    def record_call(network, *arguments):
        networks.append(network)
        return plan_network(network, *arguments)

    monkeypatch.setattr(batch_module, "plan_network", record_call)
    return networks


def draw_values(random, names):
    base = {name: NETWORK.parameters[name] for name in names}
    return {name: x * random.uniform(0.8, 1.2, np.shape(x)) for name, x in base.items()}


@pytest.mark.parametrize("seed", range(3))
def test_new_strengths_and_cell_parameters_reuse_the_plan(seed, layouts):
    random, names = np.random.default_rng(seed), [*STRENGTHS, *CELL_PARAMETERS]
    compiled = hh.compile_model(NETWORK, parameters=names, duration=6)
    values = [draw_values(random, random.choice(names, 4, replace=False).tolist()), draw_values(random, names), {}]
    results = [compiled.simulate(x) for x in values]
    assert layouts == [NETWORK]
    for x, result in zip(values, results, strict=True):
        assert result.model == NETWORK.replace(x)
        assert_identical(result, hh.simulate(NETWORK.replace(x), duration=6))


@pytest.mark.parametrize("batch_shape", [(), (3,)])
def test_a_weight_for_each_connection_reaches_that_connection(batch_shape, layouts):
    random = np.random.default_rng(0)
    counts = {name: len(NETWORK.pairs(name.rpartition(".")[0])[0]) for name in STRENGTHS}
    compiled = hh.compile_model(NETWORK, parameters=STRENGTHS, duration=6)
    for _ in range(2):
        factors = {name: random.uniform(0.5, 1.5, (*batch_shape, count)) for name, count in counts.items()}
        values = {name: NETWORK.parameters[name] * factors[name] for name in STRENGTHS}
        layouts.clear()
        result = compiled.simulate(values)
        layout_count = len(layouts)
        assert_identical(result, hh.simulate(NETWORK.replace(values), duration=6))
    assert layout_count == 0


def test_values_that_change_the_structure_are_laid_out_again():
    others = [name for name in NETWORK.parameters if name.endswith((".delay", ".tau_decay", ".u", "/rate"))]
    compiled = hh.compile_model(NETWORK, parameters=[*others, *CELL_PARAMETERS, "t/ra"], duration=5)
    changes = [{name: 0.5 * NETWORK.parameters[name] + 0.3} for name in others if not name.endswith("tau_decay")]
    changes += [{name: 1.5 * NETWORK.parameters[name] for name in others if name.endswith("tau_decay")}]
    changes += [{"e/na.gbar": 0}, {}, {"i/k.reversal": [[-70], [-80]]}, {"t/ra": 60}, {"e/na.gbar": 100}]
    for values in changes:
        assert_identical(compiled.simulate(values), hh.simulate(NETWORK.replace(values), duration=5))
