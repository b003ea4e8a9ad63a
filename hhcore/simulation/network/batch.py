"""A batch of networks: the `CellArrays` of each population, and the partitions that step them together."""

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from ..._backends.cpu.plans import Numerics
from ..._backends.network.plan import NetworkPlan, get_block_sizes, plan_network
from ..._backends.network.rank_assignment import RankAssignment
from ..._backends.network.rebinding import NetworkBinder
from ..._backends.network.shadows import get_shadow_prefix
from ..._core import kernels
from ..._core.records import NetworkArrays
from ..._steady.starting import starting_values
from ...description.location import Location
from ...description.network.network import Network
from ...description.network.populations import first_stream
from ...description.values import Floats, Integers, batch_shape, integer
from ...errors import ModelError, suppress_warnings, unknown_name
from ..batch import GIL_HELD_COST, Batch, Binders
from ..capacity import check_memory, count_usable_cores
from ..cell_arrays import CellArrays
from ..failure import mask_failures
from ..job import Checkpoint, Job, Outcome, copy_state_arrays, get_state_arrays
from ..recording import Recorder, get_probes
from ..request import MEMBRANE_CURRENT, Request, Settings, get_probe_shapes, steps_to_time
from ..runner import MAX_THREADS
from ..start import validate_initial
from .capacity import check_network_size
from .connection_sums import ConnectionSums, build_connection_sums, needs_shadows
from .failure import get_sender_indices, locate_network_failures
from .job import NetworkJob
from .partitions import NetworkPartition, PopulationArrays, Sampling
from .pending import PendingSpikes
from .receptor_states import find_state_hosts, move_receptor_states
from .request import RecordingRequest, build_network_requests
from .result import ConnectionResult, NetworkResult, PopulationResult
from .state import PROJECTION_ARRAYS, SYNAPSES, NetworkState, validate_network_state
from .summing_job import SummingJob

if TYPE_CHECKING:
    from ...description.probes import Probes

_SIGNALS = "#signals"
_MIN_SHARD_COST = 25_000  # compartment-steps between two exchanges of spikes


class NetworkRecorder(NamedTuple):
    requests: Mapping[str, RecordingRequest]  # of every population
    recorders: Mapping[str, Recorder]  # of those that have traces
    connection_requests: Mapping[str, RecordingRequest]
    sums: Mapping[str, ConnectionSums]  # of the connections that have traces
    probes: "Probes"
    current_sums: Mapping[str, ConnectionSums] = {}  # of gap junctions by population, and of `probes` under `_SIGNALS`

    @property
    def request(self) -> Request:
        """Any one, for the times that all have in common."""
        return next(iter(self.requests.values())).request


