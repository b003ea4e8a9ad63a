import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hhcore import FormatError, ModelError
from hhcore.io.text import MAX_FILE_BYTES, decode_text, read_text

TEXT = "# Hönigsperger, 5 µm\n1 1 0 0 0 5 -1\n"
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]


def read(directory, content):
    (directory / "file").write_bytes(content)
    return read_text(directory / "file")


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252", "latin-1"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encoding_and_line_ends_make_no_difference(tmp_path, encoding, line_end):
    assert read(tmp_path, TEXT.replace("\n", line_end).encode(encoding)) == TEXT


@given(st.text(st.characters(categories=["L", "N", "P"]), max_size=20), st.sampled_from(UNICODE))
def test_any_comment_survives_any_unicode_encoding(tmp_path_factory, comment, encoding):
    text = f"# {comment}\n{TEXT}"
    assert read(tmp_path_factory.getbasetemp(), text.encode(encoding)) == text


@pytest.mark.parametrize("encoding", ["shift_jis", "gbk", "euc_kr"])
def test_other_code_pages_keep_their_lines_and_numbers(tmp_path, encoding):
    assert read(tmp_path, "# 細胞…\n1 2.5\n".encode(encoding)).split("\n")[1:] == ["1 2.5", ""]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("label", ["", "A", "pA", "µA", "µV", "°C", "Å", "Stromstärke (µA/cm²)"])
def test_short_labels_are_decoded(label, encoding):
    assert decode_text(label.encode(encoding)) == label


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_first_non_ascii_character_may_be_at_the_end_of_a_large_file(tmp_path, encoding):
    text = "0.1,2.5\n" * 100_000 + "# µA\n"
    assert read(tmp_path, text.encode(encoding)) == text


def test_interior_byte_order_marks_and_final_ctrl_z_are_dropped(tmp_path):
    assert read(tmp_path, f"\ufeff{TEXT}\ufeff{TEXT}\x1a".encode()) == 2 * TEXT
    assert read(tmp_path, b"") == ""


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(b"1 2"), "application/gzip"),
        (b"PK\x03\x04...", "application/zip"),
        (b"ABF2\0\0", "read_recording"),
        (b"\x89HDF\r\n\x1a\n", "hdf5"),
        (b"0.0 1.0\n0.1 \x002.0\n", "binary"),
        (np.linspace(0, 1, 1000).tobytes(), "binary"),
        (np.random.default_rng(0).bytes(1000), "binary"),
    ],
    ids=range(7),
)
def test_binary_content_is_rejected(tmp_path, content, cause):
    with pytest.raises(FormatError, match=f"file: expected text.*{cause}"):
        read(tmp_path, content)


def test_nul_byte_in_a_long_text_is_reported_with_its_line(tmp_path):
    with pytest.raises(FormatError, match="line 501: has a NUL byte"):
        read(tmp_path, b"0.0 1.0\n" * 500 + b"0.1 \x002.0\n")


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge", "wb") as stream:
        stream.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(FormatError, match="limit of 256 MiB"):
        read_text(tmp_path / "huge")


def test_bad_paths(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_text(tmp_path / "absent")
    with pytest.raises(FormatError, match="directory"):
        read_text(tmp_path)
    for path in (0, None, "", TEXT):
        with pytest.raises(ModelError, match="name of a file"):
            read_text(path)
