"""Standard errors against the exact covariance of a linear estimator, and warnings about bounds."""

import numpy as np
import pytest
from scipy.signal import bessel, fftconvolve, lfilter

import hhcore as hh

PASSIVE = hh.Membrane(hh.channels.leak(0.1, -65))
T = np.arange(10_000) / 10
IMPULSE = np.eye(1, 1000)[0]
FILTERS = {
    "white": IMPULSE,
    "autoregressive": lfilter([1], [1, -0.9], IMPULSE),
    "bessel": lfilter(*bessel(4, 0.1), IMPULSE),
    "white and slow": IMPULSE + 0.1 * lfilter([1], [1, -0.97], IMPULSE),
}


@pytest.mark.parametrize("kernel", FILTERS.values(), ids=FILTERS.keys())
@pytest.mark.parametrize("missing_fraction", [0, 0.3])
def test_standard_error_of_a_mean_of_filtered_noise(kernel, missing_fraction):
    """At rest, the estimate of leak.reversal is the mean of the samples that are not missing."""
    random = np.random.default_rng(1)
    noise = fftconvolve(random.normal(0, 0.1, T.size + kernel.size - 1), kernel, "valid")
    mask = random.random(T.size) >= missing_fraction
    expected = 0.1 * np.linalg.norm(fftconvolve(mask / mask.sum(), kernel[::-1]))
    target = hh.Target((), T, np.where(mask, -65 + noise, np.nan))
    best = hh.fit(PASSIVE, target, {"leak.reversal": (-80, -50)}, dt=0.1, starts=1)
    assert best.standard_errors["leak.reversal"] == pytest.approx(expected, rel=0.25)


def test_standard_error_uses_the_noise_level_of_each_sweep():
    """The clamped leak current is gbar times the driving force, which is nonzero only in the quiet sweep."""
    clamp, t = hh.VoltageClamp([-65.0, -55.0]), T[1:1001]
    values = np.random.default_rng(0).normal([[0.0], [1.0]], [[1.0], [0.1]], (2, t.size))
    target = hh.Target(clamp, t, values, name="leak.current_density")
    best = hh.fit(PASSIVE, target, {"leak.gbar": (0.01, 1)}, dt=0.1, starts=1)
    assert best.standard_errors["leak.gbar"] == pytest.approx(0.1 / 10 / np.sqrt(t.size), rel=0.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"features": "steady_state", "window": (0, 99)}])
def test_a_small_value_in_a_wide_range_is_not_at_its_bound(options):
    target = hh.Target(hh.CurrentDensity(-1.0), T[:1000], -75 + 10 * np.exp(-T[:1000] / 10), **options)
    best = hh.fit(PASSIVE, target, {"leak.gbar": (0, 2000)})
    assert best.parameters["leak.gbar"] == pytest.approx(0.1, rel=0.01)
