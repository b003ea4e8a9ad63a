"""The weight of a target does not depend on its sampling, and each target's error is reported."""

import numpy as np
import pytest

import hhcore as hh
from hhcore.fitting.bounds import Bounds
from hhcore.fitting.objective import Objective
from hhcore.fitting.sampling import compute_time_fractions
from hhcore.fitting.uncertainty import estimate_uncertainty

SQUID = hh.models.squid()
PASSIVE = hh.Membrane(hh.channels.leak(0.1, -65))
REVERSAL = {"leak.reversal": (-80, -50)}
OPTIONS = {"dt": 0.1, "starts": 1}
T = np.arange(1001) / 10
UNEVEN_T = np.r_[T[:200], T[200::20]]


def compute_ramp(t):
    """The mean over time is -69 mV."""
    return -70 + t / 50


def test_dense_samples_do_not_outweigh_features():
    """The subthreshold data weakly prefer a sodium conductance at which the model is in depolarisation block."""
    weak, strong = hh.CurrentDensity(hh.Step([-20, -10], 5, 45)), hh.CurrentDensity(hh.Step(40, 5))
    firing = hh.simulate(SQUID, strong, duration=60, dt=0.025, every=0.05)
    counts = hh.Target(strong, firing.t, firing.v, features="spike_count", window=(5, 60))
    for every in (4, 0.025):
        data = hh.simulate(SQUID.replace({"na.gbar": 40}), weak, duration=40, dt=0.025, every=every, initial=-65)
        samples = hh.Target(weak, data.t, data.v + np.random.default_rng(0).normal(0, 1, data.v.shape), initial=-65)
        best = hh.fit(SQUID, [samples, counts], {"na.gbar": (20, 200)}, dt=0.025)
        result = hh.simulate(best.model, strong, duration=60, dt=0.025)
        assert hh.features(result)["spike_count"] == hh.features(firing)["spike_count"] == 6
        assert best.target_errors == pytest.approx((1, 0), abs=0.1)


@pytest.mark.filterwarnings("ignore:the model does not match")
@pytest.mark.parametrize(
    ("t", "values", "options"),
    [
        (T, compute_ramp(T), {}),
        (T[::50], compute_ramp(T[::50]), {}),
        (UNEVEN_T, compute_ramp(UNEVEN_T), {}),
        (T, np.where(np.isin(T, UNEVEN_T), compute_ramp(T), np.nan), {}),
        (T, np.where(np.abs(T - 50) < 30.05, np.nan, compute_ramp(T)), {}),
        (T, compute_ramp(T), {"weight": 1.0 * (np.abs(T - 50) > 30.05)}),
        (T, np.tile(compute_ramp(T), (3, 2, 1)), {"at": [0.2, 0.8]}),
    ],
    ids=["dense", "sparse", "uneven", "uneven by NaN", "gap", "zero weight", "sweeps and sites"],
)
def test_conflicting_targets_meet_halfway_for_any_sampling(t, values, options):
    targets = [hh.Target((), t, values, **options), hh.Target((), T[:11], np.full(11, -61.0))]
    best = hh.fit(hh.Cell.cable(PASSIVE, 100, 2, compartments=2), targets, REVERSAL, **OPTIONS)
    assert best.parameters["leak.reversal"] == pytest.approx(-65, abs=0.01)
    assert best.target_errors == pytest.approx((4.05, 4), abs=0.05)
    assert best.error == pytest.approx(np.sqrt(np.mean(np.square(best.target_errors))))


@pytest.mark.filterwarnings("ignore:the model does not match")
def test_weight_multiplies_the_cost_of_a_target_of_samples_or_features():
    samples = hh.Target((), T, np.full(T.size, -64.0), weight=3)
    features = hh.Target((), T, np.full((4, T.size), -64.4), features=["baseline", "steady_state"], window=(50, 100))
    best = hh.fit(PASSIVE, [samples, features], REVERSAL, dt=0.1)
    assert best.parameters["leak.reversal"] == pytest.approx(-64.1, abs=0.01)
    assert best.target_errors == pytest.approx((0.1, 0.3), abs=0.01)


