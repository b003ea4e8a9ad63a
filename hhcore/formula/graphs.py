"""Reachability in directed graphs, each a mapping from a node to its successors."""

from collections.abc import Collection, Hashable, Iterable, Mapping


def find_reachable[Node: Hashable](roots: Iterable[Node], graph: Mapping[Node, Collection[Node]]) -> set[Node]:
    """Return the nodes that one or more edges lead to from `roots`. Successors that are not keys are ignored."""
    visited: set[Node] = set()
    pending = list(roots)
    while pending:
        unvisited = {successor for successor in graph[pending.pop()] if successor in graph} - visited
        visited |= unvisited
        pending += unvisited
    return visited


def compute_closure[Node: Hashable](graph: Mapping[Node, Collection[Node]]) -> dict[Node, set[Node]]:
    """Return the transitive closure: the nodes that are reachable from each node."""
    return {node: find_reachable([node], graph) for node in graph}


def find_strong_components[Node: Hashable](graph: Mapping[Node, Collection[Node]]) -> list[tuple[Node, ...]]:
    """Return the strongly connected components, each after those that are reachable from it."""
    closure = {node: frozenset((node, *reachable)) for node, reachable in compute_closure(graph).items()}
    ordered = sorted(graph, key=lambda node: len(closure[node]))
    components: dict[frozenset[Node], list[Node]] = {closure[node]: [] for node in ordered}
    for node in graph:
        components[closure[node]].append(node)
    return [tuple(component) for component in components.values()]
