"""The steady state of a kinetic scheme, as formulas."""

import itertools
import math
import operator
from collections.abc import Mapping
from typing import Any

from .._equations.blocks import Scheme
from ..description.kinetics import NEVER_ZERO, find_zero_patterns
from ..errors import ModelError
from ..formula.expression import ONE, ZERO, Expr, substitute_all
from ..formula.graphs import compute_closure


def has_one_steady_state(scheme: Scheme) -> bool:
    """Whether some state can be reached from all others."""
    links: dict[int, list[int]] = {state: [] for state in range(len(scheme.names))}
    for start, end in scheme.transitions:
        links[start].append(end)
    return bool(set.intersection(*(others | {state} for state, others in compute_closure(links).items())))


def check_connected(scheme: Scheme, values: Mapping[str, Any]) -> None:
    """Refuse parameter `values` whose zeros disconnect `scheme` in some member or compartment."""
    rates = scheme.transitions.values()
    arrays = {name: values[name] for name in sorted({name for rate in rates for name in rate.symbols} & values.keys())}
    for member in find_zero_patterns(rates, arrays) if arrays else ():
        transitions = zip(scheme.transitions, substitute_all(rates, member), strict=True)
        if not has_one_steady_state(scheme._replace(transitions={pair: x for pair, x in transitions if x is not ZERO})):
            where = " and ".join(f"{name} is {value:g}" for name, value in member.items())
            raise ModelError(
                f"{', '.join(scheme.names)} have no single steady state where {where}; connect them, or give them "
                "starting values and run from a potential with initial="
            )


def steady_shares(scheme: Scheme) -> dict[str, Expr]:
    """The occupancies that sum to one, by the state reduction of Grassmann, Taksar and Heyman.

    Nothing is subtracted, so each is right to rounding however small it is and however far apart the rates are.
    """
    exits: dict[int, dict[int, Expr]] = {state: {} for state in range(len(scheme.names))}
    for (start, end), rate in scheme.transitions.items():
        exits[start][end] = rate

    removed = []
    while len(exits) > 1:
        state = min(exits, key=lambda state: len(exits[state]))  # which adds the fewest transitions
        onward = exits.pop(state)
        leaving = sum(onward.values(), start=ZERO) + NEVER_ZERO
        entries = {start: own.pop(state) for start, own in exits.items() if state in own}
        for start, entry in entries.items():
            for end, rate in onward.items():
                if end != start:
                    exits[start][end] = exits[start].get(end, ZERO) + entry * (rate / leaving)
        removed.append((state, entries, leaving))

    # Each state that returns scales all earlier occupancies, so that they sum to one and none overflows.
    scales: list[Expr] = []
    occupancies = dict.fromkeys(exits, (ONE, 0))  # each with the number of `scales` that it includes
    for state, entries, leaving in reversed(removed):
        for start in entries:
            occupancy, scale_count = occupancies[start]
            occupancies[start] = math.prod(scales[scale_count:], start=occupancy), len(scales)
        inflow = sum((occupancies[start][0] * entry for start, entry in entries.items()), start=ZERO)
        scales.append(leaving / (inflow + leaving))
        occupancies[state] = inflow / (inflow + leaving), len(scales)
    remaining_scales = list(itertools.accumulate(reversed(scales), operator.mul, initial=ONE))[::-1]
    return {name: occupancies[x][0] * remaining_scales[occupancies[x][1]] for x, name in enumerate(scheme.names)}
