"""The compiled engine against the reference, feature by feature."""

import numpy as np
import pytest
from reference_agreement import METHODS, assert_agree, every_name

import hhcore as hh
from hhcore import reference

pytestmark = pytest.mark.parametrize("method", METHODS)

SQUID = hh.models.squid()
PASSIVE = hh.Membrane(hh.channels.leak(0.1, -70), cm=2, threshold=-50)
POINT = hh.Cell.point(SQUID, area=1000)
CABLE = hh.Cell.cable(hh.models.h_current(), length=400, diameter=2, compartments=4)
CLAMP_NAMES = ["v", "clamp.current", "clamp.current_density"]

# Bent and tapering, with a ring, a child before its parent, and attachments at a start, inside and at an end.
CROOKED = hh.Morphology(
    points=[
        *[(20, 0, 0, 3), (60, 30, 0, 2), (60, 30, 0, 1.5), (60, 90, 20, 1)],
        *[(0, 0, 0, 10), (10, 0, 0, 16), (20, 0, 0, 8)],
        *[(0, 0, 0, 1), (-120, 0, 0, 1)],
        *[(50, 20, 0, 1), (50, 20, 70, 0.5)],
    ],
    offsets=[0, 4, 7, 9, 11],
    parents=[1, -1, 1, 0],
    attachments=[1, 1, 0, 0.3],
    regions=["apical", "soma", "axon", "basal"],
)

WAVEFORMS = {
    "constant": 7,
    "step": hh.Step(30, 0.3, 1.013),
    "brief step": hh.Step(500, 0.505, 0.515),
    "steps": hh.Steps([(0.5, -20), (0.71, 40), (0, 5), (0.6, 3)]),
    "ramp": hh.Ramp(40, 0.21, 2.2),
    "sine": hh.Sine(30, 700, 0.11, 2.5, phase=0.4),
    "chirp": hh.Chirp(30, 100, 1500, 0.26, 2.61),
    "pulses": hh.PulseTrain(40, 0.2, 0.51, 0.1, 2.2),
    "fast pulses": hh.PulseTrain(40, 0.004, 0.011, -1),
    "sampled": hh.Sampled([0.11, 0.5, 0.5, 0.505, 0.51, 1.3, 2.5], [5, 30, -10, 40, 0, 20, 10]),
    "white noise": hh.Noise(3, mean=2, seed=1),
    "correlated noise": hh.Noise(10, tau=0.5, seed=2**63 + 5),
    "sum": 3 + hh.Ramp(10, 0, 3) - 2 * hh.Noise(2, tau=1, mean=1, seed=3) + hh.Noise(1, seed=4),
}


@pytest.mark.parametrize("name", [name for name in hh.models.__all__ if name != "mrg_axon"])
def test_catalogue(method, name):
    model = getattr(hh.models, name)()
    membrane = model if isinstance(model, hh.Membrane) else model.membrane["soma"]
    drive = hh.CurrentDensity(hh.Step(200 if name == "morris_lecar" else 40, 2, 12))
    threshold = -20 if name == "h_current" else None
    result = assert_agree(model, drive, duration=20, method=method, record=every_name(membrane), threshold=threshold)
    assert result.spike_counts > 0


@pytest.mark.parametrize("name", WAVEFORMS)
def test_waveform_as_a_current(method, name):
    assert_agree(SQUID, hh.CurrentDensity(WAVEFORMS[name]), duration=3, method=method)


@pytest.mark.parametrize("resistance", [0, 5])
@pytest.mark.parametrize("name", WAVEFORMS)
def test_waveform_as_a_command(method, name, resistance):
    clamp = hh.VoltageClamp(WAVEFORMS[name] + hh.Step(-60), resistance=resistance)
    assert_agree(POINT, clamp, duration=3, method=method, record=[*CLAMP_NAMES, "na.m"], threshold=-45)


