"""Running a job on threads, in chunks of bounded duration. Python handles signals between any two chunks."""

import threading

from .capacity import count_usable_cores
from .job import Job, Outcome, count_parts
from .worker import ProgressCallback, RunCancelledError, SharedRun, Worker

MAX_THREADS = 256

_FIRST_CHUNK_COST = 20_000  # in the units of `Job.step_cost`; short enough before the speed has been measured
_MIN_THREADED_COST = 1_000_000


def ignore_progress(_: float) -> None:
    pass


def run_job(job: Job, threads: int | None, report: ProgressCallback = ignore_progress) -> Outcome:
    """Step `job` in place. If this raises, its members may be at different times, and no thread is left running."""
    part_count, steps, step_cost, train_count = count_parts(job), job.steps, job.step_cost, job.train_count
    if threads is None:
        is_large = step_cost * part_count * len(steps) > _MIN_THREADED_COST
        threads = count_usable_cores() if is_large else 1
    recording, blocks = job.allocate_samples()
    run = SharedRun(steps, part_count, job.part_size * train_count, min(threads, MAX_THREADS))
    chunk_size = _FIRST_CHUNK_COST // step_cost + 1

    def run_in_background() -> None:
        try:
            job.run_parts(Worker(run, chunk_size, ignore_progress), recording)
        except RunCancelledError:
            pass
        except BaseException as error:
            run.error, run.is_cancelled = error, True

    background = [threading.Thread(target=run_in_background) for _ in range(run.thread_count - 1)]
    try:
        for thread in background:
            thread.start()
        job.run_parts(Worker(run, chunk_size, report), recording)
        for thread in background:
            while thread.is_alive():
                thread.join(0.05)
                report(run.progress)
    except RunCancelledError:
        pass
    finally:
        run.is_cancelled = True
        for thread in background:
            if thread.is_alive():
                thread.join()
    if run.error:
        raise run.error
    counts = run.spike_counts.reshape(-1, train_count)[: job.member_count]
    claims = [run.features[index] for index in sorted(run.features)]
    features = claims[0].concatenate(claims) if claims else None
    return Outcome(blocks, counts, run.spike_times.get_array(), run.is_finite, features=features)
