"""Short runs of one cell with new numbers, for which building a batch would cost more than stepping it.

The values go straight into the memory image of a prepared job, and a result's `model` and `state` are built only
if they are read. Each case that this cannot show to equal the general path returns None, and is left to that.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._backends.cpu.bindings import bind_image
from .._backends.cpu.memory import Image
from .._backends.cpu.rebinding import PlanBinder
from .._discretization.mesh import Mesh
from .._equations.structure import get_structure
from ..description.cell import Model
from ..description.inputs import Input
from ..errors import ModelError, suppress_warnings
from .batch import Binders
from .cell_batch import CellBatch
from .cell_job import CellJob
from .recording import Recorder
from .request import Settings
from .result import Result
from .start import find_point_start, find_start_symbols, validate_initial

_MAX_COST = 2_000_000  # in the units of `Job.step_cost`; beyond it, the general path adds only a few percent
_MAGNITUDES = (1e-100, 1e100)
_NO_RANGE = (math.inf, -math.inf)


class DirectRun:
    """`batch` is at its start, and is never stepped. Threads may use this at once."""

    def __init__(self, batch: CellBatch, recorder: Recorder, binder: PlanBinder, starts_at_rest: bool) -> None:
        self._batch, self._recorder, self._binder, self._starts_at_rest = batch, recorder, binder, starts_at_rest
        self._job, mesh = batch.create_job(recorder), batch.plan.mesh
        self._recording, self._image = self._job.allocate_samples()[0], Image(batch.arrays.template, ())
        self._mesh_fields = {x.name: getattr(mesh, x.name) for x in dataclasses.fields(mesh) if x.name != "regions"}
        self._constant_fields = batch.get_result_fields(recorder.request)
        self._kinetic_names = mesh.regions[0].system.kinetic_names if starts_at_rest else frozenset()
        self.folded_names = frozenset(
            get_structure(mesh.regions[0].membrane).parameter_names - mesh.regions[0].values.keys()
        )
        self._ranges: dict[str, tuple[float, float]] = {}
        self.model = batch.model
        self._differentiable_run: Any = None  # of `model`

    @staticmethod
    def prepare(
        model: Model, inputs: tuple[Input, ...], settings: Settings, options: Mapping[str, Any]
    ) -> "DirectRun | None":
        """`options` has the keywords of `simulate` that are not in `settings`."""
        needs_runner = options["progress"] or options["executor"] is not None or settings.device != "cpu"
        if model._shape or needs_runner or options["probes"]:
            return None
        start = validate_initial(model, options["initial"])
        if not (has_given_v := "v" in start) and (start or model.compartments > 1):
            return None
        with suppress_warnings():
            batch = CellBatch.create(model, inputs, settings, options["initial"], binders := Binders())
        recorder = batch.create_recorder(options["duration"], options["record"], options["at"], options["every"])
        job, (region, *other_regions) = batch.create_job(recorder), batch.plan.mesh.regions
        is_simple = not (batch.shape or other_regions or job.integration or region.membrane._contents.warnings)
        reads_values = batch.has_gate_bounds or batch.hysteresis.is_noisy or not recorder.is_reusable
        if not is_simple or reads_values or job.step_cost * len(job.steps) > _MAX_COST:
            return None
        (binder,) = binders.values()
        return DirectRun(batch, recorder, binder, not has_given_v) if has_given_v or not batch.plan.receptors else None

    def bind(self, values: Mapping[str, Any]) -> tuple[Mesh, CellJob] | None:
        """Return the mesh and a new job for `values`, which must name parameters of the model."""
        if not (mesh := self._get_mesh(values)):
            return None
        batch, layout, state = self._batch, self._job.layout, self._batch.arrays.state.copy()
        if self._starts_at_rest:
            if not (rest := find_point_start(batch.model, mesh)):
                return None
            state[0, : len(rest)] = [rest[name] for name in batch.plan.variables]
        if not self._kinetic_names.isdisjoint(values):
            layout = batch.plan.tables.bind(layout, [mesh.regions[0].values])
        template = bind_image(self._image, batch.plan.bindings, mesh.regions).template
        return mesh, self._job._replace(layout=layout, batch=batch.arrays._replace(template=template, state=state))

    def bind_differentiable_run(self, values: Mapping[str, Any], create_run: Callable[[], Any]) -> Any:
        """Return a `DifferentiableRun` for `values`, or None. The first call gets one for `model` from `create_run`."""
        if not self._differentiable_run:
            with suppress_warnings():
                self._differentiable_run = create_run()
        bound = self._differentiable_run.can_rebind and self.bind(values)
        return self._differentiable_run.rebind(*bound, dict(values)) if bound else None

    def simulate(self, values: Mapping[str, Any]) -> Result | None:
        if not (bound := self.bind(values)):
            return None
        batch, job, state = self._batch, bound[1], bound[1].batch.state
        outcome = job.run_single_cell(self._recording)
        if not outcome.is_finite:
            return None
        request = self._recorder.request
        fields = self._constant_fields | {
            "at": list(request.at) if isinstance(request.at, list) else request.at,
            "spike_counts": outcome.spike_counts.reshape(request.sites_shape),
            "_traces": self._recorder.compute_traces(outcome.blocks),
            "_spike_times": outcome.spike_times,
        }
        model = functools.partial(batch.model.replace, dict(values))
        return Result._create_deferred(fields, model=model, state=lambda: batch.build_state(state[0], request.end, {}))

    def _get_mesh(self, values: Mapping[str, Any]) -> Mesh | None:
        (region,) = self._batch.plan.mesh.regions
        numbers = dict(region.values)
        for name, value in values.items():
            if type(value) not in (float, np.float64, int):
                return None
            if name not in self._kinetic_names:
                low, high = self._ranges.get(name) or self._ranges.setdefault(name, self._find_range(name))
                if not low <= value <= high:
                    return None
                numbers[name] = np.array([value], dtype=float)
        if self._kinetic_names.isdisjoint(values):
            return Mesh(**self._mesh_fields, regions=(region._replace(values=numbers),))
        with suppress_warnings():  # the kinetics need the checks of `replace`; the general path gives their warnings
            mesh = self._binder.match_mesh(self._batch.model.replace(values))
        contents = mesh and mesh.regions[0].membrane._contents
        return None if not contents or contents.warnings or contents.pending_checks else mesh

    def _find_range(self, name: str) -> tuple[float, float]:
        """Return the values of `name` that `replace` accepts, and that change only that number of the region.

        Such a parameter enters only the currents, and no check of a formula. `replace` then checks at most that it lies
        in an interval, so the values between two accepted ones are accepted too.
        """
        (region,) = self._batch.plan.mesh.regions
        system, contents = region.system, region.membrane._contents
        checked = [*(x.names for x in contents.checks), *(formula.symbols for formula, _ in system.constants.values())]
        if not self._starts_at_rest:
            checked.append(find_start_symbols(system))
        is_linear = name in get_structure(region.membrane).linear_names and name in region.values
        if not is_linear or region.values[name].size > 1 or any(name in names for names in checked):
            return _NO_RANGE
        low, high = sorted(math.copysign(magnitude, region.values[name].item()) for magnitude in _MAGNITUDES)
        return (
            (low, high) if self._changes_only_itself(name, low) and self._changes_only_itself(name, high) else _NO_RANGE
        )

    def _changes_only_itself(self, name: str, value: float) -> bool:
        expected = {**self._batch.plan.mesh.regions[0].values, name: np.array([value])}
        with contextlib.suppress(ModelError), suppress_warnings():
            mesh = self._binder.match_mesh(self._batch.model.replace({name: value}))
            return bool(mesh and all(np.array_equal(x, expected[key]) for key, x in mesh.regions[0].values.items()))
        return False
