"""Checking that a run kept its gates in range. It is replayed only if some gate's formulas can leave that range."""

import numpy as np

from ..description.kinetics import GATE_TOLERANCE, make_range_error
from ..errors import ModelError
from .batch import Batch
from .failure import rewind_job
from .job import Checkpoint, Job
from .probe_expressions import Source
from .request import steps_to_time
from .runner import run_job

_CHUNK_SAMPLE_COUNT = 2**21  # over all members, gates and compartments


def check_gate_ranges(batch: Batch, job: Job, start: Checkpoint) -> None:
    """Check the `gate_bounds` of each population in every compartment at every step of the finished `job`."""
    for index, (population, cells) in enumerate(batch.populations.items()):
        gates = [
            (name, bound, tuple(map(Source.from_offset, cells.plan.variables[name].get_offsets(region.compartments))))
            for region, bounds in zip(cells.plan.mesh.regions, cells.gate_bounds, strict=True)
            for name, bound in bounds.items()
        ]
        if not (groups := [sources for *_, sources in gates]):
            continue
        step_count = _CHUNK_SAMPLE_COUNT // (cells.size * sum(map(len, groups))) + 1
        with rewind_job(job, start):
            for first in job.steps[::step_count]:
                chunk = job.reschedule(range(first, min(first + step_count, job.steps.stop)), groups, index)
                for (name, bound, _), block in zip(gates, run_job(chunk, batch.settings.threads).blocks, strict=True):
                    is_outside = (block < -GATE_TOLERANCE) | (block > bound + GATE_TOLERANCE)
                    if is_outside.any():
                        sample, member, compartment = np.argwhere(np.moveaxis(is_outside, -1, 0))[0].tolist()
                        where = f"at t = {steps_to_time(first + sample, batch.settings.dt):.10g} ms"
                        where += f" in the member with flat index {member}" if cells.shape else ""
                        error = make_range_error(name, block[member, compartment, sample], where)
                        raise ModelError(f"{population}: {error}") if population else error
