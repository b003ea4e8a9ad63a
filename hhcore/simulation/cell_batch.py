"""The `Batch` of independent cells."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._backends.cpu.layout import Plan
from .._backends.cpu.packing import choose_adaptive_tile_size, choose_tile_size
from .._backends.cpu.plans import Numerics, get_plan
from .._backends.cpu.rebinding import PlanBinder
from .._backends.cpu.stimulus import InputLayout, lay_out_inputs
from .._core import kernels
from .._discretization.receptor_groups import Placement
from .._methods.inputs import GroupedInputs, InputStructure, group_inputs
from .._version import __version__
from ..description.cell import Model
from ..description.inputs import Input, Synapse
from ..description.values import Floats, Integers, Value, batch_shape
from ..errors import ModelError, brief
from .batch import GIL_HELD_COST, Batch, Binders
from .capacity import check_memory, count_usable_cores
from .cell_arrays import CellArrays
from .cell_job import CellJob
from .job import Checkpoint, Outcome, count_parts
from .recording import Recorder
from .request import NO_STEPS, Request, RunOptions, Settings, build_request, get_probe_shapes
from .result import Result
from .start import InitialValues, check_unambiguous, get_initial_shapes, validate_initial
from .state import State
from .state_layout import get_plan_cache

if TYPE_CHECKING:
    from ..description.probes import Probes

_COMPARTMENT_BYTES = 1200  # the peak while a squid membrane is laid out
_MAX_CACHED_WIRING_BYTES = 2**20


class CellBatch(CellArrays, Batch):
    model: Model

    @staticmethod
    def create(
        model: Model,
        inputs: tuple[Input, ...],
        settings: Settings,
        initial: object,
        binders: Binders | None = None,
        probes: "Probes | None" = None,
    ) -> "CellBatch":
        """Lay out a validated model with its validated inputs, and start it from `initial`.

        The calls that pass one `binders` must have the same settings, input locations and synapses. The batch
        includes the axes of `probes`.
        """
        start = {} if initial is None else validate_initial(model, initial)
        shape = _get_batch_shape(model, inputs, settings.threshold, start)
        if probes:
            shape = batch_shape({"the model and its inputs": shape, **get_probe_shapes(probes)})
        grouped = group_inputs(inputs)
        plan = _get_cell_plan(model, inputs, grouped.structure, settings, shape, binders)
        input_layout = _get_input_layout(model, plan, inputs, grouped, settings.threshold)
        batch = CellBatch(model, inputs, settings, shape, plan, input_layout)
        batch.handle, batch.probes = kernels.Handle(), probes
        if isinstance(start, State):
            batch.restore_state(start)
        else:
            batch.initialize(start)
        return batch

    @property
    def populations(self) -> Mapping[str, CellArrays]:
        return {"": self}

    def open_handle(self) -> int:
        spike_capacity = max(2**16, 16 * self.size)
        if self.settings.device != "cpu":
            from .cuda_handle import CudaHandle

            self.handle = cast(kernels.Handle, CudaHandle(self.handle.clock, spike_capacity))
            return -1
        job = self.create_job(self.create_recorder(NO_STEPS, (), None, None))._replace(batch=self.arrays)
        step, self.handle = self.handle.clock, job.create_stepper(job.allocate_samples()[0], spike_capacity)
        self.handle.clock = step
        return GIL_HELD_COST // (job.step_cost * count_parts(job))

    def validate_state(self, state: object) -> State:
        if not isinstance(state, State):
            raise ModelError(f"restore needs a State, got {brief(state)}")
        state._check_compatible(self.model)
        return state

    def create_recorder(
        self,
        duration: object,
        record: Any,
        at: Any,
        every: object,
        cells: Any = None,
        probes: "Probes | None" = None,
        *,
        reduces: bool = True,
    ) -> Recorder:
        if probes:
            self.check_probe_shapes(probes)
        if cells is not None:
            raise ModelError("cells= chooses among the cells of a Network, and this model is none")
        step, dt = self.handle.clock, self.settings.dt
        request = build_request(self.model, self.inputs, dt, step, duration, record, at, every, probes)
        entry = self._cache.recorder
        if entry and entry[0] is self.input_layout and entry[1] == (request, self.shape):
            recorder: Recorder = entry[2]
            return recorder
        recorder, cached = Recorder(self, request, reduces=reduces), self._cache.input_layout
        if recorder.is_reusable and cached and cached[2] is self.input_layout:
            self._cache.recorder = self.input_layout, (request, self.shape), recorder
        return recorder

    def create_job(self, recorder: Recorder) -> CellJob:
        arrays, request = self.arrays, recorder.request
        if self.hysteresis.is_noisy:
            arrays = arrays._replace(hysteresis=self.hysteresis.create_columns(request.locations, request.first_step))
        if self.settings.device != "cpu":
            from .cuda_job import CudaJob

            return CudaJob(self.plan.layout, self.input_layout.stimulus, arrays, recorder.schedule)
        return CellJob(self.plan.layout, self.input_layout.stimulus, arrays, recorder.schedule, self.plan.integration)

    def add_features(self, job: CellJob, recorder: Recorder, options: RunOptions) -> CellJob:
        from .feature_recording import build_feature_request

        return job._replace(features=build_feature_request(self, recorder.request, options))

    def build_result(self, recorder: Recorder, job: CellJob, outcome: Outcome) -> Result:
        """The final state is that of `job`, whose arrays may be a copy with more columns."""
        request = recorder.request
        auxiliary = self.hysteresis.export_columns(request.locations, job.batch.hysteresis)
        return Result(
            spike_counts=outcome.spike_counts.reshape(self.shape + request.sites_shape),
            state=self.build_state(
                job.batch.state.reshape(*self.shape, -1), request.end, auxiliary, not self.create_again
            ),
            model=self.model,
            at=list(request.at) if isinstance(request.at, list) else request.at,
            _traces=recorder.compute_traces(outcome.blocks),
            _spike_times=outcome.spike_times,
            _feature_values=outcome.features,
            **self.get_result_fields(request),
        )

    def get_result_fields(self, request: Request) -> dict[str, Any]:
        """Return the fields of a `Result` that depend on neither the model nor the run."""
        method, dt, accuracy, _, threshold, *_ = self.settings
        fields = {"inputs": self.inputs, "method": method, "dt": dt, "accuracy": accuracy, "threshold": threshold}
        return fields | {"probes": request.probes, "_times": request, "version": __version__}

    def build_failed_result(
        self, recorder: Recorder, job: CellJob, outcome: Outcome, start: Checkpoint
    ) -> tuple[Result, str]:
        from .cell_failure import locate_cell_failures
        from .failure import mask_failures

        failure_steps, message = locate_cell_failures(self, job, outcome, start, bool(recorder.request.trace_names))
        failure_steps[list(outcome.lost_members)] = -np.inf
        self.arrays.state[list(outcome.lost_members)] = np.nan
        return mask_failures(self.build_result(recorder, job, outcome), failure_steps), message

    def commit_run(self, result: Result, step: int) -> None:
        self.hysteresis.import_states(result.state._auxiliary_states, step)
        self.handle.clock = step

    def list_spikes(self, result: Result) -> Iterator[tuple[Integers, Floats]]:
        yield np.repeat(np.arange(self.size), result.spike_counts.ravel()), result._spike_times


def _get_batch_shape(
    model: Model, inputs: Sequence[Input], threshold: Value | None, start: State | InitialValues
) -> tuple[int, ...]:
    if not start and not isinstance(threshold, np.ndarray) and not any([item._shape for item in inputs]):  # noqa: C419
        return model._shape
    check_unambiguous(model, start)
    shapes = {f"input {index} ({type(item).__name__})": item._shape for index, item in enumerate(inputs)}
    shapes |= {"threshold": getattr(threshold, "shape", ())}
    return batch_shape({"model": model._shape, **shapes, **get_initial_shapes(start)})


def _get_cell_plan(
    model: Model,
    inputs: Sequence[Input],
    structure: InputStructure,
    settings: Settings,
    shape: tuple[int, ...],
    binders: Binders | None,
) -> Plan:
    binder: PlanBinder | None = binders.get((shape, model._shape, structure)) if binders else None
    if binder and (plan := binder.bind(model)):
        return plan
    placements = tuple(Placement.from_synapse(item) for item in inputs if isinstance(item, Synapse))
    locations = tuple(item.at for item in inputs if hasattr(item, "at") and not getattr(item, "receptor", None))
    size, compartments = math.prod(shape), model.compartments
    check_memory(f"a cell of {compartments:,} compartments", _COMPARTMENT_BYTES * compartments, "use fewer")
    if settings.device != "cpu":
        from .._backends.cuda.plans import DeviceOptions, build_plan

        options = DeviceOptions(settings.method, settings.dt, settings.device, settings.dtype)
        return cast(Plan, build_plan(model, locations, placements, structure, options))
    if settings.accuracy:
        members = choose_adaptive_tile_size(size, model)
    else:  # counting the cores would slow a short run of one cell
        members = choose_tile_size(size, model, settings.threads or (count_usable_cores() if size > 1 else 1))
    numerics = Numerics(settings.method, settings.dt, settings.accuracy)
    plan = get_plan(model, locations, placements, numerics, members, structure)
    if binders is not None:
        binders.add((shape, model._shape, structure), PlanBinder(model, plan, locations, placements, numerics))
    return plan


def _get_input_layout(
    model: Model, plan: Plan, inputs: tuple[Input, ...], grouped: GroupedInputs, threshold: Value | None
) -> InputLayout:
    """Return the plan's last input layout if that is of the same input objects and thresholds."""
    cache = get_plan_cache(plan)
    thresholds = [region.membrane.threshold if threshold is None else threshold for region in plan.mesh.regions]
    reads_coordinates = any(group.is_extracellular for group in grouped.structure.groups)  # which a plan lacks
    if reads_coordinates or np.ndarray in map(type, thresholds):
        return lay_out_inputs(model, plan, inputs, grouped, threshold)
    key, entry = [*map(id, inputs), None, *thresholds], cache.input_layout
    if entry and entry[0] == key:
        return entry[2]
    input_layout = lay_out_inputs(model, plan, inputs, grouped, threshold)
    arrays = [*input_layout.stimulus, *(values for _, values in input_layout.image.parameters)]
    is_small = sum(x.nbytes for x in arrays if isinstance(x, np.ndarray)) <= _MAX_CACHED_WIRING_BYTES
    if is_small and not input_layout.stimulus.rearm_integral:  # which depends on the capacitance
        cache.input_layout = key, inputs, input_layout  # `inputs` keeps their ids from being reused
    return input_layout
