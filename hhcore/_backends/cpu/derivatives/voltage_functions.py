"""Evaluating each costly function of V once for each step boundary.

Several maps of a derivative step read the same rates and slopes, at the potentials before and after the model's step.
Consecutive steps share one of those potentials, so the functions of it are carried from one to the next.
"""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from ...._ir.autodiff.values import is_value
from ...._ir.operations import Map, Operation, Ref, make_maps
from ....formula.expression import Expr, replace_all_nodes, symbol, walk

_TRANSCENDENTAL_OPERATIONS = frozenset(("exp", "expm1", "exprel", "log", "tanh", "sinh", "cosh", "erf"))

type _Function = tuple[Ref, Expr]  # a potential, and a formula of it


class SharedFunctions(NamedTuple):
    prologue: list[Operation]  # computes the carried functions for the first step of a pass
    step: tuple[Operation, ...]
    commit: list[Operation]


def share_voltage_functions(
    step: Sequence[Operation], potentials: Collection[Ref], carried_from: Mapping[Ref, Ref]
) -> SharedFunctions:
    """Give a row to each function of one of `potentials`.

    `carried_from` maps a potential to the one that had its value in the previous step of the pass.
    """
    readers: dict[_Function, list[int]] = {}
    for index, block in enumerate(step):
        if isinstance(block, Map) and block.resolve("v") in potentials:
            for formula in _find_costly_functions(block):
                readers.setdefault((block.resolve("v"), formula), []).append(index)
    names = {function: f"$function {index}" for index, function in enumerate(readers)}

    sources = {(v, x): (carried_from[v], x) for v, x in readers if (carried_from.get(v), x) in readers}
    last_readers = {v: max(readers[x][-1] for x in sources if x[0] == v) for v in {v for v, _ in sources}}
    copies, in_place = dict[Ref, Expr](), set[_Function]()
    for carried, source in sources.items():
        if readers[source][0] > last_readers[carried[0]]:
            names[source] = names[carried]
            in_place.add(source)
        else:
            copies[Ref(source[0].space, names[carried])] = symbol(names[source])

    groups: dict[tuple[Ref, bool, bool], list[_Function]] = {}
    for function in readers:  # in the order of their first readers
        groups.setdefault((function[0], function in sources, function in in_place), []).append(function)
    prologue, inserted = list[Operation](), dict[int, list[Operation]]()
    for (v, is_carried, _), functions in groups.items():
        block = Map(v.space, tuple((names[x], x[1]) for x in functions), aliases=(("v", v.name),))
        (prologue if is_carried else inserted.setdefault(readers[functions[0]][0], [])).append(block)

    rewritten: list[Operation] = []
    for index, block in enumerate(step):
        rewritten += [*inserted.get(index, ()), _read_rows(block, names) if isinstance(block, Map) else block]
    return SharedFunctions(prologue, tuple(rewritten), make_maps(copies))


def _find_costly_functions(block: Map) -> list[Expr]:
    """Return the maximal formulas of V and constants that need a transcendental function."""

    def is_function(node: Expr) -> bool:
        return all(name == "v" or not is_value(name) for name in node.symbols)

    def reads_v(node: Expr) -> bool:
        return "v" in node.symbols

    def is_costly(root: Expr) -> bool:
        return any(x.op in _TRANSCENDENTAL_OPERATIONS and reads_v(x) for x in walk([root], reads_v))

    # The costly branch of "rarely" must remain conditional.
    nodes = walk(block.get_formulas(), lambda node: reads_v(node) and not is_function(node) and node.op != "rarely")
    return [node for node in nodes if reads_v(node) and is_function(node) and is_costly(node)]


def _read_rows(block: Map, names: Mapping[_Function, str]) -> Map:
    """Return `block` with the row of each function that it computed."""
    potential = block.resolve("v")
    rows = {x: symbol(names[potential, x]) for x in _find_costly_functions(block) if (potential, x) in names}
    formulas = replace_all_nodes(list(block.get_formulas()), rows)
    assignments = tuple((name, x) for (name, _), x in zip(block.assignments, formulas, strict=True))
    return dataclasses.replace(block, assignments=assignments)
