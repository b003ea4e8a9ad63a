import numpy as np
import pytest

import hhcore as hh

SQUID = hh.models.squid_1952()
LEAKY = hh.Membrane([hh.channels.leak(0.1, -65)])
POINT = hh.Cell.point(LEAKY, 1000)  # 1 nS and 10 pF
CABLE = hh.Cell.cable(LEAKY.replace({"leak.gbar": 0.025}), 1000, 1, compartments=1000)
METHODS = ("second_order", "backward_euler")


@pytest.mark.parametrize("model", [SQUID, hh.Cell.cable(SQUID, 100, 1, compartments=5)], ids=["point", "cable"])
def test_conductances_after_a_step_are_exact(model):
    clamp = hh.VoltageClamp(hh.Steps([(2, -65), (5, -10)]), at=0.5)
    initial = -65 if model is SQUID else {"v": -65}
    result = hh.simulate(
        model, clamp, duration=3, dt=0.025, initial=initial, at=0.5, record=["v", "k.conductance", "na.conductance"]
    )
    assert result.v[80:].tolist() == [-65] + [-10] * 40
    assert result["k.conductance"][-1] == pytest.approx(3.16296672, abs=1e-8)
    assert result["na.conductance"][-1] == pytest.approx(21.7259215, abs=1e-7)


