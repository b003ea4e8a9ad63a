"""One run of a network, with its derivatives in forward or reverse mode."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._core.records import CouplingDerivatives, GradedProjection, Role
from ...description.network.connections import GapJunction
from ...description.network.network import Network
from ...description.values import Floats, Integers, scalar
from ...errors import ModelError, SimulationError, suppress_warnings
from ...simulation.batch import Binders
from ...simulation.capacity import check_memory
from ...simulation.cell_job import CellJob
from ...simulation.execution import run_batch
from ...simulation.job import Outcome
from ...simulation.network.batch import NetworkBatch, get_job_type, select_spike_times
from ...simulation.network.job import NetworkJob
from ...simulation.network.partitions import Sampling
from ...simulation.network.request import build_population_requests
from ...simulation.network.result import NetworkResult
from ...simulation.probe_expressions import Source
from ...simulation.request import MEMBRANE_CURRENT, Settings
from ..cell_derivatives import Samples
from ..differentiable_run import check_fixed_step, run_derivative_job
from ..probe_derivatives import index_samples
from ..tangents import MAX_DIRECTIONS, Direction, Tangent
from .connections import ConnectionDerivatives
from .job import NetworkDerivativeJob
from .parameters import adapt_network_state, check_graded, resolve_network_parameters
from .population import PopulationDerivatives

_NO_ROWS = np.empty(0, dtype=np.int64)


class DifferentiableNetworkRun:
    """As `DifferentiableRun`, with mappings by population where that has arrays of traces.

    `settings` and `options` together have the keywords of `simulate`. `binders` keeps the plans of `network`.
    """

    result: NetworkResult

    def __init__(
        self,
        network: Network,
        inputs: object,
        names: tuple[str, ...],
        settings: Settings,
        options: Mapping[str, Any],
        binders: Binders | None = None,
    ) -> None:
        check_graded(network)
        check_fixed_step(settings.method)
        if options.get("comm") is not None:
            raise ModelError("comm= does not support gradient or sensitivity; divide a batch with executor=")
        if options.get("probes"):
            raise ModelError("probes= does not support gradient or sensitivity of a Network")
        self._options, start = options, options["initial"]
        self._original = batch = NetworkBatch(network, inputs, settings._asdict(), start, binders)
        self.shape, dt, first_step = batch.shape, batch.settings.dt, batch.handle.clock
        end = first_step * dt + scalar("duration", options["duration"], "ms", "positive")
        self._recording = [options[name] for name in ("duration", "record", "at", "every", "cells")]
        self.requests = build_population_requests(network, dt, first_step, *self._recording)
        has_gap_junctions = any(isinstance(x, GapJunction) for x in network._by_name.values())
        if has_gap_junctions and any(MEMBRANE_CURRENT in x.request.names for x in self.requests.values()):
            raise ModelError(f"{MEMBRANE_CURRENT} does not support gradient or sensitivity with a GapJunction")
        step_count = next(iter(self.requests.values())).request.steps
        self.parameters = parameters = resolve_network_parameters(names, network, dt, end)
        if start is not None:
            start = adapt_network_state(start, network, batch.plan, parameters)
        if parameters.network is not network:
            with suppress_warnings():  # the original has given them
                batch = NetworkBatch(parameters.network, (), settings._asdict(), start)
        self._batch, plans = batch, batch.plan.population_plans
        self._connections = ConnectionDerivatives(parameters, batch.plan, self.shape)
        self._job = _create_job_of_cells(batch, self._connections.graded, range(first_step, first_step + step_count))
        self._populations = {
            name: PopulationDerivatives(
                name, parameters, plans[name], batch.populations[name], self.requests[name], start and start[name]
            )
            for name in network._cells
        }

    def simulate(self) -> NetworkResult:
        """Return the result of `hhcore.simulate`, even if a network diverges."""
        self.result = self._outcome[0]
        return self.result

    @property
    def is_finite(self) -> bool:
        return self._outcome[1] is None

    def check_divergence(self) -> None:
        if error := self._outcome[1]:
            raise error

    def backpropagate(self, trace_adjoints: Mapping[str, Mapping[str, Floats]]) -> dict[str, Floats]:
        """Return the gradient of a loss, given its derivatives with respect to the traces of some populations.

        Each array of the gradient has the axes of the batch, and then `parameters.shapes`.
        """
        jobs, loss_rows, passes = {}, [], {}
        for name, population in self._populations.items():
            job, adjoints = self._create_cell_job(name), trace_adjoints.get(name, {})
            derivative_pass, constants = population.get_pass(job, [list(population.keys.values())])
            # The partial derivatives of a recorded state do not depend on its samples.
            is_linear = adjoints.keys() <= population.recorder.states.keys()
            samples = {} if is_linear else self._samples[name]
            sources, data, direct = population.compute_seeds(samples, derivative_pass.derivative_sources[0], adjoints)
            data, rows = _index_loss_data(data, population, self._job.part_size)
            loss_rows.append(rows)
            shape = population.cells.shape
            jobs[name] = derivative_pass.create_adjoint_job(job, shape, constants, sources, data, is_target=False)
            passes[name] = derivative_pass, constants, {x: population.scatter_recorded(y) for x, y in direct.items()}
        samplings = {
            name: Sampling(x.schedule, np.arange(self._populations[name].plan.record.size)) for name, x in jobs.items()
        }
        self._run_derivatives(jobs, samplings, couplings := self._connections.create_record(), loss_rows)

        gradient: dict[Hashable, Floats] = dict(self._connections.collect_gradient(couplings))
        for name, (derivative_pass, constants, direct) in passes.items():
            population = self._populations[name]
            gradient |= population.sum_over_cells(
                population.collect_gradient(derivative_pass, constants, jobs[name], direct)
            )
        return {
            name: gradient[name].reshape(self.shape + shape) if name in gradient else np.zeros(self.shape + shape)
            for name, shape in self.parameters.shapes.items()
        }

    def compute_tangents(self) -> dict[Direction, dict[str, Tangent]]:
        """Return the derivatives of each population of cells. A direction indexes the flattened values of a name."""
        directions = [(name, x) for name, shape in self.parameters.shapes.items() for x in range(math.prod(shape))]
        trace_count = sum(
            math.prod(x.trace_batch_shape)
            * (len(x.probes.sources) + len(x.recorder.request.names) * len(x.recorder.sites))
            for x in self._populations.values()
        )
        size = 8 * len(directions) * trace_count * next(iter(self.requests.values())).request.samples
        check_memory(f"{len(directions):,} derivatives of each trace", size, "sample less often, or use gradient")
        tangents: dict[Direction, dict[str, Tangent]] = {}
        for chunk in itertools.batched(directions, MAX_DIRECTIONS):
            tangents.update(zip(chunk, self._run_tangents(chunk), strict=True))
        return tangents

    @functools.cached_property
    def _outcome(self) -> tuple[NetworkResult, SimulationError | None]:
        batch, options = self._original, self._options
        try:
            recorder = batch.create_recorder(*self._recording)
            return run_batch(batch, recorder, options["progress"], options["executor"]), None
        except SimulationError as error:
            return error.result, error

    @functools.cached_property
    def _samples(self) -> dict[str, Samples]:
        """Those of the sources of each population, from a run without derivatives."""
        samplings = {name: self._create_sampling(name, ()) for name in self._populations}
        job = dataclasses.replace(self._job, samplings=dict(enumerate(samplings.values()))).copy()
        return self._index_samples(samplings, self._run(job))

    def _run_tangents(self, directions: Sequence[Direction]) -> list[dict[str, Tangent]]:
        jobs, samplings, passes = {}, {}, {}
        for name, population in self._populations.items():
            job, seeds = self._create_cell_job(name), [population.create_seeds(*x) for x in directions]
            names = [population.get_local_names([flat]) for flat, _ in directions]
            derivative_pass, constants = population.get_pass(job, names, seeds, (job.schedule.probes[0][0],))
            jobs[name] = derivative_pass.create_tangent_job(job, population.cells.shape, constants, seeds)
            tangent_sources = [x for sources in derivative_pass.derivative_sources for x in sources.values()]
            samplings[name], passes[name] = self._create_sampling(name, tangent_sources), (derivative_pass, seeds)
        outcome = self._run_derivatives(
            jobs, samplings, self._connections.create_record(directions), [_NO_ROWS] * len(jobs)
        )

        samples, tangents = self._index_samples(samplings, outcome), [dict[str, Tangent]() for _ in directions]
        for name, (derivative_pass, seeds) in passes.items():
            population, indices = self._populations[name], self._batch.sender_indices[name]
            width = 1 + len(derivative_pass.spike_readouts)
            records = select_spike_times(outcome, indices).reshape(-1, width)
            counts = outcome.spike_counts[:, indices.start : indices.stop, None] // width
            cells = population.plan.cells
            sites = [population.cells.plan.mesh.find_site(cells.model, cells.source)] if cells.threshold is None else []
            shape = (*population.trace_batch_shape, *population.recorder.request.sites_shape, -1)
            recorded_seeds = list(map(population.select_recorded, seeds))
            for index, traces in enumerate(
                population.compute_trace_tangents(samples[name], derivative_pass, recorded_seeds)
            ):
                times = population.compute_spike_tangents(records, counts, index, seeds[index], sites)
                tangents[index][name] = Tangent({key: x.reshape(shape) for key, x in traces.items()}, times)
        return tangents

    def _create_cell_job(self, name: str) -> CellJob:
        """Return the records of the population `name`, for a `DerivativePass` to extend."""
        arrays = self._job.networks.populations[list(self._populations).index(name)]
        schedule = self._populations[name].recorder.schedule._replace(probes=arrays.probes)
        return CellJob(arrays.layout, arrays.stimulus, arrays.batch, schedule)

    def _create_sampling(self, name: str, tangent_sources: Sequence[Source]) -> Sampling:
        population, schedule = self._populations[name], self._create_cell_job(name).schedule
        groups = [*schedule.groups, *zip(population.probes.waveform_sources), *zip(tangent_sources)]
        return Sampling(schedule._replace(groups=groups), population.recorded_cells)

    def _index_samples(self, samplings: Mapping[str, Sampling], outcome: Outcome) -> dict[str, Samples]:
        samples: dict[str, Samples] = {}
        blocks = iter(outcome.blocks)
        for name, (schedule, _) in samplings.items():
            population_blocks = list(itertools.islice(blocks, len(schedule.groups)))
            samples[name] = index_samples(schedule.groups, population_blocks, self._populations[name].trace_batch_shape)
        return samples

    def _run_derivatives(
        self,
        jobs: Mapping[str, CellJob],
        samplings: Mapping[str, Sampling],
        couplings: CouplingDerivatives,
        loss_rows: Sequence[Integers],
    ) -> Outcome:
        """Run the extended `jobs` of the populations together. It updates their states and `couplings` in place."""
        job_type = NetworkDerivativeJob
        if self._batch.settings.device != "cpu":
            from .cuda_job import CudaNetworkDerivativeJob as job_type
        networks = self._job.networks.copy()
        populations = [
            x._replace(batch=job.batch._replace(injected=x.batch.injected))
            for x, job in zip(networks.populations, jobs.values(), strict=True)
        ]
        schedule = self._job.part_size, self._job.steps, dict(enumerate(samplings.values()))
        plans = [job.derivatives for job in jobs.values()]
        return self._run(
            job_type(networks._replace(populations=populations), (), *schedule, plans, loss_rows, couplings)
        )

    def _run(self, job: NetworkJob) -> Outcome:
        return run_derivative_job(job, self._batch.settings, self._options)


def _create_job_of_cells(batch: NetworkBatch, graded: Sequence[GradedProjection], steps: range) -> NetworkJob:
    """Return a job without steppers for a copy of `batch`. It omits the sources of spikes, which reach no cell."""
    arrays, populations, *_ = networks = batch.networks.copy()
    cells = [population for population in populations if population.record.role == Role.CELLS]
    networks = networks._replace(
        arrays=arrays._replace(sender_count=arrays.cell_count), populations=cells, graded=graded
    )
    return get_job_type(batch.settings.device)(networks, (), batch.plan.partition_size, steps, {})


def _index_loss_data(data: Floats, population: PopulationDerivatives, partition_size: int) -> tuple[Floats, Integers]:
    """`data` has a row for each recorded cell of each network. Return rows for the kernels, and each member's index.

    A cell that is recorded twice gets the sum of its rows, and those that are not recorded share a row of zeros.
    """
    *shape, size = population.cells.shape
    cells, positions = np.unique(population.recorded_cells, return_inverse=True)
    given = data.reshape(math.prod(shape), len(positions), data.shape[-1])
    merged = np.zeros((len(given), len(cells) + 1, data.shape[-1]))
    for index, position in enumerate(positions.tolist()):
        merged[:, position] += given[:, index]
    rows = np.full(size, len(cells), dtype=np.int64)
    rows[cells] = np.arange(len(cells))
    first_rows = (len(cells) + 1) * np.arange(partition_size)
    return merged.reshape(len(given) * (len(cells) + 1), -1), first_rows[:, None] + rows
