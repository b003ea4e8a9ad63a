"""Operations that are defined by an expansion into simpler ones. A back end may replace one by a fused kernel."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ..formula.algebra import factors_of, product_of, split_product
from ..formula.elimination import Pair, find_elimination_order
from ..formula.expression import ONE, TIME, ZERO, Expr, V, apply, substitute, symbol
from .operations import (
    CAPACITY,
    DIAGONAL,
    EVENT_WEIGHT,
    INTERVAL_LENGTH,
    INTERVAL_START,
    NODES,
    RIGHT,
    SHUNT,
    SOURCE,
    VOLTAGE,
    Body,
    Compound,
    Elementwise,
    GraphSolve,
    LoadEvents,
    Loop,
    Map,
    Operation,
    Random,
    Ref,
    TreeSolve,
)
from .program import Program

STIFF_EXPONENT = 5.0  # a state whose rate times the step exceeds this is advanced by backward Euler
WEIGHT_CHANGE = symbol("#weight change")  # a parameter of receptors that is zero, for derivatives by event weights


class Intrinsic(Operation):
    def expand(self, program: Program) -> Iterable[Operation]:
        raise NotImplementedError


class Relaxation(NamedTuple):
    """The state `name` moves `fraction` of the way to `steady_state`, in a step of `exponent` time constants."""

    name: str
    steady_state: Expr
    fraction: Expr
    exponent: Expr

    def get_increment(self, cancels: bool) -> Expr:
        """With `cancels`, a factor of `fraction` cancels the steady state's denominator, which saves a division."""
        state, factors = symbol(self.name), factors_of(self.fraction) if cancels else {}
        if self.steady_state.op == "div" and factors.pop(self.steady_state.args[1], 0) == 1:
            numerator, denominator = self.steady_state.args
            return product_of(factors) * (numerator - denominator * state)
        return self.fraction * (self.steady_state - state)


class Relax(Elementwise, Intrinsic):
    """Advances gates that do not read one another: exactly if `second_order`, and otherwise by backward Euler."""

    gates: tuple[Relaxation, ...]
    second_order: bool

    def get_formulas(self) -> Iterator[Expr]:
        return (formula for name, *formulas in self.gates for formula in (symbol(name), *formulas))

    def get_writes(self) -> Iterator[Ref]:
        return (Ref(self.space, gate.name) for gate in self.gates)

    def expand(self, program: Program) -> Iterator[Operation]:
        assignments = dict(self.expand_to_increments().assignments)
        for name, steady_state, fraction, _ in self.gates:
            # Both coefficients of this form can be tabulated.
            if all(map(program.spaces[self.space].is_parameter, (steady_state.symbols | fraction.symbols) - {VOLTAGE})):
                assignments[name] = steady_state * fraction + (1 - fraction) * symbol(name)
        yield Map(self.space, tuple(assignments.items()), aliases=self.aliases)

    def expand_to_increments(self, *, cancels: bool = False) -> Map:
        """Return the form that adds a change to each state, which is accurate in any precision."""
        sums = ((gate.name, symbol(gate.name) + gate.get_increment(cancels)) for gate in self.gates)
        return Map(self.space, tuple(sums), aliases=self.aliases)


