"""The errors that hhcore raises, and help with wording them."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

_WARNINGS_SUPPRESSED = contextvars.ContextVar("warnings_suppressed", default=False)


class ModelError(ValueError):
    """A model or an argument that cannot be right."""


class FormatError(ValueError):
    """A file that cannot be read as what it should be."""


class SimulationError(RuntimeError):
    """A run that stopped being finite.

    `result` is the `Result` of the whole run. Members that stayed finite are complete in it.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def unknown_name(kind: str, name: object, valid: Iterable[str], meant: str | None = None) -> ModelError:
    """The error for a misspelt name, with the valid one that was `meant`, or else the nearest."""
    import difflib

    names = list(valid)
    by_lower_case = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(meant or name).lower()[:100], by_lower_case, n=1, cutoff=0.4)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return ModelError(f"unknown {kind} {brief(name)}.{hint} Valid: {listed or 'none'}")


def warn(message: str) -> None:
    """Warn at the caller's own line, however deep in the package this is called."""
    if _WARNINGS_SUPPRESSED.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextlib.contextmanager
def suppress_warnings() -> Iterator[None]:
    """Silence `warn` in the current thread or task, without changing the process-wide filters of `warnings`."""
    token = _WARNINGS_SUPPRESSED.set(True)
    try:
        yield
    finally:
        _WARNINGS_SUPPRESSED.reset(token)


def brief(value: object) -> str:
    """A `repr` short enough for a message."""
    try:
        text = repr(value)
    except (ValueError, RecursionError):  # an integer of thousands of digits, or a bottomless list
        return f"a huge {type(value).__name__}"
    return text if len(text) <= 80 else text[:77] + "..."
