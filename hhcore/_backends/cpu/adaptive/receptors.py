"""Receptors for the adaptive method: their states are integrated with the rest, and events end a step."""

from collections.abc import Iterable, Mapping

from ...._core.records import Span, StagePrograms
from ...._discretization.receptor_groups import ReceptorGroup
from ...._equations.system import System
from ...._ir.intrinsics import DeliverEvents
from ...._ir.operations import Ref
from ...._ir.program import Scope
from ...._methods.currents import SIZE
from ...._methods.receptors import build_event_handler
from ....description.chemistry import received
from ....description.values import Integers
from ....formula.expression import TIME, ZERO, Expr, substitute
from ..actions import ActionCompiler
from ..program_builder import Code
from .local_system import (
    INWARD,
    PIVOT,
    LocalSystem,
    get_change_row_name,
    get_row_name,
    get_slope_row_name,
    pack_stage_programs,
)
from .rates import StateRates


class ReceptorEquations:
    """A group's formulas in terms of its own states and the integrated states of its `host`."""

    def __init__(self, group: ReceptorGroup, host: System) -> None:
        self.system = system = group.system
        self._algebraic_states = host.algebraic_states if group.reads_host else {}
        visible = [name for name in host.state_names if name == "v" or (group.reads_host and name in host.rates)]
        varying = {*visible, *system.rates, TIME.name, *host.state_names}
        self.rates = StateRates(system, lambda formula: formula.symbols.isdisjoint(varying), {})
        self.formulas = self.inline_algebraic(self.rates.formulas)
        totals = {INWARD: -system.current}
        for ion in (ion for ion in group.ions if received(ion).name in host.required_symbols):
            totals[received(ion).name] = sum((c.value for c in system.currents if c.ion == ion), start=ZERO) / SIZE
        self.outputs = self.inline_algebraic(totals)
        changes = map(self.inline_algebraic, (system.events, system.on_due, system.resets))
        symbols = frozenset().union(
            *(x.symbols for table in (self.formulas, self.outputs, *changes) for x in table.values())
        )
        self.inputs = [name for name in visible if name in symbols]

    def inline_algebraic(self, formulas: Mapping[str, Expr]) -> dict[str, Expr]:
        return {
            name: substitute(self.system.inline_algebraic(x), self._algebraic_states) for name, x in formulas.items()
        }

    def build_event_delivery(self, scope: Scope, group_index: int) -> DeliverEvents:
        """Return the operation with the event handlers alone, since the controller integrates between events."""
        system = self.system
        on_event, on_due = (
            build_event_handler(scope, self.inline_algebraic(x)) for x in (system.events, system.on_due)
        )
        return DeliverEvents(
            scope.index, group_index, tuple(system.rates), (), (), on_event, on_due, system.form.due or ""
        )


def compile_receptor_stages(
    compiler: ActionCompiler, scope: Scope, equations: ReceptorEquations, host_offsets: Mapping[str, Integers]
) -> tuple[StagePrograms, Span, Span]:
    """Return the programs of a stage, and the actions that read the hosts and that add to them."""
    buffers, space = compiler.buffers, compiler.buffers.workspaces[scope.index]
    integrated = [name for name in equations.inputs if get_row_name(name, "work") in host_offsets]
    for name in (*equations.inputs, *equations.system.rates):
        buffers.get_row(Ref(scope.index, name))
    for name in (*integrated, *equations.formulas):
        space.add_row(get_row_name(name, "work"), 0.0)
    local = LocalSystem(space, equations.formulas, equations.outputs, integrated)

    # The keys of these three are the hosts' rows that the values are added to.
    slopes = {get_slope_row_name(y, x): local.get_slope(y, x) for y in equations.outputs for x in integrated}
    slopes[PIVOT] = -slopes.pop(get_slope_row_name(INWARD, "v"), ZERO)
    works, changes = local.eliminate_forward(equations.formulas, list(equations.outputs))
    inflows = {output: value for output, value in equations.outputs.items() if output != INWARD}
    at_start = {name: value for name, value in (slopes | inflows).items() if value is not ZERO}
    in_stage = inflows | {get_change_row_name(output): changes[output] for output in inflows}
    in_stage[INWARD] = equations.outputs[INWARD] + changes[INWARD]

    shared = equations.rates.shared
    programs: tuple[Code, ...] = (
        space.compile_assignments(local.factors | _name_outputs(at_start), shared=shared, for_jacobian=True),
        [],
        space.compile_assignments(works | _name_outputs(in_stage), shared=shared),
        space.compile_assignments(local.substitute_backward()),
        space.compile_assignments(equations.inline_algebraic(equations.rates.resets)),
        [],
    )

    def gather(names: Iterable[str]) -> Span:
        pairs = ((host_offsets[name], buffers.get_offsets(Ref(scope.index, name))) for name in names)
        return compiler.add_block(compiler.make_transfer(*pair, adds=False) for pair in pairs)

    def scatter(names: Iterable[str]) -> Span:
        pairs = ((buffers.get_offsets(Ref(scope.index, f"@for {name}")), host_offsets[name]) for name in names)
        return compiler.add_block(compiler.make_transfer(*pair, adds=True) for pair in pairs)

    stages = pack_stage_programs(buffers.builder, programs)
    stages = stages._replace(slopes=scatter(at_start), changes=gather(get_row_name(x, "work") for x in integrated))
    return stages, gather(equations.inputs), scatter(in_stage)


def _name_outputs(values: Mapping[str, Expr]) -> dict[str, Expr]:
    return {f"@for {name}": value for name, value in values.items()}
