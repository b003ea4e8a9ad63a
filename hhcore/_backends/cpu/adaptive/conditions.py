"""Locates the conditions of a system in time, so that an adaptive step cannot pass over one.

A condition is a comparison, `floor`, or a kink (`abs`, `min`, `max`) that depends on V or on a state. Each has a
*switching function*, which changes sign where the condition changes. Its values at the two ends of a step give the
time of the next zero by the secant rule.
"""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping

from ....formula.caps import get_uncapped
from ....formula.expression import ZERO, Expr, apply, substitute, symbol, walk
from ....formula.singularities import is_clamped_voltage, is_narrow_guard
from ..program_builder import Code
from ..workspace import Workspace
from .rates import ErrorScale

CROSSED, PREDICTED = "@crossed", "@predicted"  # the rows of the same names in `StagePrograms`

_NOISE_FRACTION = 0.01  # of a state's absolute tolerance; a smaller change does not locate a crossing
_CLOCK_FUNCTIONS = ("exp", "expm1", "tanh", "cosh", "pow")


def build_condition_programs(
    space: Workspace, formulas: Iterable[Expr], scales: Mapping[str, ErrorScale], clocks: Iterable[str], accuracy: float
) -> tuple[Code, Code]:
    """Return the programs for the start and the end of a step. Both are empty if `formulas` have no condition.

    `scales` names every variable that changes. `clocks` are those with a constant derivative: the error estimate
    cannot see a narrow smooth pulse of one, so the arguments of its nonlinear functions are switching functions too.
    """
    starts = {name: symbol(f"{name}@start") for name in scales}
    crossed, predicted, variables = [], [], set[str]()
    for function in dict.fromkeys(_find_switching_functions(formulas, starts, frozenset(clocks))):
        names = sorted(function.symbols & scales.keys())
        variables.update(names)
        change = sum((abs(symbol(name) - starts[name]) / scales[name].floor for name in names), start=ZERO)
        initial = substitute(function, starts)
        fraction = initial / (initial - function)
        has_crossed = apply("less_equal", 0, fraction) * apply("less_equal", fraction, 1)
        # A crossing that cannot be located is assigned to the end of the step, so only the error test rejects it.
        located = apply("select", apply("less", _NOISE_FRACTION * accuracy, change) * initial, fraction, 1)
        crossed.append(apply("select", has_crossed, located, math.inf))
        predicted.append(apply("select", apply("less", 1, located), located, math.inf))
    if not variables:
        return [], []
    minimum = functools.partial(functools.reduce, functools.partial(apply, "min"))
    at_start = space.compile_assignments({starts[name].name: symbol(name) for name in sorted(variables)})
    return at_start, space.compile_assignments({CROSSED: minimum(crossed), PREDICTED: minimum(predicted)})


def _find_switching_functions(
    formulas: Iterable[Expr], starts: Mapping[str, Expr], clocks: frozenset[str]
) -> Iterator[Expr]:
    def is_ignored(node: Expr) -> bool:
        """The guard of a removable singularity and the range of an NMODL TABLE hide no narrow feature."""
        is_guard = is_narrow_guard(node) and node.symbols & starts.keys() == {"v"}
        return node.op == "rarely" or is_guard or is_clamped_voltage(node)

    pending, visited = list(formulas), set[Expr]()
    while pending:
        for node in walk([pending.pop()], lambda node: not (is_ignored(node) or node in visited)):
            if node in visited or node.symbols.isdisjoint(starts):
                continue
            visited.add(node)
            if node.op == "rarely":
                pending.append(node.args[2])
            elif node.op in ("less", "less_equal", "min", "max"):
                if not (is_ignored(node) or get_uncapped(node)):
                    yield node.args[0] - node.args[1]
            elif node.op == "abs" or (node.op in _CLOCK_FUNCTIONS and not clocks.isdisjoint(node.args[0].symbols)):
                yield node.args[0]
            elif node.op == "floor":
                fractional_part = node.args[0] - substitute(node, starts)
                yield from (fractional_part, 1 - fractional_part)
