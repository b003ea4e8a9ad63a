"""Each kind of mechanism and receptor converges to SciPy's answer at its method's order."""

import itertools

import numpy as np
import pytest
from mechanism_kinds import DRIVE, KINDS, LEAK, RECEPTORS
from scipy.integrate import solve_ivp

import hhcore as hh

PASSIVE = hh.Cell.point(hh.Membrane(LEAK), 1000)
TIMES = [0.513, 1.7071, 1.7093]
EXACT = {"method": "LSODA", "rtol": 1e-12, "atol": 1e-14}


def orders(errors):
    return np.log2(np.divide(errors[0], errors[1])) / 2  # the steps differ fourfold


@pytest.mark.parametrize(("method", "order"), [("second_order", 2), ("backward_euler", 1)])
@pytest.mark.parametrize("name", KINDS)
def test_a_mechanism(name, method, order):
    kind, t = KINDS[name], np.arange(6)
    exact = solve_ivp(kind.slopes, (0, 5), [-60, *kind.start.values()], t_eval=t, **EXACT).y
    errors = []
    for dt in (0.025, 0.00625):
        options = {"dt": dt, "method": method, "every": 1, "record": ["v", *kind.start]}
        result = hh.simulate(kind.membrane, hh.CurrentDensity(DRIVE), duration=5, **options)
        errors.append(np.abs([result[name] for name in result.names] - exact).max(axis=1))
    assert np.all(orders(errors) > order - 0.2)


def nmda(t, y):
    v, slow, fast = y
    return [-0.3 * (v + 60) - 100 * (slow - fast) * v / (1 + np.exp(-0.062 * v) / 3.57), -slow / 3, -fast]


def saturating(t, y):
    v, x, s = y
    return [-0.3 * (v + 60) - 0.5 * s * v, -x / 2, 50 * x * (1 - s) - s / 10]


@pytest.mark.parametrize(
    ("slopes", "jump"), [(nmda, np.array([0, 1, 1]) / (3**-0.5 - 3**-1.5)), (saturating, np.array([0, 1, 0]))]
)
def test_a_receptor_with_events_off_the_grid(slopes, jump):
    y = np.array([-60.0, 0, 0])
    for span in itertools.pairwise([*TIMES, 4]):
        y = solve_ivp(slopes, span, y + 0.02 * jump, **EXACT).y[:, -1]
    synapse = hh.Synapse(TIMES, 0.02, receptor=RECEPTORS[slopes.__name__])
    errors = [abs(hh.simulate(PASSIVE, synapse, duration=4, dt=dt).v[-1] - y[0]) for dt in (0.025, 0.00625)]
    assert orders(errors) > 1.7 and errors[0] < 0.01


@pytest.mark.parametrize("options", [{"dt": 0.025}, {"method": "adaptive", "accuracy": 1e-12}])
@pytest.mark.parametrize(("u", "recovery", "facilitation"), [(0.5, 20, 0), (0.1, 5, 30), (0.5, 0, 0), (1, 0, 4)])
def test_plasticity_follows_its_recurrence(u, recovery, facilitation, options):
    times, scales = np.array([1.013, 3.3, 3.3, 3.31, 12.007]), [1, 2, 1, 0.5, 1]
    receptor = hh.Receptor(2, plasticity=hh.Plasticity(u, recovery, facilitation))
    synapse = hh.Synapse(times, 0.01, receptor=receptor, scales=scales, name="s")
    result = hh.simulate(PASSIVE, synapse, duration=15, every=0.5, record="s.conductance", **options)
    resources, use, expected = 1, 0, 0
    for time, gap, scale in zip(times, np.diff(times, prepend=0), scales, strict=True):
        resources = 1 - (1 - resources) * np.exp(-gap / recovery) if recovery else 1
        use = use * np.exp(-gap / facilitation) if facilitation else 0
        use += u * (1 - use)
        expected += 0.01 * scale * use * resources * np.exp((time - result.t) / 2) * (result.t > time)
        resources *= 1 - use
    np.testing.assert_allclose(result["s.conductance"], expected, rtol=1e-9)


@pytest.mark.parametrize("members", [(), (5,)])
@pytest.mark.parametrize("name", KINDS)
def test_a_mechanism_under_error_control(name, members):
    kind, t = KINDS[name], np.arange(6)
    exact = solve_ivp(kind.slopes, (0, 5), [-60, *kind.start.values()], t_eval=t, **EXACT).y
    cable = hh.Cell(hh.Morphology.from_branches([-1], [100], [1]), kind.membrane, max_length=20)
    for model, accuracy in itertools.product([kind.membrane, cable], [1e-5, 1e-8]):
        options = {"method": "adaptive", "accuracy": accuracy, "every": 1, "record": ["v", *kind.start]}
        result = hh.simulate(model, hh.CurrentDensity(np.full(members, DRIVE)), duration=5, **options)
        for state, expected in zip(result.names, exact, strict=True):
            assert np.abs(result[state] - expected).max() < 30 * accuracy * np.abs(expected).max(), state


@pytest.mark.parametrize(
    ("slopes", "jump"), [(nmda, np.array([0, 1, 1]) / (3**-0.5 - 3**-1.5)), (saturating, np.array([0, 1, 0]))]
)
def test_a_receptor_under_error_control(slopes, jump):
    y = np.array([-60.0, 0, 0])
    for span in itertools.pairwise([*TIMES, 4]):
        y = solve_ivp(slopes, span, y + 0.02 * jump, **EXACT).y[:, -1]
    synapse = hh.Synapse(TIMES, 0.02, receptor=RECEPTORS[slopes.__name__])
    found = hh.simulate(PASSIVE, synapse, duration=4, method="adaptive", accuracy=1e-8).v[-1]
    assert found == pytest.approx(y[0], abs=1e-5)
