"""The arguments at which formulas jump or have a kink, where a narrow feature could escape the checks of a table."""

import bisect
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...formula.expression import Expr, Interpolation, apply, rewrite_all, walk
from ...formula.interpolation import make_alternating_sign
from ...formula.singularities import is_narrow_guard

_PIECEWISE = ("less", "less_equal", "equal", "min", "max", "abs", "floor")
_MARGIN = 1e-9  # mV, or that fraction of a concentration


class Breakpoint(NamedTuple):
    """The two adjacent arguments between which a formula changes branch, and a margin on each side."""

    before: float
    low: float
    high: float
    after: float


def build_switching_functions(functions: Sequence[Expr]) -> tuple[Expr, ...]:
    """Return formulas that change sign at each breakpoint of `functions`.

    A narrow guard, abs(x) < 1e-6, is located by the zero of x alone.
    """
    usual_branches = rewrite_all(functions, lambda node: node.args[2] if node.op == "rarely" else node)
    nodes = (node for node in walk(usual_branches) if node.op in _PIECEWISE or isinstance(node.op, Interpolation))
    formulas = (_build_switching_function(node) for node in nodes if not is_narrow_guard(node))
    return tuple(dict.fromkeys(formula for formula in formulas if "v" in formula.symbols))


def add_margins(low: float, high: float, is_logarithmic: bool) -> Breakpoint:
    margin = _MARGIN * (low if is_logarithmic else 1)
    return Breakpoint(low - margin, low, high, high + margin)


def split_intervals(
    intervals: Iterable[Sequence[float]], breakpoints: Sequence[Breakpoint]
) -> list[tuple[float, float]]:
    """Return the parts of `intervals` that lie between `breakpoints`, outside their margins."""
    cuts = sorted({cut for point in breakpoints for cut in (point.before, point.after)})
    jumps = sorted(jump for point in breakpoints for jump in (point.low, point.high))
    return [
        (low, high)
        for start, stop in intervals
        for low, high in itertools.pairwise(
            [start, *cuts[bisect.bisect(cuts, start) : bisect.bisect_left(cuts, stop)], stop]
        )
        if bisect.bisect_left(jumps, low) == bisect.bisect(jumps, high)
    ]


def _build_switching_function(node: Expr) -> Expr:
    if isinstance(node.op, Interpolation):
        return make_alternating_sign(node.op, node.args[0])
    if node.op == "floor":
        return apply("sin", np.pi * node.args[0])
    return node.args[0] if node.op == "abs" else node.args[0] - node.args[1]
