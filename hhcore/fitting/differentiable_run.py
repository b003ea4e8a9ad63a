"""One run, with its derivatives in forward or reverse mode."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core import kernels
from .._core.records import RecordingPlan
from .._discretization.mesh import Mesh
from ..description.cell import Cell, Model
from ..description.inputs import Input, Synapse
from ..description.membrane import Membrane
from ..description.values import Floats, Integers, scalar
from ..errors import ModelError, SimulationError, brief
from ..simulation.batch import Binders
from ..simulation.capacity import check_memory
from ..simulation.cell_batch import CellBatch
from ..simulation.cell_job import CellJob
from ..simulation.execution import execute_job
from ..simulation.job import Job, Outcome
from ..simulation.request import Settings
from ..simulation.result import Result
from ..simulation.simulate import simulate
from ..simulation.start import get_initial_shapes, get_start_time, validate_initial
from ..simulation.state import State, describe_structure
from .cell_derivatives import CellDerivatives, copy_attributes
from .derivative_pass import Constants, DerivativePass
from .parameters import adapt_state, resolve_parameters
from .probe_derivatives import index_samples
from .tangents import MAX_DIRECTIONS, Direction, Tangent

METHODS = ("second_order", "backward_euler")

_MAX_UNCHUNKED_COST = 10_000_000  # in the units of `Job.step_cost`; a longer run must be interruptible


class _SuspendedPass(NamedTuple):
    """A reverse pass that has run forward, and lacks the seeds of its `derivative_sources`."""

    derivative_pass: DerivativePass
    constants: Constants
    job: CellJob
    stepper: kernels.DerivativeStepper
    seeds: Floats  # the job's `loss_data`, as (members, sources, samples)


def check_differentiable(model: object, method: object) -> None:
    if not isinstance(model, Membrane | Cell):
        raise ModelError(
            f"expected a Membrane or a Cell (gradient and sensitivity also take a Network), got {brief(model)}"
        )
    check_fixed_step(method)


def check_fixed_step(method: object) -> None:
    if method == "adaptive":
        raise ModelError(f"derivatives require a fixed step: set method to {' or '.join(METHODS)}")


class DifferentiableRun:
    """`compute_tangents` and `simulate` set `result`. They do not raise if a member diverges.

    `inputs`, `names` and probes must be validated. `options` has the keywords of `simulate` that are not in `settings`.
    `binders` keeps the plans for runs that differ only in the values of `names`.
    """

    result: Result
    is_finite: bool
    _suspended_pass: _SuspendedPass | None = None

    def __init__(
        self,
        model: Model,
        inputs: tuple[Input, ...],
        names: tuple[str, ...],
        settings: Settings,
        options: Mapping[str, Any],
        binders: Binders | None = None,
    ) -> None:
        check_differentiable(model, settings.method)
        self._model, self._inputs, self._options, initial = model, inputs, options, options["initial"]
        start = validate_initial(model, initial)
        end = get_start_time(start) + scalar("duration", options["duration"], "ms", "positive")
        probes = options.get("probes") or {}
        self.parameters = parameters = resolve_parameters(names, model, inputs, settings.dt, end, probes)
        if isinstance(start, State):
            initial = adapt_state(start, parameters)
        if any(isinstance(item, Synapse) for item in parameters.input_owners.values()):
            binders = None  # a plan holds the values of its receptors
        self._batch = batch = CellBatch.create(parameters.model, parameters.inputs, settings, initial, binders, probes)
        recording = options["duration"], options["record"], options["at"], options["every"], options.get("cells")
        self._recorder = batch.create_recorder(*recording, probes, reduces=False)
        self.request, self._sites, self.shape = self._recorder.request, self._recorder.sites, batch.shape
        if batch.shape == (1,):  # the axis may come only from a parameter that became a batch of one
            shapes = model._shape, getattr(settings.threshold, "shape", ()), *get_initial_shapes(start).values()
            self.shape = batch.shape if any((*shapes, *(item._shape for item in (*inputs, *probes.values())))) else ()

        self._derivatives = derivatives = CellDerivatives(parameters, batch, self._recorder, start)
        self._changes = dict[str, Any]()
        self._job = batch.create_job(self._recorder)
        if derivatives.probes.waveform_sources:
            groups = [*self._job.schedule.groups, *zip(derivatives.probes.waveform_sources)]
            self._job = self._job._replace(schedule=self._job.schedule._replace(groups=groups))

    @property
    def can_rebind(self) -> bool:
        """False if the model or the inputs were rewritten for their derivatives, so that no other job fits."""
        return self.parameters.model is self._model and not self.parameters.input_owners

    def rebind(self, mesh: Mesh, job: CellJob, changes: dict[str, Any]) -> "DifferentiableRun":
        """Return a copy for `model.replace(changes)`, given the result of `DirectRun.bind(changes)`."""
        run = copy_attributes(self)
        run._job, run._changes = job, changes
        run._recording, run._adjoint_recording = self._recording, self._adjoint_recording
        run._derivatives = self._derivatives.rebind(mesh, job.batch.state[0])
        return run

    def replace_descriptions(self, model: Model, inputs: tuple[Input, ...]) -> "DifferentiableRun":
        """Give the results of a rebound run the caller's `model` and `inputs`, which equal its own."""
        self._model, self._inputs, self._changes = model, inputs, {}
        return self

    def simulate(self) -> Result:
        """Run without derivatives."""
        job = self._job.copy()
        outcome = self._run(job)
        self._finish(job, outcome.blocks, outcome.spike_counts, outcome.spike_times)
        return self.result

    def compute_traces(self) -> dict[str, Floats]:
        """As `simulate`, but set only `is_finite`. One tile keeps its checkpoints for the next `backpropagate`."""
        job, shape = self._job, self._batch.shape
        if self._needs_runner:
            return dict(self.simulate()._traces)
        derivative_pass, constants = self._derivatives.get_pass(job, [self.parameters.names])
        sources = [*derivative_pass.derivative_sources[0]]
        seeds = np.zeros((job.member_count, len(sources), job.schedule.samples))
        samples, blocks = job.schedule.allocate_blocks(len(seeds))
        data, recording = seeds.reshape(len(seeds), -1), self._recording._replace(samples=samples)
        job = derivative_pass.create_adjoint_job(job, shape, constants, sources, data, is_target=False)
        stepper = kernels.DerivativeStepper(job.create_stepper(recording), job.derivatives)  # type: ignore[arg-type]
        self.is_finite = stepper.run_forward()
        has_derived_traces = len(self._recorder.states) < len(self.request.trace_names)  # only they need the samples
        self._samples = index_samples(self._job.schedule.groups, blocks, shape) if has_derived_traces else {}
        self._suspended_pass = _SuspendedPass(derivative_pass, constants, job, stepper, seeds)
        return self._recorder.compute_traces(blocks)

    def check_divergence(self) -> None:
        """If `result` is not finite, repeat the run with `simulate`, whose error has the time and the location."""
        if not self.is_finite:
            simulate(self.result.model, self._inputs, **self._batch.settings._asdict(), **self._options)
            raise SimulationError("the run diverged", self.result)

    def compute_tangents(self, *, spikes: bool = True) -> dict[Direction, Tangent]:
        lengths = self.parameters.lengths
        directions = [(name, index) for name in self.parameters.names for index in range(lengths.get(name, 1))]
        source_count = len(self._derivatives.probes.sources)
        trace_count = len(directions) * (
            source_count + sum(math.prod(self.request.get_trace_shape(x)[:-1]) for x in self.request.trace_names)
        )
        size = 8 * trace_count * self._job.member_count * self.request.samples
        check_memory(f"{len(directions):,} derivatives of each trace", size, "sample less often, or use gradient")
        tangents: dict[Direction, Tangent] = {}
        for chunk in itertools.batched(directions, MAX_DIRECTIONS):
            tangents.update(zip(chunk, self._run_tangents(chunk, spikes), strict=True))
        return tangents

    def backpropagate(self, trace_adjoints: Mapping[str, Floats]) -> dict[str, Floats]:
        """Return the gradient of a loss, given its derivatives with respect to the traces of `simulate`.

        Each array of the gradient has a last axis for the values of its parameter.
        """
        if self._suspended_pass:
            return self._resume_pass(self._suspended_pass, trace_adjoints)
        derivative_pass, constants = self._derivatives.get_pass(self._job, [self.parameters.names])
        active = derivative_pass.derivative_sources[0]
        sources, data, constant_adjoints = self._derivatives.compute_seeds(self._samples, active, trace_adjoints)
        shape = self._batch.shape
        job = derivative_pass.create_adjoint_job(self._job, shape, constants, sources, data, is_target=False)
        return self._run_adjoint(derivative_pass, constants, job, constant_adjoints)

    def backpropagate_state(self, name: str, rows: Any) -> dict[str, Floats]:
        """As `backpropagate` on CUDA, for one recorded state. `rows` is a `DeviceArray` with a row for each member."""
        derivative_pass, constants = self._derivatives.get_pass(self._job, [self.parameters.names])
        arguments = self._job, self._batch.shape, constants, self._recorder.states[name], np.empty((1, 0))
        job: Any = derivative_pass.create_adjoint_job(*arguments, is_target=False)
        job = job._replace(derivatives=job.derivatives._replace(loss_data=rows))
        return self._run_adjoint(derivative_pass, constants, job, {})

    @property
    def target_name(self) -> str:
        """The trace that a target describes: the first probe, or else the first recorded name."""
        return (*self.request.probes, *self.request.names)[0]

    @property
    def has_fused_residuals(self) -> bool:
        """Whether the trace of `target_name` is a state, as `differentiate_squared_error` requires."""
        return self.target_name in self._recorder.states

    def differentiate_squared_error(self, target: Floats) -> tuple[Floats, dict[str, Floats]]:
        """Return the sum of squared residuals, which is NaN for a member that diverges, and half its gradient.

        `target` broadcasts to the trace of the first recorded name, and a NaN in it excludes a sample.
        """
        trace_shape = (*self.request.sites_shape, self.request.samples)
        shape = trace_shape if math.prod(target.shape[: -len(trace_shape)]) == 1 else (*self.shape, *trace_shape)
        target = target.reshape(target.shape[-len(shape) :])
        rows = (target if target.shape == shape else np.full(shape, target)).reshape(-1, math.prod(trace_shape))
        derivative_pass, constants = self._derivatives.get_pass(self._job, [self.parameters.names])
        sources = self._recorder.states[self.request.names[0]]
        job = derivative_pass.create_adjoint_job(self._job, self._batch.shape, constants, sources, rows, is_target=True)
        gradient = self._run_adjoint(derivative_pass, constants, job, {})
        return job.batch.state[:, -1].reshape(self.shape), gradient

    @property
    def _needs_runner(self) -> bool:
        """False for a short run of one tile on the CPU, which can call the kernels directly."""
        job, options = self._job, self._options
        if options["progress"] or options["executor"] is not None or self._batch.settings.device != "cpu":
            return True
        return job.member_count > job.part_size or job.step_cost * len(job.steps) > _MAX_UNCHUNKED_COST

    @functools.cached_property
    def _recording(self) -> RecordingPlan:
        return self._job.allocate_samples()[0]

    @functools.cached_property
    def _adjoint_recording(self) -> RecordingPlan:
        return self._job.schedule._replace(groups=(), needs_whole_step=False).allocate_samples(1)[0]

    def _resume_pass(self, suspended: _SuspendedPass, trace_adjoints: Mapping[str, Floats]) -> dict[str, Floats]:
        (derivative_pass, constants, job, stepper, seeds), self._suspended_pass = suspended, None
        indices = {source: index for index, source in enumerate(derivative_pass.derivative_sources[0])}
        sources, data, constant_adjoints = self._derivatives.compute_seeds(self._samples, indices, trace_adjoints)
        rows = data.reshape(len(seeds), -1, seeds.shape[2])
        for position, source in enumerate(sources):
            seeds[:, indices[source]] = rows[:, position]
        stepper.run_backward()
        return self._collect_gradient(derivative_pass, constants, job, constant_adjoints)

    def _run_adjoint(
        self, derivative_pass: DerivativePass, constants: Constants, job: CellJob, direct: Mapping[Hashable, Floats]
    ) -> dict[str, Floats]:
        """Run `job` and return the gradient. `direct` has further adjoints of constants, from the probes' formulas."""
        if self._needs_runner or job.member_count > 1:
            self._run(job)
        else:
            job.run_single_cell(self._adjoint_recording)
        return self._collect_gradient(derivative_pass, constants, job, direct)

    def _collect_gradient(
        self, derivative_pass: DerivativePass, constants: Constants, job: CellJob, direct: Mapping[Hashable, Floats]
    ) -> dict[str, Floats]:
        lengths = self._derivatives.linear_map.lengths
        adjoints = self._derivatives.collect_gradient(derivative_pass, constants, job, direct)
        return {
            name: adjoints[name].reshape(*self.shape, -1).copy()  # it may be a view of the job's state
            if name in adjoints
            else np.zeros((*self.shape, lengths[name]))
            for name in self.parameters.names
        }

    def _run_tangents(self, directions: Sequence[Direction], spikes: bool) -> list[Tangent]:
        linear_map, schedule = self._derivatives.linear_map, self._job.schedule
        seeds = [linear_map.apply({name: np.eye(1, linear_map.lengths[name], index)[0]}) for name, index in directions]
        probes = tuple(source for source, _ in schedule.probes) if spikes else ()
        names = [[name] for name, _ in directions]
        derivative_pass, constants = self._derivatives.get_pass(self._job, names, seeds, probes)
        job = derivative_pass.create_tangent_job(self._job, self._batch.shape, constants, seeds)
        tangent_sources = derivative_pass.derivative_sources
        groups = [*schedule.groups, *((source,) for sources in tangent_sources for source in sources.values())]
        outcome = self._run(job._replace(schedule=schedule._replace(groups=groups)))
        records = outcome.spike_times.reshape(-1, 1 + len(derivative_pass.spike_readouts) // len(schedule.probes))
        counts = outcome.spike_counts // records.shape[1]
        self._finish(job, outcome.blocks[: len(schedule.groups)], counts, records[:, 0].copy())

        samples = index_samples(groups, outcome.blocks, self._batch.shape)
        traces = [
            {name: self._reshape_trace(name, trace) for name, trace in tangents.items()}
            for tangents in self._derivatives.compute_trace_tangents(samples, derivative_pass, seeds)
        ]
        if not spikes:
            return [Tangent(tangents, np.empty(0)) for tangents in traces]
        sites = self._sites if self._batch.settings.threshold is None else []
        return [
            Tangent(x, self._derivatives.compute_spike_tangents(records, counts, i, seeds[i], sites))
            for i, x in enumerate(traces)
        ]

    def _run(self, job: CellJob) -> Outcome:
        return run_derivative_job(job, self._batch.settings, self._options)

    def _finish(self, job: CellJob, blocks: Sequence[Floats], counts: Integers, times: Floats) -> None:
        """Set `result` from a finished `job`, with the caller's model, inputs and batch shape."""
        self.is_finite = bool(np.isfinite(job.batch.state[:, : self._batch.values.shape[-1]]).all())
        self._samples = index_samples(self._job.schedule.groups, blocks, self._batch.shape)
        result = self._batch.build_result(self._recorder, job, Outcome(list(blocks), counts, times, self.is_finite))
        values, auxiliary = (
            {name: x.reshape(*self.shape, x.shape[-1]) for name, x in arrays.items()}
            for arrays in (result.state._values, result.state._auxiliary_states)
        )
        structure = describe_structure(self._model) if self.parameters.has_offsets else result.state._structure
        self.result = dataclasses.replace(
            result,
            model=self._model.replace(self._changes) if self._changes else self._model,
            inputs=self._inputs,
            state=State(structure, values, result.state.t, auxiliary),
            spike_counts=counts.reshape(self.shape + self.request.sites_shape),
            _traces={name: self._reshape_trace(name, result[name]) for name in result.names},
        )

    def _reshape_trace(self, name: str, trace: Floats) -> Floats:
        return trace.reshape(*self.shape, *self.request.get_trace_shape(name))


def run_derivative_job(job: Job, settings: Settings, options: Mapping[str, Any]) -> Outcome:
    """Raise the error of any task, since a partial derivative pass has no result."""
    outcome = execute_job(job, settings.threads, options["progress"], options["executor"])
    if outcome.error:
        raise outcome.error
    return outcome
