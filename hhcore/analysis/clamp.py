"""The response of a membrane to an ideal step of voltage."""

from __future__ import annotations

import functools
import math
from collections.abc import Container, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._backends.selection import expand_powers
from .._equations.system import System
from .._steady.dynamics import at_start, dynamics_of
from .._steady.newton import EMPTY
from .._steady.resting import build_anchored_mesh
from .._steady.settling import with_formulas
from ..description.cell import Cell, Model
from ..description.constants import DENSITY_TO_TOTAL
from ..description.kinetics import check_gate_values
from ..description.values import Floats, batch_shape, flag, number
from ..errors import ModelError
from ..formula.expression import ZERO, Expr, apply, evaluate, evaluate_all, symbol
from ..simulation.capacity import check_memory
from .isopotential import membrane_of
from .response import Response

_MAX_CHUNK_SIZE, _MIN_CHUNK_WIDTH = 2**15, 256  # samples of the batch, and of one member
_NEGATIVE, _POSITIVE = -100.0, 50.0  # mV; a gate that is more open at the first is one of inactivation


def clamp_response(
    membrane: Model, hold: ArrayLike, step: ArrayLike, t: ArrayLike, *, approximate: bool = False
) -> Response:
    """What follows an ideal step from a long stay at `hold` to `step` (both mV), at the times `t` (ms).

    The step comes at t = 0. `response[name]` is shaped batch + t, for the names that `simulate` records,
    with "clamp.current_density" (µA/cm²) and, on a `Cell.point`, "clamp.current" (nA). These leave out the
    capacitive impulse at t = 0. States that see only V and relax by themselves do so exponentially; all
    others are integrated to a relative tolerance of 1e-10.

    `approximate=True` makes the 1952 approximation in each channel that inactivates: activation starts from
    0 and inactivation ends at 0, so that g_Na = gbar m∞³ h₀ (1 - exp(-t/τm))³ exp(-t/τh).
    """
    membrane_of(membrane, "clamp_response")
    (region,) = build_anchored_mesh(membrane).regions
    system = region.system
    hold, step, times = number("hold", hold, "mV"), number("step", step, "mV"), np.asarray(number("t", t, "ms"))
    shape = batch_shape({"membrane": membrane._shape, "hold": np.shape(hold), "step": np.shape(step)})
    arrays = len(system.state_names) + 3  # held at once while one name is worked out
    check_memory("the response", 8 * arrays * math.prod(shape) * times.size, "ask for fewer steps or times at once")
    parameters = dict(region.values)
    total = {"clamp.current_density": system.current}
    if isinstance(membrane, Cell):
        parameters["#area"] = np.asarray(membrane.area)[..., None]
        total["clamp.current"] = system.current * symbol("#area") * DENSITY_TO_TOTAL
    before = dynamics_of(system).settled(parameters | {"v": np.asarray(hold)[..., None]})
    relaxation = _Relaxation(system, before, np.asarray(step), shape, times, flag("approximate", approximate))
    for gate in region.membrane._contents.conducting_gates:
        check_gate_values([gate], before)
        if gate in relaxation._exponentials:
            check_gate_values([gate], {"v": relaxation._start["v"], gate: relaxation._exponentials[gate][1]})

    def course(name: str) -> Floats:
        return relaxation.compute_course(
            expand_powers(at_start(total[name] if name in total else system.observables[name]))
        )

    return Response(times, [*system.observables, *total], course, deviations=False)


