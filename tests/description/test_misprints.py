"""What each misprint in docs/models.md does to its model."""

import numpy as np
import pytest

import hhcore as hh


def spikes(model, drive, duration=100, **options):
    return hh.simulate(model, hh.CurrentDensity(drive), duration=duration, **options).spikes


def test_ten_times_the_capacitance_flattens_connor_stevens_spikes():
    model = hh.models.connor_stevens().replace({"cm": 0.1 * hh.units.uF_per_mm2})
    assert hh.simulate(model, hh.CurrentDensity(35), duration=200).v.max() == pytest.approx(6.5, abs=0.5)


def test_the_fitted_a_gate_may_exceed_one():
    assert 1 < hh.models.connor_stevens()["a"]["a"].inf_at(np.linspace(0, 100)).max() < 1.05


def test_a_wrong_sign_turns_t_inactivation_into_activation():
    right = hh.models.connor_stevens_t()
    wrong = right.replace({"cat.h.inf": "1/(1+exp(-(v+81)/4))"})
    assert right["cat"]["h"].inf_at(-100) > 0.99 > 0.01 > wrong["cat"]["h"].inf_at(-100)


def test_a_difference_of_rates_makes_m_negative():
    m = hh.models.shriki()["na"]["m"]
    wrong = hh.Gate("m", inf=f"({m.alpha})/(({m.alpha})-({m.beta}))", instantaneous=True)
    assert wrong.inf_at(-70) < 0 < m.inf_at(-70)


def test_lost_parentheses_shut_the_calcium_activated_channel():
    wrong = hh.Gate("c", inf="1/(1+exp(-v+28.3)/12.6)", tau=1)
    assert wrong.inf_at(0) < 1e-9 < 0.9 < hh.models.stomatogastric()["kca"]["c"].inf_at(0, ca=10)


def test_h_infinity_in_place_of_h_zero_loses_the_sodium_current():
    h = hh.models.squid_1952()["na"]["h"]
    assert h.inf_at(-10) < 0.01 * h.inf_at(-65)


def test_a_wrong_shift_in_alpha_m_makes_the_squid_restless():
    wrong = hh.models.squid_1952().replace({"na.m.alpha": "0.1*(v+53)/(1-exp(-(v+53)/10))"})
    assert len(spikes(wrong, 0, initial=-65)) > len(spikes(hh.models.squid_1952(), 0, initial=-65)) == 0
