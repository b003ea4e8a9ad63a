import copy
import pickle
import re

import numpy as np
import pint
import pytest

import hhcore as hh

SQUID = hh.models.squid()
GATE = hh.Gate("x", inf="1/(1+exp(-v/10))", tau=1)
POOL = {"name": "ca", "rest": 1e-4, "tau": 10}

BAD = {
    "gbar must be non-negative": lambda: hh.Channel("c", -1, 0),
    "gbar must be finite": lambda: hh.Channel("c", [1, np.nan], 0),
    "reversal must be finite": lambda: hh.Channel("c", 1, np.inf),
    "real number": lambda: hh.Channel("c", 1, 1j),
    "empty": lambda: hh.Channel("c", np.array([]), 0),
    "masked": lambda: hh.Channel("c", np.ma.masked_array([1, 2], [0, 1]), 0),
    "cm must be positive": lambda: hh.Membrane([], cm=0),
    "tau must be non-negative": lambda: hh.Gate("x", inf=1, tau=-1),
    "tau is negative": lambda: hh.Membrane([hh.Channel("c", 1, 0, [hh.Gate("x", inf=1, tau="v+60")])]),
    "a.b: tau is negative": lambda: hh.models.shriki().replace({"a.tau_b": [20, -1]}),
    "not finite at any": lambda: hh.Membrane([hh.Channel("c", 1, 0, [hh.Gate("x", inf="log(-1-v*v)", tau=1)])]),
    "needs alpha and beta": lambda: hh.Gate("x", alpha=1, tau=1),
    "not code": lambda: hh.Gate("x", inf=np.tanh, tau=1),
    "power must be a whole": lambda: hh.Gate("x", 1.5, inf=1, tau=1),
    "name must be letters": lambda: hh.Channel("a.b", 1, 0),
    "used twice": lambda: SQUID.add(hh.channels.leak()),
    "is reserved or already defined": lambda: hh.Channel("c", 1, 0, parameters={"v": 1}),
    "reference_temperature": lambda: hh.Channel("c", 1, 0, [GATE], q10=3),
    "in °C": lambda: SQUID.replace({"temperature": 310}),
    "Did you mean 'na.gbar'": lambda: SQUID.replace({"na.gmax": 1}),
    "Did you mean 'leak'": lambda: SQUID.remove("leek"),
    "Did you mean 'na.m'": lambda: hh.Membrane(SQUID.channels, initial={"na_m": 0}),
    r"na.gbar \(2,\).*k.gbar \(3,\)": lambda: SQUID.replace({"na.gbar": [1, 2], "k.gbar": [1, 2, 3]}),
    "needs ion=": lambda: hh.Channel("c", 1, "nernst"),
    "unknown pool 'ca'": lambda: hh.Membrane([hh.Channel("c", 1, "nernst", ion="ca")]),
    "unknown pool 'Ca'": lambda: hh.Membrane([hh.Channel("c", 1, 0, ion="Ca")], pools=hh.Pool(**POOL, gain=1)),
    "needs outside=": lambda: hh.Membrane(hh.Channel("c", 1, "nernst", ion="ca"), pools=hh.Pool(**POOL, gain=1)),
    "unknown name 'ca'": lambda: SQUID.add(hh.channels.calcium_activated_potassium()),
    "either gain or depth": lambda: hh.Pool(**POOL),
    "must hold Channel": lambda: hh.Membrane([GATE]),
    "stop must come after": lambda: hh.Step(1, 5, 2),
    "longer than its period": lambda: hh.PulseTrain(1, 3, 2),
    "must not decrease": lambda: hh.Sampled([0, 2, 1], [0, 0, 0]),
    "pairs": lambda: hh.Steps([1, 2]),
    "must not be negative": lambda: hh.Conductance(-1, 0),
    "negative, got Sine": lambda: hh.Conductance(hh.Sine(1, 100), 0),
    r"negative, got Step.* \+ Step": lambda: hh.Conductance(hh.Step(1) - hh.Step(2, start=2), 0),
    "alpha or beta is negative": lambda: SQUID.replace({"k.n.alpha": "-0.01*exp(v/90)", "k.n.beta": 2}),
    "steady state is negative": lambda: hh.Membrane([hh.Channel("c", 1, 0, [hh.Gate("x", inf=-1, tau=1)])]),
    "longer than tau_decay": lambda: hh.Synapse([1], 1, tau_decay=1, tau_rise=2),
    "fraction must be from 0 to 1": lambda: hh.CurrentClamp(1, at=1.5),
}


@pytest.mark.parametrize("message", BAD)
def test_nonsense_is_refused_with_its_cause(message):
    with pytest.raises(hh.ModelError, match=message):
        BAD[message]()


def test_a_quantity_is_never_stripped_of_its_unit():
    volts = pint.UnitRegistry().volt
    for quantity in (0.05 * volts, np.array([0.05]) * volts, [0.05 * volts]):
        with pytest.raises(hh.ModelError, match=r"quantity with a unit.*in mV"):
            hh.Channel("c", 1, quantity)


def test_every_multiplier_agrees_with_pint():
    registry = pint.UnitRegistry()
    own = "mV ms Hz um um**2 nA uA/cm**2 uS mS/cm**2 uF/cm**2 ohm*cm Mohm mM"
    by_dimension = {registry(unit).dimensionality: unit for unit in own.split()}
    multipliers = {name: value for name, value in vars(hh.units).items() if isinstance(value, float)}
    assert len(multipliers) > 50
    for name, value in multipliers.items():
        quantity = registry(name.replace("_per_", "/").replace("_", "*").replace("2", "**2"))
        assert value == pytest.approx(quantity.m_as(by_dimension[quantity.dimensionality])), name


