"""Forward and reverse differentiation of a step in SSA form."""

import dataclasses
import functools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ...formula.calculus import derivative
from ...formula.expression import ONE, ZERO, Expr, apply, symbol
from ..operations import NODES, LoadEvents, Map, Operation, Ref, ScatterAdd, make_maps
from .chain_rule import ExpressionGraph, sum_products
from .values import (
    CountedLoop,
    GraphSolution,
    Linearization,
    PartitionedSolve,
    SsaStep,
    Unwind,
    get_values,
    is_constant,
)

_NETWORK = Ref(NODES, "$network")  # in the dependency graph, all the other populations


class DerivativeStep(NamedTuple):
    step: list[Operation]
    commit: list[Operation]  # copies the results of `step` to the inputs of the next
    state_derivatives: list[dict[Ref, Ref]]  # for each direction, the derivative of each active state
    results: list[dict[Ref, Ref]]  # the same between `step` and `commit`, in forward mode
    sums: dict[Ref, Expr]  # the values that accumulate the adjoint of a formula of constants


def get_seed_name(direction: int, name: str) -> str:
    """Return the name of the constant that holds the tangent of the constant `name`."""
    return f"d{direction} {name}"


def is_adjoint(name: str) -> bool:
    return name.startswith(("$adjoint ", "$sum "))


def differentiate_forward(
    primal: SsaStep, active_inputs: Sequence[Collection[Ref]], live: Collection[Ref]
) -> DerivativeStep:
    """`active_inputs` has the constants and initial states that vary in each direction, and `live` the outputs."""
    graph = _build_dependency_graph(primal)
    tangents = _ForwardTransform(primal, [_find_active_values(graph, inputs, live) for inputs in active_inputs])
    state_derivatives, results, assignments = [], [], dict[Ref, Expr]()
    for direction, active in enumerate(tangents.active):
        states = [state for state in primal.states if state.before in active]
        state_derivatives.append({state.before: _get_tangent(direction, state.before) for state in states})
        results.append({state.before: _get_tangent(direction, state.after) for state in states})
        assignments |= {
            state_derivatives[-1][value]: apply("flushed", symbol(result.name)) for value, result in results[-1].items()
        }
    return DerivativeStep(
        list(tangents.transform(primal.operations)), make_maps(assignments), state_derivatives, results, {}
    )


def differentiate_reverse(primal: SsaStep, active_inputs: Collection[Ref], live: Collection[Ref]) -> DerivativeStep:
    active = _find_active_values(_build_dependency_graph(primal), active_inputs, live)
    states = [state for state in primal.states if state.before in active]
    state_derivatives = {state.before: _get_adjoint(state.after) for state in states}
    adjoints = _ReverseTransform(primal, active, {state.after for state in states})
    step = [*adjoints.recompute_primal(primal.operations), *adjoints.transform(primal.operations)]
    assignments = {
        destination: apply("flushed", adjoints.get_accumulated(value))
        for value, destination in state_derivatives.items()
    }
    return DerivativeStep(
        step, make_maps(assignments), [state_derivatives], [], {value: x for (_, x), value in adjoints.sums.items()}
    )


def _get_tangent(direction: int, value: Ref) -> Ref:
    return value._replace(name=f"$d{direction} {value.name}")


def _get_adjoint(value: Ref) -> Ref:
    return value._replace(name=f"$adjoint {value.name}")


def _build_dependency_graph(primal: SsaStep) -> dict[Ref, set[Ref]]:
    """Return the values that the derivative of each value depends on, in this step or the previous one."""
    graph = {state.before: {state.after} for state in primal.states}
    pending = list(primal.operations)
    while pending:
        match operation := pending.pop():
            case Map(space, formulas):
                for name, formula in formulas:
                    graph.setdefault(Ref(space, name), set()).update(map(operation.resolve, formula.symbols))
            case ScatterAdd(source, target):
                graph.setdefault(target, set()).add(source)
            case PartitionedSolve(is_correction=True):
                graph |= dict.fromkeys(operation.get_parts(operation.result), operation.get_parts(operation.right))
            case Linearization():
                for value in operation.get_linear_values():
                    graph.setdefault(value, set()).add(_NETWORK)
                    graph.setdefault(_NETWORK, set()).add(value)
            case CountedLoop(body=body):
                pending += body
    return graph


def _find_active_values(
    graph: Mapping[Ref, set[Ref]], active_inputs: Collection[Ref], live: Collection[Ref]
) -> set[Ref]:
    """Return the values on a path from `active_inputs` to `live`."""
    readers: dict[Ref, set[Ref]] = {}
    for value, reads in graph.items():
        for read in reads:
            readers.setdefault(read, set()).add(value)
    return _find_reachable(readers, {*active_inputs, _NETWORK}) & _find_reachable(graph, {*live, _NETWORK})


