"""Fits of `PerCompartment` parameters, which are searched with reverse-mode gradients."""

import pickle

import numpy as np
import pytest

import hhcore as hh
from hhcore.cli import main
from hhcore.fitting.bounds import Bounds
from hhcore.fitting.comparison import Relaxation
from hhcore.fitting.differentiable_run import DifferentiableRun
from hhcore.fitting.objective import Objective

CLAMP = hh.CurrentClamp([0.1, -0.2])
SITES = [0.1, 0.3, 0.5, 0.7, 0.9]
LEAK = np.array([0.1, 0.2, 0.5, 0.3, 0.15])
BOUNDS = {"leak.gbar": (0.01, 2)}


def build_cable(leak):
    membrane = hh.Membrane(hh.channels.leak(hh.PerCompartment(leak), -65))
    return hh.Cell.cable(membrane, 800, 2, compartments=len(leak))


def build_target(cable, noise=0.0, sites=SITES):
    result = hh.simulate(cable, CLAMP, duration=10, dt=0.1, at=sites)
    return hh.Target(CLAMP, result.t, result.v + np.random.default_rng(0).normal(0, noise, result.v.shape), at=sites)


def test_fit_recovers_a_profile_and_a_scalar_within_their_standard_errors(tmp_path):
    guess, bounds = build_cable(np.ones(5)).replace({"ra": 30}), BOUNDS | {"ra": (20, 500)}
    best = hh.fit(guess, build_target(build_cable(LEAK), noise=0.02), bounds, dt=0.1)
    errors = best.standard_errors
    assert np.all(np.abs(best.parameters["leak.gbar"].values - LEAK) < 3 * errors["leak.gbar"])
    assert np.all(errors["leak.gbar"] < 0.05 * LEAK)
    assert best.parameters["ra"] == pytest.approx(100, abs=3 * errors["ra"])
    assert best.correlation.shape == (6, 6)
    assert best.model == guess.replace(best.parameters) == pickle.loads(pickle.dumps(best)).model
    assert "leak.gbar = 5 values from 0." in repr(best)
    hh.save_model(best.model, tmp_path / "cable.json")
    assert hh.load_model(tmp_path / "cable.json") == best.model


def test_fit_recovers_a_sodium_profile_from_spikes():
    sodium, clamp = np.array([150.0, 90, 130, 170, 100]), hh.CurrentClamp(hh.Step(0.3, 1))
    axon = hh.Cell.cable(hh.models.squid().replace({"na.gbar": hh.PerCompartment(sodium)}), 1000, 2, compartments=5)
    result = hh.simulate(axon, clamp, duration=8, dt=0.05, at=SITES, initial=-65)
    guess = axon.replace({"na.gbar": hh.PerCompartment(np.full(5, 20.0))})
    best = hh.fit(guess, hh.Target(clamp, result.t, result.v, at=SITES, initial=-65), {"na.gbar": (20, 400)}, dt=0.05)
    assert best.parameters["na.gbar"].values == pytest.approx(sodium, rel=1e-4)


def test_many_values_need_no_tangents(monkeypatch):
    compute_tangents = DifferentiableRun.compute_tangents

    def compute_scalar_tangents(self, **options):
        assert not self.parameters.lengths
        return compute_tangents(self, **options)

    monkeypatch.setattr(DifferentiableRun, "compute_tangents", compute_scalar_tangents)
    sites = np.linspace(0.03, 0.97, 15).tolist()  # five do not determine the mean of each third
    target = build_target(build_cable(np.linspace(0.1, 0.4, 300)), noise=0.02, sites=sites)
    best = hh.fit(build_cable(np.ones(300)), target, BOUNDS, dt=0.1)
    assert best.error == pytest.approx(0.02, rel=0.1)
    assert best.parameters["leak.gbar"].values.reshape(3, -1).mean(axis=1) == pytest.approx([0.15, 0.25, 0.35], rel=0.1)
    assert np.isnan(best.standard_errors["leak.gbar"]).sum() == 300


def test_bounds_may_differ_between_compartments():
    high = hh.PerCompartment([2, 2, 0.4, 2, 2])
    with pytest.warns(UserWarning, match="leak.gbar ended on its upper bound in 1 of 5 compartments"):
        best = hh.fit(build_cable(LEAK), build_target(build_cable(LEAK)), {"leak.gbar": (LEAK / 10, high)}, dt=0.1)
    assert best.parameters["leak.gbar"].values[2] == 0.4


@pytest.mark.parametrize("nudging_rate", [0.0, 1.0])
def test_reverse_gradient_equals_the_forward_one(nudging_rate):
    """The targets have off-grid times, gaps, weights, repeated sweeps and an input that the other lacks."""
    random, cable, clamp = np.random.default_rng(0), build_cable(LEAK), hh.CurrentClamp(0.1, name="i")
    values = np.where(random.random((3, 2, 40)) < 0.2, np.nan, random.normal(-60, 1, (3, 2, 40)))
    repeated = hh.Target(clamp, np.sort(random.uniform(1, 3, 40)), values, at=[0.1, 0.9], weight=random.random(40))
    targets, limits = [repeated, build_target(cable, 1.0)], BOUNDS | {"i.amplitude": (0, 1), "cm": (0.5, 2)}
    numerics = {
        "dt": 0.1,
        "method": "second_order",
        "threads": 1,
        "executor": None,
        "device": "cpu",
        "dtype": "float64",
    }
    objective = Objective(cable, targets, Bounds(limits, cable, [clamp]), numerics)
    objective.set_relaxation(Relaxation(nudging_rate))
    point = random.random(7)
    expected, (cost, gradient) = objective.compute_quadratic_model(point[None]), objective.compute_gradient(point)
    assert cost == pytest.approx(expected.cost[0], rel=1e-9)
    assert gradient == pytest.approx(expected.gradient[0], rel=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": {"leak.gbar": (np.zeros(4), 1)}}, "arrays of 5 values"),
        ({"bounds": {"leak.gbar": (LEAK, 0.3)}}, "low below high"),
        ({"bounds": {"leak.gbar": (LEAK - 0.2, 1)}}, "outside its valid range"),
        ({"bounds": {"cm": (LEAK, 1)}}, "not PerCompartment"),
        ({"bounds": {"cm": 1}}, r"must be \(low, high\)"),
        ({"targets": hh.Target((), [0, 1], [0, 0], features="baseline")}, "features= has no gradient"),
    ],
)
def test_fit_rejects_invalid_per_compartment_arguments(changes, message):
    cable = build_cable(LEAK)
    with pytest.raises(hh.ModelError, match=message):
        hh.fit(**{"model": cable, "targets": build_target(cable), "bounds": BOUNDS} | changes)


def test_fit_command_saves_a_profile_that_it_fitted_in_a_window(tmp_path, capsys):
    model, data, output = (str(tmp_path / name) for name in ("model.json", "data.npz", "fitted.json"))
    hh.save_model(build_cable(np.ones(5)), model)
    hh.simulate(build_cable(LEAK), CLAMP, duration=10, dt=0.1, at=SITES).save(data)
    options = ["--vary", "leak.gbar=0.01:2", "--dt", "0.1", "--window", "2", "8", "-o", output]
    assert main(["fit", model, data, *options]) == 0
    assert capsys.readouterr().out.startswith("leak.gbar: 5 values from 0.1 to 0.5\n")
    assert hh.load_model(output).parameters["leak.gbar"].values == pytest.approx(LEAK, rel=1e-5)
