"""Finding the step at which a cell diverged, by replaying its part. A run that stays finite does none of this."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..description.values import Floats, Integers, get_train_indices
from .job import Checkpoint, Job, Mask
from .result import Result
from .runner import run_job


class Failure(NamedTuple):
    """Cells of one part that are first non-finite at `step`."""

    step: int
    members: Integers  # an index into the whole job, for each of `cells`
    cells: Integers  # within each member
    previous: Checkpoint  # of the part, at the step before


@contextlib.contextmanager
def rewind_job(job: Job, start: Checkpoint) -> Iterator[None]:
    """Put a finished job back at its `start`, and at its end again on exit."""
    end = job.save_checkpoint()
    job.restore_checkpoint(start, job.steps.start)
    yield
    job.restore_checkpoint(end, job.steps.stop)


def find_failures(job: Job, start: Checkpoint, is_sought: Mask) -> Iterator[Failure]:
    """Yield the failures of the diverged cells in `is_sought`, part by part, and within a part in order of time.

    While one is yielded, its part is at its step. The caller may then clear cells in `is_sought` to skip them.
    """
    with rewind_job(job, start):
        for first in np.unique(np.flatnonzero(is_sought.any(axis=1)) // job.part_size * job.part_size).tolist():
            part, is_sought_here = job.select_members(first, first + job.part_size), is_sought[first:][: job.part_size]
            for steps, has_diverged in ((job.steps[:0], part.find_diverged()), (job.steps, is_sought_here.copy())):
                for failure in _bisect_steps(part, steps, has_diverged, is_sought_here):
                    yield failure._replace(members=failure.members + first)


def _bisect_steps(part: Job, steps: range, has_diverged: Mask, is_sought: Mask) -> Iterator[Failure]:
    """`part` is at the start of `steps`, and `has_diverged` describes their end."""
    members, cells = np.nonzero(has_diverged & is_sought)
    if not len(members):
        return
    start = part.save_checkpoint()
    if len(steps) <= 1:
        if steps:
            run_job(part.reschedule(steps), 1)
        is_sought[members, cells] = False
        yield Failure(steps.stop, members, cells, start)
        return
    first_half, second_half = steps[: len(steps) // 2], steps[len(steps) // 2 :]
    run_job(part.reschedule(first_half), 1)
    middle, has_diverged_early = part.save_checkpoint(), part.find_diverged()
    part.restore_checkpoint(start, steps.start)
    yield from _bisect_steps(part, first_half, has_diverged_early, is_sought)
    part.restore_checkpoint(middle, second_half.start)
    yield from _bisect_steps(part, second_half, has_diverged, is_sought)


def mask_failures[Kind: Result](result: Kind, failure_steps: Floats, *, is_coupled: bool = False) -> Kind:
    """Write NaN into each cell's traces from its first invalid step on, and drop its spikes from then on.

    The sample at that step shows the cause, so it is kept if all its values are finite. In a cell that `is_coupled` to
    others they can already be wrong.
    """
    margin = 1e-3 * result.dt  # exceeds the rounding of a sample's time
    times = failure_steps.reshape(result.state.shape) * result.dt - margin
    cells = result._chosen_cells
    trace_times = times if cells is None else times[..., cells]
    first_samples, later_samples = (
        np.asarray(np.searchsorted(result.t, trace_times + x)) for x in (0, 2 * margin * (not is_coupled))
    )
    for index in map(tuple, np.argwhere(first_samples < len(result.t))):
        traces, first, later = (
            [result[name][index] for name in result.names],
            first_samples[index],
            later_samples[index],
        )
        start = later if all(np.isfinite(trace[..., first:later]).all() for trace in traces) else first
        for trace in traces:
            trace[..., start:] = np.nan
    counts, spike_times = result.spike_counts.flatten(), result._spike_times
    train_times = np.ravel(times).repeat(counts.size // failure_steps.size)
    failed_trains = np.flatnonzero(train_times < np.inf)
    indices, trains = get_train_indices(counts, failed_trains), failed_trains.repeat(counts[failed_trains])
    if (is_invalid := spike_times[indices] >= train_times[trains]).any():
        counts -= np.bincount(trains[is_invalid], minlength=counts.size)
        spike_times = np.delete(spike_times, indices[is_invalid])
    features = result._feature_values and result._feature_values.mask(result._failed_trains)
    spike_counts = counts.reshape(result.spike_counts.shape)
    return dataclasses.replace(result, spike_counts=spike_counts, _spike_times=spike_times, _feature_values=features)
