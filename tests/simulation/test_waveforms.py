"""On a membrane with no conductance, V is the integral of the input."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import hhcore as hh

CAPACITOR = hh.Membrane([], initial=0)


def charge(waveform, duration=10, dt=0.1, method="second_order"):
    return hh.simulate(CAPACITOR, hh.CurrentDensity(waveform), duration=duration, dt=dt, method=method).v


@pytest.mark.parametrize("method", ["second_order", "backward_euler"])
def test_charge_is_delivered_exactly(method):
    np.testing.assert_allclose(charge(1, method=method), np.linspace(0, 10, 101), atol=1e-12)
    assert charge(hh.Step(10, 0.55, 0.85), method=method)[-1] == pytest.approx(3, abs=1e-13)
    assert charge(hh.Step(1000, 0.512, 0.513), method=method)[-1] == pytest.approx(1, abs=1e-11)
    assert charge(hh.Step(10, start=0.3), method=method)[:5].tolist() == pytest.approx(
        [0, 0, 0, 0, 1], abs=0, rel=1e-13
    )


def inside(start, stop, shape):
    return lambda t: shape(t - start) if start <= t < stop else 0


SHAPES = {
    "ramp": (hh.Ramp(3, 1.03, 7.77), inside(1.03, 7.77, lambda s: 3 * s / 6.74)),
    "sine": (
        hh.Sine(2, 300, 0.55, 9.01, phase=1),
        inside(0.55, 9.01, lambda s: 2 * np.sin(0.6 * np.pi * s + 1)),
    ),
    "train": (hh.PulseTrain(4, 0.33, 1.21, 0.55, 9.01), inside(0.55, 9.01, lambda s: 4 * (s % 1.21 < 0.33))),
    "steps": (hh.Steps([(1.03, 2), (0, 9), (6.74, -1)]), lambda t: 2 * (t < 1.03) - (1.03 <= t < 7.77)),
    "sampled": (
        hh.Sampled([0.55, 1.03, 1.03, 1.04, 7.77], [1, 2, -1, 0, 3]),
        lambda t: np.interp(t, [0.55, 1.03, 1.03, 1.04, 7.77], [1, 2, -1, 0, 3], left=0, right=0),
    ),
    "sum": (
        1 - 2 * hh.Step(1, 1.03) + hh.Step(3, 7.77) / 2,
        lambda t: 1 - 2 * (t >= 1.03) + 1.5 * (t >= 7.77),
    ),
}
EDGES = [0.55, 1.03, 1.04, 7.77, 9.01, *(0.55 + 1.21 * np.arange(7)), *(0.88 + 1.21 * np.arange(7))]


@pytest.mark.parametrize("name", SHAPES)
def test_each_step_gets_the_mean_of_the_waveform(name):
    waveform, function = SHAPES[name]
    expected = [quad(function, t, t + 0.1, points=EDGES)[0] for t in np.arange(100) / 10]
    np.testing.assert_allclose(np.diff(charge(waveform)), expected, atol=1e-10)


def test_a_chirp_sweeps_its_frequency_evenly():
    expected = quad(lambda s: np.sin(2 * np.pi * (0.01 * s + 0.19 * s**2 / 80)), 0, 40, limit=200)[0]
    assert charge(hh.Chirp(1, 10, 200, 5, 45), duration=50, dt=0.005)[-1] == pytest.approx(expected, abs=1e-6)


@given(st.lists(st.tuples(st.floats(-5, 5), st.floats(0, 5), st.floats(0, 5)), min_size=1, max_size=9))
def test_a_batch_of_pulses_each_delivers_its_own(pulses):
    amplitude, start, width = np.transpose(pulses)
    np.testing.assert_allclose(charge(hh.Step(amplitude, start, start + width))[:, -1], amplitude * width, atol=1e-8)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: hh.Sine(1, 100 * x),
        lambda x: hh.Ramp(1, 0, 3 * x),
        lambda x: hh.Chirp(1, 0, 100 * x, 0, 8),
        lambda x: hh.PulseTrain(1, 0.2, x),
        lambda x: hh.Steps([(x, 1), (2, x)]),
        lambda x: x * hh.Sampled([0, 3, 5], [1, 2, 0]),
    ],
)
def test_any_number_of_a_waveform_may_be_a_batch(make):
    numbers = np.array([0.7, 1.0, 2.3])
    np.testing.assert_allclose(charge(make(numbers)), [charge(make(x)) for x in numbers], atol=1e-12)


def test_a_recording_lives_in_physical_time():
    t = np.arange(0, 200.1, 0.25)
    recording = hh.CurrentDensity(hh.Sampled(t, 8 + 8 * np.random.default_rng(1).standard_normal(len(t))))
    coarse, fine = (hh.simulate(hh.models.squid(), recording, duration=200, dt=dt).spikes for dt in (0.025, 0.0025))
    assert len(fine) > 8
    np.testing.assert_allclose(coarse, fine, atol=0.05)


@pytest.mark.parametrize("as_inputs", [False, True], ids=["one sum", "many inputs"])
def test_many_pulses_in_any_order_deliver_their_charge_at_every_step(as_inputs):
    random = np.random.default_rng(1)
    amplitudes, starts = random.normal(size=1500), random.uniform(-1, 20, (1500, 1)) + np.linspace(0, 0.5, 70)
    stops = starts + random.exponential(0.2, (1500, 1))
    pulses = [hh.Step(*fields) for fields in zip(amplitudes, starts, stops, strict=True)]
    inputs = list(map(hh.CurrentDensity, pulses)) if as_inputs else hh.CurrentDensity(sum(pulses))
    simulation = hh.Simulation(hh.Membrane([], initial=0), inputs, dt=0.25)
    start = simulation.state()
    result = simulation.run(20)
    spans = np.clip(result.t, starts[..., None], stops[..., None]) - np.clip(0, starts, stops)[..., None]
    np.testing.assert_allclose(result.v, np.tensordot(amplitudes, spans, 1), atol=1e-10)
    for _ in range(2):
        simulation.restore(start)
        for _ in range(80):
            simulation.step()
        assert simulation.state() == result.state


def test_a_long_sum_is_flat_and_can_be_pickled():
    total = sum((hh.Step(1, start) for start in range(1, 3000)), hh.Step(1))
    assert [term.start for term in pickle.loads(pickle.dumps(total)).terms] == list(range(3000))