def test_a_family_of_steps_is_a_batch_that_matches_the_closed_form():
    steps, names = np.array([-100.0, -40, 0, 60]), ["na.m", "k.current_density", "clamp.current_density"]
    result = hh.simulate(SQUID, hh.VoltageClamp(steps), duration=8, dt=0.025, initial=-65, record=names)
    closed = hh.clamp_response(SQUID, hold=-65, step=steps, t=result.t)
    for name in names:
        np.testing.assert_allclose(result[name][:, 2:], closed[name][:, 2:], rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_cable_held_at_one_end(method):
    result = hh.simulate(
        CABLE,
        hh.VoltageClamp(-55, 0.0),
        duration=400,
        dt=0.1,
        method=method,
        at=[0.0, 1.0],
        record=["v", "clamp.current"],
    )
    assert result["clamp.current"][0, -1] == pytest.approx(5.98155e-3, rel=1e-5)
    assert result.v[:, -1] + 65 == pytest.approx([10, 6.48054], rel=1e-5)


def test_the_electrode_supplies_all_the_charge():
    cable = hh.Cell.cable(hh.Membrane([], initial=0), 100, 2, compartments=21)
    current = hh.simulate(cable, hh.VoltageClamp(10, 0.5), duration=5, method="backward_euler", record="clamp.current")
    assert current["clamp.current"].sum() * 0.025 == pytest.approx(10 * cable.area * 1e-5, rel=1e-7)


def test_the_capacitive_current_of_a_sine_is_in_step():
    result = hh.simulate(
        POINT, hh.VoltageClamp(-65 + hh.Sine(10, 100)), duration=20, dt=0.025, record=["v", "clamp.current"]
    )
    angle = 0.2 * np.pi * result.t
    np.testing.assert_allclose(result.v, -65 + 10 * np.sin(angle), atol=1e-10)
    expected = 0.01 * np.sin(angle) + 0.01 * 2 * np.pi * np.cos(angle)
    np.testing.assert_allclose(result["clamp.current"][1:], expected[1:], atol=1e-5)


def test_the_electrode_cancels_other_inputs():
    others = [hh.CurrentClamp(0.3), hh.Conductance(0.01, reversal=0)]
    result = hh.simulate(POINT, [hh.VoltageClamp(-65), *others], duration=1, dt=0.025, record="clamp.current")
    assert result["clamp.current"][-1] == pytest.approx(-0.3 - 0.65)


def test_a_series_resistance_makes_a_divider():
    resistance = np.array([0, 10, 100])
    result = hh.simulate(
        POINT,
        hh.VoltageClamp(-55, resistance=resistance),
        duration=5,
        dt=0.002,
        record=["v", "clamp.current"],
    )
    access = 1 / resistance[1:, None]
    rise = 10 * access / (access + 0.001) * -np.expm1(-result.t * (access + 0.001) / 0.01)
    np.testing.assert_allclose(result.v[1:], -65 + rise, atol=1e-4)
    np.testing.assert_allclose(result["clamp.current"][1:, 1:], (access * (10 - rise))[:, 1:], atol=1e-5)
    assert result["clamp.current"][0, -1] == pytest.approx(0.01)


def test_a_clamp_goes_on_and_off():
    result = hh.simulate(
        POINT,
        hh.VoltageClamp(-55, start=1, stop=2, name="pipette"),
        duration=12,
        dt=0.025,
        record=["v", "pipette.current"],
    )
    assert result.v[[40, 41, 80, -1]] == pytest.approx([-65, -55, -55, -65 + 10 / np.e])
    assert np.flatnonzero(result["pipette.current"]).tolist() == list(range(41, 81))


def test_a_ramp_on_a_cable_is_second_order():
    cable, clamp = hh.Cell.cable(SQUID, 300, 1, compartments=15), hh.VoltageClamp(-65 + hh.Ramp(8, 0, 2), 0.0)
    coarse, middle, fine = (hh.simulate(cable, clamp, duration=2, dt=dt, at=1.0).v[-1] for dt in (0.04, 0.02, 0.01))
    assert (coarse - middle) / (middle - fine) == pytest.approx(4, abs=0.5)


def test_clamps_that_cannot_be_are_refused():
    with pytest.raises(hh.ModelError, match="resistance=0 and overlapping windows"):
        hh.simulate(POINT, [hh.VoltageClamp(0), hh.VoltageClamp(1, name="other")], duration=1, dt=0.025)
    with pytest.raises(hh.ModelError, match=r"record clamp\.current_density"):
        hh.simulate(LEAKY, hh.VoltageClamp(0), duration=1, dt=0.025, record="clamp.current")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("resistance", [0, 0.001, 0.1, 2])
def test_the_current_of_a_ramp_is_right_through_any_resistance(resistance, method):
    clamp = hh.VoltageClamp(-65 + hh.Ramp(10, 0, 1), resistance=resistance)
    current = hh.simulate(POINT, clamp, duration=1, method=method, record="clamp.current")["clamp.current"]
    assert current[-1] == pytest.approx(0.01 * 10 + 0.001 * 10, rel=0.01)


CAPACITOR = hh.Membrane([], initial=-65)
RESISTANCES = np.array([0, *np.geomspace(1e-15, 1e-3, 5), *np.geomspace(0.003, 300, 41)])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("onset", [0, 1, 1.01])
@pytest.mark.parametrize(
    ("cell", "at"),
    [
        (hh.Cell.point(CAPACITOR, 1000), None),
        *((hh.Cell.cable(CAPACITOR, 100, 2, compartments=21), x) for x in (0, 0.5)),
    ],
    ids=["point", "end", "middle"],
)
def test_the_samples_of_a_jump_sum_to_its_charge_through_any_resistance(cell, at, onset, method):
    clamp = hh.VoltageClamp(-65 + hh.Step(50, onset), at, RESISTANCES)
    result = hh.simulate(cell, clamp, duration=30, method=method, record="clamp.current")
    charges = result["clamp.current"].sum(axis=-1) * result.dt
    np.testing.assert_allclose(charges, 50 * cell.area * 1e-5, rtol=0.021)
    np.testing.assert_allclose(charges[RESISTANCES < 1], 50 * cell.area * 1e-5, rtol=2e-3)


def test_a_noisy_command_through_a_small_resistance_reports_the_charge_of_each_step():
    clamp = hh.VoltageClamp(hh.Noise(2, tau=1, mean=-65, seed=1), resistance=0.001)
    result = hh.simulate(hh.Cell.point(CAPACITOR, 1000), clamp, duration=5, dt=0.025, record=["v", "clamp.current"])
    np.testing.assert_allclose(result["clamp.current"][1:], 0.01 * np.diff(result.v) / result.dt, atol=1e-8)


def test_a_smooth_current_through_a_resistance_is_second_order():
    clamp, omega = hh.VoltageClamp(-55 + hh.Sine(10, 200), resistance=10), 0.4 * np.pi
    admittance = 1 / (10 + 1 / (0.001 + 0.01j * omega))

    def error(dt):
        result = hh.simulate(POINT, clamp, duration=10, dt=dt, record="clamp.current")
        exact = 10 / 1010 + (10 * admittance * np.exp(1j * omega * result.t)).imag
        return np.abs(result["clamp.current"] - exact)[result.t > 3].max()

    assert error(0.02) / error(0.01) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("resistance", [0, 1])
def test_a_run_split_while_a_clamp_settles_is_the_whole_run(resistance):
    cable, clamp = hh.Cell.cable(SQUID, 100, 2, compartments=5), hh.VoltageClamp(-20, 0.5, resistance)
    whole = hh.simulate(cable, clamp, duration=1, dt=0.025, record="clamp.current")
    first = hh.simulate(cable, clamp, duration=0.1, dt=0.025, record="clamp.current")
    second = hh.simulate(cable, clamp, duration=0.9, dt=0.025, record="clamp.current", initial=first.state)
    assert whole["clamp.current"].tolist() == [*first["clamp.current"][:-1], *second["clamp.current"]]
    assert second.state == whole.state
