"""Schemes, GHK, and a file's own channels and pools, against closed forms and SciPy."""

import warnings

import numpy as np
import pytest
from neuroml_snippets import (
    BALL,
    DENSITY,
    INTO_CELL,
    LEAK,
    PULSE,
    START,
    STEADY,
    cell_text,
    channel,
    component_type,
    condition,
    group,
    lems,
    load,
    parameters,
    segment,
    solved,
    species,
    state,
    steady_state_of,
    traces,
    variable,
    write,
)
from numpy.testing import assert_allclose
from scipy.linalg import expm, null_space

import hhcore as hh

AREA = 100 * np.pi  # µm², of the snippets' ball
DRIVE = 0.1 / (AREA * 1e-5)  # µA/cm², of their pulse
ON = "b/membraneProperties"
CALCIUM = '<ionChannelPassive id="cal" species="ca" conductance="10pS"/>'
STEADY_POOL = '<fixedFactorConcentrationModel id="pool" restingConc="5e-5mM" decayConstant="1ms" rho="0"/>'


def clamped(levels):
    """From -70 mV to a level at 0 ms."""
    return hh.VoltageClamp(np.asarray(levels, dtype=float))


SCHEME = f"""<ionChannelKS id="c"><gateKS id="n" instances="2"><q10Settings type="q10Fixed" fixedQ10="3"/>
<closedState id="c1"/><closedState id="c2"/><openState id="o"/><KSState id="half" relativeConductance="0.5"/>
<forwardTransition id="f" from="c1" to="c2"><rate type="HHExpRate" rate="2per_ms" midpoint="0mV" scale="30mV"/>
</forwardTransition><reverseTransition id="r" from="c1" to="c2"><rate type="own" k="0.2per_ms"/></reverseTransition>
<vHalfTransition from="c2" to="o" vHalf="-30mV" z="1.5" gamma="0.75" tau="3ms" tauMin="0.3ms"/>
<tauInfTransition from="o" to="half">{STEADY}<timeCourse type="fixedTimeCourse" tau="4ms"/></tauInfTransition>
</gateKS></ionChannelKS>""" + component_type(
    "own", "baseVoltageDepRate", variable("r", "k * rateScale"), parameters(k="per_time")
)


def generator(v):
    energy, inf = 1.5 * (v + 30) / 25.3, 1 / (1 + np.exp(-(v + 40) / 5))
    up = [2 * np.exp(v / 30), 1 / (3 / np.exp(0.75 * energy) + 0.3), inf / 4]
    down = [0.6, 1 / (3 / np.exp(-0.25 * energy) + 0.3), (1 - inf) / 4]
    rates = np.diag(up, -1) + np.diag(down, 1)
    return rates - np.diag(rates.sum(axis=0))


@pytest.mark.parametrize("kind", ["channelDensity", "ownDensity"])
def test_a_kinetic_scheme_follows_its_matrix_exponential(tmp_path, kind):
    own = '<ComponentType name="ownDensity" extends="channelDensity"/>'
    cell = load(tmp_path, definitions=SCHEME + own, membrane=DENSITY.replace("channelDensity", kind))
    result = hh.simulate(cell, clamped(-10), duration=3, dt=0.002, initial=-70, record="c.current_density")
    rest = null_space(generator(-70))[:, 0]
    occupancies = expm(3 * generator(-10)) @ rest / rest.sum()
    assert result["c.current_density"][-1] == pytest.approx(2 * (occupancies @ [0, 0, 1, 0.5]) ** 2 * 60, rel=1e-5)
    if kind == "channelDensity":
        assert cell.membrane["c"]["n"].states == ("c1", "c2", "o", "half")
        assert cell.parameters["c.n.r_k"] == 0.2


def ghk(v, fold):
    """Outward, per unit of outside concentration."""
    return v / fold * (5e-5 / 2 - np.exp(-v / fold)) / (1 - np.exp(-v / fold))


LEVELS = np.array([-60, -1e-4, 35, 160])
FOLD, FOLD2 = 8.3144621 * 303.15 / (2 * 96.4853), 25 * 303.15 / (2 * 293.15)  # mV, at 30 °C
GRADED = """><variableParameter parameter="permeability" segmentGroup="all">
<inhomogeneousValue inhomogeneousParameter="along" value="2.5e-7 + 0*p"/></variableParameter></{0}>"""
CALCIUM_LAWS = {
    "channelDensityGHK": ('permeability="2.5e-7 m_per_s"/>', 2.5e-5 * 2 * 96485.3 * 2 * ghk(LEVELS, FOLD)),
    "channelDensityNonUniformGHK": (GRADED, 2.5e-5 * 2 * 96485.3 * 2 * ghk(LEVELS, FOLD)),
    "channelDensityGHK2": ('condDensity="3 mS_per_cm2"/>', 3 * FOLD2 * ghk(LEVELS, FOLD2)),
    "channelDensityNernst": ('condDensity="3 mS_per_cm2"/>', 3 * (LEVELS - FOLD * np.log(2 / 5e-5))),
    "channelPopulationNernst": ('number="600"/>', 600 / AREA * (LEVELS - FOLD * np.log(2 / 5e-5))),
}


