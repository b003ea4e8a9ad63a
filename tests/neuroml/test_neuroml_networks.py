"""Connections in NeuroML, against an ODE solver and against the same networks typed by hand."""

import dataclasses
import math

import numpy as np
import pytest
from neuroml_snippets import PULSE, START, cell_text, component_type, lems, parameters, solved, state, variable

import hhcore as hh

LEAK = '<channelDensity id="d" ionChannel="c" condDensity="2 mS_per_cm2" erev="-70mV"/>'
CELL = cell_text(membrane=LEAK + START + '<spikeThresh value="-60mV"/>')
BALL = hh.Cell.point(hh.Membrane([hh.Channel("leak", 2, -70)], threshold=-60), 100 * math.pi)
CAPACITANCE, CONDUCTANCE = math.pi * 1e-3, math.pi * 2e-3  # nF and µS
DRIVEN = '<population id="pre" component="cell" size="1"/><explicitInput target="pre[0]" input="pulse"/>'
POPULATIONS = 'presynapticPopulation="pre" postsynapticPopulation="pop"'
TRAIN = '<spike time="1.003ms"/><spike time="4ms"/><spike time="5.5ms"/>'
TIMES = np.array([1.003, 4, 5.5])
SHAPE = 'gbase="2nS" erev="-10mV" tauRise="0.5ms" tauDecay="3ms"'
EXP_TWO = f'<expTwoSynapse id="syn" {SHAPE}/>'
BLOCK = """<blockMechanism type="voltageConcDepBlockMechanism" id="block" species="mg" blockConcentration="1mM"
scalingConc="30mM" scalingVolt="16mV"/>"""
DEPRESSION = '<plasticityMechanism type="tsodyksMarkramDepMechanism" initReleaseProb="0.4" tauRec="20ms"/>'
FACILITATION = '<tsodyksMarkramDepFacMechanism initReleaseProb="0.2" tauRec="20ms" tauFac="30ms"/>'
OWN = component_type(
    "own",
    "baseVoltageDepSynapse",
    state("g", "-g / (3 * MS)", dimension="conductance")
    + '<DerivedVariable name="i" dimension="current" value="weight * g * (-10 * MV - v)"/>'
    + '<OnEvent port="in"><StateAssignment variable="g" value="g + step"/></OnEvent>',
    parameters(step="conductance") + '<Property name="weight" dimension="none" defaultValue="1"/>',
)
RECEPTOR, ONE = hh.Receptor(3, 0.5, -10), hh.Receptor(3, 0, -10)
SYNAPSES = {
    '<expOneSynapse id="syn" gbase="2nS" erev="-10mV" tauDecay="3ms"/>': [ONE],
    '<alphaSynapse id="syn" gbase="2nS" erev="-10mV" tau="3ms"/>': [hh.Receptor(3, 3, -10)],
    EXP_TWO: [RECEPTOR],
    f'<blockingPlasticSynapse id="syn" {SHAPE}>{BLOCK}{DEPRESSION}</blockingPlasticSynapse>': [
        hh.Receptor(3, 0.5, -10, block="1/(1 + exp(-v/16)/30)", plasticity=hh.Plasticity(0.4, 20))
    ],
    f'<blockingPlasticSynapse id="syn" {SHAPE}>{FACILITATION}</blockingPlasticSynapse>': [
        hh.Receptor(3, 0.5, -10, plasticity=hh.Plasticity(0.2, 20, 30))
    ],
    f'<expTwoSynapse id="a" {SHAPE}/><expOneSynapse id="b" gbase="2nS" erev="-10mV" tauDecay="3ms"/>'
    '<doubleSynapse id="syn" synapse1="a" synapse2="b" synapse1Path="./a" synapse2Path="./b"/>': [RECEPTOR, ONE],
    '<expThreeSynapse id="syn" gbase1="2nS" gbase2="2nS" erev="-10mV" tauRise="0.5ms" tauDecay1="3ms" '
    'tauDecay2="3ms"/>': [RECEPTOR, RECEPTOR],
    OWN + '<own id="syn" step="2nS"/>': [ONE],
}


def experiment(folder, network, definitions, outputs=("pop[0]/v", "pre[0]/v")):
    return hh.read_lems(lems(folder, network, PULSE + definitions, outputs, CELL))


def projection(attributes='weight="1.5" delay="0.737ms"', pre="pre"):
    connection = (
        f'<connectionWD id="0" preCellId="../{pre}/0/x" postCellId="../pop[0]" postSegmentId="0" {attributes}/>'
    )
    return f'<projection id="p" {POPULATIONS} synapse="syn">{connection}</projection>'


