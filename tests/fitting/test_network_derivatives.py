"""`gradient` and `sensitivity` of networks, against central differences of `simulate`."""

import concurrent.futures
import pickle
import tracemalloc

import numpy as np
import pytest
from differences import check_network_derivatives

import hhcore as hh

METHODS = pytest.mark.parametrize("method", ["second_order", "backward_euler"])
SQUID = hh.models.squid_1952()
POINT = hh.Cell.point(SQUID, 1000)
SHAPE = hh.Morphology.from_branches([-1, 0, 0], [20, 150, 100], [15, 2, 1.5], regions=["soma", "basal", "apical"])
TREE = hh.Cell(SHAPE, {"soma": SQUID, "all": hh.Membrane([hh.channels.leak(0.1, -68)])}, compartments=[1, 3, 2])
ACTIVATION = "1/(1 + exp(-(v_pre + 45)/8))"
SYNAPSE = hh.Graded(ACTIVATION, 2.0, -10)
COMPLETE_GRAPH = np.triu_indices(5, 1)  # no node can be eliminated


def create_population(model, size, **options):
    return hh.Population(model, size, hh.CurrentClamp(np.linspace(0.15, 0.4, size), name="drive"), **options)


def create_circuit(model=POINT):
    """Return two populations with graded synapses in both directions, and gap junctions in one."""
    return hh.Network(
        {"e": create_population(model, 3), "i": create_population(POINT, 2)},
        [
            hh.Projection("e", "i", SYNAPSE, weight=np.linspace(0.001, 0.003, 6)),
            hh.Projection("i", "e", hh.Graded(ACTIVATION, "2 + v_pre/200", -80), weight=0.004),
            hh.GapJunction("e", "e", pairs=([0, 1], [1, 2]), conductance=[0.002, 0.005]),
        ],
    )


@METHODS
def test_point_neurons_from_rest(method):
    network = create_circuit().replace({"e/k.gbar": [34, 36, 38]})
    names = ["e->i.weight", "i->e.weight", "i->e.reversal", "e->i.tau", "e<->e.conductance", "e/k.gbar", "i/na.gbar"]
    names += ["i/temperature", "e/area", "e/threshold", "e/drive.amplitude"]
    result = check_network_derivatives(network, names, duration=4, method=method, record=["v", "k.current_density"])
    assert result["e"].spike_counts.all()


@METHODS
def test_trees_with_synapses_and_junctions_on_dendrites(method):
    network = hh.Network(
        {"a": create_population(TREE, 2, source=(1, 0.2)), "b": create_population(TREE, 3)},
        [
            hh.Projection(
                "a", "b", SYNAPSE, weight=0.002, pairs=([0, 1, 1], [0, 0, 2]), at=[(1, 0.9), "soma", (2, 0.5)]
            ),
            hh.Projection("b", "b", SYNAPSE, weight=[0.001, 0.003, 0.002], pairs=([0, 1, 2], [1, 2, 2]), at=(2, 0.9)),
            hh.GapJunction("a", "a", pairs=([0, 1], [1, 1]), conductance=[0.01, 0.02], at=((1, 0.9), (2, 0.9))),
        ],
    )
    names = ["a->b.weight", "b->b.weight", "b->b.reversal", "a<->a.conductance", "a/ra", "b/soma/na.gbar", "a/all/cm"]
    check_network_derivatives(network, names, duration=3, method=method, at={"a": ["soma", (1, 0.7)], "b": (2, 1.0)})


@pytest.mark.parametrize("shape", [(6,), (2, 6)])
def test_per_compartment_values_shared_or_for_each_cell(shape):
    leak = hh.PerCompartment(np.linspace(0.2, 0.5, np.prod(shape)).reshape(shape))
    cable = hh.Cell.cable(SQUID.replace({"leak.gbar": leak}), 200, 2, compartments=6)
    network = hh.Network({"c": create_population(cable, 2)}, hh.Projection("c", "c", SYNAPSE, weight=0.003, at=0.9))
    check_network_derivatives(network, ["c/leak.gbar"], duration=2, record=["v", "leak.current_density"])


@METHODS
@pytest.mark.parametrize("conductance", [0.003, 5.0])
def test_cycles_of_gap_junctions(method, conductance):
    junctions = hh.GapJunction("c", "c", pairs=COMPLETE_GRAPH, conductance=conductance * np.linspace(1, 2, 10))
    network = hh.Network({"c": create_population(POINT, 5)}, junctions)
    names = ["c<->c.conductance", "c/na.gbar", "c/drive.amplitude"]
    check_network_derivatives(network, names, step=1e-4, duration=3, method=method)


