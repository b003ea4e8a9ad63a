"""The numbers of a population's named inputs have flat names in its network."""

import numpy as np
import pytest
from network_cases import AMPA, LEAKY, SQUID, assert_identical

import hhcore as hh


def build_network(amplitude=0.1, weight=0.002, tau_decay=2.0, reversal=-70.0, resistance=5.0, gbar=0.1):
    inputs = [
        hh.CurrentClamp(hh.Step(amplitude, 1), name="stimulus"),
        hh.CurrentClamp(0.01),
        hh.Synapse([0.5, 2.0], weight, tau_decay, name="synapse"),
        hh.Conductance(hh.Step(0.001) + hh.Sine(0.001, 100), reversal, name="shunt"),
    ]
    clamp = hh.VoltageClamp(-50, resistance=resistance)
    populations = {
        "e": hh.Population(SQUID, 3, inputs, initial=-65),
        "i": hh.Population(LEAKY.replace({"leak.gbar": gbar}), 2, clamp),
    }
    return hh.Network(populations, hh.Projection("e", "i", AMPA, weight=0.001, delay=1))


ARGUMENTS = {
    "e/stimulus.amplitude": "amplitude",
    "e/synapse.weight": "weight",
    "e/synapse.tau_decay": "tau_decay",
    "e/shunt.reversal": "reversal",
    "i/clamp.resistance": "resistance",
    "i/leak.gbar": "gbar",
}


@pytest.mark.parametrize(
    "values",
    [
        {"e/stimulus.amplitude": 0.3},
        {"e/stimulus.amplitude": [0.0, 0.2, 0.4], "e/shunt.reversal": -20.0},
        {"e/stimulus.amplitude": [[0.0], [0.3]], "i/leak.gbar": 0.3, "i/clamp.resistance": 2.0},
        {"e/synapse.weight": 0.01},
        {"e/synapse.tau_decay": [1.0, 2.0, 5.0]},
        {"i/clamp.resistance": 0.0},
    ],
)
def test_replace_and_compile_model_equal_a_network_built_with_the_values(values):
    expected = build_network(**{ARGUMENTS[name]: value for name, value in values.items()})
    assert build_network().replace(values) == expected
    assert all(np.array_equal(expected.parameters[name], value) for name, value in values.items())
    compiled = hh.compile_model(build_network(), parameters=list(ARGUMENTS), duration=5)
    assert_identical(compiled.simulate(values), hh.simulate(expected, duration=5))


def test_every_listed_parameter_can_be_replaced():
    network = build_network()
    assert {*ARGUMENTS, "e/shunt.1.frequency", "e/stimulus.start"} <= network.parameters.keys()
    assert network.replace(network.parameters) == network


def test_a_grid_over_an_input_labels_the_results_of_all_populations():
    pytest.importorskip("xarray")
    result = hh.simulate(build_network().replace(hh.grid({"e/stimulus.amplitude": [0, 0.1]})), duration=1)
    for population in result.values():
        dataset = population.to_xarray()
        assert dataset["v"].dims == ("e/stimulus.amplitude", "cell", "time")
        assert dataset["e/stimulus.amplitude"].attrs["units"] == "nA"


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"e/stimulus.amplitud": 1}, "stimulus.amplitude"),
        ({"i/stimulus.amplitude": 1}, "unknown parameter"),
        ({"e/stimulus.amplitude": [1, 2]}, "there are 3 cells"),
        ({"e/synapse.weight": -1}, "weight"),
    ],
)
def test_invalid_names_and_values_are_rejected(values, message):
    with pytest.raises(hh.ModelError, match=message):
        build_network().replace(values)
