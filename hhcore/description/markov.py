"""Kinetic schemes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, Self

from ..errors import ModelError, brief, unknown_name
from ..formula.graphs import compute_closure
from .fields import Formula, FormulaLike, formula, named_formulas, numbers_in
from .part import MAX_POWER, Part, chosen, updated
from .values import distinct, identifier, integer, mapping

type Transition = tuple[str, str]

MAX_STATES = 128


class Markov(Part):
    """A kinetic scheme, for use among the `gates` of a `Channel`. It starts at its steady state.

    transitions: a mapping from (a, b) to the rate from state a to state b, or to a tuple (forward, backward). Rates are
        numbers or formulas, in 1/ms.
    open: the conducting state, a list of such states, or a mapping from states to their relative conductances.
    power: the exponent of the total open occupancy in the channel's conductance.
    rate_scale: a factor on every rate.

    In a channel "na", a scheme "s" has states with flat names such as "na.s.o", and rates such as "na.s.c->o".
    """

    transitions: Mapping[Transition, Formula]  # each direction by itself
    open: Mapping[str, Formula]
    power: int
    rate_scale: Formula
    parameters: Mapping[str, Formula]
    states: tuple[str, ...]

    def __init__(
        self,
        name: str,
        transitions: Mapping[Any, FormulaLike | tuple[FormulaLike, FormulaLike]],
        open: str | Iterable[str] | Mapping[str, FormulaLike],
        *,
        power: int = 1,
        rate_scale: FormulaLike = 1.0,
        parameters: Mapping[str, FormulaLike] | None = None,
    ) -> None:
        name = identifier("a scheme's name", name)
        owner = f"scheme {name}"
        rates = _one_way_rates(owner, transitions)
        states = tuple(dict.fromkeys(state for pair in rates for state in pair))
        if not 2 <= len(states) <= MAX_STATES:
            raise ModelError(f"{owner} needs from 2 to {MAX_STATES} states, got {len(states)}")
        distinct(owner, ["rate_scale", *states])
        self._set(
            name=name,
            transitions=MappingProxyType(rates),
            states=states,
            open=MappingProxyType(_weights(owner, open, states)),
            power=integer(f"{owner}: power", power, 1, MAX_POWER),
            rate_scale=formula(f"{owner}: rate_scale", rate_scale, "", "positive"),
            parameters=named_formulas(owner, "parameters", parameters, ["rate_scale", *states]),
        )
        self._check_batch()
        self._check_connected(owner, [pair for pair, rate in rates.items() if not _is_zero(rate)])

    def _own_fields(self) -> Mapping[str, Formula | None]:
        return {
            **{rate_name(pair): rate for pair, rate in self.transitions.items()},
            **{f"open.{state}": weight for state, weight in self.open.items()},
            "rate_scale": self.rate_scale,
            **self.parameters,
        }

    def _replace(self, changes: Mapping[str, object]) -> Self:
        if scheme := self._copy_with_floats(changes, "rate_scale"):
            return scheme
        rates = {pair: changes.get(rate_name(pair), rate) for pair, rate in self.transitions.items()}
        return self._with(
            # A flat name is one direction, so a tuple given for it is a batch and not (forward, backward).
            transitions={pair: _rate(f"scheme {self.name}", pair, rate) for pair, rate in rates.items()},
            open=updated(self.open, changes, "open."),
            parameters=updated(self.parameters, changes),
            **chosen(changes, ["rate_scale"]),
        )

    def _check_connected(self, owner: str, possible: Iterable[Transition]) -> None:
        """There must be one steady state, and the open states must have a share in it."""
        links = {state: [state] for state in self.states}
        for start, end in possible:
            links[start].append(end)
        reach = compute_closure(links)
        closed = (reach[state] for state in self.states if all(state in reach[other] for other in reach[state]))
        classes = list(dict.fromkeys(tuple(state for state in self.states if state in each) for each in closed))
        listed = " and ".join(f"{{{', '.join(states)}}}" for states in classes)
        if len(classes) > 1:
            raise ModelError(f"{owner} has no single steady state: no transition leaves {listed}; connect them")
        if unreachable := [state for state in self.open if state not in classes[0]]:
            raise ModelError(
                f"{owner}: the open state {', '.join(unreachable)} is unreachable from {listed}, where the scheme rests"
            )


def rate_name(pair: Transition) -> str:
    return "->".join(pair)


def _one_way_rates(owner: str, transitions: object) -> dict[Transition, Formula]:
    rates: dict[Transition, Formula] = {}
    for key, given in mapping(f"{owner}: transitions", transitions).items():
        states = tuple(key.split("->")) if isinstance(key, str) else key
        if not isinstance(states, tuple) or len(states) != 2 or states[0] == states[1]:
            raise ModelError(f"{owner}: a transition is a pair of two different states, got {brief(key)}")
        start, end = (identifier(f"{owner}: a state's name", state) for state in states)
        is_pair = isinstance(given, tuple) or (isinstance(given, list) and any(isinstance(x, str) for x in given))
        if is_pair and len(given) != 2:
            raise ModelError(f"{owner}: {start}->{end} takes a rate or (forward, backward), got {brief(given)}")
        for pair, rate in zip([(start, end), (end, start)], given if is_pair else [given], strict=False):
            if pair in rates:
                raise ModelError(f"{owner}: the rate {rate_name(pair)} is given twice")
            rates[pair] = _rate(owner, pair, rate)
    return rates


def _rate(owner: str, pair: Transition, given: object) -> Formula:
    return formula(f"{owner}: {rate_name(pair)}", given, "1/ms", "non-negative")


def _weights(owner: str, given: Any, states: tuple[str, ...]) -> dict[str, Formula]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names:
        raise ModelError(f"{owner} needs an open state")
    for name in names:
        if not isinstance(name, str) or name not in states:
            raise ModelError(f"{owner}: open: {unknown_name('state', name, states)}")
    distinct(f"{owner}: open", names)
    weights = given if isinstance(given, Mapping) else dict.fromkeys(names, 1.0)
    return {name: formula(f"{owner}: open.{name}", weight, "", "non-negative") for name, weight in weights.items()}


def _is_zero(rate: Formula) -> bool:
    numbers = numbers_in(rate)
    return bool(numbers.size and not numbers.any())
