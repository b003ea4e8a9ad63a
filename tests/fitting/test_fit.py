"""`fit` finds known answers by each of its routes, and says what it doubts."""

import threading
import warnings

import numpy as np
import pytest

import hhcore as hh
from hhcore.cli import main
from hhcore.errors import warn
from hhcore.fitting.comparison import Comparison
from hhcore.fitting.objective import Objective

SQUID = hh.models.squid()
PASSIVE = hh.Membrane(hh.channels.leak(0.2, -70))
DRIVE = hh.CurrentDensity(hh.Step([2, -3], 1, 12), name="drive")
LEAK = {"leak.gbar": (0.01, 2), "leak.reversal": (-90, -50)}


def build_target(model, inputs, duration=20, noise=0.0, seed=0, every=0.25, name="v", at=None, **options):
    result = hh.simulate(
        model, inputs, duration=duration, dt=0.025, every=every, record=name, at=at, initial=options.get("initial")
    )
    noisy = result[name] + np.random.default_rng(seed).normal(0, noise, result[name].shape)
    return hh.Target(inputs, result.t, noisy, name=name, at=at, **options)


def reset_parameters(model, bounds):
    return model.replace({name: low for name, (low, _) in bounds.items()})


def test_fit_recovers_squid_conductances_from_noisy_spikes():
    bounds = {"na.gbar": (10, 400), "k.gbar": (5, 150), "leak.gbar": (0.02, 3), "leak.reversal": (-80, -40)}
    target = build_target(SQUID, hh.CurrentDensity(hh.Step([3, 10], 5)), 50, noise=0.5, every=0.1)
    best = hh.fit(reset_parameters(SQUID, bounds), target, bounds)
    assert best.parameters == pytest.approx({name: SQUID.parameters[name] for name in bounds}, rel=0.02)
    assert best.error == pytest.approx(0.5, rel=0.05)
    assert best.model == SQUID.replace(best.parameters)
    assert len(best.plot().lines) == 4


def test_fit_recovers_rates_from_a_long_voltage_clamp():
    gate = hh.Gate("a", alpha="p*exp(q*v)", beta="0.002*exp(-0.04*v)")
    model = hh.Membrane(hh.Channel("x", 0.2, -88, gate, {"p": 0.003, "q": 0.06}))
    clamp = hh.VoltageClamp(hh.Steps([(100, -80), (200, 20), (300, -30)]) + hh.Sine(30, 8, 300))
    target = build_target(model, clamp, 500, every=0.5, name="x.current_density", initial=-80)
    bounds = {"x.p": (1e-7, 1e3), "x.q": (1e-7, 0.4), "x.gbar": (0.05, 0.5)}
    best = hh.fit(reset_parameters(model, bounds), target, bounds)
    assert list(best.parameters.values()) == pytest.approx([0.003, 0.06, 0.2], rel=1e-5)


def test_standard_errors_are_those_of_a_linear_regression():
    """A clamped leak draws gbar (V - reversal), so each target is linear in gbar; their weights are 1 / variance."""
    clamps = [hh.VoltageClamp(hh.Step(v)) for v in (-40, -90)]
    options = {"name": "leak.current_density", "initial": None}
    targets = [
        build_target(PASSIVE, c, 5, s, k, weight=s**-2, **options)
        for k, (c, s) in enumerate(zip(clamps, (0.1, 0.3), strict=True))
    ]
    best = hh.fit(PASSIVE, targets, {"leak.gbar": (0.01, 2)})
    x = np.concatenate([np.r_[0, np.full(20, force)] / sigma for force, sigma in ((30, 0.1), (-20, 0.3))])
    y = np.concatenate([target.values * np.sqrt(target.weight) for target in targets])
    slope = x @ y / (x @ x)
    assert best.parameters["leak.gbar"] == pytest.approx(slope, rel=1e-6)
    assert best.standard_errors["leak.gbar"] == pytest.approx(
        np.sqrt(np.sum((y - slope * x) ** 2) / 41 / (x @ x)), rel=1e-4
    )


def test_fit_supports_cable_sites_off_grid_times_gaps_and_input_parameters():
    cable, clamp = hh.Cell.cable(PASSIVE, 500, 2, compartments=5), hh.CurrentClamp(hh.Step(0.05, 1), name="i")
    fine = hh.simulate(cable, clamp, duration=6, dt=0.005, every=0.035, at=[0.2, 1.0])
    values = fine.v.copy()
    values[0, 40:60], values[1, 100] = np.nan, 1000
    target = hh.Target(clamp.replace({"i.amplitude": 1}), fine.t, values, at=[0.2, 1.0], weight=1.0 * (values != 1000))
    best = hh.fit(cable.replace({"ra": 30}), target, {"ra": (20, 500), "i.amplitude": (0.001, 1)}, starts=2)
    assert list(best.parameters.values()) == pytest.approx([100, 0.05], rel=2e-3)


