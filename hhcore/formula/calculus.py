"""Exact derivatives of expressions."""

import functools
import math
from collections.abc import Collection

from .expression import COMPARISONS, ONE, TRACE, ZERO, Expr, Interpolation, apply, substitute, walk
from .interpolation import differentiate_table


@functools.lru_cache(maxsize=4096)
def derivative(root: Expr, name: str) -> Expr:
    """d root / d name. At a jump or a kink it is the derivative of the branch in force."""
    slopes: dict[Expr, Expr] = {}
    for node in walk([root], lambda node: name in node.symbols):
        if name not in node.symbols:
            slopes[node] = ZERO
        else:
            slopes[node] = _chain(node, [slopes[arg] for arg in node.args]) if node.args else ONE
    return slopes[root]


def partials(node: Expr) -> list[Expr]:
    """The slope of an operation by each of its arguments."""
    ranks = range(len(node.args))
    return [_chain(node, [ONE if other == rank else ZERO for other in ranks]) for rank in ranks]


def linear_parts(root: Expr, names: Collection[str]) -> tuple[Expr, list[Expr]] | None:
    """The value at zero and the slope along each of `names`, or None unless `root` is linear in them."""
    slopes = [derivative(root, name) for name in names]
    nodes = walk([root])
    jumps = [node for node in nodes if node.op in (*COMPARISONS, "floor") or isinstance(node.op, Interpolation)]
    jumps += [node.args[0] for node in nodes if node.op in ("select", "rarely")]
    if any(not node.symbols.isdisjoint(names) for node in (*slopes, *jumps)):
        return None
    return substitute(root, dict.fromkeys(names, 0.0)), slopes


def _chain(node: Expr, slopes: list[Expr]) -> Expr:
    a, b, da, db = node.args[0], node.args[-1], slopes[0], slopes[-1]
    match node.op:
        case "add" | "sub":
            return apply(node.op, da, db)
        case "mul":
            return da * b + a * db
        case "div":
            return (da - multiply_guarded(node, db)) / b
        case "pow":
            return multiply_guarded(b * a ** (b - 1), da) + multiply_guarded(node, apply("log", a) * db)
        case "min":
            return apply("select", apply("less", b, a), db, da)
        case "max":
            return apply("select", apply("less", a, b), db, da)
        case "select" | "rarely":
            return apply(node.op, a, slopes[1], db)
        case "less" | "less_equal" | "equal" | "floor":
            return ZERO
        case "flushed":
            return da
        case "positive_sum":
            fall = apply("min", b, 0) / (a + TRACE)
            kept = 1 / (1 + fall * (fall - 1))
            steepness = (1 - 2 * fall) * kept * kept * (a / (a + TRACE))
            return (kept - steepness * fall) * da + apply("select", apply("less", b, 0), steepness, 1) * db
    return multiply_guarded(_function_slope(node, a), da)


def multiply_guarded(a: Expr, b: Expr) -> Expr:
    """A product that is zero where a factor is, even if the other has overflowed or has no value."""
    if a.is_constant or b.is_constant:
        return a * b
    return apply("select", apply("select", a, b, ZERO), a * b, ZERO)


def match_guarded_product(node: Expr) -> tuple[Expr, ...]:
    """Return the two factors if `node` is a result of `multiply_guarded`, and otherwise ()."""
    if node.op != "select" or node.args[2] is not ZERO:
        return ()
    test, product, _ = node.args
    return product.args if product.op == "mul" and test.op == "select" and test.args == (*product.args, ZERO) else ()


def _function_slope(node: Expr, x: Expr) -> Expr:
    match node.op:
        case Interpolation() as table:
            return differentiate_table(table, x)
        case "exp" | "expm1":
            return apply("exp", x)
        case "log":
            return 1 / x
        case "sqrt":
            return 0.5 / node
        case "abs":
            return apply("select", apply("less", x, 0), -1, 1)
        case "tanh":
            return 1 / apply("cosh", x) ** 2
        case "sinh":
            return apply("cosh", x)
        case "cosh":
            return apply("sinh", x)
        case "sin":
            return apply("cos", x)
        case "cos":
            return -apply("sin", x)
        case "atan":
            return 1 / (1 + x * x)
        case "erf":
            return 2 / math.sqrt(math.pi) * apply("exp", -x * x)
        case "exprel":  # the closed form cancels near zero, where twelve terms of the series are exact to rounding
            taylor = ZERO
            for order in reversed(range(12)):
                taylor = taylor * x + (order + 1) / math.factorial(order + 2)
            return apply("select", apply("less", abs(x), 0.2), taylor, (apply("exp", x) - node) / x)
    raise NotImplementedError(f"{node.op} has no derivative")


@functools.lru_cache(maxsize=256)
def build_jacobian(
    formulas: tuple[Expr, ...], symbols: tuple[str, ...]
) -> tuple[list[tuple[int, str]], tuple[Expr, ...]]:
    """Return the formula index and symbol of each nonzero entry, and `formulas` followed by those entries."""
    entries = [(index, name) for index, formula in enumerate(formulas) for name in symbols if name in formula.symbols]
    return entries, (*formulas, *(derivative(formulas[index], name) for index, name in entries))
