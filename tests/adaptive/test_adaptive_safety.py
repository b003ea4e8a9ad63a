"""What the adaptive method must not step over, and how it says that it cannot go on."""

import re

import numpy as np
import pytest

import hhcore as hh

ADAPTIVE = {"method": "adaptive"}
LEAK = hh.channels.leak(0.1, -60)
PASSIVE = hh.Cell.point(hh.Membrane(LEAK), 1000)
SQUID = hh.Cell.point(hh.models.squid_1952(), 1000)


def point(membrane):
    return membrane


def cable(membrane):
    return hh.Cell(hh.Morphology.from_branches([-1], [200], [1.6]), membrane, max_length=20)


AXON = cable(hh.models.squid_1952())


def late_inputs(start):
    quiet = np.linspace(0, 8000, 80001) + 0.0037
    blip = np.where(np.abs(quiet - start) < 0.01, 2, 0)
    return {
        "pulse": hh.CurrentClamp(hh.Step(40, start, start + 0.005)),
        "pulse of a train": hh.CurrentClamp(hh.PulseTrain(40, 0.005, 1e4, start)),
        "event": hh.Synapse([start], 0.1, 0.05),
        "blip": hh.CurrentClamp(hh.Sampled(quiet, blip)),
        "burst of a sine": hh.CurrentClamp(hh.Sine(60, 1e5, start, start + 0.005)),
        "clamp": hh.VoltageClamp(100, resistance=0.1, start=start, stop=start + 0.005),
    }


@pytest.mark.parametrize("cell", [SQUID, AXON], ids=["point", "cable"])
@pytest.mark.parametrize("name", late_inputs(1))
def test_a_brief_input_after_seven_quiet_seconds(name, cell):
    late = hh.simulate(cell, late_inputs(7000.3)[name], duration=7100, record=(), at=0.5, **ADAPTIVE)
    early = hh.simulate(cell, late_inputs(0.3)[name], duration=10, dt=0.0001, record=(), at=0.5)
    assert len(early.spikes) >= 1
    np.testing.assert_allclose(late.spikes - 7000, early.spikes, atol=0.005)


@pytest.mark.parametrize("cell", [SQUID, AXON], ids=["point", "cable"])
def test_a_peak_that_barely_passes_the_threshold(cell):
    drive = hh.CurrentDensity(hh.Step(1, 1, 30))
    options = {"duration": 10, "dt": 0.001, "accuracy": 1e-4, **ADAPTIVE}
    peak = hh.simulate(cell, drive, **options).v.max()
    result = hh.simulate(cell, drive, threshold=[peak - 1e-6, peak + 1e-6], record=(), **options)
    assert result.spike_counts.tolist() == [1, 0]


@pytest.mark.parametrize("model", [point, cable])
@pytest.mark.parametrize(
    "part",
    [
        hh.Channel("k", 1, -80, hh.Gate("n", 1, inf="1/(1+exp(-(v+45)/3))", tau="20 if v < -50 else 2")),
        hh.Channel("k", 1, -80, hh.Gate("n", 1, inf="0 if v < -50 else 1", tau=5)),
        hh.Mechanism("m", states={"x": "(1 if v > -50 else 0) - x/5"}, currents={"nonspecific": "x*(v+80)"}),
    ],
)
def test_a_jump_in_a_formula(part, model):
    model, drive = model(hh.Membrane([LEAK, part])), hh.CurrentDensity(hh.Sine(8, 40))
    options = {"duration": 50, "every": 1, "initial": -60}
    found = hh.simulate(model, drive, accuracy=1e-7, **options, **ADAPTIVE)
    np.testing.assert_allclose(found.v, hh.simulate(model, drive, dt=0.0005, **options).v, atol=0.03)


