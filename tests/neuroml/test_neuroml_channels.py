"""Gates, scalings and pools, against the standard's equations written out with NumPy."""

import numpy as np
import pytest
from neuroml_snippets import (
    DENSITY,
    FILES,
    LEAK,
    STEADY,
    channel,
    component_type,
    group,
    load,
    segment,
    species,
    steady_state_of,
    variable,
)
from numpy.testing import assert_allclose

import hhcore as hh
from hhcore.io.neuroml import read_neuroml

V = np.linspace(-92.0, 41.0, 20)
FARADAY = 96485.33212
pytestmark = pytest.mark.filterwarnings("ignore:.*belongs between 0 and 1")

RATES = """<forwardRate type="HHExpRate" rate="200per_s" midpoint="-30mV" scale="20mV"/>
<reverseRate type="HHSigmoidRate" rate="0.5per_ms" midpoint="-0.05V" scale="-8mV"/>"""
TIME = '<timeCourse type="fixedTimeCourse" tau="0.004s"/>'
ALPHA, BETA = 0.2 * np.exp((V + 30) / 20), 0.5 / (1 + np.exp((V + 50) / 8))
INF = 1 / (1 + np.exp(-(V + 40) / 5))


def test_squid_channels_are_those_of_the_catalogue():
    read = read_neuroml(FILES / "squid.cell.nml", temperature=18.5).membrane
    built = hh.models.squid_1952().replace({"temperature": 18.5})
    v = np.append(V, [-55, -40])  # the removable singularities
    for name, gate in (("na", "m"), ("na", "h"), ("k", "n")):
        assert read[name][gate].power == built[name][gate].power
        assert_allclose(read[name][gate].alpha_at(v), built[name][gate].alpha_at(v), rtol=1e-12)
        assert_allclose(read[name][gate].beta_at(v), built[name][gate].beta_at(v), rtol=1e-12)
        assert (read[name].gbar, read[name].reversal) == (built[name].gbar, built[name].reversal)
    assert (read.cm, read.threshold, dict(read.initial)) == (1, -10, {"v": -65})


def test_formulas_come_out_in_millivolts_and_milliseconds():
    membrane = read_neuroml(FILES / "squid.cell.nml", temperature=6.3).membrane
    assert membrane["na"]["h"].alpha == "0.07 * exp((v + 65) / -20)"
    assert membrane["na"]["h"].rate_scale == "3 ** ((temperature - 6.3) / 10)"


@pytest.mark.parametrize("spelling", ["<{kind} {rest}</{kind}>", '<gate type="{kind}" {rest}</gate>'])
@pytest.mark.parametrize(
    ("kind", "parts", "inf", "tau"),
    [
        ("gateHHrates", RATES, ALPHA / (ALPHA + BETA), 1 / (ALPHA + BETA)),
        ("gateHHtauInf", TIME + STEADY, INF, 4),
        ("gateHHratesTau", RATES + TIME, ALPHA / (ALPHA + BETA), 4),
        ("gateHHratesInf", RATES + STEADY, INF, 1 / (ALPHA + BETA)),
        ("gateHHratesTauInf", RATES + TIME + STEADY, INF, 4),
        ("gateHHInstantaneous", STEADY, INF, 0),
    ],
    ids=range(6),
)
def test_every_gate_type(tmp_path, spelling, kind, parts, inf, tau):
    q10 = """<q10Settings type="q10Fixed" fixedQ10="2"/>
    <q10Settings type="q10ExpTemp" q10Factor="3" experimentalTemp="20degC"/>"""
    text = spelling.format(kind=kind, rest=f'id="x" instances="2">{q10}{parts}')
    gate = load(tmp_path, definitions=channel(text)).replace({"temperature": 40}).membrane["c"]["x"]
    assert gate.power == 2
    assert_allclose(gate.inf_at(V), inf, rtol=1e-12)
    assert_allclose(gate.tau_at(V), tau / 18, rtol=1e-12)


