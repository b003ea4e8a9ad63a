"""The names of files, and writing one so that it is either whole or untouched."""

import contextlib
import os
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ..errors import ModelError, brief

type PathLike = str | os.PathLike[str]

_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def checked_path(path: object) -> Path:
    name = os.fsdecode(path) if isinstance(path, str | bytes | os.PathLike) else ""
    if not name or "\0" in name or "\n" in name:
        raise ModelError(f"path must be the name of a file, got {brief(path)}")
    return Path(os.path.expanduser(name))


def checked_target(path: PathLike) -> Path:
    """The file that writing to `path` would make or replace, if that is allowed."""
    target = Path(os.path.realpath(checked_path(path)))  # write through a link, not over it
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {target.parent} does not exist")
    if os.path.lexists(target):
        if not target.is_file():
            raise OSError(f"{path} is not a regular file")
        # Renaming over a file asks only the folder's permission. The mode binds the superuser too.
        if not (target.stat().st_mode & _WRITE_BITS and _may_write(target)):
            raise PermissionError(f"{path} is read-only; make it writable, or choose another name")
    if not _may_write(target.parent):
        raise PermissionError(f"{path}: the folder {target.parent} is read-only")
    return target


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` once the block has ended without an error."""
    target = checked_target(path)
    draft = target.with_name(f".{target.name[:50]}.{os.urandom(4).hex()}.part")  # within 255 bytes
    try:
        with open(draft, "xb") as file:
            if target.exists():  # before any content, which may be private
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _may_write(path: Path) -> bool:
    return os.access(path, os.W_OK, effective_ids=os.access in os.supports_effective_ids)
