"""The adaptive method against SciPy, closed forms and very short fixed steps."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hhcore as hh

ADAPTIVE = {"method": "adaptive", "accuracy": 1e-8}
PASSIVE = hh.Membrane(hh.channels.leak(0.5, -60))
SQUID = hh.models.squid_1952()
FORK = hh.Morphology.from_branches([-1, 0, 1, 1], [20, 300, 200, 150], [20, 2, 1, 0.7])


@pytest.mark.parametrize("row", range(9))
def test_spike_times_match_an_independent_solver(values, row):
    case = values["spike_times"][row]
    model = getattr(hh.models, case["model"])().replace(case.get("replace", {}))
    steps = case["steps_ms_and_uA_per_cm2"]
    drive, duration = hh.CurrentDensity(hh.Steps(steps)), sum(length for length, _ in steps)
    result = hh.simulate(model, drive, duration=duration, initial=case.get("initial"), record=(), **ADAPTIVE)
    np.testing.assert_allclose(result.spikes, case["spikes"], atol=0.005, rtol=0)


def squid_slopes(t, y):
    v, m, h, n = y
    am, bm = 0.1 * (v + 40) / -np.expm1(-(v + 40) / 10), 4 * np.exp(-(v + 65) / 18)
    ah, bh = 0.07 * np.exp(-(v + 65) / 20), 1 / (1 + np.exp(-(v + 35) / 10))
    an, bn = 0.01 * (v + 55) / -np.expm1(-(v + 55) / 10), 0.125 * np.exp(-(v + 65) / 80)
    current = 10 - 120 * m**3 * h * (v - 50) - 36 * n**4 * (v + 77) - 0.3 * (v + 54.387)
    return current, am * (1 - m) - bm * m, ah * (1 - h) - bh * h, an * (1 - n) - bn * n


@pytest.mark.parametrize("steps", ["explicit", "implicit"])
def test_the_error_falls_in_proportion_to_accuracy(steps):
    start = {"v": -65, "na.m": 0.05, "na.h": 0.6, "k.n": 0.32}
    exact = solve_ivp(
        squid_slopes, (0, 60), [*start.values()], "DOP853", rtol=1e-13, atol=1e-13, events=lambda t, y: y[0]
    ).t_events[0][::2]
    model, inputs = SQUID.replace({"leak.reversal": -54.387}), [hh.CurrentDensity(10)]
    if steps == "implicit":  # as any cell with a receptor takes
        model, inputs = hh.Cell.point(model, 100), [*inputs, hh.Synapse([], 1, 1)]
    accuracies = 10.0 ** np.arange(-3, -10, -1)
    runs = [hh.simulate(model, inputs, duration=60, initial=start, method="adaptive", accuracy=a) for a in accuracies]
    errors = np.array([np.abs(run.spikes - exact).max() for run in runs])
    assert np.all(errors < 300 * accuracies)
    assert 0.8 < np.polyfit(np.log(accuracies), np.log(errors), 1)[0] < 1.25


WAVEFORMS = {
    "step": (hh.Step(3, 1.013, 7.77), lambda t: 3 * (1.013 <= t < 7.77), [1.013, 7.77]),
    "ramp": (hh.Ramp(3, 1, 6.3), lambda t: 3 * (t - 1) / 5.3 * (1 <= t < 6.3), [1, 6.3]),
    "sine": (hh.Sine(3, 700, 2, phase=1), lambda t: 3 * np.sin(1.4 * np.pi * (t - 2) + 1) * (t >= 2), [2]),
    "chirp": (hh.Chirp(3, 0, 2000, 0, 10), lambda t: 3 * np.sin(0.2 * np.pi * t**2), []),
    "train": (hh.PulseTrain(3, 0.5, 4, 0.1), lambda t: 3 * ((t - 0.1) % 4 < 0.5), [0.1, 0.6, 4.1, 4.6, 8.1, 8.6]),
    "sampled": (
        hh.Sampled([0, 2, 2.3, 5, 10], [0, 0, 3, 1, 1]),
        lambda t: np.interp(t, [0, 2, 2.3, 5, 10], [0, 0, 3, 1, 1]),
        [2, 2.3, 5],
    ),
}
DRIVES = {
    "density": (hh.CurrentDensity, lambda level, v: level),
    "current": (lambda waveform: hh.CurrentClamp(waveform * 0.01), lambda level, v: level),
    "conductance": (lambda waveform: hh.Conductance((waveform + 3) * 0.01, 10), lambda g, v: (g + 3) * (10 - v)),
    "clamp": (lambda waveform: hh.VoltageClamp(waveform, resistance=50, hold=0), lambda level, v: 2 * (level - v)),
}


@pytest.mark.parametrize("drive", DRIVES)
@pytest.mark.parametrize("shape", WAVEFORMS)
def test_every_waveform_in_every_input(shape, drive):
    (waveform, level, edges), (make, current) = WAVEFORMS[shape], DRIVES[drive]
    result = hh.simulate(hh.Cell.point(PASSIVE, 1000), make(waveform), duration=10, every=0.25, **ADAPTIVE)
    expected, v = np.empty_like(result.t), [-60]
    for begin, end in itertools.pairwise([0, *edges, 10]):

        def slope(t, v, begin=begin, end=end):
            return current(level(np.clip(t, begin + 1e-12, end - 1e-12)), v) - 0.5 * (v + 60)

        piece = solve_ivp(slope, (begin, end), v, "DOP853", rtol=1e-11, atol=1e-11, dense_output=True)
        inside = (begin <= result.t) & (result.t <= end)
        if inside.any():
            expected[inside] = piece.sol(result.t[inside])[0]
        v = piece.y[:, -1]
    np.testing.assert_allclose(result.v, expected, atol=2e-5, rtol=0)


def test_coloured_noise_is_the_fixed_steps_own():
    drive = hh.CurrentDensity(hh.Noise([1, 3], 2, 1, seed=5))
    adaptive, fixed = (hh.simulate(PASSIVE, drive, duration=20, **options).v for options in (ADAPTIVE, {}))
    assert np.ptp(fixed) > 3
    np.testing.assert_allclose(adaptive, fixed, atol=1e-3)


@pytest.mark.parametrize("rate", [1e10, 1e20])
def test_noise_is_the_same_where_explicit_steps_give_way_at_once(rate):
    stiff = hh.Mechanism("x", states={"a": f"{rate}*(b - a*a*a)", "b": "-0.1*a"}, initial={"a": 1, "b": 1})
    arguments = {"inputs": hh.CurrentDensity(hh.Noise(3, 2, seed=2)), "duration": 2, "initial": {"v": -60}}
    adaptive = hh.simulate(PASSIVE.add(stiff), **arguments, **ADAPTIVE)
    np.testing.assert_allclose(adaptive.v, hh.simulate(PASSIVE, **arguments).v, atol=1e-3)


@pytest.mark.parametrize("members", [1, 3, 9])
def test_a_tree_with_inputs_of_every_kind(members):
    cell = hh.Cell(FORK, SQUID, max_length=25)
    inputs = [
        hh.CurrentClamp(hh.Step(np.linspace(0.3, 0.5, members), 0.5, 9), at=(1, 0.13)),
        hh.Conductance(hh.Sine(0.002, 300) + 0.002, -70, at=(2, 1)),
        hh.Synapse([2.01, 8.3], 0.01, 2, 0.5, at=(3, 0.4), name="ampa"),
        hh.VoltageClamp(hh.Ramp(20, 0, 12) - 65, at=(3, 1), resistance=500),
    ]
    names = ["v", "na.m", "k.current_density", "ampa.conductance", "clamp.current"]
    options = {"duration": 12, "every": 0.4, "at": [(0, 0.5), (2, 0.93), (1, 1)], "record": names}
    adaptive, fixed = hh.simulate(cell, inputs, **options, **ADAPTIVE), hh.simulate(cell, inputs, dt=0.0005, **options)
    assert adaptive.spike_counts.all()
    for name in names:
        np.testing.assert_allclose(adaptive[name], fixed[name], atol=1e-3 * np.abs(fixed[name]).max(), err_msg=name)
    for site in np.ndindex(fixed.spike_counts.shape):
        np.testing.assert_allclose(adaptive.spikes[site], fixed.spikes[site], atol=1e-4)


@pytest.mark.parametrize("resistance", [0, 1e-7, 1e-3, 0.05, 0.5])
def test_a_clamp_through_any_resistance(resistance):
    gate = hh.Gate("n", 1, inf="1/(1+exp(-v/10))", tau=2)
    cell = hh.Cell.point(hh.Membrane(hh.Channel("k", 1, -80, gate)), 1e4)  # 0.1 nF and 0.1 µS
    clamp = hh.VoltageClamp(20, resistance=resistance)
    result = hh.simulate(cell, clamp, duration=8, initial=-60, every=1, record="clamp.current", **ADAPTIVE)
    ohms = max(resistance, 1e-9)

    def slopes(t, y):
        current, n = y
        v = 20 - ohms * current
        return (0.1 * n * (v + 80) - current) / (0.1 * ohms), (1 / (1 + np.exp(-v / 10)) - n) / 2

    start = [80 / ohms, 1 / (1 + np.exp(6))]
    exact = solve_ivp(slopes, (0, 8), start, "LSODA", result.t[1:], rtol=1e-10, atol=1e-10).y[0]
    np.testing.assert_allclose(result["clamp.current"][1:], exact, rtol=1e-5)


def test_a_clamp_on_a_cable_holds_its_node_and_lets_go():
    cell = hh.Cell(FORK, SQUID, max_length=25)
    clamp = hh.VoltageClamp(hh.Sine(10, 200) - 30, start=1, stop=6)
    options = {"duration": 10, "every": 0.4, "at": [None, (2, 1)], "record": ["v", "clamp.current"]}
    adaptive, fixed = hh.simulate(cell, clamp, **options, **ADAPTIVE), hh.simulate(cell, clamp, dt=0.0005, **options)
    held = (adaptive.t > 1) & (adaptive.t < 6)
    np.testing.assert_allclose(adaptive.v[0, held], 10 * np.sin(0.4 * np.pi * adaptive.t[held]) - 30, atol=1e-5)
    np.testing.assert_allclose(adaptive.v, fixed.v, atol=0.1)
    np.testing.assert_allclose(adaptive["clamp.current"], fixed["clamp.current"], atol=0.01)


def table(name):
    header = (Path(__file__).parents[2] / "src_c" / "tableaus.h").read_text(encoding="utf-8").replace("\\\n", "")
    text = re.search(rf"hh_{name}\[[^=]*= \{{(.*?)\}};", header, re.DOTALL)[1]
    for macro, meaning in re.findall(r"#define (\w+) (.*)", header):
        text = re.sub(rf"\b{macro}\b", meaning, text)
    rows = [
        [float(x) for x in row.split(",") if x.strip()] for row in re.findall(r"\{(.*?)\}", text, re.DOTALL) or [text]
    ]
    return np.array([row + [0] * (8 - len(row)) for row in rows]).squeeze()


def implicit_step(t, h):
    """Of y' = cos(t) y², from y(0) = 1/2."""
    a, c, times, leads, u = (
        table("stage_a"),
        table("stage_c"),
        table("stage_time"),
        table("stage_time_weight"),
        np.zeros(8),
    )
    y = 1 / (2 - np.sin(t))
    for i in range(8):
        rate = np.cos(t + times[i] * h) * (y + a[i] @ u) ** 2 + c[i] @ u / h - leads[i] * h * np.sin(t) * y**2
        u[i] = rate / (1 / (leads[0] * h) - 2 * np.cos(t) * y)
    return y, y + a[8] @ u, u[7], table("stage_dense") @ u


def explicit_step(t, h):
    a, times, u = table("explicit_a"), table("explicit_time"), np.zeros(8)
    y = 1 / (2 - np.sin(t))
    for i in range(7):
        u[i] = h * np.cos(t + times[i] * h) * (y + a[i] @ u) ** 2
    return y, y + a[6] @ u, a[7] @ u, table("explicit_dense") @ u


@pytest.mark.parametrize("step", [implicit_step, explicit_step])
def test_the_formulas_have_their_orders(step):
    def errors(t, h):
        start, end, estimate, bend = step(t, h)
        within = 0.7 * start + 0.3 * (end + 0.7 * (bend[0] + 0.3 * (bend[1] + 0.3 * bend[2])))
        return np.array([end - 1 / (2 - np.sin(t + h)), estimate, within - 1 / (2 - np.sin(t + 0.3 * h))])

    long, short = (np.abs([errors(t, h) for t in np.arange(6)]).max(axis=0) for h in (0.04, 0.02))
    assert np.all(np.log2(long / short) > [5.7, 4.7, 4.7])