def test_a_formula_that_reads_the_clock_is_followed():
    flash = hh.Mechanism("flash", currents={"nonspecific": "-100 if 500 < t and t < 500.1 else 0"})
    result = hh.simulate(hh.Membrane([LEAK, flash]), duration=510, every=10, **ADAPTIVE)
    assert result.v[-1] == pytest.approx(-60 + 1000 * np.exp(-0.99) * -np.expm1(-0.01), abs=0.01)


@pytest.mark.parametrize("cell", [point, cable])
def test_a_step_that_collapses_names_the_time_member_and_variable(cell):
    runaway = hh.Mechanism("runaway", parameters={"k": [0, 0.25, 0]}, states={"x": "k*x^2"}, initial={"x": 1})
    options = {"inputs": hh.CurrentDensity(10), "duration": 30, "every": 1, "initial": -65, **ADAPTIVE}
    with pytest.raises(hh.SimulationError, match=r"runaway\.x") as caught:
        hh.simulate(cell(hh.models.squid_1952().add(runaway)), **options)
    assert float(re.search(r"t = (\S+) ms.* in member 1", str(caught.value))[1]) == pytest.approx(4, abs=1e-3)
    partial, sound = caught.value.result, hh.simulate(cell(hh.models.squid_1952()), **options)
    np.testing.assert_allclose(partial.v[[0, 2]], [sound.v, sound.v], atol=0.2)
    assert np.isfinite(partial.v[1, :4]).all() and np.isnan(partial.v[1, 5:]).all()


def test_a_state_that_chatters_is_an_error_and_no_hang():
    relay = hh.Mechanism("relay", states={"x": "-1e6 if x > 0 else 1e6"}, initial={"x": 1})
    with pytest.raises(hh.SimulationError, match=r"relay\.x"):
        hh.simulate(hh.Membrane([LEAK, relay]), duration=1000, initial=-60, **ADAPTIVE)


@pytest.mark.parametrize("waveform", [hh.Noise(1), hh.Noise(1, [0, 1]), 2 * hh.Noise(1) + hh.Step(1)])
def test_white_noise_is_refused_at_once(waveform):
    with pytest.raises(hh.ModelError, match=r"white noise.*second_order"):
        hh.Simulation(PASSIVE, hh.CurrentClamp(waveform), **ADAPTIVE)


@pytest.mark.parametrize("accuracy", [0, -1e-5, 1, np.nan, "high", [1e-3, 1e-4], 1e-15, True])
def test_an_accuracy_that_means_nothing(accuracy):
    with pytest.raises(hh.ModelError, match="accuracy"):
        hh.simulate(PASSIVE, duration=1, accuracy=accuracy, **ADAPTIVE)


def test_a_fixed_step_has_no_accuracy():
    with pytest.raises(hh.ModelError, match="belongs to method='adaptive'"):
        hh.simulate(PASSIVE, duration=1, dt=0.025, accuracy=1e-5)


def test_fast_rates_leave_occupancies_whole():
    scheme = hh.Markov("s", {("c", "o"): ("1e5*exp(v/20)", "1e5*exp(-v/20)"), ("o", "i"): (1, 0.01)}, "o")
    membrane, names = hh.Membrane([LEAK, hh.Channel("na", 1, 50, scheme)]), ["na.s.c", "na.s.o", "na.s.i"]
    result = hh.simulate(membrane, hh.CurrentDensity(hh.Step(20, 5, 20)), duration=50, record=names, **ADAPTIVE)
    occupancies = np.array([result[name] for name in names])
    assert occupancies.min() >= 0
    np.testing.assert_allclose(occupancies.sum(axis=0), 1, atol=1e-9)


def test_a_concentration_that_decays_to_nothing_is_never_negative():
    membrane = hh.Membrane([LEAK, hh.Channel.ghk("cap", 0, "ca")], pools=hh.Pool("ca", 0, 0.1, depth=0.1))
    result = hh.simulate(membrane, duration=200, initial={"ca": 1}, record="ca", accuracy=1e-3, **ADAPTIVE)
    assert result["ca"].min() >= 0 and result.state["ca"] >= 0