def continuous(pre, post):
    sides = f'preComponent="{pre}" postComponent="{post}"'
    connection = f'<continuousConnectionInstanceW preCell="0" postCell="0" {sides} weight="2"/>'
    return f"<continuousProjection {POPULATIONS}>{connection}</continuousProjection>"


def alone(times, receptors, weight):
    synapses = [hh.Synapse(times, weight, receptor=receptor) for receptor in receptors]
    return hh.simulate(BALL, synapses, duration=20, dt=0.01, initial=-70).v


@pytest.mark.parametrize(("synapse", "receptors"), SYNAPSES.items(), ids=range(len(SYNAPSES)))
def test_each_synapse_takes_spikes_from_sources_and_cells(tmp_path, synapse, receptors):
    sources = '<population id="pre" component="given" size="1"/>' + projection()
    given = experiment(tmp_path, sources, synapse + f'<spikeArray id="given">{TRAIN}</spikeArray>', ["pop[0]/v"])
    assert given.run(0.01)["pop[0]/v"].v == pytest.approx(alone(TIMES + 0.737, receptors, 0.003), abs=2e-4)

    results = experiment(tmp_path, DRIVEN + projection(), synapse).run()
    (spike,) = results["pre[0]/v"].spikes
    assert spike == pytest.approx(-0.5 * math.log(1 - 10 * CONDUCTANCE / 0.1), abs=1e-3)
    assert results["pop[0]/v"].v == pytest.approx(alone([spike + 0.737], receptors, 0.003), abs=2e-4)


def test_a_synapse_with_given_spikes_can_be_recorded_and_others_say_why_not(tmp_path):
    synapse = f'<blockingPlasticSynapse id="syn" {SHAPE}>{BLOCK}</blockingPlasticSynapse>'
    quantities = ["pop[0]/v", "pop[0]/synapses:syn:0/block/blockFactor", "pop[0]/synapses:syn:0/g"]
    network = (
        '<population id="pre" component="clock" size="1"/><synapticConnection from="pre[0]" to="pop[0]" synapse="syn"/>'
    )
    read = experiment(tmp_path, network, synapse + '<spikeGenerator id="clock" period="15ms"/>', quantities)
    v, block, g = (result[result.names[0]] for result in map(read.run(duration=40).get, quantities))
    assert block == pytest.approx(1 / (1 + np.exp(-v / 16) / 30))
    assert (g[:1500].max(), (g / block)[:3000].max(), g[3100] > 10 * g[2999]) == (0, pytest.approx(0.002, 1e-4), True)
    with pytest.raises(hh.ModelError, match="read up to 200 ms"):
        read.run(duration=300)
    with pytest.raises(hh.ModelError, match="read up to 200 ms"):
        read.run(duration=190, initial=read.run()["pop[0]/v"].state)
    with pytest.raises(KeyError, match="spikes have given times"):
        experiment(tmp_path, DRIVEN + projection(), synapse, quantities).run()[quantities[1]]


def test_inputs_with_synapses_of_their_own(tmp_path):
    network = '<inputList component="in"><inputW target="pop[0]" weight="2"/></inputList>'
    timed = f'<timedSynapticInput id="in" synapse="syn" spikeTarget="./syn">{TRAIN}</timedSynapticInput>'
    v = experiment(tmp_path, network, EXP_TWO + timed, ["pop[0]/v"]).run(0.01)["pop[0]/v"].v
    assert v == pytest.approx(alone(TIMES, [RECEPTOR], 0.004), abs=1e-6)

    weak = '<expOneSynapse id="syn" gbase="0.002nS" erev="0mV" tauDecay="1ms"/>'
    rain = '<transientPoissonFiringSynapse id="in" synapse="syn" averageRate="500 per_ms" delay="2ms" duration="1s"/>'
    v = experiment(tmp_path, network, weak + rain, ["pop[0]/v"]).run()["pop[0]/v"].v
    assert v[200] == pytest.approx(-70)
    assert v[1000:].mean() == pytest.approx(-70 * CONDUCTANCE / (CONDUCTANCE + 0.002), abs=0.5)


def sigmoid(v):
    return 1 / (1 + np.exp((-60 - v) / 5))


SILENT, LINEAR = '<silentSynapse id="silent"/>', '<linearGradedSynapse id="syn" conductance="1nS"/>'
AT_ONCE = component_type(
    "prompt",
    "baseGradedSynapse",
    '<DerivedVariable name="vpeer" dimension="voltage" select="peer/v"/>'
    + variable("i", "weight * g * (-10 * MV - v) / (1 + exp((-60 - vpeer / MV) / 5))"),
    parameters(g="conductance") + '<Property name="weight" dimension="none" defaultValue="1"/>',
)
GAP = """<electricalProjection presynapticPopulation="pre" postsynapticPopulation="pop">
<electricalConnectionInstanceW preCell="../pre/0/x" postCell="../pop/0/x" synapse="syn" weight="2"/>
</electricalProjection>"""


