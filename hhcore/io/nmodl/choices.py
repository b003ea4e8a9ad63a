"""Reasoning about a variable that only some branches assign."""

import itertools
import math

from ...formula.algebra import polynomial
from ...formula.expression import COMPARISONS, ZERO, Expr, apply, constant, replace_nodes, rewrite, symbol, walk

_MOST_COMPARISONS, _MOST_CASES = 32, 256  # beyond either, a variable counts as one that may keep its value


def tests_guarding(formula: Expr, name: str) -> list[Expr]:
    """Those of the choices that have the symbol `name` on some way."""
    nodes = walk([formula], lambda node: name in node.symbols)
    return [node.args[0] for node in nodes if node.op == "select" and name in node.symbols]


def is_always_assigned(formula: Expr, name: str) -> bool:
    """Whether the old value `name` is left only where something that varies sits exactly on a threshold.

    Such is `if (v < -50) {tau = a}  if (v > -50) {tau = b}`.
    """
    tests = tests_guarding(formula, name)
    if not tests or any(name in test.symbols for test in tests):
        return False
    subjects: dict[Expr, dict[Expr, tuple[Expr, Expr]]] = {}  # each comparison, as one of a subject with a number
    for atom in (node for node in walk(tests, _is_logic) if node.op in COMPARISONS and not _is_logic(node)):
        first, second = atom.args
        if first.is_constant or second.is_constant:
            subject, sides = second if first.is_constant else first, (first, second)
        else:
            subject = second - first if second - first in subjects else first - second
            sides = (subject, ZERO) if subject is first - second else (ZERO, subject)
        subjects.setdefault(subject, {})[atom] = sides
    if sum(map(len, subjects.values())) > _MOST_COMPARISONS:
        return False
    cases = [_cases(subject, atoms, "v" in subject.symbols) for subject, atoms in subjects.items()]
    if math.prod(map(len, cases)) > _MOST_CASES:
        return False
    outcomes = ({atom: truth for part in case for atom, truth in part.items()} for case in itertools.product(*cases))
    return not any(name in replace_nodes(formula, outcome).symbols for outcome in outcomes)


def without_old_value(formula: Expr, name: str) -> Expr:
    """Of a formula that `is_always_assigned`."""

    def pruned(node: Expr) -> Expr:
        if node.op != "select" or name not in node.symbols:
            return node
        return next((way for way in node.args[1:] if name not in way.symbols), node)

    return rewrite(formula, pruned)


def ends_of(formula: Expr) -> list[Expr]:
    """What a nest of choices may come to."""
    ends, pending, seen = [], [formula], set()
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            if node.op == "select":
                pending += node.args[1:]
            else:
                ends.append(node)
    return ends


def is_kept_or_replaced(formula: Expr, name: str) -> bool:
    """Whether each end is the old value `name` itself, or does not read it."""
    return all(end is symbol(name) or name not in end.symbols for end in ends_of(formula))


def simplified_ends(formula: Expr, name: str) -> Expr:
    """With each end that only equals the symbol `name`, such as a + (name - a), replaced by it."""
    own = symbol(name)
    same = [end for end in ends_of(formula) if name in end.symbols and not polynomial(end - own)]
    return replace_nodes(formula, dict.fromkeys(same, own))


def _is_logic(node: Expr) -> bool:
    is_negation = node.op == "equal" and node.args[1] is ZERO and node.args[0].op in ("select", *COMPARISONS)
    return node.op == "select" or is_negation


def _cases(subject: Expr, atoms: dict[Expr, tuple[Expr, Expr]], is_continuous: bool) -> list[dict[Expr, Expr]]:
    """The truth of each comparison, in each range of the subject."""
    edges = sorted({side.value for sides in atoms.values() for side in sides if side is not subject})
    points = [-math.inf, *((low + high) / 2 for low, high in itertools.pairwise(edges)), math.inf]
    return [
        {
            atom: apply(atom.op, *(constant(point) if side is subject else side for side in sides))
            for atom, sides in atoms.items()
        }
        for point in (points if is_continuous else points + edges)
    ]
