"""Conversion of a program's step to SSA form."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from ...description.values import Integers
from ...errors import ModelError
from ...formula.expression import ONE, TIME, ZERO, Expr, V, apply, collect_symbols, substitute, symbol
from ..intrinsics import ImplicitStage, expand_intrinsics
from ..operations import (
    NODES,
    SHUNT,
    SOURCE,
    VOLTAGE,
    AdvanceClock,
    BlockTreeSolve,
    DetectSpikes,
    Elementwise,
    GraphSolve,
    If,
    Indices,
    LoadEvents,
    LoadIndices,
    Loop,
    Map,
    Operation,
    Ref,
    Sample,
    ScatterAdd,
    SparseReduce,
    SumGapCurrents,
    Transfer,
    TreeSolve,
    Waveform,
)
from ..program import Program, Role
from .values import (
    STEP_INDEX,
    CountedLoop,
    GapProduct,
    GradedProduct,
    GraphCorrection,
    GraphSolution,
    NetworkOperation,
    PartitionedBlockSolve,
    PartitionedSolve,
    Parts,
    SsaStep,
    StateValues,
    is_constant,
)

type _Field = list[Expr]  # a node field: a formula for each space of the node partition
type _Addend = tuple[int, Expr, Integers, Integers]  # a space, a formula there, its positions, and their targets


def convert_to_ssa(program: Program, assumed: Mapping[str, Expr]) -> SsaStep:
    """The buffers named in `assumed` are known to have those values in the run."""
    return _Converter(program, assumed).convert()


class _Converter:
    def __init__(self, program: Program, assumed: Mapping[str, Expr]) -> None:
        self._program, self._assumed, self._parts = program, assumed, range(len(program.node_partition))
        self._node_spaces, self._node_positions = np.empty((2, len(program.parents)), dtype=np.int64)
        for space, nodes in enumerate(program.node_partition):
            self._node_spaces[nodes], self._node_positions[nodes] = space, np.arange(len(nodes))
        self._operations: list[Operation] = []
        self._numbers = itertools.count()
        self._current: dict[Ref, Expr] = {}  # the present value of each buffer; a node field has one in each part
        self._accumulators: dict[Ref, Ref] = {}  # by buffer: its value, while that is being summed and is unread
        self._stored: dict[Ref, Ref] = {}
        self._step_index, self._times = STEP_INDEX, dict[int, Expr]()
        self._pivots = self._block_pivots = ""
        self._solution_is_stored = False
        self._gap_currents: _Field = []

    def convert(self) -> SsaStep:
        program, before = self._program, dict[Ref, Ref]()
        for index, space in program.spaces.items():
            for name, buffer in space.buffers.items():
                for ref in self._split(Ref(index, name)):
                    if buffer.role is Role.STATE:
                        before[ref] = Ref(ref.space, self._make_name())
                        self._current[ref] = symbol(before[ref].name)
                    elif buffer.role is not Role.TEMPORARY and name not in space.origins:
                        self._current[ref] = ZERO
        self._convert_all((*program.bind, *program.initialize))
        last_writers = {program.resolve(ref): index for index, x in enumerate(program.step) for ref in x.get_writes()}
        for index, operation in enumerate(program.step):
            is_last_stage = isinstance(operation, ImplicitStage) and operation.weight == 1
            is_graph_stage = isinstance(operation, ImplicitStage) and operation.has_gap_junctions
            if is_last_stage and not is_graph_stage:
                # A clamp's `Gather` moves the solution only by rounding.
                later = (x for x in program.step[index + 1 :] if isinstance(x, Elementwise | ImplicitStage))
                self._solution_is_stored = all(ref.name != VOLTAGE for x in later for ref in x.get_writes())
            self._convert_all(expand_intrinsics(program, [operation]))
            if is_last_stage and is_graph_stage:  # even without `SumGapCurrents`, since another population may have it
                v = self._copy_field(self._read_field(VOLTAGE))
                (self._gap_currents,) = self._add_network_operation(GapProduct, 1, [v], [v])
            if isinstance(operation, ScatterAdd) and operation.target.space == NODES:
                for ref in self._split(operation.target) if last_writers[operation.target] == index else ():
                    if ref in self._accumulators:
                        self._current[ref] = self._mark_stored(ref, self._read(ref))

        states, taken = [], set(before.values())
        assigned = {
            ref for operation in self._operations if isinstance(operation, Map) for ref in operation.get_writes()
        }
        assigned -= {ref for x in self._operations if isinstance(x, Transfer | Loop) for ref in x.get_writes()}
        for ref, start in before.items():
            end = Ref(ref.space, self._current[ref].name)
            if end in taken or end not in assigned:
                end = self._copy(ref.space, self._current[ref])
            taken.add(end)
            states.append(StateValues(ref, start, end))
        stored = {state.after: state.buffer for state in states} | self._stored
        return SsaStep(tuple(self._operations), tuple(states), tuple(stored.items()))

    def _convert_all(self, operations: Iterable[Operation]) -> None:
        for operation in operations:
            match operation:
                case Map():
                    for space in self._parts if operation.space == NODES else [operation.space]:
                        self._convert_map(operation, space)
                case Transfer():
                    self._convert_transfer(operation)
                case GraphSolve():
                    self._convert_graph_solve(operation)
                case BlockTreeSolve():
                    self._convert_block_solve(operation)
                case TreeSolve():
                    self._convert_solve(operation)
                case SparseReduce():
                    self._convert_reduction(operation)
                case SumGapCurrents(target):
                    self._assign_stored(target, self._gap_currents)
                case If(_, body):
                    self._convert_all(body)
                case Loop():
                    self._convert_loop(operation)
                case Waveform():
                    for ref in operation.get_writes():
                        self._current[ref] = self._assumed.get(ref.name) or self._mark_stored(ref)
                case LoadEvents():
                    self._operations.append(operation)
                    self._current |= {ref: symbol(ref.name) for ref in operation.get_writes()}
                case AdvanceClock():
                    self._step_index, self._times = STEP_INDEX + 1, {}
                case LoadIndices():
                    raise ModelError("derivatives need a deterministic model, and this one draws random numbers")
                case DetectSpikes() | Sample():
                    pass
                case _:
                    raise NotImplementedError(f"{type(operation).__name__} has no derivative")

    def _convert_map(self, operation: Map, space: int) -> None:
        names = collect_symbols(operation.get_formulas())
        values = {name: self._read(Ref(space, operation.resolve(name).name)) for name in sorted(names)}
        formulas = {name: self._assumed.get(name) or substitute(x, values) for name, x in operation.assignments}
        for name, value in zip(
            formulas, self._define(space, formulas.values(), values.get(VOLTAGE, ZERO)), strict=True
        ):
            self._current[Ref(space, name)] = value
            self._accumulators.pop(Ref(space, name), None)

    def _convert_transfer(self, transfer: Transfer) -> None:
        parts = list(self._split_indices(transfer))
        for target in dict.fromkeys(target for _, target, _, _ in parts):
            sums = [(source.space, self._read(source), i, j) for source, to, i, j in parts if to == target]
            if isinstance(transfer, ScatterAdd):
                if target not in self._accumulators:
                    self._accumulators[target] = self._copy(target.space, self._current[target])
                self._current[target] = self._add_into(self._accumulators[target], sums)
                continue
            value = self._add_into(self._copy(target.space, ZERO), sums)
            if sum(len(positions) for *_, positions in sums) < self._program.spaces[target.space].size:
                mask = self._add_into(self._copy(target.space, ZERO), [(space, ONE, i, j) for space, _, i, j in sums])
                (value,) = self._define(target.space, [apply("select", mask, value, self._read(target))])
            self._current[target] = value

    def _convert_solve(self, solve: TreeSolve) -> None:
        """The result is its value plus the solution for its residual, which is zero but has the result's derivative."""
        diagonal, right = map(self._read_field, (solve.diagonal, solve.right))
        links = self._read_field(solve.links)
        if solve.has_separate_links:
            matrix = self._name_field(diagonal), self._name_field(links)
        else:
            self._pivots = self._pivots or self._name_field(diagonal)  # a copy, since factoring overwrites it
            matrix = self._pivots, solve.links
        if self._solution_is_stored and not solve.has_separate_links:
            solution = [self._mark_stored(Ref(part, VOLTAGE)) for part in self._parts]
        else:
            solution = self._add_solve(*matrix, right, is_correction=False)
        residual = self._compute_residual(diagonal, links, right, solution)
        corrections = self._add_solve(*matrix, residual, is_correction=True)
        self._current |= {Ref(part, solve.result): solution[part] + corrections[part] for part in self._parts}

    def _convert_block_solve(self, solve: BlockTreeSolve) -> None:
        """As `_convert_solve`."""
        matrix, rights = ([*map(self._read_field, solve.get_components(x))] for x in (solve.diagonal, solve.right))

        def name_components(fields: Sequence[_Field]) -> str:
            name = self._make_name()
            for (index, field), part in itertools.product(enumerate(fields), self._parts):
                self._copy(part, field[part], f"{name} {index}")
            return name

        def add_solve(fields: Sequence[_Field], *, is_correction: bool) -> list[Expr]:
            names = self._block_pivots, name_components(fields), self._make_name()
            self._operations.append(
                added := PartitionedBlockSolve(*names, solve.parents, len(self._parts), is_correction)
            )
            return [symbol(name) for name in added.get_components(added.result)]

        self._block_pivots = self._block_pivots or name_components(matrix)
        solution, residuals = add_solve(rights, is_correction=False), []
        for row, right in enumerate(rights):
            outflows = self._compute_axial_outflow([solution[row]] * len(self._parts), matrix[4 + row])
            terms = zip(right, matrix[2 * row], matrix[2 * row + 1], outflows, strict=True)
            residuals.append([b - first * solution[0] - second * solution[1] - x for b, first, second, x in terms])
        for ref, x, correction in zip(
            solve.get_writes(), solution, add_solve(residuals, is_correction=True), strict=True
        ):
            self._current |= dict.fromkeys(self._split(ref), x + correction)

    def _convert_graph_solve(self, solve: GraphSolve) -> None:
        """As `_convert_solve`. No solution counts as stored, since all populations take part in each solve."""
        diagonal, right = map(self._read_field, (solve.diagonal, solve.right))
        operands = [] if self._pivots else [self._copy_field(diagonal)]
        self._pivots = self._pivots or operands[0][0].name
        (solution,) = self._add_network_operation(GraphSolution, 1, [self._copy_field(right)], operands)
        residual = self._copy_field(self._compute_residual(diagonal, self._read_field(solve.links), right, solution))
        v = tuple(self._split(Ref(NODES, solution[0].name)))
        (corrections,) = self._add_network_operation(GraphCorrection, 1, [residual], [v])
        self._current |= {Ref(part, solve.result): solution[part] + corrections[part] for part in self._parts}

    def _convert_reduction(self, reduction: SparseReduce) -> None:
        """It is the last operation that writes SHUNT and SOURCE, so the step stores its results."""
        states = [(self._copy(ref.space, self._read(ref)),) for ref in reduction.presynaptic]
        sums = self._add_network_operation(GradedProduct, 2, states, states)
        for name, terms in zip((SHUNT, SOURCE), sums, strict=True):
            self._assign_stored(name, [x + term for x, term in zip(self._read_field(name), terms, strict=True)])

    def _add_network_operation(
        self, kind: type[NetworkOperation], output_count: int, inputs: Sequence[Parts], operands: Sequence[Parts]
    ) -> list[_Field]:
        outputs = tuple(self._copy_field([ZERO] * len(self._parts)) for _ in range(output_count))
        self._operations.append(kind(outputs, tuple(inputs), tuple(operands)))
        return [[symbol(ref.name) for ref in parts] for parts in outputs]

    def _compute_residual(self, diagonal: _Field, links: _Field, right: _Field, v: _Field) -> _Field:
        outflows = self._compute_axial_outflow(v, links) if len(self._program.parents) > 1 else [ZERO]
        return [b - d * x - outflow for b, d, x, outflow in zip(right, diagonal, v, outflows, strict=True)]

    def _add_solve(self, diagonal: str, links: str, right: _Field, *, is_correction: bool) -> _Field:
        names = diagonal, self._name_field(right), self._make_name()
        self._operations.append(solve := PartitionedSolve(*names, len(right), is_correction, links=links))
        return [symbol(solve.result)] * len(right)

    def _compute_axial_outflow(self, v: _Field, links: _Field) -> _Field:
        """Return the current (nA) from each node into its neighbours."""
        children = np.arange(1, len(self._program.parents))
        child_indices, parent_indices = Indices.from_array(children), Indices.from_array(self._program.parents[1:])

        def sum_field(values: _Field, sources: Indices, targets: Indices) -> _Field:
            source, target = (Ref(NODES, self._make_name()) for _ in range(2))
            self._current |= dict(zip(self._split(source), values, strict=True)) | dict.fromkeys(
                self._split(target), ZERO
            )
            self._convert_transfer(ScatterAdd(source, target, sources, targets))
            return [self._read(ref) for ref in self._split(target)]

        at_parents = sum_field(v, parent_indices, child_indices)
        upward = [self._define(part, [links[part] * (v[part] - at_parents[part])])[0] for part in self._parts]
        return [out - back for out, back in zip(upward, sum_field(upward, child_indices, parent_indices), strict=True)]

    def _convert_loop(self, loop: Loop) -> None:
        """The buffers that have a value before the loop are carried through its iterations. The others are local."""
        space, written = loop.condition.space, dict.fromkeys(loop.get_writes())
        self._current.setdefault(loop.condition, ZERO)
        carried = {ref: self._make_name() for ref in written if ref in self._current}

        def assign_carried() -> Map:
            assignment = Map(space, tuple((name, self._current[ref]) for ref, name in carried.items()))
            self._current |= {ref: symbol(name) for ref, name in carried.items()}
            return assignment

        entry, times = assign_carried(), dict(self._times)
        outer, self._operations = self._operations, []
        self._convert_all(loop.body)
        body, condition = (*self._operations, assign_carried()), Ref(space, carried[loop.condition])
        self._operations = [*outer, entry, CountedLoop(condition, body, entry, Ref(space, self._make_name()))]
        self._current = {ref: value for ref, value in self._current.items() if ref in carried or ref not in written}
        self._times = times

    def _read(self, ref: Ref) -> Expr:
        if ref.name == TIME.name:
            if ref.space not in self._times:
                (self._times[ref.space],) = self._define(ref.space, [self._step_index * self._program.dt])
            return self._times[ref.space]
        self._accumulators.pop(ref, None)
        return self._current.get(ref) or symbol(ref.name)

    def _read_field(self, name: str) -> _Field:
        return [self._read(Ref(part, name)) for part in self._parts]

    def _define(self, space: int, formulas: Iterable[Expr], voltage: Expr = ZERO) -> list[Expr]:
        """Return each formula as a symbol, unless it is constant. `voltage` is the value that stands for V in them."""
        listed = list(formulas)
        names = {
            formula: self._make_name() for formula in dict.fromkeys(listed) if formula.args and not is_constant(formula)
        }
        if names:
            aliases = ((VOLTAGE, voltage.name),) if voltage.name[:1] == "$" else ()
            renamed = {voltage.name: V} if aliases else {}
            assignments = tuple((name, substitute(formula, renamed)) for formula, name in names.items())
            self._operations.append(Map(space, assignments, aliases=aliases))
        return [symbol(names[formula]) if formula in names else formula for formula in listed]

    def _copy(self, space: int, formula: Expr, name: str = "") -> Ref:
        self._operations.append(Map(space, ((name := name or self._make_name(), formula),)))
        return Ref(space, name)

    def _name_field(self, field: _Field) -> str:
        name = self._make_name()
        for space, formula in enumerate(field):
            self._copy(space, formula, name)
        return name

    def _copy_field(self, field: _Field) -> Parts:
        return tuple(self._split(Ref(NODES, self._name_field(field))))

    def _assign_stored(self, name: str, field: _Field) -> None:
        self._current |= {Ref(part, name): self._mark_stored(Ref(part, name), x) for part, x in enumerate(field)}

    def _mark_stored(self, buffer: Ref, formula: Expr | None = None) -> Expr:
        """Return the value that the step leaves in `buffer`. It has the derivative of `formula`, if any."""
        value = self._copy(buffer.space, formula) if formula else Ref(buffer.space, self._make_name())
        self._stored[value] = buffer
        return symbol(value.name)

    def _add_into(self, total: Ref, parts: Iterable[_Addend]) -> Expr:
        for space, formula, sources, targets in parts:
            if formula is not ZERO:
                source = Ref(space, formula.name) if formula.name[:1] == "$" else self._copy(space, formula)
                self._operations.append(
                    ScatterAdd(source, total, Indices.from_array(sources), Indices.from_array(targets))
                )
        return symbol(total.name)

    def _split(self, ref: Ref) -> list[Ref]:
        return [Ref(part, ref.name) for part in self._parts] if ref.space == NODES else [ref]

    def _split_indices(self, transfer: Transfer) -> Iterator[tuple[Ref, Ref, Integers, Integers]]:
        """Yield the parts of `transfer` that have one source space and one target space."""
        (source_spaces, sources), (target_spaces, targets) = (
            (self._node_spaces[indices], self._node_positions[indices])
            if space == NODES
            else (0 * indices + space, indices)
            for space, indices in (
                (transfer.source.space, transfer.source_indices.array),
                (transfer.target.space, transfer.target_indices.array),
            )
        )
        keys = source_spaces * len(self._program.spaces) + target_spaces
        order = np.argsort(keys, kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else ():
            source_space, target_space = int(source_spaces[chosen[0]]), int(target_spaces[chosen[0]])
            refs = Ref(source_space, transfer.source.name), Ref(target_space, transfer.target.name)
            yield *refs, sources[chosen], targets[chosen]

    def _make_name(self) -> str:
        return f"${next(self._numbers)}"
