"""`compile_model` agrees with the functions that it stands for."""

import dataclasses
import gc
import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import hhcore as hh

CELL = hh.Cell.point(hh.models.squid(), area=1000)
STIMULUS = hh.CurrentClamp(hh.Step(0.1, start=1), name="stimulus")
NAMES = ["na.gbar", "temperature", "stimulus.amplitude"]
OPTIONS = {"duration": 10, "dt": 0.025}


@pytest.fixture(scope="module")
def compiled():
    return hh.compile_model(CELL, STIMULUS, parameters=NAMES, duration=10)


def test_simulate_broadcasts_values_and_keeps_omitted_ones(compiled):
    gbars, amplitudes = np.array([[100.0], [110.0]]), np.linspace(0, 0.2, 3)
    result = compiled.simulate({"na.gbar": gbars, "stimulus.amplitude": amplitudes})
    stimulus = hh.CurrentClamp(hh.Step(amplitudes, start=1))
    np.testing.assert_array_equal(result.v, hh.simulate(CELL.replace({"na.gbar": gbars}), stimulus, **OPTIONS).v)
    assert result.v.shape == (2, 3, 401) and result.method == "second_order"
    np.testing.assert_array_equal(compiled.simulate().v, hh.simulate(CELL, STIMULUS, **OPTIONS).v)


def test_derivatives_match_central_differences(compiled):
    values = {"na.gbar": 110.0, "temperature": 8.0, "stimulus.amplitude": 0.15}
    loss, gradients = compiled.gradient(values, target=-60.0)
    result, tangents = compiled.sensitivity(values)
    assert loss == pytest.approx(np.mean((result.v + 60) ** 2))
    for name, value in values.items():
        high, low = (compiled.simulate(values | {name: value * factor}).v for factor in (1 + 1e-5, 1 - 1e-5))
        expected = (high - low) / (2e-5 * value)
        np.testing.assert_allclose(tangents[name].v, expected, atol=1e-3 * np.abs(expected).max())
        assert gradients[name] == pytest.approx(np.mean(2 * (result.v + 60) * expected), rel=1e-3)


def test_threads_and_pickled_copies_give_the_same_results(compiled):
    values = [{"na.gbar": gbar} for gbar in np.linspace(0, 130, 14)]
    expected = [compiled.simulate(x).v for x in values]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(pickle.loads(pickle.dumps(compiled)).simulate, values))
    np.testing.assert_array_equal([result.v for result in results], expected)


def test_network_takes_weights_and_cell_parameters():
    populations = {"a": hh.Population(CELL, 2, inputs=STIMULUS), "b": hh.Population(CELL, 2)}
    network = hh.Network(populations, hh.Projection("a", "b", hh.Receptor(2.0), weight=0.001, delay=1))
    values = {"a->b.weight": 0.02, "b/k.gbar": 30}
    compiled = hh.compile_model(network, parameters=list(values), duration=10)
    expected = hh.simulate(network.replace(values), duration=10)
    np.testing.assert_array_equal(compiled.simulate(values)["b"].v, expected["b"].v)
    assert not np.array_equal(compiled.simulate()["b"].v, expected["b"].v)
    with pytest.raises(hh.ModelError, match="a->b is driven by spikes"):
        compiled.gradient(target=0)
    with pytest.raises(hh.ModelError, match=r"k\.gbar"):
        hh.compile_model(network, parameters="b/k.gbr", duration=10)


def test_accuracy_selects_the_adaptive_method():
    compiled = hh.compile_model(CELL, STIMULUS, parameters="na.gbar", duration=10, accuracy=1e-6)
    assert compiled.simulate({"na.gbar": 100}).method == "adaptive"
    with pytest.raises(hh.ModelError, match="fixed step"):
        compiled.sensitivity()


