"""The chain rule on either side of a derivative pass: from flat names to its inputs, and from its outputs to traces."""

import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from .._backends.cpu.derivatives.spaces import Spaces
from .._discretization.mesh import Mesh, Site
from ..description.values import Floats, Integers
from ..simulation.cell_arrays import CellArrays
from ..simulation.cell_job import CellJob
from ..simulation.probe_expressions import Source
from ..simulation.recording import Recorder
from ..simulation.start import InitialValues, get_start_time
from ..simulation.state import State
from .current_derivatives import CurrentDerivatives
from .derivative_pass import Constants, DerivativePass, PassKey, describe_direction, get_constants, get_derivative_pass
from .initial_derivatives import add_initial_state
from .parameter_terms import THRESHOLDS, build_parameter_map
from .parameters import Parameters
from .probe_derivatives import ProbeDerivatives, ProbePartials

type KeyedArrays = Mapping[Hashable, Floats]  # by the keys of a `LinearMap`
type Samples = Mapping[Source, Floats]

_SHORT_RUN = 50_000  # compartment-steps, below which fitting a table costs more than it saves


def copy_attributes[T](source: T) -> T:
    """As `copy.copy` of a plain object, at a fifth of its cost."""
    duplicate = object.__new__(type(source))
    duplicate.__dict__ = source.__dict__.copy()
    return duplicate


