"""Removing the cap from `exp(min(x, 700))`, which is NEURON's exp, where it cannot change the result.

Without the cap, a rate function has its usual form and costs one instruction less.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .assumptions import decide
from .expression import Expr, V, apply, constant, evaluate, replace_nodes, walk

LARGEST_EXPONENT = 700.0

type Interval = tuple[float, float]

_CAP = constant(LARGEST_EXPONENT)
_VOLTAGE_RANGE = (-1000.0, 1000.0)  # mV
_UNBOUNDED = (-math.inf, math.inf)


def get_uncapped(exponent: Expr) -> Expr | None:
    """Return x if `exponent` is min(x, 700)."""
    return exponent.args[0] if exponent.op == "min" and exponent.args[1] is _CAP else None


def remove_inactive_caps(root: Expr, parameters: Mapping[str, Any], pools: Collection[str]) -> Expr:
    """`parameters` are the symbols of known value, and `pools` are those that are never negative."""
    nodes = walk([root])
    caps = {node.args[0]: x for node in nodes if node.op == "exp" and (x := get_uncapped(node.args[0]))}
    if not caps:
        return root
    active = [
        cap for cap, x in caps.items() if not decide(_CapTest(x.symbols.intersection(pools)), x, parameters, False)
    ]
    if len(active) == 1 and _is_only_in_a_denominator(active[0], nodes):
        active.clear()
    replacements: dict[Expr, Expr] = {}
    for cap in (cap for cap in caps if cap not in active):  # inner caps come first
        replacements[cap] = replace_nodes(caps[cap], replacements)
    return replace_nodes(root, replacements)


def _is_only_in_a_denominator(cap: Expr, nodes: list[Expr]) -> bool:
    """Return whether its only use is a / (exp(cap) + b), which is 0 with or without the cap."""
    parents = collections.defaultdict(list)
    for node in nodes:
        for arg in node.args:
            parents[arg].append(node)
    sums = parents[apply("exp", cap)]
    return bool(sums) and all(
        total.op in ("add", "sub")
        and any(term.is_constant for term in total.args)
        and parents[total]
        and all(parent.op == "div" and parent.args[0] is not total for parent in parents[total])
        for total in sums
    )


@dataclasses.dataclass(frozen=True)
class _CapTest:
    """Tests by interval arithmetic that an exponent never exceeds the cap."""

    pools: frozenset[str]

    def __call__(self, exponent: Expr, parameters: Mapping[str, Any]) -> bool:
        intervals: dict[Expr, Interval] = {}
        for node, is_invariant in _list_nodes(exponent, exponent.symbols.intersection(parameters)):
            if is_invariant:
                value = evaluate(node, parameters) if node.args else parameters.get(node.name, node.value)
                low, high = map(float, (value, value) if isinstance(value, float) else (np.min(value), np.max(value)))
            elif node.args:
                low, high = _apply_to_intervals(node, [intervals[arg] for arg in node.args])
            else:
                low, high = _VOLTAGE_RANGE if node is V else (0.0, math.inf) if node.name in self.pools else _UNBOUNDED
            intervals[node] = (low, high) if low <= high else _UNBOUNDED  # NaN
        return intervals[exponent][1] <= LARGEST_EXPONENT


@functools.lru_cache(maxsize=1024)
def _list_nodes(root: Expr, parameter_names: frozenset[str]) -> list[tuple[Expr, bool]]:
    """Return the nodes down to the formulas of `parameter_names`, each with whether it is one of those."""
    nodes = walk([root], lambda node: not node.symbols <= parameter_names)
    return [(node, node.symbols <= parameter_names) for node in nodes]


def _apply_to_intervals(node: Expr, args: list[Interval]) -> Interval:
    (a, b), (c, d) = args[0], args[-1]
    match node.op:
        case "add":
            return a + c, b + d
        case "sub":
            return a - d, b - c
        case "mul" | "div" if node.op == "mul" or c > 0 or d < 0:
            factors = (c, d) if node.op == "mul" else (1 / c, 1 / d)
            products = [x * y if x and y else 0.0 for x in (a, b) for y in factors]
            return min(products), max(products)
        case "min":
            return min(a, c), min(b, d)
        case "max":
            return max(a, c), max(b, d)
        case "select":
            return min(args[1][0], c), max(args[1][1], d)
        case "exp":
            return 0.0, math.exp(b) if b <= LARGEST_EXPONENT else math.inf
        case "abs":
            return 0.0, max(-a, b)
        case "pow" if c == d == 2:
            return 0.0, max(a * a, b * b)
    return _UNBOUNDED
