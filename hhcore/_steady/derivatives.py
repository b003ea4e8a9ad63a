"""Forward-mode derivatives of the initial and resting states of each compartment with respect to its own values."""

import dataclasses
import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from .._backends.cpu.scalar_evaluation import evaluate_formulas
from .._equations.system import System
from ..description.values import Floats
from ..formula.calculus import build_jacobian
from ..formula.expression import Expr
from .dynamics import dynamics_of
from .newton import EMPTY
from .resting import FALLBACK_V
from .settling import Settling
from .starting import settling_from

type Derivatives = dict[Hashable, Any]  # by independent variable; one that is absent has the derivative 0


@dataclasses.dataclass(frozen=True, slots=True)
class DualValue:
    """A value and its derivatives. NumPy converts it to the value."""

    value: Any
    derivatives: Derivatives

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return np.asarray(self.value)


def multiply_guarded(coefficient: Any, tangent: Any) -> Any:
    """Return the product, which is 0 where `tangent` is 0 even if `coefficient` is not finite."""
    if isinstance(coefficient, float) and math.isfinite(coefficient):
        return tangent if coefficient == 1 else coefficient * tangent
    if isinstance(tangent, float) and tangent:
        return coefficient * tangent
    return np.where(tangent == 0, 0.0, coefficient * tangent)


@np.errstate(all="ignore")
def differentiate_initial_values(
    system: System, values: Mapping[str, Any], seeds: Mapping[str, Derivatives], given: Mapping[str, Any]
) -> dict[str, DualValue]:
    """Differentiate `starting_values`. `seeds` has the derivatives of `values`, and `given` may hold `DualValue`s."""
    given_states = frozenset(given.keys() & system.rates.keys())
    settling, values, derivatives = settling_from(system, given_states), dict(values), dict(seeds)
    for name in ("v", *given_states):
        dual = given[name] if isinstance(given[name], DualValue) else DualValue(given[name], {})
        values[name], derivatives[name] = np.asarray(dual.value), dual.derivatives
    return _differentiate_states(system, settling, settling.balanced(values), derivatives)


@np.errstate(all="ignore")
def differentiate_resting_values(
    system: System,
    values: Mapping[str, Any],
    seeds: Mapping[str, Derivatives],
    given: Mapping[str, Any],
    rest: Mapping[str, Floats],
    is_stable: Any,
) -> tuple[dict[str, DualValue], DualValue]:
    """Differentiate the states at `rest`, and the residual that defines it: the current, or else the excess charge.

    `seeds` has the derivatives of `values` and of V, and with diffusion those of all `Dynamics.others`. `given` is as
    for `build_anchored_mesh`. Where `is_stable` is False, the states have the derivatives of the initial values for
    `FALLBACK_V`.
    """
    dynamics, derivatives, is_all_stable = dynamics_of(system), dict(seeds), is_stable.all()
    fallback: dict[str, DualValue] = {}
    if dynamics.remembered or not is_all_stable:
        fallback, conserved = differentiate_anchors(system, values, seeds, given)
        values = {**values, **{name: total.value for name, total in conserved.items()}}
        derivatives = {name: total.derivatives for name, total in conserved.items()} | derivatives

    values = {**values, **rest}
    states = _differentiate_states(system, dynamics.settling, values, derivatives)
    formula = dynamics.excess_charge if dynamics.charge else dynamics.current
    (residual,) = apply_chain_rule({"residual": formula}, values, derivatives).values()
    for name, state in () if is_all_stable else states.items():
        stable, unstable = state.derivatives, fallback[name].derivatives
        mixed = {x: np.where(is_stable, stable.get(x, 0.0), unstable.get(x, 0.0)) for x in stable | unstable}
        states[name] = DualValue(state.value, mixed)
    return states, residual


