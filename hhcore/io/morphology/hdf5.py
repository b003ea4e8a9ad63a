"""The Blue Brain Project's HDF5 layout, which MorphIO reads."""

import re
from typing import Any

import numpy as np

from ..optional import library
from .outlines import Outline
from .sections import Sections, tracing_of
from .tracing import MAX_COORDINATE, Report, Tracing


def read_hdf5(report: Report) -> Tracing:
    """The samples of an HDF5 file."""
    cell = _load(report)
    soma, points = (np.column_stack([part.points, part.diameters]).astype(float) for part in (cell.soma, cell))
    if not all(np.all(np.abs(rows) < MAX_COORDINATE) for rows in (soma, points)):
        raise report.error("has a coordinate or a diameter that is not finite, or absurdly large")
    offsets = np.array(cell.section_offsets, dtype=np.int64)
    if offsets[0] != 0 or np.any(np.diff(offsets) < 1):
        raise report.error("has a section without points, or points in no section")
    parents = np.full(len(offsets) - 1, -1)
    for section, children in cell.connectivity.items():
        if any(child <= section for child in children):
            raise report.error(f"section {section} comes after one of its children")
        parents[children] = section
    types = np.array(cell.section_types, dtype=np.int64)
    sections = Sections(points, np.zeros(len(points), dtype=np.int64), offsets, parents, types)
    return tracing_of(report, sections, [Outline(soma, 0)] if len(soma) else [])


def _load(report: Report) -> Any:
    morphio = library("morphio", f"reading {report.file}", "morphology")
    try:
        return morphio.Morphology(str(report.file), warning_handler=morphio.WarningHandlerCollector())
    except (morphio.MorphioError, RuntimeError, ValueError, IndexError, MemoryError) as error:
        message = re.sub(r"\x1b\[[\d;]*m", "", str(error))  # it is coloured for a terminal
        raise report.error(f"MorphIO cannot read it: {' '.join(message.split())[:300]}") from None
