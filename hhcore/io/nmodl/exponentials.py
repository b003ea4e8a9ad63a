"""NEURON's cap on exp. `formula/caps.py` removes it where the parameters of a run keep the exponent below it."""

from ...formula.caps import LARGEST_EXPONENT
from ...formula.expression import ZERO, Expr, apply, rewrite_all

_NEGLIGIBLE = -50.0  # an exponent; files guard against underflow with `if (x < -100) {0} else {exp(x)}`


def cap_exponentials(formulas: list[Expr]) -> list[Expr]:
    unguarded = rewrite_all(formulas, lambda node: node.args[2] if _is_needless_guard(node) else node)
    return rewrite_all(unguarded, _cap_exponential)


def _cap_exponential(node: Expr) -> Expr:
    return apply("exp", apply("min", node.args[0], LARGEST_EXPONENT)) if node.op == "exp" else node


def _is_needless_guard(node: Expr) -> bool:
    if node.op != "select" or node.args[1] is not ZERO or node.args[0].op not in ("less", "less_equal"):
        return False
    exponent, bound = node.args[0].args
    return bound.is_constant and bound.value <= _NEGLIGIBLE and node.args[2] is apply("exp", exponent)
