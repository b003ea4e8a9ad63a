"""The grammar inside a block: statements and expressions."""

import contextlib
import math
from collections.abc import Iterator, Mapping

from ...errors import brief
from .functions import THRESHOLD_MODES, WITHOUT_EFFECT
from .syntax import (
    Assignment,
    Block,
    Body,
    Call,
    Chain,
    Compartment,
    Conserve,
    Equation,
    Expression,
    ForNetcons,
    From,
    If,
    Local,
    Reaction,
    Reference,
    Solve,
    Statement,
    Table,
    Terms,
    Unary,
    Verbatim,
    Watch,
    While,
)
from .tokens import Cursor, Place
from .verbatim import copied_into

MAX_NESTING = 60  # of brackets and braces
MAX_ARRAY = 2000  # elements

# How tightly each binds. NEURON hands expressions to a C compiler, so these are C's.
_BINDING = {"||": 1, "&&": 2, "==": 3, "!=": 3, "<": 4, "<=": 4, ">": 4, ">=": 4, "+": 5, "-": 5, "*": 6, "/": 6}
_MOST_MOLECULES = 16


class Numbers:
    """Reads numbers, which may be names from a DEFINE."""

    def __init__(self, cursor: Cursor, defined: Mapping[str, float]) -> None:
        self._cursor, self._defined = cursor, defined

    def is_next(self) -> bool:
        token = self._cursor.next
        return token.kind == "number" or (token.kind == "name" and token.text in self._defined)

    def take(self) -> float:
        sign = -1 if self._cursor.accept("-") else 1
        self._cursor.accept("+")
        if not self.is_next():
            raise self._cursor.unexpected("a number")
        token = self._cursor.take()
        value = float(token.text) if token.kind == "number" else self._defined[token.text]
        if not math.isfinite(value):
            raise token.place.error("a number is too large")
        return sign * value

    def whole(self, what: str, most: int) -> int:
        place, value = self._cursor.next.place, self.take()
        if not (value.is_integer() and 1 <= value <= most):
            raise place.error(f"{what} must be a whole number from 1 to {most}, got {value:g}")
        return int(value)

    def size(self) -> int | None:
        """Of an array that is being declared."""
        if not self._cursor.accept("["):
            return None
        size = self.whole("the size of an array", MAX_ARRAY)
        self._cursor.expect("]")
        return size

    def locals(self) -> dict[str, int | None]:
        sizes = {self._cursor.name(): self.size()}
        while self._cursor.accept(","):
            sizes |= {self._cursor.name(): self.size()}
        return sizes


