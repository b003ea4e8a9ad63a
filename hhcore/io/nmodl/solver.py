"""SOLVE, and the blocks that it names: DERIVATIVE, KINETIC, LINEAR and NONLINEAR."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...formula.algebra import polynomial
from ...formula.expression import ONE, ZERO, Expr, collect_symbols, constant, substitute_all, symbol
from .functions import select
from .machine import Machine, Scope, Tables
from .roots import SingularError, find_root, step_scheme
from .syntax import Block, Compartment, Conserve, Equation, Reaction, Reference, Solve, Statement, Terms
from .tokens import Place
from .variables import DT, Slot, Variables

_WITH_RATES = ("DERIVATIVE", "KINETIC")
_WITH_EQUATIONS = ("LINEAR", "NONLINEAR")
_ONCE_A_STEP = ("cnexp", "euler")  # other methods go through a DERIVATIVE block an unknown number of times
_EXPLICIT = ("euler", "runge")
_FOREVER = 1e9  # ms; the implicit step by which NEURON reaches a steady state


class Conservation(NamedTuple):
    """The sum of count * volume * state is the total."""

    counts: dict[Slot, int]
    total: Expr
    scalars: set[Slot]  # the states that are not elements of arrays
    place: Place


class Diffusion(NamedTuple):
    coefficient: Expr  # µm²/ms
    cross_section: Expr  # µm²
    place: Place


@dataclasses.dataclass
class _Equations:
    """What one pass through a block has stated."""

    block: Block
    method: str
    depth: int
    flows: dict[Slot, Slot] = dataclasses.field(default_factory=dict)  # into each state: volume * derivative
    is_assigned: dict[Slot, Slot] = dataclasses.field(default_factory=dict)  # by derivative: 1 after its equation
    volumes: dict[Slot, Expr] = dataclasses.field(default_factory=dict)
    diffusion: dict[Slot, tuple[Expr, Place]] = dataclasses.field(default_factory=dict)  # coefficient * cross-section
    reactions: list[dict[Slot, int]] = dataclasses.field(default_factory=list)  # the net gain of each state
    conservations: list[Conservation] = dataclasses.field(default_factory=list)
    zeros: list[Expr] = dataclasses.field(default_factory=list)

    @property
    def rates(self) -> dict[Slot, Expr]:
        return {state: flow.value / self.volumes.get(state, ONE) for state, flow in self.flows.items()}

    @property
    def replaced(self) -> dict[Slot, Conservation]:
        """As in NEURON, each CONSERVE replaces the equation of its last scalar state that a later one leaves."""
        found: dict[Slot, Conservation] = {}
        for conservation in reversed(self.conservations):
            if not (free := [state for state in conservation.counts if state not in found]):
                raise conservation.place.error("this CONSERVE has no state of its own")
            found[([state for state in free if state in conservation.scalars] or free)[-1]] = conservation
        return found

    def excess(self, conservation: Conservation, values: Mapping[Slot, Expr]) -> Expr:
        terms = (count * self.volumes.get(state, ONE) * values[state] for state, count in conservation.counts.items())
        return sum(terms, start=ZERO) - conservation.total

    @property
    def is_scheme(self) -> bool:
        """Whether every reaction converts one state into another, with no volumes."""
        is_conversion = (sorted(gains.values()) == [-1, 1] for gains in self.reactions)
        return self.block.kind == "KINETIC" and not self.volumes and all(is_conversion)

    def is_invariant(self, conservation: Conservation) -> bool:
        """Whether no reaction changes its sum."""
        counts = conservation.counts
        return not any(sum(counts.get(state, 0) * gain for state, gain in each.items()) for each in self.reactions)


class Solver(Machine):
    """A state's derivative is noted in `rates`, and its value left as it is."""

    def __init__(self, variables: Variables, tables: Tables) -> None:
        super().__init__(variables, tables)
        self.rates: dict[Slot, Expr] = {}
        self.diffusion: dict[Slot, Diffusion] = {}
        self._steady_states: list[dict[Slot, Expr]] = []  # of KINETIC blocks, which satisfy their CONSERVEs
        self.assigned_in_run: set[Slot] = set()  # by any statement after INITIAL
        self._kept: list[_Equations] = []  # those whose reactions keep their CONSERVEs by themselves
        self._equations: _Equations | None = None
        self._state_of = {derivative: state for state, derivative in variables.states.items()}

    def solve(self, solve: Solve) -> None:
        self._place = solve.place
        block = self.source.named.get(solve.block)
        if not block or block.arguments or block.kind == "FUNCTION_TABLE":
            raise solve.place.error(f"SOLVE {solve.block}: there is no such block, or it takes arguments")
        if block.kind in _WITH_EQUATIONS or (block.kind in _WITH_RATES and solve.is_steady):
            self._settle(block)
        elif block.kind in _WITH_RATES:
            self._advance(block, solve.method)
        else:
            self._enter(block, solve.place)

    def conserved(self, starts: Mapping[Slot, Expr]) -> dict[Slot, Expr]:
        """The starting values that a CONSERVE corrects in NEURON's first step."""
        corrected: dict[Slot, Expr] = {}
        for equations in self._kept:
            is_settled = {state: starts[state] for state in equations.flows} in self._steady_states
            if not is_settled and any(polynomial(equations.excess(c, starts)) for c in equations.conservations):
                corrected |= self._made_up(equations, starts)
        return corrected

    def _perform(self, block: Block, scope: Scope) -> None:
        if block.kind in (*_WITH_RATES, *_WITH_EQUATIONS):
            if self._running[0].kind != "INITIAL" or block.kind != "DERIVATIVE":
                raise self._place.error(f"{block.kind} {block.name} is called, where it needs a SOLVE")
            self._stated(block, "cnexp")
        else:
            self.run(block, scope)

    def _stated(self, block: Block, method: str) -> _Equations:
        equations = _Equations(block, method, len(self._branches))
        outer, self._equations = self._equations, equations
        self.run(block, {name: self.local(ZERO) for name in ("f_flux", "b_flux") if block.kind == "KINETIC"})
        self._equations = outer
        return equations

    def _advance(self, block: Block, method: str) -> None:
        before = {slot: slot.value for slot in (*self.variables.fresh, *self.variables.lasting)}
        self.spend(len(before) // 10)
        method = "derivimplicit" if method == "cnexp" and not block.allows_cnexp else method
        if method in _EXPLICIT and (repeated := [name for name, count in block.equation_counts.items() if count > 1]):
            raise block.place.error(
                f"{block.name} has {block.equation_counts[repeated[0]]} equations for {repeated[0]}, and with METHOD "
                f"{method} NEURON advances the state once for each; write one equation, or use METHOD cnexp"
            )
        equations = self._stated(block, method)
        if method in _EXPLICIT:  # NEURON ignores CONSERVE
            equations.conservations.clear()
        is_nonlinear = any(sum(map(abs, gains.values())) > 2 for gains in equations.reactions)
        if is_nonlinear or (block.kind == "DERIVATIVE" and method not in _ONCE_A_STEP):
            self._check_repeatable(before, block)
        rates = dict.fromkeys(equations.diffusion, ZERO) | equations.rates
        if block.kind == "KINETIC":
            for state, rate in rates.items():
                self.store(self.variables.states[state], rate)
        if all(self._keeps(equations, conservation) for conservation in equations.conservations):
            self._kept.append(equations)
        else:
            values = {state: state.value for c in equations.conservations for state in c.counts}
            for state, value in self._made_up(equations, values).items():
                self.store(state, value)
                rates.pop(state, None)
        for state, rate in rates.items():
            self.rates[state] = self.rates.get(state, ZERO) + self.condition * rate
        for state in filter(rates.__contains__, equations.diffusion):
            product, place = equations.diffusion[state]
            if not (volume := equations.volumes.get(state)):
                raise place.error(f"LONGITUDINAL_DIFFUSION of {self.variables.lasting[state]} needs a COMPARTMENT")
            self.diffusion[state] = Diffusion(self.condition * product / volume, volume, place)

    def _check_repeatable(self, before: Mapping[Slot, Expr], block: Block) -> None:
        for slot, value in before.items():
            if slot in self.variables.lasting:
                is_added_to = {DT.name, slot.name} <= slot.value.symbols
            else:
                is_added_to = slot.value.op != "select" and value.symbols <= slot.value.symbols
            if is_added_to and polynomial(slot.value - value):
                raise slot.place.error(
                    f"this changes a value each time that {block.name} is evaluated, "
                    "and with its METHOD only NEURON knows how often that is"
                )

    def _keeps(self, equations: _Equations, conservation: Conservation) -> bool:
        counts = conservation.counts
        sizes = [conservation.total, *(equations.volumes.get(state, ONE) for state in counts)]
        is_fixed = self.assigned_in_run.isdisjoint(counts) and all(map(self.variables.is_fixed, sizes))
        return is_fixed and equations.is_invariant(conservation) and equations.diffusion.keys().isdisjoint(counts)

    def _made_up(self, equations: _Equations, values: Mapping[Slot, Expr]) -> dict[Slot, Expr]:
        """The states that the CONSERVEs decide, given the `values` of the others."""
        trial = {**values, **{state: _unknown(state) for state in equations.replaced}}
        zeros = [equations.excess(conservation, trial) for conservation in equations.conservations]
        return self._root(zeros, {state: values[state] for state in equations.replaced}, equations.block)

    def _settle(self, block: Block) -> None:
        states = self.variables.states
        self.spend(len(states))
        before, unknown = {state: state.value for state in states}, {state: _unknown(state) for state in states}
        self._open(ONE)
        for state in states:
            self.store(state, unknown[state])
        equations = self._stated(block, "derivimplicit")
        rates, replaced = equations.rates, equations.replaced
        self._undo()

        if block.kind in _WITH_EQUATIONS:
            zeros, read = equations.zeros, collect_symbols(equations.zeros)
            named = [slot for name in block.unknowns for slot in self.variable(name, block.place).slots]
            sought = [state for state in named or states if state in states and unknown[state].name in read]
        else:
            sought = list({**rates, **replaced})
            zeros = [
                equations.excess(replaced[state], unknown)
                if state in replaced
                else rates[state] - (unknown[state] - before[state]) / _FOREVER
                for state in sought
            ]
        if len(zeros) != len(sought):
            raise block.place.error(f"{block.name} has {len(zeros)} equations for {len(sought)} states")
        others = {unknown[state].name: before[state] for state in states.keys() - sought}
        guesses = {state: before[state] for state in sought}
        values = self._step_scheme(equations, guesses, others) or self._root(
            substitute_all(zeros, others), guesses, block
        )
        for state, value in values.items():
            self.store(state, value)
        self._stated(block, "derivimplicit")  # for what else it assigns
        if block.kind == "KINETIC" and equations.conservations:
            self._steady_states.append(values)

    def _step_scheme(
        self, equations: _Equations, starts: dict[Slot, Expr], others: Mapping[str, Expr]
    ) -> dict[Slot, Expr] | None:
        """Return the states after STEADYSTATE's implicit step, or None unless the block is a linear scheme."""
        conservations, rates = equations.conservations, equations.rates
        has_fixed_totals = all(self.variables.is_fixed(c.total) and equations.is_invariant(c) for c in conservations)
        if not (equations.is_scheme and has_fixed_totals and rates.keys() == starts.keys()):
            return None
        starts = starts | self._made_up(equations, starts)
        named_starts = {_unknown(state).name: starts[state] for state in rates}
        values = step_scheme(substitute_all(rates.values(), others), named_starts, _FOREVER, self.spend)
        return None if values is None else dict(zip(rates, values, strict=True))

    def _root(self, zeros: Sequence[Expr], guesses: Mapping[Slot, Expr], block: Block) -> dict[Slot, Expr]:
        named = {_unknown(state).name: guess for state, guess in guesses.items()}
        try:
            values = find_root(zeros, named, self.variables.typical, self.spend, non_negative=block.kind == "KINETIC")
        except SingularError as error:
            raise block.place.error(f"the equations of {block.name} do not decide {str(error).lstrip('#?')}") from None
        return dict(zip(guesses, values.values(), strict=True))

    # The statements of these blocks

    def assign(self, target: Reference, value: Expr) -> None:
        equations = self._equations
        if not target.name.endswith("'"):
            super().assign(target, value)
        elif not equations or equations.block.kind != "DERIVATIVE":
            raise target.place.error(f"{target.name} is assigned outside a DERIVATIVE block")
        elif equations.method == "cnexp":
            # Each equation that is reached advances its state, so their rates add. The derivative is never stored.
            for test, slot in self.choices(target):
                flow = equations.flows.setdefault(self._state_of[slot], Slot("", ZERO, target.place, equations.depth))
                self.store(flow, self._counted(select(test, flow.value + value, flow.value)))
        else:  # the last value counts, even if it is from an earlier step
            super().assign(target, value)
            for _, slot in self.choices(target):
                equations.flows[self._state_of[slot]] = slot
                is_assigned = equations.is_assigned.setdefault(slot, Slot("", ZERO, target.place, equations.depth))
                if is_assigned.value is not ZERO and equations.block.equation_counts[target.name] > 1:
                    raise target.place.error(
                        f"this is a second equation for {target.name}, which only METHOD cnexp adds"
                    )
                self.store(is_assigned, ONE)

    def _execute(self, statement: Statement) -> None:
        equations, kind = self._equations, self._running[-1].kind
        if isinstance(statement, Solve):
            self.solve(statement)
        elif not equations:
            super()._execute(statement)
        elif isinstance(statement, Reaction):
            self._react(statement, equations)
        elif isinstance(statement, Conserve | Compartment | Equation) and len(self._branches) > equations.depth:
            raise statement.place.error("this holds only under a condition, which is not supported")
        elif isinstance(statement, Conserve) and kind == "KINETIC":
            self._note_conservation(statement, equations)
        elif isinstance(statement, Compartment) and kind == "KINETIC":
            self._note_volumes(statement, equations)
        elif isinstance(statement, Equation) and kind in _WITH_EQUATIONS:
            previous = equations.zeros.pop() if statement.extends_previous and equations.zeros else ZERO
            equations.zeros.append(previous + (self.evaluate(statement.left) - self.evaluate(statement.right)))
        else:
            super()._execute(statement)

    def _is_solved(self, slot: Slot, block: Block) -> bool:
        """Whether it is a STATE that the KINETIC `block` solves for. Any other species is constant in a reaction."""
        is_listed = (slot in self.variable(name, block.place).slots for name in block.unknowns)
        return slot in self.variables.states and (not block.unknowns or any(is_listed))

    def _note_conservation(self, conserve: Conserve, equations: _Equations) -> None:
        counts = self._counts(conserve.terms)
        solved = {slot: count for slot, count in counts.items() if self._is_solved(slot, equations.block)}
        others = (count * slot.value for slot, count in counts.items() if slot not in solved)
        total = self.evaluate(conserve.total) - sum(others, start=ZERO)
        scalars = {*self._counts(tuple(term for term in conserve.terms if term[1].subscript is None))}
        equations.conservations.append(Conservation(solved, total, scalars, conserve.place))

    def _react(self, reaction: Reaction, equations: _Equations) -> None:
        left, right = self._counts(reaction.left), self._counts(reaction.right)
        forward, backward = (
            math.prod((slot.value for slot, count in side.items() for _ in range(count)), start=self.evaluate(rate))
            for side, rate in ((left, reaction.forward), (right, reaction.backward))
        )
        states = (slot for slot in left | right if self._is_solved(slot, equations.block))
        equations.reactions.append(gains := {slot: right.get(slot, 0) - left.get(slot, 0) for slot in states})
        for state, gain in gains.items():
            flow = equations.flows.setdefault(state, Slot("", ZERO, reaction.place, equations.depth))
            net = abs(gain) * (forward - backward)
            self.store(flow, self._counted(flow.value + net if gain > 0 else flow.value - net))
        # NEURON reports a flux into a species as a backward one.
        for name, flux in zip(("f_flux", "b_flux"), (forward, backward) if left else (ZERO, forward), strict=True):
            self.store(self.variable(name, reaction.place).slots[0], flux)

    def _counts(self, terms: Terms) -> dict[Slot, int]:
        counts: dict[Slot, int] = {}
        for count, reference in terms:
            (_, slot), *others = self.choices(reference)
            if others:
                raise reference.place.error(f"which element of {reference.name} reacts must not change in a run")
            counts[slot] = counts.get(slot, 0) + count
        return counts

    def _note_volumes(self, compartment: Compartment, equations: _Equations) -> None:
        outer = self._scope
        for name in filter(self.variables.named.__contains__, compartment.species):  # NEURON passes over the others
            for index, slot in enumerate(self.variables.named[name].slots):
                self._scope = outer | (
                    {compartment.counter: self.local(constant(index))} if compartment.counter else {}
                )
                if not compartment.is_diffusion:
                    equations.volumes[slot] = self.evaluate(compartment.volume)  # the last COMPARTMENT counts
                elif slot in self.variables.states:
                    equations.diffusion[slot] = self.evaluate(compartment.volume), compartment.place
                else:
                    raise compartment.place.error(f"LONGITUDINAL_DIFFUSION of {name}, which is not a STATE")
                self.spend(1)
        self._scope = outer


def _unknown(state: Slot) -> Expr:
    return symbol(f"#?{state.name}")