@pytest.mark.parametrize("model", [POINT, CABLE], ids=["point", "cable"])
@pytest.mark.parametrize(
    "inputs",
    [
        hh.CurrentClamp(hh.Step(0.3, 0.2), at=0.3),
        hh.Conductance(hh.Ramp(0.02, 0.1, 2) + hh.Noise(0.001, tau=1, seed=1), reversal=-10, at=1.0),
        hh.Synapse([0, 0.31, 0.31, 0.32, 1.5], 0.005, tau_decay=2, at=0.625),
        hh.Synapse([0.2, 1.01], [0.01, 0.02, 0.03, 0.04], 2, tau_rise=[0, 0.3, 2 - 1e-9, 2], reversal=-20),
        [hh.CurrentClamp(0.1), hh.CurrentClamp(0.1, at=1e-5), hh.CurrentDensity(5), hh.Synapse([], 1, 1)],
    ],
    ids=["current", "conductance", "synapse", "synapses that rise", "several"],
)
def test_inputs(method, model, inputs):
    assert_agree(model, inputs, duration=3, method=method, at=[0.0, 0.3, 0.5, 1.0])


@pytest.mark.parametrize("at", [0.0, 0.375, 0.6], ids=["end", "centre", "between"])
@pytest.mark.parametrize("resistance", [0, 10, [0, 10]], ids=["ideal", "resistive", "mixed"])
def test_clamp_on_a_cable_among_other_inputs(method, at, resistance):
    command = hh.Steps([(1, -80), (2, -30)]) + hh.Sine(5, 400)
    others = [hh.CurrentDensity(3), hh.CurrentClamp(0.05, at=at), hh.Synapse([0.7], 0.01, 1, at=at)]
    inputs = [hh.VoltageClamp(command, at, resistance, start=0.31, stop=2.0125), *others]
    assert_agree(CABLE, inputs, duration=3, method=method, record=[*CLAMP_NAMES, "h.h"], at=[at, 0.4, 1.0])


def test_two_clamps(method):
    clamps = [hh.VoltageClamp(-40, at=0.125), hh.VoltageClamp(-80, at=0.375, start=0.5, name="far")]
    assert_agree(CABLE, clamps, duration=2, every=0.3, method=method, record=[*CLAMP_NAMES, "far.current"])


@pytest.mark.parametrize("name", ["shriki", "stomatogastric"])
def test_clamp_family_with_instantaneous_gates_or_pools(method, name):
    membrane = getattr(hh.models, name)()
    clamp = hh.VoltageClamp(hh.Steps([(0.5, -90), (2, [-20, 150])]) + hh.Ramp(10, 0, 2), stop=2)
    record = [*every_name(membrane), "clamp.current_density"]
    assert_agree(membrane, clamp, duration=3, method=method, record=record)


def test_pools_that_fill_drain_and_open_gates_at_once(method):
    sensor = hh.Gate("s", 2, inf="ca/(ca+0.001)", instantaneous=True)
    membrane = hh.Membrane(
        [
            hh.Channel("cal", 0.2, "nernst", hh.Gate("m", inf="1/(1+exp(-(v+20)/8))", tau=1), ion="ca"),
            hh.Channel("fixed", 0.01, 40, ion="ca"),
            hh.Channel("clca", 2, "nernst", sensor, ion="cl"),
            hh.channels.leak(),
        ],
        pools=[
            hh.Pool("ca", rest=1e-4, tau=10, depth=0.1, outside=2),
            hh.Pool("cl", rest=8, tau=100, depth=0.05, outside=120, valence=-1),
        ],
    )
    drive = hh.CurrentDensity(hh.Step([50, 400], 1, 4))
    assert_agree(membrane, drive, duration=6, method=method, record=every_name(membrane))


def test_beyond_the_tables_and_across_a_jump(method):
    drive = hh.CurrentDensity(hh.Steps([(4, -150), (4, 100)]))
    assert assert_agree(hh.models.connor_stevens_t(), drive, duration=10, method=method).v.min() < -200


@pytest.mark.parametrize(
    "changes",
    [
        {"a.tau_b": [0, 20]},
        {"cm": [[1], [2]], "na.gbar": [90, 110]},
        {"threshold": [-40, 30], "initial": [-70, -60]},
    ],
    ids=str,
)
def test_batches_of_membranes(method, changes):
    drive = hh.CurrentDensity(hh.Noise(5, tau=1, mean=60, seed=7))
    assert_agree(hh.models.shriki().replace(changes), drive, duration=4, method=method, record=["v", "a.b"])


