"""Advancing one block of states, with all else held."""

import math

import numpy as np

from ..description.values import Floats
from .equations import Block, split
from .formulas import Variables, divide, expm1
from .patch import Patch

POOL_FLOOR = 1e-30  # mM, added at each step so that a drained pool cannot underflow

_SHORTEST_SHARE = 1 / 1024  # of a step, that is tried


def advanced(patch: Patch, block: Block, start: Variables, at: Variables, h: float, is_euler: bool) -> Variables:
    """The block's states `h` ms after they were as in `start`. What else they read is as in `at`."""
    if len(block) > 1:
        return _in_parts(patch, block, at | {name: start[name] for name in block}, h, is_euler)
    (name,) = block
    drive, tau = split(name, patch.equations.rates[name])
    push, slope = patch.function.dual(drive, name)(at)
    slope = slope if math.isfinite(slope) else 0.0
    lag = patch.function(tau)(at)
    if name in patch.equations.gates and (lag < 0 or slope > 0):
        return {name: math.nan}
    if start[name] != at[name]:
        push += slope * (start[name] - at[name])
    if is_euler:
        change = divide(push, lag / h - slope)
    else:
        change = push * (expm1(slope * divide(h, lag)) / slope if slope else divide(h, lag))
    if name in patch.equations.concentrations:
        return {name: _kept_positive(start[name], change)}
    return {name: start[name] + change}


def _kept_positive(concentration: float, change: float) -> float:
    u = divide(change, concentration + POOL_FLOOR)
    return (concentration / (1 - u + u * u) if change < 0 else concentration + change) + POOL_FLOOR


def _in_parts(patch: Patch, block: Block, at: Variables, h: float, is_euler: bool) -> Variables:
    """A part that would make a state negative is retaken at half the length."""
    left = share = 1.0
    while left:
        depleted = {name: POOL_FLOOR for name in block if _is_depleted(patch, name, at, h)}
        active = tuple(name for name in block if name not in depleted)
        changes = _changes(patch, active, at, share * h, is_euler)
        if not any(at[name] >= 0 > at[name] + change for name, change in changes.items()):
            at = at | {name: at[name] + change for name, change in changes.items()} | depleted
            left -= share
            share = min(2 * share, left)
        elif share > _SHORTEST_SHARE:
            share /= 2
        else:
            ends = {name: (at[name], dy) for name, dy in _changes(patch, active, at, left * h, is_euler).items()}
            falls = [name for name in patch.equations.concentrations if name in ends and sum(ends[name]) < 0]
            return depleted | {n: _kept_positive(y, dy) if n in falls else y + dy for n, (y, dy) in ends.items()}
    return {name: at[name] for name in block}


def _is_depleted(patch: Patch, name: str, at: Variables, h: float) -> bool:
    """Return whether a concentration would pass zero within two of the shortest parts, even at its rate at zero."""
    if name not in patch.equations.concentrations:
        return False
    rate = patch.function(patch.equations.rates[name])
    return all(at[name] + rate(x) * 2 * _SHORTEST_SHARE * h < 0 for x in (at, at | {name: POOL_FLOOR}))


def _changes(patch: Patch, block: Block, at: Variables, h: float, is_euler: bool) -> Variables:
    """D k, where (D - h J) k = h f."""
    if not block:
        return {}
    rates = [patch.equations.rates[name] for name in block]
    f, jacobian = np.array([patch.function(rate)(at) for rate in rates]), patch.jacobian(rates, block, at)
    jacobian = np.where(np.isfinite(jacobian), jacobian, 0.0)
    with np.errstate(all="ignore"):
        d = np.ones(len(block)) if is_euler else 1 + np.maximum(0, 1 - (h * jacobian.diagonal() / 5) ** 2) ** 2
        return dict(zip(block, (d * solved(np.diag(d) - h * jacobian, h * f)).tolist(), strict=True))


def solved(matrix: Floats, right: Floats) -> Floats:
    """NaN if there is no single solution."""
    try:
        return np.linalg.solve(matrix, right).astype(float)
    except np.linalg.LinAlgError:
        return np.full_like(right, math.nan)