def test_later_changes_to_arguments_have_no_effect():
    record, initial = ["v"], {"v": -70}
    compiled = hh.compile_model(CELL, parameters="na.gbar", duration=1, record=record, initial=initial)
    record.append("na.m")
    initial["v"] = -50
    result = compiled.simulate()
    assert list(result.names) == ["v"] and result.v[0] == -70


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": "na.gbr"}, "na.gbar"),
        ({"parameters": []}, "at least one"),
        ({"duration": 1.01}, "whole number"),
        ({"record": "na.q"}, "na.q"),
        ({"method": "rk4"}, "rk4"),
    ],
)
def test_invalid_arguments_fail_at_compilation(options, message):
    with pytest.raises(hh.ModelError, match=message):
        hh.compile_model(CELL, STIMULUS, **{"parameters": "na.gbar", "duration": 1} | options)


@pytest.mark.parametrize(("values", "message"), [({"k.gbar": 1}, "k.gbar"), ({"na.gbar": -1}, "non-negative")])
def test_invalid_values_are_refused(compiled, values, message):
    with pytest.raises(hh.ModelError, match=message):
        compiled.simulate(values)


def assert_equal_results(result, expected):
    assert (result.model, result.inputs, result.state) == (expected.model, expected.inputs, expected.state)
    assert (result.names, result.at, result.method) == (expected.names, expected.at, expected.method)
    np.testing.assert_equal([result[name] for name in result.names], [expected[name] for name in result.names])
    np.testing.assert_equal(result.spike_table(), expected.spike_table())


def build_tree():
    morphology = hh.Morphology.from_branches([-1, 0], [20, 200], [20, 1], regions=["soma", "basal"])
    membranes = {"soma": hh.models.squid(), "basal": hh.models.squid().replace({"na.gbar": 60})}
    return hh.Cell(morphology, membranes, compartments=[1, 5])


NOISE = hh.CurrentClamp(hh.Noise(0.05, mean=0.1, seed=1), name="noise")
SYNAPSE = hh.Synapse([0.5, 2], 0.01, tau_decay=2, name="synapse")
HOST_READER = hh.Mechanism(
    "reader",
    point=True,
    states={"r": "-r*temperature/20"},
    initial={"r": 0},
    on_event={"r": "r + weight"},
    currents={"nonspecific": "r*(v - na_ion.reversal)"},
)
CASES = {
    "point": (CELL, [STIMULUS], {}),
    "currents": (CELL, [STIMULUS], {"record": ["na.current_density", "k.conductance"], "initial": -70}),
    "noise": (CELL, [NOISE], {}),
    "synapse": (CELL, [SYNAPSE], {"record": ["v", "synapse.current"]}),
    "receptor that reads its host": (CELL, [hh.Synapse(0.5, 0.01, receptor=HOST_READER)], {}),
    "clamp": (CELL, [hh.VoltageClamp(hh.Step(-10, start=1), hold=-65)], {"record": "clamp.current"}),
    "adaptive": (CELL, [STIMULUS], {"method": "adaptive"}),
    "calcium": (hh.models.stomatogastric(), [], {"initial": -55}),
    "tree": (build_tree(), [STIMULUS], {"at": [(0, 0.5), (1, 0.9)], "initial": -65}),
}


@pytest.mark.filterwarnings("ignore:.*no stable rest")
@pytest.mark.parametrize("case", CASES)
def test_any_sequence_of_values_gives_what_replace_gives(case):
    """The expected runs are of unpickled copies, which have no object in common with the compiled model."""
    (model, inputs, options), random = CASES[case], np.random.default_rng(len(case))
    numbers = model.parameters | {name: x for item in inputs for name, x in item.parameters.items()}
    numbers = {name: x for name, x in numbers.items() if np.isfinite(x) and not name.endswith("q10")}
    compiled = hh.compile_model(model, inputs, parameters=list(numbers), duration=4, **options)
    for shape in [(), (), (3,), (3,), (), (2, 1), ()]:
        names = random.choice(list(numbers), 3, replace=False).tolist()
        names += [name for name in numbers if name.endswith(("gbar", "cm"))][:2]
        values = {name: numbers[name] * random.uniform(0.9, 1.1, shape) for name in names}
        items = [x.replace({name: values.pop(name) for name in x.parameters if name in values}) for x in inputs]
        copies = pickle.loads(pickle.dumps((model.replace(values), items)))
        result = compiled.simulate(values | {n: x for item in items for n, x in item.parameters.items() if n in names})
        assert_equal_results(result, hh.simulate(*copies, duration=4, dt=0.025, **options))


