"""The threads that step one cell or one network together."""

import contextlib
import threading
from collections.abc import Iterator

from .._core import kernels
from .capacity import count_usable_cores

_IDLE_SECONDS = 0.0005  # that a thread sleeps after it has found no task; the run does not wait for it


@contextlib.contextmanager
def start_thread_pool(thread_count: int) -> Iterator[kernels.ThreadPool | None]:
    """Yield a pool that includes the calling thread, or None for a single thread.

    Its threads poll for tasks, so it has at most one for each usable core.
    """
    if thread_count < 2 or (thread_count := min(thread_count, count_usable_cores())) < 2:
        yield None
        return
    pool, closed = kernels.ThreadPool(thread_count), threading.Event()

    def serve_pool(index: int) -> None:
        while not closed.is_set():
            pool.serve(index)
            closed.wait(_IDLE_SECONDS)

    threads = [threading.Thread(target=serve_pool, args=(index,)) for index in range(1, thread_count)]
    try:
        for thread in threads:
            thread.start()
        yield pool
    finally:
        closed.set()
        pool.close()
        for thread in threads:
            if thread.is_alive():
                thread.join()