def test_a_fractional_gate_is_multiplied_out(tmp_path):
    other = '<steadyState type="HHExpLinearVariable" rate="0.1" midpoint="-10mV" scale="30mV"/>'
    text = f"""<gateFractional id="f" instances="2"><q10Settings type="q10Fixed" fixedQ10="2"/>
    <subGate id="a" fractionalConductance="0.25">{STEADY}{TIME}</subGate>
    <subGate id="b" fractionalConductance="0.75">{other}{TIME}</subGate></gateFractional>"""
    channels = load(tmp_path, definitions=channel(text)).membrane.channels
    total = sum(c.gbar * np.prod([g.inf_at(V) ** g.power for g in c.gates], axis=0) for c in channels)
    x = (V + 10) / 30
    assert_allclose(total, 2 * (0.25 * INF + 0.75 * 0.1 * x / (1 - np.exp(-x))) ** 2, rtol=1e-12)
    assert [c.name for c in channels] == ["c_1", "c_2", "c_3"]
    assert channels[0]["a"].tau_at(0) == 2


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("v", V / 1000),  # LEMS computes in SI
        ("v .gt. -0.05", V > -50),
        ("v/MV.geq.-50 .and. v/MV .lt. 1.e1 .or. v .leq. -90*MV", ((V >= -50) & (V < 10)) | (V <= -90)),
        ("1.gt.v", V < 1000),
        ("-(v/MV)^2", -(V**2)),
        ("2^(-(v/MV/100)^2)", 2 ** -((V / 100) ** 2)),
        ("2^3^0.5 - 1 - v/MV/2/4", 8**0.5 - 1 - V / 8),  # these four group as in jLEMS
        ("2^-(v/MV/100)^2 / 9", (2 ** -(V / 100)) ** 2 / 9),
        ("0.5 + 0.1*-(v/MV/100)^2", 0.5 + 0.1 * (V / 100) ** 2),
        ("v .lt. 0 .or. v .gt. 1 .and. v .lt. -50*MV", V < -50),
        ("sin(v) + cos(v) * tan(v) + ceil(v) - floor(v)", 2 * np.sin(V / 1000) + 1),
        ("1 - (2 - v/MV) * -3", 1 + 3 * (2 - V)),
        ("1 / (2 * (100 + v/MV))", 1 / (200 + 2 * V)),
        ("H(v/MV + 50)", np.heaviside(V + 50, 0.5)),
        ("ln(abs(v/MV)) + log (2) * sqrt(4) * tanh(v)", np.log(abs(V)) + np.log(4) * np.tanh(V / 1000)),
        ("v * temperature / 0300", V / 1000 * 279.45 / 300),
    ],
    ids=range(16),
)
def test_expressions(tmp_path, value, expected):
    gate = load(tmp_path, definitions=steady_state_of(value)).membrane["c"]["x"]
    assert_allclose(gate.inf_at(V), expected, rtol=1e-12)


def test_a_time_course_reads_its_gate_and_takes_the_first_case_that_holds(tmp_path):
    cases = """<ConditionalDerivedVariable name="slowed" exposure="t">
    <Case value="rateScale / (alpha + beta)"/>
    <Case condition="v .gt. 0" value="floor"/><Case condition="v .gt. -20*MV" value="7*MS"/>
    </ConditionalDerivedVariable>"""
    members = '<Parameter name="least" dimension="time"/><DerivedParameter name="floor" value="2*least"/>'
    gate = f"""<gateHHratesTau id="x" instances="1"><q10Settings type="q10Fixed" fixedQ10="4"/>{RATES}
    <timeCourse type="own" least="1e-3 s"/></gateHHratesTau>"""
    cell = load(tmp_path, definitions=channel(gate) + component_type("own", "baseVoltageDepTime", cases, members))
    expected = np.select([V > 0, V > -20], [2 / 4, 7 / 4], 1 / (ALPHA + BETA))
    assert_allclose(cell.membrane["c"]["x"].tau_at(V), expected, rtol=1e-12)
    assert cell.replace({"c.x.least": 10}).membrane["c"]["x"].tau_at(5) == 5


def test_a_shift_is_a_parameter_of_the_channel(tmp_path):
    shifted = DENSITY.replace("channelDensity", 'channelDensityVShift vShift="0.01V"')
    definitions = steady_state_of("(v - vShift) / MV")
    cell = load(tmp_path, definitions=definitions, membrane=shifted)
    assert_allclose(cell.membrane["c"]["x"].inf_at(V), V - 10)
    assert_allclose(cell.replace({"c.vShift": -3}).membrane["c"]["x"].inf_at(V), V + 3)
    assert load(tmp_path, definitions=definitions).parameters["c.vShift"] == 0


@pytest.mark.parametrize("slope", ["(inf - y) / (4*MS)", "(inf * (1 - y) - (1 - inf) * y) / 0.004"])
@pytest.mark.parametrize(("start", "initial"), [("inf", None), ("0.25", {"c.x": 0.25})])
def test_a_gate_with_its_own_dynamics(tmp_path, slope, start, initial):
    dynamics = f"""<StateVariable name="y"/><DerivedVariable name="inf" select="steadyState/x"/>
    {variable("fcond", "y^instances / 2")}<TimeDerivative variable="y" value="{slope}"/>
    <OnStart><StateAssignment variable="y" value="{start}"/></OnStart>"""
    text = channel(f'<own id="x" instances="3">{STEADY}</own>') + component_type("own", "gate", dynamics)
    membrane = load(tmp_path, definitions=text).membrane
    assert (membrane["c"].gbar, membrane["c"]["x"].power, membrane.initial) == (1, 3, initial)
    assert_allclose(membrane["c"]["x"].inf_at(V), INF, rtol=1e-12)
    assert_allclose(membrane["c"]["x"].tau_at(V), 4, rtol=1e-12)


