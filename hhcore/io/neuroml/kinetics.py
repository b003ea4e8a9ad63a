"""An ion channel's open fraction as products of gates and kinetic schemes.

A channel of hhcore is one product. The sum in a fractional gate is multiplied out into several.
"""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...description.fields import RESERVED
from ...description.gate import Gate
from ...description.markov import Markov
from ...description.part import MAX_POWER
from ...formula.calculus import linear_parts
from ...formula.expression import ONE, ZERO, Expr, collect_symbols, evaluate, substitute, symbol
from ...formula.printer import format_formula, make_unique_name
from .components import MILLI, PER_MILLI, Component, Setting
from .document import Document
from .elements import Element
from .surroundings import PROVIDED
from .units import GATE_DECADES

_CHANNEL_NAMES = (
    *("gbar", "reversal", "q10", "reference_temperature", "conductance", "current_density", "current"),
    *("density", "density_scale", "vShift", "ca_outside", "ca2_outside"),
)
_READABLE = frozenset(("v", "t", "temperature", "vShift", "ca", "ca2", "ca_outside", "ca2_outside"))  # by a gate
_FIELD_DECADES = {"alpha": PER_MILLI, "beta": PER_MILLI, "tau": MILLI, "inf": 0, "rate_scale": 0}
_MAX_TERMS = 32

type Polynomial = dict[tuple[str, ...], Expr]  # the coefficient of each sorted product of states


class _MisfitError(Exception):
    """The channel is no sum of a few products of first-order gates."""


@dataclasses.dataclass(frozen=True)
class Term:
    """`factor` times the product of `gates`."""

    factor: Expr = ONE  # a constant, or a function of temperature
    gates: tuple[Gate | Markov, ...] = ()
    symbols: frozenset[str] = frozenset()  # what the gates need of their channel and membrane
    starts: Mapping[str, float] = dataclasses.field(default_factory=dict)  # where not the steady state
    names: Mapping[str, str] = dataclasses.field(default_factory=dict)  # of states and parameters, within a channel

    def __mul__(self, other: "Term") -> "Term":
        return Term(
            self.factor * other.factor,
            self.gates + other.gates,
            self.symbols | other.symbols,
            {**self.starts, **other.starts},
            {**self.names, **other.names},
        )


class Kinetics:
    """An ion channel. The sum of `terms` is its open fraction; they are None if it has no such form."""

    def __init__(self, element: Element, document: Document) -> None:
        if element.kind == "ionChannelPassive" and element.parts:
            raise element.parts[0].error("a passive channel has no gates and no scaling")
        setting = Setting(document, PROVIDED, GATE_DECADES)
        self.channel = Component(element, setting, given={"vShift": PROVIDED["vShift"]})
        if "baseIonChannel" not in self.channel.type.lineage:
            raise element.unsupported(f"{element.kind} as an ion channel")
        try:
            self.terms: list[Term] | None = self._open_fraction()
        except _MisfitError:
            self.terms = None

    def _open_fraction(self) -> list[Term]:
        channel = self.channel
        if channel.dynamics.is_custom or not channel.type.dynamics:
            raise _MisfitError
        terms, taken = [Term()], set(_CHANNEL_NAMES)
        for part in channel.children:
            if "baseGate" in part.type.lineage or "ionChannelKS" not in channel.type.lineage:
                with part.element.blamed():
                    factors = _Factor(part, taken).terms()
                terms = [term * factor for term in terms for factor in factors]
                _check_size(len(terms))
        return terms


