"""A document and its arrays as an `.npz` file. Nothing in one is pickled."""

import contextlib
import re
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..errors import FormatError
from . import documents
from .paths import PathLike, checked_path, replacing

Arrays = Mapping[str, Any]

_DOCUMENT = "document"
_COUNTS = re.compile(r"(result \d+/|feature/)?spike_counts")  # the only arrays of integers


def save_archive(kind: str, content: Mapping[str, object], arrays: Arrays, path: PathLike) -> None:
    text = np.frombuffer(documents.dump(kind, content).encode(), dtype=np.uint8)
    with replacing(path) as file:
        np.savez(file, **{_DOCUMENT: text, **arrays})


def load_archive(kind: str, path: PathLike) -> tuple[dict[str, Any], Arrays]:
    with open(checked_path(path), "rb") as file:
        if not zipfile.is_zipfile(file):
            raise FormatError(f"{path}: this is not an .npz file, or it is cut short")
        file.seek(0)
        with expecting(kind, path, Exception):  # zipfile, zlib and NumPy's header parser each have errors of their own
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            text = arrays.pop(_DOCUMENT).tobytes().decode()
            for name, array in arrays.items():
                if array.dtype.kind not in (
                    "i" if _COUNTS.fullmatch(name) else "bf" if name.endswith("failed") else "f"
                ):
                    raise TypeError(f"{name} holds {array.dtype}")
    return documents.load(kind, text, path), arrays


@contextlib.contextmanager
def expecting(kind: str, path: PathLike, *also: type[Exception]) -> Iterator[None]:
    """Inside, a part that is missing or of the wrong sort means a damaged file."""
    damage: tuple[type[Exception], ...] = (ValueError, TypeError, AttributeError, OverflowError, *also)
    try:
        yield
    except FormatError:
        raise
    except KeyError as error:
        raise FormatError(f"{path}: this is not a whole hhcore {kind}: it lacks {error}") from None
    except damage as error:
        raise FormatError(f"{path}: this hhcore {kind} is damaged: {error}") from None