@METHODS
@pytest.mark.parametrize("resistance", [0, 3])
@pytest.mark.parametrize("model", [POINT, TREE], ids=["point", "tree"])
def test_clamped_cells_among_cycles_of_gap_junctions(model, resistance, method):
    clamp = hh.VoltageClamp(hh.Steps([(0.5, -70), (9, [-30, -40])]), resistance=resistance)
    network = hh.Network(
        {"held": hh.Population(model, 2, clamp), "free": create_population(POINT, 5)},
        [
            hh.GapJunction("free", "free", pairs=COMPLETE_GRAPH, conductance=0.004),
            hh.GapJunction("held", "free", pairs=([0, 0, 0, 1], [0, 1, 2, 4]), conductance=[0.01, 0.02, 0.01, 0.03]),
            hh.Projection("free", "held", SYNAPSE, weight=0.002),
            hh.Projection("held", "free", hh.Graded(ACTIVATION, 0, -80), weight=0.002),
        ],
    )
    names = ["held<->free.conductance", "free<->free.conductance", "free->held.weight", "held->free.weight"]
    names += ["free/k.gbar", "held/clamp.1.amplitude"]
    record = {"held": ["clamp.current", "v"], "free": "v"}
    check_network_derivatives(network, names, duration=1.5, method=method, record=record)


@pytest.mark.parametrize("size", [3, 70], ids=["one partition", "several partitions"])
def test_batches_of_networks(size):
    scales = np.linspace(0.8, 1.2, size)[:, None]
    changes = {"e->i.weight": scales * np.linspace(0.001, 0.003, 6), "i/k.gbar": 36 * scales, "e->i.tau": 2 * scales}
    network = create_circuit().replace(changes | {"e<->e.conductance": 0.004 * scales, "i->e.reversal": -80 * scales})
    check_network_derivatives(network, [*changes, "e<->e.conductance", "i->e.reversal", "i->e.weight"], duration=1)


@pytest.mark.parametrize("model", [POINT, TREE], ids=["point", "tree"])
def test_start_from_a_state_with_kinetics_that_projections_share(model):
    network = hh.Network(
        {"a": create_population(model, 2), "b": create_population(POINT, 2)},
        [hh.Projection("a", post, SYNAPSE, weight=0.003) for post in "ab"],
    )
    state = hh.simulate(network, duration=1.5).state
    options, names = {"duration": 2, "initial": state}, ["a->a.tau", "a->b.tau"]
    check_network_derivatives(network, ["a->b.weight", "b/k.gbar"], **options)
    # The state continues only kinetics that are still shared, so the difference changes both.
    above, below = (hh.simulate(network.replace(dict.fromkeys(names, 2 + x)), **options) for x in (1e-4, -1e-4))
    recurrent, forward = (hh.sensitivity(network, parameters=name, **options)[1][name] for name in names)
    np.testing.assert_allclose(recurrent["b"].v + forward["b"].v, (above["b"].v - below["b"].v) / 2e-4, atol=1e-6)
    assert recurrent["a"].v.any()
    assert not forward["a"].v.any()


def test_constant_activation_and_a_reversal_for_each_connection():
    tonic = hh.Graded(0.4, 1.5, [-80, -20, -80, -80])
    network = hh.Network(
        {"a": create_population(POINT, 2), "b": create_population(POINT, 2, initial=-60)},
        [hh.Projection("a", "b", tonic, weight=0.003), hh.Projection("a", "a", hh.Graded(0.4, 1.5, 0), weight=0.001)],
    )
    check_network_derivatives(network, ["a->b.inf", "a->b.reversal", "a->b.weight"], duration=2)


def test_all_to_all_connections_with_equal_weights_have_a_derivative_each():
    populations = {"a": create_population(POINT, 3), "b": create_population(POINT, 4)}
    for weight in (0.002, np.full(12, 0.002)):
        network = hh.Network(populations, hh.Projection("a", "b", SYNAPSE, weight=weight))
        check_network_derivatives(network, ["a->b.weight", "a->b.reversal"], duration=2)


def test_many_tiles_with_some_cells_recorded_twice_and_sparse_samples():
    size = 150
    ring = np.arange(size), (np.arange(size) + 1) % size
    network = hh.Network(
        {"c": create_population(POINT.replace({"k.gbar": np.linspace(30, 40, size)}), size)},
        [
            hh.Projection("c", "c", SYNAPSE, weight=0.001, indegree=7),
            hh.GapJunction("c", "c", pairs=ring, conductance=0.01),
        ],
    )
    options = {"duration": 4.1, "every": 0.5, "cells": [140, 3, 140, 70], "record": ["k.conductance", "v"]}
    check_network_derivatives(network, ["c->c.weight", "c<->c.conductance", "c/na.gbar"], **options)