@pytest.mark.parametrize("outside", [2, 0])
@pytest.mark.parametrize("is_custom", [False, True])
@pytest.mark.parametrize("kind", CALCIUM_LAWS)
def test_currents_that_follow_calcium(tmp_path, kind, is_custom, outside):
    """The standard passes none of them in a bath without calcium."""
    rest, expected = CALCIUM_LAWS[kind]
    own = '<own id="cal" conductance="10pS"/>' + component_type(
        "own", "baseIonChannel", variable("fopen", "1") + variable("g", "conductance")
    )
    along = '<inhomogeneousParameter id="along" variable="p" metric="Path Length from root"/>'
    cell = load(
        tmp_path,
        30,
        definitions=(own if is_custom else CALCIUM) + STEADY_POOL,
        membrane=f'<{kind} id="d" ionChannel="cal" ion="ca" {rest.format(kind)}',
        inside=species().replace("2 mM", f"{outside} mM"),
        morphology=BALL + group("whole", 0, extra=along),
    )
    result = hh.simulate(cell, clamped(LEVELS), duration=0.1, initial=-70, record="cal.current_density")
    assert_allclose(result["cal.current_density"][:, -1], expected * bool(outside), rtol=2e-5)


def test_a_gate_that_is_not_first_order(tmp_path):
    dynamics = state("q", "((v/MV + 80) / 50 - q * q - w) / MS", "0.1") + state("w", "(q - w) / (5*MS)")
    gated = '<ionChannelHH id="k"><own id="x"/></ionChannelHH>'
    gated += component_type("own", "gate", dynamics + variable("fcond", "sqrt(q)"))
    placed = '<channelDensity id="e" ionChannel="k" condDensity="1 mS_per_cm2" erev="-90mV"/>'
    cell = cell_text(LEAK + gated, DENSITY + placed + START)
    t, *found = traces(tmp_path, ["v", f"{ON}/e/k/x/q", f"{ON}/e/k/x/w", f"{ON}/e/gDensity"], INTO_CELL, PULSE, cell)

    def slopes(_, y):
        v, q, w = y
        return DRIVE - 2 * (v + 70) - np.sqrt(q) * (v + 90), (v + 80) / 50 - q * q - w, (q - w) / 5

    v, q, w = solved(slopes, [-70, 0.1, 0], t)
    assert_allclose(found, [v, q, w, np.sqrt(q)], atol=1e-3)


def test_a_gate_with_a_ceiling_and_one_that_reads_the_time(tmp_path):
    dynamics = state("q", "0.1 / MS") + condition("q .gt. 0.5", q="0.5") + variable("fcond", "q * H(t - 2.005*MS)")
    cell = cell_text(channel('<own id="x"/>') + component_type("own", "gate", dynamics), DENSITY + START)
    t, conductance = traces(tmp_path, [f"{ON}/d/gDensity"], cell=cell)
    assert_allclose(conductance, 2 * np.minimum(0.1 * t, 0.5) * (t > 2.005), atol=1e-9)


@pytest.mark.parametrize("own", [parameters(level="none"), '<DerivedParameter name="level" value="0.75"/>', ""])
def test_a_name_hides_the_one_that_it_inherits(tmp_path, own):
    text = steady_state_of("level", "" if own else variable("level", "0.75"))
    text = text.replace('extends="baseVoltageDepVariable">', f'extends="base">{own}').replace(
        '"own"/>', '"own" level="0.75"/>'
    )
    text += component_type("base", "baseVoltageDepVariable", "", '<Constant name="level" value="0.25"/>')
    cell = load(tmp_path, definitions=text)
    result = hh.simulate(cell, duration=0.1, record="c.conductance")
    assert_allclose(result["c.conductance"], 2 * 0.75)


