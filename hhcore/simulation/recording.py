"""From names and locations to readouts of the kernels' memory, and from the samples back to named traces."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._core.arrays import pack_records
from .._core.records import Readout, RecordingPlan
from .._discretization.mesh import Site
from ..description.periaxonal import PERIAXONAL_V
from ..description.values import Floats, Integers
from ..formula.expression import TIME, evaluate
from .capacity import MIN_CHECKED_BYTES, check_memory
from .cell_arrays import CellArrays
from .probe_expressions import ProbeExpressions, Reduction, Source, locate_voltage
from .request import MEMBRANE_CURRENT, Request

if TYPE_CHECKING:
    from .current_recording import CurrentRecorder

type Probe = tuple[Source, int]  # where spikes are detected, and the offset of the threshold


_NO_REDUCTION = Reduction(np.empty(0, dtype=np.int64), np.empty((1, 0, 0)), 0)


class Schedule(NamedTuple):
    """What to record, for any number of members. Each group of sources fills a block (members, sources, samples).

    The sums of a `reduction` fill one more.
    """

    probes: Sequence[Probe]
    groups: Sequence[tuple[Source, ...]] = ()
    first_step: int = 0
    last_step: int = 0
    stride: int = 1
    samples: int = 0
    needs_whole_step: bool = False
    needs_all_levels: bool = False
    reduction: Reduction | None = None

    @staticmethod
    def sample_every_step(probes: Sequence[Probe], groups: Sequence[tuple[Source, ...]], steps: range) -> Schedule:
        return Schedule(probes, groups, steps.start, steps.stop, 1, len(steps) + 1, bool(groups))

    def select_steps(self, steps: range) -> Schedule:
        """Return the schedule of a part of the run that starts at a sample."""
        return self._replace(first_step=steps.start, last_step=steps.stop, samples=-(-len(steps) // self.stride) + 1)

    def select_members(self, start: int, stop: int) -> Schedule:
        if not self.reduction or len(self.reduction.weights) == 1:
            return self
        return self._replace(reduction=self.reduction._replace(weights=self.reduction.weights[start:stop]))

    def allocate_samples(self, member_count: int) -> tuple[RecordingPlan, list[Floats]]:
        """Return the kernels' record, and the blocks, which are views of its `samples`."""
        buffer, blocks = self.allocate_blocks(member_count)
        traces, start = [], 0
        for group in self.groups:
            stride = len(group) * self.samples
            traces += [Readout(x.near, x.far, start + index * self.samples, stride) for index, x in enumerate(group)]
            start += member_count * stride
        probes = pack_records(Readout(source.near, source.far, threshold, 0) for source, threshold in self.probes)
        sources = [*(source for source, _ in self.probes), *(source for group in self.groups for source in group)]
        fractions = np.array([fraction for _, _, fraction in sources])
        timing = self.first_step, self.last_step, self.stride, self.needs_whole_step, self.needs_all_levels
        summands, weights, sum_count = self.reduction or _NO_REDUCTION
        sums = summands, weights, weights.shape[2], weights[0].size if len(weights) > 1 else 0, sum_count, start
        return RecordingPlan._make((probes, pack_records(traces), fractions, buffer, *timing, *sums)), blocks

    def allocate_blocks(self, member_count: int) -> tuple[Floats, list[Floats]]:
        """Return a buffer for `RecordingPlan.samples`, and its blocks."""
        row_counts = [*map(len, self.groups), *([self.reduction.sum_count] if self.reduction else ())]
        buffer = np.empty(member_count * self.samples * sum(row_counts))
        blocks, start = [], 0
        for row_count in row_counts:
            block = buffer[start : (start := start + member_count * row_count * self.samples)]
            blocks.append(block.reshape(member_count, row_count, self.samples))
        return buffer, blocks


def get_probes(batch: CellArrays, sites: Sequence[Site]) -> list[Probe]:
    plan, thresholds = batch.plan, batch.input_layout.thresholds
    return [(locate_voltage(plan, site), thresholds[plan.mesh.region_indices[site.compartment]]) for site in sites]