class MarkovStep(Elementwise, Intrinsic):
    """Advances a kinetic scheme: (D - h Q) w = D y, and then y += D (w - y), where w is the mean occupancy.

    `rates` are by (from, to), and include the factor h. The elimination subtracts nothing, so it keeps the sum of the
    occupancies at any rates.
    """

    states: tuple[str, ...]
    rates: tuple[tuple[Pair, Expr], ...]
    second_order: bool

    def get_formulas(self) -> Iterator[Expr]:
        yield from (*map(symbol, self.states), *(rate for _, rate in self.rates))

    def get_writes(self) -> Iterator[Ref]:
        return (Ref(self.space, name) for name in self.states)

    def expand(self, program: Program) -> Iterator[Operation]:
        factors = {pair: split_product(rate, program.spaces[self.space].is_static) for pair, rate in self.rates}
        names = {varying: f"@rate{index}" for index, (varying, _) in enumerate(factors.values())}
        yield Map(self.space, tuple((name, varying) for varying, name in names.items()), aliases=self.aliases)
        rates = {pair: symbol(names[varying]) * static for pair, (varying, static) in factors.items()}
        yield Map(self.space, tuple(zip(self.states, self._solve(rates), strict=True)))

    def _solve(self, rates: Mapping[Pair, Expr]) -> list[Expr]:
        occupancies = [symbol(name) for name in self.states]
        flows, order = dict(rates), find_elimination_order(len(occupancies), rates)
        exit_rates = (
            sum((rate for (start, _), rate in rates.items() if start == x), start=ZERO) for x in range(len(order))
        )
        weights = [compute_implicit_weight(rate) if self.second_order else ONE for rate in exit_rates]
        column_sums, means = list(weights), [weight * y for weight, y in zip(weights, occupancies, strict=True)]
        multipliers = {}
        for state, later in order.items():
            inverse = 1 / sum((flows.get((state, other), ZERO) for other in later), start=column_sums[state])
            means[state] *= inverse
            for other in later:
                multipliers[other, state] = multiplier = flows.get((other, state), ZERO) * inverse
                column_sums[other] += multiplier * column_sums[state]
                means[other] += flows.get((state, other), ZERO) * means[state]
                for end in later:
                    flows[other, end] = flows.get((other, end), ZERO) + multiplier * flows.get((state, end), ZERO)
        for state, later in reversed(order.items()):
            means[state] = sum((multipliers[other, state] * means[other] for other in later), start=means[state])
        return [y + weight * (mean - y) for y, weight, mean in zip(occupancies, weights, means, strict=True)]


def compute_implicit_weight(exponent: Expr) -> Expr:
    """Return 2 (the midpoint rule) for a slow state, falling smoothly to 1 (backward Euler) for a stiff one."""
    slowness = apply("max", 1 - exponent * exponent / STIFF_EXPONENT**2, 0)
    return 1 + slowness * slowness


class Binomial(Elementwise, Intrinsic):
    """Assigns to `target` an exact draw of the number of successes in `trials`. The formulas are buffers or constants.

    A small mean is sampled from `uniform`. A large one takes further numbers from `Random`, at `key` and `index`, with
    the number of each attempt above the COUNTER_BITS of `counter`.
    """

    key: Expr
    counter: Expr
    index: int
    trials: Expr
    probability: Expr
    uniform: Expr
    target: str

    def get_formulas(self) -> Iterator[Expr]:
        yield from (self.trials, self.probability, self.uniform, self.key, self.counter)

    def get_writes(self) -> Iterator[Ref]:
        yield Ref(self.space, self.target)

    def expand(self, program: Program) -> Iterator[Operation]:
        from .sampling import expand_binomial

        stream = Random(self.space, self.key, self.counter, self.index, ())
        return expand_binomial(stream, self.target, self.trials, self.probability, self.uniform)


class OhmicTerm(NamedTuple):
    """A conductance `coefficient` times powers of buffers, µS. The other formulas are of parameters, or one buffer."""

    coefficient: Expr
    factors: tuple[tuple[str, int], ...]
    reversal: Expr  # mV
    output: str = ""  # the buffer that receives the conductance, if any


class OhmicSum(Elementwise, Intrinsic):
    """Assigns to DIAGONAL and RIGHT the sums of SHUNT and SOURCE, the two buffers `remainder` if any, and `terms`."""

    terms: tuple[OhmicTerm, ...]
    remainder: tuple[str, ...] = ()

    def get_formulas(self) -> Iterator[Expr]:
        return self._make_map().get_formulas()

    def get_writes(self) -> Iterator[Ref]:
        return self._make_map().get_writes()

    def expand(self, program: Program) -> Iterator[Operation]:
        yield self._make_map()

    def _make_map(self) -> Map:
        shunt, source, outputs = symbol(SHUNT), symbol(SOURCE), []
        if self.remainder:
            shunt, source = shunt + symbol(self.remainder[0]), source + symbol(self.remainder[1])
        for coefficient, factors, reversal, output in self.terms:
            conductance = math.prod((symbol(name) ** power for name, power in factors), start=coefficient)
            shunt, source = shunt + conductance, source + conductance * reversal
            outputs += [(output, conductance)] if output else []
        return Map(self.space, ((DIAGONAL, shunt), (RIGHT, source), *outputs))


