import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from pointer_samples import (
    AREA,
    BLOCKED,
    CASCADE,
    CONNECTIONS,
    CURRENT,
    DURATION,
    GAP,
    GRADED,
    INITIAL_V,
    MESSENGER,
    MODULATED,
    MODULATED_POINT,
    PULSE,
    TRANSMITTER,
)

import hhcore as hh

# NEURON 9 with its hh and TABLEs off: V in each ms, extrapolated from steps of 0.0002 and 0.0001 ms.
ANSWERS = json.loads(Path(__file__).with_name("pointer_answers.json").read_text())
SQUID = hh.models.squid_1952().replace({"leak.reversal": -54.3})
POINT = hh.Cell.point(SQUID, area=AREA)
CABLE = hh.Cell.cable(SQUID, length=100, diameter=3, compartments=3)


@pytest.fixture
def read_text(tmp_path):
    def read(text, pointers=None, **parameters):
        (path := tmp_path / "sample.mod").write_text(text)
        return hh.read_nmodl(path, pointers={"vpre": "v_pre"} if pointers is None else pointers, parameters=parameters)

    return read


def connect(mechanism, **options):
    if mechanism.name == "Gap":
        return hh.GapJunction("a", "b", pairs=([0], [0]), conductance=mechanism, name="link")
    return hh.Projection("a", "b", mechanism, **{"weight": 1, "name": "link"} | options)


def build_network(connections, cell=POINT, size=1):
    currents = CURRENT * (1 + np.arange(size))
    source = hh.Population(cell, size, hh.CurrentClamp(currents), initial=INITIAL_V)
    return hh.Network({"a": source, "b": hh.Population(cell, size, initial=INITIAL_V)}, connections)


@pytest.mark.parametrize("name", CONNECTIONS)
def test_a_connection_matches_neuron(read_text, name):
    network = build_network(connect(read_text(CONNECTIONS[name])))
    result = hh.simulate(network, duration=DURATION, dt=0.001, every=1, record="v")
    np.testing.assert_allclose(result["b"].v[0], ANSWERS[name], atol=0.02 if name == "Pulse" else 0.003)


@pytest.mark.parametrize("name", ["modulated", "ModulatedPoint"])
def test_a_pointer_to_another_mechanism_matches_neuron_and_is_saved(read_text, tmp_path, name):
    reader = read_text(MODULATED if name == "modulated" else MODULATED_POINT, {"level": "messenger.level"})
    membrane = SQUID.add(read_text(MESSENGER, {}), *([] if reader.point else [reader]))
    inputs = [hh.CurrentClamp(CURRENT), *([hh.Synapse([], 0, receptor=reader)] if reader.point else [])]
    network = hh.Network({"a": hh.Population(hh.Cell.point(membrane, area=AREA), 1, inputs, initial=INITIAL_V)})
    hh.save_model(network, tmp_path / "model.json")
    assert hh.load_model(tmp_path / "model.json") == network
    result = hh.simulate(network, duration=DURATION, dt=0.001, every=1, record="v")
    np.testing.assert_allclose(result["a"].v[0], ANSWERS[name], atol=0.003)
    actual, expected = (x.simulate(network, duration=4, record="v")["a"].v for x in (hh, hh.reference))
    np.testing.assert_allclose(actual, expected, atol=1e-6)


def test_a_target_is_a_number_a_formula_or_a_pool_of_the_same_name(read_text):
    def compute_gate(target, **options):
        membrane = hh.Membrane([read_text(MODULATED, {"level": target})], **options)
        return hh.simulate(membrane, duration=4, initial=-80, record="modulated.m")

    np.testing.assert_allclose(compute_gate(0.25)["modulated.m"], 0.25)
    np.testing.assert_allclose(
        compute_gate("level", pools=hh.Pool("level", tau=5, rest=0.5, gain=1))["modulated.m"], 0.5
    )
    ramp = compute_gate("t")
    np.testing.assert_allclose(ramp["modulated.m"], ramp.t - 2 * (1 - np.exp(-ramp.t / 2)), atol=1e-4)


def build_mixed_network(read_text, cell):
    connections = [connect(read_text(text), name=name, weight=[1, 2, 0.5, 0]) for name, text in CONNECTIONS.items()]
    connections.append(connect(read_text(BLOCKED, mg=[[0.5], [2]], e=[0, 1, 2, 3]), name="batch"))
    return build_network(connections, cell, size=2)


