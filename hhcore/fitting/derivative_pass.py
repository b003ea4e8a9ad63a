"""Extending a job with derivatives. All index maps and programs are cached by the structure of the job."""

import functools
import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backends.cpu.derivatives.assembly import CompilationKey, assemble
from .._backends.cpu.derivatives.spaces import PlacedStep, Spaces
from .._backends.cpu.memory import collapse_uniform
from .._backends.cpu.scalar_evaluation import evaluate_formulas
from .._core.arrays import pack_records
from .._core.records import BatchArrays, Layout, Readout
from .._discretization.cache import cache_by_key
from .._ir.autodiff.differentiation import get_seed_name
from .._ir.operations import Ref
from ..description.cell import Model
from ..description.values import Floats, Integers
from ..formula.calculus import derivative
from ..formula.expression import Expr
from ..simulation.capacity import check_memory
from ..simulation.cell_job import CellJob
from ..simulation.probe_expressions import Source
from .initial_derivatives import STATE
from .linear_map import LinearMap, SparseTerm

type Constants = Sequence[Mapping[str, Floats]]  # for each space, the value of each symbol

_SUMS = "#sums"  # the key of the columns that an adjoint job adds to the state


class PassKey(NamedTuple):
    """With the plan's program and the layout of the job's memory, all that a `DerivativePass` depends on."""

    placed_step: PlacedStep
    is_backward: bool
    directions: tuple[tuple[frozenset[Hashable], bytes], ...]  # the active constants and columns of the state
    sources: tuple[Source, ...]  # whose derivatives are sampled, or seeded
    spike_probes: tuple[Source, ...]  # whose derivatives are stored at each spike
    nonuniform: tuple[tuple[int, str, bool, bool], ...]  # constants, and whether each varies by member and by position
    is_short: bool  # if so, functions of active parameters get no tables, which each new value would refit
    is_in_network: bool


def get_constants(spaces: Spaces, seeds: Sequence[Mapping[Any, Floats]] = ()) -> Constants:
    """`seeds` has the tangents of the constants for each direction of a forward pass."""
    constants = [spaces.get_local_values(space, spaces.values) for space in range(len(spaces.all))]
    for (direction, arrays), (space, values) in itertools.product(enumerate(seeds), enumerate(constants)):
        values |= {
            get_seed_name(direction, name): collapse_uniform(x)
            for name, x in spaces.get_local_values(space, arrays).items()
        }
    return constants


def describe_direction(linear_map: LinearMap, names: Iterable[str]) -> tuple[frozenset[Hashable], bytes]:
    """Return an item of `PassKey.directions` for the parameters `names`."""
    dependents = linear_map.find_dependents(names)
    return frozenset(dependents), b"".join([columns.tobytes() for columns in dependents.get(STATE, ())])


def _get_cache_key(_: Model, spaces: Spaces, job: CellJob, key: PassKey) -> Hashable:
    memory = len(job.batch.template), job.batch.state_offsets.tobytes()
    return key, spaces.plan.program, spaces.plan.addresses, memory


@cache_by_key(_get_cache_key)
def get_derivative_pass(_: Model, spaces: Spaces, job: CellJob, key: PassKey) -> "DerivativePass":
    return (DerivativePass if type(job.layout) is Layout else _DevicePass)(spaces, job, key)


