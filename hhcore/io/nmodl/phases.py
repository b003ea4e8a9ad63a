"""Going once through what NEURON does with a mechanism: its start, one step, and an event."""

import dataclasses

from ...formula.expression import ZERO, Expr, V, substitute, symbol
from .events import Events, Mailbox
from .machine import Tables
from .roots import nan_if
from .solver import Diffusion, Solver
from .syntax import Block
from .variables import TIME, Slot, Variables

_IN_RUN = ("BEFORE BREAKPOINT", "BREAKPOINT", "AFTER SOLVE", "BEFORE STEP", "NET_RECEIVE")


@dataclasses.dataclass
class Phases:
    """After the start, a slot's name stands for the value that the last step left in it."""

    starts: dict[Slot, Expr]
    updates: dict[Slot, Expr]  # after a step, but for what `rates` add
    rates: dict[Slot, Expr]
    currents: dict[Slot, Expr]
    events: Events
    alarm: Expr  # 0, or NaN once the mechanism has outgrown an array or its queue
    diffusion: dict[Slot, Diffusion]


def phases_of(variables: Variables, tables: Tables) -> Phases:
    source, solver = variables.source, Solver(variables, tables)
    mailbox = Mailbox(solver)
    solver.assigned_in_run = variables.written_by(source.blocks(*_IN_RUN))
    starts = _start(solver, mailbox)
    first_overrun = solver.overrun

    changing = {*solver.assigned_in_run, *variables.states, *mailbox.slots}
    olds = {
        slot: x if slot not in changing and variables.is_fixed(x) else symbol(slot.name) for slot, x in starts.items()
    }
    _restore(solver, olds)
    solver.random_role = "step"
    currents = _step(solver)
    updates, rates, alarm = {slot: slot.value for slot in olds}, solver.rates, nan_if(solver.overrun)
    if solver.sendings:
        raise solver.sendings[0].place.error(f"{solver.sendings[0].name} belongs in INITIAL or NET_RECEIVE")
    starts |= solver.conserved(starts)

    solver.random_role = "event"
    events = mailbox.events(lambda: _restore(solver, olds), starts, first_overrun)
    updates |= {slot: symbol(slot.name) for slot in events.starts}
    for slot, value in events.after_step.items():  # what each step computes afresh would lose it at once
        if slot.name in updates[slot].symbols:
            updates[slot] = substitute(value, {slot.name: updates[slot]})
    return Phases(starts | events.starts, updates, rates, currents, events, alarm + events.alarm, solver.diffusion)


def _start(solver: Solver, mailbox: Mailbox) -> dict[Slot, Expr]:
    variables = solver.variables
    (time,) = variables.named["t"].slots
    time.value = ZERO
    for kind in ("CONSTRUCTOR", "BEFORE INITIAL", "INITIAL", "AFTER INITIAL"):
        variables.v.value = V
        if kind == "INITIAL":
            variables.reset_states()
        for block in solver.source.blocks(kind):
            solver.run(block)
    mailbox.start()
    time.value = TIME
    return {slot: substitute(slot.value, {TIME.name: ZERO}) for slot in variables.lasting}


def _restore(solver: Solver, olds: dict[Slot, Expr]) -> None:
    for slot, value in olds.items():
        slot.value = value
    _refresh(solver.variables)
    solver.rates, solver.sendings, solver.overrun = {}, [], ZERO


def _refresh(variables: Variables) -> None:
    variables.sharing.assigned.clear()
    for slot, value in variables.fresh.items():
        slot.value = value


def _step(solver: Solver) -> dict[Slot, Expr]:
    """Returns the currents."""
    variables, source = solver.variables, solver.source
    breakpoints = source.blocks("BREAKPOINT")

    def run(blocks: list[Block]) -> None:
        """As one function: the blocks share their copies of v and of the ions' variables."""
        _refresh(variables)
        for block in blocks:
            solver.run(block)

    for block in source.blocks("BEFORE STEP", "BEFORE BREAKPOINT"):
        run([block])
    if variables.currents:
        run(breakpoints)
        # NEURON evaluates it twice, for the slope. That tells only if it reads what it assigns.
        assigned = {slot.name for slot in variables.lasting if slot.value is not symbol(slot.name)}
        if any(not assigned.isdisjoint(slot.value.symbols) for slot in (*variables.lasting, *variables.currents)):
            run(breakpoints)
    currents = {slot: slot.value for slot in variables.currents}

    _refresh(variables)
    for block in breakpoints:
        for solve in block.solves:
            solver.solve(solve)
    for block in [] if variables.currents else breakpoints:
        solver.run(block)
    for block in source.blocks("AFTER SOLVE"):
        run([block])
    return currents
