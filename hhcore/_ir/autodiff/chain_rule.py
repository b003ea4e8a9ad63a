"""The chain rule through the formulas of one `Map`, forward or in reverse."""

import functools
from collections.abc import Collection, Iterable, Mapping

from ...formula.calculus import derivative, partials
from ...formula.expression import ONE, ZERO, Expr, V, apply, symbol
from .values import is_constant, is_value


class ExpressionGraph:
    """The subexpressions of `roots` that depend on the `active` symbols, with a partial derivative on each edge.

    Its `leaves` are the symbols of SSA values, and maximal formulas of constants. A function of V alone is a single
    edge, so that a table can hold its derivative.
    """

    def __init__(self, roots: Iterable[Expr], active: Collection[str]) -> None:
        self._edges: dict[Expr, list[tuple[Expr, Expr]]] = {}  # each node after its arguments

        def is_function_of_v(node: Expr) -> bool:
            return all(name == "v" or not (is_value(name) or name in active) for name in node.symbols)

        pending = [root for root in roots if not root.symbols.isdisjoint(active)]
        while pending:
            node = pending[-1]
            edges = [
                (arg, partial)
                for arg, partial in _get_edges(node, is_function_of_v(node))
                if not arg.symbols.isdisjoint(active)
            ]
            if missing := [arg for arg, _ in edges if arg not in self._edges]:
                pending += missing
            else:
                self._edges.setdefault(pending.pop(), edges)
        self.leaves = [node for node in self._edges if not node.args or is_constant(node)]

    def __len__(self) -> int:
        return sum(map(len, self._edges.values()))

    def forward(self, leaf_tangents: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
        """Return the tangent of each node."""
        tangents = dict(leaf_tangents)
        for node, edges in self._edges.items():
            if node not in tangents:
                tangents[node] = sum_products((partial, tangents[arg]) for arg, partial in edges)
        return tangents

    def backward(
        self, root_adjoints: Iterable[tuple[Expr, Expr]], accumulated: Mapping[Expr, Expr]
    ) -> dict[Expr, Expr]:
        """Return the adjoint of each leaf, added to its item of `accumulated`."""
        adjoints = dict(accumulated)
        for root, adjoint in root_adjoints:
            adjoints[root] = adjoints.get(root, ZERO) + adjoint
        for node, edges in reversed(self._edges.items()):
            for arg, partial in edges:
                adjoints[arg] = sum_products([(partial, adjoints.get(node, ZERO))], adjoints.get(arg, ZERO))
        return {leaf: adjoints.get(leaf, ZERO) for leaf in self.leaves}


def sum_products(pairs: Iterable[tuple[Expr, Expr]], total: Expr = ZERO) -> Expr:
    """Sum partials times tangents. A zero factor cancels a non-finite one, from an overflow or an untaken branch."""
    for partial, tangent in pairs:
        if partial is ZERO or tangent is ZERO:
            continue
        is_safe = is_constant(partial) or not partial.args or tangent is ONE
        total = total + partial * tangent if is_safe else apply("guarded", partial, tangent, total)
    return total


@functools.lru_cache(maxsize=4096)
def _get_edges(node: Expr, is_function_of_v: bool) -> list[tuple[Expr, Expr]]:
    """Return each argument, with the partial derivative of `node` with respect to it."""
    if not node.args or is_constant(node):
        return []
    if is_function_of_v:
        edges = [(V, derivative(node, "v"))]
    elif node.op == "rarely" and node.args[1].op != "positive_sum":  # the costly branch must remain conditional
        test, costly, common = node.args
        edges = [(symbol(name), apply("rarely", test, derivative(costly, name), 0)) for name in sorted(costly.symbols)]
        edges.append((common, apply("select", test, 0, 1)))
    elif node.op == "div" and not is_constant(node.args[1]):  # both partials share one division
        edges = [(node.args[0], reciprocal := 1 / node.args[1]), (node.args[1], -(node * reciprocal))]
    else:
        edges = list(zip(node.args, partials(node), strict=True))
    return [(arg, partial) for arg, partial in edges if partial is not ZERO]
