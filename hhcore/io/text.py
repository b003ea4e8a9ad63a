"""The one place where the bytes of a user's file become text."""

from __future__ import annotations

import io
from pathlib import Path
from typing import BinaryIO

from ..errors import FormatError
from .paths import PathLike, checked_path

MAX_FILE_BYTES = 256 * 2**20

# With every code page as a candidate, the lone byte of "µA" in Windows-1252 is detected as Thai or Greek.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252")


def decode_text(content: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, with "\\n" for each line ending.

    Raises `UnicodeError` if `content` is binary. Strip the NUL padding of a fixed-width field first.
    """
    import chardet

    detected = chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=MAX_FILE_BYTES)
    if detected["encoding"] is None:
        raise UnicodeError(f"expected text, found binary data ({detected['mime_type']})")
    return io.TextIOWrapper(io.BytesIO(content), detected["encoding"], errors="replace").read()


def read_text(path: PathLike) -> str:
    """Read and decode a file of at most `MAX_FILE_BYTES`."""
    file = checked_file(path)
    with file.open("rb") as stream:
        content = _read_bounded(file, stream)
    try:
        text = decode_text(content)
    except UnicodeError as error:
        advice = "decompress an archive, export a spreadsheet as CSV, and read ABF or NWB with read_recording"
        raise file_error(file, f"{error}; {advice}") from None
    if (position := text.find("\0")) >= 0:
        raise file_error(file, "has a NUL byte, so it is damaged or binary", line_at(text, position))
    # Concatenated files have interior byte-order marks, and DOS programs append Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a")


def checked_file(path: object) -> Path:
    """`path`, which must name a file that exists and is within the size limit."""
    file = checked_path(path)
    _check_size(file, file.stat().st_size)
    if file.is_dir():
        raise file_error(file, "is a directory, not a file")
    return file


def file_error(file: PathLike, problem: str, line: int | None = None) -> FormatError:
    """The error for a `problem` with a file, or with one of its lines, counted from 1."""
    return FormatError(f"{file}, line {line}: {problem}" if line else f"{file}: {problem}")


def line_at(text: str, position: int) -> int:
    """The line, counted from 1, of a position in `text`."""
    return text.count("\n", 0, position) + 1


def _read_bounded(file: Path, stream: BinaryIO) -> bytes:
    """Pipes state no size beforehand, so the limit is kept while reading too."""
    content = bytearray()
    while chunk := stream.read(2**20):
        content += chunk
        _check_size(file, len(content))
    return bytes(content)


def _check_size(file: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise file_error(file, f"is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