def test_frozen_noise_is_the_same_for_every_candidate():
    target = build_target(PASSIVE, hh.CurrentDensity(hh.Noise(3, 1, seed=1)), 5, name="leak.current_density")
    best = hh.fit(PASSIVE.replace({"cm": 3}), target, {"cm": (0.3, 3)}, starts=1)
    assert best.parameters["cm"] == pytest.approx(1, rel=1e-6)


def test_fit_of_features():
    target = build_target(
        SQUID,
        hh.CurrentDensity(hh.Step([4, 12], 5)),
        40,
        every=0.05,
        features=["spike_count", "latency", "isis"],
        window=(5, 40),
    )
    best = hh.fit(SQUID.replace({"cm": 3}), target, {"cm": (0.3, 3)})
    assert best.parameters["cm"] == pytest.approx(1, rel=0.03)
    assert np.isnan(best.standard_errors["cm"])


def test_fit_is_deterministic_for_a_seed():
    target = build_target(PASSIVE, DRIVE, noise=0.5)
    first, again, other = (
        hh.fit(reset_parameters(PASSIVE, LEAK), target, LEAK, seed=seed, starts=1) for seed in (1, 1, 2)
    )
    assert first.parameters == again.parameters != other.parameters
    assert first.parameters == pytest.approx(other.parameters, rel=1e-4)


def test_fit_skips_diverging_and_invalid_candidates():
    runaway = hh.Mechanism(
        "r", parameters={"k": -1}, states={"x": "k*x*(1 + x*x)"}, initial={"x": 1}, currents={"nonspecific": "x"}
    )
    model = hh.Membrane([*PASSIVE.channels, runaway], initial=-70)
    best = hh.fit(model.replace({"r.k": 50}), build_target(model, (), 5), {"r.k": (-3, 50)}, starts=2)
    assert best.parameters["r.k"] == pytest.approx(-1, rel=1e-5)

    point, synapse = hh.Cell.point(PASSIVE, 1000), hh.Synapse([1], 0.001, 6, 0.5, name="s")
    best = hh.fit(point, build_target(point, synapse, 10), {"s.tau_rise": (0.1, 5), "s.tau_decay": (1, 9)}, starts=1)
    assert list(best.parameters.values()) == pytest.approx([0.5, 6], rel=1e-4)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"leak.gbar": (0.3, 2)}, "leak.gbar ended on its lower bound, 0.3"),
        ({"leak.gbar": (0.01, 2), "twin.gbar": (0.01, 2)}, "leak.gbar and twin.gbar are not separately identifiable"),
        ({"leak.gbar": (0.01, 2), "temperature": (0, 30)}, "temperature has no effect"),
    ],
)
def test_fit_warns_when_parameters_are_unidentifiable_or_on_a_bound(bounds, message):
    model = PASSIVE.add(hh.channels.leak(0.1, -70, name="twin"))
    with pytest.warns(UserWarning, match=message):
        hh.fit(model, build_target(model, DRIVE), bounds, starts=1)


def test_interrupted_fit_returns_the_best_point(monkeypatch):
    compute_quadratic_model, calls = Objective.compute_quadratic_model, iter(range(100))

    def interrupted(self, points):
        if next(calls) == 6:
            raise KeyboardInterrupt
        return compute_quadratic_model(self, points)

    monkeypatch.setattr(Objective, "compute_quadratic_model", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        best = hh.fit(reset_parameters(PASSIVE, LEAK), build_target(PASSIVE, DRIVE), LEAK)
    assert best.parameters["leak.gbar"] == pytest.approx(0.2, rel=0.2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": {"leak.gmax": (0, 1)}}, "Did you mean 'leak.gbar'"),
        ({"bounds": {"leak.gbar": (1, 0)}}, "low below high"),
        ({"bounds": {"leak.gbar": (-1, 1)}}, "outside its valid range"),
        ({"bounds": {}}, "at least one"),
        ({"targets": []}, "at least one Target"),
        ({"model": PASSIVE.replace({"cm": [1, 2, 3]})}, "do not broadcast"),
        ({"targets": hh.Target((), [0, 1], [0, 0], name="na.m")}, "unknown name to record"),
        ({"targets": hh.Target((), [0, 1], [0, 0], features="spikes")}, "Did you mean 'spike_count'"),
        ({"method": "adaptive"}, "fixed step"),
    ],
)
def test_fit_rejects_invalid_arguments(changes, message):
    with pytest.raises(hh.ModelError, match=message):
        hh.fit(**{"model": PASSIVE, "targets": build_target(PASSIVE, DRIVE), "bounds": LEAK, "starts": 1} | changes)


