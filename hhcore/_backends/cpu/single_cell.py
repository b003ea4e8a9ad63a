"""Recognition of the steps that `single_cell.pxi` can take: those of one point neuron, with its gates in registers."""

from collections.abc import Sequence

from ..._core.records import ActionKind, SingleCell, SingleCellMode, Span
from ..._ir.intrinsics import OhmicSum, PointStep, Relax
from ..._ir.operations import (
    NODES,
    VOLTAGE,
    AdvanceClock,
    DetectSpikes,
    Gather,
    Map,
    Operation,
    Ref,
    Sample,
)
from ..._ir.program import Program, Role
from ..passes import Resume, get_elementwise_space
from .actions import ActionCompiler

_TREND = "v@trend"
_EXTRAPOLATION = {"v@before", "v@ahead", _TREND}  # the kernel extrapolates V itself


def match_single_cell(compiler: ActionCompiler, step: Sequence[Operation], actions: Span) -> SingleCell:
    """Return the record for `step`, which has its closing deferred and was compiled to `actions`."""
    buffers, program = compiler.buffers, compiler.buffers.program
    stop = next((index for index, operation in enumerate(step) if isinstance(operation, PointStep)), 0)
    if not stop or buffers.addresses.members > 1 or buffers.builder.time_offset:
        return SingleCell()
    start = stop - 1
    while start and (get_elementwise_space(step[start - 1]) == 0 or isinstance(step[start - 1], Resume)):
        start -= 1
    pools = step[stop + 1 : -3]
    reads_cell = any(isinstance(x, Gather) and x.source.space in (NODES, 0) for x in step[:start])
    ends_plainly = list(step[-3:]) == [AdvanceClock(), DetectSpikes(), Sample()]
    if reads_cell or not ends_plainly or any(get_elementwise_space(operation) != 0 for operation in pools):
        return SingleCell()
    currents = step[stop - 1]
    assert isinstance(currents, OhmicSum)
    mode = _find_mode(
        program, {VOLTAGE, *buffers.workspaces[0].table_parameters.names}, step[start : stop - 1], currents, pools
    )

    index = next(x for x in range(*actions) if compiler.actions[x].kind == ActionKind.STEP_POINTS)
    gates, after = compiler.actions[index].merged_span, compiler.actions[index + 1].span if pools else Span(0, 0)
    trend = buffers.get_offset(Ref(0, _TREND)) if _TREND in program.spaces[0].buffers else 0
    return SingleCell(mode, Span(actions.start, index), bool(start), gates, after, trend)


def _find_mode(
    program: Program, tabulated: set[str], before: Sequence[Operation], currents: OhmicSum, pools: Sequence[Operation]
) -> SingleCellMode:
    operations = [operation for operation in before if not isinstance(operation, Resume)]
    resumed = [inner for operation in before if isinstance(operation, Resume) for inner in operation.body]
    relax = operations[0] if operations and isinstance(operations[0], Relax) else Relax(0, (), False)
    if resumed != operations[: len(resumed)]:
        return SingleCellMode.NEVER
    space, others = program.spaces[0], [operation for operation in (*operations, *pools) if operation is not relax]
    reads = {gate.name: gate.steady_state.symbols | gate.fraction.symbols for gate in relax.gates}
    gates = {name for name, symbols in reads.items() if all(map(space.is_parameter, symbols - {VOLTAGE}))}
    accessed = {ref.name for operation in others for ref in (*operation.get_reads(), *operation.get_writes())}
    if not gates.isdisjoint(accessed.union(*reads.values(), (term.reversal.name for term in currents.terms))):
        return SingleCellMode.NEVER

    def is_tabulated(operation: Operation) -> bool:
        """Return whether it only extrapolates V, or assigns instantaneous gates that depend on V alone."""
        return isinstance(operation, Map) and all(
            name in _EXTRAPOLATION
            or (
                formula.symbols <= tabulated and program.get_buffer(Ref(0, name)).role is Role.STATE and name != VOLTAGE
            )
            for name, formula in operation.assignments
        )

    is_ohmic = not currents.remainder and all(space.is_static(term.reversal) for term in currents.terms)
    is_by_tables = (
        is_ohmic and all(symbols <= tabulated for symbols in reads.values()) and all(map(is_tabulated, others))
    )
    has_resets = any(ref.name != _TREND for operation in pools for ref in operation.get_writes())
    return SingleCellMode.BY_TABLES if is_by_tables and not has_resets else SingleCellMode.WITH_PROGRAMS
