"""LEMS simulations, against the same model built by hand and against closed forms."""

import dataclasses
import pickle

import numpy as np
import pytest
from neuroml_snippets import DENSITY, FILES, INTO_CELL, LEAK, cell_text, component_type, condition, lems, species, state
from numpy.testing import assert_allclose

import hhcore as hh
from hhcore.io.neuroml import read_lems, read_neuroml

NEAR, IDLE, FAR = "axons/0/axon/v", "axons[1]/v", "axons/0/axon/1/v"
WINDOW = 'delay="5ms" duration="10ms"'
BALL_US = 2 * 100 * np.pi * 1e-5  # the conductance of the snippets' cell


@pytest.fixture(scope="module")
def squid():
    return read_lems(FILES / "LEMS_squid.xml")


def test_what_an_experiment_holds(squid):
    assert (squid.dt, squid.duration) == (0.02, 40)
    assert squid.cells["axons[0]"] == read_neuroml(FILES / "squid.cell.nml", temperature=12)
    assert squid.cells["axons[0]"] == read_neuroml(FILES / "LEMS_squid.xml")
    assert squid.inputs == {"axons[0]": (hh.CurrentClamp(1.5 * hh.Step(0.2, 2, 32), (0, 0)),), "axons[1]": ()}
    assert list(squid.outputs) == [NEAR, IDLE, FAR]
    assert squid.outputs[FAR] == ("axons[0]", (0, 0.62))  # the centre of the compartment that holds 0.6
    assert squid.unrecorded == ()
    assert pickle.loads(pickle.dumps(squid)) == squid


@pytest.mark.parametrize("method", ["second_order", "backward_euler"])
def test_a_run_matches_the_cable_built_by_hand(squid, method):
    membrane = hh.models.squid_1952().replace({"temperature": 12, "leak.reversal": -54.4, "threshold": -10})
    cable = hh.Cell.cable(membrane, length=500, diameter=2, ra=80, compartments=25)
    clamp = hh.CurrentClamp(hh.Step(0.3, 2, 32), at=0.0)
    expected = hh.simulate(cable, clamp, duration=40, dt=0.02, initial=-65, at=[0.1, 0.62], method=method)
    results = squid.run(method=method)
    assert list(results) == [NEAR, IDLE, FAR]
    assert results[IDLE].spikes.size == 0 < results[FAR].spike_counts
    for site, quantity in enumerate((NEAR, FAR)):
        assert_allclose(results[quantity].v, expected.v[site], atol=1e-5)
        assert_allclose(results[quantity].spikes, expected.spikes[site], atol=1e-6)


def test_a_changed_experiment_may_be_a_batch(squid):
    cells = {name: cell.replace({"na.gbar": [120, 0, 120]}) for name, cell in squid.cells.items()}
    batch, single = dataclasses.replace(squid, cells=cells).run()[FAR], squid.run()[FAR]
    assert batch.spike_counts.tolist() == [single.spike_counts, 0, single.spike_counts]
    assert_allclose(batch.spikes[2], single.spikes, atol=1e-6)
    assert_allclose(batch.v[0], single.v, atol=1e-5)


def test_the_clock_can_be_overridden(squid):
    assert_allclose(squid.run(dt=0.5, duration=1)[IDLE].t, [0, 0.5, 1])
    assert squid.run(dt=0.03)[IDLE].t[-1] == pytest.approx(40.02)


def test_a_starting_potential_keeps_the_starting_concentration(tmp_path):
    pool = '<fixedFactorConcentrationModel id="pool" restingConc="1mM" decayConstant="1e9s" rho="0"/>'
    cell = cell_text(LEAK + pool, DENSITY + '<initMembPotential value="-60mV"/>', species())
    experiment = read_lems(lems(tmp_path, "", cell=cell))
    assert experiment.run()["pop[0]/v"].v[0] == -60
    result = experiment.run(initial=-80)["pop[0]/v"]
    assert result.v[0] == -80
    assert result.state["ca"] == pytest.approx(5e-5, rel=1e-5)


def ramp(t):
    return np.where((t >= 5) & (t < 15), 0.02 - 0.003 * (t - 5), 0.005)


def sine(t):
    return np.where((t >= 5) & (t < 15), 0.01 * np.sin(1 + 2 * np.pi * (t - 5) / 4), 0)