def _find_reachable(graph: Mapping[Ref, set[Ref]], starts: Collection[Ref]) -> set[Ref]:
    visited, pending = set(starts), list(starts)
    while pending:
        new = graph.get(pending.pop(), set()) - visited
        visited |= new
        pending += new
    return visited


def _get_active_symbols(block: Map, active: Collection[Ref]) -> set[str]:
    return {name for _, formula in block.assignments for name in formula.symbols if block.resolve(name) in active}


class _Transform:
    def __init__(self, primal: SsaStep) -> None:
        self._stored = dict(primal.stored)

    def recompute_primal(self, operations: Iterable[Operation]) -> Iterator[Operation]:
        """Yield `operations` without the values that the primal step stores, or that are zero."""
        for operation in operations:
            if isinstance(operation, Map):
                yield dataclasses.replace(operation, assignments=self._select_unstored(operation))
            elif not (isinstance(operation, Linearization) or getattr(operation, "is_correction", False)):
                yield operation

    def _select_unstored(self, block: Map) -> tuple[tuple[str, Expr], ...]:
        return tuple((name, x) for name, x in block.assignments if Ref(block.space, name) not in self._stored)


class _ForwardTransform(_Transform):
    def __init__(self, primal: SsaStep, active: Sequence[set[Ref]]) -> None:
        super().__init__(primal)
        self.active = active

    def transform(self, operations: Iterable[Operation]) -> Iterator[Operation]:
        for operation in operations:
            match operation:
                case Map():
                    yield dataclasses.replace(
                        operation, assignments=self._select_unstored(operation) + self._differentiate_map(operation)
                    )
                case ScatterAdd(source, target):
                    yield operation
                    for direction, active in enumerate(self.active):
                        if {source, target} <= active:
                            yield dataclasses.replace(
                                operation,
                                source=_get_tangent(direction, source),
                                target=_get_tangent(direction, target),
                            )
                case PartitionedSolve(is_correction=True):
                    for direction, active in enumerate(self.active):
                        if not active.isdisjoint(operation.get_parts(operation.result)):
                            right, result = (
                                _get_tangent(direction, Ref(0, x)).name for x in (operation.right, operation.result)
                            )
                            yield dataclasses.replace(operation, right=right, result=result, is_correction=False)
                case Linearization():
                    for direction in range(len(self.active)):
                        yield operation.rename_linear_values(functools.partial(_get_tangent, direction), direction)
                case CountedLoop(body=body):
                    yield dataclasses.replace(operation, body=tuple(self.transform(body)))
                case PartitionedSolve() | GraphSolution() | LoadEvents():
                    yield operation
                case _:
                    raise NotImplementedError(f"{type(operation).__name__} has no tangent")

    def _differentiate_map(self, block: Map) -> tuple[tuple[str, Expr], ...]:
        """Forming the Jacobian first is cheaper for many directions, unless the formulas share many subexpressions."""
        all_active = set().union(*self.active)
        roots = [formula for name, formula in block.assignments if Ref(block.space, name) in all_active]
        symbols = _get_active_symbols(block, all_active)
        joint_graph, root_graphs = (
            ExpressionGraph(roots, symbols),
            {root: ExpressionGraph([root], symbols) for root in roots},
        )
        direction_count = sum(any(Ref(block.space, name) in x for name, _ in block.assignments) for x in self.active)
        jacobian_cost = sum(len(graph) + direction_count * len(graph.leaves) for graph in root_graphs.values())
        uses_jacobian = jacobian_cost < direction_count * len(joint_graph)
        jacobian = {root: graph.backward([(root, ONE)], {}) for root, graph in root_graphs.items() if uses_jacobian}

        formulas = []
        for direction, active in enumerate(self.active):
            leaves = {leaf: self._get_leaf_tangent(block, direction, leaf) for leaf in joint_graph.leaves}
            tangents = {
                root: sum_products((x, leaves[leaf]) for leaf, x in row.items()) for root, row in jacobian.items()
            }
            tangents = tangents if uses_jacobian else joint_graph.forward(leaves)
            for name, formula in block.assignments:
                if (value := Ref(block.space, name)) in active:
                    formulas.append((_get_tangent(direction, value).name, tangents.get(formula, ZERO)))
        return tuple(formulas)

    def _get_leaf_tangent(self, block: Map, direction: int, leaf: Expr) -> Expr:
        names = sorted(name for name in leaf.symbols if block.resolve(name) in self.active[direction])
        if not is_constant(leaf):
            return symbol(_get_tangent(direction, block.resolve(leaf.name)).name) if names else ZERO
        return sum((derivative(leaf, name) * symbol(get_seed_name(direction, name)) for name in names), start=ZERO)


