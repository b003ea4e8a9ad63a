"""The two examples of the architecture page: a new input, and a new kind of state."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hhcore as hh
from hhcore._backends.cpu import plans
from hhcore._methods import cell
from hhcore._methods.currents import LinearCurrent
from hhcore._methods.inputs import LEVEL, InputEquations, get_equations
from hhcore.description.inputs import Input
from hhcore.description.waveforms import as_waveform
from hhcore.formula.expression import ZERO, V, symbol

PASSIVE = hh.Cell.point(hh.Membrane(hh.channels.leak(0.3, -65)), area=1000)  # 0.01 nF and 0.003 µS


class Opsin(Input):
    """A conductance of up to `gmax` µS that reverses at 0 mV, and saturates with the irradiance `waveform`."""

    def __init__(self, waveform, gmax, at=None, *, name=None):
        self._init(waveform=as_waveform(waveform), gmax=gmax, at=at, name=name)


@get_equations.register
def get_opsin_equations(item: Opsin):
    conductance = symbol("gmax") * LEVEL / (1 + LEVEL)
    return InputEquations(LinearCurrent(conductance, ZERO), {"gmax": item.gmax}, is_additive=False)


def solve_opsin(gmax, times):
    def compute_rate(t, v):
        return (-0.003 * (v + 65) - gmax * (t / 2) / (1 + t / 2) * v) / 0.01

    return solve_ivp(compute_rate, (0, 6), [-65], t_eval=times, rtol=1e-11, atol=1e-11).y[0]


@pytest.mark.parametrize("options", [{"dt": 0.005}, {"accuracy": 1e-7}])
def test_new_input_is_simulated_and_recorded(options):
    light = Opsin(hh.Ramp(5, 0, 10), 0.01, name="light")
    result = hh.simulate(PASSIVE, light, duration=6, record=["v", "light.current"], **options)
    expected = solve_opsin(0.01, result.t)
    np.testing.assert_allclose(result.v, expected, atol=2e-4)
    np.testing.assert_allclose(result["light.current"], -0.01 * result.t / (2 + result.t) * expected, atol=1e-5)


def test_new_input_has_derivatives():
    light = Opsin(hh.Ramp(5, 0, 10), 0.01, name="light")
    result, derivatives = hh.sensitivity(PASSIVE, light, parameters=["light.gmax"], duration=6, dt=0.005)
    expected = (solve_opsin(0.01 + 1e-6, result.t) - solve_opsin(0.01 - 1e-6, result.t)) / 2e-6
    np.testing.assert_allclose(derivatives["light.gmax"]["v"], expected, rtol=1e-4, atol=0.05)


def test_new_state_is_saved_and_restored(monkeypatch, tmp_path):
    def add_inputs(builder, *arguments, **options):
        original(builder, *arguments, **options)
        scope = builder.get_scope(0)
        integral = builder.add_state(scope, "v integral", 0.0, key="v integral")
        builder.step += scope.assign({integral.name: integral + V * builder.dt})

    original = cell.add_inputs
    monkeypatch.setattr(cell, "add_inputs", add_inputs)
    monkeypatch.setattr(plans, "_MAX_CACHED_SYNAPSES", -1)  # no plan is cached
    model, stimulus = hh.Cell.point(hh.models.squid(), area=1234), hh.CurrentClamp(0.2)
    whole = hh.simulate(model, stimulus, duration=10, dt=0.025)
    assert whole.state._auxiliary_states["v integral"] == pytest.approx(0.025 * whole.v[:-1].sum())

    hh.simulate(model, stimulus, duration=4, dt=0.025).state.save(tmp_path / "state.npz")
    continued = hh.simulate(model, stimulus, duration=6, dt=0.025, initial=hh.load_state(tmp_path / "state.npz"))
    assert continued.state == whole.state