class _Factor:
    """One gate or conductance scaling."""

    def __init__(self, component: Component, taken: set[str]) -> None:
        self._component, self._setting, self._taken = component, component.setting, taken
        self._names: dict[object, str] = {}

    def terms(self) -> list[Term]:
        component = self._component
        if "baseConductanceScaling" in component.type.lineage:
            return [self._instantaneous(self._setting.as_given(component.exposed("factor").at(0)), "scaling")]
        if "baseGate" not in component.type.lineage:
            raise _MisfitError
        name = component.element.get("id", "gate")
        if component.dynamics.scheme:
            return [self._scheme(name)]
        fraction = component.exposed("fcond").at(0)
        terms = []
        for states, coefficient in _expand(fraction, frozenset(self._setting.states)).items():
            term = self._instantaneous(coefficient, f"{name}_factor" if states else name)
            for state, power in Counter(states).items():
                term *= self._relaxing(state, power)
            terms.append(term)
        return terms

    def _instantaneous(self, value: Expr, name: str) -> Term:
        if value.symbols <= {"temperature"}:
            return Term(value)
        power = _whole_power(value)
        return self._gate(value, name, power or 1, {"inf": value.args[0] if power else value})

    def _relaxing(self, state: str, power: int) -> Term:
        owner, variable = self._setting.states[state]
        dynamics = owner.dynamics
        name = owner.element.get("id", "gate")
        if dynamics.gate_fields:
            fields = {f: owner.evaluate(text).at(_FIELD_DECADES[f]) for f, text in dynamics.gate_fields.items()}
            return self._gate(state, name, power, fields)
        if dynamics.conditions or owner.evaluate(variable).decade:
            raise _MisfitError
        inf, tau = _relaxation(owner.evaluate(dynamics.slopes.get(variable, "0")).at(PER_MILLI), state)
        name = name if len(dynamics.starts) == 1 else f"{name}_{variable}"
        term = self._gate(state, name, power, {"inf": inf, "tau": tau})
        start = owner.evaluate(dynamics.starts[variable]).at(0)
        if start.is_constant:
            return dataclasses.replace(term, starts={term.gates[0].name: start.value})
        if not self._agree(start, inf):
            raise _MisfitError
        return term

    def _gate(self, identity: object, name: str, power: int, fields: Mapping[str, Expr]) -> Term:
        name = self._name(identity, name)
        local, needed = self._parameters(fields.values(), _FIELD_DECADES, by_owner=False)
        formulas: dict[str, Any] = {field: self._spelt(formula, local) for field, formula in fields.items()}
        gate = Gate(name, power, **formulas, instantaneous=len(fields) == 1, parameters=self._values(local))
        names = {own: f"{name}.{parameter}" for own, parameter in local.items()}
        return Term(ONE, (gate,), needed, names=names | ({identity: name} if isinstance(identity, str) else {}))

    def _scheme(self, name: str) -> Term:
        gate, states = self._component, self._setting.states
        rates = gate.transitions()
        if any(part.dynamics.is_custom for part in (gate, *gate.at(["states[*]"]))):
            raise _MisfitError
        labels: dict[str, str] = {}
        for own in (node.exposed("occupancy").expression.name for node in gate.at(["states[*]"])):
            labels[own] = make_unique_name(states[own].owner.element["id"], {"rate_scale", *labels.values()})
        shares = {own: states[own].owner.exposed("relativeConductance").at(0) for own in labels}
        local, needed = self._parameters([*rates.values(), *shares.values()], ["rate_scale", *labels.values()])
        name = self._name(gate, name)
        scheme = Markov(
            name,
            {(labels[start], labels[end]): self._spelt(rate, local) for (start, end), rate in rates.items()},
            {labels[own]: self._spelt(share, local) for own, share in shares.items() if share is not ZERO},
            power=gate.element.whole("instances"),
            parameters=self._values(local),
        )
        connected = {own: label for own, label in labels.items() if label in scheme.states}
        return Term(ONE, (scheme,), needed, names={own: f"{name}.{x}" for own, x in (local | connected).items()})

    def _name(self, identity: object, wanted: str) -> str:
        if identity not in self._names:  # a state has one name in all the terms that hold it
            self._names[identity] = make_unique_name(wanted, self._taken)
            self._taken.add(self._names[identity])
        return self._names[identity]

    def _parameters(
        self, formulas: Iterable[Expr], taken: Iterable[str], by_owner: bool = True
    ) -> tuple[dict[str, str], frozenset[str]]:
        """The name of each parameter that `formulas` read, and what else they read.

        Parameters share a name where they agree on it and on their value. `by_owner` puts an id before each.
        """
        read = collect_symbols(formulas)
        values, family = self._setting.values, {self._component.parent, *self._component.tree()}
        if not read.difference(values) <= _READABLE:
            raise _MisfitError
        reserved = {*RESERVED, *_READABLE, *taken}
        names: dict[str, str] = {}
        for own, (owner, wanted) in self._setting.parameters.items():
            if owner in family:
                others = {name for other, name in names.items() if values[other] != values[own]}
                ids = owner.ids_below(self._component) if by_owner else []
                names[own] = make_unique_name("_".join([*ids, wanted]), reserved | others)
        return {own: name for own, name in names.items() if own in read}, read.difference(values)

    def _values(self, names: Mapping[str, str]) -> dict[str, float]:
        return {name: self._setting.values[own] for own, name in names.items()}

    def _spelt(self, formula: Expr, names: Mapping[str, str]) -> float | str:
        return format_formula(substitute(formula, {own: symbol(name) for own, name in names.items()}))

    def _agree(self, first: Expr, second: Expr) -> bool:
        """Whether two ways of writing a steady state give the same values."""
        values = dict.fromkeys(first.symbols | second.symbols, 1e-3) | self._setting.values
        probes = {**values, "v": np.linspace(-91.3, 38.9, 7), "temperature": 20.0}
        with np.errstate(all="ignore"):
            return bool(np.allclose(evaluate(first, probes), evaluate(second, probes), equal_nan=True))


