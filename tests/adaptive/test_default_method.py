"""The method that `simulate` chooses, and the spike times that it gives."""

import numpy as np
import pytest

import hhcore as hh

SQUID = hh.models.squid()
DRIVES = {  # µA/cm²
    "squid": 10, "squid_1952": 30, "connor_stevens": 9, "connor_stevens_t": 12, "shriki": 3, "stomatogastric": 0,
    "wang_buzsaki": 1, "traub_miles": 1, "morris_lecar": 100, "pinsky_rinzel": 0.25, "barreto_cressman": 0,
}  # fmt: skip


@pytest.mark.parametrize(
    ("inputs", "options", "method", "accuracy"),
    [
        (hh.CurrentDensity(10), {}, "adaptive", 1e-5),
        (hh.CurrentDensity(10), {"accuracy": 1e-7}, "adaptive", 1e-7),
        (hh.CurrentDensity(10), {"dt": 0.025}, "second_order", None),
        (hh.CurrentDensity(10), {"method": "backward_euler"}, "backward_euler", None),
        (hh.CurrentDensity(hh.Noise(1, tau=2)), {}, "adaptive", 1e-5),
        (hh.CurrentDensity(2 * hh.Noise(1)), {}, "second_order", None),
    ],
)
def test_the_result_names_the_method(inputs, options, method, accuracy):
    result = hh.simulate(SQUID, iter([inputs]), duration=1, **options)
    assert (result.method, result.accuracy, result.dt, result.inputs) == (method, accuracy, 0.025, (inputs,))


def test_a_network_and_a_simulation_keep_the_fixed_step():
    network = hh.Network({"cells": hh.Population(hh.Cell.point(SQUID, 1000), 2)})
    assert hh.simulate(network, duration=1)["cells"].method == hh.Simulation(SQUID).run(1).method == "second_order"


@pytest.mark.parametrize("name", DRIVES)
def test_spike_times_over_a_second_agree_with_extrapolated_fixed_steps(name):
    model, drive = getattr(hh.models, name)(), hh.CurrentDensity(DRIVES[name])
    coarse, fine = (hh.simulate(model, drive, duration=1000, dt=dt, record=()).spikes for dt in (0.002, 0.001))
    single = hh.simulate(model, drive, duration=1000).spikes
    batch = hh.simulate(model, hh.CurrentDensity([DRIVES[name]] * 2), duration=1000, record=()).spikes[1]
    assert len(fine) > 3
    np.testing.assert_allclose([single, batch], [(4 * fine - coarse) / 3] * 2, atol=0.02, rtol=0)


def test_a_single_cell_has_the_gates_of_a_batch_member():
    model = hh.models.connor_stevens_t()
    names = list(hh.rest(model))
    single = hh.simulate(model, hh.CurrentDensity(hh.Sine(30, 40)), duration=50, record=names)
    batch = hh.simulate(model, hh.CurrentDensity(hh.Sine([30, 30], 40)), duration=50, record=names)
    assert single.spike_counts > 1
    for name in names:
        np.testing.assert_allclose(single[name], batch[name][0], atol=1e-6)


@pytest.mark.parametrize("tau", [0, 0.5])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_replayed_noise_gives_the_same_spikes(tau, seed):
    model = hh.models.morris_lecar()
    noise = hh.CurrentDensity(hh.Noise(40 if tau == 0 else 60, tau, mean=100, seed=seed), name="drive")
    original = hh.simulate(model, noise, duration=600, record=["v", "drive.current_density"])
    steps = hh.Sampled(np.repeat(original.t, 2)[1:-1], np.repeat(original["drive.current_density"][1:], 2))
    replayed = hh.simulate(model, hh.CurrentDensity(steps), duration=600)
    assert np.count_nonzero((original.v[:-1] < 0) & (original.v[1:] >= 0)) >= original.spike_counts > 3
    np.testing.assert_allclose(replayed.spikes, original.spikes, atol=0.01)


def test_a_smooth_sampled_command_keeps_every_shallow_crossing():
    t = np.arange(2001) * 0.05
    result = hh.simulate(SQUID, hh.VoltageClamp(hh.Sampled(t, -0.5 * np.cos(0.4 * np.pi * t))), duration=100)
    assert result.spike_counts == 20
