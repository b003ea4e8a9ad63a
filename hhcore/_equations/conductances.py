"""Recognition of the currents that are linear in V."""

from typing import NamedTuple

from ..formula.algebra import line_in
from ..formula.expression import ONE, ZERO, Expr, V


class Ohmic(NamedTuple):
    """conductance (V - reversal), where neither depends on V."""

    conductance: Expr
    reversal: Expr


class Linear(NamedTuple):
    """A current as ohmic terms and an offset that is independent of V."""

    terms: tuple[Ohmic, ...]
    offset: Expr


def match_linear_current(current: Expr) -> Linear | None:
    terms, offset = [], ZERO
    pending = [(ONE, current)]
    while pending:
        factor, node = pending.pop()
        first, last = (node.args[0], node.args[-1]) if node.args else (node, node)
        if "v" not in node.symbols:
            offset += factor * node
        elif node.op == "sub" and first is V and "v" not in last.symbols:
            terms.append(Ohmic(factor, last))
        elif node.op in ("mul", "div") and "v" not in last.symbols:
            pending.append((factor * last if node.op == "mul" else factor / last, first))
        elif node.op == "mul" and "v" not in first.symbols:
            pending.append((factor * first, last))
        elif (line := line_in(node, "v")) and line[1].is_constant and line[1] is not ZERO:
            terms.append(Ohmic(factor * -line[1], line[0] / line[1]))
        elif node.op in ("add", "sub"):
            pending += [(factor if node.op == "add" else -factor, last), (factor, first)]
        else:
            return None
    return Linear(tuple(terms), offset)
