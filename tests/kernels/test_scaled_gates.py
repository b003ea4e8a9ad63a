"""Gates whose rates are tables times a factor for each member, against the closed form under a voltage clamp."""

import numpy as np
import pytest

import hhcore as hh
from hhcore._core.records import Instruction, Opcode

DT = 0.025  # ms


def build_membrane(speed, shift=0.0):
    gates = [
        hh.Gate("a", inf="1/(1+exp(-(v-shift+40)/9))", tau="exp((shift-v)/50)/speed"),
        hh.Gate("b", alpha="speed*speed*exp((v-shift)/30)", beta="speed*speed*exp((shift-v)/40)"),
    ]
    return hh.Membrane([hh.Channel("c", 1e-300, 0, gates, parameters={"speed": speed, "shift": shift})])


def compute_exact_gates(speed, v, time):
    alpha, beta = np.exp(v / 30), np.exp(-v / 40)
    return {
        "c.a": -np.expm1(-time * speed * np.exp(v / 50)) / (1 + np.exp(-(v + 40) / 9)),
        "c.b": -np.expm1(-time * speed**2 * (alpha + beta)) * alpha / (alpha + beta),
    }


def run_from_zero(membrane, duration, **options):
    """Return the final state, and the opcodes of the plan. The membrane has no current, so V stays at -20 mV."""
    simulation = hh.Simulation(membrane, initial={"v": -20, "c.a": 0, "c.b": 0}, **options)
    width = sum(np.size(default) for default in Instruction(Opcode.COPY))
    return simulation.run(duration).state, simulation._batch.plan.layout.instructions.reshape(-1, width)[:, 0]


def test_exponential_step_is_exact_for_slow_and_fast_members():
    speed = np.random.default_rng(0).permutation(np.geomspace(1e-6, 1e3, 203))
    state, opcodes = run_from_zero(build_membrane(speed), 2 * DT, dt=DT)
    assert Opcode.RELAX_EXPONENTIAL in opcodes
    for name, expected in compute_exact_gates(speed, -20, 2 * DT).items():
        np.testing.assert_allclose(state[name], expected, rtol=1e-9)


def test_exponential_step_is_independent_of_the_other_members():
    speed = np.linspace(0.1, 2, 32)
    alone, _ = run_from_zero(build_membrane(speed), 1, dt=DT)
    mixed, _ = run_from_zero(build_membrane(np.column_stack([speed, 1e3 * speed]).ravel()), 1, dt=DT)
    assert alone["c.b"].tolist() == mixed["c.b"][::2].tolist()


@pytest.mark.parametrize(
    ("speed", "shift", "opcode"),
    [
        (np.linspace(0.1, 3, 11), 0.0, Opcode.COMPUTE_SCALED_RATES),
        (1.5, np.linspace(-9, 9, 11), Opcode.COMPUTE_RATES),
        (np.linspace(0.1, 3, 11), np.linspace(-9, 9, 11), Opcode.COMPUTE_SCALED_RATES),
        (np.array([0.7]), np.array([4.0]), Opcode.COMPUTE_SCALED_RATES),
    ],
)
def test_explicit_adaptive_steps_read_scaled_and_shifted_tables(speed, shift, opcode):
    state, opcodes = run_from_zero(build_membrane(speed, shift), 0.5, method="adaptive", accuracy=1e-7)
    assert opcode in opcodes
    for name, expected in compute_exact_gates(speed, -20 - shift, 0.5).items():
        np.testing.assert_allclose(state[name], expected, rtol=1e-6)
