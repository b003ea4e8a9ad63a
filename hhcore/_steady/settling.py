"""Bringing states to their steady values while V is held."""

import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._equations.blocks import match_relaxation
from ..description.values import Floats, Integers
from ..formula.calculus import derivative
from ..formula.expression import Expr, apply, evaluate_all, inlined, replace_all_nodes, substitute, symbol, walk
from ..formula.graphs import find_strong_components
from .newton import EMPTY, continued_root, rising_root

_GUESS = 1e-3  # where the search for a state begins if nothing better is known
_LOG_EMPTY, _LOG_FULL = math.log(EMPTY), math.log(1e9)
_LONGEST_LOG_STEP = 3.0


class Settling:
    """Some states equal `formulas`, and the others are where their `rates` vanish; NaN if that is nowhere.

    A state in `excesses` is instead where that formula vanishes. Those in `positive` stay at or above `EMPTY`.
    """

    def __init__(
        self,
        formulas: Mapping[str, Expr],
        rates: Mapping[str, Expr],
        excesses: Mapping[str, Expr],
        positive: Collection[str],
    ) -> None:
        self.formulas = inlined(formulas)
        residuals = {**rates, **{name: -excess for name, excess in excesses.items()}}
        residuals = {name: substitute(residual, self.formulas) for name, residual in residuals.items()}
        order = find_strong_components({name: residual.symbols for name, residual in residuals.items()})
        self.balances = [{name: residuals[name] for name in names} for names in order]  # solved one after another
        self._stages = [(list(balance), _solver(balance, excesses, positive)) for balance in self.balances]

    def balanced(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """`values`, with the states that have `rates`. Each is sought from its value there, if it has one."""
        known = dict(values)
        for names, solve in self._stages:
            known.update(zip(names, solve(known), strict=True))
        return known

    def settled(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The same, with all states."""
        return with_formulas(self.balanced(values), self.formulas)


def with_formulas(values: Mapping[str, Any], formulas: Mapping[str, Expr]) -> dict[str, Any]:
    return {**values, **dict(zip(formulas, evaluate_all(formulas.values(), values), strict=True))}


def _solver(
    residuals: Mapping[str, Expr], timeless: Collection[str], positive: Collection[str]
) -> Callable[[Mapping[str, Any]], Sequence[Any]]:
    (name, residual), *others = residuals.items()
    if not others and (line := match_relaxation(name, residual, lambda factor: factor)):
        return functools.partial(evaluate_all, [apply("max", line.inf, EMPTY) if name in positive else line.inf])
    balance = _Balance(residuals)
    if not others and name in positive:
        return balance.level
    return functools.partial(balance.root, [n not in timeless for n in residuals], [n in positive for n in residuals])


class _Balance:
    """The residuals of some states as functions of those alone, all else being fixed."""

    def __init__(self, residuals: Mapping[str, Expr]) -> None:
        self._names, names = tuple(residuals), frozenset(residuals)

        def moves(node: Expr) -> bool:
            return not node.symbols.isdisjoint(names)

        fixed = [node for node in walk(residuals.values(), moves) if node.symbols and not moves(node)]
        self._fixed = {f"#{index}": node for index, node in enumerate(fixed)}  # evaluated once for each solve
        placeholders = {node: symbol(key) for key, node in self._fixed.items()}
        reduced = replace_all_nodes(list(residuals.values()), placeholders)
        self._pattern = tuple(
            (row, column)
            for row, residual in enumerate(reduced)
            for column, name in enumerate(self._names)
            if row == column or name in residual.symbols
        )
        self._table = [*reduced, *(derivative(reduced[row], self._names[column]) for row, column in self._pattern)]

    def level(self, values: Mapping[str, Any]) -> list[Floats]:
        """Of one positive state, which a bracket can hold."""
        fixed, (guess,) = self._fixed_and_guesses(values)

        def outflow_and_step(logarithm: Floats) -> tuple[Any, Any]:
            level = np.exp(logarithm)
            inflow, slope = evaluate_all(self._table, fixed | {self._names[0]: level})
            share = inflow / np.abs(slope * level)
            # Newton's step in c going up and in log c going down: neither overshoots a Nernst balance.
            step = np.where(share > 0, np.minimum(np.log1p(share), _LONGEST_LOG_STEP), share)
            return -inflow, np.maximum(step, np.maximum(_LOG_EMPTY - logarithm, -4 * _LONGEST_LOG_STEP))

        start = np.minimum(np.log(np.maximum(guess, EMPTY)), _LOG_FULL)
        found = rising_root(outflow_and_step, _LOG_EMPTY - 1, _LOG_FULL, start)
        return [np.where(found < _LOG_FULL - 1e-6, np.exp(found), np.nan)]

    def root(self, timed: Sequence[bool], positive: Sequence[bool], values: Mapping[str, Any]) -> list[Floats]:
        fixed, guesses = self._fixed_and_guesses(values)
        shape, size = np.broadcast_shapes(*map(np.shape, (*fixed.values(), *guesses))), len(guesses)
        flat = {key: np.broadcast_to(value, shape).ravel() for key, value in fixed.items()}

        def residuals_and_slopes(patches: Integers, x: Floats) -> tuple[Floats, Floats]:
            known = {key: value[patches] for key, value in flat.items()} | dict(zip(self._names, x.T, strict=True))
            table = np.empty((len(self._table), len(x)))
            for row, entry in zip(table, evaluate_all(self._table, known), strict=True):
                row[:] = entry
            return table[:size].T, table[size:].T

        start = np.stack([np.broadcast_to(guess, shape).ravel() for guess in guesses], axis=-1)
        found = continued_root(residuals_and_slopes, self._pattern, start, np.array(timed), np.array(positive))
        return [column.reshape(shape) for column in found.T]

    def _fixed_and_guesses(self, values: Mapping[str, Any]) -> tuple[dict[str, Any], list[Floats]]:
        fixed = dict(zip(self._fixed, evaluate_all(self._fixed.values(), values), strict=True))
        guesses = (values.get(name, _GUESS) for name in self._names)
        return fixed, [np.where(np.isfinite(guess), guess, _GUESS) for guess in guesses]
