"""Recognises the receptors whose response to an event has a closed form."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._core.records import MAX_RESPONSES
from ..._equations.blocks import Block, Group, Relaxation, get_linear_coefficients
from ..._equations.receptors import is_linear
from ..._equations.system import System
from ...description.symbol_table import WEIGHT
from ...description.values import Floats, Integers
from ...formula.calculus import linear_parts
from ...formula.expression import ZERO, Expr, evaluate, substitute


class Cascade(NamedTuple):
    """A state that decays exponentially, or two such states of which the first feeds the second."""

    names: tuple[str, ...]
    kinetics: list[Floats]  # as in `ProjectionLayout.kinetics`; each has the shape of the batch + (1,)


def find_cascades(system: System, values: Mapping[str, Floats], instances: Integers, dt: float) -> list[Cascade]:
    """Return the receptor's kinetics as cascades.

    The list is empty unless all of its states form cascades, with the same constants at all `instances` in all cells.
    """
    if not is_linear(system) or system.pools or len(system.kinetics) > MAX_RESPONSES:
        return []
    cascades = []
    for block in system.kinetics:
        if not (match := _match_cascade(block)):
            return []
        names, rates = match
        jumps = [_find_jump(system, name) for name in names]
        formulas = (*(rate * dt for rate in rates), *jumps, ZERO)[:5]
        kinetics = [_evaluate_if_uniform(formula, values, instances) for formula in formulas]
        if any(value is None for value in kinetics):
            return []
        cascades.append(Cascade(names, [value for value in kinetics if value is not None]))
    return cascades


def _match_cascade(block: Block) -> tuple[tuple[str, ...], tuple[Expr, Expr, Expr]] | None:
    """Return the names of the states, and the upstream decay rate, downstream decay rate and transfer rate."""
    if isinstance(block, Relaxation) and block.inf is ZERO:
        return (block.name,), (block.rate, ZERO, ZERO)
    if isinstance(block, Group) and len(block.names) == 2:
        coefficients = get_linear_coefficients(block.names, block.rates) or {}
        for upstream, downstream in ((0, 1), (1, 0)):
            if coefficients.keys() == {(upstream, upstream), (downstream, upstream), (downstream, downstream)}:
                rates = (
                    -coefficients[upstream, upstream],
                    -coefficients[downstream, downstream],
                    coefficients[downstream, upstream],
                )
                return (block.names[upstream], block.names[downstream]), rates
    return None


def _find_jump(system: System, name: str) -> Expr | None:
    """Return the increment of state `name` for an event of weight 1, or None unless it is proportional to weight."""
    jump = substitute(system.events.get(name, ZERO), dict.fromkeys(system.rates, 0.0))
    parts = linear_parts(jump, [WEIGHT.name])
    return parts[1][0] if parts and parts[0] is ZERO else None


def _evaluate_if_uniform(formula: Expr | None, values: Mapping[str, Floats], instances: Integers) -> Floats | None:
    if formula is None or not formula.symbols <= values.keys():
        return None
    value = np.atleast_2d(evaluate(formula, values))
    value = value[..., instances] if value.shape[-1] > 1 else value
    return value[..., 0, :1] if np.all(value == value[..., :1, :1]) else None