class Recorder:
    """The kernels sample only states. Conductances and currents are computed from those after the run.

    With `cells`, only those members along the batch's last axis are recorded. `reduces` is as for `CurrentRecorder`.
    """

    currents: CurrentRecorder | None = None

    def __init__(
        self, batch: CellArrays, request: Request, cells: Integers | None = None, *, reduces: bool = True
    ) -> None:
        self.request = request
        self.sites = sites = batch.plan.mesh.find_sites(batch.model, request.locations)
        self._shape = batch.shape if cells is None else (*batch.shape[:-1], len(cells))
        builder = ProbeExpressions(batch.plan, batch.input_layout, batch.inputs)
        names = [name for name in request.names if name != MEMBRANE_CURRENT]
        self.expressions = {name: [builder.build(name, site) for site in sites] for name in names}
        self._group_indices: dict[tuple[Source, ...], int] = {}
        self.states: dict[str, tuple[Source, ...]] = {}  # the names that are sampled directly, at each site
        for name, expressions in self.expressions.items():
            if name in batch.plan.variables and all(expression.formula.name == name for expression in expressions):
                self.states[name] = tuple(expression.sources[name] for expression in expressions)
                groups = [self.states[name]]
            else:
                groups = [(source,) for expression in expressions for source in expression.sources.values()]
            for group in groups:
                self._group_indices.setdefault(group, len(self._group_indices))
            for *_, values in expressions if cells is not None else ():
                values.update({symbol: x[..., cells, :] for symbol, x in values.items() if x.shape[-2:-1] > (1,)})
        needs_whole_step = bool(self._group_indices) and any(name != "v" for name in names)
        if request.probes or len(names) < len(request.names):
            from .current_recording import CurrentRecorder

            self.currents = CurrentRecorder(batch, request, sites, cells, reduces)
            needs_whole_step |= self.currents.needs_whole_step
            for group in self.currents.groups:
                self._group_indices.setdefault(group, len(self._group_indices))

        derived_count, size = len(names) - len(self.states), math.prod(self._shape)
        trace_count = sum(map(len, self._group_indices)) + (derived_count * len(sites) + 3 if derived_count else 0)
        byte_count = (
            8 * request.samples * (size * (trace_count + (self.currents.trace_count if self.currents else 0)) + 2)
        )
        # Whether it serves other values of the parameters.
        self.is_reusable = not (derived_count or self.currents) and byte_count <= MIN_CHECKED_BYTES
        check_memory(
            f"recording {request.samples:,} samples of {size * len(sites):,} traces",
            byte_count,
            "sample less often with every=, keep spikes only with record=(), or run the batch in parts",
        )
        self.schedule = Schedule(
            probes=get_probes(batch, sites),
            groups=list(self._group_indices),
            first_step=request.first_step,
            last_step=request.first_step + request.steps,
            stride=request.stride,
            samples=request.samples,
            needs_whole_step=needs_whole_step,
            needs_all_levels=bool(self.currents) or PERIAXONAL_V in names,
            reduction=self.currents.reduction if self.currents else None,
        )

    def compute_traces(self, blocks: Sequence[Floats]) -> dict[str, Floats]:
        """Return the array of each recorded name, from the blocks of `schedule`."""
        traces, indices = {}, self._group_indices
        for name, expressions in self.expressions.items():
            if name in self.states:
                trace = blocks[indices[self.states[name]]]
            else:
                trace = np.empty((*self._shape, len(expressions), self.request.samples))
                for site, (formula, sources, values) in enumerate(expressions):
                    sampled = {symbol: blocks[indices[x,]].reshape(*self._shape, -1) for symbol, x in sources.items()}
                    times = {TIME.name: self.request.t} if TIME.name in formula.symbols else {}
                    trace[..., site, :] = evaluate(formula, values | sampled | times)
            traces[name] = trace.reshape(*self._shape, *self.request.sites_shape, -1)
        if not self.currents:
            return traces
        by_group = {group: blocks[indices[group]] for group in self.currents.groups}
        traces |= self.currents.compute_traces(by_group, blocks[len(indices)] if self.schedule.reduction else None)
        return {name: traces[name] for name in self.request.trace_names}
