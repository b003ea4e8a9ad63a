"""Dead code elimination, by backward liveness analysis."""

import dataclasses
from collections.abc import Sequence

from ..operations import LoadEvents, Map, Operation, Ref, ScatterAdd
from .values import CountedLoop, NetworkOperation, PartitionedSolve, Unwind, get_values


def eliminate_dead_code(operations: Sequence[Operation], live: set[Ref]) -> tuple[tuple[Operation, ...], set[Ref]]:
    """Return the operations that are needed to compute the `live` values, and the values that are live before them."""
    live = set(live)
    pruned = [_prune_operation(operation, live) for operation in reversed(operations)]
    return tuple(operation for operation in reversed(pruned) if operation), live


def _prune_operation(operation: Operation, live: set[Ref]) -> Operation | None:
    """Return the part of `operation` that is needed, if any, and update `live` to the values live before it."""
    match operation:
        case Map():
            block = _prune_map(operation, live)
            return block if block.assignments else None
        case ScatterAdd(source, target):
            if target not in live:
                return None
            live.add(source)
        case PartitionedSolve(result=result):
            if live.isdisjoint(operation.get_parts(result)):
                return None
            live -= operation.get_parts(result)
            live.update(Ref(space, name) for space in range(operation.space_count) for name in operation.list_inputs())
        case NetworkOperation():
            live.update(operation.get_reads())
        case LoadEvents():
            live.difference_update(operation.get_writes())
        case CountedLoop(condition, body, _, count):
            # The last map of the body assigns all loop-carried values.
            if count not in live and all(live.isdisjoint(last.get_writes()) for last in body[-1:]):
                return None
            live.add(condition)
            live.discard(count)
            return dataclasses.replace(operation, body=_prune_loop_body(body, live))
        case Unwind(loop, adjoint):
            adjoint, body = _prune_loop_body(adjoint, live), _prune_loop_body(loop.body, live)
            entry = _prune_map(loop.entry, live)
            live.add(loop.count)
            return Unwind(dataclasses.replace(loop, entry=entry, body=body), adjoint)
        case _:
            raise NotImplementedError(f"{type(operation).__name__} cannot be pruned")
    return operation


def _prune_map(block: Map, live: set[Ref]) -> Map:
    formulas = tuple((name, x) for name, x in block.assignments if Ref(block.space, name) in live)
    live.difference_update(Ref(block.space, name) for name, _ in formulas)
    live.update(*(get_values(block, x) for _, x in formulas))
    return dataclasses.replace(block, assignments=formulas)


def _prune_loop_body(body: Sequence[Operation], live: set[Ref]) -> tuple[Operation, ...]:
    """Iterate to a fixed point, since a value that is live before an iteration is live after the previous one."""
    while True:
        live_operations, needed = eliminate_dead_code(body, live)
        if needed <= live:
            return live_operations
        live |= needed