def test_values_that_break_the_structure_are_compiled_again():
    tree = build_tree()
    compiled = hh.compile_model(tree, STIMULUS, parameters=["basal/na.gbar", "k.gbar", "ra"], duration=4)
    profile = hh.PerCompartment(np.linspace(20, 100, 5))
    for value in [70, 120, 70, 0, 70, [0, 120], [50, 60], profile, "60 + 0.1*distance", 60]:  # 120 is the soma's
        values = {"basal/na.gbar": value}
        expected = hh.simulate(tree.replace(values), STIMULUS, duration=4, dt=0.025)
        assert_equal_results(compiled.simulate(values), expected)


@pytest.mark.parametrize("name", ["temperature", "na_ion.reversal", "k.gbar"])
def test_a_receptor_follows_the_values_of_its_host(name):
    cell = hh.Cell.point(hh.models.squid().add(hh.Ion("na", reversal=50)), area=1000)
    synapse = hh.Synapse(0.5, 0.01, receptor=HOST_READER)
    compiled = hh.compile_model(cell, synapse, parameters=name, duration=3)
    for value in (20.0, 30.0):
        expected = hh.simulate(cell.replace({name: value}), synapse, duration=3, dt=0.025)
        assert_equal_results(compiled.simulate({name: value}), expected)


def test_a_large_batch_with_many_synapses_is_laid_out_once(monkeypatch):
    from hhcore.simulation import cell_batch

    cable = hh.Cell.cable(hh.models.squid(), 1000, 1, compartments=101)
    synapses = [hh.Synapse(0.01, 0.001, tau_decay=2, at=x) for x in np.linspace(0, 1, 40)]
    compiled = hh.compile_model(cable, synapses, parameters="k.gbar", duration=0.1, initial=-65)
    gbars = np.linspace(20, 50, 200)
    expected = hh.simulate(cable.replace({"k.gbar": gbars}), synapses, duration=0.1, dt=0.025, initial=-65)
    compiled.simulate({"k.gbar": gbars + 1})
    monkeypatch.delattr(cell_batch, "get_plan")
    assert_equal_results(compiled.simulate({"k.gbar": gbars}), expected)


def test_results_have_no_array_or_list_in_common():
    compiled = hh.compile_model(build_tree(), STIMULUS, parameters="k.gbar", duration=2, at=[(0, 0.5), (1, 0.9)])
    first = compiled.simulate()
    expected = pickle.loads(pickle.dumps(first))
    first.v[...], first.t[...] = 0, 0
    first.at.clear()
    second = compiled.simulate()
    assert_equal_results(second, expected)
    np.testing.assert_array_equal(second.t, expected.t)


def test_the_cache_of_a_plan_is_released_with_it():
    from hhcore.simulation.state_layout import _plan_caches

    synapses = [
        hh.Synapse(0.01, 0.001, tau_decay=2) for _ in range(40)
    ]  # so many keep the plan out of the global cache
    compiled = hh.compile_model(CELL, synapses, parameters="k.gbar", duration=0.1)
    gc.collect()
    cache_count = len(_plan_caches)
    del compiled
    gc.collect()
    assert len(_plan_caches) == cache_count - 1


PASSIVE = hh.Membrane([hh.Channel("leak", "g*distance/100", -65, parameters={"g": 0.1})])
DIRECT_CASES = {
    "membrane": (hh.models.squid(), hh.CurrentDensity(10), {}),
    "point": (CELL, STIMULUS, {"record": ["v", "na.m"], "every": 0.1, "threshold": -20}),
    "from a state": (CELL, STIMULUS, {"initial": hh.simulate(CELL, STIMULUS, **OPTIONS).state}),
    "pool": (hh.models.stomatogastric(), (), {"initial": -55}),
    "cable": (hh.Cell.cable(hh.models.squid(), 300, 1), STIMULUS, {"initial": -65, "at": [0.9, 0.1]}),
    "synapse": (CELL, [SYNAPSE, hh.Synapse(0.5, 0.01, receptor=HOST_READER)], {"initial": -65}),
    "formula": (hh.Cell.cable(PASSIVE, 300, 1), STIMULUS, {"initial": -60}),
}