def test_conductance_scaled_by_temperature_and_calcium(tmp_path):
    parts = '<q10ConductanceScaling q10Factor="2" experimentalTemp="20degC"/><own/>'
    own = component_type("own", "baseConductanceScalingCaDependent", variable("factor", "caConc / caConcExt"))
    cell = load(tmp_path, definitions=channel(parts) + own).replace({"temperature": 40, "c.density": 3})
    assert cell.membrane["c"]["scaling"].inf_at(0, ca=0.5) == 0.25
    clamp = hh.VoltageClamp(0)
    result = hh.simulate(cell, clamp, duration=1, record=["c.conductance"])
    assert_allclose(result["c.conductance"], 3 * 4 * 5e-5 / 2)


def shell_gain(area, thickness):
    """mM/ms per µA/cm² into the lining of a sphere of `area` µm²."""
    radius = np.sqrt(area / (4 * np.pi))
    litres = 4 / 3 * np.pi * (radius**3 - (radius - thickness) ** 3) * 1e-15
    return 1e-6 * area * 1e-8 / (2 * FARADAY) / litres


DECAY = 'id="pool" ion="ca" restingConc="1e-4mM" decayConstant="0.02s"'
SHELL = f'<decayingPoolConcentrationModel {DECAY} shellThickness="0.5um"/>'
OWN_POOL = '<concentrationModel type="own" id="pool" drive="3"/>' + component_type(
    "own",
    "concentrationModel",
    """<StateVariable name="c" exposure="concentration"/><StateVariable name="extConcentration"/>
    <TimeDerivative variable="c" value="5e-3 + drive * iCa / surfaceArea - 50 * c"/>
    <OnStart><StateAssignment variable="c" value="initialConcentration"/>
    <StateAssignment variable="extConcentration" value="initialExtConcentration"/></OnStart>
    <OnCondition test="c .lt. 0"><StateAssignment variable="c" value="0"/></OnCondition>""",
    '<Parameter name="drive" dimension="none"/>',
)


@pytest.mark.parametrize(
    ("model", "rest", "gain"),
    [
        (SHELL, 1e-4, shell_gain(100 * np.pi, 0.5)),
        (f'<fixedFactorConcentrationModel {DECAY} rho="3 mol_per_m_per_A_per_s"/>', 1e-4, 3e-5),
        (
            """<fixedFactorConcentrationModelTraub id="pool" restingConc="0mM" beta="0.05per_ms"
            phi="2 mol_per_cm_per_uA_per_ms"/>""",
            1e-20,
            2e-3,
        ),
        (OWN_POOL, 1e-4, 3e-5),
    ],
    ids=["shell", "factor", "traub", "own"],
)
def test_concentration_models(tmp_path, model, rest, gain):
    nernst = '<channelDensityNernst id="d" ionChannel="c" ion="ca" condDensity="1 S_per_m2"/>'
    membrane = load(tmp_path, definitions=LEAK + model, membrane=nernst, inside=species()).membrane
    pool = membrane["ca"]
    assert_allclose([pool.rest, pool.tau, pool.gain, pool.outside], [rest, 20, gain, 2], rtol=1e-9)
    assert (membrane["c"].reversal, membrane["c"].ion, membrane.initial) == ("nernst", "ca", {"ca": 5e-5})


def test_a_shell_follows_the_area_of_its_compartment(tmp_path):
    shape = segment(0, None, (20, 0, 20), (0, 0, 20)) + segment(1, 0, (60, 0, 1), (20, 0, 1))
    cell = load(tmp_path, definitions=LEAK + SHELL, inside=species(), morphology=shape + group("d", 1, divisions=4))
    assert_allclose(cell.parameters["ca.gain"].values, shell_gain(np.pi * np.array([400, *[10] * 4]), 0.5), rtol=1e-9)


def test_a_shell_follows_the_taper_of_its_branch(tmp_path):
    shape = segment(0, None, (40, 0, 1), (0, 0, 5)) + group("d", 0, divisions=2)
    cell = load(tmp_path, definitions=LEAK + SHELL, inside=species(), morphology=shape)
    areas = np.pi * np.array([4, 2]) * np.hypot(20, 1)
    assert_allclose(cell.parameters["ca.gain"].values, shell_gain(areas, 0.5), rtol=1e-9)


def test_a_channel_placed_twice_adds_up_and_odd_names_become_identifiers(tmp_path):
    twice = (DENSITY + DENSITY.replace('"d"', '"extra"')).replace('"c"', '"1-leak"')
    cell = load(tmp_path, definitions=LEAK.replace('"c"', '"1-leak"'), membrane=twice)
    assert {c.name: c.gbar for c in cell.membrane.channels} == {"_1_leak": 2, "extra": 2}
