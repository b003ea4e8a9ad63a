"""What a formula that holds dt comes to as dt goes to zero."""

from ...formula.calculus import derivative
from ...formula.expression import COMPARISONS, ONE, ZERO, Expr, apply, substitute, symbol, walk
from .variables import DT


class NoLimitError(ArithmeticError):
    """A formula divides by dt."""


def at_limit(formula: Expr) -> Expr:
    return _values(formula)[formula] if DT.name in formula.symbols else formula


def slope_at_limit(update: Expr, state: str) -> Expr:
    """d update / d dt. Where a choice puts something else in the place of `state`, it is that of the other way."""
    values = _values(update)
    slopes = dict.fromkeys(values, ZERO) | {DT: ONE}
    for node in (node for node in values if node.args and DT.name in node.symbols):
        a, b, da, db = values[node.args[0]], values[node.args[-1]], slopes[node.args[0]], slopes[node.args[-1]]
        if node.op == "add":
            slopes[node] = da + db
        elif node.op == "sub":
            slopes[node] = _minus(da, db)
        elif node.op == "mul":
            slopes[node] = _times(da, b) + _times(db, a)
        elif node.op == "div":
            slopes[node] = _minus(da, _times(db, values[node])) / b
        elif node.op == "select":
            free = [slopes[way] for way in node.args[1:] if state in values[way].symbols]
            slopes[node] = free[0] if len(free) == 1 else apply("select", a, slopes[node.args[1]], db)
        elif node.op not in COMPARISONS:
            names = [f"#{number}" for number in range(len(node.args))]
            general = apply(node.op, *map(symbol, names))
            point = {name: values[arg] for name, arg in zip(names, node.args, strict=True)}
            moved = ((name, slopes[arg]) for name, arg in zip(names, node.args, strict=True) if slopes[arg] is not ZERO)
            terms = (_times(slope, substitute(derivative(general, name), point)) for name, slope in moved)
            slopes[node] = sum(terms, start=ZERO)
    return slopes[update]


def _values(formula: Expr) -> dict[Expr, Expr]:
    """Of each part that holds dt, and of their arguments."""
    values: dict[Expr, Expr] = {}
    for node in walk([formula], lambda node: DT.name in node.symbols):
        if DT.name not in node.symbols or node is DT:
            values[node] = ZERO if node is DT else node
            continue
        args = [values[arg] for arg in node.args]
        is_reciprocal = node.op == "pow" and args[1].is_constant and args[1].value < 0
        if (node.op == "div" and args[1] is ZERO is not node.args[1]) or (is_reciprocal and args[0] is ZERO):
            raise NoLimitError
        values[node] = apply(node.op, *args)
    return values


# These two keep 1 - exp(-dt/tau) times x as plain as x / tau.


def _minus(a: Expr, b: Expr) -> Expr:
    if a is not ZERO:
        return a - b
    return -b.args[0] / b.args[1] if b.op == "div" else -b


def _times(slope: Expr, value: Expr) -> Expr:
    if slope.op == "div" and slope.args[0].is_constant:
        return slope.args[0] * value / slope.args[1]
    return slope * value
