"""Simplification of the rates of coupled states, and of their Jacobians.

Each sum becomes a linear form: its terms are products without static factors, and each has one static coefficient.
Coefficients cost nothing in a step, and a flux that several rates scale differently is computed once.
"""

from collections import Counter
from collections.abc import Callable, Container, Iterable, Sequence

from .calculus import match_guarded_product, multiply_guarded
from .expression import ONE, ZERO, Expr, apply, rewrite_all, walk

type _LinearForm = dict[Expr, Expr]  # the coefficient of each term; the static term is ONE

_CHAIN_LENGTH = 8  # terms that are summed one after another
_MINUS_ONE = -ONE


def simplify_rates(
    formulas: Sequence[Expr], states: Iterable[str], is_static: Callable[[Expr], bool], kept: Container[Expr] = ()
) -> list[Expr]:
    """Return formulas that are equal to rounding. What reads none of `states`, or is among `kept`, is not rewritten."""
    names = frozenset(states)

    def may_rewrite(node: Expr) -> bool:
        return not (names.isdisjoint(node.symbols) or node in kept)

    hoisted = rewrite_all(formulas, lambda node: _hoist_shared_terms(node) if may_rewrite(node) else node)
    return _collect_terms(hoisted, is_static, may_rewrite)


def _collect_terms(
    roots: Sequence[Expr], is_static: Callable[[Expr], bool], may_rewrite: Callable[[Expr], bool]
) -> list[Expr]:
    def get_operands(node: Expr) -> tuple[Expr, ...]:
        factors = match_guarded_product(node)
        return factors if factors and not any(map(is_static, factors)) else node.args

    nodes = walk(roots, may_rewrite)
    use_counts = Counter(roots)
    for node in reversed(nodes):
        if use_counts[node] and may_rewrite(node):
            use_counts.update(get_operands(node))
    forms: dict[Expr, _LinearForm] = {}

    def split_coefficient(node: Expr) -> tuple[Expr, Expr]:
        if len(forms[node]) != 1:
            forms[node] = {_build_sum(forms[node]): ONE}
        ((term, coefficient),) = forms[node].items()
        return coefficient, term

    def build_formula(node: Expr) -> Expr:
        return apply("mul", *split_coefficient(node))

    def scale_form(node: Expr, factor: Expr) -> _LinearForm:
        """A plain difference is not multiplied out, so that it stays exact where it cancels."""
        if factor is ONE:
            return forms[node]
        if factor is not _MINUS_ONE and all(x is ONE or x is _MINUS_ONE or t is ONE for t, x in forms[node].items()):
            split_coefficient(node)
        return {term: factor * coefficient for term, coefficient in forms[node].items()}

    def build_form(node: Expr) -> _LinearForm:
        if not node.args or not may_rewrite(node):
            return {ONE: node} if is_static(node) else {node: ONE}
        operands = get_operands(node)
        first, last = operands[0], operands[-1]
        if node.op in ("add", "sub"):
            total = forms[first] if use_counts[first] == 1 else dict(forms[first])
            for term, coefficient in scale_form(last, ONE if node.op == "add" else _MINUS_ONE).items():
                total[term] = total.get(term, ZERO) + coefficient
            return total
        if node.op in ("mul", "div") and is_static(last):
            return dict(scale_form(first, last if node.op == "mul" else 1 / last))
        if node.op == "mul" and is_static(first):
            return dict(scale_form(last, first))
        if node.op in ("mul", "div") or operands is not node.args:
            (a, x), (b, y) = split_coefficient(first), split_coefficient(last)
            if node.op == "div":
                return {x * y.args[1] if y.op == "div" and y.args[0] is ONE else x / y: a / b}
            return {x * y if node.op == "mul" else multiply_guarded(x, y): a * b}
        return {apply(node.op, *map(build_formula, operands)): ONE}

    for node in filter(use_counts.__getitem__, nodes):
        forms[node] = build_form(node)
        if use_counts[node] > 1:
            split_coefficient(node)
    return [build_formula(root) for root in roots]


def _hoist_shared_terms(node: Expr) -> Expr:
    """Rewrite select(test, a + x, a) as a + select(test, x, 0), which is what a conditional flux means."""
    if node.op != "select":
        return node
    test, if_true, if_false = node.args

    def list_partial_sums(total: Expr) -> dict[Expr, Expr]:
        """Return each partial sum from the left, with the remaining terms."""
        remainders = {total: ZERO}
        while total.op in ("add", "sub") and len(remainders) <= _CHAIN_LENGTH:
            remainders[total.args[0]] = apply(total.op, remainders[total], total.args[1])
            total = total.args[0]
        return remainders

    first, second = list_partial_sums(if_true), list_partial_sums(if_false)
    shared = next((total for total in first if total in second and total.op in ("add", "sub")), None)
    return shared + apply("select", test, first[shared], second[shared]) if shared else node


def sum_pairwise(terms: Sequence[Expr]) -> Expr:
    """Return the sum as a balanced tree of short chains, so that neither it nor its derivatives are deep."""
    if len(terms) <= _CHAIN_LENGTH:
        return sum(terms, start=ZERO)
    return sum_pairwise(terms[: len(terms) // 2]) + sum_pairwise(terms[len(terms) // 2 :])


def _build_sum(form: _LinearForm) -> Expr:
    # A term without a coefficient comes first, so that each of the others takes one multiply-add.
    ordered = sorted(form, key=lambda term: term is not ONE and form[term] is not ONE)
    return sum_pairwise([form[term] * term for term in ordered])