class DerivativePass:
    """The programs of one forward or reverse pass, and the offsets of its derivatives. It is immutable.

    derivative_sources: for each direction, the location of the derivative of each source that has one.
    spike_readouts: for each probe, V before and after the step of a spike, and then the same for each tangent.
    """

    def __init__(self, spaces: Spaces, job: CellJob, key: PassKey) -> None:
        members, state_offsets, placed_step = job.layout.members, job.batch.state_offsets, key.placed_step
        rows = _CarriedRows(placed_step, members)
        active_values = [
            rows.find_rows(state_offsets[np.frombuffer(columns, dtype=np.int64)]).union(
                Ref(index, name)
                for index, space in enumerate(spaces.all)
                for name, origin in space.origins.items()
                if origin.key in active
            )
            for active, columns in key.directions
        ]
        untabulated = frozenset[Ref]().union(*active_values if key.is_short else ())
        self._assembly = assembly = self._assemble(
            spaces,
            key,
            CompilationKey(
                placed_step=placed_step,
                is_backward=key.is_backward,
                active_inputs=tuple(active_values),
                live=rows.find_rows([x for source in (*key.sources, *key.spike_probes) for x in source[:2]]),
                copied=rows.find_rows([x for source in key.spike_probes for x in source[:2]]),
                nonuniform=frozenset(Ref(space, name) for space, name, *_ in key.nonuniform),
                kinetic_names=tuple(
                    spaces.get_kinetic_names(space) - {name for index, name in untabulated if index == space}
                    for space in range(len(spaces.all))
                ),
                single_slot_spaces=frozenset(
                    index for index, space in enumerate(spaces.all) if len(space.memory_positions) * members == 1
                ),
                is_in_network=key.is_in_network,
                members=members,
                base=len(job.batch.template),
            ),
        )

        def relocate(source: Source, destinations: Mapping[Ref, int]) -> Source:
            offsets = rows.relocate(np.array(source[:2]), destinations)
            near, far = np.where(offsets < 0, assembly.plan.zero_row, offsets).tolist()
            return source._replace(near=near, far=far)

        self.derivative_sources = [
            {
                source: x
                for source in key.sources
                if set((x := relocate(source, destination))[:2]) != {assembly.plan.zero_row}
            }
            for destination in assembly.state_derivatives
        ]
        self.spike_readouts: list[Source] = []
        for probe in key.spike_probes:
            tangent_rows = itertools.chain(*zip(assembly.state_derivatives, assembly.results, strict=True))
            self.spike_readouts += [relocate(probe, assembly.copies), probe]
            self.spike_readouts += [relocate(probe, destinations) for destinations in tangent_rows]

        relocated = [rows.relocate(state_offsets, destination) for destination in assembly.state_derivatives]
        self._active_columns = [np.flatnonzero(offsets >= 0) for offsets in relocated]
        offsets = [state_offsets, *(offsets[offsets >= 0] for offsets in relocated)]
        if key.is_backward:
            self._has_active_start = STATE in key.directions[0][0]
            self._sum_terms = _differentiate_sums(spaces, assembly.sums, key.directions[0][0], len(offsets[1]))
            offsets += [offset + spaces.all[space].memory_positions * members for space, _, offset in assembly.sums]
            offsets.append(np.array([assembly.plan.squared_error_row]))
        self._state_offsets = np.concatenate(offsets)
        self._plan = assembly.plan._replace(primal_columns=len(state_offsets))

    def create_tangent_job(
        self, job: CellJob, shape: tuple[int, ...], constants: Constants, seeds: Sequence[Mapping[Hashable, Floats]]
    ) -> CellJob:
        job = self._extend_job(job, shape, constants, self.spike_readouts, np.empty((1, 0)))
        state, start = job.batch.state.reshape(*shape, -1), self._plan.primal_columns
        for columns, arrays in zip(self._active_columns, seeds, strict=True):
            if STATE in arrays:
                state[..., start : start + len(columns)] = arrays[STATE][..., columns]
            start += len(columns)
        return job

    def create_adjoint_job(
        self,
        job: CellJob,
        shape: tuple[int, ...],
        constants: Constants,
        sources: Sequence[Source],
        loss_data: Floats,
        *,
        is_target: bool,
    ) -> CellJob:
        """`loss_data` has a row for each member or one for all, with the samples of each of `sources` in turn.

        They are the derivatives of a loss or, if `is_target`, target values: then the loss is half the sum of squared
        residuals, and that sum is the last column of the final state.
        """
        adjoints = [self.derivative_sources[0].get(source, source._replace(near=0, far=0)) for source in sources]
        job = job._replace(schedule=job.schedule._replace(groups=(), needs_whole_step=False))
        return self._extend_job(job, shape, constants, adjoints, loss_data, sources if is_target else ())

    def collect_adjoints(
        self, job: CellJob, shape: tuple[int, ...], constants: Constants, lengths: Mapping[Hashable, int]
    ) -> dict[Hashable, Floats]:
        """Return the adjoints of the constants and of the initial state, after the adjoint `job` has run."""
        columns = self._active_columns[0]
        terms: list[Any] = (
            [SparseTerm(STATE, columns, _SUMS, np.arange(len(columns)))] if self._has_active_start else []
        )
        for space, (formulas, unit_terms, positions) in self._sum_terms.items():
            for term, partial in zip(unit_terms, evaluate_formulas(tuple(formulas), constants[space]), strict=True):
                is_nonuniform = getattr(partial, "shape", ())[-1:] > (1,)
                terms.append(SparseTerm(*term[:4], partial[..., positions] if is_nonuniform else partial))
        sums = job.batch.state[:, self._plan.primal_columns - len(self._state_offsets) :].reshape(*shape, -1)
        return LinearMap(lengths, terms).apply({_SUMS: sums})

    def _assemble(self, spaces: Spaces, key: PassKey, compilation_key: CompilationKey) -> Any:
        """Return an `Assembly`, or another back end's record with the fields of it that this class reads."""
        return assemble(compilation_key)

    def _extend_batch(self, batch: BatchArrays, template: Floats, plan: Any) -> tuple[BatchArrays, Any]:
        """Return `batch` with `template` and a new state, whose last columns are the derivatives, and its `plan`."""
        state = np.zeros((len(batch.state), len(self._state_offsets)))
        state[:, : plan.primal_columns] = batch.state
        offsets, hysteresis = self._state_offsets, batch.hysteresis.copy()
        return batch._replace(template=template, state=state, state_offsets=offsets, hysteresis=hysteresis), plan

    def _extend_job(
        self,
        job: CellJob,
        shape: tuple[int, ...],
        constants: Constants,
        readouts: Sequence[Source],
        loss_data: Floats,
        residual_sources: Sequence[Source] = (),
    ) -> CellJob:
        batch, member_count = job.batch, len(job.batch.state)
        plan, image = self._assembly.bind(self._plan, batch.template, constants)
        width = len(self._state_offsets) + sum(len(columns.offsets) for columns in image.parameters)
        check_memory(f"the derivatives of {member_count:,} members", 16 * member_count * width, "use a smaller batch")
        batch, plan = self._extend_batch(batch, image.template, plan)
        if image.parameters:
            values = (np.broadcast_to(x, (*shape, x.shape[-1])).reshape(member_count, -1) for _, x in image.parameters)
            batch = batch._replace(
                parameters=np.ascontiguousarray(np.hstack([batch.parameters, *values])),
                parameter_offsets=np.concatenate([batch.parameter_offsets, *(x.offsets for x in image.parameters)]),
            )
        samples, stride = job.schedule.samples, loss_data.shape[1] if len(loss_data) > 1 else 0
        fields = _pack_readouts(tuple(readouts), tuple(residual_sources), samples, stride)
        return job._replace(batch=batch, derivatives=plan._replace(loss_data=np.ascontiguousarray(loss_data), **fields))


