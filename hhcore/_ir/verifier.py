"""Checks that a program is well formed."""

from collections.abc import Iterable

from ..formula.expression import TIME
from .intrinsics import expand_intrinsics
from .operations import NODES, Compound, Elementwise, Gather, If, Map, Operation, Ref, Transfer
from .program import Program, Role


def verify_program(program: Program) -> None:
    """Raise `ValueError` for the first rule of the IR that `program` breaks."""
    saved = {saved.buffer for saved in program.saved}
    defined = {Ref(NODES, TIME.name)}
    for index, space in program.spaces.items():
        defined.update(Ref(index, name) for name in space.origins)
        for name, (role, _) in space.buffers.items():
            if role is Role.STATE and Ref(index, name) not in saved:
                raise ValueError(f"the state {name} of {space.name} has no key in a State")
            if role is not Role.TEMPORARY:
                defined.add(Ref(index, name))
    for operation in program.bind:
        is_map = isinstance(operation, Map)
        if not is_map or not all(program.spaces[space].is_parameter(name) for space, name in operation.get_reads()):
            raise ValueError(f"bind may only map parameters, and has {operation}")
        if any(program.get_buffer(ref).role is not Role.DERIVED for ref in operation.get_writes()):
            raise ValueError(f"bind may only assign derived buffers, and has {operation}")
    _verify_operations(program, expand_intrinsics(program, (*program.initialize, *program.step)), defined)


def _verify_operations(program: Program, operations: Iterable[Operation], defined: set[Ref]) -> None:
    """Add to `defined` what `operations` assign."""
    for operation in operations:
        if isinstance(operation, Compound):
            before = set(defined)
            _verify_operations(program, operation.body, defined)
            if program.resolve(operation.condition) not in (before if isinstance(operation, If) else defined):
                raise ValueError(f"the condition {operation.condition.name} is read before it is assigned")
            continue
        if undefined := [ref for ref in operation.get_reads() if program.resolve(ref) not in defined]:
            raise ValueError(f"{undefined[0].name} is read before it is assigned, in {operation}")
        writes = list(operation.get_writes())
        for ref in writes:
            is_parameter = program.spaces[ref.space].is_parameter(ref.name)
            if is_parameter or program.get_buffer(ref).role in (Role.ARGUMENT, Role.DERIVED):
                raise ValueError(f"{ref.name} is constant during a run, and is assigned in {operation}")
            if isinstance(operation, Elementwise) and any(ref.name in pair for pair in operation.aliases):
                raise ValueError(f"{ref.name} is both assigned and aliased in {operation}")
        if isinstance(operation, Transfer):
            _verify_indices(program, operation)
        defined.update(map(program.resolve, writes))


def _verify_indices(program: Program, transfer: Transfer) -> None:
    sources, targets = transfer.source_indices.array, transfer.target_indices.array
    for ref, indices in ((transfer.source, sources), (transfer.target, targets)):
        if len(indices) != len(sources) or not all((indices >= 0) & (indices < program.spaces[ref.space].size)):
            raise ValueError(f"the indices into {ref.name} do not fit {program.spaces[ref.space].name}")
    if isinstance(transfer, Gather) and len(set(targets.tolist())) < len(targets):
        raise ValueError(f"a Gather assigns a position of {transfer.target.name} twice")
