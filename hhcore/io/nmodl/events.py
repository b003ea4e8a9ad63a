"""NET_RECEIVE as two maps of the states: one for an event from outside, and one for an event that the mechanism sent.

Events that it has sent wait in a queue of states, the earliest first. A WATCH is tested after each step.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ...description.imported import NEVER
from ...formula.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    constant,
    replace_all_nodes,
    replace_nodes,
    substitute,
    substitute_all,
    symbol,
)
from .functions import select, truth
from .machine import CONNECTION, WATCHES, WATCHING, Sending
from .roots import nan_if
from .solver import Solver
from .syntax import Assignment, Block, Body, Expression, Reference
from .variables import TIME, Slot, Variable

MAX_WAITING = 16  # events that one connection has sent itself

WEIGHT = symbol("weight")
_FLAG, _NEVER = symbol("#flag"), constant(NEVER)


@dataclasses.dataclass
class Events:
    on_event: dict[Slot, Expr] = dataclasses.field(default_factory=dict)
    on_due: dict[Slot, Expr] = dataclasses.field(default_factory=dict)
    after_step: dict[Slot, Expr] = dataclasses.field(default_factory=dict)  # by each WATCH
    due: Slot | None = None  # the time of the next event of its own
    starts: dict[Slot, Expr] = dataclasses.field(default_factory=dict)  # of the states that the file does not have
    alarm: Expr = ZERO


class _Outcome(NamedTuple):
    changes: dict[Slot, Expr]
    sendings: list[Sending]
    overrun: Expr


class _Queue(NamedTuple):
    times: list[Expr]
    flags: list[Expr]
    overflow: Expr

    def popped(self) -> "_Queue":
        return _Queue([*self.times[1:], _NEVER], [*self.flags[1:], self.flags[-1]], self.overflow)

    def after(self, sendings: list[Sending], now: Expr, replaces: bool) -> "_Queue":
        """With `replaces`, there is one place, and a new event takes it."""
        times, flags, overflow = self
        for name, condition, (time, *flag), _ in sendings:
            if name == "net_move":  # it moves the one sent last, which is certain only if no other waits
                is_unsure = (
                    apply("equal", times[0], _NEVER) + apply("less", times[1], _NEVER) + apply("less", time, now)
                )
                times, overflow = [select(condition, time, times[0]), *times[1:]], overflow + condition * is_unsure
            elif replaces:
                times, flags = [select(condition, now + time, times[0])], [select(condition, flag[0], flags[0])]
            else:
                overflow += condition * (apply("less", times[-1], _NEVER) + apply("less", time, ZERO))
                precedes = [select(condition, apply("less", now + time, other), ZERO) for other in times]
                times, flags = _inserted(times, now + time, precedes), _inserted(flags, flag[0], precedes)
        return _Queue(times, flags, overflow)


def _inserted(items: list[Expr], new: Expr, precedes: list[Expr]) -> list[Expr]:
    moved = [new, *(select(test, item, new) for test, item in zip(precedes, items[:-1], strict=False))]
    return [select(*choice) for choice in zip(precedes, moved, items, strict=True)]


def _dependence(outcome: _Outcome, weight: str) -> Expr:
    """Not zero where it matters what the weight is, which is not known before the first event from outside."""
    formulas = [formula for formula in outcome.changes.values() if weight in formula.symbols]
    pairs = zip(*(substitute_all(formulas, {weight: trial}) for trial in (0.0, 1.0)), strict=True)
    return sum((apply("less", 1e-12 * (1 + abs(a)), abs(a - b)) for a, b in pairs), start=ZERO)


class Mailbox:
    """Holds the variables of the one connection that an instance has."""

    def __init__(self, solver: Solver) -> None:
        self._solver, variables, source = solver, solver.variables, solver.source
        received = source.blocks("NET_RECEIVE")
        self._block = block = received[0] if received else Block("NET_RECEIVE", "NET_RECEIVE", source.place)
        if received and not source.is_point:
            raise block.place.error("NET_RECEIVE belongs in a POINT_PROCESS")
        (self._weight, unit), *others = block.arguments.items() or [("", "")]
        self._own = {name: variables.new_slot(name, block.place) for name, _ in others}
        self._watches = [variables.new_slot("watch", block.place) for _ in block.watches]
        self._gain = variables.new_slot("weight_change", block.place)  # what the file has added to the weight
        self.slots = [*self._own.values(), *self._watches, self._gain]
        variables.units |= {self._own[name].name: unit for name, unit in others}
        variables.units |= {WEIGHT.name: unit} if received else {}
        self._first: list[Sending] = []
        self._events = Events()

    def start(self) -> None:
        self._first = list(self._solver.sendings)
        self._run(self._block.initial, WEIGHT, ZERO)
        if any(WEIGHT.name in slot.value.symbols for slot in self._solver.variables.lasting):
            raise self._block.place.error("the INITIAL of NET_RECEIVE uses the weight, which is not supported")
        if self._solver.sendings != self._first:
            raise self._solver.sendings[-1].place.error("net_send in the INITIAL of NET_RECEIVE is not supported")

    def events(self, restore: Callable[[], None], starts: Mapping[Slot, Expr], first_overrun: Expr) -> Events:
        """`restore` puts back the values that a step leaves."""
        events, outside = self._events, self._outcome(restore, WEIGHT, ZERO)
        events.on_event = outside.changes
        faults = {"starts": first_overrun, "on_event": outside.overrun, "on_due": ZERO, "after_step": ZERO}
        if self._first or outside.sendings or self._watches:
            weight, has_weight = self._state("last_weight", ZERO), self._state("has_weight", ZERO)
            events.on_event |= {weight: WEIGHT, has_weight: ONE}

            def own(flag: Expr) -> _Outcome:
                outcome = self._outcome(restore, symbol(weight.name), flag)
                doubt = select(
                    symbol(has_weight.name), ZERO, _dependence(outcome, weight.name) if self._first else ZERO
                )
                return outcome._replace(overrun=outcome.overrun + doubt)

            if self._first or outside.sendings:
                for table, fault in self._queue(outside, own(_FLAG), starts).items():
                    faults[table] += fault
            self._solver.random_role = "step"
            for slot, (test, flag) in zip(self._watches, self._block.watches, strict=True):
                restore()
                faults["after_step"] += self._watch(slot, self._value(test), own(constant(flag)))
        if any(fault is not ZERO for fault in faults.values()):
            overflow = self._state("overflow", nan_if(faults["starts"]))
            events.alarm = symbol(overflow.name)
            for name in (name for name in ("on_event", "on_due", "after_step") if faults[name] is not ZERO):
                getattr(events, name)[overflow] = select(faults[name], nan_if(faults[name]), events.alarm)
        return events

    def _state(self, name: str, start: Expr) -> Slot:
        self._events.starts[slot := self._solver.variables.new_slot(name, self._block.place)] = start
        return slot

    def _queue(self, outside: _Outcome, own: _Outcome, starts: Mapping[Slot, Expr]) -> dict[str, Expr]:
        """Returns what is not zero where it overflows, by the table of `Events` in which it does."""
        events, replaces = self._events, not self._first and self._supersedes(outside, own, starts)
        places = range(1 if replaces else MAX_WAITING)
        slots = [self._state(f"{kind}_{place}", ZERO) for kind in ("due", "flag") for place in places]
        olds = [symbol(slot.name) for slot in slots]
        waiting = _Queue(olds[: len(places)], olds[len(places) :], ZERO)
        flag = {_FLAG.name: waiting.flags[0]}
        sent = [
            Sending(name, substitute(condition, flag), substitute_all(arguments, flag), place)
            for name, condition, arguments, place in ([] if replaces else own.sendings)
        ]
        queues = {
            "starts": _Queue([_NEVER for _ in places], [ZERO for _ in places], ZERO).after(self._first, ZERO, replaces),
            "on_event": waiting.after(outside.sendings, TIME, replaces),
            "on_due": waiting._replace(overflow=substitute(own.overrun, flag)).popped().after(sent, TIME, replaces),
        }
        events.due, events.on_due = slots[0], {slot: substitute(x, flag) for slot, x in own.changes.items()}
        for table, queue in queues.items():
            getattr(events, table).update(zip(slots, queue.times + queue.flags, strict=True))
        return {table: queue.overflow for table, queue in queues.items()}

    def _watch(self, slot: Slot, test: Expr, outcome: _Outcome) -> Expr:
        """Its event comes at the end of the step in which `test` turns true. Returns its overrun."""
        if outcome.sendings:
            raise outcome.sendings[0].place.error(f"{outcome.sendings[0].name} after a WATCH is not supported")
        changes, old = self._events.after_step, symbol(slot.name)
        fires = select(apply("equal", old, ONE), truth(test), ZERO)
        followed = select(old, 1 + truth(test), old)
        changes[slot] = (
            select(apply("equal", changes[slot], old), followed, changes[slot]) if slot in changes else followed
        )
        for other, value in outcome.changes.items():
            changes[other] = select(fires, value, changes.get(other, symbol(other.name)))
        return fires * outcome.overrun

    def _outcome(self, restore: Callable[[], None], weight: Expr, flag: Expr) -> _Outcome:
        restore()
        before = {slot: slot.value for slot in self._solver.variables.lasting}
        self._run(self._block.body, weight, flag)
        changes = {slot: slot.value for slot, value in before.items() if slot.value is not value}
        return _Outcome(changes, self._solver.sendings, self._solver.overrun)

    def _value(self, expression: Expression) -> Expr:
        result, place = self._solver.local(ZERO), self._block.place
        scope = {name: Variable([slot]) for name, slot in self._own.items()} | {"#result": result}
        self._solver.run(self._block, scope, (Assignment(Reference("#result", None, place), expression, place),))
        return result.slots[0].value

    def _run(self, body: Body, weight: Expr, flag: Expr) -> None:
        solver, changed = self._solver, weight + self._gain.value
        arguments = {self._weight: solver.local(changed).slots[0], **self._own}
        scope = {name: Variable([slot]) for name, slot in arguments.items()}
        scope |= {CONNECTION: Variable([*arguments.values()]), WATCHES: Variable(self._watches)}
        solver.run(self._block, {"flag": solver.local(flag), WATCHING: solver.local(ZERO), **scope}, body)
        if (after := arguments[self._weight].value) is not changed:
            self._gain.value = after - weight

    def _supersedes(self, outside: _Outcome, own: _Outcome, starts: Mapping[Slot, Expr]) -> bool:
        """Whether each event sent makes the earlier ones void: its flag is a count, and only the latest is heeded."""
        if [sending.name for sending in outside.sendings] != ["net_send"]:
            return False
        for counter in (slot for slot in self._own.values() if starts[slot].is_constant and starts[slot].value >= 0):
            old = symbol(counter.name)
            if outside.changes.get(counter) is not old + ONE or outside.sendings[0].arguments[1] is not old + ONE:
                continue
            not_zero = {apply("equal", *sides): ZERO for sides in ((_FLAG, ZERO), (ZERO, _FLAG))}
            changes = dict(zip(own.changes, replace_all_nodes(list(own.changes.values()), not_zero), strict=True))
            stale = {apply("equal", *sides): ZERO for sides in ((_FLAG, old), (old, _FLAG))}
            return (
                changes.get(counter, old) is old
                and all(replace_nodes(sending.condition, not_zero) is ZERO for sending in own.sendings)
                and all(replace_nodes(x, stale) is symbol(slot.name) for slot, x in changes.items())
            )
        return False
