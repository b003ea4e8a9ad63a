"""Calls functions in fresh, pinned processes, so that no measurement inherits another's state or threads."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import IO

REPOSITORY = Path(__file__).resolve().parent.parent
# What the peers compile, and the raw results.
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hhcore-benchmarks"


class Unavailable(Exception):
    """A measurement that cannot be made here, which is no fault. The message goes in its table cell."""


class Failed(Exception):
    """A child process that ended badly. The message is the end of what it printed."""


def _failure(status: int, printed: str) -> Failed:
    return Failed(f"exit status {status}\n{printed[-3000:]}")


def run_command(command: Sequence[str | Path], folder: Path) -> str:
    """What the command printed. It is kept off the terminal because the peers are talkative."""
    done = subprocess.run(command, cwd=folder, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    if done.returncode:
        raise _failure(done.returncode, done.stdout)
    return done.stdout


class Worker:
    """Another interpreter, which sleeps between calls and keeps its state."""

    def __init__(self, process: subprocess.Popen[bytes], line: Connection, log: IO[str]) -> None:
        self._process, self._line, self._log = process, line, log

    def ask[T](self, call: Callable[[], T]) -> T:
        """The result of a picklable `call`, made there."""
        try:
            self._line.send(call)
            outcome: T | Unavailable = self._line.recv()
        except EOFError, ConnectionError:
            status = self._process.wait()
            self._log.seek(0)
            raise _failure(status, self._log.read()) from None
        if isinstance(outcome, Unavailable):
            raise outcome
        return outcome


@contextmanager
def worker(
    *, cores: int = 1, environment: Mapping[str, str] | None = None, checkout: Path = REPOSITORY
) -> Iterator[Worker]:
    """A worker that may use only `cores` cores, and runs these benchmarks on the hhcore of `checkout`."""
    allowed = sorted(os.sched_getaffinity(0))
    if len(allowed) < cores:
        raise Unavailable(f"needs {cores} cores")
    # The peers' build tools are installed beside the interpreter, whose environment may not be activated.
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    pinning = ["taskset", "--cpu-list", ",".join(map(str, allowed[-cores:]))]
    ours, theirs = Pipe()
    start = f"from {__name__} import serve; serve({theirs.fileno()}, {str(checkout)!r})"
    with ours, tempfile.TemporaryFile("w+", errors="replace") as log:
        with theirs:
            process = subprocess.Popen(
                [*pinning, sys.executable, "-c", start],
                cwd=REPOSITORY,
                env={**os.environ, "PATH": path, **(environment or {})},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[theirs.fileno()],
            )
        try:
            yield Worker(process, ours, log)
        finally:
            process.kill()  # some peers take seconds to tidy up
            process.wait()


def isolated[T](call: Callable[[], T], *, cores: int = 1, environment: Mapping[str, str] | None = None) -> T:
    """The result of a picklable `call`, made by a worker of its own."""
    with worker(cores=cores, environment=environment) as fresh:
        return fresh.ask(call)


def serve(descriptor: int, checkout: str) -> None:
    """The worker's half of `Worker.ask`."""
    sys.path.insert(0, checkout)
    line = Connection(descriptor)
    with suppress(EOFError):
        while True:
            try:
                line.send(line.recv()())
            except Unavailable as reason:
                line.send(reason)