@pytest.mark.parametrize(
    ("cell", "method"), [(POINT, "second_order"), (CABLE, "second_order"), (POINT, "backward_euler")]
)
def test_the_reference_agrees(read_text, cell, method):
    network = build_mixed_network(read_text, cell)
    record = {"b": "v", "batch": ["current", "conductance", "s"], "Pulse": "s"}
    actual, expected = (
        x.simulate(network, duration=2.5, dt=0.1, method=method, record=record) for x in (hh, hh.reference)
    )
    np.testing.assert_allclose(actual["b"].v, expected["b"].v, atol=1e-6)
    for label, name in [("Pulse", "s"), *(("batch", name) for name in record["batch"])]:
        np.testing.assert_allclose(actual[label][name], expected[label][name], rtol=1e-6, atol=1e-12)


def test_a_saved_network_continues_exactly(read_text, tmp_path):
    network = build_mixed_network(read_text, POINT)
    hh.save_model(network, tmp_path / "model.json")
    loaded = hh.load_model(tmp_path / "model.json")
    assert loaded == network == pickle.loads(pickle.dumps(network))
    state = hh.simulate(network, duration=3).state
    actual = hh.simulate(loaded, duration=3, initial=state, record="v")["b"].v[..., -1]
    np.testing.assert_array_equal(actual, hh.simulate(network, duration=6, record="v")["b"].v[..., -1])


@pytest.mark.parametrize("text", [CASCADE, BLOCKED], ids=["cascade", "blocked"])
def test_the_error_is_of_second_order(read_text, text):
    network = build_network(connect(read_text(text)))
    coarse, medium, fine = (
        hh.simulate(network, duration=5, dt=dt, every=0.2, record="v")["b"].v for dt in (0.02, 0.01, 0.005)
    )
    assert abs(coarse - medium).max() / abs(medium - fine).max() > 3.5


@pytest.mark.parametrize("target", ["v_pre", "100 * na.m_pre - 70"])
def test_gradients_match_central_differences(read_text, target):
    network = build_network(connect(read_text(CASCADE, {"vpre": target})))
    options = {"duration": 5, "target": {"b": -60}}
    names = ["link.weight", "link.gmax", "link.k", "link.e", "a/na.gbar", "a/temperature"]
    gradient = hh.gradient(network, parameters=names, **options)[1]
    for name in names:
        value = network.parameters[name]
        lower, upper = (
            hh.gradient(network.replace({name: value * scale}), parameters="link.weight", **options)[0]
            for scale in (1 - 1e-5, 1 + 1e-5)
        )
        np.testing.assert_allclose(gradient[name], (upper - lower) / (2e-5 * value), rtol=1e-4, err_msg=name)
    with pytest.raises(hh.ModelError, match="link has a block"):
        hh.gradient(build_network(connect(read_text(BLOCKED))), parameters="link.weight", **options)


@pytest.mark.parametrize("cell", [POINT, CABLE], ids=["point", "cable"])
def test_a_pointer_to_a_presynaptic_state_equals_the_merged_file(read_text, cell):
    source_cell = cell._with(membrane=SQUID.add(read_text(MESSENGER, {})))
    split = read_text(TRANSMITTER, {"level": "messenger.level_pre"})
    text = TRANSMITTER.replace("POINTER level", "POINTER vpre").replace("STATE { s }", "STATE { s level }")
    text = text.replace("s = level", "level = 0.3  s = level")
    merged = read_text(text.replace("{ s' =", "{ level' = 1/(1 + exp(-vpre/10)) - level/8  s' ="))
    network, merged_network = (build_network(connect(x), source_cell, size=2) for x in (split, merged))
    coarse, fine = (
        abs(
            np.subtract(*(hh.simulate(x, duration=5, dt=dt, record="v")["b"].v for x in (network, merged_network)))
        ).max()
        for dt in (0.01, 0.005)
    )
    assert fine < coarse / 3.5 < 0.001
    actual, expected = (x.simulate(network, duration=2, record="v")["b"].v for x in (hh, hh.reference))
    np.testing.assert_allclose(actual, expected, atol=1e-6)
    state = hh.simulate(network, duration=1).state
    continued = hh.simulate(network, duration=1, initial=state, record={"a": "messenger.level", "b": "v", "link": "s"})
    np.testing.assert_array_equal(continued["b"].v[..., -1], actual[..., -1])
    with pytest.raises(hh.ModelError, match=r"messenger\.level_pre: at the source, unknown state"):
        hh.simulate(build_network(connect(split), cell), duration=1)