class ImplicitStage(Intrinsic):
    """Solves the cable equation for V', and moves V by `weight` times V' - V. DIAGONAL includes CAPACITY.

    All stages of a step have the DIAGONAL of the first. With `has_gap_junctions` the solve is a `GraphSolve`.
    """

    weight: float
    has_gap_junctions: bool = False

    TEMPORARIES = ("#stage right", "#stage result")  # the node fields of the expansion

    def get_reads(self) -> Iterator[Ref]:
        return (Ref(NODES, name) for name in (VOLTAGE, CAPACITY, DIAGONAL, RIGHT))

    def get_writes(self) -> Iterator[Ref]:
        yield Ref(NODES, VOLTAGE)

    def expand(self, program: Program) -> Iterator[Operation]:
        right = symbol(CAPACITY) * V + symbol(RIGHT)
        if len(program.parents) == 1 and not self.has_gap_junctions:
            yield Map(0, ((VOLTAGE, (1 - self.weight) * V + self.weight * (right / symbol(DIAGONAL))),))
            return
        yield Map(NODES, ((self.TEMPORARIES[0], right),))
        yield (GraphSolve if self.has_gap_junctions else TreeSolve)(DIAGONAL, *self.TEMPORARIES)
        yield Map(NODES, ((VOLTAGE, (1 - self.weight) * V + self.weight * symbol(self.TEMPORARIES[1])),))


class PointStep(Elementwise, Intrinsic):
    """The `ImplicitStage`s with these `weights` on a single node, in closed form. DIAGONAL excludes CAPACITY."""

    weights: tuple[float, ...]

    def get_formulas(self) -> Iterator[Expr]:
        return map(symbol, (VOLTAGE, CAPACITY, DIAGONAL, RIGHT))

    def get_writes(self) -> Iterator[Ref]:
        yield Ref(self.space, VOLTAGE)

    def compute_numerator(self) -> list[float]:
        """Return each a_k of N = sum of a_k g^(n-1-k) c^k, where V changes by N (RIGHT - g V) / (c + g)^n.

        Each of the n stages multiplies the distance from the steady state by (c + (1 - weight) g) / (c + g).
        """
        product = [1.0]  # of the numerators of those factors, in rising powers of c
        for weight in self.weights:
            product = [(1 - weight) * a + b for a, b in zip([*product, 0.0], [0.0, *product], strict=True)]
        return [math.comb(len(self.weights), power) - a for power, a in enumerate(product[:-1])]

    def expand(self, program: Program) -> Iterator[Operation]:
        c, g, numerator = symbol(CAPACITY), symbol(DIAGONAL), ZERO
        for power, coefficient in enumerate(self.compute_numerator()):
            numerator = numerator * g + coefficient * c**power
        change = (symbol(RIGHT) - g * V) * numerator * (1 / (c + g)) ** len(self.weights)
        yield Map(self.space, ((VOLTAGE, V + change),))