RAMP = f'<rampGenerator id="s" {WINDOW} startAmplitude="20pA" finishAmplitude="-10pA" baselineAmplitude="5pA"/>'
SINE = f'<sineGenerator id="s" {WINDOW} amplitude="0.01nA" period="4ms" phase="1"/>'


@pytest.mark.parametrize(
    ("source", "current"),
    [
        (RAMP, ramp),
        (SINE, sine),
        (f'<compoundInput id="s">{RAMP}{SINE}</compoundInput>', lambda t: ramp(t) + sine(t)),
    ],
    ids=["ramp", "sine", "compound"],
)
def test_currents_charge_a_passive_cell(tmp_path, source, current):
    experiment = read_lems(lems(tmp_path, '<explicitInput target="pop[0]" input="s"/>', source))
    result = experiment.run(initial=-70)["pop[0]/v"]
    s = np.arange(0.0005, 20, 0.001)  # the convolution with exp(-t / 0.5 ms), by the midpoint rule
    for step in range(100, 2001, 100):
        age = result.t[step] - s
        charge = np.sum(current(s[age > 0]) * np.exp(-age[age > 0] / 0.5)) * 0.001
        assert result.v[step] == pytest.approx(-70 + charge / (0.5 * BALL_US), abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "levels", "commands"),
    [
        ("voltageClamp", 'targetVoltage="-20mV"', [-70, -20, -70]),
        (
            "voltageClampTriple",
            'active="1" conditioningVoltage="-90mV" testingVoltage="0mV" returnVoltage="-50mV"',
            [-90, 0, -50],
        ),
    ],
)
def test_voltage_clamps(tmp_path, kind, levels, commands):
    source = f'<{kind} id="s" {WINDOW} {levels} simpleSeriesResistance="5e7 ohm"/>'
    experiment = read_lems(lems(tmp_path, '<explicitInput target="pop[0]" input="s"/>', source))
    settled = (np.array(commands) / 50 - 70 * BALL_US) / (1 / 50 + BALL_US)
    assert_allclose(experiment.run()["pop[0]/v"].v[[499, 1499, 2000]], settled, atol=2e-3)


def test_a_recorded_cell_cannot_be_left_out(squid):
    with pytest.raises(hh.ModelError, match=r"axons\[1\] has an output"):
        dataclasses.replace(squid, cells={"axons[0]": squid.cells["axons[0]"]}).run()


def test_by_default_the_step_of_the_file_only_sets_the_samples():
    experiment = dataclasses.replace(hh.read_lems(FILES / "LEMS_squid.xml"), dt=0.1)
    quantity = next(iter(experiment.outputs))
    found, fixed, expected = (experiment.run(dt)[quantity] for dt in (None, 0.1, 0.001))
    assert (found.method, fixed.method) == ("adaptive", "second_order")
    assert np.array_equal(found.t, fixed.t)
    assert np.abs(found.spikes - expected.spikes).max() < 0.002 < np.abs(fixed.spikes - expected.spikes).max()


def test_a_condition_gets_a_short_fixed_step_by_default(tmp_path):
    dynamics = state("i", dimension="current") + condition("t .geq. 5.05*MS", i="0.02*NA")
    nanoampere = '<Constant name="NA" dimension="current" value="1nA"/>'
    source = '<own id="pulse"/>' + component_type("own", "basePointCurrent", dynamics, nanoampere)
    experiment = dataclasses.replace(hh.read_lems(lems(tmp_path, INTO_CELL, source)), dt=0.5)
    result = experiment.run()["pop[0]/v"]
    expected = -70 - 10 / np.pi * np.expm1(-2 * np.maximum(result.t - 5.05, 0))
    assert (len(result.t), result.dt) == (41, 0.01)
    assert result.v == pytest.approx(expected, abs=1e-3)


def test_an_event_selection_whose_cell_has_no_potential_output_is_listed_as_unrecorded(tmp_path):
    path = lems(tmp_path, '<population id="other" component="cell" size="1"/>')
    selections = '<EventSelection id="0" select="pop/0/cell"/><EventSelection id="1" select="other[0]"/>'
    path.write_text(
        path.read_text().replace("</Component>", f"<EventOutputFile>{selections}</EventOutputFile></Component>")
    )
    experiment = read_lems(path)
    assert experiment.unrecorded == ("other[0]",)
    with pytest.raises(KeyError, match=r"add an OutputColumn for other\[0\]/v"):
        experiment.run()["other[0]"]
