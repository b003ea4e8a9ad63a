"""Print expressions as formula text, and generate identifiers."""

import collections
import keyword
import math
import re
from collections.abc import Callable, Container, Iterable, Mapping
from typing import NamedTuple

from ..errors import ModelError
from .expression import ZERO, Expr, Interpolation, constant, walk
from .parser import MAX_DEPTH, MAX_LENGTH

_CONDITIONAL, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(7)  # Python's operator precedences, ascending
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
_INFIX = {"add": ("+", _SUM), "sub": ("-", _SUM), "mul": ("*", _PRODUCT), "div": ("/", _PRODUCT)}
_MAX_REPEATED_LENGTH = 40  # characters; a longer subexpression that is used twice becomes a definition


class _Text(NamedTuple):
    text: str
    precedence: int

    def parenthesize(self, precedence: int) -> str:
        return self.text if self.precedence >= precedence else f"({self.text})"


def format_formula(root: Expr) -> float | str:
    """Return the value of `root` if it is constant, and else its text."""
    if root.is_constant:
        return root.value
    texts: dict[Expr, _Text] = {}
    for node in walk([root]):
        texts[node] = _format_node(node, [texts[arg] for arg in node.args])
        if len(texts[node].text) > MAX_LENGTH:  # inlining shared nodes can double the length at each level
            raise ModelError(f"a formula is longer than {MAX_LENGTH} characters after its definitions are inlined")
    return texts[root].text


def format_formulas(
    roots: Iterable[Expr], names: Mapping[Expr, str], new_name: Callable[[], str]
) -> tuple[dict[Expr, float | str], dict[str, str]]:
    """Return the formula of each root, and the definitions that those formulas read.

    Each node in `names` becomes a definition. So does any other that is repeated, too long or too deeply nested;
    `new_name` generates its name.
    """
    roots = list(roots)
    nodes = walk(roots)
    use_counts = collections.Counter([*roots, *(arg for node in nodes for arg in node.args)])
    texts: dict[Expr, _Text] = {}
    depths: dict[Expr, int] = {}
    definitions: dict[str, str] = {}
    for node in nodes:
        texts[node] = _format_node(node, [texts[arg] for arg in node.args])
        depths[node] = max((depths[arg] + 1 for arg in node.args), default=0)
        max_length = _MAX_REPEATED_LENGTH if use_counts[node] > 1 else MAX_LENGTH // 4
        is_large = len(texts[node].text) > max_length or depths[node] > MAX_DEPTH // 2
        if node.args and (node in names or is_large):
            name = names.get(node) or new_name()
            definitions[name], texts[node], depths[node] = texts[node].text, _Text(name, _ATOM), 0
    return {root: root.value if root.is_constant else texts[root].text for root in roots}, definitions


def make_unique_name(base_name: str, used_names: Container[str] = ()) -> str:
    """Return `base_name` as an identifier, with a numeric suffix if it is in `used_names`."""
    stem = re.sub(r"[^A-Za-z0-9_]", "_", base_name)
    stem = f"{stem}_" if keyword.iskeyword(stem) else stem if stem.isidentifier() else f"_{stem}"
    name, number = stem, 1
    while name in used_names:
        number += 1
        name = f"{stem}_{number}"
    return name


def _format_node(node: Expr, args: list[_Text]) -> _Text:
    if not args:
        return _Text(node.name, _ATOM) if node.name else _format_number(node.value)
    first, last = node.args[0], node.args[-1]
    match node.op:
        case "mul" | "sub" if first is (ZERO if node.op == "sub" else constant(-1)):
            return _Text(f"-{args[1].parenthesize(_POWER)}", _SIGN)
        case "add" | "sub" if last.is_constant and last.value < 0:
            sign = "-" if node.op == "add" else "+"
            return _Text(f"{args[0].parenthesize(_SUM)} {sign} {_format_number(-last.value).text}", _SUM)
        case "add" | "sub" | "mul" | "div":
            sign, precedence = _INFIX[node.op]
            left, right = args[0].parenthesize(precedence), args[1].parenthesize(precedence + 1)
            return _Text(f"{left} {sign} {right}", precedence)
        case Interpolation() as table:
            points = (_format_number(float(x)).text for point in zip(table.x, table.y, strict=True) for x in point)
            return _Text(f"interp({args[0].text}, {', '.join(points)})", _ATOM)
        case "pow":
            return _Text(f"{args[0].parenthesize(_ATOM)} ** {args[1].parenthesize(_SIGN)}", _POWER)
        case "less" | "less_equal" | "equal":
            return _Text(f" {_COMPARISONS[node.op]} ".join(arg.parenthesize(_SUM) for arg in args), _COMPARISON)
        case "select":
            test, if_true = (arg.parenthesize(_COMPARISON) for arg in args[:2])
            return _Text(f"{if_true} if {test} else {args[2].text}", _CONDITIONAL)
    return _Text(f"{node.op}({', '.join(arg.text for arg in args)})", _ATOM)


def _format_number(value: float) -> _Text:
    if not math.isfinite(value):
        raise ModelError(f"a constant subexpression of a formula evaluates to {value}")
    return _Text(repr(value).removesuffix(".0"), _SIGN if value < 0 else _ATOM)
