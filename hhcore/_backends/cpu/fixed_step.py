"""The compilation of a fixed step."""

from collections.abc import Sequence

from ..._core.records import Action, ActionKind
from ..._discretization.receptor_groups import ReceptorGroup
from ..._ir.intrinsics import DeliverEvents, ImplicitStage, expand_intrinsics
from ..._ir.operations import Map, Operation, ScatterAdd, Transfer, TreeSolve
from ..passes import Frequency, defer_closing, hoist_operations
from .layout import Plan, Planner
from .receptors import compile_receptors
from .single_cell import match_single_cell


class FixedStepPlanner(Planner):
    def plan(self, groups: Sequence[ReceptorGroup], receptor_indices: Sequence[tuple[int, int]]) -> Plan:
        program, compiler = self.program, self.compiler
        # On one node, a stage is arithmetic.
        step = [
            part
            for operation in program.step
            for part in (self._expand_stage(operation) if not self.is_tree else [operation])
        ]
        operations = hoist_operations(program, step)
        every_step, closing = defer_closing(program, operations[Frequency.EVERY_STEP])
        # The first solve with a constant matrix factors it. Its result is unused.
        factoring = (x for x in step if isinstance(x, TreeSolve) and x.has_separate_links)
        on_load = compiler.add_block(
            compiler.compile([*program.initialize, *operations[Frequency.ON_LOAD], *factoring])
        )
        on_change = compiler.add_block(compiler.compile(operations[Frequency.ON_INPUT_CHANGE]))
        actions = compiler.add_block(
            [Action(ActionKind.UPDATE_INPUTS, on_change), *compiler.compile(every_step, closing)]
        )
        for index, operation in enumerate(every_step):
            if isinstance(operation, DeliverEvents):
                self._add_receptors(operation, every_step[:index], every_step[index:])
        single_cell = match_single_cell(compiler, every_step, actions)
        return self._finish(groups, receptor_indices, on_load, actions, single_cell)

    def _expand_stage(self, operation: Operation) -> list[Operation]:
        is_local_stage = isinstance(operation, ImplicitStage) and not operation.has_gap_junctions
        return list(expand_intrinsics(self.program, [operation])) if is_local_stage else [operation]

    def _add_receptors(self, delivery: DeliverEvents, before: Sequence[Operation], after: Sequence[Operation]) -> None:
        """The event queue repeats a receptor's step for a late event, so it needs the surrounding actions too."""
        reads = [x for x in before if isinstance(x, Map | Transfer) and next(x.get_writes()).space == delivery.space]
        writes = [x for x in after if isinstance(x, ScatterAdd) and x.source.space == delivery.space]
        blocks = (self.compiler.add_block(self.compiler.compile(operations)) for operations in (reads, writes))
        self.receptor_records.append(compile_receptors(self.compiler, self.scratch_mappings, delivery, *blocks))
