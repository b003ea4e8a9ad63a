"""The record of what a symbolic analysis has assumed about the values of parameters."""

from collections.abc import Callable, Mapping, Set
from typing import Any, NamedTuple

import numpy as np

from .expression import COMPARISONS, Expr, constant, evaluate, rewrite

type Test[Outcome] = Callable[[Expr, Mapping[str, Any]], Outcome]  # a pure function of a formula and its symbols


class Assumptions(dict[str, Any]):
    """Parameter values, and the outcome of each test that `decide` has made on them.

    An analysis that reads the values only through `decide` gives the same result for all values that the outcomes
    hold for.
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__(values)
        self.outcomes: dict[tuple[Test[Any], Expr], Any] = {}
        self.regularized: dict[tuple[Expr, frozenset[str]], Expr] = {}  # the cache of `regularize`, by root and pools
        self.is_frozen = False

    def freeze(self) -> None:
        """End the record, and release the arrays. Any new test then has its default outcome."""
        self.update({name: None for name, value in self.items() if not isinstance(value, float)})
        self.is_frozen = True

    def hold_for(self, values: Mapping[str, Any]) -> bool:
        values = {name: values[name] for name in self}
        changed = {name for name, value in self.items() if value is None or value != values[name]}
        return all(
            changed.isdisjoint(formula.symbols) or test(formula, values) == outcome
            for (test, formula), outcome in self.outcomes.items()
        )


def decide[Outcome](test: Test[Outcome], formula: Expr, parameters: Mapping[str, Any], default: Outcome) -> Outcome:
    """Return `test(formula, parameters)`. `default` is an outcome that is safe to assume for any values."""
    if not isinstance(parameters, Assumptions) or formula.symbols.isdisjoint(parameters):
        return test(formula, parameters)
    if not parameters.is_frozen and (test, formula) not in parameters.outcomes:
        parameters.outcomes[test, formula] = test(formula, parameters)
    outcome: Outcome = parameters.outcomes.get((test, formula), default)
    return outcome


class SignInfo(NamedTuple):
    sign: int  # 1: never negative, -1: never positive, 0: unknown
    is_nonzero: bool


_POSITIVE = SignInfo(1, True)


def decide_sign(formula: Expr, parameters: Mapping[str, Any]) -> SignInfo:
    """Return what holds in every member for a `formula` of `parameters`."""
    if formula.op == "exp" or (formula.op == "pow" and decide_sign(formula.args[0], parameters) == _POSITIVE):
        return _POSITIVE  # so a temperature factor needs no test at each temperature
    return decide(_find_sign, formula, parameters, SignInfo(0, False))


def resolve_conditions(root: Expr, parameters: Mapping[str, Any], scalar_names: Set[str]) -> Expr:
    """Replace the comparisons and selections whose outcome depends only on `scalar_names` by that outcome."""

    def resolve(node: Expr) -> Expr:
        test = node if node.op in COMPARISONS else node.args[0] if node.op == "select" else None
        if test is None or not test.symbols <= scalar_names:
            return node
        if (is_true := decide(_is_true, test, parameters, None)) is None:
            return node
        return constant(is_true) if test is node else node.args[1 if is_true else 2]

    return root if root.symbols.isdisjoint(scalar_names) else rewrite(root, resolve)


def _is_true(condition: Expr, values: Mapping[str, Any]) -> bool | None:
    return bool(evaluate(condition, values))


def _find_sign(formula: Expr, values: Mapping[str, Any]) -> SignInfo:
    value = values[formula.name] if formula.name else evaluate(formula, values)
    holds: Callable[[Any], Any] = bool if isinstance(value, float) else np.all
    return SignInfo(1 if holds(value >= 0) else -1 if holds(value <= 0) else 0, bool(holds(value != 0)))
