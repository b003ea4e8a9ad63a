"""Working through statements with formulas in place of numbers.

Calls are written out and loops unrolled. Both ways of a branch are taken, and what they assign is merged into a choice.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeGuard

from ...errors import FormatError
from ...formula.expression import ONE, ZERO, Expr, apply, constant, symbol
from ...formula.interpolation import interpolate
from . import draws, functions, verbatim
from .functions import negation, select
from .syntax import (
    Assignment,
    Block,
    Body,
    Call,
    Chain,
    Expression,
    ForNetcons,
    From,
    If,
    Local,
    Reference,
    Statement,
    Table,
    Unary,
    Verbatim,
    Watch,
    While,
)
from .tokens import Place
from .variables import DT, TEMPERATURE, Slot, Variable, Variables

MAX_OPERATIONS = 100_000  # with every loop unrolled and every call written out
MAX_CALL_DEPTH = 32
MAX_DRAWS = 256

type Tables = Mapping[str, tuple[Sequence[float], Sequence[float]]]
type Scope = dict[str, Variable]

# Arrays in the scope of NET_RECEIVE: its arguments; for each WATCH 0 if it is off, and else 1 + its last truth;
# and whether this event has met one.
CONNECTION, WATCHES, WATCHING = "#connection", "#watches", "#watching"

_UNSET = symbol("#unset")  # a LOCAL before it is assigned
_SYMBOLS_PER_OPERATION = 25  # a formula of many variables costs more to build
_OPERATIONS_PER_TURN = 10  # of a loop
_LEFT = "#left"  # the variable that says whether C has left the block


class NeedsNumbers(Exception):
    """These parameters decide the length of a loop or an element of an array, so they must be constants."""

    def __init__(self, names: frozenset[str]) -> None:
        self.names = names


class _OutOfBounds(FormatError):
    pass


class Sending(NamedTuple):
    """A net_send or a net_move."""

    name: str
    condition: Expr
    arguments: list[Expr]
    place: Place


class _Branch(NamedTuple):
    test: Expr
    before: dict[Slot, Expr]  # of the slots that it has assigned


class Machine:
    def __init__(self, variables: Variables, tables: Tables) -> None:
        self.variables, self.source = variables, variables.source
        self.sendings: list[Sending] = []
        self.overrun = ZERO  # not zero where an index leaves its array
        self.random_role = "start"  # of the numbers that are drawn in the present phase
        self._tables = tables
        self._scope: Scope = {}
        self._running: list[Block] = []
        self._branches: list[_Branch] = []
        self._place = self.source.place
        self._operations = 0

    def run(self, block: Block, scope: Scope | None = None, body: Body | None = None) -> None:
        if len(self._running) >= MAX_CALL_DEPTH:
            raise self._place.error(f"calls may be nested {MAX_CALL_DEPTH} deep, and {block.name} goes deeper")
        outer, self._scope = self._scope, {**(scope or {}), _LEFT: self.local(ZERO)}
        self._running.append(block)
        try:
            self._body(block.body if body is None else body)
        finally:
            self._running.pop()
            self._scope = outer

    def local(self, value: Expr) -> Variable:
        return Variable([Slot("", value, self._place, len(self._branches))])

    def store(self, slot: Slot, value: Expr) -> None:
        if slot.depth < len(self._branches):
            self._branches[-1].before.setdefault(slot, slot.value)
        slot.value = value

    def spend(self, operations: int) -> None:
        self._operations += operations
        if self._operations > MAX_OPERATIONS:
            raise self._place.error(
                f"with loops unrolled and calls written out, a mechanism may have {MAX_OPERATIONS:,} operations"
            )

    @property
    def condition(self) -> Expr:
        """1 where the present statement is reached."""
        self.spend(len(self._branches))
        reached = ONE
        for branch in reversed(self._branches):
            reached = select(branch.test, reached, ZERO)
        return reached

    # Branches

    def _open(self, test: Expr) -> None:
        self._branches.append(_Branch(test, {}))

    def _undo(self) -> dict[Slot, Expr]:
        """Leave the innermost branch as if it had not been taken. Returns what it assigned."""
        before = self._branches.pop().before
        assigned = {slot: slot.value for slot in before}
        for slot, value in before.items():
            slot.value = value
        return assigned

    def _merge(self, test: Expr, if_true: Mapping[Slot, Expr], if_false: Mapping[Slot, Expr]) -> None:
        for slot in {**if_true, **if_false}:
            first, second = if_true.get(slot, slot.value), if_false.get(slot, slot.value)
            # C gives an unset value no meaning, so the branch that has one stands for both.
            merged = second if first is _UNSET else first if second is _UNSET else select(test, first, second)
            self.store(slot, self._counted(merged))

    def _close(self, depth: int) -> None:
        """Leave the branches beyond `depth`, which have no other way."""
        while len(self._branches) > depth:
            self._merge(self._branches[-1].test, self._undo(), {})

    # Statements

    def _body(self, body: Body) -> None:
        outer, depth, (left,) = self._scope, len(self._branches), self._scope[_LEFT].slots
        try:
            for statement in body:
                if left.value is ONE:
                    break
                if left.value is not ZERO:
                    self._open(negation(left.value))
                    self.store(left, ZERO)
                self._place = statement.place
                self.spend(1)
                self._execute(statement)
            self._close(depth)
        finally:
            self._scope = outer

    def _execute(self, statement: Statement) -> None:
        match statement:
            case Assignment(target, value):
                self.assign(target, self.evaluate(value))
            case Call(name, arguments) if name in functions.WITHOUT_EFFECT and name not in self.source.named:
                for argument in arguments:
                    self.evaluate(argument)
            case Call():
                self._call(statement)
            case If(branches, otherwise):
                self._if(branches, otherwise)
            case Local(sizes):
                self.spend(len(self._scope) // _SYMBOLS_PER_OPERATION + sum(size or 1 for size in sizes.values()))
                self._scope = self._scope | {
                    name: Variable([self.local(_UNSET).slots[0] for _ in range(size or 1)], size is not None)
                    for name, size in sizes.items()
                }
            case From():
                self._from(statement)
            case While(test, body):
                self._loop(lambda: self.evaluate(test), lambda: self._body(body))
            case Verbatim():
                self._verbatim(statement)
            case Watch(number):
                self._watch(number)
            case ForNetcons():
                self._for_netcons(statement)
            case _:
                raise statement.place.error(f"this has no meaning in {self._running[-1].name}")

    def _if(self, branches: Sequence[tuple[Expression, Body]], otherwise: Body) -> None:
        taken = []
        for question, body in branches:
            if not (test := self.evaluate(question)).is_constant:
                self._open(test)
                self._body(body)
                taken.append((test, self._undo()))
                self._open(negation(test))
            elif test is not ZERO:
                otherwise = body
                break
        self._body(otherwise)
        for test, assigned in reversed(taken):
            self._merge(test, assigned, self._undo())

    def _from(self, loop: From) -> None:
        counter, outer = self.local(self._whole(loop.first)), self._scope
        (slot,) = counter.slots

        def turn() -> None:
            self._body(loop.body)
            self.store(slot, slot.value + self._whole(loop.stride))

        self._scope = outer | {loop.counter: counter}
        self._loop(lambda: apply("less_equal", slot.value, self._whole(loop.last)), turn)
        self._scope = outer

    def _loop(self, goes_on: Callable[[], Expr], turn: Callable[[], None]) -> None:
        """A loop whose length only a run knows is unrolled until it leaves an array."""
        outside = inside = len(self._branches)
        (left,) = self._scope[_LEFT].slots
        try:
            while (test := select(left.value, ZERO, goes_on())) is not ZERO:
                self.spend(_OPERATIONS_PER_TURN)
                if not test.is_constant:
                    self._open(self._not_of_parameters(test))
                    inside += 1
                turn()
        except _OutOfBounds:
            if inside == outside:
                raise
            self._close(inside)
            self.overrun += self.condition
        self._close(outside)

    def _watch(self, number: int) -> None:
        """The first WATCH of an event ends those of earlier events."""
        (has_begun,), watches = self._scope[WATCHING].slots, self._scope[WATCHES].slots
        self.spend(len(watches))
        for slot in watches:
            self.store(slot, select(has_begun.value, slot.value, ZERO))
        self.store(has_begun, ONE)
        self.store(watches[number], 1 + functions.truth(self.evaluate(self._running[-1].watches[number][0])))

    def _for_netcons(self, loop: ForNetcons) -> None:
        """An instance has one connection."""
        outer, slots = self._scope, self._scope[CONNECTION].slots
        if len(loop.arguments) != len(slots):
            raise loop.place.error("FOR_NETCONS needs as many arguments as NET_RECEIVE has")
        self._scope = outer | {name: Variable([slot]) for name, slot in zip(loop.arguments, slots, strict=True)}
        self._body(loop.body)
        self._scope = outer

    def _verbatim(self, block: Verbatim) -> None:
        running, (copies, returns) = self._running[-1], verbatim.effects(block)
        are_copies_plain = running.kind == "INITIAL" and all(x in self.variables.ion_names for _, x in copies)
        if (copies and not are_copies_plain) or (returns and running.kind == "BREAKPOINT"):
            raise verbatim.refusal(block, " ".join(block.code.split()))
        for name, source in copies:
            flat = self.variables.ion_names[source]
            self.assign(Reference(name, None, block.place), ZERO if flat.endswith(".current_density") else symbol(flat))
        if returns:
            self.store(self._scope[_LEFT].slots[0], ONE)
            if running.kind == "FUNCTION":
                self.store(self._scope[running.name].slots[0], ZERO)

    # Variables

    def variable(self, name: str, place: Place) -> Variable:
        if found := self._scope.get(name) or self.variables.named.get(name):
            return found
        raise place.error(f"{name[:-1]} is no STATE" if name.endswith("'") else f"{name} is not declared")

    def assign(self, target: Reference, value: Expr) -> None:
        for test, slot in self.choices(target):
            if slot in self.variables.read_only:
                raise target.place.error(f"{target.name} belongs to the simulation, and assigning it is not supported")
            slot.place = target.place
            if slot in self.variables.sharing.names:
                self.variables.sharing.add_write(slot, value, *(branch.test for branch in self._branches))
            self.store(slot, value if slot.value is _UNSET else self._counted(select(test, value, slot.value)))

    def choices(self, reference: Reference) -> list[tuple[Expr, Slot]]:
        """The slots that it may mean, each with the test that it does."""
        name, subscript, place = reference
        slots, is_array = self.variable(name, place)
        if is_array != (subscript is not None):
            raise place.error(f"{name} is an array, and needs an index" if is_array else f"{name} is no array")
        if subscript is None:
            return [(ONE, slots[0])]
        index = self._whole(subscript)
        if not index.is_constant:
            self.spend(len(slots))
            outside = apply("less", index, ZERO) + apply("less_equal", len(slots), index)
            self.overrun += select(self.condition, outside, ZERO)
            return [(apply("equal", index, number), slot) for number, slot in enumerate(slots)]
        if not 0 <= index.value < len(slots):
            raise _OutOfBounds(*place.error(f"{name}[{index.value:g}] is outside its {len(slots)} elements").args)
        return [(ONE, slots[int(index.value)])]

    def _whole(self, expression: Expression) -> Expr:
        """An index, or a bound of a loop."""
        return self._not_of_parameters(self._in_integers(expression))

    def _in_integers(self, expression: Expression) -> Expr:
        """NEURON casts each name to a C integer, so each division drops its remainder too."""
        if not _is_integer_arithmetic(expression):
            return functions.truncated(self.evaluate(expression))
        value = self._in_integers(expression.first)
        for sign, operand in expression.rest:
            value = self._counted(functions.OPERATORS[sign](value, self._in_integers(operand)))
            if sign == "/":
                value = functions.truncated(value)
        return value

    def _not_of_parameters(self, formula: Expr) -> Expr:
        if formula.symbols and self.variables.is_fixed(formula):
            if strangers := {DT.name, TEMPERATURE.name, "diam", "area"} & formula.symbols:
                raise self._place.error(f"a loop or an index depends on {min(strangers).removeprefix('#')}")
            raise NeedsNumbers(formula.symbols)
        return formula

    # Expressions

    def evaluate(self, expression: Expression) -> Expr:
        match expression:
            case Reference():
                value = _UNSET
                for test, slot in reversed(self.choices(expression)):
                    known = ZERO if slot.value is _UNSET else slot.value
                    known = self.variables.sharing.add_read(slot, known, expression.place)
                    value = known if value is _UNSET else self._counted(select(test, known, value))
                return value
            case float():
                return constant(expression)
            case Chain(first, rest):
                value = self.evaluate(first)
                for sign, operand in rest:
                    if sign in ("&&", "||"):
                        value = self._counted(self._logical(sign, value, operand))
                    else:
                        value = self._counted(functions.OPERATORS[sign](value, self.evaluate(operand)))
                return value
            case Unary(sign, operand):
                return self._counted(functions.SIGNS[sign](self.evaluate(operand)))
            case Call():
                return self._counted(self._call(expression))
        raise TypeError(f"{expression!r} is no expression")

    def _counted(self, formula: Expr) -> Expr:
        self.spend(1 + len(formula.symbols) // _SYMBOLS_PER_OPERATION)
        return formula

    def _logical(self, sign: str, first: Expr, second: Expression) -> Expr:
        """The second is looked at only where the first does not decide."""
        undecided = first if sign == "&&" else negation(first)
        if undecided is ZERO:
            return functions.truth(first)
        self._open(undecided)
        truth = functions.truth(self.evaluate(second))
        self._merge(undecided, self._undo(), {})
        return select(first, truth, ZERO) if sign == "&&" else select(first, ONE, truth)

    def _call(self, call: Call) -> Expr:
        name, place = call.name, call.place
        if (name in draws.SAMPLERS or name in draws.SEEDING) and name not in self.source.named:
            return self._call_random(call)
        arguments = [self.evaluate(argument) for argument in call.arguments]
        if block := self.source.named.get(name):
            count, function = len(block.arguments), functools.partial(self._enter, block, place)
        elif name in functions.FUNCTIONS:
            count, function = functions.FUNCTIONS[name]  # type: ignore[assignment]
        elif name in ("net_send", "net_move") and self.source.blocks("NET_RECEIVE"):
            count, function = 2 if name == "net_send" else 1, functools.partial(self._send, name, place)
        elif name in functions.REFUSED:
            raise place.error(f"{name} is not supported: {functions.REFUSED[name]}")
        else:
            raise place.error(f"the function {name} is neither in this file nor among those that are supported")
        if len(arguments) != count:
            raise place.error(f"{name} takes {count} argument{'s' * (count != 1)}, got {len(arguments)}")
        return function(*arguments)

    def _call_random(self, call: Call) -> Expr:
        """Each call has uniform numbers of its own, so a seed or a position in a stream has no effect."""
        name, arguments, place = call.name, list(call.arguments), call.place
        if name.startswith("random_"):
            variable = arguments.pop(0) if arguments else None
            if not (isinstance(variable, Reference) and variable.name in self.source.random_variables):
                raise place.error(f"the first argument of {name} must be declared as RANDOM")
        values = [self.evaluate(argument) for argument in arguments]
        if name in draws.SEEDING:
            if self.random_role != "start":
                raise place.error(f"{name} is not supported outside INITIAL: a stream cannot be restarted during a run")
            return ZERO
        counts, sample = draws.SAMPLERS[name]
        if len(values) not in counts:
            expected = " or ".join(str(count + len(call.arguments) - len(values)) for count in counts)
            raise place.error(f"{name} takes {expected} arguments, got {len(call.arguments)}")
        if len(self.variables.random) >= MAX_DRAWS:
            raise place.error(f"with loops unrolled and calls written out, a mechanism may draw {MAX_DRAWS} numbers")
        return sample(functools.partial(self.variables.add_random_state, self.random_role), *values)

    def _send(self, name: str, place: Place, *arguments: Expr) -> Expr:
        self.sendings.append(Sending(name, self.condition, list(arguments), place))
        return ZERO

    def _enter(self, block: Block, place: Place, *arguments: Expr) -> Expr:
        if block.kind == "FUNCTION_TABLE":
            return self._look_up(block.name, place, arguments)
        if block.table:
            arguments = (self._clamp_argument(block.table, *arguments),)
        result = self.local(_UNSET)
        scope = dict(zip(block.arguments, map(self.local, arguments), strict=True))
        self._perform(block, {block.name: result} | scope if block.kind == "FUNCTION" else scope)
        self._place = place
        return ZERO if result.slots[0].value is _UNSET else result.slots[0].value

    def _clamp_argument(self, table: Table, argument: Expr) -> Expr:
        outer, self._scope = self._scope, {}
        first, last = self.evaluate(table.first), self.evaluate(table.last)
        self._scope = outer
        clamped = functions.clamp_to_table(argument, first, last, table.interval_count)
        usetable = self.variables.named.get("usetable")
        return select(usetable.slots[0].value, clamped, argument) if usetable else clamped

    def _perform(self, block: Block, scope: Scope) -> None:
        self.run(block, scope)

    def _look_up(self, name: str, place: Place, arguments: Sequence[Expr]) -> Expr:
        if name not in self._tables:
            raise place.error(f"FUNCTION_TABLE {name} needs its data; give tables={{{name!r}: (x, y)}}")
        x, y = self._tables[name]
        if len(arguments) > 1 and len(x) > 1:
            raise place.error(f"FUNCTION_TABLE {name} has several arguments, which is not supported")
        self.spend(len(x) // _SYMBOLS_PER_OPERATION)
        return interpolate(arguments[0] if arguments else ZERO, x, y)


def _is_integer_arithmetic(expression: Expression) -> TypeGuard[Chain]:
    if not isinstance(expression, Chain):
        return False
    signs, operands = zip(*expression.rest, strict=True)
    has_fraction = any(isinstance(x, float) and not x.is_integer() for x in (expression.first, *operands))
    return {*signs} <= {"+", "-", "*", "/"} and not has_fraction
