"""LEMS's expression language, read into hhcore's expressions. Nothing is executed.

LEMS computes in SI. Each value here carries its power of ten apart from its expression, so that the usual
`v / VOLT_SCALE` cancels and formulas come out in mV and ms, much as their authors wrote them.

Operators group as in jLEMS, the standard's own interpreter: `^` from the left, `.and.` and `.or.` as equals, and a
minus that follows an operator before anything else.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

from ...errors import ModelError, brief
from ...formula.expression import COMPARISON_OPERATORS, ONE, ZERO, Expr, apply, constant
from ...formula.parser import UNARY_FUNCTIONS
from .units import NUMBER, decimal_sum, shifted

_WORD = r"\.(?:gt|lt|geq|leq|ge|le|eq|neq|ne|and|or)\."
_TOKEN = re.compile(rf"{_WORD}|[0-9]+(?={_WORD})|{NUMBER}|\w+|\S")

_COMPARISONS = {".lt.": "<", ".gt.": ">", ".leq.": "<=", ".geq.": ">=", ".eq.": "==", ".neq.": "!="}
_SYNONYMS = {".le.": ".leq.", ".ge.": ".geq.", ".ne.": ".neq.", "ln": "log"}
_BINDING = {".or.": 1, ".and.": 1, **dict.fromkeys(_COMPARISONS, 3), "+": 4, "-": 4, "*": 5, "/": 5, "^": 7}
_LEADING_SIGN = 6  # -x^2 is -(x^2), but 2*-x^2 is 2*(-x)^2


class Scaled(NamedTuple):
    """The SI value `expression` * 10 ** `decade`."""

    expression: Expr
    decade: int = 0

    def at(self, decade: int) -> Expr:
        """The value in units of 10 ** `decade`: -3 for mV and ms, 3 for 1/ms."""
        if self.expression.is_constant:
            return constant(shifted(self.expression.value, self.decade - decade))
        return shifted(1.0, self.decade - decade) * self.expression


def read_expression(text: str, lookup: Callable[[str], Scaled]) -> Scaled:
    """The value of `text`, with `lookup` giving that of each name."""
    parser = _Parser(text, lookup)
    value = parser.expression(0)
    parser.expect("")
    return value


def combine(operator: str, left: Scaled, right: Scaled) -> Scaled:
    """left `operator` right"""
    match operator:
        case "*":
            return Scaled(left.expression * right.expression, left.decade + right.decade)
        case "/":
            return Scaled(left.expression / right.expression, left.decade - right.decade)
        case "^":
            return Scaled(left.at(0) ** right.at(0))
        case ".and.":
            return Scaled(apply("select", left.expression, right.expression, ZERO))
        case ".or.":
            return Scaled(apply("select", left.expression, ONE, right.expression))
    a, b, decade = _aligned(left, right)
    if operator in _COMPARISONS:
        return Scaled(COMPARISON_OPERATORS[_COMPARISONS[operator]](a, b))
    if b.is_constant and a.op == "add" and a.args[1].is_constant:  # so that kelvins cancel, leaving °C
        offset = decimal_sum(a.args[1].value, b.value if operator == "+" else -b.value)
        return Scaled(a.args[0] + offset, decade)
    return Scaled(a + b if operator == "+" else a - b, decade)


def choose(test: Scaled, if_true: Scaled, if_false: Scaled) -> Scaled:
    a, b, decade = _aligned(if_true, if_false)
    return Scaled(apply("select", test.expression, a, b), decade)


def _aligned(left: Scaled, right: Scaled) -> tuple[Expr, Expr, int]:
    """Both in one unit. A constant gives way, since it converts without leaving a factor behind."""
    gives_way = left.expression.is_constant and right.expression is not ZERO
    decade = right.decade if gives_way else left.decade
    return left.at(decade), right.at(decade), decade


class _Parser:
    """Precedence climbing that evaluates as it reads."""

    def __init__(self, text: str, lookup: Callable[[str], Scaled]) -> None:
        self._text, self._lookup = text, lookup
        self._tokens = ["", *reversed(_TOKEN.findall(text))]  # the next is last, and "" is the end

    def expression(self, binding: int) -> Scaled:
        value = self._operand(is_first=not binding)
        while _BINDING.get(operator := _SYNONYMS.get(self._tokens[-1], self._tokens[-1]), 0) > binding:
            self._tokens.pop()
            value = combine(operator, value, self.expression(_BINDING[operator]))
        return value

    def expect(self, token: str) -> None:
        if (found := self._tokens.pop()) != token:
            raise self._unexpected(found)

    def _operand(self, is_first: bool = False) -> Scaled:
        token = self._tokens.pop()
        if token in ("+", "-"):
            value = self.expression(_LEADING_SIGN) if is_first else self._operand()
            return value if token == "+" else Scaled(-value.expression, value.decade)
        if token == "(":
            value = self.expression(0)
            self.expect(")")
            return value
        if re.fullmatch(NUMBER, token):
            return Scaled(constant(float(token)))
        if not token.isidentifier():
            raise self._unexpected(token)
        if self._tokens[-1] == "(":
            return _call(_SYNONYMS.get(token, token), self._operand())
        return self._lookup(token)

    def _unexpected(self, token: str) -> ModelError:
        return ModelError(f"unexpected {brief(token) if token else 'end'} in {brief(self._text)}")


def _call(function: str, argument: Scaled) -> Scaled:
    if function == "H":  # the Heaviside step, which is one half at zero
        x = argument.expression
        return Scaled((apply("less", 0, x) + apply("less_equal", 0, x)) / 2)
    if function not in UNARY_FUNCTIONS:
        raise ModelError(f"hhcore does not support the function {brief(function)}")
    return Scaled(UNARY_FUNCTIONS[function](argument.at(0)))
