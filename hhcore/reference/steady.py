"""The states of one patch at a held potential: as they start, and as they end up. What has no such value is NaN."""

import functools
import math
import random
from collections.abc import Collection

import numpy as np

from ..description.values import Floats
from ..errors import ModelError
from ..formula.expression import Expr, dependency_order, symbol
from .blocks import solved
from .equations import Block, Equations, reached, split
from .formulas import Variables, is_linear
from .names import TIME, received
from .patch import Patch

_ITERATIONS = 200
_FIRST_SPAN, _ENDLESS_SPAN = 1e-3, 1e15  # ms
_SETTLED = 1e-10  # of a state; the error left after such a step is far smaller
_ROUNDING = 1e-13


def started(patch: Patch, given: Variables) -> Variables:
    """Every variable, from V and any others. A state that has no starting value of its own is at its steady state."""
    equations = patch.equations
    schemes = schemes_of(patch)
    at = {TIME: 0.0, **dict.fromkeys(map(received, equations.fed), 0.0), **given}
    fixed = _starting_values(equations) | {name: symbol(name) for name in given}
    for group in _groups(equations, tuple(fixed.items()), schemes):
        own = [scheme for scheme in schemes if scheme[0] in group and not fixed.keys() >= set(scheme)]
        shared = {name: 1 / len(scheme) for scheme in own for name in scheme}
        free = tuple(name for name in group if name in shared or name not in fixed)
        if free and len(free) < len(group):
            raise ModelError(f"the starting values of {', '.join(group)} depend on one another")
        if free:
            at |= _steady(patch, free, at | dict.fromkeys(free, 0.0) | shared, len(own))
        for name in dependency_order(
            {name: fixed[name].symbols for name in group if name in fixed and name not in given}
        ):
            at[name] = patch.function(fixed[name])(at)
        at = overridden(at, {name: given.get(name, at[name]) for name in group if name in fixed}, own)
    return patch.with_followers(at)


def settled(patch: Patch, start: Variables, v: float) -> Variables:
    """Where everything ends up from `start` if V is held. Conserved sums stay, as do states that only drift."""
    at, staying = start | {"v": v}, drifting(patch.equations)
    resets = patch.equations.pool_resets | patch.equations.last_resets
    for group in _groups(patch.equations, tuple((name, symbol(name)) for name in staying), schemes_of(patch)):
        if len(group) > 1 or group[0] not in staying:
            at |= _steady(patch, group, at, len(group))
        at |= patch.values({name: resets[name] for name in group if name in resets}, at)  # such as a floor
    return patch.with_followers(at)


@functools.lru_cache(maxsize=64)
def drifting(equations: Equations) -> list[str]:
    """The states that have no steady state, because nothing leads from them back to their rates."""
    leads = reached({name: rate.symbols for name, rate in equations.closed_rates.items()})
    return [
        name for name in leads if name not in leads[name] and not any(name in scheme for scheme in equations.schemes)
    ]


def overridden(state: Variables, given: Variables, schemes: Collection[Block]) -> Variables:
    """`given` laid over `state`. A scheme's other states share what the given ones leave, in their proportions."""
    state = state | given
    for scheme in schemes:
        others = [name for name in scheme if name not in given]
        if 0 < len(others) < len(scheme):
            left, total = 1 - sum(given.get(name, 0.0) for name in scheme), sum(state[name] for name in others)
            state |= {name: max(left, 0.0) * (state[name] / total if total else 1 / len(others)) for name in others}
    return state


@functools.lru_cache(maxsize=64)
def schemes_of(patch: Patch) -> tuple[Block, ...]:
    """Each `Markov`, and the other kinetics that are linear and keep their plain sum."""
    equations = patch.equations
    found = list(equations.schemes)
    for block in equations.kinetics:
        if len(block) > 1 and block not in found and all(is_linear(equations.rates[name], block) for name in block):
            samples = _sampled_rates(patch, block)
            if np.all(np.abs(samples.sum(axis=1)) <= _ROUNDING * np.abs(samples).sum(axis=1)):
                found.append(block)
    return tuple(found)