@pytest.mark.parametrize(
    ("network", "synapse", "flows"),
    [
        (GAP, '<gapJunction id="syn" conductance="1nS"/>', lambda a, b, s: (b - a, a - b, 0)),
        (continuous("syn", "syn"), LINEAR, lambda a, b, s: (b - a, a - b, 0)),
        (continuous("silent", "syn"), LINEAR, lambda a, b, s: (0, a - b, 0)),
        (
            continuous("silent", "syn"),
            AT_ONCE + '<prompt id="syn" g="1nS"/>',
            lambda a, b, s: (0, sigmoid(a) * (-10 - b), 0),
        ),
        (
            continuous("silent", "syn"),
            '<gradedSynapse id="syn" conductance="1nS" delta="5mV" Vth="-60mV" k="0.3per_ms" erev="-10mV"/>',
            lambda a, b, s: (0, s * (-10 - b), (sigmoid(a) - s) * 0.3 / (1 - sigmoid(a))),
        ),
    ],
    ids=["gap", "linear both ways", "linear one way", "instantaneous", "graded"],
)
def test_continuous_synapses_follow_their_equations(tmp_path, network, synapse, flows):
    def slopes(_, y):
        into_pre, into_post, opening = flows(*y)
        currents = np.array([0.1 + 0.002 * into_pre, 0.002 * into_post]) - CONDUCTANCE * (y[:2] + 70)
        return [*currents / CAPACITANCE, opening]

    results = experiment(tmp_path, DRIVEN + network, SILENT + synapse).run()
    pre, post, _ = solved(slopes, [-70, -70, 0], results["pop[0]/v"].t)
    assert np.ptp(post) > 2
    assert np.abs(results["pre[0]/v"].v - pre).max() < 2e-3
    assert np.abs(results["pop[0]/v"].v - post).max() < 2e-3


def test_a_connection_without_a_delay_acts_at_the_time_of_the_spike(tmp_path):
    read = experiment(tmp_path, DRIVEN + projection('weight="1" delay="0ms"'), EXP_TWO)
    results = read.run()
    expected = alone(results["pre[0]/v"].spikes, [RECEPTOR], 0.002)
    assert np.abs(expected - alone(results["pre[0]/v"].spikes + 0.01, [RECEPTOR], 0.002)).max() > 0.1
    assert results["pop[0]/v"].v == pytest.approx(expected, abs=0.003)
    with pytest.raises(hh.ModelError, match=r"initial\.rewound"):
        read.run(initial=results["pop[0]/v"].state)
    with pytest.raises(hh.ModelError, match="cannot be a batch"):
        dataclasses.replace(read, inputs={"pre[0]": hh.CurrentClamp(np.ones(1))}).run()
    with pytest.raises(hh.ModelError, match="a fixed step"):
        read.run(method="adaptive")


@pytest.mark.parametrize(
    ("network", "definitions", "message"),
    [
        (projection('wieght="2"'), EXP_TWO, "Did you mean 'weight'"),
        (projection('delay="-1ms"'), EXP_TWO, "cannot have a delay"),
        (projection(), '<stdpSynapse id="syn"/>', "stdpSynapse"),
        (projection(), '<gapJunction id="syn" conductance="1nS"/>', "peer"),
        (projection(pre="absent"), EXP_TWO, "unknown population"),
        (GAP, '<gapJunction id="syn" conductance="-1nS"/>', "must not be negative"),
        (
            GAP,
            AT_ONCE.replace("(-10 * MV - v)", "(vpeer - v)") + '<prompt id="syn" g="1nS"/>',
            "a continuous synapse must",
        ),
    ],
    ids=range(7),
)
def test_what_cannot_be_connected_is_refused(tmp_path, network, definitions, message):
    with pytest.raises(hh.FormatError, match=rf"LEMS\.xml, line \d+: .*{message}"):
        experiment(tmp_path, DRIVEN + network, definitions)


def test_connected_cells_divide_a_coarse_step_and_keep_its_samples(tmp_path):
    fine = experiment(tmp_path, DRIVEN + projection(), EXP_TWO)
    coarse = dataclasses.replace(fine, dt=0.25)
    found, expected = coarse.run(), fine.run()
    assert found["pop[0]/v"].t == pytest.approx(np.arange(81) * 0.25)
    assert np.array_equal(found["pop[0]/v"].v, expected["pop[0]/v"].v[::25])
    assert np.array_equal(found["pre[0]/v"].spikes, expected["pre[0]/v"].spikes)
    assert (found["pop[0]/v"].dt, coarse.run(method="second_order")["pop[0]/v"].dt) == (0.01, 0.25)