class _ReverseTransform(_Transform):
    """A contribution is added to the adjoint of a value in `initialized`, and assigned to that of any other."""

    def __init__(self, primal: SsaStep, active: set[Ref], initialized: set[Ref]) -> None:
        super().__init__(primal)
        self._active, self._initialized = active, initialized
        self.sums: dict[tuple[int, Expr], Ref] = {}

    def get_accumulated(self, value: Ref) -> Expr:
        return symbol(_get_adjoint(value).name) if value in self._initialized else ZERO

    def transform(self, operations: Sequence[Operation]) -> Iterator[Operation]:
        for operation in reversed(operations):
            match operation:
                case Map():
                    yield self._transpose_map(operation)
                case ScatterAdd(source, target, sources, targets):
                    if source in self._active and target in self._initialized:
                        yield from self._initialize({source})
                        yield ScatterAdd(_get_adjoint(target), _get_adjoint(source), targets, sources)
                case PartitionedSolve():
                    yield from self._transpose_solve(operation)
                case Linearization():
                    yield from self._initialize(operation.get_linear_values())
                    yield operation.rename_linear_values(_get_adjoint)
                case CountedLoop():
                    yield from self._transpose_loop(operation)
                case GraphSolution() | LoadEvents():
                    pass
                case _:
                    raise NotImplementedError(f"{type(operation).__name__} has no adjoint")

    def _initialize(self, values: set[Ref]) -> list[Operation]:
        uninitialized = sorted(values - self._initialized)
        self._initialized |= values
        return make_maps({_get_adjoint(value): ZERO for value in uninitialized})

    def _transpose_map(self, block: Map) -> Map:
        outputs = {Ref(block.space, name): formula for name, formula in block.assignments}
        roots = [
            (formula, self.get_accumulated(value)) for value, formula in outputs.items() if value in self._initialized
        ]
        self._initialized -= outputs.keys()
        graph = ExpressionGraph((formula for formula, _ in roots), _get_active_symbols(block, self._active))
        targets, accumulated = {}, {}
        for leaf in graph.leaves:
            if is_constant(leaf):
                targets[leaf] = self.sums.setdefault((block.space, leaf), Ref(block.space, f"$sum {len(self.sums)}"))
                accumulated[leaf] = symbol(targets[leaf].name)
            else:
                targets[leaf], accumulated[leaf] = (
                    _get_adjoint(block.resolve(leaf.name)),
                    self.get_accumulated(block.resolve(leaf.name)),
                )
        self._initialized |= {block.resolve(leaf.name) for leaf in graph.leaves if not is_constant(leaf)}
        formulas = tuple((targets[leaf].name, x) for leaf, x in graph.backward(roots, accumulated).items())
        return dataclasses.replace(block, assignments=formulas)

    def _transpose_solve(self, solve: PartitionedSolve) -> Iterator[Operation]:
        if solve.is_correction and not self._initialized.isdisjoint(solve.get_parts(solve.result)):
            yield from self._initialize(solve.get_parts(solve.result))
            right, result = (_get_adjoint(Ref(0, name)).name for name in (solve.result, solve.right))
            yield dataclasses.replace(solve.transpose(), right=right, result=result, is_correction=False)
            self._initialized |= solve.get_parts(solve.right) & self._active

    def _transpose_loop(self, loop: CountedLoop) -> Iterator[Operation]:
        """Each iteration needs the same adjoints initialized: those of the loop-carried values and of its inputs."""
        loop_values = {Ref(loop.entry.space, name) for name, _ in loop.entry.assignments}
        blocks = list(_iterate_maps(loop.body))
        inner = {Ref(block.space, name) for block in blocks for name, _ in block.assignments} - loop_values
        read = {value for block in blocks for _, formula in block.assignments for value in get_values(block, formula)}
        carried_adjoints = ((read - inner) | loop_values) & self._active
        if not self._initialized.isdisjoint(loop_values):
            yield from self._initialize(carried_adjoints)
            adjoint_body = [*loop.body[:-1], *self.transform(loop.body)]
            yield Unwind(loop, (*adjoint_body, *self._initialize(carried_adjoints)))


def _iterate_maps(operations: Iterable[Operation]) -> Iterator[Map]:
    for operation in operations:
        if isinstance(operation, Map):
            yield operation
        elif isinstance(operation, CountedLoop):
            yield from _iterate_maps(operation.body)
