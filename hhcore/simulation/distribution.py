"""Running a job as tasks of a `concurrent.futures.Executor` or a Dask client."""

import concurrent.futures
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core import LANES, SIMD, kernels
from .._version import __version__
from ..errors import ModelError, brief
from .job import Checkpoint, Job, Outcome, count_parts
from .runner import run_job
from .worker import ProgressCallback

_TASK_COST = 50_000_000  # in the units of `Job.step_cost`: a few tenths of a second
_MIN_TASKS, _MAX_TASKS = 8, 1024


def run_on_executor(executor: Any, job: Job, threads: int | None, report: ProgressCallback) -> Outcome:
    """As `run_job`. If only some tasks raise, the outcome has the first exception, and NaN for their samples."""
    part_count = count_parts(job)
    task_count = min(max(job.step_cost * part_count * len(job.steps) // _TASK_COST, _MIN_TASKS), _MAX_TASKS)
    stride = -(-part_count // task_count) * job.part_size
    jobs = {start: job.select_members(start, start + stride) for start in range(0, job.member_count, stride)}
    blocks = job.allocate_samples()[1]
    counts = np.zeros((job.member_count, job.train_count), dtype=np.int64)
    rows = [array.reshape(job.member_count, -1) for array in (counts, *blocks)]
    outcomes: dict[int, Outcome] = {}

    def store_output(start: int, checkpoint: Checkpoint, outcome: Outcome) -> None:
        jobs[start].restore_checkpoint(checkpoint, job.steps.stop)
        for array, values in zip(rows, [outcome.spike_counts, *outcome.blocks], strict=True):
            array[start : start + stride] = values.reshape(-1, array.shape[1])
        outcomes[start] = outcome._replace(blocks=[])

    tasks = {start: _Task(selected, selected.save_checkpoint(), threads or 1) for start, selected in jobs.items()}
    error = _run_tasks(executor, tasks, store_output, report)
    if error and not outcomes:
        raise error
    lost = [start + index for start in jobs if start not in outcomes for index in range(jobs[start].member_count)]
    for array in rows[1:]:
        array[lost] = np.nan
    times = np.concatenate([outcomes[start].spike_times for start in sorted(outcomes)])
    if features := next(iter(outcomes.values())).features:
        parts = {start: outcome.features for start, outcome in outcomes.items()}
        names, train_count = features.arrays, job.train_count
        features = features.concatenate(
            [
                parts.get(start) or features.create_missing(names, x.member_count * train_count)
                for start, x in jobs.items()
            ]
        )
    return Outcome(blocks, counts, times, all(x.is_finite for x in outcomes.values()), error, lost, features)


def get_build_id() -> tuple[str, str]:
    """Return the version, and all else that determines how a job's arrays are read and its results are rounded."""
    rounding = "fused" if kernels.HAS_FMA else "no fused"
    records = f"records {kernels.RECORDS_FINGERPRINT:08x}"
    return __version__, f"{SIMD} kernels ({LANES} lanes, {rounding} multiply-add, {records})"


class _Task:
    """A job travels as bytes, so that a worker with other records can still receive the task, and refuse it.

    Each call steps its own copy, since a scheduler may run a task twice. Dask does not look inside this class.
    """

    def __init__(self, job: Job | bytes, checkpoint: Checkpoint, threads: int) -> None:
        self._job, self._checkpoint, self._threads = job, checkpoint, threads

    def __reduce__(self) -> tuple[Any, ...]:
        return _Task, (
            self._job if isinstance(self._job, bytes) else pickle.dumps(self._job),
            self._checkpoint,
            self._threads,
        )

    def run(self, client_build: tuple[str, str]) -> tuple[Checkpoint, Outcome]:
        if client_build != get_build_id():
            raise RuntimeError(
                f"a worker has hhcore {' with '.join(get_build_id())}, and the client {' with '.join(client_build)}; "
                "install one version everywhere, and set HHCORE_SIMD everywhere to the fastest kernel set that all "
                "processors run. If the kernels differ even so, call simulate on each worker with a slice of the batch"
            )
        job: Job = pickle.loads(self._job) if isinstance(self._job, bytes) else self._job.copy()
        job.restore_checkpoint(self._checkpoint, job.steps.start)
        outcome = run_job(job, self._threads)
        return job.save_checkpoint(), outcome


def _run_tasks(
    executor: Any,
    tasks: dict[int, _Task],
    store_output: Callable[[int, Checkpoint, Outcome], None],
    report: ProgressCallback,
) -> Exception | None:
    """Submit a task that raises once more. Returns the first exception of a task that failed twice."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit") or isinstance(executor, type):
        raise ModelError(f"executor must be a concurrent.futures.Executor or a Dask Client, got {brief(executor)}")
    pending: dict[concurrent.futures.Future[Any], int] = {}
    errors: dict[int, Exception] = {}
    completed_count = 0

    def submit_task(key: int) -> None:
        try:
            pending[executor.submit(_Task.run, tasks[key], get_build_id())] = key
        except Exception as error:  # a broken pool accepts no task, but may hold finished ones
            errors.setdefault(key, error)

    try:
        for key in tasks:
            submit_task(key)
        while pending:
            for future in concurrent.futures.wait(pending, 0.05, concurrent.futures.FIRST_COMPLETED).done:
                key = pending.pop(future)
                try:
                    output = future.result()
                except Exception as error:
                    if key not in errors:
                        errors[key] = error
                        submit_task(key)
                else:
                    store_output(key, *output)
                    errors.pop(key, None)
                    completed_count += 1
            report(completed_count / len(tasks))
    finally:
        for future in pending:
            future.cancel()
    return next(iter(errors.values()), None)
