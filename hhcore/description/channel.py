"""Channels: gates that open a conductance or a permeability."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from ..errors import ModelError, brief, unknown_name
from ..formula.expression import ONE, Expr, symbol
from .base import call_text, defaults_of
from .constants import DEFAULT_TEMPERATURE
from .fields import Formula, FormulaLike, celsius, formula, named_formulas, numbers_in
from .gate import Gate
from .ion import is_nernst
from .kinetics import GateContext
from .markov import Markov
from .part import Part, chosen, updated
from .seeds import resolve_seed
from .symbol_table import SymbolTable
from .values import Sign, all_of, distinct, identifier, scoped

_QUANTITIES = ("conductance", "current_density", "current")  # in recordings, these are not gates
_MAX_STOCHASTIC_STATES, _MAX_STOCHASTIC_SCHEME_STATES = 256, 24  # the cost of a step is cubic in the second
_OHMIC_FIELDS: dict[str, tuple[str, Sign]] = {"gbar": ("mS/cm²", "non-negative"), "reversal": ("mV", "any")}


def _check_ohmic_fields(channel_name: str, fields: Mapping[str, object]) -> dict[str, Formula]:
    return {name: formula(f"{channel_name}.{name}", value, *_OHMIC_FIELDS[name]) for name, value in fields.items()}


class Channel(Part):
    """An ion channel with the current density gbar * product(gate ** power) * (v - reversal), positive outward.

    gbar: the maximal conductance in mS/cm².
    reversal: the reversal potential in mV, or "nernst" for that of `ion`.
    gates: `Gate`s and `Markov` schemes. `channel["m"]` returns the one named "m".
    parameters, define: named constants and named formulas, which the formulas of the gates can read.
    ion: the name of the ion that carries the current. The current enters the `Pool` of that name, if there is one.
    q10: the factor by which the gates' rates increase for each 10 °C above `reference_temperature`.
    unitary_conductance: the conductance of one open channel in µS. If it is given, each compartment has gbar * area /
        unitary_conductance channels that open and close at random, and "name.open_count" can be recorded.
    seed: the random seed of those channels. By default one is generated and stored.

    In a `Cell`, any parameter can be a formula of `distance` and `diameter` (µm).
    """

    gbar: Formula
    reversal: Formula
    gates: tuple[Gate | Markov, ...]
    parameters: Mapping[str, Formula]
    ion: str | None
    q10: Formula
    reference_temperature: Formula | None
    define: Mapping[str, Formula]
    unitary_conductance: Formula | None = None
    seed: int | None = None
    _symbol_table: SymbolTable | None = None  # of the membrane that the channel was reached through
    _FIELDS: ClassVar[tuple[str, ...]] = ("gbar", "reversal", "q10", "reference_temperature")
    _VALUE_CACHES = (*Part._VALUE_CACHES, "_symbol_table")

    def __init__(
        self,
        name: str,
        gbar: FormulaLike,
        reversal: FormulaLike,
        gates: Gate | Markov | Iterable[Gate | Markov] = (),
        parameters: Mapping[str, FormulaLike] | None = None,
        ion: str | None = None,
        q10: FormulaLike = 1.0,
        reference_temperature: FormulaLike | None = None,
        *,
        define: Mapping[str, FormulaLike] | None = None,
        unitary_conductance: FormulaLike | None = None,
        seed: int | None = None,
    ) -> None:
        name = identifier("a channel's name", name)
        if is_nernst(reversal) and ion is None:
            raise ModelError(f"{name}: reversal='nernst' needs ion=, the name of the ion or pool to follow")
        if isinstance(reversal, str) and reversal.strip().lower() == "nernst" and not is_nernst(reversal):
            raise ModelError(f"{name}.reversal must be a number in mV or 'nernst', got {brief(reversal)}")
        self._set(**_check_ohmic_fields(name, {"gbar": gbar, "reversal": reversal}))
        if unitary_conductance is not None:
            self._set(
                unitary_conductance=formula(f"{name}.unitary_conductance", unitary_conductance, "µS", "positive"),
                seed=resolve_seed(f"{name}.seed", seed),
                _FIELDS=(*self._FIELDS, "unitary_conductance"),
            )
        elif seed is not None:
            raise ModelError(f"{name}: seed= needs unitary_conductance=, which makes the channel stochastic")
        self._init(name, gates, parameters, ion, q10, reference_temperature, define)
        if unitary_conductance is not None:
            self._check_stochastic_gates()

    @staticmethod
    def ghk(
        name: str,
        permeability: FormulaLike,
        ion: str,
        gates: Gate | Markov | Iterable[Gate | Markov] = (),
        parameters: Mapping[str, FormulaLike] | None = None,
        q10: FormulaLike = 1.0,
        reference_temperature: FormulaLike | None = None,
        *,
        define: Mapping[str, FormulaLike] | None = None,
    ) -> Channel:
        """Return a channel that passes the Goldman-Hodgkin-Katz current of `ion`. `permeability` is in cm/s."""
        return GhkChannel(name, permeability, ion, gates, parameters, q10, reference_temperature, define=define)

    def __getitem__(self, name: str) -> Any:
        for gate in self.gates:
            if isinstance(name, str) and gate.name == name:
                return gate._annotated(_setting=GateContext(self._surroundings, f"{self.name}.", self._speed))
        raise unknown_name(f"gate of {self.name}", name, (gate.name for gate in self.gates))

    def _flat(self, quantity: str) -> str:
        """The symbol of its "conductance" or "current_density". A parameter of that name hides it from formulas."""
        return f"{self.name}.#{quantity}" if quantity in self.parameters else f"{self.name}.{quantity}"

    @property
    def _surroundings(self) -> SymbolTable:
        """Of the membrane that it was taken from, or else its own."""
        own = DEFAULT_TEMPERATURE if self.reference_temperature is None else self.reference_temperature
        return self._symbol_table or SymbolTable.from_part(self, temperature=own)

    def _init(
        self, name: str, gates: object, parameters: object, ion: object, q10: object, reference: object, define: object
    ) -> None:
        self._set(name=name, gates=all_of(f"{name}: gates", gates, Gate, Markov))
        taken = [*self._FIELDS, *(gate.name for gate in self.gates)]
        distinct(f"channel {name}", [*_QUANTITIES, *taken])
        self._set(
            parameters=named_formulas(name, "parameters", parameters, taken),
            ion=None if ion is None else identifier(f"{name}: ion", ion),
            q10=formula(f"{name}.q10", q10, "", "positive"),
            reference_temperature=None if reference is None else celsius(f"{name}.reference_temperature", reference),
        )
        self._set(define=named_formulas(name, "define", define, [*_QUANTITIES, *taken, *self.parameters]))
        if reference is None and (isinstance(q10, str) or np.any(numbers_in(self.q10) != 1)):
            raise ModelError(f"{name}.q10 is {brief(self.q10)}, which needs a reference_temperature")
        self._check_batch()

    def _check_stochastic_gates(self) -> None:
        names = (*self.parameters, *self.define, *(gate.name for gate in self.gates))
        distinct(f"channel {self.name}", ["open_count", *dict.fromkeys(names)])
        for gate in self.gates:
            if isinstance(gate, Gate) and gate.instantaneous:
                raise ModelError(f"{self.name}.{gate.name} is instantaneous, so it cannot be stochastic")
            if isinstance(gate, Markov) and len(gate.states) > _MAX_STOCHASTIC_SCHEME_STATES:
                raise ModelError(
                    f"{self.name}.{gate.name} has {len(gate.states)} states; "
                    f"with a unitary_conductance the limit is {_MAX_STOCHASTIC_SCHEME_STATES}"
                )
        state_count = math.prod(x.power + 1 if isinstance(x, Gate) else len(x.states) ** x.power for x in self.gates)
        if state_count > _MAX_STOCHASTIC_STATES:
            raise ModelError(
                f"the gates of {self.name} have {state_count} joint states; "
                f"with a unitary_conductance the limit is {_MAX_STOCHASTIC_STATES}"
            )

    @property
    def _speed(self) -> Expr:
        """Of its gates, due to temperature."""
        if self.reference_temperature is None:
            return ONE
        warming = symbol("temperature") - symbol(f"{self.name}.reference_temperature")
        return symbol(f"{self.name}.q10") ** (warming / 10)

    @property
    def _inner(self) -> tuple[Part, ...]:
        return self.gates

    @property
    def _constants(self) -> Mapping[str, Sign]:
        signs: dict[str, Sign] = {self._FIELDS[0]: "non-negative", "q10": "positive", "reference_temperature": "any"}
        if self.unitary_conductance is not None:
            signs["unitary_conductance"] = "positive"
        return signs | dict(super()._constants)

    def _own_fields(self) -> Mapping[str, Formula | None]:
        return {**{field: getattr(self, field) for field in self._FIELDS}, **self.parameters, **self.define}

    def _replace(self, changes: Mapping[str, object]) -> Self:
        has_only_floats = all(type(value) is float for value in changes.values())
        if has_only_floats and all(name in _OHMIC_FIELDS and name in self._FIELDS for name in changes):
            return self._copy_with(**_check_ohmic_fields(self.name, changes))
        gates = tuple([gate._replace(own) if (own := scoped(changes, gate.name)) else gate for gate in self.gates])
        own_changes = {name: value for name, value in changes.items() if "." not in name}
        scale_field = "" if self.reference_temperature is None else "q10"
        if has_only_floats and (channel := self._copy_with_floats(own_changes, scale_field)):
            return channel._copy_with(gates=gates)
        return self._with(
            gates=gates,
            parameters=updated(self.parameters, changes),
            define=updated(self.define, changes),
            **chosen(changes, self._FIELDS),
        )


class GhkChannel(Channel):
    """The result of `Channel.ghk`. It has a `permeability` (cm/s) in place of `gbar` and `reversal`."""

    permeability: Formula
    ion: str
    _FIELDS = ("permeability", "q10", "reference_temperature")

    def __init__(
        self,
        name: str,
        permeability: FormulaLike,
        ion: str,
        gates: Gate | Markov | Iterable[Gate | Markov] = (),
        parameters: Mapping[str, FormulaLike] | None = None,
        q10: FormulaLike = 1.0,
        reference_temperature: FormulaLike | None = None,
        *,
        define: Mapping[str, FormulaLike] | None = None,
    ) -> None:
        name = identifier("a channel's name", name)
        self._set(permeability=formula(f"{name}.permeability", permeability, "cm/s", "non-negative"))
        self._init(name, gates, parameters, identifier(f"{name}: ion", ion), q10, reference_temperature, define)

    def __repr__(self) -> str:
        return call_text("Channel.ghk", self._arguments(), defaults_of(GhkChannel))