@pytest.mark.parametrize("options", [{"name": "vv"}, {"initial": {"na.m": 0.1}}, {"at": (7, 0.5)}])
def test_fit_rejects_an_invalid_target_before_the_search(monkeypatch, options):
    monkeypatch.delattr(Objective, "_sum_over_targets")  # evaluates every point of the search
    with pytest.raises(hh.ModelError):
        hh.fit(hh.Cell.cable(PASSIVE, 100, 2), hh.Target((), [0, 1], [0, 0], **options), LEAK)


def test_a_fit_does_not_suppress_the_warnings_of_another_thread(monkeypatch):
    costs, threads = Comparison.compute_costs, []

    def warn_in_thread(self, candidates):
        threads.append(threading.Thread(target=warn, args=["from another thread"]))
        threads[-1].start()
        threads[-1].join()
        warn("from a candidate")
        assert warnings.filters == filters
        return costs(self, candidates)

    monkeypatch.setattr(Comparison, "compute_costs", warn_in_thread)
    with pytest.warns(UserWarning, match="another thread") as caught:
        filters = list(warnings.filters)
        hh.fit(PASSIVE, build_target(PASSIVE, DRIVE), LEAK, starts=1)
    assert [str(warning.message) for warning in caught] == ["from another thread"] * len(threads)


def test_features_of_a_sweep_with_trailing_nan_are_compared_over_its_recorded_time():
    target = build_target(
        SQUID, hh.CurrentDensity([0.0, 12.0], name="i"), 60, every=0.05, features=["isis", "spike_count"]
    )
    padded = target._with(values=np.where(target.t <= [[60], [40]], target.values, np.nan))
    best = hh.fit(SQUID.replace({"cm": 3}), padded, {"cm": (0.3, 3)})
    assert best.parameters["cm"] == pytest.approx(1, rel=0.05)
    assert best.error < 0.05


def test_a_feature_target_counts_spikes_that_peak_below_zero():
    model = SQUID.replace({"temperature": 18.5})
    target = build_target(model, hh.CurrentDensity(hh.Step(50, 5)), 40, every=0.025, features="isis", window=(10, 40))
    assert target.values[target.t > 10].max() < 0
    best = hh.fit(model.replace({"cm": 2}), target, {"cm": (0.7, 2)})
    assert best.parameters["cm"] == pytest.approx(1, rel=0.03)
    with pytest.raises(hh.ModelError, match="no sweep of the target has"):
        hh.fit(model.replace({"threshold": 10}), target, {"cm": (0.7, 2)})


def test_fit_command(tmp_path, capsys):
    hh.save_model(reset_parameters(PASSIVE, LEAK), model := tmp_path / "model.json")
    hh.simulate(PASSIVE, DRIVE, duration=10).save(data := tmp_path / "data.npz")
    command = ["fit", str(model), str(data), "--vary", "leak.gbar=0.01:2", "--starts", "1"]
    assert main([*command, "--vary", "leak.reversal=-90:-50", "-o", str(tmp_path / "fitted.json")]) == 0
    assert capsys.readouterr().out.startswith("leak.gbar: 0.2 +- ")
    assert hh.load_model(tmp_path / "fitted.json").parameters["leak.reversal"] == pytest.approx(-70)
    assert main([*command, "--vary", "cm=1"]) == 2
    assert "NAME=LOW:HIGH" in capsys.readouterr().err


def test_fit_recovers_regional_conductances_of_a_large_cell_from_one_start():
    shape = hh.Morphology.from_branches([-1, 0, 0], [20, 400, 300], [20, 2, 1], regions=["soma", "apical", "basal"])
    expected = {"soma/na.gbar": 150, "apical/k.gbar": 25}
    cell = hh.Cell(shape, SQUID, compartments=[1, 150, 150]).replace(expected)
    target = build_target(cell, hh.CurrentClamp(hh.Step([0.3, 0.6], 2)), 22, noise=0.5, every=0.1)
    bounds = {"soma/na.gbar": (20, 600), "apical/k.gbar": (5, 150)}
    best = hh.fit(reset_parameters(cell, bounds), target, bounds, dt=0.025)
    for name, value in expected.items():
        assert best.parameters[name] == pytest.approx(value, abs=3 * best.standard_errors[name])
        assert best.standard_errors[name] < 0.02 * value
    assert best.simulations < 150  # the sample for eight starts alone has 256
