"""Text to expression. Python's parser reads the text; nothing ever compiles or runs it."""

import ast
import functools
import itertools
import math
import re
import string
from collections.abc import Callable

from ..errors import ModelError, brief, unknown_name
from .expression import COMPARISON_OPERATORS, ZERO, Expr, Interpolation, apply, constant, symbol

MAX_LENGTH = 10_000  # characters
MAX_DEPTH = 100  # nested operations

_PRIMITIVES = ("exp", "log", "sqrt", "abs", "tanh", "sinh", "cosh", "exprel", "sin", "cos", "atan", "floor", "erf")
UNARY_FUNCTIONS: dict[str, Callable[[Expr], Expr]] = {name: functools.partial(apply, name) for name in _PRIMITIVES} | {
    "log10": lambda x: apply("log", x) / math.log(10),
    "tan": lambda x: apply("sin", x) / apply("cos", x),
    "ceil": lambda x: -apply("floor", -x),
}
FUNCTIONS = (*UNARY_FUNCTIONS, "pow", "min", "max", "interp")

# Function names of other languages, and the equivalent formula.
_EQUIVALENTS = {
    "ln": "log(x)",
    "log2": "log(x)/log(2)",
    "log1p": "log(1+x)",
    "expm1": "x*exprel(x)",
    "fabs": "abs(x)",
    "arctan": "atan(x)",
    "power": "pow(x, y)",
    "minimum": "min(x, y)",
    "maximum": "max(x, y)",
    "clip": "min(max(x, low), high)",
    "sign": "(x > 0) - (x < 0)",
    "heaviside": "(x > 0)",
    "heav": "(x > 0)",
    "where": "a if test else b",
    "sigmoid": "1/(1+exp(-x))",
}
_TYPOGRAPHY = str.maketrans("−–×·", "--**")

_CHARACTERS = frozenset(string.ascii_letters + string.digits + "_.+-*/^()<>=!, ")
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_NUMBER_BESIDE_NAME = re.compile(r"(?<![\w.])(?>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)[A-Za-z_]")


@functools.lru_cache(maxsize=1024)
def parse(text: str) -> Expr:
    """Return the expression for the formula `text`."""
    if len(text) > MAX_LENGTH:
        raise ModelError(f"a formula must have at most {MAX_LENGTH} characters, got {len(text)}")
    try:
        return _convert(_parse_syntax_tree(text), 0)
    except ModelError as error:
        raise ModelError(f"in the formula {brief(text)}: {error}") from None


def _parse_syntax_tree(text: str) -> ast.expr:
    source = " ".join(text.translate(_TYPOGRAPHY).split())
    if invalid := [character for character in source if character not in _CHARACTERS]:
        raise ModelError(f"unsupported character {invalid[0]!r}")
    if juxtaposed := _NUMBER_BESIDE_NAME.search(source):
        raise ModelError(f"an operator is missing at {juxtaposed.group()!r}")
    try:
        return ast.parse(source.replace("^", "**"), mode="eval").body
    except SyntaxError as error:
        raise (_create_depth_error() if "too many nested" in error.msg else ModelError(error.msg)) from None
    except (RecursionError, MemoryError):
        raise _create_depth_error() from None


def _create_depth_error() -> ModelError:
    return ModelError(f"operations are nested more than {MAX_DEPTH} deep")


