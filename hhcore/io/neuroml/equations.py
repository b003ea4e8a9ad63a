"""The dynamics of a component and its descendants, whatever their form, written as a `Mechanism`."""

import contextlib
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from ...description.fields import RESERVED, Number
from ...description.mechanism import Mechanism
from ...errors import FormatError, ModelError
from ...formula.expression import ZERO, Expr, apply, collect_symbols, inlined, substitute, symbol
from ...formula.printer import format_formulas, make_unique_name
from .component_types import Condition
from .components import PER_MILLI, Component, Variable

_TAKEN = (*RESERVED, "t", "current_density", "current", "conductance", "weight")


class Rule(NamedTuple):
    """An <OnCondition>, in terms of symbols."""

    test: Expr
    assignments: tuple[tuple[str, Expr], ...]
    is_spike: bool


class Written(NamedTuple):
    """A mechanism, and what each symbol of its equations is in a formula outside it."""

    mechanism: Mechanism
    meanings: Mapping[str, Expr]


class Equations:
    """The `slopes` (per ms) and `starts` of the states that change, by their symbols, and the `rules` that set them.

    A state that never changes is put in as the value that it starts from. The states of a kinetic scheme have no
    start, and so begin at their steady state. If the root `hears` events, `events` has what one makes of each state.
    """

    def __init__(self, root: Component, *, hears: bool = False) -> None:
        self.root, self.setting = root, root.setting
        self.slopes: dict[str, Expr] = {}
        self.starts: dict[str, Expr] = {}
        self.rules: list[Rule] = []
        for component in root.tree():
            self._add_states(component)
        for component in root.tree():
            self._add_scheme(component)
            self.rules += [_rule(component, condition) for condition in component.dynamics.conditions]
        events = _after_event(root, {}) if hears else {}
        with root.element.blamed():
            self._first = inlined(self.starts)
        changing = self.assigned | events.keys() | {state for state, slope in self.slopes.items() if slope is not ZERO}
        self._fixed = {
            state: start
            for state, start in self._first.items()
            if state not in changing and start.symbols <= {*self.setting.parameters, "temperature"}
        }
        self.slopes = {state: self.settled(slope) for state, slope in self.slopes.items() if state not in self._fixed}
        self.starts = {state: self.settled(start) for state, start in self.starts.items() if state not in self._fixed}
        self.events = {state: self.settled(value) for state, value in events.items()}
        self.rules = [
            Rule(self.settled(test), tuple((state, self.settled(x)) for state, x in assignments), is_spike)
            for test, assignments, is_spike in self.rules
        ]

    @property
    def assigned(self) -> set[str]:
        """The states that some rule sets."""
        return {state for rule in self.rules for state, _ in rule.assignments}

    @property
    def symbols(self) -> frozenset[str]:
        """Everything that the states read."""
        formulas = (*self.slopes.values(), *self.starts.values(), *self.updates().values())
        return collect_symbols(formulas)

    def settled(self, expression: Expr) -> Expr:
        """With the states that never change put in."""
        return substitute(expression, self._fixed)

    def at_start(self, expression: Expr) -> Expr:
        """Its value at time zero, with the file's parameters."""
        return self.setting.as_given(substitute(expression, self._first))

    def updates(self) -> dict[str, Expr]:
        """What the rules, taken in turn, make of each state that they set."""
        after: dict[str, Expr] = {}
        for rule in self.rules:
            test, inside = substitute(rule.test, after), dict(after)
            for state, value in rule.assignments:
                inside[state] = substitute(value, inside)
            after = {state: apply("select", test, x, after.get(state, symbol(state))) for state, x in inside.items()}
        return after

    def write(
        self,
        name: str,
        outside: Mapping[str, Expr],
        tables: Mapping[str, Mapping[str, Expr]],
        *,
        numbers: Mapping[str, Number] | None = None,
        taken: Collection[str] = (),
        point: bool = False,
    ) -> Written:
        """The mechanism of these equations.

        `outside` gives the meaning of the symbols that are not its own, which may be some of the states. `tables`
        holds its currents, fluxes and further sets. `numbers` are more parameters, and `taken` names to avoid.
        """
        updates = self.updates()
        prompt = {state: x for state, x in self._without_lag(updates).items() if state not in outside} | self._fixed
        states = [state for state in self.slopes if state not in outside]
        used = {*_TAKEN, *taken, *(numbers or ())}

        def claim(wanted: str) -> str:
            used.add(local := make_unique_name(wanted, used))
            return local

        def local_name(variable: Variable) -> str:
            return claim("_".join([*variable.owner.ids_below(self.root), variable.name]))

        names = {state: local_name(self.setting.states[state]) for state in states}
        known = {*self.setting.states, *outside, *self.symbols, *(numbers or ()), "v", "t", "temperature"}
        shown = {variable: x for variable, x in self._derived().items() if x.symbols <= {*known, *self.setting.values}}
        read = {
            **{table: dict(formulas) for table, formulas in tables.items()},
            "states": {names[state]: self.slopes[state] for state in states},
            "define": shown,
            "on_event": {names[state]: value for state, value in self.events.items()},
        }
        whole = {table: {key: substitute(x, prompt) for key, x in each.items()} for table, each in read.items()}
        whole["initial"] = {names[state]: self.starts[state] for state in states if state in self.starts}
        whole["sets"] = whole.get("sets", {}) | {names[state]: updates[state] for state in states if state in updates}
        needed = {each for table in whole.values() for formula in table.values() for each in formula.symbols}
        parameters = {p: local_name(variable) for p, variable in self.setting.parameters.items() if p in needed}
        whole["define"] = {claim(variable): formula for variable, formula in whole["define"].items()}

        names |= parameters
        meanings = {**outside, **{own: symbol(local) for own, local in names.items()}}
        whole = {table: {key: substitute(x, meanings) for key, x in each.items()} for table, each in whole.items()}
        roots = [formula for table in whole.values() for formula in table.values()]
        counter = itertools.count(1)
        titles = {formula: local for local, formula in whole["define"].items()}
        texts, definitions = format_formulas(roots, titles, lambda: claim(f"part_{next(counter)}"))
        spelt = {table: {key: texts[formula] for key, formula in each.items()} for table, each in whole.items()}
        spelt["define"] |= definitions
        values = {local: self.setting.values[own] for own, local in parameters.items()}
        mechanism = Mechanism(name, **spelt, parameters={**values, **(numbers or {})}, point=point)

        flat = {own: symbol(f"{name}.{local}") for own, local in (names | {n: n for n in numbers or ()}).items()}
        seen = {**outside, **flat}
        return Written(mechanism, seen | {state: substitute(x, seen) for state, x in prompt.items()})

    def _add_states(self, component: Component) -> None:
        dynamics = component.dynamics
        for name, start in dynamics.starts.items():
            own, decade = component.evaluate(name)
            if own.name not in self.setting.states:
                raise component.element.error(f"its type has a state variable and something else called {name}")
            self.slopes[own.name] = component.evaluate(dynamics.slopes.get(name, "0")).at(decade + PER_MILLI)
            self.starts[own.name] = substitute(component.evaluate(start).at(decade), {own.name: 0.0, "t": 0.0})

    def _add_scheme(self, component: Component) -> None:
        for (start, end), rate in component.transitions().items():
            flow = rate * symbol(start)
            self.slopes[start], self.slopes[end] = self.slopes[start] - flow, self.slopes[end] + flow
            self.starts = {state: value for state, value in self.starts.items() if state not in (start, end)}

    def _without_lag(self, updates: Mapping[str, Expr]) -> dict[str, Expr]:
        """The updates that can be read in place of their states, so that a switch acts at its time and not a step late.

        That holds for a state with no slope whose rules read nothing that rules set, since to take them twice then
        changes nothing.
        """
        rereading = {
            state
            for test, assignments, _ in self.rules
            for state, value in assignments
            if not (test.symbols | value.symbols).isdisjoint(updates)
        }
        return {state: x for state, x in updates.items() if self.slopes[state] is ZERO and state not in rereading}

    def _derived(self) -> dict[str, Expr]:
        """The root's derived variables, so that they can be recorded. One that nothing reads need not make sense."""
        found = {}
        for name in self.root.dynamics.variables:
            with contextlib.suppress(FormatError):
                found[name] = self.root.in_our_units([name])
        return {name: formula for name, formula in found.items() if formula.args}


