"""Where the states start, once the potential is known."""

import weakref
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._equations.system import System
from ..description.values import Floats
from ..errors import ModelError
from ..formula.expression import ONE, ZERO, Expr, apply, substitute, symbol
from .dynamics import Dynamics, dynamics_of
from .newton import EMPTY
from .settling import Settling, with_formulas
from .sums import total_of

_SLACK = 1e-6  # by which given occupancies may miss a sum of one
_HUGE = 1e100  # only a state whose rate of relaxation is zero settles beyond this
_TINY = 1e-300  # lets states whose steady occupancies are all zero share equally

_plans: weakref.WeakKeyDictionary[System, dict[frozenset[str], Settling]] = weakref.WeakKeyDictionary()


def starting_values(system: System, values: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Floats]:
    """Every state of `system`, V and followers included, as arrays of at least one axis that broadcast.

    `values` holds its other symbols, and `given` holds "v" and any states; other names there are passed over. A
    state starts as given, or else as a mechanism declares, or else at the ion's concentration, or else steady.
    """
    for names in dynamics_of(system).occupancies:
        if system.form.gates.issuperset(names):
            _check_occupancies(names, given)
    dynamics_of(system).check_schemes(values, {*given, *system.initial, *system.concentrations})
    found = unchecked_start(system, values, given)
    for name, value in found.items():
        if name not in given and not np.all(np.abs(value) < _HUGE):
            where = np.broadcast_arrays(found["v"], ~(np.abs(value) < _HUGE))
            what = "starting value" if name in system.initial else "steady state"
            raise ModelError(f"initial: {name.removeprefix('#')} has no finite {what} at {where[0][where[1]][0]} mV")
    return found


def unchecked_start(system: System, values: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Floats]:
    """The same, with NaN for what has no value."""
    stated = frozenset(given.keys() & system.rates.keys())
    known = settling_from(system, stated).settled({**values, **{name: given[name] for name in ("v", *stated)}})
    known = with_formulas(known, dynamics_of(system).followers)
    return {name: np.atleast_1d(np.asarray(known[name], dtype=float)) for name in system.state_names}


def settling_from(system: System, stated: frozenset[str]) -> Settling:
    """How the other states start."""
    plans = _plans.setdefault(system, {})
    if stated not in plans:
        plans[stated] = _plan(dynamics_of(system), stated)
    return plans[stated]


def _plan(dynamics: Dynamics, given: Collection[str]) -> Settling:
    system = dynamics.system
    starts = {name: start for name, start in system.concentrations.items() if start} | system.initial
    formulas = {name: dynamics.closed(starts[name]) for name in system.rates if name in starts and name not in given}
    formulas |= {name: apply("max", formulas[name], EMPTY) for name in system.concentrations if name in formulas}
    known = {*given, *formulas}
    formulas |= {name: gate.inf for name, gate in dynamics.gates.items() if name not in known}

    rates: dict[str, Expr] = {}
    excesses: dict[str, Expr] = {}
    positive = set(dynamics.positive)
    for names in (names for names in dynamics.occupancies if not known.issuperset(names)):
        steady = dynamics.schemes.get(names)
        if not steady:  # the steady occupancies are sought under names of their own
            sums, drifters = dynamics.structure(names)
            _require_none([*drifters, *list(sums)[1:]])
            steady = {name: symbol(f"#steady {name}") for name in names}
            rates |= {steady[name].name: substitute(dynamics.rates[name], steady) for name in names}
            excesses[steady[next(iter(sums))].name] = sum(steady.values(), start=ZERO) - 1
            positive.update(share.name for share in steady.values())
        formulas |= steady if known.isdisjoint(names) else _shared_out(steady, known)

    sought = [name for name in dynamics.others if name not in known and name not in formulas]
    sums, drifters = dynamics.structure(sought)
    _require_none([*drifters, *(name for name, weights in sums.items() if not _is_a_scheme(weights))])
    rates |= {name: dynamics.rates[name] for name in sought}
    excesses |= {name: total_of(weights) - 1 for name, weights in sums.items()}
    return Settling(formulas, rates, excesses, positive)


def _is_a_scheme(weights: Mapping[str, Expr]) -> bool:
    return len(weights) > 1 and all(weight is ONE for weight in weights.values())


def _shared_out(steady: Mapping[str, Expr], known: Collection[str]) -> dict[str, Expr]:
    """The states of a scheme that are not `known` share what those leave of 1."""
    left = apply("max", 1 - sum((symbol(name) for name in steady if name in known), start=ZERO), 0)
    claims = {name: share + _TINY for name, share in steady.items() if name not in known}
    total = sum(claims.values(), start=ZERO)
    return {name: left * (claim / total) for name, claim in claims.items()}


def _require_none(unsettled: list[str]) -> None:
    if unsettled:
        name = unsettled[0].removeprefix("#")
        raise ModelError(f"{name} has no steady state to start from; give it a value in its mechanism's initial=")


def _check_occupancies(names: tuple[str, ...], given: Mapping[str, Any]) -> None:
    stated = [name for name in names if name in given]
    total, is_complete = np.asarray(sum(given[name] for name in stated)), len(stated) == len(names)
    wrong = (total > 1 + _SLACK) | (is_complete & (total < 1 - _SLACK))
    if wrong.any():
        raise ModelError(
            f"initial: the occupancies {', '.join(stated)} sum to {total[wrong].flat[0]:g}, "
            "and those of a scheme must sum to 1"
        )