def test_unconnected_populations_sources_and_empty_connections():
    synapse = hh.Synapse([0.31, 1.2], 0.002, 2, name="input")
    noise = hh.CurrentClamp(hh.Noise(0.05, 1.5, 0.1, seed=1), name="noise")
    network = hh.Network(
        {
            "spikes": hh.PoissonSource(3, 900),
            "single": hh.Population(POINT, 1, synapse),
            "plain": hh.Population(POINT, 1),
            "noisy": hh.Population(POINT, 2, noise),
        },
        [
            hh.Projection("single", "noisy", SYNAPSE, weight=0.001, probability=0),
            hh.GapJunction("noisy", "noisy", pairs=([0, 0], [0, 1]), conductance=[0.5, 0.01]),
        ],
    )
    names = ["single/input.weight", "plain/k.gbar", "noisy/noise.sigma", "noisy<->noisy.conductance"]
    check_network_derivatives(
        network, names, duration=2, record={"single": "v", "plain": "v", "noisy": ["v", "noise.current"]}
    )
    assert hh.gradient(network, parameters="single->noisy.weight", duration=1, target={"noisy": 0})[1] == {
        "single->noisy.weight": 0
    }


@pytest.mark.parametrize("seed", range(4))
def test_random_connections_with_repeated_pairs_and_equal_values(seed):
    random, sizes = np.random.default_rng(seed), {"a": 4, "b": 3}
    connections = []
    for pre, post in [("a", "a"), ("a", "b"), ("b", "a")]:
        pairs, other_pairs = ([random.integers(sizes[x], size=7) for x in (pre, post)] for _ in range(2))
        weight, reversal, conductance = (random.choice(x, 7) for x in ([0.001, 0.002], [-80, -10], [0.003, 0.1]))
        connections += [
            hh.Projection(pre, post, hh.Graded(ACTIVATION, 2.0, reversal), weight=weight, pairs=tuple(pairs)),
            hh.GapJunction(pre, post, pairs=tuple(other_pairs), conductance=conductance),
        ]
    network = hh.Network({name: create_population(POINT, size) for name, size in sizes.items()}, connections)
    names = [name for name in network.parameters if name.endswith((">a.weight", ">b.reversal", "a.conductance"))]
    check_network_derivatives(network, random.choice(names, 3, replace=False).tolist(), duration=1)


def test_target_is_the_mean_square_over_the_samples_of_all_its_populations():
    network, options = create_circuit().replace({"i->e.weight": [[0.004], [0.002]]}), {"duration": 3, "every": 0.5}
    targets = {"e": np.where(np.arange(7) % 3, -60.0, np.nan), "i": -50}

    def compute_loss(weight):
        result = hh.simulate(network.replace({"i->e.weight": weight}), **options)
        return np.nanmean(np.hstack([result[name].v - x for name, x in targets.items()]) ** 2, axis=(1, 2))

    weight, step = network.parameters["i->e.weight"], 1e-7
    value, gradient = hh.gradient(network, parameters="i->e.weight", target=targets, **options)
    np.testing.assert_allclose(value, compute_loss(weight), rtol=1e-13)
    expected = (compute_loss(weight + step) - compute_loss(weight - step)) / (2 * step)
    np.testing.assert_allclose(gradient["i->e.weight"], expected[:, None], rtol=1e-6)
    arguments = {"parameters": "i->e.weight", "record": {"i": "v"}, **options}
    np.testing.assert_equal(*(hh.gradient(network, target=x, **arguments) for x in (-50, {"i": -50})))


def test_exports_label_the_batch_of_a_sensitivity_with_an_axis_of_connections():
    cells = hh.Population(POINT, 3, hh.CurrentClamp([[0.1], [0.2]]), initial=[[-60], [-65]], threshold=[[0], [5]])
    groups = {"c": cells, "spikes": hh.PoissonSource(1, [[10], [20]])}
    network = hh.Network(
        groups, hh.Projection("c", "c", hh.Graded(ACTIVATION, 2, [[0], [-80]]), weight=np.full(6, 0.001))
    )
    derivative = hh.sensitivity(network, parameters="c->c.weight", duration=1)[1]["c->c.weight"]
    assert derivative.model._shape == (2, 1)
    dataset = derivative["c"].to_xarray()
    assert dataset["v"].shape == (2, 6, 3, 41)
    assert dataset["c->c.reversal"].dims == dataset["v"].dims[:1]


def test_compiled_model_equals_the_functions_after_other_calls_and_pickling():
    network, options = create_circuit(TREE), {"duration": 2, "cells": {"e": [2], "i": [0, 1]}}
    values = {"e->i.weight": np.linspace(0.004, 0.001, 6), "e/soma/k.gbar": 30.0, "e->i.tau": 1.0}
    compiled = hh.compile_model(network, parameters=values, **options)
    compiled.gradient({"e->i.weight": 0.002}, target={"i": -60})
    expected = hh.gradient(network.replace(values), parameters=values, target={"i": -60}, **options)
    for model in (compiled, pickle.loads(pickle.dumps(compiled))):
        np.testing.assert_equal(model.gradient(values, target={"i": -60}), expected)
    derivatives = hh.sensitivity(network.replace(values), parameters=values, **options)[1]
    for name, actual in compiled.sensitivity(values)[1].items():
        np.testing.assert_array_equal(actual["i"].v, derivatives[name]["i"].v)