def test_unit_multipliers():
    units = hh.units
    assert 1.2 * units.mS_per_mm2 == 120
    assert (10 * units.nF_per_mm2, 0.12 * units.S_per_cm2, 0.1 * units.kohm_cm) == (1, 120, 100)
    assert units.nA_per_mm2 == pytest.approx(units.nA / units.mm2 / (units.uA / units.cm2))
    assert units.pS_per_um2 == pytest.approx(units.pS / units.um2 / (units.mS / units.cm2))
    assert (units.from_1952(-115), units.to_1952(-77)) == (50, 12)


def test_replace_add_and_remove_leave_the_original_alone():
    conductances = np.array([1.0, 2.0])
    changed = SQUID.replace({"na.gbar": conductances, "k.n.rate_scale": 2}).add(hh.channels.h_current()).remove("leak")
    conductances[0] = 99
    assert changed.parameters["na.gbar"].tolist() == [1, 2]
    assert [channel.name for channel in changed.channels] == ["na", "k", "h"]
    assert changed["k"]["n"].tau_at(0) == pytest.approx(SQUID["k"]["n"].tau_at(0) / 2)
    assert hh.models.squid() == SQUID != changed
    with pytest.raises(AttributeError):
        SQUID.cm = 2
    with pytest.raises(ValueError, match="read-only"):
        changed.parameters["na.gbar"][0] = 5


@pytest.mark.parametrize("name", [name for name in hh.models.__all__ if name != "mrg_axon"])
def test_a_model_survives_repr_pickle_and_its_own_parameters(name):
    model = getattr(hh.models, name)()
    assert eval(repr(model), vars(hh)) == model
    assert pickle.loads(pickle.dumps(model)) == copy.deepcopy(model) == model
    assert model.replace(model.parameters) == model


def test_gates_know_their_temperature_and_parameters():
    m = SQUID["na"]["m"]
    assert m.beta_at(-65) == pytest.approx(4)
    assert m.tau_at(-40) == pytest.approx(1 / (1 + 4 * np.exp(-0.0556 * 25)))
    assert SQUID.replace({"temperature": 16.3})["na"]["m"].beta_at(-65) == pytest.approx(12)
    assert m.alpha_at(np.empty((0, 2))).shape == (0, 2)
    assert hh.models.h_current()["h"]["h"].inf_at(-60, v_half=-60) == 0.5
    assert hh.models.stomatogastric()["kca"]["c"].inf_at(-28.3, ca=0.003) == pytest.approx(0.25)


def test_the_thermodynamic_gate_is_a_boltzmann_curve():
    gate = hh.Gate.thermodynamic("n", a_alpha=2, b_alpha=-1.1, a_beta=0.1, b_beta=0.6)
    membrane = hh.Membrane([hh.Channel("k", 1, -77, [gate])], temperature=20)
    v, thermal = np.linspace(-100, 50, 7), 1.380649e-23 * 293.15 / 1.602176634e-19 * 1000
    np.testing.assert_allclose(membrane["k"]["n"].inf_at(v), 1 / (1 + 0.05 * np.exp(-1.7 * v / thermal)))
    assert membrane.replace({"k.n.a_beta": 2})["k"]["n"].inf_at(0) == 0.5


def test_the_two_squids_differ_only_in_beta_m():
    v, old = np.linspace(-100, 50, 31), hh.models.squid_1952()
    for channel, gate in (("na", "h"), ("k", "n")):
        np.testing.assert_allclose(old[channel][gate].tau_at(v), SQUID[channel][gate].tau_at(v))
    np.testing.assert_allclose(old["na"]["m"].alpha_at(v), SQUID["na"]["m"].alpha_at(v))
    np.testing.assert_allclose(old["na"]["m"].beta_at(v), 4 * np.exp(-(v + 65) / 18))


def make_kinetic_membrane(half=-40.0, gate_scale=1.0, rate=0.5, scheme_scale=1.0, slope=5.0, q10=3.0):
    gate = hh.Gate("m", inf="1/(1+exp((half-v)/slope))", tau=2, rate_scale=gate_scale, parameters={"half": half})
    scheme = hh.Markov("s", {("c", "o"): ("k", 1)}, "o", rate_scale=scheme_scale, parameters={"k": rate})
    return hh.Membrane(hh.Channel("x", 1, -70, [gate, scheme], {"slope": slope}, q10=q10, reference_temperature=20))


KINETIC_ARGUMENTS = {
    "x.m.half": "half",
    "x.m.rate_scale": "gate_scale",
    "x.s.k": "rate",
    "x.s.rate_scale": "scheme_scale",
    "x.slope": "slope",
    "x.q10": "q10",
}


@pytest.mark.parametrize(
    "value", [2, 2.5, np.float64(2.5), 0.0, -1.0, np.inf, np.nan, True, pytest.param(10**400, id="huge")]
)
@pytest.mark.parametrize(("name", "argument"), KINETIC_ARGUMENTS.items())
def test_replacing_a_kinetic_number_matches_the_constructor(name, argument, value):
    membrane = make_kinetic_membrane()
    try:
        expected = make_kinetic_membrane(**{argument: value})
    except hh.ModelError as error:
        with pytest.raises(hh.ModelError, match=re.escape(str(error))):
            membrane.replace({name: value})
    else:
        replaced = membrane.replace({name: value})
        assert (replaced, replaced.parameters) == (expected, expected.parameters)
        assert replaced["x"]["m"].alpha_at(-50) == expected["x"]["m"].alpha_at(-50)
    assert membrane == make_kinetic_membrane()
