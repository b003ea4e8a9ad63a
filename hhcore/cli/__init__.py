"""The `hhcore` command."""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence

from ..errors import FormatError, ModelError, SimulationError
from .options import command_line


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 2 for bad input, 1 for a run that failed."""
    options = command_line().parse_args(arguments)
    showwarning = warnings.showwarning
    warnings.showwarning = lambda message, *_, **__: print(f"hhcore: warning: {message}", file=sys.stderr)
    try:
        with _defer_stdout():
            options.command(options)
    except (ModelError, FormatError, OSError, ImportError, SimulationError) as error:
        print(f"hhcore: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, SimulationError) else 2
    except KeyboardInterrupt:
        return 130
    finally:
        warnings.showwarning = showwarning
    return 0


@contextlib.contextmanager
def _defer_stdout() -> Iterator[None]:
    """Buffer stdout until the command ends, so that a closed pipe changes neither its files nor its exit status."""
    buffer = io.StringIO()
    try:
        with contextlib.redirect_stdout(buffer):
            yield
    finally:
        try:
            print(buffer.getvalue(), end="", flush=True)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # the interpreter flushes again at exit