class DeliverEvents(Intrinsic):
    """Takes the receptors of kind `group` through a step, from one event to the next.

    `advance` integrates over an interval, and adds its part of the step's means to the `outputs`, which start at zero.
    `on_event` applies an event at INTERVAL_START. `on_self_event` does so where EVENT_WEIGHT is not zero, for the
    events that a receptor schedules for itself at the time in the state `due`.
    """

    space: int
    group: int
    states: tuple[str, ...]
    outputs: tuple[str, ...]
    advance: Body
    on_event: Body
    on_self_event: Body = ()
    due: str = ""

    def get_reads(self) -> Iterator[Ref]:
        operations = (*self.advance, *self.on_event, *self.on_self_event)
        local = {ref for operation in operations for ref in operation.get_writes() if ref.name not in self.states}
        local.update(Ref(self.space, name) for name in (INTERVAL_START, INTERVAL_LENGTH, EVENT_WEIGHT))
        return (ref for operation in operations for ref in operation.get_reads() if ref not in local)

    def get_writes(self) -> Iterator[Ref]:
        return (Ref(self.space, name) for name in (*self.states, *self.outputs))

    def specialize_to_step(self, dt: float) -> list[Operation]:
        """Return the operations for a step without events."""
        constants = {INTERVAL_START: TIME, INTERVAL_LENGTH: ONE * dt} | dict.fromkeys(self.outputs, ZERO)
        return [_substitute_operation(operation, constants) for operation in self.advance]

    def expand(self, program: Program) -> Iterator[Operation]:
        start, end, has_event, weight, scale = map(symbol, LoadEvents.OUTPUTS)
        now, stop = symbol(INTERVAL_START), end * program.dt
        body = [LoadEvents(self.space, self.group), self._assign({INTERVAL_START: start * program.dt})]
        if self.due:
            is_due, due = symbol(EVENT_WEIGHT), symbol(self.due)
            length = apply("select", apply("less", due, stop), apply("max", due - now, 0), 0)
            until_due = (
                self._assign({EVENT_WEIGHT: apply("less", due, stop), INTERVAL_LENGTH: length}),
                *self._apply_where(is_due, self.advance),
                self._assign({INTERVAL_START: now + symbol(INTERVAL_LENGTH)}),
                *self.on_self_event,
            )
            body.append(Loop(Ref(self.space, EVENT_WEIGHT), until_due))
        body += [
            self._assign({INTERVAL_LENGTH: stop - now if self.due else (end - start) * program.dt}),
            *self._apply_where(end - start, self.advance),
            self._assign({INTERVAL_START: stop, EVENT_WEIGHT: weight + scale * WEIGHT_CHANGE}),
            *self._apply_where(has_event, self.on_event),
        ]
        if self.outputs:
            yield self._assign(dict.fromkeys(self.outputs, ZERO))
        yield Loop(Ref(self.space, has_event.name), tuple(body))

    def _assign(self, formulas: Mapping[str, Expr]) -> Map:
        return Map(self.space, tuple(formulas.items()))

    def _apply_where(self, condition: Expr, operations: Body) -> Iterator[Operation]:
        names = (*self.states, *self.outputs)
        yield self._assign({f"{name}@old": symbol(name) for name in names})
        yield from operations
        yield self._assign({name: apply("select", condition, symbol(name), symbol(f"{name}@old")) for name in names})


def expand_intrinsics(program: Program, operations: Iterable[Operation]) -> Iterator[Operation]:
    for operation in operations:
        if isinstance(operation, Intrinsic):
            yield from expand_intrinsics(program, operation.expand(program))
        elif isinstance(operation, Compound):
            yield dataclasses.replace(operation, body=tuple(expand_intrinsics(program, operation.body)))
        else:
            yield operation


def _substitute_operation(operation: Operation, replacements: Mapping[str, Expr]) -> Operation:
    def replace(pairs: Sequence[tuple[object, Expr]]) -> tuple[tuple[object, Expr], ...]:
        return tuple((label, substitute(formula, replacements)) for label, formula in pairs)

    changes: dict[str, object]
    match operation:
        case Map():
            changes = {"assignments": replace(operation.assignments)}
        case MarkovStep():
            changes = {"rates": replace(operation.rates)}
        case Relax():
            gates = (Relaxation(name, *(substitute(x, replacements) for x in rest)) for name, *rest in operation.gates)
            changes = {"gates": tuple(gates)}
        case Compound():
            changes = {"body": tuple(_substitute_operation(inner, replacements) for inner in operation.body)}
        case _:
            raise TypeError(f"cannot substitute into {type(operation).__name__}")
    return dataclasses.replace(operation, **changes)  # type: ignore[arg-type]