class NetworkBatch(Batch):
    """Between runs, `v` holds the potentials, and those in the populations' batches may be stale."""

    model: Network
    assignment = RankAssignment()
    _shadowed = frozenset[str]()  # the projections whose shadow receptors are valid; the plan may have more

    def __init__(
        self,
        network: Network,
        inputs: object,
        options: Mapping[str, Any],
        initial: object,
        binders: Binders | None = None,
        probes: "Probes | None" = None,
    ) -> None:
        """The arguments are those of `create_batch`."""
        if (
            not (inputs is None or (isinstance(inputs, tuple | list) and not inputs))
            or options["threshold"] is not None
        ):
            raise ModelError("in a network, inputs and threshold belong to each Population")
        settings = Settings.validate((), **options)
        if settings.method == "adaptive":
            raise ModelError("a network needs a method with a fixed step: second_order or backward_euler")
        self.model, start = network, None if initial is None else validate_network_state(network, initial)
        shape = batch_shape(
            {"the network": network._shape, "initial": () if start is None else start.shape, **get_probe_shapes(probes)}
        )
        self.probes = probes
        if self.uses_mpi and settings.device != "cpu":
            raise ModelError(f"device={settings.device!r} does not support comm=; one network runs on one device")
        if shape and self.uses_mpi:
            raise ModelError("comm= distributes one network; a batch of networks goes through executor=")
        self.settings, self.shape, self.size, self.handle = settings, shape, math.prod(shape), kernels.Handle()
        self._binders, self._job_type = binders, get_job_type(settings.device)
        plan = self._get_plan(frozenset() if start is None else start._find_shadowed(network))
        self.v, self.injected = (np.zeros((*shape, plan.compartment_count)) for _ in range(2))
        self._allocate_arrays(plan)
        if start is None:
            self._initialize()
        else:
            self.restore_state(start)

    @property
    def populations(self) -> Mapping[str, CellArrays]:
        return self._populations

    def open_handle(self) -> int:
        step, capacity = self.handle.clock, max(2**16, 16 * self.size * self.plan.cell_count)
        if self.settings.device != "cpu":
            from ..cuda_handle import CudaHandle

            self.handle = cast(kernels.Handle, CudaHandle(step, capacity))
            return -1
        self.handle = kernels.NetworkHandle(self.networks.arrays, [x.kernel for x in self.steppers], capacity)
        self.handle.clock = step
        return max(GIL_HELD_COST // (self.size * (self.plan.compartment_count + self.plan.sender_count)), 1)

    def get_index(self, location: Location, population: str | None, cell: int | None) -> int:
        if population is None or cell is None:
            raise ModelError("in a network, index needs population= and cell=")
        if not isinstance(population, str) or population not in self.model._cells:
            raise unknown_name("population of cells", population, self.model._cells)
        record, cells = self.plan.population_plans[population].record, self.populations[population]
        offset = integer("cell", cell, 0, record.size - 1) * cells.model.compartments
        return record.first_compartment + offset + cells.get_index(location)

    def validate_state(self, state: object) -> NetworkState:
        return validate_network_state(self.model, state)

    def import_state(self, state: NetworkState, step: int) -> None:
        plan, block_sizes = self.plan, get_block_sizes(state._structure["outlines"])
        if state._structure["outlines"] and block_sizes != get_block_sizes(plan.checksums):
            with suppress_warnings():  # `self.plan` has given them
                plan = self._build_plan(RankAssignment(), "cpu", "float64", frozenset(), block_sizes)
        state._check_connections(self.model, plan)
        state._check_finite()
        self._load_state(state if plan is self.plan else move_receptor_states(self.model, state, plan, self.plan), step)

    def export_state(self, t: float, step: int) -> NetworkState:
        for network_v, population_v in self.networks.get_v_views():
            population_v[...] = network_v
        auxiliary: dict[str, Floats] = {}
        for pending, rows in zip(self._pending, self._get_pending_rows(), strict=True):
            auxiliary |= pending.export_states(rows)
        auxiliary |= {key: view.copy() for key, view, _ in self._get_projection_views()}
        sources = {name: cells.export_state(t, step) for name, cells in self.populations.items()}
        populations = {name: sources.pop(name) for name in self.model._cells}
        if invalid := tuple(map(get_shadow_prefix, self.plan.shadowed - self._shadowed)):
            for x in populations.values():
                x._auxiliary_states = {key: y for key, y in x._auxiliary_states.items() if not key.startswith(invalid)}
        return NetworkState(populations, sources, self.plan.checksums, t, auxiliary)

    def create_recorder(
        self, duration: object, record: Any, at: Any, every: object, cells: Any = None, probes: "Probes | None" = None
    ) -> NetworkRecorder:
        step, dt = self.handle.clock, self.settings.dt
        every = dt if every is None and probes else every
        requests, connections = build_network_requests(self.model, dt, step, duration, record, at, every, cells)
        if trace_count := self.size * sum(len(x.request.names) * len(x.cells) for x in connections.values()):
            sample_count = next(iter(connections.values())).request.samples
            check_memory(
                f"recording {sample_count:,} samples of {trace_count:,} sums of connections",
                8 * sample_count * trace_count,
                "sample less often with every=, or fewer targets with cells=",
            )
        self._start_shadows(connections)
        reads_currents = probes or any(MEMBRANE_CURRENT in x.request.names for x in requests.values())
        if reads_currents:
            self.networks.copy_v_to_populations()  # for the injected currents
        recorders = {name: Recorder(self.populations[name], *x) for name, x in requests.items() if x.request.names}
        sums = {
            label: build_connection_sums(self.model, self.plan, self.shape, label, x.request.names, x.cells)
            for label, x in connections.items()
            if x.request.names
        }
        recorder = NetworkRecorder(requests, recorders, connections, sums, probes or {})
        return recorder._replace(current_sums=self._build_current_sums(recorder)) if reads_currents else recorder

    def create_job(self, recorder: NetworkRecorder) -> Job:
        self._start_shadows(recorder.connection_requests)  # `recorder` may be that of an equal batch
        samplings = {
            index: Sampling(recorder.recorders[name].schedule._replace(probes=x.probes), recorder.requests[name].cells)
            for index, (name, x) in enumerate(zip(self.populations, self.networks.populations, strict=True))
            if name in recorder.recorders
        }
        steps = range(recorder.request.first_step, recorder.request.first_step + recorder.request.steps)
        job = self._create_network_job(steps, samplings)
        sums = [*recorder.sums.values(), *recorder.current_sums.values()]
        return SummingJob(job, sums, recorder.request.stride) if sums else job

    def build_result(self, recorder: NetworkRecorder, job: Job, outcome: Outcome) -> NetworkResult:
        state, method, dt = self.export_state(recorder.request.end, job.steps.stop), *self.settings[:2]
        results, blocks = {}, outcome.blocks
        for name, cells in self.populations.items():
            indices, traces = self.sender_indices[name], {}
            if population_recorder := recorder.recorders.get(name):
                traces, blocks = (
                    population_recorder.compute_traces(blocks),
                    blocks[len(population_recorder.schedule.groups) :],
                )
            results[name] = PopulationResult(
                _times=recorder.requests[name].request,
                spike_counts=outcome.spike_counts[:, indices.start : indices.stop].reshape(cells.shape).copy(),
                state=state._groups[name],
                model=cells.model,
                inputs=cells.inputs if name in self.model._cells else (),
                method=method,
                dt=dt,
                at=recorder.requests[name].request.at,
                cells=recorder.requests[name].cells,
                _traces=traces,
                _spike_times=select_spike_times(outcome, indices),
            )
        sum_blocks = iter(blocks)
        for label, sums in recorder.sums.items():
            target, chosen = results[self.model._get_population_name(label)], recorder.connection_requests[label].cells
            traces = {name: next(sum_blocks).reshape(*self.shape, len(chosen), -1) for name in sums.names}
            results[label] = ConnectionResult.from_target(target, label, chosen, traces)
        signals: dict[str, Floats] = {}
        for name, block in zip(recorder.current_sums, sum_blocks, strict=True):
            if name == _SIGNALS:
                stops = np.cumsum([probe._row_count for probe in recorder.probes.values()])
                rows = np.split(block.reshape(*self.shape, stops[-1], -1), stops[:-1], axis=-2)
                signals = dict(zip(recorder.probes, rows, strict=True))
            else:
                currents = results[name][MEMBRANE_CURRENT]
                currents += block.reshape(currents.shape)
        return NetworkResult(
            state=state,
            model=self.model,
            method=method,
            dt=dt,
            probes=recorder.probes,
            _results=results,
            _signals=signals,
        )

    def build_failed_result(
        self, recorder: NetworkRecorder, job: Job, outcome: Outcome, start: Checkpoint
    ) -> tuple[NetworkResult, str]:
        failure_steps, message = locate_network_failures(self, self.plan, job, start)
        failure_steps[list(outcome.lost_members)] = -np.inf
        by_population = {name: failure_steps[:, indices] for name, indices in self.sender_indices.items()}
        for name, cells in self.populations.items():
            cells.v[by_population[name].reshape(cells.shape) < np.inf] = np.nan
        for (network_v, _), name in zip(self.networks.get_v_views(), self.model._cells, strict=True):
            network_v[by_population[name] < np.inf] = np.nan
        result = self.build_result(recorder, job, outcome)
        masked = {
            name: mask_failures(x, by_population[self.model._get_population_name(name)], is_coupled=True)
            for name, x in result.items()
        }
        is_invalid = result.t >= (failure_steps.min(axis=1).reshape(*self.shape, 1, 1) - 1e-3) * result.dt
        signals = {name: np.where(is_invalid, np.nan, signal) for name, signal in result._signals.items()}
        return dataclasses.replace(result, _results=masked, _signals=signals), message

    def list_spikes(self, result: NetworkResult) -> Iterator[tuple[Integers, Floats]]:
        for name, population in self.model._cells.items():
            members, times = result[name].spike_table()
            networks, cells = np.divmod(members, population.size)
            yield networks * self.plan.cell_count + self.sender_indices[name].start + cells, times

    def _build_current_sums(self, recorder: NetworkRecorder) -> dict[str, ConnectionSums]:
        from .current_sums import CurrentSumBuilder

        builder, sums = CurrentSumBuilder(self.model, self.populations, self.shape), {}
        for name, population in recorder.recorders.items():
            if MEMBRANE_CURRENT in population.request.names:
                compartments = [site.compartment for site in population.sites]
                sums[name] = builder.build_gap_currents(name, recorder.requests[name].cells, compartments)
        if recorder.probes:
            self.check_probe_shapes(recorder.probes)
            sample_count = self.size * recorder.request.samples * sum(x._row_count for x in recorder.probes.values())
            check_memory(
                f"recording {sample_count:,} samples of probes", 8 * sample_count, "sample less often with every="
            )
            sums[_SIGNALS] = builder.build_signals(recorder.probes)
        return {name: x for name, x in sums.items() if x.terms or name == _SIGNALS}

    def _allocate_arrays(self, plan: NetworkPlan) -> None:
        """Make `plan` the batch's. The new arrays have no state yet."""
        settings, shape = self.settings, self.shape
        self.plan, self.sender_indices = plan, get_sender_indices(plan)
        self._populations = {
            name: CellArrays(x.cells.model, x.cells.inputs, settings, (*shape, x.record.size), x.plan, x.input_layout)
            for name, x in plan.population_plans.items()
        }
        self.has_gate_bounds = any(cells.has_gate_bounds for cells in self._populations.values())
        arrays = NetworkArrays(
            network_count=self.size,
            dt=settings.dt,
            second_order=settings.method == "second_order",
            epoch_steps=plan.epoch_steps,
            cell_count=plan.cell_count,
            sender_count=plan.sender_count,
            compartment_count=plan.compartment_count,
            v=self.v.reshape(self.size, plan.compartment_count),
            injected=self.injected.reshape(self.size, plan.compartment_count),
        )
        populations = list(map(self._get_population_arrays, plan.population_plans))
        # A shadow repeats the key of its original, since their pending spikes and plasticity are equal.
        self._projection_keys = [*plan.projections, *(x.key for x in plan.shadow_projections)]
        layouts = *plan.projections.values(), *(x.get_layout(plan.projections) for x in plan.shadow_projections)
        projections = list(map(copy_state_arrays, layouts))
        learning = list(map(copy_state_arrays, plan.learning.values()))
        self.networks = NetworkPartition(arrays, populations, projections, plan.graded, plan.circuit, learning)
        self.steppers = self._create_steppers()
        self._pending = [PendingSpikes(self.model, plan, key, shape) for key in self._projection_keys]

    def _start_shadows(self, labels: Iterable[str]) -> None:
        """Give shadow receptors to those of the connections `labels` that need them to be recorded."""
        started = set()
        for label in (x for x in labels if x not in self._shadowed):
            name = self.model._get_population_name(label)
            if needs_shadows(self.plan.population_plans[name], self.populations[name].arrays, label):
                started.add(label)
        if started:
            step = self.handle.clock
            self._load_state(self.export_state(steps_to_time(step, self.settings.dt), step), step, started)

    def _load_state(self, state: NetworkState, step: int, started: Collection[str] = ()) -> None:
        """Import `state`, into a new plan if the present one lacks its shadows or those of `started`."""
        shadowed, attributes = state._find_shadowed(self.model).union(started), dict(vars(self))
        try:
            if not shadowed <= self.plan.shadowed:
                with suppress_warnings():  # the first plan has given them
                    self._allocate_arrays(self._get_plan(self.plan.shadowed | shadowed))
            self._import_arrays(state, step, started)
        except BaseException:
            vars(self).update(attributes)
            raise
        if self.steppers is not attributes["steppers"] and isinstance(self.handle, kernels.NetworkHandle):
            self.handle.set_steppers([x.kernel for x in self.steppers])
        self._shadowed = shadowed

    def _import_arrays(self, state: NetworkState, step: int, started: Collection[str]) -> None:
        """The shadows of the projections in `started` are copied from their originals."""
        for name, cells in self.populations.items():
            cells.import_state(state._groups[name], step)
            self._initialize_graded_synapses(name, state._groups[name]._auxiliary_states)
            for prefix, key in itertools.product(map(get_shadow_prefix, started), cells.columns):
                if prefix + key in cells.columns:
                    cells.values[..., cells.columns[prefix + key]] = cells.values[..., cells.columns[key]]
        self._import_auxiliary_states(state._auxiliary_states, step)

    def _create_network_job(self, steps: range, samplings: Mapping[int, Sampling]) -> NetworkJob:
        return self._job_type(self.networks, self.steppers, self.plan.partition_size, steps, samplings)

    def _get_plan(self, shadowed: frozenset[str]) -> NetworkPlan:
        network, binders, (method, dt, *_, device, dtype) = self.model, self._binders, self.settings
        binder: NetworkBinder | None = binders.get((self.shape, shadowed)) if binders else None
        if binder and (plan := binder.bind(network)):
            return plan
        plan = self._build_plan(self.assignment, device, dtype, shadowed, None)
        if binders is not None:
            binders.add((self.shape, shadowed), NetworkBinder(network, plan, self.shape, Numerics(method, dt)))
        return plan

    def _build_plan(self, assignment: RankAssignment, *options: Any) -> NetworkPlan:
        """`options` are the last arguments of `plan_network`."""
        reserve_memory = check_network_size(self.model, self.size, assignment.rank_count)
        second_order = self.settings.method == "second_order"
        return plan_network(
            self.model, self.settings.dt, second_order, self.shape, assignment, reserve_memory, *options
        )

    def _create_steppers(self) -> Sequence[Any]:
        """Threads divide the partitions or, if there is only one, its tiles."""
        plan, shard_count = self.plan, 1
        if plan.partition_size >= self.size:
            useful_count = plan.compartment_count * plan.epoch_steps // _MIN_SHARD_COST
            useful_count = max(useful_count, self.networks.count_coupling_threads())
            shard_count = self.settings.threads or (min(count_usable_cores(), useful_count) if useful_count > 1 else 1)
            shard_count = max(min(shard_count, plan.cell_count, MAX_THREADS), 1)
        return [
            self._job_type.create_stepper(x, shard_count) for x in self.networks.split_networks(plan.partition_size)
        ]

    def _get_population_arrays(self, name: str) -> PopulationArrays:
        population, cells = self.plan.population_plans[name], self.populations[name]
        probes = get_probes(cells, [cells.plan.mesh.find_site(cells.model, population.cells.source)])
        arrays = cells.arrays._replace(first_member=first_stream(name))
        stimulus, hosts = cells.input_layout.stimulus, find_state_hosts(cells)
        return PopulationArrays(population.record, cells.plan.layout, stimulus, arrays, probes, hosts)

    def _initialize(self) -> None:
        for name, cells in self.populations.items():
            given = validate_initial(cells.model, self.plan.population_plans[name].cells.initial)
            assert isinstance(given, Mapping)
            cells.initialize(given)
            self._initialize_graded_synapses(name, {})
        self._import_auxiliary_states({}, 0)

    def _initialize_graded_synapses(self, name: str, auxiliary: Mapping[str, Floats]) -> None:
        """Give the steady state to those of a presynaptic population that `auxiliary` does not hold."""
        population, cells = self.plan.population_plans[name], self.populations[name]
        for graded in population.graded_sources.values():
            if graded.state_key not in auxiliary:
                columns = {x: cells.get_column(y, population.cells.source) for x, y in graded.input_names.items()}
                given = {state: cells.values[..., column, None] for state, column in columns.items()}
                steady = starting_values(graded.system, graded.values, given)
                for state in graded.system.state_names[1:]:
                    cells.values[..., cells.columns[f"{graded.name} {state}"]] = steady[state]

    def _import_auxiliary_states(self, auxiliary: Mapping[str, Floats], step: int) -> None:
        """Set all that is outside the populations' batches, which must have been set."""
        self.networks.publish_v()
        for key, view, initial_row in self._get_projection_views():
            view[...] = auxiliary.get(key, initial_row)
            if key.endswith(SYNAPSES) and key not in auxiliary:
                view[..., 0] = np.asarray(self.model._by_name[key.removesuffix(SYNAPSES)]._fields["weight"])
        self._set_pending_rows([pending.import_states(auxiliary, step) for pending in self._pending], step)

    def _get_projection_views(self) -> Iterator[tuple[str, Floats, tuple[float, ...]]]:
        """Yield each state array of a projection as a `State` has it, with its key there and its initial row."""
        names, records = (
            (*self._projection_keys, *self.plan.learning),
            (*self.networks.projections, *self.networks.learning),
        )
        for name, record in zip(names, records, strict=True):
            for field, array in get_state_arrays(record).items():
                if array.size or field != "history":
                    row = PROJECTION_ARRAYS[field].initial_row
                    yield f"{name} {field}", array.reshape(*self.shape, array.shape[1] // len(row), len(row)), row

    def _get_pending_rows(self) -> Sequence[Floats]:
        """Return the rows of each projection, as `PendingSpikes.join_partitions` gives them."""
        by_projection = zip(*(stepper.get_pending_spikes() for stepper in self.steppers), strict=True)
        return [pending.join_partitions(rows) for pending, rows in zip(self._pending, by_projection, strict=True)]

    def _set_pending_rows(self, projection_rows: Sequence[Floats], step: int) -> None:
        parts = [pending.split_by_partition(rows) for pending, rows in zip(self._pending, projection_rows, strict=True)]
        for index, stepper in enumerate(self.steppers):
            stepper.set_pending_spikes([by_partition[index] for by_partition in parts], step)


def get_job_type(device: str) -> type[NetworkJob]:
    if device == "cpu":
        return NetworkJob
    from .cuda_job import CudaNetworkJob

    return CudaNetworkJob


def select_spike_times(outcome: Outcome, senders: range) -> Floats:
    """Return the spikes of `senders` in every network."""
    parts = np.split(outcome.spike_counts, [senders.start, senders.stop], axis=1)
    lengths = np.column_stack([part.sum(axis=1) for part in parts])
    times: Floats = outcome.spike_times[np.tile([False, True, False], len(lengths)).repeat(lengths.ravel())]
    return times
