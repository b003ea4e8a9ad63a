"""The rest of one isopotential membrane by compiled code, if that can show it to be the lowest stable equilibrium."""

import functools
import math
import weakref
from collections.abc import Mapping

import numpy as np

from .._backends.cpu.formula_program import FormulaProgram, Iteration
from .._equations.blocks import match_relaxation
from ..description.values import Floats
from ..formula.calculus import derivative
from ..formula.expression import ZERO, Expr, apply, constant, substitute, substitute_all, symbol
from .curve import SteadyCurve
from .dynamics import Dynamics
from .newton import EMPTY
from .point import get_grid, get_search_grids
from .small_signal import SmallSignal, pivots_of

_LOG_LEVEL = symbol("#log level")
_LOG_TOLERANCE = 1e-12
_MAX_LOG_RISE, _MAX_LOG_FALL = 3.0, 12.0  # in one step, as in `Settling`
_MAX_BOUNDED_PRIMARIES = 3  # with more, as in a scheme, the conductance bound is large and seldom positive

_programs: weakref.WeakKeyDictionary[SteadyCurve, FormulaProgram | None] = weakref.WeakKeyDictionary()


def get_rest_program(curve: SteadyCurve) -> FormulaProgram | None:
    """Return the program for `solve_single_point`, or None if the steady states need a general solver.

    Its outputs are the steady current, the steady states, the conductance bound, and `_build_reversal_range`.
    """
    if curve not in _programs:
        _programs[curve] = _compile_program(curve)
    return _programs[curve]


def solve_single_point(
    curve: SteadyCurve, program: FormulaProgram, values: Mapping[str, Floats]
) -> dict[str, float] | None:
    """Return each state at the lowest equilibrium if that is stable, or None if the full search must decide.

    `values` are anchored, and each has one element.
    """
    names = curve.dynamics.system.state_names
    evaluator = program.bind([values[name].item() for name in program.parameter_names])
    low, high, least_conductance = evaluator.evaluate(0.0)[len(names) + 2 : len(names) + 5]
    is_bracketed = least_conductance >= 0 and math.isfinite(low + high)
    v = evaluator.find_lowest_root(get_grid(low, high) if is_bracketed else get_search_grids(curve, values)[0])
    if math.isnan(v):
        return None
    *states, conductance_bound = evaluator.evaluate(v)[1 : len(names) + 2]
    rest = dict(zip(names, states, strict=True))
    if conductance_bound > 0:
        return rest
    operating_point = {**values, **{name: np.array([value]) for name, value in rest.items()}}
    return rest if SmallSignal.about(curve.dynamics, operating_point).is_stable().item() else None


def _compile_program(curve: SteadyCurve) -> FormulaProgram | None:
    dynamics = curve.dynamics
    if dynamics.held or dynamics.charge:
        return None
    solved, iteration, current = dict[str, Expr](), None, curve.formula
    for balance in dynamics.settling.balances:
        (name, residual), *others = balance.items()
        residual, is_positive = substitute(residual, solved), name in dynamics.positive
        if not others and (line := match_relaxation(name, residual, lambda factor: factor)):
            solved[name] = apply("max", line.inf, EMPTY) if is_positive else line.inf
        elif not others and is_positive and not iteration:
            solved[name], iteration = apply("exp", _LOG_LEVEL), _build_iteration(name, residual)
            current = apply("select", apply("less_equal", abs(iteration.step), _LOG_TOLERANCE), current, math.nan)
        else:
            return None
    steady = dynamics.settling.formulas
    states = [dynamics.followers.get(name, symbol(name)) for name in dynamics.system.state_names]
    outputs = [current, *substitute_all([*states, _build_conductance_bound(dynamics)], steady)]
    return FormulaProgram([*substitute_all(outputs, solved), *_build_reversal_range(curve)], iteration)


def _build_iteration(name: str, residual: Expr) -> Iteration:
    """Newton's method for the positive state `name`, from its anchored value.

    It gives NaN where the residual does not fall as the state rises, since there may then be several roots.
    """
    outflow_slope = -derivative(residual, name) * symbol(name)
    ratio = apply("select", apply("less", 0, outflow_slope), residual / outflow_slope, math.nan)
    # The step is Newton's in the state going up, and in its logarithm going down: neither overshoots a Nernst balance.
    rise = apply("min", apply("log", 1 + apply("max", ratio, 0)), _MAX_LOG_RISE)
    step = substitute(rise + apply("max", apply("min", ratio, 0), -_MAX_LOG_FALL), {name: apply("exp", _LOG_LEVEL)})
    return Iteration(_LOG_LEVEL.name, apply("log", apply("max", symbol(name), EMPTY)), step, _LOG_TOLERANCE)


def _build_conductance_bound(dynamics: Dynamics) -> Expr:
    """Return a formula that is positive only if `SmallSignal.least_conductance` is, which proves stability."""
    size, gate_count = len(dynamics.primaries), len(dynamics.gates)
    if size > _MAX_BOUNDED_PRIMARIES:
        return ZERO
    _, direct, by_gate, gate_slopes, *_ = dynamics.jacobian

    def build_entry(row: int, column: int) -> Expr:
        loops = [by_gate[row * gate_count + gate] * gate_slopes[gate * size + column] for gate in range(gate_count)]
        if row == column:
            return sum((apply("min", loop, 0) for loop in loops), start=direct[row * size + column])
        return -sum(map(abs, loops), start=abs(direct[row * size + column]))

    return _reduce("min", pivots_of([[build_entry(row, column) for column in range(size)] for row in range(size)]))


def _build_reversal_range(curve: SteadyCurve) -> list[Expr]:
    """Return the lowest and highest reversal and the least conductance, as `reversal_span` needs them to be certain."""
    reversals, conductances, is_ohmic, has_fixed_terms = curve.ohmic_terms
    if not (reversals and is_ohmic and has_fixed_terms):
        return [constant(math.nan)] * 3
    return [_reduce("min", reversals), _reduce("max", reversals), _reduce("min", conductances)]


def _reduce(operation: str, formulas: list[Expr]) -> Expr:
    return functools.reduce(functools.partial(apply, operation), formulas)