def test_a_compiled_model_takes_a_file_parameter_named_conductance(read_text):
    network, values = (
        build_network(connect(read_text(GRADED.replace("gmax", "conductance")))),
        {"link.conductance": 1.0},
    )
    compiled = hh.compile_model(network, parameters=list(values), duration=3, record="v")
    compiled.simulate({"link.conductance": 0.5})
    expected = hh.simulate(network.replace(values), duration=3, record="v")
    np.testing.assert_array_equal(compiled.simulate(values)["b"].v, expected["b"].v)


def test_only_a_pointer_that_is_read_needs_a_target(read_text):
    with pytest.raises(hh.FormatError, match=r"line 2: POINTER vpre is not bound.*pointers=\{'vpre': target\}"):
        read_text(GRADED, {})
    assert list(read_text(MESSENGER.replace("RANGE", "POINTER unused  RANGE"), {}).states) == ["level"]


def test_a_range_variable_can_be_bound_as_a_pointer(read_text):
    assert connect(read_text(GAP.replace("POINTER", "RANGE"), r=[250])).conductance == pytest.approx([0.004])


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (GRADED, "- beta*s", "- beta*s*v", "reads v of the target cell in the state s"),
        (GRADED, "- beta*s", "- beta*s*celsius", "reads temperature"),
        (GRADED, "(v - e)", "(v - vpre)", "to a GapJunction"),
        (GRADED, "(v - e)", "(v - e) + s", "is not a graded synapse"),
        (GRADED, "(v - e)", "(v - e*s)", "is not a graded synapse"),
        (GRADED, "NONSPECIFIC_CURRENT i }", "USEION ca WRITE ica } ASSIGNED { i } BREAKPOINT { ica = v }", "ion ca"),
        (GRADED, "POINT_PROCESS", "SUFFIX", "is a density"),
        (GRADED, "STATE", "NET_RECEIVE(w) { s = s + w } STATE", "also handles events"),
        (GRADED, "g = gmax*s", "vpre = 0  g = gmax*s", "assigns to POINTER vpre"),
        (GRADED, "vpre (mV)", "vpre[2]", "must be a scalar"),
        (GRADED, "POINTER vpre", "POINTER vpr", "unknown pointer 'vpre'"),
        (
            PULSE,
            "t > onset + 4) { onset = t  first = fraction }",
            "first < 0) { onset = t }  first = vpre",
            "two steps",
        ),
        (GAP, "/r", "/r*(vpre > v)", "is not ohmic"),
        (GAP, "/r", "/r + (v > 10)", "is not ohmic"),
        (GAP, "(vpre - v)", "(vpre - 2*v)", "is not a gap junction"),
    ],
    ids=lambda value: value[:20],
)
def test_unsupported_connections_are_refused_by_name(read_text, text, old, new, message):
    with pytest.raises((hh.ModelError, hh.FormatError), match=message):
        connect(read_text(text.replace(old, new)))


def test_misuse_is_refused(read_text):
    with pytest.raises(hh.ModelError, match="needs a Projection or a GapJunction"):
        hh.Synapse([1], 1, receptor=read_text(GRADED))
    with pytest.raises(hh.ModelError, match="reads v_pre"):
        hh.Membrane(read_text(MODULATED, {"level": "v_pre"}))
    with pytest.raises(hh.ModelError, match=r"messenger\.level"):
        hh.Membrane(read_text(MODULATED, {"level": "messenger.level"}))
    with pytest.raises(hh.ModelError, match="has no delay"):
        connect(read_text(GRADED), delay=1)
    with pytest.raises(hh.ModelError, match="shares alpha among its connections"):
        connect(read_text(GRADED, alpha=[1, 2]))
    with pytest.raises(hh.ModelError, match="vpre is a pointer"):
        read_text(GRADED, vpre=0)