def _relaxation(slope: Expr, state: str) -> tuple[Expr, Expr]:
    """inf and tau (ms) such that slope = (inf - state) / tau."""
    parts = linear_parts(slope, [state])
    if parts is None or parts[1][0] is ZERO:
        raise _MisfitError
    if slope.op == "div" and slope.args[0].op == "sub":  # as written, which holds where tau is zero too
        (inf, subtracted), tau = slope.args[0].args, slope.args[1]
        if subtracted is symbol(state) and state not in inf.symbols:
            return inf, tau
    at_zero, (gradient,) = parts
    return -at_zero / gradient, -1 / gradient


def _whole_power(node: Expr) -> int:
    """n if `node` is something to a power n that a gate can have, and otherwise 0."""
    if node.op == "pow" and node.args[1].is_constant and node.args[1].value in range(1, MAX_POWER + 1):
        return int(node.args[1].value)
    return 0


def _expand(node: Expr, states: frozenset[str]) -> Polynomial:
    """`node` as a polynomial in `states`."""
    if node.symbols.isdisjoint(states):
        return {(): node}
    if node.name:
        return {(node.name,): ONE}
    first = _expand(node.args[0], states)
    if power := _whole_power(node):
        product = first
        for _ in range(power - 1):
            product = _multiply(product, first)
        return product
    if node.op == "div" and node.args[1].symbols.isdisjoint(states):
        return _multiply(first, {(): 1 / node.args[1]})
    if node.op not in ("add", "mul"):
        raise _MisfitError
    second = _expand(node.args[1], states)
    if node.op == "mul":
        return _multiply(first, second)
    return {key: first.get(key, ZERO) + second.get(key, ZERO) for key in first | second}


def _multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    product: Polynomial = {}
    for these, a in first.items():
        for those, b in second.items():
            key = tuple(sorted(these + those))
            product[key] = product.get(key, ZERO) + a * b
            _check_size(max(len(product), len(key)))
    return product


def _check_size(size: int) -> None:
    if size > _MAX_TERMS:
        raise _MisfitError
