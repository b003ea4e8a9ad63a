import numpy as np
import pytest

import hhcore as hh

METHODS = ("second_order", "backward_euler")


@pytest.mark.parametrize("method", METHODS)
def test_inward_current_fills_a_shell_by_faradays_law(method):
    membrane = hh.Membrane([hh.Channel("c", 0.01, 100, ion="ca")], pools=[hh.Pool("ca", 1e-4, tau=1e12, depth=1)])
    ca = hh.simulate(membrane, hh.VoltageClamp(0), duration=1, initial=0, method=method, record="ca")["ca"]
    assert ca[-1] - ca[0] == pytest.approx(5.182135e-5, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_stiff_nernst_pool_settles_without_going_negative(method):
    pool = hh.Pool("ca", 1e-4, tau=50, depth=0.1, outside=2)
    membrane = hh.Membrane([hh.Channel("c", 1, "nernst", ion="ca")], pools=[pool])
    ca = hh.simulate(membrane, hh.VoltageClamp(150), duration=20, initial=-65, method=method, record="ca")["ca"]
    assert ca.min() > 1e-6
    assert ca[-1] == pytest.approx(7.776e-6, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_pool_that_a_fixed_reversal_drains_stays_positive_and_recovers(method):
    membrane = hh.Membrane([hh.Channel("c", 1, 120, ion="ca")], pools=[hh.Pool("ca", 1e-4, tau=5, depth=0.1)])
    clamp = hh.VoltageClamp(hh.Steps([(50, 150), (100, 120)]))
    ca = hh.simulate(membrane, clamp, duration=150, initial=120, method=method, record="ca")["ca"]
    assert ca.min() > 0
    assert ca[-1] == pytest.approx(1e-4, rel=1e-6)


def test_an_instantaneous_gate_of_a_pool_keeps_second_order():
    model = hh.models.stomatogastric().replace({"kca.c.tau": 0, "kca.gbar": 3})
    coarse, middle, fine = (
        hh.simulate(model, duration=100, dt=dt, record=()).spikes[2] for dt in (0.01, 0.005, 0.0025)
    )
    assert (coarse - middle) / (middle - fine) == pytest.approx(4, abs=0.6)


@pytest.mark.parametrize(
    ("tau", "inside", "outside"),
    [
        ("10 if v < -80 else 1", [-80 - 1e-9, -80.1], [-80, -79.99]),
        ("10 if v < -53.7 else 1", [-53.7 - 1e-9, -53.74], [-53.7, -53.65]),
        ("10 if -50.002 < v < -50.001 else 1", [-50.0015], [-50.0025, -50.0005]),
        ("10 if abs(v + 50.01) < 1e-4 else 1", [-50.01], [-50.02, -50.0]),
    ],
)
def test_a_jump_in_tau_is_kept_sharp(tau, inside, outside):
    membrane = hh.Membrane([hh.Channel("c", 1, 0, [hh.Gate("x", inf=1, tau=tau)])])
    v = np.array(inside + outside)
    x = hh.simulate(membrane, hh.VoltageClamp(v), duration=1, dt=0.025, initial={"v": v, "c.x": 0}, record="c.x")["c.x"]
    np.testing.assert_allclose(x[:, -1], -np.expm1([-0.1] * len(inside) + [-1] * len(outside)), rtol=1e-9)
