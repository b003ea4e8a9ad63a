"""The progress bar."""

import sys
import time
from typing import Any, Self

_DEFAULT_DELAY = 2.0  # seconds before a bar appears that was not requested


class Progress:
    """Call it with the fraction complete. With `is_enabled=None`, a bar appears late, and only if interactive."""

    def __init__(self, is_enabled: bool | None, task: str = "simulating") -> None:
        self._is_enabled, self._task = is_enabled, task
        self._show_time = time.monotonic() + (0.0 if is_enabled else _DEFAULT_DELAY)
        self._bar: Any = None

    def __call__(self, fraction: float) -> None:
        if self._bar is None and self._is_enabled is not False and time.monotonic() >= self._show_time:
            self._is_enabled = self._is_enabled or _is_interactive()
            if self._is_enabled:
                self._bar = _create_bar(self._task, fraction)
        if self._bar is not None:
            self._bar.update(min(fraction, 1.0) - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def _create_bar(task: str, fraction: float) -> Any:
    from tqdm import tqdm

    return tqdm(desc=task, total=1.0, initial=fraction, bar_format="{l_bar}{bar}| {elapsed}<{remaining}")