def pooled(dynamics, current=0.0, members="", **pieces):
    """A ball at -70 mV whose calcium starts at 0.001 mM, with an inward calcium current in µA/cm²."""
    starts = {"concentration": "initialConcentration", "extConcentration": "initialExtConcentration"}
    states = "".join(state(name, start=start) for name, start in starts.items() if f'name="{name}"' not in dynamics)
    definitions = LEAK + CALCIUM + '<own id="pool"/>'
    definitions += component_type("own", "concentrationModel", states + dynamics, members)
    carrier = f'<channelDensity id="e" ionChannel="cal" condDensity="1e-6 mS_per_cm2" erev="{1e6 * current - 70}mV"/>'
    leak = DENSITY.replace("2 mS", "2e6 mS")
    return cell_text(definitions, leak + carrier + START, species().replace("5e-11", "1e-9"), **pieces)


def changing(slope, name="concentration"):
    return f'<TimeDerivative variable="{name}" value="{slope}"/>'


def test_a_pool_with_a_ceiling(tmp_path):
    dynamics = changing("(0.005 - concentration) / (10*MS)") + condition(
        "concentration .gt. 0.002", concentration=0.002
    )
    t, calcium = traces(tmp_path, ["caConc"], cell=pooled(dynamics))
    assert_allclose(calcium, np.minimum(0.005 - 0.004 * np.exp(-t / 10), 0.002), rtol=1e-6)


def test_a_pool_that_is_refilled_when_it_would_go_negative(tmp_path):
    dynamics = changing("100 * iCa / surfaceArea") + condition("concentration .lt. 0", concentration=0.002)
    t, calcium = traces(tmp_path, ["caConc"], cell=pooled(dynamics, -0.3))  # it falls by 3e-4 mM/ms
    assert_allclose(t[1:][np.diff(calcium) > 0.001], [10 / 3, 10, 50 / 3], atol=0.15)
    assert calcium.max() == pytest.approx(0.002)


def test_a_pool_that_only_decays_to_nothing_is_not_refilled(tmp_path):
    dynamics = changing("-5 * concentration / MS") + condition("concentration .lt. 0", concentration=0.002)
    assert traces(tmp_path, ["caConc"], cell=pooled(dynamics))[1][1:].max() < 0.001


def test_a_pool_with_a_pump_a_buffer_and_a_changing_outside(tmp_path):
    dynamics = variable("binding", "(concentration - 2 * bound) / MS") + state("bound", "binding", "0", "concentration")
    dynamics += changing("10 * iCa / surfaceArea - 0.4 * concentration / (concentration + 0.001) - binding")
    dynamics += changing("-1000 * iCa / surfaceArea", "extConcentration")
    paths = ["caConc", "b/intracellularProperties/ca/pool/bound", "caConcExt"]
    t, *found = traces(tmp_path, paths, cell=pooled(dynamics, 3))

    def slopes(_, y):
        binding = y[0] - 2 * y[1]
        return 3e-4 - 4e-4 * y[0] / (y[0] + 0.001) - binding, binding, -0.03

    assert_allclose(found, solved(slopes, [0.001, 0, 2], t), rtol=1e-4, atol=1e-7)
    assert "pool.area" not in hh.read_lems(tmp_path / "LEMS.xml").cells["pop[0]"].parameters


def test_a_concentration_that_is_a_formula_of_a_state(tmp_path):
    dynamics = state("total", "-total / (10*MS)", "4 * initialConcentration") + variable("concentration", "total / 4")
    cell = pooled(dynamics).replace(LEAK, steady_state_of("100 * caConc").replace('"own"', '"sensor"'))
    t, calcium, gate = traces(tmp_path, ["caConc", f"{ON}/d/c/x/q"], cell=cell)
    assert_allclose([calcium, gate / 100], [0.001 * np.exp(-t / 10)] * 2, rtol=1e-6)


def test_a_nonlinear_pool_knows_the_area_of_each_compartment(tmp_path):
    shape = segment(0, None, (10, 0, 1), (0, 0, 1)) + segment(1, 0, (50, 0, 1)) + group("d", 1, divisions=2)
    shape = shape.replace("</segment>", "</segment>" + segment(2, 0, (10, 5, 1)), 1)
    cell = pooled(changing("surfaceArea * 1e9 * concentration^2 / MS"), morphology=shape)
    _, *found = traces(tmp_path, [f"{number}/caConc" for number in range(3)], cell=cell)
    assert_allclose([each[-1] for each in found], 1 / (1000 - 20e-3 * np.pi * np.array([10, 20, 5])), rtol=1e-7)