def _convert(node: ast.expr, depth: int) -> Expr:
    if depth > MAX_DEPTH:
        raise _create_depth_error()

    # A list of operands becomes a chain of operations, each inside the next.
    chained = max(len(getattr(node, field, ())) for field in ("args", "values", "comparators")) - 1

    def convert_child(child: ast.expr) -> Expr:
        return _convert(child, depth + max(1, chained))

    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            if abs(value) >= 1e308:
                raise ModelError("a number is too large: literals must be below 1e308")
            return constant(value)
        case ast.Name(id=name):
            return symbol(name)
        case ast.Attribute() if flat := _get_dotted_name(node):
            return symbol(flat)
        case ast.UnaryOp(op=ast.USub()):
            return -convert_child(node.operand)
        case ast.UnaryOp(op=ast.UAdd()):
            return convert_child(node.operand)
        case ast.UnaryOp(op=ast.Not()):
            return apply("equal", convert_child(node.operand), ZERO)
        case ast.BinOp() if type(node.op) in _ARITHMETIC:
            return apply(_ARITHMETIC[type(node.op)], convert_child(node.left), convert_child(node.right))
        case ast.BoolOp():
            return functools.reduce(_and if isinstance(node.op, ast.And) else _or, map(convert_child, node.values))
        case ast.Compare():
            sides = [convert_child(side) for side in (node.left, *node.comparators)]
            return functools.reduce(_and, map(_compare, node.ops, sides, sides[1:]))
        case ast.IfExp():
            return apply("select", convert_child(node.test), convert_child(node.body), convert_child(node.orelse))
        case ast.Call(func=ast.Name(id="interp"), keywords=[]):
            return _parse_interpolation([_convert(argument, depth + 1) for argument in node.args])
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            return _convert_call(name, [convert_child(argument) for argument in node.args])
        case ast.Call(func=ast.Attribute(value=ast.Name(id=module), attr=name)):
            raise ModelError(f"module prefixes are unsupported: write {_EQUIVALENTS.get(name, name)} without {module}")
    raise ModelError(f"unsupported syntax: {type(getattr(node, 'op', node)).__name__}")


def _get_dotted_name(node: ast.expr) -> str | None:
    """Return a dotted name such as "na.m", or None for any other attribute access."""
    parts = []
    while isinstance(node, ast.Attribute):
        parts.append(node.attr)
        node = node.value
    return ".".join([node.id, *reversed(parts)]) if isinstance(node, ast.Name) and node.id != "v" else None


def _and(first: Expr, second: Expr) -> Expr:
    return apply("select", first, second, ZERO)


def _or(first: Expr, second: Expr) -> Expr:
    return apply("select", first, first, second)


def _compare(operator: ast.cmpop, left: Expr, right: Expr) -> Expr:
    if type(operator) not in _COMPARISONS:
        raise ModelError(f"unsupported comparison operator: {type(operator).__name__}")
    return COMPARISON_OPERATORS[_COMPARISONS[type(operator)]](left, right)


def _parse_interpolation(arguments: list[Expr]) -> Expr:
    numbers = [number.value for number in arguments[1:] if number.is_constant and math.isfinite(number.value)]
    if len(numbers) != len(arguments) - 1 or len(numbers) % 2 or len(numbers) < 4:
        raise ModelError("interp takes an argument and two or more points as numbers: interp(v, x0, y0, x1, y1, ...)")
    x, y = numbers[::2], numbers[1::2]
    if any(left >= right for left, right in itertools.pairwise(x)):
        raise ModelError(f"the x values of interp must increase, got {brief(x)}")
    return apply(Interpolation(x, y), arguments[0])


def _convert_call(name: str, arguments: list[Expr]) -> Expr:
    if name in UNARY_FUNCTIONS:
        if len(arguments) != 1:
            raise ModelError(f"{name} takes one argument, got {len(arguments)}")
        return UNARY_FUNCTIONS[name](arguments[0])
    if name == "pow":
        if len(arguments) != 2:
            raise ModelError(f"pow takes two arguments, got {len(arguments)}")
        return apply("pow", *arguments)
    if name in ("min", "max"):
        if len(arguments) < 2:
            raise ModelError(f"{name} takes two or more arguments, got {len(arguments)}")
        return functools.reduce(functools.partial(apply, name), arguments)
    if name.lower() in _EQUIVALENTS:
        raise ModelError(f"unknown function {name!r}; write {_EQUIVALENTS[name.lower()]}")
    raise unknown_name("function", name, FUNCTIONS)
