"""A membrane held at a potential until all its states have settled."""

import functools
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._discretization.mesh import Mesh
from .._equations.conductances import match_linear_current
from ..formula.expression import ONE, TIME, ZERO, Expr, evaluate, evaluate_all, substitute, substitute_all
from .dynamics import Dynamics, at_start, dynamics_of
from .small_signal import pivots_of

_USUAL = (-100.0, 50.0)  # mV


class Span(NamedTuple):
    """From the least to the greatest starting reversal (mV), or wider if there are currents that have none."""

    low: float
    high: float
    is_certain: bool  # whether every equilibrium must lie within


class _OhmicTerms(NamedTuple):
    """The terms of the currents that are linear in V, with every gate at 0.5."""

    reversals: list[Expr]
    conductances: list[Expr]
    is_ohmic: bool  # whether these terms are the whole current
    has_fixed_terms: bool  # whether their reversals read only parameters, and their conductances also gates


class SteadyCurve:
    """What must vanish at rest, as a function of V. In each method, `values` are anchored ones and "v".

    That is the steady current in µA/cm², positive outward. In a cell that keeps its charge, the steady current is
    zero at any V, and the curve `is_of_charge`: it is the excess over the starting charge, in nC/cm².
    """

    def __init__(self, dynamics: Dynamics, is_of_charge: bool) -> None:
        self.dynamics, self.is_of_charge = dynamics, is_of_charge
        steady, variables = dynamics.settling.formulas, {"v", *dynamics.rates}
        terms = [dynamics.excess_charge] if is_of_charge else [current.value for current in dynamics.system.currents]
        terms = [_parameters_last(dynamics.closed(term), variables) for term in terms]
        self.formula = substitute(sum(terms, start=ZERO), steady)

    def at(self, values: Mapping[str, Any]) -> Any:
        return evaluate(self.formula, self.dynamics.settling.balanced(values))

    def with_slope(self, values: Mapping[str, Any]) -> tuple[Any, Any]:
        """The value, and its derivative by V."""
        value, *entries = evaluate_all([self.formula, *self._slopes], self.dynamics.settling.balanced(values))
        size = math.isqrt(len(entries))
        with np.errstate(all="ignore"):
            return value, pivots_of([entries[start : start + size] for start in range(0, len(entries), size)])[0]

    def reversal_span(self, values: Mapping[str, Any]) -> Span:
        reversals, conductances, is_ohmic, has_fixed_terms = self.ohmic_terms
        formulas = [formula for formula in reversals if formula.symbols <= values.keys()]
        ends = [end for reversal in evaluate_all(formulas, values) for end in _get_range(reversal)]
        finite_ends = [end for end in ends if math.isfinite(end)]
        is_ohmic = is_ohmic and len(finite_ends) == 2 * len(reversals)
        ends = (finite_ends or [0.0]) if is_ohmic else [*finite_ends, *_USUAL]
        is_certain = (
            is_ohmic and has_fixed_terms and all(_get_range(x)[0] >= 0 for x in evaluate_all(conductances, values))
        )
        return Span(min(ends), max(ends), is_certain)

    @functools.cached_property
    def ohmic_terms(self) -> _OhmicTerms:
        system = self.dynamics.system
        lines = [match_linear_current(current.value) for current in system.currents]
        terms = [term for line in lines if line for term in line.terms]
        half_open, variables = dict.fromkeys(system.form.gates, 0.5), {*system.state_names, TIME.name}
        conductances = substitute_all((term.conductance for term in terms), half_open)
        return _OhmicTerms(
            reversals=substitute_all((term.reversal for term in terms), half_open),
            conductances=conductances,
            is_ohmic=all(line and line.offset is ZERO for line in lines) and not self.is_of_charge,
            has_fixed_terms=all(term.reversal.symbols.isdisjoint(variables) for term in terms)
            and all(at_start(x) is x and x.symbols.isdisjoint(variables) for x in conductances),
        )

    @functools.cached_property
    def _slopes(self) -> list[Expr]:
        dynamics, steady = self.dynamics, self.dynamics.settling.formulas
        names = [name for name in dynamics.primaries if name not in steady]
        flows = [self.formula, *(-substitute(dynamics.rates[name], steady) for name in names[1:])]
        return [dynamics.slope(flow, name) for flow in flows for name in names]


def curves_of(mesh: Mesh) -> list[SteadyCurve]:
    """Of each region."""
    every = [dynamics_of(region.system) for region in mesh.regions]
    is_of_charge = all(dynamics.charge for dynamics in every)
    for dynamics in every:
        if is_of_charge not in dynamics.curves:
            dynamics.curves[is_of_charge] = SteadyCurve(dynamics, is_of_charge)
    return [dynamics.curves[is_of_charge] for dynamics in every]


def _get_range(values: Any) -> tuple[float, float]:
    array = np.asarray(values)
    return (array.item(),) * 2 if array.size == 1 else (float(array.min()), float(array.max()))


def _parameters_last(product: Expr, variables: Collection[str]) -> Expr:
    """So that a sweep over conductances shares all the other factors among its members."""
    factors, pending = [], [product]
    while pending:
        node = pending.pop()
        if node.op == "mul":
            pending += reversed(node.args)
        else:
            factors.append(node)
    return math.prod(sorted(factors, key=lambda factor: bool(factor.symbols.difference(variables))), start=ONE)