class _DevicePass(DerivativePass):
    def _assemble(self, spaces: Spaces, key: PassKey, compilation_key: CompilationKey) -> Any:
        from .._backends.cuda.derivatives.assembly import assemble_for_device

        return assemble_for_device(compilation_key, spaces.plan.addresses, key.nonuniform)

    def _extend_batch(self, batch: BatchArrays, template: Floats, plan: Any) -> tuple[BatchArrays, Any]:
        """An adjoint job only reads the model's columns, and only writes the others. Neither is copied on the host."""
        if not plan.is_backward:
            return super()._extend_batch(batch, template, plan)
        offsets = self._state_offsets[plan.primal_columns :]
        state = plan.allocate_columns(len(batch.state), len(offsets))
        return (
            batch._replace(template=template, state=state, state_offsets=offsets),
            plan._replace(initial_state=batch.state, initial_offsets=batch.state_offsets),
        )


@functools.lru_cache(maxsize=16)
def _pack_readouts(
    readouts: tuple[Source, ...], residual_sources: tuple[Source, ...], samples: int, stride: int
) -> dict[str, Any]:
    """Return fields of a `DerivativePlan`."""
    return {
        "readouts": pack_records([Readout(x.near, x.far, i * samples, stride) for i, x in enumerate(readouts)]),
        "fractions": np.array([source.fraction for source in readouts], dtype=float),
        "residual_readouts": pack_records([Readout(x.near, x.far, 0, 0) for x in residual_sources]),
    }


def _differentiate_sums(
    spaces: Spaces, sums: Iterable[tuple[int, Expr, int]], active: frozenset[Hashable], first_column: int
) -> dict[int, tuple[list[Expr], list[SparseTerm], Integers]]:
    """`sums` accumulate the adjoints of formulas of constants, in consecutive columns from `first_column`.

    Return for each space the formulas' partial derivatives, the terms that have those as coefficients, and the
    positions that are not padding.
    """
    by_space: dict[int, tuple[list[Expr], list[SparseTerm], Integers]] = {}
    for space, formula, _ in sums:
        _, positions, origins = spaces.all[space]
        partials, terms, _ = by_space.setdefault(space, ([], [], positions))
        columns = np.arange(first_column, first_column := first_column + len(positions))
        for name in sorted(name for name in formula.symbols if origins[name].key in active):
            partials.append(derivative(formula, name))
            terms.append(SparseTerm(origins[name].key, origins[name].indices[positions], _SUMS, columns))
    return by_space


class _CarriedRows:
    """Finds the rows of a step's states by their memory offsets."""

    def __init__(self, placed_step: PlacedStep, members: int) -> None:
        self._rows = sorted(placed_step.step.states, key=lambda row: placed_step.offsets[row.buffer])
        self._starts = np.array([placed_step.offsets[row.buffer] for row in self._rows])
        self._stops = self._starts + [placed_step.sizes[row.before.space] * members for row in self._rows]

    def find_rows(self, offsets: Sequence[int] | Integers) -> frozenset[Ref]:
        indices = set(self._find_indices(np.asarray(offsets, dtype=np.int64)).tolist())
        return frozenset(self._rows[index].before for index in indices if index >= 0)

    def relocate(self, offsets: Integers, destinations: Mapping[Ref, int]) -> Integers:
        """Return the same positions in the rows that start at `destinations`, or -1 where a row has none."""
        shifts = np.array(
            [*(destinations.get(row.before, x) - x for row, x in zip(self._rows, self._starts, strict=True)), 0]
        )
        shifts = shifts[self._find_indices(offsets)]
        return np.where(shifts, offsets + shifts, -1)

    def _find_indices(self, offsets: Integers) -> Integers:
        """-1 for an offset in no row."""
        indices = np.searchsorted(self._starts, offsets, side="right") - 1
        return np.where(offsets < self._stops[indices], indices, -1)