class BodyParser:
    """Reads the body of `block`, and notes there what it calls, solves and writes."""

    def __init__(self, cursor: Cursor, numbers: Numbers, block: Block) -> None:
        self._cursor, self._numbers, self._block = cursor, numbers, block
        self._depth = 0

    def body(self) -> Body:
        self._cursor.expect("{")
        statements = []
        with self._nested():
            while not self._cursor.accept("}"):
                if statement := self._statement():
                    statements.append(statement)
        return tuple(statements)

    @contextlib.contextmanager
    def _nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self._cursor.next.place.error(f"brackets, signs and blocks may be nested {MAX_NESTING} deep")
        yield
        self._depth -= 1

    def _statement(self) -> Statement | None:
        cursor, place = self._cursor, self._cursor.next.place
        if cursor.next.kind == "verbatim":
            code = Verbatim(cursor.take().text, place)
            self._block.writes |= copied_into(code)
            return code
        if cursor.at("{"):
            return If((), self.body(), place)
        if self._block.kind == "KINETIC" and cursor.accept("~"):
            return self._reaction(place)
        if cursor.at("~", "~+"):
            return self._equation(place)
        if cursor.next.kind != "name":
            raise cursor.unexpected("a statement or '}'")
        match word := cursor.name():
            case "LOCAL":
                return Local(self._numbers.locals(), place)
            case "if" | "IF":
                return self._if(place)
            case "while" | "WHILE":
                return While(self._bracketed(), self.body(), place)
            case "FROM":
                return self._from(place)
            case "SOLVE":
                return self._solve(place)
            case "CONSERVE":
                terms = self._terms()
                cursor.expect("=")
                return Conserve(terms, self._expression(), place)
            case "COMPARTMENT" | "LONGITUDINAL_DIFFUSION":
                return self._compartment(place, is_diffusion=word == "LONGITUDINAL_DIFFUSION")
            case "INITIAL" if self._block.kind == "NET_RECEIVE":
                self._block.initial += self.body()
            case "WATCH" if self._block.kind == "NET_RECEIVE":
                return self._watch(place)
            case "FOR_NETCONS" if self._block.kind == "NET_RECEIVE":
                self._block.loops_over_netcons = True
                return ForNetcons(tuple(cursor.arguments()), self.body(), place)
            case "TABLE":
                self._block.table = self._table(place)
            case "CONDUCTANCE":  # the slope of a current, which is worked out here anyway
                cursor.name()
                if cursor.accept("USEION"):
                    cursor.name()
            case "PROTECT" | "MUTEXLOCK" | "MUTEXUNLOCK":
                pass
            case "WATCH" | "FOR_NETCONS" | "LAG" | "SENS" | "MATCH" | "FORALL" | "PLOT" | "RESET":
                raise place.error(f"{word} is not supported")
            case _:
                return self._call_or_assignment(word, place)
        return None

    def _call_or_assignment(self, name: str, place: Place) -> Statement:
        if not self._cursor.at("("):
            target = self._reference(name, place)
            self._cursor.expect("=")
            return self._assignment(target, self._expression())
        match self._call(name, place):
            case Call("state_discontinuity", (Reference() as target, value)):
                return self._assignment(target, value)
            case call:
                return call

    def _assignment(self, target: Reference, value: Expression) -> Assignment:
        if target.name.endswith("''"):
            raise target.place.error(f"{target.name} is a higher derivative, which is not supported")
        self._block.writes |= {target.name, target.name.rstrip("'")}
        if target.name.endswith("'"):
            self._block.equation_counts[target.name] += 1
            self._block.allows_cnexp &= not _has_nonlinear_use(value, target.name[:-1])
        return Assignment(target, value, target.place)

    def _if(self, place: Place) -> If:
        branches = [(self._bracketed(), self.body())]
        while self._cursor.accept("else", "ELSE"):
            if not self._cursor.accept("if", "IF"):
                return If(tuple(branches), self.body(), place)
            branches.append((self._bracketed(), self.body()))
        return If(tuple(branches), (), place)

    def _from(self, place: Place) -> From:
        counter = self._cursor.name()
        self._cursor.expect("=")
        first = self._expression()
        self._cursor.expect("TO")
        last = self._expression()
        return From(counter, first, last, self._expression() if self._cursor.accept("BY") else 1.0, self.body(), place)

    def _solve(self, place: Place) -> Solve | None:
        name, is_steady = self._cursor.name(), self._cursor.at("STEADYSTATE")
        solve = Solve(
            name, self._cursor.name() if self._cursor.accept("METHOD", "STEADYSTATE") else "", is_steady, place
        )
        if self._cursor.accept("IFERROR"):
            self.body()
        self._block.calls.add(name)
        if self._block.kind != "BREAKPOINT":
            return solve
        self._block.solves.append(solve)  # NEURON takes it out of the block, wherever it stands
        return None

    def _watch(self, place: Place) -> If:
        watches: list[Watch] = []
        while not watches or self._cursor.accept(","):
            watches.append(Watch(len(self._block.watches), place))
            self._block.watches.append((self._bracketed(), self._numbers.take()))
        return If((), tuple(watches), place)

    def _table(self, place: Place) -> Table:
        if self._block.kind not in ("FUNCTION", "PROCEDURE") or len(self._block.arguments) != 1:
            raise place.error("a TABLE belongs in a FUNCTION or PROCEDURE with exactly one argument")
        if not self._cursor.at("DEPEND", "FROM"):
            self._cursor.names()
        if self._cursor.accept("DEPEND"):
            self._cursor.names()
        self._cursor.expect("FROM")
        first = self._expression()
        self._cursor.expect("TO")
        last = self._expression()
        self._cursor.expect("WITH")
        return Table(first, last, self._numbers.take(), place)

    def _compartment(self, place: Place, *, is_diffusion: bool) -> Compartment:
        counter, volume = None, self._expression()
        if isinstance(volume, Reference) and self._cursor.accept(","):
            counter, volume = volume.name, self._expression()
        self._cursor.expect("{")
        species = []
        while not self._cursor.accept("}"):
            species.append(self._cursor.name())
        return Compartment(counter, volume, tuple(species), place, is_diffusion)

    def _equation(self, place: Place) -> Equation:
        extends_previous, left = self._cursor.take().text == "~+", self._expression()
        self._cursor.expect("=")
        return Equation(left, self._expression(), extends_previous, place)

    def _reaction(self, place: Place) -> Reaction:
        cursor, left = self._cursor, self._terms()
        if cursor.accept("<<"):
            return Reaction((), left, self._bracketed(), 0.0, place)
        if cursor.accept("->"):
            return Reaction(left, () if cursor.at("(") else self._terms(), self._bracketed(), 0.0, place)
        cursor.expect("<->")
        right = self._terms()
        cursor.expect("(")
        forward = self._expression()
        cursor.expect(",")
        backward = self._expression()
        cursor.expect(")")
        return Reaction(left, right, forward, backward, place)

    def _terms(self) -> Terms:
        terms: list[tuple[int, Reference]] = []
        while not terms or self._cursor.accept("+"):
            count = self._numbers.whole("a number of molecules", _MOST_MOLECULES) if self._numbers.is_next() else 1
            place = self._cursor.next.place
            terms.append((count, self._reference(self._cursor.name(), place)))
        return tuple(terms)

    def _bracketed(self) -> Expression:
        self._cursor.expect("(")
        inside = self._expression()
        self._cursor.expect(")")
        return inside

    def _expression(self, loosest: int = 1) -> Expression:
        cursor, first, rest = self._cursor, self._signed(), []
        while cursor.next.kind == "sign" and (binding := _BINDING.get(cursor.next.text, 0)) >= loosest:
            rest.append((cursor.take().text, self._expression(binding + 1)))
        return Chain(first, tuple(rest)) if rest else first

    def _signed(self) -> Expression:
        if self._cursor.at("-", "+", "!"):
            with self._nested():
                return Unary(self._cursor.take().text, self._signed())
        base = self._operand()
        if not self._cursor.accept("^"):
            return base
        with self._nested():
            return Chain(base, (("^", self._signed()),))

    def _operand(self) -> Expression:
        cursor, place = self._cursor, self._cursor.next.place
        if self._numbers.is_next():
            number = self._numbers.take()
            cursor.unit()
            return number
        if cursor.at("("):
            with self._nested():
                return self._bracketed()
        if cursor.next.kind != "name":
            raise cursor.unexpected("a number, a name or '('")
        name = cursor.name()
        return self._call(name, place) if cursor.at("(") else self._reference(name, place)

    def _reference(self, name: str, place: Place) -> Reference:
        if not self._cursor.accept("["):
            return Reference(name, None, place)
        with self._nested():
            subscript = self._expression()
        self._cursor.expect("]")
        return Reference(name, subscript, place)

    def _call(self, name: str, place: Place) -> Call:
        cursor, arguments = self._cursor, list[Expression]()
        cursor.expect("(")
        with self._nested():
            while not cursor.accept(")"):
                if arguments:
                    cursor.expect(",")
                arguments.append(self._string_argument(name) if cursor.next.kind == "string" else self._expression())
        self._block.calls.add(name)
        return Call(name, tuple(arguments), place)

    def _string_argument(self, function_name: str) -> float:
        """Return the number that stands for the string."""
        token = self._cursor.take()
        if function_name == "threshold" and token.text.lower() in THRESHOLD_MODES:
            return THRESHOLD_MODES[token.text.lower()]
        if function_name in WITHOUT_EFFECT:
            return 0.0
        raise token.place.error(f"{function_name} is given the string {brief(token.text)}, which is not supported")


def _has_nonlinear_use(expression: Expression, name: str, is_nonlinear: bool = False) -> bool:
    """Whether the variable `name` occurs in a function's argument, a power or a denominator."""
    match expression:
        case Reference():
            return is_nonlinear and expression.name == name
        case Call():
            return any(_has_nonlinear_use(argument, name, True) for argument in expression.arguments)
        case Unary():
            return _has_nonlinear_use(expression.operand, name, is_nonlinear)
        case Chain(first, rest):
            operands = [("^" if rest[0][0] == "^" else "+", first), *rest]
            return any(_has_nonlinear_use(x, name, is_nonlinear or sign in ("/", "^")) for sign, x in operands)
    return False
