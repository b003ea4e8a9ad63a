"""The names that formulas and recordings know, and what is said of a slip."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
from mechanism_kinds import KINDS, LEAK, THERMAL

import hhcore as hh
from hhcore import Mechanism

SQUID = hh.models.squid()


def last(name, *parts, inputs=(), **options):
    cell = hh.Cell.point(hh.Membrane(LEAK).add(*parts), 1000)
    return hh.simulate(cell, inputs, duration=1, record=name, **options)[name][..., -1]


def scheme(transitions, **options):
    return hh.Channel("x", 1, 0, hh.Markov("s", transitions, "o", **options))


@pytest.mark.parametrize(
    "text",
    [
        *(f"{function}(v/17)" for function in ("sin", "cos", "tan", "atan", "floor", "ceil")),
        "log10(200+v) * pi",
        "pow(200+v, 0.3)",
        "1 if v > -50 and not v > 0 or v < -70 else 2",
    ],
)
def test_a_function_is_that_of_python(text):
    v = np.array([-77.7, -60, -17, 0, 33.3])
    parts = Mechanism("m", define={"y": text}, states={"x": "(y - x)*1000"})
    for name in ("m.y", "m.x"):
        found = last(name, parts, inputs=hh.VoltageClamp(v), initial=-65)
        assert found == pytest.approx([eval(text, vars(math) | {"v": each}) for each in v], abs=1e-8)


def test_a_models_own_name_hides_a_built_in_one():
    gate = hh.Gate("x", inf="t + pi + sin + sin(0)", tau=1, parameters={"t": 0.1, "pi": 0.2, "sin": 0.4})
    assert last("c.x", hh.Channel("c", 0, 0, gate)) == pytest.approx(0.7)
    assert last("m.a", Mechanism("m", define={"a": "t"}), hh.Pool("t", 3, 5, gain=0)) == pytest.approx(3)
    impostor = hh.Channel("ca_ion", 0, 0, hh.Gate("inside", inf=0.25, tau=1))
    calcium = hh.Channel.ghk("g", 1e-6, "ca")
    assert last("ca_ion.inside", impostor, calcium) == pytest.approx(0.25)
    assert last("g.current_density", impostor, calcium) == pytest.approx(last("g.current_density", calcium))


def test_each_recording_has_its_value_and_unit(tmp_path):
    units = {"v": "mV", "k_ion.reversal": "mV", "k_ion.inside": "mM", "k_ion.outside": "mM", "m.rate": ""}
    units |= dict.fromkeys(["current_density", "k_ion.current_density", "m.current_density"], "uA/cm2")
    units |= {"k.conductance": "mS/cm2", "s.conductance": "uS", "g.conductance": "uS", "s.current": "nA"}
    inputs = [hh.Synapse([0.5], 0.01, receptor=hh.Receptor(2), name="s"), hh.Conductance(0.002, -70, name="g")]
    result = hh.simulate(hh.Cell.point(KINDS["pump"].membrane, 1000), inputs, duration=1, record=list(units))
    v, outside, rate = (result[name][-1] for name in ("v", "k_ion.outside", "m.rate"))
    reversal, g = THERMAL * math.log(outside / 140), 0.01 * math.exp(-0.25)
    total, potassium = 0.3 * (v + 60) + 0.5 * (v - reversal) + rate, 0.5 * (v - reversal) - 2 * rate
    expected = [v, reversal, 140, outside, 8 / (1 + math.exp(5.5 - outside)), total, potassium, rate, 0.5, g, 0.002]
    assert [result[name][-1] for name in units] == pytest.approx([*expected, -g * v])

    result.save(tmp_path / "run.csv")
    titles = (tmp_path / "run.csv").read_text().splitlines()[0].split(",")[1:]
    assert titles == [f"{name} ({unit})" if unit else name for name, unit in units.items()]
    assert np.array_equal(hh.load_result(tmp_path / "run.csv")["s.conductance"], result["s.conductance"])
    labels = {ax.get_ylabel() for ax in result.plot().figure.axes}
    plt.close("all")
    assert {"potential (mV)", "conductance (µS)", "k.conductance (mS/cm²)", "s.current (nA)"} <= labels


@pytest.mark.filterwarnings("ignore:.*no stable rest")
@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (lambda: [Mechanism("m", define={"a": "a+1"})], r"m\.a refers to itself"),
        (lambda: [Mechanism("m", define={"a": "n.b"}), Mechanism("n", define={"b": "m.a"})], r"itself through n\.b"),
        (lambda: [Mechanism("m", currents={"k": "k_ion.current_density"})], r"m\.currents\.k refers to itself"),
        (lambda: [Mechanism("m", states={"x": "-y"})], r"m\.states\.x: unknown name 'y'"),
        (lambda: [Mechanism("m", currents={"k": "v - ek"})], r"mean 'k_ion\.reversal'"),
        (lambda: [Mechanism(name, sets={"k_ion.outside": 3}) for name in "mn"], r"k_ion\.outside.*by m and by n"),
        (lambda: [Mechanism("m", states={"x": 1})], r"m\.x has no steady state"),
        (lambda: [Mechanism("m", states={"x": "1 + x*x"})], r"m\.x has no.*steady state"),
        (lambda: [Mechanism("m", sets={"v": 0})], "only through its currents"),
        (lambda: [Mechanism("m", sets={"k_ion.outside": -1})], "non-negative"),
        (lambda: [Mechanism("m", initial={"k_ion.outside": 9})], r"k_ion\.outside is constant"),
        (lambda: [Mechanism("m", fluxes={"k_ion.insid": 1})], r"mean 'k_ion\.inside'"),
        (lambda: [Mechanism("m", currents={"Na": 1}), hh.Ion("na")], "mean 'na'"),
        (lambda: [Mechanism("m", point=True)], "belongs in a Synapse"),
        (lambda: [scheme({("c", "o"): (1, 1), ("a", "b"): (1, 1)})], r"\{c, o\} and \{a, b\}"),
        (lambda: [scheme({("c", "o"): 1, ("o", "i"): 1})], r"open state o is unreachable from \{i\}"),
        (lambda: [scheme({("c", "o"): ("k*exp(v/9)", "k")}, parameters={"k": 0})], r"\{c\} and \{o\}"),
    ],
)
def test_a_slip_is_named(parts, message):
    with pytest.raises(hh.ModelError, match=message):
        last("v", *parts())


def test_only_an_event_has_a_weight():
    receptor = Mechanism("r", point=True, currents={"nonspecific": "weight*v"})
    with pytest.raises(hh.ModelError, match="only on_event"):
        last("v", inputs=hh.Synapse([0.5], 1, receptor=receptor))


@pytest.mark.parametrize(("name", "valence"), [("k", 1), ("na", 1), ("cl", -1), ("ca", 2)])
def test_a_pool_has_the_valence_that_its_name_spells(name, valence):
    pool = hh.Pool(name, rest=140, tau=10, gain=0, outside=5)
    rest = hh.rest(hh.Membrane(hh.Channel("leak", 1, "nernst", ion=name), pools=pool))
    assert rest["v"] == pytest.approx(THERMAL / valence * math.log(5 / 140))


def test_a_steady_state_far_above_one_gets_a_warning():
    with pytest.warns(UserWarning, match=r"extra\.x: the steady state reaches"):
        SQUID.add(hh.Channel("extra", 0.1, -70, hh.Gate("x", inf="1+exp(-(v+40)/10)", tau=1)))


@pytest.mark.parametrize(("text", "advice"), [("ln(200+v)", r"log\(x\)"), ("np.exp(v/10)", r"[ ']exp\b")])
def test_another_languages_function_leads_to_ours(text, advice):
    with pytest.raises(hh.ModelError, match=advice):
        hh.Gate("x", inf=0.5, tau=text)


def test_a_textbooks_symbol_leads_to_the_flat_name():
    with pytest.raises(hh.ModelError, match=r"mean 'na\.gbar'"):
        SQUID.replace({"gNa": 100})


def test_a_run_that_fails_while_more_than_v_is_recorded_says_when():
    receptor = Mechanism("r", point=True, states={"g": "-g"}, on_event={"g": "1/g"})
    with pytest.raises(hh.SimulationError, match=r"receptor.*t = 0\.525 ms"):
        last("s.g", inputs=hh.Synapse([0.5], 1, receptor=receptor, name="s"), dt=0.025)
    pole = hh.Channel("c", 1, 0, hh.Gate("x", inf="sqrt(abs(v+50)/(-50-v))", tau=1))
    with pytest.raises(hh.SimulationError, match=r"stopped being finite by t = 0\."):
        last("c.x", pole, initial=-65, dt=0.025)


def test_a_receptors_ion_must_be_spelt_as_its_pool_is():
    receptor = Mechanism("r", point=True, currents={"Ca": -0.01})
    with pytest.raises(hh.ModelError, match="mean 'ca'"):
        last("v", hh.Pool("ca", 0, 5, gain=1e-4), inputs=hh.Synapse([0.5], 1, receptor=receptor))


@pytest.mark.parametrize("simulate", [hh.simulate, hh.reference.simulate])
@pytest.mark.parametrize("value", [0.5, [0.5, 0.25]])
@pytest.mark.parametrize("name", ["conductance", "current_density"])
def test_a_parameter_may_have_the_name_of_a_recording(name, value, simulate):
    def run(name):
        gate = hh.Gate("n", inf=f"{name}/(1+exp(-(v+60)/10))", tau=1)
        membrane = hh.Membrane([LEAK, hh.Channel("k", f"2*{name}", -80, gate, {name: value}, ion="k")])
        record = ["v", "k.conductance", "k.current_density", "k_ion.current_density", "current_density"]
        return simulate(membrane, hh.CurrentDensity(1), duration=2, record=record)

    found, expected = run(name), run("other")
    for recorded in expected.names:
        np.testing.assert_allclose(found[recorded], expected[recorded], rtol=1e-12)


@pytest.mark.parametrize("name", ["tau", "rest", "gain", "outside"])
@pytest.mark.parametrize("simulate", [hh.simulate, hh.reference.simulate], ids=["engine", "reference"])
def test_a_gate_may_have_the_name_of_a_pools_number(simulate, name):
    def recorded(gate):
        channel = hh.Channel("ca", 1, "nernst", hh.Gate(gate, inf="1/(1+exp(-(v+40)/5))", tau=3), ion="ca")
        membrane = hh.Membrane(
            [channel, hh.Channel("leak", 1, -70)], pools=hh.Pool("ca", 1e-4, 20, gain=1e-4, outside=2)
        )
        result = simulate(membrane.replace({"ca.tau": [9, 20]}), hh.CurrentDensity(30), duration=3, record=f"ca.{gate}")
        return result[f"ca.{gate}"]

    np.testing.assert_allclose(recorded(name), recorded("m"), rtol=1e-10)


def test_a_state_cannot_have_the_name_of_a_pools_number():
    with pytest.raises(hh.ModelError, match=r"ca\.tau is both a state and a parameter"):
        last("v", Mechanism("ca", states={"tau": "1 - tau"}), hh.Pool("ca", 0, 5, gain=1e-4))


@pytest.mark.parametrize(
    ("rate", "values"),
    [("k*exp(v/9)", [1, 0]), ("(1 - k)*exp(v/9)", [0.5, 0, 1]), ("0 if k > 2 else exp(v/9)", [[1, 2], [3, 1]])],
)
def test_a_scheme_that_is_cut_in_one_member_is_refused(rate, values):
    whole = hh.Membrane(scheme({("c", "o"): (rate, 1)}, parameters={"k": 0.5}))
    with pytest.raises(hh.ModelError, match=r"where x\.s\.k is [013]: the open state o is unreachable"):
        whole.replace({"x.s.k": values})
    with pytest.raises(hh.ModelError, match=r"where x\.s\.c->o is 0"):
        whole.replace({"x.s.c->o": [1, 0]})


def test_each_member_may_lack_another_way_round_a_loop():
    loop = scheme({("c", "o"): ([0, 1], 1), ("c", "i"): ([1, 0], 1), ("i", "o"): (1, 1)})
    assert last("x.s.o", loop) == pytest.approx([1 / 6, 1 / 3])


def test_a_tuple_for_one_rate_is_a_batch():
    patch = hh.Membrane(scheme({("c", "o"): (1, 1), ("o", "i"): 1, ("i", "c"): 1}))
    assert patch.replace({"x.s.o->i": (2, 3)}) == patch.replace({"x.s.o->i": [2, 3]})


def test_a_gate_that_was_checked_is_checked_again_for_other_numbers():
    gate = hh.Gate("x", inf="top*ca", tau="slowness + v/200")
    sound = hh.Membrane(hh.Channel("c", 1, 0, gate, {"top": 1, "slowness": 1}), pools=hh.Pool("ca", 1, 5, gain=0))
    for gbar in (2, 3):
        with pytest.raises(hh.ModelError, match="tau is negative"):
            sound.replace({"c.slowness": 0.1, "c.gbar": gbar})
        with pytest.warns(UserWarning, match="reaches 3"):
            sound.replace({"ca.rest": 3, "c.gbar": gbar})