def variable_at(root: Component, steps: Sequence[str], meanings: Mapping[str, Expr]) -> Expr:
    """The variable at a path from `root`, in our units and in terms of what `meanings` makes of its symbols."""
    formula = root.setting.as_given(substitute(root.in_our_units(steps), meanings))
    if lost := sorted(formula.symbols & root.setting.states.keys()):
        raise ModelError(f"{root.setting.states[lost[0]].name} has no effect on the cell, so it is not simulated")
    return formula


def _after_event(component: Component, before: Mapping[str, Expr]) -> dict[str, Expr]:
    after = dict(before)
    for name, value in component.dynamics.on_event:
        state, decade = component.evaluate(name)
        after[state.name] = substitute(component.evaluate(value).at(decade), after)
    for child in component.children if component.dynamics.relays else ():
        after = _after_event(child, after)
    return after


def _rule(component: Component, condition: Condition) -> Rule:
    for stray in condition.source.all("DerivedVariable") if condition.source else ():
        stray.warn("inside an <OnCondition> this assigns nothing, here as in jLEMS; use a ConditionalDerivedVariable")
    assignments = []
    for name, value in condition.assignments:
        state, decade = component.evaluate(name)
        assignments.append((state.name, component.evaluate(value).at(decade)))
    return Rule(component.evaluate(condition.test).expression, tuple(assignments), condition.is_spike)