class CellDerivatives:
    """For a batch of cells, or one population of a network. `cells` must be at their initial state, from `start`."""

    is_in_network = False
    _adjoint_passes: list[DerivativePass] | None = None  # of a copy from `rebind`; all copies share one reverse pass

    def __init__(
        self, parameters: Parameters, cells: CellArrays, recorder: Recorder, start: State | InitialValues
    ) -> None:
        self.parameters, self.cells, self.recorder, self.start = parameters, cells, recorder, start
        self.trace_batch_shape = cells.shape  # of the members that are recorded
        plan: Any = cells.plan
        if cells.settings.device != "cpu":
            from .._backends.cuda.derivatives.assembly import intern_plan

            plan = intern_plan(plan)
        self.spaces = Spaces(plan, cells.input_layout.inputs)
        self.probes = ProbeDerivatives(parameters, self.spaces, cells.input_layout, recorder)
        self._parameter_map = parameter_map = build_parameter_map(parameters, cells.plan, cells.input_layout)
        self._active = {term[0] for term in parameter_map.operations}
        self._currents = recorder.currents and CurrentDerivatives(
            parameters, cells, recorder, self.probes, self._active
        )
        self.linear_map = add_initial_state(parameter_map, self.spaces, cells, start)
        self._rebound_passes: list[DerivativePass] = []
        self._placed_step = self.spaces.get_step(get_start_time(start), recorder.request.end)

    def rebind(self, mesh: Mesh, initial_row: Floats) -> Self:
        """Return a copy for a single cell with the values of `mesh`, which starts from `initial_row`."""
        bound, cells = copy_attributes(self), self.cells
        bound._adjoint_passes = self._rebound_passes
        bound.spaces = Spaces(cells.plan._replace(mesh=mesh), cells.input_layout.inputs)
        if not self.start:  # otherwise the initial state does not depend on the values
            rest = {name: initial_row[cells.columns[name]] for name in cells.plan.variables}
            bound.linear_map = add_initial_state(self._parameter_map, bound.spaces, cells, {}, rest)
        return bound

    def get_pass(
        self,
        job: CellJob,
        directions: Sequence[Sequence[str]],
        seeds: Sequence[KeyedArrays] = (),
        spike_probes: tuple[Source, ...] = (),
    ) -> tuple[DerivativePass, Constants]:
        """`directions` has the flat names that each one changes. Without `seeds` the pass is in reverse mode."""
        constants = get_constants(self.spaces, seeds)
        if not seeds and self._adjoint_passes:
            return self._adjoint_passes[0], constants
        key = PassKey(
            self._placed_step,
            not seeds,
            tuple([describe_direction(self.linear_map, names) for names in directions]),
            self.probes.sources,
            spike_probes,
            tuple(
                [
                    (space, name, x.size > x.shape[-1], x.shape[-1] > 1)
                    for space, values in enumerate(constants)
                    for name, x in values.items()
                    if x.size > 1
                ]
            ),
            self.cells.size * self.cells.model.compartments * self.recorder.request.steps < _SHORT_RUN,
            self.is_in_network,
        )
        derivative_pass = get_derivative_pass(self.parameters.model, self.spaces, job, key)
        if not seeds and self._adjoint_passes is not None:
            self._adjoint_passes.append(derivative_pass)
        return derivative_pass, constants

    def compute_seeds(
        self, samples: Samples, sources: Collection[Source], trace_adjoints: Mapping[str, Floats]
    ) -> tuple[list[Source], Floats, dict[Hashable, Floats]]:
        """Return those of `sources` that have adjoints, the `loss_data` for them, and the adjoints of the constants."""
        shape, sample_count = self.trace_batch_shape, self.recorder.request.samples
        constant_adjoints: dict[Hashable, Floats] = {}
        seeds: dict[Source, Floats] = {}
        for partials in self._evaluate_partials(samples, sources, trace_adjoints):
            weights = trace_adjoints[partials.name].reshape(*shape, -1, sample_count)[..., partials.site, :]
            for source, partial in partials.by_source:
                seed = weights if isinstance(partial, float) and partial == 1 else weights * partial
                seeds[source] = seeds[source] + seed if source in seeds else seed
            for key, indices, partial in partials.by_constant:
                total = constant_adjoints.setdefault(key, np.zeros((*shape, self.linear_map.lengths[key])))
                total[..., indices] += (weights * partial).sum(axis=-1, keepdims=True)
        lengths = self.linear_map.lengths
        for key, x in (
            self._currents.compute_adjoints(samples, shape, trace_adjoints, lengths) if self._currents else ()
        ):
            if not isinstance(key, Source):
                constant_adjoints[key] = x + constant_adjoints.get(key, 0.0)
            elif key in sources:
                seeds[key] = x + seeds.get(key, 0.0)
        rows = [seed.reshape(-1, sample_count) for seed in seeds.values()]
        data = rows[0] if len(rows) == 1 else np.hstack([np.empty((math.prod(shape), 0)), *rows])
        return [*seeds], data, constant_adjoints

    def collect_gradient(
        self, derivative_pass: DerivativePass, constants: Constants, job: CellJob, direct: KeyedArrays
    ) -> dict[Hashable, Floats]:
        """Return the nonzero adjoints after `job` has run. `direct` has those of constants from `compute_seeds`."""
        adjoints = derivative_pass.collect_adjoints(job, self.cells.shape, constants, self.linear_map.lengths)
        adjoints |= {key: adjoint + adjoints.get(key, 0.0) for key, adjoint in direct.items()}
        return self.linear_map.apply(adjoints, transposed=True)

    def compute_trace_tangents(
        self, samples: Samples, derivative_pass: DerivativePass, seeds: Sequence[KeyedArrays]
    ) -> list[dict[str, Floats]]:
        """Return batch + (sites, time) for each direction. `samples` includes the pass's `derivative_sources`."""
        request, sampled = self.recorder.request, derivative_pass.derivative_sources
        shape = (*self.trace_batch_shape, len(self.recorder.sites), request.samples)
        traces = [{name: np.zeros(shape) for name in self.recorder.expressions} for _ in seeds]
        with np.errstate(all="ignore"):
            for partials in self._evaluate_partials(samples, set[Source]().union(*sampled), request.names):
                for tangents, sources, arrays in zip(traces, sampled, seeds, strict=True):
                    trace = tangents[partials.name][..., partials.site, :]
                    for source, partial in partials.by_source:
                        if source in sources:
                            trace += partial * samples[sources[source]]
                    for key, indices, partial in partials.by_constant:
                        if key in arrays:
                            trace += partial * arrays[key][..., indices].sum(axis=-1, keepdims=True)
            if self._currents:
                currents = self._currents.compute_tangents(samples, self.trace_batch_shape, sampled, seeds)
                traces = [
                    {name: (x | y)[name] for name in request.trace_names} for x, y in zip(traces, currents, strict=True)
                ]
        return traces

    def compute_spike_tangents(
        self, records: Floats, counts: Integers, direction: int, seeds: KeyedArrays, sites: Sequence[Site]
    ) -> Floats:
        """A spike time is the linear interpolation of the threshold crossing. `records` has a row for each spike.

        `sites` are those of the probes, or empty if the run has a threshold in place of the membrane's.
        """
        dt, times, v_before, v_after = self.recorder.request.dt, *records.T[:3]
        tangent_before, tangent_after = records.T[3 + 2 * direction :][:2]
        fraction = times / dt - np.ceil(times / dt - 1e-9) + 1
        threshold_tangent: Any = 0.0
        if THRESHOLDS in seeds and sites:
            at_sites = seeds[THRESHOLDS][..., [site.compartment for site in sites]]
            threshold_tangent = np.broadcast_to(at_sites, counts.shape).repeat(counts.ravel())
        v_tangent = tangent_before + fraction * (tangent_after - tangent_before)
        tangents: Floats = dt * (threshold_tangent - v_tangent) / (v_after - v_before)
        return tangents

    def _evaluate_partials(
        self, samples: Samples, sources: Collection[Source], names: Collection[str]
    ) -> Iterator[ProbePartials]:
        return self.probes.evaluate_partials(samples, self._active, sources, names)
