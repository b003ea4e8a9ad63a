"""When and in which variable the members of a batch of cells failed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..description.values import Floats, Integers
from .cell_arrays import CellArrays
from .cell_job import CellJob, select_member_arrays
from .failure import find_failures
from .feature_inputs import has_noise
from .job import Checkpoint, Outcome
from .request import steps_to_time


def locate_cell_failures(
    batch: CellArrays, job: CellJob, outcome: Outcome, start: Checkpoint, has_traces: bool
) -> tuple[Floats, str]:
    """Return the first invalid step of each member (inf for none), and the message for the first that diverged.

    Another member is replayed only if its samples do not show the failure, or V stayed finite and may have spiked.
    """
    failure_steps, is_sought = np.full(batch.size, np.inf), job.find_diverged()
    if not len(failed := np.flatnonzero(is_sought)):
        return failure_steps, ""
    if job.integration:
        failure_steps[failed] = _get_stop_steps(batch, failed)
        return failure_steps, _describe_batch_failure(batch, failed, job.steps.start)

    for member in failed:
        is_valid = np.ones(job.schedule.samples, dtype=bool)
        for block in outcome.blocks:
            is_valid &= np.isfinite(block[member]).all(axis=0)
        if np.isfinite(batch.arrays.state[member, batch.columns["v"]]).all() or (has_traces and is_valid[-1]):
            continue
        is_sought[member] = False
        if has_traces:
            step = job.steps.start + job.schedule.stride * (int(np.flatnonzero(is_valid).max(initial=-1)) + 1)
            failure_steps[member] = min(step, job.steps.stop)

    is_sought[failed[0]] = False
    for members, step in _replay_members(batch, job, start, np.flatnonzero(is_sought)):
        failure_steps[members] = step

    first, index = int(failed[0]) // job.part_size * job.part_size, failed[0] % job.part_size
    part = job.select_members(first, first + job.part_size)
    part_start = {name: array[first : first + job.part_size] for name, array in start.items()}
    for failure in find_failures(part, part_start, np.arange(part.member_count)[:, None] == index):
        failure_steps[failed[0]] = min(failure.step, failure_steps[failed[0]])
        v, previous_v = (state[index, batch.columns["v"]] for state in (part.batch.state, failure.previous["state"]))
        extreme = max(v if np.isfinite(v).all() else previous_v, key=abs)
        message = _describe_batch_failure(batch, failed, failure.step)
        message += f" V had reached {extreme:.6g} mV." if np.isfinite(extreme) else ""
    return failure_steps, message


def _replay_members(
    batch: CellArrays, job: CellJob, start: Checkpoint, members: Integers
) -> Iterator[tuple[Integers, int]]:
    """Yield some of the diverged `members`, and the step at which those fail.

    They are packed into as few parts as hold them, unless their positions select their random streams.
    """
    if not len(members):
        return
    indices = np.arange(job.member_count)
    if not has_noise(batch.inputs):
        indices, start = members, {name: array[members] for name, array in start.items()}
        job = job._replace(batch=job.batch._replace(**select_member_arrays(job.batch, members)))
    for failure in find_failures(job.reschedule(job.steps), start, np.isin(indices, members)[:, None]):
        yield indices[failure.members], failure.step


def _describe_batch_failure(batch: CellArrays, failed: Integers, step: int) -> str:
    """Describe the first of the `failed` members, which is at `step`, and count the others."""
    summary = f" {len(failed)} of {batch.size} members failed; the others are complete in this error's .result."
    return describe_member_failure(batch, int(failed[0]), step, "member") + (summary if batch.shape else "")


def describe_member_failure(batch: CellArrays, member: int, step: int, noun: str) -> str:
    variable, dt = _find_failed_variable(batch, batch.arrays.state[member]), batch.settings.dt
    if batch.plan.integration:
        time = _get_stop_steps(batch, member) * dt
        message = f"{variable} could not be followed beyond t = {time:.10g} ms, where the step collapsed,"
    else:
        message = f"{variable} stopped being finite by t = {steps_to_time(step, dt):.10g} ms"
    if not batch.shape:
        return message.removesuffix(",") + "."
    index = tuple(int(i) for i in np.unravel_index(member, batch.shape))
    return f"{message} in {noun} {index[0] if len(index) == 1 else index}."


def _get_stop_steps(batch: CellArrays, members: Integers | int) -> Any:
    """Return the time, in steps, at which the adaptive method stopped failed `members`."""
    from .._backends.cpu.adaptive.planner import CLOCK

    return np.abs(batch.arrays.state[members, batch.columns[CLOCK].start] + 1)


def _find_failed_variable(batch: CellArrays, row: Floats) -> str:
    """A non-finite V propagates to the states that are updated after it in a step, so those are not the cause."""
    failed = [name for name in batch.plan.variables if not np.isfinite(row[batch.columns[name]]).all()]
    if "v" in failed and batch.settings.method == "backward_euler":
        gates = {name for region in batch.plan.mesh.regions for block in region.system.kinetics for name in block.names}
        failed = [name for name in failed if name in gates] or failed
    return failed[0] if failed else "a receptor or an input" if batch.plan.receptors else "an input"
