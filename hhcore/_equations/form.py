"""The common form of the equations of any mechanism, independent of dt and of the method.

Its symbols are `v`, the time, the states, the currents, the parameters by their flat names, and `distance` and
`diameter`. A formula that a user wrote is marked as a "limit", and `System` fills its removable singularities.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..description.fields import Number
from ..description.values import Sign
from ..formula.expression import ONE, Expr, collect_symbols, inlined, substitute

_TABLES = (
    *("rates", "instantaneous", "assigned", "resets", "events", "on_due", "initial", "observables", "slopes"),
    *("diffusion", "cross_sections"),
)


class Current(NamedTuple):
    """Positive outward: µA/cm² through a membrane, and nA through a receptor."""

    name: str  # the symbol by which other formulas read it
    ion: str | None
    value: Expr


class StochasticGate(NamedTuple):
    """A gate, with one state and no `open_weights`, or a scheme, with a weight for each state."""

    states: tuple[str, ...]
    power: int
    open_weights: tuple[Expr, ...] = ()


class StochasticChannel(NamedTuple):
    """A step replaces the equations of its gates and its "open_count", which describe their means, by random draws."""

    seed_key: Expr
    expected_count: Expr  # of channels in a compartment, before rounding
    gates: tuple[StochasticGate, ...]

    def map_formulas(self, function: Callable[[Expr], Expr]) -> "StochasticChannel":
        gates = tuple(gate._replace(open_weights=tuple(map(function, gate.open_weights))) for gate in self.gates)
        return StochasticChannel(function(self.seed_key), function(self.expected_count), gates)


class RandomSource(NamedTuple):
    """The states of a mechanism that the simulation sets, each with one of the RANDOM_ROLES."""

    seed_key: Expr
    roles: tuple[tuple[str, str], ...]

    def get_states(self, role: str) -> list[str]:
        return [name for name, other in self.roles if other == role]


@dataclasses.dataclass
class Form:
    """Each state is in exactly one of `rates`, `instantaneous` and `assigned`."""

    states: tuple[str, ...] = ()  # without V
    cm: Expr = ONE  # µF/cm²
    currents: list[Current] = dataclasses.field(default_factory=list)
    rates: dict[str, Expr] = dataclasses.field(default_factory=dict)  # dy/dt, per ms
    instantaneous: dict[str, Expr] = dataclasses.field(default_factory=dict)  # gates that have no time course
    assigned: dict[str, Expr] = dataclasses.field(default_factory=dict)  # other states that equal a formula
    resets: dict[str, Expr] = dataclasses.field(default_factory=dict)  # y <- this after each step, simultaneously
    events: dict[str, Expr] = dataclasses.field(default_factory=dict)  # y <- this at an event, simultaneously
    due: str | None = None  # the state that holds the time of the next event that a receptor has sent itself
    on_due: dict[str, Expr] = dataclasses.field(default_factory=dict)  # y <- this at that time, simultaneously
    initial: dict[str, Expr] = dataclasses.field(default_factory=dict)  # initial values that a mechanism declares
    concentrations: dict[str, Expr | None] = dataclasses.field(default_factory=dict)  # their default initial values
    gates: set[str] = dataclasses.field(default_factory=set)  # and occupancies: their rates must not be negative
    observables: dict[str, Expr] = dataclasses.field(default_factory=dict)  # besides the states
    slopes: dict[str, Expr] = dataclasses.field(default_factory=dict)  # observables that are d this / dV
    diffusion: dict[str, Expr] = dataclasses.field(default_factory=dict)  # the coefficient of a state, µm²/ms
    cross_sections: dict[str, Expr] = dataclasses.field(default_factory=dict)  # µm², if not that of the cable
    constants: dict[str, tuple[Expr, Sign]] = dataclasses.field(default_factory=dict)  # checked in each compartment
    random_sources: dict[str, RandomSource] = dataclasses.field(default_factory=dict)
    stochastic_channels: dict[str, StochasticChannel] = dataclasses.field(default_factory=dict)
    parameters: Mapping[str, Number] = dataclasses.field(default_factory=dict)

    def collect_symbols(self) -> frozenset[str]:
        tables = [getattr(self, table) for table in _TABLES]
        formulas = [self.cm, *(x.value for x in self.currents), *(formula for formula, _ in self.constants.values())]
        formulas += [formula for table in (*tables, self.concentrations) for formula in table.values() if formula]
        return collect_symbols(formulas)

    def inline_definitions(self, definitions: Mapping[str, Expr]) -> "Form":
        """Return the form with `definitions` substituted throughout, except for the names of currents."""
        currents = {current.name for current in self.currents}
        inlined_definitions = inlined({name: meaning for name, meaning in definitions.items() if name not in currents})

        def inline_table(formulas: Mapping[str, Expr]) -> dict[str, Expr]:
            return {name: substitute(formula, inlined_definitions) for name, formula in formulas.items()}

        return dataclasses.replace(
            self,
            cm=substitute(self.cm, inlined_definitions),
            currents=[c._replace(value=substitute(c.value, inlined_definitions)) for c in self.currents],
            concentrations={name: x and substitute(x, inlined_definitions) for name, x in self.concentrations.items()},
            constants={name: (substitute(x, inlined_definitions), sign) for name, (x, sign) in self.constants.items()},
            stochastic_channels={
                name: channel.map_formulas(lambda formula: substitute(formula, inlined_definitions))
                for name, channel in self.stochastic_channels.items()
            },
            **{table: inline_table(getattr(self, table)) for table in _TABLES},  # type: ignore[arg-type]
        )