AMBIGUITIES = {
    "earlier specificCapacitance covers": {"membrane": '<specificCapacitance value="2 uF_per_cm2"/>'},
    "earlier species covers": {"definitions": LEAK + STEADY_POOL, "inside": 2 * species()},
    "its ion is k and its channel's species is another": {
        "definitions": CALCIUM + STEADY_POOL,
        "membrane": DENSITY.replace('"c"', '"cal" ion="k"'),
        "inside": species(),
    },
    "depends on temperature.* give temperature=": {"definitions": steady_state_of("temperature / 300")},
}


@pytest.mark.parametrize("message", AMBIGUITIES)
def test_what_simulators_read_differently_is_refused(tmp_path, message):
    with pytest.raises(hh.FormatError, match=rf"model\.nml, line \d+: .*{message}"):
        load(tmp_path, None, **AMBIGUITIES[message])


def test_the_later_capacitance_holds_in_a_cell_of_several_segments(tmp_path):
    shape = segment(0, None, (10, 0, 1), (0, 0, 1)) + segment(1, 0, (50, 0, 1)) + group("d", 1)
    cell = load(tmp_path, membrane='<specificCapacitance value="2 uF_per_cm2" segmentGroup="d"/>', morphology=shape)
    assert [cell.membrane[region].cm for region in cell.morphology.regions] == [1, 2]


def test_a_derived_variable_in_a_condition_is_pointed_out(tmp_path):
    condition = '<OnCondition test="t .gt. 0"><DerivedVariable variable="a" value="0"/></OnCondition>'
    with pytest.warns(UserWarning, match=r"model\.nml, line \d+: .*assigns nothing"):
        hh.read_neuroml(write(tmp_path, pooled(condition)))


def test_a_linear_pool_follows_a_replaced_temperature(tmp_path):
    path = write(tmp_path, pooled(changing("-concentration * temperature / (3000*MS)")))
    cell = hh.read_neuroml(path, temperature=6.3).replace({"temperature": 26.85})
    assert hh.simulate(cell, duration=10, dt=0.01, record="ca")["ca"][-1] == pytest.approx(0.001 / np.e, rel=1e-5)


@pytest.mark.parametrize("part", ["cell", "input", "synapse"])
def test_read_lems_requires_a_temperature_for_any_part_that_reads_it(tmp_path, part):
    current = variable("i", "temperature * NA / 30000")
    nanoampere = '<Constant name="NA" dimension="current" value="1nA"/>'
    on_event = state("g") + '<OnEvent port="in"><StateAssignment variable="g" value="1"/></OnEvent>'
    network, definitions, cell = {
        "cell": (INTO_CELL, PULSE, cell_text(steady_state_of("temperature / 400"))),
        "input": (
            INTO_CELL,
            '<own id="pulse"/>' + component_type("own", "basePointCurrent", current, nanoampere),
            None,
        ),
        "synapse": (
            INTO_CELL,
            '<timedSynapticInput id="pulse" synapse="syn"><spike time="1ms"/></timedSynapticInput><own id="syn"/>'
            + component_type("own", "baseSynapse", on_event + current, nanoampere),
            None,
        ),
    }[part]
    path = lems(tmp_path, network, definitions, cell=cell)
    expected, replaced = hh.read_lems(path), hh.read_lems(path, temperature=20)
    assert replaced.cells["pop[0]"].parameters["temperature"] == 20
    path.write_text(path.read_text().replace('temperature="30 degC"', ""))
    with pytest.raises(hh.FormatError, match="give temperature="):
        hh.read_lems(path)
    assert hh.read_lems(path, temperature=30).cells == expected.cells


def test_a_temperature_that_is_stated_or_does_not_matter_is_no_doubt(tmp_path):
    warm = steady_state_of("temperature / 310")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        load(tmp_path, 6.3, definitions=warm)
        load(tmp_path, None)
        hh.read_lems(lems(tmp_path, "", cell=cell_text(warm)))


def test_a_cell_with_dynamics_of_its_own_is_an_ordinary_cell(tmp_path):
    pump = changing("10 * iCa / surfaceArea - 0.4 * concentration / (concentration + 0.001)")
    cell = hh.read_lems(lems(tmp_path, "", cell=pooled(pump, 3))).cells["pop[0]"]
    assert hh.rest(cell)["ca"] == pytest.approx(0.003, rel=1e-5)
    hh.save_model(cell, tmp_path / "cell.json")
    assert hh.load_model(tmp_path / "cell.json") == cell
    ours, plain = (run(cell, duration=1, dt=0.025, record="ca")["ca"] for run in (hh.simulate, hh.reference.simulate))
    assert_allclose(ours, plain, rtol=1e-9)