def test_batches_of_waveforms(method):
    two = np.array([1.0, 1.7])
    waveform = hh.Step(5, two / 3) + hh.Sine(9, 300 * two) + hh.Chirp(9, 0, 900, 0, two) + hh.Ramp(5, 0, two)
    waveform += hh.PulseTrain(9, two / 9, two / 3) + hh.Sampled([0, 2], [[0, 5], [7, 1]]) + hh.Noise(1, two - 1, seed=1)
    assert_agree(SQUID.replace({"temperature": [[6.3], [20]]}), hh.CurrentDensity(waveform), duration=2, method=method)


def test_batches_of_cables(method):
    membrane = PASSIVE.add(hh.Channel("extra", "distance / 500 + diameter / 10", -50))
    cable = hh.Cell.cable(membrane, [200, 500], [[1], [2]], ra=[80, 150], compartments=5)
    assert_agree(cable, hh.CurrentClamp(0.1, at=0.2), duration=2, method=method, at=[0.0, 0.77], threshold=[-50, -45])


def test_a_spike_travels_along_a_cable(method):
    cable = hh.Cell.cable(SQUID, 1000, 1, compartments=9)
    drive = hh.CurrentClamp(0.1, at=0.0)
    result = assert_agree(cable, drive, duration=20, method=method, at=[0.0, 0.4, 1.0], record=every_name(SQUID))
    assert result.spike_counts.all()


def test_one_compartment(method):
    cable = hh.Cell.cable(SQUID, 100, 2, compartments=1)
    assert_agree(cable, hh.CurrentClamp(0.2, at=0.0), duration=3, method=method, at=[0.0, 1.0])


def test_a_tree_with_regions(method):
    graded = hh.channels.h_current().gates
    dendrite = PASSIVE.add(hh.Channel("h", "0.1 + distance / 100 / diameter", -45, graded, {"v_half": -75}))
    membranes = {"soma": SQUID, "axon": hh.models.shriki(), "all": dendrite}
    cell = hh.Cell(CROOKED, membranes, ra={"axon": 70, "all": 150}, compartments=[3, 2, 2, 2])
    inputs = [hh.CurrentClamp(hh.Step(0.5, 1)), hh.Synapse([0.5], 0.002, 2, at=(3, 0.9))]
    at = ["soma", (0, 0.0), (0, 0.3), (0, 0.45), (2, 1.0), (3, 0.1), (3, 1.0)]
    result = assert_agree(cell, inputs, duration=8, method=method, at=at, record=["v", "leak.current_density"])
    assert result.spike_counts[0] > 0


@pytest.mark.parametrize(
    "initial", [None, -55, [-70, -50], {"v": -50, "ca": 0.002}, {"ca": 0.002, "na.h": [0.1, 0.9]}], ids=str
)
def test_starts_on_a_tree(method, initial):
    membranes = {
        "soma": hh.models.stomatogastric(),
        "axon": SQUID.replace({"initial": {"k.n": 0.5}}),
        "all": PASSIVE,
    }
    cell = hh.Cell(CROOKED, membranes, compartments=1)
    assert_agree(cell, duration=0.5, method=method, initial=initial, at=["soma", (0, 0.1), (2, 1.0)])


@pytest.mark.parametrize("model", [POINT, CABLE], ids=["point", "cable"])
def test_both_continue_from_a_state_of_the_reference(method, model):
    drive = hh.CurrentClamp(hh.Sine([0.2, 0.4], 200) + hh.Noise(0.01, seed=1), at=0.375)
    state = reference.simulate(model, drive, duration=1.025, method=method).state
    assert_agree(model, drive, duration=2, method=method, initial=state)


def test_an_instantaneous_gate_is_at_its_steady_state_whatever_start_it_is_given(method):
    initial = {"v": -60, "na.m": 0.9}
    assert_agree(hh.models.shriki(), duration=0.1, method=method, initial=initial, record="na.m")
