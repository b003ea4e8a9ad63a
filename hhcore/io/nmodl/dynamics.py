"""From what one step does to each variable, to equations that know no step.

A variable that each step computes afresh *follows* from the others. One whose new value holds its old one is a state:
it has a derivative, which may come from an update written with dt, and may be reset under a condition.
A formula that reads a random number of the step has no such limit, and keeps the dt of the run.
"""

import dataclasses
from collections.abc import Iterable

from ...errors import FormatError
from ...formula.expression import COMPARISONS, ZERO, Expr, replace_nodes, substitute, symbol, walk
from . import choices
from .limits import NoLimitError, at_limit, slope_at_limit
from .phases import Phases
from .variables import DT, TIME, Slot, Variables

# A follower that is read before it is assigned is a step old: its value, less dt times something.
_LAG = symbol("#lag")


class StepwiseError(FormatError):
    """An update does not shrink with dt."""


@dataclasses.dataclass(frozen=True)
class State:
    rate: Expr
    reset: Expr | None
    start: Expr
    on_event: Expr | None
    on_due: Expr | None

    @property
    def formulas(self) -> list[Expr]:
        """Those that a run reads."""
        return [formula for formula in (self.rate, self.reset, self.on_event, self.on_due) if formula]


class Dynamics:
    """Works a variable out only when asked, since many serve nothing but hoc's graphs."""

    def __init__(self, variables: Variables, phases: Phases) -> None:
        self._variables, self._phases = variables, phases
        self._slots = {slot.name: slot for slot in phases.updates}
        self._struck = {*phases.events.on_event, *phases.events.on_due}
        self._values: dict[Slot, Expr | None] = {}  # of followers; None for a state
        self._step_draws = {name for name, (role, _) in variables.random.items() if role == "step"}
        self._run_dt = variables.add_random_state("dt", 0.025) if self._step_draws else ZERO
        self._pending: set[Slot] = set()
        self.states: dict[Slot, State] = {}

    def value(self, slot: Slot) -> Expr:
        """What it holds, as a formula of the states."""
        value = self._follows(slot)
        return symbol(slot.name) if value is None else self._limit(value, slot)

    def closed(self, formula: Expr, slot: Slot) -> Expr:
        """A formula that belongs to `slot`, in terms of the states."""
        return self._limit(self._with_followers(formula), slot)

    def start(self, slot: Slot) -> Expr:
        return self._limit(self._phases.starts[slot], slot)

    def include(self, formulas: Iterable[Expr]) -> None:
        """Add to `states` those that the formulas read, and those that these read."""
        pending, found = list(formulas), dict[Slot, State]()
        while pending:
            for name in sorted(pending.pop().symbols & self._slots.keys()):
                slot = self._slots[name]
                if slot not in self.states and slot not in found:
                    found[slot] = self._state(slot)
                    pending += found[slot].formulas
        self.states |= found

    def reads_only_included(self, formula: Expr) -> bool:
        return all(self._slots[name] in self.states for name in formula.symbols & self._slots.keys())

    @property
    def bounds(self) -> dict[Expr, Expr]:
        """Each clamp, and its state. As it holds after every step, a formula may read the state in its place."""
        return {
            state.reset: symbol(slot.name)
            for slot, state in self.states.items()
            if state.reset and state.rate is not ZERO and choices.is_kept_or_replaced(state.reset, slot.name)
        }

    def _follows(self, slot: Slot) -> Expr | None:
        if slot not in self._values:
            if slot in self._pending:
                raise self._refusal(slot, "depends on its value of two steps ago")
            self._pending.add(slot)
            try:
                update = self._afresh(slot)
                self._values[slot] = update and self._with_followers(update)
            finally:
                self._pending.remove(slot)
        return self._values[slot]

    def _afresh(self, slot: Slot) -> Expr | None:
        """Its update, if that can be written without its old value."""
        update, start, name = self._phases.updates[slot], self._phases.starts[slot], slot.name
        if name not in update.symbols:
            return update
        if choices.is_always_assigned(update, name):
            return choices.without_old_value(update, name)
        if slot in self._phases.rates or slot in self._struck or not self._variables.is_fixed(start):
            return None
        # It keeps its starting value, or else is assigned in every step, as the parameters decide.
        is_decided = all(map(self._variables.is_fixed, choices.tests_guarding(update, name)))
        return substitute(update, {name: start}) if is_decided and choices.is_kept_or_replaced(update, name) else None

    def _with_followers(self, formula: Expr) -> Expr:
        known = {}
        for name in sorted(formula.symbols & self._slots.keys()):
            if (value := self._follows(self._slots[name])) is not None:
                is_exact = self._variables.is_fixed(value) or self._vanishes(value)
                known[name] = value if is_exact else value - DT * _LAG
        return substitute(formula, known)

    def _vanishes(self, value: Expr) -> bool:
        try:
            return DT.name in value.symbols and at_limit(value).is_constant
        except NoLimitError:
            return False

    def _state(self, slot: Slot) -> State:
        phases, own = self._phases, symbol(slot.name)
        if kicks := [s for s in self._struck if s.name in phases.updates[slot].symbols and self._follows(s)]:
            raise self._refusal(
                slot, f"reads {self._variables.lasting[kicks[0]]}, which an event sets for one step only"
            )
        update = self._with_followers(phases.updates[slot])
        is_random = not self._step_draws.isdisjoint(update.symbols)
        reset = choices.simplified_ends(self._limit(update, slot), slot.name)
        if own not in choices.ends_of(reset) and not is_random and not self._is_only_latched(slot):
            raise StepwiseError(*self._refusal(slot, "changes by as much in a step however short").args)
        slope = slope_at_limit(update, slot.name) if DT.name in update.symbols and not is_random else ZERO
        edges = (node for node in walk([update]) if node.op in COMPARISONS and _LAG.name in node.symbols)
        inputs = {"v", TIME.name, *self._variables.pointers}
        if _LAG.name in slope.symbols or (reset is not own and any(edge.symbols & inputs for edge in edges)):
            raise self._refusal(slot, "compares values from two steps")
        start = phases.starts[slot]
        if DT.name in start.symbols and slot not in phases.rates and phases.updates[slot] is own:
            raise self._refusal(slot, "is computed from dt at the start and then held")
        on_event, on_due = (
            self.closed(table[slot], slot) if slot in table else None
            for table in (phases.events.on_event, phases.events.on_due)
        )
        rate = self.closed(phases.rates.get(slot, ZERO), slot) + slope
        if reset is not own:
            rate = replace_nodes(rate, {reset: own})
        return State(rate, None if reset is own else reset, self.start(slot), on_event, on_due)

    def _is_only_latched(self, slot: Slot) -> bool:
        """Whether its update reads its old value only through variables that copy it under a condition, as `R0 = R`."""
        own, updates = symbol(slot.name), self._phases.updates
        latches = {
            update: symbol(other.name)
            for other, update in updates.items()
            if other is not slot and set(choices.ends_of(update)) == {own, symbol(other.name)}
        }
        return bool(latches) and slot.name not in replace_nodes(updates[slot], latches).symbols

    def _limit(self, formula: Expr, slot: Slot) -> Expr:
        if not self._step_draws.isdisjoint(formula.symbols):
            return substitute(formula, {DT.name: self._run_dt, _LAG.name: ZERO})
        try:
            return at_limit(formula)
        except NoLimitError:
            raise self._refusal(slot, "divides by dt") from None

    def _refusal(self, slot: Slot, problem: str) -> FormatError:
        name = self._variables.lasting.get(slot, slot.name)
        return slot.place.error(f"{name} {problem}, so it is no equation in time, which is not supported")