@pytest.mark.filterwarnings("ignore:.*no stable rest")
@pytest.mark.parametrize("case", DIRECT_CASES)
def test_one_number_at_a_time_gives_the_result_or_the_error_of_replace(case):
    model, inputs, options = DIRECT_CASES[case]
    names = [name for name in model.parameters if name.endswith(("gbar", "reversal", "cm", ".g", "temperature"))]
    names = [name for name in names if "reference" not in name]
    compiled = hh.compile_model(model, inputs, parameters=names, duration=4, **options)
    for name in names[:8]:
        base = model.parameters[name]
        for value in (1.3 * base, np.float64(0.6 * base), int(base) + 1, -base, np.inf, np.nan, True):
            try:
                expected = hh.simulate(model.replace({name: value}), inputs, duration=4, dt=0.025, **options)
            except (hh.ModelError, hh.SimulationError) as error:
                with pytest.raises(type(error), match=re.escape(str(error))):
                    compiled.simulate({name: value})
            else:
                assert_equal_results(compiled.simulate({name: value}), expected)


def test_a_short_run_follows_new_kinetics_and_their_checks():
    gate = hh.Gate("x", inf="a/(1 + exp(-(v - half)/8))", tau="tau")
    channel = hh.Channel("slow", 2, -80, [gate], parameters={"a": 0.9, "half": -50, "tau": 3})
    membrane, drive = hh.models.squid().add(channel), hh.CurrentDensity(20)
    names = ["slow.a", "slow.half", "slow.tau", "slow.gbar"]
    compiled = hh.compile_model(membrane, drive, parameters=names, duration=10)
    for values in [{"slow.half": -40.0}, {"slow.gbar": 3.0}, {"slow.tau": 5, "slow.gbar": 1.5}, {"slow.tau": 0.0}, {}]:
        assert_equal_results(compiled.simulate(values), hh.simulate(membrane.replace(values), drive, **OPTIONS))
    with pytest.raises(hh.ModelError, match=r"slow\.x"):
        compiled.simulate({"slow.tau": -1.0})
    with pytest.warns(UserWarning, match="between 0 and 1") as caught:
        compiled.simulate({"slow.a": 3.0})
    assert len(caught) == 1


def test_a_short_run_builds_its_model_only_when_that_is_read(monkeypatch, tmp_path):
    expected = hh.simulate(CELL.replace({"na.gbar": 100}), STIMULUS, **OPTIONS)
    compiled = hh.compile_model(CELL, STIMULUS, parameters="na.gbar", duration=10)
    compiled.simulate({"na.gbar": 110})
    values = {"na.gbar": 100}
    with monkeypatch.context() as patch:
        patch.delattr(hh.Membrane, "replace")
        results = [compiled.simulate(values) for _ in range(4)]
    values["na.gbar"] = 1
    results[0].save(tmp_path / "result.npz")
    assert_equal_results(hh.load_result(tmp_path / "result.npz"), expected)
    assert_equal_results(pickle.loads(pickle.dumps(results[1])), expected)
    assert_equal_results(dataclasses.replace(results[2]), expected)
    assert repr(results[3]) == repr(expected) and not results[3].failed


def test_a_short_run_that_diverges_or_has_no_rest_reports_it():
    compiled = hh.compile_model(CELL, STIMULUS, parameters=["k.gbar", "leak.reversal"], duration=10)
    with pytest.warns(UserWarning, match="no stable rest"):
        compiled.simulate({"k.gbar": 15.0})
    runaway = hh.Mechanism("x", currents={"nonspecific": "1e-9*sqrt(-50 - v)"})
    membrane = hh.Membrane([hh.Channel("leak", 1, -65), runaway])
    compiled = hh.compile_model(membrane, parameters="leak.reversal", duration=10, initial=-65)
    with pytest.raises(hh.SimulationError, match="v stopped being finite") as caught:
        compiled.simulate({"leak.reversal": -10.0})
    assert caught.value.result.model == membrane.replace({"leak.reversal": -10})
