"""The disk cache of compiled modules."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

_MAX_CACHE_BYTES = 2**28
_DIGEST_BYTES = 32


def get_cache_directory() -> Path:
    if directory := os.environ.get("HHCORE_CACHE_DIR"):
        return Path(directory)
    root = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    return Path(root, "hhcore")


def get_binary(key: Iterable[str], compile_binary: Callable[[], bytes]) -> bytes:
    """Return the cached output of `compile_binary`, all of whose inputs are in `key`.

    A file starts with the checksum of the rest. One that is damaged or cannot be written only costs a compilation.
    """
    path = get_cache_directory() / f"{hashlib.sha256(repr(tuple(key)).encode()).hexdigest()}.kernel"
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if content[:_DIGEST_BYTES] == hashlib.sha256(content[_DIGEST_BYTES:]).digest():
            return content[_DIGEST_BYTES:]
    binary = compile_binary()
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".kernel", delete=False) as file:
            file.write(hashlib.sha256(binary).digest() + binary)
        os.replace(file.name, path)
        _evict_oldest(path.parent)
    return binary


def _evict_oldest(directory: Path) -> None:
    total_bytes = 0
    for status, path in sorted(((x.stat(), x) for x in directory.glob("*.kernel")), key=lambda pair: -pair[0].st_mtime):
        total_bytes += status.st_size
        if total_bytes > _MAX_CACHE_BYTES:
            path.unlink()