def differentiate_anchors(
    system: System, values: Mapping[str, Any], seeds: Mapping[str, Derivatives], given: Mapping[str, Any]
) -> tuple[dict[str, DualValue], dict[str, DualValue]]:
    """Return the initial states from which rest is sought, and what it has `remembered` of them."""
    dynamics = dynamics_of(system)
    seeds = {name: x for name, x in seeds.items() if name not in system.state_names}
    starts = differentiate_initial_values(
        system, values, seeds, {"v": FALLBACK_V, **(given if dynamics.remembered else {})}
    )
    return starts, apply_chain_rule(
        dynamics.remembered,
        {**values, **{name: state.value for name, state in starts.items()}},
        seeds | {name: state.derivatives for name, state in starts.items()},
    )


def _differentiate_states(
    system: System, settling: Settling, values: dict[str, Any], derivatives: dict[str, Derivatives]
) -> dict[str, DualValue]:
    """`values` must have the states of `settling.balances`. The other states are added to it and to `derivatives`."""
    for residuals in (x for x in settling.balances if not x.keys() <= derivatives.keys()):
        derivatives |= _differentiate_implicitly(residuals, values, derivatives)
    for formulas in (settling.formulas, dynamics_of(system).followers):
        for name, state in apply_chain_rule(formulas, values, derivatives).items():
            values.setdefault(name, state.value)
            derivatives[name] = state.derivatives
    return {name: DualValue(values[name], derivatives.get(name, {})) for name in system.state_names}


def apply_chain_rule(
    formulas: Mapping[str, Expr], values: Mapping[str, Any], derivatives: Mapping[str, Derivatives]
) -> dict[str, DualValue]:
    """Evaluate `formulas` and their derivatives, given the `values` and `derivatives` of their symbols."""
    if not formulas:
        return {}
    active_symbols = tuple([name for name, by_variable in derivatives.items() if by_variable])
    entries, outputs = build_jacobian(tuple(formulas.values()), active_symbols)
    numbers = evaluate_formulas(outputs, values)
    duals = [DualValue(value, {}) for value in numbers[: len(formulas)]]
    for (index, name), partial in zip(entries, numbers[len(formulas) :], strict=True):
        totals = duals[index].derivatives
        for variable, tangent in derivatives[name].items():
            product = multiply_guarded(partial, tangent)
            totals[variable] = totals[variable] + product if variable in totals else product
    return dict(zip(formulas, duals, strict=True))


def _differentiate_implicitly(
    residuals: Mapping[str, Expr], values: Mapping[str, Any], derivatives: Mapping[str, Derivatives]
) -> dict[str, Derivatives]:
    """Apply the implicit function theorem to the states that zero `residuals`. A state at `EMPTY` is constant."""
    seeds: dict[str, Derivatives] = {**derivatives, **{name: {(None, name): 1.0} for name in residuals}}
    rows = [dual.derivatives for dual in apply_chain_rule(residuals, values, seeds).values()]
    unknowns: list[Hashable] = [(None, name) for name in residuals]
    if not (variables := list(dict.fromkeys(x for row in rows for x in row if x not in unknowns))):
        return {name: {} for name in residuals}
    size = len(residuals)
    entries = [row.get(column, 0.0) for row in rows for column in (*unknowns, *variables)]
    table = np.stack(np.broadcast_arrays(*entries, *(values[name] for name in residuals)), axis=-1)
    is_empty = np.abs(table[..., -size:, None] - EMPTY) <= EMPTY / 2
    table = np.where(
        is_empty, np.eye(size, size + len(variables)), table[..., :-size].reshape(*is_empty.shape[:-1], -1)
    )
    matrix, right_sides = table[..., :size], table[..., size:]
    is_regular = (np.abs(np.linalg.slogdet(matrix)[1]) < np.inf)[..., None, None]
    solution = np.where(is_regular, -np.linalg.solve(np.where(is_regular, matrix, np.eye(size)), right_sides), np.nan)
    return {
        name: {variable: solution[..., row, column] for column, variable in enumerate(variables)}
        for row, name in enumerate(residuals)
    }
