"""One run of a batch of cells or networks, with its rollback and the handling of its failures."""

from typing import Any

import numpy as np

from ..description.values import flag
from ..errors import ModelError, SimulationError
from .batch import Batch
from .job import Checkpoint, Job, Outcome
from .progress import Progress
from .request import DEFAULT_OPTIONS, NO_STEPS, RunOptions
from .runner import run_job


def execute_job(job: Job, threads: int | None, progress: bool | None, executor: Any) -> Outcome:
    """Step `job` in place. The other arguments are those of `simulate`."""
    with Progress(None if progress is None else flag("progress", progress)) as report:
        if executor is None:
            return run_job(job, threads, report)
        from .distribution import run_on_executor

        return run_on_executor(executor, job, threads, report)


def run_batch(
    batch: Batch, recorder: Any, progress: bool | None, executor: Any, options: RunOptions = DEFAULT_OPTIONS
) -> Any:
    """Return the result of the run that `recorder` describes. Any error but a `SimulationError` undoes the run."""
    if batch.uses_mpi and executor is not None:
        raise ModelError("give comm= or executor=, not both")
    job = batch.create_job(recorder)
    if options.features:
        job = batch.add_features(job, recorder, options)
    start = None if batch.create_again else job.save_checkpoint()

    def get_start() -> Checkpoint:
        return batch.create_again().create_job(recorder).save_checkpoint() if batch.create_again else start or {}

    try:
        outcome = execute_job(job, batch.settings.threads, progress, executor)
        if batch.has_gate_bounds and not outcome.error:
            from .gate_ranges import check_gate_ranges

            check_gate_ranges(batch, job, get_start())
        if outcome.is_finite and not outcome.error:
            result, message = batch.build_result(recorder, job, outcome), ""
        else:
            result, message = batch.build_failed_result(recorder, job, outcome, get_start())
        if error := outcome.error:
            vars(error)["result"], failed = result, result.failed
            note = f"{failed.sum()} of {failed.size} members failed; the others are complete in this error's .result."
            error.add_note(note)
            raise error
        batch.commit_run(result, job.steps.stop)
    except BaseException:
        if start is not None:
            job.restore_checkpoint(start, job.steps.start)
            batch.handle.clock = job.steps.start
        raise
    if not (outcome.is_finite or options.masks_errors):
        raise SimulationError(message, result)
    return result


def build_step_error(batch: Batch) -> SimulationError:
    """Return the error for a state that `batch.handle.step` left non-finite."""
    job = batch.create_job(recorder := batch.create_recorder(NO_STEPS, (), None, None))
    outcome = Outcome([], np.zeros((job.member_count, job.train_count), dtype=np.int64), np.empty(0), False)
    result, message = batch.build_failed_result(recorder, job, outcome, job.save_checkpoint())
    return SimulationError(message, result)