class _Relaxation:
    """Every variable after the step. Arrays are shaped batch + (time,), or broadcast to that."""

    def __init__(
        self,
        system: System,
        before: Mapping[str, Any],
        step: Floats,
        shape: tuple[int, ...],
        t: Floats,
        approximate: bool,
    ) -> None:
        self._system, self._before, self._shape, self._t = system, before, shape, t
        self._start = {**before, "v": step[..., None]}
        dynamics = dynamics_of(system)
        curves = {name: (gate.inf, gate.tau) for name, gate in dynamics.gates.items()}
        curves |= {name: (dynamics.followers[name], ZERO) for name in system.instantaneous}
        free = {name: pair for name, pair in curves.items() if all(x.symbols.isdisjoint(system.rates) for x in pair)}
        # Each free gate's first value, last value and tau.
        self._exponentials = {name: (before[name], *evaluate_all(pair, self._start)) for name, pair in free.items()}
        if approximate:
            for current in system.form.currents:
                self._approximate({name: free[name][0] for name in current.value.symbols & free.keys()})

        self._followers = {name: formula for name, formula in dynamics.followers.items() if name not in free}
        self._rates = {name: rate for name, rate in dynamics.rates.items() if name not in free}
        for name in self._rates.keys() & system.zero_tau_tests.keys():
            self._rates[name] = apply("select", system.zero_tau_tests[name], 0.0, self._rates[name])
        self._floored = [name in system.concentrations for name in self._rates]

    def compute_course(self, formula: Expr) -> Floats:
        t = self._t.ravel()
        is_closed_form = formula.symbols.isdisjoint([*self._rates, *self._followers])
        course = np.empty(self._shape + t.shape)
        if is_closed_form:  # in chunks that fit the cache
            width = max(_MAX_CHUNK_SIZE // math.prod(self._shape), _MIN_CHUNK_WIDTH)
            for chunk in (slice(start, start + width) for start in range(0, len(t), width)):
                gates = self._compute_free_gates(np.maximum(t[chunk], 0), formula.symbols)
                course[..., chunk] = evaluate(formula, self._start | gates)
        else:
            course[...] = evaluate(formula, self._integrated)
        course[..., t < 0] = evaluate(formula, self._before)
        return course.reshape(self._shape + self._t.shape)

    def _approximate(self, gates: Mapping[str, Expr]) -> None:
        """As in 1952, if the steady states of one current's `gates` show both activation and inactivation."""
        closing = {name for name, inf in gates.items() if self._inactivates(inf)}
        if 0 < len(closing) < len(gates):
            for name in gates:
                first, last, tau = self._exponentials[name]
                self._exponentials[name] = (first, 0.0, tau) if name in closing else (0.0, last, tau)

    def _inactivates(self, inf: Expr) -> bool:
        negative, positive = (evaluate(inf, self._start | {"v": v}) for v in (_NEGATIVE, _POSITIVE))
        return bool(np.all(negative > positive))

    def _compute_free_gates(self, t: Any, names: Container[str]) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            return {
                name: first + (last - first) * np.where(tau == 0, 1.0, -np.expm1(np.divide(-t, tau)))
                for name, (first, last, tau) in self._exponentials.items()
                if name in names
            }

    @functools.cached_property
    def _integrated(self) -> dict[str, Floats]:
        t = np.maximum(self._t.ravel(), 0)
        return self._compute_variables(t, self._solve_states(t) if self._rates else np.empty(0))

    def _solve_states(self, t: Floats) -> Floats:
        from scipy.integrate import solve_ivp

        # Members come first and variables last, which makes the Jacobian banded.
        start = np.concatenate([self._start[name] + np.zeros((*self._shape, 1)) for name in self._rates], axis=-1)
        if not np.isfinite(start).all():
            invalid_name = list(self._rates)[np.argwhere(~np.isfinite(start))[0, -1]]
            raise ModelError(f"{invalid_name} has no finite steady state at the holding potential")
        times, order = np.unique(t, return_inverse=True)
        courses = start.reshape(-1, 1)
        if times[-1] > 0:
            band = len(self._rates) - 1
            options: dict[str, Any] = {"rtol": 1e-10, "atol": 1e-16, "lband": band, "uband": band}
            solution = solve_ivp(self._compute_slopes, (0, times[-1]), start.ravel(), "LSODA", times, **options)
            if not solution.success:
                raise ModelError(f"the states cannot be followed through this step: {solution.message}")
            courses = solution.y
        return np.moveaxis(courses[:, order].reshape(*self._shape, len(self._rates), -1), -2, 0)

    def _compute_variables(self, t: Any, integrated: Floats) -> dict[str, Any]:
        values = self._start | self._compute_free_gates(t, self._exponentials)
        for name, course, is_floored in zip(self._rates, integrated, self._floored, strict=True):
            values[name] = np.maximum(course, EMPTY) if is_floored else course
        return with_formulas(values, self._followers)

    def _compute_slopes(self, t: float, flat: Floats) -> Floats:
        integrated = np.moveaxis(flat.reshape(*self._shape, -1, 1), -2, 0)
        slopes = np.empty_like(integrated)
        for index, slope in enumerate(evaluate_all(self._rates.values(), self._compute_variables(t, integrated))):
            is_drained = self._floored[index] and integrated[index] <= EMPTY
            slopes[index] = np.where(is_drained, np.maximum(slope, 0), slope)
        return np.moveaxis(slopes, 0, -2).ravel()