def test_a_single_target_weighs_each_sample_equally():
    values = compute_ramp(UNEVEN_T)
    best = hh.fit(PASSIVE, hh.Target((), UNEVEN_T, values), REVERSAL, **OPTIONS)
    assert best.parameters["leak.reversal"] == pytest.approx(values.mean())
    assert best.target_errors == (best.error,) == pytest.approx((values.std(),))


def test_time_fractions_integrate_over_random_sample_times():
    for seed in range(20):
        t = np.sort(np.random.default_rng(seed).random(2000) ** 2)
        assert compute_time_fractions(t, np.ones(t.size, dtype=bool)) @ t == pytest.approx(0.5, abs=0.01)


def test_fit_warns_of_an_unmatched_target_whose_unit_makes_its_error_small():
    cell, clamp = hh.Cell.point(PASSIVE, 100), hh.VoltageClamp(hh.Step(-55))
    current = hh.simulate(cell.replace({"leak.gbar": 0.3}), clamp, duration=10, dt=0.1, record="clamp.current")
    step = hh.CurrentDensity(hh.Step(1, 2))
    voltage = hh.simulate(cell, step, duration=10, dt=0.1)
    targets = [
        hh.Target(step, voltage.t, voltage.v),
        hh.Target(clamp, current.t[5:], current["clamp.current"][5:], name="clamp.current"),
    ]
    with pytest.warns(UserWarning, match=r"does not match targets\[1\].*clamp.current") as caught:
        best = hh.fit(cell, targets, {"leak.gbar": (0.01, 1)}, **OPTIONS)
    assert len(caught) == 1
    assert best.error < 0.002


def test_fit_warns_of_unmatched_features():
    drive = hh.CurrentDensity(hh.Step(10, 5))
    firing = hh.simulate(SQUID, drive, duration=50, dt=0.025, every=0.1)
    targets = [hh.Target((), T[:11], np.full(11, -65.0)), hh.Target(drive, firing.t, firing.v, features="spike_count")]
    with pytest.warns(UserWarning, match=r"does not match targets\[1\]"):
        best = hh.fit(PASSIVE, targets, REVERSAL, dt=0.1)
    assert best.target_errors[1] == pytest.approx(2 * firing.spike_counts)


@pytest.mark.parametrize(("short_count", "short_noise"), [(8, 0.1), (20, 1.0), (200, 0.02)])
def test_standard_errors_match_the_scatter_of_repeated_estimates(short_count, short_noise):
    """The problem is linear, so one Newton step finds each estimate."""
    random, estimates, standard_errors = np.random.default_rng(0), [], []
    bounds = Bounds({"leak.reversal": (-65, -64)}, PASSIVE, ())
    numerics = {
        "dt": 0.1,
        "method": "second_order",
        "threads": 1,
        "executor": None,
        "device": "cpu",
        "dtype": "float64",
    }
    for _ in range(40):
        long = hh.Target((), UNEVEN_T, random.normal(-64.5, 0.1, UNEVEN_T.size))
        short = hh.Target((), T[:short_count], random.normal(-64.5, short_noise, short_count))
        objective = Objective(PASSIVE, [long, short], bounds, numerics)
        _, gradient, hessian = objective.compute_quadratic_model(np.zeros((1, 1)))
        estimates.append(-gradient[0] / hessian[0, 0])
        standard_errors.append(estimate_uncertainty(objective, estimates[-1]).standard_errors)
    intervals = np.gradient(UNEVEN_T)
    expected = np.sqrt(0.1**2 * np.sum(np.square(intervals / intervals.sum())) + short_noise**2 / short_count) / 2
    assert np.median(standard_errors) == pytest.approx(expected, rel=0.1)
    assert np.std(estimates) == pytest.approx(expected, rel=0.3)