def test_threads_and_executors_do_not_change_the_derivatives():
    network = create_circuit().replace({"i->e.weight": np.linspace(0.001, 0.005, 150)[:, None]})
    options = {"parameters": ["i->e.weight", "e/na.gbar"], "duration": 1}
    target = {"e": np.linspace(-70, -50, 150)[:, None, None]}

    class PicklingExecutor(concurrent.futures.ThreadPoolExecutor):
        def submit(self, *arguments):
            return super().submit(*pickle.loads(pickle.dumps(arguments)))

    expected = hh.gradient(network, target=target, threads=1, **options)
    tangents = hh.sensitivity(network, threads=1, **options)[1]["i->e.weight"]["e"].v
    with PicklingExecutor(1) as pickling, concurrent.futures.ThreadPoolExecutor(2) as sharing:
        for division in ({"threads": 3}, {"executor": pickling}, {"executor": sharing}):
            np.testing.assert_equal(hh.gradient(network, target=target, **division, **options), expected)
            actual = hh.sensitivity(network, **division, **options)[1]["i->e.weight"]["e"].v
            np.testing.assert_array_equal(actual, tangents)


def test_memory_of_a_gradient_grows_as_the_square_root_of_the_duration():
    network = hh.Network(
        {"c": create_population(POINT, 400)}, hh.Projection("c", "c", SYNAPSE, weight=1e-4, indegree=5)
    )
    peaks = []
    for duration in (1, 10, 160):
        tracemalloc.start()
        hh.gradient(network, parameters="c->c.weight", duration=duration, cells=[0], every=1, target=-60)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 4.5 * peaks[1]


def test_divergence_raises_the_error_of_simulate():
    runaway = hh.Mechanism("runaway", states={"x": "x*x"}, initial={"x": 2}, currents={"nonspecific": "exp(x)"})
    network = create_circuit(hh.Cell.point(SQUID.add(runaway), 1000))
    with pytest.raises(hh.SimulationError) as expected:
        hh.simulate(network, duration=2)
    for function, options in ((hh.gradient, {"target": {"e": 0}}), (hh.sensitivity, {})):
        with pytest.raises(hh.SimulationError) as actual:
            function(network, parameters="e->i.weight", duration=2, **options)
        assert str(actual.value) == str(expected.value)


def test_spike_driven_projection_is_refused_by_name():
    circuit = create_circuit()
    spiking = hh.Projection("e", "e", hh.Receptor(2), weight=0.001, delay=1, name="recurrent")
    network = hh.Network(circuit.populations, [*circuit.connections, spiking])
    compiled = hh.compile_model(network, parameters="e->i.weight", duration=1)
    for call in (compiled.sensitivity, lambda: hh.gradient(network, parameters="e/k.gbar", duration=1, target=0)):
        with pytest.raises(hh.ModelError, match="the projection recurrent is driven by spikes"):
            call()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": "e->i.wieght"}, "e->i.weight"),
        ({"parameters": "x/na.gbar"}, "x/na.gbar"),
        ({"parameters": "e/na.gbr"}, "e: .*na.gbar"),
        ({"parameters": "i->e.tau"}, "i->e.tau is not a number"),
        ({"parameters": "i->e.delay"}, "i->e.delay is not a number"),
        ({"target": -60}, "target must map populations to arrays"),
        ({"target": {}}, "target must name a recorded population"),
        ({"target": {"x": 0}}, "recorded population 'x'"),
        ({"target": {"e": np.zeros((2, 41))}}, r"\(2, 41\)"),
        ({"target": {"e": np.nan}}, "all samples of target are NaN"),
        ({"record": ()}, "needs a recording"),
        ({"target": None, "loss": lambda _: (0, {"v": 1})}, "population: {recorded name"),
        ({"target": None, "loss": lambda _: (0, {"e": {"na.m": 1}})}, "na.m"),
        ({"method": "adaptive"}, "fixed step"),
        ({"threshold": 0}, "belong to each Population"),
        ({"inputs": hh.CurrentClamp(1)}, "belong to each Population"),
        ({"initial": -60}, "State of a network"),
    ],
)
def test_invalid_arguments(changes, message):
    arguments = {"parameters": "e->i.weight", "duration": 1, "target": {"e": -60}} | changes
    with pytest.raises(hh.ModelError, match=message):
        hh.gradient(create_circuit(), **arguments)
