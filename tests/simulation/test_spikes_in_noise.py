import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import hhcore as hh

SQUID = hh.models.squid()
POINT = hh.Cell.point(SQUID, 1000)
CABLE = hh.Cell.cable(SQUID, 400, 2, compartments=8)


def rises(v, high=0.0, low=-40.0):
    """Those to `high` with a return below `low` between them."""
    is_high = v[(v >= high) | (v < low)] >= high
    return np.count_nonzero(is_high[1:] & ~is_high[:-1])


def crossings(v, threshold=0.0):
    return rises(v, threshold, threshold)


AP_SHAPED = hh.Sampled(np.arange(0, 201, 5), np.resize([-70, 30], 41))
NOISY = {
    "density": (SQUID, hh.CurrentDensity(hh.Noise(5, seed=1))),
    "strong": (SQUID, hh.CurrentDensity(hh.Noise(12, seed=2))),
    "coloured": (SQUID, hh.CurrentDensity(hh.Noise(130, tau=0.002, mean=8, seed=3))),
    "scaled": (POINT, hh.CurrentClamp(0.1 - 0.05 * hh.Noise(1, seed=4))),
    "conductance": (POINT, [hh.CurrentClamp(0.1), hh.Conductance(hh.Noise(0.0005, seed=5), reversal=-80)]),
    "command": (POINT, hh.VoltageClamp(AP_SHAPED + hh.Noise(2, tau=0.1, seed=6))),
    "resistance": (POINT, hh.VoltageClamp(AP_SHAPED + hh.Noise(0.1, seed=7), resistance=0.1)),
    "cable": (CABLE, hh.CurrentClamp(hh.Noise(0.04, mean=0.3, seed=8), at=1 / 16)),
}


@pytest.mark.parametrize(("model", "inputs"), NOISY.values(), ids=NOISY)
@pytest.mark.parametrize("method", ["second_order", "backward_euler"])
def test_an_action_potential_counts_once(model, inputs, method):
    result = hh.simulate(model, inputs, duration=200, dt=0.001, method=method)
    assert crossings(result.v) > result.spike_counts == rises(result.v) > 5
    assert np.interp(result.spikes, result.t, result.v) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("mean", "sigma", "threshold", "low"),
    [(10, 2, 25, -40), (10, 2, -45, -65), (120, 1, -35, -50), (140, 0.3, -42, -48)],
)
def test_spikes_at_unusual_thresholds_and_on_a_plateau_are_kept(mean, sigma, threshold, low):
    drive = hh.CurrentDensity(hh.Noise(sigma, mean=mean, seed=1))
    result = hh.simulate(SQUID, drive, duration=200, dt=0.002, threshold=threshold)
    assert result.spike_counts == rises(result.v, threshold, low) > 10


def test_the_spikes_of_noisy_bursts_are_kept():
    drive = hh.CurrentDensity(hh.Noise(1, seed=1))
    result = hh.simulate(hh.models.stomatogastric(), drive, duration=3000, dt=0.005, initial=-55, threshold=-10)
    assert result.spike_counts == rises(result.v, -10, -20) > 10


def test_without_noise_every_crossing_counts_even_beside_a_noisy_member():
    ripple = hh.Sine(0.01, 5000)
    alone = hh.simulate(SQUID, hh.VoltageClamp(ripple), duration=10)
    batch = hh.simulate(SQUID, hh.VoltageClamp(ripple + hh.Noise([0, 1e-9, 0.1], seed=1)), duration=10)
    assert alone.spike_counts == batch.spike_counts[0] == crossings(alone.v) >= 50
    assert batch.spike_counts[1] >= 50
    assert batch.spike_counts[2] < crossings(batch.v[2]) / 4


@pytest.mark.parametrize("sigma", [10.0, np.full(9, 10.0)], ids=["alone", "batch"])
def test_single_steps_find_the_spikes_of_a_whole_run(sigma):
    drive = hh.CurrentDensity(hh.Noise(sigma, mean=20, seed=1))
    whole = hh.simulate(SQUID, drive, duration=30, dt=0.002)
    simulation = hh.Simulation(SQUID, drive, dt=0.002)
    for _ in range(15_000):
        simulation.step()
    assert sum(map(crossings, np.atleast_2d(whole.v))) > whole.spike_counts.sum()
    assert sorted(simulation.new_spikes()[1]) == sorted(whole._spike_times)
    assert simulation.state() == whole.state


def test_a_run_split_between_two_crossings_of_one_spike_counts_it_once(tmp_path):
    inputs, options = NOISY["cable"][1], {"dt": 0.001, "at": [0.9, 0.07]}
    whole = hh.simulate(CABLE, inputs, duration=100, **options)
    v = whole.v[1]
    repeats = [t for t in whole.t[:-1][(v[:-1] < 0) & (v[1:] >= 0)] if np.abs(whole.spikes[1] - t).min() > 0.001]
    assert repeats
    simulation = hh.Simulation(CABLE, inputs, dt=0.001)
    first = simulation.run(repeats[0], at=options["at"])
    first.state.save(tmp_path / "state.npz")
    for second in (
        pickle.loads(pickle.dumps(simulation)).run(100 - repeats[0], at=[0.07]),
        simulation.run(100 - repeats[0], at=options["at"]),
        hh.simulate(CABLE, inputs, duration=100 - repeats[0], initial=hh.load_state(tmp_path / "state.npz"), **options),
    ):
        assert [*first.spikes[1], *second.spikes[-1]] == whole.spikes[1].tolist()
        assert second.state == whole.state


def test_an_executor_returns_the_spike_hysteresis():
    drive = hh.CurrentDensity(hh.Noise(np.full(200, 15.0), mean=20, seed=1))
    whole, simulation = hh.simulate(SQUID, drive, duration=4, dt=0.002), hh.Simulation(SQUID, drive, dt=0.002)
    with ThreadPoolExecutor(2) as executor:
        counts = sum(simulation.run(0.1, executor=executor).spike_counts for _ in range(40))
    assert counts.tolist() == whole.spike_counts.tolist()


def test_a_noisy_run_that_fails_at_several_sites_is_explained():
    with pytest.raises(hh.SimulationError, match="stopped being finite"):
        hh.simulate(CABLE, hh.CurrentClamp(hh.Noise(1, seed=1) + hh.Step(1e308, 0.5)), duration=1, at=[0.1, 0.9])
