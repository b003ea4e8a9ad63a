"""What holds however a mechanism is typed, and however fast it is."""

import numpy as np
import pytest
from mechanism_kinds import BUFFER, FARADAY, LEAK, THERMAL

import hhcore as hh

SQUID = hh.models.squid()
M, H = SQUID["na"].gates
METHODS = pytest.mark.parametrize("method", ["second_order", "backward_euler"])

TYPED = hh.Mechanism(
    "na",
    states={gate.name: f"({gate.alpha})*(1-{gate.name}) - ({gate.beta})*{gate.name}" for gate in (M, H)},
    currents={"na": "120*m^3*h*(v-50)"},
)
OF_M = {(f"m{k}h{j}", f"m{k + 1}h{j}"): (f"{3 - k}*{M.alpha}", f"{k + 1}*{M.beta}") for k in range(3) for j in (0, 1)}
OF_H = {(f"m{k}h0", f"m{k}h1"): (H.alpha, H.beta) for k in range(4)}
EIGHT_STATES = hh.Channel("na", 120, 50, hh.Markov("s", OF_M | OF_H, "m3h1"))


@pytest.mark.parametrize(("sodium", "ms"), [(TYPED, 1e-7), (EIGHT_STATES, 2e-3)], ids=["mechanism", "scheme"])
def test_the_squid_typed_otherwise_has_its_spikes_and_hopf_points(sodium, ms):
    models = SQUID.remove("na").add(sodium), SQUID
    found, expected = (hh.simulate(model, hh.CurrentDensity(10), duration=50, dt=0.005).spikes for model in models)
    assert len(expected) == 4
    np.testing.assert_allclose(found, expected, rtol=0, atol=ms)
    found, expected = ([(p.density, p.frequency) for p in hh.bifurcations(model, (0, 200))] for model in models)
    assert len(expected) == 2
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@METHODS
def test_occupancies_keep_their_sign_and_sum_at_any_rate(method):
    rates = {("c", "o"): ("1e5*exp(v/20)", "1e5*exp(-v/20)"), ("o", "i"): 1e5, ("i", "c"): np.array([1e-3, 1, 1e5])}
    membrane = hh.Membrane(hh.Channel("x", 1, 0, hh.Markov("s", rates, "o")))
    clamp, names = hh.VoltageClamp(hh.PulseTrain(180, 1, 2) - 120), ["x.s.c", "x.s.o", "x.s.i"]
    start = {"v": -120, "x.s.o": 1}
    result = hh.simulate(membrane, clamp, duration=500, dt=0.5, method=method, initial=start, record=names)
    occupancies = np.array([result[name] for name in names])
    assert occupancies.min() >= 0 and np.ptp(occupancies[0, 2]) > 0.5
    np.testing.assert_allclose(occupancies.sum(axis=0), 1, atol=1e-12)


@pytest.mark.parametrize(("inside", "outside"), [(1e-4, 2), (0, 2), (3, 0), (0, 0)])
def test_ghk_is_smooth_through_zero_and_allows_an_empty_side(inside, outside):
    v = np.array([-80, -1e-3, -1e-12, 0, 1e-12, 1e-3, 80])
    membrane = hh.Membrane(hh.Channel.ghk("g", 1e-5, "ca"), ions=hh.Ion("ca", inside=inside, outside=outside))
    found = hh.simulate(membrane, hh.VoltageClamp(v), duration=0.1, dt=0.025, initial=v, record="g.current_density")
    u = 2 * np.where(v == 0, 1e-100, v) / THERMAL
    expected = 2e-5 * FARADAY * u * (inside - outside * np.exp(-u)) / -np.expm1(-u)
    np.testing.assert_allclose(found["g.current_density"][:, -1], expected, rtol=1e-7)


@METHODS
@pytest.mark.parametrize("buffers", [[], [BUFFER]], ids=["alone", "buffered"])
def test_a_drained_concentration_stays_non_negative(method, buffers):
    drain = hh.Mechanism("drain", parameters={"rate": [1e-3, 1, 1e6]}, fluxes={"ca": "-rate"})
    membrane = hh.Membrane([LEAK, drain, *buffers], pools=hh.Pool("ca", 1e-3, 50, gain=0), initial=-60)
    calcium = hh.simulate(membrane, duration=20, dt=0.1, method=method, record="ca")["ca"]
    assert calcium.min() >= 0 and calcium[:, -1].max() < 1e-5


@METHODS
def test_a_fast_buffer_settles_and_conserves_its_ion(method):
    speeds = np.array([1, 1e2, 1e5])
    membrane = hh.Membrane([LEAK, BUFFER], pools=hh.Pool("ca", 0, 1e300, gain=0))
    membrane = membrane.replace({"buffer.on": 500 * speeds, "buffer.off": 5 * speeds})
    start = {"v": -60, "ca": 0.03, "buffer.bound": 0}
    result = hh.simulate(membrane, duration=5, method=method, initial=start, record=["ca", "buffer.bound"])
    np.testing.assert_allclose(result["ca"] + result["buffer.bound"], 0.03, rtol=1e-10)
    np.testing.assert_allclose(result["ca"][:, -1], 0.01 * np.sqrt(3), rtol=1e-8)  # the root of the binding equation
    assert result["ca"].min() > 0 and result["buffer.bound"].min() >= 0


@METHODS
@pytest.mark.parametrize("states", [{"x": "1 - sqrt(x)"}, {"x": "1 - x^0.5 + y", "y": "-x*y"}], ids=["one", "two"])
@pytest.mark.parametrize("simulate", [hh.simulate, hh.reference.simulate], ids=["engine", "reference"])
def test_a_state_leaves_the_zero_of_its_root(simulate, method, states):
    membrane = hh.Membrane([LEAK, hh.Mechanism("m", states=states, initial=dict.fromkeys(states, 0))], initial=-60)
    root = np.sqrt(simulate(membrane, duration=2, dt=0.005, method=method, record="m.x")["m.x"][-1])
    assert -2 * (root + np.log(1 - root)) == pytest.approx(2, rel=0.01)  # the time that it takes to get there
