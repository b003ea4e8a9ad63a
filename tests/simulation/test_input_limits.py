"""Inputs outside the windows of their waveforms, below zero, and late on the clock."""

import numpy as np
import pytest

import hhcore as hh

PASSIVE = hh.Membrane([hh.Channel("leak", 0.1, -65)])  # 10 ms
CELL = hh.Cell.point(PASSIVE, area=1000)  # 1 GΩ
METHODS = pytest.mark.parametrize("method", ["adaptive", "second_order", "backward_euler"])
COMMANDS = {
    "step": (hh.Step(-20, 2, 4), [(2, 4)]),
    "steps": (hh.Steps([(1, -20), (2, -20)]), [(0, 3)]),
    "train": (hh.PulseTrain(-20, 1, 3, start=1), [(1, 2), (4, 5), (7, 8)]),
    "sampled": (hh.Sampled([3, 5], [-20, -20]), [(3, 5)]),
    "sum": (hh.Step(-20, 1, 2) + hh.Step(-20, 5, 6), [(1, 2), (5, 6)]),
}


@METHODS
@pytest.mark.parametrize("name", COMMANDS)
def test_a_clamp_is_off_or_at_hold_where_its_command_states_no_value(name, method):
    command, windows = COMMANDS[name]
    released = hh.simulate(CELL, hh.VoltageClamp(command), duration=9, method=method, record=["v", "clamp.current"])
    held = hh.simulate(CELL, hh.VoltageClamp(command, hold=[-80, -70]), duration=9, method=method)
    t, expected, is_on = released.t, np.full(len(released.t), -65.0), np.zeros(len(released.t), bool)
    for start, stop in windows:
        is_on |= (start < t) & (t <= stop)
        expected = np.where(t > start, -65 + 45 * np.exp(-np.maximum(t - stop, 0) / 10), expected)
    np.testing.assert_allclose(released.v, expected, atol=0.03)
    assert not released["clamp.current"][~is_on].any()
    np.testing.assert_allclose(held.v[:, 1:], np.where(is_on, -20, [[-80], [-70]])[:, 1:], atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_the_reference_agrees_on_random_windows(seed):
    random = np.random.default_rng(seed)
    start, width = random.uniform(0.1, 2, (2, 3))
    command = hh.Step(-30, start, start + width) + hh.PulseTrain(-10, *np.sort(random.uniform(0.01, 1, 2)), start=1.513)
    clamp = hh.VoltageClamp(command, resistance=[0, 20][seed % 2], hold=[None, -75, -60][seed % 3])
    cable = hh.Cell.cable(hh.models.squid(), 100, 2, compartments=3)
    arguments = {"duration": 4, "dt": 0.025, "record": ["v", "clamp.current"]}
    result, expected = hh.simulate(cable, clamp, **arguments), hh.reference.simulate(cable, clamp, **arguments)
    for name in arguments["record"]:
        np.testing.assert_allclose(result[name], expected[name], atol=1e-6)


def test_two_ideal_clamps_may_take_turns_by_their_commands():
    clamps = [hh.VoltageClamp(hh.Step(-30, 0, 1), name="a"), hh.VoltageClamp(hh.Step(-90, 1, 2), name="b")]
    assert hh.simulate(CELL, clamps, duration=2, every=0.5).v[1:].tolist() == [-30, -30, -90, -90]


@pytest.mark.parametrize(
    ("stimulus", "name"),
    [
        (hh.VoltageClamp(hh.Step(-20, 1, 2), resistance=50, hold=-70), "clamp.hold"),
        (hh.VoltageClamp(hh.Step(-20, 1, 2), hold=-70), "clamp.hold"),
        (hh.VoltageClamp(hh.Step(-20, 1, 2)), "clamp.amplitude"),
        (hh.Conductance(hh.Noise(0.01, tau=0.3, seed=1), reversal=0, name="g"), "g.sigma"),
    ],
)
def test_derivatives_agree_with_central_differences(stimulus, name):
    cell, value = hh.Cell.point(hh.models.squid(), 1000), stimulus.parameters[name]
    derivative = hh.sensitivity(cell, stimulus, parameters=[name], duration=3)[1][name].v
    changed = (stimulus.replace({name: value * factor}) for factor in (1 - 1e-6, 1 + 1e-6))
    below, above = (hh.simulate(cell, item, duration=3, dt=0.025).v for item in changed)
    np.testing.assert_allclose(derivative, (above - below) / (2e-6 * value), atol=1e-4 * np.abs(derivative).max())


@METHODS
def test_a_conductance_is_zero_where_its_waveform_is_negative(method):
    noise = hh.Noise(0.005, tau=3, mean=0.002, seed=1)
    inputs = [hh.Conductance(noise, 0, name="g"), hh.CurrentClamp(noise * 1e-12, name="raw")]
    result = hh.simulate(CELL, inputs, duration=200, method=method, record=["v", "g.conductance", "raw.current"])
    assert result["raw.current"].min() < 0 and result.v.min() >= -65 - 1e-6
    np.testing.assert_allclose(result["g.conductance"], np.maximum(result["raw.current"] * 1e12, 0), atol=1e-15)


def test_many_conductances_at_one_location_are_rectified_separately():
    inputs = [hh.Conductance(hh.Noise(1e-4, tau=1, seed=seed), reversal=0) for seed in range(24)]
    result, expected = (run(CELL, inputs, duration=2, dt=0.025) for run in (hh.simulate, hh.reference.simulate))
    np.testing.assert_allclose(result.v, expected.v, atol=1e-9)


@METHODS
def test_the_current_density_of_an_ion_includes_its_receptors(method):
    receptor = hh.Mechanism(
        "r", point=True, states={"g": "-g/2"}, currents={"ca": "g*(v - 120)"}, on_event={"g": "g + weight"}
    )
    cell = hh.Cell.point(PASSIVE.add(hh.Channel("cal", 0.01, 120, ion="ca")), area=1000)
    inputs = [hh.VoltageClamp(-65), *(hh.Synapse([time], 0.001, receptor=receptor) for time in (0.51, 1.01))]
    arguments = {"duration": 3, "method": method, "record": "ca_ion.current_density", "every": 0.5}
    result = hh.simulate(cell, inputs, **arguments)
    conductance = sum((result.t > time) * 0.1 * np.exp((time - result.t) / 2) for time in (0.51, 1.01))  # mS/cm²
    np.testing.assert_allclose(result["ca_ion.current_density"][1:], -185 * (0.01 + conductance[1:]), rtol=1e-4)
    if method != "adaptive":
        expected = hh.reference.simulate(cell, inputs, **arguments)["ca_ion.current_density"]
        np.testing.assert_allclose(result["ca_ion.current_density"], expected, rtol=1e-9)


@METHODS
def test_a_concentration_that_is_set_stops_at_zero(method):
    store = hh.Mechanism("store", states={"level": "-0.1"}, initial={"level": 0.5}, sets={"ca_ion.inside": "level"})
    model = PASSIVE.add(store).add(hh.Ion("ca", reversal=120))
    result = hh.simulate(model, duration=10, initial=-65, record="ca_ion.inside", method=method)
    np.testing.assert_allclose(result["ca_ion.inside"], np.maximum(0.5 - 0.1 * result.t, 0), atol=1e-9)


def build_inputs(start):
    """Return an input of each kind, acting from `start` ms. Their times are exact in binary."""
    current = {
        "step": hh.Step(0.01, start + 1.0078125, start + 3),
        "ramp": hh.Ramp(0.01, start + 1, start + 3),
        "sine": hh.Sine(0.01, 300, start + 1),
        "chirp": hh.Chirp(0.01, 0, 900, start + 1, start + 4),
        "train": hh.PulseTrain(0.01, 0.25, 0.75, start + 1),
        "steps": hh.Steps([(start + 1, 0), (1, 0.01)]),
        "sampled": hh.Sampled(start + np.array([1, 2, 2, 3]), [0, 0.01, 0.02, 0]),
    }
    times = [start + 1.0078125, start + 2.5]
    plastic = hh.Receptor(3, 0.5, plasticity=hh.Plasticity(0.5, 20))
    return {name: hh.CurrentClamp(waveform) for name, waveform in current.items()} | {
        "density": hh.CurrentDensity(hh.Step(1, start + 1)),
        "conductance": hh.Conductance(hh.Step(0.001, start + 1), reversal=0),
        "clamp": hh.VoltageClamp(hh.Step(-20, start + 1, start + 2), resistance=100),
        "synapse": hh.Synapse(times, 0.001, tau_decay=3),
        "receptor": hh.Synapse(times, 0.001, receptor=plastic),
    }


def run_from_step(step, inputs, method):
    state = hh.rest(CELL).rewound()
    state.t = step / 32
    return hh.simulate(CELL, inputs, duration=5, dt=1 / 32, method=method, initial=state).v


@pytest.mark.parametrize("method", ["adaptive", "second_order"])
@pytest.mark.parametrize("name", build_inputs(0))
def test_an_input_has_the_same_effect_late_on_the_clock(name, method):
    expected = run_from_step(0, build_inputs(0)[name], method)
    assert np.ptp(expected) > 0.1
    for step in (2**24 - 64, 2**25, 2**31 - 64, 2**32 - 64, 2**36):
        late = run_from_step(step, build_inputs(step / 32)[name], method)
        np.testing.assert_allclose(late, expected, atol=1e-4 if method == "adaptive" else 1e-6, err_msg=str(step))


def test_noise_past_step_2_to_the_34_is_that_of_the_reference():
    state, noise = hh.rest(CELL).rewound(), hh.CurrentDensity(hh.Noise(1, seed=1))
    state.t = (2**34 - 8) / 32
    result, expected = (
        run(CELL, noise, duration=1, dt=1 / 32, initial=state) for run in (hh.simulate, hh.reference.simulate)
    )
    np.testing.assert_allclose(result.v, expected.v, atol=1e-9)