@functools.lru_cache(maxsize=64)
def conserved_sums(patch: Patch, group: Block) -> Floats:
    """Orthonormal rows of weights, such that the weighted sum of the states never changes."""
    samples = _sampled_rates(patch, group)
    scales = np.abs(samples).max(axis=0, initial=1e-100)
    _, sizes, directions = np.linalg.svd(samples / scales)
    weights = directions[np.count_nonzero(sizes > _ROUNDING * len(samples)) :]
    weights[np.abs(weights) < _SETTLED] = 0.0
    return np.linalg.qr((weights / scales).T)[0].T.astype(float)


def _sampled_rates(patch: Patch, group: Block) -> Floats:
    """A row for each of some arbitrary values of the variables."""
    rates, rng = [patch.equations.closed_rates[name] for name in group], random.Random(0)
    names = sorted(frozenset().union(*(rate.symbols for rate in rates)))
    points = [{name: rng.random() for name in names} | {"v": rng.uniform(-80, 20)} for _ in range(2 * len(group) + 8)]
    samples = np.array([[patch.function(rate)(at) for rate in rates] for at in points])
    return np.compress(np.isfinite(samples).all(axis=1), samples, axis=0)


@functools.lru_cache(maxsize=64)
def _starting_values(equations: Equations) -> dict[str, Expr]:
    starts = {
        name: equations.names[f"initial {name}"] for name in equations.rates if f"initial {name}" in equations.names
    }
    return starts | {name: value for name, value in equations.initial.items() if name in equations.rates}


@functools.lru_cache(maxsize=64)
def _groups(equations: Equations, fixed: tuple[tuple[str, Expr], ...], schemes: tuple[Block, ...]) -> list[Block]:
    """The states that must be found together, each group after those that it reads. `fixed` replaces rates."""
    formulas = equations.closed_rates | dict(fixed)
    reads = {name: {name, *formulas[name].symbols} for name in equations.rates}
    for scheme in schemes:
        if not dict(fixed).keys() >= set(scheme):
            for name in scheme:
                reads[name] |= {*scheme, *equations.closed_rates[name].symbols}
    reach = reached(reads)
    groups = (tuple(other for other in reads if reach[other] == reach[name]) for name in reads)
    return sorted(dict.fromkeys(groups), key=lambda group: len(reach[group[0]]))


def _steady(patch: Patch, group: Block, at: Variables, known_sums: int) -> Variables:
    """From the values in `at`, which may decide no more than `known_sums` conserved sums."""
    equations, name = patch.equations, group[0]
    drive, _ = split(name, equations.closed_rates[name])
    if len(group) == 1 and _is_line(drive, name):
        push, slope = patch.function.dual(drive, name)(at)
        if push == slope == 0 and (known_sums or name in equations.gates):
            return {name: at[name]}
        return {name: at[name] - push / slope if slope else math.nan}
    if len(conserved_sums(patch, group)) > known_sums:
        return dict.fromkeys(group, math.nan)
    with np.errstate(all="ignore"):
        return dict(zip(group, _relaxed(patch, group, at).tolist(), strict=True))


@functools.lru_cache(maxsize=1024)
def _is_line(drive: Expr, name: str) -> bool:
    return is_linear(drive, [name])


def _relaxed(patch: Patch, group: Block, at: Variables) -> Floats:
    """Implicit steps of growing length, which follow the states at first and end as Newton's method."""
    rates, sums = [patch.equations.closed_rates[name] for name in group], conserved_sums(patch, group)
    is_concentration = np.isin(group, patch.equations.concentrations)
    first: Floats = np.array([at[name] for name in group])
    y = first
    span = _ENDLESS_SPAN if all(is_linear(rate, group) for rate in rates) else _FIRST_SPAN
    for _ in range(_ITERATIONS):
        at = at | dict(zip(group, y.tolist(), strict=True))
        f = np.array([patch.function(rate)(at) for rate in rates]) + sums.T @ sums @ (first - y)
        change = solved(np.eye(len(y)) / span + sums.T @ sums - patch.jacobian(rates, group, at), f)
        y = np.where(is_concentration & (y + change < 0), y / 10, y + change)
        if span >= _ENDLESS_SPAN and np.all(
            np.abs(change) <= _SETTLED * (np.abs(y) + np.where(is_concentration, 1e-15, 1e-4))
        ):
            return y
        span = min(span * 10, _ENDLESS_SPAN)
    return np.full(len(y), math.nan)
